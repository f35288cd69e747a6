"""Whether rows that are reserved for confirming columns can stand for the whole pool."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr
from scipy.stats import rankdata

from ..advice import option_name
from ..preprocessing.pool import Pool
from .units import Units

# The share of fair samples that is refused by chance.
_REFUSED_AT = 0.001
# The earlier rows are compared with at most this many others, which bounds the cost.
_SAMPLE_ROWS = 4096


def unfair_reserve(why: str) -> ValueError:
    """Return the error that refuses `confirm`. `why` says how the rows of earlier labels were chosen."""
    return ValueError(
        f"{option_name('confirm')} cannot be used here: {why}. The rows that are left are not a fair sample of "
        "the pool, and a column could be confirmed that has nothing to do with the label. Leave it out."
    )


def check_fair_reserve(pool: Pool, units: Units, earlier: Sequence[int]) -> None:
    """Refuse earlier rows that lie higher, lower or farther out than random ones, in a column or over all columns.

    Each is a rank-sum test within strata, as columns are confirmed, and Bonferroni's rule joins them.
    """
    is_other = np.isin(np.arange(len(units.rows)), units.of_row[earlier], invert=True)
    others = units.rows[is_other]
    random_others = others[np.argsort(pool.positions[others])[:_SAMPLE_ROWS]]
    rows = np.concatenate([earlier, random_others])
    values = pool.take(rows).cpu().numpy()
    strata = units.strata[units.of_row[rows]]

    # Each column is tested for location and for spread, and the last test is for spread over all columns.
    tests = 2 * pool.width + 1
    excess = np.zeros(tests)
    variance = np.zeros(tests)
    for stratum in np.unique(strata[: len(earlier)]):
        members = np.flatnonzero(strata == stratum)
        centred_ranks = (rankdata(values[members], axis=0) - 0.5) / len(members) - 0.5
        distances = abs(centred_ranks)
        scores = np.column_stack([centred_ranks, distances, distances.mean(1)])
        is_earlier = members < len(earlier)
        excess += (scores[is_earlier] - scores.mean(0)).sum(0)
        earlier_count = is_earlier.sum()
        other_count = (~is_earlier).sum()
        # This is the variance of a sum that is drawn without replacement.
        variance += scores.var(0) * earlier_count * other_count / max(1, len(members) - 1)

    # A rare value in one or two earlier rows is far from normal, and half a rank's range allows for it.
    continuity_correction = np.append(np.full(tests - 1, 0.5), 0)
    corrected_excess = np.maximum(abs(excess) - continuity_correction, 0)
    # A constant column has no variance, and must not cause a division by zero.
    z = corrected_excess / np.sqrt(variance + 1e-12)
    pvalue = 2 * ndtr(-z.max()) * tests
    if pvalue < _REFUSED_AT:
        raise unfair_reserve("the rows with earlier labels were not chosen at random")

"""Which of a subject's tiles raised its score. This describes the score, and is no test.

Any model's scores are first approximated by a ridge regression on the pooled columns. That sum is then shared out among
a subject's tiles by their Shapley values: what each adds, on average over all orders in which they could arrive.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..preprocessing.pool import centred_within
from .prepared_pool import PreparedPool

# A judgement, on standardised columns: the penalty shares a slope among columns that say the same.
_RIDGE_PENALTY = 0.1
# This only bounds the cost.
_MOST_FITTED_SUBJECTS = 2048


class RankedTiles(NamedTuple):
    """The `rows` (m,) of one subject that were pooled, and the `gains` (m,) in its score that they gave, falling."""

    rows: np.ndarray
    gains: np.ndarray


def ranked_tiles(prepared: PreparedPool, scores: np.ndarray, rows: Sequence[int] | np.ndarray) -> list[RankedTiles]:
    """Return, for the subject of each of these `rows`, its tiles in order of how much they raised its score.

    `scores` (n,) holds a score for each row of the pool, as `Selector.final_scores` gives them. For a subject at the
    low end, the last tiles are those that lowered its score most.
    """
    units = prepared.units
    prototypes = prepared.prototypes
    slopes = _slopes(prepared, scores[units.rows])
    mean_slopes, affinity_slopes = np.split(slopes, [prepared.rows.width])
    ranked = []
    for unit in units.of_row[np.asarray(rows, np.int64)]:
        tiles = np.flatnonzero((units.of_row == unit) & units.counted)
        gains = prepared.rows.take(tiles).cpu().double().numpy() @ mean_slopes / len(tiles)
        if prototypes:
            gains += shares_of_maximum(prototypes.of_tiles(tiles).numpy()) @ affinity_slopes
        order = np.argsort(-gains, kind="stable")
        ranked.append(RankedTiles(tiles[order], gains[order]))
    return ranked


def _slopes(prepared: PreparedPool, unit_scores: np.ndarray) -> np.ndarray:
    """Return the slope of the scores, within strata, in each of the subjects' means and then in each affinity."""
    from sklearn.linear_model import Ridge

    fitted = prepared.pool.order[:_MOST_FITTED_SUBJECTS]
    columns = prepared.bags.means(np.random.default_rng(0)).numpy()
    if prepared.prototypes:
        columns = np.hstack([columns, prepared.prototypes.affinities.numpy()])
    columns = centred_within(prepared.units.strata[fitted], columns[fitted])
    spreads = columns.std(0)
    spreads[spreads == 0] = 1
    regression = Ridge(_RIDGE_PENALTY * len(fitted)).fit(columns / spreads, unit_scores[fitted])
    return regression.coef_ / spreads


def shares_of_maximum(values: np.ndarray) -> np.ndarray:
    """Return each row's Shapley value (m, c) for the maximum of each column of `values` (m, c), none negative.

    Each step up from one sorted value to the next is shared equally among the rows that reach it.
    """
    order = values.argsort(0)
    steps = np.diff(np.take_along_axis(values, order, 0), axis=0, prepend=0)
    rows_reaching = np.arange(len(values), 0, -1)
    shares = np.empty_like(values)
    np.put_along_axis(shares, order, (steps / rows_reaching[:, None]).cumsum(0), 0)
    return shares

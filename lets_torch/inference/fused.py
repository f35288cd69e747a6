"""One statistic from kernels of several widths and graphs of several sizes, all over the same arrangements.

Each part is standardised over the observed and permuted arrangements together. That treats them alike, so the rank of
the observed one is an exact p-value.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from .statistics import TESTS, Sums

TREES = (1, 3, 5)
SAMPLE_ROWS = 400
# Widths, by the share of pairs that lie within them. The last is so wide that it sees little but a shift.
_SHARES, _WIDEST = (0.012, 0.1, 0.5), 3
_MEDIAN = 2
# In standard deviations. A shift is the commonest difference, and a two-sided part has two chances.
_SHIFT_BONUS, _TWO_SIDED_COST = 0.6, 0.3
_SHARPNESS = 1.5
_ROUNDING = 1e-12


def kernel_widths(lengths: np.ndarray) -> list[float]:
    """From a sample of the lengths that are not zero."""
    widths = np.quantile(lengths if len(lengths) else [1.0], _SHARES, method="lower").tolist()
    return [*widths, _WIDEST * widths[_MEDIAN]]


def fused_values(kernels: Sequence[Sums], graphs: Sequence[Sums]) -> np.ndarray:
    """A soft maximum of the parts' normal scores, for each arrangement."""
    *narrow, widest = (_normal_scores(TESTS["mmd"].values(sums)) for sums in kernels)
    together = [_normal_scores(TESTS["weighted"].values(sums)) for sums in graphs]
    # If one group is more spread out, its rows lie farther from each other and have fewer edges.
    spreads = [_in_deviations(_gap_difference(kernels[_MEDIAN])), graphs[-1].standardised(1, -1)]
    parts = [*narrow, widest + _SHIFT_BONUS, *together, *(abs(spread) - _TWO_SIDED_COST for spread in spreads)]
    return logsumexp(_SHARPNESS * np.array(parts), 0) / _SHARPNESS


def _gap_difference(sums: Sums) -> np.ndarray:
    means = sums.within / np.maximum(sums.inner_pairs, 1)
    return means[:, 0] - means[:, 1]


def _in_deviations(values: np.ndarray) -> np.ndarray:
    deviation = np.sqrt(np.mean(values**2))
    return values / deviation if deviation > _ROUNDING else np.zeros_like(values)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """By Wilson and Hilferty's cube root. Wide kernels have long tails, and would otherwise drown the other parts."""
    scores = _in_deviations(values - values.mean())
    skewness = max(np.mean(scores**3), 0.01)
    return 6 / skewness * (np.cbrt(np.maximum(1 + skewness * scores / 2, 0)) - 1) + skewness / 6

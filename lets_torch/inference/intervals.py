"""Pieces of 95% intervals, shared by the effect at the two ends and the estimates for the whole pool."""

from collections.abc import Callable
from math import sqrt
from typing import Any

import numpy as np

# They leave 2^-40 of the range undecided, which is 1e-12.
_BISECTIONS = 40
# Above this skewness, an interval for a mean gets a caution. A lower limit would also flag many that hold.
_MOST_SKEWNESS = 1.0


def score_interval(estimate: Any, variance_at: Callable[[np.ndarray], Any], z: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest share s in [0, 1] from which `estimate` lies within z standard errors.

    `variance_at(s)` is the variance that the estimate would have if s were the truth, for both limits along a first
    axis. For s (1 - s) / n this is Wilson's interval. The limits have the shape of `estimate`.
    """
    inside = np.array([estimate, estimate], float)
    outside = np.stack([np.zeros_like(inside[0]), np.ones_like(inside[0])])
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        is_inside = (middle - estimate) ** 2 <= z**2 * variance_at(middle)
        inside = np.where(is_inside, middle, inside)
        outside = np.where(is_inside, outside, middle)
    return inside[0], inside[1]


def auc_variance(auc: Any, high: Any, low: Any) -> Any:
    """Return Hanley and McNeil's variance of an AUC between `high` and `low` rows, made symmetric as Newcombe does."""
    from_shared_rows = ((high + low) / 2 - 1) * ((1 - auc) / (2 - auc) + auc / (1 + auc))
    return auc * (1 - auc) * (1 + from_shared_rows) / (high * low)


def skewed_margins(error: float, sample: np.ndarray, count: int, z: float) -> tuple[float, float]:
    """Return Student's margins below and above a mean of `count` values, whose standard error is `error`.

    The margin is stretched on the side on which the `sample` has a long tail, as most assays do.
    """
    from scipy.special import ndtr, stdtrit

    t = float(stdtrit(count - 1, ndtr(z)))
    # The stretch has the form of the first term of the Cornish-Fisher expansion.
    skewness = (((sample - sample.mean()) / sample.std(ddof=1)) ** 3).mean()
    stretch = skewness * (2 * z**2 + 1) / (3 * sqrt(count))
    return error * (t + max(-stretch, 0)), error * (t + max(stretch, 0))


def has_long_tail(values: np.ndarray) -> bool:
    """Return whether `values` are so skewed that a few rare ones decide their mean."""
    centred = values - values.mean()
    return bool(abs((centred**3).mean()) > _MOST_SKEWNESS * centred.std() ** 3)

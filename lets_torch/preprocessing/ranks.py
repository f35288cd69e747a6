"""Ranks with ties, and standard scores. It loads NumPy alone, since a design plans its slots with it."""

import numpy as np


def midranks(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return, for each of the `values`, the share of `among` (m,) that lies below it. A tie counts as a half."""
    ordered = np.sort(among)
    below = np.searchsorted(ordered, values, "left")
    up_to = np.searchsorted(ordered, values, "right")
    return (below + up_to) / (2 * len(among))


def rank_normal_scores(values: np.ndarray) -> np.ndarray:
    """Return the standard normal quantile (n,) of each value's midrank among the `values` (n,)."""
    from scipy.special import ndtri

    return ndtri(midranks(values, values))


def z_scores(values: np.ndarray) -> np.ndarray:
    """Return each column of the `values` (n, d) as float64 z-scores. A constant column is only centred."""
    values = values.astype(float)
    spreads = values.std(0)
    return (values - values.mean(0)) / np.where(spreads > 0, spreads, 1)

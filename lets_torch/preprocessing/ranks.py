"""Ranks with ties. It needs NumPy alone, since a design plans its slots with it."""

import numpy as np


def midranks(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return, for each of the `values`, the share of `among` (m,) that lies below it. A tie counts as a half."""
    ordered = np.sort(among)
    below = np.searchsorted(ordered, values, "left")
    up_to = np.searchsorted(ordered, values, "right")
    return (below + up_to) / (2 * len(among))

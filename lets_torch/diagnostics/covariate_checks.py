"""Columns that follow the covariates in a way that the covariate basis misses.

What it misses stays in the score, and decides which row of a matched pair goes to the high end.
"""

import numpy as np
from scipy.linalg import orth
from scipy.spatial.distance import cdist

from ..hyperparameters import DEFAULTS
from ..preprocessing.covariate_basis import ROWS_A_REGRESSOR, covariate_basis, standardiser

_MOST_ROWS = 2048
_MISSED_SHARE, _STANDARD_ERRORS = 0.3, 4
_NEGLIGIBLE_VARIANCE = 0.005


def lacks_fit(cells: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """For each column: whether neighbours have correlated residuals.

    Rows are neighbours in order of one covariate, in order of the fitted values, or in all covariates at once. The
    correlation estimates the share of the residual variance which some function of the covariates would explain.
    """
    if len(cells) <= _STANDARD_ERRORS**2:
        return np.zeros(cells.shape[1], bool)
    # A sorted file must decide neither the basis nor the order of ties.
    rows = np.random.default_rng(0).permutation(len(cells))[:_MOST_ROWS]
    cells, covariates = cells[rows], covariates[rows]
    clipped = standardiser(cells, 0)(cells).clip(-DEFAULTS.clip, DEFAULTS.clip)
    cells = standardiser(clipped, 0)(clipped)
    basis = covariate_basis(covariates, np.arange(len(rows)), cells, DEFAULTS).values
    known = orth(np.column_stack([np.ones(len(rows)), basis[:, : len(rows) // ROWS_A_REGRESSOR]]), 1e-6)
    fitted = known @ (known.T @ cells)
    residuals = cells - fitted
    # Rounded, since the last digits of equal fitted values would follow the column itself.
    orders = [fitted.round(3).argsort(0, kind="stable"), *covariates.T.argsort(kind="stable")[..., None]]
    neighbours = [(order[1:], order[:-1]) for order in orders] + [_nearest_neighbours(covariates)]
    return np.any([_are_correlated(*(np.take_along_axis(residuals, at, 0) for at in pair)) for pair in neighbours], 0)


def _nearest_neighbours(covariates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two columns of row numbers, with each pair once. Rows with equal covariates count as one: they match exactly."""
    scores = standardiser(covariates, 0)(covariates).clip(-DEFAULTS.clip, DEFAULTS.clip)
    points, rows = np.unique(scores, axis=0, return_index=True)
    distances = cdist(points, points, "sqeuclidean")
    np.fill_diagonal(distances, np.inf)
    pairs = np.unique(np.sort(np.column_stack([rows, rows[distances.argmin(1)]])), axis=0)
    return pairs[:, :1], pairs[:, 1:]


def _are_correlated(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    products, variances = first * second, (first**2 + second**2).mean(0) / 2
    is_large = products.mean(0) > _MISSED_SHARE * (variances + _NEGLIGIBLE_VARIANCE)
    return is_large & (products.sum(0) > _STANDARD_ERRORS * np.linalg.norm(products, axis=0))

"""Columns that follow the covariates in a way that the covariate basis misses.

What it misses stays in the score, and decides which row of a matched pair goes to the high end.
"""

import numpy as np
from scipy.linalg import orth

from ..hyperparameters import DEFAULTS
from ..preprocessing.covariate_basis import ROWS_A_REGRESSOR, covariate_basis, standardiser

_MOST_ROWS = 2048
_MISSED_SHARE, _STANDARD_ERRORS = 0.3, 4
_NEGLIGIBLE_VARIANCE = 0.005


def lacks_fit(cells: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """For each column: whether its residuals are serially correlated, in order of a covariate or of its fitted values.

    That correlation estimates the share of the residual variance which some function of the ordering would explain.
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
    return np.any([_is_serially_correlated(np.take_along_axis(residuals, order, 0)) for order in orders], 0)


def _is_serially_correlated(residuals: np.ndarray) -> np.ndarray:
    products = residuals[1:] * residuals[:-1]
    is_large = products.mean(0) > _MISSED_SHARE * (residuals.var(0) + _NEGLIGIBLE_VARIANCE)
    return is_large & (products.sum(0) > _STANDARD_ERRORS * np.linalg.norm(products, axis=0))

"""Columns that cut a formula of the covariates into a few classes.

Matched pairs would straddle such a cut, and no smooth function of the covariates can take it out of the score.
"""

import warnings

import numpy as np
from scipy.linalg import orth

from ..hyperparameters import DEFAULTS
from ..preprocessing.covariate_basis import MAIN_FUNCTIONS, covariate_basis

_MOST_LEVELS, _FEWEST_BEYOND, _MOST_FITS = 10, 20, 8
_DETERMINED = 0.85
"""The share of a cut's variance that the covariates must explain in rows that were held out."""


def determined_columns(cells: np.ndarray, covariates: np.ndarray) -> list[int]:
    """Left out are those that the basis holds exactly, such as a cut in one covariate. The design allows for them."""
    cuts = [(place, is_beyond) for place, column in enumerate(cells.T) for is_beyond in _cuts(column)]
    if not cuts:
        return []
    flags = np.column_stack([is_beyond for _, is_beyond in cuts]).astype(np.float32)
    # A sorted file must not decide the basis, which is anchored on its first rows.
    order = np.random.default_rng(0).permutation(len(cells))
    basis = covariate_basis(covariates, order, flags[order], DEFAULTS).values[:, :MAIN_FUNCTIONS]
    if not basis.size:
        return []
    explained = np.square(orth(basis.astype(np.float64)).T @ flags).sum(0) / (len(flags) * flags.var(0))
    suspects = [cut for cut in np.argsort(-explained) if _DETERMINED / 2 < explained[cut] < 0.999][:_MOST_FITS]
    return sorted({cuts[cut][0] for cut in suspects if _held_out_fit(basis[order], flags[order, cut]) > _DETERMINED})


def _cuts(column: np.ndarray) -> list[np.ndarray]:
    levels = np.unique(column)
    cuts = [column > level for level in levels[:-1]] if len(levels) <= _MOST_LEVELS else []
    return [is_beyond for is_beyond in cuts if _FEWEST_BEYOND <= is_beyond.sum() <= len(column) - _FEWEST_BEYOND]


def _held_out_fit(basis: np.ndarray, flag: np.ndarray) -> float:
    """The Brier skill score of a logistic regression, by cross-validation."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import cross_val_predict

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        chances = cross_val_predict(LogisticRegression(C=1000), basis, flag, cv=3, method="predict_proba")[:, 1]
    return float(1 - np.mean((flag - chances) ** 2) / flag.var())

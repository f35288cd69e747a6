"""What the covariates alone say: of the label, which is the baseline risk, and of a score."""

import numpy as np
from scipy.special import expit

from ..arrays import chunks

# The risks only guide the matching, so they need not converge to the last digit.
_NEWTON_STEPS = 5
# Penalties for each row, in steps of half a decade: from next to none, to ten times the basis's whole variance.
_RIDGES = np.logspace(-9, 1, 21)
# These keep rounding, and a fit through every row, from causing a division by zero.
_NEGLIGIBLE_EIGENVALUE_SHARE = 1e-9
_LEAST_DEGREES_OF_FREEDOM = 1e-3


def baseline_risks(basis: np.ndarray, positions: np.ndarray, shares: np.ndarray, amplitude: float) -> np.ndarray:
    """Return the risk (N,) at every row of the `basis` (N, functions), by ridge logistic regression.

    `shares` (n,) are the responses at the `positions` (n,): zeros and ones, or the midranks of measurements.
    `amplitude` is the prior standard deviation of the log-odds.
    """
    regressors = amplitude * np.column_stack([basis[positions], np.ones(len(positions))])
    coefficients = np.zeros(regressors.shape[1])
    for _ in range(_NEWTON_STEPS):
        risks = expit(regressors @ coefficients)
        gradient = regressors.T @ (shares - risks) - coefficients
        information = regressors.T * (risks * (1 - risks)) @ regressors + np.eye(len(coefficients))
        coefficients += np.linalg.solve(information, gradient)
    slopes = coefficients[:-1].astype(np.float32)
    intercept = float(coefficients[-1])
    return expit(amplitude * (basis @ slopes + intercept))


class RidgeSmoother:
    """Ridge regression on a centred basis, tuned by generalised cross-validation (Golub, Heath and Wahba, 1979).

    A coefficient beyond `clear_evidence` standard errors is not shrunk. One ridge suits the slow trends, and would
    leave part of a seasonal cycle behind.
    """

    def __init__(self, basis: np.ndarray, clear_evidence: float) -> None:
        parts = (basis[part].astype(np.float64) for part in chunks(*basis.shape))
        eigenvalues, eigenvectors = np.linalg.eigh(sum(part.T @ part for part in parts))
        is_kept = eigenvalues > _NEGLIGIBLE_EIGENVALUE_SHARE * eigenvalues.max(initial=0)
        eigenvalues = eigenvalues[is_kept]
        self._basis = basis
        self._whitening = eigenvectors[:, is_kept] / np.sqrt(eigenvalues)
        # The share (ridges, directions) of each least-squares coefficient that each ridge keeps.
        self._shrinkages = eigenvalues / (eigenvalues + len(basis) * _RIDGES[:, None])
        self._clear_evidence = clear_evidence

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Return what the regression leaves of the centred `values` (N,), one for each row of the basis."""
        coefficients = (values.astype(np.float32) @ self._basis) @ self._whitening
        residual_squares = values @ values - (self._shrinkages * (2 - self._shrinkages)) @ coefficients**2
        degrees_of_freedom = (len(values) - 1 - self._shrinkages.sum(1)).clip(_LEAST_DEGREES_OF_FREEDOM)
        best = (residual_squares / degrees_of_freedom**2).argmin()

        noise_variance = residual_squares[best] / degrees_of_freedom[best]
        is_clear = coefficients**2 > self._clear_evidence**2 * noise_variance
        shrunk = np.where(is_clear, 1, self._shrinkages[best]) * coefficients
        return values - self._basis @ (self._whitening @ shrunk).astype(np.float32)

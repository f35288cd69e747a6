"""What the covariates alone say: of the label, which is the baseline risk, and of a score."""

import numpy as np
from scipy.special import expit

from ..arrays import chunks

_NEWTON_STEPS = 5
_RIDGES = np.logspace(-9, 1, 21)


def baseline_risks(basis: np.ndarray, positions: np.ndarray, shares: np.ndarray, amplitude: float) -> np.ndarray:
    """At every position, by logistic regression of `shares`: zeros and ones, or the midranks of measurements.

    `amplitude` is the prior standard deviation of the log-odds.
    """
    rows = amplitude * np.column_stack([basis[positions], np.ones(len(positions))])
    slopes = np.zeros(rows.shape[1])
    for _ in range(_NEWTON_STEPS):
        risks = expit(rows @ slopes)
        information = rows.T * (risks * (1 - risks)) @ rows + np.eye(len(slopes))
        slopes += np.linalg.solve(information, rows.T @ (shares - risks) - slopes)
    return expit(amplitude * (basis @ slopes[:-1].astype(np.float32) + float(slopes[-1])))


class RidgeSmoother:
    """Ridge regression on a centred basis, tuned by generalised cross-validation (Golub, Heath and Wahba, 1979).

    A coefficient beyond `clear_evidence` standard errors is not shrunk. One ridge suits the slow trends, and would
    leave part of a seasonal cycle behind.
    """

    def __init__(self, basis: np.ndarray, clear_evidence: float) -> None:
        parts = (basis[part].astype(np.float64) for part in chunks(*basis.shape))
        values, vectors = np.linalg.eigh(sum(part.T @ part for part in parts))
        is_kept = values > 1e-9 * values.max(initial=0)
        self._basis, self._whitening = basis, vectors[:, is_kept] / np.sqrt(values[is_kept])
        self._shrinkages = values[is_kept] / (values[is_kept] + len(basis) * _RIDGES[:, None])
        self._clear_evidence = clear_evidence

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """Of centred `values`, one for each row of the basis."""
        moments = (values.astype(np.float32) @ self._basis) @ self._whitening
        squares = values @ values - (self._shrinkages * (2 - self._shrinkages)) @ moments**2
        freedom = (len(values) - 1 - self._shrinkages.sum(1)).clip(1e-3)
        best = (squares / freedom**2).argmin()
        is_clear = moments**2 > self._clear_evidence**2 * squares[best] / freedom[best]
        fitted = np.where(is_clear, 1, self._shrinkages[best]) * moments
        return values - self._basis @ (self._whitening @ fitted).astype(np.float32)

"""A table as a planted effect sees it: a row for each subject, less what strata and covariates explain."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..preprocessing.metadata import RowMetadata
from ..preprocessing.pool import centred_within
from ..preprocessing.ranks import midranks

_NEGLIGIBLE = 1e-4


@dataclass(frozen=True, eq=False)
class UnitTable:
    """A unit is a subject, or else a row. `unit_of` has each row's unit; `strata` and `covariates` go by unit."""

    unit_of: np.ndarray
    strata: np.ndarray
    covariates: np.ndarray

    @classmethod
    def of(cls, metadata: RowMetadata, rows: int) -> "UnitTable":
        subjects = np.arange(rows) if metadata.subjects is None else metadata.subjects
        _, first_rows, unit_of = np.unique(subjects, return_index=True, return_inverse=True)
        strata = np.zeros(rows, np.int64) if metadata.strata is None else metadata.strata
        scores = _unit_scores(np.zeros((rows, 0)) if metadata.covariates is None else metadata.covariates, unit_of)
        # A covariate's effect may be curved.
        return cls(unit_of, strata[first_rows], np.hstack([scores, scores**2, scores**3]))

    def columns(self, values: np.ndarray) -> np.ndarray:
        """The standardised residuals of each column's normal scores. Ranks keep a long tail from ruling."""
        left = self._residuals(_unit_scores(values, self.unit_of))
        return left / left.std(0).clip(_NEGLIGIBLE)

    def partial_correlation(self, first: np.ndarray, second: np.ndarray, units: np.ndarray) -> float:
        """Of two values for each of these `units`."""
        left = self._residuals(np.column_stack([first, second]), units)
        return float(np.corrcoef(left.T)[0, 1]) if left.any(0).all() else 0.0

    def degrees_of_freedom(self, units: np.ndarray) -> int:
        # The powers of a category's indicator add nothing to it.
        basis = self.covariates[units] - self.covariates[units].mean(0)
        rank = int(np.linalg.matrix_rank(basis)) if basis.size else 0
        return len(units) - len(np.unique(self.strata[units])) - rank

    def _residuals(self, values: np.ndarray, units: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Of `values` (units, c), by least squares among these `units` alone. What is wholly explained is zero."""
        left, basis = (centred_within(self.strata[units], table) for table in (values, self.covariates[units]))
        left = left - basis @ np.linalg.lstsq(basis, left, rcond=_NEGLIGIBLE)[0]
        return left * (left.std(0) > _NEGLIGIBLE)


def normal_scores(values: np.ndarray) -> np.ndarray:
    return ndtri(midranks(values, values))


def _unit_scores(values: np.ndarray, unit_of: np.ndarray) -> np.ndarray:
    counts = np.bincount(unit_of)
    scores = np.empty((len(counts), values.shape[1]))
    for place, column in enumerate(values.T):
        # Rounded, the means of a value that never changes still tie.
        scores[:, place] = normal_scores((np.bincount(unit_of, normal_scores(column)) / counts).round(9))
    return scores

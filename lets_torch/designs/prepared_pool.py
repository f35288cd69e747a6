"""A pool made ready for studies: all that can be worked out before the first label."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..diagnostics.covariate_checks import irregular_columns
from ..hyperparameters import DEFAULTS, Hyperparameters
from ..models.baseline import RidgeSmoother
from ..models.kernels import PoolKernels
from ..preprocessing.covariate_basis import CovariateBasis, covariate_basis
from ..preprocessing.features import Features
from ..preprocessing.pool import Pool
from ..preprocessing.ranks import midranks
from .units import Units

# The functions of the covariates are learnt from at most this many rows, and this many values.
_SAMPLE_ROWS = 2048
_SAMPLE_VALUES = 2**24


@dataclass(eq=False)
class PreparedPool:
    """The user's `features`, their standardised `rows`, and the `units` of which at most one row is labelled.

    The rest is worked out at its first use. None of it depends on a label, so simulated studies share it.
    """

    features: Features
    rows: Pool
    units: Units
    hyper: Hyperparameters = DEFAULTS

    @cached_property
    def _unit_means(self) -> Pool:
        if self.features.metadata.subjects is None:
            return self.rows
        return self.rows.averaged(self.units.of_row, self.units.counted)

    @cached_property
    def _hints(self) -> np.ndarray | None:
        hints = self.features.metadata.hint
        return None if hints is None else self.units.means(hints)

    def _sample(self) -> tuple[np.ndarray, np.ndarray]:
        """Return some random units (m,), and their standardised features and hints (m, width + hints)."""
        pool = self._unit_means
        sample = pool.order[: min(_SAMPLE_ROWS, _SAMPLE_VALUES // pool.width)]
        columns = [pool.take(sample).cpu().numpy()]
        if self._hints is not None:
            # Ranks have the variance 1 / 12.
            columns += [12**0.5 * (midranks(hint[sample], hint) - 0.5) for hint in self._hints.T]
        return sample, np.column_stack(columns)

    @cached_property
    def _covariate_basis(self) -> CovariateBasis | None:
        covariates = self.features.metadata.covariates
        if covariates is None:
            return None
        return covariate_basis(self.units.means(covariates), *self._sample(), self.hyper)

    @cached_property
    def left_out(self) -> list[int]:
        """The columns that follow the covariates irregularly, with hints numbered after the features."""
        if self.features.left_out is not None:
            return self.features.left_out
        covariates = self.features.metadata.covariates
        if covariates is None or self._covariate_basis is None:
            return []
        sample, cells = self._sample()
        # The marks of outliers go with their columns.
        cells = np.delete(cells, slice(self.rows.own_width, self.rows.width), axis=1)
        sampled_covariates = self.units.means(covariates)[sample]
        basis = self._covariate_basis.values[sample]
        return irregular_columns(cells, sampled_covariates, basis, self.units.strata[sample], self.rows.seed).tolist()

    @cached_property
    def pool(self) -> Pool:
        """A row for each unit, less what strata and covariates explain and the columns `left_out`. Models see this."""
        width = self.rows.own_width
        hints = self._hints
        if hints is not None:
            hints = np.delete(hints, [column - width for column in self.left_out if column >= width], axis=1)
            hints = hints if hints.size else None
        pool = self._unit_means.given(self.units.strata, self._covariate_basis, hints, self.features.views)
        columns = [column for column in self.left_out if column < width]
        marks = [width + place for place, found in enumerate(self.rows.outliers) if found.column in columns]
        return pool.without(columns + marks) if columns else pool

    @cached_property
    def basis(self) -> np.ndarray | None:
        """The functions of the covariates, (positions, functions), or None if there are no covariates."""
        if self._covariate_basis is None:
            return None
        return self._covariate_basis.values[self.pool.order]

    @cached_property
    def smoother(self) -> RidgeSmoother:
        """The regression of a score on the `basis`."""
        return RidgeSmoother(np.asarray(self.basis), self.hyper.clear_evidence)

    @cached_property
    def kernels(self) -> PoolKernels:
        if self.basis is None:
            return PoolKernels(self.pool, self.hyper)
        return PoolKernels(self.pool, self.hyper.with_covariates())

"""A pool made ready for studies: all that can be worked out before the first label."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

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

    @cached_property
    def _covariate_basis(self) -> CovariateBasis | None:
        covariates = self.features.metadata.covariates
        if covariates is None:
            return None
        pool = self._unit_means
        sample = pool.order[: min(_SAMPLE_ROWS, _SAMPLE_VALUES // pool.width)]
        columns = [pool.take(sample).cpu().numpy()]
        if self._hints is not None:
            # Ranks have the variance 1 / 12.
            columns += [12**0.5 * (midranks(hint[sample], hint) - 0.5) for hint in self._hints.T]
        return covariate_basis(self.units.means(covariates), sample, np.column_stack(columns), self.hyper)

    @cached_property
    def pool(self) -> Pool:
        """A row for each unit, less what strata and covariates explain. This is what models see."""
        return self._unit_means.given(self.units.strata, self._covariate_basis, self._hints, self.features.views)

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

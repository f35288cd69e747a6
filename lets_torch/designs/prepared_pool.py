"""A pool made ready for studies: all that can be worked out before the first label."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from ..diagnostics.covariate_checks import irregular_columns
from ..hyperparameters import DEFAULTS, Hyperparameters
from ..models.baseline import RidgeSmoother
from ..models.kernels import PoolKernels
from ..preprocessing.covariate_basis import CovariateBasis, covariate_basis
from ..preprocessing.features import Features
from ..preprocessing.pca import mixed_components
from ..preprocessing.pool import Pool
from ..preprocessing.pooling import Bags
from ..preprocessing.prototypes import PrototypePooling
from ..preprocessing.ranks import midranks
from ..seeds import stream
from .units import Units

# The functions of the covariates are learnt from at most this many rows, and this many values.
_SAMPLE_ROWS = 2048
_SAMPLE_VALUES = 2**24
# The most columns that the label model takes as they are.
_MOST_COLUMNS = 256


@dataclass(eq=False)
class PreparedPool:
    """The user's `features`, their standardised `rows`, and the `units` of which at most one row is labelled.

    The rest is worked out at its first use. None of it depends on a label, so simulated studies share it.
    """

    features: Features
    rows: Pool
    units: Units
    hyper: Hyperparameters = DEFAULTS

    @property
    def bags(self) -> Bags:
        """The standardised rows of each unit."""
        return Bags(self.rows.take, self.rows.width, self.units.of_row, self.units.counted, self.units.strata)

    @cached_property
    def prototypes(self) -> PrototypePooling | None:
        """The units' affinities to prototypes of the rows, or None unless that pooling was asked for."""
        if self.features.metadata.pooling != "prototypes":
            return None
        return PrototypePooling(self.bags, self.rows.seed)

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
    def word_shares(self) -> dict[str, np.ndarray]:
        """For each frequent word of a pool of texts, the share (units,) of each unit's rows that hold it."""
        if not self.features.texts:
            return {}
        from ..language.word_counts import frequent_words

        words = frequent_words(list(self.features.texts.values()))
        shares = {}
        for word, is_held in words.items():
            shares[str(word)] = self.units.means(is_held.to_numpy()[:, None])[:, 0].astype(np.float32)
        return shares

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
        if self.prototypes:
            return self._pool_with(self.prototypes, self._standardised_means(), self.features.views)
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
        if self.prototypes and self.pool.width > _MOST_COLUMNS:
            # The model would reduce all columns together and forget the views, so the means alone are reduced here.
            room = _MOST_COLUMNS - sum(self.prototypes.views)
            means = mixed_components(self._standardised_means(), room, stream(self.rows.seed, "components"))
            return PoolKernels(self._pool_with(self.prototypes, means, ()), self.hyper)
        if self.basis is None:
            return PoolKernels(self.pool, self.hyper)
        return PoolKernels(self.pool, self.hyper.with_covariates())

    def _standardised_means(self) -> torch.Tensor:
        """Return the units' means (units, width), on the CPU."""
        return self._unit_means.take(np.arange(self._unit_means.size)).cpu()

    def _pool_with(self, prototypes: PrototypePooling, means: torch.Tensor, views: tuple[int, ...]) -> Pool:
        """Return the pool of these `means` (units, d), which have these `views`, and of the affinities beside them."""
        width = means.shape[1]
        # The last view takes all columns that are left, which include the marks of outliers.
        first_views = views[:-1]
        views = (*first_views, width - sum(first_views), *prototypes.views)
        pool = self.rows.derived(prototypes.beside(means.double()), min(width, self.rows.own_width))
        return pool.given(self.units.strata, None, self._hints, views)

"""The unlabelled rows as models see them: standardised, and rid of what strata and covariates explain.

Both are done as rows are read, so that a memory map is never copied whole.
"""

from collections.abc import Iterable, Iterator, Sequence
from copy import copy
from typing import Any
from zlib import crc32

import numpy as np
import torch
from scipy.linalg import orth

from ..arrays import Rows, add_by_group, as_rows, chunks, numeric, to_tensor
from ..devices import Device, float64_device, resolve_device
from ..notes import Note
from ..seeds import child_seed, stream
from .covariate_basis import CovariateBasis
from .outliers import ColumnOutliers, RowName, find_outliers, outlier_notes
from .ranks import midranks

# The fingerprint that salts the seed reads only this many rows. Another number would change every pool's shuffle.
_FINGERPRINT_ROWS = 48
# In standard deviations of the outlier's column. These are judgements: a mark has to show beside the other columns,
# and must not outweigh them.
_GREATEST_MARK_HEIGHT = 4.0
_GREATEST_MARK_SPREAD = 0.5
# Chunks of a narrow table are cut as if it had this many columns, which bounds the rows that a model gets at once.
_LEAST_CHUNK_WIDTH = 256
# What is smaller than these is taken for zero, or for rounding.
_TINY = 1e-300
_NEGLIGIBLE_SPREAD = 1e-6
_NEGLIGIBLE_VARIANCE_SHARE = 1e-9


class Pool:
    """The rows (n, d) of a pool, of which there are `size`.

    With `standardize`, each column of a table gets mean 0 and variance 1. The pixels of images share one scale.

    With `bound_outliers`, an outlier counts as its column's median, and an extra column marks it. It then neither
    flattens its column nor fills one end of every score, and yet its row can still be the finding. `own_width` counts
    the user's columns, and `width` also the marks, and any affinities of subjects to prototypes.

    Models see the rows shuffled: position p holds the caller's row `order[p]`, and row r is at `positions[r]`. A file
    may be sorted by group, and neither a tie nor the rounding of a matrix product may depend on where in it a row
    stands. Nor may everyone who keeps the default seed get the same shuffle, so the features salt the seed, unless
    it is a `fresh_seed` already.

    Models get their rows on `device`. Arithmetic in float64 is done on `exact_device`, which supports that dtype.
    """

    def __init__(
        self,
        features: Any,
        seed: int,
        *,
        standardize: bool = True,
        device: Device = None,
        fresh_seed: bool = False,
        bound_outliers: bool = True,
    ) -> None:
        self.device = resolve_device(device, features)
        self.exact_device = float64_device(self.device)
        self.rows = as_rows(features, "features")
        self.size = len(self.rows)
        self.own_width = int(self.rows.shape[1])
        self.width = self.own_width
        self.outliers: list[ColumnOutliers] = []

        # `given` sets these.
        self.strata: np.ndarray | None = None
        self.basis: CovariateBasis | None = None
        self.hint: np.ndarray | None = None
        self.views: tuple[int, ...] = ()
        self.residualiser: Residualiser | None = None
        self.inverse_residual_scale: torch.Tensor

        self.seed = seed
        if not fresh_seed:
            self.seed = child_seed(seed, "features", self._fingerprint())
        self.order = stream(self.seed, "pool").permutation(self.size)
        self.positions = np.empty_like(self.order)
        self.positions[self.order] = np.arange(self.size)

        is_table = hasattr(features, "columns") or numeric(features, "features").ndim <= 2
        self.standardize = standardize
        self.scales_each_column = standardize and is_table
        self.centre, spread, extremes = self._moments()
        if bound_outliers and is_table:
            least, most = extremes.cpu().numpy()
            self.outliers = find_outliers(self.rows, least, most)
        if self.outliers:
            # The moments are taken again, now with each outlier replaced by its column's median.
            self.centre, spread, _ = self._moments()
        scale = self._scale_for(spread)
        self.scale = scale.masked_fill(scale == 0, 1)
        if self.outliers:
            self._add_marks(spread)

    def take(self, rows: np.ndarray) -> torch.Tensor:
        """Return these rows as models see them: float32 (len(rows), width), on the device."""
        values = self._standardised(rows)
        if self.residualiser:
            values = self.residualiser.remove(values, rows)
            values *= self.inverse_residual_scale
        return values.float().to(self.device)

    def parts(self) -> Iterator[torch.Tensor]:
        """Return all rows as `take` gives them, in chunks and by position."""
        slices = chunks(self.size, max(self.width, _LEAST_CHUNK_WIDTH))
        return (self.take(self.order[part]) for part in slices)

    def column(self, index: int) -> np.ndarray:
        """Return one column (size,) as models see it, by position."""
        pieces = [part[:, index].clone() for part in self.parts()]
        return torch.cat(pieces).cpu().double().numpy()

    def points(self, rows: slice | np.ndarray) -> torch.Tensor:
        """Return rows (n, width) for a graph, with every digit kept."""
        points = self._with_marks(rows)
        if not self.standardize:
            return points
        return (points - self.centre) / self.scale

    def bounded_points(self, rows: slice | np.ndarray) -> torch.Tensor:
        """Return rows (n, d) for a test with all labels known. An outlier stays in its column, within its limits."""
        if not self.outliers:
            return self.points(rows)
        points = to_tensor(self.rows[rows], self.exact_device).to(torch.float64, copy=True)
        for found in self.outliers:
            points[:, found.column].clamp_(*found.limits(self.size))
        if not self.standardize:
            return points
        return (points - self.centre[: self.own_width]) / self.scale[: self.own_width]

    def hint_scores(self) -> torch.Tensor:
        """Return the hints' normal scores (size, hints), less what strata and covariates explain.

        They are on the CPU, go by position, and have variance 1.
        """
        if self.hint is None:
            return torch.zeros((self.size, 0), dtype=torch.float32)
        ranks = np.column_stack([midranks(hint, hint) for hint in self.hint.T])
        scores = torch.special.ndtri(torch.from_numpy(ranks))
        strata = self.strata
        if strata is None:
            strata = np.zeros(self.size, np.int64)
        residualiser = Residualiser([(slice(None), scores.clone())], strata, self.basis, torch.zeros_like(scores[0]))
        residuals = residualiser.remove(scores[self.order], self.order)
        spread = residualiser.spread.masked_fill(residualiser.spread == 0, torch.inf)
        return (residuals / spread).float()

    def notes(self, names: Sequence[str] | None, row_name: RowName) -> list[Note]:
        """Return the warnings of outliers. `names` names the columns, and `row_name` a row."""
        return outlier_notes(self.outliers, self.rows, names, row_name)

    def with_rows(self, rows: Rows) -> "Pool":
        """Return a pool of other rows (n, d), which are bounded, centred and scaled by this pool's statistics."""
        pool = copy(self)
        pool.rows = rows
        pool.size = len(rows)
        pool.order = np.arange(len(rows))
        pool.positions = pool.order
        return pool

    def averaged(self, groups: np.ndarray, counted: np.ndarray) -> "Pool":
        """Return the pool of each group's mean. `groups` (size,) holds codes from 0, and `counted` marks their rows."""
        group_sizes = np.bincount(groups, counted)
        weights = torch.from_numpy(counted / group_sizes[groups]).to(self.exact_device)
        means = torch.zeros((len(group_sizes), self.width), dtype=torch.float64)
        for part, values in self._standardised_chunks():
            values *= weights[part, None]
            add_by_group(means, groups[part], values)
        return self.derived(means, self.own_width)

    def derived(self, values: torch.Tensor, own_width: int) -> "Pool":
        """Return a pool of `values` that were made from this one. The first `own_width` columns are the user's."""
        pool = Pool(
            values,
            self.seed,
            standardize=self.scales_each_column,
            device=self.device,
            fresh_seed=True,
            bound_outliers=False,
        )
        pool.own_width = own_width
        return pool

    def given(
        self, strata: np.ndarray, basis: CovariateBasis | None, hint: np.ndarray | None, views: tuple[int, ...]
    ) -> "Pool":
        """Return this pool with what strata and covariates explain taken out of the rows that models see.

        `strata` (size,) holds codes from 0, and `basis` the functions of the covariates. `hint` (size, hints) and
        `views`, the number of columns in each view, are kept for the model.
        """
        pool = copy(self)
        pool.basis = basis
        pool.hint = hint
        pool.views = views
        has_nothing_to_remove = not strata.any() and basis is None
        if has_nothing_to_remove:
            return pool
        pool.strata = strata
        pool.residualiser = Residualiser(self._standardised_chunks(), strata, basis, torch.zeros_like(self.centre))
        spread = pool.residualiser.spread
        scale = self._scale_for(spread).clone()
        # The marks of outliers keep their heights.
        scale[self.own_width :] = 1
        pool.inverse_residual_scale = (1 / scale).masked_fill(spread == 0, 0)
        return pool

    def without(self, columns: Sequence[int]) -> "Pool":
        """Return this pool, which `given` has made, with zeros in these `columns`."""
        pool = copy(self)
        pool.inverse_residual_scale = self.inverse_residual_scale.clone()
        pool.inverse_residual_scale[list(columns)] = 0
        return pool

    def _fingerprint(self) -> int:
        """Return a hash of where each column rises over a few rows. Units, dtype and column order do not change it."""
        picks = np.linspace(0, self.size - 1, _FINGERPRINT_ROWS).astype(np.int64)
        sample = self._with_marks(picks).cpu().numpy()
        is_rise = sample[1:] > sample[:-1]
        return sum({crc32(column.tobytes()) for column in is_rise.T if column.any()})

    def _moments(self) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Return each column's mean (d,), its standard deviation (d,), and its least and greatest value (2, d)."""
        # Measured from the first row and in units of the range, a constant is exactly zero and no square overflows.
        first_row, _ = self._without_outliers(slice(0, 1))
        origin = first_row[0].double()
        least = origin
        most = origin
        unit = torch.zeros_like(origin)
        total = torch.zeros_like(origin)
        squares = torch.zeros_like(origin)
        for part in chunks(self.size, self.width):
            values, _ = self._without_outliers(part)
            least = torch.minimum(least, values.amin(0))
            most = torch.maximum(most, values.amax(0))
            new_unit = torch.maximum(most - origin, origin - least).clamp_min(_TINY)
            offsets = values - origin
            offsets /= new_unit
            conversion = unit / new_unit
            total = total * conversion + offsets.sum(0)
            squares = squares * conversion**2 + offsets.square_().sum(0)
            unit = new_unit
        mean = total / self.size
        variance = (squares / self.size - mean**2).clamp_min(0)
        return origin + mean * unit, variance.sqrt() * unit, torch.stack([least, most])

    def _scale_for(self, spread: torch.Tensor) -> torch.Tensor:
        """Return what to divide each column by: its own `spread`, or the root mean square of all."""
        if self.scales_each_column:
            return spread
        largest = spread.max().clamp_min(_TINY)
        root_mean_square = (spread / largest).square().mean().sqrt() * largest
        return root_mean_square.expand_as(spread)

    def _add_marks(self, spread: torch.Tensor) -> None:
        """Add a column for each one with outliers. A mark is four standard deviations high, or lower if common."""
        columns = [found.column for found in self.outliers]
        shares = spread.new_tensor([len(found.rows) / self.size for found in self.outliers])
        heights = _GREATEST_MARK_SPREAD * (shares * (1 - shares)).rsqrt()
        self._mark_heights = heights.clamp_max(_GREATEST_MARK_HEIGHT) * spread[columns]
        self.centre = torch.cat([self.centre, shares * self._mark_heights])
        self.scale = torch.cat([self.scale, self.scale[columns]])
        self.width += len(columns)

    def _without_outliers(self, rows: slice | np.ndarray) -> tuple[torch.Tensor, torch.Tensor | None]:
        """Return the rows with the median in place of each outlier, and a mask of those for the columns with any."""
        values = to_tensor(self.rows[rows], self.exact_device)
        if not self.outliers:
            return values, None
        columns = [found.column for found in self.outliers]
        low, high, median = values.new_tensor([(found.low, found.high, found.median) for found in self.outliers]).T
        cells = values[:, columns]
        is_outlier = (cells < low) | (cells > high)
        values = values.clone()
        values[:, columns] = torch.where(is_outlier, median, cells)
        return values, is_outlier

    def _with_marks(self, rows: slice | np.ndarray) -> torch.Tensor:
        """Return the rows, unscaled, with medians in place of outliers and then the columns that mark those."""
        values, is_outlier = self._without_outliers(rows)
        if is_outlier is None:
            return values
        return torch.cat([values.double(), is_outlier * self._mark_heights], 1)

    def _standardised(self, rows: slice | np.ndarray) -> torch.Tensor:
        """Return the rows (n, width), centred and scaled. What strata and covariates explain is still in them."""
        centred = self._with_marks(rows) - self.centre
        return centred.div_(self.scale)

    def _standardised_chunks(self) -> Iterator[tuple[slice, torch.Tensor]]:
        return ((part, self._standardised(part)) for part in chunks(self.size, self.width))


class Residualiser:
    """The least-squares fit of every column on the strata and the covariates.

    `parts` gives the values (rows, d) chunk by chunk, each with its slice, and they are overwritten. `strata` (n,)
    holds codes from 0. `zero_row` (d,) sets the dtype and the device. `spread` (d,) is the standard deviation of the
    residuals, and is exactly zero for a column that is wholly explained.
    """

    def __init__(
        self,
        parts: Iterable[tuple[slice, torch.Tensor]],
        strata: np.ndarray,
        basis: CovariateBasis | None,
        zero_row: torch.Tensor,
    ) -> None:
        width = len(zero_row)
        sizes = np.bincount(strata)
        self._strata = torch.from_numpy(strata).to(zero_row.device)
        # With orthonormal regressors, each slope is a plain inner product.
        self._regressors = torch.from_numpy(_orthonormal_within(strata, basis)).to(zero_row)
        self._slopes = zero_row.new_zeros((self._regressors.shape[1], width))
        sums = torch.zeros((len(sizes), width), dtype=zero_row.dtype)
        squares = torch.zeros_like(zero_row)
        for part, values in parts:
            add_by_group(sums, strata[part], values)
            self._slopes.addmm_(self._regressors[part].T, values)
            squares += values.square_().sum(0)
        sums = sums.to(zero_row)
        self._means = sums / torch.from_numpy(sizes.clip(1)[:, None]).to(zero_row)
        residual_squares = squares - (sums * self._means).sum(0) - self._slopes.square().sum(0)
        is_explained = residual_squares <= _NEGLIGIBLE_VARIANCE_SHARE * squares
        self.spread = (residual_squares / len(strata)).masked_fill(is_explained, 0).sqrt()

    def remove(self, values: torch.Tensor, rows: np.ndarray) -> torch.Tensor:
        """Subtract the fit from the `values` (len(rows), d) of these rows, in place, and return them."""
        places = torch.from_numpy(rows).to(values.device)
        values -= self._means.index_select(0, self._strata[places])
        return values.addmm_(self._regressors[places], self._slopes, alpha=-1)


def centred_within(strata: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the `values` (n, d) less each column's mean in each of the `strata` (n,)."""
    _, first_rows, codes, sizes = np.unique(strata, return_index=True, return_inverse=True, return_counts=True)
    # Measured from its stratum's first row, a column that is constant in each stratum becomes exactly zero.
    centred = values - values[first_rows[codes]]
    for column in centred.T:
        means = np.bincount(codes, column) / sizes
        column -= means[codes]
    return centred


def _orthonormal_within(strata: np.ndarray, basis: CovariateBasis | None) -> np.ndarray:
    """Return orthonormal columns that span the basis's leading functions, less their mean in each stratum."""
    if basis is None:
        return np.zeros((len(strata), 0))
    leading = basis.values[:, : basis.leading].astype(np.float64)
    centred = centred_within(strata, leading)
    varying = centred[:, centred.std(0) > _NEGLIGIBLE_SPREAD]
    if not varying.size:
        return varying
    return orth(varying, _NEGLIGIBLE_SPREAD)

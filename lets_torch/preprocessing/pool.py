"""The unlabelled rows, standardised as they are read, so that a memory map is never copied whole."""

from collections.abc import Iterator, Sequence
from copy import copy
from typing import Any
from zlib import crc32

import numpy as np
import torch

from ..arrays import Rows, add_by_group, as_rows, chunks, numeric, to_tensor
from ..devices import Device, float64_device, resolve_device
from ..notes import Note
from ..seeds import child_seed, stream
from .covariate_basis import CovariateBasis
from .outliers import ColumnOutliers, RowName, find_outliers, outlier_notes
from .ranks import midranks
from .residuals import Residualiser

_FINGERPRINT_ROWS = 48
_MARK_HEIGHT, _MARK_SPREAD = 4.0, 0.5


class Pool:
    """With `standardize`, each column of a table gets mean 0 and variance 1. The pixels of images share one scale.

    An outlier counts as its column's median, and an extra column marks it. It then neither flattens its column nor
    fills one end of every score, and yet its row can still be the finding.

    Models see the rows shuffled: position p holds the caller's row `order[p]`. A file may be sorted by group, and
    neither a tie nor the rounding of a matrix product may depend on where in it a row stands. Nor may everyone
    who keeps the default seed get the same shuffle, so the features salt it, unless it is a `fresh_seed` already.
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
        self.size, self.width = len(self.rows), int(self.rows.shape[1])
        self.own_width = self.width
        self.outliers: list[ColumnOutliers] = []
        self.strata: np.ndarray | None = None
        self._basis: CovariateBasis | None = None
        self.hint: np.ndarray | None = None
        self.views: tuple[int, ...] = ()
        self._residualiser: Residualiser | None = None
        self._stretch: torch.Tensor
        self.seed = seed if fresh_seed else child_seed(seed, "features", self._fingerprint())
        self.standardize = standardize
        self.order = stream(self.seed, "pool").permutation(self.size)
        self.positions = np.empty_like(self.order)
        self.positions[self.order] = np.arange(self.size)
        is_table = hasattr(features, "columns") or numeric(features, "features").ndim <= 2
        self.scales_each_column = standardize and is_table
        self.centre, spread, extremes = self._moments()
        if bound_outliers and is_table:
            self.outliers = find_outliers(self.rows, *extremes.cpu().numpy())
        if self.outliers:
            self.centre, spread, _ = self._moments()
        common = _root_mean_square(spread).expand_as(spread)
        scale = spread if self.scales_each_column else common
        self.scale = scale.masked_fill(scale == 0, 1)
        if self.outliers:
            self._add_marks(spread)

    def _add_marks(self, spread: torch.Tensor) -> None:
        """A mark is four of its column's standard deviations high, or lower if it is common."""
        columns = [found.column for found in self.outliers]
        shares = spread.new_tensor([len(found.rows) / self.size for found in self.outliers])
        heights = (_MARK_SPREAD * (shares * (1 - shares)).rsqrt()).clamp_max(_MARK_HEIGHT)
        self._mark_heights = heights * spread[columns]
        self.centre = torch.cat([self.centre, shares * self._mark_heights])
        self.scale = torch.cat([self.scale, self.scale[columns]])
        self.width += len(columns)

    def _cells(self, rows: slice | np.ndarray) -> tuple[torch.Tensor, torch.Tensor | None]:
        """The values with outliers replaced, and which those were."""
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

    def _read(self, rows: slice | np.ndarray) -> torch.Tensor:
        values, is_outlier = self._cells(rows)
        return values if is_outlier is None else torch.cat([values.double(), is_outlier * self._mark_heights], 1)

    def _fingerprint(self) -> int:
        """Where each column rises over a few rows: the same in any units, dtype and order of columns."""
        some = self._read(np.linspace(0, self.size - 1, _FINGERPRINT_ROWS).astype(np.int64)).cpu().numpy()
        return sum({crc32(rises.tobytes()) for rises in (some[1:] > some[:-1]).T if rises.any()})

    def _moments(self) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Each column's mean and standard deviation, and its least and greatest value (2, d)."""
        # Measured from the first row and in units of the range, a constant is exactly zero and no square overflows.
        origin = self._cells(slice(0, 1))[0][0].double()
        least, most = origin, origin
        reach = total = squares = torch.zeros_like(origin)
        for part in chunks(self.size, self.width):
            values = self._cells(part)[0]
            least, most = torch.minimum(least, values.amin(0)), torch.maximum(most, values.amax(0))
            gaps = values - origin
            wider = torch.maximum(most - origin, origin - least).clamp_min(1e-300)
            gaps /= wider
            shrink = reach / wider
            total = total * shrink + gaps.sum(0)
            squares = squares * shrink**2 + gaps.square_().sum(0)
            reach = wider
        mean = total / self.size
        spread = (squares / self.size - mean**2).clamp_min(0).sqrt() * reach
        return origin + mean * reach, spread, torch.stack([least, most])

    def notes(self, names: Sequence[str] | None, row_name: RowName) -> list[Note]:
        return outlier_notes(self.outliers, self.rows, names, row_name)

    def take(self, rows: np.ndarray) -> torch.Tensor:
        """Centred and scaled float32 rows on the device, for models."""
        values = self._standard(rows)
        if self._residualiser:
            values = self._residualiser.remove(values, rows).mul_(self._stretch)
        return values.float().to(self.device)

    def with_rows(self, rows: Rows) -> "Pool":
        """Return a pool of other rows (n, d), which are bounded, centred and scaled by this pool's statistics."""
        pool = copy(self)
        pool.rows = rows
        pool.size = len(rows)
        pool.order = pool.positions = np.arange(len(rows))
        return pool

    def _standard(self, rows: slice | np.ndarray) -> torch.Tensor:
        return (self._read(rows) - self.centre).div_(self.scale)

    def _standard_parts(self) -> Iterator[tuple[slice, torch.Tensor]]:
        return ((part, self._standard(part)) for part in chunks(self.size, self.width))

    def averaged(self, groups: np.ndarray, counted: np.ndarray) -> "Pool":
        """The pool of each group's mean over its `counted` rows."""
        shares = torch.from_numpy(counted / np.bincount(groups, counted)[groups]).to(self.exact_device)
        means = torch.zeros((int(groups.max()) + 1, self.width), dtype=torch.float64)
        for part, values in self._standard_parts():
            add_by_group(means, groups[part], values.mul_(shares[part, None]))
        pool = Pool(
            means,
            self.seed,
            standardize=self.scales_each_column,
            device=self.device,
            fresh_seed=True,
            bound_outliers=False,
        )
        pool.own_width = self.own_width
        return pool

    def given(
        self, strata: np.ndarray, basis: CovariateBasis | None, hint: np.ndarray | None, views: tuple[int, ...]
    ) -> "Pool":
        """This pool, with what strata and covariates explain taken out of the rows that models see."""
        pool = copy(self)
        pool.hint, pool._basis, pool.views = hint, basis, views
        if strata.any() or basis is not None:
            pool.strata = strata
            pool._residualiser = Residualiser(self._standard_parts(), strata, basis, torch.zeros_like(self.centre))
            spread = pool._residualiser.spread
            scale = spread if self.scales_each_column else _root_mean_square(spread).expand_as(spread).clone()
            scale[self.own_width :] = 1
            pool._stretch = (1 / scale).masked_fill(spread == 0, 0)
        return pool

    def hint_scores(self) -> torch.Tensor:
        """The normal scores of the hints, (positions, hints) on the CPU, less what strata and covariates explain."""
        if self.hint is None:
            return torch.zeros((self.size, 0), dtype=torch.float32)
        scores = torch.special.ndtri(torch.from_numpy(np.column_stack([midranks(hint, hint) for hint in self.hint.T])))
        strata = np.zeros(self.size, np.int64) if self.strata is None else self.strata
        residualiser = Residualiser([(slice(None), scores.clone())], strata, self._basis, scores[0] * 0)
        spreads = residualiser.spread.masked_fill(residualiser.spread == 0, torch.inf)
        return (residualiser.remove(scores[self.order], self.order) / spreads).float()

    def column(self, index: int) -> np.ndarray:
        """One column as models see it, by position."""
        return torch.cat([part[:, index].clone() for part in self.parts()]).cpu().double().numpy()

    def parts(self) -> Iterator[torch.Tensor]:
        """All rows, by position."""
        return (self.take(self.order[part]) for part in chunks(self.size, max(self.width, 256)))

    def points(self, rows: slice | np.ndarray) -> torch.Tensor:
        """Rows for a graph, with every digit kept."""
        points = self._read(rows)
        return (points - self.centre) / self.scale if self.standardize else points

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


def _root_mean_square(values: torch.Tensor) -> torch.Tensor:
    largest = values.max().clamp_min(1e-300)
    return (values / largest).square().mean().sqrt() * largest

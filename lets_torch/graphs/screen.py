"""Fast lower bounds on edge costs, and each row's shortlist of the smallest. Exact costs decide among those."""

from functools import cached_property
from math import ceil, isqrt
from typing import NamedTuple

import torch

from ..arrays import chunks
from ..devices import products_are_ieee
from ..options import Progress
from .space import Space, manhattan_distances

# Up to this many columns, a product is too cheap to be worth looking for constant ones.
_NARROW = 64
# At this many columns, float32's error bound is already 0.2% of the squared norms.
_WIDEST_FLOAT32 = 2**14
# Cells to a group in `smallest`. Smaller groups leave `topk` too many minima, and larger ones too many members.
_SMALLEST_GROUP = 8
_LARGEST_GROUP = 16
# Each strip computes its square on the diagonal twice over. More strips waste less, and launch more.
_STRIPS = 6
# Below this many products for each column of a strip, choosing twice in a tile costs more than the products save.
_WORTH_MIRRORING = 2**19


def fastest_dtype(space: Space) -> torch.dtype:
    """Return float32, unless its error bound would not hold (TF32) or would be too loose to help."""
    is_trusted = space.points.shape[2] <= _WIDEST_FLOAT32 and products_are_ieee(space.points.device)
    return torch.float32 if is_trusted else torch.float64


class Screen:
    """A bound from `tile`, times `unit` (b,), never exceeds the exact cost.

    With centred rows y, the product form is |y_i|^2 + |y_j|^2 - 2 y_i.y_j. In any order of summation its rounding
    error is under (d + 4) eps (|y_i|^2 + |y_j|^2), and the exact cost is itself rounded. So the norms are shrunk by
    (d + 64) eps and ride along as extra columns: one matrix product gives the bound.

    `table` (b, n, d + 2) holds y, a one and that norm. A Manhattan distance is itself shrunk, and there the last column
    is an allowance for the rounding of y. Precomputed distances are their own table.
    """

    def __init__(self, space: Space, dtype: torch.dtype, workspace: int) -> None:
        self.metric = space.metric
        self.workspace = workspace
        points = space.points
        sets, n, d = points.shape
        if self.metric == "precomputed":
            self.table = points
            self.unit = points.new_ones(sets, dtype=torch.float64)
            return

        centre = space.centre
        reach = torch.maximum(points.amax(1, keepdim=True) - centre, centre - points.amin(1, keepdim=True))
        varying: torch.Tensor | slice = slice(None)
        if d > _NARROW and points.is_cpu and reach.any():
            # Constant columns, such as the margins of images, add nothing. Finding them would cost a device a sync.
            varying = reach.sum((0, 1)).nonzero().flatten()
        centre = centre[..., varying]
        d = centre.shape[2]
        # Each set is scaled into [-1, 1]. The clamp keeps the square of a constant set's reach above zero.
        reach = reach.amax(2, keepdim=True).clamp_min(1e-150)
        self.unit = reach.flatten() if self.metric == "manhattan" else reach.flatten().square()

        limits = torch.finfo(dtype)
        self.shrink = 1 - (d + 64) * limits.eps
        underflow = 8 * (d + 64) * limits.tiny
        self.table = points.new_ones((sets, n, d + 2), dtype=dtype)
        for part in chunks(n, sets * d, workspace // 128):
            centred = (points[:, part, varying] - centre).div_(reach)
            coordinates, _, norms = self.table[:, part].split([d, 1, 1], 2)
            coordinates.copy_(centred)
            if self.metric == "manhattan":
                norms.copy_(centred.abs_().sum(2, keepdim=True) * (4 * limits.eps) + underflow)
            else:
                norms.copy_(centred.square_().sum(2, keepdim=True) * self.shrink - underflow)

    def queries(self, table_rows: torch.Tensor) -> torch.Tensor:
        """Return rows of `table` in the form that `tile` takes."""
        if self.metric in ("precomputed", "manhattan"):
            return table_rows
        coordinates, ones, norms = table_rows.split([table_rows.shape[-1] - 2, 1, 1], -1)
        return torch.cat([-2 * coordinates, norms, ones], -1)

    def tile(self, queries: torch.Tensor, sets: slice | int, columns: slice, buffer: torch.Tensor) -> torch.Tensor:
        """Return the bounds (..., r, c) from r queries to the c positions `columns` of `sets`.

        They are written over the start of the flat `buffer`. If `sets` is one number, there is no axis of sets.
        """
        shape = torch.Size((*queries.shape[:-1], columns.stop - columns.start))
        tile = buffer[: shape.numel()].view(shape)
        if self.metric == "precomputed":
            return tile.copy_(queries[..., columns])
        targets = self.table[sets, columns]
        if self.metric == "manhattan":
            distances = manhattan_distances(queries[..., :-2], targets[..., :-2], self.workspace // 32)
            torch.mul(distances, self.shrink, out=tile)
            return tile.sub_(queries[..., -1:]).sub_(targets[..., None, :, -1])
        if tile.ndim == 2:
            return torch.mm(queries, targets.mT, out=tile)
        return torch.bmm(queries, targets.mT, out=tile)


class Screens:
    """A space's screens, each built on first use: most inputs never need the float64 one."""

    def __init__(self, space: Space, workspace: int) -> None:
        self.space = space
        self.workspace = workspace

    @cached_property
    def fastest(self) -> Screen:
        if fastest_dtype(self.space) == torch.float64:
            return self.tightest
        return Screen(self.space, torch.float32, self.workspace)

    @cached_property
    def tightest(self) -> Screen:
        return Screen(self.space, torch.float64, self.workspace)


class Shortlists(NamedTuple):
    """Each row's smallest bounds and the positions that they lead to. Both are (b, rows, count), in no order."""

    bounds: torch.Tensor
    neighbours: torch.Tensor

    def of_rows(self, rows: slice) -> "Shortlists":
        """Return the lists of these rows alone."""
        return Shortlists(self.bounds[:, rows], self.neighbours[:, rows])

    def counted_from(self, start: int) -> "Shortlists":
        """Return the lists with `start` added, in place, to positions that were counted within a tile."""
        if start:
            self.neighbours.add_(start)
        return self

    def cut_to(self, count: int) -> "Shortlists":
        """Return the `count` smallest entries of each list."""
        bounds, places = self.bounds.topk(min(count, self.bounds.shape[2]), largest=False, sorted=False)
        return Shortlists(bounds, self.neighbours.gather(2, places))


def smallest(tile: torch.Tensor, count: int, axis: int = 2) -> Shortlists:
    """Return the `count` smallest cells in each row of `tile` (b, r, c), or with axis=1 in each column.

    `topk` reads slowly, so it is shown only the groups of cells with the smallest minima.
    """
    lines = tile.mT if axis == 1 else tile
    n = tile.shape[axis]
    size = min(_LARGEST_GROUP, isqrt(n // count))
    if size < _SMALLEST_GROUP:
        return Shortlists(*lines.topk(min(count, n), largest=False, sorted=False))

    # Group g holds the cells g, g + groups, g + 2 groups and so on.
    groups = n // size
    grouped = tile.narrow(axis, 0, size * groups).unflatten(axis, (size, groups))
    minima = grouped.amin(axis).movedim(axis, 2)
    best_groups = minima.topk(count, largest=False, sorted=False).indices
    offsets = torch.arange(0, size * groups, groups, device=tile.device)
    places = (best_groups[:, :, None] + offsets[:, None]).flatten(2)
    if n % size:
        ungrouped = torch.arange(groups * size, n, device=tile.device).expand(*places.shape[:2], -1)
        places = torch.cat([places, ungrouped], 2)
    return Shortlists(lines.gather(2, places), places).cut_to(count)


def concatenated(parts: list[Shortlists], axis: int) -> Shortlists:
    """Return the lists of several sets of rows together (axis=1), or several lists of the same rows as one (axis=2)."""
    if len(parts) == 1:
        return parts[0]
    bounds = torch.cat([part.bounds for part in parts], axis)
    neighbours = torch.cat([part.neighbours for part in parts], axis)
    return Shortlists(bounds, neighbours)


def _merged(parts: list[Shortlists], count: int) -> Shortlists:
    """Return the `count` smallest entries among several lists of the same rows."""
    if len(parts) == 1:
        return parts[0]
    return concatenated(parts, 2).cut_to(count)


def _strip_height(table: torch.Tensor, workspace: int) -> int:
    """Return the rows in a strip of the triangle. Its square on the diagonal must fit into one tile."""
    sets, n, _ = table.shape
    cells = workspace // (sets * table.element_size())
    return min(isqrt(cells), ceil(n / _STRIPS))


def is_worth_mirroring(screen: Screen, count: int, workspace: int) -> bool:
    """Return whether `mirrored_shortlists` beats the whole product.

    It does not if that fits into two tiles, since it then takes less time than the further launches.
    """
    sets, n, width = screen.table.shape
    height = _strip_height(screen.table, workspace)
    is_large = sets * n * n * screen.table.element_size() > 2 * workspace
    return is_large and height > count and height * width >= _WORTH_MIRRORING


def mirrored_shortlists(screen: Screen, count: int, workspace: int, progress: Progress | None) -> Shortlists:
    """Return all rows' shortlists from one triangle of the product: a tile serves its columns as well as its rows."""
    table = screen.table
    sets, n, _ = table.shape
    height = _strip_height(table, workspace)
    width = min(n, workspace // (sets * height * table.element_size()))
    buffer = table.new_empty(sets * height * width)
    finished: list[Shortlists] = []
    # What the strips so far have found for all rows after them. It is empty at first, and then has one entry.
    carried: list[Shortlists] = []
    for rows in chunks(n, 1, height):
        queries = screen.queries(table[:, rows])
        for_strip = [lists.of_rows(slice(height)) for lists in carried]
        for_later_rows = []
        for start in range(rows.start, n, width):
            tile = screen.tile(queries, slice(None), slice(start, min(start + width, n)), buffer)
            if start == rows.start:
                tile.diagonal(0, 1, 2).fill_(torch.inf)
            for_strip.append(smallest(tile, count).counted_from(start))
            later_columns = tile[..., max(0, rows.stop - start) :]
            if later_columns.numel():
                for_later_rows.append(smallest(later_columns, count, axis=1))
        finished.append(_merged(for_strip, count))
        if for_later_rows:
            earlier = [lists.of_rows(slice(height, None)) for lists in carried]
            latest = concatenated(for_later_rows, 1).counted_from(rows.start)
            carried = [_merged([*earlier, latest], count)]
        if progress:
            progress(n - (n - rows.stop) ** 2 // n, n)
    return concatenated(finished, 1)

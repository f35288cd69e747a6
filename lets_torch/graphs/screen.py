"""Fast lower bounds on edge costs, a tile at a time. Bounds only shortlist; exact costs decide."""

from functools import cached_property

import torch

from ..arrays import chunks
from ..devices import products_are_ieee
from .space import Space

_NARROW = 64
_WIDEST_FLOAT32 = 2**14


def fastest_dtype(space: Space) -> torch.dtype:
    """float32, unless its error bound would not hold (TF32) or would be too loose to help."""
    trusted = space.points.shape[2] <= _WIDEST_FLOAT32 and products_are_ieee(space.points.device)
    return torch.float32 if trusted else torch.float64


class Screen:
    """A bound from `tile`, times `unit` (b,), never exceeds the exact cost.

    With centred rows y, the product form is |y_i|^2 + |y_j|^2 - 2 y_i.y_j. In any order of summation its rounding
    error is under (d + 4) eps (|y_i|^2 + |y_j|^2), and the exact cost is itself rounded. So the norms are shrunk by
    (d + 64) eps and ride along as extra columns: one matrix product gives the bound.
    """

    def __init__(self, space: Space, dtype: torch.dtype, workspace: int) -> None:
        points, self.metric = space.points, space.metric
        sets, n, d = points.shape
        if self.metric == "precomputed":
            self.table, self.unit = points, points.new_ones(sets, dtype=torch.float64)
            return
        centre = space.centre
        reach = torch.maximum(points.amax(1, keepdim=True) - centre, centre - points.amin(1, keepdim=True))
        varying: torch.Tensor | slice = slice(None)
        if d > _NARROW and points.device.type == "cpu":
            # Constant columns, such as the margins of images, add nothing. Finding them would cost a device a sync.
            varying = reach.sum((0, 1)).nonzero().flatten() if reach.any() else varying
        centre, reach = centre[..., varying], reach.amax(2, keepdim=True).clamp_min(1e-150)
        d = centre.shape[2]
        limits = torch.finfo(dtype)
        self.shrink, underflow = 1 - (d + 64) * limits.eps, 8 * (d + 64) * limits.tiny
        self.table = points.new_ones((sets, n, d + 2), dtype=dtype)
        for part in chunks(n, sets * d, workspace // 128):
            centred = (points[:, part, varying] - centre).div_(reach)
            coordinates, _, norms = self.table[:, part].split([d, 1, 1], 2)
            coordinates.copy_(centred)
            if self.metric == "manhattan":
                norms.copy_(centred.abs_().sum(2, keepdim=True) * (4 * limits.eps) + underflow)
            else:
                norms.copy_(centred.square_().sum(2, keepdim=True) * self.shrink - underflow)
        self.unit = reach.flatten() if self.metric == "manhattan" else reach.flatten().square()

    def queries(self, table_rows: torch.Tensor) -> torch.Tensor:
        """Rows of `table`, in the form that `tile` takes."""
        if self.metric in ("precomputed", "manhattan"):
            return table_rows
        coordinates, ones, norms = table_rows.split([table_rows.shape[-1] - 2, 1, 1], -1)
        return torch.cat([-2 * coordinates, norms, ones], -1)

    def tile(self, queries: torch.Tensor, sets: slice | int, columns: slice, buffer: torch.Tensor) -> torch.Tensor:
        """Bounds from each query to the positions `columns`, written over the start of the flat `buffer`."""
        shape = (*queries.shape[:-1], columns.stop - columns.start)
        tile = buffer[: torch.Size(shape).numel()].view(shape)
        if self.metric == "precomputed":
            return tile.copy_(queries[..., columns])
        targets = self.table[sets, columns]
        if self.metric == "manhattan":
            torch.mul(torch.cdist(queries[..., :-2], targets[..., :-2], p=1.0), self.shrink, out=tile)
            return tile.sub_(queries[..., -1:]).sub_(targets[..., None, :, -1])
        return (torch.mm if tile.ndim == 2 else torch.bmm)(queries, targets.mT, out=tile)


class Screens(dict[torch.dtype, Screen]):
    """Built on demand: most inputs never need the float64 one."""

    def __init__(self, space: Space, workspace: int) -> None:
        self.space, self.workspace = space, workspace

    @cached_property
    def fastest(self) -> Screen:
        return self[fastest_dtype(self.space)]

    def __missing__(self, dtype: torch.dtype) -> Screen:
        self[dtype] = Screen(self.space, dtype, self.workspace)
        return self[dtype]

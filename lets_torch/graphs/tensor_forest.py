"""Boruvka's algorithm in tensor operations: the definition of the tree, on every device.

Edges are ordered by cost, then by key. The key of positions i < j is (j - i) n + i, so equal rows join in a chain,
not a star. Each row keeps a list of its first few edges out of its component, and a floor under all the others.
"""

from collections.abc import Callable
from functools import partial

import torch

from ..arrays import chunks
from ..options import Progress
from .screen import Screens, fastest_dtype
from .space import Space

_NO_EDGE = 2**62
_GROUP = 32


def edge_keys(first: torch.Tensor, second: torch.Tensor, n: int) -> torch.Tensor:
    return (first - second).abs() * n + torch.minimum(first, second)


def edge_ends(keys: torch.Tensor, n: int) -> tuple[torch.Tensor, torch.Tensor]:
    low = keys % n
    return low, low + keys // n


def tensor_trees(space: Space, k: int, workspace: int, progress: Progress | None) -> tuple[torch.Tensor, torch.Tensor]:
    """Keys and costs of k successive trees, (b, k, n). A slot that holds no edge has key 0."""
    forest = _Forest(space, min(space.points.shape[1] - 1, 14 + 2 * k), workspace)
    forest.screened_search(fastest_dtype(space), forest.positions, progress)
    first_lists = forest.neighbours, forest.costs, forest.floor
    trees = []
    for _ in range(k):
        forest.restart(*first_lists)
        keys, costs = forest.grow()
        forest.taken = torch.cat([forest.taken, keys], 1).sort(1).values
        trees.append((keys, costs))
    return torch.stack([keys for keys, _ in trees], 1), torch.stack([costs for _, costs in trees], 1)


def _smallest(tile: torch.Tensor, count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """`topk` of each row. It reads whole rows slowly, so it is shown only the groups with the smallest minima."""
    groups = tile.shape[2] // _GROUP
    if groups < 4 * count:
        return tile.topk(count, largest=False, sorted=False)
    minima = tile[..., : groups * _GROUP].unflatten(2, (_GROUP, groups)).amin(2)
    best = minima.topk(count, largest=False, sorted=False).indices
    columns = (best[..., None] + groups * torch.arange(_GROUP, device=tile.device)).flatten(2)
    ungrouped = torch.arange(groups * _GROUP, tile.shape[2], device=tile.device).expand(*tile.shape[:2], -1)
    columns = torch.cat([columns, ungrouped], 2)
    values, places = tile.gather(2, columns).topk(count, largest=False, sorted=False)
    return values, columns.gather(2, places)


class _Forest:
    def __init__(self, space: Space, listed: int, workspace: int) -> None:
        self.space, self.screens, self.listed, self.workspace = space, Screens(space), listed, workspace
        self.sets, self.n, _ = space.points.shape
        self.positions = torch.arange(self.n, device=space.points.device).expand(self.sets, -1)
        self.component = self.positions
        # A row that lists itself has an empty place there.
        self.neighbours = self.positions[..., None].repeat(1, 1, listed)
        self.costs = torch.zeros_like(self.neighbours, dtype=torch.float64)
        self.floor = torch.zeros_like(self.positions, dtype=torch.float64)
        self.taken = self.positions[:, :0]

    def restart(self, neighbours: torch.Tensor, costs: torch.Tensor, floor: torch.Tensor) -> None:
        self.component, self.neighbours = self.positions, neighbours.clone()
        self.costs, self.floor = costs.clone(), floor.clone()
        if self.taken.numel():
            keys = edge_keys(self.positions[..., None], neighbours, self.n).flatten(1)
            found = self.taken.gather(1, torch.searchsorted(self.taken, keys).clamp_max(self.taken.shape[1] - 1))
            self.neighbours = torch.where((found == keys).view_as(neighbours), self.positions[..., None], neighbours)

    def grow(self) -> tuple[torch.Tensor, torch.Tensor]:
        """Every round reads from the device once for each search, so a batch syncs as its slowest set would."""
        searches: list[Callable[[torch.Tensor], None]] = [
            partial(self.screened_search, fastest_dtype(self.space)),
            partial(self.screened_search, torch.float64),
            self.direct_search,
        ]
        keys, costs = torch.zeros_like(self.positions), torch.zeros_like(self.floor)
        while True:
            offers, best, stale = self._offers()
            for search in searches:
                count, open_edges = torch.stack([stale.sum(1).max(), best.isfinite().sum()]).tolist()
                if count:
                    search(stale.float().topk(count, sorted=False).indices)
                    offers, best, stale = self._offers()
                elif not open_edges:
                    return keys, costs
            joined, new_keys = self._merge(offers, best)
            keys, costs = torch.where(joined, new_keys, keys), torch.where(joined, best, costs)

    def _offers(self) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        """Costs of listed edges that still leave, each component's best, and the rows that might hide a better."""
        inside = self.component.gather(1, self.neighbours.flatten(1)).view_as(self.costs) == self.component[..., None]
        offers = self.costs.masked_fill(inside, torch.inf)
        row_best = offers.amin(2)
        best = torch.full_like(row_best, torch.inf).scatter_reduce(1, self.component, row_best, "amin")
        # One component may sit a round out. Choosing the largest saves the most searching.
        sizes = torch.zeros_like(self.positions).scatter_add(1, self.component, torch.ones_like(self.positions))
        best = best.scatter(1, sizes.argmax(1, keepdim=True), -torch.inf)
        stale = row_best.isinf() & self.floor.isfinite() & (self.floor <= best.gather(1, self.component))
        return offers, best, stale

    def _merge(self, offers: torch.Tensor, best: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        own = self.positions
        tied = offers == best.gather(1, self.component)[..., None]
        row_keys = edge_keys(own[..., None], self.neighbours, self.n).masked_fill(~tied, _NO_EDGE).amin(2)
        keys = torch.full_like(own, _NO_EDGE).scatter_reduce(1, self.component, row_keys, "amin")
        keys = keys.masked_fill(~best.isfinite(), 0)
        low, high = (self.component.gather(1, end) for end in edge_ends(keys, self.n))
        parent = torch.where(keys > 0, low + high - own, own)
        parent = torch.where((parent.gather(1, parent) == own) & (own < parent), own, parent)
        joined = parent != own
        for _ in range(self.n.bit_length()):
            parent = parent.gather(1, parent)
        self.component = parent.gather(1, self.component)
        return joined, keys

    def screened_search(self, dtype: torch.dtype, rows: torch.Tensor, progress: Progress | None = None) -> None:
        """Shortlist by lower bounds, and keep the entries whose exact cost beats every bound left out."""
        screen = self.screens[dtype]
        parts = list(chunks(rows.shape[1], self.sets * self.n, self.workspace // (2 * screen.table.element_size())))
        buffer = screen.table.new_empty(self.sets * self.n * parts[0].stop)
        sets = torch.arange(self.sets, device=rows.device)[:, None]
        bounds = screen.table.new_empty((*rows.shape, self.listed))
        neighbours = rows.new_empty(bounds.shape)
        for part in parts:
            queries = screen.queries(screen.table[sets, rows[:, part]])
            tile = screen.tile(queries, slice(None), slice(0, self.n), buffer)
            bounds[:, part], neighbours[:, part] = _smallest(self._bar(tile, rows[:, part]), self.listed)
            if progress:
                progress(part.stop, self.n)
        floor = bounds.amax(2) * screen.unit[:, None]
        costs = self.space.costs(rows, neighbours, self.workspace)
        self._store(rows, neighbours, costs, floor, bounds.isfinite() & (costs < floor[..., None]))

    def direct_search(self, rows: torch.Tensor) -> None:
        """Exact costs to every row: for ties and close calls that no bound can settle."""
        for part in chunks(rows.shape[1], self.sets * self.n, self.workspace // 48):
            some = rows[:, part]
            everyone = self.positions[:, None].expand(-1, some.shape[1], -1)
            tile = self._bar(self.space.costs(some, everyone, self.workspace), some)
            floor = _smallest(tile, self.listed)[0].amax(2, keepdim=True)
            order = edge_keys(some[..., None], everyone, self.n).masked_fill(tile > floor, _NO_EDGE)
            neighbours = _smallest(order.masked_fill_(tile < floor, 0), self.listed)[1]
            costs = tile.gather(2, neighbours)
            self._store(some, neighbours, costs, floor[..., 0], costs.isfinite())

    def _bar(self, tile: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
        """Put edges inside a component, and those of earlier trees, out of reach."""
        if self.component is self.positions:
            tile.scatter_(2, rows[..., None], torch.inf)
        else:
            tile.masked_fill_(self.component.gather(1, rows)[..., None] == self.component[:, None], torch.inf)
        if self.taken.numel():
            places = torch.full_like(self.positions, -1).scatter(1, rows, self.positions[:, : rows.shape[1]])
            low, high = edge_ends(self.taken, self.n)
            place = places.gather(1, torch.cat([low, high], 1))
            # Edges of rows outside this tile are sent to a cell that is barred already.
            cells = torch.where(place >= 0, place * self.n + torch.cat([high, low], 1), rows[:, :1])
            tile.view(self.sets, -1).scatter_(1, cells, torch.inf)
        return tile

    def _store(
        self, rows: torch.Tensor, neighbours: torch.Tensor, costs: torch.Tensor, floor: torch.Tensor, sure: torch.Tensor
    ) -> None:
        places = rows[..., None].expand_as(neighbours)
        self.neighbours.scatter_(1, places, torch.where(sure, neighbours, places))
        self.costs.scatter_(1, places, costs)
        self.floor.scatter_(1, rows, floor)

"""Boruvka's algorithm in tensor operations: the definition of the tree, on every device.

In each round, every component joins another along its best edge, so their number at least halves. Edges are ordered
by cost, then by key. To avoid looking at all pairs in every round, each row keeps a list of its first few edges out of
its component, and a floor under all the others. It is searched again only if an unlisted edge could be the best.
"""

from typing import NamedTuple

import torch

from ..arrays import chunks
from ..options import Progress
from .screen import Screen, Screens, Shortlists, concatenated, is_worth_mirroring, mirrored_shortlists, smallest
from .space import Space, edge_ends, edge_keys

# Above every key and every position.
_NO_EDGE = 2**62
# Long lists spare later searches, and cost little in a set of up to this many values.
_SMALL_SET = 2**18
# Cells of a tile that a CPU's cache holds.
_CACHED_CELLS = 2**21


def tensor_trees(
    space: Space, k: int, workspace: int, progress: Progress | None, barred: torch.Tensor | None = None
) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the keys and the costs, both (b, k, n), of k successive trees. An empty slot has key 0.

    No tree uses an edge of an earlier one, or one whose key is in `barred` (b, m). Tiles take `workspace` bytes.
    """
    _, n, d = space.points.shape
    spare = 30 if n * d <= _SMALL_SET else 14
    # A tree takes two of a row's edges on average.
    forest = _Forest(space, listed=min(n - 1, 2 * k + spare), workspace=workspace)
    first_lists = forest.first_lists(progress)
    taken = [] if barred is None else [barred]
    tree_keys: list[torch.Tensor] = []
    tree_costs = []
    for _ in range(k):
        forest.restart(first_lists, tree_keys + taken)
        keys, costs = forest.grow()
        tree_keys.append(keys)
        tree_costs.append(costs)
    return torch.stack(tree_keys, 1), torch.stack(tree_costs, 1)


class _Lists(NamedTuple):
    """The first few edges of r rows, each (b, r, listed). An empty place costs infinity.

    No unlisted edge costs less than `floor` (b, r, 1), which is NaN if there is none.
    """

    neighbours: torch.Tensor
    keys: torch.Tensor
    costs: torch.Tensor
    floor: torch.Tensor


class _Candidates(NamedTuple):
    """What the lists say in one round. A component is named by one of its positions, its root."""

    # For each listed edge, (b, n, listed): the component at its far end, and its cost if that is another.
    reaches: torch.Tensor
    costs: torch.Tensor
    # For each component, (b, n, 1): the least of those costs, and whether it has such an edge to join along.
    best: torch.Tensor
    can_join: torch.Tensor
    # For each row, (b, n, 1): its component's least cost, and whether an unlisted edge of the row might beat that.
    own_best: torch.Tensor
    is_stale: torch.Tensor


class _Forest:
    """The components of a growing tree, and each row's list of `listed` edges.

    On a GPU the rounds wait for launches, not for work. So what goes by row is (b, n, 1), and is never reshaped.
    """

    def __init__(self, space: Space, listed: int, workspace: int) -> None:
        self.space = space
        self.screens = Screens(space, workspace)
        self.listed = listed
        self.workspace = workspace
        self.sets, self.n, _ = space.points.shape
        self.positions = torch.arange(self.n, device=space.points.device).expand(self.sets, -1)
        # At first every row is the root of its own component.
        self.itself = self.positions[..., None]
        self.component = self.itself
        # The sorted keys (b, m) of the edges that this tree may not use.
        self.taken: torch.Tensor | None = None
        self.ones = torch.ones_like(self.itself)
        self.no_edges = torch.full_like(self.itself, _NO_EDGE)
        self.infinite = torch.full_like(self.itself, torch.inf, dtype=torch.float64)

    def first_lists(self, progress: Progress | None) -> _Lists:
        """Return the lists of all rows, from one pass over all pairs."""
        screen = self.screens.fastest
        if not is_worth_mirroring(screen, self.listed, self.workspace):
            return self._screened_lists(screen, self.positions, progress)
        shortlists = mirrored_shortlists(screen, self.listed, self.workspace, progress)
        return self._certified(screen, self.positions, shortlists)

    def restart(self, lists: _Lists, taken: list[torch.Tensor]) -> None:
        """Begin a new tree from these lists, without the edges whose keys are in `taken`."""
        self.component = self.itself
        self.lists = lists
        if not taken:
            return
        self.taken = torch.cat(taken, 1).sort(1).values
        keys = lists.keys.flatten(1)
        places = torch.searchsorted(self.taken, keys).clamp_max(self.taken.shape[1] - 1)
        is_taken = (self.taken.gather(1, places) == keys).view_as(lists.keys)
        self.lists = lists._replace(costs=lists.costs.masked_fill(is_taken, torch.inf))

    def grow(self) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the keys and the costs, both (b, n), of the tree's edges. An empty slot has key 0.

        Every round reads from the device once, and once more for each search. A batch syncs as its slowest set.
        """
        keys = self.ones
        costs = self.infinite
        searches = 0
        while True:
            candidates = self._candidates()
            counts = torch.cat([candidates.is_stale, candidates.can_join], 2).sum(1)
            stale_rows, joining = counts.amax(0).tolist()
            if stale_rows:
                places = candidates.is_stale.float().topk(stale_rows, 1, sorted=False).indices
                self._search(places, searches)
                searches += 1
                continue
            if joining:
                joining_keys = self._merge(candidates, joining)
                keys = torch.where(candidates.can_join, joining_keys, keys)
                costs = torch.where(candidates.can_join, candidates.best, costs)
                searches = 0
            # A lone component has joined the largest, and none is left that has an edge.
            if joining <= 1:
                break
        # Each former root has kept the edge by which it joined another component. The last roots never did.
        is_root = self.component == self.itself
        return keys.masked_fill(is_root, 0)[..., 0], costs[..., 0]

    def _candidates(self) -> _Candidates:
        """Return each component's least cost as far as the lists tell, and the rows whose lists cannot tell."""
        reaches = self.component.expand_as(self.lists.neighbours).gather(1, self.lists.neighbours)
        costs = self.lists.costs.masked_fill(reaches == self.component, torch.inf)
        row_best = costs.amin(2, keepdim=True)
        best = self.infinite.scatter_reduce(1, self.component, row_best, "amin")
        # One component may sit a round out, and the largest saves the most searching. NaN fails every comparison.
        sizes = self.ones.scatter_add(1, self.component, self.ones)
        best.scatter_(1, sizes.argmax(1, keepdim=True), torch.nan)
        own_best = best.gather(1, self.component)
        is_stale = (row_best == torch.inf) & (self.lists.floor <= own_best)
        return _Candidates(reaches, costs, best, best < torch.inf, own_best, is_stale)

    def _merge(self, candidates: _Candidates, joining: int) -> torch.Tensor:
        """Join components along their best edges, and return the keys (b, n, 1) of those, by former root.

        No set has more than `joining` components that join.
        """
        # Among a component's edges of least cost, that of least key wins.
        tied_keys = self.lists.keys.masked_fill(candidates.costs != candidates.own_best, _NO_EDGE)
        row_keys, places = tied_keys.min(2, keepdim=True)
        keys = self.no_edges.scatter_reduce(1, self.component, row_keys, "amin")
        has_lost = row_keys != keys.gather(1, self.component)
        row_targets = candidates.reaches.gather(2, places).masked_fill_(has_lost, self.n)
        targets = self.no_edges.scatter_reduce(1, self.component, row_targets, "amin")
        parent = torch.where(candidates.can_join, targets, self.itself)

        # Of two components that chose each other, the lower becomes the root.
        is_mutual = parent.gather(1, parent) == self.itself
        parent = torch.where(is_mutual, torch.minimum(parent, self.itself), parent)
        # Pointer jumping: each step halves every path to a root.
        for _ in range((joining - 1).bit_length()):
            parent = parent.gather(1, parent)
        self.component = parent.gather(1, self.component)
        return keys

    def _search(self, places: torch.Tensor, earlier_searches: int) -> None:
        """Refill the lists of the rows `places` (b, r, 1), in the cheapest way that this round has not tried yet."""
        rows = places[..., 0]
        if earlier_searches == 0:
            found = self._screened_lists(self.screens.fastest, rows)
        elif earlier_searches == 1:
            found = self._screened_lists(self.screens.tightest, rows)
        else:
            found = self._direct_lists(rows)
        entries = places.expand_as(found.costs)
        self.lists = _Lists(
            self.lists.neighbours.scatter(1, entries, found.neighbours),
            self.lists.keys.scatter(1, entries, found.keys),
            self.lists.costs.scatter(1, entries, found.costs),
            self.lists.floor.scatter(1, places, found.floor),
        )

    def _screened_lists(self, screen: Screen, rows: torch.Tensor, progress: Progress | None = None) -> _Lists:
        """Return the lists of `rows` (b, r), shortlisted by their bounds to every row."""
        places = rows[..., None]
        table = screen.table
        queries = screen.queries(table if rows is self.positions else table.take_along_dim(places, 1))
        cells_per_row = self.sets * self.n
        # A cell takes its bound and a byte of mask.
        height = max(1, self.workspace // (cells_per_row * (table.element_size() + 1)))
        if table.is_cpu:
            # With few columns the time goes to writing the tile, unless it stays in the cache.
            height = min(height, max(_CACHED_CELLS // cells_per_row, table.shape[2]))
        buffer = table.new_empty(cells_per_row * min(height, rows.shape[1]))
        found = []
        for some_places, some_queries in zip(places.split(height, 1), queries.split(height, 1), strict=True):
            tile = screen.tile(some_queries, slice(None), slice(0, self.n), buffer)
            self._mask_unusable(tile, some_places)
            found.append(smallest(tile, self.listed))
            if progress:
                progress(min(len(found) * height, self.n), self.n)
        # The exact costs need this memory.
        del buffer, tile, queries
        return self._certified(screen, rows, concatenated(found, 1))

    def _certified(self, screen: Screen, rows: torch.Tensor, shortlists: Shortlists) -> _Lists:
        """Return the shortlisted edges of `rows` (b, r) whose exact cost beats every bound that was left out."""
        bounds, neighbours = shortlists
        floor = bounds.amax(2, keepdim=True) * screen.unit.view(-1, 1, 1)
        costs = self.space.costs(rows, neighbours, self.workspace)
        costs.masked_fill_((bounds == torch.inf) | (costs >= floor), torch.inf)
        return self._as_lists(rows, neighbours, costs, floor)

    def _direct_lists(self, rows: torch.Tensor) -> _Lists:
        """Return the lists of `rows` (b, r) from exact costs to every row, for close calls that no bound can settle."""
        neighbours = []
        costs = []
        floors = []
        # A cell takes up to six numbers of eight bytes.
        for part in chunks(rows.shape[1], self.sets * self.n, self.workspace // 48):
            places = rows[:, part, None]
            everyone = self.positions[:, None].expand(-1, places.shape[1], -1)
            tile = self.space.costs(rows[:, part], everyone, self.workspace)
            self._mask_unusable(tile, places)
            floor = smallest(tile, self.listed).bounds.amax(2, keepdim=True)
            # All edges below the floor are listed, and of those on it, the ones of least key.
            priority = edge_keys(places, everyone, self.n).masked_fill(tile > floor, _NO_EDGE)
            priority.masked_fill_(tile < floor, 0)
            chosen = smallest(priority, self.listed).neighbours
            neighbours.append(chosen)
            costs.append(tile.gather(2, chosen))
            floors.append(floor)
        return self._as_lists(rows, torch.cat(neighbours, 1), torch.cat(costs, 1), torch.cat(floors, 1))

    def _as_lists(
        self, rows: torch.Tensor, neighbours: torch.Tensor, costs: torch.Tensor, floor: torch.Tensor
    ) -> _Lists:
        keys = edge_keys(rows[..., None], neighbours, self.n)
        return _Lists(neighbours, keys, costs, floor.nan_to_num_(posinf=torch.nan))

    def _mask_unusable(self, tile: torch.Tensor, places: torch.Tensor) -> None:
        """In the `tile` (b, r, n) of the rows `places` (b, r, 1), make edges infinite if internal or taken."""
        if self.component is self.itself:
            tile.scatter_(2, places, torch.inf)
        else:
            tile.masked_fill_(self.component.gather(1, places) == self.component.mT, torch.inf)
        if self.taken is None:
            return
        rows = places[..., 0]
        line_of_row = torch.full_like(self.positions, -1).scatter(1, rows, self.positions[:, : rows.shape[1]])
        low, high = edge_ends(self.taken, self.n)
        lines = line_of_row.gather(1, torch.cat([low, high], 1))
        columns = torch.cat([high, low], 1)
        # Edges of rows outside this tile are sent to a cell that is masked already: the first row's edge to itself.
        cells = torch.where(lines >= 0, lines * self.n + columns, rows[:, :1])
        tile.view(self.sets, -1).scatter_(1, cells, torch.inf)

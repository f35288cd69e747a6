"""The rounds of `graphs/boruvka.py` with compiled inner loops. The trees are identical."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
import torch

from ...arrays import chunks
from ...compiled import in_threads
from ...options import Progress
from ..screen import Screen, Screens
from ..space import Space
from . import kd_tree, lists

_COST_KINDS = {
    "euclidean": lists.SQUARES,
    "cosine": lists.SQUARES,
    "manhattan": lists.ABSOLUTES,
    "precomputed": lists.LOOKUP,
}
# Larger tiles multiply faster, until they leave the cache. Smaller ones waste less on the diagonal.
_USUAL_TILE_SIDE = 704
_LARGEST_TILE_SIDE = 1024
# One thread builds this many levels of a k-d tree, and the subtrees below are shared out.
_TOP_LEVELS = 2
# With fewer rows in a k-d tree, or fewer values to take exact costs from, starting a thread costs more than it saves.
_THREADED_ROWS = 8192
_THREADED_VALUES = 2**18
# The probe for clusters. These numbers decide only the speed, and never the tree.
_FEWEST_TO_PROBE = 4096
_PROBED_ROWS = 32
_NEAR_RANK = 8
_TIGHT_RATIO = 0.01

Search = Callable[[np.ndarray], None]


def compiled_trees(
    space: Space, k: int, workspace: int, progress: Progress | None, barred: torch.Tensor | None = None
) -> tuple[torch.Tensor, torch.Tensor]:
    """Return what `tensor_trees` does: the keys and the costs, both (b, k, n), of k successive trees."""
    sets, n, d = space.points.shape
    keys = np.zeros((sets, k, n), np.int64)
    costs = np.zeros((sets, k, n))
    if barred is None:
        barred = torch.zeros((sets, 0), dtype=torch.int64)
    screens = Screens(space, workspace)
    for index in range(sets):
        # A tree takes two of a row's edges on average. The dearer a search is, the more spare edges are listed.
        forest: _Forest
        if suits_kd_tree(space) or _is_clustered(screens, index):
            forest = _KdForest(space, index, listed=2 * k + 2)
        else:
            spare = 6 if d < 128 else 10
            forest = _TiledForest(screens, index, listed=2 * k + spare, workspace=workspace)
        forest.first_search(progress if sets == 1 else None)
        forest.grow_trees(keys[index], costs[index], barred[index].numpy())
        if progress and sets > 1:
            progress(index + 1, sets)
    return torch.from_numpy(keys), torch.from_numpy(costs)


def suits_kd_tree(space: Space) -> bool:
    """Return whether the shape alone says that a k-d tree will beat matrix products."""
    if space.metric == "precomputed":
        return False
    _, n, d = space.points.shape
    is_tiny = n * d <= 2**12
    # Each further column doubles the rows that it takes.
    has_few_columns = d <= 4 or n >= 2 ** (d + 5)
    return is_tiny or has_few_columns


def _is_clustered(screens: Screens, index: int) -> bool:
    """Return whether a typical row of set `index` is far closer to its neighbours than to most rows.

    Products then round too much to order the edges, while a k-d tree skips most rows, however many the columns.
    """
    n = screens.space.points.shape[1]
    if n < _FEWEST_TO_PROBE or screens.space.metric == "precomputed":
        return False
    screen = screens.fastest
    queries = screen.queries(screen.table[index, :_PROBED_ROWS])
    buffer = screen.table.new_empty(_PROBED_ROWS * n)
    bounds = np.sort(screen.tile(queries, index, slice(0, n), buffer).numpy())
    is_tight = bounds[:, _NEAR_RANK] < _TIGHT_RATIO * bounds[:, n // 4]
    return bool(is_tight.mean() > 0.5)


class _Forest(ABC):
    """The components of one set's growing tree, and each row's list of edges. `lists.py` describes the arrays."""

    def __init__(self, space: Space, index: int, listed: int) -> None:
        self.points = space.points[index].numpy()
        self.kind = _COST_KINDS[space.metric]
        self.n = len(self.points)
        self.rows = np.arange(self.n, dtype=np.int32)
        self.ranks = self.rows
        self.component = self.rows.copy()
        self.neighbours = np.repeat(self.rows, listed).reshape(self.n, listed)
        self.costs = np.full((self.n, listed), np.inf)
        self.floor = np.zeros(self.n)
        self.best = np.full(self.n, np.inf)
        self.taken_start = np.zeros(self.n + 1, np.int64)
        self.taken = np.zeros(0, np.int64)

    @abstractmethod
    def first_search(self, progress: Progress | None) -> None:
        """Fill the lists of all rows."""

    @abstractmethod
    def searches(self) -> list[Search]:
        """Return the ways to refill the lists of some rows, cheapest first. The last is exact."""

    def grow_trees(self, keys: np.ndarray, costs: np.ndarray, barred: np.ndarray) -> None:
        """Write k successive trees into `keys` and `costs` (k, n), without the `barred` keys (m,)."""
        first_lists: list[np.ndarray] = []
        if len(keys) > 1:
            first_lists = [self.neighbours.copy(), self.costs.copy(), self.floor.copy()]
        for tree in range(len(keys)):
            if tree > 0:
                self.neighbours, self.costs, self.floor = (part.copy() for part in first_lists)
                self.component = self.rows.copy()
            if tree > 0 or len(barred):
                self._bar(np.concatenate([barred, keys[keys > 0]]))
            self._grow(keys[tree], costs[tree])

    def _grow(self, keys: np.ndarray, costs: np.ndarray) -> None:
        """Run Boruvka's rounds, and write the tree into `keys` and `costs` (n,)."""
        ends = np.empty((self.n, 2), np.int32)
        rows = np.empty(self.n, np.int32)

        def read_lists(count: int) -> int:
            return lists.update_best_edges(
                rows[:count], self.component, self.ranks, self.neighbours, self.costs, self.floor, self.best, ends
            )

        while True:
            active = lists.open_round(self.component, self.best, rows)
            stale = read_lists(active)
            for search in self.searches():
                if stale:
                    search(rows[:stale])
                    stale = read_lists(stale)
            joins = lists.merge(self.component, self.ranks, self.best, ends, keys, costs)
            if not joins:
                return

    def _bar(self, keys: np.ndarray) -> None:
        """Mark the edges with these keys as taken, and strike them from the lists."""
        gaps, low = np.divmod(keys, self.n)
        row_of_rank = np.empty(self.n, np.int64)
        row_of_rank[self.ranks] = self.rows
        first = row_of_rank[low]
        second = row_of_rank[low + gaps]
        # An edge from row i to row j has the code i n + j, and is entered in both directions.
        codes = np.sort(np.concatenate([first * self.n + second, second * self.n + first]))
        row_codes = np.arange(self.n + 1) * self.n
        self.taken_start = np.searchsorted(codes, row_codes)
        self.taken = codes % self.n
        listed_codes = row_codes[:-1, None] + self.neighbours
        is_taken = codes.take(np.searchsorted(codes, listed_codes), mode="clip") == listed_codes
        self.neighbours = np.where(is_taken, self.rows[:, None], self.neighbours)


class _TiledForest(_Forest):
    """A forest whose candidates come from matrix products, in square tiles that stay in the cache."""

    def __init__(self, screens: Screens, index: int, listed: int, workspace: int) -> None:
        super().__init__(screens.space, index, listed)
        self.screens = screens
        self.index = index
        largest_that_fits = int((workspace / 8) ** 0.5)
        self.side = min(_LARGEST_TILE_SIDE, largest_that_fits, max(_USUAL_TILE_SIDE, self.n // 8))

    def first_search(self, progress: Progress | None) -> None:
        self._screened_search(self.rows, progress)

    def searches(self) -> list[Search]:
        return [self._screened_search, self._exact_search]

    def _clear(self, rows: np.ndarray) -> None:
        self.neighbours[rows] = rows[:, None]
        self.costs[rows] = np.inf

    def _tiles(self, screen: Screen, rows: np.ndarray, is_triangle: bool) -> Iterator[tuple[np.ndarray, slice, int]]:
        """Yield each tile of bounds from `rows` to all rows, with its slice of `rows` and its first column.

        A triangle has only the tiles on and below the diagonal.
        """
        buffer = screen.table.new_empty(self.side**2)
        for part in chunks(len(rows), 1, self.side):
            queries = screen.queries(screen.table[self.index].index_select(0, torch.from_numpy(rows[part])))
            if is_triangle:
                blocks = list(chunks(part.stop, 1, self.side))
            else:
                blocks = list(chunks(self.n, len(queries), self.side**2))
            # Each block of rows starts at the diagonal, so that its lists are full before they are mirrored into.
            for columns in reversed(blocks):
                yield screen.tile(queries, self.index, columns, buffer).numpy(), part, columns.start

    def _screened_search(self, rows: np.ndarray, progress: Progress | None = None) -> None:
        """Shortlist edges by the fastest bounds, and keep those whose exact cost beats every bound left out."""
        screen = self.screens.fastest
        is_triangle = rows is self.rows
        bounds = np.full(self.costs.shape, np.inf, screen.table.numpy().dtype)
        limits = bounds[:, 0].copy()
        self._clear(rows)
        for tile, part, start in self._tiles(screen, rows, is_triangle):
            is_mirrored = is_triangle and start != part.start
            lists.shortlist(
                tile,
                rows[part],
                start,
                is_mirrored,
                self.component,
                self.taken_start,
                self.taken,
                self.neighbours,
                bounds,
                limits,
            )
            if progress and start == 0:
                progress(part.stop**2 // self.n, self.n)
        self.floor[rows] = limits[rows].astype(np.float64) * float(screen.unit[self.index])

        def certify(part: slice) -> None:
            lists.certify(self.points, self.kind, rows[part], self.ranks, self.neighbours, self.costs, self.floor)

        in_threads(certify, len(rows), grain=max(1, _THREADED_VALUES // self.points.shape[1]))

    def _exact_search(self, rows: np.ndarray) -> None:
        """Take the exact cost of every edge that the tightest bounds cannot rule out."""
        screen = self.screens.tightest
        unit = float(screen.unit[self.index])
        self._clear(rows)
        for tile, part, start in self._tiles(screen, rows, is_triangle=False):
            lists.insert_exactly(
                tile,
                unit,
                rows[part],
                start,
                self.points,
                self.kind,
                self.component,
                self.taken_start,
                self.taken,
                self.ranks,
                self.neighbours,
                self.costs,
            )
        self.floor[rows] = self.costs[rows, -1]


class _KdForest(_Forest):
    """A forest whose candidates come from a k-d tree. Rows keep the tree's order, so neighbours share the cache."""

    def __init__(self, space: Space, index: int, listed: int) -> None:
        super().__init__(space, index, listed)
        d = self.points.shape[1]
        nodes = kd_tree.node_count(self.n)
        self.ranks = self.rows.copy()
        self.spans = np.zeros((nodes, 2), np.int64)
        self.boxes = np.zeros((nodes, d, 2))
        self._build()

        self.points = self.points.take(self.ranks, 0).astype(np.float64, copy=False)
        padded = np.pad(self.points, [(0, -self.n % kd_tree.LEAF), (0, 0)])
        self.blocks = np.ascontiguousarray(padded.reshape(-1, kd_tree.LEAF, d).transpose(0, 2, 1))
        sizes = self.spans[:, 1] - self.spans[:, 0]
        leaves = np.flatnonzero((sizes > 0) & (sizes <= kd_tree.LEAF))
        self.leaves = leaves[self.spans[leaves, 0].argsort()]

    def _build(self) -> None:
        """Fill `spans` and `boxes`, and put `ranks` in the tree's order."""
        root = 1
        self.spans[root, 1] = self.n
        kd_tree.build(self.points, self.ranks, self.spans, self.boxes, root, _TOP_LEVELS)
        subtrees = range(2**_TOP_LEVELS, 2 ** (_TOP_LEVELS + 1))
        all_levels = len(self.spans).bit_length()

        def build_subtrees(part: slice) -> None:
            for top in subtrees[part]:
                kd_tree.build(self.points, self.ranks, self.spans, self.boxes, top, all_levels)

        grain = 1 if self.n > _THREADED_ROWS else len(subtrees)
        in_threads(build_subtrees, len(subtrees), grain=grain)

    def first_search(self, progress: Progress | None) -> None:
        self._search(self.rows)
        if progress:
            progress(self.n, self.n)

    def searches(self) -> list[Search]:
        return [self._search]

    def _search(self, rows: np.ndarray) -> None:
        is_wanted = np.zeros(len(self.leaves) * kd_tree.LEAF, bool)
        is_wanted[rows] = True
        leaves = self.leaves[is_wanted.reshape(-1, kd_tree.LEAF).any(1)]
        node_component = np.empty(len(self.spans), np.int32)
        kd_tree.find_node_components(self.spans, self.component, node_component)

        def search_leaves(part: slice) -> None:
            kd_tree.search(
                leaves[part],
                is_wanted,
                self.points,
                self.blocks,
                self.kind,
                self.spans,
                self.boxes,
                node_component,
                self.component,
                self.best.copy(),  # each thread lowers its own
                self.taken_start,
                self.taken,
                self.ranks,
                self.neighbours,
                self.costs,
                self.floor,
            )

        in_threads(search_leaves, len(leaves), grain=_THREADED_ROWS // (2 * kd_tree.LEAF))

"""The rounds of `tensor_forest` with compiled inner loops, for the CPU. The trees are identical."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

from ..arrays import chunks
from ..compiled import in_threads
from ..options import Progress
from . import list_kernels as kernels
from .screen import Screen, Screens, fastest_dtype
from .space import Space

_KINDS = {"manhattan": kernels.ABSOLUTES, "precomputed": kernels.LOOKUP}
_LARGEST_TILE_SIDE = 1024


def compiled_trees(
    space: Space, k: int, workspace: int, progress: Progress | None
) -> tuple[torch.Tensor, torch.Tensor]:
    """Keys and costs of k successive trees, (b, k, n). A slot that holds no edge has key 0."""
    sets, n, d = space.points.shape
    keys, costs = np.zeros((sets, k, n), np.int64), np.zeros((sets, k, n))
    screens = Screens(space)
    for index in range(sets):
        forest: _Forest
        if d <= kernels.KD_DIMENSIONS and space.metric != "precomputed":
            forest = _KdForest(space, index, listed=2 + 2 * k)
        else:
            forest = _TiledForest(screens, index, listed=(6 if d < 128 else 10) + 2 * k, workspace=workspace)
        forest.first_search(progress if sets == 1 else None)
        forest.grow_trees(keys[index], costs[index])
        if progress and sets > 1:
            progress(index + 1, sets)
    return torch.from_numpy(keys), torch.from_numpy(costs)


class _Forest:
    def __init__(self, space: Space, index: int, listed: int) -> None:
        self.points, self.kind = space.points[index].numpy(), _KINDS.get(space.metric, kernels.SQUARES)
        self.n = n = len(self.points)
        self.positions = np.arange(n, dtype=np.int32)
        self.component = self.positions.copy()
        self.neighbours = np.repeat(self.positions, listed).reshape(n, listed)
        self.costs, self.floor, self.best = np.full((n, listed), np.inf), np.zeros(n), np.full(n, np.inf)
        self.taken = np.zeros(n + 1, np.int64), np.zeros(0, np.int64)

    def first_search(self, progress: Progress | None) -> None:
        raise NotImplementedError

    def searches(self) -> list[Callable[[np.ndarray], None]]:
        """Ways to refill lists, cheapest first. The last is exact."""
        raise NotImplementedError

    def grow_trees(self, keys: np.ndarray, costs: np.ndarray) -> None:
        first_lists: list[np.ndarray] = (
            [part.copy() for part in (self.neighbours, self.costs, self.floor)] if len(keys) > 1 else []
        )
        for tree in range(len(keys)):
            if tree:
                self.neighbours, self.costs, self.floor = (part.copy() for part in first_lists)
                self.component = self.positions.copy()
                self._bar(keys[keys > 0])
            self._grow(keys[tree], costs[tree])

    def _grow(self, keys: np.ndarray, costs: np.ndarray) -> None:
        best_keys, stale = np.empty(self.n, np.int64), np.empty(self.n, np.int32)
        offers = partial(
            kernels.offers, self.component, self.neighbours, self.costs, self.floor, self.best, best_keys, stale
        )
        while True:
            count = offers()
            for search in self.searches():
                if count:
                    search(stale[:count])
                    count = offers()
            if not kernels.merge(self.component, self.best, best_keys, keys, costs):
                return

    def _bar(self, keys: np.ndarray) -> None:
        """Put the edges of earlier trees out of reach."""
        gaps, low = np.divmod(keys, self.n)
        codes = np.sort(np.concatenate([low * self.n + low + gaps, (low + gaps) * self.n + low]))
        row_codes = np.arange(self.n + 1) * self.n
        self.taken = np.searchsorted(codes, row_codes), codes % self.n
        listed = row_codes[:-1, None] + self.neighbours
        used = codes.take(np.searchsorted(codes, listed), mode="clip") == listed
        self.neighbours = np.where(used, self.positions[:, None], self.neighbours)

    def _clear(self, rows: np.ndarray) -> None:
        self.neighbours[rows], self.costs[rows] = rows[:, None], np.inf


class _TiledForest(_Forest):
    """Candidates from matrix products, in square tiles that stay in the cache."""

    def __init__(self, screens: Screens, index: int, listed: int, workspace: int) -> None:
        super().__init__(screens.space, index, listed)
        self.screens, self.index = screens, index
        self.side = min(_LARGEST_TILE_SIDE, int((workspace / 8) ** 0.5), max(704, self.n // 8))

    def first_search(self, progress: Progress | None) -> None:
        self._screened_search(self.positions, progress)

    def searches(self) -> list[Callable[[np.ndarray], None]]:
        return [self._screened_search, self._exact_search]

    def _tiles(self, screen: Screen, rows: np.ndarray, triangle: bool) -> Iterator[tuple[np.ndarray, slice, int]]:
        buffer = screen.table.new_empty(self.side**2)
        for part in chunks(len(rows), 1, self.side):
            queries = screen.queries(screen.table[self.index].index_select(0, torch.from_numpy(rows[part])))
            # Each block of rows starts at the diagonal, so that its lists are full before they are mirrored into.
            width = self.side if triangle else self.side**2 // len(queries)
            columns = list(chunks(part.stop if triangle else self.n, 1, width))
            for block in reversed(columns):
                yield screen.tile(queries, self.index, block, buffer).numpy(), part, block.start

    def _screened_search(self, rows: np.ndarray, progress: Progress | None = None) -> None:
        screen, triangle = self.screens[fastest_dtype(self.screens.space)], rows is self.positions
        bounds = np.full(self.costs.shape, np.inf, screen.table.numpy().dtype)
        limits = bounds[:, 0].copy()
        self._clear(rows)
        for tile, part, start in self._tiles(screen, rows, triangle):
            mirrored = triangle and start != part.start
            kernels.shortlist(
                tile, rows[part], start, mirrored, self.component, *self.taken, self.neighbours, bounds, limits
            )
            if progress and start == 0:
                progress(part.stop**2 // self.n, self.n)
        self.floor[rows] = limits[rows].astype(np.float64) * float(screen.unit[self.index])
        in_threads(
            lambda part: kernels.certify(self.points, self.kind, rows[part], self.neighbours, self.costs, self.floor),
            len(rows),
            grain=max(1, 2**18 // self.points.shape[1]),
        )

    def _exact_search(self, rows: np.ndarray) -> None:
        screen = self.screens[torch.float64]
        unit = float(screen.unit[self.index])
        self._clear(rows)
        for tile, part, start in self._tiles(screen, rows, triangle=False):
            state = self.component, *self.taken, self.neighbours, self.costs
            kernels.settle(tile, unit, rows[part], start, self.points, self.kind, *state)
        self.floor[rows] = self.costs[rows, -1]


class _KdForest(_Forest):
    """Candidates from a k-d tree, for few dimensions. Library trees cannot skip a row's own component."""

    def __init__(self, space: Space, index: int, listed: int) -> None:
        super().__init__(space, index, listed)
        nodes = kernels.kd_nodes(self.n)
        self.sorted_points = np.zeros((self.n, kernels.KD_DIMENSIONS))
        self.sorted_points[:, : self.points.shape[1]] = self.points
        self.order, self.places = self.positions.copy(), self.positions.copy()
        self.spans, self.boxes = np.zeros((nodes, 2), np.int64), np.zeros((nodes, 2, kernels.KD_DIMENSIONS))
        kernels.build_kd_tree(self.sorted_points, self.order, self.spans, self.boxes)
        self.places[self.order] = self.positions

    def first_search(self, progress: Progress | None) -> None:
        self._search_places(self.positions)
        if progress:
            progress(self.n, self.n)

    def searches(self) -> list[Callable[[np.ndarray], None]]:
        return [self._search]

    def _search(self, rows: np.ndarray) -> None:
        self._clear(rows)
        self._search_places(np.sort(self.places[rows]))

    def _search_places(self, places: np.ndarray) -> None:
        components, labels = self.component[self.order], np.empty(len(self.spans), np.int32)
        kernels.label_kd_nodes(self.spans, components, labels)
        tree = self.sorted_points, self.kind, self.order, self.spans, self.boxes, components, labels
        lists = *self.taken, self.neighbours, self.costs, self.floor
        in_threads(
            lambda part: kernels.search_kd_tree(places[part], *tree, self.best.copy(), *lists), len(places), grain=4096
        )

"""Stratified permutation tests, for rows that belong to subjects or strata.

Any statistic would give an exact p-value. These are built for power: a pair of rows from one whole subject always
agrees, and a pair from two blocks mostly shows how the blocks differ.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from ..arrays import add_by_group, chunks
from ..graphs.space import Space
from ..seeds import child_seed
from .arrangements import BlockArrangements
from .comparison import Comparison, Graph, Layer
from .exchangeability import ExchangeabilityBlocks, codes_of, ranks_within
from .permutation_test import PermutationTest, Structure
from .permutations import within_groups
from .significance import HypothesisTestResult
from .statistics import Moments, Sums
from .structures import RowWeights

_LARGE_BLOCK = 30
"""With this many units, a block holds enough near neighbours for a graph of its own."""
_MOST_TREES = 8


@dataclass(kw_only=True)
class BlockPermutationTest(PermutationTest):
    """Labels trade places only as `blocks` allows, so the moments come from the permutations and no formula."""

    blocks: ExchangeabilityBlocks

    def sums(self, held: int, count: int) -> list[Sums]:
        n0, n1 = self._sizes()
        found = []
        for within, total in zip(self._within_groups(held, count).swapaxes(0, 1), self.structure.totals, strict=True):
            if isinstance(self.structure, Graph) and self.blocks.sizes_vary and len(self.rows):
                within = within - total * self._chances(n0, n1)
            # Chance in the sample must not break the tie between an arrangement and its mirror image.
            sample = np.concatenate([within, within[:, ::-1]]) if self.blocks.is_mirrored else within
            found.append(Sums(within, total, n0, n1, Moments.of(sample)))
        return found

    def _arrangements(self, held: int) -> BlockArrangements:
        blocks = self.blocks
        return BlockArrangements(blocks.labels, blocks.units, blocks.classes, child_seed(self.seed, "labels"))

    def _sizes(self) -> np.ndarray:
        """How many of the rows each group has: (2,), or (2, B) if that differs between the arrangements."""
        if not len(self.rows):
            return np.ones(2)
        if not self.blocks.sizes_vary:
            return np.bincount(self.blocks.labels[self.rows], minlength=2)
        takes_part = np.bincount(self.rows, minlength=len(self.blocks.rows)).astype(np.float64)
        counted = RowWeights(torch.from_numpy(takes_part).to(self.structure.device))
        return within_groups(counted, self._arrangements(0), self.permutations, self.running)[:, 0].T

    def _chances(self, n0: np.ndarray, n1: np.ndarray) -> np.ndarray:
        """For each arrangement, about how likely two of the rows from different units are to lie in each group."""
        shares = np.stack([n0, n1], 1) / len(self.rows)
        same_unit = np.square(np.bincount(self.blocks.units[self.rows]) / len(self.rows)).sum()
        return shares * (shares - same_unit) / (1 - same_unit)


@dataclass(kw_only=True)
class StratifiedComparison(Comparison):
    """Every structure is laid over the rows of `blocks`, so all tests share the same arrangements."""

    blocks: ExchangeabilityBlocks

    def test(self, name: str, pvalue: str, *, held: int = 0) -> HypothesisTestResult:
        """Always permutes, since the closed-form laws hold only if all arrangements are equally likely."""
        if pvalue == "asymptotic" or held:
            raise ValueError("With subjects or strata there is no asymptotic p-value; use pvalue='exact'.")
        test_result = super().test(name, "permutation")
        return replace(test_result, method=f"{test_result.method} {self.blocks.moves}")

    def _permutation_test(self, structure: Structure, rows: np.ndarray) -> PermutationTest:
        return BlockPermutationTest(
            structure, rows, self.labels, self.seed, self.permutations, self.running, blocks=self.blocks
        )

    def _precision(self, space: Space) -> torch.dtype:
        """float32 would lose the lengths within strata that lie far apart, and the ties between a few subjects."""
        return torch.float64

    def _rows_and_blocks(self) -> tuple[np.ndarray, torch.Tensor | None, torch.Tensor | None]:
        blocks = self._on_device(self.blocks.blocks) if self.blocks.blocks.any() else None
        return self.blocks.rows, blocks, blocks if self._is_large.any() else None

    def _graph(self, kind: str, trees: int) -> tuple[Graph, np.ndarray]:
        links = self._linked(kind, trees)
        edges, has_equals = links.edges(trees), np.bincount(links.nodes)[links.nodes] > 1
        first, second = self.blocks.units[edges.T]
        edges = edges[(first != second) | has_equals[edges].any(1)]
        return self._weighted(edges, links.nodes), np.union1d(edges, np.flatnonzero(has_equals))

    def _layers(self, kind: str) -> Iterator[Layer]:
        points = Space.of(self.points[None], self.metric, self._on_device(self.blocks.rows)).points[0]
        for piece in _members(np.where(self._is_large, 1 + self.blocks.blocks, 0)):
            blocks, metric = codes_of(self.blocks.blocks[piece]), self.metric
            own = self._subset(points, piece)
            if blocks.any() and metric == "precomputed":
                own = _centred_pairs(own.cpu().double().square_(), blocks)
                own = own.clamp_(min=0).sqrt_().to(points.device)
            elif blocks.any():
                own = _centred_points(own, blocks)
                # The rows had unit length, where chords order pairs as angles do.
                metric = "euclidean" if metric == "cosine" else metric
            for layer in _members(_dealt(codes_of(self.blocks.units[piece]), kind, evenly=self.blocks.sizes_vary)):
                if len(layer) > 1:
                    yield piece[layer], self._subset(own, layer), metric

    @cached_property
    def _is_large(self) -> np.ndarray:
        """For each row, whether its block is. The small blocks are centred and share their graphs."""
        blocks = self.blocks.blocks
        is_first = ranks_within(codes_of(blocks, self.blocks.units)) == 0
        return np.bincount(blocks, is_first)[blocks] >= _LARGE_BLOCK

    def _subset(self, points: torch.Tensor, rows: np.ndarray) -> torch.Tensor:
        places = self._on_device(rows)
        subset = points.index_select(0, places)
        return subset.index_select(1, places) if self.metric == "precomputed" else subset


def _dealt(units: np.ndarray, kind: str, *, evenly: bool) -> np.ndarray:
    """For each row, its graph. A subject's rows go to different graphs, or most edges would lie between them.

    Unless they are dealt `evenly`, the last graphs hold only the largest subjects. That would mislead if subjects of
    different sizes trade labels and the largest are of one group.
    """
    firsts, sizes = np.unique(units, return_index=True, return_counts=True)[1:]
    most = _MOST_TREES if kind == "tree" else len(units)
    # Trees with one row from each of a few subjects would be too coarse.
    if len(sizes) < _LARGE_BLOCK and sizes.mean() > most:
        return np.zeros_like(units)
    if not evenly:
        return ranks_within(units) % most
    turns = firsts[units].argsort(kind="stable").argsort()
    return turns % min(most, int(np.median(sizes[units])))


def _members(codes: np.ndarray) -> list[np.ndarray]:
    """The positions of each code, in rising order."""
    order = codes.argsort(kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(codes[order])))


def _centred_points(points: torch.Tensor, blocks: np.ndarray) -> torch.Tensor:
    """On the host, where sums have a fixed order: the last digit can decide a tie."""
    values = points.cpu().double()
    return (values - _block_means(values, blocks)[blocks]).to(points.device)


def _block_means(values: torch.Tensor, blocks: np.ndarray) -> torch.Tensor:
    counts = torch.from_numpy(np.bincount(blocks))
    return add_by_group(values.new_zeros((len(counts), values.shape[1])), blocks, values).div_(counts[:, None])


def _centred_pairs(squares: torch.Tensor, blocks: np.ndarray) -> torch.Tensor:
    """Read `squares` as squared distances in some space, and move each block's mean there to the origin. In place."""
    for side in (squares, squares.T):
        means = _block_means(side, blocks)
        for part in chunks(len(side), len(side)):
            side[part].sub_(means.index_select(0, torch.from_numpy(blocks[part])))
    halves = squares.diagonal() / 2
    return squares.sub_(halves).sub_(halves[:, None]).fill_diagonal_(0)

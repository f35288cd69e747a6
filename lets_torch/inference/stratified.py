"""Stratified permutation tests, for rows that belong to subjects or strata.

Any statistic would give an exact p-value. These are built for power: a pair of rows from one whole subject always
agrees, and a pair from two blocks mostly shows how the blocks differ. `exchangeability.py` defines units and blocks.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from ..arrays import add_by_group, chunks
from ..graphs.space import Space
from ..seeds import child_seed
from .comparison import Comparison, GraphStructure, Subset
from .exchangeability import ExchangeabilityBlocks, codes_of, ranks_within
from .permutation_test import PermutationTest, Structure, within_groups
from .permutations import BlockArrangements
from .significance import HypothesisTestResult
from .statistics import Moments, Sums
from .structures import RowWeights

# With this many units, a block is judged to hold enough near neighbours for a graph of its own.
_LARGE_BLOCK = 30
# A subject's rows are spread over at most this many trees. More would waste fewer edges, but make each tree coarser.
_MOST_TREES = 8


@dataclass(kw_only=True)
class BlockPermutationTest(PermutationTest):
    """Labels trade places only as `blocks` allows, so the moments come from the permutations and no formula."""

    blocks: ExchangeabilityBlocks

    def sums(self, held: int, count: int) -> list[Sums]:
        n0, n1 = self._group_sizes()
        # A larger group has more inner edges by chance alone.
        corrects_for_size = isinstance(self.structure, GraphStructure) and self.blocks.sizes_vary and len(self.rows) > 0
        by_kind = self._within_groups(held, count).swapaxes(0, 1)
        found = []
        for within, total in zip(by_kind, self.structure.totals, strict=True):
            if corrects_for_size:
                within = within - total * self._inner_chances(n0, n1)
            sample = within
            if self.blocks.is_mirrored:
                # Chance in the sample must not break the tie between an arrangement and its mirror image.
                sample = np.concatenate([within, within[:, ::-1]])
            found.append(Sums(within, total, n0, n1, Moments.of(sample)))
        return found

    def _arrangements(self, held: int) -> BlockArrangements:
        blocks = self.blocks
        return BlockArrangements(blocks.labels, blocks.units, blocks.classes, child_seed(self.seed, "labels"))

    def _group_sizes(self) -> np.ndarray:
        """Return how many of the rows each group has: (2,), or (2, B) if that differs between the arrangements."""
        if not len(self.rows):
            return np.ones(2)
        if not self.blocks.sizes_vary:
            return np.bincount(self.blocks.labels[self.rows], minlength=2)
        takes_part = np.bincount(self.rows, minlength=len(self.blocks.rows)).astype(np.float64)
        counted = RowWeights(torch.from_numpy(takes_part).to(self.structure.device))
        return within_groups(counted, self._arrangements(0), self.permutations, self.running)[:, 0].T

    def _inner_chances(self, n0: np.ndarray, n1: np.ndarray) -> np.ndarray:
        """Return, as (B, 2), about how likely two of the rows from different units are to lie both in each group."""
        shares = np.stack([n0, n1], 1) / len(self.rows)
        unit_shares = np.bincount(self.blocks.units[self.rows]) / len(self.rows)
        same_unit = np.square(unit_shares).sum()
        return shares * (shares - same_unit) / (1 - same_unit)


@dataclass(kw_only=True)
class StratifiedComparison(Comparison):
    """Every structure is laid over the rows of `blocks`, so all tests share the same arrangements."""

    blocks: ExchangeabilityBlocks

    def test(self, name: str, pvalue: str, *, held: int = 0) -> HypothesisTestResult:
        """Return a permutation test, since the closed-form laws hold only if all arrangements are equally likely."""
        if pvalue == "asymptotic" or held:
            raise ValueError("With subjects or strata there is no asymptotic p-value; use pvalue='exact'.")
        test_result = super().test(name, "permutation")
        return replace(test_result, method=f"{test_result.method} {self.blocks.moves}")

    def _permutation_test(self, structure: Structure, rows: np.ndarray) -> PermutationTest:
        return BlockPermutationTest(
            structure, rows, self.labels, self.seed, self.permutations, self.running, blocks=self.blocks
        )

    def _tested_rows(self) -> np.ndarray:
        return self.blocks.rows

    def _pair_blocks(self) -> tuple[torch.Tensor | None, torch.Tensor | None]:
        if not self.blocks.blocks.any():
            return None, None
        blocks = self._on_device(self.blocks.blocks)
        if self._is_in_large_block.any():
            return blocks, blocks
        return blocks, None

    def _precision(self, space: Space) -> torch.dtype:
        # float32 would lose the lengths within strata that lie far apart, and the ties between a few subjects.
        return torch.float64

    def _graph(self, kind: str, count: int) -> tuple[GraphStructure, np.ndarray]:
        trees = self._trees(kind, count)
        edges = trees.union(count)
        has_equals = np.bincount(trees.nodes)[trees.nodes] > 1
        first_unit, second_unit = self.blocks.units[edges.T]
        # An edge inside a unit always agrees, unless an end also stands for equal rows elsewhere.
        is_informative = (first_unit != second_unit) | has_equals[edges].any(1)
        edges = edges[is_informative]
        return self._structure(edges, trees.nodes), np.union1d(edges, np.flatnonzero(has_equals))

    def _subsets(self, kind: str) -> Iterator[Subset]:
        """Yield graphs' rows for each large block by itself, and for the small blocks together."""
        points = Space.of(self.points[None], self.metric, self._on_device(self.blocks.rows)).points[0]
        pools = np.where(self._is_in_large_block, 1 + self.blocks.blocks, 0)
        for rows in _members(pools):
            own_points, metric = self._centred(self._select(points, rows), codes_of(self.blocks.blocks[rows]))
            graphs = _graph_of_row(codes_of(self.blocks.units[rows]), kind, evenly=self.blocks.sizes_vary)
            for members in _members(graphs):
                if len(members) > 1:
                    yield Subset(rows[members], self._select(own_points, members), metric)

    def _centred(self, points: torch.Tensor, blocks: np.ndarray) -> tuple[torch.Tensor, str]:
        """Return the points with their `blocks` moved onto one mean, if there are several, and the metric for them.

        The work is done on the host, where sums have a fixed order: the last digit can decide a tie.
        """
        if not blocks.any():
            return points, self.metric
        values = points.cpu().double()
        if self.metric == "precomputed":
            centred = _centred_pairs(values.square_(), blocks).clamp_(min=0).sqrt_()
        else:
            centred = values - _block_means(values, blocks)[blocks]
        # For "cosine" the rows had unit length, where chords order pairs as angles do.
        metric = "euclidean" if self.metric == "cosine" else self.metric
        return centred.to(points.device), metric

    @cached_property
    def _is_in_large_block(self) -> np.ndarray:
        """Return, for each row, whether its block has `_LARGE_BLOCK` units or more."""
        blocks = self.blocks.blocks
        is_first_of_unit = ranks_within(codes_of(blocks, self.blocks.units)) == 0
        units_in_block = np.bincount(blocks, is_first_of_unit)
        return units_in_block[blocks] >= _LARGE_BLOCK

    def _select(self, points: torch.Tensor, rows: np.ndarray) -> torch.Tensor:
        """Return these rows of `points`, and of precomputed distances these columns too."""
        places = self._on_device(rows)
        selected = points.index_select(0, places)
        if self.metric == "precomputed":
            return selected.index_select(1, places)
        return selected


def _graph_of_row(units: np.ndarray, kind: str, *, evenly: bool) -> np.ndarray:
    """Return the number of each row's graph. A subject's rows go to different ones, or most edges would join them.

    Unless they are dealt `evenly`, the last graphs hold only the largest subjects. That would mislead if subjects of
    different sizes trade labels and the largest are of one group.
    """
    _, firsts, sizes = np.unique(units, return_index=True, return_counts=True)
    most_graphs = _MOST_TREES if kind == "tree" else len(units)
    # Trees with one row from each of a few subjects would be too coarse.
    has_few_large_subjects = len(sizes) < _LARGE_BLOCK and sizes.mean() > most_graphs
    if has_few_large_subjects:
        return np.zeros_like(units)
    if not evenly:
        return ranks_within(units) % most_graphs
    # Line the rows up subject by subject, and deal them round like cards.
    place_in_line = firsts[units].argsort(kind="stable").argsort()
    typical_size = int(np.median(sizes[units]))
    return place_in_line % min(most_graphs, typical_size)


def _members(codes: np.ndarray) -> list[np.ndarray]:
    """Return the positions of each code, in rising order."""
    order = codes.argsort(kind="stable")
    return np.split(order, 1 + np.flatnonzero(np.diff(codes[order])))


def _block_means(values: torch.Tensor, blocks: np.ndarray) -> torch.Tensor:
    """Return the mean (blocks, d) of each block's rows of `values` (n, d)."""
    counts = torch.from_numpy(np.bincount(blocks))
    sums = add_by_group(values.new_zeros((len(counts), values.shape[1])), blocks, values)
    return sums.div_(counts[:, None])


def _centred_pairs(squares: torch.Tensor, blocks: np.ndarray) -> torch.Tensor:
    """Return the squared distances `squares` (n, n), changed in place as if each block's mean were moved to the origin.

    Centring both axes leaves -2 x_i.x_j of the moved points, whose diagonal gives their squared norms.
    """
    for side in (squares, squares.T):
        means = _block_means(side, blocks)
        for part in chunks(len(side), len(side)):
            side[part].sub_(means.index_select(0, torch.from_numpy(blocks[part])))
    halves = squares.diagonal() / 2
    return squares.sub_(halves).sub_(halves[:, None]).fill_diagonal_(0)

"""From labelled points to the structure that a statistic needs, and so to its `PermutationTest`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import torch

from ..graphs.forests import MOST_TIED_EDGES, Running, distinct_values, seeded_forests, tree_unions
from ..graphs.lengths import length_dtype, sample_lengths
from ..graphs.matching import perfect_matching
from ..graphs.space import Space
from ..seeds import stream
from .all_pairs import AllPairs, median_kernel
from .permutation_test import PermutationTest, Structure
from .significance import HypothesisTestResult, ViewTestResult, holm, rank_counts, with_permutation_pvalue
from .statistics import TESTS, Fused, Sums
from .structures import AveragedEdges, Edges, matched_edges

GraphStructure = Edges | AveragedEdges
_NO_EDGES = np.zeros((0, 2), np.int64)


class Subset(NamedTuple):
    """Some of the tested rows, which get a graph of their own, with the points and the metric to build it from."""

    rows: np.ndarray
    points: torch.Tensor
    metric: str


@dataclass(frozen=True)
class Trees:
    """The `edges` (m, 2) of each of several successive trees, or of one matching.

    They join `nodes` (n,): each row itself or, where ties are averaged, one row for all that equal it.
    """

    nodes: np.ndarray
    edges: list[np.ndarray]

    def union(self, count: int) -> np.ndarray:
        """Return the edges (m, 2) of the first `count` trees."""
        return np.concatenate([_NO_EDGES, *self.edges[:count]])


@dataclass
class Comparison:
    """Two groups of rows to test. `points` is (n, d) on a device with float64, and `labels` holds zeros and ones.

    `views` holds the columns of each view by name, if there are several. Only the fused test uses them.

    Each graph is built once, and shared by all the statistics that use it. `StratifiedComparison` extends this to
    subjects and strata.
    """

    points: torch.Tensor
    labels: np.ndarray
    seed: int
    k: int = 1
    metric: str = "euclidean"
    permutations: int = 9999
    ties: str = "random"
    running: Running = field(default_factory=Running)
    views: dict[str, slice] = field(default_factory=dict)
    # Both are keyed by the kind of structure and the number of trees.
    _built_trees: dict[tuple[str, int], Trees] = field(default_factory=dict)
    _built_tests: dict[tuple[str, int], PermutationTest] = field(default_factory=dict)

    def test(self, name: str, pvalue: str, *, held: int = 0) -> HypothesisTestResult:
        """Return the statistic `name` and its p-value. Permutations leave the first `held` labels in place."""
        statistic = TESTS[name]
        if isinstance(statistic, Fused):
            return self._fused(statistic, held)
        return self._test_on(statistic.structure, self.k).test(name, pvalue, held=held)

    def _fused(self, statistic: Fused, held: int) -> HypothesisTestResult:
        kernels = self._test_on("kernels", 0).sums(held, self.permutations)
        graphs: list[Sums] = []
        # The largest is built first, since the others are its first trees.
        for count in reversed(statistic.tree_counts):
            (sums,) = self._test_on("tree", count).sums(held, self.permutations)
            graphs.insert(0, sums)
        views = {name: self._view_sums(columns, held) for name, columns in self.views.items()}
        values = statistic.values_of_parts(kernels, graphs, list(views.values()))
        described = HypothesisTestResult(float(values[0]), 1.0, f"{statistic.title} test")
        if views:
            scores = {name: statistic.kernel_scores(sums) for name, sums in views.items()}
            described = ViewTestResult(**vars(described), view_pvalues=_corrected_pvalues(scores))
        return with_permutation_pvalue(described, values, statistic.direction, typical_value=1.0)

    def _view_sums(self, columns: slice, held: int) -> Sums:
        """Return the sums of a kernel of the median width on these `columns` alone."""
        # A few columns may all be zero, and then have no angle, so the test's own metric is not used.
        space = Space.of(self.points[None, :, columns], "euclidean", self._on_device(self._tested_rows()))
        *_, median_width, _ = self._fused_widths(space)
        blocks, _ = self._pair_blocks()
        pairs = AllPairs(space, [median_width], blocks, coarse=True)
        (sums,) = self._permutation_test(pairs, np.arange(pairs.n)).sums(held, self.permutations)
        return sums

    def _fused_widths(self, space: Space) -> list[float]:
        """Return the widths of the fused test's kernels in this `space`."""
        fused = Fused()
        _, width_blocks = self._pair_blocks()
        sample = stream(self.seed, "widths").permutation(len(space.rows))[: fused.width_sample_rows]
        lengths = sample_lengths(space, self._on_device(sample), width_blocks, self.running.workspace(space))
        return fused.kernel_widths(lengths.numpy())

    def _test_on(self, kind: str, count: int) -> PermutationTest:
        """Return the test on a kind of structure: `Statistic.structure`, or "kernels" for the fused test's."""
        if (kind, count) not in self._built_tests:
            if kind in ("tree", "matching"):
                test = self._permutation_test(*self._graph(kind, count))
            else:
                pairs = self._all_pairs(kind)
                test = self._permutation_test(pairs, np.arange(pairs.n))
            self._built_tests[kind, count] = test
        return self._built_tests[kind, count]

    def _permutation_test(self, structure: Structure, rows: np.ndarray) -> PermutationTest:
        return PermutationTest(structure, rows, self.labels, self.seed, self.permutations, self.running)

    def _tested_rows(self) -> np.ndarray:
        """Return the rows of `points` that are tested, in the order in which structures number them."""
        return np.arange(len(self.labels))

    def _all_pairs(self, kind: str) -> AllPairs:
        """Return the weights of all pairs: "distances", one "kernel", or the fused test's "kernels"."""
        rows = self._tested_rows()
        blocks, width_blocks = self._pair_blocks()
        space = Space.of(self.points[None], self.metric, self._on_device(rows))
        if kind == "kernels":
            return AllPairs(space, self._fused_widths(space), blocks, coarse=True)
        precision = self._precision(space)
        if precision == torch.float32:
            shuffle = stream(self.seed, "tiles").permutation(len(rows))
            space = space.subset(self._on_device(shuffle))
        share = float(self.labels.mean())
        if kind == "kernel":
            return median_kernel(space, blocks, width_blocks, self.running, precision, share)
        return AllPairs(space, [], blocks, precision=precision, share=share)

    def _pair_blocks(self) -> tuple[torch.Tensor | None, torch.Tensor | None]:
        """Return the blocks that `AllPairs` centres, and those within which a kernel's width is measured."""
        return None, None

    def _precision(self, space: Space) -> torch.dtype:
        return length_dtype(space)

    def _graph(self, kind: str, count: int) -> tuple[GraphStructure, np.ndarray]:
        """Return the matching or the union of `count` trees, and the rows that take part in it."""
        trees = self._trees(kind, count)
        if kind == "matching":
            return matched_edges(trees.union(1), self.points.device)
        return self._structure(trees.union(count), trees.nodes), np.arange(len(self.labels))

    def _structure(self, edges: np.ndarray, nodes: np.ndarray) -> GraphStructure:
        if self.ties == "average":
            return AveragedEdges(edges, nodes, self.points.device)
        return Edges(edges, len(nodes), self.points.device)

    def _trees(self, kind: str, count: int) -> Trees:
        """Return the graphs of all `_subsets` as one, with `count` trees or more where a subset has room for them."""
        for (built_kind, built_count), trees in self._built_trees.items():
            if built_kind == kind and built_count >= count:
                return trees
        nodes = np.arange(len(self._tested_rows()))
        by_subset = []
        for subset in self._subsets(kind):
            trees = self._trees_of(subset, kind, min(count, len(subset.rows) // 2))
            nodes[subset.rows] = subset.rows[trees.nodes]
            by_subset.append([subset.rows[edges] for edges in trees.edges])
        by_tree = zip_longest(*by_subset, fillvalue=_NO_EDGES)
        self._built_trees[kind, count] = Trees(nodes, [np.concatenate(edges) for edges in by_tree])
        return self._built_trees[kind, count]

    def _subsets(self, kind: str) -> Iterator[Subset]:
        """Yield the sets of rows that get a graph each."""
        yield Subset(np.arange(len(self.labels)), self.points, self.metric)

    def _trees_of(self, subset: Subset, kind: str, count: int) -> Trees:
        """Return one subset's graph, with its rows counted from zero."""
        if kind == "matching":
            matching = perfect_matching(subset.points, metric=subset.metric, seed=self.seed)
            return Trees(np.arange(len(subset.rows)), [matching.edges.cpu().numpy()])
        space = Space.shuffled(subset.points[None], subset.metric, self.seed)
        if self.ties == "average":
            return _all_tied_trees(space, count, self.running)
        return _seeded_trees(space, count, self.running)

    def _on_device(self, values: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(values).to(self.points.device)


def _corrected_pvalues(scores: dict[str, np.ndarray]) -> dict[str, float]:
    """Return each view's p-value after Holm's correction, strongest first. The first of its `scores` was observed."""
    # Several views may have the least p-value that the permutations allow, and their scores then decide the order.
    falling = sorted(scores, key=lambda name: -scores[name][0])
    return holm({name: sum(rank_counts(scores[name], 1.0)) / len(scores[name]) for name in falling})


def _seeded_trees(space: Space, count: int, running: Running) -> Trees:
    """Return `count` successive minimum spanning trees, with ties broken by the space's shuffle."""
    rows = space.rows.cpu().numpy()
    keys, _ = seeded_forests(space, count, running)
    edges = []
    for tree_keys in keys.cpu().numpy()[0]:
        gaps, low = np.divmod(tree_keys[tree_keys > 0], len(rows))
        edges.append(rows[np.column_stack([low, low + gaps])])
    return Trees(np.arange(len(rows)), edges)


def _all_tied_trees(space: Space, count: int, running: Running) -> Trees:
    """Return `count` successive unions of all minimum spanning trees on the distinct values. No seed has a say."""
    firsts, values = distinct_values(space)
    distinct = space.subset(torch.from_numpy(firsts).to(space.points.device))
    unions = tree_unions(distinct, count, running)
    if unions is None:
        raise ValueError(
            f"More than {MOST_TIED_EDGES:,} pairs of rows tie for a place in the trees, too many to average. "
            "Use fewer trees, ties='random', or test='energy', which needs no ties broken."
        )
    row_of_value = distinct.rows.cpu().numpy()
    nodes = np.empty(len(values), np.int64)
    nodes[space.rows.cpu().numpy()] = row_of_value[values]
    return Trees(nodes, [row_of_value[edges.cpu().numpy()] for edges in unions])

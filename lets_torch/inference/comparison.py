"""From labelled points to the structure that a statistic needs, and so to its `PermutationTest`."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np
import torch

from ..graphs.forests import Running
from ..graphs.lengths import length_dtype, sample_lengths
from ..graphs.space import Space
from ..seeds import stream
from . import fused
from .all_pairs import AllPairs, median_kernel
from .links import Links, averaged_links, matching_links, tree_links
from .permutation_test import PermutationTest, Structure, ranked
from .significance import HypothesisTestResult
from .statistics import TESTS
from .structures import AveragedEdges, Edges, matched_edges

Graph = Edges | AveragedEdges
# What a statistic is built on, and of how many trees.
Basis = tuple[str, int]
Layer = tuple[np.ndarray, torch.Tensor, str]


@dataclass
class Comparison:
    """`points` is (n, d) on a device with float64, and `labels` holds zeros and ones.

    Each graph is built once, and shared by all the statistics that use it.
    """

    points: torch.Tensor
    labels: np.ndarray
    seed: int
    k: int = 1
    metric: str = "euclidean"
    permutations: int = 9999
    ties: str = "random"
    running: Running = field(default_factory=Running)
    _links: dict[Basis, Links] = field(default_factory=dict)
    _tests: dict[Basis, PermutationTest] = field(default_factory=dict)

    def test(self, name: str, pvalue: str, *, held: int = 0) -> HypothesisTestResult:
        """Run a test. Permutations leave the first `held` labels in place."""
        if name == "fused":
            return self._fused(held)
        return self._test_on(TESTS[name].structure, self.k).test(name, pvalue, held=held)

    def _fused(self, held: int) -> HypothesisTestResult:
        kernels = self._test_on("kernels", 0).sums(held, self.permutations)
        # The largest first, since the others are its first trees.
        graphs = [self._test_on("tree", trees).sums(held, self.permutations)[0] for trees in reversed(fused.TREES)]
        values = fused.fused_values(kernels, graphs[::-1])
        described = HypothesisTestResult(float(values[0]), 1.0, f"{TESTS['fused'].title} test")
        return ranked(described, values, TESTS["fused"].direction, typical_value=1.0)

    def _test_on(self, kind: str, trees: int) -> PermutationTest:
        if (kind, trees) not in self._tests:
            is_graph = kind in ("tree", "matching")
            structure, rows = self._graph(kind, trees) if is_graph else self._all_pairs(kind)
            self._tests[kind, trees] = self._permutation_test(structure, rows)
        return self._tests[kind, trees]

    def _permutation_test(self, structure: Structure, rows: np.ndarray) -> PermutationTest:
        return PermutationTest(structure, rows, self.labels, self.seed, self.permutations, self.running)

    def _all_pairs(self, kind: str) -> tuple[AllPairs, np.ndarray]:
        rows, blocks, width_blocks = self._rows_and_blocks()
        space = Space.of(self.points[None], self.metric, self._on_device(rows))
        if kind == "kernels":
            sample = self._on_device(stream(self.seed, "widths").permutation(len(rows))[: fused.SAMPLE_ROWS])
            lengths = sample_lengths(space, sample, width_blocks, self.running.workspace(space))
            return AllPairs(space, fused.kernel_widths(lengths.numpy()), blocks, coarse=True), np.arange(len(rows))
        precision = self._precision(space)
        if precision == torch.float32:
            space = space.subset(self._on_device(stream(self.seed, "tiles").permutation(len(rows))))
        share = float(self.labels.mean())
        if kind == "kernel":
            return median_kernel(space, blocks, width_blocks, self.running, precision, share), np.arange(len(rows))
        return AllPairs(space, [], blocks, precision=precision, share=share), np.arange(len(rows))

    def _precision(self, space: Space) -> torch.dtype:
        return length_dtype(space)

    def _rows_and_blocks(self) -> tuple[np.ndarray, torch.Tensor | None, torch.Tensor | None]:
        """The rows of `points` that are tested, the blocks to centre, and those within which widths are measured."""
        return np.arange(len(self.labels)), None, None

    def _graph(self, kind: str, trees: int) -> tuple[Graph, np.ndarray]:
        links = self._linked(kind, trees)
        if kind == "tree":
            return self._weighted(links.edges(trees), links.nodes), np.arange(len(self.labels))
        return matched_edges(links.edges(1), self.points.device)

    def _weighted(self, edges: np.ndarray, nodes: np.ndarray) -> Graph:
        if self.ties == "average":
            return AveragedEdges(edges, nodes, self.points.device)
        return Edges(edges, len(nodes), self.points.device)

    def _linked(self, kind: str, trees: int) -> Links:
        """The graphs of all layers as one, with at least so many trees."""
        for (known_kind, known_trees), links in self._links.items():
            if known_kind == kind and known_trees >= trees:
                return links
        nodes, layers = np.arange(len(self._rows_and_blocks()[0])), []
        for rows, points, metric in self._layers(kind):
            links = self._layer_links(kind, points, metric, min(trees, len(points) // 2))
            nodes[rows] = rows[links.nodes]
            layers.append([rows[edges] for edges in links.trees])
        by_tree = zip_longest(*layers, fillvalue=np.zeros((0, 2), np.int64))
        self._links[kind, trees] = Links(nodes, [np.concatenate(edges) for edges in by_tree])
        return self._links[kind, trees]

    def _layers(self, kind: str) -> Iterator[Layer]:
        """The rows, points and metric of each graph."""
        yield np.arange(len(self.labels)), self.points, self.metric

    def _layer_links(self, kind: str, points: torch.Tensor, metric: str, trees: int) -> Links:
        if kind == "matching":
            return matching_links(points, metric, self.seed)
        link = averaged_links if self.ties == "average" else tree_links
        return link(points, metric, self.seed, trees, self.running)

    def _on_device(self, values: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(values).to(self.points.device)

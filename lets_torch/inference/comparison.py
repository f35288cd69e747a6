"""Labelled rows under test. Graphs and permutations are made once and shared by all the tests that use them."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from ..graphs.matching import perfect_matching
from ..graphs.space import Space
from ..graphs.spanning import spanning_tree
from ..options import Progress
from ..seeds import child_seed
from .arrangements import Arrangements, BlockArrangements
from .outcome import SMALLEST_PVALUE, Outcome
from .permutations import within_groups
from .ranks import rank_counts
from .statistics import TESTS, Moments, Sums
from .structures import AllPairs, Edges, RowWeights, gaussian_kernel


@dataclass
class Comparison:
    """`points` is (n, d) on a device with float64, and `labels` holds zeros and ones."""

    points: torch.Tensor
    labels: np.ndarray
    seed: int
    k: int = 1
    metric: str = "euclidean"
    permutations: int = 9999
    backend: str = "auto"
    max_memory: int | None = None
    progress: Progress | None = None
    _structures: dict[str, tuple[Edges | AllPairs, np.ndarray]] = field(default_factory=dict)
    _within: dict[tuple[str, int, int], np.ndarray] = field(default_factory=dict)

    def test(self, name: str, pvalue: str, *, held: int = 0) -> Outcome:
        """Run a test. Permutations leave the first `held` labels in place; the statistic never depends on that."""
        statistic = TESTS[name]
        structure, rows = self._structure(statistic.structure)
        by_law = pvalue == "asymptotic" or (pvalue == "exact" and statistic.law_is_exact and not held)
        within = self._within_groups(statistic.structure, held, 0 if by_law else self.permutations)
        n1 = int(self.labels[rows].sum())
        n0 = len(rows) - n1
        moments = structure.moments(n0, n1) if isinstance(structure, Edges) else Moments.of(within)
        sums = Sums(within, structure.total, n0, n1, moments)
        values = statistic.values(sums)
        outcome = self._described(name, values, within)
        if by_law:
            law = "exact law" if statistic.law_is_exact else "asymptotic law"
            outcome = replace(outcome, method=f"{outcome.method}, {law}")
            if not _can_vary(name, sums):
                return replace(outcome, reason="The statistic is the same for every arrangement of these labels.")
            return replace(outcome, pvalue=max(statistic.law_pvalue(outcome.statistic, sums), SMALLEST_PVALUE))
        if held:
            values = statistic.values(replace(sums, moments=Moments.of(within)))
        return self._ranked(outcome, name, values)

    def _described(self, name: str, values: np.ndarray, within: np.ndarray) -> Outcome:
        """The observed statistic and counts, with no p-value yet."""
        outcome = Outcome(float(values[0]), 1.0, f"{TESTS[name].title} test")
        structure, _ = self._structure(TESTS[name].structure)
        if not isinstance(structure, Edges):
            return outcome
        inner = int(within[0, 0]), int(within[0, 1])
        return replace(outcome, cross_edges=len(structure.edges) - sum(inner), within_edges=inner)

    def _ranked(self, outcome: Outcome, name: str, values: np.ndarray) -> Outcome:
        statistic = TESTS[name]
        structure, _ = self._structure(statistic.structure)
        return replace(
            outcome,
            pvalue=sum(rank_counts(statistic.direction * values, structure.typical_weight)) / len(values),
            method=f"{outcome.method}, {self.permutations:,} permutations",
            observed=float(values[0]),
            null_distribution=values[1:],
        )

    def _structure(self, kind: str) -> tuple[Edges | AllPairs, np.ndarray]:
        """The weighted pairs, and the rows that take part in them."""
        if kind not in self._structures:
            self._structures[kind] = self._build(kind)
        return self._structures[kind]

    def _build(self, kind: str) -> tuple[Edges | AllPairs, np.ndarray]:
        n, device = len(self.labels), self.points.device
        if kind == "tree":
            return Edges(self._edges(kind, self.points, self.metric), n), np.arange(n)
        if kind == "matching":
            rows, edges = np.unique(self._edges(kind, self.points, self.metric).cpu(), return_inverse=True)
            return Edges(torch.from_numpy(edges.reshape(-1, 2)).to(device), len(rows)), rows
        lengths = Space.of(self.points[None], self.metric, torch.arange(n, device=device)).length_matrix()
        return AllPairs(gaussian_kernel(lengths) if kind == "kernel" else lengths), np.arange(n)

    def _edges(self, kind: str, points: torch.Tensor, metric: str) -> torch.Tensor:
        if kind == "matching":
            return perfect_matching(points, metric=metric, seed=self.seed).edges
        return spanning_tree(
            points, k=min(self.k, len(points) // 2), metric=metric, seed=self.seed, **self._running
        ).edges

    def _within_groups(self, kind: str, held: int, count: int) -> np.ndarray:
        if (kind, held, count) not in self._within:
            self._within[kind, held, count] = self._permute(*self._structure(kind), held, count)
        return self._within[kind, held, count]

    def _permute(self, structure: Edges | AllPairs | RowWeights, rows: np.ndarray, held: int, count: int) -> np.ndarray:
        return within_groups(structure, self._arrangements(rows, held), count, **self._running)

    def _arrangements(self, rows: np.ndarray, held: int) -> Arrangements | BlockArrangements:
        return Arrangements(self.labels[rows], int((rows < held).sum()), child_seed(self.seed, "labels"))

    @property
    def _running(self) -> dict[str, Any]:
        """The options that never change an answer."""
        return {"backend": self.backend, "max_memory": self.max_memory, "progress": self.progress}


def _can_vary(name: str, sums: Sums) -> bool:
    """Probe the statistic a step from the mean, in each direction in which the counts vary."""
    steps = np.concatenate([sums.moments.covariance, -sums.moments.covariance])
    return bool(TESTS[name].values(replace(sums, within=sums.moments.mean + steps)).any())

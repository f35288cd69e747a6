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
from .arrangements import Arrangements
from .outcome import SMALLEST_PVALUE, Outcome
from .permutations import within_groups
from .ranks import rank_counts
from .statistics import TESTS, Moments, Sums
from .structures import AllPairs, Edges, gaussian_kernel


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
        outcome = Outcome(float(values[0]), 1.0, f"{statistic.title} test")
        if isinstance(structure, Edges):
            inner = int(within[0, 0]), int(within[0, 1])
            outcome = replace(outcome, cross_edges=int(sums.across[0]), within_edges=inner)
        if by_law:
            law = "exact law" if statistic.law_is_exact else "asymptotic law"
            outcome = replace(outcome, method=f"{outcome.method}, {law}")
            if not _can_vary(name, sums):
                return replace(outcome, reason="The statistic is the same for every arrangement of these labels.")
            return replace(outcome, pvalue=max(statistic.law_pvalue(outcome.statistic, sums), SMALLEST_PVALUE))
        if held:
            values = statistic.values(replace(sums, moments=Moments.of(within)))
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
            n = len(self.labels)
            rows, options = np.arange(n), dict[str, Any](metric=self.metric, seed=self.seed)
            structure: Edges | AllPairs
            if kind == "tree":
                options |= {"backend": self.backend, "max_memory": self.max_memory, "progress": self.progress}
                structure = Edges(spanning_tree(self.points, k=min(self.k, n // 2), **options).edges, n)
            elif kind == "matching":
                rows, edges = np.unique(perfect_matching(self.points, **options).edges.cpu(), return_inverse=True)
                structure = Edges(torch.from_numpy(edges.reshape(-1, 2)).to(self.points.device), len(rows))
            else:
                space = Space.of(self.points[None], self.metric, torch.arange(n, device=self.points.device))
                lengths = space.length_matrix()
                structure = AllPairs(gaussian_kernel(lengths) if kind == "kernel" else lengths)
            self._structures[kind] = structure, rows
        return self._structures[kind]

    def _within_groups(self, kind: str, held: int, count: int) -> np.ndarray:
        if (kind, held, count) not in self._within:
            structure, rows = self._structure(kind)
            arrangements = Arrangements(self.labels[rows], int((rows < held).sum()), child_seed(self.seed, "labels"))
            self._within[kind, held, count] = within_groups(
                structure, arrangements, count, backend=self.backend, max_memory=self.max_memory, progress=self.progress
            )
        return self._within[kind, held, count]


def _can_vary(name: str, sums: Sums) -> bool:
    """Probe the statistic a step from the mean, in each direction in which the counts vary."""
    steps = np.concatenate([sums.moments.covariance, -sums.moments.covariance])
    return bool(TESTS[name].values(replace(sums, within=sums.moments.mean + steps)).any())

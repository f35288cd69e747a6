"""The test itself: a statistic of the weight inside each group, ranked among its values under permuted labels."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch

from ..arrays import chunks
from ..compiled import use_compiled
from ..devices import float64_device, shrinking_on_overflow, workspace_bytes
from ..graphs.forests import Running
from ..graphs.graph import Graph
from .all_pairs import AllPairs
from .permutations import Arrangements, BlockArrangements, label_arrangements, pack
from .significance import SMALLEST_PVALUE, HypothesisTestResult, with_permutation_pvalue
from .statistics import TESTS, Moments, Sums
from .structures import AveragedEdges, Edges, RowWeights, matched_edges

Structure = Edges | AveragedEdges | AllPairs
# Sums in float32 agree to about a millionth. This factor widens the tolerance for ties to four millionths.
_FLOAT32_ROUNDING = 4e4


@dataclass
class PermutationTest:
    """The 0/1 `labels` (n,) on a `structure`, which gives a weight to pairs of the `rows` that take part.

    The weights inside the groups are summed once for each arrangement, and shared by all statistics on the structure.
    """

    structure: Structure
    rows: np.ndarray
    labels: np.ndarray
    seed: int
    permutations: int
    running: Running = field(default_factory=Running)
    _within: dict[tuple[int, int], np.ndarray] = field(default_factory=dict, init=False)

    @classmethod
    def on_graph(
        cls, graph: Graph, labels: np.ndarray, seed: int, permutations: int, *, is_matching: bool = False
    ) -> "PermutationTest":
        """Return the test on one graph. Of a matching, the row that has no partner takes no part."""
        edges = graph.edges.cpu().long().numpy()
        device = float64_device(graph.edges.device)
        if is_matching:
            structure, rows = matched_edges(edges, device)
        else:
            structure = Edges(edges, len(labels), device)
            rows = np.arange(len(labels))
        return cls(structure, rows, labels, seed, permutations)

    def test(self, name: str, pvalue: str, *, held: int = 0) -> HypothesisTestResult:
        """Return the statistic `name` and its p-value. Permutations leave the first `held` labels in place."""
        statistic = TESTS[name]
        has_exact_law = statistic.law_is_exact and not held
        if pvalue == "asymptotic" or (pvalue == "exact" and has_exact_law):
            return self._by_law(name, held)
        (sums,) = self.sums(held, self.permutations)
        values = statistic.values(sums)
        observed_within = self._within_groups(held, self.permutations)[0, 0]
        described = self._described(name, values[0], observed_within)
        if held:
            # The closed-form moments are those of permuting all labels.
            values = statistic.values(replace(sums, moments=Moments.of(sums.within)))
        return with_permutation_pvalue(described, values, statistic.direction, self._typical_value(name))

    def _by_law(self, name: str, held: int) -> HypothesisTestResult:
        """Return the p-value from the statistic's closed-form null law, with no permutations."""
        statistic = TESTS[name]
        (sums,) = self.sums(held, 0)
        described = self._described(name, statistic.values(sums)[0], sums.within[0])
        law = "exact law" if statistic.law_is_exact else "asymptotic law"
        described = replace(described, method=f"{described.method}, {law}")
        if not _can_vary(name, sums):
            return replace(described, reason="The statistic is the same for every arrangement of these labels.")
        pvalue = statistic.law_pvalue(described.statistic, sums)
        return replace(described, pvalue=max(pvalue, SMALLEST_PVALUE))

    def sums(self, held: int, count: int) -> list[Sums]:
        """Return, for each kind of weight, its sums under the labels and under `count` rearrangements of them."""
        n0, n1 = np.bincount(self.labels[self.rows], minlength=2).tolist()
        by_kind = self._within_groups(held, count).swapaxes(0, 1)
        found = []
        for within, total in zip(by_kind, self.structure.totals, strict=True):
            moments = Moments.of(within) if isinstance(self.structure, AllPairs) else self.structure.moments(n0, n1)
            found.append(Sums(within, total, n0, n1, moments))
        return found

    def _within_groups(self, held: int, count: int) -> np.ndarray:
        if (held, count) not in self._within:
            self._within[held, count] = within_groups(self.structure, self._arrangements(held), count, self.running)
        return self._within[held, count]

    def _arrangements(self, held: int) -> Arrangements | BlockArrangements:
        return label_arrangements(self.labels[self.rows], self.seed, held=int((self.rows < held).sum()))

    def _described(self, name: str, value: float, within: np.ndarray) -> HypothesisTestResult:
        """Return the observed statistic and, on a graph, its counts of edges, with no p-value yet."""
        described = HypothesisTestResult(float(value), 1.0, f"{TESTS[name].title} test")
        if isinstance(self.structure, AllPairs):
            return described
        number: type = int
        if isinstance(self.structure, AveragedEdges):
            number = float
            described = replace(described, method=f"{described.method} averaged over ties")
        across = self.structure.totals[0] - within.sum()
        return replace(described, cross_edges=number(across), within_edges=(number(within[0]), number(within[1])))

    def _typical_value(self, name: str) -> float:
        """Return the size against which a difference between two values of the statistic counts as rounding."""
        is_energy = TESTS[name].structure == "distances"
        weight = self.structure.totals[0] / len(self.rows) ** 2
        if isinstance(self.structure, AllPairs) and self.structure.precision == torch.float32:
            # Energy is MMD's difference of means times n0 n1 / n.
            factor = 1 if is_energy else len(self.rows) * self.labels.var()
            return 2 * weight * _FLOAT32_ROUNDING / factor
        return weight if is_energy else 1.0


def within_groups(
    structure: Structure | RowWeights, arrangements: Arrangements | BlockArrangements, count: int, running: Running
) -> np.ndarray:
    """Return the weight inside each group, (1 + count, kinds, 2): for the labels, then for `count` rearrangements.

    A block of arrangements is one batched operation on the structure's device.
    """
    device = structure.device
    compiled = use_compiled(running.backend, device)
    observed = torch.from_numpy(pack(arrangements.labels)[None]).to(device)
    drawing_bytes = arrangements.bytes_each(compiled=compiled)
    counting_bytes = structure.bytes_per_arrangement
    if compiled and isinstance(structure, Edges):
        # The compiled loop counts edges on the packed words.
        counting_bytes = drawing_bytes

    def drawn(lines: slice, workspace: int) -> torch.Tensor:
        """Return packed arrangements. Line 0 is the observed one, and line i the arrangement numbered i - 1."""
        words = [observed] if lines.start == 0 else []
        first = max(0, lines.start - 1)
        for part in chunks(lines.stop - 1 - first, drawing_bytes, workspace):
            numbers = slice(first + part.start, first + part.stop)
            words.append(arrangements.draw(numbers, device, compiled=compiled))
        return torch.cat(words)

    def evaluate(workspace: int) -> np.ndarray:
        sums = []
        for lines in chunks(1 + count, min(drawing_bytes, counting_bytes), workspace):
            for words in drawn(lines, workspace).split(max(1, workspace // counting_bytes)):
                sums.append(structure.within(words, compiled=compiled, workspace=workspace))
            if running.progress and count:
                running.progress(lines.stop - 1, count)
        return torch.cat(sums).cpu().numpy()

    return shrinking_on_overflow(evaluate, workspace_bytes(running.max_memory, device))


def _can_vary(name: str, sums: Sums) -> bool:
    """Return whether the statistic moves when the counts take a step from their mean, in any direction they vary in."""
    steps = np.concatenate([sums.moments.covariance, -sums.moments.covariance])
    probes = replace(sums, within=sums.moments.mean + steps)
    return bool(TESTS[name].values(probes).any())

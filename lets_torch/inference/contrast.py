"""A permutation test of weighted labels, round by round: a group-sequential test with alpha spending.

The sums are small and a study needs them to know whether it has finished, so they need NumPy alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..seeds import stream
from .significance import counts_at_least

# This only bounds the memory: so many random keys take 32 MiB.
_VALUES_AT_ONCE = 2**22


@dataclass(frozen=True)
class Round:
    """Slot i adds `weights[i] * scores[j, targets[i]]` if it holds label j. Labels move only within their stratum.

    In each stratum, the weights of each target sum to zero.
    """

    number: int
    weights: np.ndarray
    strata: np.ndarray
    targets: np.ndarray
    scores: np.ndarray

    @property
    def observed(self) -> float:
        """The weighted sum with every label in its own slot."""
        slots = np.arange(len(self.weights))
        return float(self.weights @ self.scores[slots, self.targets])

    @property
    def variance(self) -> float:
        """The variance of the weighted sum over all permutations within strata."""
        weights_by_target = self.weights[:, None] * np.eye(self.scores.shape[1])[self.targets]
        _, firsts, blocks, sizes = np.unique(self.strata, return_index=True, return_inverse=True, return_counts=True)

        def block_sums(values: np.ndarray) -> np.ndarray:
            sums = np.zeros((len(sizes), *values.shape[1:]))
            np.add.at(sums, blocks, values)
            return sums

        # Measured from a block's first label, labels that agree have exactly no spread.
        gaps = self.scores - self.scores[firsts][blocks]
        centred = gaps - (block_sums(gaps) / sizes[:, None])[blocks]
        # Both have the shape (blocks, targets, targets).
        weight_products = block_sums(weights_by_target[:, :, None] * weights_by_target[:, None])
        score_products = block_sums(centred[:, :, None] * centred[:, None])
        block_totals = (weight_products * score_products).sum((1, 2))
        return float(block_totals @ (1 / (sizes - 1)))

    def shuffled_sums(self, permutations: int, seed: int) -> np.ndarray:
        """Return the sums (permutations,) under random permutations, which do not depend on any other round."""
        rng = stream(seed, "round", self.number)
        size = len(self.weights)
        order = self.strata.argsort(kind="stable")
        blocks = np.unique(self.strata[order], return_inverse=True)[1]
        scores = self.scores[order]
        sums = []
        step = max(1, _VALUES_AT_ONCE // max(1, size))
        for start in range(0, permutations, step):
            # Each line of keys sorts the labels into the slots, and keeps the blocks apart.
            count = min(step, permutations - start)
            keys = rng.random((count, size)) + 2 * blocks
            permuted_scores = scores[keys.argsort(1), self.targets[order]]
            sums.append(permuted_scores @ self.weights[order])
        return np.concatenate(sums)


def permuted_sums(rounds: Sequence[Round], permutations: int, seed: int) -> np.ndarray:
    """Return the sums (1 + permutations, rounds): the observed ones, and then the permuted ones."""
    permuted = np.column_stack([each.shuffled_sums(permutations, seed) for each in rounds])
    return np.vstack([[each.observed for each in rounds], permuted])


def running_scores(sums: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the standardised running total of `sums` (arrangements, rounds), or zero while it cannot vary."""
    spreads = np.sqrt(variances.cumsum())
    return sums.cumsum(1) / np.where(spreads > 0, spreads, np.inf)


def staged_pvalue(statistics: np.ndarray, levels: np.ndarray) -> tuple[float, bool]:
    """Return the p-value of the first line of `statistics` (arrangements, looks), and whether it has stopped.

    `levels` is the alpha-spending function: the cumulative alpha at each look. At a look, the most extreme arrangements
    that are left stop, until that share of all has stopped. Those that stopped sooner count as more extreme. All lines
    are treated alike, so the first one's rank is exact.
    """
    running = np.ones(len(statistics), bool)
    stopped = 0
    for look, level in enumerate(levels):
        is_last_look = look == len(levels) - 1
        if level == 0 and not is_last_look:
            continue
        ranks = stopped + counts_at_least(statistics[running, look])
        stops = ranks / len(statistics) <= level
        if stops[0]:
            break
        running[running] = ~stops
        stopped += int(stops.sum())
    return int(ranks[0]) / len(statistics), bool(stops[0])

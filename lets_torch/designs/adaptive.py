"""A fixed budget, spent in a few rounds."""

import warnings
from dataclasses import dataclass, replace
from math import comb

import numpy as np

from ..inference.contrast import contrast_outcome, contrast_score
from ..inference.outcome import Outcome
from ..inference.ranks import too_few_permutations
from ..models.pool import Pool
from ..options import check_count
from .design import Design, History, alternating


@dataclass(frozen=True, kw_only=True)
class Adaptive(Design):
    """Explore with a fifth of the budget. Then, `rounds` times, refit and label both ends of the score.

    The statistic is the standardised sum of the labels after the first batch, each counted with the sign of its end
    and the square root of the number of labels before its round. These weights are fixed in advance and the labels
    are exchangeable under the null hypothesis, so permuting them gives a p-value that is exact in finite samples.
    """

    rounds: int = 6
    permutations: int = 9999

    name = "adaptive"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("rounds", self.rounds)
        check_count("permutations", self.permutations)
        if message := too_few_permutations(self.permutations, self.alpha):
            raise ValueError(message)
        pairs = min(self._pairs, 100)
        if 1 / comb(2 * pairs, pairs) > self.alpha:
            warnings.warn(f"A budget of {self.budget} labels cannot reach alpha={self.alpha}.", stacklevel=3)

    @property
    def _pairs(self) -> int:
        return (self.budget - max(2, self.budget // 5)) // 2

    def _weights(self, batch: int) -> np.ndarray:
        first, rounds = self.budget - 2 * self._pairs, min(self.rounds, self._pairs)
        if not 0 < batch <= rounds:
            return np.zeros(0 if batch else first)
        before, after = (2 * (self._pairs * count // rounds) for count in (batch - 1, batch))
        return alternating(after - before) * np.sqrt(first + before)

    def next_weights(self, history: History) -> np.ndarray:
        return self._weights(history.batch_count)

    def _test(self, history: History, pool: Pool) -> Outcome:
        ends, weights, labels = history.batch_ends, history.weights, history.labels
        # If the pool ran out, which of the last slots were filled depends on earlier labels.
        cut_short = len(ends) > 1 and ends[-1] - ends[-2] < len(self._weights(len(ends) - 1))
        ends = ends[:-1] if cut_short else ends
        tested = slice(ends[0], ends[-1])
        outcome = contrast_outcome(weights[tested], labels[tested], self.permutations, pool.seed, pool.exact_device)
        trace = [(end, contrast_score(weights[ends[0] : end], labels[ends[0] : end])) for end in ends]
        reason = "Skips emptied the pool, so the unfinished last round was not tested." if cut_short else outcome.reason
        return replace(outcome, trace=np.array(trace), reason=reason)

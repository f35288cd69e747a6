"""Stop as soon as the evidence suffices."""

import warnings
from dataclasses import dataclass

import numpy as np

from ..inference.betting import anytime_pvalues, log_wealth
from ..inference.outcome import Outcome
from ..models.pool import Pool
from ..options import check_count
from .design import Design, History, alternating

_EXPLORING_LABELS = 4


@dataclass(frozen=True, kw_only=True)
class Sequential(Design):
    """Label the highest- and lowest-scored rows in pairs, `batch` rows at a time, and bet that they differ as scored.

    The p-value is one over the greatest wealth so far, and is valid whenever one looks or stops. The statistic is
    the logarithm of the present wealth. Batches explore, and nothing is staked, until four labels are in.
    """

    batch: int = 2

    name = "sequential"
    stops_early = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("batch", self.batch, minimum=2)
        if self.batch % 2:
            raise ValueError(f"batch must be even, since rows are labelled in pairs; got {self.batch}.")
        exploring = _EXPLORING_LABELS + (self._first_batch - _EXPLORING_LABELS) % self.batch
        pairs = min(max(0, self.budget - exploring) // 2, 2000)
        if anytime_pvalues(log_wealth(np.ones(pairs)))[-1] > self.alpha:
            message = f"A budget of {self.budget} labels in batches of {self.batch} cannot reach alpha={self.alpha}."
            warnings.warn(message, stacklevel=3)

    @property
    def _first_batch(self) -> int:
        """One short if the budget is odd, so that the rest comes in pairs."""
        return min(self.batch - self.budget % 2, self.budget)

    def next_weights(self, history: History) -> np.ndarray:
        if not history.batch_count:
            return np.zeros(self._first_batch)
        if anytime_pvalues(_log_wealths(history))[-1] <= self.alpha:
            return np.zeros(0)
        return alternating(min(self.batch, self.budget - len(history.rows))) * (len(history.rows) >= _EXPLORING_LABELS)

    def _test(self, history: History, pool: Pool) -> Outcome:
        log_wealths, ends = _log_wealths(history), history.batch_ends
        pvalues = anytime_pvalues(log_wealths)
        trace = np.column_stack([ends, pvalues[ends]])
        return Outcome(float(log_wealths[-1]), float(pvalues[-1]), "betting on pairs, anytime-valid", trace=trace)


def _log_wealths(history: History) -> np.ndarray:
    """After 0, 1, 2, ... labels. A bet is settled by the second label of its pair, and is off if either is missing."""
    settles = (history.slots[1:] % 2 == 1) & (np.diff(history.slots) == 1) & (np.diff(history.batches) == 0)
    differences = np.where(settles, history.weights[1:] * np.diff(history.labels), 0)
    return log_wealth(np.concatenate([[0], differences]))

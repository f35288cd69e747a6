"""Stop as soon as the evidence suffices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..hyperparameters import DEFAULTS, Hyperparameters
from ..inference.betting import anytime_pvalues, log_e_process, log_e_process_with_restarts
from ..inference.significance import HypothesisTestResult
from ..notes import warn
from ..options import check_count
from ..preprocessing.ranks import midranks
from .design import Design, LazySelector
from .slots import NO_SLOTS, BettingSchedule, History, Layout, Request, Slots, alternating, new_batch, share_out

if TYPE_CHECKING:
    from .selection import Selector

# Two random ranks between 0 and 1 differ by a third on average, so a typical pair gains or loses the whole stake.
_RANK_GAIN = 3
# The labels that are bought before the first bet, so that the model has something to go by.
_FIRST_BET = 4
# Beyond this many labels, every second pair explores while the bets are losing.
_PATIENCE = 56
# The check that a budget can reach alpha follows at most this many winning bets, which bounds its cost.
_MOST_CHECKED_PAIRS = 2000


@dataclass(frozen=True, kw_only=True)
class Sequential(Design):
    """A design that labels rows in pairs, and stops as soon as it finds a difference.

    A model gives every row a score. Each pair has a row with a high score and a row with a low one, and the test bets
    that their labels differ as the scores predict. Its wealth is an e-process: if there is no difference, it is not
    expected to grow. The p-value is one over the greatest wealth so far, and is valid whenever you look or stop. The
    statistic is the logarithm of the present wealth.

    Parameters
    ----------
    budget : int
        The largest number of labels to buy. `Study.extend` can raise it later.
    classifier : str, scikit-learn classifier or function, default "kernel"
        The model that scores the rows: "kernel", "logistic", "svm", "network", an estimator, or a function that
        builds a torch.nn.Module from the number of features.
    alpha : float, default 0.05
        The chance of a false alarm that you accept.
    standardize : bool, default True
        Scale each column of a table to mean 0 and variance 1, without looking at labels. In an array of images, all
        pixels share one scale.
    batch : int, default 2
        The number of rows to ask for at a time. It must be even.
    outcome : {"binary", "groups", "numeric"}, default "binary"
        What a label is: one of two classes, one of several, or a measurement such as 3.2 or "<0.5".

    Notes
    -----
    Let d be the label of a pair's high row minus the label of its low row. The e-process is a weighted mean of
    ``prod(1 + stake * d)`` over several stakes and starting pairs. Ville's inequality gives the guarantee.

    Examples
    --------
    >>> import lets_torch as lets
    >>> lets.Sequential(200, batch=10).batch
    10
    """

    batch: int = 2
    outcome: str = "binary"

    name = "sequential"
    is_anytime_valid = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("batch", self.batch, minimum=2)
        if self.batch % 2:
            raise ValueError(f"batch must be even, since rows are labelled in pairs; got {self.batch}.")
        # Betting starts with the first batch that has at least _FIRST_BET labels before it.
        exploring = _FIRST_BET + (self._first_batch - _FIRST_BET) % self.batch
        pairs = max(0, self.budget - exploring) // 2
        all_wins = np.ones(min(pairs, _MOST_CHECKED_PAIRS))
        smallest_pvalue = anytime_pvalues(log_e_process_with_restarts(all_wins))[-1]
        if smallest_pvalue > self.alpha:
            message = f"A budget of {self.budget} labels in batches of {self.batch} cannot reach alpha={self.alpha}."
            warn(message)

    @property
    def looks(self) -> float:
        return np.inf

    @property
    def _first_batch(self) -> int:
        """The size of the first batch. It is one short if the budget is odd, so that the rest comes in pairs."""
        return min(self.batch - self.budget % 2, self.budget)

    def schedule(self, layout: Layout, hyper: Hyperparameters = DEFAULTS) -> BettingSchedule:
        return BettingSchedule(_FIRST_BET, _PATIENCE)

    def _schedule_of(self, layout: Layout) -> BettingSchedule:
        """Return the schedule that a stored study began with, or else a new one."""
        if isinstance(layout.schedule, BettingSchedule):
            return layout.schedule
        return self.schedule(layout)

    def next_slots(self, history: History, layout: Layout, room: np.ndarray) -> Slots:
        log_e_values, pvalues = self._pvalues(history, layout)
        if pvalues[-1] <= self.alpha:
            return NO_SLOTS
        schedule = self._schedule_of(layout)
        labelled = len(history)
        if history.batch_count == 0:
            count = self._first_batch
        else:
            count = min(self.batch, self.budget - labelled)
        has_lone_slot = count % 2 == 1
        strata = share_out(count, np.array(layout.sizes), room, lone=has_lone_slot)

        # A slot that is not bet on explores.
        has_betting_begun = labelled + layout.earlier >= schedule.first_bet
        is_bet = np.full(len(strata), has_betting_begun)
        is_losing = log_e_values[-1] < 0
        is_out_of_patience = schedule.patience is not None and labelled >= schedule.patience
        if is_losing and is_out_of_patience:
            # The score may be the wrong one, and its ends would never show that.
            pair_numbers = labelled // 2 + np.arange(len(strata)) // 2
            is_bet[pair_numbers % 2 == 0] = False
        if has_lone_slot:
            # It comes last, and has no partner to be compared with.
            is_bet[-1:] = False
        weights = alternating(len(strata)) * is_bet
        return new_batch(history.batch_count, weights, strata, self._targets(history, len(strata)))

    def choose(self, selectors: Sequence["Selector"], requests: Sequence[Request]) -> list[np.ndarray]:
        from .selection import choose_rows

        # Beta must not depend on the budget, so that a larger budget only carries the same study further.
        betas = [selector.prepared.hyper.sequential_beta for selector in selectors]
        return choose_rows(selectors, requests, betas)

    def _pvalues(self, history: History, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
        """Return the log e-values (n + 1,) and the p-values (n + 1,) after 0, 1, ..., n labels."""
        pair_ends = _settling_labels(history)
        gains = self._gains(history, pair_ends)
        if self._schedule_of(layout).restarts:
            log_e_values = log_e_process_with_restarts(gains)
        else:
            log_e_values = log_e_process(gains)
        bets_so_far = np.searchsorted(pair_ends, np.arange(len(history) + 1))
        return log_e_values[bets_so_far], anytime_pvalues(log_e_values)[bets_so_far]

    def _gains(self, history: History, pair_ends: np.ndarray) -> np.ndarray:
        """Return, for each bet, a number from -1 to 1 that changes sign if the pair's two labels change places."""
        values = history.sought_values(self.outcome)
        if self.outcome != "numeric":
            return values[pair_ends - 1] - values[pair_ends]
        # Each pair is ranked among the labels up to its own, so that no later label changes a bet.
        ranks = [midranks(values[end - 1 : end + 1], values[: end + 1]) for end in pair_ends]
        high, low = np.reshape(ranks, (-1, 2)).T
        return np.clip(_RANK_GAIN * (high - low), -1, 1)

    def _test(self, history: History, layout: Layout, selector: LazySelector) -> HypothesisTestResult:
        log_e_values, pvalues = self._pvalues(history, layout)
        trace = np.column_stack([history.batch_ends, pvalues[history.batch_ends]])
        return HypothesisTestResult(
            float(log_e_values[-1]), float(pvalues[-1]), "betting on pairs, anytime-valid", trace=trace
        )


def _settling_labels(history: History) -> np.ndarray:
    """Return the places of the labels that settle a bet: the second of a pair. A bet is off if either is missing."""
    is_low_end = history.weights[1:] < 0
    follows_its_partner = (np.diff(history.slots) == 1) & (np.diff(history.batches) == 0)
    return np.flatnonzero(is_low_end & follows_its_partner) + 1

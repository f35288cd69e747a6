"""A fixed budget, spent in a few rounds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from math import ceil, comb, prod
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from ..advice import option_name
from ..hyperparameters import DEFAULTS, Hyperparameters
from ..inference.contrast import Round, permuted_sums, running_scores, staged_pvalue
from ..inference.significance import ColumnTestResult, HypothesisTestResult, too_few_permutations
from ..notes import warn
from ..options import check_count
from .confirmation import aimed_at_columns, column_pvalues, confirming_batch
from .design import Design, LazySelector
from .slots import NO_SLOTS, History, Layout, Request, RoundSchedule, Slots, alternating, batch_strata
from .spares import spare_strata

if TYPE_CHECKING:
    from .selection import Selector

# Alpha is spent as this power of the share of labels: between Pocock's even pace, 1, and O'Brien and Fleming's, near 3.
_SPENDING_POWER = 1.5
# Five pairs are the fewest whose signs can reach a level of 0.05.
_FEWEST_CONFIRMING = 10
_DEFAULT_ROUNDS = 6


@dataclass(frozen=True, kw_only=True)
class Adaptive(Design):
    """A design that spends a fixed budget in a few batches. It usually needs the fewest labels.

    The first batch only trains a model, which gives every row a score. Each later batch, called a round, refits the
    model and labels rows with the highest and the lowest scores: the high end and the low end. The p-value comes from
    permuting the labels within each round, and is exact in finite samples. With covariates it is approximate.

    Parameters
    ----------
    budget : int
        The number of labels to buy.
    classifier : str, scikit-learn classifier or function, default "kernel"
        The model that scores the rows: "kernel", "logistic", "svm", "network", an estimator, or a function that
        builds a torch.nn.Module from the number of features.
    alpha : float, default 0.05
        The chance of a false alarm that you accept.
    standardize : bool, default True
        Scale each column of a table to mean 0 and variance 1, without looking at labels. In an array of images, all
        pixels share one scale.
    rounds : int, default 6
        At most this many batches follow the first. A small budget gets fewer, so that a round has at least four labels.
    permutations : int, default 9999
        How often the labels are shuffled. The smallest possible p-value is 1 / (permutations + 1).
    outcome : {"binary", "groups", "numeric"}, default "binary"
        What a label is: one of two classes, one of several, or a measurement such as 3.2 or "<0.5".
    stop_early : bool, default False
        Test after every round, and stop once a difference is found. The p-value allows for the repeated tests.
    confirm : int, default 0
        Once a difference is found, buy this many more labels to test up to three candidates for what differs: columns,
        views of images, phrases or words. A quarter of the pool is reserved for that at the start. 60 is a good choice.
    batch : int, optional
        The number of labels in each batch, such as the wells of a plate. It must be even, and takes the place of
        `rounds`. If the budget is not a multiple of it, the last batch is smaller.
    spares : float, default 0
        Add this share of spare rows to each batch, rounded up in each stratum. A spare takes the place of a row that is
        skipped, so that a failure costs no further batch. Spares that are not needed only train the model.

    Notes
    -----
    Each place in a round has a weight w, positive at the high end and negative at the low end, which is fixed before
    any label is seen. The statistic is ``sum(w * label)`` divided by its standard deviation, and the p-value is
    ``(b + 1) / (B + 1)`` if b of B permutations reach it. The manual's Methods page has the proof.

    Examples
    --------
    >>> import lets_torch as lets
    >>> lets.Adaptive(100, rounds=1).budget  # two trips to the lab
    100
    """

    rounds: int = _DEFAULT_ROUNDS
    permutations: int = 9999
    outcome: str = "binary"
    stop_early: bool = False
    confirm: int = 0
    batch: int | None = None
    spares: float = 0.0

    name = "adaptive"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("rounds", self.rounds)
        check_count("permutations", self.permutations)
        check_count("confirm", self.confirm, minimum=0)
        if self.confirm and (self.confirm < _FEWEST_CONFIRMING or self.confirm % 2):
            raise ValueError(f"confirm must be 0, or even and at least {_FEWEST_CONFIRMING}; got {self.confirm}.")
        shortage = too_few_permutations(self.permutations, self.alpha)
        if shortage:
            raise ValueError(shortage)
        self._check_lab_options()
        self._warn_if_hopeless()

    def _check_lab_options(self) -> None:
        is_share = isinstance(self.spares, Real) and not isinstance(self.spares, bool) and 0 <= self.spares <= 1
        if not is_share:
            raise ValueError(f"spares must be a share from 0 to 1, such as 0.15; got {self.spares!r}.")
        if self.batch is None:
            return
        check_count("batch", self.batch, minimum=2)
        if self.batch % 2:
            raise ValueError(f"batch must be even, since rows are labelled in pairs; got {self.batch}.")
        if self.batch >= self.budget:
            raise ValueError(
                f"batch must be less than the budget of {self.budget}, since the first batch only trains the model; "
                f"got {self.batch}."
            )
        if self.rounds != _DEFAULT_ROUNDS:
            raise ValueError(f"Give either {option_name('batch')} or {option_name('rounds')}: each decides the other.")

    def _warn_if_hopeless(self) -> None:
        sizes = np.diff(_batch_ends(self.budget, self.rounds, self.batch, 0, DEFAULTS))
        # A round of 200 labels has more arrangements than any level needs, and larger ones are slow to count.
        arrangements = prod(comb(size, size // 2) for size in np.minimum(sizes, 200).tolist())
        if 1 / arrangements > self.alpha:
            warn(f"A budget of {self.budget} labels cannot reach alpha={self.alpha}.")

    @property
    def looks(self) -> float:
        if not self.stop_early:
            return 1
        if self.batch is None:
            return self.rounds
        return ceil(self.budget / self.batch)

    def most_rows(self, layout: Layout) -> int:
        return sum(self.batch_sizes(layout)) + self.confirm

    def check_layout(self, layout: Layout) -> None:
        super().check_layout(layout)
        if sum(layout.reserve) < self.confirm:
            raise ValueError(
                f"confirm={self.confirm} is more than the {sum(layout.reserve)} rows that can be reserved."
            )

    def schedule(self, layout: Layout, hyper: Hyperparameters = DEFAULTS) -> RoundSchedule:
        ends = tuple(_batch_ends(self.budget, self.rounds, self.batch, layout.earlier, hyper))
        return _schedule(ends, self.spares, replace(layout, seed=0, schedule=None), hyper)

    def _schedule_of(self, layout: Layout) -> RoundSchedule:
        """Return the schedule that a stored study began with, or else a new one."""
        if isinstance(layout.schedule, RoundSchedule):
            return layout.schedule
        return self.schedule(layout)

    def plan(self, layout: Layout) -> list[Slots]:
        """Return the slots of every batch but the one that confirms columns, without spares. No label decides them."""
        return self._schedule_of(layout).batches

    def batch_sizes(self, layout: Layout) -> list[int]:
        """Return the rows that each batch of the plan asks for, with its spares."""
        schedule = self._schedule_of(layout)
        return [len(schedule.with_spares(number)) for number in range(len(schedule.batches))]

    def resists_drift(self, layout: Layout) -> bool:
        return self._schedule_of(layout).within_rounds

    def next_slots(self, history: History, layout: Layout, room: np.ndarray) -> Slots:
        plan = self.plan(layout)
        # The reserve's strata follow the others, and only the batch that confirms takes rows from them.
        room_in_reserve = room[len(layout.sizes) :].sum()
        has_confirmed = room_in_reserve < sum(layout.reserve)
        if has_confirmed:
            return NO_SLOTS
        # Skips may have emptied all the strata of a batch.
        batches_with_room = (batch for batch in plan[history.batch_count :] if room[batch.strata].any())
        slots = next(batches_with_room, None)
        has_stopped = slots is not None and self.stop_early and self._contrast(history, layout).stops
        if slots is not None and not has_stopped:
            batch_number = int(slots.batches[0])
            slots = self._schedule_of(layout).with_spares(batch_number)
            return replace(slots, targets=self._targets(history, len(slots)))
        if not self.confirm:
            return NO_SLOTS
        has_rejected = self._contrast(history, layout).test_result.pvalue <= self.alpha
        if has_rejected:
            return confirming_batch(len(plan), self.confirm, layout)
        return NO_SLOTS

    def aim(self, selector: "Selector", history: History, slots: Slots) -> Slots:
        is_confirming = slots.strata[0] >= selector.units.stratum_count
        if is_confirming:
            return aimed_at_columns(selector, history, slots)
        return slots

    def choose(self, selectors: Sequence["Selector"], requests: Sequence[Request]) -> list[np.ndarray]:
        from .selection import choose_rows

        betas = []
        for selector, request in zip(selectors, requests, strict=True):
            # Exploration fades as the budget is spent, since fewer rounds are left to gain from it.
            asked = len(request.issued) + len(request.slots)
            share_left = max(0.0, 1 - asked / (self.budget * (1 + self.spares)))
            betas.append(selector.prepared.hyper.beta * share_left)
        return choose_rows(selectors, requests, betas)

    def _test(self, history: History, layout: Layout, selector: LazySelector) -> HypothesisTestResult:
        test_result = self._contrast(history, layout).test_result
        has_confirming_labels = history.columns.any()
        if not has_confirming_labels:
            return test_result
        columns = column_pvalues(history, selector(), self.permutations, layout)
        return ColumnTestResult(**vars(test_result), column_pvalues=columns)

    def _contrast(self, history: History, layout: Layout) -> "_Look":
        """Return the test of the rounds that are finished, and whether the study may stop at it."""
        plan = self.plan(layout)
        is_of_main_test = history.columns == 0
        history = history.where(is_of_main_test)
        finished = [batch for batch in plan[: history.batch_count] if batch.weights.any()]
        rounds = [self._round(history, batch, layout) for batch in finished]
        variances = np.array([each.variance for each in rounds])
        within = "matched pairs" if layout.is_matched else "rounds"
        method = f"weighted contrast of the two ends, {self.permutations:,} permutations within {within}"
        if not variances.any():
            block = "matched pair" if layout.is_matched else "round and stratum"
            agreed = f"Within each {block} the labels agreed, which left nothing to contrast."
            return _Look(HypothesisTestResult(0.0, 1.0, method, agreed), False)
        sums = permuted_sums(rounds, self.permutations, layout.seed)
        # Row 0 is for the observed labels, and each other row is for a permutation.
        scores = running_scores(sums, variances)
        pvalue, stops = staged_pvalue(scores, self._levels(layout)[: len(rounds)])
        exploring_batches = history.batch_count - len(rounds)
        statistic_by_batch = [0.0] * exploring_batches + scores[0].tolist()
        trace = np.column_stack([history.batch_ends, statistic_by_batch])
        reason = None
        tested_labels = sum(len(each.weights) for each in rounds)
        has_untested_labels = tested_labels < np.count_nonzero(history.weights)
        if has_untested_labels:
            reason = "Skips emptied the pool or a stratum, so its unfinished round was not tested."
        if self.stop_early:
            method += f", at look {len(rounds)} of {len(self._levels(layout))}"
        statistic = float(scores[0, -1])
        test_result = HypothesisTestResult(
            statistic, pvalue, method, reason, observed=statistic, null_distribution=scores[1:, -1], trace=trace
        )
        return _Look(test_result, stops)

    def _round(self, history: History, planned: Slots, layout: Layout) -> Round:
        """Return the labels that are tested in a batch that was `planned`.

        A stratum that ran out is left out, since which of its slots were filled depends on earlier labels.
        """
        number = int(planned.batches[0])
        told = history.where(history.batches == number)
        if not len(told):
            return Round(number, told.weights, told.strata, told.targets, np.zeros((0, 1)))
        labels_in_stratum = np.bincount(told.strata)[told.strata]
        slots_in_stratum = np.bincount(planned.strata)[told.strata]
        is_whole = labels_in_stratum == slots_in_stratum
        tested = told.where(is_whole)
        scores = history.label_scores(number, self.outcome)[is_whole]
        return Round(number, tested.weights, layout.blocks(tested), tested.targets, scores)

    def _levels(self, layout: Layout) -> np.ndarray:
        """Return the cumulative alpha (rounds,): the share of null studies that may have stopped by each round."""
        spending = np.array(self._schedule_of(layout).spending)
        if self.stop_early:
            return self.alpha * spending
        # All of alpha is spent in the last round.
        is_last_round = spending == 1
        return self.alpha * is_last_round


@dataclass(frozen=True)
class _Look:
    """The test after a round, and whether the study `stops` at it."""

    test_result: HypothesisTestResult
    stops: bool


def _batch_ends(budget: int, rounds: int, batch: int | None, earlier: int, hyper: Hyperparameters) -> list[int]:
    """Return the labels bought by the end of the batch that explores, which may be none, and of each round.

    That batch is as large as a round would be, but at most a quarter of the budget, unless every `batch` has one size.
    `earlier` labels take its place. It is odd if the budget is, so that the rounds consist of pairs.
    """
    exploring = max(2, budget // max(4, rounds + 1))
    still_to_explore = max(0, exploring - earlier)
    pairs = (budget - still_to_explore) // 2
    first = budget - 2 * pairs
    if batch is not None:
        if first:
            first = batch - budget % 2
        return [*range(first, budget, batch), budget]
    rounds = min(rounds, pairs, max(1, pairs // hyper.fewest_pairs))
    pairs_so_far = [pairs * finished // rounds for finished in range(1, rounds + 1)]
    round_ends = [first + 2 * count for count in pairs_so_far]
    return [first, *round_ends]


@lru_cache(maxsize=16)
def _schedule(ends: tuple[int, ...], spares: float, layout: Layout, hyper: Hyperparameters) -> RoundSchedule:
    """Return the schedule for batches with these `ends`. Simulated studies share it, so their seeds are left out."""
    first = ends[0]
    weights = [[0.0] * first] if first else []
    for start, end in pairwise(ends):
        # Later rounds know more, and a round's first pairs get its most extreme rows.
        pairs = (end - start) // 2
        round_weight = (layout.earlier + start) ** hyper.weight_growth
        pair_weights = round_weight * (1 - hyper.weight_tilt * np.arange(pairs) / pairs)
        weights.append((alternating(2 * pairs) * pair_weights.repeat(2)).tolist())
    strata = batch_strata(list(map(len, weights)), layout.sizes)
    spending = [((end - first) / (ends[-1] - first)) ** _SPENDING_POWER for end in ends[1:]]
    return RoundSchedule(weights, strata, spending, spares=spare_strata(strata, spares, layout))

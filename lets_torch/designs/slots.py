"""What a design plans with: slots, the history of those that were filled, the pool's layout and the schedule.

All of it needs NumPy alone, so that a study's bookkeeping loads no model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..preprocessing.ranks import midranks

_WITHOUT_SLOT = {"earlier_rows", "earlier_labels", "spare_rows", "spare_labels"}


@dataclass(frozen=True)
class Slots:
    """Places for rows, settled before the rows are chosen. Slots 0 and 1 of a batch are a pair, then 2 and 3.

    Each field has an entry for each slot. A weight's sign tells the end of the score that the row comes from, and zero
    means that the slot is not tested. The row comes from the slot's stratum. Among several groups, `targets` is the one
    whose score is meant. `columns` is zero, except where a slot confirms column j: then it is j + 1 for that column's
    high end, or -(j + 1) for its low; `candidates.py` numbers what is no column. A slot that `is_spare` comes after
    the others, and is never tested itself: its row stands by for one that is skipped.
    """

    batches: np.ndarray
    slots: np.ndarray
    weights: np.ndarray
    strata: np.ndarray
    targets: np.ndarray
    columns: np.ndarray
    is_spare: np.ndarray

    def __len__(self) -> int:
        return len(self.slots)

    @property
    def ends(self) -> np.ndarray:
        """1 for a slot at the high end of its score or column, -1 for one at the low end, and 0 for any other."""
        return np.sign(self.weights + self.columns).astype(np.int64)

    def where(self, chosen: np.ndarray | slice) -> Self:
        """Return the `chosen` slots. Labels that belong to no slot all stay."""
        values = dict(vars(self))
        for name in values.keys() - _WITHOUT_SLOT:
            values[name] = values[name][chosen]
        return type(self)(**values)


def new_batch(batch: int, weights: np.ndarray, strata: np.ndarray | int = 0, targets: np.ndarray | int = 0) -> Slots:
    """Return the slots of batch number `batch`, one for each of the `weights`."""
    zeros = np.zeros(len(weights), np.int64)
    return Slots(
        batches=zeros + batch,
        slots=np.arange(len(weights)),
        weights=weights,
        strata=zeros + strata,
        targets=zeros + targets,
        columns=zeros,
        is_spare=np.zeros(len(weights), bool),
    )


NO_SLOTS = new_batch(0, np.zeros(0))


def alternating(count: int) -> np.ndarray:
    """Return 1, -1, 1, -1 and so on: high end, low end."""
    return 1.0 - 2 * (np.arange(count) % 2)


@dataclass(frozen=True)
class History(Slots):
    """The labelled slots of finished batches, in order, and the labels that were bought before the study.

    Labels are numbers: a measurement as it is, or a class by its order of appearance. Spares that took no slot may
    train a model and nothing else, since how many there are depends on which rows earlier labels chose.
    """

    rows: np.ndarray
    labels: np.ndarray
    earlier_rows: np.ndarray
    earlier_labels: np.ndarray
    spare_rows: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    spare_labels: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))

    @property
    def labels_vary(self) -> bool:
        return bool((self.labels != self.labels[:1]).any())

    @property
    def training_rows(self) -> np.ndarray:
        return np.concatenate([self.earlier_rows, self.spare_rows, self.rows])

    @property
    def training_labels(self) -> np.ndarray:
        return np.concatenate([self.earlier_labels, self.spare_labels, self.labels])

    @property
    def batch_count(self) -> int:
        return int(self.batches[-1]) + 1 if len(self) else 0

    @property
    def batch_ends(self) -> np.ndarray:
        """The number of labels after each batch."""
        return np.searchsorted(self.batches, np.arange(self.batch_count), "right")

    def label_scores(self, batch: int, kind: str) -> np.ndarray:
        """Return what each label of `batch` would count in a slot of each target: (labels, targets), from 0 to 1.

        A measurement counts by its rank among all labels up to its batch, which no permutation within a batch changes.
        """
        is_current = self.batches == batch
        labels = self.labels[is_current]
        if kind == "numeric":
            return midranks(labels, self.labels[self.batches <= batch])[:, None]
        if kind == "groups":
            targets = np.arange(self.targets[is_current].max() + 1)
            return (labels[:, None] == targets).astype(float)
        return labels[:, None].astype(float)

    def sought_values(self, kind: str) -> np.ndarray:
        """Return what the high end is expected to have more of: the measurement itself, or 1 for the slot's class."""
        if kind == "groups":
            return (self.labels == self.targets).astype(float)
        return self.labels.astype(float)


class Request(NamedTuple):
    """A study asks for a row for each of the `slots`, given its `history` and all rows `issued` so far.

    If the slots are to be filled again, `skipped` holds the row that first held each.
    """

    history: History
    slots: Slots
    issued: np.ndarray
    skipped: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class RoundSchedule:
    """What `Adaptive` settles before any label is seen: the `weights` and `strata` of the slots of each batch.

    `spending` is the share of alpha that `stop_early` may have spent by the end of each tested batch. Labels are
    permuted `within_rounds`, or else all together, which is exact only if they do not drift. `spares` holds
    the stratum of each spare of each batch, or nothing if there are none.
    """

    weights: list[list[float]]
    strata: list[list[int]]
    spending: list[float]
    within_rounds: bool = True
    spares: list[list[int]] = field(default_factory=list)

    @cached_property
    def batches(self) -> list[Slots]:
        batches = []
        for number, (weights, strata) in enumerate(zip(self.weights, self.strata, strict=True)):
            batches.append(new_batch(number, np.array(weights, float), np.array(strata, np.int64)))
        return batches

    def with_spares(self, number: int) -> Slots:
        """Return the slots of batch `number`, and after them its spares, which take turns at the two ends."""
        if not self.spares:
            return self.batches[number]
        own = self.weights[number]
        spare_strata = self.spares[number]
        weights = np.concatenate([own, abs(own[-1]) * alternating(len(spare_strata))])
        slots = new_batch(number, weights, np.array([*self.strata[number], *spare_strata], np.int64))
        return replace(slots, is_spare=slots.slots >= len(own))


@dataclass(frozen=True)
class BettingSchedule:
    """What `Sequential` settles before any label is seen. It buys `first_bet` labels before it bets.

    Beyond `patience` labels, every second pair explores while the bets are losing. Without patience, all pairs are
    bets. With `restarts`, the e-process is mixed with others that start later.
    """

    first_bet: int
    patience: int | None
    restarts: bool = True


Schedule = RoundSchedule | BettingSchedule | None
"""A study stores its schedule, so that no later release can change its test."""


@dataclass(frozen=True)
class Layout:
    """All that a design needs to know of the pool in order to plan its slots.

    `sizes` counts the rows that may be asked for in each stratum, and `reserve` those set aside to confirm columns.
    The reserve of stratum s is itself a stratum, numbered `len(sizes) + s`. `earlier` counts the labels bought before
    the study, and `seed` decides the permutations. A stored study has the `schedule` that it began with.
    With covariates, each pair of slots `is_matched` on them.
    """

    sizes: tuple[int, ...]
    reserve: tuple[int, ...] = ()
    earlier: int = 0
    seed: int = 0
    schedule: Schedule = None
    is_matched: bool = False

    def blocks(self, batch: Slots) -> np.ndarray:
        """Return the exchangeability block of each slot. Labels are permuted only within these."""
        return batch.slots // 2 if self.is_matched else batch.strata

    def room(self, asked_strata: list[int]) -> np.ndarray:
        """Return the number of rows that are left in each stratum."""
        sizes = np.array([*self.sizes, *self.reserve])
        return sizes - np.bincount(np.array(asked_strata, np.int64), minlength=len(sizes))


def batch_strata(batch_sizes: Sequence[int], sizes: Sequence[int]) -> list[list[int]]:
    """Return the stratum of each slot of each batch, for strata of these `sizes`. Only the first batch may be odd."""
    budget = sum(batch_sizes)
    is_odd = budget % 2 == 1
    strata = share_out(budget, np.array(sizes), np.array(sizes), lone=is_odd)
    if is_odd:
        # The lone slot moves from the very end to the end of the first batch.
        strata = np.insert(strata[:-1], batch_sizes[0] - 1, strata[-1])
    return [batch.tolist() for batch in np.split(strata, np.cumsum(batch_sizes)[:-1])]


def share_out(count: int, sizes: np.ndarray, room: np.ndarray, *, lone: bool = False) -> np.ndarray:
    """Return a stratum for each of `count` slots, two at a time, as far as there is `room`. A `lone` slot comes last.

    Each pair goes to the stratum of which it will have used the smallest share, so that all strata are searched
    equally far from their ends. Ties go by the strata's numbers, which are random.
    """
    room = room.copy()
    lone_strata = []
    if lone and room.any():
        # A row that could not be paired anyway is the one to spend.
        with_odd_row = np.flatnonzero(room % 2)
        if len(with_odd_row):
            lone_strata.append(with_odd_row[0])
        else:
            lone_strata.append(room.argmax())
        room[lone_strata] -= 1
    pairs = (count - lone) // 2
    used = sizes - room

    # Only as many strata as there are pairs can win one, and each of them offers as many pairs as it has room for.
    open_strata = np.flatnonzero(room >= 2)
    next_shares = (used[open_strata] + 2) / sizes[open_strata]
    leading = open_strata[next_shares.argsort(kind="stable")[:pairs]]
    offers = np.minimum(room[leading] // 2, pairs)
    strata = np.repeat(leading, offers)
    # An offer's turn counts the offers of its stratum that come before it.
    first_offers = offers.cumsum() - offers
    turns = np.arange(len(strata)) - np.repeat(first_offers, offers)
    shares = (used[strata] + 2 * turns + 2) / sizes[strata]
    chosen = strata[np.lexsort((strata, shares))[:pairs]]
    return np.concatenate([chosen.repeat(2), np.array(lone_strata, np.int64)])

"""The slots of a batch, and the record of those that were filled."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np


@dataclass(frozen=True)
class Slots:
    """Places for rows, settled before the rows are chosen. Slots 0 and 1 of a batch are a pair, then 2 and 3.

    A weight's sign tells the end of the score that the row comes from, and zero means that the slot is not tested. The
    row comes from the slot's stratum. Among several groups, `targets` is the one whose score is meant. `columns` is
    zero, except where a slot confirms column j: then it is j + 1 for that column's high end, or -(j + 1) for its low.
    """

    batches: np.ndarray
    slots: np.ndarray
    weights: np.ndarray
    strata: np.ndarray
    targets: np.ndarray
    columns: np.ndarray

    def __len__(self) -> int:
        return len(self.slots)

    def where(self, chosen: np.ndarray | slice) -> Self:
        by_slot = [item.name for item in fields(self) if not item.name.startswith("earlier")]
        return replace(self, **{name: getattr(self, name)[chosen] for name in by_slot})


def new_batch(batch: int, weights: np.ndarray, strata: np.ndarray | int = 0, targets: np.ndarray | int = 0) -> Slots:
    zeros = np.zeros(len(weights), np.int64)
    return Slots(zeros + batch, np.arange(len(weights)), weights, zeros + strata, zeros + targets, zeros)


NO_SLOTS = new_batch(0, np.zeros(0))


def alternating(count: int) -> np.ndarray:
    """High end, low end, high end, and so on."""
    return 1.0 - 2 * (np.arange(count) % 2)


@dataclass(frozen=True)
class History(Slots):
    """The labelled slots of finished batches, in order, and the labels that were bought before the study.

    Labels are numbers: a measurement as it is, or a class by its order of appearance.
    """

    rows: np.ndarray
    labels: np.ndarray
    earlier_rows: np.ndarray
    earlier_labels: np.ndarray

    @property
    def labels_vary(self) -> bool:
        return bool((self.labels != self.labels[:1]).any())

    @property
    def training_rows(self) -> np.ndarray:
        return np.concatenate([self.earlier_rows, self.rows])

    @property
    def training_labels(self) -> np.ndarray:
        return np.concatenate([self.earlier_labels, self.labels])

    @property
    def batch_count(self) -> int:
        return int(self.batches[-1]) + 1 if len(self) else 0

    @property
    def batch_ends(self) -> np.ndarray:
        """The number of labels after each batch."""
        return np.searchsorted(self.batches, np.arange(self.batch_count), "right")

"""What all designs share: a design plans the slots of a batch, fills them with rows, and gives the verdict."""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ..inference.outcome import Outcome
from ..models.classifiers import check_classifier
from ..models.pool import Pool
from ..options import check_count, check_fraction

if TYPE_CHECKING:
    from .selection import Selector


@dataclass(frozen=True)
class History:
    """The labelled slots of finished batches, in order. `labels` is 0 for the group seen first, and 1 for the other.

    A slot's weight was set before its row was chosen. Its sign tells the end of the score that the row came from.
    """

    batches: np.ndarray
    slots: np.ndarray
    weights: np.ndarray
    rows: np.ndarray
    labels: np.ndarray

    @property
    def has_both_classes(self) -> bool:
        return bool(self.labels.any() and not self.labels.all())

    @property
    def batch_count(self) -> int:
        return int(self.batches[-1]) + 1 if len(self.batches) else 0

    @property
    def batch_ends(self) -> np.ndarray:
        """The number of labels after each batch."""
        return np.searchsorted(self.batches, np.arange(self.batch_count), "right")


def alternating(count: int) -> np.ndarray:
    """High end, low end, high end, and so on."""
    return 1.0 - 2 * (np.arange(count) % 2)


@dataclass(frozen=True)
class Design:
    budget: int
    _: KW_ONLY
    classifier: Any = "kernel"
    alpha: float = 0.05
    standardize: bool = True

    name: ClassVar[str]
    stops_early: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_count("budget", self.budget, minimum=2)
        check_fraction("alpha", self.alpha)
        check_classifier(self.classifier)

    def check_pool(self, rows: int) -> None:
        if self.budget > rows:
            raise ValueError(f"The budget of {self.budget:,} labels is more than the pool's {rows:,} rows.")

    def next_weights(self, history: History) -> np.ndarray:
        """A weight for each slot of the next batch; none when the design has finished."""
        raise NotImplementedError

    def choose(self, selector: "Selector", history: History, weights: np.ndarray, issued: np.ndarray) -> np.ndarray:
        """Rows for slots with these weights. It also replaces skipped rows, blind to the rest of their batch."""
        scores = selector.scores(history) if weights.any() else None
        return selector.explore(len(weights), issued) if scores is None else selector.ends(scores, weights, issued)

    def verdict(self, history: History, pool: Pool) -> Outcome:
        if history.has_both_classes:
            return self._test(history, pool)
        reason = f"All {len(history.labels)} labels agree, so there is no second group to compare with."
        return Outcome(0.0, 1.0, "no test", reason)

    def _test(self, history: History, pool: Pool) -> Outcome:
        raise NotImplementedError

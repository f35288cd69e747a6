"""What all designs share: a design plans the slots of a batch, fills them with rows, and gives the verdict.

A slot is one label that a batch asks for. Its stratum and its weight in the test are fixed before its row is chosen.

Planning needs NumPy alone, so that a study's bookkeeping loads no model.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ..hyperparameters import DEFAULTS, Hyperparameters
from ..inference.significance import HypothesisTestResult
from ..models.builders import builds_layers
from ..options import check_choice, check_count, check_fraction
from ..preprocessing.metadata import RowMetadata
from .slots import History, Layout, Request, Schedule, Slots

if TYPE_CHECKING:
    from .selection import Selector

CLASSIFIERS = ("logistic", "svm", "network", "kernel")
OUTCOMES = ("binary", "groups", "numeric")
LazySelector = Callable[[], "Selector"]


@dataclass(frozen=True)
class Design:
    """The base of `Adaptive`, `Sequential` and `ThreeStage`, whose docstrings explain the options."""

    budget: int
    _: KW_ONLY
    classifier: Any = "kernel"
    alpha: float = 0.05
    standardize: bool = True

    name: ClassVar[str]
    is_anytime_valid: ClassVar[bool] = False
    is_stratified: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_count("budget", self.budget, minimum=2)
        check_fraction("alpha", self.alpha)
        check_choice("outcome", self.label_kind, OUTCOMES)
        _check_classifier(self.classifier)

    @property
    def label_kind(self) -> str:
        """What a label is: "binary", "groups" or "numeric"."""
        return getattr(self, "outcome", "binary")

    @property
    def confirming_labels(self) -> int:
        """The labels beyond the budget that test single columns after a rejection."""
        return getattr(self, "confirm", 0)

    @property
    def looks(self) -> float:
        """The number of analyses, interim and final, at which the design may stop."""
        return 1

    @property
    def stops_early(self) -> bool:
        """Whether the design may stop before its budget is spent."""
        return self.looks > 1

    @property
    def labelling(self) -> str:
        """A key that two designs share only if they label the same rows of a pool."""
        return repr(self)

    def most_rows(self, layout: Layout) -> int:
        """Return the most rows that the design asks for, if none is skipped."""
        return self.budget + self.confirming_labels

    def check_metadata(self, metadata: RowMetadata) -> None:
        """Refuse what the design's proof does not cover."""

    def check_pool(self, rows: int) -> None:
        """Refuse a pool that has fewer `rows` than the budget."""
        if self.budget > rows:
            raise ValueError(f"The budget of {self.budget:,} labels is more than the pool's {rows:,} rows.")

    def check_layout(self, layout: Layout) -> None:
        """Refuse a budget that the strata cannot fill with pairs, and perhaps one lone row. Name the most they can."""
        sizes = np.array(layout.sizes)
        has_lone_row = (sizes % 2).any()
        fillable = int(2 * (sizes // 2).sum() + has_lone_row)
        if fillable < self.budget:
            raise ValueError(
                f"The budget of {self.budget:,} labels is more than the {fillable:,} that the pool can give. A subject "
                "gives one label, rows are compared in pairs from one stratum, and rows that were labelled earlier or "
                "are reserved for confirm do not count."
            )

    def schedule(self, layout: Layout, hyper: Hyperparameters = DEFAULTS) -> Schedule:
        """Return the schedule that a new study fixes before any label. A stored study has its own in its layout."""
        return None

    def resists_drift(self, layout: Layout) -> bool:
        """Return whether the p-value stays valid if labels are measured differently from batch to batch."""
        return True

    def next_slots(self, history: History, layout: Layout, room: np.ndarray) -> Slots:
        """Return the next batch, or no slots once the design is done. `room` counts the rows left in each stratum."""
        raise NotImplementedError

    def aim(self, selector: "Selector", history: History, slots: Slots) -> Slots:
        """Return a new batch's slots, completed with what only a model can decide, such as the columns to confirm."""
        return slots

    def choose(self, selectors: Sequence["Selector"], requests: Sequence[Request]) -> list[np.ndarray]:
        """Return, for each study, a row for each slot. A skipped row is replaced blind to the labels of its batch."""
        raise NotImplementedError

    def verdict(self, history: History, layout: Layout, selector: LazySelector) -> HypothesisTestResult:
        """Return the test of the labels in `history`. If they cannot be tested, its p-value is 1, with a reason."""
        if history.labels_vary:
            return self._test(history, layout, selector)
        if len(history) < 2:
            reason = "Fewer than two labels could be had, so there is nothing to compare."
        else:
            reason = f"All {len(history)} labels agree, so there is no second group to compare with."
        return HypothesisTestResult(0.0, 1.0, "no test", reason)

    def _test(self, history: History, layout: Layout, selector: LazySelector) -> HypothesisTestResult:
        raise NotImplementedError

    def _targets(self, history: History, count: int) -> np.ndarray:
        """Return the class (count,) that each slot of a new batch looks for. It is 0 unless there are several groups.

        Pairs take turns at the classes that were seen twice or, if fewer than two were, at all that were seen. Only the
        counts in the slots of finished batches decide, and no permutation within a batch changes those.
        """
        labels = np.concatenate([history.earlier_labels, history.labels])
        if self.label_kind != "groups" or not len(labels):
            return np.zeros(count, np.int64)
        counts = np.bincount(labels)
        classes = np.flatnonzero(counts >= 2)
        if len(classes) < 2:
            classes = np.flatnonzero(counts)
        pair_numbers = len(history) // 2 + np.arange(count) // 2
        return classes[pair_numbers % len(classes)]


def check_design(design: object) -> None:
    """Refuse anything that is not a design."""
    if not isinstance(design, Design):
        raise ValueError(f"design must be ThreeStage(...), Adaptive(...) or Sequential(...); got {design!r}.")


def _check_classifier(classifier: Any) -> None:
    if isinstance(classifier, str):
        check_choice("classifier", classifier, CLASSIFIERS)
        return
    if builds_layers(classifier):
        return
    can_score = any(hasattr(classifier, name) for name in ("decision_function", "predict_proba", "predict"))
    is_estimator_object = hasattr(classifier, "fit") and can_score and not isinstance(classifier, type)
    if not is_estimator_object:
        names = ", ".join(map(repr, CLASSIFIERS))
        raise ValueError(
            f"classifier must be one of {names}, or a scikit-learn classifier object, or a function that builds a "
            f"torch.nn.Module from the number of features, such as `lambda d: nn.Linear(d, 1)`; got {classifier!r}."
        )
    check_estimator_parameters(classifier)


def check_estimator_parameters(estimator: Any) -> None:
    """Refuse a scikit-learn estimator with a bad parameter, by its private check, for as long as it has one.

    Its public check is the first fit, by which time labels have been bought.
    """
    if hasattr(estimator, "_parameter_constraints") and hasattr(estimator, "_validate_params"):
        estimator._validate_params()  # noqa: SLF001

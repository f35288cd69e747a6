"""From a ledger and its test's result to the result that a user sees."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..designs.design import LazySelector
from ..inference.effect import Effect, effect_between, mean_caution, mirrored, rank_effect
from ..inference.significance import HypothesisTestResult
from ..io.tables.cells import split_bound
from ..preprocessing.features import Features
from ..preprocessing.labels import Label, label_array, ordered_classes
from ..results import Deferred, DeferredModel, LabelEfficientResult
from .ids import source_positions
from .ledger import Ledger
from .queries import Query, classes_in_order
from .ruled_out import ruled_out

LazyFeatures = Callable[[], Features]


class Entry(NamedTuple):
    """A row that was asked for, as its owner may see it."""

    id: int | str
    row: int
    batch: int
    end: int
    label: Label | None
    skipped: bool


def entries_of(ledger: Ledger, id_of: Callable[[int], int | str], *, is_final: bool) -> list[Entry]:
    ends = shown_ends(ledger, ledger.queries, is_final=is_final).tolist()
    numbers = ledger.batch_numbers
    return [
        Entry(id_of(query.row), query.row, numbers[query.batch], end, query.label, query.skipped)
        for query, end in zip(ledger.queries, ends, strict=True)
    ]


def _classes(ledger: Ledger) -> list[Label]:
    if ledger.design.label_kind == "numeric":
        return []
    told = [query.label for query in ledger.labelled if query.label is not None]
    return ordered_classes([*ledger.earlier.values(), *told], ledger.fixed_classes)


def _low_label(ledger: Ledger) -> Label | None:
    """Of two classes, the one that `ends` calls low. Without `classes`, programs rely on its being the first label."""
    if ledger.design.label_kind != "binary" or not ledger.labelled:
        return None
    return _classes(ledger)[0] if ledger.fixed_classes and ledger.last_class_is_high else ledger.labelled[0].label


def _is_mirrored(ledger: Ledger) -> bool:
    """Inside, the low end expects the first label that was seen, so that the classes' names decide nothing."""
    low = _low_label(ledger)
    return low is not None and low != next(iter(ledger.earlier.values()), ledger.labelled[0].label)


def shown_ends(ledger: Ledger, queries: Sequence[Query], *, is_final: bool) -> np.ndarray:
    """While the latest batch can be answered or corrected, its ends would give labels away, so they show as zeros."""
    hidden = ledger.batch_count - (0 if is_final else 1)
    ends = np.sign([query.weight if query.batch < hidden else 0 for query in queries]).astype(np.int64)
    return -ends if _is_mirrored(ledger) else ends


def _effect(ledger: Ledger, is_final: bool) -> Effect | None:
    history, kind = ledger.history(), ledger.design.label_kind
    if not is_final:
        history = history.where(history.batches < ledger.batch_count - 1)
    values = history.sought_values(kind)
    high, low = values[history.weights > 0], values[history.weights < 0]
    if not (len(high) and len(low)):
        return None
    looks = ledger.design.looks
    effect = effect_between(high, low, looks, are_shares=kind != "numeric")
    if kind != "numeric":
        return mirrored(effect) if _is_mirrored(ledger) else effect
    blocks = history.batches * (history.strata.max() + 1) + history.strata
    labels = [query.label for query in ledger.labelled]
    is_censored = any(isinstance(label, str) and split_bound(label.strip())[0] for label in labels)
    caution = mean_caution(values, np.sign(history.weights), is_censored=is_censored)
    return replace(effect, rank=rank_effect(values, np.sign(history.weights), blocks, looks), caution=caution)


def _columns(pvalues: dict[int, float], names: Sequence[str] | None, alpha: float) -> Any:
    import pandas as pd

    index = pd.Index([names[column] if names else column for column in pvalues], name="column")
    frame = pd.DataFrame({"pvalue": np.array(list(pvalues.values()), float)}, index)
    return frame.assign(confirmed=frame["pvalue"] <= alpha)


def _last_class(ledger: Ledger) -> int:
    """Return the code of the last class that was seen, for which scores are high. Measurements have none."""
    codes = classes_in_order(ledger.labelled, ledger.earlier)
    seen = [label for label in _classes(ledger) if label in codes]
    return codes.index(seen[-1]) if seen else 0


def _model(ledger: Ledger, selector: LazySelector) -> Any:
    from .final_model import final_model

    return final_model(selector(), ledger.history(), _last_class(ledger))


def _scores(ledger: Ledger, selector: LazySelector) -> np.ndarray:
    chooser = selector()
    features = chooser.prepared.features
    positions = source_positions(features)
    # Older studies did not store how many rows the table had.
    scores = np.full(features.source.size if features.source else positions[-1] + 1, np.nan, np.float32)
    scores[positions] = chooser.final_scores(ledger.history(), _last_class(ledger))
    return scores


def _deferred(ledger: Ledger, features: LazyFeatures, selector: LazySelector) -> dict[str, Any]:
    """Return the findings that are worked out only if they are looked at."""
    return {
        "_scores": Deferred(lambda: _scores(ledger, selector)),
        "_model": DeferredModel(lambda: _model(ledger, selector)),
        "_ruled_out": Deferred(lambda: ruled_out(ledger.history(), ledger.design.label_kind, features)),
    }


def result_of(
    ledger: Ledger,
    test_result: HypothesisTestResult,
    seed: int,
    *,
    features: LazyFeatures,
    selector: LazySelector,
    is_final: bool = True,
    kept: np.ndarray | None = None,
    names: Sequence[str] | None = None,
    notes: Sequence[str] = (),
    covariates: Sequence[str] | None = None,
) -> LabelEfficientResult:
    """`kept` holds each row's position in the user's table, and `names` what to call each column as a finding."""
    design, told, decided = ledger.design, ledger.labelled, dict(vars(test_result))
    column_pvalues = decided.pop("column_pvalues", {})
    rows = np.array([query.row for query in told], np.int64)
    classes, low = _classes(ledger), _low_label(ledger)
    return LabelEfficientResult(
        **decided,
        # While a study runs, scores would tell from which end each row of a batch came.
        **(_deferred(ledger, features, selector) if is_final else {}),
        alpha=design.alpha,
        seed=seed,
        notes=tuple(notes),
        design=design.name,
        outcome=design.label_kind,
        labels_used=len(told),
        queried=rows if kept is None else kept[rows],
        labels=label_array([query.label for query in told if query.label is not None]),
        ends=shown_ends(ledger, told, is_final=is_final),
        classes=tuple(classes),
        high_label=None if low is None else next((label for label in classes if label != low), None),
        adjusted_for=() if covariates is None else tuple(covariates) or ("the covariates",),
        effect=_effect(ledger, is_final),
        columns=_columns(column_pvalues, names, design.alpha) if design.confirming_labels else None,
    )

"""From a ledger and its test's result to what a user sees: the ends, the effect, the scores and the upper bound."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from ..designs.design import LazySelector
from ..designs.slots import History
from ..inference.effect import Effect, effect_between, mean_caution, mirrored, rank_effect
from ..inference.significance import HypothesisTestResult
from ..inference.upper_bound import normal_scores, upper_bound
from ..io.tables.cells import split_bound
from ..preprocessing.features import Features
from ..preprocessing.labels import Label, label_array, ordered_classes
from ..preprocessing.ranks import midranks
from ..report.record import Population
from ..report.words import bound_sentence
from ..results import Deferred, DeferredModel, LabelEfficientResult, RuledOut
from .columns import describes_images, named_columns, named_hints
from .ids import source_positions
from .ledger import Ledger, Query, classes_in_order

if TYPE_CHECKING:
    import pandas as pd

LazyFeatures = Callable[[], Features]

# A judgement: a wider pool is taken for an embedding, of whose single columns a bound would say nothing useful.
_MOST_BOUNDED_COLUMNS = 256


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
    population: Deferred[Population] | None = None,
) -> LabelEfficientResult:
    """Return the result of a study, given what its test decided.

    `features` and `selector` are called only if the scores, the model or the upper bound are looked at. `kept` holds
    each row's position in the user's table, and `names` what to call each column as a finding. `covariates` holds
    their names: none if they have none, and None if there are no covariates.
    """
    design = ledger.design
    told = ledger.labelled
    rows = np.array([query.row for query in told], np.int64)

    decided = dict(vars(test_result))
    column_pvalues = decided.pop("column_pvalues", {})
    columns = _columns_frame(column_pvalues, names, design.alpha) if design.confirming_labels else None

    adjusted_for: tuple[str, ...] = ()
    if covariates is not None:
        adjusted_for = tuple(covariates) or ("the covariates",)

    # While a study runs, scores would tell from which end each row of a batch came.
    deferred: dict[str, Any] = {}
    if is_final:
        deferred["_scores"] = Deferred(lambda: _final_scores(ledger, selector))
        deferred["_model"] = DeferredModel(lambda: _final_model(ledger, selector))
        deferred["_ruled_out"] = Deferred(lambda: ruled_out(ledger.history(), design.label_kind, features))

    return LabelEfficientResult(
        **decided,
        **deferred,
        _population=population,
        alpha=design.alpha,
        seed=seed,
        notes=tuple(notes),
        design=design.name,
        outcome=design.label_kind,
        labels_used=len(told),
        queried=rows if kept is None else kept[rows],
        labels=label_array([query.label for query in told if query.label is not None]),
        ends=shown_ends(ledger, told, is_final=is_final),
        classes=tuple(_classes(ledger)),
        high_label=_high_label(ledger),
        adjusted_for=adjusted_for,
        effect=_effect(ledger, is_final),
        columns=columns,
    )


def _columns_frame(pvalues: dict[int, float], names: Sequence[str] | None, alpha: float) -> "pd.DataFrame":
    import pandas as pd

    index = pd.Index([names[column] if names else column for column in pvalues], name="column")
    frame = pd.DataFrame({"pvalue": np.array(list(pvalues.values()), float)}, index)
    return frame.assign(confirmed=frame["pvalue"] <= alpha)


# The two ends


def _classes(ledger: Ledger) -> list[Label]:
    """Return the classes in the order that the user sees. Measurements have none."""
    if ledger.design.label_kind == "numeric":
        return []
    told = [query.label for query in ledger.labelled if query.label is not None]
    return ordered_classes([*ledger.earlier.values(), *told], ledger.fixed_classes)


def _low_label(ledger: Ledger) -> Label | None:
    """Return the one of two classes that `ends` calls low, or None if there is no such class."""
    if ledger.design.label_kind != "binary" or not ledger.labelled:
        return None
    if ledger.fixed_classes and ledger.last_class_is_high:
        return _classes(ledger)[0]
    # Programs rely on its being the first label.
    return ledger.labelled[0].label


def _high_label(ledger: Ledger) -> Label | None:
    low = _low_label(ledger)
    if low is None:
        return None
    others = [label for label in _classes(ledger) if label != low]
    return others[0] if others else None


def _is_mirrored(ledger: Ledger) -> bool:
    """Return whether the user's low end is the design's high end.

    A design's low end expects the first label that was seen, so that the classes' names decide nothing.
    """
    low = _low_label(ledger)
    if low is None:
        return False
    return low != classes_in_order(ledger.labelled, ledger.earlier)[0]


def shown_ends(ledger: Ledger, queries: Sequence[Query], *, is_final: bool) -> np.ndarray:
    """Return 1 for each of the `queries` that came from the high end, -1 for the low end, and otherwise 0.

    While the latest batch can be answered or corrected, its ends would give labels away, so they show as zeros.
    """
    shown_batches = ledger.batch_count if is_final else ledger.batch_count - 1
    weights = [query.weight if query.batch < shown_batches else 0 for query in queries]
    ends = np.sign(weights).astype(np.int64)
    return -ends if _is_mirrored(ledger) else ends


def _effect(ledger: Ledger, is_final: bool) -> Effect | None:
    """Return the high end less the low end, over the batches whose ends are shown. None if either end is empty."""
    kind = ledger.design.label_kind
    looks = ledger.design.looks
    history = ledger.history()
    if not is_final:
        history = history.where(history.batches < ledger.batch_count - 1)
    values = history.sought_values(kind)
    ends = np.sign(history.weights)
    high = values[ends > 0]
    low = values[ends < 0]
    if not len(high) or not len(low):
        return None
    effect = effect_between(high, low, looks, are_shares=kind != "numeric")
    if kind != "numeric":
        return mirrored(effect) if _is_mirrored(ledger) else effect

    blocks = history.batches * (history.strata.max() + 1) + history.strata
    is_censored = any(is_beyond_a_limit(query.label) for query in ledger.labelled)
    caution = mean_caution(values, ends, is_censored=is_censored)
    return replace(effect, rank=rank_effect(values, ends, blocks, looks), caution=caution)


def is_beyond_a_limit(label: Label | None) -> bool:
    """Return whether a measurement is a reading such as "<0.5"."""
    return isinstance(label, str) and bool(split_bound(label.strip())[0])


# A fit to all labels


def last_class(ledger: Ledger) -> int:
    """Return the code of the last class that was seen, for which scores are high. Measurements have none."""
    by_code = classes_in_order(ledger.labelled, ledger.earlier)
    seen = [label for label in _classes(ledger) if label in by_code]
    return by_code.index(seen[-1]) if seen else 0


def _final_scores(ledger: Ledger, lazy_selector: LazySelector) -> np.ndarray:
    """Return a score for each row of the user's table, with NaN for those that were left out."""
    selector = lazy_selector()
    features = selector.prepared.features
    positions = source_positions(features)
    # Older studies did not store how many rows the table had.
    table_rows = features.source.size if features.source else positions[-1] + 1
    scores = np.full(table_rows, np.nan, np.float32)
    scores[positions] = selector.final_scores(ledger.history(), last_class(ledger))
    return scores


def _final_model(ledger: Ledger, lazy_selector: LazySelector) -> Any:
    """Return the design's classifier fitted to every label, with 1 for the last class, or None if there is none.

    It sees each labelled row's own features and nothing else, since a new row comes without a subject, stratum,
    covariate or hint. Where the test had none of those either, it is the fit behind the result's scores.
    """
    from ..devices import without_autocast
    from ..models.classifiers import fit_classifier
    from ..preprocessing.new_rows import NewRows

    selector = lazy_selector()
    history = ledger.history()
    responses = selector.final_training(history, last_class(ledger)).responses
    labels = (responses > 0).astype(np.int64)
    labels_agree = labels.all() or not labels.any()
    if selector.uses_processes or labels_agree:
        return None
    pool = selector.prepared.rows
    with without_autocast(pool.device):
        fitted = fit_classifier(selector.classifier, pool.take(history.training_rows), labels, selector.seed)
        return fitted.model(NewRows(selector.prepared.features, pool))


# The upper bound


def ruled_out(history: History, kind: str, load_features: LazyFeatures) -> RuledOut:
    """Return the upper bound on the effect of any one column or hint in a finished study, or why there is none.

    Earlier labels are left out, since the batches in which they were chosen are not known.
    """
    try:
        features = load_features()
    except ValueError as error:
        # The verdict is shown beside the bound, and must stay readable without the features.
        return RuledOut(None, f"There is no upper bound. {error}")
    reason = _why_no_bound(features)
    if reason:
        return RuledOut(None, f"There is no upper bound on the effect of one column: {reason}.")

    metadata = features.metadata
    strata = np.zeros(len(features.values), np.int64) if metadata.strata is None else metadata.strata
    rows = history.rows
    names, scores = _varying_columns(features, strata, rows)
    if not names or not history.labels_vary:
        return RuledOut(math.inf, bound_sentence(math.inf, [], kind, metadata))

    columns = np.column_stack(scores)
    cells = history.batches * (strata.max() + 1) + strata[rows]
    covariates = None if metadata.covariates is None else _standardised(metadata.covariates)[rows]
    bounds = [upper_bound(columns, labels, cells, covariates) for labels in _dichotomies(history.labels, kind)]

    ratio = max(bound.ratio for bound in bounds)
    unbounded = set().union(*(bound.unbounded for bound in bounds))
    exceptions = [names[place] for place in sorted(unbounded)]
    return RuledOut(math.inf if unbounded else ratio, bound_sentence(ratio, exceptions, kind, metadata))


def _why_no_bound(features: Features) -> str | None:
    if describes_images(features):
        return "the features describe images, and mean little one at a time"
    if math.prod(features.values.shape[1:]) > _MOST_BOUNDED_COLUMNS:
        return f"more than {_MOST_BOUNDED_COLUMNS} columns are taken for an embedding, and mean little one at a time"
    return None


def _varying_columns(
    features: Features, strata: np.ndarray, rows: np.ndarray
) -> tuple[list[str | int], list[np.ndarray]]:
    """Return the names of the columns and hints, and the normal scores of these `rows` in each.

    A column that is constant within every stratum can have no effect, and is left out.
    """
    _, first_rows, stratum_of_row = np.unique(strata, return_index=True, return_inverse=True)
    names = []
    scores = []
    for name, values in chain(named_columns(features), named_hints(features.metadata)):
        varies_within_strata = (values != values[first_rows][stratum_of_row]).any()
        if varies_within_strata:
            names.append(name)
            scores.append(normal_scores(values[rows], values))
    return names, scores


def _standardised(covariates: np.ndarray) -> np.ndarray:
    spread = covariates.std(0)
    return (covariates - covariates.mean(0)) / np.where(spread > 0, spread, 1)


def _dichotomies(labels: np.ndarray, kind: str) -> list[np.ndarray]:
    """Return the labels as zeros and ones: measurements cut at their median, or each group against the rest."""
    if kind == "numeric":
        return [(midranks(labels, labels) > 0.5).astype(np.int64)]
    if kind == "groups":
        return [(labels == group).astype(np.int64) for group in np.unique(labels)]
    return [labels]

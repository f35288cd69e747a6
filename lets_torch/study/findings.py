"""From a ledger and its test's result to what a user sees: the ends, effect, scores, description and upper bound."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from ..designs.candidates import Named, describe_pool
from ..designs.design import LazySelector
from ..designs.slots import History
from ..inference.effect import Effect, effect_between, mean_caution, mirrored, rank_effect
from ..inference.significance import HypothesisTestResult
from ..inference.upper_bound import normal_scores, upper_bound
from ..io.tables.cells import split_bound
from ..preprocessing.features import Features
from ..preprocessing.labels import Label, label_array, ordered_classes
from ..preprocessing.named_columns import WIDEST_TABLE, is_embedding, named_columns, named_hints
from ..preprocessing.ranks import midranks, z_scores
from ..report.record import Population
from ..report.words import bound_sentence
from ..results import Deferred, DeferredModel, Described, LabelEfficientResult, RuledOut
from .ids import source_positions
from .ledger import Ledger, Query, classes_in_order

if TYPE_CHECKING:
    import pandas as pd

LazyFeatures = Callable[[], Features]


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
    origins: Sequence[str] | None = None,
    notes: Sequence[str] = (),
    covariates: Sequence[str] | None = None,
    population: Deferred[Population] | None = None,
) -> LabelEfficientResult:
    """Return the result of a study, given what its test decided.

    `features` and `selector` are called only for the findings that are deferred. `kept`, `names` and `origins` are
    as in `Features`. `covariates` holds their names: none if they have none, and None if there are none.
    """
    design = ledger.design
    told = ledger.labelled
    rows = np.array([query.row for query in told], np.int64)

    decided = dict(vars(test_result))
    column_pvalues = decided.pop("column_pvalues", {})
    columns = None
    if design.confirming_labels:
        columns = _columns_frame(ledger, column_pvalues, names, origins)

    adjusted_for: tuple[str, ...] = ()
    if covariates is not None:
        adjusted_for = tuple(covariates) or ("the covariates",)

    # While a study runs, scores would tell from which end each row of a batch came.
    deferred: dict[str, Any] = {}
    if is_final:
        scores = Deferred(lambda: _final_scores(ledger, selector))
        deferred["_scores"] = scores
        deferred["_described"] = Deferred(lambda: _described(selector, scores.get()))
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


def _columns_frame(
    ledger: Ledger, pvalues: dict[Any, float], names: Sequence[str] | None, origins: Sequence[str] | None
) -> "pd.DataFrame":
    """Return the result's `columns`, from the `pvalues` by a column's position or another candidate's kind and name."""
    import pandas as pd

    # The first slot of a pair has the end that was expected to go with the target.
    aims = {abs(query.column): query for query in ledger.queries if query.column and query.slot % 2 == 0}
    rows: dict[Any, tuple[Any, ...]] = {}
    for key, pvalue in pvalues.items():
        if isinstance(key, tuple):
            kind, feature = key
            number = Named(*key).number
            name = feature
        else:
            kind = "column"
            number = key + 1
            feature = names[key] if names else key
            name = origins[key] if origins else feature
        direction, label = _direction(ledger, aims[number])
        if name in rows:
            name = f"{name} ({kind})"
        # A view's columns were combined to fit the labels, so it has no direction of its own.
        if kind == "view":
            direction = 0
        is_confirmed = pvalue <= ledger.design.alpha
        rows[name] = (pvalue, is_confirmed, kind, feature, direction, label)

    headings = ["pvalue", "confirmed", "kind", "feature", "direction", "label"]
    frame = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="column"), headings, dtype=object)
    return frame.astype({"pvalue": float, "confirmed": bool, "direction": int})


def _direction(ledger: Ledger, aim: Query) -> tuple[int, Label | None]:
    """Return 1 if high values were expected with a class, or else -1, and that class. None is a large measurement."""
    sign = 1 if aim.column > 0 else -1
    kind = ledger.design.label_kind
    if kind == "numeric":
        return sign, None
    by_code = classes_in_order(ledger.labelled, ledger.earlier)
    if kind == "groups":
        return sign, by_code[aim.target]
    # Slots count the class with the code 1, and users see the last.
    last = last_class(ledger)
    return (sign if last == 1 else -sign), by_code[last]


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


def is_mirrored(ledger: Ledger) -> bool:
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
    return -ends if is_mirrored(ledger) else ends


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
        return mirrored(effect) if is_mirrored(ledger) else effect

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


def _described(lazy_selector: LazySelector, scores: np.ndarray) -> Described:
    """Return what the `scores` follow. There is one for each row of the user's table."""
    prepared = lazy_selector().prepared
    positions = source_positions(prepared.features)
    units = np.full(len(scores), -1)
    units[positions] = prepared.units.of_row
    row_scores = scores[positions]
    return Described(describe_pool(prepared, row_scores).without_values(), row_scores[prepared.units.rows], units)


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
    covariates = None if metadata.covariates is None else z_scores(metadata.covariates)[rows]
    bounds = [upper_bound(columns, labels, cells, covariates) for labels in _dichotomies(history.labels, kind)]

    ratio = max(bound.ratio for bound in bounds)
    unbounded = set().union(*(bound.unbounded for bound in bounds))
    exceptions = [names[place] for place in sorted(unbounded)]
    return RuledOut(math.inf if unbounded else ratio, bound_sentence(ratio, exceptions, kind, metadata))


def _why_no_bound(features: Features) -> str | None:
    if is_embedding(features):
        return f"the features describe {'texts' if features.texts else 'images'}, and mean little one at a time"
    if features.width > WIDEST_TABLE:
        return f"more than {WIDEST_TABLE} columns are taken for an embedding, and mean little one at a time"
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
    for name, values in chain(named_columns(features, range(features.width)), named_hints(features.metadata)):
        varies_within_strata = (values != values[first_rows][stratum_of_row]).any()
        if varies_within_strata:
            names.append(name)
            scores.append(normal_scores(values[rows], values))
    return names, scores


def _dichotomies(labels: np.ndarray, kind: str) -> list[np.ndarray]:
    """Return the labels as zeros and ones: measurements cut at their median, or each group against the rest."""
    if kind == "numeric":
        return [(midranks(labels, labels) > 0.5).astype(np.int64)]
    if kind == "groups":
        return [(labels == group).astype(np.int64) for group in np.unique(labels)]
    return [labels]

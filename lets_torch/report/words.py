"""Results, and what was read, in plain words."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..inference.effect import Effect, mirrored
from ..notes import Note
from ..options import listing
from ..preprocessing.features import Features
from ..preprocessing.metadata import RowMetadata
from ..preprocessing.named_columns import feature_names
from .record import StudyVerdict, Verdict

_REJECTIONS = {
    "binary": "The two groups differ.",
    "groups": "The groups differ.",
    "numeric": "The measurement is related to the features.",
}
_COMPARATIVES = {"word": ("more common", "less common"), "phrase": ("fits better", "fits worse")}
_EVENTS = {"binary": "either group", "groups": "any group", "numeric": "a high or a low measurement"}


def quoted(label: object) -> str:
    return f"\u201c{label}\u201d"


def joined(words: Sequence[str]) -> str:
    """Return the words as "a, b and c"."""
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"


def reading_notes(features: Features) -> list[Note]:
    """Return the notes from reading a pool, and for a table one more that lists its features."""
    if not features.names:
        return features.notes
    return [*features.notes, Note(f"{len(features.values):,} rows. Features: {listing(feature_names(features), 40)}.")]


def pvalue_text(result: Verdict) -> str:
    """Return "p = 0.03", or "p <= 0.0001" if no permutation was as extreme, so that p may lie far below that."""
    permuted = result.null_distribution
    is_smallest_possible = permuted is not None and math.isclose(result.pvalue, 1 / (len(permuted) + 1))
    relation = "<=" if is_smallest_possible else "="
    return f"p {relation} {result.pvalue:.3g}"


def headline(result: Verdict) -> str:
    """Return the verdict in one sentence."""
    if not result.was_tested:
        return "No test was possible."
    if not result.reject:
        return "No evidence of a difference."
    outcome = result.outcome if isinstance(result, StudyVerdict) else "binary"
    return _REJECTIONS[outcome]


def _labels_behind_pvalue(result: StudyVerdict) -> int:
    """Return the labels used, without a batch that confirmed columns: it comes after the verdict and the trace."""
    if result.columns is None or result.trace is None:
        return result.labels_used
    return int(result.trace[-1, 0])


def explanation(result: Verdict) -> str:
    """Return the p-value, and what it does and does not mean."""
    if not result.was_tested:
        return f"{result.reason} The p-value is recorded as 1, which says nothing for or against a difference."
    figures = pvalue_text(result)
    if isinstance(result, StudyVerdict) and result.labels_used:
        figures += f" from {_labels_behind_pvalue(result):,} labels"
    if result.reject:
        meaning = (
            f"{figures}, at or below the level of {result.alpha:g} that was set beforehand. Evidence this strong would "
            "be rare if the labels had nothing to do with the features. It does not say what causes the difference."
        )
    else:
        meaning = (
            f"{figures}, above the level of {result.alpha:g} that was set beforehand. This is no proof that the groups "
            "are the same: a difference may be too small for these data to show."
        )
    if isinstance(result, StudyVerdict) and result.adjusted_for:
        meaning += f" The test asked only what the features add to {joined(result.adjusted_for)}."
    if result.reason:
        meaning += f" {result.reason}"
    return meaning


def is_upside_down(result: StudyVerdict) -> bool:
    """Return whether `ends` calls high the class that sentences and pictures call low."""
    return result.high_label is not None and result.high_label != result.classes[-1]


def upright(result: StudyVerdict) -> StudyVerdict:
    """Return the result with the last of its classes at the high end."""
    if not is_upside_down(result):
        return result
    effect = None if result.effect is None else mirrored(result.effect)
    return replace(result, ends=-result.ends, effect=effect, high_label=result.classes[-1])


def _sought_label(result: StudyVerdict) -> str:
    """Return what the high end was expected to hold."""
    if result.outcome == "groups":
        return "the group being looked for"
    if result.high_label is None:
        return f"other than {quoted(result.labels[0])}"
    return quoted(result.high_label)


def ranking_sentence(result: StudyVerdict) -> str:
    """Return what "high" and "low" mean in an upright result, or nothing if it has no ends."""
    if result.effect is None:
        return ""
    sought = "a large measurement" if result.outcome == "numeric" else f"a label that is {_sought_label(result)}"
    return (
        f"From the labels so far, a model ranked the remaining rows by how likely each was to have {sought}. The rows "
        "that it ranked highest and lowest were labelled next."
    )


def effect_sentence(result: StudyVerdict, unit: str = "") -> str:
    """Return how far apart the labels at the two ends were, in this `unit`, and to which rows that applies."""
    result = upright(result)
    if result.effect is None:
        return "There is no effect size, since no rows have been compared at the two ends of a score."
    if result.outcome == "numeric":
        found = _measurement_sentences(result.effect, f" {unit}".rstrip())
    else:
        found = _share_sentence(result.effect, _sought_label(result))
    return (
        f"{found} This describes the rows examined, which were chosen to be far apart, and not the whole pool of rows."
    )


def _share_sentence(effect: Effect, sought: str) -> str:
    least, most = effect.interval
    return (
        f"The label was {sought} in {effect.high:.0%} of the rows ranked high and {effect.low:.0%} of those ranked "
        f"low, a difference of {100 * effect.estimate:.0f} percentage points (95% interval {100 * least:.0f} to "
        f"{100 * most:.0f})."
    )


def _measurement_sentences(effect: Effect, unit: str) -> str:
    least, most = effect.interval
    has_interval = math.isfinite(most - least)
    if not has_interval and effect.high == effect.low:
        return (
            f"The mean measurement was {effect.high:.3g}{unit} at both ends. There is no interval, since the "
            "measurements are too few or all agree."
        )
    margin = f" (95% interval {least:.3g} to {most:.3g})" if has_interval else ", from too few rows for an interval"

    sentences = []
    if effect.rank is not None:
        least, most = effect.rank.interval
        sentences.append(
            "A row that the model ranked high had a larger measurement than one ranked low in "
            f"{effect.rank.estimate:.0%} of comparisons (95% interval {least:.0%} to {most:.0%}), where chance would "
            "give 50%."
        )
    sentences.append(
        f"The mean measurement was {effect.high:.3g}{unit} in the rows ranked high and {effect.low:.3g}{unit} in "
        f"those ranked low, a difference of {effect.estimate:.3g}{unit}{margin}."
    )
    if effect.caution and has_interval:
        sentences.append(effect.caution)
    return " ".join(sentences)


def tendency(name: object, kind: str, direction: float, label: object) -> str:
    """Return which way a candidate goes with the class `label`. None stands for a measurement."""
    if kind == "view":
        return "no one direction"
    is_category = kind == "column" and "=" in str(name)
    higher, lower = _COMPARATIVES.get("word" if is_category else kind, ("higher", "lower"))
    where = "with a larger measurement" if label is None else f"in {quoted(label)}"
    return f"{higher if direction > 0 else lower} {where}"


def confirmed_tendency(row: Any) -> str:
    """Return the `tendency` of a row of a result's `columns`. That of a category names its value."""
    words = tendency(row.feature, row.kind, row.direction, row.label)
    return words if row.feature == row.Index else f"{row.feature} is {words}"


def _tested_noun(result: StudyVerdict) -> str:
    # A result that an earlier release saved has no kinds.
    is_table = result.columns is None or set(result.columns.get("kind", ())) <= {"column"}
    return "column" if is_table else "candidate"


def confirmed_sentence(result: StudyVerdict) -> str:
    """Return which of the tested candidates were confirmed, and their directions, or nothing if none was tested."""
    if result.columns is None or result.columns.empty:
        return ""
    confirmed = []
    for row in result.columns[result.columns["confirmed"]].itertuples():
        has_direction = getattr(row, "direction", 0) != 0
        confirmed.append(quoted(row.Index) + (f" ({confirmed_tendency(row)})" if has_direction else ""))
    if len(result.columns) == 1:
        outcome = f"{confirmed[0]}, was" if confirmed else f"{quoted(result.columns.index[0])}, was not"
        return f"The one {_tested_noun(result)} that was tested on reserved rows, {outcome} confirmed."
    verb = "were" if len(confirmed) > 1 else "was"
    tested = f"Of the {len(result.columns)} {_tested_noun(result)}s that were tested on reserved rows"
    return f"{tested}, {joined(confirmed) or 'none'} {verb} confirmed."


def columns_sentence(result: StudyVerdict) -> str:
    """Return `confirmed_sentence`, with what it means for a candidate to be confirmed."""
    sentence = confirmed_sentence(result)
    if result.columns is not None and result.columns["confirmed"].any():
        sentence += (
            f" A confirmed {_tested_noun(result)} is associated with the label; it may stand in for a correlated one, "
            "and need not be a cause."
        )
    return sentence


def bound_sentence(ratio: float, unbounded: list[str | int], outcome: str, metadata: RowMetadata) -> str:
    """Return the statement that `ratio` bounds all columns but the `unbounded` ones, which are names or positions."""
    if ratio == math.inf:
        return "These labels are too few, or too much alike, to set an upper bound on the effect of any column."
    columns = "no one column"
    if unbounded:
        columns += f" other than {listing(unbounded)}"
    event = _EVENTS[outcome]
    held_fixed = [name for name in ("strata", "covariates") if name in metadata.arrays]
    if held_fixed:
        event += f" among rows with the same {joined(held_fixed)}"
    assumption = "at most one column matters and that the log-odds change steadily with it"
    if metadata.covariates is not None:
        assumption += ", and along a line or parabola with each covariate"
    rounded_up = math.ceil(100 * ratio) / 100

    sentence = (
        f"With 95% confidence, {columns} multiplies the odds of {event} by more than {rounded_up:.2f} per standard "
        f"deviation, assuming that {assumption}."
    )
    if unbounded:
        those = "that column" if len(unbounded) == 1 else "those columns"
        sentence += f" For {those} the labels set no limit, as happens with a rare category."
    return sentence


def skips_sentence(count: int, reasons: Mapping[str, int]) -> str:
    """Return how many rows were skipped, and how often each of the `reasons` was given."""
    sentence = f"For {count:,} {'row' if count == 1 else 'rows'} no label could be had"
    if not reasons:
        return f"{sentence}."
    counts = [f"{times:,} for {quoted(reason)}" for reason, times in reasons.items()]
    unexplained = count - sum(reasons.values())
    if unexplained:
        counts.append(f"{unexplained:,} with no reason given")
    return f"{sentence}: {joined(counts)}."


def scores_sentence(result: StudyVerdict, *, are_zero: bool) -> str:
    """Return what the scores mean, and what they are for."""
    if are_zero:
        return "Every score is zero, since the model could learn nothing from these labels."
    is_numeric = result.outcome == "numeric"
    meaning = "a larger measurement" if is_numeric else f"that {quoted(result.classes[-1])} is likelier"
    sentence = (
        f"A higher score means {meaning}. Use the scores to choose cases, or as the hint of a new study, and never to "
        "test these labels again: the model was fitted to them."
    )
    if not result.reject:
        sentence += " The study found no difference, so they may be no better than chance."
    return sentence

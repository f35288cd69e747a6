"""Results, and what was read, in plain words."""

import math
from dataclasses import replace

from ..inference.effect import Effect, mirrored
from ..notes import Note
from ..options import listing
from ..preprocessing.features import Features
from ..preprocessing.metadata import RowMetadata
from ..results import LabelEfficientResult, Result


def quoted(label: object) -> str:
    return f"\u201c{label}\u201d"


def reading_notes(features: Features) -> list[Note]:
    if not features.names:
        return features.notes
    return [*features.notes, Note(f"{len(features.values):,} rows. Features: {listing(features.names, 40)}.")]


def pvalue_text(result: Result) -> str:
    """No permutation was as extreme as the labels at the floor, so the true value may lie far below it."""
    permuted = result.null_distribution
    is_floor = permuted is not None and abs(result.pvalue * (len(permuted) + 1) - 1) < 1e-9
    return f"p {'<=' if is_floor else '='} {result.pvalue:.3g}"


def headline(result: Result) -> str:
    if not result.reject:
        return "No evidence of a difference."
    return {
        "binary": "The two groups differ.",
        "groups": "The groups differ.",
        "numeric": "The measurement is related to the features.",
    }[getattr(result, "outcome", "binary")]


def _labels_behind_pvalue(result: LabelEfficientResult) -> int:
    """The batch that confirms columns comes after the verdict, and is not in the trace."""
    if result.columns is None or result.trace is None:
        return result.labels_used
    return int(result.trace[-1, 0])


def explanation(result: Result) -> str:
    used = _labels_behind_pvalue(result) if isinstance(result, LabelEfficientResult) else 0
    figures = pvalue_text(result) + (f" from {used:,} labels" if used else "")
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
    if isinstance(result, LabelEfficientResult) and result.adjusted_for:
        meaning += f" The test asked only what the features add to {joined(list(result.adjusted_for))}."
    return f"{meaning} {result.reason}" if result.reason else meaning


def is_upside_down(result: LabelEfficientResult) -> bool:
    """Whether `ends` calls high the class that sentences and pictures call low."""
    return result.high_label is not None and result.high_label != result.classes[-1]


def upright(result: LabelEfficientResult) -> LabelEfficientResult:
    """With the last of its classes at the high end."""
    if not is_upside_down(result):
        return result
    effect = result.effect and mirrored(result.effect)
    return replace(result, ends=-result.ends, effect=effect, high_label=result.classes[-1])


def sought_label(result: LabelEfficientResult) -> str:
    """What the high end was expected to hold."""
    if result.outcome == "groups":
        return "the group being looked for"
    return f"other than {quoted(result.labels[0])}" if result.high_label is None else quoted(result.high_label)


def ranking_sentence(result: LabelEfficientResult) -> str:
    """What "high" and "low" mean, for an upright result."""
    if result.effect is None:
        return ""
    sought = "a large measurement" if result.outcome == "numeric" else f"a label that is {sought_label(result)}"
    return (
        f"From the labels so far, a model ranked the remaining rows by how likely each was to have {sought}. The rows "
        "that it ranked highest and lowest were labelled next."
    )


def _measurement_sentences(effect: Effect) -> str:
    least, most = effect.interval
    means = (
        f"The mean measurement was {effect.high:.3g} in the rows ranked high and {effect.low:.3g} in those ranked low, "
        f"a difference of {effect.estimate:.3g} (95% interval {least:.3g} to {most:.3g})."
    )
    if effect.rank is None:
        return f"{means} {effect.caution or ''}".rstrip()
    ranks = (
        f"A row that the model ranked high had a larger measurement than one ranked low in {effect.rank.estimate:.0%} "
        f"of comparisons (95% interval {effect.rank.interval[0]:.0%} to {effect.rank.interval[1]:.0%}), where chance "
        "would give 50%."
    )
    return f"{ranks} {means} {effect.caution or ''}".rstrip()


def effect_sentence(result: LabelEfficientResult) -> str:
    result = upright(result)
    effect = result.effect
    if effect is None:
        return "There is no effect size, since no rows have been compared at the two ends of a score."
    least, most = effect.interval
    if result.outcome == "numeric":
        found = _measurement_sentences(effect)
    else:
        found = (
            f"The label was {sought_label(result)} in {effect.high:.0%} of the rows ranked high and "
            f"{effect.low:.0%} of those ranked low, a difference of {100 * effect.estimate:.0f} percentage points "
            f"(95% interval {100 * least:.0f} to {100 * most:.0f})."
        )
    return (
        f"{found} This describes the rows examined, which were chosen to be far apart, and not the whole pool of rows."
    )


def columns_sentence(result: LabelEfficientResult) -> str:
    if result.columns is None or result.columns.empty:
        return ""
    confirmed = [quoted(name) for name in result.columns.index[result.columns["confirmed"]]]
    tested = f"Of the {len(result.columns)} columns that were tested on reserved rows"
    if not confirmed:
        return f"{tested}, none was confirmed."
    return (
        f"{tested}, {joined(confirmed)} {'was' if len(confirmed) == 1 else 'were'} confirmed. A confirmed column is "
        "associated with the label; it may stand in for a correlated one, and need not be a cause."
    )


def bound_sentence(ratio: float, unbounded: list[str | int], outcome: str, metadata: RowMetadata) -> str:
    """`ratio` bounds all columns but the `unbounded` ones, which come as names or else as positions."""
    if ratio == math.inf:
        return "These labels are too few, or too much alike, to set an upper bound on the effect of any column."
    event = {"binary": "either group", "groups": "any group", "numeric": "a high or a low measurement"}[outcome]
    given = [name for name in ("strata", "covariates") if getattr(metadata, name) is not None]
    among = f" among rows with the same {joined(given)}" if given else ""
    but = f" other than {listing(unbounded)}" if unbounded else ""
    covariates = "" if metadata.covariates is None else ", and along a line or parabola with each covariate"
    sentence = (
        f"With 95% confidence, no one column{but} multiplies the odds of {event}{among} by more than "
        f"{math.ceil(100 * ratio) / 100:.2f} per standard deviation, assuming that at most one column matters and that "
        f"the log-odds change steadily with it{covariates}."
    )
    if unbounded:
        those = "that column" if len(unbounded) == 1 else "those columns"
        sentence += f" For {those} the labels set no limit, as happens with a rare category."
    return sentence


def ruled_out_sentence(result: LabelEfficientResult) -> str:
    """After a rejection, the effect says more."""
    return "" if result.reject else result.upper_bound_note


def scores_sentence(result: LabelEfficientResult, *, are_zero: bool) -> str:
    """What the scores mean, and what they are for."""
    if are_zero:
        return "Every score is zero, since the model could learn nothing from these labels."
    meaning = (
        "a larger measurement" if result.outcome == "numeric" else f"that {quoted(result.classes[-1])} is likelier"
    )
    doubt = "" if result.reject else " The study found no difference, so they may be no better than chance."
    return (
        f"A higher score means {meaning}. Use the scores to choose cases, or as the hint of a new study, and never to "
        f"test these labels again: the model was fitted to them.{doubt}"
    )


def joined(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))

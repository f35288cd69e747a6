"""The estimates for the whole pool as sentences, as tables of text, and as plain values for JSON."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

from .record import Estimate, Population
from .words import quoted

if TYPE_CHECKING:
    import pandas as pd

# A report shows at most this many rows of a table.
_MOST_ROWS = 200
_HEADINGS = {
    "difference": "Difference, in SD",
    "auc": "AUC",
    "correlation": "Correlation",
    "rank_correlation": "Rank correlation",
}


class Table(NamedTuple):
    """A table of text, with the sentences that go before it."""

    caption: str
    header: list[str]
    rows: list[list[str]]


def summary(population: Population, *, with_cautions: bool = True, unit: str = "") -> list[str]:
    """Return the main estimates in sentences. `unit` is that of a measurement."""
    pool = f"the pool's {population.size:,} {population.unit}s"
    sentences = []
    if population.mean and not math.isnan(population.mean.estimate):
        mean = _text(population.mean, ".3g", named=True)
        in_unit = f", in {unit}," if unit else ""
        sentences.append(f"The mean measurement of {pool}{in_unit} is estimated at {mean}.")
    if population.prevalence and not math.isnan(population.prevalence.estimate):
        share = _text(population.prevalence, ".1%", named=True)
        sentences.append(f"The share of {quoted(population.label)} among {pool} is estimated at {share}.")
    if not math.isnan(population.score.estimate):
        sentences.append(
            f"The score's {_score_measure(population)} is {_text(population.score, '.2f', named=True)}, among the "
            f"{population.unit}s whose labels it was not fitted to."
        )
    if with_cautions:
        sentences += population.cautions
    return sentences


def tables(population: Population, most_rows: int = _MOST_ROWS) -> list[Table]:
    """Return the tables of classes, strata, columns and hints that have anything to show, each cut to `most_rows`."""
    found = []
    if len(population.shares) > 2:
        rows = [[str(label), _text(share, ".1%")] for label, share in population.shares.items()]
        found.append(Table("The share of each class, with 95% intervals.", ["Class", "Share"], rows))
    if population.strata:
        found.append(_strata_table(population))
    for noun, frame in {"column": population.columns, "hint": population.hints}.items():
        if frame.drop(columns="sd").notna().any(axis=None):
            found.append(_columns_table(population, noun, frame))

    shown = []
    for caption, header, rows in found:
        omitted = len(rows) - most_rows
        if omitted > 0:
            caption += f" Another {omitted:,} are in the output of status --json."
        shown.append(Table(caption, header, rows[:most_rows]))
    return shown


def _strata_table(population: Population) -> Table:
    main = "Mean" if population.mean else f"Share of {quoted(population.label)}"
    header = ["Stratum", f"{population.unit.title()}s", "New labels", main, f"Score's {_score_measure(population)}"]
    rows = []
    for name, stratum in population.strata.items():
        estimate = _text(stratum.mean, ".3g") if stratum.mean else _text(stratum.prevalence, ".1%")
        counts = [f"{stratum.size:,}", f"{stratum.labels_used:,}"]
        rows.append([name, *counts, estimate, _text(stratum.score, ".2f")])
    caption = "By stratum, with 95% intervals. An estimate from too few labels is not shown."
    for name, stratum in population.strata.items():
        # One stratum's measurements may have a long tail where those of the whole pool do not.
        own = [caution for caution in stratum.cautions if caution not in population.cautions]
        if stratum.mean and own:
            caption += f" In {quoted(name)}: {' '.join(own)}"
    return Table(caption, header, rows)


def _columns_table(population: Population, noun: str, frame: "pd.DataFrame") -> Table:
    measures = [name for name in _HEADINGS if name in frame]
    strongest_first = frame.sort_values(measures[0], key=abs, ascending=False, kind="stable")
    rows = []
    for name, row in strongest_first.iterrows():
        estimates = [Estimate(row[each], (row[f"{each}_low"], row[f"{each}_high"])) for each in measures]
        rows.append([str(name), *(_text(estimate, ".2f") for estimate in estimates)])
    compared = "against the measurement" if population.mean else f"in {quoted(population.label)} against the rest"
    caption = (
        f"Each {noun} {compared}, strongest first, adjusted for nothing else. Each 95% interval stands alone, so about "
        "one in twenty misses."
    )
    return Table(caption, [noun.title(), *(_HEADINGS[each] for each in measures)], rows)


def _score_measure(population: Population) -> str:
    return "rank correlation" if population.mean else "AUC"


def _text(estimate: Estimate | None, form: str, *, named: bool = False) -> str:
    """Return an estimate with its interval in brackets, which are `named` as such in a sentence."""
    if estimate is None or math.isnan(estimate.estimate):
        return "withheld"
    low, high = estimate.interval
    if math.isnan(low):
        return f"{estimate.estimate:{form}} (no interval)"
    name = "95% interval " if named else ""
    return f"{estimate.estimate:{form}} ({name}{low:{form}} to {high:{form}})"


def plain_population(population: Population) -> dict[str, Any]:
    """Return the estimates as JSON values, with None for NaN, and without the sample."""
    return {
        "size": population.size,
        "unit": population.unit,
        "labels_used": population.labels_used,
        "failed": population.failed,
        "label": population.label,
        "prevalence": _plain_estimate(population.prevalence),
        "shares": {str(label): _plain_estimate(share) for label, share in population.shares.items()},
        "mean": _plain_estimate(population.mean),
        "score": _plain_estimate(population.score),
        "columns": _plain_frame(population.columns),
        "hints": _plain_frame(population.hints),
        "cautions": list(population.cautions),
        "strata": {name: plain_population(stratum) for name, stratum in population.strata.items()},
    }


def _plain_number(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def _plain_estimate(estimate: Estimate | None) -> dict[str, Any] | None:
    if estimate is None:
        return None
    return {"estimate": _plain_number(estimate.estimate), "interval": list(map(_plain_number, estimate.interval))}


def _plain_frame(frame: "pd.DataFrame") -> dict[str, dict[str, float | None]]:
    plain = {}
    for name, values in zip(frame.index, frame.to_numpy().tolist(), strict=True):
        plain[str(name)] = dict(zip(frame.columns, map(_plain_number, values), strict=True))
    return plain

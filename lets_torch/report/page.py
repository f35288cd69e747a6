"""HTML: a result in a notebook, and a study's protocol and its report, each as one file."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from . import accounts, estimates, words
from .examples import data_url, galleries, has_ends, two_sides
from .methods import cautions, group_names, hypothesis, methods_paragraph, model_name, question, references, second_test
from .pictures import evidence_figure, features_figure, map_figure
from .record import Population, Protocol, StudyRecord, StudyVerdict, Verdict
from .style import Picture, find_fonts, with_live_text

# Figures are drawn finer than they are shown, for fine screens and for print.
_FIGURE_DPI = 170
# Journals ask for this of what is no vector, as the pool's points on the map are not.
_PRINT_DPI = 600
_CANDIDATES_SHOWN = 8
# A weaker candidate explains under a hundredth of the score's variance.
_WEAKEST_CORRELATION = 0.1


def result_html(result: Verdict, bound_note: str = "", population: Population | None = None) -> str:
    """Return a result as a notebook shows it. `bound_note` says what the labels rule out."""
    sentences = [] if population is None else estimates.summary(population)
    evidence = _inline(evidence_figure(result))
    return _render("result.html", result, bound_note, evidence=evidence, estimates=" ".join(sentences))


def protocol_html(protocol: Protocol, answered: int) -> str:
    """Return what a study will do, as a page to register. `answered` counts the labels that it has already."""
    return _template("protocol.html").render(
        protocol=protocol,
        answered=answered,
        hypothesis=hypothesis(protocol, protocol.classes),
        model=model_name(protocol),
        second_test=protocol.follows and second_test(protocol.follows),
    )


def study_html(record: StudyRecord) -> str:
    """Return a study's report, which needs no other file."""
    record = _upright(record)
    result = record.result
    methods = methods_paragraph(record)
    candidates = []
    if record.description is not None:
        is_notable = record.description["correlation"].abs() >= _WEAKEST_CORRELATION
        candidates = list(record.description[is_notable].head(_CANDIDATES_SHOWN).itertuples())
    return _render(
        "study.html",
        result,
        # After a rejection, the effect says more than the bound.
        bound_note="" if result.reject else record.status["upper_bound_note"],
        label_unit=record.label_unit,
        record=record,
        status=record.status,
        groups=words.joined(group_names(record)),
        question=question(record),
        cautions=cautions(record),
        galleries=galleries(record),
        by_ends=has_ends(result),
        candidates=candidates,
        words=words,
        figures={name: _inline(figure) for name, figure in _figures(record).items()},
        estimates=estimates,
        accounts=accounts,
        methods=methods,
        references=references(methods),
    )


def save_figures(record: StudyRecord, folder: Path) -> None:
    """Save each figure of the report in the `folder`, as SVG and as PDF."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in _figures(_upright(record)).items():
        figure.set_dpi(_PRINT_DPI)
        figure.write_vectors(folder / name)


def _upright(record: StudyRecord) -> StudyRecord:
    """Return the record with the last of its classes at the high end."""
    if not words.is_upside_down(record.result):
        return record
    entries = []
    for entry in record.entries:
        entry = entry._replace(end=-entry.end)
        if entry.block:
            entry = entry._replace(weight=-entry.weight, value=1 - entry.value)
        entries.append(entry)
    return replace(record, result=words.upright(record.result), entries=entries)


def _figures(record: StudyRecord) -> dict[str, Picture]:
    """Return the report's figures by name."""
    result = record.result
    figures = {"evidence": evidence_figure(result)}
    if result.labels_used:
        figures["map"] = map_figure(record.background, record.points, result, record.label_unit)
    sides = two_sides(result)
    if sides and record.column_names and not record.image:
        values = {title: record.values[is_member] for title, is_member in sides.items()}
        figures["features"] = features_figure(values, record.column_names)
    return figures


def _render(template: str, result: Verdict, bound_note: str, label_unit: str = "", **values: Any) -> str:
    effect = ""
    columns = ""
    if isinstance(result, StudyVerdict):
        effect = words.effect_sentence(result, label_unit)
        columns = words.columns_sentence(result)
    return _template(template).render(
        result=result,
        headline=words.headline(result),
        explanation=words.explanation(result),
        effect=effect,
        columns=columns,
        bound=bound_note,
        **values,
    )


def _template(name: str) -> Template:
    environment = Environment(loader=PackageLoader(__package__, ""), autoescape=True, undefined=StrictUndefined)
    return environment.get_template(name)


def _inline(figure: Picture) -> str:
    """Return a figure as a data URL. The browser draws its text if no installed font can."""
    figure.set_dpi(_FIGURE_DPI)
    if find_fonts(figure):
        return data_url("png", figure._repr_png_())
    return data_url("svg+xml", with_live_text(figure))

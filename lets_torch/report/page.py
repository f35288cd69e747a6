"""HTML: a result in a notebook, and a study's protocol and its report, each as one file."""

import base64
import io
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from ..io.images import display
from ..io.tables.cells import as_text
from . import estimates, words
from .methods import cautions, group_names, hypothesis, methods_paragraph, model_name, second_test
from .pictures import evidence_figure, features_figure, label_groups, map_figure
from .record import ImageSource, Population, Protocol, StudyRecord, StudyVerdict, Verdict
from .style import Picture, find_fonts, with_live_text

# Figures are drawn finer than they are shown, for fine screens and for print.
_FIGURE_DPI = 170
# Two rows of the page's grid.
_TILES_SHOWN = 8
# Once more of a pool is labelled, its ends are used up, and what is left at either looks like the middle.
_FRESH_SHARE = 1 / 3
# Twice the width on the page, for fine screens.
_TILE_SIDE = 480
# Smoothing the enlargement of a smaller image would pass for blur.
_COARSE_SIDE = 120


class Tile(NamedTuple):
    """One labelled image on the page. `source` is the image itself, as a data URL."""

    source: str
    is_coarse: bool
    id: Any
    label: str


class Gallery(NamedTuple):
    """A few images from a set of `size` labelled rows."""

    title: str
    size: int
    tiles: list[Tile]


def result_html(result: Verdict, bound_note: str = "", population: Population | None = None) -> str:
    """Return a result as a notebook shows it. `bound_note` says what the labels rule out."""
    sentences = [] if population is None else estimates.summary(population)
    return _render("result.html", result, bound_note, estimates=" ".join(sentences))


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
    if words.is_upside_down(record.result):
        entries = [entry._replace(end=-entry.end) for entry in record.entries]
        record = replace(record, result=words.upright(record.result), entries=entries)
    result = record.result

    by_ends = result.effect is not None and result.outcome != "groups"
    sides = _two_ends(result) if by_ends else _two_largest_groups(result)
    galleries = []
    examples = None
    if len(sides) == 2 and record.image:
        galleries = [_gallery(record, record.image, title, is_member) for title, is_member in sides.items()]
    elif len(sides) == 2:
        values = {title: record.values[is_member] for title, is_member in sides.items()}
        examples = _inline(features_figure(values, record.names))

    pool_map = None
    if result.labels_used:
        pool_map = _inline(map_figure(record.background, record.points, result))

    return _render(
        "study.html",
        result,
        # After a rejection, the effect says more than the bound.
        bound_note="" if result.reject else record.status["upper_bound_note"],
        record=record,
        status=record.status,
        groups=words.joined(group_names(record)),
        cautions=cautions(record),
        methods=methods_paragraph(record),
        map=pool_map,
        examples=examples,
        galleries=galleries,
        by_ends=by_ends,
        ranking=words.ranking_sentence(result),
        skips=words.skips_sentence(record.status["skipped"], record.status["skip_reasons"]),
        estimates=estimates,
    )


def _render(template: str, result: Verdict, bound_note: str, **values: Any) -> str:
    effect = ""
    columns = ""
    if isinstance(result, StudyVerdict):
        effect = words.effect_sentence(result)
        columns = words.columns_sentence(result)
    return _template(template).render(
        result=result,
        headline=words.headline(result),
        explanation=words.explanation(result),
        effect=effect,
        columns=columns,
        bound=bound_note,
        evidence=_inline(evidence_figure(result)),
        **values,
    )


def _template(name: str) -> Template:
    environment = Environment(loader=PackageLoader(__package__, ""), autoescape=True, undefined=StrictUndefined)
    return environment.get_template(name)


def _inline(figure: Picture) -> str:
    """Return a figure as a data URL. The browser draws its text if no installed font can."""
    figure.set_dpi(_FIGURE_DPI)
    if find_fonts(figure):
        return _data_url("png", figure._repr_png_())
    return _data_url("svg+xml", with_live_text(figure))


def _data_url(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _two_ends(result: StudyVerdict) -> dict[str, np.ndarray]:
    """Return a mask of the labelled rows from each end of the score, by title."""
    return {"Ranked high": result.ends == 1, "Ranked low": result.ends == -1}


def _two_largest_groups(result: StudyVerdict) -> dict[str, np.ndarray]:
    """Return a mask of the labelled rows in each of at most two groups, by title."""
    if not result.labels_used:
        return {}
    groups = label_groups(result)
    largest = sorted(groups, key=lambda name: -groups[name].sum())[:2]
    return {f"Labelled {words.quoted(name)}": groups[name] for name in largest if groups[name].any()}


def _gallery(record: StudyRecord, image: ImageSource, title: str, is_member: np.ndarray) -> Gallery:
    """Return the latest rows of a set, which the best model chose. Picking by label or final score would flatter it."""
    places = np.flatnonzero(is_member)
    fresh_count = int((places < _FRESH_SHARE * record.units).sum())
    candidates = places[: max(_TILES_SHOWN, fresh_count)]
    labels = record.result.labels.tolist()
    tiles = []
    for place in candidates[-_TILES_SHOWN:].tolist():
        tiles.append(_tile(image(place, _TILE_SIDE), record.ids[place], as_text(labels[place])))
    return Gallery(title, len(places), tiles)


def _tile(pixels: np.ndarray, name: int | str, label: str) -> Tile:
    shown = display.picture(pixels, _TILE_SIDE)
    is_coarse = max(shown.size) <= _COARSE_SIDE
    kind = "png" if is_coarse else "jpeg"
    file = io.BytesIO()
    shown.save(file, kind, quality=92, subsampling=0)
    return Tile(_data_url(kind, file.getvalue()), is_coarse, name, label)

"""HTML: a result in a notebook, and a study's report as one file."""

import base64
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from ..results import LabelEfficientResult, Result
from .evidence import evidence_figure
from .style import Picture
from .words import explanation, headline, methods_paragraph

if TYPE_CHECKING:
    from ..models.pool import Pool
    from ..study.study import Study


def _inline(figure: Picture) -> str:
    figure.set_dpi(170)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        return "data:image/png;base64," + base64.b64encode(figure._repr_png_()).decode()


def _render(template: str, result: Result, **values: Any) -> str:
    environment = Environment(loader=PackageLoader(__package__, ""), autoescape=True, undefined=StrictUndefined)
    verdict = {"headline": headline(result), "explanation": explanation(result)}
    return environment.get_template(template).render(
        verdict | values, result=result, evidence=_inline(evidence_figure(result))
    )


def result_html(result: Result) -> str:
    return _render("result.html", result)


def study_html(
    study: "Study", result: LabelEfficientResult, pool: "Pool", thumbnails: np.ndarray | None, about: dict[str, Any]
) -> str:
    """`about` holds the study's settings."""
    from .pictures import contrast_figure, image_rows_figure, map_figure

    sides, by_ends = _two_sides(result)
    difference = None
    if len(sides) == 2 and thumbnails is not None:
        difference = image_rows_figure({title: thumbnails[rows[:8]] for title, rows in sides.items()}, 8)
    elif len(sides) == 2:
        difference = contrast_figure(pool, sides, about["names"])
    return _render(
        "study.html",
        result,
        name=study.path.name,
        status=study.status(),
        about=about,
        methods=methods_paragraph(study.design, result, pool.size),
        map=_inline(map_figure(pool, result)) if result.labels_used else None,
        difference=difference and _inline(difference),
        by_ends=by_ends,
        shows_images=thumbnails is not None,
        labels=study.labels().itertuples(),
        corrections=study.corrections(),
    )


def _two_sides(result: LabelEfficientResult) -> tuple[dict[str, np.ndarray], bool]:
    """The rows from each end of the score, if the design had ends; else those of each group."""
    classes = list(dict.fromkeys(result.labels.tolist()))
    if len(classes) == 2 and {1, -1} <= set(result.ends.tolist()):
        sides = {}
        for name, end, label in (("High", 1, classes[1]), ("Low", -1, classes[0])):
            at_end = result.ends == end
            count = f"{(result.labels[at_end] == label).sum()} of {at_end.sum()}"
            sides[f"{name} end: {count} were \u201c{label}\u201d"] = result.queried[at_end]
        return sides, True
    return {f"Labelled \u201c{label}\u201d": result.queried[result.labels == label] for label in classes}, False

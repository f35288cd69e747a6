"""What the labelled rows at the two ends look like: their images, their subjects' tiles, or their texts."""

import base64
import io
from typing import NamedTuple

import numpy as np

from ..io.images import display
from ..io.tables.cells import as_text
from .pictures import label_groups
from .record import ImageSource, StudyRecord, StudyVerdict
from .words import quoted

# Two rows of the page's grid.
_IMAGES_SHOWN = 8
# A subject's tiles fill one row of that grid.
TILES_A_SUBJECT = 4
_SUBJECTS_SHOWN = 3
_TEXTS_SHOWN = 4
# In characters: about six lines on the page.
_LONGEST_TEXT = 360
# Once more of a pool is labelled, its ends are used up, and what is left at either looks like the middle.
_FRESH_SHARE = 1 / 3
# Twice the width on the page, for fine screens.
_TILE_SIDE = 480
# Smoothing the enlargement of a smaller image would pass for blur.
_COARSE_SIDE = 120


class Tile(NamedTuple):
    """One image on the page. `source` is the image itself, as a data URL."""

    source: str
    is_coarse: bool
    id: int | str


class Example(NamedTuple):
    """One labelled row, with its image or its subject's `tiles`, and the start of its `texts` by column."""

    id: int | str
    label: str
    tiles: list[Tile]
    texts: dict[str, str]


class Gallery(NamedTuple):
    """A few `examples` from a set of `size` labelled rows."""

    title: str
    size: int
    examples: list[Example]


def has_ends(result: StudyVerdict) -> bool:
    """Return whether the rows are shown by the end of the score that they came from, and not by their class."""
    return result.effect is not None and result.outcome != "groups"


def two_sides(result: StudyVerdict) -> dict[str, np.ndarray]:
    """Return, by title, a mask of the labelled rows at each end or in each of the two largest groups; or nothing."""
    if has_ends(result):
        return {"Ranked high": result.ends == 1, "Ranked low": result.ends == -1}
    groups = label_groups(result) if result.labels_used else {}
    largest = sorted(groups, key=lambda name: -groups[name].sum())[:2]
    sides = {f"Labelled {quoted(name)}": groups[name] for name in largest if groups[name].any()}
    return sides if len(sides) == 2 else {}


def galleries(record: StudyRecord) -> list[Gallery]:
    """Return a gallery for each of the `two_sides`, or none if the study has neither images nor texts."""
    if not (record.image or record.texts):
        return []
    return [_gallery(record, title, is_member) for title, is_member in two_sides(record.result).items()]


def _gallery(record: StudyRecord, title: str, is_member: np.ndarray) -> Gallery:
    """Return the latest rows of a set, which the best model chose. Picking by label or final score would flatter it."""
    count = _TEXTS_SHOWN
    if record.image:
        count = _SUBJECTS_SHOWN if record.best_tiles else _IMAGES_SHOWN
    places = np.flatnonzero(is_member)
    fresh_count = int((places < _FRESH_SHARE * record.units).sum())
    shown = places[: max(count, fresh_count)][-count:].tolist()
    rows = [record.pool_rows[place] for place in shown]
    tile_rows = record.best_tiles(rows, TILES_A_SUBJECT) if record.best_tiles else [[row] for row in rows]

    labels = record.result.labels.tolist()
    examples = []
    for place, row, own_rows in zip(shown, rows, tile_rows, strict=True):
        tiles = [_tile(record.image, each, record.ids[each]) for each in own_rows] if record.image else []
        texts = {name: _start_of(cells[row]) for name, cells in record.texts.items()}
        examples.append(Example(record.ids[row], as_text(labels[place]), tiles, texts))
    return Gallery(title, len(places), examples)


def _start_of(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT].rstrip() + "\u2026"


def _tile(image: ImageSource, row: int, name: int | str) -> Tile:
    shown = display.picture(image(row, _TILE_SIDE), _TILE_SIDE)
    is_coarse = max(shown.size) <= _COARSE_SIDE
    kind = "png" if is_coarse else "jpeg"
    file = io.BytesIO()
    shown.save(file, kind, quality=92, subsampling=0)
    return Tile(data_url(kind, file.getvalue()), is_coarse, name)


def data_url(kind: str, content: bytes) -> str:
    """Return an image of this `kind`, such as "png", as an address that holds it."""
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"

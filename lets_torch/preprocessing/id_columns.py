"""Tell the columns that identify or count rows from those that describe them."""

from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa

from ..advice import Undecided, setting
from ..io.tables.cells import name_key
from ..io.tables.sheet import Sheet
from ..io.tables.stack import Stack
from ..notes import Note
from .column_names import (
    is_counter_name,
    is_id_name,
    is_label_name,
    is_reset_index_name,
    is_saved_index_name,
    is_unnamed,
    is_visit_name,
    resembles_date_name,
    says_id,
)

_FEWEST_TO_COUNT = 5
_FEWEST_FOR_ANY_NAME = 10
MOSTLY_ZERO = 2 / 3
"""A column with a greater share of zeros is taken for a count, whatever its name."""


def is_whole(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and (values == np.round(values)).all())


def counts_up(values: np.ndarray) -> bool:
    """Whether most rows hold one more than the row before."""
    if len(values) < _FEWEST_TO_COUNT or not is_whole(values):
        return False
    return bool((np.diff(values) == 1).mean() > 0.75)


def _looks_like_row_numbers(values: np.ndarray) -> bool:
    """Also after rows were shuffled or filtered."""
    if len(values) < _FEWEST_TO_COUNT or not is_whole(values):
        return False
    steps = np.diff(np.sort(values))
    is_dense_or_rising = (steps == 1).mean() > 0.5 or (np.diff(values) > 0).all()
    return counts_up(values) or bool(steps.all() and is_dense_or_rising)


def _numbers(sheet: Sheet, name: str) -> np.ndarray | None:
    """None for a column of text."""
    try:
        values, word_rows = sheet.values(name)
    except Undecided:
        return None
    return None if len(word_rows) else values


def _is_unique(sheet: Sheet, name: str) -> bool:
    """Whether a column could be the ids: text or whole numbers, with no gap and no repeat."""
    kind = sheet.columns[name].type
    if pa.types.is_nested(kind):
        return False
    values = _numbers(sheet, name)
    if values is not None and not is_whole(values):
        return False
    texts = sheet.levels(name)[1]
    return len(set(texts) - {""}) == len(sheet.lines)


def _labels_rows(sheet: Sheet, name: str) -> bool:
    """Whether a column is an index or a row number, and so says where a row stands and nothing about it."""
    is_marked = name in sheet.row_names
    if is_marked and sheet.is_frame:
        return True
    is_nameless = is_unnamed(name) and (is_marked or name_key(name) != "column 1")
    is_first = not sheet.is_frame and name == next(iter(sheet.columns)) and len(sheet.lines) >= _FEWEST_FOR_ANY_NAME
    is_counter = not sheet.is_frame and is_counter_name(name)
    if not (is_marked or is_nameless or is_first or is_counter or is_reset_index_name(name)):
        return False
    values = _numbers(sheet, name)
    if values is None:
        return (is_marked or is_nameless) and _is_unique(sheet, name)
    if is_nameless:
        return is_marked or is_whole(values)
    if is_marked or is_reset_index_name(name):
        return counts_up(values) or (len(values) >= _FEWEST_TO_COUNT and _is_unique(sheet, name))
    if is_counter:
        return _looks_like_row_numbers(values)
    return values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def row_labels(stack: Stack, names: Sequence[str]) -> list[str]:
    """Those of `names` that label the rows. A lone column is a feature, whatever it looks like."""
    labels = [name for name in names if any(_labels_rows(sheet, own) for sheet, own in stack.parts(name))]
    if len(labels) < len(names):
        return labels
    return [name for name in labels if any(own in sheet.row_names for sheet, own in stack.parts(name))]


def _could_be_ids(stack: Stack, name: str) -> bool:
    return stack.is_shared(name) and all(_is_unique(sheet, own) for sheet, own in stack.parts(name))


def id_candidates(stack: Stack, names: Sequence[str], labels: Collection[str], drops_text: bool) -> list[str]:
    """The columns of a file that identify its rows, the likeliest first."""
    ranks = {}
    for name in names:
        if not (name in labels or is_id_name(name)) or not _could_be_ids(stack, name):
            continue
        if name_key(name) == "id":
            ranks[name] = 0
        elif name in stack.first.row_names and not is_saved_index_name(name):
            ranks[name] = 1
        elif says_id(name):
            ranks[name] = 2
        elif not is_id_name(name):
            ranks[name] = 4
        elif not (drops_text and _numbers(stack.first, name) is None):
            ranks[name] = 3
    return sorted(ranks, key=ranks.__getitem__)


def visit_column(stack: Stack, subject: str) -> str | None:
    """A column that is named like a visit or a date, and that tells each subject's rows apart."""
    subjects = stack.levels(subject)[0]
    for name in (*filter(is_visit_name, stack.names), *filter(resembles_date_name, stack.names)):
        if stack.is_shared(name):
            places, texts = stack.levels(name)
            if "" not in texts and len(np.unique(subjects * len(texts) + places)) == stack.size:
                return name
    return None


def joined_id(names: Sequence[str], cells: Sequence[str]) -> str:
    """Such as "P07 Visit 2", which no spreadsheet takes for a number or a date. It is blank if any part is."""
    later = (f"{name} {cell}" for name, cell in zip(names[1:], cells[1:], strict=True))
    return " ".join([cells[0], *later]) if all(cells) else ""


def kept_column_warnings(values: np.ndarray, names: Sequence[str], chosen: Collection[str]) -> list[Note]:
    """Warnings about features that were kept. Those that the user chose by name draw none."""
    notes = []
    head = np.sort(values[:20], axis=0)
    may_count = (head == np.round(head)).all(0) & np.diff(head, axis=0).all(0)
    for column, name in enumerate(names):
        if name in chosen:
            continue
        if may_count[column] and _looks_like_row_numbers(values[:, column]):
            sign = "looks like a row number"
        elif says_id(name) or is_label_name(name):
            sign = "is named like an id or a label"
        else:
            continue
        notes.append(Note.warning(f"Column {name!r} {sign}. If it is one, use {setting('exclude', [name])}."))
    if len(values) > 1 and (head == head[0]).all() and (values == values[0]).all():
        notes.append(Note.warning("All rows have the same features, so no difference can be found."))
    return notes

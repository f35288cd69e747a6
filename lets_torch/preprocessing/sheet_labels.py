"""The labels in a sheet that has come back filled in. It needs neither pandas nor torch."""

import math
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..advice import Decision, refusal, setting
from ..io.read_options import ReadOptions
from ..io.tables.cells import (
    as_text,
    doubtful_number,
    label_key,
    name_key,
    read_numbers,
    split_bound,
)
from ..io.worksheets import FileIds, Worksheet, heading_of, holds_several, id_spellings, is_address, read_cells
from ..notes import Note
from ..options import listing
from .labels import MISSING_LABELS, SKIP_WORDS

_NOT_LABELS = (*MISSING_LABELS, "pending", "tbd", "failed", "unknown", "missing")


def label_from_text(text: str, classes: list[Any]) -> Any:
    """The class that `text` spells, in any letter case and as 1 or 1.0. A new one is added to `classes`."""
    key = label_key(text)
    for label in classes:
        if label_key(label) == key:
            return label
    is_whole_number = isinstance(key, float) and key.is_integer() and not text.isalpha()
    classes.append(int(key) if is_whole_number else text)
    return classes[-1]


@dataclass
class Answers:
    """`lines` says where each id was found, and `has_more` whether the file holds anything besides ids and labels."""

    ids: list[str] = field(default_factory=list)
    labels: list[Any] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    lines: dict[str, str] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    has_more: bool = False


def read_worksheet(
    path: Path,
    options: ReadOptions,
    asked: Collection[str],
    classes: Sequence[Any],
    *,
    id_column: str | None = None,
    label_column: str | None = None,
    numeric: bool = False,
    identifiers: Collection[str] = (),
    pool: Callable[[], Collection[str]] | None = None,
) -> Answers:
    """Rows with a blank label are left for later, and "skip" gives one up.

    `numeric` labels are floats or, for a reading beyond a limit, text such as "<0.5" or ">9". `identifiers` name the
    further columns with which the sheet went out. `pool` gives all ids, asked for or not, against which a file's
    address must be unambiguous.
    """
    columns, stranger = (id_column or "id", label_column or "label"), "was never asked for"
    return _answers(path, options, asked, classes, columns, numeric, stranger, identifiers=identifiers, pool=pool)


def read_label_pairs(
    path: Path,
    options: ReadOptions,
    ids: Collection[str],
    classes: Sequence[Any],
    *,
    id_column: str | None = None,
    label_column: str | None = None,
    numeric: bool = False,
) -> Answers:
    """As `read_worksheet`, for labels bought earlier for any of the pool's `ids`. Each id comes back once."""
    columns = id_column or "id", label_column or "label"
    answers = _answers(path, options, ids, classes, columns, numeric, "is not in the pool", can_name_columns=False)
    labels: dict[str, Any] = {}
    for name, label in zip(answers.ids, answers.labels, strict=True):
        if labels.setdefault(name, label) != label:
            raise ValueError(f"{answers.lines[name]}: the id {name!r} has two labels, {labels[name]!r} and {label!r}.")
    answers.ids, answers.labels = list(labels), list(labels.values())
    return answers


def _answers(
    path: Path,
    options: ReadOptions,
    known: Collection[str],
    classes: Sequence[Any],
    columns: tuple[str, str],
    numeric: bool,
    stranger: str,
    can_name_columns: bool = True,
    identifiers: Collection[str] = (),
    pool: Callable[[], Collection[str]] | None = None,
) -> Answers:
    table, classes = read_cells(Path(path), options, columns), list(classes)
    spellings = id_spellings(known, is_workbook=not table.delimiter)
    addresses = _addresses(table, spellings, pool or (lambda: known))
    spellings |= {cell: names[0] for cell, names in addresses.items() if len(names) == 1 and names[0] in spellings}
    id_at, label_at = _positions(table, columns, spellings.keys() | addresses.keys(), classes, can_name_columns)
    own = {id_at, label_at, *(at for at, name in enumerate(table.names) if name in map(heading_of, identifiers))}
    other_cells = (cell for line in table.records for at, cell in enumerate(line.cells) if at not in own)
    answers = Answers(notes=table.notes, has_more=table.has_more or any(other_cells))
    numbers = _numbers(table, label_at, options) if numeric else {}
    is_noted = False
    for line, cell, text in zip(table.records, table.column(id_at), table.column(label_at), strict=True):
        if not text:
            continue
        where = table.where(line)
        if not cell and cell not in spellings:
            raise ValueError(f"{where}: {text!r} has no id beside it. Fill in the id, or delete the row.")
        if len(addresses.get(cell, ())) > 1:
            raise ValueError(
                f"{where}: {cell!r} could be any of {listing(addresses[cell])}. Write the id in its place."
            )
        if cell not in spellings:
            raise ValueError(f"{where}: the id {cell!r} {stranger}.{_hint(cell, known)}")
        name = spellings[cell]
        if cell in addresses and not is_noted:
            is_noted = True
            answers.notes.append(Note(f"Paths were matched to the ids by their ends, such as {cell!r} to {name!r}."))
        answers.lines[name] = where
        if name_key(text) in SKIP_WORDS:
            answers.skipped.append(name)
            continue
        answers.ids.append(name)
        if numeric:
            answers.labels.append(_measurement(text, numbers, where, table.names[label_at]))
        else:
            answers.labels.append(_class(text, classes, where))
    return answers


def _addresses(
    table: Worksheet, spellings: Collection[str], pool: Callable[[], Collection[str]]
) -> dict[str, list[str]]:
    """The cells that are no ids but the paths or URLs of some, each with the ids that it could be."""
    cells = {cell for line in table.records for cell in line.cells if cell not in spellings and is_address(cell)}
    ids = FileIds(pool() if cells else ())
    return {cell: names for cell in cells if (names := ids.matches(cell))}


def _positions(
    table: Worksheet, columns: tuple[str, str], spellings: Collection[str], classes: Sequence[Any], can_name: bool
) -> tuple[int, int]:
    """Of the ids and the labels. For a labelling tool's export, one refusal guesses both."""
    id_at, label_at = (table.position(name) for name in columns)
    named = [at for at, name in enumerate(table.names) if name]
    matches = {at: sum(cell in spellings for cell in set(table.column(at))) for at in named if at != label_at}
    best = max(matches, key=matches.__getitem__, default=None)
    # A tool's own running numbers may be among the ids by chance.
    is_elsewhere = best is not None and matches[best] > matches.get(-1 if id_at is None else id_at, 0)
    may_move = can_name and columns[0] == "id"
    if id_at is not None and label_at is not None and not (is_elsewhere and may_move):
        return id_at, label_at
    absent = [name for name, at in zip(columns, (id_at, label_at), strict=True) if at is None]
    lack = (
        f"{table.path} has no column {listing(absent[:1])}; its columns are {listing(filter(None, table.names), 20)}."
    )
    decisions = []
    if is_elsewhere and best is not None:
        name = table.names[best]
        problem = f"In {table.path}, the ids that were asked for are in column {name!r}: {setting('id_column', name)}."
        decisions.append(Decision(problem, {"id_column": name}))
    rest = [at for at in named if at not in (id_at, best) and any(table.column(at))]
    if label_at is None and rest:
        name = table.names[max(rest, key=lambda at: _label_likeness(table, at, classes))]
        decisions.append(Decision(f"{lack} {setting('label_column')} names the labels.", {"label_column": name}))
    if not can_name:
        raise ValueError(f"{lack} Name the column of ids {columns[0]!r} and that of labels {columns[1]!r}.")
    if (id_at is None and not is_elsewhere) or (label_at is None and not rest):
        raise ValueError(lack)
    raise refusal(decisions)


def _label_likeness(table: Worksheet, position: int, classes: Sequence[Any]) -> tuple[bool, bool, bool]:
    keys = {label_key(cell) for cell in table.column(position) if cell}
    is_named = re.search("label|choice|class|result|answer|outcome|value|group", name_key(table.names[position]))
    return bool(keys.intersection(map(label_key, classes))), bool(is_named), len(keys) == 2


def names_no_class(text: str, classes: Sequence[Any]) -> bool:
    """Whether `text` only says that there is no label, as "n/a" and "pending" do."""
    is_known = label_key(text) in map(label_key, classes)
    return not is_known and (name_key(text) in _NOT_LABELS or text.startswith("#"))


def _class(text: str, classes: list[Any], where: str) -> Any:
    if names_no_class(text, classes):
        raise ValueError(f"{where}: {text!r} is no label. Leave it blank to wait, or write 'skip'.")
    if holds_several(text):
        raise ValueError(f"{where}: {text!r} is not one label. Keep one answer for each row.")
    return label_from_text(text, classes)


def _numbers(table: Worksheet, position: int, options: ReadOptions) -> dict[str, float | None]:
    texts = [split_bound(text)[1] for text in table.column(position) if text and name_key(text) not in SKIP_WORDS]
    has_commas = any("," in text for text in texts)
    usual = "," if table.delimiter == ";" and has_commas else None
    return read_numbers(texts, options.decimal, usual, table.exact)


def _measurement(text: str, numbers: dict[str, float | None], where: str, column: str) -> float | str:
    advice = "Write one such as 1.5, <0.5 or >9; leave it blank to wait; or write 'skip'."
    label = measurement_from_text(text, numbers, f"{where}: {text!r} is no number. {advice}")
    if label is None:
        raise doubtful_number(where, text, column)
    return label


def measurement_from_text(text: str, numbers: dict[str, float | None], fault: str) -> float | str | None:
    """A number or a limit such as "<0.5"; None if it reads two ways. `numbers` is `read_numbers` of its column."""
    sign, bare = split_bound(text)
    value = numbers.get(bare, math.nan)
    if value is not None and (not math.isfinite(value) or bare.isalpha()):
        raise ValueError(fault)
    return sign + as_text(value) if sign and value is not None else value


def _hint(cell: str, asked: Collection[str]) -> str:
    for name in asked:
        if label_key(name) == label_key(cell):
            return f" Did a spreadsheet change {name!r}? Sheets from 'ask -o batch.xlsx' keep their ids."
    if not cell.isascii():
        return f" If its letters look wrong, name the file's {setting('encoding')}, such as cp1250."
    return ""

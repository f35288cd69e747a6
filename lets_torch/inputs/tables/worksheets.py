"""The sheet of ids that goes out for labelling and comes back filled in."""

import csv
import io
import math
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..labels import SKIP_WORDS
from ..options import ReadOptions
from .cells import MISSING_LABELS, name_key
from .sheets import read_sheet

_NOT_LABELS = (*MISSING_LABELS, "pending", "tbd", "failed", "unknown", "missing")
_FORMULA_STARTS = ("=", "+", "-", "@", "'", "\t", "\r")


def _escaped(name: str) -> str:
    """A spreadsheet would run such a cell of a CSV file as a formula."""
    return f"'{name}" if name.startswith(_FORMULA_STARTS) and not re.fullmatch(r"-\d+", name) else name


def worksheet_text(ids: Sequence[Any], delimiter: str = ",") -> str:
    text = io.StringIO()
    rows = [("id", "label"), *((_escaped(str(name)), "") for name in ids)]
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()


def write_worksheet(path: Path, ids: Sequence[Any]) -> None:
    if path.suffix.lower() != ".xlsx":
        text = worksheet_text(ids, "\t" if path.suffix.lower() == ".tsv" else ",")
        # Excel needs the mark to recognise UTF-8.
        path.write_text(text, "utf-8" if text.isascii() else "utf-8-sig")
        return
    from openpyxl import Workbook

    book = Workbook()
    sheet = book.active
    sheet.append(["id", "label"])
    for number, name in enumerate(ids, 2):
        cell = sheet.cell(number, 1, str(name))
        cell.data_type, cell.number_format, cell.quotePrefix = "s", "@", True
    sheet.column_dimensions["A"].width = max([12, *(len(str(name)) + 2 for name in ids)])
    book.save(path)


def _label_key(label: Any) -> Any:
    key = name_key(str(label))
    with suppress(ValueError):
        if math.isfinite(number := float(key.replace(",", "."))):
            return number
    return {"true": 1.0, "false": 0.0}.get(key, key)


def label_from_text(text: str, classes: list[Any]) -> Any:
    """The class that `text` spells, in any letter case and as 1 or 1.0. A new one is added to `classes`."""
    key = _label_key(text)
    for label in classes:
        if _label_key(label) == key:
            return label
    classes.append(int(key) if isinstance(key, float) and key.is_integer() and not text.isalpha() else text)
    return classes[-1]


@dataclass
class Answers:
    ids: list[str] = field(default_factory=list)
    labels: list[Any] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    lines: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    has_more: bool = False


def read_worksheet(path: Path, options: ReadOptions, asked: Collection[str], classes: Sequence[Any]) -> Answers:
    """Rows with a blank label are left for later, and "skip" gives one up."""
    sheet, classes = read_sheet(path, options, expect=["id", "label"]), list(classes)
    has_other_cells = any(any(sheet.text(name)) for name in sheet.names if name_key(name) not in ("id", "label"))
    answers = Answers(
        notes=sheet.notes, has_more=has_other_cells or any("title" in n or "sheets" in n for n in sheet.notes)
    )
    spellings = {name.strip(): name for name in asked} | {name: name for name in asked}
    spellings |= {_escaped(name): name for name in asked if sheet.delimiter or _escaped(name) not in spellings}
    for line, cell, text in zip(
        sheet.lines, sheet.text(sheet.find("id")), sheet.text(sheet.find("label")), strict=True
    ):
        if not text:
            continue
        if cell not in spellings:
            raise ValueError(f"{sheet.where(line)}: the id {cell!r} was never asked for.{_hint(cell, asked)}")
        if (name_key(text) in _NOT_LABELS or text.startswith("#")) and _label_key(text) not in map(_label_key, classes):
            raise ValueError(f"{sheet.where(line)}: {text!r} is no label. Leave it blank to wait, or write 'skip'.")
        name = spellings[cell]
        answers.lines[name] = sheet.where(line)
        if name_key(text) in SKIP_WORDS:
            answers.skipped.append(name)
        else:
            answers.ids.append(name)
            answers.labels.append(label_from_text(text, classes))
    return answers


def _hint(cell: str, asked: Collection[str]) -> str:
    for name in asked:
        if _label_key(name) == _label_key(cell):
            return f" Did a spreadsheet change {name!r}? Sheets from 'ask -o batch.xlsx' keep their ids."
    return ""

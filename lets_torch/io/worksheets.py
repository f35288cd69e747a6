"""The sheet of ids that goes out for labelling and comes back filled in. Neither way needs pandas or torch."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..notes import Note
from .label_exports import is_json, json_rows
from .output import whole_file
from .read_options import ReadOptions
from .tables.archives import unpacked
from .tables.cells import clean, name_key, reads_both_ways
from .tables.charsets import decode
from .tables.grids import bare_grid, read_lines
from .tables.lines import Line, NoRowsError, trimmed

_FORMULA_STARTS = ("=", "+", "-", "@", "'", "\t", "\r")
_OOXML_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")


class SurplusCellsError(ValueError):
    """A line of a sheet has more cells than its header."""


def _formula_safe(name: str) -> str:
    """A spreadsheet would run such a cell of a CSV file as a formula."""
    return f"'{name}" if name.startswith(_FORMULA_STARTS) and not re.fullmatch(r"-\d+", name) else name


def heading_of(identifier: str) -> str:
    """A column of the user's table must not pass for the sheet's own, or for a formula."""
    is_taken = name_key(identifier) in ("id", "label") or identifier.startswith(_FORMULA_STARTS)
    return f"table's {identifier}" if is_taken else identifier


def _rows(ids: Sequence[Any], identifiers: Mapping[str, Any] | None) -> list[list[str]]:
    """`identifiers` are further columns, by which a person finds each row."""
    columns = identifiers or {}
    rows = ([str(name), "", *map(str, cells)] for name, *cells in zip(ids, *columns.values(), strict=True))
    return [["id", "label", *map(heading_of, columns)], *rows]


def delimited_text(rows: Iterable[Iterable[str]], delimiter: str = ",") -> str:
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    return text.getvalue()


def write_delimited(path: Path, rows: Iterable[Iterable[str]]) -> None:
    text = delimited_text(rows, "\t" if path.suffix.lower() == ".tsv" else ",")
    with whole_file(path) as file:
        # Excel needs the mark to recognise UTF-8.
        file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def score_rows(ids: Sequence[Any], scores: Iterable[Any], identifiers: Mapping[str, Any]) -> list[list[str]]:
    """The worksheet's columns, with scores in place of labels."""
    rows = zip(_rows(ids, identifiers), ["score", *map(str, scores)], strict=True)
    return [[_formula_safe(row[0]), score, *map(_formula_safe, row[2:])] for row, score in rows]


def worksheet_text(ids: Sequence[Any], identifiers: Mapping[str, Any] | None = None) -> str:
    return delimited_text(map(_formula_safe, row) for row in _rows(ids, identifiers))


def write_worksheet(path: Path, ids: Sequence[Any], identifiers: Mapping[str, Any] | None = None) -> None:
    if path.suffix.lower() != ".xlsx":
        write_delimited(path, (map(_formula_safe, row) for row in _rows(ids, identifiers)))
        return
    from openpyxl import Workbook

    book = Workbook()
    sheet = book.active
    for column, texts in enumerate(zip(*_rows(ids, identifiers), strict=True), 1):
        # The label's cells stay plain, so that a measurement typed there is a number.
        for number, text in enumerate(filter(None, texts) if column == 2 else texts, 1):
            cell = sheet.cell(number, column, _workbook_text(text))
            cell.data_type, cell.number_format, cell.quotePrefix = "s", "@", True
        sheet.column_dimensions[cell.column_letter].width = max([12, *(len(text) + 2 for text in texts)])
    # A workbook whose file fails under it complains again when it is collected.
    content = io.BytesIO()
    with whole_file(path) as file:
        book.save(content)
        file.write(content.getvalue())


def _workbook_text(name: str) -> Any:
    """In a workbook _x1024_ stands for one character, unless it is cut into runs of text.

    Runs are read rightly by every program. The standard's own escape is not undone by all.
    """
    from openpyxl.cell.rich_text import CellRichText

    runs = re.split(r"(?<=_)(?=x[0-9A-Fa-f]{4}_)", name)
    runs = [re.sub(r"[\x00-\x08\x0b-\x1f]", lambda found: f"_x{ord(found[0]):04X}_", run) for run in runs]
    if len(runs) == 1:
        return runs[0]
    return CellRichText(runs)


@dataclass
class Worksheet:
    """Cells as text. The fields after `records` are those of `Lines`."""

    path: Path
    names: list[str]
    records: list[Line]
    notes: list[Note]
    delimiter: str | None = None
    exact: Collection[str] = ()
    has_more: bool = False

    def where(self, line: Line) -> str:
        return f"{self.path}, {'line' if self.delimiter else 'row'} {line.number}"

    def position(self, name: str) -> int | None:
        found = [at for at, own in enumerate(self.names) if own == name]
        found = found or [at for at, own in enumerate(self.names) if name_key(own) == name_key(name)]
        if len(found) > 1:
            raise ValueError(f"{self.path} has two columns named {name!r}. Rename one.")
        return found[0] if found else None

    def column(self, position: int) -> list[str]:
        return [line.cell(position) for line in self.records]


def read_cells(path: Path, options: ReadOptions, expect: Sequence[str]) -> Worksheet:
    """`expect` holds the names of the ids and of the labels, which help to find the header."""
    content = unpacked(path, options.sheet)
    if not content.is_grid:
        from .tables.typed_formats import stored_sheet

        sheet = stored_sheet(content, options)
        rows = zip(sheet.lines, *(sheet.text(name) for name in sheet.names), strict=True)
        return Worksheet(path, sheet.names, [Line(number, cells) for number, *cells in rows], sheet.notes)
    if is_json(content.read(200)):
        notes: list[Note] = []
        names, items = json_rows(decode(content.read(), path, options.encoding, notes), path)
        exact = {cell for _, cells in items for cell in cells if "." in cell and reads_both_ways(cell)}
        return Worksheet(path, names, [Line(*item) for item in items], notes, exact=exact, has_more=True)
    source = read_lines(content, options)
    grid = bare_grid(source, options, expect)
    records = list(map(trimmed, grid.records))
    if grid.names is None:
        raise ValueError(f"{path} has no header. Put a line with {expect[0]!r} and {expect[1]!r} above its rows.")
    if not records:
        is_bare_sheet = set(expect) <= set(grid.names)
        raise (NoRowsError if is_bare_sheet else ValueError)(f"{path} has a header and no rows.")
    for line in records:
        # In a comma-separated file, an unquoted 1,5 would otherwise pass for 1.
        if source.delimiter and any(line.cells[len(grid.names) :]):
            raise SurplusCellsError(f"{path}, line {line.number} has more cells than the header. Put 1,5 in quotes.")
    return Worksheet(path, grid.names, records, source.notes, source.delimiter, source.exact, source.has_more)


def id_spellings(ids: Collection[str], is_workbook: bool) -> dict[str, str]:
    """Each way in which an id may come back, and the id."""
    spellings = {}
    for name in ids:
        # A program that saves a workbook without regard to its escapes has them decoded on reading.
        if is_workbook and "_x" in name:
            spellings[clean(_OOXML_ESCAPE.sub(lambda found: chr(int(found[1], 16)), name))] = name
        spellings[clean(name)] = name
    spellings |= {name: name for name in ids}
    escaped = {clean(_formula_safe(name)): name for name in ids if _formula_safe(name) != name}
    return escaped | spellings if is_workbook else spellings | escaped

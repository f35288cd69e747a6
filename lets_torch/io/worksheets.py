"""The sheet of ids that goes out for labelling, and comes back filled in by hand or exported from a labelling tool.

Neither way needs pandas or torch.
"""

import csv
import io
import json
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from ..notes import Note
from .output import whole_file
from .read_options import ReadOptions
from .tables.cells import as_text, clean, name_key, reads_both_ways
from .tables.contents import Content, unpacked
from .tables.formatting import Formatting
from .tables.grids import bare_grid, read_lines
from .tables.json_records import json_records
from .tables.lines import CONSECUTIVE, Line, NoRowsError, trimmed

_FORMULA_STARTS = ("=", "+", "-", "@", "'", "\t", "\r")
_OOXML_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")
_LABEL_COLUMN = 2
_NARROWEST_COLUMN = 12
_WIDEST_COLUMN = 80
# Excel's cells hold 32,767 units of UTF-16, and a character takes one or two.
_LONGEST_CELL = 16_000
_CUT_MARK = " [cut short here]"
_FILE_SUFFIX = re.compile(r"\.[A-Za-z]\w{1,4}$")
# Label Studio puts a UUID, or its start, before the name of an uploaded file.
_UPLOAD = re.compile(
    r"(?:.*/)?(?:upload/(?:\d+/)?[0-9a-f]{4,}|[0-9a-f]{8})-(?:(?:[0-9a-f]{4}-){3}\w{12}-)?(?P<name>[^/]+)"
)


# Writing


def worksheet_text(ids: Sequence[Any], identifiers: Mapping[str, Any] | None = None) -> str:
    """Return the sheet as CSV. `identifiers` are further columns by name, by which a person finds each row."""
    return delimited_text(_escaped_rows(ids, identifiers))


def write_worksheet(path: Path, ids: Sequence[Any], identifiers: Mapping[str, Any] | None = None) -> None:
    """Write the sheet as a workbook, as TSV or as CSV, by the suffix of `path`."""
    if path.suffix.lower() == ".xlsx":
        _write_workbook(path, _rows(ids, identifiers))
    else:
        write_delimited(path, _escaped_rows(ids, identifiers))


def score_rows(ids: Sequence[Any], scores: Iterable[Any], identifiers: Mapping[str, Any]) -> list[list[str]]:
    """Return the header and the rows of the sheet, with scores in place of labels."""
    rows = _escaped_rows(ids, identifiers)
    for row, score in zip(rows, ["score", *map(str, scores)], strict=True):
        row[_LABEL_COLUMN - 1] = score
    return rows


def weight_rows(sample: Any) -> list[list[str]]:
    """Return the header and the rows of a sheet for survey software, from the `sample` of a result's population."""
    rows = _escaped_rows(sample["id"].tolist(), {name: sample[name].tolist() for name in ("weight", "band")})
    for row, label in zip(rows[1:], sample["label"].tolist(), strict=True):
        row[_LABEL_COLUMN - 1] = str(label)
    return rows


def heading_of(identifier: str) -> str:
    """Return the heading for a column of the user's table, which must not pass for the sheet's own or for a formula."""
    is_misleading = name_key(identifier) in ("id", "label") or identifier.startswith(_FORMULA_STARTS)
    return f"table's {identifier}" if is_misleading else identifier


def delimited_text(rows: Iterable[Iterable[str]], delimiter: str = ",") -> str:
    """Return the rows as CSV, or with another delimiter."""
    lines = []
    for row in rows:
        line = io.StringIO()
        # Before Python 3.13, a carriage return in a cell is quoted only if lines end with one.
        csv.writer(line, delimiter=delimiter, lineterminator="\r\n").writerow(row)
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def write_delimited(path: Path, rows: Iterable[Iterable[str]]) -> None:
    """Write the rows as TSV or as CSV, by the suffix of `path`."""
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    text = delimited_text(rows, delimiter)
    # Excel needs the byte order mark to recognise UTF-8.
    encoding = "utf-8" if text.isascii() else "utf-8-sig"
    with whole_file(path) as file:
        file.write(text.encode(encoding))


def _rows(ids: Sequence[Any], identifiers: Mapping[str, Any] | None) -> list[list[str]]:
    columns = identifiers or {}
    rows = [["id", "label", *map(heading_of, columns)]]
    for name, *cells in zip(ids, *columns.values(), strict=True):
        rows.append([str(name), "", *map(_fitted, cells)])
    return rows


def _fitted(cell: Any) -> str:
    """Return a cell that is there to be read, as text with which a spreadsheet opens and the sheet reads back."""
    text = re.sub("[\x00\ufffe\uffff]", "\ufffd", str(cell))
    if len(text) > _LONGEST_CELL:
        return text[:_LONGEST_CELL] + _CUT_MARK
    return text


def _escaped_rows(ids: Sequence[Any], identifiers: Mapping[str, Any] | None) -> list[list[str]]:
    return [list(map(_escape_formula, row)) for row in _rows(ids, identifiers)]


def _escape_formula(cell: str) -> str:
    """Return a cell of a CSV file with an apostrophe before it, if a spreadsheet would run it as a formula."""
    is_negative_integer = re.fullmatch(r"-\d+", cell)
    if cell.startswith(_FORMULA_STARTS) and not is_negative_integer:
        return f"'{cell}"
    return cell


def _write_workbook(path: Path, rows: list[list[str]]) -> None:
    from openpyxl import Workbook
    from openpyxl.styles import Alignment

    book = Workbook()
    sheet = book.active
    for column, texts in enumerate(zip(*rows, strict=True), 1):
        # The cells for the labels stay unformatted, so that a measurement typed there is a number.
        written = texts[:1] if column == _LABEL_COLUMN else texts
        for row, text in enumerate(written, 1):
            cell = sheet.cell(row, column, _workbook_text(text))
            cell.data_type = "s"
            cell.number_format = "@"
            cell.quotePrefix = True
            if len(text) > _WIDEST_COLUMN or "\n" in text:
                cell.alignment = Alignment(wrap_text=True, vertical="top")
        longest = max(map(len, texts))
        sheet.column_dimensions[cell.column_letter].width = min(max(_NARROWEST_COLUMN, longest + 2), _WIDEST_COLUMN)
    # A workbook whose file fails under it complains again when it is collected.
    content = io.BytesIO()
    with whole_file(path) as file:
        book.save(content)
        file.write(content.getvalue())


def _workbook_text(text: str) -> Any:
    """Return the value for a workbook's cell that reads back as `text`.

    In a workbook _x1024_ stands for one character, unless it is cut into runs of text. Runs are read rightly by every
    program, while the standard's own escape is not undone by all.
    """
    from openpyxl.cell.rich_text import CellRichText

    runs = re.split(r"(?<=_)(?=x[0-9A-Fa-f]{4}_)", text)
    # XML cannot hold control characters.
    runs = [re.sub(r"[\x00-\x08\x0b-\x1f]", lambda found: f"_x{ord(found[0]):04X}_", run) for run in runs]
    if len(runs) == 1:
        return runs[0]
    return CellRichText(runs)


# Reading


class SurplusCellsError(ValueError):
    """A line of a sheet has more cells than its header."""


@dataclass
class Worksheet:
    """A sheet that has come back, with its cells as text.

    The fields from `notes` to `formatting` are those of `Lines`. In Label Studio's full export, `answers` names the
    columns that were annotated; the others were imported with the tasks.
    """

    path: Path
    names: list[str]
    records: list[Line]
    notes: list[Note]
    delimiter: str | None = None
    exact: Collection[str] = ()
    has_more: bool = False
    columns: Sequence[int] = CONSECUTIVE
    formatting: Formatting = field(default_factory=Formatting)
    answers: list[str] | None = None

    def where(self, line: Line) -> str:
        """Return the place of a record for a message, such as "batch.csv, line 7"."""
        unit = "line" if self.delimiter else "row"
        return f"{self.path}, {unit} {line.number}"

    def position(self, name: str) -> int | None:
        """Return the position of the column with this name, or else with another spelling of it, or None."""
        found = [position for position, own in enumerate(self.names) if own == name]
        if not found:
            found = [position for position, own in enumerate(self.names) if name_key(own) == name_key(name)]
        if len(found) > 1:
            raise ValueError(f"{self.path} has two columns named {name!r}. Rename one.")
        return found[0] if found else None

    def column(self, position: int) -> list[str]:
        """Return each record's cell at this position."""
        return [line.cell(position) for line in self.records]

    def records_in(self, rows_by_column: Mapping[int, set[int]], position: int) -> list[Line]:
        """Return the records whose cell at this position is among some that `formatting` lists."""
        rows = rows_by_column.get(self.columns[position], ())
        return [line for line in self.records if line.number in rows]


def read_cells(path: Path, options: ReadOptions, expect: Sequence[str]) -> Worksheet:
    """Return the sheet in a file. `expect` names the columns of the ids and the labels, which mark its header."""
    content = unpacked(path, options.sheet)
    if content.kind == "json":
        return _json_worksheet(content, options, label_heading=expect[1])
    if not content.is_grid:
        return _typed_worksheet(content, options)
    return _grid_worksheet(content, options, expect)


def _typed_worksheet(content: Content, options: ReadOptions) -> Worksheet:
    # This loads pandas.
    from .tables.frames import stored_sheet

    sheet = stored_sheet(content, options)
    columns = [sheet.text(name) for name in sheet.names]
    records = [Line(number, cells) for number, *cells in zip(sheet.lines, *columns, strict=True)]
    return Worksheet(content.path, sheet.names, records, sheet.notes)


def _grid_worksheet(content: Content, options: ReadOptions, expect: Sequence[str]) -> Worksheet:
    path = content.path
    source = read_lines(content, options)
    grid = bare_grid(source, options, expect)
    records = [trimmed(line) for line in grid.records]
    if grid.names is None:
        raise ValueError(f"{path} has no header. Put a line with {expect[0]!r} and {expect[1]!r} above its rows.")
    if not records:
        is_empty_worksheet = set(expect) <= set(grid.names) and not source.formatting.unsaved
        error = NoRowsError if is_empty_worksheet else ValueError
        raise error(f"{path} has a header and no rows.")
    for line in records:
        # In a comma-separated file, an unquoted 1,5 would otherwise pass for 1.
        has_surplus = any(line.cells[len(grid.names) :])
        if source.delimiter and has_surplus:
            raise SurplusCellsError(f"{path}, line {line.number} has more cells than the header. Put 1,5 in quotes.")
    return Worksheet(
        path,
        grid.names,
        records,
        source.notes,
        delimiter=source.delimiter,
        exact=source.exact,
        has_more=source.has_more or bool(source.formatting.unsaved),
        columns=source.columns,
        formatting=source.formatting,
    )


def _json_worksheet(content: Content, options: ReadOptions, label_heading: str) -> Worksheet:
    """Return a file's objects as a sheet, whose records are numbered by their place in it."""
    path = content.path
    notes: list[Note] = []
    items = json_records(content, options.encoding, notes)
    are_tasks = all(isinstance(item.get("data"), dict) for item in items)
    rows = list(enumerate(items, 1))
    answers = None
    if are_tasks:
        try:
            rows, answers = _annotated_rows(items, label_heading)
        except (AttributeError, KeyError, TypeError) as error:
            raise ValueError(f"{path} is neither a list of ids and labels nor a Label Studio export.") from error

    names = list(dict.fromkeys(chain.from_iterable(row for _, row in rows)))
    records = []
    exact: set[str] = set()
    for number, row in rows:
        cells = [_json_cell(row.get(name)) for name in names]
        records.append(Line(number, cells))
        exact.update(cell for cell in cells if "." in cell and reads_both_ways(cell))
    return Worksheet(path, names, records, notes, exact=exact, has_more=True, answers=answers)


def _annotated_rows(tasks: list[dict[str, Any]], label_heading: str) -> tuple[list[tuple[int, Any]], list[str]]:
    """Return a numbered row for each annotation of Label Studio's tasks, and the names of the annotated columns.

    Only annotations are labels. What a task was imported with under `label_heading` is a guess, or a blank.
    """
    rows = []
    names: dict[str, None] = {}
    for number, task in enumerate(tasks, 1):
        imported = {name: value for name, value in task["data"].items() if name_key(name) != name_key(label_heading)}
        # A model's predictions, drafts and cancelled annotations are no labels either.
        annotations = [each for each in task.get("annotations") or () if not each.get("was_cancelled")]
        for answers in list(map(_answers_in, annotations)) or [{}]:
            names |= dict.fromkeys(answers)
            rows.append((number, imported, answers))
    # An annotation replaces the imported field of its name, also in the tasks that nobody has opened.
    blanks = dict.fromkeys(names or [label_heading])
    return [(number, imported | blanks | answers) for number, imported, answers in rows], list(blanks)


def _answers_in(annotation: dict[str, Any]) -> dict[str, list[Any]]:
    answers: dict[str, list[Any]] = defaultdict(list)
    for result in annotation["result"]:
        if "value" in result:
            value = result["value"].get(result["type"], result["value"].get("text"))
            answers[result["from_name"]] += value if isinstance(value, list) else [value]
    return answers


def _json_cell(value: Any) -> str:
    if value == []:
        return ""
    if isinstance(value, list) and len(value) == 1:
        return _json_cell(value[0])
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False)
    return clean(as_text(value))


def holds_several(text: str) -> bool:
    """Return whether a cell is a list of answers, as a tool exports several choices."""
    return text.startswith(('["', '{"', "[{"))


# Ids as they come back


def id_spellings(ids: Collection[str], is_workbook: bool) -> dict[str, str]:
    """Return the ids by each text as which one of them may come back."""
    spellings = {}
    for name in ids:
        # A program that saves a workbook without regard to its escapes has them decoded on reading.
        if is_workbook and "_x" in name:
            decoded = _OOXML_ESCAPE.sub(lambda found: chr(int(found[1], 16)), name)
            spellings[clean(decoded)] = name
        # Reading a text file turns every kind of line break into one.
        spellings[clean(re.sub(r"\r\n?", "\n", name))] = name
        spellings[clean(name)] = name
    spellings |= {name: name for name in ids}
    escaped = {clean(_escape_formula(name)): name for name in ids if _escape_formula(name) != name}
    # Where one id is another's escaped form, the text means what this kind of file was written with.
    if is_workbook:
        return escaped | spellings
    return spellings | escaped


class FileIds:
    """Finds the ids that a labelling tool's address of a file may stand for, when the ids are the names of files."""

    def __init__(self, ids: Collection[str]) -> None:
        self._by_path = defaultdict(set)
        self._by_uploaded_name = defaultdict(set)
        for name in ids:
            path = _with_slashes(name)
            _, _, file_name = path.rpartition("/")
            self._by_path[path].add(name)
            self._by_uploaded_name[_as_uploaded(file_name)].add(name)

    def matches(self, address: str) -> list[str]:
        """Return the ids with which the address ends, in sorted order."""
        found: set[str] = set()
        for path in _paths_in(address):
            steps = path.split("/")
            for start in range(len(steps)):
                found.update(self._by_path.get("/".join(steps[start:]), ()))
            # An upload loses its folders.
            upload = _UPLOAD.fullmatch(path)
            if upload:
                found.update(self._by_uploaded_name.get(_as_uploaded(upload["name"]), ()))
        return sorted(found)


def is_address(text: str) -> bool:
    """Return whether a cell could be the path or the URL of a file."""
    return "." in text and bool(_paths_in(text))


def _paths_in(address: str) -> set[str]:
    """Return the file's path with and without a URL's escapes, since its own name may hold a percent sign."""
    local_file = re.search(r"local-files/?\?d=([^&]*)", address)
    if local_file:
        path = local_file[1]
    else:
        path, _, _ = address.partition("?")
    spellings = {_with_slashes(path), _with_slashes(unquote(path))}
    return set(filter(_FILE_SUFFIX.search, spellings))


def _with_slashes(path: str) -> str:
    return clean(path).replace("\\", "/")


def _as_uploaded(name: str) -> str:
    """Return a file's name as a server stores it: with underscores for spaces, and without most other marks."""
    return re.sub(r"[^-\w.]", "", name.replace(" ", "_"))

"""A table in a CSV, TSV, Excel or Parquet file: its header is found, and its cells are read as text or as numbers."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ..options import listing
from .delimited import SAMPLE_LINES, decode, read_grid

MOST_ROWS, MOST_COLUMNS, MOST_BYTES = 10_000_000, 200_000, 2**32
MISSING_WORDS = ("", "na", "n/a", "nan", "null", "#n/a", "<na>", ".", "?", "-")
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_SPACES = " \t\r\n\u00a0\u2007\u202f\u3000\u200b\ufeff"
_TITLE_NOTE, _SHEETS_NOTE = "what stands above it was taken as a title", "has several sheets"
_ANY_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


def name_key(text: str) -> str:
    """The same for spellings that differ only in letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def _number_pattern(decimal: str) -> str:
    mark, grouping = re.escape(decimal), "[{} '\u2019\u00a0\u202f]".format("," if decimal == "." else ".")
    return rf"^[-+]?((\d+|[1-9]\d?\d?({grouping}\d\d\d)+)({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?$"


@dataclass(frozen=True)
class ReadOptions:
    """Each is worked out from the file unless it is given. `missing_codes` adds to the usual ones."""

    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing_codes: Sequence[str] = ()


@dataclass
class Sheet:
    """Series are indexed by the row's number in the file. `notes` holds what the reader assumed."""

    path: Path
    columns: dict[str, pa.ChunkedArray]
    lines: pd.Index
    options: ReadOptions
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    @property
    def has_more(self) -> bool:
        """Whether the file holds a title or other sheets besides the table."""
        return any(_TITLE_NOTE in note or _SHEETS_NOTE in note for note in self.notes)

    @cached_property
    def keys(self) -> dict[str, str]:
        return {name_key(name): name for name in self.columns}

    def where(self, line: int) -> str:
        return f"{self.path}, {'line' if self.delimiter else 'row'} {line}"

    def find(self, name: str) -> str:
        if name not in self.columns and name_key(name) not in self.keys:
            raise ValueError(f"{self.path} has no column {name!r}; its columns are {listing(self.columns, 20)}.")
        return name if name in self.columns else self.keys[name_key(name)]

    def text(self, name: str) -> pd.Series:
        cells = self.columns[name]
        values = cells.to_pylist() if cells.type == pa.string() else [_as_text(cell) for cell in cells.to_pylist()]
        return pd.Series([unicodedata.normalize("NFC", value) for value in values], self.lines, object)

    def numbers(self, name: str) -> tuple[pd.Series, pd.Series]:
        """The column, NaN where it holds no number; and its cells that are neither numbers nor missing."""
        cells = self.columns[name]
        if cells.type != pa.string() or (self._decimal != "," and not self.options.missing_codes):
            try:
                values = pd.Series(pc.cast(cells, pa.float64(), safe=False).to_numpy(), self.lines)
                codes = pd.to_numeric(list(self.options.missing_codes), errors="coerce")
                return values.mask(values.isin(codes)) if len(codes) else values, values.iloc[:0]
            except pa.ArrowInvalid:
                pass
        text = self.text(name)
        cleaned = text.str.lower().str.replace("\u2212", "-").replace({"true": "1", "false": "0"})
        is_missing = cleaned.isin([*MISSING_WORDS, *(code.lower() for code in self.options.missing_codes)])
        decimal = self._decimal_of(name, cleaned[~is_missing])
        is_number = cleaned.str.match(_number_pattern(decimal)) & ~is_missing
        digits = cleaned[is_number].str.replace(rf"[^-+\de{decimal}]", "", regex=True).str.replace(",", ".")
        return digits.astype(float).reindex(self.lines), text[~is_number & ~is_missing]

    @cached_property
    def _decimal(self) -> str | None:
        """The decimal mark, if the options name it or the cells that read only one way agree on it."""
        if self.options.decimal:
            return self.options.decimal
        texts = [cells for cells in self.columns.values() if cells.type == pa.string()]
        if not any(pc.any(pc.match_substring(cells, ",")).as_py() for cells in texts):
            return "."
        votes = 0
        for cells in texts:
            dot, comma = (pc.sum(pc.match_substring_regex(cells, _number_pattern(mark))).as_py() for mark in ".,")
            votes += comma - dot
        return "," if votes > 0 or (not votes and self.delimiter == ";") else "." if votes else None

    def _decimal_of(self, name: str, cells: pd.Series) -> str:
        fits = {mark: cells.str.match(_number_pattern(mark)) for mark in ".,"}
        if not self.options.decimal and fits["."].sum() != fits[","].sum():
            return max(fits, key=lambda mark: fits[mark].sum())
        doubtful = cells[fits[","] & cells.str.contains(",")]
        if self._decimal is None and len(doubtful):
            raise ValueError(
                f"{self.where(doubtful.index[0])}: in {doubtful.iloc[0]!r} (column {name!r}) the comma may mark "
                "decimals or thousands. Say which with --decimal , or --decimal ."
            )
        return self._decimal or "."


def read_sheet(path: str | Path, options: ReadOptions | None = None, *, expect: Sequence[str] = ()) -> Sheet:
    """`expect` names columns that help to recognise the header."""
    path, options, notes = Path(path), options or ReadOptions(), list[str]()
    if options.decimal not in (None, ".", ","):
        raise ValueError(f"The decimal mark must be '.' or ','; got {options.decimal!r}.")
    if not path.exists() or path.is_dir():
        raise FileNotFoundError(f"There is no file {path}.")
    if path.stat().st_size > MOST_BYTES:
        raise ValueError(f"{path} is larger than the limit of 4 GiB for a table. Save the features as .npy instead.")
    if path.suffix.lower() in (".parquet", ".pq"):
        return _parquet(path, options)
    if path.suffix.lower() in _WORKBOOKS:
        grid, delimiter = _workbook_grid(path, options.sheet, notes), None
    else:
        grid, delimiter = read_grid(decode(path, options.encoding, notes), path, MOST_COLUMNS)
    check_size(path, len(grid[0]), len(grid))
    columns, lines = _under_header([pc.utf8_trim(cells, _SPACES) for cells in grid], expect, path, notes)
    return Sheet(path, columns, lines, options, delimiter, notes)


def check_size(path: Path, rows: int, columns: int) -> None:
    if rows > MOST_ROWS or columns > MOST_COLUMNS:
        raise ValueError(f"{path} is {rows:,} x {columns:,}; the limits are {MOST_ROWS:,} x {MOST_COLUMNS:,}.")


def _as_text(cell: Any) -> str:
    if cell is None or (isinstance(cell, float) and np.isnan(cell)):
        return ""
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 1e16 else cell)


def _parquet(path: Path, options: ReadOptions) -> Sheet:
    try:
        file = pq.ParquetFile(path)
        check_size(path, file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
    except pa.ArrowException as error:
        raise ValueError(f"{path} is not a readable Parquet file: {error}") from error
    columns = {}
    for name, cells in zip(table.column_names, table.columns, strict=True):
        if not (pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)):
            cells = pa.chunked_array([[_as_text(cell).strip(_SPACES) for cell in cells.to_pylist()]], pa.string())
        if not name.startswith("__index_level_"):
            columns[name.strip(_SPACES)] = cells
    return Sheet(path, columns, pd.RangeIndex(1, len(table) + 1), options)


def _workbook_grid(path: Path, wanted: str | None, notes: list[str]) -> list[pa.ChunkedArray]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_path(str(path))
        names = [name for name in book.sheet_names if wanted is None or name_key(name) == name_key(wanted)]
        filled = [sheet for sheet in map(book.get_sheet_by_name, names) if sheet.start is not None]
    except CalamineError as error:
        raise ValueError(f"{path} is not a readable workbook: {error}") from error
    if not filled:
        raise ValueError(
            f"{path} has no filled sheet{f' {wanted!r}' if wanted else ''} among {listing(book.sheet_names)}."
        )
    sheet = max(filled, key=lambda sheet: sheet.height * sheet.width)
    if len(filled) > 1:
        notes.append(f"{path} {_SHEETS_NOTE}. The largest, {sheet.name!r}, was read; --sheet picks another.")
    rows = sheet.to_python(skip_empty_area=False)
    return [pa.chunked_array([list(map(_as_text, column))], pa.string()) for column in zip(*rows, strict=True)]


def _header_row(rows: list[tuple[str, ...]], expect: Sequence[str]) -> tuple[int, bool]:
    """The first row of the table proper, and whether it holds names."""
    wanted = set(map(name_key, expect))
    for number, row in enumerate(rows):
        if wanted and wanted <= set(map(name_key, row)):
            return number, True
    filled = [sum(map(bool, row)) for row in rows]
    usual = np.median([count for count in filled if count])
    # A header may leave its first cell blank, above the row names.
    wide = [at for at, row in enumerate(rows) if filled[at] + (filled[at] > 0 and not row[0]) > usual / 2]
    numbers = {at: [cell for cell in rows[at] if _ANY_NUMBER.fullmatch(cell)] for at in wide}
    first_data = next((at for at in wide if 2 * len(numbers[at]) >= filled[at]), len(rows))
    if above := [at for at in wide if at < first_data]:
        return max(above, key=lambda at: (min(filled[at], usual), not rows[at][0].startswith("#"))), True
    return first_data, numbers[first_data] == [str(count) for count in range(len(numbers[first_data]))]


def _under_header(
    grid: list[pa.ChunkedArray], expect: Sequence[str], path: Path, notes: list[str]
) -> tuple[dict[str, pa.ChunkedArray], pd.Index]:
    is_filled = [pc.not_equal(cells, "").to_numpy() for cells in grid]
    used = np.flatnonzero(np.any(is_filled, axis=0))
    if not len(used):
        raise ValueError(f"{path} is empty.")
    head = list(zip(*(cells.take(used[:SAMPLE_LINES]).to_pylist() for cells in grid), strict=True))
    top, has_names = _header_row(head, expect)
    body, columns, seen = used[top + has_names :], {}, set()
    if not len(body):
        raise ValueError(f"{path} has a header and no rows.")
    if top:
        notes.append(f"{path}: the table starts at line {used[top] + 1}; {_TITLE_NOTE}.")
    if not has_names:
        notes.append(f"{path} has no header: its first row holds numbers, and counts as data.")
    for number, (name, cells, filled) in enumerate(zip(head[top], grid, is_filled, strict=True), 1):
        if not (name and has_names):
            if not filled[body].any():
                continue
            if has_names and number > 1 and not filled[body].all():
                raise ValueError(f"{path}, line {body[filled[body]][0] + 1}: column {number} has a value and no name.")
            name = f"column {number}"
        if name_key(name) in seen:
            raise ValueError(f"{path} has two columns named {name!r}. Rename one.")
        seen.add(name_key(name))
        columns[name] = cells.take(body)
    return columns, pd.Index(body + 1)

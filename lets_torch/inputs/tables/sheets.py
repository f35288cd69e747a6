"""A table in a CSV, TSV, Excel or Parquet file: its header is found, and its cells are read as text or as numbers."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ...options import listing
from ..options import ReadOptions
from .delimited import decode, read_grid
from .headers import TITLE_NOTE, name_key, under_header

MOST_ROWS, MOST_COLUMNS, MOST_BYTES = 10_000_000, 200_000, 2**32
MISSING_WORDS = ("", "na", "n/a", "nan", "null", "#n/a", "<na>", ".", "?", "-")
# As a label, "-" is the opposite of "+".
MISSING_LABELS = tuple(word for word in MISSING_WORDS if word != "-")
_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_SPACES = " \t\r\n\u00a0\u2007\u202f\u3000\u200b\ufeff"
_SHEETS_NOTE = "has several sheets"


def _number_pattern(decimal: str) -> str:
    mark, grouping = re.escape(decimal), "[{} '\u2019\u00a0\u202f]".format("," if decimal == "." else ".")
    return rf"^[-+]?((\d+|[1-9]\d?\d?({grouping}\d\d\d)+)({mark}\d*)?|{mark}\d+)([eE][-+]?\d+)?$"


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
        return any(TITLE_NOTE in note or _SHEETS_NOTE in note for note in self.notes)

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
        values, words = self._parsed(name)
        if self.options.missing_code:
            codes = [code.replace(",", ".") for code in self.options.missing_code]
            values = values.mask(values.isin(pd.to_numeric(codes, errors="coerce")))
        return values, words

    def _parsed(self, name: str) -> tuple[pd.Series, pd.Series]:
        cells = self.columns[name]
        if cells.type != pa.string() or self._decimal != ",":
            with suppress(pa.ArrowInvalid):
                values = pd.Series(pc.cast(cells, pa.float64(), safe=False).to_numpy(), self.lines)
                return values, values.iloc[:0]
        text = self.text(name)
        cleaned = text.str.lower().str.replace("\u2212", "-").replace({"true": "1", "false": "0"})
        is_missing = cleaned.isin([*MISSING_WORDS, *(code.lower() for code in self.options.missing_code)])
        if cleaned[~is_missing].str.endswith("%").all():
            cleaned = cleaned.str.rstrip("%" + _SPACES)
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
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a table. 'lets-torch embed' turns images into features.")
    if not path.exists():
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
    columns, lines = under_header(
        [pc.utf8_trim(cells, _SPACES) for cells in grid], options.header_line, expect, path, notes
    )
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

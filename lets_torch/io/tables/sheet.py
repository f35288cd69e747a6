"""A table from any source, whose columns are read as text or as numbers."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...notes import Note
from ...options import listing
from ..precision import FLOAT64, at_precision, precision_of, to_bits
from ..read_options import ReadOptions
from .cells import (
    MISSING_WORDS,
    as_text,
    clean,
    doubtful_number,
    has_currency,
    label_key,
    name_key,
    number_pattern,
    read_numbers,
    split_bound,
)


def is_numeric(kind: pa.DataType) -> bool:
    """Return whether an Arrow type holds numbers, booleans, or nothing at all."""
    checks = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal, pa.types.is_null)
    return any(check(kind) for check in checks)


@dataclass
class Sheet:
    """The named columns of one file or frame.

    Attributes:
        path: The file, or what messages call a frame.
        lines: The number of each row in the source. It is the index of every series that a sheet returns.
        delimiter: What separated the cells, or None unless the source is a text file.
        notes: What the reader assumed.
        row_names: The columns that the source sets apart as labels of its rows.
        exact: Those texts like 1.234 that a workbook stored as numbers.
        shown_as_percentages: The columns in which a workbook shows 0.15 as 15%.
        in_brackets: An example such as (1.5), for each column read so far that has such a cell.
        with_currency: An example such as $5, likewise.
    """

    path: Path | str
    columns: dict[str, pa.ChunkedArray]
    lines: pd.Index
    options: ReadOptions
    delimiter: str | None = None
    notes: list[Note] = field(default_factory=list)
    row_names: list[str] = field(default_factory=list)
    exact: set[str] = field(default_factory=set)
    shown_as_percentages: set[str] = field(default_factory=set)
    in_brackets: dict[str, str] = field(default_factory=dict)
    with_currency: dict[str, str] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    @property
    def is_frame(self) -> bool:
        """Return whether the table came from memory, and not from a file."""
        return not isinstance(self.path, Path)

    @cached_property
    def keys(self) -> dict[str, str]:
        """Return the columns' names by their `name_key`. With both T and t, neither is listed."""
        counts = Counter(map(name_key, self.columns))
        return {name_key(name): name for name in self.columns if counts[name_key(name)] == 1}

    def where(self, line: int) -> str:
        """Return the place of one of `lines` for a message, such as "pool.csv, line 7"."""
        if self.options.transpose:
            return f"{self.path}, column {line}"
        if self.delimiter:
            return f"{self.path}, line {line}"
        return f"{self.path}, row {line}"

    def files(self) -> list[tuple[str, int]]:
        """Return the name and the number of rows of each file that the sheet was read from, in their order."""
        return [(str(self.path), len(self.lines))]

    def get(self, name: str) -> str | None:
        """Return the sheet's own spelling of a column's name, or None if it has no such column."""
        if name in self.columns:
            return name
        return self.keys.get(name_key(name))

    def find(self, name: str) -> str:
        """Return the sheet's own spelling of a column's name, and refuse a name that it lacks."""
        found = self.get(name)
        if found is None:
            raise ValueError(f"{self.path} has no column {name!r}; its columns are {listing(self.columns, 20)}.")
        return found

    def levels(self, name: str) -> tuple[np.ndarray, list[str]]:
        """Return a code for each row, shape (rows,), and the texts that the codes index. A null is blank text."""
        cells = self.columns[name]
        if pa.types.is_dictionary(cells.type):
            cells = cells.cast(cells.type.value_type)
        precision = precision_of(cells.type)
        if precision != FLOAT64:
            # So that the dose 0.1 is one stratum, whichever file it came from.
            cells = pa.chunked_array([at_precision(cells.to_numpy(), precision)])
        try:
            values = pc.unique(cells)
            codes = pc.index_in(cells, values).to_numpy()
        except pa.ArrowNotImplementedError:
            # Arrow cannot compare lists, so each row is a level of its own.
            values = cells
            codes = np.arange(len(cells))
        texts = [clean(as_text(value)) for value in values.to_pylist()]
        return codes, texts

    def text(self, name: str) -> pd.Series:
        """Return the column as cleaned text."""
        codes, texts = self.levels(name)
        return pd.Series(np.array(texts, object)[codes], self.lines, object)

    def numbers(self, name: str) -> tuple[pd.Series, pd.Series]:
        """Return the column with NaN where it holds no number, and its cells that are neither numbers nor missing."""
        values, word_rows = self.values(name)
        words = pd.Series([], self.lines[:0], object)
        if len(word_rows):
            words = self.text(name).iloc[word_rows]
        return pd.Series(values, self.lines), words

    def values(self, name: str, *, bounds: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the column with NaN where it holds no number, shape (rows,), and the positions of its words.

        With `bounds`, "<0.5" has the value 0.5 and is no word.
        """
        values = self._cast(name)
        word_rows = np.zeros(0, np.int64)
        if values is None:
            values, word_rows = self._parse(name, bounds)
        return self.without_codes(values, self.columns[name].type), word_rows

    def without_codes(self, values: np.ndarray, stored_as: pa.DataType) -> np.ndarray:
        """Return the values with NaN in place of the user's codes for a missing value."""
        precision = precision_of(stored_as)
        for code in self.options.missing_code:
            with suppress(ValueError):
                number = np.array(float(code.replace(",", ".")))
                if precision != FLOAT64:
                    number = to_bits(number, precision)
                values = np.where(values == number, np.nan, values)
        return values

    def is_written_as_percentages(self, name: str) -> bool:
        """Return whether the column holds text such as "15%", which is read as 15."""
        cells = self.columns[name]
        return cells.type == pa.string() and bool(pc.any(pc.ends_with(cells, "%")).as_py())

    def is_missing(self, text: str, words: tuple[str, ...] = MISSING_WORDS) -> bool:
        """Return whether the text is one of the `words` for a missing value, or one of the user's codes."""
        if text.lower() in words:
            return True
        return bool(self._missing_codes) and label_key(text) in self._missing_codes

    @cached_property
    def _missing_codes(self) -> set[str | float]:
        return set(map(label_key, self.options.missing_code))

    def _cast(self, name: str) -> np.ndarray | None:
        """Return a column of plain numbers and blanks as floats, or None if it needs the slower `_parse`."""
        cells = self.columns[name]
        is_text_with_points = cells.type == pa.string() and self._decimal_mark != ","
        if not (is_numeric(cells.type) or is_text_with_points):
            return None
        with suppress(pa.ArrowInvalid):
            return pc.cast(cells, pa.float64(), safe=False).to_numpy()
        with suppress(pa.ArrowInvalid):
            blanks_as_nulls = pc.if_else(pc.equal(cells, ""), None, cells)
            return pc.cast(blanks_as_nulls, pa.float64()).to_numpy()
        return None

    def _parse(self, name: str, bounds: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the values and the positions of the words, reading each different text once."""
        codes, texts = self.levels(name)
        readings = {code: text for code, text in enumerate(texts) if not self.is_missing(text)}
        if bounds:
            readings = {code: split_bound(text)[1] for code, text in readings.items()}
        numbers = read_numbers(readings.values(), self.options.decimal, self._decimal_mark, self.exact)

        values = np.full(len(texts), np.nan)
        is_word = np.zeros(len(texts), bool)
        for code, reading in readings.items():
            if reading not in numbers:
                is_word[code] = True
            elif numbers[reading] is None:
                first_row = (codes == code).argmax()
                raise doubtful_number(self.where(self.lines[first_row]), texts[code], name)
            else:
                values[code] = numbers[reading]
                self._keep_example(name, texts[code])
        return values[codes], np.flatnonzero(is_word[codes])

    def _keep_example(self, name: str, number: str) -> None:
        if "(" in number:
            self.in_brackets.setdefault(name, number)
        if name not in self.with_currency and has_currency(number):
            self.with_currency[name] = number

    @cached_property
    def _decimal_mark(self) -> str | None:
        """Return the decimal mark that the options name, or with which more cells are numbers. None if in doubt."""
        if self.options.decimal:
            return self.options.decimal
        chunks = []
        for column in self.columns.values():
            if column.type == pa.string():
                chunks += column.chunks
        cells = pa.chunked_array(chunks, pa.string())
        has_commas = pc.any(pc.match_substring(cells, ",")).as_py()
        if not has_commas:
            return "."
        with_point = pc.sum(pc.match_substring_regex(cells, number_pattern("."))).as_py()
        with_comma = pc.sum(pc.match_substring_regex(cells, number_pattern(","))).as_py()
        if with_point > with_comma:
            return "."
        # Spreadsheets write semicolons where the comma is the decimal mark.
        if with_comma > with_point or self.delimiter == ";":
            return ","
        return None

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
    checks = (pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean, pa.types.is_decimal, pa.types.is_null)
    return any(check(kind) for check in checks)


@dataclass
class Sheet:
    """Series are indexed by `lines`, the rows' numbers in the source. `notes` holds what the reader assumed.

    `row_names` are columns that the source sets apart as labels of its rows. `exact` holds those texts like 1.234 that
    a workbook stored as numbers. For each column read so far that has such a cell, `in_brackets` holds one like
    (1.5), and `with_currency` one like $5.
    """

    path: Path | str
    columns: dict[str, pa.ChunkedArray]
    lines: pd.Index
    options: ReadOptions
    delimiter: str | None = None
    notes: list[Note] = field(default_factory=list)
    row_names: list[str] = field(default_factory=list)
    exact: set[str] = field(default_factory=set)
    in_brackets: dict[str, str] = field(default_factory=dict)
    with_currency: dict[str, str] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    @property
    def is_frame(self) -> bool:
        return not isinstance(self.path, Path)

    @cached_property
    def keys(self) -> dict[str, str]:
        """The columns that may be named in any letter case. With both T and t, only the exact name will do."""
        counts = Counter(map(name_key, self.columns))
        return {name_key(name): name for name in self.columns if counts[name_key(name)] == 1}

    def where(self, line: int) -> str:
        if self.options.transpose:
            return f"{self.path}, column {line}"
        return f"{self.path}, {'line' if self.delimiter else 'row'} {line}"

    def get(self, name: str) -> str | None:
        return name if name in self.columns else self.keys.get(name_key(name))

    def find(self, name: str) -> str:
        found = self.get(name)
        if found is None:
            raise ValueError(f"{self.path} has no column {name!r}; its columns are {listing(self.columns, 20)}.")
        return found

    def levels(self, name: str) -> tuple[np.ndarray, list[str]]:
        """The column's different texts, and for each row the place of its own among them. A gap is blank text."""
        cells = self.columns[name]
        if pa.types.is_dictionary(cells.type):
            cells = cells.cast(cells.type.value_type)
        try:
            values = pc.unique(cells)
            places = pc.index_in(cells, values).to_numpy()
        except pa.ArrowNotImplementedError:
            values, places = cells, np.arange(len(cells))
        texts = [clean(as_text(value)) for value in values.to_pylist()]
        return places, texts

    def text(self, name: str) -> pd.Series:
        places, texts = self.levels(name)
        return pd.Series(np.array(texts, object)[places], self.lines, object)

    def numbers(self, name: str) -> tuple[pd.Series, pd.Series]:
        """The column, NaN where it holds no number; and its cells that are neither numbers nor missing."""
        values, word_rows = self.values(name)
        words = self.text(name).iloc[word_rows] if len(word_rows) else pd.Series([], self.lines[:0], object)
        return pd.Series(values, self.lines), words

    def values(self, name: str, *, bounds: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """As `numbers`, with the positions of the words. With `bounds`, "<0.5" has the value 0.5 and is no word."""
        values, word_rows = self._cast(name), np.zeros(0, np.int64)
        if values is None:
            values, word_rows = self._parsed(name, bounds)
        return self.without_codes(values), word_rows

    def without_codes(self, values: np.ndarray) -> np.ndarray:
        for code in self.options.missing_code:
            with suppress(ValueError):
                values = np.where(values == float(code.replace(",", ".")), np.nan, values)
        return values

    def is_missing(self, text: str, words: tuple[str, ...] = MISSING_WORDS) -> bool:
        return text.lower() in words or (bool(self._codes) and label_key(text) in self._codes)

    @cached_property
    def _codes(self) -> set[str | float]:
        return set(map(label_key, self.options.missing_code))

    def _cast(self, name: str) -> np.ndarray | None:
        """The quick way, for a column of plain numbers and blanks."""
        cells = self.columns[name]
        is_text = cells.type == pa.string()
        if not (is_numeric(cells.type) or (is_text and self._decimal != ",")):
            return None
        with suppress(pa.ArrowInvalid):
            return pc.cast(cells, pa.float64(), safe=False).to_numpy()
        with suppress(pa.ArrowInvalid):
            return pc.cast(pc.if_else(pc.equal(cells, ""), None, cells), pa.float64()).to_numpy()
        return None

    def _parsed(self, name: str, bounds: bool) -> tuple[np.ndarray, np.ndarray]:
        places, texts = self.levels(name)
        bare = {text: split_bound(text)[1] if bounds else text for text in texts if not self.is_missing(text)}
        numbers = read_numbers(bare.values(), self.options.decimal, self._decimal, self.exact)
        values, is_word = np.full(len(texts), np.nan), np.zeros(len(texts), bool)
        for place, text in enumerate(texts):
            if text not in bare:
                continue
            if bare[text] not in numbers:
                is_word[place] = True
            elif numbers[bare[text]] is None:
                raise doubtful_number(self.where(self.lines[(places == place).argmax()]), text, name)
            else:
                values[place] = numbers[bare[text]]
                if "(" in text:
                    self.in_brackets.setdefault(name, text)
                if name not in self.with_currency and has_currency(text):
                    self.with_currency[name] = text
        return values[places], np.flatnonzero(is_word[places])

    @cached_property
    def _decimal(self) -> str | None:
        """The decimal mark, if the options name it or the cells that read only one way agree on it."""
        if self.options.decimal:
            return self.options.decimal
        texts = [cells for cells in self.columns.values() if cells.type == pa.string()]
        cells = pa.chunked_array([chunk for column in texts for chunk in column.chunks], pa.string())
        if not pc.any(pc.match_substring(cells, ",")).as_py():
            return "."
        dot, comma = (pc.sum(pc.match_substring_regex(cells, number_pattern(mark))).as_py() for mark in ".,")
        if dot != comma:
            return "," if comma > dot else "."
        return "," if self.delimiter == ";" else None

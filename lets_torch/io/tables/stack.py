"""One or more sheets, one above the other, with their columns matched by name."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ...advice import setting
from ...notes import Note
from ...options import listing
from .cells import MISSING_WORDS, excerpt
from .sheet import Sheet


def locate(sizes: Sequence[int], row: int) -> tuple[int, int]:
    """The part of a stack that holds `row`, and the row's position in it."""
    part = int(np.searchsorted(np.cumsum(sizes), row, side="right"))
    return part, int(row - sum(sizes[:part]))


class Stack:
    """Columns go by their names in the first sheet that has them."""

    def __init__(self, sheets: Sequence[Sheet]) -> None:
        self.sheets, self.first = sheets, sheets[0]
        self.sizes = [len(sheet.lines) for sheet in sheets]
        self.size = sum(self.sizes)
        self.is_frame = any(sheet.is_frame for sheet in sheets)
        self._spellings: dict[str, list[str | None]] = {}
        for position, sheet in enumerate(sheets):
            for own in sheet.names:
                # "B" is the first sheet's "b", unless this sheet has a "b" of its own.
                name = self.first.get(own)
                if name is None or (name != own and name in sheet.columns):
                    name = own
                self._spellings.setdefault(name, [None] * len(sheets))[position] = own

    @property
    def names(self) -> list[str]:
        return list(self._spellings)

    def get(self, name: str) -> str | None:
        if name in self._spellings:
            return name
        found = (sheet.get(name) for sheet in self.sheets)
        return next((own for own in found if own in self._spellings), None)

    def has(self, name: str) -> bool:
        return self.get(name) is not None

    def is_shared(self, name: str) -> bool:
        return None not in self._spellings[name]

    def find(self, name: str) -> str:
        """A column that every sheet has."""
        for sheet in self.sheets:
            sheet.find(name)
        return self.first.find(name)

    def parts(self, name: str) -> list[tuple[Sheet, str]]:
        """The sheets that have the column, each with its own name for it."""
        pairs = zip(self.sheets, self._spellings[name], strict=True)
        return [(sheet, own) for sheet, own in pairs if own is not None]

    def types(self, name: str) -> list[pa.DataType]:
        return [sheet.columns[own].type for sheet, own in self.parts(name)]

    def where(self, row: int) -> str:
        part, position = locate(self.sizes, row)
        return self.sheets[part].where(self.sheets[part].lines[position])

    def levels(self, name: str, missing: tuple[str, ...] = MISSING_WORDS) -> tuple[np.ndarray, list[str]]:
        """As a sheet's, but each text occurs once, and the `missing` words and the user's codes are blank."""
        seen: dict[str, int] = {}
        parts = []
        for sheet, own in self.parts(name):
            places, texts = sheet.levels(own)
            blanked = ("" if sheet.is_missing(text, missing) else text for text in texts)
            parts.append(np.array([seen.setdefault(text, len(seen)) for text in blanked])[places])
        return np.concatenate(parts), list(seen)

    def values(self, name: str, *, bounds: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The column, NaN where it holds no number; and the rows that hold a word."""
        values, word_rows, start = [], [], 0
        for sheet, own in self.parts(name):
            numbers, rows = sheet.values(own, bounds=bounds)
            values.append(numbers)
            word_rows.append(rows + start)
            start += len(numbers)
        return values[0] if len(values) == 1 else np.concatenate(values), np.concatenate(word_rows)

    def number_notes(self) -> list[Note]:
        """Return what was assumed in the numbers read so far."""
        notes = []
        amounts = {name: text for sheet in self.sheets for name, text in sheet.with_currency.items()}
        if amounts:
            example = next(iter(amounts.values()))
            remedy = f"{setting('exclude')} leaves a column out."
            notes.append(Note(f"In {listing(amounts)}, amounts such as {example} were read as numbers. {remedy}"))
        negatives = {name: text for sheet in self.sheets for name, text in sheet.in_brackets.items()}
        if negatives:
            example = next(iter(negatives.values()))
            notes.append(Note(f"In {listing(negatives)}, numbers in brackets, such as {example}, count as negative."))
        return notes

    def example(self, name: str, row: int) -> str:
        part, position = locate(self.sizes, row)
        sheet, own = self.parts(name)[part]
        return f"{excerpt(sheet.text(own).iloc[position])} at {self.where(row)}"

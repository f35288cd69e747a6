"""The filled lines of a text file or a workbook's sheet, before any is known as header or record."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from ...notes import Note
from .cells import SPACES, clean, excerpt, name_key
from .formatting import Formatting

# The layout of a file is judged from this many lines. More would allow longer titles, and take longer.
SAMPLE_LINES = 200
# The numbers of the rows or the columns of a file from which none was taken out.
CONSECUTIVE = range(1, 2**31)


class NoRowsError(ValueError):
    """A file holds no record, as a part of a larger table may."""


class Line(NamedTuple):
    """The cells of a line, and its number in the file, counted from 1."""

    number: int
    cells: list[str]

    def cell(self, column: int) -> str:
        """Return the cell in `column`, which is blank beyond the end of the line."""
        return self.cells[column] if column < len(self.cells) else ""

    def named(self, keys: Collection[str]) -> set[str]:
        """Return those of `keys` that are the `name_key` of one of its cells."""
        if not keys:
            return set()
        return set(map(name_key, self.cells)).intersection(keys)

    @property
    def filled(self) -> int:
        """Return the number of cells that are not blank."""
        return sum(map(bool, self.cells))

    @property
    def first(self) -> str:
        """Return the first cell that is not blank."""
        return next(filter(None, self.cells))

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith("#")

    @property
    def excerpt(self) -> str:
        """Return the start of the line, quoted for a message."""
        return excerpt(", ".join(filter(None, self.cells)))


@dataclass
class Lines:
    """The lines of one file.

    Attributes:
        head: The first lines, trimmed.
        rest: The other lines. They can be read once, and are not yet trimmed.
        delimiter: What separates the cells, or None in a workbook.
        exact: Those texts like 1.234 that a workbook stored as numbers.
        has_more: Whether the file holds anything besides the table, such as a title or another sheet.
        columns: For each cell of a line, the number of its column in the file.
        formatting: What a workbook knows of its cells besides their values.
    """

    path: Path
    head: list[Line]
    rest: Iterator[Line]
    notes: list[Note]
    delimiter: str | None = None
    exact: set[str] = field(default_factory=set)
    has_more: bool = False
    columns: Sequence[int] = CONSECUTIVE
    formatting: Formatting = field(default_factory=Formatting)

    def starting_at(self, number: int) -> Iterator[Line]:
        """Return the lines from the one with this number on."""
        head = (line for line in self.head if line.number >= number)
        return chain(head, self.rest)

    def note(self, text: str) -> None:
        """Add a remark that starts with the file's path."""
        self.notes.append(Note(f"{self.path}: {text}"))


def trimmed(line: Line) -> Line:
    """Return the line with each cell cleaned."""
    # ASCII needs no normalising, which is the slow part of `clean`.
    if "".join(line.cells).isascii():
        return Line(line.number, [cell.strip(SPACES) for cell in line.cells])
    return Line(line.number, [clean(cell) for cell in line.cells])


def head_and_rest(rows: Iterable[tuple[int, list[str]]]) -> tuple[list[Line], Iterator[Line]]:
    """Return the first filled lines of the numbered `rows`, trimmed, and an iterator over the other filled ones."""
    filled = (Line(number, cells) for number, cells in rows if "".join(cells).strip(SPACES))
    head = [trimmed(line) for line in islice(filled, SAMPLE_LINES)]
    return head, filled

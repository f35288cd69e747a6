"""The filled lines of a text file or a workbook's sheet, before any is known as header or record."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from ...notes import Note
from .cells import SPACES, clean, excerpt, name_key

SAMPLE_LINES = 200


class NoRowsError(ValueError):
    """A file holds no record, as a part of a larger table may."""


class Line(NamedTuple):
    number: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def named(self, keys: Collection[str]) -> set[str]:
        """Those of the `keys` of names that it holds."""
        return set(map(name_key, self.cells)).intersection(keys) if keys else set()

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))

    @property
    def first(self) -> str:
        """The first cell that is not blank."""
        return next(filter(None, self.cells))

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith("#")

    @property
    def excerpt(self) -> str:
        return excerpt(", ".join(filter(None, self.cells)))


@dataclass
class Lines:
    """`rest` can be read once, and its cells are not yet trimmed.

    `exact` holds those texts like 1.234 that a workbook stored as numbers. `has_more` says whether the file holds
    anything besides these lines. `columns` holds the number in the file of each cell of a line.
    """

    path: Path
    head: list[Line]
    rest: Iterator[Line]
    notes: list[Note]
    delimiter: str | None = None
    exact: set[str] = field(default_factory=set)
    has_more: bool = False
    columns: Sequence[int] = range(1, 2**31)

    def starting_at(self, number: int) -> Iterator[Line]:
        return chain((line for line in self.head if line.number >= number), self.rest)

    def note(self, text: str) -> None:
        self.notes.append(Note(f"{self.path}: {text}"))


def trimmed(line: Line) -> Line:
    if "".join(line.cells).isascii():
        return Line(line.number, [cell.strip(SPACES) for cell in line.cells])
    return Line(line.number, list(map(clean, line.cells)))


def sampled(rows: Iterable[tuple[int, list[str]]]) -> tuple[list[Line], Iterator[Line]]:
    """The first filled lines, trimmed, and the others."""
    filled = (Line(number, cells) for number, cells in rows if "".join(cells).strip(SPACES))
    return list(map(trimmed, islice(filled, SAMPLE_LINES))), filled

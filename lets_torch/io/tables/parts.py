"""The sheets of a folder's files, joined into one."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import pyarrow as pa

from ...notes import Note
from ...options import listing
from ..size_limits import check_cells, check_shape
from .part_files import partitions
from .sheet import Sheet, is_numeric
from .stack import Stack


@dataclass
class _Joined(Sheet):
    """Its lines count through all the parts, and messages name a part's own."""

    parts: Stack = field(kw_only=True)

    def where(self, line: int) -> str:
        return self.parts.where(line - 1)


def joined(folder: Path, sheets: Sequence[Sheet], notes: list[Note]) -> Sheet:
    """Columns are matched by name."""
    for sheet in sheets:
        for name, value in partitions(folder, Path(sheet.path)).items():
            sheet.columns.setdefault(name, pa.chunked_array([pa.repeat(value, len(sheet.lines))]))
    stack = Stack(sheets)
    # pandas stores no index for a part that counts from 0.
    names = [name for name in stack.names if stack.is_shared(name) or not name.startswith("__index_level_")]
    for sheet in sheets:
        if absent := [name for name in names if sheet.get(name) is None]:
            raise ValueError(
                f"The files in {folder} are not the parts of one table: {sheet.path} lacks {listing(absent)}, "
                f"which {stack.parts(absent[0])[0][0].path} has."
            )
    check_shape(folder, stack.size, len(names))
    check_cells(folder, stack.size * len(names))
    # What holds for every part is said once.
    said: dict[str, Note] = {}
    for sheet in sheets:
        for note in sheet.notes:
            said.setdefault(note.text.replace(str(sheet.path), ""), note)
    notes = [Note(f"{len(sheets):,} files in {folder} were read as one table."), *notes, *said.values()]
    return _Joined(
        folder,
        {name: _column(stack, name) for name in names},
        pd.RangeIndex(1, stack.size + 1),
        stack.first.options,
        stack.first.delimiter,
        notes,
        [name for name in stack.first.row_names if name in names],
        set().union(*(sheet.exact for sheet in sheets)),
        parts=stack,
    )


def _column(stack: Stack, name: str) -> pa.ChunkedArray:
    """One part may have stored whole numbers, or nothing, where another has fractions."""
    parts = [pa.table({name: sheet.columns[own]}) for sheet, own in stack.parts(name)]
    with suppress(pa.ArrowException):
        return pa.concat_tables(parts, promote_options="permissive")[name]
    if all(map(is_numeric, stack.types(name))):
        return pa.chunked_array([sheet.values(own)[0] for sheet, own in stack.parts(name)])
    return pa.chunked_array([sheet.text(own).tolist() for sheet, own in stack.parts(name)], pa.string())

"""A table that is a folder of parts, as Spark, Dask, Arrow and Hive write it: its files, and their joined sheets."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from ...notes import Note
from ...options import listing
from ..natural_order import natural_order
from ..precision import common_precision
from ..size_limits import check_cells, check_shape
from .sheet import Sheet, is_numeric
from .stack import Stack

_PART_NAME = re.compile(
    r"(?!readme).*\.(?P<format>parquet|parq|pq|csv|tsv|txt|arrow|feather|ipc|xlsx?|ods)(\.(gz|bz2|xz|zst))?"
    r"|part-[\w-]+(\.(gz|bz2))?"  # Spark's, without a suffix
    r"|\d{6}_\d+",  # Hive's
    re.I,
)
_BLANK_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_UNSAFE_FOLDERS = {
    "_temporary": "is still being written, or its job failed",
    "_delta_log": "is a Delta table, whose folder keeps deleted rows too",
    ".hoodie": "is a Hudi table, whose folder keeps deleted rows too",
}


def visible_files(folder: Path) -> Iterator[Path]:
    """Yield the files in and below a folder, without markers such as _SUCCESS, checksums and lock files."""
    seen = set()
    for parent, subfolders, names in os.walk(folder, followlinks=True):
        real_parent = os.path.realpath(parent)
        if real_parent in seen:
            subfolders.clear()
            continue
        seen.add(real_parent)
        # A partition's column may have any name.
        subfolders[:] = [name for name in subfolders if "=" in name or not name.startswith(("_", "."))]
        for name in names:
            if not name.startswith(("_", ".", "~$")):
                yield Path(parent, name)


def is_part(path: Path) -> bool:
    """Return whether a file is named like a part of a table."""
    return bool(_PART_NAME.fullmatch(path.name))


def part_files(folder: Path) -> tuple[list[Path], list[Note]]:
    """Return the folder's parts in the order of their names, and notes on the files that were left out."""
    for name, fault in _UNSAFE_FOLDERS.items():
        marker = folder / name
        if marker.is_dir() and any(marker.iterdir()):
            raise ValueError(f"{folder} {fault}: it holds {name}. Export the table to a new folder.")
    files = sorted(visible_files(folder), key=natural_order)
    if any(path.name.endswith(".metadata.json") for path in files):
        raise ValueError(f"{folder} is an Iceberg table, whose folder keeps deleted rows too. Export the table.")

    parts = [path for path in files if is_part(path) and path.stat().st_size]
    if not parts:
        raise IsADirectoryError(f"{folder} holds no table's files. 'lets-torch embed' turns images into features.")
    examples = {_format_of(path): path.name for path in parts}
    if len(examples) > 1:
        raise ValueError(
            f"{folder} holds tables in several formats, such as {listing(examples.values())}, so they are hardly the "
            "parts of one. Name one file, or give the parts a folder of their own."
        )

    notes = []
    others = [str(path.relative_to(folder)) for path in files if not is_part(path)]
    if others:
        notes.append(Note(f"In {folder}, files that are not tables were left out: {listing(others)}."))
    return parts, notes


def _format_of(part: Path) -> str:
    """Return the suffix that names a part's format, or "" if it has none."""
    found = _PART_NAME.fullmatch(part.name)
    if found and found["format"]:
        return found["format"].lower()
    return ""


@dataclass
class _JoinedSheet(Sheet):
    """A sheet whose lines count through all the parts, and whose messages name a part's own line."""

    parts: Stack = field(kw_only=True)

    def where(self, line: int) -> str:
        return self.parts.where(line - 1)

    def files(self) -> list[tuple[str, int]]:
        return self.parts.files()


def join_parts(folder: Path, sheets: Sequence[Sheet], notes: list[Note]) -> Sheet:
    """Return the `sheets` of a folder's parts as one, with their columns matched by name and their notes added."""
    for sheet in sheets:
        for name, value in _partitions(folder, Path(sheet.path)).items():
            sheet.columns.setdefault(name, pa.chunked_array([pa.repeat(value, len(sheet.lines))]))
    stack = Stack(sheets)
    # pandas stores no index for a part that counts from 0.
    names = [name for name in stack.names if stack.is_shared(name) or not name.startswith("__index_level_")]
    _check_same_columns(folder, stack, names)
    check_shape(folder, stack.size, len(names))
    check_cells(folder, stack.size * len(names))

    columns = {name: _joined_column(stack, name) for name in names}
    joining = Note(f"{len(sheets):,} files in {folder} were read as one table.")
    return _JoinedSheet(
        path=folder,
        columns=columns,
        lines=pd.RangeIndex(1, stack.size + 1),
        options=stack.first.options,
        delimiter=stack.first.delimiter,
        notes=[joining, *notes, *_distinct_notes(sheets), *stack.number_notes()],
        row_names=[name for name in stack.first.row_names if name in names],
        exact=set().union(*(sheet.exact for sheet in sheets)),
        parts=stack,
    )


def _partitions(folder: Path, part: Path) -> dict[str, str]:
    """Return the columns that the folders above a part stand for, such as {"site": "North"} for site=North."""
    columns = {}
    for subfolder in part.relative_to(folder).parts[:-1]:
        if "=" in subfolder[1:]:
            name, value = subfolder.split("=", 1)
            columns[unquote(name)] = "" if value == _BLANK_PARTITION else unquote(value)
    return columns


def _check_same_columns(folder: Path, stack: Stack, names: Sequence[str]) -> None:
    for sheet in stack.sheets:
        absent = [name for name in names if sheet.get(name) is None]
        if absent:
            other, _ = stack.parts(absent[0])[0]
            raise ValueError(
                f"The files in {folder} are not the parts of one table: {sheet.path} lacks {listing(absent)}, "
                f"which {other.path} has."
            )


def _distinct_notes(sheets: Sequence[Sheet]) -> list[Note]:
    """Return the sheets' notes. Of those that differ only in the file that they name, the first stands for all."""
    notes: dict[str, Note] = {}
    for sheet in sheets:
        for note in sheet.notes:
            notes.setdefault(note.text.replace(str(sheet.path), ""), note)
    return list(notes.values())


def _joined_column(stack: Stack, name: str) -> pa.ChunkedArray:
    """Return the column in one type. One part may have stored whole numbers, or nothing, where another has text."""
    parts = stack.parts(name)
    are_numeric = all(map(is_numeric, stack.types(name)))
    if are_numeric and common_precision(stack.types(name)):
        return pa.chunked_array([pa.array(stack.values(name)[0], from_pandas=True)])
    tables = [pa.table({name: sheet.columns[spelling]}) for sheet, spelling in parts]
    with suppress(pa.ArrowException):
        return pa.concat_tables(tables, promote_options="permissive")[name]
    if are_numeric:
        return pa.chunked_array([sheet.values(spelling)[0] for sheet, spelling in parts])
    return pa.chunked_array([sheet.text(spelling).tolist() for sheet, spelling in parts], pa.string())

"""Read files of any format as sheets."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...advice import setting
from ...notes import Note
from ..read_options import ReadOptions
from ..size_limits import check_cells, check_shape
from .archives import unpacked
from .cells import SPACES
from .grids import Grid, find_grid, read_lines
from .lines import NoRowsError
from .part_files import part_files
from .parts import joined
from .sheet import Sheet
from .typed_formats import stored_sheet

_CELLS_AT_ONCE = 2**20


def read_sheet(path: str | Path, options: ReadOptions | None = None, *, expect: Sequence[str] = ()) -> Sheet:
    """`expect` names columns that help to recognise the header."""
    return read_sheets([Path(path)], options or ReadOptions(), expect=expect)[0]


def read_sheets(paths: Sequence[Path], options: ReadOptions, *, expect: Sequence[str] = ()) -> list[Sheet]:
    """Files that belong together, and so help to find each other's headers."""
    contents = [None if path.is_dir() else unpacked(path, options.sheet) for path in paths]
    sources = [read_lines(content, options) if content and content.is_grid else None for content in contents]
    sheets = []
    for path, content, source in zip(paths, contents, sources, strict=True):
        if content is None:
            sheets.append(_folder_sheet(path, options, expect))
            continue
        if source is None:
            sheets.append(stored_sheet(content, options))
            continue
        others = [other for other in sources if other is not None and other is not source]
        sheets.append(_grid_sheet(find_grid(source, options, expect, others), options))
    return sheets


def _folder_sheet(folder: Path, options: ReadOptions, expect: Sequence[str]) -> Sheet:
    paths, notes = part_files(folder)
    sheets: list[Sheet] = []
    for path in paths:
        # A part may be too short to show which line is its header.
        with suppress(NoRowsError):
            sheets.append(read_sheet(path, options, expect=[*expect, *(sheets[0].names if sheets else ())]))
    if not sheets:
        raise ValueError(f"The files in {folder} hold no rows.")
    return joined(folder, sheets, notes)


def _blocks(grid: Grid) -> Iterator[tuple[list[int], list[pa.Array]]]:
    """A few records at a time: their lines, and their columns."""
    path = grid.source.path
    step = max(1, _CELLS_AT_ONCE // len(grid.names or grid.source.head[-1].cells))
    while True:
        # One flat list, since a list for every record would keep the garbage collector busy.
        numbers, lengths, texts = [], [], [""]
        for line in islice(grid.records, step):
            numbers.append(line.number)
            lengths.append(len(line.cells))
            texts += line.cells
        if not numbers:
            return
        check_shape(path, len(numbers), max(lengths))
        check_cells(path, len(numbers) * max(lengths))
        columns = np.arange(max(lengths))[:, None]
        starts = 1 + np.cumsum(lengths) - lengths
        places = np.where(columns < lengths, starts + columns, 0)
        by_column = pc.utf8_trim(pa.array(texts, pa.string()), SPACES).take(places.ravel())
        yield numbers, [by_column.slice(start, len(numbers)) for start in range(0, places.size, len(numbers))]


def _grid_columns(grid: Grid) -> tuple[list[pa.ChunkedArray], pd.Index]:
    path = grid.source.path
    lines: list[int] = []
    blocks: list[list[pa.Array]] = []
    width = len(grid.names or ())
    for numbers, block in _blocks(grid):
        lines += numbers
        blocks.append(block)
        width = max(width, len(block))
        check_shape(path, len(lines), width)
        check_cells(path, len(lines) * width)
    if not lines:
        raise NoRowsError(f"{path} has a header and no rows.")
    for block in blocks:
        block += [pa.repeat("", len(block[0]))] * (width - len(block))
    return [pa.chunked_array(parts) for parts in zip(*blocks, strict=True)], pd.Index(lines)


def _grid_sheet(grid: Grid, options: ReadOptions) -> Sheet:
    path, source = grid.source.path, grid.source
    all_cells, lines = _grid_columns(grid)
    sheet = Sheet(path, {}, lines, options, source.delimiter, source.notes, exact=source.exact)
    names = chain(grid.names or (), [""] * len(all_cells))
    for number, name, cells in zip(source.columns, names, all_cells, strict=False):
        if not name:
            filled_rows = np.flatnonzero(pc.not_equal(cells, "").to_numpy())
            if not len(filled_rows):
                continue
            if grid.names is not None and sheet.columns:
                raise ValueError(
                    f"{sheet.where(lines[filled_rows[0]])}: column {number} has a value and no name. Delete it if "
                    "it is a stray, or give the header a cell above every column, row names too."
                )
            name = f"column {number}"
            if grid.names is not None:
                sheet.row_names.append(name)
        if name in sheet.columns:
            raise ValueError(
                f"{path} has two columns named {name!r}. Rename one; or, if the samples are the columns, "
                f"use {setting('transpose', True)}."
            )
        sheet.columns[name] = cells
    blank_lines = lines[-1] - lines[0] + 1 - len(lines)
    if len(sheet.columns) == 1 and blank_lines:
        sheet.notes.append(Note(f"{path} has one column, so its {blank_lines} blank lines were left out."))
    return sheet

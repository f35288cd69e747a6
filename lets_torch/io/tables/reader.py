"""Read files of any format as sheets."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice, repeat
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...advice import setting
from ...notes import Note
from ..read_options import ReadOptions
from ..size_limits import check_cells, check_shape
from .cells import SPACES
from .contents import unpacked
from .formatting import AMONG_PERCENTAGES, UNSAVED_FORMULA, Formatting
from .frames import stored_sheet
from .grids import Grid, find_grid, read_lines
from .lines import NoRowsError
from .parts import join_parts, part_files
from .sheet import Sheet

# Cells are Python strings until their block is turned into columns. A larger block takes more memory, and fewer calls.
_CELLS_IN_A_BLOCK = 2**20


def read_sheet(path: str | Path, options: ReadOptions | None = None, *, expect: Sequence[str] = ()) -> Sheet:
    """Return the table in a file, or in a folder of parts. `expect` names columns that help to recognise the header."""
    (sheet,) = read_sheets([Path(path)], options or ReadOptions(), expect=expect)
    return sheet


def read_sheets(paths: Sequence[Path], options: ReadOptions, *, expect: Sequence[str] = ()) -> list[Sheet]:
    """Return a sheet for each path, as `read_sheet` does. The files belong together, and help to find their headers."""
    # Both are keyed by the position in `paths`. A folder is in neither, and only a grid of cells has lines.
    contents = {position: unpacked(path, options.sheet) for position, path in enumerate(paths) if not path.is_dir()}
    lines = {position: read_lines(content, options) for position, content in contents.items() if content.is_grid}
    sheets = []
    for position, path in enumerate(paths):
        if position in lines:
            others = [lines[other] for other in lines if other != position]
            grid = find_grid(lines[position], options, expect, others)
            sheets.append(_grid_sheet(grid, options))
        elif position in contents:
            sheets.append(stored_sheet(contents[position], options))
        else:
            sheets.append(_folder_sheet(path, options, expect))
    return sheets


def _folder_sheet(folder: Path, options: ReadOptions, expect: Sequence[str]) -> Sheet:
    paths, notes = part_files(folder)
    sheets: list[Sheet] = []
    for path in paths:
        # A part may be too short to show which line is its header.
        known_names = sheets[0].names if sheets else []
        with suppress(NoRowsError):
            sheets.append(read_sheet(path, options, expect=[*expect, *known_names]))
    if not sheets:
        raise ValueError(f"The files in {folder} hold no rows.")
    return join_parts(folder, sheets, notes)


def _grid_sheet(grid: Grid, options: ReadOptions) -> Sheet:
    """Return the grid as named columns. One that has no name is left out if blank, and else goes by its number."""
    source = grid.source
    has_header = grid.names is not None
    columns, lines = _grid_columns(grid)
    sheet = Sheet(source.path, {}, lines, options, source.delimiter, source.notes, exact=source.exact)
    names = chain(grid.names or (), repeat(""))
    for number, name, cells in zip(source.columns, names, columns, strict=False):
        if not name:
            filled_rows = np.flatnonzero(pc.not_equal(cells, "").to_numpy())
            if not len(filled_rows):
                continue
            name = f"column {number}"
            is_first = not sheet.columns
            if has_header and not is_first:
                raise ValueError(
                    f"{sheet.where(lines[filled_rows[0]])}: column {number} has a value and no name. Delete it if "
                    "it is a stray, or give the header a cell above every column, row names too."
                )
            if has_header:
                sheet.row_names.append(name)
        if name in sheet.columns:
            raise ValueError(
                f"{source.path} has two columns named {name!r}. Rename one; or, if the samples are the columns, "
                f"use {setting('transpose', True)}."
            )
        sheet.columns[name] = cells
        if not options.transpose:
            _note_formatting(sheet, name, source.formatting, number)
    # In a single column, a blank line may have been a missing value.
    spanned_lines = lines[-1] - lines[0] + 1
    blank_lines = spanned_lines - len(lines)
    if len(sheet.columns) == 1 and blank_lines:
        sheet.notes.append(Note(f"{source.path} has one column, so its {blank_lines} blank lines were left out."))
    return sheet


def _note_formatting(sheet: Sheet, name: str, formatting: Formatting, number: int) -> None:
    """Add to the sheet what a workbook's formatting says of the column with this name, and this number in the file."""
    if number in formatting.unsaved:
        lines = sheet.lines.intersection(list(formatting.unsaved[number]))
        if len(lines):
            sheet.notes.append(Note.warning(f"{sheet.where(lines.min())}, column {name!r} {UNSAVED_FORMULA}"))
    if number not in formatting.percentages:
        return
    is_percentage = sheet.lines.isin(formatting.percentages[number])
    if is_percentage.any():
        sheet.shown_as_percentages.add(name)
        others = pd.to_numeric(sheet.text(name)[~is_percentage], errors="coerce")
        beyond_fractions = others[others.abs() > 1]
        if len(beyond_fractions):
            problem = f"{sheet.where(beyond_fractions.index[0])}, column {name!r} {AMONG_PERCENTAGES}"
            sheet.notes.append(Note.warning(problem))


def _grid_columns(grid: Grid) -> tuple[list[pa.ChunkedArray], pd.Index]:
    """Return the records as columns of trimmed text, and the number of each record's line."""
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
        blank_column = pa.repeat("", len(block[0]))
        block += [blank_column] * (width - len(block))
    columns = [pa.chunked_array(chunks) for chunks in zip(*blocks, strict=True)]
    return columns, pd.Index(lines)


def _blocks(grid: Grid) -> Iterator[tuple[list[int], list[pa.Array]]]:
    """Yield the records a block at a time, as the numbers of their lines and their columns."""
    expected_width = len(grid.names or grid.source.head[-1].cells)
    records_in_a_block = max(1, _CELLS_IN_A_BLOCK // expected_width)
    while True:
        numbers = []
        lengths = []
        # One flat list, since a list for every record would keep the garbage collector busy.
        # Its first cell is the blank with which short records are padded.
        cells = [""]
        for line in islice(grid.records, records_in_a_block):
            numbers.append(line.number)
            lengths.append(len(line.cells))
            cells += line.cells
        if not numbers:
            return
        height = len(numbers)
        width = max(lengths)
        check_shape(grid.source.path, height, width)
        check_cells(grid.source.path, height * width)

        record_starts = 1 + np.cumsum(lengths) - lengths
        columns = np.arange(width)[:, None]
        has_cell = columns < lengths  # (width, height)
        positions = np.where(has_cell, record_starts + columns, 0)
        trimmed = pc.utf8_trim(pa.array(cells, pa.string()), SPACES)
        by_column = trimmed.take(positions.ravel())
        yield numbers, [by_column.slice(column * height, height) for column in range(width)]

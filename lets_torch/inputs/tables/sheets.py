"""Read a file of any format as a sheet."""

from collections.abc import Sequence
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ...options import listing
from ..limits import MOST_BYTES, MOST_COLUMNS, check_shape
from ..options import ReadOptions
from .cells import SPACES, as_text, name_key
from .delimited import decode, read_grid
from .frames import frame_sheet
from .headers import under_header
from .sheet import Sheet

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def read_sheets(paths: Sequence[Path], options: ReadOptions, *, expect: Sequence[str] = ()) -> list[Sheet]:
    return [read_sheet(path, options, expect=expect[:1]) for path in paths]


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
    check_shape(path, len(grid[0]), len(grid))
    columns, lines = under_header(
        [pc.utf8_trim(cells, SPACES) for cells in grid], options.header_line, expect, path, notes
    )
    return Sheet(path, columns, lines, options, delimiter, notes)


def _parquet(path: Path, options: ReadOptions) -> Sheet:
    try:
        file = pq.ParquetFile(path)
        check_shape(path, file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
    except pa.ArrowException as error:
        raise ValueError(f"{path} is not a readable Parquet file: {error}") from error
    return frame_sheet(table, path, options)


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
        notes.append(f"{path} has several sheets. The largest, {sheet.name!r}, was read; --sheet picks another.")
    rows = sheet.to_python(skip_empty_area=False)
    return [pa.chunked_array([list(map(as_text, column))], pa.string()) for column in zip(*rows, strict=True)]

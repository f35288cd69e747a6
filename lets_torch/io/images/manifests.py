"""A manifest is a table with a column of images: their files' paths, or their files' bytes."""

import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ...advice import Decision, refusal, setting
from ...arrays import as_frame
from ...options import listing
from ..read_options import ReadOptions
from ..tables.cells import SPACES, as_text
from ..tables.frames import frame_sheet, series_as_frame
from ..tables.reader import read_sheet
from ..tables.sheet import Sheet
from .decoding import is_image_content
from .files import Files, has_image_suffix, is_dicom
from .volumes import is_nifti

# Whether a column holds images is judged from this many cells, since each may need a look at the disk.
_SAMPLED_CELLS = 20
# Hugging Face stores an image as these two fields, of which either may be null.
_BYTES_FIELD = ".bytes"
_PATH_FIELD = ".path"


def open_manifest(source: Any, image_column: str | None) -> Files:
    """Return the images that a file or a frame lists, for work that needs none of its other columns."""
    if isinstance(source, Path):
        expect = [image_column] if image_column else []
        sheet = with_first_row(read_sheet(source, expect=expect))
    else:
        sheet = frame_sheet(source, "the table", ReadOptions())
    name = named_column(sheet, image_column) if image_column else only_column(sheet, image_columns(sheet))
    files = listed_files(sheet, name)
    for line, file in zip(sheet.lines, files, strict=True):
        if file is None:
            raise ValueError(f"{sheet.where(line)}: column {name!r} has no value. Fill it in, or remove the row.")
    id_name = id_column(sheet, name)
    ids = sheet.text(id_name).tolist() if id_name else [str(row) for row in range(len(files))]
    return Files(Path(sheet.path), ids, files, sheet.notes)


def with_first_row(sheet: Sheet) -> Sheet:
    """Return the sheet, read again without a header if its supposed header is the first of a bare list of paths."""
    header_was_guessed = isinstance(sheet.path, Path) and sheet.options.header_line is None
    if header_was_guessed and any(_names_image(name, folder_of(sheet)) for name in image_columns(sheet)):
        return read_sheet(sheet.path, replace(sheet.options, header_line=0))
    return sheet


# Tables in memory


def is_hugging_face(source: Any, kind: str) -> bool:
    """Return whether `source` is of the class called `kind` in the package `datasets`."""
    # The package is never imported here: whoever holds its objects has done so already.
    return isinstance(source, getattr(sys.modules.get("datasets"), kind, ()))


def as_table(source: Any) -> Any:
    """Return a frame for whatever holds a table or a list of images' paths in memory, and None for anything else."""
    if is_hugging_face(source, "DatasetDict"):
        raise ValueError(f"This is a DatasetDict. Pass one of its splits: {listing(source.keys())}.")
    if is_hugging_face(source, "Dataset"):
        return _hugging_face_table(source)
    is_list = isinstance(source, list | tuple) or (isinstance(source, np.ndarray) and source.ndim == 1)
    is_list_of_texts = is_list and len(source) > 0 and all(isinstance(item, str | PathLike) for item in source)
    if not is_list_of_texts:
        return as_frame(series_as_frame(source))
    paths = [os.fspath(item) for item in source]
    if not _names_image(paths[0], Path()):
        return None
    return pa.table({"path": paths})


def _hugging_face_table(dataset: Any) -> pa.Table | None:
    """Return its table, or None if its items must be taken one by one: they are transformed, or hold pixel arrays."""
    has_transform = dataset.format["type"] == "custom"
    if has_transform:
        return None
    table = dataset.with_format("arrow", dataset.format["columns"])[:]
    has_pixel_arrays = False
    for first_row in table.slice(0, 1).to_pylist():
        has_pixel_arrays = any(np.ndim(cell) > 1 for cell in first_row.values())
    may_have_image_files = any(map(pa.types.is_struct, table.schema.types))
    if has_pixel_arrays and not may_have_image_files:
        return None
    return table


# The column of images


def image_columns(sheet: Sheet) -> list[str]:
    """Return the columns that hold images, judged by their first cells.

    Bare names of files give way to a column that holds the files, or whose paths lead to them.
    """
    columns = [name for name in sheet.names if _holds_images(sheet, name)]
    names_of_bytes = {names_column(sheet, name) for name in columns}
    columns = [name for name in columns if name not in names_of_bytes]
    with_files = [name for name in columns if finds_files(sheet, name)]
    found = with_files or columns
    # Beside pictures, a column of NIfTI files is more likely to hold their masks or their source.
    return [name for name in found if not lists_nifti(sheet, name)] or found


def lists_nifti(sheet: Sheet, name: str) -> bool:
    """Return whether the first cells of a column of images all name NIfTI files."""
    return not holds_bytes(sheet, name) and all(map(is_nifti, _first_cells(sheet, name)))


def named_column(sheet: Sheet, name: str) -> str:
    """Return the column of images that the user calls `name`. Of Hugging Face's two fields, it is the filled one."""
    bytes_column = sheet.get(name + _BYTES_FIELD)
    if bytes_column is None:
        return sheet.find(name)
    has_bytes = sheet.columns[bytes_column].null_count < len(sheet.lines)
    return bytes_column if has_bytes else sheet.find(name + _PATH_FIELD)


def only_column(sheet: Sheet, found: Sequence[str]) -> str:
    """Return the one column of images that was `found`, and refuse none or several."""
    if not found:
        raise ValueError(
            f"{sheet.path} has no column with the paths or bytes of images; its columns are {listing(sheet.names)}. "
            f"If one of them has, name it with {setting('image_column')}. For texts, use {setting('text_column')}."
        )
    if len(found) > 1:
        problem = f"Several columns hold images: {listing(found)}. Name one with {setting('image_column')}."
        raise refusal([Decision(problem, {"image_column": found[0]})])
    return found[0]


def names_column(sheet: Sheet, name: str) -> str | None:
    """Return the column of paths that goes with one of Hugging Face's columns of bytes, or None for any other."""
    if not name.endswith(_BYTES_FIELD):
        return None
    return sheet.get(name.removesuffix(_BYTES_FIELD) + _PATH_FIELD)


def id_column(sheet: Sheet, name: str) -> str | None:
    """Return the column that identifies the images in column `name`: one called id, or their paths, or else None."""
    paths = names_column(sheet, name) if holds_bytes(sheet, name) else name
    for column in filter(None, [sheet.get("id"), paths]):
        cells = sheet.text(column)
        tells_rows_apart = cells.is_unique and (cells != "").all()
        if column == name or tells_rows_apart:
            return column
    return None


def holds_bytes(sheet: Sheet, name: str) -> bool:
    """Return whether the column's type is binary."""
    kind = sheet.columns[name].type
    return pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_binary_view(kind)


def finds_files(sheet: Sheet, name: str) -> bool:
    """Return whether the column holds the files' bytes, or one of its first paths leads to a file."""
    if holds_bytes(sheet, name):
        return True
    folder = folder_of(sheet)
    return any(os.path.isfile(_path_in(folder, cell)) for cell in _first_cells(sheet, name))


def _holds_images(sheet: Sheet, name: str) -> bool:
    if holds_bytes(sheet, name):
        return any(map(is_image_content, _first_cells(sheet, name)))
    kind = sheet.columns[name].type
    is_text = kind == pa.string() or pa.types.is_dictionary(kind)
    if not is_text:
        return False
    cells = _first_cells(sheet, name)
    folder = folder_of(sheet)
    # The disk is first asked about two cells only, since a table may have very many columns.
    if not any(_names_image(cell, folder) for cell in cells[:2]):
        return False
    return 2 * sum(_names_image(cell, folder) for cell in cells) > len(cells)


def _first_cells(sheet: Sheet, name: str) -> list[Any]:
    cells = filter(None, sheet.columns[name][:_SAMPLED_CELLS].to_pylist())
    return [cell.strip(SPACES) if isinstance(cell, str) else cell for cell in cells]


def _names_image(text: str, folder: Path) -> bool:
    if has_image_suffix(text) or is_nifti(text):
        return True
    # A DICOM file may be named by its UID, which has several points.
    is_number = not text.strip("0123456789.,+-eE") and text.count(".") < 2
    return not is_number and is_dicom(_path_in(folder, text))


# The files


def folder_of(sheet: Sheet) -> Path:
    """Return the folder that the sheet's paths are relative to. For a frame, that is the working directory."""
    return sheet.path.parent if isinstance(sheet.path, Path) else Path()


def listed_files(sheet: Sheet, name: str) -> list[Any]:
    """Return for each row the image's path, or an Arrow scalar with its bytes, or None if the cell is blank."""
    if holds_bytes(sheet, name):
        names = names_column(sheet, name)
        paths = _paths(sheet, names) if names else [None] * len(sheet.lines)
        return [cell if cell.is_valid else path for cell, path in zip(sheet.columns[name], paths, strict=True)]
    paths = _paths(sheet, name)
    given = [path for path in paths if path]
    if given and not any(map(os.path.exists, given)):
        base = "the working directory" if sheet.is_frame else "the manifest's folder"
        raise FileNotFoundError(
            f"None of the files in column {name!r} of {sheet.path} exists, such as {given[0]}. Paths must be absolute "
            f"or relative to {base}, {folder_of(sheet).resolve()}. Nothing is downloaded."
        )
    return paths


def _paths(sheet: Sheet, name: str) -> list[str | None]:
    folder = folder_of(sheet)
    # Accents stay as they are, since the disk may tell two spellings apart.
    cells = (as_text(cell).strip(SPACES) for cell in sheet.columns[name].to_pylist())
    return [None if sheet.is_missing(cell) else _path_in(folder, cell) for cell in cells]


def _path_in(folder: Path, written: str) -> str:
    path = os.path.join(folder, os.path.expanduser(written))
    is_from_windows = "\\" in written and not os.path.exists(path)
    return path.replace("\\", "/") if is_from_windows else path

"""Typed columns as sheets: data frames, Arrow tables, and their files (Parquet, JSON, Stata, SAS, SPSS)."""

import os
import struct
from collections.abc import Callable, Container, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...advice import install_advice, setting
from ...notes import Note
from ...options import listing
from ..read_options import ReadOptions
from ..size_limits import check_cells, check_packing, check_shape, check_unpacked
from .arrow_size import unpacked_size
from .cells import SPACES, as_text
from .contents import Content
from .json_records import json_records
from .lines import NoRowsError
from .sheet import Sheet, is_numeric

_Column = tuple[str, pa.ChunkedArray]
_TICKS_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_PARQUET_BYTES = {"INT32": 4, "FLOAT": 4, "INT64": 8, "DOUBLE": 8, "INT96": 12}
# What pandas makes of a zero in a SAS transport file.
_XPORT_ZERO = 2.0**-260


# Frames in memory


def series_as_frame(source: Any) -> Any:
    """Return a series of categories, text or lists as a frame. A series of numbers, or anything else, stays as is."""
    is_series = hasattr(type(source), "to_frame") and not hasattr(type(source), "columns")
    if not is_series:
        return source
    is_category = str(source.dtype).lower().startswith(("categor", "enum"))
    holds_numbers = np.asarray(source[:100]).dtype.kind in "biuf"
    if holds_numbers and not is_category:
        return source
    return source.to_frame()


def frame_sheet(frame: Any, title: str | Path, options: ReadOptions) -> Sheet:
    """Return a pandas frame or an Arrow table as a sheet, whose columns keep their types.

    `title` is the file that it came from, whose rows count from 1, or what to call a frame, whose rows count from 0.
    """
    if 0 in frame.shape:
        raise NoRowsError(f"{title} must have at least one row and one column; its shape is {frame.shape}.")
    is_file = isinstance(title, Path)
    if isinstance(frame, pd.DataFrame):
        index, body = _pandas_columns(frame)
    else:
        index, body = _arrow_columns(frame)

    columns: dict[str, pa.ChunkedArray] = {}
    for name, cells in body:
        if is_file:
            name = name.strip(SPACES)
        for field_name, field_cells in _flattened(name, cells):
            columns[_unused_name(field_name, columns)] = field_cells
    # An index that was kept as a column too is that column.
    index_columns = {name: _in_plain_type(cells) for name, cells in index if name not in columns}

    first_line = 1 if is_file else 0
    lines = pd.RangeIndex(first_line, first_line + len(frame))
    sheet = Sheet(title, index_columns | columns, lines, options, row_names=list(index_columns))
    if options.transpose:
        return _transposed(sheet)
    return sheet


def _unused_name(name: str, taken: Container[str]) -> str:
    """Return `name` or, if that is taken, "name (2)" and so on."""
    candidate = name
    count = 1
    while candidate in taken:
        count += 1
        candidate = f"{name} ({count})"
    return candidate


def _index_name(name: Any, level: int) -> str:
    """Return the name of a level of an index. One without a name is called what Arrow calls it."""
    return f"__index_level_{level}__" if name is None else str(name)


def _pandas_columns(frame: pd.DataFrame) -> tuple[list[_Column], list[_Column]]:
    """Return the levels of the index, unless it merely counts the rows, and the columns."""
    index = []
    is_named = any(name is not None for name in frame.index.names)
    if is_named or not frame.index.equals(pd.RangeIndex(len(frame))):
        for level, name in enumerate(frame.index.names):
            cells = frame.index.get_level_values(level).to_series()
            index.append((_index_name(name, level), _from_pandas(cells)))
    body = [(str(name), _from_pandas(cells)) for name, cells in frame.items()]
    return index, body


def _from_pandas(cells: pd.Series) -> pa.ChunkedArray:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        codes = cells.cat.codes.to_numpy()
        levels = pa.array(map(as_text, cells.cat.categories.tolist()), pa.string())
        return pa.chunked_array([pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), levels)])
    if not isinstance(cells.dtype, pd.PeriodDtype | pd.IntervalDtype):
        with suppress(pa.ArrowException, OverflowError, TypeError, UnicodeEncodeError):
            array = pa.array(cells, from_pandas=True)
            return array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array])
    # Cells of several types are read as a file's would be.
    texts = []
    for cell in cells.astype(object).where(cells.notna(), None):
        if hasattr(cell, "tolist"):
            cell = cell.tolist()
        # JSON can hold half of an emoji, which is no UTF-8.
        texts.append(as_text(cell).encode(errors="replace").decode())
    return pa.chunked_array([texts], pa.string())


def _arrow_columns(table: pa.Table) -> tuple[list[_Column], list[_Column]]:
    """Return the levels of the index that pandas stored, unless it merely counts the rows, and the other columns."""
    stored_index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    columns = list(zip(table.column_names, table.columns, strict=True))
    index = [(name, cells) for name, cells in columns if name in stored_index]
    body = [(name, cells) for name, cells in columns if name not in stored_index]
    for level in stored_index:
        # A range is stored only in the metadata.
        is_range = isinstance(level, dict) and level.get("kind") == "range"
        if not is_range:
            continue
        numbers = range(level["start"], level["stop"], level["step"])
        only_counts_rows = level["name"] is None and numbers == range(len(table))
        if len(numbers) == len(table) and not only_counts_rows:
            cells = pa.chunked_array([np.arange(numbers.start, numbers.stop, numbers.step)])
            index.append((_index_name(level["name"], 0), cells))
    return index, body


def _flattened(name: str, cells: pa.ChunkedArray) -> Iterator[_Column]:
    """Yield the column or, if it holds structs, a column such as "name.field" for each of their fields."""
    if not pa.types.is_struct(cells.type):
        yield name, _in_plain_type(cells)
        return
    for field, field_cells in zip(cells.type, cells.flatten(), strict=True):
        yield from _flattened(f"{name}.{field.name}", field_cells)


def _in_plain_type(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return the column with tensors as lists, categories as text, durations as seconds, and text as `pa.string()`."""
    kind = cells.type
    if isinstance(kind, pa.FixedShapeTensorType):
        return pa.chunked_array([chunk.storage for chunk in cells.chunks])
    if pa.types.is_dictionary(kind) and kind.value_type not in (pa.string(), pa.large_string()):
        texts = pa.array(map(as_text, cells.to_pylist()), pa.string())
        return pa.chunked_array([texts.dictionary_encode()])
    if pa.types.is_duration(kind):
        ticks = cells.cast(pa.int64()).cast(pa.float64(), safe=False)
        return pc.divide(ticks, _TICKS_PER_SECOND[kind.unit])
    if pa.types.is_large_string(kind) or pa.types.is_string_view(kind):
        return cells.cast(pa.string())
    return cells


def _transposed(sheet: Sheet) -> Sheet:
    """Return the sheet with its columns as rows. The row names, or a first column of text, name the features."""
    first, *others = sheet.names
    first_is_text = not is_numeric(sheet.columns[first].type)
    if sheet.row_names or first_is_text:
        features = sheet.text(first).tolist()
        samples = [name for name in others if name not in sheet.row_names]
    else:
        features = [str(line) for line in sheet.lines]
        samples = sheet.names
    if not samples:
        raise ValueError(f"{sheet.path} has no column of values to transpose.")

    id_name = _unused_name("id", features)
    columns = {id_name: pa.chunked_array([samples])}
    for name, row in zip(features, _as_matrix(sheet, samples), strict=True):
        columns[_unused_name(name, columns)] = pa.chunked_array([row])

    # Messages number a sample by its column, and an index is not one of those.
    start = sheet.lines[0]
    if first_is_text and not sheet.row_names:
        start += 1
    lines = pd.RangeIndex(start, start + len(samples))
    return Sheet(sheet.path, columns, lines, sheet.options, row_names=[id_name])


def _as_matrix(sheet: Sheet, names: list[str]) -> np.ndarray:
    """Return the named columns side by side: as floats if all their values fit, and else as text."""
    if all(is_numeric(sheet.columns[name].type) for name in names):
        with suppress(pa.ArrowInvalid):
            return np.column_stack([sheet.columns[name].cast(pa.float64()).to_numpy() for name in names])
    return np.column_stack([sheet.text(name) for name in names])


# Frames in files


class _UnreadableError(Exception):
    """A library could not read the file."""


def stored_sheet(content: Content, options: ReadOptions) -> Sheet:
    """Return the table in a file of named and typed columns."""
    format_name, read = _READERS[content.kind]
    notes: list[Note] = []
    try:
        frame = read(content, options, notes)
    except (_UnreadableError, pa.ArrowException, struct.error, EOFError, OSError) as error:
        raise ValueError(f"{content.path} is not a readable {format_name} file: {error}") from error
    check_shape(content.path, *frame.shape)
    sheet = frame_sheet(frame, content.path, options)
    sheet.notes += notes
    return sheet


def _read_parquet(content: Content, options: ReadOptions, notes: list[Note]) -> pa.Table:
    import pyarrow.parquet as pq

    with content.open() as source, pq.ParquetFile(source) as file:
        schema = file.schema_arrow
        _check_parquet_size(file.metadata, content.path, source.seek(0, os.SEEK_END))

    # A long text that is stored once and used in every row must be measured before it is repeated.
    text_columns = [column.name for column in schema if column.type in (pa.string(), pa.large_string(), pa.binary())]
    with content.open() as source, pq.ParquetFile(source, read_dictionary=text_columns) as file:
        table = file.read()
    text_bytes = 0
    for name in text_columns:
        for chunk in table[name].chunks:
            lengths = pc.binary_length(chunk.dictionary).take(chunk.indices)
            text_bytes += pc.sum(lengths).as_py() or 0
    check_unpacked(content.path, text_bytes)

    for name in text_columns:
        table = table.set_column(schema.get_field_index(name), name, table[name].cast(schema.field(name).type))
    return table.replace_schema_metadata(schema.metadata)


def _check_parquet_size(metadata: Any, path: Path, file_size: int) -> None:
    check_shape(path, metadata.num_rows, metadata.num_columns)
    chunks = []
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        chunks += [group.column(position) for position in range(metadata.num_columns)]
    check_cells(path, sum(chunk.num_values for chunk in chunks))
    size = sum(chunk.total_uncompressed_size for chunk in chunks)
    packed_size = sum(chunk.total_compressed_size for chunk in chunks)
    check_unpacked(path, size, packed_size)
    # A run of equal numbers is stored as one, even without compression.
    decoded_size = sum(chunk.num_values * _PARQUET_BYTES.get(chunk.physical_type, 1) for chunk in chunks)
    check_packing(path, decoded_size, file_size)


def _read_arrow(content: Content, options: ReadOptions, notes: list[Note]) -> pa.Table:
    data = content.read()
    with pa.ipc.open_file(data) as reader:
        check_unpacked(content.path, unpacked_size(memoryview(data)), len(data))
        return reader.read_all()


def _read_json(content: Content, options: ReadOptions, notes: list[Note]) -> pd.DataFrame:
    records = json_records(content, options.encoding, notes)
    has_one_object_of_columns = len(records) == 1 and all(isinstance(each, dict | list) for each in records[0].values())
    if not has_one_object_of_columns:
        check_cells(content.path, len(records) * len(set().union(*records)))
        return pd.DataFrame(records, dtype=object)
    try:
        return pd.DataFrame(records[0], dtype=object).reset_index(drop=True)
    except ValueError as error:
        raise _UnreadableError("it must hold an object for each row, or one of equally long columns") from error


def _read_stata(content: Content, options: ReadOptions, notes: list[Note]) -> pd.DataFrame:
    try:
        with content.open() as file:
            frame = pd.read_stata(file, convert_categoricals=False)
    except (ValueError, KeyError, IndexError) as error:
        raise _UnreadableError(error) from error
    try:
        with content.open() as file:
            labelled = pd.read_stata(file).select_dtypes("category")
    except ValueError:
        notes.append(
            Note(f"{content.path} gives several values one label, so its codes were read and not their labels.")
        )
        return frame
    return _with_value_labels(frame, dict(labelled.items()), notes)


def _read_sas(content: Content, options: ReadOptions, notes: list[Note]) -> pd.DataFrame:
    # pandas reads transport files of version 5 only.
    is_version_8 = content.read(25).endswith(b"LIBV8")
    if is_version_8:
        return _read_with_readstat("read_xport", content, options.encoding, notes)
    try:
        with content.open() as file:
            if content.kind == "xport":
                frame = pd.read_sas(file, format="xport", encoding=options.encoding or "utf-8")
                return frame.replace(_XPORT_ZERO, 0.0)
            return pd.read_sas(file, format="sas7bdat", encoding=options.encoding or "infer")
    except UnicodeDecodeError as error:
        raise _UnreadableError(f"name the {setting('encoding')} of its text") from error
    except (ValueError, KeyError, IndexError) as error:
        raise _UnreadableError(error) from error


def _read_spss(content: Content, options: ReadOptions, notes: list[Note]) -> pd.DataFrame:
    if content.suffix == ".por":
        # This reader takes no encoding.
        return _read_with_readstat("read_por", content, None, notes)
    return _read_with_readstat("read_sav", content, options.encoding, notes)


def _read_with_readstat(function: str, content: Content, encoding: str | None, notes: list[Note]) -> pd.DataFrame:
    try:
        import pyreadstat
    except ImportError as error:
        raise ImportError(f"Reading {content.path} needs pyreadstat. {install_advice('spss')}") from error
    source = str(content.path) if content.data is None else content.open()
    keywords = {"encoding": encoding} if encoding else {}
    try:
        frame, metadata = getattr(pyreadstat, function)(source, **keywords)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise _UnreadableError(error) from error
    labelled = {}
    for name, labels in metadata.variable_value_labels.items():
        if name in frame:
            labelled[name] = frame[name].astype(object).replace(labels)
    return _with_value_labels(frame, labelled, notes)


def _with_value_labels(frame: pd.DataFrame, labelled: dict[str, pd.Series], notes: list[Note]) -> pd.DataFrame:
    """Return the frame with a category for each column that has a label for every value.

    `labelled` holds columns with their labels in place of their codes. One with labels for a few is a measurement.
    """
    for name, cells in labelled.items():
        labels = [value for value in cells.dropna().unique() if isinstance(value, str)]
        if not labels:
            continue
        if len(labels) == cells.nunique():
            frame[name] = pd.Categorical(cells.astype(object))
        else:
            notes.append(
                Note.warning(
                    f"Column {name!r} was read as numbers, though some have labels: {listing(labels)}. "
                    f"If those mean no value, give their numbers as {setting('missing_code')}."
                )
            )
    return frame


# By `Content.kind`: the format's name in messages, and its reader.
_READERS: dict[str, tuple[str, Callable[[Content, ReadOptions, list[Note]], Any]]] = {
    "parquet": ("Parquet", _read_parquet),
    "arrow": ("Arrow", _read_arrow),
    "json": ("JSON", _read_json),
    "stata": ("Stata", _read_stata),
    "sas": ("SAS", _read_sas),
    "xport": ("SAS", _read_sas),
    "spss": ("SPSS", _read_spss),
}

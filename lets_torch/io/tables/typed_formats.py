"""Files that store named and typed columns: Parquet, Arrow, Stata, SAS and SPSS."""

import struct
from collections.abc import Callable
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...advice import setting
from ...notes import Note
from ...options import listing
from ..read_options import ReadOptions
from ..size_limits import check_cells, check_shape, check_unpacked
from .archives import Content
from .frames import frame_sheet
from .sheet import Sheet

# What pandas makes of a zero in a SAS transport file.
_XPORT_ZERO = 2.0**-260


class _UnreadableError(Exception):
    """A library could not read the file."""


def stored_sheet(content: Content, options: ReadOptions) -> Sheet:
    title, read = _FORMATS[content.kind]
    notes: list[Note] = []
    try:
        frame = read(content, options, notes)
    except (_UnreadableError, pa.ArrowException, struct.error, EOFError, OSError) as error:
        raise ValueError(f"{content.path} is not a readable {title} file: {error}") from error
    check_shape(content.path, *frame.shape)
    sheet = frame_sheet(frame, content.path, options)
    sheet.notes += notes
    return sheet


def _source(content: Content) -> Any:
    return str(content.path) if content.data is None else pa.BufferReader(content.data)


def _parquet(content: Content, options: ReadOptions, notes: list[Note]) -> pa.Table:
    import pyarrow.parquet as pq

    with pq.ParquetFile(_source(content)) as file:
        about, schema = file.metadata, file.schema_arrow
    check_shape(content.path, about.num_rows, about.num_columns)
    groups = map(about.row_group, range(about.num_row_groups))
    chunks = [group.column(position) for group in groups for position in range(about.num_columns)]
    check_cells(content.path, sum(chunk.num_values for chunk in chunks))
    size = sum(chunk.total_uncompressed_size for chunk in chunks)
    check_unpacked(content.path, size, sum(chunk.total_compressed_size for chunk in chunks))
    # A long text that is stored once and used in every row must be measured before it is repeated.
    texts = [column.name for column in schema if column.type in (pa.string(), pa.large_string(), pa.binary())]
    with pq.ParquetFile(_source(content), read_dictionary=texts) as file:
        table = file.read()
    parts = [part for name in texts for part in table[name].chunks]
    lengths = (pc.sum(pc.binary_length(part.dictionary).take(part.indices)).as_py() for part in parts)
    check_unpacked(content.path, sum(filter(None, lengths)))
    for name in texts:
        table = table.set_column(schema.get_field_index(name), name, table[name].cast(schema.field(name).type))
    return table.replace_schema_metadata(schema.metadata)


def _arrow(content: Content, options: ReadOptions, notes: list[Note]) -> pa.Table:
    with content.open() as file, pa.ipc.open_file(file) as reader:
        batches, size = [], 0
        for position in range(reader.num_record_batches):
            batches.append(reader.get_batch(position))
            size += batches[-1].nbytes
            check_unpacked(content.path, size)
        return pa.Table.from_batches(batches, reader.schema)


def _with_labels(codes: pd.DataFrame, labelled: dict[str, pd.Series], notes: list[Note]) -> pd.DataFrame:
    """A variable with a label for every value is a category. One with labels for a few is a measurement."""
    for name, cells in labelled.items():
        words = [value for value in cells.dropna().unique() if isinstance(value, str)]
        if words and len(words) == cells.nunique():
            codes[name] = pd.Categorical(cells.astype(object))
        elif words:
            notes.append(
                Note.warning(
                    f"Column {name!r} was read as numbers, though some have labels: {listing(words)}. "
                    f"If those mean no value, give their numbers as {setting('missing_code')}."
                )
            )
    return codes


def _stata(content: Content, options: ReadOptions, notes: list[Note]) -> pd.DataFrame:
    try:
        with content.open() as file:
            codes = pd.read_stata(file, convert_categoricals=False)
    except (ValueError, KeyError, IndexError) as error:
        raise _UnreadableError(error) from error
    try:
        with content.open() as file:
            labelled = pd.read_stata(file).select_dtypes("category")
    except ValueError:
        notes.append(
            Note(f"{content.path} gives several values one label, so its codes were read and not their labels.")
        )
        return codes
    return _with_labels(codes, dict(labelled.items()), notes)


def _sas(content: Content, options: ReadOptions, notes: list[Note]) -> pd.DataFrame:
    if content.read(25).endswith(b"LIBV8"):
        return _through_readstat("read_xport", content, options, notes)
    is_xport = content.kind == "xport"
    layout, encoding = ("xport", "utf-8") if is_xport else ("sas7bdat", "infer")
    try:
        with content.open() as file:
            frame = pd.read_sas(file, format=layout, encoding=options.encoding or encoding)
    except UnicodeDecodeError as error:
        raise _UnreadableError(f"name the {setting('encoding')} of its text") from error
    except (ValueError, KeyError, IndexError) as error:
        raise _UnreadableError(error) from error
    return frame.replace(_XPORT_ZERO, 0.0) if is_xport else frame


def _spss(content: Content, options: ReadOptions, notes: list[Note]) -> pd.DataFrame:
    return _through_readstat("read_por" if content.suffix == ".por" else "read_sav", content, options, notes)


def _through_readstat(function: str, content: Content, options: ReadOptions, notes: list[Note]) -> pd.DataFrame:
    try:
        import pyreadstat
    except ImportError as error:
        raise ImportError(f"Reading {content.path} needs pyreadstat: pip install 'lets-torch[spss]'.") from error
    source = str(content.path) if content.data is None else content.open()
    encoding = {"encoding": options.encoding} if options.encoding and function != "read_por" else {}
    try:
        codes, about = getattr(pyreadstat, function)(source, **encoding)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise _UnreadableError(error) from error
    labels = about.variable_value_labels
    labelled = {name: codes[name].astype(object).replace(labels[name]) for name in labels if name in codes}
    return _with_labels(codes, labelled, notes)


_FORMATS: dict[str, tuple[str, Callable[[Content, ReadOptions, list[Note]], Any]]] = {
    "parquet": ("Parquet", _parquet),
    "arrow": ("Arrow", _arrow),
    "stata": ("Stata", _stata),
    "sas": ("SAS", _sas),
    "xport": ("SAS", _sas),
    "spss": ("SPSS", _spss),
}

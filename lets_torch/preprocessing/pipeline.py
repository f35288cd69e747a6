"""The one way in: paths, frames, arrays and images become `Features`.

Tables go through `table_features`, those that list images through `manifests`, those of texts through `text_tables`,
and arrays through `array_features`. Each gives a `Draft`: features that may still have missing values, or *gaps*, with
any questions that only the user can answer. `missing_values` then fills or drops the gaps, or refuses the input.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..advice import setting
from ..arrays import as_frame, column_names, text_columns
from ..io.images.manifests import as_table, image_columns, with_first_row
from ..io.images.sources import is_image_source
from ..io.numpy_files import ARRAY_SUFFIXES
from ..io.precision import FLOAT32, is_partly_widened
from ..io.read_options import ReadOptions
from ..io.tables.frames import frame_sheet
from ..io.tables.reader import read_sheets
from ..io.tables.redcap import one_row_a_record
from ..io.tables.stack import Stack
from ..notes import Note, raise_warnings
from ..options import listing
from .alignment import SourceRows, index_of
from .array_features import array_draft, round_columns
from .bags import mind_volumes
from .column_names import is_saved_index_name
from .column_roles import obvious_role_warnings
from .embeddings import embedding_draft, holds_embeddings, joined_draft
from .features import Features, picked
from .image_folders import image_draft
from .labels import as_list, label_from_text
from .manifests import ImageEncoder, find_image_column, manifest_draft
from .metadata import GivenMetadata, given_columns, mentioned_names, read_column
from .missing_values import Draft, settle_missing_values
from .table_features import Request, table_draft
from .text_tables import TextEncoder, as_text_tables, text_draft

# The four limits below are judgements that bound the cost of a check.
# A column of two groups is refused if it spells them in more ways than this.
_MOST_SPELLINGS = 50
# All rows are compared with the first only if this many at the top are equal.
_HEAD_ROWS = 20
# A column's precision is judged from a sample of at most this many rows, and about this many cells.
_ROWS_FOR_PRECISION = 256
_CELLS_FOR_PRECISION = 2**16


def read_features(
    sources: Sequence[Any],
    options: ReadOptions | None = None,
    *,
    given: GivenMetadata | None = None,
    group_column: str | None = None,
    pick: Sequence[str] | None = None,
    encode: ImageEncoder | None = None,
    encode_texts: TextEncoder | None = None,
    ids: Any = None,
    may_adjust: bool = True,
    is_comparison: bool = False,
) -> Features:
    """Return the `sources`, one above the other, as features without gaps, and raise the warnings about them.

    Each source is a group, unless `group_column` holds the groups. With `pick`, just two of that column's groups are
    kept: those named, or its only two if `pick` is empty. `encode` turns images into features, and
    `encode_texts` texts. `ids`, one for each row of the source, take the place of those that it has.

    Metadata are suggested only if the caller takes any, and so passes `given`; covariates only for a study that
    `may_adjust` for them. `is_comparison` says that the groups will be tested against each other, so that gaps
    which are more common in one of them matter.
    """
    options = options or ReadOptions()
    # After transposing, a frame's index names the features and not the rows.
    index = None
    if not options.transpose:
        index = _joined_index(sources)
    if encode_texts:
        sources, options = as_text_tables(sources, options)
    elif options.text_column or (given and given.phrases):
        raise ValueError(f"{setting('text_column')} and phrases are for a pool of features, and cannot be used here.")
    request = Request(options, given, group_column, pick, may_adjust=may_adjust and not is_comparison)
    sources = _normalised(sources)

    draft = _read_draft(sources, request, encode, encode_texts)
    draft.is_comparison = is_comparison
    _round_widened_columns(draft.features)

    rows = _source_rows(draft, sources, index)
    if ids is not None:
        rows = _replace_ids(draft.features, rows, ids)
    draft.features.source = rows
    _add_given_metadata(draft, rows, options)

    features = settle_missing_values(draft, options)
    _add_column_warnings(features, options)
    features = draft.finish(features)
    keeps_irregular_columns = options.irregular == "keep" and features.metadata.covariates is not None
    if keeps_irregular_columns:
        features.left_out = []
        features.notes.append(Note("As asked, columns are kept even if they follow the covariates irregularly."))
    features.metadata = features.metadata.pooled_by(given)
    raise_warnings(features.notes)
    return features


def _read_draft(
    sources: Sequence[Any], request: Request, encode: ImageEncoder | None, encode_texts: TextEncoder | None
) -> Draft:
    """Return the draft from the first reader that suits the sources."""
    options = request.options
    if encode_texts and options.text_column:
        return _read_texts(sources, request, encode_texts)
    if any(map(holds_embeddings, sources)):
        return embedding_draft(sources, request)
    if options.embeddings:
        read_stack = partial(_stacked, titles=_titles(sources), options=options, given=request.given)
        return joined_draft(sources, request, read_stack)
    if encode and options.volumes and not any(map(is_table, sources)):
        return image_draft(sources, _titles(sources), request, encode)
    if encode and any(map(is_image_source, sources)):
        return _read_images(sources, request, encode)
    if all(map(is_table, sources)) and not _are_plain_frames(sources, request):
        return _read_tables(sources, request, encode)
    return _read_arrays(sources, request)


def is_table(source: Any) -> bool:
    """Return whether the source is a frame, or the path of anything but a file of arrays."""
    if isinstance(source, Path):
        return source.suffix.lower() not in ARRAY_SUFFIXES
    return as_frame(source) is not None


def two_groups(features: Features, column: str) -> tuple[np.ndarray, list[object]]:
    """Return a zero or a one for each row (n,), and the names of the two groups. `column` is where they came from."""
    spellings, places = np.unique(np.asarray(features.groups, str), return_inverse=True)
    names: list[Any] = []
    labels = [label_from_text(str(spelling), names) for spelling in spellings[:_MOST_SPELLINGS]]
    if len(names) != 2 or len(spellings) > _MOST_SPELLINGS:
        raise ValueError(f"Column {column!r} must hold two groups; it holds {listing(spellings.tolist())}.")
    codes = np.array([names.index(label) for label in labels])
    return codes[places], names


def _round_widened_columns(features: Features) -> None:
    """Round to float32 each column in which some values, but not all, were once stored as float32.

    Their last digits would otherwise tell those rows from the others. A single array is taken as it is.
    """
    is_single_array = features.names is None and features.groups is None
    is_float64 = str(features.values.dtype).endswith("float64")
    if is_single_array or not is_float64 or not features.width:
        return
    size = len(features.values)
    affordable_rows = max(2, _CELLS_FOR_PRECISION // features.width)
    count = min(size, _ROWS_FOR_PRECISION, affordable_rows)
    evenly_spaced_rows = np.linspace(0, size - 1, count).astype(int)
    sample = features.values[evenly_spaced_rows]
    if not isinstance(sample, np.ndarray):
        sample = sample.cpu().numpy()
    columns = np.flatnonzero(is_partly_widened(sample.reshape(count, -1))).tolist()
    if columns:
        round_columns(features, {FLOAT32: columns})


def _joined_index(sources: Sequence[Any]) -> Any:
    """Return the pandas indexes of the sources, one after the other, or None unless each has one."""
    indexes = [index_of(source) for source in sources]
    if any(index is None for index in indexes):
        return None
    return indexes[0].append(indexes[1:])


def _normalised(sources: Sequence[Any]) -> list[Any]:
    """Return paths as `Path`s, and frames as pandas or Arrow tables with their columns in one order."""
    first, *others = map(_as_path_or_table, sources)
    return [first, *(_in_column_order_of(first, source) for source in others)]


def _as_path_or_table(source: Any) -> Any:
    if isinstance(source, str | PathLike):
        return Path(source)
    table = as_table(source)
    if table is None:
        return source
    return table


def _in_column_order_of(first: Any, source: Any) -> Any:
    """Return a frame with the same columns as the `first` in its order, and any other source as it is."""
    if as_frame(first) is None or as_frame(source) is None:
        return source
    wanted = column_names(first) or []
    names = column_names(source) or []
    positions = {name: position for position, name in enumerate(names)}
    has_same_columns = sorted(names) == sorted(wanted) and len(positions) == len(names)
    if names == wanted or not has_same_columns:
        return source
    order = [positions[name] for name in wanted]
    if hasattr(source, "iloc"):
        return source.iloc[:, order]
    return source.select(order)


def _titles(sources: Sequence[Any]) -> list[str]:
    """Return what messages call each source: its path, or else the name of the argument."""
    titles = []
    for number, source in enumerate(sources):
        if isinstance(source, Path):
            titles.append(str(source))
        elif len(sources) == 1:
            titles.append("features")
        elif len(sources) == 2:
            titles.append("xy"[number])
        else:
            titles.append(f"source {number}")
    return titles


def _are_plain_frames(tables: Sequence[Any], request: Request) -> bool:
    """Return whether these are frames of numbers with the same columns, all of them features, and so like arrays."""
    options = request.options
    has_table_options = request.named_columns or options.transpose or options.repeats or options.volumes
    if has_table_options:
        return False
    if any(isinstance(table, Path) or text_columns(table) for table in tables):
        return False
    names = column_names(tables[0]) or []
    has_saved_index = any(map(is_saved_index_name, names))
    columns_differ = any(column_names(table) != names for table in tables[1:])
    if has_saved_index or columns_differ:
        return False
    size = sum(map(len, tables))
    metadata = given_columns(request.given, size, lambda name: name in names)
    return not any(column.is_only_named for column in metadata)


def _read_images(sources: Sequence[Any], request: Request, encode: ImageEncoder) -> Draft:
    titles = _titles(sources)
    if not all(is_image_source(source) or _lists_images(source, request.options) for source in sources):
        raise ValueError(f"Of {' and '.join(titles)}, only one holds images. The groups must be of one kind.")
    return image_draft(sources, titles, request, encode)


def _lists_images(source: Any, options: ReadOptions) -> bool:
    if not is_table(source):
        return False
    stack = _stacked([source], ["the table"], options, named=[], given=None)
    return bool(image_columns(stack.first))


def _read_tables(sources: Sequence[Any], request: Request, encode: ImageEncoder | None) -> Draft:
    """Return the draft of tables whose columns are the features, or of manifests, which list an image in each row."""
    titles = _titles(sources)
    stack = _stacked(sources, titles, request.options, request.named_columns, request.given)
    expects_images = getattr(encode, "expects_images", False)
    image_column, image_decisions = find_image_column(stack, request, expects_images)
    if request.options.repeats:
        # Positions would count the records, and not the source's rows.
        options = replace(request.options, id_column=stack.first.row_names[0])
        request = replace(request, options=options)
    if image_column is None:
        draft = table_draft(stack, request)
    elif encode is None:
        raise ValueError(f"{titles[0]} lists images, and a table of features is needed here.")
    else:
        draft = manifest_draft(stack, image_column, request, encode)
    draft.decisions = [*image_decisions, *draft.decisions]
    return _with_notes_of(stack, draft)


def _read_texts(sources: Sequence[Any], request: Request, encode: TextEncoder) -> Draft:
    titles = _titles(sources)
    for other in ("image_column", "volumes", "embeddings"):
        if getattr(request.options, other):
            raise ValueError(f"With {setting('text_column')} the features come from texts. Leave out {setting(other)}.")
    for source, title in zip(sources, titles, strict=True):
        is_folder_of_images = isinstance(source, Path) and is_image_source(source)
        if not is_table(source) or is_folder_of_images or holds_embeddings(source):
            raise ValueError(f"{title} is not a table, and has no column {request.options.text_column[0]!r}.")
    stack = _stacked(sources, titles, request.options, request.named_columns, request.given)
    return _with_notes_of(stack, text_draft(stack, request, encode))


def _with_notes_of(stack: Stack, draft: Draft) -> Draft:
    """Return the draft with the notes, warnings, titles and sizes of the files that it was read from."""
    draft.features.notes += stack.number_notes()
    for sheet in stack.sheets:
        draft.reading_warnings += [note for note in sheet.notes if note.is_warning]
    draft.features.files = stack.files()
    draft.features.has_parts = len(draft.features.files) > len(stack.sheets)
    return draft


def _stacked(
    tables: Sequence[Any],
    titles: Sequence[str],
    options: ReadOptions,
    named: Sequence[str],
    given: GivenMetadata | None,
) -> Stack:
    """Return the files and frames as one stack. The columns that are `named` help to find a file's header."""
    paths = [table for table in tables if isinstance(table, Path)]
    # Files are read together, since each may settle the layout of the other.
    from_files = iter(read_sheets(paths, options, expect=named))
    sheets = []
    for table, title in zip(tables, titles, strict=True):
        if isinstance(table, Path):
            sheets.append(with_first_row(next(from_files)))
        else:
            sheets.append(frame_sheet(table, title, options))
    wanted = [*named, *mentioned_names(given)]
    has_subjects = given is not None and given.subjects is not None
    return Stack([one_row_a_record(sheet, wanted, has_subjects) for sheet in sheets])


def _read_arrays(sources: Sequence[Any], request: Request) -> Draft:
    titles = _titles(sources)
    if request.named_columns:
        raise ValueError(f"{titles[0]} is an array and has no column {request.named_columns[0]!r}.")
    draft = array_draft(sources, titles, request.options)
    draft.given = given_columns(request.given, len(draft.features.values))
    mind_volumes(draft)
    return draft


def _source_rows(draft: Draft, sources: Sequence[Any], index: Any) -> SourceRows:
    """Return all rows of the draft, with each name by which the index of a Series may know them."""
    features = draft.features
    aliases: list[Sequence[Any]] = []
    if draft.id_parts:
        aliases.append(draft.id_parts)
    are_several_paths = len(sources) > 1 and all(isinstance(source, Path) for source in sources)
    if features.ids and are_several_paths:
        # Among two folders, an id starts with its folder, which an index may leave out.
        pairs = zip(features.ids, np.asarray(features.groups), strict=True)
        aliases.append([name.removeprefix(f"{sources[group].as_posix()}/") for name, group in pairs])
    return SourceRows(len(features.values), index, features.ids, aliases, is_single=len(sources) == 1)


def _replace_ids(features: Features, rows: SourceRows, ids: Any) -> SourceRows:
    """Give the features these `ids`, and return the `rows` with them. The source's own ids remain as an alias."""
    names = as_list(ids)
    if len(names) != rows.size:
        raise ValueError(f"features has {rows.size:,} rows, and there are {len(names):,} ids.")
    index = rows.index
    if index is None:
        # With an array, the ids' own index is the one that Series from the same table share.
        index = index_of(ids)
    elif index_of(ids) is not None:
        order = rows.order_of(ids.index, "ids", features.notes)
        if order is not None:
            names = picked(names, order)
    features.ids = names
    aliases = list(rows.aliases)
    if rows.ids:
        aliases.append(rows.ids)
    return replace(rows, index=index, ids=names, aliases=aliases)


def _add_given_metadata(draft: Draft, rows: SourceRows, options: ReadOptions) -> None:
    """Add the user's metadata to the draft. Those that came as values are first put in the order of the rows."""
    notes = draft.features.notes
    for column in draft.given:
        if not column.is_read:
            column = read_column(column.aligned(rows, notes), notes, options.missing_code)
        if draft.features.phrases and column.role == "hint" and column.name is None:
            # A phrase is found by its name, so each hint beside it needs one too.
            number = 1 + sum(other.role == "hint" for other in draft.metadata)
            column = replace(column, name=f"hint {number}")
        draft.metadata.append(column)


def _add_column_warnings(features: Features, options: ReadOptions) -> None:
    """Add to the notes of a table the warnings that cost too little to wait for `diagnose`."""
    values = features.values
    if not features.names or not isinstance(values, np.ndarray):
        return
    warnings = obvious_role_warnings(features, options.columns)
    features.notes += warnings.values()
    features.warned_columns = tuple(warnings)
    starts_constant = len(values) > 1 and (values[:_HEAD_ROWS] == values[0]).all()
    is_constant = starts_constant and (values == values[0]).all()
    if is_constant:
        features.notes.append(Note.warning("All rows have the same features, so no difference can be found."))

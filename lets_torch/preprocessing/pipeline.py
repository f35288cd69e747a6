"""The one way in: paths, frames, arrays and images become `Features`.

Tables go through `column_roles`, those that list images through `manifests`, and arrays through `array_features`. Each
gives a `Draft`, whose gaps and open decisions `missing_values` settles.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..advice import setting
from ..arrays import as_frame, column_names, numeric, text_columns
from ..io.images.manifests import as_table, image_columns, with_first_row
from ..io.images.sources import is_image_source
from ..io.numpy_files import ARRAY_SUFFIXES, read_array
from ..io.read_options import ReadOptions
from ..io.tables.frames import frame_sheet
from ..io.tables.reader import read_sheets
from ..io.tables.redcap import one_row_a_record
from ..io.tables.stack import Stack
from ..notes import raise_warnings
from ..options import listing
from .alignment import SourceRows, index_of
from .array_features import array_draft
from .column_names import is_saved_index_name
from .column_roles import table_draft
from .features import Features
from .id_columns import kept_column_warnings
from .labels import as_list
from .manifests import Manifest, find_image_column
from .metadata import GivenColumn, GivenMetadata, Grouping, from_cells, given_columns
from .missing_values import Draft, settle_missing_values
from .sheet_labels import label_from_text
from .views import origin_notes, origin_of, views_of, with_views

ImageEncoder = Callable[[Sequence[Any]], Features]
"""Turns folders, files, data sets or loaders into features. With several, each is a group.

One that was given an image model says so with a true attribute `expects_images`.
"""


def read_features(
    sources: Sequence[Any],
    options: ReadOptions | None = None,
    *,
    given: Grouping | None = None,
    group_column: str | None = None,
    pick: Sequence[str] | None = None,
    encode: ImageEncoder | None = None,
    ids: Any = None,
    may_adjust: bool = True,
) -> Features:
    """Several sources are stacked, and each is a group, unless `group_column` holds the groups.

    With `pick`, just two of that column's groups are kept: those named, or its only two if `pick` is empty.
    `ids`, one for each row of the source, take the place of those that it has. Covariates are suggested only
    for a test that `may_adjust` for them.

    Each of the features' notes that is a warning is raised here.
    """
    options = options or ReadOptions()
    named = [*filter(None, [group_column]), *options.named_columns]
    indexes = [None if options.transpose else index_of(source) for source in sources]
    sources = [_prepared(source) for source in sources]
    sources[1:] = [_in_order_of(sources[0], source) for source in sources[1:]]
    titles, is_reshaped = _titles(sources), options.transpose or options.repeats
    manifest = None
    if encode and any(map(is_image_source, sources)):
        if not all(is_image_source(source) or _lists_images(source, options) for source in sources):
            raise ValueError(f"Of {' and '.join(titles)}, only one holds images. The groups must be of one kind.")
        _check_unnamed(titles[0], named, "holds images")
        features = encode(sources)
        draft = Draft(features, features.row_name, is_finite=True)
    elif all(map(is_table, sources)) and (named or is_reshaped or not _are_plain(sources, given)):
        stack = _stack(sources, titles, options, named, given)
        if options.repeats:
            # Positions would count the records, and not the source's rows.
            options = replace(options, id_column=stack.first.row_names[0])
        expects_images = getattr(encode, "expects_images", False)
        column, decisions = find_image_column(stack, options, [*named, *_metadata_names(given)], expects_images)
        if column is None:
            draft = table_draft(stack, options, given, group_column, pick, may_adjust)
        elif encode is None:
            raise ValueError(f"{titles[0]} lists images, and a table of features is needed here.")
        else:
            manifest = Manifest(stack, column, options, given, group_column, pick)
            draft = manifest.draft
            draft.decisions[:0] = decisions
        draft.features.notes += stack.number_notes()
    else:
        _check_unnamed(titles[0], named, "is an array")
        draft = array_draft(_array_parts(sources, titles, options), titles, options)
    if draft.given is None:
        draft.given = given_columns(given, len(draft.features.values), lambda _: False)
    draft.is_comparison = not isinstance(given, GivenMetadata)
    _pair_with_rows(draft, sources, indexes, ids, options)
    features = _with_warnings(settle_missing_values(draft, options), options)
    if manifest and encode:
        features = manifest.encoded(features, encode)
    elif isinstance(sources[0], torch.Tensor) and not draft.is_finite:
        features.values = torch.from_numpy(features.values).to(sources[0].device)
    raise_warnings(features.notes)
    return features


def _pair_with_rows(draft: Draft, sources: Sequence[Any], indexes: list[Any], ids: Any, options: ReadOptions) -> None:
    """Add the `ids` and the metadata that were given as values, each in the order of the rows."""
    features, notes = draft.features, draft.features.notes
    index = None if any(each is None for each in indexes) else indexes[0].append(indexes[1:])
    aliases: list[Sequence[Any]] = [draft.id_parts] if draft.id_parts else []
    if features.ids and len(sources) > 1 and all(isinstance(source, Path) for source in sources):
        # Among two folders, an id starts with its folder.
        pairs = zip(features.ids, np.asarray(features.groups), strict=True)
        aliases.append([name.removeprefix(f"{sources[group].as_posix()}/") for name, group in pairs])
    rows = SourceRows(len(features.values), index, features.ids, aliases, len(sources) == 1)
    if ids is not None:
        names = as_list(ids)
        if len(names) != rows.size:
            raise ValueError(f"features has {rows.size:,} rows, and there are {len(names):,} ids.")
        order = None if index is None or index_of(ids) is None else rows.order_of(ids.index, "ids", notes)
        features.ids = names if order is None else [names[place] for place in order]
        rows = replace(rows, ids=features.ids, aliases=[*aliases, *filter(None, [rows.ids])])
        # With an array, the ids' own index is the one that Series from the same table share.
        rows = rows if index is not None else replace(rows, index=index_of(ids))
    features.source = rows
    for column in draft.given or []:
        if isinstance(column, GivenColumn):
            column = from_cells(column.aligned(rows, notes), notes, options.missing_code)
        draft.metadata.append(column)


def _prepared(source: Any) -> Any:
    if isinstance(source, str | PathLike):
        return Path(source)
    frame = as_table(source)
    return source if frame is None else frame


def _in_order_of(first: Any, source: Any) -> Any:
    """A frame with the same columns as the `first`, in its order. Any other source is left as it is."""
    if as_frame(first) is None or as_frame(source) is None:
        return source
    wanted, names = column_names(first) or [], column_names(source) or []
    positions = {name: position for position, name in enumerate(names)}
    if names == wanted or sorted(positions) != sorted(wanted) or len(positions) < len(names):
        return source
    order = [positions[name] for name in wanted]
    return source.iloc[:, order] if hasattr(source, "iloc") else source.select(order)


def _titles(sources: Sequence[Any]) -> list[str]:
    """What messages call each source."""
    roles = {1: ["features"], 2: ["x", "y"]}.get(len(sources)) or [f"source {at}" for at in range(len(sources))]
    return [str(source) if isinstance(source, Path) else role for source, role in zip(sources, roles, strict=True)]


def is_table(source: Any) -> bool:
    if isinstance(source, Path):
        return source.suffix.lower() not in ARRAY_SUFFIXES
    return as_frame(source) is not None


def _lists_images(source: Any, options: ReadOptions) -> bool:
    return is_table(source) and bool(image_columns(_stack([source], ["the table"], options, [], None).first))


def _are_plain(tables: Sequence[Any], given: Grouping | None) -> bool:
    """Whether these are frames of numbers with the same columns, all of them features, and so as good as arrays."""
    if any(isinstance(table, Path) or text_columns(table) for table in tables):
        return False
    names = column_names(tables[0]) or []
    if any(map(is_saved_index_name, names)) or any(column_names(table) != names for table in tables[1:]):
        return False
    metadata = given_columns(given, sum(map(len, tables)), names.__contains__)
    return all(column.cells is not None for column in metadata)


def _check_unnamed(title: str, named: Sequence[str], kind: str) -> None:
    if named:
        raise ValueError(f"{title} {kind} and has no column {named[0]!r}.")


def _stack(
    tables: Sequence[Any], titles: Sequence[str], options: ReadOptions, named: Sequence[str], given: Grouping | None
) -> Stack:
    files = iter(read_sheets([table for table in tables if isinstance(table, Path)], options, expect=named))
    sheets = []
    for table, title in zip(tables, titles, strict=True):
        sheets.append(with_first_row(next(files)) if isinstance(table, Path) else frame_sheet(table, title, options))
    named = [*named, *_metadata_names(given)]
    has_subjects = given is not None and given.subjects is not None
    return Stack([one_row_a_record(sheet, named, has_subjects) for sheet in sheets])


def _metadata_names(given: Grouping | None) -> list[str]:
    return [name for value in (vars(given) if given else {}).values() for name in _column_names(value)]


def _column_names(given: Any) -> list[str]:
    names = given if isinstance(given, list | tuple) else [given]
    return [name for name in names if isinstance(name, str)]


def _array_parts(sources: Sequence[Any], titles: Sequence[str], options: ReadOptions) -> list[Features]:
    parts = []
    for source, title in zip(sources, titles, strict=True):
        if not isinstance(source, Path):
            names = column_names(source)
            part = Features(source, names=names, origins=names)
        elif is_table(source):
            raise ValueError("Give two tables or two arrays: an array has no column names to match.")
        else:
            stored = read_array(source)
            part = Features(stored.values, stored.ids, thumbnails=stored.thumbnails)
            source = with_views(stored.values, stored.views, stored.origin)
        values = numeric(part.values, title)
        if options.transpose and (values.ndim != 2 or part.ids or part.names):
            raise ValueError(f"{setting('transpose', True)} needs tables, or matrices without ids; {title} is neither.")
        parts.append(
            replace(part, values=values.T)
            if options.transpose
            else replace(
                part, values=values, views=views_of(source), made_by=origin_of(source), notes=origin_notes(source)
            )
        )
    return parts


def _with_warnings(features: Features, options: ReadOptions) -> Features:
    if features.names and isinstance(features.values, np.ndarray):
        features.notes += kept_column_warnings(features.values, features.names, options.columns)
    return features


def two_groups(features: Features, column: str) -> tuple[np.ndarray, list[object]]:
    """Zeros and ones from the cells of the group column, and the two groups' names."""
    names: list = []
    cells, places = np.unique(np.asarray(features.groups, str), return_inverse=True)
    labels = [label_from_text(str(cell), names) for cell in cells[:50]]
    if len(names) != 2 or len(cells) > 50:
        raise ValueError(f"Column {column!r} must hold two groups; it holds {listing(cells.tolist())}.")
    return np.array([names.index(label) for label in labels])[places], names

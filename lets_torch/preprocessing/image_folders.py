"""Images that come without a table.

A folder of volumes, or one whose DICOM headers are named, is read as the manifest of its files.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ..io.images.files import Files, Folder
from ..io.images.sources import open_files
from ..io.images.volume_arrays import VolumeSlices
from ..io.images.volumes import slice_name
from ..io.numpy_files import ARRAY_SUFFIXES, read_array
from ..io.tables.frames import frame_sheet
from ..io.tables.stack import Stack
from .bags import with_bags_as_subjects
from .dicom_columns import DicomColumns
from .features import Features
from .manifests import ImageEncoder, ListedImages, bare_draft, with_encoded_images, with_features_of
from .metadata import given_columns
from .missing_values import Draft
from .table_features import Request

_ID_COLUMN = "file"


def image_draft(sources: Sequence[Any], titles: Sequence[str], request: Request, encode: ImageEncoder) -> Draft:
    """Return the draft of some folders, data sets or loaders, each of which is a group. `titles` name them."""
    as_volumes = request.options.volumes
    opened = [None if is_array_file(source) else open_files(source, as_volumes=as_volumes) for source in sources]
    listings = [files for files in opened if files is not None]
    are_all_files = len(listings) == len(sources) and all(map(len, listings))
    if are_all_files:
        columns = DicomColumns([file for files in listings for file in files.files])
        keywords = columns.named(request)
        if keywords or any(files.has_volumes for files in listings):
            draft, images = folder_draft(listings, columns, keywords, request)
            draft.finish = partial(with_encoded_images, images, draft.where, encode)
            return draft

    if request.named_columns:
        raise ValueError(f"{titles[0]} holds images and has no column {request.named_columns[0]!r}.")
    if as_volumes and not listings:
        return _array_draft(sources, request, encode)
    if len(listings) < len(sources) and any(files.has_volumes for files in listings):
        raise ValueError(f"Of {' and '.join(titles)}, only one holds volumes as files. The groups must be of one kind.")
    for files in listings:
        files.has_subjects = request.given is not None and request.given.subjects is not None
    features = encode([source if files is None else files for source, files in zip(sources, opened, strict=True)])
    given = given_columns(request.given, len(features.values))
    return Draft(features, features.row_name, is_finite=True, given=given)


def is_array_file(source: Any) -> bool:
    """Return whether the source is the path of one of NumPy's files."""
    return isinstance(source, Path) and source.suffix.lower() in ARRAY_SUFFIXES


def folder_draft(
    listings: Sequence[Files], columns: DicomColumns, keywords: Sequence[str], request: Request
) -> tuple[Draft, ListedImages]:
    """Return the `bare_draft` of a table with each file's id and the headers with these `keywords`, and its images."""
    sheets = []
    ids = []
    for files in listings:
        prefix = f"{files.path.as_posix()}/" if len(listings) > 1 else ""
        own_ids = [prefix + name for name in files.ids]
        sheet = frame_sheet(pa.table({_ID_COLUMN: own_ids}), str(files.path), request.options)
        sheet.notes += files.notes
        sheets.append(sheet)
        ids += own_ids
    stack = columns.added_to(Stack(sheets), keywords)

    first = listings[0]
    images = ListedImages(
        files=[file for files in listings for file in files.files],
        folder=first.path if isinstance(first, Folder) else Path(),
        titles=[str(files.path) for files in listings],
        as_volumes=request.options.volumes,
        subfolders=first.groups if len(listings) == 1 else None,
    )
    options = replace(request.options, id_column=request.options.id_column or [_ID_COLUMN])
    draft, _ = bare_draft(stack, replace(request, options=options))
    draft.where = ids.__getitem__
    if request.options.id_column and len(listings) == 1:
        # Under other ids, the lab's sheet still has to say which file is meant.
        draft.features.identifiers[_ID_COLUMN] = np.array(ids, object)
    return draft, images


def _array_draft(sources: Sequence[Any], request: Request, encode: ImageEncoder) -> Draft:
    """Return a draft with a row for each volume of some arrays or data sets. Its `finish` gives one for each slice."""
    features = Features(values=None)
    groups = []
    for source in sources:
        if is_array_file(source):
            stored = read_array(source, is_table=False)
            groups.append(VolumeSlices(stored.values))
            features.ids = stored.ids if len(sources) == 1 else None
        else:
            groups.append(VolumeSlices(source))
    counts = [int(slices.bags[-1]) + 1 for slices in groups]
    features.values = np.empty((sum(counts), 0))
    if len(groups) > 1:
        features.groups = np.repeat(np.arange(len(groups)), counts)
    given = given_columns(request.given, sum(counts))
    finish = partial(_with_encoded_slices, groups, encode)
    return Draft(features, features.row_name, is_finite=True, given=given, finish=finish)


def _with_encoded_slices(groups: Sequence[VolumeSlices], encode: ImageEncoder, volumes: Features) -> Features:
    """Return the features of each slice of the `volumes` that were kept, with what is known of its volume."""
    numbers = np.concatenate([slices.numbers for slices in groups])
    bags = np.cumsum(numbers == 0) - 1
    positions = np.arange(len(volumes.values)) if volumes.kept is None else volumes.kept
    encoded = encode(groups)
    is_kept = np.isin(bags, positions)
    if not is_kept.all():
        encoded = encoded.of_rows(np.flatnonzero(is_kept))

    rows = volumes.of_rows(positions.searchsorted(bags[is_kept]))
    names = rows.ids or list(map(str, bags[is_kept]))
    rows.ids = [slice_name(name, number) for name, number in zip(names, numbers[is_kept].tolist(), strict=True)]
    return with_features_of(encoded, with_bags_as_subjects(rows, bags[is_kept]))

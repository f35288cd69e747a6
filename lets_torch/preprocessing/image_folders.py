"""Images that come without a table. A folder whose DICOM headers are named is read as the manifest of its files."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ..io.images.files import Files, Folder
from ..io.images.sources import open_files
from ..io.tables.frames import frame_sheet
from ..io.tables.stack import Stack
from .dicom_columns import DicomColumns
from .manifests import ImageEncoder, ListedImages, listed_draft
from .metadata import given_columns
from .missing_values import Draft
from .table_features import Request

_ID_COLUMN = "file"


def image_draft(sources: Sequence[Any], titles: Sequence[str], request: Request, encode: ImageEncoder) -> Draft:
    """Return the draft of some folders, data sets or loaders, each of which is a group. `titles` name them."""
    opened = [open_files(source) for source in sources]
    listings = [files for files in opened if files is not None]
    are_all_files = len(listings) == len(sources) and all(map(len, listings))
    if are_all_files:
        columns = DicomColumns([file for files in listings for file in files.files])
        keywords = columns.named(request)
        if keywords:
            return _listed_draft(listings, columns, keywords, request, encode)

    if request.named_columns:
        raise ValueError(f"{titles[0]} holds images and has no column {request.named_columns[0]!r}.")
    for files in listings:
        files.has_subjects = request.given is not None and request.given.subjects is not None
    features = encode([source if files is None else files for source, files in zip(sources, opened, strict=True)])
    given = given_columns(request.given, len(features.values))
    return Draft(features, features.row_name, is_finite=True, given=given)


def _listed_draft(
    listings: Sequence[Files], columns: DicomColumns, keywords: Sequence[str], request: Request, encode: ImageEncoder
) -> Draft:
    """Return the draft of a table that has each file's id and the headers with these `keywords`."""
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
        groups=first.groups if len(listings) == 1 else None,
    )
    options = replace(request.options, id_column=request.options.id_column or [_ID_COLUMN])
    draft, _ = listed_draft(stack, images, replace(request, options=options), encode)
    draft.where = ids.__getitem__
    if request.options.id_column and len(listings) == 1:
        # Under other ids, the lab's sheet still has to say which file is meant.
        draft.features.identifiers[_ID_COLUMN] = np.array(ids, object)
    return draft

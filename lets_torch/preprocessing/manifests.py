"""A *manifest* is a table whose features come from the images that it lists. Its other columns are never features."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..advice import Decision, Undecided, setting
from ..io.images import manifests
from ..io.images.files import Files
from ..io.images.volumes import slice_name
from ..io.read_options import split_names
from ..io.tables.stack import Stack, holds_vectors
from ..notes import Note
from ..options import listing
from .bags import with_bags_as_subjects
from .column_names import is_age_name, is_id_name, says_id, suggests_metadata
from .column_roles import FALSE_ALARM, Role, role_beside_images
from .dicom_columns import DicomColumns
from .features import Features, picked
from .metadata import MetadataColumn, mentioned_names
from .missing_values import Draft
from .table_features import Request, read_row_columns

ImageEncoder = Callable[[Sequence[Any]], Features]
"""It turns folders, files, data sets or loaders into features. With several, each is a group.

One that was given an image model says so with a true attribute `expects_images`.
"""

# A judgement: a table with more columns of measurements is one of features, whose rows are named after their images.
_MOST_MEASUREMENTS = 15


@dataclass(frozen=True)
class ListedImages:
    """The images of a table's rows.

    Attributes:
        files: For each row, a path, an Arrow scalar that holds a file's bytes, or None.
        folder: The folder from which a study keeps their paths.
        titles: What messages call each table or folder that lists them.
        as_volumes: Whether each stands for all its slices.
        subfolders: What messages call each row's subfolder, if that may stand for a group.
    """

    files: list[Any]
    folder: Path
    titles: list[str]
    as_volumes: bool
    subfolders: Sequence[str] | None = None


def find_image_column(stack: Stack, request: Request, expects_images: bool) -> tuple[str | None, list[Decision]]:
    """Return the column of images, or None for a table of features; and a decision if the table could be either.

    A caller that was given an image model `expects_images`.
    """
    sheet = stack.first
    options = request.options
    if options.image_column and options.columns:
        raise ValueError(
            f"With {setting('image_column')} the features come from the images alone, so leave out "
            f"{setting('columns')}. A column of numbers can be given as {setting('hint')} or "
            f"{setting('covariates')}."
        )
    if options.image_column:
        return manifests.named_column(sheet, options.image_column), []
    if options.volumes:
        return manifests.only_column(sheet, unexcluded_images(stack, request)), []
    if options.columns or options.transpose:
        return None, []
    found = unexcluded_images(stack, request)
    if not found:
        return None, []

    name = found[0]
    taken = _own_names(stack, [*request.named_columns, *mentioned_names(request.given)])
    free = [other for other in stack.names if other not in taken and other not in found]
    has_vectors = any(holds_vectors(stack, other) for other in free)
    numbers = [other for other in free if holds_vectors(stack, other) or _holds_numbers(stack, other)]
    if expects_images and name not in taken:
        return manifests.only_column(sheet, found), []
    is_set_aside = name in taken or options.text == "drop"
    if numbers and is_set_aside:
        return None, []

    measured = [other for other in numbers if not suggests_metadata(other)]
    if manifests.holds_bytes(sheet, name):
        is_in_doubt = has_vectors
        for_numbers = setting("exclude", [name])
    else:
        is_wide = has_vectors or len(measured) > _MOST_MEASUREMENTS
        if measured and (is_wide or not manifests.finds_files(sheet, name)):
            return None, []
        if measured and manifests.lists_nifti(sheet, name):
            # Tables of measurements that name their scans have always been read as features.
            sheet.notes.append(_unread_volumes_warning(name, measured))
            return None, []
        features = _features_named_after_images(stack, name, numbers, measured)
        if features:
            is_certain = says_id(name) and bool(measured)
            if not is_certain:
                sheet.notes.append(_paths_as_ids_warning(name, features))
            return None, []
        is_in_doubt = bool(measured)
        for_numbers = setting("id_column", name)
    if not is_in_doubt:
        return manifests.only_column(sheet, found), []
    problem = (
        f"The features could come from the images in column {name!r}, or be the numbers in {listing(measured)}. Use "
        f"{setting('image_column', name)} for the images, or {for_numbers} for the numbers."
    )
    return name, [Decision(problem, {"image_column": name})]


def unexcluded_images(stack: Stack, request: Request) -> list[str]:
    """Return the columns that hold images, but for those that the user has excluded."""
    excluded = _own_names(stack, request.options.exclude)
    return [name for name in manifests.image_columns(stack.first) if name not in excluded]


def _own_names(stack: Stack, arguments: Sequence[str]) -> set[str | None]:
    """Return the table's own spelling of each column that the `arguments` name."""
    return {stack.get(name) for name in split_names(arguments, stack.has)}


def _holds_numbers(stack: Stack, name: str) -> bool:
    if any(manifests.holds_bytes(sheet, own) for sheet, own in stack.parts(name)):
        return False
    try:
        values, word_rows = stack.values(name)
    except Undecided:
        # These are numbers such as 1,234, which can be read in two ways.
        return True
    return bool(np.isfinite(values).sum() > len(word_rows))


def _features_named_after_images(stack: Stack, name: str, numbers: list[str], measured: list[str]) -> list[str]:
    """Return the columns of features, if the paths in the column `name` are only the ids of a file's rows.

    `numbers` are the numeric columns without a role, and `measured` those of them that are not named like metadata.
    """
    if stack.is_frame or not is_id_name(name):
        return []
    if measured:
        return measured
    if says_id(name):
        return list(filter(is_age_name, numbers))
    return []


def _unread_volumes_warning(name: str, features: list[str]) -> Note:
    return Note.warning(
        f"The volumes in column {name!r} were not read, and the features are numbers such as {listing(features)}. If "
        f"that is right, say so with {setting('id_column', name)}. For the volumes, use {setting('volumes', True)}."
    )


def _paths_as_ids_warning(name: str, features: list[str]) -> Note:
    return Note.warning(
        f"The paths in column {name!r} were taken as ids, and the numbers in {listing(features)} as the features. "
        f"If that is right, say so with {setting('id_column', name)}. For the images, use "
        f"{setting('image_column', name)}."
    )


def manifest_draft(stack: Stack, column: str, request: Request, encode: ImageEncoder) -> Draft:
    """Return a draft with all but the features. Its `finish` encodes the images, so every refusal comes before that."""
    origin = f"The images in column {stack.find(column)!r} were read."
    images = listed_images(stack, column, request)
    draft = manifest_rows(stack, column, images, request, origin)
    paths_are_ids = any(other.role == "ids" and other.name == column for other in draft.metadata)
    if not paths_are_ids:
        draft.metadata.append(MetadataColumn.of_gaps("ids", column, [file is None for file in images.files]))
    draft.finish = partial(with_encoded_images, images, draft.where, encode)
    return draft


def listed_images(stack: Stack, column: str, request: Request) -> ListedImages:
    """Return the images in a manifest's `column`."""
    files = []
    for part, own in stack.parts(column):
        files += manifests.listed_files(part, own)
    titles = [str(sheet.path) for sheet in stack.sheets]
    return ListedImages(files, manifests.folder_of(stack.first), titles, request.options.volumes)


def manifest_rows(
    stack: Stack, column: str | None, images: ListedImages | None, request: Request, origin: str
) -> Draft:
    """Return the `bare_draft` of a manifest, whose `images`, if it has any, are in `column`.

    `origin` is a sentence on where the features come from, for a note.
    """
    sheet = stack.first
    id_columns = list(request.options.id_column)
    if not id_columns:
        default = manifests.id_column(sheet, column) if column else sheet.get("id")
        id_columns = [default] if default else []
    if images is not None:
        headers = DicomColumns(images.files)
        stack = headers.added_to(stack, headers.named(request, stack))
    draft, free = bare_draft(stack, replace(request, options=replace(request.options, id_column=id_columns)))

    if column is not None:
        has_other_ids = column not in map(stack.get, id_columns)
        if has_other_ids and len(stack.sheets) == 1 and not manifests.holds_bytes(sheet, column):
            # The lab's sheet still has to say which file is meant.
            draft.features.identifiers[column] = sheet.text(column).to_numpy()
        free = [name for name in free if name not in (column, manifests.names_column(sheet, column))]
    if free:
        origin += f" Columns that are not features: {listing(free, 20)}."
    draft.features.notes.append(Note(origin))
    check_unused_columns(draft, stack, free, request)
    return draft


def bare_draft(stack: Stack, request: Request) -> tuple[Draft, list[str]]:
    """Return a draft with the table's ids, groups and metadata but no features, and the columns that have no role."""
    draft, free, _ = read_row_columns(stack, request)
    draft.features.values = np.empty((stack.size, 0))
    draft.is_finite = True
    return draft, free


def check_unused_columns(draft: Draft, stack: Stack, unused: list[str], request: Request) -> None:
    """Ask about a column of subjects, and warn of one of sites, unless the user has given these."""
    for name in unused:
        role = role_beside_images(stack, name)
        if role is Role.SUBJECT and request.could_take("subjects"):
            problem = (
                f"Column {name!r} repeats, and rows of one subject are not independent. Use "
                f"{setting('subjects', name)}, or {setting('exclude', [name])} if it does not name subjects."
            )
            draft.decisions.append(Decision(problem, {"subjects": name}))
        elif role is Role.SITE and request.could_take("strata"):
            problem = f"Column {name!r} seems to name sites or batches, which {FALSE_ALARM}."
            draft.features.notes.append(Note.warning(f"{problem} If it does, use {setting('strata', name)}."))


def with_encoded_images(
    images: ListedImages, where: Callable[[int], str], encode: ImageEncoder, rows: Features
) -> Features:
    """Return the features of the `images` for the `rows` that were kept, with what the table says of these.

    All groups are encoded as one, so the features are blind to the group. `where` names a row that has no id.
    """
    places = rows.kept
    if places is None:
        places = np.arange(len(images.files))
    names = rows.ids or [where(place) for place in places.tolist()]
    files = Files(Path(" and ".join(images.titles)), list(map(str, names)), picked(images.files, places))
    files.as_volumes = images.as_volumes
    files.has_subjects = rows.metadata.subjects is not None
    if rows.groups is not None:
        files.groups = _group_names(images.titles, rows.groups)
    elif images.subfolders is not None:
        files.groups = picked(images.subfolders, places)

    # The encoder splits the volumes among the files, and leaves out those that it cannot read.
    encoded = encode([files])
    if files.bags is not None:
        rows = with_bags_as_subjects(rows.of_rows(files.kept), files.bags)
        # A volume has one position in the source, that of its first file, so positions still rise.
        rows = replace(rows, ids=files.ids, kept=places[files.bags])
    elif len(files) < len(places):
        rows = rows.of_rows(files.kept)
    features = with_features_of(encoded, rows)
    if len(images.titles) > 1:
        return features
    return with_image_paths(features, images.folder, files.files, files.numbers)


def with_image_paths(
    features: Features, folder: Path, files: Sequence[Any], numbers: Sequence[int | None] | None = None
) -> Features:
    """Return the features with the path of each row's file, if all `files` are paths. `numbers` name slices."""
    if not all(isinstance(file, str) for file in files):
        return features
    folder, paths = _folder_and_paths(folder, files)
    for row, number in enumerate(numbers or []):
        if number is not None:
            paths[row] = slice_name(paths[row], number)
    return replace(features, folder=folder, image_paths=paths)


def with_features_of(encoded: Features, rows: Features) -> Features:
    """Return the `encoded` images with all that is known of their `rows`, which have no features of their own."""
    return replace(
        encoded,
        ids=rows.ids,
        groups=rows.groups,
        identifiers=rows.identifiers,
        shown=rows.shown,
        source=rows.source,
        kept=rows.kept,
        metadata=rows.metadata,
        notes=[*rows.notes, *encoded.notes],
    )


def _group_names(titles: Sequence[str], groups: np.ndarray) -> list[str]:
    """Return what messages call each row's group: its own table, or its value in the column of groups."""
    if len(titles) > 1 and groups.dtype.kind == "i":
        return [titles[group] for group in groups]
    return [f"the group {group!r}" for group in groups.tolist()]


def _folder_and_paths(manifest_folder: Path, files: Sequence[str]) -> tuple[Path, list[str]]:
    """Return a folder and each file's path within it, so that the images can be found again if the folder moves."""
    folder = manifest_folder.absolute()
    paths = [Path(file).absolute() for file in files]
    are_inside = all(path.is_relative_to(folder) for path in paths)
    are_on_one_drive = len({path.anchor for path in paths}) == 1
    if not are_inside and are_on_one_drive:
        folder = Path(os.path.commonpath([path.parent for path in paths]))
    within = []
    for path in paths:
        if path.is_relative_to(folder):
            path = path.relative_to(folder)
        within.append(path.as_posix())
    return folder.resolve(), within

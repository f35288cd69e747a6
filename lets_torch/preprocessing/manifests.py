"""A table whose features come from its images. Its other columns are row metadata, and never features."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..advice import Decision, Undecided, setting
from ..io.images import manifests
from ..io.images.files import Files
from ..io.read_options import ReadOptions, split_names
from ..io.tables.stack import Stack, holds_vectors
from ..notes import Note
from ..options import listing
from .column_names import (
    is_age_name,
    is_counter_name,
    is_id_name,
    is_saved_index_name,
    is_sex_name,
    is_site_name,
    is_subject_name,
    is_visit_name,
    says_id,
    suggests_a_role,
)
from .column_roles import assign_roles
from .features import Features
from .metadata import Grouping, MetadataColumn
from .missing_values import kept_rows

# A table with more columns of measurements is one of features, whose rows are named after their images.
_MOST_MEASUREMENTS = 15
_METADATA_NAMES = (
    suggests_a_role,
    is_age_name,
    is_sex_name,
    is_id_name,
    is_visit_name,
    is_counter_name,
    is_saved_index_name,
)


def find_image_column(
    stack: Stack, options: ReadOptions, named: Sequence[str], expects_images: bool
) -> tuple[str | None, list[Decision]]:
    """None if this is a table of features. A decision comes with it if it could as well be one.

    `named` are the columns that the caller has given a role, or left out. A caller that was given an image model
    `expects_images`.
    """
    sheet = stack.first
    if options.image_column:
        if options.columns:
            raise ValueError(
                f"With {setting('image_column')} the features come from the images alone, so leave out "
                f"{setting('columns')}. A column of numbers can be given as {setting('hint')} or "
                f"{setting('covariates')}."
            )
        return manifests.named_column(sheet, options.image_column), []
    if options.columns or options.transpose:
        return None, []
    excluded = set(map(stack.get, split_names(options.exclude, stack.has)))
    found = [name for name in manifests.image_columns(sheet) if name not in excluded]
    if not found:
        return None, []
    name, taken = found[0], set(map(stack.get, split_names(named, stack.has)))
    free = [other for other in stack.names if other not in taken and other not in found]
    has_vectors = any(holds_vectors(stack, other) for other in free)
    numbers = [other for other in free if holds_vectors(stack, other) or _holds_numbers(stack, other)]
    if expects_images and name not in taken:
        return manifests.only_column(sheet, found), []
    if numbers and (name in taken or options.text == "drop"):
        return None, []
    measured = [other for other in numbers if not any(test(other) for test in _METADATA_NAMES)]
    is_embedded = manifests.holds_bytes(sheet, name)
    is_wide = has_vectors or len(measured) > _MOST_MEASUREMENTS
    if measured and not is_embedded and (is_wide or not manifests.finds_files(sheet, name)):
        return None, []
    if not is_embedded and _paths_are_ids(stack, name, numbers, measured):
        return None, []
    if not (has_vectors if is_embedded else measured):
        return manifests.only_column(sheet, found), []
    problem = (
        f"The features could come from the images in column {name!r}, or be the numbers in {listing(measured)}. Use "
        f"{setting('image_column', name)} for the images, or "
        f"{setting('exclude', [name]) if is_embedded else setting('id_column', name)} for the numbers."
    )
    return name, [Decision(problem, {"image_column": name})]


def _paths_are_ids(stack: Stack, name: str, numbers: list[str], measured: list[str]) -> bool:
    """Return whether a file's rows of numbers are merely named after images, and warn if that is in doubt.

    `numbers` are the numeric columns without a role, and `measured` those of them that are not named like metadata.
    """
    if stack.is_frame or not is_id_name(name):
        return False
    if says_id(name) and measured:
        return True
    features = measured or [other for other in numbers if says_id(name) and is_age_name(other)]
    if features:
        doubt = (
            f"The paths in column {name!r} were taken as ids, and the numbers in {listing(features)} as the features. "
            f"If that is right, say so with {setting('id_column', name)}. For the images, use "
            f"{setting('image_column', name)}."
        )
        stack.first.notes.append(Note.warning(doubt))
    return bool(features)


def _holds_numbers(stack: Stack, name: str) -> bool:
    if any(manifests.holds_bytes(*part) for part in stack.parts(name)):
        return False
    try:
        values, word_rows = stack.values(name)
    except Undecided:  # Numbers such as 1,234, which can be read in two ways.
        return True
    return bool(np.isfinite(values).sum() > len(word_rows))


class Manifest:
    """`draft` has all but the features, so that every refusal comes before the slow work of `encoded`."""

    def __init__(
        self,
        stack: Stack,
        column: str,
        options: ReadOptions,
        given: Grouping | None,
        group_column: str | None,
        pick: Sequence[str] | None,
    ) -> None:
        self._stack, self._column = stack, stack.find(column)
        self._files = [file for part in stack.parts(column) for file in manifests.listed_files(*part)]
        ids = list(options.id_column or filter(None, [manifests.id_column(stack.first, column)]))
        self.draft, free, _ = assign_roles(stack, replace(options, id_column=ids), given, group_column, pick)
        features = self.draft.features
        features.values, self.draft.is_finite = np.empty((stack.size, 0)), True
        if column not in map(stack.get, ids):
            is_blank = [file is None for file in self._files]
            self.draft.metadata.append(MetadataColumn("ids", column, np.where(is_blank, np.nan, 0.0)))
            if len(stack.sheets) == 1 and not manifests.holds_bytes(stack.first, column):
                # Under other ids, the lab's sheet still has to say which file is meant.
                features.identifiers[column] = stack.first.text(column).to_numpy()
        own = (column, manifests.names_column(stack.first, column))
        self._check_columns([name for name in free if name not in own], given)

    def _check_columns(self, unused: list[str], given: Grouping | None) -> None:
        stack, notes = self._stack, self.draft.features.notes
        rest = f" Columns that are not features: {listing(unused, 20)}." if unused else ""
        notes.append(Note(f"The images in column {self._column!r} were read.{rest}"))
        for name in unused:
            if given is None or not (is_subject_name(name) or is_site_name(name)):
                continue
            places, texts = stack.levels(name)
            counts = np.bincount(places)[np.array(texts) != ""]
            if len(counts) < 2 or counts.max() < 2:
                continue
            if is_subject_name(name) and given.subjects is None:
                problem = (
                    f"Column {name!r} repeats, and images of one subject are not independent. Use "
                    f"{setting('subjects', name)}, or {setting('exclude', [name])} if it is no subject."
                )
                self.draft.decisions.append(Decision(problem, {"subjects": name}))
            elif is_site_name(name) and given.strata is None:
                notes.append(
                    Note.warning(
                        f"Column {name!r} seems to name sites or batches, which can show a difference that is "
                        f"not there. If it does, use {setting('strata', name)}."
                    )
                )

    def encoded(self, rows: Features, encode: Callable[[Sequence[Files]], Features]) -> Features:
        """`rows` is the settled draft. All groups are encoded as one, so the features are blind to the group."""
        places = np.arange(self._stack.size) if rows.kept is None else rows.kept
        names = rows.ids or [self._stack.where(place) for place in places.tolist()]
        title = " and ".join(str(sheet.path) for sheet in self._stack.sheets)
        files = Files(Path(title), list(map(str, names)), [self._files[place] for place in places])
        features = encode([files])
        if len(files) < len(places):
            rows = kept_rows(rows, files.kept)
        own = {name: getattr(rows, name) for name in ("ids", "groups", "identifiers", "source", "kept", "metadata")}
        features = replace(features, **own, notes=[*rows.notes, *features.notes])
        if len(self._stack.sheets) == 1 and all(isinstance(file, str) for file in files.files):
            features.folder, features.image_paths = self._located(files.files)
        return features

    def _located(self, files: Sequence[str]) -> tuple[Path, list[str]]:
        """A folder and the paths within it, so that the images can be found again if the folder moves."""
        folder = manifests.folder_of(self._stack.first).absolute()
        paths = [Path(file).absolute() for file in files]
        if not all(path.is_relative_to(folder) for path in paths) and len({path.anchor for path in paths}) == 1:
            folder = Path(os.path.commonpath([path.parent for path in paths]))
        within = [path.relative_to(folder) if path.is_relative_to(folder) else path for path in paths]
        return folder.resolve(), [path.as_posix() for path in within]

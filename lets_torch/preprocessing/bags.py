"""A bag is the slices of a volume, or the tiles of a slide. Each is a row, and the bag is their subject."""

from dataclasses import replace

import numpy as np

from ..advice import setting
from ..io.images.volumes import is_nifti, split_slice_name
from ..notes import Note
from .features import Features
from .metadata import renumbered
from .missing_values import Draft


def with_bags_as_subjects(features: Features, bags: np.ndarray) -> Features:
    """Return the features with a subject for each of the `bags` (n,), unless they have subjects or need none."""
    has_repeats = len(np.unique(bags)) < len(bags)
    if features.metadata.subjects is not None or not has_repeats:
        return features
    return replace(features, metadata=replace(features.metadata, subjects=renumbered(bags)))


def mind_volumes(draft: Draft) -> None:
    """Let the draft of an array keep the slices of each volume together, and warn if it holds volumes as flat rows."""
    features = draft.features
    if features.values.ndim == 5:
        text = (
            "The array has five axes, and each volume was taken as one flat row of voxels. To describe its slices as "
            f"images, use {setting('volumes', True)}."
        )
        features.notes.append(Note.warning(text))
    if features.bags is None and features.ids is not None:
        features.bags = _nifti_bags(features.ids)
    finish = draft.finish

    def with_subjects(rows: Features) -> Features:
        rows = finish(rows)
        return rows if rows.bags is None else with_bags_as_subjects(rows, rows.bags)

    draft.finish = with_subjects


def _nifti_bags(ids: list[str]) -> np.ndarray | None:
    """Return a code (n,) for each row's volume, if the ids are those of the slices of NIfTI files."""
    parts = [split_slice_name(name) for name in ids]
    if not any(number is not None and is_nifti(volume) for volume, number in parts):
        return None
    codes = {volume: code for code, volume in enumerate(dict.fromkeys(volume for volume, _ in parts))}
    return np.array([codes[volume] for volume, _ in parts])

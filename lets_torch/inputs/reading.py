"""The one way in: paths, frames, arrays and images become `Features`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import as_rows, check_finite, column_names, numeric
from ..options import listing
from .facts import Grouping, checked_facts
from .features import ARRAY_SUFFIXES, Features, read_array
from .images.sources import is_image_source
from .options import ReadOptions
from .tables.columns import named_columns, table_features
from .tables.headers import name_key
from .tables.sheets import read_sheet
from .tables.worksheets import label_from_text

ImageEncoder = Callable[[Sequence[Any]], Features]
"""Turns folders, data sets or loaders into features. With several, each is a group."""


def read_features(
    sources: Sequence[Any],
    options: ReadOptions | None = None,
    *,
    given: Grouping | None = None,
    group_column: str | None = None,
    encode: ImageEncoder | None = None,
) -> Features:
    """Several sources are stacked, and each is a group."""
    options = options or ReadOptions()
    if encode and all(map(is_image_source, sources)):
        features = encode(sources)
    elif all(isinstance(source, str | PathLike) for source in sources):
        features = _from_files([Path(source) for source in sources], options, group_column)
    else:
        (source,) = sources
        as_rows(source, "features")
        features = Features(numeric(source, "features"), names=column_names(source))
    return replace(features, facts=checked_facts(given or Grouping(), len(features.values)))


def _from_files(paths: Sequence[Path], reading: ReadOptions, group_column: str | None) -> Features:
    """Several files are stacked, and each is a group."""
    named = named_columns(reading, group_column)
    is_array = [path.suffix.lower() in ARRAY_SUFFIXES for path in paths]
    if any(is_array):
        if not all(is_array):
            raise ValueError("Give two tables or two arrays: an array has no column names to match.")
        if named:
            raise ValueError(f"{paths[0]} is an array and has no column {named[0]!r}.")
        if reading.missing_code or reading.missing != "error":
            raise ValueError(f"{paths[0]} is an array; the options for missing values apply to tables only.")
        return _stacked([read_array(path) for path in paths], paths)
    sheets = [read_sheet(path, reading, expect=named[:1]) for path in paths]
    known = {key for sheet in sheets for key in sheet.keys}
    reading = replace(reading, columns=_split(reading.columns, known), exclude=_split(reading.exclude, known))
    features = table_features(sheets, reading, group_column)
    return features


def _split(arguments: Sequence[str], known: set[str]) -> list[str]:
    """At commas, unless the whole argument is a column's name."""
    parts = (part for text in arguments for part in ([text] if name_key(text) in known else text.split(",")))
    return [part.strip() for part in parts if part.strip()]


def _stacked(parts: list[Features], paths: Sequence[Path]) -> Features:
    if len(parts) == 1:
        return parts[0]
    arrays = [np.atleast_1d(numeric(part.values, str(path))) for part, path in zip(parts, paths, strict=True)]
    if len({array.shape[1:] for array in arrays}) > 1:
        raise ValueError(f"The arrays have the shapes {arrays[0].shape} and {arrays[1].shape}; their rows must match.")
    for array, path in zip(arrays, paths, strict=True):
        check_finite(array.reshape(len(array), -1), str(path))
    return Features(np.concatenate(arrays), groups=np.repeat(range(len(arrays)), list(map(len, arrays))))


def two_groups(features: Features, column: str) -> tuple[np.ndarray, list[object]]:
    """Zeros and ones from the cells of the group column, and the two groups' names."""
    names: list = []
    cells, places = np.unique(np.asarray(features.groups, str), return_inverse=True)
    labels = [label_from_text(str(cell), names) for cell in cells[:50]]
    if len(names) != 2 or len(cells) > 50:
        raise ValueError(f"Column {column!r} must hold two groups; it holds {listing(cells.tolist())}.")
    return np.array([names.index(label) for label in labels])[places], names

"""Features as they come from a user's files."""

import zipfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..options import listing
from .facts import Facts
from .limits import check_shape

ARRAY_SUFFIXES = (".npy", ".npz")


@dataclass
class Features:
    """Whatever the user had, as one value.

    `values` is an array or tensor with rows on its first axis. `groups` is the group of each row, where that is known.
    If rows were dropped, `kept` holds the positions in the source of those that remain. `notes` says what was assumed
    or changed in reading. `origins` names, for each feature, the table's column that it came from: the one-hot columns
    of a category share one.
    """

    values: Any
    ids: list[str] | None = None
    names: list[str] | None = None
    groups: np.ndarray | None = None
    thumbnails: np.ndarray | None = None
    notes: list[str] = field(default_factory=list)
    kept: np.ndarray | None = None
    facts: Facts = field(default_factory=Facts)
    origins: list[str] | None = None

    def row_name(self, row: int) -> str:
        """For messages: a row as its owner would find it."""
        if self.ids is not None:
            return f"id {self.ids[row]!r}"
        return f"row {row if self.kept is None else self.kept[row]}"


def read_array(path: Path) -> Features:
    """A .npy file, or a .npz with one array or with "features" and perhaps "ids" and "thumbnails"."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
        arrays = {"features": stored} if isinstance(stored, np.ndarray) else dict(stored)
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged, or holds pickled objects, which are never loaded.") from error
    ids, thumbnails = arrays.pop("ids", None), arrays.pop("thumbnails", None)
    if "features" not in arrays and len(arrays) != 1:
        raise ValueError(f"{path} holds {listing(arrays) or 'nothing'}; name the array to use 'features'.")
    values = arrays["features"] if "features" in arrays else next(iter(arrays.values()))
    check_shape(path, len(np.atleast_1d(values)), int(np.prod(values.shape[1:])))
    return Features(values, None if ids is None else ids.astype(str).tolist(), thumbnails=thumbnails)

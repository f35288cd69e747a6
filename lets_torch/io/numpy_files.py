"""NumPy's .npy and .npz files. Pickles are never loaded."""

import json
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ..options import listing
from .output import whole_file
from .size_limits import check_packing, check_shape

ARRAY_SUFFIXES = (".npy", ".npz")
_READ_ERRORS = (ValueError, EOFError, zipfile.BadZipFile, zlib.error)


class StoredArray(NamedTuple):
    """Features, and what `features` and `embed` store beside them.

    `views` holds the number of columns in each view, and `origin` says what made the features. `bags` (n,) holds each
    row's volume, `texts` the columns that were embedded, and `phrases` each phrase's scores (n,).
    """

    values: np.ndarray
    ids: list[str] | None
    thumbnails: np.ndarray | None
    views: tuple[int, ...]
    origin: str | None
    bags: np.ndarray | None = None
    texts: dict[str, list[str]] | None = None
    phrases: dict[str, list[float]] | None = None


def write_array(path: Path, stored: StoredArray) -> None:
    """Write a .npz file that `read_array` reads."""
    arrays: dict[str, Any] = {
        "features": stored.values,
        "views": np.array(stored.views, int),
        "origin": stored.origin or "",
    }
    for name in ("ids", "thumbnails", "bags"):
        if getattr(stored, name) is not None:
            arrays[name] = np.asarray(getattr(stored, name))
    for name in ("texts", "phrases"):
        if getattr(stored, name):
            # In an array of strings, each would take the room of the longest.
            arrays[name] = np.frombuffer(json.dumps(getattr(stored, name)).encode(), np.uint8)
    with whole_file(path) as file:
        np.savez(file, **arrays)


def read_array(path: Path, is_table: bool = True) -> StoredArray:
    """Return the array in a .npy file, or the one in a .npz file that is alone there or is called "features".

    Beside it, a .npz file may hold the other fields of `StoredArray`. The limit on columns is for an array
    that `is_table`, and not for one of volumes.
    """
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    check_packing(path, _declared_size(path), path.stat().st_size)
    arrays = _load(path)
    ids = arrays.pop("ids", None)
    thumbnails = arrays.pop("thumbnails", None)
    if "features" in arrays:
        values = arrays.pop("features")
    elif len(arrays) == 1:
        _, values = arrays.popitem()
    else:
        raise ValueError(f"{path} holds {listing(arrays) or 'nothing'}; name the array to use 'features'.")
    rows = len(np.atleast_1d(values))
    columns = int(np.prod(values.shape[1:]))
    check_shape(path, rows, columns if is_table else 0)
    # A user's own file may have arrays of the same names.
    own = arrays if "origin" in arrays and "views" in arrays else {}
    return StoredArray(
        values=values,
        ids=None if ids is None else ids.astype(str).tolist(),
        thumbnails=thumbnails,
        views=_as_views(arrays.get("views")),
        origin=_as_origin(arrays.get("origin")),
        bags=_as_bags(own.get("bags"), rows),
        texts=_as_columns(own.get("texts"), rows, str),
        phrases=_as_columns(own.get("phrases"), rows, float),
    )


def _declared_size(path: Path) -> int:
    """Return the bytes that a .npz file unpacks to, and 0 for any other file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return sum(entry.file_size for entry in archive.infolist())
    except zipfile.BadZipFile:
        return 0


def _as_views(array: np.ndarray | None) -> tuple[int, ...]:
    """Return the widths of the views, or none if a user's own array merely has that name."""
    if array is None:
        return ()
    are_widths = array.ndim == 1 and array.dtype.kind in "iu" and (array > 0).all()
    return tuple(map(int, array)) if are_widths else ()


def _as_origin(array: np.ndarray | None) -> str | None:
    is_one_text = array is not None and array.ndim == 0 and array.dtype.kind == "U"
    return str(array) if is_one_text else None


def _as_bags(array: np.ndarray | None, rows: int) -> np.ndarray | None:
    are_codes = array is not None and array.shape == (rows,) and array.dtype.kind in "iu"
    return array if are_codes else None


def _as_columns(array: np.ndarray | None, rows: int, kind: type) -> dict[str, Any] | None:
    """Return the columns in an array of the bytes of JSON, or None unless each has `rows` cells of this `kind`."""
    if array is None or array.dtype != np.uint8:
        return None
    try:
        columns = {str(name): list(map(kind, cells)) for name, cells in dict(json.loads(array.tobytes())).items()}
    except (ValueError, TypeError):
        return None
    return columns if all(len(cells) == rows for cells in columns.values()) else None


def _load(path: Path) -> dict[str, np.ndarray]:
    """Return the file's arrays by name. That of a .npy file is mapped into memory, and is called "features"."""
    arrays = {}
    key = None
    try:
        stored = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(stored, np.ndarray):
            return {"features": stored}
        with stored:
            for key in stored:
                arrays[key] = stored[key]
    except _READ_ERRORS as error:
        if not _holds_objects(path, key):
            raise ValueError(f"{path} is damaged, or is not a NumPy file. Pickles are never loaded.") from error
        which = "the array" if key is None else f"the array {key!r}"
        raise ValueError(
            f"In {path}, {which} holds pickled Python objects, which are never loaded. Save text as "
            f"np.array({key or 'array'}, dtype=str) and numbers with dtype=float, or leave the array out."
        ) from error
    return arrays


def _holds_objects(path: Path, key: str | None) -> bool:
    """Return whether the header of a .npy file, or of the array `key` in a .npz file, declares Python objects."""
    try:
        if key is None:
            with path.open("rb") as file:
                return _declared_dtype(file).hasobject
        with zipfile.ZipFile(path) as archive, archive.open(f"{key}.npy") as file:
            return _declared_dtype(file).hasobject
    except (*_READ_ERRORS, KeyError):
        return False


def _declared_dtype(file: IO[bytes]) -> np.dtype:
    version = np.lib.format.read_magic(file)
    if version == (1, 0):
        _, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        _, _, dtype = np.lib.format.read_array_header_2_0(file)
    return dtype

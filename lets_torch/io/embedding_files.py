"""Embeddings that were made elsewhere: one file for the pool, or a folder with one file for each slide.

Arrays stay mapped into memory where their format allows. Whatever has to be joined, reordered or converted is streamed
into a temporary file, and that is mapped.
"""

import json
import pickle
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..advice import install_advice
from ..arrays import chunks
from ..options import listing
from .numpy_files import ARRAY_SUFFIXES, read_array
from .tables.parts import visible_files

_TORCH_SUFFIXES = (".pt", ".pth")
_HDF5_SUFFIXES = (".h5", ".hdf5")
EMBEDDING_SUFFIXES = (*_TORCH_SUFFIXES, ".safetensors", *_HDF5_SUFFIXES)
_FEATURE_KEYS = ("features", "embeddings", "feats", "embedding")
_ID_KEYS = ("ids", "id")
# Tools for whole slides store each tile's place beside its features.
_OTHER_KEYS = ("coords", "coordinates", "labels", "label")


class Embeddings(NamedTuple):
    """Rows of features.

    Attributes:
        values: The features (rows, d).
        ids: The id of each row, or None if none were stored.
        bags: For each slide by its name, the number of its rows, which follow one another. None if there are no slides.
    """

    values: np.ndarray
    ids: list[str] | None = None
    bags: dict[str, int] | None = None


def slide_files(folder: Path) -> list[Path]:
    """Return the files of arrays in and below a folder, in the order of their paths."""
    suffixes = EMBEDDING_SUFFIXES + ARRAY_SUFFIXES
    return sorted(path for path in visible_files(folder) if path.suffix.lower() in suffixes)


def read_embeddings(path: Path) -> Embeddings:
    """Return the embeddings in a file, or in a folder of files, each of which is a slide that goes by its name."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {path}.")
    if not path.is_dir():
        return _read_file(path)
    files: dict[str, Path] = {}
    for file in slide_files(path):
        name = file.relative_to(path).with_suffix("").as_posix()
        if files.setdefault(name, file) != file:
            raise ValueError(f"{files[name]} and {file} are both the slide {name!r}. Keep one of them.")
    if not files:
        raise ValueError(f"{path} holds no embeddings ({', '.join(EMBEDDING_SUFFIXES + ARRAY_SUFFIXES)}).")
    return _joined(((name, _read_file(file)) for name, file in files.items()), path)


def mapped(blocks: Iterable[np.ndarray], dtype: np.dtype) -> np.ndarray:
    """Return some blocks (rows, d) one above the other, in a temporary file that lasts as long as the array."""
    with tempfile.TemporaryFile() as file:
        width = 0
        for block in blocks:
            width = block.shape[1]
            file.write(np.ascontiguousarray(block, dtype).data)
        file.flush()
        return np.memmap(file, dtype, "r").reshape(-1, width)


def blocks_of(values: Any) -> Iterator[np.ndarray]:
    """Yield the rows of an array, a tensor or an HDF5 data set of shape (rows, d), a few at a time."""
    for part in chunks(*values.shape):
        block = values[part]
        # NumPy has no bfloat16.
        yield block if isinstance(block, np.ndarray) else block.float().numpy()


def _joined(slides: Iterable[tuple[str, Embeddings]], path: Path) -> Embeddings:
    """Return the slides, of which only one is open at a time, as bags. Tiles keep their ids if all have one."""
    sizes: dict[str, int] = {}
    ids: list[str] = []
    first_by_width: dict[int, str] = {}

    def blocks() -> Iterator[np.ndarray]:
        for name, slide in slides:
            sizes[name], width = slide.values.shape
            first_by_width.setdefault(width, name)
            if len(first_by_width) > 1:
                widths = " and ".join(f"{first!r} has {count}" for count, first in first_by_width.items())
                raise ValueError(f"All embeddings in {path} must have equally many features, but {widths}.")
            ids.extend(slide.ids or [])
            yield from blocks_of(slide.values)

    values = mapped(blocks(), np.dtype(np.float32))
    tiles_have_ids = len(set(ids)) == len(ids) == len(values)
    return Embeddings(values, ids if tiles_have_ids else None, sizes)


def _read_file(path: Path) -> Embeddings:
    if path.suffix.lower() in ARRAY_SUFFIXES:
        stored = read_array(path)
        return _matrix({"features": stored.values}, "features", stored.ids, path)
    with _entries(path) as entries:
        ids = next((_as_ids(entries[key]) for key in _ID_KEYS if key in entries), None)
        arrays = {key: value for key, value in entries.items() if _is_numeric(value) and key not in _ID_KEYS}
        candidates = [key for key in arrays if key.lower() in _FEATURE_KEYS]
        if not candidates:
            candidates = [key for key in arrays if key.lower() not in _OTHER_KEYS]
        if len(candidates) == 1:
            return _matrix(arrays, candidates[0], ids, path)
        has_an_array_for_each_id = ids is None and len(candidates) == len(entries) > 1
        if not has_an_array_for_each_id:
            raise ValueError(
                f"{path} holds {listing(entries) or 'nothing'}. Call the array of embeddings 'features' and their ids "
                "'ids', or store each embedding under its id."
            )
        joined = _joined(((key, _matrix(arrays, key, None, path, _as_it_is)) for key in arrays), path)
    if len(joined.values) == len(arrays):
        return Embeddings(joined.values, list(arrays))
    return joined


def _as_it_is(values: Any) -> Any:
    return values


def _as_array(values: Any) -> np.ndarray:
    """Return a matrix as a NumPy array that outlasts its open file, and without a copy if its storage allows."""
    if isinstance(values, np.ndarray):
        return values
    is_tensor = hasattr(values, "untyped_storage")
    if is_tensor and str(values.dtype) in ("torch.float16", "torch.float32", "torch.float64"):
        return values.numpy()
    if is_tensor:
        return mapped(blocks_of(values), np.dtype(np.float32))
    # An HDF5 data set has an offset unless it is stored in chunks.
    offset = values.id.get_offset()
    if offset is not None and values.dtype.isnative:
        return np.memmap(values.file.filename, values.dtype, "r", offset, values.shape)
    return mapped(blocks_of(values), values.dtype.newbyteorder("="))


def _matrix(
    arrays: Mapping[str, Any], key: str, ids: list[str] | None, path: Path, keep: Callable[[Any], Any] = _as_array
) -> Embeddings:
    """Return one of a file's `arrays` as rows. A vector is one row, and leading axes of length 1 are dropped."""
    values = arrays[key]
    shape = tuple(values.shape)
    where = str(path) if len(arrays) == 1 or key.lower() in _FEATURE_KEYS else f"{key!r} in {path}"
    if 0 in shape:
        raise ValueError(f"{where} is empty: its shape is {shape}. If it is a slide without tiles, remove it.")
    if len(shape) == 1:
        values = values[:][None]
    while len(values.shape) > 2 and len(values) == 1:
        values = values[0]
    if len(values.shape) != 2:
        raise ValueError(f"{where} must have a row of features for each image or tile; its shape is {shape}.")
    if ids is not None and len(ids) != len(values):
        raise ValueError(f"{path} has {len(values):,} embeddings and {len(ids):,} ids. Each needs its own id.")
    if ids is not None and not all(ids):
        raise ValueError(f"In {path}, the embedding in row {ids.index('')} has a blank id.")
    return Embeddings(keep(values), ids)


def _is_numeric(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    return dtype is not None and len(value.shape) > 0 and getattr(dtype, "kind", "f") in "biuf"


def _as_ids(stored: Any) -> list[str]:
    """Return the ids in a list, a tensor or an HDF5 data set as text."""
    cells = stored if isinstance(stored, list | tuple) else np.ravel(stored[...]).tolist()
    texts = []
    for cell in cells:
        if isinstance(cell, bytes):
            cell = cell.decode(errors="replace")
        elif isinstance(cell, float) and cell.is_integer():
            cell = int(cell)
        texts.append("" if cell is None else str(cell).strip())
    return texts


# The formats


@contextmanager
def _entries(path: Path) -> Iterator[dict[str, Any]]:
    """Yield all that a file holds, by name. Its arrays have not been read."""
    suffix = path.suffix.lower()
    if suffix in _TORCH_SUFFIXES:
        yield _torch_entries(path)
    elif suffix == ".safetensors":
        yield _safetensors_entries(path)
    elif suffix in _HDF5_SUFFIXES:
        h5py = _extra("h5py", "hdf5")
        if not h5py.is_hdf5(path):
            raise ValueError(f"{path} is damaged, or is not an HDF5 file.")
        try:
            file = h5py.File(path, "r")
        except OSError as error:
            raise ValueError(f"{path} cannot be opened ({error}).") from error
        with file:
            yield dict(file.items())
    else:
        raise ValueError(f"{path} is not a file of embeddings ({', '.join(EMBEDDING_SUFFIXES + ARRAY_SUFFIXES)}).")


def _extra(module: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"Reading these embeddings needs {module}. {install_advice(extra)}") from error


def _torch_entries(path: Path) -> dict[str, Any]:
    import torch

    try:
        # Only the format of torch 1.6 and later, a zip file, can be mapped.
        stored = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except (pickle.UnpicklingError, RuntimeError, EOFError, IndexError, KeyError) as error:
        raise ValueError(
            f"{path} is damaged, or holds objects such as NumPy arrays or a model, which are never unpickled. Save "
            "tensors and lists alone: torch.save({'features': tensor, 'ids': list_of_texts}, path)."
        ) from error
    if not isinstance(stored, Mapping):
        stored = {"features": stored}
    return {str(key): value.detach() if isinstance(value, torch.Tensor) else value for key, value in stored.items()}


def _safetensors_entries(path: Path) -> dict[str, Any]:
    """Return the tensors. The format has no text, so ids may stand in its metadata, as a JSON list."""
    safetensors = _extra("safetensors", "models")
    try:
        with safetensors.safe_open(path, "pt") as file:
            entries = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
            metadata = file.metadata() or {}
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged, or is not a safetensors file.") from error
    if "ids" in metadata:
        try:
            entries["ids"] = list(json.loads(metadata["ids"]))
        except (TypeError, ValueError) as error:
            raise ValueError(f"The 'ids' in the metadata of {path} must be a list, as json.dumps writes it.") from error
    return entries

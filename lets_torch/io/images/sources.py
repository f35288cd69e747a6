"""The things that hold images. Each can `map` a function over the images at some of its positions."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from torch.utils.data import DataLoader, Dataset, IterableDataset

from ...arrays import chunks, numeric
from ..tables.part_files import is_part, visible_files
from .files import Files, Folder
from .folders import has_image_suffix
from .loaders import Indexed
from .manifests import as_table, is_hugging_face, open_manifest
from .pixels import Decoded, has_channels_last, plain_pixels, white_of
from .streams import Spooled

_Result = TypeVar("_Result")


def is_image_source(source: Any) -> bool:
    """Whether `source` holds images without being an array, whose rows could as well be features."""
    if isinstance(source, str | PathLike):
        return Path(source).is_dir() and not _holds_a_table(Path(source))
    return isinstance(source, Dataset | DataLoader) or is_hugging_face(source, "Dataset")


def _holds_a_table(folder: Path) -> bool:
    """Whether it has no image, and at least half of its files could be parts of a table."""
    if any(has_image_suffix(name) for _, _, names in os.walk(folder) for name in names if name[0] != "."):
        return False
    are_parts = [is_part(path) for path in visible_files(folder)]
    return any(are_parts) and 2 * sum(are_parts) >= len(are_parts)


class Items:
    """A data set, a loader, a list or a stream."""

    def __init__(self, source: Any) -> None:
        loader = source if isinstance(source, DataLoader) else None
        dataset: Any = source if loader is None else loader.dataset
        is_stream = isinstance(dataset, IterableDataset | Iterator)
        if not is_stream and not hasattr(dataset, "__len__"):
            raise ValueError(f"{type(dataset).__name__} needs a __len__, or must be an IterableDataset.")
        self.items = Spooled(dataset, loader) if is_stream else Indexed(dataset, loader)
        self.notes = self.items.notes if isinstance(self.items, Spooled) else []

    def __len__(self) -> int:
        return len(self.items)

    def map(self, work: Callable[[Decoded], _Result], rows: Iterable[int]) -> Iterator[_Result]:
        return map(work, self.items.images(rows))


class Stack:
    """An array or tensor. It is read in parts, so that a memory map is never copied whole."""

    def __init__(self, images: Any) -> None:
        values = numeric(images, "images")
        if values.ndim not in (3, 4) or 0 in values.shape:
            shape = tuple(values.shape)
            raise ValueError(f"images must be (n, height, width) or (n, channels, height, width); got {shape}.")
        if values.ndim == 3:
            values = values[:, None]
        elif has_channels_last(values.shape):
            values = values.swapaxes(1, 3).swapaxes(2, 3)
        self.values = values
        self.shape = tuple(values.shape[1:])
        self.white = white_of(values)
        self.is_uint8 = self.white == 255

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: Sequence[int] | np.ndarray) -> np.ndarray:
        return plain_pixels(self.values[np.asarray(rows)])

    def is_unit(self) -> bool:
        """Whether all values lie between 0 and 1."""
        parts = (plain_pixels(self.values[part]) for part in chunks(len(self), int(np.prod(self.shape))))
        return all(part.min() >= 0 and part.max() <= 1 for part in parts)

    def map(self, work: Callable[[Decoded], _Result], rows: Iterable[int]) -> Iterator[_Result]:
        return (work(Decoded(plain_pixels(self.values[row]), self.white)) for row in rows)


Source = Files | Items | Stack


def open_source(source: Any, image_column: str | None = None) -> Source:
    if isinstance(source, Files):
        return source
    if isinstance(source, str | PathLike):
        path = Path(source)
        if not path.exists():
            raise FileNotFoundError(f"There is no folder or manifest {path}.")
        if has_image_suffix(path.name) and path.is_file():
            raise ValueError(f"{path} is one image. Give a folder of images, or a manifest that lists them.")
        return Folder(path) if is_image_source(path) and not image_column else open_manifest(path, image_column)
    if (table := as_table(source)) is not None:
        return open_manifest(table, image_column)
    if isinstance(source, Dataset | DataLoader | Iterator):
        return Items(source)
    if hasattr(source, "__array__") or not hasattr(source, "__getitem__") or _is_nested_numbers(source):
        return Stack(source)
    return Items(source)


def _is_nested_numbers(source: Any) -> bool:
    """Lists that end in numbers, rows or channels, and not in whole images."""
    while isinstance(source, list | tuple) and source:
        source = source[0]
        if isinstance(source, list) and all(getattr(part, "ndim", 0) == 2 for part in source):
            return True
    return isinstance(source, int | float) or getattr(source, "ndim", 2) < 2

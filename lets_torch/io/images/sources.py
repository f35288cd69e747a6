"""The things that hold images: files, arrays, data sets, loaders and streams.

Each has a length, and can `map` a function over the images at some of its positions. Whatever comes with an image, such
as its label, is passed over.
"""

import os
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from PIL import Image
from torch.utils import data
from torch.utils.data import DataLoader, Dataset, IterableDataset

from ...arrays import chunks, numeric
from ...notes import Note
from ...options import listing
from ..tables.parts import is_part, visible_files
from .decoding import decode, from_pillow
from .files import Files, Folder, has_image_suffix
from .manifests import as_table, is_hugging_face, open_manifest
from .pixels import Decoded, has_channels_last, plain_pixels, white_of
from .volume_arrays import VolumeSlices
from .volumes import is_nifti

_ARRAYS = (np.ndarray, torch.Tensor)
_IMAGE_KEYS = ("image", "images", "img", "pixel_values", "pixels", "x")
# A loader with one of these stands for its whole data set.
_WHOLE_SAMPLERS = (data.SequentialSampler, data.RandomSampler, data.WeightedRandomSampler, data.DistributedSampler)

_Result = TypeVar("_Result")
_Shape = tuple[int, ...]


class Stack:
    """An array or tensor of images. It is read in parts, so that a memory map is never copied whole.

    `values` has the shape (images, channels, height, width), and `shape` is that of one image.
    """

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
        """Return the images in `rows` as uint8 or float32, with shape (rows, channels, height, width)."""
        return plain_pixels(self.values[np.asarray(rows)])

    def is_unit(self) -> bool:
        """Return whether all values lie between 0 and 1."""
        parts = (plain_pixels(self.values[part]) for part in chunks(len(self), int(np.prod(self.shape))))
        return all(part.min() >= 0 and part.max() <= 1 for part in parts)

    def map(self, work: Callable[[Decoded], _Result], rows: Iterable[int]) -> Iterator[_Result]:
        """Yield the result of `work` for each image in `rows`."""
        for row in rows:
            yield work(Decoded(plain_pixels(self.values[row]), self.white))


class Items:
    """A data set, a loader, a list or a stream. If its images are slices, `bags` (n,) holds the volume of each."""

    def __init__(self, source: Any) -> None:
        loader = source if isinstance(source, DataLoader) else None
        dataset: Any = source if loader is None else loader.dataset
        self.items: _SpooledStream | _IndexedDataset
        self.notes: list[Note] = []
        self.bags = source.bags if isinstance(source, VolumeSlices) else None
        if isinstance(dataset, IterableDataset | Iterator):
            self.items = _SpooledStream(dataset, loader)
            self.notes = self.items.notes
        elif hasattr(dataset, "__len__"):
            self.items = _IndexedDataset(dataset, loader)
        else:
            raise ValueError(f"{type(dataset).__name__} needs a __len__, or must be an IterableDataset.")

    def __len__(self) -> int:
        return len(self.items)

    def map(self, work: Callable[[Decoded], _Result], rows: Iterable[int]) -> Iterator[_Result]:
        """Yield the result of `work` for each image in `rows`."""
        return map(work, self.items.images(rows))


Source = Files | Items | Stack


def open_source(source: Any, image_column: str | None = None, as_volumes: bool = False) -> Source:
    """Return the images of a folder, a manifest, an array, a data set, a loader, a list or a stream."""
    files = open_files(source, image_column, as_volumes)
    if files is not None:
        return files
    if as_volumes:
        return Items(VolumeSlices(source))
    if isinstance(source, Dataset | DataLoader | Iterator):
        return Items(source)
    is_sequence = hasattr(source, "__getitem__") and not hasattr(source, "__array__")
    if is_sequence and not _is_nested_numbers(source):
        return Items(source)
    return Stack(source)


def open_files(source: Any, image_column: str | None = None, as_volumes: bool = False) -> Files | None:
    """Return the files of a folder or a manifest, and None for any other source."""
    if isinstance(source, Files):
        files = source
    elif isinstance(source, str | PathLike):
        files = _open_path(Path(source), image_column, as_volumes)
    else:
        table = as_table(source)
        if table is None:
            return None
        files = open_manifest(table, image_column)
    files.as_volumes |= as_volumes
    return files


def bags_of(source: Source) -> np.ndarray:
    """Return a code (n,) for each image's volume. An image that is no slice has a code of its own."""
    if isinstance(source, Stack) or source.bags is None:
        return np.arange(len(source))
    return source.bags


def is_image_source(source: Any) -> bool:
    """Return whether `source` holds images without being an array, whose rows could as well be features."""
    if isinstance(source, str | PathLike):
        return Path(source).is_dir() and not _holds_a_table(Path(source))
    return isinstance(source, Dataset | DataLoader) or is_hugging_face(source, "Dataset")


def _open_path(path: Path, image_column: str | None, as_volumes: bool) -> Files:
    if not path.exists():
        raise FileNotFoundError(f"There is no folder or manifest {path}.")
    is_named_like_an_image = has_image_suffix(path.name) or is_nifti(path)
    if is_named_like_an_image and path.is_file():
        raise ValueError(f"{path} is one image. Give a folder of images, or a manifest that lists them.")
    if is_image_source(path) and not image_column:
        return Folder(path, as_volumes)
    return open_manifest(path, image_column)


def _holds_a_table(folder: Path) -> bool:
    """Return whether a folder has no image, and at least half of its files could be parts of a table."""
    for _, _, names in os.walk(folder):
        if any(has_image_suffix(name) and not name.startswith(".") for name in names):
            return False
    files = list(visible_files(folder))
    are_parts = [is_part(path) for path in files]
    if sum(map(is_nifti, files)) >= sum(are_parts):
        # Each volume may have a table beside it.
        return False
    return any(are_parts) and 2 * sum(are_parts) >= len(are_parts)


def _is_nested_numbers(source: Any) -> bool:
    """Return whether nested lists end in numbers, rows or channels, and not in whole images."""
    while isinstance(source, list | tuple) and source:
        source = source[0]
        is_list_of_channels = isinstance(source, list) and all(getattr(part, "ndim", 0) == 2 for part in source)
        if is_list_of_channels:
            return True
    return isinstance(source, int | float) or getattr(source, "ndim", 2) < 2


# The image in an item


def image_in(item: Any) -> Any:
    """Return the first element of a tuple or a list, the image of a mapping, or else the item itself."""
    if isinstance(item, tuple | list):
        return image_in(item[0])
    if not isinstance(item, Mapping):
        return item
    if item.keys() == {"bytes", "path"}:
        # An image of Hugging Face's that is not decoded.
        return item["bytes"] or item["path"]
    for key in _IMAGE_KEYS:
        if key in item:
            image = item[key]
            return image_in(image) if isinstance(image, Mapping) else image
    raise ValueError(f"An item has the keys {listing(item)}; its image must be under one of {listing(_IMAGE_KEYS)}.")


def _decode_image(image: Any) -> Decoded:
    """Return the pixels of a Pillow image, a file's path or bytes, an array or a tensor."""
    if isinstance(image, Image.Image):
        return from_pillow(image)
    if isinstance(image, bytes):
        return decode(image)
    if isinstance(image, str | PathLike):
        return decode(str(image))
    values = numeric(image, "An image")
    pixels = plain_pixels(values)
    if pixels.ndim not in (2, 3) or 0 in pixels.shape:
        raise ValueError(
            f"An item of the data set must be an image, or begin with one; got the shape {pixels.shape}. "
            "Pass rows of features as an array."
        )
    if pixels.ndim == 2:
        pixels = pixels[None]
    if has_channels_last(pixels.shape):
        pixels = pixels.transpose(2, 0, 1)
    return Decoded(pixels, white_of(values))


class _ItemDecoder:
    """Turns an item into its pixels. A loader's own `collate_fn` may be what prepares the images."""

    def __init__(self, loader: DataLoader | None) -> None:
        self.loader_makes_batches = loader is not None and loader.batch_sampler is not None
        self.collate: Callable[[Any], Any] | None = None
        if loader is not None and loader.collate_fn not in (data.default_collate, data.default_convert):
            self.collate = loader.collate_fn

    def __call__(self, item: Any) -> Decoded:
        if self.collate is None:
            return _decode_image(image_in(item))
        if not self.loader_makes_batches:
            return _decode_image(image_in(self.collate(item)))
        image = image_in(self.collate([item]))
        # Of a list of images, the first has been taken already; a tensor still has its batch axis.
        has_batch_axis = getattr(image, "ndim", 0) > 2 and len(image) == 1
        return _decode_image(image[0] if has_batch_axis else image)


# Data sets and loaders


class _IndexedDataset:
    """A data set that can be indexed. A loader's shuffling and batches are ignored, and its workers are used."""

    def __init__(self, dataset: Any, loader: DataLoader | None) -> None:
        self.dataset = dataset
        self.loader = loader
        self.decode_item = _ItemDecoder(loader)
        self.indices = range(len(dataset)) if loader is None else _loader_indices(loader, len(dataset))

    def __len__(self) -> int:
        return len(self.indices)

    def images(self, rows: Iterable[int]) -> Iterator[Decoded]:
        indices = (int(self.indices[row]) for row in rows)
        if self.loader is None or not self.loader.num_workers:
            return (self.decode_item(self.dataset[index]) for index in indices)
        in_order = DataLoader(
            self.dataset,
            batch_size=None,
            sampler=list(indices),
            collate_fn=self.decode_item,
            num_workers=self.loader.num_workers,
            worker_init_fn=self.loader.worker_init_fn,
            multiprocessing_context=self.loader.multiprocessing_context,
            generator=torch.Generator(),
        )
        return iter(in_order)


def _loader_indices(loader: DataLoader, count: int) -> Sequence[int]:
    """Return which of the `count` items of its data set a loader stands for, in an order that its owner can know."""
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    if type(sampler) is data.BatchSampler:
        sampler = sampler.sampler
    if isinstance(sampler, _WHOLE_SAMPLERS):
        return range(count)
    if isinstance(sampler, data.SubsetRandomSampler):
        return sampler.indices
    if isinstance(sampler, Sequence | np.ndarray | torch.Tensor):
        return np.hstack(list(sampler)).tolist()
    with torch.random.fork_rng([]):
        drawn = np.unique(np.hstack(list(sampler)))
    if len(drawn) != count:
        raise ValueError(
            f"The loader's {type(sampler).__name__} draws {len(drawn):,} of {count:,} images, so their positions are "
            "unclear. Pass loader.dataset, or a torch.utils.data.Subset of it."
        )
    return range(count)


# Streams


class _Record(NamedTuple):
    """Where an image's array starts in the file, its white, and its plane if the array is a batch of grey images."""

    offset: int
    white: int | None
    plane: int | None = None


class _SpooledStream:
    """A stream of images or of batches, kept in a temporary file since it may come only once, or in a new order."""

    def __init__(self, stream: Iterable[Any], loader: DataLoader | None) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        self.records: list[_Record] = []
        self.notes: list[Note] = []
        decode_item = _ItemDecoder(loader)
        # If the loader would do the batching, each item is one image.
        if decode_item.collate or decode_item.loader_makes_batches:
            for item in stream:
                self._add(decode_item(item))
        else:
            self._add_images_or_batches(stream)

    def __len__(self) -> int:
        return len(self.records)

    def images(self, rows: Iterable[int]) -> Iterator[Decoded]:
        loaded_offset = None
        pixels = np.empty(0)
        for row in rows:
            offset, white, plane = self.records[row]
            if offset != loaded_offset:
                self.file.seek(offset)
                pixels = np.load(self.file, allow_pickle=False)
                loaded_offset = offset
            yield Decoded(pixels if plane is None else pixels[plane : plane + 1], white)

    def _add(self, image: Decoded) -> None:
        self.records.append(_Record(self.file.tell(), image.white))
        np.save(self.file, image.pixels, allow_pickle=False)

    def _add_images_or_batches(self, stream: Iterable[Any]) -> None:
        ambiguous_shapes: list[_Shape] = []
        items_are_lists = False
        has_batches = False
        for position, item in enumerate(stream):
            if position == 0:
                # Two images may be an image and its mask.
                items_are_lists = isinstance(item, list) and len(item) > 2 and all(map(_is_image, item))
            images = item if items_are_lists else _images_in(item)
            label_shapes = set() if items_are_lists else _label_shapes(item)

            # Three planes with three numbers are a colour image and its target, unless they end a run of batches.
            is_colour_image = not has_batches and getattr(images, "shape", ())[:-2] == (3,)
            if _is_batch(images, label_shapes) and not is_colour_image:
                has_batches = True
                for image in images:
                    self._add(_decode_image(image_in(image)))
            elif _has_planes(images) and not label_shapes:
                values = numeric(images, "An image")
                ambiguous_shapes.append(tuple(values.shape))
                self._add(Decoded(plain_pixels(values), white_of(values)))
            else:
                self._add(_decode_image(image_in(item)))
        self._split_grey_batches(ambiguous_shapes)

    def _split_grey_batches(self, shapes: list[_Shape]) -> None:
        """Decide whether the arrays with these shapes, (planes, height, width), are images or batches of grey ones."""
        plane_counts = [shape[0] for shape in shapes]
        are_grey_or_colour = set(plane_counts) <= {1, 3}
        if are_grey_or_colour:
            return
        # The number of channels is the same throughout, and a batch's length seldom is.
        are_batches = len(set(plane_counts)) > 1 and len(shapes) == len(self.records)
        if not are_batches:
            count, height, width = max(shapes)
            doubt = (
                f"Each item of the shape {(count, height, width)} was read as one image with {count} channels, though "
                f"it could be {count} grey images. To say which, give it four axes: {(1, count, height, width)} for "
                f"one image, or {(count, 1, height, width)} for a batch."
            )
            self.notes.append(Note.warning(doubt))
            return
        batches = self.records
        self.records = []
        for batch, count in zip(batches, plane_counts, strict=True):
            self.records += [batch._replace(plane=plane) for plane in range(count)]


def _is_image(value: Any) -> bool:
    return isinstance(value, Image.Image) or (isinstance(value, _ARRAYS) and value.ndim in (2, 3))


def _images_in(item: Any) -> Any:
    """Return the image or the images of an item. Unlike `image_in`, leave a list of them whole."""
    return item[0] if isinstance(item, tuple | list) else image_in(item)


def _label_shapes(item: Any) -> set[_Shape]:
    """Return the shapes of the numbers, texts and vectors that come with an image. Their values are never read."""
    if isinstance(item, Mapping):
        item = list(item.values())
    if not isinstance(item, tuple | list):
        return set()
    shapes: set[_Shape] = set()
    for part in item:
        if isinstance(part, list | tuple):
            shapes.add((len(part),))
        elif isinstance(part, (*_ARRAYS, int, float, str, np.generic)) and np.ndim(part) < 2:
            shapes.add(tuple(np.shape(part)))
    return shapes


def _has_planes(images: Any) -> bool:
    """Return whether it is an array of shape (planes, height, width): one image, or a batch of grey ones."""
    return isinstance(images, _ARRAYS) and images.ndim == 3 and not has_channels_last(images.shape)


def _is_batch(images: Any, label_shapes: set[_Shape]) -> bool:
    """Return whether it is a list of images, has four axes, or has a label for each of its planes."""
    if isinstance(images, list):
        has_one_label = () in label_shapes
        return not has_one_label and all(_is_image(each) or isinstance(each, str | bytes | dict) for each in images)
    if not isinstance(images, _ARRAYS):
        return False
    if images.ndim == 3:
        # A last axis of at most four holds channels.
        return images.shape[-1] > 4 and label_shapes == {(len(images),)}
    return images.ndim == 4

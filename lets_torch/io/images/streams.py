"""A stream of images or of batches, which may come only once or in a new order each time."""

import tempfile
import weakref
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch.utils import data

from ...arrays import numeric
from ...notes import Note
from .loaders import Unpacker, image_in, pixels_of
from .pixels import Decoded, has_channels_last, plain_pixels, white_of

_ARRAYS = (np.ndarray, torch.Tensor)


class Spooled:
    """Kept in a nameless temporary file, with a row for each image."""

    def __init__(self, stream: Iterable[Any], loader: data.DataLoader | None) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        # For each image: where its array starts, its white, and its place in the array if that holds several.
        self.places: list[tuple[int, int | None, int | None]] = []
        self.notes: list[Note] = []
        unpack = Unpacker(loader)
        if unpack.collate or unpack.takes_batches:
            # The loader would do the batching.
            for item in stream:
                self._add(unpack(item))
        else:
            self._add_items(stream)

    def _add(self, image: Decoded) -> None:
        self.places.append((self.file.tell(), image.white, None))
        np.save(self.file, image.pixels, allow_pickle=False)

    def _add_items(self, stream: Iterable[Any]) -> None:
        # The shapes of the arrays that could be a grey batch as well as one image.
        shapes: list[tuple[int, ...]] = []
        holds_lists, has_batches = None, False
        for item in stream:
            if holds_lists is None:
                # Two images may be an image and its mask.
                holds_lists = isinstance(item, list) and len(item) > 2 and all(map(_is_image, item))
            first, labels = (item, set()) if holds_lists else (_first_part(item), _label_shapes(item))
            # Three planes with three numbers are a colour image and its target, unless they end a run of batches.
            if _is_batch(first, labels) and (has_batches or getattr(first, "shape", ())[:-2] != (3,)):
                has_batches = True
                for image in first:
                    self._add(pixels_of(image_in(image)))
            elif _may_be_grey_batch(first, labels):
                values = numeric(first, "An image")
                shapes.append(tuple(values.shape))
                self._add(Decoded(plain_pixels(values), white_of(values)))
            else:
                self._add(pixels_of(image_in(item)))
        if shapes:
            self._settle(shapes)

    def _settle(self, shapes: list[tuple[int, ...]]) -> None:
        """The number of channels is the same throughout, and a batch's length seldom is."""
        lengths = [shape[0] for shape in shapes]
        if set(lengths) <= {1, 3}:
            return
        if len(set(lengths)) == 1 or len(shapes) < len(self.places):
            count, height, width = max(shapes)
            doubt = (
                f"Each item of the shape {(count, height, width)} was read as one image with {count} channels, though "
                f"it could be {count} grey images. To say which, give it four axes: {(1, count, height, width)} for "
                f"one image, or {(count, 1, height, width)} for a batch."
            )
            self.notes.append(Note.warning(doubt))
            return
        pairs = zip(self.places, lengths, strict=True)
        self.places = [(offset, white, at) for (offset, white, _), length in pairs for at in range(length)]

    def __len__(self) -> int:
        return len(self.places)

    def images(self, rows: Iterable[int]) -> Iterator[Decoded]:
        loaded, pixels = None, np.empty(0)
        for row in rows:
            offset, white, at = self.places[row]
            if offset != loaded:
                self.file.seek(offset)
                loaded, pixels = offset, np.load(self.file, allow_pickle=False)
            yield Decoded(pixels if at is None else pixels[at : at + 1], white)


def _is_image(value: Any) -> bool:
    return isinstance(value, Image.Image) or (isinstance(value, _ARRAYS) and value.ndim in (2, 3))


def _first_part(item: Any) -> Any:
    """The image or the images of an item, with any list of them left whole."""
    return item[0] if isinstance(item, tuple | list) else image_in(item)


def _label_shapes(item: Any) -> set[tuple[int, ...]]:
    """Of the plain numbers, texts and vectors that come with the image. Their values are never read."""
    parts = item.values() if isinstance(item, Mapping) else item if isinstance(item, tuple | list) else ()
    shapes = {(len(part),) for part in parts if isinstance(part, list | tuple)}
    plain = (part for part in parts if isinstance(part, (*_ARRAYS, int, float, str, np.generic)))
    return shapes | {tuple(np.shape(part)) for part in plain if np.ndim(part) < 2}


def _may_be_grey_batch(first: Any, labels: set[tuple[int, ...]]) -> bool:
    has_planes = isinstance(first, _ARRAYS) and first.ndim == 3 and not has_channels_last(first.shape)
    return has_planes and not labels


def _is_batch(first: Any, labels: set[tuple[int, ...]]) -> bool:
    """By its four axes, by being a list of images, or by having a label for each of its parts."""
    if isinstance(first, list):
        return () not in labels and all(_is_image(each) or isinstance(each, str | bytes | dict) for each in first)
    if not isinstance(first, _ARRAYS):
        return False
    return first.ndim == 4 or (first.ndim == 3 and first.shape[-1] > 4 and labels == {(len(first),)})

"""Images from any sources, as batches of one shape. Only the batch in hand is held in memory."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import count, islice
from typing import Any

import numpy as np
from PIL import Image

from ...notes import warn
from ...options import Progress, check_count
from .files import Files
from .levels import Levels
from .pixels import Decoded, plain_pixels
from .sources import Stack, open_source
from .survey import Survey

MOST_BYTES = 2**33
_THUMBNAIL_SIDE = 64
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)[:, None, None]


@dataclass(frozen=True)
class Form:
    """How images are handed to a model. `levels` is for those that are not uint8; without it they keep their values.

    A model's own `prepare` takes the place of resizing. It gets each whole image, and needs `height` x `width` at most.
    """

    channels: int
    height: int
    width: int
    levels: Levels | None
    prepare: Callable[[np.ndarray], np.ndarray] | None = None


class Images:
    """Several sources are joined end to end, and are treated alike: they share one size, range and set of channels.

    `levels` is None if there is no need for any. `is_normalised` says that the caller has centred the values.
    """

    def __init__(
        self,
        sources: Sequence[Any],
        *,
        image_column: str | None = None,
        skip_unreadable: bool = False,
        progress: Progress | None = None,
    ) -> None:
        self.sources = [open_source(source, image_column) for source in sources]
        self.has_files = any(isinstance(source, Files) for source in self.sources)
        survey = self._survey(skip_unreadable, progress)
        self.channels, self.is_deep, self._sizes = survey.channels(), survey.is_deep, survey.sizes
        # Decoding only some files at a reduced size would leave a mark by which to tell them from the others.
        self._may_reduce = survey.are_jpegs
        self._divisors = survey.fit_divisors()
        found = np.zeros(0) if self._divisors else survey.deep_extremes()
        is_unit = not self.has_files and bool(((found >= 0) & (found <= 1)).all())
        self.levels = survey.fit_levels() if len(found) and not is_unit else None
        self.is_normalised = not self.has_files and bool((found < 0).any())
        survey.note_changes()
        self.notes = survey.notes

    def _survey(self, skip_unreadable: bool, progress: Progress | None) -> Survey:
        survey, total, done = Survey(self.name), len(self), count(1)

        def tick() -> None:
            if progress:
                progress(next(done), total)

        for source in self.sources:
            if isinstance(source, Stack) and (source.is_uint8 or (len(self.sources) == 1 and source.is_unit())):
                survey.add_unseen(source)
            else:
                survey.add(source, skip_unreadable, tick)
        return survey

    def __len__(self) -> int:
        return sum(map(len, self.sources))

    def name(self, row: int) -> str:
        """A file's id, after its folder if there are several; else the position."""
        place = row
        for number, source in enumerate(self.sources):
            if place >= len(source):
                place -= len(source)
            elif len(self.sources) == 1:
                return source.ids[place] if isinstance(source, Files) else str(place)
            elif isinstance(source, Files):
                return f"{source.path.as_posix()}/{source.ids[place]}"
            else:
                return f"{place} of group {number}"
        raise IndexError(row)

    def ids(self) -> list[str] | None:
        """Only files have ids."""
        if not all(isinstance(source, Files) for source in self.sources):
            return None
        return [self.name(row) for row in range(len(self))]

    def square(self, longest: int) -> Form:
        """As large as the median image. Images are stretched: padding would tell their shapes apart."""
        sides = np.repeat([max(size) for size in self._sizes], list(self._sizes.values()))
        side = min(longest, int(np.median(sides)))
        return Form(self.channels, side, side, self.levels)

    def natural(self, longest: int) -> Form:
        """The images' own size if they have just one, unless they are files with a side over `longest`."""
        (height, width), *others = self._sizes
        if others or (self.has_files and max(height, width) > longest):
            return self.square(longest)
        return Form(self.channels, height, width, self.levels)

    def batches(self, form: Form, size: int, rows: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """All images or the ascending `rows`, as uint8 if every image is, and otherwise as float32."""
        rows = np.arange(len(self)) if rows is None else rows
        parts = [rows[start : start + size] for start in range(0, len(rows), size)]
        return (batch for (batch,) in self.joint_batches([form], parts))

    def joint_batches(self, forms: Sequence[Form], parts: Sequence[np.ndarray]) -> Iterator[list[np.ndarray]]:
        """For each of the ascending `parts` of the rows, a batch in each form. An image is decoded once for all."""
        for form in forms:
            self._check(form)
        first, sizes = self.sources[0], {None if form.prepare else (form.height, form.width) for form in forms}
        if len(self.sources) == 1 and isinstance(first, Stack) and sizes == {first.shape[1:]}:
            for rows in parts:
                yield [np.require(self._toned(first.take(rows), form), None, ["C", "W"]) for form in forms]
        elif parts:
            images = self._each(forms, np.concatenate(parts))
            for rows in parts:
                yield [np.stack(batch) for batch in zip(*islice(images, len(rows)), strict=True)]

    def load(self, form: Form) -> np.ndarray:
        """All images at once, for training."""
        self._check(form)
        shape = (len(self), form.channels, form.height, form.width)
        dtype = np.dtype(np.float32 if self.is_deep else np.uint8)
        if self.has_files and np.prod(shape, dtype=float) * dtype.itemsize > MOST_BYTES:
            size = f"{form.height} x {form.width}"
            raise ValueError(f"{len(self):,} images of {size} pass the limit of 8 GiB. Use a smaller --size.")
        first = self.sources[0]
        if isinstance(first, Stack) and first.is_uint8 and first.values.shape == shape:
            return np.require(plain_pixels(first.values), None, ["C", "W"])
        pixels, done = np.empty(shape, dtype), 0
        for batch in self.batches(form, 64):
            pixels[done : done + len(batch)] = batch
            done += len(batch)
        return pixels

    def _check(self, form: Form) -> None:
        check_count("The image size", min(form.height, form.width))
        if self.channels not in (1, form.channels) and (self.channels, form.channels) != (3, 1):
            raise ValueError(f"The images have {self.channels} channels, and the model takes {form.channels}.")

    def _each(self, forms: Sequence[Form], rows: np.ndarray) -> Iterator[list[np.ndarray]]:
        start, side = 0, max(max(form.height, form.width) for form in forms) if self._may_reduce else None
        for source in self.sources:
            own = rows[(rows >= start) & (rows < start + len(source))]
            read = partial(source.map, side=side) if isinstance(source, Files) else source.map
            results = read(lambda image: [self._formed(form, image) for form in forms], map(int, own - start))
            for row, result in zip(own, results, strict=True):
                if isinstance(result, Exception):
                    raise ValueError(
                        f"{self.name(row)!r} cannot be read ({result}). Mend it, or use --skip-unreadable."
                    )
                yield result
            start += len(source)

    def _formed(self, form: Form, image: Decoded) -> np.ndarray:
        # Clipping comes first, or resizing would smear a hot pixel over its neighbours.
        pixels = self._toned(image.pixels, form, image.white)
        if form.prepare:
            return form.prepare(pixels)
        if pixels.shape[1:] == (form.height, form.width):
            return pixels
        planes = (Image.fromarray(np.ascontiguousarray(plane)) for plane in pixels)
        resized = (plane.resize((form.width, form.height), Image.Resampling.BILINEAR) for plane in planes)
        return np.stack([np.asarray(plane) for plane in resized])

    def _toned(self, pixels: np.ndarray, form: Form, white: int | None = None) -> np.ndarray:
        """One image or a batch, with the range and the channels of `form`."""
        if self._divisors:
            pixels = (pixels / np.float32(self._divisors[white or 1])).clip(0, 1)
        elif pixels.dtype != np.uint8 and form.levels is not None:
            pixels = form.levels.apply(pixels)
        if pixels.shape[-3] > form.channels:
            grey = (pixels * _LUMA).sum(-3, keepdims=True)
            return np.rint(grey).astype(np.uint8) if pixels.dtype == np.uint8 else grey
        if pixels.shape[-3] < form.channels:
            return pixels.repeat(form.channels, -3)
        return pixels


def open_images(source: Any) -> Images:
    """For functions that return bare arrays, and so can only warn of what was left out or changed."""
    if isinstance(source, Images):
        return source
    images = Images([source])
    for note in images.notes:
        warn(note.text)
    return images


class Thumbnails:
    """Small uint8 copies, made from the batches as they pass: grey or three channels, and every few pixels."""

    def __init__(self, count: int) -> None:
        self.count, self.pixels = count, np.empty(0, np.uint8)

    def add(self, rows: np.ndarray, batch: np.ndarray) -> None:
        step = -(-max(batch.shape[2:]) // _THUMBNAIL_SIDE)
        small = batch[:, :3, ::step, ::step]
        if small.dtype != np.uint8:
            small = np.rint(255 * small.clip(0, 1))
        if small.shape[1] == 2:
            # Magenta and green, as microscopists show two channels.
            small = small[:, [0, 1, 0]]
        if not self.pixels.size:
            self.pixels = np.empty((self.count, *small.shape[1:]), np.uint8)
        self.pixels[rows] = small

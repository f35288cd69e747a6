"""Images from any sources, as batches of one shape. Only the batch in hand is held in memory."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from PIL import Image

from ...notes import warn
from ...options import Progress, check_count
from .bags import split_into_slices
from .decoding import reduced_size
from .files import Files
from .levels import Levels
from .pixels import Decoded, plain_pixels
from .sources import Stack, bags_of, open_source
from .survey import Survey

# The most that the images of files may take when they are all loaded for training.
MOST_BYTES = 2**33
_LOADED_AT_ONCE = 64
_THUMBNAIL_SIDE = 64
# The weights of red, green and blue in grey, from ITU-R BT.601.
_LUMA = np.array([0.299, 0.587, 0.114], np.float32)[:, None, None]

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Form:
    """The preprocessing that gives all images one shape, (channels, height, width), and one range of values.

    Attributes:
        levels: The black and white points for images that are not uint8. Without it they keep their values.
        prepare: A model's own transform, which takes the place of resizing and gets each whole image. `height` and
            `width` then say only what resolution it needs, so that a large JPEG can be decoded at a reduced size.
    """

    channels: int
    height: int
    width: int
    levels: Levels | None
    prepare: Callable[[np.ndarray], np.ndarray] | None = None


class Images:
    """The images of one or more sources, joined end to end. They share one size, range and set of channels.

    Making it checks every image once, by its header where that is enough. The pixels are read later, batch by batch.

    With `volumes`, each file, series or item is a volume, and each of its slices an image. A NIfTI file always is.

    Attributes:
        is_deep: Whether some image is not uint8.
        levels: The range that such images share, or None if they need none.
        is_normalised: Whether the caller has centred the values, so that some are negative.
    """

    def __init__(
        self,
        sources: Sequence[Any],
        *,
        image_column: str | None = None,
        skip_unreadable: bool = False,
        volumes: bool = False,
        progress: Progress | None = None,
    ) -> None:
        self.sources = [open_source(source, image_column, volumes) for source in sources]
        self.notes_on_slicing = []
        for source in self.sources:
            if isinstance(source, Files) and source.has_volumes and source.bags is None:
                self.notes_on_slicing.append(split_into_slices(source, skip_unreadable))
        self.has_files = any(isinstance(source, Files) for source in self.sources)
        survey = self._survey(skip_unreadable, progress)
        self.channels = survey.channels()
        self.is_deep = survey.is_deep
        self._sizes = survey.sizes
        # Decoding only some files at a reduced size would leave a mark by which to tell them from the others.
        self._may_reduce = survey.are_jpegs
        self._divisors = survey.fit_divisors()
        self.levels: Levels | None = None
        self.is_normalised = False
        extremes = survey.deep_extremes()
        needs_own_range = len(extremes) > 0 and not self._divisors
        if needs_own_range:
            # The caller's own arrays are taken as scaled already if they lie between 0 and 1.
            is_scaled = not self.has_files and extremes.min() >= 0 and extremes.max() <= 1
            if not is_scaled:
                self.levels = survey.fit_levels()
            self.is_normalised = not self.has_files and bool(extremes.min() < 0)
        survey.note_changes()
        self.notes = survey.notes

    def _survey(self, skip_unreadable: bool, progress: Progress | None) -> Survey:
        survey = Survey(self.name)
        total = len(self)
        done = count(1)

        def tick() -> None:
            if progress:
                progress(next(done), total)

        for number, source in enumerate(self.sources):
            group = self._group_name(number)
            if isinstance(source, Stack) and self._needs_no_range(source):
                survey.add_unseen(source, group)
            else:
                survey.add(source, group, skip_unreadable, tick)
        return survey

    def _group_name(self, number: int) -> str | None:
        """Return what messages call one of several sources, and None for the only one."""
        if len(self.sources) == 1:
            return None
        source = self.sources[number]
        return f"group {number} ({source.path})" if isinstance(source, Files) else f"group {number}"

    def _needs_no_range(self, stack: Stack) -> bool:
        is_only_source = len(self.sources) == 1
        return stack.is_uint8 or (is_only_source and stack.is_unit())

    def __len__(self) -> int:
        return sum(map(len, self.sources))

    def name(self, row: int) -> str:
        """Return what an image is called: its file's id or else its position, with its source if there are several."""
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
        """Return the name of each image, or None unless all are files."""
        if not all(isinstance(source, Files) for source in self.sources):
            return None
        return [self.name(row) for row in range(len(self))]

    def bags(self) -> np.ndarray | None:
        """Return the position (n,) of each image's volume in the only source, or None unless that has slices."""
        first, *others = self.sources
        if others or isinstance(first, Stack):
            return None
        return first.bags

    def make_paths_absolute(self) -> None:
        """Let the files be found from any current folder."""
        for source in self.sources:
            if isinstance(source, Files):
                source.files = [str(Path(file).absolute()) if isinstance(file, str) else file for file in source.files]

    def square(self, longest: int) -> Form:
        """Return a square form as large as the median image, with a side of at most `longest`.

        Images are stretched, since padding would tell their shapes apart.
        """
        longer_sides = [max(size) for size in self._sizes]
        image_counts = list(self._sizes.values())
        median_side = int(np.median(np.repeat(longer_sides, image_counts)))
        side = min(longest, median_side)
        return Form(self.channels, side, side, self.levels)

    def natural(self, longest: int) -> Form:
        """Return a form of the images' own size, or `square` if their sizes differ or files have a longer side."""
        height, width = next(iter(self._sizes))
        are_large_files = self.has_files and max(height, width) > longest
        sizes_differ = len(self._sizes) > 1
        if sizes_differ or are_large_files:
            return self.square(longest)
        return Form(self.channels, height, width, self.levels)

    def batches(self, form: Form, size: int, rows: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """Yield all images or the ascending `rows`, in batches of shape (size, channels, height, width).

        They are uint8 if every image is, and otherwise float32. The last batch may be smaller.
        """
        if rows is None:
            rows = np.arange(len(self))
        parts = [rows[start : start + size] for start in range(0, len(rows), size)]
        return (batch for (batch,) in self.joint_batches([form], parts))

    def joint_batches(self, forms: Sequence[Form], parts: Sequence[np.ndarray]) -> Iterator[list[np.ndarray]]:
        """Yield a list for each of the ascending `parts` of the rows, with a batch for each of the `forms`.

        A batch has the shape (rows, channels, height, width). Each image is decoded once for all the forms.
        """
        for form in forms:
            self._check(form)
        stack = self._stack_in_size_of(forms)
        if stack is not None:
            for rows in parts:
                yield [_writable(self._rescaled(stack.take(rows), form)) for form in forms]
        elif parts:
            side = self._side_to_decode(forms)
            images = self._each(partial(self._in_each_form, forms), side, np.concatenate(parts))
            for rows in parts:
                by_image = islice(images, len(rows))
                by_form = zip(*by_image, strict=True)
                yield [np.stack(batch) for batch in by_form]

    def whole_batches(self, forms: Sequence[Form], parts: Sequence[np.ndarray]) -> Iterator[list[np.ndarray]]:
        """Yield the images (channels, height, width) of each of the ascending `parts` of the rows, not yet resized.

        They are decoded as for these `forms`, and so have the `decoded_sizes`.
        """
        source = self.sources[0]
        if len(self.sources) == 1 and isinstance(source, Stack):
            for rows in parts:
                yield list(source.take(rows))
        elif parts:
            own_form = replace(forms[0], channels=self.channels)
            side = self._side_to_decode(forms)
            rows = np.concatenate(parts)
            images = self._each(lambda image: self._rescaled(image.pixels, own_form, image.white), side, rows)
            for rows in parts:
                yield list(islice(images, len(rows)))

    def whole_volumes(self, levels: Levels | None) -> Iterator[np.ndarray]:
        """Yield each volume, for a 3-D network, with shape (channels, depth, height, width) and not resized.

        `levels` is as in `Form`. They come in the order of their first files. An image that is no slice has depth 1.
        """
        height, width = max((height, width) for height, width in self._sizes)
        form = Form(self.channels, height, width, levels)
        every_row = np.arange(len(self))
        slices = self._each(lambda image: self._rescaled(image.pixels, form, image.white), None, every_row)
        row = 0
        for source in self.sources:
            _, depths = np.unique(bags_of(source), return_counts=True)
            for depth in depths.tolist():
                volume = list(islice(slices, depth))
                if len({pixels.shape for pixels in volume}) > 1:
                    raise ValueError(f"The volume of {self.name(row)!r} has slices of mixed sizes.")
                yield np.stack(volume, axis=1)
                row += depth

    def decoded_sizes(self, forms: Sequence[Form]) -> set[tuple[int, int]]:
        """Return each (height, width) that some image has once it is decoded for these `forms`."""
        side = self._side_to_decode(forms)
        if side is None:
            return {(height, width) for height, width in self._sizes}
        return {reduced_size(height, width, side) for height, width in self._sizes}

    def _side_to_decode(self, forms: Sequence[Form]) -> int | None:
        """Return the side that suffices for all the forms, or None if images must be decoded at their full size."""
        if not self._may_reduce:
            return None
        return max(max(form.height, form.width) for form in forms)

    def _stack_in_size_of(self, forms: Sequence[Form]) -> Stack | None:
        """Return the only source if it is an array that no form resizes, so that whole batches can be cut from it."""
        source = self.sources[0]
        if len(self.sources) > 1 or not isinstance(source, Stack) or any(form.prepare for form in forms):
            return None
        sizes = {(form.height, form.width) for form in forms}
        return source if sizes == {source.shape[1:]} else None

    def load(self, form: Form) -> np.ndarray:
        """Return all images at once, for training, with shape (images, channels, height, width)."""
        self._check(form)
        shape = (len(self), form.channels, form.height, form.width)
        dtype = np.dtype(np.float32 if self.is_deep else np.uint8)
        if self.has_files and math.prod(shape) * dtype.itemsize > MOST_BYTES:
            size = f"{form.height} x {form.width}"
            raise ValueError(f"{len(self):,} images of {size} pass the limit of 8 GiB. Use a smaller --size.")
        first = self.sources[0]
        if isinstance(first, Stack) and first.is_uint8 and first.values.shape == shape:
            return _writable(plain_pixels(first.values))
        pixels = np.empty(shape, dtype)
        done = 0
        for batch in self.batches(form, _LOADED_AT_ONCE):
            pixels[done : done + len(batch)] = batch
            done += len(batch)
        return pixels

    def _check(self, form: Form) -> None:
        check_count("The image size", min(form.height, form.width))
        is_convertible = self.channels == 1 or (self.channels == 3 and form.channels == 1)
        if self.channels != form.channels and not is_convertible:
            raise ValueError(f"The images have {self.channels} channels, and the model takes {form.channels}.")

    def _each(self, work: Callable[[Decoded], _Result], side: int | None, rows: np.ndarray) -> Iterator[_Result]:
        """Yield the result of `work` for each image in the ascending `rows`. `side` is as in `decode`."""
        start = 0
        for source in self.sources:
            is_in_source = (rows >= start) & (rows < start + len(source))
            own_rows = rows[is_in_source]
            places_in_source = map(int, own_rows - start)
            if isinstance(source, Files):
                results = source.map(work, places_in_source, side=side)
            else:
                results = source.map(work, places_in_source)
            for row, result in zip(own_rows, results, strict=True):
                if isinstance(result, Exception):
                    raise ValueError(
                        f"{self.name(row)!r} cannot be read ({result}). "
                        "Mend it, or use the command's --skip-unreadable."
                    )
                yield result
            start += len(source)

    def _in_each_form(self, forms: Sequence[Form], image: Decoded) -> list[np.ndarray]:
        return [self._in_form(form, image) for form in forms]

    def _in_form(self, form: Form, image: Decoded) -> np.ndarray:
        """Return one image in `form`, with shape (channels, height, width)."""
        # Clipping comes first, or resizing would smear a hot pixel over its neighbours.
        pixels = self._rescaled(image.pixels, form, image.white)
        if form.prepare:
            return form.prepare(pixels)
        if pixels.shape[1:] == (form.height, form.width):
            return pixels
        planes = (Image.fromarray(np.ascontiguousarray(plane)) for plane in pixels)
        resized = (plane.resize((form.width, form.height), Image.Resampling.BILINEAR) for plane in planes)
        return np.stack([np.asarray(plane) for plane in resized])

    def _rescaled(self, pixels: np.ndarray, form: Form, white: int | None = None) -> np.ndarray:
        """Return pixels (..., channels, height, width) with the range of values and the channels of `form`."""
        if self._divisors:
            # The images differ in bit depth. Floats have no white, and go by the key 1.
            divisor = np.float32(self._divisors[white or 1])
            pixels = (pixels / divisor).clip(0, 1)
        elif pixels.dtype != np.uint8 and form.levels is not None:
            pixels = form.levels.apply(pixels)
        channels = pixels.shape[-3]
        if channels > form.channels:
            grey = (pixels * _LUMA).sum(-3, keepdims=True)
            return np.rint(grey).astype(np.uint8) if pixels.dtype == np.uint8 else grey
        if channels < form.channels:
            return pixels.repeat(form.channels, -3)
        return pixels


def _writable(pixels: np.ndarray) -> np.ndarray:
    """Return the array, copied unless it is contiguous and writable, as torch needs it."""
    return np.require(pixels, requirements=["C_CONTIGUOUS", "WRITEABLE"])


def open_images(source: Any, volumes: bool = False) -> Images:
    """Return the images of one source, and warn of what was left out or changed, for callers that return no notes."""
    if isinstance(source, Images):
        return source
    images = Images([source], volumes=volumes)
    for note in images.notes:
        was_asked_for = volumes and note in images.notes_on_slicing
        if not was_asked_for:
            warn(note.text)
    return images


def thumbnail_pixels(batch: Any) -> Any:
    """Return the pixels of an array or tensor (n, channels, height, width) that `Thumbnails` keeps, as a view."""
    step = math.ceil(max(batch.shape[2:]) / _THUMBNAIL_SIDE)
    return batch[:, :3, ::step, ::step]


class Thumbnails:
    """Small uint8 copies, made from the batches as they pass: grey or three channels, and every few pixels."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.pixels = np.empty(0, np.uint8)

    def add(self, rows: np.ndarray, batch: np.ndarray) -> None:
        """Keep copies of a batch of shape (rows, channels, height, width), whose images are those in `rows`."""
        small = thumbnail_pixels(batch)
        if small.dtype != np.uint8:
            small = np.rint(255 * small.clip(0, 1))
        if small.shape[1] == 2:
            # Magenta and green, as microscopists show two channels.
            small = small[:, [0, 1, 0]]
        if not self.pixels.size:
            self.pixels = np.empty((self.count, *small.shape[1:]), np.uint8)
        self.pixels[rows] = small

"""Images for a person to look at. Only the pixels go out: no name, date or other metadata."""

import io
import math
import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from .decoding import quiet_decoders
from .files import image_files
from .levels import Depth, Levels, divisors, extremes, reach_of, shared_levels
from .pixels import Decoded
from .volumes import SliceReader, is_nifti, slice_count, split_slice_name

# The scale of deep images is judged from this many files, at this size. More of either would delay the first image.
_SAMPLED_FILES = 32
_SAMPLED_SIDE = 256


class Unreadable(ValueError):
    """Why an image cannot be shown, in words that do not give its name away."""


class Window(NamedTuple):
    """The values that are shown from black to white: a range of this `width` about the `level`, in the file's units."""

    level: float
    width: float

    @classmethod
    def of(cls, levels: Levels) -> "Window":
        """Return the window that spans the levels of all channels."""
        black = min(levels.black)
        white = max(levels.white)
        return cls((black + white) / 2, (white - black) or 1.0)

    def levels(self) -> Levels:
        return Levels([self.level - self.width / 2], [self.level + self.width / 2])


class _Place(NamedTuple):
    """Where an image is: the path of its file, and its number in that if it is a slice."""

    path: str
    number: int | None


class ImageFolder:
    """The files of a study's images, in the folder `path`.

    `paths` are those that a manifest gave, or None if the ids are the paths. Either may name a slice. `files` holds
    the place of each id whose file exists, and `example` is a path within the folder for messages.
    """

    def __init__(self, path: Path, ids: list[str], paths: list[str] | None) -> None:
        self.path = path
        self._ids = ids
        self._paths = paths
        self.example = (paths or ids)[0]
        self.files = self._find()
        self._reader = SliceReader()

    def _find(self) -> dict[str, _Place]:
        if self._paths:
            paths = {path: os.path.join(self.path, path) for path in _with_volumes(self._paths)}
            found = {path: file for path, file in paths.items() if os.path.isfile(file)}
        elif self.path.is_dir():
            found, _ = image_files(self.path, with_nifti=True)
        else:
            return {}
        places = {}
        for name, path in zip(self._ids, self._paths or self._ids, strict=True):
            volume, number = split_slice_name(path)
            if path in found:
                places[name] = _Place(found[path], None)
            elif volume in found:
                places[name] = _Place(found[volume], number)
        return places

    def stack(self, names: Sequence[str]) -> list[tuple[str, int | None]]:
        """Return each different image of the rows with these ids: its row's id, and the `number` for `windowed`."""
        images: dict[_Place | str, tuple[str, int | None]] = {}
        for name in names:
            place = self.files.get(name)
            if place is None:
                images[name] = (name, None)
                continue
            for each in _slices_at(place):
                images.setdefault(each, (name, each.number))
        return list(images.values())

    def pixels(self, name: str, side: int | None = None) -> np.ndarray:
        """Return the image with this id as uint8, with shape (channels, height, width). `side` is as in `decode`."""
        pixels, _ = self.windowed(name, side=side)
        return pixels

    def windowed(
        self, name: str, number: int | None = None, window: Window | None = None, side: int | None = None
    ) -> tuple[np.ndarray, Window | None]:
        """Return the image as `pixels` does, and the window that shows it, which is None for an 8-bit image.

        Without a `window` it has the scale of the other images, so that a darker one looks darker. `number` picks a
        slice of a row that stands for a whole volume, in place of the middle one.
        """
        if name not in self.files:
            # It may have been put back since.
            self.files = self._find()
        if name not in self.files:
            raise Unreadable("Its file is missing.")
        place = self.files[name]
        if number is not None:
            place = place._replace(number=number)
        image = self._decoded(place, side)
        if image.pixels.dtype == np.uint8:
            return image.pixels, None
        levels = window.levels() if window else self._shared_levels(image)
        return np.rint(255 * levels.apply(image.pixels)).astype(np.uint8), Window.of(levels)

    def _decoded(self, place: _Place, side: int | None) -> Decoded:
        slices = _slices_at(place)
        place = slices[len(slices) // 2]
        try:
            with quiet_decoders():
                return self._reader.read(place.path, place.number, side)
        except Exception as error:
            # The reader remembers a fault, and the file may yet be mended.
            self._reader = SliceReader()
            raise Unreadable(_reason_for(error)) from error

    def _shared_levels(self, image: Decoded) -> Levels:
        """Return the values of an image that are black and white on the scale of the other images."""
        own_extremes = extremes(image.pixels)
        own_depth = _depth(image.white, own_extremes)
        sample = dict(self._sample)
        sample[own_depth] = [own_extremes, *sample.get(own_depth, [])]

        by_depth = _divisors_of(sample)
        if by_depth:
            return Levels([0], [by_depth[own_depth]])
        comparable = []
        for depth, of_depth in sample.items():
            if depth != 255:
                comparable += [other for other in of_depth if other.shape == own_extremes.shape]
        levels, _ = shared_levels(np.stack(comparable))
        return levels

    @cached_property
    def _sample(self) -> dict[Depth, list[np.ndarray]]:
        """Return the `extremes` of a few files, by their depth."""
        places = list(self.files.values())
        # Even steps could fall on the first slice of every volume, which is often blank.
        picks = np.sort(np.random.default_rng(0).permutation(len(places))[:_SAMPLED_FILES])
        sample = defaultdict(list)
        for pick in picks:
            with suppress(Unreadable):
                image = self._decoded(places[pick], side=_SAMPLED_SIDE)
                image_extremes = extremes(image.pixels)
                sample[_depth(image.white, image_extremes)].append(image_extremes)
        return dict(sample)


def _slices_at(place: _Place) -> list[_Place]:
    """Return every slice of a NIfTI file that is one row, as with a user's own embeddings. Any other place is one."""
    if place.number is not None or not is_nifti(place.path):
        return [place]
    count = 1
    # The fault is told when the slice is read.
    with suppress(Exception):
        count = max(1, slice_count(place.path))
    return [place._replace(number=number) for number in range(count)]


def _with_volumes(paths: list[str]) -> set[str]:
    """Return the paths, and for each that could name a slice, that of its volume."""
    return {*paths, *(split_slice_name(path)[0] for path in paths)}


def _divisors_of(sample: dict[Depth, list[np.ndarray]]) -> dict[Depth, int] | None:
    """Return the `divisors` for images with these `extremes`, or None if they need none or none can be found."""
    if len(sample) < 2:
        return None
    reaches = {}
    for depth, of_depth in sample.items():
        reaches[depth] = reach_of([(dark.min(), bright.max()) for _, dark, bright, _ in of_depth])
    try:
        return divisors(reaches, examples=dict.fromkeys(reaches, ""))
    except ValueError:
        # A sample may not show what the whole pool did, and the image has to be shown all the same.
        return None


def _depth(white: int | None, image_extremes: np.ndarray) -> Depth:
    if white:
        return white
    is_unit = image_extremes.min() >= 0 and image_extremes.max() <= 1
    return 1 if is_unit else None


def _reason_for(error: Exception) -> str:
    """Return why a file cannot be shown. Each decoder has errors of its own, whose messages may hold the path."""
    if isinstance(error, FileNotFoundError):
        return "Its file is missing."
    if isinstance(error, PermissionError):
        return "You have no permission to read its file."
    if isinstance(error, ImportError):
        return str(error)
    return "Its file is damaged, too large, or no image."


def picture(pixels: np.ndarray, longest: int | None = None) -> Image.Image:
    """Return uint8 pixels of shape (channels, height, width) as a picture, reduced if a side is over `longest`."""
    if len(pixels) == 2:
        # Magenta and green, as microscopists show two channels.
        pixels = pixels[[0, 1, 0]]
    elif len(pixels) > 3:
        pixels = _side_by_side(pixels)
    is_grey = len(pixels) == 1
    image = Image.fromarray(pixels[0] if is_grey else pixels.transpose(1, 2, 0))
    if longest:
        image.thumbnail((longest, longest))
    return image


def png(pixels: np.ndarray, longest: int | None = None) -> bytes:
    """Return the `picture` of the pixels as the content of a PNG file."""
    file = io.BytesIO()
    picture(pixels, longest).save(file, "PNG", compress_level=1)
    return file.getvalue()


def _side_by_side(pixels: np.ndarray) -> np.ndarray:
    """Return one grey image that has each channel as a tile, in reading order."""
    columns = math.ceil(math.sqrt(len(pixels)))
    blanks = -len(pixels) % columns
    tiles = np.pad(pixels, [(0, blanks), (0, 0), (0, 0)])
    rows = tiles.reshape(-1, columns, *pixels.shape[1:])
    return np.vstack([np.hstack(list(row)) for row in rows])[None]

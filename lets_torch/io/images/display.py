"""Images for a person to look at. Only the pixels go out: no name, date or other metadata."""

import io
import math
import os
from collections import defaultdict
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import numpy as np
from PIL import Image

from .decoding import decode, quiet_decoders
from .files import image_files
from .levels import Depth, divisors, extremes, reach_of, shared_levels
from .pixels import Decoded

# The scale of deep images is judged from this many files, at this size. More of either would delay the first image.
_SAMPLED_FILES = 32
_SAMPLED_SIDE = 256


class Unreadable(ValueError):
    """Why an image cannot be shown, in words that do not give its name away."""


class ImageFolder:
    """The files of a study's images, in the folder `path`.

    `paths` are those that a manifest gave, or None if the ids are the paths. `files` holds the path of each id whose
    file exists, and `example` is a path within the folder for messages.
    """

    def __init__(self, path: Path, ids: list[str], paths: list[str] | None) -> None:
        self.path = path
        self._ids = ids
        self._paths = paths
        self.example = (paths or ids)[0]
        self.files = self._find()

    def _find(self) -> dict[str, str]:
        if self._paths:
            files = (os.path.join(self.path, path) for path in self._paths)
            return {name: file for name, file in zip(self._ids, files, strict=True) if os.path.isfile(file)}
        if not self.path.is_dir():
            return {}
        found, _ = image_files(self.path)
        return {name: found[name] for name in self._ids if name in found}

    def pixels(self, name: str, side: int | None = None) -> np.ndarray:
        """Return the image with this id as uint8, with shape (channels, height, width). `side` is as in `decode`."""
        if name not in self.files:
            # It may have been put back since.
            self.files = self._find()
        if name not in self.files:
            raise Unreadable("Its file is missing.")
        image = _decoded(self.files[name], side)
        if image.pixels.dtype == np.uint8:
            return image.pixels
        return np.rint(255 * self._on_shared_scale(image)).astype(np.uint8)

    def _on_shared_scale(self, image: Decoded) -> np.ndarray:
        """Return the pixels between 0 and 1, on the scale of the other images, so that a darker one looks darker."""
        own_extremes = extremes(image.pixels)
        own_depth = _depth(image.white, own_extremes)
        sample = dict(self._sample)
        sample[own_depth] = [own_extremes, *sample.get(own_depth, [])]

        by_depth = _divisors_of(sample)
        if by_depth:
            return (image.pixels / by_depth[own_depth]).clip(0, 1)
        comparable = []
        for depth, of_depth in sample.items():
            if depth != 255:
                comparable += [other for other in of_depth if other.shape == own_extremes.shape]
        levels, _ = shared_levels(np.stack(comparable))
        return levels.apply(image.pixels)

    @cached_property
    def _sample(self) -> dict[Depth, list[np.ndarray]]:
        """Return the `extremes` of a few files, by their depth."""
        paths = list(self.files.values())
        step = math.ceil(len(paths) / _SAMPLED_FILES)
        sample = defaultdict(list)
        for path in paths[::step]:
            with suppress(Unreadable):
                image = _decoded(path, side=_SAMPLED_SIDE)
                image_extremes = extremes(image.pixels)
                sample[_depth(image.white, image_extremes)].append(image_extremes)
        return dict(sample)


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


def _decoded(path: str, side: int | None) -> Decoded:
    try:
        with quiet_decoders():
            return decode(path, side)
    except FileNotFoundError as error:
        raise Unreadable("Its file is missing.") from error
    except PermissionError as error:
        raise Unreadable("You have no permission to read its file.") from error
    except ImportError as error:
        raise Unreadable(str(error)) from error
    except Exception as error:
        # Each decoder has errors of its own, and their messages may hold the path.
        raise Unreadable("Its file is damaged, too large, or no image.") from error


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

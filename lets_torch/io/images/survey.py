"""One look at every image before the slow work: which can be read, their sizes and channels, and their range."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...notes import Note
from ...options import listing
from .decoding import File, decode, read_header
from .depths import Depth, dark_and_bright, describe, divisors, reach_of, sampled
from .files import Files
from .folders import SUFFIXES
from .levels import Levels, extremes, shared_levels
from .pixels import Decoded
from .sources import Items, Source, Stack


class _Glance(NamedTuple):
    shape: tuple[int, ...]
    white: int | None = 255
    extremes: np.ndarray | None = None
    has_more_frames: bool = False
    has_gaps: bool = False
    is_jpeg: bool = False


def _glance(image: Decoded) -> _Glance:
    found = None if image.pixels.dtype == np.uint8 else extremes(image.pixels)
    return _Glance(image.pixels.shape, image.white, found, image.has_more_frames, image.has_gaps)


def _glances(source: Source, must_find_damage: bool) -> Iterator[_Glance | Exception]:
    """A header tells all but whether an image's three channels are equal, and one image in colour settles that."""
    if not isinstance(source, Files):
        return source.map(_glance, range(len(source)))
    has_colour = False

    def glance(file: File) -> _Glance:
        nonlocal has_colour
        header = read_header(file)
        if header is None:
            return _glance(decode(file))
        channels, *size = header.shape
        if must_find_damage or not header.is_whole or (channels > 1 and not has_colour):
            channels = len(decode(file, side=1).pixels)
            has_colour |= channels > 1
        return _Glance((channels, *size), is_jpeg=header.is_jpeg)

    return source.read(glance, lambda found: found, range(len(source)))


class _Sample(NamedTuple):
    """Some of a source's images of one depth. `start` is the position of the source's first image."""

    source: Source
    rows: np.ndarray
    start: int


class Survey:
    """Positions count through all the sources that were added, without the images that were left out."""

    def __init__(self, name: Callable[[int], str]) -> None:
        self.name = name
        self.count = 0
        self.sizes = Counter[tuple[int, ...]]()
        self.notes: list[Note] = []
        self.is_deep = False
        self.are_jpegs = True
        self._samples = defaultdict[Depth, list[_Sample]](list)
        self._with_gaps: list[int] = []
        self._first_with_channels: dict[int, int] = {}
        self._with_more_frames: list[int] = []
        # By number of channels. Flat arrays, since there may be millions.
        self._deep_rows = defaultdict[int, array](lambda: array("q"))
        self._extremes = defaultdict[int, array](lambda: array("f"))

    def add_unseen(self, stack: Stack) -> None:
        """For an array whose values need no range."""
        self._first_with_channels.setdefault(stack.shape[0], self.count)
        self.sizes[stack.shape[1:]] += len(stack)
        self._samples[255 if stack.is_uint8 else 1].append(_Sample(stack, sampled(len(stack)), self.count))
        self.count += len(stack)
        self.are_jpegs = False
        self.is_deep |= not stack.is_uint8

    def add(self, source: Source, skip_unreadable: bool, tick: Callable[[], None]) -> None:
        faults, start, is_unit = {}, self.count, True
        rows = defaultdict[Depth, array](lambda: array("q"))
        for row, glance in enumerate(_glances(source, skip_unreadable)):
            if isinstance(glance, Exception):
                faults[row] = glance
            else:
                rows[glance.white].append(self.count - start)
                if glance.white is None and glance.extremes is not None:
                    is_unit &= bool(glance.extremes.min() >= 0 and glance.extremes.max() <= 1)
                self._record(glance)
            tick()
        for white, own in rows.items():
            depth = 1 if white is None and is_unit else white
            self._samples[depth].append(_Sample(source, np.asarray(own)[sampled(len(own))], start))
        if isinstance(source, Files):
            self.notes += source.notes
            self._settle_faults(source, faults, skip_unreadable)
        elif not len(source):
            raise ValueError("There are no images: the data set is empty.")
        elif isinstance(source, Items):
            self.notes += source.notes

    def _record(self, glance: _Glance) -> None:
        channels = glance.shape[0]
        self._first_with_channels.setdefault(channels, self.count)
        self.sizes[glance.shape[1:]] += 1
        self.are_jpegs &= glance.is_jpeg
        if glance.has_gaps:
            self._with_gaps.append(self.count)
        if glance.has_more_frames:
            self._with_more_frames.append(self.count)
        if glance.extremes is not None:
            if not np.isfinite(glance.extremes).all():
                raise ValueError(f"Image {self.name(self.count)} has NaN or an infinite value. Remove or mend it.")
            self.is_deep = True
            self._deep_rows[channels].append(self.count)
            self._extremes[channels].extend(glance.extremes.ravel())
        self.count += 1

    def _settle_faults(self, folder: Files, faults: dict[int, Exception], skip_unreadable: bool) -> None:
        names = [folder.ids[row] for row in faults]
        if faults and not skip_unreadable:
            cause = next(iter(faults.values()))
            advice = "Mend or remove them, or use --skip-unreadable."
            raise ValueError(f"Cannot read {listing(names, 20)} in {folder.path} ({cause}). {advice}")
        if faults:
            self.notes.append(Note(f"Unreadable images were left out: {listing(names, 50)}."))
            folder.leave_out(faults)
        if not len(folder):
            raise ValueError(f"{folder.path} holds no readable images ({', '.join(SUFFIXES)}).")

    def channels(self) -> int:
        """Grey images go with any others."""
        kinds = {count: row for count, row in self._first_with_channels.items() if count > 1}
        if len(kinds) > 1:
            examples = " and ".join(f"{self.name(row)} has {count}" for count, row in kinds.items())
            raise ValueError(f"The images must have the same channels, but {examples}.")
        return max(self._first_with_channels)

    def deep_extremes(self) -> np.ndarray:
        """(images, 4, channels), for the images that are not uint8."""
        parts = [np.array(values, np.float32).reshape(-1, 4, count) for count, values in self._extremes.items()]
        parts = [np.broadcast_to(part, (len(part), 4, self.channels())) for part in parts]
        return np.concatenate(parts) if parts else np.zeros((0, 4, 1), np.float32)

    def fit_divisors(self) -> dict[int, int] | None:
        """What to divide pixels by, keyed by their white or else 1. None if all are in the same units."""
        if len(self._samples) < 2:
            return None
        reaches, examples = {}, {}
        for depth, samples in self._samples.items():
            ends = (
                found
                for source, rows, _ in samples
                for found in source.map(lambda image: dark_and_bright(image.pixels), rows.tolist())
            )
            reaches[depth] = reach_of([found for found in ends if not isinstance(found, Exception)])
            examples[depth] = self.name(samples[0].start + int(samples[0].rows[0]))
        found = divisors(reaches, examples)
        if found is None:
            return None
        parts = (f"{describe(depth)} were divided by {divisor:,}" for depth, divisor in found.items() if divisor > 1)
        self.notes.append(Note(f"The images differ in type. For one scale, {' and '.join(parts)}."))
        return {depth or 1: divisor for depth, divisor in found.items()}

    def fit_levels(self) -> Levels:
        levels, is_clipped = shared_levels(self.deep_extremes())
        if is_clipped.any():
            rows = np.concatenate(list(self._deep_rows.values()))[is_clipped]
            names = listing(self.name(row) for row in sorted(rows.tolist()))
            self.notes.append(Note(f"Pixels far outside the range of the rest were clipped to it, in {names}."))
        return levels

    def note_changes(self) -> None:
        if self._with_gaps:
            names = listing(map(self.name, self._with_gaps))
            self.notes.append(Note(f"Pixels without a value were given the median of their image, in {names}."))
        if self._with_more_frames:
            names = listing(map(self.name, self._with_more_frames))
            self.notes.append(Note.warning(f"Only the first frame was used of {names}."))

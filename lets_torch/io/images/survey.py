"""One look at every image before the slow work: which can be read, their sizes and channels, and their range."""

from array import array
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...advice import setting
from ...notes import Note
from ...options import listing
from .decoding import File, decode, read_header
from .files import SUFFIXES, Files
from .levels import (
    Depth,
    Levels,
    Reach,
    dark_and_bright,
    describe,
    divisors,
    extremes,
    reach_of,
    sampled,
    shared_levels,
)
from .pixels import Decoded
from .sources import Items, Source, Stack, bags_of
from .storage import Storage, storage_warnings
from .volumes import NIFTI_SUFFIXES


class _Summary(NamedTuple):
    """What the survey needs of one image. `extremes` is None for uint8 pixels, which need no range.

    The other fields but `shape` are as in `Decoded`.
    """

    shape: tuple[int, ...]
    white: int | None = 255
    extremes: np.ndarray | None = None
    has_more_frames: bool = False
    has_gaps: bool = False
    format: str | None = None
    compression: str | None = None
    patient: str | None = None
    series: str | None = None


def _summarise(image: Decoded) -> _Summary:
    own_extremes = None if image.pixels.dtype == np.uint8 else extremes(image.pixels)
    facts = {name: getattr(image, name) for name in _Summary._fields if name in Decoded._fields}
    return _Summary(shape=image.pixels.shape, extremes=own_extremes, **facts)


def _summaries(source: Source, must_find_damage: bool) -> Iterator[_Summary | Exception]:
    """Yield the summary of each image, or the error in reading it. A file is decoded only if its header will not do."""
    rows = range(len(source))
    if not isinstance(source, Files) or source.bags is not None:
        return source.map(_summarise, rows)
    has_colour = False

    def summarise_file(file: File) -> _Summary:
        nonlocal has_colour
        header = read_header(file)
        if header is None:
            return _summarise(decode(file))
        channels, height, width = header.shape
        # A header does not tell whether three channels are equal. One image in colour settles that for all.
        may_all_be_grey = channels > 1 and not has_colour
        needs_decoding = must_find_damage or not header.is_whole or may_all_be_grey
        if needs_decoding:
            # The smallest size that the decoder offers is enough for this.
            channels = len(decode(file, side=1).pixels)
            has_colour |= channels > 1
        return _Summary((channels, height, width), format=header.format, compression=header.compression)

    return source.read(summarise_file, lambda summary: summary, rows)


class _Sample(NamedTuple):
    """Some of a source's images of one depth. `start` is the position of the source's first image."""

    source: Source
    rows: np.ndarray
    start: int


class Survey:
    """What is known of the images so far. Positions count through all sources, without the images left out.

    Attributes:
        name: Returns what messages call the image at a position.
        sizes: The number of images of each (height, width).
        is_deep: Whether some image is not uint8.
        are_jpegs: Whether every image is a JPEG file.
    """

    def __init__(self, name: Callable[[int], str]) -> None:
        self.name = name
        self.count = 0
        self.sizes = Counter[tuple[int, ...]]()
        self.notes: list[Note] = []
        self.is_deep = False
        self.are_jpegs = True
        self._samples = defaultdict[Depth, list[_Sample]](list)
        self._storage = defaultdict[str, Counter[Storage]](Counter)
        self._patients = Counter[str]()
        self._series = Counter[str]()
        self._with_gaps: list[int] = []
        self._with_more_frames: list[int] = []
        self._has_unsplit_frames = False
        # These three are by number of channels. Flat arrays, since there may be millions of images.
        self._first_with_channels: dict[int, int] = {}
        self._deep_rows = defaultdict[int, array](lambda: array("q"))
        self._extremes = defaultdict[int, array](lambda: array("f"))

    def add_unseen(self, stack: Stack, group: str | None) -> None:
        """Add an array of uint8 values, or of floats between 0 and 1, which needs no look at each image."""
        depth = 255 if stack.is_uint8 else 1
        self._samples[depth].append(_Sample(stack, sampled(len(stack)), self.count))
        self._first_with_channels.setdefault(stack.shape[0], self.count)
        self.sizes[stack.shape[1:]] += len(stack)
        self._storage[group or ""][Storage(stack.shape[1:], describe(stack.white))] += len(stack)
        self.count += len(stack)
        self.are_jpegs = False
        self.is_deep |= not stack.is_uint8

    def add(self, source: Source, group: str | None, skip_unreadable: bool, tick: Callable[[], None]) -> None:
        """Look at each image of a source, and call `tick` after each. Unreadable files are refused, or left out.

        `group` is what messages call the source, or None if it is the only one.
        """
        if group:
            groups = [group] * len(source)
        else:
            groups = _own_groups(source)
        # A volume was stored once, and counts once. An image that is no slice is a volume of its own.
        starts_a_volume = np.diff(bags_of(source), prepend=-1) != 0
        start = self.count
        faults = {}
        rows_by_white = defaultdict[Depth, array](lambda: array("q"))
        floats_are_unit = True
        for row, summary in enumerate(_summaries(source, skip_unreadable)):
            if isinstance(summary, Exception):
                faults[row] = summary
            else:
                rows_by_white[summary.white].append(self.count - start)
                if summary.white is None and summary.extremes is not None:
                    floats_are_unit &= bool(summary.extremes.min() >= 0 and summary.extremes.max() <= 1)
                self._record(summary)
                if starts_a_volume[row]:
                    self._record_origin(summary, source, groups[row])
            tick()
        for white, rows in rows_by_white.items():
            are_unit_floats = white is None and floats_are_unit
            depth = 1 if are_unit_floats else white
            sample_rows = np.asarray(rows)[sampled(len(rows))]
            self._samples[depth].append(_Sample(source, sample_rows, start))

        if isinstance(source, Files | Items):
            self.notes += source.notes
        if isinstance(source, Files):
            self._handle_faults(source, faults, skip_unreadable)
        elif not len(source):
            raise ValueError("There are no images: the data set is empty.")

    def _record(self, summary: _Summary) -> None:
        channels = summary.shape[0]
        self._first_with_channels.setdefault(channels, self.count)
        self.sizes[summary.shape[1:]] += 1
        self.are_jpegs &= summary.format == "JPEG"
        if summary.has_gaps:
            self._with_gaps.append(self.count)
        if summary.has_more_frames:
            self._with_more_frames.append(self.count)
            # Of a NIfTI file, the further frames are times.
            self._has_unsplit_frames |= summary.format != "NIfTI"
        if summary.extremes is not None:
            if not np.isfinite(summary.extremes).all():
                raise ValueError(f"Image {self.name(self.count)} has NaN or an infinite value. Remove or mend it.")
            self.is_deep = True
            self._deep_rows[channels].append(self.count)
            self._extremes[channels].extend(summary.extremes.ravel())
        self.count += 1

    def _record_origin(self, summary: _Summary, source: Source, group: str) -> None:
        """Count how an image or a volume was stored and, unless the user has said so, whose it is."""
        storage = Storage(summary.shape[1:], describe(summary.white), summary.format, summary.compression)
        self._storage[group][storage] += 1
        if not isinstance(source, Files) or source.has_subjects:
            return
        if summary.patient:
            self._patients[summary.patient] += 1
        if summary.series and not source.as_volumes:
            self._series[summary.series] += 1

    def _handle_faults(self, files: Files, faults: dict[int, Exception], skip_unreadable: bool) -> None:
        names = [files.ids[row] for row in faults]
        if faults and not skip_unreadable:
            cause = next(iter(faults.values()))
            advice = "Mend or remove them, or use the command's --skip-unreadable."
            raise ValueError(f"Cannot read {listing(names, 20)} in {files.path} ({cause}). {advice}")
        if faults:
            self.notes.append(Note(f"Unreadable images were left out: {listing(names, 50)}."))
            files.leave_out(faults)
        if not len(files):
            raise ValueError(f"{files.path} holds no readable images ({', '.join(SUFFIXES + NIFTI_SUFFIXES)}).")

    def channels(self) -> int:
        """Return the number of channels that the images share. Grey images go with any others."""
        first_rows = {count: row for count, row in self._first_with_channels.items() if count > 1}
        if len(first_rows) > 1:
            examples = " and ".join(f"{self.name(row)} has {count}" for count, row in first_rows.items())
            raise ValueError(f"The images must have the same channels, but {examples}.")
        return max(self._first_with_channels)

    def deep_extremes(self) -> np.ndarray:
        """Return the `extremes` of the images that are not uint8, with shape (images, 4, channels)."""
        parts = []
        for channels, values in self._extremes.items():
            part = np.array(values, np.float32).reshape(-1, 4, channels)
            parts.append(np.broadcast_to(part, (len(part), 4, self.channels())))
        if not parts:
            return np.zeros((0, 4, 1), np.float32)
        return np.concatenate(parts)

    def fit_divisors(self) -> dict[int, int] | None:
        """Return what to divide pixels by, keyed by their white or else by 1. None if all are in the same units."""
        if len(self._samples) < 2:
            return None
        reaches = {}
        examples = {}
        for depth, samples in self._samples.items():
            reaches[depth] = _reach_of_samples(samples)
            first = samples[0]
            examples[depth] = self.name(first.start + int(first.rows[0]))
        by_depth = divisors(reaches, examples)
        if by_depth is None:
            return None
        steps = [f"{describe(depth)} were divided by {divisor:,}" for depth, divisor in by_depth.items() if divisor > 1]
        self.notes.append(Note(f"The images differ in type. For one scale, {' and '.join(steps)}."))
        return {depth or 1: divisor for depth, divisor in by_depth.items()}

    def fit_levels(self) -> Levels:
        """Return the range that the images which are not uint8 share, and note those that it clips."""
        levels, is_clipped = shared_levels(self.deep_extremes())
        if is_clipped.any():
            rows = np.concatenate(list(self._deep_rows.values()))[is_clipped]
            names = listing(self.name(row) for row in sorted(rows.tolist()))
            self.notes.append(Note(f"Pixels far outside the range of the rest were clipped to it, in {names}."))
        return levels

    def note_changes(self) -> None:
        """Add notes on the images in which decoding filled in pixels or left out frames, and on what may mislead."""
        if self._with_gaps:
            names = listing(map(self.name, self._with_gaps))
            self.notes.append(Note(f"Pixels without a value were given the median of their image, in {names}."))
        if self._with_more_frames:
            names = listing(map(self.name, self._with_more_frames))
            text = f"Only the first frame was used of {names}."
            if self._has_unsplit_frames:
                text += f" For the whole volume, use {setting('volumes', True)}."
            self.notes.append(Note.warning(text))
        if len(self._series) < self._series.total():
            text = (
                f"{self._series.total():,} DICOM files belong to {len(self._series):,} series, and each file was taken "
                f"as an image of its own. To keep a series together as one volume, use {setting('volumes', True)}."
            )
            self.notes.append(Note.warning(text))
        self.notes += storage_warnings(self._storage)
        # One id for all is an anonymiser's placeholder.
        if 1 < len(self._patients) < self._patients.total():
            text = (
                f"{self._patients.total():,} DICOM images or volumes come from {len(self._patients):,} patients, "
                "and those of one patient are not independent, which can cause a false alarm. Test the files with "
                f"{setting('subjects', 'PatientID')}."
            )
            self.notes.append(Note.warning(text))


def _own_groups(source: Source) -> list[str]:
    """Return what messages call each image's group within one source: a manifest's group, or a subfolder."""
    if isinstance(source, Files) and source.groups is not None:
        return [source.groups[place] for place in source.kept.tolist()]
    return [""] * len(source)


def _reach_of_samples(samples: list[_Sample]) -> Reach:
    ends = []
    for sample in samples:
        results = sample.source.map(lambda image: dark_and_bright(image.pixels), sample.rows.tolist())
        ends += [result for result in results if not isinstance(result, Exception)]
    return reach_of(ends)

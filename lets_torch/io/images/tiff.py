"""TIFF files from microscopes and satellites, whose bits and channels Pillow would lose.

In tifffile's names for axes, Y and X are rows and columns, C and S channels, and Q and I unknown.
"""

import math
from typing import Any, BinaryIO

import numpy as np

from .colour import pixels_in_srgb
from .pixels import MOST_BANDS, Decoded, check_size, from_stored, upright

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_GDAL_NODATA_TAG = 42113


def scientific_tiff(file: BinaryIO) -> Decoded | None:
    """Return the first frame, or None for an ordinary picture, whose palette, inks or transparency Pillow can show."""
    from tifffile import PHOTOMETRIC, TiffFile

    with TiffFile(file) as tiff:
        series = tiff.series[0]
        page = series.keyframe
        has_palette = page.photometric == PHOTOMETRIC.PALETTE
        axes = series.axes if has_palette else _with_channel_axis(series.axes, series.shape)
        sizes = dict(zip(axes, series.shape, strict=True))
        no_data = page.tags.valueof(_GDAL_NODATA_TAG)

        is_shallow = page.bitspersample <= 8 and series.dtype.kind in "ub"
        # An extra sample of the kind 0 is no transparency.
        has_further_channels = "C" in axes or not all(page.extrasamples)
        marks_missing_pixels = no_data is not None and page.bitspersample == 8 and not has_palette
        if is_shallow and not has_further_channels and not marks_missing_pixels:
            return None
        # All frames are unpacked at once, so they count too, at four samples to a pixel.
        check_size(max(sizes["Y"] * sizes["X"], series.size // 4))
        frames = _frames(series.asarray(), axes)
        return _decoded_frame(frames[0], page)._replace(has_more_frames=len(frames) > 1)


def stack_length(file: BinaryIO) -> int | None:
    """Return the number of `stack_slices`, without decoding them."""
    from tifffile import TiffFile

    with TiffFile(file) as tiff:
        parts = _stack_parts(tiff)
        counts = []
        for series in parts:
            sizes = zip(series.axes, series.shape, strict=True)
            counts.append(math.prod(size for axis, size in sizes if axis not in "CSYX"))
    file.seek(0)
    return sum(counts) if parts else None


def stack_slices(file: BinaryIO) -> list[Decoded] | None:
    """Return every depth, time and unnamed page as a slice, or None if they have a palette, which Pillow can show."""
    from tifffile import TiffFile

    slices = []
    with TiffFile(file) as tiff:
        parts = _stack_parts(tiff)
        check_size(sum(series.size for series in parts) // 4)
        for series in parts:
            slices += [_decoded_frame(frame, series.keyframe) for frame in _frames(series.asarray(), series.axes)]
    file.seek(0)
    return slices or None


def _stack_parts(tiff: Any) -> list[Any]:
    """Return the series that make up a stack, or none if it has a palette. Pages that were appended are one each."""
    from tifffile import PHOTOMETRIC

    first, *others = tiff.series
    if first.keyframe.photometric == PHOTOMETRIC.PALETTE:
        return []
    parts = [first, *(series for series in others if not series.keyframe.is_reduced)]
    sizes = {f"{series.keyframe.imagewidth} x {series.keyframe.imagelength}" for series in parts}
    if len(sizes) > 1:
        raise ValueError(f"a stack of mixed sizes: {' and '.join(sorted(sizes))}")
    return parts


def _decoded_frame(stored: np.ndarray, page: Any) -> Decoded:
    """Return a frame (channels, height, width) as the tags of its `page` say that it is meant."""
    from tifffile import PHOTOMETRIC

    pixels = upright(stored, page.tags.valueof("Orientation"))
    no_data = page.tags.valueof(_GDAL_NODATA_TAG)
    # Writers call any fourth channel transparency, so it is dropped only where it says nothing.
    opaque = np.iinfo(stored.dtype).max if stored.dtype.kind in "iu" else 1
    if any(page.extrasamples) and (pixels[-1] == opaque).all():
        pixels = pixels[:-1]
    is_missing = None if no_data is None else _holds_no_data(pixels, no_data)
    pixels = pixels_in_srgb(pixels, page.tags.valueof("InterColorProfile"))

    white = None
    if stored.dtype.kind == "u":
        greatest = 2**page.bitspersample - 1
        if page.bitspersample <= 16:
            white = greatest
        if page.photometric == PHOTOMETRIC.MINISWHITE:
            pixels = greatest - pixels
    return from_stored(pixels, white, is_missing)._replace(format="TIFF")


def _with_channel_axis(axes: str, shape: tuple[int, ...]) -> str:
    """Return the names of the axes, in which a few grey pages that are not called depths or times are channels."""
    if axes not in ("QYX", "IYX"):
        return axes
    first, middle, last = shape
    if last < min(first, middle) and last <= MOST_BANDS:
        return "YXC"
    if first <= MOST_BANDS:
        return "CYX"
    return axes


def _frames(stored: np.ndarray, axes: str) -> list[np.ndarray]:
    """Return the pixels (channels, height, width) at each time, depth and so on, in the order of the file."""
    frame_axes = [position for position, axis in enumerate(axes) if axis not in "CSYX"]
    channel_axes = [position for position, axis in enumerate(axes) if axis in "CS"]
    ordered = stored.transpose(*frame_axes, *channel_axes, axes.index("Y"), axes.index("X"))
    places = np.ndindex(ordered.shape[: len(frame_axes)])
    return [ordered[place].reshape(-1, *ordered.shape[-2:]) for place in places]


def _holds_no_data(pixels: np.ndarray, tag: str) -> np.ndarray:
    """Return whether each pixel has the value that GDAL's `tag` gives to missing ones."""
    code = float(tag.replace(",", "."))
    if pixels.dtype.kind != "f":
        return pixels == code
    # The tag is text, in which writers round the least float to as few as six digits.
    tolerance = 1e-5 if abs(code) > 1e30 else 1e-7
    return np.isclose(pixels.astype(np.float64), code, rtol=tolerance, atol=0)

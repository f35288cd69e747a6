"""TIFF files from microscopes and satellites, whose bits and channels Pillow would lose.

In tifffile's names for axes, Y and X are rows and columns, C and S channels, and Q and I unknown.
"""

from typing import BinaryIO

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
        stored = series.asarray()
        orientation = page.tags.valueof("Orientation")
        profile = page.tags.valueof("InterColorProfile")

    pixels = upright(_first_frame(stored, axes), orientation)
    has_more_frames = pixels.size < stored.size
    # Writers call any fourth channel transparency, so it is dropped only where it says nothing.
    opaque = np.iinfo(stored.dtype).max if stored.dtype.kind in "iu" else 1
    if any(page.extrasamples) and (pixels[-1] == opaque).all():
        pixels = pixels[:-1]
    is_missing = None if no_data is None else _holds_no_data(pixels, no_data)

    pixels = pixels_in_srgb(pixels, profile)

    white = None
    if stored.dtype.kind == "u":
        greatest = 2**page.bitspersample - 1
        if page.bitspersample <= 16:
            white = greatest
        if page.photometric == PHOTOMETRIC.MINISWHITE:
            pixels = greatest - pixels
    return from_stored(pixels, white, is_missing)._replace(has_more_frames=has_more_frames, format="TIFF")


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


def _first_frame(stored: np.ndarray, axes: str) -> np.ndarray:
    """Return the pixels at the first time, depth and so on, with shape (channels, height, width)."""
    frame_axes = [position for position, axis in enumerate(axes) if axis not in "CSYX"]
    channel_axes = [position for position, axis in enumerate(axes) if axis in "CS"]
    ordered = stored.transpose(*frame_axes, *channel_axes, axes.index("Y"), axes.index("X"))
    frame = ordered[(0,) * len(frame_axes)]
    return frame.reshape(-1, *frame.shape[-2:])


def _holds_no_data(pixels: np.ndarray, tag: str) -> np.ndarray:
    """Return whether each pixel has the value that GDAL's `tag` gives to missing ones."""
    code = float(tag.replace(",", "."))
    if pixels.dtype.kind != "f":
        return pixels == code
    # The tag is text, in which writers round the least float to as few as six digits.
    tolerance = 1e-5 if abs(code) > 1e30 else 1e-7
    return np.isclose(pixels.astype(np.float64), code, rtol=tolerance, atol=0)

"""An image in memory, as every reader and every source gives it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

if TYPE_CHECKING:
    import torch

# Just under the size at which Pillow takes a file for a decompression bomb.
MOST_PIXELS = 170_000_000
# A judgement: an unnamed axis of up to this length may hold a satellite's bands, and a longer one seldom does.
MOST_BANDS = 16
# For each EXIF orientation: whether to swap the axes, then the steps along rows and along columns.
_ORIENTATIONS = {
    1: (False, 1, 1),
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}


class Decoded(NamedTuple):
    """One image.

    Attributes:
        pixels: uint8, or float32 in the image's own units, with shape (channels, height, width).
        white: The greatest value of its bit depth, or None for floats and signed values, which have no such thing.
        has_more_frames: Whether it is the first of several frames in its file.
        has_gaps: Whether some pixels had no value.
        format: The format of its file, such as "PNG", or None if it came from none.
        compression: How coarsely its file was compressed, in words, or None unless that is known.
        patient: A DICOM file's PatientID, or None. It serves to find repeats, and is never shown.
        series: Its SeriesInstanceUID, likewise.
    """

    pixels: np.ndarray
    white: int | None
    has_more_frames: bool = False
    has_gaps: bool = False
    format: str | None = None
    compression: str | None = None
    patient: str | None = None
    series: str | None = None


def check_size(pixels: int) -> None:
    """Refuse an image with too many pixels."""
    if pixels > MOST_PIXELS:
        raise ValueError(f"more than {MOST_PIXELS:,} pixels")


def white_of(values: "np.ndarray | torch.Tensor") -> int | None:
    """Return the greatest value of the array's type if that is uint8 or uint16, and else None."""
    name = values.dtype.name if isinstance(values, np.ndarray) else str(values.dtype).removeprefix("torch.")
    return {"uint8": 255, "uint16": 65535}.get(name)


def plain_pixels(values: "np.ndarray | torch.Tensor") -> np.ndarray:
    """Return the values as a NumPy array on the host: uint8 if they are, and otherwise float32."""
    is_uint8 = white_of(values) == 255
    if isinstance(values, np.ndarray):
        return values if is_uint8 else values.astype(np.float32, copy=False)
    on_host = values.cpu()
    return on_host.numpy() if is_uint8 else on_host.float().numpy()


def has_channels_last(shape: Sequence[int]) -> bool:
    """Return whether the last three axes are (height, width, channels), and not (channels, height, width).

    An axis of at most four holds the channels; or else the one beside a square; or else a short last one.
    """
    first, middle, last = shape[-3:]
    if min(first, last) <= 4:
        return first > 4
    if middle in (first, last):
        return middle != last
    return last <= MOST_BANDS and last < min(first, middle)


def grey_if_colourless(pixels: np.ndarray) -> np.ndarray:
    """Return pixels of shape (channels, height, width) with one channel in place of three equal ones."""
    is_colourless = len(pixels) == 3 and (pixels[1:] == pixels[0]).all()
    return pixels[:1] if is_colourless else pixels


def from_stored(values: np.ndarray, white: int | None, is_missing: np.ndarray | None = None) -> Decoded:
    """Return the image with a file's `values`, of shape (channels, height, width). `is_missing` has that shape too.

    A pixel with no value takes the median of its channel. An extreme would draw edges that outweigh the picture.
    """
    if values.dtype.kind == "c":
        raise ValueError("complex pixels")
    with np.errstate(over="ignore"):
        pixels = values.astype(np.uint8 if white == 255 else np.float32)
    is_known = np.isfinite(pixels)
    if is_missing is not None:
        is_known &= ~is_missing
    if not is_known.any():
        raise ValueError("no pixel has a value")
    has_gaps = not is_known.all()
    if has_gaps:
        for plane, known in zip(pixels, is_known, strict=True):
            known_values = plane[known] if known.any() else pixels[is_known]
            plane[~known] = np.median(known_values)
    return Decoded(grey_if_colourless(pixels), white, has_gaps=has_gaps)


def upright(pixels: np.ndarray, orientation: int | None) -> np.ndarray:
    """Return pixels of shape (channels, height, width), turned and mirrored as their EXIF `orientation` says."""
    swaps_axes, down, across = _ORIENTATIONS.get(orientation or 1, _ORIENTATIONS[1])
    if swaps_axes:
        pixels = pixels.transpose(0, 2, 1)
    return pixels[:, ::down, ::across]

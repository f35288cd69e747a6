"""One image file as an upright array (channels, height, width), with all of its bits and channels.

Pillow reads ordinary images. It would cut deep colour to eight bits and drop channels, so those go to other readers.
"""

import io
import logging
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError

from .colour import in_srgb, pixels_in_srgb
from .dicom import DICOM_MARK, DICOM_MARK_AT, dicom_image, starts_as_dicom
from .pixels import Decoded, check_size, from_stored, grey_if_colourless, upright, white_of
from .tiff import TIFF_MARKS, scientific_tiff

File = str | Path | bytes
"""A file's path, or its content."""

# DICOM's mark lies further in than that of any other format.
_START_BYTES = DICOM_MARK_AT + len(DICOM_MARK)
_PNG_START = b"\x89PNG"
_PNG_DEPTH_AT = 24
_PNG_ROTATION_MARKS = (b"eXIf", b"Raw profile type exif", b"XML:com.adobe.xmp")
_JPEG_START = b"\xff\xd8\xff"
_JPEG_END = b"\xff\xd9"
_TAIL_BYTES = 4096
# The EXIF orientations that swap the width and the height.
_SIDEWAYS = (5, 6, 7, 8)
# A JPEG decoder reduces by averaging boxes, which aliases. This much is left for a proper filter to take off.
_DRAFT_MARGIN = 1.4


class Header(NamedTuple):
    """What is known of a file without decoding it.

    `shape` is (channels, height, width), upright. Unless it `is_whole`, only decoding can tell if it was cut short.
    `format` and `compression` are as in `Decoded`.
    """

    shape: tuple[int, int, int]
    is_whole: bool
    format: str
    compression: str | None = None


@contextmanager
def quiet_decoders() -> Iterator[None]:
    """Silence the decoders, since faults are reported by name and size has its own limit. Enter it outside threads."""

    def silent(record: logging.LogRecord) -> bool:
        return False

    loggers = [logging.getLogger(name) for name in ("tifffile", "imagecodecs", "pydicom")]
    for logger in loggers:
        logger.addFilter(silent)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="PIL|pydicom")
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(silent)


@contextmanager
def opened(source: File) -> Iterator[tuple[BinaryIO, bytes]]:
    """Yield the open file and its first bytes. Those decide how it is read, and not a suffix."""
    with io.BytesIO(source) if isinstance(source, bytes) else open(source, "rb") as file:
        start = file.read(_START_BYTES)
        file.seek(0)
        try:
            yield file, start
        except UnidentifiedImageError as error:
            raise ValueError("not an image of any known format") from error


def is_image_content(content: bytes) -> bool:
    """Return whether the bytes are those of an image file."""
    is_dicom = len(content) > _START_BYTES and DICOM_MARK in content[:_START_BYTES]
    if is_dicom or content.startswith(TIFF_MARKS):
        return True
    try:
        with quiet_decoders(), Image.open(io.BytesIO(content)):
            return True
    except (OSError, ValueError, Image.DecompressionBombError):
        return False


def read_header(source: File) -> Header | None:
    """Return the header of a JPEG or a plain PNG, and None for any other file."""
    with opened(source) as (file, start):
        if start.startswith(_JPEG_START):
            return _jpeg_header(file)
        if start.startswith(_PNG_START):
            return _png_header(file, start)
        return None


def _jpeg_header(file: BinaryIO) -> Header:
    """Return the header of a JPEG, which counts as whole if it has the marker that ends an image."""
    image = Image.open(file)
    # Pillow stops reading where the compressed pixels, the scan, begin.
    scan_at = file.tell()
    check_size(image.width * image.height)
    is_sideways = image.getexif().get(ExifTags.Base.Orientation) in _SIDEWAYS
    height = image.height
    width = image.width
    if is_sideways:
        height = image.width
        width = image.height
    channels = 1 if image.mode == "L" else 3
    # The end's mark cannot occur within a scan. It is usually in the tail, but phones put further data after it.
    file_size = file.seek(0, io.SEEK_END)
    tail_at = max(scan_at, file_size - _TAIL_BYTES)
    is_whole = _has_jpeg_end(file, tail_at) or _has_jpeg_end(file, scan_at)
    return Header((channels, height, width), is_whole, "JPEG", _compression(image))


def _compression(image: Image.Image) -> str | None:
    """Return a JPEG's mean quantisation step for brightness, in words. Any other image gives None."""
    tables = getattr(image, "quantization", None)
    if not tables:
        return None
    luminance_table = tables[min(tables)]
    return f"JPEG with a mean quantisation step of {np.mean(luminance_table):.0f}"


def _has_jpeg_end(file: BinaryIO, start: int) -> bool:
    file.seek(start)
    return _JPEG_END in file.read()


def _png_header(file: BinaryIO, start: bytes) -> Header | None:
    image = Image.open(file)
    check_size(image.width * image.height)
    is_deep = start[_PNG_DEPTH_AT] > 8
    if is_deep or getattr(image, "is_animated", False):
        return None
    file.seek(0)
    content = file.read()
    # A rotation tag may follow the pixels, and Pillow then finds it only by decoding them.
    if any(mark in content for mark in _PNG_ROTATION_MARKS):
        return None
    try:
        image.verify()
    except (OSError, SyntaxError):
        return None
    channels = 1 if image.mode in ("1", "L", "LA") else 3
    return Header((channels, image.height, image.width), is_whole=True, format="PNG")


def decode(source: File, side: int | None = None) -> Decoded:
    """Return the first frame of an image file, upright.

    If only `side` x `side` pixels are needed, a JPEG may come at a half, a quarter or an eighth of its size.
    """
    with opened(source) as (file, start):
        if starts_as_dicom(start):
            return dicom_image(file)
        if start.startswith(TIFF_MARKS):
            scientific = scientific_tiff(file)
            if scientific is not None:
                return scientific
        with Image.open(file) as image:
            check_size(image.width * image.height)
            if image.format == "PNG" and start[_PNG_DEPTH_AT] == 16:
                return _deep_png(file, image)._replace(format="PNG")
            if image.format == "PPM" and image.mode == "RGB" and _is_deep_ppm(image):
                return _deep_ppm(file, image)._replace(format="PPM")
            if side is not None:
                least_side = math.ceil(_DRAFT_MARGIN * side)
                image.draft(None, (least_side, least_side))
            # Pillow calls a camera's JPEG an MPO if it has further frames, which are only previews.
            is_camera_jpeg = image.format == "MPO"
            has_more_frames = not is_camera_jpeg and getattr(image, "is_animated", False)
            file_format = "JPEG" if is_camera_jpeg else image.format
            decoded = from_pillow(image)
            return decoded._replace(
                has_more_frames=has_more_frames, format=file_format, compression=_compression(image)
            )


def reduced_size(height: int, width: int, side: int) -> tuple[int, int]:
    """Return the height and width at which `decode` gives a JPEG of this size, if it is told `side`."""
    most_reduction = min(height, width) // math.ceil(_DRAFT_MARGIN * side)
    reduction = next((factor for factor in (8, 4, 2) if factor <= most_reduction), 1)
    return math.ceil(height / reduction), math.ceil(width / reduction)


def from_pillow(image: Image.Image) -> Decoded:
    """Return a Pillow image upright, in grey or in sRGB, and on white where it is transparent."""
    # Pillow gives 32 bits to the 16 of these formats.
    is_widened = image.mode == "I" and image.format in ("PNG", "PPM")
    profile = image.info.get("icc_profile")
    image = ImageOps.exif_transpose(image)
    is_deep = image.mode.startswith(("I", "F"))
    if is_deep:
        values = np.asarray(image)[None]
        return from_stored(values, 65535 if is_widened else white_of(values))
    if image.has_transparency_data:
        is_grey = image.mode in ("1", "L", "LA")
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        image = image.convert("L" if is_grey else "RGB")
    image = in_srgb(image, profile)
    if image.mode in ("1", "L"):
        return Decoded(np.asarray(image.convert("L"))[None], 255)
    if image.mode != "RGB":
        image = image.convert("RGB")
    pixels = np.stack([np.asarray(band) for band in image.split()])
    return Decoded(grey_if_colourless(pixels), 255)


def _deep_png(file: BinaryIO, image: Image.Image) -> Decoded:
    from imagecodecs import png_decode

    file.seek(0)
    pixels = np.atleast_3d(png_decode(file.read())).transpose(2, 0, 1)
    has_alpha = len(pixels) in (2, 4)
    colours = pixels_in_srgb(pixels[:-1] if has_alpha else pixels, image.info.get("icc_profile"))
    if has_alpha:
        opacity = pixels[-1] / np.float32(65535)
        # Deep images seldom fill their range, so white is the brightest that is seen.
        white = colours.max(where=opacity > 0, initial=0)
        colours = colours * opacity + white * (1 - opacity)
    orientation = image.getexif().get(ExifTags.Base.Orientation)
    return from_stored(upright(colours, orientation), 65535)


def _is_deep_ppm(image: Any) -> bool:
    decoder, _, _, arguments = image.tile[0]
    return decoder == "ppm" and arguments[-1] > 255


def _deep_ppm(file: BinaryIO, image: Any) -> Decoded:
    _, _, offset, arguments = image.tile[0]
    white = arguments[-1]
    file.seek(offset)
    values = np.frombuffer(file.read(), ">u2", 3 * image.height * image.width)
    return from_stored(values.reshape(image.height, image.width, 3).transpose(2, 0, 1), white)

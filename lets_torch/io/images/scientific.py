"""Images from microscopes, satellites and scanners: TIFF and DICOM, whose bits and channels Pillow would lose."""

from types import ModuleType
from typing import Any, BinaryIO

import numpy as np

from .pixels import MOST_BANDS, Decoded, check_size, from_stored, upright, white_of

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
DICOM_MARK = b"DICM"
DICOM_MARK_AT = 128
# Old DICOM files have no preamble, and start with an element of the group 0002 or 0008.
_FIRST_DICOM_GROUPS = (b"\x02\x00", b"\x08\x00")
_GDAL_NODATA_TAG = 42113


# TIFF. In tifffile's names for axes, Y and X are rows and columns, C and S channels, and Q and I unknown.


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

    pixels = upright(_first_frame(stored, axes), orientation)
    has_more_frames = pixels.size < stored.size
    # Writers call any fourth channel transparency, so it is dropped only where it says nothing.
    opaque = np.iinfo(stored.dtype).max if stored.dtype.kind in "iu" else 1
    if any(page.extrasamples) and (pixels[-1] == opaque).all():
        pixels = pixels[:-1]
    is_missing = None if no_data is None else _holds_no_data(pixels, no_data)

    white = None
    if stored.dtype.kind == "u":
        greatest = 2**page.bitspersample - 1
        if page.bitspersample <= 16:
            white = greatest
        if page.photometric == PHOTOMETRIC.MINISWHITE:
            pixels = greatest - pixels
    return from_stored(pixels, white, is_missing)._replace(has_more_frames=has_more_frames)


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


# DICOM


def starts_as_dicom(start: bytes) -> bool:
    """Return whether the first 132 bytes of a file are those of DICOM."""
    return start[DICOM_MARK_AT:].startswith(DICOM_MARK) or start.startswith(_FIRST_DICOM_GROUPS)


def dicom_image(file: BinaryIO) -> Decoded:
    """Return the first frame in the modality's units, such as Hounsfield's. No window is applied."""
    pydicom = _pydicom()
    dataset = pydicom.dcmread(file, force=True)
    if not any(name in dataset for name in ("PixelData", "FloatPixelData", "DoubleFloatPixelData")):
        raise ValueError("a DICOM file without an image")
    check_size(dataset.Rows * dataset.Columns)
    if "TransferSyntaxUID" not in dataset.file_meta:
        is_implicit, _ = dataset.original_encoding
        uid = pydicom.uid
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if is_implicit else uid.ExplicitVRLittleEndian

    stored = pydicom.pixels.pixel_array(dataset, index=0)
    white = None
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        stored = pydicom.pixels.apply_color_lut(stored, dataset)[..., :3]
        white = white_of(stored)
    elif white_of(stored) is not None:
        white = 2**dataset.BitsStored - 1

    is_colour = stored.ndim == 3
    image = from_stored(stored.transpose(2, 0, 1), white) if is_colour else _grey_dicom(stored[None], white, dataset)
    frames = int(dataset.get("NumberOfFrames") or 1)
    return image._replace(has_more_frames=frames > 1)


def _pydicom() -> ModuleType:
    try:
        import pydicom
    except ImportError as error:
        raise ImportError("Reading DICOM files needs pydicom: pip install 'lets-torch[dicom]'.") from error
    return pydicom


def _grey_dicom(stored: np.ndarray, white: int | None, dataset: Any) -> Decoded:
    values = stored.astype(np.float64)
    if dataset.PhotometricInterpretation == "MONOCHROME1":
        # The least value is white, so values are mirrored within the stored range. A signed one centres on -1/2.
        least_plus_greatest = {"u": 2 ** dataset.get("BitsStored", 0) - 1, "i": -1}.get(stored.dtype.kind, 0)
        values = least_plus_greatest - values
    is_padding = _is_padding(stored, dataset)
    if is_padding.any() and not is_padding.all():
        values[is_padding] = values[~is_padding].min()

    rescale = _rescale_module(dataset)
    if rescale.get("ModalityLUTSequence"):
        return from_stored(_pydicom().pixels.apply_modality_lut(values.astype(np.int64), rescale), None)
    slope = float(rescale.get("RescaleSlope") or 1)
    intercept = float(rescale.get("RescaleIntercept") or 0)
    keeps_its_depth = slope == 1 and intercept == 0
    return from_stored(slope * values + intercept, white if keeps_its_depth else None)


def _rescale_module(dataset: Any) -> Any:
    """Return what holds the slope. An enhanced file keeps it with each frame, or with what its frames share."""
    for name in ("PerFrameFunctionalGroupsSequence", "SharedFunctionalGroupsSequence"):
        groups = dataset.get(name)
        transformations = groups[0].get("PixelValueTransformationSequence") if groups else None
        if transformations:
            return transformations[0]
    return dataset


def _is_padding(stored: np.ndarray, dataset: Any) -> np.ndarray:
    """Return whether each pixel is background, such as the corners of a CT slice, for which each maker has a value."""
    value = dataset.get("PixelPaddingValue")
    if value is None:
        return np.zeros(stored.shape, bool)
    limit = dataset.get("PixelPaddingRangeLimit")
    if limit is None:
        limit = value
    # The cast mends a negative value that was written as unsigned.
    low, high = np.sort(np.array([value, limit]).astype(stored.dtype))
    return (stored >= low) & (stored <= high)

"""DICOM files: their pixels in the modality's units, and those of their headers that are asked for."""

import io
import os
from collections.abc import Sequence
from types import ModuleType
from typing import Any, BinaryIO

import numpy as np

from ...advice import install_advice
from .colour import pixels_in_srgb
from .pixels import Decoded, check_size, from_stored, white_of

DICOM_MARK = b"DICM"
DICOM_MARK_AT = 128
DICOM_SUFFIXES = (".dcm", ".dicom")
# Old DICOM files have no preamble, and start with an element of the group 0002 or 0008.
_FIRST_DICOM_GROUPS = (b"\x02\x00", b"\x08\x00")
# An age is written as three digits and a unit, such as 045Y.
_YEARS_PER_UNIT = {"Y": 1, "M": 1 / 12, "W": 7 / 365.25, "D": 1 / 365.25}


def starts_as_dicom(start: bytes) -> bool:
    """Return whether the first 132 bytes of a file are those of DICOM."""
    return start[DICOM_MARK_AT:].startswith(DICOM_MARK) or start.startswith(_FIRST_DICOM_GROUPS)


def _pydicom() -> ModuleType:
    try:
        import pydicom
    except ImportError as error:
        raise ImportError(f"Reading DICOM files needs pydicom. {install_advice('dicom')}") from error
    return pydicom


# Headers


def dicom_header(source: str | bytes) -> Any:
    """Return the data set of a path or of a file's content, without its pixels, or None unless it is readable DICOM."""
    if isinstance(source, str) and not os.path.isfile(source):
        return None
    try:
        with io.BytesIO(source) if isinstance(source, bytes) else open(source, "rb") as file:
            if not starts_as_dicom(file.read(DICOM_MARK_AT + len(DICOM_MARK))):
                return None
            file.seek(0)
            return _pydicom().dcmread(file, force=True, stop_before_pixels=True)
    except (MemoryError, ImportError):
        raise
    except Exception:  # A damaged file is reported by name when its pixels are read.
        return None


def header_keywords() -> Sequence[str]:
    """Return the name of every header in the standard, such as "PatientID"."""
    return list(_pydicom().datadict.keyword_dict)


def header_text(header: Any, keyword: str) -> str:
    """Return one value of a `dicom_header` as a table's cell would hold it: blank if absent, and an age in years."""
    if header is None or keyword not in header or header[keyword].is_empty:
        return ""
    element = header[keyword]
    if element.VM > 1:
        return "\\".join(map(str, element.value))
    text = str(element.value).strip()
    is_age = element.VR == "AS" and text[:-1].isdigit() and text[-1] in _YEARS_PER_UNIT
    if is_age:
        return f"{int(text[:-1]) * _YEARS_PER_UNIT[text[-1]]:g}"
    return text


def frame_count(dataset: Any) -> int:
    """Return the number of frames in a data set."""
    return int(dataset.get("NumberOfFrames") or 1)


def frame_module(dataset: Any, frame: int, sequence: str) -> Any:
    """Return what holds a frame's tags. An enhanced file has them in a `sequence`, for the frame or for all frames."""
    own_groups = (dataset.get("PerFrameFunctionalGroupsSequence") or [])[frame : frame + 1]
    shared_groups = dataset.get("SharedFunctionalGroupsSequence") or []
    for group in (*own_groups, *shared_groups):
        if group.get(sequence):
            return group.get(sequence)[0]
    return dataset


# Pixels


def dicom_image(file: BinaryIO) -> Decoded:
    """Return the first frame of a file, as `dicom_frame` does."""
    dataset = dicom_dataset(file)
    return dicom_frame(dataset, 0)._replace(has_more_frames=frame_count(dataset) > 1)


def dicom_dataset(file: BinaryIO) -> Any:
    """Return a file's whole data set, with its pixels not yet decoded."""
    pydicom = _pydicom()
    dataset = pydicom.dcmread(file, force=True)
    if not any(name in dataset for name in ("PixelData", "FloatPixelData", "DoubleFloatPixelData")):
        raise ValueError("a DICOM file without an image")
    check_size(dataset.Rows * dataset.Columns)
    if "TransferSyntaxUID" not in dataset.file_meta:
        is_implicit, _ = dataset.original_encoding
        uid = pydicom.uid
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if is_implicit else uid.ExplicitVRLittleEndian
    return dataset


def dicom_frame(dataset: Any, frame: int) -> Decoded:
    """Return a frame in the modality's units, such as Hounsfield's, or in sRGB. No window is applied."""
    pydicom = _pydicom()
    stored = pydicom.pixels.pixel_array(dataset, index=frame)
    white = None
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        stored = pydicom.pixels.apply_color_lut(stored, dataset)[..., :3]
        white = white_of(stored)
    elif white_of(stored) is not None:
        white = 2**dataset.BitsStored - 1

    if stored.ndim == 2:
        image = _grey_frame(stored[None], white, dataset, frame)
    else:
        colours = pixels_in_srgb(stored.transpose(2, 0, 1), dataset.get("ICCProfile"))
        image = from_stored(colours, white)._replace(format="DICOM")
    patient = header_text(dataset, "PatientID")
    series = header_text(dataset, "SeriesInstanceUID")
    return image._replace(patient=patient or None, series=series or None)


def _grey_frame(stored: np.ndarray, white: int | None, dataset: Any, frame: int) -> Decoded:
    rescale = frame_module(dataset, frame, "PixelValueTransformationSequence")
    values = _in_modality_units(stored, rescale)
    is_rescaled = float(rescale.get("RescaleSlope") or 1) != 1 or float(rescale.get("RescaleIntercept") or 0) != 0
    if is_rescaled or rescale.get("ModalityLUTSequence"):
        white = None

    file_format = "DICOM"
    if dataset.PhotometricInterpretation == "MONOCHROME1":
        # The least value is white. The window says which values are in use, where twelve bits are declared as sixteen.
        # Eight bits leave no such doubt, and no room for values beyond them.
        middle = None if white == 255 else _middle_of_window(dataset, frame)
        if middle is None:
            middle = _in_modality_units(_stored_range(stored, dataset), rescale).mean()
            if white != 255:
                file_format = "DICOM that was inverted without a window"
        values = 2 * middle - values
    is_padding = _is_padding(stored, dataset)
    if is_padding.any() and not is_padding.all():
        values[is_padding] = values[~is_padding].min()
    return from_stored(values, white)._replace(format=file_format)


def _in_modality_units(stored: np.ndarray, rescale: Any) -> np.ndarray:
    """Return stored values after the modality's table, or its slope and intercept, as float64."""
    if rescale.get("ModalityLUTSequence"):
        return _pydicom().pixels.apply_modality_lut(stored.astype(np.int64), rescale).astype(np.float64)
    slope = float(rescale.get("RescaleSlope") or 1)
    intercept = float(rescale.get("RescaleIntercept") or 0)
    return slope * stored.astype(np.float64) + intercept


def _middle_of_window(dataset: Any, frame: int) -> float | None:
    """Return the value that the first window shows as middle grey, or None if the file has no window."""
    window = frame_module(dataset, frame, "FrameVOILUTSequence")
    centre = window.get("WindowCenter")
    if centre is not None:
        # The usual function is centred half a step lower: a centre of 2048 and a width of 4096 span 0 to 4095.
        is_usual = (window.get("VOILUTFunction") or "LINEAR") == "LINEAR"
        return float(np.ravel(centre)[0]) - (0.5 if is_usual else 0)
    if window.get("VOILUTSequence"):
        entries, first, _ = window.VOILUTSequence[0].LUTDescriptor
        return first + ((entries or 2**16) - 1) / 2
    return None


def _stored_range(stored: np.ndarray, dataset: Any) -> np.ndarray:
    """Return the least and the greatest value that the stored bits can hold. For floats both are zero."""
    if stored.dtype.kind == "f":
        return np.zeros(2)
    count = 2**dataset.BitsStored
    least = -count // 2 if stored.dtype.kind == "i" else 0
    return np.array([least, least + count - 1])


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

"""One file as a sequence of slices, in their true order and orientation: NIfTI, DICOM, a z-stack or an animation."""

import math
import re
from collections.abc import Callable
from functools import lru_cache, partial
from threading import Lock
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageSequence

from ...advice import install_advice
from .anatomy import as_slices, dicom_plane, dicom_position
from .decoding import File, decode, from_pillow, opened
from .dicom import dicom_dataset, dicom_frame, dicom_header, frame_count, starts_as_dicom
from .pixels import MOST_BANDS, Decoded, check_size, from_stored, white_of
from .tiff import TIFF_MARKS, stack_length, stack_slices

NIFTI_SUFFIXES = (".nii", ".nii.gz")
_SLICE_NAME = re.compile(r"(?P<volume>.+)#(?P<number>\d+)", re.DOTALL)
# Threads that read neighbouring slices may be on either side of the end of a file.
_OPEN_VOLUMES = 2

_Volume = Callable[[int], Decoded]
"""It returns the slice with a number."""


def is_nifti(source: File) -> bool:
    """Return whether a path is named like a NIfTI file."""
    return not isinstance(source, bytes) and str(source).lower().endswith(NIFTI_SUFFIXES)


def slice_name(volume: str, number: int) -> str:
    """Return the id or the path of a slice, such as "p07.nii.gz#12". Slices count from 0."""
    return f"{volume}#{number}"


def split_slice_name(name: str) -> tuple[str, int | None]:
    """Return the parts of a `slice_name`. Any other name comes back whole, with None."""
    match = _SLICE_NAME.fullmatch(name)
    if match is None:
        return name, None
    return match["volume"], int(match["number"])


def slice_count(source: str | bytes) -> int:
    """Return the number of slices in a file, without decoding them."""
    if is_nifti(source):
        return _nifti_slice_count(source)
    header = dicom_header(source)
    if header is not None:
        return frame_count(header)
    with opened(source) as (file, start):
        length = stack_length(file) if start.startswith(TIFF_MARKS) else None
        if length is not None:
            return length
        with Image.open(file) as image:
            # The further frames of a camera's JPEG are previews.
            return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)


class SliceReader:
    """Reads slices for any number of threads. It unpacks a file once for a run of its slices."""

    def __init__(self) -> None:
        self._lock = Lock()
        self._open = lru_cache(_OPEN_VOLUMES)(_volume_or_error)

    def read(self, source: str | bytes, number: int | None, side: int | None = None) -> Decoded:
        """Return a file's slice with this `number`. For None, return what `decode` does with `side`."""
        if number is None:
            return decode(source, side)
        with self._lock:
            volume = self._open(source)
        if isinstance(volume, Exception):
            raise volume
        return volume(number)


def _volume_or_error(source: str | bytes) -> _Volume | Exception:
    """Return the error too, or a damaged file would be unpacked again for each of its slices."""
    try:
        return _open_volume(source)
    except Exception as error:
        return error


def _open_volume(source: str | bytes) -> _Volume:
    if is_nifti(source):
        return _nifti_slices(source).__getitem__
    with opened(source) as (file, start):
        if starts_as_dicom(start):
            return _dicom_volume(file)
        if slice_count(source) == 1:
            return [decode(source)].__getitem__
        slices = stack_slices(file) if start.startswith(TIFF_MARKS) else None
        return (slices or _pillow_frames(file)).__getitem__


def _pillow_frames(file: BinaryIO) -> list[Decoded]:
    with Image.open(file) as image:
        check_size(image.width * image.height * getattr(image, "n_frames", 1) // 4)
        return [from_pillow(frame)._replace(format=image.format) for frame in ImageSequence.Iterator(image)]


# DICOM


def _dicom_volume(file: BinaryIO) -> _Volume:
    dataset = dicom_dataset(file)
    positions: list[Any] = [dicom_position(dataset, frame) for frame in range(frame_count(dataset))]
    frames = list(range(len(positions)))
    if None not in positions:
        frames.sort(key=positions.__getitem__)
    return partial(_dicom_slice, dataset, frames)


def _dicom_slice(dataset: Any, frames: list[int], number: int) -> Decoded:
    image = dicom_frame(dataset, frames[number])
    plane = dicom_plane(dataset, frames[number])
    if plane is None:
        return image
    return image._replace(pixels=plane.upright(image.pixels))


# NIfTI


def _load_nifti(path: str | bytes) -> tuple[Any, np.ndarray]:
    """Return the image with its voxels unread, and nibabel's orientation (3, 2) of its axes against DICOM's."""
    try:
        import nibabel
    except ImportError as error:
        raise ImportError(f"Reading NIfTI files needs nibabel. {install_advice('nifti')}") from error
    image: Any = nibabel.load(str(path), mmap=False)
    if not isinstance(image, nibabel.Nifti1Image):
        raise ValueError("a NIfTI file that holds no grid of voxels")
    check_size(math.prod(image.shape) // 4)
    # NIfTI's x and y run the other way.
    orientation = nibabel.io_orientation(np.diag([-1, -1, 1, 1]) @ image.affine)
    if np.isnan(orientation).any():
        raise ValueError("a NIfTI file whose affine has no extent along an axis")
    return image, orientation


def _as_upright_slices(voxels: np.ndarray, affine: np.ndarray, orientation: np.ndarray) -> np.ndarray:
    """Return a file's voxels, whose axes after the third count as channels, as (channels, slices, height, width)."""
    from nibabel import apply_orientation

    with_channels = voxels.reshape(*(*voxels.shape, 1, 1)[:3], -1, order="F")
    spacing = np.empty(3)
    spacing[orientation[:, 0].astype(int)] = np.linalg.norm(affine[:3, :3], axis=0)
    turned = np.moveaxis(apply_orientation(with_channels, orientation), 3, 0)
    # A single slice has a plane of its own, whatever its thickness.
    spacing[np.array(turned.shape[1:]) == 1] = np.inf
    return as_slices(turned, spacing)


def _nifti_slice_count(path: str | bytes) -> int:
    image, orientation = _load_nifti(path)
    if 0 in image.shape:
        return 0
    placeholder = np.broadcast_to(False, image.shape[:3])
    return _as_upright_slices(placeholder, image.affine, orientation).shape[1]


def _nifti_slices(path: str | bytes) -> list[Decoded]:
    """Return the slices in the file's own units. A few entries on a fourth axis are channels, and many are times."""
    from numpy.lib.recfunctions import structured_to_unstructured

    image, orientation = _load_nifti(path)
    is_time_series = math.prod(image.shape[3:]) > MOST_BANDS
    if is_time_series:
        voxels = image.dataobj[(..., *[0] * len(image.shape[3:]))]
    else:
        voxels = np.asanyarray(image.dataobj)
    if voxels.dtype.names:
        voxels = structured_to_unstructured(np.atleast_3d(voxels))[..., :3]
    slices = _as_upright_slices(voxels, image.affine, orientation)

    # Gaps are filled for the volume as one image, since a mask leaves whole slices without a value.
    _, count, height, width = slices.shape
    whole = from_stored(slices.reshape(-1, count * height, width), white_of(voxels))
    whole = whole._replace(format="NIfTI", has_more_frames=is_time_series)
    return [whole._replace(pixels=pixels) for pixels in np.split(whole.pixels, count, axis=1)]

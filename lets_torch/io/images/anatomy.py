"""One order and orientation for slices of the body, however a file has stored them.

Directions are in DICOM's axes: x runs to the patient's left, y to the back, and z to the head. Slices are shown as a
radiologist expects them, and follow one another along the rising axis that crosses them.
"""

from typing import Any, NamedTuple

import numpy as np

from .dicom import frame_module

_X = 0
_Y = 1
_Z = 2
# For the axis that crosses a sagittal, a coronal and an axial slice: the directions down and across the screen.
_SCREEN = {_X: ((0, 0, -1), (0, 1, 0)), _Y: ((0, 0, -1), (1, 0, 0)), _Z: ((0, 1, 0), (1, 0, 0))}
# A judgement: voxels that are this much longer on one axis were acquired as slices across it.
_THICK_RATIO = 1.5


class Plane(NamedTuple):
    """The unit vectors (3,) along which a stored slice's row and column numbers rise."""

    down: np.ndarray
    across: np.ndarray

    @property
    def normal(self) -> np.ndarray:
        """Return the unit vector (3,) along which slices follow one another."""
        normal = np.cross(self.across, self.down)
        return normal * np.sign(normal[np.abs(normal).argmax()])

    def upright(self, pixels: np.ndarray) -> np.ndarray:
        """Return pixels (..., height, width) turned and mirrored to the nearest standard view. None is interpolated."""
        screen_down, screen_across = _SCREEN[int(self.normal.argmax())]
        if abs(self.across @ screen_down) > abs(self.down @ screen_down):
            return Plane(self.across, self.down).upright(pixels.swapaxes(-1, -2))
        if self.down @ screen_down < 0:
            pixels = pixels[..., ::-1, :]
        if self.across @ screen_across < 0:
            pixels = pixels[..., ::-1]
        return pixels


def as_slices(voxels: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    """Return voxels (channels, x, y, z) as upright slices (channels, slices, height, width).

    They are axial, unless the `spacing` (3,) shows that thick slices were acquired in another plane.
    """
    _, middle, thickest = np.sort(spacing)
    crossing = int(spacing.argmax()) if thickest >= _THICK_RATIO * middle else _Z
    down, across = np.delete(np.eye(3), crossing, axis=0)
    return Plane(down, across).upright(np.moveaxis(voxels, 1 + crossing, 1))


def dicom_plane(dataset: Any, frame: int) -> Plane | None:
    """Return the plane of a frame, or None if the file does not say."""
    cosines = _numbers(frame_module(dataset, frame, "PlaneOrientationSequence"), "ImageOrientationPatient", 6)
    if cosines is None or not np.cross(cosines[:3], cosines[3:]).any():
        return None
    return Plane(down=cosines[3:], across=cosines[:3])


def dicom_position(dataset: Any, frame: int) -> float | None:
    """Return how far along its plane's `normal` a frame lies, in millimetres, or None if the file does not say."""
    plane = dicom_plane(dataset, frame)
    corner = _numbers(frame_module(dataset, frame, "PlanePositionSequence"), "ImagePositionPatient", 3)
    if plane is None or corner is None:
        return None
    # A grid of doses gives one corner, and an offset for each frame.
    offsets = np.ravel(dataset.get("GridFrameOffsetVector") or [])
    if frame < len(offsets):
        corner = corner + (offsets[frame] - offsets[0]) * np.cross(plane.across, plane.down)
    return float(corner @ plane.normal)


def _numbers(module: Any, keyword: str, count: int) -> np.ndarray | None:
    """Return a header's numbers, or None unless it has this many. Anonymisers leave some blank."""
    try:
        numbers = np.array(module.get(keyword), float)
    except (TypeError, ValueError):
        return None
    is_complete = numbers.shape == (count,) and np.isfinite(numbers).all()
    return numbers if is_complete else None

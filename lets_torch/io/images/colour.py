"""Colours in one space, sRGB. The same picture has other numbers under another ICC profile."""

import io
from functools import lru_cache

import numpy as np
from PIL import Image, ImageCms

# Pillow's mode for each colour space that a profile may describe.
_MODES = {"RGB": "RGB", "GRAY": "L", "CMYK": "CMYK"}
# A pool's files come from a few devices, and building a transform costs more than applying it.
_CACHED_PROFILES = 16


def in_srgb(image: Image.Image, profile: bytes | None) -> Image.Image:
    """Return an opaque 8-bit image in sRGB, given the ICC profile of its file. A grey image stays grey."""
    transform = _transform(profile) if profile else None
    if transform is None:
        return image
    # Programs leave the old profile in place when they turn an image into grey or out of CMYK.
    mode = "RGB" if image.mode == "P" else image.mode
    if mode != transform.input_mode:
        return image
    converted = transform.apply(image.convert(mode))
    return converted.convert("L") if mode == "L" else converted


def pixels_in_srgb(pixels: np.ndarray, profile: bytes | None) -> np.ndarray:
    """Return uint8 or uint16 pixels (3, height, width) in sRGB. Any others are measurements, and stay as they are."""
    is_colour = len(pixels) == 3 and pixels.dtype in (np.uint8, np.uint16)
    if not profile or not is_colour:
        return pixels
    transform = _transform(profile)
    if transform is None or transform.input_mode != "RGB":
        return pixels
    # Pillow would cut deep colour to eight bits.
    from imagecodecs import cms_profile, cms_transform

    interleaved = np.ascontiguousarray(pixels.transpose(1, 2, 0))
    converted = cms_transform(interleaved, profile, cms_profile("srgb"), colorspace="rgb", outcolorspace="rgb")
    return converted.transpose(2, 0, 1)


@lru_cache(_CACHED_PROFILES)
def _transform(profile: bytes) -> ImageCms.ImageCmsTransform | None:
    """Return the transform to sRGB, or None if the profile is sRGB already or is damaged. Viewers ignore those too."""
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        mode = _MODES.get(source.profile.xcolor_space.strip())
        if mode is None:
            return None
        transform = ImageCms.buildTransform(source, ImageCms.createProfile("sRGB"), mode, "RGB")
    except (OSError, ImageCms.PyCMSError):
        return None
    if mode == "RGB" and _only_rounds(transform):
        return None
    return transform


def _only_rounds(transform: ImageCms.ImageCmsTransform) -> bool:
    """Return whether no colour of a grid moves by more than one step, as between two makers' profiles of sRGB."""
    steps = np.arange(0, 256, 15, dtype=np.uint8)
    grid = np.stack(np.meshgrid(steps, steps, steps), axis=-1).reshape(1, -1, 3)
    moved = np.asarray(transform.apply(Image.fromarray(grid)), int)
    return bool(np.abs(moved - grid).max() <= 1)

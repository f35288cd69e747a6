"""A folder of images of any size, mode and rotation, as one array."""

import unicodedata
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from ...options import Progress, check_count, listing

MOST_PIXELS, MOST_BYTES = 170_000_000, 2**33
_USUAL_SIDE = 64
_SUFFIXES = (".png", ".jpg", ".jpeg", ".jfif", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".avif", ".pgm", ".ppm")
_READ_ERRORS = (OSError, ValueError, SyntaxError, EOFError, Image.DecompressionBombError)


@dataclass(frozen=True)
class ImageFolder:
    """`pixels` is uint8 (n, channels, height, width). `ids` are paths within the folder."""

    pixels: np.ndarray
    ids: list[str]
    notes: list[str]


def read_image_folder(
    folder: Path,
    *,
    size: tuple[int, int] | None = None,
    channels: int | None = None,
    skip_unreadable: bool = False,
    progress: Progress | None = None,
) -> ImageFolder:
    """Images are turned upright and stretched to `size` (height, width): padding would tell their shapes apart.

    The default is a square as large as the median image, up to 64 pixels. They stay grey unless one has colour.
    """
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}.")
    files = {unicodedata.normalize("NFC", path.relative_to(folder).as_posix()): path for path in folder.rglob("*")}
    files = {name: files[name] for name in sorted(files) if files[name].is_file() and "/." not in f"/{name}"}
    others = [name for name, path in files.items() if path.suffix.lower() not in _SUFFIXES]
    notes = [f"Files that are not images were left out: {listing(others)}."] if others else []
    sides, faults = {}, dict[str, Exception]()
    for name in sorted(files.keys() - set(others)):
        try:
            with _opened(files[name]) as image:
                sides[name] = max(image.size)
        except _READ_ERRORS as error:
            faults[name] = error
    _report(faults, skip_unreadable, [])
    if not sides:
        raise ValueError(f"{folder} holds no readable images ({', '.join(_SUFFIXES)}).")
    height, width = size or (min(_USUAL_SIDE, int(np.median(list(sides.values())))),) * 2
    check_count("The image size", min(height, width))
    if len(sides) * 3 * height * width > MOST_BYTES:
        raise ValueError(f"{len(sides):,} images of {height} x {width} pass the limit of 8 GiB. Use a smaller --size.")
    images = {}
    for count, name in enumerate(sides, 1):
        try:
            images[name] = _pixels(files[name], height, width, channels)
        except _READ_ERRORS as error:
            faults[name] = error
        if progress:
            progress(count, len(sides))
    _report(faults, skip_unreadable and bool(images), notes)
    return ImageFolder(_stacked(list(images.values()), channels), list(images), notes)


def _report(faults: dict[str, Exception], tolerated: bool, notes: list[str]) -> None:
    if faults and not tolerated:
        cause = next(iter(faults.values()))
        raise ValueError(f"Cannot read {listing(faults, 20)} ({cause}). Mend or remove them, or use --skip-unreadable.")
    if faults:
        notes.append(f"Unreadable images were left out: {listing(faults, 50)}.")


def _opened(path: Path) -> Image.Image:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        image = Image.open(path)
    if image.width * image.height > MOST_PIXELS:
        image.close()
        raise ValueError(f"more than {MOST_PIXELS:,} pixels")
    return image


def _pixels(path: Path, height: int, width: int, channels: int | None) -> np.ndarray:
    """(channels, height, width): uint8, or float32 for images of more than eight bits, which Pillow would clip."""
    with _opened(path) as opened:
        image = ImageOps.exif_transpose(opened)
    if image.mode.startswith(("I", "F")):
        image = Image.fromarray(np.nan_to_num(np.asarray(image, np.float32), posinf=0, neginf=0))
    else:
        if image.has_transparency_data:
            image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        image = image.convert("L" if channels == 1 or image.mode in ("1", "L") else "RGB")
    pixels = np.atleast_3d(np.asarray(image.resize((width, height), Image.Resampling.BILINEAR))).transpose(2, 0, 1)
    return pixels[:1] if (pixels == pixels[:1]).all() else pixels


def _stacked(images: list[np.ndarray], channels: int | None) -> np.ndarray:
    """Deep images share one range, so that they stay comparable with each other."""
    deep = [image for image in images if image.dtype != np.uint8]
    least, most = min([0, *(image.min() for image in deep)]), max((image.max() for image in deep), default=0)
    stack = np.empty((len(images), channels or max(map(len, images)), *images[0].shape[1:]), np.uint8)
    for place, image in enumerate(images):
        stack[place] = image if image.dtype == np.uint8 else np.rint(255 * (image - least) / (most - least or 1))
    return stack


def thumbnails(pixels: np.ndarray) -> np.ndarray:
    """Every few pixels, so that no side is longer than 64."""
    step = -(-max(pixels.shape[2:]) // _USUAL_SIDE)
    return np.ascontiguousarray(pixels[..., ::step, ::step])

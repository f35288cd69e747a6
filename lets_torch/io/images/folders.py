"""Which files of a folder are its images, and what each is called."""

import os
import unicodedata
from collections import deque
from pathlib import Path

from ...notes import Note
from ...options import listing

_PICTURES = (".png", ".jpg", ".jpeg", ".jfif", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".avif", ".pgm", ".ppm")
SUFFIXES = (*_PICTURES, ".dcm", ".dicom")
DICOM_MARK, DICOM_MARK_AT = b"DICM", 128


def has_image_suffix(name: str) -> bool:
    return name.lower().endswith(SUFFIXES)


def is_dicom(path: str) -> bool:
    """By its content, since scanners write no suffix, or a number for one. A DICOMDIR only lists them."""
    if os.path.basename(path).upper() == "DICOMDIR" or not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file:
            return file.read(DICOM_MARK_AT + len(DICOM_MARK))[DICOM_MARK_AT:] == DICOM_MARK
    except OSError:
        return False


def image_files(folder: Path) -> tuple[dict[str, str], list[Note]]:
    """The path of each image by its id, in the order of the ids, and notes on what was left out.

    An id is the path within the folder, with accents composed as they are typed, whatever the disk does.
    """
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}.")
    files, repeats = _walk(folder)
    images, others = {}, []
    for name, path in files.items():
        composed = unicodedata.normalize("NFC", name)
        if not (has_image_suffix(name) or is_dicom(path)):
            others.append(composed)
        elif composed in files or composed in images:
            images[name] = path
        else:
            images[composed] = path
    notes = []
    if others:
        notes.append(Note(f"Files that are not images were left out: {listing(sorted(others))}."))
    if repeats:
        notes.append(Note(f"Links that lead back, or to a folder already read, were not followed: {listing(repeats)}."))
    return dict(sorted(images.items())), notes


def _walk(root: Path) -> tuple[dict[str, str], list[str]]:
    """Every file that is not hidden, and the folders passed over. No folder is read twice."""
    files, repeats = {}, []
    seen: set[Path] = set()
    # Each folder waits with its name and the folders above it. A link to one of those would bring in their other files.
    waiting = deque([(root, "", frozenset[Path]())])
    while waiting:
        folder, prefix, above = waiting.popleft()
        real = folder.resolve()
        if real in seen or real in above:
            repeats.append(prefix.rstrip("/"))
            continue
        seen.add(real)
        above = above.union(real.parents)
        for name in sorted(os.listdir(folder)):
            if name.startswith("."):
                continue
            path = os.path.join(folder, name)
            if not os.path.isdir(path):
                files[prefix + name] = path
            elif os.path.islink(path):
                # Links wait until last, so that a folder goes by its own name if it has one.
                waiting.append((Path(path), f"{prefix}{name}/", above))
            else:
                waiting.appendleft((Path(path), f"{prefix}{name}/", above))
    return files, sorted(repeats)

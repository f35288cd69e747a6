"""Image files: which ones a folder holds and what each is called, and reading those of a folder or a manifest."""

import os
import unicodedata
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...advice import setting
from ...notes import Note
from ...options import listing
from .decoding import File, quiet_decoders
from .dicom import DICOM_MARK, DICOM_MARK_AT, DICOM_SUFFIXES
from .pixels import Decoded
from .volumes import SliceReader, is_nifti

_PICTURES = (".png", ".jpg", ".jpeg", ".jfif", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".avif", ".pgm", ".ppm")
SUFFIXES = (*_PICTURES, *DICOM_SUFFIXES)
# Judgements: more of either keeps the threads busier, and holds more images in memory at once.
_FILES_PER_THREAD = 16
_MOST_THREADS = 16
# A judgement: more subfolders than this hold subjects, each of whom may well have a size of their own.
_MOST_GROUP_FOLDERS = 10

_Content = TypeVar("_Content")
_Result = TypeVar("_Result")


class Slice(NamedTuple):
    """One slice: the original `place` of its file among some `Files`, its id, its `file`, and its `number` in that.

    A file that is read as one image has no number.
    """

    place: int
    name: str
    file: Any
    number: int | None


class Files:
    """Image files with their ids.

    Attributes:
        path: The folder or the manifest that lists them.
        files: For each one, its path or an Arrow scalar that holds its bytes.
        kept: The original positions of those that have not been left out.
        groups: What messages call the group at each original position, if a manifest or a subfolder says which.
        has_subjects: Whether the user has said whose each image is.
        as_volumes: Whether a file or a series stands for all its slices. A NIfTI file always does.
        numbers: Once volumes are split into slices, the `number` of each `Slice`. Until then None.
        bags: Likewise, the original position of the first file of each slice's volume.
    """

    def __init__(self, path: Path, ids: Sequence[str], files: Sequence[Any], notes: Sequence[Note] = ()) -> None:
        self.path = path
        self.ids = list(ids)
        self.files = list(files)
        self.notes = list(notes)
        self.kept = np.arange(len(ids))
        self.groups: Sequence[str] | None = None
        self.has_subjects = False
        self.as_volumes = False
        self.numbers: list[int | None] | None = None
        self.bags: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.ids)

    def leave_out(self, rows: Iterable[int]) -> None:
        """Drop the files at these positions. The later ones move up."""
        others = np.delete(np.arange(len(self)), list(rows))
        self.ids = [self.ids[row] for row in others]
        self.files = [self.files[row] for row in others]
        self.kept = self.kept[others]
        if self.numbers is not None and self.bags is not None:
            self.numbers = [self.numbers[row] for row in others]
            self.bags = self.bags[others]

    @property
    def has_volumes(self) -> bool:
        """Whether some file is to be read as a volume."""
        return self.as_volumes or any(isinstance(file, str) and is_nifti(file) for file in self.files)

    def use_slices(self, bags: Sequence[Sequence[Slice]]) -> None:
        """Put the slices of these volumes in place of the files."""
        slices = [member for bag in bags for member in bag]
        self.ids = [member.name for member in slices]
        self.files = [member.file for member in slices]
        self.numbers = [member.number for member in slices]
        self.kept = np.array([member.place for member in slices], np.int64)
        first_places = np.array([min(member.place for member in bag) for bag in bags], np.int64)
        self.bags = first_places.repeat([len(bag) for bag in bags])

    def map(
        self, work: Callable[[Decoded], _Result], rows: Iterable[int], side: int | None = None
    ) -> Iterator[_Result | Exception]:
        """Yield the result of `work` for each image in `rows`, or the error in reading it. `side` is as in `decode`."""
        reader = SliceReader()

        def read_row(row: int) -> Decoded:
            number = None if self.numbers is None else self.numbers[row]
            return reader.read(content_of(self.files[row]), number, side)

        return self._in_threads(read_row, work, rows)

    def read(
        self, reader: Callable[[File], _Content], work: Callable[[_Content], _Result], rows: Iterable[int]
    ) -> Iterator[_Result | Exception]:
        """Yield `work(reader(file))` for each file in `rows`, or the error of `reader`."""
        return self._in_threads(lambda row: reader(content_of(self.files[row])), work, rows)

    def _in_threads(
        self, read_row: Callable[[int], _Content], work: Callable[[_Content], _Result], rows: Iterable[int]
    ) -> Iterator[_Result | Exception]:
        """Yield `work(read_row(row))` for each of the `rows`, or the error in reading, on as many threads as torch."""
        # The labelling page lists files, and must start without torch.
        import torch

        volumes_option = setting("volumes", True)

        def attempt(row: int) -> _Result | Exception:
            file = self.files[row]
            try:
                content = read_row(row)
            except (MemoryError, ImportError):
                raise
            except FileNotFoundError:
                return ValueError(f"there is no file {file}")
            except IsADirectoryError:
                return ValueError(f"it is a folder, which {volumes_option} reads as a volume")
            except Exception as error:  # Decoders raise errors of every kind on a damaged file.
                return ValueError(str(error) or type(error).__name__)
            return work(content)

        threads = min(torch.get_num_threads(), _MOST_THREADS)
        waiting = iter(rows)
        with ThreadPoolExecutor(threads) as pool:
            while True:
                batch = list(islice(waiting, threads * _FILES_PER_THREAD))
                if not batch:
                    return
                with quiet_decoders():
                    results = list(pool.map(attempt, batch))
                yield from results


class Folder(Files):
    """The images in and below a folder."""

    def __init__(self, path: Path, as_volumes: bool = False) -> None:
        files, notes = image_files(path, with_nifti=as_volumes)
        super().__init__(path, list(files), list(files.values()), notes)
        self.as_volumes = as_volumes
        subfolders = [name.partition("/")[0] if "/" in name else "." for name in self.ids]
        titles = {subfolder: f"the folder {subfolder!r}" for subfolder in subfolders}
        if len(titles) <= _MOST_GROUP_FOLDERS:
            self.groups = [titles[subfolder] for subfolder in subfolders]


def content_of(file: Any) -> str | bytes:
    """Return one of `Files.files` as the readers take it: a path, or bytes."""
    return file if isinstance(file, str) else file.as_py()


def may_be_dicom(file: Any) -> bool:
    """Return whether one of `Files.files` is worth opening for its header, which an ordinary picture is not."""
    return not (isinstance(file, str) and file.lower().endswith(_PICTURES))


def has_image_suffix(name: str) -> bool:
    """Return whether a file is named like an image."""
    return name.lower().endswith(SUFFIXES)


def is_dicom(path: str) -> bool:
    """Return whether a file's content is DICOM. Scanners write no suffix, or a number for one."""
    only_lists_images = os.path.basename(path).upper() == "DICOMDIR"
    if only_lists_images or not os.path.isfile(path):
        return False
    try:
        with open(path, "rb") as file:
            start = file.read(DICOM_MARK_AT + len(DICOM_MARK))
    except OSError:
        return False
    return start[DICOM_MARK_AT:] == DICOM_MARK


def image_files(folder: str | Path, with_nifti: bool = False) -> tuple[dict[str, str], list[Note]]:
    """Return the path of each image by its id, in the order of the ids, and notes on what was left out.

    An id is the path within the folder, with accents composed as they are typed, whatever the disk does.
    NIfTI files count as images if `with_nifti` is set, or if the folder has no other images.
    """
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"There is no folder {folder}.")
    files, repeats = _walk(Path(folder))
    image_names = {name for name, path in files.items() if has_image_suffix(name) or is_dicom(path)}
    if with_nifti or not image_names:
        image_names.update(filter(is_nifti, files))
    images = {}
    others = []
    for name, path in files.items():
        composed = unicodedata.normalize("NFC", name)
        # Two files may differ only in how their accents are encoded, and each needs an id of its own.
        is_taken = composed in files or composed in images
        if name not in image_names:
            others.append(composed)
        elif is_taken:
            images[name] = path
        else:
            images[composed] = path
    notes = []
    if others:
        notes.append(Note(f"Files that are not images were left out: {listing(sorted(others))}."))
    if any(map(is_nifti, others)):
        text = f"The NIfTI files were left out, as there are other images. {setting('volumes', True)} reads both."
        notes.append(Note.warning(text))
    if repeats:
        notes.append(Note(f"Links that lead back, or to a folder already read, were not followed: {listing(repeats)}."))
    return dict(sorted(images.items())), notes


def _walk(root: Path) -> tuple[dict[str, str], list[str]]:
    """Return the path of each visible file by its name within `root`, and the folders that were not read again."""
    files = {}
    repeats = []
    seen: set[Path] = set()
    # Each folder waits with its name and the folders above it. A link to one of those would bring in their other files.
    waiting = deque([(root, "", frozenset[Path]())])
    while waiting:
        folder, prefix, above = waiting.popleft()
        real = folder.resolve()
        leads_back = real in above
        if real in seen or leads_back:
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

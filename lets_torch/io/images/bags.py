"""Which slices make up each volume among some files, and in which order. A volume's slices are called a bag."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from ...notes import Note
from ...options import listing
from ..natural_order import natural_order
from .anatomy import dicom_plane, dicom_position
from .decoding import quiet_decoders
from .dicom import dicom_header, frame_count, header_text
from .files import Files, Slice, content_of, image_files, may_be_dicom
from .volumes import is_nifti, slice_count, slice_name

# A missing slice doubles a step, and scanners round positions by far less.
_GAP_RATIO = 1.5
# In millimetres. This is far below any slice's thickness, and above the rounding of positions.
_SAME_POSITION = 1e-3
# The cosine of about eight degrees. Rounding turns a slice by less, and a localiser lies at a right angle.
_SAME_PLANE = 0.99


class _Section(NamedTuple):
    """A DICOM file with one frame, and what places it in its series.

    `normal` (3,) and `position` are as in `anatomy`. `number` is the scanner's count. Each is None if it is not given.
    """

    slice: Slice
    size: tuple[Any, Any]
    normal: np.ndarray | None
    position: float | None
    number: int | None


class _FaultyBag(ValueError):
    """Why some files are no volume."""


def split_into_slices(files: Files, skip_unreadable: bool) -> Note | None:
    """Put the slices of each volume in place of the `files`. Unless they ask for volumes, only NIfTI is split.

    An empty volume, or a series of mixed sizes or planes, is refused, or left out if `skip_unreadable` is set.
    Return the note among those of the `files` that says how many slices there are, if any volume has several.
    """
    bags = []
    with quiet_decoders():
        for members in _volumes_among(files):
            try:
                bags.append(_bag_of(members, files))
            except _FaultyBag as fault:
                if not skip_unreadable:
                    raise ValueError(f"{fault} Mend or remove it, or use --skip-unreadable.") from None
                files.notes.append(Note(f"{fault} It was left out."))
    files.use_slices(bags)
    if len(files) == len(bags):
        return None
    note = Note(f"{len(bags):,} volumes were read as {len(files):,} slices, each of which is a row.")
    files.notes.append(note)
    return note


def _volumes_among(files: Files) -> list[list[Slice] | list[_Section]]:
    """Return the members of each volume: one file or folder, or the sections of a series."""
    volumes = defaultdict[Any, list[Any]](list)
    for place, name, file in zip(files.kept.tolist(), files.ids, files.files, strict=True):
        whole = Slice(place, name, file, number=None)
        series, section = _in_series(whole) if files.as_volumes else (None, None)
        if section is None:
            volumes[place].append(whole)
        else:
            volumes[series].append(section)
    return list(volumes.values())


def _in_series(whole: Slice) -> tuple[tuple[str, str] | None, _Section | None]:
    """Return what names the file's series, and its place in that; or None twice, unless it is one frame of a series."""
    header: Any = dicom_header(content_of(whole.file)) if may_be_dicom(whole.file) else None
    series = header_text(header, "SeriesInstanceUID")
    if not series or "Rows" not in header or frame_count(header) > 1:
        return None, None
    plane = dicom_plane(header, 0)
    number = header_text(header, "InstanceNumber")
    section = _Section(
        slice=whole._replace(number=0),
        size=(header.get("Columns"), header.Rows),
        normal=None if plane is None else plane.normal,
        position=dicom_position(header, 0),
        number=int(number) if number.isdecimal() else None,
    )
    # Anonymisers have been known to give every patient's series one UID.
    return (header_text(header, "PatientID"), series), section


def _bag_of(members: Sequence[Any], files: Files) -> list[Slice]:
    first = members[0]
    if isinstance(first, _Section):
        return _ordered_series(members, files.notes)
    if files.as_volumes and isinstance(first.file, str) and os.path.isdir(first.file):
        return _slices_of_folder(first, files.notes)
    if files.as_volumes or is_nifti(content_of(first.file)):
        return _slices_of_file(first)
    return [first]


def _slices_of_file(whole: Slice) -> list[Slice]:
    try:
        count = slice_count(content_of(whole.file))
    except (MemoryError, ImportError):
        raise
    except Exception:  # A damaged file is reported, with its cause, when its pixels are read.
        count = 1
    if count == 0:
        raise _FaultyBag(f"The volume {whole.name!r} is empty: it has no slice.")
    if count == 1:
        return [whole._replace(number=0)]
    return [whole._replace(name=slice_name(whole.name, number), number=number) for number in range(count)]


def _slices_of_folder(folder: Slice, notes: list[Note]) -> list[Slice]:
    """Return all slices in a folder that a manifest lists. Where no header says otherwise, 2.png precedes 10.png."""
    paths, _ = image_files(folder.file, with_nifti=True)
    if not paths:
        raise _FaultyBag(f"The volume {folder.name!r} is empty: {folder.file} holds no image.")
    names = sorted(paths, key=natural_order)
    inner = Files(folder.file, [f"{folder.name.rstrip('/')}/{name}" for name in names], [paths[name] for name in names])
    inner.as_volumes = True
    slices = []
    for members in _volumes_among(inner):
        slices += [member._replace(place=folder.place) for member in _bag_of(members, inner)]
    notes += inner.notes
    return slices


def _ordered_series(sections: Sequence[_Section], notes: list[Note]) -> list[Slice]:
    """Return the slices by position, or else by the scanner's count. Warnings of gaps are added to `notes`."""
    # A series goes by one of its files, since its UID is a header that nobody has named.
    title = f"The series of {sections[0].slice.name!r}"
    _check_alike(sections, title)
    ordered = sorted(sections, key=lambda section: natural_order(section.slice.name))
    places: list[Any] = []
    for field in ("number", "position"):
        if all(getattr(section, field) is not None for section in sections):
            ordered.sort(key=attrgetter(field))
            places = [getattr(section, field) for section in ordered]
    slices = [section.slice for section in ordered]
    if len(slices) > 1:
        notes += [Note.warning(f"{title} {fault}") for fault in _faults_of_spacing(places, slices)]
    return slices


def _check_alike(sections: Sequence[_Section], title: str) -> None:
    first = sections[0]
    for other in sections:
        if other.size != first.size:
            sizes = [f"{each.slice.name!r} is {each.size[0]} x {each.size[1]}" for each in (first, other)]
            raise _FaultyBag(f"{title} has slices of mixed sizes: {' and '.join(sizes)}.")
        if first.normal is not None and other.normal is not None and abs(first.normal @ other.normal) < _SAME_PLANE:
            raise _FaultyBag(f"{title} has a slice in another plane, as a localiser has: {other.slice.name!r}.")


def _faults_of_spacing(places: Sequence[float], slices: Sequence[Slice]) -> Iterator[str]:
    """Yield the end of a sentence for each way in which the rising `places` of the slices are not evenly spread."""
    if not places:
        yield "gives neither positions nor numbers, so its slices are in the order of their names."
        return
    steps = np.diff(places)
    is_repeat = steps < _SAME_POSITION
    if is_repeat.any():
        names = listing((slices[place + 1].name for place in np.flatnonzero(is_repeat).tolist()), 3)
        yield f"has several images of one place, such as copies, echoes or times: {names}. All are used."
    if is_repeat.all():
        return
    gaps = np.flatnonzero(steps > _GAP_RATIO * np.quantile(steps[~is_repeat], 0.5, method="lower"))
    if len(gaps):
        names = listing((slices[place].name for place in gaps.tolist()), 3)
        yield f"is missing a slice, or is unevenly spaced, after {names}. The slices that it has are used."

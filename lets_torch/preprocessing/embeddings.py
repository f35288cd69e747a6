"""Embeddings that the user already has, as features: by themselves, or joined by id to a manifest or a folder."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from ..advice import Decision, setting
from ..arrays import as_frame, chunks
from ..io.embedding_files import EMBEDDING_SUFFIXES, Embeddings, blocks_of, mapped, read_embeddings, slide_files
from ..io.images import manifests
from ..io.images.files import Folder, image_files
from ..io.images.sources import is_image_source
from ..io.images.volumes import is_nifti, slice_name
from ..io.numpy_files import ARRAY_SUFFIXES
from ..io.tables.stack import Stack
from ..notes import Note
from ..options import listing
from .bags import with_bags_as_subjects
from .dicom_columns import DicomColumns
from .features import Features, picked
from .image_folders import folder_draft, is_array_file
from .manifests import ListedImages, listed_images, manifest_rows, unexcluded_images, with_image_paths
from .metadata import MetadataColumn, given_columns
from .missing_values import Draft
from .table_features import Request


def holds_embeddings(source: Any) -> bool:
    """Return whether the source is a file of embeddings, or a folder of them that has no images or tables."""
    if not isinstance(source, Path):
        return False
    if not source.is_dir():
        return source.suffix.lower() in EMBEDDING_SUFFIXES
    if not slide_files(source) or not is_image_source(source):
        return False
    images, _ = image_files(source)
    return not images


# By themselves


def embedding_draft(sources: Sequence[Any], request: Request) -> Draft:
    """Return a draft with a row for each embedding or slide. Its `finish` gives a slide a row for each tile.

    With several sources, each is a group.
    """
    if not all(holds_embeddings(source) or is_array_file(source) for source in sources):
        raise ValueError("Only one group is a file or folder of embeddings. The groups must be of one kind.")
    if request.named_columns or request.options.embeddings:
        raise ValueError(
            f"{sources[0]} holds embeddings, and has no columns. Give a manifest in its place, with "
            f"{setting('embeddings', str(sources[0]))}."
        )
    parts = [read_embeddings(source) for source in sources]
    entries = [_Entries.of(part, by_slide=part.bags is not None) for part in parts]
    sizes = np.concatenate([each.sizes for each in entries])
    features = Features(np.empty((len(sizes), 0)), ids=entries[0].names)
    values = parts[0].values
    if len(parts) > 1:
        values = _one_above_the_other(parts, sources)
        features.groups = np.repeat(np.arange(len(parts)), [len(each.sizes) for each in entries])
        features.ids = _ids_in_groups(entries, sources)
    joined = _Entries(values, features.ids, sizes, slides=None)
    finish = partial(_with_embeddings, joined, np.arange(len(sizes)))
    given = given_columns(request.given, len(sizes))
    return Draft(features, features.row_name, is_finite=True, given=given, finish=finish)


def _one_above_the_other(parts: Sequence[Embeddings], sources: Sequence[Path]) -> np.ndarray:
    widths = [part.values.shape[1] for part in parts]
    if len(set(widths)) > 1:
        counts = " and ".join(f"{source} has {width}" for source, width in zip(sources, widths, strict=True))
        raise ValueError(f"The groups must have equally many features, but {counts}.")
    # The groups share the coarser type, or rounding alone would set them apart.
    float_types = [part.values.dtype for part in parts if part.values.dtype.kind == "f"]
    dtype = min(float_types, key=lambda each: each.itemsize, default=np.dtype(np.float32))
    return mapped((block for part in parts for block in blocks_of(part.values)), dtype)


def _ids_in_groups(groups: Sequence["_Entries"], sources: Sequence[Path]) -> list[str] | None:
    """Return each id after the path of its group, or None unless all groups have ids."""
    ids = []
    for group, source in zip(groups, sources, strict=True):
        if group.names is None:
            return None
        ids += [f"{source.as_posix()}/{name}" for name in group.names]
    return ids


class _Entries:
    """Embeddings by what one row of a table stands for: a row of `values`, or a slide's run of rows.

    `names` and `sizes` (entries,) hold each entry's id and number of rows. If the entries are the tiles of slides,
    `slides` (entries,) holds a code for the slide of each.
    """

    def __init__(
        self, values: np.ndarray, names: list[str] | None, sizes: np.ndarray, slides: np.ndarray | None
    ) -> None:
        self.values = values
        self.names = names
        self.sizes = sizes
        self.slides = slides
        self.starts = np.cumsum(sizes) - sizes

    @classmethod
    def of(cls, embeddings: Embeddings, by_slide: bool) -> "_Entries":
        """Return an entry for each slide if `by_slide`, and else one for each row."""
        single_rows = np.ones(len(embeddings.values), np.int64)
        if embeddings.bags is None:
            return cls(embeddings.values, embeddings.ids, single_rows, slides=None)
        sizes = np.array(list(embeddings.bags.values()))
        if by_slide:
            return cls(embeddings.values, list(embeddings.bags), sizes, slides=None)
        return cls(embeddings.values, embeddings.ids, single_rows, np.arange(len(sizes)).repeat(sizes))


def _with_embeddings(entries: _Entries, entry_of: np.ndarray, rows: Features) -> Features:
    """Return the `rows` that were kept with their embeddings. `entry_of` holds the entry of each row of the source."""
    places = np.arange(len(rows.values)) if rows.kept is None else rows.kept
    chosen = entry_of[places]
    sizes = entries.sizes[chosen]
    owners = np.arange(len(chosen)).repeat(sizes)
    numbers = np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners]
    if len(owners) > len(chosen):
        image_paths = rows.image_paths
        rows = with_bags_as_subjects(rows.of_rows(owners), owners)
        names = rows.ids or list(map(str, places[owners]))
        rows.ids = [slice_name(name, number) for name, number in zip(names, numbers.tolist(), strict=True)]
        rows.image_paths = picked(image_paths, owners) if image_paths else None
        rows.notes.append(Note(f"{len(chosen):,} slides were read as {len(owners):,} tiles, each of which is a row."))
    elif entries.slides is not None:
        rows = with_bags_as_subjects(rows, entries.slides[chosen])
    rows = replace(rows, values=_gathered(entries.values, entries.starts[chosen][owners] + numbers))
    _check_finite(rows)
    return rows


def _gathered(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return these rows of the values, without holding them all in memory."""
    if np.array_equal(rows, np.arange(len(values))):
        return values
    return mapped((values[rows[part]] for part in chunks(len(rows), values.shape[1])), values.dtype)


def _check_finite(features: Features) -> None:
    for part in chunks(*features.values.shape):
        is_finite = np.isfinite(features.values[part]).all(axis=1)
        if not is_finite.all():
            name = features.row_name(part.start + int(is_finite.argmin()))
            raise ValueError(f"The embedding of {name} has NaN or an infinite value. Mend it, or remove it.")


# Joined to a manifest


def joined_draft(sources: Sequence[Any], request: Request, read_stack: Callable[..., Stack]) -> Draft:
    """Return the draft of a manifest or a folder of images, whose features are the `embeddings` of the options.

    No image is decoded. `read_stack(sources, named=...)` returns tables as one stack.
    """
    path = Path(str(request.options.embeddings))
    if request.options.columns or request.options.volumes:
        unused = "volumes" if request.options.volumes else "columns"
        raise ValueError(f"The features come from {path} alone, so leave out {setting(unused)}.")
    images: ListedImages | None
    if all(isinstance(source, Path) and is_image_source(source) for source in sources):
        folders = [Folder(source) for source in sources]
        if not all(map(len, folders)):
            raise ValueError(f"With {setting('embeddings')}, give a manifest, or a folder that holds images.")
        columns = DicomColumns([file for folder in folders for file in folder.files])
        draft, images = folder_draft(folders, columns, columns.named(request), request)
    elif all(_is_table(source) for source in sources):
        stack = read_stack(sources, named=request.named_columns)
        column = _column_to_show(stack, request)
        images = listed_images(stack, column, request) if column else None
        draft = manifest_rows(stack, column, images, request, f"The features are the embeddings in {path}.")
        draft.features.notes += stack.number_notes()
    else:
        raise ValueError(f"{setting('embeddings')} gives the features of a manifest, or of a folder of images.")

    ids = draft.features.ids
    if ids is None:
        raise ValueError(f"Embeddings are joined to a table by id. Name its column of ids with {setting('id_column')}.")
    entries, entry_of = _matched(read_embeddings(path), ids, images, path)
    _account_for_unmatched(draft, entries, entry_of, request, path)
    draft.finish = partial(_with_joined_embeddings, entries, entry_of, images)
    return draft


def _column_to_show(stack: Stack, request: Request) -> str | None:
    """Return the column of images that is named, or else the first whose files exist, or None."""
    sheet = stack.first
    if request.options.image_column:
        return manifests.named_column(sheet, request.options.image_column)
    usable = [name for name in unexcluded_images(stack, request) if manifests.finds_files(sheet, name)]
    return usable[0] if usable else None


def _is_table(source: Any) -> bool:
    if isinstance(source, Path):
        return source.suffix.lower() not in ARRAY_SUFFIXES and not is_image_source(source)
    return as_frame(source) is not None


def _matched(
    embeddings: Embeddings, ids: list[str], images: ListedImages | None, path: Path
) -> tuple[_Entries, np.ndarray]:
    """Return the entries that the table's rows stand for, and each row's entry (n,), or -1 if it has none."""
    kinds = [_Entries.of(embeddings, by_slide) for by_slide in (False, True)]
    named = [entries for entries in kinds if entries.names is not None]
    if not named:
        raise ValueError(
            f"The embeddings in {path} have no ids, and a join by position could pair them with the wrong rows. Store "
            "their ids beside them, under 'ids'."
        )
    best_entries = named[0]
    best = np.full(len(ids), -1)
    for entries in named:
        place_of = _places_by_name(entries.names or [], path)
        for keys in _spellings(ids, images):
            entry_of = np.array([place_of.get(_composed(key), -1) for key in keys])
            found = entry_of[entry_of >= 0]
            is_one_to_one = len(np.unique(found)) == len(found)
            if is_one_to_one and len(found) > (best >= 0).sum():
                best_entries = entries
                best = entry_of
    if (best < 0).all():
        raise ValueError(
            f"No row has an embedding in {path}. The rows have ids such as {listing(ids[:2])}, and the embeddings such "
            f"as {listing((named[-1].names or [])[:2])}. Name the column that holds those with {setting('id_column')}."
        )
    return best_entries, best


def _places_by_name(names: list[str], path: Path) -> dict[str, int]:
    places = {_composed(name): place for place, name in enumerate(names)}
    if len(places) < len(names):
        repeated, _ = Counter(map(_composed, names)).most_common(1)[0]
        raise ValueError(f"In {path}, several embeddings have the id {repeated!r}. Ids must be unique.")
    return places


def _composed(name: str) -> str:
    """Return a name with its accents composed as they are typed, which the names of files on a Mac may not be."""
    return unicodedata.normalize("NFC", name)


def _spellings(ids: list[str], images: ListedImages | None) -> Iterator[list[str]]:
    """Yield the names by which all rows may be known: their ids, or those or their files without folder or suffix."""
    columns = [ids]
    if images is not None:
        columns.append([Path(file).as_posix() if isinstance(file, str) else "" for file in images.files])
    yield ids
    for names in columns:
        stems = [_without_suffix(name) for name in names]
        yield stems
        yield [PurePosixPath(name).name for name in names]
        yield [PurePosixPath(stem).name for stem in stems]


def _without_suffix(name: str) -> str:
    """Return a file's name without its suffix. A number after a point is none: the id "7.1" is not "7"."""
    if is_nifti(name):
        name = name.removesuffix(".gz")
    suffix = PurePosixPath(name).suffix
    return name.removesuffix(suffix) if suffix[1:2].isalpha() else name


def _account_for_unmatched(draft: Draft, entries: _Entries, entry_of: np.ndarray, request: Request, path: Path) -> None:
    """Note the embeddings that no row has. A row without one is a gap, which only leaving it out can settle."""
    unused = np.setdiff1d(np.arange(len(entries.sizes)), entry_of)
    if len(unused):
        names = listing(picked(entries.names or [], unused))
        draft.features.notes.append(Note(f"No row has the id of these embeddings, so they were left out: {names}."))
    is_lacking = entry_of < 0
    if request.options.missing == "drop-rows":
        draft.metadata.append(MetadataColumn.of_gaps("ids", "embedding", is_lacking))
        return
    if draft.wanted is not None:
        is_lacking &= draft.wanted
    if is_lacking.any():
        names = listing(picked(draft.features.ids or [], np.flatnonzero(is_lacking)))
        problem = f"{path} has no embedding for {names}. Add them, or use {setting('missing', 'drop-rows')}."
        draft.decisions.append(Decision(problem, {"missing": "drop-rows"}))


def _with_joined_embeddings(
    entries: _Entries, entry_of: np.ndarray, images: ListedImages | None, rows: Features
) -> Features:
    if images is not None and len(images.titles) == 1:
        files = images.files if rows.kept is None else picked(images.files, rows.kept)
        # A row without an image is still tested. Its path leads to no file, which the page then says.
        files = [str(images.folder / "missing") if file is None else file for file in files]
        rows = with_image_paths(rows, images.folder, files)
    return _with_embeddings(entries, entry_of, rows)

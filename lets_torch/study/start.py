"""What happens before the first label is bought, alike for the oracle loop and for a study."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ..designs.design import Design
from ..designs.prepared_pool import PreparedPool
from ..designs.reserve import check_fair_reserve
from ..designs.units import RESERVED, Units, find_units, unit_notes
from ..devices import Device
from ..diagnostics.diagnose import diagnose
from ..io.read_options import ReadOptions
from ..notes import Note, raise_warnings
from ..options import listing
from ..preprocessing.alignment import index_of
from ..preprocessing.features import Features
from ..preprocessing.labels import Label, as_list, label_fault
from ..preprocessing.metadata import GivenMetadata
from ..preprocessing.pipeline import read_features
from ..preprocessing.pool import Pool
from ..vision.model_choice import LibraryEncoder
from .ids import numbering_note, source_positions, spelling


def features_of(
    source: Any,
    design: Design,
    given: GivenMetadata,
    reading: dict[str, Any],
    seed: int,
    device: Device,
    ids: Any = None,
    model: Any = None,
    size: int | None = None,
) -> Features:
    if isinstance(source, Features):
        return source
    encode = LibraryEncoder(seed, device, model, size)
    features = read_features(
        [source], ReadOptions(**reading), given=given, encode=encode, ids=ids, may_adjust=design.is_stratified
    )
    encode.check_used()
    return features


def _rows_by_key(features: Features, by_id: bool) -> dict[str, int | None]:
    """The row among those that were kept, or None for one that was dropped."""
    source, kept = features.source, source_positions(features).tolist()
    every = [] if source is None else (source.ids if by_id else range(source.size)) or []
    keys = features.ids if by_id and features.ids is not None else kept
    return dict.fromkeys(map(str, every)) | {str(key): row for row, key in enumerate(keys)}


def checked_earlier(
    earlier: Any, features: Features, design: Design, classes: Sequence[Label] = (), *, by_id: bool = False
) -> dict[int, Label]:
    """By row, in rising order. The keys are positions in the user's table, unless they go `by_id`."""
    if earlier is None:
        return {}
    if not hasattr(earlier, "items"):
        raise ValueError("earlier must be a dictionary or a Series, from each row or id to its label.")
    takes_text, by_id, index = by_id, by_id and features.ids is not None, index_of(earlier)
    if not by_id and index is not None and features.source and features.source.could_mean_others(index):
        raise ValueError(
            "earlier goes by the rows' positions, and its index could also be that of the frame, which names other "
            "rows. Pass a dictionary from positions, such as frame.index.get_indexer(earlier.index), to labels."
        )
    pairs, rows = list(earlier.items()), _rows_by_key(features, by_id)
    labels: dict[int, Label] = {}
    for key, label in zip(as_list([key for key, _ in pairs]), as_list([label for _, label in pairs]), strict=True):
        if spelling(key) not in rows or (isinstance(key, str) and not takes_text):
            how = "" if by_id else ", whose rows go by position"
            raise ValueError(f"In earlier, {key!r} is not a row of the pool{how}. Add its features, or leave it out.")
        row, fault = rows[spelling(key)], label_fault(label, design.label_kind)
        if fault:
            raise ValueError(f"In earlier, the label of {key!r} {fault}.")
        if classes and label not in classes:
            raise ValueError(f"In earlier, the label of {key!r} is {label!r}, which is none of {listing(classes)}.")
        if row is not None and labels.setdefault(row, label) != label:
            raise ValueError(f"In earlier, {key!r} has two labels, {labels[row]!r} and {label!r}.")
    if unused := len({spelling(key) for key in as_list([key for key, _ in pairs])}) - len(labels):
        features.notes.append(Note(f"{unused:,} earlier labels belong to rows that were left out, and are not used."))
    distinct = list(dict.fromkeys(labels.values()))
    if design.label_kind == "binary" and len(distinct) > 2:
        raise ValueError(f"earlier holds the classes {listing(distinct)}. Use outcome='groups' or 'numeric'.")
    return dict(sorted(labels.items()))


def prepare_pool(
    features: Features,
    design: Design,
    seed: int,
    device: Device,
    earlier: Collection[int] = (),
    reserve: np.ndarray | None = None,
) -> PreparedPool:
    """Return the pool of a new study, or refuse a design that cannot run on it.

    `earlier` holds the rows that have a label already. A follow-up is given the rows of the first study's `reserve`,
    which were drawn before any row was chosen.
    """
    rows = Pool(features.values, seed, standardize=design.standardize, device=device)
    return PreparedPool(features, rows, checked_units(features, design, rows.seed, earlier, reserve))


def checked_units(
    features: Features, design: Design, seed: int, earlier: Collection[int], reserve: np.ndarray | None = None
) -> Units:
    """Return the units of a new study, or refuse a design that cannot run on them. `reserve` fixes reserved rows."""
    size = len(features.values)
    design.check_metadata(features.metadata)
    design.check_pool(size)
    confirm = design.confirming_labels if reserve is None else 0
    units = find_units(features.metadata, size, seed, earlier=earlier, confirm=confirm, stratified=design.is_stratified)
    if reserve is not None:
        units.state[units.of_row[reserve]] = RESERVED
    design.check_layout(units.layout(len(earlier), seed))
    return units


def checked_start(pool: PreparedPool, design: Design, earlier: Collection[int], *, is_new_reserve: bool) -> list[Note]:
    """Warn of what could mislead the verdict, and return all the study's notes, with those from reading first."""
    features = pool.features
    if design.confirming_labels and earlier and is_new_reserve:
        check_fair_reserve(pool.rows, pool.units, list(earlier))
    notes = []
    if features.ids is None and features.kept is not None:
        notes.append(Note(numbering_note(has_dropped_rows=True)))
    notes += unit_notes(pool.units, features.metadata)
    notes += pool.rows.notes(features.names, features.row_name)
    notes += diagnose(features)
    raise_warnings(notes)
    return [*features.notes, *notes]

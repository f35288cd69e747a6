"""What happens before the first label is bought, alike for the oracle loop and for a study."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from ..designs.design import Design
from ..designs.prepared_pool import PreparedPool
from ..designs.reserve import check_fair_reserve
from ..designs.slots import Layout
from ..designs.units import RESERVED, Units, find_units, unit_notes
from ..devices import Device
from ..diagnostics.covariate_checks import left_out_warnings
from ..diagnostics.diagnose import diagnose
from ..encoder import Encoder
from ..io.read_options import ReadOptions
from ..notes import Note, raise_warnings
from ..options import listing
from ..preprocessing.alignment import index_of
from ..preprocessing.features import Features
from ..preprocessing.labels import Label, as_list, label_fault
from ..preprocessing.metadata import GivenMetadata
from ..preprocessing.outliers import outlier_warnings
from ..preprocessing.pool import Pool
from ..vision.model_choice import ImageOptions
from .ids import ids_as_text, numbering_note, source_ids, source_positions, spelling
from .population import checked_estimate


def features_of(
    source: Any,
    design: Design,
    given: GivenMetadata,
    reading: dict[str, Any],
    seed: int,
    device: Device,
    *,
    ids: Any = None,
    images: ImageOptions,
) -> Features:
    """Return whatever the user gave as a pool, read and checked. `reading` holds keywords of `ReadOptions`."""
    if isinstance(source, Features):
        return source
    options = ReadOptions(**reading)
    encoder = Encoder(images, seed, device, phrases=given.phrases)
    return encoder.read([source], options, given, ids=ids, may_adjust=design.is_stratified)


def checked_earlier(
    earlier: Any, features: Features, design: Design, classes: Sequence[Label] = (), *, by_id: bool = False
) -> dict[int, Label]:
    """Return the labels that were bought before, by row in rising order, or refuse them.

    The keys of `earlier` are positions in the user's table, unless they go `by_id`. A label must be among `classes`,
    if there are any. Labels of dropped rows are left out, with a note in `features`.
    """
    if earlier is None:
        return {}
    if not hasattr(earlier, "items"):
        raise ValueError("earlier must be a dictionary or a Series, from each row or id to its label.")
    keys_are_ids = by_id and features.ids is not None
    if not keys_are_ids:
        _check_index_means_positions(earlier, features)
    rows = _rows_by_key(features, keys_are_ids)
    keys = as_list([key for key, _ in earlier.items()])
    given_labels = as_list([label for _, label in earlier.items()])

    labels: dict[int, Label] = {}
    for key, label in zip(keys, given_labels, strict=True):
        is_text_for_a_position = isinstance(key, str) and not by_id
        if is_text_for_a_position or spelling(key) not in rows:
            how = "" if keys_are_ids else ", whose rows go by position"
            raise ValueError(f"In earlier, {key!r} is not a row of the pool{how}. Add its features, or leave it out.")
        _check_earlier_label(key, label, design.label_kind, classes)
        row = rows[spelling(key)]
        if row is not None and labels.setdefault(row, label) != label:
            raise ValueError(f"In earlier, {key!r} has two labels, {labels[row]!r} and {label!r}.")

    unused = len(set(map(spelling, keys))) - len(labels)
    if unused:
        features.notes.append(Note(f"{unused:,} earlier labels belong to rows that were left out, and are not used."))
    distinct = list(dict.fromkeys(labels.values()))
    if design.label_kind == "binary" and len(distinct) > 2:
        raise ValueError(f"earlier holds the classes {listing(distinct)}. Use outcome='groups' or 'numeric'.")
    return dict(sorted(labels.items()))


def _check_index_means_positions(earlier: Any, features: Features) -> None:
    index = index_of(earlier)
    if index is not None and features.source and features.source.could_mean_others(index):
        raise ValueError(
            "earlier goes by the rows' positions, and its index could also be that of the frame, which names other "
            "rows. Pass a dictionary from positions, such as frame.index.get_indexer(earlier.index), to labels."
        )


def _rows_by_key(features: Features, keys_are_ids: bool) -> dict[str, int | None]:
    """Return, for each id or position as text, its row among those that were kept, or None if it was dropped."""
    source = features.source
    if keys_are_ids:
        kept_keys = ids_as_text(features)
        all_keys = source_ids(features) if source and source.ids else []
    else:
        kept_keys = list(map(str, source_positions(features).tolist()))
        all_keys = list(map(str, range(source.size))) if source else []
    rows: dict[str, int | None] = dict.fromkeys(all_keys)
    if all_keys:
        # A volume's own id stands for one of its slices.
        rows |= {all_keys[position]: row for row, position in enumerate(source_positions(features).tolist())}
    return rows | {key: row for row, key in enumerate(kept_keys)}


def _check_earlier_label(key: Any, label: Any, kind: str, classes: Sequence[Label]) -> None:
    fault = label_fault(label, kind)
    if fault:
        raise ValueError(f"In earlier, the label of {key!r} {fault}.")
    if classes and label not in classes:
        raise ValueError(f"In earlier, the label of {key!r} is {label!r}, which is none of {listing(classes)}.")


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
    rows_are_units = features.metadata.subjects is None and not earlier
    if rows_are_units:
        # Otherwise the rows are not the limit, and `check_layout` names it.
        design.check_pool(size)
    confirm = design.confirming_labels if reserve is None else 0
    units = find_units(features.metadata, size, seed, earlier=earlier, confirm=confirm, stratified=design.is_stratified)
    if reserve is not None:
        units.state[units.of_row[reserve]] = RESERVED
    design.check_layout(units.layout(len(earlier), seed))
    return units


def planned_estimate(count: int | None, design: Design, layout: Layout) -> int:
    """Return the size of the batch that estimates, or zero for none. Refuse one for which the test leaves no room."""
    if count is None or count == 0:
        return 0
    rows = sum(layout.sizes) + sum(layout.reserve)
    return checked_estimate(count, rows - design.most_rows(layout))


def checked_start(pool: PreparedPool, design: Design, earlier: Collection[int], *, is_new_reserve: bool) -> list[Note]:
    """Warn of what could mislead the verdict, and return all the study's notes, with those from reading first."""
    features = pool.features
    if design.confirming_labels and earlier and is_new_reserve:
        check_fair_reserve(pool.rows, pool.units, list(earlier))
    notes = []
    if features.ids is None and features.kept is not None:
        notes.append(Note(numbering_note(has_dropped_rows=True)))
    notes += unit_notes(pool.units, features.metadata)
    notes += outlier_warnings(pool.rows.outliers, pool.rows.rows, features)
    notes += diagnose(features)
    notes += left_out_warnings(features, pool.left_out)
    raise_warnings(notes)
    return [*features.notes, *notes]

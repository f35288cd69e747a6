"""Writing a new study's folder, for a first test or for the follow-up of a finished one."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..arrays import to_tensor
from ..designs.design import Design
from ..designs.units import RESERVED
from ..devices import CPU, Device
from ..notes import Note, warn
from ..options import listing
from ..preprocessing.features import Features
from ..preprocessing.labels import Label, as_list, label_fault
from ..report.record import PreviousTest
from ..report.words import pvalue_text
from ..results import LabelEfficientResult
from . import store
from .folder import UNIT_ARRAYS, StudyFolder
from .ids import checked_ids, source_positions
from .settings import Settings, encode_design, software_versions
from .start import checked_earlier, checked_start, planned_estimate, prepare_pool


def create_study(
    path: Path,
    features: Features,
    design: Design,
    *,
    seed: int,
    classes: Sequence[Label] | None,
    earlier: Any,
    device: Device,
    estimate: int | None = None,
    follows: PreviousTest | None = None,
    reserve: np.ndarray | None = None,
) -> None:
    """Check all input, and write the study into the new folder `path`.

    `classes`, `earlier` and `estimate` are as the user gave them to `Study.create`. A follow-up names the test that it
    `follows`, and may inherit the rows of its `reserve`.
    """
    if features.ids is None:
        ids = source_positions(features).tolist()
    else:
        ids = checked_ids(features.ids)
    stored_design = encode_design(design)
    classes = _checked_classes(classes, design.label_kind)
    earlier = checked_earlier(earlier, features, design, classes, by_id=True)
    _check_names(features)
    pool = prepare_pool(features, design, seed, device, earlier, reserve)
    layout = pool.units.layout(len(earlier), pool.rows.seed)
    estimate = planned_estimate(estimate, design, layout)
    notes = checked_start(pool, design, earlier, is_new_reserve=reserve is None)

    settings = Settings(
        design=stored_design,
        seed=seed,
        layout=replace(layout, schedule=design.schedule(layout)),
        bounds_outliers=True,
        classes=classes,
        last_class_is_high=True,
        earlier=earlier,
        checked_reserve=True,
        follows=follows,
        estimate=estimate,
        rows=len(features.values),
        source_rows=features.source.size if features.source else None,
        ids_are_positions=features.ids is None,
        identifiers=list(features.identifiers),
        names=features.names,
        origins=features.origins,
        metadata_names=features.metadata.names,
        pooling=features.metadata.pooling or "mean",
        stratum_names=list(features.metadata.stratum_names),
        views=list(features.views),
        left_out=pool.left_out,
        missing_code=list(features.missing_code),
        made_by=features.made_by,
        is_imputed=features.is_imputed,
        image_folder=str(features.folder) if features.folder else None,
        phrases=list(features.phrases),
        shown=list(features.shown),
        notes=list(map(str, notes)),
        reading_notes=list(map(str, features.notes)),
        created=store.now(),
        versions=software_versions(),
    )
    arrays = _arrays_of(features)
    # Without any of these, each row is a sampling unit of its own and may be asked for, so there is nothing to store.
    must_store_units = bool(features.metadata.arrays or earlier or design.confirming_labels)
    if must_store_units:
        arrays |= {f"unit_{name}": getattr(pool.units, name) for name in UNIT_ARRAYS}
    store.create_folder(path, settings.stored(), ids, arrays)


def annotated(
    features: Features, names: Sequence[str] | None, thumbnails: np.ndarray | None, notes: Sequence[str]
) -> Features:
    """Return the features with the caller's `names` and `thumbnails` in place of their own, and with `notes` added.

    `thumbnails` (n, channels, height, width) has an image for every row of the source, dropped rows included.
    """
    if thumbnails is not None:
        if features.kept is not None:
            if features.source and len(thumbnails) != features.source.size:
                raise ValueError(f"There are {len(thumbnails):,} thumbnails. Give one for every row, dropped ones too.")
            thumbnails = thumbnails[features.kept]
        features = replace(features, thumbnails=thumbnails)
    if names is not None:
        features = replace(features, names=list(map(str, names)), origins=None)
    remarks = [Note.parse(str(note)) for note in notes]
    return replace(features, notes=[*features.notes, *remarks])


def _checked_classes(classes: Sequence[Label] | None, kind: str) -> list[Label]:
    """Return the classes as a list, empty if none were named, or refuse those that do not suit this `kind` of label."""
    if classes is None:
        return []
    if kind == "numeric":
        raise ValueError("A numeric outcome has no classes; leave them out.")
    given = as_list(classes)
    are_distinct_labels = not any(map(label_fault, given)) and len(set(given)) == len(given)
    are_two_labels = are_distinct_labels and len(given) == 2
    if kind == "binary" and not are_two_labels:
        raise ValueError(f"classes must be two different labels, unless outcome is 'groups'; got {listing(given)}.")
    if not are_distinct_labels or len(given) < 2:
        raise ValueError(f"classes must be two or more different labels; got {listing(given)}.")
    return given


def _check_names(features: Features) -> None:
    """Refuse column names unless there is one for each column."""
    width = math.prod(features.values.shape[1:])
    if features.names is not None and len(features.names) != width:
        raise ValueError(f"features has {width} columns, and names has {len(features.names)}.")


def _arrays_of(features: Features) -> dict[str, np.ndarray]:
    """Return the arrays that are stored beside the database, each under the name of its file without ".npy"."""
    values = features.values
    if isinstance(values, torch.Tensor):
        values = to_tensor(values, CPU).numpy()
    arrays = {"features": values}
    if features.thumbnails is not None:
        arrays["thumbnails"] = _checked_thumbnails(features.thumbnails, len(values))
    if features.kept is not None:
        arrays["kept"] = features.kept
    if features.identifiers:
        columns = [np.strings.encode(cells.astype(str)) for cells in features.identifiers.values()]
        arrays["identifiers"] = np.column_stack(columns)
    if features.image_paths:
        arrays["image_paths"] = store.packed(features.image_paths)
    if features.texts:
        arrays["texts"] = store.packed(features.texts)
    only_shown = {name: cells for name, cells in features.shown.items() if name not in features.texts}
    if only_shown:
        arrays["shown"] = store.packed(only_shown)
    return arrays | features.metadata.arrays


def _checked_thumbnails(thumbnails: np.ndarray, rows: int) -> np.ndarray:
    if thumbnails.dtype != np.uint8 or thumbnails.ndim != 4 or len(thumbnails) != rows:
        raise ValueError(f"thumbnails must be uint8 ({rows}, channels, height, width); got {thumbnails.shape}.")
    return thumbnails


def create_follow_up(path: Path, first: StudyFolder, result: LabelEfficientResult, budget: int) -> None:
    """Write a second test of the pool of `first`, which ended with `result`. It takes all its labels as `earlier`."""
    settings = first.settings
    design: Any = first.design(budget)
    notes = list(map(Note.parse, settings.reading_notes))
    reserve = _unspent_reserve(first)
    if design.confirming_labels and reserve is None:
        design = replace(design, confirm=0)
        note = "This follow-up confirms no columns, since no fair sample of the pool is left to test them on."
        notes.append(Note(note))
        warn(note)

    ids: list[Any] = first.ids()
    features = replace(
        first.features,
        ids=None if first.ids_are_positions else ids,
        identifiers=first.identifiers(ids),
        notes=notes,
        left_out=settings.left_out,
        folder=Path(settings.image_folder) if settings.image_folder else None,
        image_paths=first.texts("image_paths"),
        shown=first.shown,
    )
    tests_before_first = settings.follows.tests if settings.follows else 0
    create_study(
        path,
        features,
        design,
        seed=settings.seed,
        classes=settings.classes or None,
        earlier=first.bought(),
        device=first.device,
        follows=PreviousTest(first.path.name, result.pvalue, pvalue_text(result), tests_before_first + 1),
        reserve=reserve,
    )


def _unspent_reserve(first: StudyFolder) -> np.ndarray | None:
    """Return the rows that a study reserved for confirming columns, or None unless they are still a fair sample."""
    units = first.units()
    if units is None or not first.rules.confirming_labels:
        return None
    with first.ledger() as (ledger, _):
        is_spent = any(query.column or query.band_size for query in ledger.queries)
    was_fair = not first.settings.earlier or first.settings.checked_reserve
    if is_spent or not was_fair:
        return None
    return units.rows[units.state == RESERVED]

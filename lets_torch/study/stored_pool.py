"""A study's own copy of its pool: written at the start, and loaded only to choose rows or to draw a verdict."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..arrays import to_tensor
from ..designs.design import Design
from ..designs.prepared_pool import PreparedPool
from ..designs.units import RESERVED, Units, find_units
from ..devices import CPU, Device
from ..notes import Note
from ..options import listing
from ..preprocessing.features import Features
from ..preprocessing.labels import Label, as_list, label_fault
from ..preprocessing.metadata import RowMetadata
from ..preprocessing.pool import Pool
from . import store
from .ids import checked_ids, source_positions
from .serialisation import encode_design, software_versions
from .start import checked_earlier, checked_start, prepare_pool

_UNIT_ARRAYS = ("rows", "of_row", "counted", "strata", "state")


def annotated(
    features: Features, names: Sequence[str] | None, thumbnails: np.ndarray | None, notes: Sequence[str]
) -> Features:
    """With what the caller gave in place of what was read. Thumbnails are for all rows, dropped ones too."""
    if thumbnails is not None:
        if features.kept is not None and features.source and len(thumbnails) != features.source.size:
            raise ValueError(f"There are {len(thumbnails):,} thumbnails. Give one for every row, dropped ones too.")
        features = replace(features, thumbnails=thumbnails if features.kept is None else thumbnails[features.kept])
    if names is not None:
        features = replace(features, names=list(map(str, names)), origins=None)
    return replace(features, notes=[*features.notes, *(Note.parse(str(note)) for note in notes)])


def create(
    folder: Path,
    features: Features,
    design: Design,
    *,
    seed: int,
    classes: Sequence[Label] | None,
    earlier: Any,
    device: Device,
    follows: dict[str, Any] | None = None,
    reserve: np.ndarray | None = None,
) -> None:
    rows = len(features.values)
    ids = source_positions(features).tolist() if features.ids is None else checked_ids(features.ids)
    stored_design, classes = encode_design(design), _checked_classes(classes, design.label_kind)
    earlier = checked_earlier(earlier, features, design, classes, by_id=True)
    width = math.prod(features.values.shape[1:])
    if features.names is not None and len(features.names) != width:
        raise ValueError(f"features has {width} columns, and names has {len(features.names)}.")
    pool = prepare_pool(features, design, seed, device, earlier, reserve)
    notes = checked_start(pool, design, earlier, is_new_reserve=reserve is None)
    layout = pool.units.layout(len(earlier), pool.rows.seed)
    schedule = design.schedule(layout)
    settings = {
        "design": stored_design,
        "seed": seed,
        "rows": rows,
        "source rows": features.source and features.source.size,
        "layout": {name: getattr(layout, name) for name in ("sizes", "reserve", "earlier", "seed", "is_matched")},
        "schedule": schedule and asdict(schedule),
        "bounds outliers": True,
        "earlier": list(earlier.items()),
        "facts": features.metadata.names,
        "classes": classes,
        "names": features.names,
        "origins": features.origins,
        "views": features.views,
        "missing code": features.missing_code,
        "made by": features.made_by,
        "is imputed": features.is_imputed,
        "notes": list(map(str, notes)),
        "reading notes": list(map(str, features.notes)),
        "image folder": str(features.folder) if features.folder else None,
        "follows": follows,
        "last class is high": True,
        "checked reserve": True,
        "ids are positions": features.ids is None,
        "identifiers": list(features.identifiers),
        "created": store.now(),
        "versions": software_versions(),
    }
    arrays = _arrays(features)
    if features.metadata.arrays or earlier or design.confirming_labels:
        arrays |= {f"unit_{name}": getattr(pool.units, name) for name in _UNIT_ARRAYS}
    store.create_folder(folder, settings, ids, arrays)


def _arrays(features: Features) -> dict[str, np.ndarray]:
    values, thumbnails = features.values, features.thumbnails
    arrays = {"features": to_tensor(values, CPU).numpy() if isinstance(values, torch.Tensor) else values}
    if thumbnails is not None:
        if thumbnails.dtype != np.uint8 or thumbnails.ndim != 4 or len(thumbnails) != len(values):
            raise ValueError(
                f"thumbnails must be uint8 ({len(values)}, channels, height, width); got {thumbnails.shape}."
            )
        arrays["thumbnails"] = thumbnails
    if features.kept is not None:
        arrays["kept"] = features.kept
    if features.identifiers:
        columns = [np.strings.encode(cells.astype(str)) for cells in features.identifiers.values()]
        arrays["identifiers"] = np.column_stack(columns)
    if features.image_paths:
        arrays["image_paths"] = store.packed(features.image_paths)
    if features.texts:
        arrays["texts"] = store.packed(features.texts)
    return arrays | features.metadata.arrays


def _checked_classes(classes: Sequence[Label] | None, kind: str) -> list[Label]:
    if classes is None:
        return []
    if kind == "numeric":
        raise ValueError("A numeric outcome has no classes; leave them out.")
    given = as_list(classes)
    are_labels = not any(map(label_fault, given)) and len(set(given)) == len(given)
    if kind == "binary" and not (are_labels and len(given) == 2):
        raise ValueError(f"classes must be two different labels, unless outcome is 'groups'; got {listing(given)}.")
    if not are_labels or len(given) < 2:
        raise ValueError(f"classes must be two or more different labels; got {listing(given)}.")
    return given


def reserved_rows(folder: Path, settings: dict[str, Any]) -> np.ndarray:
    rows, state = (store.load_array(folder, f"unit_{name}", settings) for name in ("rows", "state"))
    return np.array(rows[state == RESERVED])


def load_pool(
    folder: Path, settings: dict[str, Any], features: Features, design: Design, device: Device
) -> PreparedPool:
    """Return the pool as the study began with it."""
    rows = Pool(
        features.values,
        settings["seed"],
        standardize=design.standardize,
        device=device,
        bound_outliers=settings["bounds outliers"],
    )
    if "unit_rows" not in settings["sha256"]:
        return PreparedPool(features, rows, find_units(RowMetadata(), rows.size, rows.seed))
    arrays: Any = {name: np.array(store.load_array(folder, f"unit_{name}", settings)) for name in _UNIT_ARRAYS}
    return PreparedPool(features, rows, Units(**arrays))

"""A study's own copy of its features and row metadata, read with NumPy alone."""

from pathlib import Path
from typing import Any

import numpy as np

from ..preprocessing.alignment import SourceRows
from ..preprocessing.features import Features
from ..preprocessing.metadata import RowMetadata
from . import store

_METADATA = ("subjects", "strata", "covariates", "hint")


def load_features(folder: Path, settings: dict[str, Any]) -> Features:
    arrays = {name: store.load_array(folder, name, settings) for name in ("features", "thumbnails", "kept", *_METADATA)}
    metadata: dict[str, Any] = {name: np.array(arrays[name]) for name in _METADATA if arrays[name] is not None}
    if "hint" in metadata:
        metadata["hint"] = metadata["hint"].reshape(settings["rows"], -1)
    return Features(
        arrays["features"],
        names=settings["names"],
        origins=settings.get("origins"),
        views=tuple(settings.get("views", ())),
        made_by=settings["made by"],
        is_imputed=settings["is imputed"],
        missing_code=tuple(settings["missing code"]),
        thumbnails=arrays["thumbnails"],
        kept=arrays["kept"],
        source=SourceRows(settings["source rows"]) if settings.get("source rows") else None,
        metadata=RowMetadata(**metadata, names=settings.get("facts", {})),
    )

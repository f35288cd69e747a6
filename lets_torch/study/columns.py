"""The pool's columns and hints one at a time, by the names that findings give them. None of this loads torch."""

from collections.abc import Iterator

import numpy as np

from ..preprocessing.features import Features
from ..preprocessing.metadata import RowMetadata

NamedColumns = Iterator[tuple[str | int, np.ndarray]]


def describes_images(features: Features) -> bool:
    """Return whether the features are pixels or were made from images, so that a single one means little."""
    has_unnamed_image_features = features.thumbnails is not None and not features.names
    return bool(features.views) or features.values.ndim > 2 or has_unnamed_image_features


def named_columns(features: Features) -> NamedColumns:
    """Yield each column's name, or else its position, and its values (n,)."""
    table = features.values.reshape(len(features.values), -1)
    for position, column in enumerate(table.T):
        # A study's copy is an array, and reading it must not load torch.
        values = column if isinstance(column, np.ndarray) else column.cpu().double().numpy()
        name = features.names[position] if features.names else position
        yield name, np.array(values, float)


def named_hints(metadata: RowMetadata) -> NamedColumns:
    """Yield each hint's name and its values (n,). Unless all have names, they are "hint 1", "hint 2" and so on."""
    if metadata.hint is None:
        return
    count = metadata.hint.shape[1]
    names = metadata.names.get("hint", [])
    if len(names) != count:
        names = [f"hint {number}" for number in range(1, count + 1)]
    yield from zip(names, metadata.hint.T, strict=True)

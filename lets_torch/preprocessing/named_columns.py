"""The pool's columns and hints one at a time, by the names that findings give them. None of this loads torch."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np

from .features import Features
from .metadata import RowMetadata
from .views import named_views

NamedColumns = Iterator[tuple[str | int, np.ndarray]]

# A judgement: a wider pool without names is taken for an embedding.
WIDEST_TABLE = 256
# These are judgements. Programs number an embedding's coordinates from 0, as "30" or "embedding[6]". A short run such
# as "x0" to "x19" may well be a table's, and people number a questionnaire's items from 1.
_FEWEST_BARE_COORDINATES = 8
_FEWEST_COORDINATES = 32
_NUMBERED = re.compile(r"(.*?)(\d+)(\]?)")


def is_embedding(features: Features) -> bool:
    """Return whether the features are pixels or were made from images or texts, so that a single one means little."""
    if features.values.ndim > 2 or "colour" in named_views(features.views):
        return True
    # Names tell a table's own columns from the coordinates beside them.
    has_images = features.thumbnails is not None or features.folder is not None
    return not features.names and bool(has_images or features.texts or features.views or features.made_by)


def embedding_columns(features: Features) -> list[int]:
    """Return the positions of the columns that are known to be an embedding's coordinates."""
    if is_embedding(features):
        return list(range(features.width))
    return sorted(chain.from_iterable(features.vector_columns().values()))


def telling_columns(features: Features) -> list[int]:
    """Return the positions of the columns that are neither known to be coordinates, nor look like them."""
    if not features.names and features.width > WIDEST_TABLE:
        return []
    coordinates = {*embedding_columns(features), *_long_runs(features.names or [])}
    return [column for column in range(features.width) if column not in coordinates]


def _long_runs(names: Sequence[str]) -> list[int]:
    """Return the positions of the names that are no more than a number in a long run."""
    runs: dict[tuple[str, str], dict[int, int]] = defaultdict(dict)
    for position, name in enumerate(names):
        match = _NUMBERED.fullmatch(name)
        if match:
            stem, number, bracket = match.groups()
            runs[stem, bracket][int(number)] = position
    positions: list[int] = []
    for (stem, bracket), run in runs.items():
        is_bare = bracket or not stem
        from_zero = range(_FEWEST_BARE_COORDINATES if is_bare else _FEWEST_COORDINATES)
        from_one = range(1, WIDEST_TABLE + 2)
        if run.keys() >= set(from_zero) or run.keys() >= set(from_one):
            positions += run.values()
    return positions


def column_name(features: Features, position: int) -> str:
    """Return what a description or a report calls a column."""
    return features.names[position] if features.names else f"feature {position}"


def feature_names(features: Features) -> list[str]:
    """Return the names of a table's features for a list, in which all coordinates are one entry."""
    if not features.names:
        return []
    names = [features.names[column] for column in telling_columns(features)]
    coordinates = features.width - len(names)
    if coordinates:
        names.append(f"an embedding of {coordinates:,} numbers")
    return names


def named_columns(features: Features, positions: Sequence[int]) -> NamedColumns:
    """Yield the name of the column at each of the `positions`, or else that position, and its values (n,)."""
    table = features.values.reshape(len(features.values), -1)
    for position in positions:
        column = table[:, position]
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

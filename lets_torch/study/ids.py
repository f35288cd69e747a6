"""The names by which a study's owner knows its rows."""

from typing import Any

import numpy as np

from ..advice import readable
from ..preprocessing.features import Features
from ..preprocessing.labels import as_list, label_fault

# SQLite's integers have 64 bits.
_TOO_LARGE_TO_STORE = 2**63


def spelling(name: Any) -> str:
    """Return an id as text. A spreadsheet may have turned 7 into 7.0."""
    if isinstance(name, float) and name.is_integer():
        return str(int(name))
    return str(name)


def source_positions(features: Features) -> np.ndarray:
    """Return each row's position in the user's table, from which rows may have been dropped."""
    if features.kept is None:
        return np.arange(len(features.values))
    return features.kept


def ids_as_text(features: Features) -> list[str]:
    """Return each row's id or, if the pool has none, its position."""
    names = source_positions(features) if features.ids is None else features.ids
    return list(map(str, names))


def source_ids(features: Features) -> list[str]:
    """Return the same as `ids_as_text`, with the ids of the rows that were dropped."""
    source = features.source
    if source is None:
        return ids_as_text(features)
    return list(map(str, source.ids or range(source.size)))


def numbering_note(*, has_dropped_rows: bool) -> str:
    """Return how the rows of a pool without ids are named."""
    note = "There are no ids, so rows go by their place in the table, from 0."
    if has_dropped_rows:
        return f"{note} The rows that were left out count too: the others were not renumbered."
    return note


def checked_ids(ids: Any) -> list[int | str]:
    """Return the ids as a study stores them, or refuse any that is missing, repeated or of another type."""
    checked: list[int | str] = []
    first_rows: dict[str, int] = {}
    for row, name in enumerate(as_list(ids)):
        is_text_or_integer = not label_fault(name) and not isinstance(name, bool | float)
        if not is_text_or_integer:
            raise ValueError(f"The id of row {row} is {name!r}; ids must be text or whole numbers.")
        if isinstance(name, str) and readable(name) != name:
            raise ValueError(f"The id {readable(name)} is not UTF-8. Rename its file, or give other ids.")
        first_row = first_rows.setdefault(str(name), row)
        if first_row != row:
            raise ValueError(f"Rows {first_row} and {row} have the duplicate id {name!r}; ids must be unique.")
        is_too_large = isinstance(name, int) and abs(name) >= _TOO_LARGE_TO_STORE
        if is_too_large:
            checked.append(str(name))
        else:
            checked.append(name)
    return checked

"""Pair the values of a pandas Series or frame with rows by its index. Anything without an index goes by position.

The rows may have several *namings*: the index of their frame, their ids, and other spellings of these. A *default
index* is 0, 1, 2 and so on, which pandas gives to whatever has no index of its own.

pandas is not imported: whoever holds its objects has done so already.
"""

import sys
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from ..io.tables.cells import as_text, clean
from ..notes import Note

_BY_POSITION = "To go by position, pass its .to_numpy()."
_REMEDIES = f"{_BY_POSITION} To go by the index, put it in the order of the rows with .loc."

_Keys = list[Hashable]


@dataclass(frozen=True, eq=False)
class SourceRows:
    """All rows of the user's source, dropped ones too, and the names by which an index may know them.

    `index` is that of the frame, or, unless the source `is_single`, of two frames one after the other. `aliases` are
    further spellings of the `ids`.
    """

    size: int
    index: Any = None
    ids: Sequence[Any] | None = None
    aliases: Sequence[Sequence[Any]] = ()
    is_single: bool = True

    def order_of(self, index: Any, name: str, notes: list[Note]) -> list[int] | None:
        """Return, for each row, the place of its value in a Series with this `index`, or None to go by position.

        A default index may name the rows or mean nothing. Wherever the two readings differ, a warning that says which
        was taken is added to `notes`. `name` is what it calls the Series.
        """
        # A named index means the ids, even if these happen to count from 0 as the frame's own index does.
        means_ids = self.ids is not None and index.name is not None and self._has_default_index()
        may_mean_frame = self.index is not None and not means_ids
        if may_mean_frame and index.equals(self.index):
            return None

        namings = []
        if may_mean_frame:
            namings.append(_keys(self.index))
        if self.ids is not None:
            namings += map(_keys, [self.ids, *self.aliases])
        keys = _keys(index)
        if keys in namings:
            return None

        order = _order(keys, namings, name)
        is_default = _is_default(index)
        if order is None:
            if not is_default:
                notes.append(self._unmatched_note(index, name, namings))
            return None

        matches_frame = may_mean_frame and set(keys) == set(namings[0])
        # pandas itself aligns a default index with one frame, and with nothing else.
        if is_default and not (self.is_single and matches_frame):
            doubt = f"The index of {name} counts from 0, and so do the rows' ids, in another order."
            notes.append(Note.warning(f"{doubt} It was matched to the rows by position. {_REMEDIES}"))
            return None

        moved = f"{name} was in another order than the rows, and was matched to them by its index."
        is_doubtful = is_default or (matches_frame and self._has_default_index())
        if is_doubtful:
            doubt = "One of the two indexes only counts from 0, so that may have given rows the wrong values."
            notes.append(Note.warning(f"{moved} {doubt} {_REMEDIES}"))
        else:
            notes.append(Note(moved))
        return order

    def names_of(self, positions: Sequence[int]) -> list[list[Any]]:
        """Return the names of the rows at these positions in the frame's index and among the ids, where known."""
        namings = []
        if self.index is not None:
            namings.append(self.index[list(positions)].tolist())
        if self.ids is not None:
            namings.append([self.ids[position] for position in positions])
        return namings

    def could_mean_others(self, index: Any) -> bool:
        """Return whether an index that is taken for positions would name other rows in the frame's own index."""
        could_be_names = self.index is not None and _holds_integers(self.index) and index.isin(self.index).all()
        if not could_be_names:
            return False
        return not all(0 <= key < self.size and self.index[int(key)] == key for key in index)

    def _has_default_index(self) -> bool:
        """Return whether the rows have no index, a default one, or those of two frames one after the other."""
        if self.index is None or _is_default(self.index):
            return True
        if self.is_single:
            return False
        keys = self.index.tolist()
        if keys.count(0) != 2:
            return False
        return all(key in (0, before + 1) for before, key in pairwise([-1, *keys]))

    def _unmatched_note(self, index: Any, name: str, namings: list[_Keys]) -> Note:
        """Return the note for a Series that goes by position because its index does not hold just the rows' names.

        It is refused if its index shows that position would give some row another row's value.
        """
        if not namings:
            return Note(f"{name} was matched to the rows by position, since they have no ids to match its index with.")
        keys = _keys(index)
        # After `reset_index`, the old row numbers are among the new ones by chance.
        may_be_reset = self.index is not None and self._has_default_index()
        are_old_numbers = may_be_reset and index.name is None and _holds_integers(index)
        if not are_old_numbers and any(_contradicts(keys, naming) for naming in namings):
            raise _mismatch(name, keys, namings)
        return Note.warning(
            f"The index of {name}, which starts with {keys[0]!r}, is not that of the rows, so it was matched to them "
            f"by position. If that is right, pass its .to_numpy(). If not, give it the rows' own index or ids."
        )


def index_of(values: Any) -> Any:
    """Return the index of a pandas Series or frame, and None for anything else."""
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(values, pandas.Series | pandas.DataFrame):
        return values.index
    return None


def order_of_answers(index: Any, namings: Sequence[Sequence[Any]]) -> list[int] | None:
    """Return, for each of a few rows, the place of its label in a Series with this `index`, or None to go by position.

    Each of the `namings` holds a name for each of those rows.
    """
    if index is None or _is_default(index):
        return None
    keys = _keys(index)
    known = [_keys(naming) for naming in namings]
    if keys in known:
        return None
    order = _order(keys, known, "the labels")
    # Whole numbers may overlap by chance, as those of `labels.iloc[rows]` do.
    if order is not None or _holds_integers(index):
        return order
    names_some_rows = any(set(keys) & set(naming) for naming in known)
    if names_some_rows:
        raise _mismatch("the labels", keys, known)
    return None


def _holds_integers(index: Any) -> bool:
    return index.dtype.kind in "iu"


def _is_default(index: Any) -> bool:
    if index.name is not None or not _holds_integers(index):
        return False
    return index.equals(sys.modules["pandas"].RangeIndex(len(index)))


def _keys(names: Iterable[Any]) -> _Keys:
    """Return the names in one spelling, since 7, 7.0 and "7" name one row."""
    keys: _Keys = []
    for name in names:
        if isinstance(name, tuple):
            keys.append(tuple(_keys(name)))
        else:
            keys.append(clean(as_text(name)))
    return keys


def _order(keys: _Keys, namings: list[_Keys], name: str) -> list[int] | None:
    """Return the place of each row among the `keys`, if they are just the names of one of the `namings`."""
    places = {key: place for place, key in enumerate(keys)}
    has_repeats = len(places) < len(keys)
    matching = [naming for naming in namings if len(naming) == len(keys) and set(naming) == places.keys()]
    if has_repeats or not matching:
        return None
    if any(naming != matching[0] for naming in matching):
        raise ValueError(
            f"The index of {name} matches the rows in two ways, which disagree. Put it in the order of the rows, and "
            "pass its .to_numpy()."
        )
    return [places[key] for key in matching[0]]


def _contradicts(keys: _Keys, naming: _Keys) -> bool:
    """Return whether some key names a row other than the one at its own position."""
    names = set(naming)
    return any(key in names and key != own for key, own in zip(keys, naming, strict=True))


def _mismatch(name: str, keys: _Keys, namings: list[_Keys]) -> ValueError:
    """Return the error that says how the `keys` differ from the naming that they come closest to."""
    present = set(keys)
    closest = max(reversed(namings), key=lambda naming: len(present.intersection(naming)))
    absent = [key for key in closest if key not in present]
    if absent:
        fault = f"lacks {len(absent):,} of the {len(closest):,} rows' ids, such as {absent[0]!r}"
        fault += f" (it starts with {keys[0]!r})"
    else:
        fault = "repeats some ids, and is in another order than the rows"
    return ValueError(f"The index of {name} {fault}. Index it by just those ids. {_BY_POSITION}")

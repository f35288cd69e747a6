"""Pair the values of a pandas Series or frame with rows by its index. Anything without an index goes by position.

pandas is not imported: whoever holds its objects has done so already.
"""

import sys
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ..io.tables.cells import as_text, clean
from ..notes import Note

_BY_POSITION = "To go by position, pass its .to_numpy()."
_REMEDIES = f"{_BY_POSITION} To go by the index, put it in the order of the rows with .loc."


@dataclass(frozen=True, eq=False)
class SourceRows:
    """All rows of the user's source, dropped ones too, and the names by which an index may know them.

    `index` is that of the frame, or of two frames one after the other. `aliases` are further spellings of the `ids`.
    """

    size: int
    index: Any = None
    ids: Sequence[Any] | None = None
    aliases: Sequence[Sequence[Any]] = ()
    is_single: bool = True

    def order_of(self, index: Any, name: str, notes: list[Note]) -> list[int] | None:
        """Return, for each row, the place of its value in a Series with this `index`, or None to go by position.

        A default index, 0, 1, 2 and so on, may name the rows or mean nothing. Wherever the two readings differ, a
        warning says which was taken.
        """
        ids = [] if self.ids is None else [self.ids, *self.aliases]
        is_plain = self.index is None or _is_default(self.index) or (not self.is_single and self._is_plain_pair())
        # A named index means the ids, even if these happen to count from 0 as the frame's own index does.
        own = [] if self.index is None or (ids and is_plain and index.name is not None) else [self.index]
        if any(index.equals(each) for each in own):
            return None
        keys = _keys(index)
        namings = [_keys(each) for each in (*own, *ids)]
        if keys in namings:
            return None
        order = _order(keys, namings, name)
        if order is None:
            if not _is_default(index):
                notes.append(self._unmatched(index, name, namings, is_plain))
            return None
        matches_frame = bool(own) and set(keys) == set(namings[0])
        # pandas itself aligns a default index with one frame, and with nothing else.
        if _is_default(index) and not (self.is_single and matches_frame):
            doubt = f"The index of {name} counts from 0, and so do the rows' ids, in another order."
            notes.append(Note.warning(f"{doubt} It was matched to the rows by position. {_REMEDIES}"))
            return None
        moved = f"{name} was in another order than the rows, and was matched to them by its index."
        if _is_default(index) or (matches_frame and is_plain):
            doubt = "One of the two indexes only counts from 0, so that may have given rows the wrong values."
            notes.append(Note.warning(f"{moved} {doubt} {_REMEDIES}"))
        else:
            notes.append(Note(moved))
        return order

    def _unmatched(self, index: Any, name: str, namings: list[list[Hashable]], is_plain: bool) -> Note:
        """Return the note for a Series that goes by position because its index does not hold just the rows' names.

        It is refused if its index shows that position would give some row another row's value.
        """
        if not namings:
            return Note(f"{name} was matched to the rows by position, since they have no ids to match its index with.")
        keys = _keys(index)
        # After `reset_index`, the old row numbers are among the new ones by chance.
        are_old_numbers = is_plain and self.index is not None and index.name is None and index.dtype.kind in "iu"
        if not are_old_numbers and any(_contradicts(keys, naming) for naming in namings):
            raise _mismatch(name, keys, namings)
        return Note.warning(
            f"The index of {name}, which starts with {keys[0]!r}, is not that of the rows, so it was matched to them "
            f"by position. If that is right, pass its .to_numpy(). If not, give it the rows' own index or ids."
        )

    def _is_plain_pair(self) -> bool:
        keys = self.index.tolist()
        return keys.count(0) == 2 and all(
            key in (0, before + 1) for before, key in zip([-1, *keys], keys, strict=False)
        )

    def names_of(self, positions: Sequence[int]) -> list[list[Any]]:
        """Each way to name the rows at these positions, besides the positions themselves."""
        namings = [] if self.index is None else [self.index[list(positions)].tolist()]
        return namings + ([] if self.ids is None else [[self.ids[position] for position in positions]])

    def could_mean_others(self, index: Any) -> bool:
        """Whether an index that is taken for positions would name other rows in the frame's own index."""
        if self.index is None or self.index.dtype.kind not in "iu" or not index.isin(self.index).all():
            return False
        return any(not 0 <= key < self.size or self.index[int(key)] != key for key in index)


def index_of(values: Any) -> Any:
    """The index of a pandas Series or frame. Nothing else has one."""
    pandas = sys.modules.get("pandas")
    return values.index if pandas and isinstance(values, pandas.Series | pandas.DataFrame) else None


def order_of_answers(index: Any, namings: Sequence[Sequence[Any]]) -> list[int] | None:
    """As `SourceRows.order_of`, for the labels of a few rows, which go by any of the `namings`."""
    if index is None or _is_default(index):
        return None
    keys, known = _keys(index), [_keys(each) for each in namings]
    if keys in known:
        return None
    order = _order(keys, known, "the labels")
    # Whole numbers may overlap by chance, as those of `labels.iloc[rows]` do.
    if order is None and index.dtype.kind not in "iu" and any(set(keys) & set(each) for each in known):
        raise _mismatch("the labels", keys, known)
    return order


def _is_default(index: Any) -> bool:
    """0, 1, 2 and so on without a name, as pandas numbers whatever has no index."""
    is_counter = index.name is None and index.dtype.kind in "iu"
    return is_counter and index.equals(sys.modules["pandas"].RangeIndex(len(index)))


def _keys(names: Iterable[Any]) -> list[Hashable]:
    """7, 7.0 and "7" name one row."""
    return [tuple(_keys(name)) if isinstance(name, tuple) else clean(as_text(name)) for name in names]


def _order(keys: list[Hashable], namings: list[list[Hashable]], name: str) -> list[int] | None:
    places = {key: place for place, key in enumerate(keys)}
    whole = [each for each in namings if len(each) == len(keys) == len(places) and set(each) == places.keys()]
    if any(each != whole[0] for each in whole):
        raise ValueError(
            f"The index of {name} matches the rows in two ways, which disagree. Put it in the order of the rows, and "
            "pass its .to_numpy()."
        )
    return [places[key] for key in whole[0]] if whole else None


def _contradicts(keys: list[Hashable], naming: list[Hashable]) -> bool:
    """Return whether some key names a row other than the one at its own position."""
    names = set(naming)
    return any(key in names and key != own for key, own in zip(keys, naming, strict=True))


def _mismatch(name: str, keys: list[Hashable], namings: list[list[Hashable]]) -> ValueError:
    present = set(keys)
    closest = max(reversed(namings), key=lambda each: len(present.intersection(each)))
    absent = [key for key in closest if key not in present]
    fault = "repeats some ids, and is in another order than the rows"
    if absent:
        fault = f"lacks {len(absent):,} of the {len(closest):,} rows' ids, such as {absent[0]!r}"
        fault += f" (it starts with {keys[0]!r})"
    return ValueError(f"The index of {name} {fault}. Index it by just those ids. {_BY_POSITION}")

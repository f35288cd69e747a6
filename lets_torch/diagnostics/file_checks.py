"""Columns that go with the file that a row came from, as they do when two files have other units, codes or rounding.

Such a column may be a true finding, so it only draws a warning. Each sign must be both plain and beyond chance.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from ..advice import setting
from ..io.tables.cells import as_text
from ..notes import Note
from ..options import listing
from ..preprocessing.column_roles import FALSE_ALARM, Title
from ..preprocessing.features import MOST_SAMPLED_CELLS, Features

# The chance of a warning for a table whose files come from one distribution, shared among its columns and files.
_CHANCE = 1e-3
# The Kolmogorov-Smirnov distance of two normal laws that are 3.3 standard deviations apart.
_LEAST_SEPARATION = 0.9
# A value that fills this share of one file is no rare category.
_LEAST_SHARE = 0.05
# Rounding matters to a test once it makes this share of a file's values tie with another.
_LEAST_TIED_SHARE = 0.5
# Where most columns are this far apart, as normal laws are at 1.3 standard deviations, the groups simply differ.
_PLAIN_DIFFERENCE = 0.5
# Inches and centimetres differ by more than this factor, and so do most other pairs of units.
_LEAST_CHANGE_OF_UNIT = 2
# These only bound the cost.
_MOST_COLUMNS = 256
_MOST_FILES = 8
_MOST_DECIMALS = 6


@dataclass(frozen=True)
class _Part:
    """The values that a column has in the file called `title`. With `levels`, they are places in that list."""

    title: str
    values: np.ndarray
    levels: list[str] | None

    def spelt(self, value: float) -> str:
        return repr(self.levels[int(value)]) if self.levels else as_text(float(value))


def file_warnings(features: Features, rows: np.ndarray, warned: Collection[Title]) -> list[Note]:
    """Return a warning of the columns that tell the files apart in these `rows`, other than those `warned` of."""
    if len(features.files) < 2 or features.values.ndim > 2 or features.made_by or features.views:
        return []
    titles, sizes = zip(*features.files, strict=True)
    source_rows = rows if features.kept is None else features.kept[rows]
    file_of_row = np.searchsorted(np.cumsum(sizes), source_rows, side="right")
    files = np.unique(file_of_row)
    first, *others = files[:: 1 + len(files) // _MOST_FILES]
    columns = list(_columns(features, rows))
    log_chance = np.log(_CHANCE / max(1, len(columns) * len(others)))

    findings: dict[Title, str] = {}
    for file in others:
        pairs = {}
        for title, values, levels in columns:
            # The parts of a folder are often cut from a sorted table, or by the values of a column.
            is_cut_by_it = features.has_parts and _comes_in_order(values, file_of_row)
            if title not in warned and not is_cut_by_it:
                pairs[title] = [_Part(titles[each], values[file_of_row == each], levels) for each in (first, file)]
        findings |= _findings(pairs, log_chance, are_named=bool(features.names))
    return [_warning(findings)] if findings else []


def _findings(pairs: dict[Title, list[_Part]], log_chance: float, are_named: bool) -> dict[Title, str]:
    """Return in words how two files differ, for each column in which the way of storing it could be the cause."""
    differing = sum(_distance(one.values, other.values) > _PLAIN_DIFFERENCE for one, other in pairs.values())
    most_differ = differing > len(pairs) / 2
    if most_differ and not are_named:
        return {}
    findings = {}
    for title, (one, other) in pairs.items():
        finding = _other_values(one, other, log_chance)
        if not finding and not one.levels:
            finding = _other_range(one, other, log_chance, is_alone=differing <= 1 or not most_differ)
        if not finding and not one.levels and are_named:
            finding = _coarser_rounding(one, other, log_chance) or _coarser_rounding(other, one, log_chance)
        if finding:
            findings[title] = finding
    return findings


def _columns(features: Features, rows: np.ndarray) -> Iterator[tuple[Title, np.ndarray, list[str] | None]]:
    """Yield the user's columns: each one's title, its values (rows,), and for categories their names."""
    width = min(features.width, MOST_SAMPLED_CELLS // len(rows))
    cells = features.cells(rows, np.arange(width))
    if not features.names:
        yield from ((place, cells[:, place], None) for place in range(min(width, _MOST_COLUMNS)))
        return
    vectors = features.vector_columns()
    for title, places in list(features.places_by_column().items())[:_MOST_COLUMNS]:
        if title in vectors or places[-1] >= width:
            continue
        if len(places) == 1:
            yield title, cells[:, places[0]], None
            continue
        # A gap may have been filled with no category at all.
        levels = [features.names[place].removeprefix(f"{title}=") for place in places]
        one_hot = cells[:, places]
        yield title, np.where(one_hot.max(1) == 1, one_hot.argmax(1), len(levels)), [*levels, ""]


def _comes_in_order(values: np.ndarray, file_of_row: np.ndarray) -> bool:
    """Return whether the values are sorted, or change only from one file to the next."""
    steps = np.diff(values)
    is_within_a_file = np.diff(file_of_row) == 0
    return bool((steps >= 0).all() or (steps <= 0).all() or not steps[is_within_a_file].any())


def _other_values(one: _Part, other: _Part, log_chance: float) -> str | None:
    """Return words for it if each part has a common value that the other lacks."""
    own_value = _value_of_its_own(one, other, log_chance / 2)
    other_value = _value_of_its_own(other, one, log_chance / 2)
    if own_value and other_value:
        return f"only {one.title} has {own_value}, and only {other.title} has {other_value}"
    return None


def _other_range(one: _Part, other: _Part, log_chance: float, is_alone: bool) -> str | None:
    """Return words for it if two parts hardly overlap. Unless the column `is_alone` in that, a shift is a finding."""
    narrow, wide = sorted([one.values.std(), other.values.std()])
    may_be_storage = is_alone or wide > _LEAST_CHANGE_OF_UNIT * narrow
    are_apart = _are_apart(one.values, other.values, log_chance) or _are_apart(_sizes(one), _sizes(other), log_chance)
    if may_be_storage and are_apart:
        return f"it runs {_span(one)}, and {_span(other)}"
    return None


def _value_of_its_own(part: _Part, other: _Part, log_chance: float) -> str | None:
    """Return a value that is common in this part, too much so to be absent from the `other` by chance, as it is."""
    values, counts = np.unique(part.values[~np.isin(part.values, other.values)], return_counts=True)
    if not len(values):
        return None
    # Shuffling the rows would keep c of them in this part with a chance below share**c, for any of the values.
    share = len(part.values) / (len(part.values) + len(other.values))
    is_beyond_chance = counts.max() * np.log(share) + np.log(len(values)) < log_chance
    if not is_beyond_chance or counts.max() < _LEAST_SHARE * len(part.values):
        return None
    return part.spelt(values[counts.argmax()])


def _sizes(part: _Part) -> np.ndarray:
    """Return the absolute values, which show a unit even around zero. Zero itself is the same in any unit."""
    return abs(part.values[part.values != 0])


def _are_apart(first: np.ndarray, second: np.ndarray, log_chance: float) -> bool:
    """Return whether one threshold all but separates two samples, by the Kolmogorov-Smirnov test."""
    if not len(first) or not len(second):
        return False
    distance = _distance(first, second)
    effective_size = len(first) * len(second) / (len(first) + len(second))
    return bool(distance >= _LEAST_SEPARATION and np.log(2) - 2 * effective_size * distance**2 < log_chance)


def _distance(first: np.ndarray, second: np.ndarray) -> float:
    """Return the greatest gap between the distribution functions of two samples."""
    points = np.concatenate([first, second])
    first_shares = np.sort(first).searchsorted(points, "right") / len(first)
    second_shares = np.sort(second).searchsorted(points, "right") / len(second)
    return float(abs(first_shares - second_shares).max())


def _span(part: _Part) -> str:
    return f"from {part.values.min():.4g} to {part.values.max():.4g} in {part.title}"


def _coarser_rounding(coarse: _Part, fine: _Part, log_chance: float) -> str | None:
    """Return words for it if the first part is rounded so far that it ties, and most of the second has more digits."""
    tied_share = 1 - len(np.unique(coarse.values)) / len(coarse.values)
    if tied_share < _LEAST_TIED_SHARE:
        return None
    for decimals in range(_MOST_DECIMALS + 1):
        if _is_rounded(coarse.values, decimals).all():
            finer = np.count_nonzero(~_is_rounded(fine.values, decimals))
            share = len(fine.values) / (len(coarse.values) + len(fine.values))
            if finer > len(fine.values) / 2 and finer * np.log(share) < log_chance:
                return f"it is rounded to steps of {10.0**-decimals:g} in {coarse.title}, and not in {fine.title}"
            break
    return None


def _is_rounded(values: np.ndarray, decimals: int) -> np.ndarray:
    # The tolerance is that of a float32.
    return np.isclose(values, values.round(decimals), rtol=1e-7, atol=0)


def _warning(findings: dict[Title, str]) -> Note:
    title, *others = findings
    text = f"Column {title!r} goes with the source of a row: {findings[title]}."
    if others:
        text += f" The same goes for {listing(others)}."
    leave_out = f"use {setting('exclude', list(findings))}" if isinstance(title, str) else "leave it out"
    remedy = f"If that is the cause, write it one way in all sources, or {leave_out}."
    return Note.warning(f"{text} Another unit, spelling or rounding {FALSE_ALARM}. {remedy}")

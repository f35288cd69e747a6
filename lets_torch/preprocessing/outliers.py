"""Cells far outside the rest of their column: a slip of the finger, a code such as -99999, or a true rarity."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Rows, to_tensor
from ..devices import CPU
from ..notes import Note
from ..options import listing

RowName = Callable[[int], str]
_FEWEST_ORDINARY = 8
_SAMPLE_ROWS = 2048
_MOST_STRAYS, _MOST_CODED = 0.05, 0.45
_MOST_CODES = 3
_MOST_NOTES = 5
_LEAST_LEAP, _GREATEST_LEAP = 4.0, 20.0
# In standard deviations. At this distance a lone slip costs the energy test little power, even among 40 rows.
_WIDEST_MARGIN = 20.0
# Outliers that fill a tenth of one of two equal groups get a margin of 10, at which the energy test finds them.
_MARGIN_TIMES_SQUARED_SHARE = 10 * 0.05**2


@dataclass(frozen=True)
class ColumnOutliers:
    """Cells outside `low` to `high`, the range of the ordinary ones, are outliers. `rows` holds them.

    `median` and `spread`, the standard deviation, are those of the ordinary cells.
    """

    column: int
    low: float
    high: float
    median: float
    spread: float
    rows: np.ndarray

    def limits(self, size: int) -> tuple[float, float]:
        """Return the least and the greatest value that a cell may keep in a test on `size` rows.

        Outliers that all fall in one group add their distance times their squared share to the energy statistic, so
        the margin shrinks with that square. They then remain evidence, while a common code for missing values, which
        is in both groups, comes close enough not to drown the other differences.
        """
        share = len(self.rows) / size
        margin = self.spread * min(_WIDEST_MARGIN, _MARGIN_TIMES_SQUARED_SHARE / share**2)
        return float(self.low - margin), float(self.high + margin)


def _ordinary_reach(gaps: np.ndarray) -> float:
    """How far from the median a column's ordinary cells lie. `gaps` holds all such distances, in rising order.

    Outliers lie beyond a leap to at least four times that reach. A column with a long tail of its own needs a
    longer leap, and outliers must be few, or hold few different values: a distant cluster is ordinary.
    """
    constant = int(np.searchsorted(gaps, 0, "right"))
    first = max(int(np.ceil((1 - _MOST_CODED) * len(gaps))), _FEWEST_ORDINARY, constant + 1)
    for ordinary in first + np.flatnonzero(gaps[first:] / _LEAST_LEAP > gaps[first - 1 : -1]):
        reach, usual, outliers = gaps[ordinary - 1], gaps[ordinary // 2], gaps[ordinary:]
        leap = np.clip(reach / usual, _LEAST_LEAP, _GREATEST_LEAP) if usual else _GREATEST_LEAP
        is_code = len(np.unique(outliers)) <= _MOST_CODES
        is_few = len(outliers) <= max(3, _MOST_STRAYS * len(gaps))
        varying = ordinary - constant
        # Without this, the larger counts of a column that is nearly all zeros would be outliers.
        outnumbered = varying >= max(3, 4 * len(outliers)) or outliers[0] / _GREATEST_LEAP**2 > reach
        if outliers[0] / leap > reach and (is_code or is_few) and (usual or outnumbered):
            return float(reach)
    return np.inf


def column_outliers(column: int, values: np.ndarray) -> ColumnOutliers | None:
    median = np.median(values)
    gaps = abs(values - median)
    is_outlier = gaps > _ordinary_reach(np.sort(gaps))
    if not is_outlier.any():
        return None
    ordinary = values[~is_outlier]
    rows = np.flatnonzero(is_outlier)
    return ColumnOutliers(column, ordinary.min(), ordinary.max(), np.median(ordinary), ordinary.std(), rows)


def find_outliers(rows: Rows, least: np.ndarray, most: np.ndarray) -> list[ColumnOutliers]:
    """`least` and `most` are each column's extremes. Beside a sample, they tell which columns to read whole."""
    picks = np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLE_ROWS)).astype(np.int64)
    sample = to_tensor(rows[picks], CPU).double().numpy()
    if len(picks) < len(rows):
        sample = np.vstack([sample, least, most])
    gaps = np.sort(abs(sample - np.median(sample, axis=0)).T, axis=1)
    upper = gaps[:, len(sample) // 2 :]
    leaps = (upper[:, 1:] / _LEAST_LEAP > upper[:, :-1]) & (upper[:, :-1] > 0)
    candidates = np.flatnonzero(leaps.any(1)).tolist()
    found = (column_outliers(column, to_tensor(rows[:, column], CPU).double().numpy()) for column in candidates)
    return [outliers for outliers in found if outliers]


def outlier_notes(
    found: Sequence[ColumnOutliers], rows: Rows, names: Sequence[str] | None, row_name: RowName
) -> list[Note]:
    notes = []
    for outliers in found[:_MOST_NOTES]:
        column = repr(names[outliers.column]) if names else outliers.column
        cells = [f"{float(rows[row, outliers.column]):g} at {row_name(row)}" for row in outliers.rows[:3].tolist()]
        more = f" and {len(outliers.rows) - 3:,} more" if len(outliers.rows) > 3 else ""
        notes.append(
            Note.warning(
                f"Column {column} lies between {outliers.low:g} and {outliers.high:g}, but for "
                f"{', '.join(cells)}{more}. Such outliers keep their rows and get a bounded weight. Mend them if they "
                "are slips, or declare them if they are codes for missing values."
            )
        )
    if others := [names[outliers.column] if names else outliers.column for outliers in found[_MOST_NOTES:]]:
        notes.append(Note.warning(f"These columns hold outliers too: {listing(others, 20)}."))
    return notes

"""Cells far outside the rest of their column: a slip of the finger, a code such as -99999, or a true rarity."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Rows, to_tensor
from ..devices import CPU
from ..notes import Note
from ..options import listing
from .features import Features

RowName = Callable[[int], str]

# These are judgements. Looser ones would take a long tail or a distant cluster for outliers, and stricter ones would
# let a slip flatten its column.
_FEWEST_ORDINARY = 8
_MOST_SLIPS_SHARE = 0.05
_MOST_CODED_SHARE = 0.45
_MOST_CODES = 3
_LEAST_LEAP = 4.0
_GREATEST_LEAP = 20.0

# In standard deviations. At this distance a lone slip costs the energy test little power, even among 40 rows.
_WIDEST_MARGIN = 20.0
# Outliers that fill a tenth of one of two equal groups get a margin of 10, at which the energy test finds them.
_MARGIN_TIMES_SQUARED_SHARE = 10 * 0.05**2

# These only bound the cost, and the length of the warnings.
_SAMPLE_ROWS = 2048
_MOST_NOTES = 5
_MOST_EXAMPLES = 3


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


def find_outliers(rows: Rows, least: np.ndarray, most: np.ndarray) -> list[ColumnOutliers]:
    """Return the outliers of each column of `rows` (n, d) that has any. `least` and `most` (d,) are its extremes.

    A column is read whole only if a sample of it, with its extremes, shows a leap in the distances from the median.
    """
    picks = np.linspace(0, len(rows) - 1, min(len(rows), _SAMPLE_ROWS)).astype(np.int64)
    sample = _as_float64(rows[picks])
    if len(picks) < len(rows):
        sample = np.vstack([sample, least, most])
    distances = np.sort(abs(sample - np.median(sample, axis=0)).T, axis=1)
    far_half = distances[:, len(sample) // 2 :]
    is_leap = (far_half[:, 1:] / _LEAST_LEAP > far_half[:, :-1]) & (far_half[:, :-1] > 0)
    found = []
    for column in np.flatnonzero(is_leap.any(1)).tolist():
        outliers = column_outliers(column, _as_float64(rows[:, column]))
        if outliers:
            found.append(outliers)
    return found


def _as_float64(values: Rows) -> np.ndarray:
    return to_tensor(values, CPU).double().numpy()


def column_outliers(column: int, values: np.ndarray) -> ColumnOutliers | None:
    """Return the outliers among the `values` (n,) of the column with this number, or None if there are none."""
    distances = abs(values - np.median(values))
    is_outlier = distances > _greatest_ordinary_distance(np.sort(distances))
    if not is_outlier.any():
        return None
    ordinary = values[~is_outlier]
    rows = np.flatnonzero(is_outlier)
    return ColumnOutliers(column, ordinary.min(), ordinary.max(), np.median(ordinary), ordinary.std(), rows)


def _greatest_ordinary_distance(distances: np.ndarray) -> float:
    """Return how far from the median a column's ordinary cells lie, given all such `distances` in rising order.

    Outliers lie beyond a leap to at least four times that distance. A column with a long tail of its own needs a
    longer leap, and outliers must be few, or hold few different values: a distant cluster is ordinary.
    """
    size = len(distances)
    at_median = int(np.searchsorted(distances, 0, "right"))
    fewest = max(int(np.ceil((1 - _MOST_CODED_SHARE) * size)), _FEWEST_ORDINARY, at_median + 1)
    follows_a_leap = distances[fewest:] / _LEAST_LEAP > distances[fewest - 1 : -1]
    for ordinary_count in fewest + np.flatnonzero(follows_a_leap):
        greatest = distances[ordinary_count - 1]
        typical = distances[ordinary_count // 2]
        outliers = distances[ordinary_count:]
        if typical:
            needed_leap = np.clip(greatest / typical, _LEAST_LEAP, _GREATEST_LEAP)
            is_far = outliers[0] / needed_leap > greatest
        else:
            # Most cells are equal. The larger counts of a column that is nearly all zeros are no outliers.
            are_outnumbered = ordinary_count - at_median >= max(3, 4 * len(outliers))
            needed_leap = _GREATEST_LEAP if are_outnumbered else _GREATEST_LEAP**2
            is_far = outliers[0] / needed_leap > greatest
        are_codes = len(np.unique(outliers)) <= _MOST_CODES
        are_few = len(outliers) <= max(3, _MOST_SLIPS_SHARE * size)
        if is_far and (are_codes or are_few):
            return float(greatest)
    return np.inf


def outlier_warnings(found: Sequence[ColumnOutliers], rows: Rows, features: Features) -> list[Note]:
    """Return the `outlier_notes` of the user's own columns. A far cell in a computed one is only an unusual image."""
    computed = set(features.computed_columns())
    own = [outliers for outliers in found if outliers.column not in computed]
    return outlier_notes(own, rows, features.names, features.row_name)


def outlier_notes(
    found: Sequence[ColumnOutliers], rows: Rows, names: Sequence[str] | None, row_name: RowName
) -> list[Note]:
    """Return a warning for each of the first few columns with outliers, and one for all the rest.

    They were `found` in `rows` (n, d). `names` names the columns, and `row_name` a row.
    """
    titles = [names[outliers.column] if names else outliers.column for outliers in found]
    notes = []
    for outliers, title in zip(found[:_MOST_NOTES], titles, strict=False):
        examples = outliers.rows[:_MOST_EXAMPLES].tolist()
        cells = ", ".join(f"{float(rows[row, outliers.column]):g} at {row_name(row)}" for row in examples)
        if len(outliers.rows) > len(examples):
            cells += f" and {len(outliers.rows) - len(examples):,} more"
        text = (
            f"Column {title!r} lies between {outliers.low:g} and {outliers.high:g}, but for {cells}. Such outliers "
            "keep their rows and get a bounded weight. Mend them if they are slips, or declare them if they are "
            "codes for missing values."
        )
        notes.append(Note.warning(text))
    if len(found) > _MOST_NOTES:
        notes.append(Note.warning(f"These columns hold outliers too: {listing(titles[_MOST_NOTES:], 20)}."))
    return notes

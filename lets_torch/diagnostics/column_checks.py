"""Columns that say whose a row is, where or when it was made, or what its label is, and so measure nothing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..preprocessing.column_names import is_site_name, resembles_date_name, resembles_label_name, resembles_subject_name
from ..preprocessing.id_columns import MOSTLY_ZERO

# The years 2000 to 2040 as a spreadsheet's days, as yyyymmdd, and as Unix seconds, milliseconds and nanoseconds.
_DATE_RANGES = [(36_526, 51_136), (2000_01_01, 2040_01_01), *((9.4e8 * unit, 2.2e9 * unit) for unit in (1, 1e3, 1e9))]
_FEWEST_ROWS = 20
_MOST_VISITS = 25
_MOST_SITES = 50
# Fewer sites may well line up by chance.
_FEWEST_LEVELS_OF_A_TREND = 6
_MOST_PAIRS, _MOST_ROWS = 128, 512


def is_whole(cells: np.ndarray) -> np.ndarray:
    return (cells == np.floor(cells)).all(0)


@dataclass(frozen=True)
class SampledColumn:
    """Sampled cells in the pool's order. A column that was one-hot encoded holds a code for each of its categories.

    `scores` holds the sampled rows, standardised, and `others` marks the columns of it that did not come from this one.
    A column `is_among_counts` if the table is wide and nearly all zeros, as a table of words is.
    """

    name: str
    cells: np.ndarray
    is_text: bool
    pool_size: int
    scores: np.ndarray
    others: np.ndarray
    is_among_counts: bool

    @cached_property
    def steps(self) -> np.ndarray:
        return np.diff(np.sort(self.cells))

    @cached_property
    def levels(self) -> int:
        return 1 + int(np.count_nonzero(self.steps))

    def role(self, groups: np.ndarray | None) -> str | None:
        """What it seems to hold, if that is no measurement."""
        if self._is_label(groups):
            return "label"
        if self._is_running_number():
            return "running number"
        if self._is_date():
            return "date"
        if self._is_site():
            return "site"
        return "subject" if self._is_subject() else None

    def _is_label(self, groups: np.ndarray | None) -> bool:
        if resembles_label_name(self.name):
            return 2 <= self.levels <= min(10, len(self.cells) // 2)
        if groups is None or self.levels != 2 or len(groups) < _FEWEST_ROWS:
            return False
        in_first, at_first = groups == groups[0], self.cells == self.cells[0]
        if not 5 <= in_first.sum() <= len(groups) - 5:
            return False
        return bool(abs(at_first[in_first].mean() - at_first[~in_first].mean()) > 0.95)

    def _is_date(self) -> bool:
        if resembles_date_name(self.name):
            return self.levels > 2
        least, most = self.cells.min(), self.cells.max()
        return self.levels >= 10 and any(start <= least and most < stop for start, stop in _DATE_RANGES)

    def _is_running_number(self) -> bool:
        if self.is_text or len(self.cells) < 8 or not is_whole(self.cells):
            return False
        rises = np.diff(self.cells)
        # Stacked files may each count from the start.
        if (rises == 1).mean() > 0.9 and self.levels > len(self.cells) / 4:
            return True
        if self.levels < len(self.cells):
            return False
        is_dense = len(self.cells) >= _FEWEST_ROWS and self.steps.sum() < 1.2 * self.pool_size
        return bool(is_dense or resembles_subject_name(self.name))

    def _is_site(self) -> bool:
        n = len(self.cells)
        if not 2 <= self.levels <= n // 2:
            return False
        if is_site_name(self.name):
            return not self._is_count() and bool(is_whole(self.cells))
        if self.levels > min(_MOST_SITES, n // 10) or self.others.sum() < 3:
            return False
        return self._moves_most_columns()

    def _is_count(self) -> bool:
        """Return whether the column counts stays in "hospital", say, or marks the texts that hold that word."""
        is_mostly_zero = not self.is_text and (self.cells == 0).mean() > MOSTLY_ZERO
        return bool(is_mostly_zero and (self.levels > 2 or self.is_among_counts))

    def _is_subject(self) -> bool:
        n = len(self.cells)
        if not 1 < self.levels < n:
            return False
        if resembles_subject_name(self.name):
            return self.levels > 2 and not self._is_count()
        if self.levels < max(10, n / _MOST_VISITS):
            return False
        return self._counts_runs() or self._joins_like_rows()

    def _counts_runs(self) -> bool:
        """1, 1, 1, 2, 2, 3, ... A table sorted by age or by a count does the same, but has fewer or less even runs."""
        rises = np.diff(self.cells)
        runs = np.diff(np.flatnonzero(rises))
        if self.is_text or len(runs) < 120 or len(runs) > min(1.1 * self.levels, 0.9 * len(rises)):
            return False
        return bool((rises == 1).sum() > 0.9 * len(runs) and runs.max() <= 4 * runs.mean())

    def _joins_like_rows(self) -> bool:
        """Rows with one value are alike, and rows with the next value are not. A measurement knows no such edge."""
        order = self.cells.argsort()
        # Each step to a new value is set beside the tie just before it, since rows lie closer where values are dense.
        edges = 1 + np.flatnonzero((self.steps[:-1] == 0) & (self.steps[1:] > 0))
        changes = []
        for places in (edges - 1, edges):
            picks = places[:: 1 + len(places) // _MOST_PAIRS]
            gaps = self.scores[order[picks]] - self.scores[order[picks + 1]]
            changes.append(abs(gaps[:, self.others]).sum(1))
        same, next_value = changes
        if min(len(same), len(next_value)) < 9:
            return False
        error = np.sqrt(same.var() / len(same) + next_value.var() / len(next_value))
        return bool(same.mean() < min(0.8 * next_value.mean(), next_value.mean() - 5 * error))

    def _moves_most_columns(self) -> bool:
        """Whether the value explains a good share of the variance in most measurements, and not by a steady trend."""
        picks = slice(None, None, 1 + len(self.cells) // _MOST_ROWS)
        cells, scores = self.cells[picks], self.scores[picks]
        members = (np.unique(cells)[:, None] == cells).astype(np.float32)
        sums = members @ scores
        common = np.square(sums.sum(0)) / len(cells)
        between = (1 / members.sum(1)) @ np.square(sums) - common
        total = np.einsum("ij,ij->j", scores, scores) - common
        shares = (between / np.maximum(total, 1e-3))[self.others]
        by_chance = (len(members) + 3 * np.sqrt(2 * len(members))) / len(cells)
        if np.sort(shares)[(len(shares) - 1) // 2] <= 0.1 + by_chance:
            return False
        if self.is_text or len(members) < _FEWEST_LEVELS_OF_A_TREND:
            return True
        # Neighbouring codes of sites differ as much as any two, while neighbouring values of a count are much alike.
        sizes = members.sum(1)
        jumps = np.square(np.diff(sums / sizes[:, None], axis=0))
        between_neighbours = (1 / (1 / sizes[1:] + 1 / sizes[:-1])) @ jumps
        return bool(between_neighbours[self.others].sum() > between[self.others].sum() / 3)

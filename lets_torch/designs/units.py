"""What the row metadata mean for a design: which rows may be asked for, and which may be compared."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..notes import Note
from ..preprocessing.covariate_basis import MIN_ROWS_PER_REGRESSOR
from ..preprocessing.metadata import RowMetadata
from ..seeds import stream
from .slots import Layout

_SMALLEST_BAND = 32
_SPARSE = 4
_RESERVED_SHARE = 0.25
OPEN, RESERVED, LABELLED = range(3)


@dataclass(frozen=True)
class Units:
    """A unit is a row, or a subject with all its rows. At most one label is bought for it, that of its entry in `rows`.

    `of_row` is each row's unit, and `counted` whether the row goes into that unit's mean. `strata` are those given,
    cut into bands of subjects with like numbers of rows. A unit's `state` is OPEN, RESERVED for confirming columns,
    or LABELLED earlier.
    """

    rows: np.ndarray
    of_row: np.ndarray
    counted: np.ndarray
    strata: np.ndarray
    state: np.ndarray
    is_matched: bool = False

    @property
    def stratum_count(self) -> int:
        return int(self.strata.max()) + 1

    @property
    def is_averaged(self) -> bool:
        return int(self.counted.sum()) > len(self.rows)

    @property
    def sources(self) -> np.ndarray:
        """The stratum of the layout from which each unit can be drawn, or -1."""
        sources = self.strata + self.stratum_count * (self.state == RESERVED)
        return np.where(self.state == LABELLED, -1, sources)

    def layout(self, earlier: int, seed: int) -> Layout:
        sizes, reserve = (
            tuple(np.bincount(self.strata[self.state == state], minlength=self.stratum_count).tolist())
            for state in (OPEN, RESERVED)
        )
        return Layout(sizes, reserve if any(reserve) else (), earlier, seed, is_matched=self.is_matched)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Each unit's mean of `values`, which is (rows, c)."""
        sums = [np.bincount(self.of_row, column * self.counted) for column in values.T]
        return np.column_stack(sums) / np.bincount(self.of_row, self.counted)[:, None]


def find_units(
    metadata: RowMetadata,
    size: int,
    seed: int,
    *,
    earlier: Collection[int] = (),
    confirm: int = 0,
    stratified: bool = True,
) -> Units:
    """Only the metadata and the seed decide. A design that is not `stratified` gets a single stratum."""
    rng = stream(seed, "units")
    row_strata = np.zeros(size, np.int64) if metadata.strata is None else metadata.strata
    rows = of_row = np.arange(size)
    counted = np.ones(size, bool)
    if metadata.subjects is not None:
        of_row = np.unique(metadata.subjects, return_inverse=True)[1]
        rows = _one_row_each(of_row, row_strata, rng)
        # A mean across two sites would be typical of neither.
        counted = row_strata == row_strata[rows][of_row]
    strata = row_strata[rows]
    if metadata.subjects is not None and stratified:
        strata = _banded_by_count(strata, np.bincount(of_row, counted))
    if _covariates_change(metadata, rows[of_row]):
        # A mean of the features would reveal the covariates of the other visits, on which pairs are not matched.
        counted = rows[of_row] == np.arange(size)
    elif metadata.subjects is not None:
        # The mean of many visits is less extreme than one visit, and one group may be seen more often.
        counted = _equally_many(rows, of_row, counted, strata, rng)
    codes, strata = np.unique(strata, return_inverse=True)
    strata = rng.permutation(len(codes))[strata]
    state = np.full(len(rows), OPEN, np.int8)
    state[of_row[list(earlier)]] = LABELLED
    if confirm:
        state[_reserve(strata, np.flatnonzero(state == OPEN), confirm, rng)] = RESERVED
    return Units(rows, of_row, counted, strata, state, metadata.covariates is not None)


def _covariates_change(metadata: RowMetadata, askable: np.ndarray) -> bool:
    """Between the rows of some subject. `askable` has, for each row, the one of its subject that can be labelled."""
    return metadata.covariates is not None and bool((metadata.covariates != metadata.covariates[askable]).any())


def _one_row_each(subjects: np.ndarray, strata: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each subject, a random row from the stratum that holds most of its rows."""
    _, cells, counts = np.unique(subjects * (strata.max() + 1) + strata, return_inverse=True, return_counts=True)
    order = np.lexsort((rng.random(len(subjects)), -counts[cells], subjects))
    return order[np.unique(subjects[order], return_index=True)[1]]


def _banded_by_count(strata: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Subjects with very few rows keep to themselves, or all their band's means would rest on as few."""
    is_sparse = _SPARSE * counts < np.median(counts)
    return _banded(2 * strata + is_sparse, counts)


def _equally_many(
    rows: np.ndarray, of_row: np.ndarray, counted: np.ndarray, strata: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Of each unit's `counted` rows, as many as every unit of its stratum has: its entry in `rows`, and random ones."""
    fewest = np.full(strata.max() + 1, len(of_row))
    np.minimum.at(fewest, strata, np.bincount(of_row[counted]))
    turns = np.where(counted, rng.random(len(of_row)), np.inf)
    turns[rows] = -1
    order = np.lexsort((turns, of_row))
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) - np.searchsorted(of_row[order], of_row[order])
    return places < fewest[strata][of_row]


def _banded(strata: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Halve each stratum by its units' `counts`, for as long as both halves keep `_SMALLEST_BAND` units."""
    order = strata.argsort(kind="stable")
    waiting = np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)
    bands, count = np.empty_like(strata), 0
    while waiting:
        members = waiting.pop()
        members = members[np.argsort(-counts[members], kind="stable")]
        cuts = np.flatnonzero(np.diff(counts[members])) + 1
        cuts = cuts[np.minimum(cuts, len(members) - cuts) >= _SMALLEST_BAND]
        if len(cuts):
            waiting += np.split(members, [cuts[abs(2 * cuts - len(members)).argmin()]])
        else:
            bands[members] = count
            count += 1
    return bands


def _reserve(strata: np.ndarray, free: np.ndarray, confirm: int, rng: np.random.Generator) -> np.ndarray:
    """Random pairs of units from one stratum: a quarter of those that are free, and at least `confirm` units."""
    shuffled = free[np.lexsort((rng.random(len(free)), strata[free]))]
    places = np.arange(len(shuffled)) - np.searchsorted(strata[shuffled], strata[shuffled])
    seconds = rng.permutation(np.flatnonzero(places % 2))
    seconds = seconds[: int(max(confirm, _RESERVED_SHARE * len(free)) // 2)]
    return shuffled[np.concatenate([seconds - 1, seconds])]


def unit_notes(units: Units, metadata: RowMetadata) -> list[Note]:
    notes = []
    if metadata.subjects is not None:
        notes.append(
            Note(
                f"The {len(units.of_row):,} rows come from {len(units.rows):,} subjects. At most one row of a subject, "
                "picked at random, will be labelled."
            )
        )
    if metadata.subjects is not None and not units.counted.all():
        why = "So that having more rows makes no difference"
        if _covariates_change(metadata, units.rows[units.of_row]):
            why = "Since the covariates change between a subject's rows"
        how = "an average of equally many rows" if units.is_averaged else "that one row"
        notes.append(
            Note(f"{why}, subjects are compared by {how}. The other {(~units.counted).sum():,} rows play no part.")
        )
    row_strata = np.zeros_like(units.of_row) if metadata.strata is None else metadata.strata
    movers = len(np.unique(units.of_row[row_strata != row_strata[units.rows][units.of_row]]))
    if movers:
        notes.append(
            Note(
                f"{movers:,} subjects have rows in several strata. Each counts only in the stratum with most of "
                "its rows."
            )
        )
    sizes = np.bincount(units.strata)
    if len(sizes) > 1 and (sizes == 1).any():
        notes.append(Note(f"{(sizes == 1).sum():,} strata hold a single row or subject, which cannot be compared."))
    if metadata.covariates is not None and len(units.rows) < MIN_ROWS_PER_REGRESSOR * metadata.covariates.shape[1]:
        notes.append(
            Note.warning(
                "There are too few rows to find pairs with like covariates, so the covariates may still cause "
                "a false alarm. Use fewer covariates."
            )
        )
    return notes

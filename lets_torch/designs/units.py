"""What the row metadata mean for a design: which rows may be asked for, and which may be compared."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from ..notes import Note
from ..preprocessing.covariate_basis import MIN_ROWS_PER_REGRESSOR
from ..preprocessing.metadata import RowMetadata
from ..preprocessing.pooling import equally_many, size_bands
from ..seeds import stream
from .slots import Layout

# These are judgements. Narrower bands would leave fewer rows out, and offer fewer subjects to choose from.
_SMALLEST_BAND = 32
_RESERVED_SHARE = 0.25
OPEN, RESERVED, LABELLED = range(3)


@dataclass(frozen=True)
class Units:
    """A unit is a row, or a subject with all its rows. At most one label is bought for it, that of its entry in `rows`.

    `of_row` is each row's unit, and `counted` whether the row is pooled. `strata` are those given, cut into bands of
    subjects with like numbers of rows. A unit's `state` is OPEN, RESERVED for confirming columns, or LABELLED earlier.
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
        """Return what a design needs to plan its slots, in a study with this many `earlier` labels."""
        reserve = self._counts(RESERVED)
        return Layout(self._counts(OPEN), reserve if any(reserve) else (), earlier, seed, is_matched=self.is_matched)

    def _counts(self, state: int) -> tuple[int, ...]:
        """Return how many units of each stratum are in this `state`."""
        return tuple(np.bincount(self.strata[self.state == state], minlength=self.stratum_count).tolist())

    def means(self, values: np.ndarray) -> np.ndarray:
        """Return each unit's mean (units, c) of the `values` (rows, c) of its counted rows."""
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
    """Return the units of a pool of `size` rows. Only the metadata and the seed decide them.

    The units of the rows in `earlier` have a label already, and at least `confirm` others are reserved. A design that
    is not `stratified` gets no bands.
    """
    rng = stream(seed, "units")
    row_strata = np.zeros(size, np.int64) if metadata.strata is None else metadata.strata
    rows = of_row = np.arange(size)
    counted = np.ones(size, bool)
    if metadata.subjects is not None:
        of_row = np.unique(metadata.subjects, return_inverse=True)[1]
        rows = _one_row_each(of_row, row_strata, rng)
        if metadata.pooling == "one":
            # An earlier label teaches the model about its own row.
            rows[of_row[list(earlier)]] = list(earlier)
        # A mean across two sites would be typical of neither.
        counted = row_strata == row_strata[rows][of_row]
    strata = row_strata[rows]
    is_pooled = metadata.subjects is not None and metadata.pooling != "one"
    if is_pooled and stratified:
        # No label is known yet, so all subjects count as one group.
        strata = size_bands(strata, np.bincount(of_row, counted), np.zeros_like(strata), _SMALLEST_BAND)
    # A mean of the features would reveal the covariates of the other visits, on which pairs are not matched.
    if is_pooled and not _covariates_change(metadata, rows[of_row]):
        turns = np.where(counted, rng.random(size), np.inf)
        # The row that can be asked for is always among those that count.
        turns[rows] = -1
        counted = equally_many(of_row, turns, strata)
    else:
        counted = rows[of_row] == np.arange(size)
    codes, strata = np.unique(strata, return_inverse=True)
    strata = rng.permutation(len(codes))[strata]
    state = np.full(len(rows), OPEN, np.int8)
    state[of_row[list(earlier)]] = LABELLED
    if confirm:
        state[_reserve(strata, np.flatnonzero(state == OPEN), confirm, rng)] = RESERVED
    return Units(rows, of_row, counted, strata, state, metadata.covariates is not None)


def _covariates_change(metadata: RowMetadata, askable: np.ndarray) -> bool:
    """Return whether some row's covariates differ from those of its subject's row in `askable` (n,)."""
    return metadata.covariates is not None and bool((metadata.covariates != metadata.covariates[askable]).any())


def _one_row_each(subjects: np.ndarray, strata: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return, for each subject, a random row from the stratum that holds most of its rows."""
    _, cells, counts = np.unique(subjects * (strata.max() + 1) + strata, return_inverse=True, return_counts=True)
    order = np.lexsort((rng.random(len(subjects)), -counts[cells], subjects))
    return order[np.unique(subjects[order], return_index=True)[1]]


def _reserve(strata: np.ndarray, free: np.ndarray, confirm: int, rng: np.random.Generator) -> np.ndarray:
    """Return random pairs of units, each from one stratum: a quarter of the `free` ones, and at least `confirm`."""
    shuffled = free[np.lexsort((rng.random(len(free)), strata[free]))]
    places = np.arange(len(shuffled)) - np.searchsorted(strata[shuffled], strata[shuffled])
    seconds = rng.permutation(np.flatnonzero(places % 2))
    seconds = seconds[: int(max(confirm, _RESERVED_SHARE * len(free)) // 2)]
    return shuffled[np.concatenate([seconds - 1, seconds])]


def unit_notes(units: Units, metadata: RowMetadata) -> list[Note]:
    """Return what a user should know of the units, such as how many rows play no part."""
    notes = []
    if metadata.subjects is not None:
        notes.append(
            Note(
                f"The {len(units.of_row):,} rows come from {len(units.rows):,} subjects. At most one row of a subject, "
                "picked at random, will be labelled."
            )
        )
        notes += _pooling_notes(units, metadata)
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


def _pooling_notes(units: Units, metadata: RowMetadata) -> list[Note]:
    """Return what stands for a subject, unless that is the mean of all its rows."""
    if metadata.pooling == "one":
        return [Note("Subjects are compared by that one row.")]
    notes = []
    how = "an average of equally many rows"
    if metadata.pooling == "prototypes":
        notes.append(Note("Subjects are compared by their means, and by the kinds of row that they hold."))
        how = "equally many rows"
    if units.counted.all():
        return notes
    if not units.is_averaged:
        how = "that one row"
    why = "So that having more rows makes no difference"
    if _covariates_change(metadata, units.rows[units.of_row]):
        why = "Since the covariates change between a subject's rows"
    left_out = (~units.counted).sum()
    return [*notes, Note(f"{why}, subjects are compared by {how}. The other {left_out:,} rows play no part.")]

"""A subject's rows as a bag, and how bags are cut to one size.

A mean of many rows is less extreme than a mean of few, and a large bag more often holds a rare row. One group may have
the larger bags, so only bags of one size are compared. docs/subjects.md has the proof.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch

from ..arrays import add_by_group, chunks

RowReader = Callable[[np.ndarray], torch.Tensor]
"""Given the numbers (m,) of some rows, it returns their values (m, d), so that a memory map is never copied whole."""

# A judgement: a bag is sparse if the typical one has over this many times its rows.
_SPARSE_FACTOR = 4
# Chunks of a narrow table are cut as if it had this many columns, since each row gets a distance to every prototype.
_LEAST_CHUNK_WIDTH = 256


@dataclass(frozen=True, eq=False)
class Bags:
    """The rows that `read` gives, each with this many values, its `width`.

    `of_row` (n,) is each row's bag, from 0, and `counted` (n,) marks the rows that are pooled. Only bags that share a
    code in `blocks` (bags,) are compared, and those count equally many rows.
    """

    read: RowReader
    width: int
    of_row: np.ndarray
    counted: np.ndarray
    blocks: np.ndarray

    def parts(self, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, torch.Tensor]]:
        """Yield the counted rows in chunks, as the bag (m,) and the values (m, width) of each.

        The bags come in random order. A file may be sorted by group, and rounding must not follow that.
        """
        rows = np.flatnonzero(self.counted)
        turns = rng.permutation(len(self.blocks))
        rows = rows[turns[self.of_row[rows]].argsort(kind="stable")]
        for part in chunks(len(rows), max(self.width, _LEAST_CHUNK_WIDTH)):
            yield self.of_row[rows[part]], self.read(rows[part])

    def means(self, rng: np.random.Generator) -> torch.Tensor:
        """Return the mean of each bag's counted rows: float64 (bags, width), on the CPU."""
        sums = torch.zeros((len(self.blocks), self.width), dtype=torch.float64)
        for bags, values in self.parts(rng):
            add_by_group(sums, bags, values.double())
        sizes = np.bincount(self.of_row, self.counted)
        return sums / torch.from_numpy(sizes)[:, None]


def size_bands(strata: np.ndarray, sizes: np.ndarray, groups: np.ndarray, fewest: int) -> np.ndarray:
    """Return a code (bags,) for each bag's band: a set of bags from one stratum that have like `sizes`.

    Each stratum is halved by size for as long as both halves keep `fewest` bags of each of the `groups`. Sparse bags
    keep to themselves, or their whole band would be cut to as few rows. The arrays hold codes from 0 for each bag.
    """
    codes = np.unique(groups)
    typical_size = min(np.median(sizes[groups == code]) for code in codes)
    is_sparse = _SPARSE_FACTOR * sizes < typical_size
    strata = 2 * strata + is_sparse

    order = strata.argsort(kind="stable")
    waiting = np.split(order, np.flatnonzero(np.diff(strata[order])) + 1)
    bands = np.empty_like(strata)
    band_count = 0
    while waiting:
        members = waiting.pop()
        members = members[np.argsort(-sizes[members], kind="stable")]
        cuts = np.flatnonzero(np.diff(sizes[members])) + 1
        running_counts = (groups[members, None] == codes).cumsum(0)
        above = running_counts[cuts - 1]
        below = running_counts[-1] - above
        cuts = cuts[(np.minimum(above, below) >= fewest).all(1)]
        if len(cuts):
            middlemost = cuts[abs(2 * cuts - len(members)).argmin()]
            waiting += np.split(members, [middlemost])
        else:
            bands[members] = band_count
            band_count += 1
    return bands


def equally_many(of_row: np.ndarray, turns: np.ndarray, bands: np.ndarray) -> np.ndarray:
    """Return a mask (n,) that keeps as many rows of each bag as the smallest bag of its band has.

    A bag's rows are kept in the rising order of their `turns` (n,). A row whose turn is infinite does not count.
    """
    sizes = np.bincount(of_row[np.isfinite(turns)])
    return places_in_bag(of_row, turns) < least_of_same(bands, sizes)[of_row]


def places_in_bag(of_row: np.ndarray, turns: np.ndarray) -> np.ndarray:
    """Return, for each row, how many rows of its bag come before it in the order of the `turns` (n,)."""
    order = np.lexsort((turns, of_row))
    in_order = of_row[order]
    places = np.empty_like(order)
    places[order] = np.arange(len(order)) - np.searchsorted(in_order, in_order)
    return places


def least_of_same(codes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return, for each entry, the least of the `sizes` of all entries that have its code."""
    least = np.full(codes.max() + 1, sizes.max())
    np.minimum.at(least, codes, sizes)
    return least[codes]

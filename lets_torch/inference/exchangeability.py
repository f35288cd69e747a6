"""Exchangeability blocks: which labels may trade places when rows belong to subjects or strata.

A unit is what moves as one: a subject whose rows all lie in one group, or else a single row. Units trade labels only
within their class. Everything here depends on the labels only through counts that no such trade changes, except for
the check whether subjects' sizes differ by group.
"""

from dataclasses import dataclass
from functools import cached_property
from math import comb, prod

import numpy as np

from ..seeds import stream

# Subjects' sizes differ by group if a rank test passes this, the two-sided 1% point of the normal law.
_CRITICAL_Z = 2.576
# Bands of size must keep as much information as ten units against ten have, and a share of all there is. Narrow bands
# guard against an effect of size and cost power, so more is given up where sizes are seen to differ.
_LEAST_INFORMATION = 5.0
_SHARE_KEPT = 3 / 4
_SHARE_KEPT_IF_SIZES_DIFFER = 1 / 3


def codes_of(*columns: np.ndarray) -> np.ndarray:
    """Return a code from 0 for each row's combination of these columns of whole numbers, none negative."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        combined = codes * (int(column.max()) + 1) + column
        _, codes = np.unique(combined, return_inverse=True)
    return codes


def ranks_within(codes: np.ndarray) -> np.ndarray:
    """Return, for each entry, how many earlier ones have the same code."""
    order = codes.argsort(kind="stable")
    counts = np.bincount(codes)
    starts = counts.cumsum() - counts
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(codes)) - np.repeat(starts, counts)
    return ranks


@dataclass(frozen=True)
class ExchangeabilityBlocks:
    """The `rows` that take part, in random order, and for each its label, its unit, its class and its block.

    A block is a set of rows that may be compared: a stratum, or what a subject that spans the groups has in one.
    `moves` and `notes` put the scheme into words. `sizes_vary` is true if a trade can change the groups' sizes.
    """

    rows: np.ndarray
    labels: np.ndarray
    units: np.ndarray
    classes: np.ndarray
    blocks: np.ndarray
    sizes_vary: bool
    moves: str
    notes: tuple[str, ...]

    @cached_property
    def _units_and_ones(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each class's number of units, and how many of those have label 1."""
        _, firsts = np.unique(self.units, return_index=True)
        return _counts_and_ones(self.classes[firsts], self.labels[firsts])

    @property
    def is_mirrored(self) -> bool:
        """Return whether swapping the groups outright is one of the arrangements."""
        counts, ones = self._units_and_ones
        return bool((2 * ones == counts).all())

    def too_few(self, alpha: float) -> str | None:
        """Return why no p-value can be expected to reach `alpha`, or None if one can."""
        counts, ones = self._units_and_ones
        # Each unit of a class's smaller group at least doubles the number of arrangements.
        doublings = np.minimum(ones, counts - ones).sum()
        if doublings > 1 - np.log2(alpha):
            return None
        is_mixed = (ones > 0) & (ones < counts)
        ways = prod(map(comb, counts[is_mixed].tolist(), ones[is_mixed].astype(int).tolist()))
        # A mirror image is as extreme as what was observed.
        as_extreme = 2 if self.is_mirrored else 1
        least = as_extreme / ways
        if least <= alpha:
            return None
        return (
            f"Permutations {self.moves} allow only {ways} arrangements of the labels, so even the plainest difference "
            f"gives a p-value of about {least:.2g}, above alpha={alpha}."
        )


def exchangeability_blocks(
    labels: np.ndarray, subjects: np.ndarray | None, strata: np.ndarray | None, seed: int
) -> ExchangeabilityBlocks | None:
    """Return how the 0/1 `labels` (n,) may be permuted, given each row's code in `subjects` and `strata`.

    The answer is None if those restrict nothing. If they allow nothing, an error says why.
    """
    if subjects is None and strata is None:
        return None
    n = len(labels)
    # Rows come sorted by group, and their order must decide nothing.
    rows = stream(seed, "blocks").permutation(n)
    labels = labels[rows]
    subjects = rows if subjects is None else codes_of(subjects[rows])
    strata = np.zeros(n, np.int64) if strata is None else codes_of(strata[rows])
    has_subjects = bool(subjects.max() < n - 1)
    has_strata = bool(strata.any())
    if not has_subjects and not has_strata:
        return None

    # By row. A subject that spans both groups is a block, and each of its rows a unit.
    spans_groups = _holds_both(subjects, labels)[subjects]
    units = codes_of(np.where(spans_groups, n + rows, subjects))
    blocks = codes_of(np.where(spans_groups, 1 + subjects, 0), strata)

    # By unit.
    _, firsts, sizes = np.unique(units, return_index=True, return_counts=True)
    unit_labels = labels[firsts]
    classes, sizes_differ = _classes(_block_sets(units, blocks), sizes, unit_labels)
    can_move = _holds_both(classes, unit_labels)[classes]
    if not can_move.any():
        raise ValueError(_nothing_to_permute(strata, labels, spans_groups))
    smallest_by_class = np.full(classes.max() + 1, n)
    np.minimum.at(smallest_by_class, classes, sizes)
    smallest_peer = smallest_by_class[classes]
    is_oversized = can_move & (sizes > smallest_peer)
    sizes_vary = bool(is_oversized.any()) and not sizes_differ

    # By row again. Blocks in which nothing moves are left out. Where sizes differ by group, so are the rows by which a
    # unit exceeds the smallest of its class.
    is_idle = np.bincount(blocks, can_move[units])[blocks] == 0
    is_spare = sizes_differ & is_oversized[units] & (ranks_within(units) >= smallest_peer[units])
    is_kept = ~(is_idle | is_spare)
    held_subjects = int((~can_move & is_kept[firsts]).sum())
    return ExchangeabilityBlocks(
        rows=rows[is_kept],
        labels=labels[is_kept],
        units=codes_of(units[is_kept]),
        classes=codes_of(classes[units][is_kept]),
        blocks=codes_of(blocks[is_kept]),
        sizes_vary=sizes_vary,
        moves=_moves(spans_groups[is_kept], has_subjects, has_strata),
        notes=_notes(int(is_idle.sum()), int(is_spare.sum()), held_subjects, sizes_vary),
    )


def _counts_and_ones(codes: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each code, how many entries have it, and how many of those have label 1."""
    return np.bincount(codes), np.bincount(codes, labels)


def _holds_both(codes: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return, for each code, whether its entries have both labels."""
    counts, ones = _counts_and_ones(codes, labels)
    return (ones > 0) & (ones < counts)


def _block_sets(units: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Return, for each unit, a code for the set of blocks that it has rows in. Only units that share it may trade."""
    block_count = int(blocks.max()) + 1
    # Each pair of a unit and one of its blocks, once, and sorted by unit.
    pair_units, pair_blocks = np.divmod(np.unique(units * block_count + blocks), block_count)
    _, starts, lengths = np.unique(pair_units, return_index=True, return_counts=True)
    codes = pair_blocks[starts]
    seen: dict[bytes, int] = {}
    for unit in np.flatnonzero(lengths > 1):
        own_blocks = pair_blocks[starts[unit] : starts[unit] + lengths[unit]]
        codes[unit] = block_count + seen.setdefault(own_blocks.tobytes(), len(seen))
    return codes_of(codes)


def _classes(block_sets: np.ndarray, sizes: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return each unit's class, and whether the units' sizes differ by group. All three arguments go by unit.

    The units of a block set are cut into the narrowest bands of size that leave enough to permute. The information in
    a class is n0 n1 / n. Unless sizes differ by group, its mean over all arrangements within the block sets is used,
    so that the labels do not choose the bands.
    """
    if sizes.min() == sizes.max():
        return block_sets, False
    counts, ones = _counts_and_ones(block_sets, labels)
    label_variances = ones * (counts - ones) / np.maximum(counts * (counts - 1), 1)

    # For each unit: how many units its block set has, and how many of those are of its own size and smaller.
    peers = counts[block_sets]
    size_codes = codes_of(block_sets, sizes)
    size_counts = np.bincount(size_codes)
    equal = size_counts[size_codes]
    smaller = (size_counts.cumsum() - size_counts)[size_codes] - (counts.cumsum() - counts)[block_sets]

    # A stratified rank-sum test of size by group. The small term keeps rounding from passing a deviation of zero.
    centred_midranks = (smaller + (equal - peers) / 2) / peers
    deviation = np.sqrt(label_variances[block_sets] @ centred_midranks**2)
    sizes_differ = bool(abs(centred_midranks @ labels) > _CRITICAL_Z * deviation + 1e-9)

    share = _SHARE_KEPT_IF_SIZES_DIFFER if sizes_differ else _SHARE_KEPT
    needed = max(_LEAST_INFORMATION, share * label_variances @ (counts - 1))
    width = 1
    while width <= counts.max() // 2:
        bands = np.maximum(1, peers // width)
        classes = codes_of(block_sets, smaller * bands // peers)
        class_counts, class_ones = _counts_and_ones(classes, labels)
        if sizes_differ:
            information = (class_ones * (class_counts - class_ones) / class_counts).sum()
        else:
            information = label_variances[block_sets] @ (1 - 1 / class_counts[classes])
        if information >= needed:
            return classes, sizes_differ
        width += 1 + width // 2
    return block_sets, sizes_differ


def _moves(spans_groups: np.ndarray, has_subjects: bool, has_strata: bool) -> str:
    """Return the words that follow "permutations" in a test's method."""
    if not has_subjects:
        return "within strata"
    if spans_groups.all():
        return "within subjects and strata" if has_strata else "within subjects"
    whole = "of whole subjects within strata" if has_strata else "of whole subjects"
    if spans_groups.any():
        return f"{whole}, and within the subjects that span both groups"
    return whole


def _notes(idle_rows: int, spare_rows: int, held_subjects: int, sizes_vary: bool) -> tuple[str, ...]:
    """Return a sentence for each way in which the scheme leaves data unused or rests on an assumption."""
    notes = []
    if idle_rows:
        notes.append(f"{idle_rows:,} of the rows had none of the other group to be compared with, and were left out.")
    if held_subjects:
        notes.append(
            f"{held_subjects:,} of the subjects kept their labels, since the other group has no subject with the same "
            "strata and a like number of rows."
        )
    if spare_rows:
        notes.append(
            f"The number of rows per subject differs by group, so {spare_rows:,} of the rows, picked at random, were "
            "left out to make the subjects that trade labels equal in size."
        )
    if sizes_vary:
        notes.append(
            "Subjects with different numbers of rows traded labels. The p-value is exact if that number does not "
            "depend on the group."
        )
    return tuple(notes)


def _nothing_to_permute(strata: np.ndarray, labels: np.ndarray, spans_groups: np.ndarray) -> str:
    """Return why no label can move, and what to do about it."""
    if not _holds_both(strata, labels).any():
        return (
            "No stratum holds rows of both groups, so a difference between the groups cannot be told from one between "
            "the strata. Use coarser strata, or collect both groups in some of them."
        )
    if spans_groups.any():
        return (
            "Nothing can be permuted: no subject has rows of both groups within one stratum, and no two subjects of "
            "different groups share their strata. Use coarser strata, and check that no two subjects share a name."
        )
    return (
        "Nothing can be permuted: no two subjects of different groups have rows in the same set of strata. Use coarser "
        "strata, or give all the rows of a subject one stratum."
    )

"""Uniformly random permutations (arrangements) of two-valued labels, packed 64 rows to a word.

Choosing the m rows that get a one needs no sort. Every undecided row tosses a coin. If at most m show heads they are
chosen, and the tails toss again for the remainder; otherwise only the heads toss again. Rows are treated alike, so
every subset is equally likely. Coins are SplitMix64 hashes of (seed, arrangement, toss, word), so no block size or
device changes them.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from math import ceil
from typing import Any

import numpy as np
import torch

from ..arrays import chunks, numeric
from ..compiled import in_threads, inlined, kernel, popcount, use_compiled
from ..devices import float64_device, workspace_bytes
from ..options import check_count, listing
from ..seeds import child_seed, resolve_seed
from .exchangeability import ranks_within

# The constants of SplitMix64.
_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MULTIPLIER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MULTIPLIER = np.uint64(0x94D049BB133111EB)
# The tensor path settles this many tosses in a step, since on a GPU each operation costs more than its work.
_TOSSES = 4
# Bytes for each word of an arrangement, while the tensor path draws it.
_TENSOR_BYTES = 1600


def permuted_labels(labels: Any, count: int, seed: int | None = None) -> torch.Tensor:
    """Draw random rearrangements of two groups' labels, for a permutation test (Section 4.1 of the paper).

    Each is drawn uniformly from all orders of the labels, independently of the others. If large values of your
    statistic T speak against the null hypothesis, and T_1 to T_B are its values on B rearrangements, then

        p = (1 + #{b: T_b >= T}) / (1 + B)

    is an exact p-value, provided that no label had a say in which rows were labelled. `graph_test` explains that
    condition, and draws these same rearrangements for the same seed.

    Parameters
    ----------
    labels : tensor or array (n,)
        Numbers or booleans, with exactly two different values.
    count : int
        The number B of rearrangements.
    seed : int, optional
        Decides the rearrangements, which are the same on every device. By default a fresh one is drawn.

    Returns
    -------
    tensor (count, n)
        In the dtype and on the device of `labels`.

    Examples
    --------
    >>> import torch, lets_torch as lets
    >>> values = torch.arange(20.0)
    >>> labels = (values >= 10).float()
    >>> permuted = lets.permuted_labels(labels, 999, seed=0) @ values
    >>> (1 + int((permuted >= labels @ values).sum())) / 1000
    0.001
    """
    check_count("count", count)
    values = numeric(labels, "labels")
    if not isinstance(values, torch.Tensor):
        values = torch.from_numpy(values.copy())
    codes = group_codes(values)
    arrangements = label_arrangements(codes, resolve_seed(seed))
    first = values[int(codes.argmin())]
    second = values[int(codes.argmax())]

    device = float64_device(values.device)
    compiled = use_compiled("auto", device)
    bytes_each = arrangements.bytes_each(compiled=compiled) + 16 * len(codes)
    permuted = values.new_empty((count, len(codes)))
    for part in chunks(count, bytes_each, workspace_bytes(None, device)):
        words = arrangements.draw(part, device, compiled=compiled)
        is_second = unpack(words, len(codes)).T.bool().to(values.device)
        permuted[part] = torch.where(is_second, second, first)
    return permuted


def group_codes(labels: Any) -> np.ndarray:
    """Return 0 for the smaller of two labels and 1 for the larger, as an array (n,), or say what is wrong."""
    import pandas as pd

    if isinstance(labels, torch.Tensor):
        on_host = labels.detach().cpu()
        # NumPy has no bfloat16.
        labels = on_host.double() if on_host.is_floating_point() else on_host
    values = np.asarray(labels)
    if values.ndim != 1:
        raise ValueError(f"labels must hold one label per row, with the shape (n,); got {values.shape}.")
    is_missing = pd.isna(values)
    if is_missing.any():
        raise ValueError(f"The label of row {is_missing.argmax()} is missing. Leave out the rows that have none.")
    classes, codes = np.unique(values, return_inverse=True)
    if len(classes) == 1:
        raise ValueError(f"The labels hold only one class, {listing(classes.tolist())}. A test needs two.")
    if len(classes) != 2:
        raise ValueError(f"The labels must hold two classes; they hold {len(classes)}: {listing(classes.tolist())}.")
    return codes


def label_arrangements(labels: np.ndarray, seed: int, *, held: int = 0) -> "Arrangements":
    """Return the rearrangements of 0/1 `labels` that a test with this seed uses. The first `held` stay in place."""
    return Arrangements(labels, held, child_seed(seed, "labels"))


def pack(flags: np.ndarray) -> np.ndarray:
    """Return `flags` (n,) as int64 words, with flag i in bit i % 64 of word i // 64."""
    padded = np.pad(flags.astype(bool), (0, -len(flags) % 64))
    return np.packbits(padded, bitorder="little").view(np.int64)


def unpack(words: torch.Tensor, n: int) -> torch.Tensor:
    """Return B packed arrangements (B, words) as zeros and ones (n, B)."""
    shifts = torch.arange(8, dtype=torch.uint8, device=words.device)[:, None]
    octets = words.view(torch.uint8).T.contiguous()
    bits = (octets[:, None] >> shifts).bitwise_and_(1)
    return bits.flatten(0, 1)[:n]


def gather_bits(words: torch.Tensor, sources: torch.Tensor) -> torch.Tensor:
    """Return packed arrangements whose bit i is bit `sources[i]` of `words` (B, words). Sources fill whole words."""
    bits = unpack(words, 64 * words.shape[1]).index_select(0, sources).unflatten(0, (-1, 8))
    shifts = torch.arange(8, dtype=torch.uint8, device=words.device)[:, None]
    octets = bits.bitwise_left_shift_(shifts).sum(1, dtype=torch.uint8)
    return octets.T.flatten().view(torch.int64).view(len(words), -1)


@dataclass(frozen=True)
class Arrangements:
    """Rearrangements of the 0/1 `labels` that leave the first `held` in place."""

    labels: np.ndarray
    held: int
    seed: int

    def bytes_each(self, *, compiled: bool) -> int:
        """Return the memory needed to draw one."""
        bytes_per_word = 64 if compiled else _TENSOR_BYTES
        return bytes_per_word * ceil(len(self.labels) / 64)

    def draw(self, numbers: slice, device: torch.device, *, compiled: bool) -> torch.Tensor:
        """Return the B arrangements with these numbers, packed as int64 (B, words)."""
        is_movable = np.arange(len(self.labels)) >= self.held
        fixed = pack(self.labels * ~is_movable)
        ones = int(self.labels[is_movable].sum())
        sampler = _SubsetSampler(fixed, pack(is_movable), bounds=np.array([0, len(fixed)]), ones=np.array([ones]))
        return sampler.draw(self.seed, numbers, device, compiled=compiled)


@dataclass(frozen=True)
class BlockArrangements:
    """Rearrangements in which the rows of a unit move as one, among the units of its class.

    `labels`, `units` and `classes` are all (n,), with a code for each row.
    """

    labels: np.ndarray
    units: np.ndarray
    classes: np.ndarray
    seed: int

    def bytes_each(self, *, compiled: bool) -> int:
        """Return the memory needed to draw one."""
        sampler, _ = self._sampler_and_sources
        words = len(sampler.fixed)
        if compiled:
            return 8 * words + len(self.labels)
        return _TENSOR_BYTES * words + 4 * len(self.labels)

    def draw(self, numbers: slice, device: torch.device, *, compiled: bool) -> torch.Tensor:
        """Return the B arrangements with these numbers, packed as int64 (B, words) with a bit for each row."""
        sampler, sources = self._sampler_and_sources
        by_unit = sampler.draw(self.seed, numbers, device, compiled=compiled)
        if not compiled:
            return gather_bits(by_unit, torch.from_numpy(sources).to(device))
        unit_words = by_unit.numpy()
        row_words = np.empty((len(by_unit), len(sources) // 64), np.int64)

        def gather(part: slice) -> None:
            _gather_bits_compiled(unit_words[part], sources, row_words[part])

        in_threads(gather, len(row_words), grain=max(1, 2**20 // len(sources)))
        return torch.from_numpy(row_words)

    @cached_property
    def _sampler_and_sources(self) -> tuple["_SubsetSampler", np.ndarray]:
        """Return a sampler with a bit for each unit, and for each row the bit of its unit."""
        _, firsts, unit_of_row = np.unique(self.units, return_index=True, return_inverse=True)
        classes = self.classes[firsts]
        ones = np.bincount(classes, self.labels[firsts]).astype(np.int64)
        words_by_class = np.bincount(classes) // 64 + 1
        bounds = np.concatenate([[0], np.cumsum(words_by_class)])
        bit_count = 64 * bounds[-1]
        unit_bits = 64 * bounds[classes] + ranks_within(classes)
        movable = pack(np.bincount(unit_bits, minlength=bit_count))
        # The last bit belongs to no unit and is never set, so it pads the rows to whole words.
        sources = np.pad(unit_bits[unit_of_row], (0, -len(unit_of_row) % 64), constant_values=bit_count - 1)
        return _SubsetSampler(np.zeros_like(movable), movable, bounds, ones), sources


@dataclass(frozen=True)
class _SubsetSampler:
    """Random subsets of bits, for several classes side by side.

    Class c owns the words from `bounds[c]` to `bounds[c + 1]`, and sets `ones[c]` of its `movable` bits. The bits of
    `fixed` are always set.
    """

    fixed: np.ndarray
    movable: np.ndarray
    bounds: np.ndarray
    ones: np.ndarray

    def draw(self, seed: int, numbers: slice, device: torch.device, *, compiled: bool) -> torch.Tensor:
        """Return the B subsets with these numbers, as int64 (B, words)."""
        if not compiled:
            return _draw_tensor(self, seed, numbers, device)
        words = np.tile(self.fixed, (numbers.stop - numbers.start, 1))
        chosen = words.view(np.uint64)
        movable = self.movable.view(np.uint64)

        def draw_part(part: slice) -> None:
            _draw_compiled(chosen[part], movable, self.bounds, self.ones, np.uint64(seed), numbers.start + part.start)

        in_threads(draw_part, len(words), grain=max(1, 2**16 // len(movable)))
        return torch.from_numpy(words)


def _draw_tensor(sampler: _SubsetSampler, seed: int, numbers: slice, device: torch.device) -> torch.Tensor:
    """Return the subsets (B, words), settling `_TOSSES` tosses in each step."""

    def upload(values: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(values).to(device)

    count = numbers.stop - numbers.start
    width = len(sampler.fixed)
    class_count = len(sampler.ones)
    states = np.arange(numbers.start, numbers.stop, dtype=np.uint64) * _INCREMENT + np.uint64(seed)
    streams = upload(_hash.py_func(states).view(np.int64)[:, None])
    chosen = upload(sampler.fixed).expand(1, count, -1)
    undecided = upload(sampler.movable)
    wanted = upload(sampler.ones)
    popcounts = upload(_popcount_table())
    class_of_word = None
    if class_count > 1:
        class_of_word = upload(np.repeat(np.arange(class_count), np.diff(sampler.bounds)))

    # Asking whether all have finished costs a sync, so first toss until that is likely. A toss halves the undecided.
    steps = ((64 * width * count).bit_length() + 6) // _TOSSES
    done = 0
    while not done or bool(wanted.any()):
        counters = np.arange(done * _TOSSES * width, (done + steps) * _TOSSES * width, dtype=np.uint64) * _INCREMENT
        offsets = upload(counters.view(np.int64).reshape(steps, _TOSSES, 1, width))
        nested = _nested_sets(_hash_tensor(streams + offsets))
        # These are views, so they follow the changes that each step makes to its own sets.
        as_quarters = nested[:, :-1].flatten(1).view(torch.uint16)
        next_larger = nested[:, 1:]
        taken = [chosen]
        for sets, quarters, next_sets in zip(nested.unbind(), as_quarters.unbind(), next_larger.unbind(), strict=True):
            sets.bitwise_and_(undecided)
            quarter_counts = popcounts.index_select(0, quarters.int()).view(2**_TOSSES, count, -1)
            sizes = _sum_by_class(quarter_counts, class_of_word, class_count)
            # The largest set that is wanted whole is taken, and the rows that the next one adds stay undecided.
            level = (sizes <= wanted).sum(0, keepdim=True).sub_(1)
            wanted = wanted - sizes.gather(0, level)
            by_word = level.expand(-1, -1, width) if class_of_word is None else level.index_select(2, class_of_word)
            taken.append(sets.gather(0, by_word))
            undecided = next_sets.gather(0, by_word).bitwise_xor_(taken[-1])
        # No row is taken twice, so adding the words joins them.
        chosen = torch.cat(taken).sum(0, keepdim=True)
        done += steps
        steps = 1
    return chosen[0]


def _nested_sets(coins: torch.Tensor) -> torch.Tensor:
    """Return, from `coins` (steps, tosses, B, words), growing sets of rows (steps, 2^tosses + 1, B, words).

    A step's tosses have 2^tosses outcomes, ranked with heads first. Set j holds the rows with one of the j best.
    """
    steps, tosses, count, width = coins.shape
    sets = coins.new_empty((steps, 2**tosses + 1, count, width))
    sets[:, 0].fill_(0)
    sets[:, -1].fill_(-1)
    for toss, heads in enumerate(coins.split(1, 1)):
        # Between two sets so far comes the smaller one, with those of the larger that show heads.
        gap = 2 ** (tosses - toss)
        middles = torch.bitwise_and(sets[:, gap::gap], heads, out=sets[:, gap // 2 :: gap])
        middles.bitwise_or_(sets[:, :-1:gap])
    return sets


def _sum_by_class(counts: torch.Tensor, class_of_word: torch.Tensor | None, class_count: int) -> torch.Tensor:
    """Return the sums (sets, B, classes) of `counts` (sets, B, 4 words), which has one for each quarter of a word."""
    if class_of_word is None:
        return counts.sum(2, keepdim=True, dtype=torch.int32)
    by_word = counts.view(*counts.shape[:2], -1, 4).sum(3, dtype=torch.int32)
    return by_word.new_zeros((*counts.shape[:2], class_count)).index_add_(2, class_of_word, by_word)


@cache
def _popcount_table() -> np.ndarray:
    """Return the number of set bits in each 16-bit number, since torch has no operation that counts them."""
    return np.bitwise_count(np.arange(2**16, dtype=np.uint16)).astype(np.int32)


def _hash_tensor(words: torch.Tensor) -> torch.Tensor:
    """Return `_hash` of int64 words, computed in place."""
    words.bitwise_xor_(_logical_shift(words, 30)).mul_(int(_FIRST_MULTIPLIER.view(np.int64)))
    words.bitwise_xor_(_logical_shift(words, 27)).mul_(int(_SECOND_MULTIPLIER.view(np.int64)))
    return words.bitwise_xor_(_logical_shift(words, 31))


def _logical_shift(words: torch.Tensor, bits: int) -> torch.Tensor:
    """Return the words shifted right and filled with zeros. torch's own shift copies the sign."""
    return (words >> bits).bitwise_and_(2 ** (64 - bits) - 1)


@inlined
def _hash(word: np.uint64) -> np.uint64:
    """Return SplitMix64's output for a state."""
    word = (word ^ (word >> np.uint64(30))) * _FIRST_MULTIPLIER
    word = (word ^ (word >> np.uint64(27))) * _SECOND_MULTIPLIER
    return word ^ (word >> np.uint64(31))


@kernel
def _draw_compiled(
    chosen: np.ndarray, movable: np.ndarray, bounds: np.ndarray, ones: np.ndarray, seed: np.uint64, first: int
) -> None:
    """Add to `chosen` (B, words) the subsets with the numbers from `first` on, a toss at a time."""
    width = len(movable)
    undecided = np.empty(width, np.uint64)
    heads = np.empty(width, np.uint64)
    for line in range(len(chosen)):
        stream = _hash(np.uint64(first + line) * _INCREMENT + seed)
        for word in range(width):
            undecided[word] = movable[word]
        for number in range(len(ones)):
            # Unsigned indices need no check for wrapping round, which would keep the loops from being vectorised.
            start = np.uint64(bounds[number])
            stop = np.uint64(bounds[number + 1])
            wanted = ones[number]
            toss = 0
            while wanted:
                counter = np.uint64(toss * width)
                count = 0
                for place in range(start, stop):
                    heads[place] = _hash(stream + (counter + np.uint64(place)) * _INCREMENT) & undecided[place]
                    count += popcount(heads[place])  # type: ignore[call-arg, operator]
                # With all bits set, the heads are chosen and the tails stay undecided. With none, the heads stay.
                mask = np.uint64(0)
                if count <= wanted:
                    mask = ~mask
                    wanted -= count
                for place in range(start, stop):
                    chosen[line, place] |= heads[place] & mask
                    undecided[place] = (undecided[place] & mask) ^ heads[place]
                toss += 1


@kernel
def _gather_bits_compiled(words: np.ndarray, sources: np.ndarray, gathered: np.ndarray) -> None:
    """Write `gather_bits(words, sources)` into `gathered`."""
    for line in range(len(gathered)):
        for place in range(gathered.shape[1]):
            word = 0
            for bit in range(64):
                source = sources[64 * place + bit]
                word |= ((words[line, np.uint64(source >> 6)] >> (source & 63)) & 1) << bit
            gathered[line, place] = word

"""Uniformly random permutations (arrangements) of two-valued labels, 64 rows to a word.

Choosing m of the movable rows needs no sort. Every row still in play tosses a coin. If at most m show heads they are
chosen and the tails play on for the remainder; otherwise the heads play on. Rows are treated alike, so every subset
is equally likely. Coins are SplitMix64 hashes of (seed, arrangement, toss, word): no block size or device changes them.
Several classes of rows play side by side, each in words of its own.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch

from ..compiled import in_threads, inlined, kernel, popcount
from .exchangeability import ranks_within

_STRIDE, _FIRST_MIXER, _SECOND_MIXER = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)
_TOSSES = 4
# Bytes for each word of an arrangement, while the tensor path draws it.
_TENSOR_BYTES = 1600


def pack(flags: np.ndarray) -> np.ndarray:
    return np.packbits(np.pad(flags.astype(bool), (0, -len(flags) % 64)), bitorder="little").view(np.int64)


def unpack(words: torch.Tensor, n: int) -> torch.Tensor:
    """Arrangements (B, words) as zeros and ones (n, B)."""
    shifts = torch.arange(8, dtype=torch.uint8, device=words.device)[:, None]
    return (words.view(torch.uint8).T.contiguous()[:, None] >> shifts).bitwise_and_(1).flatten(0, 1)[:n]


@dataclass(frozen=True)
class Arrangements:
    """Rearrangements of the 0/1 `labels` that leave the first `held` in place."""

    labels: np.ndarray
    held: int
    seed: int

    def bytes_each(self, *, compiled: bool) -> int:
        """The memory needed to draw one."""
        return (64 if compiled else _TENSOR_BYTES) * -(-len(self.labels) // 64)

    def draw(self, numbers: slice, device: torch.device, *, compiled: bool) -> torch.Tensor:
        """The arrangements with these numbers, as int64 words (B, words)."""
        movable = np.arange(len(self.labels)) >= self.held
        fixed, playing, ones = pack(self.labels * ~movable), pack(movable), int(self.labels[movable].sum())
        game = _Game(fixed, playing, np.array([0, len(fixed)]), np.array([ones]))
        return game.play(self.seed, numbers, device, compiled=compiled)


@dataclass(frozen=True)
class BlockArrangements:
    """Rearrangements in which the rows of a unit move as one, among the units of its class. All hold a value a row."""

    labels: np.ndarray
    units: np.ndarray
    classes: np.ndarray
    seed: int

    def bytes_each(self, *, compiled: bool) -> int:
        """The memory needed to draw one."""
        words = len(self._layout[0].fixed)
        return 8 * words + len(self.labels) if compiled else _TENSOR_BYTES * words + 4 * len(self.labels)

    def draw(self, numbers: slice, device: torch.device, *, compiled: bool) -> torch.Tensor:
        """The arrangements with these numbers, as int64 words (B, words) with a bit for each row."""
        game, seats = self._layout
        seated = game.play(self.seed, numbers, device, compiled=compiled)
        if not compiled:
            return gather_bits(seated, torch.from_numpy(seats).to(device))
        source, words = seated.numpy(), np.empty((len(seated), len(seats) // 64), np.int64)
        grain = max(1, 2**20 // len(seats))
        in_threads(lambda part: _gather_compiled(source[part], seats, words[part]), len(words), grain=grain)
        return torch.from_numpy(words)

    @cached_property
    def _layout(self) -> tuple["_Game", np.ndarray]:
        """A game among the units, and each row's bit in it. The rows are padded with a bit that is never set."""
        firsts, units = np.unique(self.units, return_index=True, return_inverse=True)[1:]
        classes = self.classes[firsts]
        counts, ones = np.bincount(classes), np.bincount(classes, self.labels[firsts]).astype(np.int64)
        bounds = np.concatenate([[0], np.cumsum(counts // 64 + 1)])
        seats = 64 * bounds[classes] + ranks_within(classes)
        playing = pack(np.bincount(seats, minlength=64 * bounds[-1]))
        padded = np.pad(seats[units], (0, -len(units) % 64), constant_values=64 * bounds[-1] - 1)
        return _Game(np.zeros_like(playing), playing, bounds, ones), padded


@dataclass(frozen=True)
class _Game:
    """Class c owns words `bounds[c]` to `bounds[c + 1]`, and adds `ones[c]` of its `playing` bits to `fixed`."""

    fixed: np.ndarray
    playing: np.ndarray
    bounds: np.ndarray
    ones: np.ndarray

    def play(self, seed: int, numbers: slice, device: torch.device, *, compiled: bool) -> torch.Tensor:
        if not compiled:
            return _draw_tensor(self, seed, numbers, device)
        words, key = np.tile(self.fixed, (numbers.stop - numbers.start, 1)), np.uint64(seed)
        chosen, coins = words.view(np.uint64), self.playing.view(np.uint64)
        in_threads(
            lambda part: _draw_compiled(chosen[part], coins, self.bounds, self.ones, key, numbers.start + part.start),
            len(words),
            grain=max(1, 2**16 // len(coins)),
        )
        return torch.from_numpy(words)


def _shifted(words: torch.Tensor, bits: int) -> torch.Tensor:
    """A logical right shift; torch's copies the sign."""
    return (words >> bits).bitwise_and_(2 ** (64 - bits) - 1)


def _hash_tensor(words: torch.Tensor) -> torch.Tensor:
    for bits, mixer in ((30, _FIRST_MIXER), (27, _SECOND_MIXER)):
        words.bitwise_xor_(_shifted(words, bits)).mul_(int(mixer.view(np.int64)))
    return words.bitwise_xor_(_shifted(words, 31))


def _nested_sets(coins: torch.Tensor) -> torch.Tensor:
    """From `coins` (steps, tosses, B, words): for each step, the rows with one of its j best outcomes, j = 0 to all."""
    steps, tosses, *rest = coins.shape
    sets = coins.new_empty((steps, 2**tosses + 1, *rest))
    sets[:, 0].fill_(0)
    sets[:, -1].fill_(-1)
    for toss, heads in enumerate(coins.split(1, 1)):
        # Between two sets so far comes the smaller one, with those of the larger that show heads.
        gap = 2 ** (tosses - toss)
        middles = torch.bitwise_and(sets[:, gap::gap], heads, out=sets[:, gap // 2 :: gap])
        middles.bitwise_or_(sets[:, :-1:gap])
    return sets


@cache
def _bit_counts() -> np.ndarray:
    return np.bitwise_count(np.arange(2**16, dtype=np.uint16)).astype(np.int32)


def _draw_tensor(game: _Game, seed: int, numbers: slice, device: torch.device) -> torch.Tensor:
    """A step settles four tosses at once, since on a GPU each operation costs more than its work."""
    lines, width = numbers.stop - numbers.start, len(game.fixed)
    streams = _hash.py_func(np.arange(numbers.start, numbers.stop, dtype=np.uint64) * _STRIDE + np.uint64(seed))
    owners = np.repeat(np.arange(len(game.ones)), np.diff(game.bounds))
    host = streams.view(np.int64)[:, None], game.fixed, game.playing, game.ones, _bit_counts()
    starts, chosen, playing, wanted, bit_counts = (torch.from_numpy(part).to(device) for part in host)
    chosen = chosen.expand(1, lines, -1)
    players = len(game.ones)
    classes = torch.from_numpy(owners).to(device) if players > 1 else None
    # Asking whether all have finished costs a sync, so first toss until that is likely.
    done, steps = 0, ((64 * width * lines).bit_length() + 6) // _TOSSES
    while not done or bool(wanted.any()):
        counters = np.arange(done * _TOSSES * width, (done + steps) * _TOSSES * width, dtype=np.uint64) * _STRIDE
        offsets = torch.from_numpy(counters.view(np.int64).reshape(steps, _TOSSES, 1, width)).to(device)
        nested = _nested_sets(_hash_tensor(starts + offsets))
        taken, views = [chosen], (nested, nested[:, :-1].flatten(1).view(torch.uint16), nested[:, 1:])
        for sets, quarters, next_sets in zip(*(view.unbind() for view in views), strict=True):
            sets.bitwise_and_(playing)
            counts = _counted(bit_counts.index_select(0, quarters.int()).view(2**_TOSSES, lines, -1), classes, players)
            # The largest set that is wanted whole is taken, and the rows that the next one adds play on.
            level = (counts <= wanted).sum(0, keepdim=True).sub_(1)
            wanted = wanted - counts.gather(0, level)
            level = level.expand(-1, -1, width) if classes is None else level.index_select(2, classes)
            taken.append(sets.gather(0, level))
            playing = next_sets.gather(0, level).bitwise_xor_(taken[-1])
        # No row is taken twice, so adding the words joins them.
        chosen = torch.cat(taken).sum(0, keepdim=True)
        done, steps = done + steps, 1
    return chosen[0]


def _counted(counts: torch.Tensor, classes: torch.Tensor | None, players: int) -> torch.Tensor:
    """From the bits in each quarter of a word, those of each class."""
    if classes is None:
        return counts.sum(2, keepdim=True, dtype=torch.int32)
    by_word = counts.view(*counts.shape[:2], -1, 4).sum(3, dtype=torch.int32)
    return by_word.new_zeros((*counts.shape[:2], players)).index_add_(2, classes, by_word)


def gather_bits(words: torch.Tensor, seats: torch.Tensor) -> torch.Tensor:
    """Bit i of each answer is bit `seats[i]` of its line of `words`."""
    bits = unpack(words, 64 * words.shape[1]).index_select(0, seats).unflatten(0, (-1, 8))
    shifts = torch.arange(8, dtype=torch.uint8, device=words.device)[:, None]
    octets = bits.bitwise_left_shift_(shifts).sum(1, dtype=torch.uint8)
    return octets.T.flatten().view(torch.int64).view(len(words), -1)


@inlined
def _hash(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * _FIRST_MIXER
    word = (word ^ (word >> np.uint64(27))) * _SECOND_MIXER
    return word ^ (word >> np.uint64(31))


@kernel
def _draw_compiled(
    chosen: np.ndarray, movable: np.ndarray, bounds: np.ndarray, ones: np.ndarray, seed: np.uint64, first: int
) -> None:
    width = len(movable)
    playing, heads = np.empty(width, np.uint64), np.empty(width, np.uint64)
    for line in range(len(chosen)):
        stream = _hash(np.uint64(first + line) * _STRIDE + seed)
        for word in range(width):
            playing[word] = movable[word]
        for player in range(len(ones)):
            # Unsigned indices need no check for wrapping round, which would keep the loops from being vectorised.
            start, stop = np.uint64(bounds[player]), np.uint64(bounds[player + 1])
            wanted, toss = ones[player], 0
            while wanted:
                count, counter = 0, np.uint64(toss * width)
                for place in range(start, stop):
                    heads[place] = _hash(stream + (counter + np.uint64(place)) * _STRIDE) & playing[place]
                    count += popcount(heads[place])  # type: ignore[call-arg, operator]
                taken = ~np.uint64(0) if count <= wanted else np.uint64(0)
                for place in range(start, stop):
                    chosen[line, place] |= heads[place] & taken
                    playing[place] = (playing[place] & taken) ^ heads[place]
                wanted -= count if taken else 0
                toss += 1


@kernel
def _gather_compiled(source: np.ndarray, seats: np.ndarray, words: np.ndarray) -> None:
    for line in range(len(words)):
        for word in range(words.shape[1]):
            gathered = 0
            for bit in range(64):
                seat = seats[64 * word + bit]
                gathered |= ((source[line, np.uint64(seat >> 6)] >> (seat & 63)) & 1) << bit
            words[line, word] = gathered

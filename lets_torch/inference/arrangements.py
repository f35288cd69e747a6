"""Uniformly random rearrangements of two-valued labels, 64 rows to a word.

Choosing m of the movable rows needs no sort. Every row still in play tosses a coin. If at most m show heads they are
chosen and the tails play on for the remainder; otherwise the heads play on. Rows are treated alike, so every subset
is equally likely. Coins are SplitMix64 hashes of (seed, arrangement, toss, word): no block size or device changes them.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numba import extending, types

from ..compiled import in_threads, inlined, kernel

_STRIDE, _FIRST_MIXER, _SECOND_MIXER = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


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

    def draw(self, numbers: slice, device: torch.device, *, compiled: bool) -> torch.Tensor:
        """The arrangements with these numbers, as int64 words (B, words)."""
        movable = np.arange(len(self.labels)) >= self.held
        fixed, playing, ones = pack(self.labels * ~movable), pack(movable), int(self.labels[movable].sum())
        if not compiled:
            masks = torch.from_numpy(np.stack([fixed, playing])).to(device)
            return _draw_tensor(masks[0], masks[1], ones, self.seed, numbers)
        words, seed = np.tile(fixed, (numbers.stop - numbers.start, 1)), np.uint64(self.seed)
        chosen, coins = words.view(np.uint64), playing.view(np.uint64)
        in_threads(
            lambda part: _draw_compiled(chosen[part], coins, ones, seed, numbers.start + part.start),
            len(words),
            grain=max(1, 2**16 // len(fixed)),
        )
        return torch.from_numpy(words)


def _shifted(words: torch.Tensor, bits: int) -> torch.Tensor:
    """A logical right shift; torch's copies the sign."""
    return (words >> bits).bitwise_and_(2 ** (64 - bits) - 1)


def _hash_tensor(words: torch.Tensor) -> torch.Tensor:
    for bits, mixer in ((30, _FIRST_MIXER), (27, _SECOND_MIXER)):
        words.bitwise_xor_(_shifted(words, bits)).mul_(int(mixer.view(np.int64)))
    return words.bitwise_xor_(_shifted(words, 31))


def _count_bits(words: torch.Tensor) -> torch.Tensor:
    words = words - (words >> 1).bitwise_and_(0x5555555555555555)
    words = (words >> 2).bitwise_and_(0x3333333333333333).add_(words.bitwise_and_(0x3333333333333333))
    words.add_(words >> 4).bitwise_and_(0x0F0F0F0F0F0F0F0F)
    return words.mul_(0x0101010101010101).bitwise_right_shift_(56).sum(1, keepdim=True)


def _draw_tensor(fixed: torch.Tensor, playing: torch.Tensor, ones: int, seed: int, numbers: slice) -> torch.Tensor:
    stride, width = int(_STRIDE.view(np.int64)), len(fixed)
    streams = _hash_tensor(torch.arange(numbers.start, numbers.stop, device=fixed.device)[:, None] * stride + seed)
    chosen, playing = fixed.repeat(len(streams), 1), playing.repeat(len(streams), 1)
    wanted, toss = torch.full_like(streams, ones), 0
    # Asking whether all have finished costs a sync, so first toss until that is likely.
    while toss < (64 * width * len(streams)).bit_length() + 4 or bool(wanted.any()):
        counters = torch.arange(toss * width, (toss + 1) * width, device=fixed.device)
        heads = _hash_tensor(streams + counters * stride).bitwise_and_(playing)
        count = _count_bits(heads)
        taken = -(count <= wanted).long()
        chosen |= heads & taken
        wanted -= count & taken
        playing.bitwise_and_(taken).bitwise_xor_(heads)
        toss += 1
    return chosen


@extending.intrinsic
def _population(typing_context: object, word: object) -> tuple:
    return types.int64(types.uint64), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@inlined
def _hash(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * _FIRST_MIXER
    word = (word ^ (word >> np.uint64(27))) * _SECOND_MIXER
    return word ^ (word >> np.uint64(31))


@kernel
def _draw_compiled(chosen: np.ndarray, movable: np.ndarray, ones: int, seed: np.uint64, first: int) -> None:
    width = len(movable)
    playing, heads = np.empty(width, np.uint64), np.empty(width, np.uint64)
    for line in range(len(chosen)):
        stream, wanted, toss = _hash(np.uint64(first + line) * _STRIDE + seed), ones, 0
        for word in range(width):
            playing[word] = movable[word]
        while wanted:
            count = 0
            for word in range(width):
                heads[word] = _hash(stream + np.uint64(toss * width + word) * _STRIDE) & playing[word]
                count += _population(heads[word])  # type: ignore[call-arg, operator]
            taken = ~np.uint64(0) if count <= wanted else np.uint64(0)
            for word in range(width):
                chosen[line, word] |= heads[word] & taken
                playing[word] = (playing[word] & taken) ^ heads[word]
            wanted -= count if taken else 0
            toss += 1

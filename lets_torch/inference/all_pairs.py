"""A weight on every pair of rows. The weights are made a tile at a time and never held whole.

With weights W and 0/1 labels y, the weight inside group 1 is the quadratic form y'Wy / 2. So one matrix product takes
a tile of W to the labels of many arrangements at once.
"""

from collections.abc import Sequence
from math import ceil

import numpy as np
import torch

from ..arrays import add_by_group, chunks
from ..devices import ieee_products, shrinking_on_overflow
from ..graphs.forests import Running
from ..graphs.lengths import Tile, length_tiles, median_length, small_tiles, tile_side
from ..graphs.space import Space
from .permutations import gather_bits

# Whole numbers up to this, over a tile's 4,096 columns, have exact sums in float32.
_LEVELS = 2**12
# exp(-40) is lost beside one, and far smaller results are slow.
_LARGEST_EXPONENT = 40
# Unless the caller limits memory, this many bytes may be spent on keeping tiles, which saves making them twice.
_LEAST_DEFAULT_WORKSPACE = 2**27


class AllPairs:
    """The weight of a pair is its length d or, for each of the `widths` w, one less the kernel exp(-(d / w)^2).

    Each width is one kind of weight. `totals` (kinds,) holds the weight of all pairs, once `within` has run.

    Parameters
    ----------
    blocks : tensor (n,) or None
        Each row's block. Weights then count as squared distances in some space, where each block's mean is moved to
        the origin.
    coarse : bool
        Rounds a kernel's weights to 12 bits, so that float32 gives the same sums on any device. Not with `blocks`.
    tiles : sequence
        The tiles of lengths, if they are at hand. Otherwise they are made as needed.
    precision : torch.dtype
        That of the lengths. In float32 no group may fill a tile, so the space must then be shuffled, and its `rows`
        say which label is whose.
    share : float
        The share of ones, by which the labels are centred so that sums keep their digits.
    """

    def __init__(
        self,
        space: Space,
        widths: Sequence[float],
        blocks: torch.Tensor | None,
        *,
        coarse: bool = False,
        tiles: Sequence[Tile] = (),
        precision: torch.dtype = torch.float64,
        share: float = 0.0,
    ) -> None:
        self.space = space
        self.n = len(space.rows)
        self.device = space.points.device
        self.widths = torch.tensor(widths, dtype=precision).to(self.device).view(-1, 1, 1)
        self.blocks = blocks
        self.is_coarse = coarse and blocks is None
        self.tiles = tiles
        self.precision = precision
        self.totals = np.zeros(max(1, len(widths)))
        self.bytes_per_arrangement = self.n // 8 + 64
        self.share = 0.0
        if blocks is not None:
            self.block_sizes = torch.bincount(blocks)
            self.bytes_per_arrangement += 8 * len(self.block_sizes)
        elif not coarse:
            # With few digits, so that one less the share is exact too.
            self.share = round(256 * share) / 256
        # For each of the 256 bytes, its eight labels less the share.
        bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], 1, bitorder="little")
        label_dtype = torch.float32 if self.is_coarse else precision
        self._labels_of_byte = torch.from_numpy(bits - self.share).to(self.device, label_dtype)

    def within(self, words: torch.Tensor, *, compiled: bool, workspace: int) -> torch.Tensor:
        """Return the weight inside group 0 and inside group 1, (B, kinds, 2), for B packed arrangements."""
        if self.precision == torch.float32:
            words = self._in_shuffled_order(words, workspace)
        octets = words.view(torch.uint8)
        kinds = len(self.totals)
        side = tile_side(self.space, workspace, 16 + 16 * kinds)
        values_at_once = workspace // (32 if words.is_cpu else 16)
        batches = list(chunks(len(words), side * (kinds + 2), values_at_once))
        block_shares = self._block_shares(octets, side)

        # The quadratic form of the centred labels, and each row's weight to the rest of its block.
        form = words.new_zeros((len(words), kinds), dtype=torch.float64)
        row_sums = form.new_zeros((kinds, self.n))
        with ieee_products(self.device):
            for rows, columns, lengths in self.tiles or length_tiles(self.space, side, self.precision):
                weights = self._weights(lengths)
                for batch in batches:
                    left = self._centred_labels(octets, block_shares, batch, rows)
                    right = self._centred_labels(octets, block_shares, batch, columns)
                    products = (right @ weights.flatten(0, 1).T).unflatten(1, (kinds, -1))
                    form[batch] += products.mul_(left[:, None]).sum(2, dtype=torch.float64)
                if self.blocks is not None:
                    weights.mul_(self.blocks[rows, None] == self.blocks[columns])
                row_sums[:, rows] += weights.sum(2)
                row_sums[:, columns] += weights.sum(1)

        if self.blocks is None:
            within, totals = self._by_group(octets, form, row_sums, side)
        else:
            within, totals = self._by_group_in_blocks(self.blocks, octets, form, row_sums, side)
        self.totals = totals.cpu().numpy()
        return within

    def _in_shuffled_order(self, words: torch.Tensor, workspace: int) -> torch.Tensor:
        """Return the arrangements with a bit for each position of the space, in place of each row."""
        sources = torch.nn.functional.pad(self.space.rows, (0, -self.n % 64))
        return torch.cat([gather_bits(words[batch], sources) for batch in chunks(len(words), 4 * self.n, workspace)])

    def _weights(self, lengths: torch.Tensor) -> torch.Tensor:
        """Return the weights (kinds, r, c) for a tile of lengths (r, c)."""
        if not len(self.widths):
            return lengths[None]
        kernel = (lengths / self.widths).square_().clamp_max_(_LARGEST_EXPONENT).neg_().exp_()
        weights = kernel.neg_().add_(1)
        if self.is_coarse:
            return weights.mul_(_LEVELS).round_().div_(_LEVELS).float()
        return weights

    def _labels(self, octets: torch.Tensor, rows: slice) -> torch.Tensor:
        """Return the labels of `rows` less the share, (B, rows). The rows must start at a multiple of eight."""
        own_octets = octets[:, rows.start // 8 : ceil(rows.stop / 8)]
        labels = torch.nn.functional.embedding(own_octets.int(), self._labels_of_byte)
        return labels.flatten(1)[:, : rows.stop - rows.start]

    def _block_shares(self, octets: torch.Tensor, side: int) -> torch.Tensor | None:
        """Return each block's share of ones, (B, blocks), or None if there are no blocks."""
        if self.blocks is None:
            return None
        ones = self._labels_of_byte.new_zeros((len(octets), len(self.block_sizes)))
        for batch in chunks(len(octets), 1, side):
            for rows in chunks(self.n, 1, side):
                ones[batch].index_add_(1, self.blocks[rows], self._labels(octets[batch], rows))
        return ones.div_(self.block_sizes)

    def _centred_labels(
        self, octets: torch.Tensor, block_shares: torch.Tensor | None, batch: slice, rows: slice
    ) -> torch.Tensor:
        """Return the labels (batch, rows) less the share of ones, which is that of their block if there are blocks.

        Centring the labels within blocks does to a quadratic form what centring its matrix would.
        """
        labels = self._labels(octets[batch], rows)
        if block_shares is None or self.blocks is None:
            return labels
        return labels - block_shares[batch].index_select(1, self.blocks[rows])

    def _times_labels(self, octets: torch.Tensor, values: torch.Tensor, side: int) -> torch.Tensor:
        """Return the products (B, kinds) of `values` (kinds, n) with each arrangement's `_labels`."""
        sums = values.new_zeros((len(octets), len(values)))
        for batch in chunks(len(octets), 1, side):
            for rows in chunks(self.n, 1, side):
                sums[batch].addmm_(self._labels(octets[batch], rows).double(), values[:, rows].T)
        return sums

    def _by_group(
        self, octets: torch.Tensor, form: torch.Tensor, row_sums: torch.Tensor, side: int
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the weight inside each group (B, kinds, 2), and that of all pairs (kinds,).

        With centred labels c, a row's membership of a group is +-(shift + c), where the shift is share - 1 for group 0
        and share for group 1. The weight inside is then shift^2 total + shift c.row_sums + form.
        """
        totals = row_sums.sum(1) / 2
        linear = self._times_labels(octets, row_sums, side)
        within = [shift**2 * totals + shift * linear + form for shift in (self.share - 1, self.share)]
        return torch.stack(within, 2), totals

    def _by_group_in_blocks(
        self, blocks: torch.Tensor, octets: torch.Tensor, form: torch.Tensor, row_sums: torch.Tensor, side: int
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the same as `_by_group`, with each block's mean moved to the origin.

        For m points x, the squared distances of all pairs sum to m sum |x|^2 - |sum x|^2. For either group, the last
        term with its sign is `form`.
        """
        row_means = row_sums / self.block_sizes[blocks]
        block_sums = torch.zeros((len(self.block_sizes), len(row_means)), dtype=row_means.dtype)
        block_sums = add_by_group(block_sums, blocks.cpu().numpy(), row_means.T).T.to(row_means)
        # Each row's squared distance from its block's mean.
        squares = row_means - (block_sums / self.block_sizes)[:, blocks] / 2
        all_squares = squares.sum(1)

        # A further line of ones counts the rows of group 1.
        sums = self._times_labels(octets, torch.cat([squares, torch.ones_like(squares[:1])]), side)
        squares_of_ones = sums[:, :-1]
        ones = sums[:, -1:]
        inside_zero = form + (self.n - ones) * (all_squares - squares_of_ones)
        inside_one = form + ones * squares_of_ones
        return torch.stack([inside_zero, inside_one], 2), self.n * all_squares


def median_kernel(
    space: Space,
    blocks: torch.Tensor | None,
    width_blocks: torch.Tensor | None,
    running: Running,
    precision: torch.dtype,
    share: float,
) -> AllPairs:
    """Return the weights 1 - exp(-d^2 / 2 s^2), where s is the median length within `width_blocks`.

    `blocks`, `precision` and `share` are as in `AllPairs`.
    """

    def measured(workspace: int) -> AllPairs:
        # The median takes a pass of its own, so tiles that fit are kept for the next. They cover over half the matrix.
        tiles_fit = 6 * len(space.rows) ** 2 <= workspace
        tiles = list(small_tiles(space, workspace, precision)) if tiles_fit else []
        width = 2**0.5 * median_length(space, width_blocks, workspace, tiles, precision)
        return AllPairs(space, [width], blocks, tiles=tiles, precision=precision, share=share)

    workspace = running.workspace(space)
    if running.max_memory is None:
        workspace = max(workspace, _LEAST_DEFAULT_WORKSPACE)
    return shrinking_on_overflow(measured, workspace)

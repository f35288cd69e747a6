"""The lengths between all pairs of rows, a tile at a time, so that memory is linear in the rows.

Everything here reads only the first set of a space.
"""

from collections.abc import Iterable, Iterator, Sequence
from math import ceil, isqrt
from typing import NamedTuple

import numpy as np
import torch

from ..arrays import chunks
from ..devices import ieee_products
from .screen import fastest_dtype
from .space import Space, manhattan_distances

# The rows, the columns and their lengths.
Tile = tuple[slice, slice, torch.Tensor]

# No matrix product gives the lengths of these metrics.
_DIRECT_METRICS = ("precomputed", "manhattan")
# Below this share of a squared norm, a product has lost too many of a squared length's digits.
_CLOSE = 1e-4
# A larger tile would cost an accelerator memory, and save few launches.
_LARGEST_SIDE = 4096
# Up to this many rows, all pairs are too little work to give up float64 for.
_MOST_FLOAT64_ROWS = 2048
# In median distances from the centre. A row this far out has a thousand times the rounding error in its squares.
_FARTHEST_OUTLIER = 32
# The median is first guessed from the pairs of this many rows. More would cost time, and fewer would miss more often.
_GUESSING_ROWS = 400
# Each pass over the tiles narrows the median's range by this many bits.
_BIN_BITS = 14
# The most lengths that are kept on the host to pick the median from, which is 512 MB.
_MOST_KEPT = 2**26


def length_dtype(space: Space) -> torch.dtype:
    """Return the type to multiply in: float32 for many rows, since most graphics cards are 64 times slower in float64.

    It holds about six digits of a typical length, unless some row lies so far out that its rounding swamps the others.
    """
    if len(space.rows) <= _MOST_FLOAT64_ROWS or space.metric in _DIRECT_METRICS:
        return torch.float64
    points = space.points[0]
    centre = space.centre[0]
    radii = torch.cat([(points[part] - centre.to(points)).norm(dim=1) for part in chunks(*points.shape)])
    typical, largest = torch.stack([radii.median(), radii.max()]).tolist()
    squares_fit_float32 = 1e-12 < largest < 1e12
    has_far_outlier = largest >= _FARTHEST_OUTLIER * typical
    if has_far_outlier or not squares_fit_float32:
        return torch.float64
    with ieee_products(points.device):
        return fastest_dtype(space)


def tile_side(space: Space, workspace: int, cell_bytes: int) -> int:
    """Return the side, a multiple of eight, of square tiles that fit into `workspace` bytes at `cell_bytes` a cell."""
    largest = _LARGEST_SIDE
    if space.points.is_cpu:
        # Half of each diagonal tile is wasted, which costs a CPU more than many small tiles do.
        largest = min(1024, max(256, len(space.rows) // 6))
    side = min(largest, isqrt(workspace // cell_bytes))
    return max(8, side // 8 * 8)


def length_tiles(space: Space, side: int, dtype: torch.dtype = torch.float64) -> Iterator[Tile]:
    """Yield the tiles on and above the diagonal, row by row. Cells on and below the diagonal are zero."""
    parts = list(chunks(len(space.rows), 1, side))
    centre = space.centre[0]
    for number, rows in enumerate(parts):
        if space.metric in _DIRECT_METRICS:
            tiles = _direct_strip(space, parts[number:], side)
        else:
            tiles = _product_strip(space, parts[number:], centre, dtype)
        for columns, tile in zip(parts[number:], tiles, strict=True):
            if rows == columns:
                tile.triu_(1)
            yield rows, columns, tile


def small_tiles(space: Space, workspace: int, dtype: torch.dtype = torch.float64) -> Iterator[Tile]:
    """Yield `length_tiles` that take an eighth of the workspace at most, which leaves room to work on them."""
    return length_tiles(space, tile_side(space, workspace, 64), dtype)


def _direct_strip(space: Space, parts: list[slice], side: int) -> Iterator[torch.Tensor]:
    """Yield the float64 lengths from the first of the `parts` to each of them, without a matrix product."""
    points = space.points[0]
    rows = parts[0]
    for columns in parts:
        if space.metric == "precomputed":
            yield points[rows, columns].to(torch.float64, copy=True)
        else:
            yield space.lengths(manhattan_distances(points[rows].double(), points[columns].double(), side * side))


class _Block(NamedTuple):
    """Some positions, with their centred points (r, d) and squared norms (r,)."""

    positions: slice
    points: torch.Tensor
    norms: torch.Tensor


def _product_strip(
    space: Space, parts: list[slice], centre: torch.Tensor, dtype: torch.dtype
) -> Iterator[torch.Tensor]:
    """Yield the lengths from the first of the `parts` to each of them, by matrix products in `dtype`."""
    points = space.points[0]
    centre = centre.to(torch.promote_types(points.dtype, dtype))

    def centred(positions: slice) -> _Block:
        block = (points[positions] - centre).to(dtype)
        return _Block(positions, block, torch.linalg.vecdot(block, block))

    first = centred(parts[0])
    yield _lengths_by_product(space, first, first)
    for columns in parts[1:]:
        yield _lengths_by_product(space, first, centred(columns))


def _lengths_by_product(space: Space, first: _Block, second: _Block) -> torch.Tensor:
    """Return the lengths (r, c) from |x - y|^2 = |x|^2 + |y|^2 - 2 x.y. Close pairs are measured again directly."""
    with ieee_products(first.points.device):
        squares = torch.addmm(second.norms, first.points, second.points.T, alpha=-2).add_(first.norms[:, None])
    if first is second:
        squares.fill_diagonal_(torch.inf)
    limits = _CLOSE * first.norms
    has_close_pairs = (squares.amin(1) <= limits).any()
    if has_close_pairs:
        rows, columns = (squares <= limits[:, None]).nonzero().unbind(1)
        starts = rows + first.positions.start
        ends = columns + second.positions.start
        workspace = 16 * max(squares.numel(), 2**12)
        squares[rows, columns] = space.costs(starts[None], ends[None, :, None], workspace).flatten().to(squares)
    return space.lengths(squares)


def length_matrix(space: Space, workspace: int) -> torch.Tensor:
    """Return all lengths (n, n), in float64 and on the host."""
    points = space.points[0]
    if points.is_cpu and space.metric not in _DIRECT_METRICS:
        # Rounding decides between equally short matchings, so a stored study needs these very sums.
        matrix = torch.cdist(points.double(), points.double(), compute_mode="donot_use_mm_for_euclid_dist")
        if space.metric == "cosine":
            return matrix.square_().div_(2)
        return matrix.mul_(space.scale)
    matrix = torch.zeros((len(points), len(points)), dtype=torch.float64)
    for rows, columns, tile in small_tiles(space, workspace):
        matrix[rows, columns] = tile.cpu()
    return matrix + matrix.T


def sample_lengths(space: Space, positions: torch.Tensor, blocks: torch.Tensor | None, workspace: int) -> torch.Tensor:
    """Return, on the host, the lengths that are not zero between those of the `positions` that share a block.

    `blocks` (n,) holds each position's block. None puts all in one.
    """
    if blocks is not None:
        blocks = blocks[positions]
    tiles = _within_blocks(small_tiles(space.subset(positions), workspace), blocks)
    lengths = torch.cat([tile.flatten() for tile in tiles]).cpu()
    return lengths[lengths > 0]


def _within_blocks(tiles: Iterable[Tile], blocks: torch.Tensor | None) -> Iterator[torch.Tensor]:
    """Yield the tiles' lengths, with zeros for pairs from two blocks."""
    for rows, columns, tile in tiles:
        if blocks is None:
            yield tile
        else:
            yield tile.masked_fill(blocks[rows, None] != blocks[columns], 0)


def median_length(
    space: Space,
    blocks: torch.Tensor | None,
    workspace: int,
    tiles: Sequence[Tile] = (),
    dtype: torch.dtype = torch.float64,
) -> float:
    """Return the median of the lengths that are not zero: the lower, if there are two, and 1 if there is none.

    Only pairs that share one of the `blocks` (n,) count. Positive floats are ordered as their bits are, and each pass
    over the tiles narrows a range of those bits, until it holds few lengths. The tiles are made anew in `dtype` for
    each pass, unless `tiles` holds them.
    """
    n = len(space.rows)
    sampled = torch.arange(0, n, ceil(n / _GUESSING_ROWS), device=space.points.device)
    sample = sample_lengths(space, sampled, blocks, workspace)
    if n <= _GUESSING_ROWS:
        return float(sample.median()) if len(sample) else 1.0

    lowest = 1
    highest = _bits(torch.inf)
    low = lowest
    high = highest
    if len(sample):
        # A wider guess would keep more lengths, and a narrower one would more often cost a further pass.
        low, high = map(_bits, np.quantile(sample.numpy(), [0.42, 0.58]))
    room = min(workspace // 16, n * n // 2, _MOST_KEPT)
    while True:
        shift = max(0, (high - low).bit_length() - _BIN_BITS)
        lengths = _within_blocks(tiles or small_tiles(space, workspace, dtype), blocks)
        histogram = _histogram(lengths, low, high, shift, room)
        within = int(histogram.counts.sum())
        total = histogram.below + within + histogram.above
        if not total:
            return 1.0
        rank = (total - 1) // 2 - histogram.below
        if rank < 0:
            high = low - 1
            low = lowest
        elif rank >= within:
            low = high + 1
            high = highest
        elif histogram.kept is not None:
            return _from_bits(np.partition(histogram.kept.numpy(), rank)[rank])
        else:
            median_bin = int((histogram.counts.cumsum(0) <= rank).sum())
            low += median_bin << shift
            high = min(high, low + (1 << shift) - 1)
            if not shift:
                return _from_bits(low)


def _bits(length: float) -> int:
    return int(np.float64(length).view(np.int64))


def _from_bits(bits: int) -> float:
    return float(np.int64(bits).view(np.float64))


class _Histogram(NamedTuple):
    """How many positive lengths lie below a range, in each of its bins and above it; and the bits of those in it."""

    below: int
    counts: torch.Tensor
    above: int
    kept: torch.Tensor | None


def _histogram(tiles: Iterator[torch.Tensor], low: int, high: int, shift: int, room: int) -> _Histogram:
    """Return the histogram of the bits from `low` to `high`, in bins of 2^shift. They are kept if `room` holds all."""
    below = 0
    within = 0
    above = 0
    counts = torch.zeros(2**_BIN_BITS, dtype=torch.int64)
    # One buffer: small pieces, kept between large tiles, would stop the allocator from reusing the tiles' memory.
    kept = torch.empty(room, dtype=torch.int64)
    for tile in tiles:
        bits = tile.double().view(torch.int64).flatten()
        is_above = bits > high
        is_inside = (bits >= low).logical_xor_(is_above)
        inside = bits.index_select(0, is_inside.nonzero()[:, 0])
        positive, higher = torch.stack([bits.count_nonzero(), is_above.count_nonzero()]).tolist()
        below += positive - higher - len(inside)
        within += len(inside)
        above += higher
        counts += torch.bincount((inside - low) >> shift, minlength=len(counts)).cpu()
        if within <= room:
            kept[within - len(inside) : within] = inside.cpu()
    if within > room:
        return _Histogram(below, counts, above, None)
    return _Histogram(below, counts, above, kept[:within])

"""Point sets under a metric, and the order of their edges: by exact float64 cost, then by key.

Shapes in this package: b sets, each of n rows and d columns.
"""

import math
from dataclasses import dataclass

import torch

from ..arrays import chunks
from ..options import check_choice
from ..seeds import resolve_seed, stream

METRICS = ("euclidean", "cosine", "manhattan", "precomputed")
# Between these magnitudes, sums of squares stay far inside float64's range of 1e-308 to 1e308.
_SMALLEST_SAFE = 1e-60
_LARGEST_SAFE = 1e60
# The centre only keeps products small, so the median of a few rows will do.
_CENTRE_SAMPLE = 63
# Float64 values that a CPU's cache holds through the passes of `costs`.
_CACHED_VALUES = 2**18


@dataclass(frozen=True)
class Space:
    """A batch of point sets (b, n, d) in shuffled order. Position p holds the caller's row `rows[p]`.

    The shuffle is the random ranking that orders equal lengths. A cost rises with the length of its edge: it is the
    squared length for "euclidean" and the squared chord for "cosine". The caller's points were divided by `scale`.
    """

    points: torch.Tensor
    rows: torch.Tensor
    metric: str
    scale: float

    @classmethod
    def of(cls, points: torch.Tensor, metric: str, rows: torch.Tensor) -> "Space":
        """Return the space of `points` (b, n, d), put in the order `rows` (n,)."""
        check_choice("metric", metric, METRICS)
        scale = 1.0
        if metric == "precomputed":
            points = _symmetric(points).index_select(2, rows)
        elif metric == "cosine":
            points = _unit_rows(points)
        elif points.dtype == torch.float64:
            largest = float(torch.linalg.vector_norm(points, torch.inf))
            is_safe = largest == 0 or _SMALLEST_SAFE < largest < _LARGEST_SAFE
            if not is_safe:
                # Dividing by a power of two changes no digit.
                _, exponent = math.frexp(largest)
                scale = 2.0 ** (exponent - 1)
                points = points / scale
        return cls(points.index_select(1, rows), rows, metric, scale)

    @classmethod
    def shuffled(cls, points: torch.Tensor, metric: str, seed: int | None) -> "Space":
        """Return the space of `points` (b, n, d), in the random order that `seed` decides."""
        rows = stream(resolve_seed(seed), "ties").permutation(points.shape[1])
        return cls.of(points, metric, torch.from_numpy(rows).to(points.device))

    @property
    def centre(self) -> torch.Tensor:
        """Return a centre (b, 1, d). It is a median, since one far outlier would drag a mean away from all others."""
        sample = self.points[:, :_CENTRE_SAMPLE].sort(1).values
        return sample.narrow(1, sample.shape[1] // 2, 1).double()

    def subset(self, positions: torch.Tensor) -> "Space":
        """Return the space of these positions alone, in the order given."""
        points = self.points.index_select(1, positions)
        if self.metric == "precomputed":
            points = points.index_select(2, positions)
        return Space(points, self.rows[positions], self.metric, self.scale)

    def costs(self, first: torch.Tensor, second: torch.Tensor, workspace: int) -> torch.Tensor:
        """Return the costs (b, r, c) from positions `first` (b, r) to positions `second` (b, r, c).

        They come from direct differences, of which about `workspace` bytes are held at a time.
        """
        sets, n, d = self.points.shape
        set_starts = None
        if sets > 1:
            set_starts = torch.arange(0, sets * n, n, device=first.device).view(-1, 1, 1)

        def across_sets(positions: torch.Tensor) -> torch.Tensor:
            return positions if set_starts is None else positions + set_starts

        rows = self.points.flatten(0, 1)
        first = across_sets(first[..., None])
        if self.metric == "precomputed":
            return rows[first, second].double()

        values = workspace // 16
        if rows.is_cpu:
            values = min(values, _CACHED_VALUES)
        costs = torch.empty(second.shape, dtype=torch.float64, device=first.device)
        for columns in chunks(second.shape[2], sets * d, values):
            width = columns.stop - columns.start
            for part in chunks(first.shape[1], sets * d * width, values):
                ends = torch.embedding(rows, across_sets(second[:, part, columns]))
                own = torch.embedding(rows, first[:, part]).double()
                # A GPU widens the ends as it subtracts. A CPU would copy them first, so there the copy is reused.
                gaps = ends.double().sub_(own) if rows.is_cpu else ends - own
                terms = gaps.abs_() if self.metric == "manhattan" else gaps.square_()
                costs[:, part, columns] = _pairwise_sum(terms)
        return costs

    def lengths(self, costs: torch.Tensor) -> torch.Tensor:
        """Return the lengths, in the caller's units, of edges with these costs."""
        if self.metric == "cosine":
            # For unit vectors, |u - v|^2 = 2 (1 - cos).
            return costs / 2
        lengths = costs.sqrt() if self.metric == "euclidean" else costs
        if self.scale == 1:
            return lengths
        return lengths * self.scale


def edge_keys(first: torch.Tensor, second: torch.Tensor, n: int) -> torch.Tensor:
    """Return the keys that name edges and order those of equal cost.

    The key of positions i < j is (j - i) n + i, so equal rows join in a chain, not a star. No edge has key 0.
    """
    gaps = (first - second).abs_()
    return torch.minimum(first, second).add_(gaps, alpha=n)


def edge_ends(keys: torch.Tensor, n: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the lower and the higher position of the edges with these keys."""
    low = keys % n
    return low, low + keys // n


def manhattan_distances(first: torch.Tensor, second: torch.Tensor, values: int) -> torch.Tensor:
    """Return the distances (..., r, c) between the rows of `first` (..., r, d) and those of `second` (..., c, d).

    CUDA's `cdist` starts a block of 256 threads for every pair, with a column to a thread, so with few columns most of
    them only wait (`cdist_kernel_impl` in PyTorch's DistanceKernel.cu). On a device the differences are therefore
    broadcast, at most `values` at a time, or as many as `second` has if that is more.
    """
    if first.is_cpu:
        return torch.cdist(first, second, p=1.0)
    distances = first.new_empty((*first.shape[:-1], second.shape[-2]))
    # The sum runs over an outer axis, so that neighbouring threads read neighbouring values however small d is.
    targets = second.mT.contiguous().unsqueeze(-3)
    for part in chunks(first.shape[-2], second.numel(), values):
        distances[..., part, :] = torch.linalg.vector_norm(first[..., part, :, None] - targets, ord=1, dim=-2)
    return distances


def _pairwise_sum(terms: torch.Tensor) -> torch.Tensor:
    """Return the sum over the last axis, taken in place and in one fixed order.

    `torch.sum` picks its order by shape and device, so one edge could get two costs and Boruvka could close a cycle.
    """
    width = terms.shape[-1]
    while width > 1:
        half = width // 2
        low, _, high, _ = terms.split([half, width - 2 * half, half, terms.shape[-1] - width], -1)
        low.add_(high)
        width -= half
    return terms[..., 0]


def _unit_rows(points: torch.Tensor) -> torch.Tensor:
    """Return the rows scaled to length one, in float64."""
    largest = points.abs().amax(2, keepdim=True).double()
    is_zero = largest == 0
    if bool(is_zero.any()):
        row = int(is_zero.nonzero()[0, 1])
        raise ValueError(f"Row {row} is all zeros, so it has no cosine distance to any other.")
    # Scaling first keeps the squares in range.
    points = points / largest
    norms = _pairwise_sum(points.square()).sqrt()
    return points.div_(norms[..., None])


def _symmetric(matrix: torch.Tensor) -> torch.Tensor:
    """Return the distances (b, n, n), made exactly symmetric. A matrix that is not nearly so is refused."""
    if matrix.shape[1] != matrix.shape[2]:
        raise ValueError(f"metric='precomputed' needs a square matrix of distances; got {tuple(matrix.shape[1:])}.")
    if bool((matrix < 0).any()):
        raise ValueError("metric='precomputed' needs distances, and the matrix has negative entries.")
    # The tolerance leaves room for distances that were computed in float32.
    asymmetry = (matrix - matrix.mT).abs().max()
    if bool(asymmetry > 1e-4 * matrix.max()):
        raise ValueError("metric='precomputed' needs a symmetric matrix.")
    return torch.minimum(matrix, matrix.mT)

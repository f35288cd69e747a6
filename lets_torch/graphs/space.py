"""Point sets under a metric, and the exact float64 cost of an edge."""

import math
from dataclasses import dataclass

import torch

from ..arrays import chunks
from ..options import check_choice

METRICS = ("euclidean", "cosine", "manhattan", "precomputed")
_SAFE_MAGNITUDES = (1e-60, 1e60)
_CENTRE_SAMPLE = 63
# Float64 values that a CPU's cache holds through the passes of `costs`.
_CACHED_VALUES = 2**18


@dataclass(frozen=True)
class Space:
    """A batch of point sets (b, n, d) in shuffled order. Position p holds the caller's row `rows[p]`.

    The shuffle is the random ranking that orders equal lengths. A cost rises with the length of its edge: it is the
    squared length for "euclidean" and the squared chord for "cosine".
    """

    points: torch.Tensor
    rows: torch.Tensor
    metric: str
    scale: float

    @classmethod
    def of(cls, points: torch.Tensor, metric: str, rows: torch.Tensor) -> "Space":
        check_choice("metric", metric, METRICS)
        scale = 1.0
        if metric == "precomputed":
            points = _symmetric(points).index_select(2, rows)
        elif metric == "cosine":
            points = _unit_rows(points)
        elif points.dtype == torch.float64:
            largest = float(torch.linalg.vector_norm(points, torch.inf))
            if largest and not _SAFE_MAGNITUDES[0] < largest < _SAFE_MAGNITUDES[1]:
                # Squares would leave float64's range. A power of two changes no digit.
                scale = 2.0 ** (math.frexp(largest)[1] - 1)
                points = points / scale
        return cls(points.index_select(1, rows), rows, metric, scale)

    @property
    def centre(self) -> torch.Tensor:
        """(b, 1, d). A median, because one far outlier would drag a mean away from all other points."""
        sample = self.points[:, :_CENTRE_SAMPLE].sort(1).values
        return sample.narrow(1, sample.shape[1] // 2, 1).double()

    def subset(self, positions: torch.Tensor) -> "Space":
        points = self.points.index_select(1, positions)
        points = points.index_select(2, positions) if self.metric == "precomputed" else points
        return Space(points, self.rows[positions], self.metric, self.scale)

    def costs(self, first: torch.Tensor, second: torch.Tensor, workspace: int) -> torch.Tensor:
        """Costs (b, r, c) from positions `first` (b, r) to positions `second` (b, r, c), by direct differences."""
        sets, n, d = self.points.shape
        starts = torch.arange(0, sets * n, n, device=first.device).view(-1, 1, 1) if sets > 1 else None

        def flat(positions: torch.Tensor) -> torch.Tensor:
            return positions if starts is None else positions + starts

        rows, first = self.points.flatten(0, 1), flat(first[..., None])
        if self.metric == "precomputed":
            return rows[first, second].double()
        costs = torch.empty(second.shape, dtype=torch.float64, device=first.device)
        values = min(workspace // 16, _CACHED_VALUES) if rows.is_cpu else workspace // 16
        for columns in chunks(second.shape[2], sets * d, values):
            for part in chunks(first.shape[1], sets * d * (columns.stop - columns.start), values):
                ends = torch.embedding(rows, flat(second[:, part, columns]))
                own = torch.embedding(rows, first[:, part]).double()
                # A GPU widens the ends as it subtracts. A CPU would copy them first, so there the copy is reused.
                gaps = ends.double().sub_(own) if rows.is_cpu else ends - own
                costs[:, part, columns] = _folded_sum(gaps.abs_() if self.metric == "manhattan" else gaps.square_())
        return costs

    def lengths(self, costs: torch.Tensor) -> torch.Tensor:
        if self.metric == "cosine":
            return costs / 2
        lengths = costs.sqrt() if self.metric == "euclidean" else costs
        return lengths if self.scale == 1 else lengths * self.scale


def _folded_sum(terms: torch.Tensor) -> torch.Tensor:
    """Sum the last axis, in place, in one fixed order.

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
    largest = points.abs().amax(2, keepdim=True).double()
    if bool((largest == 0).any()):
        row = int((largest == 0).nonzero()[0, 1])
        raise ValueError(f"Row {row} is all zeros, so it has no cosine distance to any other.")
    points = points / largest
    return points.div_(_folded_sum(points.square()).sqrt()[..., None])


def _symmetric(matrix: torch.Tensor) -> torch.Tensor:
    if matrix.shape[1] != matrix.shape[2]:
        raise ValueError(f"metric='precomputed' needs a square matrix of distances; got {tuple(matrix.shape[1:])}.")
    if bool((matrix < 0).any()):
        raise ValueError("metric='precomputed' needs distances, and the matrix has negative entries.")
    if bool((matrix - matrix.mT).abs().max() > 1e-4 * matrix.max()):
        raise ValueError("metric='precomputed' needs a symmetric matrix.")
    return torch.minimum(matrix, matrix.mT)

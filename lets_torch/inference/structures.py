"""Weighted rows and pairs of rows. Every test here sees labels only through the weight inside each group."""

from fractions import Fraction
from math import perm

import numpy as np
import torch

from ..compiled import in_threads, kernel
from .arrangements import unpack
from .statistics import Moments

_LANES = 64


class Edges:
    """A graph on n rows, each edge of weight one."""

    typical_weight = 1.0

    def __init__(self, edges: torch.Tensor, n: int) -> None:
        self.edges, self.n, self.device, self.total = edges, n, edges.device, float(len(edges))
        self.bytes_per_arrangement = n + 8 * len(edges)

    def within(self, words: torch.Tensor, *, compiled: bool) -> torch.Tensor:
        """The weight inside group 0 and inside group 1, (B, 2), for each arrangement."""
        if compiled:
            counts, octets, edges = np.empty((len(words), 2)), words.numpy().view(np.uint8), self.edges.numpy()
            grain = max(_LANES, 2**22 // max(1, len(edges)))
            in_threads(lambda part: _count_edges(octets[part], edges, counts[part]), len(words), grain=grain)
            return torch.from_numpy(counts)
        labels = unpack(words, self.n)
        first, second = (labels.index_select(0, end) for end in self.edges.T)
        touched, inside = (
            (op(first, second)).sum(0, dtype=torch.int32) for op in (torch.bitwise_or, torch.bitwise_and)
        )
        return torch.stack([len(self.edges) - touched, inside], 1).double()

    def moments(self, n0: int, n1: int) -> Moments:
        """Over all arrangements, in exact arithmetic so that a variance of zero is zero."""
        degrees, edges = np.bincount(self.edges.cpu().numpy().ravel()), len(self.edges)
        touching = int(degrees @ (degrees - 1))
        apart = edges * (edges - 1) - touching

        def chance(zeros: int, ones: int) -> Fraction:
            return Fraction(perm(n0, zeros) * perm(n1, ones), perm(n0 + n1, zeros + ones) or 1)

        mean0, mean1 = edges * chance(2, 0), edges * chance(0, 2)
        variance0 = mean0 + touching * chance(3, 0) + apart * chance(4, 0) - mean0**2
        variance1 = mean1 + touching * chance(0, 3) + apart * chance(0, 4) - mean1**2
        shared = apart * chance(2, 2) - mean0 * mean1
        return Moments(np.array([mean0, mean1], float), np.array([[variance0, shared], [shared, variance1]], float))


@kernel
def _count_edges(octets: np.ndarray, edges: np.ndarray, counts: np.ndarray) -> None:
    """Lays arrangements side by side, so that one edge is counted for many of them in a few vector instructions."""
    columns = np.zeros((octets.shape[1], _LANES), np.uint8)
    touched, inside = np.empty(_LANES, np.int32), np.empty(_LANES, np.int32)
    for start in range(0, len(octets), _LANES):
        lanes = min(_LANES, len(octets) - start)
        for lane in range(lanes):
            touched[lane] = inside[lane] = 0
            for octet in range(octets.shape[1]):
                columns[octet, lane] = octets[start + lane, octet]
        for edge in range(len(edges)):
            first, second = np.uint64(edges[edge, 0] >> 3), np.uint64(edges[edge, 1] >> 3)
            first_bit, second_bit = np.uint8(1 << (edges[edge, 0] & 7)), np.uint8(1 << (edges[edge, 1] & 7))
            for lane in range(lanes):
                left, right = (columns[first, lane] & first_bit) != 0, (columns[second, lane] & second_bit) != 0
                touched[lane] += left | right
                inside[lane] += left & right
        for lane in range(lanes):
            counts[start + lane, 0], counts[start + lane, 1] = len(edges) - touched[lane], inside[lane]


class AllPairs:
    """A symmetric float64 matrix of weights with a zero diagonal."""

    def __init__(self, matrix: torch.Tensor) -> None:
        self.matrix, self.n, self.device, self.row_sums = matrix, len(matrix), matrix.device, matrix.sum(1)
        self.total = float(self.row_sums.sum()) / 2
        self.typical_weight = self.total / self.n**2
        self.bytes_per_arrangement = 24 * self.n

    def within(self, words: torch.Tensor, *, compiled: bool) -> torch.Tensor:
        labels = unpack(words, self.n).double()
        inside = (self.matrix @ labels).mul_(labels).sum(0) / 2
        return torch.stack([self.total - self.row_sums @ labels + inside, inside], 1)


class RowWeights:
    """A float64 weight for each row by itself."""

    def __init__(self, weights: torch.Tensor) -> None:
        self.weights, self.device, self.bytes_per_arrangement = weights, weights.device, 80 * len(weights)

    def within(self, words: torch.Tensor, *, compiled: bool) -> torch.Tensor:
        inside = self.weights @ unpack(words, len(self.weights)).double()
        return torch.stack([self.weights.sum() - inside, inside], 1)


def gaussian_kernel(lengths: torch.Tensor, apart: torch.Tensor | None = None) -> torch.Tensor:
    """exp(-d^2 / 2 s^2), where s is the median of the distances that are not zero (the lower, if there are two).

    Pairs marked as `apart` do not count towards the median.
    """
    ignored = lengths == 0 if apart is None else apart | (lengths == 0)
    width = lengths.masked_fill(ignored, torch.nan).nanmedian().nan_to_num(1.0)
    return lengths.div_(width).square_().mul_(-0.5).exp_().fill_diagonal_(0)

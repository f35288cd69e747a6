"""Graphs and weighted rows. Every test here sees labels only through the weight inside each group."""

from fractions import Fraction
from math import perm

import numpy as np
import torch

from ..compiled import in_threads, kernel
from .arrangements import unpack
from .statistics import Moments

_SIMD_LANES = 64
# So many zeros and ones can be added within a byte.
_RUN = 128


class Edges:
    """A graph on n rows, each edge of weight one."""

    def __init__(self, edges: np.ndarray, n: int, device: torch.device) -> None:
        self.edges, self.n, self.device, self.totals = edges, n, device, np.array([float(len(edges))])
        self.bytes_per_arrangement = n + 8 * len(edges)

    def within(self, words: torch.Tensor, *, compiled: bool, workspace: int) -> torch.Tensor:
        """The weight inside group 0 and inside group 1, (B, 1, 2), for each arrangement."""
        if compiled:
            counts, octets = np.empty((len(words), 2)), words.numpy().view(np.uint8)
            grain = max(_SIMD_LANES, 2**22 // max(1, len(self.edges)))
            in_threads(lambda part: _count_edges(octets[part], self.edges, counts[part]), len(words), grain=grain)
            return torch.from_numpy(counts[:, None])
        # Loops on row 0 fill up the last run of edges.
        loops = -len(self.edges) % _RUN
        ends = torch.from_numpy(np.pad(self.edges.T, [(0, 0), (0, loops)]).ravel()).to(self.device)
        labels = unpack(words, self.n)
        both = labels.index_select(0, ends).unflatten(0, (2, -1, _RUN))
        ones = both.sum(2, dtype=torch.uint8).sum((0, 1))
        inside = torch.bitwise_and(*both.unbind()).sum(1, dtype=torch.uint8).sum(0)
        touched, inside = torch.stack([ones - inside, inside]).sub_(labels[0], alpha=loops)
        return torch.stack([len(self.edges) - touched, inside], 1).double()[:, None]

    def moments(self, n0: int, n1: int) -> Moments:
        degrees = np.bincount(self.edges.ravel())
        return _moments(len(self.edges), len(self.edges), int(degrees @ degrees), n0, n1)


def matched_edges(edges: np.ndarray, device: torch.device) -> tuple[Edges, np.ndarray]:
    """Return a matching as a graph on the rows that it pairs, and those rows."""
    rows, renumbered = np.unique(edges, return_inverse=True)
    return Edges(renumbered.reshape(-1, 2), len(rows), device), rows


@kernel
def _count_edges(octets: np.ndarray, edges: np.ndarray, counts: np.ndarray) -> None:
    """Lays arrangements side by side, so that one edge is counted for many of them in a few vector instructions."""
    columns = np.zeros((octets.shape[1], _SIMD_LANES), np.uint8)
    touched, inside = np.empty(_SIMD_LANES, np.int32), np.empty(_SIMD_LANES, np.int32)
    for start in range(0, len(octets), _SIMD_LANES):
        lanes = min(_SIMD_LANES, len(octets) - start)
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


class AveragedEdges:
    """The mean of all graphs that join equal rows in a tree, and for each edge one row of either value.

    `nodes` names each row's value by one of its rows, and `edges` join those. Two of m equal rows are neighbours in
    2 / m of these graphs, and rows of joined values in 1 / (m m').
    """

    def __init__(self, edges: np.ndarray, nodes: np.ndarray, device: torch.device) -> None:
        names, values, self._sizes = np.unique(nodes, return_inverse=True, return_counts=True)
        self._edges, self.n, self.device = np.searchsorted(names, edges), len(nodes), device
        self.totals = np.array([float(len(nodes) - len(names) + len(edges))])
        self.bytes_per_arrangement = 5 * len(nodes) + 64 * len(names) + 32 * len(edges)
        self._there = [torch.from_numpy(part).to(device) for part in (values, self._sizes[:, None], *self._edges.T)]

    def within(self, words: torch.Tensor, *, compiled: bool, workspace: int) -> torch.Tensor:
        values, sizes, first, second = self._there
        ones = words.new_zeros((len(sizes), len(words)), dtype=torch.int32)
        ones.index_add_(0, values, unpack(words, self.n).int())
        counts = torch.stack([sizes - ones, ones], 2).double()
        shares = counts / sizes[..., None]
        between = shares.index_select(0, first).mul_(shares.index_select(0, second)).sum(0)
        return (between + (shares * (counts - 1)).sum(0))[:, None]

    def moments(self, n0: int, n1: int) -> Moments:
        sizes, degrees = self._sizes, np.bincount(self._edges.ravel(), minlength=len(self._sizes))
        squares = _exact_sum(2 * (sizes - 1), sizes) + _exact_sum(np.ones(len(self._edges)), sizes[self._edges].prod(1))
        return _moments(int(self.totals[0]), squares, _exact_sum((2 * (sizes - 1) + degrees) ** 2, sizes), n0, n1)


def _exact_sum(numerators: np.ndarray, denominators: np.ndarray) -> Fraction:
    distinct, kinds = np.unique(denominators, return_inverse=True)
    sums = np.bincount(kinds, numerators).astype(np.int64)
    return sum(map(Fraction, sums.tolist(), distinct.tolist()), Fraction(0))


def _moments(total: int, squares: int | Fraction, squared_degrees: int | Fraction, n0: int, n1: int) -> Moments:
    """Over all arrangements, from sums over a graph's weights. Exact, so that a variance of zero is zero."""
    touching = squared_degrees - 2 * squares
    apart = total**2 - squares - touching

    def chance(zeros: int, ones: int) -> Fraction:
        return Fraction(perm(n0, zeros) * perm(n1, ones), perm(n0 + n1, zeros + ones) or 1)

    mean0, mean1 = total * chance(2, 0), total * chance(0, 2)
    variance0 = squares * chance(2, 0) + touching * chance(3, 0) + apart * chance(4, 0) - mean0**2
    variance1 = squares * chance(0, 2) + touching * chance(0, 3) + apart * chance(0, 4) - mean1**2
    shared = apart * chance(2, 2) - mean0 * mean1
    return Moments(np.array([mean0, mean1], float), np.array([[variance0, shared], [shared, variance1]], float))


class RowWeights:
    """A float64 weight for each row by itself."""

    def __init__(self, weights: torch.Tensor) -> None:
        self.weights, self.device, self.bytes_per_arrangement = weights, weights.device, 80 * len(weights)

    def within(self, words: torch.Tensor, *, compiled: bool, workspace: int) -> torch.Tensor:
        inside = self.weights @ unpack(words, len(self.weights)).double()
        return torch.stack([self.weights.sum() - inside, inside], 1)[:, None]

"""Graphs and weighted rows. A test sees the labels only through the weight that such a structure has inside each group.

Each structure, like `AllPairs`, has a method `within(words, compiled=..., workspace=...)`. For B packed arrangements
(B, words) it returns the weight inside group 0 and inside group 1, as (B, kinds, 2). Here there is one kind of weight.
"""

from fractions import Fraction
from math import perm

import numpy as np
import torch

from ..compiled import in_threads, kernel
from .permutations import unpack
from .statistics import Moments

# The compiled loop lays this many arrangements side by side.
_LANES = 64
# So many zeros and ones can be added within a byte.
_RUN = 128


class Edges:
    """A graph on n rows, whose `edges` (m, 2) each have weight one."""

    def __init__(self, edges: np.ndarray, n: int, device: torch.device) -> None:
        self.edges = edges
        self.n = n
        self.device = device
        self.totals = np.array([float(len(edges))])
        self.bytes_per_arrangement = n + 8 * len(edges)

    def within(self, words: torch.Tensor, *, compiled: bool, workspace: int) -> torch.Tensor:
        """Return the number of edges inside each group, (B, 1, 2)."""
        if compiled:
            return self._within_compiled(words)
        # Loops on row 0 fill up the last run of edges, and are taken off again below.
        loops = -len(self.edges) % _RUN
        ends = torch.from_numpy(np.pad(self.edges.T, [(0, 0), (0, loops)]).ravel()).to(self.device)
        labels = unpack(words, self.n)
        end_labels = labels.index_select(0, ends).unflatten(0, (2, -1, _RUN))
        ends_in_one = end_labels.sum(2, dtype=torch.uint8).sum((0, 1))
        inside_one = torch.bitwise_and(*end_labels.unbind()).sum(1, dtype=torch.uint8).sum(0)
        touching_one, inside_one = torch.stack([ends_in_one - inside_one, inside_one]).sub_(labels[0], alpha=loops)
        inside_zero = len(self.edges) - touching_one
        return torch.stack([inside_zero, inside_one], 1).double()[:, None]

    def _within_compiled(self, words: torch.Tensor) -> torch.Tensor:
        octets = words.numpy().view(np.uint8)
        counts = np.empty((len(words), 2))

        def count(part: slice) -> None:
            _count_edges(octets[part], self.edges, counts[part])

        in_threads(count, len(words), grain=max(_LANES, 2**22 // max(1, len(self.edges))))
        return torch.from_numpy(counts[:, None])

    def moments(self, n0: int, n1: int) -> Moments:
        """Return the moments of `within` over all arrangements of n0 zeros and n1 ones."""
        degrees = np.bincount(self.edges.ravel())
        return _moments(len(self.edges), len(self.edges), int(degrees @ degrees), n0, n1)


def matched_edges(edges: np.ndarray, device: torch.device) -> tuple[Edges, np.ndarray]:
    """Return a matching as a graph on the rows that it pairs, and those rows."""
    rows, renumbered = np.unique(edges, return_inverse=True)
    return Edges(renumbered.reshape(-1, 2), len(rows), device), rows


@kernel
def _count_edges(octets: np.ndarray, edges: np.ndarray, counts: np.ndarray) -> None:
    """Write into `counts` (B, 2) the edges inside each group, for arrangements packed as bytes (B, octets).

    They are laid side by side, so that one edge is counted for many of them in a few vector instructions.
    """
    columns = np.zeros((octets.shape[1], _LANES), np.uint8)
    touching_one = np.empty(_LANES, np.int32)
    inside_one = np.empty(_LANES, np.int32)
    for start in range(0, len(octets), _LANES):
        lanes = min(_LANES, len(octets) - start)
        for lane in range(lanes):
            touching_one[lane] = 0
            inside_one[lane] = 0
            for octet in range(octets.shape[1]):
                columns[octet, lane] = octets[start + lane, octet]
        for edge in range(len(edges)):
            first_octet = np.uint64(edges[edge, 0] >> 3)
            first_bit = np.uint8(1 << (edges[edge, 0] & 7))
            second_octet = np.uint64(edges[edge, 1] >> 3)
            second_bit = np.uint8(1 << (edges[edge, 1] & 7))
            for lane in range(lanes):
                first_is_one = (columns[first_octet, lane] & first_bit) != 0
                second_is_one = (columns[second_octet, lane] & second_bit) != 0
                touching_one[lane] += first_is_one | second_is_one
                inside_one[lane] += first_is_one & second_is_one
        for lane in range(lanes):
            counts[start + lane, 0] = len(edges) - touching_one[lane]
            counts[start + lane, 1] = inside_one[lane]


class AveragedEdges:
    """The mean of all graphs that join equal rows in a tree, and for each edge one row of either value.

    `nodes` (n,) names each row's value by one of its rows, and `edges` join those. Two of m equal rows are neighbours
    in 2 / m of these graphs, and rows of joined values in 1 / (m m').
    """

    def __init__(self, edges: np.ndarray, nodes: np.ndarray, device: torch.device) -> None:
        names, value_of_row, sizes = np.unique(nodes, return_inverse=True, return_counts=True)
        self.n = len(nodes)
        self.device = device
        self.totals = np.array([float(len(nodes) - len(names) + len(edges))])
        self.bytes_per_arrangement = 5 * len(nodes) + 64 * len(names) + 32 * len(edges)
        self._sizes = sizes
        self._edges = np.searchsorted(names, edges)
        needed_there = [value_of_row, sizes[:, None], self._edges[:, 0], self._edges[:, 1]]
        self._on_device = [torch.from_numpy(part).to(device) for part in needed_there]

    def within(self, words: torch.Tensor, *, compiled: bool, workspace: int) -> torch.Tensor:
        """Return the mean number of edges inside each group, (B, 1, 2).

        If the group has c of a value's m rows, that value adds c (c - 1) / m, and an edge adds (c / m) (c' / m').
        """
        value_of_row, sizes, first, second = self._on_device
        ones = words.new_zeros((len(sizes), len(words)), dtype=torch.int32)
        ones.index_add_(0, value_of_row, unpack(words, self.n).int())
        counts = torch.stack([sizes - ones, ones], 2).double()
        shares = counts / sizes[..., None]
        between_values = shares.index_select(0, first).mul_(shares.index_select(0, second)).sum(0)
        among_equals = (shares * (counts - 1)).sum(0)
        return (between_values + among_equals)[:, None]

    def moments(self, n0: int, n1: int) -> Moments:
        """Return the moments of `within` over all arrangements of n0 zeros and n1 ones."""
        sizes = self._sizes
        squares_among_equals = _exact_sum(2 * (sizes - 1), sizes)
        squares_between_values = _exact_sum(np.ones(len(self._edges)), sizes[self._edges].prod(1))
        # The rows of a value share its degree evenly.
        degrees = 2 * (sizes - 1) + np.bincount(self._edges.ravel(), minlength=len(sizes))
        squared_degrees = _exact_sum(degrees**2, sizes)
        return _moments(int(self.totals[0]), squares_among_equals + squares_between_values, squared_degrees, n0, n1)


def _exact_sum(numerators: np.ndarray, denominators: np.ndarray) -> Fraction:
    """Return the sum of these ratios of whole numbers, with no rounding."""
    distinct, codes = np.unique(denominators, return_inverse=True)
    sums = np.bincount(codes, numerators).astype(np.int64)
    return sum(map(Fraction, sums.tolist(), distinct.tolist()), Fraction(0))


def _moments(total: int, squares: int | Fraction, squared_degrees: int | Fraction, n0: int, n1: int) -> Moments:
    """Return the moments of the weights R0 and R1 inside the groups, over all arrangements of n0 zeros and n1 ones.

    The graph's weights sum to `total` and their squares to `squares`. A row's degree is the sum of its weights. Two
    edges cover two, three or four rows, so if p(k) is the chance that k given rows all lie in group 0, then

        E R0 = total p(2)
        E R0^2 = squares p(2) + touching p(3) + apart p(4)

    where `touching` and `apart` sum the products of weights over ordered pairs of edges that share one row and none.
    The arithmetic is exact, so that a variance of zero is zero.
    """
    touching = squared_degrees - 2 * squares
    apart = total**2 - squares - touching

    def chance(zeros: int, ones: int) -> Fraction:
        return Fraction(perm(n0, zeros) * perm(n1, ones), perm(n0 + n1, zeros + ones) or 1)

    mean0 = total * chance(2, 0)
    mean1 = total * chance(0, 2)
    variance0 = squares * chance(2, 0) + touching * chance(3, 0) + apart * chance(4, 0) - mean0**2
    variance1 = squares * chance(0, 2) + touching * chance(0, 3) + apart * chance(0, 4) - mean1**2
    covariance = apart * chance(2, 2) - mean0 * mean1
    return Moments(np.array([mean0, mean1], float), np.array([[variance0, covariance], [covariance, variance1]], float))


class RowWeights:
    """A float64 weight for each row by itself."""

    def __init__(self, weights: torch.Tensor) -> None:
        self.weights = weights
        self.device = weights.device
        self.bytes_per_arrangement = 80 * len(weights)

    def within(self, words: torch.Tensor, *, compiled: bool, workspace: int) -> torch.Tensor:
        """Return the weight of each group's rows, (B, 1, 2)."""
        inside_one = self.weights @ unpack(words, len(self.weights)).double()
        inside_zero = self.weights.sum() - inside_one
        return torch.stack([inside_zero, inside_one], 1)[:, None]

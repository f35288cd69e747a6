"""Minimum-weight perfect matchings, proven optimal."""

from typing import Any

import numpy as np
import torch

from ..arrays import as_rows, numeric, to_tensor
from ..devices import Device, float64_device, move, resolve_device, workspace_bytes
from .cpu import blossom
from .graph import Graph, check_matching_size
from .lengths import length_matrix
from .space import Space

# The longest length becomes this whole number, which keeps all of float64's digits. Weights go up to twice as much.
_HALF_WEIGHT_RANGE = 2**52


def perfect_matching(x: Any, *, metric: str = "euclidean", seed: int | None = None, device: Device = None) -> Graph:
    """Pair up the rows so that the total distance within the pairs is least.

    If the number of rows is odd, the one whose absence gives the least total is left out.

    Distances are computed on the device and rounded to 2^-52 of the longest, and the solver runs on the CPU. Before
    anything is returned, its dual solution is checked against every pair of rows, in integers, which proves that the
    matching is optimal.

    Parameters
    ----------
    x : array or tensor (n, d)
        The rows. Memory grows with the square of n, so n may be at most 6,000.
    metric, device
        As in `spanning_tree`.
    seed : int, optional
        Chooses among equally short matchings.

    Returns
    -------
    Graph

    Examples
    --------
    >>> import lets_torch as lets
    >>> lets.perfect_matching([0.0, 10.0, 1.0, 12.0]).edges.tolist()
    [[0, 2], [1, 3]]
    """
    if numeric(x, "x").ndim > 2:
        raise ValueError("x must be (n, d); perfect_matching takes no batch. Flatten images first.")
    target = resolve_device(device, x)
    rows = as_rows(x, "x")
    n = len(rows)
    check_matching_size(n)

    space = Space.shuffled(to_tensor(rows[None], float64_device(target)), metric, seed)
    lengths = length_matrix(space, workspace_bytes(None, space.points.device)).numpy()
    weights = _even_weights(lengths)
    mates, duals = blossom.solve(weights)
    if not blossom.is_optimal(weights, mates, *duals):
        raise RuntimeError("The matching failed its proof of optimality. This is a fault in lets_torch.")

    is_lower_end = np.arange(len(mates)) < mates
    first = np.flatnonzero(is_lower_end & (mates < n))
    second = mates[first]
    edges = space.rows.cpu().numpy()[np.stack([first, second], 1)]
    edges.sort(axis=1)
    order = edges[:, 0].argsort()
    edge_lengths = torch.from_numpy(lengths[first, second][order])
    return Graph(torch.from_numpy(edges[order]).to(target), move(edge_lengths, target), n)


def _even_weights(lengths: np.ndarray) -> np.ndarray:
    """Return the lengths (n, n) as the solver takes them: symmetric even integers, on an even number of vertices.

    With an odd n, one more vertex lies equally far from all, and its mate is the row left out.
    """
    n = len(lengths)
    vertices = n + n % 2
    longest = lengths.max() or 1
    weights = np.full((vertices, vertices), _HALF_WEIGHT_RANGE, np.int64)
    weights[:n, :n] = np.rint(lengths / longest * _HALF_WEIGHT_RANGE)
    weights = weights + weights.T
    weights -= weights % 2
    return weights

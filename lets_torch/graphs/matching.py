"""Minimum-weight perfect matchings, proven optimal."""

from typing import Any

import numpy as np
import torch

from ..arrays import as_rows, numeric, to_tensor
from ..devices import Device, float64_device, move, resolve_device, workspace_bytes
from . import blossom
from .graph import Graph
from .lengths import length_matrix
from .limits import check_matching_size
from .spanning import shuffled_space

_HALF_WEIGHT_RANGE = 2**52


def perfect_matching(x: Any, *, metric: str = "euclidean", seed: int | None = None, device: Device = None) -> Graph:
    """Pair up rows with the least total length. If their number is odd, the best row to omit is left out.

    Lengths are computed on the device and rounded to 2^-52 of the longest; the solver runs on the CPU. Its duals are
    checked against every pair of rows, in integers, before anything is returned.

    Parameters
    ----------
    x : array or tensor (n, d)
        Memory is quadratic, so n is at most 6,000.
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
    target, rows = resolve_device(device, x), as_rows(x, "x")
    n = len(rows)
    check_matching_size(n)
    space = shuffled_space(to_tensor(rows[None], float64_device(target)), metric, seed)
    lengths = length_matrix(space, workspace_bytes(None, space.points.device)).numpy()
    # With an odd n, one more vertex lies equally far from all, and its mate is the row left out.
    weights = np.full((n + n % 2, n + n % 2), _HALF_WEIGHT_RANGE, np.int64)
    weights[:n, :n] = np.rint(lengths / (lengths.max() or 1) * _HALF_WEIGHT_RANGE)
    weights = weights + weights.T
    weights -= weights % 2
    mates, duals = blossom.solve(weights)
    if not blossom.is_optimal(weights, mates, *duals):
        raise RuntimeError("The matching failed its proof of optimality. This is a fault in lets_torch.")
    first = np.flatnonzero((np.arange(len(mates)) < mates) & (mates < n))
    edges = np.sort(space.rows.cpu().numpy()[np.stack([first, mates[first]], 1)], axis=1)
    order = edges[:, 0].argsort()
    paired_lengths = torch.from_numpy(lengths[first, mates[first]][order])
    return Graph(torch.from_numpy(edges[order]).to(target), move(paired_lengths, target), n)

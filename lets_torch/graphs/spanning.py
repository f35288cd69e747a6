"""Exact minimum spanning trees."""

from typing import Any

import torch

from ..arrays import as_rows, check_finite, numeric, to_tensor
from ..devices import Device, float64_device, move, resolve_device
from ..options import Progress
from .forests import Running, seeded_forests
from .graph import Graph, check_tree_count
from .space import Space, edge_ends


def spanning_tree(
    x: Any,
    *,
    k: int = 1,
    metric: str = "euclidean",
    seed: int | None = None,
    device: Device = None,
    max_memory: int | None = None,
    backend: str = "auto",
    progress: Progress | None = None,
) -> Graph:
    """Return the exact minimum spanning tree of the rows.

    It is the tree that comparing all pairs in float64 would give, whatever the input's dtype and whether or not TF32 or
    autocast is on.

    Parameters
    ----------
    x : array or tensor
        Rows (n, d), or a batch of sets of rows (b, n, d).
    k : int, default 1
        Return the union of k trees, each minimal among the edges that the earlier ones left. Should those edges no
        longer connect all rows, the tree is a spanning forest and there are fewer than k (n - 1) edges.
    metric : {"euclidean", "cosine", "manhattan", "precomputed"}
        With "precomputed", `x` holds the distances.
    seed : int, optional
        Decides between edges of equal length, through a random ranking of the rows.
    device : str or torch.device, optional
        Where to compute. By default that is the device of a tensor that is passed, or else CUDA if there is one.
    max_memory : int, optional
        Distances are computed in blocks, which may take this many bytes, besides a few copies of `x`. The blocks shrink
        if the device runs out of memory.
    backend : {"auto", "tensor", "compiled"}
        "auto" takes compiled loops on the CPU, and tensor operations elsewhere.
    progress : callable, optional
        Called with the work done and its total, during the first pass over all pairs.

    Returns
    -------
    Graph
        Edges come tree by tree, each tree in ascending order of its row pairs.

    Examples
    --------
    >>> import lets_torch as lets
    >>> lets.spanning_tree([[0, 0], [5, 5], [0, 1]]).edges.tolist()
    [[0, 2], [1, 2]]
    """
    target = resolve_device(device, x)
    values = numeric(x, "x")
    if values.ndim > 3:
        raise ValueError(f"x must be (n, d) or a batch (b, n, d); got {tuple(values.shape)}. Flatten images first.")
    is_batch = values.ndim == 3 and 0 not in values.shape
    if is_batch:
        check_finite(values, "x")
    else:
        values = as_rows(x, "x")[None]
    points = to_tensor(values, float64_device(target))
    n = points.shape[1]
    check_tree_count(k, n)

    space = Space.shuffled(points, metric, seed)
    keys, costs = seeded_forests(space, k, Running(backend, max_memory, progress))
    edges, lengths = _in_row_order(space, keys, costs)
    edges = move(edges, target)
    lengths = move(lengths, target)
    if is_batch:
        return Graph(edges, lengths, n)
    return Graph(edges[0], lengths[0], n)


def _in_row_order(space: Space, keys: torch.Tensor, costs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the edges (b, m, 2) between the caller's rows, and their lengths (b, m), from keys and costs (b, k, n)."""
    _, k, n = keys.shape
    edge_counts = (keys > 0).sum((1, 2))
    fewest, most = torch.stack(edge_counts.aminmax()).tolist()
    if fewest != most:
        raise ValueError(f"Some sets of this batch have no {k} edge-disjoint spanning trees. Pass them one at a time.")

    first, second = (space.rows[positions] for positions in edge_ends(keys, n))
    low = torch.minimum(first, second)
    high = torch.maximum(first, second)
    tree = torch.arange(k, device=keys.device)[:, None]
    # One number sorts by tree, lower row and higher row. Empty slots go last.
    codes = (tree * n + low) * n + high
    codes = codes.masked_fill(keys == 0, k * n * n).flatten(1)
    # NumPy's sort uses vector instructions.
    order = torch.from_numpy(codes.numpy().argsort(1)) if codes.is_cpu else codes.argsort(1)
    order = order[:, :most]

    edges = torch.stack([low.flatten(1).gather(1, order), high.flatten(1).gather(1, order)], 2)
    return edges, space.lengths(costs.flatten(1).gather(1, order))

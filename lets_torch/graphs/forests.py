"""The minimum spanning trees of a space, from whichever back end suits it: one for each seed, or the union of all."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from ..compiled import use_compiled
from ..devices import ieee_products, shrinking_on_overflow, workspace_bytes
from ..options import Progress
from .boruvka import tensor_trees
from .cpu import ties
from .cpu.boruvka import compiled_trees, suits_kd_tree
from .lengths import small_tiles
from .space import Space, edge_ends, edge_keys

# A union can hold all pairs of rows. This many edges take 64 MB, and every permutation has to count them.
MOST_TIED_EDGES = 4_000_000
# Lengths within this share of each other tie, since standardising makes equal steps differ in their last digits.
_EQUAL_LENGTHS = 1e-9
# The rows are shuffled, so if many are equal, two of the first few will be.
_PROBED_ROWS = 256


@dataclass(frozen=True)
class Running:
    """The options that never change an answer."""

    backend: str = "auto"
    max_memory: int | None = None
    progress: Progress | None = None

    def workspace(self, space: Space) -> int:
        """Return the bytes that tiles may take on the space's device."""
        return workspace_bytes(self.max_memory, space.points.device)

    def is_compiled(self, space: Space) -> bool:
        """Return whether compiled loops do the work, and not tensor operations."""
        return use_compiled(self.backend, space.points.device)


def seeded_forests(space: Space, k: int, running: Running) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the keys and the costs, both (b, k, n), of k successive trees. An empty slot has key 0.

    No bound can tell the edges of equal rows apart, so a single tree over many of those takes a short cut.
    """
    n = len(space.rows)
    is_single_tree = k == 1 and len(space.points) == 1
    may_collapse = is_single_tree and running.is_compiled(space) and space.metric != "precomputed"
    if may_collapse and _repeats_rows(space):
        tree = _collapsed_tree(space, running)
        if tree is not None:
            if running.progress:
                running.progress(n, n)
            return tree
    return boruvka_forests(space, k, running)


def boruvka_forests(
    space: Space, k: int, running: Running, barred: torch.Tensor | None = None
) -> tuple[torch.Tensor, torch.Tensor]:
    """Return what `seeded_forests` does, by Boruvka's rounds alone and without the `barred` keys (b, m)."""
    trees = compiled_trees if running.is_compiled(space) else tensor_trees
    workspace = running.workspace(space)
    if len(space.rows) == 1:
        keys = space.rows.new_zeros((len(space.points), k, 1))
        return keys, keys.double()
    with ieee_products(space.points.device):
        return shrinking_on_overflow(partial(trees, space, k, progress=running.progress, barred=barred), workspace)


def distinct_values(space: Space, rows: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return the first position of each distinct value, and for each position the number of its value.

    Only the first set is read, and of that the first `rows` positions.
    """
    # Rows are compared by their bits. Adding zero turns -0.0 into 0.0.
    points = space.points[0, :rows].cpu().numpy() + 0.0
    if space.metric == "precomputed":
        np.fill_diagonal(points, 0)
    return ties.number_rows(np.ascontiguousarray(points).view(f"u{points.itemsize}"))


def tree_unions(space: Space, k: int, running: Running) -> list[torch.Tensor] | None:
    """Return the edges (m, 2) that lie in any minimum spanning tree; then the same without those, k times in all.

    An edge lies in one if it is no longer than the longest edge on a tree's path between its ends. The answer is None
    if there are more than `MOST_TIED_EDGES`.
    """
    n = len(space.rows)
    unions = []
    barred = None
    for _ in range(k):
        order, gaps = _single_linkage(space, running, barred)
        edges = _pairs_within_gaps(space, order, gaps, running.workspace(space))
        if edges is None:
            return None
        keys = edge_keys(edges[:, 0], edges[:, 1], n)
        if barred is None:
            unions.append(edges)
            barred = keys[None]
        else:
            unions.append(edges[~torch.isin(keys, barred)])
            barred = torch.cat([barred[0], keys]).unique()[None]
    return unions


def _single_linkage(space: Space, running: Running, barred: torch.Tensor | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions (n,) in the order of a dendrogram's leaves, and the height (n,) of the join after each."""
    n = len(space.rows)
    keys, costs = boruvka_forests(space, 1, running, barred)
    keys = keys.flatten().cpu()
    costs = costs.flatten().cpu()
    is_edge = keys > 0
    lengths, rising = space.lengths(costs[is_edge]).sort()
    edges = torch.stack(edge_ends(keys[is_edge][rising], n), 1)
    return ties.linkage_order(edges.numpy(), lengths.numpy(), n)


def _pairs_within_gaps(space: Space, order: np.ndarray, gaps: np.ndarray, workspace: int) -> torch.Tensor | None:
    """Return the pairs (m, 2) that are no farther apart than the largest gap between their places in `order`.

    The answer is None if there are too many.
    """
    device = space.points.device
    positions = torch.from_numpy(order).to(device)
    gaps_before = torch.from_numpy(np.roll(gaps, 1) * (1 + _EQUAL_LENGTHS)).to(device)
    places = torch.arange(len(order), device=device)
    found = places.new_empty((min(MOST_TIED_EDGES, len(order) ** 2 // 2), 2))
    count = 0
    for rows, columns, lengths in small_tiles(space.subset(positions), workspace):
        # The limits are running maxima. They begin at the diagonal, and go on from the tile to the left.
        if rows == columns:
            is_behind = places[rows, None] >= places[columns]
            limits = gaps_before[columns].expand_as(lengths).masked_fill(is_behind, -1).cummax(1).values
        else:
            limits = torch.maximum(limits[:, -1:], gaps_before[columns].cummax(0).values)
        pairs = (lengths <= limits).nonzero() + places.new_tensor([rows.start, columns.start])
        if count + len(pairs) > MOST_TIED_EDGES:
            return None
        found[count : count + len(pairs)] = pairs
        count += len(pairs)
    return positions[found[:count]]


def _repeats_rows(space: Space) -> bool:
    """Return whether the space is large enough to probe, and two of the probed rows are equal."""
    if len(space.rows) < _PROBED_ROWS:
        return False
    firsts, _ = distinct_values(space, _PROBED_ROWS)
    return len(firsts) < _PROBED_ROWS


def _is_worth_collapsing(space: Space, sizes: np.ndarray) -> bool:
    """Return whether all pairs of distinct values are fewer than a rough count of the pairs that the ties would cost.

    `sizes` holds the number of rows with each value.
    """
    value_pairs = len(sizes) ** 2
    if suits_kd_tree(space):
        # Equal rows are compared with each other, round after round.
        return value_pairs <= 8 * (sizes @ sizes)
    # A row with enough equals to crowd its list is compared with all rows again.
    return value_pairs <= len(space.rows) * sizes[sizes > 4].sum()


def _collapsed_tree(space: Space, running: Running) -> tuple[torch.Tensor, torch.Tensor] | None:
    """Return the very tree that `boruvka_forests` gives, or None if this way would be slower.

    Equal rows join in a chain. Between two values only the edge of least key can matter, and only if they are
    neighbours in some minimum spanning tree of the values.
    """
    n = len(space.rows)
    firsts, values = distinct_values(space)
    sizes = np.bincount(values)
    if not _is_worth_collapsing(space, sizes):
        return None
    unions = tree_unions(space.subset(torch.from_numpy(firsts)), 1, replace(running, progress=None))
    if unions is None:
        return None
    value_pairs = unions[0].numpy()

    # The positions, value by value. NumPy sorts small integers by their digits, which is faster.
    members = values.astype(np.min_scalar_type(len(firsts))).argsort(kind="stable")
    starts = np.append(0, sizes.cumsum())
    between = torch.from_numpy(ties.first_edges(value_pairs, members, starts))
    costs = space.costs(between[None, :, 0], between[None, :, 1:], running.workspace(space)).flatten()
    if not costs.all():
        # A square has underflowed, so unequal rows tie with equal ones.
        return None
    keys = edge_keys(between[:, 0], between[:, 1], n)
    rising = np.lexsort((keys.numpy(), costs.numpy()))
    chosen = rising[ties.kruskal(value_pairs[rising], len(firsts))]

    equals_next = np.diff(values[members]) == 0
    chain_keys = edge_keys(torch.from_numpy(members[:-1][equals_next]), torch.from_numpy(members[1:][equals_next]), n)
    tree_keys = torch.cat([keys[chosen], chain_keys, keys.new_zeros(1)])
    tree_costs = torch.nn.functional.pad(costs[chosen], (0, n - len(chosen)))
    return tree_keys[None, None], tree_costs[None, None]

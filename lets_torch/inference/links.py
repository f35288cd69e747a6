"""The graph that a test lays over some rows."""

from dataclasses import dataclass

import numpy as np
import torch

from ..graphs.forests import MOST_TIED_EDGES, Running, distinct_values, seeded_forests, tree_unions
from ..graphs.matching import perfect_matching
from ..graphs.space import Space


@dataclass(frozen=True)
class Links:
    """`trees` holds the edges (m, 2) of each. They join `nodes`: each row itself, or one row for all that equal it."""

    nodes: np.ndarray
    trees: list[np.ndarray]

    def edges(self, trees: int) -> np.ndarray:
        return np.concatenate([np.zeros((0, 2), np.int64), *self.trees[:trees]])


def matching_links(points: torch.Tensor, metric: str, seed: int) -> Links:
    return Links(np.arange(len(points)), [perfect_matching(points, metric=metric, seed=seed).edges.cpu().numpy()])


def tree_links(points: torch.Tensor, metric: str, seed: int, k: int, running: Running) -> Links:
    space, n = Space.shuffled(points[None], metric, seed), len(points)
    rows, keys = space.rows.cpu().numpy(), seeded_forests(space, k, running)[0].cpu().numpy()[0]
    steps = [np.divmod(tree[tree > 0], n) for tree in keys]
    return Links(np.arange(n), [rows[np.column_stack([low, low + gaps])] for gaps, low in steps])


def averaged_links(points: torch.Tensor, metric: str, seed: int, k: int, running: Running) -> Links:
    """The unions of all minimum spanning trees on the distinct values, in which the seed has no say."""
    space = Space.shuffled(points[None], metric, seed)
    firsts, values = distinct_values(space)
    distinct = space.subset(torch.from_numpy(firsts).to(points.device))
    unions = tree_unions(distinct, k, running)
    if unions is None:
        raise ValueError(
            f"More than {MOST_TIED_EDGES:,} pairs of rows tie for a place in the trees, too many to average. "
            "Use fewer trees, ties='random', or test='energy', which needs no ties broken."
        )
    names, nodes = distinct.rows.cpu().numpy(), np.empty(len(points), np.int64)
    nodes[space.rows.cpu().numpy()] = names[values]
    return Links(nodes, [names[edges.cpu().numpy()] for edges in unions])

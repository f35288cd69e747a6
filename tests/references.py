"""Slow, plain implementations that share no code with the package."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial.distance import cdist
from scipy.stats import binom

from lets_torch.seeds import stream


def distances(x, metric="euclidean"):
    x = np.asarray(x, dtype=np.float64).reshape(len(x), -1)
    return x if metric == "precomputed" else cdist(x, x, {"manhattan": "cityblock"}.get(metric, metric))


def kruskal(x, k=1, metric="euclidean", seed=0):
    """The edges and lengths of k successive forests, with the documented order of equal lengths."""
    matrix = distances(x, metric)
    rank = np.argsort(stream(seed, "ties").permutation(len(matrix)))
    first, second = np.triu_indices(len(matrix), 1)
    order = np.lexsort((np.minimum(rank[first], rank[second]), abs(rank[first] - rank[second]), matrix[first, second]))
    left, edges = list(zip(first[order].tolist(), second[order].tolist(), strict=True)), []
    for _ in range(k):
        sets = DisjointSet(range(len(matrix)))
        tree = {edge for edge in left if sets.n_subsets > 1 and sets.merge(*edge)}
        left = [edge for edge in left if edge not in tree]
        edges += sorted(tree)
    return [list(edge) for edge in edges], np.array([matrix[edge] for edge in edges])


LEVEL_TRIALS = 530
"""In this many trials, a doubled rate of false alarms fails `most_rejections` nine times in ten."""


def most_rejections(trials, alpha=0.05):
    """A valid test exceeds this count once in a thousand runs."""
    return binom.ppf(0.999, trials, alpha)


def fewest_rejections(trials, rate):
    return binom.ppf(0.001, trials, rate)

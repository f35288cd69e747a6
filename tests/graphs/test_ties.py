"""ties="average", against the enumeration of all minimum spanning trees."""

from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.cluster.hierarchy import DisjointSet

import lets_torch as lets
from lets_torch.graphs import forests
from tests.references import LEVEL_TRIALS, distances, fewest_rejections, most_rejections

pytestmark = pytest.mark.slow
ON_TREES = ["friedman-rafsky", "chen-friedman", "weighted", "max-type"]


def all_minimal_forests(matrix, barred=()):
    edges = [edge for edge in combinations(range(len(matrix)), 2) if edge not in barred]
    for size in range(len(matrix) - 1, -1, -1):
        trees = []
        for tree in combinations(edges, size):
            sets = DisjointSet(range(len(matrix)))
            if all(sets.merge(*edge) for edge in tree):
                trees.append((round(sum(matrix[edge] for edge in tree), 9), tree))
        if trees:
            return [tree for length, tree in trees if length == min(trees)[0]]


def averaged(x, labels, **options):
    return lets.two_sample_test(x[labels == 0], x[labels == 1], ties="average", **({"seed": 0} | options))


def test_counts_and_z_score_are_those_of_the_mean_of_all_trees():
    x, labels = np.array([0.0, 0, 0, 1, 1, 3.5]), np.array([0, 0, 1, 0, 1, 1])
    trees = np.array(all_minimal_forests(distances(x)))
    across = np.array([(np.isin(trees, ones).sum(2) == 1).sum(1).mean() for ones in combinations(range(6), 3)])
    result, ones = averaged(x, labels), labels[trees].sum(2)
    assert len(trees) == 3 * 6 * 2
    assert result.within_edges == pytest.approx(((ones == 0).sum(1).mean(), (ones == 2).sum(1).mean()))
    assert result.statistic == pytest.approx(((ones == 1).sum(1).mean() - across.mean()) / across.std())
    assert result.pvalue == pytest.approx((across <= result.cross_edges + 1e-9).mean(), abs=0.02)


@settings(max_examples=25)
@given(seed=st.integers(0, 2**32), k=st.integers(1, 2), backend=st.sampled_from(["tensor", "compiled"]))
def test_tied_lengths_give_the_union_of_all_trees(seed, k, backend):
    rng = np.random.default_rng(seed)
    x, labels = (rng.integers(3, size=(5, 2)) - 0.37) / 0.83, np.arange(8) % 2
    x = x[rng.integers(5, size=8)]
    values, codes, sizes = np.unique(x, axis=0, return_inverse=True, return_counts=True)
    union = set()
    for _ in range(k):
        union |= {edge for tree in all_minimal_forests(distances(values), union) for edge in tree}
    weights = np.diag(2 / sizes)
    for edge in union:
        weights[edge] = weights[edge[::-1]] = 1 / sizes[list(edge)].prod()
    weights = np.triu(weights[codes][:, codes], 1)

    def inner(ones):
        return [side @ weights @ side for side in (1 - ones, ones)]

    every = np.array([inner(np.isin(range(8), ones).astype(int)) for ones in combinations(range(8), 4)])
    centred, precision = inner(labels) - every.mean(0), np.linalg.pinv(np.cov(every.T, ddof=0).round(14), 1e-9)
    result = averaged(x, labels, test="chen-friedman", k=k, permutations=19, seed=seed, backend=backend, device="cpu")
    assert result.within_edges == pytest.approx(inner(labels))
    assert result.statistic == pytest.approx(centred @ precision @ centred, abs=1e-7)


@pytest.mark.parametrize("test", ON_TREES)
def test_no_seed_or_tile_changes_the_statistic_and_no_ties_change_nothing(test):
    rng, labels = np.random.default_rng(0), np.arange(150) % 3 // 2
    answers, smooth = rng.integers(4, size=(150, 4)), rng.normal(size=(150, 4))
    first, second = (averaged(answers, labels, test=test, k=2, seed=s, max_memory=2**16 << 9 * s) for s in (0, 1))
    assert first.statistic == pytest.approx(second.statistic, rel=1e-10)
    plain = lets.two_sample_test(smooth[labels == 0], smooth[labels == 1], test=test, k=2, seed=0)
    assert averaged(smooth, labels, test=test, k=2).pvalue == plain.pvalue


@pytest.mark.parametrize("strata", [None, np.arange(80) // 2 % 2], ids=["plain", "strata"])
def test_level_and_power(strata):
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], 40)

    def rejections(shift, trials):
        draws = (rng.random((trials, 80, 3)) < 0.3 + shift * labels[:, None]).astype(float)
        return sum(averaged(x, labels, strata=strata, permutations=99, seed=s).reject for s, x in enumerate(draws))

    assert rejections(0, LEVEL_TRIALS) <= most_rejections(LEVEL_TRIALS)
    assert rejections(0.4, 20) >= fewest_rejections(20, 0.9)


def test_what_cannot_be_averaged_says_what_to_use(monkeypatch):
    x, labels = np.eye(30), np.arange(30) % 2
    with pytest.raises(ValueError, match="test on trees"):
        averaged(x, labels, test="cross-match")
    monkeypatch.setattr(forests, "MOST_TIED_EDGES", 100)
    with pytest.raises(ValueError, match="too many to average"):
        averaged(x, labels)

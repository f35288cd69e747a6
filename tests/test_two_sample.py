import json
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import lets_torch as lets
from lets_torch.inference.permutations import Arrangements, unpack
from lets_torch.inference.statistics import TESTS
from lets_torch.inference.structures import Edges
from tests.references import LEVEL_TRIALS, distances, fewest_rejections, kruskal, most_rejections

pytestmark = pytest.mark.slow
FROM_R = json.loads((Path(__file__).parent / "reference_values.json").read_text())
CPU = torch.device("cpu")
each_reference = pytest.mark.parametrize("case", FROM_R, ids=[case["name"] for case in FROM_R])


@each_reference
@pytest.mark.parametrize("k", [1, 3, 5])
def test_tree_tests_match_r(case, k, backend):
    expected = case["trees"][str(k)]
    tree = lets.spanning_tree(case["x"] + case["y"], k=k, backend=backend, device="cpu")
    assert (len(tree.edges), float(tree.lengths.sum())) == pytest.approx((expected["edges"], expected["length"]))
    for test in ("friedman-rafsky", "chen-friedman", "weighted", "max-type"):
        options = {"test": test, "k": k, "backend": backend, "device": "cpu"}
        result = lets.two_sample_test(case["x"], case["y"], pvalue="asymptotic", **options)
        assert result.statistic == pytest.approx(expected[test]["statistic"], rel=1e-9)
        assert result.pvalue == pytest.approx(expected[test]["pvalue"], rel=1e-6, abs=0)
        permuted = lets.two_sample_test(case["x"], case["y"], permutations=19, **options)
        assert permuted.statistic == pytest.approx(result.statistic, rel=1e-12)


@each_reference
def test_cross_match_and_energy_match_r(case):
    expected = case["cross-match"]
    result = lets.two_sample_test(case["x"], case["y"], test="cross-match")
    assert (result.cross_edges, result.pvalue) == pytest.approx((expected["cross_matches"], expected["pvalue"]))
    assert float(lets.perfect_matching(case["x"] + case["y"]).lengths.sum()) == pytest.approx(expected["length"])
    energy = lets.two_sample_test(case["x"], case["y"], test="energy")
    assert energy.statistic == pytest.approx(case["energy"]["statistic"], rel=1e-9)


@each_reference
def test_mmd_matches_its_formula(case):
    matrix, m, n = distances(case["x"] + case["y"]), len(case["x"]), len(case["y"])
    width = np.quantile(matrix[np.triu_indices(m + n, 1)], 0.5, method="lower")
    gram = np.exp(-(matrix**2) / (2 * width**2))
    inner = (gram[:m, :m].sum() - m) / (m * (m - 1)) + (gram[m:, m:].sum() - n) / (n * (n - 1))
    result = lets.two_sample_test(case["x"], case["y"], test="mmd")
    assert result.statistic == pytest.approx(inner - 2 * gram[:m, m:].mean(), rel=1e-9)


@given(seed=st.integers(0, 2**32), n0=st.integers(1, 5), n1=st.integers(1, 5))
def test_moments_equal_enumeration(seed, n0, n1):
    n = n0 + n1
    edges = np.array(kruskal(np.random.default_rng(seed).normal(size=(n, 3)), k=2)[0])
    ones = np.array([np.isin(edges, group).sum(1) for group in combinations(range(n), n1)])
    within = np.stack([(ones == 0).sum(1), (ones == 2).sum(1)])
    moments = Edges(edges, n, CPU).moments(n0, n1)
    np.testing.assert_allclose(moments.mean, within.mean(1))
    np.testing.assert_allclose(moments.covariance, np.cov(within, ddof=0), atol=1e-12)


@pytest.mark.parametrize(("held", "movable", "ones"), [(0, 8, 4), (0, 12, 1), (59, 10, 3), (3, 70, 68)])
def test_arrangements_are_uniform_over_the_full_enumeration(held, movable, ones, backend):
    labels = np.concatenate([np.arange(held) % 2, np.arange(movable) < ones])
    words = Arrangements(labels, held, 1).draw(slice(0, 60_000), CPU, compiled=backend == "compiled")
    drawn = unpack(words, len(labels)).numpy().T
    assert (drawn[:, :held] == labels[:held]).all()
    assert (drawn[:, held:].sum(1) == ones).all()
    kinds, counts = np.unique(words.numpy(), axis=0, return_inverse=True, return_counts=True)[1:]
    assert len(counts) == len(list(combinations(range(movable), ones)))
    assert stats.chisquare(counts).pvalue > 1e-4
    repeats = int((kinds.ravel()[1:] == kinds.ravel()[:-1]).sum())
    assert stats.binomtest(repeats, len(drawn) - 1, 1 / len(counts)).pvalue > 1e-4


@pytest.mark.parametrize("test", TESTS)
def test_no_block_size_or_back_end_changes_the_answer(test, two_threads):
    x, y = np.random.default_rng(0).integers(0, 3, (2, 141, 5))
    first, *others = (
        lets.two_sample_test(x, y, test=test, pvalue="permutation", permutations=499, seed=5, device="cpu", **options)
        for options in ({}, {"backend": "tensor"}, {"max_memory": 2**18}, {"backend": "tensor", "max_memory": 2**20})
    )
    for other in others:
        assert other.pvalue == first.pvalue
        np.testing.assert_allclose(other.null_distribution, first.null_distribution, atol=1e-10)


@pytest.mark.parametrize("test", [test for test in TESTS if test != "fused"])
def test_permutation_pvalue_matches_scipy_enumeration(test):
    rng = np.random.default_rng(3)
    points = rng.normal(size=(10, 2)) + np.repeat([[0], [1]], [4, 6], 0)

    def extremeness(first, second):
        options = {"test": test, "permutations": 1, "alpha": 0.5}
        return TESTS[test].direction * lets.two_sample_test(points[first], points[second], **options).statistic

    exact = stats.permutation_test(
        (np.arange(4), np.arange(4, 10)), lambda *g: round(extremeness(*g), 9), alternative="greater"
    )
    result = lets.two_sample_test(points[:4], points[4:], test=test, pvalue="permutation", seed=0)
    assert stats.binomtest(round(result.pvalue * 10_000) - 1, 9999, exact.pvalue).pvalue > 1e-4


@pytest.mark.parametrize("test", TESTS)
def test_level_on_a_sorted_grid_and_power_on_a_shift(test):
    rng, trials = np.random.default_rng(0), LEVEL_TRIALS

    def rejections(draw, trials=trials):
        return sum(lets.two_sample_test(*draw(), test=test, permutations=99, seed=s).reject for s in range(trials))

    assert rejections(lambda: rng.integers(0, 3, (2, 30, 2))) <= most_rejections(trials)
    shifted = rejections(lambda: rng.normal(size=(2, 30, 2)) + np.array([0, 1.6])[:, None, None], 50)
    assert shifted >= fewest_rejections(50, 0.9)


@pytest.mark.parametrize("test", TESTS)
def test_far_clusters_give_the_smallest_pvalue(test):
    x, y = np.random.default_rng(0).normal(size=(2, 20, 3))
    assert lets.two_sample_test(x, y + 100, test=test, pvalue="permutation", permutations=99, seed=0).pvalue == 0.01


@pytest.mark.parametrize("test", TESTS)
def test_degenerate_graphs(test):
    star = np.vstack([np.zeros(7), np.eye(7)])
    for pvalue in ["exact", "asymptotic"][: 1 + TESTS[test].has_law]:
        for x, y in [(star[:4], star[4:]), (np.ones((5, 2)), np.ones((6, 2))), ([0.0], [1.0]), ([0.0, 1], [5.0])]:
            result = lets.two_sample_test(x, y, test=test, pvalue=pvalue, seed=0)
            assert np.isfinite(result.statistic)
            assert 0.05 < result.pvalue <= 1
        if test == "friedman-rafsky":
            assert lets.two_sample_test(star[:4], star[4:], pvalue=pvalue).pvalue == 1


def test_cross_match_law_at_2000_rows():
    x, y = np.random.default_rng(0).normal(size=(2, 1000, 4))
    law, permuted = (lets.two_sample_test(x, y, test="cross-match", pvalue=p, seed=0) for p in ("exact", "permutation"))
    assert law.pvalue == pytest.approx(permuted.pvalue, abs=0.02)


def test_frames_align_by_name_and_distances_may_be_given():
    x, y = (
        pd.DataFrame(part * [1, 9], columns=["a", "b"]) for part in np.random.default_rng(0).normal(size=(2, 20, 2))
    )
    plain, matrix = lets.two_sample_test(x, y, seed=0), distances(pd.concat([x, y]))
    assert lets.two_sample_test(x, y[["b", "a"]], seed=0) == plain
    assert lets.two_sample_test(matrix[:20], matrix[20:], metric="precomputed", seed=0) == plain
    assert lets.two_sample_test(x, y, seed=1) != plain
    with pytest.raises(ValueError, match="only one has 'b', 'c'"):
        lets.two_sample_test(x, y.rename(columns={"b": "c"}))


def test_bad_options():
    with pytest.warns(UserWarning, match="at least 19"):
        lets.two_sample_test([0, 1], [2, 3], permutations=9)
    with pytest.raises(ValueError, match="no asymptotic"):
        lets.two_sample_test([0, 1], [2, 3], test="energy", pvalue="asymptotic")
    with pytest.raises(ValueError, match="2 columns and y has 1"):
        lets.two_sample_test([[0, 1]], [2, 3])

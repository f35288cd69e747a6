"""The paper's pieces against independent references, and the calls that are built from them."""

from collections import Counter
from itertools import combinations
from math import comb

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import LogisticRegression

import lets_torch as lets
from lets_torch.datasets.synthetic import Gaussians
from tests.algorithm_1 import algorithm_1, friedman_rafsky
from tests.references import fewest_rejections, most_rejections

X, Z = Gaussians(0.5, 3, size=300)(np.random.default_rng(0))
HALVES = np.arange(10) % 2


def own_graph(edges, size=None):
    return lets.Graph(torch.tensor(edges), torch.ones(len(edges)), size)


PATH = own_graph([[row, row + 1] for row in range(9)])


@pytest.mark.parametrize(("shift", "budget"), [(0.0, 60), (0.3, 81), (1.0, 100)])
def test_three_stage_is_the_plain_algorithm(shift, budget):
    pool, labels = Gaussians(shift, 4, size=400)(np.random.default_rng(budget))
    result = lets.label_efficient_test(pool, labels.take, lets.ThreeStage(budget, initial=40, pvalue="asymptotic"))
    # The product calls the first label that it sees 0, which decides the end that gets an odd row.
    codes = (labels != result.labels[0]).astype(int)
    rows, statistic, pvalue = algorithm_1(stats.zscore(pool), codes.take, result.queried[:40], budget)
    assert set(result.queried) == set(rows)
    assert (result.statistic, result.pvalue) == pytest.approx((statistic, pvalue))


def test_the_pieces_give_what_three_stage_gives():
    standard = stats.zscore(X)
    result = lets.label_efficient_test(X, Z.take, lets.ThreeStage(60, initial=30))
    first = result.queried[:30]
    scores = LogisticRegression().fit(standard[first], Z[first]).decision_function(standard)
    rows = np.concatenate([first, lets.bimodal_query(scores, 30, exclude=first)])
    built = lets.graph_test(lets.spanning_tree(standard[rows]), Z[rows], initial=30, seed=0)
    assert set(rows) == set(result.queried)
    assert (built.statistic, built.cross_edges) == pytest.approx((result.statistic, result.cross_edges))
    assert built.pvalue == pytest.approx(result.pvalue, abs=0.02)
    assert "Fisher" in built.method


@pytest.mark.parametrize("size", [41, 300])
def test_skipped_rows_are_replaced_from_their_own_end(size, tmp_path):
    points = X[:size, 0]
    study = lets.Study.create(tmp_path / "study", points, lets.ThreeStage(36, initial=20))
    first = study.ask()
    study.tell(first, points[first] > 0)
    second = study.ask()
    study.skip(second[np.argsort(points[second])[-5:]])
    left = np.setdiff1d(np.arange(size), [*first, *second])
    assert set(study.ask()) - set(second) == set(left[np.argsort(points[left])[-5:]])


@given(st.lists(st.integers(-5, 5), max_size=30), st.data())
def test_the_bimodal_query_takes_both_ends_of_what_is_left(scores, data):
    is_excluded = np.array(data.draw(st.lists(st.booleans(), min_size=len(scores), max_size=len(scores))), bool)
    left = sorted(np.array(scores)[~is_excluded], reverse=True)
    count = data.draw(st.integers(0, len(left)))
    rows = lets.bimodal_query(torch.tensor(scores), count, exclude=np.flatnonzero(is_excluded))
    assert [scores[row] for row in rows] == left[: count // 2] + left[len(left) - (count + 1) // 2 :]
    assert len(set(rows.tolist())) == count
    assert not is_excluded[rows.numpy()].any()
    assert torch.equal(rows, lets.bimodal_query(scores, count, exclude=torch.from_numpy(is_excluded)))


def test_tied_scores_in_a_sorted_file_do_not_sort_the_ends():
    labels = torch.arange(2000) >= 1000
    ones = labels[lets.bimodal_query(torch.arange(2000) % 2, 400)].view(2, 200).sum(1)
    assert stats.fisher_exact([ones.tolist(), (200 - ones).tolist()]).pvalue > 0.001


@given(st.lists(st.sampled_from([4, 9]), max_size=140))
def test_permuted_labels_rearrange_the_labels(values):
    for dtype in (torch.int16, torch.bfloat16):
        labels = torch.tensor([9, 4, *values], dtype=dtype)
        permuted = lets.permuted_labels(labels, 5, seed=1)
        assert permuted.dtype == dtype
        assert torch.equal(permuted.sort(1).values, labels.sort().values.expand(5, -1))
        assert torch.equal(permuted[:2], lets.permuted_labels(labels, 2, seed=1))


def test_every_rearrangement_is_equally_likely():
    counts = Counter(map(tuple, lets.permuted_labels(np.arange(7) < 3, 20_000, seed=0).tolist()))
    assert len(counts) == comb(7, 3)
    assert stats.chisquare(list(counts.values())).pvalue > 0.001
    assert not torch.equal(lets.permuted_labels(Z, 1), lets.permuted_labels(Z, 1))


def test_the_graph_test_ranks_among_the_permuted_labels():
    result = lets.graph_test(lets.spanning_tree(X[:40]), Z[:40], permutations=99, seed=3)
    permuted = [friedman_rafsky(X[:40], labels) for labels in lets.permuted_labels(Z[:40], 99, seed=3).numpy()]
    assert result.statistic == pytest.approx(friedman_rafsky(X[:40], Z[:40]))
    assert result.null_distribution == pytest.approx(permuted)
    assert result.pvalue == (1 + sum(value <= result.statistic + 1e-9 for value in permuted)) / 100


@given(st.sets(st.sampled_from(list(combinations(range(7), 2))), min_size=1), st.permutations([0, 0, 0, 0, 1, 1, 1]))
def test_the_formula_holds_on_any_graph(edges, labels):
    def cut_edges(ones):
        return sum((first in ones) != (second in ones) for first, second in edges)

    counts = np.array([cut_edges(ones) for ones in combinations(range(7), 3)])
    observed = cut_edges(np.flatnonzero(labels))
    result = lets.graph_test(own_graph(sorted(edges), size=7), labels, permutations=19, seed=0)
    assert result.cross_edges == observed
    assert result.statistic * counts.std() == pytest.approx(observed - counts.mean(), abs=1e-9)
    # The closed form that the statistic's docstring gives.
    m = len(edges)
    sharing = sum(bool(set(one) & set(other)) for one, other in combinations(edges, 2))
    mean = 2 * m * 4 * 3 / (7 * 6)
    variance = mean - mean**2 + sharing * mean / m + 4 * (m * (m - 1) - 2 * sharing) * 4 * 3 * 3 * 2 / (7 * 6 * 5 * 4)
    assert (mean, variance) == pytest.approx((counts.mean(), counts.var()), abs=1e-9)


@pytest.mark.parametrize("test", ["friedman-rafsky", "chen-friedman", "weighted", "max-type", "cross-match"])
def test_two_sample_test_is_a_graph_and_its_test(test):
    points = X[:61].round()
    graph = lets.perfect_matching(points, seed=5) if test == "cross-match" else lets.spanning_tree(points, k=2, seed=5)
    whole = lets.two_sample_test(points[:25], points[25:], test=test, k=2, permutations=99, seed=5)
    assert lets.graph_test(graph, ["case"] * 25 + ["control"] * 36, test, 99, 5) == whole


def test_a_batch_gives_what_each_graph_gives():
    points = X[:120].reshape(4, 30, 3)
    labels = torch.from_numpy(Z[:120].reshape(4, 30))
    trees = lets.spanning_tree(points, seed=0)
    singles = [lets.spanning_tree(each, seed=0) for each in points]
    expected = [lets.graph_test(tree, own, seed=1) for tree, own in zip(singles, labels, strict=True)]
    assert lets.graph_test(trees, labels, seed=1) == expected
    assert lets.graph_test(trees, labels[0], seed=1) == [lets.graph_test(tree, labels[0], seed=1) for tree in singles]


def rejections(points, labels, **options):
    trees = lets.spanning_tree(points, seed=0)
    return sum(result.reject for result in lets.graph_test(trees, labels, permutations=199, seed=0, **options))


def test_level_and_power_on_random_rows():
    labels = np.arange(40) % 2
    points = np.random.default_rng(0).normal(size=(600, 40, 2))
    # The count of edges is discrete, so the test spends less than its whole level.
    assert fewest_rejections(600, 0.025) <= rejections(points, labels) <= most_rejections(600)
    assert rejections(points[:100] + 2 * labels[:, None], labels) >= 95


def test_labels_that_chose_rows_need_initial():
    """Each row of stage two is put between two neighbours of stage one whose labels differ, while there are such."""
    labels = np.random.default_rng(0).integers(2, size=(300, 60))
    points = np.empty((300, 60, 1))
    for own_points, own_labels in zip(points, labels, strict=True):
        is_cut = np.diff(own_labels[:40]) != 0
        own_points[:40, 0] = np.arange(40)
        own_points[40:, 0] = np.argsort(~is_cut, kind="stable")[:20] + 0.5
    assert rejections(points, labels) > most_rejections(300)
    assert rejections(points, labels, initial=40) <= most_rejections(300)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: lets.bimodal_query(torch.ones(5, 2), 2), r"shape \(n,\); got \(5, 2\)"),
        (lambda: lets.bimodal_query([0, np.nan, 1], 2), "row 1 is NaN"),
        (lambda: lets.bimodal_query(torch.ones(5), 4, [0, 1]), "only 3 of the 5"),
        (lambda: lets.bimodal_query(torch.ones(5), 2, [5]), "from 0 to 4"),
        (lambda: lets.bimodal_query(torch.ones(5), 2, [0.5]), "whole numbers"),
        (lambda: lets.bimodal_query(torch.ones(5), 2, [True, False]), "As a mask"),
        (lambda: lets.permuted_labels(torch.ones(5), 2), "only one class"),
        (lambda: lets.permuted_labels(torch.arange(3), 2), "they hold 3"),
        (lambda: lets.permuted_labels(torch.eye(2), 2), r"shape \(n,\)"),
        (lambda: lets.permuted_labels(HALVES, 0), "count must be"),
        (lambda: lets.graph_test(PATH, HALVES[:9]), "10 rows, and there are 9 labels"),
        (lambda: lets.graph_test(lets.perfect_matching(X[:10]), Z[:11], "cross-match"), "10 rows, and there are 11"),
        (lambda: lets.graph_test(PATH, np.zeros(10)), "only one class"),
        (lambda: lets.graph_test(PATH, [0, 1, None, *HALVES[3:]]), "row 2 is missing"),
        (lambda: lets.graph_test(PATH, HALVES, "energy"), "test must be one of"),
        (lambda: lets.graph_test(PATH, HALVES, "cross-match"), "needs a matching"),
        (lambda: lets.graph_test(PATH, HALVES, initial=11), "more than the 10 labels"),
        (lambda: lets.graph_test(X[:10], HALVES), "must be a Graph"),
        (lambda: lets.graph_test(own_graph([[0, 1], [1, 0]]), [0, 1]), "an edge twice"),
        (lambda: lets.graph_test(own_graph([[0, 1], [1, 1]]), [0, 1]), "to itself"),
        (lambda: lets.graph_test(own_graph([[0, 1], [-1, 1]]), [0, 1]), "rows from 0 to 1"),
        (lambda: lets.graph_test(own_graph([[0, 1, 2]]), [0, 1, 1]), r"must be \(m, 2\)"),
        (lambda: lets.graph_test(own_graph([[[0, 1]]] * 2), [[0, 1]] * 3), "batch of 2 graphs"),
        (lambda: lets.graph_test(own_graph([[[0, 1]]] * 2), [[0, 1], [1, 1]]), "graph 1 of the batch.*one class"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_too_few_permutations_warn():
    with pytest.warns(UserWarning, match="cannot reach alpha"):
        lets.graph_test(PATH, HALVES, permutations=9)

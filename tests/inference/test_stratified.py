"""Two-sample tests with subjects and strata."""

from collections import Counter
from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import lets_torch as lets
from benchmarks.problems import Sites, Visits
from lets_torch.inference.exchangeability import exchangeability_blocks
from lets_torch.inference.permutations import BlockArrangements, unpack
from lets_torch.inference.statistics import TESTS
from lets_torch.inference.stratified import StratifiedComparison
from tests.references import LEVEL_TRIALS, distances, fewest_rejections, kruskal, most_rejections

CPU = torch.device("cpu")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Permutations .* allow only")]


def run(points, labels, metadata, **options):
    order = np.argsort(labels, kind="stable")
    x, y = np.split(np.asarray(points)[order], [np.count_nonzero(np.asarray(labels) == 0)])
    metadata = {name: np.asarray(values)[order] for name, values in metadata.items()}
    return lets.two_sample_test(x, y, **metadata, **{"seed": 0, "permutations": 199} | options)


def allowed(labels, subjects, strata):
    """By brute force, every labelling that the documented scheme reaches, whatever the subjects' sizes."""

    def signature(labelling):
        kept = Counter()
        for subject in set(subjects):
            rows = np.flatnonzero(subjects == subject)
            if len(set(labels[rows])) == 2:
                kept.update((subject, strata[row], labelling[row]) for row in rows)
            else:
                kept[frozenset(strata[rows]), frozenset(labelling[rows])] += 1
        return kept

    wanted = signature(labels)
    return [other for other in map(np.array, product([0, 1], repeat=len(labels))) if signature(other) == wanted]


def drawn(blocks, labels, count, compiled=True):
    arrangements = BlockArrangements(blocks.labels, blocks.units, blocks.classes, 1)
    labellings = np.tile(labels, (count, 1))
    labellings[:, blocks.rows] = unpack(arrangements.draw(slice(0, count), CPU, compiled=compiled), len(blocks.rows)).T
    return labellings


SMALL = {
    "strata, one of a single row and one of a single group": ("0011010110", "abcdefghij", "AAAABBBCDD"),
    "unequal subjects": ("0000111111", "aabcdddeff", "AAAAAAAAAA"),
    "subjects in both groups": ("0100110011", "aabbbccddd", "AAAAAAAAAA"),
    "whole and split subjects": ("0100110110", "aabbcdeefg", "AAAAAAAAAA"),
    "subjects at two sites": ("0011010101", "aabbcdeeee", "ABABAAAABB"),
}


def coded(case):
    labels, *metadata = case
    return np.array(list(labels), int), *(np.frombuffer(text.encode(), np.uint8).astype(int) for text in metadata)


@pytest.mark.parametrize("name", SMALL)
def test_arrangements_are_uniform_over_the_full_enumeration(name):
    labels, subjects, strata = coded(SMALL[name])
    blocks = exchangeability_blocks(labels, subjects, strata, 0)
    labellings = drawn(blocks, labels, 4000)
    kinds, counts = np.unique(labellings, axis=0, return_counts=True)
    assert np.array_equal(kinds, allowed(labels, subjects, strata))
    assert stats.chisquare(counts).pvalue > 1e-4
    assert np.array_equal(drawn(blocks, labels, 4000, compiled=False), labellings)
    assert f"only {len(kinds)} arrangements" in blocks.too_few(0.001)


@settings(max_examples=20)
@given(seed=st.integers(0, 2**32), n=st.integers(40, 300), sites=st.integers(2, 6))
def test_back_ends_draw_alike_and_keep_each_stratums_count(seed, n, sites):
    rng = np.random.default_rng(seed)
    labels, strata = rng.integers(2, size=n), rng.integers(sites, size=n)
    blocks = exchangeability_blocks(labels, None, strata, seed)
    labellings = drawn(blocks, labels, 3)
    assert np.array_equal(drawn(blocks, labels, 3, compiled=False), labellings)
    assert ((labellings - labels) @ np.eye(sites)[strata] == 0).all()


def energy(matrix, labels, strata):
    """Each label less its stratum's mean; with one stratum, this is the usual statistic."""
    residuals = labels - (np.bincount(strata, labels) / np.maximum(np.bincount(strata), 1))[strata]
    return -residuals @ matrix @ residuals / (len(labels) * labels.var())


def mmd(matrix, labels, strata):
    gram = np.exp(-(matrix**2) / (2 * np.quantile(matrix[matrix > 0], 0.5, method="lower") ** 2))
    inner = [gram[np.ix_(labels == group, labels == group)] for group in (0, 1)]
    means = [(part.sum() - len(part)) / (part.size - len(part)) for part in inner]
    return sum(means) - 2 * gram[np.ix_(labels == 0, labels == 1)].mean()


@pytest.mark.parametrize(
    ("reference", "case"),
    [
        (energy, ("0000111111", "aabcdddeff", "AAAAAAAAAA")),
        (mmd, ("0000111111", "aabcdddeff", "AAAAAAAAAA")),
        (energy, ("0001101111", "abcdefghij", "AAAAABBBBB")),
        (energy, ("0001101110", "aabcdeffgh", "AAAAABBBBB")),
    ],
)
def test_each_arrangement_is_scored_with_its_own_sizes(reference, case):
    labels, subjects, strata = coded(case)
    points = np.random.default_rng(0).normal(size=(10, 2)) + labels[:, None] + 3 * strata[:, None]
    values = np.array([reference(distances(points), other, strata) for other in allowed(labels, subjects, strata)])
    result = run(points, labels, {"subjects": subjects, "strata": strata}, test=reference.__name__, permutations=9999)
    assert result.statistic == pytest.approx(reference(distances(points), labels, strata))
    np.testing.assert_allclose(np.unique(result.null_distribution.round(7)), np.unique(values.round(7)), atol=2e-7)
    exact = (values >= result.statistic - 1e-9).mean()
    assert stats.binomtest(round(result.pvalue * 10_000) - 1, 9999, exact).pvalue > 1e-4


@pytest.mark.parametrize("name", ["unequal subjects", "subjects at two sites"])
def test_no_test_rejects_too_many_of_all_the_labellings(name):
    labels, subjects, strata = coded(SMALL[name])
    points = torch.tensor(np.random.default_rng(0).normal(size=(10, 2)))
    pvalues = []
    for other in allowed(labels, subjects, strata):
        comparison = StratifiedComparison(
            points, other, 0, permutations=1999, blocks=exchangeability_blocks(other, subjects, strata, 0)
        )
        pvalues.append([comparison.test(test, "exact").pvalue for test in TESTS])
    # The slack is four standard errors of a p-value from 2,000 arrangements.
    assert (np.arange(1, len(pvalues) + 1) / len(pvalues) - 0.045 <= np.sort(pvalues, axis=0).T).all()


@pytest.mark.parametrize("k", [1, 3])
def test_large_strata_get_trees_of_their_own(k):
    rng = np.random.default_rng(0)
    points, labels, strata = rng.normal(size=(90, 3)), rng.integers(2, size=90), np.arange(90) // 45
    ends = np.concatenate([labels[strata == site][kruskal(points[strata == site], k)[0]] for site in (0, 1)]).sum(1)
    result = run(points, labels, {"strata": strata}, k=k)
    assert (result.within_edges[0], result.cross_edges, result.within_edges[1]) == tuple(np.bincount(ends))
    assert result.method == "Friedman-Rafsky test, 199 permutations within strata"


def paired(rng, shift=0.0):
    subjects, labels = np.tile(np.arange(30), 2), np.repeat([0, 1], 30)
    points = 5 * rng.normal(size=(30, 2))[subjects] + rng.normal(size=(60, 2)) + shift * labels[:, None]
    return points, labels, {"subjects": subjects}


def sizes_apart(rng, shift=0.0):
    groups = np.arange(40) % 2
    subjects = np.repeat(np.arange(40), rng.integers(1, 3, 40) + 3 * groups)
    points = (rng.normal(size=(40, 2)) + shift * groups[:, None])[subjects] + 0.4 * rng.normal(size=(len(subjects), 2))
    return points, groups[subjects], {"subjects": subjects}


def tied(rng, shift=0.0):
    """Nearly every length is tied, so the order of the rows, which is by group, would show if it mattered."""
    subjects, labels = np.arange(96) // 2, np.arange(96) // 48
    return (
        rng.integers(2, size=(96, 1)) + shift * labels[:, None],
        labels,
        {"subjects": subjects, "strata": subjects % 3},
    )


POOLS = {
    "visits": lambda rng, shift=0.0: Visits(2 * shift, 40)(rng),
    "sites": lambda rng, shift=0.0: Sites(2 * shift, 120)(rng),
    "paired": paired,
    "sizes apart": sizes_apart,
    "tied": tied,
}


@pytest.mark.parametrize("name", POOLS)
def test_level_and_power(name):
    def rejections(shift, trials, tests):
        counts = Counter()
        for seed in range(trials):
            points, labels, metadata = POOLS[name](np.random.default_rng(seed), shift)
            blocks = exchangeability_blocks(labels, metadata.get("subjects"), metadata.get("strata"), seed)
            comparison = StratifiedComparison(torch.tensor(points * 1.0), labels, seed, permutations=39, blocks=blocks)
            counts.update({test: int(comparison.test(test, "exact").pvalue <= 0.05) for test in tests})
        return counts.values()

    assert max(rejections(0.0, LEVEL_TRIALS, ["friedman-rafsky", "energy"])) <= most_rejections(LEVEL_TRIALS)
    assert min(rejections(2.5, 4, TESTS)) >= fewest_rejections(4, 0.98)


@pytest.mark.parametrize("test", ["max-type", "cross-match", "energy", "mmd"])
def test_no_back_end_block_size_or_form_of_the_distances_changes_the_answer(test, two_threads):
    rng = np.random.default_rng(0)
    subjects = np.concatenate([rng.integers(60, size=150), 60 + np.arange(30) // 3])
    labels = np.where(subjects < 60, subjects % 2, np.arange(180) % 2)
    points, metadata = rng.normal(size=(180, 3)), {"subjects": subjects, "strata": subjects % 7 < 2}
    order = np.argsort(labels, kind="stable")
    first = run(points, labels, metadata, test=test)
    for other in (
        run(points, labels, metadata, test=test, backend="tensor", max_memory=2**16),
        run(distances(points)[:, order], labels, metadata, test=test, metric="precomputed"),
    ):
        assert other.pvalue == first.pvalue
        np.testing.assert_allclose(other.null_distribution, first.null_distribution, atol=1e-9)


@pytest.mark.parametrize("metric", ["cosine", "manhattan"])
def test_other_metrics_see_a_shift_within_pairs(metric):
    points, labels, metadata = paired(np.random.default_rng(0), 3.0)
    assert run(np.column_stack([points, np.full(60, 40)]), labels, metadata, metric=metric, k=2).reject


def test_subjects_trade_labels_with_those_of_equal_size():
    _, labels, metadata = Visits(frequent=True)(np.random.default_rng(0))
    blocks, sizes = (
        exchangeability_blocks(labels, metadata["subjects"], None, 0),
        np.bincount(metadata["subjects"])[metadata["subjects"]],
    )
    assert len(blocks.rows) == len(labels) and not blocks.sizes_vary
    assert ((drawn(blocks, labels, 20) - labels) @ np.eye(9)[sizes] == 0).all()


def test_subjects_are_cut_to_one_size_if_size_tells_the_groups_apart():
    (note,) = run(*sizes_apart(np.random.default_rng(0))).notes
    assert "differs by group" in note and "left out" in note


def test_a_few_unequal_subjects_all_trade_labels():
    rng, subjects = np.random.default_rng(0), np.repeat(np.arange(10), [9, 30, 12, 41, 25, 7, 19, 50, 33, 15])
    result = run(
        rng.normal(size=(len(subjects), 2)) + 3 * (subjects[:, None] % 2), subjects % 2, {"subjects": subjects}
    )
    assert result.reject and "exact if that number does not depend on the group" in result.notes[0]


@pytest.mark.parametrize("test", ["friedman-rafsky", "cross-match"])
def test_graphs_are_not_misled_if_the_larger_subjects_are_of_one_group(test):
    subjects = np.repeat(np.arange(12), [1, 1, 2, 2, 2, 8, 3, 7, 7, 8, 8, 8])
    pools = np.random.default_rng(0).normal(size=(40, len(subjects), 2))
    results = [
        run(pool, subjects // 6, {"subjects": subjects}, test=test, seed=seed) for seed, pool in enumerate(pools)
    ]
    assert "different numbers of rows" in results[0].notes[-1]
    assert sum(result.pvalue <= 0.25 for result in results) <= most_rejections(40, 0.25)


def test_rows_with_nothing_to_compare_are_left_out():
    points, labels, metadata = Sites(size=100)(np.random.default_rng(0))
    results = [
        run(np.vstack([points, np.full((3, 6), far)]), [*labels, 0, 1, 1], {"strata": [*metadata["strata"], 7, 8, 8]})
        for far in (0, 99)
    ]
    assert results[0] == results[1] and "had none of the other group" in results[0].notes[-1]


def test_metadata_that_restrict_nothing_change_nothing():
    x, y = np.random.default_rng(0).normal(size=(2, 20, 2))
    options = {"test": "cross-match", "seed": 0}
    assert lets.two_sample_test(x, y, subjects=range(40), strata=[1] * 40, **options) == lets.two_sample_test(
        x, y, **options
    )


def test_too_few_arrangements_are_reported():
    subjects = np.arange(60) // 10
    with pytest.warns(UserWarning, match="only 20 arrangements.* about 0.1, above alpha=0.05"):
        result = run(np.arange(60.0) ** 0.5, subjects // 3, {"subjects": subjects}, test="energy", permutations=9999)
    assert "only 20" in result.reason and result.pvalue == pytest.approx(0.1, abs=0.012)


@pytest.mark.parametrize(
    ("metadata", "options", "message"),
    [
        ({"strata": list("AABBCCCC")}, {}, "No stratum holds rows of both groups"),
        ({"subjects": list("abcdabcd"), "strata": list("AABBBBAA")}, {}, "no subject has rows of both groups within"),
        ({"subjects": list("aabbccdd"), "strata": list("ABABAABB")}, {}, "same set of strata"),
        ({"strata": list("ABABABAB")}, {"pvalue": "asymptotic"}, "no asymptotic p-value"),
        ({"strata": list("ABABABAB")}, {"pvalue": "asymptotic", "test": "cross-match"}, "no asymptotic p-value"),
        ({"subjects": [1, 1, 2, None, 3, 3, 4, 4]}, {}, "x, row 3: subjects has no value"),
        ({"strata": [1, 2, 1, 2, 1, np.nan, 1, 2]}, {}, "y, row 1: strata has no value"),
        ({"subjects": [1, 1, 2, 2]}, {}, "8 rows, and subjects has 4 values"),
    ],
)
def test_refusals(metadata, options, message):
    with pytest.raises(ValueError, match=message):
        lets.two_sample_test([0.0, 1, 2, 3], [4.0, 5, 6, 7], **metadata, **options)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("test", TESTS)
def test_degenerate_pools(test):
    for points, labels, subjects in [
        (np.ones(8), [0] * 4 + [1] * 4, [0, 0, 0, 1, 2, 2, 3, 3]),
        ([0.0, 0.1, 5, 5.1, 5.2], [0, 0, 1, 1, 1], [0, 0, 1, 1, 1]),
        ([0.0, 1], [0, 1], [0, 0]),
    ]:
        result = run(points, labels, {"subjects": subjects}, test=test)
        assert np.isfinite(result.statistic) and result.pvalue > 0.2

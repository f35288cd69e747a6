"""Energy, MMD and the fused test, whose pairs come in tiles."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lets_torch as lets
from benchmarks.problems import Blob
from lets_torch.graphs import lengths
from lets_torch.graphs.space import Space
from lets_torch.inference import all_pairs
from lets_torch.inference.all_pairs import AllPairs
from lets_torch.inference.permutations import pack
from tests.references import distances, fewest_rejections

METRICS = st.sampled_from(["euclidean", "manhattan", "cosine", "precomputed"])


def awkward_rows(seed, n):
    """Equal rows, near ones, and clusters far from the origin."""
    rng = np.random.default_rng(seed)
    x = rng.integers(1, rng.choice([2, 3, 1000]), size=(n, rng.integers(1, 6))) * 0.1
    return x + rng.choice([0, 1e-7]) * rng.normal(size=x.shape) + rng.choice([0, 1e6]) * rng.integers(2, size=(n, 1))


def space_of(x, metric):
    points = distances(x) if metric == "precomputed" else x
    return Space.of(torch.from_numpy(points)[None], metric, torch.arange(len(x))), distances(points, metric)


@given(seed=st.integers(0, 2**32), n=st.integers(2, 70), metric=METRICS)
def test_tiles_hold_every_length_to_its_last_digits(seed, n, metric):
    space, expected = space_of(awkward_rows(seed, n), metric)
    found = np.zeros((n, n))
    for rows, columns, tile in lengths.length_tiles(space, 24):
        found[rows, columns] = tile
    np.testing.assert_allclose(found, np.triu(expected, 1), rtol=1e-10, atol=1e-15 * (metric == "cosine"))


@given(
    seed=st.integers(0, 2**32), n=st.integers(2, 70), workspace=st.sampled_from([2**8, 2**20]), sites=st.integers(1, 3)
)
def test_the_median_is_exact_in_any_memory(seed, n, workspace, sites):
    (space, matrix), blocks = space_of(awkward_rows(seed, n // 2 + 1), "manhattan"), np.arange(n // 2 + 1) % sites
    counted = matrix[(matrix > 0) & (blocks[:, None] == blocks)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lengths, "_GUESSING_ROWS", 4)
        median = lengths.median_length(space, torch.from_numpy(blocks), workspace)
    assert median == pytest.approx(np.quantile(counted, 0.5, method="lower") if len(counted) else 1, rel=1e-12, abs=0)


@pytest.mark.parametrize("coarse", [False, True])
@pytest.mark.parametrize("sites", [0, 4])
def test_sums_match_the_whole_matrix(sites, coarse):
    rng = np.random.default_rng(0)
    x, labels, blocks = rng.normal(size=(75, 3)), rng.integers(2, size=(9, 75)), np.arange(75) % max(sites, 1)
    (space, matrix), words = space_of(x, "euclidean"), torch.from_numpy(np.array([pack(line) for line in labels]))
    pairs = AllPairs(space, [0.5, 2.0], torch.from_numpy(blocks) if sites else None, coarse=coarse)
    within = pairs.within(words, compiled=False, workspace=2**14)
    for kind, width in enumerate([0.5, 2.0]):
        gaps = 1 - np.exp(-((matrix / width) ** 2))
        if sites:
            same = blocks[:, None] == blocks
            centring = np.eye(75) - same / same.sum(1)
            gaps = centring @ gaps @ centring
            gaps = gaps - (gaps.diagonal() + gaps.diagonal()[:, None]) / 2
        elif coarse:
            gaps = np.rint(gaps * 4096) / 4096
        expected = [[side @ gaps @ side / 2 for side in (1 - line, line)] for line in labels]
        np.testing.assert_allclose(within[:, kind], expected, rtol=1e-12)
        assert pairs.totals[kind] == pytest.approx(gaps.sum() / 2, rel=1e-12)


@pytest.mark.parametrize("test", ["energy", "mmd"])
@pytest.mark.parametrize(
    ("draw", "first", "precision"),
    [
        (lambda rng: rng.normal(size=(300, 40)) + 1e8, 150, torch.float32),
        (lambda rng: rng.lognormal(0, 0.5, size=(300, 4)), 9, torch.float32),
        (lambda rng: 0.1 * rng.integers(3, size=(300, 1)), 150, torch.float32),
        (lambda rng: np.append(rng.normal(size=299), 1e6), 150, torch.float64),
        (lambda rng: 1e30 * rng.normal(size=(300, 2)), 150, torch.float64),
    ],
    ids=["offset", "lopsided", "tied", "outlier", "huge"],
)
def test_float32_gives_the_pvalue_of_float64(draw, first, precision, test, monkeypatch):
    x = draw(np.random.default_rng(0)).reshape(300, -1)
    expected = lets.two_sample_test(x[:first], x[first:], test=test, permutations=199, seed=0)
    monkeypatch.setattr(lengths, "_MOST_FLOAT64_ROWS", 100)
    # As on a GPU, where a sum runs over thousands of columns.
    monkeypatch.setattr(all_pairs, "tile_side", lambda *_: 4096)
    found = lets.two_sample_test(x[:first], x[first:], test=test, permutations=199, seed=0)
    assert lengths.length_dtype(space_of(x, "euclidean")[0]) == precision
    assert found.pvalue == expected.pvalue
    np.testing.assert_allclose(
        found.null_distribution, expected.null_distribution, atol=1e-4 * expected.null_distribution.std()
    )


def test_a_few_rows_tie_with_their_like_among_many():
    x = 0.3 * np.random.default_rng(0).integers(2, size=(2000, 1))
    result = lets.two_sample_test(x[:2], x[2:], test="mmd", permutations=99, seed=0)
    gaps = abs(result.null_distribution - result.statistic)
    assert (gaps < 1e-6).any() and gaps[gaps < 1e-6].max() < 1e-12


def blob(rng):
    features, labels = Blob(size=500)(rng)
    return features[labels == 0], features[labels == 1]


@pytest.mark.parametrize(
    "draw",
    [
        blob,
        lambda rng: rng.normal(size=(2, 60, 18)) + np.outer([0, 1.1], np.eye(18)[0])[:, None],
        lambda rng: rng.normal(size=(2, 50, 100)) * np.array([1, 1.08])[:, None, None],
    ],
    ids=["detail", "shift", "spread"],
)
def test_the_fused_test_finds_each_kind_of_difference(draw):
    rng = np.random.default_rng(0)
    found = sum(lets.two_sample_test(*draw(rng), test="fused", permutations=99, seed=s).reject for s in range(20))
    assert found >= fewest_rejections(20, 0.9)


def test_the_fused_test_does_not_care_for_units_or_which_group_is_first():
    x, y = np.random.default_rng(0).normal(size=(2, 40, 3)) + np.array([0, 0.3])[:, None, None]
    plain, scaled, swapped = (
        lets.two_sample_test(*groups, test="fused", seed=0) for groups in [(x, y), (x * 2.0**400, y * 2.0**400), (y, x)]
    )
    assert plain.statistic == pytest.approx(scaled.statistic) and plain.pvalue == pytest.approx(
        swapped.pvalue, abs=0.03
    )

"""Subjects as bags of tiles, in studies and with all labels known."""

import json
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lets_torch as lets
from lets_torch.designs.tile_ranking import ranked_tiles, shares_of_maximum
from lets_torch.preprocessing.metadata import POOLINGS
from lets_torch.preprocessing.pooling import equally_many, size_bands
from lets_torch.study.study import folder_of
from tests.levels import rejections
from tests.references import most_rejections
from tests.study.test_study import finish
from tests.test_docs import follow

pytestmark = pytest.mark.slow
DESIGN = lets.Adaptive(40, permutations=199)


def slides(rng, count=120, tiles=20, width=6):
    """Tiles of eight kinds. In group 1, each slide's first tile is of a ninth, which lies at the mean of the others."""
    kinds = 5 * rng.normal(size=(9, width))
    kinds[8] = kinds[:8].mean(0)
    subjects = np.repeat(np.arange(count), tiles)
    labels = subjects % 2
    kind_of_tile = rng.integers(8, size=len(subjects))
    kind_of_tile[tiles :: 2 * tiles] = 8
    return kinds[kind_of_tile] + rng.normal(size=(len(subjects), width)), labels, subjects


TILES, LABELS, SLIDES = slides(np.random.default_rng(0))


def compare(tiles, labels, subjects, pooling, **options):
    order = labels.argsort(kind="stable")
    x, y = np.split(tiles[order], [(labels == 0).sum()])
    options = {"test": "energy", "permutations": 199, "seed": 0} | options
    return lets.two_sample_test(x, y, subjects=subjects[order], pooling=pooling, **options)


@pytest.mark.parametrize("width", [6, 300])
def test_prototypes_find_one_odd_tile_that_a_mean_hides(width):
    def draw(pooling, rng):
        tiles, labels, subjects = slides(rng, width=width)
        return tiles, labels, {"subjects": subjects, "pooling": pooling}

    assert rejections(lambda rng: draw("prototypes", rng), [DESIGN], 4) == [4]
    assert rejections(lambda rng: draw("mean", rng), [DESIGN], 4) <= [2]


def test_one_row_finds_a_label_that_belongs_to_the_row():
    def draw(pooling, rng):
        answers = rng.normal(size=(1500, 3))
        labels = answers[:, 0] + rng.normal(size=1500) > 0
        return answers, labels, {"subjects": np.arange(1500) // 15, "pooling": pooling}

    assert rejections(lambda rng: draw("one", rng), [DESIGN], 20) >= [17]
    assert rejections(lambda rng: draw("mean", rng), [DESIGN], 20) <= [12]


def larger_bags_in_one_group(rng, count=70):
    groups = np.arange(count) % 2
    subjects = np.repeat(np.arange(count), rng.integers(2, 4, count) + 6 * groups * (rng.random(count) < 0.9))
    return rng.normal(size=(len(subjects), 2)), groups[subjects], subjects


def test_larger_bags_in_one_group_are_no_difference_in_a_study():
    """Without the cut to one size, most of these studies reject. benchmarks/bags.py has more trials."""

    def draw(rng):
        tiles, labels, subjects = larger_bags_in_one_group(rng, count=60)
        return tiles, labels, {"subjects": subjects, "pooling": "prototypes"}

    assert rejections(draw, [lets.Adaptive(30, rounds=2, permutations=99)], 100) <= [most_rejections(100)]


@pytest.mark.parametrize("pooling", ["mean", "prototypes"])
def test_larger_bags_in_one_group_are_no_difference_with_all_labels(pooling):
    draws = (larger_bags_in_one_group(np.random.default_rng(seed)) for seed in range(100))
    found = sum(compare(*draw, pooling, seed=seed).reject for seed, draw in enumerate(draws))
    assert found <= most_rejections(100)


@settings(max_examples=30)
@given(st.lists(st.tuples(st.integers(1, 40), st.integers(0, 1), st.integers(0, 1)), min_size=1, max_size=60))
def test_bags_of_a_band_share_a_stratum_and_are_cut_to_its_smallest(bags):
    sizes, groups, strata = np.array(bags).T
    bands = size_bands(strata, sizes, groups, fewest=2)
    of_row = np.repeat(np.arange(len(bags)), sizes)
    counted = equally_many(of_row, np.random.default_rng(0).random(len(of_row)), bands)
    by_band = pd.DataFrame({"size": sizes, "stratum": strata}).groupby(bands)
    assert (by_band["stratum"].nunique() == 1).all()
    assert (np.bincount(of_row, counted) == by_band["size"].transform("min")).all()


def test_groups_whose_bags_never_share_a_size_can_still_be_compared():
    subjects = np.repeat(np.arange(40), [3] * 20 + [50] * 20)
    labels = (subjects >= 20).astype(int)
    result = compare(np.random.default_rng(0).normal(size=(1060, 2)) + labels[:, None], labels, subjects, "mean")
    assert result.reject
    assert "940 random rows were left out" in result.notes[-1]


def test_the_mean_is_the_test_of_a_table_of_means():
    means = pd.DataFrame(TILES).groupby(SLIDES).mean().to_numpy()
    expected = lets.two_sample_test(means[::2], means[1::2], test="energy", permutations=199, seed=0)
    result = compare(TILES, LABELS, SLIDES, "mean")
    assert result.statistic == pytest.approx(expected.statistic)
    assert result.pvalue == expected.pvalue
    assert result.sizes == (1200, 1200)


@pytest.mark.parametrize("pooling", POOLINGS)
def test_a_subject_in_both_groups_has_two_bags_that_trade_labels(pooling):
    rng = np.random.default_rng(0)
    sizes = rng.integers(3, 12, 60)
    subjects = np.repeat(np.arange(60) % 30, sizes)
    labels = np.repeat(np.arange(60) // 30, sizes)
    tiles = 20 * rng.normal(size=(30, 2))[subjects] + rng.normal(size=(len(labels), 2)) + 2 * labels[:, None]
    result = compare(tiles, labels, subjects, pooling)
    assert result.reject
    assert "within subjects" in result.method
    assert not any("none of the other group" in note for note in result.notes)


def test_the_fused_test_says_that_the_kinds_of_tile_differ():
    views = compare(TILES, LABELS, SLIDES, "prototypes", test="fused").views
    assert views["differs"].to_dict() == {"prototypes": True, "mean": False}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "tiles",
    [np.ones((48, 3)), np.arange(48.0)[:, None] % 2, 1e40 * TILES[:48], 1e9 + TILES[:48], np.eye(48, 90, dtype="f2")],
    ids=["constant", "two values", "huge", "far from zero", "wide"],
)
@pytest.mark.parametrize("size", [1, 4])
def test_awkward_tiles_get_a_pvalue(tiles, size):
    subjects = np.arange(48) // size
    labels = subjects % 2
    assert 0 < compare(tiles, labels, subjects, "prototypes").pvalue <= 1
    study = lets.label_efficient_test(
        tiles, labels.__getitem__, lets.Adaptive(10, permutations=99), subjects=subjects, pooling="prototypes"
    )
    assert np.isfinite(study.scores).all()


def test_a_pooling_that_cannot_apply_is_refused_before_any_label():
    def study(**options):
        return lets.label_efficient_test(TILES, pytest.fail, DESIGN, **options)

    with pytest.raises(ValueError, match="Did you mean 'prototypes'"):
        study(subjects=SLIDES, pooling="prototype")
    with pytest.raises(ValueError, match="needs subjects="):
        study(pooling="one")
    with pytest.raises(ValueError, match="cannot adjust for covariates"):
        study(subjects=SLIDES, covariates=SLIDES, pooling="prototypes")
    with pytest.raises(ValueError, match="precomputed distances have none"):
        compare(1 - np.eye(40), np.arange(40) // 20, np.arange(40) // 2, "mean", metric="precomputed")


@pytest.mark.parametrize("pooling", ["prototypes", "one"])
def test_a_stored_study_keeps_its_pooling(pooling, tmp_path):
    lets.Study.create(tmp_path / "study", TILES, DESIGN, subjects=SLIDES, pooling=pooling)
    stored = finish(lets.Study.open(tmp_path / "study"), LABELS)
    in_memory = lets.label_efficient_test(TILES, LABELS.__getitem__, DESIGN, subjects=SLIDES, pooling=pooling)
    by_mean = lets.label_efficient_test(TILES, LABELS.__getitem__, DESIGN, subjects=SLIDES)
    assert stored.queried.tolist() == in_memory.queried.tolist() != by_mean.queried.tolist()


def test_the_odd_tile_is_the_one_that_raised_its_slides_score_most(tmp_path):
    study = lets.Study.create(tmp_path / "study", TILES, DESIGN, subjects=SLIDES, pooling="prototypes")
    scores = finish(study, LABELS).scores
    odd_tiles = np.arange(20, 2400, 40)
    ranked = ranked_tiles(folder_of(study).selector.prepared, scores, odd_tiles + 7)
    assert np.mean([tiles.rows[0] for tiles in ranked] == odd_tiles) > 0.9
    assert sorted(ranked[0].rows) == list(range(20, 40))


def test_shares_of_a_maximum_are_the_mean_gains_over_all_orders():
    values = np.random.default_rng(0).integers(4, size=(5, 3)).astype(float)
    expected = np.zeros_like(values)
    for order in map(list, permutations(range(5))):
        expected[order] += np.diff(np.maximum.accumulate(values[order]), axis=0, prepend=0) / 120
    assert shares_of_maximum(values) == pytest.approx(expected)


def test_the_command_takes_a_pooling(command):
    table = pd.DataFrame(TILES, columns=list("abcdef")).assign(slide=SLIDES, arm=LABELS)
    table.to_csv("tiles.csv", index=False)
    options = "--subjects slide --pooling prototypes"
    compared = json.loads(command(f"compare tiles.csv --group-column arm --test fused {options} --json").out)
    assert compared["views"]["prototypes"]["differs"]

    command(f"start study --features tiles.csv --exclude arm --budget 40 {options}")
    assert finish(lets.Study.open("study"), LABELS).reject
    command("report study -o report.html")
    assert "prototypes" in Path("report.html").read_text()


def test_a_plan_simulates_the_pooling():
    def power(pooling, **evidence):
        plan = lets.plan(DESIGN, subjects=SLIDES, pooling=pooling, budgets=[40], trials=4, **evidence)
        return plan.table["power"].item()

    pilot = {"pilot": (TILES, LABELS), "pool_size": 2400}
    assert power("prototypes", **pilot) == 1 > power("mean", **pilot)
    assert power("one", features=TILES, effect_size=2) == 1


def test_the_manual(command):
    assert follow("docs/subjects.md", command)["result"].reject


@pytest.mark.parametrize(
    "design", [lets.Adaptive(40, confirm=16), lets.Sequential(60, batch=10), lets.ThreeStage(60)], ids=repr
)
def test_prototypes_go_with_every_design_and_with_strata_and_hints(design):
    tiles = TILES + np.outer(LABELS, [0, 0, 0, 0, 0, 4])
    options = {"strata": SLIDES // 60} if design.is_stratified else {}
    result = lets.label_efficient_test(
        tiles, LABELS.__getitem__, design, subjects=SLIDES, pooling="prototypes", hint=TILES[:, 0], **options
    )
    assert result.reject
    if design.confirming_labels:
        assert result.columns.index.tolist() == [5]

"""Labels that are planted in a real pool have the effect that was guessed, or that a pilot shows."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from benchmarks.problems import Age, Sites, Visits
from lets_torch.datasets.synthetic import Gaussians
from lets_torch.planning.effect_size import EffectSize, shift_problem
from lets_torch.planning.planting import pilot_effect
from lets_torch.planning.scenarios import planted_scenario
from lets_torch.preprocessing.features import Features
from lets_torch.preprocessing.metadata import GivenMetadata, checked_metadata
from lets_torch.preprocessing.views import views_of
from tests.references import most_rejections


def pool_of(features, **metadata):
    return Features(features, metadata=checked_metadata(GivenMetadata(**metadata), len(features)))


def planted(pool, size, kind="binary", share=None):
    return planted_scenario(pool, EffectSize(effect_size=size, share=share), kind, None, 0)


def cohens_d(column, labels):
    groups = pd.Series(column).groupby(labels)
    return np.ptp(groups.mean()) / (column - groups.transform("mean")).std()


def effect_of(features, labels, pilot, kind="binary", **metadata):
    return pilot_effect(pool_of(features, **metadata), np.arange(pilot), labels[:pilot], kind, 0)


@pytest.mark.parametrize(("kind", "share", "size"), [("binary", None, 0), ("binary", 0.2, 0.8), ("groups", 0.2, 1.2)])
def test_the_groups_lie_d_apart_in_a_normal_skewed_or_binary_column(kind, share, size):
    rng = np.random.default_rng(0)
    normal = rng.normal(size=20_000)
    for column, scores in [(normal, normal), (np.exp(3 * normal), normal), (normal > 0.5, normal > 0.5)]:
        features, labels, _ = planted(pool_of(column), size, kind, share).draw(rng)
        assert np.array_equal(features, column) and np.bincount(labels).min() == 20_000 * (share or 0.5)
        assert cohens_d(scores.astype(float), labels) == pytest.approx(size, abs=0.07)


def test_a_measurement_has_the_correlation_of_the_made_up_pools():
    rng = np.random.default_rng(0)
    features, labels, _ = planted(pool_of(rng.normal(size=20_000)), 1, "numeric").draw(rng)
    assert stats.pearsonr(features, labels).statistic == pytest.approx(1 / np.sqrt(5), abs=0.02)


def test_each_study_takes_one_of_the_columns_that_can_hold_the_effect():
    rng = np.random.default_rng(0)
    features = np.column_stack([rng.normal(size=(2000, 2)), rng.random(2000) < 0.02, np.arange(2000) == 0])
    scenario = planted(Features(features, views=(1, 3)), 1)
    pools = list(map(scenario.draw, rng.spawn(20)))
    gaps = np.array([[cohens_d(column, labels) for column in features.T] for _, labels, _ in pools])
    assert set(gaps.argmax(1)) == {0, 1} and gaps.max(1) == pytest.approx(1, abs=0.2)
    assert scenario.assumptions[-1].endswith("left out: 2.") and views_of(pools[0][0]) == (1, 3)


def test_the_effect_is_that_between_subjects_of_one_site_and_age():
    rng = np.random.default_rng(0)
    own, age, site = rng.normal(size=5000), rng.normal(size=5000), rng.integers(2, size=5000)
    given = {"subjects": np.arange(5000).repeat(2), "strata": site.repeat(2), "covariates": age.repeat(2)}
    _, labels, metadata = planted(pool_of((own + age + site).repeat(2), **given), 0.8).draw(rng)
    assert np.array_equal(labels[::2], labels[1::2]) and metadata.keys() == given.keys()
    assert [cohens_d(each, labels[::2]) for each in (own, age, site)] == pytest.approx([0.8, 0, 0], abs=0.1)


def test_the_range_holds_the_true_correlation_and_narrows_with_the_pilot():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(600, 10))
    labels = (rng.random(600) < special.ndtr(0.5 * features[:, 0])).astype(np.int64)
    # By Stein's lemma, the covariance is the mean slope of the chance.
    truth = 2 * 0.5 / np.sqrt(2 * np.pi * 1.25)
    small, large = (effect_of(features, labels, size) for size in (60, 400))
    assert large.weak < truth < large.strong and large.measured == pytest.approx(truth, abs=0.13)
    assert large.weak / large.strong > small.weak / small.strong and not large.may_be_null


def test_a_pilot_without_a_difference_says_so_however_many_columns_it_has():
    rng = np.random.default_rng(0)
    effects = [effect_of(*Gaussians(0, 100, size=80)(rng), 80) for _ in range(12)]
    assert sum(not effect.may_be_null for effect in effects) <= most_rejections(12)
    assert np.median([effect.labels.correlation for effect in effects]) < 0.15


def test_a_difference_in_spread_is_seen_and_planted():
    rng = np.random.default_rng(0)
    features, labels = Gaussians(0, 5, variance=3, size=600)(rng)
    drawn = effect_of(features, labels, 150).labels(rng)
    assert features[drawn == 1].var() > 2 * features[drawn == 0].var()


@pytest.mark.parametrize("problem", [Sites, Age])
def test_what_strata_and_covariates_explain_is_no_effect(problem):
    rng = np.random.default_rng(0)
    pools = [problem(size=200)(rng) for _ in range(6)]
    found = [not effect_of(features, labels, 200, **metadata).may_be_null for features, labels, metadata in pools]
    assert sum(found) <= most_rejections(6) and not effect_of(*pools[0][:2], 200).may_be_null
    features, labels, metadata = problem(1.5, size=200)(rng)
    assert not effect_of(features, labels, 200, **metadata).may_be_null


def test_a_subject_counts_once():
    features, labels, metadata = Visits(subjects=60)(np.random.default_rng(0))
    assert effect_of(features, labels, len(labels), **metadata).count == 60


def test_labels_of_extreme_rows_do_not_inflate_the_effect():
    rng = np.random.default_rng(0)
    column = rng.normal(size=3000)
    labels, ends = (rng.random(3000) < special.ndtr(0.3 * column)).astype(np.int64), np.argsort(-abs(column))[:200]
    effect, truth = pilot_effect(pool_of(column), ends, labels[ends], "binary", 0), stats.pearsonr(column, labels)[0]
    assert effect.weak < truth < effect.strong and effect.measured > 1.7 * truth


def test_planted_labels_are_like_the_pilots():
    rng = np.random.default_rng(0)
    features, values = shift_problem("numeric", 1.0, 3, 600, None)(rng)
    assays = np.exp(3 * values).clip(min=0.5)
    drawn = effect_of(features, assays, 200, "numeric").labels(rng)
    assert np.array_equal(np.sort(drawn), np.sort(assays[:200]).repeat(3))
    assert stats.spearmanr(features[:, 0], drawn)[0] > 0.6
    features, groups = Gaussians(1.0, 3, size=600, share=0.3)(rng)
    groups = np.where(groups, 1, 2 * rng.integers(2, size=600))
    drawn = effect_of(features, groups, 200, "groups").labels(rng)
    assert np.array_equal(np.bincount(drawn), 3 * np.bincount(groups[:200]))
    assert pd.Series(features[:, 0]).groupby(drawn).mean().tolist() == pytest.approx([-1, 1, -1], abs=0.35)

"""What a score follows: named columns, and the views of images."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats
from sklearn.datasets import load_sample_image
from sklearn.linear_model import LinearRegression

import lets_torch as lets
from lets_torch.inference.description import describe_scores
from lets_torch.preprocessing.features import Features
from lets_torch.preprocessing.named_columns import telling_columns

VIEWS = (80, 20, 10, 14, 18)


def test_candidates_are_ranked_by_their_signed_correlation():
    rng = np.random.default_rng(0)
    age, dose, noise = rng.normal(size=(3, 500))
    has_word = rng.random(500) < 0.2
    scores = age - 2 * dose + has_word
    frame = describe_scores(
        scores,
        columns=pd.DataFrame({"age": np.exp(5 * age), "same": 1.0}),
        phrases=pl.DataFrame({"a dose": dose}),
        concepts={"noise": torch.from_numpy(noise)},
        words={"age": has_word},
    ).frame()
    kinds = [("a dose", "phrase"), ("age", "column"), ("age (word)", "word"), ("noise", "concept")]
    assert list(frame["kind"].items()) == kinds
    normal_scores = stats.norm.ppf((stats.rankdata(age) - 0.5) / 500)
    assert frame.loc["age", "correlation"] == pytest.approx(stats.pearsonr(scores, normal_scores).statistic)
    winsorised = stats.mstats.winsorize(dose, 0.01)
    assert frame.loc["a dose", "correlation"] == pytest.approx(stats.pearsonr(scores, winsorised).statistic, abs=1e-3)
    assert frame.loc["age (word)", "correlation"] == pytest.approx(stats.pointbiserialr(has_word, scores).statistic)
    assert "no test" in repr(frame)
    assert "no test" in frame.attrs["note"]


@pytest.mark.parametrize("marked", [2, 100])
def test_a_concept_may_be_a_truth_value_however_rare(marked):
    is_marked = np.arange(500) < marked
    scores = is_marked + np.random.default_rng(0).normal(size=500)
    (found,) = describe_scores(scores, concepts={"marked": is_marked}).candidates
    assert found.correlation == pytest.approx(stats.pointbiserialr(is_marked, scores).statistic)


def test_rows_without_a_score_play_no_part_and_a_gap_is_the_median():
    scores = np.array([np.nan, 1, 2, 3, 5])
    (found,) = describe_scores(scores, concepts=pd.Series([9, 1, None, 3, 2], dtype="Int64", name="size")).candidates
    (plain,) = describe_scores(scores[1:], concepts={"size": [1, 2.5, 3, 2]}).candidates
    assert found.correlation == plain.correlation
    assert found.values.tolist() == [9, 1, 2.5, 3, 2]


def test_a_constant_score_has_no_candidates():
    frame = describe_scores(np.zeros(5), columns={"age": np.arange(5)}).frame()
    assert frame.empty
    assert list(frame) == ["kind", "correlation"]


@pytest.mark.parametrize(
    ("names", "are_shown"),
    [
        ([f"embedding[{number}]" for number in range(16)], False),
        (list(map(str, range(28))), False),
        ([f"emb_{number}" for number in range(64)], False),
        ([f"x{number}" for number in range(20)], True),
        ([f"V{number}" for number in range(1, 385)], False),
        ([f"q{number}" for number in range(1, 41)], True),
        ([f"ENSG{number:05}" for number in range(3, 900, 3)], True),
    ],
)
def test_coordinates_of_an_embedding_are_never_candidates(names, are_shown):
    features = Features(np.zeros((20, len(names) + 1)), names=["age", *names])
    assert telling_columns(features) == list(range(len(names) + 1 if are_shown else 1))


@pytest.mark.parametrize(
    ("concepts", "message"),
    [(np.ones((3, 2)), "frame or a dictionary"), ({"a": [1, 2]}, "each of 3 rows"), ({"a": list("xyz")}, "'a' in")],
)
def test_concepts_must_be_named_numbers(concepts, message):
    with pytest.raises(ValueError, match=message):
        describe_scores(np.arange(3), concepts=concepts)


def test_the_shortlist_passes_over_a_candidate_that_repeats_another():
    height, weight = np.random.default_rng(0).normal(size=(2, 200))
    columns = {"metres": height, "less feet": -3.3 * height, "weight": weight}
    first, second = describe_scores(2 * height - weight, columns=columns).shortlist(3)
    assert first.name in ("metres", "less feet")
    assert second.name == "weight"
    assert (second.values == weight).all()


def test_a_views_strength_is_its_adjusted_multiple_correlation():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(600, sum(VIEWS)))
    colour = features[:, 110:123]
    scores = colour[:, :4].sum(1) + rng.normal(size=600)
    description = describe_scores(scores, image_features=features, views=VIEWS)
    regression = LinearRegression().fit(colour, scores)
    adjusted = 1 - (1 - regression.score(colour, scores)) * 599 / (599 - 13)
    assert description.acquisition == "colour"
    assert description.candidates[0].correlation == pytest.approx(adjusted**0.5)
    np.testing.assert_allclose(description.candidates[0].values + scores.mean(), regression.predict(colour), atol=1e-9)


def test_a_wide_view_gains_nothing_from_its_width():
    """Unadjusted, 80 columns of noise would reach a correlation of 0.4 on these 500 rows."""
    rng = np.random.default_rng(0)
    firsts = []
    for _ in range(20):
        age, noise = rng.normal(size=(2, 500))
        features = rng.normal(size=(500, sum(VIEWS)))
        description = describe_scores(0.35 * age + noise, image_features=features, views=VIEWS, columns={"age": age})
        assert description.acquisition is None
        firsts.append(description.candidates[0].name)
    assert firsts.count("age") >= 18


@pytest.mark.parametrize("views", [VIEWS, (*VIEWS, 12), (20, 10, 7, 18, 32, 32, 32, 32, 32)])
def test_content_and_a_models_views_are_one_candidate(views):
    features = np.random.default_rng(0).normal(size=(1000, sum(views)))
    column = 0 if views == VIEWS else -1
    description = describe_scores(features[:, column], image_features=features, views=views)
    assert description.candidates[0].name == "content"
    assert len(description.candidates) == 5
    assert description.acquisition is None


def test_views_of_texts_are_no_candidates():
    features = np.random.default_rng(0).normal(size=(50, 200))
    assert not describe_scores(features[:, 0], image_features=features, views=(100, 100)).candidates


@given(st.integers(2, 60), st.integers(0, 99))
def test_strengths_are_correlations_however_few_the_images(rows, seed):
    features = np.random.default_rng(seed).normal(size=(rows, sum(VIEWS)))
    frame = describe_scores(features[:, seed], image_features=features, views=VIEWS).frame()
    assert frame["correlation"].between(0, 1).all()


DAMAGE = {
    "blur": (lambda images, _: ndimage.gaussian_filter(images, (0, 0.8, 0.8, 0)), "sharpness and noise"),
    "noise": (lambda images, rng: images + rng.normal(0, 8, images.shape), "sharpness and noise"),
    "cast": (lambda images, _: images + np.array([-20, 20, -20]), "colour"),
}


@pytest.mark.filterwarnings("ignore:About .* nearly duplicate")  # The crops overlap.
@pytest.mark.parametrize("kind", DAMAGE)
def test_the_view_that_measures_the_damage_comes_first(kind):
    damage, view = DAMAGE[kind]
    rng = np.random.default_rng(0)
    photograph = load_sample_image("china.jpg").astype(float)
    images = np.stack([photograph[y : y + 32, x : x + 32] for y, x in rng.integers((390, 600), size=(200, 2))])
    groups = np.arange(200) % 2
    images[1::2] = damage(images[1::2], rng)
    features = lets.image_features(np.rint(images).clip(0, 255).astype(np.uint8))
    result = lets.label_efficient_test(features, lambda rows: groups[rows], lets.Adaptive(40))
    description = describe_scores(result.scores, image_features=features, views=features.views)
    assert description.candidates[0].name == view
    assert description.acquisition == view

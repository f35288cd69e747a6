"""The fused test on features that come in views."""

from itertools import combinations

import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform

import lets_torch as lets
from lets_torch.preprocessing.views import named_views, with_views
from tests.references import most_rejections

pytestmark = pytest.mark.slow


def fused(values, views, **options):
    x, y = np.split(values, 2)
    options = {"permutations": 199, "seed": 0} | options
    return lets.two_sample_test(with_views(x, views), with_views(y, views), test="fused", **options)


def enumerated_pvalue(values):
    """Return the share of all ways to halve the rows whose MMD, at the median width, is as large as the observed."""
    lengths = pdist(values)
    kernel = squareform(np.exp(-((lengths / np.quantile(lengths, 0.5, method="lower")) ** 2)))
    size = len(values)
    signs = np.array([np.where(np.isin(range(size), half), 1, -1) for half in combinations(range(size), size // 2)])
    # With equal groups, the unbiased MMD rises with this quadratic form.
    forms = (signs @ kernel * signs).sum(1)
    return np.mean(forms >= forms[0] - 1e-9)


def test_a_views_pvalue_is_its_own_permutation_test_with_holms_correction():
    values = np.random.default_rng(0).normal(size=(12, 6))
    values[6:] += [2, 2, 0.5, 0.5, 0, 0]
    raw = np.array([enumerated_pvalue(view) for view in np.split(values, 3, axis=1)])
    expected = np.maximum.accumulate(np.sort(raw) * [3, 2, 1]).clip(max=1)
    views = fused(values, (2, 2, 2), permutations=49_999).views
    assert views.index.tolist() == [f"view {place + 1}" for place in raw.argsort()]
    assert views["pvalue"].to_numpy() == pytest.approx(expected, abs=0.02)


def test_views_that_do_not_differ_are_rarely_named_beside_one_that_does():
    """Without the correction, nearly half of these trials would name one of the other four."""
    named_wrongly = 0
    for seed in range(100):
        values = np.random.default_rng(seed).normal(size=(24, 5))
        values[12:, 0] += 4
        differs = fused(values, (1,) * 5, seed=seed, alpha=0.15, permutations=99).views["differs"]
        assert differs.pop("view 1")
        named_wrongly += differs.any()
    assert named_wrongly <= most_rejections(100, 0.15)


@pytest.mark.parametrize("channels", [1, 3])
def test_darker_images_differ_in_colour(channels):
    images = np.random.default_rng(0).random((40, 16, 16, channels)) / 2
    images[20:] += 0.3
    features = lets.image_features(images)
    result = fused(features, features.views, permutations=999)
    assert result.pvalue == 0.001
    assert result.views.index[0] == "colour"
    assert set(result.views.index) == {"content", "layout", "texture", "colour", "sharpness and noise"}


def test_the_views_of_a_model_count_as_one():
    views = named_views((20, 10, 14, 18, 32, 32, 32, 32, 32))
    assert list(views) == ["layout", "texture", "colour", "sharpness and noise", "model"]
    assert views["model"] == slice(62, 222)


def test_views_are_tested_within_strata():
    values = np.random.default_rng(0).normal(size=(80, 4))
    sites = np.repeat([0, 1, 0, 1], [30, 10, 10, 30])
    values[:, :2] += 5 * sites[:, None]
    values[40:, 2:] += 1.5
    assert fused(values, (2, 2), strata=sites).views["differs"].to_dict() == {"view 2": True, "view 1": False}


def test_without_views_the_result_is_that_of_the_last_release():
    result = fused(np.random.default_rng(0).normal(size=(40, 4)), ())
    assert result.statistic == pytest.approx(2.0710289325834386)
    assert result.pvalue == 0.43
    assert result.views is None

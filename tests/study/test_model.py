"""The classifier that a result holds."""

import json
import pickle
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from sklearn.linear_model import LogisticRegression
from torch import nn

import lets_torch as lets

RNG = np.random.default_rng(0)
NORMAL = RNG.normal(size=(600, 3))
POSTERIOR = 1 / (1 + np.exp(-2 * NORMAL[:, 0]))
Z = (RNG.random(600) < POSTERIOR).astype(int)
X = NORMAL * [1e-3, 50, 1] + [7, -300, 0]


def run(features, design=None, labels=Z, **options):
    return lets.label_efficient_test(features, labels.take, design or lets.ThreeStage(80, permutations=99), **options)


def test_it_is_fitted_to_all_labels_and_takes_rows_in_their_own_units():
    result = run(X, labels=np.array(["ill", "well"])[Z])
    standard = stats.zscore(X)
    expected = LogisticRegression().fit(standard[result.queried], Z[result.queried]).predict_proba(standard)
    for rows in (X, torch.from_numpy(X), pd.DataFrame(X), X.tolist()):
        np.testing.assert_allclose(result.model.predict_proba(rows), expected, atol=1e-4)
    np.testing.assert_allclose(result.model.predict_proba(X[:1]), expected[:1], atol=1e-4)
    with pytest.raises(ValueError, match=r"shape \(n, 3\); got \(600, 2\)"):
        result.model.predict(X[:, :2])


@pytest.mark.slow
def test_the_network_is_calibrated_and_survives_a_pickle():
    result = run(X, lets.ThreeStage(300, classifier="network", permutations=99))
    assert isinstance(result.model, lets.PosteriorNetwork)
    probabilities = result.model.predict_proba(torch.from_numpy(X))
    assert abs(probabilities.numpy() - POSTERIOR).mean() < 0.1
    assert np.array_equal(probabilities > 0.5, result.scores > 0)
    assert torch.equal(pickle.loads(pickle.dumps(result)).model.predict_proba(X), probabilities)
    assert "model" not in json.dumps(asdict(result), default=lambda array: array.tolist())
    assert len(pickle.dumps(result.model)) < X.nbytes + 8 * len(X)


@pytest.mark.slow
def test_layers_that_cannot_be_pickled_do_not_cost_the_result():
    class Local(nn.Linear):
        pass

    result = run(X, lets.ThreeStage(40, classifier=lambda width: Local(width, 1)))
    assert isinstance(result.model.layers, Local)
    restored = pickle.loads(pickle.dumps(result))
    assert restored == result
    with pytest.raises(ValueError, match="when the result was saved"):
        restored.model.predict_proba(X)


@pytest.mark.filterwarnings("ignore:Column .weight. lies between")
def test_a_messy_frame_is_read_as_the_pool_was(tmp_path):
    frame = pd.DataFrame(X, columns=["dose", "weight", "score"])
    frame["colour"] = np.where(NORMAL[:, 0] > 0.5, "Red", RNG.choice(["red", "blue", "NA"], 600))
    frame["grade"] = pd.Categorical(RNG.choice(["a", "A", "none"], 600))
    frame["code"] = list(RNG.normal(size=(600, 2)))
    frame["ignored"] = 1.0
    frame.loc[[3, 4, 5], "weight"] = [np.nan, -999, 1e7]
    reading = {"missing": "impute", "missing_code": ["-999"], "text": "one-hot", "exclude": ["ignored"]}
    study = lets.Study.create(tmp_path / "study", frame, lets.ThreeStage(80, permutations=99), **reading)
    while not study.done:
        rows = study.ask()
        study.tell(rows, Z[rows])
    for result in (run(frame, **reading), lets.Study.open(tmp_path / "study").result()):
        np.testing.assert_allclose(result.model.decision_function(frame), result.scores, atol=1e-5)
        np.testing.assert_allclose(result.model.decision_function(frame.iloc[3:6, ::-1]), result.scores[3:6], atol=1e-5)
    with pytest.raises(ValueError, match="no column 'dose'"):
        result.model.predict(frame.drop(columns="dose"))
    with pytest.raises(ValueError, match="'dose' must hold numbers"):
        result.model.predict(frame.assign(dose="high"))


@pytest.mark.parametrize(
    ("features", "reading"),
    [
        (X[:, 0], {}),
        (np.repeat(NORMAL, 4, 1).reshape(600, 3, 4), {}),
        (np.column_stack([np.where(Z, np.nan, 1), X]), {"missing": "drop-columns"}),
        (np.where(NORMAL > 2.5, -1, X), {"missing": "impute", "missing_code": ["-1"]}),
    ],
    ids=["vector", "images", "dropped column", "code"],
)
def test_arrays_are_read_as_the_pool_was(features, reading):
    result = run(features, lets.Adaptive(40, rounds=1, classifier="svm", permutations=99), **reading)
    np.testing.assert_allclose(result.model.decision_function(features), result.scores, atol=1e-5)


def test_it_needs_no_metadata_for_new_rows():
    design = lets.Adaptive(100, rounds=1, classifier="logistic", permutations=99, outcome="numeric")
    result = run(X, design, labels=NORMAL[:, 0], hint=X[:, 1], strata=np.arange(600) % 2)
    assert (result.model.predict(X) == (NORMAL[:, 0] > np.median(result.labels))).mean() > 0.85


class MeanDifference:
    def fit(self, rows, labels):
        self.direction = rows[labels == 1].mean(0) - rows[labels == 0].mean(0)

    def predict(self, rows):
        return (rows @ self.direction > 0).astype(int)


def test_an_estimator_needs_no_base_class():
    result = run(X, lets.ThreeStage(80, classifier=MeanDifference(), permutations=99))
    assert np.array_equal(result.model.predict(X), result.scores > 0)


def test_there_is_none_for_the_kernel_or_from_one_class():
    assert run(X, lets.Adaptive(20, rounds=1)).model is None
    assert run(X, labels=0 * Z).model is None

"""What a result says differs, and what `confirm` tests, by name."""

import dataclasses
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import lets_torch as lets
from lets_torch.designs import confirmation
from lets_torch.preprocessing.features import Features
from lets_torch.preprocessing.metadata import RowMetadata
from lets_torch.preprocessing.views import with_views
from tests.study.test_study import finish

pytestmark = pytest.mark.slow
VIEWS = (20, 10, 14, 18, 32)
CONFIRMING = lets.Adaptive(40, rounds=2, confirm=48, permutations=199)


def texts_about_prices(rng):
    """Return the features of 400 texts, and which of them speak of prices."""
    words = np.array(["prices", "<b>sky</b>", "joy", "google", "total", "beauty"])
    is_held = rng.random((400, 6)) < 0.35
    values = is_held @ rng.normal(size=(6, 12)) + rng.normal(0, 0.5, (400, 12))
    return Features(values, texts={"answer": [" ".join(["the", *words[row]]) for row in is_held]}), is_held[:, 0]


def test_a_table_is_described_by_its_columns_hints_and_concepts(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(300, 3)), columns=["age", "dose", "noise"])
    labels = np.where(table["dose"] < 0, "well", "ill")
    concepts = {"age": rng.normal(size=300), "undosed": -table["dose"].to_numpy()}
    table.loc[7, "age"] = np.nan
    options = {"missing": "drop-rows", "hint": "noise"}
    result = lets.label_efficient_test(table, labels.take, lets.Adaptive(30, rounds=1), **options)
    frame = result.describe()
    assert frame["kind"].to_dict() == {"dose": "column", "age": "column", "noise": "hint"}
    normal_scores = stats.norm.ppf((stats.rankdata(table["dose"].drop(7)) - 0.5) / 299)
    expected = stats.pearsonr(np.delete(result.scores, 7), normal_scores).statistic
    assert frame["correlation"].iloc[0] == pytest.approx(expected)
    assert expected < -0.8

    further = result.describe(concepts)
    undosed = np.delete(concepts["undosed"], 7)
    clipped = undosed.clip(*np.percentile(undosed, [1, 99]))
    assert further.loc["undosed", "correlation"] == pytest.approx(
        stats.pearsonr(np.delete(result.scores, 7), clipped).statistic
    )
    assert further.loc["age (concept)", "kind"] == "concept"
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).describe(concepts), further)
    assert json.dumps(dataclasses.asdict(result), default=np.ndarray.tolist)
    study = lets.Study.create(tmp_path / "study", table, lets.Adaptive(30, rounds=1), **options)
    pd.testing.assert_frame_equal(finish(study, labels).describe(concepts), further)
    with pytest.raises(ValueError, match="each of 300 rows"):
        result.describe({"short": np.arange(299)})


def test_a_running_study_is_not_described(tmp_path):
    study = lets.Study.create(tmp_path / "study", np.random.default_rng(0).normal(size=(99, 2)), lets.Sequential(30))
    study.tell(study.ask(), [0, 1])
    with pytest.raises(ValueError, match="until the study is done"):
        study.result().describe()


@pytest.mark.parametrize(("classes", "direction"), [(["no", "yes"], 1), (["yes", "no"], -1)])
def test_a_word_is_confirmed_with_its_direction(tmp_path, classes, direction):
    features, has_prices = texts_about_prices(np.random.default_rng(0))
    study = lets.Study.create(tmp_path / "study", features, CONFIRMING, classes=classes)
    result = finish(study, np.where(has_prices, "yes", "no"))
    assert result.columns.loc["prices"].tolist()[1:] == [True, "word", "prices", direction, classes[-1]]
    assert result.describe().index[0] == "prices"
    assert np.sign(result.describe()["correlation"].iloc[0]) == direction
    pd.testing.assert_frame_equal(lets.Study.open(study.path).result().columns, result.columns)

    study.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.count("<blockquote") == 8
    assert "<b>" not in page
    assert "feature 0" not in page
    assert "differ in what the texts say" in page


@pytest.mark.parametrize("outcome", ["groups", "numeric"])
def test_directions_hold_for_other_outcomes_and_with_covariates(outcome):
    rng = np.random.default_rng(0)
    features, has_prices = texts_about_prices(rng)
    features.metadata = RowMetadata(covariates=rng.normal(size=(400, 1)), names={"covariates": ["age"]})
    labels = rng.normal(size=400) - 4 * has_prices
    if outcome == "groups":
        labels = np.where(has_prices, "shop", rng.choice(["art", "news"], 400))
    result = lets.label_efficient_test(features, labels.take, dataclasses.replace(CONFIRMING, outcome=outcome))
    found = result.columns.loc["prices", ["confirmed", "direction", "label"]].tolist()
    assert found == ([True, 1, "shop"] if outcome == "groups" else [True, -1, None])


def tinted_images():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(400, sum(VIEWS)))
    values[:, 30:43] += 2 * rng.normal(size=(400, 1))
    labels = (rng.random(400) < special.expit(2 * values[:, 30:43].mean(1))).astype(int)
    return with_views(values, VIEWS), labels


def test_a_view_is_confirmed_alike_in_a_study_and_in_memory_and_draws_a_caution(tmp_path):
    features, labels = tinted_images()
    design = dataclasses.replace(CONFIRMING, classifier="logistic")
    study = lets.Study.create(tmp_path / "study", features, design)
    result = finish(study, labels)
    assert result.columns.loc["colour"].tolist()[1:5] == [True, "view", "colour", 0]
    assert set(result.columns["kind"]) == {"view"}
    pd.testing.assert_frame_equal(lets.label_efficient_test(features, labels.take, design).columns, result.columns)
    study.report(tmp_path / "report.html")
    assert "largely follows the images&#39; colour" in (tmp_path / "report.html").read_text()


def test_a_study_that_began_to_confirm_coordinates_finishes_with_them(tmp_path, monkeypatch):
    features, labels = tinted_images()
    study = lets.Study.create(tmp_path / "study", features, CONFIRMING)
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(confirmation, "embedding_columns", lambda features: [])
        while len(rows := study.ask()) != CONFIRMING.confirm:
            study.tell(rows, labels[rows])
    study = lets.Study.open(study.path)
    study.skip(rows[:2])
    columns = finish(study, labels).columns
    assert set(columns.index) < set(range(30, 43))
    assert columns["confirmed"].all()


def test_an_embedding_with_nothing_to_name_is_tested_whole_and_never_listed(tmp_path):
    values = np.random.default_rng(0).normal(size=(300, 8))
    study = lets.Study.create(tmp_path / "study", pd.DataFrame({"code": list(values)}), CONFIRMING, estimate=40)
    result = finish(study, values[:, 6] > 0)
    assert result.columns["confirmed"].to_dict() == {"embedding": True}
    assert result.describe().empty
    study.report(tmp_path / "report.html")
    assert "code[" not in (tmp_path / "report.html").read_text()


def test_a_phrase_is_confirmed_and_another_hint_is_not_tested():
    values = np.random.default_rng(0).normal(size=(400, 8))
    names = ["a photo of a cat", "a clinician's guess"]
    metadata = RowMetadata(hint=values[:, :2], names={"hint": names})
    features = Features(values, made_by="a model", metadata=metadata, phrases=(names[0],))
    labels = np.where(values[:, 0] > 0, "cat", "dog")
    result = lets.label_efficient_test(features, labels.take, CONFIRMING)
    assert result.describe()["kind"].to_dict() == {names[0]: "phrase", names[1]: "hint"}
    assert result.columns[["confirmed", "direction", "label"]].T.to_dict("list") == {names[0]: [True, -1, "dog"]}

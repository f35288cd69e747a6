import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures

import lets_torch as lets
from lets_torch.datasets.synthetic import Gaussians
from lets_torch.planning.trials import Trials, sample_batches
from lets_torch.study.findings import result_of
from lets_torch.study.ledger import Ledger
from lets_torch.study.settings import decode_design
from tests.references import most_rejections

X, Z = Gaussians(1.0, 3, size=200)(np.random.default_rng(0))
PIPELINE = make_pipeline(PolynomialFeatures(), LogisticRegression(class_weight={0: 1, 1: 2}))


def finish(study, labels=Z):
    while not study.done:
        study.tell(rows := study.ask(), labels[rows])
    return study.result()


@pytest.fixture
def study(tmp_path):
    return lets.Study.create(tmp_path / "study", X, lets.Adaptive(30, rounds=2))


@pytest.mark.parametrize(
    "design",
    [lets.ThreeStage(40), lets.Adaptive(30), lets.Sequential(60, batch=4), lets.Adaptive(30, classifier=PIPELINE)],
)
def test_a_study_told_in_pieces_agrees_with_the_oracle_loop(design, tmp_path):
    names, ids = np.array(["control", "case"])[Z], [f"{row:05}" for row in range(len(X))]
    lets.Study.create(tmp_path, X, design, ids=ids, seed=3)
    while not (study := lets.Study.open(tmp_path)).done:
        asked = study.ask()
        assert asked.tolist() == lets.Study.open(tmp_path).ask().tolist()
        study.tell(asked[::-2], names[asked[::-2].astype(int)])
    expected = lets.label_efficient_test(X, names.__getitem__, design, seed=3)
    assert study.result() == lets.Study.open(tmp_path).result() == expected
    assert len(study.ask()) == 0


def test_fixed_designs_show_no_pvalue_early_and_sequential_does(study, tmp_path):
    sequential = lets.Study.create(tmp_path / "other", X, lets.Sequential(60))
    assert sequential.status()["pvalue"] is None
    for each in (study, sequential):
        each.tell(rows := each.ask(), Z[rows])
    assert (study.status()["pvalue"], sequential.status()["pvalue"]) == (None, 1)
    with pytest.raises(ValueError, match="8 of 30"):
        study.result()


def test_a_refused_tell_records_nothing(study):
    a, b, c, d, *_ = study.ask().tolist()
    unasked = min(set(range(200)) - set(study.ask()))
    study.tell([a, b], ["x", "y"])
    study.tell([a, a], ["x", "x"])
    before = study.labels()
    for ids, labels, message in [
        ([c, a], ["x", "y"], f"id {a} is 'y', which conflicts"),
        ([c, d], ["x", "z"], f"id {d} is 'z', a third class"),
        ([c, c], ["x", "y"], "given twice"),
        ([c, unasked], ["x", "x"], f"id {unasked} was never asked"),
        ([c, 999], ["x", "x"], "999 is unknown"),
        ([c, d], ["x", np.nan], "missing"),
        ([c, d], ["x"], "got 1"),
        ([c], ["Skip"], "not a class"),
    ]:
        with pytest.raises(ValueError, match=message):
            study.tell(ids, labels)
    with pytest.raises(ValueError, match="a skip, which conflicts"):
        study.tell([c], ["x"], skipped=[a])
    assert study.labels().equals(before)


@pytest.mark.parametrize("keyed", [lambda labels: labels, pd.Series.to_dict])
def test_labels_keyed_by_id_are_looked_up(keyed, study):
    rows, truth = study.ask(), pd.Series(Z)
    study.tell(rows, keyed(truth[truth.index.isin(rows)]))
    assert study.labels()["label"].tolist() == Z[rows].tolist()
    result = lets.label_efficient_test(X, lambda rows: keyed(truth[truth.index.isin(rows)]), study.design)
    assert result == finish(study)


def test_named_classes_catch_a_slip_in_the_first_batch(tmp_path):
    study = lets.Study.create(tmp_path, X, lets.Adaptive(30), classes=["case", "control"])
    with pytest.raises(ValueError, match="'csae', a third class"):
        study.tell(study.ask()[:1], ["csae"])


def test_a_slip_can_be_corrected_until_the_next_batch(study):
    rows = study.ask()
    study.tell(rows, 1 - Z[rows])
    study.tell(rows, Z[rows], correct=True)
    assert [(entry["id"], entry["new"]) for entry in study.corrections()] == list(zip(rows, Z[rows], strict=True))
    study.ask()
    with pytest.raises(ValueError, match="so it cannot be changed"):
        study.tell(rows, 1 - Z[rows], correct=True)
    assert finish(study) == lets.label_efficient_test(X, Z.__getitem__, study.design)


def test_a_verdict_cannot_be_drawn_twice(study, monkeypatch):
    result = finish(study)
    with pytest.raises(ValueError, match="verdict has been drawn"):
        study.tell(result.queried[-1], 1 - result.labels[-1], correct=True)
    monkeypatch.setattr(lets.Adaptive, "verdict", None)
    assert lets.Study.open(study.path).result() == result


def test_a_skipped_row_is_replaced_at_its_own_end(study):
    study.tell(rows := study.ask(), Z[rows])
    rows = study.ask()
    study.skip(rows[1])
    assert len(again := study.ask()) == len(rows) and len(set(again) - set(rows)) == 1
    assert not study.labels()["end"].any()
    study.tell(rows, Z[rows])
    result, table = finish(study), study.labels().set_index("row")
    assert result.labels_used == 30 and result.ends.sum() == 0 and study.status()["skipped"] == 1
    assert table["label"][rows[1]] == Z[rows[1]] and rows[1] not in result.queried


@pytest.mark.parametrize("skip", [False, True])
def test_a_stray_class_makes_way_for_the_real_one(skip, study):
    names, (stray, *others) = np.array(["control", "case"]), study.ask().tolist()
    study.tell([stray, *others], ["failed"] + ["control"] * len(others))
    rows = study.ask().tolist()
    with pytest.raises(ValueError, match=f"third class.*'failed' for id {stray} was a slip"):
        study.tell(rows, ["case"] * len(rows))
    told = rows if skip else [stray, *rows]
    study.tell(told, ["case"] * len(told), skipped=[stray] * skip, correct=True)
    assert finish(study, names[Z]).labels_used == 30 - skip and study.corrections()[0]["old"] == "failed"


def with_skips(design, features, labels, lost, seed=0, **metadata):
    """Run a study in memory, in which the `lost` rows are skipped."""
    (samples,) = sample_batches([((features, labels[: len(features)], metadata), seed)])
    (selector,) = Trials(samples, seed).selectors(design)
    ledger = Ledger(design, selector.units.layout(0, seed))
    while len(rows := ledger.ask(lambda: selector)):
        had = rows[~lost[rows]]
        ledger.tell(had.tolist(), labels[had].tolist(), skipped=rows[lost[rows]].tolist())
    assert ledger.done
    test_result = ledger.test_result(lambda: selector)
    return result_of(ledger, test_result, seed, features=lambda: samples[0].features, selector=lambda: selector)


@settings(max_examples=40)
@given(
    st.sampled_from([lets.ThreeStage(20), lets.Adaptive(20), lets.Sequential(20, batch=4)]),
    st.lists(st.booleans(), min_size=20, max_size=40),
)
def test_skips_may_exhaust_the_pool(design, lost):
    lost = np.array(lost)
    result = with_skips(design, X[: len(lost)], Z, lost)
    # A last row with no partner cannot be bet on.
    unused = min(20, (~lost).sum()) - result.labels_used
    assert unused == 0 or (design.stops_early and (result.reject or unused == 1))
    assert len(set(result.queried)) == result.labels_used and 0 < result.pvalue <= 1


def test_adaptive_leaves_out_a_round_that_the_pool_could_not_fill():
    result = with_skips(lets.Adaptive(30, rounds=2), X[:30], Z, np.arange(30) < 3)
    assert (
        (result.labels_used, result.trace[-1, 0]) == (27, 27) and result.effect and "emptied the pool" in result.reason
    )


@pytest.mark.slow
def test_skips_that_depend_on_features_keep_the_level():
    rng, rejected = np.random.default_rng(0), 0
    for seed in range(200):
        features, labels = Gaussians(size=60)(rng)
        design = lets.Adaptive(30, rounds=3, permutations=199)
        rejected += with_skips(design, features, labels, features[:, 0] > 0.3, seed).reject
    assert rejected <= most_rejections(200)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ids": ["a"] * 200}, "duplicate id 'a'"),
        ({"ids": [None] * 200}, "row 0"),
        ({"ids": [1, 2]}, "2 ids"),
        ({"classes": ["a"]}, "two different"),
        ({"design": lets.Adaptive(201)}, "more than the pool"),
        (
            {"design": lets.Adaptive(30, classifier=make_pipeline(FunctionTransformer(abs), LogisticRegression()))},
            "pickle",
        ),
    ],
)
def test_a_refused_start_leaves_nothing(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        lets.Study.create(tmp_path / "study", X, **{"design": lets.Adaptive(30)} | options)
    assert not list(tmp_path.iterdir())


def test_a_study_shows_only_what_the_manual_promises(study):
    attributes = {"classes", "design", "done", "path", "seed"}
    methods = {
        "ask",
        "corrections",
        "create",
        "estimate",
        "extend",
        "labels",
        "open",
        "report",
        "result",
        "skip",
        "status",
        "tell",
    }
    assert {name for name in dir(study) if not name.startswith("_")} == attributes | methods


def test_a_study_is_never_overwritten(study):
    with pytest.raises(FileExistsError):
        lets.Study.create(study.path, X, study.design)


def test_changed_features_and_newer_formats_are_refused(study):
    np.save(study.path / "features.npy", X[::-1])
    with pytest.raises(ValueError, match="has changed"):
        study.ask()
    with closing(sqlite3.connect(study.path / "study.sqlite")) as connection:
        connection.execute("PRAGMA user_version = 5")
    with pytest.raises(ValueError, match="upgrade"):
        lets.Study.open(study.path)


def test_a_stored_design_can_name_only_estimators():
    options = {"budget": 30, "classifier": {"estimator": "collections.Counter", "parameters": {"dict": []}}}
    with pytest.raises(ValueError, match="not a scikit-learn estimator"):
        decode_design({"name": "adaptive", "options": options})

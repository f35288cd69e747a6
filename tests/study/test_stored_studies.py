"""Studies of older formats and other library releases open, and finish under the rules that they began with.

Never regenerate the fixtures. The expected verdicts are those of the release that wrote them.
"""

import json
import multiprocessing
import os
import shutil
import signal
import sqlite3
import threading
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import torch
from sklearn.base import BaseEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.semi_supervised import SelfTrainingClassifier

import lets_torch as lets
from lets_torch.datasets.synthetic import Gaussians
from lets_torch.study import store

pytestmark = pytest.mark.slow
X, Z = Gaussians(1.0, 3, size=100)(np.random.default_rng(0))


def stored(name, tmp_path):
    return shutil.copytree(Path(__file__).parents[1] / "fixtures" / f"{name}-format-1", tmp_path / "study")


def query(folder, sql, *values):
    with closing(sqlite3.connect(folder / "study.sqlite")) as connection, connection:
        return connection.execute(sql, values).fetchall()


@pytest.mark.parametrize("name", ["three-stage", "adaptive", "sequential"])
def test_half_finished_studies_of_format_1_can_be_finished(name, tmp_path):
    """In them, a row is a case if its first feature is positive."""
    folder = stored(name, tmp_path)
    rows = query(folder, "SELECT row, label, skipped FROM queries ORDER BY number")
    study, truth = lets.Study.open(folder), np.where(np.load(folder / "features.npy")[:, 0] > 0, "case", "control")
    assert (study.status()["skipped"], study.status()["corrections"]) == (1, 1)
    assert query(folder, "PRAGMA user_version") == [(1,)]
    assert study.ask().tolist() == [f"{row:03}" for row, label, skipped in rows if label == "null" and not skipped]
    while not study.done:
        study.tell(ids := study.ask(), truth[ids.astype(int)])
    result, kept = study.result(), [row for row, _, skipped in rows if not skipped]
    assert result.reject and result.queried[: len(kept)].tolist() == kept
    assert result.labels.tolist() == truth[result.queried].tolist()
    assert query(folder, "PRAGMA user_version") == [(2,)]
    if name == "adaptive":
        assert study.design == lets.Adaptive(40, rounds=3) and "within rounds" not in result.method
        assert study.labels().groupby("batch").size().tolist() == [8, 11, 10, 12]


@pytest.mark.parametrize(
    ("name", "pvalue", "statistic"),
    [
        ("adaptive-answered", 0.0001, 3.737105968466002),
        ("adaptive-drawn", 0.0001, 4.050164139963747),
        ("sequential-answered", 0.03837513196278484, 3.260345634311051),
        ("three-stage-answered", 0.001021034037197619, 15.122479532508832),
    ],
)
def test_verdicts_are_those_of_format_1(name, pvalue, statistic, tmp_path):
    """These pools hold a wild cell, which format 1 took as it was."""
    study = lets.Study.open(stored(name, tmp_path))
    assert (study.result().pvalue, study.result().statistic) == pytest.approx((pvalue, statistic), rel=1e-9)
    study.report(tmp_path / "report.html")
    assert ("drift" in (tmp_path / "report.html").read_text()) == (not name.startswith("sequential"))


def die_at_statement(number, folder):
    connect, statements = sqlite3.connect, iter(range(number, -1, -1))

    def doomed(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.set_trace_callback(lambda sql: sql.startswith("SELECT") or next(statements) or os._exit(9))
        return connection

    study = lets.Study.open(folder)
    sqlite3.connect = doomed
    study.skip(study.labels().query("label.isna() and not skipped")["id"][-1:])


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_a_kill_at_any_statement_of_the_migration_loses_nothing(tmp_path, on_cpu):
    folder = stored("adaptive", tmp_path)
    before, deaths = lets.Study.open(folder).labels(), 0
    while True:
        worker = multiprocessing.get_context("fork").Process(target=die_at_statement, args=(deaths, folder))
        worker.start()
        worker.join()
        if worker.exitcode != 9:
            break
        deaths += 1
        assert lets.Study.open(folder).labels().equals(before) and query(folder, "PRAGMA user_version") == [(1,)]
    after = lets.Study.open(folder).labels()
    assert worker.exitcode == 0 and deaths > 12 and query(folder, "PRAGMA user_version") == [(2,)]
    assert after["label"].equals(before["label"]) and after["skipped"].sum() == 2


def with_stored_parameters(tmp_path, knows_defaults=False, **parameters):
    study = lets.Study.create(tmp_path / "study", X, lets.Adaptive(30, rounds=2, classifier=LogisticRegression(C=2)))
    study.tell(rows := study.ask(), np.arange(len(rows)) % 2)
    design = json.loads(query(study.path, "SELECT value FROM settings WHERE name = 'design'")[0][0])
    classifier = design["options"]["classifier"]
    classifier["parameters"] = {"dict": list((dict(classifier["parameters"]["dict"]) | parameters).items())}
    classifier["defaults"] = list(parameters) if knows_defaults else []
    query(study.path, "UPDATE settings SET value = ? WHERE name = 'design'", json.dumps(design))
    return lets.Study.open(study.path)


@pytest.mark.parametrize(
    "parameters",
    [{"multi_class": "auto"}, {"multi_class": "deprecated", "gone": None}, {"gone": 7, "knows_defaults": True}],
)
def test_a_dropped_parameter_at_its_default_does_no_harm(parameters, tmp_path):
    study = with_stored_parameters(tmp_path, **parameters)
    assert len(study.ask()) == 10 and study.design.classifier.C == 2


def test_a_value_that_is_no_longer_taken_is_left_out_if_nobody_chose_it(tmp_path):
    classifier = with_stored_parameters(tmp_path, solver="gone", knows_defaults=True).design.classifier
    assert (classifier.solver, classifier.C) == (LogisticRegression().solver, 2)


@pytest.mark.parametrize(
    "classifier",
    [make_pipeline(LogisticRegression(C=2), verbose=True), SelfTrainingClassifier(LogisticRegression(), k_best=3)],
)
def test_an_estimator_around_another_keeps_its_parameters(classifier, tmp_path):
    study = lets.Study.create(tmp_path / "study", X, lets.Adaptive(30, classifier=classifier))
    assert repr(study.design.classifier) == repr(classifier)


@pytest.mark.parametrize(
    ("owner", "name"), [(BaseEstimator, "_validate_params"), (LogisticRegression, "_parameter_constraints")]
)
def test_a_study_opens_without_scikit_learns_private_check(owner, name, tmp_path, monkeypatch):
    monkeypatch.delattr(owner, name)
    assert with_stored_parameters(tmp_path, multi_class="auto").design.classifier.C == 2
    assert lets.Adaptive(30, classifier=LogisticRegression(C=-1)).classifier.C == -1


def test_labels_stay_readable_when_the_classifier_cannot_be_built(tmp_path):
    study = with_stored_parameters(tmp_path, gone="ovr")
    with pytest.raises(ValueError, match=r"gone='ovr'.*install scikit-learn"):
        study.ask()
    assert study.labels()["label"].count() == study.status()["labels_used"] == 8 and "study" in repr(study)


@pytest.mark.parametrize(
    "error",
    [
        RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"),
        RuntimeError("MPS backend out of memory (MPS allocated: 17.9 GB)"),
        RuntimeError("DefaultCPUAllocator: can't allocate 9 bytes"),
        torch.OutOfMemoryError(),
        MemoryError(),
    ],
)
def test_a_memory_error_is_raised_and_stores_no_batch(error, tmp_path, monkeypatch):
    def fail(*arguments):
        raise error

    study = lets.Study.create(tmp_path / "study", X, lets.Adaptive(30, rounds=2, classifier="network"))
    study.tell(rows := study.ask(), np.arange(len(rows)) % 2)
    monkeypatch.setattr("lets_torch.models.classifiers.fit_classifier", fail)
    with pytest.raises(type(error)):
        study.ask()
    assert study.status()["batches"] == 1


@pytest.mark.parametrize("lock", ["IMMEDIATE", "EXCLUSIVE"])
def test_a_locked_study_says_so_and_can_be_interrupted(lock, tmp_path, monkeypatch, request):
    from _thread import interrupt_main

    # A shell's background job starts with Ctrl-C ignored, and the test would then wait for the lock.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    study = lets.Study.create(tmp_path / "study", X, lets.Adaptive(30))
    rows = study.ask()
    monkeypatch.setattr(store, "_QUIET_SECONDS", 0.1)
    with closing(sqlite3.connect(study.path / "study.sqlite")) as rival:
        rival.execute(f"BEGIN {lock}")
        start = time.monotonic()
        with pytest.warns(UserWarning, match="another process"), pytest.raises(KeyboardInterrupt):
            threading.Timer(1, interrupt_main).start()
            study.tell(rows, Z[rows])
    assert time.monotonic() - start < 10 and study.status()["labels_used"] == 0
    study.tell(rows, Z[rows])
    assert study.status()["labels_used"] == len(rows)


def test_the_working_folder_is_not_taken_for_a_study(command, tmp_path, monkeypatch):
    np.save("x.npy", X)
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir("empty")
    for name in (".", "../empty"):
        assert "working folder" in command(f"start {name} --features ../x.npy --budget 20", fails=True).err
    assert Path.cwd() == tmp_path / "empty"


@pytest.mark.parametrize("design", [lets.Adaptive(30, stop_early=True), lets.Sequential(30, batch=4)])
def test_a_study_keeps_the_schedule_that_it_began_with(design, tmp_path, monkeypatch):
    expected = lets.label_efficient_test(X, Z.take, design)
    lets.Study.create(tmp_path, X, design)
    monkeypatch.setattr(type(design), "schedule", lambda *_: pytest.fail("the schedule was worked out again"))
    study = lets.Study.open(tmp_path)
    while not study.done:
        study.tell(rows := study.ask(), Z[rows])
    assert study.result() == expected and query(tmp_path, "PRAGMA user_version") == [(4,)]

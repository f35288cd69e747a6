"""The scores and the upper bound of a finished study, in the library, the command and the report."""

import gc
import json
import pickle
import shutil
import subprocess
import sys
from io import StringIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from sklearn.linear_model import LogisticRegression

import lets_torch as lets
from lets_torch.designs.selection import Selector
from lets_torch.inference.upper_bound import upper_bound
from lets_torch.models import gaussian_process
from lets_torch.preprocessing.views import with_views
from tests.references import most_rejections
from tests.study.test_study import finish

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lets_torch.notes.DiagnosticWarning")]
X = np.random.default_rng(0).normal(size=(300, 3))
Z = np.where(X[:, 0] > 0, "yes", "no")
ALTERNATE = np.arange(300) % 2
DESIGN = lets.Adaptive(40, rounds=2, permutations=99)
FIXTURES = Path(__file__).parents[1] / "fixtures"


def agreement(scores, column=X[:, 0]):
    return stats.spearmanr(scores, column).statistic


def noise_study(path, features=X, design=DESIGN, **options):
    """Half of each batch, at random, are ones."""
    study = lets.Study.create(path, features, design, **options)
    rng = np.random.default_rng(0)
    while not study.done:
        study.tell(ids := study.ask(), rng.permutation(len(ids)) % 2)
    return study


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "design",
    [DESIGN, lets.Sequential(40, batch=10, classifier="svm"), lets.ThreeStage(40, permutations=99)],
    ids=lambda design: design.name,
)
def test_high_scores_mean_the_label_that_sorts_last(design, sign):
    labels = np.where(sign * X[:, 0] > 0, "yes", "no")
    assert sign * agreement(lets.label_efficient_test(X, labels.take, design).scores) > 0.7


def test_or_else_the_last_class_or_a_larger_measurement(tmp_path):
    assert agreement(finish(lets.Study.create(tmp_path, X, DESIGN, classes=["yes", "no"]), Z).scores) < -0.7
    groups = np.where(X[:, 0] > 0.4, "c", np.where(X[:, 1] > 0, "a", "b"))
    for outcome, labels in {"numeric": np.exp(X[:, 0]), "groups": groups}.items():
        design = lets.Adaptive(40, rounds=2, permutations=99, outcome=outcome)
        assert agreement(lets.label_efficient_test(X, labels.take, design).scores) > 0.7


def test_the_model_is_fitted_to_every_label_earlier_ones_too():
    labels, earlier = np.random.default_rng(1).integers(2, size=300), {0: 1, 1: 0, 2: 0}
    labels[:3] = 1, 0, 0
    design = lets.Sequential(70, classifier="logistic", alpha=0.001)
    result = lets.label_efficient_test(X, labels.take, design, earlier=earlier)
    rows, scaled = [*earlier, *result.queried], stats.zscore(X)
    expected = LogisticRegression().fit(scaled[rows], labels[rows]).decision_function(scaled)
    assert result.labels_used == 70 and result.scores == pytest.approx(expected, abs=1e-3)


def test_a_large_pool_is_scored_in_full_detail(monkeypatch):
    lazy, labels = [], (np.sin(3 * X[:, 0]) > 0).astype(int)
    for _ in range(2):
        lazy.append(lets.label_efficient_test(X, labels.take, DESIGN))
    expected = lazy[0].scores
    monkeypatch.setattr(gaussian_process, "_DETAILED_ROWS", 100)
    assert lazy[1].scores == pytest.approx(expected)


def test_dropped_rows_have_no_score_and_a_subject_has_one(command):
    table = pd.DataFrame(X[np.arange(300) // 2], columns=list("abc")).assign(patient=np.arange(300) // 2)
    table.loc[[3, 299], "b"] = np.nan
    labels, options = Z[np.arange(300) // 2], {"subjects": "patient", "missing": "drop-rows"}
    scores = lets.label_efficient_test(table, labels.take, DESIGN, **options).scores
    assert np.flatnonzero(np.isnan(scores)).tolist() == [3, 299] and np.array_equal(scores[4:298:2], scores[5:298:2])
    assert agreement(scores[::2], X[:150, 0]) > 0.7
    study = lets.Study.create("s", table, DESIGN, **options)
    assert np.array_equal(finish(study, labels).scores, scores, equal_nan=True)
    assert len(finish(study.extend(20, follow_up="second"), labels).scores) == 300
    printed = command("scores s")
    sheet = pd.read_csv(StringIO(printed.out), dtype={"score": np.float32})
    assert len(sheet) == 298 and np.array_equal(sheet["score"], scores[sheet["id"]])
    assert "\u201cyes\u201d is likelier" in printed.err and "never to test these labels again" in printed.err


def test_the_command_writes_ids_safely_and_owns_up_to_empty_scores(command):
    study = lets.Study.create("s", X, DESIGN, ids=[f"={row}" for row in range(300)])
    while not study.done:
        study.tell(ids := study.ask(), ["no"] * len(ids))
    assert "could learn nothing" in command("scores s -o out.tsv").err
    assert Path("out.tsv").read_text().startswith("id\tscore\n'=0\t0.0\n")
    assert study.result().upper_bound == np.inf and "too few" in command("status s").out
    assert json.loads(command("status s --json").out)["upper_bound"] is None


def test_nothing_is_given_away_while_a_study_runs(command):
    study = lets.Study.create("s", X, lets.Sequential(60, batch=6))
    for _ in range(2):
        study.tell(ids := study.ask(), Z[ids])
    result = study.result()
    assert result.scores is None and result.upper_bound is None and "until the study is done" in result.upper_bound_note
    assert "until the study is done" in command("scores s", fails=True).err


@pytest.mark.parametrize("name", ["format-2/adaptive-stopped-drawn", "format-2/adaptive-images-drawn"])
def test_studies_of_older_formats_have_scores(name, tmp_path):
    result = lets.Study.open(shutil.copytree(FIXTURES / name, tmp_path / "s")).result()
    assert np.isfinite(result.scores[result.queried]).all() and result.scores[result.queried].std() > 0
    assert (result.upper_bound is None) == ("images" in name)


def test_a_result_keeps_no_model_and_its_pickle_no_features():
    def selectors():
        gc.collect()
        return sum(type(each) is Selector for each in gc.get_objects())

    before, result = selectors(), lets.label_efficient_test(X, Z.take, DESIGN)
    assert selectors() <= before
    stored = pickle.dumps(result)
    copy = pickle.loads(stored)
    assert copy == result and np.array_equal(copy.scores, result.scores) and copy.upper_bound == result.upper_bound
    assert X[0].tobytes() not in stored


def test_features_that_changed_since_are_noticed_and_cost_no_label(tmp_path):
    features = X.copy()
    result = lets.label_efficient_test(features, Z.take, DESIGN)
    features[:] = X[::-1]
    for each in (result, pickle.loads(pickle.dumps(result))):
        with pytest.raises(ValueError, match="changed in place"):
            _ = each.scores
        assert each == result and each.upper_bound is None and "changed in place" in each.upper_bound_note
    study = noise_study(tmp_path)
    pvalue = study.result().pvalue
    (tmp_path / "features.npy").unlink()
    status = lets.Study.open(study.path).status()
    assert (
        status["pvalue"] == pvalue
        and status["upper_bound"] is None
        and "features.npy is missing" in status["upper_bound_note"]
    )


def test_the_bound_compares_rows_of_one_batch_and_site_by_their_normal_scores(tmp_path):
    sites = np.where(ALTERNATE, "north", "south")
    features = np.column_stack([np.exp(X), ALTERNATE, np.ones(300)])
    study = noise_study(tmp_path, torch.from_numpy(features), strata=sites)
    told, scores = study.labels(), stats.zscore(stats.norm.ppf((stats.rankdata(X, axis=0) - 0.5) / 300))
    cells = 2 * told["batch"].to_numpy() + ALTERNATE[told["row"]]
    expected = upper_bound(scores[told["row"]], told["label"].to_numpy(int), cells).ratio
    assert study.result().upper_bound == pytest.approx(expected, rel=1e-3) and expected < np.inf
    assert "with the same strata" in study.result().upper_bound_note


@pytest.mark.parametrize("outcome", ["numeric", "groups"])
def test_the_bound_holds_for_other_outcomes(outcome):
    rng, design, bounds = np.random.default_rng(0), lets.Adaptive(80, rounds=1, permutations=99, outcome=outcome), []
    for _ in range(20):
        latent = 0.6 * X[:, 0] + rng.logistic(size=300)
        labels = np.exp(latent) if outcome == "numeric" else np.where(latent > 0.7, 2, ALTERNATE)
        bounds.append(lets.label_efficient_test(torch.tensor(X[:, 0]), labels.take, design).upper_bound)
    assert (np.log(bounds) < 0.6).sum() <= most_rejections(20) and np.median(np.log(bounds)) < 1.5


@pytest.mark.parametrize("design", [lets.Adaptive(60, rounds=2, stop_early=True), lets.Sequential(60, batch=20)])
def test_the_bound_holds_where_a_study_may_stop(design):
    rng, bounds = np.random.default_rng(0), []
    for _ in range(20):
        labels = rng.random(300) < special.expit(0.6 * X[:, 0])
        bounds.append(lets.label_efficient_test(X[:, 0], labels.take, design).upper_bound)
    assert (np.log(bounds) < 0.6).sum() <= most_rejections(20) and np.median(np.log(bounds)) < 1.8


def test_status_and_the_report_say_what_is_ruled_out_without_a_model(command):
    table = pd.DataFrame(X, columns=list("abc")).assign(rare=(np.arange(300) == 7) * 1)
    results = {}
    for name, columns in {"plain": list("abc"), "rare": list(table)}.items():
        results[name] = result = noise_study(name, table[columns]).result()
        assert not result.reject
        assert result.upper_bound_note in command(f"status {name}").out
    command("report plain")
    assert results["plain"].upper_bound_note in Path("report.html").read_text()
    bound = json.loads(command("status plain --json").out)["upper_bound"]
    assert bound == results["plain"].upper_bound
    assert (
        f"more than {np.ceil(100 * bound) / 100:.2f} per standard deviation, assuming"
        in results["plain"].upper_bound_note
    )
    assert results["rare"].upper_bound == np.inf and "other than 'rare'" in results["rare"].upper_bound_note
    script = "import sys; from lets_torch.cli.main import app; app(['status', 'plain'], standalone_mode=False)"
    run = subprocess.run([sys.executable, "-c", f"{script}; sys.exit('torch' in sys.modules)"], capture_output=True)
    assert run.returncode == 0 and b"With 95% confidence" in run.stdout


@pytest.mark.parametrize(
    ("features", "word"),
    [(with_views(X, (1, 2)), "images"), (X.repeat(4, 1).reshape(300, 3, 4), "images"), (X.repeat(90, 1), "embedding")],
)
def test_there_is_no_bound_where_single_columns_mean_nothing(features, word):
    result = lets.label_efficient_test(features, Z.take, DESIGN)
    assert result.upper_bound is None and word in result.upper_bound_note and len(result.scores) == 300


@pytest.mark.parametrize("hint", ["a", X[:, 0]], ids=["column", "array"])
def test_the_bound_covers_a_hint(hint, tmp_path):
    table = pd.DataFrame(X, columns=list("abc"))
    labels = np.random.default_rng(0).random(300) < special.expit(1.5 * X[:, 0])
    features = table if isinstance(hint, str) else table[["b", "c"]]
    study = lets.Study.create(tmp_path, features, lets.Adaptive(80, rounds=3, permutations=99), hint=hint)
    result = finish(study, labels)
    told = study.labels()
    scores = stats.zscore(stats.norm.ppf((stats.rankdata(X, axis=0) - 0.5) / 300))[told["row"]]
    with_hint, without = (
        upper_bound(columns, told["label"].to_numpy(int), told["batch"].to_numpy()).ratio
        for columns in (scores, scores[:, 1:])
    )
    assert result.upper_bound == pytest.approx(with_hint, rel=1e-3)
    assert without < np.exp(1.5) < with_hint


@pytest.mark.parametrize("design", [lets.Adaptive(20, outcome="numeric"), lets.Sequential(20, outcome="numeric")])
def test_measurements_that_all_agree_have_no_test_and_no_interval(design, command):
    finish(lets.Study.create("s", X, design), np.full(300, 2.5))
    command("report s")
    for text in (command("status s").out, Path("report.html").read_text()):
        assert "No test was possible." in text and "There is no interval" in text
        assert "No evidence" not in text and "-inf" not in text and "The result was" not in text

"""Measurements and several groups as labels, hints, earlier labels, early stops and extensions."""

import io
from html import escape
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lets_torch as lets
from benchmarks.problems import Blob
from lets_torch.datasets.synthetic import Gaussians, HiddenCore
from lets_torch.inference.betting import log_e_process_with_restarts
from lets_torch.inference.contrast import staged_pvalue
from lets_torch.preprocessing.labels import measurement
from lets_torch.report.words import pvalue_text
from lets_torch.study import store
from tests.levels import assert_level_holds, rejections
from tests.references import fewest_rejections
from tests.study.test_study import finish

pytestmark = pytest.mark.slow
X, Z = Gaussians(1.0, 3, size=200)(np.random.default_rng(0))
ASSAY = np.exp(X[:, 0] + 0.5 * np.random.default_rng(1).normal(size=200)).round(1)
THREE = np.array(["low", "middle", "high"])[np.digitize(ASSAY, [0.5, 2])]
MAKERS = pytest.mark.parametrize("make", [lets.Adaptive, lets.Sequential])


def run(design, labels=Z, features=X, **metadata):
    return lets.label_efficient_test(features, labels.__getitem__, design, **metadata)


@MAKERS
def test_measurements_count_by_their_ranks_alone(make):
    design = make(40, outcome="numeric")
    plain = run(design, ASSAY)
    censored = np.array(["<0,1" if value < 0.1 else value for value in ASSAY], object)
    for same_order in (np.log1p(ASSAY), 1e9 * ASSAY, censored):
        assert (run(design, same_order).pvalue, run(design, same_order).queried.tolist()) == (
            plain.pvalue,
            plain.queried.tolist(),
        )
    assert plain.reject and plain.labels[plain.ends == 1].mean() > plain.labels[plain.ends == -1].mean()


def test_limits_rank_just_beyond_their_value():
    rising = [0.4, "<0.5", 0.5, "0.7", 9, "> 9", 9.1]
    assert (np.diff([measurement(label) for label in rising]) > 0).all()


def test_a_word_is_no_measurement_and_costs_no_other_label():
    with pytest.raises(lets.OracleError, match="'high', which is neither a number") as caught:
        lets.label_efficient_test(X, lambda rows: ["high", *ASSAY[rows[1:]]], lets.Adaptive(20, outcome="numeric"))
    assert len(caught.value.known) == len(caught.value.asked) - 1 > 0


@MAKERS
def test_three_groups_give_one_pvalue(make, tmp_path):
    design = make(60, outcome="groups")
    result = run(design, THREE)
    assert result.reject and set(result.labels) <= set(THREE) and result.effect.estimate > 0.3
    study = lets.Study.create(tmp_path, X, design, classes=["high", "low", "middle"])
    with pytest.raises(ValueError, match="none of the classes"):
        study.tell(study.ask()[:1], ["hihg"])
    assert finish(study, THREE) == result


@pytest.mark.parametrize("outcome", ["groups", "numeric"])
def test_outcomes_hold_their_level_with_hints_and_lopsided_earlier_labels(outcome):
    def draw(rng):
        features, labels = rng.integers(3, size=(80, 2)), rng.geometric(0.5, 80)
        earlier = {row: labels[row] for row in np.argsort(features[:, 0])[:6].tolist()}
        return features, labels, {"earlier": earlier, "hint": features[:, 1]}

    designs = [
        lets.Adaptive(30, rounds=2, permutations=199, outcome=outcome, stop_early=True),
        lets.Sequential(30, batch=10, outcome=outcome),
    ]
    assert_level_holds(draw, designs)


@given(st.integers(0, 1000), st.integers(2, 6), st.sampled_from([0.0, 0.1, 0.3]))
def test_a_staged_pvalue_is_valid_for_every_line_and_agrees_with_the_stop(seed, values, first_level):
    paths = np.random.default_rng(seed).integers(values, size=(30, 3)).cumsum(1).astype(float)
    levels = np.array([first_level, 0.3, 0.4])
    pvalues = []
    for line in range(30):
        lines = np.roll(paths, -line, 0)
        looks = [staged_pvalue(lines, levels[:look]) for look in (1, 2, 3)]
        pvalue, stops = next((look for look in looks if look[1]), looks[-1])
        assert (pvalue, stops) == looks[-1] and stops == (pvalue <= 0.4)
        pvalues.append(pvalue)
    assert all((np.array(pvalues) <= level).mean() <= level + 1e-12 for level in pvalues)


def test_an_early_stop_saves_labels_in_a_study_too(tmp_path):
    design = lets.Adaptive(120, stop_early=True)
    result = run(design)
    assert result.reject and result.labels_used < 80 and "at look" in result.method
    assert finish(lets.Study.create(tmp_path, X, design)) == result


def test_batches_are_numbered_without_gaps_when_an_early_stop_leads_to_confirming(tmp_path):
    study = lets.Study.create(tmp_path, X, lets.Adaptive(100, stop_early=True, confirm=20))
    trips = 0
    while len(rows := study.ask()):
        study.tell(rows, Z[rows])
        trips += 1
    assert len(study.result().columns) and trips < 8 and study.status()["batches"] == trips
    assert study.labels()["batch"].unique().tolist() == list(range(1, trips + 1))


def test_wealth_with_fresh_starts_is_fair_at_every_bet():
    for before in (0, 14, 30):
        past = np.random.default_rng(0).choice([-1, 0, 1], before)
        paths = np.exp([log_e_process_with_restarts(np.r_[past, path]) for path in product([-1, 1], repeat=5)])
        np.testing.assert_allclose(paths[:, before:].mean(0), paths[0, before])
        assert paths[0, 0] == 1


@pytest.mark.parametrize("sign", [1, -1])
def test_a_hint_of_either_sign_finds_what_the_budget_could_not(sign):
    def draw(rng):
        features = rng.normal(size=(400, 150))
        score = features.sum(1) / 150**0.5
        return features, (score + rng.normal(size=400) > 0).astype(int), {"hint": sign * score}

    assert rejections(draw, [lets.Adaptive(24, permutations=199)], 8)[0] >= fewest_rejections(8, 0.95)


@pytest.mark.parametrize("design", [lets.Adaptive(20), lets.Sequential(30), lets.ThreeStage(30, initial=4)])
def test_earlier_labels_teach_and_are_never_asked_for(design, tmp_path):
    earlier = dict(enumerate(Z[:60].tolist()))
    result = run(design, earlier=earlier)
    assert result.reject and result.queried.min() >= 60 and result.labels_used <= design.budget
    sought = result.labels != result.labels[0]
    assert sought[result.ends == 1].mean() == result.effect.high > 0.8
    ids = [f"r{row}" for row in range(200)]
    study = lets.Study.create(tmp_path, X, design, ids=ids, earlier=pd.Series(Z[:60], ids[:60]))
    while not study.done:
        study.tell(asked := study.ask(), Z[[int(name[1:]) for name in asked]])
    assert study.result() == result


@pytest.mark.parametrize(
    ("earlier", "message"),
    [({200: 1}, "200 is not a row"), ({1: None}, "missing"), ({1: 0, 2: 1, 3: 2}, "outcome="), ([1], "dictionary")],
)
def test_faulty_earlier_labels_are_refused(earlier, message):
    with pytest.raises(ValueError, match=message):
        run(lets.Adaptive(20), earlier=earlier)


@pytest.mark.parametrize(("draw", "budget", "power"), [(Blob(), 320, 0.9), (HiddenCore(), 320, 0.9)])
def test_fine_patterns_are_found_with_a_large_budget(draw, budget, power):
    assert rejections(draw, [lets.Adaptive(budget, permutations=199)], 6)[0] >= fewest_rejections(6, power)


def test_an_extended_sequential_study_is_the_longer_one(command):
    labels = np.where(np.arange(200) % 3, Z, 1 - Z)
    study = lets.Study.create("study", X, lets.Sequential(18))
    first = finish(study, labels)
    assert not first.reject and "new total" in command("extend study --budget 10", fails=True).err
    command("extend study --budget 60")
    assert not study.done and study.design.budget == 60
    assert finish(study, labels) == run(lets.Sequential(60), labels)
    command("report study")
    assert f"from a verdict of p = {first.pvalue:.3g}" in Path("report.html").read_text()


@pytest.mark.filterwarnings("error")
def test_a_raised_budget_is_no_longer_called_hopeless(tmp_path):
    with pytest.warns(UserWarning, match="cannot reach"):
        study = lets.Study.create(tmp_path, X, lets.Sequential(20, batch=10))
        opened_before = lets.Study.open(tmp_path)
        study.extend(60)
    assert len(opened_before.ask()) and len(study.ask()) and finish(lets.Study.open(tmp_path)).reject


def test_a_finished_adaptive_study_gets_a_follow_up_that_says_so(command):
    study = lets.Study.create("study", X, lets.Adaptive(20), strata=np.arange(200) % 2)
    assert "Finish this one" in command("extend study --budget 30 --follow-up second", fails=True).err
    first = finish(study)
    assert "--follow-up" in command("extend study --budget 30", fails=True).err
    command("extend study --budget 30 --follow-up second")
    second = finish(lets.Study.open("second"))
    assert second.labels_used == 30 and second.ends.all() and not set(second.queried) & set(first.queried)
    command("report second")
    page = Path("report.html").read_text()
    assert "a second test" in page and "20 earlier labels" in page and "strata" in page and study.result() == first
    assert f"({escape(pvalue_text(first))})" in page
    with store.transaction(Path("second"), write=True) as records:
        records._run("UPDATE settings SET value = json_remove(value, '$.stated') WHERE name = 'follows'")
    command("report second")
    assert f"(p = {first.pvalue:.3g})" in Path("report.html").read_text()


def test_the_commands_take_measurements_as_a_lab_writes_them(command):
    pd.DataFrame(X, columns=list("abc")).assign(risk=X[:, 0], id=range(200)).to_csv("pool.csv", index=False)
    written = pd.Series([f"{value:.1f}".replace(".", ",") if value >= 0.5 else "<0,5" for value in ASSAY])
    pd.DataFrame({"id": range(3), "label": written[:3]}).to_csv("pilot.csv", index=False, sep=";")
    command("start study --features pool.csv --budget 40 --rounds 2 --outcome numeric --hint risk --earlier pilot.csv")
    while len(sheet := pd.read_csv(io.StringIO(command("ask study").out))):
        export = pd.DataFrame({"item": "x", "sample": sheet["id"], "choice": written[sheet["id"]].tolist()})
        export.to_csv("export.csv", index=False, sep=";")
        assert "measurements" in command("tell study export.csv --id-column sample --label-column choice").err
    result = lets.Study.open("study").result()
    assert result.labels.tolist() == [value if value >= 0.5 else "<0.5" for value in ASSAY[result.queried]]
    assert "The mean measurement was" in command("status study").out and result.reject
    command("report study")
    assert "(risk)" in Path("report.html").read_text()


def test_an_extension_does_not_reopen_the_labels_behind_a_verdict(tmp_path):
    study = lets.Study.create(tmp_path, X, lets.Sequential(16, batch=8), classes=[0, 1])
    while not study.done:
        study.tell(rows := study.ask(), [0] * len(rows))
    assert study.result().pvalue == 1
    with pytest.raises(ValueError, match="verdict has been drawn"):
        study.extend(32).tell(rows[:1], [1], correct=True)
    study.tell(rows := study.ask(), [1] * len(rows))
    assert study.status()["labels_used"] == 24


def test_a_blank_sheet_of_earlier_labels_is_refused(command):
    np.save("pool.npy", X)
    pd.DataFrame({"id": [1, 2], "label": None}).to_csv("blank.csv", index=False)
    assert "no label" in command("start s --features pool.npy --budget 20 --earlier blank.csv", fails=True).err

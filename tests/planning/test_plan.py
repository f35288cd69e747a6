import io
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import binomtest
from sklearn.linear_model import LogisticRegression

import lets_torch as lets
from benchmarks.problems import Sites, Visits
from lets_torch.datasets.synthetic import Gaussians
from lets_torch.io.read_options import ReadOptions
from lets_torch.planning.curves import labels_needed, power_curves
from lets_torch.planning.effect_size import EffectSize, shift_problem
from lets_torch.planning.pilots import PilotReader
from lets_torch.planning.power import SimulationSettings
from lets_torch.planning.scenarios import WithEarlier, pilot_problem
from lets_torch.preprocessing.metadata import GivenMetadata
from tests.references import LEVEL_TRIALS, fewest_rejections, most_rejections

pytestmark = pytest.mark.slow
SMALL = Gaussians(0.4, size=150)
PILOT = "--pilot pilot.csv --group-column group"


@pytest.fixture
def plan(command):
    """Runs `plan` with few trials, and returns its table and its messages."""

    def run(line, trials=2):
        output = command(f"plan {line} --trials {trials} --jobs 1")
        return pd.read_csv(io.StringIO(output.out)), output.err

    return run


def write_table(name, features, labels=None, metadata=None):
    table = pd.DataFrame(features).add_prefix("x").assign(**metadata or {})
    (table if labels is None else table.assign(group=labels)).to_csv(name, index=False)


def test_one_sequential_run_gives_the_power_of_smaller_budgets():
    curves = power_curves("p", SMALL, {"s": lets.Sequential}, [30, 60], SimulationSettings(15))
    direct = lets.estimate_power(SMALL, lets.Sequential(30), trials=15)
    assert (curves["rate"][0], curves["mean_labels"][0]) == (direct.power, direct.mean_labels)


def test_labels_needed_are_interpolated_in_log_budget():
    curves = pd.DataFrame({"budget": [10, 100, 400], "rate": [0.1, 0.7, 0.9], "low": 0.5, "high": 0.95})
    needed = labels_needed(curves.assign(problem="p", method="m"), 0.8).iloc[0]
    assert (needed["labels"], needed["low"]) == (200, 10) and np.isnan(needed["high"])


def test_pilot_data_without_a_difference_gives_no_power():
    rng, design, rejected = np.random.default_rng(0), lets.ThreeStage(60, query="passive", permutations=199), 0
    for seed in range(LEVEL_TRIALS):
        draw = pilot_problem(*Gaussians(size=90)(rng), None)
        assert len(np.unique(draw(rng)[0], axis=0)) == 60
        rejected += lets.estimate_power(draw, design, trials=1, seed=seed).power
    assert rejected <= most_rejections(LEVEL_TRIALS)
    with pytest.raises(ValueError, match="fake power"):
        pilot_problem(*Gaussians(size=90)(rng), 91)


def test_plan_prints_a_rising_curve(command):
    output = command("plan --shift 0.6 --pool-size 200 --design adaptive --budgets 12,80 --trials 10 --jobs 1 -o p.png")
    low, high = pd.read_csv(io.StringIO(output.out))["power"]
    assert low < 0.8 < high and re.search(r"adaptive: \d+ labels", output.err) and Path("p.png").exists()
    features, labels = SMALL(np.random.default_rng(0))
    pd.DataFrame(features, columns=["a", "b"]).assign(group=labels).to_csv("pilot.csv", index=False)
    assert "Pools of 100 rows" in command(f"plan {PILOT} --design adaptive --rounds 1 --trials 1 --jobs 1").err


def test_the_curve_leaves_line_ends_to_standard_output(command, monkeypatch):
    monkeypatch.setattr(os, "linesep", "\r\n")
    assert "\r" not in command("plan --shift 1 --pool-size 50 --design adaptive --budgets 8 --trials 1 --jobs 1").out


def test_an_option_applies_to_the_designs_that_have_it(plan):
    table, _ = plan("--effect-size 4 --pool-size 120 --budgets 40 --rounds 2 --batch 10 --confirm 10")
    assert list(table) == ["method", "budget", "trials", "rejections", "power", "low", "high", "mean_labels", "batches"]
    assert dict(zip(table["method"], table["batches"], strict=True)) == {
        "adaptive": 4,
        "sequential": 4,
        "three-stage": 2,
    }
    assert table["mean_labels"][0] == 50
    assert plan("--effect-size 4 --pool-size 120 --budgets 60 --design adaptive --stop-early")[0]["mean_labels"][0] < 45


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--shift 1 --design sequential --rounds 2", "no option --rounds"),
        ("--shift 1 --outcome numeric --initial 10", "no option --initial"),
        ("--shift 1 --outcome numeric --design adaptive --design three-stage", "no option --outcome"),
        ("--shift 1 --outcome numeric --share 0.2", "has no groups"),
        ("--shift 1 --outcome number", "Did you mean"),
        ("--shift 1 --effect-size 2", "not both"),
        ("--shift nan", "finite"),
        ("--shift 1 --strata site", "--strata needs a table"),
        ("--shift 1 --pool-size 50 --earlier 50", "leave none"),
        (f"{PILOT} --strata strata --design three-stage", "no exact test with strata"),
        (f"{PILOT} --outcome numeric --groups 0,1", "uses every label"),
        ("--features pilot.csv", "needs a guess or some labels"),
        (f"{PILOT} --effect-size 1", "or a guess at the effect"),
        ("--features pilot.csv --columns x0 --effect-size 1 --dimensions 5", "has its own columns"),
        ("--shift 1 --earlier labels.csv", "with --features"),
        (f"{PILOT} --features pilot.csv --pool-size 101", "cannot fill"),
        (f"{PILOT} --budgets 20,70", "more than the pool"),
        ("--pilot pilot.csv --group-column x0 --outcome groups", "--outcome numeric"),
        ("--pilot pilot.csv --group-column strata", "--outcome groups"),
    ],
)
def test_what_cannot_be_planned_is_refused(line, message, command):
    write_table("pilot.csv", *Sites(size=100)(np.random.default_rng(0)))
    assert message in command(f"plan {line}", fails=True).err


def test_the_effect_size_is_twice_the_shift(plan):
    rest = "--pool-size 60 --budgets 30 --design sequential"
    assert plan(f"--effect-size 3 {rest}", 4)[0].equals(plan(f"--shift 1.5 {rest}", 4)[0])


def test_a_shift_means_what_the_manual_says():
    rng = np.random.default_rng(0)
    for kind, means in [("binary", [-0.5, 0.5]), ("groups", [-0.5, 0, 0.5])]:
        features, labels = shift_problem(kind, 0.5, 2, 40_000, 0.2)(rng)
        np.testing.assert_allclose(pd.Series(features[:, 0]).groupby(labels).mean(), means, atol=0.04)
        assert np.bincount(labels).min() == 8000
    features, labels = shift_problem("numeric", 0.5, 2, 40_000, None)(rng)
    assert np.corrcoef(features[:, 0], labels)[0, 1] == pytest.approx(1 / np.sqrt(5), abs=0.02)


@pytest.mark.parametrize("outcome", ["groups", "numeric"])
def test_other_outcomes_leave_three_stage_out(outcome, plan):
    table, said = plan(f"--effect-size 6 --outcome {outcome} --pool-size 150 --budgets 60")
    assert table["method"].tolist() == ["adaptive", "sequential"] and table["power"].min() == 1 and "Left out" in said


def test_a_pilots_measurements_are_read_as_a_label_sheets_are(tmp_path):
    path = tmp_path / "pilot.csv"
    path.write_text("x;assay\n0,1;<0,5\n0,7;0,5\n0,2;1,250\n0,9;>900\n0,4;900\n0,3;< 0,5\n")
    _, labels = PilotReader("assay", None, lets.Adaptive(40, outcome="numeric"), ReadOptions(), GivenMetadata()).pilot(
        path
    )
    assert labels[0] == labels[5] < labels[1] == 0.5 and labels[2] == 1.25 and labels[3] > labels[4] == 900


def test_pools_and_earlier_labels_go_by_whole_subjects():
    rng = np.random.default_rng(0)
    features, labels, metadata = Visits(subjects=60)(rng)
    _, drawn, given = WithEarlier(pilot_problem(features, labels, None, metadata), 15)(rng)
    subjects, visits = np.unique(given["subjects"], return_counts=True)
    assert len(subjects) == 40 and np.array_equal(visits, np.bincount(metadata["subjects"])[subjects])
    rows = list(given["earlier"])
    assert len(set(given["subjects"][rows])) == 15 and list(given["earlier"].values()) == drawn[rows].tolist()


def test_the_metadata_reach_the_design(plan):
    features, _, metadata = Sites(size=300)(np.random.default_rng(0))
    write_table("pilot.csv", features, metadata["strata"] > 0, {"site": metadata["strata"]})
    confounded, warning = plan(f"{PILOT} --design adaptive --budgets 40")
    cured, said = plan(f"{PILOT} --strata site --budgets 40", 4)
    assert confounded["power"][0] == 1 and "give it as --strata" in warning
    assert cured["rejections"].max() <= most_rejections(4) and "give it as --strata" not in said


def test_earlier_labels_save_labels(plan):
    line = "--effect-size 3 --dimensions 40 --pool-size 200 --budgets 20 --design sequential --earlier 80"
    spent = plan(line, 5)[0].set_index("method")["mean_labels"]
    assert spent["sequential"] < spent["sequential without earlier labels"] - 3


def test_outliers_are_named_and_cost_no_power(plan):
    features, labels = Gaussians(1.0, size=200)(np.random.default_rng(0))
    features[[3, 50, 120], 0] = 999, -99999, -99999
    write_table("pilot.csv", features, labels)
    table, said = plan(f"{PILOT} --budgets 60", 4)
    assert table["power"].min() == 1 and "999 at row 3" in said


def test_a_last_batch_that_is_cut_short_is_simulated_as_it_would_run():
    make, strong = lambda budget: lets.Sequential(budget, batch=30), Gaussians(2, size=100)
    curves = power_curves("p", strong, {"s": make}, [56, 60], SimulationSettings(3))
    assert curves["rate"].tolist() == [1, 1] and curves["mean_labels"].tolist() == [56, 60]


def test_a_null_pilot_promises_nothing_and_a_strong_one_does(plan):
    rng, line = np.random.default_rng(0), f"{PILOT} --features pool.csv --design adaptive --budgets 60 --rounds 2"
    write_table("pool.csv", rng.normal(size=(400, 30)))
    write_table("pilot.csv", *Gaussians(0, 30, size=60)(rng))
    table, said = plan(line, 8)
    assert table["low"][0] <= 0.05 and table["power"][0] < 0.5 and "no difference at all" in said
    write_table("pilot.csv", *Gaussians(1.2, 30, size=100)(rng))
    table, said = plan(line, 4)
    assert table["power"][0] > 0.7 and "no difference at all" not in said and "in up to 3 batches" in said


def test_pilot_and_pool_are_matched_by_name_whatever_rows_are_dropped(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.normal(size=300), "b": rng.normal(size=300), "kind": rng.choice(list("uvw"), 300)})
    table = table.assign(group=np.where(table["a"] > 0, "p", "q"))
    table.loc[[1, 150], "b"], table.loc[[2, 3], "group"], table.loc[4:9, "group"] = np.nan, None, "r"
    reader = PilotReader(
        "group", ["p,q"], lets.Adaptive(40), ReadOptions(missing="drop-rows", text="one-hot"), GivenMetadata()
    )
    pilot, pool = tmp_path / "pilot.csv", tmp_path / "pool.csv"
    table[:120].query("kind != 'u'").to_csv(pilot, index=False)
    table[120:][["kind", "b", "a"]].to_csv(pool, index=False)
    draw = reader.scenario(EffectSize(), pilot, pool, 0, None).draw
    pools = list(map(draw, rng.spawn(30)))
    agreements = [labels == (features[:, 0] < 0) for features, labels, _ in pools]
    # The pilot lacks one kind, and says little about it. With columns or rows out of order, half would agree.
    assert np.shape(agreements) == (30, 179) and np.mean(agreements, where=pools[0][0][:, 2] == 0) > 0.8


def test_a_sheet_of_earlier_labels_stands_in_for_the_pilot(plan):
    features, labels = Gaussians(1.5, 20, size=200)(np.random.default_rng(0))
    np.save("pool.npy", features)
    pd.DataFrame({"id": range(60), "label": np.where(labels[:60], "yes", "no")}).to_csv("labels.csv", index=False)
    table, _ = plan("--features pool.npy --earlier labels.csv --design sequential --budgets 30", 4)
    aided, unaided = table.itertuples()
    assert aided.power == 1 and aided.mean_labels < unaided.mean_labels - 3


def test_the_library_answers_as_the_command_does_and_prints_nothing(command, capsys):
    features, _, metadata = Visits(subjects=80)(np.random.default_rng(0))
    write_table("pool.csv", features, None, {"patient": metadata["subjects"], "site": metadata["subjects"] % 2})
    flags = "--subjects patient --strata site --share 0.3 --rounds 2 --budgets 30 --trials 4 --jobs 1"
    printed = command(f"plan --features pool.csv --effect-size 1.2 --design adaptive {flags}")
    options = {"subjects": "patient", "strata": "site", "share": 0.3, "budgets": [30], "trials": 4}
    planned = lets.plan(lets.Adaptive(30, rounds=2), pd.read_csv("pool.csv"), 1.2, **options)
    assert planned.table.to_csv(index=False) == printed.out and capsys.readouterr() == ("", "")
    assert planned.summary.replace("rounds=", "--rounds ") in printed.err and "Features: 'x0'" in planned.notes[-1]
    assert all(words in printed.err for words in ("8 features, 80 subjects and 2 strata", "30% of the pool", "1.2 st"))


def test_a_made_up_pool_is_owned_up_to_and_promises_more_than_a_wide_table():
    design, wide = lets.Adaptive(20, rounds=2), np.random.default_rng(0).normal(size=(300, 40))
    made_up, own = (lets.plan(design, pool, 1.4, budgets=20, trials=8) for pool in (None, wide))
    assert "just 2 independent normal features" in made_up.summary and "40 features" in own.summary
    assert made_up.table["power"][0] > own.table["high"][0]


def test_designs_are_tried_up_to_their_own_budgets():
    designs, stages = [lets.Adaptive(24, rounds=1), lets.Adaptive(16, rounds=2)], set()
    pool = torch.from_numpy(np.random.default_rng(0).normal(size=(60, 2)))
    planned = lets.plan(designs, pool, 9, trials=1, progress=lambda stage, *_: stages.add(stage))
    budgets = planned.table.groupby("method")["budget"].agg(list).to_dict()
    assert budgets == {name: [14, 16, 20, 24] for name in ("adaptive", "adaptive 2")} and "other rounds" in str(stages)
    assert planned.needed["labels"].tolist() == [14, 14] and "None of them can hold" in str(planned)


def test_the_trade_is_that_of_real_designs_with_other_rounds():
    planned = lets.plan("three-stage", effect_size=0.8, pool_size=150, budgets=30, trials=6, permutations=99, alpha=0.2)
    assert planned.table["method"].tolist() == ["three-stage"] and planned.trips["rounds"].tolist() == [6, 2, 1]
    for row in planned.trips.itertuples():
        direct = lets.estimate_power(SMALL, lets.Adaptive(30, rounds=row.rounds, alpha=0.2), trials=6)
        assert (row.labels, row.batches, row.power) == (30, row.rounds + 1, direct.power)


def test_each_power_in_the_trade_has_its_wilson_interval():
    planned = lets.plan("adaptive", effect_size=0.8, pool_size=150, budgets=30, trials=8)
    for row in planned.trips.itertuples():
        interval = binomtest(round(8 * row.power), 8).proportion_ci(method="wilson")
        assert (row.low, row.high) == pytest.approx(interval)
        assert f"{row.power:.0%} power (range {interval.low:.0%} to {interval.high:.0%})" in planned.summary


@pytest.mark.parametrize("column", ["age", "smoker"])
def test_an_odds_ratio_is_that_of_a_logistic_regression_on_the_named_column(column):
    rng = np.random.default_rng(0)
    pool = pd.DataFrame(
        {"age": rng.gamma(9, 5, 4000), "smoker": rng.choice([1, 3], 4000), "bmi": rng.normal(size=4000)}
    )
    reader = PilotReader(None, None, lets.Adaptive(20), ReadOptions(), GivenMetadata())
    scenario = reader.scenario(EffectSize(odds_ratio=2.5, effect_column=column, share=0.2), None, pool, 0, None)
    labels = np.concatenate([scenario.draw(rng)[1] for _ in range(10)])
    steps = pool / [pool["age"].std(), 2, 1]
    fitted = LogisticRegression(C=1e9, max_iter=500).fit(pd.concat([steps] * 10), labels)
    assert np.exp(fitted.coef_[0]) == pytest.approx(np.where(pool.columns == column, 2.5, 1), rel=0.1)
    assert labels.mean() == pytest.approx(0.2, abs=0.01)


def test_failures_cost_the_trips_that_the_binomial_law_gives_unless_there_are_spares():
    def on_time(design):
        summary = lets.plan(design, effect_size=1, pool_size=200, budgets=20, trials=60, failure_rate=0.05).summary
        assert "5% of the samples fail" in summary and ("try spares=0.2" in summary) == (not design.spares)
        return round(0.6 * int(re.search(r"and (\d+)% of studies", summary)[1]))

    none_fails = 0.95**20
    assert fewest_rejections(60, none_fails) <= on_time(lets.Adaptive(20, rounds=1)) <= most_rejections(60, none_fails)
    assert on_time(lets.Adaptive(20, rounds=1, spares=0.4)) >= fewest_rejections(60, 0.95)
    with pytest.raises(ValueError, match="failure_rate must lie"):
        lets.plan(effect_size=1, failure_rate=4)


def test_cohens_d_can_be_planted_in_a_named_column():
    rng = np.random.default_rng(0)
    pool = pd.DataFrame(rng.normal(size=(4000, 3)), columns=["a", "b", "c"])
    reader = PilotReader(None, None, lets.Adaptive(20), ReadOptions(), GivenMetadata())
    scenario = reader.scenario(EffectSize(effect_size=0.5, effect_column="b"), None, pool, 0, None)
    for _ in range(3):
        means = pool.groupby(scenario.draw(rng)[1]).mean()
        assert (means.loc[1] - means.loc[0]).tolist() == pytest.approx([0, 0.5, 0], abs=0.12)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"odds_ratio": 2}, "needs effect_column"),
        ({"odds_ratio": 0, "effect_column": "a"}, "above 0"),
        ({"odds_ratio": 2, "effect_column": "z"}, "one of the features 'a', 'b'"),
        ({"odds_ratio": 2, "effect_column": "a", "effect_size": 1}, "not both"),
        ({"odds_ratio": 2, "effect_column": "a", "outcome": "numeric"}, "two groups"),
        ({"odds_ratio": 2, "effect_column": "a", "features": None}, "needs features and effect_size"),
    ],
)
def test_a_bad_odds_ratio_is_refused_by_its_cause(options, cause):
    pool = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)), columns=["a", "b"])
    with pytest.raises(ValueError, match=cause):
        lets.plan("adaptive", **{"features": pool, **options}, trials=1)


def test_a_pilot_may_be_a_pair_and_earlier_labels_a_dictionary():
    features, labels = Gaussians(1.0, 3, size=200)(np.random.default_rng(0))
    table, words = pd.DataFrame(features).add_prefix("x"), pd.Series(np.where(labels, "yes", "no"))
    options = {"design": lets.Adaptive(20, rounds=1), "budgets": 20, "trials": 1}
    plans = [
        lets.plan(features=table[80:], pilot=table[:80].assign(group=words), group_column="group", **options),
        lets.plan(features=table[80:], pilot=(table[:80], words[:80][::-1]), **options),
        lets.plan(features=features[80:], pilot=(features[:80], labels[:80]), **options),
        lets.plan(features=table, earlier=dict(words[:80]), **options),
    ]
    measured = [float(re.search(r"with the label is (\S+)\.", each.summary)[1]) for each in plans]
    assert measured == pytest.approx([np.corrcoef(features[:80, 0], labels[:80])[0, 1]] * 4, abs=0.08)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"design": lets.Adaptive, "effect_size": 1}, "design must be"),
        ({"design": lets.Adaptive(40), "effect_size": 1, "rounds": 2}, "holds its own"),
        ({"design": ["sequential", lets.Adaptive(40, outcome="numeric")], "effect_size": 1}, "same outcome"),
        ({"design": lets.Adaptive(80), "features": np.arange(50) % 7, "effect_size": 1}, "more than the pool's 50"),
        ({"effect_size": "large"}, "effect_size must be a finite number"),
        ({"effect_size": 1, "budgets": "30,60"}, "budget must be a whole number"),
        ({"effect_size": 1, "earlier": [1, 2]}, "earlier must be a whole number"),
        ({"effect_size": 1, "efect": 2}, "unexpected keyword argument 'efect'"),
        ({"effect_size": 1, "features": np.arange(50) % 2, "strata": np.arange(50) % 2}, "No column varies"),
        ({"effect_size": 1, "features": np.ones((50, 2))}, "No column varies"),
        ({"pilot": np.eye(30)}, "a pair of features and labels"),
        ({"pilot": (np.eye(30), [0, 1])}, "30 rows of features and 2 labels"),
        ({"pilot": (np.eye(30), np.arange(30) % 3)}, 'outcome="groups"'),
        ({"pilot": (np.eye(30), np.zeros(30))}, "all agree"),
        ({"pilot": (np.eye(30), np.arange(30) % 2), "features": np.eye(20)}, "the pool has 20"),
        ({"pilot": (np.eye(30), np.arange(30) % 2), "features": np.eye(30), "hint": np.arange(30)}, "must name"),
    ],
)
def test_the_library_refuses_in_its_own_words(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lets.plan(**arguments)

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

import lets_torch as lets
from lets_torch.datasets.adni import FEATURES, load_adni_visits
from lets_torch.datasets.synthetic import DigitMixture
from lets_torch.experiments import clinical, theory
from lets_torch.experiments.reproduce import Outputs
from lets_torch.planning.power import Run, SimulationSettings
from tests.references import most_rejections

pytestmark = pytest.mark.slow
QUICKLY = "--quick --trials 1 --jobs 1"


def test_a_digit_mixture_has_the_stated_make_up():
    digits = np.arange(30_000) % 10
    rows, labels = DigitMixture(digits, digits, 0.3).rows(np.random.default_rng(0))
    counts = [sorted(np.unique(digits[rows[labels == group]], return_counts=True)[1]) for group in (0, 1)]
    assert counts == [[1000], [300, 700]] and len(set(rows)) == 2000


@given(st.lists(st.integers(0, 100), min_size=1, max_size=20), st.integers(0, 10))
def test_theorem_2_solves_its_linear_programme(percents, tenths):
    posterior = np.array(percents) / 100
    prior = min(posterior.min() + np.ptp(posterior) * tenths / 10, posterior.max())
    masses = lets.optimal_query_distribution(posterior, prior)
    best = linprog(-(posterior**2), A_eq=[posterior, np.ones_like(posterior)], b_eq=[prior, 1])
    assert (masses @ posterior**2, masses @ posterior, masses.sum()) == pytest.approx((-best.fun, prior, 1))


def reproduced(command, name, stem, rows, options=""):
    """Return the table of a quick run, which must have this many rows and a figure beside it."""
    command(f"reproduce {name} {QUICKLY} {options}")
    # One problem is named "null", which pandas would take for a gap.
    table = pd.read_csv(f"results/{stem}.csv", keep_default_na=False)
    assert len(table) == rows and Path(f"results/{stem}.png").exists()
    return table


def assert_bimodal_beats_passive_at_its_level(table):
    """The paper's main claim. The cells of one trial share a pool, so their mean is judged, and loosely."""
    is_null = table["problem"].str.startswith("null")
    power = table[~is_null].groupby("query")["rate"].mean()
    assert power["bimodal"] > power["passive"]
    assert table[is_null]["rate"].mean() < 0.2 < power["bimodal"]


@pytest.mark.parametrize(
    ("name", "stem", "rows"),
    [
        ("synthetic", "synthetic", 3 * 2 * 4 * 3 * 3 * 2),
        ("mnist", "mnist", 2 * 3 * 4 * 3 * 3 * 2),
        ("adni", "breast-cancer", 2 * 2 * 4 * 3 * 3 * 2),
        ("validity", "validity", 4 * 4 * 4 * 21),
    ],
)
def test_the_bimodal_query_has_more_power_than_random_rows(name, stem, rows, command):
    # Random rows do well on the synthetic problems too, so one pool cannot tell the two apart.
    more_trials = "--trials 4" if name == "synthetic" else ""
    assert_bimodal_beats_passive_at_its_level(reproduced(command, name, stem, rows, more_trials))


def test_dimensions_cost_random_rows_their_power_and_not_the_bimodal_query(command):
    table = reproduced(command, "dimension", "dimension", 9 * 2 * 2, "--trials 4")
    power = table[table["dimensions"] >= 12].groupby("query")["rate"].mean()
    assert power["passive"] < 0.85 < power["bimodal"]
    assert table[table["dimensions"] == 2]["rate"].mean() > 0.85


def test_choosing_the_rows_saves_labels(command):
    reproduced(command, "labels", "labels", 8 * 6)
    curves = pd.read_csv("results/labels-curves.csv")
    solved = curves[curves["rate"] == 1].groupby("method")["problem"].nunique()
    assert solved["Adaptive"] > solved.filter(like="Friedman").sum()


def test_reproduce_theory_meets_the_limits(command):
    command("reproduce theory --quick --trials 10 --appendix-trials 1 --jobs 1")
    limits = pd.read_csv("results/theory-limits.csv").query("rows == 800")
    np.testing.assert_allclose(limits["value"], limits["limit"], atol=0.05)
    errors = pd.read_csv("results/theory-training.csv").query("training == 'one-time' and budget <= 1000")
    np.testing.assert_allclose(errors["value"], 0.5, atol=0.06)
    masses = pd.read_csv("results/theory-theorem-2.csv")
    np.testing.assert_allclose(masses["closed_form"], masses["linprog"], atol=1e-6)


def test_by_default_the_theory_takes_one_process_on_a_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(theory, "queried_points", lambda *_: None)
    started = []

    def run_tasks(work, tasks, n_jobs, scheduler):
        started.append(n_jobs)
        return [(0, [dict.fromkeys(["theorem", "rows", "training", "query", "budget", "value"], 1)])]

    monkeypatch.setattr(theory, "run_tasks", run_tasks)
    for device in ("cuda", "cpu"):
        theory.theory(SimulationSettings(1, 1, run=Run(n_jobs=-1, device=device)))
    assert started == [1, 1, -1, -1]


def test_tables_have_the_same_line_ends_on_windows(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "linesep", "\r\n")
    Outputs({"table": pd.DataFrame({"a": [1]})}, {}).save(tmp_path)
    assert (tmp_path / "table.csv").read_bytes() == b"a\n1\n"


def test_reproduce_adni_on_an_invented_file(command):
    rng = np.random.default_rng(0)
    names = ["CDRSB", "ADAS11", "ADAS13", "MMSE", "RAVLT_immediate"]
    visits = pd.DataFrame(rng.integers(30, size=(1100, 5)), columns=names)
    visits = visits.assign(RID=range(1100), EXAMDATE="2012-01-01", AV45=np.where(np.arange(1100) < 800, 1.4, 1.0))
    visits.to_csv("enough.csv", index=False)
    visits[:900].to_csv("few.csv", index=False)
    assert "has 800 and 100" in command(f"reproduce adni --adnimerge few.csv {QUICKLY}", fails=True).err
    command(f"reproduce adni --adnimerge enough.csv {QUICKLY}")
    assert set(pd.read_csv("results/adni.csv")["budget"]) == {100, 200, 400}
    assert set(pd.read_csv("results/adni-adjusted.csv")["method"]) == {"adjusted", "unadjusted"}


def test_the_clinical_protocol_allows_for_person_site_and_age(tmp_path):
    rng = np.random.default_rng(0)
    person = np.repeat(np.arange(240), 2)
    site = person % 2
    age = rng.normal(72, 6, 240)[person]
    is_high = rng.random(240)[person] < 0.1 + 0.8 * site
    visits = pd.DataFrame(rng.normal(9, 1, (480, 5)) + 3 * site[:, None], columns=FEATURES)
    visits = visits.assign(RID=person, SITE=site, AGE=age, AV45=1 + is_high)
    visits.assign(AGE=visits["AGE"].mask(person == 7)).to_csv(tmp_path / "invented.csv", index=False)
    scores, labels, metadata = load_adni_visits(tmp_path / "invented.csv")
    assert labels.tolist() == is_high[person != 7].tolist() and len(set(metadata["subjects"])) == 239
    curves = clinical.adjusted(SimulationSettings(12, quick=True), scores, labels, metadata)
    rejections = curves[curves["budget"] == 28].groupby("method")["rejections"].sum()
    assert rejections["adjusted"] <= most_rejections(24) < rejections["unadjusted"]

import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from references import most_rejections
from scipy.optimize import linprog

import lets_torch as lets
from lets_torch.experiments import clinical, power
from lets_torch.experiments.adni import FEATURES, load_adni_visits
from lets_torch.experiments.sweep import Effort
from lets_torch.experiments.synthetic import DigitMixture, Gaussians
from lets_torch.experiments.trial import Trial
from lets_torch.models.pool import Pool

SMALL = Gaussians(0.4, size=150)
DESIGN = lets.Adaptive(30, rounds=2, permutations=199)
QUICKLY = "--quick --trials 1 --jobs 1"


@pytest.fixture(scope="module")
def serial():
    return lets.estimate_power(SMALL, DESIGN, trials=20)


def test_the_interval_is_wilsons(serial):
    z, share = 1.959964, (serial.pvalues <= 0.05).mean()
    margin = z * np.sqrt(share * (1 - share) / 20 + z**2 / 1600)
    assert serial.interval == pytest.approx((share + z**2 / 40 + np.array([-margin, margin])) / (1 + z**2 / 20))
    assert (serial.power, serial.mean_labels) == (share, 30) and len(set(serial.pvalues)) > 5


def test_processes_give_the_serial_numbers(serial):
    assert lets.estimate_power(lambda rng: SMALL(rng), DESIGN, trials=20, n_jobs=2) == serial


def test_a_cluster_gives_the_serial_numbers_though_a_worker_dies(serial, tmp_path):
    from distributed import LocalCluster

    problem, marker = SMALL, tmp_path / "died"

    def deadly(rng):
        if not marker.exists():
            marker.touch()
            os._exit(1)
        return problem(rng)

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        assert lets.estimate_power(deadly, DESIGN, trials=20, scheduler=cluster.scheduler_address) == serial
    assert marker.exists()


def test_an_interrupted_run_resumes(serial, tmp_path):
    def interrupt(done, total):
        if done == 8:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        power.simulate(SMALL, [(DESIGN, 20)], power.Run(store=tmp_path, progress=interrupt))
    (log,), totals = tmp_path.iterdir(), []
    log.write_text(log.read_text()[:-5])
    run = power.Run(store=tmp_path, progress=lambda done, total: totals.append(total))
    assert power.simulate(SMALL, [(DESIGN, 20)], run) == [serial] and set(totals) == {13}
    assert power.simulate(replace(SMALL, mean=0), [(DESIGN, 20)], run) != [serial]


def test_sharing_fits_and_graphs_changes_no_pvalue():
    features, labels = SMALL(np.random.default_rng(0))
    designs = [DESIGN, lets.Sequential(40)] + [
        lets.ThreeStage(budget, initial=20, query=query, test=test, pvalue=pvalue, classifier=classifier)
        for classifier in ("logistic", "kernel")
        for budget in (41, 150)
        for query in ("bimodal", "passive")
        for test, pvalue in [("cross-match", "exact"), ("weighted", "exact"), ("weighted", "asymptotic")]
    ]
    alone = [lets.label_efficient_test(features, labels.__getitem__, design, seed=5) for design in designs]
    shared = list(map(Trial(features, labels, seed=Pool(features, 5).seed).verdict, designs))
    assert shared == [(result.pvalue, result.labels_used) for result in alone]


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


@pytest.mark.parametrize(
    ("name", "table", "rows"),
    [
        ("synthetic", "synthetic", 3 * 2 * 4 * 3 * 3 * 2),
        ("mnist", "mnist", 2 * 3 * 4 * 3 * 3 * 2),
        ("adni", "breast-cancer", 2 * 2 * 4 * 3 * 3 * 2),
        ("dimension", "dimension", 9 * 2 * 2),
        ("validity", "validity", 4 * 4 * 4 * 21),
        ("labels", "labels", 8 * 6),
    ],
)
def test_reproduce_writes_a_table_and_a_figure(name, table, rows, command):
    command(f"reproduce {name} {QUICKLY}")
    assert len(pd.read_csv(f"results/{table}.csv")) == rows and Path(f"results/{table}.png").exists()


def test_reproduce_theory_meets_the_limits(command):
    command("reproduce theory --quick --trials 10 --appendix-trials 1 --jobs 1")
    limits = pd.read_csv("results/theory-limits.csv").query("rows == 800")
    np.testing.assert_allclose(limits["value"], limits["limit"], atol=0.05)
    masses = pd.read_csv("results/theory-theorem-2.csv")
    np.testing.assert_allclose(masses["closed_form"], masses["linprog"], atol=1e-6)


def test_reproduce_adni_on_an_invented_file(command):
    rng, names = np.random.default_rng(0), ["CDRSB", "ADAS11", "ADAS13", "MMSE", "RAVLT_immediate"]
    visits = pd.DataFrame(rng.integers(30, size=(1100, 5)), columns=names)
    visits = visits.assign(RID=range(1100), EXAMDATE="2012-01-01", AV45=np.where(np.arange(1100) < 800, 1.4, 1.0))
    visits.to_csv("enough.csv", index=False)
    visits[:900].to_csv("few.csv", index=False)
    assert "has 800 and 100" in command(f"reproduce adni --adnimerge few.csv {QUICKLY}", fails=True).err
    command(f"reproduce adni --adnimerge enough.csv {QUICKLY}")
    assert set(pd.read_csv("results/adni.csv")["budget"]) == {100, 200, 400}
    assert set(pd.read_csv("results/adni-adjusted.csv")["method"]) == {"adjusted", "unadjusted"}


def test_the_clinical_protocol_allows_for_person_site_and_age(tmp_path):
    rng, person = np.random.default_rng(0), np.repeat(np.arange(240), 2)
    site, age = person % 2, rng.normal(72, 6, 240)[person]
    is_high = rng.random(240)[person] < 0.1 + 0.8 * site
    visits = pd.DataFrame(rng.normal(9, 1, (480, 5)) + 3 * site[:, None], columns=FEATURES)
    visits = visits.assign(RID=person, SITE=site, AGE=age, AV45=1 + is_high)
    visits.assign(AGE=visits["AGE"].mask(person == 7)).to_csv(tmp_path / "invented.csv", index=False)
    scores, labels, facts = load_adni_visits(tmp_path / "invented.csv")
    assert labels.tolist() == is_high[person != 7].tolist() and len(set(facts["subjects"])) == 239
    curves = clinical.adjusted(Effort(12, quick=True), scores, labels, facts)
    rejections = curves[curves["budget"] == 28].groupby("method")["rejections"].sum()
    assert rejections["adjusted"] <= most_rejections(24) < rejections["unadjusted"]

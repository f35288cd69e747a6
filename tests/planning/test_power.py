"""Power over many simulated pools, in any number of processes."""

import os
from dataclasses import replace

import numpy as np
import pytest
import torch

import lets_torch as lets
from lets_torch.datasets.synthetic import Gaussians
from lets_torch.planning import power
from lets_torch.planning.trials import Sample, Trials, sample_batches
from lets_torch.preprocessing.features import Features

pytestmark = pytest.mark.slow
SMALL = Gaussians(0.4, size=150)
SITES = np.arange(160) % 2
HINT = np.random.default_rng(0).normal(size=160)
DESIGN = lets.Adaptive(30, rounds=2, permutations=199)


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
    trials = Trials([Sample(Features(features), labels.tolist(), None, 5)], 0)
    assert [trials.verdicts(design)[0] for design in designs] == [(each.pvalue, each.labels_used) for each in alone]


def with_everything(rng, features=None):
    """Three groups, at two sites, with a hint and earlier labels."""
    features = rng.normal(size=(160, 4)) if features is None else features
    labels = np.digitize(features[:, 0] + rng.normal(size=160), [-0.5, 0.5])
    earlier = {row: labels[row] for row in rng.choice(160, 6, replace=False).tolist()}
    return features, labels, {"strata": SITES, "hint": HINT, "earlier": earlier}


@pytest.mark.parametrize("are_shared", [True, False])
@pytest.mark.parametrize(
    "design",
    [
        lets.Adaptive(40, rounds=3, permutations=199, outcome="groups", stop_early=True, confirm=20),
        lets.Sequential(40, batch=4, outcome="groups"),
    ],
    ids=lambda design: design.name,
)
def test_a_study_in_a_batch_labels_the_rows_that_it_would_alone(design, are_shared):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(160, 4)) if are_shared else None
    (samples,) = sample_batches((with_everything(rng, features), seed) for seed in range(12))
    assert len({id(sample.features) for sample in samples}) == (1 if are_shared else 12)
    together = Trials(samples, 0).results(design)
    # A shared pool is prepared with the run's seed, so a study has one only beside a copy of itself.
    copies = 2 if are_shared else 1
    alone = [Trials([sample] * copies, 0).results(design)[0] for sample in samples]
    # Rounding differs with the size of a product, and may tip a close call between two rows.
    assert sum(first == second for first, second in zip(together, alone, strict=True)) >= 11
    assert len({tuple(result.queried) for result in together}) == 12
    assert len({result.labels_used for result in together}) > 1


def test_studies_that_share_a_pool_and_its_labels_draw_their_own_random_rows():
    pool = SMALL(np.random.default_rng(0))
    estimate = lets.estimate_power(lambda _: pool, lets.ThreeStage(30, query="passive", pvalue="asymptotic"), trials=20)
    assert len(set(estimate.pvalues)) > 10


def test_a_batch_is_closed_before_its_pools_fill_the_memory():
    large = np.zeros((2**20, 8), np.uint8)
    batches = sample_batches(((large.view(), np.ones(2**20, bool)), seed) for seed in range(3))
    assert [len(batch) for batch in batches] == [1, 1, 1]


def test_by_default_a_gpu_gets_one_process_and_the_cpu_every_core(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    started = []

    def run_tasks(work, tasks, n_jobs, scheduler):
        started.append(n_jobs)
        return [(task, [[(1.0, 30)]]) for task in tasks]

    monkeypatch.setattr(power, "run_tasks", run_tasks)
    for jobs, device in [(-1, "cuda"), (3, "cuda"), (-1, "cpu")]:
        lets.estimate_power(SMALL, DESIGN, trials=1, n_jobs=jobs, device=device)
    assert started == [1, 3, -1]

"""What each of the `Hyperparameters` is worth: the change in power if it alone is changed. No held-out table is used.

A problem gives each row's chance of label 1, and labels are redrawn from that. Power is the share of studies that
reject. A normal approximation would have less noise, but it misses what tied permutations cost.
"""

from dataclasses import fields, replace
from functools import partial

import joblib
import numpy as np
from covariates import Confounded
from images import CAST, damaged, vehicles
from problems import Blob
from public_data import mnist_codes
from public_tables import Pool, model_of, table_of, tuning_frames
from scipy.special import expit, logit
from scipy.stats import rankdata, zscore
from simulating import header, line

import lets_torch as lets
from lets_torch.datasets.synthetic import SCALE, DigitMixture, Gaussians
from lets_torch.designs.selection import Selector
from lets_torch.hyperparameters import DEFAULTS
from lets_torch.preprocessing.metadata import GivenMetadata
from lets_torch.preprocessing.pipeline import read_features
from lets_torch.study.ledger import Ledger, run_together
from lets_torch.study.start import prepare_pool

# Each change, and the problems that the hyperparameter is there for.
CHANGES = [
    ("clip", 100.0, ["tables"]),
    ("eigenvalue_power", 0.0, ["tables", "digits"]),
    ("anchors", 32, ["digits"]),
    ("nearest_anchors", 16, ["digits"]),
    ("eigenvectors", 2, ["digits"]),
    ("amplitude", 0.1, ["tables"]),
    ("local_amplitude", 0.3, ["Blob", "core"]),
    ("intercept", 0.25, ["weak trend", "digits", "core"]),
    ("local_widths", (0.1,), ["Blob", "core"]),
    ("column_weight", 0.0, ["tables", "shift"]),
    ("radius_weight", 0.0, ["tables", "spread", "core"]),
    ("cluster_weight", 0.0, ["tables", "digits"]),
    ("local_weight", 0.0, ["tables", "Blob", "core"]),
    ("view_weight", 0.0, ["colour cast", "vehicles"]),
    ("hint_weight", 0.1, ["good hint", "random hint"]),
    ("beta", 0.0, ["tables", "digits", "Blob"]),
    ("sequential_beta", 0.0, ["Sequential, digits", "Sequential, core"]),
    ("regressors", 1, ["covariates", "null formula"]),
    ("cosines", 4, ["covariates", "null seasons"]),
    ("clear_evidence", 1000.0, ["covariates", "null seasons"]),
    ("step_evidence", 1000.0, ["null threshold"]),
    ("baseline_amplitude", 0.01, ["covariates", "null covariates"]),
    ("risk_scale", 0.0, ["covariates", "null covariates"]),
    ("pair_penalty", 0.0, ["covariates", "null covariates"]),
    ("balance_penalty", 0.0, ["covariates", "null covariates"]),
    ("added_column_weight", 0.0, ["covariates"]),
    ("fewest_pairs", 4, ["tables"]),
    ("weight_growth", 0.0, ["tables"]),
    ("weight_tilt", 0.0, ["tables"]),
]
assert {name for name, _, _ in CHANGES} == {item.name for item in fields(DEFAULTS)}


def table(name, rng, hint=None):
    features, _ = table_of(name)
    rows = Pool(name).rows(rng)
    chances = model_of(name)["chance"][rows]
    noise = rng.normal(size=len(rows))
    hints = {"good": {"hint": chances + 0.3 * chances.std() * noise}, "random": {"hint": noise}}
    return features[rows], chances, hints.get(hint, {})


def weak_trend(name, rng):
    """Three to eight of a table's columns, and a logistic trend in their ranks. The label may be rare."""
    values = table_of(name)[0][Pool(name).rows(rng)]
    varied = np.flatnonzero((values != np.median(values, axis=0)).mean(0) > 0.1)
    values = values[:, rng.permutation(varied)[: rng.integers(3, 9)]]
    trend = zscore(zscore(rankdata(values, axis=0)) @ rng.normal(size=values.shape[1]))
    share = rng.uniform(0.08, 0.5)
    return values, expit(logit(share) + 0.2 * trend / np.sqrt(share * (1 - share))), {}


def digits(rng):
    """One digit against the same, of which a tenth are replaced by another."""
    codes, shown = mnist_codes()
    rows, _ = DigitMixture(codes, shown, 0.1).rows(rng)
    is_foreign = shown[rows] != np.bincount(shown[rows]).argmax()
    return codes[rows], np.where(is_foreign, 1, 900 / 1900), {}


def gaussians(problem, rng):
    features, _ = problem(rng)
    shift, dimensions = problem.mean * np.eye(problem.dimensions)[0], problem.dimensions
    far = [((features + sign * shift) ** 2).sum(1) / 2 for sign in (1, -1)]
    return features, expit(far[0] - far[1] / problem.variance - dimensions / 2 * np.log(problem.variance)), {}


def blob(rng):
    features, _ = Blob()(rng)
    centres = features.round().clip(0, 2)
    x, y = ((features - centres) / 0.03**0.5).T
    tilt = np.array([-20, -22, -24, -26, 0, 20, 22, 24, 26])[(centres @ [3, 1]).astype(int)] / 30
    return features, expit(y**2 / 2 - (y - tilt * x) ** 2 / (2 - 2 * tilt**2) - np.log(1 - tilt**2) / 2), {}


def core(rng):
    features = rng.normal(size=(2000, 2))
    return features, np.where(np.linalg.norm(features, axis=1) < 0.8, features.prod(1) > 0, 0.5), {}


def sites(rng):
    features, site = rng.normal(size=(2000, 6)), rng.integers(4, size=2000)
    return features, expit(np.array([-2, -1, 1, 2])[site] + 0.6 * features[:, 0]), {"strata": site}


def pictures(draw, rng):
    pixels, chances = draw(rng)
    return lets.image_features(pixels, seed=0, device="cpu"), chances, {}


def problems():
    """Return, for each name, the cases that the standard error is taken over, their pools, and the trials a pool."""
    names = list(tuning_frames())

    def tables(**options):
        return [(partial(table, name, **options), lets.Adaptive(Pool(name).budget)) for name in names]

    def null(count, form):
        return [(Confounded(count, form, tuning=True).chances, lets.Adaptive(300))] * 40, 1, 1

    cast = partial(pictures, partial(damaged, CAST))
    return {
        "tables": (tables(), 8, 8),
        "weak trend": ([(partial(weak_trend, name), lets.Adaptive(60)) for name in names], 10, 5),
        "good hint": (tables(hint="good"), 5, 5),
        "random hint": (tables(hint="random"), 5, 5),
        "digits": ([(digits, lets.Adaptive(32))] * 100, 1, 2),
        "shift": ([(partial(gaussians, Gaussians(0.5, 18)), lets.Adaptive(36))] * 40, 1, 5),
        "spread": ([(partial(gaussians, SCALE), lets.Adaptive(20))] * 40, 1, 5),
        "sites": ([(sites, lets.Adaptive(60))] * 40, 1, 5),
        "Blob": ([(blob, lets.Adaptive(80))] * 40, 1, 3),
        "core": ([(core, lets.Adaptive(60))] * 40, 1, 5),
        "colour cast": ([(cast, lets.Adaptive(100))] * 6, 1, 15),
        "vehicles": ([(partial(pictures, vehicles), lets.Adaptive(100))] * 6, 1, 15),
        "covariates": ([(Confounded(real=1, tuning=True).chances, lets.Adaptive(100))] * 100, 1, 2),
        "null covariates": null(8, "curved"),
        "null formula": null(3, "formula"),
        "null seasons": null(3, "seasons"),
        "null threshold": null(3, "threshold, shared"),
        "Sequential, digits": ([(digits, lets.Sequential(48, batch=4))] * 100, 1, 2),
        "Sequential, core": ([(core, lets.Sequential(240, batch=10))] * 50, 1, 2),
    }


def powers(draw, design, trials, variants, seed):
    """Return the power of each variant of the hyperparameters, on one pool and the same labels."""
    rng = np.random.default_rng(seed)
    values, chances, given = draw(rng)
    draws = (rng.random((trials, len(chances))) < chances).astype(int)
    features, seed = read_features([values], given=GivenMetadata(**given)), int(rng.integers(2**32))
    prepared = prepare_pool(features, design, seed, "cpu")
    oracles = [lambda rows, labels=labels: labels[rows].tolist() for labels in draws]
    found = np.zeros(len(variants))
    for number, hyper in enumerate(variants):
        pool = replace(prepared, hyper=hyper)
        selectors = [Selector(pool, "kernel", "binary", seed=seed + trial) for trial in range(trials)]
        layout = pool.units.layout(0, seed)
        ledgers = [Ledger(design, replace(layout, schedule=design.schedule(layout, hyper))) for _ in draws]
        run_together(ledgers, selectors, oracles)
        found[number] = np.mean([ledger.test_result(None).pvalue <= design.alpha for ledger in ledgers])
    return found


def by_case(problem, variants, run):
    """Return the powers (cases, variants). Each finished pool is kept, so that an interrupted run resumes."""
    cases, pools, trials = problem
    stored_powers = joblib.Memory(run.store, verbose=0).cache(powers)
    found = np.zeros((len(cases), len(variants)))
    for number, (draw, design) in enumerate(cases):
        for pool in range(pools):
            found[number] += stored_powers(draw, design, trials, variants, [run.seed, number, pool]) / pools
    return found


def each_hyperparameter(run):
    losses = {}
    header("Problem", "Power")
    for title, problem in problems().items():
        changes = [(name, value) for name, value, titles in CHANGES if title in titles]
        found = by_case(problem, [DEFAULTS, *(replace(DEFAULTS, **{name: value}) for name, value in changes)], run)
        line(title, f"{found[:, 0].mean():.2f}")
        for (name, _), gaps in zip(changes, found.T[1:] - found[:, 0], strict=True):
            losses[name, title] = f"{title} {gaps.mean():+.3f} ({gaps.std(ddof=1) / len(gaps) ** 0.5:.3f})"
    print()
    header("Hyperparameter", "Value", "Changed to", "Change in power (standard error)")
    for name, value, titles in CHANGES:
        line(f"`{name}`", getattr(DEFAULTS, name), value, "; ".join(losses[name, title] for title in titles))

"""The level and power of the tests with all labels known, when rows are independent."""

import warnings
from collections import Counter
from functools import partial

import numpy as np
import torch
from problems import Blob
from scipy.ndimage import gaussian_filter
from scipy.stats import binom
from simulating import arrays, header, line, main

import lets_torch as lets
from lets_torch.inference.comparison import Comparison
from lets_torch.planning.power import run_tasks
from lets_torch.seeds import stream

SINGLE = ("friedman-rafsky", "max-type", "energy", "mmd")
# Rows a group, at which the best single test is right about half the time or more.
REAL = {
    "wilms": 40,
    "rotterdam_er": 100,
    "thyroid_tsh": 120,
    "caravan": 40,
    "nmes_counts": 160,
    "higgs": 130,
    "tox21_are": 50,
    "hiv_screen": 35,
    "flchain": 16,
    "mammography": 7,
    "review_embeddings": 30,
}


def mixture(rng):
    """Four unit Gaussians at (+-20, +-20). In group 1, one has standard deviation 2 (Biggs et al., 2023)."""
    signs = rng.choice([-1, 1], size=(1000, 2))
    labels = np.arange(1000) % 2
    spreads = 1 + labels * (signs > 0).all(1)
    return 20 * signs + spreads[:, None] * rng.normal(size=(1000, 2)), labels


def equal_groups(features, labels, size, rng):
    rows = np.concatenate([rng.choice(np.flatnonzero(labels == group), size, replace=False) for group in (0, 1)])
    return features[rows], labels[rows]


def blob(rng):
    return equal_groups(*Blob()(rng), 200, rng)


def gaussians(rng, rows=60, columns=18, shift=0.0, scale=1.0):
    features = rng.normal(size=(2 * rows, columns))
    labels = np.arange(2 * rows) % 2
    features[:, 0] += shift * labels
    return features * scale ** labels[:, None], labels


def answers(rng, levels=2, columns=4, rise=0.0, share=0.5):
    """Sorted by group, as files often are. Each answer counts successes, whose chance is `rise` higher in group 1."""
    labels = (np.arange(100) < 100 * share).astype(int)
    return rng.binomial(levels - 1, 0.4 + rise * labels[:, None], (100, columns)).astype(float), labels


def real(path, size, rng):
    features, labels = equal_groups(arrays(path)["features"].astype(float), arrays(path)["labels"], size, rng)
    return (features - features.mean(0)) / np.maximum(features.std(0), 1e-9), labels


def trial(draw, tests, seed, number):
    features, labels = draw(stream(seed, "pool", number))
    by_ties = {
        ties: Comparison(torch.from_numpy(features), labels, number, permutations=199, ties=ties)
        for ties in ("random", "average")
    }
    return [by_ties[ties].test(test, "exact").pvalue for test, ties in tests]


def pvalues(draw, tests, trials, run):
    found = run_tasks(partial(trial, draw, tests, run.seed), range(trials), n_jobs=run.n_jobs)
    return np.array([answer for _, answer in found])


def power(run, data_dir):
    cases = {
        "Mixture, 500": (mixture, 300),
        "Blob, 200": (blob, 500),
        "One SD in one of 18 columns, 60": (partial(gaussians, shift=1), 1000),
        "5% more spread in 100 columns, 50": (partial(gaussians, rows=50, columns=100, scale=1.05), 200),
    }
    cases |= {
        f"{name}, {size}": (partial(real, data_dir / "real" / f"{name}.npz", size), 200) for name, size in REAL.items()
    }
    tests = [(test, "random") for test in (*SINGLE, "fused")]
    header("Problem, rows a group", "Trials", *(test for test, _ in tests))
    for name, (draw, trials) in cases.items():
        line(name, f"{trials:,}", *(f"{rate:.2f}" for rate in (pvalues(draw, tests, trials, run) <= 0.05).mean(0)))


def level(run, _):
    tests = [
        ("fused", "random"),
        ("friedman-rafsky", "random"),
        ("friedman-rafsky", "average"),
        ("max-type", "average"),
    ]
    cases = {
        "Gaussian, 18 columns": (gaussians, 2000),
        "4 yes/no columns": (answers, 2000),
        "3 answers from 0 to 4, 10% ones": (partial(answers, levels=5, columns=3, share=0.1), 2000),
        "Power: 4 yes/no columns, 20 points apart": (partial(answers, rise=0.2), 500),
    }
    header("100 to 120 rows", "Trials", *(f"{test}, {ties}" for test, ties in tests))
    for name, (draw, trials) in cases.items():
        found = pvalues(draw, tests, trials, run)
        line(name, f"{trials:,}", *(f"{(each <= 0.05).mean():.3f} / {(each <= 0.01).mean():.3f}" for each in found.T))
    print("Bounds over 2,000 null trials:", binom.ppf(0.999, 2000, [0.05, 0.01]) / 2000)


def two_folders(path, change, rng):
    """Return the features of 40 CIFAR-10 images. The last 20 have the `change`, or "ships" makes 12 of them ships."""
    # The first 3,000 images served to develop the test.
    images = arrays(path)["features"][3000:]
    is_ship = arrays(path)["labels"][3000:] == 8
    pixels = images[rng.choice(np.flatnonzero(~is_ship), 40, replace=False)].astype(float)
    if change == "ships":
        pixels[-12:] = images[rng.choice(np.flatnonzero(is_ship), 12, replace=False)]
    elif change == "darker":
        pixels[20:] *= 0.7
    elif change == "blurred":
        pixels[20:] = gaussian_filter(pixels[20:], 0.5, axes=(1, 2))
    return lets.image_features(pixels.round().astype(np.uint8), device="cpu")


def view_trial(path, change, seed, number):
    """Return the fused test's p-value without views and with them, and the first view that it names, if any."""
    features = two_folders(path, change, stream(seed, "pool", number))
    fused = partial(lets.two_sample_test, test="fused", permutations=999, standardize=True, seed=number, device="cpu")
    with warnings.catch_warnings(action="ignore"):
        plain = fused(np.asarray(features[:20]), np.asarray(features[20:]))
        result = fused(features[:20], features[20:])
    named = result.views.index[result.views["differs"]]
    return plain.pvalue, result.pvalue, next(iter(named), None)


def views(run, data_dir):
    header("20 images against 20", "Trials", "Without views", "With views", "Median p-values", "First view named")
    for change, trials in {"darker": 50, "blurred": 50, "ships": 50, "unchanged": 500}.items():
        work = partial(view_trial, data_dir / "real" / "cifar10.npz", change, run.seed)
        found = [answer for _, answer in run_tasks(work, range(trials), n_jobs=run.n_jobs)]
        *both, first_views = zip(*found, strict=True)
        rates = [f"{np.mean(np.array(each) <= 0.05):.3f}" for each in both]
        medians = ", ".join(f"{np.median(each):.3f}" for each in both)
        line(change, trials, *rates, medians, dict(Counter(first_views).most_common()))


if __name__ == "__main__":
    main(__doc__, {"power": power, "level": level, "views": views})

"""The level and power of the tests with all labels known, when rows are independent."""

from functools import partial

import numpy as np
import torch
from problems import Blob
from public_tables import Pool, held_out_frames, table_of
from simulating import header, line, most_by_chance

from lets_torch.inference.comparison import Comparison
from lets_torch.seeds import stream

TESTS = ("friedman-rafsky", "max-type", "energy", "mmd", "fused")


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


def answers(rng, levels=2, columns=4, share=0.5):
    """Whole-number answers that ignore the group. The rows are sorted by group, as files often are."""
    labels = (np.arange(100) < 100 * share).astype(int)
    return rng.binomial(levels - 1, 0.4, (100, columns)).astype(float), labels


def public_table(name, rng):
    """Equal groups from a table, standardised. Each has as many rows as the table's usual budget, up to 150."""
    features, labels = table_of(name)
    features, labels = equal_groups(features.astype(float), labels, min(Pool(name).budget, 150), rng)
    return (features - features.mean(0)) / np.maximum(features.std(0), 1e-9), labels


def rejections(draw, tests, trials, seed):
    """Return the share of pools in which each of the `tests` rejects. A test is a name and a rule for ties."""
    rejected = []
    for number in range(trials):
        features, labels = draw(stream(seed, "pool", number))
        points = torch.from_numpy(features)
        # Tests with the same rule share their distances and their tree.
        by_rule = {ties: Comparison(points, labels, number, permutations=199, ties=ties) for _, ties in set(tests)}
        rejected.append([by_rule[ties].test(test, "exact").pvalue <= 0.05 for test, ties in tests])
    return np.mean(rejected, 0)


def power(run):
    problems = {
        "One of four clusters is wider, 500": mixture,
        "Tilted blobs, 200": blob,
        "A shift in one of 18 columns, 60": partial(gaussians, shift=1),
        "5% more spread in 100 columns, 50": partial(gaussians, rows=50, columns=100, scale=1.05),
    }
    tests = [(test, "random") for test in TESTS]
    header("Difference, and rows in each group", *TESTS)
    for name, draw in problems.items():
        line(name, *(f"{rate:.2f}" for rate in rejections(draw, tests, 200, run.seed)))
    by_table = [rejections(partial(public_table, name), tests, 50, run.seed) for name in held_out_frames()]
    line("Mean of the public tables", *(f"{rate:.2f}" for rate in np.mean(by_table, 0)))


def level(run):
    trials = 1000
    tests = [*((test, "random") for test in TESTS), ("friedman-rafsky", "average"), ("max-type", "average")]
    problems = {
        "Gaussian, 18 columns": gaussians,
        "4 yes/no columns": answers,
        "3 answers from 0 to 4, 10% ones": partial(answers, levels=5, columns=3, share=0.1),
    }
    header("Null pool", *(f"{test}, {ties} ties" for test, ties in tests))
    for name, draw in problems.items():
        line(name, *(f"{rate:.3f}" for rate in rejections(draw, tests, trials, run.seed)))
    print(f"\nIn {trials:,} trials, chance explains up to {most_by_chance(trials):.3f}.")

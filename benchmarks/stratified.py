"""The level of `two_sample_test` with subjects and strata."""

from dataclasses import dataclass

import numpy as np
import torch
from problems import Sites, Visits
from simulating import header, line, most_by_chance

from lets_torch.inference.exchangeability import exchangeability_blocks
from lets_torch.inference.stratified import StratifiedComparison
from lets_torch.seeds import stream

TRIALS = 400
TESTS = ("friedman-rafsky", "max-type", "energy", "fused")


def pairs(rng):
    """Forty subjects with a row in each group. Subjects differ three times as much as a subject's rows do."""
    subjects = np.tile(np.arange(40), 2)
    features = 3 * rng.normal(size=(40, 6))[subjects] + rng.normal(size=(80, 6))
    return features, np.repeat([0, 1], 40), {"subjects": subjects}


@dataclass(frozen=True)
class Cells:
    """Five subjects a group, that differ by 0.3 SD. Each has `fewest` to `most` rows, and `more` besides in group 1."""

    fewest: int
    most: int
    more: int

    def __call__(self, rng):
        groups = np.arange(10) % 2
        counts = rng.integers(self.fewest, self.most + 1, 10) + self.more * groups
        subjects = np.repeat(np.arange(10), counts)
        features = 0.3 * rng.normal(size=(10, 4))[subjects] + rng.normal(size=(len(subjects), 4))
        return features, groups[subjects], {"subjects": subjects}


PROBLEMS = {
    "Visits": Visits(subjects=60),
    "Visits, more of them in one group": Visits(subjects=60, frequent=True),
    "Sites": Sites(size=300),
    "Pairs": pairs,
    "Ten subjects, more rows in one group": Cells(5, 24, 10),
    "Ten subjects with few rows": Cells(1, 5, 3),
}


def rejections(draw, seed):
    """Return whether each test rejects. This is what `two_sample_test` does, but the tests share one tree."""
    features, labels, metadata = draw(stream(seed, "pool"))
    order = labels.argsort(kind="stable")
    given = [metadata[name][order] if name in metadata else None for name in ("subjects", "strata")]
    blocks = exchangeability_blocks(labels[order], *given, seed)
    points = torch.from_numpy(features[order])
    comparison = StratifiedComparison(points, labels[order], seed, blocks=blocks, permutations=199)
    return [comparison.test(test, "exact").pvalue <= 0.05 for test in TESTS]


def level(run):
    header("Null pool", *TESTS)
    for name, draw in PROBLEMS.items():
        rates = np.mean([rejections(draw, run.seed + trial) for trial in range(TRIALS)], 0)
        line(name, *(f"{rate:.3f}" for rate in rates))
    print(f"\nIn {TRIALS} trials, chance explains up to {most_by_chance(TRIALS):.3f}.")

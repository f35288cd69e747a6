"""The level and power of `two_sample_test` with subjects and strata. A second run resumes from --store."""

import argparse
import json
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from problems import Sites, Visits
from scipy.stats import binom

from lets_torch.inference.comparison import Comparison
from lets_torch.inference.exchangeability import exchangeability_blocks
from lets_torch.inference.statistics import TESTS
from lets_torch.inference.stratified import StratifiedComparison
from lets_torch.planning.power import run_tasks
from lets_torch.seeds import stream

PERMUTATIONS = 199
SLOW_TESTS = ("cross-match", "mmd", "fused")


@dataclass(frozen=True)
class Pairs:
    """Forty subjects with a row in each group. Subjects differ three times as much as a subject's rows do."""

    shift: float = 0.0

    def __call__(self, rng):
        subjects, labels = np.tile(np.arange(40), 2), np.repeat([0, 1], 40)
        features = 3 * rng.normal(size=(40, 6))[subjects] + rng.normal(size=(80, 6))
        features[:, 0] += self.shift * labels
        return features, labels, {"subjects": subjects}


@dataclass(frozen=True)
class Cells:
    """Five subjects a group, that differ by 0.3 SD. Each has `fewest` to `most` rows, and `more` besides in group 1."""

    shift: float = 0.0
    fewest: int = 5
    most: int = 24
    more: int = 0

    def __call__(self, rng):
        groups = np.arange(10) % 2
        subjects = np.repeat(np.arange(10), rng.integers(self.fewest, self.most + 1, 10) + self.more * groups)
        features = 0.3 * rng.normal(size=(10, 4))[subjects] + rng.normal(size=(len(subjects), 4))
        features[:, 0] += self.shift * groups[subjects]
        return features, groups[subjects], {"subjects": subjects}


# Each problem with its null trials, and how many of those also run the slow tests.
PROBLEMS = {
    "Visits": (Visits, 2000, 400),
    "Sites": (Sites, 2000, 400),
    "Visits, more in one group": (partial(Visits, frequent=True), 400, 100),
    "Pairs": (Pairs, 2000, 2000),
    "Cells": (Cells, 1000, 400),
    "Cells, more in one group": (partial(Cells, more=10), 1000, 400),
    "Few cells, more in one group": (partial(Cells, fewest=1, most=5, more=3), 1000, 400),
}


def trial(draw, with_metadata, slow_trials, seed):
    """What `two_sample_test` does, but with each tree built once for the four tests that use it."""
    features, labels, metadata = draw(stream(seed, "pool"))
    order = labels.argsort(kind="stable")
    given = [metadata[name][order] if with_metadata and name in metadata else None for name in ("subjects", "strata")]
    blocks = exchangeability_blocks(labels[order], *given, seed)
    kind = partial(StratifiedComparison, blocks=blocks) if blocks else Comparison
    comparison = kind(torch.from_numpy(features[order]), labels[order], seed, permutations=PERMUTATIONS)
    tests = [test for test in TESTS if seed < slow_trials or test not in SLOW_TESTS]
    return {test: comparison.test(test, "exact").pvalue for test in tests}


def finished(path, work, trials, jobs):
    done = dict(map(json.loads, path.read_text().split("\n")[:-1])) if path.exists() else {}
    # Writing afresh drops a line that an interruption cut short.
    with path.open("w", buffering=1) as file:
        file.writelines(json.dumps(item) + "\n" for item in done.items())
        for seed, pvalues in run_tasks(work, [seed for seed in range(trials) if seed not in done], n_jobs=jobs):
            done[seed] = pvalues
            file.write(json.dumps([seed, pvalues]) + "\n")
    return [done[seed] for seed in range(trials)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--store", type=Path, default=Path("results/blocks"))
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    arguments.store.mkdir(parents=True, exist_ok=True)
    print(f"| Problem | Case | Trials | {' | '.join(TESTS)} |\n|{'---|' * (3 + len(TESTS))}")
    for name, (make, null_trials, slow_trials) in PROBLEMS.items():
        cases = {
            "null": (make(0.0), True, null_trials, slow_trials),
            "null without the option": (make(0.0), False, 100, 0),
            "one SD": (make(1.0), True, 100, 50),
        }
        for case, (draw, with_metadata, trials, slow) in cases.items():
            work = partial(trial, draw, with_metadata, slow)
            found = finished(arguments.store / f"{name}, {case}.jsonl", work, trials, arguments.jobs)
            verdicts = [[pvalues[test] <= 0.05 for pvalues in found if test in pvalues] for test in TESTS]
            rates = " | ".join(f"{np.mean(each):.3f}" if each else "" for each in verdicts)
            print(f"| {name} | {case} | {trials:,} ({slow:,}) | {rates} |", flush=True)
    for trials in (100, 400, 1000, 2000):
        print(f"A valid test stays within {binom.ppf(0.999, trials, 0.05) / trials:.4f} over {trials:,} trials.")


if __name__ == "__main__":
    main()

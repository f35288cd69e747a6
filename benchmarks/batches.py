"""What running simulated studies as a batch saves, and whether batched and single studies give the same rates."""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy.stats import binomtest

import lets_torch as lets

TRIALS = 1000
SINGLE_STUDIES = 30
# The two checkouts take turns, so that a slow spell of the machine hits both.
TURNS = 2


def correlated_pool(rng, rows=2000, columns=39):
    return rng.normal(size=(rows, columns)) @ rng.normal(size=(columns, columns))


def planning(trials):
    pool = correlated_pool(np.random.default_rng(0))
    lets.plan(lets.Adaptive(100), pool, effect_size=0.6, budgets=[100], trials=trials, device="cpu")


def single_studies(count):
    rng = np.random.default_rng(0)
    pool = correlated_pool(rng)
    labels = rng.integers(2, size=len(pool))
    for seed in range(count):
        lets.label_efficient_test(pool, labels.__getitem__, lets.Adaptive(100), seed=seed, device="cpu")


WORK = {"plan": (planning, 200), "single": (single_studies, SINGLE_STUDIES)}


def cpu_seconds(name):
    """Return the CPU time of the work in this process, after a short run that loads and compiles."""
    work, count = WORK[name]
    work(1)
    start = time.process_time()
    work(count)
    return time.process_time() - start


def cpu_seconds_in(checkout, name):
    """Return the CPU time of the work with the package in `checkout`, on one thread."""
    environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    command = [sys.executable, __file__, "seconds", "--work", name]
    return float(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def cost(other):
    print("| Work | This checkout | The other | Ratio |\n|---|---|---|---|")
    checkouts = [Path(__file__).parents[1], other]
    for name, (_, count) in WORK.items():
        turns = [[cpu_seconds_in(checkout, name) for checkout in checkouts] for _ in range(TURNS)]
        ours, theirs = np.mean(turns, axis=0)
        print(f"| {name}, {count} trials | {ours:.1f} s | {theirs:.1f} s | {ours / theirs:.2f} |", flush=True)


def rate(rejections):
    low, high = binomtest(rejections, TRIALS).proportion_ci(method="wilson")
    return f"{rejections / TRIALS:.3f} ({low:.3f} to {high:.3f})"


def agreement():
    """Set `estimate_power` beside a loop over `label_efficient_test`, on one pool whose labels are redrawn."""
    pool = np.random.default_rng(0).normal(size=(500, 5))
    print("| Design | Slope | Batched | One by one |\n|---|---|---|---|")
    for design in (lets.Adaptive(40, permutations=999), lets.Sequential(40, batch=8)):
        for slope in (0, 0.6):

            def draw(rng, slope=slope):
                return pool, (slope * pool[:, 0] + rng.logistic(size=len(pool)) > 0).astype(int)

            batched = lets.estimate_power(draw, design, trials=TRIALS)
            rng = np.random.default_rng(1)
            single = 0
            for seed in range(TRIALS):
                _, labels = draw(rng)
                single += lets.label_efficient_test(pool, labels.__getitem__, design, seed=seed).reject
            print(f"| {design.name} | {slope} | {rate(round(batched.power * TRIALS))} | {rate(single)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["cost", "agreement", "seconds"])
    parser.add_argument("--against", type=Path, help="for cost: a checkout of another version")
    parser.add_argument("--work", choices=WORK, default="plan", help="for seconds")
    arguments = parser.parse_args()
    if arguments.part == "seconds":
        print(cpu_seconds(arguments.work))
    elif arguments.part == "agreement":
        agreement()
    elif arguments.against is None:
        parser.error("cost needs --against")
    else:
        cost(arguments.against)


if __name__ == "__main__":
    main()

"""How often the designs reject when there is nothing to find, and how often the effect's interval then holds zero."""

from dataclasses import dataclass, replace

import numpy as np
from problems import Age, Drift, Sites, Visits
from scipy.stats import binom
from simulating import Blind, each_trial, header, line, main, title

from lets_torch import Adaptive, Sequential, ThreeStage
from lets_torch.datasets.synthetic import Gaussians
from lets_torch.planning.power import measure_trials

TRIALS = 2000
ADAPTIVE = Adaptive(60, permutations=999)
# Stopping at 0.01 leaves a p-value that answers for both levels.
SEQUENTIAL = Sequential(60, alpha=0.01, batch=6)


@dataclass(frozen=True)
class Null:
    """Labels that ignore the features. With `levels`, two columns take that many values each, so features tie."""

    share: float = 0.5
    levels: int = 0
    by_group: bool = False
    size: int = 200

    def __call__(self, rng):
        features, labels = Gaussians(0, 5, size=self.size, share=self.share)(rng)
        if self.levels:
            features = rng.integers(self.levels, size=(self.size, 2))
        if self.by_group:
            labels = np.sort(labels)
        return features, labels


@dataclass(frozen=True)
class Everything:
    """All metadata at once: tied features, visits, two sites, a covariate, a hint, and lopsided earlier labels.

    The label's law depends on the site alone. Binary labels have 10% ones; measurements are skewed and tied.
    """

    outcome: str = "binary"

    def __call__(self, rng):
        subjects = np.repeat(np.arange(200), rng.integers(1, 4, 200))
        sites = rng.integers(2, size=200)
        age = rng.normal(size=200)
        features = (rng.integers(3, size=(200, 3)) + sites[:, None])[subjects]
        chances = rng.random(200)
        labels = {
            "binary": chances < 0.04 + 0.12 * sites,
            "groups": np.digitize(chances + 0.2 * sites, [0.6, 0.9, 1.05]),
            "numeric": np.round(np.exp(sites + rng.normal(size=200))),
        }[self.outcome][subjects]
        highest_rows = np.argsort(-features.sum(1), kind="stable")[:8]
        earlier = {row: labels[row].item() for row in highest_rows.tolist()}
        metadata = {"strata": sites[subjects], "covariates": age[subjects], "hint": features[:, 0], "earlier": earlier}
        return features, labels, metadata | {"subjects": subjects}


@each_trial
def pvalue_and_cover(trial, design):
    """Return a study's p-value, and 1 if its interval holds zero, 0 if not, or NaN if it has none."""
    result = trial.result()
    if result.effect is None:
        return result.pvalue, np.nan
    low, high = result.effect.interval
    return result.pvalue, float(low <= 0 <= high)


def rate_and_bound(pvalues, alpha):
    """Return the share rejected, and the share that a valid test exceeds once in a thousand runs."""
    bound = binom.ppf(0.999, len(pvalues), alpha) / len(pvalues)
    return f"{(pvalues <= alpha).mean():.4f} ({bound:.4f})"


def _table(run, cases):
    header("Null pool", "Design", "Trials", "Rejected at 0.05 (bound)", "At 0.01 (bound)", "Interval holds 0")
    for name, draw, designs, trials in cases:
        tables = measure_trials(draw, [(design, trials) for design in designs], run, pvalue_and_cover)
        for design, table in zip(designs, tables, strict=True):
            pvalues, covered = table.T
            rates = [rate_and_bound(pvalues, alpha) for alpha in (0.05, 0.01)]
            line(name, title(design), f"{trials:,}", *rates, f"{np.nanmean(covered):.3f}")


def plain(run, _):
    designs = [ADAPTIVE, replace(ADAPTIVE, stop_early=True), SEQUENTIAL]
    pools = {"10% ones": Null(0.1), "tied features, sorted by group": Null(levels=3, by_group=True)}
    _table(run, [(name, pool, designs, TRIALS) for name, pool in pools.items()])


def three_stage(run, _):
    with_svm = [ThreeStage(100, classifier="svm", test="chen-friedman", pvalue=p) for p in ("exact", "permutation")]
    cases = [
        ("balanced", Null(size=2000), [ThreeStage(100)]),
        ("15% ones", Null(0.15, size=2000), [ThreeStage(100)]),
        ("tied features, sorted by group", Null(levels=3, by_group=True, size=2000), [ThreeStage(100)]),
        ("15% ones, SVM, Chen-Friedman", Gaussians(0, 10, share=0.15), with_svm),
    ]
    _table(run, [(*case, TRIALS) for case in cases])


def confounded(run, _):
    both = [ADAPTIVE, SEQUENTIAL]
    cases = [
        ("Visits", Visits(), both, TRIALS),
        ("Sites", Sites(), both, TRIALS),
        ("Age", Age(), both, TRIALS),
        ("Drift", Drift(size=200), [*both, replace(ADAPTIVE, rounds=1)], TRIALS),
        ("Drift", Drift(size=200), [ThreeStage(60, permutations=999)], 200),
        ("Visits, more of them in one group", Visits(frequent=True), [ADAPTIVE, ThreeStage(60, permutations=999)], 500),
    ]
    for name, problem in {"Visits": Visits(), "Sites": Sites(), "Age": Age()}.items():
        cases.append((f"{name}, without its option", Blind(problem), [ADAPTIVE], 100))
    _table(run, cases)


def options(run, _):
    cases = []
    for outcome in ("binary", "groups", "numeric"):
        adaptive = replace(ADAPTIVE, outcome=outcome)
        designs = [adaptive, replace(adaptive, stop_early=True), replace(SEQUENTIAL, outcome=outcome, batch=10)]
        cases.append(("all metadata at once", Everything(outcome), designs, TRIALS))
    _table(run, cases)


if __name__ == "__main__":
    main(__doc__, {"plain": plain, "three-stage": three_stage, "confounded": confounded, "options": options})

"""How often the designs reject when there is nothing to find."""

from dataclasses import dataclass, replace

import numpy as np
from problems import Age, Drift, Sites, Visits
from simulating import header, line, most_by_chance, title

from lets_torch import Adaptive, Sequential, ThreeStage
from lets_torch.datasets.synthetic import Gaussians
from lets_torch.planning.power import simulate

TRIALS = 1000
ADAPTIVE = Adaptive(60, permutations=999)
# Stopping at 0.01 leaves a p-value that answers for both levels.
SEQUENTIAL = Sequential(60, alpha=0.01, batch=10)
THREE_STAGE = ThreeStage(60, permutations=999)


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


@dataclass(frozen=True)
class Blind:
    """A problem whose metadata are kept from the design."""

    problem: object

    def __call__(self, rng):
        features, labels, _ = self.problem(rng)
        return features, labels


def print_false_alarms(cases, trials, run):
    """Print the share of rejections for each of the `cases`, which hold a null problem and its designs by name."""
    header("Null pool", "Design", "Rejected at 0.05", "At 0.01")
    for name, (draw, designs) in cases.items():
        estimates = simulate(draw, [(design, trials) for design in designs], run)
        for design, estimate in zip(designs, estimates, strict=True):
            line(name, title(design), *(f"{(estimate.pvalues <= alpha).mean():.3f}" for alpha in (0.05, 0.01)))
    bounds = [f"{most_by_chance(trials, alpha):.3f}" for alpha in (0.05, 0.01)]
    line("The most that chance explains", f"{trials:,} trials", *bounds)


def plain(run):
    designs = [ADAPTIVE, replace(ADAPTIVE, stop_early=True), SEQUENTIAL, THREE_STAGE]
    cases = {
        "10% ones": (Null(0.1), designs),
        "Tied features, sorted by group": (Null(levels=3, by_group=True), designs),
    }
    print_false_alarms(cases, TRIALS, run)


def confounded(run):
    """Print the false alarms among visits, sites and drifting labels, and then those without the right option."""
    both = [ADAPTIVE, SEQUENTIAL]
    cases = {
        "Visits": (Visits(), both),
        "Visits, more of them in one group": (Visits(frequent=True), [ADAPTIVE]),
        "Sites": (Sites(), both),
        "Drift": (Drift(size=200), both),
    }
    print_false_alarms(cases, TRIALS, run)
    print()
    mistakes = {
        "Visits, without `subjects`": (Blind(Visits()), [ADAPTIVE]),
        "Sites, without `strata`": (Blind(Sites()), [ADAPTIVE]),
        "Age, without `covariates`": (Blind(Age()), [ADAPTIVE]),
        "Drift": (Drift(size=200), [THREE_STAGE]),
    }
    print_false_alarms(mistakes, 100, run)


def all_options(run):
    cases = {
        "All metadata, two groups": (Everything(), [ADAPTIVE]),
        "All metadata, four groups": (Everything("groups"), [replace(ADAPTIVE, outcome="groups", stop_early=True)]),
        "All metadata, measurements": (
            Everything("numeric"),
            [replace(ADAPTIVE, outcome="numeric"), replace(SEQUENTIAL, outcome="numeric")],
        ),
    }
    print_false_alarms(cases, TRIALS, run)

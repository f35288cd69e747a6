"""How many labels the designs and their options save, on public tables and on planted problems."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from problems import Blob
from public_tables import Pool, held_out_frames, model_of, table_of
from random_rows import BUDGETS, PERMUTATIONS, labels_for_power
from simulating import header, line, mean_and_error

from lets_torch import Adaptive, Sequential, ThreeStage
from lets_torch.datasets.synthetic import SCALE, Checkerboard, Gaussians, HiddenCore
from lets_torch.planning.power import simulate
from lets_torch.report.style import COLOURS, FAINT, picture

TRIALS = 200
TRIALS_A_TABLE = 40
EARLIER_LABELS = 200
adaptive = partial(Adaptive, permutations=PERMUTATIONS)
random_energy = partial(ThreeStage, query="passive", test="energy", permutations=PERMUTATIONS)


def design_power(pool, make_design, run, budget):
    (estimate,) = simulate(pool, [(make_design(budget), TRIALS)], run)
    return estimate.power


def labels_needed(name, run):
    """Return the labels that random rows need, with the better of a ridge and an energy test, and `Adaptive`'s."""
    pool = Pool(name)
    by_ridge = float(model_of(name)["random_rows_need"])
    # The energy test matters only where it needs fewer.
    by_energy = labels_for_power(partial(design_power, pool, random_energy, run), by_ridge, most=1.5 * by_ridge)
    by_random_rows = min(by_ridge, by_energy)
    guess = min(by_random_rows, BUDGETS[-1]) / 2.5
    return by_random_rows, labels_for_power(partial(design_power, pool, adaptive, run), guess)


def as_text(labels):
    if labels == np.inf:
        return f"> {BUDGETS[-1]:,}"
    return f"<= {labels}" if labels == BUDGETS[0] else f"{labels:,.0f}"


def public_tables(run):
    """Print the labels for 80% power on each held-out table, and draw savings.png."""
    header("Label 1", "Rows x columns", "Random rows", "`Adaptive`", "Saving")
    counts = {}
    savings = {}
    for name in held_out_frames():
        needed = labels_needed(name, run)
        # A count beyond the largest budget is taken as that budget.
        counts[name] = np.minimum(needed, BUDGETS[-1])
        savings[name] = np.divide(*counts[name])
        features, _ = table_of(name)
        line(name, "{:,} x {}".format(*features.shape), *map(as_text, needed), f"{savings[name]:.1f} x")
    worst, median, best = np.quantile(list(savings.values()), [0, 0.5, 1])
    print(f"\nThe median saving is {median:.1f} x, and the savings range from {worst:.1f} x to {best:.1f} x.")
    savings_figure(counts).write(run.store.parent / "savings.png")


def savings_figure(counts):
    names = sorted(counts, key=lambda name: counts[name][0])
    random, ours = np.transpose([counts[name] for name in names])
    places = np.arange(len(names))
    figure = picture(7.5, 4.2)
    axes = figure.subplots()
    axes.hlines(places, ours, random, color=FAINT, zorder=0)
    axes.plot(ours, places, "o", color=COLOURS[0], label="lets_torch")
    axes.plot(random, places, "o", color=COLOURS[1], label="random rows, best test")
    axes.set(xscale="log", xlabel="labels for 80% power")
    ticks = [20, 50, 100, 200, 500, 1000]
    axes.set_xticks(ticks, ticks)
    axes.set_yticks(places, names)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def planted(run):
    """Print each design's power on planted problems, at about the budget that gives `Adaptive` 80%."""
    problems = {
        "A shift in one of 18 columns": (Gaussians(0.5, 18), 44),
        "A wider spread": (SCALE, 20),
        "A checkerboard": (Checkerboard(), 48),
        "A pattern only at the centre": (HiddenCore(), 58),
        "Tilted blobs": (Blob(), 80),
    }
    header("Problem", "Labels", "Random rows", "`ThreeStage`", "`Sequential`", "`Adaptive`")
    for name, (draw, budget) in problems.items():
        designs = [random_energy(budget), ThreeStage(budget, permutations=PERMUTATIONS), Sequential(budget)]
        estimates = simulate(draw, [(design, TRIALS) for design in [*designs, adaptive(budget)]], run)
        line(name, budget, *(f"{estimate.power:.2f}" for estimate in estimates))


@dataclass(frozen=True)
class Informed:
    """A pool with redrawn labels, of which something is `given`: a good or a random hint, or earlier labels."""

    pool: Pool
    given: str

    def __call__(self, rng):
        features, _ = table_of(self.pool.name)
        rows = self.pool.rows(rng)
        chances = model_of(self.pool.name)["chance"][rows]
        labels = (rng.random(len(rows)) < chances).astype(int)
        noise = rng.normal(size=len(rows))
        metadata = {
            "nothing": {},
            "a good hint": {"hint": chances + 0.3 * chances.std() * noise},
            "a random hint": {"hint": noise},
            "earlier labels": {"earlier": dict(enumerate(labels[:EARLIER_LABELS].tolist()))},
        }
        return features[rows], labels, metadata[self.given]


def options(run):
    """Print the mean power over the held-out tables with each option, and the share of the budget that was spent."""
    cases = {
        "None": ("nothing", {}),
        "A good hint": ("a good hint", {}),
        "A random hint": ("a random hint", {}),
        f"{EARLIER_LABELS} earlier labels": ("earlier labels", {}),
        "Two rounds": ("nothing", {"rounds": 2}),
        "Stopping early": ("nothing", {"stop_early": True}),
    }
    pools = [Pool(name) for name in held_out_frames()]
    powers = {}
    header("Option", "Power", "Change, with its standard error over tables", "Share of the budget spent")
    for name, (given, settings) in cases.items():
        estimates = []
        for pool in pools:
            estimates += simulate(Informed(pool, given), [(adaptive(pool.budget, **settings), TRIALS_A_TABLE)], run)
        powers[name] = np.array([estimate.power for estimate in estimates])
        spent = np.mean([estimate.mean_labels / pool.budget for estimate, pool in zip(estimates, pools, strict=True)])
        line(name, f"{powers[name].mean():.2f}", mean_and_error(powers[name] - powers["None"]), f"{spent:.2f}")

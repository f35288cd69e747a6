"""Does `plan` foresee real studies? Its forecasts from a guess and from pilots, beside the power on real tables."""

from dataclasses import replace

import numpy as np
from scipy.stats import binomtest
from simulating import ModelledTable, arrays, header, line, main, table_paths

from lets_torch import Adaptive
from lets_torch.planning.effect_size import EffectSize
from lets_torch.planning.plan import TRIALS
from lets_torch.planning.planting import (
    Adjustment,
    LabelMix,
    PilotEffect,
    PlantedLabels,
    pilot_effect,
    plausible_correlations,
)
from lets_torch.planning.power import simulate
from lets_torch.planning.scenarios import made_up_scenario, planted_scenario, pool_scenario
from lets_torch.preprocessing.features import Features
from lets_torch.seeds import stream

PILOT, REAL_TRIALS, FORECAST_TRIALS = 300, 100, 30
REAL_BUDGETS = {"wilms": 20, "higgs": 28, "rotterdam_er": 80, "nmes_counts": 80, "hiv_screen": 40, "flchain": 14}


def power(draw, budget, trials, run):
    return simulate(draw, [(Adaptive(budget, permutations=199), trials)], run)[0].power


def strongest_column(table, rows, labels, *_):
    """The simplest rule: the label follows the pilot's best column, as closely as it does in the pilot."""
    adjustment = Adjustment(table.metadata, len(table.values))
    columns = adjustment.columns(table.values).T
    found = np.array([adjustment.partial_correlation(column[rows], labels, rows) for column in columns])
    best = abs(found).argmax()
    weak, likeliest, strong = plausible_correlations(abs(found[best]), 1.645 / np.sqrt(len(rows) - 3))
    planted = PlantedLabels(
        np.sign(found[best]) * columns[[best]], likeliest, LabelMix(labels, labels), adjustment.units.of_row
    )
    return PilotEffect(planted, weak, strong, abs(found[best]), len(rows), may_be_null=weak == 0)


RULES = {"`plan`": pilot_effect, "Strongest column": strongest_column, "Always a half": None}


def foreseen(rule, path, budget, number, run, *, shuffled=False):
    """The forecast and its range, from a pilot and a pool of other rows whose labels stay hidden."""
    if rule is None:
        return 0.5, 0.05, 0.95
    stored, rng = arrays(path), stream(run.seed, path.stem, number)
    features, labels = stored["features"], rng.permutation(stored["labels"]) if shuffled else stored["labels"]
    rows = rng.permutation(len(labels))[: PILOT + len(ModelledTable(path).rows(rng))]
    effect = rule(Features(features[rows]), np.arange(PILOT), labels[rows[:PILOT]].astype(int), "binary", number)
    scenario, run = pool_scenario(Features(features[rows[PILOT:]]), effect, None), replace(run, seed=run.seed + number)
    rate, weak, strong = (power(draw, budget, FORECAST_TRIALS, run) for draw in (scenario.draw, *scenario.extremes))
    # The allowance for simulation error is that of `plan`'s default trials. That of these few would flatter the range.
    low, high = (
        binomtest(round(end * TRIALS / 2), TRIALS // 2).proportion_ci(method="wilson")
        for end in (min(weak, rate), max(strong, rate))
    )
    return rate, low.low, high.high


def compare(run, rule, name, paths, pilots, *, shuffled=False):
    """At a quarter of the labels that random rows need."""
    found = []
    for path in paths:
        table = ModelledTable(path, redrawn=False)
        real = 0.05 if shuffled else power(table, table.budget, REAL_TRIALS, run)
        for number in range(1, pilots + 1):
            found.append((real, *foreseen(RULES[rule], path, table.budget, number, run, shuffled=shuffled)))
    real, rate, low, high = np.transpose(found)
    counts = (real >= low) & (real <= high), real < low, real > high
    figures = np.median(abs(rate - real)), np.mean(rate - real), np.median(high - low)
    line(name, rule, len(found), *map(np.count_nonzero, counts), *(f"{figure:.2f}" for figure in figures))


def pilots(run, data_dir):
    held_out, tuned = (table_paths(data_dir, held_out=choice) for choice in (True, False))
    header("Tables", "Rule", "Pilots", "Range holds", "Too high", "Too low", "Median error", "Bias", "Median width")
    for rule in RULES:
        compare(run, rule, "Held out", held_out, 4)
    for rule in RULES:
        compare(run, rule, "Held out, labels shuffled", held_out, 1, shuffled=True)
    compare(run, "`plan`", "Used for tuning", tuned, 2)


def real(run, data_dir):
    header("Table", "Budget", "Real studies", "Pilot 1", "Pilot 2")
    for name, budget in REAL_BUDGETS.items():
        path = data_dir / "real" / f"{name}.npz"
        forecasts = (foreseen(pilot_effect, path, budget, number, run) for number in (1, 2))
        cells = ("{:.2f} ({:.2f} to {:.2f})".format(*each) for each in forecasts)
        line(name, budget, f"{power(ModelledTable(path, redrawn=False), budget, REAL_TRIALS, run):.2f}", *cells)


def guess(run, data_dir):
    """The power of 20 labels at d = 0.8, on the made-up pool and on up to 2,000 rows of each table."""
    effect, found = EffectSize(effect_size=0.8), []
    for path in table_paths(data_dir, held_out=True):
        pool = Features(ModelledTable(path)(stream(run.seed, path.stem))[0])
        found.append(power(planted_scenario(pool, effect, "binary", None, run.seed).draw, 20, 40, run))
    made_up = power(made_up_scenario(effect, "binary", 2000).draw, 20, TRIALS, run)
    header("Made-up pool", "Real tables: least", "Median", "Most")
    line(*(f"{rate:.2f}" for rate in (made_up, *np.quantile(found, [0, 0.5, 1]))))


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (guess, pilots, real)})

"""Whether `plan` foresees real studies: its forecasts from pilots, beside the power on the public tables."""

from dataclasses import replace

import numpy as np
from public_tables import Pool, held_out_frames, table_of
from scipy.stats import binomtest
from simulating import header, line

from lets_torch import Adaptive
from lets_torch.planning.plan import TRIALS
from lets_torch.planning.planting import pilot_effect
from lets_torch.planning.power import simulate
from lets_torch.planning.scenarios import pool_scenario
from lets_torch.preprocessing.features import Features
from lets_torch.seeds import stream

PILOT_ROWS = 300
PILOTS_A_TABLE = 2
REAL_TRIALS = 60
FORECAST_TRIALS = 30


def power(draw, budget, trials, run):
    (estimate,) = simulate(draw, [(Adaptive(budget, permutations=199), trials)], run)
    return estimate.power


def with_simulation_error(rate):
    """Return the interval that `plan`'s own number of trials puts around a rate. That of these few would be wider."""
    trials = TRIALS // 2
    return binomtest(round(rate * trials), trials).proportion_ci(method="wilson")


def forecast(pool, number, run):
    """Return the foreseen power and the ends of its range, from a pilot and other rows whose labels stay hidden."""
    features, labels = table_of(pool.name)
    rng = stream(run.seed, pool.name, number)
    pool_size = len(pool.rows(rng))
    rows = rng.permutation(len(labels))[: PILOT_ROWS + pool_size]
    pilot = np.arange(PILOT_ROWS)
    effect = pilot_effect(Features(features[rows]), pilot, labels[rows[pilot]], "binary", number)
    scenario = pool_scenario(Features(features[rows[PILOT_ROWS:]]), effect, None)

    own_run = replace(run, seed=run.seed + number)
    draws = (scenario.draw, *scenario.extremes)
    likeliest, weak, strong = (power(draw, pool.budget, FORECAST_TRIALS, own_run) for draw in draws)
    low = with_simulation_error(min(weak, likeliest)).low
    high = with_simulation_error(max(strong, likeliest)).high
    return likeliest, low, high


def pilots(run):
    found = []
    for pool in map(Pool, held_out_frames()):
        real = power(pool, pool.budget, REAL_TRIALS, run)
        found += [(real, *forecast(pool, number, run)) for number in range(1, PILOTS_A_TABLE + 1)]
    real, foreseen, low, high = np.transpose(found)
    holds = (low <= real) & (real <= high)
    header("Pilots", "The range holds", "Its median width", "Median error", "Median error of always guessing 0.5")
    medians = [np.median(values) for values in (high - low, abs(foreseen - real), abs(0.5 - real))]
    line(len(found), holds.sum(), *(f"{median:.2f}" for median in medians))

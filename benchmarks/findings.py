"""What a study finds when one column matters: the effect's interval, confirmed columns and the upper bound."""

from dataclasses import dataclass, replace
from functools import cache, partial, update_wrapper

import numpy as np
from public_tables import held_out_frames, table_of
from scipy.special import expit, ndtr, ndtri, softmax
from scipy.stats import rankdata, zscore
from simulating import each_trial, header, line, title

from lets_torch import Adaptive, Sequential, ThreeStage
from lets_torch.planning.power import measure_trials
from lets_torch.study.ledger import classes_in_order

TRIALS = 500
ADAPTIVE = Adaptive(60, permutations=199)


def chances(signal, outcome):
    """Return the chances (rows, classes) of two classes with log-odds `signal`, or of three."""
    return softmax(np.outer(signal, [0, 1] if outcome == "binary" else [0, 1, -1]), axis=1)


def signal_of(features, strata):
    return features[:, 0] - (0 if strata is None else strata)


@dataclass(frozen=True)
class OneColumn:
    """Standard normal columns. The first is the log-odds, or twice the mean logarithm of a skewed measurement.

    With `metadata`, rows have subjects, a covariate, a hint and earlier labels, and lie in two sites of unequal risk.
    """

    outcome: str = "binary"
    size: int = 2000
    width: int = 20
    metadata: bool = False

    def __call__(self, rng):
        rows = np.repeat(np.arange(self.size), rng.integers(1, 4, self.size)) if self.metadata else np.arange(self.size)
        features, sites = rng.normal(size=(self.size, self.width)), np.arange(self.size) % 2
        signal = signal_of(features, sites if self.metadata else None)
        if self.outcome == "numeric":
            labels = np.exp(signal / 2 + rng.normal(size=self.size))
        else:
            labels = (rng.random((self.size, 1)) > chances(signal, self.outcome).cumsum(1)).sum(1)
        if not self.metadata:
            return features, labels
        given = {"subjects": rows, "strata": sites[rows], "covariates": rng.normal(size=self.size)[rows]}
        earlier = dict(enumerate(labels[rows[:8]].tolist()))
        return features[rows], labels[rows], given | {"hint": features[rows, 1], "earlier": earlier}


@each_trial
def interval_and_truth(trial, design):
    """Return the effect's interval, and the difference between the two ends in the rows' expected labels."""
    ledger = trial.ledger()
    history = ledger.history()
    kind = design.label_kind
    signal = signal_of(trial.features.values, trial.features.metadata.strata)[history.rows]
    if kind == "numeric":
        expected = np.exp(signal / 2 + 0.5)
    else:
        classes = classes_in_order(ledger.labelled, ledger.earlier)
        sought = np.array(classes)[history.targets] if kind == "groups" else 1 - classes[0]
        expected = chances(signal, kind)[np.arange(len(signal)), sought]
    truth = expected[history.weights > 0].mean() - expected[history.weights < 0].mean()
    return *trial.result().effect.interval, truth


def effect(run):
    """Print how often the effect's interval holds the truth, and how wide it is."""
    small = OneColumn(size=200, width=4, metadata=True)
    cases = [
        ("2,000 x 20", OneColumn(), [Adaptive(80, permutations=199), ThreeStage(80, permutations=199)]),
        ("All metadata", small, [ADAPTIVE, replace(ADAPTIVE, stop_early=True), Sequential(60, batch=10)]),
        ("All metadata", replace(small, outcome="groups"), [replace(ADAPTIVE, outcome="groups")]),
        ("All metadata", replace(small, outcome="numeric"), [replace(ADAPTIVE, outcome="numeric")]),
    ]
    header("Pool", "Design", f"Holds the truth, of {TRIALS}", "Median width")
    for name, draw, designs in cases:
        tables = measure_trials(draw, [(design, TRIALS) for design in designs], run, interval_and_truth)
        for design, table in zip(designs, tables, strict=True):
            low, high, truth = table.T
            holds = (low <= truth) & (truth <= high)
            line(name, title(design), f"{holds.mean():.3f}", f"{np.median(high - low):.2f}")


@dataclass(frozen=True)
class Assay:
    """2,000 x 20 standard normal columns. A measurement is exp(x / 2) times lognormal noise of this `spread`."""

    spread: float

    def __call__(self, rng):
        features = rng.normal(size=(2000, 20))
        return features, np.exp(features[:, 0] / 2 + self.spread * rng.normal(size=2000))


def assay_coverage(spread, trial, design):
    """Return whether the rank effect's interval holds, whether the means' does, and whether a caution was given."""
    history = trial.ledger().history()
    effect = trial.result().effect
    signal = trial.features.values[history.rows, 0] / 2
    ends = np.sign(history.weights)
    expected = np.exp(signal + spread**2 / 2)
    true_difference = expected[ends > 0].mean() - expected[ends < 0].mean()

    # The rank effect is the chance that a row of the high end exceeds one of the low end, within a batch.
    chances_by_batch = []
    pairs_by_batch = []
    for batch in np.unique(history.batches[ends != 0]):
        high = signal[(history.batches == batch) & (ends == 1)]
        low = signal[(history.batches == batch) & (ends == -1)]
        chances_by_batch.append(ndtr((high[:, None] - low) / (spread * 2**0.5)).mean())
        pairs_by_batch.append(len(high))
    true_rank = np.average(chances_by_batch, weights=pairs_by_batch)

    rank_holds = effect.rank.interval[0] <= true_rank <= effect.rank.interval[1]
    mean_holds = effect.interval[0] <= true_difference <= effect.interval[1]
    return float(rank_holds), float(mean_holds), float(effect.caution is not None)


def long_tails(run):
    """Print the coverage of both intervals for measurements with ever longer tails."""
    header("SD of the logarithm", "Rank interval holds", "Means' interval holds", "Misses without a caution")
    for spread in (1.0, 2.5):
        measure = each_trial(update_wrapper(partial(assay_coverage, spread), assay_coverage))
        (table,) = measure_trials(Assay(spread), [(replace(ADAPTIVE, outcome="numeric"), TRIALS)], run, measure)
        rank_holds, mean_holds, has_caution = table.T
        unwarned = (1 - mean_holds) * (1 - has_caution)
        line(spread, *(f"{shares.mean():.3f}" for shares in (rank_holds, mean_holds, unwarned)))


@each_trial
def confirmed(trial, design):
    """Return whether a study rejected, whether it confirmed the real column, and whether it confirmed another."""
    result = trial.result()
    names = set(result.columns.index[result.columns["confirmed"]])
    return float(result.reject), float(0 in names), float(bool(names - {0}))


def columns(run):
    (table,) = measure_trials(OneColumn(), [(Adaptive(80, confirm=60, permutations=999), TRIALS)], run, confirmed)
    rejected = table[table[:, 0] > 0]
    header("Studies", "Rejected", "Real column confirmed", "Any other confirmed")
    line(len(table), len(rejected), *(f"{share:.3f}" for share in rejected[:, 1:].mean(0)))


@cache
def wide_tables():
    tables = [table_of(name)[0] for name in held_out_frames()]
    return [table for table in tables if table.shape[1] >= 10]


@dataclass(frozen=True)
class RealColumns:
    """2,000 rows and `width` random columns of a random table. The log-odds rise by `slope` per SD of the first."""

    slope: float
    width: int

    def __call__(self, rng):
        tables = wide_tables()
        table = tables[rng.integers(len(tables))]
        table = table[rng.permutation(len(table))[:2000]]
        varying = np.flatnonzero(np.ptp(table, axis=0))
        features = table[:, rng.permutation(varying)[: self.width]]
        normal_scores = zscore(ndtri((rankdata(features[:, 0]) - 0.5) / len(features)))
        return features, (rng.random(len(features)) < expit(self.slope * normal_scores)).astype(int)


@each_trial
def bound_of(trial, design):
    return (trial.result().upper_bound,)


def upper_bound(run):
    """Print how often the upper bound holds. With one column, no other can make up for a bound that is too low."""
    trials = 150
    header("Columns", "True odds ratio", f"The bound holds, of {trials}", "Median bound", "Infinite")
    for draw in (RealColumns(0, 10), RealColumns(0.3, 10), RealColumns(0.3, 1)):
        (bounds,) = measure_trials(draw, [(Adaptive(200, permutations=199), trials)], run, bound_of)
        truth = np.exp(draw.slope)
        median = np.quantile(bounds, 0.5, method="higher")
        holds = (bounds >= truth).mean()
        line(draw.width, f"{truth:.2f}", f"{holds:.3f}", f"{median:.2f}", f"{np.isinf(bounds).mean():.2f}")

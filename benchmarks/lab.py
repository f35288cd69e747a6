"""Failed samples, and the intervals for the whole pool."""

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from public_tables import held_out_frames, table_of
from scipy.stats import rankdata
from simulating import header, line, most_by_chance, title

from lets_torch import Adaptive
from lets_torch.inference.survey import Survey, band_weights
from lets_torch.planning.power import measure_trials
from lets_torch.study.design_options import most_batches
from lets_torch.study.findings import last_class
from lets_torch.study.population import draw_by_scores

# The intervals are meant to hold whatever the test bought, so each of its studies is followed by many last batches.
STUDIES = 10
DRAWS_A_STUDY = 30
POOL_ROWS = 2000
FIRST = 100
LAST = 200
SKIP = "skip: failed"


@dataclass(frozen=True)
class FirstRows:
    """The same 2,000 rows of a table in every trial, so that trials differ only in the rows that they label."""

    name: str

    def __call__(self, rng):
        features, labels = table_of(self.name)
        return features[:POOL_ROWS], labels[:POOL_ROWS]


def true_differences_and_aucs(columns, labels):
    """Return each column's standardised difference between the groups and its AUC, by the textbook formulas."""
    ones = labels == 1
    gaps = columns[ones].mean(0) - columns[~ones].mean(0)
    wins = rankdata(columns, axis=0)[ones].sum(0) - ones.sum() * (ones.sum() + 1) / 2
    return gaps / columns.std(0), wins / ones.sum() / (~ones).sum()


def share_covered(found, truth):
    """Return the share of the intervals that hold the truth, among those that were given. It is NaN if none was."""
    is_given = ~np.isnan(np.atleast_1d(found.low))
    holds = np.atleast_1d((found.low <= truth) & (truth <= found.high))
    return float(holds[is_given].mean()) if is_given.any() else np.nan


def last_batch(ledger, selector, scores, labels, rng):
    """Return the survey of a finished test's pool, as `result.population` reads it, after a new last batch."""
    of_row = selector.units.of_row
    is_known = np.isin(np.arange(len(labels)), of_row[list(ledger.bought())])
    longer = replace(ledger, queries=list(ledger.queries))
    draw_by_scores(longer, selector, scores, LAST, rng)
    batch = sorted(longer.estimating_batch, key=lambda query: query.slot)
    rows, sizes = np.transpose([(query.row, query.band_size) for query in batch])
    sampled = of_row[rows]
    is_bought = is_known | np.isin(np.arange(len(labels)), sampled)
    weights = band_weights(sizes, np.ones(len(rows), bool))
    return Survey(np.where(is_bought, labels, np.nan), is_known, sampled, weights)


def study_coverage(sample, ledger, selector):
    """Return how often the intervals for the prevalence, the differences and the AUCs hold, over many last batches."""
    rows = selector.units.rows
    features = np.asarray(sample.features.values, float)[rows]
    columns = features[:, np.ptp(features, axis=0) > 0]
    labels = np.array(sample.labels, float)[rows]
    differences, aucs = true_differences_and_aucs(columns, labels)
    scores = selector.final_scores(ledger.history(), last_class(ledger))
    rng = np.random.default_rng(sample.seed)
    shares = []
    for _ in range(DRAWS_A_STUDY):
        survey = last_batch(ledger, selector, scores, labels, rng)
        estimates = [survey.prevalence(), survey.differences(columns), survey.aucs(columns)]
        shares.append(list(map(share_covered, estimates, [labels.mean(), differences, aucs])))
    return np.nanmean(shares, 0).tolist()


def batch_coverage(trials, design):
    return list(map(study_coverage, trials.samples, trials.ledgers(design), trials.selectors(design)))


def coverage(run):
    """Print how often the 95% intervals for the whole pool hold, on each held-out table with its own labels."""
    design = Adaptive(FIRST, rounds=2, permutations=19)
    shares = {}
    for name in held_out_frames():
        (table,) = measure_trials(FirstRows(name), [(design, STUDIES)], run, batch_coverage)
        shares[name] = table.mean(0)
    by_table = list(shares.values())
    shares |= {"Mean": np.mean(by_table, 0), "Least": np.min(by_table, 0)}
    header("Table", "Prevalence", "Difference", "AUC")
    for name, values in shares.items():
        line(name, *(f"{value:.3f}" for value in values))


@dataclass(frozen=True)
class FailingPool:
    """600 x 5 normal columns. About a share `failures` of the samples fail, more often where the first is high."""

    failures: float
    outcome: str = "binary"
    metadata: str | None = None

    def __call__(self, rng):
        features = fixed_pool()
        ranks = (rankdata(features[:, 0]) - 0.5) / len(features)
        fails = rng.random(len(features)) < 3 * self.failures * ranks**2
        readings = rng.logistic(size=len(features))
        labels = readings if self.outcome == "numeric" else (readings > 0).astype(int)
        metadata = {self.metadata: fixed_metadata(self.metadata)} if self.metadata else {}
        return features, np.where(fails, SKIP, labels.astype(object)), metadata


@cache
def fixed_pool():
    return np.random.default_rng(0).normal(size=(600, 5))


@cache
def fixed_metadata(role):
    rng = np.random.default_rng(1)
    return rng.integers(3, size=600) if role == "strata" else rng.normal(size=600)


def promise_and_pvalue(trials, design):
    """Return, for each study, whether it took only the trips to the lab that were promised, and its p-value."""
    measured = []
    for ledger, (pvalue, _) in zip(trials.ledgers(design), trials.verdicts(design), strict=True):
        # A replacement shares the slot of the row that it replaces.
        has_replaced = len({(query.batch, query.slot) for query in ledger.queries}) < len(ledger.queries)
        is_as_promised = not has_replaced and ledger.batch_count == most_batches(design, ledger.layout)
        measured.append([float(is_as_promised), pvalue])
    return measured


def trips(run):
    """Print how many studies keep to their promised trips when 4% of the samples fail."""
    design = partial(Adaptive, permutations=199)
    cases = [(None, design(120, rounds=2)), (None, design(60, spares=0.2))]
    cases += [(metadata, design(120, rounds=2, spares=0.2)) for metadata in (None, "strata", "covariates")]
    header("Design", "Given", "As promised, of 200")
    for metadata, each in cases:
        (table,) = measure_trials(FailingPool(0.04, metadata=metadata), [(each, 200)], run, promise_and_pvalue)
        line(title(each), metadata or "", f"{table[:, 0].mean():.3f}")


def failed_samples(run):
    """Print the false alarms when a quarter of the samples fail."""
    trials = 1000
    header("Design", "Given", "Rejected at 0.05")
    for metadata, options in [(None, {}), (None, {"outcome": "numeric"}), ("strata", {"stop_early": True})]:
        design = Adaptive(48, batch=12, spares=0.3, permutations=199, **options)
        draw = FailingPool(0.25, design.outcome, metadata)
        (table,) = measure_trials(draw, [(design, trials)], run, promise_and_pvalue)
        line(title(design), metadata or "", f"{(table[:, 1] <= design.alpha).mean():.3f}")
    print(f"\nIn {trials:,} trials, chance explains up to {most_by_chance(trials):.3f}.")

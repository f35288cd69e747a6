"""Estimates for the whole pool, and failed samples, on the held-out tables of DATA/tables with their own labels."""

from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
from scipy.special import ndtri
from scipy.stats import binom, rankdata, zscore
from simulating import arrays, header, line, main, table_paths, title

from lets_torch import Adaptive
from lets_torch.inference.intervals import has_long_tail
from lets_torch.inference.survey import Survey, band_weights
from lets_torch.planning.power import measure_trials
from lets_torch.study.design_options import most_batches
from lets_torch.study.findings import last_class
from lets_torch.study.population import draw_by_scores

# The intervals are meant to hold whatever the test bought, so each of its studies is followed by many last batches.
STUDIES = 20
DRAWS_A_STUDY = 30
POOL_ROWS = 2000
FIRST = 100
LAST = 200
SKIP = "skip: failed"
# Two unit normals that lie this far apart have an AUC of 0.95.
HINT_GAP = 2**0.5 * ndtri(0.95)


def failing(column, share, rng):
    """A mask of about this `share` of the rows. The chance of failing grows with the square of the column's rank."""
    ranks = (rankdata(column) - 0.5) / len(column)
    return rng.random(len(column)) < 3 * share * ranks**2


def with_skips(labels, fails):
    return np.where(fails, SKIP, labels.astype(object))


@lru_cache(maxsize=1)
def whole_table(path, case):
    """Up to 2,000 random rows, their labels and metadata. Trials share them, and so differ only in the rows drawn."""
    stored = arrays(path)
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(stored["labels"]))[:POOL_ROWS]
    features = stored["features"][rows]
    labels = stored["values" if case == "measurements" else "labels"][rows]
    if case == "hint":
        return features, labels, {"hint": HINT_GAP * labels + rng.normal(size=len(labels))}
    if case == "clinic":
        # Subjects with label 1 come more often, and the two sites differ in their share of it.
        subjects = np.repeat(np.arange(len(labels)), 1 + labels * rng.integers(3, size=len(labels)))
        sites = rng.random(len(labels)) < 0.4 + 0.2 * labels
        return features[subjects], labels[subjects], {"subjects": subjects, "strata": sites[subjects]}
    return features, labels, {}


@dataclass(frozen=True)
class WholeTable:
    """In the case "clinic", subjects have several rows, there are two sites, and 4% of the samples fail."""

    path: Path
    case: str

    def __call__(self, rng):
        features, labels, metadata = whole_table(self.path, self.case)
        if self.case == "clinic":
            labels = with_skips(labels, failing(features[:, 0], 0.04, rng))
        return features, labels, metadata


def true_values(columns, labels, is_numeric):
    """Each column's difference and AUC, or else Pearson's and Spearman's correlation, by the textbook formulas."""
    ranks = rankdata(columns, axis=0)
    if is_numeric:
        return [zscore(y) @ zscore(x) / len(y) for x, y in [(columns, labels), (ranks, rankdata(labels))]]
    ones = labels == 1
    wins = ranks[ones].sum(0) - ones.sum() * (ones.sum() + 1) / 2
    gap = columns[ones].mean(0) - columns[~ones].mean(0)
    return [gap / columns.std(0), wins / ones.sum() / (~ones).sum()]


def share_covered(found, truth):
    """Of the intervals that were given. NaN if all were withheld."""
    is_given = ~np.isnan(np.atleast_1d(found.low))
    holds = np.atleast_1d((found.low <= truth) & (truth <= found.high))
    return float(holds[is_given].mean()) if is_given.any() else np.nan


def last_batch(sample, ledger, selector, scores, labels, rng):
    """The survey of a finished test's pool, as `result.population` reads it, after a new last batch."""
    of_row = selector.units.of_row
    is_known = np.isin(np.arange(len(labels)), of_row[list(ledger.bought())])
    longer = replace(ledger, queries=list(ledger.queries))
    draw_by_scores(longer, selector, scores, LAST, rng)
    batch = sorted(longer.estimating_batch, key=lambda query: query.slot)
    rows, sizes = np.transpose([(query.row, query.band_size) for query in batch])
    has_label = np.array([answer != SKIP for answer in sample.answer(rows, 0)])
    sampled = of_row[rows[has_label]]
    is_bought = is_known | np.isin(np.arange(len(labels)), sampled)
    return Survey(np.where(is_bought, labels, np.nan), is_known, sampled, band_weights(sizes, has_label))


@dataclass(frozen=True)
class Coverage:
    """For each of a trial's last batches, which intervals hold, and the squared error of the prevalence or mean."""

    draw: WholeTable
    __name__ = "coverage"

    def __call__(self, trials, design):
        studies = map(self.of_study, trials.samples, trials.ledgers(design), trials.selectors(design))
        return list(map(list, studies))

    def of_study(self, sample, ledger, selector):
        features, labels, metadata = whole_table(self.draw.path, self.draw.case)
        rows = selector.units.rows
        columns = features[rows][:, np.ptp(features, axis=0) > 0].astype(float)
        if self.draw.case != "labels":
            # Ranking the columns takes most of the time.
            columns = columns[:, :3]
        labels = labels[rows].astype(float)
        is_numeric = self.draw.case == "measurements"
        estimators = (
            [Survey.correlations, Survey.rank_correlations] if is_numeric else [Survey.differences, Survey.aucs]
        )
        truths = true_values(columns, labels, is_numeric)
        scores = selector.final_scores(ledger.history(), last_class(ledger))
        rng = np.random.default_rng(sample.seed)
        for _ in range(DRAWS_A_STUDY):
            survey = last_batch(sample, ledger, selector, scores, labels, rng)
            overall = survey.mean() if is_numeric else survey.prevalence()
            yield share_covered(overall, labels.mean())
            for estimator, truth in zip(estimators, truths, strict=True):
                yield share_covered(estimator(survey, columns), truth)

            unseen = ~survey.known
            score = scores[rows][unseen, None].astype(float)
            with np.errstate(invalid="ignore"):
                _, truth = true_values(score, labels[unseen], is_numeric)
            yield share_covered(estimators[1](survey.within(unseen), score), truth)
            yield hint_or_strata_covered(survey, labels, {role: values[rows] for role, values in metadata.items()})
            yield float(is_numeric and has_long_tail(labels[survey.sampled]))
            yield (overall.value - labels.mean()) ** 2


def hint_or_strata_covered(survey, labels, metadata):
    """Whether the interval of the hint's AUC holds, or the share of strata whose prevalence is covered."""
    if "hint" in metadata:
        hint = metadata["hint"][:, None]
        return share_covered(survey.aucs(hint), true_values(hint, labels, False)[1])
    if "strata" in metadata:
        sites = [metadata["strata"], ~metadata["strata"]]
        return np.mean([share_covered(survey.within(site).prevalence(), labels[site].mean()) for site in sites])
    return np.nan


def mean_of_given(values):
    values = np.asarray(values)
    return np.nan if np.isnan(values).all() else np.nanmean(values)


def coverage(case, run, data_dir):
    is_numeric = case == "measurements"
    design = Adaptive(FIRST, rounds=2, permutations=19, outcome="numeric" if is_numeric else "binary")
    paths = table_paths(data_dir, held_out=True)
    if is_numeric:
        paths = [path for path in sorted((data_dir / "tables").glob("*.npz")) if has_few_columns_and_values(path)]
    kinds = ["Mean", "Correlation", "Rank correlation"] if is_numeric else ["Prevalence", "Difference", "AUC"]
    header(f"Table ({case})", *kinds, "Score", "Hint or strata", "Cautioned", "Withheld", "Squared error ratio")
    lines = []
    for path in paths:
        draw = WholeTable(path, case)
        (table,) = measure_trials(draw, [(design, STUDIES)], run, Coverage(draw))
        table = table.reshape(STUDIES * DRAWS_A_STUDY, -1)
        labels = whole_table(path, "measurements" if is_numeric else "labels")[1].astype(float)
        of_random_rows = labels.var(ddof=1) * (1 / (FIRST + LAST) - 1 / len(labels))
        shares = list(map(mean_of_given, table[:, :-1].T))
        lines.append([*shares, np.isnan(table[:, 1]).mean(), table[:, -1].mean() / of_random_rows])
        line(path.stem, *(f"{value:.3f}" for value in lines[-1]))
    for name, summary in {"Mean": np.mean, "Least": np.min, "Most": np.max}.items():
        line(name, *(f"{value:.3f}" for value in summary(lines, axis=0)))


def has_few_columns_and_values(path):
    stored = arrays(path)
    return "values" in stored and stored["features"].shape[1] <= 100


@dataclass(frozen=True)
class FailingPool:
    """600 x 5 normal columns, of which the first decides how often samples fail and, by `slope`, the log-odds."""

    failures: float
    slope: float = 0.0
    outcome: str = "binary"
    metadata: str | None = None

    def __call__(self, rng):
        features = fixed_pool()
        latent = self.slope * features[:, 0] + rng.logistic(size=len(features))
        labels = {"binary": (latent > 0).astype(int), "groups": np.digitize(latent, [-1, 1]), "numeric": latent}
        metadata = {self.metadata: fixed_metadata(self.metadata)} if self.metadata else {}
        return features, with_skips(labels[self.outcome], failing(features[:, 0], self.failures, rng)), metadata


@lru_cache
def fixed_pool():
    return np.random.default_rng(0).normal(size=(600, 5))


@lru_cache
def fixed_metadata(role):
    rng = np.random.default_rng(1)
    return rng.integers(3, size=600) if role == "strata" else rng.normal(size=600)


def trips_and_pvalue(trials, design):
    """Whether a study took only the trips that were promised, the rows that it asked for, and its p-value."""
    measured = []
    for ledger, (pvalue, _) in zip(trials.ledgers(design), trials.verdicts(design), strict=True):
        # A replacement shares the slot of the row that it replaces.
        has_replaced = len({(query.batch, query.slot) for query in ledger.queries}) < len(ledger.queries)
        is_as_promised = not has_replaced and ledger.batch_count == most_batches(design, ledger.layout)
        measured.append([float(is_as_promised), len(ledger.queries), pvalue])
    return measured


def trips(run, _):
    header("Design", "Given", "Studies", "As promised", "Rows asked for", "Power")
    quick = partial(Adaptive, permutations=199)
    designs = [quick(60, spares=0.2), quick(100, spares=0.2), quick(264, batch=88, spares=0.2)]
    cases = [(None, design) for design in [*designs, quick(120, rounds=2)]]
    cases += [(metadata, quick(120, rounds=2, spares=0.2)) for metadata in (None, "strata", "covariates")]
    for metadata, design in cases:
        (table,) = measure_trials(FailingPool(0.04, 0.4, metadata=metadata), [(design, 200)], run, trips_and_pvalue)
        promised, rows = table[:, :2].mean(0)
        power = (table[:, 2] <= design.alpha).mean()
        line(title(design), metadata or "", len(table), f"{promised:.3f}", f"{rows:.0f}", f"{power:.2f}")


def false_alarms(run, _):
    header("Design", "Given", "Studies", "False alarms", "Most that chance explains, at 1%")
    cases = [
        (None, {}),
        (None, {"outcome": "numeric"}),
        (None, {"outcome": "groups"}),
        ("strata", {"stop_early": True}),
    ]
    for metadata, options in cases:
        design = Adaptive(48, batch=12, spares=0.3, permutations=199, **options)
        draw = FailingPool(0.25, outcome=design.outcome, metadata=metadata)
        (table,) = measure_trials(draw, [(design, 1000)], run, trips_and_pvalue)
        most = binom.ppf(0.99, len(table), design.alpha) / len(table)
        line(title(design), metadata or "", len(table), f"{(table[:, 2] <= design.alpha).mean():.4f}", f"{most:.4f}")


if __name__ == "__main__":
    parts = {case: partial(coverage, case) for case in ("labels", "hint", "measurements", "clinic")}
    main(__doc__, parts | {"trips": trips, "false-alarms": false_alarms})

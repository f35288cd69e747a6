"""The designs with `covariates`, on real columns of the tables in DATA/tables. The labels are simulated.

Preparing a pool takes longer than a study and uses no label, so five studies with labels of their own share each pool.
"""

import time
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy.special import expit
from scipy.stats import binom, chi2, zscore
from simulating import each_trial, header, line, main, table_paths, title
from sklearn.linear_model import LogisticRegression

from lets_torch import Adaptive, Sequential, label_efficient_test
from lets_torch.hyperparameters import DEFAULTS
from lets_torch.planning.power import measure_trials
from lets_torch.planning.trials import Trials
from lets_torch.preprocessing.covariate_basis import covariate_basis
from lets_torch.preprocessing.ranks import midranks
from lets_torch.seeds import child_seed, stream

ROWS = 2000
SLOPE = 0.6
SITES = np.arange(ROWS) % 20
STUDIES_PER_POOL = 5
# How far a feature jumps where the risk does, in standard deviations.
FEATURE_JUMPS = {"threshold": 0, "threshold, faintly shared": 0.5, "threshold, shared": 3}


@cache
def usable_tables(data_dir, tuning):
    """Return the tables with ten columns that vary well, each with its columns' shares of rows off the mode."""
    paths = table_paths(data_dir, held_out=False)
    if not tuning:
        paths += table_paths(data_dir, held_out=True)
    found = []
    for path in paths:
        table = np.load(path)["features"].astype(float)
        if len(table) < ROWS or table.shape[1] > 110:
            continue
        mode_counts = np.array([np.unique(column, return_counts=True)[1].max() for column in table.T])
        variety = 1 - mode_counts / len(table)
        varies_well = variety > 0.1
        if varies_well.sum() >= 10:
            found.append((table, variety * varies_well))
    return found


def standard(values):
    return zscore(zscore(values).clip(-4, 4))


def beyond_threshold(values):
    """Return a mask of about the highest 40% of the values. It is never empty, however many of them tie."""
    return values > min(np.quantile(values, 0.6), np.unique(values)[-2])


def drawn_labels(log_odds, rng, *, numeric):
    readings = rng.logistic(size=len(log_odds)) + log_odds
    return np.exp(readings / 2) if numeric else (readings > 0).astype(int)


@dataclass(frozen=True)
class Confounded:
    """2,000 rows of a random table. `count` of its columns are the covariates, and set log-odds with an SD of 2.

    `real` other columns add 0.6 for each SD of their sum. With `partial`, that is the SD which the covariates leave.
    With `independent`, the table is of normal noise, in which close matches are the hardest to find. Each subject has
    up to `visits` equal rows. With `as_visits`, every four rows are one subject's, and so differ from visit to visit.

    The `form` of the log-odds is one of these:

    linear, curved   "curved" adds squares, products and a sine of the covariates
    rare label       curved, and lower by 4.5
    log-odds         curved, and a feature equals them
    formula          a feature is a formula of two covariates, as BMI is, and alone sets the risk
    formula, cut     they jump by 2 where that formula passes a threshold, and a flag for this is a feature
    points, largest  they and a feature are the number of covariates above a threshold, or the largest covariate
    seasons          they and a noisy feature go through six cycles along one covariate
    by site          each of 20 strata has its own slopes, and a feature follows the log-odds
    threshold        they jump by 3 at a value of one covariate, and a feature jumps as in `FEATURE_JUMPS`

    That feature has normal `noise` of this many SD added. A form that ends "as hint" or "as covariate" gives it so.
    """

    data_dir: Path
    count: int = 3
    form: str = "curved"
    real: int = 0
    partial: bool = True
    visits: int = 1
    as_visits: bool = False
    noise: float = 0.0
    rows: int = ROWS
    independent: bool = False
    tuning: bool = False

    def __call__(self, rng):
        features, log_odds, metadata = self.pool(rng)
        return features, drawn_labels(log_odds, rng, numeric=False), metadata

    def chances(self, rng):
        """Return the features, each row's chance of label 1, and the metadata."""
        features, log_odds, metadata = self.pool(rng)
        return features, expit(log_odds), metadata

    def pool(self, rng):
        """Return the features, each row's log-odds of label 1, and the metadata."""
        table, variety = self._table(rng)
        columns = rng.choice(len(variety), self.count + self.real, replace=False, p=variety / variety.sum())
        covariates = table[:, columns[: self.count]]
        features = np.delete(table, columns[: self.count], 1)
        log_odds, derived = self._baseline(covariates, rng)
        if self.real:
            log_odds += self._real_effect(table[:, columns[self.count :]], covariates, rng)
        if self.noise:
            derived = zscore(1.0 * derived) + self.noise * rng.normal(size=ROWS)

        metadata = {"covariates": covariates}
        if self.form == "by site":
            metadata["strata"] = SITES
        if self.form.endswith("as hint"):
            metadata["hint"] = derived
        elif self.form.endswith("as covariate"):
            metadata["covariates"] = np.column_stack([covariates, derived])
        elif derived is not None:
            features = np.column_stack([features, derived])

        rows = np.arange(self.rows)
        if self.as_visits:
            metadata["subjects"] = np.arange(ROWS) // 4
        if self.visits > 1:
            metadata["subjects"] = np.arange(ROWS)
            rows = np.repeat(rows, rng.integers(1, self.visits + 1, self.rows))
        return features[rows], log_odds[rows], {role: values[rows] for role, values in metadata.items()}

    def _table(self, rng):
        if self.independent:
            return rng.normal(size=(ROWS, self.count + 4)), np.ones(self.count + 4)
        tables = usable_tables(self.data_dir, self.tuning)
        table, variety = tables[rng.integers(len(tables))]
        return table[rng.permutation(len(table))[:ROWS]], variety

    def _real_effect(self, causes, covariates, rng):
        causes = standard(causes)
        if self.partial:
            regressors = np.column_stack([standard(covariates), np.ones(ROWS)])
            causes -= regressors @ np.linalg.lstsq(regressors, causes)[0]
            causes /= causes.std(0) + 1e-3
        cause = causes @ rng.choice([-1, 1], self.real)
        return SLOPE * cause / (cause.std() + 1e-3)

    def _baseline(self, covariates, rng):
        """Return the log-odds, and a column that is derived from the covariates, or None if the form has none."""
        scores = standard(covariates)
        first, middle, last = scores[:, [0, self.count // 2, -1]].T
        slopes = rng.choice([-1, 1], self.count) * rng.uniform(0.5, 1, self.count)
        trend = zscore(scores @ slopes)
        curved = zscore(trend + 0.5 * standard(first**2 + first * last + np.sin(2 * middle)))
        formula = standard(np.exp(first / 3) / (2 + np.tanh(last)) ** 2)
        match self.form.removesuffix(" as hint").removesuffix(", as covariate"):
            case "linear":
                return 2 * trend, None
            case "curved":
                return 2 * curved, None
            case "rare label":
                return 2 * curved - 4.5, None
            case "log-odds":
                return 2 * curved, curved
            case "formula":
                return 2 * formula, formula
            case "formula, cut":
                flag = beyond_threshold(formula)
                return trend + 2 * flag - 1, flag
            case "points":
                points = (scores > 0.3).sum(1)
                return 2 * zscore(points), points
            case "largest":
                return 2 * zscore(scores.max(1)), scores.max(1)
            case "seasons":
                season = np.sin(12 * np.pi * midranks(first, first))
                return trend + 1.5 * season, season + 0.5 * rng.normal(size=ROWS)
            case "by site":
                site_slopes = rng.normal(size=(SITES.max() + 1, self.count))
                site_trend = zscore((scores * site_slopes[SITES]).sum(1))
                return 2 * site_trend, site_trend + 0.3 * rng.normal(size=ROWS)
            case threshold:
                flag = beyond_threshold(first)
                return curved + 3 * (flag - 0.5), FEATURE_JUMPS[threshold] * flag + rng.normal(size=ROWS)


def adaptive(budget, **options):
    return Adaptive(budget, permutations=199, **options)


def relabelled_studies(sample, design):
    """Return the share of studies on one pool that reject, and whether a column was left out.

    The `sample` holds log-odds in place of labels.
    """
    studies = []
    for number in range(STUDIES_PER_POOL):
        rng = stream(sample.seed, "labels", number)
        labels = drawn_labels(np.array(sample.labels), rng, numeric=design.label_kind == "numeric")
        studies.append(replace(sample, labels=labels.tolist(), seed=child_seed(sample.seed, "study", number)))
    trials = Trials(studies, sample.seed, "cpu")
    rejected = np.mean([pvalue <= design.alpha for pvalue, _ in trials.verdicts(design)])
    return rejected, bool(trials.selectors(design)[0].prepared.left_out)


def as_usual(pools, design):
    return [relabelled_studies(sample, design) for sample in pools.samples]


def also_keeping(pools, design):
    """Add the share that reject with `irregular="keep"`, on the same labels."""
    measured = []
    for sample in pools.samples:
        rejected, has_left_out = relabelled_studies(sample, design)
        rejected_keeping = rejected
        if has_left_out:
            keeping = replace(sample, features=replace(sample.features, left_out=[]))
            rejected_keeping, _ = relabelled_studies(keeping, design)
        measured.append((rejected, has_left_out, rejected_keeping))
    return measured


def by_pool(problem, design, studies, run, measure=as_usual):
    """Return each of the numbers that `measure` gives, as an array with an entry for each pool."""
    (table,) = measure_trials(problem.pool, [(design, studies // STUDIES_PER_POOL)], run, measure)
    return table.T


def bound(studies):
    """Return the rate that a valid test exceeds once in a thousand runs."""
    return f"{binom.ppf(0.999, studies, 0.05) / studies:.3f}"


def mean_and_error(values):
    """Studies on one pool are alike, so the standard error is taken over pools."""
    return f"{values.mean():.3f} ± {values.std(ddof=1) / len(values) ** 0.5:.3f}"


def level(run, data_dir):
    budgets = (100, 300, 600)
    header("Covariates", "Their effect", *(f"{budget} labels" for budget in budgets), "Bound")
    for count in (8, 5, 3, 1):
        for form in ("curved", "linear"):
            problem = Confounded(data_dir, count, form)
            rates = [by_pool(problem, adaptive(budget), 1000, run)[0].mean() for budget in budgets]
            line(count, form, *(f"{rate:.3f}" for rate in rates), bound(1000))


def null_table(cases, run):
    header("Rows", "Covariates", "Null", "Design", "Rejected", "Bound", "Pools with a column left out")
    for problem, design in cases:
        rejected, has_left_out = by_pool(problem, design, 500, run)
        count = f"{problem.count} independent" if problem.independent else problem.count
        form = problem.form
        if problem.as_visits:
            form += ", as visits"
        if problem.noise:
            form += f", noise {problem.noise}"
        rates = mean_and_error(rejected), bound(500), f"{has_left_out.mean():.2f}"
        line(f"{problem.rows:,}", count, form, title(design), *rates)


def irregular(run, data_dir):
    """The nulls that hold only because a column is left out."""
    problems = [
        Confounded(data_dir, 3, "formula, cut"),
        Confounded(data_dir, 5, "largest", independent=True),
        Confounded(data_dir, 5, "largest"),
    ]
    null_table([(problem, adaptive(300)) for problem in problems], run)


def noisy(run, data_dir):
    """The same, where noise hides the irregular column from the check."""
    problems = [
        Confounded(data_dir, 3, "formula, cut", noise=1),
        Confounded(data_dir, 5, "largest", independent=True, noise=0.5),
    ]
    null_table([(problem, adaptive(300)) for problem in problems], run)


def cost(run, data_dir):
    """The power that leaving out columns costs."""
    header("Design", "Power for one column", "Keeping all columns", "Loss", "Pools with a column left out")
    design = adaptive(100)
    rejected, has_left_out, keeping = by_pool(Confounded(data_dir, real=1), design, 500, run, also_keeping)
    line(title(design), *map(mean_and_error, (rejected, keeping, keeping - rejected)), f"{has_left_out.mean():.2f}")


def hard(run, data_dir):
    forms = ["formula", "formula as hint", "formula, cut, as covariate", "rare label", "by site", "seasons"]
    problems = [Confounded(data_dir, 3, form) for form in [*forms, *FEATURE_JUMPS]]
    problems += [
        Confounded(data_dir, 1, "threshold, shared"),
        Confounded(data_dir, 1, "threshold, faintly shared"),
        Confounded(data_dir, 5, "points"),
        Confounded(data_dir, 3, "seasons", independent=True),
        Confounded(data_dir, 8, "log-odds"),
        Confounded(data_dir, 8, "log-odds", independent=True),
        Confounded(data_dir, 8, "log-odds as hint", independent=True),
        Confounded(data_dir, 8, rows=300),
    ]
    cases = [(problem, adaptive(300)) for problem in problems]
    cases += [
        (Confounded(data_dir, 8), adaptive(300, outcome="numeric")),
        (Confounded(data_dir, 8), Sequential(300, batch=30)),
        (Confounded(data_dir, 8, rows=100), adaptive(60)),
        (Confounded(data_dir, as_visits=True), adaptive(200)),
    ]
    null_table(cases, run)


@each_trial
def score_test(trial, design):
    """Rao's test of all features on random rows, in a logistic model with the covariates' leading smooth functions."""
    rows = np.arange(design.budget)
    labels = np.array(trial.answer(rows, 0))
    table = trial.features.values.astype(float)
    features = table[rows] / (table.std(0) + 1e-9)
    basis = covariate_basis(trial.features.metadata.covariates, np.arange(ROWS), np.zeros((ROWS, 1)), DEFAULTS)
    regressors = np.column_stack([zscore(basis.values[:, : basis.leading])[rows], np.ones(len(rows))])
    model = LogisticRegression(C=10, max_iter=500).fit(regressors, labels)
    risks = model.predict_proba(regressors)[:, 1].clip(1e-9, 1 - 1e-9)
    spreads = np.sqrt(risks * (1 - risks))[:, None]
    residuals = spreads * (features - regressors @ np.linalg.lstsq(spreads * regressors, spreads * features)[0])
    pearson = (labels - risks) / spreads[:, 0]
    slopes, _, rank, _ = np.linalg.lstsq(residuals, pearson, 1e-4)
    return (chi2.sf(np.square(residuals @ slopes).sum(), rank),)


def power(run, data_dir):
    one = Confounded(data_dir, real=1)
    cases = [
        ("One column", one, [adaptive(100), adaptive(200), adaptive(300), Sequential(300, batch=30)]),
        ("Four columns", replace(one, real=4), [adaptive(300)]),
        ("One column, per SD of the whole column", replace(one, partial=False), [adaptive(100), adaptive(300)]),
        ("One column, 1 to 4 visits a subject", replace(one, visits=4), [adaptive(100)]),
        ("One column, 1 covariate", replace(one, count=1), [adaptive(100)]),
        ("One column, 5 covariates", replace(one, count=5), [adaptive(100)]),
        ("One column, 8 covariates", replace(one, count=8), [adaptive(100)]),
    ]
    header("Real effect", "Design", "Power")
    for name, problem, designs in cases:
        for design in designs:
            rejected, _ = by_pool(problem, design, 1000, run)
            line(name, title(design), mean_and_error(rejected))
    print()

    budgets = (100, 300, 450, 600, 900)
    header("Random rows", *budgets)
    for name, problem in {"False alarms": replace(one, real=0), "Power for one column": one}.items():
        pvalues = measure_trials(problem, [(Adaptive(budget), 1000) for budget in budgets], run, score_test)
        line(name, *(f"{(table <= 0.05).mean():.2f}" for table in pvalues))


def speed(run, _):
    """The CPU time of one study of 100 labels on 2,000 rows of noise."""
    header("Covariates", "Features", "CPU seconds")
    rng = stream(run.seed, "speed")
    labels = rng.integers(2, size=ROWS)
    # The first study also compiles and imports.
    label_efficient_test(rng.normal(size=(100, 2)), labels.take, Adaptive(20), covariates=rng.normal(size=100))
    for count, width in [(3, 20), (30, 20), (100, 20), (3, 768)]:
        features = rng.normal(size=(ROWS, width))
        covariates = rng.normal(size=(ROWS, count))
        start = time.process_time()
        label_efficient_test(features, labels.take, Adaptive(100), covariates=covariates, device=run.device)
        line(count, width, f"{time.process_time() - start:.1f}")


if __name__ == "__main__":
    main(__doc__, {part.__name__: part for part in (level, irregular, noisy, hard, cost, power, speed)})

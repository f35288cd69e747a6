"""The designs with `covariates`, on real columns of the public tables. The labels are simulated.

Preparing a pool takes longer than a study and uses no label, so five studies with labels of their own share each pool.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
from public_tables import held_out_frames, table_of, tuning_frames
from scipy.special import expit
from scipy.stats import chi2, zscore
from simulating import each_trial, header, line, mean_and_error, most_by_chance, title
from sklearn.linear_model import LogisticRegression

from lets_torch import Adaptive, Sequential
from lets_torch.hyperparameters import DEFAULTS
from lets_torch.planning.power import measure_trials
from lets_torch.planning.trials import Trials
from lets_torch.preprocessing.covariate_basis import covariate_basis
from lets_torch.preprocessing.ranks import midranks
from lets_torch.seeds import child_seed, stream

ROWS = 2000
SLOPE = 0.6
SITES = np.arange(ROWS) % 20
STUDIES = 500
STUDIES_PER_POOL = 5
# How far a feature jumps where the risk does, in standard deviations.
FEATURE_JUMPS = {"threshold": 0, "threshold, faintly shared": 0.5, "threshold, shared": 3}


@cache
def usable_tables(tuning):
    """Return the tables with ten columns that vary well, each with its columns' shares of rows off the mode."""
    found = []
    for name in tuning_frames() if tuning else held_out_frames():
        table = table_of(name)[0].astype(float)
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

    `real` other columns add 0.6 for each SD that the covariates leave of their sum. `tuning` takes the tuning tables.
    With `independent`, the table is of normal noise, in which close matches are the hardest to find.
    With `as_visits`, every four rows are one subject's, and so differ from visit to visit.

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

    count: int = 3
    form: str = "curved"
    real: int = 0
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
        return features[rows], log_odds[rows], {role: values[rows] for role, values in metadata.items()}

    def _table(self, rng):
        if self.independent:
            return rng.normal(size=(ROWS, self.count + 4)), np.ones(self.count + 4)
        tables = usable_tables(self.tuning)
        table, variety = tables[rng.integers(len(tables))]
        return table[rng.permutation(len(table))[:ROWS]], variety

    def _real_effect(self, causes, covariates, rng):
        causes = standard(causes)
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


def on_each_pool(pools, design):
    return [relabelled_studies(sample, design) for sample in pools.samples]


def print_rates(cases, run):
    """Print how often each of the `cases`, a problem and a design, rejects. Standard errors are taken over pools."""
    header("Rows", "Covariates", "Risk", "Design", f"Rejected, of {STUDIES}", "Pools with a column left out")
    for problem, design in cases:
        (table,) = measure_trials(problem.pool, [(design, STUDIES // STUDIES_PER_POOL)], run, on_each_pool)
        rejected, has_left_out = table.T
        count = f"{problem.count} independent" if problem.independent else problem.count
        form = problem.form
        if problem.as_visits:
            form += ", as visits"
        if problem.noise:
            form += f", noise {problem.noise}"
        line(f"{problem.rows:,}", count, form, title(design), mean_and_error(rejected), f"{has_left_out.mean():.2f}")


def print_false_alarms(cases, run):
    print_rates(cases, run)
    print(f"\nChance explains up to {most_by_chance(STUDIES):.3f}.")


def level(run):
    problems = [Confounded(8), Confounded(3, "threshold, shared"), Confounded(3, "formula, cut")]
    print_false_alarms([(problem, adaptive(300)) for problem in problems], run)


def limits(run):
    """Print the false alarms in three of the cases that docs/covariates.md lists as failures."""
    problems = [
        Confounded(3, "seasons"),
        Confounded(8, "log-odds as hint", independent=True),
        Confounded(5, "largest", independent=True, noise=0.5),
    ]
    print_false_alarms([(problem, adaptive(300)) for problem in problems], run)


def grid(run):
    """Print the false alarms on all the other null problems."""
    cases = []
    for count, form, budget in product((1, 3, 8), ("linear", "curved"), (100, 600)):
        cases.append((Confounded(count, form), adaptive(budget)))
    forms = ["formula", "formula as hint", "formula, cut, as covariate", "rare label", "by site", *FEATURE_JUMPS]
    problems = [
        *(Confounded(3, form) for form in forms),
        Confounded(3, "formula, cut", noise=1),
        Confounded(3, "seasons", independent=True),
        Confounded(1, "threshold, shared"),
        Confounded(1, "threshold, faintly shared"),
        Confounded(5, "points"),
        Confounded(5, "largest"),
        Confounded(5, "largest", independent=True),
        Confounded(8, "log-odds"),
        Confounded(8, "log-odds", independent=True),
        Confounded(8, rows=300),
    ]
    cases += [(problem, adaptive(300)) for problem in problems]
    cases += [
        (Confounded(8), adaptive(300, outcome="numeric")),
        (Confounded(8), Sequential(300, batch=30)),
        (Confounded(8, rows=100), adaptive(60)),
        (Confounded(as_visits=True), adaptive(200)),
    ]
    print_false_alarms(cases, run)


@each_trial
def score_test(trial, design):
    """Return the p-value of Rao's test on random rows, in a logistic model of the covariates' smooth functions."""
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


def power(run):
    """Print the power to find one column beside three covariates, for `Adaptive` and then for random rows."""
    problem = Confounded(real=1)
    print_rates([(problem, adaptive(200))], run)
    print()
    budgets = (200, 450, 600)
    tables = measure_trials(problem, [(Adaptive(budget), STUDIES) for budget in budgets], run, score_test)
    header("Random rows", *budgets)
    line("Power", *(f"{(pvalues <= 0.05).mean():.2f}" for pvalues in tables))

"""The designs with `covariates`, on real columns of the tables in DATA/tables. The labels are simulated."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy.special import expit, logit
from scipy.stats import binom, chi2, zscore
from simulating import each_trial, header, line, main, table_paths, title
from sklearn.linear_model import LogisticRegression

from lets_torch import Adaptive, Sequential
from lets_torch.diagnostics.diagnose import diagnose
from lets_torch.hyperparameters import DEFAULTS
from lets_torch.planning.power import measure_trials, simulate
from lets_torch.preprocessing.covariate_basis import covariate_basis
from lets_torch.preprocessing.ranks import midranks

ROWS, SLOPE = 2000, 0.6
SITES = np.arange(ROWS) % 20


@cache
def usable_tables(data_dir, tuning):
    """Those with ten columns that vary well, and for each column the share of rows off its commonest value."""
    found = []
    for path in table_paths(data_dir, held_out=False) + ([] if tuning else table_paths(data_dir, held_out=True)):
        table = np.load(path)["features"].astype(float)
        if len(table) >= ROWS and table.shape[1] <= 110:
            variety = 1 - np.array([np.unique(column, return_counts=True)[1].max() for column in table.T]) / len(table)
            if (variety > 0.1).sum() >= 10:
                found.append((table, variety * (variety > 0.1)))
    return found


def standard(values):
    return zscore(zscore(values).clip(-4, 4))


@dataclass(frozen=True)
class Confounded:
    """2,000 rows of a random table. `count` of its columns are the covariates, and set log-odds with an SD of 2.

    `real` other columns add 0.6 for each SD of their sum. With `partial`, that is the SD which the covariates leave.
    With `independent`, the table is of normal noise, in which close matches are the hardest to find.
    """

    data_dir: Path
    count: int = 3
    form: str = "curved"
    real: int = 0
    partial: bool = True
    visits: int = 1
    numeric: bool = False
    rows: int = ROWS
    independent: bool = False
    tuning: bool = False

    def chances(self, rng):
        """The features, each row's chance of label 1, and the metadata."""
        tables = usable_tables(self.data_dir, self.tuning)
        table, variety = tables[rng.integers(len(tables))]
        table = table[rng.permutation(len(table))[:ROWS]]
        if self.independent:
            table, variety = rng.normal(size=(ROWS, self.count + 4)), np.ones(self.count + 4)
        columns = rng.choice(len(variety), self.count + self.real, replace=False, p=variety / variety.sum())
        covariates, features = table[:, columns[: self.count]], np.delete(table, columns[: self.count], 1)
        log_odds, made = self._baseline(covariates, rng)
        if self.real:
            causes = standard(table[:, columns[self.count :]])
            if self.partial:
                known = np.column_stack([standard(covariates), np.ones(ROWS)])
                causes -= known @ np.linalg.lstsq(known, causes)[0]
                causes /= causes.std(0) + 1e-3
            cause = causes @ rng.choice([-1, 1], self.real)
            log_odds += SLOPE * cause / (cause.std() + 1e-3)
        metadata = {"covariates": covariates}
        if self.form == "by site":
            metadata["strata"] = SITES
        if self.form.endswith("as hint"):
            metadata["hint"] = made
        elif self.form.endswith("as covariate"):
            metadata["covariates"] = np.column_stack([covariates, made])
        elif made is not None:
            features = np.column_stack([features, made])
        metadata = {role: values[: self.rows] for role, values in metadata.items()}
        return features[: self.rows], expit(log_odds[: self.rows]), metadata

    def _baseline(self, covariates, rng):
        """The log-odds, and a column that is made from the covariates, if the form has one."""
        scores = standard(covariates)
        first, middle, last = scores[:, [0, self.count // 2, -1]].T
        trend = zscore(scores @ (rng.choice([-1, 1], self.count) * rng.uniform(0.5, 1, self.count)))
        if self.form == "linear":
            return 2 * trend, None
        if self.form.startswith("formula"):
            index = standard(np.exp(first / 3) / (2 + np.tanh(last)) ** 2)
            is_beyond = index > min(np.quantile(index, 0.6), np.unique(index)[-2])
            return (trend + 2 * is_beyond - 1, is_beyond) if "cut" in self.form else (2 * index, index)
        if self.form in ("points", "largest"):
            formula = (scores > 0.3).sum(1) if self.form == "points" else scores.max(1)
            return 2 * zscore(formula), formula
        if self.form == "seasons":
            season = np.sin(12 * np.pi * midranks(first, first))
            return trend + 1.5 * season, season + 0.5 * rng.normal(size=ROWS)
        if self.form == "by site":
            own = zscore((scores * rng.normal(size=(SITES.max() + 1, self.count))[SITES]).sum(1))
            return 2 * own, own + 0.3 * rng.normal(size=ROWS)
        curved = zscore(trend + 0.5 * standard(first**2 + first * last + np.sin(2 * middle)))
        if self.form.startswith("threshold"):
            beyond = first > min(np.quantile(first, 0.6), np.unique(first)[-2])
            jump = {"threshold": 0, "threshold, faintly shared": 0.5, "threshold, shared": 3}[self.form]
            return curved + 3 * (beyond - 0.5), jump * beyond + rng.normal(size=ROWS)
        return 2 * curved - 4.5 * (self.form == "rare label"), curved if self.form.startswith("log-odds") else None

    def __call__(self, rng):
        features, chances, metadata = self.chances(rng)
        noise = rng.logistic(size=self.rows) + logit(chances)
        labels = np.exp(noise / 2) if self.numeric else (noise > 0).astype(int)
        if self.visits == 1:
            return features, labels, metadata
        # The visits of a subject are alike, so that they tell just what one row would.
        subjects = np.repeat(np.arange(self.rows), rng.integers(1, self.visits + 1, self.rows))
        return (
            features[subjects],
            labels[subjects],
            {"covariates": metadata["covariates"][subjects], "subjects": subjects},
        )


class AsVisits(Confounded):
    """Every four rows are one subject's, so that covariates, features and label all change from visit to visit."""

    def __call__(self, rng):
        features, labels, metadata = super().__call__(rng)
        return features, labels, metadata | {"subjects": np.arange(len(labels)) // 4}


def adaptive(budget, **options):
    return Adaptive(budget, permutations=199, **options)


def rate_and_bound(estimate):
    return f"{estimate.power:.3f}", f"{binom.ppf(0.999, estimate.trials, 0.05) / estimate.trials:.3f}"


def level(run, data_dir):
    header("Covariates", "Their effect", "100 labels", "300", "600", "Bound")
    for count in (8, 5, 3, 1):
        for form in ("curved", "linear"):
            cells = [(adaptive(budget), 1000) for budget in (100, 300, 600)]
            rates, bounds = zip(
                *map(rate_and_bound, simulate(Confounded(data_dir, count, form), cells, run)), strict=True
            )
            line(count, form, *rates, bounds[0])


@each_trial
def is_warned(trial, _):
    return (any("irregularly" in warning.text for warning in diagnose(trial.features)),)


def hard(run, data_dir):
    usual, thresholds = adaptive(300), ["threshold, shared", "threshold, faintly shared"]
    forms = ["formula", "formula as hint", "rare label", "threshold", *thresholds, "by site", "seasons"]
    forms += ["formula, cut", "formula, cut, as covariate"]
    cases = [(Confounded(data_dir, form=form), usual) for form in forms]
    cases += [(Confounded(data_dir, 1, form), usual) for form in thresholds]
    cases += [(Confounded(data_dir, 5, form), usual) for form in ("points", "largest")]
    cases += [
        (Confounded(data_dir, count, form, independent=True), usual) for count, form in [(3, "seasons"), (5, "largest")]
    ]
    cases += [
        (Confounded(data_dir, 8, form, independent=independent), usual)
        for form, independent in [("log-odds", False), ("log-odds", True), ("log-odds as hint", True)]
    ]
    cases += [
        (Confounded(data_dir, 8, numeric=True), adaptive(300, outcome="numeric")),
        (Confounded(data_dir, 8), Sequential(300, batch=30)),
        (Confounded(data_dir, 8, rows=100), adaptive(60)),
        (Confounded(data_dir, 8, rows=300), usual),
        (AsVisits(data_dir), adaptive(200)),
    ]
    header("Rows", "Covariates", "Null", "Design", "Rejected", "Bound", "Warned")
    for problem, design in cases:
        (found,) = simulate(problem, [(design, 500)], run)
        (warned,) = measure_trials(problem, [(design, 50)], run, is_warned)
        count = f"{problem.count} independent" if problem.independent else problem.count
        form = problem.form + ", as visits" * isinstance(problem, AsVisits)
        line(f"{problem.rows:,}", count, form, title(design), *rate_and_bound(found), f"{warned.mean():.2f}")


@each_trial
def score_test(trial, design):
    """Rao's test of all features on random rows, in a logistic model with the covariates' leading smooth functions."""
    covariates, table = trial.features.metadata.covariates, trial.features.values.astype(float)
    basis, rows = covariate_basis(covariates, np.arange(ROWS), table[:, :1] * 0, DEFAULTS), np.arange(design.budget)
    known = np.column_stack([zscore(basis.values[:, : basis.leading])[rows], np.ones(len(rows))])
    labels, table = np.array(trial.answer(rows, 0)), table[rows] / (table.std(0) + 1e-9)
    risks = LogisticRegression(C=10, max_iter=500).fit(known, labels).predict_proba(known)[:, 1].clip(1e-9, 1 - 1e-9)
    roots = np.sqrt(risks * (1 - risks))[:, None]
    left = roots * (table - known @ np.linalg.lstsq(roots * known, roots * table)[0])
    pearson = (labels - risks) / roots[:, 0]
    slopes, _, rank, _ = np.linalg.lstsq(left, pearson, 1e-4)
    return (chi2.sf(np.square(left @ slopes).sum(), rank),)


def random_rows(problem, budgets, trials, run):
    tables = measure_trials(problem, [(Adaptive(budget), trials) for budget in budgets], run, score_test)
    return [(table <= 0.05).mean() for table in tables]


def power(run, data_dir):
    one = Confounded(data_dir, real=1)
    cases = [
        ("One column", one, [adaptive(100), adaptive(200), adaptive(300), Sequential(300, batch=30)]),
        ("Four columns", replace(one, real=4), [adaptive(300)]),
        ("One column, per SD of the whole column", replace(one, partial=False), [adaptive(100), adaptive(300)]),
        ("One column, 1 to 4 visits a subject", replace(one, visits=4), [adaptive(100)]),
        *(
            (f"One column, {count} covariate{'s' * (count > 1)}", replace(one, count=count), [adaptive(100)])
            for count in (1, 5, 8)
        ),
    ]
    header("Real effect", "Design", "Power (95% interval)")
    for name, problem, designs in cases:
        for design, found in zip(designs, simulate(problem, [(design, 1000) for design in designs], run), strict=True):
            line(name, title(design), "{:.2f} ({:.2f} to {:.2f})".format(found.power, *found.interval))
    print()
    budgets = (100, 300, 450, 600, 900)
    header("Labels", *budgets)
    for name, problem in {"False alarms": replace(one, real=0), "Power for one column": one}.items():
        line(name, *(f"{rate:.2f}" for rate in random_rows(problem, budgets, 1000, run)))


if __name__ == "__main__":
    main(__doc__, {"level": level, "hard": hard, "power": power})

"""What a study finds when the first column matters: the effect, confirmed columns, the upper bound and the scores."""

from dataclasses import dataclass, replace
from functools import lru_cache, partial, update_wrapper
from pathlib import Path

import numpy as np
import torch
from scipy.special import expit, ndtri, softmax
from scipy.stats import rankdata, zscore
from simulating import arrays, each_trial, header, line, main, title
from sklearn.metrics import roc_auc_score

from lets_torch import Adaptive, Sequential, ThreeStage
from lets_torch.designs.selection import Selector
from lets_torch.planning.power import measure_trials
from lets_torch.preprocessing.features import Features
from lets_torch.preprocessing.metadata import RowMetadata
from lets_torch.study.findings import result_of
from lets_torch.study.ledger import Ledger, classes_in_order, run_together
from lets_torch.study.start import prepare_pool

TRIALS = 2000
ADAPTIVE = Adaptive(60, permutations=199)


def chances(signal, outcome):
    """Of each class, (rows, classes): two with log-odds `signal`, or three."""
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
    ledger, effect, kind = trial.ledger(), trial.result().effect, design.label_kind
    history = ledger.history()
    signal = signal_of(trial.features.values, trial.features.metadata.strata)[history.rows]
    if kind == "numeric":
        expected = np.exp(signal / 2 + 0.5)
    else:
        classes = classes_in_order(ledger.labelled, ledger.earlier)
        sought = np.array(classes)[history.targets] if kind == "groups" else 1 - classes[0]
        expected = chances(signal, kind)[np.arange(len(signal)), sought]
    return *effect.interval, expected[history.weights > 0].mean() - expected[history.weights < 0].mean()


def effect(run, _):
    cases = [("2,000 x 20", OneColumn(), [Adaptive(80, permutations=199), ThreeStage(80, permutations=199)])]
    for outcome in ("binary", "groups", "numeric"):
        adaptive, small = replace(ADAPTIVE, outcome=outcome), OneColumn(outcome, 200, 4)
        stopping = [replace(adaptive, stop_early=True), Sequential(60, outcome=outcome, batch=10)]
        cases.append(("200 x 4, all metadata at once", replace(small, metadata=True), [adaptive, *stopping]))
    header("Pool", "Design", "Interval holds the truth", "Median lower bound", "Median truth")
    for name, draw, designs in cases:
        tables = measure_trials(draw, [(design, TRIALS) for design in designs], run, interval_and_truth)
        for design, (low, high, truth) in zip(designs, map(np.transpose, tables), strict=True):
            holds = ((low <= truth) & (truth <= high)).mean()
            line(name, title(design), f"{holds:.3f}", f"{np.median(low):.2f}", f"{np.median(truth):.2f}")


@lru_cache
def assay_values(source):
    """A real assay's file, or else the standard deviation of a lognormal one's logarithm."""
    if isinstance(source, Path):
        return arrays(source)["values"].astype(float)
    return np.exp(source * ndtri((np.arange(10_000) + 0.5) / 10_000))


@lru_cache
def log_ratios(source):
    """Of two random values, in rising order. Two zeros tie, whatever multiplies them, and so give NaN."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sort(np.subtract(*np.log(np.random.default_rng(0).choice(assay_values(source), (2, 400_000)))))


@dataclass(frozen=True)
class Assay:
    """2,000 x 20 standard normal columns. A measurement is a random one of the assay's values times exp(x / 2)."""

    source: Path | float

    def __call__(self, rng):
        features = rng.normal(size=(2000, 20))
        return features, rng.choice(assay_values(self.source), 2000) * np.exp(features[:, 0] / 2)


def assay_coverage(source, trial, design):
    history, effect = trial.ledger().history(), trial.result().effect
    signal, ends, ratios = trial.features.values[history.rows, 0] / 2, np.sign(history.weights), log_ratios(source)
    mean = assay_values(source).mean() * (np.exp(signal[ends > 0]).mean() - np.exp(signal[ends < 0]).mean())
    shares, weights = [], []
    for batch in np.unique(history.batches[ends != 0]):
        high, low = (signal[(history.batches == batch) & (ends == end)] for end in (1, -1))
        shares.append(np.searchsorted(ratios, high[:, None] - low).mean() / len(ratios) + np.isnan(ratios).mean() / 2)
        weights.append(len(high))
    (least, most), rank = effect.rank.interval, np.average(shares, weights=weights)
    holds = effect.interval[0] <= mean <= effect.interval[1]
    return float(least <= rank <= most), float(holds), float(effect.caution is not None)


def assays(run, data_dir):
    sources = {"thyroid_tsh": data_dir / "real" / "thyroid_tsh.npz", "Lognormal, SD 1": 1.0, "Lognormal, SD 0.3": 0.3}
    header("Assay", "Rank interval holds", "Mean's interval holds", "Has a caution", "Misses without a caution")
    for name, source in sources.items():
        design = replace(ADAPTIVE, outcome="numeric")
        measure = each_trial(update_wrapper(partial(assay_coverage, source), assay_coverage))
        (table,) = measure_trials(Assay(source), [(design, 1000)], run, measure)
        unwarned = (1 - table[:, 1]) * (1 - table[:, 2])
        line(name, *(f"{share:.3f}" for share in (*table.mean(0), unwarned.mean())))


@each_trial
def confirmed(trial, design):
    result = trial.result()
    columns = set(result.columns.index[result.columns["confirmed"]])
    return float(result.reject), float(0 in columns), float(bool(columns - {0}))


def columns(run, _):
    (table,) = measure_trials(OneColumn(), [(Adaptive(80, confirm=60, permutations=999), 500)], run, confirmed)
    rejected = table[table[:, 0] > 0]
    header("Studies", "Rejected", "Real column confirmed", "Any other confirmed")
    line(len(table), len(rejected), *(f"{share:.3f}" for share in rejected[:, 1:].mean(0)))


def pool_of_views(rng):
    """Return 600 rows with the views of images, and a signal that only their colour holds."""
    views = (20, 10, 14, 18, 32)
    values = rng.normal(size=(600, sum(views)))
    return Features(values, views=views), values[:, 30:34].sum(1), "colour"


def pool_of_words(rng):
    """Return 600 texts of 12 independent words, and a signal that only one holds. Their embedding blurs all words."""
    words = np.array([f"word{letter}" for letter in "abcdefghijkl"])
    is_held = rng.random((600, 12)) < 0.3
    values = is_held @ rng.normal(size=(12, 16)) + rng.normal(0, 0.3, (600, 16))
    texts = {"text": [" ".join(words[row]) for row in is_held]}
    return Features(values, texts=texts), 3 * is_held[:, 0] - 1.5, "worda"


def pool_of_phrases(rng):
    """Return 600 embeddings with 6 phrases. The first holds the signal; a second holds none, but resembles it."""
    values = rng.normal(size=(600, 16))
    names = [f"phrase {letter}" for letter in "abcdef"]
    scores = values[:, :6].copy()
    scores[:, 0] += values[:, 1]
    metadata = RowMetadata(hint=scores, names={"hint": names})
    return Features(values, made_by="a model", metadata=metadata, phrases=tuple(names)), 2 * values[:, 0], "phrase a"


def confirmed_by_name(draw, seed):
    """Return whether a study rejected, confirmed the real candidate, and confirmed any other."""
    rng = np.random.default_rng(seed)
    features, signal, real = draw(rng)
    labels = (rng.random(len(signal)) < expit(signal)).astype(int)
    design = Adaptive(60, rounds=2, confirm=60, permutations=199)
    pool = prepare_pool(features, design, seed, torch.device("cpu"), {})
    selector = Selector(pool, design.classifier, design.label_kind)
    ledger = Ledger(design, pool.units.layout(0, pool.rows.seed))
    run_together([ledger], [selector], [lambda rows: labels[rows].tolist()])
    verdict = ledger.test_result(lambda: selector)
    result = result_of(ledger, verdict, seed, features=lambda: features, selector=lambda: selector)
    names = set(result.columns.index[result.columns["confirmed"]])
    return result.reject, real in names, bool(names - {real})


def candidates(run, _):
    header("Candidates", "Studies", "Rejected", "Real one confirmed", "Any other confirmed")
    for name, draw in {"Words": pool_of_words, "Phrases": pool_of_phrases, "Views": pool_of_views}.items():
        table = np.array([confirmed_by_name(draw, 1000 * run.seed + trial) for trial in range(500)])
        rejected = table[table[:, 0]]
        line(name, len(table), len(rejected), *(f"{share:.3f}" for share in rejected[:, 1:].mean(0)))


def standard_scores(column):
    return zscore(ndtri((rankdata(column) - 0.5) / len(column)))


@lru_cache
def wide_tables(folder):
    tables = (arrays(path)["features"] for path in sorted(folder.glob("*.npz")))
    return [table for table in tables if table.shape[1] >= 10]


@dataclass(frozen=True)
class TenRealColumns:
    """Up to 2,000 rows and ten random columns of a random table. The log-odds rise by `slope` per SD of the first."""

    folder: Path
    slope: float
    intercept: float = 0.0

    def __call__(self, rng):
        tables = wide_tables(self.folder)
        table = tables[rng.integers(len(tables))]
        table = table[rng.permutation(len(table))[:2000]]
        features = table[:, rng.permutation(np.flatnonzero(np.ptp(table, axis=0)))[:10]]
        logits = self.intercept + self.slope * standard_scores(features[:, 0])
        return features, (rng.random(len(features)) < expit(logits)).astype(int)


@dataclass(frozen=True)
class LoneColumn:
    """1,000 rows of one column. No second column can then make up for a bound that is too low."""

    slope: float
    case: str = "Normal"

    def __call__(self, rng):
        column, age, noise = rng.normal(size=1000), rng.normal(size=1000), rng.logistic(size=1000)
        shift, given = 0, {}
        if self.case == "Category of 5%":
            column = (column > ndtri(0.95)).astype(float)
        elif self.case == "Two sites":
            column, shift, given = column + (age > 0), 1 - 2 * (age > 0), {"strata": age > 0}
        elif self.case == "Curved covariate":
            column, shift, given = column + age, -2 * np.tanh(1.5 * age) + 0.3 * age**2, {"covariates": age}
        latent = self.slope * standard_scores(column) + shift + noise
        if self.case == "Drift":
            return column, lambda rows, batch: (latent[rows] > (-1) ** batch).astype(int)
        groups = np.where(latent > 0.7, 2, rng.integers(2, size=1000))
        return column, {"Measurement": np.exp(latent), "Three groups": groups}.get(self.case, latent > 0), given


@each_trial
def bound_of(trial, design):
    result = trial.result()
    return result.upper_bound, float(result.reject)


def bound_lines(run, name, draw, designs, trials):
    tables = measure_trials(draw, [(design, trials) for design in designs], run, bound_of)
    for design, (bounds, rejects) in zip(designs, map(np.transpose, tables), strict=True):
        quiet = bounds[rejects == 0]
        holds, median = (np.log(bounds) >= draw.slope).mean(), np.quantile(quiet, 0.5, method="higher")
        line(name, draw.slope, title(design), trials, f"{holds:.3f}", f"{median:.2f}", f"{np.isinf(quiet).mean():.2f}")


def bound_header():
    header("Pool", "Slope", "Design", "Studies", "Bound holds", "Median bound", "Infinite")


def bound(run, data_dir):
    folder, adaptive = data_dir / "tables", Adaptive(200, permutations=199)
    stopping = [replace(adaptive, stop_early=True), Sequential(200, batch=20)]
    bound_header()
    bound_lines(run, "Ten real columns", TenRealColumns(folder, 0), [adaptive], 400)
    bound_lines(run, "Ten real columns", TenRealColumns(folder, 0), stopping, 100)
    bound_lines(run, "The same, a fifth are ones", TenRealColumns(folder, 0, -np.log(4)), [adaptive], 100)
    for slope in (0.3, 0.6):
        bound_lines(run, "Ten real columns", TenRealColumns(folder, slope), [adaptive, *stopping], 150)


def lone(run, _):
    bound_header()
    for slope in (0.3, 0.6):
        designs = [ADAPTIVE, replace(ADAPTIVE, stop_early=True), Sequential(60, batch=4)]
        bound_lines(run, "Normal", LoneColumn(slope), designs, 400)
    cases = dict.fromkeys(["Category of 5%", "Drift", "Two sites", "Curved covariate"], "binary")
    for case, outcome in (cases | {"Measurement": "numeric", "Three groups": "groups"}).items():
        bound_lines(run, case, LoneColumn(0.6, case), [replace(ADAPTIVE, outcome=outcome)], 400)


def expected_aucs(slope, trial, design):
    """Of the scores and of the column, for fresh labels: each row counts as a one and as a zero, by its chance."""
    column = trial.features.values[:, 0]
    chance, labels = expit(slope * standard_scores(column)), np.repeat([1, 0], len(column))
    weights, rankings = np.concatenate([chance, 1 - chance]), (trial.result().scores, column)
    return [roc_auc_score(labels, np.tile(ranking, 2), sample_weight=weights) for ranking in rankings]


def scores(run, data_dir):
    draw, designs = (
        TenRealColumns(data_dir / "tables", 1.2),
        [Adaptive(size, permutations=199) for size in (60, 100, 200)],
    )
    measure = each_trial(update_wrapper(partial(expected_aucs, draw.slope), expected_aucs))
    header("Design", "Columns", "Studies", "AUC of the scores", "AUC of the column", "Ratio")
    for design, table in zip(
        designs, measure_trials(draw, [(each, 150) for each in designs], run, measure), strict=True
    ):
        # A rare category has an AUC near a half, which any score comes close to.
        for name, chosen in {"All": table, "AUC above 0.7": table[table[:, 1] > 0.7]}.items():
            found, best = chosen.mean(0)
            line(title(design), name, len(chosen), f"{found:.3f}", f"{best:.3f}", f"{found / best:.3f}")


if __name__ == "__main__":
    parts = (effect, assays, columns, candidates, bound, lone, scores)
    main(__doc__, {part.__name__: part for part in parts})

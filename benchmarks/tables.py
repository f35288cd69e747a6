"""`Adaptive` on the public tables of DATA/tables, beside a textbook Gaussian process that was never tuned.

Pools from one table share its extreme rows, so standard errors are taken over tables and not over trials.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata, zscore
from simulating import ModelledTable, header, line, main, table_paths

from lets_torch import Adaptive
from lets_torch.planning.power import measure_trials, simulate

TRIALS = 60
HELD_OUT_TRIALS = 300
PERMUTATIONS = 199


def plain_pvalue(table, labels, budget, rounds, rng):
    """A constant, a linear and a Gaussian kernel; a quarter of the budget explores, then batch UCB at both ends."""
    table = table[:, table.std(0) > 0]
    points = zscore(table).clip(-4, 4) + zscore(ndtri((rankdata(table, axis=0) - 0.5) / len(table))).clip(-4, 4)
    points -= points.mean(0)
    points = (points / np.sqrt(points.var(0).sum())).astype(np.float32)
    norms, half = (points**2).sum(1), min(400, len(points) // 2)
    width = np.median(((points[:half] - points[half : 2 * half]) ** 2).sum(1))
    variances, rows = 0.34 + 0.09 * norms, []
    kernel, whitened = np.empty((2, budget, len(points)), np.float32)

    def pick(values):
        values[rows] = -np.inf
        row, count = values.argmax(), len(rows)
        inner = points @ points[row]
        kernel[count] = 0.25 + 0.09 * (inner + np.exp((2 * inner - norms - norms[row]) / width))
        whitened[count] = (kernel[count] - whitened[:count, row] @ whitened[:count]) / np.sqrt(variances[row] + 1)
        variances[:] = (variances - whitened[count] ** 2).clip(0)
        rows.append(row)

    pairs = (budget - budget // 4) // 2
    rounds, sums = min(rounds, max(1, pairs // 3)), 0
    while len(rows) < budget - 2 * pairs:
        pick(variances.copy())
    for number, count in enumerate(np.diff(pairs * np.arange(rounds + 1) // rounds)):
        known, share = len(rows), (labels[rows].sum() + 1) / (len(rows) + 2)
        responses = (labels[rows] - share) / np.sqrt(share * (1 - share))
        means = np.linalg.solve(kernel[:known, rows] + np.eye(known), responses) @ kernel[:known]
        for end in [1, -1] * count:
            pick(end * means + (1 - number / max(1, rounds - 1)) * np.sqrt(variances))
        weights = known**0.4 * np.kron(1 - 0.6 * np.arange(count) / count, [1, -1])
        told = labels[rows[known:]]
        sums += np.vstack([told, rng.permuted(np.tile(told, (PERMUTATIONS, 1)), axis=1)]) @ weights
    return np.mean(sums >= sums[0] - 1e-9)


def both_pvalues(trials, design):
    """Return, for each trial of a batch, the p-values of `Adaptive` and of the plain process on the same pool."""
    pvalues = []
    for sample, (pvalue, _) in zip(trials.samples, trials.verdicts(design), strict=True):
        table = np.asarray(sample.features.values, float)
        rng = np.random.default_rng(sample.seed)
        pvalues.append((pvalue, plain_pvalue(table, np.array(sample.labels), design.budget, design.rounds, rng)))
    return pvalues


def powers(run, table, trials, rounds=6):
    """Return the powers of `Adaptive` and the plain process, at a quarter of the labels that random rows need."""
    design = Adaptive(table.budget, rounds=rounds, permutations=PERMUTATIONS)
    (pvalues,) = measure_trials(table, [(design, trials)], run, both_pvalues)
    return (pvalues <= 0.05).mean(0)


def mean_and_error(values):
    return f"{np.mean(values):+.3f} ({np.std(values, ddof=1) / len(values) ** 0.5:.3f})"


def against_plain(run, data_dir):
    """Compare the two on the tables that were kept out of all tuning, with labels redrawn."""
    paths = table_paths(data_dir, held_out=True)
    ours, plain = np.transpose([powers(run, ModelledTable(path), HELD_OUT_TRIALS) for path in paths])
    gaps = ours - plain
    header("Tables", "`Adaptive`", "Plain process", "Gap (standard error)", "Worst gap", "Best gap")
    extremes = [f"{gaps[place]:+.3f} ({paths[place].stem})" for place in (gaps.argmin(), gaps.argmax())]
    line(len(paths), f"{ours.mean():.3f}", f"{plain.mean():.3f}", mean_and_error(gaps), *extremes)


def two_rounds(run, data_dir):
    tables = [ModelledTable(path) for path in table_paths(data_dir, held_out=True)]
    six = np.array([powers(run, table, TRIALS)[0] for table in tables])
    two = np.array([powers(run, table, TRIALS, rounds=2)[0] for table in tables])
    header("Six rounds", "Two rounds", "Change (standard error)")
    line(f"{six.mean():.3f}", f"{two.mean():.3f}", mean_and_error(two - six))


def against_random(run, data_dir):
    """With the tables' own labels, at the budget at which random rows have power 0.8."""
    found = {}
    for path in table_paths(data_dir, held_out=True) + table_paths(data_dir, held_out=False):
        table = ModelledTable(path, redrawn=False)
        design = Adaptive(table.random_rows_need, permutations=PERMUTATIONS)
        # Further trials go where the first leave it open.
        (estimate,) = simulate(table, [(design, 20)], run)
        if estimate.interval[0] < 0.8:
            (estimate,) = simulate(table, [(design, 2 * TRIALS)], run)
        found[path.stem, design.budget] = estimate
    header("Table", "Labels", "Trials", "Power (95% interval)")
    for (name, budget), each in sorted(found.items(), key=lambda item: item[1].power):
        line(name, budget, each.trials, "{:.2f} ({:.2f} to {:.2f})".format(each.power, *each.interval))


if __name__ == "__main__":
    main(__doc__, {"plain": against_plain, "rounds": two_rounds, "random": against_random})

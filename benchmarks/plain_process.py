"""`Adaptive` on the held-out tables, beside a textbook Gaussian process that was never tuned."""

import numpy as np
from public_tables import Pool, held_out_frames
from scipy.special import ndtri
from scipy.stats import rankdata, zscore
from simulating import header, line, mean_and_error

from lets_torch import Adaptive
from lets_torch.planning.power import measure_trials

TRIALS = 100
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


def compare(run):
    """Print both powers, with redrawn labels. Pools share a table's extreme rows, so the error is taken over tables."""
    powers = []
    for name in held_out_frames():
        pool = Pool(name, redrawn=True)
        design = Adaptive(pool.budget, permutations=PERMUTATIONS)
        (pvalues,) = measure_trials(pool, [(design, TRIALS)], run, both_pvalues)
        powers.append((pvalues <= 0.05).mean(0))
    ours, plain = np.transpose(powers)
    header("`Adaptive`", "Plain process", "Gap")
    line(f"{ours.mean():.2f}", f"{plain.mean():.2f}", mean_and_error(ours - plain))

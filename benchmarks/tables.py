"""`Adaptive` on the public tables of DATA/tables, beside a textbook Gaussian process that was never tuned.

Pools from one table share its extreme rows, so standard errors are taken over tables and not over trials.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import rankdata, zscore
from simulating import ModelledTable, each_trial, header, line, main, table_paths

from lets_torch import Adaptive
from lets_torch.planning.power import measure_trials, simulate

TRIALS, PERMUTATIONS = 60, 199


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


@each_trial
def both_pvalues(trial, design):
    table = np.asarray(trial.features.values, float)
    labels, rng = np.array(trial.answer(np.arange(len(table)), 0)), np.random.default_rng(0)
    return trial.result().pvalue, plain_pvalue(table, labels, design.budget, design.rounds, rng)


def powers(run, table, rounds=(6,)):
    """(rounds, 2): of `Adaptive` and of the plain process, on the same pools."""
    cells = [(Adaptive(table.budget, rounds=count, permutations=PERMUTATIONS), TRIALS) for count in rounds]
    return (np.array(measure_trials(table, cells, run, both_pvalues)) <= 0.05).mean(1)


def mean_and_error(values):
    return f"{np.mean(values):+.3f} ({np.std(values, ddof=1) / len(values) ** 0.5:.3f})"


def against_plain(run, data_dir):
    """At a quarter of the labels that random rows need."""
    held_out, tuned = (table_paths(data_dir, held_out=choice) for choice in (True, False))
    cases = {
        "Held out, labels redrawn": [ModelledTable(path) for path in held_out],
        "Used for tuning, labels redrawn": [ModelledTable(path) for path in tuned],
        "All, their own labels": [ModelledTable(path, redrawn=False) for path in held_out + tuned],
    }
    header("Tables", "Count", "`Adaptive`", "Plain process", "Gap (standard error)")
    for name, tables in cases.items():
        ours, plain = np.array([powers(run, table)[0] for table in tables]).T
        line(name, len(tables), f"{ours.mean():.3f}", f"{plain.mean():.3f}", mean_and_error(ours - plain))


def two_rounds(run, data_dir):
    header("Tables", "Six rounds", "Two rounds", "Change (standard error)", "The plain process's change")
    for name, held_out in {"Held out": True, "Used for tuning": False}.items():
        tables = map(ModelledTable, table_paths(data_dir, held_out=held_out))
        (six, plain_six), (two, plain_two) = np.array([powers(run, table, (6, 2)) for table in tables]).transpose(
            1, 2, 0
        )
        changes = mean_and_error(two - six), mean_and_error(plain_two - plain_six)
        line(name, f"{six.mean():.3f}", f"{two.mean():.3f}", *changes)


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

"""The labels that `Adaptive` and random rows need for 80% power, on public tables with their own labels."""

from functools import partial

import numpy as np
from public_tables import build
from simulating import ModelledTable, arrays, header, line, main

from lets_torch import Adaptive, ThreeStage
from lets_torch.planning.curves import default_budgets
from lets_torch.planning.power import simulate
from lets_torch.report.style import COLOURS, FAINT, picture

TRIALS, PERMUTATIONS = 200, 199
BUDGETS = default_budgets(1280)


def ridge_pvalue(features, labels, rng):
    """A permutation test of how well a ridge regression fits the labels, by their quadratic form in its hat matrix."""
    rows = (features - features.mean(0)) / np.maximum(features.std(0), 1e-9)
    shuffled = np.vstack([labels, rng.permuted(np.tile(labels, (PERMUTATIONS, 1)), axis=1)])
    moments = rows.T @ shuffled.T
    fits = (np.linalg.solve(rows.T @ rows + rows.shape[1] * np.eye(rows.shape[1]), moments) * moments).sum(0)
    return (fits >= fits[0] - 1e-9).mean()


def ridge_power(table, seed, budget):
    rng = np.random.default_rng([seed, budget])
    pools = (table(rng) for _ in range(5 * TRIALS))
    return np.mean([ridge_pvalue(x[:budget].astype(float), labels[:budget], rng) <= 0.05 for x, labels in pools])


def design_power(table, make, run, budget):
    return simulate(table, [(make(budget, permutations=PERMUTATIONS), TRIALS)], run)[0].power


def crossing(power, near, most=np.inf):
    """Where `power(budget)` passes 0.8, by a walk from `near` along the budgets up to `most`. Infinite if nowhere."""
    budgets = [budget for budget in BUDGETS if budget <= most]
    place = int(np.searchsorted(budgets[:-1], near))
    powers = {budgets[place]: power(budgets[place])}
    step = -1 if powers[budgets[place]] >= 0.8 else 1
    while (powers[budgets[place]] >= 0.8) == (step < 0):
        place += step
        if not 0 <= place < len(budgets):
            return budgets[0] if step < 0 else np.inf
        powers[budgets[place]] = power(budgets[place])
    pair = sorted([budgets[place], budgets[place - step]])
    return np.ceil(np.exp(np.interp(0.8, [powers[budget] for budget in pair], np.log(pair))))


def labels_needed(table, run):
    """By random rows, with the better of a ridge and an energy test, and by `Adaptive`."""
    by_ridge = crossing(partial(ridge_power, table, run.seed), 100)
    energy = partial(design_power, table, partial(ThreeStage, query="passive", test="energy"), run)
    # The energy test matters only where it needs fewer.
    random = min(by_ridge, crossing(energy, by_ridge, most=1.5 * by_ridge))
    return random, crossing(partial(design_power, table, Adaptive, run), min(random, BUDGETS[-1]) / 2.5)


def amount(labels):
    return f"> {BUDGETS[-1]:,}" if labels == np.inf else f"{'<= ' if labels == BUDGETS[0] else ''}{labels:,.0f}"


def needed(run, data_dir):
    header("Label 1", "Rows x columns", "Random rows", "`Adaptive`", "Saving")
    counts, savings = {}, {}
    for path in build(data_dir / "public"):
        random, ours = labels_needed(ModelledTable(path, redrawn=False), run)
        # A count beyond the largest budget is taken as that budget.
        counts[path.stem] = np.minimum([random, ours], BUDGETS[-1])
        savings[path.stem] = np.divide(*counts[path.stem])
        shape = "{:,} x {}".format(*arrays(path)["features"].shape)
        line(path.stem, shape, amount(random), amount(ours), f"{savings[path.stem]:.1f} x")
    worst, median, best = np.quantile(list(savings.values()), [0, 0.5, 1])
    print(f"\nMedian saving {median:.1f} x, from {worst:.1f} x ({min(savings, key=savings.get)}) to {best:.1f} x.")
    savings_figure(dict(sorted(counts.items(), key=lambda item: item[1][0]))).savefig(run.store.parent / "savings.png")


def savings_figure(counts):
    figure = picture(7.5, 4.2)
    axes, (random, ours), places = figure.subplots(), np.transpose(list(counts.values())), np.arange(len(counts))
    axes.hlines(places, ours, random, color=FAINT, zorder=0)
    axes.plot(ours, places, "o", color=COLOURS[0], label="lets_torch")
    axes.plot(random, places, "o", color=COLOURS[1], label="random rows, best test")
    axes.set(xscale="log", xlabel="labels for 80% power")
    axes.set_xticks([20, 50, 100, 200, 500, 1000], [20, 50, 100, 200, 500, 1000])
    axes.set_yticks(places, list(counts))
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


if __name__ == "__main__":
    main(__doc__, {"needed": needed})

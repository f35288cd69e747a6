"""The rival of every design: label random rows, and test them. Also how many labels a test needs for 80% power."""

import numpy as np

from lets_torch.planning.curves import default_budgets

BUDGETS = default_budgets(1280)
POWER = 0.8
PERMUTATIONS = 199
RIDGE_TRIALS = 400


def ridge_pvalue(features, labels, rng):
    """Return the permutation p-value of how well a ridge regression on `features` (n, d) fits the `labels` (n,)."""
    rows = (features - features.mean(0)) / np.maximum(features.std(0), 1e-9)
    shuffled = rng.permuted(np.tile(labels, (PERMUTATIONS, 1)), axis=1)
    moments = rows.T @ np.vstack([labels, shuffled]).T
    penalised = rows.T @ rows + rows.shape[1] * np.eye(rows.shape[1])
    fits = (np.linalg.solve(penalised, moments) * moments).sum(0)
    return (fits >= fits[0] - 1e-9).mean()


def ridge_power(draw, budget):
    """Return the power of the ridge test on the first `budget` rows of the pools that `draw` returns."""
    rng = np.random.default_rng([0, budget])
    pvalues = []
    for _ in range(RIDGE_TRIALS):
        features, labels = draw(rng)
        pvalues.append(ridge_pvalue(features[:budget].astype(float), labels[:budget], rng))
    return np.mean(np.array(pvalues) <= 0.05)


def labels_for_power(power, near, most=np.inf):
    """Return the budget at which `power(budget)` passes 80%, or infinity if none up to `most` does.

    The search walks along `BUDGETS` from the one `near` a guess, and interpolates between the last two.
    """
    budgets = [budget for budget in BUDGETS if budget <= most]
    place = int(np.searchsorted(budgets[:-1], near))
    powers = {budgets[place]: power(budgets[place])}
    starts_above = powers[budgets[place]] >= POWER
    step = -1 if starts_above else 1
    while (powers[budgets[place]] >= POWER) == starts_above:
        place += step
        if not 0 <= place < len(budgets):
            return budgets[0] if starts_above else np.inf
        powers[budgets[place]] = power(budgets[place])
    pair = sorted([budgets[place], budgets[place - step]])
    log_budget = np.interp(POWER, [powers[budget] for budget in pair], np.log(pair))
    return np.ceil(np.exp(log_budget))

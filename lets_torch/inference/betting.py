"""Testing by betting on pairs of labels. A bettor's wealth is an e-process, and gives anytime-valid p-values."""

import numpy as np

from .significance import SMALLEST_PVALUE

STAKES = np.array([0.15, 0.35, 0.55, 0.7, 0.8, 0.9, 0.95])
_RESTART_WEIGHT = 0.08
_FIRST_RESTART = 16


def log_e_process(differences: np.ndarray, stakes: np.ndarray = STAKES) -> np.ndarray:
    """Return the log wealth (n + 1,) after 0, 1, ..., n bets on the `differences` (n,).

    The wealth is the mean, over the `stakes`, of the product of 1 + stake * difference.
    """
    growth = np.log1p(np.outer(np.concatenate([[0], differences]), stakes)).cumsum(0)
    best = growth.max(1)
    return best + np.log(np.exp(growth - best[:, None]).mean(1))


def log_e_process_with_restarts(differences: np.ndarray) -> np.ndarray:
    """Return the log wealth (n + 1,) of a mixture of e-processes that start at bet 0, 16, 32, 64 and so on.

    Each restart has half the weight of the one before. Bets made while the score was still wrong then cannot lose
    everything. Each restart adds a stake that is smaller than the last, since any fixed stake loses on a difference
    that is small enough.
    """
    total = np.log(1 - _RESTART_WEIGHT) + log_e_process(differences)
    start, weight = _FIRST_RESTART, _RESTART_WEIGHT
    while start < len(differences):
        weight /= 2
        stakes = np.append(STAKES, 0.5 / start**0.5)
        late = np.concatenate([np.zeros(start), log_e_process(differences[start:], stakes)])
        total = np.logaddexp(total, np.log(weight) + late)
        start *= 2
    return np.logaddexp(total, np.log(weight)).round(12)


def anytime_pvalues(log_e_values: np.ndarray) -> np.ndarray:
    """Return one over the greatest e-value so far, for each of the `log_e_values`.

    By Ville's inequality, these p-values are valid however often they are looked at.
    """
    return np.exp(-np.maximum.accumulate(log_e_values)).clip(SMALLEST_PVALUE, 1)

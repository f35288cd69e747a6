"""Algorithm 1 of the paper in plain NumPy and SciPy. It shares no code with the package."""

import numpy as np
from scipy.optimize import minimize
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist
from scipy.special import expit, ndtr


def logistic_scores(rows, labels, pool):
    """Return the pool's logits under a logistic regression with a standard normal prior on its slopes."""

    def loss_and_gradient(parameters):
        slopes = parameters[:-1]
        logits = rows @ slopes + parameters[-1]
        errors = expit(logits) - labels
        loss = np.logaddexp(0, logits).sum() - labels @ logits + slopes @ slopes / 2
        return loss, np.append(rows.T @ errors + slopes, errors.sum())

    fitted = minimize(loss_and_gradient, np.zeros(rows.shape[1] + 1), jac=True, tol=1e-10).x
    return pool @ fitted[:-1] + fitted[-1]


def friedman_rafsky(points, labels):
    """Return W, with the moments that Friedman and Rafsky (1979) give for a tree."""
    first, second = minimum_spanning_tree(cdist(points, points)).nonzero()
    cut_edges = (labels[first] != labels[second]).sum()
    degrees = np.bincount(np.concatenate([first, second]))
    edge_pairs = (degrees * (degrees - 1) / 2).sum()
    n = len(labels)
    cross_pairs = 2 * labels.sum() * (n - labels.sum())
    mean = cross_pairs / n
    shape = (edge_pairs - n + 2) / ((n - 2) * (n - 3)) * (n * (n - 1) - 2 * cross_pairs + 2)
    variance = cross_pairs / (n * (n - 1)) * ((cross_pairs - n) / n + shape)
    return (cut_edges - mean) / np.sqrt(variance)


def algorithm_1(pool, oracle, random_rows, budget):
    """Return the labelled rows, W and the paper's p-value. `random_rows` is the uniform sample of stage one."""
    # Stage one: model the posterior.
    scores = logistic_scores(pool[random_rows], oracle(random_rows), pool)

    # Stage two: the bimodal query.
    unlabelled = np.setdiff1d(np.arange(len(pool)), random_rows)
    rising = unlabelled[scores[unlabelled].argsort()]
    high_count = (budget - len(random_rows)) // 2
    low_count = budget - len(random_rows) - high_count
    rows = np.concatenate([random_rows, rising[::-1][:high_count], rising[:low_count]])

    # Stage three: the Friedman-Rafsky test.
    statistic = friedman_rafsky(pool[rows], oracle(rows))
    return rows, statistic, ndtr(statistic)

"""Platt scaling (Platt, 1999): a logistic regression of the labels on a classifier's scores."""

import numpy as np
from sklearn.linear_model import LogisticRegression


def platt_scaling(scores: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """Return the slope a and intercept b for which sigmoid(a score + b) fits the 0/1 labels best.

    With n1 ones and n0 zeros, the targets are (n1 + 1) / (n1 + 2) and 1 / (n0 + 2) in place of 1 and 0. That keeps
    a and b finite when the scores separate the classes.
    """
    ones = int(labels.sum())
    zeros = len(labels) - ones
    targets = np.where(labels, (ones + 1) / (ones + 2), 1 / (zeros + 2))
    # scikit-learn 1.10 replaces C by its inverse, alpha.
    has_alpha = "alpha" in LogisticRegression().get_params()
    penalty = {"alpha": 1e-6} if has_alpha else {"C": 1e6}
    # Each row enters twice, as a one and as a zero, weighted by its target.
    model = LogisticRegression(**penalty).fit(
        np.tile(scores.astype(float), 2)[:, None],
        np.repeat([1, 0], len(labels)),
        np.concatenate([targets, 1 - targets]),
    )
    return float(model.coef_[0, 0]), float(model.intercept_[0])

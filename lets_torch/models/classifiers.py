"""Fit a classifier to the labelled rows and score the whole pool, a chunk at a time."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

from ..options import check_choice
from .pool import Pool

CLASSIFIERS = ("logistic", "svm", "network", "kernel")
_ESTIMATORS: dict[str, Callable[[], Any]] = {"logistic": lambda: LogisticRegression(max_iter=500), "svm": SVC}


def check_classifier(classifier: Any) -> None:
    if isinstance(classifier, str):
        check_choice("classifier", classifier, CLASSIFIERS)
        return
    scores = any(hasattr(classifier, name) for name in ("decision_function", "predict_proba", "predict"))
    if isinstance(classifier, type) or not (hasattr(classifier, "fit") and scores):
        names = ", ".join(map(repr, CLASSIFIERS))
        raise ValueError(f"classifier must be one of {names}, or a scikit-learn classifier object; got {classifier!r}.")
    # scikit-learn would otherwise report a bad parameter at the first fit, after labels were bought.
    if hasattr(classifier, "_parameter_constraints"):
        classifier._validate_params()


def fitted_scores(classifier: Any, pool: Pool, rows: np.ndarray, labels: np.ndarray, seed: int) -> np.ndarray:
    """Raw scores by pool position: higher for label 1, and zero where the classifier gives even odds."""
    training = pool.take(rows)
    if classifier == "network":
        from .network import fit_network

        network = fit_network(training, labels, seed)
        even = -network.intercept / network.slope if network.slope else 0.0
        return torch.cat([network.score(part) for part in pool.parts()]).cpu().double().numpy() - even
    estimator = _ESTIMATORS[classifier]() if isinstance(classifier, str) else _seeded_copy(classifier, seed)
    with warnings.catch_warnings():
        # A loose fit costs at most a little power.
        warnings.simplefilter("ignore", ConvergenceWarning)
        estimator.fit(training.cpu().double().numpy(), labels)
    return np.concatenate([_raw_scores(estimator, part.cpu().double().numpy()) for part in pool.parts()])


def _seeded_copy(classifier: Any, seed: int) -> Any:
    estimator = clone(classifier, safe=False)
    if hasattr(estimator, "get_params"):
        parameters = estimator.get_params()
        unseeded = [name for name, value in parameters.items() if name.endswith("random_state") and value is None]
        estimator.set_params(**dict.fromkeys(unseeded, seed % 2**32))
    return estimator


def _raw_scores(estimator: Any, rows: np.ndarray) -> np.ndarray:
    if hasattr(estimator, "decision_function"):
        return np.ravel(estimator.decision_function(rows))
    return (
        estimator.predict_proba(rows)[:, 1] if hasattr(estimator, "predict_proba") else estimator.predict(rows)
    ) - 0.5

"""Fit a classifier to the labelled rows and score the whole pool, a chunk at a time."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..arrays import chunks
from ..devices import without_autocast
from ..notes import warn
from ..preprocessing.pool import Pool
from ..seeds import child_seed
from .builders import builds_layers
from .gaussian_process import Fit

if TYPE_CHECKING:
    from .network import PosteriorNetwork

# These errors say nothing about the labels. They are raised, since a fallback to random rows would be stored for good.
_FAULTS_OF_THE_MACHINE = (MemoryError, OSError, ImportError, torch.OutOfMemoryError, torch.AcceleratorError)

Preprocessing = Callable[[Any], torch.Tensor]
"""From rows as a user gives them to the standardised rows (n, d) that classifiers are fitted to."""


class FittedNetwork:
    """A `PosteriorNetwork`, with the default layers or the caller's. It is calibrated only if that is needed.

    Calibration takes five more fits, and the two ends of the score are the same without it.
    """

    def __init__(self, classifier: Any, rows: torch.Tensor, labels: np.ndarray, seed: int) -> None:
        from .network_training import fit_network

        build = classifier if builds_layers(classifier) else None
        self._training = (rows, labels, seed, build)
        self._network = fit_network(*self._training)

    def scores(self, rows: torch.Tensor) -> np.ndarray:
        with torch.no_grad():
            return self._network(rows).cpu().double().numpy()

    @cached_property
    def _calibrated(self) -> "PosteriorNetwork":
        from .network_training import calibrate_out_of_fold

        calibrate_out_of_fold(self._network, *self._training)
        return self._network

    @property
    def even_odds(self) -> float:
        """The score at which both labels are equally likely."""
        slope = float(self._calibrated.slope)
        if not slope:
            return 0.0
        return -float(self._calibrated.intercept) / slope

    def model(self, preprocessing: Preprocessing) -> "PosteriorNetwork":
        """Return the calibrated network, which from now on takes the rows that `preprocessing` takes."""
        network = self._calibrated
        network.preprocessing = preprocessing
        return network


class FittedEstimator:
    """A scikit-learn classifier, named or the caller's. Its scores are zero at even odds."""

    even_odds = 0.0

    def __init__(self, classifier: Any, rows: torch.Tensor, labels: np.ndarray, seed: int) -> None:
        from sklearn.exceptions import ConvergenceWarning

        if isinstance(classifier, str):
            self._estimator = _named(classifier)
        else:
            self._estimator = _seeded_copy(classifier, seed)
        with warnings.catch_warnings():
            # A loose fit costs at most a little power.
            warnings.simplefilter("ignore", ConvergenceWarning)
            self._estimator.fit(_as_array(rows), labels)

    def scores(self, rows: torch.Tensor) -> np.ndarray:
        return _raw_scores(self._estimator, _as_array(rows))

    def model(self, preprocessing: Preprocessing) -> Any:
        """Return a pipeline that takes the rows that `preprocessing` takes, with the estimator as its last step."""
        from sklearn.preprocessing import FunctionTransformer

        from .pipeline import FittedPipeline

        steps = [
            ("standardise", FunctionTransformer(preprocessing)),
            ("to_array", FunctionTransformer(_as_array)),
            ("classifier", self._estimator),
        ]
        return FittedPipeline(steps)


Fitted = FittedNetwork | FittedEstimator


def _is_network(classifier: Any) -> bool:
    return builds_layers(classifier) or (isinstance(classifier, str) and classifier == "network")


def fit_classifier(classifier: Any, rows: torch.Tensor, labels: np.ndarray, seed: int) -> Fitted:
    """Fit any `classifier` but "kernel" to standardised rows (n, d) and 0/1 labels of both classes."""
    kind = FittedNetwork if _is_network(classifier) else FittedEstimator
    return kind(classifier, rows, labels, child_seed(seed, "classifier", len(labels)))


@dataclass(frozen=True, eq=False, kw_only=True)
class ClassifierFit(Fit):
    """Scores by position, with the `fitted` classifier that gave them."""

    fitted: Fitted


def centred_scores(fit: Fit) -> np.ndarray:
    """Return the scores by position, shifted to be zero where both labels are equally likely."""
    if isinstance(fit, ClassifierFit):
        return fit.scores - fit.fitted.even_odds
    return fit.scores


class Classifier:
    """Any `classifier` but "kernel", on a pool. Each hint is one more column to it."""

    def __init__(self, pool: Pool, classifier: Any, seed: int) -> None:
        self.pool = pool
        self.seed = seed
        self.classifier = classifier

    def check(self) -> None:
        """Refuse a function whose layers cannot score the pool's rows."""
        if builds_layers(self.classifier):
            from .network_training import check_builder

            check_builder(self.classifier, self._rows(slice(0, 2)))

    def fit(self, positions: np.ndarray, responses: np.ndarray) -> Fit | None:
        """Return raw scores by position, higher for label 1. Measurements are cut at their median."""
        labels = (responses > 0).astype(np.int64)
        has_both_classes = labels.any() and not labels.all()
        if not has_both_classes:
            return None
        try:
            with without_autocast(self.pool.device):
                fitted = fit_classifier(self.classifier, self._rows(positions), labels, self.seed)
                parts = chunks(self.pool.size, max(self.pool.width, 256))
                scores = np.concatenate([fitted.scores(self._rows(part)) for part in parts])
            return ClassifierFit(np.nan_to_num(scores), fitted=fitted)
        except Exception as error:
            if self._is_the_machines_fault(error):
                raise
            # Cross-validation, say, fails on a single minority label. Any choice of rows keeps the test valid.
            warn(f"The classifier failed, so this batch was picked at random: {error}")
            return None

    def _is_the_machines_fault(self, error: Exception) -> bool:
        """Return whether the `error` says nothing about the labels, so that another try may succeed."""
        # torch reports most faults of a device or its allocator as plain RuntimeErrors. A classifier that cannot fit
        # the labels raises a ValueError, but the caller's own estimator may raise anything.
        is_own_estimator = not isinstance(self.classifier, str) and not _is_network(self.classifier)
        is_from_torch = isinstance(error, RuntimeError) and not is_own_estimator
        return is_from_torch or isinstance(error, _FAULTS_OF_THE_MACHINE)

    @cached_property
    def _hint(self) -> torch.Tensor:
        return self.pool.hint_scores().to(self.pool.device)

    def _rows(self, positions: np.ndarray | slice) -> torch.Tensor:
        """Return the standardised rows (n, d + h) at these positions, with the h hints as their last columns."""
        rows = self.pool.take(self.pool.order[positions])
        if self.pool.hint is None:
            return rows
        return torch.cat([rows, self._hint[positions]], 1)


def _as_array(rows: torch.Tensor) -> np.ndarray:
    return rows.cpu().double().numpy()


def _named(name: str) -> Any:
    from sklearn.linear_model import LogisticRegression
    from sklearn.svm import SVC

    if name == "logistic":
        return LogisticRegression(max_iter=500)
    return SVC()


def _seeded_copy(classifier: Any, seed: int) -> Any:
    from sklearn.base import clone

    estimator = clone(classifier, safe=False)
    if hasattr(estimator, "get_params"):
        parameters = estimator.get_params()
        unseeded = [name for name, value in parameters.items() if name.endswith("random_state") and value is None]
        estimator.set_params(**dict.fromkeys(unseeded, seed % 2**32))
    return estimator


def _raw_scores(estimator: Any, rows: np.ndarray) -> np.ndarray:
    """Return scores (n,) for the rows (n, d), which are positive where label 1 is the likelier."""
    if hasattr(estimator, "decision_function"):
        return np.ravel(estimator.decision_function(rows))
    if hasattr(estimator, "predict_proba"):
        return estimator.predict_proba(rows)[:, 1] - 0.5
    return estimator.predict(rows) - 0.5

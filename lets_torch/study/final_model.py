"""The classifier that a result hands to its user."""

from typing import Any

import numpy as np

from ..designs.selection import Selector
from ..designs.slots import History
from ..devices import without_autocast
from ..models.classifiers import fit_classifier
from ..preprocessing.new_rows import NewRows


def final_model(selector: Selector, history: History, target: int) -> Any:
    """Return the design's classifier fitted to every label, with 1 for the class `target`, or None if there is none.

    It sees each labelled row's own features and nothing else, since a new row comes without a subject, stratum,
    covariate or hint. Where the test had none of those either, it is the fit behind the result's scores.
    """
    labels = (selector.final_training(history, target).responses > 0).astype(np.int64)
    if selector.uses_processes or labels.all() or not labels.any():
        return None
    pool = selector.prepared.rows
    with without_autocast(pool.device):
        fitted = fit_classifier(selector.classifier, pool.take(history.training_rows), labels, selector.seed)
        return fitted.model(NewRows(selector.prepared.features, pool))

"""From a finished study to its upper bound: which columns and labels enter it, and when there is none."""

import math
from collections.abc import Callable

import numpy as np

from ..designs.slots import History
from ..inference.upper_bound import UpperBound, normal_scores, upper_bound
from ..preprocessing.features import Features
from ..preprocessing.ranks import midranks
from ..report.words import bound_sentence
from ..results import RuledOut

_MOST_COLUMNS = 256
"""A wider pool is taken for an embedding."""


def ruled_out(history: History, kind: str, load_features: Callable[[], Features]) -> RuledOut:
    """Earlier labels are left out, since the batches in which they were chosen are not known."""
    try:
        features = load_features()
    except ValueError as error:
        # The verdict is shown beside the bound, and must stay readable without the features.
        return RuledOut(None, f"There is no upper bound. {error}")
    reason = _why_none(features)
    if reason:
        return RuledOut(None, f"There is no upper bound on the effect of one column: {reason}.")
    rows, metadata = history.rows, features.metadata
    strata = np.zeros(len(features.values), np.int64) if metadata.strata is None else metadata.strata
    columns = _varying_columns(features, strata, rows)
    covariates = metadata.covariates
    if covariates is not None:
        covariates = (covariates[rows] - covariates.mean(0)) / np.where(covariates.std(0) > 0, covariates.std(0), 1)
    bounds = [UpperBound(math.inf)]
    if columns and history.labels_vary:
        scores, cells = np.column_stack(list(columns.values())), history.batches * (strata.max() + 1) + strata[rows]
        bounds = [upper_bound(scores, labels, cells, covariates) for labels in _dichotomies(history.labels, kind)]
    ratio, names = max(bound.ratio for bound in bounds), list(columns)
    unbounded = [names[place] for place in sorted({place for bound in bounds for place in bound.unbounded})]
    sentence = bound_sentence(ratio, [features.names[at] if features.names else at for at in unbounded], kind, metadata)
    return RuledOut(math.inf if unbounded else ratio, sentence)


def _why_none(features: Features) -> str | None:
    if features.views or features.values.ndim > 2 or (features.thumbnails is not None and not features.names):
        return "the features describe images, and mean little one at a time"
    if math.prod(features.values.shape[1:]) > _MOST_COLUMNS:
        return f"more than {_MOST_COLUMNS} columns are taken for an embedding, and mean little one at a time"
    return None


def _varying_columns(features: Features, strata: np.ndarray, rows: np.ndarray) -> dict[int, np.ndarray]:
    """By column, the normal scores of these rows. A column that is constant in every stratum can have no effect."""
    firsts, places = np.unique(strata, return_index=True, return_inverse=True)[1:]
    columns = {}
    for number, column in enumerate(features.values.reshape(len(strata), -1).T):
        # A study's copy is an array, and reading it must not load torch.
        values = np.array(column if isinstance(column, np.ndarray) else column.cpu().double().numpy(), float)
        if (values != values[firsts][places]).any():
            columns[number] = normal_scores(values[rows], values)
    return columns


def _dichotomies(labels: np.ndarray, kind: str) -> list[np.ndarray]:
    """Measurements are cut at their median, and each of several groups stands against the rest."""
    if kind == "numeric":
        return [(midranks(labels, labels) > 0.5).astype(np.int64)]
    return [(labels == group).astype(np.int64) for group in np.unique(labels)] if kind == "groups" else [labels]

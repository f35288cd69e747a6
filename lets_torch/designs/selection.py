"""Ways to pick rows that have not been asked for yet."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..devices import without_autocast
from ..models.classifiers import fitted_scores
from ..models.kernel import KernelModel
from ..models.pool import Pool
from ..seeds import child_seed
from .design import History


class Selector:
    """One pool and one classifier. Each pick depends on the seed, the history and the rows `issued`, and no more."""

    def __init__(self, pool: Pool, classifier: Any) -> None:
        self.pool, self.classifier = pool, classifier
        self._last_fit: tuple[bytes, np.ndarray | None] = b"", None

    @cached_property
    def _kernel(self) -> KernelModel:
        return KernelModel(self.pool)

    def uniform(self, count: int, issued: np.ndarray) -> np.ndarray:
        first = self.pool.order[: count + len(issued)]
        return first[~np.isin(first, issued)][:count]

    def explore(self, count: int, issued: np.ndarray) -> np.ndarray:
        """Rows to ask for when nothing can be scored yet. Only the kernel model knows what it does not know."""
        if self.classifier != "kernel":
            return self.uniform(count, issued)
        with without_autocast(self.pool.device):
            return self._kernel.explore(count, issued)

    def scores(self, history: History) -> np.ndarray | None:
        """Scores by pool position, or None if there is nothing to learn from."""
        key = history.rows.tobytes() + history.labels.tobytes()
        if key != self._last_fit[0]:
            self._last_fit = key, self._fit(history) if len(history.rows) else None
        return self._last_fit[1]

    def _fit(self, history: History) -> np.ndarray | None:
        with without_autocast(self.pool.device):
            if self.classifier == "kernel":
                return self._kernel.scores(history.rows, history.labels).cpu().numpy()
            if not history.has_both_classes:
                return None
            seed = child_seed(self.pool.seed, "classifier", len(history.rows))
            try:
                return np.nan_to_num(fitted_scores(self.classifier, self.pool, history.rows, history.labels, seed))
            except (MemoryError, torch.OutOfMemoryError):
                raise
            except Exception as error:
                # Cross-validation, say, fails on a single minority label. Any choice of rows keeps the test valid.
                warnings.warn(f"The classifier failed, so this batch was picked at random: {error}", stacklevel=1)
                return None

    def highest(self, values: np.ndarray, count: int, issued: np.ndarray) -> np.ndarray:
        """Rows from the highest value down. Ties go by position, which is random."""
        if not count:
            return np.zeros(0, np.int64)
        costs = -values
        costs[self.pool.positions[issued]] = np.inf
        near = np.flatnonzero(costs <= np.partition(costs, count - 1)[count - 1])
        return self.pool.order[near[costs[near].argsort(kind="stable")[:count]]]

    def ends(self, scores: np.ndarray, weights: np.ndarray, issued: np.ndarray) -> np.ndarray:
        """A row for each slot: from the top where its weight is positive, and otherwise from the bottom."""
        rows, high = np.empty(len(weights), np.int64), weights > 0
        rows[high] = self.highest(scores, int(high.sum()), issued)
        rows[~high] = self.highest(-scores, int((~high).sum()), np.concatenate([issued, rows[high]]))
        return rows

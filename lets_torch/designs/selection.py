"""Ways to pick rows that have not been asked for yet."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..acquisition.upper_confidence_bound import UpperConfidenceBound, greedy_batch, top_rows
from ..hyperparameters import DEFAULTS, Hyperparameters
from ..models.classifiers import Classifier, centred_scores
from ..models.gaussian_process import MOST_FITTED, Fit, GaussianProcesses
from ..preprocessing.pool import Pool
from ..preprocessing.ranks import midranks
from .history import History, Slots
from .units import Units

# These only bound the cost.
_FITS_A_DOUBLING, _LONGEST_GREEDY_BATCH = 16, 256


@dataclass(eq=False)
class Selector:
    """One pool and one classifier. Each pick depends on the seed, the history and the rows `issued`, and no more.

    The pool has a row for each unit. Inside, units go by their positions in its shuffle.
    """

    pool: Pool
    units: Units
    classifier: Any
    kind: str
    origins: list[str] | None = None
    hyper: Hyperparameters = DEFAULTS
    _fits: dict[bytes, Fit | None] = field(default_factory=dict, init=False)

    @cached_property
    def model(self) -> GaussianProcesses | Classifier:
        is_kernel = self.classifier == "kernel"
        return GaussianProcesses(self.pool, self.hyper) if is_kernel else Classifier(self.pool, self.classifier)

    @cached_property
    def _sources(self) -> np.ndarray:
        return self.units.sources[self.pool.order]

    @cached_property
    def _members(self) -> list[np.ndarray]:
        """The positions in each stratum of the layout, rising."""
        order = self._sources.argsort(kind="stable")
        return np.split(order, np.searchsorted(self._sources[order], np.arange(2 * self.units.stratum_count)))[1:]

    def positions(self, rows: np.ndarray) -> np.ndarray:
        return self.pool.positions[self.units.of_row[rows]]

    def _rows(self, positions: np.ndarray) -> np.ndarray:
        return self.units.rows[self.pool.order[positions]]

    def _free(self, issued: np.ndarray) -> np.ndarray:
        is_free = self._sources >= 0
        is_free[self.positions(issued)] = False
        return is_free

    def query(
        self, history: History, slots: Slots, issued: np.ndarray, skipped: np.ndarray | None = None, *, beta: float
    ) -> np.ndarray:
        """A row for each slot: from an end of the score or of a column, or else one to learn from."""
        is_free = self._free(issued)
        if slots.columns.any():
            return self._column_ends(slots, is_free)
        known = self.positions(np.concatenate([history.earlier_rows, issued]))
        fits = {target: fit for target in sorted(set(slots.targets.tolist())) if (fit := self.fit(history, target))}
        bounds = self._bounds(slots, set(fits), len(known), beta)
        offers = partial(self._offers, {target: fit.scores for target, fit in fits.items()}, is_free)
        chosen, is_greedy = np.empty(len(slots), np.int64), np.array([bound.beta > 0 for bound in bounds])
        chosen[~is_greedy] = top_rows([bound for bound in bounds if not bound.beta], offers, is_free)
        if isinstance(self.model, GaussianProcesses) and is_greedy.any():
            known = np.concatenate([known, chosen[~is_greedy]])[:MOST_FITTED]
            covariance_of = partial(self.model.covariance, known, fit=next(iter(fits.values()), None))
            greedy = [bound for bound in bounds if bound.beta]
            chosen[is_greedy] = greedy_batch(greedy, offers, self.model.prior_spreads, covariance_of)
        return self._rows(chosen)

    def _bounds(self, slots: Slots, scored: set[int], known: int, beta: float) -> list[UpperConfidenceBound]:
        """What each slot asks for. Only the targets in `scored` have ends, and only Gaussian processes a variance."""
        ends = np.sign(slots.weights) * np.isin(slots.targets, list(scored))
        is_early = known + np.arange(len(slots)) < self.hyper.random_after
        is_affordable = len(slots) <= _LONGEST_GREEDY_BATCH and known <= MOST_FITTED
        betas = np.where(ends != 0, beta * is_affordable, is_early) * isinstance(self.model, GaussianProcesses)
        return list(map(UpperConfidenceBound, ends, betas, slots.strata, slots.targets))

    def _offers(
        self, scores: dict[int, np.ndarray], is_free: np.ndarray, slot: UpperConfidenceBound
    ) -> tuple[np.ndarray, np.ndarray]:
        members = self._members[slot.stratum]
        values = int(slot.end) * scores[slot.target][members] if slot.end else np.zeros(len(members), np.float32)
        return members[is_free[members]], values[is_free[members]]

    def _column_ends(self, slots: Slots, is_free: np.ndarray) -> np.ndarray:
        numbers = abs(slots.columns)
        values = {number: self.pool.column(number - 1) for number in set(numbers.tolist())}
        bounds = list(map(UpperConfidenceBound, np.sign(slots.columns), np.zeros(len(slots)), slots.strata, numbers))
        return self._rows(top_rows(bounds, partial(self._offers, values, is_free), is_free))

    def ends_among(self, rows: np.ndarray, slots: Slots) -> np.ndarray:
        """The places in `rows` of those that one column's slots would get, if no other column had taken any."""
        is_free = np.zeros(self.pool.size, bool)
        is_free[self.positions(rows)] = True
        chosen, order = self._column_ends(slots, is_free), rows.argsort()
        return order[np.searchsorted(rows[order], chosen)]

    def uniform(self, count: int, issued: np.ndarray) -> np.ndarray:
        return self._rows(np.flatnonzero(self._free(issued))[:count])

    def _responses(self, labels: np.ndarray, target: int) -> np.ndarray:
        """What a model is fitted to: zeros and ones, or the normal scores of measurements."""
        if self.kind == "numeric":
            return ndtri(midranks(labels, labels))
        return (labels == target).astype(np.int64) if self.kind == "groups" else labels

    def _fit_model(self, positions: np.ndarray, responses: np.ndarray, **options: bool) -> Fit | None:
        return self.model.fit(positions, responses, **options)

    def fit(self, history: History, target: int = 0) -> Fit | None:
        """None if there is nothing to learn from."""
        used = _labels_to_fit(history)
        rows, responses = history.training_rows[:used], self._responses(history.training_labels[:used], target)
        key = rows.tobytes() + responses.tobytes()
        if key not in self._fits:
            self._fits = {old: fit for old, fit in self._fits.items() if len(old) == len(key)}
            self._fits[key] = self._fit_model(self.positions(rows), responses) if used else None
        return self._fits[key]

    def final_responses(self, history: History, target: int) -> np.ndarray:
        """Return what a last fit to every label predicts: the measurement's normal score, or the class `target`."""
        labels = history.training_labels
        return self._responses(labels, 0) if self.kind == "numeric" else (labels == target).astype(np.int64)

    def final_scores(self, history: History, target: int) -> np.ndarray:
        """By row, from a fit to every label: high for the class `target`. Zeros if there is nothing to learn from."""
        labels, positions, fit = history.training_labels, self.positions(history.training_rows), None
        if (labels != labels[:1]).any():
            options = {"everywhere": True} if isinstance(self.model, GaussianProcesses) else {}
            fit = self._fit_model(positions, self.final_responses(history, target), **options)
        return (centred_scores(fit) if fit else np.zeros(self.pool.size))[self.pool.positions[self.units.of_row]]

    def shortlist(self, history: History, count: int) -> list[tuple[int, int]]:
        """The columns most correlated with the labels so far, one at most from each category.

        Each comes as a target and a signed column number from 1, negative if low values went with the target.
        """
        width = self.pool.own_width
        values = self.pool.take(self.units.of_row[history.training_rows]).cpu().double().numpy()[:, :width]
        values -= values.mean(0)
        labels = history.training_labels
        targets = np.unique(labels).tolist() if self.kind == "groups" else [0]
        responses = np.array([self._responses(labels, target) for target in targets], float)
        responses -= responses.mean(1, keepdims=True)
        norms = np.outer(np.linalg.norm(responses, axis=1), np.linalg.norm(values, axis=0))
        correlations = responses @ values / np.maximum(norms, 1e-9)
        findings: dict[Any, tuple[int, int]] = {}
        for column in np.argsort(-abs(correlations).max(0), kind="stable").tolist():
            best = int(abs(correlations[:, column]).argmax())
            sign = -1 if correlations[best, column] < 0 else 1
            findings.setdefault(self.origins[column] if self.origins else column, (targets[best], sign * (column + 1)))
        return list(findings.values())[:count]


def _labels_to_fit(history: History) -> int:
    """All but the last few percent, if they came in small batches: a refit for those would cost more than it gives."""
    count = len(history.training_rows)
    step = 2 ** max(0, (count // _FITS_A_DOUBLING).bit_length() - 1)
    latest_batch = int((history.batches == history.batch_count - 1).sum())
    return count - count % step if 0 < latest_batch < step else count

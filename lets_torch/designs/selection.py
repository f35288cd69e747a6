"""Ways to pick rows that have not been asked for yet."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..inference.ranks import midranks
from ..models.classifiers import Classifier
from ..models.kernel import KernelModel
from ..models.pool import Pool
from ..models.scores import Scores
from ..models.trend import detrended
from .history import History, Slots
from .units import Units

_FITS_A_DOUBLING = 16
_SHORTLISTED = 4096
_DOUBT_WORTH_A_LABEL = 0.39
_GOLDEN_RATIO = 0.6180339887498949


class Selector:
    """One pool and one classifier. Each pick depends on the seed, the history and the rows `issued`, and no more.

    The pool has a row for each unit. Inside, units go by their positions in its shuffle.
    """

    def __init__(self, pool: Pool, units: Units, classifier: Any, kind: str, origins: list[str] | None = None) -> None:
        self.pool, self.units, self.classifier, self.kind, self.origins = pool, units, classifier, kind, origins
        self._sources = units.sources[pool.order]
        self._fits: dict[bytes, Scores | None] = {}
        self._indifferent = np.zeros(pool.size, np.float32)

    @cached_property
    def model(self) -> KernelModel | Classifier:
        return KernelModel(self.pool) if self.classifier == "kernel" else Classifier(self.pool, self.classifier)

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

    def fill(self, history: History, slots: Slots, issued: np.ndarray, *, curiosity: float) -> np.ndarray:
        """A row for each slot: from the end of a score or of a column, or else one to learn from."""
        is_free = self._free(issued)
        if slots.columns.any():
            values = {column: np.sign(column) * self.pool.column(abs(column) - 1) for column in set(slots.columns)}
            return self._rows(self._in_turn([values[column] for column in slots.columns], slots.strata, is_free))
        fits = {target: self.scores(history, target) for target in set(slots.targets[slots.weights != 0].tolist())}
        pairs = len(history) // 2 + slots.slots // 2
        places = zip(slots.targets.tolist(), slots.weights.tolist(), pairs.tolist(), strict=True)
        wishes = [self._wish(fits.get(target), weight, pair) for target, weight, pair in places]
        if not isinstance(self.model, KernelModel) or not curiosity:
            return self._rows(self._in_turn([values for values, _ in wishes], slots.strata, is_free))
        known = self.positions(np.concatenate([history.earlier_rows, issued]))
        chosen = np.full(len(slots), -1)
        is_curious = np.array([wants_doubt for _, wants_doubt in wishes])
        if is_curious.any():
            values_each = [values for values, wants_doubt in wishes if wants_doubt]
            picks, doubts = self._curious(values_each, slots.strata[is_curious], known, is_free, curiosity)
            # Once the broad trends are known, only random rows can reveal a pattern among the typical ones.
            is_dull = (slots.weights[is_curious] == 0) & (doubts < _DOUBT_WORTH_A_LABEL)
            chosen[is_curious] = np.where(is_dull, -1, picks)
            is_free[picks[~is_dull]] = False
        rest = np.flatnonzero(chosen < 0)
        chosen[rest] = self._in_turn([wishes[place][0] for place in rest], slots.strata[rest], is_free)
        return self._rows(chosen)

    def _wish(self, scores: Scores | None, weight: float, pair: int) -> tuple[np.ndarray, bool]:
        """The values of which a slot wants the highest, and whether doubt adds to them."""
        if scores is None or not weight:
            return self._indifferent, True
        # A broad trend is strongest at the edge of the pool and would win every slot, so fine patterns get their share.
        is_fine = (pair * _GOLDEN_RATIO + 0.5) % 1 < scores.fine_share
        return scores.towards(weight > 0, fine=is_fine), not is_fine

    def _offers(self, values: np.ndarray, stratum: int, is_free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The free positions of a stratum, and their values."""
        members = self._members[stratum]
        candidates = members[is_free[members]]
        if self.pool.covariates is None:
            return candidates, values[candidates]
        return candidates, detrended(values[candidates], self.pool.covariates[self.pool.order[candidates]])

    def _in_turn(self, wishes: list[np.ndarray], strata: np.ndarray, is_free: np.ndarray) -> np.ndarray:
        """Slots that want the same take it from the highest value down."""
        chosen = np.empty(len(strata), np.int64)
        for places in _alike(wishes, strata):
            candidates, offers = self._offers(wishes[places[0]], strata[places[0]], is_free)
            chosen[places] = candidates[_highest(offers, len(places))]
            is_free[chosen[places]] = False
        return chosen

    def _curious(
        self, wishes: list[np.ndarray], strata: np.ndarray, known: np.ndarray, is_free: np.ndarray, weight: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """One pick at a time, from a shortlist for each kind of slot."""
        assert isinstance(self.model, KernelModel)
        curiosity, kinds = self.model.curiosity, _alike(wishes, strata)
        turns, shortlists = np.empty(len(strata), np.int64), []
        for kind, places in enumerate(kinds):
            stratum = strata[places[0]]
            candidates, offers = self._offers(wishes[places[0]], stratum, is_free)
            length = min(len(candidates), max(_SHORTLISTED // len(kinds), 4 * int((strata == stratum).sum())))
            best = _highest(offers + weight * curiosity.prior_doubt[candidates], length)
            shortlists.append((candidates[best], offers[best]))
            turns[places] = kind
        everyone = np.unique(np.concatenate([candidates for candidates, _ in shortlists]))
        table = np.full((len(kinds), len(everyone)), -np.inf, np.float32)
        for line, (candidates, offers) in zip(table, shortlists, strict=True):
            line[np.searchsorted(everyone, candidates)] = offers
        return curiosity.pick(known, everyone, table, turns, weight)

    def highest(self, values: np.ndarray, count: int, issued: np.ndarray) -> np.ndarray:
        """Rows of any stratum, from the highest value down."""
        candidates = np.flatnonzero(self._free(issued))
        return self._rows(candidates[_highest(values[candidates], count)])

    def uniform(self, count: int, issued: np.ndarray) -> np.ndarray:
        return self._rows(np.flatnonzero(self._free(issued))[:count])

    def _responses(self, labels: np.ndarray, target: int) -> np.ndarray:
        """What a model is fitted to: zeros and ones, or the normal scores of measurements."""
        if self.kind == "numeric":
            return ndtri(midranks(labels, labels))
        return (labels == target).astype(np.int64) if self.kind == "groups" else labels

    def scores(self, history: History, target: int = 0) -> Scores | None:
        """Scores by pool position, or None if there is nothing to learn from."""
        used = _labels_to_fit(history)
        rows, responses = history.training_rows[:used], self._responses(history.training_labels[:used], target)
        key = rows.tobytes() + responses.tobytes()
        if key not in self._fits:
            self._fits = {old: fit for old, fit in self._fits.items() if len(old) == len(key)}
            self._fits[key] = self.model.scores(self.positions(rows), responses) if used else None
        return self._fits[key]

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


def _alike(wishes: list[np.ndarray], strata: np.ndarray) -> list[list[int]]:
    """The places of slots that want the same values from the same stratum."""
    kinds: dict[tuple[int, int], list[int]] = {}
    for place, (values, stratum) in enumerate(zip(wishes, strata.tolist(), strict=True)):
        kinds.setdefault((id(values), stratum), []).append(place)
    return list(kinds.values())


def _highest(values: np.ndarray, count: int) -> np.ndarray:
    """The places of the `count` highest values, from the top down. Ties go by place, which is random."""
    if not count:
        return np.zeros(0, np.int64)
    near = np.flatnonzero(values >= np.partition(values, -count)[-count])
    return near[np.argsort(-values[near], kind="stable")[:count]]

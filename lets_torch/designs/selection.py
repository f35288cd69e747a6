"""Choosing the rows that fill a batch's slots, for one study or for many at once.

A `Selector` does one study's bookkeeping on the host. `choose_rows` gathers the fits and the greedy batches of all
studies, so that each is one batched operation on the device.

A row is an index into the user's features, and a position is an index into the pool's shuffle. A slot is one label
that a batch asks for, and a place is an index into the slots. A target is the class that a slot looks for.
"""

from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from ..acquisition.upper_confidence_bound import Shortlist, UpperConfidenceBound, greedy_batches, shortlist, top_rows
from ..arrays import chunks
from ..devices import workspace_bytes
from ..models.classifiers import Classifier, centred_scores
from ..models.gaussian_process import MOST_FITTED, Fit, GaussianProcesses
from ..models.kernels import PoolKernels
from ..preprocessing.ranks import rank_normal_scores
from ..seeds import stream
from .candidates import candidate_values
from .matched_selection import CovariateMatching
from .prepared_pool import PreparedPool
from .slots import History, Request, Slots
from .units import Units

# A study that buys a few labels at a time refits this often while their number doubles.
_FITS_PER_DOUBLING = 16
# A greedy batch costs the cube of its length.
_LONGEST_GREEDY_BATCH = 256
# Beyond this many labels, exploring rows are random, so that no part of the pool can be passed over for good.
_RANDOM_AFTER = 32

_Work = TypeVar("_Work")


class Training(NamedTuple):
    """What a model is fitted to: `responses` (n,) at `positions` (n,). They are zeros and ones, or normal scores."""

    positions: np.ndarray
    responses: np.ndarray

    @property
    def key(self) -> bytes:
        """The bytes under which the fit to these labels is cached."""
        return self.positions.tobytes() + self.responses.tobytes()


@dataclass(eq=False)
class Choice:
    """One study's `positions` for a batch. Those that `is_greedy` marks wait for a greedy batch on the `shortlist`.

    That batch takes the rows at the positions `known` as labelled, and gives the processes these `weights`.
    """

    selector: "Selector"
    positions: np.ndarray
    is_greedy: np.ndarray
    shortlist: Shortlist
    known: np.ndarray
    weights: np.ndarray


class Selector:
    """One study's view of a prepared pool. Each pick depends on the seed, the history and the rows issued, and no more.

    Inside, units go by their positions in the pool's shuffle. `kind` is the design's kind of label. Simulated studies
    that share a pool each have their own `seed`, and their own `units`, in which other rows may be labelled already.
    Gaussian processes run on `device`.
    """

    def __init__(
        self,
        prepared: PreparedPool,
        classifier: Any,
        kind: str,
        *,
        seed: int | None = None,
        units: Units | None = None,
        device: torch.device | None = None,
    ) -> None:
        self.prepared = prepared
        self.pool = prepared.pool
        self.classifier = classifier
        self.kind = kind
        self.seed = self.pool.seed if seed is None else seed
        self.units = units or prepared.units
        self.device = device or self.pool.device
        self.uses_processes = isinstance(classifier, str) and classifier == "kernel"
        self._model = Classifier(self.pool, classifier, self.seed)
        self._model.check()
        self._fits: dict[bytes, Fit | None] = {}

    @cached_property
    def _members(self) -> list[np.ndarray]:
        """The positions in each stratum of the layout, in the study's random order."""
        sources = self.units.sources[self.pool.order]
        if self.seed == self.pool.seed:
            members = sources.argsort(kind="stable")
        else:
            # The pool's own shuffle is shared with other studies.
            shuffled = stream(self.seed, "offers").permutation(self.pool.size)
            members = shuffled[sources[shuffled].argsort(kind="stable")]
        starts = np.searchsorted(sources[members], np.arange(2 * self.units.stratum_count))
        # The first part holds the units that were labelled earlier.
        return np.split(members, starts)[1:]

    @cached_property
    def _matching(self) -> CovariateMatching | None:
        basis = self.prepared.basis
        if basis is None:
            return None
        return CovariateMatching(basis, self.prepared.smoother, self._members, self.prepared.hyper)

    def positions(self, rows: np.ndarray) -> np.ndarray:
        """Return the position (n,) of the unit that each of the `rows` (n,) belongs to."""
        return self.pool.positions[self.units.of_row[rows]]

    def rows(self, positions: np.ndarray) -> np.ndarray:
        """Return the row (n,) to ask for at each of the `positions` (n,)."""
        return self.units.rows[self.pool.order[positions]]

    def _free(self, issued: np.ndarray) -> np.ndarray:
        """Return a mask of the positions that have not been asked for."""
        is_free = np.ones(self.pool.size, bool)
        is_free[self.positions(issued)] = False
        return is_free

    def unlabelled(self, issued: np.ndarray) -> np.ndarray:
        """Return the rows that can still be asked for, in the study's random order within each stratum."""
        members = np.concatenate(self._members)
        is_free = self._free(issued)
        return self.rows(members[is_free[members]])

    def responses(self, labels: np.ndarray, target: int) -> np.ndarray:
        """Return what a model predicts: the normal scores of measurements, or else 1 for the class that is sought."""
        if self.kind == "numeric":
            return rank_normal_scores(labels)
        if self.kind == "groups":
            return (labels == target).astype(np.int64)
        return labels

    def training(self, history: History, target: int = 0) -> Training:
        """Return the labels to fit. The last few percent wait if they came in a small batch, since a fit is costly."""
        count = len(history.training_rows)
        # The interval is the largest power of two up to count / _FITS_PER_DOUBLING, and at least one.
        exponent = max(0, (count // _FITS_PER_DOUBLING).bit_length() - 1)
        refit_interval = 2**exponent
        latest_batch_size = int((history.batches == history.batch_count - 1).sum())
        is_small_batch = 0 < latest_batch_size < refit_interval
        if is_small_batch:
            count -= count % refit_interval
        rows = history.training_rows[:count]
        labels = history.training_labels[:count]
        return Training(self.positions(rows), self.responses(labels, target))

    def final_training(self, history: History, target: int) -> Training:
        """Return every label, with high responses for a large measurement or for the class `target`."""
        labels = history.training_labels
        if self.kind == "numeric":
            responses = self.responses(labels, 0)
        else:
            responses = (labels == target).astype(np.int64)
        return Training(self.positions(history.training_rows), responses)

    def standardised(self, training: Training) -> np.ndarray:
        """Return the responses as a Gaussian process takes them: about zero on average, with a variance of one."""
        if self._matching:
            return self._matching.standardised_residuals(*training)
        are_normal_scores = training.responses.dtype.kind == "f"
        if are_normal_scores:
            return training.responses
        # The spread of zeros and ones comes from Laplace's rule of succession.
        share = (training.responses.sum() + 1) / (len(training.responses) + 2)
        return (training.responses - 0.5) / np.sqrt(share * (1 - share))

    def has_fit(self, training: Training) -> bool:
        return training.key in self._fits

    def keep_fit(self, training: Training, fit: Fit | None) -> None:
        """Cache the fit. Keep the other targets' fits, which have as many labels, and drop the older ones."""
        self._fits = {key: old for key, old in self._fits.items() if len(key) == len(training.key)}
        self._fits[training.key] = fit

    def _new_fit(self, training: Training, *, everywhere: bool = False) -> Fit | None:
        if not len(training.positions):
            return None
        if self.uses_processes:
            return _fit_processes([(self, training)], everywhere=everywhere)[0]
        responses = training.responses
        if self._matching is not None:
            responses = self.standardised(training)
        return self._model.fit(training.positions, responses)

    def fit(self, history: History, target: int = 0) -> Fit | None:
        """Return the model's scores by position, or None if there is nothing to learn from."""
        training = self.training(history, target)
        if not self.has_fit(training):
            self.keep_fit(training, self._new_fit(training))
        return self._fits[training.key]

    def final_scores(self, history: History, target: int) -> np.ndarray:
        """Return a score for each row, from a fit to every label. They are zero if there is nothing to learn from."""
        labels = history.training_labels
        labels_vary = (labels != labels[:1]).any()
        scores = np.zeros(self.pool.size)
        if labels_vary:
            fit = self._new_fit(self.final_training(history, target), everywhere=True)
            if fit is not None:
                scores = centred_scores(fit)
        return scores[self.pool.positions[self.units.of_row]]

    def propose(self, request: Request, beta: float) -> np.ndarray | Choice:
        """Return a position for each slot or, if some slots need a greedy batch, a `Choice` that awaits it."""
        slots = request.slots
        is_free = self._free(request.issued)
        # A slot holds -1 until it is filled.
        positions = np.full(len(slots), -1)
        if self._matching:
            is_paired = self._matching.paired_slots(request)
            positions[is_paired] = self._matched_positions(self._matching, request, is_paired, is_free)
        elif slots.columns.any():
            return self._column_ends(slots, is_free, request.history)

        open_places = np.flatnonzero(positions < 0)
        if not len(open_places):
            return positions
        history = request.history
        known = np.concatenate([self.positions(history.earlier_rows), self.positions(request.issued)])
        targets = np.unique(slots.targets[open_places]).tolist()
        fits = {target: self.fit(history, target) for target in targets}
        scores = {target: fit.scores for target, fit in fits.items() if fit}
        known_count = len(known) + (positions >= 0).sum()
        bounds = self._bounds(slots.where(open_places), scores.keys(), known_count, beta)
        offers = partial(self._offers, scores, is_free)

        # A slot with beta 0 goes by the mean alone, so it is filled at once.
        is_greedy = np.zeros(len(slots), bool)
        is_greedy[open_places] = [bound.beta > 0 for bound in bounds]
        plain_places = open_places[~is_greedy[open_places]]
        plain_bounds = [bound for bound in bounds if not bound.beta]
        positions[plain_places] = top_rows(plain_bounds, offers, is_free)
        if not is_greedy.any():
            return positions

        kernels = self.prepared.kernels
        greedy_bounds = [bound for bound in bounds if bound.beta]
        listed = shortlist(greedy_bounds, offers, kernels.prior_spreads)
        known = np.concatenate([known, positions[~is_greedy]])[:MOST_FITTED]
        first_fit = next(iter(fits.values()))
        if first_fit is None:
            weights = kernels.prior_weights
        else:
            weights = np.asarray(first_fit.weights)
        return Choice(self, positions, is_greedy, listed, known, weights)

    def _bounds(self, slots: Slots, scored: Collection[int], known: int, beta: float) -> list[UpperConfidenceBound]:
        """Return what each slot asks for. Only `scored` targets have ends, and `known` rows have a label."""
        is_affordable = len(slots) <= _LONGEST_GREEDY_BATCH and known <= MOST_FITTED
        ends = np.sign(slots.weights).astype(int).tolist()
        bounds = []
        for place, (stratum, target) in enumerate(zip(slots.strata.tolist(), slots.targets.tolist(), strict=True)):
            end = ends[place] if target in scored else 0
            is_exploring = end == 0
            is_early = known + place < _RANDOM_AFTER
            if not self.uses_processes:
                # Other classifiers have no variance.
                slot_beta = 0.0
            elif is_exploring and is_early:
                # This asks for the row with the highest posterior variance.
                slot_beta = 1.0
            elif not is_exploring and is_affordable:
                slot_beta = beta
            else:
                slot_beta = 0.0
            bounds.append(UpperConfidenceBound(end, slot_beta, stratum, target))
        return bounds

    def _offers(
        self, scores: dict[int, np.ndarray], is_free: np.ndarray, slot: UpperConfidenceBound
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the free positions (f,) of the slot's stratum, and end * score (f,) at each."""
        members = self._members[slot.stratum]
        free = members[is_free[members]]
        if not slot.end:
            return free, np.zeros(len(free), np.float32)
        return free, slot.end * scores[slot.target][free]

    def _matched_positions(
        self, matching: CovariateMatching, request: Request, is_paired: np.ndarray, is_free: np.ndarray
    ) -> np.ndarray:
        """Return positions for the slots that `is_paired` marks, and strike them from `is_free`."""
        history = request.history
        slots = request.slots.where(is_paired)
        labelled = self.positions(history.training_rows)
        positions = np.empty(len(slots), np.int64)
        aims = list(zip(slots.targets.tolist(), abs(slots.columns).tolist(), strict=True))
        for target, column in dict.fromkeys(aims):
            risks = matching.risks(labelled, self.responses(history.training_labels, target))
            fit: Fit | None
            if column:
                fit = Fit(self._candidate(column, target, history))
            else:
                fit = self.fit(history, target)
            # A batch that confirms a column is tested by itself, so earlier rounds need no balancing.
            needs_balancing = column == 0
            is_tested_for_target = (history.weights != 0) & (history.targets == target)
            past = history.where(is_tested_for_target & needs_balancing)
            matcher = matching.matcher(risks, fit, is_free, slots, past, self.positions(past.rows))
            is_own = np.array([aim == (target, column) for aim in aims])
            if request.skipped is None:
                positions[is_own] = matcher.pairs(slots.where(is_own))
            else:
                skipped = self.positions(request.skipped[is_paired][is_own])
                positions[is_own] = matcher.replacements(slots.where(is_own), skipped)
        return positions

    def _candidate(self, number: int, target: int, history: History) -> np.ndarray:
        """Return the values of a candidate to confirm, by position. No label of the reserve has a say in them."""
        before = history.where(history.columns == 0)
        responses = self.responses(before.training_labels, target)
        return candidate_values(self.prepared, number, before.training_rows, responses)

    def _column_ends(self, slots: Slots, is_free: np.ndarray, history: History) -> np.ndarray:
        """Return a position for each confirming slot, from the high or the low end of the column that it names."""
        numbers = abs(slots.columns).tolist()
        targets = dict(zip(numbers, slots.targets.tolist(), strict=True))
        values = {number: self._candidate(number, target, history) for number, target in targets.items()}
        ends = np.sign(slots.columns).tolist()
        bounds = [
            UpperConfidenceBound(end, beta=0.0, stratum=stratum, target=number)
            for end, stratum, number in zip(ends, slots.strata.tolist(), numbers, strict=True)
        ]
        return top_rows(bounds, partial(self._offers, values, is_free), is_free)

    def ends_among(self, rows: np.ndarray, slots: Slots, history: History) -> np.ndarray:
        """Return the places in `rows` of those that one column's slots would get, if no other column had taken any."""
        is_among_rows = ~self._free(rows)
        chosen = self.rows(self._column_ends(slots, is_among_rows, history))
        order = rows.argsort()
        return order[np.searchsorted(rows[order], chosen)]


def choose_rows(selectors: Sequence[Selector], requests: Sequence[Request], betas: Sequence[float]) -> list[np.ndarray]:
    """Return, for each study, a row for each slot: from an end of the score or of a column, or else one to learn from.

    `betas` holds each study's weight of the standard deviation in the upper confidence bound.
    """
    fit_together(selectors, requests)
    choices = list(map(Selector.propose, selectors, requests, betas))
    waiting = [choice for choice in choices if isinstance(choice, Choice)]
    for batch in _batches(waiting, _greedy_shape):
        _finish(batch)
    positions = [choice.positions if isinstance(choice, Choice) else choice for choice in choices]
    return [selector.rows(each) for selector, each in zip(selectors, positions, strict=True)]


def fit_together(selectors: Sequence[Selector], requests: Sequence[Request]) -> None:
    """Fit the Gaussian processes that these requests will need, as batches, and leave each fit with its selector."""
    due = []
    for selector, request in zip(selectors, requests, strict=True):
        if not selector.uses_processes or request.slots.columns.any():
            continue
        for target in set(request.slots.targets.tolist()):
            training = selector.training(request.history, target)
            needs_fit = len(training.positions) > 0 and not selector.has_fit(training)
            if needs_fit:
                due.append((selector, training))
    for batch in _batches(due, _fit_shape):
        for (selector, training), fit in zip(batch, _fit_processes(batch), strict=True):
            selector.keep_fit(training, fit)


def _processes(selectors: Sequence[Selector]) -> GaussianProcesses:
    return GaussianProcesses([selector.prepared.kernels for selector in selectors], selectors[0].device)


def _fit_processes(batch: Sequence[tuple[Selector, Training]], *, everywhere: bool = False) -> list[Fit]:
    """Return a fit for each study of the batch. All have equally many labels."""
    positions = np.stack([training.positions for _, training in batch])
    targets = np.stack([selector.standardised(training) for selector, training in batch])
    return _processes([selector for selector, _ in batch]).fit(positions, targets, everywhere=everywhere)


def _finish(batch: Sequence[Choice]) -> None:
    """Fill the greedy slots of these choices."""
    processes = _processes([choice.selector for choice in batch])
    known = np.stack([choice.known for choice in batch])
    weights = np.stack([choice.weights for choice in batch])
    covariance_of = partial(processes.covariance, known, weights=weights)
    picks = greedy_batches([choice.shortlist for choice in batch], covariance_of)
    for choice, positions in zip(batch, picks, strict=True):
        choice.positions[choice.is_greedy] = positions


class _Shape(NamedTuple):
    """Studies with an equal `key` can be one batch, in which each takes about this many bytes on the device."""

    key: Hashable
    device: torch.device
    bytes_each: int


def _fit_shape(due: tuple[Selector, Training]) -> _Shape:
    selector, training = due
    kernels = selector.prepared.kernels
    count = min(len(training.positions), MOST_FITTED)
    # Three float64 matrices of each process are alive at a time.
    needed = 3 * 8 * len(kernels.priors) * count * (count + kernels.features.shape[1])
    return _Shape((kernels.shape, len(training.positions)), selector.device, needed + _pool_bytes(kernels))


def _greedy_shape(choice: Choice) -> _Shape:
    kernels = choice.selector.prepared.kernels
    count = len(choice.known) + len(choice.shortlist.candidates)
    # A float32 matrix for each Gaussian kernel, and three more.
    needed = 4 * (len(kernels.gaussians) + 3) * count**2
    key = kernels.shape, len(choice.known), len(choice.shortlist.betas)
    return _Shape(key, choice.selector.device, needed + _pool_bytes(kernels))


def _pool_bytes(kernels: PoolKernels) -> int:
    """Return what a study's own pool adds to a batch."""
    return kernels.features.nbytes + kernels.linear.nbytes


def _batches(work: Sequence[_Work], shape_of: Callable[[_Work], _Shape]) -> Iterator[Sequence[_Work]]:
    """Yield the `work` in batches of one shape, each of which fits the device's workspace."""
    groups: dict[Hashable, list[tuple[_Work, _Shape]]] = {}
    for each in work:
        shape = shape_of(each)
        groups.setdefault((shape.key, shape.device), []).append((each, shape))
    for group in groups.values():
        largest = max(shape.bytes_each for _, shape in group)
        _, first_shape = group[0]
        workspace = workspace_bytes(None, first_shape.device)
        for part in chunks(len(group), largest, workspace):
            yield [each for each, _ in group[part]]

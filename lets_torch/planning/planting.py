"""Labels for a user's own rows that follow a score as closely as a guess or a pilot says.

An odds ratio is planted by a logistic model, and any other effect by an ordered probit. There each unit gets
sin(angle) x its score + cos(angle) x normal noise, and the labels are dealt out in the order of that sum. The angle is
set so that score and label have the correlation that is wanted.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtri

from ..designs.prepared_pool import PreparedPool
from ..designs.selection import Selector
from ..designs.slots import NO_SLOTS, History
from ..designs.units import find_units
from ..devices import Device
from ..preprocessing.features import Features
from ..preprocessing.metadata import RowMetadata
from ..preprocessing.pool import Pool, centred_within
from ..preprocessing.ranks import rank_normal_scores
from ..seeds import stream

# Evenly spread pairs of a rank among the scores and a value of the noise: a lattice of two Fibonacci numbers.
_LATTICE_POINTS = 4181
_LATTICE_STRIDE = 2584
# A residual with a smaller standard deviation is rounding error.
_NEGLIGIBLE = 1e-4
_FOLDS = 10
# The range of correlations leaves this probability at each end.
_TAIL = 0.05
# From a measured slope to the weakest, likeliest and strongest. A model of a few hundred labels misses part of the
# signal, and the extreme rows that a study labels may differ more than the score says, or less. These were set on other
# tables than those that benchmarks/plans.py reports.
_SLOPE_FACTORS = 2.0 ** np.array([-0.5, 0.5, 1])


@dataclass(frozen=True, eq=False)
class LabelMix:
    """Labels in the shares that a pool should have. A score is correlated with their `responses`."""

    labels: np.ndarray
    responses: np.ndarray

    def deal(self, order_by: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return a label for each unit: the larger its entry in `order_by`, the larger the response."""
        dealt = _quantiles(self.responses.argsort(kind="stable"), len(order_by))
        # Several groups may share a response, and must not then be told apart.
        dealt = dealt[np.lexsort((rng.random(len(dealt)), self.responses[dealt]))]
        ranks = order_by.argsort().argsort()
        return self.labels[dealt][ranks]

    def correlation(self, score: np.ndarray, angle: float = np.pi / 2) -> float:
        """Return that of `score` with the responses, on average over the noise. The default is the largest possible."""
        scores = _quantiles(np.sort(score), _LATTICE_POINTS)
        responses = _quantiles(np.sort(self.responses), _LATTICE_POINTS)
        if not (np.ptp(scores) and np.ptp(responses)):
            return 0.0
        steps = np.arange(_LATTICE_POINTS)
        scores = scores[steps * _LATTICE_STRIDE % _LATTICE_POINTS]
        noise = ndtri((steps + 0.5) / _LATTICE_POINTS)
        dealing_order = _blend(scores, noise, angle).argsort()
        return float(np.corrcoef(scores[dealing_order], responses)[0, 1])

    def angle_for(self, score: np.ndarray, correlation: float) -> float:
        """Return the angle at which `score` has this `correlation` with the responses, or comes closest to it."""
        if correlation <= max(0, self.correlation(score, 0)):
            return 0.0
        if correlation >= self.correlation(score):
            return np.pi / 2
        return float(brentq(lambda angle: self.correlation(score, angle) - correlation, 0, np.pi / 2, xtol=1e-3))


@dataclass(frozen=True, eq=False)
class PlantedLabels:
    """Each draw follows a random one of the standardised `scores` (scores, units). `unit_of` has each row's unit."""

    scores: np.ndarray
    correlation: float
    mix: LabelMix
    unit_of: np.ndarray
    angles: list[float] = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "angles", [self.mix.angle_for(score, self.correlation) for score in self.scores])

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        """Return a label for each row."""
        chosen = rng.integers(len(self.scores))
        noise = rng.standard_normal(len(self.scores[chosen]))
        return self.mix.deal(_blend(self.scores[chosen], noise, self.angles[chosen]), rng)[self.unit_of]


@dataclass(frozen=True, eq=False)
class LogisticLabels:
    """Each unit gets label 1 with its own chance, of the `chances` (units,). `unit_of` has each row's unit."""

    chances: np.ndarray
    unit_of: np.ndarray

    def __call__(self, rng: np.random.Generator) -> np.ndarray:
        """Return a label for each row."""
        labels = rng.random(len(self.chances)) < self.chances
        return labels.astype(np.int64)[self.unit_of]


def logistic_chances(values: np.ndarray, odds_ratio: float, share: float) -> np.ndarray:
    """Return chances with the mean `share`, whose odds are multiplied by `odds_ratio` for each unit of the `values`."""
    log_odds = np.log(odds_ratio) * values
    # At one end of this range every chance is below the share, and at the other every chance is above it.
    lowest = logit(share) - log_odds.max() - 1
    highest = logit(share) - log_odds.min() + 1
    intercept = brentq(lambda intercept: expit(intercept + log_odds).mean() - share, lowest, highest)
    return expit(intercept + log_odds)


def _blend(score: np.ndarray, noise: np.ndarray, angle: float) -> np.ndarray:
    # Some noise is left at any angle, to break ties.
    return np.sin(angle) * score + (np.cos(angle) + 1e-9) * noise


def _quantiles(ordered: np.ndarray, count: int) -> np.ndarray:
    """Return `count` evenly spread entries of the `ordered` values."""
    return ordered[((np.arange(count) + 0.5) * len(ordered) / count).astype(np.int64)]


def label_holders(metadata: RowMetadata) -> RowMetadata:
    """Return the metadata whose units each have one label. If one row stands for a subject, each row has its own."""
    if metadata.pooling == "one":
        return replace(metadata, subjects=None, pooling=None)
    return metadata


class Adjustment:
    """Takes out of a value for each unit what strata and covariates explain. An effect is planted in what is left."""

    def __init__(self, metadata: RowMetadata, rows: int) -> None:
        self.units = find_units(label_holders(metadata), rows, seed=0, stratified=False)
        covariates = np.zeros((rows, 0)) if metadata.covariates is None else metadata.covariates
        scores = self._unit_scores(covariates)
        # A covariate's effect may be curved.
        self._powers = np.hstack([scores, scores**2, scores**3])

    def columns(self, values: np.ndarray) -> np.ndarray:
        """Return the standardised residuals (units, c) of `values` (rows, c). Ranks keep a long tail from ruling."""
        residuals = self._residuals(self._unit_scores(values))
        return residuals / residuals.std(0).clip(_NEGLIGIBLE)

    def partial_correlation(self, first: np.ndarray, second: np.ndarray, units: np.ndarray) -> float:
        """Return the correlation of the residuals of two values, which are given for each of these `units`."""
        residuals = self._residuals(np.column_stack([first, second]), units)
        both_vary = residuals.any(0).all()
        return float(np.corrcoef(residuals.T)[0, 1]) if both_vary else 0.0

    def degrees_of_freedom(self, units: np.ndarray) -> int:
        """Return those of the residuals among these `units`."""
        # The powers of a category's indicator add nothing to it.
        basis = self._powers[units] - self._powers[units].mean(0)
        rank = int(np.linalg.matrix_rank(basis)) if basis.size else 0
        return len(units) - len(np.unique(self.units.strata[units])) - rank

    def _residuals(self, values: np.ndarray, units: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the least-squares residuals of `values` (units, c). Those of what is wholly explained are zero."""
        strata = self.units.strata[units]
        centred = centred_within(strata, values)
        basis = centred_within(strata, self._powers[units])
        residuals = centred - basis @ np.linalg.lstsq(basis, centred, rcond=_NEGLIGIBLE)[0]
        return residuals * (residuals.std(0) > _NEGLIGIBLE)

    def _unit_scores(self, values: np.ndarray) -> np.ndarray:
        """Return the normal scores (units, c) of each unit's mean normal score of `values` (rows, c)."""
        counts = np.bincount(self.units.of_row)
        scores = np.empty((len(counts), values.shape[1]))
        for place, column in enumerate(values.T):
            means = np.bincount(self.units.of_row, rank_normal_scores(column)) / counts
            # Rounded, the means of a value that never changes still tie.
            scores[:, place] = rank_normal_scores(means.round(9))
        return scores


def one_row_each(subjects: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a random row of each subject, in random order."""
    shuffled = rng.permutation(len(subjects))
    firsts = np.unique(subjects[shuffled], return_index=True)[1]
    return rng.permutation(shuffled[firsts])


@dataclass(frozen=True)
class PilotEffect:
    """`labels` follow the score with the likeliest correlation, and `weak` and `strong` are the plausible extremes.

    `measured` is the cross-validated correlation among the `count` labels that were used.
    """

    labels: PlantedLabels
    weak: float
    strong: float
    measured: float
    count: int
    may_be_null: bool


class _PilotModel:
    """The studies' own model, fitted to some of the `labels` of the pilot's `rows` in a `table`."""

    def __init__(
        self, table: Features, rows: np.ndarray, labels: np.ndarray, adjustment: Adjustment, selector: Selector
    ) -> None:
        self._rows = rows
        self._labels = labels
        self._adjustment = adjustment
        self._selector = selector
        self._positions = selector.positions(np.arange(len(table.values)))

    def scores(self, target: int, known: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return each unit's adjusted score, from a fit to the `known` part of the pilot."""
        none = np.zeros(0, np.int64)
        history = History(
            **vars(NO_SLOTS), rows=none, labels=none, earlier_rows=self._rows[known], earlier_labels=self._labels[known]
        )
        fit = self._selector.fit(history, target)
        by_row = np.zeros(len(self._positions)) if fit is None else fit.scores[self._positions]
        return self._adjustment.columns(by_row[:, None])[:, 0]

    def held_out_scores(self, target: int) -> np.ndarray:
        """Return the score of each of the pilot's rows, from a fit to the other folds."""
        units = self._adjustment.units.of_row[self._rows]
        folds = np.arange(len(units)) % _FOLDS
        scores = np.empty(len(units))
        for fold in np.unique(folds):
            is_held_out = folds == fold
            scores[is_held_out] = self.scores(target, ~is_held_out)[units[is_held_out]]
        return scores


def pilot_effect(
    table: Features, rows: np.ndarray, labels: np.ndarray, kind: str, seed: int, device: Device = None
) -> PilotEffect:
    """Return how closely the label follows a model's score in the `table`, given the `labels` of some `rows`.

    That is measured by cross-validation, since the fit itself would take the pilot's noise for signal. Like a study,
    it takes one label a subject.
    """
    size = len(table.values)
    adjustment = Adjustment(table.metadata, size)
    unit_of = adjustment.units.of_row
    subject_of = unit_of if table.metadata.subjects is None else table.metadata.subjects
    used = one_row_each(subject_of[rows], stream(seed, "pilot"))
    table = replace(table, metadata=label_holders(table.metadata))
    rows = rows[used]
    labels = labels[used]
    if len(np.unique(labels)) < 2:
        raise ValueError("The labels all agree, so they say nothing about a difference. Guess at an effect size.")
    pool = PreparedPool(table, Pool(table.values, seed, device=device), find_units(table.metadata, size, seed))
    selector = Selector(pool, "kernel", kind)
    model = _PilotModel(table, rows, labels, adjustment, selector)

    # Among several groups, the one that stands out most is set against the rest.
    targets = np.unique(labels).tolist() if kind == "groups" else [1]
    held_out = {target: model.held_out_scores(target) for target in targets}
    responses = {target: selector.responses(labels, target).astype(float) for target in targets}
    correlations = {}
    for target in targets:
        correlations[target] = adjustment.partial_correlation(held_out[target], responses[target], unit_of[rows])
    best = max(targets, key=correlations.__getitem__)
    measured = correlations[best]

    freedom = adjustment.degrees_of_freedom(unit_of[rows])
    margin = -ndtri(_TAIL / len(targets)) / np.sqrt(max(1, freedom - 2))
    # Rows that an earlier study chose lie further apart than the pool's, which inflates a correlation.
    weak, likeliest, strong = plausible_correlations(measured, margin, max(1, held_out[best].std()))
    planted = PlantedLabels(model.scores(best)[None], likeliest, LabelMix(labels, responses[best]), unit_of)
    # Each label is both fitted and tested, so with no difference the measured correlation has twice the usual variance.
    may_be_null = measured < 2**0.5 * margin
    return PilotEffect(planted, weak, strong, measured, len(labels), may_be_null)


def plausible_correlations(measured: float, margin: float, spread: float = 1) -> list[float]:
    """Return the weakest, likeliest and strongest. `margin` is for Fisher's z, and `spread` is the labelled scores'."""
    fisher_z = np.arctanh(np.clip(measured, 0, 0.999)) + np.array([-margin, 0, margin])
    slopes = np.sinh(fisher_z.clip(0)) / spread * _SLOPE_FACTORS
    return (slopes / np.hypot(1, slopes)).tolist()

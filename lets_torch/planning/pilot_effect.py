"""How strong a difference a pilot shows.

The studies' own model is fitted to the pilot, and gives every row a score. How closely the label follows that score is
measured by cross-validation, since the fit itself would take the pilot's noise for signal.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..designs.prepared_pool import PreparedPool
from ..designs.selection import Selector
from ..designs.slots import NO_SLOTS, History
from ..designs.units import find_units
from ..devices import Device
from ..preprocessing.features import Features
from ..preprocessing.pool import Pool
from ..seeds import stream
from .pilot_pools import one_row_each
from .planting import LabelMix, PlantedLabels
from .unit_table import UnitTable, normal_scores

_FOLDS = 10
_TAIL = 0.05
# From a measured slope to the weakest, likeliest and strongest. A model of a few hundred labels misses part of the
# signal, and the extreme rows that a study labels may differ more than the score says, or less. The tuning tables of
# benchmarks/plans.py set these.
_SLOPE_FACTORS = 2.0 ** np.array([-0.5, 0.5, 1])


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


def pilot_effect(
    table: Features, rows: np.ndarray, labels: np.ndarray, kind: str, seed: int, device: Device = None
) -> PilotEffect:
    """For all rows of the `table`, given the `labels` of some `rows`. Like a study, it takes one label a subject."""
    size = len(table.values)
    units = UnitTable.of(table.metadata, size)
    used = one_row_each(units.unit_of[rows], stream(seed, "pilot"))
    rows, labels = rows[used], labels[used]
    if len(np.unique(labels)) < 2:
        raise ValueError("The labels all agree, so they say nothing about a difference. Guess at an effect size.")
    pool = Pool(table.values, seed, device=device)
    selector = Selector(PreparedPool(table, pool, find_units(table.metadata, size, seed)), "kernel", kind)
    positions, labelled, folds = selector.positions(np.arange(size)), units.unit_of[rows], np.arange(len(rows)) % _FOLDS

    def score(known: np.ndarray | slice, target: int) -> np.ndarray:
        none = np.zeros(0, np.int64)
        history = History(
            **vars(NO_SLOTS), rows=none, labels=none, earlier_rows=rows[known], earlier_labels=labels[known]
        )
        fit = selector.fit(history, target)
        return units.columns((fit.scores[positions] if fit else np.zeros(size))[:, None])[:, 0]

    def responses(target: int) -> np.ndarray:
        return normal_scores(labels) if kind == "numeric" else (labels == target).astype(float)

    def held_out(target: int) -> np.ndarray:
        scores = np.empty(len(rows))
        for fold in np.unique(folds):
            scores[folds == fold] = score(folds != fold, target)[labelled[folds == fold]]
        return scores

    # Among several groups, the one that stands out most is set against the rest.
    scores = {target: held_out(target) for target in (np.unique(labels).tolist() if kind == "groups" else [1])}
    found = {target: units.partial_correlation(each, responses(target), labelled) for target, each in scores.items()}
    best = max(found, key=found.__getitem__)
    margin = -ndtri(_TAIL / len(found)) / np.sqrt(max(1, units.degrees_of_freedom(labelled) - 2))
    # Rows that an earlier study chose lie further apart than the pool's, which inflates a correlation.
    weak, likeliest, strong = plausible_correlations(found[best], margin, max(1, scores[best].std()))
    planted = PlantedLabels(score(slice(None), best)[None], likeliest, LabelMix(labels, responses(best)), units.unit_of)
    # Each label is both fitted and tested, so with no difference the measured correlation has twice the usual variance.
    return PilotEffect(planted, weak, strong, found[best], len(labels), found[best] < 2**0.5 * margin)


def plausible_correlations(measured: float, margin: float, spread: float = 1) -> list[float]:
    """The weakest, likeliest and strongest. `margin` is for Fisher's z, and `spread` is the labelled scores'."""
    fisher_z = np.arctanh(np.clip(measured, 0, 0.999)) + np.array([-margin, 0, margin])
    slopes = np.sinh(fisher_z.clip(0)) / spread * _SLOPE_FACTORS
    return (slopes / np.hypot(1, slopes)).tolist()

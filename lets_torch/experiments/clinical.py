"""The clinical protocol on all visits: do the scores tell amyloid apart beyond what person, site and age explain?"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..designs.units import find_units
from ..planning.curves import METHODS, default_budgets, power_curves
from ..planning.power import SimulationSettings
from ..planning.scenarios import OwnRows, SampleWithMetadata
from ..preprocessing.metadata import RowMetadata

# Each trial takes this share of the people, so that trials differ.
_POOL_SHARE = 2 / 3
# These only bound the cost.
_MOST_LABELS = 160
_MOST_QUICK_LABELS = 28


@dataclass(frozen=True, eq=False)
class Cohorts:
    """All visits of some of the people.

    With `null`, each person gets the label of another from the same site. Unless `adjusted`, the
    design is told none of the metadata.
    """

    rows: OwnRows
    labels: np.ndarray
    null: bool
    adjusted: bool

    def __call__(self, rng: np.random.Generator) -> SampleWithMetadata:
        all_labels = self._permuted_labels(rng) if self.null else self.labels
        features, labels, metadata = self.rows.sample(all_labels, rng)
        if not self.adjusted:
            return features, labels, {}
        return features, labels, metadata

    def _permuted_labels(self, rng: np.random.Generator) -> np.ndarray:
        """Return a label for each visit, after permuting the people's labels within each site."""
        given = self.rows.metadata
        metadata = RowMetadata(given["subjects"], given.get("strata"), given.get("covariates"))
        people = find_units(metadata, len(self.labels), int(rng.integers(2**32)), stratified=False)
        shuffled = np.lexsort((rng.random(len(people.rows)), people.strata))
        permuted = np.empty(len(people.rows), np.int64)
        permuted[people.strata.argsort(kind="stable")] = self.labels[people.rows[shuffled]]
        return permuted[people.of_row]


def adjusted(
    settings: SimulationSettings, scores: np.ndarray, is_high: np.ndarray, metadata: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """Return how often `Adaptive` rejects, with the `metadata` and without, on the real labels and under the null."""
    rows = OwnRows(scores, metadata, round(_POOL_SHARE * len(scores)))
    people = len(np.unique(metadata["subjects"]))
    most_labels = _MOST_QUICK_LABELS if settings.quick else _MOST_LABELS
    budgets = default_budgets(min(most_labels, people // 4))
    curves = []
    for problem, null in {"ADNI": False, "null": True}.items():
        for method, is_adjusted in {"adjusted": True, "unadjusted": False}.items():
            draw = Cohorts(rows, is_high, null, is_adjusted)
            curves.append(power_curves(problem, draw, {method: METHODS["Adaptive"]}, budgets, settings))
    return pd.concat(curves)

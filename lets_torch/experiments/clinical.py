"""The clinical protocol on all visits: do the scores tell amyloid apart beyond what person, site and age explain?"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..datasets.confounded import SampleWithMetadata
from ..designs.units import find_units
from ..planning.curves import METHODS, default_budgets, power_curves
from ..planning.power import Effort
from ..planning.scenarios import OwnRows
from ..preprocessing.metadata import RowMetadata

_POOL_SHARE = 2 / 3
_MOST_LABELS, _MOST_QUICK_LABELS = 160, 28


@dataclass(frozen=True, eq=False)
class Cohorts:
    """All visits of some of the people.

    With `null`, each person gets the label of another from the same site and of like age. Unless `adjusted`, the
    design is told none of the metadata.
    """

    rows: OwnRows
    labels: np.ndarray
    null: bool
    adjusted: bool

    def __call__(self, rng: np.random.Generator) -> SampleWithMetadata:
        features, labels, metadata = self.rows.sample(self._traded(rng) if self.null else self.labels, rng)
        return features, labels, metadata if self.adjusted else {}

    def _traded(self, rng: np.random.Generator) -> np.ndarray:
        given = self.rows.metadata
        metadata = RowMetadata(given["subjects"], given.get("strata"), given.get("covariates"))
        people = find_units(metadata, len(self.labels), int(rng.integers(2**32)), stratified=False)
        shuffled = np.lexsort((rng.random(len(people.rows)), people.strata))
        traded = np.empty(len(people.rows), np.int64)
        traded[people.strata.argsort(kind="stable")] = self.labels[people.rows[shuffled]]
        return traded[people.of_row]


def adjusted(
    effort: Effort, scores: np.ndarray, is_high: np.ndarray, metadata: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """How often `Adaptive` rejects, with the `metadata` and without, on the real labels and under the null."""
    rows = OwnRows(scores, metadata, round(_POOL_SHARE * len(scores)))
    people = len(np.unique(metadata["subjects"]))
    budgets = default_budgets(min(_MOST_QUICK_LABELS if effort.quick else _MOST_LABELS, people // 4))
    curves = []
    for problem, null in {"ADNI": False, "null": True}.items():
        for method, is_adjusted in {"adjusted": True, "unadjusted": False}.items():
            draw = Cohorts(rows, is_high, null, is_adjusted)
            curves.append(power_curves(problem, draw, {method: METHODS["Adaptive"]}, budgets, effort))
    return pd.concat(curves)

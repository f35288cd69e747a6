"""Irregular columns: those that follow the covariates in a way that the covariate basis misses.

What the basis misses stays in the score, and decides which row of a matched pair goes to the high end. If the risk
follows it too, the test raises a false alarm. So models do not see such columns. No label is used to find them.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import orth
from scipy.stats import rankdata
from sklearn.ensemble import ExtraTreesRegressor

from ..advice import setting
from ..hyperparameters import DEFAULTS
from ..notes import Note
from ..preprocessing.column_roles import Title, warning_about
from ..preprocessing.covariate_basis import MIN_ROWS_PER_REGRESSOR, standardised_columns
from ..preprocessing.features import Features
from ..preprocessing.pool import centred_within

# A column is irregular if trees explain this share of what the basis leaves of it. They explain about 0.4 or more of a
# formula with a cut or corners, and 0.1 to 0.2 of many ordinary columns in real tables, whose loss would cost power.
_IRREGULAR_SHARE = 0.2
# Chance gives a z-score above 4 to one column in 30,000. Above 2, a column deserves a closer look.
_CLEAR_Z = 4.0
_SUSPECT_Z = 2.0
# As a share of the column's variance. A smaller residual may be no more than the rounding of the basis.
_NEGLIGIBLE_VARIANCE = 1e-4
_RANK_TOLERANCE = 1e-6
# Each row is left out of about 18 of these trees, and of none with a chance below one in a billion.
_TREES = 48
_LEAF_ROWS = 2

# These only bound the cost.
_MOST_COLUMNS = 128
_MOST_SUSPECTS = 8
_MOST_SPLIT_CANDIDATES = 12


def irregular_columns(
    cells: np.ndarray, covariates: np.ndarray, basis: np.ndarray, strata: np.ndarray, seed: int
) -> np.ndarray:
    """Return the numbers of the columns that extra trees predict from the covariates better than the basis can.

    Each row is predicted by the trees that did not see it. The strata and the basis are then taken out of both the
    column and its prediction, and the column is irregular if the two residuals are clearly correlated.

    A forest for every column would take too long. So one forest serves all, and only the columns that it leaves in
    doubt get their own. Of a wide pool, only the columns that the basis explains best are examined.

    Parameters
    ----------
    cells : array (n, d)
        Random rows of the pool, one for each subject.
    covariates, basis, strata : arrays (n, c), (n, functions) and (n,)
        Those of the same rows.
    seed : int
        Decides the trees.
    """
    rows = _without_copies(np.column_stack([covariates, cells]))
    # A z-score cannot exceed the square root of the number of rows.
    if len(rows) <= _CLEAR_Z**2:
        return np.zeros(0, np.int64)
    check = _TreeCheck(covariates[rows], basis[rows], strata[rows], seed)
    clipped = standardised_columns(cells[rows]).clip(-DEFAULTS.clip, DEFAULTS.clip)
    scores = centred_within(strata[rows], standardised_columns(clipped))

    columns = np.argsort(-check.explained_variances(scores), kind="stable")[:_MOST_COLUMNS]
    is_irregular, z_scores = check.judge(scores[:, columns])
    in_doubt = np.flatnonzero(~is_irregular & (z_scores > _SUSPECT_Z))
    suspects = in_doubt[np.argsort(-z_scores[in_doubt])][:_MOST_SUSPECTS]
    for place in suspects:
        is_irregular_alone, _ = check.judge(scores[:, columns[[place]]])
        is_irregular[place] = is_irregular_alone.item()
    return np.sort(columns[is_irregular])


def _without_copies(table: np.ndarray) -> np.ndarray:
    """Return the number of the first of each set of equal rows. Trees would predict every column from a copy."""
    first_places: dict[bytes, int] = {}
    for place, row in enumerate(table):
        first_places.setdefault(row.tobytes(), place)
    return np.array(list(first_places.values()))


class _TreeCheck:
    """Compares extra trees with the basis, on columns (n, d) that are centred within the strata."""

    def __init__(self, covariates: np.ndarray, basis: np.ndarray, strata: np.ndarray, seed: int) -> None:
        # Extra trees cut at uniform thresholds, which a long tail would waste.
        self._ranks = rankdata(covariates, axis=0)
        self._strata = strata
        functions = basis[:, : len(basis) // MIN_ROWS_PER_REGRESSOR].astype(np.float64)
        self._regressors = orth(centred_within(strata, functions), _RANK_TOLERANCE)
        self._forest = ExtraTreesRegressor(
            _TREES,
            min_samples_leaf=_LEAF_ROWS,
            max_features=min(covariates.shape[1], _MOST_SPLIT_CANDIDATES),
            bootstrap=True,
            oob_score=True,
            random_state=seed % 2**32,
        )

    def explained_variances(self, columns: np.ndarray) -> np.ndarray:
        """Return the variance (d,) that the basis explains of each column."""
        return np.square(self._regressors.T @ columns).sum(0) / len(columns)

    def judge(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return whether each column is irregular (d,), and the z-score (d,) of the correlation that decides it."""
        # scikit-learn wants a single column as a vector.
        self._forest.fit(self._ranks, columns.squeeze())
        predictions = self._forest.oob_prediction_.reshape(columns.shape)
        observed = self._residuals(columns)
        predicted = self._residuals(centred_within(self._strata, predictions))

        products = observed * predicted
        spreads = np.sqrt((observed.var(0) + _NEGLIGIBLE_VARIANCE) * (predicted.var(0) + _NEGLIGIBLE_VARIANCE))
        correlations = products.mean(0) / spreads
        # This standard error allows for heavy tails, in which a few neighbours could make the whole correlation.
        standard_errors = np.linalg.norm(products, axis=0)
        z_scores = products.sum(0) / np.where(standard_errors > 0, standard_errors, np.inf)
        return (correlations**2 > _IRREGULAR_SHARE) & (z_scores > _CLEAR_Z), z_scores

    def _residuals(self, columns: np.ndarray) -> np.ndarray:
        return columns - self._regressors @ (self._regressors.T @ columns)


def left_out_warnings(features: Features, left_out: Sequence[int]) -> list[Note]:
    """Return a warning that names the columns `left_out`, if there are any. Hints are numbered after the features."""
    if not left_out:
        return []
    titles = _column_titles(features)
    finding = (
        "follows the covariates too irregularly to be adjusted for, and could cause a false alarm, so it is left out. "
    )
    if len(left_out) == len(titles):
        finding += "No column remains, so no difference can be found. "
    finding += (
        f"If it is computed from them, as obesity is from height and weight, add it to {setting('covariates')}. If a "
        f"covariate is a code, such as a site's number, give that as {setting('strata')}. To test it all the same, "
        f"use {setting('irregular', 'keep')}."
    )
    named = dict.fromkeys(titles[column] for column in left_out)
    return [warning_about(list(named), finding)]


def _column_titles(features: Features) -> list[Title]:
    """Return what messages call each feature, and then each hint."""
    titles: list[Title] = list(features.names or range(features.width))
    hints = features.metadata.hint
    if hints is None:
        return titles
    hint_names = features.metadata.names.get("hint", [])
    if len(hint_names) == hints.shape[1]:
        return [*titles, *hint_names]
    if hints.shape[1] == 1:
        return [*titles, "hint"]
    return [*titles, *(f"hint {number}" for number in range(hints.shape[1]))]

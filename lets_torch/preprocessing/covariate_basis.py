"""Functions of the covariates, on which rows are matched. They are learnt from the pool alone."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.spatial.distance import cdist

from ..arrays import chunks
from ..hyperparameters import Hyperparameters
from .ranks import midranks

MAIN_FUNCTIONS = 72
"""Rows are matched on this many of the functions. The rest have too little variance to count in a distance."""
MIN_ROWS_PER_REGRESSOR = 10
"""A pool with fewer rows for each covariate cannot be rid of even their straight lines, and gives false alarms."""

# These only bound the cost. Finding the principal components takes the cube of the number of cosines.
_LANDMARKS = 256
_MOST_COSINES = 1024
_MOST_STEPS = 4
_MOST_VALUES = 2**27

# Ranks between 0 and 1 have the variance 1 / 12.
_RANK_SCALE = 12**0.5
# A step needs one row in this many on either side, so that it cannot be put around a few outliers.
_STEP_MARGIN = 64
# What is smaller than these is taken for rounding.
_NEGLIGIBLE_RELATIVE_SPREAD = 1e-9
_NEGLIGIBLE_KERNEL_EIGENVALUE = 1e-7
_NEGLIGIBLE_VARIANCE = 1e-10
_NEGLIGIBLE_RESIDUAL_SPREAD = 1e-3


@dataclass(frozen=True, eq=False)
class CovariateBasis:
    """`values` is (rows, functions) and centred. Features are residualised on the `leading` functions."""

    values: np.ndarray
    leading: int


class _Step(NamedTuple):
    """The function that is 1 where the covariate `column` exceeds the `threshold`."""

    column: int
    threshold: float

    def values(self, covariates: np.ndarray) -> np.ndarray:
        return covariates[:, self.column] > self.threshold


def covariate_basis(
    covariates: np.ndarray, sample: np.ndarray, features: np.ndarray, hyper: Hyperparameters
) -> CovariateBasis:
    """Return the basis at all rows of `covariates` (n, c): steps, and then smooth functions with the plainest first.

    It is learnt from the random rows `sample` (m,), whose standardised `features` (m, d) show where the steps are.
    """
    size, count = covariates.shape
    sampled = covariates[sample]
    smooth = _SmoothFunctions(sampled, hyper)
    clipped = features.clip(-hyper.clip, hyper.clip)
    steps = _find_steps(sampled, smooth.values(sampled, MAIN_FUNCTIONS), clipped, hyper)

    most_functions = max(MAIN_FUNCTIONS, _MOST_VALUES // size)
    parts = []
    for part in chunks(size, hyper.cosines * count + _LANDMARKS):
        rows = covariates[part]
        functions = [*(step.values(rows) for step in steps), smooth.values(rows, most_functions)]
        parts.append(np.column_stack(functions).astype(np.float32))
    values = np.concatenate(parts)
    values -= values.mean(0, dtype=np.float64)
    leading = len(steps) + hyper.regressors * count
    return CovariateBasis(values, min(leading, size // MIN_ROWS_PER_REGRESSOR))


def standardised_columns(values: np.ndarray) -> np.ndarray:
    """Return the `values` (n, d) with mean 0 and variance 1 in each column. A constant column becomes zeros."""
    values = values.astype(np.float64)
    return _Standardiser(values, each_column=True)(values)


class _Standardiser:
    """Gives the `sample` (n, d) a mean of 0, and a variance of 1 in `each_column` or else in all together."""

    def __init__(self, sample: np.ndarray, *, each_column: bool) -> None:
        self._centre = sample.mean(0)
        spread = sample.std(0)
        varies = spread > _NEGLIGIBLE_RELATIVE_SPREAD * abs(self._centre)
        spread = np.where(varies, spread, 0)
        if not each_column:
            spread = np.linalg.norm(spread)
        self._scale = np.where(spread > 0, spread, np.inf)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return (values - self._centre) / self._scale


class _SmoothFunctions:
    """The principal components of three parts of equal variance, fitted to a `sample` (m, c) of the covariates.

    The parts are straight lines, cosines of each covariate's rank, and Nystrom features of a Gaussian kernel. That
    is so wide that they come close to the products of two or three covariates.
    """

    def __init__(self, sample: np.ndarray, hyper: Hyperparameters) -> None:
        self._sample = sample
        self._clip = hyper.clip
        self._z_scores = _Standardiser(sample, each_column=True)

        counts = _cosine_counts(sample, hyper.cosines)
        self._cosine_columns = np.repeat(np.arange(len(counts)), counts)
        self._frequencies = np.concatenate([1 + np.arange(count) for count in counts])

        lines, ranks = self._lines_and_ranks(sample[:_LANDMARKS])
        self._landmarks = np.hstack([lines, _RANK_SCALE * ranks])
        eigenvalues, eigenvectors = np.linalg.eigh(self._kernel(lines, ranks))
        is_kept = eigenvalues > _NEGLIGIBLE_KERNEL_EIGENVALUE
        self._whitening = eigenvectors[:, is_kept] / np.sqrt(eigenvalues[is_kept])

        parts = self._parts(sample)
        self._standardisers = [_Standardiser(part, each_column=False) for part in parts]
        variances, components = np.linalg.eigh(np.cov(self._joined(parts).T, ddof=0))
        self._components = components[:, variances > _NEGLIGIBLE_VARIANCE][:, ::-1]

    def values(self, rows: np.ndarray, most: int) -> np.ndarray:
        """Return up to `most` leading functions (n, functions) at the `rows` (n, c)."""
        return self._joined(self._parts(rows)) @ self._components[:, :most]

    def _lines_and_ranks(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lines = self._z_scores(rows).clip(-self._clip, self._clip)
        ranks = np.column_stack(list(map(midranks, rows.T, self._sample.T)))
        return lines, ranks

    def _kernel(self, lines: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """Return the Gaussian kernel (n, landmarks) between these rows and the landmarks."""
        points = np.hstack([lines, _RANK_SCALE * ranks])
        # This is four times the mean squared distance between two rows.
        squared_width = 8 * points.shape[1]
        return np.exp(-cdist(points, self._landmarks, "sqeuclidean") / squared_width)

    def _parts(self, rows: np.ndarray) -> list[np.ndarray]:
        lines, ranks = self._lines_and_ranks(rows)
        cosines = np.cos(np.pi * ranks[:, self._cosine_columns] * self._frequencies) / self._frequencies
        return [lines, cosines, self._kernel(lines, ranks) @ self._whitening]

    def _joined(self, parts: list[np.ndarray]) -> np.ndarray:
        scaled = [standardise(part) for standardise, part in zip(self._standardisers, parts, strict=True)]
        return np.hstack(scaled) / len(parts) ** 0.5


def _cosine_counts(sample: np.ndarray, cosines: int) -> np.ndarray:
    """Return the number of cosines (c,) for each covariate: `cosines`, or fewer if there are very many covariates."""
    # Two values, as of a category's indicator, need only one cosine.
    has_many_values = np.array([len(np.unique(column)) > 2 for column in sample.T])
    affordable = _MOST_COSINES // max(1, has_many_values.sum())
    return np.where(has_many_values, np.clip(affordable, 1, cosines), 1)


def _find_steps(
    covariates: np.ndarray, smooth: np.ndarray, features: np.ndarray, hyper: Hyperparameters
) -> list[_Step]:
    """Return the steps at which some feature jumps, as "retired" does at 65, by forward selection.

    Close matches on the two sides of such a threshold would fill the ends, and the label may jump there too.
    `smooth` (m, functions) holds what is in the basis already.
    """
    steps: list[_Step] = []
    has_enough_rows = len(covariates) > 2 * smooth.shape[1]
    while has_enough_rows and len(steps) < _MOST_STEPS:
        step_values = [step.values(covariates) for step in steps]
        regressors = orth(np.column_stack([np.ones(len(smooth)), *step_values, smooth]))
        residuals = features - regressors @ (regressors.T @ features)
        residuals /= residuals.std(0) + _NEGLIGIBLE_RESIDUAL_SPREAD
        jumps = [_clearest_jump(values, regressors, residuals) for values in covariates.T]
        column = int(np.argmax([squared_t for squared_t, _ in jumps]))
        squared_t, threshold = jumps[column]
        if squared_t <= hyper.step_evidence**2:
            break
        steps.append(_Step(column, threshold))
    return steps


def _clearest_jump(values: np.ndarray, regressors: np.ndarray, residuals: np.ndarray) -> tuple[float, float]:
    """Return the largest squared t statistic of a step along one covariate's `values` (m,), and its threshold.

    `residuals` (m, d) are what the orthonormal `regressors` leave of the features, with a variance of 1.
    """
    order = values.argsort()
    cuts = np.flatnonzero(np.diff(values[order]))
    cuts = cuts[np.minimum(cuts, len(values) - cuts) > len(values) // _STEP_MARGIN]
    if not len(cuts):
        return 0.0, np.nan
    # A cumulative sum gives the inner product with the step at every cut at once.
    explained_squares = np.square(regressors[order].cumsum(0)[cuts]).sum(1)
    unexplained_squares = cuts + 1 - explained_squares
    squared_t = np.square(residuals[order].cumsum(0)[cuts]).max(1) / (unexplained_squares + 1)
    best = squared_t.argmax()
    return squared_t[best], values[order[cuts[best]]]

"""Functions of the covariates, on which rows are matched. They are learnt from the pool alone."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth
from scipy.spatial.distance import cdist

from ..arrays import chunks
from ..hyperparameters import Hyperparameters
from .ranks import midranks

# These only bound the cost.
_ANCHORS, _MOST_STEPS, _MOST_VALUES = 256, 4, 2**27
MAIN_FUNCTIONS = 72
"""Rows are matched on this many of the functions. The rest have too little variance to count in a distance."""
ROWS_A_REGRESSOR = 10
"""A pool with fewer rows for each covariate cannot be rid of even their straight lines, and gives false alarms."""


@dataclass(frozen=True, eq=False)
class CovariateBasis:
    """`values` is (rows, functions) and centred. Features are residualised on the `leading` functions."""

    values: np.ndarray
    leading: int


def covariate_basis(
    covariates: np.ndarray, sample: np.ndarray, features: np.ndarray, hyper: Hyperparameters
) -> CovariateBasis:
    """Steps, then smooth functions with the plainest first. `features` are those of the random rows `sample`."""
    smooth, count = _smooth_functions(covariates[sample], hyper), covariates.shape[1]
    main = smooth(covariates[sample], MAIN_FUNCTIONS)
    steps = _steps(covariates[sample], main, features.clip(-hyper.clip, hyper.clip), hyper)
    parts, most = [], max(MAIN_FUNCTIONS, _MOST_VALUES // len(covariates))
    for part in chunks(len(covariates), hyper.cosines * count + _ANCHORS):
        beyond = [covariates[part, column] > threshold for column, threshold in steps]
        parts.append(np.column_stack([*beyond, smooth(covariates[part], most)]).astype(np.float32))
    values = np.concatenate(parts)
    values -= values.mean(0, dtype=np.float64)
    leading = len(steps) + hyper.regressors * count
    return CovariateBasis(values, min(leading, len(values) // ROWS_A_REGRESSOR))


def standardiser(sample: np.ndarray, axis: int | None) -> Callable[[np.ndarray], np.ndarray]:
    """To mean 0 and a variance of 1: in each column if `axis` is 0, and else in all together."""
    centre, spread = sample.mean(0), sample.std(0)
    spread = np.where(spread > 1e-9 * abs(centre), spread, 0)
    spread = spread if axis == 0 else np.linalg.norm(spread)
    return lambda values: (values - centre) / np.where(spread > 0, spread, np.inf)


def _smooth_functions(sample: np.ndarray, hyper: Hyperparameters) -> Callable[[np.ndarray, int], np.ndarray]:
    """Up to a given number of the principal components of three equal parts, with a variance of 1 in all.

    The parts are straight lines, cosines of each covariate's rank, and Nystrom features of a Gaussian kernel. That
    is so wide that they come close to the products of two or three covariates.
    """
    scores = standardiser(sample, 0)
    # Two values, as of a category's indicator, need only one cosine.
    counts = [1 if len(np.unique(column)) <= 2 else hyper.cosines for column in sample.T]
    owners, frequencies = np.repeat(np.arange(len(counts)), counts), np.concatenate([1 + np.arange(n) for n in counts])

    def places(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ranks = np.column_stack(list(map(midranks, rows.T, sample.T)))
        return scores(rows).clip(-hyper.clip, hyper.clip), ranks

    def bumps(lines: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        return np.exp(-cdist(np.hstack([lines, 12**0.5 * ranks]), anchors, "sqeuclidean") / (8 * anchors.shape[1]))

    def parts(rows: np.ndarray) -> list[np.ndarray]:
        lines, ranks = places(rows)
        return [lines, np.cos(np.pi * ranks[:, owners] * frequencies) / frequencies, bumps(lines, ranks) @ whitening]

    def joined(rows: np.ndarray) -> np.ndarray:
        return np.hstack([scale(part) for scale, part in zip(scales, parts(rows), strict=True)]) / 3**0.5

    lines, ranks = places(sample[:_ANCHORS])
    anchors = np.hstack([lines, 12**0.5 * ranks])
    values, vectors = np.linalg.eigh(bumps(lines, ranks))
    whitening = vectors[:, values > 1e-7] / np.sqrt(values[values > 1e-7])
    scales = [standardiser(part, None) for part in parts(sample)]
    values, vectors = np.linalg.eigh(np.cov(joined(sample).T, ddof=0))
    components = vectors[:, values > 1e-10][:, ::-1]
    return lambda rows, most: joined(rows) @ components[:, :most]


def _steps(
    covariates: np.ndarray, smooth: np.ndarray, features: np.ndarray, hyper: Hyperparameters
) -> list[tuple[int, float]]:
    """The columns and thresholds at which some feature jumps, as "retired" does at 65, by forward selection.

    Close matches on the two sides of such a threshold would fill the ends, and the label may jump there too.
    """
    steps: list[tuple[int, float]] = []
    while len(steps) < _MOST_STEPS and len(covariates) > 2 * smooth.shape[1]:
        beyond = [covariates[:, column] > threshold for column, threshold in steps]
        known = orth(np.column_stack([np.ones(len(smooth)), *beyond, smooth]))
        residuals = features - known @ (known.T @ features)
        residuals /= residuals.std(0) + 1e-3
        best, step = hyper.step_evidence**2, None
        for column, values in enumerate(covariates.T):
            order = values.argsort()
            cuts = np.flatnonzero(np.diff(values[order]))
            cuts = cuts[np.minimum(cuts, len(values) - cuts) > len(values) // 64]
            unexplained = cuts + 1 - np.square(known[order].cumsum(0)[cuts]).sum(1)
            squared_t = np.square(residuals[order].cumsum(0)[cuts]).max(1) / (unexplained + 1)
            if squared_t.max(initial=0) > best:
                best, step = squared_t.max(), (column, values[order[cuts[squared_t.argmax()]]])
        if step is None:
            break
        steps.append(step)
    return steps

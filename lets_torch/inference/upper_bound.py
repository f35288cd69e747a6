"""What the labels rule out: an upper confidence bound on the odds ratio of any one column.

The model is logit P(label = 1) = a + b x, where x is one column and each batch and stratum has an intercept a of its
own. Let L(b) be the likelihood given the number of ones in each of those. It is free of the intercepts, and of the rule
that chose the rows. A slope b is ruled out if 2 log(L(b / 2) / L(b)) reaches the 95% point of chi-squared. That is the
likelihood-ratio test with b / 2 in place of the best slope, which can only widen the interval, and needs no fit.
"""

import math
from dataclasses import dataclass

import numpy as np

# The 95% point of chi-squared with one degree of freedom.
_CHI_SQUARED_95 = 3.841459
# A column for which this odds ratio is not ruled out counts as unbounded, since such a bound would say nothing.
_LARGEST_RATIO = 100.0
# They leave log(100) / 2^14 of the slope undecided, which is 0.03% of the odds ratio.
_BISECTIONS = 14
# The cost grows with the square of a block's rows, and each block loses one row's worth of information.
_LARGEST_BLOCK = 32


@dataclass(frozen=True)
class UpperBound:
    """`ratio` bounds the odds ratio per standard deviation of every column but the `unbounded` ones."""

    ratio: float
    unbounded: tuple[int, ...] = ()


def normal_scores(values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return the normal scores of the midranks of `values` in `among`, scaled so that `among` has variance one."""
    from scipy.special import ndtri

    levels, counts = np.unique(among, return_counts=True)
    shares = counts / len(among)
    scores = ndtri(shares.cumsum() - shares / 2)
    scores -= shares @ scores
    spread = math.sqrt(shares @ scores**2) or 1
    return scores[np.searchsorted(levels, values)] / spread


class ConditionalLikelihood:
    """The likelihood of a logistic model for 0/1 `labels` (n,), given the number of ones in each block.

    `cells` (n,) numbers the groups of rows that share an intercept. A block is a run of rows from one cell.
    """

    def __init__(self, labels: np.ndarray, cells: np.ndarray) -> None:
        blocks = []
        for cell in np.unique(cells):
            members = np.flatnonzero(cells == cell)
            blocks += np.array_split(members, math.ceil(len(members) / _LARGEST_BLOCK))
        self._labels = labels
        self._ones = np.array([labels[block].sum() for block in blocks])
        # The rows of each block, padded with -1.
        self._rows = np.full((len(blocks), max(map(len, blocks))), -1)
        self._block_of = np.empty(len(labels), np.int64)
        for number, block in enumerate(blocks):
            self._rows[number, : len(block)] = block
            self._block_of[block] = number

    def log(self, logits: np.ndarray) -> np.ndarray:
        """Return the log-likelihood (k,) of each column of `logits` (n, k)."""
        block_count = len(self._rows)
        width = logits.shape[1]
        # Row -1 is the padding, which can never be a one.
        padded = np.vstack([logits, np.full(width, -np.inf)])
        # sums[j, b] is the log of the sum of the odds over all ways to place j ones among block b's rows so far.
        sums = np.full((self._ones.max() + 1, block_count, width), -np.inf)
        sums[0] = 0
        for rows in self._rows.T:
            sums[1:] = np.logaddexp(sums[1:], sums[:-1] + padded[rows])
        all_placements = sums[self._ones, np.arange(block_count)].sum(0)
        return self._labels @ logits - all_placements

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Return `values` (n, k) less the mean of their block."""
        sums = np.zeros((len(self._rows), values.shape[1]))
        np.add.at(sums, self._block_of, values)
        means = sums / np.bincount(self._block_of)[:, None]
        return values - means[self._block_of]


def upper_bound(
    columns: np.ndarray, labels: np.ndarray, cells: np.ndarray, covariates: np.ndarray | None = None
) -> UpperBound:
    """Return the largest odds ratio, in either direction, that the labels allow for any one of the `columns`.

    `columns` (n, d) and `covariates` (n, c) are standardised. `labels` and `cells` are as in `ConditionalLikelihood`.
    """
    likelihood = ConditionalLikelihood(labels, cells)
    offsets = np.zeros((len(labels), 1))
    if covariates is not None:
        columns, offsets = _adjusted(likelihood, columns, covariates)

    def are_allowed(slope: float, candidates: np.ndarray) -> np.ndarray:
        """Return, for each column of `candidates`, whether `slope` is not ruled out."""
        logits = offsets + slope * np.hstack([candidates / 2, candidates])
        at_half_slope, at_slope = np.split(likelihood.log(logits), 2)
        return 2 * (at_half_slope - at_slope) < _CHI_SQUARED_95

    low = 0.0
    high = math.log(_LARGEST_RATIO)
    is_unbounded = are_allowed(high, columns) | are_allowed(high, -columns)
    unbounded = tuple(np.flatnonzero(is_unbounded).tolist())
    if is_unbounded.all():
        return UpperBound(math.inf, unbounded)

    # L is log-concave, so whatever lies beyond a slope that is ruled out is ruled out too.
    bounded = columns[:, ~is_unbounded]
    candidates = np.hstack([bounded, -bounded])
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_allowed = are_allowed(middle, candidates)
        if is_allowed.any():
            low = middle
            candidates = candidates[:, is_allowed]
        else:
            high = middle
    return UpperBound(math.exp(high), unbounded)


def _adjusted(
    likelihood: ConditionalLikelihood, columns: np.ndarray, covariates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns' residuals on a quadratic in each covariate, and the log-odds (n, 1) that those explain.

    Both are estimates, so the bound is then approximate. A standard normal prior keeps the coefficients finite.
    """
    from scipy.optimize import minimize

    basis = likelihood.centred(np.hstack([covariates, covariates**2]))

    def negative_log_posterior(coefficients: np.ndarray) -> float:
        return coefficients @ coefficients / 2 - likelihood.log(basis @ coefficients[:, None])[0]

    coefficients = minimize(negative_log_posterior, np.zeros(basis.shape[1]), tol=1e-3).x
    trends = np.linalg.lstsq(basis, columns, rcond=1e-9)[0]
    return columns - basis @ trends, basis @ coefficients[:, None]

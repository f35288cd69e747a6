"""Estimates for a whole pool, from one random unit of each band and the units whose labels were known before.

Known units count for themselves, and each sampled unit for its band. So however the known units were chosen, a total
is estimated without bias (Horvitz and Thompson). The manual's Methods page has the formulas.
"""

from dataclasses import dataclass
from functools import cached_property
from math import nan, sqrt
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from .intervals import auc_variance, score_interval, skewed_margins

_Z = NormalDist().inv_cdf(0.975)

FEWEST_OF_A_CLASS = 5
"""The textbook rule for a normal approximation to counts. With fewer new labels of a class, nothing is compared."""


class Estimates(NamedTuple):
    """A `value` and its 95% limits: three numbers, or three arrays (d,) for d columns. NaN stands for no estimate."""

    value: np.ndarray | float
    low: np.ndarray | float
    high: np.ndarray | float


def draw_bands(can_be_drawn: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Cut a sorted list of units into `count` bands, and return one random place (count,) in each, and their sizes.

    The bands hold equally many units that `can_be_drawn` (units,), to within one. Other units add to a band's size.
    """
    places = np.flatnonzero(can_be_drawn)
    edges = np.arange(count + 1) * len(places) // count
    drawn = places[rng.integers(edges[:-1], edges[1:])]
    starts = places[edges[1:-1]]
    return drawn, np.diff([0, *starts, len(can_be_drawn)])


def band_weights(sizes: np.ndarray, has_label: np.ndarray) -> np.ndarray:
    """Return the weight of each band that `has_label`. One that has none gives half its size to either neighbour."""
    labelled = np.flatnonzero(has_label)
    failed = np.flatnonzero(~has_label)
    weights = sizes[labelled].astype(float)
    if not len(labelled):
        return weights
    following = np.searchsorted(labelled, failed)
    for neighbours in (following - 1, following):
        np.add.at(weights, neighbours.clip(0, len(labelled) - 1), sizes[failed] / 2)
    return weights


@dataclass(frozen=True, eq=False)
class Survey:
    """The `values` (units,) of a label, which are read only where they are `known` (units,) or were `sampled`.

    `sampled` (m,) holds units in the order of their bands. They stand for all units that are not known, in proportion
    to their `band_weights` (m,). Unless every unit has a label, an estimate needs two sampled ones.
    """

    values: np.ndarray
    known: np.ndarray
    sampled: np.ndarray
    band_weights: np.ndarray

    def within(self, is_member: np.ndarray) -> "Survey":
        """Return the survey of the units for which `is_member` (units,) is true, numbered from 0 again."""
        is_kept = is_member[self.sampled]
        numbers = is_member.cumsum() - 1
        sampled = numbers[self.sampled[is_kept]]
        return Survey(self.values[is_member], self.known[is_member], sampled, self.band_weights[is_kept])

    @property
    def size(self) -> int:
        return len(self.values)

    @cached_property
    def unknown_count(self) -> int:
        return self.size - int(self.known.sum())

    @property
    def is_census(self) -> bool:
        return len(self.sampled) == self.unknown_count

    @property
    def can_estimate(self) -> bool:
        return self.size > 0 and (self.is_census or len(self.sampled) >= 2)

    @property
    def has_rare_class(self) -> bool:
        """Whether the sampled zeros or ones are too few for a comparison of the two."""
        ones = int(self.values[self.sampled].sum())
        return not self.is_census and min(ones, len(self.sampled) - ones) < FEWEST_OF_A_CLASS

    @cached_property
    def weights(self) -> np.ndarray:
        """The units that each sampled one stands for, (m,)."""
        if self.is_census or not len(self.sampled):
            return np.ones(len(self.sampled))
        return self.band_weights * self.unknown_count / self.band_weights.sum()

    # The label by itself

    def prevalence(self) -> Estimates:
        """Return the share of ones. The interval is Wilson's for the unknown units, at the effective sample size."""
        if not self.can_estimate:
            return Estimates(nan, nan, nan)
        share = self._mean(self.values)
        if self.is_census:
            return Estimates(share, share, share)
        q = self._sample_mean(self.values)
        variance = self._variance(self._residuals[:, None]).item()
        # Labels that all agree say nothing of their own spread, so they count as a simple random sample.
        inflation = variance / (q * (1 - q)) if variance else self._variance_factors.sum()
        low, high = score_interval(q, lambda s: s * (1 - s) * inflation / self.unknown_count**2, _Z)
        unknown_share = self.unknown_count / self.size
        return Estimates(share, share + unknown_share * float(low - q), share + unknown_share * float(high - q))

    def mean(self) -> Estimates:
        """Return the mean measurement. If the sampled ones all agree, its limits are NaN."""
        if not self.can_estimate:
            return Estimates(nan, nan, nan)
        mean = self._mean(self.values)
        sample = self.values[self.sampled]
        if self.is_census:
            return Estimates(mean, mean, mean)
        if not np.ptp(sample):
            return Estimates(mean, nan, nan)
        error = sqrt(self._variance(self._residuals[:, None]).item()) / self.size
        below, above = skewed_margins(error, sample, len(sample), _Z)
        return Estimates(mean, mean - below, mean + above)

    # The label against `columns` (units, d). A column that does not vary has no estimates.

    def differences(self, columns: np.ndarray) -> Estimates:
        """Return each column's mean among the ones less that among the zeros, in its standard deviations."""
        if not self._can_compare():
            return _no_estimates(columns)
        difference, estimated, under_null = self._gaps(_standardised(columns))
        margin = _Z * np.sqrt(np.maximum(estimated, under_null))
        return Estimates(difference, difference - margin, difference + margin)

    def aucs(self, columns: np.ndarray) -> Estimates:
        """Return, for each column, the chance that a one has a higher value than a zero. A tie counts as a half."""
        if not self._can_compare():
            return _no_estimates(columns)
        gap, estimated, under_null = self._gaps(_centred(_column_ranks(columns)))
        auc = np.clip(0.5 + gap, 0, 1)
        if self.is_census:
            return Estimates(auc, auc, auc)
        ones = self.values[self.sampled].sum()
        zeros = len(self.sampled) - ones
        # Hanley and McNeil's formula tells how the variance under no effect shrinks towards an AUC of 0 or 1.
        scale = under_null / auc_variance(0.5, ones, zeros)

        def variance_at(truth: np.ndarray) -> np.ndarray:
            return np.maximum(estimated, scale * auc_variance(truth, ones, zeros))

        return Estimates(auc, *score_interval(auc, variance_at, _Z))

    def correlations(self, columns: np.ndarray) -> Estimates:
        """Return Pearson's correlation of each column with the measurement."""
        if not self.can_estimate:
            return _no_estimates(columns)
        deviations = self.values - self._mean(self.values)
        sample = self.values if self.is_census else self.values[self.sampled]
        if not np.ptp(sample):
            return _no_estimates(columns)
        spread = sqrt(self._mean(deviations**2))
        columns = _standardised(columns)
        correlation = np.clip(self._covariances(columns) / spread, -1, 1)

        # The delta method, for a ratio whose denominator is estimated too.
        through_covariance = columns[self.sampled] * self._residuals[:, None] / spread
        through_spread = np.outer(deviations[self.sampled] ** 2, correlation) / (2 * spread**2)
        estimated = self._variance(through_covariance - through_spread)
        under_null = self._null_variance(columns) / spread**2
        margin = _Z * np.sqrt(np.maximum(estimated, under_null)) / self.size
        return Estimates(correlation, np.maximum(correlation - margin, -1), np.minimum(correlation + margin, 1))

    def rank_correlations(self, columns: np.ndarray) -> Estimates:
        """Return Spearman's correlation of each column with the measurement, whose ranks are estimated by weight."""
        if not self.can_estimate:
            return _no_estimates(columns)
        labelled = np.concatenate([np.flatnonzero(self.known), self.sampled])
        weights = np.concatenate([np.ones(self.size - self.unknown_count), self.weights])
        ranks = np.full(self.size, nan)
        ranks[labelled] = _ranks(self.values[labelled], weights)
        return Survey(ranks, self.known, self.sampled, self.band_weights).correlations(_column_ranks(columns))

    def _can_compare(self) -> bool:
        return self.can_estimate and not self.has_rare_class and 0 < self._mean(self.values) < 1

    def _gaps(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each centred column's gap between ones and zeros, its estimated variance, and that under no effect."""
        share = self._mean(self.values)
        label_variance = share * (1 - share)
        gap = self._covariances(columns) / label_variance
        # The delta method, since the share of ones is estimated too.
        influence = (columns[self.sampled] - gap * (1 - 2 * share)) * self._residuals[:, None]
        scale = (self.size * label_variance) ** 2
        return gap, self._variance(influence) / scale, self._null_variance(columns) / scale

    # Totals and their variances

    def _sample_mean(self, values: np.ndarray) -> float:
        """Return the estimated mean of `values` (units,) over the units that are not known."""
        if not len(self.sampled):
            return 0.0
        return float(np.average(values[self.sampled], weights=self.weights))

    def _mean(self, values: np.ndarray) -> float:
        return float(values[self.known].sum() + self._sample_mean(values) * self.unknown_count) / self.size

    @cached_property
    def _residuals(self) -> np.ndarray:
        return self.values[self.sampled] - self._sample_mean(self.values)

    def _covariances(self, columns: np.ndarray) -> np.ndarray:
        """Return the covariance (d,) of the label with centred columns, whose sums over all units are known."""
        filled = np.where(self.known, self.values, self._sample_mean(self.values))
        filled[self.sampled] += self.weights * self._residuals
        return filled @ columns / self.size

    @cached_property
    def _variance_factors(self) -> np.ndarray:
        """One random unit of w estimates their total with the variance w (w - 1) times that among them."""
        return self.weights * np.maximum(self.weights - 1, 0)

    def _variance(self, terms: np.ndarray) -> np.ndarray:
        """Return the variance (d,) of the weighted sum of `terms` (m, d), from differences of neighbouring bands."""
        if self.is_census:
            return np.zeros(terms.shape[1])
        between_neighbours = np.diff(terms, axis=0) ** 2 / 2
        # The first and the last band have one neighbour, who counts twice.
        padded = np.pad(between_neighbours, ((1, 1), (0, 0)), "edge")
        return self._variance_factors @ (padded[:-1] + padded[1:]) / 2

    def _null_variance(self, columns: np.ndarray) -> np.ndarray:
        """Return the variance (d,) of the weighted sum of column times residual, if the two were unrelated.

        It rests on all of a column's values, so it holds for a rare category that the sample has missed.
        """
        if self.is_census:
            return np.zeros(columns.shape[1])
        label_variance = np.average(self._residuals**2, weights=self.weights)
        return self._variance_factors.sum() * label_variance * (columns[~self.known] ** 2).mean(0)


def _no_estimates(columns: np.ndarray) -> Estimates:
    missing = np.full(columns.shape[1], nan)
    return Estimates(missing, missing, missing)


def _centred(columns: np.ndarray) -> np.ndarray:
    """Return the columns less their means, and NaN for one that does not vary."""
    return np.where(np.ptp(columns, axis=0) > 0, columns - columns.mean(0), nan)


def _standardised(columns: np.ndarray) -> np.ndarray:
    centred = _centred(columns)
    return centred / centred.std(0)


def _column_ranks(columns: np.ndarray) -> np.ndarray:
    return np.column_stack([_ranks(column) for column in columns.T])


def _ranks(values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return, for each of the `values`, the share of all `weights` that lies below it. A tie counts as a half."""
    _, levels = np.unique(values, return_inverse=True)
    totals = np.bincount(levels, weights)
    return (totals.cumsum() - totals / 2)[levels] / totals.sum()

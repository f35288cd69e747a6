"""The two-sample statistics. To add one, write a class and enter it in `TESTS`.

The laws import SciPy when called, since a study's bookkeeping reads `TESTS` and must start quickly.
"""

from dataclasses import dataclass

import numpy as np

Sizes = float | np.ndarray
_RELATIVE_ZERO = 1e-11


@dataclass(frozen=True)
class Moments:
    """Mean (2,) and covariance (2, 2) of the weights inside the two groups."""

    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, within: np.ndarray) -> "Moments":
        return cls(within.mean(0), np.cov(within.T, ddof=0))


@dataclass(frozen=True)
class Sums:
    """For each arrangement, the weight `within` (B, 2) the groups of sizes n0 and n1, out of `total`.

    The sizes are numbers, or (B,) where they differ between the arrangements.
    """

    within: np.ndarray
    total: float
    n0: Sizes
    n1: Sizes
    moments: Moments

    @property
    def across(self) -> np.ndarray:
        return self.total - self.within.sum(1)

    @property
    def inner_pairs(self) -> np.ndarray:
        return np.array([size * (size - 1) // 2 for size in (self.n0, self.n1)]).T

    def standardised(self, weight0: Sizes, weight1: Sizes) -> np.ndarray:
        """The z-score of a weighted sum of the two columns, or zero if it cannot vary."""
        weights = (np.array([weight0, weight1]) / np.hypot(weight0, weight1)).T
        variance = _dot(weights @ self.moments.covariance, weights)
        varies = variance > _RELATIVE_ZERO * np.trace(self.moments.covariance)
        centred = _dot(self.within - self.moments.mean, weights)
        return np.divide(centred, np.sqrt(abs(variance)), out=np.zeros(len(centred)), where=varies)


def _dot(pairs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """With one pair of weights for all arrangements, or a pair for each."""
    return pairs @ weights if weights.ndim == 1 else (pairs * weights).sum(1)


class Statistic:
    title: str
    structure = "tree"
    direction = 1
    """1 if large values speak against the null hypothesis, -1 if small ones do."""
    has_law = True
    law_is_exact = False

    def values(self, sums: Sums) -> np.ndarray:
        raise NotImplementedError

    def law_pvalue(self, value: float, sums: Sums) -> float:
        """From the closed-form null law, which is standard normal unless a subclass says otherwise."""
        from scipy.special import ndtr

        return float(ndtr(-self.direction * value))


class FriedmanRafsky(Statistic):
    """The z-score of the number R of edges that join the groups (Friedman and Rafsky, 1979; the paper's Section 4.1).

        W = (R - E R) / sqrt(Var R)

    The moments are over all rearrangements of n0 zeros and n1 ones on n rows. If the graph has m edges, of which C
    pairs share a row, then

        E R = 2 m n0 n1 / (n (n - 1))
        Var R = E R - (E R)^2 + C E R / m + 4 (m (m - 1) - 2 C) n0 (n0 - 1) n1 (n1 - 1) / (n (n - 1) (n - 2) (n - 3)).

    Groups that differ keep to themselves, so a low W speaks against the null hypothesis.
    """

    title, direction = "Friedman-Rafsky", -1

    def values(self, sums: Sums) -> np.ndarray:
        # R is m less the edges inside each group, whose moments all the statistics here share.
        return sums.standardised(weight0=-1, weight1=-1)


class ChenFriedman(Statistic):
    """The Mahalanobis distance of the two inner edge counts from their mean (Chen and Friedman, 2017)."""

    title = "Chen-Friedman"

    def values(self, sums: Sums) -> np.ndarray:
        centred = sums.within - sums.moments.mean
        precision = np.linalg.pinv(sums.moments.covariance, _RELATIVE_ZERO, hermitian=True)
        return (centred @ precision * centred).sum(1)

    def law_pvalue(self, value: float, sums: Sums) -> float:
        from scipy.special import chdtrc

        rank = np.linalg.matrix_rank(sums.moments.covariance, rtol=_RELATIVE_ZERO, hermitian=True)
        return float(chdtrc(max(rank, 1), max(value, 0)))


class Weighted(Statistic):
    """Each group's inner edges times the other group's size (Chen, Chen and Su, 2018)."""

    title = "weighted edge-count"

    def values(self, sums: Sums) -> np.ndarray:
        return sums.standardised(sums.n1, sums.n0)


class MaxType(Statistic):
    """max(kappa Z_weighted, |Z_difference|) (Zhang and Chen, 2022)."""

    title, kappa = "max-type edge-count", 1.14

    def values(self, sums: Sums) -> np.ndarray:
        return np.maximum(self.kappa * sums.standardised(sums.n1, sums.n0), abs(sums.standardised(1, -1)))

    def law_pvalue(self, value: float, sums: Sums) -> float:
        from scipy.special import ndtr

        weighted, difference = ndtr(-value / self.kappa), 2 * ndtr(-value)
        return float(weighted + difference - weighted * difference)


class CrossMatch(FriedmanRafsky):
    """Pairs of an optimal matching that join the groups (Rosenbaum, 2005)."""

    title, structure, law_is_exact = "cross-match", "matching", True

    def law_pvalue(self, value: float, sums: Sums) -> float:
        from scipy.special import gammaln

        n0, n1 = int(sums.n0), int(sums.n1)
        across = np.arange(n1 % 2, min(n0, n1) + 1, 2)
        pair_counts = np.stack([across, (n0 - across) // 2, (n1 - across) // 2])
        log_ways = across * np.log(2) - gammaln(pair_counts + 1).sum(0)
        ways = np.exp(log_ways - log_ways.max())
        return float(ways[across <= sums.across[0]].sum() / ways.sum())


class Energy(Statistic):
    """n0 n1 / n times (2 E|X - Y| - E|X - X'| - E|Y - Y'|), over all ordered pairs (Szekely and Rizzo, 2004)."""

    title, structure, has_law = "energy", "distances", False

    def values(self, sums: Sums) -> np.ndarray:
        n0, n1 = sums.n0, sums.n1
        return 2 * (sums.across - _dot(sums.within, np.array([n1 / n0, n0 / n1]).T)) / (n0 + n1)


class MMD(Statistic):
    """The unbiased squared maximum mean discrepancy with a Gaussian kernel (Gretton et al., 2012)."""

    title, structure, has_law = "MMD", "kernel", False

    def values(self, sums: Sums) -> np.ndarray:
        # A pair's weight is one less its kernel.
        inner = (sums.inner_pairs - sums.within) / np.maximum(sums.inner_pairs, 1)
        return inner.sum(1) - 2 * (1 - sums.across / (sums.n0 * sums.n1))


class Fused(Statistic):
    """Kernels and graphs at once. Its values come from those of other statistics, in `fused.py`."""

    title, structure, has_law = "fused kernel and graph", "several", False


TESTS: dict[str, Statistic] = {
    "friedman-rafsky": FriedmanRafsky(),
    "chen-friedman": ChenFriedman(),
    "cross-match": CrossMatch(),
    "weighted": Weighted(),
    "max-type": MaxType(),
    "energy": Energy(),
    "mmd": MMD(),
    "fused": Fused(),
}

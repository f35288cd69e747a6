"""The two-sample statistics. To add one, write a class and enter it in `TESTS`.

Each sees the labels only through R0 and R1, the weight of the pairs inside the groups of n0 and n1 rows. On a graph
those are counts of edges. Z(S) = (S - E S) / sqrt(Var S) is the z-score of S over all rearrangements of the labels.

SciPy is imported where it is called, since a study's bookkeeping reads `TESTS` and must start quickly.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

Sizes = float | np.ndarray
# A variance below this share of the others is rounding error.
_RELATIVE_ZERO = 1e-11


@dataclass(frozen=True)
class Moments:
    """The mean (2,) and the covariance (2, 2) of R0 and R1."""

    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, within: np.ndarray) -> "Moments":
        """Return the moments of a sample (B, 2)."""
        return cls(within.mean(0), np.cov(within.T, ddof=0))


@dataclass(frozen=True)
class Sums:
    """R0 and R1 for each of B arrangements of the labels, in `within` (B, 2), and the `total` weight of all pairs.

    The groups' sizes are numbers, or (B,) where they differ between the arrangements.
    """

    within: np.ndarray
    total: float
    n0: Sizes
    n1: Sizes
    moments: Moments

    @property
    def across(self) -> np.ndarray:
        """Return the weight (B,) of the pairs that join the groups."""
        return self.total - self.within.sum(1)

    @property
    def inner_pairs(self) -> np.ndarray:
        """Return the number of pairs inside each group, (2,) or (B, 2)."""
        return np.array([size * (size - 1) // 2 for size in (self.n0, self.n1)]).T

    def z_score(self, weight0: Sizes, weight1: Sizes) -> np.ndarray:
        """Return Z(weight0 R0 + weight1 R1), (B,), or zero if that sum cannot vary."""
        weights = (np.array([weight0, weight1]) / np.hypot(weight0, weight1)).T
        variance = _dot(weights @ self.moments.covariance, weights)
        varies = variance > _RELATIVE_ZERO * np.trace(self.moments.covariance)
        centred = _dot(self.within - self.moments.mean, weights)
        return np.divide(centred, np.sqrt(abs(variance)), out=np.zeros(len(centred)), where=varies)


def _dot(pairs: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted sum of each of the `pairs` (B, 2), with `weights` (2,) for all or (B, 2) for each."""
    if weights.ndim == 1:
        return pairs @ weights
    return (pairs * weights).sum(1)


class Statistic:
    """A function of `Sums`, and what is known of its law under the null hypothesis."""

    title: str
    # What gives pairs their weight: "tree", "matching", "distances", "kernel" or "several".
    structure = "tree"
    # 1 if large values speak against the null hypothesis, -1 if small ones do.
    direction = 1
    has_law = True
    law_is_exact = False

    def values(self, sums: Sums) -> np.ndarray:
        """Return the statistic (B,) of each arrangement."""
        raise NotImplementedError

    def law_pvalue(self, value: float, sums: Sums) -> float:
        """Return the p-value by the closed-form null law, which is standard normal unless a subclass says otherwise."""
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

    title = "Friedman-Rafsky"
    direction = -1

    def values(self, sums: Sums) -> np.ndarray:
        # R = m - R0 - R1, and m is fixed.
        return sums.z_score(weight0=-1, weight1=-1)


class ChenFriedman(Statistic):
    """The Mahalanobis distance of the two inner edge counts from their mean (Chen and Friedman, 2017).

        S = (r - E r)' Cov(r)^-1 (r - E r),  where r = (R0, R1)

    Its asymptotic law is chi-squared, with as many degrees of freedom as the covariance has rank.
    """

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
    """Each group's inner edges times the other group's size (Chen, Chen and Su, 2018).

        Z_w = Z(n1 R0 + n0 R1)

    The weights keep the larger group's count from drowning the smaller one's.
    """

    title = "weighted edge-count"

    def values(self, sums: Sums) -> np.ndarray:
        return sums.z_score(weight0=sums.n1, weight1=sums.n0)


class MaxType(Statistic):
    """The larger of a z-score for a shift and one for a difference in spread (Zhang and Chen, 2022).

        M = max(kappa Z(n1 R0 + n0 R1), |Z(R0 - R1)|)

    Asymptotically the two are independent and standard normal. kappa is the default of the R package gTests.
    """

    title = "max-type edge-count"
    kappa = 1.14

    def values(self, sums: Sums) -> np.ndarray:
        weighted = sums.z_score(weight0=sums.n1, weight1=sums.n0)
        difference = sums.z_score(weight0=1, weight1=-1)
        return np.maximum(self.kappa * weighted, abs(difference))

    def law_pvalue(self, value: float, sums: Sums) -> float:
        from scipy.special import ndtr

        weighted = ndtr(-value / self.kappa)
        difference = 2 * ndtr(-value)
        return float(weighted + difference - weighted * difference)


class CrossMatch(FriedmanRafsky):
    """The z-score of the number A of pairs in an optimal matching that join the groups (Rosenbaum, 2005).

    The law of A is exact, and the same for every matching:

        P(A = a) is proportional to 2^a / (a! ((n0 - a) / 2)! ((n1 - a) / 2)!).
    """

    title = "cross-match"
    structure = "matching"
    law_is_exact = True

    def law_pvalue(self, value: float, sums: Sums) -> float:
        from scipy.special import gammaln

        n0 = int(sums.n0)
        n1 = int(sums.n1)
        across = np.arange(n1 % 2, min(n0, n1) + 1, 2)
        pair_counts = np.stack([across, (n0 - across) // 2, (n1 - across) // 2])
        log_ways = across * np.log(2) - gammaln(pair_counts + 1).sum(0)
        ways = np.exp(log_ways - log_ways.max())
        return float(ways[across <= sums.across[0]].sum() / ways.sum())


class Energy(Statistic):
    """The energy statistic (Szekely and Rizzo, 2004), with means over all ordered pairs.

        E = n0 n1 / n (2 mean |X - Y| - mean |X - X'| - mean |Y - Y'|)
          = 2 (across - R0 n1 / n0 - R1 n0 / n1) / n

    A pair's weight is its length.
    """

    title = "energy"
    structure = "distances"
    has_law = False

    def values(self, sums: Sums) -> np.ndarray:
        size_ratios = np.array([sums.n1 / sums.n0, sums.n0 / sums.n1]).T
        return 2 * (sums.across - _dot(sums.within, size_ratios)) / (sums.n0 + sums.n1)


class MMD(Statistic):
    """The unbiased squared maximum mean discrepancy with a Gaussian kernel k (Gretton et al., 2012).

        MMD^2 = mean k(X, X') + mean k(Y, Y') - 2 mean k(X, Y)

    The means are over pairs of different rows. A pair's weight is 1 - k.
    """

    title = "MMD"
    structure = "kernel"
    has_law = False

    def values(self, sums: Sums) -> np.ndarray:
        kernel_within = (sums.inner_pairs - sums.within) / np.maximum(sums.inner_pairs, 1)
        kernel_across = 1 - sums.across / (sums.n0 * sums.n1)
        return kernel_within.sum(1) - 2 * kernel_across


class Fused(Statistic):
    """A soft maximum of nine normal scores z_j, from kernels of several widths and graphs of several sizes.

        F = log(sum_j exp(sharpness (z_j + offset_j))) / sharpness

    Where the columns come in views, a kernel on each view alone gives one more score.

    Each part is standardised over the observed and permuted arrangements together. That treats them alike, so the rank
    of the observed one is an exact p-value. The constants below therefore decide only which differences it finds best.
    """

    title = "fused kernel and graph"
    structure = "several"
    has_law = False

    tree_counts = (1, 3, 5)
    # The kernels' widths are these quantiles of the lengths among so many random rows, and a multiple of the median
    # that is so wide that it sees little but a shift.
    width_quantiles = (0.012, 0.1, 0.5)
    width_sample_rows = 400
    widest_in_medians = 3
    # Offsets, in standard deviations. A shift is the commonest difference, and a two-sided part has two chances.
    shift_bonus = 0.6
    two_sided_cost = 0.3
    # A higher value would follow the best part alone, and a lower one would add up weak signs in several.
    sharpness = 1.5

    def kernel_widths(self, lengths: np.ndarray) -> list[float]:
        """Return the kernels' widths, narrowest first, from a sample of the lengths that are not zero."""
        if not len(lengths):
            lengths = np.ones(1)
        widths = np.quantile(lengths, self.width_quantiles, method="lower").tolist()
        median = widths[-1]
        return [*widths, self.widest_in_medians * median]

    def kernel_scores(self, sums: Sums) -> np.ndarray:
        """Return the normal scores (B,) of one kernel's MMD."""
        return _deskewed(MMD().values(sums))

    def values_of_parts(self, kernels: Sequence[Sums], graphs: Sequence[Sums], views: Sequence[Sums]) -> np.ndarray:
        """Return F (B,), from sums over the same arrangements for the `kernel_widths`, `tree_counts` and any views."""
        from scipy.special import logsumexp

        parts = [self.kernel_scores(sums) for sums in kernels]
        parts[-1] = parts[-1] + self.shift_bonus
        parts += [_deskewed(Weighted().values(sums)) for sums in graphs]

        # If one group is more spread out, its rows lie farther from each other and have fewer edges.
        median_kernel = kernels[-2]
        mean_weights = median_kernel.within / np.maximum(median_kernel.inner_pairs, 1)
        spread_by_kernel = _over_root_mean_square(mean_weights[:, 0] - mean_weights[:, 1])
        spread_by_graph = graphs[-1].z_score(weight0=1, weight1=-1)
        parts.append(abs(spread_by_kernel) - self.two_sided_cost)
        parts.append(abs(spread_by_graph) - self.two_sided_cost)
        parts += [self.kernel_scores(sums) + self.shift_bonus for sums in views]
        return logsumexp(self.sharpness * np.array(parts), 0) / self.sharpness


def _over_root_mean_square(values: np.ndarray) -> np.ndarray:
    """Return the values over their root mean square, or zeros if that is only rounding error."""
    scale = np.sqrt(np.mean(values**2))
    if scale > 1e-12:
        return values / scale
    return np.zeros_like(values)


def _deskewed(values: np.ndarray) -> np.ndarray:
    """Return nearly standard normal scores, by Wilson and Hilferty's cube root.

    With z-scores z of skewness g, they are 6 / g ((1 + g z / 2)^(1/3) - 1) + g / 6. Wide kernels have long tails, and
    would otherwise drown the other parts.
    """
    scores = _over_root_mean_square(values - values.mean())
    # The formula needs a positive g, and at this one it changes next to nothing.
    skewness = max(np.mean(scores**3), 0.01)
    return 6 / skewness * (np.cbrt(np.maximum(1 + skewness * scores / 2, 0)) - 1) + skewness / 6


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

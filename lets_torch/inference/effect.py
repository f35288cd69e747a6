"""How far apart the two ends of the score are."""

from dataclasses import dataclass, field, replace
from math import hypot, inf, log, sqrt
from statistics import NormalDist

import numpy as np

from ..preprocessing.ranks import midranks
from .intervals import auc_variance, has_long_tail, score_interval, skewed_margins

_ALPHA = 0.05
# A confidence sequence can be narrow at only one size of study. This is about the number of labels where it is.
_TIGHTEST_AT = 60


@dataclass(frozen=True)
class RankEffect:
    """The chance that a row from the high end has a larger measurement than one from the low end, with a 95% interval.

    Ties count a half, so 0.5 is no effect. As in the test, only rows of one batch and stratum are compared.
    """

    estimate: float
    interval: tuple[float, float]


@dataclass(frozen=True)
class Effect:
    """The high end less the low end, over the rows that were examined there. It does not describe the whole pool.

    `high` and `low` are the shares of the group that the high end was expected to hold, or the mean measurements.
    `interval` is a 95% interval for what `estimate` would be without the chance in the labels. Measurements also
    get a `rank` effect, and a `caution` where `interval` cannot be trusted. If they all agree, or an end has only one,
    their `interval` is infinite.
    """

    estimate: float
    interval: tuple[float, float]
    high: float = field(repr=False)
    low: float = field(repr=False)
    rank: RankEffect | None = None
    caution: str | None = None


def mirrored(effect: Effect) -> Effect:
    """Return the shares of the other of two classes, at the opposite ends. Their difference is the same."""
    return replace(effect, high=1 - effect.low, low=1 - effect.high)


def effect_between(high: np.ndarray, low: np.ndarray, looks: float, *, are_shares: bool) -> Effect:
    """Return the difference between the means of the labels at the `high` and the `low` end.

    The interval joins one for each end in Newcombe's way, which holds up with few labels: on each side, the two
    margins that point that way are added in quadrature. `looks` is the number of times that the design could have
    stopped, and infinite if it could after any label. `are_shares` says that the labels are zeros and ones.
    """
    z = _critical_value(len(high) + len(low), looks)
    if are_shares:
        high_below, high_above = _wilson_margins(high, z)
        low_below, low_above = _wilson_margins(low, z)
    else:
        both_ends = np.concatenate([high, low])
        high_below, high_above = _skewed_margins(high, z, both_ends)
        low_below, low_above = _skewed_margins(low, z, both_ends)
    estimate = float(high.mean() - low.mean())
    least = estimate - hypot(high_below, low_above)
    most = estimate + hypot(high_above, low_below)
    return Effect(estimate, (least, most), float(high.mean()), float(low.mean()))


def rank_effect(values: np.ndarray, ends: np.ndarray, blocks: np.ndarray, looks: float) -> RankEffect | None:
    """Return Mann and Whitney's share, averaged over the blocks, or None if no block holds both ends.

    Each of the `values` (n,) has a block, and an end: 1 for high, -1 for low and 0 for neither. A block with h high
    and l low rows has the weight h l / (h + l). `looks` is as in `effect_between`.

    The interval holds every share that lies within z standard errors, each by Hanley and McNeil's variance at that
    share. It so stays within 0 and 1, and for single pairs it is Wilson's.
    """
    by_block = []
    for block in np.unique(blocks[ends != 0]):
        high = values[(blocks == block) & (ends == 1)]
        low = values[(blocks == block) & (ends == -1)]
        if len(high) and len(low):
            by_block.append((midranks(high, low).mean(), len(high), len(low)))
    if not by_block:
        return None
    shares, highs, lows = np.array(by_block).T
    weights = highs * lows / (highs + lows)
    weights /= weights.sum()
    estimate = float(np.clip(weights @ shares, 0, 1))
    z = _critical_value(int(highs.sum() + lows.sum()), looks)

    least, most = score_interval(estimate, lambda share: auc_variance(share[:, None], highs, lows) @ weights**2, z)
    return RankEffect(estimate, (float(least), float(most)))


def mean_caution(values: np.ndarray, ends: np.ndarray, *, is_censored: bool) -> str | None:
    """Return why the interval for a difference of means cannot be trusted, or None if nothing speaks against it.

    `values` and `ends` are as in `rank_effect`, and include the rows that came from no end.
    """
    start = "The interval for the means cannot be trusted"
    if is_censored:
        return f"{start}, since readings beyond a limit count as the limit itself."
    by_end = [values[ends == end] for end in np.unique(ends)]
    residuals = np.concatenate([own - own.mean() for own in by_end])
    if has_long_tail(values) or has_long_tail(residuals):
        return f"{start}, since the measurements have a long tail, and a few rare values decide the mean."
    return None


def _critical_value(labels: int, looks: float) -> float:
    """Return the standard errors to each side, so that the interval holds at whichever look the design stopped."""
    if looks < inf:
        # Bonferroni's correction.
        return NormalDist().inv_cdf(1 - _ALPHA / (2 * looks))
    # A confidence sequence, which holds at all times at once: Robbins's normal mixture bound.
    growth = 1 + 8 * labels / _TIGHTEST_AT
    return sqrt(growth / (growth - 1) * log(growth / _ALPHA**2))


def _wilson_margins(values: np.ndarray, z: float) -> tuple[float, float]:
    """Return how far Wilson's interval reaches below and above the share p of ones among n `values`.

    Its ends are (p + z^2 / 2n -+ z sqrt(p (1 - p) / n + z^2 / 4n^2)) / (1 + z^2 / n). To allow for whole counts, p is
    first moved outwards by a quarter of a label.
    """
    count = len(values)
    share = values.mean()

    def end(side: int) -> float:
        moved = np.clip(share + side / (4 * count), 0, 1)
        reach = z * sqrt(moved * (1 - moved) / count + (z / count) ** 2 / 4)
        return (moved + z**2 / (2 * count) + side * reach) / (1 + z**2 / count)

    return share - end(-1), end(1) - share


def _skewed_margins(values: np.ndarray, z: float, both_ends: np.ndarray) -> tuple[float, float]:
    """Return Student's margins below and above the mean, stretched on the side of a long tail, as most assays have."""
    count = len(values)
    # Values that all agree, as below a detection limit, say nothing of their own spread.
    sample = values if np.ptp(values) else both_ends
    if count < 2 or not np.ptp(sample):
        return inf, inf
    return skewed_margins(sample.std(ddof=1) / sqrt(count), sample, count, z)

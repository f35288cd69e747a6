"""With covariates: pairs of rows that are far apart in the score, and yet alike in the covariates."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import cycle
from typing import NamedTuple

import numpy as np

from ..hyperparameters import Hyperparameters
from .upper_confidence_bound import highest_places

# These only bound the cost.
_SHORTLISTED = 256
_ANCHORS = 16
# A replacement is the best of this many neighbours. That is a judgement between a close match and a high score.
_NEAREST = 4
# This keeps the labels' standard deviations from all being zero.
_LEAST_LABEL_VARIANCE = 1e-9


class _Shortlist(NamedTuple):
    """The `positions` (m,) of the candidates for one end of a stratum, and their `points` (m, functions + 1)."""

    positions: np.ndarray
    points: np.ndarray


class Matcher:
    """Fills pairs of slots in turn. A row's point p is its covariate basis and its baseline risk.

    A pair of weight w gets the free rows i and j of its stratum with the highest

        value(i) - value(j) - pair_penalty |p(i) - p(j)|^2 - balance_penalty (|all|^2 + |own|^2) / (2 w)

    A value is the score times the label's standard deviation under the baseline. `all` is the imbalance,
    the sum of weight x point over all rows so far and these two, and `own` is that sum within the stratum.

    Parameters
    ----------
    basis, risks, scores : arrays (N, functions), (N,) and (N,)
        The functions of the covariates, the baseline risk and the model's score, by position.
    members : list of arrays
        The positions in each stratum, in random order.
    is_free : array (N,)
        A mask of the positions that may be chosen. Each choice is struck from it, in place.
    """

    def __init__(
        self,
        basis: np.ndarray,
        risks: np.ndarray,
        scores: np.ndarray,
        members: Sequence[np.ndarray],
        is_free: np.ndarray,
        hyper: Hyperparameters,
    ) -> None:
        self._basis = basis
        self._members = members
        self._is_free = is_free
        self._hyper = hyper
        self._risks = (hyper.risk_scale * risks).astype(np.float32)
        label_spreads = np.sqrt(risks * (1 - risks) + _LEAST_LABEL_VARIANCE)
        self._values = (label_spreads / label_spreads.max() * scores).astype(np.float32)
        self._squared_norms = np.einsum("ij,ij->i", basis, basis) + self._risks**2
        # Each pair takes two free rows, so the turns go on from one batch to the next.
        is_high_first = is_free.sum() % 4 < 2
        self._anchor_ends = cycle((1, -1) if is_high_first else (-1, 1))
        self._imbalance = np.zeros(basis.shape[1] + 1, np.float32)
        self._stratum_imbalances: dict[int, np.ndarray] = defaultdict(partial(np.zeros_like, self._imbalance))
        self._shortlists: dict[tuple[int, int], _Shortlist] = {}

    def count(self, positions: np.ndarray, weights: np.ndarray, strata: np.ndarray) -> None:
        """Add the rows of earlier batches to the imbalance. Each argument has an entry for each of those rows."""
        for stratum in set(strata.tolist()):
            is_member = strata == stratum
            self._add_imbalance(stratum, weights[is_member] @ self._points(positions[is_member]))

    def pair(self, stratum: int, weight: float) -> np.ndarray:
        """Return the positions (2,) of the high row and the low one.

        Trying all pairs would take too long, so the ends take turns at offering only their best few rows, the anchors.
        """
        anchor_end = next(self._anchor_ends)
        candidates = self._shortlist(stratum, anchor_end)
        gains = self._gains(candidates, stratum, anchor_end)
        best = highest_places(gains, min(len(gains), _ANCHORS))
        anchors = candidates.positions[best]
        anchor_points = candidates.points[best]
        partners = self._shortlist(stratum, -anchor_end)
        partner_gains = self._gains(partners, stratum, -anchor_end)

        # The objective (anchors, partners), with |p(i) - p(j)|^2 multiplied out.
        penalty = float(self._hyper.pair_penalty + self._hyper.balance_penalty * weight)
        objective = 2 * penalty * anchor_points @ partners.points.T
        objective += partner_gains - penalty * self._squared_norms[partners.positions]
        objective += (gains[best] - penalty * self._squared_norms[anchors])[:, None]
        objective[anchors[:, None] == partners.positions] = -np.inf
        anchor, partner = np.unravel_index(objective.argmax(), objective.shape)

        chosen = np.array([anchors[anchor], partners.positions[partner]])
        self._is_free[chosen] = False
        self._add_imbalance(stratum, anchor_end * weight * (anchor_points[anchor] - partners.points[partner]))
        return chosen if anchor_end == 1 else chosen[::-1]

    def replacement(self, stratum: int, end: int, skipped: int) -> int:
        """Return a position close to the `skipped` one, so that both its pair and the balance stay as they were."""
        free = self._free(stratum)
        squared_distances = np.square(self._points(free) - self._points(np.array([skipped]))).sum(1)
        nearest = free[highest_places(-squared_distances, min(len(free), _NEAREST))]
        chosen = int(nearest[(end * self._values[nearest]).argmax()])
        self._is_free[chosen] = False
        return chosen

    def _free(self, stratum: int) -> np.ndarray:
        members = self._members[stratum]
        return members[self._is_free[members]]

    def _points(self, positions: np.ndarray) -> np.ndarray:
        return np.column_stack([self._basis[positions], self._risks[positions]])

    def _add_imbalance(self, stratum: int, term: np.ndarray) -> None:
        self._imbalance += term
        self._stratum_imbalances[stratum] += term

    def _shortlist(self, stratum: int, end: int) -> _Shortlist:
        """Return an end's best rows, and random ones in case those have no match. It serves until half are taken."""
        listed = self._shortlists.get((stratum, end))
        if listed is not None and 2 * np.count_nonzero(self._is_free[listed.positions]) > len(listed.positions):
            return listed
        free = self._free(stratum)
        best = highest_places(end * self._values[free], min(len(free), _SHORTLISTED))
        positions = np.union1d(free[best], free[: _SHORTLISTED // 2])
        self._shortlists[stratum, end] = _Shortlist(positions, self._points(positions))
        return self._shortlists[stratum, end]

    def _gains(self, listed: _Shortlist, stratum: int, end: int) -> np.ndarray:
        """Return the part (m,) of the objective that is linear in each row, or minus infinity if the row is taken."""
        balance_gradient = self._hyper.balance_penalty * (self._imbalance + self._stratum_imbalances[stratum])
        gains = end * (self._values[listed.positions] - listed.points @ balance_gradient)
        return np.where(self._is_free[listed.positions], gains, -np.inf)

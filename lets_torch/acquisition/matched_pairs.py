"""With covariates: pairs of rows that are far apart in the score, and yet alike in the covariates."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import cycle

import numpy as np

from ..hyperparameters import Hyperparameters
from .upper_confidence_bound import highest_places

# These only bound the cost.
_SHORTLISTED, _ANCHORS = 256, 16
_NEAREST = 4


class Matcher:
    """Fills pairs of slots in turn. A row's point p is its covariate basis and baseline risk. A pair of weight w gets
    the free rows i and j of its stratum with the highest

        value(i) - value(j) - pair_penalty |p(i) - p(j)|^2 - balance_penalty (|all|^2 + |own|^2) / (2 w)

    A value is the score times the label's standard deviation under the baseline. `all` is the imbalance,
    the sum of weight x point over all rows so far and these two, and `own` is that sum within the stratum.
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
        """All go by position, and `members` are those of each stratum. Chosen rows are struck from `is_free`."""
        self._basis, self._members, self._is_free, self._hyper = basis, members, is_free, hyper
        self._risks = (hyper.risk_scale * risks).astype(np.float32)
        label_spreads = np.sqrt(risks * (1 - risks) + 1e-9)
        self._values = (label_spreads / label_spreads.max() * scores).astype(np.float32)
        self._norms = np.einsum("ij,ij->i", basis, basis) + self._risks**2
        self._turns = cycle((1, -1) if is_free.sum() % 4 < 2 else (-1, 1))
        self._all = np.zeros(basis.shape[1] + 1, np.float32)
        self._own: dict[int, np.ndarray] = defaultdict(partial(np.zeros_like, self._all))
        self._shortlists: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

    def _free(self, stratum: int) -> np.ndarray:
        return self._members[stratum][self._is_free[self._members[stratum]]]

    def _points(self, positions: np.ndarray) -> np.ndarray:
        return np.column_stack([self._basis[positions], self._risks[positions]])

    def count(self, positions: np.ndarray, weights: np.ndarray, strata: np.ndarray) -> None:
        """Add the rows of earlier batches to the imbalance."""
        for stratum in set(strata.tolist()):
            self._add(stratum, weights[strata == stratum] @ self._points(positions[strata == stratum]))

    def _add(self, stratum: int, term: np.ndarray) -> None:
        self._all += term
        self._own[stratum] += term

    def _shortlist(self, stratum: int, end: int, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best rows, and random ones in case those have no match: their positions, points and single gains."""
        positions, points = self._shortlists.get((stratum, end), (np.zeros(0, np.int64), self._basis))
        if 2 * np.count_nonzero(self._is_free[positions]) <= len(positions):
            free = self._free(stratum)
            best = highest_places(end * self._values[free], min(len(free), _SHORTLISTED))
            positions = np.union1d(free[best], free[: _SHORTLISTED // 2])
            positions, points = self._shortlists[stratum, end] = positions, self._points(positions)
        gains = end * (self._values[positions] - points @ pull)
        return positions, points, np.where(self._is_free[positions], gains, -np.inf)

    def pair(self, stratum: int, weight: float) -> np.ndarray:
        """The high row and the low one. The ends take turns at offering only their best few rows, the anchors."""
        anchor_end, pull = next(self._turns), self._hyper.balance_penalty * (self._all + self._own[stratum])
        anchors, points, gains = self._shortlist(stratum, anchor_end, pull)
        others, other_points, other_gains = self._shortlist(stratum, -anchor_end, pull)
        best = highest_places(gains, min(len(gains), _ANCHORS))
        anchors, points = anchors[best], points[best]
        penalty = float(self._hyper.pair_penalty + self._hyper.balance_penalty * weight)
        table = 2 * penalty * points @ other_points.T + (other_gains - penalty * self._norms[others])
        table += (gains[best] - penalty * self._norms[anchors])[:, None]
        table[anchors[:, None] == others] = -np.inf
        anchor, other = divmod(int(table.argmax()), len(others))
        chosen = np.array([anchors[anchor], others[other]])[::anchor_end]
        self._is_free[chosen] = False
        self._add(stratum, anchor_end * weight * (points[anchor] - other_points[other]))
        return chosen

    def replacement(self, stratum: int, end: int, skipped: int) -> int:
        """A row close to a skipped one, so that both its pair and the balance stay as they were."""
        free = self._free(stratum)
        squares = np.square(self._points(free) - self._points(np.array([skipped]))).sum(1)
        nearest = free[highest_places(-squares, min(len(free), _NEAREST))]
        chosen = int(nearest[(end * self._values[nearest]).argmax()])
        self._is_free[chosen] = False
        return chosen

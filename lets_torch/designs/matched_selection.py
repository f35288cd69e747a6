"""Choosing rows where there are covariates: the model learns what they leave unexplained, and pairs are matched."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from ..acquisition.matched_pairs import Matcher
from ..hyperparameters import Hyperparameters
from ..models.baseline import RidgeSmoother, baseline_risks
from ..models.gaussian_process import Fit
from ..preprocessing.covariate_basis import MAIN_FUNCTIONS
from .slots import Request, Slots

_FEWEST_SMOOTHED = 8
"""A smaller stratum has too few rows for a regression of its own."""


class SlotMatcher:
    """Fills slots from a `Matcher`. Weights count in units of `usual_weight`, since only their ratios matter."""

    def __init__(self, matcher: Matcher, usual_weight: float) -> None:
        self._matcher = matcher
        self._usual_weight = usual_weight

    def pairs(self, slots: Slots) -> np.ndarray:
        """Return a position for each slot. The slots are whole pairs."""
        positions = np.empty(len(slots), np.int64)
        for first in range(0, len(slots), 2):
            # Slots that confirm a column have no weight, and all count alike.
            weight = abs(slots.weights[first]) / self._usual_weight or 1
            high_and_low = self._matcher.pair(int(slots.strata[first]), weight)
            is_high_first = slots.ends[first] == 1
            positions[first : first + 2] = high_and_low if is_high_first else high_and_low[::-1]
        return positions

    def replacements(self, slots: Slots, skipped: np.ndarray) -> list[int]:
        """Return a position for each slot, close to the `skipped` position that first held it."""
        return list(map(self._matcher.replacement, slots.strata.tolist(), slots.ends.tolist(), skipped.tolist()))


class CovariateMatching:
    """`basis` (positions, functions) holds functions of the covariates, on which `smoother` regresses a score.

    `members` holds the positions in each stratum of the layout, and then those in each stratum's reserve.
    """

    def __init__(
        self, basis: np.ndarray, smoother: RidgeSmoother, members: Sequence[np.ndarray], hyper: Hyperparameters
    ) -> None:
        self._main_functions = basis[:, :MAIN_FUNCTIONS]
        self._smoother = smoother
        self._members = members
        self._hyper = hyper
        # The covariates may act differently in each stratum, as age does on men and women.
        self._stratum_smoothers = []
        # Even a single stratum has two entries, with that of its reserve.
        has_strata = len(members) > 2
        for positions in members:
            if has_strata and len(positions) >= _FEWEST_SMOOTHED:
                functions = self._main_functions[positions, : len(positions) // 2]
                stratum_smoother = RidgeSmoother(functions - functions.mean(0), hyper.clear_evidence)
                self._stratum_smoothers.append((positions, stratum_smoother))

    @staticmethod
    def paired_slots(request: Request) -> np.ndarray:
        """Return a mask of the slots whose rows are matched. The others only train the model."""
        slots = request.slots
        is_tested = slots.ends != 0
        if request.skipped is not None:
            return is_tested
        # Skips may have left a stratum with a row for only half a pair, which is not tested.
        # The slots of a pair have the numbers 2k and 2k + 1.
        has_partner = np.isin(slots.slots ^ 1, slots.slots)
        return is_tested & has_partner

    def risks(self, positions: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """Return the risk that the covariates alone give each position, from the `responses` at some `positions`."""
        return baseline_risks(self._main_functions, positions, _shares(responses), self._hyper.baseline_amplitude)

    def standardised_residuals(self, positions: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """Return what the baseline risk leaves of the `responses`, in units of its spread."""
        residuals = _shares(responses) - self.risks(positions, responses)[positions]
        # One more residual of a half keeps the spread from vanishing.
        spread = np.sqrt((residuals @ residuals + 0.25) / (len(residuals) + 1))
        return residuals / spread

    def matcher(
        self,
        risks: np.ndarray,
        fit: Fit | None,
        is_free: np.ndarray,
        batch: Slots,
        past: Slots,
        past_positions: np.ndarray,
    ) -> SlotMatcher:
        """Return what fills the `batch` from the ends of the `fit`, and evens out the imbalance of the `past` slots.

        `risks` and the mask `is_free` go by position, and `past_positions` holds the position of each past slot.
        """
        usual_weight = abs(batch.weights).mean() or 1
        scores = np.zeros(len(risks)) if fit is None else self._beyond_covariates(fit.scores)
        matcher = Matcher(self._main_functions, risks, scores, self._members, is_free, self._hyper)
        matcher.count(past_positions, past.weights / usual_weight, past.strata)
        return SlotMatcher(matcher, usual_weight)

    def _beyond_covariates(self, scores: np.ndarray) -> np.ndarray:
        """Return what the covariates leave of the standardised score, times the share of its variance that this is.

        If they explain nearly all, the rest is mostly the smoother's error, and the label may depend on that.
        """
        standardised = (scores - scores.mean()) / (scores.std() or 1)
        residuals = self._smoother.residuals(standardised)
        for members, smoother in self._stratum_smoothers:
            residuals[members] = smoother.residuals(residuals[members] - residuals[members].mean())
        return residuals * residuals.var()


def _shares(responses: np.ndarray) -> np.ndarray:
    """Return responses between 0 and 1: zeros and ones as they are, and the normal scores of measurements as ranks."""
    return ndtr(responses) if responses.dtype.kind == "f" else responses

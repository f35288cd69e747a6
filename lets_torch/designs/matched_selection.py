"""Picking rows where there are covariates: the model learns what they leave unexplained, and pairs are matched."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import ndtr

from ..acquisition.matched_pairs import Matcher
from ..models.baseline import RidgeSmoother, baseline_risks
from ..models.gaussian_process import Fit
from ..preprocessing.covariate_basis import MAIN_FUNCTIONS
from .history import History, Slots
from .selection import Selector

_FEWEST_SMOOTHED = 8
"""A smaller stratum has too few rows for a regression of its own."""


@dataclass(eq=False, kw_only=True)
class MatchedSelector(Selector):
    """`basis` holds the functions of the covariates, by position."""

    basis: np.ndarray

    @cached_property
    def _smoother(self) -> RidgeSmoother:
        return RidgeSmoother(self.basis, self.hyper.clear_evidence)

    @cached_property
    def _stratum_smoothers(self) -> list[tuple[np.ndarray, RidgeSmoother]]:
        """The covariates may act differently in each stratum, as age does on men and women."""
        smoothers = []
        for members in self._members if self.units.stratum_count > 1 else []:
            if len(members) >= _FEWEST_SMOOTHED:
                basis = self.basis[members, : min(MAIN_FUNCTIONS, len(members) // 2)]
                smoothers.append((members, RidgeSmoother(basis - basis.mean(0), self.hyper.clear_evidence)))
        return smoothers

    def _beyond_covariates(self, scores: np.ndarray) -> np.ndarray:
        """What the covariates leave of the standardised score, times the share of its variance that this is.

        If they explain nearly all, the rest is mostly the smoother's error, and the label may depend on that.
        """
        residuals = self._smoother.residuals((scores - scores.mean()) / (scores.std() or 1))
        for members, smoother in self._stratum_smoothers:
            residuals[members] = smoother.residuals(residuals[members] - residuals[members].mean())
        return residuals * residuals.var()

    def _risks(self, positions: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The baseline risk at every position, and what it leaves of these responses."""
        shares = ndtr(responses) if self.kind == "numeric" else responses
        risks = baseline_risks(self.basis[:, :MAIN_FUNCTIONS], positions, shares, self.hyper.baseline_amplitude)
        return risks, shares - risks[positions]

    def _fit_model(self, positions: np.ndarray, responses: np.ndarray, **options: bool) -> Fit | None:
        residuals = self._risks(positions, responses)[1]
        # One more residual of a half keeps the spread from vanishing.
        spread = np.sqrt((residuals @ residuals + 0.25) / (len(residuals) + 1))
        return self.model.fit(positions, residuals / spread, **options)

    def query(
        self, history: History, slots: Slots, issued: np.ndarray, skipped: np.ndarray | None = None, *, beta: float
    ) -> np.ndarray:
        is_paired, rows = (slots.weights != 0) | (slots.columns != 0), np.empty(len(slots), np.int64)
        if skipped is None:
            # Skips may have left a stratum with a row for only half a pair, which is not tested.
            is_paired &= np.isin(slots.slots ^ 1, slots.slots)
        if is_paired.any():
            likes = None if skipped is None else self.positions(skipped[is_paired])
            rows[is_paired] = self._rows(self._matched(history, slots.where(is_paired), self._free(issued), likes))
        if not is_paired.all():
            taken = np.concatenate([issued, rows[is_paired]])
            rows[~is_paired] = super().query(history, slots.where(~is_paired), taken, beta=beta)
        return rows

    def _matched(self, history: History, slots: Slots, is_free: np.ndarray, likes: np.ndarray | None) -> np.ndarray:
        """Positions for whole pairs of slots, or else for those of the skipped positions `likes`."""
        unit = abs(slots.weights).mean() or 1

        @cache
        def matcher(target: int, column: int) -> Matcher:
            known = self.positions(history.training_rows)
            risks = self._risks(known, self._responses(history.training_labels, target))[0]
            fit = Fit(self.pool.column(column - 1)) if column else self.fit(history, target)
            scores = self._beyond_covariates(fit.scores) if fit else np.zeros(self.pool.size)
            made = Matcher(self.basis[:, :MAIN_FUNCTIONS], risks, scores, self._members, is_free, self.hyper)
            if not column:
                past = history.where((history.weights != 0) & (history.targets == target))
                made.count(self.positions(past.rows), past.weights / unit, past.strata)
            return made

        chosen, ends = np.empty(len(slots), np.int64), np.sign(slots.weights + slots.columns).astype(int)
        for place in range(0, len(slots), 2 if likes is None else 1):
            stratum, own = int(slots.strata[place]), matcher(slots.targets[place], abs(slots.columns[place]))
            if likes is None:
                chosen[place : place + 2] = own.pair(stratum, abs(slots.weights[place]) / unit or 1)[:: ends[place]]
            else:
                chosen[place] = own.replacement(stratum, ends[place], likes[place])
        return chosen

"""Algorithm 1 of the paper."""

from dataclasses import dataclass, replace

import numpy as np

from ..inference.checks import check_test_options
from ..inference.comparison import Comparison
from ..inference.outcome import Outcome
from ..inference.ranks import too_few_permutations
from ..inference.stages import two_stage_outcome
from ..models.pool import Pool
from ..options import check_choice, check_count
from .design import Design, History, alternating
from .selection import Selector

QUERIES = ("bimodal", "passive", "uncertainty", "certainty")


@dataclass(frozen=True, kw_only=True)
class ThreeStage(Design):
    """Label `initial` rows at random, fit a classifier, spend the rest by `query`, and test all that was labelled.

    "bimodal" asks for both ends of the score, "uncertainty" for the rows nearest even odds, "certainty" for those
    farthest from them, and "passive" for random rows. `initial` defaults to half the budget, up to 100 labels, or a
    fifth of the budget if that is more.

    `pvalue="exact"` holds its level in finite samples. "permutation" and "asymptotic" are the procedures of Li,
    Dasarathy, Ramamurthy and Berisha (UAI 2022); they ignore that stage two depends on stage one's labels.
    """

    initial: int | None = None
    classifier: object = "logistic"
    query: str = "bimodal"
    test: str = "friedman-rafsky"
    k: int = 1
    pvalue: str = "exact"
    permutations: int = 9999

    name = "three-stage"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("query", self.query, QUERIES)
        check_test_options(self.test, self.k, self.pvalue, self.permutations, self.alpha, self.budget)
        if self.initial is not None:
            check_count("initial", self.initial)
        if self.first_stage > self.budget:
            raise ValueError(f"initial={self.initial} is more than the budget of {self.budget}.")
        if self.pvalue != "asymptotic" and (message := too_few_permutations(self.permutations, self.alpha)):
            raise ValueError(message)

    @property
    def first_stage(self) -> int:
        return self.initial or max(min(self.budget // 2, 100), self.budget // 5)

    def next_weights(self, history: History) -> np.ndarray:
        if not history.batch_count:
            return np.zeros(self.first_stage)
        rest = self.budget - self.first_stage if history.batch_count == 1 else 0
        return -alternating(rest) if self.query == "bimodal" else np.zeros(rest)

    def choose(self, selector: Selector, history: History, weights: np.ndarray, issued: np.ndarray) -> np.ndarray:
        scores = selector.scores(history) if self.query != "passive" and history.has_both_classes else None
        if scores is None:
            return selector.uniform(len(weights), issued)
        if self.query == "bimodal":
            return selector.ends(scores, weights, issued)
        return selector.highest(abs(scores) if self.query == "certainty" else -abs(scores), len(weights), issued)

    def _test(self, history: History, pool: Pool) -> Outcome:
        return self.outcome(self.comparison(history, pool), history, pool)

    def comparison(self, history: History, pool: Pool) -> Comparison:
        return Comparison(pool.points(history.rows), history.labels, pool.seed, self.k, permutations=self.permutations)

    def outcome(self, comparison: Comparison, history: History, pool: Pool) -> Outcome:
        """The verdict from a comparison, which designs that differ only in `test` and `pvalue` can share."""
        blind = self.query == "passive" or self.budget == pool.size or history.batch_count == 1
        held = int(history.batch_ends[0])
        if blind or self.pvalue != "exact":
            outcome = comparison.test(self.test, self.pvalue)
        else:
            outcome = two_stage_outcome(comparison, self.test, held)
        if not blind and len(set(history.labels[:held])) == 1:
            return replace(outcome, reason="Stage one held a single class, so stage two was picked at random.")
        return outcome

"""An exact p-value for rows that were chosen with the help of earlier labels."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc, gammaln

from .comparison import Comparison
from .permutation_test import PermutationTest
from .significance import SMALLEST_PVALUE, HypothesisTestResult


def balance_pvalue(labels: np.ndarray, held: int) -> float:
    """Two-sided hypergeometric test of the ones among the first `held` labels against the ones among the rest."""
    total, rest = int(labels.sum()), len(labels) - held
    ones = np.arange(max(0, total - rest), min(held, total) + 1)
    log_ways = -gammaln(np.stack([ones, held - ones, total - ones, rest - total + ones]) + 1).sum(0)
    ways = np.exp(log_ways - log_ways.max())
    as_rare = log_ways <= log_ways[ones == labels[:held].sum()] + 1e-7
    return max(float(ways[as_rare].sum() / ways.sum()), SMALLEST_PVALUE)


def two_stage_test(comparison: PermutationTest | Comparison, test: str, held: int) -> HypothesisTestResult:
    """Fisher's combination of the stages' balance and the test with stage one held. The second is valid given all
    that the first uses, so the two may be treated as independent."""
    balance, permuted = balance_pvalue(comparison.labels, held), comparison.test(test, "exact", held=held)
    joined = float(chdtrc(4, -2 * (np.log(balance) + np.log(permuted.pvalue))))
    method = (
        f"{permuted.method} of stage two (p = {permuted.pvalue:.3g}), joined by Fisher's method with a "
        f"hypergeometric test of the two stages' balance (p = {balance:.3g})"
    )
    return replace(permuted, pvalue=max(joined, SMALLEST_PVALUE), method=method)

"""From a statistic to a p-value: a test's options, its result, ranks among permuted values, and two stages as one.

A study's bookkeeping imports this, so it loads neither torch nor, until a function needs it, SciPy.
"""

from dataclasses import dataclass, field, replace
from typing import Protocol, TypeVar

import numpy as np

from ..graphs.graph import check_matching_size, check_tree_count
from ..options import check_choice, check_count, check_fraction
from .statistics import TESTS

PVALUES = ("exact", "permutation", "asymptotic")
# A p-value that underflows is given as this, since zero would claim certainty and has no logarithm.
SMALLEST_PVALUE = float(np.finfo(float).tiny)
# Equal sums, added in different orders, differ by far less than this share. A false tie can only raise a p-value.
_TIE_TOLERANCE = 1e-10

_Key = TypeVar("_Key")


@dataclass(frozen=True)
class HypothesisTestResult:
    """The fields of a result that a test decides."""

    statistic: float
    pvalue: float
    method: str
    reason: str | None = None
    cross_edges: float | None = None
    within_edges: tuple[float, float] | None = None
    observed: float | None = None
    null_distribution: np.ndarray | None = None
    trace: np.ndarray | None = None


@dataclass(frozen=True)
class ColumnTestResult(HypothesisTestResult):
    """A result that also has a p-value for each candidate that was put to a test of its own.

    A column goes by its position, and any other by its kind and name.
    """

    column_pvalues: dict[int | tuple[str, str], float] = field(default_factory=dict)


@dataclass(frozen=True)
class ViewTestResult(HypothesisTestResult):
    """A result that also has a p-value for each view by name, corrected for their number, with the strongest first."""

    view_pvalues: dict[str, float] = field(default_factory=dict)


def check_test_options(
    test: str, k: int, pvalue: str, permutations: int, alpha: float, rows: int, ties: str = "random"
) -> None:
    """Refuse options of a two-sample test that are unknown, or that do not suit each other or so many `rows`."""
    check_choice("ties", ties, ("random", "average"))
    check_choice("test", test, TESTS)
    check_choice("pvalue", pvalue, PVALUES)
    check_count("permutations", permutations)
    check_fraction("alpha", alpha)
    check_tree_count(k, rows)
    statistic = TESTS[test]
    if pvalue == "asymptotic" and not statistic.has_law:
        raise ValueError(f"The {test} test has no asymptotic p-value; use pvalue='exact'.")
    if statistic.structure == "matching":
        check_matching_size(rows)
        if ties == "average":
            raise ValueError(
                "Matchings cannot be averaged. For ties='average', use a test on trees, such as 'weighted'."
            )


def too_few_permutations(permutations: int, alpha: float) -> str | None:
    """Return the words of a warning if the least p-value, 1 / (1 + permutations), is above `alpha`, or else None."""
    if 1 / (permutations + 1) <= alpha:
        return None
    needed = int(np.ceil(1 / alpha - 1))
    return f"With {permutations} permutations the p-value cannot reach alpha={alpha}; use at least {needed}."


def rank_counts(extremeness: np.ndarray, unit: float) -> tuple[int, int]:
    """Return how many values exceed the first, and how many equal it (itself included), up to rounding.

    Rounding is judged against the largest value, or against `unit` if that is larger.
    """
    gaps = extremeness - extremeness[0]
    tolerance = _TIE_TOLERANCE * max(unit, abs(extremeness).max())
    above = int((gaps > tolerance).sum())
    tied = int((abs(gaps) <= tolerance).sum())
    return above, tied


def counts_at_least(values: np.ndarray) -> np.ndarray:
    """Return, for each of these standardised values, how many are as large (itself included), up to rounding."""
    smaller = np.searchsorted(np.sort(values), values - 10 * _TIE_TOLERANCE)
    return len(values) - smaller


def with_permutation_pvalue(
    described: HypothesisTestResult, values: np.ndarray, direction: int, typical_value: float
) -> HypothesisTestResult:
    """Return the result with p = (1 + b) / (1 + B), where b of the B permuted `values[1:]` are as extreme as the first.

    `direction` is 1 if large values are extreme, and -1 if small ones are. `typical_value` is `rank_counts`'s unit.
    """
    above, tied = rank_counts(direction * values, typical_value)
    return replace(
        described,
        pvalue=(above + tied) / len(values),
        method=f"{described.method}, {len(values) - 1:,} permutations",
        observed=float(values[0]),
        null_distribution=values[1:],
    )


def holm(pvalues: dict[_Key, float]) -> dict[_Key, float]:
    """Return the p-values after Holm's correction for their number, in rising order. Equal ones keep their order.

    The chance that any true hypothesis gets one of at most alpha is then at most alpha, however the tests depend on
    each other.
    """
    rising = sorted(pvalues, key=pvalues.__getitem__)
    scaled = [min(1.0, pvalues[key] * (len(rising) - place)) for place, key in enumerate(rising)]
    return dict(zip(rising, np.maximum.accumulate(scaled).tolist(), strict=True))


class Testable(Protocol):
    """Rows with 0/1 `labels` that can be tested with the first `held` of those kept in place."""

    labels: np.ndarray

    def test(self, name: str, pvalue: str, *, held: int = 0) -> HypothesisTestResult: ...


def two_stage_test(comparison: Testable, test: str, held: int) -> HypothesisTestResult:
    """Return an exact p-value for rows of which the first `held` had labels that chose the rest.

    Fisher's method joins p1, of the two stages' balance, with p2, of the test with stage one held in place:

        p = P(chi-squared with 4 degrees of freedom >= -2 (log p1 + log p2)).

    p2 is valid given all that p1 uses, so the two may be treated as independent.
    """
    from scipy.special import chdtrc

    balance = balance_pvalue(comparison.labels, held)
    permuted = comparison.test(test, "exact", held=held)
    joined = float(chdtrc(4, -2 * (np.log(balance) + np.log(permuted.pvalue))))
    method = (
        f"{permuted.method} of stage two (p = {permuted.pvalue:.3g}), joined by Fisher's method with a "
        f"hypergeometric test of the two stages' balance (p = {balance:.3g})"
    )
    return replace(permuted, pvalue=max(joined, SMALLEST_PVALUE), method=method)


def balance_pvalue(labels: np.ndarray, held: int) -> float:
    """Return the two-sided hypergeometric p-value of the ones among the first `held` labels against the rest.

    A 2 x 2 table with the observed margins has a chance proportional to 1 / (a! b! c! d!). The p-value is the chance
    of all tables that are no likelier than the observed one.
    """
    from scipy.special import gammaln

    total = int(labels.sum())
    rest = len(labels) - held
    ones = np.arange(max(0, total - rest), min(held, total) + 1)
    tables = np.stack([ones, held - ones, total - ones, rest - total + ones])
    log_ways = -gammaln(tables + 1).sum(0)
    ways = np.exp(log_ways - log_ways.max())
    observed = log_ways[ones == labels[:held].sum()]
    # The margin keeps rounding from parting tables that are equally likely.
    is_as_rare = log_ways <= observed + 1e-7
    return max(float(ways[is_as_rare].sum() / ways.sum()), SMALLEST_PVALUE)

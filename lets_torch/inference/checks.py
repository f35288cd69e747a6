"""The options of a two-sample test, checked without loading the numerical libraries."""

from ..graphs.graph import check_matching_size, check_tree_count
from ..options import check_choice, check_count, check_fraction
from .statistics import TESTS

PVALUES = ("exact", "permutation", "asymptotic")


def check_test_options(
    test: str, k: int, pvalue: str, permutations: int, alpha: float, rows: int, ties: str = "random"
) -> None:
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

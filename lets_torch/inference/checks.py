"""The options of a two-sample test, checked without loading the numerical libraries."""

from ..graphs.limits import check_matching_size, check_tree_count
from ..options import check_choice, check_count, check_fraction
from .statistics import TESTS

ALL_PAIRS_LIMIT = 15_000
PVALUES = ("exact", "permutation", "asymptotic")


def check_test_options(test: str, k: int, pvalue: str, permutations: int, alpha: float, rows: int) -> None:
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
    elif statistic.structure != "tree" and rows > ALL_PAIRS_LIMIT:
        raise ValueError(f"The {test} test holds all pairs and takes at most {ALL_PAIRS_LIMIT:,} rows; got {rows:,}.")

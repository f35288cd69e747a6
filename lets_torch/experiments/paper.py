"""The experiments of Li, Dasarathy, Ramamurthy and Berisha (2022), and the study of their p-values."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer

from ..datasets.synthetic import SCALE, DigitMixture, Gaussians, Subsample
from ..designs.design import CLASSIFIERS
from ..designs.three_stage import QUERIES, ThreeStage
from ..inference.significance import PVALUES
from ..inference.statistics import TESTS
from ..planning.power import Cells, Draw, Effort, rate_columns

PAPER_TESTS = ("friedman-rafsky", "chen-friedman", "cross-match")
_PERMUTATIONS = 999
# A matching's cost grows faster than the square of its rows, and the queries differ least near the whole pool.
_MATCHED_TENTHS = (1, 2, 3, 4, 6, 10)
_ADNI_SIZES = (250, 750)
_DESIGN_COLUMNS = ("classifier", "query", "test", "pvalue", "budget")


def sweep(problems: Mapping[str, Draw], cells: Cells, effort: Effort) -> pd.DataFrame:
    """A row for each problem and design. `rate` is the share of rejections, with its Wilson interval."""
    return pd.DataFrame(
        {"problem": name, "design": design.name}
        | {column: getattr(design, column) for column in _DESIGN_COLUMNS if hasattr(design, column)}
        | rate_columns(estimate)
        for name, draw in problems.items()
        for (design, _), estimate in zip(cells, effort.simulate(name, draw, cells), strict=True)
    )


def _grid(size: int, classifiers: tuple[str, ...], effort: Effort, **options: Any) -> Cells:
    """The first classifier with the tests on trees makes the main figures; the rest is the appendix."""
    cells = []
    tenths = (1, 2, 4) if effort.quick else range(1, 11)
    for classifier, query, tenth, test in product(classifiers, QUERIES, tenths, PAPER_TESTS):
        if test == "cross-match" and tenth not in _MATCHED_TENTHS:
            continue
        is_main = classifier == classifiers[0] and test != "cross-match"
        design = ThreeStage(
            size * tenth // 10, classifier=classifier, query=query, test=test, permutations=_PERMUTATIONS, **options
        )
        trials = effort.trials if is_main else effort.appendix_trials
        cells += [(replace(design, pvalue=pvalue), trials) for pvalue in ("asymptotic", "exact")]
    return cells


def synthetic(effort: Effort, shift: float = 0.5) -> pd.DataFrame:
    """`shift` is 0.5 in the authors' script and 1 in their text, where every query has power 1."""
    problems = {"location": Gaussians(shift), "scale": replace(SCALE, mean=0.6 * shift), "null": Gaussians()}
    return sweep(problems, _grid(2000, ("logistic", "svm"), effort, initial=50, standardize=False), effort)


def digit_pool_size(digits: np.ndarray) -> int:
    """The paper's 2,000 rows, or as many as the rarest digit allows."""
    return int(min(2000, np.unique(digits, return_counts=True)[1].min()))


def mnist(effort: Effort, codes: np.ndarray, digits: np.ndarray) -> pd.DataFrame:
    size = digit_pool_size(digits)
    problems = {name: DigitMixture(codes, digits, foreign, size) for name, foreign in [("mnist", 0.3), ("null", 0.0)]}
    cells = _grid(size, ("network", "logistic", "svm"), effort, initial=size // 20, standardize=False)
    return sweep(problems, cells, effort)


def adni(effort: Effort, scores: np.ndarray, is_high: np.ndarray) -> pd.DataFrame:
    low, high = np.bincount(is_high, minlength=2)
    if low < _ADNI_SIZES[0] or high < _ADNI_SIZES[1]:
        raise ValueError(
            f"The protocol needs {_ADNI_SIZES[1]} people with high amyloid and {_ADNI_SIZES[0]} with low. The file has "
            f"{high} and {low} with complete scores. --all-visits counts every visit, but repeats are not independent."
        )
    return _clinical("ADNI", scores, is_high, _ADNI_SIZES, effort)


def breast_cancer(effort: Effort) -> pd.DataFrame:
    """ADNI's protocol, scaled to the Wisconsin data of Wolberg, Street and Mangasarian: 300 benign, 100 malignant.

    All 30 columns would give every query power 1, so it takes five weak ones, as many as ADNI has.
    """
    data = load_breast_cancer(as_frame=True)
    weak = ["texture error", "smoothness error", "symmetry error", "fractal dimension error", "mean fractal dimension"]
    return _clinical("breast cancer", data.data[weak].to_numpy(), data.target.to_numpy(), (100, 300), effort)


def _clinical(
    name: str, scores: np.ndarray, labels: np.ndarray, sizes: tuple[int, int], effort: Effort
) -> pd.DataFrame:
    problems = {name: Subsample(scores, labels, sizes), "null": Subsample(scores, labels, sizes, null=True)}
    return sweep(problems, _grid(sum(sizes), ("logistic", "svm"), effort, initial=sum(sizes) // 20), effort)


def dimension(effort: Effort, shift: float = 0.5) -> pd.DataFrame:
    base = ThreeStage(400, initial=50, permutations=_PERMUTATIONS, standardize=False)
    cells = [
        (replace(base, query=query, pvalue=pvalue), effort.trials)
        for query, pvalue in product(("bimodal", "passive"), ("asymptotic", "exact"))
    ]
    return pd.concat(
        sweep({f"location, d = {d}": Gaussians(shift, d)}, cells, effort).assign(problem="location", dimensions=d)
        for d in range(2, 19, 2)
    )


def validity(effort: Effort) -> pd.DataFrame:
    """50 + 50 labels. The network is slow, so it counts as appendix, and so does power."""
    base = ThreeStage(100, initial=50, permutations=_PERMUTATIONS)
    designs = [
        replace(base, classifier=classifier, query=query, test=test, pvalue=pvalue)
        for classifier, query, test, pvalue in product(CLASSIFIERS, QUERIES, TESTS, PVALUES)
        if pvalue != "asymptotic" or TESTS[test].has_law
    ]
    null_cells = [(d, effort.appendix_trials if d.classifier == "network" else effort.trials) for d in designs]
    nulls = {f"null, {share:.0%} ones": Gaussians(0, 10, share=share) for share in (0.5, 0.15)}
    alternatives = {f"scale, {share:.0%} ones": replace(SCALE, share=share) for share in (0.5, 0.15)}
    power_cells = [(design, effort.appendix_trials) for design in designs]
    return pd.concat([sweep(nulls, null_cells, effort), sweep(alternatives, power_cells, effort)])

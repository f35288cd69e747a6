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
from ..planning.power import Cells, Draw, SimulationSettings, rate_columns

PAPER_TESTS = ("friedman-rafsky", "chen-friedman", "cross-match")
_PERMUTATIONS = 999
# A matching's cost grows faster than the square of its rows, and the queries differ least near the whole pool.
_MATCHED_TENTHS = (1, 2, 3, 4, 6, 10)
# The people with low and with high amyloid in each of the paper's pools.
_ADNI_SIZES = (250, 750)
_DESIGN_COLUMNS = ("classifier", "query", "test", "pvalue", "budget")


def sweep(problems: Mapping[str, Draw], cells: Cells, settings: SimulationSettings) -> pd.DataFrame:
    """Return a row for each problem and design. `rate` is the share of rejections, with its Wilson interval."""
    rows = []
    for name, draw in problems.items():
        for (design, _), estimate in zip(cells, settings.simulate(name, draw, cells), strict=True):
            options = {column: getattr(design, column) for column in _DESIGN_COLUMNS if hasattr(design, column)}
            rows.append({"problem": name, "design": design.name} | options | rate_columns(estimate))
    return pd.DataFrame(rows)


def _grid(size: int, classifiers: tuple[str, ...], settings: SimulationSettings, **options: Any) -> Cells:
    """Return the paper's designs for a pool of `size` rows, each with its number of trials.

    The first classifier with the tests on trees makes the main figures. The rest is the appendix.
    """
    cells = []
    tenths = (1, 2, 4) if settings.quick else range(1, 11)
    for classifier, query, tenth, test in product(classifiers, QUERIES, tenths, PAPER_TESTS):
        if test == "cross-match" and tenth not in _MATCHED_TENTHS:
            continue
        is_main = classifier == classifiers[0] and test != "cross-match"
        design = ThreeStage(
            size * tenth // 10, classifier=classifier, query=query, test=test, permutations=_PERMUTATIONS, **options
        )
        trials = settings.trials if is_main else settings.appendix_trials
        cells += [(replace(design, pvalue=pvalue), trials) for pvalue in ("asymptotic", "exact")]
    return cells


def synthetic(settings: SimulationSettings, shift: float = 0.5) -> pd.DataFrame:
    """Return the rates of rejection on normal groups that differ in location, in scale, or not at all.

    `shift` is 0.5 in the authors' script and 1 in their text, where every query has power 1.
    """
    problems = {"location": Gaussians(shift), "scale": replace(SCALE, mean=0.6 * shift), "null": Gaussians()}
    return sweep(problems, _grid(2000, ("logistic", "svm"), settings, initial=50, standardize=False), settings)


def digit_pool_size(digits: np.ndarray) -> int:
    """Return the paper's 2,000 rows, or as many as the rarest digit allows."""
    _, counts = np.unique(digits, return_counts=True)
    return int(min(2000, counts.min()))


def mnist(settings: SimulationSettings, codes: np.ndarray, digits: np.ndarray) -> pd.DataFrame:
    """Return the rates of rejection on images with the features `codes` (n, d), which show the `digits` (n,)."""
    size = digit_pool_size(digits)
    problems = {"mnist": DigitMixture(codes, digits, 0.3, size), "null": DigitMixture(codes, digits, 0.0, size)}
    cells = _grid(size, ("network", "logistic", "svm"), settings, initial=size // 20, standardize=False)
    return sweep(problems, cells, settings)


def adni(settings: SimulationSettings, scores: np.ndarray, is_high: np.ndarray) -> pd.DataFrame:
    """Return the rates of rejection on cognitive `scores` (n, 5), grouped by whether amyloid `is_high` (n,)."""
    low, high = np.bincount(is_high, minlength=2)
    if low < _ADNI_SIZES[0] or high < _ADNI_SIZES[1]:
        raise ValueError(
            f"The protocol needs {_ADNI_SIZES[1]} people with high amyloid and {_ADNI_SIZES[0]} with low. The file has "
            f"{high} and {low} with complete scores. --all-visits counts every visit, but repeats are not independent."
        )
    return _clinical("ADNI", scores, is_high, _ADNI_SIZES, settings)


def breast_cancer(settings: SimulationSettings) -> pd.DataFrame:
    """Return the rates of rejection of ADNI's protocol, on the Wisconsin data of Wolberg, Street and Mangasarian.

    A pool has 300 benign and 100 malignant tumours. All 30 columns would give every query power 1, so it takes five
    weak ones, as many as ADNI has.
    """
    data = load_breast_cancer(as_frame=True)
    weak = ["texture error", "smoothness error", "symmetry error", "fractal dimension error", "mean fractal dimension"]
    return _clinical("breast cancer", data.data[weak].to_numpy(), data.target.to_numpy(), (100, 300), settings)


def _clinical(
    name: str, scores: np.ndarray, labels: np.ndarray, sizes: tuple[int, int], settings: SimulationSettings
) -> pd.DataFrame:
    problems = {name: Subsample(scores, labels, sizes), "null": Subsample(scores, labels, sizes, null=True)}
    size = sum(sizes)
    cells = _grid(size, ("logistic", "svm"), settings, initial=size // 20)
    return sweep(problems, cells, settings)


def dimension(settings: SimulationSettings, shift: float = 0.5) -> pd.DataFrame:
    """Return the power of the bimodal and the passive query, as columns of noise are added to a shift."""
    base = ThreeStage(400, initial=50, permutations=_PERMUTATIONS, standardize=False)
    cells = [
        (replace(base, query=query, pvalue=pvalue), settings.trials)
        for query, pvalue in product(("bimodal", "passive"), ("asymptotic", "exact"))
    ]
    tables = []
    for dimensions in range(2, 19, 2):
        table = sweep({f"location, d = {dimensions}": Gaussians(shift, dimensions)}, cells, settings)
        tables.append(table.assign(problem="location", dimensions=dimensions))
    return pd.concat(tables)


def validity(settings: SimulationSettings) -> pd.DataFrame:
    """Return the false alarms and the power of every kind of p-value, with 50 + 50 labels.

    The network is slow, so it gets the appendix's number of trials, and so does power.
    """
    base = ThreeStage(100, initial=50, permutations=_PERMUTATIONS)
    designs = [
        replace(base, classifier=classifier, query=query, test=test, pvalue=pvalue)
        for classifier, query, test, pvalue in product(CLASSIFIERS, QUERIES, TESTS, PVALUES)
        if pvalue != "asymptotic" or TESTS[test].has_law
    ]
    null_cells = []
    for design in designs:
        is_slow = design.classifier == "network"
        null_cells.append((design, settings.appendix_trials if is_slow else settings.trials))
    nulls = {f"null, {share:.0%} ones": Gaussians(0, 10, share=share) for share in (0.5, 0.15)}
    alternatives = {f"scale, {share:.0%} ones": replace(SCALE, share=share) for share in (0.5, 0.15)}
    power_cells = [(design, settings.appendix_trials) for design in designs]
    return pd.concat([sweep(nulls, null_cells, settings), sweep(alternatives, power_cells, settings)])

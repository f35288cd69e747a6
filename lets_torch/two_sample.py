"""The classical setting, where every label is known."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from .arrays import as_rows, column_names, to_tensor
from .devices import Device, float64_device, resolve_device
from .graphs.space import METRICS
from .inference.blocked import BlockedComparison
from .inference.blocks import blocks_of
from .inference.checks import check_test_options
from .inference.comparison import Comparison
from .inference.ranks import too_few_permutations
from .inputs.facts import Grouping, checked_facts
from .options import Progress, check_choice, listing
from .results import TwoSampleResult
from .seeds import resolve_seed


def two_sample_test(
    x: Any,
    y: Any,
    *,
    subjects: Any = None,
    strata: Any = None,
    test: str = "friedman-rafsky",
    k: int = 1,
    pvalue: str = "exact",
    permutations: int = 9999,
    alpha: float = 0.05,
    metric: str = "euclidean",
    seed: int | None = None,
    device: Device = None,
    max_memory: int | None = None,
    backend: str = "auto",
    progress: Progress | None = None,
) -> TwoSampleResult:
    """Test whether the rows of `x` and `y` come from one distribution. Columns are used as given, not standardised.

    With `pvalue="exact"` or "permutation", p = (b + 1) / (B + 1), where b of B random rearrangements of the labels
    are at least as extreme as the observed one; "exact" cross-match uses Rosenbaum's law instead. `k` is the number
    of trees for the tests on trees. Data frames are aligned by column name. With `metric="precomputed"`, `x` and `y`
    are the top and bottom rows of the square matrix of distances between all rows.

    `max_memory`, `backend` and `progress` are as in `spanning_tree` and never change the answer.
    """
    check_choice("metric", metric, METRICS)
    target = float64_device(resolve_device(device, x, y))
    first, second = as_rows(x, "x"), as_rows(y if metric == "precomputed" else _aligned(y, x), "y")
    if first.shape[1] != second.shape[1]:
        raise ValueError(f"x has {first.shape[1]} columns and y has {second.shape[1]}; they must have the same.")
    sizes = len(first), len(second)
    check_test_options(test, k, pvalue, permutations, alpha, sum(sizes))
    if pvalue != "asymptotic" and (message := too_few_permutations(permutations, alpha)):
        warnings.warn(message, stacklevel=2)
    seed = resolve_seed(seed)
    points = torch.cat([to_tensor(first, target), to_tensor(second, target)])
    labels = np.repeat([0, 1], sizes)
    facts = checked_facts(Grouping(subjects=subjects, strata=strata), len(labels))
    blocks = blocks_of(labels, facts.subjects, facts.strata, seed)
    kind = Comparison if blocks is None else partial(BlockedComparison, blocks=blocks)
    outcome = kind(points, labels, seed, k, metric, permutations, backend, max_memory, progress).test(test, pvalue)
    if blocks and (shortfall := blocks.too_few(alpha)):
        warnings.warn(shortfall, stacklevel=2)
        outcome = replace(outcome, reason=shortfall)
    decided = {name: value for name, value in vars(outcome).items() if name != "trace"}
    return TwoSampleResult(
        **decided, alpha=alpha, seed=seed, test=test, sizes=sizes, notes=blocks.notes if blocks else ()
    )


def _aligned(frame: Any, model: Any) -> Any:
    names, wanted = column_names(frame), column_names(model)
    if names is None or wanted is None or names == wanted:
        return frame
    if sorted(names) != sorted(wanted):
        raise ValueError(f"x and y must have the same columns; only one has {listing(sorted({*names} ^ {*wanted}))}.")
    return frame.iloc[:, [names.index(name) for name in wanted]]

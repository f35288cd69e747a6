"""A permutation test of one weighted sum of all labels together, by which adaptive studies of format 1 finish."""

from dataclasses import replace

import numpy as np
import torch

from ..graphs.forests import Running
from ..inference.permutation_test import within_groups
from ..inference.permutations import label_arrangements
from ..inference.significance import HypothesisTestResult, rank_counts
from ..inference.structures import RowWeights
from .slots import History, Slots


def contrast_across_rounds(
    history: History, plan: list[Slots], permutations: int, seed: int, device: torch.device
) -> HypothesisTestResult:
    ends, weights, labels = history.batch_ends, history.weights, history.labels
    # If the pool ran out, which of the last slots were filled depends on earlier labels.
    is_cut_short = len(ends) > 1 and ends[-1] - ends[-2] < len(plan[len(ends) - 1])
    if is_cut_short:
        ends = ends[:-1]
    tested = slice(ends[0], ends[-1])
    found = contrast_test(weights[tested], labels[tested], permutations, seed, device)
    trace = [(end, contrast_score(weights[ends[0] : end], labels[ends[0] : end])) for end in ends]
    if is_cut_short:
        found = replace(found, reason="Skips emptied the pool, so the unfinished last round was not tested.")
    return replace(found, trace=np.array(trace))


def contrast_score(weights: np.ndarray, labels: np.ndarray) -> float:
    """The sum of weight x label, standardised over all orders of the labels; zero if it cannot vary."""
    if len(set(labels)) < 2 or np.ptp(weights) == 0:
        return 0.0
    centred = weights - weights.mean()
    return float(centred @ labels / np.sqrt(centred @ centred * labels.var(ddof=1)))


def contrast_test(
    weights: np.ndarray, labels: np.ndarray, permutations: int, seed: int, device: torch.device
) -> HypothesisTestResult:
    """Exact when the labels are exchangeable and the weights were fixed without seeing them."""
    method = f"weighted contrast of the two ends, {permutations:,} permutations"
    if len(set(labels)) < 2 or np.ptp(weights) == 0:
        return HypothesisTestResult(
            0.0, 1.0, method, reason="After the first batch, the labels left nothing to contrast."
        )
    centred = weights - weights.mean()
    unit_weights = torch.from_numpy(centred / np.sqrt(centred @ centred * labels.var(ddof=1))).to(device)
    arrangements = label_arrangements(labels, seed)
    scores = within_groups(RowWeights(unit_weights), arrangements, permutations, Running())[:, 0, 1]
    statistic = contrast_score(weights, labels)
    pvalue = sum(rank_counts(scores, 1.0)) / len(scores)
    return HypothesisTestResult(statistic, pvalue, method, observed=statistic, null_distribution=scores[1:])

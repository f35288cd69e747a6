"""The two-sample test on a graph that the caller has built."""

from typing import Any

import numpy as np
import torch

from .graphs.graph import Graph
from .inference.permutation_test import PermutationTest
from .inference.permutations import group_codes
from .inference.significance import too_few_permutations, two_stage_test
from .inference.statistics import TESTS
from .notes import warn
from .options import check_choice, check_count, check_fraction
from .results import TwoSampleResult, two_sample_result
from .seeds import resolve_seed

GRAPH_TESTS = [name for name, statistic in TESTS.items() if statistic.structure in ("tree", "matching")]


def graph_test(
    graph: Graph,
    labels: Any,
    test: str = "friedman-rafsky",
    permutations: int = 9999,
    seed: int | None = None,
    *,
    initial: int = 0,
    alpha: float = 0.05,
) -> TwoSampleResult | list[TwoSampleResult]:
    """Test whether a graph has few edges between two groups: stage three of Algorithm 1 (Section 4.1 of the paper).

    With R the number of edges that join the groups, the Friedman-Rafsky statistic and its p-value are

        W = (R - E R) / sqrt(Var R),    p = (1 + #{b: W_b <= W}) / (1 + B),

    where the moments are over all rearrangements of the labels, and W_1 to W_B come from B random ones. Those are
    drawn and counted on the graph's device.

    **The p-value is invalid if the labels had a say in which rows are in the graph, or in its edges**, since a
    rearrangement would then have led to another graph. That is so when a classifier that was trained on these labels
    chose some of the rows, or made the features.

    - If the first labels chose the other rows, all at once, give their number as `initial`. `ThreeStage` does that.
    - If rows are chosen in several rounds, none of these p-values is exact. Use `Adaptive` or `Sequential`.
    - If rows share subjects or sites, use `two_sample_test` with `subjects` or `strata`.

    Parameters
    ----------
    graph : Graph
        From `spanning_tree` or `perfect_matching`, or your own, with each edge once. Its edges are (m, 2), or (b, m, 2)
        for a batch of graphs.
    labels : tensor or array
        One of two values for each row, (n,). For a batch, (b, n), or (n,) if all the graphs share them.
    test : str
        "friedman-rafsky", "chen-friedman", "weighted" or "max-type" on any graph, or "cross-match" on a matching.
    permutations : int
        The number B of random rearrangements. Without `initial`, "cross-match" uses Rosenbaum's exact distribution
        instead.
    seed : int, optional
        Decides the rearrangements. By default a fresh one is drawn, and kept in the result.
    initial : int
        The number of labels, at the start of `labels`, that were used to choose the remaining rows. They stay in place
        while the others are permuted, and Fisher's method joins that p-value with one that compares the share of each
        label in the two stages.
    alpha : float
        The level at which to reject.

    Returns
    -------
    TwoSampleResult
        Its `sizes` and `within_edges` start with the smaller label. A batch gives a list, with the result that each
        graph would give by itself.

    Examples
    --------
    >>> import torch, lets_torch as lets
    >>> tree = lets.spanning_tree(torch.arange(20.0))
    >>> result = lets.graph_test(tree, torch.arange(20) >= 10, seed=0)
    >>> result.cross_edges, round(result.statistic, 2), result.reject
    (1, -4.14, True)
    """
    check_choice("test", test, GRAPH_TESTS)
    check_count("permutations", permutations)
    check_count("initial", initial, minimum=0)
    check_fraction("alpha", alpha)
    _check_edges(graph)
    seed = resolve_seed(seed)
    caution = too_few_permutations(permutations, alpha)
    if caution:
        warn(caution)

    if graph.edges.ndim == 2:
        return _test_one(graph, labels, test, permutations, seed, initial, alpha)
    results = []
    for number, own_labels in enumerate(_labels_by_graph(labels, len(graph.edges))):
        one = Graph(graph.edges[number], graph.lengths[number], graph.size)
        try:
            results.append(_test_one(one, own_labels, test, permutations, seed, initial, alpha))
        except ValueError as error:
            raise ValueError(f"In graph {number} of the batch: {error}") from None
    return results


def _test_one(
    graph: Graph, labels: Any, test: str, permutations: int, seed: int, initial: int, alpha: float
) -> TwoSampleResult:
    codes = group_codes(labels)
    is_matching = TESTS[test].structure == "matching"
    _check_rows(graph, len(codes), is_matching)
    if initial > len(codes):
        raise ValueError(f"initial={initial} is more than the {len(codes):,} labels.")

    on_graph = PermutationTest.on_graph(graph, codes, seed, permutations, is_matching=is_matching)
    has_second_stage = 0 < initial < len(codes)
    if has_second_stage:
        test_result = two_stage_test(on_graph, test, held=initial)
    else:
        test_result = on_graph.test(test, pvalue="exact")
    return two_sample_result(test_result, codes, test=test, alpha=alpha, seed=seed)


def _check_edges(graph: Graph) -> None:
    if not isinstance(graph, Graph):
        raise ValueError(f"graph must be a Graph, such as spanning_tree(rows) returns; got a {type(graph).__name__}.")
    edges = graph.edges
    if not isinstance(edges, torch.Tensor) or edges.is_floating_point():
        raise ValueError("The graph's edges must be a tensor of whole numbers, which are positions of rows.")
    if edges.ndim not in (2, 3) or edges.shape[-1] != 2:
        raise ValueError(f"The graph's edges must be (m, 2), or (b, m, 2) for a batch; got {tuple(edges.shape)}.")
    if not edges.numel():
        raise ValueError("The graph has no edges.")


def _check_rows(graph: Graph, label_count: int, is_matching: bool) -> None:
    """Refuse a graph that does not fit the labels, or for which the statistic's moments would be wrong."""
    edges = np.sort(graph.edges.cpu().numpy(), axis=1)
    size = graph.size or int(edges.max()) + 1
    if size != label_count:
        raise ValueError(f"The graph has {size:,} rows, and there are {label_count:,} labels.")
    if edges.min() < 0 or edges.max() >= size:
        raise ValueError(f"The graph's edges must join rows from 0 to {size - 1:,}.")
    if (edges[:, 0] == edges[:, 1]).any():
        raise ValueError("An edge of the graph joins a row to itself. Leave such edges out.")
    if len(np.unique(edges, axis=0)) < len(edges):
        raise ValueError("The graph holds an edge twice. Keep one of each with edges.sort(1).values.unique(dim=0).")
    if is_matching and len(np.unique(edges)) < edges.size:
        raise ValueError("The cross-match test needs a matching, with at most one edge per row. Use perfect_matching.")


def _labels_by_graph(labels: Any, count: int) -> list[Any]:
    """Return the labels (n,) of each of `count` graphs."""
    values = labels.cpu() if isinstance(labels, torch.Tensor) else np.asarray(labels)
    if values.ndim == 1:
        return [values] * count
    if values.ndim != 2 or len(values) != count:
        raise ValueError(f"A batch of {count} graphs needs labels ({count}, n) or (n,); got {tuple(values.shape)}.")
    return list(values)

import numpy as np
import pytest
import rustworkx
from hypothesis import given, settings
from hypothesis import strategies as st

import lets_torch as lets
from lets_torch.graphs.cpu import blossom
from tests.references import distances


def optimal_length(matrix):
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(len(matrix)))
    graph.add_edges_from([(i, j, -round(matrix[i, j] * 1e12)) for i in range(len(matrix)) for j in range(i)])
    return sum(matrix[pair] for pair in rustworkx.max_weight_matching(graph, max_cardinality=True, weight_fn=int))


@settings(max_examples=250)
@given(
    seed=st.integers(0, 2**32),
    n=st.integers(1, 70),
    d=st.sampled_from([1, 2, 3, 20]),
    kind=st.sampled_from(["cloud", "ties", "odd clusters", "not a metric"]),
    metric=st.sampled_from(["euclidean", "manhattan", "cosine"]),
)
def test_equals_rustworkx(seed, n, d, kind, metric):
    rng = np.random.default_rng(seed)
    x = rng.integers(1, 4, (n, d)) if kind == "ties" else rng.normal(size=(n, d))
    if kind == "odd clusters":
        x = 0.05 * x + x[np.arange(n) // 3] + 20 * x[np.arange(n) // 9]
    if kind == "not a metric":
        x, metric = np.triu(rng.integers(0, 30, (n, n)), 1), "precomputed"
        x = x + x.T
    graph, matrix = lets.perfect_matching(x, metric=metric, seed=seed), distances(x, metric)
    assert len(graph.edges.unique()) == graph.edges.numel() == n - n % 2
    np.testing.assert_allclose(graph.lengths.cpu(), matrix[tuple(graph.edges.cpu().numpy().T)], atol=1e-12)
    assert float(graph.lengths.sum()) == pytest.approx(optimal_length(matrix), abs=1e-8)


def test_the_proof_refuses_a_worse_matching_and_false_duals():
    weights = 2 * np.rint(1e6 * distances(np.random.default_rng(0).normal(size=(40, 2)))).astype(np.int64)
    mates, (potentials, order, spans, duals) = blossom.solve(weights)
    assert len(duals)
    assert blossom.is_optimal(weights, mates, potentials, order, spans, duals)
    assert not blossom.is_optimal(weights, np.arange(40) ^ 1, potentials, order, spans, duals)
    assert not blossom.is_optimal(weights, mates, potentials + 1, order, spans, duals)
    assert not blossom.is_optimal(weights, mates, potentials, order, spans, 0 * duals)


def test_the_outlier_is_left_out():
    assert lets.perfect_matching([0.0, 1, 50, 100, 101]).edges.tolist() == [[0, 1], [3, 4]]


def test_size_limit():
    with pytest.raises(ValueError, match="at most 6,000"):
        lets.perfect_matching(np.zeros((6001, 1)))

"""One contract, run on both back ends against a float64 brute force."""

from contextlib import nullcontext
from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import lets_torch as lets
from lets_torch import devices
from lets_torch.graphs import boruvka, forests
from lets_torch.graphs.cpu import boruvka as cpu_boruvka
from lets_torch.graphs.screen import Screen, Screens
from lets_torch.graphs.space import Space
from tests.references import distances, kruskal

rng = np.random.default_rng(0)
CLOUD = rng.normal(size=(150, 7))
GRID = np.array(list(product(range(5), range(5))), dtype=float)
HARD = {
    "zero edge": np.array([0.0, 0, 1]),
    "all equal": np.ones((4, 3)),
    "tiny edges": np.array([0, 1e-9, 3e-9]),
    "float32 chain": (512695 + 109 * np.arange(30)).astype(np.float32),
    "far clusters": np.concatenate([CLOUD[:75] * 1e-3, CLOUD[75:] * 1e-3 + 1e6]),
    "far float32 clusters": np.concatenate([CLOUD[:75], CLOUD[75:] + 1e6]).astype(np.float32),
    "small": (CLOUD * 1e-20).astype(np.float32),
    "large": (CLOUD * 1e20).astype(np.float32),
    "pixels": rng.integers(0, 256, (120, 200)).astype(np.uint8),
    "grid": GRID,
    "duplicates": rng.integers(0, 2, (300, 3)),
    "many clusters": np.repeat(CLOUD[:12], 30, 0) + 1e-4 * rng.normal(size=(360, 7)),
    "outlier": np.concatenate([CLOUD, np.full((1, 7), 1e25)]).astype(np.float64),
    "several tiles": rng.normal(size=(700, 9)).astype(np.float32),
}


WAYS = ["tensor", "tensor, mirrored", "compiled, tiles", "compiled, k-d tree"]


def force(way, patch):
    """Each back end has two ways, and would take one of them only for inputs too large for a test."""
    patch.setattr(devices, "_default_device", lambda: devices.CPU)
    patch.setattr(cpu_boruvka, "suits_kd_tree", lambda space: "k-d" in way and space.metric != "precomputed")
    patch.setattr(boruvka, "is_worth_mirroring", lambda *_: "mirrored" in way)
    patch.setattr("lets_torch.graphs.screen._SMALLEST_GROUP", 2)
    return way.partition(",")[0]


@pytest.fixture(params=WAYS)
def backend(request, monkeypatch):
    return force(request.param, monkeypatch)


by_products = pytest.mark.parametrize("backend", WAYS[:3], indirect=True)


def assert_exact(x, backend, seed=0, k=1, metric="euclidean", **options):
    graph = lets.spanning_tree(x, k=k, metric=metric, seed=seed, backend=backend, device="cpu", **options)
    edges, lengths = kruskal(x, k, metric, seed)
    assert graph.edges.tolist() == edges
    np.testing.assert_allclose(graph.lengths, lengths, rtol=1e-9, atol=1e-15 * (metric == "cosine"))


@pytest.mark.parametrize("name", HARD)
def test_hard_inputs(name, backend):
    assert_exact(HARD[name].reshape(len(HARD[name]), -1), backend)


@pytest.mark.parametrize("k", [1, 2])
def test_tiles_of_any_size_serve_their_columns(k, monkeypatch):
    assert_exact(HARD["several tiles"], force("tensor, mirrored", monkeypatch), k=k, max_memory=2**16)


def test_tight_clusters_go_to_the_k_d_tree(monkeypatch):
    monkeypatch.setattr(cpu_boruvka, "_FEWEST_TO_PROBE", 300)
    for name, is_clustered in {"many clusters": True, "several tiles": False}.items():
        space = Space.shuffled(torch.from_numpy(HARD[name])[None], "euclidean", 0)
        assert cpu_boruvka._is_clustered(Screens(space, 2**20), 0) == is_clustered


@pytest.mark.parametrize(
    ("name", "total"), [("zero edge", 1), ("all equal", 0), ("tiny edges", 3e-9), ("float32 chain", 3161), ("grid", 24)]
)
def test_planted_totals(name, total, backend):
    graph = lets.spanning_tree(HARD[name], backend=backend, device="cpu")
    assert len(graph.edges) == len(HARD[name]) - 1
    assert float(graph.lengths.sum()) == pytest.approx(total, rel=1e-12, abs=0)


@pytest.mark.parametrize("factor", [1e-200, 1e200])
def test_squares_beyond_float64(factor, backend):
    graph = lets.spanning_tree(CLOUD * factor, backend=backend, device="cpu")
    edges, lengths = kruskal(CLOUD)
    assert graph.edges.tolist() == edges
    np.testing.assert_allclose(graph.lengths, lengths * factor)


@pytest.mark.parametrize("columns", [3, 7])
@pytest.mark.parametrize("metric", ["euclidean", "cosine", "manhattan", "precomputed"])
def test_metrics_and_unions(metric, columns, backend):
    x = CLOUD[:, :columns]
    assert_exact(distances(x) if metric == "precomputed" else x, backend, k=5, metric=metric)


@given(
    seed=st.integers(0, 2**32),
    n=st.integers(2, 90),
    d=st.integers(1, 9),
    levels=st.sampled_from([1, 2, 4, 1000]),
    offset=st.sampled_from([0, 2**20, 2**40]),
    k=st.integers(1, 4),
    metric=st.sampled_from(["euclidean", "manhattan", "precomputed"]),
)
def test_ties_and_offsets(seed, n, d, levels, offset, k, metric):
    draw = np.random.default_rng(seed)
    x = draw.integers(0, levels, (n, d)) + offset * draw.integers(0, 2, (n, 1)) * (metric != "euclidean") + offset
    x = distances(x, "manhattan") if metric == "precomputed" else x
    for way in WAYS:
        with pytest.MonkeyPatch.context() as patch:
            assert_exact(x, force(way, patch), seed, min(k, n // 2), metric, max_memory=2**16)


@pytest.mark.parametrize("columns", [3, 11])
def test_back_ends_agree_where_rounding_decides(columns):
    x = np.random.default_rng(1).integers(0, 12, (1200, columns)) * 0.1
    tensor, compiled = (lets.spanning_tree(x, k=2, seed=3, backend=b, device="cpu") for b in ("tensor", "compiled"))
    assert torch.equal(tensor.edges, compiled.edges)
    assert torch.equal(tensor.lengths, compiled.lengths)


@given(seed=st.integers(0, 2**32), d=st.integers(1, 300), metric=st.sampled_from(["euclidean", "manhattan"]))
def test_screen_never_overestimates(seed, d, metric):
    draw = np.random.default_rng(seed)
    x = draw.normal(size=(40, d)) * 10.0 ** draw.integers(-30, 3, (40, 1)) + draw.integers(0, 2, (40, 1)) * 1e3
    space = Space.shuffled(torch.from_numpy(x)[None], metric, 0)
    rows = torch.arange(40)[None]
    for dtype in (torch.float32, torch.float64):
        screen = Screen(space, dtype, 2**20)
        bounds = screen.tile(screen.queries(screen.table), slice(None), slice(0, 40), screen.table.new_empty(1600))
        assert (bounds.double() * screen.unit <= space.costs(rows, rows.expand(1, 40, 40), 2**20)).all()


def test_a_batch_equals_a_loop(backend):
    batch = np.random.default_rng(2).integers(0, 4, (5, 80, 6)) * np.array([1, 1e-9, 1e9, 1, 1])[:, None, None]
    together = lets.spanning_tree(batch, k=2, seed=1, backend=backend, device="cpu")
    for x, edges in zip(batch, together.edges, strict=True):
        assert torch.equal(edges, lets.spanning_tree(x, k=2, seed=1, backend=backend, device="cpu").edges)


def test_a_star_leaves_only_a_forest(backend):
    star = np.vstack([np.zeros(7), np.eye(7)])
    assert_exact(star, backend, k=2)
    assert len(lets.spanning_tree(star, k=2).edges) == 13
    with pytest.raises(ValueError, match="one at a time"):
        lets.spanning_tree(np.stack([star, np.arange(56.0).reshape(8, 7)]), k=2)


def test_the_seed_breaks_ties():
    trees = [str(lets.spanning_tree(GRID, seed=seed).edges.tolist()) for seed in (0, 0, 1)]
    assert trees[0] == trees[1] != trees[2]


@by_products
def test_reduced_precision_changes_nothing(backend, monkeypatch):
    seen, tile = [], Screen.tile

    def watched(screen, *arguments):
        seen.append((screen.table.dtype, torch.backends.mkldnn.matmul.fp32_precision))
        return tile(screen, *arguments)

    monkeypatch.setattr(Screen, "tile", watched)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu"):
            assert_exact(HARD["several tiles"], backend)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen[0] == (torch.float32, "ieee")


def test_a_flag_that_follows_its_parent_still_does(monkeypatch):
    flag = torch.backends.cuda.matmul
    flag.fp32_precision = "none"
    monkeypatch.setattr(devices, "without_autocast", nullcontext)
    torch.backends.fp32_precision = "tf32"
    try:
        with devices.ieee_products(torch.device("cuda")):
            assert flag.fp32_precision == "ieee"
        assert flag.fp32_precision == "tf32"
    finally:
        torch.backends.fp32_precision = "none"
    assert flag.fp32_precision == "none"


class ForcedTF32(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket in (torch.ops.aten.mm, torch.ops.aten.bmm) and args[0].dtype == torch.float32:
            args = [((factor.view(torch.int32) + 2**12) & -(2**13)).view(torch.float32) for factor in args]
        return operation(*args, **(kwargs or {}))


@by_products
def test_tf32_that_is_forced_from_outside_is_noticed(backend, monkeypatch):
    draw = np.random.default_rng(0)
    x = (np.repeat(draw.normal(size=(3, 12)), 100, 0) + 0.01 * draw.normal(size=(300, 12))).astype(np.float32)
    with ForcedTF32():
        assert_exact(x, backend)
        monkeypatch.setattr("lets_torch.graphs.screen.products_are_ieee", lambda device: True)
        with pytest.raises(AssertionError):
            assert_exact(x, backend)


def edges_of(keys, costs):
    is_edge = keys > 0
    return sorted(zip(keys[is_edge].tolist(), costs[is_edge].tolist(), strict=True))


@given(seed=st.integers(0, 2**32), d=st.integers(1, 7), metric=st.sampled_from(["euclidean", "manhattan", "cosine"]))
def test_collapsing_equal_rows_gives_the_same_tree(seed, d, metric):
    draw = np.random.default_rng(seed)
    x = draw.integers(1, 4, (draw.integers(1, 40), d)) * 0.1
    x = x[draw.integers(len(x), size=260)] * draw.choice([-1, 1], d)
    space = Space.shuffled(torch.from_numpy(x)[None], metric, seed)
    collapsed = forests._collapsed_tree(space, forests.Running())
    plain = forests.boruvka_forests(space, 1, forests.Running())
    assert edges_of(*collapsed) == edges_of(*plain)


@pytest.mark.parametrize(("rows", "columns", "levels"), [(1100, 5, 10**9), (2100, 6, 3), (900, 2, 30)])
def test_the_k_d_tree_agrees_with_the_tiles(rows, columns, levels):
    x = np.random.default_rng(0).integers(levels, size=(rows, columns)) * 0.1
    assert cpu_boruvka.suits_kd_tree(Space.shuffled(torch.from_numpy(x)[None], "euclidean", 0))
    tensor, compiled = (lets.spanning_tree(x, k=2, seed=1, backend=b, device="cpu") for b in ("tensor", "compiled"))
    assert torch.equal(tensor.edges, compiled.edges) and torch.equal(tensor.lengths, compiled.lengths)


def test_tiles_shrink_when_memory_runs_out(monkeypatch):
    tile, sizes = Screen.tile, []

    def small_device(self, queries, sets, columns, buffer):
        sizes.append(len(buffer))
        if len(buffer) > 50_000:
            raise torch.OutOfMemoryError
        return tile(self, queries, sets, columns, buffer)

    monkeypatch.setattr(Screen, "tile", small_device)
    assert_exact(HARD["several tiles"], "tensor")
    assert sizes[0] > 50_000 >= sizes[-1]


def test_progress_reaches_the_total(backend):
    calls = []
    lets.spanning_tree(HARD["several tiles"], backend=backend, device="cpu", progress=lambda *call: calls.append(call))
    assert calls[-1] == (700, 700)


def test_kinds_of_input():
    read_only = CLOUD.copy()
    read_only.flags.writeable = False
    kinds = [pd.DataFrame(CLOUD), torch.tensor(CLOUD, requires_grad=True), CLOUD.tolist(), read_only]
    for x in [*kinds, CLOUD.astype(">f8"), CLOUD[:, ::-1]]:
        assert lets.spanning_tree(x).edges.tolist() == kruskal(CLOUD)[0]
    assert lets.spanning_tree(CLOUD[:1]).edges.shape == (0, 2)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([[0, 1], [2, np.nan]], {}, "NaN at row 1, column 1"),
        (pd.DataFrame({"age": [1, np.inf]}), {}, "infinite value at row 1, column 'age'"),
        (pd.DataFrame({"sex": ["f", "m"]}), {}, "not numeric: 'sex'"),
        (np.empty((0, 3)), {}, "at least one row"),
        (CLOUD, {"metric": "euclidian"}, "Did you mean 'euclidean'"),
        (CLOUD, {"k": 76}, "at most 75"),
        (CLOUD, {"metric": "precomputed"}, "square"),
        ([[0, 1], [2, 0]], {"metric": "precomputed"}, "symmetric"),
        ([[1, 1], [0, 0]], {"metric": "cosine"}, "Row 1 is all zeros"),
        (CLOUD, {"device": "gpu"}, "Unknown device"),
    ],
)
def test_bad_input(x, options, message):
    with pytest.raises(ValueError, match=message):
        lets.spanning_tree(x, **options)


@pytest.mark.parametrize("shape", [(20_000, 2), (1000, 600)])
def test_threads_change_nothing(shape, two_threads):
    x = np.random.default_rng(4).normal(size=shape)
    shared = lets.spanning_tree(x, seed=0)
    torch.set_num_threads(1)
    assert torch.equal(shared.edges, lets.spanning_tree(x, seed=0).edges)

"""Time lets_torch beside other tools, on all cores, after checking that both sides give the same answer."""

import statistics
import time
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from public_data import mnist, mnist_codes
from scipy import spatial, stats
from simulating import header, line

import lets_torch as lets

SECONDS_EACH = 2.0


class Timed(NamedTuple):
    seconds: float
    answer: Any


def timed(work):
    """Return the median time of the runs that fit in a few seconds, without the first unless it is the only one."""
    seconds = []
    while sum(seconds) < SECONDS_EACH or (len(seconds) < 4 and sum(seconds) < 4 * SECONDS_EACH):
        start = time.perf_counter()
        answer = work()
        seconds.append(time.perf_counter() - start)
    return Timed(statistics.median(seconds[1:] or seconds), answer)


def as_text(seconds):
    return f"{float(f'{seconds:.2g}'):g} s"


def compare(name, ours, tool, theirs):
    np.testing.assert_allclose(ours.answer, theirs.answer, rtol=1e-6, err_msg=f"{name}: the answers differ")
    line(name, as_text(ours.seconds), f"{tool}: {as_text(theirs.seconds)}")


def tree_length(points, **options):
    return float(lets.spanning_tree(points, seed=0, device="cpu", **options).lengths.sum())


def bare_product(points, side=500):
    """Compute one triangle of x x^T, in tiles of this `side`. No tree from all distances can be faster."""
    blocks = torch.from_numpy(points).split(side)
    tile = torch.empty(side, side)
    for count, rows in enumerate(blocks, 1):
        for columns in blocks[:count]:
            torch.mm(rows, columns.T, out=tile)


def trees(run):
    import quitefastmst

    def their_length(points):
        lengths, _ = quitefastmst.mst_euclid(points)
        return lengths.sum(dtype=np.float64)

    pixels = mnist()[0][:10_000].reshape(10_000, -1).astype(np.float32)
    cases = {
        "10,000 raw images": pixels,
        "20,000 x 28": mnist_codes()[0][:20_000],
        "100,000 x 2": np.random.default_rng(run.seed).normal(size=(100_000, 2)),
    }
    header("Work", "lets_torch", "Another tool")
    for name, points in cases.items():
        theirs = timed(partial(their_length, points))
        compare(f"Tree, {name}", timed(partial(tree_length, points)), "quitefastmst", theirs)
    tensor_path = timed(partial(tree_length, pixels, backend="tensor"))
    product = timed(partial(bare_product, pixels))
    line("Tree, 10,000 raw images, tensor path", as_text(tensor_path.seconds), f"x x^T: {as_text(product.seconds)}")


def tests(run):
    import quitefastmst
    from hyppo.ksample import FriedmanRafsky
    from kt.mmdfuse import mmdfuse

    codes, _ = mnist_codes()
    test = partial(lets.two_sample_test, seed=0, device="cpu")

    def with_scipy():
        first, second = quitefastmst.mst_euclid(codes[:2000])[1].T

        def cut_edges(labels, axis):
            return (labels[..., first] != labels[..., second]).sum(axis)

        labels = np.repeat([0, 1], 1000).astype(np.int8)
        return stats.permutation_test((labels,), cut_edges, permutation_type="pairings", rng=0).statistic

    header("Work", "lets_torch", "Another tool")
    ours = timed(lambda: test(codes[:1000], codes[1000:2000]).cross_edges)
    compare("Whole test, 2,000 x 28, 9,999 permutations", ours, "quitefastmst and SciPy", timed(with_scipy))

    # hyppo builds its tree anew for every permutation, so it gets fewer rows. It counts runs, or cut edges plus one.
    few = codes[:200].astype(float)
    labels = np.repeat([0, 1], 100)
    FriedmanRafsky().statistic(few, labels)  # This call compiles it.
    theirs = timed(lambda: FriedmanRafsky().test(few, labels, reps=999).uncor_stat - 1)
    ours = timed(lambda: test(few[:100], few[100:], permutations=999).cross_edges)
    compare("Whole test, 200 x 28, 999 permutations", ours, "hyppo", theirs)

    first = codes[:500]
    second = codes[500:1000] + 0.3 * codes.std(0)
    theirs = timed(lambda: int(mmdfuse(first, second, number_permutations=2000)))
    ours = timed(lambda: int(test(first, second, test="fused", permutations=2000).reject))
    compare("Fused test, 1,000 x 28, 2,000 permutations", ours, "kerneltests", theirs)


def matching(run):
    import rustworkx

    points = mnist_codes()[0][:1000]

    def with_rustworkx():
        lengths = spatial.distance.cdist(points, points)
        graph = rustworkx.PyGraph.from_adjacency_matrix(lengths)
        pairs = rustworkx.max_weight_matching(graph, max_cardinality=True, weight_fn=lambda w: -round(w * 1e9))
        return sum(lengths[pair] for pair in pairs)

    ours = timed(lambda: float(lets.perfect_matching(points, seed=0, device="cpu").lengths.sum()))
    header("Work", "lets_torch", "Another tool")
    compare("Matching, 1,000 x 28", ours, "rustworkx", timed(with_rustworkx))

"""Count the work that a GPU would get, on the tests' stand-in device, and estimate its time on two cards.

The estimate is a roofline: each operation takes the longest of its launch, its arithmetic and its memory traffic.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from simulating import header, line
from torch.utils._pytree import tree_leaves

import lets_torch as lets
from lets_torch.datasets.mnist import load_mnist
from lets_torch.datasets.synthetic import Gaussians

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from standin_device import Watch, aten


class Card(NamedTuple):
    """Published peak rates a second, without tensor cores."""

    float32: float
    float64: float
    bytes: float


CARDS = {"RTX 4090": Card(82.6e12, 1.29e12, 1008e9), "A100 80 GB": Card(19.5e12, 9.7e12, 2039e9)}
# Assumed: seconds for a launch and for a sync, and bytes a second between host and card.
LAUNCH = 5e-6
SYNC = 20e-6
BUS = 25e9
STUDIES = 200
PRODUCTS = {aten.mm, aten.bmm, aten.mv, aten.addmm, aten.addmm_, aten.baddbmm, aten.baddbmm_, aten.addmv}
FACTORISATIONS = {aten.linalg_cholesky_ex, aten.linalg_solve_triangular, aten.cholesky_solve}
LOOKUPS = {aten.gather, aten.index, aten.index_select, aten.embedding}
SCATTERS = {aten.scatter_, aten.index_put_, aten.index_add_}
FREE = {aten.empty, aten.new_empty, aten.empty_like}


def tensors(values):
    return [value for value in tree_leaves(values) if isinstance(value, torch.Tensor)]


def size(tensor):
    """Return its bytes. An expanded axis is read once."""
    lengths = [length for length, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride]
    return int(np.prod(lengths)) * tensor.element_size()


def arithmetic(family, inputs, outputs):
    """Return the floating-point operations, roughly, and their type."""
    floats = [tensor for tensor in inputs + outputs if tensor.is_floating_point()]
    if not floats or family in LOOKUPS | SCATTERS:
        return 0, "float32"
    kind = "float64" if any(tensor.dtype == torch.float64 for tensor in floats) else "float32"
    if family in PRODUCTS:
        return 2 * outputs[0].numel() * inputs[-2].shape[-1], kind
    largest = max(tensor.numel() for tensor in floats)
    return largest * (min(inputs[0].shape[-2:]) if family in FACTORISATIONS else 1), kind


def traffic(family, inputs, outputs):
    if family in LOOKUPS:
        return sum(map(size, inputs[1:] + 2 * outputs))
    return sum(map(size, 2 * inputs[1:] if family in SCATTERS else inputs + outputs))


class Work(Watch):
    def __init__(self):
        super().__init__()
        self.counts = Counter()
        self.seconds = {card: Counter() for card in CARDS}

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        before = self.operations
        family = operation.overloadpacket
        answer = super().__torch_dispatch__(operation, types, args, kwargs)
        if self.operations > before and not operation.is_view and family not in FREE:
            inputs = tensors(args)
            outputs = tensors(answer)
            flops, kind = arithmetic(family, inputs, outputs)
            moved = traffic(family, inputs, outputs)
            crossing = sum(size(tensor) for tensor in inputs + outputs if tensor.is_cpu)
            self.counts.update({"launches": 1, kind: flops, "bytes": moved})
            for name, card in CARDS.items():
                limits = {"launches": LAUNCH, kind: flops / getattr(card, kind), "memory": moved / card.bytes}
                limits["the bus"] = crossing / BUS
                self.seconds[name][max(limits, key=limits.get)] += max(limits.values())
        return answer

    def estimate(self, name, bare_flops):
        """Return the time on a card as text, with the limit that takes the largest share."""
        seconds = self.seconds[name] + Counter(syncs=SYNC * self.syncs)
        limit, longest = seconds.most_common(1)[0]
        total = seconds.total()
        ratio = f", {total * CARDS[name].float32 / bare_flops:.1f} x" if bare_flops else ""
        return f"{1000 * total:,.1f} ms{ratio} ({longest / total:.0%} {limit})"


def whole_test(x, **options):
    lets.two_sample_test(x[::2], x[1::2], seed=0, device="sim", **options)


def study(design):
    features, labels = Gaussians(0, 28)(np.random.default_rng(0))
    lets.label_efficient_test(features, labels.take, design, device="sim")


def batch_of_studies():
    """Print the work for each study when 200 are simulated side by side, with one pool and with a pool for each."""
    problem = Gaussians(0.6, 39)
    features, labels = problem(np.random.default_rng(0))
    draws = {"One pool": lambda rng: (features, rng.permutation(labels)), "A pool for each": problem}
    header(f"{STUDIES} studies of `Adaptive(100)`, 2,000 x 39", "Launches a study", "Syncs a study")
    for name, draw in draws.items():
        with Work() as work:
            lets.estimate_power(draw, lets.Adaptive(100), trials=STUDIES, device="sim")
        line(name, f"{work.counts['launches'] / STUDIES:.3g}", f"{work.syncs / STUDIES:.2g}")


def single_cases(data_dir, n):
    """Print the counts and the estimates for a test, two studies, and the tree and energy test of `n` images."""
    codes = np.load(data_dir / "mnist28.npz")["features"]
    pixels = load_mnist(data_dir)[0].reshape(-1, 784)[:n]
    # Each with the operations of its bare product: a triangle of x x^T, or for energy all of (x x^T) signs.
    cases = {
        "Whole test, 2,000 x 28, 9,999 permutations": (lambda: whole_test(codes[:2000]), 0),
        "`Adaptive(100)`, 2,000 x 28": (lambda: study(lets.Adaptive(100)), 0),
        "`Sequential(100)`, 2,000 x 28, to its end": (lambda: study(lets.Sequential(100, alpha=1e-6)), 0),
        f"Tree, {n:,} raw images": (lambda: lets.spanning_tree(pixels, seed=0, device="sim"), n * n * 784),
        f"Energy, {n:,} raw images, 999 permutations": (
            lambda: whole_test(pixels, test="energy", permutations=999),
            2 * n * n * (784 + 1000),
        ),
    }
    header("Work", "Operations", "Launches", "Syncs", "GFLOP in float32", "In float64", "GB moved", *CARDS)
    for name, (run, bare_flops) in cases.items():
        with Work() as work:
            run()
        counts = [f"{count:,}" for count in (work.operations, work.counts["launches"], work.syncs)]
        amounts = [f"{float(f'{work.counts[kind] / 1e9:.2g}'):,g}" for kind in ("float32", "float64", "bytes")]
        line(name, *counts, *amounts, *(work.estimate(card, bare_flops) for card in CARDS))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, help="holds MNIST/raw and mnist28.npz; else only the batch is counted")
    parser.add_argument("--images", type=int, default=60_000)
    arguments = parser.parse_args()
    if arguments.data_dir:
        single_cases(arguments.data_dir, arguments.images)
        print()
    batch_of_studies()


if __name__ == "__main__":
    main()

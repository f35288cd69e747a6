"""Time and peak memory on large inputs, and on those that are worst for the tree. Reading the peak needs Linux."""

import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from public_data import mnist
from simulating import header, line
from speed import as_text

import lets_torch as lets


def gaussian(rows, columns):
    return np.random.default_rng(0).standard_normal((rows, columns), np.float32)


def tight_clusters():
    return gaussian(200, 28).repeat(100, 0) + 1e-4 * gaussian(20_000, 28)


def raw_images(rows):
    images, _ = mnist()
    return images[:rows].reshape(rows, -1)


def noise_images():
    return np.random.default_rng(0).integers(256, size=(20_000, 32, 32, 3), dtype=np.uint8)


def memory_map():
    with tempfile.TemporaryFile() as file:
        pool = np.memmap(file, np.float32, "w+", shape=(1_000_000, 128))
    np.random.default_rng(0).standard_normal(dtype=np.float32, out=pool)
    return pool


def tree(points):
    lets.spanning_tree(points, seed=0, device="cpu")


def whole_test(points, **options):
    lets.two_sample_test(points[::2], points[1::2], permutations=999, seed=0, device="cpu", **options)


def study(pool):
    lets.label_efficient_test(pool, lambda rows: pool[rows, 0] > np.sin(rows), lets.Adaptive(200), device="cpu")


# Each case has a function that makes its input, and the work to do on that.
CASES = {
    "Tree, 6,000 raw images": (partial(raw_images, 6000), tree),
    "Tree, 60,000 raw images": (partial(raw_images, 60_000), tree),
    "Tree, 200,000 x 28": (partial(gaussian, 200_000, 28), tree),
    "Tree, 20,000 x 28 in tight clusters": (tight_clusters, tree),
    "Tree, 1,000,000 x 5": (partial(gaussian, 1_000_000, 5), tree),
    "Energy test, 20,000 raw images": (partial(raw_images, 20_000), partial(whole_test, test="energy")),
    "Fused test, 10,000 x 28": (partial(gaussian, 10_000, 28), partial(whole_test, test="fused")),
    "`image_features`, 20,000 images of 32 x 32": (noise_images, partial(lets.image_features, device="cpu")),
    "`Adaptive(200)`, 1,000,000 x 128, memory-mapped": (memory_map, study),
}


def megabytes(field):
    kilobytes = re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text()).group(1)
    return int(kilobytes) * 1024 / 1e6


def measure(name):
    """Return the seconds that a case takes, and its peak memory above the input, in megabytes."""
    make, work = CASES[name]
    values = make()
    # A small run takes the cost of imports and of compiling.
    work(values[:: len(values) // 300])
    # This resets the peak to what is resident now, which includes the input.
    Path("/proc/self/clear_refs").write_text("5")
    before = megabytes("VmRSS")
    start = time.perf_counter()
    work(values)
    return time.perf_counter() - start, megabytes("VmHWM") - before


def time_and_memory(run):
    header("Work", "Time", "Peak memory above the input")
    # Each case has a new process, so that it cannot reuse memory that another has freed.
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as processes:
        for name, (seconds, memory) in zip(CASES, processes.map(measure, CASES), strict=True):
            line(name, as_text(seconds), f"{memory:,.0f} MB")

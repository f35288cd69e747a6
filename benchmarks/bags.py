"""Subjects as bags of tiles: the power and the level of each pooling, and its cost on a million tiles."""

import tempfile
import threading
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.stats import binom
from simulating import arrays, header, line, main

import lets_torch as lets
from lets_torch.planning.power import simulate
from lets_torch.preprocessing.metadata import POOLINGS
from lets_torch.seeds import stream

DESIGN = lets.Adaptive(40, permutations=999)
LEVEL_TRIALS = 500


@dataclass(frozen=True)
class Bags:
    """Bags of MNIST codes without one random digit. Each bag of group 1 has `odd` tiles of that digit.

    `shift` moves all tiles of group 1 in a random direction, in standard deviations of a column. `sizes` holds each
    group's least and greatest number of tiles. No tile is used twice.
    """

    path: Path
    bags: int = 200
    sizes: tuple = ((100, 100), (100, 100))
    odd: int = 0
    shift: float = 0.0
    pooling: str = "mean"

    def __call__(self, rng):
        stored = arrays(self.path)
        # The pooling's constants were chosen on the first 30,000 images.
        codes = stored["features"][30_000:].astype(np.float32)
        is_odd_digit = stored["digits"][30_000:] == rng.integers(10)
        groups = rng.permutation(self.bags) % 2
        least, most = np.array(self.sizes)[groups].T
        subjects = np.repeat(np.arange(self.bags), rng.integers(least, most + 1))
        labels = groups[subjects]

        rows = rng.choice(np.flatnonzero(~is_odd_digit), len(subjects), replace=False)
        place_in_bag = np.arange(len(subjects)) - np.searchsorted(subjects, subjects)
        is_odd = (labels == 1) & (place_in_bag < self.odd)
        rows[is_odd] = rng.choice(np.flatnonzero(is_odd_digit), is_odd.sum(), replace=False)
        direction = rng.normal(size=codes.shape[1])
        step = self.shift * codes.std(0) * direction / np.linalg.norm(direction)
        return codes[rows] + labels[:, None] * step, labels, {"subjects": subjects, "pooling": self.pooling}


def study_rate(problem, trials, run):
    (estimate,) = simulate(problem, [(DESIGN, trials)], run)
    return estimate.power


def all_labels_rate(problem, trials, run):
    rejections = 0
    for number in range(trials):
        tiles, labels, given = problem(stream(run.seed, "pool", number))
        order = labels.argsort(kind="stable")
        x, y = np.split(tiles[order], [(labels == 0).sum()])
        options = {"subjects": given["subjects"][order], "pooling": given["pooling"], "device": run.device}
        result = lets.two_sample_test(x, y, test="fused", permutations=199, standardize=True, seed=number, **options)
        rejections += result.reject
    return rejections / trials


def power(run, data_dir):
    plain = Bags(data_dir / "mnist28.npz")
    cases = {
        "2 odd tiles": (replace(plain, odd=2), 200),
        "5 odd tiles": (replace(plain, odd=5), 100),
        "All tiles shifted by 0.14 SD": (replace(plain, shift=0.14), 100),
    }
    header("Power with 40 labels", "Trials", "mean", "prototypes")
    for name, (problem, trials) in cases.items():
        rates = [study_rate(replace(problem, pooling=pooling), trials, run) for pooling in ("mean", "prototypes")]
        line(name, trials, *(f"{rate:.3f}" for rate in rates))


def all_labels(run, data_dir):
    problem = Bags(data_dir / "mnist28.npz", bags=100, odd=2)
    header("Power in 100 fused tests of 100 bags", "mean", "prototypes")
    rates = [all_labels_rate(replace(problem, pooling=pooling), 100, run) for pooling in ("mean", "prototypes")]
    line("2 odd tiles", *(f"{rate:.2f}" for rate in rates))


def level(run, data_dir):
    sizes = {"5 to 25 tiles against 15 to 45": ((5, 25), (15, 45)), "10 tiles in each": ((10, 10), (10, 10))}
    header(f"False alarms in {LEVEL_TRIALS} pools of 100 bags", "Test", *POOLINGS)
    for name, ranges in sizes.items():
        problems = [Bags(data_dir / "mnist28.npz", bags=100, sizes=ranges, pooling=pooling) for pooling in POOLINGS]
        for test, rate in {"40 labels": study_rate, "All labels": all_labels_rate}.items():
            line(name, test, *(f"{rate(problem, LEVEL_TRIALS, run):.3f}" for problem in problems))
    print("A valid test exceeds this once in a thousand runs:", binom.ppf(0.999, LEVEL_TRIALS, 0.05) / LEVEL_TRIALS)


def anonymous_bytes():
    """Return the memory that no file backs, so that a memory map's pages do not count. This needs Linux."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.partition("RssAnon:")[2].split()[0])


def cost_of(work, *arguments):
    """Return the CPU seconds that the work takes, and the most anonymous memory of the process meanwhile."""
    readings = []
    is_done = threading.Event()

    def watch():
        while not is_done.wait(0.01):
            readings.append(anonymous_bytes())

    watcher = threading.Thread(target=watch)
    start = time.process_time()
    watcher.start()
    try:
        work(*arguments)
    finally:
        is_done.set()
        watcher.join()
    return time.process_time() - start, max(readings)


def growth(run, _):
    """The tiles are written to a file of 3 GB in the temporary folder, which TMPDIR names."""

    def study(tiles, pooling):
        subjects = np.arange(len(tiles)) // 1000
        options = {"subjects": subjects, "pooling": pooling, "seed": run.seed, "device": run.device}
        lets.label_efficient_test(tiles, lambda rows: subjects[rows] % 2, DESIGN, **options)

    rng = stream(run.seed, "tiles")
    kinds = rng.standard_normal((50, 768), np.float32)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tiles.npy"
        written = np.lib.format.open_memmap(path, "w+", np.float32, (1_000_000, 768))
        for bag in np.split(written, 1000):
            bag[:] = kinds[rng.integers(50, size=1000)] + rng.standard_normal((1000, 768), np.float32)
        written.flush()
        tiles = np.load(path, mmap_mode="r")
        header("Bags of 1,000 x 768", "Pooling", "CPU seconds", "Most anonymous memory of the process, MB")
        for bags, pooling in [(250, "prototypes"), (500, "prototypes"), (1000, "prototypes"), (1000, "mean")]:
            seconds, memory = cost_of(study, tiles[: 1000 * bags], pooling)
            line(f"{bags:,}", pooling, f"{seconds:.0f}", f"{memory / 1e6:.0f}")


if __name__ == "__main__":
    main(__doc__, {"power": power, "all-labels": all_labels, "level": level, "growth": growth})

"""How often the warnings about a pool cry wolf on real tables, and how often they catch a planted threat."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
import pandas as pd
from problems import Sites, Visits
from scipy.signal import lfilter

import lets_torch as lets
from lets_torch.diagnostics.diagnose import diagnose
from lets_torch.preprocessing.features import Features
from lets_torch.preprocessing.pipeline import read_features

POOL = 2000


def tables(folder: Path) -> Iterator[tuple[str, np.ndarray, list[str] | None]]:
    for path in sorted(folder.glob("*.npz")):
        stored = np.load(path)
        yield path.stem, stored["features"], stored["columns"].tolist() if "columns" in stored else None


def pool_of(values: np.ndarray, rng: np.random.Generator, size: int = POOL) -> np.ndarray:
    return values[rng.choice(len(values), size, replace=False)]


def false_alarms(folder: Path, trials: int) -> None:
    print(f"| Table | Whole, named | Whole, unnamed | Pools of {POOL:,} | Pools of 200 |\n|---|---|---|---|---|")
    said = []
    for name, values, columns in tables(folder):
        rng = np.random.default_rng(0)
        whole = [diagnose(Features(values, names=names)) for names in (columns, None)]
        cells = [str(len(found)) for found in whole]
        for size in (POOL, 200):
            pools = [diagnose(Features(pool_of(values, rng, size), names=columns)) for _ in range(trials)]
            cells.append(f"{sum(map(bool, pools))} of {trials}")
            whole += [next(filter(None, pools), [])]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        said += [f"{name}: {warning.text}" for found in whole for warning in found]
    print("", *dict.fromkeys(said), sep="\n")


def from_files(folder: Path) -> None:
    """Every warning that the start of a study raises, with each table saved as CSV."""
    counts = []
    for name, values, columns in tables(folder):
        if values.ndim != 2:
            continue
        with TemporaryDirectory() as scratch, warnings.catch_warnings(record=True, action="always") as caught:
            names = columns or [f"x{column}" for column in range(values.shape[1])]
            pd.DataFrame(values, columns=names).to_csv(f"{scratch}/t.csv", index=False)
            lets.Study.create(f"{scratch}/study", f"{scratch}/t.csv", lets.Adaptive(40))
        counts.append(len(caught))
        for warning in caught:
            print(f"{name}: {warning.message}")
    print(f"As CSV files, {np.count_nonzero(counts)} of {len(counts)} tables drew {sum(counts)} warnings.")


def from_two_frames(folder: Path, trials: int) -> None:
    """How often a column is said to go with its source, when two frames are random rows of one table."""
    rng = np.random.default_rng(0)
    warned = []
    for _, values, columns in tables(folder):
        if values.ndim != 2:
            continue
        for size in rng.choice([20, 60, 300], trials):
            frame = pd.DataFrame(pool_of(values, rng, 2 * size), columns=columns)
            with warnings.catch_warnings(action="ignore"):
                found = diagnose(read_features([frame[:size], frame[size:]]))
            warned.append(any("goes with the source" in warning.text for warning in found))
    print(f"Of {len(warned)} random pairs of frames, {sum(warned)} had a column that went with its source.")


def time_order(trials: int) -> None:
    """How often rows draw the warning of runs, when each column is an autoregressive series."""
    correlations = (0, 0.3, 0.5, 0.7)
    print(f"| Warned, of {trials} | {' | '.join(map(str, correlations))} |\n|---|---|---|---|---|")
    rng = np.random.default_rng(0)
    for rows, columns in ((60, 4), (120, 4), (300, 4), (300, 1), (2000, 4)):
        counts = []
        for correlation in correlations:
            pools = lfilter([1], [1, -correlation], rng.normal(size=(trials, rows, columns)), axis=1)
            counts.append(sum(any("follow each other" in each.text for each in diagnose(Features(p))) for p in pools))
        print(f"| {rows:,} x {columns} | {' | '.join(map(str, counts))} |", flush=True)


def copied(values, rng, share, noise=0.0):
    pool = pool_of(values, rng).astype(np.float32)
    count = int(share * POOL)
    pool[:count] = pool[-count:] + noise * pool.std(0) * rng.standard_normal(pool[:count].shape, np.float32)
    return rng.permutation(pool)


def with_column(values, rng, cells):
    return np.column_stack([cells, pool_of(values, rng)])


def with_site(values, rng):
    """Four sites, each of which moves every column by a normal amount of one standard deviation."""
    pool, sites = pool_of(values, rng), rng.integers(4, size=POOL)
    return np.column_stack([sites, pool + (pool.std(0) * rng.normal(size=(4, pool.shape[1])))[sites]])


def made_up(draw, rng, *, column, shuffled):
    features, _, metadata = draw(rng)
    features = np.column_stack([*metadata.values(), features]) if column else features
    return rng.permutation(features) if shuffled else features


IN_REAL_TABLES = {
    "2% of the rows copied": ("duplicate", lambda values, rng: copied(values, rng, 0.02)),
    "20% copied": ("duplicate", lambda values, rng: copied(values, rng, 0.2)),
    "20% copied, with noise of 0.05 SD": ("duplicate", lambda values, rng: copied(values, rng, 0.2, 0.05)),
    "A running number, shuffled": ("running", lambda values, rng: with_column(values, rng, rng.permutation(POOL))),
    "A spreadsheet's dates": ("date", lambda values, rng: with_column(values, rng, rng.integers(45000, 45700, POOL))),
    "A site that moves every column": ("site", with_site),
}
MADE_UP = {
    "Visits, in order": ("subjects=", Visits(), False, False),
    "Visits, shuffled": ("subjects=", Visits(), False, True),
    "Visits, shuffled, with the subject's number": ("subject's id", Visits(), True, True),
    "Sites, with the site's number": ("strata=", Sites(), True, False),
}


def catches(folder: Path, trials: int) -> None:
    def caught(word, pools):
        return sum(any(word in warning.text for warning in diagnose(Features(pool))) for pool in pools)

    print("| Planted, with no column names | Caught | Mostly missed in |\n|---|---|---|")
    real = {name: values for name, values, _ in tables(folder)}
    for title, (word, plant) in IN_REAL_TABLES.items():
        rng, each = np.random.default_rng(0), max(1, trials // 10)
        fitting = {name: values for name, values in real.items() if values.ndim == 2 or word == "duplicate"}
        counts = {name: caught(word, (plant(values, rng) for _ in range(each))) for name, values in fitting.items()}
        missed = ", ".join(name for name, count in counts.items() if count < each / 2)
        print(f"| {title} | {sum(counts.values())} of {each * len(counts)} | {missed} |", flush=True)
    for title, (word, draw, column, shuffled) in MADE_UP.items():
        rng = np.random.default_rng(0)
        pools = (made_up(draw, rng, column=column, shuffled=shuffled) for _ in range(trials))
        print(f"| {title} | {caught(word, pools)} of {trials} | |", flush=True)


def cost() -> None:
    rng = np.random.default_rng(0)
    for rows, repeats in ((POOL, 50), (1_000_000, 3)):
        measurements = rng.standard_normal((rows, 30), np.float32)
        for kind, values in {"measurements": measurements, "whole numbers": (3 * measurements).round()}.items():
            start = process_time()
            for _ in range(repeats):
                diagnose(Features(values))
            print(f"{rows:,} x 30 {kind}: {1000 * (process_time() - start) / repeats:.1f} ms of processor time")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-dir", type=Path, default=Path("data/real"), help="holds a .npz for each table")
    parser.add_argument("--trials", type=int, default=50, help="0 only reads the whole tables")
    arguments = parser.parse_args()
    from_files(arguments.data_dir)
    if arguments.trials == 0:
        return
    from_two_frames(arguments.data_dir, arguments.trials)
    time_order(10 * arguments.trials)
    false_alarms(arguments.data_dir, arguments.trials)
    catches(arguments.data_dir, arguments.trials)
    cost()


if __name__ == "__main__":
    main()

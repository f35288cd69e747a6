"""What the simulating benchmarks share. Finished trials are kept in --store, so a run can be resumed."""

import argparse
from dataclasses import dataclass
from functools import cache, lru_cache, partial, wraps
from pathlib import Path

import numpy as np

from lets_torch.planning.power import Run


def main(description, parts):
    """Run the parts that the command line names. Each is called with a `Run` and the data folder."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--data-dir", type=Path, default=Path("data"), help="as in docs/results.md")
    parser.add_argument("--store", type=Path, default=Path("results/trials"), help="empty it after changing the code")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    run = Run(arguments.seed, arguments.jobs, device=arguments.device, store=arguments.store)
    for part in arguments.parts:
        parts[part](run, arguments.data_dir)


class Trial:
    """One study of a batch of `trials`, under one design."""

    def __init__(self, trials, number, design, results):
        self.features = trials.samples[number].features
        self.answer = trials.samples[number].answer
        self.ledger = lambda: trials.ledgers(design)[number]
        self.result = lambda: results()[number]


def each_trial(measure):
    """Turn a function of one `Trial` and its design into one of a whole batch, as `measure_trials` takes it."""

    @wraps(measure)
    def of_batch(trials, design):
        results = cache(partial(trials.results, design))
        return [measure(Trial(trials, number, design, results), design) for number in range(len(trials.samples))]

    return of_batch


def header(*titles):
    line(*titles)
    print("|" + "---|" * len(titles))


def line(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def title(design):
    """A design with the options that matter here."""
    plain = type(design)(design.budget)
    names = ("rounds", "batch", "spares", "outcome", "stop_early", "confirm", "pvalue")
    changed = [name for name in names if getattr(design, name, None) != getattr(plain, name, None)]
    options = [str(design.budget), *(f"{name}={getattr(design, name)!r}" for name in changed)]
    return f"{type(design).__name__}({', '.join(options)})".replace("'", '"')


@dataclass(frozen=True)
class Blind:
    """A problem whose metadata are kept from the design."""

    problem: object

    def __call__(self, rng):
        return self.problem(rng)[:2]


@dataclass(frozen=True)
class RealTable:
    """2,000 random rows. `hint` is 1 or -1 for the file's own, or "random"; `earlier` counts random labels."""

    path: Path
    labels: str = "labels"
    hint: object = None
    earlier: int = 0

    def __call__(self, rng):
        stored = arrays(self.path)
        rows = rng.choice(len(stored["labels"]), 2000, replace=False)
        labels, metadata = stored[self.labels][rows], {}
        if self.hint:
            metadata["hint"] = rng.normal(size=2000) if self.hint == "random" else self.hint * stored["hint"][rows]
        if self.earlier:
            metadata["earlier"] = dict(enumerate(labels[: self.earlier].tolist()))
        return stored["features"][rows], labels, metadata


@dataclass(frozen=True)
class ModelledTable:
    """Random rows of a file in DATA/tables, with labels redrawn from its `chance`, or else with its own."""

    path: Path
    redrawn: bool = True

    @property
    def random_rows_need(self):
        return int(arrays(self.path)["random_rows_need"])

    @property
    def budget(self):
        """A quarter of the labels that random rows need."""
        return max(16, self.random_rows_need // 8 * 2)

    def rows(self, rng):
        size = len(arrays(self.path)["labels"])
        return rng.permutation(size)[: min(2000, 2 * size // 3)]

    def __call__(self, rng):
        stored, rows = arrays(self.path), self.rows(rng)
        labels = rng.random(len(rows)) < stored["chance"][rows] if self.redrawn else stored["labels"][rows]
        return stored["features"][rows], labels.astype(int)


def table_paths(data_dir, *, held_out):
    """The tables that come from a package are kept out of all tuning. The others come from GitHub."""
    rows = [line.split("|") for line in (data_dir / "tables" / "SOURCES.md").read_text().splitlines()]
    paths = {data_dir / "tables" / f"{row[1].strip()}.npz": "GitHub" not in row[6] for row in rows if len(row) > 7}
    return [path for path, is_held_out in paths.items() if path.exists() and is_held_out == held_out]


@lru_cache(maxsize=1)
def arrays(path):
    return dict(np.load(path))

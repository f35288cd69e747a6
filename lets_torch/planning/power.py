"""How often designs reject, over many simulated pools: in this process, in several, or on a Dask cluster."""

import json
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
import torch
from scipy.stats import binomtest
from threadpoolctl import ThreadpoolController

from ..advice import install_advice
from ..designs.design import Design, check_design
from ..devices import Device, resolve_device
from ..feedback import NamedProgress
from ..options import Progress, check_count
from ..seeds import child_seed, resolve_seed, stream
from ..version import __version__
from .trials import Draw, Trials, sample_batches

Cells = Sequence[tuple[Design, int]]
Measure = Callable[[Trials, Design], Sequence[Sequence[float]]]
"""Gives some numbers for each trial of a batch."""

# The studies in a batch. A CPU gains little from more, and small batches keep all its cores busy.
_CPU_BATCH = 10
_ACCELERATOR_BATCH = 200


@dataclass(frozen=True, eq=False)
class PowerEstimate:
    """What `estimate_power` returns.

    Attributes
    ----------
    power, interval
        The share of trials that rejected, and its 95% Wilson interval.
    mean_labels, trials
        The labels that a trial used on average, and the number of trials.
    pvalues, labels_used : array
        The p-value of each trial, and the number of labels that it used.

    Examples
    --------
    >>> import lets_torch as lets
    >>> def draw(rng):
    ...     return rng.normal(size=(100, 2)), rng.integers(2, size=100)
    >>> lets.estimate_power(draw, lets.Adaptive(20), trials=3).labels_used
    array([20, 20, 20])
    """

    power: float
    interval: tuple[float, float]
    mean_labels: float
    trials: int
    pvalues: np.ndarray = field(repr=False)
    labels_used: np.ndarray = field(repr=False)

    @classmethod
    def of(cls, pvalues: np.ndarray, labels_used: np.ndarray, alpha: float) -> "PowerEstimate":
        count = binomtest(int((pvalues <= alpha).sum()), len(pvalues))
        low, high = map(float, count.proportion_ci(method="wilson"))
        return cls(float(count.statistic), (low, high), float(labels_used.mean()), len(pvalues), pvalues, labels_used)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and all(map(np.array_equal, vars(self).values(), vars(other).values()))


@dataclass(frozen=True)
class Run:
    """How to run trials. Finished ones are kept in the folder `store`, if there is one, and never run twice."""

    seed: int = 0
    n_jobs: int = 1
    scheduler: str | None = None
    device: Device = None
    store: Path | None = None
    progress: Progress | None = None

    @property
    def processes(self) -> int:
        """-1 means every core only on the CPU: on a GPU each process would load a context of its own."""
        is_default = self.n_jobs == -1 and self.scheduler is None
        return 1 if is_default and resolve_device(self.device).type != "cpu" else self.n_jobs

    @property
    def batch_size(self) -> int:
        """The number of studies that run side by side. A cluster's workers count as CPUs unless a device is named."""
        if self.scheduler is None:
            is_cpu = resolve_device(self.device).type == "cpu"
        else:
            is_cpu = torch.device(self.device or "cpu").type == "cpu"
        return _CPU_BATCH if is_cpu else _ACCELERATOR_BATCH


@dataclass(frozen=True)
class SimulationSettings:
    """How many trials a simulation runs, and how it runs them.

    `appendix_trials` is for the slow cells beyond the main figures. `quick` thins the grids as well.
    """

    trials: int = 200
    appendix_trials: int = 200
    quick: bool = False
    run: Run = field(default_factory=Run)
    progress: NamedProgress | None = None

    def simulate(self, name: str, draw: Draw, cells: Cells) -> list[PowerEstimate]:
        return simulate(draw, cells, replace(self.run, progress=self.progress and partial(self.progress, name)))


def rate_columns(estimate: PowerEstimate) -> dict[str, Any]:
    low, high = estimate.interval
    counts = {"trials": estimate.trials, "rejections": round(estimate.power * estimate.trials)}
    return counts | {"rate": estimate.power, "low": low, "high": high, "mean_labels": estimate.mean_labels}


def estimate_power(
    draw: Draw,
    design: Design,
    *,
    trials: int = 200,
    seed: int | None = 0,
    n_jobs: int = 1,
    scheduler: str | None = None,
    device: Device = None,
    progress: Progress | None = None,
) -> PowerEstimate:
    """Estimate the power of `design`, as the share of simulated pools on which it finds a difference.

    Parameters
    ----------
    draw : callable
        `draw(rng)` returns a pool's features and all its labels. It may add a dictionary of `subjects`, `strata`,
        `covariates`, `hint`, `earlier` and `irregular`, as in `label_efficient_test`.
    design : Adaptive, Sequential or ThreeStage
        The design to run on each pool.
    trials : int, default 200
        The number of pools.
    seed : int or None, default 0
        Each trial gets its own seed from this, so the numbers are the same however the trials are spread.
    n_jobs : int, default 1
        The number of processes on this machine. -1 takes every core, or one process if the device is a GPU.
    scheduler : str, optional
        The address of a Dask cluster to use instead.
    device : str or torch.device, optional
        Where to compute. By default that is CUDA, if there is one.
    progress : callable, optional
        Called with the trials done and their total.

    Returns
    -------
    PowerEstimate

    Examples
    --------
    >>> import lets_torch as lets
    >>> def draw(rng):
    ...     labels = rng.integers(2, size=300)
    ...     return rng.normal(size=(300, 3)) + 2 * labels[:, None], labels
    >>> lets.estimate_power(draw, lets.Adaptive(30), trials=5).power
    1.0
    """
    check_design(design)
    check_count("trials", trials)
    return simulate(draw, [(design, trials)], Run(resolve_seed(seed), n_jobs, scheduler, device, None, progress))[0]


def simulate(draw: Draw, cells: Cells, run: Run) -> list[PowerEstimate]:
    """Return an estimate for each design with its number of trials. The designs meet the same pools."""
    estimates = []
    for table, (design, _) in zip(measure_trials(draw, cells, run, Trials.verdicts), cells, strict=True):
        estimates.append(PowerEstimate.of(table[:, 0], table[:, 1].astype(np.int64), design.alpha))
    return estimates


class _Task(NamedTuple):
    """The `trials` that are run as one batch, and the numbers of the cells whose designs are `due` on them."""

    trials: list[int]
    due: tuple[int, ...]


def measure_trials(draw: Draw, cells: Cells, run: Run, measure: Measure) -> list[np.ndarray]:
    """Return, for each design, a table with the numbers that `measure` takes from each of its trials."""
    designs = [design for design, _ in cells]
    keys = [joblib.hash(repr(design))[:12] for design in designs]
    # Only a stored run needs a `draw` that can be pickled, which a closure cannot.
    log = run.store and run.store / f"{joblib.hash((draw, run.seed, __version__, measure.__name__))}.jsonl"
    finished = _read_log(log)
    tasks = _tasks(cells, keys, finished, run.batch_size)
    total = sum(len(task.trials) for task in tasks)
    done = 0
    work = partial(_run_task, measure, draw, designs, run.seed, run.device)
    for task, by_trial in run_tasks(work, tasks, n_jobs=run.processes, scheduler=run.scheduler):
        for trial, measured in zip(task.trials, by_trial, strict=True):
            by_key = {keys[cell]: numbers for cell, numbers in zip(task.due, measured, strict=True)}
            finished.update({(trial, key): numbers for key, numbers in by_key.items()})
            _append_log(log, trial, by_key)
            done += 1
            if run.progress:
                run.progress(done, total)
    tables = []
    for (_, trials), key in zip(cells, keys, strict=True):
        tables.append(np.array([finished[trial, key] for trial in range(trials)]))
    return tables


def _tasks(cells: Cells, keys: list[str], finished: Collection[tuple[int, str]], batch_size: int) -> list[_Task]:
    """Return the work that is left. Batches go by the trials' numbers, however many processes will share them."""
    batches: dict[tuple[int, tuple[int, ...]], list[int]] = {}
    for trial in range(max(trials for _, trials in cells)):
        wanted = [cell for cell, (_, trials) in enumerate(cells) if trial < trials]
        due = tuple(cell for cell in wanted if (trial, keys[cell]) not in finished)
        if due:
            batches.setdefault((trial // batch_size, due), []).append(trial)
    return [_Task(trials, due) for (_, due), trials in batches.items()]


def _run_task(
    measure: Measure, draw: Draw, designs: Sequence[Design], seed: int, device: Device, task: _Task
) -> list[tuple[Sequence[float], ...]]:
    """Return, for each of the task's trials, what `measure` takes from it under each design that is due."""
    draws = ((draw(stream(seed, "pool of trial", trial)), child_seed(seed, "trial", trial)) for trial in task.trials)
    by_trial: list[tuple[Sequence[float], ...]] = []
    for samples in sample_batches(draws):
        trials = Trials(samples, seed, device)
        by_design = [measure(trials, designs[cell]) for cell in task.due]
        by_trial += zip(*by_design, strict=True)
    return by_trial


def _read_log(log: Path | None) -> dict[tuple[int, str], Sequence[float]]:
    finished = {}
    for line in log.read_text().splitlines() if log and log.exists() else []:
        try:
            trial, measured = json.loads(line)
        except ValueError:  # cut short by an interruption
            continue
        finished.update({(trial, key): numbers for key, numbers in measured.items()})
    return finished


def _append_log(log: Path | None, trial: int, measured: Mapping[str, Sequence[float]]) -> None:
    if log:
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("a") as file:
            file.write("\n" + json.dumps([trial, measured]))


def run_tasks(
    work: Callable[[Any], Any], tasks: Sequence[Any], *, n_jobs: int = 1, scheduler: str | None = None
) -> Iterator[tuple[Any, Any]]:
    """Yield each task with the answer of `work`, in the order in which they finish. No answer depends on where."""
    if scheduler is not None:
        return _on_cluster(work, tasks, scheduler)
    parallel = joblib.Parallel(n_jobs, return_as="generator_unordered")
    return parallel(joblib.delayed(_answered)(work, task) for task in tasks)


def _on_cluster(work: Callable[[Any], Any], tasks: Sequence[Any], scheduler: str) -> Iterator[tuple[Any, Any]]:
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise ImportError(f"A scheduler needs Dask. {install_advice('dask')}") from error
    with Client(scheduler, set_as_default=False, timeout=20) as client:
        # Scattered data would die with its worker; the result of a task can be made again.
        shared = client.submit(_identity, work, pure=False)
        futures = [client.submit(_answered, shared, task, pure=False) for task in tasks]
        for future in as_completed(futures, loop=client.loop):
            yield future.result()


def _identity(value: Any) -> Any:
    return value


def _answered(work: Callable[[Any], Any], task: Any) -> tuple[Any, Any]:
    with _one_thread():
        return task, work(task)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def _one_thread() -> Iterator[None]:
    """The thread count changes the order of sums, and through it a close call between two rows."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _thread_pools().limit(limits=1):
            yield
    finally:
        torch.set_num_threads(threads)

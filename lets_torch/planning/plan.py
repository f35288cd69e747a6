"""How many labels a study will need."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import fields, replace
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

from ..designs.design import Design
from ..devices import Device, resolve_device
from ..feedback import SILENT, Feedback, NamedProgress
from ..io.read_options import ReadOptions
from ..preprocessing.labels import Label, as_list
from ..preprocessing.metadata import GivenMetadata
from ..seeds import resolve_seed
from ..study.design_options import DesignOptions
from ..vision.model_choice import ModelOptions
from .effect_size import EffectSize
from .plan_result import Plan
from .power import Run
from .simulation import TRIALS, make_plan


def plan(
    design: Design | str | Sequence[Design | str] | None = None,
    features: Any = None,
    effect_size: float | None = None,
    pilot: Any = None,
    *,
    group_column: str | None = None,
    groups: Sequence[Label] | None = None,
    earlier: int | Mapping[int, Label] | str | PathLike[str] | None = None,
    pool_size: int | None = None,
    budgets: int | Iterable[int] | None = None,
    power: float = 0.8,
    trials: int = TRIALS,
    seed: int | None = 0,
    n_jobs: int = 1,
    scheduler: str | None = None,
    device: Device = None,
    progress: NamedProgress | None = None,
    **options: Any,
) -> Plan:
    """Simulate a study, to see how many labels and trips to the lab it needs. `lets-torch plan` does the same.

    Give your pool as `features`, and either an `effect_size` or a `pilot`.

    Parameters
    ----------
    design : Adaptive, Sequential or ThreeStage, a name such as "adaptive", or a list of those, optional
        By default, every design that can run.
    features : array, tensor, data frame, path, data set or loader, optional
        The unlabelled pool. Without it, pools are made up or drawn from the pilot.
    effect_size : float, optional
        Cohen's d: the groups lie this many standard deviations apart in one column.
    pilot : data frame or path, or a tuple of features and labels, optional
        Labelled random rows, with the pool's columns.
    group_column : str, optional
        The column of a pilot's table that holds its labels.
    groups : pair of labels, optional
        The two groups to compare, if that column holds more.
    earlier : int, dict or path, optional
        Labels bought before, to see what they save: a number of random ones or, with `features`, real ones by
        position or in a sheet or study. Real ones can stand in for the pilot.
    pool_size : int, optional
        By default all of `features`, two thirds of the pilot, or 2,000.
    budgets : list of int, optional
        By default they rise to the design's own budget or, for a name, until the curve has `power`.
    power : float, default 0.8
        The chance of finding the difference that you want.
    trials : int, default 200
        The simulated studies at each budget.
    seed, n_jobs, scheduler, device
        As in `estimate_power`.
    progress : callable, optional
        Called with what is being simulated, the trials done and their total.
    **options
        The command's other options. `subjects`, `strata`, `covariates`, `hint`, `model`, `size` and those for reading
        are as in `label_efficient_test`. With an effect size, `share` is the smallest group's share, `shift` is half of
        d, and `dimensions` counts made-up features. Designs that go by name take `alpha`, `rounds` and the like.

    Returns
    -------
    Plan

    Examples
    --------
    >>> import lets_torch as lets
    >>> from sklearn.datasets import load_diabetes
    >>> pool = load_diabetes().data
    >>> lets.plan(lets.Adaptive(60), pool, effect_size=2, budgets=[60], trials=2).table["power"].tolist()
    [1.0]
    """
    effect, designs, given, reading, images = (
        {item.name: options.pop(item.name) for item in fields(group) if item.name in options}
        for group in (EffectSize, DesignOptions, GivenMetadata, ReadOptions, ModelOptions)
    )
    if options:
        raise TypeError(f"plan() got an unexpected keyword argument {next(iter(options))!r}")
    notes: list[str] = []
    bar = (lambda: nullcontext(progress)) if progress else SILENT.progress_bar
    planned = make_plan(
        design if design is None or isinstance(design, list | tuple) else [design],  # type: ignore[list-item]
        DesignOptions(**designs),
        effect=EffectSize(effect_size=effect_size, **effect),
        pilot=tuple(map(_path_or_value, pilot)) if isinstance(pilot, tuple) else _path_or_value(pilot),
        group_column=group_column,
        groups=None if groups is None else list(map(str, as_list(groups))),
        features=_path_or_value(features),
        earlier=int(earlier or 0) if isinstance(earlier, Integral | None) else _path_or_value(earlier),
        pool_size=pool_size,
        given=GivenMetadata(**given),
        reading=ReadOptions(**reading),
        images=ModelOptions(**images),
        budgets=budgets,
        power=power,
        trials=trials,
        # The workers of a cluster have default devices of their own.
        run=Run(resolve_seed(seed), n_jobs, scheduler, device if scheduler else resolve_device(device, features)),
        feedback=Feedback(lambda *said: notes.extend(map(str, said)), bar),
    )
    return replace(planned, notes=tuple(notes))


def _path_or_value(source: Any) -> Any:
    return Path(source) if isinstance(source, str | PathLike) else source

"""How many labels a study will need, and how many trips to the lab."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, fields, replace
from functools import partial
from math import ceil
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import binomtest

from ..advice import option_name, setting
from ..designs.adaptive import Adaptive
from ..designs.design import Design, check_design
from ..designs.slots import Layout
from ..designs.units import find_units
from ..devices import Device, resolve_device
from ..feedback import SILENT, Feedback, NamedProgress
from ..io.read_options import ReadOptions
from ..options import check_count, check_fraction
from ..preprocessing.labels import Label, as_list
from ..preprocessing.metadata import GivenMetadata, RowMetadata, checked_metadata
from ..seeds import resolve_seed, stream
from ..study.design_options import DesignOptions, most_batches
from ..vision.model_choice import ModelOptions
from .curves import Method, default_budgets, forecast, labels_needed, needed_text, power_curves
from .effect_size import EffectSize
from .pilots import Earlier, PilotReader
from .power import Run, SimulationSettings, measure_trials
from .scenarios import KeepingIrregular, Scenario, WithFailures
from .trials import Draw, Trials, unpacked

if TYPE_CHECKING:
    from ..report.style import Picture

TRIALS = 200
_DESIGN_NAMES = ("adaptive", "sequential", "three-stage")
# Curves that have no budget of their own end here at the latest.
_MOST_LABELS = 1280
# The numbers of rounds for which labels are set against trips.
_ROUNDS = (Adaptive.rounds, 2, 1)
# With strata, other simulated pools may leave more rows without a partner than the first one does.
_SAFE_SHARE = 0.9
# A simulated test gets as many permutations as put this many beyond its level, which is 999 at 0.05.
_PERMUTATIONS_IN_TAIL = 50
# With 4% failures, this share keeps nine studies in ten to their planned trips (benchmarks/lab.py).
_SUGGESTED_SPARES = 0.2


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Plan:
    """What `plan` returns. Print it to see all of it.

    Attributes
    ----------
    table : data frame
        The power curve that the command prints, with a row for each "method" and "budget". It has the numbers of
        "trials" and "rejections", the "power" with its range from "low" to "high", the "mean_labels" that were used,
        and the largest number of "batches".
    needed : data frame
        For each "method", the number of "labels" that gives `power`, its range from "low" to "high", and the largest
        number of "batches". If it equals the smallest budget that was tried, fewer labels may do. NaN means that no
        budget was enough.
    trips : data frame
        What fewer trips to the lab cost in labels. Each row is an `Adaptive` design with some number of "rounds", and
        has its "batches", the "labels" that it needs, and their "power" with its range from "low" to "high". That is
        the power that was asked for or, if it lies outside the budgets tried, the power at the nearest one.
    power : float
        The power that was asked for.
    assumptions, notes : tuple of str
        What was simulated, and what was assumed or changed in reading the input.

    Examples
    --------
    >>> import lets_torch as lets
    >>> lets.plan(lets.Adaptive(40), effect_size=2, budgets=[40], trials=2).trips["batches"].tolist()
    [7, 3, 2]
    """

    trips: pd.DataFrame
    power: float
    assumptions: tuple[str, ...]
    notes: tuple[str, ...] = ()
    _curves: pd.DataFrame
    _needed: pd.DataFrame
    _delays: Sequence[str] = ()

    @property
    def table(self) -> pd.DataFrame:
        return self._curves.drop(columns="problem").rename(columns={"rate": "power"}).round(3)

    @property
    def needed(self) -> pd.DataFrame:
        return self._needed[["method", "labels", "low", "high", "batches"]]

    @property
    def summary(self) -> str:
        """A text that gives the assumptions, the labels that each design needs, and the cost of fewer trips."""
        lines = ["Assumed:", *(f"- {sentence}" for sentence in self.assumptions)]
        lines += [self._needed_sentence(needed) for needed in self._needed.itertuples()]
        lines += self._delays
        lines.append("Each batch is a trip to the lab. The adaptive design trades labels for trips like this:")
        for row in self.trips.itertuples():
            trips = "1 trip" if row.batches == 1 else f"{row.batches} trips"
            rounds = setting("rounds", row.rounds)
            power = f"{row.power:.0%} power (range {row.low:.0%} to {row.high:.0%})"
            lines.append(f"- With {rounds}, {row.labels:,} labels in {trips} give {power}.")
        return "\n".join(lines)

    def _needed_sentence(self, needed: Any) -> str:
        sentence = f"{needed.method}: {needed_text(needed)} labels for {self.power:.0%} power"
        least = needed_text(needed._replace(labels=needed.low))
        most = needed_text(needed._replace(labels=needed.high))
        if least != most and needed.fewest_tried < needed.most_tried:
            sentence += f" (range {least} to {most})"
        if needed.labels > 0:
            sentence += f", in up to {needed.batches:,} batches"
        return f"{sentence}."

    def plot(self) -> "Picture":
        """Return the power curves as a Matplotlib figure."""
        from ..report.experiments import power_figure

        return power_figure(self._curves, self.power)

    def __repr__(self) -> str:
        return f"{self.table.to_string(index=False)}\n{self.summary}"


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
    failure_rate: float = 0,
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
        The designs to simulate. By default they are all that suit the data.
    features : array, tensor, data frame, path, data set or loader, optional
        The unlabelled pool. Without it, pools are made up or drawn from the pilot.
    effect_size : float, optional
        Cohen's d: the groups lie this many standard deviations apart in one column.
    pilot : data frame or path, or a tuple of features and labels, optional
        Randomly chosen rows that already have labels, with the same columns as the pool.
    group_column : str, optional
        The column of a pilot's table that holds its labels.
    groups : pair of labels, optional
        The two groups to compare, if that column holds more.
    earlier : int, dict or path, optional
        Labels that you already have, to see how much they save. Give a number of random labels or, with `features`, the
        labels themselves: a dictionary keyed by row position, a sheet or a study. Real labels can stand in for the
        pilot.
    pool_size : int, optional
        The number of rows in a simulated pool. By default it is all of `features`, or else two thirds of the pilot, or
        else 2,000.
    budgets : list of int, optional
        The numbers of labels to try. By default they rise to the design's own budget or, for a design given by name,
        until `power` is reached.
    power : float, default 0.8
        The chance of finding the difference that the study should have.
    failure_rate : float, default 0
        The share of samples that fail at random, such as 0.04. The summary then says what that costs in trips.
    trials : int, default 200
        The number of simulated studies at each budget.
    seed, n_jobs, scheduler, device
        As in `estimate_power`.
    progress : callable, optional
        Called with what is being simulated, the trials done and their total.
    **options
        The command's other options. `subjects`, `pooling`, `strata`, `covariates`, `hint`, `phrases`, `model` and the
        options for reading are as in `label_efficient_test`. With an effect size, `share` is the smallest group's share
        of the pool, and `dimensions` is the number of features in a made-up pool. `shift` is another way to give the
        effect size, as half of d. `effect_column` names the column that holds the effect, which may then be given as an
        `odds_ratio`. Designs that are given by name take `alpha`, `rounds` and their other options here.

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
    effect = EffectSize(effect_size=effect_size, **_taken(options, EffectSize))
    design_options = DesignOptions(**_taken(options, DesignOptions))
    given = GivenMetadata(**_taken(options, GivenMetadata))
    reading = ReadOptions(**_taken(options, ReadOptions))
    images = ModelOptions(**_taken(options, ModelOptions))
    if options:
        raise TypeError(f"plan() got an unexpected keyword argument {next(iter(options))!r}")
    if isinstance(design, str | Design):
        design = [design]
    if isinstance(earlier, Integral | None):
        earlier = int(earlier or 0)
    if scheduler is None:
        # The workers of a cluster have default devices of their own.
        device = resolve_device(device, features)

    notes: list[str] = []
    feedback = Feedback(lambda *said: notes.extend(map(str, said)))
    if progress:
        feedback = replace(feedback, progress_bar=lambda: nullcontext(progress))
    planned = make_plan(
        design,
        design_options,
        effect=effect,
        pilot=_as_path(pilot),
        group_column=group_column,
        groups=None if groups is None else list(map(str, as_list(groups))),
        features=_as_path(features),
        earlier=_as_path(earlier),
        pool_size=pool_size,
        given=given,
        reading=reading,
        images=images,
        budgets=budgets,
        power=power,
        failure_rate=failure_rate,
        trials=trials,
        run=Run(resolve_seed(seed), n_jobs, scheduler, device),
        feedback=feedback,
    )
    return replace(planned, notes=tuple(notes))


def _taken(options: dict[str, Any], group: type) -> dict[str, Any]:
    """Remove from `options`, and return, those that are fields of the dataclass `group`."""
    return {item.name: options.pop(item.name) for item in fields(group) if item.name in options}


def _as_path(source: Any) -> Any:
    """Return text as a path, also within a pair of features and labels, and anything else as it is."""
    if isinstance(source, tuple):
        return tuple(map(_as_path, source))
    return Path(source) if isinstance(source, str | PathLike) else source


class _Candidate(NamedTuple):
    """A `design` that a plan tries on the pools of a `scenario`, of which the first has this `layout`."""

    design: Design
    scenario: Scenario
    layout: Layout

    def most_batches(self, budget: float) -> int:
        """Return the trips that `budget` takes, or 0 if it is NaN because no budget was enough."""
        return most_batches(replace(self.design, budget=int(budget)), self.layout) if budget > 0 else 0


def make_plan(
    chosen: Sequence[str | Design] | None,
    options: DesignOptions,
    *,
    effect: EffectSize,
    pilot: Any,
    group_column: str | None,
    groups: Sequence[str] | None,
    features: Any,
    earlier: Earlier,
    pool_size: int | None,
    given: GivenMetadata,
    reading: ReadOptions,
    images: ModelOptions,
    budgets: int | Iterable[int] | None,
    power: float,
    failure_rate: float,
    trials: int,
    run: Run,
    feedback: Feedback = SILENT,
) -> Plan:
    """Return the plan for `lets.plan` and for the command. `options` go with designs that are `chosen` by name."""
    check_count(option_name("trials"), trials)
    check_fraction(option_name("power"), power)
    if failure_rate != 0:
        check_fraction(option_name("failure_rate"), failure_rate)
    if not isinstance(chosen, list | tuple | None):
        check_design(chosen)
    chosen = chosen or []
    listed_budgets = [] if budgets is None else _checked_budgets(budgets)
    own_budgets = [design.budget for design in chosen if isinstance(design, Design)]

    leading = _leading_design(chosen, options)
    reader = PilotReader(group_column, groups, leading, reading, given, run.seed, run.device, feedback, images)
    scenario = reader.scenario(effect, pilot, features, earlier, pool_size)
    if reading.irregular == "keep":
        scenario = scenario.wrapped(KeepingIrregular)
    if failure_rate:
        scenario = scenario.wrapped(partial(WithFailures, rate=failure_rate))
    designs = _designs(chosen, options, scenario.metadata, feedback)
    candidates = _candidates(designs, scenario, run.seed)
    grid = listed_budgets or _rising_budgets(candidates.values(), own_budgets)
    for candidate in candidates.values():
        largest = replace(candidate.design, budget=grid[-1])
        largest.check_pool(scenario.size)
        largest.check_layout(candidate.layout)

    with feedback.progress_bar() as show:
        settings = SimulationSettings(trials, run=run, progress=show)
        curves, needed = _forecasts(candidates, grid, settings, power, whole=bool(listed_budgets or own_budgets))
        trips = _trips(scenario, designs, curves, grid, settings, power)
        delays = _delay_sentences(candidates, needed, settings) if failure_rate else []
    curves["batches"] = [candidates[row.method].most_batches(row.budget) for row in curves.itertuples()]
    needed["batches"] = [candidates[row.method].most_batches(row.labels) for row in needed.itertuples()]

    levels = " or ".join(dict.fromkeys(f"{design.alpha:g}" for design in designs.values()))
    failures = "every row that is asked for gets its label"
    if failure_rate:
        failures = f"{100 * failure_rate:g}% of the samples fail at random, and are replaced"
    assumptions = (*scenario.assumptions, f"The level is {levels}, and {failures}.")
    return Plan(trips=trips, power=power, assumptions=assumptions, _curves=curves, _needed=needed, _delays=delays)


def _leading_design(chosen: Sequence[str | Design], options: DesignOptions) -> Design:
    """Return a design with the kind of label that all of the `chosen` ones take."""
    designs = [each for each in chosen if not isinstance(each, str)]
    for design in designs:
        check_design(design)
    has_names = len(designs) < len(chosen) or not chosen
    if has_names:
        designs.append(replace(options, batch=None).design("adaptive", _MOST_LABELS, strict=False))
    elif options != DesignOptions():
        raise ValueError("Options such as rounds go with a design's name. A design object holds its own.")
    if len({design.label_kind for design in designs}) > 1:
        raise ValueError("The designs of one plan must all have the same outcome.")
    return designs[0]


def _designs(
    chosen: Sequence[str | Design], options: DesignOptions, metadata: RowMetadata, feedback: Feedback
) -> dict[str, Design]:
    """Return the designs by what the table calls them. One that cannot run is left out, or refused if it was chosen."""
    designs: dict[str, Design] = {}
    for each in chosen or _DESIGN_NAMES:
        obstacle = _obstacle(each, options, metadata)
        if obstacle and chosen:
            raise ValueError(obstacle)
        if obstacle:
            feedback.say(f"Left out: {obstacle}")
            continue
        # Beside a sequential design, `batch` has always been that design's alone.
        leaves_batch = each == "adaptive" and "sequential" in (chosen or _DESIGN_NAMES)
        own_options = replace(options, batch=None) if leaves_batch else options
        design = own_options.design(each, _MOST_LABELS, strict=False) if isinstance(each, str) else each
        if design in designs.values():
            continue
        namesakes = sum(other.name == design.name for other in designs.values())
        designs[f"{design.name} {namesakes + 1}" if namesakes else design.name] = design

    names = list(dict.fromkeys(design.name for design in designs.values()))
    unused = set.intersection(*(set(options.foreign_to(name)) for name in names))
    if unused:
        raise ValueError(f"There is no option {option_name(min(unused))} in the {' or '.join(names)} design.")
    return designs


def _obstacle(design: str | Design, options: DesignOptions, metadata: RowMetadata) -> str | None:
    """Return why the design cannot run on such a pool, or None if it can."""
    if isinstance(design, str) and "outcome" in options.foreign_to(design):
        return f"The {design} design has no option {option_name('outcome')}: it compares two groups."
    try:
        example = DesignOptions().design(design, _MOST_LABELS) if isinstance(design, str) else design
        example.check_metadata(metadata)
    except ValueError as error:
        return str(error)
    return None


def _candidates(designs: Mapping[str, Design], scenario: Scenario, seed: int) -> dict[str, _Candidate]:
    """Return each design on the `scenario` and, if that has earlier labels, also without them."""
    scenarios = {"": scenario}
    if scenario.unaided:
        scenarios[" without earlier labels"] = scenario.unaided
    candidates = {}
    for suffix, each in scenarios.items():
        for name, design in designs.items():
            candidates[name + suffix] = _Candidate(design, each, _typical_layout(each.draw, design, seed))
    return candidates


def _typical_layout(draw: Draw, design: Design, seed: int) -> Layout:
    """Return the layout of the first trial's pool."""
    _, labels, keywords = unpacked(draw(stream(seed, "pool of trial")))
    earlier = keywords.pop("earlier", {})
    keywords.pop("irregular", None)
    metadata = checked_metadata(GivenMetadata(**keywords), len(labels))
    confirm = design.confirming_labels
    units = find_units(metadata, len(labels), seed, earlier=earlier, confirm=confirm, stratified=design.is_stratified)
    return units.layout(len(earlier), seed)


def _largest_budget(layout: Layout) -> int:
    """Return a budget that other pools like this one can fill too."""
    if len(layout.sizes) == 1:
        return layout.sizes[0]
    paired_rows = sum(size - size % 2 for size in layout.sizes)
    return int(_SAFE_SHARE * paired_rows)


def _checked_budgets(budgets: Any) -> list[int]:
    is_several = isinstance(budgets, Iterable) and not isinstance(budgets, str)
    listed = list(budgets) if is_several else [budgets]
    for budget in listed:
        check_count("budget", budget, minimum=2)
    return sorted(set(map(int, listed)))


def _rising_budgets(candidates: Collection[_Candidate], own: Sequence[int]) -> list[int]:
    """Return budgets up to the designs' `own` if they came with any, or else to as many as the pool can give."""
    if own:
        most = max(own)
    else:
        most = min(_MOST_LABELS, *(_largest_budget(candidate.layout) for candidate in candidates))
    if most < 2:
        raise ValueError("The pool has no two rows left that may be compared. Use fewer strata or earlier labels.")
    least = max(getattr(candidate.design, "initial", None) or 0 for candidate in candidates)
    for candidate in candidates:
        if isinstance(candidate.design, Adaptive) and candidate.design.batch:
            least = max(least, 2 * candidate.design.batch)
    budgets = sorted({*default_budgets(most), *own})
    return [budget for budget in budgets if budget >= least] or [most]


def _simulated(design: Design, budget: int) -> Design:
    """Return the design as a plan runs it. Permutations would take most of the time, and more add little power."""
    changes: dict[str, Any] = {"budget": budget}
    if hasattr(design, "permutations"):
        changes["permutations"] = min(design.permutations, ceil(_PERMUTATIONS_IN_TAIL / design.alpha) - 1)
    return replace(design, **changes)


def _forecasts(
    candidates: Mapping[str, _Candidate],
    budgets: Sequence[int],
    settings: SimulationSettings,
    power: float,
    *,
    whole: bool,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the tables of `forecast` for all candidates. Those of one scenario are simulated on the same pools."""
    curves = []
    needed = []
    for scenario in dict.fromkeys(candidate.scenario for candidate in candidates.values()):
        methods: dict[str, Method] = {}
        for name, candidate in candidates.items():
            if candidate.scenario is scenario:
                methods[name] = partial(_simulated, candidate.design)
        own_curves, own_needed = forecast(scenario, methods, budgets, settings, power, whole)
        curves.append(own_curves)
        needed.append(own_needed)
    return pd.concat(curves, ignore_index=True), pd.concat(needed, ignore_index=True)


def _delay_sentences(
    candidates: Mapping[str, _Candidate], needed: pd.DataFrame, settings: SimulationSettings
) -> list[str]:
    """Return a sentence for each design on the trips that it takes when samples fail, at the labels that it needs."""
    sentences = []
    for row in needed.itertuples():
        candidate = candidates[row.method]
        budget = int(row.most_tried if pd.isna(row.labels) else row.labels)
        cell = _simulated(candidate.design, budget), settings.trials
        (trips,) = measure_trials(candidate.scenario.draw, [cell], settings.run, Trials.trips)
        planned = candidate.most_batches(budget)
        on_time = binomtest(int((trips <= planned).sum()), len(trips))
        low, high = on_time.proportion_ci(method="wilson")
        sentence = (
            f"{row.method}: with failures, {budget:,} labels take {trips.mean():.1f} trips on average, and "
            f"{on_time.statistic:.0%} of studies (range {low:.0%} to {high:.0%}) take no more than {planned:,}."
        )
        has_no_spares = isinstance(candidate.design, Adaptive) and not candidate.design.spares
        if has_no_spares:
            sentence += f" To save those further trips, try {setting('spares', _SUGGESTED_SPARES)}."
        sentences.append(sentence)
    return sentences


def _trips(
    scenario: Scenario,
    designs: Mapping[str, Design],
    curves: pd.DataFrame,
    budgets: Sequence[int],
    settings: SimulationSettings,
    power: float,
) -> pd.DataFrame:
    """Return the `trips` of a `Plan`. It varies the first `Adaptive` of the `designs`, whose curve is known, if any."""
    name, first = max(designs.items(), key=lambda item: isinstance(item[1], Adaptive))
    if isinstance(first, Adaptive) and first.batch:
        base = replace(first, batch=None)
        known = curves[:0]
    elif isinstance(first, Adaptive):
        base = first
        known = curves[curves["method"] == name].assign(method=str(base.rounds))
    else:
        base = Adaptive(budgets[-1], alpha=first.alpha, standardize=first.standardize, outcome=first.label_kind)
        known = curves[:0]
    layout = _typical_layout(scenario.draw, base, settings.run.seed)
    if not first.is_stratified:
        # `Adaptive` sets subjects with few rows apart, which may leave some without a partner.
        budgets = sorted({min(budget, _largest_budget(layout)) for budget in budgets})

    methods: dict[str, Method] = {}
    for rounds in map(str, (base.rounds, *_ROUNDS)):
        if rounds not in set(known["method"]):
            methods[rounds] = partial(_simulated, replace(base, rounds=int(rounds)))
    others = power_curves("other rounds", scenario.draw, methods, budgets, settings, power)

    rows = []
    for rounds, curve in pd.concat([known, others]).groupby("method"):
        labels, rate = _labels_and_power(curve, power)
        low, high = (_at_budget(curve, end, labels) for end in ("low", "high"))
        batches = most_batches(replace(base, budget=labels, rounds=int(rounds)), layout)
        rows.append(
            {"rounds": int(rounds), "batches": batches, "labels": labels, "power": rate, "low": low, "high": high}
        )
    return pd.DataFrame(rows).sort_values("rounds", ascending=False, ignore_index=True)


def _at_budget(curve: pd.DataFrame, column: str, budget: int) -> float:
    """Return a `column` of the `curve` at this budget, interpolated in its logarithm as the labels needed are."""
    return float(np.interp(np.log(budget), np.log(curve["budget"].astype(float)), curve[column].astype(float)))


def _labels_and_power(curve: pd.DataFrame, power: float) -> tuple[int, float]:
    """Return the labels that give `power` and that power or, if they lie outside the `curve`, its nearest point."""
    (needed,) = labels_needed(curve, power)["labels"]
    if needed > curve["budget"].min():
        return int(needed), power
    nearest = curve.iloc[-1] if pd.isna(needed) else curve.iloc[0]
    return int(nearest["budget"]), nearest["rate"]

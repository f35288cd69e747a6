"""The command that says how many labels a study will need."""

from dataclasses import dataclass
from functools import partial
from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from typer import Option

from ..inputs.facts import Facts, GivenFacts
from ..inputs.options import ReadOptions
from ..options import check_count, check_fraction, option
from . import options as shared
from .console import check_output, progress_bar, say
from .designs import DesignOptions

if TYPE_CHECKING:
    from ..experiments.planning import Method
    from ..experiments.power import Draw

_DESIGNS = ("adaptive", "sequential", "three-stage")
_MOST_LABELS = 1280


@dataclass(frozen=True, kw_only=True)
class Guess:
    title: ClassVar[str] = "Without a pilot"

    effect_size: float | None = option(None, "Cohen's d: the groups' means differ by this many standard deviations.")
    shift: float | None = option(None, "Or half of it, as the means are +- this: --shift 0.5 means Cohen's d = 1.")
    dimensions: int = option(2, "The number of features; the groups differ in one.")
    share: float | None = option(None, "The smallest group's share of the pool. Default: equal groups.")

    @property
    def is_given(self) -> bool:
        return self.shift is not None or self.effect_size is not None

    def problem(self, kind: str, size: int) -> tuple[str, "Draw"]:
        from ..experiments.shifts import shift_problem

        if self.shift is not None and self.effect_size is not None:
            raise ValueError("Give --effect-size or --shift, which is half of it, but not both.")
        shift = self.shift or (self.effect_size or 0) / 2
        if not isfinite(shift):
            raise ValueError(f"--effect-size and --shift must be finite; got {shift}.")
        check_count("--dimensions", self.dimensions)
        if self.share is not None:
            check_fraction("--share", self.share)
            if kind == "numeric":
                raise ValueError("--share is a group's share, and --outcome numeric has no groups.")
        return f"shift({shift:g}, {self.dimensions})", shift_problem(kind, shift, self.dimensions, size, self.share)


def plan(
    *,
    pilot: Annotated[Path | None, Option(help="A table of labelled pilot data, with --group-column.")] = None,
    group_column: Annotated[str | None, Option(help="The pilot's column of labels.")] = None,
    groups: shared.Groups = None,
    earlier: Annotated[int, Option(help="How many random rows were labelled before. Shows what they save.")] = 0,
    pool_size: Annotated[int | None, Option(help="Default: 2,000, or two thirds of the pilot.")] = None,
    design: Annotated[list[str] | None, Option(help="Repeat to compare. Default: all that can run.")] = None,
    budgets: Annotated[str | None, Option(help="Such as 30,60,120. Default: rising until there is power.")] = None,
    power: Annotated[float, Option(help="The chance of finding the difference that you want.")] = 0.8,
    output: Annotated[Path | None, Option("--output", "-o", help="Draw the power curve in this .png file.")] = None,
    guess: Guess,
    options: DesignOptions,
    given: GivenFacts,
    reading: ReadOptions,
    trials: shared.Trials = None,
    seed: shared.Seed = 0,
    jobs: shared.Jobs = -1,
    scheduler: shared.Scheduler = None,
    device: shared.Device = None,
) -> None:
    """How many labels do I need? Prints the power curve as CSV."""
    import pandas as pd

    from ..experiments import planning
    from ..experiments.capacity import largest_budget, most_batches, typical_layout
    from ..experiments.pilots import WithEarlier
    from ..experiments.power import Run
    from ..experiments.sweep import Effort
    from ..report.experiments import power_figure
    from .pilots import read_pilot, say_cautions

    trials = 200 if trials is None else trials
    check_count("--trials", trials)
    check_count("--earlier", earlier, minimum=0)
    check_fraction("--power", power)
    if pool_size is not None:
        check_count("The pool's size", pool_size, minimum=10)
    if output:
        check_output(output, ".png", ".pdf", ".svg")
    kind = options.design("adaptive", _MOST_LABELS, strict=False).label_kind
    draw: Draw
    if pilot and group_column and not guess.is_given:
        features, labels = read_pilot(pilot, group_column, groups, kind, reading, given)
        say_cautions(features, seed, device)
        name, facts = "pilot data", features.facts
        draw = planning.pilot_problem(features.values, labels, pool_size, facts.arrays)
        size = draw.rows.size
        say(f"Pools of {size:,} rows are drawn without replacement. They share the pilot's luck, so allow a margin.")
    elif guess.is_given and not pilot:
        for flag, value in [*vars(given).items(), ("groups", groups)]:
            if value is not None:
                raise ValueError(f"--{flag} needs a table: give --pilot in place of --effect-size or --shift.")
        name, draw = guess.problem(kind, pool_size or 2000)
        facts = Facts()
    else:
        raise ValueError("Give either --pilot with --group-column, or --effect-size (or --shift).")
    methods = _methods(design, options, facts)
    draws = {"": WithEarlier(draw, earlier), " without earlier labels": draw} if earlier else {"": draw}
    layouts = {
        method + suffix: typical_layout(each, make(_MOST_LABELS), seed)
        for suffix, each in draws.items()
        for method, make in methods.items()
    }
    most = min(_MOST_LABELS, *map(largest_budget, layouts.values()))
    grid = _budgets(budgets) if budgets else [b for b in planning.default_budgets(most) if b >= (options.initial or 0)]
    parts, makers = [], {}
    with progress_bar() as show:
        effort = Effort(trials, run=Run(seed, jobs, scheduler, device), progress=show)
        for suffix, each in draws.items():
            named = {method + suffix: make for method, make in methods.items()}
            makers |= named
            parts.append(planning.power_curves(name, each, named, grid, effort, enough=1.0 if budgets else power))
    curves = pd.concat(parts)
    curves["batches"] = [
        most_batches(makers[row.method](row.budget), layouts[row.method]) for row in curves.itertuples()
    ]
    print(curves.drop(columns="problem").rename(columns={"rate": "power"}).round(3).to_csv(index=False), end="")
    for row in planning.labels_needed(curves, power).itertuples():
        say(f"{row.method}: {amount(row)} labels for {power:.0%} power.")
    if output:
        power_figure(curves, power).savefig(output)


def _methods(chosen: list[str] | None, options: DesignOptions, facts: Facts) -> dict[str, "Method"]:
    """A design that cannot run is refused if it was asked for, and otherwise left out."""
    methods: dict[str, Method] = {}
    for name in chosen or _DESIGNS:
        obstacle = _obstacle(name, options, facts)
        if obstacle is None:
            methods[name] = partial(options.design, name, strict=False)
        elif chosen:
            raise ValueError(obstacle)
        else:
            say(f"Left out: {obstacle}")
    unused = set.intersection(*(set(options.foreign_to(name)) for name in methods))
    if unused:
        flag = min(unused).replace("_", "-")
        raise ValueError(f"There is no option --{flag} in the {' or '.join(methods)} design.")
    return methods


def _obstacle(name: str, options: DesignOptions, facts: Facts) -> str | None:
    if "outcome" in options.foreign_to(name):
        return f"The {name} design has no option --outcome: it compares two groups."
    try:
        DesignOptions().design(name, _MOST_LABELS).check_facts(facts)
    except ValueError as error:
        return str(error)
    return None


def amount(needed: Any) -> str:
    """A row of `labels_needed`, which may lie outside the budgets tried."""
    if needed.labels > needed.fewest_tried:
        return f"{needed.labels:.0f}"
    return f"<= {needed.fewest_tried}" if needed.labels > 0 else f"> {needed.most_tried}"


def _budgets(text: str) -> list[int]:
    try:
        return sorted({int(part) for part in text.split(",")})
    except ValueError as error:
        raise ValueError(f"--budgets must be whole numbers with commas between; got {text!r}.") from error

"""The commands that simulate many studies."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..inputs.options import ReadOptions
from ..options import check_choice, check_count, check_fraction
from . import options as shared
from .console import check_output, print_table, progress_bar, say
from .designs import DesignOptions

# Trials of the main and the appendix cells that take about a minute on two cores.
QUICK_TRIALS = {
    "labels": (10, 10),
    "synthetic": (10, 4),
    "mnist": (8, 4),
    "adni": (10, 4),
    "dimension": (40, 40),
    "theory": (40, 20),
    "validity": (20, 5),
}


def reproduce(
    name: Annotated[str, Argument(help=", ".join(QUICK_TRIALS) + ".")],
    output: Annotated[Path, Option("--output", "-o", help="Folder for tables, figures and trials.")] = Path("results"),
    quick: Annotated[bool, Option("--quick", help="Few trials and budgets: about a minute.")] = False,
    trials: shared.Trials = None,
    appendix_trials: Annotated[int | None, Option(help="Trials for the slow cells. Default: as --trials.")] = None,
    shift: Annotated[float, Option(help="synthetic, dimension: the means are +- this. The text has 1.")] = 0.5,
    data_dir: shared.DataDir = None,
    checkpoint: shared.Checkpoint = None,
    codes: Annotated[Path | None, Option(help="mnist, labels: a .npz of features and digits, not images.")] = None,
    adnimerge: Annotated[Path | None, Option(help="adni: your ADNIMERGE file. Default: breast-cancer data.")] = None,
    cutoff: Annotated[float, Option(help="adni: amyloid is high where AV45 is above this.")] = 1.11,
    all_visits: Annotated[bool, Option("--all-visits", help="adni: keep repeated visits of a person.")] = False,
    seed: shared.Seed = 0,
    jobs: shared.Jobs = -1,
    scheduler: shared.Scheduler = None,
    device: shared.Device = None,
) -> None:
    """Run an experiment and write its table and figure. Run it again to resume."""
    check_choice("The experiment", name, QUICK_TRIALS)
    from ..experiments import paper, planning, theory
    from ..experiments.adni import load_adni
    from ..experiments.digits import digit_codes
    from ..experiments.power import Run
    from ..experiments.sweep import Effort
    from ..report import experiments as figures

    main, appendix = (trials, trials) if trials is not None else QUICK_TRIALS[name] if quick else (200, 200)
    appendix = appendix if appendix_trials is None else appendix_trials
    check_count("--trials", min(main, appendix))
    output.mkdir(parents=True, exist_ok=True)
    if name in ("mnist", "labels"):
        digits = digit_codes(data_dir, codes, checkpoint, output, 1 if quick else 10, seed, device)
    with progress_bar() as show:
        effort = Effort(main, appendix, quick, Run(seed, jobs, scheduler, device, output / "trials"), show)
        if name == "theory":
            parts = theory.theory(effort)
            tables, pictures = {f"theory-{part}": parts[part] for part in parts}, {name: figures.theory_figure(parts)}
        elif name == "labels":
            curves = planning.labels(effort, *digits)
            tables = {"labels": planning.labels_needed(curves, 0.8), "labels-curves": curves}
            pictures = {name: figures.power_figure(curves, 0.8)}
        elif name == "validity":
            tables = {name: paper.validity(effort)}
            pictures = {name: figures.validity_figure(tables[name])}
        elif name == "dimension":
            tables = {name: paper.dimension(effort, shift)}
            pictures = {name: figures.main_figure(tables[name], "dimensions")}
        else:
            if name == "synthetic":
                table = paper.synthetic(effort, shift)
            elif name == "mnist":
                table = paper.mnist(effort, *digits)
            elif adnimerge:
                table = paper.adni(effort, *load_adni(adnimerge, cutoff=cutoff, all_visits=all_visits))
            else:
                say("No --adnimerge file was given, so its protocol runs on breast-cancer data. This is not ADNI.")
                name, table = "breast-cancer", paper.breast_cancer(effort)
            tables = {name: table}
            pictures = {name: figures.main_figure(table), f"{name}-appendix": figures.appendix_figure(table)}
    for stem, table in tables.items():
        table.to_csv(output / f"{stem}.csv", index=False, float_format="%.6g")
    for stem, picture in pictures.items():
        picture.savefig(output / f"{stem}.png")
    if name == "labels":
        _print_needed(tables["labels"], 0.8)
    say(f"Wrote {', '.join([*(f'{stem}.csv' for stem in tables), *(f'{stem}.png' for stem in pictures)])} in {output}.")


def _amount(needed: Any) -> str:
    """A row of `labels_needed`, which may lie outside the budgets tried."""
    if needed.labels > needed.fewest_tried:
        return f"{needed.labels:.0f}"
    return f"<= {needed.fewest_tried}" if needed.labels > 0 else f"> {needed.most_tried}"


def _print_needed(needed: Any, power: float) -> None:
    print(f"Labels needed for {power:.0%} power:")
    rows = [[problem, *map(_amount, group.itertuples())] for problem, group in needed.groupby("problem", sort=False)]
    print_table(["problem", *needed["method"].unique()], rows)


def plan(
    *,
    pilot: Annotated[Path | None, Option(help="A table of labelled pilot data, with --group-column.")] = None,
    group_column: Annotated[str | None, Option(help="The pilot's column of labels.")] = None,
    shift: Annotated[float | None, Option(help="Or: the means are +- this many standard deviations.")] = None,
    dimensions: Annotated[int, Option(help="With --shift: the number of features; one is shifted.")] = 2,
    share: Annotated[float, Option(help="With --shift: the smaller group's share of the pool.")] = 0.5,
    pool_size: Annotated[int | None, Option(help="Default: 2,000, or two thirds of the pilot.")] = None,
    design: Annotated[list[str] | None, Option(help="Repeat to compare. Default: all three.")] = None,
    budgets: Annotated[str | None, Option(help="Such as 30,60,120. Default: rising until there is power.")] = None,
    power: Annotated[float, Option(help="The chance of finding the difference that you want.")] = 0.8,
    alpha: shared.Alpha = 0.05,
    output: Annotated[Path | None, Option("--output", "-o", help="Draw the power curve in this .png file.")] = None,
    reading: ReadOptions,
    trials: shared.Trials = None,
    seed: shared.Seed = 0,
    jobs: shared.Jobs = -1,
    scheduler: shared.Scheduler = None,
    device: shared.Device = None,
) -> None:
    """How many labels do I need? Prints the power curve as CSV."""
    from ..experiments import planning
    from ..experiments.power import Draw, Run
    from ..experiments.sweep import Effort
    from ..experiments.synthetic import Gaussians
    from ..inputs.reading import two_groups
    from ..report.experiments import power_figure
    from .inputs import read_aloud

    trials = 200 if trials is None else trials
    check_count("--trials", trials)
    check_fraction("--power", power)
    if output:
        check_output(output, ".png", ".pdf", ".svg")
    draw: Draw
    if pilot and group_column and shift is None:
        features = read_aloud([pilot], reading, group_column=group_column)
        draw = planning.pilot_problem(features.values, two_groups(features, group_column)[0], pool_size)
        name, size = "pilot data", sum(draw.sizes)
        say(f"Pools of {size:,} rows are drawn without replacement. They share the pilot's luck, so allow a margin.")
    elif shift is not None and not pilot:
        check_fraction("--share", share)
        check_count("--dimensions", dimensions)
        name, size = f"shift({shift:g}, {dimensions})", 2000 if pool_size is None else pool_size
        draw = Gaussians(shift, dimensions, size=size, share=share)
    else:
        raise ValueError("Give either --pilot with --group-column, or --shift.")
    check_count("The pool's size", size, minimum=10)
    methods = {
        kind: partial(DesignOptions(alpha=alpha).design, kind)
        for kind in design or ("adaptive", "sequential", "three-stage")
    }
    grid = _budgets(budgets) if budgets else planning.default_budgets(min(size, 1280))
    with progress_bar() as show:
        effort = Effort(trials, run=Run(seed, jobs, scheduler, device), progress=show)
        curves = planning.power_curves(name, draw, methods, grid, effort, enough=1.0 if budgets else power)
    print(curves.drop(columns="problem").rename(columns={"rate": "power"}).round(3).to_csv(index=False), end="")
    for row in planning.labels_needed(curves, power).itertuples():
        say(f"{row.method}: {_amount(row)} labels for {power:.0%} power.")
    if output:
        power_figure(curves, power).savefig(output)


def _budgets(text: str) -> list[int]:
    try:
        return sorted({int(part) for part in text.split(",")})
    except ValueError as error:
        raise ValueError(f"--budgets must be whole numbers with commas between; got {text!r}.") from error

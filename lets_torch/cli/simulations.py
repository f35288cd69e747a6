"""The commands that simulate studies."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..experiments.reproduce import DATA_DIR_HELP, POWER, QUICK_TRIALS, ExperimentData, run_experiment
from ..io.read_options import ReadOptions
from ..planning.effect_size import EffectSize
from ..preprocessing.metadata import GivenMetadata
from ..study.design_options import DesignOptions
from ..vision.model_choice import ModelOptions
from . import flags as shared
from .console import CONSOLE, check_output, print_table, say

_PICTURES = (".png", ".pdf", ".svg")
_EARLIER_HELP = (
    "Labels bought before, to see what they save: a number of random ones or, with --features, a sheet or study as in "
    "start, which can stand in for the pilot."
)


def demo(
    output: Annotated[Path, Option("--output", "-o", help="The picture.")] = Path("demo.png"),
    data_dir: Annotated[Path | None, Option(help=DATA_DIR_HELP)] = None,
    epochs: Annotated[int | None, Option(help="For the autoencoder. Default: 2, or 1 on full MNIST.")] = None,
    seed: shared.Seed = 0,
    device: shared.Device = None,
) -> None:
    """Find a foreign digit hidden in one group of MNIST images, with as few labels as possible."""
    check_output(output, *_PICTURES)
    say("Training an autoencoder on MNIST images. It sees no labels.")
    from ..experiments.demo import run_demo

    shown = run_demo(data_dir, epochs, seed, device)
    print(*shown.setting, "", sep="\n")
    print_table(["pool", "design", "labels", "p-value", "verdict", "other pools"], shown.table)
    print(
        "\nOne pool is one draw of luck, so the last column counts the differences found in other pools of that kind."
    )
    print("At the level 0.05, a test raises a false alarm on up to 1 null pool in 20.")
    shown.figure.write(output)
    say(f"Saved the pool, the rows queried and the tree in {output}.")


def plan(
    *,
    pilot: Annotated[Path | None, Option(help="A table of labelled pilot data, with --group-column.")] = None,
    group_column: Annotated[str | None, Option(help="The pilot's column of labels.")] = None,
    groups: shared.Groups = None,
    features: Annotated[Path | None, Option(help="Your unlabelled pool, as in start. Give it if you can.")] = None,
    earlier: Annotated[str | None, Option(help=_EARLIER_HELP)] = None,
    pool_size: Annotated[
        int | None, Option(help="Default: all of --features, two thirds of the pilot, or 2,000.")
    ] = None,
    design: Annotated[list[str] | None, Option(help="Repeat to compare. Default: all that can run.")] = None,
    budgets: Annotated[str | None, Option(help="Such as 30,60,120. Default: rising until there is power.")] = None,
    power: Annotated[float, Option(help="The chance of finding the difference that you want.")] = 0.8,
    failure_rate: Annotated[float, Option(help="The share of samples that fail, such as 0.04.")] = 0,
    output: Annotated[Path | None, Option("--output", "-o", help="Draw the power curve in this .png file.")] = None,
    effect: EffectSize,
    options: DesignOptions,
    given: GivenMetadata,
    reading: ReadOptions,
    images: ModelOptions,
    trials: shared.Trials = None,
    seed: shared.Seed = 0,
    jobs: shared.Jobs = -1,
    scheduler: shared.Scheduler = None,
    device: shared.Device = None,
) -> None:
    """How many labels do I need? Prints the power curve as CSV."""
    from ..planning.plan import TRIALS, make_plan
    from ..planning.power import Run

    if output:
        check_output(output, *_PICTURES)
    planned = make_plan(
        design,
        options,
        effect=effect,
        pilot=pilot,
        group_column=group_column,
        groups=groups,
        features=features,
        earlier=_count_or_path(earlier),
        pool_size=pool_size,
        given=given,
        reading=reading,
        images=images,
        budgets=_whole_numbers(budgets) if budgets else None,
        power=power,
        failure_rate=failure_rate,
        trials=TRIALS if trials is None else trials,
        run=Run(seed, jobs, scheduler, device),
        feedback=CONSOLE,
    )
    print(planned.table.to_csv(index=False, lineterminator="\n"), end="")
    say(planned.summary)
    if output:
        planned.plot().write(output)


def _count_or_path(text: str | None) -> int | Path:
    try:
        return int(text or 0)
    except ValueError:
        return Path(str(text))


def _whole_numbers(text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError as error:
        raise ValueError(f"--budgets must be whole numbers with commas between; got {text!r}.") from error


def reproduce(
    name: Annotated[str, Argument(help=", ".join(QUICK_TRIALS) + ".")],
    *,
    output: Annotated[Path, Option("--output", "-o", help="Folder for tables, figures and trials.")] = Path("results"),
    quick: Annotated[bool, Option("--quick", help="Few trials and budgets: about a minute.")] = False,
    trials: shared.Trials = None,
    appendix_trials: Annotated[int | None, Option(help="Trials for the slow cells. Default: as --trials.")] = None,
    data: ExperimentData,
    seed: shared.Seed = 0,
    jobs: shared.Jobs = -1,
    scheduler: shared.Scheduler = None,
    device: shared.Device = None,
) -> None:
    """Run an experiment and write its table and figure. Run it again to resume."""
    from ..planning.power import Run

    run = Run(seed, jobs, scheduler, device)
    outputs = run_experiment(
        name, output, data, run, quick=quick, trials=trials, appendix_trials=appendix_trials, feedback=CONSOLE
    )
    if name == "labels":
        _print_needed(outputs.tables[name])
    say(f"Wrote {', '.join(outputs.files)} in {output}.")


def _print_needed(needed: Any) -> None:
    from ..planning.curves import needed_text

    print(f"Labels needed for {POWER:.0%} power:")
    problems = needed.groupby("problem", sort=False)
    rows = [[problem, *map(needed_text, group.itertuples())] for problem, group in problems]
    print_table(["problem", *needed["method"].unique()], rows)

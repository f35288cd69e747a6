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
    "Show how much is saved by labels that you already have. Give a number of random labels or, with --features, a "
    "sheet or study as for start. Real labels can stand in for --pilot."
)


def demo(
    output: Annotated[Path, Option("--output", "-o", help="Save the picture in this .png, .pdf or .svg file.")] = Path(
        "demo.png"
    ),
    data_dir: Annotated[Path | None, Option(help=DATA_DIR_HELP)] = None,
    epochs: Annotated[
        int | None, Option(help="Train the autoencoder for this many epochs. Default: 2, or 1 with --data-dir.")
    ] = None,
    seed: shared.Seed = 0,
    device: shared.Device = None,
) -> None:
    """Show the designs at work on MNIST images, where one of two groups has a second digit mixed in."""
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
    pilot: Annotated[
        Path | None, Option(help="Estimate the effect from this table of labelled rows. It needs --group-column.")
    ] = None,
    group_column: Annotated[str | None, Option(help="Name the column of --pilot that holds the labels.")] = None,
    groups: shared.Groups = None,
    features: Annotated[
        Path | None,
        Option(help="Simulate on this unlabelled pool, which is read as for start. Give it if you have it."),
    ] = None,
    earlier: Annotated[str | None, Option(help=_EARLIER_HELP)] = None,
    pool_size: Annotated[
        int | None,
        Option(
            help="Simulate pools of this many rows. Default: all of --features, or else two thirds of --pilot, or "
            "else 2,000."
        ),
    ] = None,
    design: Annotated[
        list[str] | None,
        Option(
            help="Simulate this design: adaptive, sequential or three-stage. Repeat the option to compare several. If "
            "sequential is among them, --batch applies to it alone. Default: all that suit the data."
        ),
    ] = None,
    budgets: Annotated[
        str | None,
        Option(
            help="Try these numbers of labels, such as 30,60,120. Default: rising numbers, until --power is reached."
        ),
    ] = None,
    power: Annotated[float, Option(help="Aim for this chance of finding the difference.")] = 0.8,
    failure_rate: Annotated[
        float, Option(help="Assume that this share of the labels cannot be had, such as 0.04.")
    ] = 0,
    output: Annotated[
        Path | None, Option("--output", "-o", help="Draw the power curve in this .png, .pdf or .svg file.")
    ] = None,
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
    """Estimate by simulation how many labels a study needs, and print the power at each budget as CSV.

    Say how large the difference is with --effect-size, or let it be estimated from the labelled rows in --pilot.
    """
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
    name: Annotated[str, Argument(help=f"Run one of these experiments: {', '.join(QUICK_TRIALS)}.", metavar="NAME")],
    *,
    output: Annotated[
        Path, Option("--output", "-o", help="Write the tables, figures and finished trials to this folder.")
    ] = Path("results"),
    quick: Annotated[
        bool, Option("--quick", help="Run only a few trials, at fewer budgets, for a first look.")
    ] = False,
    trials: shared.Trials = None,
    appendix_trials: Annotated[
        int | None,
        Option(
            help="Simulate this many studies for each of the slow settings outside the main figure. Default: the same "
            "as --trials, or fewer with --quick."
        ),
    ] = None,
    data: ExperimentData,
    seed: shared.Seed = 0,
    jobs: shared.Jobs = -1,
    scheduler: shared.Scheduler = None,
    device: shared.Device = None,
) -> None:
    """Run an experiment from the paper or the manual, and write its tables and figures.

    If it is interrupted, the same command resumes it.
    """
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

"""The commands that run a study."""

import json
import shlex
import sys
from collections import Counter
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..inputs.options import ReadOptions
from ..options import check_choice
from . import options as shared
from .console import check_output, say

_DESIGN = "The design"


def _command(name: str, study: Path, rest: str = "") -> str:
    return f"lets-torch {name} {shlex.quote(str(study))} {rest}".rstrip()


def make_design(name: str, budget: int, **options: Any) -> Any:
    from ..study.encoding import DESIGNS

    check_choice("--design", name, DESIGNS)
    given = {option: value for option, value in options.items() if value is not None}
    if foreign := given.keys() - {item.name for item in fields(DESIGNS[name])}:
        raise ValueError(f"The {name} design has no option --{min(foreign)}.")
    return DESIGNS[name](budget, **given)


def start(
    study: shared.StudyFolder,
    *,
    features: Annotated[Path, Option(help="A table, a .npy or .npz file, or a folder of images.")],
    budget: Annotated[int, Option(help="The most labels to buy.", rich_help_panel=_DESIGN)],
    design: Annotated[str, Option(help="adaptive, sequential or three-stage.", rich_help_panel=_DESIGN)] = "adaptive",
    alpha: shared.Alpha = 0.05,
    seed: shared.Seed = 0,
    classes: Annotated[str | None, Option(help="The two labels, such as case,control. Any other is refused.")] = None,
    classifier: Annotated[str | None, Option(help="kernel, logistic, svm or network.", rich_help_panel=_DESIGN)] = None,
    rounds: Annotated[int | None, Option(help="adaptive: batches after the first.", rich_help_panel=_DESIGN)] = None,
    batch: Annotated[int | None, Option(help="sequential: rows in a batch.", rich_help_panel=_DESIGN)] = None,
    initial: Annotated[int | None, Option(help="three-stage: random labels.", rich_help_panel=_DESIGN)] = None,
    query: Annotated[str | None, Option(help="three-stage: the second stage.", rich_help_panel=_DESIGN)] = None,
    test: Annotated[str | None, Option(help="three-stage: as in compare.", rich_help_panel=_DESIGN)] = None,
    permutations: Annotated[int | None, Option(help="Default: 9999.", rich_help_panel=_DESIGN)] = None,
    standardize: shared.Standardize = True,
    reading: ReadOptions,
    epochs: shared.Epochs = None,
    checkpoint: shared.Checkpoint = None,
    skip_unreadable: shared.SkipUnreadable = False,
    device: shared.Device = None,
) -> None:
    """Start a study. Its design, level and seed are fixed from here on."""
    from ..inputs.tables.worksheets import label_from_text
    from ..study.store import check_vacant
    from ..study.study import Study
    from .images import embed_folder
    from .inputs import read_aloud

    check_vacant(study)
    common = {"alpha": alpha, "classifier": classifier, "standardize": standardize, "permutations": permutations}
    plan = make_design(design, budget, rounds=rounds, batch=batch, initial=initial, query=query, test=test, **common)
    if features.is_dir():
        pool = embed_folder(
            features,
            seed=seed,
            device=device,
            epochs=epochs,
            checkpoint=checkpoint,
            skip_unreadable=skip_unreadable,
            check_pool=plan.check_pool,
        )
    else:
        pool = read_aloud([features], reading)
    seen: list[Any] = []
    Study.create(
        study,
        pool.values,
        plan,
        ids=pool.ids,
        seed=seed,
        classes=None if classes is None else [label_from_text(name.strip(), seen) for name in classes.split(",")],
        names=pool.names,
        thumbnails=pool.thumbnails,
        notes=pool.notes,
        device=device,
    )
    if pool.ids is None:
        say("There are no ids, so the rows that were kept are numbered from 0. --id-column names a column of ids.")
    batches = {"adaptive": f"up to {getattr(plan, 'rounds', 0) + 1} batches", "three-stage": "two batches"}
    pace = batches.get(design) or f"batches of {plan.batch}"
    say(f"Started {study}: {design} design in {pace}, at most {budget:,} labels from {len(pool.values):,} rows.")
    say(f"Next: {_command('ask', study, '-o batch.xlsx')}")


def ask(
    study: shared.StudyFolder,
    output: Annotated[Path | None, Option("--output", "-o", help="A .xlsx, .csv or .tsv file.")] = None,
    device: shared.Device = None,
) -> None:
    """List the rows to label now, as a sheet with the columns id and label."""
    from ..inputs.tables.worksheets import worksheet_text, write_worksheet
    from ..study.study import Study

    opened = Study.open(study, device=device)
    if output:
        check_output(output, ".xlsx", ".csv", ".tsv")
        _check_holds_nothing_new(output, opened)
    ids = opened.ask().tolist()
    if output:
        write_worksheet(output, ids)
    else:
        sys.stdout.write(worksheet_text(ids))
    if not ids:
        say(f"The study is done. Next: {_command('report', study, '-o report.html')}")
        return
    say(f"{len(ids):,} rows to label. Fill in the label column; write 'skip' where a label cannot be had.")
    say(f"Next: {_command('tell', study, shlex.quote(str(output or 'labels.csv')))}")


def _answers(path: Path, study: Any, encoding: str | None = None, sheet: str | None = None) -> Any:
    from ..inputs.tables.worksheets import read_worksheet

    asked = [str(name) for name in study.labels()["id"]]
    return read_worksheet(path, ReadOptions(encoding=encoding, sheet=sheet), asked, study.classes)


def _check_holds_nothing_new(path: Path, study: Any) -> None:
    """A sheet that someone has been filling in is never written over."""
    if not path.exists() or not path.stat().st_size:
        return
    recorded = study.labels()
    try:
        answers = _answers(path, study)
    except ValueError as error:
        if study.done and "no rows" in str(error):
            return
        raise FileExistsError(f"{path} exists and is not a sheet of this study; choose another name.") from error
    names = recorded["id"].astype(str)
    untold = set(zip(answers.ids, answers.labels, strict=True)) - set(zip(names, recorded["label"], strict=True))
    if untold or set(answers.skipped) - set(names[recorded["skipped"]]):
        raise FileExistsError(f"{path} holds labels that the study lacks. Tell them first, or choose another name.")
    if answers.has_more:
        raise FileExistsError(f"{path} holds more than ids and labels; choose another name.")


def tell(
    study: shared.StudyFolder,
    labels: Annotated[Path, Argument(help="The sheet from ask, filled in, whole or in part.")],
    correct: Annotated[bool, Option("--correct", help="Replace labels of the latest batch, and log it.")] = False,
    encoding: shared.Encoding = None,
    sheet: shared.SheetName = None,
) -> None:
    """Record labels: all of the sheet, or none of it if anything is wrong."""
    from ..study.ledger import RowError
    from ..study.study import Study

    opened = Study.open(study)
    answers, before = _answers(labels, opened, encoding, sheet), opened.labels()
    if not answers.lines:
        raise ValueError(f"{labels} has no label filled in. Was it saved?")
    try:
        opened.tell(answers.ids, answers.labels, correct=correct, skipped=answers.skipped)
    except RowError as error:
        name = str(before.set_index("row")["id"][error.row])
        raise ValueError(f"{answers.lines[name]}: {error} Nothing was recorded.") from error
    after = opened.labels()
    counts = Counter(after["label"].dropna())
    tally = ", ".join(f"{count} x {label!r}" for label, count in counts.items()) or "none"
    new = counts.total() - before["label"].count()
    say(*answers.notes, f"Recorded {new} new labels. In all: {tally}; {after['skipped'].sum()} skipped.")
    if late := (after["label"].notna() & after["skipped"]).sum():
        say(f"{late} labels came after their rows were replaced. They are kept on record, and not used in the test.")
    if opened.done:
        say(f"All labels are in. The verdict is final once drawn. Next: {_command('report', study, '-o report.html')}")
    elif waiting := (after["label"].isna() & ~after["skipped"]).sum():
        say(f"{waiting} rows still await a label. Next: tell those, or list them with {_command('ask', study)}")
    else:
        say(f"Next: {_command('ask', study, '-o batch.xlsx')}")


def status(study: shared.StudyFolder, as_json: shared.Json = False, device: shared.Device = None) -> None:
    """Show how far the study is, and its verdict if there is one."""
    from ..report.words import explanation, headline
    from ..study.study import Study

    opened = Study.open(study, device=device)
    state = opened.status()
    if as_json:
        print(json.dumps(state))
    else:
        print("{labels_used} of {budget} labels used, {pending} awaited, {skipped} skipped ({design}).".format(**state))
        if state["done"]:
            print(headline(opened.result()), explanation(opened.result()))
        elif state["pvalue"] is not None:
            print(f"So far p = {state['pvalue']:.3g}; the study stops at {state['alpha']:g}.")
    say(f"Next: {_command('report', study, '-o report.html') if state['done'] else _command('ask', study)}")


def report(
    study: shared.StudyFolder,
    output: Annotated[Path, Option("--output", "-o", help="The HTML file.")] = Path("report.html"),
    device: shared.Device = None,
) -> None:
    """Write the report: one HTML file that needs nothing else."""
    from ..report.words import headline
    from ..study.study import Study

    check_output(output, ".html", ".htm")
    opened = Study.open(study, device=device)
    opened.report(output)
    say(f"{headline(opened.result()) if opened.done else 'No verdict yet.'} Open {output} in a browser.")

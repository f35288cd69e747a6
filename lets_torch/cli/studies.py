"""The commands that run a study. They load no model unless rows are chosen or a verdict is drawn."""

import json
import os
import sys
import webbrowser
from pathlib import Path
from threading import Thread
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..advice import command_line, shell_path
from ..io.read_options import ReadOptions
from ..options import listing
from ..preprocessing.metadata import GivenMetadata
from ..study.design_options import DesignOptions, trip_sentences
from ..vision.model_choice import ImageOptions
from . import flags as shared
from .console import CONSOLE, check_output, say, say_next

if TYPE_CHECKING:
    from ..study.label_sheets import Receipt
    from ..study.study import Study


def start(
    study: shared.StudyPath,
    *,
    features: Annotated[Path, Option(help="A table, a .npy or .npz file, or a folder or manifest of images.")],
    budget: Annotated[int, Option(help="The most labels to buy, besides those of --confirm.")],
    design: Annotated[str, Option(help="adaptive, sequential or three-stage.")] = "adaptive",
    classes: Annotated[
        str | None, Option(help="The labels from low to high, such as no,yes. Any other is refused.")
    ] = None,
    earlier: Annotated[
        Path | None, Option(help="Labels bought before: a sheet with the columns id and label, or a study's folder.")
    ] = None,
    options: DesignOptions,
    given: GivenMetadata,
    reading: ReadOptions,
    images: ImageOptions,
    seed: shared.Seed = 0,
    device: shared.Device = None,
) -> None:
    """Start a study. Its design, level and seed are fixed from here on."""
    from ..study.from_files import start_from_files

    started = start_from_files(
        study,
        features,
        design,
        budget,
        options=options,
        classes=None if classes is None else classes.split(","),
        earlier=earlier,
        given=given,
        reading=reading,
        images=images,
        seed=seed,
        device=device,
        feedback=CONSOLE,
    )
    _announce(started, study)


def _announce(study: "Study", path: Path) -> None:
    """Say what a new study will ask of its owner. `path` is its folder, as they typed it."""
    from ..study.study import folder_of

    design = study.design
    settings = folder_of(study).settings
    say(f"Started {path}: {design.name} design, at most {design.budget:,} labels from {settings.rows:,} rows.")
    say(*trip_sentences(design, settings.layout))
    if settings.image_folder:
        say(f"To label the images yourself, in a browser: {command_line('label', path)}")
    say_next("ask", path)


def label(
    study: shared.StudyPath,
    port: Annotated[int | None, Option(min=0, max=65535, help="Default: 8642, or else any free port.")] = None,
    images: Annotated[
        Path | None, Option(help="The folder of images, if it has moved or the study began from a file of features.")
    ] = None,
    show_ids: Annotated[bool, Option("--show-ids", help="Show each row's id, to look its label up elsewhere.")] = False,
    browser: Annotated[bool, Option(help="Open the page in a browser, if there is a screen.")] = True,
    device: shared.Device = None,
) -> None:
    """Label the awaited images or rows by keyboard, on a page that only this machine can reach."""
    from ..labelling.server import Server
    from ..study.study import Study

    server = Server(Study(study, device=device), port=port, images=images, show_ids=show_ids)
    say(*server.notes, "Open this address. Each answer is stored at once, and Ctrl-C stops the page.")
    print(server.url, flush=True)
    if "SSH_CONNECTION" in os.environ:
        say(f"On your own machine, first run: ssh -N -L {server.port}:127.0.0.1:{server.port} USER@WORKSTATION")
    elif browser and _has_screen():
        # Some browsers return only when they are closed.
        Thread(target=webbrowser.open, args=[server.ticket_url], daemon=True).start()
    server.serve()


def _has_screen() -> bool:
    """Return whether a window can be opened. If not, a text browser would take over the terminal."""
    if sys.platform in ("darwin", "win32"):
        return True
    return bool(os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"))


def ask(
    study: shared.StudyPath,
    output: Annotated[Path | None, Option("--output", "-o", help="A .xlsx, .csv or .tsv file.")] = None,
    device: shared.Device = None,
) -> None:
    """List the rows to label now, as a sheet that starts with the columns id and label."""
    from ..io.worksheets import worksheet_text, write_worksheet
    from ..study.ids import numbering_note
    from ..study.label_sheets import check_replaceable
    from ..study.study import Study, folder_of

    opened = Study(study, device=device)
    folder = folder_of(opened)
    if output:
        check_output(output, ".xlsx", ".csv", ".tsv")
        check_replaceable(output, opened)
    ids = opened.ask().tolist()
    if output:
        write_worksheet(output, ids, folder.identifiers(ids))
    else:
        sys.stdout.write(worksheet_text(ids, folder.identifiers(ids)))
    if not ids:
        say(f"The study is done. Next: {command_line('report', study)}")
        return

    has_dropped_rows = folder.has_array("kept")
    if has_dropped_rows and folder.ids_are_positions:
        say(numbering_note(has_dropped_rows=True))
    where = f", listed in {output}" if output else ""
    answer = "each row's measurement" if folder.rules.label_kind == "numeric" else "each row's result"
    if folder.settings.classes:
        answer += f" ({listing(folder.settings.classes, 20)})"
    say(
        f"{len(ids):,} rows to label{where}. Write {answer} in the label column, or 'skip' where none can be had, and "
        "save the sheet."
    )
    say_next("tell", study, shell_path(output or "labels.csv"))


def tell(
    study: shared.StudyPath,
    labels: Annotated[Path, Argument(help="The sheet from ask, filled in, whole or in part.")],
    correct: Annotated[bool, Option("--correct", help="Replace labels of the latest batch, and log it.")] = False,
    id_column: Annotated[str | None, Option(help="The column of ids. Default: id.")] = None,
    label_column: Annotated[str | None, Option(help="The column of labels. Default: label.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark of measurements. Default: detected.")] = None,
    header_line: Annotated[int | None, Option(help="The line of the header. Default: detected.")] = None,
    encoding: shared.Encoding = None,
    delimiter: shared.Delimiter = None,
    sheet: shared.SheetName = None,
) -> None:
    """Record labels: all of the sheet, or none of it if anything is wrong."""
    from ..study.label_sheets import tell_sheet
    from ..study.study import Study

    opened = Study(study)
    reading = ReadOptions(encoding=encoding, delimiter=delimiter, sheet=sheet, decimal=decimal, header_line=header_line)
    receipt = tell_sheet(labels, opened, reading, correct=correct, id_column=id_column, label_column=label_column)
    _acknowledge(receipt, opened, study)


def _acknowledge(receipt: "Receipt", study: "Study", path: Path) -> None:
    """Say what a sheet brought, and what to do next. `path` is the study's folder, as its owner typed it."""
    from ..study.study import folder_of

    if folder_of(study).rules.label_kind == "numeric":
        tally = f"{receipt.counts.total()} measurements"
    else:
        tally = ", ".join(f"{count} x {label!r}" for label, count in receipt.counts.items()) or "none"
    corrected = f", and corrected {receipt.corrected}" if receipt.corrected else ""
    say(*receipt.notes, f"Recorded {receipt.new} new labels{corrected}. In all: {tally}; {receipt.skipped} skipped.")
    if receipt.late:
        late = f"{receipt.late} labels came after their rows were replaced."
        say(f"{late} They are kept on record, and not used in the test.")

    if receipt.pending:
        ask_again = command_line("ask", path, "")
        say(f"{receipt.pending} rows still await a label. Next: tell those, or list them with {ask_again}")
    elif study.done:
        say("All labels are in. Check them now: after the report they cannot be corrected.")
        say_next("report", path)
    else:
        say_next("ask", path)


def status(study: shared.StudyPath, as_json: shared.Json = False, device: shared.Device = None) -> None:
    """Show how far the study is, and its verdict if there is one."""
    from ..study.study import Study

    opened = Study(study, device=device)
    state = opened.status()
    if as_json:
        print(json.dumps(state))
    else:
        _print_status(opened, state)
    say_next("report" if state["done"] else "ask", study)


def _print_status(study: "Study", state: dict[str, Any]) -> None:
    from ..report.words import columns_sentence, effect_sentence, explanation, headline

    budget = str(state["budget"])
    if state["confirm"]:
        budget += f" + {state['confirm']}"
    counts = f"{state['pending']} awaited, {state['skipped']} skipped"
    print(f"{state['labels_used']} of {budget} labels used, {counts} ({state['design']}).")
    if state["done"]:
        result = study.result()
        print(headline(result), explanation(result))
        if not result.reject:
            print(state["upper_bound_note"])
        print(f"{effect_sentence(result)} {columns_sentence(result)}".rstrip())
    elif state["pvalue"] is not None:
        print(f"So far p = {state['pvalue']:.3g}; the study stops at {state['alpha']:g}.")


def report(
    study: shared.StudyPath,
    output: Annotated[Path, Option("--output", "-o", help="The HTML file.")] = Path("report.html"),
    device: shared.Device = None,
) -> None:
    """Write the report: one HTML file that needs nothing else."""
    from ..report.words import headline
    from ..study.study import Study

    check_output(output, ".html", ".htm")
    opened = Study(study, device=device)
    opened.report(output)
    verdict = headline(opened.result()) if opened.done else "No verdict yet."
    say(f"{verdict} Open {output} in a browser.")


def scores(
    study: shared.StudyPath,
    output: Annotated[Path | None, Option("--output", "-o", help="A .csv or .tsv file.")] = None,
    device: shared.Device = None,
) -> None:
    """List each row's id and its score, from a model fitted to all labels of a finished study."""
    from ..io.worksheets import delimited_text, score_rows, write_delimited
    from ..report.words import scores_sentence
    from ..study.study import Study, folder_of

    if output:
        check_output(output, ".csv", ".tsv")
    opened = Study(study, device=device)
    if not opened.done:
        raise ValueError(
            "There are no scores until the study is done, since they would tell whoever labels the rows what to "
            "expect. Go on with ask and tell."
        )
    result = opened.result()
    folder = folder_of(opened)
    ids = folder.ids()
    values = folder.of_kept_rows(result.scores)
    rows = score_rows(ids, values, folder.identifiers(ids))
    if output:
        write_delimited(output, rows)
    else:
        sys.stdout.write(delimited_text(rows))
    say(scores_sentence(result, are_zero=not values.any()))


def extend(
    study: shared.StudyPath,
    budget: Annotated[int, Option(help="The new total, or the follow-up's own budget.")],
    follow_up: Annotated[
        Path | None, Option(help="Start a second test in this new folder, which learns from the study's labels.")
    ] = None,
    device: shared.Device = None,
) -> None:
    """Spend more labels: raise a sequential study's budget, or follow a finished study with another."""
    from ..study.study import Study

    extended = Study(study, device=device).extend(budget, follow_up=follow_up)
    if follow_up:
        say("This is a second test of the same question, and its report will say so.")
        _announce(extended, follow_up)
    else:
        say(f"{study} may now use {budget:,} labels in all. Its p-value stays valid.")
        say_next("ask", study)

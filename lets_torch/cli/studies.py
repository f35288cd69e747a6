"""The commands that run a study. They load no model unless rows are chosen or a verdict is drawn."""

import json
import os
import shlex
import sys
import webbrowser
from pathlib import Path
from threading import Thread
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from ..advice import command_line
from ..io.read_options import ReadOptions
from ..options import listing
from ..preprocessing.metadata import GivenMetadata
from ..study.design_options import DesignOptions
from ..vision.model_choice import ImageOptions
from . import flags as shared
from .console import CONSOLE, check_output, say, say_next

if TYPE_CHECKING:
    from ..study.label_sheets import Receipt
    from ..study.stored_study import StoredStudy


def start(
    study: shared.StudyFolder,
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


def _announce(study: "StoredStudy", folder: Path) -> None:
    from ..study.trips import trip_sentences

    design = study.design
    rows = study.settings["rows"]
    say(f"Started {folder}: {design.name} design, at most {design.budget:,} labels from {rows:,} rows.")
    say(*trip_sentences(design, study.layout))
    if study.settings["image folder"]:
        say(f"To label the images yourself, in a browser: {command_line('label', folder)}")
    say_next("ask", folder)


def label(
    study: shared.StudyFolder,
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
    from ..study.stored_study import StoredStudy

    server = Server(StoredStudy(study, device=device), port=port, images=images, show_ids=show_ids)
    say(*server.notes, "Open this address. Each answer is stored at once, and Ctrl-C stops the page.")
    print(server.url, flush=True)
    if "SSH_CONNECTION" in os.environ:
        say(f"On your own machine, first run: ssh -N -L {server.port}:127.0.0.1:{server.port} USER@WORKSTATION")
    elif browser and _has_screen():
        # Some browsers return only when they are closed.
        Thread(target=webbrowser.open, args=[server.ticket_url], daemon=True).start()
    server.serve()


def _has_screen() -> bool:
    """Without one, a text browser would take over the terminal."""
    return sys.platform in ("darwin", "win32") or any(map(os.environ.get, ["DISPLAY", "WAYLAND_DISPLAY"]))


def ask(
    study: shared.StudyFolder,
    output: Annotated[Path | None, Option("--output", "-o", help="A .xlsx, .csv or .tsv file.")] = None,
    device: shared.Device = None,
) -> None:
    """List the rows to label now, as a sheet that starts with the columns id and label."""
    from ..io.worksheets import worksheet_text, write_worksheet
    from ..study.ids import numbering_note
    from ..study.label_sheets import check_replaceable
    from ..study.stored_study import StoredStudy

    opened = StoredStudy(study, device=device)
    if output:
        check_output(output, ".xlsx", ".csv", ".tsv")
        check_replaceable(output, opened)
    ids = opened.ask().tolist()
    if not output:
        sys.stdout.write(worksheet_text(ids, identifiers=opened.identifiers(ids)))
    else:
        write_worksheet(output, ids, opened.identifiers(ids))
    if not ids:
        say(f"The study is done. Next: {command_line('report', study)}")
        return
    if "kept" in opened.settings["sha256"] and opened.ids_are_positions:
        say(numbering_note(has_dropped_rows=True))
    labels = "each row's measurement" if opened.rules.label_kind == "numeric" else "each row's result"
    labels += f" ({listing(opened.settings['classes'], 20)})" if opened.settings["classes"] else ""
    say(
        f"{len(ids):,} rows to label{f', listed in {output}' if output else ''}. Write {labels} in the label column, "
        "or 'skip' where none can be had, and save the sheet."
    )
    say_next("tell", study, shlex.quote(str(output or "labels.csv")))


def tell(
    study: shared.StudyFolder,
    labels: Annotated[Path, Argument(help="The sheet from ask, filled in, whole or in part.")],
    correct: Annotated[bool, Option("--correct", help="Replace labels of the latest batch, and log it.")] = False,
    id_column: Annotated[str | None, Option(help="The column of ids. Default: id.")] = None,
    label_column: Annotated[str | None, Option(help="The column of labels. Default: label.")] = None,
    decimal: Annotated[str | None, Option(help="The decimal mark of measurements. Default: detected.")] = None,
    header_line: Annotated[int | None, Option(help="The line of the header. Default: detected.")] = None,
    encoding: shared.Encoding = None,
    sheet: shared.SheetName = None,
) -> None:
    """Record labels: all of the sheet, or none of it if anything is wrong."""
    from ..study.label_sheets import tell_sheet
    from ..study.stored_study import StoredStudy

    opened = StoredStudy(study)
    reading = ReadOptions(encoding=encoding, sheet=sheet, decimal=decimal, header_line=header_line)
    receipt = tell_sheet(labels, opened, reading, correct=correct, id_column=id_column, label_column=label_column)
    _acknowledge(receipt, opened, study)


def _acknowledge(receipt: "Receipt", study: "StoredStudy", folder: Path) -> None:
    tally = ", ".join(f"{count} x {label!r}" for label, count in receipt.counts.items()) or "none"
    if study.rules.label_kind == "numeric":
        tally = f"{receipt.counts.total()} measurements"
    corrected = f", and corrected {receipt.corrected}" if receipt.corrected else ""
    say(*receipt.notes, f"Recorded {receipt.new} new labels{corrected}. In all: {tally}; {receipt.skipped} skipped.")
    if receipt.late:
        late = f"{receipt.late} labels came after their rows were replaced."
        say(f"{late} They are kept on record, and not used in the test.")
    if receipt.pending:
        ask_again = command_line("ask", folder, "")
        say(f"{receipt.pending} rows still await a label. Next: tell those, or list them with {ask_again}")
    elif study.done:
        say("All labels are in. Check them now: after the report they cannot be corrected.")
        say_next("report", folder)
    else:
        say_next("ask", folder)


def status(study: shared.StudyFolder, as_json: shared.Json = False, device: shared.Device = None) -> None:
    """Show how far the study is, and its verdict if there is one."""
    from ..report.words import columns_sentence, effect_sentence, explanation, headline
    from ..study.stored_study import StoredStudy

    opened = StoredStudy(study, device=device)
    state = opened.status()
    if as_json:
        print(json.dumps(state))
    else:
        budget = f"{state['budget']} + {state['confirm']}" if state["confirm"] else state["budget"]
        counts = "{pending} awaited, {skipped} skipped ({design})".format(**state)
        print(f"{state['labels_used']} of {budget} labels used, {counts}.")
        if state["done"]:
            result = opened.result()
            print(headline(result), explanation(result))
            if not result.reject:
                print(state["upper_bound_note"])
            print(f"{effect_sentence(result)} {columns_sentence(result)}".rstrip())
        elif state["pvalue"] is not None:
            print(f"So far p = {state['pvalue']:.3g}; the study stops at {state['alpha']:g}.")
    say_next("report" if state["done"] else "ask", study)


def report(
    study: shared.StudyFolder,
    output: Annotated[Path, Option("--output", "-o", help="The HTML file.")] = Path("report.html"),
    device: shared.Device = None,
) -> None:
    """Write the report: one HTML file that needs nothing else."""
    from ..report.words import headline
    from ..study.stored_study import StoredStudy

    check_output(output, ".html", ".htm")
    opened = StoredStudy(study, device=device)
    opened.report(output)
    say(f"{headline(opened.result()) if opened.done else 'No verdict yet.'} Open {output} in a browser.")


def scores(
    study: shared.StudyFolder,
    output: Annotated[Path | None, Option("--output", "-o", help="A .csv or .tsv file.")] = None,
    device: shared.Device = None,
) -> None:
    """List each row's id and its score, from a model fitted to all labels of a finished study."""
    from ..io.worksheets import delimited_text, score_rows, write_delimited
    from ..report.words import scores_sentence
    from ..study.stored_study import StoredStudy

    if output:
        check_output(output, ".csv", ".tsv")
    opened = StoredStudy(study, device=device)
    ids, values = opened.scores()
    rows = score_rows(ids, values, opened.identifiers(ids))
    if output:
        write_delimited(output, rows)
    else:
        sys.stdout.write(delimited_text(rows))
    say(scores_sentence(opened.result(), are_zero=not values.any()))


def extend(
    study: shared.StudyFolder,
    budget: Annotated[int, Option(help="The new total, or the follow-up's own budget.")],
    follow_up: Annotated[
        Path | None, Option(help="Start a second test in this new folder, which learns from the study's labels.")
    ] = None,
    device: shared.Device = None,
) -> None:
    """Spend more labels: raise a sequential study's budget, or follow a finished study with another."""
    from ..study.stored_study import StoredStudy

    extended = StoredStudy(study, device=device).extend(budget, follow_up=follow_up)
    if follow_up:
        say("This is a second test of the same question, and its report will say so.")
        _announce(extended, follow_up)
    else:
        say(f"{study} may now use {budget:,} labels in all. Its p-value stays valid.")
        say_next("ask", study)

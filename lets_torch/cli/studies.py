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
from ..designs.adaptive import Adaptive
from ..io.read_options import ReadOptions
from ..options import counted, listing
from ..preprocessing.metadata import GivenMetadata
from ..study.design_options import DesignOptions, fewer_trips, trip_sentences
from ..vision.model_choice import ImageOptions
from . import flags as shared
from .console import CONSOLE, check_output, print_table, say, say_next

if TYPE_CHECKING:
    from ..report.record import Population
    from ..study.label_sheets import Receipt
    from ..study.study import Study

Estimate = Annotated[
    int | None,
    Option(
        help="After the verdict, buy this many more labels at random, to estimate such things as a prevalence in "
        "the whole pool."
    ),
]
# A terminal shows this many rows of each table of estimates.
_USUAL_ESTIMATE = 200
_PRINTED_ROWS = 12


def start(
    study: shared.StudyPath,
    *,
    features: Annotated[
        Path,
        Option(
            help="Read the pool, which is all the rows that could be labelled, from this table, .npy or .npz file, "
            "folder of images, or table that lists images."
        ),
    ],
    budget: Annotated[
        int,
        Option(
            help="Buy at most this many labels for the test. Those for --spares, --confirm and --estimate come on top."
        ),
    ],
    design: Annotated[
        str,
        Option(
            help="Use this design: adaptive spends the budget in a few batches, sequential stops once it finds a "
            "difference, and three-stage is the paper's design."
        ),
    ] = "adaptive",
    classes: Annotated[
        str | None,
        Option(
            help="Accept only these labels, such as normal,fibrosis. Put last the one that you are looking for, since "
            "percentages and scores describe that one. Default: any labels, in alphabetical order."
        ),
    ] = None,
    earlier: Annotated[
        Path | None,
        Option(
            help="Learn from labels that you already have. Give a sheet with the columns id and label, or the folder "
            "of another study."
        ),
    ] = None,
    estimate: Estimate = None,
    options: DesignOptions,
    given: GivenMetadata,
    reading: ReadOptions,
    images: ImageOptions,
    seed: shared.Seed = 0,
    device: shared.Device = None,
) -> None:
    """Start a study in a new folder. Its design, significance level and seed cannot be changed later."""
    from ..study.from_files import start_from_files

    class_names = None
    if classes is not None:
        class_names = classes.split(",")
    started = start_from_files(
        study,
        features,
        design,
        budget,
        options=options,
        classes=class_names,
        earlier=earlier,
        estimate=estimate,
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
    say(*trip_sentences(design, settings.layout, settings.estimate))
    say(*fewer_trips(design, settings.layout))
    if isinstance(design, Adaptive) and not design.spares:
        say("A failed sample can add a trip, unless the study is started with --spares.")
    protocol_line = command_line("report", path, "--protocol -o protocol.html")
    say(f"To preregister the study before you buy a label, write its protocol: {protocol_line}")
    if settings.image_folder:
        say(f"To label the images yourself, in a browser: {command_line('label', path)}")
    elif settings.shown:
        say(f"To label the rows yourself, in a browser: {command_line('label', path)}")
    say_next("ask", path)


def label(
    study: shared.StudyPath,
    port: Annotated[
        int | None,
        Option(
            min=0, max=65535, help="Serve the page on this port. Default: 8642, or a free port if that one is taken."
        ),
    ] = None,
    images: Annotated[
        Path | None,
        Option(help="Find the images in this folder, if they have moved or the study began from a file of features."),
    ] = None,
    show_ids: Annotated[
        bool, Option("--show-ids", help="Show each row's id, so that you can look up its label elsewhere.")
    ] = False,
    browser: Annotated[bool, Option(help="Open the page in a browser, if there is a screen.")] = True,
    device: shared.Device = None,
) -> None:
    """Label the requested images or rows in your browser, on a page that only this machine can reach."""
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
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="Write the sheet to this .xlsx, .csv or .tsv file. Default: print it as CSV."),
    ] = None,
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
        write_worksheet(output, ids, folder.sheet_columns(ids))
    else:
        sys.stdout.write(worksheet_text(ids, folder.sheet_columns(ids)))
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
        f"{counted(len(ids), 'row')} to label{where}. Write {answer} in the label column, or 'skip' where none can "
        "be had, and save the sheet. A skip may give its reason, as in 'skip: too little serum'."
    )
    say_next("tell", study, shell_path(output or "labels.csv"))


def tell(
    study: shared.StudyPath,
    labels: Annotated[
        Path,
        Argument(
            help="Read the labels from this sheet, which the ask command wrote and you filled in, wholly or in part.",
            metavar="LABELS",
        ),
    ],
    correct: Annotated[
        bool,
        Option(
            "--correct",
            help="Let the sheet replace labels that you already gave for the latest batch. Each change is logged.",
        ),
    ] = False,
    id_column: Annotated[str | None, Option(help="Read the ids from this column. Default: id.")] = None,
    label_column: Annotated[str | None, Option(help="Read the labels from this column. Default: label.")] = None,
    decimal: Annotated[
        str | None, Option(help="Read measurements with this decimal mark, '.' or ','. Default: detected.")
    ] = None,
    header_line: Annotated[
        int | None, Option(help="Read the column names from this line, counted from 1. Default: detected.")
    ] = None,
    encoding: shared.Encoding = None,
    delimiter: shared.Delimiter = None,
    sheet: shared.SheetName = None,
) -> None:
    """Record the labels from a filled-in sheet. If anything in it is wrong, none of them is recorded."""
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
    new = counted(receipt.new, "new label")
    say(*receipt.notes, f"Recorded {new}{corrected}. In all: {tally}; {receipt.skipped} skipped.")
    if receipt.late:
        late = f"{receipt.late} labels came after their rows were replaced."
        say(f"{late} They are kept on record, and not used in the test.")

    if receipt.pending:
        ask_again = command_line("ask", path, "")
        waiting = "1 row still awaits" if receipt.pending == 1 else f"{receipt.pending} rows still await"
        say(f"{waiting} a label. Next: tell those, or list them with {ask_again}")
        return
    with folder_of(study).ledger() as (ledger, _):
        test_is_done = ledger.done
    if test_is_done and ledger.is_estimating:
        say("The test has all its labels. Check them now: once the last batch is drawn they cannot be corrected.")
    elif test_is_done and not ledger.estimating_batch:
        say("All labels are in. Check your sheet now: after the next status or report, no label can be corrected.")
    say_next("report" if study.done else "ask", path)


def status(study: shared.StudyPath, as_json: shared.Json = False, device: shared.Device = None) -> None:
    """Show how many labels a study has and awaits. Once all are in, show the verdict, which makes them final."""
    from ..study.study import Study

    opened = Study(study, device=device)
    state = opened.status()
    if as_json:
        print(json.dumps(state))
    else:
        _print_status(opened, state)
    say_next("report" if state["done"] else "ask", study)


def _print_status(study: "Study", state: dict[str, Any]) -> None:
    from ..report.words import columns_sentence, effect_sentence, explanation, headline, skips_sentence

    budget = str(state["budget"])
    if state["confirm"]:
        budget += f" + {state['confirm']}"
    counts = f"{state['pending']} awaited, {state['skipped']} skipped"
    if state["spare_labels"]:
        counts = f"{state['spare_labels']} more from spares, {counts}"
    print(f"{state['labels_used'] - state['spare_labels']} of {budget} labels used, {counts} ({state['design']}).")
    if state["skip_reasons"]:
        print(skips_sentence(state["skipped"], state["skip_reasons"]))
    if state["has_verdict"]:
        result = study.result()
        print(headline(result), explanation(result))
        if not result.reject:
            print(state["upper_bound_note"])
        print(f"{effect_sentence(result)} {columns_sentence(result)}".rstrip())
        if state["population"] and result.population:
            _print_estimates(result.population)
        elif not state["done"]:
            print(f"The estimates for the whole pool await the last batch, of {state['estimate']:,} rows.")
    elif state["pvalue"] is not None:
        print(f"So far p = {state['pvalue']:.3g}; the study stops at {state['alpha']:g}.")
    print(f"The protocol's checksum, which identifies the study's settings, is {state['protocol']}.")


def _print_estimates(population: "Population") -> None:
    from ..report.estimates import summary, tables

    print(*summary(population))
    for table in tables(population, _PRINTED_ROWS):
        print(table.caption)
        print_table(table.header, table.rows)


def report(
    study: shared.StudyPath,
    output: Annotated[Path, Option("--output", "-o", help="Write to this HTML file.")] = Path("report.html"),
    protocol: Annotated[
        bool,
        Option(
            "--protocol",
            help="Write the protocol instead of the report. It says what the study will do, so that you can register "
            "it before any label is bought.",
        ),
    ] = False,
    weights: Annotated[
        Path | None,
        Option(help="Also write the labels and weights behind the estimates of --estimate to this .csv or .tsv file."),
    ] = None,
    label_name: Annotated[str, Option(help="Call the label by this name in the report, such as 'amyloid PET'.")] = "",
    label_unit: Annotated[str, Option(help="Show measurements with this unit, such as pg/mL.")] = "",
    figures: Annotated[Path | None, Option(help="Also save the figures in this folder, as SVG and as PDF.")] = None,
    device: shared.Device = None,
) -> None:
    """Write a study's report as one self-contained HTML file."""
    from ..report.words import headline
    from ..study.study import Study

    check_output(output, ".html", ".htm")
    opened = Study(study, device=device)
    if weights:
        _write_weights(opened, weights, study)
    opened.report(output, protocol=protocol, label_name=label_name, label_unit=label_unit, figures=figures)
    if protocol:
        say(f"Wrote the protocol to {output}. The report will carry its checksum.")
        say_next("ask", study)
        return
    state = opened.status()
    verdict = headline(opened.result()) if state["has_verdict"] else "No verdict yet."
    say(f"{verdict} Open {output} in a browser.")
    if state["done"] and not state["estimate"]:
        _offer_estimates(opened, study)


def _offer_estimates(study: "Study", path: Path) -> None:
    """Suggest a last batch that the pool has room for. `path` is the study's folder, as its owner typed it."""
    from ..study.population import FEWEST_TO_ESTIMATE
    from ..study.study import folder_of

    with folder_of(study).ledger() as (ledger, _):
        size = min(_USUAL_ESTIMATE, ledger.rows_left)
    if size >= FEWEST_TO_ESTIMATE:
        line = command_line("extend", path, f"--estimate {size}")
        say(f"For estimates of the whole pool, such as a prevalence, buy one last batch: {line}")


def _write_weights(study: "Study", output: Path, path: Path) -> None:
    """Write the sample behind the estimates. `path` is the study's folder, as its owner typed it."""
    from ..io.worksheets import weight_rows, write_delimited

    check_output(output, ".csv", ".tsv")
    population = study.result().population if study.done else None
    if population is None:
        line = command_line("extend", path, "--estimate N")
        raise ValueError(f"There are no weights until the last batch is in, which {line} draws after the verdict.")
    write_delimited(output, weight_rows(population.sample))
    say(f"Wrote {len(population.sample):,} labels with their weights to {output}.")


def scores(
    study: shared.StudyPath,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="Write the scores to this .csv or .tsv file. Default: print them as CSV."),
    ] = None,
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
    budget: Annotated[
        int | None,
        Option(
            help="Raise a sequential study's budget to this total or, with --follow-up, give the new study this budget."
        ),
    ] = None,
    follow_up: Annotated[
        Path | None,
        Option(
            help="Start a second study in this new folder. It learns from the first study's labels, and is a separate "
            "test."
        ),
    ] = None,
    estimate: Estimate = None,
    device: shared.Device = None,
) -> None:
    """Buy more labels, to continue a sequential study, to start a follow-up study, or to estimate the whole pool."""
    from ..study.study import Study

    if estimate is not None and budget is None and follow_up is None:
        Study(study, device=device).estimate(estimate)
        say(f"Drew a last batch of {estimate:,} rows, for estimates of the whole pool. The verdict stays as it is.")
        say_next("ask", study)
        return
    if budget is None or estimate is not None:
        raise ValueError("Give either --budget, for more labels in a test, or --estimate alone, for the whole pool.")
    extended = Study(study, device=device).extend(budget, follow_up=follow_up)
    if follow_up:
        say("This is a second test of the same question, and its report will say so.")
        _announce(extended, follow_up)
    else:
        say(f"{study} may now use {budget:,} labels in all. Its p-value stays valid.")
        say_next("ask", study)

"""Messages, progress and errors on stderr; stdout carries data alone."""

import io
import os
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import typer
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from ..advice import command_line, for_command
from ..feedback import Feedback, NamedProgress
from ..notes import DiagnosticWarning, Note, warn


def say(*messages: str | Note) -> None:
    """A note that is a warning is raised, so that `run_app` prints it once even if the library has raised it too."""
    for message in messages:
        if isinstance(message, Note) and message.is_warning:
            warn(message.text)
        else:
            print(message, file=sys.stderr)


def say_next(name: str, study: Path, rest: str | None = None) -> None:
    say(f"Next: {command_line(name, study, rest)}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


@contextmanager
def progress_bar() -> Iterator[NamedProgress]:
    """A log gets a line at every tenth instead."""
    console, tenths = Console(stderr=True), dict[str, int]()
    columns = TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Working", total=None)

        def show(work: str, done: int, total: int) -> None:
            bar.update(task, description=work, completed=done, total=total)
            is_long = (bar.tasks[0].elapsed or 0) > 10
            if is_long and not console.is_terminal and tenths.get(work) != 10 * done // total:
                tenths[work] = 10 * done // total
                say(f"{work}: {done:,} of {total:,}")

        yield show


CONSOLE = Feedback(say, progress_bar)


def check_output(path: Path, *suffixes: str) -> None:
    """Before the work, not after it."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"The output must end in {' or '.join(suffixes)}; got {path}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to write {path.name} in.")


def run_app(app: typer.Typer) -> None:
    """An error is one message and exit status 1. LETS_TORCH_DEBUG=1 shows the traceback."""
    # A sheet of ids that is piped to a file must not depend on the console's code page.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    with warnings.catch_warnings(), for_command(["lets-torch", *sys.argv[1:]]):
        say_once = cache(say)
        warnings.showwarning = lambda message, *_, **__: say_once(str(Note.warning(str(message))))
        # They are part of the command's output, whatever PYTHONWARNINGS says.
        warnings.simplefilter("always", DiagnosticWarning)
        try:
            app()
        except Exception as error:
            if os.environ.get("LETS_TORCH_DEBUG"):
                raise
            expected = isinstance(error, ValueError | OSError | ImportError)
            say(f"Error: {error}" if expected else f"Error: {type(error).__name__}: {error}")
            sys.exit(1)

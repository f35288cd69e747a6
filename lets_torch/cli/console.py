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

from ..advice import command_line, for_command, readable
from ..feedback import Feedback, NamedProgress
from ..notes import DiagnosticWarning, Note, warn
from .placeholders import use_placeholders

# Work that ends sooner leaves no lines of progress in a log.
_QUIET_SECONDS = 10


def say(*messages: str | Note) -> None:
    """Print each message to stderr.

    A note that is a warning becomes a Python warning instead. The library may have raised the same one already, and
    `run_app` prints each only once.
    """
    for message in messages:
        if isinstance(message, Note) and message.is_warning:
            warn(message.text)
        else:
            print(readable(str(message)), file=sys.stderr)


def say_next(name: str, study: Path, rest: str | None = None) -> None:
    """Suggest the command `name` for this study, followed by `rest` or else by its usual options."""
    say(f"Next: {command_line(name, study, rest)}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print the rows in aligned columns, to stdout."""
    lines = [list(map(str, row)) for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = map(str.ljust, line, widths)
        print("  ".join(cells).rstrip())


@contextmanager
def progress_bar() -> Iterator[NamedProgress]:
    """Yield a function that moves a bar on the terminal. A log gets a line at every tenth of the work instead."""
    console = Console(stderr=True)
    columns = [TextColumn("{task.description}", markup=False), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()]
    logged_tenths: dict[str, int] = {}
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("Working", total=None)

        def show(work: str, done: int, total: int) -> None:
            bar.update(task, description=work, completed=done, total=total)
            elapsed_seconds = bar.tasks[0].elapsed or 0
            is_long = elapsed_seconds > _QUIET_SECONDS
            if console.is_terminal or not is_long:
                return
            tenths = 10 * done // total
            if logged_tenths.get(work) != tenths:
                logged_tenths[work] = tenths
                say(f"{work}: {done:,} of {total:,}")

        yield show


CONSOLE = Feedback(say, progress_bar)


def check_output(path: Path, *suffixes: str) -> None:
    """Refuse an output with another suffix, or in a folder that is missing, before any work is done."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"The output must end in {' or '.join(suffixes)}; got {path}.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"There is no folder {path.parent} to write {path.name} in.")


def run_app(app: typer.Typer) -> None:
    """Run a command. An error is one message and exit status 1. LETS_TORCH_DEBUG=1 shows the traceback."""
    use_placeholders(app)
    # A sheet of ids that is piped to a file must not depend on the console's code page.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    with warnings.catch_warnings(), for_command(["lets-torch", *sys.argv[1:]]):
        # The cache skips every call after the first with the same text.
        say_once = cache(say)

        def show_warning(message: Warning | str, *_: object, **__: object) -> None:
            note = Note.warning(str(message))
            # It goes as plain text, since `say` would raise a note as a warning again.
            say_once(str(note))

        warnings.showwarning = show_warning
        # The package's warnings are part of the command's output, whatever PYTHONWARNINGS says.
        warnings.simplefilter("always", DiagnosticWarning)
        try:
            app()
        except Exception as error:
            if os.environ.get("LETS_TORCH_DEBUG"):
                raise
            explains_itself = isinstance(error, ValueError | OSError | ImportError)
            if explains_itself:
                say(f"Error: {error}")
            else:
                say(f"Error: {type(error).__name__}: {error}")
            sys.exit(1)

"""The `lets-torch` command. Commands import what they need when they run, so that --help is instant."""

from collections.abc import Callable
from typing import Annotated

import typer

from ..version import __version__
from . import checking, files, sample, simulations, studies
from .console import run_app
from .flags import with_groups

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
_PANELS: dict[str, tuple[Callable[..., None], ...]] = {
    "Run a study": (
        sample.sample,
        studies.start,
        studies.label,
        studies.ask,
        studies.tell,
        studies.status,
        studies.report,
        studies.scores,
        studies.extend,
    ),
    "Work on files": (files.compare, files.features, files.embed),
    "Simulate": (simulations.demo, simulations.plan, simulations.reproduce),
    "Check this machine": (checking.check_device,),
}
for panel, commands in _PANELS.items():
    for command in commands:
        app.command(rich_help_panel=panel)(with_groups(command))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(__version__)
        raise typer.Exit


@app.callback()
def describe(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Find out whether two groups differ, when features are cheap and group labels are costly."""


def main() -> None:
    run_app(app)

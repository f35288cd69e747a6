"""The command that tries a device."""

from functools import partial

import typer

from . import flags as shared


def check_device(device: shared.Device = None) -> None:
    """Check that a GPU or other device gives the same answers as the CPU, and print a report with the times of both."""
    from ..devices import resolve_device
    from ..experiments.agreement import write_report

    all_agree = write_report(resolve_device(device), partial(print, flush=True))
    if not all_agree:
        raise typer.Exit(1)

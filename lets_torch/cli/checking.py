"""The command that tries a device."""

from functools import partial

import typer

from . import flags as shared


def check_device(device: shared.Device = None) -> None:
    """Run each part on a device, compare it with the CPU, and print a report to paste into an issue."""
    from ..devices import resolve_device
    from ..experiments.agreement import write_report

    all_agree = write_report(resolve_device(device), partial(print, flush=True))
    if not all_agree:
        raise typer.Exit(1)

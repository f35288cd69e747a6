"""The command that tries a device."""

import warnings

import typer

from ..notes import DiagnosticWarning
from . import flags as shared


def check_device(device: shared.Device = None) -> None:
    """Run each part on a device, compare it with the CPU, and print a report to paste into an issue."""
    from ..devices import resolve_device
    from ..experiments.agreement import agreements, environment

    chosen = resolve_device(device)
    print(*(f"- {line}" for line in environment(chosen)), "", sep="\n")
    print(f"| Part | Agrees | Relative difference (allowed) | {chosen} | CPU | Over the bare product |\n{'|---' * 6}|")
    failures = []
    with warnings.catch_warnings(action="ignore", category=DiagnosticWarning):
        for found in agreements(chosen):
            times = (
                f"{found.seconds:.3g} s | {found.cpu_seconds:.3g} s | {found.seconds / found.product_seconds:,.1f} x"
            )
            cells = "| | |" if found.error else f"{found.difference:.2g} ({found.tolerance:g}) | {times}"
            print(f"| {found.name} | {'yes' if found.holds else 'NO'} | {cells} |", flush=True)
            if not found.holds:
                failures.append(f"{found.name}: {found.error or 'the answers differ'}")
    print("", *(failures or ["Every part agrees with the CPU."]), sep="\n")
    if failures:
        raise typer.Exit(1)

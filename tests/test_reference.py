"""The generated reference says what the docstrings and the command's help say today."""

import runpy
from pathlib import Path

import typer

from lets_torch.cli.main import app

SCRIPT = Path(__file__).parents[1] / "docs" / "write_reference.py"


def test_the_pages_are_up_to_date():
    pages = runpy.run_path(str(SCRIPT))["pages"]()
    stale = [path.name for path, text in pages.items() if path.read_text(encoding="utf-8") != text]
    assert len(pages) == 2
    assert not stale, f"In docs/reference, {' and '.join(stale)} must be written again. Run: make reference"


def test_every_argument_and_option_has_help():
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            assert (parameter.help or "").endswith("."), f"{name}: {parameter.name}"

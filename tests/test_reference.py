"""The reference and --help describe today's interface, and a keyword that is not in it is refused by name."""

import re
import runpy
from pathlib import Path

import pytest
import typer

import lets_torch as lets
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


def test_wrapping_starts_no_list_and_splits_no_code():
    wrapped = runpy.run_path(str(SCRIPT))["wrapped"]
    for length in range(100, 121):
        lines = wrapped("x" * length + " `a b` + c - d 1. e").splitlines()
        assert all(line.count("`") % 2 == 0 and not re.match(r"[+-] |1\.", line) for line in lines)


def test_the_help_shows_a_placeholder_only_where_a_value_is_taken(command, monkeypatch):
    monkeypatch.setenv("COLUMNS", "300")
    shown = " ".join((command("--help").out + command("start --help").out).split())
    for expected in ("--version Print", "--stop-early In", "--budget INTEGER Buy", "--strata TEXT... Compare"):
        assert expected in shown
    assert "bool" not in shown


@pytest.mark.parametrize("name", ["label_efficient_test", "Study.create", "two_sample_test"])
def test_an_unknown_keyword_is_refused_in_the_name_of_the_function_that_was_called(name, tmp_path):
    rows = list(range(40))
    function, *arguments = {
        "label_efficient_test": (lets.label_efficient_test, rows, print, lets.Adaptive(20)),
        "Study.create": (lets.Study.create, tmp_path / "study", rows, lets.Adaptive(20)),
        "two_sample_test": (lets.two_sample_test, rows, rows),
    }[name]
    with pytest.raises(TypeError, match=rf"^{name}\(\) got an unexpected keyword argument 'skip_unreadable'"):
        function(*arguments, skip_unreadable=True)

"""What a study's commands tell their user to do next."""

import shlex
from pathlib import Path

from .console import say

_USUAL_OPTIONS = {"ask": "-o batch.xlsx", "report": "-o report.html"}


def command_line(name: str, study: Path, rest: str | None = None) -> str:
    rest = _USUAL_OPTIONS.get(name, "") if rest is None else rest
    return f"lets-torch {name} {shlex.quote(str(study))} {rest}".rstrip()


def say_next(name: str, study: Path, rest: str | None = None) -> None:
    say(f"Next: {command_line(name, study, rest)}")

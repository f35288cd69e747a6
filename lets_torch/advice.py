"""Advice in the caller's own terms: flags for the command, keywords for the library."""

import os
import re
import shlex
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

_COMMAND: ContextVar[Sequence[str] | None] = ContextVar("command", default=None)
_USUAL_OPTIONS = {"ask": "-o batch.xlsx", "report": "-o report.html"}


@dataclass(frozen=True)
class Decision:
    """Something that only the user can settle, and the options that settle it in the likeliest way.

    Where every option would mislead, the user `must_edit` the input, and no command is suggested.
    """

    problem: str
    settings: dict[str, Any]
    must_edit: bool = False


class Undecided(ValueError):
    """The input cannot be read until the user has made some `decisions`. `settings` would settle them all."""

    decisions: Sequence[Decision]
    settings: dict[str, Any]


@contextmanager
def for_command(words: Sequence[str]) -> Iterator[None]:
    """Make advice name flags within a block. A refusal then ends with the command line `words`, completed."""
    token = _COMMAND.set(words)
    try:
        yield
    finally:
        _COMMAND.reset(token)


def setting(name: str, value: Any = None) -> str:
    """Return an option as the caller would type it: `--missing impute`, or `missing="impute"`."""
    is_command = _COMMAND.get() is not None
    if is_command:
        return _shell_text(_flags(name, value))
    if value is None:
        return f"{name}="
    return f"{name}={_python_literal(value)}"


def option_name(name: str) -> str:
    """Return an option's name as the caller knows it: `--pool-size`, or `pool_size`."""
    return setting(name).rstrip("=")


def command_line(name: str, study: Path, rest: str | None = None) -> str:
    """Return the line that runs the command `name` on a study, followed by `rest` or else by its usual options.

    Any path in `rest` must have been through `shell_path`.
    """
    if rest is None:
        rest = _USUAL_OPTIONS.get(name, "")
    return f"lets-torch {name} {shell_path(study)} {rest}".rstrip()


def install_advice(extra: str) -> str:
    """Return the sentence that says how to install an `extra`. The package is on no index, so it goes by its path."""
    return f'To install it, go to your checkout of lets_torch and run: pip install ".[{extra}]"'


def shell_path(path: str | Path) -> str:
    """Return a path as it must be typed in a command: quoted if need be, and never like an option."""
    text = str(path)
    if text.startswith("-"):
        text = os.path.join(os.curdir, text)
    return _shell_text([text])


def readable(text: str) -> str:
    r"""Return the text with an escape such as \xe9 for each byte of a file's name that Python could not decode."""
    return re.sub("[\udc80-\udcff]", lambda found: f"\\x{ord(found[0]) & 0xFF:02x}", text)


def refusal(decisions: Sequence[Decision], options: object = None) -> Undecided:
    """Return one error that lists the decisions, and ends with the options that would settle them all.

    `options` are those already given. A keyword has to repeat their lists, whereas a flag is simply given again.
    """
    command = _COMMAND.get()
    settings = _merged_settings(decisions, None if command else options)
    lines = [decision.problem for decision in decisions]
    if len(lines) > 1:
        lines = [f"{len(lines)} things need a decision.", *(f"- {line}" for line in lines)]
    options_suffice = not any(decision.must_edit for decision in decisions)
    if options_suffice and command:
        lines += ["If that is what you mean, run:", f"  {_shell_text(_completed(command, settings))}"]
    elif options_suffice:
        keywords = [setting(name, value) for name, value in settings.items()]
        lines += ["If that is what you mean, pass:", f"  {', '.join(keywords)}"]
    error = Undecided("\n".join(lines))
    error.decisions = decisions
    error.settings = settings
    return error


def _completed(command: Sequence[str], settings: dict[str, Any]) -> list[str]:
    """Return the words of the command with these settings. After "--" they would be no options."""
    end = command.index("--") if "--" in command else len(command)
    words = list(command[:end])
    for name, value in settings.items():
        words += _flags(name, value)
    return [*words, *command[end:]]


def _merged_settings(decisions: Sequence[Decision], options: object) -> dict[str, Any]:
    """Return the settings of all decisions. Lists are joined, after those in `options`; otherwise the last counts."""
    settings: dict[str, Any] = {}
    for decision in decisions:
        for name, value in decision.settings.items():
            if isinstance(value, list):
                earlier = settings.get(name, getattr(options, name, []))
                value = list(dict.fromkeys([*earlier, *value]))
            settings[name] = value
    return settings


def _flags(name: str, value: Any) -> list[str]:
    """Return the words of an option. For a list, the flag is repeated before each item."""
    flag = "--" + name.replace("_", "-")
    if value is None or value is True:
        return [flag]
    if not isinstance(value, list):
        return [flag, str(value)]
    words = []
    for item in value:
        words += [flag, str(item)]
    return words


def _shell_text(words: Sequence[str]) -> str:
    if os.name == "nt":
        return " ".join(map(_quoted_for_windows, words))
    return " ".join(map(_quoted_for_posix, words))


def _quoted_for_posix(word: str) -> str:
    """Return the word in quotes unless it is plain. Bytes that no terminal could show or paste become escapes."""
    if not re.search("[\x00-\x1f\udc80-\udcff]", word):
        return shlex.quote(word)
    # The pattern matches a quotation mark ('), a backslash, and every byte that is not printable ASCII.
    escaped = re.sub(rb"[^ -&(-\[\]-~]", lambda found: b"\\x%02x" % found[0][0], os.fsencode(word))
    return f"$'{escaped.decode()}'"


def _quoted_for_windows(word: str) -> str:
    """Return the word in quotes unless it is plain, since cmd and PowerShell act on characters such as & ( , and ;."""
    if re.fullmatch(r"[\w.:/\\=+-]+", word):
        return word
    # `list2cmdline` quotes only words with a space, so one is added and then taken out again.
    quoted = subprocess.list2cmdline([f" {word}"])
    return '"' + quoted.removeprefix('" ')


def _python_literal(value: Any) -> str:
    """Return the value as `repr` does, but with double quotes, as in the manual."""
    if isinstance(value, list):
        return f"[{', '.join(map(_python_literal, value))}]"
    is_plain_text = isinstance(value, str) and value.isprintable() and not set(value) & set('"\\')
    if is_plain_text:
        return f'"{value}"'
    return repr(value)

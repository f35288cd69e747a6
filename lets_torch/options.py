"""Checks of options, with errors that say what would have been accepted."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import field
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

Progress = Callable[[int, int], None]
"""Called with the work done so far and the total."""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not (isinstance(value, str) and value in choices):
        close = get_close_matches(str(value), choices, n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.{hint}")


def check_count(name: str, value: object, minimum: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")


def check_fraction(name: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {value!r}.")


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items for a message, and how many more there are."""
    names = [repr(item) for item in items]
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def option(default: Any, help: str, **command: Any) -> Any:
    """A field of a group of options, with the help that the command shows for it."""
    return field(default=default, metadata={"help": help, **command})

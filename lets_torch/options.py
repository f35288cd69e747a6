"""Checks of options, with errors that say what would have been accepted."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import field, fields
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

Progress = Callable[[int, int], None]
"""It is called with the work done so far and the total."""


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is none of the `choices`, and suggest the closest one."""
    if isinstance(value, str) and value in choices:
        return
    message = f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}."
    closest = get_close_matches(str(value), choices, n=1)
    if closest:
        message += f" Did you mean {closest[0]!r}?"
    raise ValueError(message)


def check_keywords(function: str, keywords: Iterable[str], group: type) -> None:
    """Refuse a keyword that is not a field of the dataclass `group`, in the name of the `function` that was called."""
    known = {item.name for item in fields(group)}
    for keyword in keywords:
        if keyword not in known:
            raise TypeError(f"{function}() got an unexpected keyword argument {keyword!r}")


def check_count(name: str, value: object, minimum: int = 1) -> None:
    """Refuse anything but a whole number of at least `minimum`. True and False do not count as numbers."""
    is_count = isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= minimum
    if not is_count:
        raise ValueError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")


def check_fraction(name: str, value: object) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    is_fraction = isinstance(value, Real) and 0 < float(value) < 1
    if not is_fraction:
        raise ValueError(f"{name} must lie strictly between 0 and 1; got {value!r}.")


def counted(count: int, noun: str) -> str:
    """Return the count with its noun, as in "1 row" or "2,000 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def listing(items: Iterable[object], most: int = 8) -> str:
    """Return the first `most` items as text for a message, and how many more there are."""
    names = [repr(item) for item in items]
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most:,} more"
    return text


def option(default: Any, help: str, **command: Any) -> Any:
    """Return a dataclass field that the command shows as a flag with this `help`.

    `command` may name the `flag`, and the `type` that the command parses.
    """
    return field(default=default, metadata={"help": help, **command})

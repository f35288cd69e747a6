"""The words that stand for values in --help and in the reference, such as PATH in `--output PATH`.

Typer's own words change between its releases. Some show <bool> after a switch, as if it took a value.
"""

from inspect import signature
from pathlib import Path
from typing import Any, get_args

from typer import Typer
from typer.core import TyperCommand, TyperGroup

_WORDS = {int: "INTEGER", float: "NUMBER", Path: "PATH", str: "TEXT"}


def placeholder(option: Any, command: Any) -> str:
    """Return the word for an option's value, followed by dots if it may be repeated. A switch has none."""
    if option.is_flag:
        return ""
    annotation = signature(command.callback).parameters[option.name].annotation
    # In `Annotated[list[str] | None, ...]` and the like, the type of one value comes first at every level.
    while get_args(annotation):
        annotation = get_args(annotation)[0]
    dots = "..." if option.multiple else ""
    return _WORDS[annotation] + dots


def use_placeholders(app: Typer) -> None:
    """Make the help of `app`, and of each of its commands, show these words."""
    app.info.cls = _Group
    for command in app.registered_commands:
        command.cls = _Command


def _set_placeholders(command: Any, context: Any) -> None:
    # Unlike `command.params`, this includes --help.
    for parameter in command.get_params(context):
        if parameter.param_type_name == "option":
            parameter.metavar = placeholder(parameter, command)


class _Command(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        _set_placeholders(self, ctx)
        super().format_help(ctx, formatter)


class _Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        _set_placeholders(self, ctx)
        super().format_help(ctx, formatter)

"""Lets a command take a whole group of options as one dataclass, so that each group is declared once."""

import inspect
from collections.abc import Callable
from dataclasses import MISSING, fields, is_dataclass
from functools import wraps
from typing import Annotated, Any, get_type_hints

from typer import Option


def _options_of(group: type) -> list[inspect.Parameter]:
    """A field's metadata holds its help, and may name its `flag` and the `type` that the command parses."""
    hints = get_type_hints(group)
    options = []
    for item in fields(group):
        about = item.metadata
        flags = [about["flag"]] if "flag" in about else []
        option = Option(*flags, help=about["help"], rich_help_panel=getattr(group, "title", None))
        annotation = Annotated[about.get("type", hints[item.name]), option]  # type: ignore[valid-type]
        default = inspect.Parameter.empty if item.default is MISSING else item.default
        kind = inspect.Parameter.KEYWORD_ONLY
        options.append(inspect.Parameter(item.name, kind, default=default, annotation=annotation))
    return options


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer should see it: each dataclass parameter is replaced by its fields."""
    parameters: list[inspect.Parameter] = []
    groups: dict[str, Any] = {}
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            parameters += _options_of(groups[name])
        else:
            parameters.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))

    @wraps(command)
    def flattened(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{item.name: given.pop(item.name) for item in fields(group)})
        command(**given)

    flattened.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    flattened.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flattened

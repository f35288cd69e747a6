"""Options that several commands share: single flags, and whole groups that the library declares as dataclasses."""

from collections.abc import Callable
from dataclasses import MISSING, dataclass, fields, is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin, get_type_hints

from typer import Argument, Option

from ..io.read_options import DELIMITER_HELP
from ..preprocessing.metadata import STRATA_HELP, SUBJECTS_HELP, GivenMetadata

_TABLES = "Reading tables"
_RUNS = "Running trials"

StudyPath = Annotated[Path, Argument(help="The study is kept in this folder.", metavar="STUDY")]
Seed = Annotated[int, Option(help="This seed decides every random choice.")]
Alpha = Annotated[float, Option(help="Accept this chance of a false alarm, which is the significance level.")]
Device = Annotated[
    str | None,
    Option(help="Compute on this device, such as cpu or cuda:1. Default: a CUDA GPU if there is one, or else the CPU."),
]
Json = Annotated[bool, Option("--json", help="Print JSON instead of sentences.")]
Standardize = Annotated[bool, Option(help="Scale every column to mean 0 and variance 1, without looking at labels.")]
Groups = Annotated[
    list[str] | None, Option(help="Compare these two groups, such as a,b, if --group-column holds more than two.")
]

Subjects = Annotated[str | None, Option(help=SUBJECTS_HELP, rich_help_panel=GivenMetadata.title)]
Strata = Annotated[list[str] | None, Option(help=STRATA_HELP, rich_help_panel=GivenMetadata.title)]

Encoding = Annotated[
    str | None,
    Option(help="Read text files in this encoding, such as cp1250. Default: detected.", rich_help_panel=_TABLES),
]
Delimiter = Annotated[str | None, Option(help=DELIMITER_HELP, rich_help_panel=_TABLES)]
SheetName = Annotated[
    str | None,
    Option(
        help="Read this sheet of a workbook, or this file of an archive. Default: a workbook's largest visible sheet.",
        rich_help_panel=_TABLES,
    ),
]

Trials = Annotated[
    int | None,
    Option(help="Simulate this many studies for each point of a curve. Default: 200.", rich_help_panel=_RUNS),
]
Jobs = Annotated[
    int,
    Option(
        help="Run this many processes. With -1 there is one for each core, or a single one on a GPU.",
        rich_help_panel=_RUNS,
    ),
]
Scheduler = Annotated[
    str | None,
    Option(help="Run the trials on the Dask cluster whose scheduler has this address.", rich_help_panel=_RUNS),
]


@dataclass(frozen=True)
class Without:
    """In `Annotated[Group, Without(names)]`, the fields that a command has no use for. They get no flag."""

    names: tuple[str, ...]


def _unmarked(annotation: Any) -> tuple[Any, tuple[str, ...]]:
    """Return the annotation less its `Without`, if it has one, and the names that this leaves out."""
    if get_origin(annotation) is Annotated:
        group, mark, *_ = get_args(annotation)
        if isinstance(mark, Without):
            return group, mark.names
    return annotation, ()


def _options_of(group: type) -> list[Parameter]:
    """Return a parameter for Typer for each field of the dataclass `group`.

    A field's metadata holds its help, and may name its `flag` and the `type` that the command parses.
    """
    hints = get_type_hints(group)
    panel = getattr(group, "title", None)
    parameters = []
    for item in fields(group):
        flags = []
        if "flag" in item.metadata:
            flags.append(item.metadata["flag"])
        option = Option(*flags, help=item.metadata["help"], rich_help_panel=panel)
        parsed_type = item.metadata.get("type", hints[item.name])
        annotation = Annotated[parsed_type, option]  # type: ignore[valid-type]
        default = Parameter.empty if item.default is MISSING else item.default
        parameters.append(Parameter(item.name, Parameter.KEYWORD_ONLY, default=default, annotation=annotation))
    return parameters


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Return the command as Typer should see it: each dataclass parameter is replaced by its fields."""
    parameters: list[Parameter] = []
    groups: dict[str, Any] = {}
    for name, parameter in signature(command).parameters.items():
        annotation, left_out = _unmarked(parameter.annotation)
        if is_dataclass(annotation):
            groups[name] = annotation
            parameters += [each for each in _options_of(groups[name]) if each.name not in left_out]
        else:
            parameters.append(parameter.replace(kind=Parameter.KEYWORD_ONLY))

    @wraps(command)
    def flattened(**given: Any) -> None:
        # Typer passes each field as a keyword of its own, and the command expects the dataclasses.
        for name, group in groups.items():
            values = {item.name: given.pop(item.name) for item in fields(group) if item.name in given}
            given[name] = group(**values)
        command(**given)

    # Typer finds a command's options in these two attributes.
    flattened.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    flattened.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return flattened

"""Read the labelled data that `plan` is given."""

from collections.abc import Sequence
from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from ..inputs.advice import Undecided
from ..inputs.facts import GivenFacts
from ..inputs.features import Features
from ..inputs.labels import measurement
from ..inputs.options import ReadOptions
from ..inputs.reading import two_groups
from ..inputs.tables.cells import doubtful_number, read_numbers, split_bound
from ..inputs.tables.worksheets import label_from_text
from ..inputs.threats import threats
from ..models.pool import Pool
from .console import say
from .inputs import read_aloud

_MOST_GROUPS = 20


def read_pilot(
    path: Path, column: str, groups: Sequence[str] | None, kind: str, reading: ReadOptions, given: GivenFacts
) -> tuple[Features, np.ndarray]:
    """The pilot, and its labels as codes from 0 or as measurements."""
    if groups and kind != "binary":
        raise ValueError(f"--groups picks two groups, and --outcome {kind} uses every label. Leave one of them out.")
    pick = (groups or ()) if kind == "binary" else None
    try:
        pilot = read_aloud([path], reading, given=given, group_column=column, pick=pick)
    except Undecided as error:
        if "groups" in error.settings:
            say(f"To use every value of {column!r}, give --outcome groups or --outcome numeric.")
        raise
    if kind == "binary":
        return pilot, two_groups(pilot, column)[0]
    cells, places = np.unique(np.asarray(pilot.groups, str), return_inverse=True)
    if kind == "numeric":
        values = _measurements(cells.tolist(), path, column, reading.decimal)
    else:
        values = _group_codes(cells.tolist(), column)
    if len(set(values)) < 2:
        raise ValueError(f"Every label in column {column!r} is the same, so the pilot says nothing about a difference.")
    return pilot, np.array(values)[places]


def _group_codes(cells: list[str], column: str) -> list[int]:
    names: list[Any] = []
    codes = []
    for cell in cells:
        codes.append(names.index(label_from_text(cell, names)))
        if len(names) > _MOST_GROUPS:
            raise ValueError(
                f"Column {column!r} holds more than {_MOST_GROUPS} groups. Merge some or, if they are measurements, "
                "use --outcome numeric."
            )
    return codes


def _measurements(cells: list[str], path: Path, column: str, decimal: str | None) -> list[float]:
    parts = [split_bound(cell) for cell in cells]
    numbers = read_numbers([bare for _, bare in parts], decimal, None)
    values = []
    for cell, (sign, bare) in zip(cells, parts, strict=True):
        value = numbers.get(bare, np.nan)
        if value is None:
            raise doubtful_number(str(path), cell, column)
        if not isfinite(value):
            raise ValueError(f"{path}: {cell!r} in column {column!r} is neither a number nor a limit such as <0.5.")
        values.append(measurement(f"{sign}{value!r}"))
    return values


def say_cautions(features: Features, seed: int, device: str | None) -> None:
    """What `start` would warn of."""
    wild = Pool(features.values, seed, device=device).notes(features.names, features.row_name)
    say(*(f"Warning: {caution}" for caution in [*wild, *threats(features)]))

"""What a user knows about the rows besides their features: whose they are, where from, and what should matter."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ..options import option
from .labels import as_list

_COLUMN, _COLUMNS = str | None, list[str] | None


@dataclass(frozen=True, kw_only=True)
class Grouping:
    """As given: a value for each row, or the names of a table's columns."""

    title: ClassVar[str] = "About the rows"

    subjects: Any = option(None, "The column that says whose row it is, if a subject has several.", type=_COLUMN)
    strata: Any = option(None, "Compare only within these columns, such as site,sex.", type=_COLUMNS)


@dataclass(frozen=True, kw_only=True)
class GivenFacts(Grouping):
    covariates: Any = option(None, "Compare only rows alike in these numeric columns, such as age.", type=_COLUMNS)
    hint: Any = option(None, "The column of a score that you expect to matter.", type=_COLUMN)


@dataclass(frozen=True, eq=False)
class Facts:
    """Checked, with an entry for each row.

    `subjects` and `strata` are codes from 0 in order of appearance, `covariates` is (n, c) and `hint` is (n,).
    `names` holds, for each fact that was given, the columns that it came from, if they have names.
    """

    subjects: np.ndarray | None = None
    strata: np.ndarray | None = None
    covariates: np.ndarray | None = None
    hint: np.ndarray | None = None
    names: dict[str, list[str]] = field(default_factory=dict)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}


def checked_facts(given: Grouping, rows: int) -> Facts:
    arrays = {}
    for name, values in vars(given).items():
        if values is None:
            continue
        cells = as_list(values)
        if len(cells) != rows:
            raise ValueError(f"There are {rows:,} rows, and {name} has {len(cells):,} values.")
        if name in ("subjects", "strata"):
            seen: dict[str, int] = {}
            arrays[name] = np.array([seen.setdefault(repr(cell), len(seen)) for cell in cells])
        else:
            arrays[name] = np.array(cells, float).reshape((rows, -1) if name == "covariates" else rows)
    return Facts(**arrays, names={name: [] for name in arrays})

"""Row metadata: what a user knows of the rows besides their features."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from ..advice import setting
from ..io.read_options import split_names
from ..io.tables.cells import SPACES, as_text, label_key, name_key
from ..notes import Note
from ..options import listing, option
from .alignment import SourceRows, index_of

CODED_ROLES = ("subjects", "strata")
_MOST_CATEGORIES, _MOST_NUMBERED_CATEGORIES = 64, 8

_COLUMN, _COLUMNS = str | None, list[str] | None


@dataclass(frozen=True, kw_only=True)
class Grouping:
    """As given: a value for each row, or the names of a table's columns."""

    title: ClassVar[str] = "About the rows"

    subjects: Any = option(None, "The column that says whose row it is, if a subject has several.", type=_COLUMN)
    strata: Any = option(None, "Compare only within these columns, such as site,sex.", type=_COLUMNS)


@dataclass(frozen=True, kw_only=True)
class GivenMetadata(Grouping):
    covariates: Any = option(None, "Ask what the features add to these columns, such as age,sex.", type=_COLUMNS)
    hint: Any = option(None, "Columns of scores that you expect to matter.", type=_COLUMNS)


@dataclass(frozen=True, eq=False)
class RowMetadata:
    """Checked, with an entry for each row.

    `subjects` and `strata` are codes from 0 in order of appearance, and `covariates` and `hint` are (n, c).
    `names` holds, for each of them that was given, the columns that it came from, if they have names.
    """

    subjects: np.ndarray | None = None
    strata: np.ndarray | None = None
    covariates: np.ndarray | None = None
    hint: np.ndarray | None = None
    names: dict[str, list[str]] = field(default_factory=dict)

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def of_rows(self, rows: np.ndarray) -> "RowMetadata":
        arrays = {role: values[rows] for role, values in self.arrays.items()}
        codes = {role: renumbered(arrays[role]) for role in CODED_ROLES if role in arrays}
        return RowMetadata(**(arrays | codes), names=self.names)


@dataclass(frozen=True, eq=False)
class MetadataColumn:
    """One column of metadata, as numbers or codes, with NaN for a gap.

    `role` is a field of `RowMetadata`, or else "ids" or "groups".
    """

    role: str
    name: str | None
    values: np.ndarray
    is_category: bool = False

    @property
    def title(self) -> str:
        return self.role if self.name is None else f"column {self.name!r}"


@dataclass(frozen=True, eq=False)
class GivenColumn:
    """One column of metadata as it was given: its cells and any pandas index, or else a column's name."""

    role: str
    name: str | None
    cells: np.ndarray | None = None
    index: Any = None

    def aligned(self, rows: SourceRows, notes: list[Note]) -> "GivenColumn":
        if self.cells is None or self.index is None:
            return self
        title = self.role if self.name is None else f"{self.role} ({self.name!r})"
        order = rows.order_of(self.index, title, notes)
        return self if order is None else replace(self, cells=self.cells[order])


def given_columns(given: Grouping | None, rows: int, has_column: Callable[[str], bool]) -> list[GivenColumn]:
    columns = []
    for role, value in vars(given or Grouping()).items():
        found = [] if value is None else _columns_of(role, value, rows, has_column)
        for column in found:
            if column.cells is not None and len(column.cells) != rows:
                raise ValueError(f"There are {rows:,} rows, and {role} has {len(column.cells):,} values.")
        columns += found
    return columns


def _columns_of(role: str, value: Any, rows: int, has_column: Callable[[str], bool]) -> list[GivenColumn]:
    if isinstance(value, str | Integral):
        return [GivenColumn(role, name) for name in split_names([str(value)], has_column)]
    if isinstance(value, Mapping):
        if not all(np.ndim(cells) == 1 for cells in value.values()):
            raise ValueError(f"{role} must hold one value a row, in the order of the rows; got a dictionary.")
        return [GivenColumn(role, str(name), _cells(cells), index_of(cells)) for name, cells in value.items()]
    if hasattr(type(value), "columns"):
        value = value.collect() if hasattr(type(value), "collect") else value
        names = value.column_names if hasattr(type(value), "column_names") else value.columns
        return [GivenColumn(role, str(name), _cells(value[name]), index_of(value)) for name in names]
    if isinstance(value, list | tuple) and _lists_columns(value, rows, has_column):
        return [column for item in value for column in _columns_of(role, item, rows, has_column)]
    cells = _cells(value)
    if cells.ndim not in (1, 2):
        raise ValueError(f"{role} must hold one value a row, or name columns; its shape is {cells.shape}.")
    if cells.ndim == 2:
        return [GivenColumn(role, None, column) for column in cells.T]
    name = getattr(value, "name", None)
    return [GivenColumn(role, name if name and isinstance(name, str) else None, cells, index_of(value))]


def _lists_columns(items: Sequence[Any], rows: int, has_column: Callable[[str], bool]) -> bool:
    """Whether a list holds columns or their names, and not a value for each row."""
    are_names = all(isinstance(item, str) for item in items)
    is_distinct = are_names and len(set(items)) == len(items)
    if len(items) == rows:
        return is_distinct and all(map(has_column, items))
    if are_names:
        return is_distinct and (len(items) < 5 or any(map(has_column, items)))
    return all(isinstance(item, str) or (hasattr(item, "__len__") and len(item) == rows) for item in items)


def _cells(values: Any) -> np.ndarray:
    """Numbers as they are. Anything else as objects, with None for a gap."""
    if hasattr(values, "detach"):
        values = values.detach().cpu().tolist()
    elif hasattr(values, "to_pylist"):
        values = values.to_pylist()
    elif hasattr(values, "__next__") or np.ma.isMaskedArray(values):
        values = values.tolist() if hasattr(values, "tolist") else list(values)
    kind = getattr(values, "dtype", None)
    if isinstance(kind, np.dtype) and kind.kind in "biuf":
        return np.asarray(values)
    # Through a list, whole numbers beside a gap keep every digit.
    return np.array(values.to_list() if hasattr(values, "to_list") else values, dtype=object)


def _cell_text(cell: Any) -> str:
    if type(cell).__name__ in ("NAType", "NaTType"):
        return ""
    return as_text(cell.item() if hasattr(cell, "item") else cell).strip(SPACES)


def _subject_key(text: str) -> str:
    """7 and 7.0 are one subject, but 007 is another, and so are 1.1 and 1.10."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", name_key(text))


def coded(role: str, name: str | None, places: np.ndarray, texts: Sequence[str], notes: list[Note]) -> MetadataColumn:
    """Row i holds `texts[places[i]]`. Spellings of one value get one code, and blank text is a gap."""
    key_of = _subject_key if role == "subjects" else label_key
    first_spelling: dict[Any, int] = {}
    codes = np.full(len(texts), np.nan)
    merged = []
    for position, text in enumerate(texts):
        if not text:
            continue
        first = first_spelling.setdefault(key_of(text), position)
        codes[position] = first
        if texts[first] != text:
            merged.append((texts[first], text))
    column = MetadataColumn(role, name, codes[places], is_category=True)
    if merged:
        notes.append(Note(f"In {column.title}, these spellings were taken as one value: {listing(merged, 4)}."))
    return column


def from_cells(column: GivenColumn, notes: list[Note], missing_codes: Sequence[str] = ()) -> MetadataColumn:
    role, name, cells = column.role, column.name, column.cells
    if cells is None:
        raise ValueError(
            f"{setting(role, name)} names a column, but only a table has named columns. It needs one value a row."
        )
    if missing_codes:
        blanks = set(map(label_key, missing_codes))
        is_code = np.array([label_key(_cell_text(cell)) in blanks for cell in cells])
        cells = np.where(is_code, "", cells.astype(object)) if is_code.any() else cells
    if role != "hint" and cells.dtype == object:
        texts: dict[str, int] = {}
        places = np.array([texts.setdefault(_cell_text(cell), len(texts)) for cell in cells])
        if role in CODED_ROLES or (not all(map(_is_number, cells)) and are_categories(texts)):
            return coded(role, name, places, list(texts), notes)
    if role in CODED_ROLES:
        codes = np.unique(cells, return_inverse=True)[1]
        return MetadataColumn(role, name, np.where(np.isnan(cells), np.nan, codes))
    if cells.dtype != object:
        return MetadataColumn(role, name, cells.astype(np.float64))
    stray = next((row for row, cell in enumerate(cells) if not _is_number(cell)), None)
    if stray is not None:
        raise not_numeric(role, f"{cells[stray]!r} at row {stray}")
    return MetadataColumn(role, name, np.array([float(cell) if _cell_text(cell) else np.nan for cell in cells]))


def _is_number(cell: Any) -> bool:
    """Or blank."""
    try:
        float(cell if _cell_text(cell) else 0)
    except (TypeError, ValueError):
        return False
    return True


def are_categories(texts: Collection[str]) -> bool:
    """Of the distinct values of a covariate that holds words. Many numbers among them would be a measurement."""
    numbers = sum(bool(re.fullmatch(r"[-+<>= ]*[\d.,]+", text)) for text in texts)
    return len(texts) <= _MOST_CATEGORIES and numbers <= _MOST_NUMBERED_CATEGORIES


def not_numeric(role: str, example: str) -> ValueError:
    if role != "covariates":
        return ValueError(f"{role} must be numbers; there is {example}.")
    return ValueError(
        f"covariates must be numbers, or at most {_MOST_CATEGORIES} categories; there is {example}. Mend it, declare "
        f"it with {setting('missing_code')}, or give a column with more categories as {setting('strata')}."
    )


def _indicators(column: MetadataColumn) -> np.ndarray:
    """A column of zeros and ones for each category, but only one for two."""
    codes = np.unique(column.values)
    return (column.values[:, None] == (codes[1:] if len(codes) == 2 else codes)).astype(np.float64)


def joined_metadata(columns: Sequence[MetadataColumn]) -> RowMetadata:
    """From columns without gaps. Several columns of subjects or of strata are crossed."""
    arrays, names = {}, {}
    for role in (*CODED_ROLES, "covariates", "hint"):
        parts = [column for column in columns if column.role == role]
        if not parts:
            continue
        names[role] = [part.name for part in parts if part.name is not None]
        if role in CODED_ROLES:
            arrays[role] = renumbered(np.column_stack([part.values for part in parts]))
        else:
            arrays[role] = np.column_stack([_indicators(part) if part.is_category else part.values for part in parts])
    return RowMetadata(**arrays, names=names)


def renumbered(values: np.ndarray) -> np.ndarray:
    """Codes from 0 in order of appearance, for one column of codes or for several that are crossed."""
    codes = np.zeros(len(values), np.int64)
    for column in np.atleast_2d(values.T).astype(np.int64):
        crossed = codes * (column.max() + 1) + column
        _, first_rows, codes = np.unique(crossed, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_rows))[codes]


def checked_metadata(given: Grouping, rows: int) -> RowMetadata:
    """Metadata that were given as values, for rows that are complete."""
    columns = [from_cells(column, []) for column in given_columns(given, rows, lambda _: False)]
    for column in columns:
        faults = np.flatnonzero(~np.isfinite(column.values))
        if len(faults):
            raise ValueError(f"At row {faults[0]}, {column.title} has no value, or an infinite one.")
    return joined_metadata(columns)

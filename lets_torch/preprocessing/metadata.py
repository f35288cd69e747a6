"""Row metadata: what a user knows of the rows besides their features.

`GivenMetadata` is what the user passed. It is taken apart into `MetadataColumn`s, which are read one by one, and
joined as `RowMetadata` once their gaps are settled.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from ..advice import option_name, setting
from ..io.read_options import split_names
from ..io.tables.cells import SPACES, as_text, label_key, name_key
from ..notes import Note
from ..options import check_choice, listing, option
from .alignment import SourceRows, index_of

CODED_ROLES = ("subjects", "strata")
NUMERIC_ROLES = ("covariates", "hint")
POOLINGS = ("mean", "prototypes", "one")
# These are judgements. Each category of a covariate costs a column, and many numbers among a few words are more
# likely a measurement with some bad cells.
_MOST_CATEGORIES = 64
_MOST_NUMBERED_CATEGORIES = 8
# A short list of distinct texts is taken for names of columns, so that its error says which column is absent.
_MOST_UNKNOWN_NAMES = 4

SUBJECTS_HELP = "Name the column that says whose row each is, if one person, animal or slide has several rows."
STRATA_HELP = "Compare rows only with others that have the same values in these columns, such as site,sex."
PHRASE_HELP = (
    "Describe in words what you expect to differ, such as 'a dog', or a pair of opposites such as 'a dog <-> a cat'. "
    "This needs a --model that embeds words, and may be repeated."
)
_COLUMN = str | None
_COLUMNS = list[str] | None


@dataclass(frozen=True, kw_only=True)
class GivenMetadata:
    """For each role, what the user gave: a value for each row, or the names of a table's columns.

    `phrases` become further hints, once a model has scored them.
    """

    title: ClassVar[str] = "About the rows"

    subjects: Any = option(None, SUBJECTS_HELP, type=_COLUMN)
    strata: Any = option(None, STRATA_HELP, type=_COLUMNS)
    covariates: Any = option(
        None,
        "Adjust for these columns, such as age,sex, so that the test asks what the features add to them. The p-value "
        "is then approximate.",
        type=_COLUMNS,
    )
    hint: Any = option(
        None,
        "Name columns of scores that you expect to be related to the label. They guide the choice of rows, and a "
        "good guess saves labels.",
        type=_COLUMNS,
    )
    phrases: Any = option(None, PHRASE_HELP, type=_COLUMNS, flag="--phrase")
    pooling: str | None = option(
        None,
        "Choose what stands for a subject with several rows: mean takes their mean, prototypes also notices a few "
        "unusual rows, and one takes a random row. Default: mean.",
    )

    def __post_init__(self) -> None:
        if self.pooling is not None:
            check_choice(option_name("pooling"), self.pooling, POOLINGS)

    @property
    def by_role(self) -> dict[str, Any]:
        """Return what was given for each role, or None for it."""
        return {role: getattr(self, role) for role in (*CODED_ROLES, *NUMERIC_ROLES)}


@dataclass(frozen=True, eq=False)
class RowMetadata:
    """Checked metadata, with an entry for each row.

    `pooling` is one of `POOLINGS`. If it is None, a study takes means, and a test with all labels known pools nothing.

    `subjects` and `strata` (n,) are codes from 0 in order of appearance, and `covariates` and `hint` are (n, c).
    `names` holds, for each of them that was given, the columns that it came from, if they have names.
    `stratum_names` holds what the user calls each code of `strata`, and is empty if that is not known.
    """

    subjects: np.ndarray | None = None
    strata: np.ndarray | None = None
    covariates: np.ndarray | None = None
    hint: np.ndarray | None = None
    pooling: str | None = None
    names: dict[str, list[str]] = field(default_factory=dict)
    stratum_names: Sequence[str] = ()

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """Return the array of each role that was given."""
        return {role: value for role, value in vars(self).items() if isinstance(value, np.ndarray)}

    def pooled_by(self, given: GivenMetadata | None) -> "RowMetadata":
        """Return these metadata with the pooling that was `given`, or refuse one that does not suit them."""
        pooling = given.pooling if given else None
        if pooling in ("prototypes", "one") and self.subjects is None:
            raise ValueError(f"{setting('pooling', pooling)} needs {setting('subjects')} to say whose row each is.")
        if pooling == "prototypes" and self.covariates is not None:
            raise ValueError(
                f"{setting('pooling', pooling)} cannot adjust for covariates, since the kinds of row may follow them "
                f"in any way. Cut them into bands, and give those as {setting('strata')}."
            )
        return replace(self, pooling=pooling)

    def with_hints(self, names: Sequence[str], scores: np.ndarray) -> "RowMetadata":
        """Return these metadata with the named `scores` (n, h) as further hints. Nameless ones go by their number."""
        own_names = self.names.get("hint", [])
        if self.hint is not None:
            count = self.hint.shape[1]
            if len(own_names) != count:
                own_names = [f"hint {number}" for number in range(1, count + 1)]
            scores = np.column_stack([self.hint, scores])
        repeated = [name for name in names if name in own_names]
        if repeated:
            raise ValueError(f"There is a hint called {repeated[0]!r} already. Leave that phrase out.")
        return replace(self, hint=scores, names=self.names | {"hint": [*own_names, *names]})

    def of_rows(self, rows: np.ndarray) -> "RowMetadata":
        """Return the metadata of these rows, with codes that count from 0 again."""
        arrays: dict[str, Any] = {}
        for role, values in self.arrays.items():
            arrays[role] = values[rows]
            if role in CODED_ROLES:
                arrays[role] = renumbered(arrays[role])
        stratum_names = []
        if self.strata is not None and self.stratum_names:
            stratum_names = [self.stratum_names[code] for code in dict.fromkeys(self.strata[rows].tolist())]
        return replace(self, **arrays, stratum_names=stratum_names)


@dataclass(frozen=True, eq=False)
class MetadataColumn:
    """One column of metadata. Its `role` is a field of `RowMetadata`, or else "ids" or "groups".

    Once it is read, `values` (n,) holds numbers or, if it `is_category`, codes, with NaN for a gap. Until then it has
    the user's `cells` and their pandas `index`, if any; or no cells, if the user gave only the `name` of a column.
    """

    role: str
    name: str | None
    values: np.ndarray = field(default_factory=lambda: np.zeros(0))
    is_category: bool = False
    cells: np.ndarray | None = None
    index: Any = None
    levels: Sequence[str] = ()
    """The text that each code stands for."""

    @classmethod
    def of_gaps(cls, role: str, name: str, is_blank: Sequence[bool] | np.ndarray) -> "MetadataColumn":
        """Return a column for ids or groups, of which only the gaps matter here."""
        return cls(role, name, np.where(is_blank, np.nan, 0.0))

    @property
    def is_read(self) -> bool:
        return len(self.values) > 0

    @property
    def is_only_named(self) -> bool:
        return not self.is_read and self.cells is None

    @property
    def title(self) -> str:
        """Return what messages call it."""
        if self.name is None:
            return self.role
        return f"column {self.name!r}"

    def aligned(self, rows: SourceRows, notes: list[Note]) -> "MetadataColumn":
        """Return this column with its cells in the order of the rows. Any change of order is added to `notes`."""
        if self.cells is None or self.index is None:
            return self
        title = self.role
        if self.name is not None:
            title += f" ({self.name!r})"
        order = rows.order_of(self.index, title, notes)
        if order is None:
            return self
        return replace(self, cells=self.cells[order])


def mentioned_names(given: GivenMetadata | None) -> list[str]:
    """Return each text in `given` that may be the name of a column."""
    names = []
    for value in (given or GivenMetadata()).by_role.values():
        items = value if isinstance(value, list | tuple) else [value]
        names += [item for item in items if isinstance(item, str)]
    return names


def given_columns(
    given: GivenMetadata | None, rows: int, has_column: Callable[[str], bool] = lambda name: False
) -> list[MetadataColumn]:
    """Return the columns of `given`, not yet read, for a source with this many `rows`.

    `has_column` says whether the source has a column of some name.
    """
    columns = []
    for role, value in (given or GivenMetadata()).by_role.items():
        if value is None:
            continue
        for column in _columns_of(role, value, rows, has_column):
            if column.cells is not None and len(column.cells) != rows:
                raise ValueError(f"There are {rows:,} rows, and {role} has {len(column.cells):,} values.")
            columns.append(column)
    return columns


def _columns_of(role: str, value: Any, rows: int, has_column: Callable[[str], bool]) -> list[MetadataColumn]:
    """Return the columns in a name, a dictionary, a frame, a list of such things, or an array."""
    if isinstance(value, str | Integral):
        return [MetadataColumn(role, name) for name in split_names([str(value)], has_column)]
    if isinstance(value, Mapping):
        if not all(np.ndim(cells) == 1 for cells in value.values()):
            raise ValueError(f"{role} must hold one value per row, in the order of the rows; got a dictionary.")
        return [
            MetadataColumn(role, str(name), cells=_as_cells(cells), index=index_of(cells))
            for name, cells in value.items()
        ]
    if hasattr(type(value), "columns"):
        return _columns_of_frame(role, value)
    if isinstance(value, list | tuple) and _lists_columns(value, rows, has_column):
        columns = []
        for item in value:
            columns += _columns_of(role, item, rows, has_column)
        return columns
    cells = _as_cells(value)
    if cells.ndim not in (1, 2):
        raise ValueError(f"{role} must hold one value per row, or name columns; its shape is {cells.shape}.")
    if cells.ndim == 2:
        return [MetadataColumn(role, None, cells=column) for column in cells.T]
    name = getattr(value, "name", None)
    if not (isinstance(name, str) and name):
        name = None
    return [MetadataColumn(role, name, cells=cells, index=index_of(value))]


def _columns_of_frame(role: str, frame: Any) -> list[MetadataColumn]:
    is_lazy = hasattr(type(frame), "collect")
    if is_lazy:
        frame = frame.collect()
    is_arrow = hasattr(type(frame), "column_names")
    names = frame.column_names if is_arrow else frame.columns
    return [MetadataColumn(role, str(name), cells=_as_cells(frame[name]), index=index_of(frame)) for name in names]


def _lists_columns(items: Sequence[Any], rows: int, has_column: Callable[[str], bool]) -> bool:
    """Return whether a list holds columns or their names, and not a value for each row."""
    are_texts = all(isinstance(item, str) for item in items)
    could_be_names = are_texts and len(set(items)) == len(items)
    if len(items) == rows:
        return could_be_names and all(map(has_column, items))
    if are_texts:
        return could_be_names and (len(items) <= _MOST_UNKNOWN_NAMES or any(map(has_column, items)))
    return all(isinstance(item, str) or (hasattr(item, "__len__") and len(item) == rows) for item in items)


def _as_cells(values: Any) -> np.ndarray:
    """Return an array of numbers as it is, and anything else as an array of objects."""
    is_tensor = hasattr(values, "detach")
    is_arrow = hasattr(values, "to_pylist")
    is_iterator = hasattr(values, "__next__")
    if is_tensor:
        values = values.detach().cpu().tolist()
    elif is_arrow:
        values = values.to_pylist()
    elif np.ma.isMaskedArray(values):
        values = values.tolist()
    elif is_iterator:
        values = list(values)
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        return np.asarray(values)
    if hasattr(values, "to_list"):
        # Through a list, whole numbers beside a gap keep every digit.
        values = values.to_list()
    return np.array(values, dtype=object)


def read_column(column: MetadataColumn, notes: list[Note], missing_codes: Sequence[str] = ()) -> MetadataColumn:
    """Return the column with its cells read as numbers or codes. Cells that hold one of `missing_codes` are gaps."""
    role = column.role
    name = column.name
    if column.cells is None:
        raise ValueError(
            f"{setting(role, name)} names a column, but only a table has named columns. It needs one value per row. "
            "For a folder of images, list their paths and that column in a CSV file, and give it as the features."
        )
    cells = _without_codes(column.cells, missing_codes)
    if cells.dtype != object:
        if role not in CODED_ROLES:
            return MetadataColumn(role, name, cells.astype(np.float64))
        levels, codes = np.unique(cells, return_inverse=True)
        texts = list(map(_cell_text, levels))
        return MetadataColumn(role, name, np.where(np.isnan(cells), np.nan, codes), levels=texts)
    if role in CODED_ROLES:
        return coded(role, name, *_levels(cells), notes)

    word_rows = [row for row, cell in enumerate(cells) if not _is_number_or_blank(cell)]
    if not word_rows:
        numbers = [float(cell) if _cell_text(cell) else np.nan for cell in cells]
        return MetadataColumn(role, name, np.array(numbers))
    places, texts = _levels(cells)
    if role == "covariates" and are_categories(texts):
        return coded(role, name, places, texts, notes)
    raise not_numeric(role, f"{cells[word_rows[0]]!r} at row {word_rows[0]}")


def _without_codes(cells: np.ndarray, missing_codes: Sequence[str]) -> np.ndarray:
    if not missing_codes:
        return cells
    keys = set(map(label_key, missing_codes))
    is_code = np.array([label_key(_cell_text(cell)) in keys for cell in cells])
    if not is_code.any():
        return cells
    return np.where(is_code, "", cells.astype(object))


def _levels(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return each cell's place among the different texts, and those texts."""
    place_of: dict[str, int] = {}
    places = [place_of.setdefault(_cell_text(cell), len(place_of)) for cell in cells]
    return np.array(places), list(place_of)


def _cell_text(cell: Any) -> str:
    """Return a cell as text, which is blank for a gap."""
    if type(cell).__name__ in ("NAType", "NaTType"):
        return ""
    if hasattr(cell, "item"):
        cell = cell.item()
    return as_text(cell).strip(SPACES)


def _is_number_or_blank(cell: Any) -> bool:
    try:
        if _cell_text(cell):
            float(cell)
    except (TypeError, ValueError):
        return False
    return True


def coded(role: str, name: str | None, places: np.ndarray, texts: Sequence[str], notes: list[Note]) -> MetadataColumn:
    """Return a column of codes in which row i stands for `texts[places[i]]`. Blank text is a gap.

    Spellings of one value get one code, which is said in `notes`.
    """
    key_of = _subject_key if role == "subjects" else label_key
    code_of: dict[Any, int] = {}
    codes = np.full(len(texts), np.nan)
    merged = []
    for place, text in enumerate(texts):
        if not text:
            continue
        code = code_of.setdefault(key_of(text), place)
        codes[place] = code
        if texts[code] != text:
            merged.append((texts[code], text))
    column = MetadataColumn(role, name, codes[places], is_category=True, levels=texts)
    if merged:
        notes.append(Note(f"In {column.title}, these spellings were taken as one value: {listing(merged, 4)}."))
    return column


def _subject_key(text: str) -> str:
    """Return one spelling of a subject: 7 and 7.0 are one, but 007 is another, and 1.1 is not 1.10."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", name_key(text))


def are_categories(texts: Collection[str]) -> bool:
    """Return whether the distinct `texts` of a covariate that holds some words are categories."""
    numbers = [text for text in texts if re.fullmatch(r"[-+<>= ]*[\d.,]+", text)]
    return len(texts) <= _MOST_CATEGORIES and len(numbers) <= _MOST_NUMBERED_CATEGORIES


def not_numeric(role: str, example: str) -> ValueError:
    """Return the error for a hint or a covariate that holds a word. `example` shows the cell and where it is."""
    if role != "covariates":
        return ValueError(f"{role} must be numbers; there is {example}.")
    return ValueError(
        f"covariates must be numbers, or at most {_MOST_CATEGORIES} categories; there is {example}. Mend it, declare "
        f"it with {setting('missing_code')}, or give a column with more categories as {setting('strata')}."
    )


def joined_metadata(columns: Sequence[MetadataColumn]) -> RowMetadata:
    """Return columns that are read and have no gaps as one value. Several of subjects or of strata are crossed."""
    arrays: dict[str, Any] = {}
    names = {}
    for role in (*CODED_ROLES, *NUMERIC_ROLES):
        of_role = [column for column in columns if column.role == role]
        if not of_role:
            continue
        names[role] = [column.name for column in of_role if column.name is not None]
        if role in CODED_ROLES:
            arrays[role] = renumbered(np.column_stack([column.values for column in of_role]))
        else:
            arrays[role] = np.column_stack([_as_numbers(column) for column in of_role])
    stratum_names = []
    if "strata" in arrays:
        crossed = [column for column in columns if column.role == "strata"]
        for row in np.unique(arrays["strata"], return_index=True)[1]:
            stratum_names.append(", ".join(column.levels[int(column.values[row])] for column in crossed))
    return RowMetadata(**arrays, names=names, stratum_names=stratum_names)


def _as_numbers(column: MetadataColumn) -> np.ndarray:
    """Return numbers as they are, and categories one-hot encoded. Two categories need only one column."""
    if not column.is_category:
        return column.values
    codes = np.unique(column.values)
    if len(codes) == 2:
        codes = codes[1:]
    return (column.values[:, None] == codes).astype(np.float64)


def renumbered(values: np.ndarray) -> np.ndarray:
    """Return codes (n,) from 0 in order of appearance, for codes (n,) or for each combination of codes (n, c)."""
    codes = np.zeros(len(values), np.int64)
    for column in np.atleast_2d(values.T).astype(np.int64):
        crossed = codes * (column.max() + 1) + column
        _, first_rows, codes = np.unique(crossed, return_index=True, return_inverse=True)
    rank_by_appearance = np.argsort(np.argsort(first_rows))
    return rank_by_appearance[codes]


def checked_metadata(given: GivenMetadata, rows: int) -> RowMetadata:
    """Return metadata that were given as a value for each of this many `rows`. A gap is refused."""
    columns = [read_column(column, notes=[]) for column in given_columns(given, rows)]
    for column in columns:
        faults = np.flatnonzero(~np.isfinite(column.values))
        if len(faults):
            raise ValueError(f"At row {faults[0]}, {column.title} has no value, or an infinite one.")
    return joined_metadata(columns).pooled_by(given)

"""What a column holds: a feature, or an id, a subject, a site, a date, a label or remarks.

All such judgements are made here, and none of them changes anything. There are two kinds.

- In reading a table, a judgement leaves a column out or stops for a decision, so it needs plain evidence.
  `table_features` acts on these.
- Of the features that were kept, a judgement only draws a warning, so it may rest on a resemblance or a statistic.

Unless a comment says otherwise, a threshold here is a judgement. A looser one would trouble more users whose column is
a measurement, and a stricter one would let more ids, sites and labels pass for features.
`benchmarks/diagnostics.py` counts both errors for the warnings.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from functools import cached_property

import numpy as np
import pyarrow as pa

from ..advice import Undecided, setting
from ..io.images.files import has_image_suffix
from ..io.read_options import ReadOptions
from ..io.tables.cells import MISSING_WORDS, is_date, name_key
from ..io.tables.sheet import Sheet, is_numeric
from ..io.tables.stack import Stack, holds_vectors
from ..notes import Note
from ..options import listing
from . import column_names as names
from .features import Features, Sample
from .metadata import RowMetadata

Title = str | int
"""A column's name or, in an array, its number."""


class Role(Enum):
    FEATURE = auto()
    ID = auto()
    ROW_NUMBER = auto()
    SUBJECT = auto()
    SITE = auto()
    DATE = auto()
    LABEL = auto()
    FREE_TEXT = auto()
    EMPTY = auto()
    INCOMPLETE_IDS = auto()
    TOO_MANY_CATEGORIES = auto()


# Numbers that count.

_FEWEST_TO_COUNT = 5
# A column with a greater share of zeros counts something, such as the word "customer", whatever its name.
_MOSTLY_ZERO = 2 / 3


def _is_whole(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and (values == np.round(values)).all())


def _is_mostly_zero(values: np.ndarray) -> bool:
    return bool((values == 0).mean() > _MOSTLY_ZERO)


def _counts_up(values: np.ndarray) -> bool:
    """Return whether most rows hold one more than the row before."""
    if len(values) < _FEWEST_TO_COUNT or not _is_whole(values):
        return False
    return bool((np.diff(values) == 1).mean() > 0.75)


def _looks_like_row_numbers(values: np.ndarray) -> bool:
    """Return whether the values count the rows, or did so before the rows were shuffled or filtered."""
    if len(values) < _FEWEST_TO_COUNT or not _is_whole(values):
        return False
    steps = np.diff(np.sort(values))
    are_distinct = steps.all()
    are_dense = (steps == 1).mean() > 0.5
    are_rising = (np.diff(values) > 0).all()
    return _counts_up(values) or bool(are_distinct and (are_dense or are_rising))


# The columns of a table that identify its rows.

# In fewer rows, a column may count up or be nearly empty by chance.
_FEWEST_ROWS_IN_READING = 10
# Such as scans/07.svs. A suffix starts with a letter, as no number's decimals do, and an @ means an e-mail address.
_FILE_NAME = re.compile(r"[^@]*[^@.\s](?P<suffix>\.[A-Za-z][A-Za-z0-9]{1,7})")
_SAMPLED_FILES = 20


def index_columns(stack: Stack, columns: Sequence[str]) -> list[str]:
    """Return those of the `columns` that are an index or a row number, and so only say where a row stands.

    If that would leave no column, only those that the source itself marks as row names are returned.
    """
    found = [name for name in columns if _is_index(stack, name)]
    if len(found) < len(columns):
        return found
    return [name for name in found if _is_marked_as_row_names(stack, name)]


def _is_marked_as_row_names(stack: Stack, name: str) -> bool:
    return any(own in sheet.row_names for sheet, own in stack.parts(name))


def _is_index(stack: Stack, name: str) -> bool:
    return any(_is_index_of_sheet(sheet, own) for sheet, own in stack.parts(name))


def _is_index_of_sheet(sheet: Sheet, name: str) -> bool:
    """Return whether a column's mark, name or position suggests an index, and its values bear that out."""
    is_file = not sheet.is_frame
    is_marked = name in sheet.row_names
    if is_marked and not is_file:
        return True
    # In a file without a header, "column 1" is a column like any other.
    is_nameless = names.is_unnamed(name) and (is_marked or name_key(name) != "column 1")
    is_reset_index = names.is_reset_index_name(name)
    is_counter = is_file and names.is_counter_name(name)
    is_first = is_file and name == next(iter(sheet.columns)) and len(sheet.lines) >= _FEWEST_ROWS_IN_READING
    may_be_index = is_marked or is_nameless or is_reset_index or is_counter or is_first
    if not may_be_index:
        return False

    values = _numbers_or_none(sheet, name)
    if values is None:
        return (is_marked or is_nameless) and _is_unique(sheet, name)
    if is_nameless:
        return is_marked or _is_whole(values)
    if is_marked or is_reset_index:
        has_enough_rows = len(values) >= _FEWEST_TO_COUNT
        return _counts_up(values) or (has_enough_rows and _is_unique(sheet, name))
    if is_counter:
        return _looks_like_row_numbers(values)
    # Only its position speaks for this column, so it must number every row.
    starts_a_count = values[0] in (0, 1)
    return starts_a_count and bool((np.diff(values) == 1).all())


def _numbers_or_none(sheet: Sheet, name: str) -> np.ndarray | None:
    """Return a column's numbers, or None if it holds a word or a number that can be read in two ways."""
    try:
        values, word_rows = sheet.values(name)
    except Undecided:
        return None
    if len(word_rows):
        return None
    return values


def _is_unique(sheet: Sheet, name: str) -> bool:
    """Return whether a column could be the ids: text or whole numbers, with no gap and no repeat."""
    if pa.types.is_nested(sheet.columns[name].type):
        return False
    values = _numbers_or_none(sheet, name)
    if values is not None and not _is_whole(values):
        return False
    _, texts = sheet.levels(name)
    return len(set(texts) - {""}) == len(sheet.lines)


def has_repeats(stack: Stack, name: str) -> bool:
    """Return whether a value occurs twice within one sheet. Blanks do not count."""
    for sheet, own in stack.parts(name):
        cells = sheet.text(own)
        if not cells[cells != ""].is_unique:
            return True
    return False


class _IdEvidence(IntEnum):
    """Why a column may hold the ids, with the strongest reason first."""

    CALLED_ID = auto()
    MARKED_AS_ROW_NAMES = auto()
    NAME_SAYS_ID = auto()
    NAME_SUGGESTS_ID = auto()
    ONLY_AN_INDEX = auto()


def id_candidates(stack: Stack, columns: Sequence[str], indexes: Collection[str], drops_text: bool) -> list[str]:
    """Return those of a file's `columns` that identify its rows, the likeliest first.

    `indexes` are its `index_columns`. If the user `drops_text`, that goes for a column such as "sample" too.
    """
    ranks = {}
    for name in columns:
        is_plausible = (name in indexes or names.is_id_name(name)) and stack.is_shared(name)
        if not is_plausible or not all(_is_unique(sheet, own) for sheet, own in stack.parts(name)):
            continue
        if name_key(name) == "id":
            ranks[name] = _IdEvidence.CALLED_ID
        elif name in stack.first.row_names and not names.is_saved_index_name(name):
            ranks[name] = _IdEvidence.MARKED_AS_ROW_NAMES
        elif names.says_id(name):
            ranks[name] = _IdEvidence.NAME_SAYS_ID
        elif not names.is_id_name(name):
            ranks[name] = _IdEvidence.ONLY_AN_INDEX
        elif not drops_text or _numbers_or_none(stack.first, name) is not None:
            ranks[name] = _IdEvidence.NAME_SUGGESTS_ID
    return sorted(ranks, key=lambda name: ranks[name])


def likeliest_id_column(stack: Stack, columns: Sequence[str], candidates: Sequence[str]) -> str | None:
    """Return the one of a file's `columns` that holds its ids, if any does. `candidates` are its `id_candidates`."""
    for name in columns:
        # A gap in a column called id is a fault to report, and no reason to look elsewhere.
        is_called_id = name_key(name) == "id" and stack.is_shared(name)
        if is_called_id and name not in candidates and not has_repeats(stack, name):
            return name
    return next(iter(candidates), None)


def visit_column(stack: Stack, subject: str) -> str | None:
    """Return a column that is named like a visit or a date, and tells apart the rows of each `subject`."""
    subjects, _ = stack.levels(subject)
    for name in [*filter(names.is_visit_name, stack.names), *filter(names.resembles_date_name, stack.names)]:
        if not stack.is_shared(name):
            continue
        visits, texts = stack.levels(name)
        pairs = subjects * len(texts) + visits
        if "" not in texts and len(np.unique(pairs)) == stack.size:
            return name
    return None


def file_suffixes(stack: Stack, name: str) -> list[str]:
    """Return the few suffixes of a column that lists files, or none for any other column."""
    sheet, own = stack.parts(name)[0]
    if sheet.columns[own].type != pa.string():
        return []
    cells = set(filter(None, sheet.columns[own][:_SAMPLED_FILES].to_pylist()))
    found = [_FILE_NAME.fullmatch(cell) for cell in cells]
    suffixes = {each["suffix"].lower() for each in found if each}
    # Names such as ann.lee have a "suffix" each.
    share_suffixes = 3 * len(suffixes) <= len(found)
    return sorted(suffixes) if all(found) and share_suffixes else []


def role_beside_images(stack: Stack, name: str) -> Role | None:
    """Return the role of an unused column in a table that lists images: subject, site, or None for neither."""
    if not (names.is_subject_name(name) or names.is_site_name(name)):
        return None
    places, texts = stack.levels(name)
    counts = np.bincount(places)[np.array(texts) != ""]
    forms_groups = len(counts) >= 2 and counts.max() >= 2
    if not forms_groups:
        return None
    return Role.SUBJECT if names.is_subject_name(name) else Role.SITE


# The text that a table's features are an embedding of.

_NUMBERED_NAME = re.compile(r"(\D*)\d+")
_FEWEST_DIMENSIONS = 8
_SAMPLED_TEXTS = 200
# Three words, or as much in a script that has no spaces.
_PHRASE = re.compile(r"\S+\s+\S+\s+\S|[\u0e00-\u0e7f\u3040-\u9fff]{4}")


def embedded_texts(stack: Stack, features: Sequence[str], hidden: Collection[str]) -> list[str]:
    """Return the columns of prose that are not `hidden`, if the columns in `features` hold an embedding.

    An embedding is a column of vectors, or many columns such as e0, e1, ... A person can label the text, and not these.
    """
    prose = [name for name in stack.names if name not in hidden and is_prose(stack, name)]
    if not prose:
        return []
    if numbered_columns(features) or any(holds_vectors(stack, name) for name in features):
        return prose
    return []


def numbered_columns(columns: Sequence[str]) -> dict[str, list[int]]:
    """Return the places of each run of many names such as e0, e1, ..., under a title such as "e0 to e63"."""
    places_by_stem = defaultdict(list)
    for place, name in enumerate(columns):
        match = _NUMBERED_NAME.fullmatch(name)
        # "site=1" is a category.
        if match and "=" not in name:
            places_by_stem[match[1]].append(place)
    runs = [places for places in places_by_stem.values() if len(places) >= _FEWEST_DIMENSIONS]
    return {f"{columns[places[0]]} to {columns[places[-1]]}": places for places in runs}


def is_prose(stack: Stack, name: str) -> bool:
    """Return whether a column holds mostly distinct phrases. Notes about a row and people's names do not count."""
    if not stack.is_shared(name) or stack.types(name)[0] != pa.string():
        return False
    sheet, own = stack.parts(name)[0]
    cells = sheet.columns[own][:_SAMPLED_TEXTS].to_pylist()
    phrases = {cell for cell in cells if cell and is_phrase(cell)}
    is_varied = len(phrases) > len(cells) / 2
    is_called_text = bool(phrases) and name.lower() == "text"
    if not (is_varied or is_called_text):
        return False
    return not (names.is_notes_name(name) or names.is_id_name(name) or holds_vectors(stack, name))


def is_phrase(cell: str) -> bool:
    """Return whether a cell holds several words, and is no date and no image's path."""
    return bool(_PHRASE.search(cell)) and not is_date(cell) and not has_image_suffix(cell)


# The remaining columns of a table, each of which would become features.

_FEW_CATEGORIES = 8
_MOST_CATEGORIES = 1000
_NEARLY_EMPTY = 1 / 3
_PHRASE_WORDS = 3
_SAMPLED_DATES = 100


@dataclass(frozen=True, eq=False)
class TextColumn:
    """A column in which row i holds the category `keys[places[i]]`, and a blank key is a gap.

    It `is_declared` if the source types it as categorical. Its categories are then as their owner spelt them, whereas
    in typed text letter case is an accident, and several spellings may share a key.
    """

    name: str
    places: np.ndarray
    keys: list[str]
    is_declared: bool

    @classmethod
    def read(cls, stack: Stack, name: str, is_declared: bool) -> "TextColumn":
        if is_declared:
            places, keys = stack.levels(name, missing=("",))
        else:
            places, texts = stack.levels(name, MISSING_WORDS)
            keys = [name_key(text) for text in texts]
        return cls(name, places, keys, is_declared)

    @cached_property
    def levels(self) -> list[str]:
        """Return the categories in alphabetical order."""
        return sorted(set(self.keys) - {""}, key=lambda level: (name_key(level), level))

    @cached_property
    def is_filled(self) -> np.ndarray:
        return np.array([bool(key) for key in self.keys])[self.places]


@dataclass(frozen=True)
class TableRoles:
    """Judges the columns of a table. `chosen` are those that the user named as features."""

    stack: Stack
    options: ReadOptions
    chosen: Collection[str]
    has_groups: bool

    def of_numbers(self, name: str, values: np.ndarray) -> Role:
        """Return the role of a column of numbers (n,), which has NaN for a gap."""
        filled = values[~np.isnan(values)]
        if not len(filled) and self.options.missing != "drop-columns":
            return Role.EMPTY
        if self._may_be_label(name, len(filled)) and len(np.unique(filled)) <= 2:
            return Role.LABEL
        # A frame's numbers are features unless the caller says otherwise.
        is_typed = self.stack.is_frame and all(map(is_numeric, self.stack.types(name)))
        if is_typed or name in self.chosen:
            return Role.FEATURE
        may_be_subjects = names.is_subject_name(name) and _is_whole(filled) and not _is_mostly_zero(values)
        if may_be_subjects and _repeats_like_subjects(name, len(np.unique(filled)), len(filled)):
            return Role.SUBJECT
        is_large = len(values) >= _FEWEST_ROWS_IN_READING and len(self.stack.first.columns) > 2
        if self.has_groups and is_large and _counts_up(values):
            return Role.ROW_NUMBER
        return Role.FEATURE

    def of_text(self, column: TextColumn, unset_options: Collection[str]) -> Role:
        """Return the role of a column of text, in which `Role.FEATURE` means categories.

        `unset_options` are those of "id_column", "subjects" and "strata" that the column could still be given to.
        """
        name = column.name
        count = len(column.levels)
        filled = int(column.is_filled.sum())
        is_chosen = name in self.chosen
        wants_one_hot = column.is_declared or self.options.text == "one-hot"
        has_many = count > _FEW_CATEGORIES
        is_mostly_distinct = count > filled / 2
        has_too_many = count > _MOST_CATEGORIES or (has_many and is_mostly_distinct)

        if not is_chosen and not column.is_declared and _is_free_text(column):
            return Role.FREE_TEXT
        if count == 0:
            return Role.EMPTY
        if self._may_be_label(name, filled) and count <= 2:
            return Role.LABEL
        if is_chosen and wants_one_hot and not has_too_many:
            return Role.FEATURE
        may_be_periods = wants_one_hot and not has_many and not is_mostly_distinct
        if not may_be_periods and all(map(is_date, column.levels[:_SAMPLED_DATES])):
            return Role.DATE
        if names.is_subject_name(name) and _repeats_like_subjects(name, count, filled):
            return Role.SUBJECT
        may_be_ids = count == self.stack.size and "id_column" in unset_options
        if may_be_ids and (has_too_many or names.is_id_name(name)):
            return Role.ID
        if not wants_one_hot:
            forms_groups = count >= 2 and not is_mostly_distinct
            if "strata" in unset_options and forms_groups and names.is_site_name(name):
                return Role.SITE
            repeats_a_few_times = has_many and filled / 10 <= count <= filled / 1.5
            if "subjects" in unset_options and repeats_a_few_times and all(map(_has_digit, column.levels)):
                return Role.SUBJECT
        if has_too_many and filled < self.stack.size and names.is_subject_name(name):
            return Role.INCOMPLETE_IDS
        if has_too_many:
            return Role.TOO_MANY_CATEGORIES
        return Role.FEATURE

    def _may_be_label(self, name: str, filled: int) -> bool:
        """Return whether a column is as empty as one of the labels bought so far, which must not pass for a feature."""
        is_settled = name in self.chosen or self.options.missing == "drop-columns"
        size = self.stack.size
        return not is_settled and size >= _FEWEST_ROWS_IN_READING and filled / size <= _NEARLY_EMPTY


def _has_digit(text: str) -> bool:
    return any(map(str.isdigit, text))


def _repeats_like_subjects(name: str, count: int, filled: int) -> bool:
    """Return whether `count` values in `filled` rows repeat as ids would. Under "patient", two may mean yes and no."""
    return count < filled and (count >= _FEW_CATEGORIES or names.says_id(name))


def _is_free_text(column: TextColumn) -> bool:
    """Return whether a column holds remarks, and not categories.

    The texts of categories recur. Remarks are many, and over a third of them occur just once. Unless the column is
    named like remarks, they must also be phrases, and not all differ, as ids do. With such a name it is enough
    that most cells are blank.
    """
    size = len(column.places)
    counts = [count for key, count in zip(column.keys, np.bincount(column.places), strict=True) if key]
    are_many_and_rare = len(counts) > _FEW_CATEGORIES and counts.count(1) > len(counts) / 3
    if names.is_notes_name(column.name):
        is_mostly_blank = sum(counts) <= _NEARLY_EMPTY * size
        return is_mostly_blank or are_many_and_rare
    if not are_many_and_rare or len(counts) == size:
        return False
    phrases = [key for key in column.keys if len(key.split()) >= _PHRASE_WORDS and not is_date(key)]
    return len(phrases) > len(counts) / 2


# The features that were kept, judged on a sample.

_SPREADSHEET_DAYS = (36_526, 51_136)
_YYYYMMDD = (2000_01_01, 2040_01_01)
_UNIX_TIMES = [(9.4e8 * per_second, 2.2e9 * per_second) for per_second in (1, 1e3, 1e9)]
# The years 2000 to 2040, in each way of writing a date as a number.
_DATE_RANGES = [_SPREADSHEET_DAYS, _YYYYMMDD, *_UNIX_TIMES]
_FEWEST_SAMPLED_ROWS = 20
_FEWEST_WORDS = 64
_MOST_CLASSES = 10
_MOST_VISITS = 25
_MOST_SITES = 50
_FEWEST_RUNS = 120
# Fewer sites may well line up by chance.
_FEWEST_LEVELS_OF_A_TREND = 6
# These only bound the cost.
_LIKELY_COLUMNS = 3
_MOST_PAIRS = 128
_MOST_ROWS_FOR_SITES = 512
_ROWS_FOR_WHOLE_NUMBERS = 128
_HEAD_ROWS = 20


def suspected_roles(features: Features, sample: Sample) -> dict[Title, Role]:
    """Return the role of each column of the user's table or matrix that seems to be no measurement."""
    if features.values.ndim > 2:
        return {}
    roles = {column.title: column.role() for column in _columns_worth_judging(features, sample)}
    return {title: role for title, role in roles.items() if role is not Role.FEATURE}


def _columns_worth_judging(features: Features, sample: Sample) -> Iterator["_SampledColumn"]:
    """Yield each column that holds categories, has a telling name, or is among the likeliest of whole numbers."""
    groups = None
    if features.groups is not None:
        groups = np.asarray(features.groups)[sample.rows]
    is_wide = len(sample.columns) >= _FEWEST_WORDS
    is_among_counts = is_wide and bool(np.median((sample.cells == 0).mean(0)) > _MOSTLY_ZERO)
    likely = {int(sample.columns[at]): sample.cells[:, at].copy() for at in _likeliest_columns(sample.cells, groups)}

    columns: list[tuple[Title, list[int]]] = list(features.places_by_column().items())
    if not columns:
        columns = [(place, [place]) for place in likely]
    vectors = features.vector_columns()
    for title, places in columns:
        if title in vectors:
            continue
        is_text = len(places) > 1
        if is_text:
            cells = features.cells(sample.rows, np.array(places)).argmax(1)
        elif places[0] in likely:
            cells = likely[places[0]]
        elif names.suggests_a_role(str(title)):
            cells = features.cells(sample.rows, np.array(places))[:, 0]
        else:
            continue
        is_other = (sample.columns[:, None] != places).all(1)
        yield _SampledColumn(
            title=title,
            cells=cells,
            is_text=is_text,
            groups=groups,
            pool_size=len(features.values),
            scores=sample.scores,
            is_other=is_other,
            is_among_counts=is_among_counts,
        )


def _likeliest_columns(cells: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Return, of the columns of whole numbers, the outermost, the widest, and the one that follows the groups best."""
    some_rows = cells[:: 1 + len(cells) // _ROWS_FOR_WHOLE_NUMBERS]
    whole = np.flatnonzero((some_rows == np.floor(some_rows)).all(0))
    if len(whole) <= 3 * _LIKELY_COLUMNS:
        return whole
    ranges = np.ptp(cells, axis=0)[whole]
    widest = whole[ranges.argsort()[-_LIKELY_COLUMNS:]]
    likeliest = [*whole[:_LIKELY_COLUMNS], *whole[-_LIKELY_COLUMNS:], *widest]
    if groups is not None:
        in_first_group = groups == groups[0]
        contrast = in_first_group - in_first_group.mean()
        agreement = abs(contrast @ cells)[whole] / np.maximum(ranges, 1)
        likeliest.append(whole[agreement.argmax()])
    return np.unique(likeliest)


@dataclass(frozen=True, eq=False)
class _SampledColumn:
    """A column's `cells` (n,) in the sampled rows. One that `is_text` was one-hot encoded, and here holds codes.

    `scores` (n, d) are the sample's, and `is_other` (d,) marks those of their columns that did not come from this one.
    A column `is_among_counts` if the table is wide and nearly all zeros, as a table of words is.
    """

    title: Title
    cells: np.ndarray
    is_text: bool
    groups: np.ndarray | None
    pool_size: int
    scores: np.ndarray
    is_other: np.ndarray
    is_among_counts: bool

    @property
    def name(self) -> str:
        return str(self.title)

    @cached_property
    def steps(self) -> np.ndarray:
        """Return the differences (n - 1,) between the sorted cells."""
        return np.diff(np.sort(self.cells))

    @cached_property
    def levels(self) -> int:
        """Return the number of different values."""
        return 1 + int(np.count_nonzero(self.steps))

    def role(self) -> Role:
        if self._is_label():
            return Role.LABEL
        if self._is_running_number():
            return Role.ROW_NUMBER
        if self._is_date():
            return Role.DATE
        if self._is_site():
            return Role.SITE
        if self._is_subject():
            return Role.SUBJECT
        return Role.FEATURE

    def _is_label(self) -> bool:
        """Return whether it has a label's name and a few classes, or two values that all but match the groups."""
        size = len(self.cells)
        if names.resembles_label_name(self.name):
            return 2 <= self.levels <= min(_MOST_CLASSES, size // 2)
        if self.groups is None or self.levels != 2 or size < _FEWEST_SAMPLED_ROWS:
            return False
        in_first_group = self.groups == self.groups[0]
        smaller_group = min(in_first_group.sum(), size - in_first_group.sum())
        if smaller_group < 5:
            return False
        has_first_value = self.cells == self.cells[0]
        difference = has_first_value[in_first_group].mean() - has_first_value[~in_first_group].mean()
        return bool(abs(difference) > 0.95)

    def _is_running_number(self) -> bool:
        """Return whether it counts up, or never repeats and either leaves few numbers out or is named like an id."""
        size = len(self.cells)
        if self.is_text or size < 8 or not _is_whole(self.cells):
            return False
        counts_up = (np.diff(self.cells) == 1).mean() > 0.9
        # Stacked files may each count from the start.
        if counts_up and self.levels > size / 4:
            return True
        if self.levels < size:
            return False
        is_dense = size >= _FEWEST_SAMPLED_ROWS and self.steps.sum() < 1.2 * self.pool_size
        return bool(is_dense or names.resembles_subject_name(self.name))

    def _is_date(self) -> bool:
        if names.resembles_date_name(self.name):
            return self.levels > 2
        least = self.cells.min()
        most = self.cells.max()
        return self.levels >= 10 and any(start <= least and most < stop for start, stop in _DATE_RANGES)

    def _is_site(self) -> bool:
        size = len(self.cells)
        if not 2 <= self.levels <= size // 2:
            return False
        if names.is_site_name(self.name):
            return _is_whole(self.cells) and not self._is_count()
        has_few_large_groups = self.levels <= min(_MOST_SITES, size // 10)
        return bool(has_few_large_groups and self.is_other.sum() >= 3 and self._shifts_most_columns())

    def _is_subject(self) -> bool:
        size = len(self.cells)
        if not 1 < self.levels < size:
            return False
        if names.resembles_subject_name(self.name):
            return self.levels > 2 and not self._is_count()
        has_many_small_groups = self.levels >= max(10, size / _MOST_VISITS)
        return has_many_small_groups and (self._numbers_runs_of_rows() or self._joins_similar_rows())

    def _is_count(self) -> bool:
        """Return whether the column counts stays in "hospital", say, or marks the texts that hold that word."""
        if self.is_text or not _is_mostly_zero(self.cells):
            return False
        return self.levels > 2 or self.is_among_counts

    def _numbers_runs_of_rows(self) -> bool:
        """Return whether it goes 1, 1, 1, 2, 2, 3, ... A sorted age or count does too, but in fewer or uneven runs."""
        rises = np.diff(self.cells)
        run_lengths = np.diff(np.flatnonzero(rises))
        runs = len(run_lengths)
        if self.is_text or runs < _FEWEST_RUNS:
            return False
        has_one_run_a_value = runs <= 1.1 * self.levels
        has_repeats = runs <= 0.9 * len(rises)
        rises_by_one = (rises == 1).sum() > 0.9 * runs
        is_even = run_lengths.max() <= 4 * run_lengths.mean()
        return bool(has_one_run_a_value and has_repeats and rises_by_one and is_even)

    def _joins_similar_rows(self) -> bool:
        """Return whether rows with one value are alike, and rows with the next are not. No measurement does that."""
        # Each step to a new value is set beside the tie just before it, since rows lie closer where values are dense.
        ties = np.flatnonzero((self.steps[:-1] == 0) & (self.steps[1:] > 0))
        ties = ties[:: 1 + len(ties) // _MOST_PAIRS]
        if len(ties) < 9:
            return False
        order = self.cells.argsort()
        within = self._distances(order[ties], order[ties + 1])
        across = self._distances(order[ties + 1], order[ties + 2])
        standard_error = np.sqrt(within.var() / len(ties) + across.var() / len(ties))
        is_large = within.mean() < 0.8 * across.mean()
        is_significant = within.mean() < across.mean() - 5 * standard_error
        return bool(is_large and is_significant)

    def _distances(self, rows: np.ndarray, partners: np.ndarray) -> np.ndarray:
        """Return the Manhattan distance of each row from its partner, in the other columns."""
        differences = self.scores[rows] - self.scores[partners]
        return abs(differences[:, self.is_other]).sum(1)

    def _shifts_most_columns(self) -> bool:
        """Return whether its value explains a good share of most columns' variance, and not by a steady trend.

        This is a one-way analysis of variance of each other column.
        """
        every = 1 + len(self.cells) // _MOST_ROWS_FOR_SITES
        cells = self.cells[::every]
        scores = self.scores[::every]
        is_member = (np.unique(cells)[:, None] == cells).astype(np.float32)
        levels = len(is_member)
        sizes = is_member.sum(1)
        sums = is_member @ scores
        squares_of_mean = np.square(sums.sum(0)) / len(cells)
        squares_between = (1 / sizes) @ np.square(sums) - squares_of_mean
        squares_in_all = np.einsum("ij,ij->j", scores, scores) - squares_of_mean
        explained = (squares_between / np.maximum(squares_in_all, 1e-3))[self.is_other]
        median_explained = np.sort(explained)[(len(explained) - 1) // 2]
        # Without an effect, n times the share is about chi-squared. This is its mean plus three standard deviations.
        by_chance = (levels + 3 * np.sqrt(2 * levels)) / len(cells)
        if median_explained <= 0.1 + by_chance:
            return False
        if self.is_text or levels < _FEWEST_LEVELS_OF_A_TREND:
            return True
        # Neighbouring codes of sites differ as much as any two, while neighbouring values of a count are much alike.
        jumps = np.diff(sums / sizes[:, None], axis=0)
        weights = 1 / (1 / sizes[1:] + 1 / sizes[:-1])
        squares_between_neighbours = weights @ np.square(jumps)
        return bool(squares_between_neighbours[self.is_other].sum() > squares_between[self.is_other].sum() / 3)


# The warnings about those features.

FALSE_ALARM = "can show a difference that is not there"
_WARNINGS = {
    Role.LABEL: "looks like the label, and would then set the groups apart by itself. If it is, {leave_out}.",
    Role.ROW_NUMBER: "looks like a running number or an id, which {misleads}. If it is, {leave_out}.",
    Role.DATE: (
        "looks like a date. Groups collected at different times {misleads}. If it is, {leave_out}, and compare within "
        "periods by giving them as {strata}."
    ),
    Role.SITE: (
        "looks like a site, plate or batch. Groups spread unevenly over these {misleads}. If it is, give it as "
        "{strata}."
    ),
    Role.SUBJECT: (
        "repeats like a subject's id. Several rows of one subject {misleads}. If it is, give it as {subjects}."
    ),
}
_SETTLED_BY = {Role.SUBJECT: ["subjects"], Role.SITE: ["strata"], Role.DATE: ["strata", "covariates"]}


def is_settled(role: Role, metadata: RowMetadata) -> bool:
    """Return whether the user has given the metadata that allow for a column with this role."""
    return any(name in metadata.arrays for name in _SETTLED_BY.get(role, []))


def role_warning(role: Role, titles: list[Title]) -> Note:
    """Return the warning that these columns seem to have a `role`, with the option that settles it."""
    leave_out = "leave it out"
    if isinstance(titles[0], str):
        leave_out += f" with {setting('exclude', titles)}"
    finding = _WARNINGS[role].format(
        misleads=FALSE_ALARM, leave_out=leave_out, strata=setting("strata"), subjects=setting("subjects")
    )
    return warning_about(titles, finding)


def warning_about(titles: list[Title], finding: str) -> Note:
    """Return the warning that the `finding`, such as "looks like a date.", holds for each of these columns."""
    start = "Column" if len(titles) == 1 else "Each of the columns"
    return Note.warning(f"{start} {listing(titles)} {finding}")


def obvious_role_warnings(features: Features, chosen: Collection[str]) -> dict[str, Note]:
    """Return one warning for each column of a table that looks like a row number, or is named like an id or a label.

    These signs are cheap enough to seek whenever a table is read. Where `suspected_roles` knows more of such a
    column, the warning says that instead. Features that the user has `chosen` by name draw none.
    """
    signs = _obvious_signs(features, chosen)
    if not signs:
        return {}
    sample = Sample.of(features)
    roles = {} if sample is None else suspected_roles(features, sample)
    warnings = {}
    for name, sign in signs.items():
        if name in roles and not is_settled(roles[name], features.metadata):
            warnings[name] = role_warning(roles[name], [name])
        else:
            warnings[name] = warning_about([name], f"{sign}. If it is one, use {setting('exclude', [name])}.")
    return warnings


def _obvious_signs(features: Features, chosen: Collection[str]) -> dict[str, str]:
    feature_names = features.names or []
    origins = features.origins or feature_names
    # The first rows rule out most columns, which then need not be sorted.
    head = np.sort(features.values[:_HEAD_ROWS], axis=0)
    may_count = (head == np.round(head)).all(0) & np.diff(head, axis=0).all(0)
    signs = {}
    for place, name in enumerate(feature_names):
        if name in chosen:
            continue
        if may_count[place] and _looks_like_row_numbers(features.values[:, place]):
            signs[name] = "looks like a row number"
        elif names.says_id(name) or names.is_label_name(name):
            signs[origins[place]] = "is named like an id or a label"
    return signs

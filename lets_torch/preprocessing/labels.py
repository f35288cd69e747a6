"""Read and check labels, whether they come as Python values, as typed text, or in a sheet that was filled in.

This imports neither pandas nor torch: whoever holds their objects has done so already.
"""

import math
import re
import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..advice import Decision, refusal, setting
from ..io.read_options import ReadOptions
from ..io.tables.cells import (
    MISSING_WORDS,
    as_text,
    doubtful_number,
    is_number,
    label_key,
    name_key,
    read_numbers,
    split_bound,
)
from ..io.tables.formatting import AMONG_PERCENTAGES, UNSAVED_FORMULA
from ..io.worksheets import FileIds, Worksheet, heading_of, holds_several, id_spellings, is_address, read_cells
from ..notes import Note
from ..options import listing
from .alignment import index_of, order_of_answers
from .skips import skip_reason

Label = bool | int | float | str
SKIP_WORDS = ("skip", "skipped")
# As a label, "-" is the opposite of "+".
MISSING_LABELS = tuple(word for word in MISSING_WORDS if word != "-")
_NOT_LABELS = (*MISSING_LABELS, "pending", "tbd", "failed", "unknown", "missing")
_CENSORED = re.compile(r"([<>\u2264\u2265]=?)\s*([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)")
_LIKE_LABEL_HEADING = re.compile("label|choice|class|result|answer|outcome|value|group")
# Label Studio's flat exports, CSV and JSON-MIN, add these columns to the imported and the annotated ones.
_ANNOTATION_ID = "annotation_id"
_BOOKKEEPING = (_ANNOTATION_ID, "id", "annotator", "created_at", "updated_at", "lead_time")


# Labels as Python values.


def as_list(values: Any) -> list[Any]:
    """Return plain Python values from a sequence, an array, a column, a tensor or a single value."""
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "biufU":
        return values.tolist()
    if _is_tensor(values):
        values = values.detach().cpu().tolist()
    elif hasattr(values, "__next__"):
        values = list(values)
    array = np.array(values, dtype=object, ndmin=1)
    is_one_column = array.ndim == 2 and array.shape[1] == 1
    if is_one_column:
        array = array[:, 0]
    return [_as_python_value(value) for value in array.tolist()]


def _is_tensor(value: Any) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.Tensor)


def _as_python_value(value: Any) -> Any:
    is_scalar = isinstance(value, np.generic) or (_is_tensor(value) and value.ndim == 0)
    return value.item() if is_scalar else value


def labels_for(keys: list[Any], labels: Any, aliases: Sequence[Sequence[Any]] = ()) -> list[Any]:
    """Return the `labels` in the order of `keys`.

    A dictionary is looked up, as is a Series that is indexed by the keys or by one of their `aliases`. Anything else
    goes by position.
    """
    if isinstance(labels, Mapping):
        return as_list([labels.get(key) for key in keys])
    order = order_of_answers(index_of(labels), [keys, *aliases])
    if order is not None:
        labels = labels.iloc[order]
    return as_list(labels)


def label_fault(value: Any, kind: str = "binary") -> str | None:
    """Return why `value` is no label for an outcome of this `kind`, such as "is missing", or None if it is one."""
    is_blank = isinstance(value, str) and not value.strip()
    if value is None or is_blank or type(value).__name__ == "NAType":
        return "is missing"
    if isinstance(value, str) and value.strip().lower() in SKIP_WORDS:
        return f"is {value!r}, which is not a class; to give up on a row, use the study's `skip`"
    if isinstance(value, float) and math.isnan(value):
        return "is missing (NaN)"
    if isinstance(value, float) and math.isinf(value):
        return "is infinite"
    if not isinstance(value, Label):
        return f"is {value!r}, which is neither text, a number nor a boolean"
    if kind == "numeric" and not math.isfinite(measurement(value)):
        return f"is {value!r}, which is neither a number nor a limit such as '<0.5'"
    return None


def measurement(label: Label) -> float:
    """Return a numeric label's value, or NaN. A result beyond an assay's limit, as "<0.5" is, ranks just beyond it."""
    censored = isinstance(label, str) and _CENSORED.fullmatch(label.strip())
    if censored:
        sign, limit = censored.groups()
        direction = -math.inf if sign[0] in "<\u2264" else math.inf
        return math.nextafter(float(limit.replace(",", ".")), direction)
    try:
        return float(label)
    except (ValueError, OverflowError):
        return math.nan


def ordered_classes(labels: Iterable[Label], classes: Sequence[Label] = ()) -> list[Label]:
    """Return the classes from low to high: the `classes` as given, or else the labels sorted, numbers before text."""
    return list(classes) or sorted(set(labels), key=lambda label: (isinstance(label, str), label))


def label_array(labels: list[Label]) -> np.ndarray:
    """Return the labels as an array (n,), in which numbers beside text stay numbers."""
    if not labels:
        return np.zeros(0, np.int64)
    is_text = [isinstance(label, str) for label in labels]
    if any(is_text) and not all(is_text):
        return np.array(labels, dtype=object)
    return np.array(labels)


# Labels as typed text.


def label_from_text(text: str, classes: list[Any]) -> Any:
    """Return the class that `text` spells, in any letter case and as 1 or 1.0. A new one is added to `classes`."""
    key = label_key(text)
    for label in classes:
        if label_key(label) == key:
            return label
    # Words such as "true" have a number as their key, and stay words.
    is_whole_number = isinstance(key, float) and key.is_integer() and not text.isalpha()
    label = int(key) if is_whole_number else text
    classes.append(label)
    return label


def spells_skip(text: str) -> bool:
    """Return whether `text` gives its row up, with or without a reason."""
    return name_key(text) in SKIP_WORDS or skip_reason(text) is not None


def names_no_class(text: str, classes: Sequence[Any]) -> bool:
    """Return whether `text` only says that there is no label, as "n/a", "pending" and "#REF!" do."""
    if label_key(text) in map(label_key, classes):
        return False
    return name_key(text) in _NOT_LABELS or text.startswith("#")


def measurement_from_text(text: str, numbers: dict[str, float | None], fault: str) -> float | str | None:
    """Return a number, a limit such as "<0.5", or None if `text` can be read in two ways.

    `numbers` is `read_numbers` of its column. If it is no number at all, the error says `fault`.
    """
    sign, digits = split_bound(text)
    value = numbers.get(digits, math.nan)
    if value is None:
        return None
    if not math.isfinite(value) or digits.isalpha():
        raise ValueError(fault)
    if sign:
        return sign + as_text(value)
    return value


# Labels in a sheet.


@dataclass
class Answers:
    """What a sheet holds: `ids` with their `labels`, and the ids that were `skipped`, with any `reasons`.

    `lines` says where each id was found, and `has_more` whether the file holds anything besides ids and labels.
    Measurements that `are_percentages` were shown or written as such. `unsaved` is the message for labels that
    are formulas without a stored result, if there are any.
    """

    ids: list[str] = field(default_factory=list)
    labels: list[Any] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    reasons: dict[str, str] = field(default_factory=dict)
    lines: dict[str, str] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    has_more: bool = False
    are_percentages: bool = False
    unsaved: str | None = None


def read_worksheet(
    path: Path,
    options: ReadOptions,
    asked: Collection[str],
    classes: Sequence[Any],
    *,
    id_column: str | None = None,
    label_column: str | None = None,
    numeric: bool = False,
    identifiers: Collection[str] = (),
    pool: Callable[[], Collection[str]] | None = None,
) -> Answers:
    """Return a sheet's answers for the ids that were `asked`. A blank label is left for later, and "skip" gives up.

    Labels are spelt as in `classes`, where they are among these. `numeric` labels are floats or, for a reading beyond
    a limit, text such as "<0.5" or ">9". `identifiers` name the further columns with which the sheet went out. `pool`
    gives all ids, asked for or not, against which a file's address must be unambiguous.
    """
    headings = (id_column or "id", label_column or "label")
    table = read_cells(Path(path), options, headings)
    ids = _IdReader(table, asked, pool or (lambda: asked), fault="was never asked for")
    id_at, label_at = _find_columns(table, headings, ids, classes)
    if label_column is None:
        _warn_if_imported(table, id_at, label_at)
    answers = _read_answers(table, options, ids, id_at, label_at, classes, numeric)
    answers.has_more = _has_more(table, id_at, label_at, identifiers)
    return answers


def read_label_pairs(
    path: Path,
    options: ReadOptions,
    ids: Collection[str],
    classes: Sequence[Any],
    *,
    id_column: str | None = None,
    label_column: str | None = None,
    numeric: bool = False,
) -> Answers:
    """Return labels bought earlier for any of the pool's `ids`, each id once. The rest is as in `read_worksheet`."""
    id_heading = id_column or "id"
    label_heading = label_column or "label"
    table = read_cells(Path(path), options, (id_heading, label_heading))
    id_reader = _IdReader(table, ids, lambda: ids, fault="is not in the pool")
    id_at = table.position(id_heading)
    label_at = _label_position(table, label_heading)
    if id_at is None or label_at is None:
        # No option names the columns of this file.
        absent = id_heading if id_at is None else label_heading
        remedy = f"Name the column of ids {id_heading!r} and that of labels {label_heading!r}."
        raise ValueError(f"{_lacks_column(table, absent)} {remedy}")
    answers = _read_answers(table, options, id_reader, id_at, label_at, classes, numeric)
    answers.has_more = _has_more(table, id_at, label_at, identifiers=())

    label_of: dict[str, Any] = {}
    for name, label in zip(answers.ids, answers.labels, strict=True):
        first = label_of.setdefault(name, label)
        if first != label:
            raise ValueError(f"{answers.lines[name]}: the id {name!r} has two labels, {first!r} and {label!r}.")
    answers.ids = list(label_of)
    answers.labels = list(label_of.values())
    return answers


class _IdReader:
    """Finds which of the `known` ids a cell stands for: as a spreadsheet would spell it, or as a path or URL.

    `pool` gives all ids, and is called only if there are such addresses. `fault` is said of any other cell.
    """

    def __init__(
        self, table: Worksheet, known: Collection[str], pool: Callable[[], Collection[str]], fault: str
    ) -> None:
        self._known = known
        self._fault = fault
        self._id_of = id_spellings(known, is_workbook=not table.delimiter)
        addresses: set[str] = set()
        for line in table.records:
            addresses.update(cell for cell in line.cells if cell not in self._id_of and is_address(cell))
        self._ids_by_address: dict[str, list[str]] = {}
        if not addresses:
            return
        file_ids = FileIds(pool())
        for address in addresses:
            matches = file_ids.matches(address)
            if matches:
                self._ids_by_address[address] = matches
        unambiguous = {address: names[0] for address, names in self._ids_by_address.items() if len(names) == 1}
        self._id_of |= {address: name for address, name in unambiguous.items() if name in self._id_of}

    def is_address(self, cell: str) -> bool:
        return cell in self._ids_by_address

    def recognises(self, cell: str) -> bool:
        return cell in self._id_of or self.is_address(cell)

    def id_of(self, cell: str, where: str) -> str:
        """Return the id that the cell stands for, or refuse it. `where` names its line."""
        matches = self._ids_by_address.get(cell, [])
        if len(matches) > 1:
            raise ValueError(f"{where}: {cell!r} could be any of {listing(matches)}. Write the id in its place.")
        if cell not in self._id_of:
            raise ValueError(f"{where}: the id {cell!r} {self._fault}.{self._likely_cause(cell)}")
        return self._id_of[cell]

    def _likely_cause(self, cell: str) -> str:
        for name in self._known:
            if label_key(name) == label_key(cell):
                return f" Did a spreadsheet change {name!r}? Sheets from 'ask -o batch.xlsx' keep their ids."
        if not cell.isascii():
            return f" If its letters look wrong, name the file's {setting('encoding')}, such as cp1250."
        return ""


def _find_columns(
    table: Worksheet, headings: tuple[str, str], ids: _IdReader, classes: Sequence[Any]
) -> tuple[int, int]:
    """Return the positions of the ids and of the labels. For a labelling tool's export, one refusal guesses both."""
    id_heading, label_heading = headings
    id_at = table.position(id_heading)
    label_at = _label_position(table, label_heading)
    named = [at for at, name in enumerate(table.names) if name]
    id_counts = {at: sum(map(ids.recognises, set(table.column(at)))) for at in named if at != label_at}
    most_ids_at = max(id_counts, key=lambda at: id_counts[at], default=None)
    # A tool's own running numbers, under "id", may be among the ids by chance.
    under_heading = 0 if id_at is None else id_counts.get(id_at, 0)
    are_elsewhere = max(id_counts.values(), default=0) > under_heading
    doubts_default = are_elsewhere and id_heading == "id"
    if id_at is not None and label_at is not None and not doubts_default:
        return id_at, label_at

    lack = _lacks_column(table, id_heading if id_at is None else label_heading)
    decisions = []
    if are_elsewhere and most_ids_at is not None:
        name = table.names[most_ids_at]
        problem = f"In {table.path}, the ids that were asked for are in column {name!r}: {setting('id_column', name)}."
        decisions.append(Decision(problem, {"id_column": name}))
    elif id_at is None:
        raise ValueError(lack)
    if label_at is None:
        others = [at for at in named if at not in (id_at, most_ids_at) and any(table.column(at))]
        if table.answers is not None:
            others = [at for at in others if table.names[at] in table.answers]
        if not others:
            raise ValueError(lack)
        name = table.names[max(others, key=lambda at: _likeness_to_labels(table, at, classes))]
        decisions.append(Decision(f"{lack} {setting('label_column')} names the labels.", {"label_column": name}))
    raise refusal(decisions)


def _label_position(table: Worksheet, heading: str) -> int | None:
    """Return the position of the labels. Where a tool's export has one annotated column, it need not be named."""
    position = table.position(heading)
    if position is None and heading == "label" and table.answers and len(table.answers) == 1:
        table.notes.append(Note(f"The labels are the annotations called {table.answers[0]!r}."))
        return table.position(table.answers[0])
    return position


def _warn_if_imported(table: Worksheet, id_at: int, label_at: int) -> None:
    """Warn of a flat export of Label Studio in which "label" may have been imported, and another column annotated."""
    # JSON-MIN puts the annotated columns right before the annotator.
    is_annotated = table.names[label_at + 1 : label_at + 2] == ["annotator"]
    if _ANNOTATION_ID not in table.names or is_annotated:
        return
    labels = table.column(label_at)
    label_keys = set(map(label_key, filter(None, labels)))
    rivals = []
    for at, name in enumerate(table.names):
        cells = table.column(at)
        if at == id_at or name in _BOOKKEEPING or cells == labels or not any(cells):
            continue
        keys = set(map(label_key, filter(None, cells)))
        if keys >= label_keys or keys <= label_keys:
            rivals.append(at)
    if not rivals:
        return
    name = table.names[max(rivals, key=lambda at: _likeness_to_labels(table, at, ()))]
    problem = (
        f"In {table.path}, column 'label' may have been imported with the tasks, and {name!r} annotated. The "
        f"labels were read from 'label'. If those are guesses, tell the file again with "
        f"{setting('label_column', name)} and {setting('correct', True)} before you ask for more rows."
    )
    table.notes.append(Note.warning(problem))


def _lacks_column(table: Worksheet, heading: str) -> str:
    return f"{table.path} has no column {heading!r}; its columns are {listing(filter(None, table.names), 20)}."


def _likeness_to_labels(table: Worksheet, position: int, classes: Sequence[Any]) -> tuple[bool, bool, bool]:
    """Return three signs that a column holds the labels, the strongest first, so that columns can be ranked by them."""
    keys = {label_key(cell) for cell in table.column(position) if cell}
    holds_known_class = not keys.isdisjoint(map(label_key, classes))
    has_telling_name = bool(_LIKE_LABEL_HEADING.search(name_key(table.names[position])))
    return holds_known_class, has_telling_name, len(keys) == 2


def _has_more(table: Worksheet, id_at: int, label_at: int, identifiers: Collection[str]) -> bool:
    """Return whether the file holds anything but the ids, the labels and the `identifiers` that went out with it."""
    headings = set(map(heading_of, identifiers))
    expected = {id_at, label_at}
    expected.update(at for at, name in enumerate(table.names) if name in headings)
    for line in table.records:
        if any(cell for at, cell in enumerate(line.cells) if at not in expected):
            return True
    return table.has_more


def _read_answers(
    table: Worksheet,
    options: ReadOptions,
    ids: _IdReader,
    id_at: int,
    label_at: int,
    classes: Sequence[Any],
    numeric: bool,
) -> Answers:
    answers = Answers(notes=table.notes)
    unsaved = table.records_in(table.formatting.unsaved, label_at)
    if unsaved:
        answers.unsaved = f"{table.where(unsaved[0])} {UNSAVED_FORMULA}"
        answers.notes.append(Note.warning(answers.unsaved))
    unsaved_lines = {line.number for line in unsaved}
    if numeric:
        answers.are_percentages = _are_percentages(table, label_at)
    annotation_at = table.position(_ANNOTATION_ID)
    classes_so_far = list(classes)
    numbers = _read_column_of_numbers(table, label_at, options) if numeric else {}
    has_noted_paths = False
    for line, cell, text in zip(table.records, table.column(id_at), table.column(label_at), strict=True):
        was_never_annotated = annotation_at is not None and not line.cell(annotation_at)
        if not text or was_never_annotated or line.number in unsaved_lines:
            continue
        where = table.where(line)
        if not cell and not ids.recognises(cell):
            raise ValueError(f"{where}: {text!r} has no id beside it. Fill in the id, or delete the row.")
        name = ids.id_of(cell, where)
        if ids.is_address(cell) and not has_noted_paths:
            has_noted_paths = True
            answers.notes.append(Note(f"Paths were matched to the ids by their ends, such as {cell!r} to {name!r}."))
        answers.lines[name] = where
        if spells_skip(text):
            answers.skipped.append(name)
            answers.reasons[name] = skip_reason(text) or ""
            continue
        answers.ids.append(name)
        if numeric:
            answers.labels.append(_read_measurement(text, numbers, where, table.names[label_at]))
        else:
            answers.labels.append(_read_class(text, classes_so_far, where))
    return answers


def _are_percentages(table: Worksheet, position: int) -> bool:
    """Return whether the measurements are percentages, and refuse a workbook in which only some are."""
    shown = {line.number for line in table.records_in(table.formatting.percentages, position)}
    if not shown:
        return any(cell.endswith("%") for cell in table.column(position))
    for line in table.records:
        # A limit such as "<5" is text, which no format scales. Zero is zero on either scale.
        _, digits = split_bound(line.cell(position))
        if line.number not in shown and is_number(digits) and label_key(digits) != 0:
            raise ValueError(f"{table.where(line)} {AMONG_PERCENTAGES}")
    table.notes.append(Note("The percentages were read as the workbook stores them: 15% as 0.15."))
    return True


def _read_class(text: str, classes: list[Any], where: str) -> Any:
    if names_no_class(text, classes):
        raise ValueError(f"{where}: {text!r} is not a label. Leave it blank to wait, or write 'skip'.")
    if holds_several(text):
        raise ValueError(f"{where}: {text!r} is not one label. Keep one answer for each row.")
    return label_from_text(text, classes)


def _read_column_of_numbers(table: Worksheet, position: int, options: ReadOptions) -> dict[str, float | None]:
    """Return `read_numbers` of the column, whose cells together show which decimal mark it uses."""
    cells = [text for text in table.column(position) if text and not spells_skip(text)]
    texts = [digits for _, digits in map(split_bound, cells)]
    usual_mark = None
    if table.delimiter == ";" and any("," in text for text in texts):
        usual_mark = ","
    return read_numbers(texts, options.decimal, usual_mark, table.exact)


def _read_measurement(text: str, numbers: dict[str, float | None], where: str, column: str) -> float | str:
    remedy = "Write one such as 1.5, <0.5 or >9; leave it blank to wait; or write 'skip'."
    label = measurement_from_text(text, numbers, f"{where}: {text!r} is not a number. {remedy}")
    if label is None:
        raise doubtful_number(where, text, column)
    return label

"""Turn each column of a table into features, or find what the user has to decide about it."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from ..advice import Decision, Undecided, setting
from ..io.read_options import ReadOptions
from ..io.tables.cells import MISSING_WORDS, is_date, name_key
from ..io.tables.sheet import is_numeric
from ..io.tables.stack import Stack, holds_vectors, vector_values
from ..notes import Note
from ..options import listing
from .column_names import is_id_name, is_notes_name, is_site_name, is_subject_name, says_id
from .id_columns import MOSTLY_ZERO, counts_up, is_whole, visit_column

_MOST_CATEGORIES = 1000
_FEW_CATEGORIES = 8
_MOST_CODES = 5
_FEW_ROWS = 10
_PHRASE_WORDS = 3
_NEARLY_EMPTY = 1 / 3


def _is_free_text(name: str, texts: list[str], places: np.ndarray) -> bool:
    """Return whether a column holds remarks, and not categories. Row i holds `texts[places[i]]`.

    The texts of categories recur. Remarks are many, and over a third of them occur just once. Unless the column is
    named like remarks, they must also be phrases, and not all differ, as ids do. With such a name it is enough
    that most cells are blank.
    """
    counts = [count for text, count in zip(texts, np.bincount(places), strict=True) if text]
    seldom_recur = 3 * counts.count(1) > len(counts)
    if is_notes_name(name):
        is_mostly_blank = sum(counts) <= _NEARLY_EMPTY * len(places)
        return is_mostly_blank or (seldom_recur and len(counts) > _FEW_CATEGORIES)
    phrases = sum(len(text.split()) >= _PHRASE_WORDS and not is_date(text) for text in texts)
    return seldom_recur and _FEW_CATEGORIES < len(counts) < len(places) and 2 * phrases > len(counts)


@dataclass
class Encoder:
    """Where a decision is needed it goes on as if the advice were taken, so that one refusal can list them all.

    `chosen` are the columns that the user asked for by name. `vacant` holds the options, of "id_column",
    "subjects" and "strata", that the caller offers and the user has not set.
    """

    stack: Stack
    options: ReadOptions
    chosen: Collection[str]
    vacant: set[str]
    has_groups: bool
    notes: list[Note]
    decisions: list[Decision]
    names: list[str] = field(default_factory=list)
    origins: list[str] = field(default_factory=list)
    blocks: list[np.ndarray] = field(default_factory=list)
    id_columns: list[str] = field(default_factory=list)
    _text: dict[str, str] = field(default_factory=dict)
    _treated: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))

    def add(self, name: str) -> None:
        if name in self.id_columns:
            return
        if holds_vectors(self.stack, name):
            self._add_vectors(name)
        elif any(map(pa.types.is_dictionary, self.stack.types(name))):
            self._add_text(name, 0, is_declared=True)
        else:
            try:
                self._add_cells(name)
            except Undecided as error:
                self.decisions += error.decisions

    def matrix(self) -> np.ndarray:
        """Once every column has been added."""
        self.notes += [Note(f"{treatment}: {listing(names, 50)}.") for treatment, names in self._treated.items()]
        if self._text:
            problem = (
                f"These columns hold text: {listing(self._text, 20)} (such as {next(iter(self._text.values()))}). "
                f"Use {setting('text', 'one-hot')} to make a yes/no column of each value, {setting('text', 'drop')} "
                f"or {setting('exclude')}."
            )
            self.decisions.append(Decision(problem, {"text": "one-hot"}))
        values, start = np.empty((self.stack.size, len(self.names)), order="F"), 0
        for block in self.blocks:
            values[:, start : start + block.shape[1]] = block
            start += block.shape[1]
        return values

    def _keep(self, origin: str, names: list[str], values: np.ndarray) -> None:
        self.names += names
        self.origins += [origin] * len(names)
        self.blocks.append(values.reshape(len(values), -1))

    def _ask(self, problem: str, **settings: Any) -> None:
        self.decisions.append(Decision(problem, settings))

    def _ask_to_exclude(self, name: str, fault: str, otherwise: str = "") -> None:
        self._ask(f"Column {name!r} {fault}. Use {setting('exclude', [name])}{otherwise}.", exclude=[name])

    def _add_vectors(self, name: str) -> None:
        values = vector_values(self.stack, name)
        if values is not None:
            self._keep(name, [f"{name}[{position}]" for position in range(values.shape[1])], values)
            self.notes.append(Note(f"The lists in column {name!r} became {values.shape[1]:,} features."))
        elif self.options.text == "drop":
            self._treated["Text columns dropped"].append(name)
        else:
            self._ask_to_exclude(name, "holds lists that differ in length, or are not all numbers")

    def _add_cells(self, name: str) -> None:
        values, word_rows = self.stack.values(name)
        if len(word_rows) and np.isfinite(values).any():
            values, word_rows = self._with_bounds(name, values, word_rows)
        if not len(word_rows):
            self._add_numbers(name, values)
        elif len(word_rows) < np.isfinite(values).sum() and self.options.text != "drop":
            self._ask_about_words(name, values, word_rows)
        else:
            self._add_text(name, int(word_rows[0]))

    def _with_bounds(self, name: str, values: np.ndarray, word_rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A reading such as "<0.5" counts as its limit. That treats all groups alike, so a p-value stays valid."""
        bounded, other_rows = self.stack.values(name, bounds=True)
        rows = np.setdiff1d(word_rows, other_rows)
        if not len(rows) or len(other_rows) >= np.isfinite(values).sum():
            return values, word_rows
        self.notes.append(
            Note(
                f"In column {name!r}, {len(rows):,} readings beyond a limit were taken as the limit itself, "
                f"such as {self.stack.example(name, rows[0])}."
            )
        )
        return bounded, other_rows

    def _ask_about_words(self, name: str, values: np.ndarray, word_rows: np.ndarray) -> None:
        places, texts = self.stack.levels(name)
        words = [texts[place] for place in np.unique(places[word_rows])]
        fault = f"holds numbers, but also {self.stack.example(name, word_rows[0])}"
        header = ""
        if word_rows[0] < _FEW_ROWS and not self.stack.is_frame:
            header = f" If that line is the header, give its {setting('header_line')}."
        if len(words) > _MOST_CODES:
            self._ask_to_exclude(name, fault, ", or mend the cells")
            return
        remedies = f"count it as missing with {setting('missing_code', words)}, or use {setting('exclude', [name])}"
        self._ask(f"Column {name!r} {fault}. Mend the cell, {remedies}.{header}", missing_code=words)
        self._keep(name, [name], values)

    def _add_numbers(self, name: str, values: np.ndarray) -> None:
        is_filled = ~np.isnan(values)
        if not is_filled.any() and self.options.missing != "drop-columns":
            self._ask_to_exclude(name, "has no values at all")
            return
        if is_filled.mean() <= _NEARLY_EMPTY and self._is_label(name, is_filled, len(np.unique(values[is_filled]))):
            return
        # A frame's numbers are features unless the caller says otherwise.
        is_literal = self.stack.is_frame and all(map(is_numeric, self.stack.types(name)))
        if name not in self.chosen and not is_literal:
            # A column that is mostly zero counts something, such as how often the word "customer" occurs.
            is_count = (values == 0).mean() > MOSTLY_ZERO
            if is_subject_name(name) and is_whole(values[is_filled]) and not is_count:
                count = len(np.unique(values[is_filled]))
                if self._is_subject(name, count, int(is_filled.sum())):
                    return
            if self.has_groups and len(values) >= _FEW_ROWS and counts_up(values) and len(self.stack.first.columns) > 2:
                advice = f", or list it in {setting('columns')} if it is a measurement"
                self._ask_to_exclude(name, "counts the rows, so it tells apart any groups that are sorted", advice)
                return
        self._keep(name, [name], values)

    def _is_label(self, name: str, is_filled: np.ndarray, count: int) -> bool:
        """Labels bought so far must not pass for a feature."""
        is_settled = name in self.chosen or self.options.missing == "drop-columns"
        if is_settled or len(is_filled) < _FEW_ROWS or is_filled.mean() > _NEARLY_EMPTY or count > 2:
            return False
        fault = (
            f"is filled in only {is_filled.sum():,} of {len(is_filled):,} rows, with at most two values, "
            "so it is probably the label"
        )
        self._ask_to_exclude(name, fault, f", or list it in {setting('columns')} if it is a feature")
        return True

    def _is_subject(self, name: str, count: int, filled: int) -> bool:
        """Whether a column that is named like a subject's id repeats as one would."""
        if count == filled or (count < _FEW_CATEGORIES and not says_id(name)):
            return False
        self._ask_about_subjects(name)
        return True

    def _ask_about_subjects(self, name: str) -> None:
        places, texts = self.stack.levels(name)
        is_repeated = (np.bincount(places) > 1) & (np.array(texts) != "")
        first, second = np.flatnonzero(places == places[is_repeated[places].argmax()])[:2]
        problem = (
            f"{self.stack.where(second)}: duplicate id {texts[places[first]]!r} in column {name!r}, first seen at "
            f"{self.stack.where(first)}. Rows of one subject, such as a patient's visits, are not independent."
        )
        exclude = setting("exclude", [name])
        if "subjects" in self.vacant:
            self.vacant.remove("subjects")
            self._ask(f"{problem} Use {setting('subjects', name)}, or {exclude} if it is no subject.", subjects=name)
            self._ask_about_visits(name)
        else:
            self._ask(f"{problem} If they are meant to be there, use {exclude}.", exclude=[name])

    def _ask_about_visits(self, subject: str) -> None:
        """Only a study from a file sends its rows to a lab."""
        is_wanted = "id_column" in self.vacant and not (self.has_groups or self.stack.is_frame)
        visit = visit_column(self.stack, subject) if is_wanted else None
        if visit and visit not in self.chosen:
            self.vacant.remove("id_column")
            self.id_columns = [subject, visit]
            problem = f"{subject!r} and {visit!r} together tell the rows apart, so the lab's sheet can go by both."
            self._ask(f"{problem} Use {setting('id_column', self.id_columns)}.", id_column=self.id_columns)

    def _add_text(self, name: str, example_row: int, *, is_declared: bool = False) -> None:
        if self.options.text == "drop":
            self._treated["Text columns dropped"].append(name)
            return
        places, texts = self.stack.levels(name, ("",) if is_declared else MISSING_WORDS)
        # Declared categories are as their owner spelt them. In typed text, letter case is an accident.
        keys = texts if is_declared else [name_key(text) for text in texts]
        levels = sorted(set(keys) - {""}, key=lambda level: (name_key(level), level))
        is_filled = np.array([bool(key) for key in keys])[places]
        if name not in self.chosen and not is_declared and _is_free_text(name, keys, places):
            advice = f"To keep it, list it with the other features in {setting('columns')}."
            self.notes.append(Note(f"Column {name!r} holds free text, and was left out. {advice}"))
            return
        if not self._is_category(name, levels, is_filled, is_declared):
            return
        if is_declared or self.options.text == "one-hot":
            treatment = "Text columns one-hot encoded, as a yes/no column for each value"
            self._treated["Categories one-hot encoded" if is_declared else treatment].append(name)
        else:
            self._text[name] = self.stack.example(name, example_row)
        if len(set(keys)) < len(texts):
            self.notes.append(
                Note(f"In column {name!r}, spellings that differ in letter case or spacing are one category.")
            )
        numbers = {level: number for number, level in enumerate(levels)}
        codes = np.array([numbers.get(key, -1) for key in keys])[places]
        is_level = codes[:, None] == np.arange(len(levels))
        values = is_level if is_filled.all() else np.where(is_filled[:, None], is_level, np.nan)
        self._keep(name, [f"{name}={level}" for level in levels], values)

    def _is_category(self, name: str, levels: list[str], is_filled: np.ndarray, is_declared: bool) -> bool:
        """If not, a decision says what the column seems to be instead."""
        count, filled = len(levels), int(is_filled.sum())
        is_wanted = is_declared or self.options.text == "one-hot"
        is_varied = count > _MOST_CATEGORIES or (count > _FEW_CATEGORIES and count > filled / 2)
        if not count:
            self._ask_to_exclude(name, "has no values at all")
            return False
        if self._is_label(name, is_filled, count):
            return False
        if name in self.chosen and is_wanted and not is_varied:
            return True
        if all(map(is_date, levels[:100])) and (count > _FEW_CATEGORIES or count > filled / 2 or not is_wanted):
            self._ask_to_exclude(name, "holds dates or times", ", or turn them into numbers, such as an age")
            return False
        if is_subject_name(name) and self._is_subject(name, count, filled):
            return False
        if count == self.stack.size and (is_varied or is_id_name(name)) and "id_column" in self.vacant:
            self.vacant.remove("id_column")
            remedies = f"{setting('id_column', name)} if these are the ids, or else {setting('exclude', [name])}"
            self._ask(f"Column {name!r} holds different text in every row. Use {remedies}.", id_column=name)
            return False
        if is_site_name(name) and not is_wanted and 2 <= count <= filled / 2 and "strata" in self.vacant:
            self.vacant.remove("strata")
            problem = f"Column {name!r} seems to name sites or batches, which can show a difference that is not there."
            remedies = f"{setting('strata', name)}, or {setting('text', 'one-hot')} if it is a feature"
            self._ask(f"{problem} Use {remedies}.", strata=name)
            return False
        looks_coded = count > _FEW_CATEGORIES and all(any(map(str.isdigit, level)) for level in levels)
        if looks_coded and not is_wanted and filled / 10 <= count <= filled / 1.5 and "subjects" in self.vacant:
            self._ask_about_subjects(name)
            return False
        if is_varied:
            self._ask_to_exclude(name, f"has {count:,} different values in {filled:,} rows, too many to one-hot")
        return not is_varied

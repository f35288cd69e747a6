"""Read a table's ids, groups and metadata, and turn its other columns into features.

`column_roles` says what each column holds, and this module acts on that. Nothing is left out without a note.

Throughout, the `chosen` columns are those that the option `columns` names as features. The `free` ones are those that
no option has claimed, and are the features if none are chosen.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..advice import Decision, Undecided, refusal, setting
from ..io.read_options import ReadOptions, split_names
from ..io.tables.cells import is_summary_word, label_key, name_key
from ..io.tables.sheet import Sheet
from ..io.tables.stack import Stack, holds_vectors, vector_values
from ..notes import Note
from ..options import listing
from .column_names import is_age_name, is_saved_index_name, is_sex_name, is_subject_name, suggests_metadata
from .column_roles import (
    Role,
    TableRoles,
    TextColumn,
    embedded_texts,
    file_suffixes,
    has_repeats,
    id_candidates,
    index_columns,
    is_prose,
    likeliest_id_column,
    visit_column,
)
from .features import Features
from .labels import MISSING_LABELS
from .metadata import CODED_ROLES, GivenMetadata, MetadataColumn, are_categories, coded, given_columns, not_numeric
from .missing_values import Draft, blank_ids_problem

_SAMPLE_NAME = re.compile(r"(sample|patient|subject|specimen|donor|gsm|srr|err|tcga)[ _.-]?\d.*")
# These are judgements, which only decide what a refusal suggests.
_MOST_MISSING_CODES = 5
_MOST_CODES = 10
_ROWS_NEAR_THE_HEADER = 10
_FEWEST_SAMPLE_COLUMNS = 4
_LEAST_SHARE_OF_SAMPLE_COLUMNS = 0.9


@dataclass(frozen=True)
class Request:
    """What the caller asks of the reading. The fields are arguments of `read_features`."""

    options: ReadOptions
    given: GivenMetadata | None = None
    group_column: str | None = None
    pick: Sequence[str] | None = None
    may_adjust: bool = False

    @property
    def named_columns(self) -> list[str]:
        """Return the group column, and the columns that the options name."""
        if self.group_column:
            return [self.group_column, *self.options.named_columns]
        return self.options.named_columns

    def could_take(self, role: str) -> bool:
        """Return whether the caller accepts this kind of metadata, and the user has given none."""
        return self.given is not None and getattr(self.given, role) is None


def table_draft(stack: Stack, request: Request) -> Draft:
    """Return the features of a table, with their gaps and the decisions that they need."""
    draft, free, chosen = read_row_columns(stack, request)
    free = _set_aside_embedded_texts(draft.features, stack, request.options, free, chosen)
    has_no_feature = not chosen and (request.options.columns or not free)
    if has_no_feature:
        # A score may be all that is known of the rows.
        hints = [column.name for column in draft.given if column.role == "hint" and column.name]
        chosen = [stack.find(name) for name in hints if stack.has(name)]
        free = chosen
    columns = list(dict.fromkeys(chosen))
    if not request.options.columns:
        columns = _shared_columns(stack, free, draft.decisions)

    encoder = _Encoder(stack, request, chosen, draft)
    for name in columns:
        encoder.add(name)
    # The offer stops nothing by itself, so it only joins a refusal that is due anyway.
    may_offer_covariates = request.may_adjust and request.could_take("covariates")
    if draft.decisions and may_offer_covariates:
        unchosen = [name for name in encoder.origins if name not in chosen]
        offer = likely_covariates(unchosen, encoder.names)
        if offer and offer.settings:
            draft.decisions.append(offer)
    encoder.finish()
    if not chosen:
        _check_listed_files(draft, stack, request)
    if not draft.features.names and not draft.decisions:
        causes = [note.text for note in draft.features.notes]
        raise ValueError(" ".join([f"{stack.first.path} has no column left to use as a feature.", *causes]))
    return draft


def add_chosen_columns(draft: Draft, stack: Stack, request: Request, chosen: Sequence[str]) -> None:
    """Make the `chosen` columns the draft's features, or add the decisions that they need."""
    encoder = _Encoder(stack, request, chosen, draft)
    for name in dict.fromkeys(chosen):
        encoder.add(name)
    encoder.finish()


def _check_listed_files(draft: Draft, stack: Stack, request: Request) -> None:
    """Warn or refuse if the table lists files that are not images, and has only such features as age and sex."""
    origins = list(dict.fromkeys(draft.features.origins or []))
    if not all(map(suggests_metadata, origins)):
        return
    named = {stack.get(name) for name in split_names(request.named_columns, stack.has)}
    for name in stack.names:
        suffixes = file_suffixes(stack, name)
        if name in named or not suffixes:
            continue
        problem = (
            f"Column {name!r} lists {' and '.join(suffixes)} files, such as {stack.example(name, 0)}, which cannot be "
            "read as images. Convert them to images, or make a table of features from them."
        )
        if origins:
            problem += f" To test {listing(origins)} alone, say so with {setting('id_column', name)}."
        if draft.decisions or not origins:
            draft.decisions.insert(0, Decision(problem, {}, must_edit=True))
        else:
            draft.features.notes.append(Note.warning(problem))
        return


def read_row_columns(stack: Stack, request: Request) -> tuple[Draft, list[str], list[str]]:
    """Return a draft with the ids, groups and metadata; the columns that are still free; and those chosen by name."""
    options = request.options
    features = Features(values=None)
    for sheet in stack.sheets:
        features.notes += sheet.notes
    draft = Draft(features, stack.where)

    metadata = given_columns(request.given, stack.size, stack.has)
    id_columns = split_names(options.id_column, stack.has)
    chosen = split_names(options.columns, stack.has)
    excluded = split_names(options.exclude, stack.has)
    embedded = split_names(options.text_column, stack.has)
    # The reserved columns have another role than that of a feature.
    reserved = [name for name in (*id_columns, request.group_column) if name]
    reserved += embedded
    reserved += [str(column.name) for column in metadata if column.is_only_named]
    _check_orientation(stack, options, [*reserved, *chosen, *excluded])

    taken = {stack.find(name) for name in reserved}
    # An excluded column need not be in every sheet.
    taken.update(stack.get(name) or stack.find(name) for name in excluded)
    chosen = [stack.find(name) for name in chosen if stack.get(name) not in taken]
    taken.update(chosen)
    shown = [stack.find(name) for name in split_names(options.show, stack.has)]
    embedded = [stack.find(name) for name in embedded]
    _keep_texts(features, stack, embedded, shown)

    only_shown = [name for name in shown if name not in taken]
    free = [name for name in stack.names if name not in taken]
    id_columns = [stack.find(name) for name in id_columns]
    id_columns, free = _set_aside_ids(stack, options, id_columns, free, features.notes)
    only_shown = [name for name in only_shown if name in free]
    if only_shown:
        features.notes.append(Note(f"Shown to whoever labels the rows, and not features: {listing(only_shown)}."))
    free = [name for name in free if name not in only_shown]

    if id_columns:
        has_subjects = any(column.role == "subjects" for column in metadata)
        _read_ids(draft, stack, id_columns, has_subjects)
    if request.group_column:
        _read_groups(draft, stack, stack.find(request.group_column), request.pick)
    elif len(stack.sheets) > 1:
        features.groups = np.repeat(np.arange(len(stack.sheets)), stack.sizes)
    for column in metadata:
        if column.is_only_named:
            column = _read_metadata(stack, column, features.notes)
        draft.given.append(column)
    may_go_to_a_lab = not stack.is_frame and features.groups is None
    if may_go_to_a_lab and not id_columns:
        features.identifiers = _identifiers(stack, metadata)
    return draft, free, chosen


def _keep_texts(features: Features, stack: Stack, embedded: Sequence[str], shown: Sequence[str]) -> None:
    """Give the features the texts that are to be `embedded`, and with those the columns that are to be `shown`."""
    # In the table's order, a question stands before its answer.
    features.shown = {name: stack.texts(name) for name in stack.names if name in embedded or name in shown}
    features.texts = {name: features.shown[name] for name in embedded}


def likely_covariates(origins: Sequence[str], names: Sequence[str]) -> Decision | None:
    """Return the offer to adjust for age and sex, if they are among the features' `origins` and `names`.

    They go with most labels and most measurements. They are valid features, so this alone stops nothing.
    """
    age = next((name for name in origins if is_age_name(name) and name in names), None)
    sex = next(filter(is_sex_name, origins), None)
    found = [name for name in (age, sex) if name]
    leaves_a_feature = len(found) < len(set(origins))
    if not found or not leaves_a_feature:
        return None
    columns = found if len(found) > 1 else found[0]
    problem = (
        f"A difference in {' or '.join(map(repr, found))} alone would count as a finding. If it should not, "
        "compare like with like: use"
    )
    if age:
        advice = f"{setting('covariates', columns)}. This is optional, and makes the p-value approximate."
        return Decision(f"{problem} {advice}", {"covariates": columns})
    # Sex alone needs no matching, and strata are exact.
    return Decision(f"{problem} {setting('strata', columns)}.", {})


def _check_orientation(stack: Stack, options: ReadOptions, named: Sequence[str]) -> None:
    """Stop at signs that the samples are the columns, since no other advice would then be right."""
    sheet = stack.first
    if options.transpose or len(sheet.names) < 3:
        return
    absent = [name for name in named if not stack.has(name)]
    unshared = [name for name in stack.names if not stack.is_shared(name)]
    samples = [name for name in sheet.names[1:] if _SAMPLE_NAME.fullmatch(name_key(name))]
    enough_samples = max(_FEWEST_SAMPLE_COLUMNS, _LEAST_SHARE_OF_SAMPLE_COLUMNS * (len(sheet.names) - 1))
    are_samples = len(samples) >= enough_samples
    if not (absent or unshared or are_samples):
        return
    row_names = _first_column_keys(sheet)
    _, word_rows = sheet.values(sheet.names[0])
    may_name_features = len(word_rows) > 0 and not (options.id_column or options.columns)
    are_mostly_unshared = len(unshared) > len(stack.names) / 2
    if absent and name_key(absent[0]) in row_names:
        sign = f"has no column {absent[0]!r}, but a row of that name"
    elif may_name_features and are_mostly_unshared and row_names == _first_column_keys(stack.sheets[-1]):
        sign = f"shares its row names with {stack.sheets[-1].path}, but not its columns"
    elif may_name_features and are_samples:
        sign = f"has columns such as {listing(samples[:2])} (if the rows are the samples, give {setting('id_column')})"
    else:
        return
    problem = f"{sheet.path} {sign}. If the samples are its columns, use {setting('transpose', True)}."
    raise refusal([Decision(problem, {"transpose": True})])


def _first_column_keys(sheet: Sheet) -> set[str]:
    _, texts = sheet.levels(sheet.names[0])
    return set(map(name_key, texts))


def _set_aside_ids(
    stack: Stack, options: ReadOptions, id_columns: list[str], free: list[str], notes: list[Note]
) -> tuple[list[str], list[str]]:
    """Return the `id_columns`, found here if none are given, and the `free` columns that describe the rows."""
    indexes = index_columns(stack, free)
    candidates = []
    if not stack.is_frame:
        candidates = id_candidates(stack, free, indexes, drops_text=options.text == "drop")
    if not stack.is_frame and not id_columns:
        found = likeliest_id_column(stack, free, candidates)
        if found:
            id_columns = [found]
            are_row_names = is_saved_index_name(found) and found in stack.first.row_names
            if are_row_names:
                notes.append(Note("The row names were taken as the ids."))
            else:
                notes.append(Note(f"Column {found!r} was taken as the ids."))
    free = [name for name in free if name not in id_columns]
    left_out = [name for name in free if name in indexes or name in candidates]
    # A frame's index was never one of its columns.
    reported = [name for name in left_out if not _is_index_of_frames(stack, name)]
    if reported and not options.columns:
        remedy = f"{setting('columns')} can keep them."
        notes.append(Note(f"Left out, since they only name or number the rows: {listing(reported)}. {remedy}"))
    return id_columns, [name for name in free if name not in left_out]


def _is_index_of_frames(stack: Stack, name: str) -> bool:
    return stack.is_frame and all(own in sheet.row_names for sheet, own in stack.parts(name))


def _read_ids(draft: Draft, stack: Stack, names: list[str], has_subjects: bool) -> None:
    """Add to the draft the ids from the columns with these `names`, which must be unique within each sheet."""
    ids: list[str] = []
    parts: list[tuple[str, ...]] = []
    for number, sheet in enumerate(stack.sheets):
        own_names = [stack.parts(name)[number][1] for name in names]
        columns = [sheet.text(own) for own in own_names]
        cells = columns[0]
        if len(names) > 1:
            rows = list(zip(*columns, strict=True))
            parts += rows
            cells[:] = [_joined_id(names, row) for row in rows]
        _check_unique(sheet, cells)
        ids += cells.tolist()
    for row, text in enumerate(ids):
        if is_summary_word(text):
            raise ValueError(f"{stack.where(row)}: {text!r} looks like a summary. Remove or rename it.")

    draft.features.ids = ids
    draft.metadata.append(MetadataColumn.of_gaps("ids", " or ".join(names), [not text for text in ids]))
    if parts:
        draft.id_parts = parts
        draft.features.identifiers = dict(zip(names, np.array(parts, np.object_).T, strict=True))
    if not has_subjects:
        _check_ids_for_subjects(draft, stack, names, ids)


def _joined_id(names: Sequence[str], cells: Sequence[str]) -> str:
    """Return an id such as "P07 Visit 2", which no spreadsheet takes for a number. It is blank if any part is."""
    if not all(cells):
        return ""
    later = [f"{name} {cell}" for name, cell in zip(names[1:], cells[1:], strict=True)]
    return " ".join([cells[0], *later])


def _check_unique(sheet: Sheet, ids: Any) -> None:
    """Refuse a repeat among the `ids`, a Series that is indexed by the sheet's lines."""
    repeats = ids[ids.duplicated() & (ids != "")]
    if not len(repeats):
        return
    first_line = ids.index[ids == repeats.iloc[0]][0]
    raise ValueError(
        f"{sheet.where(repeats.index[0])}: duplicate id {repeats.iloc[0]!r}, first seen at {first_line}. "
        f"Ids must be unique, and {setting('id_column')} may name several columns, such as the patient and "
        f"the visit. A column that says whose row it is also belongs in {setting('subjects')}."
    )


def _check_ids_for_subjects(draft: Draft, stack: Stack, names: list[str], ids: list[str]) -> None:
    """Warn or refuse if the ids show that subjects recur. Ids are not features, so no other check would notice."""
    if len(names) > 1:
        subject = next((name for name in names if is_subject_name(name) and has_repeats(stack, name)), None)
        if subject:
            problem = f"Column {subject!r} repeats, and rows of one subject are not independent."
            draft.decisions.append(Decision(f"{problem} Use {setting('subjects', subject)}.", {"subjects": subject}))
    # Ids are unique within a sheet, so a repeat comes from another sheet.
    in_both = len(ids) - len(set(ids))
    if len(stack.sheets) > 1 and in_both and is_subject_name(names[0]):
        remedy = f"If they are the same subjects, use {setting('subjects', names[0])}."
        draft.features.notes.append(Note.warning(f"{in_both:,} ids are in both tables. {remedy}"))


def _identifiers(stack: Stack, metadata: Sequence[MetadataColumn]) -> dict[str, np.ndarray]:
    """Return columns by which to find a row of a file without ids: its subject, its visit, and where it stands."""
    sheet = stack.first
    subjects = [column for column in metadata if column.role == "subjects" and column.is_only_named]
    names = [stack.find(str(column.name)) for column in subjects]
    if names:
        visit = visit_column(stack, names[0])
        if visit:
            names.append(visit)
    identifiers = {name: sheet.text(name).to_numpy() for name in names}
    if sheet.options.transpose:
        place = "column"
    elif sheet.delimiter:
        place = "line"
    else:
        place = "row"
    identifiers[f"{place} in the file"] = sheet.lines.to_numpy()
    return identifiers


def _label_levels(stack: Stack, name: str) -> tuple[np.ndarray, list[str]]:
    """Return each row's place among a column's different texts, and those texts, of which a gap is blank."""
    if stack.is_frame:
        # A frame has its own mark for a gap, so there "NA" is a value like any other.
        return stack.levels(name, ("",))
    return stack.levels(name, MISSING_LABELS)


def _read_groups(draft: Draft, stack: Stack, name: str, pick: Sequence[str] | None) -> None:
    places, texts = _label_levels(stack, name)
    groups = np.array(texts, object)[places]
    draft.features.groups = groups
    draft.metadata.append(MetadataColumn.of_gaps("groups", name, groups == ""))
    if pick is not None:
        _pick_two_groups(draft, name, places, texts, pick)


def _pick_two_groups(draft: Draft, name: str, places: np.ndarray, texts: list[str], pick: Sequence[str]) -> None:
    """Keep the rows of the two groups in `pick`. If it is empty and there are more than two, ask which."""
    first_spellings: dict[Any, str] = {}
    sizes: Counter[str] = Counter()
    for text, size in zip(texts, np.bincount(places), strict=True):
        if text:
            spelling = first_spellings.setdefault(label_key(text), text)
            sizes[spelling] += int(size)
    picked = split_names(pick, lambda text: label_key(text) in first_spellings)
    keys = set(map(label_key, picked))
    contents = f"it holds {listing(sorted(sizes))}"
    names_two_groups = len(keys) == 2 and keys <= first_spellings.keys()
    if picked and not names_two_groups:
        raise ValueError(f"{setting('groups')} must name two groups of column {name!r}; {contents}.")
    if len(sizes) <= 2:
        return
    if not picked:
        picked = sorted(text for text, _ in sizes.most_common(2))
        keys = set(map(label_key, picked))
        problem = f"Column {name!r} must hold two groups; {contents}. Pick two with {setting('groups')}."
        draft.decisions.append(Decision(problem, {"groups": picked}))
    draft.wanted = np.array([label_key(text) in keys for text in texts])[places]
    others = (~draft.wanted).sum()
    draft.features.notes.append(Note(f"{others:,} rows outside the groups {listing(picked)} were left out."))


def _read_metadata(stack: Stack, column: MetadataColumn, notes: list[Note]) -> MetadataColumn:
    """Return the metadata in the table's column that `column` names."""
    role = column.role
    name = stack.find(str(column.name))
    if role in CODED_ROLES:
        return coded(role, name, *_label_levels(stack, name), notes)
    values, word_rows = stack.values(name)
    if not len(word_rows):
        return MetadataColumn(role, name, values)
    if role == "covariates":
        places, texts = _label_levels(stack, name)
        if are_categories(texts):
            return coded(role, name, places, texts, notes)
    if np.isfinite(values).any():
        count = len(word_rows)
        values, word_rows = stack.values(name, bounds=True)
        notes.append(Note(f"In column {name!r}, {count:,} readings beyond a limit were taken as the limit itself."))
    if len(word_rows):
        raise not_numeric(role, f"{stack.example(name, word_rows[0])}, column {name!r}")
    return MetadataColumn(role, name, values)


def _set_aside_embedded_texts(
    features: Features, stack: Stack, options: ReadOptions, free: list[str], chosen: list[str]
) -> list[str]:
    """Keep for the labelling page any text that the features are an embedding of, and return the other free columns."""
    hidden = list(chosen)
    for name in split_names(options.exclude, stack.has):
        # A column called "text" is excluded because it is no feature, and not to hide it.
        own = stack.get(name)
        if own and name_key(name) != "text":
            hidden.append(own)
    texts = embedded_texts(stack, chosen or free, hidden)
    left_out = [name for name in texts if name in free]
    if texts and features.groups is None:
        features.texts = {name: stack.first.text(name).tolist() for name in texts}
        features.notes.append(Note(f"The text in {listing(texts)} is not a feature. The labelling page shows it."))
    elif left_out:
        features.notes.append(Note(f"The text in {listing(left_out)} is not a feature."))
    return [name for name in free if name not in texts]


def _shared_columns(stack: Stack, names: list[str], decisions: list[Decision]) -> list[str]:
    """Return those of the `names` that every sheet has. The others need a decision."""
    shared = [name for name in names if stack.is_shared(name)]
    unshared = sorted(set(names) - set(shared))
    if not unshared:
        return shared
    titles = " and ".join(str(sheet.path) for sheet in stack.sheets)
    problem = f"{titles} must have the same columns; only one has {listing(unshared)}."
    if not shared:
        raise ValueError(problem)
    decisions.append(Decision(f"{problem} Use {setting('exclude')} or {setting('columns')}.", {"exclude": unshared}))
    return shared


class _Encoder:
    """Adds a table's columns to a draft as features, or else adds what the user has to decide about them.

    After a decision it goes on as if the advice were taken, so that one refusal can list them all.
    """

    def __init__(self, stack: Stack, request: Request, chosen: Sequence[str], draft: Draft) -> None:
        self.names: list[str] = []
        self.origins: list[str] = []
        self._blocks: list[np.ndarray] = []
        self._stack = stack
        self._options = request.options
        self._draft = draft
        self._roles = TableRoles(stack, request.options, set(chosen), has_groups=draft.features.groups is not None)
        # Each of these options is suggested for one column at most.
        self._unset_options = {role for role in CODED_ROLES if request.could_take(role)}
        if draft.features.ids is None:
            self._unset_options.add("id_column")
        self._suggested_ids: list[str] = []
        # Columns that get one decision or one note between them.
        self._examples_of_text: dict[str, str] = {}
        self._columns_by_treatment: dict[str, list[str]] = defaultdict(list)

    def add(self, name: str) -> None:
        if name in self._suggested_ids:
            return
        if holds_vectors(self._stack, name):
            self._add_vectors(name)
        elif any(map(pa.types.is_dictionary, self._stack.types(name))):
            self._add_text(name, example_row=0, is_declared=True)
        else:
            try:
                self._add_cells(name)
            except Undecided as error:
                self._draft.decisions += error.decisions

    def finish(self) -> None:
        """Put the features into the draft, once every column has been added."""
        for treatment, names in self._columns_by_treatment.items():
            self._note(f"{treatment}: {listing(names, 50)}.")
        if self._examples_of_text:
            example = next(iter(self._examples_of_text.values()))
            self._ask(
                f"These columns hold text: {listing(self._examples_of_text, 20)} (such as {example}). "
                f"Use {setting('text', 'one-hot')} to make a yes/no column of each value, {setting('text', 'drop')} "
                f"or {setting('exclude')}.",
                text="one-hot",
            )
        features = self._draft.features
        features.names = self.names
        features.origins = self.origins
        features.values = np.empty((self._stack.size, len(self.names)), order="F")
        if self._blocks:
            np.concatenate(self._blocks, axis=1, out=features.values)

    def _add_vectors(self, name: str) -> None:
        values = vector_values(self._stack, name)
        if values is not None:
            length = values.shape[1]
            self._keep(name, [f"{name}[{position}]" for position in range(length)], values)
            self._note(f"The lists in column {name!r} became {length:,} features.")
        elif self._options.text == "drop":
            self._columns_by_treatment["Text columns dropped"].append(name)
        else:
            self._ask_to_exclude(name, "holds lists that differ in length, or are not all numbers")

    def _add_cells(self, name: str) -> None:
        """Add a column that may hold numbers, words or both."""
        values, word_rows = self._read_numbers(name)
        is_mostly_numbers = len(word_rows) < np.isfinite(values).sum()
        if not len(word_rows):
            self._add_numbers(name, values)
        elif is_mostly_numbers and not self._are_codes_beside_words(values, word_rows) and self._options.text != "drop":
            self._add_numbers_with_words(name, values, word_rows)
        else:
            self._add_text(name, example_row=int(word_rows[0]), is_declared=False)

    def _are_codes_beside_words(self, values: np.ndarray, word_rows: np.ndarray) -> bool:
        """Return whether one file has only words in a column, such as Yes and No, for which others have codes."""
        if len(np.unique(values)) > _MOST_CODES:
            return False
        ends = np.cumsum([size for _, size in self._stack.files()])
        number_rows = np.flatnonzero(np.isfinite(values))
        files_with_words = np.searchsorted(ends, word_rows, side="right")
        files_with_numbers = np.searchsorted(ends, number_rows, side="right")
        files_with_only_words = np.setdiff1d(files_with_words, files_with_numbers)
        return len(files_with_only_words) > 0

    def _read_numbers(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Return a column's numbers (n,), and the rows that hold words.

        Among numbers, a reading such as "<0.5" counts as its limit. That treats all groups alike, so a p-value stays
        valid.
        """
        values, word_rows = self._stack.values(name)
        if not len(word_rows) or not np.isfinite(values).any():
            return values, word_rows
        with_limits, other_rows = self._stack.values(name, bounds=True)
        limit_rows = np.setdiff1d(word_rows, other_rows)
        is_mostly_numbers = len(other_rows) < np.isfinite(values).sum()
        if not len(limit_rows) or not is_mostly_numbers:
            return values, word_rows
        self._note(
            f"In column {name!r}, {len(limit_rows):,} readings beyond a limit were taken as the limit itself, "
            f"such as {self._stack.example(name, limit_rows[0])}."
        )
        return with_limits, other_rows

    def _add_numbers(self, name: str, values: np.ndarray) -> None:
        role = self._roles.of_numbers(name, values)
        if role is Role.FEATURE:
            self._keep(name, [name], values)
        else:
            self._ask_about(name, role, filled=int((~np.isnan(values)).sum()))

    def _add_numbers_with_words(self, name: str, values: np.ndarray, word_rows: np.ndarray) -> None:
        places, texts = self._stack.levels(name)
        words = [texts[place] for place in np.unique(places[word_rows])]
        fault = f"holds numbers, but also {self._stack.example(name, word_rows[0])}"
        if len(words) > _MOST_MISSING_CODES:
            self._ask_to_exclude(name, fault, ", or mend the cells")
            return
        problem = (
            f"Column {name!r} {fault}. Mend the cell, count it as missing with {setting('missing_code', words)}, "
            f"or use {setting('exclude', [name])}."
        )
        if word_rows[0] < _ROWS_NEAR_THE_HEADER and not self._stack.is_frame:
            problem += f" If that line is the header, give its {setting('header_line')}."
        self._ask(problem, missing_code=words)
        self._keep(name, [name], values)

    def _add_text(self, name: str, example_row: int, is_declared: bool) -> None:
        if self._options.text == "drop":
            self._columns_by_treatment["Text columns dropped"].append(name)
            return
        column = TextColumn.read(self._stack, name, is_declared)
        role = self._roles.of_text(column, self._unset_options)
        filled = int(column.is_filled.sum())
        if role is Role.FEATURE:
            self._add_categories(column, example_row)
        elif role in (Role.ID, Role.TOO_MANY_CATEGORIES) and is_prose(self._stack, name):
            self._ask_about_prose(name)
        elif role is Role.FREE_TEXT:
            remedy = f"To test it, use {setting('text_column', name)}, or list it with others in {setting('columns')}."
            self._note(f"Column {name!r} holds free text, and was left out. {remedy}")
        elif role is Role.INCOMPLETE_IDS:
            problem = blank_ids_problem(name, self._stack.where(int(column.is_filled.argmin())))
            self._draft.decisions.append(Decision(problem, {}, must_edit=True))
        elif role is Role.TOO_MANY_CATEGORIES:
            fault = f"has {len(column.levels):,} different values in {filled:,} rows, too many to one-hot"
            self._ask_to_exclude(name, fault)
        else:
            self._ask_about(name, role, filled)

    def _add_categories(self, column: TextColumn, example_row: int) -> None:
        name = column.name
        if column.is_declared:
            self._columns_by_treatment["Categories one-hot encoded"].append(name)
        elif self._options.text == "one-hot":
            self._columns_by_treatment["Text columns one-hot encoded, as a yes/no column for each value"].append(name)
        else:
            self._examples_of_text[name] = self._stack.example(name, example_row)
        if len(set(column.keys)) < len(column.keys):
            self._note(f"In column {name!r}, spellings that differ in letter case or spacing are one category.")
        code_of = {level: code for code, level in enumerate(column.levels)}
        codes = np.array([code_of.get(key, -1) for key in column.keys])[column.places]
        one_hot = codes[:, None] == np.arange(len(column.levels))
        if not column.is_filled.all():
            one_hot = np.where(column.is_filled[:, None], one_hot, np.nan)
        self._keep(name, [f"{name}={level}" for level in column.levels], one_hot)

    def _ask_about(self, name: str, role: Role, filled: int) -> None:
        """Ask what to do with a column that seems to be no feature, and has a value in `filled` rows."""
        if role is Role.EMPTY:
            self._ask_to_exclude(name, "has no values at all")
        elif role is Role.LABEL:
            fault = (
                f"is filled in only {filled:,} of {self._stack.size:,} rows, with at most two values, "
                "so it is probably the label"
            )
            self._ask_to_exclude(name, fault, f", or list it in {setting('columns')} if it is a feature")
        elif role is Role.ROW_NUMBER:
            fault = "counts the rows, so it tells apart any groups that are sorted"
            self._ask_to_exclude(name, fault, f", or list it in {setting('columns')} if it is a measurement")
        elif role is Role.DATE:
            self._ask_to_exclude(name, "holds dates or times", ", or turn them into numbers, such as an age")
        elif role is Role.ID:
            self._unset_options.remove("id_column")
            remedies = f"{setting('id_column', name)} if these are the ids, or else {setting('exclude', [name])}"
            self._ask(f"Column {name!r} holds different text in every row. Use {remedies}.", id_column=name)
        elif role is Role.SITE:
            self._unset_options.remove("strata")
            problem = f"Column {name!r} seems to name sites or batches, which can show a difference that is not there."
            remedies = f"{setting('strata', name)}, or {setting('text', 'one-hot')} if it is a feature"
            self._ask(f"{problem} Use {remedies}.", strata=name)
        else:
            self._ask_about_subjects(name)

    def _ask_about_prose(self, name: str) -> None:
        remedies = f"{setting('text_column', name)} to make the features from them, or {setting('exclude', [name])}"
        problem = f"Column {name!r} holds texts, such as {self._stack.example(name, 0)}. Use {remedies}."
        self._ask(problem, text_column=[name])

    def _ask_about_subjects(self, name: str) -> None:
        places, texts = self._stack.levels(name)
        is_repeated = (np.bincount(places) > 1) & (np.array(texts) != "")
        repeated = places[is_repeated[places].argmax()]
        first, second = np.flatnonzero(places == repeated)[:2]
        problem = (
            f"{self._stack.where(second)}: duplicate id {texts[repeated]!r} in column {name!r}, first seen at "
            f"{self._stack.where(first)}. Rows of one subject, such as a patient's visits, are not independent."
        )
        exclude = setting("exclude", [name])
        if "subjects" not in self._unset_options:
            self._ask(f"{problem} If they are meant to be there, use {exclude}.", exclude=[name])
            return
        self._unset_options.remove("subjects")
        self._ask(
            f"{problem} Use {setting('subjects', name)}, or {exclude} if it does not name subjects.", subjects=name
        )
        may_go_to_a_lab = not self._stack.is_frame and not self._roles.has_groups
        if may_go_to_a_lab and "id_column" in self._unset_options:
            self._suggest_ids_by_visit(name)

    def _suggest_ids_by_visit(self, subject: str) -> None:
        visit = visit_column(self._stack, subject)
        if not visit or visit in self._roles.chosen:
            return
        self._unset_options.remove("id_column")
        self._suggested_ids = [subject, visit]
        problem = f"{subject!r} and {visit!r} together tell the rows apart, so the lab's sheet can go by both."
        self._ask(f"{problem} Use {setting('id_column', self._suggested_ids)}.", id_column=self._suggested_ids)

    def _keep(self, origin: str, names: list[str], values: np.ndarray) -> None:
        self.names += names
        self.origins += [origin] * len(names)
        self._blocks.append(values.reshape(len(values), -1))

    def _note(self, text: str) -> None:
        self._draft.features.notes.append(Note(text))

    def _ask(self, problem: str, **settings: Any) -> None:
        self._draft.decisions.append(Decision(problem, settings))

    def _ask_to_exclude(self, name: str, fault: str, otherwise: str = "") -> None:
        self._ask(f"Column {name!r} {fault}. Use {setting('exclude', [name])}{otherwise}.", exclude=[name])

"""Give each column of a table its role: ids, groups, metadata or features. Nothing is left out without a note."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..advice import Decision, refusal, setting
from ..io.read_options import ReadOptions, split_names
from ..io.tables.cells import is_summary_word, label_key, name_key
from ..io.tables.stack import Stack
from ..notes import Note
from ..options import listing
from .column_encoding import Encoder
from .column_names import is_age_name, is_saved_index_name, is_sex_name, is_subject_name
from .embedded_text import embedded_texts
from .features import Features
from .id_columns import id_candidates, joined_id, row_labels, visit_column
from .labels import MISSING_LABELS
from .metadata import (
    CODED_ROLES,
    GivenColumn,
    Grouping,
    MetadataColumn,
    are_categories,
    coded,
    given_columns,
    not_numeric,
)
from .missing_values import Draft

_SAMPLE_NAME = re.compile(r"(sample|patient|subject|specimen|donor|gsm|srr|err|tcga)[ _.-]?\d.*")


def assign_roles(
    stack: Stack, options: ReadOptions, given: Grouping | None, group_column: str | None, pick: Sequence[str] | None
) -> tuple[Draft, list[str], list[str]]:
    """A draft with the ids, groups and metadata; the columns that have no role yet; and those chosen as features."""
    notes = [note for sheet in stack.sheets for note in sheet.notes]
    draft = Draft(Features(None, notes=notes), stack.where)
    metadata = given_columns(given, stack.size, stack.has)
    chosen = split_names(options.columns, stack.has)
    excluded = split_names(options.exclude, stack.has)
    id_columns = split_names(options.id_column, stack.has)
    reserved = [name for name in (*id_columns, group_column) if name]
    reserved += [str(column.name) for column in metadata if column.cells is None]
    _check_orientation(stack, options, [*reserved, *chosen, *excluded])
    taken = {*map(stack.find, reserved), *(stack.get(name) or stack.find(name) for name in excluded)}
    chosen = [stack.find(name) for name in chosen if stack.get(name) not in taken]
    taken.update(chosen)
    free = [name for name in stack.names if name not in taken]

    id_columns, free = _without_id_columns(stack, options, list(map(stack.find, id_columns)), free, notes)
    if id_columns:
        _read_ids(draft, stack, id_columns, is_subject=any(column.role == "subjects" for column in metadata))
    if group_column:
        _read_groups(draft, stack, stack.find(group_column), pick)
    elif len(stack.sheets) > 1:
        draft.features.groups = np.repeat(np.arange(len(stack.sheets)), stack.sizes)
    draft.given = [_metadata_column(stack, column, notes) if column.cells is None else column for column in metadata]
    if not (id_columns or stack.is_frame) and draft.features.groups is None:
        draft.features.identifiers = _identifiers(stack, metadata)
    return draft, free, chosen


def table_draft(
    stack: Stack,
    options: ReadOptions,
    given: Grouping | None,
    group_column: str | None,
    pick: Sequence[str] | None,
    may_adjust: bool,
) -> Draft:
    """The arguments are those of `read_features`."""
    draft, free, chosen = assign_roles(stack, options, given, group_column, pick)
    free = _without_texts(draft.features, stack, options, free, chosen)
    vacant = {"id_column"} if draft.features.ids is None else set()
    if given is not None:
        vacant.update(role for role in ("subjects", "strata") if getattr(given, role) is None)
    has_groups = draft.features.groups is not None
    encoder = Encoder(stack, options, set(chosen), vacant, has_groups, draft.features.notes, draft.decisions)
    for name in dict.fromkeys(chosen) if options.columns else _shared(stack, free, draft.decisions):
        encoder.add(name)
    if draft.decisions and getattr(given, "covariates", ()) is None and may_adjust:
        offer = likely_covariates([name for name in encoder.origins if name not in chosen], encoder.names)
        draft.decisions += [offer] if offer and offer.settings else []
    features = draft.features
    features.values, features.names, features.origins = encoder.matrix(), encoder.names, encoder.origins
    if not features.names and not draft.decisions:
        raise ValueError(f"{stack.first.path} has no column left to use as a feature.")
    return draft


def _without_texts(
    features: Features, stack: Stack, options: ReadOptions, free: list[str], chosen: list[str]
) -> list[str]:
    """Text that the features are an embedding of is kept for the labelling page."""
    excluded = {stack.get(name) for name in split_names(options.exclude, stack.has) if name_key(name) != "text"}
    names = embedded_texts(stack, chosen or free, [*chosen, *filter(None, excluded)])
    if names and features.groups is None:
        features.texts = {name: stack.first.text(name).tolist() for name in names}
        features.notes.append(Note(f"The text in {listing(names)} is no feature. The labelling page shows it."))
    elif left_out := [name for name in names if name in free]:
        features.notes.append(Note(f"The text in {listing(left_out)} is no feature."))
    return [name for name in free if name not in names]


def likely_covariates(origins: Sequence[str], names: Sequence[str]) -> Decision | None:
    """Age and sex go with most labels and most measurements. They are valid features, so this alone stops nothing."""
    age = next((name for name in origins if is_age_name(name) and name in names), None)
    sex = next(filter(is_sex_name, origins), None)
    known = [name for name in (age, sex) if name]
    if not 0 < len(known) < len(set(origins)):
        return None
    # Sex alone needs no matching, and strata are exact.
    role, columns = "covariates" if age else "strata", known if len(known) > 1 else known[0]
    problem = (
        f"A difference in {' or '.join(map(repr, known))} alone would count as a finding. If it should not, "
        f"compare like with like: use {setting(role, columns)}."
    )
    return Decision(problem, {role: columns} if age else {})


def _check_orientation(stack: Stack, options: ReadOptions, named: Sequence[str]) -> None:
    """Stops at signs that the samples are the columns, since no other advice would then be right."""
    sheet = stack.first
    if options.transpose or len(sheet.names) < 3:
        return
    absent = [name for name in named if not stack.has(name)]
    lone = [name for name in stack.names if not stack.is_shared(name)]
    samples = [name for name in sheet.names[1:] if _SAMPLE_NAME.fullmatch(name_key(name))]
    are_samples = len(samples) >= max(4, 0.9 * (len(sheet.names) - 1))
    if not (absent or lone or are_samples):
        return
    row_keys = [set(map(name_key, each.levels(each.names[0])[1])) for each in stack.sheets]
    is_text = len(sheet.values(sheet.names[0])[1]) > 0
    is_settled = bool(options.id_column or options.columns)
    if absent and name_key(absent[0]) in row_keys[0]:
        sign = f"has no column {absent[0]!r}, but a row of that name"
    elif not is_settled and is_text and len(lone) > len(stack.names) / 2 and row_keys[0] == row_keys[-1]:
        sign = f"shares its row names with {stack.sheets[-1].path}, but not its columns"
    elif not is_settled and is_text and are_samples:
        sign = f"has columns such as {listing(samples[:2])} (if the rows are the samples, give {setting('id_column')})"
    else:
        return
    problem = f"{sheet.path} {sign}. If the samples are its columns, use {setting('transpose', True)}."
    raise refusal([Decision(problem, {"transpose": True})])


def _without_id_columns(
    stack: Stack, options: ReadOptions, given: list[str], free: list[str], notes: list[Note]
) -> tuple[list[str], list[str]]:
    """The columns of the ids, and the `free` columns less those that only identify or count the rows."""
    labels = row_labels(stack, free)
    candidates = [] if stack.is_frame else id_candidates(stack, free, labels, options.text == "drop")
    id_column = given[0] if given else None
    if id_column is None and not stack.is_frame:
        plain = [name for name in free if name_key(name) == "id" and stack.is_shared(name)]
        # A gap in a column called id is a fault to report, and no reason to look elsewhere.
        with_gaps = [name for name in plain if name not in candidates and not _repeats(stack, name)]
        id_column = next(iter([*with_gaps, *candidates]), None)
        if id_column:
            is_unnamed = is_saved_index_name(id_column) and id_column in stack.first.row_names
            notes.append(
                Note(f"{'The row names were' if is_unnamed else f'Column {id_column!r} was'} taken as the ids.")
            )
    left_out = [name for name in free if name != id_column and (name in labels or name in candidates)]
    # A frame's index was never one of its columns.
    shown = [name for name in left_out if not (stack.is_frame and _is_index(stack, name))]
    if shown and not options.columns:
        notes.append(
            Note(
                f"Left out, since they only name or number the rows: {listing(shown)}. "
                f"{setting('columns')} can keep them."
            )
        )
    id_columns = given or ([id_column] if id_column else [])
    return id_columns, [name for name in free if name != id_column and name not in left_out]


def _is_index(stack: Stack, name: str) -> bool:
    return all(own in sheet.row_names for sheet, own in stack.parts(name))


def _repeats(stack: Stack, name: str) -> bool:
    filled = (sheet.text(own).loc[lambda cells: cells != ""] for sheet, own in stack.parts(name))
    return not all(cells.is_unique for cells in filled)


def _identifiers(stack: Stack, metadata: Sequence[GivenColumn]) -> dict[str, np.ndarray]:
    """For a file without ids: whose row each is, which visit, and where it stands as its owner sees the file."""
    sheet = stack.first
    names = [stack.find(str(each.name)) for each in metadata if each.role == "subjects" and each.cells is None]
    names += filter(None, [visit_column(stack, name) for name in names[:1]])
    place = "column" if sheet.options.transpose else "line" if sheet.delimiter else "row"
    return {name: sheet.text(name).to_numpy() for name in names} | {f"{place} in the file": sheet.lines.to_numpy()}


def _read_ids(draft: Draft, stack: Stack, names: list[str], is_subject: bool) -> None:
    ids: list[str] = []
    parts: list[tuple[str, ...]] = []
    name = names[0]
    for number, sheet in enumerate(stack.sheets):
        columns = [sheet.text(stack.parts(each)[number][1]) for each in names]
        cells = columns[0]
        if len(names) > 1:
            parts += zip(*columns, strict=True)
            cells[:] = [joined_id(names, row) for row in parts[len(ids) :]]
        repeats = cells[cells.duplicated() & (cells != "")]
        if len(repeats):
            first = cells.index[cells == repeats.iloc[0]][0]
            raise ValueError(
                f"{sheet.where(repeats.index[0])}: duplicate id {repeats.iloc[0]!r}, first seen at {first}. "
                f"Ids must be unique, and {setting('id_column')} may name several columns, such as the patient and "
                f"the visit. A column that says whose row it is also belongs in {setting('subjects')}."
            )
        ids += cells.tolist()
    for row, text in enumerate(ids):
        if is_summary_word(text):
            raise ValueError(f"{stack.where(row)}: {text!r} looks like a summary. Remove or rename it.")
    draft.features.ids = ids
    if parts:
        draft.id_parts = parts
        draft.features.identifiers = dict(zip(names, np.array(parts, np.object_).T, strict=True))
        _check_subjects(draft, stack, names, is_subject)
    draft.metadata.append(
        MetadataColumn("ids", " or ".join(names), np.array([0.0 if text else np.nan for text in ids]))
    )
    shared = len(ids) - len(set(ids))
    if len(stack.sheets) > 1 and shared and is_subject_name(name) and not is_subject:
        draft.features.notes.append(
            Note.warning(
                f"{shared:,} ids are in both tables. If they are the same subjects, use {setting('subjects', name)}."
            )
        )


def _check_subjects(draft: Draft, stack: Stack, names: list[str], is_subject: bool) -> None:
    """As part of an id, a subject's column is no feature, and nothing else would notice that it repeats."""
    for name in [] if is_subject else filter(is_subject_name, names):
        if _repeats(stack, name):
            problem = f"Column {name!r} repeats, and rows of one subject are not independent."
            draft.decisions.append(Decision(f"{problem} Use {setting('subjects', name)}.", {"subjects": name}))
            return


def _label_levels(stack: Stack, name: str) -> tuple[np.ndarray, list[str]]:
    """A frame has its own mark for a gap, so there "NA" is a value like any other."""
    return stack.levels(name, ("",) if stack.is_frame else MISSING_LABELS)


def _read_groups(draft: Draft, stack: Stack, name: str, pick: Sequence[str] | None) -> None:
    places, texts = _label_levels(stack, name)
    is_blank = np.array([not text for text in texts])[places]
    draft.features.groups = np.array(texts, object)[places]
    draft.metadata.append(MetadataColumn("groups", name, np.where(is_blank, np.nan, 0.0)))
    if pick is None:
        return
    spellings = {label_key(text): text for text in reversed(texts) if text}
    sizes: Counter[str] = Counter()
    for text, size in zip(texts, np.bincount(places), strict=True):
        if text:
            sizes[spellings[label_key(text)]] += int(size)
    picked = split_names(pick, lambda text: label_key(text) in spellings)
    keys = set(map(label_key, picked))
    holds = f"it holds {listing(sorted(sizes))}"
    if picked and (len(keys) != 2 or not keys <= spellings.keys()):
        raise ValueError(f"{setting('groups')} must name two groups of column {name!r}; {holds}.")
    if not picked and len(sizes) > 2:
        picked = sorted(text for text, _ in sizes.most_common(2))
        keys = set(map(label_key, picked))
        problem = f"Column {name!r} must hold two groups; {holds}. Pick two with {setting('groups')}."
        draft.decisions.append(Decision(problem, {"groups": picked}))
    if len(sizes) > 2:
        draft.wanted = np.array([label_key(text) in keys for text in texts])[places]
        draft.features.notes.append(
            Note(f"{(~draft.wanted).sum():,} rows outside the groups {listing(picked)} were left out.")
        )


def _metadata_column(stack: Stack, column: GivenColumn, notes: list[Note]) -> MetadataColumn:
    name = stack.find(str(column.name))
    if column.role in CODED_ROLES:
        return coded(column.role, name, *_label_levels(stack, name), notes)
    values, word_rows = stack.values(name)
    if len(word_rows) and column.role == "covariates" and are_categories((levels := _label_levels(stack, name))[1]):
        return coded(column.role, name, *levels, notes)
    if len(word_rows) and np.isfinite(values).any():
        count = len(word_rows)
        values, word_rows = stack.values(name, bounds=True)
        notes.append(Note(f"In column {name!r}, {count:,} readings beyond a limit were taken as the limit itself."))
    if len(word_rows):
        raise not_numeric(column.role, f"{stack.example(name, word_rows[0])}, column {name!r}")
    return MetadataColumn(column.role, name, values)


def _shared(stack: Stack, names: list[str], decisions: list[Decision]) -> list[str]:
    lone = sorted(name for name in names if not stack.is_shared(name))
    if lone:
        titles = " and ".join(str(sheet.path) for sheet in stack.sheets)
        problem = f"{titles} must have the same columns; only one has {listing(lone)}."
        if len(lone) == len(names):
            raise ValueError(problem)
        decisions.append(Decision(f"{problem} Use {setting('exclude')} or {setting('columns')}.", {"exclude": lone}))
    return [name for name in names if stack.is_shared(name)]

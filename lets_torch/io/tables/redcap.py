"""A REDCap export, which gives a record a further row for each event and for each repeat of a form."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from ...advice import Decision, refusal, setting
from ...notes import Note
from ..read_options import split_names
from .cells import name_key
from .sheet import Sheet

# REDCap's own columns, as an export of raw values names them, and as one of labels does.
_EVENT = ("redcap_event_name", "event name")
_INSTRUMENT = ("redcap_repeat_instrument", "repeat instrument")
_INSTANCE = ("redcap_repeat_instance", "repeat instance")
_FORM_STATUS = {"", "0", "1", "2", "Incomplete", "Unverified", "Complete"}


def one_row_a_record(sheet: Sheet, named: Collection[str], has_subjects: bool) -> Sheet:
    """Return a REDCap export with one row for each record, if the option `repeats` asks for that.

    Without the option, return the sheet as it is, and refuse an export whose repeats no other option settles.

    Args:
        named: The columns that the user has given a role. They are kept even if they are REDCap's own.
        has_subjects: Whether the user has said which rows belong together.
    """
    options = sheet.options
    redcap_columns = [name for name in sheet.names if name_key(name) in _EVENT + _INSTRUMENT + _INSTANCE]
    record = _record_column(sheet, redcap_columns)
    if options.repeats is None:
        if record is not None and _is_export(sheet, redcap_columns):
            _check_repeats_settled(sheet, record, redcap_columns, has_subjects)
        return sheet

    id_columns = _column_names(sheet, options.id_column)
    if redcap_columns and len(id_columns) > 1:
        raise ValueError(
            f"{setting('repeats', options.repeats)} gives each record one row, so {setting('id_column')} must name "
            "only the record's column."
        )
    if redcap_columns and id_columns:
        record = sheet.find(id_columns[0])
    if record is None:
        raise ValueError(
            f"{setting('repeats', options.repeats)} is for a REDCap export, with the record's id and then a column "
            f"such as {_INSTRUMENT[0]!r} or {_EVENT[0]!r}. {sheet.path} is not such an export."
        )
    wanted = {sheet.get(name) for name in _column_names(sheet, list(named))}
    kept = []
    for name in sheet.names:
        is_redcaps_own = name in redcap_columns or _is_form_status(sheet, name)
        if name in wanted or not is_redcaps_own:
            kept.append(name)
    return _collapse_repeats(sheet, record, kept)


def _record_column(sheet: Sheet, redcap_columns: Sequence[str]) -> str | None:
    """Return the column of the records' ids, which REDCap's own columns follow, or None if there is none."""
    if not redcap_columns:
        return None
    position = sheet.names.index(redcap_columns[0])
    if position == 0:
        return None
    return sheet.get("record_id") or sheet.names[position - 1]


def _is_export(sheet: Sheet, redcap_columns: Collection[str]) -> bool:
    # Other tables have an "Event Name" too.
    has_only_event_name = all(name_key(name) == "event name" for name in redcap_columns)
    return not has_only_event_name or name_key(sheet.names[0]) == "record id"


def _is_form_status(sheet: Sheet, name: str) -> bool:
    if not (name.endswith("_complete") or name.startswith("Complete?")):
        return False
    _, texts = sheet.levels(name)
    return set(texts) <= _FORM_STATUS


def _column_names(sheet: Sheet, arguments: Sequence[str]) -> list[str]:
    return split_names(arguments, lambda name: sheet.get(name) is not None)


def _check_repeats_settled(sheet: Sheet, record: str, redcap_columns: Collection[str], has_subjects: bool) -> None:
    """Refuse an export in which records take several rows, unless the options say what those rows are."""
    options = sheet.options
    records = sheet.text(record)
    if records.is_unique:
        return
    # A repeated form's rows are blank in the fields of all other forms, so the options must settle those gaps too.
    instruments = [sheet.text(name) for name in redcap_columns if name_key(name) in _INSTRUMENT]
    has_repeated_forms = any(column.nunique() > 1 for column in instruments)

    if has_subjects:
        are_gaps_settled = not has_repeated_forms or options.missing != "error"
        if are_gaps_settled:
            return
    else:
        are_gaps_settled = not has_repeated_forms or options.missing == "drop-rows"
        excluded = map(sheet.get, _column_names(sheet, options.exclude))
        is_record_left_out = record in excluded or bool(options.columns)
        if are_gaps_settled and is_record_left_out:
            sheet.notes.append(
                Note.warning(
                    f"Rows that share a {record!r} are not independent. If several of them are used, give "
                    f"{setting('subjects', record)} or {setting('repeats', 'first')}."
                )
            )
            return

    problem = (
        f"{sheet.path} is a REDCap export, in which {records.nunique():,} records take {len(records):,} rows. "
        f"{setting('repeats', 'first')} or {setting('repeats', 'last')} gives each record one row, with the first or "
        "the last value of each field."
    )
    if not has_repeated_forms:
        problem += f" To keep a row for each visit, use {setting('subjects', record)}."
    raise refusal([Decision(problem, {"repeats": "first"})])


def _collapse_repeats(sheet: Sheet, record: str, names: Collection[str]) -> Sheet:
    """Return the columns in `names` with one row for each record, which has the first or last value of each field.

    A mean would vary less in records with more repeats, and so tell apart groups that differ only in those.
    """
    which = sheet.options.repeats
    records = sheet.text(record)
    unnamed_lines = records.index[records == ""]
    if len(unnamed_lines):
        raise ValueError(f"{sheet.where(unnamed_lines[0])}: column {record!r} names no record.")
    record_of_row, _ = pd.factorize(records)
    _, first_rows = np.unique(record_of_row, return_index=True)

    columns = {}
    for name in names:
        codes, texts = sheet.levels(name)
        is_value = np.array([not sheet.is_missing(text) for text in texts])
        filled_rows = np.flatnonzero(is_value[codes])
        if which == "last":
            filled_rows = filled_rows[::-1]
        filled_records, first_found = np.unique(record_of_row[filled_rows], return_index=True)
        # A record with no value keeps the gap in its first row.
        rows = first_rows.copy()
        rows[filled_records] = filled_rows[first_found]
        columns[name] = sheet.columns[name].take(pa.array(rows))

    note = Note(
        f"The {len(records):,} rows of {sheet.path} became {len(first_rows):,} records, each with the {which} value of "
        "every field. REDCap's own columns on events, repeats and the status of forms were left out."
    )
    other_row_names = [name for name in sheet.row_names if name in columns and name != record]
    return replace(
        sheet,
        columns=columns,
        lines=sheet.lines[first_rows],
        notes=[*sheet.notes, note],
        row_names=[record, *other_row_names],
    )

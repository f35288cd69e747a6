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

# As an export of raw values names them, and as one of labels does.
_EVENT = ("redcap_event_name", "event name")
_INSTRUMENT = ("redcap_repeat_instrument", "repeat instrument")
_INSTANCE = ("redcap_repeat_instance", "repeat instance")
_FORM_STATUS = {"", "0", "1", "2", "Incomplete", "Unverified", "Complete"}


def one_row_a_record(sheet: Sheet, named: Collection[str], has_subjects: bool) -> Sheet:
    """Any other table is left as it is. `named` are the columns that the user has given a role."""
    options, layout = (
        sheet.options,
        [name for name in sheet.names if name_key(name) in _EVENT + _INSTRUMENT + _INSTANCE],
    )
    # The record's id comes first, after any saved row numbers, and these columns follow it.
    before = sheet.names[: sheet.names.index(layout[0])] if layout else []
    if options.repeats is None and (not before or not _is_export(sheet, layout)):
        return sheet
    if not layout or not (before or options.id_column):
        raise ValueError(
            f"{setting('repeats', options.repeats)} is for a REDCap export, with the record's id and then a column "
            f"such as {_INSTRUMENT[0]!r} or {_EVENT[0]!r}. {sheet.path} is none."
        )
    if options.repeats is None:
        _check_settled(sheet, sheet.get("record_id") or before[-1], layout, has_subjects)
        return sheet
    given = _columns(sheet, options.id_column)
    if len(given) > 1:
        raise ValueError(
            f"{setting('repeats', options.repeats)} gives each record one row, so {setting('id_column')} must name "
            "only the record's column."
        )
    record = sheet.find(given[0]) if given else sheet.get("record_id") or before[-1]
    wanted = set(map(sheet.get, _columns(sheet, list(named))))
    unused = [name for name in sheet.names if name not in wanted and (name in layout or _is_status(sheet, name))]
    return _folded(sheet, record, [name for name in sheet.names if name not in unused])


def _is_export(sheet: Sheet, layout: Collection[str]) -> bool:
    """Other tables have an "Event Name" too."""
    if any(name_key(name) != _EVENT[1] for name in layout):
        return True
    return name_key(sheet.names[0]) == "record id"


def _is_status(sheet: Sheet, name: str) -> bool:
    is_named = name.endswith("_complete") or name.startswith("Complete?")
    return is_named and set(sheet.levels(name)[1]) <= _FORM_STATUS


def _check_settled(sheet: Sheet, record: str, layout: Collection[str], has_subjects: bool) -> None:
    options, records = sheet.options, sheet.text(record)
    if records.is_unique:
        return
    # A repeated form's rows are blank in the fields of all other forms.
    forms = [sheet.text(name) for name in layout if name_key(name) in _INSTRUMENT]
    has_blocks = any(form.nunique() > 1 for form in forms)
    is_left_out = record in map(sheet.get, _columns(sheet, options.exclude)) or bool(options.columns)
    if has_blocks:
        is_settled = options.missing != "error" if has_subjects else is_left_out and options.missing == "drop-rows"
    else:
        is_settled = has_subjects or is_left_out
    if is_settled:
        if not has_subjects:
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
    if not has_blocks:
        problem += f" To keep a row for each visit, use {setting('subjects', record)}."
    raise refusal([Decision(problem, {"repeats": "first"})])


def _columns(sheet: Sheet, arguments: Sequence[str]) -> list[str]:
    return split_names(arguments, lambda name: sheet.get(name) is not None)


def _folded(sheet: Sheet, record: str, names: Collection[str]) -> Sheet:
    """A mean would vary less in records with more repeats, and so tell apart groups that differ only in those."""
    records, which = sheet.text(record), sheet.options.repeats
    if (records == "").any():
        raise ValueError(f"{sheet.where(records.index[records == ''][0])}: column {record!r} names no record.")
    codes = pd.factorize(records)[0]
    firsts = np.unique(codes, return_index=True)[1]
    columns = {}
    for name in names:
        places, texts = sheet.levels(name)
        rows = np.flatnonzero(np.array([not sheet.is_missing(text) for text in texts])[places])
        rows = rows if which == "first" else rows[::-1]
        taken = firsts.copy()
        filled, at = np.unique(codes[rows], return_index=True)
        taken[filled] = rows[at]
        columns[name] = sheet.columns[name].take(pa.array(taken))
    note = (
        f"The {len(records):,} rows of {sheet.path} became {len(firsts):,} records, each with the {which} value of "
        "every field. REDCap's own columns on events, repeats and the status of forms were left out."
    )
    return replace(
        sheet,
        columns=columns,
        lines=sheet.lines[firsts],
        notes=[*sheet.notes, Note(note)],
        row_names=[record, *(name for name in sheet.row_names if name in columns and name != record)],
    )

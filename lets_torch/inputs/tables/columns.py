"""Turn the columns of one or more sheets into features. Nothing is dropped or filled in unasked."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...options import listing
from ..features import Features, repeated
from ..options import ReadOptions
from .headers import name_key
from .sheets import MISSING_LABELS, MISSING_WORDS, Sheet

_MOST_CATEGORIES = 1000
_TELLING_NAME = re.compile(r"(^|[ _.-])id$|^(label|group|class|target)$")
_SUMMARY_WORDS = ("total", "totals", "grand total", "sum", "summe", "mean", "average", "median", "sd", "std")


def named_columns(options: ReadOptions, group_column: str | None) -> list[str]:
    return [name for name in (options.id_column, group_column, *options.columns, *options.exclude) if name]


def table_features(sheets: Sequence[Sheet], options: ReadOptions, group_column: str | None = None) -> Features:
    """Sheets are stacked with their columns matched by name, and treated alike. Each is a group, unless a column is."""
    notes = [note for sheet in sheets for note in sheet.notes]
    id_column = options.id_column
    if id_column is None and "id" in sheets[0].keys and "id" not in map(name_key, named_columns(options, group_column)):
        id_column = sheets[0].keys["id"]
        notes.append(f"Column {id_column!r} was taken as the ids.")
    ids = np.concatenate([_ids(sheet, id_column) for sheet in sheets]) if id_column else None
    if ids is not None and (totals := [name for name in ids if name_key(name).rstrip(":") in _SUMMARY_WORDS]):
        raise ValueError(
            f"{_where(sheets, ids.tolist().index(totals[0]))}: {totals[0]!r} looks like a summary. Remove or rename it."
        )
    groups = np.repeat(np.arange(len(sheets)), [len(sheet.lines) for sheet in sheets])
    if group_column:
        groups = np.concatenate([_filled(sheet, group_column, MISSING_LABELS) for sheet in sheets])
    names = _chosen_names(sheets, options, [name for name in (id_column, group_column) if name])
    columns = _numeric_columns(sheets, names, options.text, notes)
    if not columns:
        raise ValueError(f"{sheets[0].path} has no column left to use as a feature.")
    names, values = list(columns), np.column_stack(list(columns.values()))
    if np.isinf(values).any():
        row, column = np.argwhere(np.isinf(values))[0]
        raise ValueError(f"{_where(sheets, row)}: column {names[column]!r} is infinite.")
    rows, kept = _complete(sheets, names, values, options.missing, notes)
    names, values = [names[column] for column in kept], values[np.ix_(rows, kept)]
    if len(values) > 1 and (values == values[0]).all():
        notes.append("Warning: all rows have the same features, so no difference can be found.")
    return Features(values, None if ids is None else ids[rows].tolist(), names, groups[rows], notes=notes)


def _where(sheets: Sequence[Sheet], row: int) -> str:
    for sheet in sheets:
        if row < len(sheet.lines):
            break
        row -= len(sheet.lines)
    return sheet.where(sheet.lines[row])


def _filled(sheet: Sheet, name: str, missing: Sequence[str]) -> pd.Series:
    cells = sheet.text(sheet.find(name))
    if len(blank := cells[cells.str.lower().isin(missing)]):
        raise ValueError(f"{sheet.where(blank.index[0])}: column {name!r} has no value.")
    return cells


def _ids(sheet: Sheet, name: str) -> pd.Series:
    ids = _filled(sheet, name, [""])
    if twice := repeated(ids.tolist()):
        first, second, *_ = ids.index[ids == twice[0]]
        raise ValueError(
            f"{sheet.where(second)}: duplicate id {twice[0]!r}, first seen at {first}. Ids must be unique."
        )
    return ids


def _chosen_names(sheets: Sequence[Sheet], options: ReadOptions, reserved: list[str]) -> list[str]:
    for name in options.exclude:
        if not any(name_key(name) in sheet.keys for sheet in sheets):
            sheets[0].find(name)
    left_out = set(map(name_key, [*options.exclude, *reserved]))
    if options.columns:
        return list(dict.fromkeys(sheets[0].find(name) for name in options.columns if name_key(name) not in left_out))
    for sheet in sheets[1:]:
        if lone := sorted((sheet.keys.keys() ^ sheets[0].keys.keys()) - left_out):
            spelt = listing((sheet.keys | sheets[0].keys)[key] for key in lone)
            raise ValueError(f"Only one of {sheets[0].path} and {sheet.path} has {spelt}. Use --columns or --exclude.")
    return [name for name in sheets[0].names if name_key(name) not in left_out]


def _numeric_columns(sheets: Sequence[Sheet], names: list[str], policy: str, notes: list[str]) -> dict[str, np.ndarray]:
    columns, text_columns = {}, {}
    for name in names:
        numbers, words = zip(*(sheet.numbers(sheet.find(name)) for sheet in sheets), strict=True)
        values, word_count = np.concatenate(numbers), sum(map(len, words))
        if not word_count:
            columns[name] = values
            if all(_counts_rows(part.to_numpy()) for part in numbers):
                notes.append(f"Warning: column {name!r} looks like a row number. If it is, --exclude it.")
            elif _TELLING_NAME.search(name_key(name)):
                notes.append(f"Warning: column {name!r} is named like an id or a label. If it is one, --exclude it.")
            continue
        sheet, found = next((sheet, found) for sheet, found in zip(sheets, words, strict=True) if len(found))
        example = f"{found.iloc[0]!r} at {sheet.where(found.index[0])}"
        if word_count < np.isfinite(values).sum() and policy != "drop":
            raise ValueError(
                f"Column {name!r} holds numbers, but also {example}. Mend the cell, count it as missing with "
                f"--missing-code, or --exclude the column. If that line is the header, give its --header-line."
            )
        text_columns[name] = example
        if policy == "one-hot":
            columns |= _one_hot(sheets, name)
    if text_columns and policy == "error":
        raise ValueError(
            f"These columns hold text: {listing(text_columns, 20)} (such as {next(iter(text_columns.values()))}). "
            "Use --text one-hot, --text drop or --exclude; or --id-column for ids."
        )
    if text_columns:
        notes.append(
            f"Text columns {'dropped' if policy == 'drop' else 'one-hot encoded'}: {listing(text_columns, 50)}."
        )
    return columns


def _counts_rows(values: np.ndarray) -> bool:
    steps = np.diff(np.sort(values))
    whole_and_distinct = len(values) >= 5 and (values % 1 == 0).all() and (steps >= 1).all()
    return bool(whole_and_distinct and ((steps == 1).mean() > 0.5 or (np.diff(values) > 0).all()))


def _one_hot(sheets: Sequence[Sheet], name: str) -> dict[str, np.ndarray]:
    cells = pd.concat(sheet.text(sheet.find(name)) for sheet in sheets).map(name_key)
    is_missing = cells.isin([*MISSING_WORDS, *map(name_key, sheets[0].options.missing_code)]).to_numpy()
    levels = sorted(set(cells[~is_missing]))
    if len(levels) > _MOST_CATEGORIES:
        raise ValueError(f"Column {name!r} has {len(levels):,} different values, too many to one-hot; --exclude it.")
    return {f"{name}={level}": np.where(is_missing, np.nan, cells == level) for level in levels}


def _complete(
    sheets: Sequence[Sheet], names: list[str], values: np.ndarray, policy: str, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns to keep. Imputing fills `values` in place, with medians that ignore the groups."""
    gaps = np.isnan(values)
    rows, columns, holed = np.arange(len(values)), np.arange(len(names)), np.flatnonzero(gaps.any(0))
    if not len(holed):
        return rows, columns
    named, first = listing((names[column] for column in holed), 20), _where(sheets, int(gaps.any(1).argmax()))
    if policy == "error":
        raise ValueError(
            f"Missing values ({gaps.sum():,}) in {named}, first at {first}. "
            "Use --missing impute, --missing drop-rows or --missing drop-columns."
        )
    if policy == "drop-columns" and len(holed) < len(names):
        notes.append(f"Columns dropped for missing values: {named}.")
        return rows, columns[~gaps.any(0)]
    if gaps.all(0).any():
        raise ValueError(f"Column {names[gaps.all(0).argmax()]!r} has no values at all; --exclude it.")
    if policy == "drop-rows" and not gaps.any(1).all():
        notes.append(f"{gaps.any(1).sum():,} rows dropped for missing values in {named}, the first at {first}.")
        return rows[~gaps.any(1)], columns
    if policy != "impute":
        raise ValueError(f"--missing {policy} would leave nothing. Use --missing impute.")
    if len(names) > 1 and gaps.all(1).any():
        raise ValueError(f"{_where(sheets, int(gaps.all(1).argmax()))} has no value to impute from. Remove the row.")
    values[:, holed] = np.where(gaps[:, holed], np.nanmedian(values[:, holed], axis=0), values[:, holed])
    notes.append(f"{gaps.sum():,} missing values in {named} were filled with the column's median.")
    return rows, columns

"""Settle missing values as the options say, in the features and in the row metadata."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..advice import Decision, refusal, setting
from ..io.read_options import ReadOptions
from ..io.tables.cells import as_text
from ..notes import Note
from ..options import listing
from .features import Features
from .metadata import GivenColumn, MetadataColumn, joined_metadata
from .outliers import column_outliers

_NUMERIC_ROLES = ("covariates", "hint")
_CODE = re.compile(r"-\d+|9{2,}\d?")
_UNEVEN_AT = 0.05


@dataclass
class Draft:
    """Features that may still have gaps, and the decisions that reading has run into so far.

    `where` names a row in messages. `metadata` includes the ids and groups, which may have gaps too. Only the `wanted`
    rows are kept. Unless `is_finite`, the values are a float matrix that may be written to. `given` holds a table's
    metadata until those that came as values are paired with the rows, and `id_parts` the ids of several columns.
    """

    features: Features
    where: Callable[[int], str]
    metadata: list[MetadataColumn] = field(default_factory=list)
    decisions: list[Decision] = field(default_factory=list)
    wanted: np.ndarray | None = None
    is_finite: bool = False
    # The groups are to be tested against each other, as a pilot's or a pilot and its pool are not.
    is_comparison: bool = True
    given: Sequence[GivenColumn | MetadataColumn] | None = None
    id_parts: list[tuple[str, ...]] | None = None

    def name(self, column: int | np.integer) -> str | int:
        return int(column) if self.features.names is None else self.features.names[column]

    def listed(self, columns: np.ndarray) -> str:
        origins = self.features.origins
        if origins is None:
            return f"columns {listing(columns.tolist(), 20)}"
        return listing(dict.fromkeys(origins[column] for column in columns), 20)


def settle_missing_values(draft: Draft, options: ReadOptions) -> Features:
    """Refuses with every open decision at once. Medians are taken over all groups together."""
    size, notes = len(draft.features.values), draft.features.notes
    keep = np.ones(size, bool) if draft.wanted is None else draft.wanted.copy()
    must_drop = _check_metadata(draft, keep, options.missing)
    if options.missing == "impute":
        keep = _rows_with_covariates(draft, keep)
    gaps = np.zeros((size, 0), bool) if draft.is_finite else _gaps(draft, keep)
    if options.missing == "error" and gaps.any():
        _ask_about_gaps(draft, gaps, keep, must_drop)
    codes = _suspected_codes(draft, keep)
    if draft.decisions:
        # Such a value may be real, so it stops nothing by itself.
        raise refusal([*codes, *draft.decisions], options)
    notes += [Note.warning(code.problem) for code in codes]
    features = draft.features
    if options.missing == "drop-rows":
        keep = _complete_rows(draft, gaps, keep)
    elif options.missing == "drop-columns" and gaps.any():
        features = _complete_columns(draft, np.asarray(gaps.any(0)))
    elif gaps.any():
        _impute(draft, gaps, keep)
    metadata = [_imputed(replace(column, values=column.values[keep]), notes) for column in draft.metadata]
    if not keep.all():
        features = kept_rows(features, np.flatnonzero(keep))
    return replace(features, metadata=joined_metadata(metadata), missing_code=tuple(options.missing_code))


def _gaps(draft: Draft, keep: np.ndarray) -> np.ndarray:
    values = draft.features.values
    is_infinite = np.isinf(values) & keep[:, None]
    if is_infinite.any():
        row, column = np.argwhere(is_infinite)[0]
        codes = [str(code) for code in np.unique(values[is_infinite])]
        problem = (
            f"There is an infinite value at {draft.where(row)}, column {draft.name(column)!r}. "
            f"Mend it, or count it as missing with {setting('missing_code', codes)}."
        )
        draft.decisions.append(Decision(problem, {"missing_code": codes}))
    return ~np.isfinite(values) & keep[:, None]


def _check_metadata(draft: Draft, keep: np.ndarray, policy: str) -> bool:
    """Whether rows have to be dropped to settle gaps in the metadata."""
    must_drop = False
    for column in sorted(draft.metadata, key=lambda column: column.role not in _NUMERIC_ROLES):
        if np.isinf(column.values[keep]).any():
            row = int((np.isinf(column.values) & keep).argmax())
            raise ValueError(f"{draft.where(row)}: {column.title} is infinite.")
        rows = np.flatnonzero(np.isnan(column.values) & keep)
        if len(rows) == keep.sum():
            raise ValueError(f"There is no value at all in {column.title}.")
        may_impute = column.role in _NUMERIC_ROLES
        if not len(rows) or policy == "drop-rows" or (policy == "impute" and may_impute):
            continue
        must_drop = must_drop or not may_impute
        others = f", nor has it in {len(rows) - 1:,} more rows" if len(rows) > 1 else ""
        remedies = setting("missing", "drop-rows")
        if may_impute:
            remedies = f"{setting('missing', 'impute')} or {remedies}"
        problem = f"{draft.where(rows[0])}: {column.title} has no value{others}. Fill it in, or use {remedies}."
        if column.role == "covariates":
            problem += " Either leaves such rows out."
        draft.decisions.append(Decision(problem, {"missing": "drop-rows" if must_drop else "impute"}))
    return must_drop


def _suspected_codes(draft: Draft, keep: np.ndarray) -> list[Decision]:
    """Return a decision for each covariate that seems to hold a code for missing values.

    Rows whose age is 999 are no more alike in age than those with none.
    """
    decisions = []
    for column in draft.metadata:
        if column.role != "covariates" or column.is_category:
            continue
        values = column.values[keep & ~np.isnan(column.values)]
        outliers = column_outliers(0, values)
        if outliers is None:
            continue
        strays, counts = np.unique(values[outliers.rows], return_counts=True)
        codes = [text for text in map(as_text, strays[counts > 1].tolist()) if _CODE.fullmatch(text)]
        if codes:
            problem = (
                f"In {column.title}, {codes[0]} recurs far from all other values, as a code for a missing value does. "
                f"If it is one, it can cause a false alarm: use {setting('missing_code', codes)} with "
                f"{setting('missing', 'impute')}. If it is a real value, it needs no option."
            )
            decisions.append(Decision(problem, {"missing_code": codes, "missing": "impute"}))
    return decisions


def _rows_with_covariates(draft: Draft, keep: np.ndarray) -> np.ndarray:
    """Rows that shared an imputed age would be compared as if alike, while their true ages show in the features."""
    holed = [each for each in draft.metadata if each.role == "covariates" and np.isnan(each.values[keep]).any()]
    if not holed:
        return keep
    titles = dict.fromkeys(each.title for each in holed)
    is_blank = np.logical_or.reduce([np.isnan(each.values) for each in holed])
    if is_blank[keep].all():
        raise ValueError(f"No row has a value for every covariate. Leave one out of {setting('covariates')}.")
    draft.features.notes.append(
        Note(
            f"{is_blank[keep].sum():,} rows have no value in {' or '.join(titles)}, the first at "
            f"{draft.where(int((is_blank & keep).argmax()))}. They are left out and never tested, since a guessed "
            "covariate could cause a false alarm."
        )
    )
    return keep & ~is_blank


def _unevenly_missing(draft: Draft, gaps: np.ndarray, keep: np.ndarray) -> str | None:
    """Why imputing would mislead, if known groups differ in how often a column is blank."""
    if draft.features.groups is None or not draft.is_comparison:
        return None
    from scipy.stats import hypergeom

    groups = np.asarray(draft.features.groups)[keep]
    holed, in_first = np.flatnonzero(gaps.any(0)), groups == groups[0]
    blanks = gaps[keep][:, holed]
    # Gaps that are too few to show in any one column may show in whole rows.
    blanks = np.column_stack([blanks, blanks.any(1)])
    law, counts = hypergeom(len(groups), blanks.sum(0), in_first.sum()), blanks[in_first].sum(0)
    is_uneven = 2 * np.minimum(law.cdf(counts), law.sf(counts - 1)) * blanks.shape[1] < _UNEVEN_AT
    if not is_uneven.any():
        return None
    columns = holed[is_uneven[:-1]] if is_uneven[:-1].any() else holed
    return (
        f"One group has more missing values in {draft.listed(columns)} than the other, so filling them in can show a "
        "difference that is not there."
    )


def _empty_rows(gaps: np.ndarray) -> np.ndarray:
    """Rows with nothing to impute from. With one column, that would be every gap."""
    return np.flatnonzero(gaps.all(1)) if gaps.shape[1] > 1 else np.zeros(0, np.int64)


def _ask_about_gaps(draft: Draft, gaps: np.ndarray, keep: np.ndarray, must_drop: bool) -> None:
    row = int(gaps.any(1).argmax())
    first = f"{draft.where(row)}, column {draft.name(gaps[row].argmax())!r}"
    impute, rows, columns = (setting("missing", policy) for policy in ("impute", "drop-rows", "drop-columns"))
    uneven = _unevenly_missing(draft, gaps, keep)
    remedies = f"Use {impute} to fill in each column's median, {rows} or {columns}."
    problem = (
        f"Missing values (blank or NaN; rows: {gaps.any(1).sum():,}) in {draft.listed(np.flatnonzero(gaps.any(0)))}, "
        f"first at {first}. {f'{uneven} Use {rows} or {columns}.' if uneven else remedies}"
    )
    policy = "drop-rows" if must_drop or uneven or len(_empty_rows(gaps)) else "impute"
    if gaps.all(0).any():
        policy = "drop-columns"
    draft.decisions.append(Decision(problem, {"missing": policy}))


def _complete_rows(draft: Draft, gaps: np.ndarray, keep: np.ndarray) -> np.ndarray:
    is_holed = gaps.any(1)
    places = [draft.listed(np.flatnonzero(gaps.any(0)))] if is_holed.any() else []
    for column in draft.metadata:
        is_blank = np.isnan(column.values) & keep
        if is_blank.any():
            is_holed |= is_blank
            places.append(column.title)
    if (is_holed == keep).all():
        raise ValueError(f"{setting('missing', 'drop-rows')} would leave nothing. Use {setting('missing', 'impute')}.")
    if places:
        first = draft.where(int(is_holed.argmax()))
        draft.features.notes.append(
            Note(f"{is_holed.sum():,} rows dropped for missing values in {' and '.join(places)}, the first at {first}.")
        )
    return keep & ~is_holed


def _complete_columns(draft: Draft, is_holed: np.ndarray) -> Features:
    if is_holed.all():
        impute = setting("missing", "impute")
        raise ValueError(f"{setting('missing', 'drop-columns')} would leave nothing. Use {impute}.")
    features, columns = draft.features, np.flatnonzero(~is_holed)
    features.notes.append(Note(f"Columns dropped for missing values: {draft.listed(np.flatnonzero(is_holed))}."))
    # An array's columns keep their numbers, as names.
    names = [str(draft.name(column)) for column in columns]
    origins = _picked(features.origins, columns) or names
    return replace(features, values=features.values[:, columns], names=names, origins=origins)


def _impute(draft: Draft, gaps: np.ndarray, keep: np.ndarray) -> None:
    values, holed = draft.features.values, np.flatnonzero(gaps.any(0))
    empty_rows = _empty_rows(gaps)
    if len(empty_rows):
        advice = f"Remove the row, or use {setting('missing', 'drop-rows')}."
        raise ValueError(f"{draft.where(empty_rows[0])} has no value to impute from. {advice}")
    for column in holed:
        known = values[keep & ~gaps[:, column], column]
        if not len(known):
            raise ValueError(f"Column {draft.name(column)!r} has no values at all; leave it out.")
        values[gaps[:, column], column] = np.median(known)
    draft.features.is_imputed = True
    draft.features.notes.append(
        Note(
            f"In {gaps.any(1).sum():,} rows, missing values in {draft.listed(holed)} were filled with the "
            "column's median."
        )
    )
    if uneven := _unevenly_missing(draft, gaps, keep):
        draft.features.notes.append(Note.warning(f"{uneven} Use {setting('missing', 'drop-rows')}."))


def _imputed(column: MetadataColumn, notes: list[Note]) -> MetadataColumn:
    is_blank = np.isnan(column.values)
    if not is_blank.any():
        return column
    notes.append(Note(f"{is_blank.sum():,} missing values in {column.title} were filled with its median."))
    return replace(column, values=np.where(is_blank, np.nanmedian(column.values), column.values))


def _picked(items: Sequence[Any] | None, positions: np.ndarray) -> list[Any] | None:
    return None if items is None else [items[position] for position in positions]


def kept_rows(features: Features, rows: np.ndarray) -> Features:
    return replace(
        features,
        values=features.values[rows],
        ids=_picked(features.ids, rows),
        identifiers={name: cells[rows] for name, cells in features.identifiers.items()},
        texts={name: [cells[row] for row in rows] for name, cells in features.texts.items()},
        groups=None if features.groups is None else features.groups[rows],
        thumbnails=None if features.thumbnails is None else features.thumbnails[rows],
        metadata=features.metadata.of_rows(rows),
        kept=rows if features.kept is None else features.kept[rows],
    )

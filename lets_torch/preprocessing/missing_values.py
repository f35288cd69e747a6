"""Settle missing values, or *gaps*, as the options say, in the features and in the row metadata.

Throughout, `keep` (n,) marks the rows that are still in, and `gaps` (n, d) the features that these rows lack.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..advice import Decision, refusal, setting
from ..io.read_options import ReadOptions
from ..io.tables.cells import as_text
from ..notes import Note
from ..options import listing
from .column_names import is_subject_name, says_id
from .features import Features, picked
from .metadata import NUMERIC_ROLES, MetadataColumn, joined_metadata
from .outliers import column_outliers

# The notes that start with this are also part of a report's methods.
IMPUTED = "Missing values were filled in:"

# The usual codes for a missing value, such as -1, -999, 99 and 9998.
_CODE = re.compile(r"-\d+|9{2,}\d?")
# The conventional level, for the test of whether two groups have gaps equally often.
_SIGNIFICANCE = 0.05
# Under a name such as "patient", two values may mean yes and no.
_FEWEST_IDS = 3
_MOST_DESCRIBED_COLUMNS = 50
REPEAT_IDS = "If a blank means the same as the cell above, as it does after merged cells, write that in every row."


@dataclass
class Draft:
    """Features that may still have gaps, and the decisions that reading has run into so far."""

    features: Features
    # Given a row's position, this returns how messages name that row.
    where: Callable[[int], str]
    # Whether the values are known to have no gaps. If not, they are a float matrix that may be written to.
    is_finite: bool = False
    # The user's metadata, until they are paired with the rows and added to `metadata`.
    given: list[MetadataColumn] = field(default_factory=list)
    # These include the ids and the groups, which may have gaps too.
    metadata: list[MetadataColumn] = field(default_factory=list)
    # Each row's cells, if its id is joined from several columns.
    id_parts: list[tuple[str, ...]] | None = None
    # If it is set, only the rows that it marks are kept.
    wanted: np.ndarray | None = None
    decisions: list[Decision] = field(default_factory=list)
    # What reading the files warned of. It may be why a decision is needed.
    reading_warnings: list[Note] = field(default_factory=list)
    # The groups are to be tested against each other.
    is_comparison: bool = False
    # What is left to do once nothing is refused, such as the slow work of encoding images.
    finish: Callable[[Features], Features] = lambda features: features

    def name(self, column: int | np.integer) -> str | int:
        """Return a feature's name, or its number if it has none."""
        if self.features.names is None:
            return int(column)
        return self.features.names[column]

    def listed(self, columns: np.ndarray) -> str:
        """Return, for a message, the user's columns that the features with these numbers came from."""
        if self.features.origins is None:
            return f"columns {listing(columns.tolist(), 20)}"
        return listing(dict.fromkeys(picked(self.features.origins, columns)), 20)


def settle_missing_values(draft: Draft, options: ReadOptions) -> Features:
    """Return the draft's features and metadata without gaps, or refuse with every open decision at once."""
    policy = options.missing
    features = draft.features
    keep = draft.wanted
    if keep is None:
        keep = np.ones(len(features.values), bool)

    must_drop_rows = _ask_about_metadata(draft, keep, policy)
    if policy == "impute":
        keep = _rows_with_covariates(draft, keep)
    # Values that are known to be finite are not searched, and their mask has no columns.
    gaps = np.zeros((len(keep), 0), bool)
    if not draft.is_finite:
        _ask_about_infinities(draft, keep)
        gaps = ~np.isfinite(features.values) & keep[:, None]
    blank_ids = _blank_ids(draft, gaps)
    if policy == "error" and gaps.any():
        draft.decisions += [Decision(problem, {}, must_edit=True) for problem in blank_ids]
        _ask_about_gaps(draft, gaps, keep, must_drop_rows)
    elif policy == "impute":
        features.notes += map(Note.warning, blank_ids)
    # A value such as 999 may be real, so it stops nothing by itself.
    codes = _suspected_codes(draft, keep)
    if draft.decisions:
        causes = [Decision(note.text, {}) for note in draft.reading_warnings]
        raise refusal([*causes, *codes, *draft.decisions], options)
    features.notes += [Note.warning(code.problem) for code in codes]

    if policy == "drop-rows":
        keep = _complete_rows(draft, gaps, keep)
    elif policy == "drop-columns" and gaps.any():
        features = _with_complete_columns(draft, gaps)
    elif gaps.any():
        _impute_features(draft, gaps, keep)
    metadata = [_imputed_metadata(column, keep, features.notes) for column in draft.metadata]
    if not keep.all():
        features = features.of_rows(np.flatnonzero(keep))
    return replace(features, metadata=joined_metadata(metadata), missing_code=tuple(options.missing_code))


def _ask_about_metadata(draft: Draft, keep: np.ndarray, policy: str) -> bool:
    """Add a decision for gaps in the metadata that the `policy` leaves, and return whether rows must be dropped."""
    must_drop_rows = False
    # Of several decisions on one option the last counts, so those that only dropping settles come last.
    for column in sorted(draft.metadata, key=lambda column: column.role not in NUMERIC_ROLES):
        is_infinite = np.isinf(column.values) & keep
        if is_infinite.any():
            raise ValueError(f"{draft.where(int(is_infinite.argmax()))}: {column.title} is infinite.")
        blank_rows = np.flatnonzero(np.isnan(column.values) & keep)
        if len(blank_rows) == keep.sum():
            raise ValueError(f"There is no value at all in {column.title}.")
        may_impute = column.role in NUMERIC_ROLES
        is_settled = policy == "drop-rows" or (policy == "impute" and may_impute)
        if is_settled or not len(blank_rows):
            continue
        problem = f"{draft.where(blank_rows[0])}: {column.title} has no value"
        if len(blank_rows) > 1:
            problem += f", nor has it in {len(blank_rows) - 1:,} more rows"
        would_drop_most = column.role != "hint" and len(blank_rows) > keep.sum() / 2
        if would_drop_most:
            problem += f". Leaving those out would lose most of the {keep.sum():,} rows, so fill it in. {REPEAT_IDS}"
            draft.decisions.append(Decision(problem, {}, must_edit=True))
            continue
        if may_impute:
            problem += f". Fill it in, or use {setting('missing', 'impute')} or {setting('missing', 'drop-rows')}."
            suggestion = "impute"
        else:
            problem += f". Fill it in, or use {setting('missing', 'drop-rows')}."
            suggestion = "drop-rows"
            must_drop_rows = True
        if column.role == "covariates":
            problem += " Either leaves such rows out."
        draft.decisions.append(Decision(problem, {"missing": suggestion}))
    return must_drop_rows


def _rows_with_covariates(draft: Draft, keep: np.ndarray) -> np.ndarray:
    """Return `keep` less the rows that lack a covariate.

    Rows that shared an imputed age would be compared as if alike, while their true ages show in the features.
    """
    covariates = [column for column in draft.metadata if column.role == "covariates"]
    incomplete = [column for column in covariates if np.isnan(column.values[keep]).any()]
    if not incomplete:
        return keep
    is_dropped = keep & np.any([np.isnan(column.values) for column in incomplete], axis=0)
    if is_dropped[keep].all():
        raise ValueError(f"No row has a value for every covariate. Leave one out of {setting('covariates')}.")
    titles = dict.fromkeys(column.title for column in incomplete)
    text = (
        f"{is_dropped.sum():,} rows have no value in {' or '.join(titles)}, the first at "
        f"{draft.where(int(is_dropped.argmax()))}. They are left out and never tested, since a guessed "
        "covariate could cause a false alarm."
    )
    draft.features.notes.append(Note(text))
    return keep & ~is_dropped


def _ask_about_infinities(draft: Draft, keep: np.ndarray) -> None:
    values = draft.features.values
    is_infinite = np.isinf(values) & keep[:, None]
    if not is_infinite.any():
        return
    row, column = np.argwhere(is_infinite)[0]
    codes = [str(code) for code in np.unique(values[is_infinite])]
    problem = (
        f"There is an infinite value at {draft.where(row)}, column {draft.name(column)!r}. "
        f"Mend it, or count it as missing with {setting('missing_code', codes)}."
    )
    draft.decisions.append(Decision(problem, {"missing_code": codes}))


def _blank_ids(draft: Draft, gaps: np.ndarray) -> list[str]:
    """Return a sentence for each feature with gaps that seems to be an id, for which no value can be guessed."""
    if not gaps.any():
        return []
    problems = []
    for name, places in draft.features.places_by_column().items():
        is_blank = gaps[:, places[0]]
        if not is_blank.any() or not (says_id(name) or is_subject_name(name)):
            continue
        known = draft.features.values[:, places]
        known = known[np.isfinite(known).all(1)]
        are_whole_numbers = (known % 1 == 0).all()
        if are_whole_numbers and len(np.unique(known, axis=0)) >= _FEWEST_IDS:
            problems.append(blank_ids_problem(name, draft.where(int(is_blank.argmax()))))
    return problems


def blank_ids_problem(name: str, where: str) -> str:
    """Return the words for a column of ids that has gaps, the first of them at `where`."""
    return (
        f"Column {name!r} seems to hold ids, and has none at {where}. An id cannot be guessed. {REPEAT_IDS} If it is "
        f"no id, or no subject has several rows, use {setting('exclude', [name])}."
    )


def _ask_about_gaps(draft: Draft, gaps: np.ndarray, keep: np.ndarray, must_drop_rows: bool) -> None:
    is_incomplete = gaps.any(1)
    row = int(is_incomplete.argmax())
    columns = np.flatnonzero(gaps.any(0))
    problem = (
        f"Missing values (blank or NaN; rows: {is_incomplete.sum():,}) in {draft.listed(columns)}, "
        f"first at {draft.where(row)}, column {draft.name(gaps[row].argmax())!r}."
    )
    dropping = f"{setting('missing', 'drop-rows')} or {setting('missing', 'drop-columns')}"
    imbalance = _imbalance_of_gaps(draft, gaps, keep)
    if imbalance:
        problem += f" {imbalance} Use {dropping}."
    else:
        problem += f" Use {setting('missing', 'impute')} to fill in each column's median, {dropping}."
    has_empty_column = gaps.all(0).any()
    cannot_impute = must_drop_rows or imbalance or len(_empty_rows(gaps))
    would_drop_most = is_incomplete.sum() > keep.sum() / 2
    can_drop_columns = not must_drop_rows and len(columns) < gaps.shape[1]
    if has_empty_column or (cannot_impute and would_drop_most and can_drop_columns):
        suggestion = "drop-columns"
    elif cannot_impute:
        suggestion = "drop-rows"
    else:
        suggestion = "impute"
    must_edit = bool(suggestion == "drop-rows" and would_drop_most)
    if must_edit:
        problem += f" Dropping them would lose most of the {keep.sum():,} rows, so it is better to fill them in."
    draft.decisions.append(Decision(problem, {"missing": suggestion}, must_edit))


def _imbalance_of_gaps(draft: Draft, gaps: np.ndarray, keep: np.ndarray) -> str | None:
    """Return why imputing would mislead, if the groups of a comparison differ in how often a column is blank.

    That is decided by Fisher's exact test for each column, with Bonferroni's correction.
    """
    if draft.features.groups is None or not draft.is_comparison:
        return None
    from scipy.stats import hypergeom

    groups = np.asarray(draft.features.groups)[keep]
    in_first_group = groups == groups[0]
    columns = np.flatnonzero(gaps.any(0))
    is_blank = gaps[keep][:, columns]
    # Gaps that are too few to show in any one column may show in whole rows, which get a last test.
    is_blank = np.column_stack([is_blank, is_blank.any(1)])
    null_distribution = hypergeom(len(groups), is_blank.sum(0), in_first_group.sum())
    counts = is_blank[in_first_group].sum(0)
    pvalues = 2 * np.minimum(null_distribution.cdf(counts), null_distribution.sf(counts - 1))
    is_uneven = pvalues * len(pvalues) < _SIGNIFICANCE
    if not is_uneven.any():
        return None
    if is_uneven[:-1].any():
        columns = columns[is_uneven[:-1]]
    return (
        f"One group has more missing values in {draft.listed(columns)} than the other, so filling them in can show a "
        "difference that is not there."
    )


def _empty_rows(gaps: np.ndarray) -> np.ndarray:
    """Return the rows with nothing to impute from. With one column that would be every gap, so there are none."""
    if gaps.shape[1] <= 1:
        return np.zeros(0, np.int64)
    return np.flatnonzero(gaps.all(1))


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
        far_values, counts = np.unique(values[outliers.rows], return_counts=True)
        recurring = map(as_text, far_values[counts > 1].tolist())
        codes = [text for text in recurring if _CODE.fullmatch(text)]
        if codes:
            problem = (
                f"In {column.title}, {codes[0]} recurs far from all other values, as a code for a missing value does. "
                f"If it is one, it can cause a false alarm: use {setting('missing_code', codes)} with "
                f"{setting('missing', 'impute')}. If it is a real value, it needs no option."
            )
            decisions.append(Decision(problem, {"missing_code": codes, "missing": "impute"}))
    return decisions


def _complete_rows(draft: Draft, gaps: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Return `keep` less the rows with a gap in the features or in the metadata."""
    is_dropped = gaps.any(1)
    titles = []
    if is_dropped.any():
        titles.append(draft.listed(np.flatnonzero(gaps.any(0))))
    for column in draft.metadata:
        is_blank = np.isnan(column.values) & keep
        if is_blank.any():
            is_dropped |= is_blank
            titles.append(column.title)
    remaining = keep & ~is_dropped
    if not remaining.any():
        raise ValueError(f"{setting('missing', 'drop-rows')} would leave nothing. Use {setting('missing', 'impute')}.")
    if titles:
        first = draft.where(int(is_dropped.argmax()))
        text = f"{is_dropped.sum():,} rows dropped for missing values in {' and '.join(titles)}, the first at {first}."
        draft.features.notes.append(Note(text))
    return remaining


def _with_complete_columns(draft: Draft, gaps: np.ndarray) -> Features:
    features = draft.features
    is_dropped = gaps.any(0)
    if is_dropped.all():
        remedy = f"Use {setting('missing', 'impute')}."
        raise ValueError(f"{setting('missing', 'drop-columns')} would leave nothing. {remedy}")
    features.notes.append(Note(f"Columns dropped for missing values: {draft.listed(np.flatnonzero(is_dropped))}."))
    columns = np.flatnonzero(~is_dropped)
    # An array's columns keep their numbers, as names.
    names = [str(draft.name(column)) for column in columns]
    origins = names
    if features.origins:
        origins = picked(features.origins, columns)
    return replace(features, values=features.values[:, columns], names=names, origins=origins)


def _impute_features(draft: Draft, gaps: np.ndarray, keep: np.ndarray) -> None:
    """Fill each gap, in place, with its column's median over all groups together."""
    features = draft.features
    empty_rows = _empty_rows(gaps)
    if len(empty_rows):
        remedy = f"Remove the row, or use {setting('missing', 'drop-rows')}."
        raise ValueError(f"{draft.where(empty_rows[0])} has no value to impute from. {remedy}")
    columns = np.flatnonzero(gaps.any(0))
    for column in columns:
        known = features.values[keep & ~gaps[:, column], column]
        if not len(known):
            raise ValueError(f"Column {draft.name(column)!r} has no values at all; leave it out.")
        features.values[gaps[:, column], column] = np.median(known)
    features.is_imputed = True
    features.notes.append(_imputation_note(draft, gaps))
    imbalance = _imbalance_of_gaps(draft, gaps, keep)
    if imbalance:
        features.notes.append(Note.warning(f"{imbalance} Use {setting('missing', 'drop-rows')}."))


def _imputation_note(draft: Draft, gaps: np.ndarray) -> Note:
    """Return the note that says, for each of the user's columns, how many gaps were filled and with what."""
    features = draft.features
    columns: dict[Any, list[int]] = features.places_by_column()
    if not columns:
        columns = {place: [place] for place in range(gaps.shape[1])}
    vectors = features.vector_columns()
    incomplete = [(title, places) for title, places in columns.items() if gaps[:, places].any()]
    clauses = []
    for title, places in incomplete[:_MOST_DESCRIBED_COLUMNS]:
        is_blank = gaps[:, places].any(1)
        filled = features.values[is_blank.argmax(), places]
        names = [str(draft.name(place)) for place in places]
        if title in vectors:
            filling = "the median of each position"
        elif names == [str(title)]:
            filling = f"the column's median, {filled[0]:.6g}"
        else:
            filling = _category_filled_in([name.removeprefix(f"{title}=") for name in names], filled)
        clauses.append(f"{is_blank.sum():,} in column {title!r} with {filling}")
    if len(incomplete) > len(clauses):
        clauses.append(f"and those of {len(incomplete) - len(clauses):,} more columns likewise")
    return Note(f"{IMPUTED} {'; '.join(clauses)}.")


def _category_filled_in(levels: list[str], medians: np.ndarray) -> str:
    """Return in words what the `medians` of a text column's yes/no columns amount to."""
    if medians.max() == 1:
        return f"its commonest value, {levels[medians.argmax()]!r}"
    if medians.any():
        return f"half a count for {' and '.join(map(repr, picked(levels, np.flatnonzero(medians))))}"
    return "none of its values, since none is in half of the filled cells"


def _imputed_metadata(column: MetadataColumn, keep: np.ndarray, notes: list[Note]) -> MetadataColumn:
    """Return the column's kept rows, with its median in each gap. By now only a hint can have one."""
    values = column.values[keep]
    is_blank = np.isnan(values)
    if is_blank.any():
        median = np.nanmedian(values)
        notes.append(Note(f"{IMPUTED} {is_blank.sum():,} in {column.title} with its median, {median:.6g}."))
        values = np.where(is_blank, median, values)
    return replace(column, values=values)

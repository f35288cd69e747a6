"""What in a pool could mislead the verdict, and the option that settles it. Only a sample of a large pool is read.

`column_roles` judges the columns, and `file_checks` whether they go with their files. This module gathers their
findings, and seeks signs that the rows are not independent: copies, near copies, and runs of similar rows.

Unless a comment says otherwise, a threshold here is a judgement between warning of independent rows and missing
dependent ones. `benchmarks/diagnostics.py` counts both errors.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from ..advice import setting
from ..notes import Note
from ..preprocessing.column_roles import (
    FALSE_ALARM,
    Role,
    Title,
    is_settled,
    numbered_columns,
    role_warning,
    suspected_roles,
)
from ..preprocessing.features import MOST_SAMPLED_ROWS, Features, Sample, rows_in, spread_runs
from ..preprocessing.pool import centred_within
from .file_checks import file_warnings

# These only bound the cost.
_MOST_SCANNED_CELLS = 2**25
_CELLS_AT_ONCE = 2**16
_PROBES = 80

_FEWEST_ROWS = 24
# The change to the next row may fall short of that to later rows by this share, and by so many standard errors more.
# A correlation of 0.2 between neighbours gives about this share, and one of 0.5 gives a third.
_HARMLESS_SHORTFALL = 0.1
_STANDARD_ERRORS = 2.5
_REFERENCE_LAGS = 4
_UNCLIPPED_SHARE = 0.8
_STEP_FACTOR = 4
# A column with more values than this is fine enough for a tie in it to be evidence of a copy.
_COARSE_LEVELS = 10
# The ranks of the two neighbours from which the density around a row is estimated.
_NEAR_RANK = 12
_FAR_RANK = 48
# Codes that depend on each other, such as those of a postal district, make some tight clusters by themselves.
_LEAST_SHARE_OF_NEAR_COPIES = 0.05
_LEAST_SHARE_AMONG_CODES = 0.18


def diagnose(features: Features) -> list[Note]:
    """Return one warning for each kind of problem found, unless `features.metadata` already allows for it."""
    sample = Sample.of(features)
    if sample is None:
        return []
    roles = suspected_roles(features, sample)
    warnings = _role_warnings(features, roles)
    warned = [title for title, role in roles.items() if not is_settled(role, features.metadata)]
    warnings += file_warnings(features, sample.rows, [*warned, *features.warned_columns])
    # Rows may well repeat if their subjects are known, or have just been pointed out.
    has_subjects = features.metadata.subjects is not None or Role.SUBJECT in roles.values()
    if not has_subjects:
        warnings += _first_row_warnings(features, sample, roles)
    return warnings


def _first_row_warnings(features: Features, sample: Sample, roles: dict[Title, Role]) -> list[Note]:
    """Return the warning for the first part of a row in which rows repeat, or an empty list if there is none."""
    for where, part in _parts_of_a_row(features, sample, roles):
        warnings = _row_warnings(features, part, where)
        if warnings:
            return warnings
    return []


def _parts_of_a_row(features: Features, sample: Sample, roles: dict[Title, Role]) -> Iterator[tuple[str, Sample]]:
    """Yield the sample of the measurements, and then that of each embedding, with words that say which it is.

    An embedding stands for one thing, such as a prompt. Rows that share it are no more independent for a number beside
    it that differs.
    """
    is_measurement = _are_measurements(features, sample, roles)
    if is_measurement.any():
        yield "", sample.with_columns(is_measurement)
    embeddings = features.vector_columns() | numbered_columns(features.names or []) | features.text_places()
    for title, places in embeddings.items():
        if len(places) < features.width:
            yield f" in {title!r}", sample.in_columns(features, places)


def _role_warnings(features: Features, roles: dict[Title, Role]) -> list[Note]:
    titles_by_role = defaultdict(list)
    for title, role in roles.items():
        if title not in features.warned_columns and not is_settled(role, features.metadata):
            titles_by_role[role].append(title)
    return [role_warning(role, titles) for role, titles in titles_by_role.items()]


def _are_measurements(features: Features, sample: Sample, roles: dict[Title, Role]) -> np.ndarray:
    """Return a mask of the sample's columns that have none of the `roles`."""
    places_by_column = features.places_by_column()
    suspects = []
    for title in roles:
        suspects += places_by_column[title] if isinstance(title, str) else [title]
    return ~np.isin(sample.columns, suspects)


def _within_strata(values: np.ndarray, features: Features, rows: np.ndarray) -> np.ndarray:
    """Return the `values` of these rows less the means of any strata, since rows of one stratum may be alike."""
    if features.metadata.strata is None:
        return values
    return centred_within(features.metadata.strata[rows], values)


def _within_groups(sample: Sample, features: Features) -> np.ndarray:
    """Return the sample's scores less the means of any groups and strata, whose rows often stand together."""
    scores = _within_strata(sample.scores, features, sample.rows)
    if features.groups is None:
        return scores
    return centred_within(np.asarray(features.groups)[sample.rows], scores)


def _row_warnings(features: Features, sample: Sample, where: str) -> list[Note]:
    """Return a warning of the clearest sign that rows repeat, if there is one. `where` may name the columns."""
    come_in_runs = _is_autocorrelated(sample.cells, _within_groups(sample, features))
    if len(sample.rows) < len(features.values):
        sample = _neighbourhood(features, sample)
    remedy = f"say whose row is whose with {setting('subjects')}"

    def example(pair: np.ndarray) -> str:
        first, second = sample.rows[pair]
        return f"such as {features.row_name(first)} and {features.row_name(second)}"

    copies = _copies(sample.cells)
    if len(copies):
        count = f"{len(copies):,} of the {len(sample.rows):,} rows"
        if len(sample.rows) < len(features.values):
            count += " examined"
        earliest_pair = copies[copies[:, 0].argmin()]
        finding = f"{count} duplicate another row{where}, {example(earliest_pair)}"
        return [Note.warning(f"{finding}. Copies {FALSE_ALARM}. Remove them, or {remedy}.")]

    near_copies = _near_copies(sample.cells, _within_strata(sample.scores, features, sample.rows))
    if near_copies:
        share, pair = near_copies
        finding = f"About {share:.0%} of the rows nearly duplicate another{where}, {example(pair)}"
    elif come_in_runs:
        finding = f"Rows that follow each other are much alike{where}, as repeated visits are"
    else:
        return []
    return [Note.warning(f"{finding}. Rows that are not independent {FALSE_ALARM}. If they share a source, {remedy}.")]


def _neighbourhood(features: Features, sample: Sample) -> Sample:
    """Return the rows of a large pool that lie nearest one sampled row. Unlike a random sample, they include copies."""
    size = len(features.values)
    run_length = min(size, max(1, _CELLS_AT_ONCE // features.width))
    runs = spread_runs(size, _MOST_SCANNED_CELLS // features.width, run_length)
    spreads = sample.cells.std(0)
    weights = np.divide(1, spreads**2, out=np.zeros_like(spreads), where=spreads > 0)
    centre = sample.cells[len(sample.cells) // 2]
    distances_by_run = [np.square(features.cells(run, sample.columns) - centre) @ weights for run in runs]
    distances = np.concatenate(distances_by_run)
    cutoff = min(MOST_SAMPLED_ROWS, len(distances) - 1)
    nearest = np.argpartition(distances, cutoff)[:MOST_SAMPLED_ROWS]
    nearest_rows = np.sort(rows_in(runs)[nearest])
    return Sample.at(features, nearest_rows, sample.columns)


def _copies(cells: np.ndarray) -> np.ndarray:
    """Return pairs (m, 2) of equal rows that chance cannot explain, if there are enough of them to move a p-value."""
    size = len(cells)
    none = np.zeros((0, 2), np.int64)
    # Each copy moves the z-score of a test on a tree by about 1 / sqrt(n).
    harmless = 0.1 * np.sqrt(size)
    ties_in_last_column = size - len(np.unique(cells[:, -1]))
    if ties_in_last_column <= harmless:
        return none
    pairs, distinct = _equal_rows(cells)
    if len(pairs) <= harmless:
        return none
    # Independent columns would give a chance tie among n rows a surprisal of about 2 log n at most.
    is_unlikely = _surprisal(cells[pairs[:, 0]], cells[distinct]) > 2.5 * np.log(size)
    if is_unlikely.sum() <= harmless:
        return none
    return pairs[is_unlikely]


def _equal_rows(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs (m, 2) of equal rows, and the numbers of the rows that remain when repeats are removed."""
    # Sums of whole numbers wrap round exactly, so equal rows get equal hashes on any processor.
    multipliers = np.random.default_rng(0).integers(2**63, size=2 * cells.shape[1], dtype=np.uint64)
    hashes = np.einsum("ij,j->i", np.ascontiguousarray(cells).view(np.uint32), multipliers)
    order = hashes.argsort()
    ties = np.flatnonzero(np.diff(hashes[order]) == 0)
    distinct = np.delete(np.arange(len(cells)), order[ties + 1])
    tied_hashes = hashes[order[ties]]
    repeated, counts = np.unique(tied_hashes, return_counts=True)
    if counts.max(initial=0) > 2:
        # One row that comes many times is a floor or a default.
        ties = ties[tied_hashes != repeated[counts.argmax()]]
    pairs = np.column_stack([order[ties], order[ties + 1]])
    return np.sort(pairs, axis=1), distinct


def _surprisal(rows: np.ndarray, population: np.ndarray) -> np.ndarray:
    """Return -log of the chance of each of the `rows` (m, d), if the columns of `population` were independent.

    Only rare values in fine columns count.
    """
    surprisal = np.zeros(len(rows))
    for ordered, values in zip(np.sort(population, axis=0).T, rows.T, strict=True):
        levels = 1 + np.count_nonzero(np.diff(ordered))
        if levels <= _COARSE_LEVELS:
            continue
        shares = (ordered.searchsorted(values, "right") - ordered.searchsorted(values)) / len(ordered)
        is_rare = (shares > 0) & (shares <= 1 / _COARSE_LEVELS)
        surprisal -= np.log(shares, out=np.zeros_like(shares), where=is_rare)
    return surprisal


def _near_copies(cells: np.ndarray, scores: np.ndarray) -> tuple[float, np.ndarray] | None:
    """Return the share of rows whose nearest neighbour is far too near, and one such pair, if that share is notable."""
    size = len(scores)
    if size < _FEWEST_ROWS:
        return None
    far_rank = min(_FAR_RANK, size // 2)
    near_rank = min(_NEAR_RANK, far_rank // 2)
    probes = np.random.default_rng(0).choice(size, min(size, _PROBES), replace=False)
    partners, log_distances = _nearest_neighbours(scores, probes, [1, near_rank, far_rank])
    log_first, log_near, log_far = log_distances.T
    # The count of neighbours grows as a power of the radius. Follow that power inwards, to the nearest of them.
    dimension = np.log(far_rank / near_rank) / np.maximum(log_far - log_near, 1e-3)
    log_ratio = log_first - log_near
    expected_neighbours = near_rank * np.exp(dimension * log_ratio)
    is_near_copy = (expected_neighbours < 1e-3) & (log_ratio < np.log(0.45))

    changes_of_value = np.count_nonzero(np.diff(np.sort(cells[probes], axis=0), axis=0), axis=0)
    are_codes = np.median(changes_of_value) < _COARSE_LEVELS
    least_share = _LEAST_SHARE_AMONG_CODES if are_codes else _LEAST_SHARE_OF_NEAR_COPIES
    if is_near_copy.sum() < max(4, least_share * len(probes)):
        return None
    clearest = np.where(is_near_copy, log_ratio, 0).argmin()
    return float(is_near_copy.mean()), np.sort([probes[clearest], partners[clearest]])


def _nearest_neighbours(scores: np.ndarray, probes: np.ndarray, ranks: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return each probe's nearest row, and the logs of its distances (probes, ranks) from the neighbours of `ranks`."""
    squared_norms = np.einsum("ij,ij->i", scores, scores)
    # These lack the probe's own squared norm, which changes no order.
    squares = (-2 * scores[probes]) @ scores.T
    squares += squared_norms
    squares[np.arange(len(probes)), probes] = np.inf
    partners = squares.argmin(1)
    last = max(ranks)
    squares.partition(last, axis=1)
    nearest = np.sort(squares[:, :last], axis=1) + squared_norms[probes, None]
    # Below this, float32 cannot tell one length from another.
    rounding = 1e-5 * (1 + squared_norms[probes, None])
    at_ranks = nearest[:, np.subtract(ranks, 1)]
    return partners, np.log(np.maximum(at_ranks, rounding)) / 2


def _is_autocorrelated(cells: np.ndarray, scores: np.ndarray) -> bool:
    """Return whether most columns change less to the next row than to those a little further on.

    As in von Neumann's test, the ratio of the two mean squared changes falls with the correlation between neighbours.
    Sorting by a column or by group makes both changes small, and so does not count.
    """
    size = len(scores)
    if size < _FEWEST_ROWS:
        return False
    longest = int(np.clip(size // 12, 4, 24))
    lags = np.array([1, *np.linspace(longest / 2 + 1, longest, _REFERENCE_LAGS).astype(int)])
    # The stride bounds the cost. It is odd, so that it meets both rows of subjects that come in pairs.
    starts = np.arange(0, size - longest, 1 + 2 * (size // 1500))
    changes = scores[starts + lags[:, None]] - scores[starts]  # (lags, starts, d)
    # What sorting leaves in the other columns is a steady drift.
    changes -= np.median(changes[-1], axis=0) * (lags / longest).astype(np.float32)[:, None, None]
    squares = np.square(changes, out=changes)
    # A few rows look across the step from one sorted group to the next, which says nothing about their neighbours.
    distances = squares[-1].sum(1)
    squares = squares[:, distances <= _STEP_FACTOR * np.quantile(distances, _UNCLIPPED_SHARE)]
    # Nor may an outlier decide a mean.
    np.minimum(squares, np.quantile(squares[-1], _UNCLIPPED_SHARE, axis=0), out=squares)
    to_next = squares[0]
    to_further = squares[1:].mean(0)

    is_judged = to_further.any(0)
    if is_judged.sum() < 3:
        # Among so few, the column that the rows were sorted by is no minority. It seldom both rises and falls.
        steps = np.diff(cells, axis=0)
        share_rising = (steps > 0).mean(0)
        share_falling = (steps < 0).mean(0)
        rises_and_falls = np.minimum(share_rising, share_falling) > 1 / 4
        is_judged &= rises_and_falls
    if not is_judged.any():
        return False
    shortfalls = (to_further - to_next)[:, is_judged] / to_further.mean(0)[is_judged]  # (starts, d)
    by_column = np.sort(shortfalls.mean(0))
    median = by_column[(len(by_column) - 1) // 2]
    standard_error = shortfalls.mean(1).std() / np.sqrt(len(shortfalls))
    return bool(median > _HARMLESS_SHORTFALL + _STANDARD_ERRORS * standard_error)

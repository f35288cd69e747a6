"""What in a pool could mislead the verdict, and the option that settles it. Only a sample of a large pool is read."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from math import prod

import numpy as np

from ..advice import setting
from ..arrays import Rows
from ..notes import Note
from ..options import listing
from ..preprocessing.column_names import suggests_a_role
from ..preprocessing.features import Features
from ..preprocessing.id_columns import MOSTLY_ZERO
from ..preprocessing.residuals import centred_within
from .column_checks import SampledColumn, is_whole
from .covariate_checks import lacks_fit
from .row_checks import duplicates, is_autocorrelated, jittered_scores, near_duplicates, neighbourhood

_SAMPLE_ROWS, _SAMPLE_CELLS, _STRETCH = 4096, 2**22, 128
_SCANNED_CELLS, _SCAN_STEP = 2**25, 2**16
_EDGE_COLUMNS, _SPREAD_COLUMNS, _LIKELY_COLUMNS = 16, 48, 3
_FEWEST_WORDS = 64
_FALSE_ALARM = "can show a difference that is not there"
_COLUMN_WARNINGS = {
    "label": "looks like the label, and would then set the groups apart by itself. If it is, leave it out{exclude}.",
    "running number": "looks like a running number or an id, which {misleads}. If it is, leave it out{exclude}.",
    "date": (
        "looks like a date. Groups collected at different times {misleads}. If it is, leave it out{exclude}, and "
        "compare within periods by giving them as {strata}."
    ),
    "site": (
        "looks like a site, plate or batch. Groups spread unevenly over these {misleads}. If it is, give it as "
        "{strata}."
    ),
    "irregular": (
        "follows the covariates too irregularly to be adjusted for. A risk that does the same {misleads}. If it is "
        "computed from them, as obesity is from height and weight, add it to {covariates}. If a covariate is a code, "
        "such as a site's number, give that as {strata}."
    ),
    "subject": "repeats like a subject's id. Several rows of one subject {misleads}. If it is, give it as {subjects}.",
}


def diagnose(features: Features) -> list[Note]:
    """One warning for each kind of problem found, unless `features.metadata` already allows for it."""
    values = features.values
    n, width = len(values), prod(values.shape[1:])
    if n < 4 or not width:
        return []
    stretches = _stretches(n, int(np.clip(_SAMPLE_CELLS // width, 4 * _STRETCH, _SAMPLE_ROWS)), _STRETCH)
    rows = np.concatenate([np.arange(stretch.start, stretch.stop) for stretch in stretches])
    sources = _sources(features)
    measured = _spread(np.array([places[0] for places in sources.values() if len(places) == 1] or range(width)))
    sample = _read(values, measured, rows)
    scores = jittered_scores(sample)
    by_role = defaultdict(list)
    is_plain = np.ones(len(measured), bool)
    if values.ndim <= 2:
        groups = None if features.groups is None else np.asarray(features.groups)[rows]
        is_among_counts = len(measured) >= _FEWEST_WORDS and bool(np.median((sample == 0).mean(0)) > MOSTLY_ZERO)
        likely = {int(measured[index]): sample[:, index].copy() for index in _likeliest(sample, groups)}
        for title, places, cells in _candidates(values, sources, rows, likely):
            others = (measured[:, None] != places).all(1)
            column = SampledColumn(str(title), cells, len(places) > 1, n, scores, others, is_among_counts)
            role = column.role(groups)
            if role:
                by_role[role].append(title)
                is_plain &= others
        if features.metadata.covariates is not None and (irregular := _irregular(features, rows)):
            by_role["irregular"] = irregular
    warnings = [_column_warning(role, titles) for role, titles in by_role.items() if not _is_settled(role, features)]
    if features.metadata.subjects is None and "subject" not in by_role and is_plain.any():
        if not is_plain.all():
            measured, sample, scores = measured[is_plain], sample[:, is_plain], scores[:, is_plain]
        warnings += _row_warnings(features, rows, measured, sample, scores)
    return [Note.warning(text) for text in warnings]


def _stretches(n: int, rows: int, length: int) -> list[slice]:
    """Evenly spread runs of `length` rows, about `rows` in all. Runs keep neighbours together and are quick to read."""
    starts = range(0, n, length) if n <= rows else np.linspace(0, n - length, max(1, rows // length)).astype(int)
    return [slice(start, min(start + length, n)) for start in starts]


def _read(values: Rows, columns: np.ndarray, rows: np.ndarray | slice) -> np.ndarray:
    block = values[rows]
    block = block.reshape(len(block), -1)
    if len(columns) < block.shape[1]:
        block = block[:, columns]
    cells = block if isinstance(block, np.ndarray) else block.detach().cpu().double().numpy()
    # Squares of what is left stay finite. A gap is for the reader to report.
    bounded = np.fmax(cells, -1e100, dtype=np.float64, order="C")
    return np.minimum(bounded, 1e100, out=bounded)


def _sources(features: Features) -> dict[str, list[int]]:
    """For each named column of the user's table, the features that came from it: "site=north" came from "site"."""
    sources = defaultdict(list)
    for place, name in enumerate(features.origins or features.names or []):
        sources[name.partition("=")[0]].append(place)
    return sources


def _spread(places: np.ndarray) -> np.ndarray:
    """Of many columns, those at either edge, where ids and dates are kept, and a sample of the rest."""
    if len(places) <= 2 * _EDGE_COLUMNS + _SPREAD_COLUMNS:
        return places
    inner = np.random.default_rng(0).choice(places[_EDGE_COLUMNS:-_EDGE_COLUMNS], _SPREAD_COLUMNS, replace=False)
    return np.concatenate([places[:_EDGE_COLUMNS], np.sort(inner), places[-_EDGE_COLUMNS:]])


def _likeliest(sample: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Of the columns of whole numbers: the outermost, the widest, and the one that follows the groups best."""
    whole = np.flatnonzero(is_whole(sample[:: 1 + len(sample) // 128]))
    if len(whole) <= 3 * _LIKELY_COLUMNS:
        return whole
    ranges = np.ptp(sample, axis=0)[whole]
    chosen = [whole[:_LIKELY_COLUMNS], whole[-_LIKELY_COLUMNS:], whole[ranges.argsort()[-_LIKELY_COLUMNS:]]]
    if groups is not None:
        in_first = groups == groups[0]
        agreement = abs((in_first - in_first.mean()) @ sample)[whole] / np.maximum(ranges, 1)
        chosen.append(whole[[agreement.argmax()]])
    return np.unique(np.concatenate(chosen))


def _candidates(
    values: Rows, sources: dict[str, list[int]], rows: np.ndarray, likely: dict[int, np.ndarray]
) -> Iterator[tuple[str | int, list[int], np.ndarray]]:
    """The name, features and cells of each column that is `likely`, holds categories or has a telling name."""
    if not sources:
        yield from ((place, [place], cells) for place, cells in likely.items())
    for name, places in sources.items():
        if len(places) > 1:
            yield name, places, _read(values, np.array(places), rows).argmax(1)
        elif places[0] in likely:
            yield name, places, likely[places[0]]
        elif suggests_a_role(name):
            yield name, places, _read(values, np.array(places), rows)[:, 0]


def _irregular(features: Features, rows: np.ndarray) -> list[str | int]:
    """The columns and hints whose dependence on the covariates cannot be taken out."""
    metadata, width = features.metadata, min(prod(features.values.shape[1:]), _SAMPLE_CELLS // len(rows))
    if metadata.subjects is not None:
        # The rows of one subject are neighbours in every order, and alike.
        rows = rows[np.unique(metadata.subjects[rows], return_index=True)[1]]
    hints = np.zeros((len(rows), 0)) if metadata.hint is None else metadata.hint[rows]
    titles: list[str | int] = [
        *(features.origins or features.names or range(width))[:width],
        *["hint"] * hints.shape[1],
    ]
    cells = np.hstack([_read(features.values, np.arange(width), rows), hints])
    places = np.flatnonzero(lacks_fit(_centred(cells, metadata.strata, rows), np.asarray(metadata.covariates)[rows]))
    return list(dict.fromkeys(titles[place] for place in places))


def _is_settled(role: str, features: Features) -> bool:
    remedies = {"subject": ["subjects"], "site": ["strata"], "date": ["strata", "covariates"]}
    return any(name in features.metadata.arrays for name in remedies.get(role, []))


def _column_warning(role: str, titles: list[str | int]) -> str:
    start = "Column" if len(titles) == 1 else "Each of the columns"
    exclude = f" with {setting('exclude', titles)}" if isinstance(titles[0], str) else ""
    remedies = {"exclude": exclude} | {name: setting(name) for name in ("strata", "subjects", "covariates")}
    return f"{start} {listing(titles)} {_COLUMN_WARNINGS[role].format(misleads=_FALSE_ALARM, **remedies)}"


def _row_warnings(
    features: Features, rows: np.ndarray, columns: np.ndarray, sample: np.ndarray, scores: np.ndarray
) -> list[str]:
    """The clearest one sign that rows repeat. They all have the same remedy."""
    in_runs = is_autocorrelated(_centred(scores, features.metadata.strata, rows))
    n, width = len(features.values), prod(features.values.shape[1:])
    if len(rows) < n:
        read = partial(_read, features.values, columns)
        stretches = _stretches(n, _SCANNED_CELLS // width, min(n, max(1, _SCAN_STEP // width)))
        rows = neighbourhood(read, stretches, sample, _SAMPLE_ROWS)
        sample = read(rows)
        scores = jittered_scores(sample)

    def example(pair: np.ndarray) -> str:
        return f"such as {features.row_name(rows[pair[0]])} and {features.row_name(rows[pair[1]])}"

    pairs, remedy = duplicates(sample), f"say whose row is whose with {setting('subjects')}"
    if len(pairs):
        among = f"{len(pairs):,} of the {len(rows):,} rows" + (" examined" if len(rows) < n else "")
        found = f"{among} duplicate another row, {example(pairs[pairs[:, 0].argmin()])}"
        return [f"{found}. Copies {_FALSE_ALARM}. Remove them, or {remedy}."]
    close = near_duplicates(sample, _centred(scores, features.metadata.strata, rows))
    if close:
        share, pair = close
        found = f"About {share:.0%} of the rows nearly duplicate another, {example(pair)}"
    elif in_runs:
        found = "Rows that follow each other are much alike, as repeated visits are"
    else:
        return []
    return [f"{found}. Rows that are not independent {_FALSE_ALARM}. If they share a source, {remedy}."]


def _centred(scores: np.ndarray, strata: np.ndarray | None, rows: np.ndarray) -> np.ndarray:
    """Rows of one stratum may be alike."""
    return scores if strata is None else centred_within(strata[rows], scores)

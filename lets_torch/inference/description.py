"""What a study's final score follows: its correlation over the pool with named candidates. This needs no label.

It describes the score and is no test, since the score was fitted to the labels and the candidates are many. Each
candidate comes with one number a row, on which fresh labels can test it.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import column_names, numeric
from ..preprocessing.ranks import rank_normal_scores
from .view_strengths import ACQUISITION, fitted_views

NO_TEST = "These correlations describe the score, and are no test. Only fresh labels can confirm one."

# An acquisition view with this correlation explains two thirds of the score's variance.
_DRIVING_CORRELATION = 0.8
# A judgement: candidates that agree this well share their ends, so testing both would waste labels.
_SAME_CORRELATION = 0.9


class Candidate(NamedTuple):
    """`values` (n,) holds a number a row, and `correlation` is signed. `name` is `given_name`, made distinct."""

    name: str
    kind: str
    correlation: float
    values: np.ndarray
    given_name: str


@dataclass(frozen=True, eq=False)
class Description:
    """The `candidates`, strongest first. No two have the same name."""

    candidates: tuple[Candidate, ...]

    def frame(self) -> pd.DataFrame:
        """Return each candidate's `kind` and `correlation`, by name. Its heading and `attrs` say that it is no test."""
        names = pd.Index([each.name for each in self.candidates], dtype=str, name="name")
        kinds = pd.Series([each.kind for each in self.candidates], names, dtype=str)
        correlations = pd.Series([each.correlation for each in self.candidates], names, dtype=float)
        frame = pd.DataFrame({"kind": kinds, "correlation": correlations}).rename_axis(columns="(no test)")
        frame.attrs["note"] = NO_TEST
        return frame

    def without_values(self) -> "Description":
        """Return the description with empty `values`, which leaves it small enough to keep."""
        return Description(tuple(each._replace(values=np.zeros(0)) for each in self.candidates))

    def with_concepts(self, concepts: Any, scores: np.ndarray, units: np.ndarray) -> "Description":
        """Return the description with the `concepts` ranked among its candidates.

        They have a number for each of n rows. `units` (n,) holds each row's place in `scores`, or -1 if it has none.
        """
        is_kept = units >= 0
        counts = np.bincount(units[is_kept], minlength=len(scores))
        means = {}
        for name, values in _named_values(concepts, "concepts", len(units)):
            means[name] = np.bincount(units[is_kept], values[is_kept], len(scores))[counts > 0] / counts[counts > 0]
        further = describe_scores(scores[counts > 0], concepts=means)
        return _ranked([*self.candidates, *further.candidates])

    def shortlist(self, count: int) -> list[Candidate]:
        """Return at most `count` candidates to confirm: the strongest, less any that repeats a stronger one."""
        chosen: list[Candidate] = []
        for candidate in self.candidates:
            if len(chosen) == count:
                break
            scores = rank_normal_scores(candidate.values)
            likenesses = [abs(np.corrcoef(scores, rank_normal_scores(each.values))[0, 1]) for each in chosen]
            if max(likenesses, default=0) < _SAME_CORRELATION:
                chosen.append(candidate)
        return chosen

    @property
    def acquisition(self) -> str | None:
        """The `acquisition_view` of this description."""
        return acquisition_view(self.frame())


def acquisition_view(description: pd.DataFrame) -> str | None:
    """Return the view of how the images were acquired that drove the ranking, if one did, from `Description.frame`."""
    is_acquisition = (description["kind"] == "view") & description.index.isin(ACQUISITION)
    driving = description.index[is_acquisition & (description["correlation"] >= _DRIVING_CORRELATION)]
    return driving[0] if len(driving) else None


def describe_scores(
    scores: np.ndarray,
    *,
    image_features: np.ndarray | None = None,
    views: Sequence[int] = (),
    columns: Any = None,
    phrases: Any = None,
    hints: Any = None,
    concepts: Any = None,
    words: Any = None,
) -> Description:
    """Rank candidates by the size of their correlation with the `scores` (n,). Rows with a NaN score play no part.

    `image_features` (n, d) has columns in groups of the widths `views`, and each group is one candidate. The other
    arguments are frames or dictionaries with n numbers for each name, and go by position. A gap counts as its column's
    median. A column is correlated by its normal scores, so that neither its skew nor a far value decides. A phrase or a
    concept is correlated by its clipped z-scores, since its long tail holds the very rows that it names.

    What does not vary is left out.
    """
    scores = np.asarray(scores, float)
    is_scored = np.isfinite(scores)
    known = scores[is_scored]
    named = {
        "column": _named_values(columns, "columns", len(scores)),
        "phrase": _named_values(phrases, "phrases", len(scores)),
        "hint": _named_values(hints, "hints", len(scores)),
        "concept": _named_values(concepts, "concepts", len(scores)),
        "word": _named_values(words, "words", len(scores)),
    }
    if not _varies(known):
        return Description(())

    candidates = []
    if image_features is not None:
        for name, correlation, fitted in fitted_views(known, np.asarray(image_features)[is_scored], views):
            values = np.zeros(len(scores))
            values[is_scored] = fitted
            candidates.append(Candidate(name, "view", correlation, values, name))
    for kind, pairs in named.items():
        transform = _clipped_z_scores if kind in ("phrase", "concept") else rank_normal_scores
        for name, values in pairs:
            if _varies(values[is_scored]):
                correlation = float(np.corrcoef(known, transform(values[is_scored]))[0, 1])
                candidates.append(Candidate(name, kind, correlation, values, name))
    return _ranked(candidates)


def _ranked(candidates: Iterable[Candidate]) -> Description:
    ranked = sorted(_with_distinct_names(candidates), key=lambda candidate: -abs(candidate.correlation))
    return Description(tuple(ranked))


def _named_values(table: Any, title: str, size: int) -> list[tuple[str, np.ndarray]]:
    """Return the name and the values (size,) of each column of the `table`, with its median in each gap."""
    if table is None:
        return []
    if isinstance(table, pd.Series) and table.name is not None:
        table = table.to_frame()
    names = column_names(table)
    if names is None and not isinstance(table, dict):
        raise ValueError(f"{title} must be a frame or a dictionary of named scores; got a {type(table).__name__}.")
    # Column by column, so that a wide frame of truth values is not copied as floats.
    if isinstance(table, dict | pd.DataFrame):
        given = [(str(name), cells) for name, cells in table.items()]
    else:
        given = [(name, table[name]) for name in names or []]

    pairs = []
    for name, cells in given:
        if isinstance(cells, pd.Series) and isinstance(cells.dtype, pd.api.extensions.ExtensionDtype):
            # Only as a frame does a nullable column give NaN for its gaps.
            cells = numeric(cells.to_frame(), title)[:, 0]
        read = numeric(cells, f"{name!r} in {title}")
        values = read if isinstance(read, np.ndarray) else read.cpu().double().numpy()
        if values.shape != (size,):
            raise ValueError(f"{name!r} in {title} must hold one number for each of {size:,} rows; got {values.shape}.")
        is_gap = np.isnan(values)
        if is_gap.all():
            continue
        if is_gap.any():
            values = np.where(is_gap, np.nanmedian(values), values)
        pairs.append((name, values))
    return pairs


def _with_distinct_names(candidates: Iterable[Candidate]) -> Iterator[Candidate]:
    """Yield the candidates, and add its kind to a name that is taken, as the word "age" may be by a column."""
    taken = set()
    for candidate in candidates:
        name = candidate.name
        while name in taken:
            name += f" ({candidate.kind})"
        taken.add(name)
        yield candidate._replace(name=name)


def _varies(values: np.ndarray) -> bool:
    return bool((values != values[:1]).any())


def _clipped_z_scores(values: np.ndarray) -> np.ndarray:
    """Return the z-scores of the `values`, after the most extreme hundredth at each end has been pulled in."""
    values = values.astype(float)
    clipped = np.clip(values, *np.quantile(values, [0.01, 0.99]))
    # A concept that marks fewer rows than that would be clipped away.
    kept = clipped if _varies(clipped) else values
    return (kept - kept.mean()) / kept.std()

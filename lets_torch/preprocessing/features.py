"""Features as they come from a user's files, and the sample of them on which they are checked."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from ..advice import readable
from ..notes import Note
from .alignment import SourceRows
from .metadata import RowMetadata

# These bound the cost of the checks, whatever the size of the pool.
MOST_SAMPLED_ROWS = 4096
MOST_SAMPLED_CELLS = 2**22
_RUN_LENGTH = 128
_FEWEST_RUNS = 4
_EDGE_COLUMNS = 16
_INNER_COLUMNS = 48
_ROWS_FOR_QUANTILES = 256

# The square of this is still finite.
_LARGEST_CELL = 1e100
# The middle nine tenths of a normal column span this many standard deviations.
_NORMAL_SPAN = 3.3
# In standard deviations. One far cell must not decide a distance, and a step this small makes no ties worth breaking.
_GREATEST_SCORE = 6.0
_NEGLIGIBLE_STEP = 1e-3


@dataclass
class Features:
    """A row of `values` for each of the user's rows, images or texts, with all else that is known of them."""

    # An array or tensor with rows on its first axis.
    values: Any
    ids: list[str] | None = None
    names: list[str] | None = None
    # The group of each row, where that is known.
    groups: np.ndarray | None = None
    thumbnails: np.ndarray | None = None
    # Columns of text for the lab's sheet, by which a person finds a row where the id alone would not do.
    identifiers: dict[str, np.ndarray] = field(default_factory=dict)
    source: SourceRows | None = None
    # What was assumed or changed in reading.
    notes: list[Note] = field(default_factory=list)
    # If rows were dropped, the positions in the source of those that remain.
    kept: np.ndarray | None = None
    metadata: RowMetadata = field(default_factory=RowMetadata)
    # For each feature, the table's column that it came from. The one-hot columns of a category share one.
    origins: list[str] | None = None
    # The number of columns in each group of them, such as the colour or the texture of images.
    views: tuple[int, ...] = ()
    # The model that made the features from images or texts.
    made_by: str | None = None
    is_imputed: bool = False
    # Where the images are: an absolute folder and, unless the ids lead to the files, each row's path within it.
    folder: Path | None = None
    image_paths: list[str] | None = None
    # The columns of text that the features are an embedding of.
    texts: dict[str, list[str]] = field(default_factory=dict)
    # Those of the hints, by their names in `metadata`, that are a model's scores for phrases.
    phrases: tuple[str, ...] = ()
    # The columns that were named for whoever labels the rows, `texts` among them. The sheet and the page show these.
    shown: dict[str, list[str]] = field(default_factory=dict)
    # A model's own outputs (n, d), if the values are more or other than these. They are kept until phrases are scored.
    embeddings: np.ndarray | None = None
    # A code for each row's volume, if the rows are slices that come without a table.
    bags: np.ndarray | None = None
    # What stood for a gap in the source, and so may in the rows that a result's model is given.
    missing_code: tuple[str, ...] = ()
    # The columns whose role `notes` warns of already.
    warned_columns: tuple[str, ...] = ()
    # The title and the number of rows of each file, frame or array that was read, before any row was dropped.
    files: list[tuple[str, int]] = field(default_factory=list)
    # Whether some of those are the parts of one table, in a folder.
    has_parts: bool = False
    # The columns that models must not see, with hints numbered after the features. None leaves it to `PreparedPool`.
    left_out: list[int] | None = None

    @property
    def width(self) -> int:
        """Return the number of values in a row."""
        return prod(self.values.shape[1:])

    def row_name(self, row: int) -> str:
        """Return a row's name in messages, by which its owner would find it."""
        if self.ids is not None:
            return f"id {self.ids[row]!r}"
        if self.kept is not None:
            return f"row {self.kept[row]}"
        return f"row {row}"

    def places_by_column(self) -> dict[str, list[int]]:
        """Return, for each named column of the user's table, its features: "site=north" came from "site"."""
        places = defaultdict(list)
        for place, name in enumerate(self.origins or self.names or []):
            places[name.partition("=")[0]].append(place)
        return places

    def vector_columns(self) -> dict[str, list[int]]:
        """Return those of `places_by_column` that came from a column of vectors: "e[0]" came from "e"."""
        names = self.names or []
        columns = self.places_by_column().items()
        return {title: places for title, places in columns if names[places[0]] == f"{title}[0]"}

    def text_places(self) -> dict[str, list[int]]:
        """Return the features that this package made from each column of `texts`. They are the last views."""
        if not (self.made_by and self.texts):
            return {}
        widths = self.views[-len(self.texts) :] or (self.width,)
        start = self.width - sum(widths)
        places = {}
        for title, width in zip(self.texts, widths, strict=False):
            places[title] = list(range(start, start + width))
            start += width
        return places

    def computed_columns(self) -> list[int]:
        """Return the features that were computed from images or texts, so that none of their cells can be a slip."""
        if self.names is None and (self.made_by or self.views):
            return list(range(self.width))
        return [place for places in self.text_places().values() for place in places]

    def with_phrases(self, phrases: Sequence[str], scores: np.ndarray) -> "Features":
        """Return the features with the `scores` (n, phrases) as further hints, each named by its phrase."""
        metadata = self.metadata.with_hints(phrases, scores)
        return replace(self, metadata=metadata, phrases=(*self.phrases, *phrases))

    def with_readable_ids(self) -> "Features":
        r"""Return the features with an escape such as \xe9 for each byte of an id that is not UTF-8.

        A file's name may hold such bytes, and neither a study nor a sheet can.
        """
        if self.ids is None or self.source is None:
            return self
        ids = list(map(readable, self.ids))
        if ids == self.ids:
            return self
        source = replace(self.source, ids=list(map(readable, self.source.ids or ())))
        return replace(self, ids=ids, source=source, image_paths=self.image_paths or self.ids)

    def of_rows(self, rows: np.ndarray) -> "Features":
        """Return the features of these rows, with all that is known of them."""
        subset = replace(
            self,
            values=self.values[rows],
            identifiers={name: cells[rows] for name, cells in self.identifiers.items()},
            texts={name: picked(cells, rows) for name, cells in self.texts.items()},
            shown={name: picked(cells, rows) for name, cells in self.shown.items()},
            metadata=self.metadata.of_rows(rows),
            kept=rows,
        )
        if self.kept is not None:
            subset.kept = self.kept[rows]
        if self.ids is not None:
            subset.ids = picked(self.ids, rows)
        for name in ("groups", "thumbnails", "embeddings", "bags"):
            array = getattr(self, name)
            if array is not None:
                setattr(subset, name, array[rows])
        return subset

    def cells(self, rows: np.ndarray | slice, columns: np.ndarray) -> np.ndarray:
        """Return these `rows` and `columns`, the latter in rising order, as finite float64 on the CPU."""
        block = self.values[rows]
        block = block.reshape(len(block), -1)
        if len(columns) < block.shape[1]:
            block = block[:, columns]
        if not isinstance(block, np.ndarray):
            block = block.detach().cpu().double().numpy()
        # `fmax` also replaces NaN, which is for the reader to report.
        bounded = np.fmax(block, -_LARGEST_CELL, dtype=np.float64, order="C")
        return np.minimum(bounded, _LARGEST_CELL, out=bounded)


def picked(items: Sequence[Any], places: Sequence[int] | np.ndarray) -> list[Any]:
    """Return the items at these places."""
    return [items[place] for place in places]


@dataclass(frozen=True, eq=False)
class Sample:
    """Some `rows` (n,) and `columns` (d,) of the features, with their `cells` (n, d) and standardised `scores`."""

    rows: np.ndarray
    columns: np.ndarray
    cells: np.ndarray
    scores: np.ndarray

    @classmethod
    def at(cls, features: Features, rows: np.ndarray, columns: np.ndarray) -> "Sample":
        """Return the sample of these rows and columns."""
        cells = features.cells(rows, columns)
        return cls(rows, columns, cells, _jittered_scores(cells))

    @classmethod
    def of(cls, features: Features) -> "Sample | None":
        """Return runs of rows from all over the pool, in columns that hold no categories; None for a tiny pool."""
        if len(features.values) < 4 or not features.width:
            return None
        affordable_rows = MOST_SAMPLED_CELLS // features.width
        fewest_rows = _FEWEST_RUNS * _RUN_LENGTH
        count = int(np.clip(affordable_rows, fewest_rows, MOST_SAMPLED_ROWS))
        runs = spread_runs(len(features.values), count, _RUN_LENGTH)
        measured = [places[0] for places in features.places_by_column().values() if len(places) == 1]
        columns = _sampled_columns(np.array(measured or range(features.width)))
        return cls.at(features, rows_in(runs), columns)

    def in_columns(self, features: Features, columns: Sequence[int]) -> "Sample":
        """Return the sample of the same rows in these other columns, or in some of them if they are many."""
        return self.at(features, self.rows, _sampled_columns(np.array(columns)))

    def with_columns(self, is_kept: np.ndarray) -> "Sample":
        """Return the sample with only the columns that `is_kept` (d,) marks."""
        if is_kept.all():
            return self
        return Sample(self.rows, self.columns[is_kept], self.cells[:, is_kept], self.scores[:, is_kept])


def spread_runs(size: int, count: int, length: int) -> list[slice]:
    """Return runs of `length` rows, about `count` rows in all, evenly spread over `size` rows.

    Runs keep neighbours together, and are quick to read from a memory map.
    """
    if size <= count:
        starts = np.arange(0, size, length)
    else:
        starts = np.linspace(0, size - length, max(1, count // length)).astype(int)
    return [slice(start, min(start + length, size)) for start in starts.tolist()]


def rows_in(runs: Sequence[slice]) -> np.ndarray:
    """Return the numbers of the rows in these runs."""
    return np.concatenate([np.arange(run.start, run.stop) for run in runs])


def _sampled_columns(columns: np.ndarray) -> np.ndarray:
    """Return all of a few columns. Of many, return those at either edge, where ids and dates are, and some others."""
    if len(columns) <= 2 * _EDGE_COLUMNS + _INNER_COLUMNS:
        return columns
    inner = np.random.default_rng(0).choice(columns[_EDGE_COLUMNS:-_EDGE_COLUMNS], _INNER_COLUMNS, replace=False)
    return np.concatenate([columns[:_EDGE_COLUMNS], np.sort(inner), columns[-_EDGE_COLUMNS:]])


def _jittered_scores(cells: np.ndarray) -> np.ndarray:
    """Return robust z-scores (n, d) as float32, each moved at random within its column's smallest step.

    Ties among discrete or rounded values then lie no closer than any other neighbours.
    """
    stride = max(1, len(cells) // _ROWS_FOR_QUANTILES)
    ordered = np.sort(cells[::stride], axis=0)
    gaps = np.diff(ordered, axis=0)
    # A constant column has an infinite step, and so scores of zero.
    steps = np.where(gaps > 0, gaps, np.inf).min(0, initial=np.inf)
    twentieth = len(ordered) // 20
    middle_span = ordered[-1 - twentieth] - ordered[twentieth]
    spreads = np.maximum(middle_span / _NORMAL_SPAN, steps)
    medians = ordered[len(ordered) // 2]
    scores = cells - medians
    scores /= spreads
    scores = scores.clip(-_GREATEST_SCORE, _GREATEST_SCORE, out=scores).astype(np.float32)
    widths = np.divide(steps, spreads, out=np.zeros_like(steps), where=np.isfinite(spreads)).astype(np.float32)
    if widths.max() >= _NEGLIGIBLE_STEP:
        jitter = np.random.default_rng(0).random(scores.shape, np.float32)
        jitter *= widths
        scores += jitter
    return scores

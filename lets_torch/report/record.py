"""The plain values from which sentences, pictures and pages are made.

The public results add their methods to `Verdict` and `StudyVerdict`, and their docstrings explain the fields.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..inference.effect import Effect
from ..preprocessing.labels import Label

if TYPE_CHECKING:
    import pandas as pd

ImageSource = Callable[[int, int], np.ndarray]
"""Given a row of the pool and the side needed, it returns uint8 (channels, height, width)."""

TileRanking = Callable[[list[int], int], list[list[int]]]
"""Given rows of the pool and a count, it returns for each the rows of its subject that scored highest."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Verdict:
    """What any test has found."""

    statistic: float
    pvalue: float
    alpha: float
    seed: int
    method: str
    reason: str | None = None
    cross_edges: float | None = None
    within_edges: tuple[float, float] | None = None
    observed: float | None = None
    null_distribution: np.ndarray | None = None
    notes: tuple[str, ...] = field(default=(), compare=False)
    reject: bool = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "reject", bool(self.pvalue <= self.alpha))

    @property
    def was_tested(self) -> bool:
        """Whether a test was possible. If all labels agree or none could be had, the p-value of 1 only stands in."""
        return self.method != "no test"

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return False
        compared = [item.name for item in fields(self) if item.compare]
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in compared)

    def __repr__(self) -> str:
        shown = [f"statistic={self.statistic:.4g}", f"pvalue={self.pvalue:.4g}", f"reject={self.reject}"]
        for name in ("labels_used", "method", "reason"):
            value = getattr(self, name, None)
            if value is not None:
                shown.append(f"{name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StudyVerdict(Verdict):
    """What a test that bought its labels has found."""

    design: str
    labels_used: int
    queried: np.ndarray
    labels: np.ndarray
    ends: np.ndarray
    trace: np.ndarray | None = None
    outcome: str = "binary"
    classes: tuple[Any, ...] = field(default=(), compare=False)
    high_label: Any = None
    adjusted_for: tuple[str, ...] = field(default=(), compare=False)
    effect: Effect | None = None
    columns: "pd.DataFrame | None" = None


@dataclass(frozen=True)
class Estimate:
    """An `estimate` for the whole pool, with its 95% `interval`. NaN stands for what is withheld."""

    estimate: float
    interval: tuple[float, float]


@dataclass(frozen=True, kw_only=True, eq=False)
class Population:
    """Estimates for the whole pool, or for one of its `strata`, each with a 95% interval.

    Attributes
    ----------
    size, unit : int, str
        How many are described, and whether each is a "row" or a "subject".
    labels_used, failed : int
        The rows of the last batch that got a label, and those that were skipped.
    label, prevalence : object, Estimate
        The class that the scores call high, and its share. None for measurements.
    shares : dict
        The share of each class.
    mean : Estimate or None
        The mean measurement.
    columns, hints : data frame
        By name: "difference", the mean in the class `label` less that in the rest, in standard deviations "sd" of the
        column; and "auc". For measurements: "correlation" and "rank_correlation". Each has a "_low" and a "_high"
        limit. The features of images are left out.
    score : Estimate
        The AUC of the result's scores, or their rank correlation, among those whose labels they were not fitted to.
    sample : data frame
        The id, label, weight, band and row of each that has a label. Band 0 holds those known before the last batch,
        with weight 1. The weights sum to `size`.
    cautions : tuple of str
        What is withheld, and which intervals need care.
    strata : dict
        A `Population` for each stratum, by name.
    """

    size: int
    unit: str
    labels_used: int
    failed: int
    label: Label | None
    prevalence: Estimate | None
    shares: dict[Label, Estimate] = field(repr=False)
    mean: Estimate | None
    columns: "pd.DataFrame" = field(repr=False)
    hints: "pd.DataFrame" = field(repr=False)
    score: Estimate
    sample: "pd.DataFrame" = field(repr=False)
    cautions: tuple[str, ...]
    strata: dict[str, "Population"] = field(default_factory=dict, repr=False)


class Entry(NamedTuple):
    """A row that was asked for, as its owner may see it.

    Its `purpose` is "test", "spare" for a spare that took no slot, or "estimate". `reason` is that of its skip, if any.
    The last four are its term in the statistic, as `Study.labels` describes them.
    """

    id: int | str
    row: int
    batch: int
    end: int
    label: Label | None
    skipped: bool
    reason: str
    purpose: str
    block: int
    weight: float
    value: float
    sought: Label | None


class PreviousTest(NamedTuple):
    """The study that a follow-up follows. `stated` is its p-value in words, and `tests` counts it and all before it."""

    name: str
    pvalue: float
    stated: str
    tests: int


@dataclass(frozen=True, kw_only=True)
class Protocol:
    """All that was fixed before the first label. A field with the name of one of a study's settings has its meaning."""

    name: str
    checksum: str
    pool_checksum: str
    created: str
    versions: dict[str, str]
    notes: list[str]

    # The test.
    design_name: str
    design: dict[str, Any]
    """The design's options, with the first budget, and the classifier as a name."""
    outcome: str
    classes: Sequence[Label]
    seed: int
    trips: str
    estimate: int
    resists_drift: bool
    is_matched: bool
    earlier_labels: int
    checked_reserve: bool
    follows: PreviousTest | None

    # The pool.
    rows: int
    width: int
    units: int
    """The subjects, or else the rows."""
    is_averaged: bool
    pooling: str
    names: list[str]
    """The features of a table, with an embedding's coordinates as one entry."""
    medium: str
    """What a row is: "images", "texts", or else "features"."""
    phrases: Sequence[str]
    metadata_names: dict[str, list[str]]
    made_by: str | None

    # What the user calls the label, and its unit. Either may be blank.
    label_name: str
    label_unit: str


@dataclass(frozen=True, kw_only=True)
class StudyRecord(Protocol):
    """All that a study's report shows: its protocol, and what came of it."""

    result: StudyVerdict
    population: Population | None
    status: dict[str, Any]
    verdict_versions: dict[str, str]
    entries: Sequence[Entry]
    corrections: list[dict[str, Any]]
    extensions: list[dict[str, Any]]
    description: "pd.DataFrame | None"
    """As from the result's `describe`, after a rejection."""
    confirming_labels: int
    dropped_rows: int

    # The pool.
    ids: Sequence[int | str]
    unit_rows: np.ndarray
    """The row of each subject that could be asked for, or else every row."""
    characteristics: list[tuple[str, np.ndarray]]
    """Strata, covariates, hints and some columns: the name of each, and its values (rows,)."""
    background: np.ndarray
    """A sample of the pool on a plane, (m, 2)."""
    texts: dict[str, list[str]]
    image: ImageSource | None
    best_tiles: TileRanking | None

    # The labelled rows, in the order of `result.queried`.
    pool_rows: list[int]
    column_names: list[str]
    values: np.ndarray
    """In the columns of these `column_names`, which are no coordinates: (n, columns)."""
    points: np.ndarray
    """On the plane of the `background`, (n, 2)."""

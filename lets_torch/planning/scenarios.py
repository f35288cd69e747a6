"""What to simulate, given a guess or a pilot and perhaps the real pool; and the same in words."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..advice import option_name
from ..options import check_count, counted, listing
from ..preprocessing.features import Features
from ..preprocessing.metadata import RowMetadata
from ..preprocessing.views import with_views
from ..report.words import joined
from ..seeds import stream
from .effect_size import EffectSize, shift_problem
from .planting import (
    Adjustment,
    LabelMix,
    LogisticLabels,
    PilotEffect,
    PlantedLabels,
    label_holders,
    logistic_chances,
    one_row_each,
)
from .trials import Draw, unpacked

SampleWithMetadata = tuple[np.ndarray, np.ndarray, dict[str, Any]]
SMALLEST_POOL = 10

# An effect is planted in this many random columns at most. It only bounds the cost.
_MOST_COLUMNS = 64
# If no column can hold the effect, those are used that come within this share of the best.
_NEARLY = 0.95
# Means that agree to this share of their size differ by rounding alone.
_ROUNDING = 1e-12


def _subject_codes(metadata: Mapping[str, Any], rows: int) -> np.ndarray:
    """Return each row's subject, numbered from 0. Without subjects, each row is its own."""
    if "subjects" not in metadata:
        return np.arange(rows)
    return np.unique(metadata["subjects"], return_inverse=True)[1]


@dataclass(frozen=True, eq=False)
class OwnRows:
    """Pools of about `size` rows, of whole subjects and without replacement: a copy would fake a difference."""

    features: np.ndarray
    metadata: Mapping[str, np.ndarray]
    size: int
    pooling: str | None = None

    def sample(self, labels: np.ndarray, rng: np.random.Generator) -> SampleWithMetadata:
        """Return one pool. `labels` has an entry for every row of `features`."""
        pooling = {"pooling": self.pooling} if self.pooling else {}
        if self.size == len(labels):
            # The very same arrays, so that trials share the work of preparing them.
            return self.features, labels, {**self.metadata, **pooling}
        subjects = _subject_codes(self.metadata, len(labels))
        count = subjects.max() + 1
        chosen = rng.choice(count, round(count * self.size / len(labels)), replace=False)
        rows = np.flatnonzero(np.isin(subjects, chosen))
        metadata = {name: values[rows] for name, values in self.metadata.items()}
        return self.features[rows], labels[rows], {**metadata, **pooling}


@dataclass(frozen=True, eq=False)
class PilotPools:
    """Rows of the pilot, with their real labels."""

    rows: OwnRows
    labels: np.ndarray

    def __call__(self, rng: np.random.Generator) -> SampleWithMetadata:
        return self.rows.sample(self.labels, rng)


@dataclass(frozen=True, eq=False)
class PlantedPools:
    """Real rows, with labels that are drawn anew for each pool. The rows are the last of those that `labels` covers."""

    rows: OwnRows
    labels: PlantedLabels | LogisticLabels

    def __call__(self, rng: np.random.Generator) -> SampleWithMetadata:
        return self.rows.sample(self.labels(rng)[-len(self.rows.features) :], rng)


@dataclass(frozen=True, eq=False)
class WithEarlier:
    """The pools of `draw`, with labels from before the study: these very ones by row, or so many at random."""

    draw: Draw
    earlier: int | Mapping[int, float]

    def __call__(self, rng: np.random.Generator) -> SampleWithMetadata:
        features, labels, metadata = unpacked(self.draw(rng))
        if isinstance(self.earlier, Mapping):
            return features, labels, metadata | {"earlier": self.earlier}
        rows = one_row_each(_subject_codes(metadata, len(labels)), rng)
        if self.earlier >= len(rows):
            raise ValueError(f"{self.earlier:,} earlier labels leave none to buy in a pool that has {len(rows):,}.")
        earlier = {row: labels[row].item() for row in rows[: self.earlier].tolist()}
        return features, labels, metadata | {"earlier": earlier}


@dataclass(frozen=True, eq=False)
class KeepingIrregular:
    """The pools of `draw`, of which no column is left out for following the covariates irregularly."""

    draw: Draw

    def __call__(self, rng: np.random.Generator) -> SampleWithMetadata:
        features, labels, metadata = unpacked(self.draw(rng))
        return features, labels, metadata | {"irregular": "keep"}


@dataclass(frozen=True, eq=False)
class WithFailures:
    """The pools of `draw`, in which each row fails with the chance `rate`, and so is skipped if it is asked for."""

    draw: Draw
    rate: float

    def __call__(self, rng: np.random.Generator) -> SampleWithMetadata:
        features, labels, metadata = unpacked(self.draw(rng))
        answers = np.array(labels, object)
        answers[rng.random(len(answers)) < self.rate] = "skip: failed"
        return features, answers, metadata


@dataclass(frozen=True, eq=False)
class Scenario:
    """`extremes` draws pools under the weakest plausible difference and under the strongest, if it is uncertain.

    If the pools come with earlier labels, `unaided` is the same scenario without those.
    """

    name: str
    size: int
    draw: Draw
    assumptions: Sequence[str]
    metadata: RowMetadata = field(default_factory=RowMetadata)
    extremes: Sequence[Draw] = ()
    unaided: "Scenario | None" = None

    def wrapped(self, wrap: Callable[[Draw], Draw]) -> "Scenario":
        """Return it with every one of its draws passed through `wrap`, such as `KeepingIrregular`."""
        extremes = list(map(wrap, self.extremes))
        unaided = self.unaided and self.unaided.wrapped(wrap)
        return replace(self, draw=wrap(self.draw), extremes=extremes, unaided=unaided)

    def after(self, earlier: int | Mapping[int, float]) -> "Scenario":
        """Return it with so many random labels from before the study, or with these very ones by row."""
        if not earlier:
            return self
        which = f"the labels of {earlier:,} random rows" if isinstance(earlier, int) else "your earlier labels"
        draw = WithEarlier(self.draw, earlier)
        extremes = [WithEarlier(extreme, earlier) for extreme in self.extremes]
        assumptions = [*self.assumptions, f"Each study starts with {which}, which do not count in its budget."]
        return replace(self, draw=draw, extremes=extremes, assumptions=assumptions, unaided=self)


def made_up_scenario(effect: EffectSize, kind: str, size: int) -> Scenario:
    """Return pools of `size` rows of normal features, of which one holds the effect."""
    features = counted(effect.dimensions, "independent normal feature")
    pools = (
        f"The pool is made up, with {size:,} rows and just {features}. A real table with more columns or fewer rows "
        f"can need several times as many labels, so give yours as {option_name('features')}."
    )
    draw = shift_problem(kind, effect.half, effect.dimensions, size, effect.share)
    return Scenario(f"shift({effect.half:g}, {effect.dimensions})", size, draw, [pools, effect.sentence(kind)])


def planted_scenario(pool: Features, effect: EffectSize, kind: str, size: int | None, seed: int) -> Scenario:
    """Return the real pool, with labels that follow one of its columns."""
    rng = stream(seed, "planting")
    values = np.reshape(pool.values, (len(pool.values), -1))
    adjustment = Adjustment(pool.metadata, len(values))
    varying = np.flatnonzero(values.min(0) < values.max(0))
    if effect.effect_column is None:
        tried = np.sort(rng.permutation(varying)[:_MOST_COLUMNS])
    else:
        tried = np.array([_place_of_column(pool, effect.effect_column)])
    scores = adjustment.columns(values[:, tried]).T
    scores = scores[scores.any(1)]
    if not len(scores):
        raise ValueError("No column varies among rows that may be compared, so none can hold an effect.")

    _, labels = shift_problem(kind, 0, 1, scores.shape[1], effect.share)(rng)
    mix = LabelMix(labels, 2 * labels - 1 if kind == "binary" else labels)
    wanted = effect.correlation(mix.responses)
    possible = np.array([mix.correlation(score) for score in scores])
    is_too_large = wanted > possible.max()
    can_hold = possible >= (_NEARLY * possible.max() if is_too_large else wanted)
    column = f"Each simulated study draws that column from {can_hold.sum():,} of yours, and the power is their average."
    if is_too_large:
        column += " None of them can hold so large an effect, so the label follows the column with hardly any noise."
    elif not can_hold.all():
        left_out = (~can_hold).sum()
        column += f" Those that cannot hold so large an effect, such as rare categories, are left out: {left_out:,}."

    rows = _own_rows(pool, size)
    planted = PlantedLabels(scores[can_hold], wanted, mix, adjustment.units.of_row)
    assumptions = [_pool_sentence(pool, rows), effect.sentence(kind)]
    if effect.effect_column is None:
        assumptions.append(column)
    elif is_too_large:
        assumptions.append("It cannot hold so large an effect, so the label follows it with hardly any noise.")
    return Scenario("your pool", rows.size, PlantedPools(rows, planted), assumptions, pool.metadata)


def logistic_scenario(pool: Features, effect: EffectSize, size: int | None) -> Scenario:
    """Return the real pool, with labels whose odds follow the named column. A subject has the mean of its rows."""
    name = str(effect.effect_column)
    place = _place_of_column(pool, name)
    unit_of = _subject_codes(label_holders(pool.metadata).arrays, len(pool.values))
    by_row = pool.cells(slice(None), np.array([place]))[:, 0]
    values = np.bincount(unit_of, by_row) / np.bincount(unit_of)
    if np.allclose(values, values[0], rtol=_ROUNDING, atol=0):
        raise ValueError(f"The column {name!r} does not vary among rows that may be compared, so it holds no effect.")

    has_two_values = len(np.unique(by_row)) == 2
    if has_two_values:
        step = np.ptp(by_row)
        meaning = f"from the lower value of {name!r} to the higher"
    else:
        step = values.std()
        meaning = f"for each standard deviation of {name!r}, which is {step:.3g}"
    share = effect.share or 0.5
    odds_ratio = effect.odds_ratio or 1
    chances = logistic_chances((values - values.mean()) / step, odds_ratio, share)

    rows = _own_rows(pool, size)
    sentence = f"One group has {100 * share:g}% of the pool. Its odds are multiplied by {odds_ratio:g} {meaning}."
    draw = PlantedPools(rows, LogisticLabels(chances, unit_of))
    return Scenario("your pool", rows.size, draw, [_pool_sentence(pool, rows), sentence], pool.metadata)


def _place_of_column(pool: Features, name: str) -> int:
    """Return the number of the feature with this name, or of the one that stands for a column with two values."""
    names = pool.names or [str(place) for place in range(pool.width)]
    if str(name) in names:
        return names.index(str(name))
    places = pool.places_by_column().get(name, [])
    if len(places) in (1, 2):
        return places[-1]
    choices = [names[place] for place in places] or names
    raise ValueError(f"{option_name('effect_column')} must be one of the features {listing(choices)}; got {name!r}.")


def pilot_problem(
    features: np.ndarray, labels: np.ndarray, size: int | None, metadata: Mapping[str, np.ndarray] | None = None
) -> PilotPools:
    """Return pools drawn from pilot data: by default two thirds of it, so that they differ from each other."""
    size = 2 * len(labels) // 3 if size is None else size
    check_count("The pool's size", size, minimum=SMALLEST_POOL)
    if size > len(labels):
        raise ValueError(
            f"The pilot has {len(labels):,} rows and cannot fill a pool of {size:,}: repeated rows would fake power."
        )
    return PilotPools(OwnRows(features, metadata or {}, size), labels)


def pilot_scenario(pilot: Features, labels: np.ndarray, effect: PilotEffect, size: int | None) -> Scenario:
    """Return pools from the pilot itself. Its real labels give the curve, and only the range rests on a model."""
    draw = pilot_problem(with_views(pilot.values, pilot.views), labels, size, pilot.metadata.arrays)
    draw = replace(draw, rows=replace(draw.rows, pooling=pilot.metadata.pooling))
    pools = (
        f"Pools of {draw.rows.size:,} rows are drawn from the pilot, and share its luck. A larger pool has rarer "
        f"rows to choose from and needs fewer labels: give yours as {option_name('features')}."
    )
    assumptions = [pools, *_range_sentences(effect)]
    return Scenario("pilot data", draw.rows.size, draw, assumptions, pilot.metadata, _extremes(draw.rows, effect))


def pool_scenario(pool: Features, effect: PilotEffect, size: int | None) -> Scenario:
    """Return the real pool, with labels that follow the pilot's score."""
    rows = _own_rows(pool, size)
    forecast = (
        f"The labels come in the same shares as those that you gave, and have a correlation of "
        f"{effect.labels.correlation:.2f} with the score. Cross-validation tends to understate it."
    )
    assumptions = [_pool_sentence(pool, rows), *_range_sentences(effect, forecast)]
    draw = PlantedPools(rows, effect.labels)
    return Scenario("your pool", rows.size, draw, assumptions, pool.metadata, _extremes(rows, effect))


def _own_rows(pool: Features, size: int | None) -> OwnRows:
    """Return the whole pool or, with a `size`, random parts of it."""
    available = len(pool.values)
    if size is not None and size > available:
        raise ValueError(f"There are {available:,} rows, which cannot fill a pool of {size:,}.")
    return OwnRows(with_views(pool.values, pool.views), pool.metadata.arrays, size or available, pool.metadata.pooling)


def _extremes(rows: OwnRows, effect: PilotEffect) -> list[Draw]:
    return [PlantedPools(rows, replace(effect.labels, correlation=end)) for end in (effect.weak, effect.strong)]


def _pool_sentence(pool: Features, rows: OwnRows) -> str:
    metadata = pool.metadata.arrays
    counts = [counted(len(pool.values), "row"), counted(pool.values[0].size, "feature")]
    counts += [f"{len(np.unique(metadata[name])):,} {name}" for name in ("subjects", "strata") if name in metadata]
    part = "" if rows.size == len(pool.values) else f"{rows.size:,} random rows of "
    sentence = f"The pool is {part}your own, with {joined(counts)}."
    adjusted_for = [name for name in ["strata", "covariates"] if name in metadata]
    if adjusted_for:
        sentence += f" The effect is measured among rows with the same {joined(adjusted_for)}."
    return sentence


def _range_sentences(effect: PilotEffect, *forecast: str) -> list[str]:
    doubt = " These labels leave open that there is no difference at all." if effect.may_be_null else ""
    return [
        f"A model of {effect.count:,} labels gives a score, whose cross-validated correlation with the label is "
        f"{effect.measured:.2f}.",
        *forecast,
        f"The range covers correlations from {effect.weak:.2f} to {effect.strong:.2f}, and more labels would narrow "
        f"it. Go by the range.{doubt}",
    ]

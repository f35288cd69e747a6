"""The last batch of a study, which is a sample with known probabilities, and the estimates that it gives.

A unit is a subject, or else a row. The estimates need NumPy and pandas alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from ..advice import setting
from ..inference.intervals import has_long_tail
from ..inference.survey import FEWEST_OF_A_CLASS, Estimates, Survey, band_weights, draw_bands
from ..options import check_count
from ..preprocessing.features import Features
from ..preprocessing.labels import Label, label_array, measurement, ordered_classes
from ..preprocessing.named_columns import NamedColumns, embedding_columns, named_columns, named_hints
from ..report.record import Estimate, Population
from ..seeds import stream
from .findings import is_beyond_a_limit, last_class
from .ids import source_positions
from .ledger import Ledger

if TYPE_CHECKING:
    import pandas as pd

    from ..designs.selection import Selector

# Columns are worked on in groups of about this many values, so that memory does not grow with their number.
_VALUES_AT_ONCE = 2**22
# A variance needs two neighbouring bands.
FEWEST_TO_ESTIMATE = 2


def checked_estimate(count: int, rows_left: int) -> int:
    """Return the size of a batch that estimates, or refuse one that is too small or more than the `rows_left`."""
    check_count("estimate", count, minimum=FEWEST_TO_ESTIMATE)
    if count > rows_left:
        raise ValueError(
            f"{setting('estimate', count)} is more than the {rows_left:,} labels that the pool can give beside those "
            "of the test."
        )
    return int(count)


def issue_estimating_batch(ledger: Ledger, selector: "Selector", count: int) -> np.ndarray:
    """Add a last batch of `count` rows to a ledger whose test is done, and return the score (rows,) behind it."""
    scores = selector.final_scores(ledger.history(), last_class(ledger))
    draw_by_scores(ledger, selector, scores, count, stream(selector.seed, "estimate"))
    return scores


def draw_by_scores(
    ledger: Ledger, selector: "Selector", scores: np.ndarray, count: int, rng: np.random.Generator
) -> None:
    """Issue one random row from each of `count` bands.

    The units without a label are sorted by stratum and by their `scores` (rows,), and cut into those bands. If skips
    have left fewer than `count` units, all of them are asked for.
    """
    units = selector.units
    is_known = np.zeros(len(units.rows), bool)
    is_known[units.of_row[list(ledger.bought())]] = True
    was_asked = np.zeros(len(units.rows), bool)
    was_asked[units.of_row[[query.row for query in ledger.queries]]] = True

    unknown = np.flatnonzero(~is_known)
    rows = units.rows[unknown]
    strata = _row_strata(selector.prepared.features)[rows]
    order = np.lexsort((rng.random(len(rows)), scores[rows], strata))
    can_be_drawn = ~was_asked[unknown[order]]
    places, sizes = draw_bands(can_be_drawn, min(count, int(can_be_drawn.sum())), rng)
    ledger.issue_estimating_batch(rows[order][places], sizes, rng)


def _row_strata(features: Features) -> np.ndarray:
    strata = features.metadata.strata
    return np.zeros(len(features.values), np.int64) if strata is None else strata


@dataclass(frozen=True, eq=False)
class PopulationSource:
    """All that the estimates rest on: a `ledger` whose last batch is in, and the `scores` (rows,) behind its bands.

    `ids` names each row. `unit_of_row` (rows,) and `unit_rows` (units,) are as in `Units`.
    """

    ledger: Ledger
    features: Features
    scores: np.ndarray
    ids: Sequence[int | str]
    unit_of_row: np.ndarray
    unit_rows: np.ndarray

    def population(self) -> Population:
        """Return the estimates for the whole pool, with those of each stratum."""
        whole = self._estimates(np.ones(len(self.unit_rows), bool))
        metadata = self.features.metadata
        if metadata.strata is None:
            return whole
        strata = {}
        unit_strata = metadata.strata[self.unit_rows]
        for code in np.unique(unit_strata).tolist():
            first_id = self.ids[int(np.argmax(metadata.strata == code))]
            # Earlier releases stored no names of strata.
            name = metadata.stratum_names[code] if metadata.stratum_names else f"that of id {first_id}"
            strata[name] = self._estimates(unit_strata == code)
        return replace(whole, strata=strata)

    @cached_property
    def _sample(self) -> "pd.DataFrame":
        """Each labelled unit's row, label, weight and band, by unit. The known ones come first, with band 0."""
        import pandas as pd

        batch = sorted(self.ledger.estimating_batch, key=lambda query: query.slot)
        has_label = np.array([query.label is not None for query in batch], bool)
        sampled = [query for query in batch if query.label is not None]
        sizes = np.array([query.band_size for query in batch], np.int64)
        sampled_rows = {query.row for query in sampled}
        known = {row: label for row, label in self.ledger.bought().items() if row not in sampled_rows}
        rows = np.array([*known, *(query.row for query in sampled)], np.int64)
        labels: list[Any] = [*known.values(), *(query.label for query in sampled)]
        columns = {
            "id": label_array([self.ids[row] for row in rows.tolist()]),
            "label": label_array(labels),
            "weight": np.concatenate([np.ones(len(known)), band_weights(sizes, has_label)]),
            "band": np.array([0] * len(known) + [query.slot + 1 for query in sampled], np.int64),
            "row": source_positions(self.features)[rows],
        }
        sample = pd.DataFrame(columns, index=self.unit_of_row[rows])
        # Earlier labels may hold several rows of one subject, of which the first counts.
        return sample[~sample.index.duplicated()]

    @cached_property
    def _classes(self) -> list[Label]:
        if self.ledger.design.label_kind == "numeric":
            return []
        return ordered_classes(self.ledger.bought().values(), self.ledger.fixed_classes)

    @cached_property
    def _high_class(self) -> Label | None:
        """The class that the scores call high. If the test saw a single class, they are zero, and it is the last."""
        in_test = {*self.ledger.earlier.values(), *(query.label for query in self.ledger.labelled)}
        classes = self._classes
        if len(in_test) > 1:
            classes = [label for label in classes if label in in_test]
        return classes[-1] if classes else None

    @cached_property
    def _surveys(self) -> dict[Label | None, Survey]:
        """By class, the survey of the whole pool with ones for that class. That of measurements is under None."""
        units = self._sample.index.to_numpy()
        labels = self._sample["label"].tolist()
        is_new = self._sample["band"].to_numpy() > 0
        weights = self._sample["weight"].to_numpy()[is_new]
        is_known = np.zeros(len(self.unit_rows), bool)
        is_known[units[~is_new]] = True
        surveys: dict[Label | None, Survey] = {}
        classes: Sequence[Label | None] = self._classes
        for sought in classes or [None]:
            values = np.full(len(is_known), np.nan)
            values[units] = [measurement(label) if sought is None else label == sought for label in labels]
            surveys[sought] = Survey(values, is_known, units[is_new], weights)
        return surveys

    def _estimates(self, is_member: np.ndarray) -> Population:
        """Return the estimates for the units for which `is_member` (units,) is true."""
        surveys = {sought: survey.within(is_member) for sought, survey in self._surveys.items()}
        survey = surveys[self._high_class]
        shares = {label: _estimate(surveys[label].prevalence()) for label in self._classes}
        is_numeric = self.ledger.design.label_kind == "numeric"

        # The score was fitted to the known labels, which would flatter it.
        unseen = survey.within(~survey.known)
        scores = self.scores[self.unit_rows[is_member][~survey.known]].astype(float)[:, None]
        of_score = unseen.rank_correlations(scores) if is_numeric else unseen.aucs(scores)

        sample = self._sample[is_member[self._sample.index]].reset_index(drop=True)
        sample["weight"] = np.concatenate([np.ones(len(sample) - len(survey.weights)), survey.weights])
        asked_units = self.unit_of_row[[query.row for query in self.ledger.estimating_batch]]
        failed = int(is_member[asked_units].sum()) - len(survey.sampled)
        positions = sorted(set(range(self.features.width)) - set(embedding_columns(self.features)))
        columns = named_columns(self.features, positions)
        return Population(
            size=survey.size,
            unit="row" if self.features.metadata.subjects is None else "subject",
            labels_used=len(survey.sampled),
            failed=failed,
            label=self._high_class,
            prevalence=None if self._high_class is None else shares[self._high_class],
            shares=shares,
            mean=_estimate(survey.mean()) if is_numeric else None,
            score=_estimate(of_score),
            columns=self._table(survey, columns, is_member),
            hints=self._table(survey, named_hints(self.features.metadata), is_member),
            sample=sample,
            cautions=tuple(self._cautions(survey, sample["label"].tolist(), failed)),
        )

    def _table(self, survey: Survey, columns: NamedColumns, is_member: np.ndarray) -> "pd.DataFrame":
        """Return a row of estimates for each of the `columns`. A subject's value is the mean of all its rows."""
        import pandas as pd

        estimators = {"difference": survey.differences, "auc": survey.aucs}
        if self.ledger.design.label_kind == "numeric":
            estimators = {"correlation": survey.correlations, "rank_correlation": survey.rank_correlations}
        headings = [name + ending for name in estimators for ending in ("", "_low", "_high")] + ["sd"]

        names = []
        blocks = [np.zeros((0, len(headings)))]
        width = max(1, _VALUES_AT_ONCE // len(self.unit_of_row))
        while group := list(islice(columns, width)):
            names += [name for name, _ in group]
            values = np.column_stack([self._unit_means(column)[is_member] for _, column in group])
            found = [part for estimator in estimators.values() for part in estimator(values)]
            blocks.append(np.column_stack([*found, values.std(0)]))
        return pd.DataFrame(np.concatenate(blocks), pd.Index(names, name="column"), headings)

    def _unit_means(self, column: np.ndarray) -> np.ndarray:
        if len(column) == len(self.unit_rows):
            return column[self.unit_rows]
        # Measured from one of its rows, a subject whose rows agree has exactly their value, so ties stay ties.
        own = column[self.unit_rows]
        return own + np.bincount(self.unit_of_row, column - own[self.unit_of_row]) / np.bincount(self.unit_of_row)

    def _cautions(self, survey: Survey, labels: list[Label], failed: int) -> list[str]:
        """Return what is withheld, and what an interval assumes beyond the random draw."""
        if not survey.can_estimate:
            return ["There are no estimates, since the last batch gave fewer than two labels here."]
        cautions = []
        asked = len(survey.sampled) + failed
        if failed:
            caution = (
                f"No label could be had for {failed:,} of the {asked:,} rows of the last batch. The intervals assume "
                "that failing has nothing to do with the label among rows with like scores."
            )
            if self._classes:
                caution += f" If it has, a share may be off by up to {100 * failed / asked:.1f} percentage points more."
            cautions.append(caution)
        if survey.is_census:
            return cautions

        sample = survey.values[survey.sampled]
        if self._classes:
            if survey.has_rare_class:
                cautions.append(
                    f"Differences and AUCs are withheld, since a class has fewer than {FEWEST_OF_A_CLASS} labels in "
                    "the last batch."
                )
        elif not np.ptp(sample):
            cautions.append("There are no intervals, since the measurements of the last batch all agree.")
        elif any(map(is_beyond_a_limit, labels)):
            cautions.append(f"{_ONLY_RANKS} readings beyond a limit count as the limit itself.")
        elif has_long_tail(sample):
            cautions.append(f"{_ONLY_RANKS} the measurements have a long tail, and a few rare values decide a mean.")
        return cautions


_ONLY_RANKS = "Of these intervals, only those for rank correlations can be trusted, since"


def _estimate(found: Estimates) -> Estimate:
    """Return the estimates of a single quantity as plain numbers."""
    value, low, high = (np.asarray(part).item() for part in found)
    return Estimate(value, (low, high))

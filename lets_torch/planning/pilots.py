"""Read the labelled rows and the pool on which a plan rests."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..advice import Undecided, option_name, setting
from ..arrays import to_tensor
from ..designs.design import Design
from ..designs.prepared_pool import PreparedPool
from ..designs.units import find_units
from ..devices import CPU, Device
from ..diagnostics.covariate_checks import left_out_warnings
from ..diagnostics.diagnose import diagnose
from ..encoder import Encoder
from ..feedback import SILENT, Feedback
from ..io.images.sources import is_image_source
from ..io.read_options import ReadOptions
from ..io.tables.cells import doubtful_number, read_numbers, split_bound
from ..notes import Note, raise_warnings, warn
from ..options import check_count
from ..preprocessing.alignment import SourceRows, index_of
from ..preprocessing.features import Features
from ..preprocessing.labels import Label, as_list, label_fault, label_from_text, measurement, measurement_from_text
from ..preprocessing.metadata import GivenMetadata
from ..preprocessing.outliers import outlier_warnings
from ..preprocessing.pipeline import is_table, read_features, two_groups
from ..preprocessing.pool import Pool
from ..report.words import reading_notes
from ..study.ids import ids_as_text, source_ids, source_positions
from ..study.label_sheets import read_earlier
from ..study.start import checked_earlier
from ..vision.model_choice import ImageOptions, ModelOptions
from .effect_size import EffectSize
from .planting import PilotEffect, pilot_effect
from .scenarios import (
    SMALLEST_POOL,
    Scenario,
    logistic_scenario,
    made_up_scenario,
    pilot_scenario,
    planted_scenario,
    pool_scenario,
)

# A column with more values than this holds measurements or ids.
_MOST_GROUPS = 20
_USUAL_POOL_SIZE = 2000

Earlier = int | Path | Mapping[int, Label]
"""A number of random labels, or real ones: in a sheet or study, or by position."""


@dataclass(frozen=True)
class PilotReader:
    """`column` holds the pilot's labels, unless the pilot is a pair of features and labels. They suit the `design`."""

    column: str | None
    groups: Sequence[str] | None
    design: Design
    reading: ReadOptions
    given: GivenMetadata
    seed: int = 0
    device: Device = None
    feedback: Feedback = SILENT
    images: ModelOptions = field(default_factory=ModelOptions)

    def scenario(self, effect: EffectSize, pilot: Any, pool: Any, earlier: Earlier, size: int | None) -> Scenario:
        """Return what to simulate, from a guessed `effect` or from labels, with or without the user's `pool`."""
        self._check_arguments(effect, pilot, pool, earlier, size)
        if pool is not None and effect.is_given:
            return self._pool_and_guess(pool, effect, earlier, size)
        if pool is not None and pilot is not None:
            return self._pilot_and_pool(pilot, pool, earlier, size)
        if not isinstance(earlier, int):
            return self._partly_labelled_pool(pool, earlier, size)
        if pilot is not None:
            return self._pilot_alone(pilot, earlier, size)
        return made_up_scenario(effect, self.design.label_kind, size or _USUAL_POOL_SIZE).after(earlier)

    def _check_arguments(self, effect: EffectSize, pilot: Any, pool: Any, earlier: Earlier, size: int | None) -> None:
        """Refuse arguments that do not go together, before any file is read."""
        names = ("effect_size", "shift", "pilot", "group_column", "features", "earlier")
        guess, shift, labelled, column, features, before = map(option_name, names)
        has_pool = pool is not None
        has_pilot = pilot is not None
        has_earlier_labels = isinstance(earlier, Path) or hasattr(earlier, "items")
        has_model = self.images.model is not None or self.images.weights or self.images.size
        pilot_is_table = has_pilot and not isinstance(pilot, tuple)

        if size is not None:
            check_count("The pool's size", size, minimum=SMALLEST_POOL)
        if not has_earlier_labels:
            check_count(before, earlier, minimum=0)
        effect.check(self.design.label_kind)
        if effect.effect_column is not None and not (has_pool and effect.is_given):
            raise ValueError(
                f"{option_name('effect_column')} names the column that holds a guessed effect, so it needs {features} "
                f"and {guess}."
            )
        if has_model and (has_pilot or not has_pool):
            raise ValueError(
                f"{option_name('model')} describes the images or texts of {features}. It needs {features}, and cannot "
                "be used with a pilot."
            )
        if has_pilot and (self.reading.text_column or self.given.phrases):
            raise ValueError(
                f"Texts and phrases cannot be used with a pilot. Give the pool as {features}, and the pilot's labels "
                f"as {before}."
            )
        if effect.is_given and has_pilot:
            raise ValueError(
                f"Give either {labelled}, from which the effect is estimated, or a guess at the effect as {guess} or "
                f"{shift}, but not both."
            )
        if pilot_is_table != bool(self.column):
            pair = "" if isinstance(pilot, Path | None) else " Or give a pair of features and labels, and no column."
            raise ValueError(f"{labelled} and {column} go together.{pair}")
        if self.groups and not pilot_is_table:
            raise ValueError(f"{option_name('groups')} picks among the groups in the {column} of a {labelled}.")
        if has_pool and effect.is_given and effect.dimensions != EffectSize.dimensions:
            raise ValueError(f"{option_name('dimensions')} is for a made-up pool, and {features} has its own columns.")
        if has_earlier_labels and not has_pool:
            got = repr(str(earlier)) if isinstance(earlier, Path) else "the labels of rows"
            raise ValueError(f"{before} is a number of labels or, with {features}, the labels themselves; got {got}.")
        has_evidence = effect.is_given or has_pilot or has_earlier_labels
        if has_pool and not has_evidence:
            raise ValueError(
                f"{features} needs a guess or some labels: {guess}, {labelled}, or real labels as {before}."
            )
        if not has_evidence:
            raise ValueError(
                f"Say how large the difference is with {guess} (or {shift}), or give labelled rows as {labelled} "
                f"with {column}. If you have your pool, also give it as {features}."
            )
        for role, value in vars(self.given).items():
            if value is not None and not (has_pool or has_pilot):
                raise ValueError(f"{option_name(role)} needs a table: give your pool as {features}.")

    def _pilot_alone(self, source: Any, earlier: int, size: int | None) -> Scenario:
        pilot, labels = self.pilot(source)
        self._caution(pilot)
        effect = self._effect(pilot, np.arange(len(labels)), labels)
        return pilot_scenario(pilot, labels, effect, size).after(earlier)

    def _pilot_and_pool(self, source: Any, pool_source: Any, earlier: Earlier, size: int | None) -> Scenario:
        if is_image_source(pool_source):
            raise ValueError(f"A pilot's table cannot describe images. Give its labels as {option_name('earlier')}.")
        for role, value in vars(self.given).items():
            if not isinstance(value, str | list | tuple | None):
                raise ValueError(f"With a pilot and a pool, {role} must name columns that both of them have.")
        pilot_source = source[0] if isinstance(source, tuple) else source
        if is_table(pilot_source) and is_table(pool_source):
            table = self._both_tables(pilot_source, pool_source)
            columns = list(dict.fromkeys(table.origins or []))
            alike = replace(self, reading=replace(self.reading, columns=columns, exclude=()))
            pilot, labels = alike.pilot(source)
            pool = self._read(pool_source, alike.reading)
            rows = source_positions(table).searchsorted(source_positions(pilot))
        else:
            pilot, labels = self.pilot(source)
            pool = self._read(pool_source, ReadOptions(missing=self.reading.missing, irregular=self.reading.irregular))
            table = _stacked_by_position(pilot, pool)
            rows = np.arange(len(labels))
            self.feedback.say("An array has no names, so the pool's columns are taken to be the pilot's, in order.")
        self._caution(pilot, "In the pilot: ")
        self._caution(pool)
        # The pilot may hold the same labels as a sheet, and they must not count twice as evidence.
        return pool_scenario(pool, self._effect(table, rows, labels), size).after(self._count(earlier, pool))

    def _partly_labelled_pool(self, source: Any, earlier: Path | Mapping[int, Label], size: int | None) -> Scenario:
        if size is not None:
            raise ValueError(f"{option_name('pool_size')} would lose rows that were labelled earlier. Leave it out.")
        pool = self._pool(source)
        labels = self._earlier(earlier, pool)
        effect = self._effect(pool, np.array(list(labels), np.int64), np.array(list(labels.values())))
        return pool_scenario(pool, effect, None).after(labels)

    def _pool_and_guess(self, source: Any, effect: EffectSize, earlier: Earlier, size: int | None) -> Scenario:
        pool = self._pool(source)
        if effect.odds_ratio is None:
            scenario = planted_scenario(pool, effect, self.design.label_kind, size, self.seed)
        else:
            scenario = logistic_scenario(pool, effect, size)
        # Real labels would not follow the planted effect.
        return scenario.after(self._count(earlier, pool))

    def pilot(self, source: Any) -> tuple[Features, np.ndarray]:
        """Return the pilot, and its labels as codes from 0 or as measurements."""
        if isinstance(source, tuple):
            return self._pair(source)
        column = str(self.column)
        kind = self.design.label_kind
        if self.groups and kind != "binary":
            both = f"{option_name('groups')} picks two groups, and {setting('outcome', kind)} uses every label"
            raise ValueError(f"{both}. Leave one out.")
        pick = (self.groups or ()) if kind == "binary" else None
        try:
            pilot = self._read(source, self.reading, group_column=column, pick=pick)
        except Undecided as error:
            if "groups" in error.settings:
                self.feedback.say(f"To use every value of {column!r}, give {_other_outcomes()}.")
            raise
        if kind == "binary":
            return pilot, two_groups(pilot, column)[0]
        cells, places = np.unique(np.asarray(pilot.groups, str), return_inverse=True)
        if kind == "numeric":
            title = str(source) if isinstance(source, Path) else "pilot"
            return pilot, np.array(_measurements(cells.tolist(), title, column, self.reading.decimal))[places]
        return pilot, np.array(_group_codes(cells.tolist(), f"Column {column!r}"))[places]

    def _pair(self, pair: tuple[Any, ...]) -> tuple[Features, np.ndarray]:
        if len(pair) != 2:
            raise ValueError(f"A pilot is a table, or a pair of features and labels; this tuple has {len(pair)} items.")
        pilot = self._read(pair[0], self.reading)
        labels = as_list(pair[1])
        rows = pilot.source or SourceRows(len(pilot.values))
        index = index_of(pair[1])
        if len(labels) != rows.size:
            raise ValueError(f"The pilot has {rows.size:,} rows of features and {len(labels):,} labels.")
        notes: list[Note] = []
        order = None if index is None else rows.order_of(index, "the pilot's labels", notes)
        raise_warnings(notes)
        if order is not None:
            labels = [labels[place] for place in order]
        kept = {row: labels[row] for row in source_positions(pilot).tolist()}
        return pilot, np.array(self._codes(kept, "The pilot"))

    def _read(self, source: Any, reading: ReadOptions, **options: Any) -> Features:
        return self._announced(read_features([source], reading, given=self.given, **options))

    def _announced(self, features: Features) -> Features:
        self.feedback.say(*reading_notes(features))
        if isinstance(features.values, torch.Tensor):
            # Other processes get a copy of the pool, and each trial moves its own to the device.
            features.values = to_tensor(features.values, CPU).numpy()
        return features

    def _pool(self, source: Any) -> Features:
        options = ImageOptions(**vars(self.images))
        encoder = Encoder(options, self.seed, self.device, self.feedback, phrases=self.given.phrases)
        pool = self._announced(encoder.read([source], self.reading, self.given))
        self._caution(pool)
        return pool

    def _both_tables(self, pilot: Any, pool: Any) -> Features:
        """Return the two tables one above the other, so that columns, categories and strata mean the same in both."""
        reading = replace(self.reading, exclude=[*self.reading.exclude, *filter(None, [self.column])])
        table = read_features([pilot, pool], reading, given=self.given)
        if table.metadata.subjects is None:
            return table
        # Both files may number their subjects from 1.
        subjects = 2 * table.metadata.subjects + np.asarray(table.groups)
        return replace(table, metadata=replace(table.metadata, subjects=subjects))

    def _count(self, earlier: Earlier, pool: Features) -> int:
        return earlier if isinstance(earlier, int) else len(self._earlier(earlier, pool))

    def _earlier(self, earlier: Path | Mapping[int, Label], pool: Features) -> dict[int, float]:
        """Return the earlier labels by row, as codes from 0 or as measurements."""
        if not isinstance(earlier, Path):
            by_row = checked_earlier(earlier, pool, self.design)
            return dict(zip(by_row, self._codes(by_row, "earlier"), strict=True))
        row_of = {name: row for row, name in enumerate(ids_as_text(pool))}
        labels = read_earlier(earlier, pool, [], self.design.label_kind, self.feedback)
        dropped = set(source_ids(pool)) - row_of.keys()
        labels = {name: label for name, label in labels.items() if str(name) not in dropped}
        for name in labels:
            if str(name) not in row_of:
                raise ValueError(f"{earlier}: the id {name!r} is not in the pool.")
        return dict(zip([row_of[str(name)] for name in labels], self._codes(labels, str(earlier)), strict=True))

    def _codes(self, labels: Mapping[Any, Label], title: str) -> Sequence[float]:
        kind = self.design.label_kind
        for name, label in labels.items():
            fault = label_fault(label, kind)
            if fault:
                raise ValueError(f"{title}: the label of {name!r} {fault}.")
        if kind == "numeric":
            return list(map(measurement, labels.values()))
        codes = _group_codes(list(map(str, labels.values())), title)
        if kind == "binary" and len(set(codes)) > 2:
            raise ValueError(f"{title} holds {len(set(codes))} classes. Use {_other_outcomes()}.")
        return codes

    def _effect(self, table: Features, rows: np.ndarray, labels: np.ndarray) -> PilotEffect:
        return pilot_effect(table, rows, labels, self.design.label_kind, self.seed, self.device)

    def _caution(self, features: Features, where: str = "") -> None:
        """Raise the warnings that `start` would."""
        rows = Pool(features.values, self.seed, device=self.device)
        pool = PreparedPool(features, rows, find_units(features.metadata, rows.size, rows.seed))
        outliers = outlier_warnings(rows.outliers, rows.rows, features)
        for caution in [*outliers, *diagnose(features), *left_out_warnings(features, pool.left_out)]:
            warn(where + caution.text)


def _other_outcomes() -> str:
    return f"{setting('outcome', 'groups')} or {setting('outcome', 'numeric')}"


def _stacked_by_position(pilot: Features, pool: Features) -> Features:
    above = np.reshape(pilot.values, (len(pilot.values), -1))
    below = np.reshape(pool.values, (len(pool.values), -1))
    if above.shape[1] != below.shape[1]:
        raise ValueError(f"The pilot has {above.shape[1]:,} features, and the pool has {below.shape[1]:,}.")
    return Features(np.vstack([above, below]), views=pool.views)


def _group_codes(cells: list[str], source: str) -> list[int]:
    names: list[Any] = []
    codes = []
    for cell in cells:
        codes.append(names.index(label_from_text(cell, names)))
        if len(names) > _MOST_GROUPS:
            raise ValueError(
                f"{source} holds more than {_MOST_GROUPS} groups. Merge some or, if they are measurements, "
                f"use {setting('outcome', 'numeric')}."
            )
    return codes


def _measurements(cells: list[str], title: str, column: str, decimal: str | None) -> list[float]:
    numbers = read_numbers([split_bound(cell)[1] for cell in cells], decimal, None)
    values = []
    for cell in cells:
        fault = f"{title}: {cell!r} in column {column!r} is neither a number nor a limit such as <0.5."
        label = measurement_from_text(cell, numbers, fault)
        if label is None:
            raise doubtful_number(title, cell, column)
        values.append(measurement(label))
    return values

"""A study's folder as objects: its settings, its ledger, its verdict, and its own copy of the pool.

Only `selector` and `chooser` load torch, so a study's bookkeeping needs no more than SQLite and NumPy.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..designs.design import Design
from ..inference.significance import HypothesisTestResult
from ..preprocessing.alignment import SourceRows
from ..preprocessing.features import Features, picked
from ..preprocessing.labels import Label
from ..preprocessing.metadata import RowMetadata
from ..report.record import Entry, Population
from . import legacy, store
from .findings import shown_ends
from .ledger import Ledger
from .population import PopulationSource, issue_estimating_batch
from .settings import Settings, decode_design, decode_test_result, encode_test_result, software_versions
from .terms import Term, terms_of

if TYPE_CHECKING:
    from ..designs.prepared_pool import PreparedPool
    from ..designs.selection import Selector
    from ..designs.units import Units
    from ..devices import Device
    from ..io.images.display import ImageFolder

UNIT_ARRAYS = ("rows", "of_row", "counted", "strata", "state")
"""The fields of `Units` that are stored, each as the array "unit_" and its name."""


class StudyFolder:
    """What is stored at `path`, as objects. `Study` acts on it, and the command and the labelling page look into it.

    `rules` is the design with "kernel" standing in for its classifier. The bookkeeping is the same for any classifier,
    and a stored one may no longer load. Models run on `device`.
    """

    def __init__(self, path: str | Path, device: "Device" = None) -> None:
        self.path = Path(path).absolute()
        self.device = device
        with store.transaction(self.path) as records:
            stored = records.settings()
            self.settings = Settings.from_stored(stored)
            budget = self._present_budget(records)
        self.rules = decode_design(self.settings.design, classifier="kernel", budget=budget)
        self._checksums: dict[str, str] = stored["sha256"]

    def _present_budget(self, records: store.Records) -> int:
        """Return the budget of the latest extension, or else the one with which the study began."""
        extensions = records.extensions()
        if extensions:
            return extensions[-1]["budget"]
        return self.settings.first_budget

    def design(self, budget: int) -> Design:
        """Return the design with its own classifier, and with this `budget`."""
        try:
            return decode_design(self.settings.design, budget=budget)
        except ValueError as error:
            release = self.settings.versions["scikit-learn"]
            raise ValueError(
                f"{error} To choose new rows, install scikit-learn {release}, with which the study began. Its labels "
                "are safe and can be read."
            ) from error

    # The labels

    @contextmanager
    def ledger(self, *, write: bool = False) -> Iterator[tuple[Ledger, store.Records]]:
        """Yield the ledger and the records of one transaction. With `write`, the ledger is saved at its end."""
        with store.transaction(self.path, write=write) as records:
            # The study may have been extended since it was opened.
            budget = self._present_budget(records)
            if budget != self.rules.budget:
                self.rules = replace(self.rules, budget=budget)
            ledger = Ledger(
                self.rules,
                self.settings.layout,
                queries=records.queries(),
                earlier=self.settings.earlier,
                fixed_classes=self.settings.classes,
                describe=lambda row: f"id {records.id_of(row)!r}",
                last_class_is_high=self.settings.last_class_is_high,
                estimate=self.settings.estimate,
            )
            yield ledger, records
            if write:
                records.save(ledger.queries)

    def ask(self, ledger: Ledger, records: store.Records) -> list[int]:
        """Issue whatever rows are due, and return all that await a label."""
        if not records.has_verdict():
            ledger.ask(lambda: self.chooser)
        if ledger.is_estimating and not ledger.pending:
            self.begin_estimating(ledger, records, ledger.estimate)
        return [query.row for query in ledger.pending]

    def begin_estimating(self, ledger: Ledger, records: store.Records, count: int) -> None:
        """Store the verdict of a test that is done, so that nothing can change it, and issue the last batch."""
        self.verdict(ledger, records, store_if_final=True)
        records.freeze_scores(issue_estimating_batch(ledger, self.chooser, count))

    def verdict(self, ledger: Ledger, records: store.Records, *, store_if_final: bool) -> HypothesisTestResult:
        """Return the stored verdict, or else that of the labels so far."""
        if records.has_verdict():
            return decode_test_result(records.get("verdict"))
        if not ledger.has_result:
            raise ValueError(
                f"There is no result yet: {len(ledger.labelled)} of {ledger.design.budget} labels are in. "
                "Go on with ask and tell."
            )
        test_result = legacy.verdict_across_rounds(ledger, lambda: self.selector)
        if test_result is None:
            test_result = ledger.test_result(lambda: self.selector)
        if store_if_final and ledger.done:
            records.set("verdict", encode_test_result(test_result))
            records.set("verdict versions", software_versions())
        return test_result

    def population(self, ledger: Ledger) -> Population:
        """Return the estimates for the whole pool, from a ledger whose last batch is in."""
        with store.transaction(self.path) as records:
            scores = records.frozen_scores()
            ids = records.ids()
        unit_of_row = np.arange(self.settings.rows)
        unit_rows = unit_of_row
        if self.has_array("unit_rows"):
            unit_of_row = np.array(self.array("unit_of_row"))
            unit_rows = np.array(self.array("unit_rows"))
        return PopulationSource(ledger, self.features, scores, ids, unit_of_row, unit_rows).population()

    def is_judged(self, ledger: Ledger, records: store.Records) -> bool:
        """Return whether a verdict rests on the latest batch. One that an extension set aside has still been seen."""
        if ledger.estimating_batch:
            return False
        if records.has_verdict():
            return True
        budget = self.settings.first_budget
        judged_labels = 0
        for extension in records.extensions():
            if extension["verdict"]:
                judged_labels = budget
            budget = extension["budget"]
        return not ledger.batch_is_open and 0 < len(ledger.labelled) <= judged_labels

    def entries(self) -> list[Entry]:
        """Return every row that was asked for, in order, as the study's owner may see it."""
        with self.ledger() as (ledger, records):
            queries = ledger.assigned
            is_final = records.has_verdict()
            ends = shown_ends(ledger, queries, is_final=is_final).tolist()
            terms = terms_of(ledger, is_final=is_final)
            batch_numbers = ledger.batch_numbers
            entries = []
            for query, end in zip(queries, ends, strict=True):
                term = terms.get(query.row, Term())
                entry = Entry(
                    id=records.id_of(query.row),
                    row=query.row,
                    batch=batch_numbers[query.batch],
                    end=end,
                    label=query.label,
                    skipped=query.skipped,
                    reason=query.reason,
                    purpose=query.purpose,
                    block=term.block,
                    weight=term.weight,
                    value=term.value,
                    sought=term.sought,
                )
                entries.append(entry)
            return entries

    def bought(self) -> dict[int | str, Label]:
        """Return every label that was paid for, by id: earlier ones, and those that came after their skip, too."""
        with self.ledger() as (ledger, records):
            return {records.id_of(row): label for row, label in ledger.bought().items()}

    # The rows' names

    def ids(self) -> list[int | str]:
        with store.transaction(self.path) as records:
            return records.ids()

    def ids_as_text(self) -> list[str]:
        return list(map(str, self.ids()))

    @property
    def ids_are_positions(self) -> bool:
        """Whether the study began without ids."""
        if self.settings.ids_are_positions is None:
            return legacy.ids_look_like_positions(self.ids(), self.kept)
        return self.settings.ids_are_positions

    def identifiers(self, ids: Any) -> dict[str, np.ndarray]:
        """Return the further columns of the lab's sheet by name, with a cell for each of the `ids`."""
        if not self.settings.identifiers:
            return {}
        with store.transaction(self.path) as records:
            rows = records.rows_of(ids)
        cells = np.strings.decode(self.array("identifiers")[rows])
        return dict(zip(self.settings.identifiers, cells.T, strict=True))

    @cached_property
    def shown(self) -> dict[str, list[str]]:
        """The columns that were named for whoever labels the rows, with a cell for each row."""
        if not self.settings.shown:
            return {}
        columns = (self.texts("texts") or {}) | (self.texts("shown") or {})
        return {name: columns[name] for name in self.settings.shown}

    def sheet_columns(self, ids: Any) -> dict[str, Any]:
        """Return the `identifiers` of these `ids`, and then their cells of the columns that are `shown`."""
        with store.transaction(self.path) as records:
            rows = records.rows_of(ids)
        return self.identifiers(ids) | {name: picked(cells, rows) for name, cells in self.shown.items()}

    @property
    def sheet_column_names(self) -> list[str]:
        """The names of the `sheet_columns`."""
        return list(dict.fromkeys([*self.settings.identifiers, *self.settings.shown]))

    # The pool

    @property
    def pool_checksum(self) -> str:
        """The SHA-256 of the study's copy of the features, features.npy."""
        return self._checksums["features"]

    def has_array(self, name: str) -> bool:
        return name in self._checksums

    def array(self, name: str) -> Any:
        """Return the stored array `name`, mapped into memory, or None if the study has no such array."""
        if not self.has_array(name):
            return None
        return store.load_array(self.path / f"{name}.npy", self._checksums[name])

    def texts(self, name: str) -> Any:
        """Return the texts that are packed in the array `name`, or None if the study has no such array."""
        if not self.has_array(name):
            return None
        return store.unpacked(self.array(name))

    def images(self, moved_to: Path | None = None) -> "ImageFolder | None":
        """Return the image files, where they were `moved_to` or else at the start. None if there were none."""
        from ..io.images.display import ImageFolder

        place = moved_to or self.settings.image_folder
        if place is None:
            return None
        return ImageFolder(Path(place), self.ids_as_text(), self.texts("image_paths"))

    @cached_property
    def kept(self) -> np.ndarray | None:
        """Each row's position in the user's table, or None if no row was dropped."""
        return self.array("kept")

    def of_kept_rows(self, values: Any) -> np.ndarray:
        """Return those of the `values`, one for each row of the user's table, whose rows are in the study."""
        return values if self.kept is None else values[self.kept]

    @cached_property
    def features(self) -> Features:
        """The features, their texts and the row metadata, without the ids."""
        settings = self.settings
        return Features(
            self.array("features"),
            names=settings.names,
            origins=settings.origins,
            views=tuple(settings.views),
            left_out=settings.left_out or [],
            made_by=settings.made_by,
            texts=self.texts("texts") or {},
            phrases=tuple(settings.phrases),
            is_imputed=settings.is_imputed,
            missing_code=tuple(settings.missing_code),
            thumbnails=self.array("thumbnails"),
            kept=self.kept,
            folder=Path(settings.image_folder) if settings.image_folder else None,
            source=SourceRows(settings.source_rows) if settings.source_rows else None,
            metadata=self._metadata(),
        )

    def _metadata(self) -> RowMetadata:
        roles = filter(self.has_array, ("subjects", "strata", "covariates", "hint"))
        arrays: dict[str, Any] = {role: np.array(self.array(role)) for role in roles}
        if "hint" in arrays:
            # Earlier releases stored a single hint as a vector.
            arrays["hint"] = arrays["hint"].reshape(self.settings.rows, -1)
        settings = self.settings
        return RowMetadata(
            **arrays, pooling=settings.pooling, names=settings.metadata_names, stratum_names=settings.stratum_names
        )

    def units(self) -> "Units | None":
        """Return the units as they were cut at the start, or None if each row is one and all may be asked for."""
        from ..designs.units import Units

        if not self.has_array("unit_rows"):
            return None
        arrays: dict[str, Any] = {name: np.array(self.array(f"unit_{name}")) for name in UNIT_ARRAYS}
        return Units(**arrays)

    @cached_property
    def _prepared(self) -> "PreparedPool":
        from ..designs.prepared_pool import PreparedPool
        from ..designs.units import find_units
        from ..preprocessing.pool import Pool

        rows = Pool(
            self.features.values,
            self.settings.seed,
            standardize=self.rules.standardize,
            device=self.device,
            bound_outliers=self.settings.bounds_outliers,
        )
        units = self.units() or find_units(RowMetadata(), rows.size, rows.seed)
        return PreparedPool(self.features, rows, units)

    @cached_property
    def selector(self) -> "Selector":
        """A selector for the verdict and the report, which must not depend on the classifier's still loading."""
        from ..designs.selection import Selector

        return Selector(self._prepared, self.rules.classifier, self.rules.label_kind)

    @cached_property
    def chooser(self) -> "Selector":
        """The selector with the study's own classifier, which nothing but the choice of rows and the scores need."""
        from ..designs.selection import Selector

        return Selector(self._prepared, self.design(self.rules.budget).classifier, self.rules.label_kind)

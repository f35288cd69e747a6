"""The workings of a study on disk. Its bookkeeping needs SQLite and NumPy, and no model."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..designs.design import Design
from ..inference.significance import HypothesisTestResult
from ..io.output import whole_file
from ..notes import Note, warn
from ..options import check_count
from ..preprocessing.alignment import index_of
from ..preprocessing.labels import Label, as_list, label_array, labels_for
from ..results import NO_BOUND_YET, LabelEfficientResult
from . import store
from .findings import Entry, entries_of, result_of
from .ids import rows_of
from .ledger import Ledger
from .migrations import upgraded
from .ruled_out import ruled_out
from .serialisation import decode_design, decode_layout, decode_test_result, encode_test_result, software_versions
from .stored_features import load_features
from .undoing import is_judged

if TYPE_CHECKING:
    import pandas as pd

    from ..designs.prepared_pool import PreparedPool
    from ..designs.selection import Selector
    from ..devices import Device
    from ..io.images.display import ImageFolder
    from ..preprocessing.features import Features


class StoredStudy:
    """What `Study`, the command and the labelling session all run on. `Study` documents the members that it shows.

    `rules` is the design without its classifier, and `settings` holds what was fixed at the start.
    """

    def __init__(self, path: str | Path, *, device: "Device" = None) -> None:
        self.path, self.device = Path(path).absolute(), device
        if device is not None:
            from ..devices import resolve_device

            resolve_device(device)
        with store.transaction(self.path) as records:
            self.settings, extensions = upgraded(records.settings()), records.extensions()
        raised = {"budget": extensions[-1]["budget"]} if extensions else {}
        # The rules are the same for any classifier, and a stored one may no longer load.
        self.rules = decode_design(self.settings["design"], classifier="kernel", **raised)
        self.layout = decode_layout(self.settings["layout"], self.settings["schedule"])

    @property
    def design(self) -> Design:
        with self.ledger() as (ledger, _):
            return self._with_classifier(ledger.design.budget)

    def _with_classifier(self, budget: int) -> Design:
        try:
            return decode_design(self.settings["design"], budget=budget)
        except ValueError as error:
            release = self.settings["versions"]["scikit-learn"]
            raise ValueError(
                f"{error} To choose new rows, install scikit-learn {release}, with which the study began. Its labels "
                "are safe and can be read."
            ) from error

    @property
    def seed(self) -> int:
        return self.settings["seed"]

    @property
    def classes(self) -> list[Label]:
        with self.ledger() as (ledger, _):
            return ledger.likeliest_classes({})

    @cached_property
    def _features(self) -> "Features":
        return load_features(self.path, self.settings)

    @cached_property
    def _pool(self) -> "PreparedPool":
        from .stored_pool import load_pool

        return load_pool(self.path, self.settings, self._features, self.rules, self.device)

    @cached_property
    def _selector(self) -> "Selector":
        """A selector for the verdict and the report, which must not depend on the classifier's still loading."""
        from ..designs.selection import Selector

        return Selector(self._pool, self.rules.classifier, self.rules.label_kind)

    @cached_property
    def _chooser(self) -> "Selector":
        """The selector with the study's own classifier, which nothing but the choice of rows and the scores need."""
        from ..designs.selection import Selector

        return Selector(self._pool, self._with_classifier(self.rules.budget).classifier, self.rules.label_kind)

    def issue(self, ledger: Ledger) -> np.ndarray:
        """As `Ledger.ask`, within the caller's transaction."""
        return ledger.ask(lambda: self._chooser)

    @cached_property
    def _kept(self) -> np.ndarray | None:
        return store.load_array(self.path, "kept", self.settings)

    @contextmanager
    def ledger(self, *, write: bool = False) -> Iterator[tuple[Ledger, store.Records]]:
        """One transaction. With `write`, changes to the ledger are saved at its end."""
        with store.transaction(self.path, write=write) as records:
            extensions = records.extensions()
            ledger = Ledger(
                replace(self.rules, budget=extensions[-1]["budget"]) if extensions else self.rules,
                self.layout,
                records.queries(),
                dict(self.settings.get("earlier", [])),
                self.settings["classes"],
                lambda row: f"id {records.id_of(row)!r}",
                self.settings.get("last class is high", False),
            )
            yield ledger, records
            if write:
                records.save(ledger.queries)

    def ask(self) -> np.ndarray:
        with self.ledger(write=True) as (ledger, records):
            if not records.has_verdict():
                self.issue(ledger)
            return label_array([records.id_of(query.row) for query in ledger.pending])

    def identifiers(self, ids: Any) -> dict[str, np.ndarray]:
        """Further columns for the lab's sheet, with a cell for each of the `ids`."""
        names = self.settings.get("identifiers")
        if not names:
            return {}
        with store.transaction(self.path) as records:
            rows = rows_of(ids, records)
        cells = store.load_array(self.path, "identifiers", self.settings)[rows]
        return dict(zip(names, np.strings.decode(cells).T, strict=True))

    @property
    def ids_are_positions(self) -> bool:
        if "ids are positions" in self.settings:
            return self.settings["ids are positions"]
        with store.transaction(self.path) as records:
            return records.ids() == list(range(self.settings["rows"]) if self._kept is None else self._kept)

    def tell(self, ids: Any, labels: Any, *, correct: bool = False, skipped: Any = ()) -> None:
        with self.ledger(write=True) as (ledger, records):
            names = as_list(ids)
            rows, given_up = rows_of(names, records), rows_of(skipped, records)
            is_settled = is_judged(ledger, records)
            # Ids and labels may be two columns of one table, of which one has been sorted since.
            shared = [] if index_of(ids) is None else [ids.index]
            ledger.tell(rows, labels_for(names, labels, shared), skipped=given_up, correct=correct)
            if is_settled and ledger.queries != records.queries():
                raise ValueError("The verdict has been drawn, so the labels can no longer change.")

    @property
    def done(self) -> bool:
        with self.ledger() as (ledger, records):
            return records.has_verdict() or ledger.done

    def result(self) -> LabelEfficientResult:
        ledger, test_result, is_final = self._test_result()
        return result_of(
            ledger,
            test_result,
            self.seed,
            features=lambda: self._features,
            selector=lambda: self._chooser,
            is_final=is_final,
            kept=self._kept,
            names=self.settings.get("origins") or self.settings["names"],
            notes=self.settings["notes"],
            covariates=self.settings.get("facts", {}).get("covariates"),
        )

    def scores(self) -> tuple[list[int | str], np.ndarray]:
        """The ids and the scores of the rows that were kept."""
        if not self.done:
            raise ValueError(
                "There are no scores until the study is done, since they would tell whoever labels the rows what to "
                "expect. Go on with ask and tell."
            )
        scores = np.asarray(self.result().scores)
        with store.transaction(self.path) as records:
            return records.ids(), scores if self._kept is None else scores[self._kept]

    def _test_result(self) -> tuple[Ledger, HypothesisTestResult, bool]:
        with self.ledger() as (ledger, records):
            is_due = not records.has_verdict() and ledger.done
        try:
            return self._draw_test_result(write=is_due)
        except PermissionError:
            return self._draw_test_result(write=False)

    def _draw_test_result(self, *, write: bool) -> tuple[Ledger, HypothesisTestResult, bool]:
        with self.ledger(write=write) as (ledger, records):
            if records.has_verdict():
                return ledger, decode_test_result(records.get("verdict")), True
            if not ledger.has_result:
                raise ValueError(
                    f"There is no result yet: {len(ledger.labelled)} of {ledger.design.budget} labels are in. "
                    "Go on with ask and tell."
                )
            test_result, is_final = ledger.test_result(lambda: self._selector), ledger.done
            if write and is_final:
                records.set("verdict", encode_test_result(test_result))
                records.set("verdict versions", software_versions())
            return ledger, test_result, is_final

    def status(self) -> dict[str, Any]:
        with self.ledger() as (ledger, records):
            corrections, done = len(records.corrections()), records.has_verdict() or ledger.done
        pvalue = self._test_result()[1].pvalue if done or ledger.has_result else None
        design, bound, note = ledger.design, None, NO_BOUND_YET
        if done:
            bound, note = ruled_out(ledger.history(), design.label_kind, lambda: self._features)
        return {
            "done": done,
            "design": design.name,
            "outcome": design.label_kind,
            "budget": int(design.budget),
            "confirm": design.confirming_labels,
            "alpha": design.alpha,
            "seed": self.seed,
            "batches": len(ledger.batch_numbers),
            "labels_used": len(ledger.labelled),
            "pending": len(ledger.pending),
            "skipped": sum(query.skipped for query in ledger.queries),
            "corrections": corrections,
            "pvalue": pvalue,
            "reject": None if pvalue is None else bool(pvalue <= design.alpha),
            # JSON has no infinity.
            "upper_bound": None if bound == math.inf else bound,
            "upper_bound_note": note,
        }

    def entries(self) -> list[Entry]:
        with self.ledger() as (ledger, records):
            return entries_of(ledger, records.id_of, is_final=records.has_verdict())

    def pool_ids(self) -> list[str]:
        with store.transaction(self.path) as records:
            return list(map(str, records.ids()))

    def labels(self) -> "pd.DataFrame":
        import pandas as pd

        frame = pd.DataFrame(self.entries(), columns=Entry._fields, dtype=object)
        frame = frame.astype({"row": int, "batch": int, "end": int, "skipped": bool})
        return frame if self._kept is None else frame.assign(row=self._kept[frame["row"].to_numpy()])

    def corrections(self) -> list[dict[str, Any]]:
        with store.transaction(self.path) as records:
            return records.corrections()

    def extend(self, budget: int, *, follow_up: str | Path | None = None) -> "StoredStudy":
        check_count("budget", budget, minimum=2)
        if follow_up is not None:
            return self._follow_up(Path(follow_up).resolve(), int(budget))
        with self.ledger(write=True) as (ledger, records):
            ledger.check_extension(budget, lambda: self._selector)
            records.extend(int(budget))
        return self

    def bought(self) -> dict[int | str, Label]:
        """By id, every label that was paid for: earlier ones, and those that came after their skip, too."""
        with self.ledger() as (ledger, records):
            own = {query.row: query.label for query in ledger.queries if query.label is not None}
            return {records.id_of(row): label for row, label in {**ledger.earlier, **own}.items()}

    def _follow_up(self, folder: Path, budget: int) -> "StoredStudy":
        from ..report.words import pvalue_text
        from . import stored_pool

        store.check_vacant(folder)
        if not self.done:
            raise ValueError("A follow-up comes after a finished study. Finish this one first.")
        result = self.result()
        with self.ledger() as (ledger, records):
            ids: list[Any] = records.ids()
        design: Any = self._with_classifier(budget)
        notes = list(map(Note.parse, self.settings.get("reading notes", self.settings["notes"])))
        reserve = None
        is_fair = not ledger.earlier or self.settings.get("checked reserve")
        if design.confirming_labels and is_fair and not any(query.column for query in ledger.queries):
            reserve = stored_pool.reserved_rows(self.path, self.settings)
        elif design.confirming_labels:
            design = replace(design, confirm=0)
            note = "This follow-up confirms no columns, since no fair sample of the pool is left to test them on."
            notes.append(Note(note))
            warn(note)
        tests = (self.settings.get("follows") or {"tests": 0})["tests"] + 1
        stored_pool.create(
            folder,
            replace(
                self._features,
                ids=None if self.ids_are_positions else ids,
                identifiers=self.identifiers(ids),
                notes=notes,
                folder=self.settings.get("image folder"),
                image_paths=store.load_packed(self.path, "image_paths", self.settings),
                texts=store.load_packed(self.path, "texts", self.settings) or {},
            ),
            design,
            seed=self.seed,
            classes=self.settings["classes"] or None,
            earlier=self.bought(),
            device=self.device,
            follows={"name": self.path.name, "pvalue": result.pvalue, "stated": pvalue_text(result), "tests": tests},
            reserve=reserve,
        )
        return StoredStudy(folder, device=self.device)

    def image_folder(self, path: Path | None = None) -> "ImageFolder | None":
        """The study's image files, in `path` or else where they were at the start. None if it began without any."""
        from ..io.images.display import ImageFolder

        folder = path or self.settings.get("image folder")
        if folder is None:
            return None
        return ImageFolder(Path(folder), self.pool_ids(), store.load_packed(self.path, "image_paths", self.settings))

    def report(self, path: str | Path) -> None:
        from ..report.page import study_html
        from .reporting import study_record

        result = self.result()
        shown: dict[str, Any] = {"name": self.path.name, "status": self.status(), "entries": self.entries()}
        shown["files"] = self.image_folder()
        with store.transaction(self.path) as records:
            record = study_record(result, records, self.rules, self.layout, self._features, self._selector, **shown)
        page = study_html(record)
        with whole_file(path) as file:
            file.write(page.encode())

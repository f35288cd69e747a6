"""A study on disk, for labels that arrive over days."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..designs.design import Design, check_design
from ..inference.significance import HypothesisTestResult
from ..io.output import whole_file
from ..options import check_count
from ..preprocessing.alignment import index_of
from ..preprocessing.labels import Label, as_list, label_array, labels_for
from ..preprocessing.metadata import GivenMetadata
from ..report.record import Entry, ImageSource, StudyRecord
from ..results import NO_BOUND_YET, LabelEfficientResult
from ..seeds import resolve_seed
from . import legacy, store
from .findings import result_of, ruled_out
from .folder import StudyFolder
from .ledger import Ledger
from .settings import decode_test_result, encode_test_result, software_versions

if TYPE_CHECKING:
    import pandas as pd

    from ..devices import Device


class Study:
    """Ask for a batch, tell its labels, and repeat until `done`. Use `Study.create` or `Study.open`.

    Each call is one transaction on the folder, so several processes may share a study, and a crash loses nothing
    that was acknowledged. For one seed it agrees with `label_efficient_test`.

    Parameters
    ----------
    path : str or Path
        The study's folder.
    device : str or torch.device, optional
        Where models run. By default CUDA, if there is one.

    Examples
    --------
    >>> import lets_torch as lets
    >>> from sklearn.datasets import load_breast_cancer
    >>> features, diagnoses = load_breast_cancer(return_X_y=True)
    >>> study = lets.Study.create("biopsies", features, lets.Adaptive(20))
    >>> while not study.done:
    ...     ids = study.ask()
    ...     study.tell(ids, diagnoses[ids])
    >>> study.result().reject
    True
    """

    def __init__(self, path: str | Path, *, device: "Device" = None) -> None:
        if device is not None:
            from ..devices import resolve_device

            # A device that cannot be used is refused now, and not after labels were told.
            resolve_device(device)
        self._folder = StudyFolder(path, device)
        self.path = self._folder.path

    @classmethod
    def open(cls, path: str | Path, *, device: "Device" = None) -> "Study":
        """Open the study in the folder `path`, from this release or any earlier one."""
        return cls(path, device=device)

    @classmethod
    def create(
        cls,
        path: str | Path,
        features: Any,
        design: Design,
        *,
        ids: Any = None,
        subjects: Any = None,
        pooling: str = "mean",
        strata: Any = None,
        covariates: Any = None,
        earlier: Mapping[Any, Label] | None = None,
        hint: Any = None,
        seed: int | None = 0,
        classes: Sequence[Label] | None = None,
        names: Sequence[str] | None = None,
        thumbnails: np.ndarray | None = None,
        notes: Sequence[str] = (),
        model: Any = None,
        size: int | None = None,
        device: "Device" = None,
        **reading: Any,
    ) -> "Study":
        """Start a study in the new folder `path`, with its own copy of `features`.

        Parameters
        ----------
        path : str or Path
            A folder that does not exist yet, or is empty.
        features, design, subjects, pooling, strata, covariates, hint, seed, device, **reading
            As in `label_efficient_test`.
        ids : sequence, optional
            Unique text or whole numbers. By default those of a file or folder, or else row positions.
        earlier : dict, optional
            By id, all labels that were bought before.
        classes : sequence, optional
            The labels that may occur, so that a slip in the first batch cannot pass for a group. Of two, the last
            is the one that the high end expects.
        names : sequence of str, optional
            The columns' names.
        thumbnails : uint8 array (n, channels, height, width), optional
            Small images for the report, in the order of the rows.
        notes : sequence of str
            Remarks for the report.
        model, size : optional
            For a folder, manifest or data set of images: a pretrained model, as in `image_features`.

        Returns
        -------
        Study
        """
        from ..devices import resolve_device
        from .create import annotated, create_study
        from .start import features_of

        check_design(design)
        path = Path(path).resolve()
        seed = resolve_seed(seed)
        device = resolve_device(device, features)
        store.check_vacant(path)
        given = GivenMetadata(subjects=subjects, strata=strata, covariates=covariates, hint=hint, pooling=pooling)
        features = features_of(features, design, given, reading, seed, device, ids=ids, model=model, size=size)
        features = annotated(features, names, thumbnails, notes)
        create_study(path, features, design, seed=seed, classes=classes, earlier=earlier, device=device)
        return cls(path, device=device)

    def __repr__(self) -> str:
        try:
            return f"Study({str(self.path)!r}, {self.design!r})"
        except ValueError:
            return f"Study({str(self.path)!r})"

    @property
    def design(self) -> Design:
        """The design, with its present budget."""
        with self._folder.ledger() as (ledger, _):
            return self._folder.design(ledger.design.budget)

    @property
    def seed(self) -> int:
        """The seed, which was fixed at the start."""
        return self._folder.settings.seed

    @property
    def classes(self) -> list[Label]:
        """The labels fixed at the start, or else those seen so far. A numeric outcome has none."""
        with self._folder.ledger() as (ledger, _):
            return ledger.likeliest_classes({})

    def ask(self) -> np.ndarray:
        """Return the ids that await a label; none once the study is done. Asking again gives the same ids."""
        with self._folder.ledger(write=True) as (ledger, records):
            if not records.has_verdict():
                ledger.ask(lambda: self._folder.chooser)
            return label_array([records.id_of(query.row) for query in ledger.pending])

    def tell(self, ids: Any, labels: Any, *, correct: bool = False, skipped: Any = ()) -> None:
        """Record labels, in any order, whole or in part, and skip the ids in `skipped`: all of it, or nothing.

        Labels go by position, unless they are a dictionary keyed by the ids, or a Series indexed by them.
        With `correct`, a label may replace a different one, until the next batch is issued or the verdict is drawn.
        """
        with self._folder.ledger(write=True) as (ledger, records):
            names = as_list(ids)
            rows = records.rows_of(names)
            skipped_rows = records.rows_of(skipped)
            # Ids and labels may be two columns of one table, of which one has been sorted since.
            aliases = [] if index_of(ids) is None else [ids.index]
            was_judged = self._folder.is_judged(ledger, records)
            ledger.tell(rows, labels_for(names, labels, aliases), skipped=skipped_rows, correct=correct)
            if was_judged and ledger.queries != records.queries():
                raise ValueError("The verdict has been drawn, so the labels can no longer change.")

    def skip(self, ids: Any) -> None:
        """Give up on labels that cannot be had. The next `ask` replaces their rows."""
        self.tell([], [], skipped=ids)

    @property
    def done(self) -> bool:
        """Whether the study needs no more labels."""
        with self._folder.ledger() as (ledger, records):
            return records.has_verdict() or ledger.done

    def result(self) -> LabelEfficientResult:
        """Return the verdict, which the first call stores for good. Before it is done, only `Sequential` has one."""
        folder = self._folder
        settings = folder.settings
        ledger, test_result, is_final = self._verdict()
        return result_of(
            ledger,
            test_result,
            settings.seed,
            features=lambda: folder.features,
            selector=lambda: folder.chooser,
            is_final=is_final,
            kept=folder.kept,
            names=settings.origins or settings.names,
            notes=settings.notes,
            covariates=settings.metadata_names.get("covariates"),
        )

    def _verdict(self) -> tuple[Ledger, HypothesisTestResult, bool]:
        """Return the ledger, its test's result, and whether that is final. A verdict that is due gets stored."""
        with self._folder.ledger() as (ledger, records):
            is_due = not records.has_verdict() and ledger.done
        try:
            return self._draw_verdict(write=is_due)
        except PermissionError:
            # A study on a read-only disk can still be read.
            return self._draw_verdict(write=False)

    def _draw_verdict(self, *, write: bool) -> tuple[Ledger, HypothesisTestResult, bool]:
        with self._folder.ledger(write=write) as (ledger, records):
            if records.has_verdict():
                return ledger, decode_test_result(records.get("verdict")), True
            if not ledger.has_result:
                raise ValueError(
                    f"There is no result yet: {len(ledger.labelled)} of {ledger.design.budget} labels are in. "
                    "Go on with ask and tell."
                )
            test_result = legacy.verdict_across_rounds(ledger, lambda: self._folder.selector)
            if test_result is None:
                test_result = ledger.test_result(lambda: self._folder.selector)
            is_final = ledger.done
            if write and is_final:
                records.set("verdict", encode_test_result(test_result))
                records.set("verdict versions", software_versions())
            return ledger, test_result, is_final

    def status(self) -> dict[str, Any]:
        """Return plain values for a summary. `pvalue` and `reject` are None until there is a result.

        `upper_bound` is as in the result, but None in place of infinity. `upper_bound_note` says what it means.
        """
        with self._folder.ledger() as (ledger, records):
            corrections = len(records.corrections())
            done = records.has_verdict() or ledger.done
        design = ledger.design

        pvalue = None
        reject = None
        if done or ledger.has_result:
            _, test_result, _ = self._verdict()
            pvalue = test_result.pvalue
            reject = bool(pvalue <= design.alpha)
        bound, bound_note = NO_BOUND_YET
        if done:
            bound, bound_note = ruled_out(ledger.history(), design.label_kind, lambda: self._folder.features)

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
            "reject": reject,
            # JSON has no infinity.
            "upper_bound": None if bound == math.inf else bound,
            "upper_bound_note": bound_note,
        }

    def labels(self) -> "pd.DataFrame":
        """Return every row asked for, in order: id, row, batch (from 1), end (as in results), label (or None), skipped.

        While the latest batch can still be corrected, its ends are hidden as zeros.
        """
        import pandas as pd

        frame = pd.DataFrame(self._folder.entries(), columns=Entry._fields, dtype=object)
        frame = frame.astype({"row": int, "batch": int, "end": int, "skipped": bool})
        if self._folder.kept is not None:
            frame["row"] = self._folder.kept[frame["row"].to_numpy()]
        return frame

    def corrections(self) -> list[dict[str, Any]]:
        """Return the log of changed answers, each with its time, id, and old and new value, where None is a skip.

        If "undo" is true, the answer was taken back on the labelling page, and its row awaited a label again.
        """
        with store.transaction(self.path) as records:
            return records.corrections()

    def extend(self, budget: int, *, follow_up: str | Path | None = None) -> "Study":
        """Spend more labels than the study began with.

        A `Sequential` study simply goes on, and its p-value stays valid. Other designs have spent their alpha once
        they are done, so they need a follow-up: a second test, which takes their labels as `earlier`.

        Parameters
        ----------
        budget : int
            The new total, or the follow-up's own budget.
        follow_up : str or Path, optional
            A new folder for the follow-up.

        Returns
        -------
        Study
            This study, or the follow-up.
        """
        check_count("budget", budget, minimum=2)
        if follow_up is not None:
            return self._follow_up(Path(follow_up).resolve(), int(budget))
        with self._folder.ledger(write=True) as (ledger, records):
            ledger.check_extension(budget, lambda: self._folder.selector)
            records.extend(int(budget))
        return self

    def _follow_up(self, path: Path, budget: int) -> "Study":
        from .create import create_follow_up

        store.check_vacant(path)
        if not self.done:
            raise ValueError("A follow-up comes after a finished study. Finish this one first.")
        create_follow_up(path, self._folder, self.result(), budget)
        return Study(path, device=self._folder.device)

    def report(self, path: str | Path) -> None:
        """Write the report as one HTML file."""
        from ..report.page import study_html

        page = study_html(_record_of(self._folder, self.result(), self.status()))
        with whole_file(path) as file:
            file.write(page.encode(errors="backslashreplace"))


def folder_of(study: Study) -> StudyFolder:
    """Return what a study has stored, for the command and the labelling page.

    Every member of `Study` is a promise to users, so what only those two need is reached through this function.
    """
    return study._folder  # noqa: SLF001


def _record_of(folder: StudyFolder, result: LabelEfficientResult, status: dict[str, Any]) -> StudyRecord:
    """Return all that the study's report shows."""
    from ..preprocessing.pca import plane

    settings = folder.settings
    selector = folder.selector
    rows = result.queried
    if folder.kept is not None:
        # The slices of a volume share one position, so only the ledger knows which of them was asked for.
        with folder.ledger() as (ledger, _):
            row_at = {int(folder.kept[query.row]): query.row for query in ledger.queries}
        rows = np.array([row_at[position] for position in rows.tolist()], np.int64)
    with store.transaction(folder.path) as records:
        ids = [records.id_of(row) for row in rows.tolist()]
        corrections = records.corrections()
        extensions = records.extensions()
        versions = records.get("verdict versions") or settings.versions
    options = {item.name: getattr(folder.rules, item.name) for item in fields(folder.rules)}
    background, points = plane(selector.pool, selector.units.of_row[rows])
    return StudyRecord(
        name=folder.path.name,
        result=result,
        status=status,
        design=options | {"classifier": settings.classifier_name},
        resists_drift=folder.rules.resists_drift(settings.layout),
        is_matched=settings.layout.is_matched,
        earlier_labels=len(settings.earlier),
        checked_reserve=settings.checked_reserve,
        follows=settings.follows,
        rows=settings.rows,
        units=selector.pool.size,
        is_averaged=selector.units.is_averaged,
        pooling=settings.pooling,
        names=settings.names,
        metadata_names=settings.metadata_names,
        made_by=settings.made_by,
        notes=settings.notes,
        created=settings.created,
        versions=versions,
        entries=folder.entries(),
        corrections=corrections,
        extensions=extensions,
        background=background,
        points=points,
        values=np.asarray(folder.features.values[rows], float).reshape(len(rows), selector.pool.own_width),
        ids=ids,
        image=_image_source(folder, rows, ids),
    )


def _image_source(folder: StudyFolder, rows: np.ndarray, ids: list[int | str]) -> ImageSource | None:
    """Return a reader for the images of these `rows`: from their files while those last, and else the small copies."""
    from ..io.images.display import Unreadable

    thumbnails = folder.features.thumbnails
    images = folder.images()
    if thumbnails is None and not (images and images.files):
        return None

    def image(place: int, side: int) -> np.ndarray:
        name = str(ids[place])
        if images and name in images.files:
            with suppress(Unreadable):
                return images.pixels(name, side)
        if thumbnails is None:
            # With the user's own embeddings there is no copy, and a blank stands for a file that is gone.
            return np.zeros((1, 1, 1), np.uint8)
        return np.asarray(thumbnails[rows[place]])

    return image

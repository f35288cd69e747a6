"""A study on disk, for labels that arrive over days."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..designs.design import Design, check_design
from ..inference.significance import HypothesisTestResult
from ..io.output import whole_file
from ..io.read_options import ReadOptions
from ..options import check_count, check_keywords
from ..preprocessing.alignment import index_of
from ..preprocessing.labels import Label, as_list, label_array, labels_for
from ..preprocessing.metadata import GivenMetadata
from ..report.estimates import plain_population
from ..report.record import Entry
from ..results import NO_BOUND_YET, Deferred, LabelEfficientResult
from ..seeds import resolve_seed
from . import store
from .findings import result_of, ruled_out
from .folder import StudyFolder
from .ledger import Ledger, Query
from .population import checked_estimate

if TYPE_CHECKING:
    import pandas as pd

    from ..devices import Device


class Study:
    """A test that is kept in a folder, for labels that take hours or days to arrive.

    Make one with `Study.create`, or return to one with `Study.open`. Then `ask` for a batch, `tell` its labels, and
    repeat until it is `done`.

    Each call is one transaction on the folder, so several processes may share a study, and a crash loses nothing that a
    finished call recorded. With the same seed, it gives the same result as `label_efficient_test`.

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
        phrases: str | Sequence[str] | None = None,
        estimate: int | None = None,
        seed: int | None = 0,
        classes: Sequence[Label] | None = None,
        names: Sequence[str] | None = None,
        thumbnails: np.ndarray | None = None,
        notes: Sequence[str] = (),
        model: Any = None,
        size: int | None = None,
        precision: str | None = None,
        device: "Device" = None,
        **reading: Any,
    ) -> "Study":
        """Start a study in the new folder `path`, with its own copy of `features`.

        Parameters
        ----------
        path : str or Path
            A folder that does not exist yet, or is empty.
        features, design, subjects, pooling, strata, covariates, hint, phrases, estimate, seed, device, **reading
            As in `label_efficient_test`. `show` names further columns for the sheet and the labelling page.
        ids : sequence, optional
            A unique text or whole number for each row. By default they are the ids in the file or folder, or else the
            row positions.
        earlier : dict, optional
            All labels that were bought before, keyed by id.
        classes : sequence, optional
            The labels that may occur, so that a typing slip in the first batch cannot pass for a group. If there are
            two, a high score points to the last one.
        names : sequence of str, optional
            The columns' names.
        thumbnails : uint8 array (n, channels, height, width), optional
            Small images for the report, in the order of the rows.
        notes : sequence of str
            Remarks for the report.
        model, size, precision : optional
            These choose a pretrained model. It describes a folder, manifest or data set of images as in
            `image_features`, and texts as in `text_features`.

        Returns
        -------
        Study
        """
        from ..devices import resolve_device
        from ..vision.model_choice import ImageOptions
        from .create import annotated, create_study
        from .start import features_of

        check_keywords("Study.create", reading, ReadOptions)
        check_design(design)
        path = Path(path).resolve()
        seed = resolve_seed(seed)
        device = resolve_device(device, features)
        store.check_vacant(path)
        given = GivenMetadata(
            subjects=subjects, strata=strata, covariates=covariates, hint=hint, phrases=phrases, pooling=pooling
        )
        images = ImageOptions(model=model, size=size, precision=precision)
        features = features_of(features, design, given, reading, seed, device, ids=ids, images=images)
        features = annotated(features, names, thumbnails, notes)
        create_study(
            path, features, design, seed=seed, classes=classes, earlier=earlier, device=device, estimate=estimate
        )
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
        """Return the ids that await a label, or none once the study is done. Asking again gives the same ids."""
        with self._folder.ledger(write=True) as (ledger, records):
            return label_array(list(map(records.id_of, self._folder.ask(ledger, records))))

    def tell(self, ids: Any, labels: Any, *, correct: bool = False, skipped: Any = ()) -> None:
        """Record the `labels` of some or all of the awaited `ids`. If anything is wrong, nothing is recorded.

        Labels are in the order of `ids`, unless they are a dictionary keyed by the ids, or a Series indexed by them.
        `skipped` lists ids whose labels cannot be had, and may be a dictionary from ids to reasons. A label such as
        "skip: too little serum" skips its row too. With `correct`, a label may replace a different one, until the next
        batch is issued or the verdict is drawn.
        """
        with self._folder.ledger(write=True) as (ledger, records):
            names = as_list(ids)
            rows = records.rows_of(names)
            reasons = _reasons_by_id(skipped)
            skipped_rows = dict(zip(records.rows_of(list(reasons)), reasons.values(), strict=True))
            # Ids and labels may be two columns of one table, of which one has been sorted since.
            aliases = [] if index_of(ids) is None else [ids.index]
            was_judged = records.has_verdict() or self._folder.is_judged(ledger, records)
            ledger.tell(rows, labels_for(names, labels, aliases), skipped=skipped_rows, correct=correct)
            if was_judged and _answers_in_test(ledger.queries) != _answers_in_test(records.queries()):
                raise ValueError("The verdict has been drawn, so the labels can no longer change.")

    def skip(self, ids: Any, reason: str = "") -> None:
        """Give up on the `ids`, whose labels cannot be had. The report says how often each `reason` was given.

        A spare takes each row's place in the test, or else the next `ask` replaces it.
        """
        self.tell([], [], skipped=dict.fromkeys(as_list(ids), reason))

    @property
    def done(self) -> bool:
        """Whether the study needs no more labels."""
        with self._folder.ledger() as (ledger, records):
            return (records.has_verdict() or ledger.done) and not ledger.is_estimating

    def result(self) -> LabelEfficientResult:
        """Return the `LabelEfficientResult`. Once the test has all its labels, the first call fixes it for good.

        Only a `Sequential` study has a result before then.
        """
        folder = self._folder
        settings = folder.settings
        ledger, test_result, is_final = self._verdict()
        has_estimates = ledger.estimating_batch and not ledger.pending
        return result_of(
            ledger,
            test_result,
            settings.seed,
            features=lambda: folder.features,
            selector=lambda: folder.chooser,
            is_final=is_final,
            kept=folder.kept,
            names=settings.names,
            origins=settings.origins,
            notes=settings.notes,
            covariates=settings.metadata_names.get("covariates"),
            population=Deferred(lambda: folder.population(ledger)) if has_estimates else None,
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
            test_result = self._folder.verdict(ledger, records, store_if_final=write)
            return ledger, test_result, records.has_verdict() or ledger.done

    def status(self) -> dict[str, Any]:
        """Return the study's progress as a dictionary, which is what `lets-torch status --json` prints.

        `pvalue` and `reject` are None until there is a result. `upper_bound` is as in the result, but is None in place
        of infinity, and `upper_bound_note` says what it means. `has_verdict` is true before `done` if a last batch of
        `estimate` rows is still to be labelled. After that, `population` holds the result's estimates, with None for
        NaN. `protocol` is the checksum of everything that was fixed at the start.
        """
        with self._folder.ledger() as (ledger, records):
            corrections = len(records.corrections())
            has_verdict = records.has_verdict() or ledger.done
            checksum = records.protocol_checksum()
        design = ledger.design
        done = has_verdict and not ledger.is_estimating

        pvalue = None
        reject = None
        if has_verdict or ledger.has_result:
            _, test_result, _ = self._verdict()
            pvalue = test_result.pvalue
            reject = bool(pvalue <= design.alpha)
        bound, bound_note = NO_BOUND_YET
        if has_verdict:
            bound, bound_note = ruled_out(ledger.history(), design.label_kind, lambda: self._folder.features)
        population = None
        if done and ledger.estimating_batch:
            # The verdict must stay readable without the features, and the bound's note says what became of them.
            with suppress(ValueError):
                population = plain_population(self._folder.population(ledger))
        reasons = Counter(query.reason for query in ledger.queries if query.reason)

        return {
            "done": done,
            "has_verdict": has_verdict,
            "design": design.name,
            "outcome": design.label_kind,
            "budget": int(design.budget),
            "confirm": design.confirming_labels,
            "estimate": ledger.estimating_size,
            "alpha": design.alpha,
            "seed": self.seed,
            "batches": len(ledger.batch_numbers),
            "labels_used": len(ledger.labelled),
            "spare_labels": sum(query.is_spare for query in ledger.labelled),
            "pending": len(ledger.pending),
            "skipped": sum(query.skipped for query in ledger.queries),
            "skip_reasons": dict(reasons.most_common()),
            "corrections": corrections,
            "pvalue": pvalue,
            "reject": reject,
            # JSON has no infinity.
            "upper_bound": None if bound == math.inf else bound,
            "upper_bound_note": bound_note,
            "population": population,
            "protocol": checksum,
            "pool_checksum": self._folder.pool_checksum,
        }

    def labels(self, *, details: bool = False) -> "pd.DataFrame":
        """Return a data frame of every row that was asked for, in the order of asking.

        Its columns are `id`, `row`, `batch` (counted from 1), `end` (as in a result's `ends`), `label` (or None) and
        `skipped`.

        `details` adds six columns. `reason` says why a row was skipped. `purpose` is "test", "estimate", or "spare" for
        a spare that was not needed. A label adds `weight` times `value` to the statistic, and is permuted within its
        `block`. All three are 0 for a label outside the statistic. `value` is 1 for the result's `high_label` or, among
        several groups, for the class in the column `sought`. For a measurement it is the rank among those so far, or
        with `Sequential` the measurement itself.

        While the latest batch can still be corrected, its ends and its terms in the statistic are shown as zeros.
        """
        import pandas as pd

        frame = pd.DataFrame(self._folder.entries(), columns=Entry._fields, dtype=object)
        frame = frame.astype({"row": int, "batch": int, "end": int, "skipped": bool})
        frame = frame.astype({"block": int, "weight": float, "value": float})
        if self._folder.kept is not None:
            frame["row"] = self._folder.kept[frame["row"].to_numpy()]
        if details:
            return frame
        return frame[["id", "row", "batch", "end", "label", "skipped"]].copy()

    def corrections(self) -> list[dict[str, Any]]:
        """Return the log of changed answers, each with its time, id, and old and new value, where None is a skip.

        If "undo" is true, the answer was taken back on the labelling page, and its row awaited a label again.
        """
        with store.transaction(self.path) as records:
            return records.corrections()

    def estimate(self, labels: int) -> "Study":
        """After the verdict, draw one last batch of this many `labels` at random, and return this study.

        Go on with `ask` and `tell`. `result().population` then has estimates for the whole pool, and the verdict stays
        as it is. A row of this batch that is skipped is not replaced.
        """
        with self._folder.ledger(write=True) as (ledger, records):
            if ledger.estimating_batch:
                raise ValueError(
                    f"The study has drawn its last batch already, of {len(ledger.estimating_batch):,} rows."
                )
            if not (records.has_verdict() or ledger.done):
                raise ValueError("Estimates for the whole pool come after the verdict. Finish the study first.")
            self._folder.begin_estimating(ledger, records, checked_estimate(labels, ledger.rows_left))
        return self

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

    def report(
        self,
        path: str | Path,
        *,
        protocol: bool = False,
        label_name: str = "",
        label_unit: str = "",
        figures: str | Path | None = None,
    ) -> None:
        """Write the report to `path`, as one self-contained HTML file.

        The report calls the label by `label_name`, and shows measurements with `label_unit`. If `figures` names a
        folder, each figure is also saved there as SVG and as PDF.

        With `protocol`, it writes the study's protocol instead, which you can register before any label is bought. The
        later report carries the same checksum.
        """
        from ..report.page import protocol_html, save_figures, study_html
        from .records import protocol_of, record_of

        fixed = protocol_of(self._folder, label_name, label_unit)
        if protocol:
            if figures is not None:
                raise ValueError("A protocol has no figures to save.")
            answered = sum(entry.label is not None for entry in self._folder.entries())
            page = protocol_html(fixed, answered)
        else:
            record = record_of(self._folder, fixed, self.result(), self.status())
            page = study_html(record)
            if figures is not None:
                save_figures(record, Path(figures))
        with whole_file(path) as file:
            file.write(page.encode(errors="backslashreplace"))


def folder_of(study: Study) -> StudyFolder:
    """Return what a study has stored, for the command and the labelling page.

    Every member of `Study` is a promise to users, so what only those two need is reached through this function.
    """
    return study._folder  # noqa: SLF001


def _reasons_by_id(skipped: Any) -> dict[Any, str]:
    """Return the reason for each skip on one line, from a dictionary of them or from bare ids."""
    if not isinstance(skipped, Mapping):
        return dict.fromkeys(as_list(skipped), "")
    reasons = {}
    for name, reason in skipped.items():
        if not isinstance(reason, str):
            raise ValueError(f"The reason for skipping {name!r} must be text; got {reason!r}.")
        reasons[name] = " ".join(reason.split())
    return reasons


def _answers_in_test(queries: Sequence[Query]) -> list[tuple[Label | None, bool]]:
    """Return all of the `queries` that a verdict rests on."""
    return [(query.label, query.skipped) for query in queries if not query.band_size]

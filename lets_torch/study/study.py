"""A study on disk, for labels that arrive over days."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from .. import __version__
from ..arrays import as_rows, column_names, numeric, to_tensor
from ..designs.design import Design
from ..designs.selection import Selector
from ..devices import CPU, Device, resolve_device
from ..inputs.labels import Label, as_list, label_array, label_fault, labels_for
from ..models.pool import Pool
from ..options import listing
from ..results import LabelEfficientResult
from ..seeds import resolve_seed
from . import store
from .encoding import decode_design, decode_outcome, encode_design, encode_outcome
from .ledger import Ledger
from .oracle import check_design


def software_versions() -> dict[str, str]:
    return {"lets_torch": __version__} | {name: version(name) for name in ("torch", "numpy", "scipy", "scikit-learn")}


class Study:
    """Ask for a batch, tell its labels, and repeat until `done`. Use `Study.create` or `Study.open`.

    Each call is one transaction on the folder, so several processes may share a study, and a crash loses nothing
    that was acknowledged. For one seed it agrees with `label_efficient_test`.
    """

    def __init__(self, path: str | Path, *, device: Device = None) -> None:
        self.path, self._device = Path(path).absolute(), resolve_device(device)
        with store.transaction(self.path) as records:
            self._settings = records.settings()
        self._design = decode_design(self._settings["design"])

    @classmethod
    def open(cls, path: str | Path, *, device: Device = None) -> "Study":
        return cls(path, device=device)

    @classmethod
    def create(
        cls,
        path: str | Path,
        features: Any,
        design: Design,
        *,
        ids: Any = None,
        seed: int | None = 0,
        classes: Sequence[Label] | None = None,
        names: Sequence[str] | None = None,
        thumbnails: np.ndarray | None = None,
        notes: Sequence[str] = (),
        device: Device = None,
    ) -> "Study":
        """Start a study in the new folder `path`, with its own copy of `features`.

        `ids` are unique text or whole numbers, by default row positions. `classes` names the two labels in advance, so
        that a slip in the first batch cannot pass for a group. The report shows the columns' `names`, the uint8
        `thumbnails` (n, channels, height, width) and the `notes`.
        """
        check_design(design)
        folder, device = Path(path).resolve(), resolve_device(device, features)
        store.check_vacant(folder)
        rows, width = as_rows(features, "features").shape
        design.check_pool(rows)
        values = numeric(features, "features")
        arrays = {"features": to_tensor(values, CPU).numpy() if isinstance(values, torch.Tensor) else values}
        if thumbnails is not None:
            if thumbnails.dtype != np.uint8 or thumbnails.ndim != 4 or len(thumbnails) != rows:
                raise ValueError(f"thumbnails must be uint8 ({rows}, channels, height, width); got {thumbnails.shape}.")
            arrays["thumbnails"] = thumbnails
        if names is not None and len(names) != width:
            raise ValueError(f"features has {width} columns, and names has {len(names)}.")
        settings = {
            "design": encode_design(design),
            "seed": resolve_seed(seed),
            "rows": rows,
            "classes": _checked_classes(classes),
            "names": column_names(features) if names is None else list(map(str, names)),
            "notes": list(notes),
            "created": store.now(),
            "versions": software_versions(),
        }
        store.create_folder(folder, settings, range(rows) if ids is None else _checked_ids(ids, rows), arrays)
        return cls(folder, device=device)

    def __repr__(self) -> str:
        return f"Study({str(self.path)!r}, {self.design!r})"

    @property
    def design(self) -> Design:
        return self._design

    @property
    def seed(self) -> int:
        return self._settings["seed"]

    @property
    def classes(self) -> list[Label]:
        """The labels fixed at the start, or else those seen so far."""
        with self._ledger() as (ledger, _):
            return ledger.likeliest_classes({})

    def report(self, path: str | Path) -> None:
        """Write the report as one HTML file."""
        from ..report.page import study_html

        result = self.result()
        with store.transaction(self.path) as records:
            about = records.settings()
        about["versions"] = about.get("verdict versions", about["versions"])
        Path(path).write_text(study_html(self, result, self._selector.pool, self._array("thumbnails"), about), "utf-8")

    def _array(self, name: str) -> np.ndarray | None:
        digest = self._settings["sha256"].get(name)
        return digest and store.load_array(self.path, name, digest)

    @cached_property
    def _selector(self) -> Selector:
        pool = Pool(self._array("features"), self.seed, standardize=self.design.standardize, device=self._device)
        return Selector(pool, self.design.classifier)

    @contextmanager
    def _ledger(self, *, write: bool = False) -> Iterator[tuple[Ledger, store.Records]]:
        with store.transaction(self.path, write=write) as records:
            rows, classes = self._settings["rows"], self._settings["classes"]
            ledger = Ledger(self.design, rows, records.queries(), classes, lambda row: f"id {records.id_of(row)!r}")
            yield ledger, records
            if write:
                records.save(ledger.queries)

    def ask(self) -> np.ndarray:
        """The ids that await a label; none once the study is done. Asking again gives the same ids."""
        with self._ledger(write=True) as (ledger, records):
            if records.get("verdict") is None:
                ledger.ask(lambda: self._selector)
            return label_array([records.id_of(query.row) for query in ledger.pending])

    def tell(self, ids: Any, labels: Any, *, correct: bool = False, skipped: Any = ()) -> None:
        """Record labels, in any order, whole or in part, and skip the ids in `skipped`: all of it, or nothing.

        With `correct`, a label may replace a different one, until the next batch is issued or the verdict is drawn.
        """
        with self._ledger(write=True) as (ledger, records):
            names = as_list(ids)
            ledger.tell(
                _rows(names, records), labels_for(names, labels), skipped=_rows(skipped, records), correct=correct
            )
            if records.get("verdict") is not None and ledger.queries != records.queries():
                raise ValueError("The verdict has been drawn, so the labels can no longer change.")

    def skip(self, ids: Any) -> None:
        """Give up on labels that cannot be had. The next `ask` replaces their rows."""
        self.tell([], [], skipped=ids)

    @property
    def done(self) -> bool:
        with self._ledger() as (ledger, records):
            return records.get("verdict") is not None or ledger.done

    def result(self) -> LabelEfficientResult:
        """The verdict, which the first call stores for good. Before it is done, only `Sequential` has a result."""
        with self._ledger() as (ledger, records):
            if stored := records.get("verdict"):
                return ledger.result(decode_outcome(stored), self.seed)
        try:
            return self._draw_result(write=True)
        except PermissionError:
            return self._draw_result(write=False)

    def _draw_result(self, *, write: bool) -> LabelEfficientResult:
        with self._ledger(write=write) as (ledger, records):
            if stored := records.get("verdict"):
                return ledger.result(decode_outcome(stored), self.seed)
            if not ledger.has_result:
                raise ValueError(
                    f"There is no result yet: {len(ledger.labelled)} of {self.design.budget} labels are in. "
                    "Go on with ask and tell."
                )
            outcome = ledger.outcome(self._selector.pool)
            if write and ledger.done:
                records.set("verdict", encode_outcome(outcome))
                records.set("verdict versions", software_versions())
            return ledger.result(outcome, self.seed)

    def status(self) -> dict[str, Any]:
        """Plain values for a summary. `pvalue` and `reject` are None until there is a result."""
        with self._ledger() as (ledger, records):
            corrections, has_result = len(records.corrections()), bool(records.get("verdict")) or ledger.has_result
        result = self.result() if has_result else None
        return {
            "done": self.done,
            "design": self.design.name,
            "budget": int(self.design.budget),
            "alpha": self.design.alpha,
            "seed": self.seed,
            "batches": ledger.batch_count,
            "labels_used": len(ledger.labelled),
            "pending": len(ledger.pending),
            "skipped": sum(query.skipped for query in ledger.queries),
            "corrections": corrections,
            "pvalue": result and result.pvalue,
            "reject": result and result.reject,
        }

    def labels(self) -> pd.DataFrame:
        """Every row asked for, in order: id, row, batch (from 1), end (as in results), label (or None), skipped.

        While the latest batch can still be corrected, its ends are hidden as zeros.
        """
        with self._ledger() as (ledger, records):
            shown = ledger.batch_count - (records.get("verdict") is None)
            table = [
                (
                    records.id_of(q.row),
                    q.row,
                    q.batch + 1,
                    int(np.sign(q.weight)) * (q.batch < shown),
                    q.label,
                    q.skipped,
                )
                for q in ledger.queries
            ]
        frame = pd.DataFrame(table, columns=["id", "row", "batch", "end", "label", "skipped"], dtype=object)
        return frame.astype({"row": int, "batch": int, "end": int, "skipped": bool})

    def corrections(self) -> list[dict[str, Any]]:
        """The log of corrected labels, each with its time, id, and old and new value."""
        with store.transaction(self.path) as records:
            return records.corrections()


def _rows(ids: Any, records: store.Records) -> list[int]:
    rows = []
    for name in as_list(ids):
        row = records.row_of(str(int(name) if isinstance(name, float) and name.is_integer() else name))
        if row is None:
            raise ValueError(f"The id {name!r} is unknown: it is not in this study's pool.")
        rows.append(row)
    return rows


def _checked_ids(ids: Any, rows: int) -> list[int | str]:
    names, seen = as_list(ids), dict[str, int]()
    if len(names) != rows:
        raise ValueError(f"features has {rows:,} rows, and there are {len(names):,} ids.")
    for row, name in enumerate(names):
        if label_fault(name) or isinstance(name, bool | float):
            raise ValueError(f"The id of row {row} is {name!r}; ids must be text or whole numbers.")
        if seen.setdefault(str(name), row) != row:
            raise ValueError(f"Rows {seen[str(name)]} and {row} have the duplicate id {name!r}; ids must be unique.")
    return [str(name) if isinstance(name, int) and abs(name) >= 2**63 else name for name in names]


def _checked_classes(classes: Sequence[Label] | None) -> list[Label]:
    given = [] if classes is None else as_list(classes)
    if classes is not None and (len(given) != 2 or any(map(label_fault, given)) or given[0] == given[1]):
        raise ValueError(f"classes must be two different labels; got {listing(given)}.")
    return given

"""What the page may know of a study, and do to it. A row goes by its position in the order asked.

Until a batch is confirmed, nothing here depends on the evidence: not even whether the study is about to stop. Whoever
knew that could undo answers until it did.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from ..io.tables.cells import as_text, clean, name_key, read_numbers, split_bound
from ..options import listing
from ..preprocessing.labels import SKIP_WORDS, Label, label_from_text, measurement_from_text, names_no_class
from ..preprocessing.skips import skip_reason
from ..report.words import columns_sentence, effect_sentence, explanation, headline
from ..study.ledger import Ledger, Query
from ..study.store import Records
from ..study.study import Study, folder_of

_KEYS = tuple("1234567890")


class Outdated(ValueError):
    """The study has changed since the page last looked, in another tab or through a command."""


class LabellingSession:
    """The steps that the page can take. It keeps nothing: each step is one transaction on the study."""

    def __init__(self, study: Study, *, show_ids: bool = False) -> None:
        self._study = study
        self._folder = folder_of(study)
        self._show_ids = show_ids

    def state(self, wanted: int | None = None) -> dict[str, Any]:
        """Return all that the page shows, but for the row itself.

        The row to label is the one at position `wanted` if that awaits a label, and else the first that does.
        """
        with self._folder.ledger() as (ledger, records):
            is_final = records.has_verdict() and not ledger.is_estimating
            waiting = [position for position, query in enumerate(ledger.queries) if query.is_pending]
            position = wanted if wanted in waiting else min(waiting, default=None)
            undoable = self._latest_undoable(ledger, records)
            state = {
                "name": self._study.path.name,
                "revision": records.revision(),
                "stage": "verdict" if is_final else _stage(ledger),
                "position": position,
                "batch": len(ledger.batch_numbers),
                "left": len(waiting),
                "labelled": sum(query.label is not None and not query.skipped for query in ledger.queries),
                "budget": int(ledger.design.most_rows(ledger.layout) + ledger.estimating_size),
                "last": None if undoable is None else _spoken(undoable.label),
                **_choices(ledger, records),
            }
            if self._show_ids and position is not None:
                state["id"] = str(records.id_of(ledger.queries[position].row))
        if is_final:
            state["verdict"] = self._verdict()
        return state

    def row_at(self, position: int) -> int:
        """Return the place in the pool of the row at this `position`."""
        with self._folder.ledger() as (ledger, _):
            return _query_at(ledger, position).row

    def choose(self, position: int, choice: str) -> None:
        """Record one of the state's classes, whose "value" is `choice`."""
        with self._folder.ledger(write=True) as (ledger, _):
            classes = {json.dumps(label): label for label in ledger.likeliest_classes({})}
            if choice not in classes:
                raise Outdated("That is not one of the study's classes, so nothing was recorded.")
            _record(ledger, position, classes[choice])

    def enter(self, position: int, text: str) -> None:
        """Record a label that was typed."""
        with self._folder.ledger(write=True) as (ledger, _):
            classes = ledger.likeliest_classes({})
            label = _typed_label(text, classes, ledger.design.label_kind)
            is_new_class = label is not None and not ledger.admits(label, classes)
            if is_new_class and not _takes_new_class(ledger):
                raise ValueError(f"{label!r} is none of the study's classes, which are {listing(classes, 20)}.")
            _record(ledger, position, label)

    def skip(self, position: int) -> None:
        with self._folder.ledger(write=True) as (ledger, _):
            _record(ledger, position, None)

    def undo(self, revision: int) -> int:
        """Take back the latest answer, and return its row's position. The store logs it among the corrections."""
        with self._folder.ledger(write=True) as (ledger, records):
            _check_current(records, revision, "nothing was undone")
            query = self._latest_undoable(ledger, records)
            if query is None:
                raise ValueError(
                    "There is nothing to undo. Answers are final once later rows or the verdict rest on them."
                )
            query.label = None
            query.skipped = False
            query.reason = ""
            return ledger.queries.index(query)

    def confirm(self, revision: int) -> None:
        """Go on to the replacements of skipped rows, the next batch or the verdict."""
        with self._folder.ledger(write=True) as (ledger, records):
            _check_current(records, revision, "nothing was confirmed")
            awaited = self._folder.ask(ledger, records)
        if not awaited:
            # The first call draws the verdict and stores it.
            self._study.result()

    def report(self) -> str:
        """Return the report of a study whose verdict has been drawn, as HTML."""
        with self._folder.ledger() as (_, records):
            if not records.has_verdict():
                raise LookupError("The report comes with the verdict.")
        with TemporaryDirectory() as scratch:
            path = Path(scratch, "report.html")
            self._study.report(path)
            return path.read_text("utf-8")

    def _latest_undoable(self, ledger: Ledger, records: Records) -> Query | None:
        """Return the row that was answered last, of those on which neither a verdict nor a choice of rows rests."""
        if self._folder.is_judged(ledger, records):
            return None
        open_to_change = {query.row: query for query in ledger.queries if ledger.may_undo(query)}
        for row, _ in reversed(records.answers()):
            if row in open_to_change:
                return open_to_change[row]
        return None

    def _verdict(self) -> dict[str, Any]:
        result = self._study.result()
        paragraphs = [explanation(result), effect_sentence(result), columns_sentence(result)]
        return {"headline": headline(result), "paragraphs": list(filter(None, paragraphs))}


def _stage(ledger: Ledger) -> str:
    """Return what the page offers next, in a study that has no verdict yet."""
    if not ledger.queries:
        return "start"
    if ledger.pending:
        return "label"
    return "replace" if ledger.batch_is_open else "confirm"


def _spoken(label: Label | None) -> str:
    return "skip" if label is None else as_text(label)


def _takes_new_class(ledger: Ledger) -> bool:
    if ledger.fixed_classes or ledger.design.label_kind == "numeric":
        return False
    return ledger.design.label_kind == "groups" or len(ledger.likeliest_classes({})) < 2


def _choices(ledger: Ledger, records: Records) -> dict[str, Any]:
    """Return the part of the state that says which answers can be given, and with which keys."""
    classes = ledger.likeliest_classes({})
    # The values are text, since a browser would round long numbers.
    values = {label: json.dumps(label) for label in classes}
    if not ledger.fixed_classes:
        # In the order first told, so that a new class never takes an older one's key.
        told = [label for _, label in records.answers()]
        ever_seen = dict.fromkeys([*ledger.earlier.values(), *told, *classes])
        classes = [label for label in ever_seen if label in classes]
    keys = keys_for(classes)
    return {
        "classes": [
            {"name": as_text(label), "value": values[label], "key": key}
            for label, key in zip(classes, keys, strict=True)
        ],
        "numeric": ledger.design.label_kind == "numeric",
        "takes_text": _takes_new_class(ledger) or None in keys,
    }


def keys_for(classes: Sequence[Label]) -> list[str | None]:
    """Return a digit key for each class, while they last. A class that is a digit has its own, so 1 never means "0"."""
    names = [as_text(label) for label in classes]
    free = (key for key in _KEYS if key not in names)
    keys: list[str | None] = []
    for name in names:
        has_own_key = name in _KEYS and name not in keys
        keys.append(name if has_own_key else next(free, None))
    return keys


def _typed_label(text: str, classes: Sequence[Label], kind: str) -> Label | None:
    """Return the label that `text` spells, as it would in a sheet, or None for a skip."""
    text = clean(text)
    if not text:
        raise ValueError("Type a label first.")
    if name_key(text) in SKIP_WORDS:
        return None
    if skip_reason(text) is not None:
        raise ValueError("This page takes no reasons. Skip the row, or give its reason in a sheet.")
    if kind == "numeric":
        return _typed_measurement(text)
    if names_no_class(text, classes):
        raise ValueError(f"{text!r} is not a label. If no label can be had, skip this one.")
    return label_from_text(text, list(classes))


def _typed_measurement(text: str) -> Label:
    _, digits = split_bound(text)
    numbers = read_numbers([digits], None, None)
    label = measurement_from_text(text, numbers, f"{text!r} is not a number. Type one such as 1.5, <0.5 or >9.")
    if label is None:
        choices = f"{text.replace(',', '.')} or {text.replace(',', '')}"
        raise ValueError(f"In {text!r} the comma may stand for decimals or thousands. Type {choices}.")
    return label


def _query_at(ledger: Ledger, position: int) -> Query:
    if not 0 <= position < len(ledger.queries):
        raise LookupError(f"The study has asked for no row at position {position}.")
    return ledger.queries[position]


def _record(ledger: Ledger, position: int, label: Label | None) -> None:
    """Record a label, or a skip for None. Only a waiting row takes an answer, but the same one twice does no harm."""
    query = _query_at(ledger, position)
    if not query.is_pending:
        if query.label != label:
            raise Outdated("That one had been answered elsewhere, and that answer stands. Yours was not recorded.")
    elif label is None:
        ledger.tell([], [], skipped=[query.row])
    else:
        ledger.tell([query.row], [label])


def _check_current(records: Records, revision: int, consequence: str) -> None:
    if revision != records.revision():
        raise Outdated(f"The study had changed elsewhere, so {consequence}. This is how it stands now.")

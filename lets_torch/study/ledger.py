"""The record, in memory, of the rows that a study has asked for and the labels that it was told.

The oracle loop, the study on disk and all simulations run on this.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from ..advice import setting
from ..designs.design import Design, LazySelector
from ..designs.slots import NO_SLOTS, History, Layout, Request, Slots, new_batch
from ..designs.spares import stand_ins
from ..inference.significance import HypothesisTestResult
from ..options import listing
from ..preprocessing.labels import Label, label_fault, measurement
from ..preprocessing.skips import skip_reason
from ..seeds import stream

if TYPE_CHECKING:
    from ..designs.selection import Selector


class RowError(ValueError):
    """A refusal that concerns one row of the pool."""

    def __init__(self, message: str, row: int = -1) -> None:
        super().__init__(message)
        self.row = row


@dataclass(slots=True)
class Query:
    """One row that was asked for, in a slot as `Slots` describes it. A skipped row's replacement takes over its slot.

    A label that comes after its row was replaced is kept, and the row stays skipped. A skip may have a `reason`.
    A row that `is_spare` stays so on record; `Ledger.assigned` shows which slot it takes, if any.
    A row of the batch that estimates has a `band_size`: the units that it was drawn for. Its slot numbers that band.
    """

    batch: int
    slot: int
    weight: float
    stratum: int
    target: int
    column: int
    row: int
    label: Label | None = None
    skipped: bool = False
    reason: str = ""
    is_spare: bool = False
    band_size: int = 0

    @property
    def is_pending(self) -> bool:
        return self.label is None and not self.skipped

    @property
    def purpose(self) -> str:
        """What the row was asked for, as `Entry` names it."""
        if self.band_size:
            return "estimate"
        return "spare" if self.is_spare else "test"


@dataclass
class Ledger:
    """All that a study has asked and been told. A refused call changes nothing.

    `queries` are in the order asked. `earlier` holds the labels from before the study, by row. `fixed_classes` are the
    only labels allowed, if there are any, and with `last_class_is_high` a result calls the last of them high.
    `describe` names a row in messages. After the test, a last batch of `estimate` rows is due, which it never sees.
    """

    design: Design
    layout: Layout
    queries: list[Query] = field(default_factory=list)
    earlier: Mapping[int, Label] = field(default_factory=dict)
    fixed_classes: Sequence[Label] = ()
    describe: Callable[[int], str] = "row {}".format
    last_class_is_high: bool = True
    estimate: int = 0

    # Where the study stands

    @property
    def assigned(self) -> list[Query]:
        """The queries as the test sees them, in the order asked, where spares have taken the slots of skipped rows.

        A labelled row that holds no slot shows as a spare of weight zero. Queries that differ are copies.
        """
        if not any(query.is_spare for query in self.queries):
            return self.queries
        assigned = []
        for _, batch in groupby(self.queries, attrgetter("batch")):
            assigned += _assigned(list(batch), self.layout.is_matched)
        return assigned

    @property
    def labelled(self) -> list[Query]:
        """The queries whose labels count in the test, or train its model."""
        return [query for query in self.assigned if query.label is not None and not (query.skipped or query.band_size)]

    @property
    def estimating_batch(self) -> list[Query]:
        """The last batch, from which the whole pool is estimated. It is empty until it has been issued."""
        return [query for query in self._latest_batch() if query.band_size]

    @property
    def estimating_size(self) -> int:
        """The rows of that batch, as issued or else as planned. Zero if there is to be none."""
        return len(self.estimating_batch) or self.estimate

    def bought(self) -> dict[int, Label]:
        """Return every label that was paid for, by row: earlier ones, and those that came after their skip, too."""
        own = {query.row: query.label for query in self.queries if query.label is not None}
        return {**self.earlier, **own}

    @property
    def pending(self) -> list[Query]:
        """The queries that await an answer. Only the latest batch can have any."""
        return [query for query in self._latest_batch() if query.is_pending]

    @property
    def batch_count(self) -> int:
        return self.queries[-1].batch + 1 if self.queries else 0

    @property
    def batch_numbers(self) -> dict[int, int]:
        """What users call each batch: 1, 2, 3, even where an early stop passed over some of the plan's."""
        issued = sorted({query.batch for query in self.queries})
        return {batch: number for number, batch in enumerate(issued, 1)}

    @property
    def batch_is_open(self) -> bool:
        """Whether the latest batch still awaits an answer, or the replacement of a skipped row."""
        return bool(self.pending) or len(self._vacancies()) > 0

    @property
    def finished_batches(self) -> int:
        return self.batch_count - 1 if self.batch_is_open else self.batch_count

    @property
    def done(self) -> bool:
        """Whether the test needs no more labels."""
        if self.estimating_batch:
            return True
        if self.batch_is_open:
            return False
        return len(self._next_batch(self.history())) == 0

    @property
    def rows_left(self) -> int:
        """The rows that can still be asked for."""
        return int(self._room().sum())

    @property
    def is_estimating(self) -> bool:
        """Whether the batch that estimates is still to be issued, or awaits an answer."""
        if self.estimating_batch:
            return bool(self.pending)
        return self.estimate > 0 and self.rows_left > 0

    @property
    def has_result(self) -> bool:
        """Whether a p-value may be looked at: at the end or, if it is valid at any time, after any batch."""
        may_look_early = self.design.is_anytime_valid and self.finished_batches > 0
        return may_look_early or self.done

    def history(self) -> History:
        """Return the labels of the finished batches, as a design reads them."""
        finished = self.finished_batches
        told = [query for query in self.labelled if query.batch < finished]
        return _history_of(told, self.earlier, self.design.label_kind)

    def test_result(self, selector: LazySelector) -> HypothesisTestResult:
        """Return the design's verdict on the finished batches."""
        return self.design.verdict(self.history(), self.layout, selector)

    def check_extension(self, budget: int, selector: LazySelector) -> None:
        """Refuse to raise the budget to `budget`, unless the p-value stays valid and the labels can be of use."""
        if not self.design.is_anytime_valid:
            raise ValueError(
                f"The {self.design.name} design must stop at the budget that the study began with, since "
                "more labels would raise the chance of a false alarm. Once it is done, a follow-up can learn from its "
                f"labels and run a second test: name a new folder with {setting('follow_up')}."
            )
        if self.estimating_batch:
            raise ValueError(
                "The study has drawn its last batch, for the estimates, so its test cannot go on. A follow-up can "
                f"learn from all its labels: name a new folder with {setting('follow_up')}."
            )
        if budget <= self.design.budget:
            raise ValueError(
                f"The budget is the new total, so it must be more than {self.design.budget}; got {budget}."
            )
        if self.has_result and self.test_result(selector).pvalue <= self.design.alpha:
            raise ValueError("The study has found a difference already, so it would ask for no more labels.")
        replace(self.design, budget=budget).check_layout(self.layout)

    def _latest_batch(self) -> list[Query]:
        """Return the queries of the latest batch, without reading those before it."""
        latest = self.batch_count - 1
        start = len(self.queries)
        while start and self.queries[start - 1].batch == latest:
            start -= 1
        return self.queries[start:]

    # Asking

    def ask(self, selector: LazySelector) -> np.ndarray:
        """Return the rows that await a label, after issuing replacements or the next batch if those are due."""
        request = self.request(selector)
        if request is not None:
            (rows,) = self.design.choose([selector()], [request])
            self.issue(request, rows, selector().seed)
        return _rows_of(self.pending)

    def request(self, selector: LazySelector) -> Request | None:
        """Return the slots that need a row now: those of skipped rows, or else the next batch. None if none does."""
        if self.estimating_batch:
            return None
        vacancies = self._vacancies()
        if len(vacancies):
            first_holders = {query.slot: query.row for query in reversed(self._latest_batch())}
            skipped = np.array([first_holders[slot] for slot in vacancies.slots])
            return Request(self.history(), vacancies, _rows_of(self.queries), skipped)
        if self.pending:
            return None
        history = _history_of(self.labelled, self.earlier, self.design.label_kind)
        slots = self._next_batch(history)
        if not len(slots):
            return None
        aimed_slots = self.design.aim(selector(), history, slots)
        return Request(history, aimed_slots, _rows_of(self.queries))

    def issue(self, request: Request, rows: np.ndarray, seed: int) -> list[int]:
        """Put the `rows` in the request's slots, and return them in the order in which they are to be asked for."""
        batch = _new_queries(request.slots, rows)
        has_rows_from_ends = request.slots.ends.any()
        if has_rows_from_ends:
            # The order must not tell whoever labels the rows which end each came from.
            order = stream(seed, "asking", len(request.issued)).permutation(len(batch))
            batch = [batch[place] for place in order]
        self.queries += batch
        return [query.row for query in batch]

    def issue_estimating_batch(self, rows: np.ndarray, band_sizes: np.ndarray, rng: np.random.Generator) -> None:
        """Add the `rows` that were drawn from bands of these sizes, in an order that does not give their bands away."""
        batch = _new_queries(new_batch(self.batch_count, np.zeros(len(rows))), rows)
        for query, size in zip(batch, band_sizes.tolist(), strict=True):
            query.band_size = size
        self.queries += [batch[place] for place in rng.permutation(len(batch))]

    def _room(self) -> np.ndarray:
        """Return the number of rows that are left in each stratum."""
        return self.layout.room([query.stratum for query in self.queries])

    def _vacancies(self) -> Slots:
        """Return the slots of the latest batch whose rows were skipped, have no spare, and can be replaced."""
        batch = self._latest_batch()
        holders = {query.slot: query for query in batch}
        skipped = [query for query in holders.values() if query.skipped and not query.is_spare]
        if not skipped or self.estimating_batch:
            return NO_SLOTS
        taken = _stand_ins(batch, self.layout.is_matched)
        return _fillable(_slots_of([query for query in skipped if query.slot not in taken]), self._room())

    def _next_batch(self, history: History) -> Slots:
        """Return the slots of the design's next batch for which rows are left. There are none once the test is done."""
        room = self._room()
        return _fillable(self.design.next_slots(history, self.layout, room), room)

    # Telling

    def tell(
        self,
        rows: Sequence[int],
        labels: Sequence[Any],
        *,
        skipped: Sequence[int] | Mapping[int, str] = (),
        correct: bool = False,
    ) -> None:
        """Record a label for each of the `rows`, and give up on those `skipped`. With `correct`, labels may change.

        `skipped` may map rows to reasons. In place of a label, "skip: " and a reason gives its row up too.
        """
        answers, reasons = self._checked_answers(rows, labels, skipped)
        queries = self._queries_at(list(answers))
        classes = self.likeliest_classes(answers)
        # Every answer is checked before any is recorded, so that a refusal changes nothing.
        for query in queries:
            self._check_answer(query, answers[query.row], classes, correct)

        for query in queries:
            label = answers[query.row]
            if label is None:
                self._record_skip(query, reasons[query.row])
            elif label != query.label:
                self._record_label(query, label)

    def may_undo(self, query: Query) -> bool:
        """Return whether the row has a label or a skip on which no later choice of rows rests."""
        if query.skipped:
            return not self._is_given_up(query)
        return query.label is not None and query.batch == self.batch_count - 1

    def admits(self, label: Label, classes: list[Label]) -> bool:
        """Return whether `label` may be recorded in a study of these `classes`."""
        return label in classes or self.design.label_kind == "numeric"

    def likeliest_classes(self, answers: Mapping[int, Label | None]) -> list[Label]:
        """Return the classes that the study would have after these `answers`, which go by row.

        Those on record come first, and then the commonest new ones: the blame for a third should fall on a stray value.
        """
        kind = self.design.label_kind
        if self.fixed_classes or kind == "numeric":
            return list(self.fixed_classes)
        unchanged = [query.label for query in self.queries if answers.get(query.row, query.label) == query.label]
        commonest_first = [label for label, _ in Counter(answers.values()).most_common()]
        distinct = dict.fromkeys([*self.earlier.values(), *unchanged, *commonest_first])
        classes = [label for label in distinct if label is not None]
        return classes[:2] if kind == "binary" else classes

    def _checked_answers(
        self, rows: Sequence[int], labels: Sequence[Any], skipped: Sequence[int] | Mapping[int, str]
    ) -> tuple[dict[int, Label | None], dict[int, str]]:
        """Return the answers by row, with None for a skip, and the reason for each skip, which may be blank."""
        if len(rows) != len(labels):
            raise ValueError(f"{len(rows)} rows need {len(rows)} labels; got {len(labels)}.")
        reasons = dict(skipped) if isinstance(skipped, Mapping) else dict.fromkeys(skipped, "")
        labelled = []
        for row, label in zip(rows, labels, strict=True):
            reason = skip_reason(label)
            if reason is None:
                labelled.append((row, label))
            else:
                reasons[row] = reason

        answers: dict[int, Label | None] = dict.fromkeys(reasons)
        for row, label in labelled:
            fault = label_fault(label, self.design.label_kind)
            if fault:
                raise self._refusal(row, fault)
            first_answer = answers.setdefault(row, label)
            if first_answer != label:
                raise self._refusal(row, f"is given twice, as {_shown(first_answer)} and the conflicting {label!r}")
        return answers, reasons

    def _queries_at(self, rows: Sequence[int]) -> list[Query]:
        by_row = {query.row: query for query in self.queries}
        for row in rows:
            if row not in by_row:
                raise self._refusal(row, "was never asked for")
        return [by_row[row] for row in rows]

    def _check_answer(self, query: Query, label: Label | None, classes: list[Label], correct: bool) -> None:
        """Refuse a change that is not allowed, or a label outside the `classes`. A `label` of None is a skip."""
        is_correction = query.label is not None and query.label != label
        if is_correction:
            self._check_correction(query, label, classes, correct)
        is_further_class = label is not None and not self.admits(label, classes)
        if is_further_class:
            raise self._refusal(query.row, f"is {label!r}, {self._why_no_further_class(classes)}")

    def _record_skip(self, query: Query, reason: str) -> None:
        """Mark the row as skipped. A blank `reason` leaves the one on record."""
        query.label = None
        query.skipped = True
        query.reason = reason or query.reason

    def _record_label(self, query: Query, label: Label) -> None:
        """Give the row its `label`. That takes back a skip, unless the study has gone on without the row."""
        query.label = label
        stays_skipped = query.skipped and self._is_given_up(query)
        if not stays_skipped:
            query.skipped = False
            query.reason = ""

    def _check_correction(self, query: Query, label: Label | None, classes: list[Label], correct: bool) -> None:
        """Refuse to change a recorded label if a later batch was chosen with it, or if `correct` is not set."""
        conflict = f"is {_shown(label)}, which conflicts with the recorded {query.label!r}"
        has_later_batch = query.batch < self.batch_count - 1
        # A stray word that took the place of a class would block the study for good, so it may always make way.
        is_stray = self.design.label_kind == "binary" and query.label not in classes and len(classes) == 2
        if has_later_batch and not is_stray:
            raise self._refusal(query.row, f"{conflict}. The next batch was chosen with it, so it cannot be changed")
        if not correct:
            raise self._refusal(query.row, f"{conflict}. To correct a mistake, use {setting('correct', True)}")

    def _why_no_further_class(self, classes: list[Label]) -> str:
        """Return the reason, with advice if one of the classes on record rests on a single row."""
        if self.design.label_kind == "groups":
            return f"which is none of the classes {listing(classes, 20)}"
        fault = f"a third class; the two are {listing(classes)}"
        if self.fixed_classes:
            return fault
        counts = Counter(query.label for query in self.queries)
        lone = [query for query in self.labelled if counts[query.label] == 1]
        if len(lone) != 1:
            return f"{fault}. More classes, or measurements, need a design with outcome='groups' or 'numeric'"
        slip = f"{lone[0].label!r} for {self.describe(lone[0].row)}"
        return f"{fault}. If {slip} was a slip, give its right label with these, and use {setting('correct', True)}"

    def _is_given_up(self, skipped: Query) -> bool:
        """Return whether the study has gone on without this row, to its replacement or to the next batch."""
        if skipped.batch < self.batch_count - 1:
            return True
        holders = [query for query in self._latest_batch() if query.slot == skipped.slot]
        return holders[-1] is not skipped

    def _refusal(self, row: int, fault: str) -> RowError:
        return RowError(f"The label of {self.describe(row)} {fault}.", row)


def run_together(
    ledgers: Sequence[Ledger], selectors: Sequence["Selector"], oracles: Sequence[Callable[[np.ndarray], list[Any]]]
) -> None:
    """Run studies of one design to their ends. They advance in step, so that their rows are chosen as one batch."""
    design = ledgers[0].design
    running = list(range(len(ledgers)))
    while running:
        requests = {}
        for study in running:
            lazy_selector = partial(selectors.__getitem__, study)
            request = ledgers[study].request(lazy_selector)
            if request is not None:
                requests[study] = request
        running = list(requests)
        chosen = design.choose([selectors[study] for study in running], list(requests.values()))
        for study, rows in zip(running, chosen, strict=True):
            asked = ledgers[study].issue(requests[study], rows, selectors[study].seed)
            labels = oracles[study](np.array(asked, np.int64))
            ledgers[study].tell(asked, labels)


def classes_in_order(told: Sequence[Query], earlier: Mapping[int, Label]) -> list[Label]:
    """Return the classes by first appearance, so that their names do not matter. `told` is in the order asked.

    The order within a tested batch must not matter either, since the test permutes it. There the commoner comes first.
    Classes that only spares have shown come last.
    """
    spares = [query.label for query in told if query.is_spare and query.label is not None]
    told = [query for query in told if not query.is_spare]
    classes = list(dict.fromkeys(earlier.values()))
    class_count = len({*classes, *(query.label for query in told)})
    for _, queries in groupby(told, attrgetter("batch")):
        if len(classes) == class_count:
            break
        batch = list(queries)
        counts = Counter(query.label for query in batch if query.label is not None and query.label not in classes)
        newcomers = list(counts)
        is_tested = any(query.weight for query in batch)
        if is_tested:
            newcomers.sort(key=lambda label: (-counts[label], str(label)))
        classes += newcomers
    return list(dict.fromkeys([*classes, *spares]))


def _stand_ins(batch: Sequence[Query], is_matched: bool) -> dict[int, int]:
    """Return, for each slot of one batch that a spare takes over, the slot of that spare."""
    holders = list({query.slot: query for query in batch}.values())
    skipped = {query.slot for query in holders if query.skipped}
    if not skipped or not any(query.is_spare for query in holders):
        return {}
    return stand_ins(_slots_of(holders), skipped, is_matched=is_matched)


def _assigned(batch: Sequence[Query], is_matched: bool) -> list[Query]:
    """Return the queries of one batch as `Ledger.assigned` describes them."""
    taken = _stand_ins(batch, is_matched)
    holders = {query.slot: query for query in batch}
    slot_of_spare = {spare: holders[slot] for slot, spare in taken.items()}
    assigned = []
    for query in batch:
        has_lost_partner = query.slot in taken and not query.skipped
        if query.slot in slot_of_spare:
            slot = slot_of_spare[query.slot]
            assigned.append(replace(query, slot=slot.slot, weight=slot.weight, target=slot.target, is_spare=False))
        elif query.is_spare or has_lost_partner:
            assigned.append(replace(query, weight=0.0, is_spare=True))
        else:
            assigned.append(query)
    return assigned


def _history_of(told: Sequence[Query], earlier: Mapping[int, Label], kind: str) -> History:
    """Return the history of `told`, which holds the labelled queries of finished batches in the order asked."""
    spares = [query for query in told if query.is_spare]
    by_slot = sorted((query for query in told if not query.is_spare), key=attrgetter("batch", "slot"))
    labels = [*earlier.values(), *(query.label for query in [*spares, *by_slot] if query.label is not None)]
    first_in_slot = len(earlier) + len(spares)
    if kind == "numeric":
        values = np.array([measurement(label) for label in labels])
    else:
        codes = {label: code for code, label in enumerate(classes_in_order(told, earlier))}
        values = np.array([codes[label] for label in labels], np.int64)
    return History(
        **vars(_slots_of(by_slot)),
        rows=_rows_of(by_slot),
        labels=values[first_in_slot:],
        earlier_rows=np.array(list(earlier), np.int64),
        earlier_labels=values[: len(earlier)],
        spare_rows=_rows_of(spares),
        spare_labels=values[len(earlier) : first_in_slot],
    )


def _rows_of(queries: Sequence[Query]) -> np.ndarray:
    return np.array([query.row for query in queries], np.int64)


def _slots_of(queries: Sequence[Query]) -> Slots:
    return Slots(
        batches=np.array([query.batch for query in queries], np.int64),
        slots=np.array([query.slot for query in queries], np.int64),
        weights=np.array([query.weight for query in queries], float),
        strata=np.array([query.stratum for query in queries], np.int64),
        targets=np.array([query.target for query in queries], np.int64),
        columns=np.array([query.column for query in queries], np.int64),
        is_spare=np.array([query.is_spare for query in queries], bool),
    )


def _new_queries(slots: Slots, rows: np.ndarray) -> list[Query]:
    arrays = (slots.batches, slots.slots, slots.weights, slots.strata, slots.targets, slots.columns, rows)
    lists = [array.tolist() for array in arrays]
    queries = [Query(*values) for values in zip(*lists, strict=True)]
    for query, is_spare in zip(queries, slots.is_spare.tolist(), strict=True):
        query.is_spare = is_spare
    return queries


def _fillable(slots: Slots, room: np.ndarray) -> Slots:
    """Return the first slots of each stratum, as many as it has `room` for."""
    rows_left = room.tolist()
    fits = []
    for stratum in slots.strata.tolist():
        fits.append(rows_left[stratum] > 0)
        rows_left[stratum] -= 1
    return slots.where(np.array(fits, bool))


def _shown(label: Label | None) -> str:
    return "a skip" if label is None else repr(label)

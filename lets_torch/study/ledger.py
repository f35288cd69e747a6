"""Ask and tell in memory. The oracle loop and the study on disk both run on this."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..advice import setting
from ..designs.design import Design, LazySelector
from ..designs.slots import History, Layout, Request, Slots
from ..inference.significance import HypothesisTestResult
from ..options import listing
from ..preprocessing.labels import Label, label_fault
from ..seeds import stream
from .queries import Query, history_of, new_queries, slots_of

if TYPE_CHECKING:
    from ..designs.selection import Selector


class RowError(ValueError):
    """A refusal that concerns one row of the pool."""

    def __init__(self, message: str, row: int = -1) -> None:
        super().__init__(message)
        self.row = row


@dataclass
class Ledger:
    """`queries` are in the order asked. `describe` names a row in messages. A refused call changes nothing."""

    design: Design
    layout: Layout
    queries: list[Query] = field(default_factory=list)
    earlier: Mapping[int, Label] = field(default_factory=dict)
    fixed_classes: Sequence[Label] = ()
    describe: Callable[[int], str] = "row {}".format
    last_class_is_high: bool = True

    @property
    def labelled(self) -> list[Query]:
        return [query for query in self.queries if query.label is not None and not query.skipped]

    @property
    def pending(self) -> list[Query]:
        return [query for query in self.queries if query.is_pending]

    @property
    def batch_count(self) -> int:
        return self.queries[-1].batch + 1 if self.queries else 0

    @property
    def batch_numbers(self) -> dict[int, int]:
        """What users call each batch: 1, 2, 3, even where an early stop passed over some of the plan's."""
        issued = sorted({query.batch for query in self.queries})
        return {batch: number for number, batch in enumerate(issued, 1)}

    @property
    def _room(self) -> np.ndarray:
        return self.layout.room([query.stratum for query in self.queries])

    def _fillable(self, slots: Slots) -> Slots:
        """The slots for which their strata still have rows."""
        room, fits = self._room, np.zeros(len(slots), bool)
        for place, stratum in enumerate(slots.strata.tolist()):
            fits[place] = room[stratum] > 0
            room[stratum] -= 1
        return slots.where(fits)

    def _vacancies(self) -> Slots:
        latest = self.batch_count - 1
        holders = {query.slot: query for query in self.queries if query.batch == latest}
        skipped = slots_of([query for query in holders.values() if query.skipped])
        return self._fillable(skipped) if len(skipped) else skipped

    def _next_batch(self, history: History) -> Slots:
        return self._fillable(self.design.next_slots(history, self.layout, self._room))

    @property
    def batch_is_open(self) -> bool:
        return bool(self.pending) or len(self._vacancies()) > 0

    @property
    def finished_batches(self) -> int:
        return self.batch_count - 1 if self.batch_is_open else self.batch_count

    @property
    def done(self) -> bool:
        return not self.batch_is_open and not len(self._next_batch(self.history()))

    @property
    def has_result(self) -> bool:
        return (self.design.is_anytime_valid and self.finished_batches > 0) or self.done

    def history(self) -> History:
        finished = self.finished_batches
        told = [query for query in self.labelled if query.batch < finished]
        return history_of(told, self.earlier, self.design.label_kind)

    def test_result(self, selector: LazySelector) -> HypothesisTestResult:
        return self.design.verdict(self.history(), self.layout, selector)

    def check_extension(self, budget: int, selector: LazySelector) -> None:
        if not self.design.is_anytime_valid:
            raise ValueError(
                f"The {self.design.name} design must stop at the budget that the study began with, since "
                "more labels would raise the chance of a false alarm. Once it is done, a follow-up can learn from its "
                f"labels and run a second test: name a new folder with {setting('follow_up')}."
            )
        if budget <= self.design.budget:
            raise ValueError(
                f"The budget is the new total, so it must be more than {self.design.budget}; got {budget}."
            )
        if self.has_result and self.test_result(selector).pvalue <= self.design.alpha:
            raise ValueError("The study has found a difference already, so it would ask for no more labels.")
        replace(self.design, budget=budget).check_layout(self.layout)

    def ask(self, selector: LazySelector) -> np.ndarray:
        """Return the rows that await a label, after issuing replacements or the next batch if those are due."""
        request = self.request(selector)
        if request is not None:
            (rows,) = self.design.choose([selector()], [request])
            self.issue(request, rows, selector().seed)
        return np.array([query.row for query in self.pending], np.int64)

    def request(self, selector: LazySelector) -> Request | None:
        """Return the slots that need a row now: those of skipped rows, or else the next batch. None if none does."""
        vacancies = self._vacancies()
        if not len(vacancies) and self.pending:
            return None
        history = self.history()
        issued = np.array([query.row for query in self.queries], np.int64)
        if len(vacancies):
            first_holders = {(query.batch, query.slot): query.row for query in reversed(self.queries)}
            skipped = [first_holders[place] for place in zip(vacancies.batches, vacancies.slots, strict=True)]
            return Request(history, vacancies, issued, np.array(skipped))
        slots = self._next_batch(history)
        if not len(slots):
            return None
        return Request(history, self.design.aim(selector(), history, slots), issued)

    def issue(self, request: Request, rows: np.ndarray, seed: int) -> list[int]:
        """Put the `rows` in the request's slots, and return them in the order in which they are to be asked for."""
        batch = new_queries(request.slots, rows)
        if request.slots.ends.any():
            # The order must not tell whoever labels the rows which end each came from.
            order = stream(seed, "asking", len(request.issued)).permutation(len(batch))
            batch = [batch[place] for place in order]
        self.queries += batch
        return [query.row for query in batch]

    def tell(
        self, rows: Sequence[int], labels: Sequence[Any], *, skipped: Sequence[int] = (), correct: bool = False
    ) -> None:
        told = self._checked_answers(rows, labels, skipped)
        queries, classes = self._find(list(told)), self.likeliest_classes(told)
        for query in queries:
            label = told[query.row]
            if query.label is not None and query.label != label:
                self._check_correction(query, label, classes, correct)
            if label is not None and not self.admits(label, classes):
                raise self._refusal(query.row, f"is {label!r}, {self._surplus(classes)}")
        for query in queries:
            label = told[query.row]
            if label is None:
                query.label, query.skipped = None, True
            elif label != query.label:
                query.label = label
                query.skipped = query.skipped and self._is_given_up(query)

    def may_undo(self, query: Query) -> bool:
        """Whether the row has a label or a skip on which no later choice of rows rests."""
        if query.skipped:
            return not self._is_given_up(query)
        return query.label is not None and query.batch == self.batch_count - 1

    def _checked_answers(
        self, rows: Sequence[int], labels: Sequence[Any], skipped: Sequence[int]
    ) -> dict[int, Label | None]:
        """By row. None stands for a skip."""
        if len(rows) != len(labels):
            raise ValueError(f"{len(rows)} rows need {len(rows)} labels; got {len(labels)}.")
        told: dict[int, Label | None] = dict.fromkeys(skipped)
        for row, label in zip(rows, labels, strict=True):
            fault = label_fault(label, self.design.label_kind)
            if fault:
                raise self._refusal(row, fault)
            if told.setdefault(row, label) != label:
                raise self._refusal(row, f"is given twice, as {_shown(told[row])} and the conflicting {label!r}")
        return told

    def _find(self, rows: Sequence[int]) -> list[Query]:
        by_row = {query.row: query for query in self.queries}
        for row in rows:
            if row not in by_row:
                raise self._refusal(row, "was never asked for")
        return [by_row[row] for row in rows]

    def _refusal(self, row: int, fault: str) -> RowError:
        return RowError(f"The label of {self.describe(row)} {fault}.", row)

    def _check_correction(self, query: Query, label: Label | None, classes: list[Label], correct: bool) -> None:
        # A stray word that took the place of a class would block the study for good, so it may always make way.
        makes_way = self.design.label_kind == "binary" and query.label not in classes and len(classes) == 2
        if query.batch < self.batch_count - 1 and not makes_way:
            advice = "The next batch was chosen with it, so it stays"
        elif not correct:
            advice = f"For a slip, use {setting('correct', True)}"
        else:
            return
        raise self._refusal(
            query.row, f"is {_shown(label)}, which conflicts with the recorded {query.label!r}. {advice}"
        )

    def admits(self, label: Label, classes: list[Label]) -> bool:
        return self.design.label_kind == "numeric" or label in classes

    def _surplus(self, classes: list[Label]) -> str:
        """Why one more class is refused, with advice if one of those on record rests on a single row."""
        if self.design.label_kind == "groups":
            return f"which is none of the classes {listing(classes, 20)}"
        fault = f"a third class; the two are {listing(classes)}"
        counts = Counter(query.label for query in self.queries)
        lone = [query for query in self.labelled if counts[query.label] == 1]
        if self.fixed_classes:
            return fault
        if len(lone) != 1:
            return f"{fault}. More classes, or measurements, need a design with outcome='groups' or 'numeric'"
        slip = f"{lone[0].label!r} for {self.describe(lone[0].row)}"
        return f"{fault}. If {slip} was a slip, give its right label with these, and use {setting('correct', True)}"

    def _is_given_up(self, skipped: Query) -> bool:
        """Whether the study has gone on without this row."""
        holders = [query for query in self.queries if (query.batch, query.slot) == (skipped.batch, skipped.slot)]
        return holders[-1] is not skipped or skipped.batch < self.batch_count - 1

    def likeliest_classes(self, told: Mapping[int, Label | None]) -> list[Label]:
        """The classes on record, then the commonest of `told`: the blame for a third should fall on the stray value."""
        if self.fixed_classes or self.design.label_kind == "numeric":
            return list(self.fixed_classes)
        standing = [query.label for query in self.queries if told.get(query.row, query.label) == query.label]
        new = [label for label, _ in Counter(told.values()).most_common()]
        classes = [label for label in dict.fromkeys([*self.earlier.values(), *standing, *new]) if label is not None]
        return classes[:2] if self.design.label_kind == "binary" else classes


def run_together(
    ledgers: Sequence[Ledger], selectors: Sequence["Selector"], oracles: Sequence[Callable[[np.ndarray], list[Any]]]
) -> None:
    """Run studies of one design to their ends. They advance in step, so that their rows are chosen as one batch."""
    design = ledgers[0].design
    running = list(range(len(ledgers)))
    while running:
        requests = {}
        for study in running:
            request = ledgers[study].request(partial(selectors.__getitem__, study))
            if request is not None:
                requests[study] = request
        running = list(requests)
        chosen = design.choose([selectors[study] for study in running], list(requests.values()))
        for study, rows in zip(running, chosen, strict=True):
            asked = ledgers[study].issue(requests[study], rows, selectors[study].seed)
            ledgers[study].tell(asked, oracles[study](np.array(asked, np.int64)))


def _shown(label: Label | None) -> str:
    return "a skip" if label is None else repr(label)

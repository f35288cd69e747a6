"""Ask and tell in memory. The oracle loop and the study on disk both run on this."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..designs.design import Design, History
from ..designs.selection import Selector
from ..inference.outcome import Outcome
from ..inputs.labels import Label, label_array, label_fault
from ..models.pool import Pool
from ..options import listing
from ..results import LabelEfficientResult
from ..seeds import stream


class RowError(ValueError):
    """A refusal that concerns one row of the pool."""

    def __init__(self, message: str, row: int = -1) -> None:
        super().__init__(message)
        self.row = row


@dataclass(slots=True)
class Query:
    """One row that was asked for. A skipped row's replacement takes over its batch, slot and weight.

    A label that comes after its row was replaced is kept, and the row stays skipped.
    """

    batch: int
    slot: int
    weight: float
    row: int
    label: Label | None = None
    skipped: bool = False


@dataclass
class Ledger:
    """`queries` are in the order asked. `describe` names a row in messages. A refused call changes nothing."""

    design: Design
    pool_size: int
    queries: list[Query] = field(default_factory=list)
    fixed_classes: Sequence[Label] = ()
    describe: Callable[[int], str] = "row {}".format

    @property
    def labelled(self) -> list[Query]:
        return [query for query in self.queries if query.label is not None and not query.skipped]

    @property
    def pending(self) -> list[Query]:
        return [query for query in self.queries if query.label is None and not query.skipped]

    @property
    def batch_count(self) -> int:
        return self.queries[-1].batch + 1 if self.queries else 0

    @property
    def _unasked(self) -> int:
        return self.pool_size - len(self.queries)

    def _vacancies(self) -> list[Query]:
        """Skipped slots for which the pool still has rows."""
        last = self.batch_count - 1
        holders = {query.slot: query for query in self.queries if query.batch == last}
        return [query for query in holders.values() if query.skipped][: self._unasked]

    @property
    def batch_is_open(self) -> bool:
        return bool(self.pending or self._vacancies())

    @property
    def done(self) -> bool:
        return not self.batch_is_open and not (self._unasked and len(self.design.next_weights(self.history())))

    @property
    def has_result(self) -> bool:
        return self.done or (self.design.stops_early and self.batch_count > self.batch_is_open)

    def history(self) -> History:
        """The finished batches."""
        finished = self.batch_count - self.batch_is_open
        told = [query for query in self.labelled if query.batch < finished]
        columns = [(query.batch, query.slot, query.row, query.label != told[0].label) for query in told]
        batches, slots, rows, labels = np.array(columns, np.int64).reshape(-1, 4).T
        weights, order = np.array([query.weight for query in told]), np.lexsort((slots, batches))
        return History(batches[order], slots[order], weights[order], rows[order], labels[order])

    def ask(self, selector: Callable[[], Selector]) -> np.ndarray:
        """The rows that await a label, after issuing replacements or the next batch if those are due."""
        if vacancies := self._vacancies():
            places = [(query.batch, query.slot, query.weight) for query in vacancies]
            self._issue(selector(), self.history(), places)
        elif not self.pending:
            history, batch = self.history(), self.batch_count
            weights = self.design.next_weights(history)[: self._unasked].tolist()
            if weights:
                self._issue(selector(), history, [(batch, slot, weight) for slot, weight in enumerate(weights)])
        return np.array([query.row for query in self.pending], np.int64)

    def run(self, selector: Selector, oracle: Callable[[np.ndarray], list[Any]]) -> None:
        while len(rows := self.ask(lambda: selector)):
            self.tell(rows.tolist(), oracle(rows))

    def _issue(self, selector: Selector, history: History, places: list[tuple[int, int, float]]) -> None:
        issued = np.array([query.row for query in self.queries], np.int64)
        rows = self.design.choose(selector, history, np.array([weight for *_, weight in places]), issued)
        batch = [Query(*place, row) for place, row in zip(places, rows.tolist(), strict=True)]
        if any(query.weight for query in batch):
            # The order must not tell whoever labels the rows which end of the score each came from.
            batch = [batch[at] for at in stream(selector.pool.seed, "asking", len(issued)).permutation(len(batch))]
        self.queries += batch

    def _find(self, rows: Sequence[int]) -> list[Query]:
        by_row = {query.row: query for query in self.queries}
        for row in rows:
            if row not in by_row:
                raise self._refusal(row, "was never asked for")
        return [by_row[row] for row in rows]

    def _refusal(self, row: int, fault: str) -> RowError:
        return RowError(f"The label of {self.describe(row)} {fault}.", row)

    def tell(
        self, rows: Sequence[int], labels: Sequence[Any], *, skipped: Sequence[int] = (), correct: bool = False
    ) -> None:
        if len(rows) != len(labels):
            raise ValueError(f"{len(rows)} rows need {len(rows)} labels; got {len(labels)}.")
        # None stands for a skip.
        told: dict[int, Label | None] = dict.fromkeys(skipped)
        for row, label in zip(rows, labels, strict=True):
            if fault := label_fault(label):
                raise self._refusal(row, fault)
            if told.setdefault(row, label) != label:
                raise self._refusal(row, f"is given twice, as {_shown(told[row])} and the conflicting {label!r}")
        queries, classes = self._find(list(told)), self.likeliest_classes(told)
        for query in queries:
            label = told[query.row]
            if query.label is not None and query.label != label:
                self._check_correction(query, label, classes, correct)
            if label is not None and label not in classes:
                raise self._refusal(
                    query.row, f"is {label!r}, a third class; the two are {listing(classes)}{self._stray()}"
                )
        for query in queries:
            if (label := told[query.row]) is None or label != query.label:
                query.label, query.skipped = label, label is None or (query.skipped and self._is_given_up(query))

    def _check_correction(self, query: Query, label: Label | None, classes: list[Label], correct: bool) -> None:
        # A stray word that took the place of a class would block the study for good, so it may always make way.
        makes_way = query.label not in classes and len(classes) == 2
        if query.batch < self.batch_count - 1 and not makes_way:
            advice = "The next batch was chosen with it, so it stays"
        elif not correct:
            advice = "For a slip, use the option 'correct'"
        else:
            return
        raise self._refusal(
            query.row, f"is {_shown(label)}, which conflicts with the recorded {query.label!r}. {advice}"
        )

    def _stray(self) -> str:
        """Advice, if one of the classes on record rests on a single row."""
        counts = Counter(query.label for query in self.queries)
        lone = [query for query in self.labelled if counts[query.label] == 1]
        if self.fixed_classes or len(lone) != 1:
            return ""
        slip = f"{lone[0].label!r} for {self.describe(lone[0].row)}"
        return f". If {slip} was a slip, give its right label along with these, and use the option 'correct'"

    def _is_given_up(self, skipped: Query) -> bool:
        """Whether the study has gone on without this row."""
        holders = [query for query in self.queries if (query.batch, query.slot) == (skipped.batch, skipped.slot)]
        return holders[-1] is not skipped or skipped.batch < self.batch_count - 1

    def likeliest_classes(self, told: Mapping[int, Label | None]) -> list[Label]:
        """The classes on record, then the commonest of `told`: the blame for a third should fall on the stray value."""
        standing = (query.label for query in self.queries if told.get(query.row, query.label) == query.label)
        new = (label for label, _ in Counter(told.values()).most_common())
        return [label for label in dict.fromkeys([*self.fixed_classes, *standing, *new]) if label is not None][:2]

    def outcome(self, pool: Pool) -> Outcome:
        return self.design.verdict(self.history(), pool)

    def result(self, outcome: Outcome, seed: int) -> LabelEfficientResult:
        told = self.labelled
        return LabelEfficientResult(
            **vars(outcome),
            alpha=self.design.alpha,
            seed=seed,
            design=self.design.name,
            labels_used=len(told),
            queried=np.array([query.row for query in told], np.int64),
            labels=label_array([query.label for query in told if query.label is not None]),
            ends=np.sign([query.weight for query in told]).astype(np.int64),
        )


def _shown(label: Label | None) -> str:
    return "a skip" if label is None else repr(label)

"""The rows that were asked for, and the history that a design reads from them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..designs.slots import History, Slots
from ..preprocessing.labels import Label, measurement


@dataclass(slots=True)
class Query:
    """One row that was asked for, in a slot as `Slots` describes it. A skipped row's replacement takes over its slot.

    A label that comes after its row was replaced is kept, and the row stays skipped.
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

    @property
    def is_pending(self) -> bool:
        return self.label is None and not self.skipped


def new_queries(slots: Slots, rows: np.ndarray) -> list[Query]:
    columns = [values.tolist() for values in (*vars(slots).values(), rows)]
    return [Query(*values) for values in zip(*columns, strict=True)]


def slots_of(queries: Sequence[Query]) -> Slots:
    places = [(query.batch, query.slot, query.stratum, query.target, query.column) for query in queries]
    batches, slots, strata, targets, columns = np.array(places, np.int64).reshape(-1, 5).T
    return Slots(batches, slots, np.array([query.weight for query in queries]), strata, targets, columns)


def classes_in_order(told: Sequence[Query], earlier: Mapping[int, Label]) -> list[Label]:
    """By first appearance, so that names do not matter; but the order within a tested batch must not matter either."""
    classes = dict.fromkeys(earlier.values())
    newcomers: dict[int, list[Query]] = {}
    for query in told:
        newcomers.setdefault(query.batch, []).append(query)
    distinct = len({*classes, *(query.label for query in told)})
    for batch in newcomers.values():
        if len(classes) == distinct:
            break
        counts = Counter(query.label for query in batch if query.label is not None and query.label not in classes)
        labels = list(counts)
        if any(query.weight for query in batch):
            labels.sort(key=lambda label: (-counts[label], str(label)))
        classes |= dict.fromkeys(labels)
    return list(classes)


def history_of(told: Sequence[Query], earlier: Mapping[int, Label], kind: str) -> History:
    """`told` holds the labelled queries of finished batches, in the order asked."""
    ordered = sorted(told, key=lambda query: (query.batch, query.slot))
    labels = [*earlier.values(), *(query.label for query in ordered if query.label is not None)]
    if kind == "numeric":
        values = np.array([measurement(label) for label in labels])
    else:
        codes = {label: code for code, label in enumerate(classes_in_order(told, earlier))}
        values = np.array([codes[label] for label in labels], np.int64)
    return History(
        **vars(slots_of(ordered)),
        rows=np.array([query.row for query in ordered], np.int64),
        labels=values[len(earlier) :],
        earlier_rows=np.array(list(earlier), np.int64),
        earlier_labels=values[: len(earlier)],
    )

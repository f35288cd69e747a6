"""Each label's term in the test's statistic, from which a reader can work out the p-value again."""

from typing import NamedTuple

import numpy as np

from ..designs.adaptive import Adaptive
from ..designs.slots import History
from ..preprocessing.labels import Label
from .findings import is_mirrored
from .ledger import Ledger, classes_in_order


class Term(NamedTuple):
    """A label adds `weight` times `value` to the statistic, and may change places only within its `block`, from 1.

    Among several groups, the value is 1 for the class that is `sought`. A label without a term has block 0.
    """

    block: int = 0
    weight: float = 0.0
    value: float = 0.0
    sought: Label | None = None


def terms_of(ledger: Ledger, *, is_final: bool) -> dict[int, Term]:
    """Return the term of each label that was contrasted, by row. As with its ends, a batch in progress shows none."""
    design = ledger.design
    history = ledger.history()
    if not is_final:
        history = history.where(history.batches < ledger.batch_count - 1)
    values = history.sought_values(design.label_kind)
    if isinstance(design, Adaptive):
        is_tested = (history.weights != 0) & _in_whole_rounds(design, ledger, history)
        blocks = np.column_stack([history.batches, ledger.layout.blocks(history)])
        if not design.resists_drift(ledger.layout):
            blocks[:] = 0
        if design.label_kind == "numeric":
            for batch in np.unique(history.batches).tolist():
                values[history.batches == batch] = history.label_scores(batch, "numeric")[:, 0]
    elif design.is_anytime_valid:
        blocks = np.column_stack([history.batches, history.slots // 2])
        _, pairs, sizes = np.unique(blocks, axis=0, return_inverse=True, return_counts=True)
        is_tested = (history.weights != 0) & (sizes[pairs.ravel()] == 2)
    else:
        # The three-stage design counts the edges of a tree, and its statistic is no sum over labels.
        return {}

    weights = history.weights
    if is_mirrored(ledger):
        weights = -weights
        values = 1 - values
    classes = classes_in_order(ledger.labelled, ledger.earlier) if design.label_kind == "groups" else None
    numbers = 1 + np.unique(blocks[is_tested], axis=0, return_inverse=True)[1].ravel()
    terms = {}
    for place, number in zip(np.flatnonzero(is_tested), numbers.tolist(), strict=True):
        sought = classes[history.targets[place]] if classes else None
        terms[int(history.rows[place])] = Term(number, float(weights[place]), float(values[place]), sought)
    return terms


def _in_whole_rounds(design: Adaptive, ledger: Ledger, history: History) -> np.ndarray:
    """Return a mask of the labels in whose batch and stratum every planned slot was filled."""
    is_whole = np.zeros(len(history), bool)
    for planned in design.plan(ledger.layout):
        for stratum, count in zip(*np.unique(planned.strata, return_counts=True), strict=True):
            is_member = (history.batches == planned.batches[0]) & (history.strata == stratum)
            is_whole[is_member] = is_member.sum() == count
    return is_whole

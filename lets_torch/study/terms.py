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
    """Return the term of each label that was contrasted, by row.

    Unless the verdict `is_final`, the latest batch has no terms, since a weight shows which end its row came from.
    """
    design = ledger.design
    history = ledger.history()
    if not is_final:
        latest_batch = ledger.batch_count - 1
        history = history.where(history.batches < latest_batch)
    values = history.sought_values(design.label_kind)
    if isinstance(design, Adaptive):
        block_keys, is_complete = _adaptive_blocks(design, ledger, history)
        if design.label_kind == "numeric":
            # A measurement counts by its rank.
            for batch in np.unique(history.batches).tolist():
                values[history.batches == batch] = history.label_scores(batch, "numeric")[:, 0]
    elif design.is_anytime_valid:
        block_keys, is_complete = _paired_blocks(history)
    else:
        # The three-stage design counts the edges of a tree, and its statistic is no sum over labels.
        return {}
    is_tested = (history.weights != 0) & is_complete

    weights = history.weights
    if is_mirrored(ledger):
        weights = -weights
        values = 1 - values
    classes = None
    if design.label_kind == "groups":
        classes = classes_in_order(ledger.labelled, ledger.earlier)
    _, block_indices = np.unique(block_keys[is_tested], axis=0, return_inverse=True)
    block_numbers = 1 + block_indices.ravel()

    terms = {}
    for place, block in zip(np.flatnonzero(is_tested), block_numbers.tolist(), strict=True):
        row = int(history.rows[place])
        sought = classes[history.targets[place]] if classes else None
        terms[row] = Term(block, float(weights[place]), float(values[place]), sought)
    return terms


def _adaptive_blocks(design: Adaptive, ledger: Ledger, history: History) -> tuple[np.ndarray, np.ndarray]:
    """Return keys (labels, 2) that are equal within a block, and a mask (labels,) of the labels in whole rounds."""
    is_complete = _in_whole_rounds(design, ledger, history)
    block_keys = np.column_stack([history.batches, ledger.layout.blocks(history)])
    if not design.resists_drift(ledger.layout):
        # All the labels form one block.
        block_keys[:] = 0
    return block_keys, is_complete


def _paired_blocks(history: History) -> tuple[np.ndarray, np.ndarray]:
    """Return keys (labels, 2) that are equal within a pair, and a mask (labels,) of the labels whose partner is in."""
    block_keys = np.column_stack([history.batches, history.slots // 2])
    _, pair_of_label, pair_sizes = np.unique(block_keys, axis=0, return_inverse=True, return_counts=True)
    has_partner = pair_sizes[pair_of_label.ravel()] == 2
    return block_keys, has_partner


def _in_whole_rounds(design: Adaptive, ledger: Ledger, history: History) -> np.ndarray:
    """Return a mask of the labels in whose batch and stratum every planned slot was filled."""
    is_whole = np.zeros(len(history), bool)
    for planned in design.plan(ledger.layout):
        for stratum, count in zip(*np.unique(planned.strata, return_counts=True), strict=True):
            is_member = (history.batches == planned.batches[0]) & (history.strata == stratum)
            is_whole[is_member] = is_member.sum() == count
    return is_whole

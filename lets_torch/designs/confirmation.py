"""After a rejection: one batch from the reserve, in which each shortlisted column gets an exact test of its own."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..inference.contrast import Round, permuted_sums
from ..inference.significance import rank_counts
from .slots import History, Layout, Slots, new_batch, share_out

if TYPE_CHECKING:
    from .selection import Selector

_MOST_COLUMNS = 3
_FEWEST_PAIRS = 8


def confirming_batch(batch: int, labels: int, layout: Layout) -> Slots:
    reserve = np.array(layout.reserve)
    strata = share_out(labels, reserve, reserve)
    return new_batch(batch, np.zeros(len(strata)), strata + len(layout.sizes))


def aimed_at_columns(selector: "Selector", history: History, slots: Slots) -> Slots:
    """Return the `slots` with their targets and columns. Pairs take turns at the shortlisted columns."""
    count = int(np.clip(len(slots) // (2 * _FEWEST_PAIRS), 1, _MOST_COLUMNS))
    shortlist = _shortlist(selector, history)[:count]
    targets, columns = np.array(shortlist)[slots.slots // 2 % len(shortlist)].T
    # The second slot of a pair takes the column's other end.
    signs = 1 - 2 * (slots.slots % 2)
    return replace(slots, targets=targets, columns=columns * signs)


def _shortlist(selector: "Selector", history: History) -> list[tuple[int, int]]:
    """Return the columns by their correlation with the labels so far, with one at most from each category.

    Each comes as a target and a signed column number from 1, which is negative if low values went with the target.
    """
    units = selector.units.of_row[history.training_rows]
    values = selector.pool.take(units).cpu().double().numpy()[:, : selector.pool.own_width]
    values -= values.mean(0)
    labels = history.training_labels
    targets = np.unique(labels).tolist() if selector.kind == "groups" else [0]
    responses = np.array([selector.responses(labels, target) for target in targets], float)
    responses -= responses.mean(1, keepdims=True)
    norms = np.outer(np.linalg.norm(responses, axis=1), np.linalg.norm(values, axis=0))
    correlations = responses @ values / np.maximum(norms, 1e-9)

    origins = selector.prepared.features.origins
    by_origin: dict[str | int, tuple[int, int]] = {}
    for column in np.argsort(-abs(correlations).max(0), kind="stable").tolist():
        best = int(abs(correlations[:, column]).argmax())
        sign = -1 if correlations[best, column] < 0 else 1
        by_origin.setdefault(origins[column] if origins else column, (targets[best], sign * (column + 1)))
    return list(by_origin.values())


def column_pvalues(history: History, selector: "Selector", permutations: int, layout: Layout) -> dict[int, float]:
    """For each shortlisted column, by position, its p-value after Holm's correction for the shortlist."""
    confirming = history.where(history.columns != 0)
    pairs = confirming.slots // 2
    # A pair stays whole unless skips emptied its stratum.
    is_whole = np.bincount(pairs)[pairs] == 2
    pvalues = {}
    for column in np.unique(abs(confirming.columns)).tolist():
        tested = confirming.where((abs(confirming.columns) == column) & is_whole)
        if not len(tested):
            pvalues[column - 1] = 1.0
            continue
        if not layout.is_matched:
            # A row that is extreme in two columns counts for both. What one leaves of another's ends is no fair sample.
            tested = replace(tested, labels=confirming.labels[selector.ends_among(confirming.rows, tested)])
        scores = tested.label_scores(tested.batches[0], selector.kind)
        number = confirming.batch_count + column
        contrast = Round(number, 1.0 - 2 * (tested.slots % 2), layout.blocks(tested), tested.targets, scores)
        sums = permuted_sums([contrast], permutations, layout.seed)[:, 0]
        pvalues[column - 1] = sum(rank_counts(sums, 1.0)) / len(sums)
    return _holm(pvalues)


def _holm(pvalues: dict[int, float]) -> dict[int, float]:
    rising = sorted(pvalues, key=pvalues.__getitem__)
    scaled = [min(1.0, pvalues[column] * (len(rising) - place)) for place, column in enumerate(rising)]
    return dict(zip(rising, np.maximum.accumulate(scaled).tolist(), strict=True))

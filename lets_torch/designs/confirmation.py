"""After a rejection: one batch from the reserve, in which each shortlisted candidate gets an exact test of its own."""

from dataclasses import replace
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from ..inference.contrast import Round, permuted_sums
from ..inference.significance import holm, rank_counts
from ..preprocessing.named_columns import column_name, embedding_columns
from .candidates import FIRST_NAMED, WHOLE_EMBEDDING, Named, describe_pool, named_candidate
from .slots import History, Layout, Slots, new_batch, share_out

if TYPE_CHECKING:
    from .selection import Selector

# These are judgements. Each further candidate costs the others labels, and a stricter correction.
_MOST_CANDIDATES = 3
_FEWEST_PAIRS = 8


def confirming_batch(batch: int, labels: int, layout: Layout) -> Slots:
    """Return the slots of batch number `batch`: this many `labels`, in pairs from the strata of the reserve."""
    reserve = np.array(layout.reserve)
    strata = share_out(labels, reserve, reserve)
    return new_batch(batch, np.zeros(len(strata)), strata + len(layout.sizes))


def aimed_at_columns(selector: "Selector", history: History, slots: Slots) -> Slots:
    """Return the `slots` with their targets and columns. Pairs take turns at the shortlisted candidates."""
    count = int(np.clip(len(slots) // (2 * _FEWEST_PAIRS), 1, _MOST_CANDIDATES))
    features = selector.prepared.features
    is_table = not (embedding_columns(features) or features.phrases or features.texts)
    if is_table:
        shortlist = _column_shortlist(selector, history)[:count]
    else:
        shortlist = _named_shortlist(selector, history, count)
    targets, columns = np.array(shortlist)[slots.slots // 2 % len(shortlist)].T
    # The second slot of a pair takes the column's other end.
    signs = 1 - 2 * (slots.slots % 2)
    return replace(slots, targets=targets, columns=columns * signs)


def _targets(selector: "Selector", history: History) -> list[int]:
    return np.unique(history.training_labels).tolist() if selector.kind == "groups" else [0]


def _named_shortlist(selector: "Selector", history: History, count: int) -> list[tuple[int, int]]:
    """Return at most `count` of the candidates that the score follows best, in the form of `_column_shortlist`."""
    from ..inference.description import Description

    features = selector.prepared.features
    targets = _targets(selector, history)
    described = []
    for target in targets:
        # Of two classes, slots count the one with the code 1.
        scores = selector.final_scores(history, 1 if selector.kind == "binary" else target)
        for candidate in describe_pool(selector.prepared, scores).candidates:
            # A class that the model can hardly tell has a flat score, however closely that follows a candidate.
            strength = abs(candidate.correlation) * np.nanstd(scores)
            described.append((strength, target, candidate))

    positions = {column_name(features, position): position for position in range(features.width)}
    strongest = {}
    aims = {}
    for _, target, candidate in sorted(described, key=itemgetter(0), reverse=True):
        origin: str | int = candidate.name
        number = Named(candidate.kind, candidate.given_name).number
        if candidate.kind == "column":
            position = positions[candidate.given_name]
            origin = features.origins[position] if features.origins else position
            number = position + 1
        # A hint is what the user knew already.
        if candidate.kind != "hint" and (candidate.kind, origin) not in strongest:
            strongest[candidate.kind, origin] = candidate
            aims[candidate.name] = (target, -number if candidate.correlation < 0 else number)
    chosen = Description(tuple(strongest.values())).shortlist(count)
    if chosen:
        return [aims[candidate.name] for candidate in chosen]
    if embedding_columns(features):
        return [(targets[0], WHOLE_EMBEDDING.number)]
    return _column_shortlist(selector, history)[:count]


def _column_shortlist(selector: "Selector", history: History) -> list[tuple[int, int]]:
    """Return the columns by their correlation with the labels so far, with one at most from each category.

    Each comes as a target and a signed column number from 1, which is negative if low values went with the target.
    """
    units = selector.units.of_row[history.training_rows]
    values = selector.pool.take(units).cpu().double().numpy()[:, : selector.pool.own_width]
    values -= values.mean(0)
    labels = history.training_labels
    targets = _targets(selector, history)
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


def column_pvalues(history: History, selector: "Selector", permutations: int, layout: Layout) -> dict[Any, float]:
    """Return each tested candidate's p-value after Holm's correction.

    A column goes by its position. Any other goes by its kind and name, which a stored verdict thus keeps.
    """
    confirming = history.where(history.columns != 0)
    pairs = confirming.slots // 2
    # A pair stays whole unless skips emptied its stratum.
    is_whole = np.bincount(pairs)[pairs] == 2
    pvalues: dict[Any, float] = {}
    for column in np.unique(abs(confirming.columns)).tolist():
        key = column - 1 if column < FIRST_NAMED else tuple(named_candidate(selector.prepared, column))
        tested = confirming.where((abs(confirming.columns) == column) & is_whole)
        if not len(tested):
            pvalues[key] = 1.0
            continue
        if not layout.is_matched:
            # A row that is extreme in two columns counts for both. What one leaves of another's ends is no fair sample.
            places = selector.ends_among(confirming.rows, tested, history)
            tested = replace(tested, labels=confirming.labels[places])
        scores = tested.label_scores(tested.batches[0], selector.kind)
        number = confirming.batch_count + column
        contrast = Round(number, 1.0 - 2 * (tested.slots % 2), layout.blocks(tested), tested.targets, scores)
        sums = permuted_sums([contrast], permutations, layout.seed)[:, 0]
        pvalues[key] = sum(rank_counts(sums, 1.0)) / len(sums)
    return holm(pvalues)

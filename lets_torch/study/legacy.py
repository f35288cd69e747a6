"""All that serves studies from earlier releases, and nothing else. Never change what these functions give.

Nothing here writes to a study but `to_format_2` and `to_format_4`.
"""

import sqlite3
from dataclasses import asdict, replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from ..designs.adaptive import Adaptive
from ..designs.design import LazySelector
from ..designs.slots import BettingSchedule, RoundSchedule, Schedule, alternating, batch_strata
from ..inference.significance import HypothesisTestResult, rank_counts
from .ledger import Ledger

if TYPE_CHECKING:
    import torch

# The tables. Format 3 has those of format 2: its number only keeps out releases that would ignore a study's schedule.

_TO_FORMAT_2 = (
    "ALTER TABLE queries ADD COLUMN stratum INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE queries ADD COLUMN target INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE queries ADD COLUMN feature INTEGER NOT NULL DEFAULT 0",
    "CREATE TABLE extensions (time TEXT NOT NULL, budget INTEGER NOT NULL, verdict TEXT NOT NULL)",
    "PRAGMA user_version = 2",
)
_TO_FORMAT_4 = (
    "ALTER TABLE queries ADD COLUMN reason TEXT NOT NULL DEFAULT ''",
    "ALTER TABLE queries ADD COLUMN spare INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE queries ADD COLUMN band_size INTEGER NOT NULL DEFAULT 0",
    "CREATE TABLE estimate (time TEXT NOT NULL, scores BLOB NOT NULL)",
    "PRAGMA user_version = 4",
)
QUERY_COLUMNS = {
    1: "batch, slot, weight, 0, 0, 0, row, label, skipped, '', 0, 0",
    2: "batch, slot, weight, stratum, target, feature, row, label, skipped, '', 0, 0",
    3: "batch, slot, weight, stratum, target, feature, row, label, skipped, '', 0, 0",
}
"""By format, what to select for the fields of a `Query`."""


def to_format_2(connection: sqlite3.Connection) -> None:
    """Turn a study of format 1 into one of format 2, within the caller's transaction."""
    for statement in _TO_FORMAT_2:
        connection.execute(statement)


def to_format_4(connection: sqlite3.Connection) -> None:
    """Turn a study of format 2 or 3 into one of format 4, within the caller's transaction. Its settings stay."""
    for statement in _TO_FORMAT_4:
        connection.execute(statement)


# Settings


def upgraded(stored: dict[str, Any]) -> dict[str, Any]:
    """Return the `stored` settings of any release, with every key that has no default in `Settings`."""
    settings = _defaults(stored) | stored
    if "schedule" not in stored:
        # Only format 2 has this key.
        is_format_1 = "rules" not in stored
        schedule = _schedule_of_release(settings, is_format_1)
        settings["schedule"] = None if schedule is None else asdict(schedule)
        # Format 1 knew nothing of outliers, and the graph of a three-stage study depends on them.
        settings["bounds outliers"] = not (is_format_1 and stored["design"]["name"] == "three-stage")
    follows = settings["follows"]
    if follows and "stated" not in follows:
        settings["follows"] = follows | {"stated": f"p = {follows['pvalue']:.3g}"}
    return settings


def _defaults(stored: dict[str, Any]) -> dict[str, Any]:
    """Return, for each key that some release did not write, what held for the studies of that release."""
    notes = stored["notes"]
    # Before version 0.3.0, only the wording of a note told which model made the features, or that gaps were filled.
    models = [note.partition(" numbers an image, from ")[2].removesuffix(".") for note in notes]
    return {
        # Since format 2.
        "layout": {"sizes": [stored["rows"]], "reserve": [], "earlier": 0},
        "earlier": [],
        "facts": {},
        "follows": None,
        "image folder": None,
        "origins": None,
        "reading notes": notes,
        # Since format 3.
        "checked reserve": False,
        "identifiers": [],
        "ids are positions": None,
        "last class is high": False,
        "source rows": None,
        "views": [],
        # Since version 0.3.0.
        "is imputed": any("filled with the column's median" in note for note in notes),
        "left out": None,
        "made by": next(filter(None, models), None),
        "missing code": [],
        "pooling": "mean",
    }


def ids_look_like_positions(ids: list[int | str], kept: np.ndarray | None) -> bool:
    """Return whether a study that did not record it was begun without ids. `kept` is as in `Features`."""
    positions = range(len(ids)) if kept is None else kept
    return ids == list(positions)


_USUAL_DEFAULTS = (None, False, "auto", "deprecated", "warn")
_KNOWN_DEFAULTS = {"penalty": "l2", "algorithm": "SAMME.R", "criterion": "friedman_mse"}


def looks_like_default(name: str, value: Any) -> bool:
    """Return whether `value` was probably the default of a parameter that scikit-learn has since dropped.

    Format 1 did not record which parameters were at their defaults, and a release that drops one forgets its default.
    """
    defaults = [*_USUAL_DEFAULTS, _KNOWN_DEFAULTS.get(name)]
    return any(type(value) is type(default) and value == default for default in defaults)


# Schedules, which formats 1 and 2 did not store. Every number below is that of their release.


def _schedule_of_release(settings: dict[str, Any], is_format_1: bool) -> Schedule:
    name = settings["design"]["name"]
    options = settings["design"]["options"]
    if name == "three-stage":
        return None
    if name == "sequential" and is_format_1:
        return BettingSchedule(first_bet=4, patience=None, restarts=False)
    if name == "sequential":
        return BettingSchedule(first_bet=4, patience=56)
    if is_format_1:
        return _rounds_of_format_1(options["budget"], options["rounds"])
    layout = settings["layout"]
    return _rounds_of_format_2(options["budget"], options["rounds"], layout["sizes"], layout["earlier"])


def _round_ends(first: int, pairs: int, rounds: int) -> list[int]:
    """Return the labels bought by the end of each of the `rounds`, which share the `pairs` after a `first` batch."""
    return [first + 2 * (pairs * count // rounds) for count in range(1, rounds + 1)]


def _rounds_of_format_1(budget: int, rounds: int) -> RoundSchedule:
    exploring = max(2, budget // 5)
    pairs = (budget - exploring) // 2
    first = budget - 2 * pairs
    ends = _round_ends(first, pairs, min(rounds, pairs))
    weights = [[0.0] * first]
    for start, end in pairwise([first, *ends]):
        weights.append((alternating(end - start) * np.sqrt(start)).tolist())
    strata = [[0] * len(batch) for batch in weights]
    return RoundSchedule(weights, strata, spending=[], within_rounds=False)


def _rounds_of_format_2(budget: int, rounds: int, sizes: list[int], earlier: int) -> RoundSchedule:
    exploring_share = np.interp(np.log(budget), np.log([24, 160]), [0.2, 0.32])
    exploring = max(2, int(exploring_share * budget))
    pairs = (budget - max(0, exploring - earlier)) // 2
    first = budget - 2 * pairs
    ends = _round_ends(first, pairs, min(rounds, pairs, max(1, pairs // 3)))
    weights = [[0.0] * first] if first else []
    for start, end in pairwise([first, *ends]):
        count = (end - start) // 2
        round_weight = (earlier + start) ** 0.4 / (1 + ((start - first) / (0.15 * sum(sizes))) ** 2)
        pair_weights = round_weight * (1 - 0.6 * np.arange(count) / count)
        weights.append((alternating(2 * count) * pair_weights.repeat(2)).tolist())
    spending = [((end - first) / (2 * pairs)) ** 1.5 for end in ends]
    return RoundSchedule(weights, batch_strata(list(map(len, weights)), sizes), spending)


# The test of format 1's `Adaptive`, which permutes the labels of all rounds together.


def verdict_across_rounds(ledger: Ledger, selector: LazySelector) -> HypothesisTestResult | None:
    """Return the verdict of an adaptive study of format 1, or None if today's design draws this study's verdict."""
    design = ledger.design
    if not isinstance(design, Adaptive) or design.resists_drift(ledger.layout):
        return None
    history = ledger.history()
    if not history.labels_vary:
        return None

    ends = history.batch_ends
    last_planned = design.plan(ledger.layout)[len(ends) - 1]
    # If the pool ran out, which of the last slots were filled depends on earlier labels.
    is_cut_short = len(ends) > 1 and ends[-1] - ends[-2] < len(last_planned)
    if is_cut_short:
        ends = ends[:-1]
    first = ends[0]
    weights = history.weights
    labels = history.labels
    pool = selector().pool
    tested = slice(first, ends[-1])
    found = contrast_test(weights[tested], labels[tested], design.permutations, pool.seed, pool.exact_device)
    if is_cut_short:
        found = replace(found, reason="Skips emptied the pool, so the unfinished last round was not tested.")
    trace = [(end, _contrast_score(weights[first:end], labels[first:end])) for end in ends]
    return replace(found, trace=np.array(trace))


def contrast_test(
    weights: np.ndarray, labels: np.ndarray, permutations: int, seed: int, device: "torch.device"
) -> HypothesisTestResult:
    """Return a permutation test of the sum of `weights` (n,) times `labels` (n,), which are zeros and ones.

    It is exact when the labels are exchangeable and the weights were fixed without seeing them.
    """
    import torch

    from ..graphs.forests import Running
    from ..inference.permutation_test import within_groups
    from ..inference.permutations import label_arrangements
    from ..inference.structures import RowWeights

    method = f"weighted contrast of the two ends, {permutations:,} permutations"
    if not _sum_can_vary(weights, labels):
        reason = "After the first batch, the labels left nothing to contrast."
        return HypothesisTestResult(0.0, 1.0, method, reason=reason)
    centred = weights - weights.mean()
    unit_weights = torch.from_numpy(centred / np.sqrt(centred @ centred * labels.var(ddof=1))).to(device)
    arrangements = label_arrangements(labels, seed)
    scores = within_groups(RowWeights(unit_weights), arrangements, permutations, Running())[:, 0, 1]
    statistic = _contrast_score(weights, labels)
    pvalue = sum(rank_counts(scores, 1.0)) / len(scores)
    return HypothesisTestResult(statistic, pvalue, method, observed=statistic, null_distribution=scores[1:])


def _contrast_score(weights: np.ndarray, labels: np.ndarray) -> float:
    """Return the sum of weight x label, standardised over all orders of the labels, or zero if it cannot vary."""
    if not _sum_can_vary(weights, labels):
        return 0.0
    centred = weights - weights.mean()
    return float(centred @ labels / np.sqrt(centred @ centred * labels.var(ddof=1)))


def _sum_can_vary(weights: np.ndarray, labels: np.ndarray) -> bool:
    return len(set(labels)) > 1 and np.ptp(weights) > 0

"""The settings of a study of an older format, as today's format would hold them. Never change what these give.

Formats 1 and 2 did not store their schedule, so it is worked out here as their releases did.
"""

from dataclasses import asdict
from itertools import pairwise
from typing import Any

import numpy as np

from ..designs.slots import BettingSchedule, RoundSchedule, Schedule, alternating, batch_strata


def upgraded(settings: dict[str, Any]) -> dict[str, Any]:
    """Nothing is written, so the release that began a study of format 2 can still open it."""
    if "schedule" not in settings:
        settings = _with_schedule(settings)
    if "made by" not in settings:
        settings = _with_facts_from_notes(settings)
    # Before version 0.3.0, a study did not keep the codes that stood for gaps in its table.
    return {"missing code": []} | settings


def _with_facts_from_notes(settings: dict[str, Any]) -> dict[str, Any]:
    """Before version 0.3.0, only the wording of a note told which model made the features, or that gaps were filled."""
    models = [note.partition(" numbers an image, from ")[2].removesuffix(".") for note in settings["notes"]]
    is_imputed = any("filled with the column's median" in note for note in settings["notes"])
    return settings | {"made by": next(filter(None, models), None), "is imputed": is_imputed}


def _with_schedule(settings: dict[str, Any]) -> dict[str, Any]:
    name, options, is_format_1 = settings["design"]["name"], settings["design"]["options"], "rules" not in settings
    layout = settings.get("layout", {"sizes": [settings["rows"]], "reserve": [], "earlier": 0})
    schedule: Schedule = None
    if name == "sequential":
        schedule = BettingSchedule(4, None, restarts=False) if is_format_1 else BettingSchedule(4, 56)
    elif name == "adaptive" and is_format_1:
        schedule = _rounds_of_format_1(options["budget"], options["rounds"])
    elif name == "adaptive":
        schedule = _rounds_of_format_2(options["budget"], options["rounds"], layout["sizes"], layout["earlier"])
    # Format 1 knew nothing of outliers, and the graph of a three-stage study depends on them.
    bounds_outliers = not (is_format_1 and name == "three-stage")
    return settings | {"layout": layout, "schedule": schedule and asdict(schedule), "bounds outliers": bounds_outliers}


def _rounds_of_format_1(budget: int, rounds: int) -> RoundSchedule:
    pairs = (budget - max(2, budget // 5)) // 2
    first, rounds = budget - 2 * pairs, min(rounds, pairs)
    ends = [first, *(first + 2 * (pairs * count // rounds) for count in range(1, rounds + 1))]
    weights = [[0.0] * first, *((alternating(end - start) * np.sqrt(start)).tolist() for start, end in pairwise(ends))]
    return RoundSchedule(weights, [[0] * len(batch) for batch in weights], [], within_rounds=False)


def _rounds_of_format_2(budget: int, rounds: int, sizes: list[int], earlier: int) -> RoundSchedule:
    share = np.interp(np.log(budget), np.log([24, 160]), [0.2, 0.32])
    pairs = (budget - max(0, max(2, int(share * budget)) - earlier)) // 2
    first, rounds = budget - 2 * pairs, min(rounds, pairs, max(1, pairs // 3))
    ends = [first, *(first + 2 * (pairs * count // rounds) for count in range(1, rounds + 1))]
    weights = [[0.0] * first] if first else []
    for start, end in pairwise(ends):
        count = (end - start) // 2
        weight = (earlier + start) ** 0.4 / (1 + ((start - first) / (0.15 * sum(sizes))) ** 2)
        weights.append((alternating(2 * count) * (weight * (1 - 0.6 * np.arange(count) / count)).repeat(2)).tolist())
    spending = [((end - first) / (2 * pairs)) ** 1.5 for end in ends[1:]]
    return RoundSchedule(weights, batch_strata(list(map(len, weights)), sizes), spending)

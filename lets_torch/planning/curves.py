"""Power against the number of labels, and the labels that a given power needs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..designs.adaptive import Adaptive
from ..designs.design import Design
from ..designs.sequential import Sequential
from ..designs.three_stage import ThreeStage
from .power import PowerEstimate, SimulationSettings, rate_columns
from .scenarios import Scenario
from .trials import Draw

Method = Callable[[int], Design]
"""Makes a design with a given budget."""

METHODS: dict[str, Method] = {
    "uniform Friedman-Rafsky": partial(ThreeStage, query="passive", permutations=999),
    "uniform energy": partial(ThreeStage, query="passive", test="energy", permutations=999),
    "paper": partial(ThreeStage, pvalue="asymptotic", permutations=999),
    "ThreeStage": partial(ThreeStage, permutations=999),
    "Adaptive": partial(Adaptive, permutations=999),
    "Sequential": Sequential,
}

# Each is about the root of two times the last.
_BUDGETS = (14, 20, 28, 40, 56, 80, 112, 160, 224, 320, 450, 640, 900, 1280, 2000, 2800, 4000)
# Budgets that are simulated together share their pools, and a curve can end only between such groups.
_BUDGETS_AT_ONCE = 3
# The weakest case is followed up to this many times the labels needed. It would otherwise take nearly all the time.
_BEYOND_NEEDED = 3


def default_budgets(most: int) -> list[int]:
    """Return rising budgets that end at `most`."""
    return [*(budget for budget in _BUDGETS if budget < most), most]


def power_curves(
    name: str,
    draw: Draw,
    methods: Mapping[str, Method],
    budgets: Sequence[int],
    settings: SimulationSettings,
    enough: float = 1.0,
) -> pd.DataFrame:
    """Return a row for each method and budget. A curve ends once its interval lies above the power `enough`."""
    estimates: dict[str, dict[int, PowerEstimate]] = {}
    waiting = {}
    for method, make in methods.items():
        nested = [budget for budget in budgets if _is_start_of_longer_study(make(budget))]
        estimates[method] = _nested_estimates(f"{name}: {method}", draw, make, nested, settings)
        waiting[method] = [budget for budget in budgets if budget not in nested]

    while any(waiting.values()):
        points = []
        for method, left in waiting.items():
            points += [(method, budget) for budget in left[:_BUDGETS_AT_ONCE]]
            del left[:_BUDGETS_AT_ONCE]
        cells = [(methods[method](budget), settings.trials) for method, budget in points]
        found = settings.simulate(f"{name}: up to {points[-1][1]} labels", draw, cells)
        for (method, budget), estimate in zip(points, found, strict=True):
            estimates[method][budget] = estimate
            if estimate.interval[0] > enough:
                waiting[method].clear()

    rows = []
    for method, by_budget in estimates.items():
        for budget in sorted(by_budget):
            rows.append({"problem": name, "method": method, "budget": budget} | rate_columns(by_budget[budget]))
    return pd.DataFrame(rows)


def _is_start_of_longer_study(design: Design) -> bool:
    """Return whether a larger budget only carries the study further. It does not if the last batch is cut short."""
    return isinstance(design, Sequential) and design.budget % design.batch == 0


def _nested_estimates(
    name: str, draw: Draw, make: Method, budgets: Sequence[int], settings: SimulationSettings
) -> dict[int, PowerEstimate]:
    """Return an estimate for each of the rising `budgets` from one run with the largest.

    A study with a smaller budget would have rejected just if that run had stopped by then.
    """
    if not budgets:
        return {}
    design = make(budgets[-1])
    (longest,) = settings.simulate(name, draw, [(design, settings.trials)])
    estimates = {}
    for budget in budgets:
        pvalues = np.where(longest.labels_used <= budget, longest.pvalues, 1)
        estimates[budget] = PowerEstimate.of(pvalues, longest.labels_used.clip(max=budget), design.alpha)
    return estimates


def labels_needed(curves: pd.DataFrame, power: float) -> pd.DataFrame:
    """Return the labels at which each curve reaches `power`, with their range. They are NaN if it never does."""
    rows = []
    for (problem, method), curve in curves.groupby(["problem", "method"], sort=False):
        budgets = curve["budget"].to_numpy()
        rows.append(
            {
                "problem": problem,
                "method": method,
                "fewest_tried": budgets.min(),
                "most_tried": budgets.max(),
                "labels": _crossing(budgets, curve["rate"].to_numpy(), power),
                # The upper end of the power's interval gets there with the fewest labels.
                "low": _crossing(budgets, curve["high"].to_numpy(), power),
                "high": _crossing(budgets, curve["low"].to_numpy(), power),
            }
        )
    return pd.DataFrame(rows)


def _crossing(budgets: np.ndarray, rates: np.ndarray, power: float) -> float:
    """Return the budget at which the `rates` first reach `power`, interpolated in its logarithm and rounded up."""
    if rates.max() < power:
        return np.nan
    first = int((rates >= power).argmax())
    around = slice(max(first - 1, 0), first + 1)
    budget = np.exp(np.interp(power, rates[around], np.log(budgets[around])))
    return float(np.ceil(budget - 1e-9))


def needed_text(needed: Any) -> str:
    """Return the labels in a row of `labels_needed` as text. They may lie outside the budgets that were tried."""
    if np.isnan(needed.labels):
        return f"> {needed.most_tried}"
    if needed.labels <= needed.fewest_tried:
        return f"<= {needed.fewest_tried}"
    return f"{needed.labels:.0f}"


def forecast(
    scenario: Scenario,
    methods: Mapping[str, Method],
    budgets: Sequence[int],
    settings: SimulationSettings,
    power: float,
    whole: bool,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the tables of `power_curves` and `labels_needed`. Unless it is to be `whole`, a curve ends at `power`.

    If a pilot leaves the difference open, `low` and `high` reach from its weakest case to its strongest.
    """
    enough = 1.0 if whole else power
    curves = power_curves(scenario.name, scenario.draw, methods, budgets, settings, enough)
    needed = labels_needed(curves, power)
    if not scenario.extremes:
        return curves, needed

    if not whole and needed["labels"].notna().all():
        budgets = [budget for budget in budgets if budget <= _BEYOND_NEEDED * needed["labels"].max()]
    settings = replace(settings, trials=max(1, settings.trials // 2))
    draw_weak, draw_strong = scenario.extremes
    weak = power_curves(f"{scenario.name}, weak case", draw_weak, methods, budgets, settings, enough)
    strong = power_curves(f"{scenario.name}, strong case", draw_strong, methods, budgets, settings, enough)

    # Past the end of its curve, the weak case has at least the power that it had reached.
    lowest = _aligned(weak, "low", curves).groupby(curves["method"]).ffill()
    highest = _aligned(strong, "high", curves).fillna(1.0)
    curves["low"] = curves["low"].clip(upper=lowest)
    curves["high"] = curves["high"].clip(lower=highest)
    # NaN stands for more labels than were tried, so it wins a maximum and loses a minimum.
    needed["low"] = np.fmin(needed["low"], labels_needed(strong, power)["low"])
    needed["high"] = np.maximum(needed["high"], labels_needed(weak, power)["high"])
    return curves, needed.assign(most_tried=budgets[-1])


def _aligned(other: pd.DataFrame, column: str, curves: pd.DataFrame) -> pd.Series:
    """Return a `column` of the `other` curves, with an entry for each row of `curves`."""
    return curves[["method", "budget"]].merge(other, how="left")[column]

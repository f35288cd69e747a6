"""The designs that a plan compares, and the budgets at which it tries them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

from ..advice import option_name
from ..designs.design import Design, check_design
from ..designs.slots import Layout
from ..feedback import Feedback
from ..options import check_count
from ..preprocessing.metadata import RowMetadata
from ..study.design_options import DesignOptions
from .budgets import Method, default_budgets
from .capacity import largest_budget

_NAMES = ("adaptive", "sequential", "three-stage")
_MOST_LABELS = 1280


def leading_design(chosen: Sequence[str | Design], options: DesignOptions) -> Design:
    """One with the kind of label that all of them take."""
    designs = [each for each in chosen if not isinstance(each, str)]
    for design in designs:
        check_design(design)
    if len(designs) < len(chosen) or not chosen:
        designs.append(options.design("adaptive", _MOST_LABELS, strict=False))
    elif options != DesignOptions():
        raise ValueError("Options such as rounds go with a design's name. A design object holds its own.")
    if len({design.label_kind for design in designs}) > 1:
        raise ValueError("The designs of one plan must all have the same outcome.")
    return designs[0]


def candidates(
    chosen: Sequence[str | Design], options: DesignOptions, metadata: RowMetadata, feedback: Feedback
) -> dict[str, Design]:
    """By what the table calls them. One that cannot run is refused if it was asked for, and otherwise left out."""
    designs: dict[str, Design] = {}
    for each in chosen or _NAMES:
        obstacle = _obstacle(each, options, metadata)
        if obstacle and chosen:
            raise ValueError(obstacle)
        if obstacle:
            feedback.say(f"Left out: {obstacle}")
            continue
        design = options.design(each, _MOST_LABELS, strict=False) if isinstance(each, str) else each
        namesakes = sum(other.name == design.name for other in designs.values())
        if design not in designs.values():
            designs[f"{design.name} {namesakes + 1}" if namesakes else design.name] = design
    names = list(dict.fromkeys(design.name for design in designs.values()))
    unused = set.intersection(*(set(options.foreign_to(name)) for name in names))
    if unused:
        raise ValueError(f"There is no option {option_name(min(unused))} in the {' or '.join(names)} design.")
    return designs


def _obstacle(design: str | Design, options: DesignOptions, metadata: RowMetadata) -> str | None:
    if isinstance(design, str) and "outcome" in options.foreign_to(design):
        return f"The {design} design has no option {option_name('outcome')}: it compares two groups."
    try:
        (DesignOptions().design(design, _MOST_LABELS) if isinstance(design, str) else design).check_metadata(metadata)
    except ValueError as error:
        return str(error)
    return None


def with_budget(design: Design, budget: int) -> Design:
    return replace(design, budget=budget)


def methods_of(designs: dict[str, Design]) -> dict[str, Method]:
    return {name: partial(with_budget, design) for name, design in designs.items()}


def checked_budgets(budgets: int | Iterable[int]) -> list[int]:
    listed = list(budgets) if isinstance(budgets, Iterable) and not isinstance(budgets, str) else [budgets]
    for budget in listed:
        check_count("budget", budget, minimum=2)
    return sorted(set(map(int, listed)))


def rising_budgets(designs: Iterable[Design], layouts: Iterable[Layout], own: Sequence[int]) -> list[int]:
    """Up to the designs' `own` budgets if they came with any, or else to as many labels as the pool can give."""
    most = max(own) if own else min(_MOST_LABELS, *map(largest_budget, layouts))
    if most < 2:
        raise ValueError("The pool has no two rows left that may be compared. Use fewer strata or earlier labels.")
    least = max(getattr(design, "initial", None) or 0 for design in designs)
    return [budget for budget in sorted({*default_budgets(most), *own}) if budget >= least] or [most]

"""Choose a design by name, from one group of options for all designs, and say how many trips to the lab it takes."""

from dataclasses import dataclass, fields, replace
from math import ceil
from typing import Any, ClassVar

from ..advice import option_name, setting
from ..designs.adaptive import Adaptive
from ..designs.design import Design
from ..designs.sequential import Sequential
from ..designs.slots import Layout
from ..designs.three_stage import ThreeStage
from ..options import check_choice, option

DESIGNS: dict[str, type[Design]] = {design.name: design for design in (ThreeStage, Adaptive, Sequential)}

# What is offered to someone who would give up a little power for fewer trips.
_FEW_ROUNDS = 2


@dataclass(frozen=True, kw_only=True)
class DesignOptions:
    """The options of all designs. One that was left out is None, so that each design keeps its own default."""

    title: ClassVar[str] = "The design"

    alpha: float = option(0.05, "Accept this chance of a false alarm, which is the significance level.")
    outcome: str | None = option(
        None,
        "Say what a label is: binary for one of two classes, groups for one of several, or numeric for a "
        "measurement. Default: binary.",
    )
    classifier: str | None = option(
        None,
        "Choose the rows to label with this model: kernel, logistic, svm or network. Default: kernel, or logistic in "
        "the three-stage design.",
    )
    standardize: bool = option(True, "Scale every column to mean 0 and variance 1, without looking at labels.")
    rounds: int | None = option(
        None, "In the adaptive design, ask for at most this many batches after the first. Default: 6."
    )
    stop_early: bool | None = option(
        None,
        "In the adaptive design, test after every round, and stop once a difference is found.",
        flag="--stop-early",
    )
    confirm: int | None = option(
        None,
        "In the adaptive design, buy this many more labels once a difference is found, to test which columns differ.",
    )
    batch: int | None = option(
        None,
        "Ask for this even number of rows at a time. The adaptive design takes it in place of --rounds. The "
        "sequential design asks for 2 by default.",
    )
    spares: float | None = option(
        None,
        "In the adaptive design, add this share of spare rows to each batch, such as 0.2. They stand in for rows "
        "whose label cannot be had.",
    )
    initial: int | None = option(
        None,
        "In the three-stage design, begin with this many random rows. Default: half the budget up to 100, or a fifth "
        "of the budget if that is more.",
    )
    query: str | None = option(
        None,
        "In the three-stage design, choose the other rows by this rule: bimodal takes both ends of the model's "
        "score, passive takes random rows, and uncertainty or certainty takes those that the model is least or most "
        "sure of. Default: bimodal.",
    )
    test: str | None = option(
        None,
        "In the three-stage design, use this test, from those that the compare command offers. Default: "
        "friedman-rafsky.",
    )
    permutations: int | None = option(
        None,
        "In the adaptive and three-stage designs, shuffle the labels this many times for the p-value. Default: 9999.",
    )

    def design(self, name: str, budget: int, *, strict: bool = True) -> Any:
        """Return the design `name` with these options. Unless it is `strict`, those of other designs are ignored."""
        foreign = self.foreign_to(name)
        if strict and foreign:
            raise ValueError(f"The {name} design has no option {option_name(foreign[0])}.")
        own = _options_of(name)
        chosen = {key: value for key, value in self._given().items() if key in own}
        return DESIGNS[name](budget, **chosen)

    def foreign_to(self, name: str) -> list[str]:
        """Return the options that were given and that the design `name` does not have."""
        own = _options_of(name)
        foreign = []
        for key, value in self._given().items():
            # A design without the option `outcome` has binary labels, so it can honour outcome="binary".
            is_honoured = key in own or value == "binary"
            if not is_honoured:
                foreign.append(key)
        return sorted(foreign)

    def _given(self) -> dict[str, Any]:
        """Return the options that are not None, by name."""
        return {name: value for name, value in vars(self).items() if value is not None}


def _options_of(name: str) -> set[str]:
    """Return the names of the options that the design `name` has, or refuse an unknown design."""
    check_choice(option_name("design"), name, DESIGNS)
    return {item.name for item in fields(DESIGNS[name])}


def most_batches(design: Design, layout: Layout) -> int:
    """Return how often labels are sent for, if the study does not stop early."""
    if isinstance(design, Sequential):
        # An odd budget makes the first batch one row short, so it takes as many trips as the next even one.
        even_budget = design.budget + design.budget % 2
        return ceil(even_budget / design.batch)
    if isinstance(design, Adaptive):
        confirming_batches = 1 if design.confirm else 0
        return len(design.plan(layout)) + confirming_batches
    # ThreeStage labels random rows, and then those that it has chosen.
    return 2


def trip_sentences(design: Design, layout: Layout, estimate: int = 0) -> list[str]:
    """Return what a study will cost in trips to the lab. `estimate` is the size of its last batch, if it has one."""
    most = most_batches(design, layout)
    if isinstance(design, Adaptive):
        sentences = _adaptive_trips(design, layout)
    elif isinstance(design, Sequential):
        sentences = [
            f"It takes up to {most:,} trips to the lab, with {design.batch} rows each, and stops once the evidence "
            "suffices."
        ]
    else:
        sentences = [f"It takes {most} trips to the lab."]
    if estimate:
        sentences.append(f"After the verdict, one more trip with {estimate:,} rows gives estimates for the whole pool.")
    return sentences


def _adaptive_trips(design: Adaptive, layout: Layout) -> list[str]:
    """Return sentences on the number and size of the batches, and on any spares and confirming labels."""
    sizes = design.batch_sizes(layout)
    rows = f"{min(sizes):,}"
    if max(sizes) > min(sizes):
        rows += f" to {max(sizes):,}"
    trips = "1 trip" if len(sizes) == 1 else f"{len(sizes):,} trips"
    if design.stop_early:
        trips = f"up to {trips}"
    sentences = [f"It takes {trips} to the lab, with {rows} rows each. Each batch is chosen from earlier results."]
    if design.spares:
        spares = sum(sizes) - design.budget
        sentences.append(f"Of these {sum(sizes):,} rows, {spares:,} are spares, which stand in for any that fail.")
    if design.confirm:
        sentences.append(f"If it finds a difference, one more trip with {design.confirm:,} rows tests single columns.")
    return sentences


def fewer_trips(design: Design, layout: Layout) -> list[str]:
    """Return a sentence or two on the option that would save trips, if there is one."""
    if isinstance(design, Sequential):
        return [f"A larger {setting('batch')} takes fewer."]
    if not isinstance(design, Adaptive) or design.batch:
        return []
    unscheduled = Layout(layout.sizes, earlier=layout.earlier)
    shorter_design = replace(design, rounds=_FEW_ROUNDS)
    trips = len(shorter_design.plan(unscheduled))
    saves_trips = trips < len(design.plan(layout))
    if not saves_trips:
        return []
    return [
        f"With {setting('rounds', _FEW_ROUNDS)} the same labels would take {trips} trips, at the cost of a somewhat "
        "lower chance of finding a real difference. If you prefer that, start again now under another name, with that "
        "option added."
    ]

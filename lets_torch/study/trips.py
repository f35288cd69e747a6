"""How often a study goes to the lab, in words for the person who starts it."""

from dataclasses import replace
from math import ceil

from ..advice import setting
from ..designs.adaptive import Adaptive
from ..designs.design import Design
from ..designs.sequential import Sequential
from ..designs.slots import Layout

_FEW_ROUNDS = 2


def most_batches(design: Design, layout: Layout) -> int:
    """How often labels are sent for, if the study does not stop early."""
    if isinstance(design, Sequential):
        return ceil((design.budget + design.budget % 2) / design.batch)
    if isinstance(design, Adaptive):
        return len(design.plan(layout)) + bool(design.confirm)
    return 2


def trip_sentences(design: Design, layout: Layout) -> list[str]:
    most = most_batches(design, layout)
    if isinstance(design, Sequential):
        return [
            f"It takes up to {most:,} trips to the lab, with {design.batch} rows each, and stops once the evidence "
            f"suffices. A larger {setting('batch')} takes fewer."
        ]
    if not isinstance(design, Adaptive):
        return [f"It takes {most} trips to the lab."]
    sizes = [len(batch) for batch in design.plan(layout)]
    each = f"{min(sizes):,}" + (f" to {max(sizes):,}" if min(sizes) < max(sizes) else "")
    trips = f"{'up to ' * design.stop_early}{len(sizes):,} trip{'s' * (len(sizes) > 1)}"
    sentences = [f"It takes {trips} to the lab, with {each} rows each. Each batch is chosen from earlier results."]
    if design.confirm:
        sentences.append(f"If it finds a difference, one more trip with {design.confirm:,} rows tests single columns.")
    fewer = len(replace(design, rounds=_FEW_ROUNDS).plan(Layout(layout.sizes, earlier=layout.earlier)))
    if fewer < len(sizes):
        sentences.append(
            f"With {setting('rounds', _FEW_ROUNDS)} the same labels would take {fewer} trips, at the cost of a "
            "somewhat lower chance of finding a real difference. If you prefer that, start again now under another "
            "name, with that option added."
        )
    return sentences

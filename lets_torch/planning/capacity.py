"""What a design can do on the pools of a simulation, known before any trial is run."""

from ..designs.design import Design
from ..designs.slots import Layout
from ..designs.units import find_units
from ..preprocessing.metadata import GivenMetadata, checked_metadata
from ..seeds import stream
from .pilot_pools import with_metadata
from .power import Draw

_SAFE_SHARE = 0.9


def typical_layout(draw: Draw, design: Design, seed: int) -> Layout:
    """Of the first trial's pool."""
    _, labels, given = with_metadata(draw(stream(seed, "pool of trial")))
    earlier = given.pop("earlier", {})
    metadata = checked_metadata(GivenMetadata(**given), len(labels))
    confirm = design.confirming_labels
    units = find_units(metadata, len(labels), seed, earlier=earlier, confirm=confirm, stratified=design.is_stratified)
    return units.layout(len(earlier), seed)


def largest_budget(layout: Layout) -> int:
    """One that other pools like this one can fill too, though their strata leave other rows without a partner."""
    if len(layout.sizes) == 1:
        return layout.sizes[0]
    return int(_SAFE_SHARE * sum(size - size % 2 for size in layout.sizes))

"""Spares: further rows in a batch, which take the slots of those that are skipped.

Which spare takes which slot depends on which rows were skipped, and never on a label. That keeps the test exact.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from math import ceil

import numpy as np

from .slots import Layout, Slots


def spare_strata(strata: Sequence[Sequence[int]], share: float, layout: Layout) -> list[list[int]]:
    """Return the stratum of each spare of each batch, given those of its slots. Without a `share`, return nothing.

    A stratum gets that share of its slots, rounded up, while it has rows that no slot needs.
    Matched rows come in pairs.
    """
    if not share:
        return []
    step = 2 if layout.is_matched else 1
    unneeded = layout.room([stratum for batch in strata for stratum in batch]).tolist()
    spares = []
    for batch in strata:
        own = []
        for stratum, slots in Counter(batch).items():
            # In floating point, 0.1 x 30 is just over 3.
            wanted = ceil(round(share * slots / step, 9))
            count = step * min(wanted, unneeded[stratum] // step)
            unneeded[stratum] -= count
            own += [stratum] * count
        spares.append(own)
    return spares


def stand_ins(slots: Slots, skipped: Collection[int], *, is_matched: bool) -> dict[int, int]:
    """Return, for each of a batch's `slots` that a spare takes, the slot of that spare. All go by their numbers.

    `skipped` holds the slots that have lost their rows. Each gets a spare of its stratum: if possible one that was
    chosen for the same class and end, and otherwise any. A matched pair is replaced whole, by a pair of spares.
    """
    is_tested = slots.weights.any()
    size = 2 if is_matched and is_tested else 1
    place_of = {slot: place for place, slot in enumerate(slots.slots.tolist())}
    ends = np.sign(slots.weights).tolist()
    strata = slots.strata.tolist()
    aims = list(zip(strata, slots.targets.tolist(), ends, strict=True))

    # A group is one slot or a matched pair, and goes by its first slot.
    broken = []
    standing_by = []
    for first in sorted(place_of):
        group = range(first, first + size)
        if first % size or not all(slot in place_of for slot in group):
            continue
        is_whole = not any(slot in skipped for slot in group)
        is_spare = slots.is_spare[place_of[first]]
        if is_spare and is_whole:
            standing_by.append(first)
        elif not is_spare and not is_whole:
            broken.append(first)

    taken: dict[int, int] = {}
    # Every slot has its turn at the spares that suit it, before any takes one that suits another.
    for kinds in (aims, strata):
        for first in broken:
            suitable = [spare for spare in standing_by if kinds[place_of[spare]] == kinds[place_of[first]]]
            if suitable and first not in taken:
                standing_by.remove(suitable[0])
                taken.update({first + offset: suitable[0] + offset for offset in range(size)})
    return taken

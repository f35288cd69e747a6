"""What to simulate, given labelled rows and perhaps the real pool."""

import numpy as np

from ..inputs.features import Features
from .forecast import Scenario
from .pilots import ModelledPools, OwnRows
from .planning import pilot_problem
from .truths import Truths


def pilot_scenario(pilot: Features, labels: np.ndarray, truths: Truths, size: int | None) -> Scenario:
    """Pools from the pilot itself. Its real labels give the curve, and only the range rests on a model."""
    draw = pilot_problem(np.asarray(pilot.values), labels, size, pilot.facts.arrays)
    return Scenario("pilot data", draw.rows.size, draw, [ModelledPools(draw.rows, tail) for tail in truths.tails()])


def pool_scenario(pool: Features, truths: Truths, size: int | None) -> Scenario:
    """The real pool or, with a `size`, random parts of it. Each study meets another of the `truths`."""
    available = len(pool.values)
    if size is not None and size > available:
        raise ValueError(f"There are {available:,} rows, which cannot fill a pool of {size:,}.")
    rows = OwnRows(np.asarray(pool.values), pool.facts.arrays, size or available)
    extremes = [ModelledPools(rows, tail) for tail in truths.tails()]
    return Scenario("your pool", rows.size, ModelledPools(rows, truths), extremes)

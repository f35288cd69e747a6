"""Subjects as bags of tiles: the power and the level of each pooling."""

from dataclasses import dataclass, replace

import numpy as np
from public_data import mnist_codes
from simulating import header, line, most_by_chance

import lets_torch as lets
from lets_torch.planning.power import simulate
from lets_torch.preprocessing.metadata import POOLINGS

DESIGN = lets.Adaptive(40, permutations=999)
POWER_TRIALS = 100
LEVEL_TRIALS = 400


@dataclass(frozen=True)
class Bags:
    """Bags of MNIST codes without one random digit. Each bag of group 1 has `odd` tiles of that digit.

    `shift` moves all tiles of group 1 in a random direction, in standard deviations of a column. `sizes` holds each
    group's least and greatest number of tiles. No tile is used twice.
    """

    bags: int = 200
    sizes: tuple = ((100, 100), (100, 100))
    odd: int = 0
    shift: float = 0.0
    pooling: str = "mean"

    def __call__(self, rng):
        # The pooling's constants were chosen on the first 30,000 images.
        codes, digits = (array[30_000:] for array in mnist_codes())
        is_odd_digit = digits == rng.integers(10)
        groups = rng.permutation(self.bags) % 2
        least, most = np.array(self.sizes)[groups].T
        subjects = np.repeat(np.arange(self.bags), rng.integers(least, most + 1))
        labels = groups[subjects]

        rows = rng.choice(np.flatnonzero(~is_odd_digit), len(subjects), replace=False)
        place_in_bag = np.arange(len(subjects)) - np.searchsorted(subjects, subjects)
        is_odd = (labels == 1) & (place_in_bag < self.odd)
        rows[is_odd] = rng.choice(np.flatnonzero(is_odd_digit), is_odd.sum(), replace=False)
        direction = rng.normal(size=codes.shape[1])
        step = self.shift * codes.std(0) * direction / np.linalg.norm(direction)
        return codes[rows] + labels[:, None] * step, labels, {"subjects": subjects, "pooling": self.pooling}


def rejected(problem, trials, run):
    (estimate,) = simulate(problem, [(DESIGN, trials)], run)
    return estimate.power


def power(run):
    cases = {"2 odd tiles": Bags(odd=2), "All tiles shifted by 0.14 SD": Bags(shift=0.14)}
    poolings = ("mean", "prototypes")
    header("Power with 40 labels", *poolings)
    for name, problem in cases.items():
        rates = [rejected(replace(problem, pooling=pooling), POWER_TRIALS, run) for pooling in poolings]
        line(name, *(f"{rate:.2f}" for rate in rates))


def level(run):
    """Print the false alarms when one group has larger bags."""
    problem = Bags(bags=100, sizes=((5, 25), (15, 45)))
    header("False alarms", *POOLINGS)
    rates = [rejected(replace(problem, pooling=pooling), LEVEL_TRIALS, run) for pooling in POOLINGS]
    line("5 to 25 tiles against 15 to 45", *(f"{rate:.3f}" for rate in rates))
    print(f"\nIn {LEVEL_TRIALS} trials, chance explains up to {most_by_chance(LEVEL_TRIALS):.3f}.")

"""Checks of a design's false-alarm rate that are able to fail."""

import numpy as np
from scipy.special import ndtr, ndtri

from lets_torch.planning.power import Run, simulate
from lets_torch.planning.trials import Trials, sample_batches
from tests.references import LEVEL_TRIALS, most_rejections

MOST_EXPECTED = 0.075
"""Halfway between the level and twice the level."""


def rejections(draw, designs, trials):
    estimates = simulate(draw, [(design, trials) for design in designs], Run())
    return [round(estimate.power * trials) for estimate in estimates]


def assert_level_holds(draw, designs):
    assert max(rejections(draw, designs, LEVEL_TRIALS)) <= most_rejections(LEVEL_TRIALS)


def expected_false_alarms(draw, design, trials=20):
    """Return the chance that `Adaptive` with covariates rejects, if `draw` gives each row's chance of label 1.

    Matched pairs err only by a gap between the true risks at the two ends. That gap tells a study's chance of a false
    alarm by the normal approximation, so twenty studies do what a count of rejections needs hundreds for.
    """
    rates = []
    for seed in range(trials):
        rng = np.random.default_rng(seed)
        features, chances, metadata = draw(rng)
        labels = (rng.random(len(chances)) < chances).astype(int)
        (samples,) = sample_batches([((features, labels, metadata), seed)])
        (ledger,) = Trials(samples, seed).ledgers(design)
        history = ledger.history()
        tested = history.where(history.weights != 0)
        # The high end expects the label that was coded 1, which is the one seen second.
        is_mirrored = (labels[tested.rows] != tested.labels).all()
        risks = 1 - chances[tested.rows] if is_mirrored else chances[tested.rows]
        high, low = risks.reshape(-1, 2).T
        weights = tested.weights[::2]
        variance = weights**2 @ (high * (1 - low) + low * (1 - high))
        rates.append(ndtr(weights @ (high - low) / np.sqrt(variance) + ndtri(design.alpha)))
    return np.mean(rates)

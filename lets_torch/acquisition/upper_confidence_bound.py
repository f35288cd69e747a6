"""The acquisition function, and the greedy batch that maximises it."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch

# About this many rows compete in a greedy batch, whose cost grows with their square.
_SHORTLISTED = 256


class UpperConfidenceBound(NamedTuple):
    """What one slot asks for: the free row x of its `stratum` with the highest

        end * mean(x) + beta * standard deviation(x)

    of the posterior for its `target`. `end` is 1 for the high end of the score and -1 for the low. A slot that
    explores has `end` 0: it gets the least known row or, with `beta` 0 too, a random one.
    """

    end: int
    beta: float
    stratum: int
    target: int = 0


Offers = Callable[[UpperConfidenceBound], tuple[np.ndarray, np.ndarray]]
"""Gives the free positions of a slot's stratum, in a random order that decides ties, and end * mean at each."""


class Shortlist(NamedTuple):
    """The positions (c,) that may win one of J slots, end * mean (J, c) at each, and the slots' betas (J,).

    The mean is minus infinity where a candidate is not on offer to that slot.
    """

    candidates: np.ndarray
    means: np.ndarray
    betas: np.ndarray


def top_rows(slots: Sequence[UpperConfidenceBound], offers: Offers, is_free: np.ndarray) -> np.ndarray:
    """Return positions for slots with `beta` 0, and strike them from `is_free`. Equal slots go from the top down."""
    places_of: dict[UpperConfidenceBound, list[int]] = {}
    for place, slot in enumerate(slots):
        places_of.setdefault(slot, []).append(place)
    chosen = np.empty(len(slots), np.int64)
    for slot, places in places_of.items():
        positions, means = offers(slot)
        chosen[places] = positions[highest_places(means, len(places))]
        is_free[chosen[places]] = False
    return chosen


def shortlist(slots: Sequence[UpperConfidenceBound], offers: Offers, prior_spreads: np.ndarray) -> Shortlist:
    """Return, for each kind of slot, the rows with the highest bound under the prior and as many random ones."""
    kinds = list(dict.fromkeys(slots))
    slots_in_stratum = Counter(slot.stratum for slot in slots)
    listed_positions = []
    listed_means = []
    for kind in kinds:
        positions, means = offers(kind)
        length = max(_SHORTLISTED // len(kinds) // 2, slots_in_stratum[kind.stratum])
        length = min(length, len(positions))
        prior_bounds = means + kind.beta * prior_spreads[positions]
        best = highest_places(prior_bounds, length)
        # Once the unusual rows are known, a typical one is the least known. Offers come in random order.
        random_places = np.arange(length)
        other_best_places = best[best >= length]
        places = np.concatenate([random_places, other_best_places])
        listed_positions.append(positions[places])
        listed_means.append(means[places])

    # Candidates keep the order in which they were offered, since that decides ties.
    listed = np.concatenate(listed_positions)
    _, first_places, distinct_of_listed = np.unique(listed, return_index=True, return_inverse=True)
    candidates = listed[np.sort(first_places)]
    # Sorting twice gives the rank of each first place, which is its column among the candidates.
    column_of_distinct = first_places.argsort().argsort()
    column_of_listed = column_of_distinct[distinct_of_listed]
    kind_of_listed = np.repeat(np.arange(len(kinds)), [len(positions) for positions in listed_positions])
    table = np.full((len(kinds), len(candidates)), -np.inf, np.float32)
    table[kind_of_listed, column_of_listed] = np.concatenate(listed_means)
    betas = np.array([slot.beta for slot in slots], np.float32)
    kind_of_slot = [kinds.index(slot) for slot in slots]
    return Shortlist(candidates, table[kind_of_slot], betas)


def greedy_batches(shortlists: Sequence[Shortlist], covariance_of: Callable[[np.ndarray], torch.Tensor]) -> np.ndarray:
    """Return a position (S, J) for each slot of S studies. Each pick lowers the variance near it, as its label will.

    This is GP-BUCB (Desautels, Krause and Burdick, 2014). `covariance_of` gives the posterior covariance (S, c, c) of
    candidates (S, c). The host waits for the device only at the end.
    """
    studies = len(shortlists)
    width = max(len(each.candidates) for each in shortlists)
    # Shorter lists are padded with position 0, which their slots are never offered.
    candidates = np.zeros((studies, width), np.int64)
    padded_means = np.full((len(shortlists[0].betas), studies, width), -np.inf, np.float32)
    for study, each in enumerate(shortlists):
        candidates[study, : len(each.candidates)] = each.candidates
        padded_means[:, study, : len(each.candidates)] = each.means

    covariance = covariance_of(candidates)
    # This is a view, so it follows each update of the covariance.
    variances = covariance.diagonal(dim1=1, dim2=2)
    means = torch.from_numpy(padded_means).to(covariance.device)
    stacked_betas = np.stack([each.betas for each in shortlists], 1)
    betas = torch.from_numpy(stacked_betas[:, :, None]).to(covariance.device)
    picks = []
    for slot_means, slot_betas in zip(means, betas, strict=True):
        # Rounding may leave a variance just below zero.
        deviations = variances.abs().sqrt_()
        bounds = torch.addcmul(slot_means, slot_betas, deviations)
        best = bounds.argmax(1, keepdim=True)
        picks.append(best)
        # No later slot may pick the same row.
        means.scatter_(2, best.expand(len(means), -1, -1), -torch.inf)
        # Condition on a label at the pick, with unit noise: C -= c c' / (v + 1).
        covariance_with_best = covariance.gather(1, best[:, :, None].expand(-1, 1, width))
        label_variances = variances.gather(1, best).add_(1)
        gains = covariance_with_best / label_variances[:, :, None]
        covariance.addcmul_(gains.mT, covariance_with_best, value=-1)
    picked_columns = torch.cat(picks, 1).cpu().numpy()
    return np.take_along_axis(candidates, picked_columns, 1)


def highest_places(values: np.ndarray, count: int) -> np.ndarray:
    """Return the places of the `count` highest values, from the top down. Ties go by place, which is random."""
    if not count:
        return np.zeros(0, np.int64)
    cutoff = np.partition(values, -count)[-count]
    contenders = np.flatnonzero(values >= cutoff)
    falling = np.argsort(-values[contenders], kind="stable")
    return contenders[falling[:count]]

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from lets_torch.acquisition.upper_confidence_bound import UpperConfidenceBound, greedy_batches, shortlist, top_rows

SLOTS = st.lists(st.tuples(st.sampled_from([-1, 0, 1]), st.integers(0, 1)), min_size=1, max_size=12)


def problem(seed):
    rng = np.random.default_rng(seed)
    points, means, strata, is_free = rng.normal(size=(40, 4)), rng.normal(size=40), np.arange(40) % 2, np.ones(40, bool)

    def offers(slot):
        positions = np.flatnonzero(is_free & (strata == slot.stratum))
        return positions, slot.end * means[positions]

    return points @ points.T, means, strata, is_free, offers


@given(st.integers(0, 1000), SLOTS)
def test_each_greedy_pick_has_the_highest_bound_given_the_picks_before_it(seed, wanted):
    """Two studies share a batch. The second keeps to one stratum, so its shortlist may be the shorter."""
    problems = [problem(seed), problem(seed + 1)]
    slots = [[UpperConfidenceBound(end, 0.7, stratum * is_first) for end, stratum in wanted] for is_first in (1, 0)]
    shortlists = [shortlist(own, each[-1], np.ones(40)) for own, each in zip(slots, problems, strict=True)]

    def covariance_of(candidates):
        pairs = zip(problems, candidates, strict=True)
        return torch.tensor(np.array([each[0][np.ix_(rows, rows)] for each, rows in pairs])).float()

    picks = greedy_batches(shortlists, covariance_of)
    for (kernel, means, strata, *_), own, chosen in zip(problems, slots, picks, strict=True):
        assert len(set(chosen)) == len(own)
        for turn, slot in enumerate(own):
            known = chosen[:turn]
            explained = kernel[:, known] @ np.linalg.solve(kernel[np.ix_(known, known)] + np.eye(turn), kernel[known])
            bounds = slot.end * means + slot.beta * np.sqrt(np.diag(kernel - explained))
            bounds[known] = -np.inf
            bounds[strata != slot.stratum] = -np.inf
            assert bounds[chosen[turn]] > bounds.max() - 1e-4


def test_without_beta_slots_get_the_two_ends_and_else_the_first_free_rows():
    _, means, _, is_free, offers = problem(0)
    chosen = top_rows([UpperConfidenceBound(end, 0, 0) for end in (1, -1, 1, -1, 0)], offers, is_free)
    rising = 2 * means[::2].argsort()
    assert chosen.tolist() == [rising[-1], rising[0], rising[-2], rising[1], rising[2:-2].min()]
    assert is_free.sum() == 35

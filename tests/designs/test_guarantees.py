"""P-values against independent references, and quick versions of benchmarks/level.py and savings.py."""

from functools import partial
from itertools import combinations, product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.datasets import load_digits
from sklearn.tree import DecisionTreeClassifier

import lets_torch as lets
from lets_torch.datasets.synthetic import SCALE, DigitMixture, Gaussians
from lets_torch.inference.betting import STAKES, anytime_pvalues, log_e_process, log_e_process_with_restarts
from lets_torch.inference.comparison import Comparison
from lets_torch.inference.significance import balance_pvalue, two_stage_test
from lets_torch.inference.statistics import TESTS
from lets_torch.study.legacy import contrast_test
from tests.levels import assert_level_holds, rejections
from tests.references import LEVEL_TRIALS, fewest_rejections, most_rejections

pytestmark = pytest.mark.slow
ADAPTIVE = partial(lets.Adaptive, permutations=199)


def test_a_doubled_rate_of_false_alarms_fails_nine_times_in_ten():
    assert stats.binom.sf(most_rejections(LEVEL_TRIALS), LEVEL_TRIALS, 0.1) > 0.9


@given(st.lists(st.booleans(), min_size=2, max_size=60), st.data())
def test_balance_is_fishers_exact_test(labels, data):
    labels, held = np.array(labels), data.draw(st.integers(1, len(labels) - 1))
    table = [np.bincount(part, minlength=2) for part in (labels[:held], labels[held:])]
    assert balance_pvalue(labels, held) == pytest.approx(stats.fisher_exact(table).pvalue)


def test_the_two_parts_are_joined_by_fishers_method():
    features, labels = Gaussians(0.4, size=60)(np.random.default_rng(0))
    comparison = Comparison(torch.tensor(features), labels, 0)
    parts = [balance_pvalue(labels, 25), comparison.test("weighted", "exact", held=25).pvalue]
    assert two_stage_test(comparison, "weighted", 25).pvalue == pytest.approx(stats.combine_pvalues(parts).pvalue)


def test_the_contrast_matches_full_enumeration():
    weights, labels = np.array([1, -1, 1, -1, 2, -2, 2, -2, 3, -3.0]), np.array([1, 0, 0, 1, 1, 0, 1, 0, 1, 1])
    sums = np.array([weights[list(ones)].sum() for ones in combinations(range(10), 6)])
    outcome = contrast_test(weights, labels, 99_999, 0, torch.device("cpu"))
    assert outcome.statistic == pytest.approx((weights @ labels - sums.mean()) / sums.std())
    assert outcome.pvalue == pytest.approx((sums >= weights @ labels).mean(), abs=0.005)


def test_wealth_is_fair_and_its_pvalue_valid_over_every_path():
    paths = [log_e_process(np.array(path)) for path in product([-1, 1], repeat=10)]
    np.testing.assert_allclose(np.exp(paths).mean(0), 1)
    pvalues = np.array([anytime_pvalues(path)[-1] for path in paths])
    assert all((pvalues <= level).mean() <= level for level in np.unique(pvalues))
    assert pvalues.min() == pytest.approx(1 / np.mean((1 + STAKES) ** 10))


def test_sequential_bets_on_high_minus_low():
    features, labels = Gaussians(1.0, size=300)(np.random.default_rng(0))
    result = lets.label_efficient_test(features, labels.__getitem__, lets.Sequential(60))
    coded = (result.labels != result.labels[0]).astype(int)
    differences = coded[result.ends == 1] - coded[result.ends == -1]
    assert len(differences) < 16  # so all the money for fresh starts is still waiting
    wealth = 0.08 + 0.92 * np.mean([np.prod(1 + stake * differences) for stake in STAKES])
    assert result.statistic == pytest.approx(np.log(wealth))


def test_fresh_starts_outlive_a_bad_start():
    late_luck = np.repeat([-1, 1], 16)
    assert log_e_process(late_luck)[-1] < 0 < np.log(20) < log_e_process_with_restarts(late_luck)[-1]


def sorted_grid(rng):
    return rng.integers(3, size=(120, 2)), np.repeat([0, 1], 60)


def sorted_and_constant(rng):
    return np.full((120, 3), 0.1), np.repeat([0, 1], 60)


@pytest.mark.parametrize("draw", [Gaussians(size=120, share=0.25), sorted_grid, sorted_and_constant])
def test_every_design_holds_its_level(draw):
    designs = [
        *(lets.ThreeStage(40, test=test, permutations=99) for test in TESTS),
        lets.Adaptive(30, rounds=3, permutations=99),
        lets.Sequential(40, batch=8),
    ]
    if draw is sorted_grid:
        # A tree's scores tie most of all, and ties must not be broken by the order of the rows.
        designs.append(lets.Adaptive(30, rounds=2, permutations=99, classifier=DecisionTreeClassifier()))
    assert_level_holds(draw, designs)


def test_the_default_seed_holds_the_level_on_a_sorted_pool():
    rng, labels, design = np.random.default_rng(0), np.repeat([0, 1], 250), lets.ThreeStage(40, permutations=199)
    rejected = [
        lets.label_efficient_test(rng.normal(size=(500, 2)), labels.__getitem__, design).reject
        for _ in range(LEVEL_TRIALS)
    ]
    assert sum(rejected) <= most_rejections(LEVEL_TRIALS)


def test_exact_holds_where_the_papers_procedure_does_not():
    options = {"classifier": "svm", "test": "chen-friedman", "permutations": 199}
    designs = [lets.ThreeStage(100, pvalue=pvalue, **options) for pvalue in ("exact", "permutation", "asymptotic")]
    exact, *published = rejections(Gaussians(0, 10, share=0.15), designs, LEVEL_TRIALS)
    assert exact <= most_rejections(LEVEL_TRIALS) < min(published)


def test_power_on_the_scale_and_shift_problems():
    three_stage, adaptive = rejections(SCALE, [lets.ThreeStage(100, permutations=199), ADAPTIVE(50)], 60)
    assert three_stage >= fewest_rejections(60, 0.9) and adaptive >= fewest_rejections(60, 0.88)
    assert rejections(Gaussians(0.2), [ADAPTIVE(100)], 60)[0] >= fewest_rejections(60, 0.85)


def test_adaptive_designs_beat_uniform_labelling_on_real_digits():
    digits = load_digits()
    designs = [lets.ThreeStage(40, query="passive"), ADAPTIVE(40), lets.Sequential(60)]
    uniform, *adaptive = rejections(DigitMixture(digits.data, digits.target, 0.3, 170), designs, 60)
    assert min(adaptive) > most_rejections(60, uniform / 60)

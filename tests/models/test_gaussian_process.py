import pickle

import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform
from scipy.special import softmax
from scipy.stats import multivariate_normal

import lets_torch as lets
from lets_torch.models.feature_map import FeatureMap
from lets_torch.models.gaussian_process import GaussianProcesses
from lets_torch.models.kernels import PoolKernels
from lets_torch.planning.power import Run, simulate
from lets_torch.preprocessing.pool import Pool
from lets_torch.preprocessing.views import views_of, with_views
from tests.references import fewest_rejections, most_rejections


def textbook_kernels(pool):
    """Each process written out in NumPy, over the whole pool: its prior weight, its kernel and its noise."""
    kernels = PoolKernels(pool)
    features = kernels.features.cpu().double().numpy()
    processes = []
    for prior in kernels.priors.values():
        kernel = features @ prior.linear.numpy() @ features.T
        for gaussian, amplitude in prior.amplitudes.items():
            squares = pdist(features[:, gaussian.start : gaussian.stop], "sqeuclidean")
            width = np.quantile(squares, gaussian.quantile, method="lower")
            kernel += amplitude**2 * np.exp(-squareform(squares) / width)
        noise = 1 - sum(amplitude**2 for amplitude in prior.amplitudes.values())
        if prior.column_variance:
            slopes = [prior.column_variance * np.outer(column, column) for column in features.T[: pool.width]]
            processes += [(prior.weight / pool.width, kernel + slope, noise) for slope in slopes]
        else:
            processes.append((prior.weight, kernel, noise))
    return kernels, processes


def three_pools(make, are_shared):
    pools = [textbook_kernels(make(np.random.default_rng(seed))) for seed in range(1 if are_shared else 3)]
    pools *= 3 if are_shared else 1
    return GaussianProcesses([kernels for kernels, _ in pools], pools[0][0].features.device), pools


@pytest.mark.parametrize("are_shared", [True, False])
def test_each_study_of_a_batch_gets_the_posterior_mean_of_its_mixture(are_shared):
    def make(rng):
        return Pool(rng.normal(size=(90, 5)), 0).given(rng.integers(2, size=90), None, rng.normal(size=(90, 2)), (2, 3))

    model, pools = three_pools(make, are_shared)
    rng = np.random.default_rng(9)
    positions = np.array([rng.permutation(90)[:30] for _ in pools])
    targets = rng.normal(size=(3, 30))
    for fit, (_, processes), known, own in zip(model.fit(positions, targets), pools, positions, targets, strict=True):
        logs = []
        means = []
        for weight, kernel, noise in processes:
            covariance = kernel[np.ix_(known, known)] + noise * np.eye(30)
            logs.append(np.log(weight) + multivariate_normal(cov=covariance).logpdf(own))
            means.append(kernel[:, known] @ np.linalg.solve(covariance, own))
        weights = softmax(logs)
        np.testing.assert_allclose(fit.scores, weights @ means, atol=2e-4)
        np.testing.assert_allclose(fit.weights, [*weights[:-5], weights[-5:].sum()], atol=1e-4)


@pytest.mark.parametrize("are_shared", [True, False])
@pytest.mark.parametrize("count", [0, 20])
def test_the_covariance_is_that_of_the_mean_kernel_given_the_known_rows(count, are_shared):
    model, pools = three_pools(lambda rng: Pool(rng.normal(size=(60, 300)), 0), are_shared)
    rng = np.random.default_rng(9)
    orders = np.array([rng.permutation(60) for _ in pools])
    weights = rng.dirichlet(np.ones(len(pools[0][1])), 3)
    found = model.covariance(orders[:, :count], orders[:, count:], weights).cpu()
    for study, (_, processes) in enumerate(pools):
        kernel = np.average([kernel for _, kernel, _ in processes], 0, weights[study])[np.ix_(*[orders[study]] * 2)]
        between = kernel[:count, count:]
        explained = between.T @ np.linalg.solve(kernel[:count, :count] + np.eye(count), between)
        np.testing.assert_allclose(found[study], kernel[count:, count:] - explained, atol=1e-4)


def test_the_leading_eigenmap_marks_a_small_cluster():
    rng = np.random.default_rng(0)
    is_foreign = np.arange(1000) < 60
    pool = Pool(rng.normal(size=(1000, 6)) + 5 * is_foreign[:, None], 0)
    mapped = FeatureMap(pool)
    leading = mapped.features[:, mapped.blocks["clusters"].start].cpu()
    assert abs(np.corrcoef(leading, is_foreign[pool.order])[0, 1]) > 0.95


def rejections(draw, budget, trials):
    return round(trials * simulate(draw, [(lets.Adaptive(budget, permutations=199), trials)], Run())[0].power)


@pytest.mark.slow
def test_one_good_hint_among_three_finds_what_the_budget_could_not():
    def draw(rng):
        features = rng.normal(size=(400, 150))
        score = features.sum(1) / 150**0.5
        hints = np.column_stack([rng.normal(size=400), -score, rng.normal(size=400)])
        return features, (score + rng.normal(size=400) > 0).astype(int), {"hint": hints}

    hinted, plain = rejections(draw, 30, 20), rejections(lambda rng: draw(rng)[:2], 30, 20)
    assert hinted >= fewest_rejections(20, 0.9) and plain <= most_rejections(20, 0.25)


def test_hints_may_be_three_column_names(command):
    table = np.random.default_rng(0).normal(size=(80, 5))
    np.savetxt("pool.csv", table, delimiter=",", header="a,b,c,d,e", comments="")
    command("start study --features pool.csv --budget 30 --hint a,b --hint c")
    study, labels = lets.Study.open("study"), (table[:, 1] > 0).astype(int)
    while not study.done:
        study.tell(rows := study.ask(), labels[rows])
    by_values = lets.label_efficient_test(table[:, 3:], labels.take, lets.Adaptive(30), hint=table[:, :3])
    assert study.result().reject and study.result().queried.tolist() == by_values.queried.tolist()


def test_views_follow_an_array_through_a_choice_of_rows_a_pickle_a_file_and_a_study(tmp_path):
    table = with_views(np.random.default_rng(0).normal(size=(200, 12)), (9, 3))
    assert views_of(table[::2]) == views_of(table[[3, 1]]) == views_of(pickle.loads(pickle.dumps(table))) == (9, 3)
    assert views_of(table[:, :5]) == views_of(table[0]) == ()
    assert type(table.mean()) is np.float64 and type(table + 1) is np.ndarray
    labels, design = (table[:, 10] > 0).astype(int), lets.Adaptive(30)
    np.savez(tmp_path / "pool.npz", features=table, views=[9, 3])
    study = lets.Study.create(tmp_path / "study", tmp_path / "pool.npz", design)
    while not study.done:
        study.tell(rows := study.ask(), labels[rows])
    with_them, without = (lets.label_efficient_test(each, labels.take, design) for each in (table, np.asarray(table)))
    assert study.result() == with_them != without

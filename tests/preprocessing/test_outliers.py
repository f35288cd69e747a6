import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.datasets import load_breast_cancer, load_digits, load_wine

import lets_torch as lets
from lets_torch.datasets.synthetic import Gaussians
from lets_torch.planning.power import Run, simulate
from lets_torch.preprocessing.pool import Pool
from tests.references import fewest_rejections, most_rejections

RNG = np.random.default_rng(0)


def outlier_rows(features):
    return {found.column: found.rows.tolist() for found in Pool(features, 0).outliers}


@given(
    st.sampled_from([30, 200, 5000]),
    st.sampled_from([999, -99999, 1e30]),
    st.sampled_from(["normal", "lognormal", "answers"]),
    st.floats(0, 0.3),
)
def test_slips_and_codes_are_found_and_leave_the_rest_as_it_was(size, code, kind, share):
    rng = np.random.default_rng(size)
    clean = {"normal": rng.normal, "lognormal": lambda size: rng.lognormal(0, 0.7, size)}.get(
        kind, lambda size: rng.integers(1, 6, size).astype(float)
    )(size=(size, 2))
    dirty, rows = clean.copy(), np.sort(rng.permutation(size)[: max(1, int(share * size))])
    dirty[rows, 1] = code
    assert outlier_rows(dirty) == {1: rows.tolist()}
    points = Pool(dirty, 0).points(np.arange(size)).cpu().numpy()
    assert 0.95 < np.delete(points[:, 1], rows).std() < 1.3 and abs(points[rows, 1:]).max() < 4.5


@pytest.mark.parametrize(
    "features",
    [
        RNG.normal(size=(200, 50)),
        RNG.lognormal(size=(2000, 20)),
        RNG.standard_t(4, size=(500, 20)),
        RNG.poisson(0.05, size=(2000, 20)),
        RNG.random((2000, 20)) < 0.002,
        RNG.normal(size=(400, 2)) + 100 * (np.arange(400) < 60)[:, None],
        load_breast_cancer().data,
        load_wine().data,
        load_digits().data,
    ],
)
def test_clean_data_has_no_outlier(features):
    assert outlier_rows(features) == {}


def test_compare_sees_past_an_outlier_and_names_it(command):
    features, labels = Gaussians(1.0, 5, size=200)(np.random.default_rng(0))
    features[7, 0] = 999
    frame = pd.DataFrame(features, columns=list("abcde")).assign(group=labels, id=[f"s{row}" for row in range(200)])
    frame.to_csv("t.csv", index=False)
    for test in ("friedman-rafsky", "energy", "mmd"):
        output = command(f"compare t.csv --group-column group --test {test} --json")
        assert json.loads(output.out)["pvalue"] < 0.01 and "'a'" in output.err and "999 at id 's7'" in output.err
    assert "999 at id 's7'" in command("start study --features t.csv --exclude group --budget 30").err


@pytest.mark.parametrize(("code", "count"), [(999, 1), (-99999, 30)])
def test_no_design_loses_its_power(code, count):
    def draw(rng):
        features, labels = Gaussians(1.0, 5, size=200)(rng)
        features[:count, 0] = code
        return features, labels

    designs = [lets.Adaptive(40, permutations=199), lets.Sequential(60, batch=4), lets.ThreeStage(60, permutations=199)]
    for found in simulate(draw, [(design, 12) for design in designs], Run()):
        assert found.power * 12 >= fewest_rejections(12, 0.95)


def test_rare_true_outliers_can_be_the_finding():
    rng = np.random.default_rng(0)
    features, labels = rng.normal(size=(1000, 3)), (rng.random(1000) < 0.1).astype(int)
    features[:25, 1], labels[:25] = rng.uniform(100, 200, 25), 1
    with pytest.warns(UserWarning, match="Column 1 .* outliers"):
        result = lets.label_efficient_test(features, labels.__getitem__, lets.Adaptive(50))
    assert result.reject and (result.queried < 25).sum() >= 10 and "outliers" in result.notes[0]


@pytest.mark.filterwarnings("ignore:.*outliers")
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(
    "far", [40 + np.linspace(-1, 1, 10), np.full(10, -40.0), np.full(25, 999.0)], ids=["varied", "equal", "many"]
)
def test_far_rows_in_one_group_are_evidence_and_in_both_are_none(far, standardize):
    rng = np.random.default_rng(1)
    in_one = in_both = 0
    for seed in range(40):
        rows = rng.normal(size=(200, 8))
        rows[: len(far), 3] = far
        options = {"test": "energy", "permutations": 99, "standardize": standardize, "seed": seed}
        in_one += lets.two_sample_test(*np.split(rows, 2), **options).reject
        in_both += lets.two_sample_test(*np.split(rng.permutation(rows), 2), **options).reject
    assert in_one >= fewest_rejections(40, 0.97) and in_both <= most_rejections(40, 0.05)


@pytest.mark.filterwarnings("ignore:.*outliers")
def test_keep_gives_the_textbook_statistic_whatever_the_cells_hold(command):
    x, y = np.random.default_rng(2).normal(size=(2, 30, 3))
    y[4, 1] = 5000
    energy = 15 * (2 * cdist(x, y).mean() - cdist(x, x).mean() - cdist(y, y).mean())
    assert lets.two_sample_test(x, y, test="energy", outliers="keep").statistic == pytest.approx(energy)
    assert lets.two_sample_test(x, y, test="energy").statistic < energy / 10 and y[4, 1] == 5000
    np.save("x.npy", x)
    np.save("y.npy", y)
    output = command("compare x.npy y.npy --test energy --no-standardize --outliers keep --json")
    assert json.loads(output.out)["statistic"] == pytest.approx(energy) and "outliers" not in output.err
    with pytest.raises(ValueError, match="outliers must be one of 'bound', 'keep'"):
        lets.two_sample_test(x, y, outliers="drop")

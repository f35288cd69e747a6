import tracemalloc

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits

from benchmarks.problems import Sites, Visits
from lets_torch.advice import for_command
from lets_torch.diagnostics.diagnose import diagnose
from lets_torch.preprocessing.features import Features
from lets_torch.preprocessing.metadata import RowMetadata
from lets_torch.preprocessing.pipeline import read_features


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def warnings_of(features):
    return [note.text for note in diagnose(features)]


def only(values, **known):
    (warning,) = warnings_of(Features(values, **known))
    return warning


@pytest.mark.parametrize("form", [np.asarray, torch.tensor], ids=["array", "tensor"])
@pytest.mark.parametrize("shape", [(6,), (300,), (12, 12, 3)])
def test_copies_are_named_until_subjects_are_given(rng, form, shape):
    rows = rng.integers(256, size=(400, *shape), dtype=np.uint8)
    rows[300:320] = rows[7:27]
    assert "20 of the 400 rows duplicate another row, such as row 7 and row 300" in only(form(rows))
    assert "id 'r7' and id 'r300'" in only(form(rows), ids=[f"r{row}" for row in range(400)])
    assert not warnings_of(Features(form(rows), metadata=RowMetadata(subjects=np.arange(400))))


def test_copies_are_found_beside_a_running_number(rng):
    rows = np.column_stack([np.arange(300), np.tile(rng.normal(size=(150, 4)), (2, 1))])
    number, copies = warnings_of(Features(rows))
    assert "Column 0 looks like a running number" in number and "150 of the 300 rows" in copies


def test_near_copies(rng):
    rows = rng.normal(size=(1000, 12))
    rows[:150] = rows[150:300] + 0.05 * rng.normal(size=(150, 12))
    assert "nearly duplicate" in only(rng.permutation(rows))


def test_visits_show_by_their_order_or_their_id(rng):
    rows, _, metadata = Visits()(rng)
    assert "Rows that follow each other" in only(rows)
    numbered = rng.permutation(np.column_stack([rows, rng.integers(10**6, size=250)[metadata["subjects"]]]))
    assert "Column 8 repeats like a subject's id" in only(numbered)
    assert not warnings_of(Features(rows, metadata=RowMetadata(**metadata)))


def test_a_site_shows_by_what_it_moves(rng):
    rows, _, metadata = Sites()(rng)
    numbered = np.column_stack([metadata["strata"], rows])
    assert "Column 0 looks like a site" in only(numbered) and "strata=" in only(numbered)
    assert not warnings_of(Features(numbered, metadata=RowMetadata(**metadata)))


def test_rows_of_one_stratum_may_be_alike(rng):
    plates = np.arange(600) // 6
    rows = rng.normal(size=(100, 5))[plates] + 0.3 * rng.normal(size=(600, 5))
    assert warnings_of(Features(rows)) and not warnings_of(Features(rows, metadata=RowMetadata(strata=plates)))


@pytest.mark.parametrize(
    ("name", "low", "high", "said"),
    [
        ("PatientID", 1, 60, "subject's id"),
        ("RID", 1, 60, "subject's id"),
        ("plate_no", 1, 5, "site, plate or batch"),
        ("exam date", 1, 900, "date"),
        ("x", 45_000, 45_900, "date"),
        ("x", 2021_03_01, 2021_03_29, "date"),
        ("x", 1.6e9, 1.7e9, "date"),
        ("Diagnosis", 0, 2, "label"),
        ("patient_age", 20, 90, None),
        ("target_weight", 50, 90, None),
        ("y", 0, 500, None),
        ("income", 10_000, 90_000, None),
    ],
)
def test_columns_by_name_and_value(rng, name, low, high, said):
    rows = np.column_stack([rng.normal(size=(200, 4)), rng.integers(low, high, 200)])
    found = warnings_of(Features(rows, names=[*"abcd", name]))
    assert len(found) == bool(said) and all(f"Column {name!r}" in warning and said in warning for warning in found)


def test_one_hot_columns_count_as_one(rng):
    rows = np.column_stack([rng.normal(size=(90, 2)), np.eye(3)[rng.integers(3, size=90)]])
    assert "Column 'site' looks like a site" in only(rows, names=["a", "b", "site=n", "site=s", "site=w"])
    assert not warnings_of(Features(rows, names=["a", "b", "eyes=blue", "eyes=brown", "eyes=grey"]))


def test_the_remedy_is_named_in_the_callers_terms(rng):
    table = Features(np.column_stack([np.arange(50), rng.normal(size=50)]), names=["row", "a"])
    assert 'exclude=["row"]' in warnings_of(table)[0]
    with for_command(["lets-torch"]):
        assert "--exclude row" in warnings_of(table)[0]


def test_a_column_that_follows_the_groups(rng):
    rows, groups = rng.integers(2, size=(100, 30)), rng.integers(2, size=100)
    rows[:, 14] = 1 - groups
    assert "Column 14 looks like the label" in only(rows, groups=groups)


@pytest.mark.parametrize("n", [30, 300, 3000])
def test_ties_sorting_and_clusters_draw_no_warning(rng, n):
    normal = rng.normal(size=(n, 6))
    pools = [
        normal[:, 0],
        normal[:, :2].round(1),
        rng.integers(1, 6, (n, 3)),
        rng.poisson(0.3, (n, 40)),
        rng.random((n, 200)) < 0.01,
        np.where(normal[:, :1] > 0, normal, -1.0),
        normal + 20 * np.sort(rng.integers(2, size=(n, 1)), axis=0),
        normal + np.sort(rng.normal(size=(n, 1)), axis=0),
        np.column_stack([np.sort(rng.integers(18, 90, n)), normal]),
    ]
    assert [warnings_of(Features(pool)) for pool in pools] == [[]] * len(pools)


@pytest.mark.parametrize("load", [load_breast_cancer, load_diabetes, load_digits])
def test_ordinary_tables_pass(load):
    table = load()
    assert not warnings_of(Features(table.data, names=list(table.feature_names)))


@pytest.mark.filterwarnings("error")
@given(arrays(st.sampled_from([np.float64, np.float16, np.uint8, np.int64, np.bool_]), array_shapes(max_side=40)))
def test_any_array_gets_an_answer(values):
    assert all(warning.endswith(".") for warning in warnings_of(Features(values)))


def test_shuffled_copies_are_found_in_a_memory_map_that_is_not_copied(rng, tmp_path):
    rows = rng.standard_normal((200_000, 30), np.float32)
    rows[:4000] = rows[-4000:]
    np.save(tmp_path / "pool.npy", rng.permutation(rows))
    tracemalloc.start()
    warning = only(np.load(tmp_path / "pool.npy", mmap_mode="r"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "of the 4,096 rows examined duplicate" in warning and peak < rows.nbytes / 2


@given(
    arrays(float, array_shapes(min_dims=2, max_dims=2, max_side=30), elements=st.floats(-1e30, 1e30)),
    st.integers(1, 30),
)
def test_any_covariates_get_an_answer(values, subjects):
    metadata = RowMetadata(covariates=values[:, :2], subjects=np.arange(len(values)) % subjects)
    assert all(isinstance(warning, str) for warning in warnings_of(Features(values, metadata=metadata)))


def test_a_count_that_grows_with_the_other_columns_is_no_site_and_no_subject(rng):
    """The atoms of a molecule, or the lines of a program."""
    size = rng.lognormal(size=(3000, 1))
    measures = size * rng.lognormal(sigma=0.2, size=(3000, 6))
    for counts in (np.round(2 * size).clip(0, 30), np.round(60 * size)):
        assert warnings_of(Features(np.hstack([counts, measures]))) == []
    plates = rng.integers(12, size=3000)
    assert "site, plate" in only(
        np.column_stack([plates, rng.normal(size=(3000, 6)) + rng.normal(size=(12, 6))[plates]])
    )


def test_a_word_in_a_table_of_words_is_no_site_and_no_subject(rng, tmp_path):
    words = pd.DataFrame(rng.poisson(0.15, size=(1000, 80)), columns=[f"word{number}" for number in range(80)])
    words = words.assign(customer=rng.poisson(0.2, 1000), clinic=(rng.random(1000) < 0.1).astype(int))
    words.to_csv(tmp_path / "words.csv", index=False)
    assert warnings_of(read_features([tmp_path / "words.csv"])) == []
    patients = pd.DataFrame(rng.normal(size=(1000, 80))).assign(clinic=words["clinic"])
    assert "site, plate" in warnings_of(read_features([patients]))[0]

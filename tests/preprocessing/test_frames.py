"""Frames, arrays and their row metadata, as the library reads them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

from lets_torch import Adaptive
from lets_torch.advice import Undecided
from lets_torch.io.read_options import ReadOptions
from lets_torch.notes import Note
from lets_torch.preprocessing.metadata import GivenMetadata, checked_metadata
from lets_torch.preprocessing.pipeline import read_features
from lets_torch.study.start import checked_earlier

X = np.random.default_rng(0).normal(size=(12, 3))
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
LIBRARIES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "arrow": pa.Table.from_pandas,
}
SITES = ["North", "south", "north ", "South"] * 3


@pytest.fixture(params=LIBRARIES)
def convert(request):
    return LIBRARIES[request.param]


def read(*sources, given=None, **options):
    return read_features(sources, ReadOptions(**options), given=GivenMetadata(**(given or {})))


def test_frames_are_aligned_by_name(convert):
    features = read(convert(FRAME[:5]), convert(FRAME[5:][["c", "a", "b"]]))
    np.testing.assert_array_equal(features.values, X)
    assert (features.names, features.groups.tolist(), features.notes) == (["a", "b", "c"], [0] * 5 + [1] * 7, [])
    np.testing.assert_array_equal(read(convert(FRAME)).values, X)
    with pytest.raises(ValueError, match=r"only one has 'b'(.|\n)*exclude=\[\"b\"\]"):
        read(convert(FRAME), convert(FRAME[["a", "c"]]))


def test_declared_categories_are_one_hot(convert):
    genotype = pd.Categorical(["AA", "Aa", "NA"] * 4, categories=["unused", "NA", "Aa", "AA"])
    features = read(convert(FRAME.assign(gene=genotype)))
    assert features.names[3:] == ["gene=AA", "gene=Aa", "gene=NA"] and features.origins == [*"abc", *["gene"] * 3]
    np.testing.assert_array_equal(features.values, np.column_stack([X, np.tile(np.eye(3), (4, 1))]))
    assert features.notes == [Note("Categories one-hot encoded: 'gene'.")]


def test_bands_from_cut_are_categories():
    frame = pd.DataFrame({"age": pd.cut([25, 35, 28], [20, 30, 40])})
    assert read(frame).names == ["age=(20, 30]", "age=(30, 40]"]
    assert read(frame).values.tolist() == read(pa.table(frame)).values.tolist() == [[1, 0], [0, 1], [1, 0]]


def test_one_refusal_names_keywords_that_settle_everything(convert):
    frame = FRAME.assign(b=FRAME["b"].mask(FRAME.index == 7), sex=["f", "m"] * 6, name=list("abcdefghijkl"))
    frame = convert(frame.assign(day=pd.date_range("2024-01-01", periods=12), junk=1.0))
    with pytest.raises(Undecided, match="row 7, column 'b'") as refused:
        read(frame, exclude="junk")
    keywords = str(refused.value).splitlines()[-1].strip()
    assert keywords == 'id_column="name", exclude=["junk", "day"], text="one-hot", missing="impute"'
    features = read(frame, **refused.value.settings)
    assert features.names == ["a", "b", "c", "sex=f", "sex=m"] and features.ids == list("abcdefghijkl")
    assert features.values[7, 1] == np.median(np.delete(X[:, 1], 7))


def test_lists_and_records_become_columns(convert):
    records = [{"c": value} for value in X[:, 2]]
    features = read(convert(pd.DataFrame({"e": list(X[:, :2]), "r": records})))
    np.testing.assert_array_equal(features.values, X)
    assert (features.names, features.origins) == (["e[0]", "e[1]", "r.c"], ["e", "e", "r.c"])
    with pytest.raises(ValueError, match="differ in length"):
        read(convert(FRAME.assign(e=[[1.0] * (1 + row % 2) for row in range(12)])))


def test_a_frame_keeps_its_numbers_but_not_a_saved_index():
    frame = FRAME.assign(id=range(100, 112), flag=[True, False] * 6, count=pd.array([3, 1] * 6, "Int64"))
    features = read(frame.set_axis(list("abcdefghijkl")))
    np.testing.assert_array_equal(features.values, frame.to_numpy(float))
    assert features.ids is None and "'id'" in features.notes[0].text
    for saved in (FRAME.reset_index(), FRAME.reset_index(names="Unnamed: 0"), pl.from_pandas(FRAME).with_row_index()):
        features = read(saved)
        assert features.names == ["a", "b", "c"] and features.ids is None and "Left out" in features.notes[0].text
    assert read(frame.set_index("id"), id_column="id").ids == [str(number) for number in range(100, 112)]
    assert read(FRAME.set_axis(["a", "a", 0], axis=1)).names == ["a", "a", "0"]


def test_whole_arrays_are_not_copied(tmp_path):
    np.save(tmp_path / "x.npy", X.reshape(12, 1, 3, 1))
    mapped, tensor = np.load(tmp_path / "x.npy", mmap_mode="r"), torch.tensor(X)
    values = read(mapped, missing="impute").values
    assert np.shares_memory(values, mapped) and values.shape == (12, 1, 3, 1)
    assert read(tensor).values.data_ptr() == tensor.data_ptr()
    assert read(str(tmp_path / "x.npy")).values.shape == (12, 1, 3, 1)


def test_arrays_are_stacked_only_if_their_rows_agree():
    np.testing.assert_array_equal(read(torch.tensor(X[:5]), X[5:].tolist()).values, X)
    np.testing.assert_array_equal(read(FRAME[:5], X[5:]).values, X)
    assert read(np.ones((2, 4, 4)), np.ones((3, 16))).values.shape == (5, 4, 4)
    with pytest.raises(ValueError, match="channels on the same axis"):
        read(np.ones((30, 8, 8, 3)), np.ones((30, 3, 8, 8)))


@pytest.mark.parametrize("kind", [np.array, torch.tensor, pd.DataFrame])
def test_gaps_in_a_matrix(kind):
    holed = X.copy()
    holed[2, 1], holed[4, 1] = np.nan, -999
    source = kind(holed)
    with pytest.raises(ValueError, match=r"row 2, column '?1(.|\n)*missing=\"impute\""):
        read(source)
    dropped = read(source, missing="drop-rows", missing_code=-999, given={"hint": np.arange(12)})
    assert dropped.kept.tolist() == dropped.metadata.hint[:, 0].tolist() == [0, 1, 3, *range(5, 12)]
    np.testing.assert_array_equal(dropped.values, X[dropped.kept])
    assert dropped.row_name(2) == "row 3" and isinstance(dropped.values, torch.Tensor) == (kind is torch.tensor)
    assert read(source, missing="drop-columns").names == ["0", "2"]
    assert read(source, missing="impute").values[2, 1] == np.nanmedian(holed[:, 1])
    assert np.isnan(np.asarray(source)[2, 1])


def test_imputing_ignores_the_groups():
    features = read(np.array([0, 0, np.nan]), np.array([9.0, 9, 9]), missing="impute")
    assert features.values[2, 0] == 9


def test_metadata_by_name_are_no_features(convert):
    frame = FRAME.assign(who=list("ppqqrrssttuu"), site=SITES, sex=[1, 1, 2] * 4)
    given = {"subjects": "who", "strata": ["site", "sex"], "covariates": "b", "hint": "C"}
    features = read(convert(frame), given=given)
    metadata = features.metadata
    assert features.names == ["a"] and features.ids is None and "('North', 'north')" in features.notes[0].text
    assert metadata.subjects.tolist() == np.repeat(range(6), 2).tolist()
    assert metadata.strata.tolist() == [0, 1, 2, 1, 0, 3, 0, 1, 2, 1, 0, 3]
    np.testing.assert_array_equal(np.column_stack([metadata.covariates, metadata.hint]), X[:, 1:])
    assert metadata.names == {"subjects": ["who"], "strata": ["site", "sex"], "covariates": ["b"], "hint": ["c"]}


@pytest.mark.parametrize(
    "strata",
    [
        list(zip(SITES, [1, 1.0, "2"] * 4, strict=True)),
        np.column_stack([SITES, [1, 1, 2] * 4]),
        [SITES, torch.tensor([1, 1, 2] * 4)],
        {"site": SITES, "sex": [1, 1, 2] * 4},
        *(convert(pd.DataFrame({"site": SITES, "sex": [1, 1, 2] * 4})) for convert in LIBRARIES.values()),
    ],
)
def test_strata_in_any_container(strata):
    assert read(X[:5], X[5:], given={"strata": strata}).metadata.strata.tolist() == [0, 1, 2, 1, 0, 3] * 2


def test_subjects_are_merged_only_where_that_is_safe():
    subjects = [7, "7.0", "007", "1.1", "1.10", 2**60, 2**60 + 1, "p1", "P1 "]
    assert checked_metadata(GivenMetadata(subjects=subjects), 9).subjects.tolist() == [0, 0, 1, 2, 3, 4, 5, 6, 6]


def test_gaps_in_metadata():
    site, age = pd.Series([None, *SITES[1:]], dtype="string"), [50.0, None, *range(10)]
    with pytest.raises(ValueError, match=r"row 0: strata has no value(.|\n)*missing=\"drop-rows\"$"):
        read(X, given={"strata": site}, missing="impute")
    dropped = read(X, given={"strata": site, "covariates": age}, missing="drop-rows")
    assert dropped.kept.tolist() == list(range(2, 12)) and dropped.metadata.strata.tolist() == [0, 1] * 5
    filled = read(X, given={"hint": age}, missing="impute")
    assert filled.metadata.hint.ravel()[1] == 5 and "hint" in filled.notes[0].text


@pytest.mark.parametrize("gap", [None, 999])
def test_a_row_without_its_covariate_is_never_tested(gap):
    given = {"covariates": [gap, gap, *range(60, 70)]}
    # A refusal for another cause, here a gap in the features, offers the remedy for a code too.
    with pytest.raises(Undecided, match=r"leaves such rows out|999 recurs") as refusal:
        read(np.where(X[5, 0] == X, np.nan, X), given=given)
    features = read(X, given=given, **refusal.value.settings)
    assert features.kept.tolist() == list(range(2, 12)) and "never tested" in features.notes[0].text
    assert (
        checked_earlier({0: "a", 5: "b"}, features, Adaptive(20)) == {3: "b"} and "not used" in features.notes[1].text
    )


def test_gaps_that_go_with_the_group_are_not_imputed_unawares():
    x, y = np.random.default_rng(0).normal(size=(2, 40, 2))
    x[:15, 0] = np.nan
    with pytest.raises(Undecided, match=r"One group has more missing(.|\n)*drop-rows.$"):
        read_features([x, y], is_comparison=True)
    with pytest.warns(UserWarning, match="difference that is not there"):
        read_features([x, y], ReadOptions(missing="impute"), is_comparison=True)


@pytest.mark.parametrize(
    ("source", "given", "message"),
    [
        (X, {"subjects": "who"}, "only a table has named columns"),
        (FRAME, {"strata": "site"}, "no column 'site'"),
        (FRAME, {"strata": SITES[:-1]}, "12 rows, and strata has 11 values"),
        (FRAME, {"hint": [np.inf] * 12}, "row 0: hint is infinite"),
        (FRAME, {"covariates": [*range(11), "old"]}, "'old' at row 11. Mend it"),
        (FRAME.assign(age=[*range(11), "old"]), {"covariates": "age"}, "row 11, column 'age'"),
        (FRAME.assign(b=[1] * 7 + [np.inf] * 5), {}, "infinite value at features, row 7, column 'b'"),
        (FRAME.assign(patient=list("aabbcdefghij")), {}, 'subjects="patient"'),
        (FRAME[:0], {}, "at least one row"),
    ],
)
def test_faults_are_named(source, given, message):
    with pytest.raises(ValueError, match=message):
        read(source, given=given)

"""Whatever has a pandas index is paired with the rows by it, or else with a warning or a refusal."""

import warnings

import numpy as np
import pandas as pd
import pytest
from PIL import Image

import lets_torch as lets
from lets_torch.io.read_options import ReadOptions
from lets_torch.preprocessing.features import Features
from lets_torch.preprocessing.metadata import GivenMetadata
from lets_torch.preprocessing.pipeline import read_features

RNG = np.random.default_rng(0)
SIZE = 40
NAMES = [f"s{row}" for row in range(SIZE)]
PLAIN = pd.DataFrame(RNG.normal(size=(SIZE, 2)), columns=["a", "b"])
CODES = np.arange(SIZE) // 5
DESIGN = lets.Adaptive(20, rounds=1, permutations=99)
INDEXES = {
    "text": pd.Index(NAMES),
    "default": pd.RangeIndex(SIZE),
    "shuffled": pd.Index(RNG.permutation(SIZE)),
    "two levels": pd.MultiIndex.from_product([list("abcdefgh"), range(5)]),
}


def shuffled(values):
    return values.sample(frac=1, random_state=1)


def read(source, role, values, **reading):
    features = read_features([source], ReadOptions(**reading), given=GivenMetadata(**{role: values}))
    return features.metadata.arrays[role].ravel().tolist()


@pytest.mark.parametrize("role", ["subjects", "strata", "covariates", "hint"])
@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_a_series_in_another_order_goes_by_the_index_of_the_frame(role, index):
    frame, series = PLAIN.set_axis(index), pd.Series(CODES, index)
    for values in (shuffled(series), series.sort_index(), shuffled(series).to_frame("x"), {"x": shuffled(series)}):
        assert read(frame, role, values) == CODES.tolist()


def test_a_series_goes_by_the_ids_of_a_file_a_column_or_a_study(tmp_path):
    series, table = shuffled(pd.Series(CODES, NAMES)), PLAIN.assign(id=NAMES)
    table.to_csv(tmp_path / "t.csv", index=False)
    assert read(tmp_path / "t.csv", "strata", series) == read(table, "strata", series, id_column="id") == list(CODES)
    study = lets.Study.create(tmp_path / "study", PLAIN.to_numpy(), DESIGN, ids=NAMES, strata=series)
    assert np.load(study.path / "strata.npy").tolist() == CODES.tolist()
    visits = PLAIN.set_axis(INDEXES["two levels"]).reset_index(names=["plate", "well"])
    series = shuffled(pd.Series(CODES, INDEXES["two levels"]))
    assert read(visits, "strata", series, id_column=["plate", "well"]) == CODES.tolist()


def test_a_series_goes_by_the_file_names_of_folders(tmp_path):
    for folder, name in zip("xxyy", "abcd", strict=True):
        (tmp_path / folder).mkdir(exist_ok=True)
        Image.new("L", (4, 4)).save(tmp_path / folder / f"{name}.png")

    def encode(folders):
        ids = [f"{folder.path.as_posix()}/{name}" for folder in folders for name in folder.ids]
        return Features(np.eye(4), ids, groups=np.array([0, 0, 1, 1]))

    given = GivenMetadata(strata=pd.Series([0, 0, 1, 1], ["c.png", "a.png", "d.png", "b.png"]))
    features = read_features([tmp_path / "x", tmp_path / "y"], given=given, encode=encode)
    assert features.metadata.strata.tolist() == [0, 1, 0, 1]


def test_what_has_no_ids_goes_by_position():
    assert read(PLAIN.set_axis(NAMES), "strata", pd.Series(CODES)) == CODES.tolist()
    features = read_features([PLAIN.to_numpy()], given=GivenMetadata(strata=pd.Series(CODES, NAMES)))
    assert features.metadata.strata.tolist() == CODES.tolist() and "by position" in features.notes[0].text


@pytest.mark.parametrize("index", [[*NAMES[1:], "other"], [*NAMES[1:], "s1"]])
def test_an_index_that_matches_in_part_is_refused(index):
    with pytest.raises(ValueError, match=r"lacks \d+ of the 40 rows' ids, such as 's0'.*to_numpy"):
        read(PLAIN.set_axis(NAMES), "strata", pd.Series(CODES, index))


def test_an_index_that_names_no_row_goes_by_position_with_a_warning():
    with pytest.warns(UserWarning, match=r"'s0\.png'.*by position.*to_numpy"):
        assert read(PLAIN.set_axis(NAMES), "strata", pd.Series(CODES, [f"{name}.png" for name in NAMES])) == list(CODES)


@pytest.mark.parametrize("role", ["subjects", "strata", "covariates", "hint"])
def test_a_default_index_that_moves_rows_draws_a_warning_with_both_remedies(role):
    frame = PLAIN.sort_values("a")
    remedies = r"by its index.*to_numpy.*\.loc"
    with pytest.warns(UserWarning, match=remedies):
        read(frame, role, pd.Series(CODES))
    with pytest.warns(UserWarning, match=remedies):
        read(frame.reset_index(drop=True), role, pd.Series(CODES, frame.index))
    with warnings.catch_warnings(action="error"):
        read(frame, role, pd.Series(CODES).to_numpy())
        read(frame, role, pd.Series(CODES).loc[frame.index])
        read(PLAIN.set_axis(NAMES), role, shuffled(pd.Series(CODES, NAMES)))


@pytest.mark.parametrize("old_index", [2 * np.arange(SIZE), RNG.permutation(60)[:SIZE], NAMES])
@pytest.mark.parametrize("ids", [{}, {"id_column": "id"}])
def test_a_series_from_before_reset_index_goes_by_position_with_a_warning(old_index, ids):
    frame = PLAIN.assign(id=np.arange(1, SIZE + 1))
    with pytest.warns(UserWarning, match=r"matched to them by position"):
        assert read(frame, "strata", pd.Series(CODES, old_index), **ids) == CODES.tolist()


def test_two_frames_share_one_index():
    x, y, sites = PLAIN[::2], PLAIN[1::2], pd.Series(CODES)
    results = [
        lets.two_sample_test(x, y, strata=strata, test="energy", permutations=99, seed=0)
        for strata in (shuffled(sites), np.r_[CODES[::2], CODES[1::2]])
    ]
    assert results[0] == results[1]
    with pytest.warns(UserWarning, match=r"counts from 0.*by position.*to_numpy.*\.loc"):
        result = lets.two_sample_test(x, y, strata=sites % 2, seed=0)
    assert result == lets.two_sample_test(x, y, strata=CODES % 2, seed=0)


def test_labels_go_by_their_index(tmp_path):
    frame, truth = PLAIN.set_axis(NAMES), pd.Series(np.arange(SIZE) % 2, NAMES)
    result = lets.label_efficient_test(frame, lambda rows: truth.iloc[rows].sort_index(), DESIGN)
    assert result.labels.tolist() == (result.queried % 2).tolist()
    study = lets.Study.create(tmp_path / "study", frame, DESIGN, ids=shuffled(frame.index.to_series()))
    ids = study.ask()
    with pytest.raises(ValueError, match="index of the labels lacks 1 of"):
        study.tell(ids, truth[ids].rename({ids[0]: "other"}))
    sheet = pd.DataFrame({"id": ids, "label": truth[ids].to_numpy()})
    study.tell(sheet["id"], sheet["label"].iloc[::-1])
    assert study.labels()["label"].tolist() == (study.labels()["row"] % 2).tolist()


def test_positions_are_not_taken_for_a_shuffled_index():
    frame, truth = PLAIN.set_axis(INDEXES["shuffled"]), pd.Series(np.arange(SIZE) % 2, INDEXES["shuffled"])
    with pytest.raises(ValueError, match="earlier goes by the rows' positions"):
        lets.label_efficient_test(frame, truth.to_numpy().take, DESIGN, earlier=truth.iloc[:6])
    with pytest.warns(UserWarning, match=r"labels\.iloc\[rows\]"):
        lets.label_efficient_test(frame, lambda rows: truth[rows], DESIGN)
    with pytest.raises(ValueError, match="3 has two labels"):
        lets.label_efficient_test(PLAIN, truth.to_numpy().take, DESIGN, earlier=pd.Series([0, 1], [3, 3]))

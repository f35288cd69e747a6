"""Tables and images as people save them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lets_torch.experiments.adni import load_adni
from lets_torch.inputs.features import read_array
from lets_torch.inputs.options import ReadOptions
from lets_torch.inputs.reading import read_features
from lets_torch.inputs.tables import sheets
from lets_torch.inputs.tables.worksheets import read_worksheet, write_worksheet

CLEAN = "id,größe,score\n00042,1.5,1200\nJosé,-0.25,7\n7,3.125,12\n"
VALUES, IDS = [[1.5, 1200], [-0.25, 7], [3.125, 12]], ["00042", "José", "7"]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def features(*contents, reading=None, **options):
        paths = [tmp_path / f"{number}.csv" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_features(paths, replace(reading or ReadOptions(), **options))

    return features


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,\n", ",\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " , ", ",\u00a0")),
        GERMAN,
        GERMAN.replace("1200", "1.200"),
        "sep=;\n" + GERMAN,
        CLEAN.replace("1200", '"1,200"'),
        CLEAN.replace("1.5", '"1,5"').replace("-0.25", '"-0,25"').replace("3.125", '"3,125"'),
        CLEAN.replace("-", "\u2212").replace("é", "e\u0301"),
        CLEAN.replace("id", " ID"),
        "Pilot cohort\n\n" + CLEAN,
        "Pilot cohort,,\n2024,,\n" + CLEAN,
        "Pilot cohort, second wave\n" + CLEAN,
    ],
)
def test_spellings_of_one_table(content, read):
    features = read(content, id_column="id")
    assert (features.values.tolist(), features.ids, features.names) == (VALUES, IDS, ["größe", "score"])


@pytest.mark.parametrize(("word", "encoding"), [("Возраст пациента", "cp1251"), ("患者の年齢です", "cp932")])
def test_other_code_pages_are_detected_and_announced(word, encoding, read):
    features = read(f"id,{word}\na,1\nb,2\n".encode(encoding))
    assert features.names == [word] and encoding in features.notes[0]


def test_excel_and_parquet(tmp_path):
    frame = pd.DataFrame(VALUES, columns=["größe", "score"]).assign(id=IDS)
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_excel(tmp_path / "t.xlsx", index=False, startrow=2, startcol=1)
    for name in ("t.parquet", "t.xlsx"):
        features = read_features([tmp_path / name])
        assert (features.values.tolist(), features.ids) == (VALUES, IDS)


@settings(max_examples=30)
@given(
    st.lists(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=2), min_size=1),
    st.booleans(),
)
def test_every_digit_survives(tmp_path_factory, rows, german):
    path = tmp_path_factory.mktemp("table") / "t.csv"
    pd.DataFrame(rows, columns=["a", "b"]).to_csv(path, index=False, sep=",;"[german], decimal=".,"[german])
    assert read_features([path]).values.tolist() == rows


@pytest.mark.parametrize("content", ["1.5,2\n3,4\n", "0,1\n1.5,2\n3,4\n", "a,b\n1.5,2\n3,4"])
def test_no_row_is_lost_to_a_missing_header(content, read):
    assert read(content).values.tolist() == [[1.5, 2], [3, 4]]


def test_one_column_with_decimal_commas(read):
    assert read("x\n1,5\n2\n3,25\n").values.tolist() == [[1.5], [2], [3.25]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ('"a","b"\n"1",0.5,2\n"2",0.7,3\n', "row names too"),
        ("id,a\nx,1\ny,2\nTotal,3\n", "line 4: 'Total' looks like a summary"),
        ("a,A\n1,2\n", "two columns named"),
        ("id,a\nx,1\nx,2\n", "line 3: duplicate id 'x'"),
        ("id,a\nx,1\n,2\n", "line 3: column 'id' has no value"),
        ("a,b\n1,2\n\n3,NA\n", "in 'b', first at .*line 4"),
        ("a,b\n1,x\n3,y\n", "hold text: 'b'"),
        ("a,b\n1,2\n3,4\n5,high\n", "'high' at .*line 4"),
        ("a,b\n1,2\n3,inf\n", "infinite value at .*line 3, column 'b'"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3: column 3 has a value and no name"),
        ('a,b\n1,"1,234"\n2,"2,345"\n', "decimals or thousands"),
        ('a,b\n1,"2\n3,4\n', "quotes"),
        (b"PK\3\4\0\0\0\1\2\3\4\5\6\7\1\2\3\4\5\6\7", "not a text table"),
    ],
)
def test_faults_are_named(content, message, read):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_for_gaps_and_text(read):
    table = "a,b,c\n1,10,Red\n2,,blue\n3,30,red\n4,-9,red\n"
    coded = {"reading": ReadOptions(missing_code=["-9"]), "text": "drop"}
    assert read(table, missing="impute", **coded).values[:, 1].tolist() == [10, 20, 30, 20]
    assert read(table, missing="drop-rows", **coded).values.tolist() == [[1, 10], [3, 30]]
    dropped = read(table, missing="drop-columns", **coded)
    assert dropped.names == ["a"] and "'c'" in dropped.notes[0] and "'b'" in dropped.notes[1]
    hot = read(table, exclude=["B"], text="one-hot")
    assert hot.names == ["a", "c=blue", "c=red"] and hot.values[:, 2].tolist() == [1, 0, 1, 1]


@pytest.mark.parametrize("table", ["a,b\n1,-9.0\n2,4\n", "a;b\n1;-9,00\n2;4\n", "a,b\n1,-9.0\n2,4\n3,NA\n"])
def test_a_missing_code_is_compared_as_a_number(table, read):
    assert set(read(table, reading=ReadOptions(missing_code=["-9"]), missing="impute").values[:, 1]) == {4}


def test_a_footnote_is_not_imputed_into_a_row(read):
    with pytest.raises(ValueError, match="line 4 has no value to impute"):
        read("id,a,b\nx,1,2\ny,3,4\n* fasting\n", missing="impute")


def test_percentages_and_a_stated_header_line(read):
    features = read("Project:,Biopsy\n400,410\n31%,2\n7.5 %,3\n", reading=ReadOptions(header_line=2))
    assert (features.names, features.values.tolist()) == (["400", "410"], [[31, 2], [7.5, 3]])


@pytest.mark.parametrize(
    ("table", "warning"), [("site_id,a\n70,1\n70,2\n", "named like an id"), ("a,b\n1,2\n1,2\n", "same features")]
)
def test_doubtful_features_draw_a_warning(table, warning, read):
    assert warning in read(table).notes[0]


def test_files_are_aligned_by_name(read):
    assert read("a,b\n1,2\n", "B,a\n4,3\n").values.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(ValueError, match="has 'b', 'c'"):
        read("a,b\n1,2\n", "a,c\n4,3\n")


def test_a_row_number_draws_a_warning(read):
    features = read(pd.DataFrame({"age": [50, 61, 50, 72, 45, 66]}).to_csv())
    assert "looks like a row number" in features.notes[0]


def test_limits(read, monkeypatch):
    monkeypatch.setattr(sheets, "MOST_COLUMNS", 2)
    with pytest.raises(ValueError, match="the limit is 2"):
        read(CLEAN)


def test_a_pickled_array_is_not_loaded(tmp_path):
    np.save(tmp_path / "x.npy", np.array([{}], object))
    with pytest.raises(ValueError, match="pickled"):
        read_array(tmp_path / "x.npy")


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_awkward_ids_stay_text_and_come_back(suffix, tmp_path):
    ids, path = ["=1+1", "'=1+1", "@a", "-5", "<b>", "00042", 'a,"b"', "NA", "é", "1e5", " x"], tmp_path / f"b{suffix}"
    write_worksheet(path, ids)
    if suffix == ".xlsx":
        frame = pd.read_excel(path, dtype=str, keep_default_na=False, engine="openpyxl")
        assert frame["id"].tolist() == ids
        frame.assign(id=frame["id"].replace("=1+1", "=1+1 "), label=" CASE").iloc[1:].to_excel(path, index=False)
        ids = ids[1:]
    else:
        mark = ",\t"[suffix == ".tsv"]
        frame = pd.read_csv(path, sep=mark, dtype=str, keep_default_na=False)
        assert not frame["id"].str.startswith(("=", "@")).any()
        frame.assign(label=" CASE").to_csv(path, sep=mark, index=False)
    answers = read_worksheet(path, ReadOptions(), ids, ["case"])
    assert (answers.ids, answers.labels) == (ids, ["case"] * len(ids))


@pytest.mark.parametrize("ravlt", ["RAVLT_immediate", "RAVLT.immediate"])
def test_adnimerge(ravlt, tmp_path):
    (tmp_path / "invented.csv").write_text(
        f"AV45_bl,RID,VISCODE,EXAMDATE,ABETA,MMSE,AV45,CDRSB,ADAS11,ADAS13,{ravlt}\n"
        "9,1,m24,2013-05-01,>1700,20,1.5,1,2,3,4\n"
        "9,1,bl,2011-05-01,900,29,1.11,1,2,3,4\n"
        "9,2,bl,2011-06-01,,28,NA,1,2,3,4\n"
        "9,2,m24,2013-06-01,,27,1.12,1,2,3,4\n"
        "9,3,bl,2011-06-01,,26,1.3,-1,2,3,4\n"
        "9,4,bl,2011-06-01,,25,-4,1,2,3,4\n"
        "9,5,bl,2011-06-01,,,1.3,1,2,3,4\n"
    )
    scores, is_high = load_adni(tmp_path / "invented.csv")
    assert (scores.tolist(), is_high.tolist()) == ([[1, 2, 3, 29, 4], [1, 2, 3, 27, 4]], [0, 1])
    assert load_adni(tmp_path / "invented.csv", cutoff=1.2, all_visits=True)[1].tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("later", "earlier", "fault"),
    [
        ("41276", "40684", None),
        ("21/05/2013", "02/06/2011", None),
        ("5/21/13", "6/2/11", None),
        ("02/01/2012", "01/02/2012", "day or the month"),
        ("2013-05-21", "soon", "line 3: EXAMDATE is 'soon'"),
    ],
)
def test_adnimerge_dates(later, earlier, fault, tmp_path):
    path = tmp_path / "invented.csv"
    header = "RID,EXAMDATE,AV45,MMSE,CDRSB,ADAS11,ADAS13,RAVLT_immediate"
    path.write_text(f"{header}\n1,{later},1.5,20,1,2,3,4\n1,{earlier},1.0,29,1,2,3,4\n")
    if fault:
        with pytest.raises(ValueError, match=fault):
            load_adni(path)
    else:
        assert load_adni(path)[1].tolist() == [0]

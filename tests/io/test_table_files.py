"""Tables as people save them."""

import csv
import gzip
import io
import re
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from lets_torch.advice import Undecided
from lets_torch.datasets.adni import load_adni
from lets_torch.io import size_limits
from lets_torch.io.numpy_files import read_array
from lets_torch.io.read_options import ReadOptions
from lets_torch.preprocessing.pipeline import read_features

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
        CLEAN.replace("1.5", "\uff11\uff0e\uff15"),
        f"```csv\n{CLEAN}```\n",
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
    assert features.names == [word] and encoding in features.notes[0].text


@pytest.mark.parametrize(("name", "encoding"), [("Größe", "cp1252"), ("Łódź", "cp1250"), ("Иванов", "cp1251")])
def test_one_word_among_many_numbers_is_read_in_its_code_page(name, encoding, read):
    content = f"id,{name}\n" + "".join(f"s{row},{row / 7}\n" for row in range(300))
    assert read(content.encode(encoding)).names == [name]


def test_a_named_encoding_is_not_second_guessed(read):
    features = read(CLEAN.encode("mac-roman"), encoding="mac-roman", id_column="id")
    assert (features.names, features.ids, features.notes) == (["größe", "score"], IDS, [])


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
        (CLEAN.encode() + b"x\xe9,1,2\n", "line 5: not UTF-8"),
        ("a,b\n1,2\n3,4\n5,[6]\n", r"also '\[6\]' at .*line 4"),
        ("a,b\n", "no rows"),
        ("a,b\n0.1,0.5,2\n0.2,0.7,3\n", "row names too"),
        ("a,b\n1,2\n3,4\nMean,3\n", "line 4: 'Mean' looks like a summary"),
        ("a b c\n1 2 3\n4 5\n6 7 8\n", "line 3 has 2 cells between spaces"),
        ("id,a\nx,1\ny,2\nTotal,3\n", "line 4: 'Total' looks like a summary"),
        ("a,a\n1,2\n", "two columns named"),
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
    assert dropped.names == ["a"] and "'c'" in dropped.notes[0].text and "'b'" in dropped.notes[1].text
    hot = read(table, exclude=["B"], text="one-hot")
    assert hot.names == ["a", "c=blue", "c=red"] and hot.values[:, 2].tolist() == [1, 0, 1, 1]


@pytest.mark.parametrize("table", ["a,b\n1,-9.0\n2,4\n", "a;b\n1;-9,00\n2;4\n", "a,b\n1,-9.0\n2,4\n3,NA\n"])
def test_a_missing_code_is_compared_as_a_number(table, read):
    assert set(read(table, reading=ReadOptions(missing_code=["-9"]), missing="impute").values[:, 1]) == {4}


def test_an_empty_record_is_not_imputed_into_a_row(read):
    with pytest.raises(ValueError, match="line 4 has no value to impute"):
        read("id,a,b\nx,1,2\ny,3,4\nz\n", missing="impute")


def test_percentages_and_a_stated_header_line(read):
    features = read("Project:,Biopsy\n400,410\n31%,2\n7.5 %,3\n", reading=ReadOptions(header_line=2))
    assert (features.names, features.values.tolist()) == (["400", "410"], [[31, 2], [7.5, 3]])


@pytest.mark.parametrize(
    ("table", "warning"), [("site_id,a\n70,1\n70,2\n", "named like an id"), ("a,b\n1,2\n1,2\n", "same features")]
)
def test_doubtful_features_draw_a_warning(table, warning, read):
    assert warning in read(table).notes[0].text


def test_files_are_aligned_by_name(read):
    assert read("a,b\n1,2\n", "B,a\n4,3\n").values.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(ValueError, match="has 'b', 'c'"):
        read("a,b\n1,2\n", "a,c\n4,3\n")


BODY = np.random.default_rng(0).normal(5, 1, (12, 3)).round(2)


def table(header="u,v,w", before=lambda row: "", after=lambda row: "", body=BODY):
    lines = [before(row) + ",".join(map(str, values)) + after(row) for row, values in enumerate(body)]
    return "\n".join([header, *lines]).lstrip("\n") + "\n"


@pytest.mark.parametrize(
    ("content", "note"),
    [
        *(
            (table(f"{name},u,v,w", lambda row: f"{row + 1},"), "the rows|the ids")
            for name in ("", '""', "Unnamed: 0", "index", "X", "...1", "Row No.", "Nummer")
        ),
        (table(",u,v,w", lambda row: f"{row * 7 % 23},"), "row names were taken as the ids"),
        (table(",u,v,w", lambda row: f"{row % 6},"), "only name or number the rows"),
        (table(",Unnamed: 0,u,v,w", lambda row: f"{row},{row},"), "number the rows: 'Unnamed: 0'"),
        (table("u,v,w,row", after=lambda row: f",{row}"), "'row' was taken as the ids"),
        (table("u,v,w", lambda row: f"s{row},"), "row names were taken as the ids"),
        (table("PatientID,sample_id,u,v,w", lambda row: f"{row * 5},{90 - row},"), "number the rows: 'sample_id'"),
        (table("u,v,w\n[mg/L],,%"), "line 2 .* units"),
        (table("id,u,v,w\n,mg/L,mg/L,mg/L\nID,First,Second,Third", lambda row: f"s{row},"), "line 3 .* descriptions"),
        (table("u,v,w\n-,-,-"), "line 2 .* units"),
        (table("u,v,w\nmg/L,1,cm"), "line 2 .* units"),
        (table("2024-01-01,2024-02-01,2024-03-01"), None),
        (table("# From R\nu,v,w", lambda row: f"{row + 1},").replace(",", " "), "row names"),
        (pd.DataFrame(BODY).assign(kind=["wild type", "knock out"] * 6).to_string(index=False, col_space=12), "'kind'"),
        (table("Nuclei,,Cells\nArea,Width,Area"), "joined into one header"),
        (table(",A,A,B\n,u,v,u\nid,,,", lambda row: f"s{row},"), "lines 1 to 3 were joined"),
        (table("Operator,Ann\nGain,42\nDate,2024-01-01\nu,v,w"), "starts at line 4"),
        (table() + "* fasting\n", "line 14 .* footnote"),
        (table() + "\nSource:,our lab\nn,12\nMeans of two, by hand, in March\n", "line 15 .* footnote"),
        (table() + "\nMean,5.1,4.9\n", "line 15 .* footnote"),
        (table(body=BODY[:5]) + table(body=BODY[5:]), "line 7 repeats the header"),
        (table("400,410,420"), "numbers in line 1"),
        (table("4000.5,3998.1,3991.7"), "numbers in line 1"),
        (table("1,2,3"), "numbers in line 1"),
        (table("Spectra\nsample,7157,1956,672", lambda row: f"m{row},"), "numbers in line 2"),
        (table(",7157,1956,672", lambda row: f"{row},"), "numbers in line 1"),
        (table(""), "without a header"),
        (table("", lambda row: f"m{row},"), None),
        (table("e", lambda row: '"[', lambda row: ']"'), "became 3 features"),
        (table("# u,v,w").replace(",", " "), None),
        (table("u,v,w").replace(",", "   ").replace(".", ","), None),
        (pd.DataFrame(BODY, columns=["body mass", "v", "w"]).to_string(), "row names"),
    ],
)
def test_what_surrounds_the_numbers_is_left_out_with_a_note(content, note, read):
    features = read(content, text="drop")
    np.testing.assert_array_equal(features.values, BODY)
    assert note is None or re.search(note, "\n".join(map(str, features.notes)))


def test_a_header_of_numbers_that_could_be_a_record_needs_a_decision(read):
    counts = np.random.default_rng(1).integers(1000, 3000, (24, 3))
    first, second = (table("2019,2020,2021", body=part) for part in (counts[:12], counts[12:]))
    with pytest.raises(Undecided, match=r"header_line=1, or header_line=0"):
        read(first)
    assert len(read(first, header_line=0).values) == 13
    np.testing.assert_array_equal(read(first, second).values, counts)


def test_records_without_a_header_are_all_kept(read):
    rng = np.random.default_rng(2)
    kept = 0
    for width in (1, 2, 3, 6) * 2:
        for body in (rng.integers(1, 6, (40, width)), rng.lognormal(0, 1, (40, width)).round(3)):
            content = table("", body=body)
            np.testing.assert_array_equal(read(content).values, body)
            kept += len(read(content, content).values) == 80
    assert kept == 16
    assert len(read("f,south\nm,north\nf,north\nm,south\n", text="one-hot").values) == 4
    assert len(read("1.5,,\n" + table(""), missing="impute").values) == 13


@pytest.mark.parametrize("first", ["s0,ND,ND,ND", "s0,<1,<1,>9", "s0,haemolysed,clotted,lost"])
def test_a_first_record_without_numbers_is_no_row_of_units(first, read):
    content = table(f"id,u,v,w\n{first}", lambda row: f"s{row + 1},")
    features = read(content, missing="drop-rows", missing_code=["ND", "haemolysed", "clotted", "lost"])
    assert "units" not in "".join(map(str, features.notes)) and "line 2" in "".join(map(str, features.notes))


def test_blank_cells_between_aligned_columns_stay_in_place(read):
    frame = pd.DataFrame(BODY, columns=list("uvw"), copy=True)
    frame.iloc[3, 1] = np.nan
    features = read(frame.to_string(na_rep="", index=False, col_space=7), missing="drop-rows")
    np.testing.assert_array_equal(features.values, np.delete(BODY, 3, 0))


def test_text_that_is_no_category_never_becomes_a_column_a_row(read):
    for cell in ("2024-01-{:02}", "{} March 2024", "note number {}"):
        with pytest.raises(Undecided, match=r"Column 't' (holds dates|holds texts)"):
            read(
                table("id,u,v,w,t", lambda row: f"s{row},", lambda row, cell=cell: "," + cell.format(row + 1)),
                text="one-hot",
            )


def test_bands_are_categories_and_not_limits(read):
    features = read(table("u,v,w,age", after=lambda row: [",<30", ",>30"][row % 2]), text="one-hot")
    assert features.names[3:] == ["age=<30", "age=>30"]


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"t.csv": data})])
def test_unpacking_stops_at_the_limits(pack, read, monkeypatch):
    content = pack(b"a,b\n" + b"1,2\n" * 100_000)
    monkeypatch.setattr(size_limits, "ANY_PACKING_BYTES", 100_000)
    with pytest.raises(ValueError, match="over 200 times its size"):
        read(content)
    monkeypatch.setattr(size_limits, "MOST_BYTES", 100_000)
    with pytest.raises(ValueError, match="larger, unpacked, than the limit"):
        read(content)


def zipped(files):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def test_an_archive_of_several_files_needs_a_choice(read):
    archive = zipped({"__MACOSX/._t.csv": "x", "data/t.csv": CLEAN, "read me.txt": "Hello"})
    with pytest.raises(Undecided, match=r'sheet="data/t\.csv"'):
        read(archive)
    assert read(archive, sheet="t.csv").ids == IDS


def test_small_files_that_would_fill_the_memory_are_refused(read, tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for step in range(1, 6001):
        book.active.cell(2 * step, 2 * step, 1)
    book.save(tmp_path / "far.xlsx")
    with pytest.raises(ValueError, match="row 12,000 and column QSN, so a sheet spans 144,000,000 cells"):
        read_features([tmp_path / "far.xlsx"])
    long = pa.DictionaryArray.from_arrays(np.zeros(100_000, np.int32), ["x" * 100_000])
    pq.write_table(pa.table({"t": long}), tmp_path / "long.parquet", store_schema=False)
    with pytest.raises(ValueError, match="larger, unpacked, than the limit"):
        read_features([tmp_path / "long.parquet"])
    monkeypatch.setattr(size_limits, "MOST_CELLS", 30)
    with pytest.raises(ValueError, match="spans 36 cells"):
        read(pd.DataFrame({"e": list(BODY)}).to_parquet())


@pytest.mark.parametrize("name", ["packed.csv.gz", "stata.dta", "index-ids.parquet", "clinic.xlsx"])
def test_a_file_that_was_cut_short_is_named(name, tmp_path):
    (tmp_path / name).write_bytes((Path(__file__).parents[1] / "tables" / name).read_bytes()[:250])
    with pytest.raises(ValueError, match=f"{name} is not a"):
        read_features([tmp_path / name])


def test_value_labels_make_a_category_only_if_every_value_has_one(tmp_path):
    frame = pd.DataFrame({"sex": [1, 2, 1], "age": [30, 99, 41]})
    labels = {"sex": {1: "f", 2: "m"}, "age": {99: "refused"}}
    frame.to_stata(tmp_path / "t.dta", write_index=False, value_labels=labels)
    pyreadstat.write_sav(frame, str(tmp_path / "t.sav"), variable_value_labels=labels)
    for name in ("t.dta", "t.sav"):
        features = read_features([tmp_path / name])
        assert features.names == ["sex=f", "sex=m", "age"] and "'refused'" in features.notes[0].text
        assert features.values.tolist() == [[1, 0, 30], [0, 1, 99], [1, 0, 41]]


def test_a_workbooks_numbers_are_exact_beside_typed_commas(tmp_path):
    pd.DataFrame({"a": [1.234, "2,5", 3]}).to_excel(tmp_path / "t.xlsx", index=False)
    assert read_features([tmp_path / "t.xlsx"]).values.tolist() == [[1.234], [2.5], [3]]


FORMS = {
    "t.csv": lambda frame, path: frame.to_csv(path),
    "german.csv": lambda frame, path: frame.to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "unnamed.tsv": lambda frame, path: frame.rename_axis(None).to_csv(path, sep="\t"),
    "r.txt": lambda frame, path: frame.to_csv(path, sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC),
    "aligned.dat": lambda frame, path: frame.reset_index().to_string(path, index=False, float_format=str),
    "turned.csv": lambda frame, path: frame.T.to_csv(path),
    "turned.parquet": lambda frame, path: frame.T.to_parquet(path),
    **{f"t.csv.{packing}": lambda frame, path: frame.to_csv(path) for packing in ("gz", "bz2", "xz", "zip", "tar.gz")},
    "t.csv.zst": lambda frame, path: path.write_bytes(pa.compress(frame.to_csv().encode(), "zstd", asbytes=True)),
    "t.xlsx": lambda frame, path: frame.to_excel(path, startrow=2, startcol=1),
    "t.parquet": lambda frame, path: frame.to_parquet(path),
    "lists.parquet": lambda frame, path: frame[[]].assign(e=list(frame.to_numpy())).to_parquet(path),
    "t.feather": lambda frame, path: frame.reset_index().to_feather(path),
    "t.dta": lambda frame, path: frame.to_stata(path, version=118),
    "t.dta.gz": lambda frame, path: frame.to_stata(path),
    "t.sav": lambda frame, path: pyreadstat.write_sav(frame.reset_index(), str(path)),
    "5.xpt": lambda frame, path: pyreadstat.write_xport(frame.reset_index(), str(path), file_format_version=5),
    "8.xpt": lambda frame, path: pyreadstat.write_xport(frame.reset_index(), str(path)),
}


@st.composite
def frames(draw):
    names = st.builds("{}{}".format, st.sampled_from("S0"), st.integers(0, 9999))
    ids = draw(st.lists(names, min_size=2, max_size=9, unique=True))
    cells = st.integers(-(10**7), 10**7).map(lambda number: number / 100)
    values = draw(arrays(float, (len(ids), draw(st.integers(2, 4))), elements=cells))
    return pd.DataFrame(values, pd.Index(ids, name="id"), list("uvwx")[: values.shape[1]])


@settings(max_examples=8)
@given(frames())
@example(frame=pd.DataFrame(0.0, pd.Index(["S0", "00"], name="id"), ["u", "v"]))
def test_one_table_in_every_form_gives_the_same_numbers_and_ids(tmp_path_factory, frame):
    folder = tmp_path_factory.mktemp("forms")
    for name, write in FORMS.items():
        write(frame, folder / name)
        features = read_features([folder / name], ReadOptions(transpose=name.startswith("turned")))
        assert (features.values.tolist(), features.ids) == (frame.to_numpy().tolist(), list(frame.index)), name


def test_limits(read, monkeypatch):
    monkeypatch.setattr(size_limits, "MOST_COLUMNS", 2)
    with pytest.raises(ValueError, match="the limits are 10,000,000 x 2"):
        read(CLEAN)


def test_a_pickled_array_is_not_loaded(tmp_path):
    np.save(tmp_path / "x.npy", np.array([{}], object))
    with pytest.raises(ValueError, match="pickled"):
        read_array(tmp_path / "x.npy")


def test_an_array_that_was_cut_short_is_not_called_pickled(tmp_path):
    np.save(tmp_path / "x.npy", np.eye(9))
    (tmp_path / "x.npy").write_bytes((tmp_path / "x.npy").read_bytes()[:200])
    with pytest.raises(ValueError, match="is damaged"):
        read_array(tmp_path / "x.npy")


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

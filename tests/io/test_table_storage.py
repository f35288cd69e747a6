"""How data was stored must not set two groups apart, or must be named when it does."""

import json
import zipfile
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from openpyxl import Workbook
from scipy.signal import lfilter

import lets_torch as lets
from lets_torch.diagnostics.diagnose import diagnose
from lets_torch.io import size_limits
from lets_torch.io.precision import at_precision, precision_of
from lets_torch.io.read_options import ReadOptions
from lets_torch.io.tables.arrow_size import unpacked_size
from lets_torch.io.tables.reader import read_sheet
from lets_torch.preprocessing.metadata import GivenMetadata
from lets_torch.preprocessing.pipeline import read_features
from tests.references import fewest_rejections

pytestmark = pytest.mark.filterwarnings("error::lets_torch.notes.DiagnosticWarning")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def vitals(seed, size=60):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"temp": rng.normal(37, 0.3, size).round(1), "x": rng.normal(size=size).round(3), "c": 0.3})


def read(*sources, **options):
    return read_features(sources, ReadOptions(**options), given=GivenMetadata())


def warnings_of(*sources, **options):
    return [note.text for note in diagnose(read(*sources, **options))]


def workbook(rows, merged=(), percentages=()):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    for area in merged:
        book.active.merge_cells(area)
    for address in percentages:
        book.active[address].number_format = "0.0%"
    book.save("book.xlsx")
    return "book.xlsx"


# Precision


@given(st.sampled_from([torch.float32, torch.float16, torch.bfloat16]), st.floats(-6e4, 6e4))
def test_a_number_equals_its_stored_copy_and_no_other(dtype, number):
    # torch casts to the shorter types by way of float32, and so may round twice.
    values = np.array([number if dtype == torch.float32 else np.float32(number)], np.float64)
    stored = torch.from_numpy(values).to(dtype)
    common = at_precision(values, precision_of(dtype))
    assert common == at_precision(stored.double().numpy(), precision_of(dtype))
    assert torch.from_numpy(common).to(dtype) == stored


def saved(frame, name, method, **options):
    getattr(frame, method)(name, **options)
    return name


STORED_AS_FLOAT32 = {
    "parquet": lambda frame: saved(frame, "b.parquet", "to_parquet"),
    "stata": lambda frame: saved(frame, "b.dta", "to_stata", write_index=False),
    "widened, then saved as text": lambda frame: saved(frame.astype(float), "b.csv", "to_csv", index=False),
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.astype("Float32"),
    "polars": pl.from_pandas,
}


@pytest.mark.parametrize("store", STORED_AS_FLOAT32.values(), ids=STORED_AS_FLOAT32)
@pytest.mark.parametrize("first_is_file", [True, False])
def test_float32_beside_float64_is_read_as_the_twin(store, first_is_file):
    first = saved(vitals(0), "a.csv", "to_csv", index=False) if first_is_file else vitals(0)
    features = read(first, store(vitals(1).astype(np.float32)))
    assert np.array_equal(features.values, pd.concat([vitals(0), vitals(1)]))
    assert "stored as float32" in features.notes[-1].text


@pytest.mark.parametrize(
    "store",
    [np.float32, np.float16, partial(torch.tensor, dtype=torch.bfloat16), partial(torch.tensor, dtype=torch.float32)],
)
def test_a_constant_column_in_two_precisions_is_no_difference(store):
    x = vitals(0).to_numpy()[:, 1:]
    y = store(vitals(1).to_numpy()[:, 1:])
    assert np.unique(read(x, y).values[:, 1].tolist()).tolist() == [0.3]


def test_the_test_gives_what_it_gives_for_the_twin():
    run = partial(lets.two_sample_test, vitals(0), test="energy", standardize=True, permutations=99, seed=0)
    assert run(vitals(1).astype({"c": np.float32})).statistic == run(vitals(1)).statistic


def test_precision_is_matched_within_one_pool(tmp_path):
    whole = pd.concat([vitals(0), vitals(1)], ignore_index=True)
    joined = pd.concat([vitals(0), vitals(1).astype(np.float32)], ignore_index=True)
    assert np.array_equal(read(joined).values, whole)
    (tmp_path / "parts").mkdir()
    vitals(0)[["temp", "c"]].to_parquet("parts/0.parquet")
    vitals(1)[["temp", "c"]].astype(np.float16).to_parquet("parts/1.parquet")
    assert np.array_equal(read("parts").values, whole[["temp", "c"]])


def test_vectors_strata_and_missing_codes_are_matched_too():
    def table(kind):
        vectors = pa.array([[0.1, 0.7]] * 3, pa.list_(kind))
        return pa.table({"e": vectors, "dose": pa.array([0.1, 0.2, 0.1], kind), "v": pa.array([1, -99.9, 2], kind)})

    options = ReadOptions(missing_code="-99.9", missing="impute")
    features = read_features([table(pa.float64()), table(pa.float32())], options, given=GivenMetadata(strata="dose"))
    assert features.values.tolist() == [[0.1, 0.7, 1], [0.1, 0.7, 1.5], [0.1, 0.7, 2]] * 2
    assert len(set(features.metadata.strata)) == 2


def test_one_precision_is_left_alone():
    values = 1.7e9 + np.random.default_rng(0).integers(1000, size=(2, 200, 2)) / 10
    features = read(*values)
    assert np.array_equal(features.values, np.concatenate(values)) and not features.notes


# Columns that go with their file


def test_percentages_of_a_workbook_and_of_a_text_file_are_one_scale(tmp_path):
    book = workbook([["x", "p"], [1.5, 0.324], [2.5, 0.07]], percentages=["B2", "B3"])
    (tmp_path / "b.csv").write_text("x,p\n0.5,32.4%\n3.5,7%\n")
    assert read(book, "b.csv").values[:, 1].tolist() == [0.324, 0.07, 0.324, 0.07]
    assert read("b.csv").values[:, 1].tolist() == [32.4, 7]
    with pytest.warns(UserWarning, match="row 3, column 'p' holds a plain number among percentages"):
        read(workbook([["x", "p"], [1.5, 0.324], [2.5, 7]], percentages=["B2"]))


WRITTEN_TWO_WAYS = {
    "spelling": (lambda u: np.where(u < 0.4, "Yes", "No"), lambda u: np.where(u < 0.4, "True", "False")),
    "one spelling": (lambda u: np.where(u < 0.4, "Yes", "No"), lambda u: np.where(u < 0.4, "Y", "No")),
    "words and codes": (lambda u: np.where(u < 0.4, "Yes", "No"), lambda u: (u < 0.4) + 0),
    "codes": (lambda u: (u < 0.5) + 0, lambda u: (u < 0.5) + 1),
    "unit": (lambda u: np.maximum(u - 0.3, 0), lambda u: 100 * np.maximum(u - 0.3, 0)),
    "unit around zero": (lambda u: u - 0.5, lambda u: 1000 * (u - 0.5)),
    "offset": (lambda u: 36 + 3 * u, lambda u: 309 + 3 * u),
    "rounding": (lambda u: u.round(1), lambda u: u.round(4)),
}


@pytest.mark.parametrize(("one_way", "other_way"), WRITTEN_TWO_WAYS.values(), ids=WRITTEN_TWO_WAYS)
def test_a_column_that_goes_with_its_file_is_named(one_way, other_way, tmp_path):
    rng = np.random.default_rng(0)
    (tmp_path / "parts").mkdir()
    vitals(0, 50).assign(v=one_way(rng.random(50))).to_csv("parts/a.csv", index=False)
    vitals(1, 80).assign(v=other_way(rng.random(80))).to_csv("parts/b.csv", index=False)
    twin = vitals(1, 80).assign(v=one_way(rng.random(80)))
    (warning,) = warnings_of("parts/a.csv", "parts/b.csv", text="one-hot")
    assert warning.startswith("Column 'v' goes with") and 'exclude=["v"]' in warning
    assert not warnings_of("parts/a.csv", twin, text="one-hot")
    assert warnings_of("parts", text="one-hot") == [warning]


def test_a_plain_difference_or_a_sorted_table_does_not_go_with_its_file(tmp_path):
    x, y = np.random.default_rng(0).normal(size=(2, 60, 4))
    assert not warnings_of(x, y + 10)
    assert not warnings_of(pd.DataFrame(x), pd.DataFrame(y + 10))
    assert not warnings_of(vitals(0), vitals(1) + np.array([0, 1.5, 0]))
    assert "Column 2 goes with" in warnings_of(x, y * [1, 1, 1000, 1])[0]
    (tmp_path / "parts").mkdir()
    table = vitals(0, 120).sort_values("x")
    table[:60].to_csv("parts/a.csv", index=False)
    table[60:].to_csv("parts/b.csv", index=False)
    assert not warnings_of("parts")


# Rows that are not independent


@pytest.mark.parametrize("width", [1, 4])
def test_a_correlation_of_a_half_between_neighbours_is_warned_of(width):
    noise = np.random.default_rng(0).normal(size=(40, 2, 150, width))
    series = lfilter([1], [1, -0.5], noise, axis=2)
    warned = sum("follow each other" in "".join(warnings_of(*pair)) for pair in series)
    assert warned >= fewest_rejections(40, 0.95)
    assert not any(warnings_of(x, y + 10) for x, y in noise)


@pytest.mark.parametrize("as_lists", [True, False])
def test_repeated_embeddings_are_warned_of_beside_a_number_that_differs(as_lists):
    rng = np.random.default_rng(0)

    def frame(embeddings):
        columns = pd.DataFrame({"e": list(embeddings)}) if as_lists else pd.DataFrame(embeddings).add_prefix("e")
        return columns.assign(latency=rng.normal(size=300), score=rng.normal(size=300))

    prompts = rng.normal(size=(300, 16))
    (warning,) = warnings_of(frame(prompts[rng.integers(50, size=300)]))
    assert "duplicate another" in warning and "subjects=" in warning
    assert not warnings_of(frame(prompts))


# Declared formats


@given(st.lists(st.lists(st.sampled_from(["1.", "a", "b,", "2", "\n", "\n\n3.", '"c"', ";"]), max_size=30), min_size=3))
def test_texts_that_pandas_wrote_come_back(tmp_path_factory, texts):
    path = tmp_path_factory.mktemp("texts") / "t.csv"
    frame = pd.DataFrame({"id": [f"q{row}" for row in range(len(texts))], "score": 0.5})
    frame["answer"] = [" ".join(["It is", *words, "so."]) for words in texts]
    frame.to_csv(path, index=False)
    sheet = read_sheet(path)
    assert sheet.text("answer").tolist() == frame["answer"].tolist() and not sheet.notes


@pytest.mark.parametrize(("delimiter", "name"), [(":", ":"), ("\t", "tab"), (" ", "space")])
def test_the_delimiter_can_be_named(delimiter, name):
    table = pd.DataFrame({"a;b": ["x;y", "z;w"], "c": ["u", "v"]})
    table.to_csv("t.csv", sep=delimiter, index=False)
    assert read_sheet("t.csv", ReadOptions(delimiter=name, header_line=1)).names == ["a;b", "c"]
    with pytest.raises(ValueError, match="delimiter must be"):
        ReadOptions(delimiter="ab")


@pytest.mark.parametrize("text", ["1,5;2,5\n3,5;4,5\n0,5;1,0\n", "1,5 2,5\n3,5 4,5\n0,5 1,0\n"])
def test_decimal_commas_in_every_cell_are_no_delimiters(text, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    assert read("t.csv").values.tolist() == [[1.5, 2.5], [3.5, 4.5], [0.5, 1]]


@pytest.mark.parametrize("options", [{"orient": "records", "lines": True}, {"orient": "records", "indent": 2}, {}])
def test_json_is_read_as_a_table(options):
    table = vitals(0, 5).assign(id=["007", "8", "9", "a", "b"], e=[[0.5, row / 4] for row in range(5)])
    features = read(saved(table, "t.json", "to_json", **options))
    assert features.ids == table["id"].tolist()
    assert np.array_equal(features.values, np.column_stack([vitals(0, 5), table["e"].tolist()]))


def test_a_broken_line_of_json_is_named(tmp_path):
    (tmp_path / "t.jsonl").write_text(json.dumps({"a": 1}) + '\n{"a": }\n')
    with pytest.raises(ValueError, match="line 2 is not valid JSON"):
        read("t.jsonl")


# Workbooks


def test_merged_cells_hold_for_each_of_their_rows():
    rows = [["size", None, "who"], ["x", "y", None], [1.5, 2, "A"], [None, 3, None], [0.5, 4, "B"], [0.7, 5, None]]
    sheet = read_sheet(workbook(rows, merged=["A1:B1", "C1:C2", "A3:A4", "C3:C4", "C5:C6"]))
    assert sheet.text("who").tolist() == ["A", "A", "B", "B"]
    assert sheet.values("size x")[0].tolist() == [1.5, 1.5, 0.5, 0.7]


def test_merged_cells_and_percentages_of_opendocument():
    def row(*cells):
        return f"<table:table-row>{''.join(cells)}</table:table-row>"

    def text(value, more=""):
        return f'<table:table-cell office:value-type="string"{more}><text:p>{value}</text:p></table:table-cell>'

    share = '<table:table-cell office:value-type="percentage" office:value="0.5"/>'
    rows = row(text("who"), text("p")) + row(text("A", ' table:number-rows-spanned="2"'), share)
    rows += row("<table:covered-table-cell/>", share)
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text"))
    with zipfile.ZipFile("t.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        table = f'<table:table table:name="S">{rows}</table:table>'
        archive.writestr("content.xml", f"<office:document-content {spaces}>{table}</office:document-content>")
    sheet = read_sheet("t.ods")
    assert sheet.text("who").tolist() == ["A", "A"] and sheet.shown_as_percentages == {"p"}


def test_a_second_sheet_of_data_is_a_warning_and_a_codebook_is_not():
    with pd.ExcelWriter("t.xlsx") as book:
        vitals(0, 20).to_excel(book, sheet_name="clean", index=False)
        vitals(1, 30).to_excel(book, sheet_name="old", index=False)
    with pytest.warns(UserWarning, match='sheet="clean"'):
        read("t.xlsx")
    assert len(read("t.xlsx", sheet="clean").values) == 20
    with pd.ExcelWriter("t.xlsx") as book:
        vitals(0, 20).to_excel(book, sheet_name="clean", index=False)
        pd.DataFrame({"name": ["temp", "x", "c"], "unit": "none"}).to_excel(book, sheet_name="codes", index=False)
    assert len(read("t.xlsx").values) == 20


def test_formulas_without_results_are_named_as_the_cause_of_gaps():
    with pytest.raises(ValueError, match="row 3, column 'y' holds a formula whose result was never stored"):
        read(workbook([["x", "y"], [1.5, 2], [2.5, "=A3*2"], [0.5, 3]]))


# Advice


@pytest.mark.parametrize("name", ["{}", "P{:02}"])
@pytest.mark.parametrize("subjects", [None, "patient"])
def test_no_advice_imputes_an_id_or_drops_most_rows(name, subjects):
    patients = [name.format(100 + 7 * row % 31) if row % 3 == 0 else "" for row in range(60)]
    vitals(0).assign(patient=patients).to_csv("t.csv", index=False)
    with pytest.raises(ValueError, match="same as the cell above") as refusal:
        read_features(["t.csv"], given=GivenMetadata(subjects=subjects))
    assert "If that is what you mean" not in str(refusal.value)


@pytest.mark.parametrize("column", ["path", "file"])
def test_a_manifest_of_other_files_says_what_they_are(column):
    table = pd.DataFrame({column: [f"s/{row}.edf" for row in range(20)], "age": np.arange(20) * 7 % 31 + 40.5})
    table.to_csv("t.csv", index=False)
    with pytest.raises((ValueError, UserWarning), match=r"lists \.edf files") as refusal:
        read("t.csv")
    assert "If that is what you mean" not in str(refusal.value)
    assert read("t.csv", id_column=column).names == ["age"]


def test_imputing_says_what_was_done_to_each_column():
    table = vitals(0, 24).assign(sex=["f", "f", "m"] * 8, arm=["a", "b", "c"] * 8, dose=[1, 2, 7] * 8)
    table.loc[:2, "dose"] = np.nan
    table.loc[:1, "sex"] = None
    table.loc[5, "arm"] = None
    said = read(table, missing="impute", text="one-hot").notes[-1].text
    assert said == (
        "Missing values were filled in: 2 in column 'sex' with its commonest value, 'f'; 1 in column 'arm' with none "
        "of its values, since none is in half of the filled cells; 3 in column 'dose' with the column's median, 2."
    )


# Small files that would fill the memory


@pytest.mark.parametrize("compression", ["zstd", "lz4", "uncompressed"])
def test_the_size_of_an_arrow_file_is_known_without_unpacking_it(compression, tmp_path):
    words = pa.array(["a" * 4000, "b" * 4000] * 5000).dictionary_encode()
    table = pa.table({"x": np.zeros(10_000), "e": [[0.5] * 9] * 10_000, "words": words})
    pyarrow.feather.write_feather(table, "t.arrow", compression, chunksize=3000)
    assert unpacked_size(memoryview((tmp_path / "t.arrow").read_bytes())) == pytest.approx(table.nbytes, rel=0.002)


@pytest.mark.parametrize("name", ["t.arrow", "t.parquet", "t.npz"])
def test_a_file_that_unpacks_too_far_is_refused(name, monkeypatch):
    monkeypatch.setattr(size_limits, "ANY_PACKING_BYTES", 2**20)
    zeros = pd.DataFrame(np.zeros((200_000, 2)), columns=["a", "b"])
    zeros.to_feather("t.arrow", compression="zstd")
    zeros.to_parquet("t.parquet")
    np.savez_compressed("t.npz", zeros.to_numpy())
    with pytest.raises(ValueError, match="unpacks to over 200 times its size"):
        read(name)

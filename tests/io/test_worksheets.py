"""The sheet of ids on its way out and back."""

import io
import subprocess
import sys

import openpyxl
import pandas as pd
import pytest
import typer

from lets_torch.advice import Undecided
from lets_torch.cli.console import run_app
from lets_torch.io.read_options import ReadOptions
from lets_torch.io.worksheets import worksheet_text, write_worksheet
from lets_torch.preprocessing.labels import read_label_pairs, read_worksheet

ESCAPES = ["slide1_x1024_y2048.png", "_x005F_", "a_x0041_x0042_", "_x000D_ b"]
AWKWARD = ["=1+1", "'=1+1", "@a", "-5", "<b>", "00042", 'a,"b"', "NA", "é", "e\u0301x", "1e5", " x", "Total", *ESCAPES]


@pytest.fixture
def read(tmp_path):
    def answers(text, reader=read_worksheet, classes=(), **options):
        (tmp_path / "labels.csv").write_text(text, "utf-8")
        return reader(tmp_path / "labels.csv", ReadOptions(), list("abcd"), classes, **options)

    return answers


@pytest.mark.parametrize("suffix", [".csv", ".tsv"])
def test_awkward_ids_stay_text_and_come_back(suffix, tmp_path):
    path, mark = tmp_path / f"b{suffix}", ",\t"[suffix == ".tsv"]
    write_worksheet(path, AWKWARD)
    frame = pd.read_csv(path, sep=mark, dtype=str, keep_default_na=False)
    assert not frame["id"].str.startswith(("=", "@")).any()
    frame.assign(label=" CASE").to_csv(path, sep=mark, index=False)
    answers = read_worksheet(path, ReadOptions(), AWKWARD, ["case"])
    assert (answers.ids, answers.labels) == (AWKWARD, ["case"] * len(AWKWARD))


def test_awkward_ids_come_back_from_a_workbook(tmp_path):
    path = tmp_path / "batch.xlsx"
    write_worksheet(path, AWKWARD)
    for engine in ("openpyxl", "calamine"):
        assert pd.read_excel(path, dtype=str, keep_default_na=False, engine=engine)["id"].tolist() == AWKWARD
    book = openpyxl.load_workbook(path)
    for row in range(len(AWKWARD)):
        book.active.cell(row + 2, 2, " CASE")
    book.save(path)
    answers = read_worksheet(path, ReadOptions(), AWKWARD, ["case"])
    assert (answers.ids, answers.labels, answers.has_more) == (AWKWARD, ["case"] * len(AWKWARD), False)


def test_sheets_are_written_and_read_without_heavy_packages(tmp_path):
    code = f"""
import sys
from pathlib import Path
from lets_torch.io.read_options import ReadOptions
from lets_torch.io.worksheets import write_worksheet
from lets_torch.preprocessing import features, metadata
from lets_torch.preprocessing.labels import read_worksheet
for name in ("batch.csv", "batch.xlsx"):
    path = Path({str(tmp_path)!r}, name)
    write_worksheet(path, ["a"])
    read_worksheet(path, ReadOptions(), ["a"], [])
sys.exit(", ".join(sys.modules.keys() & {{"pandas", "pyarrow", "scipy", "torch"}}) or 0)
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_stdout_is_utf8_under_any_code_page(monkeypatch):
    stdout, app = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True), typer.Typer()
    app.command("ask")(lambda: print(worksheet_text(["Łódź"]), end=""))
    monkeypatch.setattr(sys, "stdout", stdout)
    monkeypatch.setattr(sys, "argv", ["lets-torch"])
    with pytest.raises(SystemExit):
        run_app(app)
    assert stdout.buffer.getvalue().decode() == "id,label\nŁódź,\n"


def test_a_labelling_tools_export(read):
    export = "id,item,annotator,choice\n1,c,ann,yes\n2,a,ann,no\n3,b,bo,Skip\n"
    with pytest.raises(Undecided) as refused:
        read(export)
    assert refused.value.settings == {"id_column": "item", "label_column": "choice"}
    answers = read(export, **refused.value.settings)
    assert (answers.ids, answers.labels, answers.skipped) == (["c", "a"], ["yes", "no"], ["b"])


def test_spellings_of_a_class(read):
    assert read("id,label\na,Case.\nb,\uff43\uff41\uff53\uff45\n", classes=["case"]).labels == ["case"] * 2


def test_a_sheet_may_be_parquet(tmp_path):
    pd.DataFrame({"id": [7, 8, 9], "label": [1.0, None, 0.0]}).to_parquet(tmp_path / "labels.parquet")
    answers = read_worksheet(tmp_path / "labels.parquet", ReadOptions(), ["7", "8", "9"], [])
    assert (answers.ids, answers.labels) == (["7", "9"], [1, 0])


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("id,label\na,1.234\nb,< 0.50\nc,\u22659\nd,-2e-3\n", [1.234, "<0.5", ">9", -0.002]),
        ("id;label\na;1,234\nb;<0,5\nc;1.200,5\nd;skip\n", [1.234, "<0.5", 1200.5]),
        ('id,label\na,"1,234"\nb,0.5\nc,\n', [1234, 0.5]),
        ("id\tlabel\na\t1,234\nb\t2,5\n", [1.234, 2.5]),
    ],
)
def test_numeric_labels(text, labels, read):
    assert read(text, numeric=True).labels == labels


def test_a_workbooks_numbers_are_exact(tmp_path):
    pd.DataFrame({"id": list("abc"), "label": [1.234, "2,5", 1 / 3]}).to_excel(tmp_path / "b.xlsx", index=False)
    answers = read_worksheet(tmp_path / "b.xlsx", ReadOptions(), list("abc"), [], numeric=True)
    assert answers.labels == [1.234, 2.5, 1 / 3]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('id,label\na,7\nb,"1,234"\n', "line 3: in '1,234' .* decimals or thousands"),
        ("id,label\na,7\nb,high\n", "line 3: 'high' is not a number"),
        ("id,label\na,inf\n", "'inf' is not a number"),
        ("id,label\na,TRUE\n", "'TRUE' is not a number"),
        ("id,label\na,7\nb,1,5\n", "line 3 has more cells than the header"),
        ("id,label\ne,7\n", "line 2: the id 'e' was never asked for"),
        ("a,1\nb,2\n", "no header"),
    ],
)
def test_faults_are_named(text, message, read):
    with pytest.raises(ValueError, match=message):
        read(text, numeric=True)


def test_earlier_labels(read):
    answers = read("id,label\nd,Yes\na,no\nd,yes\n", read_label_pairs)
    assert (answers.ids, answers.labels) == (["d", "a"], ["Yes", "no"])
    with pytest.raises(ValueError, match="line 3: the id 'd' has two labels"):
        read("id,label\nd,yes\nd,no\n", read_label_pairs)
    with pytest.raises(ValueError, match="'e' is not in the pool"):
        read("id,label\ne,yes\n", read_label_pairs)

"""Sheets of labels as tools and people save them, and names that a shell or a sheet could garble."""

import html
import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from openpyxl import load_workbook
from PIL import Image

import lets_torch as lets
from lets_torch.advice import shell_path
from lets_torch.study.study import folder_of

POOL = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["a", "b"])
POOL["id"] = [f"S{row}" for row in range(60)]


@pytest.fixture
def start(command):
    def started(options="", pool=POOL):
        pool.to_parquet("pool.parquet")
        command(f"start study --features pool.parquet --budget 24 --rounds 1 {options}")
        command("ask study -o sheet.xlsx")
        return lets.Study("study").ask().tolist()

    return started


def told():
    return [entry.label for entry in folder_of(lets.Study("study")).entries()][:3]


def finish(path):
    study = lets.Study(path)
    while ids := study.ask().tolist():
        study.tell(ids, [number % 2 for number in range(len(ids))])


def fill(labels, percentages=()):
    book = load_workbook("sheet.xlsx")
    for row, label in enumerate(labels, 2):
        book.active.cell(row, 2).value = label
    for row in percentages:
        book.active.cell(row + 2, 2).number_format = "0%"
    book.save("sheet.xlsx")


@pytest.mark.parametrize("guess", ["neg", None])
@pytest.mark.parametrize("control", ["choice", "label"])
def test_only_annotations_count(guess, control, start, command):
    tasks = [{"data": {"id": name, "label": guess}, "annotations": []} for name in start()[:3]]
    result = {"from_name": control, "type": "choices", "value": {"choices": ["pos"]}}
    tasks[0]["annotations"] = [{"result": [result]}]
    tasks[1]["annotations"] = [{"result": []}]
    Path("export.json").write_text(json.dumps(tasks))
    command("tell study export.json")
    assert told() == ["pos", None, None]


def test_a_flat_export_with_guesses_names_the_annotated_column(start, command):
    export = {"annotation_id": [1, 2, None], "choice": ["pos", "neg", None], "id": start()[:3], "label": "neg"}
    pd.DataFrame(export).to_csv("export.csv", index=False)
    assert "--label-column choice and --correct" in " ".join(command("tell study export.csv").err.split())
    command("tell study export.csv --label-column choice --correct")
    assert told()[:2] == ["pos", "neg"]


def test_labels_in_json_lines(start, command):
    lines = [{"id": name, "label": label} for name, label in zip(start(), [["pos"], [], "neg"], strict=False)]
    Path("labels.jsonl").write_text("\n".join(map(json.dumps, lines)))
    command("tell study labels.jsonl")
    assert told() == ["pos", None, "neg"]


def test_percentages_are_one_scale_or_refused(start, command):
    start("--outcome numeric")
    fill([10, 0.15, 20], percentages=[1])
    assert "row 2 holds a plain number among percentages" in command("tell study sheet.xlsx", fails=True).err
    fill([10, None, 20])
    command("tell study sheet.xlsx")
    fill([None, 0.15, None])
    assert "Warning: The percentages" in command("tell study sheet.xlsx").err
    assert told() == [10, 0.15, 20]


@pytest.mark.parametrize("placeholder", [b"<v></v>", b"<v>0</v>"])
def test_formulas_without_results_are_neither_read_nor_overwritten(placeholder, start, command):
    start()
    fill(['=IF(1>0,"pos","neg")'] * 3)
    with zipfile.ZipFile("sheet.xlsx") as source, zipfile.ZipFile("formulas.xlsx", "w") as copy:
        for name in source.namelist():
            copy.writestr(name, source.read(name).replace(b"<v />", b"<v></v>").replace(b"<v></v>", placeholder))
    before = Path("formulas.xlsx").read_bytes()
    for line in ("tell study formulas.xlsx", "ask study -o formulas.xlsx"):
        assert "Open the workbook in a spreadsheet, and save it" in command(line, fails=True).err
    assert Path("formulas.xlsx").read_bytes() == before and told() == [None] * 3


@pytest.mark.parametrize("line_break", ["\r", "\r\n"])
def test_an_id_may_hold_a_carriage_return(line_break, start, command):
    ids = start(pool=POOL.assign(id=POOL["id"] + f"{line_break}x"))
    command("ask study -o sheet.csv")
    sheet = pd.read_csv("sheet.csv")
    assert sheet["id"].tolist() == ids
    Path("sheet.csv").write_bytes(Path("sheet.csv").read_bytes().replace(b'",\n', b'",pos\n'))
    assert "Warning" not in command("tell study sheet.csv").err
    assert told() == ["pos"] * 3


def test_the_commands_suggested_for_a_study_named_like_an_option_work(command):
    POOL.assign(arm=["u", "v"] * 30).to_csv("my pool.csv", index=False)
    said = command("start --features 'my pool.csv' --budget 24 -- -x", fails=True).err
    for _ in range(2):
        said = command(said.rpartition("lets-torch")[2]).err
    assert said.endswith("Next: lets-torch tell ./-x batch.xlsx\n")


@pytest.mark.skipif(sys.platform != "linux", reason="needs a disk that takes any bytes as a name")
def test_files_may_have_latin_1_names(command):
    name = os.fsdecode(b"caf\xe9")
    Path("scans").mkdir()
    for number, pixels in enumerate(np.random.default_rng(0).integers(256, size=(20, 8, 8), dtype=np.uint8)):
        Image.fromarray(pixels).save(f"scans/{name}{number}.png")
    said = command("features scans -o 'my scans.npz'").err
    command(said.rpartition("lets-torch")[2].replace("STUDY", name) + " --rounds 1")
    finish(name)
    command(f"report {name}")
    assert "caf\\xe97.png" in folder_of(lets.Study(name)).ids()
    with pytest.raises(ValueError, match=r"The id caf\\xe90.png is not UTF-8"):
        lets.Study.create("other", "my scans.npz", lets.Adaptive(20))


def test_the_methods_say_what_was_imputed(start, command):
    start("--missing impute", POOL.assign(a=[None, *range(29), *range(30)]))
    finish("study")
    command("report study")
    page = html.unescape(Path("report.html").read_text("utf-8"))
    assert "labels. Missing values were filled in: 1 in column 'a' with the column's median, 14. We" in page


@pytest.mark.skipif(os.name == "nt", reason="needs a POSIX shell")
@pytest.mark.parametrize("name", [b"my scans.npz", b"it's $HOME", b"caf\xe9 'a'\\.csv", b"a\rb"])
def test_a_shell_reads_a_suggested_path_back(name):
    line = f"printf %s {shell_path(os.fsdecode(name))}"
    assert subprocess.run(["bash", "-c", line], capture_output=True).stdout == name

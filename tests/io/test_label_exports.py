"""Labels that come back from a labelling tool."""

import json

import numpy as np
import pytest

import lets_torch as lets
from lets_torch.io.read_options import ReadOptions
from lets_torch.preprocessing.labels import read_worksheet

ASKED = ["07.png", "107.png", "a/é (1).png", "a/twin.png", "50%20.png"]


@pytest.fixture
def read(tmp_path):
    def answers(text):
        (tmp_path / "export").write_text(text, "utf-8")
        options = {"id_column": "image", "label_column": "choice", "pool": lambda: [*ASKED, "b/twin.png", "c.png"]}
        found = read_worksheet(tmp_path / "export", ReadOptions(), ASKED, [], **options)
        return list(zip(found.ids, found.labels, strict=True))

    return answers


@pytest.mark.parametrize(
    ("address", "name"),
    [
        ("/data/upload/1/3fa2-07.png", "07.png"),
        ("3fa2b9c1-107.png", "107.png"),
        ("http://localhost:8080/data/upload/12/3fa2b9c1-%C3%A9_1.png", "a/é (1).png"),
        ("/data/local-files/?d=scans%2Fa%2Fe%CC%81%20(1).png", "a/é (1).png"),
        ("/data/local-files/?d=scans%5Ca%5Ctwin.png", "a/twin.png"),
        ("s3://bucket/scans/07.png?signature=a/b", "07.png"),
        ("C:\\scans\\50%20.png", "50%20.png"),
    ],
)
def test_an_address_finds_its_id(address, name, read):
    assert read(f"id,image,choice\n1,{address},ill\n") == [(name, "ill")]


@pytest.mark.parametrize(
    ("row", "fault"),
    [
        ("/data/upload/1/3fa2b9c1-twin.png,ill", "any of 'a/twin.png', 'b/twin.png'"),
        ("/scans/b/twin.png,ill", "never asked for"),
        (",ill", "line 3: 'ill' has no id"),
        ("/scans/x07.png,ill", "never asked for"),
        ("/scans/left-07.png,ill", "never asked for"),
        ('07.png,"{""choices"": [""ill"", ""well""]}"', "not one label"),
    ],
)
def test_no_guess_is_made(row, fault, read):
    with pytest.raises(ValueError, match=fault):
        read(f"image,choice\n107.png,well\n{row}\n")


def task(name, *choices, **more):
    results = [[{"from_name": "choice", "type": "choices", "value": {"choices": [choice]}}] for choice in choices]
    annotations = [{"result": result, **more} for result in results]
    return {"id": 1, "data": {"image": f"/data/upload/1/0a1b2c3d-{name}"}, "annotations": annotations}


def test_json_in_full_and_in_short(read):
    tasks = [task("07.png", "ill"), task("107.png", "well", was_cancelled=True), task("c.png")]
    assert read(json.dumps(tasks, indent=1)) == read('[{"image": "/x/07.png", "choice": "ill"}]') == [("07.png", "ill")]


def test_an_export_is_told_with_one_corrected_command(command, tmp_path):
    ids = [f"{row:02}.png" for row in range(40)]
    study = lets.Study.create("study", np.random.default_rng(0).normal(size=(40, 2)), lets.Adaptive(20), ids=ids)
    first, second = study.ask()[:2]
    (tmp_path / "export.json").write_text(json.dumps([task(first, "ill", "well")]))
    advice = command("tell study export.json", fails=True).err.splitlines()[-1].removeprefix("  lets-torch ")
    assert "Nothing was recorded" in command(advice, fails=True).err
    (tmp_path / "export.json").write_text(json.dumps([task(first, "ill", "ill"), task(second, "well")]))
    command(advice)
    assert study.labels().set_index("id")["label"].dropna().to_dict() == {first: "ill", second: "well"}

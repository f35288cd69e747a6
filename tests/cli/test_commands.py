import io
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from torchvision.models import resnet18

import lets_torch as lets
from lets_torch.datasets.synthetic import Gaussians

pytestmark = pytest.mark.slow
X, Z = Gaussians(1.0, 3, size=150)(np.random.default_rng(0))
IDS = [f"<b>{row:03}" for row in range(150)]
TRUTH = dict(zip(IDS, np.array(["<i>well", "$ill^$"])[Z], strict=True))


@pytest.fixture
def pool(command):
    frame = pd.DataFrame(X, columns=["<script>", "$b_$", "c"]).assign(id=IDS)
    frame.to_csv("pool.csv", index=False)
    return frame


def filled(command):
    sheet = pd.read_csv(io.StringIO(command("ask study").out), dtype=str)
    assert list(sheet) == ["id", "label"]
    return sheet.assign(label=sheet["id"].map(TRUTH))


@pytest.mark.parametrize(
    ("options", "design"),
    [
        ("--design adaptive --rounds 2", lets.Adaptive(40, rounds=2)),
        ("--design three-stage", lets.ThreeStage(40)),
        ("--design sequential --batch 8", lets.Sequential(40, batch=8)),
    ],
)
def test_a_whole_study_and_its_report(options, design, command, pool):
    started = command(f"start study --features pool.csv --id-column ID --budget 40 --seed 3 {options}")
    assert started.out == "" and "'<script>', '$b_$', 'c'" in started.err and "Next: lets-torch ask" in started.err
    assert json.loads(command("status study --json").out)["pvalue"] is None
    while not (status := json.loads(command("status study --json").out))["done"]:
        filled(command).iloc[::-1].to_csv("labels.csv", index=False)
        assert "Next:" in command("tell study labels.csv").err
    expected = lets.label_efficient_test(X, Z.__getitem__, design, seed=3)
    assert (status["pvalue"], status["labels_used"]) == (expected.pvalue, expected.labels_used)
    assert "groups differ" in command("status study").out and command("ask study").out == "id,label\n"
    command("report study -o report.html")
    page = Path("report.html").read_text()
    assert not re.search('<b>|<i>|<script|(src|href)="(?!data:)', page)
    assert page.count("<img") == 3 and "prevalence" in page and "The two groups differ." in page
    assert all(f"&lt;b&gt;{row:03}" in page for row in expected.queried)


def test_a_column_of_sites_is_offered_as_strata_before_it_becomes_a_feature(command):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(90, 2)), columns=["a", "b"])
    table.assign(Centre=["North", "East", "South"] * 30).to_csv("sites.csv", index=False)
    line = "start study --features sites.csv --budget 30"
    assert command(line, fails=True).err.rstrip().endswith("--strata Centre")
    assert "Centre=" not in command(f"{line} --strata Centre").err
    assert "Centre=" in command("start other --features sites.csv --budget 30 --text one-hot").err


def test_tell_names_the_line_and_takes_skips_corrections_and_any_case(command, pool):
    command("start study --features pool.csv --budget 40 --classes Yes,No")
    ids = filled(command)["id"]

    def tell(labels, options="", fails=False):
        pd.DataFrame({"ID": ids[: len(labels)], "Label": labels}).to_csv("labels.csv", index=False)
        return command(f"tell study labels.csv {options}", fails).err

    assert "line 3" in tell(["yes", "maybe"], fails=True) and "'N/A' is not a label" in tell(["N/A"], fails=True)
    assert "1 x 'Yes', 1 x 'No'; 1 skipped" in tell(["YES", " no", "Skip", ""])
    assert all(words in tell(["no"], fails=True) for words in ("line 2", "use --correct"))
    assert "0 new labels, and corrected 1. In all: 2 x 'No'" in tell(["no"], "--correct")
    assert "no result yet" in command("report study", fails=True).err
    status = json.loads(command("status study --json").out)
    assert (status["labels_used"], status["skipped"], status["corrections"]) == (2, 1, 1)


def test_ask_never_overwrites_labels_that_were_not_told(command, pool):
    command("start study --features pool.csv --budget 40")
    filled(command).to_excel("batch.xlsx", index=False)
    assert "Tell them first" in command("ask study -o batch.xlsx", fails=True).err
    assert "not a sheet of this study" in command("ask study -o pool.csv", fails=True).err
    filled(command).rename(columns={"label": "result"}).assign(label="").to_csv("beside.csv", index=False)
    assert "more than ids and labels" in command("ask study -o beside.csv", fails=True).err
    command("tell study batch.xlsx")
    command("ask study -o batch.xlsx")
    assert pd.read_excel("batch.xlsx", engine="openpyxl")["label"].isna().all()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("status nowhere", "no study at"),
        ("start study --features none.csv --budget 40", "no file none.csv"),
        ("start study --features pool.csv --budget 400", "more than the pool"),
        ("start study --features pool.csv --budget 40 --design adaptiv", "Did you mean"),
        ("start study --features pool.csv --budget 40 --initial 4", "no option --initial"),
        ("start study --features pool.csv --budget 40 --columns c,d", "no column 'd'"),
        ("embed . --backbone resnet18", "go together"),
        ("plan", "--shift"),
        ("reproduce everything", "'validity'"),
    ],
)
def test_an_error_is_one_message(line, message, command, pool):
    output = command(line, fails=True)
    assert output.out == "" and output.err.count("Error:") == 1 and message in output.err
    assert not Path("study").exists()


def test_embed_by_training_checkpoint_or_backbone(command):
    Path("images").mkdir()
    for number, pixels in enumerate(np.random.default_rng(0).integers(255, size=(12, 16, 16, 3), dtype=np.uint8)):
        Image.fromarray(pixels).save(f"images/{number}.png")
    command("embed images -o trained.npz --epochs 1 --save-checkpoint model.ckpt")
    command("embed images -o loaded.npz --checkpoint model.ckpt")
    np.testing.assert_array_equal(np.load("trained.npz")["features"], np.load("loaded.npz")["features"])
    torch.save(resnet18(num_classes=7).state_dict(), "weights.pt")
    command("embed images -o deep.npz --backbone resnet18 --weights weights.pt --size 32")
    assert np.load("deep.npz")["features"].shape == (12, 512)
    assert "weights of resnet34" in command("embed images --backbone resnet34 --weights weights.pt", fails=True).err
    command("start study --features deep.npz --budget 12")
    assert ".png," in command("ask study").out


def test_the_demo_reports_every_design_on_both_pools(command):
    lines = re.findall(
        r"^(mixed|null) .* (\d+) +([\d.e-]+) +(The two|False|No evidence)", command("demo --epochs 1").out, re.M
    )
    assert [line[0] for line in lines] == ["mixed"] * 4 + ["null"] * 4 and Path("demo.png").stat().st_size > 50_000
    assert all((float(pvalue) <= 0.05) == (verdict != "No evidence") for *_, pvalue, verdict in lines)


def test_results_plot_and_show_in_a_notebook():
    for result in (lets.two_sample_test(X, X + 3, pvalue="asymptotic"), lets.two_sample_test(X, X[::-1] + 3)):
        title = "p <= 0.0001" if result.pvalue == 0.0001 else f"p = {result.pvalue:.3g}"
        assert result.plot().axes[0].get_title() == title
        assert "The two groups differ." in result._repr_html_()
    assert "no proof" in lets.two_sample_test(X, X)._repr_html_()


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        (
            "from lets_torch import Adaptive, Study, estimate_power, two_sample_test",
            "pytorch_lightning torchvision matplotlib",
        ),
        ("from lets_torch.cli.main import app; app(['start', '--help'], standalone_mode=False)", "torch"),
    ],
)
def test_heavy_packages_load_only_when_needed(code, absent):
    check = f"import sys; {code}; sys.exit(', '.join(sys.modules.keys() & {absent.split()}) or 0)"
    run = subprocess.run([sys.executable, "-c", check], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch.utils import backend_registration
from typer import Exit

from lets_torch import advice, devices
from lets_torch.cli.checking import check_device
from lets_torch.experiments import agreement
from lets_torch.models.lightning import on_device

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
first_device = devices._default_device.__wrapped__
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device: the GPU path was not run")
needs_stand_in = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch is too old to host the stand-in device",
)


@pytest.mark.parametrize("device", [pytest.param("sim", marks=needs_stand_in), pytest.param("cuda", marks=needs_cuda)])
def test_the_device_suite(device):
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        Path(__file__).with_name("device_suite.py"),
    ]
    run = subprocess.run(command, env=os.environ | {"TEST_DEVICE": device}, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-6000:]


def test_a_card_that_the_wheel_cannot_use_gives_a_warning_and_the_cpu(monkeypatch):
    def no_kernel(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available for execution on the device\nmore advice")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch, "ones", no_kernel)
    with pytest.warns(UserWarning, match="the CPU is used: CUDA error: no kernel image .* device$"):
        assert first_device() == devices.CPU


@pytest.mark.parametrize("has_mps", [False, True])
def test_work_is_retried_in_less_memory_and_other_errors_are_raised(has_mps, monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: has_mps)

    def work(workspace):
        if workspace > 2**20:
            raise RuntimeError if has_mps else torch.OutOfMemoryError
        return workspace

    def faulty(workspace):
        tries.append(workspace)
        return torch.ones(2) + torch.ones(3)

    tries = []
    assert devices.shrinking_on_overflow(work, 2**24) == 2**20
    with pytest.raises(RuntimeError, match="size of tensor"):
        devices.shrinking_on_overflow(faulty, 2**24)
    assert has_mps or tries == [2**24]


def test_the_gpu_report_imports_no_reader_of_files_and_no_command_line():
    absent = [
        "chardet",
        "imagecodecs",
        "openpyxl",
        "pyarrow.parquet",
        "pydicom",
        "pyreadstat",
        "python_calamine",
        "tifffile",
        "typer",
    ]
    blocking = f"import sys; sys.modules.update(dict.fromkeys({absent}))"
    script = f"{blocking}; import benchmarks.device_timings, lets_torch.planning.plan"
    run = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


def test_the_gpu_report_stops_a_section_whose_time_is_up_and_says_so(tmp_path):
    options = ["--device", "cpu", "--only", "timings", "--seconds", "0.1", "--output", tmp_path / "report.md"]
    run = subprocess.run([sys.executable, ROOT / "benchmarks" / "gpu_report.py", *options], capture_output=True)
    report = (tmp_path / "report.md").read_text()
    assert run.returncode == 1
    assert "when its time was up" in report and "Failed or stopped: Times." in report


def test_lightning_starts_on_a_card_whose_caller_has_allowed_tf32(monkeypatch):
    card, chosen = torch.device("cuda", 0), []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device=None: (8, 9))
    monkeypatch.setattr(torch.cuda, "set_device", chosen.append)
    allowed, torch.backends.cuda.matmul.fp32_precision = torch.backends.cuda.matmul.fp32_precision, "tf32"
    try:
        on_device(card)["accelerator"].setup_device(card)
    finally:
        torch.backends.cuda.matmul.fp32_precision = allowed
    assert chosen == [card]


@pytest.mark.parametrize(
    ("word", "typed"),
    [
        (r"C:\data\a.csv", r"C:\data\a.csv"),
        ("Patient ID", '"Patient ID"'),
        ("R&D", '"R&D"'),
        ("a,b", '"a,b"'),
        ("", '""'),
    ],
)
def test_advice_is_quoted_for_windows(word, typed, monkeypatch):
    monkeypatch.setattr(advice, "os", SimpleNamespace(name="nt"))
    with advice.for_command([]):
        assert advice.setting("exclude", word) == f"--exclude {typed}"


def test_autocast_is_off_on_mps_too():
    assert devices.without_autocast(torch.device("mps")).device == "mps"


def test_a_check_that_fails_is_named_and_the_others_go_on(monkeypatch, capsys):
    works = {
        "Broken": lambda given: 1 / 0,
        "Wrong": lambda given: np.array([1.0 + (given.backend == "tensor")]),
        "Right": lambda given: np.ones(1),
    }
    checks = {name: agreement.Check(work, agreement.made_up_table, 10, 2, 0.5) for name, work in works.items()}
    monkeypatch.setattr(agreement, "CHECKS", checks)
    with pytest.raises(Exit):
        check_device("cpu")
    report = capsys.readouterr().out
    assert all(part in report for part in ("Broken: ZeroDivisionError", "| Wrong | NO | 1 (0.5)", "| Right | yes"))
    assert torch.__version__.partition("+")[0] in report

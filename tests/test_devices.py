import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils import backend_registration
from typer import Exit

from lets_torch import devices
from lets_torch.cli.checking import check_device
from lets_torch.experiments import agreement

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
        assert devices._default_device.__wrapped__() == devices.CPU


def test_autocast_is_off_on_mps_too():
    assert devices.without_autocast(torch.device("mps")).device == "mps"


def test_a_check_that_fails_is_named_and_the_others_go_on(monkeypatch, capsys):
    checks = {
        "Broken": (lambda device, backend, size: 1 / 0, 1, 0.0),
        "Wrong": (lambda device, backend, size: np.array([1.0 + (backend == "tensor")]), 1, 0.5),
        "Right": (lambda device, backend, size: np.ones(1), 1, 0.0),
    }
    monkeypatch.setattr(agreement, "CHECKS", checks)
    with pytest.raises(Exit):
        check_device("cpu")
    report = capsys.readouterr().out
    assert all(part in report for part in ("Broken: ZeroDivisionError", "| Wrong | NO | 1 (0.5)", "| Right | yes"))
    assert torch.__version__.partition("+")[0] in report

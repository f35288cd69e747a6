import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration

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

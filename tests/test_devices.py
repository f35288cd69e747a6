import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device: the GPU path was not run")


@pytest.mark.parametrize("device", ["sim", pytest.param("cuda", marks=needs_cuda)])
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

import gc
import os
import shlex

import matplotlib
import pytest
import torch
from hypothesis import settings

from lets_torch import devices
from lets_torch.cli.main import main

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
# The suite runs in two processes, and small tensors gain nothing from more threads.
torch.set_num_threads(1)
# With so many modules loaded, collecting garbage at the usual rate takes a tenth of the time.
gc.set_threshold(100_000)


@pytest.fixture(autouse=True, scope="session")
def default_device():
    """With TEST_DEVICE=sim, every test runs as on a machine with a GPU, with the stand-in in its place."""
    if os.environ.get("TEST_DEVICE") != "sim":
        yield
        return
    from tests.standin_device import Watch

    with pytest.MonkeyPatch.context() as patch, Watch():
        patch.setattr(devices, "_default_device", lambda: torch.device("sim"))
        yield


@pytest.fixture
def on_cpu(monkeypatch):
    """For tests of the compiled loops, and for those that fork: a child cannot use a GPU that its parent has used."""
    monkeypatch.setattr(devices, "_default_device", lambda: devices.CPU)


@pytest.fixture(params=["tensor", "compiled"])
def backend(request):
    if request.param == "compiled":
        request.getfixturevalue("on_cpu")
    return request.param


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `lets-torch` in this process and in a scratch folder. A command that should fail is given `fails=True`."""
    monkeypatch.chdir(tmp_path)

    def run(line, fails=False):
        monkeypatch.setattr("sys.argv", ["lets-torch", *shlex.split(line)])
        with pytest.raises(SystemExit) as stop:
            main()
        output = capsys.readouterr()
        assert bool(stop.value.code) == fails and "Traceback" not in output.err, output.err
        return output

    return run

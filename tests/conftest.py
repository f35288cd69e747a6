import shlex

import matplotlib
import pytest
import torch
from hypothesis import settings

from lets_torch.cli.main import main

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
# The suite runs in two processes, and small tensors gain nothing from more threads.
torch.set_num_threads(1)


@pytest.fixture(params=["tensor", "compiled"])
def backend(request):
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

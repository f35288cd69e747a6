"""The notebooks run."""

import re
from pathlib import Path

import nbclient
import nbformat
import pytest

from tests.hub import on_the_hub

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("name", ["quick_start", "mnist", "synthetic", "images"])
def test_a_notebook_runs_and_shows_its_plots(name, tmp_path):
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4)
    for cell in notebook.cells:
        for model in re.findall(r'model="(.*?)"', cell.source):
            on_the_hub(model)
        cell.source = re.sub(r"^(TRIALS|EPOCHS) = \d+", r"\1 = 1", cell.source, flags=re.M)
    nbclient.NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", []))

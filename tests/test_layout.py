"""The direction of imports, and what the everyday commands may load."""

import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import grimp
import numpy as np
import pytest
from importlinter.cli import lint_imports

import lets_torch as lets

ROOT = Path(__file__).parents[1]
HEAVY = {"torch", "scipy", "sklearn", "numba", "pandas", "pyarrow", "matplotlib"}


def test_packages_import_only_from_those_below():
    assert lint_imports(config_filename=str(ROOT / "pyproject.toml"), no_cache=True) == 0


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("lets_torch", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert set(TopologicalSorter(imports).static_order()) == graph.modules


@pytest.mark.parametrize(
    "design", [lets.Adaptive(30, stop_early=True, confirm=20), lets.Sequential(30), lets.ThreeStage(30)]
)
def test_everyday_commands_load_no_model(design, tmp_path):
    study = lets.Study.create(tmp_path / "study", np.random.default_rng(0).normal(size=(99, 2)), design)
    study.tell(rows := study.ask(), rows % 2)
    answers = "".join(f"{row},{row % 2}\n" for row in study.ask()[1:])
    (tmp_path / "labels.csv").write_text(f"id,label\n{answers}")
    script = f"""
import sys
from lets_torch.cli.main import app
for line in ["ask study -o batch.xlsx", "ask study -o batch.xlsx", "tell study labels.csv", "status study"]:
    app(line.split(), standalone_mode=False)
sys.exit(", ".join(sys.modules.keys() & {HEAVY}) or 0)
"""
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert run.returncode == 0 and study.status()["pending"] == 1, run.stderr

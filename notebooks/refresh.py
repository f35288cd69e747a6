"""Run each notebook in this folder and store its output. `make notebooks` calls this.

`jupyter execute --inplace` does nearly the same, but it cannot leave out the time at which each cell ran.
"""

import os
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient
from nbformat import NotebookNode

NOTEBOOKS = sorted(Path(__file__).parent.glob("*.ipynb"))


def executed(path: Path) -> NotebookNode:
    """Return the notebook with fresh output. It runs on the CPU and in a scratch folder, and its file is unchanged."""
    notebook = nbformat.read(path, as_version=4)
    # A GPU rounds differently.
    environment = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    # Another backend of Matplotlib would keep the figures out of the notebook.
    environment.pop("MPLBACKEND", None)
    client = NotebookClient(notebook, timeout=300, record_timing=False, coalesce_streams=True)
    with TemporaryDirectory() as scratch:
        client.execute(cwd=scratch, env=environment)
    # The rest describes this machine's Python.
    notebook.metadata = {"kernelspec": notebook.metadata.kernelspec, "language_info": {"name": "python"}}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if _is_kept(output)]
    return notebook


def _is_kept(output: NotebookNode) -> bool:
    """Return whether to store an output. Standard error is left out, since it holds download bars and local paths."""
    if output.get("name") != "stderr":
        return True
    if "DiagnosticWarning" in output.text:
        raise RuntimeError(f"A notebook must not hide a warning about its results:\n{output.text}")
    return False


if __name__ == "__main__":
    for notebook_path in NOTEBOOKS:
        print(f"Running {notebook_path.name}")
        nbformat.write(executed(notebook_path), notebook_path)

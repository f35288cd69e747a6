"""Time the commands that a person runs all day, beside `import torch`."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from simulating import header, line

import lets_torch as lets

REPEATS = 5
COMMANDS = ["status study", "ask study", "ask study -o batch.xlsx", "tell study labels.csv", "tell study labels.xlsx"]


def seconds(arguments, folder):
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - start


def commands(run):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        study = lets.Study.create(
            folder / "study", np.random.default_rng(0).normal(size=(2000, 20)), lets.Adaptive(100)
        )
        rows = study.ask()
        study.tell(rows, rows % 2)
        sheet = pd.DataFrame({"id": study.ask()[1:], "label": 1})
        sheet.to_csv(folder / "labels.csv", index=False)
        sheet.to_excel(folder / "labels.xlsx", index=False)
        runs = {"import torch": ["-c", "import torch"]} | {
            text: ["-m", "lets_torch", *text.split()] for text in COMMANDS
        }
        # In turns, so that a busy moment slows all alike.
        times = np.array([[seconds(arguments, folder) for arguments in runs.values()] for _ in range(REPEATS)])
    header("Command", "Median time")
    for text, median in zip(runs, np.median(times, 0), strict=True):
        line(f"`{text}`", f"{median:.1f} s")

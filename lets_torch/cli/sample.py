"""The command that writes data to practise on."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from .console import say


def sample(folder: Annotated[Path, Argument(help="A folder that does not exist yet.", metavar="FOLDER")]) -> None:
    """Write sample data to practise on: two invented tables, a folder of images, and a script that plays the lab."""
    from ..datasets.sample import write_sample

    write_sample(folder)
    say(
        f"Wrote the sample in {folder}:",
        "  patients.csv  invented memory scores, with one row for each patient",
        "  visits.csv    invented memory scores, with repeated visits, sites and ages",
        "  digits/       handwritten fours and nines from MNIST (LeCun, Cortes and Burges)",
        "  answers.csv   the label of every row and image, which only the lab would know",
        "  lab.py        a script that fills in a sheet from those answers: python lab.py batch.xlsx",
        "Next, in that folder: lets-torch start first --features patients.csv --budget 60",
    )

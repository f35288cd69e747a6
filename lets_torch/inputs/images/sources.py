"""The things that hold images without being an array."""

from os import PathLike
from pathlib import Path
from typing import Any

from torch.utils.data import DataLoader, Dataset


def is_image_source(source: Any) -> bool:
    if isinstance(source, str | PathLike):
        return Path(source).is_dir()
    return isinstance(source, Dataset | DataLoader)

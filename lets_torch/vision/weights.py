"""Files of weights, which may come from anyone."""

import pickle
from pathlib import Path
from typing import Any

import torch


def read_weights(path: str | Path) -> dict[str, Any]:
    """A saved dictionary of tensors. Nothing in the file is executed."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    try:
        stored = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError, IndexError) as error:
        raise ValueError(f"{path} is damaged, or holds pickled objects, which are never loaded.") from error
    if not isinstance(stored, dict):
        raise ValueError(f"{path} holds a {type(stored).__name__}, not a dictionary of weights.")
    return stored

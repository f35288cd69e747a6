"""Files of weights, which may come from anyone."""

import pickle
from argparse import Namespace
from collections.abc import Iterator, Mapping
from pathlib import Path, PosixPath, PurePosixPath
from typing import Any

import torch
from torch import nn

from ..notes import warn
from ..options import listing
from .extras import import_extra

# Training scripts save their options beside the weights, and these classes only hold data.
_PLAIN_CLASSES: list[Any] = [Namespace, PosixPath, PurePosixPath]


def read_weights(path: str | Path) -> dict[str, Any]:
    """A saved dictionary of tensors. Nothing in the file is executed."""
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no file {path}.")
    if Path(path).suffix == ".safetensors":
        return _read_safetensors(path)
    allowed = torch.serialization.get_safe_globals()
    try:
        with torch.serialization.safe_globals([kind for kind in _PLAIN_CLASSES if kind not in allowed]):
            stored = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, KeyError, IndexError) as error:
        raise ValueError(
            f"{path} is damaged, or holds pickled objects, which are never loaded. Save the model's state_dict() alone."
        ) from error
    if not isinstance(stored, dict):
        raise ValueError(f"{path} holds a {type(stored).__name__}, not a dictionary of weights.")
    return stored


def _read_safetensors(path: str | Path) -> dict[str, Any]:
    try:
        return import_extra("safetensors.torch").load_file(path)
    except import_extra("safetensors").SafetensorError as error:
        raise ValueError(f"{path} is damaged: {error}.") from error


def flat_state(stored: Mapping[str, Any]) -> dict[str, torch.Tensor]:
    """Every tensor of a checkpoint, by its dotted path through the dictionaries that hold it."""

    def tensors(holder: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, torch.Tensor]]:
        for key, value in holder.items():
            if isinstance(value, Mapping):
                yield from tensors(value, f"{prefix}{key}.")
            elif isinstance(value, torch.Tensor):
                yield f"{prefix}{key}".replace("_orig_mod.", ""), value

    return dict(tensors(stored, ""))


def load_state(network: nn.Module, state: Mapping[str, torch.Tensor], name: str, path: str | Path) -> None:
    """From a `flat_state`. DDP, Lightning and their like each put a prefix of their own before the network's keys."""
    needed = [key for key in network.state_dict() if not key.endswith("num_batches_tracked")]
    if not needed:
        return
    prefixes = [key.removesuffix(needed[0]) for key in state if f".{key}".endswith(f".{needed[0]}")] or [""]
    absent = {prefix: [key for key in needed if prefix + key not in state] for prefix in prefixes}
    whole = [prefix for prefix in prefixes if not absent[prefix]]
    if not whole:
        raise ValueError(f"{path} does not hold the weights of {name}: it lacks {min(absent.values(), key=len)[0]!r}.")
    if len(whole) > 1:
        warn(f"{path} holds {name} under each of {listing(whole)}. The first is used.")
    try:
        network.load_state_dict({key: state[whole[0] + key] for key in needed}, strict=False)
    except RuntimeError as error:
        raise ValueError(f"The weights in {path} have other shapes than {name}'s.") from error

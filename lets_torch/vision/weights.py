"""Files of weights, which may come from anyone."""

import pickle
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path, PosixPath, PurePosixPath
from typing import Any

import torch
from torch import nn

from ..hub import import_extra
from ..notes import warn
from ..options import listing

# Training scripts save their options beside the weights, and these classes only hold data.
_PLAIN_CLASSES: list[Any] = [Namespace, PosixPath, PurePosixPath]


def read_weights(path: str | Path) -> dict[str, Any]:
    """Return the dictionary of tensors that a file holds. Nothing in the file is executed."""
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


def flat_state(stored: Mapping[str, Any], prefix: str = "") -> dict[str, torch.Tensor]:
    """Return every tensor of a checkpoint, by its dotted path through the dictionaries that hold it."""
    state = {}
    for key, value in stored.items():
        # torch.compile puts this into the keys of the network that it wraps.
        path = f"{prefix}{key}".replace("_orig_mod.", "")
        if isinstance(value, Mapping):
            state.update(flat_state(value, f"{path}."))
        elif isinstance(value, torch.Tensor):
            state[path] = value
    return state


def load_weights(network: nn.Module, path: str | Path, name: str) -> None:
    """Give the network the weights in a file. `name` is what messages call the network."""
    load_state(network, flat_state(read_weights(path)), name, path)


def load_state(network: nn.Module, state: Mapping[str, torch.Tensor], name: str, path: str | Path) -> None:
    """Give the network its weights from a `flat_state`, where DDP, Lightning and their like put a prefix on them."""
    needed = [key for key in network.state_dict() if not key.endswith("num_batches_tracked")]
    if not needed:
        return
    first_key = needed[0]
    prefixes = [key.removesuffix(first_key) for key in state if f".{key}".endswith(f".{first_key}")]
    missing = {}
    for prefix in prefixes or [""]:
        missing[prefix] = [key for key in needed if prefix + key not in state]
    complete = [prefix for prefix in missing if not missing[prefix]]
    if not complete:
        fewest_missing = min(missing.values(), key=len)
        raise ValueError(f"{path} does not hold the weights of {name}: it lacks {fewest_missing[0]!r}.")
    if len(complete) > 1:
        warn(f"{path} holds {name} under each of {listing(complete)}. The first is used.")
    try:
        network.load_state_dict({key: state[complete[0] + key] for key in needed}, strict=False)
    except RuntimeError as error:
        raise ValueError(f"The weights in {path} have other shapes than {name}'s.") from error

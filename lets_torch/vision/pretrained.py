"""From whatever a user calls a model, be it a name, a folder or a loaded network, to an `ImageModel`.

torchvision takes seconds to import, so `backbones` is imported only once there is a model.
"""

import pickle
import re
from difflib import get_close_matches
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import nn

from ..hub import StoredModel, import_extra, in_folder, is_hub_name, on_hub
from ..options import check_choice, check_count
from .image_model import ImageModel, KnowsItsImages, Preprocessing
from .transformers_models import from_transformers, is_transformers, load_transformers

Model = nn.Module | str | PathLike


def image_model(
    model: Model, size: int | None = None, weights: Path | None = None, precision: str | None = None
) -> ImageModel:
    """Return the image model for a name, a folder or a network. `weights` is a file to replace a named model's own."""
    if size is not None:
        check_count("size", size)
    uses_bfloat16 = means_bfloat16(precision)
    if isinstance(model, nn.Module):
        found = _from_network(model, size)
    elif isinstance(model, str | PathLike):
        found = _from_name(model, size, weights)
    else:
        raise ValueError(
            f"model must be a name such as 'facebook/dinov2-small', a folder or a torch.nn.Module; got {model!r}."
        )
    found.uses_bfloat16 = uses_bfloat16
    return found


def means_bfloat16(precision: str | None) -> bool:
    """Return whether a caller's `precision` asks for bfloat16, and refuse one that is unknown."""
    if precision is not None:
        check_choice("precision", precision, ("fp32", "bf16"))
    return precision == "bf16"


def _from_network(model: nn.Module, size: int | None) -> ImageModel:
    from .backbones import from_timm, from_torchvision, is_timm, is_torchvision

    # Their replicas are tied to the devices of training.
    while isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        model = model.module
    # torch.compile wraps a model too.
    original = getattr(model, "_orig_mod", model)
    if is_transformers(original):
        return from_transformers(original, size)
    if is_timm(original):
        return from_timm(original, size)
    if is_torchvision(original):
        return from_torchvision(original, size)
    name = f"a PyTorch model ({type(original).__name__})"
    steps = _leading_transforms(model)
    if size and (steps or isinstance(model, KnowsItsImages)):
        raise ValueError("This model fixes the size of its images itself; leave out size.")
    if steps:
        return ImageModel(model[len(steps) :], name, Preprocessing(steps, takes_pillow=False))  # type: ignore[index]
    return ImageModel(model, name, size=size)


def _leading_transforms(model: nn.Module) -> nn.Sequential:
    """Return the transforms that a Sequential begins with if they resize, and else none. They get each image whole."""
    steps = nn.Sequential()
    if type(model) is not nn.Sequential:
        return steps
    for step in model:
        kinds = [type(part) for part in step.modules() if type(part) is not nn.Sequential]
        is_transform = all(kind.__module__.startswith(("torchvision.transforms", "timm.data")) for kind in kinds)
        if not is_transform:
            break
        steps.append(step)
    # The text of a Compose names its steps, which are not among its modules.
    resizes = re.search("Resize|ImageClassification", repr(steps))
    return steps if resizes else nn.Sequential()


def _from_name(model: str | PathLike, size: int | None, weights: Path | None) -> ImageModel:
    """Return the model that a name or a folder stands for."""
    try:
        # Building a network draws random weights, which must not move the caller's generator.
        with torch.random.fork_rng([]), torch.inference_mode(False):
            found = _look_up(model, size, weights)
    except pickle.UnpicklingError as error:
        raise ValueError(
            f"The weights of {model} are damaged, or hold pickled objects, which are never loaded."
        ) from error
    if found.preprocessing:
        # Whoever names a model need not know its size, so even normalised images are brought to it.
        # A blank image of any size shows what that is.
        blank = np.zeros((found.channels, 64, 64), np.uint8)
        found.size = found.preprocessing(blank).shape[1]
    if weights:
        found.name += f" with the weights in {weights.name}"
    return found


def _look_up(model: str | PathLike, size: int | None, weights: Path | None) -> ImageModel:
    """Return the model of that name in the first place that has it: a folder, torchvision, the Hub or timm."""
    from .backbones import load_timm, load_torchvision, torchvision_names

    path = Path(model).expanduser()
    # A Path object can only mean a folder, so it has no name to look up.
    name = ""
    if isinstance(model, str):
        # timm writes a name on the Hub with either prefix.
        name = model.removeprefix("hf-hub:").removeprefix("hf_hub:")
    if (path / "config.json").is_file():
        return _from_repository(in_folder(path), size, weights)
    if path.is_file():
        raise ValueError(
            f"{path} is a file, and a model is a name or a folder. Name the architecture and give the file as "
            "--weights, or load it yourself. A trained autoencoder goes to --checkpoint or load_autoencoder."
        )
    if name in torchvision_names():
        return load_torchvision(name, size, weights)
    if path.is_dir():
        raise ValueError(f"The folder {path} has no config.json. Save a model there with save_pretrained.")
    if is_hub_name(name):
        return _from_repository(on_hub(name), size, weights)
    looks_like_a_path = not name or "/" in name or "\\" in name
    if looks_like_a_path:
        raise FileNotFoundError(f"There is no folder {path}, and a name on the Hugging Face Hub is owner/model.")
    timm = import_extra("timm")
    if timm.is_model(name):
        return load_timm(name, f"timm's {name}", size, weights)
    close = get_close_matches(name, [*torchvision_names(), *timm.list_models()], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(
        f"{name!r} is neither a folder nor a model of torchvision or timm. A name on the Hugging Face Hub begins with "
        f"its owner, as in 'facebook/dinov2-small'.{hint}"
    )


def _from_repository(stored: StoredModel, size: int | None, weights: Path | None) -> ImageModel:
    """Return the model in a folder or on the Hub, by the library that wrote it."""
    from .backbones import load_timm

    config = stored.config()
    is_from_timm = "model_type" not in config and "architecture" in config
    if is_from_timm:
        return load_timm(_timm_source(stored), stored.name, size, weights)
    if not stored.is_known_to_transformers():
        raise ValueError(f"The config.json of {stored.source} describes no model that timm or this transformers knows.")
    return load_transformers(stored.source, stored.revision, config, stored.name, size, weights)


def _timm_source(stored: StoredModel) -> str:
    if not is_hub_name(stored.source):
        return f"local-dir:{stored.source}"
    if stored.revision:
        return f"hf-hub:{stored.source}@{stored.revision}"
    return f"hf-hub:{stored.source}"

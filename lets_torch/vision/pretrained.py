"""From whatever a user calls a model, be it a name, a folder or a loaded network, to an `ImageModel`.

torchvision takes seconds to import, so `backbones` is imported only once there is a model.
"""

import json
import pickle
import re
from difflib import get_close_matches
from os import PathLike
from pathlib import Path

import numpy as np
import torch
from torch import nn

from ..options import check_choice, check_count
from .image_model import ImageModel, KnowsItsImages, Preprocessing
from .transformers_models import from_transformers, is_transformers, load_transformers
from .weights import import_extra

Model = nn.Module | str | PathLike
_HUB_NAME = re.compile(r"(?P<repository>\w[\w.-]*/\w[\w.-]*)(@(?P<revision>\w[\w./-]*))?")
_SHORT_COMMIT = re.compile(r"[0-9a-f]{7,39}")
# transformers fetches an attention kernel from the Hub if a configuration names its repository.
_HUB_KERNEL = re.compile(r'"\w*implementation\w*": (?:\{[^}]*)?"[^"]*/')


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
    try:
        with torch.random.fork_rng([]), torch.inference_mode(False):
            found = _look_up(model, size, weights)
    except pickle.UnpicklingError as error:
        raise ValueError(
            f"The weights of {model} are damaged, or hold pickled objects, which are never loaded."
        ) from error
    if found.preprocessing:
        # Whoever names a model need not know its size, so even normalised images are brought to it.
        found.size = found.preprocessing(np.zeros((found.channels, 64, 64), np.uint8)).shape[1]
    if weights:
        found.name += f" with the weights in {weights.name}"
    return found


def _look_up(model: str | PathLike, size: int | None, weights: Path | None) -> ImageModel:
    """Return the model of that name in the first place that has it: a folder, torchvision, the Hub or timm."""
    from .backbones import load_timm, load_torchvision, torchvision_names

    path = Path(model).expanduser()
    # A path that is no string can only be a folder.
    name = model.removeprefix("hf-hub:").removeprefix("hf_hub:") if isinstance(model, str) else ""
    if (path / "config.json").is_file():
        return _from_repository(path.resolve() / "config.json", size, weights)
    if path.is_file():
        raise ValueError(
            f"{path} is a file, and a model is a name or a folder. Name the architecture and give the file as "
            "--weights, or load it yourself. A trained autoencoder goes to --checkpoint or load_autoencoder."
        )
    if name in torchvision_names():
        return load_torchvision(name, size, weights)
    if path.is_dir():
        raise ValueError(f"The folder {path} has no config.json. Save a model there with save_pretrained.")
    on_hub = _HUB_NAME.fullmatch(name)
    if on_hub:
        repository = on_hub["repository"]
        revision = _full_revision(repository, on_hub["revision"])
        return _from_repository(_hub_config(repository, revision), size, weights, repository, revision)
    if not name or re.search(r"[/\\]", name):
        raise FileNotFoundError(f"There is no folder {path}, and a name on the Hugging Face Hub is owner/model.")
    timm = import_extra("timm")
    if timm.is_model(name):
        return load_timm(name, f"timm's {name}", size, weights)
    close = get_close_matches(name, [*torchvision_names(), *timm.list_models()], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(
        f"{name!r} is no folder, and no model of torchvision or timm. A name on the Hugging Face Hub begins with "
        f"its owner, as in 'facebook/dinov2-small'.{hint}"
    )


def _full_revision(repository: str, revision: str | None) -> str | None:
    """Return a short commit, as a study records it, in full if it has been downloaded. Only so is it found offline."""
    if revision is None or not _SHORT_COMMIT.fullmatch(revision):
        return revision
    cache = Path(import_extra("huggingface_hub.constants").HF_HUB_CACHE)
    snapshots = cache / f"models--{repository.replace('/', '--')}" / "snapshots"
    return next((folder.name for folder in snapshots.glob(f"{revision}*")), revision)


def _hub_config(repository: str, revision: str | None) -> Path:
    """Return the path of a repository's config.json, which is downloaded unless it is in the cache."""
    hub = import_extra("huggingface_hub")
    name = f"{repository}@{revision}" if revision else repository
    try:
        return Path(hub.hf_hub_download(repository, "config.json", revision=revision))
    except hub.errors.LocalEntryNotFoundError as error:
        raise ConnectionError(
            f"{name} is no folder, has not been downloaded before, and cannot be fetched from the Hugging Face Hub. "
            "Check the name and the network, or download the model elsewhere and give its folder."
        ) from error
    except hub.errors.HfHubHTTPError as error:
        raise ValueError(
            f"{name} is no folder, and the Hugging Face Hub does not give its config.json (status "
            f"{error.response.status_code}). Check the name. For a private or gated model, run: hf auth login"
        ) from error


def _from_repository(
    config_file: Path,
    size: int | None,
    weights: Path | None,
    repository: str | None = None,
    revision: str | None = None,
) -> ImageModel:
    """Return the model of a `repository` on the Hub, or else of the config's folder, by the library that wrote it."""
    from .backbones import load_timm

    folder = config_file.parent
    if repository:
        source = repository
        timm_source = f"hf-hub:{repository}@{revision}" if revision else f"hf-hub:{repository}"
        # The cache keeps each commit in a folder of its name.
        name = f"{repository} (revision {folder.name[:7]})"
    else:
        source = str(folder)
        timm_source = f"local-dir:{folder}"
        name = f"the model in {folder.name}"
    try:
        config = dict(json.loads(config_file.read_bytes()))
    except (ValueError, TypeError) as error:
        raise ValueError(f"The config.json of {source} is damaged: {error}.") from error

    is_from_timm = "model_type" not in config and "architecture" in config
    if is_from_timm:
        return load_timm(timm_source, name, size, weights)
    is_known = config.get("model_type") in import_extra("transformers").CONFIG_MAPPING
    needs_own_classes = "auto_map" in config and not is_known
    if needs_own_classes or _HUB_KERNEL.search(json.dumps(config)):
        raise ValueError(
            f"{source} needs code from a repository, which is never run. If you trust it, load it yourself."
        )
    if not is_known:
        raise ValueError(f"The config.json of {source} describes no model that timm or this transformers knows.")
    return load_transformers(source, revision, config, name, size, weights)

"""The classifiers of torchvision and timm as image models: without their heads, and with their own preprocessing."""

import hashlib
import io
import pickle
import re
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.overrides import TorchFunctionMode
from torchvision import models, transforms

from ..hub import import_extra
from ..options import check_choice
from .image_model import ImageModel, KnowsItsImages, Preprocessing, first_channels
from .weights import flat_state, load_state, load_weights, read_weights

_OLD_DENSENET_KEY = re.compile(r"(denselayer\d+\.(?:norm|conv))\.([12]\.)")
_HEADS = ("fc", "head", "classifier", "heads")
_AUXILIARY_HEADS = ("aux1", "aux2", "AuxLogits")
_SCORE_ACTIVATIONS = (nn.Softmax, nn.LogSoftmax, nn.Sigmoid, nn.LogSigmoid)
_FROM_TENSORFLOW = ("googlenet", "inception_v3")
# The filters that torch has on every device.
_DEVICE_FILTERS = (transforms.InterpolationMode.BILINEAR, transforms.InterpolationMode.BICUBIC)


def _preprocessing(transform: Callable[[Any], torch.Tensor], first_steps: Sequence[Any]) -> Preprocessing:
    """Return the preprocessing of a pipeline. A device can take over its `first_steps` if they resize and crop."""
    resizes_and_crops = [type(step) for step in first_steps] == [transforms.Resize, transforms.CenterCrop]
    if resizes_and_crops and first_steps[0].interpolation in _DEVICE_FILTERS:
        return Preprocessing(transform, transforms.Compose(first_steps))
    return Preprocessing(transform)


# torchvision


def torchvision_names() -> list[str]:
    """Return the names of torchvision's classifiers."""
    return models.list_models(models)


def is_torchvision(model: nn.Module) -> bool:
    """Return whether it is one of torchvision's classifiers of colour images, with nothing around it."""
    package, _, module = type(model).__module__.rpartition(".")
    is_classifier = package == "torchvision.models" and module not in ("_utils", "feature_extraction")
    return is_classifier and first_channels(model) == 3


def from_torchvision(model: nn.Module, size: int | None) -> ImageModel:
    """Return a copy of a loaded classifier, with the preprocessing of its architecture's default weights."""
    name = _architecture(model)
    preset = models.get_model_weights(name or "resnet18").DEFAULT.transforms()
    return _with_preset(_headless(deepcopy(model)), f"a torchvision {name or type(model).__name__}", preset, size)


def load_torchvision(name: str, size: int | None, weights: Path | None) -> ImageModel:
    """Return the classifier with the `weights` in a local file, or else with the default ones, which are downloaded."""
    if weights:
        network, preset = _from_file(name, weights)
        return _with_preset(network, f"torchvision's {name}", preset, size)
    release = models.get_model_weights(name).DEFAULT
    try:
        # torch announces a download on stdout, which carries a command's results.
        with redirect_stdout(io.StringIO()):
            network = models.get_model(name, weights=release, progress=False)
    except OSError as error:
        raise OSError(
            f"The weights of {name} could not be downloaded ({error}). Fetch {release.url} and give it as --weights, "
            "or name a model on the Hugging Face Hub, such as timm/resnet18.a1_in1k."
        ) from error
    return _with_preset(_headless(network), f"torchvision's {name} ({release.name})", release.transforms(), size)


def _with_preset(network: nn.Module, name: str, preset: Any, size: int | None) -> ImageModel:
    """Return the headless network behind a `preset`, which is torchvision's word for its preprocessing."""
    fixed_size = getattr(network, "image_size", None)
    if fixed_size and size not in (None, fixed_size):
        raise ValueError(f"The weights of {name} fix its size at {fixed_size} pixels; got {size}.")
    _rescale(preset, size or fixed_size or preset.crop_size[0])
    steps = [transforms.Resize(preset.resize_size, preset.interpolation), transforms.CenterCrop(preset.crop_size[0])]
    return ImageModel(network, name, _preprocessing(preset, steps), size=size)


def _rescale(preset: Any, side: int) -> None:
    """Make the preset give images of this side, and crop the same share of them as before."""
    preset.resize_size = [round(preset.resize_size[0] * side / preset.crop_size[0])]
    preset.crop_size = [side]


def _headless(network: nn.Module) -> nn.Module:
    """Return the network without the layers that give class scores, unless the caller has taken those off already."""
    layers = [(path, layer) for path, layer in network.named_modules() if path.partition(".")[0] in _HEADS]
    if not layers:
        return network
    last_path, last_layer = layers[-1]
    head = last_path.partition(".")[0]
    linear_places = [place for place, (_, layer) in enumerate(layers) if isinstance(layer, nn.Linear)]
    has_convolution = any(isinstance(layer, nn.Conv2d) for _, layer in layers)

    if isinstance(network, models.SqueezeNet) and has_convolution:
        # Its head scores each place of the image, and then averages.
        network.set_submodule(head, nn.AdaptiveAvgPool2d(1))
    elif isinstance(last_layer, nn.Linear):
        network.set_submodule(last_path, nn.Identity())
    elif linear_places and isinstance(last_layer, _SCORE_ACTIVATIONS):
        # The published `fc` or `head` is one layer, so all that stands in its place is the caller's head.
        is_all_head = head in ("fc", "head") or isinstance(network, models.DenseNet)
        first_dropped = 0 if is_all_head else linear_places[-1]
        for path, _ in reversed(layers[first_dropped:]):
            network.set_submodule(path, nn.Identity())
    return network


def _architecture(network: nn.Module) -> str | None:
    """Return the name of the published classifier that has the same layers before its head. A model lacks its name."""
    shapes = _body_shapes(network)
    for name in torchvision_names():
        is_same_family = models.get_model_builder(name).__module__ == type(network).__module__
        if is_same_family and _published_shapes(name) == shapes:
            return name
    return None


def _body_shapes(network: nn.Module) -> dict[str, torch.Size]:
    """Return the shape of each tensor of weights outside the heads, by its name."""
    heads = _HEADS + _AUXILIARY_HEADS
    return {key: weights.shape for key, weights in network.named_parameters() if key.partition(".")[0] not in heads}


@cache
def _published_shapes(name: str) -> dict[str, torch.Size]:
    options = {"init_weights": False} if name in _FROM_TENSORFLOW else {}
    with torch.random.fork_rng([]), _WithoutWeights():
        return _body_shapes(models.get_model(name, **options))


class _WithoutWeights(TorchFunctionMode):
    """Layers get weights with a shape and no memory. On the meta device itself, RegNet cannot work out its widths."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = dict(kwargs or {})
        if function is torch.empty:
            kwargs["device"] = "meta"
        return function(*args, **kwargs)


def _from_file(name: str, weights: str | Path) -> tuple[nn.Module, Any]:
    """Return the headless network with the weights in a file, and the preset that goes with those."""
    stored = flat_state(read_weights(weights))
    state = {_OLD_DENSENET_KEY.sub(r"\1\2", key): value for key, value in stored.items()}
    preset = _release(name, Path(weights)).transforms()
    positions = [value for key, value in state.items() if key.endswith("encoder.pos_embedding")]
    options: dict[str, Any] = {}
    if name in _FROM_TENSORFLOW:
        # Their weights expect TensorFlow's scaling of the pixels.
        options = {"transform_input": True, "aux_logits": False, "init_weights": False}
    elif name.startswith("vit_") and positions:
        # A transformer's weights fix its size: they hold a position for each patch, and one for the class token.
        patches_a_side = round((positions[0].shape[1] - 1) ** 0.5)
        patch_side = int(name.split("_")[-1])
        _rescale(preset, patches_a_side * patch_side)
        options = {"image_size": patches_a_side * patch_side}
    with torch.random.fork_rng([]):
        network = _headless(models.get_model(name, weights=None, **options))
    load_state(network, state, name, weights)
    return network, preset


def _release(name: str, path: Path) -> Any:
    """Return those of a model's published weights that the file holds, and else its default ones."""
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    releases = models.get_model_weights(name)
    for release in releases:
        published = Path(release.url)
        # A published file's name ends in the start of its hash.
        hash_start = published.stem.rpartition("-")[2]
        if published.name == path.name or digest.startswith(hash_start):
            return release
    return releases.DEFAULT


class Backbone(nn.Module, KnowsItsImages):
    """What --backbone gives. It stretches the whole image and crops nothing, as for the embeddings that users keep."""

    def __init__(self, network: nn.Module, side: int, mean: Sequence[float], std: Sequence[float]) -> None:
        super().__init__()
        self.network = network
        self.image_shape = [3, side, side]
        self.mean = nn.Buffer(torch.tensor(mean)[:, None, None])
        self.std = nn.Buffer(torch.tensor(std)[:, None, None])

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return self.network((images - self.mean) / self.std)


def load_backbone(name: str, weights: str | Path, size: int | None = None) -> Backbone:
    """Return the torchvision network `name`, with the weights in a local file. Nothing is downloaded."""
    check_choice("backbone", name, torchvision_names())
    network, preset = _from_file(name, weights)
    side = preset.crop_size[0] if size is None else size
    return Backbone(network, side, preset.mean, preset.std).eval()


# timm


def is_timm(model: nn.Module) -> bool:
    """Return whether it is one of timm's models, without importing that."""
    return all(hasattr(model, name) for name in ("pretrained_cfg", "forward_features", "forward_head"))


def load_timm(source: str, name: str, size: int | None, weights: Path | None) -> ImageModel:
    """Return the model that `timm.create_model` finds at `source`, with its published weights or those in a file."""
    timm = import_extra("timm")
    try:
        network = timm.create_model(source, pretrained=weights is None)
    except RuntimeError as error:
        if isinstance(error.__cause__, pickle.UnpicklingError):
            # timm's own message advises to run what the file holds.
            raise pickle.UnpicklingError from error
        raise ValueError(f"timm cannot load {name}: {error}") from error
    if weights:
        # The file's own head may have any number of classes.
        network.reset_classifier(0)
        load_weights(network, weights, name)
    return from_timm(network, size, name)


def from_timm(network: Any, size: int | None, name: str | None = None) -> ImageModel:
    """Return a loaded model with the preprocessing of its pretrained configuration. The object is not changed."""
    timm_data = import_extra("timm.data")
    published = network.pretrained_cfg
    if name is None:
        parts = [published[key] for key in ("architecture", "tag") if published.get(key)]
        name = f"a timm {'.'.join(parts)}"
    config = timm_data.resolve_model_data_config(network)
    sides = tuple(config["input_size"][1:])
    if published.get("fixed_input_size"):
        # The caller may have built it for another size than the published one.
        patch_embedding = getattr(network, "patch_embed", None)
        sides = tuple(getattr(patch_embedding, "img_size", None) or sides)
        if size and sides != (size, size):
            if not hasattr(network, "set_input_size"):
                raise ValueError(f"The weights of {name} fix its size at {sides[0]} pixels; got {size}.")
            network = deepcopy(network)
            network.set_input_size(img_size=(size, size))
    if size:
        sides = (size, size)

    channels = first_channels(network) or 3
    if channels not in (1, 3):
        # No published preprocessing covers such images.
        return ImageModel(network, name, pooled=_pre_logits, size=sides[0])
    if len(config["mean"]) != channels:
        for key in ("mean", "std"):
            config[key] = [float(np.mean(config[key]))] * channels
    config["input_size"] = (channels, *sides)
    transform = timm_data.create_transform(**config)
    return ImageModel(network, name, _preprocessing(transform, transform.transforms[:2]), _pre_logits, size)


def _pre_logits(network: Any, images: torch.Tensor) -> torch.Tensor:
    return network.forward_head(network.forward_features(images), pre_logits=True)

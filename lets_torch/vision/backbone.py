"""A torchvision classifier as an image encoder."""

import hashlib
import re
from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

import torch
from torch import nn

from ..options import check_choice
from .forms import KnowsItsImages, first_channels
from .weights import read_weights

_IMAGENET_MEAN, _IMAGENET_SPREAD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_OLD_DENSENET_KEY = re.compile(r"(denselayer\d+\.(?:norm|conv))\.([12]\.)")


class Backbone(nn.Module, KnowsItsImages):
    """`network` loses its last linear layer. `image_shape` is the shape that it was trained on."""

    def __init__(self, network: nn.Module, side: int, mean: Sequence[float], spread: Sequence[float]) -> None:
        super().__init__()
        heads = [path for path, module in network.named_modules() if isinstance(module, nn.Linear)]
        # The caller may have taken the head off already.
        if heads and heads[-1].split(".")[0] in ("fc", "classifier", "head", "heads"):
            network.set_submodule(heads[-1], nn.Identity())
        self.network = network
        self.image_shape = [3, side, side]
        self.mean = nn.Buffer(torch.tensor(mean)[:, None, None])
        self.spread = nn.Buffer(torch.tensor(spread)[:, None, None])

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return self.network((images - self.mean) / self.spread)


def as_backbone(model: nn.Module) -> nn.Module:
    """A copy of a bare torchvision classifier, prepared as for ImageNet. Any other model is returned as it is."""
    family = type(model).__module__.split(".")
    if family[:2] != ["torchvision", "models"] or len(family) != 3 or family[2] in ("_utils", "feature_extraction"):
        return model
    if first_channels(model) != 3:
        return model
    side = 299 if family[2] == "inception" else getattr(model, "image_size", 224)
    return Backbone(deepcopy(model), side, _IMAGENET_MEAN, _IMAGENET_SPREAD)


def load_backbone(name: str, weights: str | Path, size: int | None = None) -> Backbone:
    """The torchvision network `name`, with the weights in a local file. Nothing is downloaded."""
    from torchvision import models

    check_choice("backbone", name, models.list_models(models))
    state = {_OLD_DENSENET_KEY.sub(r"\1\2", key): value for key, value in read_weights(weights).items()}
    preparation = _release(list(models.get_model_weights(name)), Path(weights)).transforms()
    side = preparation.crop_size[0]
    options: dict[str, Any] = {}
    if name in ("googlenet", "inception_v3"):
        # Their weights come from TensorFlow, and expect its scaling of the pixels.
        options = {"transform_input": True, "aux_logits": False, "init_weights": False}
    elif name.startswith("vit_") and "encoder.pos_embedding" in state:
        # A transformer's weights fix its size: they hold a position for each patch.
        patches = state["encoder.pos_embedding"].shape[1] - 1
        side = round(patches**0.5) * int(name.split("_")[-1])
        options = {"image_size": side}
    with torch.random.fork_rng([]):
        network = models.get_model(name, weights=None, **options)
    backbone = Backbone(network, side if size is None else size, preparation.mean, preparation.std)
    try:
        absent = network.load_state_dict(state, strict=False).missing_keys
    except RuntimeError as error:
        raise ValueError(f"The weights in {weights} have other shapes than {name}'s.") from error
    if absent:
        raise ValueError(f"{weights} does not hold the weights of {name}: it lacks {absent[0]!r}.")
    return backbone.eval()


def _release(releases: list[Any], path: Path) -> Any:
    """Which of a model's published weights these are, else its default. Their names end in the start of their hash."""
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    for release in releases:
        published = Path(release.url)
        if published.name == path.name or digest.startswith(published.stem.rpartition("-")[2]):
            return release
    return type(releases[0]).DEFAULT

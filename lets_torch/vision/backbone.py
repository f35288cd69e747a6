"""A torchvision classifier, with weights from a local file, as an image encoder."""

from pathlib import Path

import torch
from torch import nn

from ..options import check_choice
from .embedding import read_weights

BACKBONE_SIDE = 224
_IMAGENET_MEAN, _IMAGENET_SPREAD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)


def load_backbone(name: str, weights: str | Path) -> nn.Module:
    """The network `name` without its last linear layer, for colour images. Nothing is downloaded."""
    from torchvision import models, transforms

    check_choice("backbone", name, models.list_models(models))
    state = read_weights(weights)
    with torch.random.fork_rng([]):
        network = models.get_model(name, weights=None)
    heads = [path for path, module in network.named_modules() if isinstance(module, nn.Linear)]
    if heads:
        network.set_submodule(heads[-1], nn.Identity())
    try:
        absent = network.load_state_dict(state, strict=False).missing_keys
    except RuntimeError as error:
        raise ValueError(f"The weights in {weights} have other shapes than {name}'s.") from error
    if absent:
        raise ValueError(f"{weights} does not hold the weights of {name}: it lacks {absent[0]!r}.")
    return nn.Sequential(transforms.Normalize(_IMAGENET_MEAN, _IMAGENET_SPREAD), network).eval()

"""The models of Hugging Face's transformers as image models. Only code that the library itself holds is run.

A model that is given by name is loaded and then treated as one that was given as an object.
"""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import nn

from ..hub import import_extra, quiet_transformers
from ..notes import warn
from .image_model import ImageModel, Preprocessing
from .weights import load_weights

_IMAGENET = {"image_mean": [0.485, 0.456, 0.406], "image_std": [0.229, 0.224, 0.225]}
# A checkpoint may lack the weights whose names hold one of these, since the features can do without them.
_UNUSED_WEIGHTS = ("pooler.", "mask_token", "num_batches_tracked")
# The filters that torch has on every device.
_DEVICE_FILTERS = (Image.Resampling.BILINEAR, Image.Resampling.BICUBIC)


def is_transformers(model: nn.Module) -> bool:
    """Return whether it is a model of transformers, without importing that."""
    return any(kind.__name__ == "PreTrainedModel" for kind in type(model).__mro__)


def load_transformers(
    source: str, revision: str | None, config: Mapping[str, Any], name: str, size: int | None, weights: Path | None
) -> ImageModel:
    """Return the model in a folder or on the Hub, whose config.json holds `config`."""
    with quiet_transformers():
        model, loading = _model_class(config).from_pretrained(
            source,
            revision=revision,
            trust_remote_code=False,
            weights_only=True,
            dtype=torch.float32,
            output_loading_info=True,
        )
    missing = sorted(loading["missing_keys"])
    for key in missing:
        is_needed = not any(part in key for part in _UNUSED_WEIGHTS)
        if is_needed:
            raise ValueError(f"{source} does not hold the weights of a {type(model).__name__}: it lacks {key!r}.")
    lacks_pooler = any(key.startswith("pooler.") for key in missing)
    if lacks_pooler:
        # transformers has filled it with random weights. If it stayed, a file of `weights` would have to hold it.
        model.pooler = None
    if weights:
        load_weights(_image_network(model), weights, name)
    return from_transformers(model, size, name, revision)


def _model_class(config: Mapping[str, Any]) -> Any:
    """Return `AutoModel`, unless that would drop a saved projection or look for a text tower that was not saved."""
    transformers = import_extra("transformers")
    saved_class = (config.get("architectures") or [""])[0]
    has_projection = saved_class.endswith("WithProjection")
    is_one_tower = saved_class.endswith("ForImageClassification") and "vision_config" in config
    if has_projection or is_one_tower:
        return getattr(transformers, saved_class, transformers.AutoModel)
    return transformers.AutoModel


def from_transformers(model: Any, size: int | None, name: str | None = None, revision: str | None = None) -> ImageModel:
    """Return a loaded model without its head, and with its published preprocessing. The object is not changed."""
    if name is None:
        name = f"a {type(model).__name__}"
        if model.name_or_path:
            name += f" from {model.name_or_path}"
    network = _image_network(model)
    if "pixel_values" not in _parameters_of(network):
        raise ValueError(f"The model must take images, and {name} does not.")
    uses_pooler = not _has_random_pooler(network)
    has_class_token = any(key.endswith(("cls_token", "class_embedding")) for key, _ in network.named_parameters())
    if getattr(network.config, "mask_ratio", 0):
        # A masked autoencoder would drop patches at random.
        network = deepcopy(network)
        network.config.mask_ratio = 0.0

    processor = _processor(model, name, revision)
    own_side = _side(processor, name)
    sizes: dict[str, Any] = {}
    if size is not None:
        sizes = _scaled_sizes(processor, size / own_side)
    options: dict[str, Any] = {}
    changes_size = size not in (None, own_side)
    if changes_size and _can_interpolate_positions(network):
        options["interpolate_pos_encoding"] = True
    pooled = partial(_pooled, uses_pooler=uses_pooler, has_class_token=has_class_token, **options)
    return ImageModel(network, name, _preprocessing(processor, sizes), pooled, size)


def _image_network(model: Any) -> Any:
    """Return the part of a model that turns images into features, which leaves off any head."""
    embeds_images = hasattr(model, "get_image_features") or hasattr(model, "visual_projection")
    if embeds_images:
        return model
    # The classifiers of CLIP and SigLIP do not call their tower a base model.
    if hasattr(model, "classifier") and hasattr(model, "vision_model"):
        return model.vision_model
    # What DINOv3 calls its base model is only its stack of layers.
    if "pixel_values" in _parameters_of(model.base_model):
        return model.base_model
    return model


def _parameters_of(network: Any) -> Mapping[str, inspect.Parameter]:
    """Return the parameters of the method that `_pooled` calls."""
    method = getattr(network, "get_image_features", network.forward)
    return inspect.signature(method).parameters


def _can_interpolate_positions(network: Any) -> bool:
    """Return whether it takes the option with which a transformer sees images of another size than its own."""
    is_named = "interpolate_pos_encoding" in _parameters_of(network)
    # These hand their keywords on to a tower.
    passes_it_on = hasattr(network, "get_image_features") or network.config.model_type.endswith("vision_model")
    return is_named or passes_it_on


def _has_random_pooler(network: Any) -> bool:
    """Return whether transformers made up the pooler for a checkpoint that had none, and nobody has trained it."""
    pooler = getattr(network, "pooler", None)
    if pooler is None:
        return False
    pooler_biases = _biases(pooler)
    pooler_is_untrained = bool(pooler_biases) and not _any_nonzero(pooler_biases)
    # A copy of a model has lost the marks of loading, but its other biases still show that it was trained.
    network_is_trained = _was_loaded(network) or _any_nonzero(_biases(network))
    pooler_was_loaded = _was_loaded(pooler)
    return network_is_trained and pooler_is_untrained and not pooler_was_loaded


def _any_nonzero(tensors: list[torch.Tensor]) -> bool:
    """Return whether any of the tensors holds a value other than zero."""
    return any(tensor.any() for tensor in tensors)


def _biases(module: nn.Module) -> list[torch.Tensor]:
    """Return its biases, which transformers starts at zero."""
    return [weights for key, weights in module.named_parameters() if key.endswith("bias")]


def _was_loaded(module: nn.Module) -> bool:
    """Return whether any of its weights came from a checkpoint. Only a private mark of transformers tells that."""
    return any(getattr(weights, "_is_hf_initialized", False) for weights in module.parameters())


def _pooled(network: Any, images: torch.Tensor, *, uses_pooler: bool, has_class_token: bool, **options: Any) -> object:
    """Return the features (n, outputs, ...) of images (n, channels, height, width).

    They are the first of these that the model has: its image embedding, its pooled output, its class token, or the
    mean of its last hidden state over the image. A model with none of them gives its output as it is.
    """
    if network.config.model_type == "vit_mae":
        # It sorts its patches by this noise even when it drops none, and would else draw it at random.
        patches = (images.shape[2] // network.config.patch_size) * (images.shape[3] // network.config.patch_size)
        options["noise"] = torch.arange(patches, device=images.device).expand(len(images), -1)
    encode = getattr(network, "get_image_features", network)
    output = encode(pixel_values=images, return_dict=True, **options)
    if getattr(output, "image_embeds", None) is not None:
        return output.image_embeds
    if uses_pooler and getattr(output, "pooler_output", None) is not None:
        return output.pooler_output
    hidden = getattr(output, "last_hidden_state", None)
    if hidden is None:
        return output
    # A convolutional network gives (n, channels, height, width), and a transformer (n, tokens, channels).
    is_feature_map = hidden.ndim == 4
    if is_feature_map:
        return hidden.mean((2, 3))
    if has_class_token:
        return hidden[:, 0]
    return hidden.mean(1)


# Image processors


def _processor(model: Any, name: str, revision: str | None) -> Any:
    """Return the image processor that was published with the model, or else ImageNet's, with a warning."""
    transformers = import_extra("transformers")
    source = model.name_or_path
    load = partial(transformers.AutoImageProcessor.from_pretrained, source, revision=revision, trust_remote_code=False)
    is_folder = bool(source) and Path(source).is_dir()
    has_saved_processor = is_folder and any(Path(source).glob("*processor_config.json"))
    if has_saved_processor:
        with quiet_transformers():
            return load()
    is_on_hub = bool(source) and not is_folder
    if is_on_hub:
        # An OSError is how transformers says that a repository has no such file.
        with quiet_transformers(), suppress(OSError):
            return load()
    vision_config = getattr(model.config, "vision_config", model.config)
    side = getattr(vision_config, "image_size", 224)
    warn(
        f"There is no image processor with {name}, or it could not be fetched, so images are stretched to {side} "
        "pixels and normalised as for ImageNet. Save the model and its processor in one folder, and give that."
    )
    return transformers.ViTImageProcessor(size={"height": side, "width": side}, **_IMAGENET)


def _preprocessing(processor: Any, sizes: Mapping[str, Any]) -> Preprocessing:
    """Return the processor as a `Preprocessing`, with a resize for whole batches if any device can run that."""
    transform = partial(_processed, processor, **sizes)
    takes_tensors = getattr(processor, "backend", None) == "torchvision"
    has_device_filter = getattr(processor, "resample", None) in _DEVICE_FILTERS
    if takes_tensors and has_device_filter:
        return Preprocessing(transform, partial(_resized, processor, **sizes))
    return Preprocessing(transform)


def _processed(processor: Any, image: Image.Image, **sizes: Any) -> torch.Tensor:
    """Return the network's input (channels, height, width) for one image."""
    return processor(images=image, return_tensors="pt", **sizes)["pixel_values"][0]


def _resized(processor: Any, images: torch.Tensor, **sizes: Any) -> torch.Tensor:
    """Return images (n, channels, height, width) resized and cropped by the processor, in levels of 255."""
    steps = {"do_rescale": False, "do_normalize": False, "input_data_format": "channels_first"}
    return processor(images=images, return_tensors="pt", **steps, **sizes)["pixel_values"]


def _side(processor: Any, name: str) -> int:
    """Return the side in pixels that the processor gives a square image."""
    shape = _processed(processor, Image.new("RGB", (64, 64))).shape
    if len(shape) != 3:
        raise ValueError(f"The model must take whole images, and {name} takes tiles, patches or frames.")
    return shape[1]


def _scaled_sizes(processor: Any, factor: float) -> dict[str, Any]:
    """Return the processor's sizes times `factor`, so that the same share of the image is cropped."""
    scaled = {}
    for name in ("size", "crop_size"):
        sides = dict(getattr(processor, name, None) or {})
        if sides:
            scaled[name] = {key: round(factor * side) for key, side in sides.items() if side}
    return scaled

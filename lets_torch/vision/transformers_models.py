"""The models of Hugging Face's transformers as image models. Only code that the library itself holds is run."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import nn

from ..notes import warn
from .extras import import_extra
from .image_model import ImageModel, Preprocessing
from .weights import flat_state, load_state, read_weights

_IMAGENET = {"image_mean": [0.485, 0.456, 0.406], "image_std": [0.229, 0.224, 0.225]}
_UNUSED_WEIGHTS = ("pooler.", "mask_token", "num_batches_tracked")


def is_transformers(model: nn.Module) -> bool:
    return any(kind.__name__ == "PreTrainedModel" for kind in type(model).__mro__)


@contextmanager
def _quiet() -> Iterator[None]:
    """transformers draws a bar for every model, and lists the weights of each head that is left off."""
    logging = import_extra("transformers.utils.logging")
    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()
    hook = logging.set_tqdm_hook(lambda bar, arguments, options: bar(*arguments, **options | {"disable": True}))
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        logging.set_tqdm_hook(hook)


def load_transformers(source: str, name: str, size: int | None, weights: Path | None) -> ImageModel:
    """`source` is a name on the Hub, or a folder."""
    transformers = import_extra("transformers")
    with _quiet():
        network, loading = transformers.AutoModel.from_pretrained(
            source, trust_remote_code=False, weights_only=True, dtype=torch.float32, output_loading_info=True
        )
    absent = sorted(loading["missing_keys"])
    if needed := [key for key in absent if not any(part in key for part in _UNUSED_WEIGHTS)]:
        raise ValueError(f"{source} does not hold the weights of a {type(network).__name__}: it lacks {needed[0]!r}.")
    if any(key.startswith("pooler.") for key in absent):
        # It would be left with random weights.
        network.pooler = None
    if hasattr(network.config, "mask_ratio"):
        # A masked autoencoder would drop patches at random.
        network.config.mask_ratio = 0.0
    if weights:
        load_state(network, flat_state(read_weights(weights)), name, weights)
    return from_transformers(network, size, name)


def from_transformers(model: Any, size: int | None, name: str | None = None) -> ImageModel:
    source = model.name_or_path
    name = name or f"a {type(model).__name__}{f' from {source}' if source else ''}"
    network = model if hasattr(model, "get_image_features") else model.base_model
    taken = inspect.signature(getattr(network, "get_image_features", network.forward)).parameters
    if "pixel_values" not in taken:
        raise ValueError(f"The model must take images, and {name} does not.")
    processor = _processor(model, name)
    own_side = _side(processor, name)
    sizes = {} if size is None else _scaled_sizes(processor, size / own_side)
    # A transformer has learnt a position for each patch of its own size.
    options: dict[str, Any] = {} if size in (None, own_side) else {"interpolate_pos_encoding": True}
    if "interpolate_pos_encoding" not in taken and not hasattr(network, "get_image_features"):
        options = {}
    has_class_token = any(key.endswith(("cls_token", "class_embedding")) for key, _ in network.named_parameters())
    pooled = partial(_pooled, has_class_token=has_class_token, **options)
    return ImageModel(network, name, Preprocessing(partial(_processed, processor, **sizes)), pooled, size)


def _processor(model: Any, name: str) -> Any:
    """The one that was published with the model."""
    transformers, source = import_extra("transformers"), model.name_or_path
    if source and (not Path(source).is_dir() or any(Path(source).glob("*processor_config.json"))):
        with _quiet():
            return transformers.AutoImageProcessor.from_pretrained(source, trust_remote_code=False)
    side = getattr(getattr(model.config, "vision_config", model.config), "image_size", 224)
    warn(
        f"There is no image processor with {name}, so images are stretched to {side} pixels and normalised as for "
        "ImageNet. Save the model and its processor in one folder, and give that."
    )
    return transformers.ViTImageProcessor(size={"height": side, "width": side}, **_IMAGENET)


def _processed(processor: Any, image: Image.Image, **sizes: Any) -> torch.Tensor:
    return processor(images=image, return_tensors="pt", **sizes)["pixel_values"][0]


def _side(processor: Any, name: str) -> int:
    shape = _processed(processor, Image.new("RGB", (64, 64))).shape
    if len(shape) != 3:
        raise ValueError(f"The model must take whole images, and {name} takes tiles, patches or frames.")
    return shape[1]


def _scaled_sizes(processor: Any, factor: float) -> dict[str, Any]:
    """The same share of the image is cropped."""
    sizes = {name: dict(getattr(processor, name, None) or {}) for name in ("size", "crop_size")}
    return {
        name: {key: round(factor * side) for key, side in size.items() if side} for name, size in sizes.items() if size
    }


def _pooled(network: Any, images: torch.Tensor, *, has_class_token: bool, **options: Any) -> object:
    """The model's own pooling where it has one, else its class token, else the mean over the image."""
    output = getattr(network, "get_image_features", network)(pixel_values=images, return_dict=True, **options)
    for key in ("image_embeds", "pooler_output"):
        if getattr(output, key, None) is not None:
            return output[key]
    hidden = getattr(output, "last_hidden_state", None)
    if hidden is None:
        return output
    if hidden.ndim == 4:
        return hidden.mean((2, 3))
    return hidden[:, 0] if has_class_token else hidden.mean(1)

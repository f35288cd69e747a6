"""From folders of images on a command line to features."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from typer import Argument, Option

from ..options import option
from . import options as shared
from .console import check_output, progress_bar, say

if TYPE_CHECKING:
    from torch import nn

    from ..inputs.features import Features
    from ..inputs.images.collection import Images
    from ..inputs.reading import ImageEncoder

_AUTOENCODER = "a convolutional autoencoder"


@dataclass(frozen=True, kw_only=True)
class ImageOptions:
    title: ClassVar[str] = "Reading images"

    epochs: int | None = option(None, "For the autoencoder. Default: 10, or more for few images.")
    checkpoint: Path | None = option(None, "A trained autoencoder (.ckpt) to use instead of training one.")
    skip_unreadable: bool = option(False, "Leave out images that cannot be read.", flag="--skip-unreadable")


def folder_encoder(
    images: ImageOptions, *, seed: int, device: str | None, check_pool: Callable[[int], None] | None = None
) -> "ImageEncoder":
    """The `encode` of `read_features`. `check_pool` is given the number of images before the slow work starts."""

    def encode(folders: Sequence[Path]) -> "Features":
        opened = _open(folders, images)
        if check_pool:
            check_pool(len(opened))
        return _codes(opened, _autoencoder(opened, images, seed=seed, device=device), _AUTOENCODER, device)

    return encode


def embed_folder(folder: Path, *, seed: int, device: str | None, check_pool: Any, **options: Any) -> "Features":
    features = folder_encoder(ImageOptions(**options), seed=seed, device=device, check_pool=check_pool)([folder])
    say(*features.notes)
    return features


def _open(folders: Sequence[Path], options: ImageOptions) -> "Images":
    from ..inputs.images.collection import Images

    with progress_bar() as show:
        images = Images(folders, skip_unreadable=options.skip_unreadable, progress=partial(show, "Checking images"))
    kind = {1: "grey", 3: "colour"}.get(images.channels, f"{images.channels}-channel")
    say(f"{len(images):,} {kind} images.")
    return images


def _autoencoder(images: "Images", options: ImageOptions, **training: Any) -> "nn.Module":
    from ..vision.embedding import load_autoencoder
    from ..vision.encoding import fit_autoencoder

    if options.checkpoint:
        return load_autoencoder(options.checkpoint)
    return fit_autoencoder(images, epochs=options.epochs, announce=say, **training)


def _codes(images: "Images", model: "nn.Module", origin: str, device: str | None) -> "Features":
    from ..vision.encoding import model_features

    with progress_bar() as show:
        return model_features(images, model, origin, device=device, progress=partial(show, "Encoding images"))


def _backbone(name: str | None, weights: Path | None, size: int | None = None) -> "nn.Module | None":
    from ..vision.backbone import load_backbone

    if name is None and weights is None:
        return None
    if name is None or weights is None:
        raise ValueError("--backbone and --weights go together; no weights are downloaded.")
    return load_backbone(name, weights, size)


def _write(features: "Features", output: Path) -> None:
    import numpy as np

    say(*features.notes)
    with output.open("wb") as file:
        np.savez(file, features=features.values, ids=np.array(features.ids), thumbnails=np.asarray(features.thumbnails))
    say(f"Wrote {output}. Next: lets-torch start STUDY --features {output} --budget {min(100, len(features.values))}")


def embed(
    images: Annotated[Path, Argument(help="A folder of images, with or without subfolders.")],
    *,
    output: Annotated[Path, Option("--output", "-o", help="The .npz file.")] = Path("features.npz"),
    backbone: Annotated[str | None, Option(help="A torchvision model, such as resnet18, with --weights.")] = None,
    weights: Annotated[Path | None, Option(help="The backbone's weights, in a local file.")] = None,
    size: Annotated[int | None, Option(help="Side in pixels. Default: up to 64, or a backbone's own.")] = None,
    code_size: Annotated[int, Option(help="Features an image, for the autoencoder.")] = 28,
    save_checkpoint: Annotated[Path | None, Option(help="Keep the trained autoencoder in this .ckpt file.")] = None,
    options: ImageOptions,
    seed: shared.Seed = 0,
    device: shared.Device = None,
) -> None:
    """Turn a folder of images into the codes of an autoencoder or a backbone."""
    check_output(output, ".npz")
    if options.checkpoint and (backbone or size):
        raise ValueError("--checkpoint fixes the model and the image size; leave out --backbone and --size.")
    model = _backbone(backbone, weights, size)
    opened = _open([images], options)
    if model is None:
        training = {"size": size, "code_size": code_size, "checkpoint": save_checkpoint}
        model = _autoencoder(opened, options, seed=seed, device=device, **training)
    _write(_codes(opened, model, backbone or _AUTOENCODER, device), output)

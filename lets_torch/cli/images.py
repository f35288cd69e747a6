"""From folders of images on a command line to features."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, ClassVar

from typer import Argument, Option

from ..options import option
from . import options as shared
from .console import check_output, progress_bar, say

if TYPE_CHECKING:
    from ..inputs.features import Features
    from ..inputs.reading import ImageEncoder

_FEWEST_STEPS = 600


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
        if len(folders) > 1:
            raise ValueError("Turn these folders into features first, with embed.")
        return embed_folder(Path(folders[0]), seed=seed, device=device, check_pool=check_pool, **asdict(images))

    return encode


def embed_folder(
    folder: Path,
    *,
    seed: int,
    device: str | None,
    epochs: int | None = None,
    checkpoint: Path | None = None,
    skip_unreadable: bool = False,
    size: int | None = None,
    code_size: int = 28,
    backbone: tuple[str, Path] | None = None,
    save_checkpoint: Path | None = None,
    check_pool: Callable[[int], None] | None = None,
) -> "Features":
    from ..inputs.features import Features
    from ..inputs.images.folders import read_image_folder, thumbnails
    from ..vision.backbone import BACKBONE_SIDE, load_backbone
    from ..vision.embedding import embed, load_autoencoder, train_autoencoder

    shape, channels, model = None if size is None else (size, size), None, None
    if backbone:
        model, shape, channels = load_backbone(*backbone), shape or (BACKBONE_SIDE, BACKBONE_SIDE), 3
    elif checkpoint:
        model = load_autoencoder(checkpoint)
        channels, shape = model.image_shape[0], (model.image_shape[1], model.image_shape[2])
    with progress_bar() as show:
        progress = partial(show, "Reading images")
        images = read_image_folder(
            folder, size=shape, channels=channels, skip_unreadable=skip_unreadable, progress=progress
        )
    count, colours, height, width = images.pixels.shape
    say(*images.notes, f"{count:,} {'grey' if colours == 1 else 'colour'} images, at {height} x {width} pixels.")
    if check_pool:
        check_pool(count)
    if model is None:
        epochs = max(10, _FEWEST_STEPS // -(-count // 64)) if epochs is None else epochs
        say(f"Training the autoencoder for {epochs} epochs.")
        model = train_autoencoder(
            images.pixels,
            code_size=code_size,
            epochs=epochs,
            seed=seed,
            device=device,
            checkpoint=save_checkpoint,
            progress=True,
        )
    codes = embed(images.pixels, model, device=device)
    source = backbone[0] if backbone else "a convolutional autoencoder"
    notes = [*images.notes, f"The features are {codes.shape[1]} numbers an image, from {source}."]
    return Features(codes, images.ids, thumbnails=thumbnails(images.pixels), notes=notes)


def embed(
    images: Annotated[Path, Argument(help="A folder of images, with or without subfolders.")],
    *,
    output: Annotated[Path, Option("--output", "-o", help="The .npz file.")] = Path("features.npz"),
    backbone: Annotated[str | None, Option(help="A torchvision model, such as resnet18, with --weights.")] = None,
    weights: Annotated[Path | None, Option(help="The backbone's weights, in a local file.")] = None,
    size: Annotated[int | None, Option(help="Side in pixels. Default: up to 64, or 224 for a backbone.")] = None,
    code_size: Annotated[int, Option(help="Features an image, for the autoencoder.")] = 28,
    save_checkpoint: Annotated[Path | None, Option(help="Keep the trained autoencoder in this .ckpt file.")] = None,
    options: ImageOptions,
    seed: shared.Seed = 0,
    device: shared.Device = None,
) -> None:
    """Turn a folder of images into features."""
    import numpy as np

    check_output(output, ".npz")
    if (backbone is None) != (weights is None):
        raise ValueError("--backbone and --weights go together; no weights are downloaded.")
    if options.checkpoint and (backbone or size):
        raise ValueError("--checkpoint fixes the model and the image size; leave out --backbone and --size.")
    features = embed_folder(
        images,
        seed=seed,
        device=device,
        **asdict(options),
        size=size,
        code_size=code_size,
        backbone=(backbone, weights) if backbone and weights else None,
        save_checkpoint=save_checkpoint,
    )
    with output.open("wb") as file:
        np.savez(file, features=features.values, ids=np.array(features.ids), thumbnails=np.asarray(features.thumbnails))
    say(f"Wrote {output}. Next: lets-torch start STUDY --features {output} --budget {min(100, len(features.values))}")

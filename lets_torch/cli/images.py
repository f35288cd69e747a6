"""From folders of images on a command line to features."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from ..inputs.features import Features
from ..inputs.images.folders import read_image_folder, thumbnails
from .console import progress_bar, say

_FEWEST_STEPS = 600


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
) -> Features:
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

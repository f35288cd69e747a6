"""How well an autoencoder rebuilds images, beside the mean image, which needs no code at all."""

from typing import NamedTuple

import torch

from ..arrays import chunks
from ..devices import without_autocast
from ..notes import warn
from .autoencoder import Autoencoder
from .image_model import unit_pixels

# With more than this share of the mean image's error left, the codes tell little about an image.
_CLOSE_TO_THE_MEAN = 0.75
_PIXELS_A_PASS = 2**18


class ReconstructionErrors(NamedTuple):
    """Mean squared errors a pixel, on the scale from 0 to 1."""

    model: float
    mean_image: float


def reconstruction_errors(model: Autoencoder, images: torch.Tensor) -> ReconstructionErrors:
    """Return the errors of the model and of the mean of `images` (n, channels, height, width)."""
    parts = [images[part] for part in chunks(len(images), images[0].numel(), _PIXELS_A_PASS)]
    mean_image = torch.stack([unit_pixels(part).sum(0) for part in parts]).sum(0).to(model.device) / len(images)
    squares = torch.zeros(2, device=model.device)
    with torch.no_grad(), without_autocast(torch.device(model.device)):
        for part in parts:
            pixels = unit_pixels(part).to(model.device)
            squares[0] += (model.reconstruct(pixels) - pixels).square().sum()
            squares[1] += (mean_image - pixels).square().sum()
    return ReconstructionErrors(*(squares / images.numel()).tolist())


def warn_if_untrained(model: Autoencoder, images: torch.Tensor) -> None:
    """Warn if the model has learnt little more than the mean of its training `images`."""
    errors = reconstruction_errors(model, images)
    # Nothing can be learnt from images that are all alike. The comparison is written so that NaN warns.
    if errors.mean_image < 1e-9 or errors.model <= _CLOSE_TO_THE_MEAN * errors.mean_image:
        return
    warn(
        f"The autoencoder has learnt little more than the mean image: its squared error is {errors.model:.3g} a pixel, "
        f"and the mean image's is {errors.mean_image:.3g}. Train for more epochs, or use other image features."
    )

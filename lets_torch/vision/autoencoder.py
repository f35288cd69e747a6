"""The convolutional autoencoder that turns images into short feature vectors, and how well it rebuilds them."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import torch
from pytorch_lightning import LightningModule
from torch import nn

from ..arrays import chunks
from ..devices import without_autocast
from ..io.images.levels import Levels
from ..io.images.sources import image_in
from ..notes import warn
from ..options import check_count
from .image_model import KnowsItsImages, unit_pixels

CHECKPOINT_FORMAT = 1
LEARNING_RATE = 3e-3
_LARGEST_CODE_MAP = 7
_WARM_UP_SHARE = 0.03
# Without this limit, the 1,000 epochs that a Trainer runs by default would warm up for thirty.
_LONGEST_WARM_UP = 300
# A judgement: with more than this share of the mean image's error left, the codes tell little about an image.
_CLOSE_TO_THE_MEAN = 0.75
_PIXELS_A_PASS = 2**18


class Autoencoder(LightningModule, KnowsItsImages):
    """The convolutional autoencoder that gives the paper's MNIST experiment its features (Section 5.2).

    Stride-2 convolutions reduce an image to at most 7 x 7, a linear layer gives its code, and their mirror image
    rebuilds it. Calling the module on images (n, channels, height, width), uint8 or floats in [0, 1], gives their
    codes (n, code_size). With x a pixel and r its reconstruction, training minimises the mean of

        -x log r - (1 - x) log(1 - r).

    It works with any Lightning `Trainer`. A batch is a tensor of images, a tuple that starts with one, or a dictionary
    with one under a key such as "image". Labels are ignored. The steps log "loss" in training, and the mean squared
    error as "held_out_mse" in validation and "test_mse" in testing. `Trainer.predict` gives the codes.

    Parameters
    ----------
    image_shape : sequence of int
        The shape of one image, as (channels, height, width).
    code_size : int
        The number of features in the code of an image.
    learning_rate : float
        The peak of Adam's rate, which warms up and then falls along a cosine.

    Examples
    --------
    >>> import torch, lets_torch as lets
    >>> lets.Autoencoder((3, 16, 16), code_size=8)(torch.zeros(5, 3, 16, 16)).shape
    torch.Size([5, 8])
    """

    def __init__(
        self, image_shape: Sequence[int] = (1, 28, 28), *, code_size: int = 28, learning_rate: float = LEARNING_RATE
    ) -> None:
        super().__init__()
        check_count("code_size", code_size)
        self.image_shape = [int(size) for size in image_shape]
        self.learning_rate = learning_rate
        self.save_hyperparameters(
            {"image_shape": self.image_shape, "code_size": int(code_size), "learning_rate": float(learning_rate)}
        )
        if len(self.image_shape) != 3:
            raise ValueError(f"image_shape must be (channels, height, width); got {tuple(self.image_shape)}.")
        colours, map_height, map_width = self._map_shape(self.image_shape)
        channels = [colours] + [min(32 * 2**level, 128) for level in range(_halvings(self.image_shape))]
        code_map = (channels[-1], map_height, map_width)

        self.encoder = nn.Sequential()
        for narrow, wide in pairwise(channels):
            self.encoder.extend([nn.Conv2d(narrow, wide, 3, stride=2, padding=1), nn.LeakyReLU(0.1)])
        self.encoder.extend([nn.Flatten(), nn.Linear(math.prod(code_map), code_size)])
        self.decoder = nn.Sequential(nn.Linear(code_size, math.prod(code_map)), nn.Unflatten(1, code_map))
        for wide, narrow in pairwise(reversed(channels)):
            self.decoder.extend([nn.LeakyReLU(0.1), nn.ConvTranspose2d(wide, narrow, 4, stride=2, padding=1)])

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        """Return the codes (n, code_size) of images (n, channels, height, width)."""
        if not torch.jit.is_scripting():
            self._check_encodable(images)
        return self.encoder(self._pixels(images))

    def reconstruct(self, images: torch.Tensor) -> torch.Tensor:
        """Return the images as the decoder rebuilds them from their codes, as floats in [0, 1]."""
        return self._logits(images).sigmoid()

    def _logits(self, images: torch.Tensor) -> torch.Tensor:
        _, height, width = self.image_shape
        return self.decoder(self(images))[..., :height, :width]

    def _pixels(self, images: torch.Tensor) -> torch.Tensor:
        """Return floats in the precision of the weights, to which a Trainer does not convert uint8."""
        return unit_pixels(images).to(self.encoder[0].weight.dtype)  # type: ignore[arg-type]

    def _map_shape(self, image_shape: Sequence[int]) -> list[int]:
        """Return the channels, and the sides after all halvings. Images that agree in these fit the same encoder."""
        factor = 2 ** _halvings(self.image_shape)
        return [*image_shape[:1], *(math.ceil(side / factor) for side in image_shape[1:])]

    def _check_encodable(self, images: torch.Tensor) -> None:
        if self._map_shape(images.shape[1:]) != self._map_shape(self.image_shape):
            self._check_shape(images)

    def _check_shape(self, images: torch.Tensor) -> None:
        if list(images.shape[1:]) != self.image_shape:
            raise ValueError(
                f"This autoencoder takes batches of shape (n, {', '.join(map(str, self.image_shape))}); got "
                f"{tuple(images.shape)}. Give it the images' (channels, height, width) as image_shape."
            )

    def training_step(self, images: Any, batch_index: int) -> torch.Tensor:
        pixels = self._pixels(batch_images(images))
        self._check_shape(pixels)
        # The loss has no minimum for a target outside [0, 1].
        targets = pixels.clamp(0, 1)
        # Only one batch is looked at, since looking waits for the device.
        if self.global_step == 0 and not torch.allclose(targets, pixels, atol=0.01):
            warn(
                "The autoencoder rebuilds pixels from 0 to 1, and these lie outside that range. Give it uint8 images, "
                "or floats that have not been normalised."
            )
        # Squared error behind a sigmoid can stall at an all-black image; cross-entropy cannot.
        loss = nn.functional.binary_cross_entropy_with_logits(self._logits(pixels), targets)
        self.log("loss", loss, prog_bar=True, batch_size=len(pixels))
        return loss

    def validation_step(self, images: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        self._log_error("held_out_mse", batch_images(images))

    def test_step(self, images: Any, batch_index: int, dataloader_idx: int = 0) -> None:
        self._log_error("test_mse", batch_images(images))

    def predict_step(self, images: Any, batch_index: int, dataloader_idx: int = 0) -> torch.Tensor:
        return self(batch_images(images))

    def _log_error(self, name: str, images: torch.Tensor) -> None:
        self._check_shape(images)
        error = nn.functional.mse_loss(self.reconstruct(images), self._pixels(images))
        self.log(name, error, prog_bar=True, batch_size=len(images), sync_dist=True)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), lr=self.learning_rate)
        steps = self.trainer.estimated_stepping_batches
        if steps < 1:
            # A stream has no known length. Its rate warms up and then stays.
            steps = math.inf
        warm_up = min(_WARM_UP_SHARE * steps, _LONGEST_WARM_UP)

        # A function of the step alone, so that a resumed run may be given more epochs.
        def warm_up_then_cosine(step: int) -> float:
            return min(1, (step + 1) / warm_up) * (1 + math.cos(math.pi * step / steps)) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, warm_up_then_cosine)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["lets_torch_format"] = CHECKPOINT_FORMAT
        if self.levels is not None:
            checkpoint["levels"] = list(self.levels)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if "levels" in checkpoint:
            self.levels = Levels(*checkpoint["levels"])


def _halvings(image_shape: Sequence[int]) -> int:
    """Return how many stride-2 convolutions bring such an image down to the largest map of the code."""
    return max(1, math.ceil(math.log2(max(image_shape[1:]) / _LARGEST_CODE_MAP)))


def batch_images(batch: Any) -> torch.Tensor:
    """Return a loader's batch as images (n, channels, height, width), without its labels."""
    images = image_in(batch)
    if not isinstance(images, torch.Tensor):
        raise ValueError(f"A batch must hold a tensor of images; got a {type(images).__name__}.")
    if images.ndim not in (3, 4):
        raise ValueError(f"A batch of images must be (n, channels, height, width); got {tuple(images.shape)}.")
    if images.ndim == 3:
        # Grey images may come without an axis of channels.
        return images[:, None]
    return images


class ReconstructionErrors(NamedTuple):
    """Mean squared errors a pixel, on the scale from 0 to 1."""

    model: float
    mean_image: float


def reconstruction_errors(model: Autoencoder, images: torch.Tensor) -> ReconstructionErrors:
    """Return the errors of the model and of the mean of `images` (n, channels, height, width)."""
    parts = [images[part] for part in chunks(len(images), images[0].numel(), _PIXELS_A_PASS)]
    sums = torch.stack([unit_pixels(part).sum(0) for part in parts])
    mean_image = sums.sum(0).to(model.device) / len(images)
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
    are_all_alike = errors.mean_image < 1e-9
    # An error of NaN fails this comparison, and so warns.
    has_learnt = errors.model <= _CLOSE_TO_THE_MEAN * errors.mean_image
    if has_learnt or are_all_alike:
        return
    warn(
        f"The autoencoder has learnt little more than the mean image: its squared error is {errors.model:.3g} per "
        f"pixel, and the mean image's is {errors.mean_image:.3g}. Train for more epochs, or use other image features."
    )

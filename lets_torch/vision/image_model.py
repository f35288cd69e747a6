"""A network together with the way in which it takes images and gives features."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import nn
from torch.nn import functional

from ..devices import bfloat16_autocast, upload
from ..io.images.collection import Form, Images
from ..io.images.levels import Levels

LONGEST_SIDE = 256
"""The `longest` side in pixels for `Images.natural`, where no model's preprocessing sets the size."""
# The usual ImageNet pipeline resizes to 256 pixels and keeps the central 224, which is this share.
_CROP_SHARE = 0.875
# In standard deviations. Values beyond it, such as Hounsfield units, are not those of a normalised image.
_NORMALISED_REACH = 20
# In levels of 255. Pillow and torch round a resized image differently, by a level in each of its two passes.
_ROUNDING_LEVELS = 3


class KnowsItsImages:
    """A model that takes one `image_shape`, (channels, height, width), with values in [0, 1].

    If it was trained on images with another range, it keeps their `levels`, so that the code of an image does not
    depend on the images that come with it.
    """

    image_shape: list[int]
    levels: Levels | None = None


@dataclass(frozen=True)
class Preprocessing:
    """From images of any size to a network's input.

    Attributes:
        transform: The whole pipeline, for one image on the host. It defines the result.
        resize: Its resizing and cropping alone, for uint8 images (n, channels, height, width) on any device.
        takes_pillow: True for a library's pipeline. The steps that a caller has put before a network take a tensor.
        shape: The (channels, height, width) of every result, once the images are known.
    """

    transform: Callable[[Any], torch.Tensor]
    resize: Callable[[torch.Tensor], torch.Tensor] | None = None
    takes_pillow: bool = True
    shape: tuple[int, ...] = ()

    def __call__(self, pixels: np.ndarray) -> np.ndarray:
        """Return the network's input, in float32, for one image (channels, height, width)."""
        if self.takes_pillow:
            prepared = self.transform(_as_pillow(pixels))
        else:
            batch = torch.from_numpy(pixels.copy())[None]
            prepared = self.transform(unit_pixels(batch))[0]
        if self.shape and prepared.shape[1:] != self.shape[1:]:
            # A few pipelines keep each image's proportions, and a batch needs one shape.
            prepared = functional.interpolate(prepared[None], self.shape[1:], mode="bilinear", antialias=True)[0]
        return prepared.detach().float().numpy()

    def normalise(self, resized: torch.Tensor) -> torch.Tensor:
        """Return the network's input for a batch that has been through `resize`, on the batch's device."""
        black, white = upload(self._black_and_white, resized.device)
        return torch.addcmul(black, resized.float(), (white - black) / 255)

    @cached_property
    def works_on_batches(self) -> bool:
        """Whether `resize` and `normalise` give what `transform` does. Some pipelines also pad, or swap channels."""
        if self.resize is None:
            return False
        # A wide image of noise, in the middle of the range so that no filter overshoots it.
        probe = np.random.default_rng(0).integers(64, 192, (self.shape[0], 48, 80), dtype=np.uint8)
        resized = self.resize(torch.from_numpy(probe)[None])
        if resized.shape[1:] != self.shape:
            return False
        black, white = self._black_and_white
        errors = self.normalise(resized)[0] - torch.from_numpy(self(probe))
        return bool((errors.abs() <= _ROUNDING_LEVELS * (white - black) / 255).all())

    @cached_property
    def _black_and_white(self) -> torch.Tensor:
        """What `transform` makes of the levels 0 and 255, with shape (2, channels, 1, 1)."""
        plain_images = [np.full(self.shape, level, np.uint8) for level in (0, 255)]
        corners = [self(image)[:, :1, :1] for image in plain_images]
        return torch.from_numpy(np.stack(corners))


def _as_pillow(pixels: np.ndarray) -> Image.Image:
    """Return a grey or RGB image for pixels (channels, height, width), which are uint8 or lie in [0, 1]."""
    if pixels.dtype != np.uint8:
        pixels = np.rint(255 * pixels.clip(0, 1)).astype(np.uint8)
    planes = [Image.fromarray(np.ascontiguousarray(plane)) for plane in pixels]
    if len(planes) == 1:
        return planes[0]
    return Image.merge("RGB", planes)


class ImageModel(nn.Module):
    """A network with its preprocessing and pooling. It maps a batch in its `form` to a float32 row for each image.

    Attributes:
        name: What a study's record calls it.
        preprocessing: The network's own, if it has any.
        pooled: Gets the features from the network and a batch, where calling the network would give something else.
        size: The side to which images are stretched if they need no `preprocessing`, or have had theirs.
        uses_bfloat16: Whether the network runs under autocast. Its weights stay as they are.
    """

    def __init__(
        self,
        network: nn.Module,
        name: str,
        preprocessing: Preprocessing | None = None,
        pooled: Callable[[Any, torch.Tensor], object] | None = None,
        size: int | None = None,
    ) -> None:
        super().__init__()
        self.network = network
        self.name = name
        self.preprocessing = preprocessing
        self.pooled = pooled
        self.size = size
        self.channels = first_channels(network) or 3
        self.uses_bfloat16 = False

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        """Return the features (n, outputs) of images (n, channels, height, width)."""
        dtypes = (weights.dtype for weights in self.network.parameters() if weights.is_floating_point())
        network_dtype = next(dtypes, images.dtype)
        images = images.to(network_dtype)
        autocast = bfloat16_autocast(images.device) if self.uses_bfloat16 else nullcontext()
        with autocast:
            if self.pooled:
                output = self.pooled(self.network, images)
            else:
                output = self.network(images)
        return _output_rows(output, len(images))

    def describe(self, images: Images) -> str:
        """Return the model's name with the size at which it sees these images, for a study's record."""
        _, height, width = input_shape(self.form(images))
        description = f"{self.name} at {height} x {width} pixels"
        if self.uses_bfloat16:
            description += " in bfloat16"
        return description

    def form(self, images: Images, in_colour: bool = False) -> Form:
        """Return the `Form` in which the model takes these images: their channels, size, levels and preprocessing.

        With `in_colour`, grey images get three channels even for a model of the caller's own that takes three.
        """
        if isinstance(self.network, KnowsItsImages):
            channels, height, width = self.network.image_shape
            return Form(channels, height, width, self.network.levels or images.levels)
        form = images.natural(LONGEST_SIDE)
        preprocessing = self.preprocessing
        may_add_colour = in_colour or preprocessing is not None
        lacks_colour = form.channels == 1 and first_channels(self.network) == 3
        if may_add_colour and lacks_colour:
            form = replace(form, channels=3)

        # A library's pipeline normalises the images, so it is left out if the caller has done that.
        if preprocessing and preprocessing.takes_pillow and not _are_prepared(images):
            form = replace(form, channels=self.channels)
            return _with_preprocessing(form, preprocessing)

        if images.is_normalised:
            # The caller has prepared them for this model, so their values are not rescaled.
            form = replace(form, levels=None)
        # The caller's own steps before the network always run.
        if preprocessing and not preprocessing.takes_pillow:
            return _with_preprocessing(form, preprocessing)

        # With no preprocessing to run, the images are only stretched.
        if self.size:
            return replace(form, height=self.size, width=self.size)
        return form


def _with_preprocessing(form: Form, preprocessing: Preprocessing) -> Form:
    """Return a form in which `preprocessing` takes the place of stretching.

    Its height and width are the resolution that the preprocessing needs, and not the size of the network's input.
    """
    blank = np.zeros((form.channels, form.height, form.width), np.uint8)
    shape = preprocessing(blank).shape
    prepare = replace(preprocessing, shape=shape)
    side_before_crop = round(min(shape[1:]) / _CROP_SHARE)
    return replace(form, height=side_before_crop, width=side_before_crop, prepare=prepare)


def input_shape(form: Form) -> tuple[int, ...]:
    """Return the (channels, height, width) of an image in this form."""
    if isinstance(form.prepare, Preprocessing):
        return form.prepare.shape
    return form.channels, form.height, form.width


def _are_prepared(images: Images) -> bool:
    """Return whether the caller has normalised the images for a network."""
    is_within_reach = images.levels is None or np.abs(images.levels).max() < _NORMALISED_REACH
    return images.is_normalised and is_within_reach


def first_channels(model: nn.Module) -> int | None:
    """Return the channels that the model's first convolution takes, or None if it has none."""
    return next((module.in_channels for module in model.modules() if isinstance(module, nn.Conv2d)), None)


def unit_pixels(images: torch.Tensor) -> torch.Tensor:
    """Return the images as float32, with uint8 scaled to [0, 1]."""
    if images.dtype == torch.uint8:
        return images.float() / 255
    return images.float()


def _output_rows(output: object, count: int) -> torch.Tensor:
    """Return a model's output for `count` images as float32 rows (count, outputs)."""
    if not isinstance(output, torch.Tensor):
        raise ValueError(f"The model must return a tensor; it returns a {type(output).__name__}. Wrap it to pick one.")
    # A model that ends in `squeeze` loses the batch axis of a single image.
    if count > 1 and output.shape[:1] != (count,):
        raise ValueError(f"The model must return a row for each image; for {count} it gave {tuple(output.shape)}.")
    return output.reshape(count, -1).float()

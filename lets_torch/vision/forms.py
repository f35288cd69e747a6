"""The size, channels and range in which a model gets its images."""

from dataclasses import replace

from torch import nn

from ..inputs.images.collection import Form, Images
from .backbone import first_channels

_LONGEST_SIDE = 256


def form_for(model: nn.Module, images: Images) -> Form:
    shape = getattr(model, "image_shape", None)
    if shape is not None:
        # An autoencoder keeps the range that it was trained on, so that an image's code does not depend on its company.
        channels, height, width = shape
        return Form(channels, height, width, getattr(model, "levels", None) or images.levels)
    form = images.natural(_LONGEST_SIDE)
    if images.is_normalised:
        # The caller has prepared them for this model.
        form = replace(form, levels=None)
    return form


def in_colour_if_needed(form: Form, model: nn.Module) -> Form:
    """Grey images suit a model for colour."""
    if form.channels == 1 and first_channels(model) == 3:
        return replace(form, channels=3)
    return form

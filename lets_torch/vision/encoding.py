"""From folders, data sets and loaders to `Features`, with ids, groups, thumbnails and notes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import nn

from ..devices import Device, resolve_device
from ..io.images.collection import Images, Thumbnails
from ..io.images.files import Folder
from ..preprocessing.features import Features
from ..preprocessing.views import origin_notes, origin_of, views_of, with_views
from .execution import Execution
from .image_features import OWN_ORIGIN, joined_views
from .image_model import ImageModel
from .pretrained import Model, optional_model


def encode_images(
    sources: Sequence[Any], *, seed: int, device: Device, model: Model | None = None, size: int | None = None
) -> Features:
    """With several sources each is a group. They are encoded as one, so the features are blind to the group."""
    loaded = optional_model(model, size)
    return view_features(Images(sources), loaded, seed, Execution(resolve_device(device)))


def view_features(images: Images, model: ImageModel | None, seed: int, execution: Execution) -> Features:
    """As `image_features`."""
    thumbnails = execution.thumbnails = _thumbnails_for(images)
    values = joined_views(images, model, seed, execution)
    return _described(images, values, origin_of(values) or OWN_ORIGIN, thumbnails)


def fit_autoencoder(
    images: Images,
    *,
    epochs: int | None = None,
    size: int | None = None,
    announce: Callable[[str], None] | None = None,
    **options: Any,
) -> nn.Module:
    from .embedding import ImageDataModule, enough_epochs, train_autoencoder, training_form

    form = training_form(images)
    if size is not None:
        form = replace(form, height=size, width=size)
    data = ImageDataModule(images, form=form)
    if epochs is None:
        epochs = enough_epochs(len(data.train_dataloader()))
    if announce:
        announce(f"Training the autoencoder for {epochs} epochs, at {form.height} x {form.width} pixels.")
    return train_autoencoder(data, epochs=epochs, progress=announce is not None, **options)


def model_features(images: Images, model: ImageModel, execution: Execution) -> Features:
    """The model's own codes, and nothing else."""
    thumbnails = execution.thumbnails = _thumbnails_for(images)
    codes = execution.encode(images, (model.form(images),), model)
    return _described(images, codes, model.describe(images), thumbnails)


def _thumbnails_for(images: Images) -> Thumbnails | None:
    """Only a study shows them, and it has one source."""
    return Thumbnails(len(images)) if len(images.sources) == 1 else None


def _described(images: Images, values: np.ndarray, origin: str, thumbnails: Thumbnails | None) -> Features:
    notes = [*images.notes, *origin_notes(with_views(values, (), origin))]
    features = Features(np.asarray(values), images.ids(), notes=notes, views=views_of(values), made_by=origin)
    if thumbnails:
        features.thumbnails = thumbnails.pixels
    first, *others = images.sources
    if others:
        features.groups = np.repeat(range(len(images.sources)), [len(source) for source in images.sources])
    elif isinstance(first, Folder):
        features.folder = first.path.resolve()
    return features

"""Features for any images, with no download and no labels."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from ..devices import CPU, Device, resolve_device, without_autocast
from ..io.images.collection import open_images
from ..options import Progress, check_count
from ..preprocessing.views import with_views
from ..seeds import resolve_seed, stream
from .execution import Execution
from .image_model import LONGEST_SIDE, ImageModel
from .measures import measure, measure_count
from .pretrained import Model, image_model
from .views import Views

OWN_ORIGIN = "their content, layout, texture, colour, sharpness and noise"
"""The views that need no model, in the words that follow "The features came from" in a study's record."""
# A judgement: a larger sample gives steadier views, and their neighbours cost time in proportion.
_SAMPLE_IMAGES = 2000


def image_features(
    images: Any,
    model: Model | None = None,
    batch_size: int | None = None,
    seed: int | None = 0,
    device: Device = None,
    *,
    size: int | None = None,
    precision: str | None = None,
    volumes: bool = False,
    progress: Progress | None = None,
) -> np.ndarray:
    """Describe each image by its content, layout, texture, colour, sharpness and noise.

    Each of these aspects is a group of columns, called a view. The views are fitted to at most 2,000 of the images, and
    never see a label. Features from different calls cannot be compared, so pass all groups in one call.

    Parameters
    ----------
    images : array, tensor, folder, Dataset or DataLoader
        The images are read in batches, and may differ in size. The rows of the result follow the data set's own order,
        even if a loader shuffles or drops items. A folder's images are in the order of their sorted paths.
    model : str, path or torch.nn.Module, optional
        A pretrained model as in `embed`, such as "facebook/dinov2-small", whose features describe the content.
        Without one, nothing is downloaded.
    batch_size : int, optional
        The number of images to work on at a time. By default it is as many as suit the device.
    seed : int or None
        Decides which images the views are fitted to, and the patches that are learnt from them.
    device : str or torch.device, optional
        Where to compute. By default that is the device of `images` if it is a tensor, or else CUDA if there is one.
    size : int, optional
        The images are resized to this many pixels a side. By default it is the size that the model was trained on.
    precision : {"fp32", "bf16"}, optional
        As in `embed`. The other views are always computed in float32.
    volumes : bool
        Take each file, DICOM series or item as a volume, and give a row for each slice. The array's `bags` then holds
        the position of each row's volume, and a test takes those as the subjects.
    progress : callable, optional
        Called with the number of images done so far, and the total.

    Returns
    -------
    numpy.ndarray
        A float32 row for each image. The columns have about mean 0 and variance 1. The array knows which
        columns form a view, and the designs find a difference in one view sooner for that.

    Examples
    --------
    >>> import numpy as np, lets_torch as lets
    >>> images = np.random.default_rng(0).random((40, 16, 16, 3))
    >>> images[20:] = (images[20:] + np.roll(images[20:], 1, axis=2)) / 2  # smeared
    >>> features = lets.image_features(images)
    >>> lets.two_sample_test(features[:20], features[20:], test="energy").reject
    True
    """
    if batch_size is not None:
        check_count("batch_size", batch_size)
    seed = resolve_seed(seed)
    target = resolve_device(device, images)
    # The model comes first, since a wrong name should not wait for the images to be checked.
    loaded = None
    if model is not None:
        loaded = image_model(model, size, precision=precision)
    elif size is not None:
        raise ValueError("size sets the size of the images for a model. Give a model, or leave size out.")
    elif precision is not None:
        raise ValueError("precision applies only to a model. Give a model, or leave precision out.")
    opened = open_images(images, volumes)
    execution = Execution(opened, target, batch_size, progress)
    features, _ = joined_views(execution, loaded, seed)
    return features


@torch.no_grad()
def joined_views(
    execution: Execution, model: ImageModel | None, seed: int, keeps_outputs: bool = False
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the features (images, columns), and the model's own outputs (images, outputs) or None.

    A view is a block of columns that describes one aspect of an image, such as its colour. The array of features knows
    the width of each. The outputs are None unless `keeps_outputs` is set.

    There are two passes. The first reads a sample and fits the views to it. The second streams the other images
    through the fitted views.
    """
    images = execution.images
    rng = stream(seed, "image features")
    sample_size = min(len(images), _SAMPLE_IMAGES)
    sample = np.sort(rng.choice(len(images), sample_size, replace=False))
    others = np.delete(np.arange(len(images)), sample)
    # Each image is decoded once, and preprocessed in one way for the measures and in another for the model.
    forms = [images.natural(LONGEST_SIDE)]
    if model:
        forms.append(model.form(images, in_colour=True))

    with without_autocast(execution.device), without_autocast(CPU):
        measures_and_outputs = torch.from_numpy(execution.encode(_Describer(model), forms, sample))
        first_output = measure_count(images.channels)
        measures = measures_and_outputs[:, :first_output]
        outputs = measures_and_outputs[:, first_output:]
        fit_views = partial(Views, measures, outputs if model else None, images.channels, rng)
        if execution.saved:
            # A resumed run must go on with the views that it began with.
            views = execution.saved.views(fit_views)
        else:
            views = fit_views()

        # A row of the table holds an image's features, and then any outputs that are kept.
        sample_rows = views.sample_features
        if keeps_outputs:
            sample_rows = torch.cat([sample_rows, outputs], 1)
        table = np.empty((len(images), sample_rows.shape[1]), np.float32)
        table[sample] = sample_rows.numpy()
        execution.encode(_Describer(model, views, keeps_outputs), forms, others, into=table)

    origin = None
    if model:
        own_views = OWN_ORIGIN
        if not views.has_content:
            own_views = own_views.replace("content, ", "")
        origin = f"{own_views}, and from {model.describe(images)}"
    width = sum(views.widths)
    values = np.ascontiguousarray(table[:, :width])
    features = with_views(values, views.widths, origin, bags=images.bags())
    if keeps_outputs:
        return features, table[:, width:]
    return features, None


class _Describer(nn.Module):
    """The encoder of both passes. It gives an image's measures or, once the `views` are fitted, its features."""

    def __init__(self, model: ImageModel | None, views: Views | None = None, keeps_outputs: bool = True) -> None:
        super().__init__()
        self.model = model
        self.views = views
        self.keeps_outputs = keeps_outputs

    def forward(self, pixels: torch.Tensor, model_input: torch.Tensor | None = None) -> torch.Tensor:
        """Return a row (n, columns) for each image, which ends in the model's outputs if those are kept.

        `pixels` and `model_input` are the same images (n, channels, height, width), each preprocessed for its use.
        """
        measures = measure(pixels)
        outputs = None
        if self.model:
            outputs = self.model(model_input)
            if not outputs.isfinite().all():
                raise ValueError("The model gave NaN or an infinite value. In half precision, try bfloat16 or float32.")
        rows = measures
        if self.views:
            rows = self.views(measures, outputs)
        if outputs is None or not self.keeps_outputs:
            return rows
        return torch.cat([rows, outputs], 1)

"""The views of an image and the columns that each gets. All are fitted to a sample, without labels.

A view is a block of feature columns that describes one aspect of an image, such as its layout or its colour.

The designs give every column the same variance. So a view weighs as much as it has columns, and its strong directions
stay strong only if they are spread over all of those. Fitting is on the CPU, where there is always float64.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from ..preprocessing.pca import Projection, leading_eigenpairs, principal_components
from .measures import unpacked

# With the measures of a colour image these stay within 256 columns, the most that the label model keeps apart.
_CONTENT_COLUMNS = 80
_LAYOUT_COLUMNS = 20
_TEXTURE_COLUMNS = 10
_MODEL_COLUMNS = 32
# A model gets a view for each of these numbers of steps of `Neighbourhood`.
_MODEL_HOPS = (2, 4, 6, 8, 10)
# A judgement: so few outputs are likely scores that the caller chose, and more a description of the content.
_FEW_OUTPUTS = 48
# The dimensions in which an image's neighbours are sought.
_COMPONENTS = 64
_NEGLIGIBLE = 1e-10


class View(NamedTuple):
    """A fitted map, and the columns (images, width) that it gives the sample."""

    steps: nn.Module
    sample_columns: torch.Tensor


class Views(nn.Module):
    """From `measure`'s rows and a model's outputs to the features. Making one fits it to the sample that is given.

    Attributes:
        has_content: Whether there is a content view. A model with many outputs takes its place.
        widths: The number of columns of each view.
        sample_features: The features (images, columns) of the sample.
    """

    def __init__(
        self, measures: torch.Tensor, outputs: torch.Tensor | None, channels: int, rng: np.random.Generator
    ) -> None:
        super().__init__()
        self.channels = channels
        self.has_content = outputs is None or outputs.shape[1] <= _FEW_OUTPUTS
        sample = unpacked(measures, channels)
        whiten_texture = partial(spread_evenly, columns=_TEXTURE_COLUMNS, whitening=1.0)

        # Each view comes with the name of its input.
        fitted = []
        if self.has_content:
            fitted.append(("small", _content(sample["small"], rng)))
        fitted.append(("small", _layout(sample["small"])))
        fitted.append(("texture", _fit_steps(sample["texture"], whiten_texture)))
        fitted.append(("colour", _fit_steps(sample["colour"])))
        fitted.append(("quality", _fit_steps(sample["quality"])))
        if outputs is not None:
            fitted += [("model", view) for view in model_views(outputs)]

        self.inputs = [name for name, _ in fitted]
        views = [view for _, view in fitted]
        self.maps = nn.ModuleList(view.steps for view in views)
        self.widths = tuple(view.sample_columns.shape[1] for view in views)
        self.sample_features = torch.cat([view.sample_columns for view in views], 1)

    def forward(self, measures: torch.Tensor, outputs: torch.Tensor | None) -> torch.Tensor:
        """Return the features (n, columns) of images with these measures and model outputs."""
        given = {**unpacked(measures, self.channels), "model": outputs}
        columns = [steps(given[name]) for name, steps in zip(self.inputs, self.maps, strict=True)]
        return torch.cat(columns, 1)


def _fit_steps(sample: torch.Tensor, *fitters: Callable[[torch.Tensor], nn.Module]) -> View:
    """Return a view whose steps are each fitted to what the one before gives, as in a scikit-learn pipeline.

    A fitter takes the sample (n, ...) and returns a fitted module. A last step is added that standardises the columns.
    """
    steps = nn.Sequential()
    for fit in (*fitters, Standardised):
        step = fit(sample)
        steps.append(step)
        sample = step(sample)
    return View(steps, sample)


def _content(small: torch.Tensor, rng: np.random.Generator) -> View:
    """Return the view of what the `small` images (n, channels, 32, 32) show."""
    responses = PatchResponses(small, rng)
    augmented = [responses(_augmented(part, rng)) for part in small.split(_AUGMENTED_AT_ONCE)]
    view = _fit_steps(
        responses(small),
        partial(_invariant_components, augmented=torch.cat(augmented), count=_COMPONENTS),
        partial(Neighbourhood, hops=4),
        partial(spread_evenly, columns=_CONTENT_COLUMNS),
    )
    return View(nn.Sequential(responses, view.steps), view.sample_columns)


def _layout(small: torch.Tensor) -> View:
    """Return the view of where the `small` images (n, channels, 32, 32) are light and dark."""
    return _fit_steps(
        small,
        lambda _: _Outline(),
        partial(principal_components, count=_COMPONENTS // 2),
        partial(Neighbourhood, hops=1),
        partial(spread_evenly, columns=_LAYOUT_COLUMNS, whitening=0.5),
    )


class _Outline(nn.Module):
    """The pixels at half the size, freed of the image's brightness and contrast."""

    def forward(self, small: torch.Tensor) -> torch.Tensor:
        coarse = functional.avg_pool2d(small, 2).flatten(1)
        # The addend keeps a nearly flat image from becoming amplified noise.
        return (coarse - coarse.mean(1, keepdim=True)) / (coarse.std(1, keepdim=True) + 0.02)


def model_views(outputs: torch.Tensor) -> list[View]:
    """Return the views of a model's outputs (n, outputs) for the sample. A few outputs are only standardised.

    Many outputs are reduced by PCA and smoothed over the nearest-neighbour graph, with a view for each number of hops.
    Few hops bring out narrow kinds of image, and many hops broad ones. The label model weighs all views alike at
    first, so having several also lets the model outweigh the measures.
    """
    if outputs.shape[1] <= _FEW_OUTPUTS:
        return [_fit_steps(outputs)]
    components = principal_components(outputs, _COMPONENTS)
    spread = partial(spread_evenly, columns=_MODEL_COLUMNS)
    views = []
    for hops in _MODEL_HOPS:
        smooth = partial(Neighbourhood, hops=hops)
        # All the views share one PCA, which is fitted already.
        views.append(_fit_steps(outputs, lambda _: components, smooth, spread))
    return views


# The content: where an image resembles each of a set of patches

_PATCHES = 128
_PATCH_SIDE = 5
_GRID_CELLS = 3
# Judgements: more examples and rounds give steadier patches, and take longer.
_MOST_EXAMPLES = 30_000
_EXAMPLES_AN_IMAGE = 100
_K_MEANS_ROUNDS = 8
_AUGMENTED_AT_ONCE = 128
# The responses of so few images fit in the CPU's cache.
_CPU_BATCH = 8


class PatchResponses(nn.Module):
    """How strongly each patch stands out from the others, in each cell of a 3 x 3 grid.

    The patches are k-means centres of whitened patches, as in the single-layer networks of Coates, Lee and Ng.
    """

    def __init__(self, sample: torch.Tensor, rng: np.random.Generator) -> None:
        super().__init__()
        patches = _learn_patches(_random_patches(sample, rng))
        self.patches = nn.Buffer(patches.reshape(len(patches), -1, _PATCH_SIDE, _PATCH_SIDE))

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        """Return the responses (n, patches x cells) of square images (n, channels, side, side)."""
        parts = images.split(_CPU_BATCH) if images.device.type == "cpu" else [images]
        return torch.cat([self._responses(part) for part in parts])

    def _responses(self, images: torch.Tensor) -> torch.Tensor:
        strengths = functional.conv2d(images.contiguous(memory_format=torch.channels_last), self.patches).abs_()
        usual = (strengths.square().mean(1, keepdim=True) + 0.05**2).sqrt()
        excess = strengths.div_(usual).sub_(1).relu_()
        side = excess.shape[2]
        stride = side // _GRID_CELLS
        cell_side = side - (_GRID_CELLS - 1) * stride
        return functional.avg_pool2d(excess, cell_side, stride).flatten(1).sqrt()


def _random_patches(sample: torch.Tensor, rng: np.random.Generator) -> torch.Tensor:
    """Return patches (count, values) from random places of the images, freed of their brightness and contrast."""
    windows = sample.unfold(2, _PATCH_SIDE, 1).unfold(3, _PATCH_SIDE, 1).movedim(1, 3)
    count = min(_MOST_EXAMPLES, _PATCHES + _EXAMPLES_AN_IMAGE * len(sample))
    images, rows, columns = torch.from_numpy(rng.integers(windows.shape[:3], size=(count, 3))).T
    patches = windows[images, rows, columns].flatten(1)
    patches = patches - patches.mean(1, keepdim=True)
    return patches / (patches.var(1, keepdim=True) + 10 / 255**2).sqrt()


def _learn_patches(examples: torch.Tensor) -> torch.Tensor:
    """Return the filters (patches, values) that spherical k-means finds among the ZCA-whitened examples."""
    values, vectors = leading_eigenpairs(examples.T @ examples / len(examples), examples.shape[1])
    whitener = (vectors * (values + 0.1).rsqrt() @ vectors.T).float()
    whitened = examples @ whitener
    # Flat patches, of which a drawing has many, would make empty centres.
    textured = whitened[whitened.norm(dim=1) > 0.1]
    centres = functional.normalize(torch.cat([textured, whitened])[:_PATCHES])
    for _ in range(_K_MEANS_ROUNDS):
        similarities = textured @ centres.T
        nearest = similarities.abs().argmax(1)
        weighted = textured * similarities.gather(1, nearest[:, None])
        centres = functional.normalize(centres.index_add(0, nearest, weighted))
    patches = centres @ whitener
    return patches - patches.mean(1, keepdim=True)


def _augmented(images: torch.Tensor, rng: np.random.Generator) -> torch.Tensor:
    """Return the images (n, channels, height, width) cropped at random, perhaps mirrored, and in other light."""
    count, channels = images.shape[:2]
    zoom = rng.uniform(0.7, 1, count)
    warps = np.zeros((count, 2, 3), np.float32)
    warps[:, 0, 0] = zoom * rng.choice([-1, 1], count)
    warps[:, 1, 1] = zoom
    warps[:, :, 2] = (1 - zoom[:, None]) * rng.uniform(-1, 1, (count, 2))
    grid = functional.affine_grid(torch.from_numpy(warps), list(images.shape), align_corners=False)
    moved = functional.grid_sample(images, grid, mode="bicubic", padding_mode="border", align_corners=False)

    saturation = torch.from_numpy(rng.uniform(0, 2, (count, 1, 1, 1))).float()
    log_brightness = rng.normal(0, 0.4, (count, 1, 1, 1))
    log_tint = rng.normal(0, 0.15, (count, channels, 1, 1))
    gains = torch.from_numpy(np.exp(log_brightness + log_tint)).float()
    return torch.lerp(moved.mean(1, keepdim=True), moved, saturation) * gains


# Steps from many numbers an image to a few columns

# Judgements: how much of a row outlasts the averaging, and from how many standard deviations a tail is drawn in.
_OWN_SHARE = 0.15
_LINEAR_DEVIATIONS = 4.0


def _invariant_components(sample: torch.Tensor, augmented: torch.Tensor, count: int) -> Projection:
    """Return the `count` directions that vary most between images, for how much augmenting an image moves it.

    This is Fisher's discriminant analysis, with each row of `sample` (n, d) and its `augmented` copy as a class.
    """
    leading = principal_components(sample, 4 * count)
    rows = leading(sample).double()
    changes = (leading(sample) - leading(augmented)).double()
    changes = changes - changes.mean(0)
    within = changes.T @ changes / len(rows)
    ridge = (sample - augmented).var(0, correction=0).mean() + _NEGLIGIBLE
    whitener = torch.linalg.inv(torch.linalg.cholesky(within + ridge * torch.eye(len(within)))).T
    whitened = rows @ whitener
    _, vectors = leading_eigenpairs(whitened.T @ whitened, count)
    return Projection(leading.centre, leading.basis.double() @ whitener @ vectors)


class Neighbourhood(nn.Module):
    """Moves each row towards the mean of its neighbours in the sample, and of theirs, for `hops` steps.

    What a kind of image has in common survives, and the accidents of one image cancel. So the kinds become the
    strongest directions, which a few labels can find.
    """

    def __init__(self, sample: torch.Tensor, hops: int) -> None:
        super().__init__()
        # The number of neighbours is 2% of the sample, and at least four if it has so many.
        self.count = min(len(sample), max(4, len(sample) // 50))
        # Half whitened, so that similarity does not rest on the first direction alone.
        self.scales = nn.Buffer(sample.std(0, correction=0).clamp_min(_NEGLIGIBLE) ** -0.5)
        self.anchors = nn.Buffer(functional.normalize(sample * self.scales))
        # The sample is smoothed here for all hops but the last, which `forward` takes.
        self.means: torch.Tensor = nn.Buffer(sample)
        for _ in range(hops - 1):
            self.means = self._mean_of_neighbours(sample)

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        """Return the rows (n, d), each mixed with the mean of its neighbours."""
        return torch.lerp(self._mean_of_neighbours(rows), rows, _OWN_SHARE)

    def _mean_of_neighbours(self, rows: torch.Tensor) -> torch.Tensor:
        """Return for each row (n, d) a weighted mean (n, d) of `means`, over its nearest anchors by cosine."""
        cosines = functional.normalize(rows * self.scales) @ self.anchors.T
        similarities, neighbours = cosines.topk(self.count)
        # The last neighbour has next to no weight, so it hardly matters which of two close rivals it is.
        weights = similarities - similarities[:, -1:] + 1e-4
        weighted_sums = (weights[:, :, None] * self.means[neighbours]).sum(1)
        return weighted_sums / weights.sum(1, keepdim=True)


def spread_evenly(sample: torch.Tensor, columns: int, whitening: float = 0.0) -> Projection:
    """Return the principal components, rotated by the Hartley transform so that each column holds some of each."""
    components = principal_components(sample, columns, whitening)
    places = torch.arange(columns)
    angles = 2 * math.pi * torch.outer(places, places) / columns
    rotation = (angles.cos() + angles.sin()) / math.sqrt(columns)
    return Projection(components.centre, components.basis @ rotation)


class Standardised(nn.Module):
    """Mean 0 and variance 1, with far tails drawn in. A column that varies by no more than rounding becomes 0."""

    def __init__(self, sample: torch.Tensor) -> None:
        super().__init__()
        deviation = sample.std(0, correction=0)
        varies = deviation > 1e-5 * sample.abs().amax(0) + _NEGLIGIBLE
        self.centre = nn.Buffer(sample.mean(0))
        self.scales = nn.Buffer(torch.where(varies, 1 / deviation, 0))

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        """Return the z-scores (n, d) of the rows. Beyond `_LINEAR_DEVIATIONS`, they grow only logarithmically."""
        scores = (rows - self.centre) * self.scales
        inner = scores.clamp(-_LINEAR_DEVIATIONS, _LINEAR_DEVIATIONS)
        return inner + (scores - inner).asinh()


VIEW_CLASSES: list[Any] = [
    Views,
    PatchResponses,
    Projection,
    Neighbourhood,
    Standardised,
    _Outline,
    nn.Sequential,
    nn.ModuleList,
]
"""All that saved `Views` may hold."""

"""Arrays, tensors and frames of plain numbers, stacked. One that is whole is never copied."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from ..arrays import Rows, check_filled, check_finite, is_finite, to_tensor
from ..io.images.levels import dark_and_bright, describe, divisors, reach_of, sampled
from ..io.images.pixels import plain_pixels, white_of
from ..io.read_options import ReadOptions
from ..io.tables.stack import locate
from .features import Features
from .missing_values import Draft

# Flat rows as long as this may be images.
_FEWEST_PIXELS = 64


def _where(titles: Sequence[str], sizes: Sequence[int], row: int) -> str:
    part, position = locate(sizes, row)
    return f"{titles[part]}, row {position}"


def array_draft(parts: Sequence[Features], titles: Sequence[str], options: ReadOptions) -> Draft:
    """With several parts, each is a group. `titles` name them in messages."""
    arrays = [part.values for part in parts]
    for array, title in zip(arrays, titles, strict=True):
        check_filled(array, title)
        if array.ndim > 2:
            check_finite(array.reshape(len(array), -1), title)
    sizes = list(map(len, arrays))
    features = replace(parts[0], notes=list(dict.fromkeys(note for part in parts for note in part.notes)))
    if len(parts) > 1:
        _check_scales(arrays, titles)
        groups = np.repeat(np.arange(len(parts)), sizes)
        features = replace(features, values=_joined(_alike(arrays, titles)), groups=groups, ids=None, thumbnails=None)
    draft = Draft(features, partial(_where, titles, sizes))
    values = features.values
    if values.ndim > 2 and options.missing_code:
        raise ValueError(f"{titles[0]} has {values.ndim} axes; a code for missing values applies to rows and columns.")
    draft.is_finite = values.ndim > 2 or (is_finite(values) and not options.missing_code)
    if not draft.is_finite:
        features.values = with_gaps(values, options.missing_code)
    return draft


def _check_scales(arrays: Sequence[Rows], titles: Sequence[str]) -> None:
    """Arrays are taken as they are, so images of two depths would differ by their scale alone."""
    is_flat = all(array.ndim <= 2 for array in arrays)
    if is_flat and (255 not in map(white_of, arrays) or arrays[0][0].reshape(-1).shape[0] < _FEWEST_PIXELS):
        return
    depths = [white_of(array) or (1 if array.min() >= 0 and array.max() <= 1 else None) for array in arrays]
    if len(set(depths)) < 2 or (is_flat and set(depths) != {1, 255}):
        return
    samples = (plain_pixels(array[sampled(len(array))]) for array in arrays)
    reaches = [reach_of([dark_and_bright(image.reshape(1, 1, -1)) for image in sample]) for sample in samples]
    found = divisors(dict(zip(depths, reaches, strict=True)), dict(zip(depths, titles, strict=True)))
    if found and len(set(found.values())) > 1:
        pairs = list(zip(titles, depths, strict=True))
        kinds = " and ".join(f"{title} holds {describe(depth)}" for title, depth in pairs)
        steps = " and ".join(f"{title} by {found[depth]:,}" for title, depth in pairs if found[depth] > 1)
        raise ValueError(f"{kinds}, so their scale alone would set them apart. Divide {steps}.")


def with_gaps(values: Rows, codes: Sequence[str]) -> np.ndarray:
    """A float matrix of our own, with NaN for each code."""
    if isinstance(values, torch.Tensor):
        values = to_tensor(values, torch.device("cpu")).numpy()
    matrix = np.array(values, np.float32 if values.dtype == np.float32 else np.float64).reshape(len(values), -1)
    for code in codes:
        with suppress(ValueError):
            matrix[matrix == float(code)] = np.nan
    return matrix


def _alike(arrays: Sequence[Rows], titles: Sequence[str]) -> list[Rows]:
    """In the shape of the first. Flat rows fit images of as many values, but images must agree on their axes."""
    first = arrays[0]
    for array, title in zip(arrays[1:], titles[1:], strict=True):
        widths = [int(np.prod(each.shape[1:])) for each in (first, array)]
        axes = [[length for length in each.shape[1:] if length > 1] for each in (first, array)]
        if widths[0] != widths[1] and max(first.ndim, array.ndim) <= 2:
            raise ValueError(
                f"{titles[0]} has {widths[0]} columns and {title} has {widths[1]}; they must have the same."
            )
        if widths[0] != widths[1] or (min(map(len, axes)) > 1 and axes[0] != axes[1]):
            raise ValueError(
                f"{titles[0]} and {title} have the shapes {tuple(first.shape)} and {tuple(array.shape)}; "
                "their rows must have one shape, with the channels on the same axis."
            )
    return [array.reshape(len(array), *first.shape[1:]) for array in arrays]


def _joined(arrays: list[Rows]) -> Rows:
    tensors = [array for array in arrays if isinstance(array, torch.Tensor)]
    if not tensors:
        return np.concatenate(arrays)
    if len(tensors) == len(arrays) and len({(tensor.dtype, tensor.device) for tensor in tensors}) == 1:
        return torch.cat(tensors)
    # Apple's GPUs have no float64.
    device = torch.device("cpu") if tensors[0].device.type == "mps" else tensors[0].device
    return torch.cat([to_tensor(array, device) for array in arrays])

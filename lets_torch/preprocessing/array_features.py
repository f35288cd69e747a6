"""Arrays, tensors and frames of plain numbers as features. A single one without gaps is never copied."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..advice import setting
from ..arrays import Rows, as_frame, check_filled, check_finite, chunks, column_names, is_finite, numeric, to_tensor
from ..devices import CPU, float64_device
from ..io.images.levels import dark_and_bright, describe, divisors, reach_of, sampled
from ..io.images.pixels import plain_pixels, white_of
from ..io.numpy_files import ARRAY_SUFFIXES, read_array
from ..io.precision import Precision, at_precision, common_precision, precision_note
from ..io.read_options import ReadOptions
from ..io.tables.stack import locate
from ..options import listing
from .features import Features, picked
from .metadata import MetadataColumn
from .missing_values import Draft
from .views import bags_in, origin_notes, origin_of, views_of, with_views

# Flat rows as long as an image of 8 by 8 pixels may be images.
_FEWEST_PIXELS = 64


def array_draft(sources: Sequence[Any], titles: Sequence[str], options: ReadOptions) -> Draft:
    """Return the arrays, or files of arrays, as one draft. With several, each is a group. `titles` name them."""
    parts = [_read_array(source, title, options) for source, title in zip(sources, titles, strict=True)]
    for part, title in zip(parts, titles, strict=True):
        check_filled(part.values, title)
        if part.values.ndim > 2:
            check_finite(part.values.reshape(len(part.values), -1), title)
    sizes = [len(part.values) for part in parts]

    def where(row: int) -> str:
        part, position = locate(sizes, row)
        return f"{titles[part]}, row {position}"

    features = parts[0]
    if len(parts) > 1:
        features = _as_groups(parts, titles)
        features.files = list(zip(titles, sizes, strict=True))
        round_columns(features, _columns_by_precision(sources, parts))
    values = features.values
    if values.ndim > 2 and options.missing_code:
        raise ValueError(f"{titles[0]} has {values.ndim} axes; a code for missing values applies to rows and columns.")
    is_complete = values.ndim > 2 or (is_finite(values) and not options.missing_code)
    draft = Draft(features, where, is_finite=is_complete)
    if features.phrases:
        # Hints go through the draft, which drops them with their rows.
        hints = zip(features.phrases, np.asarray(features.metadata.hint).T, strict=True)
        draft.metadata = [MetadataColumn("hint", phrase, scores) for phrase, scores in hints]
    if is_complete:
        return draft

    features.values = with_gaps(values, options.missing_code)
    if isinstance(sources[0], torch.Tensor):
        device = sources[0].device
        draft.finish = lambda settled: replace(settled, values=torch.from_numpy(settled.values).to(device))
    return draft


def with_gaps(values: Rows, codes: Sequence[str]) -> np.ndarray:
    """Return a copy of the values as a float matrix (n, d), with NaN for each of the `codes` that is a number."""
    if isinstance(values, torch.Tensor):
        values = to_tensor(values, CPU).numpy()
    dtype = np.float32 if values.dtype == np.float32 else np.float64
    matrix = np.array(values, dtype).reshape(len(values), -1)
    for code in codes:
        with suppress(ValueError):
            matrix[matrix == float(code)] = np.nan
    return matrix


def _read_array(source: Any, title: str, options: ReadOptions) -> Features:
    if not isinstance(source, Path):
        names = column_names(source)
        part = Features(source, names=names, origins=names)
    elif source.suffix.lower() in ARRAY_SUFFIXES:
        stored = read_array(source)
        part = Features(stored.values, stored.ids, thumbnails=stored.thumbnails)
        describes = "a row" if stored.texts else "an image"
        source = with_views(stored.values, stored.views, stored.origin, describes, stored.bags)
        part.texts = stored.texts or {}
        part.shown = part.texts
        if stored.phrases:
            part = part.with_phrases(list(stored.phrases), np.column_stack(list(stored.phrases.values())))
    else:
        raise ValueError("Give two tables or two arrays: an array has no column names to match.")
    values = numeric(part.values, title)
    if not options.transpose:
        part = replace(part, views=views_of(source), made_by=origin_of(source), bags=bags_in(source))
        return replace(part, values=values, notes=origin_notes(source))
    if values.ndim != 2 or part.ids or part.names:
        raise ValueError(f"{setting('transpose', True)} needs tables, or matrices without ids; {title} is neither.")
    return replace(part, values=values.T)


def _as_groups(parts: Sequence[Features], titles: Sequence[str]) -> Features:
    """Return the parts one above the other, each as a group."""
    arrays = [part.values for part in parts]
    _check_scales(arrays, titles)
    for array, title in zip(arrays[1:], titles[1:], strict=True):
        _check_shapes(arrays[0], titles[0], array, title)
    row_shape = arrays[0].shape[1:]
    values = _concatenated([array.reshape(len(array), *row_shape) for array in arrays])
    groups = np.repeat(np.arange(len(arrays)), [len(array) for array in arrays])
    notes = []
    for part in parts:
        notes += [note for note in part.notes if note not in notes]
    first = parts[0]
    joined = Features(values, names=first.names, origins=first.origins, views=first.views, made_by=first.made_by)
    return replace(joined, groups=groups, notes=notes, bags=_joined_bags(parts))


def _joined_bags(parts: Sequence[Features]) -> np.ndarray | None:
    """Return a code (n,) for each row's volume that no two parts share, or None if no part has volumes."""
    if all(part.bags is None for part in parts):
        return None
    codes = []
    for number, part in enumerate(parts):
        own = np.arange(len(part.values)) if part.bags is None else part.bags
        codes.append(len(parts) * own + number)
    return np.concatenate(codes)


def _columns_by_precision(sources: Sequence[Any], parts: Sequence[Features]) -> dict[Precision, list[int]]:
    """Return the columns that the sources store at different precisions, by the coarsest of those."""
    types = [_column_types(source, part) for source, part in zip(sources, parts, strict=True)]
    are_alike = len({str(dtype) for own_types in types for dtype in set(own_types)}) == 1
    if are_alike:
        return {}
    columns = defaultdict(list)
    for column, dtypes in enumerate(zip(*types, strict=True)):
        precision = common_precision(dtypes)
        if precision:
            columns[precision].append(column)
    return columns


def _column_types(source: Any, part: Features) -> list[object]:
    """Return the type in which each column was stored. The `part` that a frame became is float64 throughout."""
    frame = as_frame(source)
    if frame is None:
        return [part.values.dtype] * part.width
    return list(frame.dtypes if hasattr(frame, "dtypes") else frame.schema.types)


def round_columns(features: Features, columns_by_precision: Mapping[Precision, Sequence[int]]) -> None:
    """Give the features a float64 copy of their values with these columns at these precisions, if that changes any."""
    if not columns_by_precision:
        return
    given = features.values
    is_tensor = isinstance(given, torch.Tensor)
    matrix = np.array(to_tensor(given, CPU).numpy() if is_tensor else given, np.float64).reshape(len(given), -1)
    notes = []
    for precision, columns in columns_by_precision.items():
        is_changed = np.zeros(len(columns), bool)
        for rows in chunks(len(matrix), len(columns)):
            cells = matrix[rows, columns]
            rounded = at_precision(cells, precision)
            is_changed |= ((rounded != cells) & ~np.isnan(cells)).any(0)
            matrix[rows, columns] = rounded
        changed = np.compress(is_changed, columns).tolist()
        if changed and features.origins:
            notes.append(precision_note(listing(dict.fromkeys(picked(features.origins, changed))), precision))
        elif changed:
            notes.append(precision_note(f"columns {listing(changed)}", precision))
    if not notes:
        return
    features.notes += notes
    features.values = matrix.reshape(given.shape)
    if is_tensor:
        features.values = torch.from_numpy(features.values).to(float64_device(given.device))


def _check_scales(arrays: Sequence[Rows], titles: Sequence[str]) -> None:
    """Refuse images of two bit depths. Arrays are taken as they are, so they would differ by their scale alone."""
    are_flat = all(array.ndim <= 2 for array in arrays)
    if are_flat:
        has_bytes = any(white_of(array) == 255 for array in arrays)
        is_wide = prod(arrays[0].shape[1:]) >= _FEWEST_PIXELS
        if not (has_bytes and is_wide):
            return
    depths = [_depth(array) for array in arrays]
    if len(set(depths)) < 2 or (are_flat and set(depths) != {1, 255}):
        return
    reach_by_depth = {}
    for array, depth in zip(arrays, depths, strict=True):
        images = plain_pixels(array[sampled(len(array))])
        reach_by_depth[depth] = reach_of([dark_and_bright(image.reshape(1, 1, -1)) for image in images])
    divisor_of = divisors(reach_by_depth, dict(zip(depths, titles, strict=True)))
    if not divisor_of or len(set(divisor_of.values())) == 1:
        return
    pairs = list(zip(titles, depths, strict=True))
    contents = " and ".join(f"{title} holds {describe(depth)}" for title, depth in pairs)
    steps = " and ".join(f"{title} by {divisor_of[depth]:,}" for title, depth in pairs if divisor_of[depth] > 1)
    raise ValueError(f"{contents}, so their scale alone would set them apart. Divide {steps}.")


def _depth(array: Rows) -> int | None:
    """Return the value of white: that of the dtype, or 1 for values from 0 to 1. None if it is unknown."""
    white = white_of(array)
    if white:
        return white
    if array.min() >= 0 and array.max() <= 1:
        return 1
    return None


def _check_shapes(first: Rows, first_title: str, other: Rows, title: str) -> None:
    """Refuse rows of two shapes. Flat rows fit images of as many values, but images must agree on their axes."""
    first_width = prod(first.shape[1:])
    width = prod(other.shape[1:])
    are_flat = first.ndim <= 2 and other.ndim <= 2
    if are_flat and first_width != width:
        raise ValueError(f"{first_title} has {first_width} columns and {title} has {width}; they must have the same.")
    first_axes = [length for length in first.shape[1:] if length > 1]
    axes = [length for length in other.shape[1:] if length > 1]
    are_images = len(first_axes) > 1 and len(axes) > 1
    if first_width != width or (are_images and first_axes != axes):
        raise ValueError(
            f"{first_title} and {title} have the shapes {tuple(first.shape)} and {tuple(other.shape)}; "
            "their rows must have one shape, with the channels on the same axis."
        )


def _concatenated(arrays: list[Rows]) -> Rows:
    """Return the arrays as one, which is a tensor if any of them is."""
    tensors = [array for array in arrays if isinstance(array, torch.Tensor)]
    if not tensors:
        return np.concatenate(arrays)
    are_alike = len({(tensor.dtype, tensor.device) for tensor in tensors}) == 1
    if len(tensors) == len(arrays) and are_alike:
        return torch.cat(tensors)
    device = tensors[0].device
    if device.type == "mps":
        # Apple's GPUs have no float64.
        device = CPU
    return torch.cat([to_tensor(array, device) for array in arrays])

"""From the paths and options on a command line to features."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ..inputs.features import ARRAY_SUFFIXES, Features, read_array
from ..inputs.images.folders import read_image_folder, thumbnails
from ..inputs.options import ReadOptions
from ..inputs.tables.columns import named_columns, table_features
from ..inputs.tables.headers import name_key
from ..inputs.tables.sheets import read_sheet
from ..inputs.tables.worksheets import label_from_text
from ..options import listing
from .console import progress_bar, say

_FEWEST_STEPS = 600


def read_features(paths: Sequence[Path], reading: ReadOptions, group_column: str | None = None) -> Features:
    """Several files are stacked, and each is a group."""
    named = named_columns(reading, group_column)
    is_array = [path.suffix.lower() in ARRAY_SUFFIXES for path in paths]
    if any(is_array):
        if not all(is_array):
            raise ValueError("Give two tables or two arrays: an array has no column names to match.")
        if named:
            raise ValueError(f"{paths[0]} is an array and has no column {named[0]!r}.")
        if reading.missing_code or reading.missing != "error":
            raise ValueError(f"{paths[0]} is an array; the options for missing values apply to tables only.")
        return _stacked([read_array(path) for path in paths], paths)
    sheets = [read_sheet(path, reading, expect=named[:1]) for path in paths]
    known = {key for sheet in sheets for key in sheet.keys}
    reading = replace(reading, columns=_split(reading.columns, known), exclude=_split(reading.exclude, known))
    features = table_features(sheets, reading, group_column)
    say(*features.notes, f"{len(features.values):,} rows. Features: {listing(features.names or [], 40)}.")
    return features


def _split(arguments: Sequence[str], known: set[str]) -> list[str]:
    """At commas, unless the whole argument is a column's name."""
    parts = (part for text in arguments for part in ([text] if name_key(text) in known else text.split(",")))
    return [part.strip() for part in parts if part.strip()]


def _stacked(parts: list[Features], paths: Sequence[Path]) -> Features:
    if len(parts) == 1:
        return parts[0]
    from ..arrays import check_finite, numeric

    arrays = [np.atleast_1d(numeric(part.values, str(path))) for part, path in zip(parts, paths, strict=True)]
    if len({array.shape[1:] for array in arrays}) > 1:
        raise ValueError(f"The arrays have the shapes {arrays[0].shape} and {arrays[1].shape}; their rows must match.")
    for array, path in zip(arrays, paths, strict=True):
        check_finite(array.reshape(len(array), -1), str(path))
    return Features(np.concatenate(arrays), groups=np.repeat(range(len(arrays)), list(map(len, arrays))))


def two_groups(features: Features, column: str) -> tuple[np.ndarray, list[object]]:
    """Zeros and ones from the cells of the group column, and the two groups' names."""
    names: list = []
    cells, places = np.unique(np.asarray(features.groups, str), return_inverse=True)
    labels = [label_from_text(str(cell), names) for cell in cells[:50]]
    if len(names) != 2 or len(cells) > 50:
        raise ValueError(f"Column {column!r} must hold two groups; it holds {listing(cells.tolist())}.")
    return np.array([names.index(label) for label in labels])[places], names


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

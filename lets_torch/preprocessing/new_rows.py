"""Prepare further rows exactly as a pool's own were prepared, so that a fitted model can take them as they come."""

import math
from itertools import groupby
from typing import Any

import numpy as np
import torch

from ..arrays import Rows, as_frame, check_filled, check_finite, chunks, numeric, to_tensor
from ..devices import CPU
from ..io.read_options import ReadOptions
from ..io.tables.cells import MISSING_WORDS, name_key
from ..io.tables.frames import frame_sheet, series_as_frame
from ..io.tables.stack import Stack, vector_values
from .array_features import with_gaps
from .features import Features
from .pool import Pool


class NewRows:
    """Calling it on an array, tensor or data frame gives the standardised float32 rows (n, pool.width).

    A frame's columns are found by name, and others are ignored. A gap gets the pool's median, and a category that the
    pool lacked is none of its own. It keeps a few numbers for each column, and none of the pool's rows.
    """

    def __init__(self, features: Features, pool: Pool) -> None:
        self._shape = tuple(features.values.shape[1:])
        self._names = features.names or []
        self._origins = features.origins or []
        self._missing_code = features.missing_code
        self._medians = _column_medians(pool.rows)
        self._pool = pool.with_rows(np.zeros((0, pool.own_width)))

    def __call__(self, rows: Any) -> torch.Tensor:
        frame = as_frame(series_as_frame(rows))
        if frame is not None and self._origins:
            values = to_tensor(self._from_frame(frame), self._pool.exact_device)
        else:
            values = to_tensor(self._from_array(rows), self._pool.exact_device)
        is_gap = values.isnan()
        if is_gap.any():
            values = torch.where(is_gap, self._medians.to(values.device), values)
        check_finite(values, "rows", self._names)
        return self._pool.with_rows(values).take(np.arange(len(values)))

    def _from_array(self, rows: Any) -> Rows:
        values = numeric(rows, "rows")
        check_filled(values, "rows")
        width = math.prod(self._shape)
        # Where columns of an array were dropped for their gaps, the others are named by their numbers.
        had_columns_dropped = bool(self._names) and all(map(str.isdigit, self._names))
        if had_columns_dropped and values.ndim == 2 and values.shape[1] > width:
            values = values[:, list(map(int, self._names))]
        is_flat = values.ndim <= 2 and math.prod(values.shape[1:]) == width
        if not is_flat and tuple(values.shape[1:]) != self._shape:
            expected = ", ".join(map(str, self._shape or [1]))
            raise ValueError(f"The model takes rows of shape (n, {expected}); got {tuple(values.shape)}.")
        values = values.reshape(len(values), width)
        if self._missing_code:
            return with_gaps(values, self._missing_code)
        return values

    def _from_frame(self, frame: Any) -> np.ndarray:
        stack = Stack([frame_sheet(frame, "rows", ReadOptions(missing_code=self._missing_code))])
        blocks = []
        for origin, pairs in groupby(zip(self._origins, self._names, strict=True), key=lambda pair: pair[0]):
            # The features of a column are called "age", "site=north" or "embedding[0]".
            suffixes = [name.removeprefix(origin) for _, name in pairs]
            column = stack.find(origin)
            if suffixes[0].startswith("="):
                blocks.append(_one_hot(stack, column, [suffix[1:] for suffix in suffixes]))
            elif suffixes[0].startswith("["):
                blocks.append(_vectors(stack, column, len(suffixes)))
            else:
                blocks.append(_numbers(stack, column))
        return np.column_stack(blocks)


def _column_medians(rows: Rows) -> torch.Tensor:
    """Return the medians (d,), from a few columns at a time, since the rows may be a memory map."""
    parts = (to_tensor(rows[:, part], CPU).double().numpy() for part in chunks(rows.shape[1], len(rows)))
    return torch.from_numpy(np.concatenate([np.median(part, axis=0) for part in parts]))


def _numbers(stack: Stack, column: str) -> np.ndarray:
    values, word_rows = stack.values(column, bounds=True)
    if len(word_rows):
        raise ValueError(f"Column {column!r} must hold numbers; it holds {stack.example(column, word_rows[0])}.")
    return values


def _vectors(stack: Stack, column: str, length: int) -> np.ndarray:
    values = vector_values(stack, column)
    if values is None or values.shape[1] != length:
        raise ValueError(f"Column {column!r} must hold lists of {length:,} numbers.")
    return values


def _one_hot(stack: Stack, column: str, levels: list[str]) -> np.ndarray:
    """Return a column for each level, with NaN for a gap. Levels are spelt as declared, or else by `name_key`."""
    places, texts = stack.levels(column, missing=("",))
    by_text = np.zeros((len(texts), len(levels)))
    for indicators, text in zip(by_text, texts, strict=True):
        level = text if text in levels else name_key(text)
        if level in levels:
            indicators[levels.index(level)] = 1
        elif text.lower() in MISSING_WORDS:
            indicators[:] = np.nan
    return by_text[places]

"""All that a study's report shows, as plain values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..results import LabelEfficientResult


@dataclass(frozen=True, kw_only=True)
class StudyRecord:
    """`settings` are the study's as stored, and `design` the design's options with the classifier as a name.

    `background` and `points` place a sample of the pool and the labelled rows on a plane. `values` and `ids` are
    those of the labelled rows, in the order of `result.queried`. If they are images, `image` takes a place in that
    order and the side that is needed, and gives uint8 (channels, height, width).
    """

    name: str
    result: LabelEfficientResult
    status: dict[str, Any]
    settings: dict[str, Any]
    design: dict[str, Any]
    resists_drift: bool
    units: int
    is_averaged: bool
    entries: Sequence[Any]
    corrections: list[dict[str, Any]]
    extensions: list[dict[str, Any]]
    background: np.ndarray
    points: np.ndarray
    values: np.ndarray
    ids: Sequence[int | str]
    image: Callable[[int, int], np.ndarray] | None

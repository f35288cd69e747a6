"""The features that folders, data sets and loaders get by default."""

from collections.abc import Sequence
from typing import Any

from ..devices import Device
from ..inputs.features import Features


def encode_images(sources: Sequence[Any], *, seed: int, device: Device) -> Features:
    raise ValueError("Turn these images into features first, with embed.")

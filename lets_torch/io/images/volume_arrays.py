"""Volumes in memory, as a data set of their slices."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, IterableDataset

from ...arrays import Rows, numeric

# As for images, an axis of up to this length holds channels.
_MOST_CHANNELS = 4


class VolumeSlices:
    """The slices of `volumes`: an array with volumes on its first axis, a list, or a data set that can be indexed.

    A volume is (depth, height, width), or has channels first or last. It may stand first in a tuple.
    `bags` (slices,) holds each slice's volume, and `numbers` (slices,) its place in that.
    """

    def __init__(self, volumes: Any) -> None:
        can_be_indexed = hasattr(volumes, "__len__") and hasattr(volumes, "__getitem__")
        if not can_be_indexed or isinstance(volumes, DataLoader | IterableDataset | Iterator):
            raise ValueError(f"Volumes must be files, an array, a list or a Dataset; got a {type(volumes).__name__}.")
        if not len(volumes):
            raise ValueError("There are no volumes.")
        self._volumes = volumes
        depths = [len(self._by_slice(position)) for position in range(len(volumes))]
        self.bags = np.repeat(np.arange(len(depths)), depths)
        self.numbers = np.concatenate([np.arange(depth) for depth in depths])
        self._latest: tuple[int, Any] = (-1, None)

    def __len__(self) -> int:
        return len(self.bags)

    def __getitem__(self, row: int) -> Rows:
        """Return a slice (channels, height, width). A data set's volume is loaded once for a run of its slices."""
        position = int(self.bags[row])
        if self._latest[0] != position:
            self._latest = (position, self._by_slice(position))
        return self._latest[1][self.numbers[row]]

    def _by_slice(self, position: int) -> Rows:
        """Return a view of one volume, with shape (depth, channels, height, width)."""
        item = self._volumes[position]
        if isinstance(item, tuple):
            item = item[0]
        volume = numeric(item, f"Volume {position}")
        shape = tuple(volume.shape)
        if len(shape) not in (3, 4):
            raise ValueError(f"A volume must be (depth, height, width), or have channels too; got the shape {shape}.")
        if 0 in shape:
            raise ValueError(f"Volume {position} is empty: its shape is {shape}.")
        if len(shape) == 3:
            return volume[:, None]
        has_channels_last = shape[-1] <= _MOST_CHANNELS < shape[0]
        if has_channels_last:
            return volume.swapaxes(1, 3).swapaxes(2, 3)
        return volume.swapaxes(0, 1)

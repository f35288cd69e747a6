"""The unlabelled rows, standardised as they are read, so that a memory map is never copied whole."""

from collections.abc import Iterator
from typing import Any
from zlib import crc32

import numpy as np
import torch

from ..arrays import as_rows, chunks, numeric, to_tensor
from ..devices import Device, float64_device, resolve_device
from ..seeds import child_seed, stream

_FINGERPRINT_ROWS = 48


class Pool:
    """With `standardize`, each column of a table gets mean 0 and variance 1. The pixels of images share one scale.

    Models see the rows shuffled: position p holds the caller's row `order[p]`. A file may be sorted by group, and
    neither a tie nor the rounding of a matrix product may depend on where in it a row stands. Nor may everyone
    who keeps the default seed get the same shuffle, so the features salt it, unless it is a `fresh_seed` already.
    """

    def __init__(
        self, features: Any, seed: int, *, standardize: bool = True, device: Device = None, fresh_seed: bool = False
    ) -> None:
        self.device = resolve_device(device, features)
        self.exact_device = float64_device(self.device)
        self.rows = as_rows(features, "features")
        self.size, self.width = len(self.rows), int(self.rows.shape[1])
        self.seed = seed if fresh_seed else child_seed(seed, "features", self._fingerprint())
        self.standardize = standardize
        self.order = stream(self.seed, "pool").permutation(self.size)
        self.positions = np.empty_like(self.order)
        self.positions[self.order] = np.arange(self.size)
        is_table = hasattr(features, "columns") or numeric(features, "features").ndim <= 2
        self.scales_each_column = standardize and is_table
        self.centre, spread = self._moments()
        common = _root_mean_square(spread).expand_as(spread)
        scale = spread if self.scales_each_column else common
        self.scale = scale.masked_fill(scale == 0, 1)

    def _read(self, rows: slice | np.ndarray) -> torch.Tensor:
        return to_tensor(self.rows[rows], self.exact_device)

    def _fingerprint(self) -> int:
        """Where each column rises over a few rows: the same in any units, dtype and order of columns."""
        some = self._read(np.linspace(0, self.size - 1, _FINGERPRINT_ROWS).astype(np.int64)).cpu().numpy()
        return sum({crc32(rises.tobytes()) for rises in (some[1:] > some[:-1]).T if rises.any()})

    def _moments(self) -> tuple[torch.Tensor, torch.Tensor]:
        # Measured from the first row and in units of the range, a constant is exactly zero and no square overflows.
        origin = self._read(slice(0, 1))[0].double()
        reach, total, squares = (torch.zeros_like(origin) for _ in range(3))
        for part in chunks(self.size, self.width):
            gaps = self._read(part) - origin
            wider = torch.maximum(reach, gaps.abs().amax(0)).clamp_min(1e-300)
            gaps /= wider
            total = total * (reach / wider) + gaps.sum(0)
            squares = squares * (reach / wider) ** 2 + gaps.square_().sum(0)
            reach = wider
        mean = total / self.size
        return origin + mean * reach, (squares / self.size - mean**2).clamp_min(0).sqrt() * reach

    def take(self, rows: np.ndarray) -> torch.Tensor:
        """Centred and scaled float32 rows on the device, for models."""
        return (self._read(rows) - self.centre).div_(self.scale).float().to(self.device)

    def parts(self) -> Iterator[torch.Tensor]:
        """All rows, by position."""
        return (self.take(self.order[part]) for part in chunks(self.size, max(self.width, 256)))

    def points(self, rows: np.ndarray) -> torch.Tensor:
        """Rows for a graph, with every digit kept."""
        points = self._read(rows)
        return (points - self.centre) / self.scale if self.standardize else points


def _root_mean_square(values: torch.Tensor) -> torch.Tensor:
    largest = values.max().clamp_min(1e-300)
    return (values / largest).square().mean().sqrt() * largest

"""The trees of a space, from whichever back end suits it."""

from dataclasses import dataclass
from functools import partial

import torch

from ..compiled import use_compiled
from ..devices import ieee_products, shrinking_on_overflow, workspace_bytes
from ..options import Progress
from .compiled_forest import compiled_trees
from .space import Space
from .tensor_forest import tensor_trees


@dataclass(frozen=True)
class Running:
    """The options that never change an answer."""

    backend: str = "auto"
    max_memory: int | None = None
    progress: Progress | None = None

    def workspace(self, space: Space) -> int:
        return workspace_bytes(self.max_memory, space.points.device)

    def is_compiled(self, space: Space) -> bool:
        return use_compiled(self.backend, space.points.device)


def forests(
    space: Space, k: int, running: Running, barred: torch.Tensor | None = None
) -> tuple[torch.Tensor, torch.Tensor]:
    """Keys and costs of k successive trees, (b, k, n), without the `barred` keys (b, m). An empty slot has key 0."""
    trees, workspace = compiled_trees if running.is_compiled(space) else tensor_trees, running.workspace(space)
    if len(space.rows) == 1:
        keys = space.rows.new_zeros((len(space.points), k, 1))
        return keys, keys.double()
    with ieee_products(space.points.device):
        return shrinking_on_overflow(partial(trees, space, k, progress=running.progress, barred=barred), workspace)

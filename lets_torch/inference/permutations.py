"""The one permutation engine: a block of arrangements is one batched operation on the structure's device."""

import numpy as np
import torch

from ..arrays import chunks
from ..compiled import use_compiled
from ..devices import shrinking_on_overflow, workspace_bytes
from ..options import Progress
from .arrangements import Arrangements, BlockArrangements, pack
from .structures import AllPairs, Edges, RowWeights


def within_groups(
    structure: Edges | AllPairs | RowWeights,
    arrangements: Arrangements | BlockArrangements,
    count: int,
    *,
    backend: str = "auto",
    max_memory: int | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """The weight inside each group, (1 + count, 2): for the observed labels, then for `count` rearrangements."""
    compiled = use_compiled(backend, structure.device)
    observed = torch.from_numpy(pack(arrangements.labels))[None].to(structure.device)
    packed_bytes = arrangements.bytes_each(compiled=compiled)
    unpacked_bytes = packed_bytes if compiled and isinstance(structure, Edges) else structure.bytes_per_arrangement

    def evaluate(workspace: int) -> np.ndarray:
        sums = [structure.within(observed, compiled=compiled)]
        for numbers in chunks(count, packed_bytes, workspace):
            words = arrangements.draw(numbers, structure.device, compiled=compiled)
            for part in chunks(len(words), unpacked_bytes, workspace):
                sums.append(structure.within(words[part], compiled=compiled))
            if progress:
                progress(numbers.stop, count)
        return torch.cat(sums).cpu().numpy()

    return shrinking_on_overflow(evaluate, workspace_bytes(max_memory, structure.device))

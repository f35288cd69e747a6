"""The one permutation engine: a block of arrangements is one batched operation on the structure's device."""

import numpy as np
import torch

from ..arrays import chunks
from ..compiled import use_compiled
from ..devices import shrinking_on_overflow, workspace_bytes
from ..options import Progress
from .arrangements import Arrangements, pack
from .structures import AllPairs, Edges, RowWeights

_TIE_TOLERANCE = 1e-10


def within_groups(
    structure: Edges | AllPairs | RowWeights,
    arrangements: Arrangements,
    count: int,
    *,
    backend: str = "auto",
    max_memory: int | None = None,
    progress: Progress | None = None,
) -> np.ndarray:
    """The weight inside each group, (1 + count, 2): for the observed labels, then for `count` rearrangements."""
    compiled = use_compiled(backend, structure.device)
    observed = torch.from_numpy(pack(arrangements.labels))[None].to(structure.device)
    packed_bytes = 64 * observed.numel()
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


def rank_counts(extremeness: np.ndarray, unit: float) -> tuple[int, int]:
    """How many values exceed the first, and how many equal it (itself included), up to rounding."""
    gaps = extremeness - extremeness[0]
    tolerance = _TIE_TOLERANCE * max(unit, abs(extremeness).max())
    return int((gaps > tolerance).sum()), int((abs(gaps) <= tolerance).sum())


def too_few_permutations(permutations: int, alpha: float) -> str | None:
    if 1 / (permutations + 1) <= alpha:
        return None
    needed = int(np.ceil(1 / alpha - 1))
    return f"With {permutations} permutations the p-value cannot reach alpha={alpha}; use at least {needed}."

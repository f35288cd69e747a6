"""The one permutation engine: a block of arrangements is one batched operation on the structure's device."""

import numpy as np
import torch

from ..arrays import chunks
from ..compiled import use_compiled
from ..devices import shrinking_on_overflow, workspace_bytes
from ..graphs.forests import Running
from .all_pairs import AllPairs
from .arrangements import Arrangements, BlockArrangements, pack
from .structures import AveragedEdges, Edges, RowWeights


def within_groups(
    structure: Edges | AveragedEdges | AllPairs | RowWeights,
    arrangements: Arrangements | BlockArrangements,
    count: int,
    running: Running,
) -> np.ndarray:
    """The weight inside each group, (1 + count, kinds, 2): for the labels, then for `count` rearrangements."""
    device, compiled = structure.device, use_compiled(running.backend, structure.device)
    observed = torch.from_numpy(pack(arrangements.labels)[None]).to(device)
    drawing_bytes = arrangements.bytes_each(compiled=compiled)
    counting_bytes = drawing_bytes if compiled and isinstance(structure, Edges) else structure.bytes_per_arrangement

    def drawn(lines: slice, workspace: int) -> torch.Tensor:
        """Line 0 is the observed one, and line i the arrangement numbered i - 1."""
        first, words = max(0, lines.start - 1), [observed] * (lines.start == 0)
        for part in chunks(lines.stop - 1 - first, drawing_bytes, workspace):
            words.append(arrangements.draw(slice(first + part.start, first + part.stop), device, compiled=compiled))
        return torch.cat(words)

    def evaluate(workspace: int) -> np.ndarray:
        sums = []
        for lines in chunks(1 + count, min(drawing_bytes, counting_bytes), workspace):
            for words in drawn(lines, workspace).split(max(1, workspace // counting_bytes)):
                sums.append(structure.within(words, compiled=compiled, workspace=workspace))
            if running.progress and count:
                running.progress(lines.stop - 1, count)
        return torch.cat(sums).cpu().numpy()

    return shrinking_on_overflow(evaluate, workspace_bytes(running.max_memory, device))

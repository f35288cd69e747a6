"""The one permutation engine: a block of arrangements is one batched operation on the structure's device."""

from typing import Any

import numpy as np
import torch

from ..arrays import chunks, numeric
from ..compiled import use_compiled
from ..devices import float64_device, shrinking_on_overflow, workspace_bytes
from ..graphs.forests import Running
from ..options import check_count, listing
from ..seeds import child_seed, resolve_seed
from .all_pairs import AllPairs
from .arrangements import Arrangements, BlockArrangements, pack, unpack
from .structures import AveragedEdges, Edges, RowWeights


def permuted_labels(labels: Any, count: int, seed: int | None = None) -> torch.Tensor:
    """Draw random rearrangements of two groups' labels, for a permutation test (Section 4.1 of the paper).

    Each is drawn uniformly from all orders of the labels, independently of the others. If large values of your
    statistic T speak against the null hypothesis, and T_1 to T_B are its values on B rearrangements, then

        p = (1 + #{b: T_b >= T}) / (1 + B)

    is an exact p-value, provided that no label had a say in which rows were labelled. `graph_test` explains that
    condition, and draws these same rearrangements for the same seed.

    Parameters
    ----------
    labels : tensor or array (n,)
        Numbers or booleans, with exactly two different values.
    count : int
        B above.
    seed : int, optional
        Decides the rearrangements, which are the same on every device. By default a fresh one is drawn.

    Returns
    -------
    tensor (count, n)
        In the dtype and on the device of `labels`.

    Examples
    --------
    >>> import torch, lets_torch as lets
    >>> values = torch.arange(20.0)
    >>> labels = (values >= 10).float()
    >>> permuted = lets.permuted_labels(labels, 999, seed=0) @ values
    >>> (1 + int((permuted >= labels @ values).sum())) / 1000
    0.001
    """
    check_count("count", count)
    values = numeric(labels, "labels")
    if not isinstance(values, torch.Tensor):
        values = torch.from_numpy(values.copy())
    codes = group_codes(values)
    arrangements = label_arrangements(codes, resolve_seed(seed))
    first, second = (values[int((codes == code).argmax())] for code in (0, 1))

    device = float64_device(values.device)
    compiled = use_compiled("auto", device)
    bytes_each = arrangements.bytes_each(compiled=compiled) + 16 * len(codes)
    permuted = values.new_empty((count, len(codes)))
    for part in chunks(count, bytes_each, workspace_bytes(None, device)):
        words = arrangements.draw(part, device, compiled=compiled)
        is_second = unpack(words, len(codes)).T.bool().to(values.device)
        permuted[part] = torch.where(is_second, second, first)
    return permuted


def group_codes(labels: Any) -> np.ndarray:
    """Return 0 for the smaller of two labels and 1 for the larger, as an array (n,), or say what is wrong."""
    import pandas as pd

    if isinstance(labels, torch.Tensor):
        on_host = labels.detach().cpu()
        # NumPy has no bfloat16.
        labels = on_host.double() if on_host.is_floating_point() else on_host
    values = np.asarray(labels)
    if values.ndim != 1:
        raise ValueError(f"labels must hold one label a row, with the shape (n,); got {values.shape}.")
    is_missing = pd.isna(values)
    if is_missing.any():
        raise ValueError(f"The label of row {is_missing.argmax()} is missing. Leave out the rows that have none.")
    classes, codes = np.unique(values, return_inverse=True)
    if len(classes) == 1:
        raise ValueError(f"The labels hold only one class, {listing(classes.tolist())}. A test needs two.")
    if len(classes) != 2:
        raise ValueError(f"The labels must hold two classes; they hold {len(classes)}: {listing(classes.tolist())}.")
    return codes


def label_arrangements(labels: np.ndarray, seed: int, *, held: int = 0) -> Arrangements:
    """Return the rearrangements of 0/1 `labels` that a test with this seed uses. The first `held` stay in place."""
    return Arrangements(labels, held, child_seed(seed, "labels"))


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

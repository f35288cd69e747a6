"""The paper's rule for choosing which rows to label."""

from typing import Any

import torch

from ..arrays import numeric, to_tensor
from ..devices import CPU
from ..options import check_count
from ..seeds import stream


def bimodal_query(scores: Any, count: int, exclude: Any = None) -> torch.Tensor:
    """Choose rows from both ends of a score: stage two of Algorithm 1 (Section 3 of the paper).

    With f(s) the score of a row s, it takes the floor(count / 2) rows with the highest f(s), and the rest from those
    with the lowest. If f is the posterior P(Z = 1 | s), labelling these two ends minimises the limit of the
    Friedman-Rafsky statistic (Theorem 2, Section 4.2).

    Parameters
    ----------
    scores : tensor or array (n,)
        Anything that rises with the chance of label 1. Logits are better than probabilities, which can round to 0 or 1.
        Equal scores are ranked in a fixed random order, since the rows' own order may give their labels away.
    count : int
        The number of rows to choose.
    exclude : tensor or array, optional
        Rows that may not be chosen, such as those that have a label: as positions, or as a boolean mask (n,).

    Returns
    -------
    int64 tensor (count,)
        The rows' positions, from the highest score to the lowest, on the device of `scores`.

    Examples
    --------
    >>> import torch, lets_torch as lets
    >>> lets.bimodal_query(torch.tensor([0.9, 0.5, 0.1, 0.8, 0.2, 1.0]), 4, exclude=[5])
    tensor([0, 3, 4, 2])
    """
    check_count("count", count, minimum=0)
    scores = _checked_scores(scores)
    is_free = _free_rows(exclude, len(scores))
    shuffled = torch.from_numpy(stream(0, "equal scores").permutation(len(scores)))
    candidates = shuffled[is_free[shuffled]].to(scores.device)
    if count > len(candidates):
        raise ValueError(f"count is {count:,}, and only {len(candidates):,} of the {len(scores):,} rows can be chosen.")

    falling = candidates[scores[candidates].argsort(descending=True, stable=True)]
    highest = falling[: count // 2]
    lowest = falling[len(falling) - (count - count // 2) :]
    return torch.cat([highest, lowest])


def _checked_scores(scores: Any) -> torch.Tensor:
    values = numeric(scores, "scores")
    if values.ndim != 1:
        raise ValueError(f"scores must hold one number per row, with the shape (n,); got {tuple(values.shape)}.")
    if not isinstance(values, torch.Tensor):
        values = to_tensor(values, CPU)
    if values.isnan().any():
        raise ValueError(f"The score of row {int(values.isnan().nonzero()[0])} is NaN, so the rows cannot be ranked.")
    return values


def _free_rows(exclude: Any, size: int) -> torch.Tensor:
    """Return a mask (size,) on the host of the rows that are not excluded."""
    is_free = torch.ones(size, dtype=torch.bool)
    if exclude is None:
        return is_free
    values = numeric(sorted(exclude) if isinstance(exclude, set) else exclude, "exclude")
    rows = values.cpu() if isinstance(values, torch.Tensor) else torch.from_numpy(values.copy())
    if rows.dtype == torch.bool:
        if rows.shape != (size,):
            raise ValueError(f"As a mask, exclude must have the scores' shape ({size},); got {tuple(rows.shape)}.")
        return ~rows
    positions = rows.flatten().long()
    if len(positions) and (rows.is_floating_point() or positions.min() < 0 or positions.max() >= size):
        raise ValueError(f"exclude must hold positions of rows, which are whole numbers from 0 to {size - 1:,}.")
    is_free[positions] = False
    return is_free

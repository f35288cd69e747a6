"""What may stand as a label."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch

Label = bool | int | float | str


def as_list(values: Any) -> list[Any]:
    """Plain Python values from a sequence, an array, a column, a tensor or a single value."""
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().tolist()
    elif hasattr(values, "__next__"):
        values = list(values)
    array = np.array(values, dtype=object, ndmin=1)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    return [
        value.item() if isinstance(value, np.generic | torch.Tensor) and value.ndim == 0 else value
        for value in array.tolist()
    ]


def label_fault(value: Any) -> str | None:
    """Why `value` is no label, if it is none."""
    if value is None or value is pd.NA or (isinstance(value, str) and not value.strip()):
        return "is missing"
    if isinstance(value, float) and not math.isfinite(value):
        return "is missing (NaN)" if math.isnan(value) else "is infinite"
    return None if isinstance(value, Label) else f"is {value!r}, which is neither text, a number nor a boolean"


def label_array(labels: list[Label]) -> np.ndarray:
    if not labels:
        return np.zeros(0, np.int64)
    mixed = len({isinstance(label, str) for label in labels}) > 1
    return np.array(labels, dtype=object if mixed else None)

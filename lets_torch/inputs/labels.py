"""What may stand as a label."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch

Label = bool | int | float | str
SKIP_WORDS = ("skip", "skipped")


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


def labels_for(keys: list[Any], labels: Any) -> list[Any]:
    """Labels in the order of `keys`. A dictionary, or a Series indexed by just these keys, is looked up."""
    if isinstance(labels, pd.Series) and not labels.index.equals(pd.RangeIndex(len(labels))):
        is_keyed = labels.index.is_unique and set(labels.index) == set(keys)
        labels = labels.loc[keys] if is_keyed else labels
    return as_list([labels.get(key) for key in keys] if isinstance(labels, Mapping) else labels)


def label_fault(value: Any) -> str | None:
    """Why `value` is no label, if it is none."""
    if value is None or value is pd.NA or (isinstance(value, str) and not value.strip()):
        return "is missing"
    if isinstance(value, str) and value.strip().lower() in SKIP_WORDS:
        return f"is {value!r}, which is no class; a study's `skip` gives a row up"
    if isinstance(value, float) and not math.isfinite(value):
        return "is missing (NaN)" if math.isnan(value) else "is infinite"
    return None if isinstance(value, Label) else f"is {value!r}, which is neither text, a number nor a boolean"


def label_array(labels: list[Label]) -> np.ndarray:
    if not labels:
        return np.zeros(0, np.int64)
    mixed = len({isinstance(label, str) for label in labels}) > 1
    return np.array(labels, dtype=object if mixed else None)

"""Arrays, tensors and data frames in; checked numeric rows out.

Wherever a function takes a `name`, that is what its errors call the data.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch

from .options import listing

Rows = np.ndarray | torch.Tensor
# 16 MB in float64. Larger chunks take more memory, and smaller ones more calls.
_CHUNK_VALUES = 2**21


def as_frame(data: Any) -> Any:
    """Return a pandas frame as it is, any other library's frame as an Arrow table, and None for what is no frame."""
    if not hasattr(type(data), "columns"):
        return None
    import narwhals
    import pandas as pd
    import pyarrow as pa

    if isinstance(data, pd.DataFrame | pa.Table):
        return data
    if isinstance(data, pa.RecordBatch):
        return pa.Table.from_batches([data])
    frame = narwhals.from_native(data, pass_through=True)
    if isinstance(frame, narwhals.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, narwhals.DataFrame):
        return frame.to_arrow()
    return None


def column_names(data: Any) -> list[str] | None:
    """Return the names of a Polars, Arrow or pandas frame's columns, and None for what is no frame."""
    if hasattr(type(data), "collect_schema"):
        return data.collect_schema().names()
    if hasattr(type(data), "column_names"):
        return list(data.column_names)
    if hasattr(data, "columns"):
        return [str(name) for name in data.columns]
    return None


def text_columns(frame: Any) -> list[Any]:
    """Return the columns of a frame from `as_frame` whose type is neither a number nor a boolean."""
    if _is_pandas(frame):
        if any(dtype == np.object_ for dtype in frame.dtypes):
            frame = frame.infer_objects()
        header = frame.iloc[:0]
        return list(header.select_dtypes(exclude=["number", "bool"]).columns)
    return [column.name for column in frame.schema if not _is_numeric_type(column.type)]


def _is_pandas(frame: Any) -> bool:
    return hasattr(frame, "select_dtypes")


def _is_numeric_type(arrow_type: Any) -> bool:
    from pyarrow import types

    checks = (types.is_integer, types.is_floating, types.is_boolean, types.is_decimal)
    return any(check(arrow_type) for check in checks)


def numeric(data: Any, name: str) -> Rows:
    """Return `data` as a real array or tensor. Arrays and tensors are not copied, so a memory map stays one."""
    if isinstance(data, torch.Tensor):
        if data.is_complex() or data.layout != torch.strided:
            raise ValueError(f"{name} must be a dense tensor of real numbers.")
        return data.detach()
    if hasattr(data, "toarray"):
        raise ValueError(f"{name} is sparse; pass {name}.toarray().")
    frame = as_frame(data)
    if frame is not None:
        return _frame_values(frame, name)
    try:
        array = _as_array(data)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular table of numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers; it holds {array.dtype}.")
    return array


def _as_array(data: Any) -> np.ndarray:
    if np.ma.isMaskedArray(data):
        return np.ma.filled(data.astype(np.float64), np.nan)
    array = np.asarray(data)
    if array.dtype == object:
        return array.astype(np.float64)
    return array


def _frame_values(frame: Any, name: str) -> np.ndarray:
    not_numeric = text_columns(frame)
    if not_numeric:
        raise ValueError(f"{name} has columns that are not numeric: {listing(not_numeric)}. Drop or encode them.")
    if _is_pandas(frame):
        return frame.to_numpy(dtype=np.float64, na_value=np.nan)
    values = np.empty(frame.shape, order="F")
    for position, column in enumerate(frame.columns):
        values[:, position] = column.cast("float64", safe=False).to_numpy()
    return values


def as_rows(data: Any, name: str) -> Rows:
    """Return `data` as a finite table (n, d). A vector becomes one column, and images are flattened."""
    values = numeric(data, name)
    check_filled(values, name)
    rows = values.reshape(len(values), -1)
    check_finite(rows, name, column_names(data))
    return rows


def check_filled(values: Rows, name: str) -> None:
    """Refuse an array without rows or without columns."""
    if values.ndim == 0 or 0 in values.shape:
        raise ValueError(f"{name} must have at least one row and one column; its shape is {tuple(values.shape)}.")


def is_finite(values: Rows) -> bool:
    """Return whether no value is NaN or infinite. The extremes show that without a mask as large as the input."""
    if isinstance(values, torch.Tensor):
        if not values.is_floating_point():
            return True
        return bool(torch.isfinite(values.min()) & torch.isfinite(values.max()))
    if values.dtype.kind != "f":
        return True
    return bool(np.isfinite(values.min()) and np.isfinite(values.max()))


def check_finite(values: Rows, name: str, columns: Sequence[str] | None = None) -> None:
    """Refuse values (n, d) or (sets, n, d) that hold NaN or infinity, and say where. `columns` names the columns."""
    if is_finite(values):
        return
    if isinstance(values, torch.Tensor):
        values = values.cpu().double().numpy()
    position = tuple(np.argwhere(~np.isfinite(values))[0].tolist())
    *sets, row, column = position
    if columns:
        column = repr(columns[column])
    where = f"row {row}, column {column}"
    if sets:
        where += f" of set {sets[0]}"
    fault = "NaN" if np.isnan(values[position]) else "an infinite value"
    raise ValueError(f"{name} has {fault} at {where}. Remove or impute it.")


def to_tensor(values: Rows, device: torch.device) -> torch.Tensor:
    """Return a contiguous tensor on the device: float32 where that loses nothing, and else float64."""
    if isinstance(values, torch.Tensor):
        fits_float32 = values.element_size() <= 2 or values.dtype == torch.float32
        dtype = torch.float32 if fits_float32 else torch.float64
        # Cast where float64 exists: after arriving on the CPU, or before leaving it.
        if device.type == "cpu":
            return values.cpu().to(dtype).contiguous()
        return values.to(dtype).to(device).contiguous()
    fits_float32 = values.itemsize <= 2 or (values.dtype.kind == "f" and values.itemsize == 4)
    numpy_dtype = np.float32 if fits_float32 else np.float64
    # torch needs a plain array (E) that is contiguous (C) and writable (W). Any other is copied.
    array = np.require(values, numpy_dtype, ["C", "W", "E"])
    return torch.from_numpy(array).to(device)


def chunks(rows: int, width: int, values: int = _CHUNK_VALUES) -> Iterator[slice]:
    """Return slices that cover `rows` rows of this `width`, and each hold about `values` values."""
    step = max(1, values // max(1, width))
    return (slice(start, min(start + step, rows)) for start in range(0, rows, step))


def add_by_group(sums: torch.Tensor, groups: np.ndarray, values: torch.Tensor) -> torch.Tensor:
    """Add each row of `values` (n, d) to its group's row of `sums` (groups, d), and return `sums`.

    `sums` is on the CPU. A GPU would add in a new order at each run, and the last digit can decide a tie and so
    the p-value.
    """
    return sums.index_add_(0, torch.from_numpy(groups), values.cpu())

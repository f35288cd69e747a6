"""Numbers are compared at the precision at which they were stored.

As a float32, 0.3 is 0.30000001192. Beside the 0.3 of a text file, that is enough to tell two groups apart: ties form
within each file and never across, and standardising turns the gap in a constant column into two standard deviations.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..notes import Note

# Powers of ten are exact in float64 up to this one.
_GREATEST_POWER = 22
# Nobody types more digits than this, and a float32 such as 0.3 takes 27 to write out.
_TYPED_DIGITS = 12
# A float64 fraction is also a float32 about once in 2**29, so far less than this share would do.
_LEAST_WIDENED_SHARE = 0.02


class Precision(NamedTuple):
    """A type of float, with its significant `bits`, its least normal `exponent`, and the decimal `digits` it keeps."""

    bits: int
    exponent: int
    digits: int
    name: str


FLOAT32 = Precision(24, -126, 6, "float32")
FLOAT64 = Precision(53, -1022, 15, "float64")
_FLOAT16 = Precision(11, -14, 3, "float16")
_BFLOAT16 = Precision(8, -126, 2, "bfloat16")
# By the names that NumPy, pandas, torch and Arrow give them.
_BY_NAME = {
    "float32": FLOAT32,
    "float": FLOAT32,
    "float16": _FLOAT16,
    "halffloat": _FLOAT16,
    "bfloat16": _BFLOAT16,
}


def precision_of(dtype: object) -> Precision:
    """Return the precision of a type of NumPy, pandas, torch or Arrow. Text and whole numbers count as float64."""
    name = str(dtype).lower().removeprefix("torch.").removesuffix("[pyarrow]")
    return _BY_NAME.get(name, FLOAT64)


def common_precision(dtypes: Iterable[object]) -> Precision | None:
    """Return the coarsest precision of these types, or None if they all have the same."""
    precisions = set(map(precision_of, dtypes))
    return min(precisions) if len(precisions) > 1 else None


def at_precision(values: np.ndarray, precision: Precision) -> np.ndarray:
    """Return the values as float64, such that two are equal exactly if they would be when stored at this precision.

    A short decimal, such as 0.3, comes back as a text file would give it.
    """
    stored = to_bits(values, precision)
    decimals = to_digits(stored, precision.digits)
    return np.where(to_bits(decimals, precision) == stored, decimals, stored)


def to_digits(values: np.ndarray, digits: int) -> np.ndarray:
    """Return the values rounded to so many significant digits, or to whole numbers if those have more."""
    with np.errstate(divide="ignore"):
        decimals = digits - 1 - np.floor(np.log10(abs(values)))
    scale = 10.0 ** decimals.clip(0, _GREATEST_POWER)
    return np.round(values * scale) / scale


def to_bits(values: np.ndarray, precision: Precision) -> np.ndarray:
    """Return the values rounded as a cast would round them, except that none overflows."""
    values = np.asarray(values, np.float64)
    _, exponents = np.frexp(values)
    last_bit = np.maximum(exponents, precision.exponent + 1) - precision.bits
    with np.errstate(over="ignore"):
        rounded = np.ldexp(np.round(np.ldexp(values, -last_bit)), last_bit)
    return np.where(np.isinf(rounded), values, rounded)


def is_partly_widened(values: np.ndarray) -> np.ndarray:
    """Return, for each float64 column of `values` (n, d), whether some of its cells were once float32 and others not.

    Joining two frames leaves such a column, and its type no longer shows it.
    """
    is_float32 = to_bits(values, FLOAT32) == values
    is_widened = is_float32 & (to_digits(values, _TYPED_DIGITS) != values)
    is_finer = ~is_float32 & np.isfinite(values)
    return (is_widened.mean(0) >= _LEAST_WIDENED_SHARE) & is_finer.any(0)


def precision_note(columns: str, precision: Precision) -> Note:
    """Return the remark that the `columns`, which are listed in words, were brought to this precision."""
    return Note(f"Some numbers in {columns} were stored as {precision.name}, so all were taken at that precision.")

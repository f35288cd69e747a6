"""Compile loops for the CPU with Numba, and decide when they run in place of the equivalent tensor operations."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numba
import torch
from llvmlite import ir

from .options import check_choice

try:
    from numba.core.caching import FunctionCache
except ImportError:
    FunctionCache = object  # type: ignore[assignment, misc]

BACKENDS = ("auto", "tensor", "compiled")


def use_compiled(backend: str, device: torch.device) -> bool:
    """Return whether to run compiled loops, which "auto" does on the CPU. Tensor operations give the same answer."""
    check_choice("backend", backend, BACKENDS)
    if backend == "compiled" and device.type != "cpu":
        raise ValueError(f"backend='compiled' runs on the CPU only, and the work is on {device}.")
    return backend != "tensor" and device.type == "cpu"


class _MendingCache(FunctionCache):
    """A cache of compiled functions that compiles again if a crash or a full disk has left its files damaged.

    Numba's own cache raises on such files at every run. It is used only if Numba drops this private base class.
    """

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        # Saving reads the index first, which stays damaged if it could not be written.
        with suppress(Exception):
            super().save_overload(*arguments)


def kernel(function: Callable[..., Any]) -> Any:
    """Return the function, compiled on first use. There is no fast-math: results must equal the tensor path's."""
    try:
        compiled: Any = numba.njit(nogil=True, error_model="numpy", cache=True)(function)
        has_private_cache = FunctionCache is not object and isinstance(getattr(compiled, "_cache", None), FunctionCache)
        if has_private_cache:
            compiled._cache = _MendingCache(function)
    except RuntimeError:  # no writable folder for the cache
        compiled = numba.njit(nogil=True, error_model="numpy")(function)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """Return a helper that is pasted into the kernels that call it.

    A real call would count references to every array passed, which costs more than the work.
    """
    return numba.njit(inline="always")(function)


def intrinsic(function: Callable[..., Any]) -> Any:
    """Return a few instructions for kernels, written for LLVM. Callers leave out the function's first parameter."""
    return numba.extending.intrinsic(function)


@intrinsic
def popcount(typing_context: Any, word: Any) -> tuple:
    """Return the number of bits that are set."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return numba.int64(numba.uint64), emit


@intrinsic
def trailing_zeros(typing_context: Any, word: Any) -> tuple:
    """Return the place of the lowest bit that is set."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zero_is_undefined = ir.IntType(1)(0)
        return builder.cttz(arguments[0], zero_is_undefined)

    return numba.int64(numba.uint64), emit


def in_threads(work: Callable[[slice], object], count: int, *, grain: int) -> None:
    """Share `range(count)` among as many threads as torch may use, with at least `grain` items each."""
    threads = min(torch.get_num_threads(), count // grain)
    if threads <= 1:
        work(slice(0, count))
        return
    ends = [count * part // threads for part in range(threads + 1)]
    parts = [slice(start, stop) for start, stop in pairwise(ends)]
    with ThreadPoolExecutor(threads - 1) as pool:
        others = pool.map(work, parts[1:])
        work(parts[0])
        # Reading the results raises what the other threads raised.
        list(others)

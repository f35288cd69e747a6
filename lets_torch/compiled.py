"""The one seam between the tensor definitions and their compiled CPU versions."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import Any

import numba
import torch

from .options import check_choice

BACKENDS = ("auto", "tensor", "compiled")


def use_compiled(backend: str, device: torch.device) -> bool:
    """ "auto" is compiled on the CPU and tensor operations elsewhere. Both give the same answer."""
    check_choice("backend", backend, BACKENDS)
    if backend == "compiled" and device.type != "cpu":
        raise ValueError(f"backend='compiled' runs on the CPU only, and the work is on {device}.")
    return backend != "tensor" and device.type == "cpu"


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use. No fast-math: results must equal the tensor path's bit for bit."""
    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:  # no writable folder for the cache
        return numba.njit(nogil=True, error_model="numpy")(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A helper of kernels. A real call would count references to every array passed, which costs more than the work."""
    return numba.njit(inline="always")(function)


def in_threads(work: Callable[[slice], object], count: int, *, grain: int) -> None:
    """Share `range(count)` among as many threads as torch may use, with at least `grain` items each."""
    threads = min(torch.get_num_threads(), count // grain)
    if threads <= 1:
        work(slice(0, count))
        return
    parts = [slice(*ends) for ends in pairwise(count * part // threads for part in range(threads + 1))]
    with ThreadPoolExecutor(threads - 1) as pool:
        others = pool.map(work, parts[1:])
        work(parts[0])
        list(others)

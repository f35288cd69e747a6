"""Where work runs, and how much memory it may take."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import torch

from .notes import warn
from .options import check_count

Device = torch.device | str | None
CPU = torch.device("cpu")
_SMALLEST_WORKSPACE = 2**16
_Result = TypeVar("_Result")


@cache
def _default_device() -> torch.device:
    if not torch.cuda.is_available():
        return CPU
    try:
        # A wheel that was built for other cards finds this one, and fails at its first kernel.
        torch.ones(1, device="cuda").add_(1).item()
    except (RuntimeError, AssertionError) as error:
        cause = str(error).partition("\n")[0]
        warn(f"PyTorch cannot compute on this machine's GPU, so the CPU is used: {cause}")
        return CPU
    return torch.device("cuda")


def resolve_device(device: Device, *inputs: object) -> torch.device:
    """The device asked for, else that of the first tensor among `inputs`, else CUDA if there is one."""
    if device is None:
        held = (x.device for x in inputs if isinstance(x, torch.Tensor))
        return next(held, None) or _default_device()
    try:
        chosen = torch.device(device)
    except RuntimeError as error:
        raise ValueError(f"Unknown device {device!r}; use, for example, 'cpu', 'cuda' or 'cuda:1'.") from error
    backend = {"cuda": torch.cuda, "mps": torch.backends.mps}.get(chosen.type)
    if backend is not None and not backend.is_available():
        raise ValueError(f"Device {device!r} is not available on this machine; use 'cpu'.")
    return chosen


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def float64_device(device: torch.device) -> torch.device:
    return device if has_float64(device) else CPU


def move(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    if tensor.dtype == torch.float64 and not has_float64(device):
        tensor = tensor.float()
    return tensor.to(device)


def without_autocast(device: torch.device) -> torch.autocast:
    return torch.autocast(device.type if device.type in ("cuda", "xpu", "mps") else "cpu", enabled=False)


@contextmanager
def ieee_products(device: torch.device) -> Iterator[None]:
    """Matrix products in full float32, even if the caller has allowed autocast, TF32 or bfloat16."""
    flag: Any = (torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn).matmul
    allowed = flag.fp32_precision
    if allowed not in ("ieee", "none"):
        flag.fp32_precision = "ieee"
    try:
        with without_autocast(device):
            yield
    finally:
        if flag.fp32_precision != allowed:
            # A flag without a value of its own reads as its parent's, and should go on following that.
            flag.fp32_precision = "none"
        if flag.fp32_precision != allowed:
            flag.fp32_precision = allowed


def products_are_ieee(device: torch.device) -> bool:
    """Tried out, since a driver's setting can round products to TF32 whatever torch says."""
    # Rounded to TF32, these entries are one, and their product is 64 and no more.
    probe = torch.full((64, 64), 1 + 2**-12, dtype=torch.float32, device=device)
    batch = probe[None]
    return float(torch.minimum(torch.mm(probe, probe), torch.bmm(batch, batch)).min()) > 64.03


def workspace_bytes(max_memory: int | None, device: torch.device) -> int:
    """Bytes for temporary tiles: by default what a CPU's cache holds, or enough to keep an accelerator busy."""
    if max_memory is None:
        return 2**25 if device.type == "cpu" else 2**31
    check_count("max_memory (in bytes)", max_memory, minimum=_SMALLEST_WORKSPACE)
    return int(max_memory)


def is_out_of_memory(error: BaseException) -> bool:
    """MPS has no class of its own for this."""
    return isinstance(error, torch.OutOfMemoryError) or str(error).startswith("MPS backend out of memory")


def shrinking_on_overflow(work: Callable[[int], _Result], workspace: int) -> _Result:
    """Run `work(workspace)`, again with a quarter of the workspace each time the device runs out of memory."""
    while True:
        try:
            return work(workspace)
        except RuntimeError as error:
            if not is_out_of_memory(error) or workspace <= _SMALLEST_WORKSPACE:
                raise
            workspace = max(workspace // 4, _SMALLEST_WORKSPACE)

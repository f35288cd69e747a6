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
STEEPEST_RESIZE = 32
"""The most that a device reduces an image by. CUDA's antialiased resize overflows its shared memory at about 90."""
_SMALLEST_WORKSPACE = 2**16
# A judgement, for devices whose memory is not asked for: few have less to spare.
_ASSUMED_MEMORY = 2**32
_Result = TypeVar("_Result")


@cache
def _default_device() -> torch.device:
    """Return CUDA if PyTorch can compute there, and else the CPU."""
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
    """Return the device asked for, else that of the first tensor among `inputs`, else CUDA if there is one."""
    if device is None:
        for given in inputs:
            if isinstance(given, torch.Tensor):
                return given.device
        return _default_device()
    try:
        chosen = torch.device(device)
    except RuntimeError as error:
        raise ValueError(f"Unknown device {device!r}; use, for example, 'cpu', 'cuda' or 'cuda:1'.") from error
    backend = {"cuda": torch.cuda, "mps": torch.backends.mps}.get(chosen.type)
    if backend is not None and not backend.is_available():
        raise ValueError(f"Device {device!r} is not available on this machine; use 'cpu'.")
    return chosen


def has_float64(device: torch.device) -> bool:
    """Return whether the device can compute in float64."""
    return device.type != "mps"


def float64_device(device: torch.device) -> torch.device:
    """Return the device if it has float64, and else the CPU."""
    return device if has_float64(device) else CPU


def move(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Return the tensor on the device, in float32 if it is float64 and the device lacks that."""
    if tensor.dtype == torch.float64 and not has_float64(device):
        tensor = tensor.float()
    return tensor.to(device)


def empty_for_upload(count: int, device: torch.device) -> torch.Tensor:
    """Return `count` bytes on the host, which are pinned if they are to go to CUDA."""
    if device.type != "cuda":
        return torch.empty(count, dtype=torch.uint8)
    # A new thread would otherwise start a context on the first card.
    with torch.cuda.device(device):
        return torch.empty(count, dtype=torch.uint8, pin_memory=True)


def pinned(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Return a tensor of the host in pinned memory if it is to go to CUDA, and else as it is."""
    if device.type != "cuda":
        return tensor
    with torch.cuda.device(device):
        return tensor.pin_memory()


def upload(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Return a tensor of the host on the device, without waiting for the work that is queued there.

    The tensor must not be written to afterwards. MPS does wait, since nothing would keep the source alive for it.
    """
    return pinned(tensor, device).to(device, non_blocking=device.type != "mps")


def _autocast_type(device: torch.device) -> str:
    return device.type if device.type in ("cuda", "xpu", "mps") else "cpu"


def without_autocast(device: torch.device) -> torch.autocast:
    """Return a context in which the caller's autocast is off on this device."""
    return torch.autocast(_autocast_type(device), enabled=False)


def bfloat16_autocast(device: torch.device) -> torch.autocast:
    """Return a context in which products and convolutions on this device run in bfloat16."""
    return torch.autocast(_autocast_type(device), torch.bfloat16)


@contextmanager
def ieee_products(device: torch.device) -> Iterator[None]:
    """Run matrix products in full float32, even if the caller has allowed autocast, TF32 or bfloat16."""
    backend: Any = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    flag = backend.matmul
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
    """Return whether float32 products keep all their digits. It is tried out, since a driver can force TF32."""
    # Rounded to TF32, these entries are one, and their product is 64 and no more.
    probe = torch.full((64, 64), 1 + 2**-12, dtype=torch.float32, device=device)
    batch = probe[None]
    return float(torch.minimum(torch.mm(probe, probe), torch.bmm(batch, batch)).min()) > 64.03


def device_memory(device: torch.device) -> int:
    """Return the bytes of an accelerator's memory. It is the total, so that other programs do not change a result."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return _ASSUMED_MEMORY


def workspace_bytes(max_memory: int | None, device: torch.device) -> int:
    """Return the bytes for temporary tiles: by default what a CPU's cache holds, or what keeps an accelerator busy."""
    if max_memory is None:
        return 2**25 if device.type == "cpu" else 2**31
    check_count("max_memory (in bytes)", max_memory, minimum=_SMALLEST_WORKSPACE)
    return int(max_memory)


def _may_be_out_of_memory(error: RuntimeError) -> bool:
    """Return whether less memory might cure the error.

    MPS has no class for that, and raises a plain RuntimeError. One with another cause recurs, and is raised in the end.
    """
    may_come_from_mps = type(error) is RuntimeError and torch.backends.mps.is_available()
    return isinstance(error, torch.OutOfMemoryError) or may_come_from_mps


def shrinking_on_overflow(work: Callable[[int], _Result], workspace: int) -> _Result:
    """Return `work(workspace)`, tried again with a quarter of the workspace each time the device runs out of memory."""
    while True:
        try:
            return work(workspace)
        except RuntimeError as error:
            if not _may_be_out_of_memory(error) or workspace <= _SMALLEST_WORKSPACE:
                raise
            workspace = max(workspace // 4, _SMALLEST_WORKSPACE)

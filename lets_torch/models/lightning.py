"""Run Lightning without side effects: no banner, no files, and the process left as it was found."""

import logging
import os
import random
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from pytorch_lightning.accelerators import CPUAccelerator, CUDAAccelerator
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.strategies import SingleDeviceStrategy
from pytorch_lightning.utilities.exceptions import SIGTERMException

# A shell reports this exit status for a process that SIGTERM ended.
_TERMINATED = 128 + signal.SIGTERM
# These log only what the caller has asked for, such as a profile.
_INVITED_LOGGERS = ("pytorch_lightning.callbacks", "pytorch_lightning.profilers")


class _AnyDevice(CPUAccelerator):
    """For devices that PyTorch knows and Lightning does not."""

    def setup_device(self, device: torch.device) -> None:
        """Do nothing: such a device needs no preparation, and the parent would refuse it."""


class _Cuda(CUDAAccelerator):
    def setup_device(self, device: torch.device) -> None:
        """Select the card. The parent also reads torch's old TF32 flag, which raises if the new one was set."""
        torch.cuda.set_device(device)


def on_device(device: torch.device) -> dict[str, Any]:
    """Return the Trainer options for one device in this process, even inside a cluster job."""
    options: dict[str, Any] = {"plugins": [LightningEnvironment()]}
    if device.type == "cuda":
        index = torch.cuda.current_device() if device.index is None else device.index
        return options | {"accelerator": _Cuda(), "devices": [index]}
    if device.type in ("cpu", "mps"):
        return options | {"accelerator": device.type, "devices": 1}
    strategy = SingleDeviceStrategy(torch.device(device.type, device.index or 0), accelerator=_AnyDevice())
    return options | {"strategy": strategy, "inference_mode": False}


def _is_error(record: logging.LogRecord) -> bool:
    return record.levelno >= logging.ERROR


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Lightning's warnings and its log, except for errors and what the caller has asked for."""
    loggers = [
        logging.getLogger(name)
        for name in list(logging.root.manager.loggerDict)
        if name.startswith(("pytorch_lightning", "lightning_fabric")) and not name.startswith(_INVITED_LOGGERS)
    ]
    for logger in loggers:
        logger.addFilter(_is_error)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            warnings.filterwarnings("ignore", message=".*LeafSpec")
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(_is_error)


@contextmanager
def _state_restored() -> Iterator[None]:
    """Put back the random generators, flags, environment variables and current card that a Trainer changes."""
    deterministic = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    cudnn = torch.backends.cudnn
    cudnn_benchmark = cudnn.benchmark
    cudnn_deterministic = cudnn.deterministic
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    environment = set(os.environ)
    card = _current_card()
    try:
        # Else cuDNN may sum gradients in no fixed order, and a seed would not fix the model.
        cudnn.deterministic = True
        with torch.random.fork_rng([]):
            yield
    finally:
        for name in set(os.environ) - environment:
            del os.environ[name]
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        cudnn.benchmark = cudnn_benchmark
        cudnn.deterministic = cudnn_deterministic
        if torch.are_deterministic_algorithms_enabled() != deterministic:
            torch.use_deterministic_algorithms(deterministic, warn_only=warn_only)
        if _current_card() != card:
            torch.cuda.set_device(card)


def _current_card() -> int:
    """Return the index of the current card, without starting CUDA to ask it."""
    return torch.cuda.current_device() if torch.cuda.is_initialized() else 0


def _terminate(*_: object) -> None:
    raise SystemExit(_TERMINATED)


@contextmanager
def _signals_honoured() -> Iterator[None]:
    """Let Ctrl-C raise KeyboardInterrupt, and SIGTERM end the process with its usual status.

    Lightning turns Ctrl-C into an exit, and SIGTERM into a successful one, or late in a run into nothing.
    """
    is_main = threading.current_thread() is threading.main_thread()
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    if is_main and handlers[signal.SIGTERM] == signal.SIG_DFL:
        # Lightning calls the handler that it finds after its own.
        signal.signal(signal.SIGTERM, _terminate)
    try:
        yield
    except SIGTERMException:
        raise SystemExit(_TERMINATED) from None
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        raise
    finally:
        for number, handler in handlers.items():
            if is_main and handler is not None:
                signal.signal(number, handler)


@contextmanager
def contained() -> Iterator[None]:
    """Let a Trainer run silently, with gradients on, and leave the process as it was found."""
    with _signals_honoured(), _quiet(), _state_restored(), torch.inference_mode(False), torch.enable_grad():
        yield

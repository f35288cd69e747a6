"""The host's CPU time for each 500 x 375 JPEG in `image_features` with a model, on the tests' stand-in device.

The time inside the device's operations is left out, since a GPU would spend it. Decoding threads work side by side, and
the rest is serial. Of that, issuing the encoder's operations is given apart: it is paid once a batch, and costs far
more on the stand-in, which does it in Python. Each figure is the difference between two runs, so what is done once,
such as fitting, drops out. It needs glibc.
"""

import argparse
import ctypes
import sys
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path
from unittest.mock import patch

import numpy as np
import timm
import torch
from PIL import Image
from sklearn.datasets import load_sample_image

import lets_torch as lets
from lets_torch.io.images import files, volumes
from lets_torch.vision.execution import Execution

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from standin_device import Watch

PARTS = ["Decoding", "Other work in its threads", "Serial, without issuing", "Issuing operations to the stand-in"]
SAMPLE_IMAGES = 16
M_TRIM_THRESHOLD = -1
M_MMAP_MAX = -4
M_ARENA_MAX = -8


def keep_freed_memory():
    """Make malloc reuse large blocks, as torch does with a card's and with pinned ones.

    Else handing the stand-in's tensors back to the system would count as the host's time.
    """
    for option, value in {M_TRIM_THRESHOLD: 2**31 - 1, M_MMAP_MAX: 0, M_ARENA_MAX: 1}.items():
        ctypes.CDLL(None).mallopt(option, value)


class Clock(Watch):
    """Adds up the CPU seconds of the device's operations, of decoding, and of the decoding threads' other work."""

    def __init__(self):
        super().__init__()
        self.seconds = Counter()
        self.lock = threading.Lock()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        before = self.operations
        start = time.thread_time()
        answer = super().__torch_dispatch__(operation, types, args, kwargs)
        if self.operations > before:
            self.seconds["device"] += time.thread_time() - start
        return answer

    def timed(self, name, function):
        def timed_function(*arguments, **options):
            start = self.host_time()
            try:
                return function(*arguments, **options)
            finally:
                with self.lock:
                    self.seconds[name] += self.host_time() - start

        return timed_function

    def host_time(self):
        """Return this thread's CPU time outside the device's operations, which all run in the main one."""
        is_main = threading.current_thread() is threading.main_thread()
        return time.thread_time() - (self.seconds["device"] if is_main else 0)


def costs(folder, model):
    """Return the seconds for each of the `PARTS`, and then the number of the device's operations."""
    clock = Clock()
    read = files.Files._in_threads  # noqa: SLF001

    def timed_read(own, reader, work, rows):
        return read(own, clock.timed("threads", reader), clock.timed("threads", work), rows)

    with (
        patch("lets_torch.vision.image_features._SAMPLE_IMAGES", SAMPLE_IMAGES),
        patch.object(volumes, "decode", clock.timed("decoding", volumes.decode)),
        patch.object(files.Files, "_in_threads", timed_read),
        patch.object(Execution, "_encode_piece", clock.timed("issuing", vars(Execution)["_encode_piece"])),
        clock,
    ):
        start = time.process_time()
        lets.image_features(folder, model, size=224, device="sim")
        total = time.process_time() - start
    seconds = clock.seconds
    serial = total - seconds["device"] - seconds["threads"] - seconds["issuing"]
    beside_decoding = seconds["threads"] - seconds["decoding"]
    return np.array([seconds["decoding"], beside_decoding, serial, seconds["issuing"], clock.operations])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=267, help="how many more the larger run has")
    arguments = parser.parse_args()
    keep_freed_memory()
    torch.set_num_threads(1)
    photograph = Image.fromarray(load_sample_image("china.jpg"))
    # A small network, since the device's time is left out anyway. Its preprocessing is the usual one.
    model = timm.create_model("test_resnet")
    rng = np.random.default_rng(0)
    fewer = 2 * SAMPLE_IMAGES
    with tempfile.TemporaryDirectory() as folder:
        for number in range(fewer + arguments.images):
            left, top = rng.integers((140, 52))
            photograph.crop((left, top, left + 500, top + 375)).save(f"{folder}/{number}.jpg", quality=90)
        # This run takes the cost of imports, and of touching memory for the first time.
        costs(folder, model)
        whole = costs(folder, model)
        for number in range(fewer, fewer + arguments.images):
            Path(f"{folder}/{number}.jpg").unlink()
        *seconds, operations = (whole - costs(folder, model)) / arguments.images
    print("|", *(f"{part} |" for part in PARTS), "Operations |")
    print("|---" * 5 + "|")
    print("|", *(f"{1000 * each:.2f} ms |" for each in seconds), f"{operations:.1f} |")


if __name__ == "__main__":
    main()

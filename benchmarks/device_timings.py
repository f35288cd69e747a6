"""The sections of gpu_report.py that run the package: its agreement with the CPU, and its times on made-up inputs."""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import repeat
from typing import NamedTuple

import joblib
import torch
from torchvision.models import resnet50

import lets_torch as lets
from lets_torch.devices import CPU, bfloat16_autocast, ieee_products, workspace_bytes
from lets_torch.experiments.agreement import bare_product_seconds, made_up_images, made_up_table, write_report
from lets_torch.graphs.space import manhattan_distances
from lets_torch.models.network_training import fit_network

PERMUTATIONS = 999
AUTOENCODER_BATCH = 64
# As in `fit_network`.
NETWORK_EPOCHS = 60
TILE_ROWS = 4096


def seconds_of(work, device):
    """Return the time of `work()`, until the device has finished it."""
    start = time.perf_counter()
    work()
    # A copy to the host waits for all that is queued.
    torch.zeros(1).to(device).cpu()
    return time.perf_counter() - start


def on(device, values):
    return torch.from_numpy(values).float().to(device)


# Each of these returns the seconds of some work of size `count` on a device. Inputs are made before the clock starts.


def tree(count, device):
    x, _ = made_up_table(count, 784)
    return seconds_of(partial(lets.spanning_tree, x.astype("float32"), seed=0, device=device), device)


def triangle(count, device):
    return bare_product_seconds(made_up_table(count, 784)[0], device)


def energy(count, device):
    x = made_up_table(count, 784)[0].astype("float32")
    options = {"test": "energy", "permutations": PERMUTATIONS, "seed": 0, "device": device}
    return seconds_of(partial(lets.two_sample_test, x[::2], x[1::2], **options), device)


def energy_products(count, device):
    x = on(device, made_up_table(count, 784)[0])
    signs = torch.randn(count, PERMUTATIONS + 1).sign().to(device)
    with ieee_products(device):
        return seconds_of(lambda: [tile @ x.T @ signs for tile in x.split(TILE_ROWS)], device)


def manhattan(count, device, columns):
    x = on(device, made_up_table(count, columns)[0])
    values = workspace_bytes(None, device) // x.element_size()
    return seconds_of(partial(manhattan_distances, x, x, values), device)


def cdist(count, device, columns):
    x = on(device, made_up_table(count, columns)[0])
    return seconds_of(partial(torch.cdist, x, x, p=1.0), device)


def plan(count, device):
    pool, _ = made_up_table(2000, 39)
    options = {"effect_size": 0.6, "budgets": [100], "trials": count, "n_jobs": -1, "device": device}
    return seconds_of(partial(lets.plan, lets.Adaptive(100), pool, **options), device)


def features(count, device, precision="fp32"):
    images, _ = made_up_images(count, 256)
    return seconds_of(partial(lets.image_features, images, resnet50(), precision=precision, device=device), device)


@torch.no_grad()
def features_forward(count, device, precision="fp32"):
    network = resnet50().eval().to(device)
    batch = torch.rand(min(count, 16 if device == CPU else 256), 3, 224, 224).to(device)
    passes = count // len(batch)
    with bfloat16_autocast(device) if precision == "bf16" else nullcontext():
        seconds = seconds_of(lambda: [network(batch) for _ in range(passes)], device)
    return seconds * count / (passes * len(batch))


def autoencoder(count, device):
    images, _ = made_up_images(count, 32)
    options = {"epochs": 1, "batch_size": AUTOENCODER_BATCH, "device": device}
    return seconds_of(partial(lets.train_autoencoder, images, **options), device)


@torch.no_grad()
def autoencoder_forward(count, device):
    images = torch.from_numpy(made_up_images(count, 32)[0]).to(device)
    model = lets.Autoencoder((3, 32, 32)).to(device)
    return seconds_of(lambda: [model.reconstruct(batch) for batch in images.split(AUTOENCODER_BATCH)], device)


def network(count, device):
    x, labels = made_up_table(count, 39)
    return seconds_of(partial(fit_network, on(device, x), labels, 0), device)


@torch.no_grad()
def network_forward(count, device):
    rows = on(device, made_up_table(count, 39)[0])
    model = lets.PosteriorNetwork(39).to(device)
    return seconds_of(lambda: list(map(model, repeat(rows, NETWORK_EPOCHS))), device)


class Timing(NamedTuple):
    """Some `work` of size `count`, which first runs at the size `warm_up`, and the `bare` work to set it beside.

    Work that `needs_device` says nothing on a CPU: Manhattan distances are `cdist` there, and bfloat16 is seldom fast.
    """

    title: str
    work: Callable[[int, torch.device], float]
    count: int
    warm_up: int
    bare_title: str = ""
    bare: Callable[[int, torch.device], float] | None = None
    needs_device: bool = False


def manhattan_timing(columns):
    work = partial(manhattan, columns=columns)
    bare = partial(cdist, columns=columns)
    return Timing(f"Manhattan distances, {{:,}} x {columns}", work, 4000, 500, "`torch.cdist`", bare, needs_device=True)


TIMINGS = [
    Timing("Tree, {:,} x 784", tree, 60_000, 5000, "a triangle of x x^T", triangle),
    Timing("Energy, {:,} x 784, 999 permutations", energy, 30_000, 2500, "(x x^T) signs", energy_products),
    *map(manhattan_timing, [4, 28, 784]),
    # The warm-up gives every process a batch, so that none starts while the clock runs.
    Timing("`plan`, `Adaptive(100)` on 2,000 x 39, {:,} trials", plan, 200, 10 * joblib.cpu_count()),
    Timing("Autoencoder, an epoch of {:,} images of 32 x 32", autoencoder, 20_000, 256, "forward", autoencoder_forward),
    Timing("Posterior network, 60 epochs of {:,} x 39", network, 20_000, 100, "forward", network_forward),
    Timing("Image features, ResNet-50, {:,} of 256 x 256", features, 4096, 16, "forward", features_forward),
    Timing(
        "Image features in bf16, ResNet-50, {:,} of 256 x 256",
        partial(features, precision="bf16"),
        4096,
        16,
        "forward",
        partial(features_forward, precision="bf16"),
        needs_device=True,
    ),
]


def warm_seconds(work, timing, count, device):
    """Return the time of the work, after a small run that compiles its loops and starts the device or the processes."""
    work(min(timing.warm_up, count), device)
    return work(count, device)


def cells_of(timing, count, device):
    """Return the device's time, that of all cores, their ratio, and then the bare work with its time and ratio."""
    seconds = warm_seconds(timing.work, timing, count, device)
    cells = [f"{seconds:.3g} s", "", "", "", ""]
    if device != CPU and not timing.needs_device:
        cpu_seconds = warm_seconds(timing.work, timing, count, CPU)
        cells[1:3] = [f"{cpu_seconds:.3g} s", f"{cpu_seconds / seconds:.3g} x"]
    if timing.bare:
        bare_seconds = warm_seconds(timing.bare, timing, count, device)
        cells[3:] = [f"{timing.bare_title}: {bare_seconds:.3g} s", f"{seconds / bare_seconds:.3g} x"]
    return cells


def write_timings(device, scale):
    """Print the table of times, and return whether all the work ran."""
    warnings.filterwarnings("ignore", "The autoencoder has learnt little")
    cores = f"All {torch.get_num_threads()} cores"
    if device == CPU:
        print(f"No accelerator was timed. {cores} take the device's place.\n")
    elif device.type == "sim":
        print("The stand-in computes on the CPU. Its times show only that the work runs.\n")
    print(f"| Work | {device} | {cores} | Speed-up | Bare work on {device} | Time over the bare work's |")
    print("|---" * 6 + "|")
    failures = []
    for timing in TIMINGS:
        if timing.needs_device and device == CPU:
            continue
        count = max(4, round(scale * timing.count))
        title = timing.title.format(count)
        try:
            cells = cells_of(timing, count, device)
        except Exception as error:  # The report needs it, whatever it is.
            cells = ["failed", "", "", "", ""]
            failures.append(f"{title}: {type(error).__name__}: {error}")
        print(f"| {' | '.join([title, *cells])} |")
    for failure in failures:
        print(f"\n{failure}")
    return not failures


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("section", choices=["agreement", "timings"])
    parser.add_argument("--device", required=True)
    parser.add_argument("--scale", type=float)
    arguments = parser.parse_args()
    torch.set_num_threads(joblib.cpu_count(only_physical_cores=True))
    watch = nullcontext()
    if arguments.device == "sim":
        from tests.standin_device import Watch

        watch = Watch()
    device = torch.device(arguments.device)
    scale = arguments.scale or (0.125 if device.type in ("cpu", "sim") else 1)
    with watch:
        if arguments.section == "agreement":
            has_passed = write_report(device, print)
        else:
            has_passed = write_timings(device, scale)
    sys.exit(not has_passed)


if __name__ == "__main__":
    main()

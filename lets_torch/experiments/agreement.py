"""Each part of the package on a device, beside the same work on the CPU."""

import platform
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.spatial.distance import pdist

from ..datasets.synthetic import Gaussians
from ..designs.adaptive import Adaptive
from ..designs.design import Design
from ..designs.sequential import Sequential
from ..devices import CPU, float64_device, ieee_products, products_are_ieee
from ..graphs.matching import perfect_matching
from ..graphs.spanning import spanning_tree
from ..models.gaussian_process import GaussianProcesses
from ..models.kernels import PoolKernels
from ..models.network_training import fit_network
from ..notes import DiagnosticWarning
from ..preprocessing.pool import Pool
from ..seeds import stream
from ..study.oracle import label_efficient_test
from ..two_sample import two_sample_test
from ..version import __version__
from ..vision.embedding import embed, train_autoencoder
from ..vision.image_features import image_features


class Inputs(NamedTuple):
    """Rows or images `x` with their `labels` (n,), and where and by which `backend` they are to be worked on."""

    x: np.ndarray
    labels: np.ndarray
    device: torch.device
    backend: str


def made_up_table(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Gaussian features (rows, columns), and the labels (rows,) of two groups that differ in them."""
    return Gaussians(0.7, columns, size=rows)(stream(0, "table"))


def made_up_images(count: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Return uint8 images (count, 3, side, side) of coloured squares under noise, and labels that are all 0."""
    rng = stream(0, "images")
    squares = rng.integers(200, size=(count, 3, 4, 4), dtype=np.uint8)
    images = squares.repeat(side // 4, 2).repeat(side // 4, 3)
    images += rng.integers(56, size=images.shape, dtype=np.uint8)
    return images, np.zeros(count)


def _clusters(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a table of tight clusters, which is where a product that rounds too much gives wrong edges."""
    noise, labels = made_up_table(rows, columns)
    centres, _ = made_up_table(rows // 100, columns)
    return centres.repeat(100, 0) + 0.02 * noise, labels


def _whole_numbers(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    features, labels = made_up_table(rows, columns)
    return features.round(), labels


def _tree(given: Inputs, **options: Any) -> np.ndarray:
    tree = spanning_tree(given.x, seed=0, device=given.device, backend=given.backend, **options)
    return tree.edges.cpu().numpy()


def _matching(given: Inputs) -> np.ndarray:
    matching = perfect_matching(given.x, seed=0, device=given.device)
    return np.sort(matching.lengths.cpu().numpy())


def _null_distribution(given: Inputs, *, in_strata: bool = False, **options: Any) -> np.ndarray:
    if in_strata:
        options["strata"] = np.arange(len(given.x)) % 3
    result = two_sample_test(given.x[::2], given.x[1::2], seed=0, device=given.device, backend=given.backend, **options)
    return np.append(np.asarray(result.null_distribution), result.statistic)


def _scores(given: Inputs) -> np.ndarray:
    pool = Pool(given.x, 0, device=given.device)
    positions = np.arange(100)[None]
    targets = 2.0 * given.labels[pool.order[positions]] - 1
    return GaussianProcesses([PoolKernels(pool)], pool.device).fit(positions, targets)[0].scores


def _verdict(given: Inputs, design: Design, *, has_covariates: bool = False) -> np.ndarray:
    """Return the verdict alone, since rounding may tip the choice between two rows and with it all later ones."""
    metadata: dict[str, Any] = {}
    if has_covariates:
        metadata = {"covariates": given.x[:, -1] ** 3, "subjects": np.arange(len(given.x))}
    result = label_efficient_test(given.x, given.labels.take, design, seed=0, device=given.device, **metadata)
    return np.array([result.reject])


def _image_features(given: Inputs, model: torch.nn.Module | None = None, size: int | None = None) -> np.ndarray:
    """Return the distances between the last images' features, which do not depend on the signs of components."""
    features = image_features(given.x, model, seed=0, device=given.device, size=size)
    return pdist(features[-300:])


def _model_features(given: Inputs) -> np.ndarray:
    # At another size than the images', so that the device resizes them.
    return _image_features(given, torch.nn.AvgPool2d(6), size=24)


def _autoencoder(given: Inputs) -> np.ndarray:
    with warnings.catch_warnings():
        # One epoch is enough to compare devices, however little it learns.
        warnings.filterwarnings("ignore", "The autoencoder has learnt little")
        model = train_autoencoder(given.x, epochs=1, device=given.device)
    return embed(given.x, model, device=given.device)


def _network(given: Inputs) -> np.ndarray:
    rows = torch.from_numpy(given.x).float().to(given.device)
    return fit_network(rows, given.labels, 0).predict_proba(rows).cpu().numpy()


class Check(NamedTuple):
    """Some `work`, whose input `draw(rows, width)` gives.

    The `tolerance` is for the root mean square gap between two devices' answers, over that of the CPU's answer.
    """

    work: Callable[[Inputs], np.ndarray]
    draw: Callable[[int, int], tuple[np.ndarray, np.ndarray]]
    rows: int
    width: int
    tolerance: float


# Trees and permutations are exact; float32 lengths and models round in each device's own way. The sizes reach the code
# that only large inputs run: mirrored tiles, float32 lengths, and images outside the fitted sample.
CHECKS = {
    "Spanning tree": Check(_tree, _clusters, 5000, 64, 0.0),
    "Spanning tree, wide rows": Check(partial(_tree, max_memory=2**27), made_up_table, 10_000, 784, 0.0),
    "Matching": Check(_matching, made_up_table, 1000, 28, 1e-9),
    "Permutations on a tree": Check(_null_distribution, made_up_table, 2000, 28, 1e-9),
    "Averaged ties, in strata": Check(
        partial(_null_distribution, ties="average", in_strata=True), _whole_numbers, 2000, 3, 1e-9
    ),
    "Energy": Check(partial(_null_distribution, test="energy", permutations=999), made_up_table, 4000, 784, 1e-4),
    "MMD, in strata": Check(
        partial(_null_distribution, test="mmd", permutations=999, in_strata=True), made_up_table, 2000, 28, 1e-6
    ),
    "Fused test": Check(partial(_null_distribution, test="fused"), made_up_table, 1000, 28, 1e-6),
    "Label model": Check(_scores, made_up_table, 10_000, 16, 0.05),
    "Adaptive design": Check(partial(_verdict, design=Adaptive(120)), made_up_table, 10_000, 16, 0.0),
    "Sequential design, with covariates": Check(
        partial(_verdict, design=Sequential(160), has_covariates=True), made_up_table, 2000, 16, 0.0
    ),
    "Image features": Check(_image_features, made_up_images, 2400, 32, 0.05),
    "Image features with a model": Check(_model_features, made_up_images, 300, 32, 0.05),
    "Autoencoder (Lightning)": Check(_autoencoder, made_up_images, 300, 32, 0.2),
    "Posterior network (Lightning)": Check(_network, made_up_table, 300, 16, 0.05),
}
_WARM_UP_ROWS = 200
# The bare product is taken for so many rows at a time, to bound its memory.
_PRODUCT_ROWS = 4096


def write_report(device: torch.device, write: Callable[[str], None]) -> bool:
    """Run every check, `write` a report in Markdown line by line, and return whether all parts agree with the CPU.

    If `device` is the CPU, its tensor path meets its compiled one. A part that fails does not stop the others.
    """
    for line in _environment(device):
        write(f"- {line}")
    write("")
    write(f"| Part | Agrees | Relative difference (allowed) | {device} | CPU | Over the bare product |")
    write("|---" * 6 + "|")
    failures = []
    for name, check in CHECKS.items():
        try:
            with warnings.catch_warnings(action="ignore", category=DiagnosticWarning):
                expected, cpu_seconds = _timed(check, CPU, "auto")
                answer, seconds = _timed(check, device, "tensor")
            difference = np.linalg.norm(answer - expected) / np.linalg.norm(expected)
            x, _ = check.draw(check.rows, check.width)
            product_seconds = bare_product_seconds(x, device)
        except Exception as error:  # A bug report needs it, whatever it is.
            write(f"| {name} | NO | | | | |")
            failures.append(f"{name}: {type(error).__name__}: {error}")
            continue
        agrees = difference <= check.tolerance
        times = f"{seconds:.3g} s | {cpu_seconds:.3g} s | {seconds / product_seconds:,.1f} x"
        write(f"| {name} | {'yes' if agrees else 'NO'} | {difference:.2g} ({check.tolerance:g}) | {times} |")
        if not agrees:
            failures.append(f"{name}: the answers differ")
    write("")
    for line in failures or ["Every part agrees with the CPU."]:
        write(line)
    return not failures


def _timed(check: Check, device: torch.device, backend: str) -> tuple[np.ndarray, float]:
    """Return the answer and its seconds. A small run first takes the cost of compiling, and of starting the device."""
    if check.rows > _WARM_UP_ROWS:
        check.work(Inputs(*check.draw(_WARM_UP_ROWS, check.width), device, backend))
    given = Inputs(*check.draw(check.rows, check.width), device, backend)
    start = time.perf_counter()
    answer = check.work(given)
    return answer.astype(float), time.perf_counter() - start


def bare_product_seconds(x: np.ndarray, device: torch.device) -> float:
    """Return the time for one triangle of x x^T in float32: half that of the whole product, at the second try."""
    rows = torch.from_numpy(x).flatten(1).float().to(device)
    with ieee_products(device):
        for _ in range(2):
            start = time.perf_counter()
            for tile in rows.split(_PRODUCT_ROWS):
                product = tile @ rows.T
            # Reading a cell waits for the device.
            float(product[0, 0])
    return (time.perf_counter() - start) / 2


def _environment(device: torch.device) -> list[str]:
    """Return what a bug report needs to say of the software and the device."""
    packages = ", ".join(f"{name} {version(name)}" for name in ("torch", "pytorch-lightning", "numpy", "numba"))
    lines = [
        f"lets_torch {__version__}, {packages}",
        f"Python {platform.python_version()} on {platform.platform()}, {torch.get_num_threads()} threads",
    ]
    if device.type == "cpu":
        return [
            *lines,
            "No accelerator was tried. The code for GPUs was run on the CPU, and compared with the CPU's own code.",
        ]
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        details = f"{card.total_memory / 2**30:.0f} GiB, capability {card.major}.{card.minor}"
        lines.append(f"{card.name}, {details}, CUDA {torch.version.cuda}, cuDNN {torch.backends.cudnn.version()}")
    if float64_device(device) != device:
        return [*lines, f"{device} has no float64, so trees and permutations run on the CPU."]
    with ieee_products(device):
        is_exact = products_are_ieee(device)
    if is_exact:
        return [*lines, "float32 products are IEEE."]
    return [*lines, "TF32 is forced, so trees fall back on float64."]

"""Each part of the package on a device, beside the same work on the CPU."""

import platform
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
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
from ..preprocessing.pool import Pool
from ..seeds import stream
from ..study.oracle import label_efficient_test
from ..two_sample import two_sample_test
from ..version import __version__
from ..vision.embedding import embed, train_autoencoder
from ..vision.image_features import image_features


@dataclass(frozen=True)
class Agreement:
    """`difference` is the root mean square gap between the two answers, over that of the CPU's answer."""

    name: str
    tolerance: float
    difference: float = np.nan
    seconds: float = np.nan
    cpu_seconds: float = np.nan
    product_seconds: float = np.nan
    error: str | None = None

    @property
    def holds(self) -> bool:
        return self.difference <= self.tolerance


class Inputs(NamedTuple):
    x: np.ndarray
    labels: np.ndarray
    device: torch.device
    backend: str


def _table(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    return Gaussians(0.7, columns, size=rows)(stream(0, "table"))


def _clusters(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Tight clusters are where a product that rounds too much gives wrong edges."""
    noise, labels = _table(rows, columns)
    return _table(rows // 100, columns)[0].repeat(100, 0) + 0.02 * noise, labels


def _answers(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
    features, labels = _table(rows, columns)
    return features.round(), labels


def _images(count: int, side: int) -> tuple[np.ndarray, np.ndarray]:
    """Coloured squares under noise."""
    rng = stream(0, "images")
    squares = rng.integers(200, size=(count, 3, 4, 4)).repeat(side // 4, 2).repeat(side // 4, 3)
    return (squares + rng.integers(56, size=squares.shape)).astype(np.uint8), np.zeros(count)


def _tree(given: Inputs, **options: Any) -> np.ndarray:
    return spanning_tree(given.x, seed=0, device=given.device, backend=given.backend, **options).edges.cpu().numpy()


def _matching(given: Inputs) -> np.ndarray:
    return np.sort(perfect_matching(given.x, seed=0, device=given.device).lengths.cpu().numpy())


def _null_distribution(given: Inputs, *, in_strata: bool = False, **options: Any) -> np.ndarray:
    options |= {"strata": np.arange(len(given.x)) % 3} if in_strata else {}
    result = two_sample_test(given.x[::2], given.x[1::2], seed=0, device=given.device, backend=given.backend, **options)
    return np.append(np.asarray(result.null_distribution), result.statistic)


def _scores(given: Inputs) -> np.ndarray:
    pool = Pool(given.x, 0, device=given.device)
    positions = np.arange(100)[None]
    targets = 2.0 * given.labels[pool.order[positions]] - 1
    return GaussianProcesses([PoolKernels(pool)], pool.device).fit(positions, targets)[0].scores


def _verdict(given: Inputs, design: Design, *, adjusted: bool = False) -> np.ndarray:
    """The verdict alone, since rounding may tip the choice between two rows and with it all later ones."""
    x, metadata = given.x, {"covariates": given.x[:, -1] ** 3, "subjects": np.arange(len(given.x))} if adjusted else {}
    return np.array(
        [label_efficient_test(x, given.labels.take, design, seed=0, device=given.device, **metadata).reject]
    )


def _image_features(given: Inputs, model: torch.nn.Module | None = None) -> np.ndarray:
    return pdist(image_features(given.x, model, seed=0, device=given.device)[-300:])


def _model_features(given: Inputs) -> np.ndarray:
    return _image_features(given, torch.nn.AvgPool2d(8))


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
    """`draw(rows, width)` gives the input of the `work`."""

    work: Callable[[Inputs], np.ndarray]
    draw: Callable[[int, int], tuple[np.ndarray, np.ndarray]]
    rows: int
    width: int
    tolerance: float


# Trees and permutations are exact; float32 lengths and models round in each device's own way. The sizes reach the code
# that only large inputs run: mirrored tiles, float32 lengths, and images outside the fitted sample.
CHECKS = {
    "Spanning tree": Check(_tree, _clusters, 5000, 64, 0.0),
    "Spanning tree, wide rows": Check(partial(_tree, max_memory=2**27), _table, 10_000, 784, 0.0),
    "Matching": Check(_matching, _table, 1000, 28, 1e-9),
    "Permutations on a tree": Check(_null_distribution, _table, 2000, 28, 1e-9),
    "Averaged ties, in strata": Check(
        partial(_null_distribution, ties="average", in_strata=True), _answers, 2000, 3, 1e-9
    ),
    "Energy": Check(partial(_null_distribution, test="energy", permutations=999), _table, 4000, 784, 1e-4),
    "MMD, in strata": Check(
        partial(_null_distribution, test="mmd", permutations=999, in_strata=True), _table, 2000, 28, 1e-6
    ),
    "Fused test": Check(partial(_null_distribution, test="fused"), _table, 1000, 28, 1e-6),
    "Label model": Check(_scores, _table, 10_000, 16, 0.05),
    "Adaptive design": Check(partial(_verdict, design=Adaptive(120)), _table, 10_000, 16, 0.0),
    "Sequential design, with covariates": Check(
        partial(_verdict, design=Sequential(160), adjusted=True), _table, 2000, 16, 0.0
    ),
    "Image features": Check(_image_features, _images, 2400, 32, 0.05),
    "Image features with a model": Check(_model_features, _images, 300, 32, 0.05),
    "Autoencoder (Lightning)": Check(_autoencoder, _images, 300, 32, 0.2),
    "Posterior network (Lightning)": Check(_network, _table, 300, 16, 0.05),
}
_WARM_UP_ROWS = 200


def _timed(check: Check, device: torch.device, backend: str) -> tuple[np.ndarray, float]:
    """A small run first takes the cost of compiling, and of starting the device."""
    for rows in [_WARM_UP_ROWS] * (check.rows > _WARM_UP_ROWS) + [check.rows]:
        given, start = Inputs(*check.draw(rows, check.width), device, backend), time.perf_counter()
        answer = check.work(given)
    return answer.astype(float), time.perf_counter() - start


def _product_seconds(check: Check, device: torch.device) -> float:
    """For one triangle of x x^T in float32: half the time of the whole product, at the second try."""
    x = torch.from_numpy(check.draw(check.rows, check.width)[0]).flatten(1).float().to(device)
    with ieee_products(device):
        for _ in range(2):
            start = time.perf_counter()
            # Reading a cell waits for the device.
            float((x @ x.T)[0, 0])
    return (time.perf_counter() - start) / 2


def agreements(device: torch.device) -> Iterator[Agreement]:
    """If `device` is the CPU, its tensor path meets its compiled one. A part that fails does not stop the others."""
    for name, check in CHECKS.items():
        try:
            (here, cpu_seconds), (there, seconds) = _timed(check, CPU, "auto"), _timed(check, device, "tensor")
            difference = float(np.linalg.norm(there - here) / np.linalg.norm(here))
            found = Agreement(name, check.tolerance, difference, seconds, cpu_seconds, _product_seconds(check, device))
        except Exception as error:  # a bug report needs it, whatever it is
            found = Agreement(name, check.tolerance, error=f"{type(error).__name__}: {error}")
        yield found


def environment(device: torch.device) -> list[str]:
    """What a bug report needs to say of the software and the device."""
    packages = ", ".join(f"{name} {version(name)}" for name in ("torch", "pytorch-lightning", "numpy", "numba"))
    lines = [
        f"lets_torch {__version__}, {packages}",
        f"Python {platform.python_version()} on {platform.platform()}, {torch.get_num_threads()} threads",
    ]
    if device.type == "cpu":
        return [*lines, "No accelerator was tried. The tensor path, which a GPU would run, meets the CPU's own loops."]
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        details = f"{card.total_memory / 2**30:.0f} GiB, capability {card.major}.{card.minor}"
        lines.append(f"{card.name}, {details}, CUDA {torch.version.cuda}, cuDNN {torch.backends.cudnn.version()}")
    if float64_device(device) != device:
        return [*lines, f"{device} has no float64, so trees and permutations run on the CPU."]
    with ieee_products(device):
        is_exact = products_are_ieee(device)
    return [*lines, "float32 products are IEEE." if is_exact else "TF32 is forced, so trees fall back on float64."]

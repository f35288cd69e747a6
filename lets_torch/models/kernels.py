"""The kernels, and the Gaussian processes that are sums of them. A new process is an entry in `priors`."""

from dataclasses import dataclass, field
from itertools import accumulate, groupby

import numpy as np
import torch

from ..arrays import chunks
from ..devices import without_autocast
from ..hyperparameters import DEFAULTS, Hyperparameters
from ..preprocessing.pca import leading_eigenpairs
from ..preprocessing.pool import Pool
from .feature_map import FeatureMap, inverse_root

# The 80,000 pairs among this many rows place even the 0.4% quantile of the distances well.
_QUANTILE_ROWS = 400
_MEDIAN = 0.5
# Two rows count as equal if their squared distance is below this share of the largest, which allows for float32.
_NEGLIGIBLE_SQUARE_SHARE = 1e-5


@dataclass(frozen=True, order=True)
class Gaussian:
    """k(x, x') = exp(-|x - x'|^2 / w) on the features `start` to `stop`. w is this `quantile` of |x - x'|^2."""

    start: int
    stop: int
    quantile: float


@dataclass(frozen=True)
class Prior:
    """A Gaussian process with the kernel x' `linear` x + the sum of amplitude^2 * Gaussian kernel.

    With `column_variance`, one unknown column has a further slope, with that prior variance.
    """

    weight: float
    linear: torch.Tensor
    amplitudes: dict[Gaussian, float] = field(default_factory=dict)
    column_variance: float = 0.0


class PoolKernels:
    """All that the K processes know of a pool before any label, so that every study on that pool can share it.

    Attributes
    ----------
    features : tensor (N, m)
        The `FeatureMap` of each position.
    linear : float64 tensor (K, m, m)
        Each process's covariance of the slopes.
    variances : float64 tensor (K, G)
        Each process's squared amplitude of each of the G `gaussians`.
    rates : tensor (G,)
        -1 / w for each of them.
    spans : list of pairs of slices
        The features that some Gaussian kernels are on, and those kernels' numbers.
    prior_weights : array (K,)
        They sum to one.
    prior_spreads : array (N,)
        The standard deviation that the linear kernels give each position, on average over the processes.
    """

    def __init__(self, pool: Pool, hyper: Hyperparameters = DEFAULTS) -> None:
        mapped = FeatureMap(pool, hyper)
        self.features = mapped.features
        self.columns = mapped.blocks["columns"]
        self.priors = priors(mapped, pool.views, hyper)
        processes = list(self.priors.values())
        self.column_variance = processes[-1].column_variance
        weights = np.array([process.weight for process in processes])
        self.prior_weights = weights / weights.sum()

        self.gaussians = sorted({kernel for process in processes for kernel in process.amplitudes})
        self.spans = []
        widths: list[float] = []
        for (start, stop), kernels in groupby(self.gaussians, lambda kernel: (kernel.start, kernel.stop)):
            quantiles = [kernel.quantile for kernel in kernels]
            kernel_numbers = slice(len(widths), len(widths) + len(quantiles))
            self.spans.append((slice(start, stop), kernel_numbers))
            widths += _squared_widths(mapped.sample[:_QUANTILE_ROWS, start:stop], quantiles)
        self.rates = (-1 / torch.tensor(widths, dtype=torch.float32)).to(pool.device)

        amplitudes = [[process.amplitudes.get(kernel, 0) for kernel in self.gaussians] for process in processes]
        self.variances = torch.tensor(amplitudes, dtype=torch.float64).square().to(pool.exact_device)
        linear = torch.stack([process.linear for process in processes])
        self.linear = linear.to(pool.exact_device)
        mean_linear = torch.tensordot(torch.from_numpy(self.prior_weights), linear, 1)
        self.prior_spreads = self._spreads(mean_linear)

    @property
    def shape(self) -> tuple[object, ...]:
        """Pools whose kernels agree in this can be fitted as one batch."""
        return self.features.shape, *self.gaussians, *self.priors, self.column_variance > 0, *self.prior_weights

    def _spreads(self, linear: torch.Tensor) -> np.ndarray:
        """Return sqrt(x' linear x) for each position x, as an array (N,)."""
        linear = linear.float().to(self.features.device)
        variances = []
        with without_autocast(self.features.device):
            for part in chunks(*self.features.shape):
                rows = self.features[part]
                variances.append((rows @ linear).mul_(rows).sum(1))
        return torch.cat(variances).clamp_min_(0).sqrt_().cpu().numpy()


def _squared_widths(points: torch.Tensor, quantiles: list[float]) -> list[float]:
    """Return these quantiles of the squared distance between two `points` (r, d) that are not equal."""
    squares = torch.pdist(points).square().numpy()
    apart = squares[squares > _NEGLIGIBLE_SQUARE_SHARE * squares.max(initial=0)]
    if not len(apart):
        return [1.0] * len(quantiles)
    return np.quantile(apart, quantiles, method="lower").tolist()


def priors(mapped: FeatureMap, views: tuple[int, ...], hyper: Hyperparameters) -> dict[str, Prior]:
    """Return the processes by name. `views` counts the columns in each of their groups, if they come in groups."""
    blocks = mapped.blocks
    columns = blocks["columns"]
    sample = mapped.sample.double()
    moments = sample.T @ sample / len(sample)

    def linear(block: slice, amplitude: float = hyper.amplitude, power: float = 0.0) -> torch.Tensor:
        """Return a covariance (m, m) of slopes in the `block` alone, which gives the kernel this amplitude."""
        own = moments[block, block]
        shape = torch.eye(len(own), dtype=torch.float64)
        if power:
            values, vectors = leading_eigenpairs(own, len(own))
            shape = vectors * values**power @ vectors.T
        mean_variance = (shape * own).sum()
        scale = amplitude * inverse_root(mean_variance)
        covariance = torch.zeros_like(moments)
        covariance[block, block] = shape * scale**2
        return covariance

    intercept = linear(blocks["intercept"], hyper.intercept)
    # Views are scaled to count alike, and favouring the leading components would undo that.
    power = 0.0 if views else hyper.eigenvalue_power
    trend = linear(columns, power=power)
    found = {
        "trend": Prior(1.0, intercept + trend, {Gaussian(0, columns.stop, _MEDIAN): hyper.amplitude}),
        "radius": Prior(hyper.radius_weight, intercept + linear(blocks["radius"])),
        "clusters": Prior(hyper.cluster_weight, intercept + trend + linear(blocks["clusters"])),
    }
    # A fine pattern takes far more labels to learn in many columns, so there it is believed less readily.
    local_weight = hyper.local_weight * min(1, 2 / columns.stop) ** 2
    for quantile in hyper.local_widths:
        local = {Gaussian(0, columns.stop, quantile): hyper.local_amplitude}
        found[f"local {quantile}"] = Prior(local_weight, intercept, local)
    if mapped.keeps_columns:
        for count, stop in zip(views, accumulate(views), strict=True):
            start = stop - count
            own = {Gaussian(start, stop, _MEDIAN): hyper.amplitude}
            found[f"view {stop}"] = Prior(hyper.view_weight, intercept + linear(slice(start, stop)), own)
        widest = moments.diagonal()[columns].max()
        variance = float(hyper.amplitude * inverse_root(widest)) ** 2
        found["one column"] = Prior(hyper.column_weight, intercept, column_variance=variance)

    hints = [name for name in blocks if name.startswith("hint")]
    weight_of_hints = hyper.hint_weight * sum(prior.weight for prior in found.values())
    of_hints = {name: Prior(weight_of_hints / len(hints), intercept + linear(blocks[name])) for name in hints}
    # `GaussianProcesses` expects "one column" last.
    return {name: prior for name, prior in (of_hints | found).items() if prior.weight}

"""The "kernel" classifier: Bayesian regressions on a feature map of the pool, averaged by their evidence."""

import numpy as np
import torch

from .feature_map import FeatureMap
from .pool import Pool

# Each hypothesis gives the prior spread of the blocks it uses. Labels are -1 and 1, with noise of variance one.
_HYPOTHESES: list[dict[str, float]] = [
    {"linear": 0.45},
    {"linear": 0.25, "radial": 0.3},
    {"linear": 0.2, "smooth": 0.3, "cluster": 0.3},
]
_SINGLE_COLUMN_SPREAD = 0.3
_INTERCEPT_SPREAD = 0.4
_EXPLORED_ROWS = 20_000


class KernelModel:
    """Features stay on the device. Fitting solves a few small systems, and scoring is one matrix-vector product."""

    def __init__(self, pool: Pool) -> None:
        self.pool, self.map = pool, FeatureMap(pool)
        self.spreads = np.array([[spreads.get(block, 0.0) for block in self.map.blocks] for spreads in _HYPOTHESES])

    def _features_of(self, rows: np.ndarray) -> torch.Tensor:
        return self.map.features[torch.from_numpy(self.pool.positions[rows]).to(self.pool.device)].cpu().double()

    def scores(self, rows: np.ndarray, labels: np.ndarray) -> torch.Tensor:
        """The posterior mean of the label, by pool position."""
        features, signs = self._features_of(rows), 2.0 * labels - 1
        # The intercept is integrated out. Its prior is proper, so that outliers which all agree teach something.
        sums, weight = features.numpy().sum(0), 1 / (len(rows) + _INTERCEPT_SPREAD**-2)
        gram = (features.T @ features).numpy() - np.outer(weight * sums, sums)
        moments = (features.numpy() * signs[:, None]).sum(0) - weight * signs.sum() * sums
        fits = [_regression(gram, moments, spreads) for spreads in self.spreads]
        if self.map.keeps_columns:
            fits.append(_single_column_regression(gram, moments, self.pool.width))
        evidence, coefficients = map(np.array, zip(*fits, strict=True))
        mean = _shares(evidence)[0] @ coefficients
        intercept = weight * (signs.sum() - sums @ mean)
        return self.map.features @ torch.from_numpy(mean.astype(np.float32)).to(self.pool.device) + float(intercept)

    def explore(self, count: int, issued: np.ndarray) -> np.ndarray:
        """Rows about which the model is least sure, each chosen as if the earlier ones had been labelled."""
        device, prior = self.pool.device, torch.from_numpy(np.square(self.spreads).mean(0))
        variances = torch.cat([part.square() @ prior.float().to(device) for part in self.map.features.split(2**14)])
        variances[torch.from_numpy(self.pool.positions[issued]).to(device)] = -torch.inf
        places = variances.topk(min(self.pool.size - len(issued), max(_EXPLORED_ROWS, count))).indices.sort().values
        known = self._features_of(issued) * prior.sqrt()
        covariance = torch.linalg.inv(known.T @ known + torch.eye(len(prior))).float().to(device)
        candidates = self.map.features[places] * prior.sqrt().float().to(device)
        variances, chosen = (candidates @ covariance).mul_(candidates).sum(1), []
        for _ in range(count):
            chosen.append(best := variances.argmax(0, keepdim=True))
            gain = covariance @ candidates[best][0] * (1 + variances[best]).rsqrt()
            covariance -= torch.outer(gain, gain)
            variances.sub_((candidates @ gain).square_()).index_fill_(0, best, -torch.inf)
        return self.pool.order[places[torch.cat(chosen)].cpu().numpy()]


def _shares(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights as shares of their sum, and the log of that sum."""
    total = np.logaddexp.reduce(log_weights)
    return np.exp(log_weights - total), total


def _regression(gram: np.ndarray, moments: np.ndarray, spreads: np.ndarray) -> tuple[float, np.ndarray]:
    """The log evidence and the posterior mean of the coefficients."""
    used, coefficients = np.flatnonzero(spreads)[-1] + 1, np.zeros(len(spreads))
    scales, projected = spreads[:used], (spreads * moments)[:used]
    # Solved by torch: SciPy's BLAS threads would compete with those that torch keeps spinning.
    factor = torch.linalg.cholesky(torch.from_numpy(scales[:, None] * gram[:used, :used] * scales + np.eye(used)))
    solution = torch.cholesky_solve(torch.from_numpy(projected[:, None]), factor).numpy()[:, 0]
    coefficients[:used] = scales * solution
    return projected @ solution / 2 - np.log(factor.numpy().diagonal()).sum(), coefficients


def _single_column_regression(gram: np.ndarray, moments: np.ndarray, width: int) -> tuple[float, np.ndarray]:
    """The same under the hypothesis that one column matters, and nobody knows which."""
    variance, coefficients = _SINGLE_COLUMN_SPREAD**2 * width, np.zeros(len(moments))
    precisions = gram.diagonal()[:width] + 1 / variance
    slopes = moments[:width] / precisions
    shares, evidence = _shares((slopes * moments[:width] - np.log(variance * precisions)) / 2)
    coefficients[:width] = shares * slopes
    return evidence - np.log(width), coefficients

"""The "kernel" classifier: Gaussian process regressions of the label, averaged by their marginal likelihood.

The formulas are those of Rasmussen and Williams, "Gaussian Processes for Machine Learning" (2006), Algorithm 2.1.

Every tensor has a leading axis of studies, and one study is a batch of one. In the shapes, S counts the studies, K the
processes, G the Gaussian kernels, N the pool's rows, n the labelled rows and m the features.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ..arrays import chunks
from ..devices import float64_device, without_autocast
from .kernels import PoolKernels

MOST_FITTED = 1500
"""The cost of a fit grows with the cube of its rows, and what more rows add grows ever less."""
_DETAILED_ROWS = 2**14
"""In a larger pool, Gaussian kernels score only this many random rows, unless a fit is for `everywhere`."""
# Kernel values at a time: what a CPU's cache holds, or enough to keep an accelerator busy.
_CPU_TILE = 2**19
_ACCELERATOR_TILE = 2**27
# Below exp(-30) a kernel counts for nothing, and subnormal numbers are slow.
_LEAST_EXPONENT = -30


@dataclass(frozen=True, eq=False)
class Fit:
    """One study's `scores` (N,) by position and, from Gaussian processes, the posterior probability (K,) of each."""

    scores: np.ndarray
    weights: np.ndarray | None = None


class GaussianProcesses:
    """The processes of S studies, whose pools' `kernels` have one `shape`. The work is done on `device`.

    If all studies share one pool, its tensors keep a leading axis of one. Factorisations are in float64, and all else
    is in float32. Where a tensor is held in both, the name of the float64 one ends in 64.
    """

    def __init__(self, kernels: Sequence[PoolKernels], device: torch.device) -> None:
        self._device = device
        self._float64_device = float64_device(device)
        self._kernels = kernels
        self._first = kernels[0]
        is_shared = all(each is self._first for each in kernels)
        pools = kernels[:1] if is_shared else kernels
        self._pool_of_study = np.arange(len(kernels)) % len(pools)
        self._features = _stacked([each.features for each in pools]).to(device)
        self._rates = _stacked([each.rates for each in pools]).to(device)
        self._linear = _stacked([each.linear for each in pools]).to(self._float64_device)
        self._variances = self._first.variances.to(self._float64_device)

    def fit(self, positions: np.ndarray, targets: np.ndarray, *, everywhere: bool = False) -> list[Fit]:
        """Return each study's posterior mean, given the standardised `targets` (S, n) at the `positions` (S, n).

        The probability of process k is proportional to its prior weight times N(targets; 0, C_k), where C_k is its
        covariance of the labelled rows. Its posterior mean at x is k(x, rows) C_k^-1 targets.
        """
        # Too many labels are thinned evenly.
        label_count = positions.shape[1]
        fitted_count = min(label_count, MOST_FITTED)
        fitted = np.linspace(0, label_count - 1, fitted_count).round().astype(np.int64)
        positions = positions[:, fitted]
        observed = self._as_float64(targets[:, None, fitted, None])
        with without_autocast(self._device):
            rows = self._rows(positions)
            rows64 = rows.to(self._float64_device).double()
            loadings = self._loadings(rows64)
            factors = torch.linalg.cholesky_ex(self._label_covariances(rows, rows64, loadings)).L
            # As in Algorithm 2.1, alpha = C^-1 y, and the log likelihood is -y' alpha / 2 - log det(C) / 2.
            alphas = torch.cholesky_solve(observed, factors)
            half_log_determinants = factors.diagonal(dim1=2, dim2=3).log().sum(2)
            quadratic_forms = (alphas * observed).sum((2, 3))
            log_likelihoods = quadratic_forms.mul_(-0.5).sub_(half_log_determinants)
            alphas = alphas[..., 0]

            # The last process may have a slope in one unknown column. That is a mixture, so it is added separately.
            has_one_column = self._first.column_variance > 0
            if has_one_column:
                columns = rows64[:, :, self._first.columns]
                variances = self._as_float64([[each.column_variance] for each in self._kernels])
                gains, column_slopes, correction = _one_column_fit(factors[:, -1], alphas[:, -1], columns, variances)
                log_likelihoods[:, -1].add_(gains)
                alphas[:, -1].sub_(correction)

            # Average the processes by their posterior probabilities.
            log_priors = self._as_float64(np.log(self._first.prior_weights))
            weights = (log_likelihoods + log_priors).softmax(1)
            alphas = alphas * weights[:, :, None]
            slopes = (alphas[:, :, None] @ loadings).sum((1, 2))
            if has_one_column:
                slopes[:, self._first.columns].addcmul_(weights[:, -1:], column_slopes)
            coefficients = self._variances.T @ alphas
            pool_size = self._features.shape[1]
            detailed = pool_size if everywhere else _DETAILED_ROWS
            return self._fits(rows, slopes, coefficients, weights, detailed)

    def covariance(self, known: np.ndarray, candidates: np.ndarray, weights: np.ndarray) -> torch.Tensor:
        """Return the covariance (S, c, c) of the `candidates` (S, c), given the `known` rows (S, n) with unit noise.

        The kernel is the mean of the processes' kernels under the `weights` (S, K). The result depends on which rows
        are known and not on their labels, so rows that await a label count too.
        """
        count = known.shape[1]
        with without_autocast(self._device):
            rows = self._rows(np.hstack([known, candidates]))
            prior = self._mean_kernel(rows, self._as_float64(weights))
            among_known = prior[:, :count, :count]
            among_known.diagonal(dim1=1, dim2=2).add_(1)
            factors = torch.linalg.cholesky_ex(among_known).L
            explained = torch.linalg.solve_triangular(factors, prior[:, :count, count:], upper=False)
            return torch.baddbmm(prior[:, count:, count:], explained.mT, explained, alpha=-1)

    def _as_float64(self, values: object) -> torch.Tensor:
        """Return the values as a float64 tensor, on the device that does the factorisations."""
        return torch.from_numpy(np.array(values, np.float64)).to(self._float64_device)

    def _by_pool(self, values: torch.Tensor) -> torch.Tensor:
        """Return `values` (S, r, m) with the rows of all studies of a pool joined, so that they share one product."""
        return values.reshape(len(self._features), -1, values.shape[-1])

    def _rows(self, positions: np.ndarray) -> torch.Tensor:
        """Return the features (S, n, m) at the `positions` (S, n)."""
        _, size, width = self._features.shape
        pool_starts = size * self._pool_of_study[:, None]
        places = torch.from_numpy((positions + pool_starts).ravel()).to(self._device)
        return self._features.flatten(0, 1).index_select(0, places).view(*positions.shape, width)

    def _loadings(self, rows: torch.Tensor) -> torch.Tensor:
        """Return the `rows` (S, n, m) times each process's covariance of the slopes: (S, K, n, m)."""
        studies, count, width = rows.shape
        # Each covariance is symmetric, so their stack transposed is all of them side by side.
        products = self._by_pool(rows) @ self._linear.flatten(1, 2).mT
        return products.view(studies, count, -1, width).transpose(1, 2)

    def _gaussians(self, rows: torch.Tensor, others: torch.Tensor) -> Iterator[tuple[slice, torch.Tensor]]:
        """Yield the Gaussian kernels between `rows` (S, n, m) and `others` (S or 1, c, m).

        Those on the same columns come together, as their numbers and their values (S, kernels, n, c).
        """
        joined = rows.reshape(len(others), -1, rows.shape[2])
        for columns, numbers in self._first.spans:
            squares = _squared_distances(joined[:, :, columns], others[:, :, columns])
            exponents = squares.view(len(rows), 1, rows.shape[1], -1) * self._rates[:, numbers, None, None]
            yield numbers, exponents.clamp_min_(_LEAST_EXPONENT).exp_()

    def _label_covariances(self, rows: torch.Tensor, rows64: torch.Tensor, loadings: torch.Tensor) -> torch.Tensor:
        """Return each process's covariance (S, K, n, n) of the labels of the `rows`, with the noise."""
        covariances = loadings @ rows64[:, None].mT
        for numbers, gaussians in self._gaussians(rows, rows):
            gaussians64 = gaussians.to(self._float64_device).double()
            covariances += (self._variances[:, numbers] @ gaussians64.flatten(2)).view_as(covariances)
        # The targets have variance one, so the noise gets what the Gaussian kernels leave of it. With unit noise
        # on top of them, a process with a local kernel would too often get a low marginal likelihood.
        noises = 1 - self._variances.sum(1, keepdim=True)
        covariances.diagonal(dim1=2, dim2=3).add_(noises)
        return covariances

    def _mean_kernel(self, rows: torch.Tensor, weights: torch.Tensor) -> torch.Tensor:
        """Return the kernel (S, r, r) among the `rows` (S, r, m), averaged over the processes with these `weights`."""
        studies, _, width = rows.shape
        linear = self._by_pool(weights[:, None]) @ self._linear.flatten(2)
        linear = linear.float().to(self._device).view(studies, width, width)
        variances = (weights @ self._variances).float().to(self._device)
        kernel = rows @ linear @ rows.mT
        for numbers, gaussians in self._gaussians(rows, rows):
            kernel.flatten(1)[:, None].baddbmm_(variances[:, None, numbers], gaussians.flatten(2))
        return kernel

    def _fits(
        self, rows: torch.Tensor, slopes: torch.Tensor, coefficients: torch.Tensor, weights: torch.Tensor, detailed: int
    ) -> list[Fit]:
        """Return a fit for each study, with a score for every row x of the pool.

        The score is x' slopes + the sum of coefficient * Gaussian kernel over the labelled `rows`. `slopes` is (S, m)
        and `coefficients` (S, G, n). Beyond the first `detailed` positions, that sum is replaced by its mean.
        """
        size = self._features.shape[1]
        slopes = slopes.float().to(self._device)
        coefficients = coefficients.float().to(self._device)
        scores = (self._by_pool(slopes[:, None]) @ self._features.mT).view(len(rows), size)
        sums = scores.new_zeros((len(rows), 1, min(size, detailed)))
        tile = _CPU_TILE if rows.is_cpu else _ACCELERATOR_TILE
        for part in chunks(sums.shape[2], coefficients.numel(), tile):
            for numbers, gaussians in self._gaussians(rows, self._features[:, part]):
                own_coefficients = coefficients[:, numbers].flatten(1)[:, None]
                sums[:, :, part].add_(own_coefficients @ gaussians.flatten(1, 2))
        scores[:, :detailed].add_(sums[:, 0])
        if size > detailed:
            scores[:, detailed:].add_(sums.mean(2))
        # One copy to the host, so that it waits for the device once.
        joined = torch.cat([scores, weights.float().to(self._device)], 1).cpu().numpy()
        return [Fit(line[:size], line[size:]) for line in joined]


def _stacked(tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    """Return the tensors along a new first axis. A lone one, which may be large, is not copied."""
    if len(tensors) == 1:
        return tensors[0][None]
    return torch.stack(list(tensors))


def _squared_distances(rows: torch.Tensor, others: torch.Tensor) -> torch.Tensor:
    """Return |x|^2 + |y|^2 - 2 x'y, as (batch, r, c), for `rows` (batch, r, d) and `others` (batch, c, d)."""
    row_norms = torch.linalg.vecdot(rows, rows)[:, :, None]
    other_norms = torch.linalg.vecdot(others, others)[:, None]
    return torch.baddbmm(row_norms, rows, others.mT, alpha=-2).add_(other_norms)


def _one_column_fit(
    factors: torch.Tensor, alphas: torch.Tensor, columns: torch.Tensor, variances: torch.Tensor
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Add to a fit a slope in one of the `columns` (S, n, d), each of which is as likely to be the one.

    `factors` (S, n, n) and `alphas` (S, n) are those of the fit, and `variances` (S, 1) is the slope's prior variance.
    Return the gain (S,) in log marginal likelihood, the mean slopes (S, d), and what to take from the alphas (S, n).
    """
    solved = torch.cholesky_solve(columns, factors)
    moments = (alphas[:, None] @ columns)[:, 0]
    precisions = (columns * solved).sum(1) + 1 / variances
    slopes = moments / precisions
    log_bayes_factors = (moments * slopes - (variances * precisions).log()) / 2
    mean_slopes = slopes * log_bayes_factors.softmax(1)
    gain = log_bayes_factors.logsumexp(1) - math.log(log_bayes_factors.shape[1])
    correction = (solved @ mean_slopes[:, :, None])[..., 0]
    return gain, mean_slopes, correction

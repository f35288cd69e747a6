"""Principal component analysis, for models, image features and pictures."""

import math

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from ..devices import CPU, without_autocast
from .pool import Pool

# A variance below this share of the largest one, or of the squared mean, is taken for float32's rounding.
_NEGLIGIBLE_BESIDE_LARGEST = 1e-6
_NEGLIGIBLE_BESIDE_MEAN = 1e-10
# These only bound the cost.
_MOST_PICTURED_ROWS = 4000
_MOST_PICTURED_CELLS = 2**25
_LARGEST_EIGENPROBLEM = 1024


class Projection(nn.Module):
    """Subtracts the `centre` (d,) from rows and multiplies them by the `basis` (d, columns), in float32."""

    def __init__(self, centre: torch.Tensor, basis: torch.Tensor) -> None:
        super().__init__()
        self.centre = nn.Buffer(centre.float())
        self.basis = nn.Buffer(basis.float())

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        return (rows - self.centre) @ self.basis


def leading_eigenpairs(matrix: torch.Tensor, count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the largest eigenvalues (count,) of a symmetric matrix (d, d), in falling order, and their vectors.

    The vectors are the columns of a tensor (d, count). Both are float64, and the matrix must be on the CPU.
    """
    values, vectors = torch.linalg.eigh(matrix.double())
    values = values.flip(0)[:count].clamp_min(0)
    vectors = vectors.flip(1)[:, :count]
    # Each vector is turned towards one fixed, irregular direction, so that rounding does not decide its sign.
    direction = torch.arange(len(vectors), dtype=torch.float64).sin() + 0.5
    signs = torch.where(direction @ vectors < 0, -1, 1)
    return values, vectors * signs


def principal_components(sample: torch.Tensor, count: int, whitening: float = 0.0) -> Projection:
    """Return the projection on the first `count` components of a `sample` (n, d), which must be on the CPU.

    Components that the sample lacks are zero. A `whitening` of 1 would give all others the same variance. They are
    exact, at a cost that is cubic in the smaller of n and d.
    """
    centre = sample.mean(0)
    centred = (sample - centre) / math.sqrt(len(sample))
    rows, width = centred.shape
    if width <= rows:
        variances, vectors = leading_eigenpairs(centred.T @ centred, count)
    else:
        variances, row_weights = leading_eigenpairs(centred @ centred.T, count)
        vectors = functional.normalize(centred.T @ row_weights.to(centred.dtype), dim=0)
    rounding = _NEGLIGIBLE_BESIDE_LARGEST * variances[0] + _NEGLIGIBLE_BESIDE_MEAN * centre.square().sum()
    scales = torch.where(variances > rounding, variances ** (-whitening / 2), 0)
    basis = functional.pad(vectors * scales, (0, count - len(variances)))
    return Projection(centre, basis)


def mixed_components(rows: torch.Tensor, count: int, rng: np.random.Generator) -> torch.Tensor:
    """Return the `rows` (n, d), which must be on the CPU, on their first `count` components, rotated at random.

    Each column then holds some of every component, so standardising the columns leaves the strong directions strong.
    """
    sample = rows[rng.permutation(len(rows))[:_LARGEST_EIGENPROBLEM]]
    rotation, _ = np.linalg.qr(rng.standard_normal((count, count)))
    with without_autocast(CPU):
        return principal_components(sample, count)(rows).double() @ torch.from_numpy(rotation)


def plane(pool: Pool, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a sample of the pool (m, 2) and the given `rows` (n, 2) on the first two components, for pictures."""
    size = min(_MOST_PICTURED_ROWS, _MOST_PICTURED_CELLS // pool.width)
    sample = pool.take(pool.order[:size]).cpu()
    fitted = sample
    if pool.width > _LARGEST_EIGENPROBLEM:
        fitted = sample[:_LARGEST_EIGENPROBLEM]
    with without_autocast(CPU):
        projection = principal_components(fitted, 2)
        return projection(sample).numpy(), projection(pool.take(rows).cpu()).numpy()

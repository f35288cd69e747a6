"""What strata and covariates explain, and the residuals of features and scores on them."""

from collections.abc import Iterable

import numpy as np
import torch
from scipy.linalg import orth

from ..arrays import add_by_group
from .covariate_basis import CovariateBasis


class Residualiser:
    """Each stratum's mean of every column, and its regression on the covariates. `spread` is what they leave."""

    def __init__(
        self,
        parts: Iterable[tuple[slice, torch.Tensor]],
        strata: np.ndarray,
        basis: CovariateBasis | None,
        blank_row: torch.Tensor,
    ) -> None:
        sizes = np.bincount(strata)
        self._strata = torch.from_numpy(strata).to(blank_row.device)
        self._regressors = torch.from_numpy(_orthonormal_within(strata, basis)).to(blank_row)
        self._slopes = blank_row.new_zeros((self._regressors.shape[1], len(blank_row)))
        sums, squares = torch.zeros((len(sizes), len(blank_row)), dtype=blank_row.dtype), torch.zeros_like(blank_row)
        for part, values in parts:
            add_by_group(sums, strata[part], values)
            self._slopes.addmm_(self._regressors[part].T, values)
            squares += values.square_().sum(0)
        sums = sums.to(blank_row)
        self._means = sums / torch.from_numpy(sizes.clip(1)[:, None]).to(blank_row)
        left = squares - (sums * self._means).sum(0) - self._slopes.square().sum(0)
        self.spread = (left / len(strata)).masked_fill(left <= 1e-9 * squares, 0).sqrt()

    def remove(self, values: torch.Tensor, rows: np.ndarray) -> torch.Tensor:
        """In place, from the `values` of these rows."""
        places = torch.from_numpy(rows).to(values.device)
        values -= self._means.index_select(0, self._strata[places])
        return values.addmm_(self._regressors[places], self._slopes, alpha=-1)


def centred_within(strata: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`values` (rows, columns), less each column's mean in each stratum."""
    _, firsts, codes, sizes = np.unique(strata, return_index=True, return_inverse=True, return_counts=True)
    # So that a column which is constant in each stratum becomes exactly zero.
    centred = values - values[firsts[codes]]
    for column in centred.T:
        column -= (np.bincount(codes, column) / sizes)[codes]
    return centred


def _orthonormal_within(strata: np.ndarray, basis: CovariateBasis | None) -> np.ndarray:
    """Columns that span the leading functions, less their mean in each stratum."""
    if basis is None:
        return np.zeros((len(strata), 0))
    centred = centred_within(strata, basis.values[:, : basis.leading].astype(np.float64))
    varying = centred[:, centred.std(0) > 1e-6]
    return orth(varying, 1e-6) if varying.size else varying

"""Pick rows one at a time, with a bonus for those about which the model is least sure."""

import numpy as np
import torch

from ..arrays import chunks
from ..devices import without_autocast


class Curiosity:
    """Doubt is the posterior spread of a linear model on `features` (positions, m), whose prior has these `spreads`.

    It depends on which rows are labelled and not on their labels, so each pick can allow for the picks before it.
    """

    def __init__(self, features: torch.Tensor, spreads: torch.Tensor) -> None:
        self._features, self._spreads = features, spreads
        with without_autocast(features.device):
            variances = [features[part].square() @ spreads.square() for part in chunks(*features.shape)]
        self.prior_doubt = torch.cat(variances).sqrt_().cpu().numpy()

    def _scaled(self, positions: np.ndarray) -> torch.Tensor:
        return self._features.index_select(0, torch.from_numpy(positions).to(self._features.device)).mul_(self._spreads)

    def pick(
        self, known: np.ndarray, candidates: np.ndarray, offers: np.ndarray, turns: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """In each turn, the candidate left with the highest offer + weight x doubt. The host waits only at the end.

        `offers` is (kinds of slot, candidates). `turns` holds a kind for each pick, and `weights` a weight.
        """
        device, seen, rows = self._features.device, self._scaled(known), self._scaled(candidates)
        values, chosen = torch.from_numpy(offers).float().to(device), []
        with without_autocast(device):
            precision = (seen.T @ seen).cpu().double() + torch.eye(seen.shape[1])
            covariance = torch.cholesky_inverse(torch.linalg.cholesky(precision)).float().to(device)
            variances = (rows @ covariance).mul_(rows).sum(1)
            for turn, weight in zip(turns.tolist(), weights.tolist(), strict=True):
                best = values[turn].add(variances.clamp_min_(0).sqrt(), alpha=weight).argmax(0, keepdim=True)
                chosen.append(best)
                values.index_fill_(1, best, -torch.inf)
                gain = covariance @ rows.index_select(0, best)[0] * variances.index_select(0, best).add_(1).rsqrt_()
                covariance.addr_(gain, gain, alpha=-1)
                variances.sub_((rows @ gain).square_())
        return candidates[torch.cat(chosen).cpu().numpy()]

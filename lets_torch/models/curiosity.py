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
        self, known: np.ndarray, candidates: np.ndarray, offers: np.ndarray, turns: np.ndarray, weight: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """In each of `turns`, the candidate left with the highest offer + `weight` x doubt; and its doubt then.

        `offers` is (kinds of slot, candidates), and `turns` holds a kind for each pick. The host waits only at the end.
        """
        with without_autocast(self._features.device):
            return self._pick(known, candidates, offers, turns, weight)

    def _pick(
        self, known: np.ndarray, candidates: np.ndarray, offers: np.ndarray, turns: np.ndarray, weight: float
    ) -> tuple[np.ndarray, np.ndarray]:
        device, seen, rows = self._features.device, self._scaled(known), self._scaled(candidates)
        precision = (seen.T @ seen).cpu().double() + torch.eye(seen.shape[1])
        covariance = torch.cholesky_inverse(torch.linalg.cholesky(precision)).float().to(device)
        variances = (rows @ covariance).mul_(rows).sum(1)
        values = torch.from_numpy(offers).float().to(device)
        chosen, doubts = [], []
        for turn in turns.tolist():
            doubt = variances.clamp_min(0).sqrt_()
            best = values[turn].add(doubt, alpha=weight).argmax(0, keepdim=True)
            values.index_fill_(1, best, -torch.inf)
            chosen.append(best)
            doubts.append(doubt.index_select(0, best))
            gain = covariance @ rows.index_select(0, best)[0] * doubts[-1].square().add_(1).rsqrt_()
            covariance.addr_(gain, gain, alpha=-1)
            variances.sub_((rows @ gain).square_())
        return candidates[torch.cat(chosen).cpu().numpy()], torch.cat(doubts).cpu().numpy()

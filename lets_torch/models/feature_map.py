"""Features of every row that are learnt from the unlabelled pool alone, in time and memory linear in its size."""

import torch

from ..seeds import stream
from .pool import Pool

_SAMPLE_ROWS = 4096
_SAMPLE_VALUES = 2**25
_WIDEST = 192
_ANCHORS = 128
_SMOOTH = 48
_CLUSTERS = 16
_NEAREST = 5
_CLIP = 4.0


class FeatureMap:
    """`features` is (pool positions, m). Each of its `blocks` is centred, with a mean squared norm of one.

    - "linear": the columns, or their leading principal subspace if there are more than 192
    - "radial": the distance from the centre
    - "smooth": Nystrom features of a Gaussian kernel whose width is the median distance
    - "cluster": leading eigenvectors of the graph that links each row to its nearest k-means centres
    """

    def __init__(self, pool: Pool) -> None:
        rows = max(_ANCHORS, min(_SAMPLE_ROWS, _SAMPLE_VALUES // pool.width))
        sample = pool.take(pool.order[:rows])
        self._clip = _CLIP if pool.scales_each_column else torch.inf
        self._basis = _principal_subspace(sample.clamp(-self._clip, self._clip), pool.seed)
        sample = self._linear(sample)
        self._fit_smooth(sample[:_ANCHORS])
        self._fit_clusters(sample)
        blocks = self._blocks(sample)
        self.blocks = [name for name, block in blocks.items() for _ in range(block.shape[1])]
        centre = torch.cat([block.mean(0) for block in blocks.values()])
        spread = torch.cat([block.var(0, correction=0).sum().expand(block.shape[1]) for block in blocks.values()])
        self.features = sample.new_empty((pool.size, len(self.blocks)))
        if len(sample) == pool.size:
            torch.cat(list(blocks.values()), 1, out=self.features)
        else:
            start = 0
            for part in pool.parts():
                self.features[start : start + len(part)] = torch.cat(list(self._blocks(self._linear(part)).values()), 1)
                start += len(part)
        self.features.sub_(centre).mul_(spread.rsqrt().masked_fill(spread < 1e-10, 0))
        self.keeps_columns = self._basis is None

    def _linear(self, rows: torch.Tensor) -> torch.Tensor:
        # Unclipped, one wild value or one rarely lit pixel would draw all the first labels.
        rows = rows.clamp(-self._clip, self._clip)
        return rows if self._basis is None else rows @ self._basis

    def _fit_smooth(self, anchors: torch.Tensor) -> None:
        squares = _squared_distances(anchors, anchors)
        apart = squares.masked_fill(squares <= 1e-4 * squares.max(), torch.nan)
        self._anchors, self._width = anchors, apart.nanmedian().nan_to_num(1.0)
        values, vectors = _leading(torch.exp(-squares / self._width), _SMOOTH)
        self._smooth = vectors * values.clamp_min(1e-4).rsqrt()

    def _fit_clusters(self, sample: torch.Tensor) -> None:
        self._centres = self._anchors
        for _ in range(3):
            nearest = _squared_distances(sample, self._centres).argmin(1, keepdim=True)
            members = sample.new_zeros((len(sample), len(self._centres))).scatter_(1, nearest, 1)
            self._centres = (members.T @ sample + 1e-3 * self._centres) / (members.sum(0)[:, None] + 1e-3)
        links = self._links(sample)
        root_degrees = (links.sum(0) + 1e-6).sqrt()
        normalised = links / root_degrees
        # The constant eigenvector is taken out by name: with separate clusters it is not the only one of value 1.
        graph = normalised.T @ normalised - torch.outer(root_degrees, root_degrees) / len(sample)
        values, vectors = _leading(graph, _CLUSTERS)
        # The slower a random walk mixes along an eigenvector, the more like a cluster it is.
        self._clusters = vectors / root_degrees[:, None] * (values.clamp(1e-3, 1) * (1.002 - values)).rsqrt()

    def _links(self, rows: torch.Tensor) -> torch.Tensor:
        squares = _squared_distances(rows, self._centres)
        near, places = squares.topk(min(_NEAREST, len(self._centres)), largest=False)
        shares = (-2 * (near - near[:, :1]) / (near[:, -1:] - near[:, :1] + 1e-3 * self._width)).softmax(1)
        return squares.zero_().scatter_(1, places, shares)

    def _blocks(self, rows: torch.Tensor) -> dict[str, torch.Tensor]:
        return {
            "linear": rows,
            "radial": rows.norm(dim=1, keepdim=True),
            "smooth": _squared_distances(rows, self._anchors).div_(-self._width).exp_() @ self._smooth,
            "cluster": self._links(rows) @ self._clusters,
        }


def _squared_distances(rows: torch.Tensor, others: torch.Tensor) -> torch.Tensor:
    products = torch.addmm(others.square().sum(1), rows, others.T, alpha=-2)
    return products.add_(rows.square().sum(1, keepdim=True)).clamp_min_(0)


def _leading(matrix: torch.Tensor, count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """The largest eigenvalues and their vectors. The matrix is small, and on the CPU there is always float64."""
    values, vectors = torch.linalg.eigh(matrix.cpu().double())
    return values[-count:].float().to(matrix.device), vectors[:, -count:].float().to(matrix.device)


def _principal_subspace(sample: torch.Tensor, seed: int) -> torch.Tensor | None:
    if sample.shape[1] <= _WIDEST:
        return None
    basis = torch.from_numpy(stream(seed, "subspace").normal(size=(sample.shape[1], _WIDEST))).float()
    for _ in range(2):
        basis = torch.linalg.qr((sample.T @ (sample @ basis.to(sample.device))).cpu()).Q
    return basis.to(sample.device)

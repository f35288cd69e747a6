"""Pooling by prototypes: for each kind of tile in the pool, how surely a bag holds one. No label has a say.

The prototypes are k-means centres. Each tile is linked to its nearest few, and a random walk over those links says
which prototypes belong together. A tile's affinity to a prototype is the chance that a short walk from the tile ends
there, and a bag's is that of its best tile. A plain distance would mostly say how unusual a tile is, and not of what
kind. The walk stays inside a rare cluster that lies apart, so the affinities to that one vary most between bags.

The constants are judgements, made on other tiles than those that benchmarks/bags.py reports.
"""

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from ..arrays import add_by_group, chunks
from ..devices import CPU, ieee_products
from ..seeds import stream
from .pca import Projection, leading_eigenpairs, principal_components
from .pool import centred_within
from .pooling import Bags

# A kind of tile that makes up 1% of the pool gets about four prototypes, and 200 tiles of the sample.
_PROTOTYPES = 384
_SAMPLE_TILES = 20_000
_FEWEST_TILES_PER_PROTOTYPE = 8
_K_MEANS_ROUNDS = 4
_COMPONENTS = 64
# Whitening adds this share of the mean variance to every direction, so that it does not blow up those of mere noise.
_RIDGE = 0.1
# A link's weight is exp(-d^2 / w), where w is this share of the mean squared distance to the nearest prototype.
_LINKS = 8
_LINK_WIDTH = 0.3
_WALK_STEPS = 8
# The prototypes whose affinities vary most are kept, as views of these sizes. The label model believes each view alike
# at first, so the leading prototypes need the fewest labels.
_VIEW_SIZES = (16, 32, 64)
# These only bound the cost of the first centres and of the principal components.
_STARTING_TILES = 4096
_COMPONENT_TILES = 1024
_COMPONENT_VALUES = 2**25
# Beside a variance of one, less than this is taken for float32's rounding.
_NEGLIGIBLE_VARIANCE = 1e-10


class PrototypePooling:
    """The affinities of some `bags` to the prototypes that are learnt from their counted rows.

    Attributes
    ----------
    affinities : float64 tensor (bags, P)
        On the CPU. The columns fall in order of their variance within blocks.
    views : tuple of int
        The number of those columns in each view.
    """

    def __init__(self, bags: Bags, seed: int) -> None:
        rng = stream(seed, "prototypes")
        sample = rng.permutation(np.flatnonzero(bags.counted))[:_SAMPLE_TILES]
        self._bags = bags
        with ieee_products(CPU):
            self._components = _Components(bags, sample)
            # In the file's order, a memory map is read faster.
            sample = np.sort(sample)
            parts = [self._components(bags.read(sample[part]).cpu()) for part in chunks(len(sample), bags.width)]
            self._walk = _Walk(torch.cat(parts), rng)

        greatest = torch.zeros((len(bags.blocks), len(self._walk.centres)), dtype=torch.float32)
        for owners, tiles in bags.parts(rng):
            affinities = self._all_affinities(tiles)
            places = torch.from_numpy(owners)[:, None].expand_as(affinities)
            greatest.scatter_reduce_(0, places, affinities, "amax")

        variances = self._variances(greatest.double())
        ranked = np.argsort(-variances, kind="stable")[: sum(_VIEW_SIZES)]
        self._kept = torch.from_numpy(ranked[variances[ranked] > _NEGLIGIBLE_VARIANCE])
        self.affinities = greatest[:, self._kept].double()
        views = np.split(self._kept.numpy(), np.cumsum(_VIEW_SIZES))
        self.views = tuple(len(view) for view in views if len(view))

    def of_tiles(self, rows: np.ndarray) -> torch.Tensor:
        """Return the affinities of single rows: float64 (len(rows), P), on the CPU."""
        parts = [self._all_affinities(self._bags.read(rows[part])) for part in chunks(len(rows), self._bags.width)]
        return torch.cat(parts)[:, self._kept].double()

    def beside(self, means: torch.Tensor) -> torch.Tensor:
        """Return the bags' `means` (bags, d) and then their affinities, which are scaled to vary as much in all."""
        if not self.views:
            return means
        variance_of_means = self._variances(means).sum() or 1.0
        scale = float(np.sqrt(variance_of_means / self._variances(self.affinities).sum()))
        return torch.cat([means, (self.affinities - self.affinities.mean(0)) * scale], 1)

    def _variances(self, values: torch.Tensor) -> np.ndarray:
        """Return the variance (c,) of each column of `values` (bags, c) among the bags that are compared."""
        return centred_within(self._bags.blocks, values.numpy()).var(0)

    def _all_affinities(self, tiles: torch.Tensor) -> torch.Tensor:
        """Return the affinities (m, prototypes) of the `tiles` (m, d). The work is done on their device."""
        with ieee_products(tiles.device):
            points = self._components.to(tiles.device)(tiles)
            return self._walk.to(tiles.device)(points).cpu()


class _Components(nn.Module):
    """Maps tiles in any units to at most `_COMPONENTS` float32 columns, whose values are near one."""

    def __init__(self, bags: Bags, sample: np.ndarray) -> None:
        super().__init__()
        size = max(2, min(_COMPONENT_TILES, _COMPONENT_VALUES // bags.width))
        tiles = bags.read(sample[:size]).cpu()
        # These keep the tiles' own precision, since a column may lie far from zero.
        self.centre = nn.Buffer(tiles.mean(0))
        self.unit = float((tiles - self.centre).abs().mean()) or 1.0
        self.projection: Projection | None = None
        if bags.width > _COMPONENTS:
            self.projection = principal_components(self(tiles), _COMPONENTS)

    def forward(self, tiles: torch.Tensor) -> torch.Tensor:
        points = (tiles - self.centre).div_(self.unit).float()
        if self.projection is None:
            return points
        return self.projection(points)


class _Walk(nn.Module):
    """Maps points (m, c) to their affinities (m, prototypes), which sum to one. It is fitted to a sample on the CPU."""

    def __init__(self, sample: torch.Tensor, rng: np.random.Generator) -> None:
        super().__init__()
        count = int(np.clip(len(sample) // _FEWEST_TILES_PER_PROTOTYPE, 1, _PROTOTYPES))
        centres = _k_means(sample, _first_centres(sample, count, rng))
        self.whitener = nn.Buffer(_whitener(sample - centres[_nearest(sample, centres)]))
        sample = sample @ self.whitener
        self.centres = nn.Buffer(_k_means(sample, centres @ self.whitener))
        squares, neighbours = self._neighbours(sample)
        self.width = _LINK_WIDTH * float(squares[:, 0].mean()) + _NEGLIGIBLE_VARIANCE

        # A step leads from a prototype to one of its tiles, and on to one of that tile's prototypes.
        weights = self._link_weights(squares).double()
        count = len(self.centres)
        pairs = count * neighbours[:, :, None] + neighbours[:, None]
        shared = torch.bincount(pairs.flatten(), (weights[:, :, None] * weights[:, None]).flatten(), count**2)
        step = functional.normalize(shared.view(count, count), p=1)
        self.walks = nn.Buffer(torch.linalg.matrix_power(step, _WALK_STEPS).float())

    def _neighbours(self, whitened: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Return the squared distances (m, links) to each point's nearest prototypes, rising, and their numbers."""
        nearest = _offset_squares(whitened, self.centres).topk(min(_LINKS, len(self.centres)), largest=False)
        squares = nearest.values + whitened.square().sum(1, keepdim=True)
        return squares.clamp_min_(0), nearest.indices

    def _link_weights(self, squares: torch.Tensor) -> torch.Tensor:
        return (-squares / self.width).softmax(1)

    def forward(self, points: torch.Tensor) -> torch.Tensor:
        squares, neighbours = self._neighbours(points @ self.whitener)
        weights = self._link_weights(squares)
        return functional.embedding_bag(neighbours, self.walks, per_sample_weights=weights, mode="sum")


def _whitener(residuals: torch.Tensor) -> torch.Tensor:
    """Return a basis (c, c) in which clusters with these `residuals` (m, c) from their centres are round on average.

    As in Fisher's discriminant analysis, this plays down the ways in which tiles of one kind differ.
    """
    variances, vectors = leading_eigenpairs(residuals.T @ residuals / len(residuals), residuals.shape[1])
    ridge = _RIDGE * variances.mean() + _NEGLIGIBLE_VARIANCE
    return (vectors * (variances + ridge).rsqrt()).float()


def _first_centres(sample: torch.Tensor, count: int, rng: np.random.Generator) -> torch.Tensor:
    """Return `count` points of the `sample` (m, c) by k-means++, which favours those that are unlike the others."""
    from sklearn.cluster import kmeans_plusplus

    candidates = sample[rng.permutation(len(sample))[:_STARTING_TILES]].double().numpy()
    centres, _ = kmeans_plusplus(candidates, count, random_state=int(rng.integers(2**32)), n_local_trials=1)
    return torch.from_numpy(centres).float()


def _k_means(sample: torch.Tensor, centres: torch.Tensor) -> torch.Tensor:
    """Return the `centres` after some rounds of Lloyd's algorithm on the `sample` (m, c), without any that fell empty.

    scikit-learn's `KMeans` adds in the order in which its threads finish, so a seed would not fix a study.
    """
    for _ in range(_K_MEANS_ROUNDS):
        _, clusters, sizes = np.unique(_nearest(sample, centres), return_inverse=True, return_counts=True)
        sums = add_by_group(sample.new_zeros((len(sizes), sample.shape[1])), clusters, sample)
        centres = sums / torch.from_numpy(sizes)[:, None]
    return centres


def _nearest(points: torch.Tensor, centres: torch.Tensor) -> np.ndarray:
    """Return the number (m,) of each point's nearest centre."""
    parts = (points[part] for part in chunks(len(points), len(centres)))
    return np.concatenate([_offset_squares(part, centres).numpy().argmin(1) for part in parts])


def _offset_squares(points: torch.Tensor, centres: torch.Tensor) -> torch.Tensor:
    """Return |c|^2 - 2 x'c, as (m, centres): the squared distance less |x|^2, which no centre changes."""
    return torch.addmm(centres.square().sum(1), points, centres.T, alpha=-2)

"""What the kernels see of each row. It is learnt from the unlabelled pool, in time and memory linear in its size."""

from itertools import accumulate

import torch
from torch import nn

from ..devices import CPU, without_autocast
from ..hyperparameters import DEFAULTS, Hyperparameters
from ..preprocessing.pca import leading_eigenpairs, principal_components
from ..preprocessing.pool import Pool

# These five only bound the cost. More columns than `_MOST_COLUMNS` are replaced by that many principal components.
_MOST_COLUMNS = 256
_SAMPLE_ROWS = 2048
_WIDE_SAMPLE_ROWS = 1024
_WIDE_SAMPLE_VALUES = 2**25
_RANK_BINS = 1025
# A variance or an eigenvalue below these is the rounding error of float32.
_NEGLIGIBLE_VARIANCE = 1e-10
_NEGLIGIBLE_EIGENVALUE = 1e-4


class FeatureMap:
    """The features of each row of a pool, in blocks of columns.

    Each block but the last is centred, with a mean squared norm of one:

    - "columns": the pool's columns or, unless `keeps_columns`, their leading principal components
    - "radius": the distance from the centre
    - "clusters": Laplacian eigenmaps
    - "hint 0", "hint 1", ...: the normal scores of each hint
    - "intercept": all ones

    Attributes
    ----------
    features : tensor (N, m)
        A row for each position of the pool, on its device.
    sample : tensor (r, m)
        The first of those rows, on the CPU. The map was learnt from them.
    blocks : dict
        The slice of the m columns that each block takes, by name.
    """

    def __init__(self, pool: Pool, hyper: Hyperparameters = DEFAULTS) -> None:
        self.keeps_columns = pool.width <= _MOST_COLUMNS
        if self.keeps_columns:
            sample_size = _SAMPLE_ROWS
        else:
            sample_size = min(_WIDE_SAMPLE_ROWS, _WIDE_SAMPLE_VALUES // pool.width)

        with without_autocast(pool.device), without_autocast(CPU):
            sample = pool.take(pool.order[: max(sample_size, hyper.anchors)]).cpu()
            embedding = _Embedding(sample, pool, hyper)
            hints = pool.hint_scores()
            hint_widths = {f"hint {number}": 1 for number in range(hints.shape[1])}
            self.blocks = _slices(embedding.widths | hint_widths | {"intercept": 1})

            given = torch.cat([hints, torch.ones(pool.size, 1)], 1)
            self.sample = torch.cat([embedding.of_sample, given[: len(sample)]], 1)
            self.features = _map_pool(pool, embedding, given)


def _slices(widths: dict[str, int]) -> dict[str, slice]:
    """Return the columns of each block, if blocks of these widths stand side by side."""
    stops = accumulate(widths.values())
    return {name: slice(stop - widths[name], stop) for name, stop in zip(widths, stops, strict=True)}


def _map_pool(pool: Pool, embedding: "_Embedding", given: torch.Tensor) -> torch.Tensor:
    """Return the embedding of every row, with the `given` columns (N, g) beside it, on the pool's device."""
    learnt_width = embedding.of_sample.shape[1]
    features = torch.empty((pool.size, learnt_width + given.shape[1]), dtype=torch.float32, device=pool.device)
    features[:, learnt_width:] = given.to(pool.device)
    embedding = embedding.to(pool.device)
    start = 0
    for part in pool.parts():
        features[start : start + len(part), :learnt_width] = embedding(part)
        start += len(part)
    return features


class _Embedding(nn.Module):
    """Maps standardised rows to the learnt blocks. Like each of its steps, it is fitted to a sample on the CPU."""

    def __init__(self, sample: torch.Tensor, pool: Pool, hyper: Hyperparameters) -> None:
        super().__init__()
        self.columns = nn.Sequential()
        if pool.scales_each_column:
            self.columns.append(_RobustColumns(sample, pool.own_width, hyper.clip))
        points = self.columns(sample)
        if points.shape[1] > _MOST_COLUMNS:
            components = principal_components(points, _MOST_COLUMNS)
            self.columns.append(components)
            points = components(points)
        self.eigenmaps = _Eigenmaps(points, hyper)

        blocks = self._blocks(points)
        self.widths = {name: block.shape[1] for name, block in blocks.items()}
        joined = torch.cat(list(blocks.values()), 1)
        # Every column of a block is divided by the root of the block's total variance.
        variances = [block.var(0, correction=0).sum().expand(block.shape[1]) for block in blocks.values()]
        self.centre = nn.Buffer(joined.mean(0))
        self.scales = nn.Buffer(inverse_root(torch.cat(variances)))
        self.of_sample = (joined - self.centre) * self.scales

    def _blocks(self, points: torch.Tensor) -> dict[str, torch.Tensor]:
        return {"columns": points, "radius": points.norm(dim=1, keepdim=True), "clusters": self.eigenmaps(points)}

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        blocks = self._blocks(self.columns(rows))
        joined = torch.cat(list(blocks.values()), 1)
        return joined.sub_(self.centre).mul_(self.scales)


class _RobustColumns(nn.Module):
    """Gives each column's z-score plus the normal score of its rank, both clipped, times the spread of its ranks.

    That spread is small for a rare category, which so counts for less. Ranks are looked up in bins that are finest near
    the median, since sorting a million rows would take too long.
    """

    def __init__(self, sample: torch.Tensor, own_width: int, clip: float) -> None:
        super().__init__()
        self.clip = clip
        self.medians = nn.Buffer(sample.median(0).values.clamp(-clip, clip))
        bins = self._bins(sample.clamp(-clip, clip))
        counts = sample.new_zeros((_RANK_BINS, sample.shape[1]))
        counts.scatter_add_(0, bins, torch.ones_like(sample))

        # Each bin's midrank, as a share of the sample, and its standardised normal score.
        ranks = (counts.cumsum(0) - counts / 2 + 0.5) / (len(sample) + 1)
        scores = torch.special.ndtri(ranks)
        variances, means = torch.var_mean(scores.gather(0, bins), 0, correction=0)
        scores = (scores - means) * inverse_root(variances)
        self.scores = nn.Buffer(scores.clamp(-clip, clip))

        self.spreads = nn.Buffer(ranks.gather(0, bins).std(0, correction=0))
        # The further columns mark outliers. They are rare by design, and may be the finding.
        self.spreads[own_width:] = self.spreads.max()

    def _bins(self, clipped: torch.Tensor) -> torch.Tensor:
        """Return each value's bin, which goes by the signed root of its distance from the column's median."""
        gaps = clipped - self.medians
        roots = gaps.abs().div_(2 * self.clip).sqrt_().copysign_(gaps)
        # The roots lie between -1 and 1, and that range is spread over the bins.
        return roots.add_(1).mul_((_RANK_BINS - 1) / 2).round_().long()

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        clipped = rows.clamp(-self.clip, self.clip)
        scores = self.scores.gather(0, self._bins(clipped))
        return scores.add_(clipped).mul_(self.spreads)


class _Eigenmaps(nn.Module):
    """Gives the leading eigenvectors of the graph that links each row to its nearest anchors, which are random rows.

    Each is scaled by its Laplacian eigenvalue to the power -1/2, so that a well separated cluster counts most.
    """

    def __init__(self, sample: torch.Tensor, hyper: Hyperparameters) -> None:
        super().__init__()
        size = len(sample)
        anchor_count = min(hyper.anchors, max(1, size // hyper.nearest_anchors))
        self.anchors = nn.Buffer(sample[:anchor_count])
        self.links_per_row = min(hyper.nearest_anchors, anchor_count)
        links = sample.new_zeros((size, anchor_count))
        links.scatter_(1, self._nearest(sample), 1 / self.links_per_row)

        root_degrees = links.sum(0).sqrt()
        inverse_root_degrees = inverse_root(root_degrees.square())
        normalised = links * inverse_root_degrees
        # The constant eigenvector is subtracted, since with separate clusters it is not the only one of value 1.
        adjacency = normalised.T @ normalised - torch.outer(root_degrees, root_degrees) / size
        values, vectors = leading_eigenpairs(adjacency, hyper.eigenvectors)

        # One link in the whole sample is the weakest tie that the graph can tell from none.
        laplacian_values = 1 - values.clamp_max(1) + self.links_per_row / size
        is_above_rounding = values > _NEGLIGIBLE_EIGENVALUE
        scales = inverse_root(values.float()) * laplacian_values.rsqrt() * is_above_rounding
        self.vectors = nn.Buffer((inverse_root_degrees[:, None] * vectors * scales).float())

    def _nearest(self, rows: torch.Tensor) -> torch.Tensor:
        """Return the numbers (n, links_per_row) of each row's nearest anchors a, which maximise 2 x'a - |a|^2."""
        nearness = torch.addmm(self.anchors.square().sum(1), rows, self.anchors.T, beta=-1, alpha=2)
        return nearness.topk(self.links_per_row, sorted=False).indices

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        return self.vectors[self._nearest(rows)].mean(1)


def inverse_root(variances: torch.Tensor) -> torch.Tensor:
    """Return one over the root of each variance, or zero for what does not vary."""
    return variances.rsqrt().masked_fill(variances < _NEGLIGIBLE_VARIANCE, 0)

"""Pools with a known truth. Each problem is called with a NumPy generator and returns (features, labels)."""

from dataclasses import dataclass

import numpy as np

Sample = tuple[np.ndarray, np.ndarray]


def _shuffled_labels(size: int, share: float, rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(np.arange(size) < round(size * share)).astype(np.int64)


@dataclass(frozen=True)
class Gaussians:
    """N(-mean e1, I) against N(+mean e1, variance I). The defaults are the null hypothesis."""

    mean: float = 0.0
    dimensions: int = 2
    variance: float = 1.0
    size: int = 2000
    share: float = 0.5

    def __call__(self, rng: np.random.Generator) -> Sample:
        labels = _shuffled_labels(self.size, self.share, rng)
        spreads = np.sqrt(np.where(labels, self.variance, 1))
        features = rng.normal(size=(self.size, self.dimensions)) * spreads[:, None]
        features[:, 0] += self.mean * (2 * labels - 1)
        return features, labels


SCALE = Gaussians(0.3, variance=2)
"""The paper's scale alternative."""


@dataclass(frozen=True)
class ThreeGroups:
    """The first feature has the means -shift, 0 and +shift. The last group has `share`; the others halve the rest."""

    shift: float
    dimensions: int
    size: int
    share: float

    def __call__(self, rng: np.random.Generator) -> Sample:
        labels = np.arange(self.size) % 2
        labels[: round(self.share * self.size)] = 2
        labels = rng.permutation(labels)
        features = rng.normal(size=(self.size, self.dimensions))
        features[:, 0] += self.shift * (labels - 1)
        return features, labels


@dataclass(frozen=True)
class Measurements:
    """The first feature moves by `shift` for each standard deviation of the label.

    With d = 2 shift, their correlation is d / sqrt(d^2 + 4), as it is for two equal groups that lie d apart.
    """

    shift: float
    dimensions: int
    size: int

    def __call__(self, rng: np.random.Generator) -> Sample:
        labels = rng.normal(size=self.size)
        features = rng.normal(size=(self.size, self.dimensions))
        features[:, 0] += self.shift * labels
        return features, labels


@dataclass(frozen=True)
class Checkerboard:
    """Uniform on a square of `cells` x `cells`. A cell's colour moves the chance of a one by `contrast`."""

    cells: int = 6
    contrast: float = 0.3
    size: int = 2000

    def __call__(self, rng: np.random.Generator) -> Sample:
        features = rng.uniform(0, self.cells, (self.size, 2))
        colours = (-1) ** np.floor(features).sum(1)
        chance = 0.5 + self.contrast * colours
        return features, (rng.random(self.size) < chance).astype(np.int64)


@dataclass(frozen=True)
class HiddenCore:
    """A standard normal plane. Within `radius` of the centre the quadrant decides the group; elsewhere a coin does."""

    radius: float = 0.8
    size: int = 2000

    def __call__(self, rng: np.random.Generator) -> Sample:
        features = rng.normal(size=(self.size, 2))
        is_inside = np.linalg.norm(features, axis=1) < self.radius
        by_quadrant = features.prod(1) > 0
        by_coin = rng.random(self.size) < 0.5
        return features, np.where(is_inside, by_quadrant, by_coin).astype(np.int64)


@dataclass(frozen=True, eq=False)
class DigitMixture:
    """Both groups show one random digit, but a share `foreign` of group 1 shows another. No row is used twice."""

    features: np.ndarray
    digits: np.ndarray
    foreign: float
    size: int = 2000
    share: float = 0.5

    def __call__(self, rng: np.random.Generator) -> Sample:
        rows, labels = self.rows(rng)
        return self.features[rows].astype(np.float32), labels

    def rows(self, rng: np.random.Generator) -> Sample:
        """Return the numbers (size,) of the images in one pool, and their groups."""
        labels = _shuffled_labels(self.size, self.share, rng)
        foreign_count = round(self.size * self.share * self.foreign)
        is_foreign = np.zeros(self.size, bool)
        is_foreign[rng.permutation(np.flatnonzero(labels))[:foreign_count]] = True
        usual_digit, foreign_digit = rng.choice(np.unique(self.digits), 2, replace=False)
        rows = np.empty(self.size, np.int64)
        for digit, shows_digit in [(usual_digit, ~is_foreign), (foreign_digit, is_foreign)]:
            rows[shows_digit] = rng.choice(np.flatnonzero(self.digits == digit), shows_digit.sum(), replace=False)
        return rows, labels


@dataclass(frozen=True, eq=False)
class Subsample:
    """`sizes` rows of groups 0 and 1, drawn without replacement: a row beside its own copy would fake a difference.

    With `null`, the labels are then shuffled.
    """

    features: np.ndarray
    labels: np.ndarray
    sizes: tuple[int, int]
    null: bool = False

    def __call__(self, rng: np.random.Generator) -> Sample:
        groups = []
        for group, size in enumerate(self.sizes):
            groups.append(rng.choice(np.flatnonzero(self.labels == group), size, replace=False))
        rows = rng.permutation(np.concatenate(groups))
        label_rows = rng.permutation(rows) if self.null else rows
        return self.features[rows], self.labels[label_rows]

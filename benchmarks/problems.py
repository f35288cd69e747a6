"""Simulated pools that the benchmarks and the tests use, and the package does not.

In `Visits`, `Sites` and `Age`, rows are not independent draws. Each returns the features, the labels and the metadata
that account for that. With no `shift`, the groups do not differ once those metadata are given.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

SampleWithMetadata = tuple[np.ndarray, np.ndarray, dict[str, Any]]


@dataclass(frozen=True)
class Visits:
    """One to eight rows a subject, each 0.9 x the subject's traits + 0.4 x noise. `shift` moves one trait.

    With `frequent`, group 1 has five to eight rows a subject and group 0 one to six.
    """

    shift: float = 0.0
    subjects: int = 250
    frequent: bool = False

    def __call__(self, rng: np.random.Generator) -> SampleWithMetadata:
        groups = rng.integers(2, size=self.subjects)
        traits = rng.normal(size=(self.subjects, 8))
        traits[:, 0] += self.shift * groups
        if self.frequent:
            fewest = np.where(groups, 5, 1)
            most = np.where(groups, 8, 6)
            visits = rng.integers(fewest, most + 1)
        else:
            visits = rng.integers(1, 9, self.subjects)
        subjects = np.repeat(np.arange(self.subjects), visits)
        features = 0.9 * traits[subjects] + 0.4 * rng.normal(size=(len(subjects), 8))
        return features, groups[subjects], {"subjects": subjects}


@dataclass(frozen=True)
class Sites:
    """Four sites of very different size and prevalence, whose means lie two standard deviations apart."""

    shift: float = 0.0
    size: int = 1000

    def __call__(self, rng: np.random.Generator) -> SampleWithMetadata:
        sites = rng.choice(4, self.size, p=[0.5, 0.3, 0.18, 0.02])
        prevalences = np.array([0.2, 0.7, 0.5, 0.9])
        labels = (rng.random(self.size) < prevalences[sites]).astype(np.int64)
        features = rng.normal(size=(self.size, 6)) + 2 * sites[:, None]
        features[:, 0] += self.shift * labels
        return features, labels, {"strata": sites}


@dataclass(frozen=True)
class Age:
    """The log-odds are 1.5 x age. Five of six columns are 0.8 x a straight or curved function of age + 0.6 x noise."""

    shift: float = 0.0
    size: int = 2000

    def __call__(self, rng: np.random.Generator) -> SampleWithMetadata:
        age = rng.normal(size=self.size)
        labels = (rng.random(self.size) < expit(1.5 * age)).astype(np.int64)
        trends = np.column_stack([age, -age, age**2, np.tanh(2 * age), np.exp(age / 2)])
        trends = (trends - trends.mean(0)) / trends.std(0)
        noise = rng.normal(size=(self.size, 6))
        noise[:, 0] += self.shift * labels
        features = np.column_stack([0.8 * trends + 0.6 * noise[:, :5], noise[:, 5]])
        return features, labels, {"covariates": age}


@dataclass(frozen=True)
class Drift:
    """Labels that ignore the features, and whose share of ones changes with the batch: it takes `shares` in turn."""

    shares: tuple[float, ...] = (0.1, 0.6)
    size: int = 2000

    def __call__(self, rng: np.random.Generator) -> tuple[np.ndarray, Callable[[np.ndarray, int], np.ndarray]]:
        readings = rng.random(self.size)

        def labels(rows: np.ndarray, batch: int) -> np.ndarray:
            share = self.shares[batch % len(self.shares)]
            return (readings[rows] < share).astype(np.int64)

        return rng.normal(size=(self.size, 5)), labels


@dataclass(frozen=True)
class Blob:
    """Nine round blobs on a grid, eight of which are tilted in group 1 (Liu et al., 2020)."""

    size: int = 2000

    def __call__(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        labels = rng.integers(2, size=self.size)
        blobs = rng.integers(9, size=self.size)
        correlations = labels * np.array([-20, -22, -24, -26, 0, 20, 22, 24, 26])[blobs] / 30
        first, other = rng.normal(size=(2, self.size))
        second = correlations * first + np.sqrt(1 - correlations**2) * other
        centres = np.column_stack(np.divmod(blobs, 3))
        return centres + 0.03**0.5 * np.column_stack([first, second]), labels

"""With all labels known: from the rows of subjects to one point for each bag.

A bag is what a subject has in one group and one stratum. The labels and the bags' sizes decide which bags are compared,
and the features have no say in that. Nor have the labels any in how a bag is pooled.
"""

from dataclasses import dataclass

import numpy as np
import torch

from ..preprocessing.metadata import RowMetadata
from ..preprocessing.pool import Pool
from ..preprocessing.pooling import Bags, equally_many, least_of_same, places_in_bag, size_bands
from ..preprocessing.prototypes import PrototypePooling
from ..seeds import stream
from .exchangeability import codes_of

# A judgement: a band with this many bags of each group has 12,870 arrangements, and centring it costs a sixteenth.
_FEWEST_OF_A_GROUP = 8
_POOLED_AS = {"mean": "the mean of its rows", "prototypes": "its mean and its affinities to prototypes of the rows"}


@dataclass(frozen=True, eq=False)
class PooledGroups:
    """The `bags`, and for each its 0/1 label and the codes of its subject and its band. `pooling` is by name."""

    bags: Bags
    labels: np.ndarray
    subjects: np.ndarray
    bands: np.ndarray
    pooling: str

    @classmethod
    def of(cls, pool: Pool, order: np.ndarray, labels: np.ndarray, metadata: RowMetadata, seed: int) -> "PooledGroups":
        """Return the bags of the `pool`'s rows, taken in this `order`. `labels` and `metadata` are in that order."""
        size = len(labels)
        subjects = np.arange(size) if metadata.subjects is None else metadata.subjects
        strata = np.zeros(size, np.int64) if metadata.strata is None else metadata.strata
        of_row = codes_of(labels, subjects, strata)
        _, firsts, sizes = np.unique(of_row, return_index=True, return_counts=True)
        bag_labels = labels[firsts]
        bag_subjects = subjects[firsts]
        bag_strata = strata[firsts]
        # A subject's two bags in one stratum trade labels with each other, and with no other bag.
        pairs = codes_of(bag_subjects, bag_strata)
        is_paired = np.bincount(pairs)[pairs] == 2

        turns = stream(seed, "bags").random(size)
        if metadata.pooling == "one":
            bands = bag_strata
            counted = places_in_bag(of_row, turns) == 0
        else:
            bands = size_bands(bag_strata, least_of_same(pairs, sizes), bag_labels, _FEWEST_OF_A_GROUP)
            counted = equally_many(of_row, turns, bands)
        blocks = codes_of(bands, np.where(is_paired, 1 + pairs, 0))
        bags = Bags(lambda rows: pool.bounded_points(order[rows]), pool.own_width, of_row, counted, blocks)
        return cls(bags, bag_labels, bag_subjects, bands, metadata.pooling or "mean")

    def points(self, views: dict[str, slice], seed: int) -> tuple[torch.Tensor, dict[str, slice]]:
        """Return a point for each bag, on the CPU, and the columns of each view. `views` are those of the rows."""
        means = self.bags.means(stream(seed, "means"))
        if self.pooling != "prototypes":
            return means, views
        points = PrototypePooling(self.bags, seed).beside(means)
        width = self.bags.width
        if points.shape[1] == width:
            return points, views
        mean_views = views or {"mean": slice(0, width)}
        return points, mean_views | {"prototypes": slice(width, points.shape[1])}

    @property
    def note(self) -> str:
        """Return what was compared, in words."""
        zeros, ones = np.bincount(self.labels, minlength=2)
        compared = f"The test compared {zeros:,} and {ones:,} bags, each of one subject's rows."
        if self.pooling == "one":
            return f"{compared} One random row stood for each bag."
        note = f"{compared} A bag counted as {_POOLED_AS[self.pooling]}."
        left_out = int((~self.bags.counted).sum())
        if left_out:
            note += f" So that only bags of one size were compared, {left_out:,} random rows were left out."
        return note

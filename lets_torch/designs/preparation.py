"""From features and metadata to the selector that a design works with."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from ..devices import Device
from ..hyperparameters import DEFAULTS, Hyperparameters
from ..models.classifiers import Classifier
from ..preprocessing.covariate_basis import CovariateBasis, covariate_basis
from ..preprocessing.features import Features
from ..preprocessing.pool import Pool
from ..preprocessing.ranks import midranks
from .design import Design
from .matched_selection import MatchedSelector
from .selection import Selector
from .units import RESERVED, Units, find_units

_SAMPLE_ROWS, _SAMPLE_VALUES = 2048, 2**24


def checked_units(
    features: Features, design: Design, seed: int, earlier: Collection[int], reserve: np.ndarray | None = None
) -> Units:
    """The units of a new test, once it is clear that the design can be run on them. `reserve` fixes reserved rows."""
    size = len(features.values)
    design.check_metadata(features.metadata)
    design.check_pool(size)
    confirm = design.confirming_labels if reserve is None else 0
    units = find_units(features.metadata, size, seed, earlier=earlier, confirm=confirm, stratified=design.is_stratified)
    if reserve is not None:
        units.state[units.of_row[reserve]] = RESERVED
    design.check_layout(units.layout(len(earlier), seed))
    return units


def row_pool(features: Features, design: Design, seed: int, device: Device, **options: bool) -> Pool:
    return Pool(features.values, seed, standardize=design.standardize, device=device, **options)


def make_selector(
    features: Features, rows: Pool, units: Units, classifier: Any, kind: str, hyper: Hyperparameters = DEFAULTS
) -> Selector:
    """`rows` is the pool of single rows, from which that of the units is made."""
    metadata = features.metadata
    pool = rows if metadata.subjects is None else rows.averaged(units.of_row, units.counted)
    hint = None if metadata.hint is None else units.means(metadata.hint)
    basis = None if metadata.covariates is None else _basis(pool, units.means(metadata.covariates), hint, hyper)
    pool = pool.given(units.strata, basis, hint, features.views)
    Classifier(pool, classifier).check()
    shared = pool, units, classifier, kind, features.origins
    if basis is None:
        return Selector(*shared, hyper)
    hyper = replace(hyper, column_weight=hyper.added_column_weight)
    return MatchedSelector(*shared, hyper, basis=basis.values[pool.order])


def _basis(pool: Pool, covariates: np.ndarray, hint: np.ndarray | None, hyper: Hyperparameters) -> CovariateBasis:
    sample = pool.order[: min(_SAMPLE_ROWS, _SAMPLE_VALUES // pool.width)]
    hints = [] if hint is None else [12**0.5 * (midranks(column[sample], column) - 0.5) for column in hint.T]
    return covariate_basis(covariates, sample, np.column_stack([pool.take(sample).cpu().numpy(), *hints]), hyper)

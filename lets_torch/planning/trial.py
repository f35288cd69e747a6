"""One simulated pool, on which several designs are run."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..designs.design import Design
from ..designs.preparation import checked_units, make_selector, row_pool
from ..designs.selection import Selector
from ..designs.three_stage import ThreeStage
from ..devices import Device
from ..inference.comparison import Comparison
from ..inference.permutation_test import PermutationTest
from ..inference.statistics import TESTS
from ..preprocessing.labels import as_list
from ..preprocessing.metadata import GivenMetadata
from ..preprocessing.pipeline import read_features
from ..preprocessing.pool import Pool
from ..results import LabelEfficientResult
from ..study.findings import LazyPool, result_of
from ..study.ledger import Ledger
from ..study.start import checked_earlier


class Trial:
    """Designs share what they can: the pool, fitted models, courses of labelling and graphs.

    `metadata` holds keywords of `label_efficient_test`. `labels` has one for each row, or is a function of the rows and
    the batch's number, for labels that drift.
    """

    def __init__(
        self, features: Any, labels: Any, metadata: Mapping[str, Any] | None = None, *, seed: int, device: Device = None
    ) -> None:
        given = dict(metadata or {})
        self._earlier, self._seed, self._device = given.pop("earlier", None), seed, device
        self.features = read_features([features], given=GivenMetadata(**given))
        self._labels = labels if callable(labels) else as_list(labels)
        rows = len(self.features.values)
        if not callable(labels) and len(self._labels) != rows:
            raise ValueError(f"draw returned {rows} rows of features and {len(self._labels)} labels.")
        self._pools: dict[bool, Pool] = {}
        self._selectors: dict[tuple, Selector] = {}
        self._ledgers: dict[tuple, Ledger] = {}
        self._comparisons: dict[tuple, PermutationTest | Comparison] = {}

    def answer(self, rows: np.ndarray, batch: int) -> list[Any]:
        if callable(self._labels):
            return as_list(self._labels(rows, batch))
        return [self._labels[row] for row in rows.tolist()]

    def run(self, design: Design) -> tuple[Ledger, Selector]:
        if design.standardize not in self._pools:
            self._pools[design.standardize] = row_pool(self.features, design, self._seed, self._device, fresh_seed=True)
        earlier = checked_earlier(self._earlier, self.features, design)
        units = checked_units(self.features, design, self._seed, earlier)
        kind, classifier = design.label_kind, design.classifier
        model = design.standardize, repr(classifier), kind, design.confirming_labels, design.is_stratified
        if model not in self._selectors:
            self._selectors[model] = make_selector(
                self.features, self._pools[design.standardize], units, classifier, kind
            )
        course: tuple = (model, repr(design))
        if isinstance(design, ThreeStage):
            course = model, design.budget, design.first_stage, design.query
        if course not in self._ledgers:
            ledger = Ledger(design, units.layout(len(earlier), self._seed), earlier=earlier)
            ledger.run(self._selectors[model], lambda rows: self.answer(rows, ledger.batch_count - 1))
            self._ledgers[course] = ledger
        return replace(self._ledgers[course], design=design), self._selectors[model]

    def result(self, design: Design) -> LabelEfficientResult:
        ledger, selector = self.run(design)
        pool = LazyPool(lambda: self.features, lambda: selector)
        return result_of(ledger, ledger.test_result(pool.selector), self._seed, pool=pool)

    def verdict(self, design: Design) -> tuple[float, int]:
        """The p-value, and the labels used."""
        ledger, selector = self.run(design)
        history = ledger.history()
        if not (isinstance(design, ThreeStage) and history.labels_vary):
            return design.verdict(history, ledger.layout, lambda: selector).pvalue, len(history)
        # A matching of the whole pool is slow, and its own law does not depend on the order of labelling.
        is_whole = len(history) == ledger.layout.sizes[0] and not callable(self._labels)
        has_own_law = design.test == "cross-match" and design.pvalue != "permutation"
        labelled = None if is_whole and has_own_law else (history.rows.tobytes(), history.labels.tobytes())
        graph = TESTS[design.test].structure == "tree", design.standardize, design.k, design.permutations, labelled
        if graph not in self._comparisons:
            self._comparisons[graph] = design.comparison(history, selector)
        return design.graph_test(self._comparisons[graph], history, ledger.layout).pvalue, len(history)

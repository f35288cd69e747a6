"""Simulated studies, run side by side as one batch.

Each study keeps a ledger of its own, as a real one does. The ledgers advance in step, so that the models of all
studies are fitted together. Designs share what they can: prepared pools, fits, labelled rows and graphs.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..designs.design import Design
from ..designs.prepared_pool import PreparedPool
from ..designs.selection import Selector
from ..designs.three_stage import ThreeStage
from ..devices import CPU, Device, resolve_device
from ..inference.statistics import TESTS
from ..io.read_options import ReadOptions
from ..preprocessing.features import Features
from ..preprocessing.labels import as_list
from ..preprocessing.metadata import GivenMetadata
from ..preprocessing.pipeline import read_features
from ..results import LabelEfficientResult
from ..study.findings import result_of
from ..study.ledger import Ledger, run_together
from ..study.start import checked_earlier, checked_units, prepare_pool

Draw = Callable[[np.random.Generator], tuple[Any, ...]]
"""Returns a pool's features and labels, and perhaps a dictionary of keywords of `label_efficient_test`.

The labels may be a function of the rows and the batch's number, for labels that drift.
"""

# A batch is closed once its pools hold this many values, so that memory does not grow with the number of trials.
_MOST_VALUES = 2**25
# What a model adds to each row of a pool, and what a study adds, in values.
_MODEL_VALUES = 32
_STUDY_VALUES = 8
# A pool of up to this many values is prepared on the host. On a GPU that would take more launches than the study.
_SMALL_POOL = 2**21


def unpacked(sample: tuple[Any, ...]) -> tuple[Any, Any, dict[str, Any]]:
    """Return the features, labels and keywords of what a `Draw` returned."""
    features, labels, *keywords = sample
    return features, labels, dict(keywords[0]) if keywords else {}


@dataclass(frozen=True, eq=False)
class Sample:
    """One trial's pool, its `labels`, and those that it has from `earlier`. The `seed` is its study's own."""

    features: Features
    labels: Any
    earlier: Mapping[int, Any] | None
    seed: int

    def answer(self, rows: np.ndarray, batch: int) -> list[Any]:
        if callable(self.labels):
            return as_list(self.labels(rows, batch))
        return [self.labels[row] for row in rows.tolist()]


def sample_batches(draws: Iterable[tuple[tuple[Any, ...], int]]) -> Iterator[list[Sample]]:
    """Read each drawn pool, which comes with its seed, and yield the samples in batches of bounded memory.

    A trial that draws the very same features and metadata as the one before shares its `Features`, unless the labels
    are the same too. Such studies would differ in little but how their pools were prepared, so each needs its own.
    """
    batch: list[Sample] = []
    held = 0
    last_sources: dict[str, Any] = {}
    for drawn, seed in draws:
        values, labels, keywords = unpacked(drawn)
        earlier = keywords.pop("earlier", None)
        sources = {"features": values, **keywords}
        reading = ReadOptions(irregular=keywords.pop("irregular", "drop"))
        is_shared = sources.keys() == last_sources.keys() and all(sources[key] is last_sources[key] for key in sources)
        if not callable(labels):
            labels = as_list(labels)
        if is_shared and batch and labels != batch[-1].labels:
            features = batch[-1].features
        else:
            features = read_features([values], reading, given=GivenMetadata(**keywords))
            held += int(np.prod(features.values.shape)) + _MODEL_VALUES * len(features.values)
        last_sources = sources
        rows = len(features.values)
        if not callable(labels) and len(labels) != rows:
            raise ValueError(f"draw returned {rows} rows of features and {len(labels)} labels.")
        batch.append(Sample(features, labels, earlier, seed))
        held += _STUDY_VALUES * rows
        if held > _MOST_VALUES:
            yield batch
            batch = []
            held = 0
    if batch:
        yield batch


@dataclass
class _Oracle:
    """Gives the labels of a `sample` to the study with this `ledger`, and counts its `calls`."""

    sample: Sample
    ledger: Ledger
    calls: int = 0

    def __call__(self, rows: np.ndarray) -> list[Any]:
        self.calls += 1
        return self.sample.answer(rows, self.ledger.batch_count - 1)


class _Preparation(NamedTuple):
    """Designs that agree in these can share a prepared pool."""

    standardize: bool
    is_stratified: bool
    is_on_host: bool


class _Model(NamedTuple):
    """Designs that agree in these can share their selectors, and with them their latest fits."""

    preparation: _Preparation
    classifier: str
    kind: str
    confirming_labels: int


class _Graph(NamedTuple):
    """Three-stage designs that agree in these test the same labels on the same graph.

    `labelled` stands for the rows and labels of all studies, and is None where their order cannot matter.
    """

    is_tree: bool
    standardize: bool
    k: int
    permutations: int
    labelled: int | None


class Trials:
    """A batch of `samples`, on which one design after another is run. `seed` prepares the shared pools."""

    def __init__(self, samples: Sequence[Sample], seed: int, device: Device = None) -> None:
        self.samples = samples
        self._seed = seed
        self._device = resolve_device(device, samples[0].features.values)
        self._pools: dict[tuple[_Preparation, int], PreparedPool] = {}
        self._selectors: dict[_Model, list[Selector]] = {}
        self._graphs: dict[_Graph, list[Any]] = {}
        # Designs that label the same rows follow each other, so the latest ledgers are the ones to keep.
        self._labelling: str | None = None
        self._ledgers: list[Ledger] = []
        self._oracles: list[_Oracle] = []

    def selectors(self, design: Design) -> list[Selector]:
        is_small = all(np.prod(sample.features.values.shape) <= _SMALL_POOL for sample in self.samples)
        # Networks and graphs work on the pool's own device.
        needs_device = isinstance(design, ThreeStage) or design.classifier != "kernel"
        is_on_host = self._device == CPU or (is_small and not needs_device)
        preparation = _Preparation(design.standardize, design.is_stratified, is_on_host)
        model = _Model(preparation, repr(design.classifier), design.label_kind, design.confirming_labels)
        if model not in self._selectors:
            self._selectors[model] = [self._selector(sample, design, preparation) for sample in self.samples]
        return self._selectors[model]

    def _selector(self, sample: Sample, design: Design, preparation: _Preparation) -> Selector:
        key = preparation, id(sample.features)
        # A study with a pool of its own is just what `label_efficient_test` runs with its seed.
        is_shared = sum(other.features is sample.features for other in self.samples) > 1
        if key not in self._pools:
            device = CPU if preparation.is_on_host else self._device
            pool_seed = self._seed if is_shared else sample.seed
            self._pools[key] = prepare_pool(sample.features, design, pool_seed, device)
        pool = self._pools[key]
        earlier = checked_earlier(sample.earlier, sample.features, design)
        units = checked_units(sample.features, design, pool.rows.seed, earlier)
        seed = sample.seed if is_shared else None
        return Selector(pool, design.classifier, design.label_kind, seed=seed, units=units, device=self._device)

    def ledgers(self, design: Design) -> list[Ledger]:
        """Return each study's ledger, once all its labels are in."""
        if design.labelling != self._labelling:
            self._ledgers = self._run(design)
            self._labelling = design.labelling
        elif self._ledgers[0].design is not design:
            self._ledgers = [replace(ledger, design=design) for ledger in self._ledgers]
        return self._ledgers

    def _run(self, design: Design) -> list[Ledger]:
        selectors = self.selectors(design)
        ledgers = []
        self._oracles = []
        for sample, selector in zip(self.samples, selectors, strict=True):
            earlier = checked_earlier(sample.earlier, sample.features, design)
            layout = selector.units.layout(len(earlier), selector.seed)
            design.check_pool(len(sample.features.values))
            design.check_layout(layout)
            ledgers.append(Ledger(design, layout, earlier=earlier))
            self._oracles.append(_Oracle(sample, ledgers[-1]))
        run_together(ledgers, selectors, self._oracles)
        return ledgers

    def results(self, design: Design) -> list[LabelEfficientResult]:
        """Return each study's result, as `label_efficient_test` would."""
        return list(map(_result, self.ledgers(design), self.selectors(design)))

    def verdicts(self, design: Design) -> list[tuple[float, int]]:
        """Return each study's p-value, and the number of labels that it used."""
        ledgers = self.ledgers(design)
        if isinstance(design, ThreeStage):
            pvalues = self._graph_pvalues(design)
        else:
            pvalues = list(map(_pvalue, ledgers, self.selectors(design)))
        return [(pvalue, len(ledger.labelled)) for pvalue, ledger in zip(pvalues, ledgers, strict=True)]

    def trips(self, design: Design) -> list[tuple[int]]:
        """Return how often each study sent for labels, with the trips that replaced failed samples."""
        self.ledgers(design)
        return [(oracle.calls,) for oracle in self._oracles]

    def _graph_pvalues(self, design: ThreeStage) -> list[float]:
        ledgers = self.ledgers(design)
        histories = [ledger.history() for ledger in ledgers]
        # A matching of the whole pool is slow, and its own law does not depend on the order of labelling.
        has_own_law = design.test == "cross-match" and design.pvalue != "permutation"
        is_whole_pool = all(design.budget == ledger.layout.sizes[0] for ledger in ledgers)
        may_drift = any(callable(sample.labels) for sample in self.samples)
        labelled = None
        if may_drift or not (has_own_law and is_whole_pool):
            labelled = hash(tuple(history.rows.tobytes() + history.labels.tobytes() for history in histories))
        is_tree = TESTS[design.test].structure == "tree"
        graph = _Graph(is_tree, design.standardize, design.k, design.permutations, labelled)
        if graph not in self._graphs:
            self._graphs[graph] = design.comparisons(histories, self.selectors(design))
        pvalues = []
        for comparison, history, ledger in zip(self._graphs[graph], histories, ledgers, strict=True):
            pvalues.append(design.graph_test(comparison, history, ledger.layout).pvalue if history.labels_vary else 1.0)
        return pvalues


def _pvalue(ledger: Ledger, selector: Selector) -> float:
    return ledger.test_result(lambda: selector).pvalue


def _result(ledger: Ledger, selector: Selector) -> LabelEfficientResult:
    test_result = ledger.test_result(lambda: selector)
    features = selector.prepared.features
    return result_of(ledger, test_result, selector.seed, features=lambda: features, selector=lambda: selector)

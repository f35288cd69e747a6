"""Algorithm 1 of the paper (Section 3).

    stage one      label random rows, and fit a classifier to them
    stage two      label the rows at both ends of its score                `bimodal_query`
    stage three    test the labels on the tree of all labelled rows        `spanning_tree`, `PermutationTest`

A study may wait for days between the stages, so each is a method, and they follow in this order. The pieces are
imported where they are used, since a study's bookkeeping must not load torch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..inference.significance import HypothesisTestResult, check_test_options, too_few_permutations, two_stage_test
from ..inference.statistics import TESTS
from ..options import check_choice, check_count
from ..preprocessing.metadata import RowMetadata
from .design import Design, LazySelector
from .slots import NO_SLOTS, History, Layout, Request, Slots, alternating, new_batch

if TYPE_CHECKING:
    from ..inference.comparison import Comparison
    from ..inference.permutation_test import PermutationTest
    from .selection import Selector

QUERIES = ("bimodal", "passive", "uncertainty", "certainty")


@dataclass(frozen=True, kw_only=True)
class ThreeStage(Design):
    """The design of Li, Dasarathy, Ramamurthy and Berisha (UAI 2022), in two batches.

    It labels random rows and fits a classifier to them. It then spends the rest of the budget on rows chosen by
    `query`, and runs a two-sample test on all labelled rows. If the share of each label drifts between the two batches,
    a false alarm is likely. `Adaptive(rounds=1)` also takes two batches, and withstands such drift.

    Parameters
    ----------
    budget : int
        The number of labels to buy.
    classifier : str, scikit-learn classifier or function, default "logistic"
        The model that scores the rows: "kernel", "logistic", "svm", "network", an estimator, or a function that
        builds a torch.nn.Module from the number of features.
    alpha : float, default 0.05
        The chance of a false alarm that you accept.
    standardize : bool, default True
        Scale each column of a table to mean 0 and variance 1, without looking at labels. In an array of images, all
        pixels share one scale.
    initial : int, optional
        The number of random rows in the first batch. By default it is half the budget, up to 100, or a fifth of the
        budget if that is more.
    query : {"bimodal", "passive", "uncertainty", "certainty"}, default "bimodal"
        The rule for the second batch. "bimodal" takes the rows with the highest and the lowest scores, and "passive"
        takes random rows. "uncertainty" takes the rows that the classifier is least sure of, and "certainty" those that
        it is most sure of.
    test : str, default "friedman-rafsky"
        The two-sample test, from those that `two_sample_test` offers.
    k : int, default 1
        The number of spanning trees.
    pvalue : {"exact", "permutation", "asymptotic"}, default "exact"
        "exact" keeps the chance of a false alarm within `alpha` at any sample size. The other two are the paper's, and
        ignore that the second batch depends on the labels of the first.
    permutations : int, default 9999
        How often the labels are shuffled. The smallest possible p-value is 1 / (permutations + 1).

    Notes
    -----
    The exact p-value is ``q * (1 - log(q))``, which is Fisher's method. q is the product of two p-values: one compares
    the share of ones in the two stages, and the other permutes the labels of stage two on the graph.

    Examples
    --------
    >>> import lets_torch as lets
    >>> lets.ThreeStage(150).first_stage
    75
    """

    initial: int | None = None
    classifier: object = "logistic"
    query: str = "bimodal"
    test: str = "friedman-rafsky"
    k: int = 1
    pvalue: str = "exact"
    permutations: int = 9999

    name = "three-stage"
    is_stratified = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("query", self.query, QUERIES)
        check_test_options(self.test, self.k, self.pvalue, self.permutations, self.alpha, self.budget)
        if self.initial is not None:
            check_count("initial", self.initial)
        if self.first_stage > self.budget:
            raise ValueError(f"initial={self.initial} is more than the budget of {self.budget}.")
        if self.pvalue != "asymptotic":
            shortage = too_few_permutations(self.permutations, self.alpha)
            if shortage:
                raise ValueError(shortage)

    @property
    def first_stage(self) -> int:
        """The number of random labels in stage one: `initial`, or else its default."""
        if self.initial:
            return self.initial
        half_up_to_100 = min(self.budget // 2, 100)
        return max(half_up_to_100, self.budget // 5)

    @property
    def labelling(self) -> str:
        return repr((self.name, self.budget, self.first_stage, self.query, self.classifier, self.standardize))

    def check_metadata(self, metadata: RowMetadata) -> None:
        for name in ("strata", "covariates"):
            if getattr(metadata, name) is not None:
                raise ValueError(
                    f"ThreeStage has no exact test with {name}. Use Adaptive; with rounds=1 it needs two batches too."
                )

    def resists_drift(self, layout: Layout) -> bool:
        return False

    def next_slots(self, history: History, layout: Layout, room: np.ndarray) -> Slots:
        if history.batch_count == 0:
            return new_batch(0, np.zeros(self.first_stage))
        if history.batch_count > 1:
            return NO_SLOTS
        rest = self.budget - self.first_stage
        if self.query != "bimodal":
            return new_batch(1, np.zeros(rest))
        # The low end comes first, so that it gets the odd row, as in the paper.
        return new_batch(1, -alternating(rest))

    def choose(self, selectors: Sequence["Selector"], requests: Sequence[Request]) -> list[np.ndarray]:
        from .selection import fit_together

        if self.query != "passive":
            fit_together(selectors, requests)
        return list(map(self._query, selectors, requests))

    def _query(self, selector: "Selector", request: Request) -> np.ndarray:
        """Stages one and two: return a row for each slot."""
        from ..models.classifiers import centred_scores

        history = request.history
        slots = request.slots
        # These come in random order.
        unlabelled = selector.unlabelled(request.issued)
        random_rows = unlabelled[: len(slots)]

        # Stage one labels random rows, and fits the classifier to them. That takes labels of both classes.
        is_stage_one = history.batch_count == 0
        if is_stage_one or self.query == "passive":
            return random_rows
        has_second_class = history.training_labels.any()
        if not has_second_class:
            return random_rows
        fit = selector.fit(history)
        if fit is None:
            return random_rows

        # Stage two spends the rest of the budget by the classifier's score.
        positions = selector.positions(unlabelled)
        if self.query == "bimodal":
            return unlabelled[_ends(fit.scores[positions], slots)]
        certainty = abs(centred_scores(fit)[positions])
        if self.query == "certainty":
            ranking = np.argsort(-certainty, kind="stable")
        else:
            ranking = np.argsort(certainty, kind="stable")
        return unlabelled[ranking[: len(slots)]]

    def _test(self, history: History, layout: Layout, selector: LazySelector) -> HypothesisTestResult:
        """Stage three: lay a graph over the labelled rows, and test their labels on it."""
        (comparison,) = self.comparisons([history], [selector()])
        return self.graph_test(comparison, history, layout)

    def comparisons(
        self, histories: Sequence[History], selectors: Sequence["Selector"]
    ) -> list["PermutationTest | Comparison"]:
        """Return each study's labels on their graph, which designs that differ only in the test can share.

        The studies have equally many labels, so their trees are built as one batch.
        """
        import torch

        from ..graphs.graph import Graph
        from ..graphs.spanning import spanning_tree
        from ..inference.comparison import Comparison
        from ..inference.permutation_test import PermutationTest

        points = []
        for history, selector in zip(histories, selectors, strict=True):
            points.append(selector.pool.points(selector.units.of_row[history.rows]))
        studies = list(zip(points, histories, selectors, strict=True))
        if TESTS[self.test].structure != "tree":
            return [
                Comparison(rows, history.labels, selector.seed, permutations=self.permutations)
                for rows, history, selector in studies
            ]
        # Outliers give some pools further columns, and zeros in their place change no distance.
        width = max(rows.shape[1] for rows in points)
        padded = torch.stack([torch.nn.functional.pad(rows, (0, width - rows.shape[1])) for rows in points])
        # Skips may have left too few rows for k trees.
        trees = spanning_tree(padded, k=min(self.k, padded.shape[1] // 2), seed=selectors[0].seed)
        tests: list[PermutationTest | Comparison] = []
        for number, (_, history, selector) in enumerate(studies):
            tree = Graph(trees.edges[number], trees.lengths[number], trees.size)
            tests.append(PermutationTest.on_graph(tree, history.labels, selector.seed, self.permutations))
        return tests

    def graph_test(
        self, comparison: "PermutationTest | Comparison", history: History, layout: Layout
    ) -> HypothesisTestResult:
        """Return the verdict. Where the labels of stage one chose rows, the exact p-value leaves them in place."""
        labels_whole_pool = self.budget == layout.sizes[0]
        has_one_stage = history.batch_count == 1
        no_label_chose_a_row = self.query == "passive" or labels_whole_pool or has_one_stage
        if no_label_chose_a_row:
            return comparison.test(self.test, self.pvalue)

        stage_one_size = int(history.batch_ends[0])
        if self.pvalue == "exact":
            test_result = two_stage_test(comparison, self.test, stage_one_size)
        else:
            test_result = comparison.test(self.test, self.pvalue)
        training_classes = {*history.labels[:stage_one_size], *history.earlier_labels}
        if len(training_classes) == 1:
            return replace(test_result, reason="Stage one held a single class, so stage two was picked at random.")
        return test_result


def _ends(scores: np.ndarray, slots: Slots) -> np.ndarray:
    """Return a place in `scores` for each slot, from the end that the sign of its weight names."""
    from ..acquisition.bimodal import bimodal_query

    # Slots that were skipped may all belong to one end, so each end offers enough for all.
    falling = bimodal_query(scores, min(2 * len(slots), len(scores))).numpy()
    rising = falling[::-1]
    is_high = slots.weights > 0
    places = np.empty(len(slots), np.int64)
    places[is_high] = falling[: is_high.sum()]
    places[~is_high] = rising[: (~is_high).sum()]
    return places

"""What a test returns."""

import pickle
from collections.abc import Callable
from dataclasses import InitVar, dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np

from .inference.significance import HypothesisTestResult
from .report.record import Population, StudyVerdict, Verdict

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from .inference.description import Description

Value = TypeVar("Value")


class Deferred(Generic[Value]):
    """A value that is worked out at its first use. A pickle holds the value, and not the pool that it came from."""

    _value: Value
    _failure: str | None = None

    def __init__(self, work: Callable[[], Value]) -> None:
        self._work: Callable[[], Value] | None = work

    def get(self) -> Value:
        """Return the value, after working it out if this is its first use."""
        if self._failure:
            raise ValueError(self._failure)
        if self._work:
            self._value = self._work()
            self._work = None
        return self._value

    def _stored(self) -> dict[str, Any]:
        return {"_work": None, "_value": self.get()}

    def __getstate__(self) -> dict[str, Any]:
        try:
            return self._stored()
        except Exception as error:
            # The rest of a result was paid for, and must be saved whatever became of the pool.
            return {"_work": None, "_failure": f"This could not be worked out when the result was saved. {error}"}


class DeferredModel(Deferred[Any]):
    """A pickle holds the model as bytes until it is used, so that the result opens where the model's classes do not."""

    def _stored(self) -> dict[str, Any]:
        return {"_work": partial(pickle.loads, pickle.dumps(self.get()))}


class RuledOut(NamedTuple):
    """The upper bound on the effect of one column, and the sentence that states it or says why there is none."""

    upper_bound: float | None
    sentence: str


class Described(NamedTuple):
    """A `description` of the `scores` (units,). `units` (rows,) holds the unit of each of the user's rows, or -1."""

    description: "Description"
    scores: np.ndarray
    units: np.ndarray


NO_BOUND_YET = RuledOut(None, "There is no upper bound until the study is done.")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Verdict):
    """A verdict that can show itself. Matplotlib is loaded only when it does."""

    def plot(self) -> "Figure":
        """Return a figure of the evidence: the null distribution, or how the p-value fell as labels came in."""
        from .report.pictures import evidence_figure

        return evidence_figure(self)

    def _repr_html_(self) -> str:
        from .report.page import result_html

        return result_html(self)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TwoSampleResult(Result):
    """What `two_sample_test` and `graph_test` return.

    Attributes
    ----------
    statistic, pvalue, alpha : float
        The test's statistic, its p-value and its level.
    reject : bool
        Whether `pvalue <= alpha`.
    method : str
        How the p-value was computed.
    reason : str or None
        Why the p-value needs care, if it does.
    notes : tuple of str
        What was assumed or changed in reading the features. A note that was raised as a warning starts with
        "Warning: ".
    cross_edges, within_edges
        For tests on a graph, the number of edges between the groups, and the numbers within x and within y. They are
        whole numbers unless ties are averaged.
    null_distribution, observed
        If labels were permuted, the statistic's value under each permutation, and the observed value that was ranked
        among them.
    views : data frame or None
        The "fused" test fills this if the features come in views, which are named groups of columns such as the colour
        or texture of images. It has a row for each view, strongest first, with its "pvalue" (after Holm's correction)
        and whether it "differs".
    test, sizes, seed
        The test's name, the numbers of rows in x and y, and the seed that was used.

    Examples
    --------
    >>> import lets_torch as lets
    >>> result = lets.two_sample_test(range(10), range(20, 30), seed=0)
    >>> result.cross_edges, result.reject
    (1, True)
    """

    test: str
    sizes: tuple[int, int]
    views: "pd.DataFrame | None" = field(default=None, compare=False)


def two_sample_result(test_result: HypothesisTestResult, labels: np.ndarray, **settings: Any) -> TwoSampleResult:
    """Return what a test decided about the 0/1 `labels`, with the `settings` that it ran under."""
    decided = {name: value for name, value in vars(test_result).items() if name != "trace"}
    view_pvalues = decided.pop("view_pvalues", None)
    if view_pvalues:
        import pandas as pd

        views = pd.DataFrame({"pvalue": view_pvalues}).rename_axis("view")
        decided["views"] = views.assign(differs=views["pvalue"] <= settings["alpha"])
    ones = int(labels.sum())
    return TwoSampleResult(**decided, sizes=(len(labels) - ones, ones), **settings)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LabelEfficientResult(StudyVerdict, Result):
    """What `label_efficient_test` and `Study.result` return.

    A design scores the rows with a model. The rows that it chose for their high scores are the high end, and those that
    it chose for their low scores are the low end.

    `scores`, `model`, `upper_bound` and `upper_bound_note` are computed when they are first used, or when the result is
    pickled. Until then they need the features or the study's folder.

    Attributes
    ----------
    statistic, pvalue, alpha, reject, method, reason, notes, seed, null_distribution, observed
        As in `TwoSampleResult`.
    cross_edges, within_edges
        For `ThreeStage`, the counts of edges as in `TwoSampleResult`. `within_edges` starts with the group of
        `labels[0]`.
    effect : object or None
        How much the labels differ between the two ends, or None if no rows came from the ends. `.high` and `.low` hold
        each end's share of the group that was expected at the high end, or its mean measurement. `.estimate` is their
        difference, with a 95% `.interval`. It describes the labelled rows, and not the pool. For measurements, prefer
        `.rank`, which has its own `.estimate` and `.interval`. It is the chance that a row from the high end has a
        larger measurement than one from the low end. `.caution` says why the interval for the means cannot be trusted,
        or is None.
    columns : data frame or None
        With `confirm`, a row for each candidate that was tested, by name. It has the "pvalue" (after Holm's
        correction), whether the candidate is "confirmed", and its "kind". "direction" is 1 if high values of the
        "feature" were expected to go with the class "label", or with a large measurement. It is -1 if low values were,
        and 0 for a view of images. For a column of categories, "feature" names the category.
    scores : array or None
        For each row of the input, the score of a model fitted to all labels. A high score points to the last of
        `classes`, or to a larger measurement. A row that was left out has NaN, and the rows of a subject share one
        score. Use scores to choose cases, and never to test these labels again. It is None until the study is done.
    model : PosteriorNetwork, scikit-learn Pipeline or None
        The design's classifier, fitted to all labels and to the features alone. It takes rows as they were given, as an
        array, tensor or data frame. Its label 1 is the last of `classes`, or a measurement above the median of
        `labels`. It is None in three cases: for the "kernel" classifier, if all labels are the same, and until the
        study is done.
    upper_bound : float or None
        The largest effect that the labels leave possible. With 95% confidence, no single column multiplies the odds by
        more than this per standard deviation, if the label follows a logistic model in one column. It is infinite if
        the labels set no limit for some column, such as a rare category. It is None for images and embeddings, and
        until the study is done.
    upper_bound_note : str
        A sentence that states the bound with its assumption and its exceptions, or says why there is none.
    population : object or None
        Estimates for the whole pool, once the batch that `estimate` asks for is labelled. `.prevalence` (or `.mean` for
        measurements) and `.score`, which is the AUC of the scores, each have an `.estimate` and a 95% `.interval`.
        `.columns` and `.hints` are data frames of differences and AUCs (or correlations), and `.strata` holds all this
        for each stratum. `.sample` has each label's weight, and `.cautions` says what is withheld or needs care.
    labels_used, queried, labels
        How many labels were bought for the test, their rows in the order asked, and the labels as given.
    ends : array
        For each labelled row, 1 if it came from the high end, -1 if from the low end, and otherwise 0. At the high end
        the design expected `high_label`, a large measurement or, among several groups, the one that it was seeking at
        the time.
    classes : tuple
        The study's `classes`, or else the labels in sorted order. If there are two, reports call the last one high.
    high_label
        With two groups, the one that `ends` and `effect` call high. It is the last of the study's `classes` or, if none
        were given, the group that `labels[0]` is not in. It is None if no such label is known.
    trace : array
        A row for each batch, with the number of labels used so far and the p-value (`Sequential`) or the statistic
        (`Adaptive`).
    adjusted_for : tuple of str
        The names of the covariates, or ("the covariates",) if they have no names.
    design, outcome : str
        The design's name, and the kind of label.

    Examples
    --------
    >>> import lets_torch as lets
    >>> from sklearn.datasets import load_diabetes
    >>> features, progress = load_diabetes(return_X_y=True)
    >>> design = lets.Adaptive(40, outcome="numeric")
    >>> result = lets.label_efficient_test(features, lambda rows: progress[rows], design)
    >>> result.effect.interval[0] > 0
    True
    """

    # These are attributes but no fields, so that `dataclasses.asdict` gives plain data, and does no work.
    _scores: InitVar[Deferred[np.ndarray] | None] = None
    _ruled_out: InitVar[Deferred[RuledOut] | None] = None
    _model: InitVar[DeferredModel | None] = None
    _population: InitVar[Deferred[Population] | None] = None
    _described: InitVar[Deferred[Described] | None] = None

    def __post_init__(
        self,
        _scores: Deferred[np.ndarray] | None,
        _ruled_out: Deferred[RuledOut] | None,
        _model: DeferredModel | None,
        _population: Deferred[Population] | None,
        _described: Deferred[Described] | None,
    ) -> None:
        super().__post_init__()
        object.__setattr__(self, "_scores", _scores)
        object.__setattr__(self, "_ruled_out", _ruled_out)
        object.__setattr__(self, "_model", _model)
        object.__setattr__(self, "_population", _population)
        object.__setattr__(self, "_described", _described)

    def _repr_html_(self) -> str:
        from .report.page import result_html

        # After a rejection, the effect says more than the bound.
        return result_html(self, "" if self.reject else self.upper_bound_note, self.population)

    def _worked_out(self, name: str, until_done: Any = None) -> Any:
        """Return the value of the deferred attribute `name`, or `until_done` if the study still runs."""
        deferred = vars(self).get(name)
        return until_done if deferred is None else deferred.get()

    def describe(self, concepts: Any = None) -> "pd.DataFrame":
        """Rank the columns and other candidates by their correlation with the `scores` over the pool.

        This needs no further label. It describes the model, and is not a test.

        Parameters
        ----------
        concepts : data frame or dict, optional
            Further candidates, each with a name and a number for every row of the input, in the rows' order.
            `phrase_scores` returns such a frame.

        Returns
        -------
        data frame
            A row for each candidate, strongest first, with its "kind" (column, view, phrase, hint, word or concept) and
            its "correlation". The correlation is positive if high values go with the last of `classes`, or with a
            larger measurement. For a view it has no sign. The coordinates of an embedding are left out, and each
            subject counts once.
        """
        described = self._worked_out("_described")
        if described is None:
            raise ValueError(
                "There is nothing to describe until the study is done, nor in a result that an earlier release saved."
            )
        if concepts is None:
            return described.description.frame()
        return described.description.with_concepts(concepts, described.scores, described.units).frame()

    @property
    def scores(self) -> np.ndarray | None:
        return self._worked_out("_scores")

    @property
    def model(self) -> Any:
        return self._worked_out("_model")

    @property
    def population(self) -> Population | None:
        return self._worked_out("_population")

    @property
    def upper_bound(self) -> float | None:
        return self._worked_out("_ruled_out", NO_BOUND_YET).upper_bound

    @property
    def upper_bound_note(self) -> str:
        return self._worked_out("_ruled_out", NO_BOUND_YET).sentence

"""The automatic loop, for when a function can supply the labels."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any
from zlib import crc32

import numpy as np

from ..arrays import to_tensor
from ..designs.design import Design, check_design
from ..designs.selection import Selector
from ..devices import CPU, Device, resolve_device
from ..io.read_options import ReadOptions
from ..notes import warn
from ..options import check_keywords
from ..preprocessing.alignment import SourceRows, index_of
from ..preprocessing.features import Features
from ..preprocessing.labels import Label, as_list, label_array, label_fault, labels_for
from ..preprocessing.metadata import GivenMetadata
from ..preprocessing.skips import skip_reason
from ..report.record import Population
from ..results import Deferred, LabelEfficientResult
from ..seeds import resolve_seed
from ..vision.model_choice import ImageOptions
from .findings import result_of
from .ids import source_positions
from .ledger import Ledger, run_together
from .population import PopulationSource, issue_estimating_batch
from .start import checked_earlier, checked_start, features_of, planned_estimate, prepare_pool

Oracle = Callable[[np.ndarray], Any]

# Enough to notice features that were rescaled or reordered in place, without reading all of a large pool.
_CHECKED_ROWS = 64


class OracleError(ValueError):
    """The error that `label_efficient_test` raises if it fails after labels were bought. It holds those labels.

    To go on, call `label_efficient_test` again with `seed=error.seed, known=error.known`. A `KeyboardInterrupt` is not
    turned into this error, but carries the same attributes.

    Attributes
    ----------
    queried, labels : array
        Every row whose label was received, and those labels.
    known : dict
        The same labels by row, together with the rows that were skipped.
    asked : array
        The rows of the batch that was being labelled.
    answer : object
        Whatever the oracle returned for that batch.
    seed : int
        The seed of the run.

    Examples
    --------
    >>> import lets_torch as lets
    >>> replies = iter([["a", "b", "a", "b"]])
    >>> try:
    ...     lets.label_efficient_test([row % 7 for row in range(50)], lambda rows: next(replies), lets.Adaptive(28))
    ... except lets.OracleError as error:
    ...     print(error.labels)
    ['a' 'b' 'a' 'b']
    """

    queried: np.ndarray
    labels: np.ndarray
    known: dict[int, Label]
    asked: np.ndarray
    answer: Any
    seed: int


def label_efficient_test(
    features: Any,
    oracle: Oracle,
    design: Design,
    *,
    subjects: Any = None,
    pooling: str = "mean",
    strata: Any = None,
    covariates: Any = None,
    earlier: Mapping[int, Label] | None = None,
    hint: Any = None,
    phrases: str | Sequence[str] | None = None,
    estimate: int | None = None,
    seed: int | None = 0,
    device: Device = None,
    known: Mapping[int, Label] | None = None,
    model: Any = None,
    size: int | None = None,
    precision: str | None = None,
    **reading: Any,
) -> LabelEfficientResult:
    """Test whether labels are related to `features`, buying as few of them as `design` allows.

    All input is checked before the first label is bought, and diagnostics warn of what could mislead the verdict.

    Parameters
    ----------
    features : array, tensor, data frame, path, data set or loader
        The pool, which has a row, an image or a text for everything that could be labelled.
    oracle : callable
        Your function that buys labels. It gets row positions as an int64 array. It returns their labels in that order,
        or as a dictionary keyed by the positions, or as a Series indexed by the positions or by the rows' ids. For a
        label that cannot be had, it returns a reason, as in "skip: too little serum".
    design : Adaptive, Sequential or ThreeStage
        How to choose the rows, and how to test.
    subjects : array or column name, optional
        The person, animal or slide that each row belongs to. At most one row of a subject is labelled. Here and in
        `strata`, `covariates` and `hint`, a Series is aligned with the frame's index or the rows' ids, and an array
        goes by position.
    pooling : {"mean", "prototypes", "one"}
        What stands for a subject with several rows. "mean" takes their mean. "prototypes" adds which kinds of row occur
        among them, and so notices a few unusual ones. "one" takes only the row that can be asked for, which suits a
        label that belongs to the row.
    strata : array or column names, optional
        A grouping such as site, sex or plate. Rows are compared only with others in the same stratum.
    covariates : array (n,) or (n, c), or column names, optional
        Numbers to adjust for, such as age. Rows are compared only with rows that are alike in these, and the p-value is
        then approximate.
    earlier : dict, optional
        All labels that were bought before, keyed by row position. Their rows may have been chosen in any way but by
        their own labels. They train the model, and are neither asked for nor tested.
    hint : array (n,) or (n, h), or column names, optional
        Scores that you expect to be related to the label, in either direction. A good guess saves labels.
    phrases : str or list of str, optional
        Words for what is expected to differ, such as "a dog" or "a dog <-> a cat". Each becomes a hint, as
        `phrase_scores` gives it. The `model` must embed words.
    estimate : int, optional
        After the verdict, buy this many more labels, at random, for `result.population`. The verdict stays as it is.
    seed : int or None, default 0
        Decides every random choice. None draws one, which the result records.
    device : str or torch.device, optional
        Where to compute. By default that is the device of a tensor that is passed, or else CUDA if there is one.
    known : dict, optional
        To resume after an `OracleError`, pass its `known`. These rows are not bought again.
    model, size, precision : optional
        These choose a pretrained model. It describes a folder, manifest or data set of images as in `image_features`,
        and texts as in `text_features`.
    **reading
        Options for reading a table, named like the command's flags, such as `missing="impute"`, `text="one-hot"` or
        `exclude=[...]`. `text_column="answer"` makes the features from texts, and a plain list of texts needs no
        option.

    Returns
    -------
    LabelEfficientResult

    Raises
    ------
    OracleError
        If anything fails after the first label was bought. The error holds the labels.

    Examples
    --------
    >>> import lets_torch as lets
    >>> from sklearn.datasets import load_breast_cancer
    >>> features, diagnoses = load_breast_cancer(return_X_y=True)
    >>> result = lets.label_efficient_test(features, lambda rows: diagnoses[rows], lets.Adaptive(20))
    >>> result.reject, result.labels_used
    (True, 20)
    """
    check_keywords("label_efficient_test", reading, ReadOptions)
    check_design(design)
    if not callable(oracle):
        raise ValueError("oracle must be a function of row positions, such as `lambda rows: labels[rows]`.")
    seed = resolve_seed(seed)
    device = resolve_device(device, features)

    given = GivenMetadata(
        subjects=subjects, strata=strata, covariates=covariates, hint=hint, phrases=phrases, pooling=pooling
    )
    images = ImageOptions(model=model, size=size, precision=precision)
    features = features_of(features, design, given, reading, seed, device, images=images)
    earlier = checked_earlier(earlier, features, design)
    pool = prepare_pool(features, design, seed, device, earlier)
    layout = pool.units.layout(len(earlier), pool.rows.seed)
    estimate = planned_estimate(estimate, design, layout)
    notes = checked_start(pool, design, earlier, is_new_reserve=True)

    selector = Selector(pool, design.classifier, design.label_kind)
    positions = source_positions(features)
    ledger = Ledger(design, layout, earlier=earlier, describe=lambda row: f"row {positions[row]}", estimate=estimate)
    buyer = _Buyer(oracle, known or {}, design.label_kind, features)
    with buyer.losing_no_label(ledger, seed):
        run_together([ledger], [selector], [buyer.buy])
        test_result = ledger.test_result(lambda: selector)
        population = _population(ledger, selector, buyer) if ledger.is_estimating else None
        for_later = _KeptFeatures(features, design, earlier, seed, device)
        return result_of(
            ledger,
            test_result,
            seed,
            features=for_later.features,
            selector=for_later.selector,
            kept=features.kept,
            names=features.names,
            origins=features.origins,
            notes=list(map(str, notes)),
            covariates=features.metadata.names.get("covariates"),
            population=None if population is None else Deferred(lambda: population),
        )


def _population(ledger: Ledger, selector: Selector, buyer: "_Buyer") -> Population:
    """Buy the batch that estimates, and return its estimates."""
    scores = issue_estimating_batch(ledger, selector, ledger.estimate)
    rows = [query.row for query in ledger.pending]
    ledger.tell(rows, buyer.buy(np.array(rows, np.int64)))
    features = selector.prepared.features
    ids = source_positions(features).tolist() if features.ids is None else as_list(features.ids)
    return PopulationSource(ledger, features, scores, ids, selector.units.of_row, selector.units.rows).population()


class _Buyer:
    """Asks the oracle, and keeps each reply from the moment it arrives.

    The oracle and `known` go by positions in the user's table, which differ from a ledger's rows if any were dropped.
    """

    def __init__(self, oracle: Oracle, known: Mapping[int, Label], kind: str, features: Features) -> None:
        self._oracle = oracle
        self._kind = kind
        self._positions = source_positions(features)
        self._source = features.source or SourceRows(len(self._positions))
        self._bought: dict[int, Any] = dict(zip(map(int, known), as_list(list(known.values())), strict=True))
        for position, label in self._bought.items():
            fault = label_fault(label, kind)
            if fault and not _is_skip(label):
                raise ValueError(f"In known, the label of row {position} {fault}.")
        self._known_but_not_asked = set(self._bought)
        self._asked = np.zeros(0, np.int64)
        self._answer: Any = None

    def buy(self, rows: np.ndarray) -> list[Any]:
        """Return the labels of a ledger's `rows`. The oracle is asked only for those that are not known."""
        positions = self._positions[rows].tolist()
        new = [position for position in positions if position not in self._bought]
        self._known_but_not_asked -= set(positions)
        self._asked = np.array(new, np.int64)
        self._answer = None
        if new:
            self._warn_if_known_is_misused()
            self._answer = self._oracle(self._asked.copy())
            labels = labels_for(new, self._answer, self._source.names_of(new))
            self._warn_if_looked_up_by_index()
            if len(labels) != len(new):
                raise ValueError(f"The oracle was asked for {len(new)} labels and returned {len(labels)}.")
            self._bought.update(zip(new, labels, strict=True))
        return [self._bought[position] for position in positions]

    def _warn_if_known_is_misused(self) -> None:
        """Warn if labels in `known` are still unused: a resumed test uses them all before it needs a new one."""
        count = len(self._known_but_not_asked)
        if count:
            self._known_but_not_asked.clear()
            warn(
                f"{count} labels in known are not from an interrupted run of this test, and known is for resuming: it "
                "teaches the model nothing. Pass labels from a pilot or another study as earlier."
            )

    def _warn_if_looked_up_by_index(self) -> None:
        """Warn if the oracle seems to have used `labels.loc[rows]` where it needed `labels.iloc[rows]`."""
        index = index_of(self._answer)
        is_indexed_by_positions = index is not None and index.tolist() == self._asked.tolist()
        if is_indexed_by_positions and self._source.could_mean_others(index):
            warn(
                "The oracle gets positions, and seems to have looked them up in an index, where the frame has other "
                "rows under those numbers. If its labels are in the frame's order, use labels.iloc[rows]."
            )

    @contextmanager
    def losing_no_label(self, ledger: Ledger, seed: int) -> Iterator[None]:
        """Turn any error in the block into an `OracleError`. Ctrl-C stays what it is, with the same attributes."""
        try:
            yield
        except BaseException as cause:
            known = self._answers_to_keep(ledger)
            labels = {row: label for row, label in known.items() if not _is_skip(label)}
            attributes = {
                "queried": np.array(list(labels), np.int64),
                "labels": label_array(list(labels.values())),
                "known": known,
                "asked": self._asked,
                "answer": self._answer,
                "seed": seed,
            }
            note = f"The {len(labels)} labels bought so far are in this error's .queried and .labels."
            is_interruption = not isinstance(cause, Exception)
            if is_interruption:
                vars(cause).update(attributes)
                cause.add_note(note)
                raise
            error = OracleError(f"{type(cause).__name__}: {cause}\n{note} The oracle's last reply is its .answer.")
            vars(error).update(attributes)
            raise error from cause

    def _answers_to_keep(self, ledger: Ledger) -> dict[int, Label]:
        """Return the labels and skips, by position, from which the test can be resumed.

        The latest reply may hold values that are no labels, or of a class too many. Those are left out, so that a
        resumed test asks for them again.
        """
        to_ask_again = set()
        latest_labels = {}
        for position in self._asked.tolist():
            answer = self._bought.get(position)
            if _is_skip(answer):
                continue
            if label_fault(answer, self._kind):
                to_ask_again.add(position)
            else:
                latest_labels[position] = self._bought[position]

        # The ledger would take a position for one of its rows, and the label for a correction. No row is negative.
        as_new_rows = {-1 - position: label for position, label in latest_labels.items()}
        classes = ledger.likeliest_classes(as_new_rows)
        for position, label in latest_labels.items():
            if not ledger.admits(label, classes):
                to_ask_again.add(position)
        return {position: answer for position, answer in self._bought.items() if position not in to_ask_again}


def _is_skip(answer: Any) -> bool:
    return skip_reason(answer) is not None


class _KeptFeatures:
    """The caller's features, without a copy, for the findings that a result works out when they are looked at.

    The selector is built again then, since it is larger than the features.
    """

    def __init__(
        self, features: Features, design: Design, earlier: Mapping[int, Label], seed: int, device: Device
    ) -> None:
        self._features = features
        self._design = design
        self._earlier = earlier
        self._seed = seed
        self._device = device
        self._first_checksum = self._checksum()

    def features(self) -> Features:
        """Return the features, or refuse if they were changed in place since the test."""
        if self._checksum() != self._first_checksum:
            raise ValueError("The features have been changed in place since the test. Restore them, or pass a copy.")
        return self._features

    def selector(self) -> Selector:
        """Return a new selector on the same pool and seed as the test's."""
        pool = prepare_pool(self.features(), self._design, self._seed, self._device, self._earlier)
        return Selector(pool, self._design.classifier, self._design.label_kind)

    def _checksum(self) -> int:
        """Return a checksum of at most `_CHECKED_ROWS` evenly spaced rows of the features."""
        values = self._features.values
        step = 1 + len(values) // _CHECKED_ROWS
        return crc32(to_tensor(values[::step], CPU).numpy().tobytes())

"""The automatic loop, for when a function can supply the labels."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any
from zlib import crc32

import numpy as np

from ..arrays import to_tensor
from ..designs.design import Design, check_design
from ..designs.selection import Selector
from ..devices import CPU, Device, resolve_device
from ..notes import warn
from ..preprocessing.alignment import SourceRows, index_of
from ..preprocessing.features import Features
from ..preprocessing.labels import Label, as_list, label_array, label_fault, labels_for
from ..preprocessing.metadata import GivenMetadata
from ..results import LabelEfficientResult
from ..seeds import resolve_seed
from .findings import result_of
from .ids import source_positions
from .ledger import Ledger, run_together
from .start import checked_earlier, checked_start, features_of, prepare_pool

Oracle = Callable[[np.ndarray], Any]
_CHECKED_ROWS = 64


class OracleError(ValueError):
    """The test stopped after labels were bought. Nothing is lost.

    To go on, call `label_efficient_test` again with `seed=error.seed, known=error.known`. A `KeyboardInterrupt` stays
    one, and carries the same attributes.

    Attributes
    ----------
    queried, labels : array
        Every row whose label was received, and those labels.
    known : dict
        The same, by row.
    asked : array
        The batch in hand.
    answer : object
        Whatever the oracle returned for it.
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
    strata: Any = None,
    covariates: Any = None,
    earlier: Mapping[int, Label] | None = None,
    hint: Any = None,
    seed: int | None = 0,
    device: Device = None,
    known: Mapping[int, Label] | None = None,
    model: Any = None,
    size: int | None = None,
    **reading: Any,
) -> LabelEfficientResult:
    """Test whether labels are related to `features`, buying as few of them as `design` allows.

    All input is checked before the first label is bought, and diagnostics warn of what could mislead the verdict.

    Parameters
    ----------
    features : array, tensor, data frame, path, data set or loader
        The pool: a row or an image for everything that could be labelled.
    oracle : callable
        Gets row positions, an int64 array, and returns their labels in that order, or as a dictionary keyed by the
        positions, or as a Series indexed by the positions or by the rows' ids.
    design : Adaptive, Sequential or ThreeStage
        How to choose the rows, and how to test.
    subjects : array or column name, optional
        Whose row each is. At most one row of a subject is labelled. Here and in `strata`, `covariates` and `hint`,
        a Series is aligned with the frame's index or the rows' ids, and an array goes by position.
    strata : array or column names, optional
        Site, sex or plate. Rows are compared only within these.
    covariates : array (n,) or (n, c), or column names, optional
        Numbers such as age. Rows are compared only with those that are alike in these, which is approximate.
    earlier : dict, optional
        By position, all labels that were bought before. Their rows may have been chosen in any way but by their own
        labels. They train the model, and are neither asked for nor tested.
    hint : array (n,) or (n, h), or column names, optional
        Scores that are expected to matter, of either sign.
    seed : int or None, default 0
        Decides every random choice. None draws one, which the result records.
    device : str or torch.device, optional
        By default that of a tensor, or else CUDA if there is one.
    known : dict, optional
        For resuming only: the `known` of an `OracleError`. These rows are not bought again.
    model, size : optional
        For a folder, manifest or data set of images: a pretrained model, as in `image_features`.
    **reading
        How to read a table, as the command's options do: `missing="impute"`, `text="one-hot"`, `exclude=[...]`.

    Returns
    -------
    LabelEfficientResult

    Raises
    ------
    OracleError
        On any failure after the first label. It holds the labels.

    Examples
    --------
    >>> import lets_torch as lets
    >>> from sklearn.datasets import load_breast_cancer
    >>> features, diagnoses = load_breast_cancer(return_X_y=True)
    >>> result = lets.label_efficient_test(features, lambda rows: diagnoses[rows], lets.Adaptive(20))
    >>> result.reject, result.labels_used
    (True, 20)
    """
    check_design(design)
    if not callable(oracle):
        raise ValueError("oracle must be a function of row positions, such as `lambda rows: labels[rows]`.")
    seed, device = resolve_seed(seed), resolve_device(device, features)
    given = GivenMetadata(subjects=subjects, strata=strata, covariates=covariates, hint=hint)
    read = features_of(features, design, given, reading, seed, device, model=model, size=size)
    earlier = checked_earlier(earlier, read, design)
    pool = prepare_pool(read, design, seed, device, earlier)
    notes = checked_start(pool, design, earlier, is_new_reserve=True)
    selector = Selector(pool, design.classifier, design.label_kind)
    positions = source_positions(read)
    layout = pool.units.layout(len(earlier), selector.seed)
    ledger = Ledger(design, layout, earlier=earlier, describe=lambda row: f"row {positions[row]}")
    buyer = _Buyer(oracle, known or {}, design.label_kind, read.source or SourceRows(len(positions)))
    try:
        run_together([ledger], [selector], [lambda rows: buyer.buy(positions[rows])])
        later = _KeptFeatures(read, design, earlier, seed, device)
        return result_of(
            ledger,
            ledger.test_result(lambda: selector),
            seed,
            features=later.features,
            selector=later.selector,
            kept=read.kept,
            names=read.origins or read.names,
            notes=list(map(str, notes)),
            covariates=read.metadata.names.get("covariates"),
        )
    except BaseException as cause:
        salvage: dict[str, Any] = buyer.salvage(ledger) | {"seed": seed}
        note = f"The {len(salvage['known'])} labels bought so far are in this error's .queried and .labels."
        if not isinstance(cause, Exception):
            vars(cause).update(salvage)
            cause.add_note(note)
            raise
        error = OracleError(f"{type(cause).__name__}: {cause}\n{note} The oracle's last reply is its .answer.")
        vars(error).update(salvage)
        raise error from cause


class _KeptFeatures:
    """A result keeps the caller's features, without a copy, and builds its model again: a model is larger than they."""

    def __init__(
        self, features: Features, design: Design, earlier: Mapping[int, Label], seed: int, device: Device
    ) -> None:
        self._features = features
        self._design = design
        self._prepare = partial(prepare_pool, design=design, seed=seed, device=device, earlier=earlier)
        self._first_checksum = self._checksum()

    def _checksum(self) -> int:
        values = self._features.values
        some_rows = values[:: 1 + len(values) // _CHECKED_ROWS]
        return crc32(to_tensor(some_rows, CPU).numpy().tobytes())

    def features(self) -> Features:
        if self._checksum() != self._first_checksum:
            raise ValueError("The features have been changed in place since the test. Restore them, or pass a copy.")
        return self._features

    def selector(self) -> Selector:
        return Selector(self._prepare(self.features()), self._design.classifier, self._design.label_kind)


class _Buyer:
    """Keeps each reply from the moment it arrives."""

    def __init__(self, oracle: Oracle, known: Mapping[int, Label], kind: str, rows: SourceRows) -> None:
        self.oracle, self.kind, self.rows = oracle, kind, rows
        self.bought: dict[int, Any] = dict(zip(map(int, known), as_list(list(known.values())), strict=True))
        for row, label in self.bought.items():
            fault = label_fault(label, kind)
            if fault:
                raise ValueError(f"In known, the label of row {row} {fault}.")
        self.unreached = set(self.bought)
        self.asked = np.zeros(0, np.int64)
        self.answer: Any = None

    def buy(self, rows: np.ndarray) -> list[Any]:
        self.asked, self.answer = rows[[row not in self.bought for row in rows.tolist()]], None
        self.unreached -= set(rows.tolist())
        if len(self.asked):
            self._warn_of_strangers()
            self.answer = self.oracle(self.asked.copy())
            labels = labels_for(self.asked.tolist(), self.answer, self.rows.names_of(self.asked.tolist()))
            self._warn_of_lookup()
            if len(labels) != len(self.asked):
                raise ValueError(f"The oracle was asked for {len(self.asked)} labels and returned {len(labels)}.")
            self.bought.update(zip(self.asked.tolist(), labels, strict=True))
        return [self.bought[row] for row in rows.tolist()]

    def _warn_of_lookup(self) -> None:
        index = index_of(self.answer)
        if index is not None and index.tolist() == self.asked.tolist() and self.rows.could_mean_others(index):
            warn(
                "The oracle gets positions, and seems to have looked them up in an index, where the frame has other "
                "rows under those numbers. If its labels are in the frame's order, use labels.iloc[rows]."
            )

    def _warn_of_strangers(self) -> None:
        """A test that is resumed goes through all its old labels before it needs a new one."""
        if self.unreached:
            count, self.unreached = len(self.unreached), set()
            warn(
                f"{count} labels in known are not from an interrupted run of this test, and known is for resuming: it "
                "teaches the model nothing. Pass labels from a pilot or another study as earlier."
            )

    def salvage(self, ledger: Ledger) -> dict[str, Any]:
        """Every label, but for faulty ones in the latest reply: those have to be asked for again."""
        asked = self.asked.tolist()
        reply = {row: self.bought[row] for row in asked if not label_fault(self.bought.get(row), self.kind)}
        # The ledger numbers rows in its own way, and none of these is on its record as another label.
        classes = ledger.likeliest_classes({-1 - row: label for row, label in reply.items()})
        faulty = {row for row in asked if row not in reply or not ledger.admits(reply[row], classes)}
        known = {row: label for row, label in self.bought.items() if row not in faulty}
        queried, labels = np.array(list(known), np.int64), label_array(list(known.values()))
        return {"queried": queried, "labels": labels, "known": known, "asked": self.asked, "answer": self.answer}

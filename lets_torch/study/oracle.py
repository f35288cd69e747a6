"""The automatic loop, for when a function can supply the labels."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..designs.design import Design, check_design
from ..designs.preparation import make_selector
from ..devices import Device, resolve_device
from ..inputs.facts import GivenFacts
from ..inputs.labels import Label, as_list, label_array, label_fault, labels_for
from ..results import LabelEfficientResult
from ..seeds import resolve_seed
from .findings import result_of
from .ledger import Ledger
from .outset import checked_earlier, features_of, row_finder, set_out

Oracle = Callable[[np.ndarray], Any]


class OracleError(ValueError):
    """The test stopped after labels were bought. Nothing is lost.

    `queried` and `labels` hold every label received, and `known` the same as a dictionary. `asked` is the batch in
    hand, and `answer` whatever the oracle returned for it. To go on, call `label_efficient_test` again with
    `seed=error.seed, known=error.known`. A `KeyboardInterrupt` stays one, and carries the same attributes.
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
    **reading: Any,
) -> LabelEfficientResult:
    """TEST_DOC"""
    check_design(design)
    if not callable(oracle):
        raise ValueError("oracle must be a function of row positions, such as `lambda rows: labels[rows]`.")
    seed, device = resolve_seed(seed), resolve_device(device, features)
    given = GivenFacts(subjects=subjects, strata=strata, covariates=covariates, hint=hint)
    pool = features_of(features, given, reading, seed, device)
    earlier = checked_earlier(earlier, row_finder(pool), design)
    outset = set_out(pool, design, earlier, seed, device)
    selector = make_selector(pool, outset.rows, outset.units, design.classifier, design.label_kind)
    positions = np.arange(outset.rows.size) if pool.kept is None else pool.kept
    ledger = Ledger(design, outset.layout, earlier=earlier, describe=lambda row: f"row {positions[row]}")
    buyer = _Buyer(oracle, known or {}, design.label_kind)
    try:
        ledger.run(selector, lambda rows: buyer.buy(positions[rows]))
        outcome = ledger.outcome(lambda: selector)
        return result_of(ledger, outcome, seed, kept=pool.kept, names=pool.origins or pool.names, notes=outset.notes)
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


class _Buyer:
    """Keeps each reply from the moment it arrives."""

    def __init__(self, oracle: Oracle, known: Mapping[int, Label], kind: str) -> None:
        self.oracle, self.kind = oracle, kind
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
            labels = labels_for(self.asked.tolist(), self.answer)
            if len(labels) != len(self.asked):
                raise ValueError(f"The oracle was asked for {len(self.asked)} labels and returned {len(labels)}.")
            self.bought.update(zip(self.asked.tolist(), labels, strict=True))
        return [self.bought[row] for row in rows.tolist()]

    def _warn_of_strangers(self) -> None:
        """A test that is resumed goes through all its old labels before it needs a new one."""
        if self.unreached:
            count, self.unreached = len(self.unreached), set()
            warnings.warn(
                f"{count} labels in known are not from an interrupted run of this test, and known is for resuming: it "
                "teaches the model nothing. Pass labels from a pilot or another study as earlier.",
                stacklevel=6,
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

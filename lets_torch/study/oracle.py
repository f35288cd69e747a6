"""The automatic loop, for when a function can supply the labels."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..designs.design import Design
from ..designs.selection import Selector
from ..devices import Device
from ..inputs.labels import Label, as_list, label_array, label_fault, labels_for
from ..models.pool import Pool
from ..results import LabelEfficientResult
from ..seeds import resolve_seed
from .ledger import Ledger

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


def check_design(design: object) -> None:
    if not isinstance(design, Design):
        raise ValueError(f"design must be ThreeStage(...), Adaptive(...) or Sequential(...); got {design!r}.")


def label_efficient_test(
    features: Any,
    oracle: Oracle,
    design: Design,
    *,
    seed: int | None = 0,
    device: Device = None,
    known: Mapping[int, Label] | None = None,
) -> LabelEfficientResult:
    """Test whether two groups differ in their `features`, buying as few group labels as `design` allows.

    `oracle` gets row positions, an int64 array, and returns their labels: any two distinct values. Rows in `known`
    are answered from it and not bought again; it never influences which rows are chosen. All input is checked before
    the first label is bought, and any later failure raises an `OracleError` that holds the labels.
    """
    check_design(design)
    if not callable(oracle):
        raise ValueError("oracle must be a function of row positions, such as `lambda rows: labels[rows]`.")
    seed = resolve_seed(seed)
    pool = Pool(features, seed, standardize=design.standardize, device=device)
    design.check_pool(pool.size)
    ledger, buyer = Ledger(design, pool.size), _Buyer(oracle, known or {})
    try:
        ledger.run(Selector(pool, design.classifier), buyer.buy)
        return ledger.result(ledger.outcome(pool), seed)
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

    def __init__(self, oracle: Oracle, known: Mapping[int, Label]) -> None:
        self.oracle = oracle
        self.bought: dict[int, Any] = dict(zip(map(int, known), as_list(list(known.values())), strict=True))
        for row, label in self.bought.items():
            if fault := label_fault(label):
                raise ValueError(f"In known, the label of row {row} {fault}.")
        self.asked = np.zeros(0, np.int64)
        self.answer: Any = None

    def buy(self, rows: np.ndarray) -> list[Any]:
        self.asked, self.answer = rows[[row not in self.bought for row in rows.tolist()]], None
        if len(self.asked):
            self.answer = self.oracle(self.asked.copy())
            labels = labels_for(self.asked.tolist(), self.answer)
            if len(labels) != len(self.asked):
                raise ValueError(f"The oracle was asked for {len(self.asked)} labels and returned {len(labels)}.")
            self.bought.update(zip(self.asked.tolist(), labels, strict=True))
        return [self.bought[row] for row in rows.tolist()]

    def salvage(self, ledger: Ledger) -> dict[str, Any]:
        """Every label, but for faulty ones in the latest reply: those have to be asked for again."""
        reply = {row: self.bought[row] for row in self.asked.tolist() if not label_fault(self.bought.get(row))}
        classes = ledger.likeliest_classes(reply)
        faulty = {row for row in self.asked.tolist() if row not in reply or reply[row] not in classes}
        known = {row: label for row, label in self.bought.items() if row not in faulty}
        queried, labels = np.array(list(known), np.int64), label_array(list(known.values()))
        return {"queried": queried, "labels": labels, "known": known, "asked": self.asked, "answer": self.answer}

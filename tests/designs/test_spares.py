"""Batches that fit a plate, spares for failed samples, and skips with reasons."""

import json
import re
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lets_torch as lets
from lets_torch.designs.slots import Layout
from lets_torch.study.ledger import Ledger

pytestmark = pytest.mark.filterwarnings("ignore::lets_torch.notes.DiagnosticWarning")
X = np.random.default_rng(0).normal(size=(400, 3))
Z = (X[:, 0] > 0).astype(int)
FAILED = "skip: too little serum"


def batches_asked(design, fails=(), **options):
    sizes = []

    def lab(rows):
        sizes.append(len(rows))
        return [FAILED if row in fails else Z[row] for row in rows]

    return sizes, lets.label_efficient_test(X, lab, replace(design, permutations=99), **options)


@pytest.mark.parametrize(
    ("design", "sizes"),
    [
        (lets.Adaptive(72, batch=24), [24, 24, 24]),
        (lets.Adaptive(59, batch=24), [23, 24, 12]),
        (lets.Adaptive(60, batch=30, spares=0.1), [33, 33]),
    ],
)
def test_batches_have_the_size_that_was_asked_for(design, sizes):
    asked, result = batches_asked(design)
    assert asked == sizes and result.labels_used == sum(sizes) and result.reject
    assert np.count_nonzero(result.ends) == design.budget - (design.batch - design.budget % 2)


@pytest.mark.parametrize("options", [{}, {"strata": np.arange(400) % 2}, {"covariates": X[:, 2]}], ids=list)
def test_failures_cost_no_trip_until_the_spares_run_out(options):
    fails = range(0, 400, 11)
    design = lets.Adaptive(72, batch=24, spares=0.5)
    sizes, result = batches_asked(design, fails, **options)
    assert sizes == [36, 36, 36] and result.labels_used < 108 and result.reason is None
    assert (result.ends == 1).sum() == (result.ends == -1).sum() == 24 and result.effect.estimate > 0.7
    sizes, result = batches_asked(replace(design, spares=0.05), range(0, 400, 3), **options)
    assert len(sizes) > 3 and np.count_nonzero(result.ends) == 48


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batch": 11}, "even"),
        ({"batch": 40}, "less than the budget"),
        ({"batch": 10, "rounds": 2}, "either batch or rounds"),
        ({"spares": 15}, "share"),
        ({"spares": float("nan")}, "share"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        lets.Adaptive(40, **options)


def run_by_rule(design, layout, labels, fails):
    """Every label so far, spares' too, decides which rows come next, and so which of them fail."""
    ledger = Ledger(design, layout, earlier={-1: 0, -2: 1})
    while (request := ledger.request(lambda: None)) is not None:
        free = [row for row in range(sum(layout.sizes)) if row not in request.issued]
        shift = int(request.history.training_labels @ np.arange(len(request.history.training_labels)))
        rows = ledger.issue(request, np.roll(free, shift)[: len(request.slots)], 0)
        ledger.tell(rows, [FAILED if row in fails else labels[row] for row in rows])
    return ledger


class Unaimed(lets.Adaptive):
    def aim(self, selector, history, slots):
        return slots


def test_the_tested_labels_are_exchangeable_whichever_rows_fail():
    """Over all orders of a pool's labels, every order of the labels in the slots is equally common."""
    design = Unaimed(4, batch=2, spares=0.5, alpha=0.5)
    counts = {}
    spares_left = set()
    for order in set(permutations([0, 0, 0, 1, 1, 1, 1])):
        labels = dict(zip([0, 1, 2, 3, 4, 5, 7], order, strict=True))
        history = run_by_rule(design, Layout((8,), earlier=2), labels, fails={6}).history()
        counts[tuple(history.labels)] = counts.get(tuple(history.labels), 0) + 1
        spares_left.add(len(history.spare_rows))
    assert spares_left == {1, 2}
    assert all(counts[sequence] == counts[tuple(sorted(sequence))] for sequence in counts) and len(counts) == 15


@settings(max_examples=25)
@given(st.sets(st.integers(0, 79), max_size=30), st.booleans(), st.sampled_from(["binary", "groups", "numeric"]))
def test_every_slot_is_filled_once_and_idle_spares_do_not_touch_the_test(fails, is_matched, outcome):
    design = Unaimed(16, batch=8, spares=0.3, permutations=19, outcome=outcome)
    layout = Layout((80,), earlier=2, is_matched=is_matched)
    ledger = run_by_rule(design, layout, (np.arange(80) % 5 % 2).tolist(), fails)
    history = ledger.history()
    assert history.weights.tolist() == np.concatenate([batch.weights for batch in design.plan(layout)]).tolist()
    assert sorted([*history.rows, *history.spare_rows]) == sorted(query.row for query in ledger.labelled)
    if is_matched:
        asked_in = {query.row: query.slot // 2 for query in ledger.queries}
        assert all(asked_in[high] == asked_in[low] for high, low in history.rows[8:].reshape(-1, 2))

    before = ledger.test_result(None)
    for query in ledger.queries:
        if query.row in history.spare_rows:
            query.label = 1 - query.label if outcome == "binary" else 7
    after = ledger.test_result(None)
    assert (after.statistic, after.pvalue) == (before.statistic, before.pvalue)


def test_a_simulation_skips_the_rows_whose_labels_say_so():
    labels = np.where(np.arange(400) % 10, Z.astype(object), FAILED)
    found = lets.estimate_power(
        lambda _: (X, labels), lets.Adaptive(40, batch=20, spares=0.2, permutations=99), trials=4
    )
    assert found.power == 1 and 40 <= found.mean_labels < 48


def test_an_interrupted_test_does_not_ask_again_for_what_failed():
    replies = iter([[FAILED, *[0, 1] * 5]])
    design = lets.Adaptive(20, batch=10, spares=0.1, permutations=99)
    with pytest.raises(lets.OracleError) as failure:
        lets.label_efficient_test(X, lambda rows: next(replies), design)
    assert len(failure.value.labels) == 10 and len(failure.value.known) == 11
    sizes, _ = batches_asked(design, known=failure.value.known)
    assert sizes == [11]


def test_every_row_skipped_is_no_test(command):
    study = lets.Study.create("s", X[:30], lets.Adaptive(20, rounds=1))
    while not study.done:
        study.skip(study.ask(), "freezer  failed")
    command("report s")
    for text in (command("status s").out, Path("report.html").read_text()):
        assert "No test was possible." in text and "No evidence" not in text and "30 for \u201cfreezer failed" in text


@pytest.mark.parametrize("budget", [51, 52, 53, 500])
@pytest.mark.parametrize(("subjects", "strata", "most"), [(50, 1, 50), (49, 1, 49), (50, 2, 49)])
def test_a_budget_that_is_too_large_is_told_the_real_limit(budget, subjects, strata, most, tmp_path):
    patients = np.arange(2 * subjects) // 2
    options = {"subjects": patients, "strata": patients % strata}
    with pytest.raises(ValueError, match=f"more than the {most} that"):
        lets.Study.create(tmp_path, X[: len(patients)], lets.Adaptive(budget), **options)
    lets.Study.create(tmp_path, X[: len(patients)], lets.Adaptive(most), **options)


def test_from_a_protocol_to_a_report(command):
    pd.DataFrame(X, columns=list("abc")).to_csv("pool.csv", index=False)
    line = "start s --features pool.csv --budget 40 --batch 20 --spares 0.2 --estimate 50 --outcome numeric"
    assert "2 trips to the lab, with 24 rows each" in command(line).err
    command("report s --protocol -o protocol.html")
    for _ in range(3):
        command("ask s -o batch.csv")
        sheet = pd.read_csv("batch.csv")
        labels = ["Skip: too little serum", "skip:<b>clotted", "skip", *X[sheet["id"][3:], 0].round(2)]
        sheet.assign(label=labels).to_csv("batch.csv", index=False)
        command("tell s batch.csv")
    state = json.loads(command("status s --json").out)
    assert state["done"] and state["skip_reasons"] == {"too little serum": 3, "<b>clotted": 3}
    purposes = lets.Study.open("s").labels(details=True).query("~skipped")["purpose"].value_counts()
    assert purposes.to_dict() == {"estimate": 47, "test": 40, "spare": 2}

    command("report s")
    command("report s --protocol -o late.html")
    protocol, report, late = (Path(f"{name}.html").read_text() for name in ("protocol", "report", "late"))
    checksums = [state["protocol"], state["pool_checksum"]]
    assert all(re.findall("[0-9a-f]{64}(?=<)", page) == checksums for page in (protocol, report, late))
    assert "3 with no reason given" in report and "<b>" not in report
    assert "no registration in advance" in late and "no registration" not in protocol
    command(line.replace(" s ", " other ") + " --seed 1")
    other = json.loads(command("status other --json").out)
    assert other["protocol"] != state["protocol"] and other["pool_checksum"] == state["pool_checksum"]

"""The tables that a paper asks for: the flow from the pool to the tested labels, and those rows beside the pool."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ..preprocessing.missing_values import IMPUTED
from .estimates import Table
from .record import StudyRecord
from .words import quoted, skips_sentence


class Step(NamedTuple):
    """A number of rows in the flow. It is part of the nearest step before it that has a smaller `depth`."""

    depth: int
    title: str
    size: int


def flow(record: StudyRecord) -> list[Step]:
    """Return what became of the rows, without the steps that none took."""
    entries = record.entries
    skipped = [entry for entry in entries if entry.skipped]
    labelled = [entry for entry in entries if entry.label is not None and not entry.skipped]
    purposes = Counter(entry.purpose for entry in labelled)
    reasons = Counter(quoted(entry.reason) if entry.reason else "No reason given" for entry in skipped)

    # Every label of the three-stage design is in its tree.
    tested = purposes["test"] if record.design_name == "three-stage" else sum(entry.block > 0 for entry in labelled)
    untested = "Only trained the model" if record.status["has_verdict"] else "Not tested, or not yet"
    steps = [
        Step(0, "Rows left out in reading", record.dropped_rows),
        Step(0, "Rows in the pool", record.rows),
        Step(0, "Subjects in the pool", record.units if "subjects" in record.metadata_names else 0),
        Step(1, "Labelled before the study", record.earlier_labels),
        Step(1, "Asked for", len(entries)),
        Step(2, "Awaited", len(entries) - len(skipped) - len(labelled)),
        Step(2, "Skipped", len(skipped)),
        *(Step(3, reason, count) for reason, count in reasons.most_common()),
        Step(2, "Labelled", len(labelled)),
        Step(3, untested, purposes["test"] - tested - record.confirming_labels),
        Step(3, "Spares that took no place, and only trained the model", purposes["spare"]),
        Step(3, "Tested for the p-value", tested),
        Step(3, "Tested to confirm candidates", record.confirming_labels),
        Step(3, "Drawn at random, for the estimates", purposes["estimate"]),
    ]
    return [step for step in steps if step.size]


def beside_the_pool(record: StudyRecord) -> Table | None:
    """Return the test's labelled rows beside the pool, in the record's `characteristics`. None if it has none."""
    if not (record.characteristics and record.pool_rows):
        return None
    rows = []
    for name, values in record.characteristics:
        is_yes_no = bool(np.isin(values, (0, 1)).all())
        summaries = [_summary(each, is_yes_no) for each in (values[record.unit_rows], values[record.pool_rows])]
        rows.append([name, *summaries])
    caption = (
        "The labelled rows were chosen for being extreme, so they need not resemble the pool. Each cell is a share, or "
        "a median with its quartiles."
    )
    if "subjects" in record.metadata_names:
        caption += " A subject counts by the one row of theirs that could be asked for."
    return Table(caption, ["", f"Pool (n = {record.units:,})", f"Labelled (n = {len(record.pool_rows):,})"], rows)


def _summary(values: np.ndarray, is_yes_no: bool) -> str:
    if is_yes_no:
        return f"{values.mean():.0%}"
    low, median, high = map(_rounded, np.quantile(values, [0.25, 0.5, 0.75]))
    return f"{median} ({low} to {high})"


def _rounded(value: float) -> str:
    """Return three significant digits, or all of a larger number's whole part, so that a year stays a year."""
    return f"{value:.0f}" if 100 <= abs(value) < 1e9 else f"{value:.3g}"


def what_was_missing(record: StudyRecord) -> str:
    """Return sentences on the rows that were left out, the values that were filled in, and the labels not had."""
    sentences = [note for note in record.notes if note.startswith(IMPUTED)] or ["No value was filled in."]
    if record.dropped_rows:
        rows = "row was" if record.dropped_rows == 1 else "rows were"
        sentences.append(f"{record.dropped_rows:,} {rows} left out in reading; the notes under Methods say why.")
    if record.status["skipped"]:
        sentences.append(skips_sentence(record.status["skipped"], record.status["skip_reasons"]))
        sentences.append("The test assumes that whether a label could be had did not depend on the label.")
    else:
        sentences.append("No label was skipped.")
    return " ".join(sentences)

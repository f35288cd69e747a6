"""Taking back the latest answer. The store logs it among the corrections."""

from .ledger import Ledger
from .queries import Query
from .store import Records


def latest_undoable(ledger: Ledger, records: Records) -> Query | None:
    """The row that was labelled or skipped last, of those on which neither a verdict nor a choice of rows rests."""
    if is_judged(ledger, records):
        return None
    open_to_change = {query.row: query for query in ledger.queries if ledger.may_undo(query)}
    for row, _ in reversed(records.answers()):
        if row in open_to_change:
            return open_to_change[row]
    return None


def undo(ledger: Ledger, records: Records) -> Query:
    """Make that row await a label again, and return it."""
    query = latest_undoable(ledger, records)
    if query is None:
        raise ValueError("There is nothing to undo. Answers are final once later rows or the verdict rest on them.")
    query.label, query.skipped = None, False
    return query


def is_judged(ledger: Ledger, records: Records) -> bool:
    """Whether a verdict rests on the latest batch. One that an extension set aside has been seen all the same."""
    if records.has_verdict():
        return True
    budget, judged_labels = records.get("design")["options"]["budget"], 0
    for extension in records.extensions():
        if extension["verdict"]:
            judged_labels = budget
        budget = extension["budget"]
    return not ledger.batch_is_open and 0 < len(ledger.labelled) <= judged_labels

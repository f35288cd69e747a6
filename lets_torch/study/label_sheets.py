"""Sheets of labels against a study: those that come back filled in, and those from before it began."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..feedback import Feedback
from ..io.read_options import ReadOptions
from ..io.tables.lines import NoRowsError
from ..io.worksheets import SurplusCellsError
from ..notes import Note, raise_warnings
from ..options import listing
from ..preprocessing.features import Features
from ..preprocessing.labels import Answers, Label, read_label_pairs, read_worksheet
from .ids import source_ids
from .ledger import RowError
from .stored_study import StoredStudy


@dataclass(frozen=True)
class Receipt:
    """A sheet brought `new` labels and `corrected` others. The rest counts over the whole study.

    `late` labels came after their rows were replaced.
    """

    notes: list[Note]
    new: int
    corrected: int
    counts: Counter[Label]
    skipped: int
    late: int
    pending: int


def tell_sheet(path: Path, study: StoredStudy, reading: ReadOptions, *, correct: bool, **columns: Any) -> Receipt:
    """Record all of the sheet, or none of it. A refusal names the line at fault."""
    try:
        answers = _answers(path, study, reading, **columns)
    except SurplusCellsError as error:
        raise ValueError(f"{error}{_further_columns(study)}") from error
    if not answers.lines:
        raise ValueError(f"{_nothing_filled_in(path)}{_further_columns(study)}")
    before = study.entries()
    try:
        study.tell(answers.ids, answers.labels, correct=correct, skipped=answers.skipped)
    except RowError as error:
        (name,) = (str(entry.id) for entry in before if entry.row == error.row)
        raise ValueError(f"{answers.lines[name]}: {error} Nothing was recorded.") from error
    had, entries = {entry.row: entry.label for entry in before if entry.label is not None}, study.entries()
    return Receipt(
        notes=answers.notes,
        new=sum(entry.label is not None and entry.row not in had for entry in entries),
        corrected=sum(entry.row in had and entry.label != had[entry.row] for entry in entries),
        counts=Counter(entry.label for entry in entries if entry.label is not None),
        skipped=sum(entry.skipped for entry in entries),
        late=sum(entry.skipped and entry.label is not None for entry in entries),
        pending=sum(entry.label is None and not entry.skipped for entry in entries),
    )


def check_replaceable(path: Path, study: StoredStudy) -> None:
    """A sheet that someone has been filling in is never written over."""
    if not path.exists() or not path.stat().st_size:
        return
    try:
        answers = _answers(path, study, ReadOptions())
    except NoRowsError:
        return
    except ValueError as error:
        raise FileExistsError(f"{path} exists and is not a sheet of this study; choose another name.") from error
    entries = study.entries()
    untold = set(zip(answers.ids, answers.labels, strict=True)) - {(str(entry.id), entry.label) for entry in entries}
    unskipped = set(answers.skipped) - {str(entry.id) for entry in entries if entry.skipped}
    if untold or unskipped:
        raise FileExistsError(f"{path} holds labels that the study lacks. Tell them first, or choose another name.")
    if answers.has_more:
        raise FileExistsError(f"{path} holds more than ids and labels; choose another name.")


def read_earlier(path: Path, pool: Features, classes: list[Any], kind: str, feedback: Feedback) -> dict[Any, Label]:
    """By id, the labels that were bought before: those in a sheet, or in another study's folder."""
    if path.is_dir():
        return _bought_in(StoredStudy(path), pool, feedback)
    answers = read_label_pairs(path, ReadOptions(), source_ids(pool), classes, numeric=kind == "numeric")
    raise_warnings(answers.notes)
    feedback.say(*answers.notes)
    if not answers.labels:
        raise ValueError(_nothing_filled_in(path))
    return dict(zip(answers.ids, answers.labels, strict=True))


def _bought_in(study: StoredStudy, pool: Features, feedback: Feedback) -> dict[Any, Label]:
    if study.ids_are_positions != (pool.ids is None):
        without = study.path.name if study.ids_are_positions else "this pool"
        raise ValueError(
            f"The labels of {study.path.name} cannot be matched with this pool: only one of them has ids, and the rows "
            f"of {without} go by position. Give both the same ids, or give the labels as a sheet with this pool's ids."
        )
    if pool.ids is None:
        feedback.say(f"The labels of {study.path.name} are matched by position, so the rows must be in the same order.")
    return study.bought()


def _answers(path: Path, study: StoredStudy, reading: ReadOptions, **columns: Any) -> Answers:
    asked = [str(entry.id) for entry in study.entries()]
    numeric, own = study.rules.label_kind == "numeric", study.settings.get("identifiers", ())
    return read_worksheet(
        path, reading, asked, study.classes, numeric=numeric, identifiers=own, pool=study.pool_ids, **columns
    )


def _nothing_filled_in(path: Path) -> str:
    return f"{path} has no label filled in. Was it saved?"


def _further_columns(study: StoredStudy) -> str:
    """Return a sentence for a script that appends each label to a line of the sheet, if that cannot work."""
    names = study.settings.get("identifiers")
    if not names:
        return ""
    return (
        f" The sheet from ask has further columns after id and label ({listing(names)}), so a label belongs in the "
        "second column, and not at the end of its line."
    )

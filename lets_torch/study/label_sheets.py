"""Sheets of labels against a study: those that come back filled in, and those from before it began."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

from ..advice import setting
from ..feedback import Feedback
from ..io.read_options import ReadOptions
from ..io.tables.lines import NoRowsError
from ..io.worksheets import SurplusCellsError
from ..notes import Note, raise_warnings
from ..options import listing
from ..preprocessing.features import Features
from ..preprocessing.labels import Answers, Label, measurement, read_label_pairs, read_worksheet
from ..report.record import Entry
from .folder import StudyFolder
from .ids import source_ids
from .ledger import RowError
from .study import Study, folder_of

# The scales of percentages differ a hundredfold, and this is the geometric middle.
_SCALES_APART = 10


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


def tell_sheet(path: Path, study: Study, reading: ReadOptions, *, correct: bool, **columns: Any) -> Receipt:
    """Record all of the sheet, or none of it, and return what it brought. A refusal names the line at fault.

    `columns` may name the sheet's `id_column` and `label_column`.
    """
    folder = folder_of(study)
    try:
        answers = _read_answers(path, study, reading, **columns)
    except SurplusCellsError as error:
        raise ValueError(f"{error}{_further_columns(folder)}") from error
    if not answers.lines:
        raise ValueError(answers.unsaved or f"{_nothing_filled_in(path)}{_further_columns(folder)}")
    before = folder.entries()
    try:
        study.tell(answers.ids, answers.labels, correct=correct, skipped=answers.reasons)
    except RowError as error:
        (name,) = (str(entry.id) for entry in before if entry.row == error.row)
        raise ValueError(f"{answers.lines[name]}: {error} Nothing was recorded.") from error
    return _receipt(before, folder.entries(), [*answers.notes, *_scale_warnings(path, answers, before)])


def _scale_warnings(path: Path, answers: Answers, before: list[Entry]) -> list[Note]:
    """Return a warning if a sheet's percentages seem to be on another scale than the measurements told `before`."""
    if not answers.are_percentages:
        return []
    earlier = [entry.label for entry in before if entry.label and str(entry.id) not in answers.lines]
    new = [label for label in answers.labels if label]
    if not earlier or not new:
        return []
    old_size = median(abs(measurement(label)) for label in earlier)
    new_size = median(abs(measurement(label)) for label in new)
    if max(old_size, new_size) <= _SCALES_APART * min(old_size, new_size):
        return []
    problem = (
        f"The percentages in {path} were recorded as about {new_size:.3g}, and the earlier measurements are about "
        f"{old_size:.3g}. In a workbook 15% is 0.15, and in a text file it is 15. If the scales differ, write plain "
        f"numbers and tell them again with {setting('correct', True)}."
    )
    return [Note.warning(problem)]


def _receipt(before: list[Entry], after: list[Entry], notes: list[Note]) -> Receipt:
    old_labels = {entry.row: entry.label for entry in before if entry.label is not None}
    labels = {entry.row: entry.label for entry in after if entry.label is not None}
    skipped_rows = {entry.row for entry in after if entry.skipped}
    return Receipt(
        notes=notes,
        new=len(labels.keys() - old_labels.keys()),
        corrected=sum(labels.get(row) != old_label for row, old_label in old_labels.items()),
        counts=Counter(labels.values()),
        skipped=len(skipped_rows),
        late=len(skipped_rows & labels.keys()),
        pending=len(after) - len(skipped_rows | labels.keys()),
    )


def check_replaceable(path: Path, study: Study) -> None:
    """Refuse to write over a file that holds anything which the study lacks, as a half-filled sheet does."""
    if not path.exists() or not path.stat().st_size:
        return
    try:
        answers = _read_answers(path, study, ReadOptions())
    except NoRowsError:
        return
    except ValueError as error:
        raise FileExistsError(f"{path} exists and is not a sheet of this study; choose another name.") from error
    if answers.unsaved:
        raise FileExistsError(f"{answers.unsaved} Then tell its labels, or choose another name for the new sheet.")
    entries = folder_of(study).entries()
    recorded_labels = {(str(entry.id), entry.label) for entry in entries}
    recorded_skips = {str(entry.id) for entry in entries if entry.skipped}
    new_labels = set(zip(answers.ids, answers.labels, strict=True)) - recorded_labels
    new_skips = set(answers.skipped) - recorded_skips
    if new_labels or new_skips:
        raise FileExistsError(f"{path} holds labels that the study lacks. Tell them first, or choose another name.")
    if answers.has_more:
        raise FileExistsError(f"{path} holds more than ids and labels; choose another name.")


def read_earlier(path: Path, pool: Features, classes: list[Any], kind: str, feedback: Feedback) -> dict[Any, Label]:
    """Return, by id, the labels that were bought before: those in a sheet, or in another study's folder.

    `classes` holds the labels that have been seen so far, and gains those of a sheet. `kind` is the kind of label.
    """
    if path.is_dir():
        return _bought_in(StudyFolder(path), pool, feedback)
    answers = read_label_pairs(path, ReadOptions(), source_ids(pool), classes, numeric=kind == "numeric")
    raise_warnings(answers.notes)
    feedback.say(*answers.notes)
    if not answers.labels:
        raise ValueError(answers.unsaved or _nothing_filled_in(path))
    return dict(zip(answers.ids, answers.labels, strict=True))


def _bought_in(other: StudyFolder, pool: Features, feedback: Feedback) -> dict[Any, Label]:
    name = other.path.name
    pool_goes_by_position = pool.ids is None
    if other.ids_are_positions != pool_goes_by_position:
        without_ids = "this pool" if pool_goes_by_position else name
        raise ValueError(
            f"The labels of {name} cannot be matched with this pool: only one of them has ids, and the rows of "
            f"{without_ids} go by position. Give both the same ids, or give the labels as a sheet with this pool's ids."
        )
    if pool_goes_by_position:
        feedback.say(f"The labels of {name} are matched by position, so the rows must be in the same order.")
    return other.bought()


def _read_answers(path: Path, study: Study, reading: ReadOptions, **columns: Any) -> Answers:
    folder = folder_of(study)
    asked = [str(entry.id) for entry in folder.entries()]
    return read_worksheet(
        path,
        reading,
        asked,
        study.classes,
        numeric=folder.rules.label_kind == "numeric",
        identifiers=folder.sheet_column_names,
        pool=folder.ids_as_text,
        **columns,
    )


def _nothing_filled_in(path: Path) -> str:
    return f"{path} has no label filled in. Was it saved?"


def _further_columns(folder: StudyFolder) -> str:
    """Return a sentence for a script that appends each label to a line of the sheet, if that cannot work."""
    names = folder.sheet_column_names
    if not names:
        return ""
    return (
        f" The sheet from ask has further columns after id and label ({listing(names)}), so a label belongs in the "
        "second column, and not at the end of its line."
    )

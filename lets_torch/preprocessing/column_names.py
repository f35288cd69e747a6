"""The names that people give to ids, subjects, sites and the like. `column_roles` weighs them beside the cells.

A name that makes reading stop, or leave a column out, must say so plainly: those are the `is_` tests. A warning
changes nothing, so it may rest on a resemblance: those are the `resembles_` tests, which pass all plain names too.
"""

import re
from functools import lru_cache

from ..io.tables.cells import name_key

_NUMBER = "id|no|nr|num|number|code|name"
_SUBJECTS = "patient|subject|subj|participant|person|individual|respondent|donor|animal|mouse|customer|user"
_RECORDS = "sample|specimen|record|case|image|file|slide|barcode|accession"
_SITES = "site|centre|center|hospital|clinic|lab|laboratory|plate|batch|lot|scanner|instrument|operator|cohort"
_VISITS = "visit|session|wave|event|time ?point|occasion|follow ?up|replicate"
_LABELS = "label|group|class|target"

_ID = re.compile(r"(.* )?(id|identifier)|id .*")
_SUBJECT = re.compile(rf"({_SUBJECTS})( ?({_NUMBER}|#))?|id ({_SUBJECTS})|(pat|pt) ?id|id|pid|rid|usubjid|mrn")
_RECORD = re.compile(rf"({_RECORDS})( ?({_NUMBER}|#))?|name|uuid|seqn")
_SITE = re.compile(rf"(\w+ )?({_SITES}) ?({_NUMBER}|key)?")
_COUNTER = re.compile(r"(row|line|obs|observation|serial|seq|s|sl|sr)( ?(no|nr|num|number|names?|index))?|no|nr|idx|#")
_UNNAMED = re.compile(r"|column 1|unnamed: 0(\.\d+)*|\.\.\.1|_c0|__index_level_\d+__")
_RESET_INDEX = re.compile(r"index|level_\d|unnamed: \d+")

_VISIT = re.compile(rf"(redcap )?({_VISITS})( ?({_NUMBER}|#))?|viscode")
_NOTES = re.compile(r"(.* )?(notes?|comments?|remarks?|free text)")
_AGE = re.compile(r"((patient|baseline) )?age( (y|yrs?|years|in years|months|at .*))?")
_SEX = re.compile(r"sex|gender")

_LIKE_SUBJECT = re.compile(rf"({_SUBJECTS}|family) ?({_NUMBER}|key)?|(.* )?(id|pid|rid|ptid|mrn|usubjid)")
_LIKE_DATE = re.compile(r"(.* )?(date|datetime|timestamp)( .*)?|(exam|visit|scan)date")
_LIKE_LABEL = re.compile(rf"(true |class )?({_LABELS}|outcome|diagnosis|dx|y|ground truth)")

# "PatientID" and "patient_id" both give "patient id". Other marks may carry meaning: "donor %" is a measurement.
_PLAIN_BREAKS = r"(?<=[a-z])(?=I[Dd]\b)|[_.\-]"
_ALL_BREAKS = r"(?<=[a-z])(?=[A-Z])|[\W_]"


@lru_cache(maxsize=8)
def _words(name: str, breaks: str) -> str:
    """Return the name as lower-case words. It is cached, since each name is tested many times in a row."""
    return name_key(re.sub(breaks, " ", name))


def _matches(pattern: re.Pattern[str], name: str, breaks: str = _PLAIN_BREAKS) -> bool:
    return bool(pattern.fullmatch(_words(name, breaks)))


def says_id(name: str) -> bool:
    """Return whether the name starts or ends with the word "id"."""
    return _matches(_ID, name)


def is_subject_name(name: str) -> bool:
    """Return whether the name is like "patient", "donor no" or "id"."""
    return _matches(_SUBJECT, name)


def is_id_name(name: str) -> bool:
    """Return whether the name says "id", or is that of a subject or of a record, such as "sample" or "file"."""
    return says_id(name) or is_subject_name(name) or _matches(_RECORD, name)


def is_site_name(name: str) -> bool:
    """Return whether the name is like "site", "plate no" or "batch"."""
    return _matches(_SITE, name, _ALL_BREAKS)


def is_visit_name(name: str) -> bool:
    """Return whether the name is like "visit", "wave" or "time point"."""
    return _matches(_VISIT, name, _ALL_BREAKS)


def is_notes_name(name: str) -> bool:
    """Return whether the name is like "notes" or "lab comments"."""
    return _matches(_NOTES, name, _ALL_BREAKS)


def is_age_name(name: str) -> bool:
    """Return whether the name is like "age" or "age at diagnosis"."""
    return _matches(_AGE, name, _ALL_BREAKS)


def is_sex_name(name: str) -> bool:
    """Return whether the name is "sex" or "gender"."""
    return _matches(_SEX, name, _ALL_BREAKS)


def is_label_name(name: str) -> bool:
    """Return whether the name is "label", "group", "class" or "target"."""
    return name_key(name) in _LABELS.split("|")


def is_counter_name(name: str) -> bool:
    """Return whether the name is like "row", "obs no" or "#"."""
    return _matches(_COUNTER, name)


def is_unnamed(name: str) -> bool:
    """Return whether the name is what pandas, R or Spark calls a column that had none in its file."""
    return bool(_UNNAMED.fullmatch(name_key(name)))


def is_reset_index_name(name: str) -> bool:
    """Return whether the name is one that `reset_index` gives to a frame's old index."""
    return bool(_RESET_INDEX.fullmatch(name_key(name)))


def is_saved_index_name(name: str) -> bool:
    """Return whether the name is one that an index gets when it is saved as a column."""
    return is_unnamed(name) or is_reset_index_name(name)


def resembles_subject_name(name: str) -> bool:
    """Return whether the name is that of a subject, or is like "family" or "visit id"."""
    return is_subject_name(name) or _matches(_LIKE_SUBJECT, name, _ALL_BREAKS)


def resembles_date_name(name: str) -> bool:
    """Return whether the name is like "exam date" or "timestamp"."""
    return _matches(_LIKE_DATE, name, _ALL_BREAKS)


def resembles_label_name(name: str) -> bool:
    """Return whether the name is that of a label, or is like "outcome" or "diagnosis"."""
    return is_label_name(name) or _matches(_LIKE_LABEL, name, _ALL_BREAKS)


def suggests_a_role(name: str) -> bool:
    """Return whether the name resembles that of a subject, a site, a date or a label."""
    tests = (resembles_subject_name, is_site_name, resembles_date_name, resembles_label_name)
    return any(test(name) for test in tests)


def suggests_metadata(name: str) -> bool:
    """Return whether the name is of a kind that a table which only lists images would have too."""
    tests = (suggests_a_role, is_age_name, is_sex_name, is_id_name, is_visit_name, is_counter_name, is_saved_index_name)
    return any(test(name) for test in tests)

"""What the package tells its user about their input: remarks, and warnings of what could mislead a verdict."""

import inspect
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum
from types import FrameType

_WARNING_PREFIX = "Warning: "
# While a module trains, the frames of Lightning and torch stand between it and the user's line.
_LIBRARIES = (__package__, "pytorch_lightning", "torch")


class Severity(Enum):
    REMARK = "remark"
    WARNING = "warning"


class DiagnosticWarning(UserWarning):
    """The category of every warning that the package raises."""


@dataclass(frozen=True)
class Note:
    """A remark says what was assumed or changed in reading. A warning says what could make a verdict wrong.

    Results and stored studies hold `str(note)`, in which a warning starts with "Warning: ".
    """

    text: str
    severity: Severity = Severity.REMARK

    @classmethod
    def warning(cls, text: str) -> "Note":
        return cls(text, Severity.WARNING)

    @classmethod
    def parse(cls, written: str) -> "Note":
        """Return the note whose `str` is `written`."""
        if written.startswith(_WARNING_PREFIX):
            return cls.warning(written.removeprefix(_WARNING_PREFIX))
        return cls(written)

    @property
    def is_warning(self) -> bool:
        return self.severity is Severity.WARNING

    def __str__(self) -> str:
        if self.is_warning:
            return _WARNING_PREFIX + self.text
        return self.text


def warn(text: str) -> None:
    """Raise a Python warning that points at the user's own line, however deep in the package it arose."""
    frame = inspect.currentframe()
    level = 1
    while frame and _is_in_library(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(text, DiagnosticWarning, stacklevel=level)


def _is_in_library(frame: FrameType) -> bool:
    """Return whether the frame runs the code of one of `_LIBRARIES`, and not the user's."""
    module = frame.f_globals.get("__name__", "")
    package = module.partition(".")[0]
    return package in _LIBRARIES


def raise_warnings(notes: Iterable[Note]) -> None:
    """Raise each of the notes that is a warning."""
    for note in notes:
        if note.is_warning:
            warn(note.text)

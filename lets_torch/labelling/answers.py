"""From a key or typed text to a label, with the spellings that a sheet may have."""

from collections.abc import Sequence

from ..io.tables.cells import as_text, clean, name_key, read_numbers, split_bound
from ..preprocessing.labels import SKIP_WORDS, Label, label_from_text, measurement_from_text, names_no_class

_KEYS = tuple("1234567890")


def keys_for(classes: Sequence[Label]) -> list[str | None]:
    """A class that is a digit has that key, so that 1 never means "0". The others take the rest, while keys last."""
    names = [as_text(label) for label in classes]
    free = (key for key in _KEYS if key not in names)
    keys: list[str | None] = []
    for name in names:
        has_own_key = name in _KEYS and name not in keys
        keys.append(name if has_own_key else next(free, None))
    return keys


def typed_label(text: str, classes: Sequence[Label], kind: str) -> Label | None:
    """None stands for a skip."""
    text = clean(text)
    if not text:
        raise ValueError("Type a label first.")
    if name_key(text) in SKIP_WORDS:
        return None
    if kind == "numeric":
        return _measurement(text)
    if names_no_class(text, classes):
        raise ValueError(f"{text!r} is no label. If there is none to be had, skip this one.")
    return label_from_text(text, list(classes))


def _measurement(text: str) -> Label:
    numbers = read_numbers([split_bound(text)[1]], None, None)
    label = measurement_from_text(text, numbers, f"{text!r} is no number. Type one such as 1.5, <0.5 or >9.")
    if label is None:
        choices = f"{text.replace(',', '.')} or {text.replace(',', '')}"
        raise ValueError(f"In {text!r} the comma may stand for decimals or thousands. Type {choices}.")
    return label

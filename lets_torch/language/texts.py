"""From whatever holds a user's texts to columns of strings, and from a string to its words."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import cache
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import as_frame
from ..io.tables.cells import as_text

# Thai, Lao, Burmese, Khmer, Japanese kana and Chinese characters are written without spaces between words.
_UNSPACED = "\u0e00-\u0eff\u1000-\u109f\u1780-\u17ff\u3040-\u30ff\u3400-\u9fff\U00020000-\U0003ffff"
# Unicode keeps its scripts' marks and its emoji in the first two planes.
_FIRST_PLANES = 0x20000


def read_texts(texts: Any) -> list[list[str]]:
    """Return a list of n strings for each column of `texts`. A missing text is empty, and a number is as it is shown.

    `texts` is a sequence of texts, a sequence of rows of texts, a dictionary of columns, or a frame.
    """
    table = _as_table(texts)
    if table.empty:
        raise ValueError(f"texts must have at least one row and one column; its shape is {table.shape}.")
    columns = []
    for name, cells in table.items():
        column = [_cell_text(cell) for cell in cells.astype(object).where(cells.notna(), None)]
        if not any(text.strip() for text in column):
            where = f" in column {name!r}" if table.shape[1] > 1 else ""
            raise ValueError(f"Every text{where} is missing or empty.")
        columns.append(column)
    return columns


def _as_table(texts: Any) -> pd.DataFrame:
    frame = as_frame(texts)
    if isinstance(frame, pd.DataFrame):
        return frame
    if frame is not None:
        return pd.DataFrame(frame.to_pydict(), dtype=object)
    if isinstance(texts, str | bytes | PathLike | set | frozenset) or not isinstance(texts, Iterable):
        raise ValueError(
            f"texts must be a list of texts, or a frame with a column of them; got a {type(texts).__name__}. "
            "Read a file first, for example with pandas."
        )
    if isinstance(texts, Mapping):
        return pd.DataFrame(dict(texts), dtype=object)
    if isinstance(texts, np.ndarray):
        return pd.DataFrame(texts, dtype=object)
    # Arrow's arrays yield scalars of their own.
    cells = texts.to_pylist() if hasattr(texts, "to_pylist") else list(texts)
    return pd.DataFrame(cells, dtype=object)


def _cell_text(cell: Any) -> str:
    text = as_text(cell)
    if text.isascii():
        return text
    # JSON can hold half of an emoji, which no tokenizer takes.
    return text.encode(errors="replace").decode()


def distinct_texts(column: list[str]) -> tuple[list[str], np.ndarray]:
    """Return the different texts, longest first, and the place (n,) of each row's text among them.

    Rounding depends on a text's batch. In this order it cannot depend on where the text stands in a file that is
    sorted by group, and equal texts get equal rows.
    """
    distinct = sorted(set(column), key=lambda text: (-len(text), text))
    places = {text: place for place, text in enumerate(distinct)}
    return distinct, np.array([places[text] for text in column])


def words_of(text: str) -> list[str]:
    """Return the text's words, numbers and emoji, in lower case.

    In a script without spaces, each pair of neighbouring characters counts as a word.
    """
    words = []
    for unspaced, word in _word_pattern().findall(unicodedata.normalize("NFKC", text).lower()):
        if word:
            words.append(word)
        else:
            words += [unspaced[start : start + 2] for start in range(max(1, len(unspaced) - 1))]
    return words


@cache
def _word_pattern() -> re.Pattern[str]:
    """Python's letters leave out combining marks, and so would cut a Hindi or Tamil word at each vowel."""
    categories = {character: unicodedata.category(character) for character in map(chr, range(_FIRST_PLANES))}
    marks = "".join(character for character, category in categories.items() if category.startswith("M"))
    symbols = "".join(character for character, category in categories.items() if category == "So")
    letter = rf"[^\W_{_UNSPACED}]"
    # Testing for ASCII first spares most characters the long lists.
    mark = rf"(?![\x00-\x7f])[{marks}]"
    symbol = rf"(?![\x00-\x7f])[{symbols}]"
    return re.compile(rf"([{_UNSPACED}]+)|({letter}+(?:{mark}{letter}*)*|{symbol})")

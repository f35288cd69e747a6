"""Delimited text, however it was saved, as a grid of text cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path

import charset_normalizer
import pandas as pd
import pyarrow as pa

SAMPLE_LINES = 200
_DELIMITERS = "\t;|,"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]


def decode(path: Path, encoding: str | None, notes: list[str]) -> str:
    raw = path.read_bytes()
    encoding = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"There is no encoding called {encoding!r}.") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        guess = None if encoding or raw.startswith(codecs.BOM_UTF8) else _code_page(raw)
        if guess is None:
            raise ValueError(f"{path}, line {line}: not {encoding or 'UTF-8'} text. Name its --encoding.") from error
        text = raw.decode(guess, errors="replace")
        word = next(re.finditer(r"\w*[^\x00-\x7f]+\w*", text)).group()
        notes.append(f"{path} is not UTF-8 and was read as {guess}. If {word!r} looks wrong, name its --encoding.")
    if "\0" in text.rstrip("\0"):
        raise ValueError(f"{path} is not a text table. Save it as CSV, Excel or Parquet, with the matching suffix.")
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    head = raw[:2000]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > len(head) // 4 > head[1 - offset :: 2].count(0):
            return encoding
    return None


def _code_page(raw: bytes) -> str | None:
    """Digits say nothing of the language, so the detector is shown only the words with other bytes in them."""
    words = b" ".join(word.group() for word in islice(re.finditer(rb"[A-Za-z@-~]*[\x80-\xff][@-\xff]*", raw), 2000))
    matches = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES, threshold=1.0)
    mostly_latin = not re.search(rb"[\x80-\xff]{3}", words)
    if mostly_latin and any("cp1252" in match.could_be_from_charset for match in matches):
        return "cp1252"
    best = matches.best()
    return best.encoding if best else None


def _sample(text: str, delimiter: str) -> list[list[str]]:
    lines = csv.reader(io.StringIO(text[: 2**24], newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        return [cells for cells in islice(lines, SAMPLE_LINES) if "".join(cells).strip()]
    except csv.Error:
        return []


def _delimiter(text: str) -> str:
    """The one that splits most lines alike. Commas come last, since they may be decimal marks."""

    def agreement(delimiter: str) -> int:
        widths = Counter(len(cells) for cells in _sample(text, delimiter) if len(cells) > 1)
        return max(widths.values(), default=0)

    best = max(_DELIMITERS, key=agreement)
    heading, *lines = [",".join(cells) for cells in _sample(text, ",")] or [""]
    one_column = "," not in heading and all(re.fullmatch(r"-?\d+(,\d+)?", line.strip()) for line in lines)
    return ";" if best == "," and one_column else best


def read_grid(text: str, path: Path, most_columns: int) -> tuple[list[pa.ChunkedArray], str]:
    """Columns of cells, with a row for every line, blank ones too; and the delimiter."""
    if declared := re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text):
        text = text[declared.end() :]
    delimiter = declared.group(1) if declared else _delimiter(text)
    width = max(map(len, _sample(text, delimiter)), default=0)
    if not width:
        raise ValueError(f"{path} is empty, or a quotation mark in it is never closed.")
    if width > most_columns:
        raise ValueError(f"{path} has {width:,} columns; the limit is {most_columns:,}.")
    try:
        with pd.read_csv(
            io.BytesIO(text.encode()),
            sep=delimiter,
            header=None,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
            chunksize=max(SAMPLE_LINES, 2**21 // width),
        ) as reader:
            parts = [[pa.array(column, pa.string()) for column in frame.to_numpy().T] for frame in reader]
    except pd.errors.ParserError as error:
        raise ValueError(
            f"{path}: {str(error).split('error: ')[-1].strip()}. Check its quotes and delimiters."
        ) from error
    return [pa.chunked_array(column) for column in zip(*parts, strict=True)], delimiter

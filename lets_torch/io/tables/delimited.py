"""Delimited or aligned text as lines of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from ...notes import Note
from ..read_options import ReadOptions
from .archives import Content
from .cells import is_number
from .charsets import decode
from .lines import SAMPLE_LINES, Lines, sampled

_DELIMITERS = "\t;|,"
_LAST_LINE = "\ue000"


def text_lines(content: Content, options: ReadOptions) -> Lines:
    notes: list[Note] = []
    text = decode(content.read(), content.path, options.encoding, notes)
    declared = re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text)
    if declared:
        text = text[declared.end() :]
    # A StringIO would take four bytes a character.
    stream = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")
    sample = list(islice(stream, SAMPLE_LINES))
    delimiter = declared.group(1) if declared else _delimiter(sample)
    spans = _fixed_spans(sample) if delimiter == " " else None
    if spans:
        rows = _cut(chain(sample, stream), spans, content.path)
    else:
        rows = _records(chain(sample, stream), delimiter, content.path, notes)
    return Lines(content.path, *sampled(rows), notes, delimiter)


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _records(lines: Iterable[str], delimiter: str, path: Path, notes: list[Note]) -> Iterator[tuple[int, list[str]]]:
    """Each with the line on which it starts. A last line of our own shows whether every quotation was closed."""
    reader, start = _reader(chain(lines, [_LAST_LINE]), delimiter), 1
    try:
        for cells in reader:
            if cells and _LAST_LINE in cells[-1][-2:]:
                if cells[-1].strip() == _LAST_LINE:
                    return
                break
            if reader.line_num > start and any("\n" in cell and cell.count(delimiter) >= len(cells) for cell in cells):
                notes.append(Note.warning(f"{path}, lines {start} to {reader.line_num} are one row, joined by quotes."))
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {start}: {error}. Check its quotes and delimiters.") from error
    raise ValueError(f"{path}, line {start}: a quotation is never closed. Check its quotes and delimiters.")


def _split(sample: list[str], delimiter: str) -> list[list[str]]:
    try:
        return [cells for cells in _reader(sample, delimiter) if "".join(cells).strip()]
    except csv.Error:
        return []


def _agreement(rows: list[list[str]]) -> int:
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    return max(widths.values(), default=0)


def _delimiter(sample: list[str]) -> str:
    """The one that splits most lines alike. Commas come last, since they may be decimal marks."""
    splits = {delimiter: _split(sample, delimiter) for delimiter in _DELIMITERS}
    best = max(splits, key=lambda delimiter: _agreement(splits[delimiter]))
    heading, *body = [",".join(cells).strip() for cells in splits[","]] or [""]
    is_one_column = "," not in heading and all(map(is_number, body))
    if is_one_column and body:
        return ";"
    if _is_spaced(sample, best, _agreement(splits[best])):
        return " "
    return best


def _is_spaced(sample: list[str], rival: str, rival_agreement: int) -> bool:
    """Whether spaces part the cells: they split most lines into numbers, and the `rival` does no such thing."""
    rows = [cells[:100] for cells in _split(sample, " ") if not cells[0].startswith("#")]
    with_numbers = [cells for cells in rows if len(cells) > 1 and any(map(is_number, cells))]
    if 2 * len(with_numbers) < max(len(rows), 1):
        return False
    if 2 * rival_agreement < len(rows):
        return True
    # Tabs may pad columns as spaces do, and commas may be decimal marks.
    if rival == "\t":
        return rival_agreement < 0.8 * len(rows) and _agreement(rows) >= len(rows) - 1 and "\t\t" in "".join(sample)
    return rival == "," and all(is_number(cell) for cells in with_numbers for cell in cells if "," in cell)


def _fixed_spans(sample: list[str]) -> list[slice] | None:
    """Where the columns stand, if they are aligned and some cell is blank or has a space in it."""
    if len({len(cells) for cells in _split(sample, " ")}) == 1 and not _has_spaced_names(sample):
        return None
    lines = [line.rstrip().expandtabs() for line in sample if line.strip()]
    inked = [" "] * max(map(len, lines))
    for line in lines:
        for word in re.finditer(r"\S+", line):
            inked[word.start() : word.end()] = "x" * len(word.group())
    edges = [gap.start() + 1 for gap in re.finditer(r"(?<=x)  +", "".join(inked))]
    spans = [slice(start, stop) for start, stop in zip([0, *edges], [*edges, None], strict=True)]
    cells = (line[span].split() for line in lines[1:] for span in spans)
    joins_numbers = any(len(words) > 1 and all(map(is_number, words)) for words in cells)
    are_filled = all(lines[0][span].strip() and any(line[span].strip() for line in lines[1:]) for span in spans[1:])
    return spans if edges and are_filled and not joins_numbers else None


def _has_spaced_names(sample: list[str]) -> bool:
    """As a header does that has a blank corner and a name of two words."""
    return len(sample[0].split()) > len(re.split(r"\s\s+|\t", sample[0].strip()))


def _cut(lines: Iterable[str], spans: list[slice], path: Path) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(lines, 1):
        line = line.rstrip().expandtabs()
        for span in spans[1:]:
            if re.fullmatch(r"\S\S", line[span.start - 1 : span.start + 1]):
                raise ValueError(f"{path}, line {number} is out of line with the columns above it. Save it as CSV.")
        yield number, [line[span].strip().strip('"') for span in spans]

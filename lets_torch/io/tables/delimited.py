"""Delimited or aligned text as lines of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice, pairwise
from pathlib import Path
from typing import Any

from ...advice import setting
from ...notes import Note
from ..read_options import ReadOptions
from .cells import is_number
from .contents import Content, decode
from .lines import SAMPLE_LINES, Lines, head_and_rest

# A tie goes to the earlier one. Commas come last, since they may be decimal marks.
_DELIMITERS = "\t;|,"
_DELIMITER_BY_SUFFIX = {".csv": ",", ".tsv": "\t", ".tab": "\t"}
# Excel's way to name the delimiter, in the first line.
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])')
# A character for private use. It is appended as a last line, which an unclosed quotation swallows.
_SENTINEL = "\ue000"
# Enough to see whether a line holds numbers, and few enough to be quick in a wide table.
_SAMPLE_CELLS = 100

_NumberedCells = Iterator[tuple[int, list[str]]]


def text_lines(content: Content, options: ReadOptions) -> Lines:
    """Return the lines of a text file, split at its delimiter or at the edges of its aligned columns."""
    notes: list[Note] = []
    text = decode(content.read(), content.path, options.encoding, notes)
    declared = _DECLARED_DELIMITER.match(text)
    if declared:
        text = text[declared.end() :]
    # A StringIO would take four bytes a character.
    stream = io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8")
    sample = list(islice(stream, SAMPLE_LINES))
    all_lines = chain(sample, stream)

    if options.delimiter:
        delimiter = options.delimiter
    elif declared:
        delimiter = declared[1]
    else:
        delimiter = _find_delimiter(sample, _DELIMITER_BY_SUFFIX.get(content.suffix))
    spans = _aligned_columns(sample) if delimiter == " " else None
    if spans:
        rows = _split_aligned(all_lines, spans, content.path)
    else:
        rows = _split_delimited(all_lines, delimiter, content.path, notes)
    head, rest = head_and_rest(rows)
    return Lines(content.path, head, rest, notes, delimiter)


# Delimited text


def _csv_reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _split_delimited(lines: Iterable[str], delimiter: str, path: Path, notes: list[Note]) -> _NumberedCells:
    """Yield the cells of each row, with the number of the line on which it starts."""
    reader = _csv_reader(chain(lines, [_SENTINEL]), delimiter)
    remedy = f"Check its quotes, or name its {setting('delimiter')}."
    start = 1
    width = 0
    try:
        for cells in reader:
            is_last = cells and _SENTINEL in cells[-1][-2:]
            if is_last:
                are_quotes_closed = cells[-1].strip() == _SENTINEL
                if are_quotes_closed:
                    return
                break
            spans_lines = reader.line_num > start
            if spans_lines and _swallows_rows(cells, delimiter, width or len(cells)):
                notes.append(Note.warning(f"{path}, lines {start} to {reader.line_num} are one row, joined by quotes."))
            if not spans_lines:
                width = len(cells)
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {start}: {error}. {remedy}") from error
    raise ValueError(f"{path}, line {start}: a quotation is never closed. {remedy}")


def _swallows_rows(cells: list[str], delimiter: str, width: int) -> bool:
    """Return whether most further lines of a row would be rows themselves, but for a stray quote in the first.

    Such a line has the table's `width` and starts as the first line does. A paragraph of a long text seldom does both.
    """
    first, *others = (line.split(delimiter) for line in delimiter.join(cells).split("\n") if line)
    before_quote = next((position for position, cell in enumerate(cells) if "\n" in cell), 0)
    compared = slice(before_quote or None)
    start = list(map(_kind_of_cell, first[compared]))
    has_only_phrases = set(start) == {"phrase"}
    rows = [line for line in others if len(line) == width and list(map(_kind_of_cell, line[compared])) == start]
    # Where nothing but prose tells the lines apart, one such line may be chance.
    fewest = 2 if has_only_phrases else 1
    return len(rows) >= max(fewest, len(others) / 2)


def _kind_of_cell(cell: str) -> str:
    """Return "number", "code" for one word with a digit in it, "word", or "phrase"."""
    if is_number(cell.strip()):
        return "number"
    if " " in cell.strip():
        return "phrase"
    return "code" if any(map(str.isdigit, cell)) else "word"


def _try_delimiter(sample: list[str], delimiter: str) -> list[list[str]]:
    """Return the filled rows that `delimiter` makes of the sample, or none if it cannot be parsed that way."""
    try:
        return [cells for cells in _csv_reader(sample, delimiter) if "".join(cells).strip()]
    except csv.Error:
        return []


def _agreement(rows: list[list[str]]) -> int:
    """Return how many rows have the commonest number of cells, among those with more than one."""
    widths = Counter(len(cells) for cells in rows if len(cells) > 1)
    return max(widths.values(), default=0)


def _find_delimiter(sample: list[str], expected: str | None) -> str:
    """Return the delimiter that splits most lines alike. The file's suffix makes one of them `expected`."""
    splits = {delimiter: _try_delimiter(sample, delimiter) for delimiter in _DELIMITERS}
    if _is_one_column(splits[","]):
        # This leaves decimal commas in their cells.
        return ";"
    if expected and _is_regular(splits[expected]) and not _has_rival(sample, splits, expected):
        return expected
    # To any other delimiter, each line of a long text is a row, and those would outnumber the true ones.
    with_long_texts = [delimiter for delimiter, rows in splits.items() if _has_quoted_lines(rows)]
    best = max(with_long_texts or splits, key=lambda delimiter: _agreement(splits[delimiter]))
    if _is_space_delimited(sample, best, splits[best]):
        return " "
    if expected and _is_column_of_texts(splits[expected], splits[best]):
        return expected
    return best


def _has_quoted_lines(rows: list[list[str]]) -> bool:
    """Return whether the rows are regular, and some whole one has a cell of several lines."""
    return len(rows) > 2 and _is_regular(rows) and any("\n" in cell for cells in rows[:-1] for cell in cells)


def _is_column_of_texts(rows: list[list[str]], rival_rows: list[list[str]]) -> bool:
    """Return whether all `rows` have one cell, and another delimiter splits just a stray few of them."""
    is_split = [len(cells) > 1 for cells in rival_rows]
    # The lines of a table under a long preamble follow each other.
    are_runs = any(first and second for first, second in pairwise(is_split))
    return any(is_split) and not are_runs and all(len(cells) == 1 for cells in rows)


def _is_regular(rows: list[list[str]]) -> bool:
    """Return whether all rows have the same number of cells, and more than one. The sample may cut the last short."""
    whole_rows = rows[:-1] if len(rows) > 2 else rows
    return len(rows) > 1 and _agreement(whole_rows) == len(whole_rows)


def _has_rival(sample: list[str], splits: dict[str, list[list[str]]], expected: str) -> bool:
    """Return whether the commas of a regular file may be decimal marks, or part of its text, between other delimiters.

    Many programs write semicolons or tabs under the name .csv.
    """
    if expected != ",":
        return False
    if any(_is_regular(rows) for delimiter, rows in splits.items() if delimiter != ","):
        return True
    return all(map(is_number, sample[-1].split()))


def _is_one_column(split_at_commas: list[list[str]]) -> bool:
    """Return whether the first line has no comma, and each further line is one number."""
    lines = [",".join(cells).strip() for cells in split_at_commas]
    return len(lines) > 1 and "," not in lines[0] and all(map(is_number, lines[1:]))


def _is_space_delimited(sample: list[str], rival: str, rival_rows: list[list[str]]) -> bool:
    """Return whether spaces split most lines into numbers, and the best other delimiter, `rival`, does not."""
    rows = [cells[:_SAMPLE_CELLS] for cells in _try_delimiter(sample, " ") if not cells[0].startswith("#")]
    with_numbers = [cells for cells in rows if len(cells) > 1 and any(map(is_number, cells))]
    most_have_numbers = 2 * len(with_numbers) >= max(len(rows), 1)
    if not most_have_numbers:
        return False
    rival_agreement = _agreement(rival_rows)
    # A row with a quoted text may take many lines.
    rival_splits_most = rival_agreement > 0 and 2 * rival_agreement >= min(len(rows), len(rival_rows))
    if not rival_splits_most:
        return True
    if rival == "\t":
        # Tabs may pad columns as spaces do. The share allows a file of true tabs a few titles and footnotes.
        are_tabs_uneven = rival_agreement < 0.8 * len(rows)
        are_spaces_even = _agreement(rows) >= len(rows) - 1
        return are_tabs_uneven and are_spaces_even and "\t\t" in "".join(sample)
    if rival == ",":
        with_commas = [cell for cell in chain.from_iterable(with_numbers) if "," in cell]
        return bool(with_commas) and all(map(is_number, with_commas))
    return False


# Aligned text


def _aligned_columns(sample: list[str]) -> list[slice] | None:
    """Return where each column stands in a line, or None if they are not aligned or splitting at spaces will do."""
    widths = {len(cells) for cells in _try_delimiter(sample, " ")}
    if len(widths) == 1 and not _has_spaces_within_cells(sample[0]):
        return None
    lines = [line.rstrip().expandtabs() for line in sample if line.strip()]
    spans = _spans_between_gaps(lines)
    if len(spans) == 1:
        return None
    header, *records = lines
    for position, span in enumerate(spans):
        cells = [record[span].strip() for record in records]
        if any(map(_holds_several_numbers, cells)):
            return None
        # The first column may hold row names, which have no name above them.
        is_filled = bool(header[span].strip()) and any(cells)
        if position > 0 and not is_filled:
            return None
    return spans


def _spans_between_gaps(lines: list[str]) -> list[slice]:
    """Return the spans between the gaps of two or more spaces that run through all lines."""
    overlay = [" "] * max(map(len, lines))
    for line in lines:
        for word in re.finditer(r"\S+", line):
            overlay[word.start() : word.end()] = "x" * len(word[0])
    edges = [gap.start() + 1 for gap in re.finditer(r"(?<=x)  +", "".join(overlay))]
    return [slice(start, stop) for start, stop in zip([0, *edges], [*edges, None], strict=True)]


def _holds_several_numbers(cell: str) -> bool:
    words = cell.split()
    return len(words) > 1 and all(map(is_number, words))


def _has_spaces_within_cells(line: str) -> bool:
    """Return whether a line has more words than wide gaps would part, as a header with a name of two words does."""
    cells = re.split(r"\s\s+|\t", line.strip())
    return len(line.split()) > len(cells)


def _split_aligned(lines: Iterable[str], spans: list[slice], path: Path) -> _NumberedCells:
    for number, line in enumerate(lines, 1):
        line = line.rstrip().expandtabs()
        for span in spans[1:]:
            cuts_a_word = re.fullmatch(r"\S\S", line[span.start - 1 : span.start + 1])
            if cuts_a_word:
                raise ValueError(f"{path}, line {number} is out of line with the columns above it. Save it as CSV.")
        yield number, [line[span].strip().strip('"') for span in spans]

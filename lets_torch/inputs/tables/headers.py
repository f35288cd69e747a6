"""Find the header in a grid of text cells."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .delimited import SAMPLE_LINES

TITLE_NOTE = "what stands above it was taken as a title"
_ANY_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")


def name_key(text: str) -> str:
    """The same for spellings that differ only in letter case, spacing or Unicode form."""
    return " ".join(unicodedata.normalize("NFC", text).casefold().split())


def _header_row(rows: list[tuple[str, ...]], expect: Sequence[str]) -> tuple[int, bool]:
    """The first row of the table proper, and whether it holds names."""
    wanted = set(map(name_key, expect))
    for number, row in enumerate(rows):
        if wanted and wanted <= set(map(name_key, row)):
            return number, True
    filled = [sum(map(bool, row)) for row in rows]
    usual = np.median([count for count in filled if count])
    # A header may leave its first cell blank, above the row names.
    wide = [at for at, row in enumerate(rows) if filled[at] + (filled[at] > 0 and not row[0]) > usual / 2]
    numbers = {at: [cell for cell in rows[at] if _ANY_NUMBER.fullmatch(cell)] for at in wide}
    first_data = next((at for at in wide if 2 * len(numbers[at]) >= filled[at]), len(rows))
    if above := [at for at in wide if at < first_data]:
        return max(above, key=lambda at: (min(filled[at], usual), not rows[at][0].startswith("#"))), True
    return first_data, numbers[first_data] == [str(count) for count in range(len(numbers[first_data]))]


def under_header(
    grid: list[pa.ChunkedArray], header_line: int | None, expect: Sequence[str], path: Path, notes: list[str]
) -> tuple[dict[str, pa.ChunkedArray], pd.Index]:
    """The named columns without their blank rows, and each row's line in the file."""
    is_filled = [pc.not_equal(cells, "").to_numpy() for cells in grid]
    used = np.flatnonzero(np.any(is_filled, axis=0))
    if not len(used):
        raise ValueError(f"{path} is empty.")
    head = list(zip(*(cells.take(used[:SAMPLE_LINES]).to_pylist() for cells in grid), strict=True))
    if header_line and header_line - 1 not in used[:SAMPLE_LINES]:
        raise ValueError(f"{path} has no header at line {header_line}.")
    top, has_names = (
        _header_row(head, expect) if header_line is None else (int((used < header_line - 1).sum()), header_line > 0)
    )
    body, columns, seen = used[top + has_names :], dict[str, pa.ChunkedArray](), set()
    if not len(body):
        raise ValueError(f"{path} has a header and no rows.")
    if top:
        notes.append(f"{path}: the table starts at line {used[top] + 1}; {TITLE_NOTE}.")
    if not has_names:
        notes.append(f"{path} was read without a header. If it has one, give its --header-line.")
    if len(grid) == 1 and body[-1] - body[0] >= len(body):
        notes.append(f"{path} has one column, so its {body[-1] - body[0] + 1 - len(body)} blank lines were left out.")
    for number, (name, cells, filled) in enumerate(zip(head[top], grid, is_filled, strict=True), 1):
        if not (name and has_names):
            if not filled[body].any():
                continue
            if has_names and columns:
                raise ValueError(
                    f"{path}, line {body[filled[body]][0] + 1}: column {number} has a value and no name. Check that "
                    "the header has a cell above every column, row names too."
                )
            name = f"column {number}"
        if name_key(name) in seen:
            raise ValueError(f"{path} has two columns named {name!r}. Rename one.")
        seen.add(name_key(name))
        columns[name] = cells.take(body)
    return columns, pd.Index(body + 1)

"""A sheet of an Excel or OpenDocument workbook as lines of cells."""

import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from ...advice import setting
from ...notes import Note
from ...options import listing
from ..read_options import ReadOptions
from .archives import Content
from .cells import as_text, name_key, reads_both_ways
from .far_cells import compacted
from .lines import Lines, sampled

_Rows = Iterable[tuple[int, list[Any]]]


class Tab(NamedTuple):
    """One sheet of a workbook. Its size and its numbered rows are worked out only if it may be the one to read."""

    name: str
    is_hidden: bool
    size: Callable[[], int]
    rows: Callable[[], _Rows]


def workbook_lines(content: Content, options: ReadOptions) -> Lines:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        content, rows, columns = compacted(content)
        with content.open() as file:
            book = CalamineWorkbook.from_filelike(file)
        tabs = [
            _tab(book, sheet.name, sheet.visible != SheetVisibleEnum.Visible, rows)
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet
        ]
        lines = tab_lines(content.path, tabs, options.sheet, [])
    except (CalamineError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{content.path} is not a readable workbook: {error}") from error
    lines.columns = columns
    return lines


def _tab(book: Any, name: str, is_hidden: bool, numbers: Sequence[int]) -> Tab:
    sheet = cache(lambda: book.get_sheet_by_name(name))
    return Tab(
        name,
        is_hidden,
        lambda: 0 if sheet().start is None else sheet().height * sheet().width,
        lambda: zip(numbers, sheet().to_python(skip_empty_area=False), strict=False),
    )


def tab_lines(path: Path, tabs: Sequence[Tab], wanted: str | None, notes: list[Note]) -> Lines:
    """Those of the `wanted` sheet, or else of the largest visible one."""
    hidden = [tab.name for tab in tabs if tab.is_hidden]
    if wanted is None:
        filled = [tab for tab in tabs if not tab.is_hidden and tab.size()]
    else:
        filled = [tab for tab in tabs if name_key(tab.name) == name_key(str(wanted)) and tab.size()]
    if not filled:
        which = "visible and filled sheet" if wanted is None else f"filled sheet {wanted!r}"
        names = listing([tab.name for tab in tabs])
        raise ValueError(f"{path} has no {which} among {names}; {setting('sheet')} picks one.")
    tab = max(filled, key=lambda tab: tab.size())
    if len(filled) > 1:
        notes.append(
            Note(f"{path} has several sheets. The largest, {tab.name!r}, was read; {setting('sheet')} picks another.")
        )
    if hidden and wanted is None:
        notes.append(Note(f"{path} has hidden sheets, which were not read: {listing(hidden)}."))
    exact: set[str] = set()
    head, rest = sampled(_texts(tab.rows(), exact))
    return Lines(path, head, rest, notes, exact=exact, has_more=len(filled) > 1 or bool(hidden))


def _texts(rows: _Rows, exact: set[str]) -> Iterator[tuple[int, list[str]]]:
    for number, row in rows:
        if row.count("") == len(row):
            continue
        cells = list(map(as_text, row))
        for cell, text in zip(row, cells, strict=True):
            if text[-4:-3] == "." and isinstance(cell, float) and reads_both_ways(text):
                exact.add(text)
        yield number, cells

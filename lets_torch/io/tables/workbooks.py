"""A sheet of an Excel or OpenDocument workbook as lines of cells."""

import io
import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import IO, Any, NamedTuple
from xml.etree.ElementTree import ParseError

from ...advice import setting
from ...notes import Note
from ...options import listing
from ..read_options import ReadOptions
from ..size_limits import MOST_SHEET_CELLS, MOST_SPARSE_ODS_CELLS
from .cells import as_text, is_number, name_key, reads_both_ways
from .contents import BLOCK_BYTES, Content, checked_zip_size
from .formatting import Area, Formatting, column_number, read_formatting
from .lines import CONSECUTIVE, Line, Lines, head_and_rest

_XLSX_SHEET = re.compile(r"xl/worksheets/[^/]*\.xml")
# Its groups are the start of the tag, the column's letters, the row's number, and the end of the tag.
_XLSX_FILLED_CELL = re.compile(rb'(<(?:\w+:)?c [^>]*?r=")([A-Z]+)(\d+)("[^>]*(?<!/)>)')
_ODS_TAG = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)(\s[^>]*|/?)>")
_ODS_REPEATS = re.compile(rb'-repeated="(\d+)"')
# How far into a sheet its header is looked for.
_HEADER_LINES = 10

_NumberedRows = Iterable[tuple[int, list[Any]]]


class Tab(NamedTuple):
    """One sheet of a workbook. Its size and its numbered rows are worked out only if it may be the one to read."""

    name: str
    is_hidden: bool
    size: Callable[[], int]
    rows: Callable[[], _NumberedRows]
    formatting: Callable[[], Formatting] = Formatting


def workbook_lines(content: Content, options: ReadOptions) -> Lines:
    """Return the lines of the sheet that the options name, or else of the largest visible one."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        compacted, row_numbers, column_numbers = _compacted(content)
        with compacted.open() as file:
            book = CalamineWorkbook.from_filelike(file)
        tabs = []
        for sheet in book.sheets_metadata:
            if sheet.typ == SheetTypeEnum.WorkSheet:
                is_hidden = sheet.visible != SheetVisibleEnum.Visible
                tabs.append(_lazy_tab(content, book, sheet.name, is_hidden, row_numbers))
        lines = tab_lines(content.path, tabs, options.sheet, notes=[])
    except (CalamineError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{content.path} is not a readable workbook: {error}") from error
    lines.columns = column_numbers
    return lines


def _lazy_tab(content: Content, book: Any, name: str, is_hidden: bool, row_numbers: Sequence[int]) -> Tab:
    # Calamine cannot read the merged cells of OpenDocument, so `read_formatting` does.
    is_excel = not _is_opendocument(content)

    @cache
    def sheet() -> Any:
        return book.get_sheet_by_name(name, load_merged_cells=is_excel)

    def size() -> int:
        is_empty = sheet().start is None
        return 0 if is_empty else sheet().height * sheet().width

    def rows() -> _NumberedRows:
        return zip(row_numbers, sheet().to_python(skip_empty_area=False), strict=False)

    def formatting() -> Formatting:
        found = Formatting()
        # An .xls workbook is no archive. The values of any other can be read even if its styles cannot.
        with suppress(zipfile.BadZipFile, ParseError, KeyError), content.open() as file:
            found = read_formatting(zipfile.ZipFile(file), name)
        merged_ranges = sheet().merged_cell_ranges if is_excel else None
        for (top, left), (bottom, right) in merged_ranges or ():
            found.merged.append(Area(top + 1, left + 1, bottom + 1, right + 1))
        return found

    return Tab(name, is_hidden, size, rows, formatting)


def _is_opendocument(content: Content) -> bool:
    if content.read(2) != b"PK":
        return False
    with content.open() as file, zipfile.ZipFile(file) as archive:
        return "content.xml" in archive.namelist()


def tab_lines(path: Path, tabs: Sequence[Tab], wanted: str | None, notes: list[Note]) -> Lines:
    """Return the lines of the tab called `wanted`, or else of the largest visible one. They take over the `notes`."""
    if wanted is None:
        eligible = [tab for tab in tabs if not tab.is_hidden]
        description = "visible and filled sheet"
    else:
        eligible = [tab for tab in tabs if name_key(tab.name) == name_key(str(wanted))]
        description = f"filled sheet {wanted!r}"
    filled = [tab for tab in eligible if tab.size()]
    if not filled:
        names = listing([tab.name for tab in tabs])
        raise ValueError(f"{path} has no {description} among {names}; {setting('sheet')} picks one.")

    largest = max(filled, key=lambda tab: tab.size())
    exact: set[str] = set()
    head, rest = head_and_rest(_as_texts(largest.rows(), exact))
    others = [tab for tab in filled if tab is not largest]
    rivals = [tab.name for tab in others if _could_be_meant(tab, head)]
    choice = f"{path} has several sheets. The largest, {largest.name!r}, was read"
    if rivals:
        advice = f"Say which is meant with {setting('sheet', largest.name)} or {setting('sheet', rivals[0])}."
        notes.append(Note.warning(f"{choice}, and not {listing(rivals)}. {advice}"))
    elif others:
        notes.append(Note(f"{choice}; {setting('sheet')} picks another."))
    hidden = [tab.name for tab in tabs if tab.is_hidden]
    if hidden and wanted is None:
        notes.append(Note(f"{path} has hidden sheets, which were not read: {listing(hidden)}."))
    has_more = bool(others or hidden)
    return Lines(path, head, rest, notes, exact=exact, has_more=has_more, formatting=largest.formatting())


def _could_be_meant(tab: Tab, chosen: Sequence[Line]) -> bool:
    """Return whether a sheet is a table of numbers, or has headings of the `chosen` lines. A codebook is neither."""
    lines, _ = head_and_rest(_as_texts(tab.rows(), set()))
    with_numbers = sum(any(map(is_number, line.cells)) for line in lines)
    if with_numbers > max(2, len(lines) / 2):
        return True
    for heading in chosen[:_HEADER_LINES]:
        keys = set(map(name_key, heading.cells)) - {""}
        if any(len(line.named(keys)) > 1 for line in lines[:_HEADER_LINES]):
            return True
    return False


def _as_texts(rows: _NumberedRows, exact: set[str]) -> Iterator[tuple[int, list[str]]]:
    """Yield the filled rows as text, and add to `exact` each number like 1.234 whose text could be misread."""
    for number, row in rows:
        is_blank = row.count("") == len(row)
        if is_blank:
            continue
        texts = list(map(as_text, row))
        for cell, text in zip(row, texts, strict=True):
            has_three_decimals = text[-4:-3] == "."
            if has_three_decimals and isinstance(cell, float) and reads_both_ways(text):
                exact.add(text)
        yield number, texts


# Stray cells. The reader unpacks a sheet into a rectangle, so one cell in a far corner could take all memory.


class _Extent(NamedTuple):
    """The numbers of a sheet's filled rows and columns, and the count of its filled cells."""

    rows: set[int]
    columns: set[int]
    filled: int


def _compacted(content: Content) -> tuple[Content, Sequence[int], Sequence[int]]:
    """Return the workbook, and the numbers that its rows and its columns have in the file.

    A sparse .xlsx workbook comes without its empty rows and columns. One that still spans too many cells is refused.
    """
    is_zip = content.read(2) == b"PK"
    if not is_zip:
        return content, CONSECUTIVE, CONSECUTIVE
    with content.open() as file, zipfile.ZipFile(file) as archive:
        checked_zip_size(archive, content.path)
        if "content.xml" in archive.namelist():
            with archive.open("content.xml") as stream:
                _check_ods_extent(stream, content.path)
        extents = [_xlsx_extent(archive, name) for name in archive.namelist() if _XLSX_SHEET.fullmatch(name)]
        is_sparse = any(_is_sparse(max(extent.rows) * max(extent.columns), extent.filled) for extent in extents)
        rows: Sequence[int] = CONSECUTIVE
        columns: Sequence[int] = CONSECUTIVE
        if is_sparse:
            rows = _numbers_to_keep(extent.rows for extent in extents)
            columns = _numbers_to_keep(extent.columns for extent in extents)
        for extent in extents:
            last_row = max(extent.rows)
            last_column = max(extent.columns)
            cells = (rows.index(last_row) + 1) * (columns.index(last_column) + 1)
            if cells > MOST_SHEET_CELLS:
                raise _too_far(content.path, last_row, last_column, cells, MOST_SHEET_CELLS)
        if is_sparse:
            content = replace(content, data=_renumbered(archive, rows, columns))
    return content, rows, columns


def _is_sparse(cells: int, filled: int) -> bool:
    # A judgement: a rectangle of 2**18 cells takes only 8 MiB, and a table fills more than a twentieth of its own.
    return cells > 2**18 + 20 * filled


def _numbers_to_keep(filled_by_sheet: Iterable[set[int]]) -> list[int]:
    """Return the filled rows or columns, and a blank one of each run, which still sets its neighbours apart."""
    filled = set[int]().union(*filled_by_sheet)
    preceding = {number - 1 for number in filled if number > 1}
    return sorted(filled | preceding)


def _column_letters(number: int) -> str:
    letters = ""
    while number:
        number, remainder = divmod(number - 1, 26)
        letters = chr(ord("A") + remainder) + letters
    return letters


def _too_far(path: Path, row: int, column: int, cells: int, limit: int) -> ValueError:
    return ValueError(
        f"{path} has values as far as row {row:,} and column {_column_letters(column)}, so a sheet spans "
        f"{cells:,} cells; the limit is {limit:,}. Delete any stray values out there, or save the table as CSV."
    )


def _xml_blocks(stream: IO[bytes]) -> Iterator[bytes]:
    """Yield the stream in blocks that cut no tag in two."""
    carried = b""
    for block in iter(lambda: stream.read(BLOCK_BYTES), b""):
        tags, tag_end, rest = block.rpartition(b">")
        if tag_end:
            yield carried + tags + tag_end
            carried = b""
        carried += rest
    yield carried


def _xlsx_extent(archive: zipfile.ZipFile, name: str) -> _Extent:
    rows = {b"1"}
    columns = {b"A"}
    filled = 0
    with archive.open(name) as stream:
        for block in _xml_blocks(stream):
            cells = _XLSX_FILLED_CELL.findall(block)
            columns.update(column for _, column, _, _ in cells)
            rows.update(row for _, _, row, _ in cells)
            filled += len(cells)
    return _Extent(set(map(int, rows)), {column_number(letters.decode()) for letters in columns}, filled)


def _renumbered(archive: zipfile.ZipFile, rows: Sequence[int], columns: Sequence[int]) -> bytes:
    """Return a copy of an .xlsx workbook in which the given rows and columns follow each other without gaps."""
    new_rows = {old: new for new, old in enumerate(rows, 1)}
    new_columns = {_column_letters(old).encode(): _column_letters(new).encode() for new, old in enumerate(columns, 1)}

    def moved(cell: re.Match[bytes]) -> bytes:
        start, column, row, end = cell.groups()
        return b"%s%s%d%s" % (start, new_columns[column], new_rows[int(row)], end)

    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as copy:
        for name in archive.namelist():
            part = archive.read(name)
            if _XLSX_SHEET.fullmatch(name):
                part = _XLSX_FILLED_CELL.sub(moved, part)
            copy.writestr(name, part)
    return data.getvalue()


def _check_ods_extent(stream: IO[bytes], path: Path) -> None:
    """Refuse a sheet whose values span too many cells. Its cells have no addresses, only counts of repeats."""
    row = 0
    row_repeats = 0
    column = 0
    last_column = 0
    filled = 0
    for block in _xml_blocks(stream):
        for tag, attributes in _ODS_TAG.findall(block):
            found = _ODS_REPEATS.search(attributes)
            repeats = int(found[1]) if found else 1
            if tag == b"table":
                row = 0
                last_column = 0
                filled = 0
            elif tag == b"table-row":
                row += repeats
                row_repeats = repeats
                column = 0
            else:
                column += repeats
                # Cells that are merely formatted cost nothing.
                if b"value" not in attributes:
                    continue
                last_column = max(column, last_column)
                filled += repeats * row_repeats
                cells = row * last_column
                limit = MOST_SPARSE_ODS_CELLS if _is_sparse(cells, filled) else MOST_SHEET_CELLS
                if cells > limit:
                    raise _too_far(path, row, last_column, cells, limit)

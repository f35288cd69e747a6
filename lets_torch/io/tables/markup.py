"""The tables in a web page or in Excel 2003's XML. Many programs export either under the name .xls."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from html.parser import HTMLParser
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from ...notes import Note
from ..read_options import ReadOptions
from ..size_limits import check_shape
from .cells import as_text
from .contents import Content, decode
from .formatting import Area, Formatting
from .lines import Lines
from .workbooks import Tab, tab_lines

# How far from either end of a file its declarations and its closing tags are looked for.
_MARGIN = 2000
_FIRST_TAG = re.compile(
    r"\s*<(!doctype\s|!--|\?xml|\?mso|(html|head|meta|title|style|link|body|div|h\d|table|(\w+:)?workbook)[\s>])", re.I
)
_CHARSET = re.compile(rb"""(?:charset|encoding)\s*=\s*["']?([\w-]+)""", re.I)
_SPREADSHEET = "{urn:schemas-microsoft-com:office:spreadsheet}"
_EXCEL = "{urn:schemas-microsoft-com:office:excel}"
# A browser stops there too.
_WIDEST_SPAN = 1000

_Cell = str | float
_RowsByNumber = dict[int, list[_Cell]]


def is_markup(content: Content) -> bool:
    """Return whether a text file is HTML or XML."""
    # Without its byte order mark and its zeros, UTF-16 shows the same tags.
    head = content.read(_MARGIN).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1")
    # A column of a text table may be named like a tag.
    has_several_tags = head.count("<") > 2
    return has_several_tags and bool(_FIRST_TAG.match(head))


def markup_lines(content: Content, options: ReadOptions) -> Lines:
    """Return the lines of the table that the options name as the sheet, or else of the largest one."""
    path = content.path
    raw = content.read()
    notes: list[Note] = []
    text = decode(raw, path, options.encoding or _declared_encoding(raw), notes)
    is_excel_xml = re.search(r"<(\w+:)?Workbook\s", text[:_MARGIN])
    read_tabs = _xml_tabs if is_excel_xml else _html_tabs
    tabs = list(read_tabs(text, path))
    if not tabs:
        raise ValueError(f"{path} is a web page or an XML file that holds no table. Save the table as CSV or .xlsx.")
    return tab_lines(path, tabs, options.sheet, notes)


def _declared_encoding(raw: bytes) -> str | None:
    """Return the encoding that the file declares, or None if it declares none that can be believed."""
    declared = _CHARSET.search(raw[:_MARGIN])
    if not declared:
        return None
    encoding = declared[1].decode()
    # Templates keep their old declarations. As in a browser, Latin-1 may stand for Windows' extension of it.
    is_believable = encoding.lower() != "iso-8859-1" and not _decodes(raw, "utf-8") and _decodes(raw, encoding)
    return encoding if is_believable else None


def _decodes(raw: bytes, encoding: str) -> bool:
    try:
        raw.decode(encoding)
    except (UnicodeError, LookupError):
        return False
    return True


def _as_tab(name: str, is_hidden: bool, rows: _RowsByNumber) -> Tab:
    filled = sum(len(cells) - cells.count("") for cells in rows.values())
    width = max(map(len, rows.values()), default=0)
    padded = ((number, cells + [""] * (width - len(cells))) for number, cells in rows.items())
    return Tab(name, is_hidden, size=lambda: filled, rows=lambda: padded)


def _put_cell(cells: list[_Cell], column: int, cell: _Cell, path: Path) -> None:
    """Set `cells[column]`, after padding the row with blanks as far as that."""
    check_shape(path, 1, column + 1)
    cells += [""] * (column + 1 - len(cells))
    cells[column] = cell


def _as_number(text: str) -> _Cell:
    # A long whole number may be an id, whose last digits a float would lose.
    if text.isdigit():
        return text
    try:
        return float(text)
    except ValueError:
        return text


def _positive_integer(text: str | None, default: int) -> int:
    if text and text.strip().isdecimal():
        return int(text) or default
    return default


# Excel 2003's XML


def _xml_tabs(text: str, path: Path) -> Iterator[Tab]:
    try:
        book = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is not a readable workbook: {error}") from error
    for sheet in book.iter(f"{_SPREADSHEET}Worksheet"):
        name = _attribute(sheet, "Name") or ""
        is_hidden = "Hidden" in sheet.findtext(f"{_EXCEL}WorksheetOptions/{_EXCEL}Visible", "")
        rows, merged = _xml_rows(sheet, path)
        yield _as_tab(name, is_hidden, rows)._replace(formatting=partial(Formatting, merged))


def _xml_rows(sheet: ElementTree.Element, path: Path) -> tuple[_RowsByNumber, list[Area]]:
    """Return the filled rows and the merged areas. A row or a cell follows the one before, unless it has an index."""
    merged = []
    rows: _RowsByNumber = {}
    number = 0
    for row in sheet.iter(f"{_SPREADSHEET}Row"):
        number = _positive_integer(_attribute(row, "Index"), default=number + 1)
        column = 0
        for cell in row.findall(f"{_SPREADSHEET}Cell"):
            column = _positive_integer(_attribute(cell, "Index"), default=column + 1)
            data = cell.find(f"{_SPREADSHEET}Data")
            if data is not None:
                _put_cell(rows.setdefault(number, []), column - 1, _xml_value(data), path)
            across = _positive_integer(_attribute(cell, "MergeAcross"), default=0)
            down = _positive_integer(_attribute(cell, "MergeDown"), default=0)
            if across or down:
                merged.append(Area(number, column, number + down, column + across))
            column += across
        number += _positive_integer(_attribute(row, "Span"), default=0)
    return rows, merged


def _attribute(element: ElementTree.Element, name: str) -> str | None:
    return element.get(_SPREADSHEET + name, element.get(name))


def _xml_value(data: ElementTree.Element) -> _Cell:
    text = "".join(data.itertext())
    kind = _attribute(data, "Type")
    if kind == "Number":
        return _as_number(text)
    if kind == "DateTime":
        return re.sub(r"(T00:00:00)?(\.000)?$", "", text, count=1)
    if kind == "Boolean":
        return as_text(text == "1")
    return text


# HTML


class _HtmlCell(NamedTuple):
    """A <td> or a <th>, and the pieces of text within it."""

    tag: str
    attributes: dict[str, str | None]
    texts: list[str]

    def span(self, attribute: str) -> int:
        return _positive_integer(self.attributes.get(attribute), default=1)

    def value(self) -> _Cell:
        shown = " ".join("".join(self.texts).split())
        # Excel and LibreOffice show a rounded number, and keep the exact one beside it.
        exact = self.attributes.get("x:num") or self.attributes.get("sdval")
        is_date = re.search(r"\d[-/:.]\w+[-/:.]\d|\d:\d", shown) and "," not in shown
        has_leading_zeros = re.fullmatch(r"0\d+", shown)
        if exact and not is_date and not has_leading_zeros:
            return _as_number(exact)
        return shown


class _RowSpan(NamedTuple):
    """The last row that a cell reaches down to, and what it puts there."""

    last_row: int
    cell: _Cell


@dataclass
class _HtmlTable:
    """A table that is being parsed. `spans` is by column, and `open_row` is None between rows."""

    rows: _RowsByNumber = field(default_factory=dict)
    spans: dict[int, _RowSpan] = field(default_factory=dict)
    open_row: list[_HtmlCell] | None = None
    is_in_cell: bool = False

    def end_row(self, path: Path) -> None:
        if self.open_row is None:
            return
        number = len(self.rows) + 1
        is_record = any(cell.tag == "td" for cell in self.open_row)
        cells = self._lay_out(self.open_row, number, is_record, path)

        # pandas gives the names of its index a row of their own, which fills the blanks of the header above it.
        above = self.rows.get(number - 1, [])
        fills_blanks = len(above) == len(cells) and all("" in pair for pair in zip(above, cells, strict=True))
        if fills_blanks and not is_record:
            cells = [upper or lower for upper, lower in zip(above, cells, strict=True)]
            self.rows[number - 1] = []

        self.rows[number] = cells
        self.open_row = None
        self.is_in_cell = False

    def _lay_out(self, row: list[_HtmlCell], number: int, is_record: bool, path: Path) -> list[_Cell]:
        """Return the values of a row by column, with those that reach into it from above, and note its own spans."""
        cells: list[_Cell] = []
        self.spans = {column: span for column, span in self.spans.items() if span.last_row >= number}
        for column, span in self.spans.items():
            _put_cell(cells, column, span.cell, path)
        column = 0
        for cell in row:
            while column in self.spans:
                column += 1
            last_row = number + cell.span("rowspan") - 1
            blanks = [""] * (min(cell.span("colspan"), _WIDEST_SPAN) - 1)
            for value in [cell.value(), *blanks]:
                _put_cell(cells, column, value, path)
                # A record's value holds for every row that it spans. A heading is said once.
                self.spans[column] = _RowSpan(last_row, value if is_record else "")
                column += 1
        return cells


class _TableParser(HTMLParser):
    """Collects the tables of a page. End tags of cells and rows are optional, and a table may stand within another."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.tables: list[_HtmlTable] = []
        self.open_tables: list[_HtmlTable] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "table":
            self.tables.append(_HtmlTable())
            self.open_tables.append(self.tables[-1])
        if not self.open_tables:
            return
        table = self.open_tables[-1]
        if tag == "tr":
            table.end_row(self.path)
            table.open_row = []
        elif tag in ("td", "th"):
            if table.open_row is None:
                table.open_row = []
            table.open_row.append(_HtmlCell(tag, dict(attrs), []))
            table.is_in_cell = True
        elif tag in ("br", "p", "div"):
            self.handle_data(" ")
        elif tag == "sup":
            # Else a footnote's mark would pass for a further digit.
            self.handle_data("^")

    def handle_endtag(self, tag: str) -> None:
        if not self.open_tables:
            return
        table = self.open_tables[-1]
        if tag in ("td", "th"):
            table.is_in_cell = False
        elif tag in ("tr", "thead", "table"):
            table.end_row(self.path)
        if tag == "table":
            self.open_tables.pop()

    def handle_data(self, data: str) -> None:
        if not self.open_tables:
            return
        table = self.open_tables[-1]
        if table.is_in_cell and table.open_row:
            table.open_row[-1].texts.append(data)


def _html_tabs(text: str, path: Path) -> Iterator[Tab]:
    parser = _TableParser(path)
    parser.feed(text)
    parser.close()
    page_ends = re.search("</(body|html)", text[-_MARGIN:], re.I)
    if parser.open_tables and not page_ends:
        raise ValueError(f"{path} ends in the middle of a table, so it was cut short. Export it again.")
    for number, table in enumerate(parser.tables, 1):
        table.end_row(path)
        yield _as_tab(f"table {number}", is_hidden=False, rows=table.rows)

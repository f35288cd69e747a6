"""The tables in a web page or in Excel 2003's XML. Many programs export either under the name .xls."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

from ...notes import Note
from ..read_options import ReadOptions
from ..size_limits import check_shape
from .archives import Content
from .cells import as_text
from .charsets import decode
from .lines import Lines
from .workbooks import Tab, tab_lines

_START = re.compile(
    r"\s*<(!doctype\s|!--|\?xml|\?mso|(html|head|meta|title|style|link|body|div|h\d|table|(\w+:)?workbook)[\s>])", re.I
)
_CHARSET = re.compile(rb"""(?:charset|encoding)\s*=\s*["']?([\w-]+)""", re.I)
_SS, _EXCEL = "{urn:schemas-microsoft-com:office:spreadsheet}", "{urn:schemas-microsoft-com:office:excel}"
_Cell = str | float
_Rows = dict[int, list[_Cell]]


def is_markup(content: Content) -> bool:
    # Without its mark and its zeros, UTF-16 shows the same tags.
    head = content.read(2000).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1")
    # A column of a text table may be named like a tag.
    return bool(_START.match(head)) and head.count("<") > 2


def markup_lines(content: Content, options: ReadOptions) -> Lines:
    raw, path, notes = content.read(), content.path, list[Note]()
    text = decode(raw, path, options.encoding or _declared_encoding(raw), notes)
    tabs = list(_xml_tabs(text, path) if re.search(r"<(\w+:)?Workbook\s", text[:2000]) else _html_tabs(text, path))
    if not tabs:
        raise ValueError(f"{path} is a web page or an XML file that holds no table. Save the table as CSV or .xlsx.")
    return tab_lines(path, tabs, options.sheet, notes)


def _declared_encoding(raw: bytes) -> str | None:
    """It counts only where it fits, and where the text is not UTF-8, since templates keep their old declarations."""
    declared = _CHARSET.search(raw[:2000])
    for encoding in ("utf-8", *([declared[1].decode()] if declared else [])):
        try:
            raw.decode(encoding)
        except (UnicodeError, LookupError):
            continue
        # As in a browser, Latin-1 stands for Windows' extension of it.
        return None if encoding.lower() in ("utf-8", "iso-8859-1") else encoding
    return None


def _tab(name: str, is_hidden: bool, rows: _Rows) -> Tab:
    size = sum(cell != "" for cells in rows.values() for cell in cells)
    width = max(map(len, rows.values()), default=0)
    padded = ((number, cells + [""] * (width - len(cells))) for number, cells in rows.items())
    return Tab(name, is_hidden, lambda: size, lambda: padded)


def _place(cells: list[_Cell], column: int, cell: _Cell, path: Path) -> None:
    check_shape(path, 1, column + 1)
    cells += [""] * (column + 1 - len(cells))
    cells[column] = cell


def _number(text: str) -> _Cell:
    """A long whole number may be an id, whose last digits a float would lose."""
    try:
        return text if text.isdigit() else float(text)
    except ValueError:
        return text


def _count(text: str | None, default: int) -> int:
    return int(text) if text and text.strip().isdecimal() and int(text) else default


def _xml_tabs(text: str, path: Path) -> Iterator[Tab]:
    try:
        book = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise ValueError(f"{path} is not a readable workbook: {error}") from error
    for sheet in book.iter(f"{_SS}Worksheet"):
        rows, number = _Rows(), 0
        for row in sheet.iter(f"{_SS}Row"):
            number, column = _count(_attribute(row, "Index"), number + 1), 0
            for cell in row.findall(f"{_SS}Cell"):
                column = _count(_attribute(cell, "Index"), column + 1)
                if (data := cell.find(f"{_SS}Data")) is not None:
                    _place(rows.setdefault(number, []), column - 1, _xml_value(data), path)
                column += _count(_attribute(cell, "MergeAcross"), 0)
            number += _count(_attribute(row, "Span"), 0)
        is_hidden = "Hidden" in sheet.findtext(f"{_EXCEL}WorksheetOptions/{_EXCEL}Visible", "")
        yield _tab(_attribute(sheet, "Name") or "", is_hidden, rows)


def _attribute(element: ElementTree.Element, name: str) -> str | None:
    return element.get(_SS + name, element.get(name))


def _xml_value(data: ElementTree.Element) -> _Cell:
    text, kind = "".join(data.itertext()), _attribute(data, "Type")
    if kind == "Number":
        return _number(text)
    if kind == "DateTime":
        return re.sub(r"(T00:00:00)?(\.000)?$", "", text, count=1)
    return as_text(text == "1") if kind == "Boolean" else text


@dataclass
class _Table:
    """`spans` holds, by column, the last row that a cell from above reaches, and what it puts there."""

    rows: _Rows = field(default_factory=dict)
    spans: dict[int, tuple[int, _Cell]] = field(default_factory=dict)
    row: list[tuple[str, dict[str, str | None], list[str]]] | None = None
    is_in_cell: bool = False

    def end_row(self, path: Path) -> None:
        if self.row is None:
            return
        number, column, cells = len(self.rows) + 1, 0, list[_Cell]()
        self.spans = {at: span for at, span in self.spans.items() if span[0] >= number}
        for at, (_, cell) in self.spans.items():
            _place(cells, at, cell, path)
        is_record = any(tag == "td" for tag, _, _ in self.row)
        for _, attributes, texts in self.row:
            while column in self.spans:
                column += 1
            # Excel and LibreOffice show a rounded number, and keep the exact one beside it.
            exact = attributes.get("x:num") or attributes.get("sdval")
            shown = " ".join("".join(texts).split())
            is_date = re.search(r"\d[-/:.]\w+[-/:.]\d|\d:\d", shown) and "," not in shown
            cell = _number(exact) if exact and not is_date and not re.fullmatch(r"0\d+", shown) else shown
            # A browser stops at 1,000 too.
            for offset in range(min(_count(attributes.get("colspan"), 1), 1000)):
                _place(cells, column, "" if offset else cell, path)
                last = number + _count(attributes.get("rowspan"), 1) - 1
                self.spans[column] = last, cells[column] if is_record else ""
                column += 1
        above = self.rows.get(number - 1, [])
        if not is_record and len(above) == len(cells) and all("" in pair for pair in zip(above, cells, strict=True)):
            # pandas gives the names of its index a row of their own.
            self.rows[number - 1], cells = [], [name or own for name, own in zip(above, cells, strict=True)]
        self.rows[number], self.row, self.is_in_cell = cells, None, False


class _Page(HTMLParser):
    """End tags of cells and rows are optional, and a table may stand in a cell of another."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path, self.tables, self.unclosed = path, list[_Table](), list[_Table]()

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "table":
            self.tables.append(_Table())
            self.unclosed.append(self.tables[-1])
        elif self.unclosed and tag == "tr":
            self.unclosed[-1].end_row(self.path)
            self.unclosed[-1].row = []
        elif self.unclosed and tag in ("td", "th"):
            table = self.unclosed[-1]
            table.row, table.is_in_cell = table.row or [], True
            table.row.append((tag, dict(attrs), []))
        elif tag in ("br", "p", "div"):
            self.handle_data(" ")
        elif tag == "sup":
            # Else a footnote's mark would pass for a further digit.
            self.handle_data("^")

    def handle_endtag(self, tag: str) -> None:
        if self.unclosed and tag in ("td", "th"):
            self.unclosed[-1].is_in_cell = False
        elif self.unclosed and tag in ("tr", "thead", "table"):
            (self.unclosed.pop() if tag == "table" else self.unclosed[-1]).end_row(self.path)

    def handle_data(self, data: str) -> None:
        if self.unclosed and self.unclosed[-1].is_in_cell and (row := self.unclosed[-1].row):
            row[-1][2].append(data)


def _html_tabs(text: str, path: Path) -> Iterator[Tab]:
    page = _Page(path)
    page.feed(text)
    page.close()
    if page.unclosed and not re.search("</(body|html)", text[-2000:], re.I):
        raise ValueError(f"{path} ends in the middle of a table, so it was cut short. Export it again.")
    for number, table in enumerate(page.tables, 1):
        table.end_row(path)
        yield _tab(f"table {number}", False, table.rows)

"""What a workbook's values alone do not show: merged cells, percentages, and formulas that were never worked out.

Rows and columns have the numbers that they have in the file, from 1.
"""

import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, NamedTuple
from xml.etree import ElementTree

# Each of these follows the place of a cell.
UNSAVED_FORMULA = "holds a formula whose result was never stored. Open the workbook in a spreadsheet, and save it."
AMONG_PERCENTAGES = (
    "holds a plain number among percentages, which are on another scale: a cell that shows 15% holds 0.15. "
    "Write all of them one way."
)

# The formats 0% and 0.00%, which every .xlsx workbook has without declaring them.
_BUILT_IN_PERCENTAGES = {"9", "10"}
# A percent sign that is quoted, escaped or used as padding does not multiply the value by 100.
_LITERALS = re.compile(r'"[^"]*"|[\\_*].|\[[^\]]*\]')
_ADDRESS = re.compile(r"([A-Z]+)(\d+)")
_FORMULA_TAG = re.compile(rb"[<:]f[ >]")


class Area(NamedTuple):
    """A rectangle of cells, with its edges."""

    top: int
    left: int
    bottom: int
    right: int


@dataclass
class Formatting:
    """The `merged` areas of a sheet, and by column the rows that hold `percentages` or `unsaved` formulas.

    A percentage shows 15% and holds 0.15. An unsaved formula was written by a program, which stored no result.
    """

    merged: list[Area] = field(default_factory=list)
    percentages: dict[int, set[int]] = field(default_factory=lambda: defaultdict(set))
    unsaved: dict[int, set[int]] = field(default_factory=lambda: defaultdict(set))


def column_number(letters: str) -> int:
    """Return 28 for "AB"."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number


def read_formatting(archive: zipfile.ZipFile, sheet: str) -> Formatting:
    """Return the formatting of one sheet of an .xlsx or .ods workbook. Of an .xlsx sheet, it lacks the merged areas."""
    names = archive.namelist()
    if "content.xml" in names:
        with archive.open("content.xml") as stream:
            return _ods_formatting(stream, sheet)
    if "xl/workbook.xml" in names:
        return _xlsx_formatting(archive, sheet)
    return Formatting()


def _local(name: str) -> str:
    """Return a tag or an attribute without its namespace, which differs between versions of a format."""
    return name.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_local(name): value for name, value in element.items()}


# Excel


def _xlsx_formatting(archive: zipfile.ZipFile, sheet: str) -> Formatting:
    formatting = Formatting()
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    part = _sheet_part(archive, book, sheet)
    percent_styles = _percent_styles(archive)
    if part is None or not (percent_styles or _FORMULA_TAG.search(archive.read(part))):
        return formatting
    # XlsxWriter stores 0 for every formula, and asks the program that opens the file to work them out.
    awaits_calculation = any(each.get("fullCalcOnLoad") in ("1", "true") for each in book.iterfind("{*}calcPr"))
    with archive.open(part) as stream:
        for row, column, cell in _xlsx_cells(stream):
            contents = {_local(child.tag): child.text for child in cell}
            value = contents.get("v")
            is_blank_text = cell.get("t") == "str" and "v" in contents
            lacks_result = (not value and not is_blank_text) or (value == "0" and awaits_calculation)
            if "f" in contents and lacks_result:
                formatting.unsaved[column].add(row)
            elif value and cell.get("t", "n") == "n" and int(cell.get("s", 0)) in percent_styles:
                formatting.percentages[column].add(row)
    return formatting


def _sheet_part(archive: zipfile.ZipFile, book: ElementTree.Element, sheet: str) -> str | None:
    """Return the name of the archive's file that holds the sheet."""
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    for entry in map(_attributes, book.iterfind("{*}sheets/{*}sheet")):
        if entry.get("name") == sheet:
            part = "xl/" + targets.get(entry.get("id"), "").removeprefix("/").removeprefix("xl/")
            return part if part in archive.namelist() else None
    return None


def _percent_styles(archive: zipfile.ZipFile) -> set[int]:
    """Return the numbers of the styles that show a cell as a percentage."""
    if "xl/styles.xml" not in archive.namelist():
        return set()
    styles = ElementTree.fromstring(archive.read("xl/styles.xml"))
    formats = set(_BUILT_IN_PERCENTAGES)
    for declared in styles.iterfind("{*}numFmts/{*}numFmt"):
        if "%" in _LITERALS.sub("", declared.get("formatCode", "")):
            formats.add(declared.get("numFmtId", ""))
    cell_styles = styles.iterfind("{*}cellXfs/{*}xf")
    return {number for number, style in enumerate(cell_styles) if style.get("numFmtId") in formats}


def _xlsx_cells(stream: IO[bytes]) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Yield each cell with its row and its column. One without an address follows the one before."""
    row = 0
    for _, element in ElementTree.iterparse(stream):
        if _local(element.tag) != "row":
            continue
        row = int(element.get("r", row + 1))
        column = 0
        for cell in element:
            address = _ADDRESS.fullmatch(cell.get("r", ""))
            column = column_number(address[1]) if address else column + 1
            yield row, column, cell
        element.clear()


# OpenDocument


def _ods_formatting(stream: IO[bytes], sheet: str) -> Formatting:
    formatting = Formatting()
    is_wanted = False
    row = 1
    for event, element in ElementTree.iterparse(stream, ("start", "end")):
        tag = _local(element.tag)
        if event == "start" and tag == "table":
            is_wanted = _attributes(element).get("name") == sheet
        elif event == "end" and tag == "table-row":
            if is_wanted:
                repeats = int(_attributes(element).get("number-rows-repeated", 1))
                _add_ods_row(formatting, element, range(row, row + repeats))
                row += repeats
            element.clear()
    return formatting


def _add_ods_row(formatting: Formatting, element: ElementTree.Element, rows: range) -> None:
    """Add the cells of an element that stands for these equal `rows`."""
    start = 1
    for cell in map(_attributes, element):
        columns = range(start, start + int(cell.get("number-columns-repeated", 1)))
        height = int(cell.get("number-rows-spanned", 1))
        width = int(cell.get("number-columns-spanned", 1))
        if height * width > 1:
            formatting.merged.append(Area(rows.start, start, rows.start + height - 1, start + width - 1))
        if cell.get("value-type") == "percentage":
            for column in columns:
                formatting.percentages[column].update(rows)
        start = columns.stop

"""The table within a text file or a workbook: its names and records, without titles, units and footnotes."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from ...advice import Decision, refusal, setting
from ...notes import Note
from ..read_options import ReadOptions
from ..size_limits import check_shape
from .archives import Content
from .cells import is_number, name_key, read_numbers
from .delimited import text_lines
from .footers import without_footer
from .headers import find_header, pad_short_header
from .lines import Line, Lines, NoRowsError, trimmed
from .markup import is_markup, markup_lines
from .multiline_headers import read_names
from .profile import Profile
from .workbooks import workbook_lines


@dataclass
class Grid:
    """`names` is None without a header, and has blanks. `records` can be read once, and adds to the source's notes."""

    source: Lines
    names: list[str] | None
    records: Iterator[Line]


def read_lines(content: Content, options: ReadOptions) -> Lines:
    read = workbook_lines if content.kind == "workbook" else markup_lines if is_markup(content) else text_lines
    lines = read(content, options)
    if not lines.head:
        raise NoRowsError(f"{content.path} is empty.")
    check_shape(content.path, len(lines.head), max(len(line.cells) for line in lines.head))
    return lines


def bare_grid(source: Lines, options: ReadOptions, expect: Sequence[str]) -> Grid:
    """Every line under the header is a record, whatever it looks like."""
    keys = set(map(name_key, expect))
    profile = Profile(source.head)
    named = (line for line in source.head if line.named(keys) == keys)
    header = next(named, None) if options.header_line is None else None
    header = header or find_header(source, profile, options.header_line, keys)
    start = _first_record(source.head, profile, options) if header is None else header.number + 1
    _note_title(source, start if header is None else header.number)
    return Grid(source, header.cells if header else None, source.starting_at(start))


def find_grid(source: Lines, options: ReadOptions, expect: Sequence[str], others: Sequence[Lines]) -> Grid:
    """`expect` holds names that the user has given, and `others` the files that are read along with this one."""
    keys = {name_key(part) for name in expect for part in (name, *name.split(","))}
    path, profile = source.path, Profile(source.head, options.missing_code)
    pad_short_header(profile, source.delimiter)
    elsewhere = {tuple(line.cells) for other in others for line in other.head[:10]}
    header = find_header(source, profile, options.header_line, () if options.transpose else keys, elsewhere)
    names = None if header is None else header.cells
    if header is None:
        top = start = _first_record(source.head, profile, options)
    elif options.transpose:
        top, start = header.number, header.number + 1
    else:
        _check_upright(path, header, profile, keys)
        names, top, start = read_names(source, header, profile, keys)
    _note_title(source, top)
    records = without_footer(source, source.starting_at(start), profile, options.transpose)
    if source.delimiter == " ":
        records = _all_alike(records, path)
    if header is not None:
        records = _without_repeats(source, records, header)
    grid = Grid(source, names, records)
    if options.transpose:
        return _transposed(grid, keys)
    if header is None:
        source.notes.append(
            Note(f"{path} was read without a header. If it has one, give its {setting('header_line')}.")
        )
    elif options.header_line is None and profile.has_only_numbers(header):
        source.note(
            f"the numbers in line {header.number} were taken as the columns' names. "
            f"If they are a record, use {setting('header_line', 0)}."
        )
    return grid


def _first_record(head: Sequence[Line], profile: Profile, options: ReadOptions) -> int:
    """Without a header. Records with many gaps may come before the first wide one."""
    if options.header_line == 0:
        return head[0].number
    start = profile.wide[0]
    for line in reversed(head[: head.index(start)]):
        if len(line.cells) != len(start.cells) or not profile.has_only_numbers(line):
            break
        start = line
    return start.number


def _check_upright(path: Path, header: Line, profile: Profile, keys: Collection[str]) -> None:
    """A table on its side has a line such as "group, a, a, b, b" above the names of its features."""
    first, *others = filter(None, header.cells)
    is_row_of_groups = name_key(first) in keys and len(others) >= 4 and len(set(others)) <= len(others) / 2
    if is_row_of_groups and profile.has_row_names(header):
        problem = (
            f"{path}: {first!r} seems to name line {header.number}, and no column. "
            f"If the samples are the columns, use {setting('transpose', True)}."
        )
        raise refusal([Decision(problem, {"transpose": True})])


def _note_title(source: Lines, top: int) -> None:
    if source.head[0].number < top:
        source.has_more = True
        source.note(f"the table starts at line {top}; what stands above it was taken as a title.")


def _all_alike(records: Iterable[Line], path: Path) -> Iterator[Line]:
    """Between spaces a blank cell leaves no trace, and the cells after it would slip into other columns."""
    width = None
    for line in records:
        width = width or len(line.cells)
        if len(line.cells) != width:
            raise ValueError(
                f"{path}, line {line.number} has {len(line.cells)} cells between spaces, and the lines above it have "
                f"{width}. Write NA for a missing value and put text in quotes, or save it as CSV."
            )
        yield line


def _without_repeats(source: Lines, records: Iterable[Line], header: Line) -> Iterator[Line]:
    """Files that were joined end to end repeat their header. One of numbers could be a record."""
    is_telling = len(header.cells) > 1 and not all(is_number(cell) for cell in header.cells if cell)
    for line in records:
        if is_telling and line.cells == header.cells:
            source.note(f"line {line.number} repeats the header and was left out.")
        else:
            yield line


def _transposed(grid: Grid, keys: Collection[str]) -> Grid:
    """The first column names the features, if it can, and the header's cells become the ids."""
    rows = [trimmed(line).cells for line in grid.records]
    columns = [Line(number, list(cells)) for number, cells in enumerate(zip_longest(*rows, fillvalue=""), 1)]
    columns = [column for column in columns if column.filled]
    if not columns:
        raise ValueError(f"{grid.source.path} has a header and no rows.")
    header = None if grid.names is None else Line(0, grid.names)
    corner = "" if header is None else header.cell(columns[0].number - 1)
    if _names_features(columns[0].cells, header is not None, corner):
        names = columns.pop(0).cells
    else:
        corner, names = "", [f"row {number}" for number in range(1, len(rows) + 1)]
    if header is not None:
        ids = [header.cell(column.number - 1) for column in columns]
        is_own_name = name_key(corner) in keys or len(set(ids)) < len(ids) or "id" in map(name_key, names)
        names = [corner if is_own_name else "id", *names]
        columns = [Line(column.number, [name, *column.cells]) for name, column in zip(ids, columns, strict=True)]
    return Grid(grid.source, names, iter(columns))


def _names_features(cells: Sequence[str], has_header: bool, corner: str) -> bool:
    """Text does, and so do numbers under a blank corner or in order, as wavelengths are."""
    numbers = read_numbers(cells, None, ".")
    if len(numbers) <= len(set(cells)) / 2:
        return True
    values = [numbers.get(cell) or 0.0 for cell in cells]
    is_ordered = len(values) > 3 and len(set(values)) == len(values) and sorted(values) in (values, values[::-1])
    return has_header and (not corner or is_ordered)

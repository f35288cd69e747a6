"""The table within a text file or a workbook: its names and records, without titles, units and footnotes."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from ...advice import Decision, refusal, setting
from ...notes import Note
from ..read_options import ReadOptions
from ..size_limits import check_shape
from .cells import is_number, name_key, read_numbers
from .contents import Content
from .delimited import text_lines
from .formatting import Area
from .layout import Profile, find_header, pad_short_header, read_names, without_footer
from .lines import Line, Lines, NoRowsError, trimmed
from .markup import is_markup, markup_lines
from .workbooks import workbook_lines

# How far into the other files a shared header is looked for.
_COMPARED_LINES = 10


@dataclass
class Grid:
    """The names and the records of a table, as text.

    `names` is None without a header, and may have blanks. `records` can be read once, which adds to the source's notes.
    """

    source: Lines
    names: list[str] | None
    records: Iterator[Line]


def read_lines(content: Content, options: ReadOptions) -> Lines:
    """Return the lines of a workbook, a web page or a text file. There is at least one."""
    if content.kind == "workbook":
        lines = workbook_lines(content, options)
    elif is_markup(content):
        lines = markup_lines(content, options)
    else:
        lines = text_lines(content, options)
    if not lines.head:
        raise NoRowsError(f"{content.path} is empty.")
    width = max(len(line.cells) for line in lines.head)
    check_shape(content.path, len(lines.head), width)
    return lines


def bare_grid(source: Lines, options: ReadOptions, expect: Sequence[str]) -> Grid:
    """Return the table in which every line under the header is a record, whatever it looks like.

    The header is the first line that holds all the names in `expect`, if there is one.
    """
    keys = set(map(name_key, expect))
    profile = Profile(source.head)
    with_all_names = [line for line in source.head if line.named(keys) == keys]
    header: Line | None
    if with_all_names and options.header_line is None:
        header = with_all_names[0]
    else:
        header = find_header(source, profile, options.header_line, keys)
    if header is None:
        start = _first_record(source.head, profile, options)
        _note_title(source, start)
        return Grid(source, None, _unmerged(source, start))
    _note_title(source, header.number)
    return Grid(source, header.cells, _unmerged(source, header.number + 1))


def find_grid(source: Lines, options: ReadOptions, expect: Sequence[str], others: Sequence[Lines]) -> Grid:
    """Return the table among the lines of `source`, with a sample in each record.

    Args:
        expect: The names of columns that the user has given, perhaps several to a text, between commas.
        others: The files that are read along with this one, and may have the same header.
    """
    keys: set[str] = set()
    for name in expect:
        keys.update(map(name_key, [name, *name.split(",")]))
    elsewhere: set[tuple[str, ...]] = set()
    for other in others:
        elsewhere.update(tuple(line.cells) for line in other.head[:_COMPARED_LINES])

    profile = Profile(source.head, options.missing_code)
    pad_short_header(profile, source.delimiter)
    # In a transposed table the user's names stand in the first column.
    header_keys = () if options.transpose else keys
    header = find_header(source, profile, options.header_line, header_keys, elsewhere)

    if header is None:
        names = None
        top = _first_record(source.head, profile, options)
        start = top
    elif options.transpose:
        names = next(_unmerged(source, header.number, is_transposed=True)).cells
        top = header.number
        start = top + 1
    else:
        _check_not_transposed(source.path, header, profile, keys)
        names, top, start = read_names(source, header, profile, keys)
    _note_title(source, top)

    records = without_footer(source, _unmerged(source, start, options.transpose), profile, options.transpose)
    if source.delimiter == " ":
        records = _of_equal_width(records, source.path)
    if header is not None:
        records = _without_repeated_header(source, records, header)
    grid = Grid(source, names, records)
    if options.transpose:
        return _transposed(grid, keys)

    if header is None:
        advice = f"If it has one, give its {setting('header_line')}."
        source.notes.append(Note(f"{source.path} was read without a header. {advice}"))
    elif options.header_line is None and profile.has_only_numbers(header):
        source.note(
            f"the numbers in line {header.number} were taken as the columns' names. "
            f"If they are a record, use {setting('header_line', 0)}."
        )
    return grid


def _unmerged(source: Lines, start: int, is_transposed: bool = False) -> Iterator[Line]:
    """Return the lines from `start` on, in which a cell that is merged over several samples is repeated for each."""
    areas = [area for area in source.formatting.merged if area.top >= start]
    lines = source.starting_at(start)
    if not areas:
        return lines
    return _with_repeats(lines, areas, source.columns, is_transposed)


def _with_repeats(lines: Iterable[Line], areas: list[Area], columns: Sequence[int], across: bool) -> Iterator[Line]:
    """Yield the lines with the value of each area repeated down its first column, or else `across` its first row."""
    starting_in = defaultdict(list)
    for area in areas:
        starting_in[area.top].append(area)
    # By position in a line: the value from above, and the last line that it reaches.
    carried: dict[int, tuple[str, int]] = {}
    for line in lines:
        cells = list(line.cells)
        for area in starting_in.get(line.number, ()):
            first = bisect_left(columns, area.left)
            last = bisect_right(columns, area.right) if across else first + 1
            bottom = area.top if across else area.bottom
            for position in range(first, min(last, len(cells))):
                carried[position] = (line.cell(first), bottom)
        for position, (value, bottom) in carried.items():
            if line.number <= bottom and position < len(cells):
                cells[position] = cells[position] or value
        yield Line(line.number, cells)


def _first_record(head: Sequence[Line], profile: Profile, options: ReadOptions) -> int:
    """Return the number of the first line of a table that has no header."""
    if options.header_line == 0:
        return head[0].number
    first = profile.wide_lines[0]
    # Records with many gaps may come before the first wide one.
    for line in reversed(head[: head.index(first)]):
        is_record = len(line.cells) == len(first.cells) and profile.has_only_numbers(line)
        if not is_record:
            break
        first = line
    return first.number


def _check_not_transposed(path: Path, header: Line, profile: Profile, keys: Collection[str]) -> None:
    """Refuse a table on its side, which has a line such as "group, a, a, b, b" above the names of its features."""
    first, *others = filter(None, header.cells)
    # Two groups of two are the least that can be compared.
    are_groups = len(others) >= 4 and len(set(others)) <= len(others) / 2
    if name_key(first) in keys and are_groups and profile.has_row_names(header):
        problem = (
            f"{path}: {first!r} seems to be the name of line {header.number}, and not of a column. "
            f"If the samples are the columns, use {setting('transpose', True)}."
        )
        raise refusal([Decision(problem, {"transpose": True})])


def _note_title(source: Lines, top: int) -> None:
    if source.head[0].number < top:
        source.has_more = True
        source.note(f"the table starts at line {top}; what stands above it was taken as a title.")


def _of_equal_width(records: Iterable[Line], path: Path) -> Iterator[Line]:
    """Yield the records, and refuse one of another width. Between spaces, that is a blank cell's only trace."""
    width = None
    for line in records:
        if width is None:
            width = len(line.cells)
        if len(line.cells) != width:
            raise ValueError(
                f"{path}, line {line.number} has {len(line.cells)} cells between spaces, and the lines above it have "
                f"{width}. Write NA for a missing value and put text in quotes, or name its "
                f"{setting('delimiter')}."
            )
        yield line


def _without_repeated_header(source: Lines, records: Iterable[Line], header: Line) -> Iterator[Line]:
    """Yield the records without the copies of the header that files have which were joined end to end."""
    could_be_record = len(header.cells) <= 1 or all(is_number(cell) for cell in header.cells if cell)
    for line in records:
        if line.cells == header.cells and not could_be_record:
            source.note(f"line {line.number} repeats the header and was left out.")
        else:
            yield line


def _transposed(grid: Grid, keys: Collection[str]) -> Grid:
    """Return the grid with its columns as records. The first names the features if it can, and the header the ids."""
    rows = [trimmed(line).cells for line in grid.records]
    columns = [Line(number, list(cells)) for number, cells in enumerate(zip_longest(*rows, fillvalue=""), 1)]
    columns = [column for column in columns if column.filled]
    if not columns:
        raise ValueError(f"{grid.source.path} has a header and no rows.")

    has_header = grid.names is not None
    header = Line(0, grid.names or [])
    corner = header.cell(columns[0].number - 1)
    if _names_features(columns[0].cells, has_header, corner):
        names = columns.pop(0).cells
    else:
        names = [f"row {number}" for number in range(1, len(rows) + 1)]
        corner = ""
    if not has_header:
        return Grid(grid.source, names, iter(columns))

    ids = [header.cell(column.number - 1) for column in columns]
    ids_repeat = len(set(ids)) < len(ids)
    has_other_ids = "id" in map(name_key, names)
    keeps_own_name = name_key(corner) in keys or ids_repeat or has_other_ids
    id_name = corner if keeps_own_name else "id"
    records = [Line(column.number, [name, *column.cells]) for name, column in zip(ids, columns, strict=True)]
    return Grid(grid.source, [id_name, *names], iter(records))


def _names_features(cells: Sequence[str], has_header: bool, corner: str) -> bool:
    """Return whether a first column holds names: text, or numbers under a blank `corner` or in order."""
    numbers = read_numbers(cells, decimal=None, usual=".")
    is_mostly_text = len(numbers) <= len(set(cells)) / 2
    if is_mostly_text:
        return True
    values = [numbers.get(cell) or 0.0 for cell in cells]
    are_distinct = len(set(values)) == len(values)
    # Three values are in order by chance one time in three.
    are_ordered = len(values) > 3 and are_distinct and sorted(values) in (values, values[::-1])
    return has_header and (not corner or are_ordered)

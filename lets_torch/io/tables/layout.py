"""Find the header and the footer of a table, among the lines of a text file or a workbook's sheet.

Most of a file's first lines are records, so they show what a record looks like: that is its `Profile`. A title, a
header, a row of units and a footnote are each recognised by how they differ from it.

The thresholds here are judgements, not measurements. Each trades a record that is lost as a header against a header
that is read as a record, and a line that falls between the two is left to the user.
"""

import re
from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from enum import Enum, auto
from itertools import chain, pairwise
from statistics import median, mode
from typing import NamedTuple

from ...advice import Decision, refusal, setting
from .cells import MISSING_WORDS, is_date, is_number, is_summary_word, name_key, read_numbers
from .lines import Line, Lines, trimmed

# A wide table is judged by the columns at its two ends, where ids and groups stand, to save time.
_FIRST_COLUMNS = 80
_LAST_COLUMNS = 20
# The most lines on either side of a header that may belong to it.
_MOST_HEADER_LINES = 4
_MOST_FOOTER_LINES = 100
# Fewer records than this say too little about the range of a column.
_FEWEST_RECORDS = 5
# A record seldom has this many numbers evenly spaced by chance, or twice as many in order.
_MANY_NUMBERS = 5
# What a laboratory or a spreadsheet writes in place of a number, such as "ND", "<LOD" or "#DIV/0!".
_NO_READING = re.compile(r"n\.?d\.?|bdl|blq|l?lo[dq]|fail(ed)?|missing|error|pending|unknown|[<>]\w+|#\S+[!?]")


# What a record looks like


class Profile:
    """What the records of a table look like, judged from the first lines of its file.

    Attributes:
        usual_cells: The number of cells that a record fills.
        wide_lines: The lines that fill over half as many. Titles are seldom among them.
        used_columns: The columns in which some record has a cell.
        numeric_columns: Those that hold mostly numbers or dates, each with the test that such a cell passes.
        text_columns: The others.
    """

    def __init__(self, head: Sequence[Line], missing_codes: Sequence[str] = ()) -> None:
        # The first third may be titles.
        self.usual_cells = median(line.filled for line in head[len(head) // 3 :])
        self.wide_lines = [line for line in head if line.filled + _blank_corners(line) > self.usual_cells / 2]
        self._records = self.wide_lines[1:] or self.wide_lines
        self._missing = {*MISSING_WORDS, *map(name_key, missing_codes)}

        used: set[int] = set()
        for record in self._records:
            used.update(column for column, cell in enumerate(record.cells) if cell)
        self.used_columns = sorted(used)

        self.numeric_columns: dict[int, Callable[[str], bool]] = {}
        self.text_columns: list[int] = []
        for column in sorted({*self.used_columns[:_FIRST_COLUMNS], *self.used_columns[-_LAST_COLUMNS:]}):
            cells = self._cells(column, self._records)
            if _half_pass(is_number, cells):
                self.numeric_columns[column] = is_number
            elif _half_pass(is_date, cells):
                self.numeric_columns[column] = is_date
            else:
                self.text_columns.append(column)

    def _cells(self, column: int, lines: Sequence[Line]) -> list[str]:
        """Return the cells that `lines` have in `column`, without the missing ones."""
        cells = (line.cell(column) for line in lines)
        return [cell for cell in cells if cell.lower() not in self._missing]

    def values(self, column: int, lines: Sequence[Line]) -> list[float]:
        """Return the numbers that `lines` have in `column`."""
        cells = self._cells(column, lines)
        values = read_numbers(cells, decimal=None, usual=".")
        return [value for value in map(values.get, cells) if value is not None]

    def records_beside(self, line: Line) -> list[Line]:
        """Return the records after `line` or, for a line in the last quarter, those before it."""
        later = [record for record in self._records if record.number > line.number]
        earlier = [record for record in self._records if record.number < line.number]
        return later if 3 * len(later) >= len(earlier) else earlier

    def is_no_reading(self, cell: str) -> bool:
        """Return whether a cell is one of the usual ways of having no number."""
        return cell.lower() in self._missing or bool(_NO_READING.fullmatch(cell.lower()))

    def coverage(self, line: Line) -> int:
        """Return how many of the used columns the line fills."""
        return sum(bool(line.cell(column)) for column in self.used_columns)

    def numbers_in(self, line: Line) -> int:
        """Return how many of the line's cells in numeric columns are numbers or dates."""
        if _enumerates_columns(line):
            return 0
        count = 0
        for column, fits in self.numeric_columns.items():
            count += any(map(fits, self._cells(column, [line])))
        return count

    def words_in(self, line: Line) -> int:
        """Return how many of the line's cells in numeric columns are neither numbers nor ways of having none."""
        if _enumerates_columns(line):
            return sum(bool(line.cell(column)) for column in self.numeric_columns)
        count = 0
        for column, fits in self.numeric_columns.items():
            cell = line.cell(column)
            count += not fits(cell) and not self.is_no_reading(cell)
        return count

    def has_only_numbers(self, line: Line) -> bool:
        """Return whether the line has numbers and no words in the numeric columns, as a record does."""
        return self.numbers_in(line) > 0 and self.words_in(line) == 0

    def has_text(self, line: Line) -> bool:
        """Return whether the line has a cell in some column of text."""
        return any(self._cells(column, [line]) for column in self.text_columns)

    def has_familiar_text(self, line: Line) -> bool:
        """Return whether a cell in a column of text is a known category, or is formed like the other ids."""
        records = self.records_beside(line)
        for column in self.text_columns:
            known = self._cells(column, records)
            are_ids = _are_distinct(known)
            for cell in self._cells(column, [line]):
                is_like_the_ids = are_ids and _id_pattern(cell) in map(_id_pattern, known)
                if cell in known or is_like_the_ids:
                    return True
        return False

    def has_unfamiliar_text(self, line: Line) -> bool:
        """Return whether the line has cells in columns of text, and none of them is like those of the records."""
        return self.has_text(line) and not self.has_familiar_text(line)

    def recurs(self, line: Line, column: int) -> bool:
        """Return whether some record has the same cell in `column` as the line."""
        return line.cell(column) in self._cells(column, self.records_beside(line))

    def has_row_names(self, line: Line) -> bool:
        """Return whether, after `line`, the first column is filled with text or whole numbers that never repeat."""
        names = [record.cell(0) for record in self.records_beside(line)]
        has_fractions = any(is_number(name) and not name.lstrip("-").isdigit() for name in names)
        return all(names) and _are_distinct(names) and not has_fractions


def _blank_corners(line: Line) -> int:
    """Return 1 if the first cell is blank, as that of a header may be above the row names, and else 0."""
    return int(not line.cells[0])


def _half_pass(test: Callable[[str], bool], cells: Sequence[str]) -> bool:
    return bool(cells) and 2 * sum(map(test, cells)) >= len(cells)


def _are_distinct(items: Sequence[object]) -> bool:
    return len(set(items)) == len(items)


def _id_pattern(text: str) -> str:
    """Return "a-9" for "PT-0042": each run of letters becomes "a", and each run of digits "9"."""
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", text))


def _enumerates_columns(line: Line) -> bool:
    """Return whether the line's numbers are "(1)", "(2)" and so on, which are headings and no negative amounts."""
    if "(2)" not in line.cells:
        return False
    numbers = [cell for cell in line.cells if is_number(cell)]
    enumeration = [f"({count})" for count in range(1, len(numbers) + 1)]
    return len(numbers) > 1 and numbers == enumeration


# The line of the header


class _Role(Enum):
    """What a line is judged to be."""

    HEADER = auto()
    RECORD = auto()
    AMBIGUOUS = auto()


def pad_short_header(profile: Profile, delimiter: str | None) -> None:
    """Line a header's cells up with the records. R writes no cell above the row names, and NumPy writes a # first."""
    lengths = [len(line.cells) for line in profile.wide_lines]
    # Reversed, so that a tie goes to the later lines, which are the records.
    record_length = mode(reversed(lengths))
    first_record = lengths.index(record_length)
    if first_record == 0:
        return
    header = profile.wide_lines[first_record - 1]
    record = profile.wide_lines[first_record]

    has_surplus_hash = delimiter == " " and header.cells[0] == "#" and len(header.cells) == record_length + 1
    if has_surplus_hash:
        del header.cells[0]

    last_column = record_length - 1
    is_one_short = len(header.cells) == last_column and last_column in profile.used_columns
    # Row names may be words in a column that is mostly numbers.
    without_row_name = Line(record.number, ["", *record.cells[1:]])
    if is_one_short and profile.has_only_numbers(without_row_name) and profile.has_row_names(header):
        header.cells.insert(0, "")


def find_header(
    source: Lines,
    profile: Profile,
    stated: int | None,
    keys: Collection[str],
    elsewhere: Collection[tuple[str, ...]] = (),
) -> Line | None:
    """Return the fullest line of names above the first whole record, or None if the table has no header.

    Args:
        stated: The number of the header's line if the user gave it, or 0 for none.
        keys: The `name_key` of each column that the user has named.
        elsewhere: The cells of the first lines of the files that are read along with this one.
    """
    if stated is not None:
        return _stated_header(source, stated)

    def merit(line: Line) -> tuple[int, bool, int, bool]:
        covered = profile.coverage(line) + _blank_corners(line)
        is_plausible = covered >= profile.usual_cells and not line.is_comment
        has_no_surplus = line.filled <= covered
        return len(line.named(keys)), is_plausible, covered, has_no_surplus

    candidates = _header_candidates(source, profile, keys, elsewhere)
    return max(candidates, key=merit, default=None)


def _stated_header(source: Lines, number: int) -> Line | None:
    if number == 0:
        return None
    for line in source.head:
        if line.number == number:
            return line
    raise ValueError(f"{source.path} has no header at line {number}.")


def _header_candidates(
    source: Lines, profile: Profile, keys: Collection[str], elsewhere: Collection[tuple[str, ...]]
) -> list[Line]:
    """Return the lines of names above the first whole record."""
    candidates: list[Line] = []
    for line, following in zip(profile.wide_lines, [*profile.wide_lines[1:], None], strict=True):
        if line.named(keys):
            candidates.append(line)
            continue
        # Two copies of one file share every line, which says nothing about the first.
        is_copy = following is not None and tuple(following.cells) in elsewhere
        is_shared = tuple(line.cells) in elsewhere and not is_copy
        is_whole = profile.coverage(line) >= profile.usual_cells

        # Under a line of names, one that could be a record is a header only if it is whole and those were too short.
        could_be_record = profile.numbers_in(line) > 0 or not profile.numeric_columns
        has_header = any(profile.coverage(found) + 1 >= profile.usual_cells for found in candidates)
        if candidates and could_be_record and (has_header or not is_whole):
            role = _Role.RECORD
        else:
            role = _judge_line(line, profile, is_shared)

        if role is _Role.AMBIGUOUS and not candidates:
            raise _ambiguous_line(source, line)
        if role is _Role.HEADER:
            candidates.append(line)
        elif is_whole:
            break
    return candidates


def _ambiguous_line(source: Lines, line: Line) -> ValueError:
    problem = (
        f"{source.path}, line {line.number} ({line.excerpt}) could be the header or a record. "
        f"Say which with {setting('header_line', line.number)}, or {setting('header_line', 0)} if there is no header."
    )
    return refusal([Decision(problem, {"header_line": line.number})])


def _judge_line(line: Line, profile: Profile, is_shared: bool) -> _Role:
    """Return what a line is, judged by itself. It `is_shared` if another file starts with the same line."""
    if profile.numbers_in(line):
        return _NumericLine(line, profile).judge(is_shared)
    if profile.numeric_columns:
        has_names = profile.words_in(line) > 0 or profile.has_unfamiliar_text(line)
    else:
        filled_columns = [column for column in profile.text_columns if line.cell(column)]
        has_names = not all(profile.recurs(line, column) for column in filled_columns)
    return _Role.HEADER if has_names else _Role.RECORD


# A header of numbers


class _Comparison(NamedTuple):
    """A number in a line, and the values that the records have in its column."""

    number: float
    column: list[float]

    @property
    def is_new(self) -> bool:
        return self.number not in self.column

    @property
    def is_in_range(self) -> bool:
        return min(self.column) <= self.number <= max(self.column)

    @property
    def is_far_out(self) -> bool:
        """Return whether the number lies further outside the column's range than that range is wide."""
        low = min(self.column)
        high = max(self.column)
        return not 2 * low - high <= self.number <= 2 * high - low


class _NumericLine:
    """A line with numbers in it. Those of a header, such as years or wavelengths, are unlike the values under them."""

    def __init__(self, line: Line, profile: Profile) -> None:
        self._line = line
        self._profile = profile
        self._records = profile.records_beside(line)
        self._columns = [column for column in profile.numeric_columns if profile.values(column, [line])]
        self._comparisons = []
        for column in self._columns:
            (number,) = profile.values(column, [line])
            below = profile.values(column, self._records)
            if below:
                self._comparisons.append(_Comparison(number, below))
        self._numbers = [comparison.number for comparison in self._comparisons]
        self._has_many_numbers = len(self._numbers) >= _MANY_NUMBERS
        self._has_new_number = any(comparison.is_new for comparison in self._comparisons)

    def judge(self, is_shared: bool) -> _Role:
        """Return what the line is, by the first rule that applies."""
        line = self._line
        profile = self._profile
        numbers = self._numbers

        if profile.words_in(line):
            return self._judge_with_words()

        # The names of columns do not repeat.
        if not numbers or not _are_distinct(numbers):
            return _Role.RECORD

        has_blank_corner = not line.cells[0] and 0 in profile.used_columns
        if has_blank_corner and profile.has_row_names(line):
            return _Role.HEADER

        # Two files may start with the same record by chance, if it is short and its values are common.
        is_distinctive = self._has_many_numbers or (len(numbers) > 1 and self._has_new_number)
        if is_shared and is_distinctive:
            return _Role.HEADER

        counts_from_zero = numbers == list(range(len(numbers)))
        if counts_from_zero and not profile.has_text(line):
            return self._judge_count_from_zero()

        return self._judge_against_records()

    def _judge_with_words(self) -> _Role:
        """Words make it a header, unless it is mostly ordinary values, as a record with a remark in one cell is."""
        is_mostly_numbers = self._profile.numbers_in(self._line) > self._profile.words_in(self._line)
        are_in_range = all(comparison.is_in_range for comparison in self._comparisons)
        if is_mostly_numbers and are_in_range and not _is_monotonic(self._numbers):
            return _Role.AMBIGUOUS
        return _Role.HEADER

    def _judge_count_from_zero(self) -> _Role:
        """pandas names the columns of an array 0, 1, 2 and so on, but a record of small counts may read the same."""
        if self._some_record(lambda values: values == self._numbers):
            return _Role.RECORD
        if self._has_many_numbers or self._has_new_number:
            return _Role.HEADER
        return _Role.AMBIGUOUS

    def _judge_against_records(self) -> _Role:
        """Strong signs make it a header. A weak one leaves it ambiguous, unless its text is unfamiliar too."""
        numbers = self._numbers
        has_unfamiliar_text = self._profile.has_unfamiliar_text(self._line)
        fewest_values = min(len(comparison.column) for comparison in self._comparisons)
        can_compare = len(numbers) > 1 and fewest_values >= _FEWEST_RECORDS

        alone_is_even = _is_evenly_spaced(numbers) and not self._some_record(_is_evenly_spaced)
        if alone_is_even and has_unfamiliar_text:
            return _Role.HEADER
        if not can_compare:
            return _Role.RECORD
        if alone_is_even and self._has_many_numbers:
            return _Role.HEADER

        far_out = sum(comparison.is_far_out for comparison in self._comparisons)
        alone_is_whole = self._is_whole_above_fractions()
        if _is_monotonic(numbers):
            most_are_far_out = 2 * far_out > len(numbers)
            alone_is_monotonic = len(numbers) >= 2 * _MANY_NUMBERS and not self._some_record(_is_monotonic)
            if alone_is_whole or most_are_far_out or alone_is_monotonic:
                return _Role.HEADER

        weak_signs = (
            alone_is_even and self._has_new_number,
            far_out == len(numbers),
            alone_is_whole and len(numbers) > 2,
        )
        if not any(weak_signs):
            return _Role.RECORD
        return _Role.HEADER if has_unfamiliar_text else _Role.AMBIGUOUS

    def _is_whole_above_fractions(self) -> bool:
        """Return whether the line has whole numbers only, while the values under them have fractions."""
        values = list(chain.from_iterable(comparison.column for comparison in self._comparisons))
        fractions = sum(value % 1 != 0 for value in values)
        # Of values with one decimal, a tenth are whole by chance. This allows for twice as many.
        have_fractions = fractions > 0.8 * len(values)
        return have_fractions and all(number % 1 == 0 for number in self._numbers)

    def _some_record(self, has_pattern: Callable[[list[float]], bool]) -> bool:
        """Return whether some record shows a pattern, in the columns where this line has numbers."""
        for record in self._records:
            values = []
            for column in self._columns:
                values += self._profile.values(column, [record])
            is_complete = len(values) == len(self._columns)
            if is_complete and has_pattern(values):
                return True
        return False


def _is_monotonic(values: list[float]) -> bool:
    """Return whether three or more values strictly rise or strictly fall. Any two do."""
    steps = [after - before for before, after in pairwise(values)]
    return len(steps) >= 2 and (min(steps) > 0 or max(steps) < 0)


def _is_evenly_spaced(values: list[float]) -> bool:
    steps = [abs(after - before) for before, after in pairwise(values)]
    # The one percent allows for wavelengths that were rounded.
    return _is_monotonic(values) and max(steps) <= 1.01 * min(steps)


# The lines around the header


def read_names(source: Lines, header: Line, profile: Profile, keys: Collection[str]) -> tuple[list[str], int, int]:
    """Return the columns' names, the number of the header's first line, and that of the line after its last.

    Lines that name groups of columns may stand above `header`, and units or further names below it. They are joined to
    it if it does not name every column by itself, or if they hold one of the `keys` of names that the user has given.
    """
    above = _lines_above(source.head, header)
    below = _lines_below(source.head, header, profile)
    lines = [*above, header, *below]
    first = lines[0].number
    last = lines[-1].number

    has_key_below = any(line.named(keys) - header.named(keys) for line in below)
    must_join = has_key_below or not _names_every_column(header, profile)
    if len(lines) > 1 and must_join:
        source.note(f"lines {first} to {last} were joined into one header.")
        return _joined_names(lines, keys), first, last + 1
    for line in below:
        source.note(f"line {line.number} ({line.excerpt}) was left out, as units or descriptions.")
    return header.cells, header.number, last + 1


def _lines_above(head: Sequence[Line], header: Line) -> list[Line]:
    """Return the lines right above the header that could name groups of its columns."""
    found: list[Line] = []
    earlier = head[: head.index(header)]
    for distance, line in enumerate(reversed(earlier[-_MOST_HEADER_LINES:]), 1):
        is_adjacent = line.number == header.number - distance
        is_title = not any(line.cells[1:]) or line.is_comment
        if is_title or not is_adjacent:
            break
        found.insert(0, line)
    return found


def _lines_below(head: Sequence[Line], header: Line, profile: Profile) -> list[Line]:
    """Return the lines of units or further names between the header and the first record."""
    found: list[Line] = []
    # The last line is always a record.
    later = head[head.index(header) + 1 : -1]
    for line in later[:_MOST_HEADER_LINES]:
        # The unit of a ratio is 1.
        has_values = profile.numbers_in(line) > line.cells.count("1")
        if has_values or profile.has_familiar_text(line):
            break
        # Under several lines of names, pandas gives the index's name a line of its own.
        names_index = bool(found) and line.filled == 1 and bool(line.cells[0])
        is_horizontal_rule = not "".join(line.cells).strip("-=:+")
        if not (_is_units(line, profile) or names_index or is_horizontal_rule):
            break
        found.append(line)
    return found


def _is_units(line: Line, profile: Profile) -> bool:
    """Return whether the line has mostly words in the numeric columns, and no record has the same ones."""
    columns_with_words = [column for column in profile.numeric_columns if line.cell(column) not in ("", "1")]
    are_new = not any(profile.recurs(line, column) for column in columns_with_words)
    return are_new and profile.words_in(line) > profile.numbers_in(line)


def _names_every_column(header: Line, profile: Profile) -> bool:
    """Return whether this line alone gives every column a name of its own. The first may hold row names."""
    names = [header.cell(column) for column in profile.used_columns]
    return all(names[1:]) and _are_distinct(names)


def _joined_names(lines: Sequence[Line], keys: Collection[str]) -> list[str]:
    """Return each column's cells in `lines` as one name, such as "Cells Area". One of the `keys` stands alone."""
    width = max(len(line.cells) for line in lines)
    columns = []
    for position in range(width):
        columns.append([line.cell(position) for line in lines])
    counts = Counter(map(_join_words, columns))

    names = []
    groups = [""] * len(lines)
    for cells in columns:
        # A merged cell leaves blanks over all its columns but the first.
        groups = [cell or to_the_left for cell, to_the_left in zip(cells, groups, strict=True)]
        name = _join_words(cells)
        if name and counts[name] > 1:
            name = _join_words([*groups[:-1], cells[-1]])
        names.append(name)

    for key in keys:
        spellings: dict[int, str] = {}
        for position, cells in enumerate(columns):
            for cell in cells:
                if name_key(cell) == key:
                    spellings.setdefault(position, cell)
        if len(spellings) == 1:
            position, name = spellings.popitem()
            names[position] = name
    return names


def _join_words(cells: Iterable[str]) -> str:
    return " ".join(filter(None, cells))


# The footer


def without_footer(source: Lines, lines: Iterable[Line], profile: Profile, is_transposed: bool) -> Iterator[Line]:
    """Yield the `lines` under a header up to any footnotes, and refuse a last record that looks like a total."""
    held_back: deque[Line] = deque()
    for line in lines:
        held_back.append(line)
        if len(held_back) > _MOST_FOOTER_LINES:
            yield held_back.popleft()
    tail = [trimmed(line) for line in held_back]
    end = _footer_start(tail, profile)
    if end < len(tail):
        source.note(f"from line {tail[end].number} on ({tail[end].excerpt}) was left out, as a footnote.")
    # In a transposed table the last line is a feature, which may well be called "Total".
    if end > 1 and not is_transposed:
        last = tail[end - 1]
        if _is_summary(last, profile):
            raise ValueError(
                f"{source.path}, line {last.number}: {last.first!r} looks like a summary. Remove or rename it."
            )
    yield from tail[:end]


def _footer_start(tail: Sequence[Line], profile: Profile) -> int:
    """Return the position in `tail` at which the footer starts, or its length if there is none.

    Remarks at the end are a footer from where a blank line sets them off, or a sentence stands alone.
    """
    if not profile.numeric_columns:
        return len(tail)
    first_remark = len(tail)
    while first_remark > 1 and _is_remark(tail[first_remark - 1], profile):
        first_remark -= 1
    # Some files have a blank line after every record.
    steps = [after.number - before.number for before, after in pairwise(tail[:first_remark])]
    usual_step = min(steps, default=1)
    for position in range(first_remark, len(tail)):
        line = tail[position]
        is_set_off = line.number - tail[position - 1].number > usual_step
        is_sentence = " " in line.first or line.first.startswith(("*", "#", "```")) or line.first.endswith(":")
        stands_alone = not profile.numbers_in(line) and line.filled < max(len(profile.used_columns), 2)
        if is_set_off or (is_sentence and stands_alone):
            return position
    return len(tail)


def _is_summary(line: Line, profile: Profile) -> bool:
    """Return whether the line starts with a word such as "Total" that no record has in that column."""
    return is_summary_word(line.first) and not profile.recurs(line, line.cells.index(line.first))


def _is_remark(line: Line, profile: Profile) -> bool:
    """Return whether the line is a summary, or is too short or has too few numbers to be a record."""
    if _is_summary(line, profile):
        return True
    is_like_a_record = (
        is_number(line.first) or profile.has_familiar_text(line) or all(map(profile.is_no_reading, line.cells))
    )
    if is_like_a_record:
        return False
    # A line without words may be a record with gaps, so it has to be much shorter.
    most_cells = profile.usual_cells - 1 if profile.words_in(line) else profile.usual_cells / 2
    is_short = line.filled <= max(most_cells, 1)
    return is_short or not profile.numbers_in(line)

"""One or more sheets, one above the other. Their columns are matched by name, and read as text, numbers or vectors."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...advice import setting
from ...notes import Note
from ...options import listing
from ..precision import FLOAT64, Precision, at_precision, common_precision, precision_note, to_digits
from .cells import MISSING_WORDS, excerpt
from .sheet import Sheet, is_numeric

# Numbers in brackets, with no letter but the e of an exponent.
_WRITTEN_VECTOR = r"^[\[({]\s*[-+.\d][^A-DF-Za-df-z]*[\])}]$"
# Whether a column holds vectors is judged from this many cells, since a table may have very many columns.
_SAMPLE_CELLS = 20


def locate(sizes: Sequence[int], row: int) -> tuple[int, int]:
    """Return which of some parts with these `sizes` holds a `row` of them all, and the row's position in that part."""
    part = int(np.searchsorted(np.cumsum(sizes), row, side="right"))
    return part, int(row - sum(sizes[:part]))


class Stack:
    """Sheets whose rows count through all of them. A column goes by its name in the first sheet that has it."""

    def __init__(self, sheets: Sequence[Sheet]) -> None:
        self.sheets = sheets
        self.first = sheets[0]
        self.sizes = [len(sheet.lines) for sheet in sheets]
        self.size = sum(self.sizes)
        self.is_frame = any(sheet.is_frame for sheet in sheets)
        # The columns read so far that had to be brought to one precision, or to one scale of percentages.
        self._rounded: dict[str, Precision] = {}
        self._rescaled: dict[str, None] = {}
        # For each column, its name in each sheet, or None where a sheet lacks it.
        self._spellings: dict[str, list[str | None]] = {}
        for position, sheet in enumerate(sheets):
            for spelling in sheet.names:
                # "B" is the first sheet's "b", unless this sheet has a "b" of its own.
                name = self.first.get(spelling)
                if name is None or name in sheet.columns:
                    name = spelling
                spellings = self._spellings.setdefault(name, [None] * len(sheets))
                spellings[position] = spelling

    @property
    def names(self) -> list[str]:
        return list(self._spellings)

    def files(self) -> list[tuple[str, int]]:
        """Return the name and the number of rows of each file or frame, in their order."""
        return [file for sheet in self.sheets for file in sheet.files()]

    def get(self, name: str) -> str | None:
        """Return the stack's own spelling of a column's name, or None if no sheet has such a column."""
        if name in self._spellings:
            return name
        for sheet in self.sheets:
            spelling = sheet.get(name)
            if spelling in self._spellings:
                return spelling
        return None

    def has(self, name: str) -> bool:
        """Return whether some sheet has the column."""
        return self.get(name) is not None

    def is_shared(self, name: str) -> bool:
        """Return whether every sheet has the column."""
        return None not in self._spellings[name]

    def find(self, name: str) -> str:
        """Return the stack's own spelling of a column's name, and refuse a name that some sheet lacks."""
        for sheet in self.sheets:
            sheet.find(name)
        return self.first.find(name)

    def parts(self, name: str) -> list[tuple[Sheet, str]]:
        """Return the sheets that have the column, each with its own name for it."""
        pairs = zip(self.sheets, self._spellings[name], strict=True)
        return [(sheet, spelling) for sheet, spelling in pairs if spelling is not None]

    def types(self, name: str) -> list[pa.DataType]:
        """Return the column's type in each sheet that has it."""
        return [sheet.columns[spelling].type for sheet, spelling in self.parts(name)]

    def where(self, row: int) -> str:
        """Return the place of a row for a message, such as "pool.csv, line 7"."""
        part, position = locate(self.sizes, row)
        sheet = self.sheets[part]
        return sheet.where(sheet.lines[position])

    def example(self, name: str, row: int) -> str:
        """Return a cell and its place for a message, such as "'high' at pool.csv, line 7"."""
        part, position = locate(self.sizes, row)
        sheet, spelling = self.parts(name)[part]
        cell = sheet.text(spelling).iloc[position]
        return f"{excerpt(cell)} at {self.where(row)}"

    def texts(self, name: str) -> list[str]:
        """Return the column as its owner wrote it. No word counts as missing, and no text as a number."""
        return [text for sheet, spelling in self.parts(name) for text in sheet.text(spelling).tolist()]

    def levels(self, name: str, missing: tuple[str, ...] = MISSING_WORDS) -> tuple[np.ndarray, list[str]]:
        """Return a code for each row, shape (rows,), and the distinct texts that the codes index.

        The `missing` words and the user's codes for a missing value all become the blank text.
        """
        code_of: dict[str, int] = {}
        parts = []
        for sheet, spelling in self.parts(name):
            own_codes, texts = sheet.levels(spelling)
            shared_codes = []
            for text in texts:
                level = "" if sheet.is_missing(text, missing) else text
                shared_codes.append(code_of.setdefault(level, len(code_of)))
            parts.append(np.array(shared_codes)[own_codes])
        return np.concatenate(parts), list(code_of)

    def values(self, name: str, *, bounds: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the column with NaN where it holds no number, shape (rows,), and the rows that hold a word.

        With `bounds`, "<0.5" has the value 0.5 and is no word.
        """
        values = []
        word_rows = []
        start = 0
        has_fractions = any(spelling in sheet.shown_as_percentages for sheet, spelling in self.parts(name))
        for sheet, spelling in self.parts(name):
            own_values, own_word_rows = sheet.values(spelling, bounds=bounds)
            if has_fractions and len(self.sheets) > 1 and sheet.is_written_as_percentages(spelling):
                # Without the rounding, 32.4 / 100 would not tie with 0.324.
                own_values = to_digits(own_values / 100, FLOAT64.digits)
                self._rescaled[name] = None
            values.append(own_values)
            word_rows.append(start + own_word_rows)
            start += len(own_values)
        return self.joined(name, values), np.concatenate(word_rows)

    def joined(self, name: str, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return a column's numbers from each sheet end to end, at the coarsest precision that any has stored."""
        if len(parts) == 1:
            return parts[0]
        values = np.concatenate(parts)
        precision = common_precision(map(_innermost, self.types(name)))
        if precision is None:
            return values
        rounded = at_precision(values, precision)
        if not np.array_equal(rounded, values, equal_nan=True):
            self._rounded[name] = precision
        return rounded

    def number_notes(self) -> list[Note]:
        """Return what was assumed in the numbers read so far."""
        amounts: dict[str, str] = {}
        negatives: dict[str, str] = {}
        for sheet in self.sheets:
            amounts |= sheet.with_currency
            negatives |= sheet.in_brackets
        notes = []
        for precision in sorted(set(self._rounded.values())):
            names = [name for name, own in self._rounded.items() if own == precision]
            notes.append(precision_note(listing(names), precision))
        if self._rescaled:
            notes.append(Note(f"In {listing(self._rescaled)}, 15% was read as 0.15, as the workbook stores it."))
        if amounts:
            example = next(iter(amounts.values()))
            remedy = f"{setting('exclude')} leaves a column out."
            notes.append(Note(f"In {listing(amounts)}, amounts such as {example} were read as numbers. {remedy}"))
        if negatives:
            example = next(iter(negatives.values()))
            notes.append(Note(f"In {listing(negatives)}, numbers in brackets, such as {example}, count as negative."))
        return notes


# Columns whose cells are whole vectors, such as embeddings


def holds_vectors(stack: Stack, name: str) -> bool:
    """Return whether the column holds vectors, as lists or as text such as "[0.1, 0.2]"."""
    sheet, spelling = stack.parts(name)[0]
    cells = sheet.columns[spelling]
    if cells.type != pa.string():
        return _is_list(cells.type)
    sample = [text for text in cells[:_SAMPLE_CELLS].to_pylist() if text]
    if not sample:
        return False
    # Bands such as "(20, 30]" are categories.
    brackets_match = all(text[0] + text[-1] in ("[]", "()", "{}") for text in sample)
    # In accounts, (0.25) is a negative number.
    has_several_values = "," in sample[0] or " " in sample[0]
    if not (brackets_match and has_several_values):
        return False
    return pc.all(pc.match_substring_regex(pa.array(sample), _WRITTEN_VECTOR)).as_py()


def vector_values(stack: Stack, name: str) -> np.ndarray | None:
    """Return a column of vectors as an array of shape (rows, length), with NaN for a missing vector.

    Return None unless all vectors hold numbers, and equally many.
    """
    matrices = []
    for sheet, spelling in stack.parts(name):
        matrix = _as_matrix(sheet.columns[spelling])
        if matrix is None:
            return None
        matrices.append(sheet.without_codes(matrix, _innermost(sheet.columns[spelling].type)))
    lengths = {matrix.shape[1] for matrix in matrices}
    if len(lengths) > 1:
        return None
    return stack.joined(name, matrices)


def _is_list(kind: pa.DataType) -> bool:
    return pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)


def _innermost(kind: pa.DataType) -> pa.DataType:
    """Return the type of the numbers in a column, which may hold lists of them."""
    while _is_list(kind):
        kind = kind.value_type
    return kind


def _as_matrix(cells: pa.ChunkedArray) -> np.ndarray | None:
    is_text = cells.type == pa.string()
    if is_text:
        cells = _split_written_vectors(cells)
    is_filled = cells.is_valid().to_numpy()
    flat = cells.drop_null()
    while _is_list(flat.type):
        lengths = pc.unique(pc.list_value_length(flat))
        if len(lengths) != 1:
            return None
        flat = pc.list_flatten(flat)
    may_hold_numbers = is_text or is_numeric(flat.type)
    if not len(flat) or not may_hold_numbers:
        return None
    try:
        values = flat.cast(pa.float64(), safe=False).to_numpy().reshape(is_filled.sum(), -1)
    except pa.ArrowInvalid:
        return None
    if is_filled.all():
        return values
    matrix = np.full((len(cells), values.shape[1]), np.nan)
    matrix[is_filled] = values
    return matrix


def _split_written_vectors(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return each text such as "[0.1, 0.2]" as a list of texts, and a blank one as a null."""
    spaced = pc.utf8_trim_whitespace(pc.replace_substring_regex(cells, r"[\[\](){},;]", " "))
    blanks_as_nulls = pc.if_else(pc.equal(spaced, ""), None, spaced)
    return pc.utf8_split_whitespace(blanks_as_nulls).cast(pa.list_(pa.string()))

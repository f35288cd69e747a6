"""The text that a table's features are an embedding of. A person can label the text, and not the numbers."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

import pyarrow as pa

from ..io.images.files import has_image_suffix
from ..io.tables.cells import is_date
from ..io.tables.stack import Stack, holds_vectors
from .column_names import is_id_name, is_notes_name

_NUMBERED = re.compile(r"(\D*)\d+")
_FEWEST_DIMENSIONS = 8
_SAMPLED_CELLS = 200
# Three words, or as much in a script that has no spaces.
_PHRASE = re.compile(r"\S+\s+\S+\s+\S|[\u0e00-\u0e7f\u3040-\u9fff]{4}")


def embedded_texts(stack: Stack, features: Sequence[str], hidden: Collection[str]) -> list[str]:
    """The columns of prose, if the `features` hold an embedding: a column of vectors, or many such as e0, e1, ..."""
    prose = [name for name in stack.names if name not in hidden and _is_prose(stack, name)]
    if not prose:
        return []
    stems = Counter(found[1] for found in map(_NUMBERED.fullmatch, features) if found)
    is_spread = max(stems.values(), default=0) >= _FEWEST_DIMENSIONS
    return prose if is_spread or any(holds_vectors(stack, name) for name in features) else []


def _is_prose(stack: Stack, name: str) -> bool:
    """Mostly distinct phrases. Notes about a row and the names of people are not what was embedded."""
    if not stack.is_shared(name) or stack.types(name)[0] != pa.string():
        return False
    sheet, own = stack.parts(name)[0]
    cells = sheet.columns[own][:_SAMPLED_CELLS].to_pylist()
    phrases = {
        cell for cell in cells if cell and _PHRASE.search(cell) and not (is_date(cell) or has_image_suffix(cell))
    }
    is_varied = 2 * len(phrases) > len(cells) or (bool(phrases) and name.lower() == "text")
    return is_varied and not (is_notes_name(name) or is_id_name(name) or holds_vectors(stack, name))

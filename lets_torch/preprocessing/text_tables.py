"""Tables whose features come from columns of texts. Their other columns are features only if they are named."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ..advice import setting
from ..io.images.manifests import as_table
from ..io.read_options import ReadOptions
from ..io.tables.cells import is_number
from ..io.tables.stack import Stack
from ..notes import Note
from ..options import listing
from .column_roles import is_phrase
from .features import Features
from .manifests import check_unused_columns
from .missing_values import Draft
from .table_features import Request, add_chosen_columns, read_row_columns

TextEncoder = Callable[[Sequence[list[str]]], Features]
"""It turns columns of texts into features, side by side, with a view for each if they are several."""

_DEFAULT_COLUMN = "text"
_SAMPLED_TEXTS = 200


def as_text_tables(sources: Sequence[Any], options: ReadOptions) -> tuple[Sequence[Any], ReadOptions]:
    """Return lists or series of texts as frames, with options that name their column. Other sources stay as is."""
    are_named = bool(options.text_column)
    if not all(_is_one_column(source) and (are_named or _holds_texts(source, options)) for source in sources):
        return sources, options
    own_name = getattr(sources[0], "name", None)
    name = next(iter(options.text_column), own_name if isinstance(own_name, str) and own_name else _DEFAULT_COLUMN)
    frames = [pd.DataFrame({name: pd.Series(list(source), dtype=object)}) for source in sources]
    return frames, replace(options, text_column=[name])


def _is_one_column(source: Any) -> bool:
    if isinstance(source, list | tuple):
        return not any(isinstance(cell, list | tuple | np.ndarray) for cell in source[:1])
    is_tensor = hasattr(source, "detach")
    return not is_tensor and len(getattr(source, "shape", ())) == 1


def _holds_texts(column: Any, options: ReadOptions) -> bool:
    """Return whether a column holds texts, and not numbers, categories or the paths of images."""
    cells = [cell for cell in islice(column, _SAMPLED_TEXTS) if isinstance(cell, str) and cell.strip()]
    if not cells or options.text != "error" or options.image_column or options.volumes:
        return False
    if hasattr(column, "to_frame"):
        # A series has always been read as a table's column, whose categories need a decision.
        is_category = str(column.dtype).lower().startswith(("categor", "enum"))
        return not is_category and 2 * sum(map(is_phrase, cells)) > len(cells)
    lists_images = as_table(column) is not None
    return not lists_images and 2 * sum(map(is_number, cells)) < len(cells)


def text_draft(stack: Stack, request: Request, encode: TextEncoder) -> Draft:
    """Return a draft with all but the texts' features. Its `finish` adds those, so every refusal comes before that."""
    draft, free, chosen = read_row_columns(stack, request)
    features = draft.features
    for name, texts in features.texts.items():
        if not any(texts):
            raise ValueError(f"Every text in column {name!r} is missing or empty.")
    origin = f"The features come from the texts in {listing(features.texts)}"
    if chosen:
        add_chosen_columns(draft, stack, request, chosen)
        origin += f", and from {listing(chosen, 20)}."
    else:
        features.values = np.empty((stack.size, 0))
        draft.is_finite = True
        origin += "."
    if free:
        origin += (
            f" Columns that are not features: {listing(free, 20)}. {setting('columns')} adds numbers or categories to "
            f"the features, and {setting('hint')} a score that you expect to matter."
        )
    features.notes.append(Note(origin))
    check_unused_columns(draft, stack, free, request)
    draft.finish = partial(_with_encoded_texts, encode)
    return draft


def _with_encoded_texts(encode: TextEncoder, rows: Features) -> Features:
    """Return the `rows` that were kept with the features of their texts, after any that they have already.

    All groups are encoded as one, so the features are blind to the group.
    """
    encoded = encode(list(rows.texts.values()))
    features = replace(
        rows,
        values=encoded.values,
        views=encoded.views,
        made_by=encoded.made_by,
        embeddings=encoded.embeddings,
        notes=[*rows.notes, *encoded.notes],
    )
    if not rows.width:
        return features
    widths = encoded.views or (encoded.width,)
    names = list(rows.names or [])
    origins = list(rows.origins or [])
    for title, width in zip(rows.texts, widths, strict=True):
        # These are named as a column of vectors is.
        names += [f"{title}[{position}]" for position in range(width)]
        origins += [title] * width
    values = np.column_stack([rows.values, encoded.values])
    return replace(features, values=values, names=names, origins=origins, views=(rows.width, *widths))

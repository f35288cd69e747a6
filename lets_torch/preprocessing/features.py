"""Features as they come from a user's files."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..notes import Note
from .alignment import SourceRows
from .metadata import RowMetadata


@dataclass
class Features:
    """Whatever the user had, as one value.

    `values` is an array or tensor with rows on its first axis. `groups` is the group of each row, where that is known.
    If rows were dropped, `kept` holds the positions in the source of those that remain. `notes` says what was assumed
    or changed in reading. `origins` names, for each feature, the table's column that it came from: the one-hot columns
    of a category share one. `views` counts the columns in each group of them, such as the colour or texture of images.
    `made_by` names the model that made the features from images, and `is_imputed` says that gaps were filled in.
    """

    values: Any
    ids: list[str] | None = None
    names: list[str] | None = None
    groups: np.ndarray | None = None
    thumbnails: np.ndarray | None = None
    # Columns of text for the lab's sheet, by which a person finds a row where the id alone would not do.
    identifiers: dict[str, np.ndarray] = field(default_factory=dict)
    source: SourceRows | None = None
    notes: list[Note] = field(default_factory=list)
    kept: np.ndarray | None = None
    metadata: RowMetadata = field(default_factory=RowMetadata)
    origins: list[str] | None = None
    views: tuple[int, ...] = ()
    made_by: str | None = None
    is_imputed: bool = False
    # Where the images are: an absolute folder and, unless the ids lead to the files, each row's path within it.
    folder: Path | None = None
    image_paths: list[str] | None = None
    # The columns of text that the features are an embedding of.
    texts: dict[str, list[str]] = field(default_factory=dict)
    # What stood for a gap in the source, and so may in the rows that a result's model is given.
    missing_code: tuple[str, ...] = ()

    def row_name(self, row: int) -> str:
        """For messages: a row as its owner would find it."""
        if self.ids is not None:
            return f"id {self.ids[row]!r}"
        return f"row {row if self.kept is None else self.kept[row]}"

"""DICOM headers as columns. Only those that the user names are read, so no other can reach a sheet or a report."""

import os
from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import pyarrow as pa

from ..io.images.decoding import quiet_decoders
from ..io.images.dicom import dicom_header, header_keywords, header_text
from ..io.images.files import content_of, image_files, may_be_dicom
from ..io.read_options import split_names
from ..io.tables.stack import Stack
from .metadata import given_columns
from .table_features import Request


class DicomColumns:
    """The headers of some `files`. Each is a path, a folder that holds a series, an Arrow scalar of bytes, or None."""

    def __init__(self, files: Sequence[Any]) -> None:
        self._files = files

    @cached_property
    def _keywords(self) -> dict[str, str]:
        """Return each header's name by its lower case, or nothing if no file is DICOM."""
        with quiet_decoders():
            has_dicom = any(_header_of(file) is not None for file in self._files)
        if not has_dicom:
            return {}
        return {keyword.lower(): keyword for keyword in header_keywords()}

    def has(self, name: str) -> bool:
        """Return whether `name` is that of a header, and some file is DICOM."""
        return name.lower() in self._keywords

    def named(self, request: Request, stack: Stack | None = None) -> list[str]:
        """Return the headers that the `request` names as columns, and that the table in `stack` lacks."""

        def is_in_table(name: str) -> bool:
            return stack is not None and stack.has(name)

        def is_known(name: str) -> bool:
            return is_in_table(name) or self.has(name)

        names = split_names(request.options.id_column, is_known)
        if request.group_column:
            names.append(request.group_column)
        for column in given_columns(request.given, len(self._files), is_known):
            if column.is_only_named:
                names.append(str(column.name))

        absent = [name for name in names if not is_in_table(name)]
        for name in absent:
            if stack is None and self._keywords and not self.has(name):
                raise ValueError(self._unknown(name))
        return list(dict.fromkeys(self._keywords[name.lower()] for name in absent if self.has(name)))

    def _unknown(self, name: str) -> str:
        problem = f"A folder of DICOM files has its headers as columns, and {name!r} is none of them."
        closest = get_close_matches(name.lower(), self._keywords, n=1)
        if not closest:
            return problem
        return f"{problem} Did you mean {self._keywords[closest[0]]!r}?"

    def added_to(self, stack: Stack, keywords: Sequence[str]) -> Stack:
        """Return the table, which has a row for each file, with a column for each of these headers."""
        if not keywords:
            return stack
        cells: dict[str, list[str]] = {keyword: [] for keyword in keywords}
        with quiet_decoders():
            for header in map(_header_of, self._files):
                for keyword in keywords:
                    cells[keyword].append(header_text(header, keyword))
        sheets = []
        start = 0
        for sheet, size in zip(stack.sheets, stack.sizes, strict=True):
            columns = {name: pa.chunked_array([texts[start : start + size]]) for name, texts in cells.items()}
            sheets.append(replace(sheet, columns=sheet.columns | columns))
            start += size
        return Stack(sheets)


def _header_of(file: Any) -> Any:
    """Return the header of a file, or of the first in a folder. Anything that is not DICOM gives None."""
    if file is None or not may_be_dicom(file):
        return None
    if isinstance(file, str) and os.path.isdir(file):
        paths, _ = image_files(file)
        return next(filter(None, map(dicom_header, paths.values())), None)
    return dicom_header(content_of(file))

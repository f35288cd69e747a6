"""The objects in a file of JSON: a list of them, or one to a line."""

import json
import re
from typing import Any

from ...notes import Note
from .contents import Content, decode

_VALUE_START = re.compile(r"\S")


def json_records(content: Content, encoding: str | None, notes: list[Note]) -> list[dict[str, Any]]:
    """Return the file's objects in their order."""
    text = decode(content.read(), content.path, encoding, notes)
    decoder = json.JSONDecoder()
    records = []
    end = 0
    while start := _VALUE_START.search(text, end):
        try:
            value, end = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            raise ValueError(f"{content.path}, line {error.lineno} is not valid JSON: {error.msg}.") from error
        records += value if isinstance(value, list) else [value]
    for number, record in enumerate(records, 1):
        if not isinstance(record, dict):
            raise ValueError(f'{content.path}, row {number} is not an object such as {{"id": 1}}.')
    return records

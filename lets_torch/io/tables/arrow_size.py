"""The size of a compressed Arrow file once unpacked, which pyarrow tells only by unpacking it.

The file's footer lists its batches, each batch lists its buffers, and a compressed buffer starts with its true length.
Footer and batches are FlatBuffers, whose fields go by their order in Arrow's File.fbs and Message.fbs.
"""

import struct
from dataclasses import dataclass
from typing import Any

# The footer's length and the word ARROW1.
_TRAILER_BYTES = 10
_CONTINUATION = -1
_FOOTER_DICTIONARIES = 2
_FOOTER_BATCHES = 3
_MESSAGE_HEADER = 2
_DICTIONARY_DATA = 1
_BATCH_BUFFERS = 2
_BATCH_COMPRESSION = 3
# A block's offset, the length of its metadata and that of its body; a buffer's offset and length.
_BLOCK = struct.Struct("<qi4xq")
_BUFFER = struct.Struct("<qq")


@dataclass(frozen=True)
class _Table:
    """A FlatBuffer's table, which starts at `position` in `data`."""

    data: memoryview
    position: int

    def field(self, number: int) -> int:
        """Return where a field is stored, or 0 if it is absent."""
        index = self.position - _read(self.data, "i", self.position)
        entry = 4 + 2 * number
        offset = _read(self.data, "H", index + entry) if entry < _read(self.data, "H", index) else 0
        return self.position + offset if offset else 0

    def child(self, number: int) -> "_Table":
        return _Table(self.data, _follow(self.data, self.field(number)))

    def structs(self, number: int, layout: struct.Struct) -> list[tuple[Any, ...]]:
        if not self.field(number):
            return []
        vector = _follow(self.data, self.field(number))
        size = layout.size * _read(self.data, "I", vector)
        return list(layout.iter_unpack(self.data[vector + 4 : vector + 4 + size]))


def _read(data: memoryview, code: str, position: int) -> int:
    return struct.unpack_from(f"<{code}", data, position)[0]


def _follow(data: memoryview, position: int) -> int:
    return position + _read(data, "I", position)


def unpacked_size(data: memoryview) -> int:
    """Return the bytes that the buffers of the Arrow file `data` take once unpacked."""
    footer_end = len(data) - _TRAILER_BYTES
    footer = _Table(data, _follow(data, footer_end - _read(data, "i", footer_end)))
    size = 0
    for kind in (_FOOTER_DICTIONARIES, _FOOTER_BATCHES):
        for offset, metadata_length, body_length in footer.structs(kind, _BLOCK):
            prefix = 8 if _read(data, "i", offset) == _CONTINUATION else 4
            batch = _Table(data, _follow(data, offset + prefix)).child(_MESSAGE_HEADER)
            if kind == _FOOTER_DICTIONARIES:
                batch = batch.child(_DICTIONARY_DATA)
            if not batch.field(_BATCH_COMPRESSION):
                size += body_length
                continue
            for start, length in batch.structs(_BATCH_BUFFERS, _BUFFER):
                if length:
                    # A buffer that was left as it is declares -1.
                    size += max(length, _read(data, "q", offset + metadata_length + start))
    return size

"""The content of a file: its bytes, unpacked if need be, its format, and its text."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path, PurePosixPath
from typing import IO, Any

from ...advice import Decision, refusal, setting
from ...notes import Note
from ...options import listing
from ..size_limits import check_unpacked

BLOCK_BYTES = 2**22
_ZIP_SIGNATURE = b"PK\x03\x04"
_TAR_SIGNATURE = b"ustar"
_TAR_SIGNATURE_AT = 257
_SIGNATURES = {
    b"PAR1": "parquet",
    b"ARROW1": "arrow",
    b"<stata_dta>": "stata",
    b"$FL2": "spss",
    b"$FL3": "spss",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas",
    b"\xd0\xcf\x11\xe0": "workbook",
    _ZIP_SIGNATURE: "workbook",
}
# These may start with anything, or are better reported as damaged than read as text.
_SUFFIXES = {".dta": "stata", ".por": "spss", ".sav": "spss", ".parquet": "parquet", ".pq": "parquet"}
# An object, or a list of objects, perhaps after a byte order mark.
_JSON_START = re.compile(rb'[\xef\xbb\xbf\xfe\xff]*\s*(\[\s*)?\{\s*"')
_HEAD_BYTES = 400
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}

_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# What Windows saves in. A table has too few words to tell these from the detector's many rarer encodings.
_CODE_PAGES = ("cp1250", "cp1251", "cp1252", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gbk", "cp949", "big5")
# The second byte of an East Asian character may be any from "@" on.
_NON_ASCII_WORD = re.compile(rb"[A-Za-z]*[\x80-\xff][@-\xff]*")
_SAMPLE_WORDS = 2000


@dataclass
class Content:
    """What a file holds. `data` is None while the file at `path` is the content itself.

    `suffix` is that of the content, such as ".csv" for table.csv.gz.
    """

    path: Path
    suffix: str
    data: bytes | None = None

    def open(self) -> IO[bytes]:
        if self.data is None:
            return self.path.open("rb")
        return io.BytesIO(self.data)

    def read(self, size: int = -1) -> bytes:
        with self.open() as file:
            return file.read(size)

    @property
    def kind(self) -> str:
        """Return the name of the format. The first bytes decide where they can, since suffixes are often wrong."""
        head = self.read(_HEAD_BYTES)
        for signature, kind in _SIGNATURES.items():
            if head.startswith(signature):
                return kind
        # Without its zeros, UTF-16 shows the same start.
        starts_as_json = _JSON_START.match(head.replace(b"\0", b""))
        is_declared_json = self.suffix in (".json", ".jsonl", ".ndjson") and b"{" in head
        if starts_as_json or is_declared_json:
            return "json"
        return _SUFFIXES.get(self.suffix, "text")

    @property
    def is_grid(self) -> bool:
        """Return whether it holds cells among which the table has to be found, and not named and typed columns."""
        return self.kind in ("text", "workbook")


# Unpacking


def _open_zstandard(file: IO[bytes]) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(file, "zstd")


_DECOMPRESSORS: dict[bytes | tuple[bytes, ...], Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    tuple(b"BZh%d1AY" % level for level in range(1, 10)): bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": _open_zstandard,
}


def unpacked(path: Path, member: str | None) -> Content:
    """Return the content of a plain, compressed or archived file. `member` picks among the files of an archive."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a table's file.")
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}.")
    check_unpacked(path, path.stat().st_size)
    content = Content(path, path.suffix.lower())
    if not path.is_file():
        # A pipe can be read only once.
        content.data = path.read_bytes()
    try:
        content = _decompressed(content)
        head = content.read(_TAR_SIGNATURE_AT + len(_TAR_SIGNATURE))
        if head[_TAR_SIGNATURE_AT:] == _TAR_SIGNATURE:
            return _from_tar(content, member)
        if head.startswith(_ZIP_SIGNATURE):
            return _from_zip(content, member)
    except PermissionError:
        raise
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError) as error:
        raise ValueError(f"{path} is not a text table, and cannot be unpacked: {error}") from error
    return content


def _decompressed(content: Content) -> Content:
    head = content.read(8)
    for signature, decompress in _DECOMPRESSORS.items():
        if head.startswith(signature):
            with content.open() as file:
                data = _read_within_limits(decompress(file), content.path, file.tell)
            inner_suffix = Path(content.path.stem).suffix.lower()
            return Content(content.path, inner_suffix, data)
    return content


def _read_within_limits(stream: IO[bytes], path: Path, packed_so_far: Callable[[], int]) -> bytes:
    data = io.BytesIO()
    for block in iter(lambda: stream.read(BLOCK_BYTES), b""):
        data.write(block)
        check_unpacked(path, data.tell(), packed_so_far())
    return data.getvalue()


def checked_zip_size(archive: zipfile.ZipFile, path: Path) -> int:
    """Return the unpacked size that an archive declares, and refuse one that passes the limits."""
    entries = archive.infolist()
    size = sum(entry.file_size for entry in entries)
    packed_size = sum(entry.compress_size for entry in entries)
    check_unpacked(path, size, packed_size)
    return size


def _from_zip(content: Content, member: str | None) -> Content:
    with content.open() as file, zipfile.ZipFile(file) as archive:
        size = checked_zip_size(archive, content.path)
        is_workbook = any(name.lower().replace("\\", "/") in _WORKBOOK_PARTS for name in archive.namelist())
        if is_workbook:
            return content
        sizes = {entry.filename: entry.file_size for entry in archive.infolist()}
        name = _choose_member(sizes, member, content.path)
        with archive.open(name) as stream:
            data = _read_within_limits(stream, content.path, lambda: size)
    return Content(content.path, Path(name).suffix.lower(), data)


def _from_tar(content: Content, member: str | None) -> Content:
    with content.open() as file, tarfile.open(fileobj=file) as archive:
        sizes = {entry.name: entry.size for entry in archive if entry.isfile()}
        name = _choose_member(sizes, member, content.path)
        check_unpacked(content.path, sizes[name])
        stream = archive.extractfile(name)
        data = stream.read() if stream else b""
    return Content(content.path, Path(name).suffix.lower(), data)


def _choose_member(sizes: dict[str, int], member: str | None, path: Path) -> str:
    """Return the name of the archive's only file, or else of `member`. Empty and hidden files do not count."""
    names = [name for name, size in sizes.items() if size and not PurePosixPath(name).name.startswith(".")]
    if not names:
        raise ValueError(f"{path} is empty.")
    if len(names) == 1:
        return names[0]
    for name in names:
        if member in (name, PurePosixPath(name).name):
            return name
    largest = max(names, key=lambda name: sizes[name])
    problem = f"{path} holds several files: {listing(names)}. Pick one with {setting('sheet')}."
    raise refusal([Decision(problem, {"sheet": largest})])


# Text


def decode(raw: bytes, path: Path, encoding: str | None, notes: list[Note]) -> str:
    """Return the text of `raw`, in the `encoding` that is named or else detected. A detected code page adds a note."""
    codec = encoding
    if not codec:
        # Work on arrays alone, as in the report on a GPU, must run where no reader is installed.
        import chardet

        detected = chardet.detect(_sample_of(raw), include_encodings=_UNICODE + _CODE_PAGES, compat_names=False)
        codec = detected["encoding"] or "utf-8"
        _check_undamaged(raw, path, codec)
    is_guessed_code_page = not encoding and codec not in _UNICODE
    try:
        text = raw.decode(codec, errors="replace" if is_guessed_code_page else "strict")
    except LookupError as error:
        raise ValueError(f"There is no encoding called {encoding!r}.") from error
    except UnicodeDecodeError as error:
        raise _undecodable(path, raw, error, encoding or codec.upper()) from error
    if "\0" in text.rstrip("\0"):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{path}, line {line} holds a NUL character, so it is damaged or not a text table.")
    example = re.search(r"\w*[^\x00-\x7f]+\w*", text) if is_guessed_code_page else None
    if example:
        advice = f"If {example[0]!r} looks wrong, name its {setting('encoding')}."
        notes.append(Note(f"{path} is not UTF-8 and was read as {codec}. {advice}"))
    # DOS ended a file with Ctrl-Z, and some programs pad one with zeros.
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def _sample_of(raw: bytes) -> bytes:
    """Return the bytes that show the encoding. A table's digits and delimiters would drown out its few words."""
    # UTF-16 and UTF-32 are told by their zeros, and cannot be cut into words.
    if _count_zeros(raw):
        return raw
    lines = (line for line in io.BytesIO(raw) if not line.isascii())
    words = chain.from_iterable(map(_NON_ASCII_WORD.findall, lines))
    return b" ".join(islice(words, _SAMPLE_WORDS))


def _count_zeros(raw: bytes) -> int:
    """Return the number of zero bytes near the start, not counting any that pad the end."""
    return raw[:2000].rstrip(b"\0").count(0)


def _check_undamaged(raw: bytes, path: Path, codec: str) -> None:
    """Refuse a binary file, and UTF-8 with a stray byte, whose other letters a code page would garble."""
    if codec.startswith(("utf-16", "utf-32")):
        return
    # A few zeros are damage, which is reported with its line.
    is_binary = _count_zeros(raw) > 3
    if is_binary:
        raise ValueError(f"{path} is not a text table, nor in another known format. Save it as CSV, Excel or Parquet.")
    if codec in _UNICODE:
        return
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError as error:
        as_utf8 = raw[:BLOCK_BYTES].decode("utf-8", errors="replace")
        faults = as_utf8.count("\ufffd")
        letters = len(re.findall(r"[^\x00-\x7f\ufffd]", as_utf8))
        # Text in a code page holds some valid UTF-8 by chance, so the letters must far outnumber the faults.
        is_mostly_utf8 = as_utf8.startswith("\ufeff") or letters >= 3 * faults > 0
        if is_mostly_utf8:
            raise _undecodable(path, raw, error, "UTF-8") from error


def _undecodable(path: Path, raw: bytes, error: UnicodeDecodeError, encoding: str) -> ValueError:
    line = raw.count(b"\n", 0, error.start) + 1
    return ValueError(f"{path}, line {line}: not {encoding} text. Name its {setting('encoding')}.")

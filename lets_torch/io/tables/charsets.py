"""Bytes as text, in whatever encoding they were saved."""

import codecs
import re
from itertools import islice
from pathlib import Path

from ...advice import setting
from ...notes import Note

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]


def decode(raw: bytes, path: Path, encoding: str | None, notes: list[Note]) -> str:
    encoding, option = encoding or _marked_encoding(raw), setting("encoding")
    if not encoding and raw[:2000].rstrip(b"\0").count(0) > 3:
        raise ValueError(f"{path} is not a text table, nor in another known format. Save it as CSV, Excel or Parquet.")
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError as error:
        raise ValueError(f"There is no encoding called {encoding!r}.") from error
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        guess = None if encoding or _is_mostly_utf8(raw) else _code_page(raw)
        if guess is None:
            raise ValueError(f"{path}, line {line}: not {encoding or 'UTF-8'} text. Name its {option}.") from error
        text = raw.decode(guess, errors="replace")
        word = next(re.finditer(r"\w*[^\x00-\x7f]+\w*", text)).group()
        notes.append(Note(f"{path} is not UTF-8 and was read as {guess}. If {word!r} looks wrong, name its {option}."))
    if "\0" in text.rstrip("\0"):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{path}, line {line} holds a NUL character, so it is damaged or not a text table.")
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def _is_mostly_utf8(raw: bytes) -> bool:
    """Then a stray byte is damage, and a code page would garble all the rest."""
    text = raw[: 2**22].decode(errors="replace")
    faults = text.count("\ufffd")
    return raw.startswith(codecs.BOM_UTF8) or len(re.findall(r"[^\x00-\x7f]", text)) >= 4 * faults > 0


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    head = raw[:2000]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset::2].count(0) > len(head) // 4 > head[1 - offset :: 2].count(0):
            return encoding
    return None


def _code_page(raw: bytes) -> str | None:
    """Digits say nothing of the language, so the detector is shown only the words with other bytes in them."""
    import charset_normalizer

    words = b" ".join(word.group() for word in islice(re.finditer(rb"[A-Za-z@-~]*[\x80-\xff][@-\xff]*", raw), 2000))
    matches = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES, threshold=1.0)
    mostly_latin = not re.search(rb"[\x80-\xff]{3}", words)
    if mostly_latin and any("cp1252" in match.could_be_from_charset for match in matches):
        return "cp1252"
    best = matches.best()
    return best.encoding if best else None

"""Which files of a folder are the parts of one table, as Spark, Dask, Arrow and Hive write it."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import unquote

from ...notes import Note
from ...options import listing

_PART = re.compile(
    r"(?!readme).*\.(?P<format>parquet|parq|pq|csv|tsv|txt|arrow|feather|ipc|xlsx?|ods)(\.(gz|bz2|xz|zst))?"
    r"|part-[\w-]+(\.(gz|bz2))?|\d{6}_\d+",
    re.I,
)
_BLANK_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_UNSAFE_FOLDERS = {
    "_temporary": "is still being written, or its job failed",
    "_delta_log": "is a Delta table, whose folder keeps deleted rows too",
    ".hoodie": "is a Hudi table, whose folder keeps deleted rows too",
}


def visible_files(folder: Path) -> Iterator[Path]:
    """Without marks such as _SUCCESS, checksums and the lock files of open workbooks."""
    seen = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in seen:
            folders.clear()
            continue
        seen.add(real)
        folders[:] = [name for name in folders if "=" in name or not name.startswith(("_", "."))]
        yield from (Path(parent, name) for name in names if not name.startswith(("_", ".", "~$")))


def is_part(path: Path) -> bool:
    return bool(_PART.fullmatch(path.name))


def part_files(folder: Path) -> tuple[list[Path], list[Note]]:
    """In the order of their names, with part 2 before part 10; and notes on what was left out."""
    for name, fault in _UNSAFE_FOLDERS.items():
        if (folder / name).is_dir() and any((folder / name).iterdir()):
            raise ValueError(f"{folder} {fault}: it holds {name}. Export the table to a new folder.")
    files = sorted(visible_files(folder), key=lambda path: re.sub(r"\d+", lambda run: run[0].zfill(20), str(path)))
    if any(path.name.endswith(".metadata.json") for path in files):
        raise ValueError(f"{folder} is an Iceberg table, whose folder keeps deleted rows too. Export the table.")
    parts = [path for path in files if is_part(path) and path.stat().st_size]
    others = [str(path.relative_to(folder)) for path in files if not is_part(path)]
    if not parts:
        raise IsADirectoryError(f"{folder} holds no table's files. 'lets-torch embed' turns images into features.")
    formats = {(found["format"] or "").lower(): path.name for path in parts if (found := _PART.fullmatch(path.name))}
    if len(formats) > 1:
        raise ValueError(
            f"{folder} holds tables in several formats, such as {listing(formats.values())}, so they are hardly the "
            "parts of one. Name one file, or give the parts a folder of their own."
        )
    if not others:
        return parts, []
    return parts, [Note(f"In {folder}, files that are no tables were left out: {listing(others)}.")]


def partitions(folder: Path, part: Path) -> dict[str, str]:
    """The columns that folders such as site=North stand for."""
    pairs = (name.split("=", 1) for name in part.relative_to(folder).parts[:-1] if "=" in name[1:])
    return {unquote(name): "" if value == _BLANK_PARTITION else unquote(value) for name, value in pairs}

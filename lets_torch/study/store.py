"""A study's folder: the SQLite database, and the arrays beside it."""

import hashlib
import json
import os
import secrets
import shutil
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import astuple
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from .ledger import Query

FORMAT_VERSION = 1
DATABASE = "study.sqlite"
_PATIENCE_SECONDS = 600
_SCHEMA = f"""
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE ids (row INTEGER PRIMARY KEY, id NOT NULL, spelling TEXT NOT NULL UNIQUE);
CREATE TABLE queries (
    number INTEGER PRIMARY KEY, batch INTEGER NOT NULL, slot INTEGER NOT NULL, weight REAL NOT NULL,
    row INTEGER NOT NULL UNIQUE, label TEXT NOT NULL, skipped INTEGER NOT NULL
);
CREATE TABLE log (time TEXT NOT NULL, event TEXT NOT NULL, row INTEGER NOT NULL, old TEXT NOT NULL, new TEXT NOT NULL);
"""


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def check_vacant(folder: Path) -> None:
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise FileExistsError(f"{folder} exists already. A study is never overwritten; choose another name.")


def create_folder(folder: Path, settings: dict[str, Any], ids: Sequence[Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Built under another name and then renamed, so that the study is whole or absent."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    draft = folder.parent / f".{folder.name}.{secrets.token_hex(4)}.partial"
    draft.mkdir()
    try:
        for name, array in arrays.items():
            with (draft / f"{name}.npy").open("wb") as file:
                np.save(file, array, allow_pickle=False)
                file.flush()
                os.fsync(file.fileno())
        with _explained(folder), closing(sqlite3.connect(draft / DATABASE)) as connection, connection:
            connection.executescript(_SCHEMA)
            for name, value in (settings | {"sha256": {name: _digest(draft, name) for name in arrays}}).items():
                Records(connection).set(name, value)
            connection.executemany("INSERT INTO ids VALUES (?, ?, ?)", ((r, i, str(i)) for r, i in enumerate(ids)))
        _sync(draft)
        check_vacant(folder)
        if folder.exists():
            folder.rmdir()
        draft.rename(folder)
        _sync(folder.parent)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _sync(folder: Path) -> None:
    if os.name == "posix":
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)


def _digest(folder: Path, name: str) -> str:
    with (folder / f"{name}.npy").open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def load_array(folder: Path, name: str, digest: str) -> np.ndarray:
    if not (folder / f"{name}.npy").is_file() or _digest(folder, name) != digest:
        raise ValueError(f"{folder / name}.npy is missing or has changed since the study began. Restore it.")
    return np.load(folder / f"{name}.npy", mmap_mode="r", allow_pickle=False)


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        kind = PermissionError if error.sqlite_errorname.startswith("SQLITE_READONLY") else OSError
        raise kind(f"Cannot use the study {folder}: {error}. This step changed nothing.") from error
    except sqlite3.DatabaseError as error:
        raise ValueError(f"{folder / DATABASE} is damaged: {error}. Restore it from a copy.") from error


@contextmanager
def transaction(folder: Path, *, write: bool = False) -> Iterator["Records"]:
    """All or nothing, and on the disk before it returns. A writer waits for any other to finish."""
    if not (folder / DATABASE).is_file():
        raise FileNotFoundError(f"There is no study at {folder}.")
    with _explained(folder), closing(sqlite3.connect(folder / DATABASE, _PATIENCE_SECONDS)) as connection, connection:
        connection.executescript("PRAGMA synchronous = EXTRA; PRAGMA fullfsync = ON;")
        connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise ValueError(f"{folder} has format version {version}, from a newer lets_torch; upgrade to open it.")
        yield Records(connection)


class Records:
    """Values and labels are JSON, so that 1, "1" and true stay apart."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._run = connection.execute

    def settings(self) -> dict[str, Any]:
        return {name: json.loads(value) for name, value in self._run("SELECT name, value FROM settings")}

    def get(self, name: str) -> Any:
        found = self._run("SELECT value FROM settings WHERE name = ?", (name,)).fetchone()
        return found and json.loads(found[0])

    def set(self, name: str, value: Any) -> None:
        """A setting is written once and never replaced."""
        self._run("INSERT INTO settings VALUES (?, ?)", (name, json.dumps(value)))

    def id_of(self, row: int) -> int | str:
        return self._run("SELECT id FROM ids WHERE row = ?", (row,)).fetchone()[0]

    def row_of(self, spelling: str) -> int | None:
        found = self._run("SELECT row FROM ids WHERE spelling = ?", (spelling,)).fetchone()
        return found and found[0]

    def queries(self) -> list[Query]:
        stored = self._run("SELECT batch, slot, weight, row, label, skipped FROM queries ORDER BY number")
        return [Query(*place, json.loads(label), bool(skipped)) for *place, label, skipped in stored]  # type: ignore[call-arg]

    def save(self, queries: list[Query]) -> None:
        """Write what has changed, and log it."""
        before = self.queries()
        for number, query in enumerate(queries):
            old = before[number] if number < len(before) else None
            if query == old:
                continue
            *place, label, skipped = astuple(query)
            self._run("REPLACE INTO queries VALUES (?, ?, ?, ?, ?, ?, ?)", (number, *place, json.dumps(label), skipped))
            event = (
                "ask" if old is None else "correct" if old.label is not None else "skip" if label is None else "tell"
            )
            labels = json.dumps(old and old.label), json.dumps(label)
            self._run("INSERT INTO log VALUES (?, ?, ?, ?, ?)", (now(), event, query.row, *labels))

    def corrections(self) -> list[dict[str, Any]]:
        stored = self._run("SELECT time, row, old, new FROM log WHERE event = 'correct' ORDER BY rowid").fetchall()
        return [
            {"time": time, "id": self.id_of(row), "old": json.loads(old), "new": json.loads(new)}
            for time, row, old, new in stored
        ]

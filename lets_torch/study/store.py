"""A study's folder: the SQLite database, and the arrays beside it."""

import hashlib
import json
import shutil
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from ..io.output import draft_beside, sync_folder, whole_file
from ..notes import warn
from .queries import Query

FORMAT_VERSION = 3
DATABASE = "study.sqlite"
_PATIENCE_SECONDS, _QUIET_SECONDS, _RETRY_SECONDS = 600, 2, 0.2
_FORMAT_1 = """
CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE ids (row INTEGER PRIMARY KEY, id NOT NULL, spelling TEXT NOT NULL UNIQUE);
CREATE TABLE queries (
    number INTEGER PRIMARY KEY, batch INTEGER NOT NULL, slot INTEGER NOT NULL, weight REAL NOT NULL,
    row INTEGER NOT NULL UNIQUE, label TEXT NOT NULL, skipped INTEGER NOT NULL
);
CREATE TABLE log (time TEXT NOT NULL, event TEXT NOT NULL, row INTEGER NOT NULL, old TEXT NOT NULL, new TEXT NOT NULL);
"""
_TO_FORMAT_2 = (
    "ALTER TABLE queries ADD COLUMN stratum INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE queries ADD COLUMN target INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE queries ADD COLUMN feature INTEGER NOT NULL DEFAULT 0",
    "CREATE TABLE extensions (time TEXT NOT NULL, budget INTEGER NOT NULL, verdict TEXT NOT NULL)",
    "PRAGMA user_version = 2",
)


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def check_vacant(folder: Path) -> None:
    # The new folder takes the place of an empty one, which would leave the shell in a folder that is gone.
    if folder.exists() and folder.samefile("."):
        raise FileExistsError(f"{folder} is the working folder. Name a new folder for the study, such as 'my-study'.")
    if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
        raise FileExistsError(f"{folder} exists already. A study is never overwritten; choose another name.")


def create_folder(folder: Path, settings: dict[str, Any], ids: Sequence[Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Built under another name and then renamed, so that the study is whole or absent."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    draft = draft_beside(folder)
    draft.mkdir()
    try:
        for name, array in arrays.items():
            with whole_file(draft / f"{name}.npy") as file:
                np.save(file, array, allow_pickle=False)
        with _explained(folder), closing(sqlite3.connect(draft / DATABASE)) as connection, connection:
            connection.executescript(_FORMAT_1)
            connection.execute("BEGIN")
            _migrate(connection)
            # Format 3 has the same tables. Its number keeps out the releases that would ignore its schedule.
            connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            for name, value in (settings | {"sha256": {name: _digest(draft, name) for name in arrays}}).items():
                Records(connection, FORMAT_VERSION).set(name, value)
            connection.executemany("INSERT INTO ids VALUES (?, ?, ?)", ((r, i, str(i)) for r, i in enumerate(ids)))
        sync_folder(draft)
        check_vacant(folder)
        if folder.exists():
            folder.rmdir()
        draft.rename(folder)
        sync_folder(folder.parent)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _digest(folder: Path, name: str) -> str:
    with (folder / f"{name}.npy").open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def load_array(folder: Path, name: str, settings: dict[str, Any]) -> Any:
    """None if the study has no such array."""
    digest = settings["sha256"].get(name)
    if digest is None:
        return None
    if not (folder / f"{name}.npy").is_file() or _digest(folder, name) != digest:
        raise ValueError(f"{folder / name}.npy is missing or has changed since the study began. Restore it.")
    return np.load(folder / f"{name}.npy", mmap_mode="r", allow_pickle=False)


def packed(value: Any) -> np.ndarray:
    """Texts as the bytes of their JSON. In an array of strings, each would take the room of the longest."""
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


def load_packed(folder: Path, name: str, settings: dict[str, Any]) -> Any:
    array = load_array(folder, name, settings)
    return None if array is None else json.loads(array.tobytes())


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        kind = PermissionError if error.sqlite_errorname.startswith("SQLITE_READONLY") else OSError
        raise kind(f"Cannot use the study {folder}: {error}. This step changed nothing.") from error
    except sqlite3.DatabaseError as error:
        raise ValueError(f"{folder / DATABASE} is damaged: {error}. Restore it from a copy.") from error


def _migrate(connection: sqlite3.Connection) -> None:
    for statement in _TO_FORMAT_2:
        connection.execute(statement)


def _patiently(step: Callable[[], Any], folder: Path) -> Any:
    """Wait for another process's lock. SQLite's own long wait would be silent, and deaf to Ctrl-C."""
    start, has_warned = time.monotonic(), False
    while True:
        try:
            return step()
        except sqlite3.OperationalError as error:
            waited = time.monotonic() - start
            if not error.sqlite_errorname.startswith("SQLITE_BUSY") or waited > _PATIENCE_SECONDS:
                raise
        if waited > _QUIET_SECONDS and not has_warned:
            warn(f"Waiting for another process that has locked {folder}. Ctrl-C is safe.")
            has_warned = True
        time.sleep(0.01)


def _begin(connection: sqlite3.Connection, write: bool) -> int:
    """Take the lock, and return the format's version."""
    connection.rollback()
    connection.executescript("PRAGMA synchronous = EXTRA; PRAGMA fullfsync = ON;")
    connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
    return connection.execute("PRAGMA user_version").fetchone()[0]


@contextmanager
def transaction(folder: Path, *, write: bool = False) -> Iterator["Records"]:
    """All or nothing, and on the disk before it returns. The first write to format 1 adds the later tables too."""
    if not (folder / DATABASE).is_file():
        raise FileNotFoundError(f"There is no study at {folder}.")
    with _explained(folder), closing(sqlite3.connect(folder / DATABASE, timeout=_RETRY_SECONDS)) as connection:
        version = _patiently(lambda: _begin(connection, write), folder)
        if version > FORMAT_VERSION:
            raise ValueError(f"{folder} has format version {version}, from a newer lets_torch; upgrade to open it.")
        if write and version == 1:
            _migrate(connection)
            version = 2
        yield Records(connection, version)
        _patiently(connection.commit, folder)


class Records:
    """Values and labels are JSON, so that 1, "1" and true stay apart."""

    def __init__(self, connection: sqlite3.Connection, version: int) -> None:
        self._run, self._version = connection.execute, version

    def settings(self) -> dict[str, Any]:
        return {name: json.loads(value) for name, value in self._run("SELECT name, value FROM settings")}

    def get(self, name: str) -> Any:
        found = self._run("SELECT value FROM settings WHERE name = ?", (name,)).fetchone()
        return found and json.loads(found[0])

    def set(self, name: str, value: Any) -> None:
        """A setting is written once and never replaced."""
        self._run("INSERT INTO settings VALUES (?, ?)", (name, json.dumps(value)))

    def has_verdict(self) -> bool:
        return self._run("SELECT 1 FROM settings WHERE name = 'verdict'").fetchone() is not None

    def id_of(self, row: int) -> int | str:
        return self._run("SELECT id FROM ids WHERE row = ?", (row,)).fetchone()[0]

    def row_of(self, spelling: str) -> int | None:
        found = self._run("SELECT row FROM ids WHERE spelling = ?", (spelling,)).fetchone()
        return found and found[0]

    def ids(self) -> list[int | str]:
        return [name for (name,) in self._run("SELECT id FROM ids ORDER BY row")]

    def queries(self) -> list[Query]:
        aims = "stratum, target, feature" if self._version > 1 else "0, 0, 0"
        stored = self._run(f"SELECT batch, slot, weight, {aims}, row, label, skipped FROM queries ORDER BY number")
        return [Query(*place, json.loads(label), bool(skipped)) for *place, label, skipped in stored]  # type: ignore[call-arg]

    def save(self, queries: list[Query]) -> None:
        """Write what has changed, and log it."""
        before = self.queries()
        for number, query in enumerate(queries):
            old = before[number] if number < len(before) else None
            if query == old:
                continue
            label = json.dumps(query.label)
            place, aims = (query.batch, query.slot, query.weight), (query.stratum, query.target, query.column)
            self._run(
                "REPLACE INTO queries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                (number, *place, query.row, label, query.skipped, *aims),
            )
            entry = now(), _event(old, query), query.row, json.dumps(old and old.label), label
            self._run("INSERT INTO log VALUES (?, ?, ?, ?, ?)", entry)

    def extensions(self) -> list[dict[str, Any]]:
        """Each rise of the budget, with the verdict that stood at the time, if one had been drawn."""
        stored = self._run("SELECT time, budget, verdict FROM extensions ORDER BY rowid") if self._version > 1 else []
        return [{"time": time, "budget": budget, "verdict": json.loads(verdict)} for time, budget, verdict in stored]

    def extend(self, budget: int) -> None:
        self._run("INSERT INTO extensions VALUES (?, ?, ?)", (now(), budget, json.dumps(self.get("verdict"))))
        self._run("DELETE FROM settings WHERE name IN ('verdict', 'verdict versions')")

    def corrections(self) -> list[dict[str, Any]]:
        stored = self._run(
            "SELECT time, row, old, new, event = 'undo' FROM log WHERE event IN ('correct', 'undo') ORDER BY rowid"
        ).fetchall()
        return [
            {"time": time, "id": self.id_of(row), "old": json.loads(old), "new": json.loads(new), "undo": bool(undo)}
            for time, row, old, new, undo in stored
        ]

    def answers(self) -> list[tuple[int, Any]]:
        """Each row and label in the order told, including those that were changed later. None stands for a skip."""
        stored = self._run("SELECT row, new FROM log WHERE event IN ('tell', 'skip', 'correct') ORDER BY rowid")
        return [(row, json.loads(label)) for row, label in stored]

    def revision(self) -> int:
        """A number that grows with every change to the queries."""
        return self._run("SELECT COUNT(*) FROM log").fetchone()[0]


def _event(old: Query | None, new: Query) -> str:
    if old is None:
        return "ask"
    if new.label is None and not new.skipped:
        return "undo"
    if old.label is not None:
        return "correct"
    return "skip" if new.label is None else "tell"

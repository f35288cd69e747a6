"""A study's folder: the SQLite database, and the arrays beside it."""

import hashlib
import json
import shutil
import sqlite3
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from ..io.output import draft_beside, sync_folder, whole_file
from ..notes import warn
from ..preprocessing.labels import as_list
from . import legacy
from .ids import spelling
from .ledger import Query

FORMAT_VERSION = 4
DATABASE = "study.sqlite"
# Another process holds the lock while it chooses a batch, which can take minutes on a large pool.
_PATIENCE_SECONDS = 600
# A longer wait is announced.
_QUIET_SECONDS = 2
# Ctrl-C is heard between two tries.
_RETRY_SECONDS = 0.2
_TABLES = """
CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE ids (row INTEGER PRIMARY KEY, id NOT NULL, spelling TEXT NOT NULL UNIQUE);
CREATE TABLE queries (
    number INTEGER PRIMARY KEY, batch INTEGER NOT NULL, slot INTEGER NOT NULL, weight REAL NOT NULL,
    row INTEGER NOT NULL UNIQUE, label TEXT NOT NULL, skipped INTEGER NOT NULL,
    stratum INTEGER NOT NULL DEFAULT 0, target INTEGER NOT NULL DEFAULT 0, feature INTEGER NOT NULL DEFAULT 0,
    reason TEXT NOT NULL DEFAULT '', spare INTEGER NOT NULL DEFAULT 0, band_size INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE log (time TEXT NOT NULL, event TEXT NOT NULL, row INTEGER NOT NULL, old TEXT NOT NULL, new TEXT NOT NULL);
CREATE TABLE extensions (time TEXT NOT NULL, budget INTEGER NOT NULL, verdict TEXT NOT NULL);
CREATE TABLE estimate (time TEXT NOT NULL, scores BLOB NOT NULL);
"""
# In the order of the fields of `Query`.
_QUERY_COLUMNS = "batch, slot, weight, stratum, target, feature, row, label, skipped, reason, spare, band_size"
_SCORE_TYPE = "<f8"
# The only settings that are written after the start.
_VERDICT_SETTINGS = ("verdict", "verdict versions")


def now() -> str:
    """Return the present time in UTC, as ISO 8601 text to the second."""
    return datetime.now(UTC).isoformat(timespec="seconds")


def check_vacant(folder: Path) -> None:
    """Refuse a place for a new study, unless nothing or an empty folder is there."""
    if not folder.exists():
        return
    # The new folder takes the place of an empty one, which would leave the shell in a folder that is gone.
    if folder.samefile("."):
        raise FileExistsError(f"{folder} is the working folder. Name a new folder for the study, such as 'my-study'.")
    is_empty_folder = folder.is_dir() and not any(folder.iterdir())
    if not is_empty_folder:
        raise FileExistsError(f"{folder} exists already. A study is never overwritten; choose another name.")


def create_folder(folder: Path, settings: dict[str, Any], ids: Sequence[Any], arrays: Mapping[str, np.ndarray]) -> None:
    """Write a new study. It is built under another name and then renamed, so that it is whole or absent."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    draft = draft_beside(folder)
    draft.mkdir()
    try:
        for name, array in arrays.items():
            with whole_file(draft / f"{name}.npy") as file:
                np.save(file, array, allow_pickle=False)
        checksums = {name: _checksum(draft / f"{name}.npy") for name in arrays}
        with _explained(folder):
            _create_database(draft / DATABASE, settings | {"sha256": checksums}, ids)
        sync_folder(draft)
        check_vacant(folder)
        if folder.exists():
            folder.rmdir()
        draft.rename(folder)
        sync_folder(folder.parent)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _create_database(path: Path, settings: dict[str, Any], ids: Sequence[Any]) -> None:
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.executescript(_TABLES)
        connection.execute("BEGIN")
        connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        records = Records(connection, FORMAT_VERSION)
        for name, value in settings.items():
            records.set(name, value)
        id_rows = ((row, name, str(name)) for row, name in enumerate(ids))
        connection.executemany("INSERT INTO ids VALUES (?, ?, ?)", id_rows)


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def load_array(path: Path, checksum: str) -> np.ndarray:
    """Return one of a study's arrays, mapped into memory, or refuse it if it has changed."""
    if not path.is_file() or _checksum(path) != checksum:
        raise ValueError(f"{path} is missing or has changed since the study began. Restore it.")
    return np.load(path, mmap_mode="r", allow_pickle=False)


def packed(texts: Any) -> np.ndarray:
    """Return texts as the bytes of their JSON. In an array of strings, each would take the room of the longest."""
    return np.frombuffer(json.dumps(texts).encode(), np.uint8)


def unpacked(array: np.ndarray) -> Any:
    """Return the texts that `packed` was given."""
    return json.loads(array.tobytes())


@contextmanager
def _explained(folder: Path) -> Iterator[None]:
    """Turn SQLite's errors into Python's own, with the study's name and what to do."""
    try:
        yield
    except sqlite3.OperationalError as error:
        kind = PermissionError if error.sqlite_errorname.startswith("SQLITE_READONLY") else OSError
        raise kind(f"Cannot use the study {folder}: {error}. This step changed nothing.") from error
    except sqlite3.DatabaseError as error:
        raise ValueError(f"{folder / DATABASE} is damaged: {error}. Restore it from a copy.") from error


def _patiently(step: Callable[[], Any], folder: Path) -> Any:
    """Return what `step` gives once no other process holds the lock. SQLite's own wait is silent and deaf to Ctrl-C."""
    start = time.monotonic()
    has_warned = False
    while True:
        try:
            return step()
        except sqlite3.OperationalError as error:
            waited = time.monotonic() - start
            is_locked = error.sqlite_errorname.startswith("SQLITE_BUSY")
            if not is_locked or waited > _PATIENCE_SECONDS:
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
    """Yield the study's records. All changes to them reach the disk before the block is left, or none does."""
    if not (folder / DATABASE).is_file():
        raise FileNotFoundError(f"There is no study at {folder}.")
    with _explained(folder), closing(sqlite3.connect(folder / DATABASE, timeout=_RETRY_SECONDS)) as connection:
        version = _patiently(lambda: _begin(connection, write), folder)
        if version > FORMAT_VERSION:
            raise ValueError(f"{folder} has format version {version}, from a newer lets_torch; upgrade to open it.")
        if write and version == 1:
            legacy.to_format_2(connection)
            version = 2
        yield Records(connection, version)
        _patiently(connection.commit, folder)


class Records:
    """The tables of a study, within one transaction. Values and labels are JSON, so that 1, "1" and true stay apart."""

    def __init__(self, connection: sqlite3.Connection, version: int) -> None:
        self._connection = connection
        self._run = connection.execute
        self._version = version

    def _upgrade(self) -> None:
        """Bring an older study to format 4. Until it stores what only that can hold, its release can still open it."""
        if self._version < 4:
            legacy.to_format_4(self._connection)
            self._version = 4

    def settings(self) -> dict[str, Any]:
        return {name: json.loads(value) for name, value in self._run("SELECT name, value FROM settings")}

    def get(self, name: str) -> Any:
        """Return one setting, or None if there is none of that name."""
        found = self._run("SELECT value FROM settings WHERE name = ?", (name,)).fetchone()
        return None if found is None else json.loads(found[0])

    def set(self, name: str, value: Any) -> None:
        """Write a setting, which is never replaced."""
        self._run("INSERT INTO settings VALUES (?, ?)", (name, json.dumps(value)))

    def has_verdict(self) -> bool:
        return self._run("SELECT 1 FROM settings WHERE name = 'verdict'").fetchone() is not None

    def ids(self) -> list[int | str]:
        return [name for (name,) in self._run("SELECT id FROM ids ORDER BY row")]

    def id_of(self, row: int) -> int | str:
        return self._run("SELECT id FROM ids WHERE row = ?", (row,)).fetchone()[0]

    def rows_of(self, ids: Any) -> list[int]:
        """Return the row of each of the `ids`, or refuse one that is unknown."""
        rows = []
        for name in as_list(ids):
            found = self._run("SELECT row FROM ids WHERE spelling = ?", (spelling(name),)).fetchone()
            if found is None:
                raise ValueError(f"The id {name!r} is unknown: it is not in this study's pool.")
            rows.append(found[0])
        return rows

    def queries(self) -> list[Query]:
        """Return the queries in the order asked."""
        columns = legacy.QUERY_COLUMNS.get(self._version, _QUERY_COLUMNS)
        queries = []
        for stored in self._run(f"SELECT {columns} FROM queries ORDER BY number"):
            batch, slot, weight, stratum, target, column, row, label, skipped, reason, is_spare, band_size = stored
            query = Query(
                batch=batch,
                slot=slot,
                weight=weight,
                stratum=stratum,
                target=target,
                column=column,
                row=row,
                label=json.loads(label),
                skipped=bool(skipped),
                reason=reason,
                is_spare=bool(is_spare),
                band_size=band_size,
            )
            queries.append(query)
        return queries

    def save(self, queries: list[Query]) -> None:
        """Write the queries that are new or have changed, and log each."""
        before = dict(enumerate(self.queries()))
        for number, query in enumerate(queries):
            old = before.get(number)
            if query == old:
                continue
            self._write(number, query)
            old_label = json.dumps(None if old is None else old.label)
            entry = (now(), _event(old, query), query.row, old_label, json.dumps(query.label))
            self._run("INSERT INTO log VALUES (?, ?, ?, ?, ?)", entry)

    def _write(self, number: int, query: Query) -> None:
        values = asdict(query) | {"number": number, "label": json.dumps(query.label)}
        self._run(
            "REPLACE INTO queries (number, batch, slot, weight, row, label, skipped, stratum, target, feature) "
            "VALUES (:number, :batch, :slot, :weight, :row, :label, :skipped, :stratum, :target, :column)",
            values,
        )
        needs_format_4 = query.reason or query.is_spare or query.band_size
        if needs_format_4:
            self._upgrade()
            self._run(
                "UPDATE queries SET reason = :reason, spare = :is_spare, band_size = :band_size WHERE number = :number",
                values,
            )

    def extensions(self) -> list[dict[str, Any]]:
        """Return each rise of the budget, with the verdict that stood at the time, if one had been drawn."""
        if self._version == 1:
            return []
        stored = self._run("SELECT time, budget, verdict FROM extensions ORDER BY rowid")
        return [{"time": time, "budget": budget, "verdict": json.loads(verdict)} for time, budget, verdict in stored]

    def extend(self, budget: int) -> None:
        """Raise the budget, and set any verdict aside."""
        self._run("INSERT INTO extensions VALUES (?, ?, ?)", (now(), budget, json.dumps(self.get("verdict"))))
        self._run("DELETE FROM settings WHERE name IN (?, ?)", _VERDICT_SETTINGS)

    def freeze_scores(self, scores: np.ndarray) -> None:
        """Store the score (rows,) by which the bands of the batch that estimates were cut."""
        self._upgrade()
        self._run("INSERT INTO estimate VALUES (?, ?)", (now(), scores.astype(_SCORE_TYPE).tobytes()))

    def frozen_scores(self) -> np.ndarray:
        """Return what `freeze_scores` was given."""
        return np.frombuffer(self._run("SELECT scores FROM estimate").fetchone()[0], _SCORE_TYPE)

    def protocol_checksum(self) -> str:
        """Return the SHA-256 of all that was fixed at the start: the settings, with the arrays' checksums, and the ids.

        It is taken from the text as stored, so no later label, release or format changes it.
        """
        fixed = self._run("SELECT name, value FROM settings WHERE name NOT IN (?, ?) ORDER BY name", _VERDICT_SETTINGS)
        return hashlib.sha256(json.dumps([fixed.fetchall(), self.ids()]).encode()).hexdigest()

    def corrections(self) -> list[dict[str, Any]]:
        """Return the log of changed answers, as `Study.corrections` describes it."""
        stored = self._run(
            "SELECT time, row, old, new, event = 'undo' FROM log WHERE event IN ('correct', 'undo') ORDER BY rowid"
        ).fetchall()
        return [
            {"time": time, "id": self.id_of(row), "old": json.loads(old), "new": json.loads(new), "undo": bool(undo)}
            for time, row, old, new, undo in stored
        ]

    def answers(self) -> list[tuple[int, Any]]:
        """Return each row and label in the order told, with those that were changed later. None stands for a skip."""
        stored = self._run("SELECT row, new FROM log WHERE event IN ('tell', 'skip', 'correct') ORDER BY rowid")
        return [(row, json.loads(label)) for row, label in stored]

    def revision(self) -> int:
        """Return a number that grows with every change to the queries."""
        return self._run("SELECT COUNT(*) FROM log").fetchone()[0]


def _event(old: Query | None, new: Query) -> str:
    """Return the log's word for a change to a query."""
    if old is None:
        return "ask"
    if new.is_pending:
        return "undo"
    if old.label is not None:
        return "correct"
    return "skip" if new.label is None else "tell"

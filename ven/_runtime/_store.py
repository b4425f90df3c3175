"""The VEN's state in SQLite: small JSON records, and a bounded log of readings."""

import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from .._model._records import Records, Row

_APPLICATION_ID = 0x4E57564E  # "NWVN"

# Entry N takes a file from format N to N + 1. Append only: files in the field have run the earlier ones.
_MIGRATIONS: tuple[tuple[str, ...], ...] = (
    (
        """CREATE TABLE records (
            kind TEXT NOT NULL, key TEXT NOT NULL, json TEXT NOT NULL, UNIQUE (kind, key)
        )""",
        """CREATE TABLE readings (
            seq INTEGER PRIMARY KEY AUTOINCREMENT,  -- order of arrival, never reused
            point TEXT NOT NULL,
            start INTEGER NOT NULL,                 -- microseconds since 1970, UTC
            value NOT NULL,                         -- a number, or a resource status as JSON
            quality TEXT,
            UNIQUE (point, start)
        )""",
        "CREATE INDEX readings_by_arrival ON readings (point, seq)",
    ),
)

_SELECT = "SELECT seq, start, value, quality FROM readings WHERE point = ? "


class StateError(Exception):
    """The state file cannot be used. The message says why."""


class Store:
    """One VEN's file, locked for as long as it is open. Every write is on disk when it returns."""

    def __init__(self, path: str | os.PathLike[str] | None, *, readings_per_point: int) -> None:
        self._bound = readings_per_point
        self._counts: dict[str, int] = {}
        try:
            # The empty name is a temporary file, which unlike ":memory:" keeps memory flat.
            self._db = sqlite3.connect(path or "", timeout=0.5, isolation_level=None, check_same_thread=False)
        except sqlite3.Error as error:
            raise StateError(f"cannot open the state file {path}: {error}; check its folder") from None
        try:
            self._prepare(path)
        except sqlite3.Error as error:
            self._db.close()
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise StateError(f"the state file {path} is in use; give each VEN its own") from None
            raise StateError(f"cannot use the state file {path}: {error}; it was left as it is") from None
        except StateError:
            self._db.close()
            raise

    def _prepare(self, path: object) -> None:
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        version = self._scalar("PRAGMA user_version")
        ours = self._scalar("PRAGMA application_id") == _APPLICATION_ID
        if not ours and self._scalar("SELECT count(*) FROM sqlite_master"):
            raise StateError(f"{path} is a database, but not a VEN's state file; name another file")
        if version > len(_MIGRATIONS):
            raise StateError(
                f"the state file {path} has format {version}, and this Negawatt reads up to "
                f"{len(_MIGRATIONS)}; upgrade Negawatt"
            )
        self._db.execute("PRAGMA cache_size = -256")  # KiB
        if path is not None:
            self._db.execute("PRAGMA journal_mode = WAL")
            self._db.execute("PRAGMA synchronous = FULL")
        with self._transaction():
            for statements in _MIGRATIONS[version:]:
                for statement in statements:
                    self._db.execute(statement)
            self._db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            self._db.execute(f"PRAGMA user_version = {len(_MIGRATIONS)}")

    def close(self) -> None:
        self._db.close()

    def load(self) -> Records:
        rows = self._db.execute("SELECT kind, key, json FROM records ORDER BY rowid")
        return Records((kind, key, json.loads(text)) for kind, key, text in rows)

    def commit(self, records: Records) -> None:
        """Write what has changed, all or nothing. After a failure it is still there to be written."""
        if records.changes:
            with self._transaction():
                self._write(records)
            records.changes.clear()

    def append(
        self, point: str, rows: Iterable[tuple[int, float | str, str | None]], records: Records
    ) -> None:
        """Log (start, value, quality) rows, in one commit with the records.

        A row that is already there changes nothing. Another value for the same start is a correction, and
        counts as a new arrival.
        """
        with self._transaction():
            self._write(records)
            added = self._db.executemany(
                """INSERT OR REPLACE INTO readings (point, start, value, quality) SELECT ?1, ?2, ?3, ?4
                WHERE NOT EXISTS (
                    SELECT 1 FROM readings WHERE point = ?1 AND start = ?2 AND value = ?3 AND quality IS ?4
                )""",
                ((point, *row) for row in rows),
            ).rowcount
        records.changes.clear()
        self._counts[point] = self._count(point) if point not in self._counts else self._counts[point] + added

    def trim(self, point: str) -> int | None:
        """Drop the earliest arrivals beyond the bound, and return the `seq` of the last one dropped."""
        if self._counts.get(point, 0) <= self._bound + self._bound // 100:  # in steps, since counting is slow
            return None
        self._counts[point] = self._count(point)
        surplus = self._counts[point] - self._bound
        if surplus <= 0:
            return None
        last: int = self._scalar(
            "SELECT seq FROM readings WHERE point = ? ORDER BY seq LIMIT 1 OFFSET ?", point, surplus - 1
        )
        self._db.execute("DELETE FROM readings WHERE point = ? AND seq <= ?", (point, last))
        self._counts[point] = self._bound
        return last

    # The methods below are the `ReadingLog` that the protocol logic reads.

    def last_seq(self) -> int:
        return int(self._scalar("SELECT coalesce(max(seq), 0) FROM readings"))

    def arrived_after(self, point: str, seq: int, limit: int) -> list[Row]:
        return self._rows("AND seq > ? ORDER BY seq LIMIT ?", point, seq, limit)

    def between(self, point: str, start: int, end: int, limit: int = -1) -> list[Row]:
        return self._rows("AND start >= ? AND start < ? ORDER BY start LIMIT ?", point, start, end, limit)

    def newest(self, point: str) -> Row | None:
        return next(iter(self._rows("ORDER BY start DESC LIMIT 1", point)), None)

    def seq_before(self, point: str, start: int) -> int:
        first = self._scalar("SELECT min(+seq) FROM readings WHERE point = ? AND start >= ?", point, start)
        return self.last_seq() if first is None else int(first) - 1

    def _rows(self, condition: str, *arguments: object) -> list[Row]:
        return [Row(*row) for row in self._db.execute(_SELECT + condition, arguments)]

    def _count(self, point: str) -> int:
        return int(self._scalar("SELECT count(*) FROM readings WHERE point = ?", point))

    def _scalar(self, query: str, *arguments: object) -> Any:
        return self._db.execute(query, arguments).fetchone()[0]

    def _write(self, records: Records) -> None:
        for (kind, key), value in records.changes.items():
            if value is None:
                self._db.execute("DELETE FROM records WHERE kind = ? AND key = ?", (kind, key))
            else:
                self._db.execute(
                    "INSERT INTO records VALUES (?, ?, ?) "
                    "ON CONFLICT (kind, key) DO UPDATE SET json = excluded.json",
                    (kind, key, json.dumps(value)),
                )

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self._db.execute("BEGIN IMMEDIATE")
        try:
            yield
            self._db.execute("COMMIT")
        finally:
            if self._db.in_transaction:
                self._db.execute("ROLLBACK")

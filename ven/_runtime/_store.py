"""The VEN's state file, in SQLite: small JSON records, and a log of readings. Each row has a checksum."""

import contextlib
import json
import os
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from .._log import log
from .._model._records import Record, Records, Row

_APPLICATION_ID = 0x4E57564E  # "NWVN"
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB)
_NO_SPACE = (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
_FIRST_WITH_CHECKSUMS = 2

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
    (
        "ALTER TABLE records ADD COLUMN checksum INTEGER",
        "ALTER TABLE readings ADD COLUMN checksum INTEGER",  # older rows have none, to keep the upgrade short
        "UPDATE records SET checksum = checksum(kind, key, json)",
    ),
)


class StateError(Exception):
    """The state file cannot be used. The message says why."""


class StateInUseError(StateError):
    """Another VEN has the file open, and so is in charge of the devices."""


class DamagedStateError(StateError):
    def __init__(self, path: object, cause: object) -> None:
        super().__init__(
            f"the state file {path} is damaged ({cause}); it was left as it is. "
            "Move it away, or turn on replace_damaged_state"
        )


class Store:
    """One VEN's file, locked for as long as it is open. Every write is on disk when it returns.

    Opening it writes nothing, so that a full disk does not keep the VEN from starting: the migrations run
    with the first write. Raises StateError.
    """

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path = None if path is None else Path(path)
        self.damage: str | None = None
        """What was found wrong with the file after it was opened."""
        self._format = 0
        self._is_durable = path is None
        try:
            # The empty name is a temporary file, which unlike ":memory:" keeps memory flat.
            self._db = sqlite3.connect(path or "", timeout=0.5, isolation_level=None, check_same_thread=False)
        except sqlite3.Error as error:
            raise StateError(f"cannot open the state file {path}: {error}; check its folder") from None
        try:
            self._check()
        except (sqlite3.Error, UnicodeError) as error:
            self._db.close()
            raise self._explain(error) from None
        except StateError:
            self._db.close()
            raise

    def _check(self) -> None:
        self._db.create_function("checksum", 3, _checksum, deterministic=True)
        self._db.execute("PRAGMA locking_mode = EXCLUSIVE")
        self._db.execute("PRAGMA cache_size = -256")  # KiB
        self._db.execute("PRAGMA page_size = 1024")  # for a new file: a small change then writes little
        self._format = self._scalar("PRAGMA user_version")
        tables = {name for (name,) in self._db.execute("SELECT name FROM sqlite_master WHERE type = 'table'")}
        is_marked = self._scalar("PRAGMA application_id") == _APPLICATION_ID
        if tables and not is_marked and tables != {"records", "readings", "sqlite_sequence"}:
            raise StateError(f"{self.path} is a database, but not a VEN's state file; name another file")
        if self._format > len(_MIGRATIONS):
            raise StateError(
                f"the state file {self.path} has format {self._format}, and this Negawatt reads up to "
                f"{len(_MIGRATIONS)}; upgrade Negawatt"
            )
        if tables and not (is_marked and self._format > 0):
            raise DamagedStateError(self.path, "its header has changed")
        if (verdict := self._scalar("PRAGMA quick_check(1)")) != "ok":
            raise DamagedStateError(self.path, " ".join(str(verdict).split()))
        try:
            self._db.execute("BEGIN EXCLUSIVE")  # the lock stays
            self._db.execute("ROLLBACK")
        except sqlite3.Error as error:
            if _code_of(error) not in _NO_SPACE:
                raise

    def _explain(self, error: Exception) -> StateError:
        code = _code_of(error)
        if code == sqlite3.SQLITE_BUSY:
            return StateInUseError(f"the state file {self.path} is in use; give each VEN its own")
        is_unusable = code in (*_NO_SPACE, sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN)
        if is_unusable or (code == sqlite3.SQLITE_NOTADB and _is_text(self.path)):
            return StateError(f"cannot use the state file {self.path}: {error}; it was left as it is")
        return DamagedStateError(self.path, error)

    def close(self) -> None:
        self._db.close()

    def load(self) -> Records:
        """Read every record. Raises StateError if one is damaged."""
        loaded = []
        try:
            query = f"SELECT kind, key, json, {self._checksum_column} FROM records ORDER BY rowid"
            for kind, key, text, checksum in self._db.execute(query).fetchall() if self._format else ():
                if self._format >= _FIRST_WITH_CHECKSUMS and checksum != _checksum(kind, key, text):
                    raise DamagedStateError(self.path, f"the record {kind!r} {key!r} has changed")
                loaded.append((kind, key, json.loads(text)))
            if self._format:
                self._db.execute(f"{self._select_readings} LIMIT 1").fetchall()
        except (sqlite3.Error, ValueError, TypeError) as error:
            raise self._explain(error) from None
        return Records(loaded)

    def upgrade(self) -> None:
        """Run the migrations now, unless the disk is full. Raises StateError if they fail otherwise."""
        try:
            if self._format < len(_MIGRATIONS):
                self.write({}, {}, {})
        except sqlite3.Error as error:
            if _code_of(error) not in _NO_SPACE:
                raise self._explain(error) from None

    def write(
        self,
        records: Mapping[tuple[str, str], Record | None],
        readings: Mapping[str, Iterable[Row]],
        deleted_from: Mapping[str, int],
    ) -> None:
        """Write all or nothing, after deleting the readings from `deleted_from` on. Raises sqlite3.Error."""
        with self._noting_damage():
            if not self._is_durable:
                self._db.execute("PRAGMA journal_mode = WAL")
                self._db.execute("PRAGMA synchronous = FULL")
                self._is_durable = True
            with self._transaction():
                self._migrate()
                for (kind, key), record in records.items():
                    self._write_record(kind, key, record)
                self._db.executemany(
                    "DELETE FROM readings WHERE point = ? AND start >= ?", deleted_from.items()
                )
                self._db.executemany(
                    "INSERT OR REPLACE INTO readings (point, seq, start, value, quality, checksum) "
                    "VALUES (?, ?, ?, ?, ?, ?)",
                    ((key, *row, _checksum(key, *row)) for key, rows in readings.items() for row in rows),
                )
        self._format = len(_MIGRATIONS)

    def _migrate(self) -> None:
        if self._format < len(_MIGRATIONS):
            for statements in _MIGRATIONS[self._format :]:
                for statement in statements:
                    self._db.execute(statement)
            self._db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
            self._db.execute(f"PRAGMA user_version = {len(_MIGRATIONS)}")

    def _write_record(self, kind: str, key: str, record: Record | None) -> None:
        if record is None:
            self._db.execute("DELETE FROM records WHERE kind = ? AND key = ?", (kind, key))
            return
        text = json.dumps(record)
        self._db.execute(
            "INSERT INTO records (kind, key, json, checksum) VALUES (?, ?, ?, ?) "
            "ON CONFLICT (kind, key) DO UPDATE SET json = excluded.json, checksum = excluded.checksum",
            (kind, key, text, _checksum(kind, key, text)),
        )

    def trim(self, point: str, keep: int) -> int | None:
        """Drop all but the last `keep` arrivals, and return the `seq` of the last one dropped, if any."""
        with self._noting_damage():
            query = "SELECT seq FROM readings WHERE point = ? ORDER BY seq DESC LIMIT 1 OFFSET ?"
            found = self._db.execute(query, (point, keep)).fetchall()
            if found:
                self._db.execute("DELETE FROM readings WHERE point = ? AND seq <= ?", (point, found[0][0]))
        return int(found[0][0]) if found else None

    def readings(self, point: str, condition: str, *arguments: object) -> Iterator[Row]:
        """Yield a point's readings that meet an SQL condition. Damaged ones are noted, and passed over."""
        if not self._format:
            return
        query = f"{self._select_readings} WHERE point = ? {condition}"
        try:
            with contextlib.closing(self._db.execute(query, (point, *arguments))) as cursor:
                for *row, checksum in cursor:
                    if checksum in (None, _checksum(point, *row)):
                        yield Row(*row)
                    else:
                        log.warning("passed over a damaged reading of %s in the state file", point)
        except sqlite3.Error as error:
            self._note_damage(error)

    def aggregate(self, expression: str, condition: str = "", *arguments: object) -> int | None:
        """Return a count or a `seq` of the readings, or None if there is none or it cannot be read."""
        try:
            query = f"SELECT {expression} FROM readings {condition}"
            return self._scalar(query, *arguments) if self._format else None
        except sqlite3.Error as error:
            self._note_damage(error)
            return None

    @property
    def _checksum_column(self) -> str:
        return "checksum" if self._format >= _FIRST_WITH_CHECKSUMS else "NULL"

    @property
    def _select_readings(self) -> str:
        return f"SELECT seq, start, value, quality, {self._checksum_column} FROM readings"

    def _scalar(self, query: str, *arguments: object) -> Any:
        return self._db.execute(query, arguments).fetchall()[0][0]

    def _note_damage(self, error: sqlite3.Error) -> None:
        if _code_of(error) in _DAMAGE:
            self.damage = str(error)

    @contextlib.contextmanager
    def _noting_damage(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            self._note_damage(error)
            raise

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[None]:
        self._db.execute("BEGIN EXCLUSIVE")
        try:
            yield
            self._db.execute("COMMIT")
        finally:
            if self._db.in_transaction:
                self._db.execute("ROLLBACK")


def move_aside(path: Path) -> Path:
    """Rename a damaged file and its log, in place of any earlier damaged one. Raises StateError."""
    aside = path.with_name(f"{path.name}.damaged")
    try:
        for suffix in ("-wal", "-shm", "-journal", ""):  # the file goes last, so that no log outlives it
            Path(f"{aside}{suffix}").unlink(missing_ok=True)
            with contextlib.suppress(FileNotFoundError):
                Path(f"{path}{suffix}").replace(f"{aside}{suffix}")
    except OSError as error:
        raise StateError(f"the state file {path} is damaged, and cannot be moved: {error.strerror}") from None
    return aside


def _checksum(*values: object) -> int:
    return zlib.crc32(json.dumps(values, default=repr).encode())


def _code_of(error: Exception) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


def _is_text(path: Path | None) -> bool:
    """Whether the file is somebody's text, named by mistake, which is never moved aside."""
    try:
        with open(path or "", encoding="utf-8") as file:
            return "".join(file.read(512).split()).isprintable()
    except (OSError, UnicodeError):
        return False

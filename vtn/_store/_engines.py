"""All that differs between SQLite and PostgreSQL: how to connect, and how to run a transaction."""

import asyncio
import contextlib
import sqlite3
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Protocol, TypeVar

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

_T = TypeVar("_T")
Work = Callable[[sa.Connection], _T]

_READERS = 4
_LOCK_TIMEOUT_SECONDS = 30
_WRITE_LOCK = int.from_bytes(b"negawatt")  # the key of PostgreSQL's advisory lock


class Engine(Protocol):
    async def read(self, work: Work[_T]) -> _T: ...

    async def write(self, work: Work[_T]) -> _T: ...

    async def close(self) -> None: ...


class SqliteEngine:
    """One writing thread and a few reading ones. Other processes may use the file at the same time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._writer = ThreadPoolExecutor(1, "vtn-write")
        self._readers = ThreadPoolExecutor(_READERS, "vtn-read")
        self._writing = self._engine(1, "PRAGMA synchronous = FULL", "PRAGMA foreign_keys = ON")
        self._reading = self._engine(_READERS, "PRAGMA query_only = ON")

    def _engine(self, size: int, *pragmas: str) -> sa.Engine:
        def connect() -> sqlite3.Connection:
            connection = sqlite3.connect(
                self._path, _LOCK_TIMEOUT_SECONDS, isolation_level=None, check_same_thread=False
            )
            try:
                _enter_wal_mode(connection)
                for pragma in pragmas:
                    connection.execute(pragma)
            except sqlite3.Error:
                connection.close()
                raise
            return connection

        return sa.create_engine("sqlite://", creator=connect, poolclass=sa.QueuePool, pool_size=size)

    async def read(self, work: Work[_T]) -> _T:
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._readers, _transact, self._reading, "BEGIN", work)

    async def write(self, work: Work[_T]) -> _T:
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._writer, _transact, self._writing, "BEGIN IMMEDIATE", work)

    async def close(self) -> None:
        def close() -> None:
            self._readers.shutdown()
            self._writer.shutdown()
            self._reading.dispose()
            self._writing.dispose()

        await asyncio.to_thread(close)


def _transact(engine: sa.Engine, begin: str, work: Work[_T]) -> _T:
    with engine.begin() as connection:
        connection.exec_driver_sql(begin)
        return work(connection)


def _enter_wal_mode(connection: sqlite3.Connection) -> None:
    # SQLite does not wait for the lock here, and several processes may open a new file at once.
    deadline = time.monotonic() + _LOCK_TIMEOUT_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.01)
        else:
            return


class PostgresEngine:
    """Writers on all nodes take turns under one advisory lock, which gives them SQLite's serial order."""

    def __init__(self, url: sa.URL) -> None:
        import asyncpg
        from sqlalchemy.ext.asyncio import create_async_engine

        address = url.set(drivername="postgresql").render_as_string(hide_password=False)

        def engine(size: int, isolation: str, **settings: str) -> Any:
            settings |= {"application_name": "negawatt", "idle_in_transaction_session_timeout": "60s"}
            return create_async_engine(
                "postgresql+asyncpg://",
                # asyncpg reads the URL itself, so sslmode and libpq's other parameters work.
                async_creator=lambda: asyncpg.connect(address, timeout=10, server_settings=settings),
                isolation_level=isolation,
                pool_size=size,
                max_overflow=0,
            )

        self._writing = engine(1, "READ COMMITTED", lock_timeout=f"{_LOCK_TIMEOUT_SECONDS}s")
        self._reading = engine(_READERS, "REPEATABLE READ", default_transaction_read_only="on")

    async def read(self, work: Work[_T]) -> _T:
        return await self._transact(self._reading, "SELECT 1", work)

    async def write(self, work: Work[_T]) -> _T:
        return await self._transact(self._writing, f"SELECT pg_advisory_xact_lock({_WRITE_LOCK})", work)

    async def _transact(self, engine: Any, opening: str, work: Work[_T]) -> _T:
        async with engine.connect() as connection:
            try:
                await connection.exec_driver_sql(opening)
            except sa.exc.DBAPIError as error:
                if not error.connection_invalidated:
                    raise
                await connection.rollback()  # it died while idle, and no work has run yet
                await connection.exec_driver_sql(opening)
            result: _T = await connection.run_sync(work)
            await connection.commit()
            return result

    async def close(self) -> None:
        for engine in (self._reading, self._writing):
            with contextlib.suppress(OSError):
                await engine.dispose()


def is_outage(error: BaseException) -> bool:
    """Whether the database itself failed, as opposed to one statement."""
    if not isinstance(error, sa.exc.DBAPIError):
        return False
    if code := getattr(error.orig, "sqlite_errorcode", None):
        return code & 0xFF in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_IOERR, sqlite3.SQLITE_FULL)
    state = getattr(error.orig, "sqlstate", None) or ""
    return error.connection_invalidated or state[:2] in ("08", "53", "57", "58")


def upsert(connection: sa.Connection, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
    """An INSERT that takes ON CONFLICT, which both databases spell alike."""
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)


def database_seconds(connection: sa.Connection) -> float:
    """The database's clock, on which all nodes agree."""
    if connection.dialect.name == "sqlite":
        return time.time()
    return float(connection.exec_driver_sql("SELECT extract(epoch FROM clock_timestamp())").scalar_one())

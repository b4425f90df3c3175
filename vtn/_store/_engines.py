"""All that differs between SQLite and PostgreSQL: how to connect, and how to run a transaction."""

import asyncio
import contextlib
import os
import sqlite3
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

if TYPE_CHECKING:
    from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

_T = TypeVar("_T")
Work = Callable[[sa.Connection], _T]
Location = Path | sa.URL

_READERS = 4
_LOCK_TIMEOUT_SECONDS = 30
_SILENCE_SECONDS = 3
_WRITE_LOCK = int.from_bytes(b"negawatt")  # the key of PostgreSQL's advisory lock
_TAKE_TURN = f"SELECT current_setting('transaction_read_only'), pg_advisory_xact_lock({_WRITE_LOCK})"


class Engine(Protocol):
    async def read(self, work: Work[_T]) -> _T: ...

    async def follow(self, work: Work[_T]) -> _T:
        """Read on a connection of its own, so that no slow query holds up the change log."""

    async def write(self, work: Work[_T]) -> _T: ...

    async def close(self) -> None: ...


class SqliteEngine:
    """One writing thread and a few reading ones. Other processes may use the file at the same time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        # It holds password hashes and meter data. SQLite gives its log the same mode, and reports any fault.
        with contextlib.suppress(OSError):
            os.close(os.open(path, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        self._writer = ThreadPoolExecutor(1, "vtn-write")
        self._readers = ThreadPoolExecutor(_READERS, "vtn-read")
        self._follower = ThreadPoolExecutor(1, "vtn-follow")
        self._writing = self._engine(
            1,
            "PRAGMA synchronous = FULL",
            "PRAGMA foreign_keys = ON",
            "PRAGMA cache_size = -32768",  # KiB: the newest page of each of thousands of data points
            "PRAGMA temp_store = MEMORY",  # or each savepoint writes its pages to a temporary file
        )
        self._reading = self._engine(_READERS + 1, "PRAGMA query_only = ON")

    def _engine(self, size: int, *pragmas: str) -> sa.Engine:
        def connect() -> sqlite3.Connection:
            connection = sqlite3.connect(
                self._path, timeout=_LOCK_TIMEOUT_SECONDS, isolation_level=None, check_same_thread=False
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

    async def follow(self, work: Work[_T]) -> _T:
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._follower, _transact, self._reading, "BEGIN", work)

    async def write(self, work: Work[_T]) -> _T:
        loop = asyncio.get_running_loop()
        return await loop.run_in_executor(self._writer, _transact, self._writing, "BEGIN IMMEDIATE", work)

    async def close(self) -> None:
        def close() -> None:
            self._follower.shutdown()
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


def postgres_engine(
    url: sa.URL, size: int, isolation: str, statement_seconds: float | None, settings: Mapping[str, str]
) -> "AsyncEngine":
    import asyncpg
    from sqlalchemy.ext.asyncio import create_async_engine

    # asyncpg reads the URL itself, so sslmode and libpq's other parameters work.
    connect = partial(
        asyncpg.connect,
        url.set(drivername="postgresql").render_as_string(hide_password=False),
        timeout=10,
        command_timeout=statement_seconds,
        server_settings={"application_name": "negawatt", **settings},
    )
    return create_async_engine(
        "postgresql+asyncpg://",
        async_creator=connect,
        isolation_level=isolation,
        pool_size=size,
        max_overflow=0,
    )


class PostgresEngine:
    """Writers on all nodes take turns under one advisory lock, which gives them SQLite's serial order."""

    def __init__(self, url: sa.URL) -> None:
        writing = {
            "synchronous_commit": "on",
            "lock_timeout": f"{_LOCK_TIMEOUT_SECONDS}s",
            "idle_in_transaction_session_timeout": "20s",  # how long a frozen node can keep the lock
        }
        reading = {"default_transaction_read_only": "on", "idle_in_transaction_session_timeout": "60s"}
        self._writing = postgres_engine(url, 1, "READ COMMITTED", 60, writing)
        self._reading = postgres_engine(url, _READERS, "REPEATABLE READ", 60, reading)
        self._following = postgres_engine(url, 1, "REPEATABLE READ", 20, reading)
        self._was_read_only = False
        self._failovers = 0
        sa.event.listen(self._writing.sync_engine, "handle_error", _note_error)

    async def read(self, work: Work[_T]) -> _T:
        return await self._transact(self._reading, "SELECT 1", work)

    async def follow(self, work: Work[_T]) -> _T:
        return await self._transact(self._following, "SELECT 1", work)

    async def write(self, work: Work[_T]) -> _T:
        return await self._transact(self._writing, _TAKE_TURN, work)

    async def _transact(self, engine: "AsyncEngine", opening: str, work: Work[_T]) -> _T:
        async with engine.connect() as connection:
            failovers = self._failovers
            if connection.info.get("failovers", failovers) != failovers:
                await connection.invalidate()  # it may still lead to the former primary
            try:
                answer = await _begin(connection, opening)
            except sa.exc.DBAPIError as error:
                if not error.connection_invalidated:
                    raise
                await connection.rollback()  # it died while idle, and no work has run yet
                answer = await _begin(connection, opening)
            connection.info["failovers"] = failovers
            if engine is self._writing:
                await self._check_writable(connection, is_read_only=answer == "on")
            result: _T = await connection.run_sync(work)
            await connection.commit()
            return result

    async def _check_writable(self, connection: "AsyncConnection", *, is_read_only: bool) -> None:
        """A standby, or a hosted server short of disk, takes no writes. A new connection may fare better."""
        if is_read_only:
            self._was_read_only = True
            await connection.invalidate()
            raise ConnectionError("the server is read-only")
        if self._was_read_only:
            self._was_read_only = False
            self._failovers += 1

    async def close(self) -> None:
        for engine in (self._following, self._reading, self._writing):
            with contextlib.suppress(OSError):
                await engine.dispose()


def _note_error(context: sa.engine.ExceptionContext) -> None:
    if context.connection is not None and not context.connection.invalidated:
        context.connection.info["has_erred"] = True


def check_not_aborted(connection: sa.Connection) -> None:
    """After an error that the work has hidden, PostgreSQL's COMMIT would roll back without a word."""
    if connection.info.pop("has_erred", False):
        connection.exec_driver_sql("SELECT 1")


async def _begin(connection: "AsyncConnection", opening: str) -> object:
    """A failover or a firewall drops connections without a word. One that ignores BEGIN is taken for dead."""
    driver: Any = (await connection.get_raw_connection()).driver_connection

    def cut_if_silent() -> None:
        if not driver.is_closed() and not driver.is_in_transaction():
            driver._transport.abort()  # terminate() would cancel the waiting task, not fail its query

    watchdog = asyncio.get_running_loop().call_later(_SILENCE_SECONDS, cut_if_silent)
    try:
        return (await connection.exec_driver_sql(opening)).scalar()
    finally:
        watchdog.cancel()


def describe(location: Location) -> str:
    """With no password."""
    if isinstance(location, Path):
        return str(location)
    return location.difference_update_query(["password"]).render_as_string(hide_password=True)


def is_outage(error: BaseException) -> bool:
    """Whether the database itself failed, as opposed to one statement."""
    if not isinstance(error, sa.exc.DBAPIError):
        return isinstance(error, TimeoutError | ConnectionError)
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

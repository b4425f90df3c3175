"""Transactions on PostgreSQL, reached directly or through a pooler such as PgBouncer in transaction mode.

SQLAlchemy runs in autocommit mode, and this module sends BEGIN and COMMIT itself. That lets one round trip
begin a transaction, apply its settings and take the write lock.
"""

import asyncio
import contextlib
import time
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import sqlalchemy as sa

from ._engines import LOCK_TIMEOUT_SECONDS, READERS, Lane, Work

if TYPE_CHECKING:
    from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

_T = TypeVar("_T")

_SILENCE_SECONDS = 3
_LAST_CHANCE_SECONDS = 0.5
_TRUSTED_IDLE_SECONDS = 1  # a connection that was used this recently needs no check before a bare read
_WRITE_LOCK = int.from_bytes(b"negawatt")  # the key of the advisory lock
_IS_WRITABLE = "current_setting('transaction_read_only') = 'off'"

# Compiling a plan takes the server seconds, where these queries take it a tenth of one.
_READING = {"default_transaction_read_only": "on", "idle_in_transaction_session_timeout": "60s", "jit": "off"}
_WRITING = {
    "jit": "off",
    "synchronous_commit": "on",
    "lock_timeout": f"{LOCK_TIMEOUT_SECONDS}s",
    "idle_in_transaction_session_timeout": "20s",  # how long a frozen node can keep its locks
}
UNLIMITED = {"synchronous_commit": "on", "idle_in_transaction_session_timeout": "0", "statement_timeout": "0"}


class _Pool(NamedTuple):
    connections: int
    statement_seconds: float | None
    settings: dict[str, str]


_POOLS = {
    Lane.READ: _Pool(READERS, 60, _READING),
    Lane.SERVE: _Pool(1, 20, _READING),
    Lane.FOLLOW: _Pool(1, 20, _READING),
    Lane.WRITE: _Pool(1, 60, _WRITING),
    Lane.UNLOCKED: _Pool(6, 60, _WRITING),
    Lane.MIGRATE: _Pool(1, None, UNLIMITED),
}


async def is_behind_pooler(url: sa.URL) -> bool:
    """Whether `url` leads to a pooler, which makes up the process ID that it tells its clients."""
    import asyncpg

    connection = await asyncpg.connect(**_address(url, {}), command_timeout=30)
    try:
        status = await connection.execute(f"SELECT WHERE pg_backend_pid() = {connection.get_server_pid()}")
        return bool(status != "SELECT 1")
    finally:
        connection.terminate()


def _address(url: sa.URL, settings: Mapping[str, str]) -> dict[str, Any]:
    # asyncpg reads the URL itself, so sslmode and libpq's other parameters work.
    return {
        "dsn": url.set(drivername="postgresql").render_as_string(hide_password=False),
        "timeout": 10,
        "server_settings": {"application_name": "negawatt", **settings},
    }


def make_engine(
    url: sa.URL,
    isolation: str,
    connections: int = 1,
    statement_seconds: float | None = None,
    settings: Mapping[str, str] | None = None,
    *,
    is_pooled: bool,
) -> "AsyncEngine":
    """Make a pool of connections. A pooler refuses `settings`, so there each transaction must set them."""
    from sqlalchemy.ext.asyncio import create_async_engine

    arguments = _address(url, {} if is_pooled else settings or {}) | {"command_timeout": statement_seconds}
    if is_pooled:  # the next transaction may get another server, which lacks this one's named statements
        arguments |= {
            "statement_cache_size": 0,
            "prepared_statement_cache_size": 0,
            "prepared_statement_name_func": lambda: "",
        }
    else:
        arguments["prepared_statement_cache_size"] = 500
    return create_async_engine(
        "postgresql+asyncpg://",
        connect_args=arguments,
        isolation_level=isolation,
        pool_size=connections,
        max_overflow=0,
        pool_use_lifo=True,  # the last one used has its statements prepared
    )


def set_locally(settings: Mapping[str, str]) -> list[str]:
    return [f"SET LOCAL {name} = '{value}'" for name, value in settings.items()]


class PostgresEngine:
    """`Lane.WRITE` takes one advisory lock on all nodes, which gives its writes SQLite's serial order."""

    def __init__(self, url: sa.URL, *, is_pooled: bool) -> None:
        self.lock_wait_seconds = 0.0
        self._engines = {
            lane: make_engine(url, "AUTOCOMMIT", *pool, is_pooled=is_pooled) for lane, pool in _POOLS.items()
        }
        self._openings = {lane: _opening(lane, is_pooled) for lane in Lane}
        self._was_read_only = False
        self._failovers = 0
        for lane, engine in self._engines.items():
            sa.event.listen(engine.sync_engine, "close", _close_at_once)
            if lane.writes:
                sa.event.listen(engine.sync_engine, "handle_error", _note_error)

    async def transact(self, lane: Lane, work: Work[_T], *, snapshot: bool = True) -> _T:
        try:
            async with self._engines[lane].connect() as connection:
                failovers = self._failovers
                if connection.info.get("failovers", failovers) != failovers:
                    await connection.invalidate()  # it may still lead to the former primary
                if snapshot:
                    result = await self._run_transaction(connection, lane, work)
                else:
                    result = await _run_bare(connection, lane, work)
                connection.info.update(failovers=failovers, used_at=time.monotonic())
                return result
        finally:
            if lane is Lane.MIGRATE:
                await self._engines[lane].dispose()

    async def _run_transaction(self, connection: "AsyncConnection", lane: Lane, work: Work[_T]) -> _T:
        driver, status = await _open(connection, self._openings[lane])
        try:
            if lane.writes:
                await self._wait_until_writable(driver, lane, is_ready=status == "SELECT 1")
            try:
                result = await _run_work(connection, driver, work)
            except Exception:
                if not driver.is_closed():
                    with contextlib.suppress(Exception):  # the connection is then given up below
                        await driver.execute("ROLLBACK")
                raise
            await _commit(driver)
            return result
        except BaseException:
            if driver.is_closed() or driver.is_in_transaction():
                await _discard(connection, driver)
            raise

    async def _wait_until_writable(self, driver: Any, lane: Lane, *, is_ready: bool) -> None:
        """Take the lock if the opening could not. Raises ConnectionError if the server takes no writes.

        That is a standby, or a hosted server short of disk. A new connection may fare better.
        """
        if not is_ready and lane is not Lane.UNLOCKED:
            began = time.monotonic()
            try:
                waiting = f"SELECT pg_advisory_xact_lock({_WRITE_LOCK}) WHERE {_IS_WRITABLE}"
                is_ready = await driver.execute(waiting) == "SELECT 1"
            finally:
                self.lock_wait_seconds += time.monotonic() - began
        if not is_ready:
            self._was_read_only = True
            raise ConnectionError("the server is read-only")
        if self._was_read_only:
            self._was_read_only = False
            self._failovers += 1

    async def close(self) -> None:
        for engine in self._engines.values():
            with contextlib.suppress(OSError):
                await engine.dispose()


def _opening(lane: Lane, is_pooled: bool) -> str:
    """The statements that begin a transaction. For a write, they select one row if it can go ahead."""
    mode = "READ COMMITTED" if lane.writes else "REPEATABLE READ READ ONLY"
    statements = [f"BEGIN ISOLATION LEVEL {mode}", *set_locally(_POOLS[lane].settings if is_pooled else {})]
    if lane is Lane.UNLOCKED:
        statements.append(f"SELECT WHERE {_IS_WRITABLE}")
    elif lane.writes:
        statements.append(f"SELECT WHERE {_IS_WRITABLE} AND pg_try_advisory_xact_lock({_WRITE_LOCK})")
    return "; ".join(statements)


async def _open(connection: "AsyncConnection", statements: str, *, is_retry: bool = False) -> tuple[Any, str]:
    """Send statements that never wait, on a new connection if this one has died. Return it and the status."""
    driver: Any = (await connection.get_raw_connection()).driver_connection
    try:
        with _cut_if_silent(driver):
            return driver, await driver.execute(statements)
    except BaseException as error:
        await _discard(connection, driver)
        if is_retry or not isinstance(error, Exception):
            raise
    return await _open(connection, statements, is_retry=True)


async def _commit(driver: Any) -> None:
    import asyncpg

    try:
        await driver.execute("COMMIT")
    except asyncpg.IntegrityConstraintViolationError as error:  # a deferred constraint is no outage
        raise sa.exc.IntegrityError("COMMIT", None, error) from error


async def _run_bare(connection: "AsyncConnection", lane: Lane, work: Work[_T]) -> _T:
    """Read with no transaction, and again if the connection turns out to have died."""
    if connection.invalidated or time.monotonic() > connection.info.get("used_at", 0) + _TRUSTED_IDLE_SECONDS:
        await _open(connection, "SELECT")
    driver: Any = (await connection.get_raw_connection()).driver_connection
    try:
        with _cut_if_silent(driver) if lane is Lane.FOLLOW else contextlib.nullcontext():
            return await _run_work(connection, driver, work)
    except _ConnectionLost:
        await connection.rollback()
    driver, _ = await _open(connection, "SELECT")
    return await _run_work(connection, driver, work)


class _ConnectionLost(ConnectionError):
    pass


async def _run_work(connection: "AsyncConnection", driver: Any, work: Work[_T]) -> _T:
    """Run `work`. Raises _ConnectionLost if the connection dies, which drivers report in many ways."""
    try:
        return await connection.run_sync(work)
    except Exception as error:
        if not (driver.is_closed() or connection.invalidated):
            raise
        await _discard(connection, driver)
        cause = getattr(error, "orig", None) or error
        raise _ConnectionLost(f"the connection was lost ({str(cause) or type(cause).__name__})") from error


@contextlib.contextmanager
def _cut_if_silent(driver: Any) -> Iterator[None]:
    """Take a connection for dead if it does not answer: a failover or a firewall drops it without a word."""

    def cut() -> None:
        if not driver.is_closed():
            driver._transport.abort()  # terminate() would cancel the waiting task, not fail its query

    watchdog: asyncio.TimerHandle

    def give_last_chance() -> None:
        nonlocal watchdog  # the reply may be here, unread, if it was this process that stalled
        watchdog = loop.call_later(_LAST_CHANCE_SECONDS, cut)

    loop = asyncio.get_running_loop()
    watchdog = loop.call_later(_SILENCE_SECONDS - _LAST_CHANCE_SECONDS, give_last_chance)
    try:
        yield
    finally:
        watchdog.cancel()


async def _discard(connection: "AsyncConnection", driver: Any) -> None:
    driver.terminate()
    await connection.invalidate()


def _note_error(context: sa.engine.ExceptionContext) -> None:
    if context.connection is not None and not context.connection.invalidated:
        context.connection.info["has_erred"] = True


def _close_at_once(adapter: Any, _: object) -> None:
    adapter.driver_connection.terminate()  # an orderly close would wait for a server that has gone silent

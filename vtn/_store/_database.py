"""Transactions on SQLite or PostgreSQL, with concurrent writes sharing one commit."""

import asyncio
import os
import re
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, Literal, TypeVar

import sqlalchemy as sa

from .._errors import DatabaseUnavailable
from .._handlers import log
from . import _copying
from ._engines import (
    Engine,
    Location,
    PostgresEngine,
    SqliteEngine,
    Work,
    check_not_aborted,
    describe,
    is_outage,
)
from ._migrate import OWN_REVISIONS, one_migration_at_a_time, upgrade

_T = TypeVar("_T")
_Item = TypeVar("_Item")
BulkWork = Callable[[sa.Connection, list[_Item]], list[_T]]
_Lane = Literal["read", "follow", "write"]

_JOBS_PER_TRANSACTION = 500
_WAITING_JOBS = 20_000
_LONG_WAIT_SECONDS = 3
_ROUNDS_OF_ARRIVALS = 4
_TURNS_FROM_SOCKET_TO_QUEUE = 3  # of the event loop
_SECONDS_BETWEEN_COMPLAINTS = 10


@dataclass(slots=True)
class _Tally:
    commits: int = 0
    seconds: float = 0.0
    failures: dict[str, int] = field(default_factory=lambda: {"read": 0, "write": 0})
    is_writable: bool = True
    complain_at: float = 0.0


@dataclass(slots=True)
class _Job:
    work: BulkWork[Any, Any]
    item: Any
    done: asyncio.Future[Any]
    queued_at: float = field(default_factory=time.monotonic)
    result: Any = None
    error: Exception | None = None


class _Queue:
    """Jobs that arrive while a transaction runs all go into the next one."""

    def __init__(self, transact: Callable[[Work[None]], Awaitable[None]]) -> None:
        self._transact = transact
        self._jobs: list[_Job] = []
        self._worker: asyncio.Task[None] | None = None
        self._oldest_at = 0.0

    @property
    def is_behind(self) -> bool:
        """Whether a new job would have a long wait."""
        is_slow = self._worker is not None and time.monotonic() - self._oldest_at > _LONG_WAIT_SECONDS
        return is_slow or len(self._jobs) >= _JOBS_PER_TRANSACTION

    def __len__(self) -> int:
        return len(self._jobs)

    def submit(self, work: BulkWork[_Item, _T], item: _Item) -> asyncio.Future[_T]:
        if len(self._jobs) >= _WAITING_JOBS:
            raise DatabaseUnavailable(f"{_WAITING_JOBS} requests already wait for the database")
        job = _Job(work, item, asyncio.get_running_loop().create_future())
        self._jobs.append(job)
        if self._worker is None:
            self._oldest_at = job.queued_at
            self._worker = asyncio.create_task(self._work(), name="vtn database")
        return job.done

    async def drain(self) -> None:
        if self._worker is not None:
            await asyncio.shield(self._worker)

    async def _let_more_arrive(self) -> None:
        """A transaction costs as much as many jobs, so requests that have already arrived join it."""
        for _ in range(_ROUNDS_OF_ARRIVALS):
            count = len(self._jobs)
            for _ in range(_TURNS_FROM_SOCKET_TO_QUEUE):
                await asyncio.sleep(0)
            if not count < len(self._jobs) < _JOBS_PER_TRANSACTION:
                return

    async def _work(self) -> None:
        try:
            while self._jobs:
                await self._let_more_arrive()
                jobs, self._jobs = self._jobs[:_JOBS_PER_TRANSACTION], self._jobs[_JOBS_PER_TRANSACTION:]
                self._oldest_at = jobs[0].queued_at
                try:
                    await self._transact(partial(_run_jobs, jobs=jobs))
                except Exception as error:
                    for job in jobs:
                        job.error = error
                for job in jobs:
                    if job.done.cancelled():
                        continue
                    if job.error is None:
                        job.done.set_result(job.result)
                    else:
                        job.done.set_exception(job.error)
        finally:
            self._worker = None


def _run_jobs(connection: sa.Connection, jobs: list[_Job]) -> None:
    if len(jobs) == 1:  # the transaction's own rollback will do
        jobs[0].result = jobs[0].work(connection, [jobs[0].item])[0]
        check_not_aborted(connection)
        return
    groups: dict[object, list[_Job]] = {}
    for job in jobs:
        groups.setdefault(id(job) if job.work is _call else job.work, []).append(job)
    for group in groups.values():
        _run_group(connection, group)


def _run_group(connection: sa.Connection, group: list[_Job]) -> None:
    connection.exec_driver_sql("SAVEPOINT job")  # begin_nested would compile two new statements each time
    try:
        results = group[0].work(connection, [job.item for job in group])
        connection.exec_driver_sql("RELEASE SAVEPOINT job")  # on PostgreSQL, fails if the work hid an error
    except Exception as error:
        if is_outage(error):
            raise
        connection.exec_driver_sql("ROLLBACK TO SAVEPOINT job")
        connection.exec_driver_sql("RELEASE SAVEPOINT job")
        if len(group) == 1:
            group[0].error = error
        else:  # find the item at fault, and let the others through
            for job in group:
                _run_group(connection, [job])
    else:
        for job, result in zip(group, results, strict=True):
            job.result = result


def _call(connection: sa.Connection, works: list[Work[_T]]) -> list[_T]:
    return [work(connection) for work in works]


class Database:
    """The VTN's database, in which extensions may keep tables of their own.

    Work is a plain function of a SQLAlchemy Core `Connection`. It must not commit, block or touch the
    event loop. Writes run one after another, across all nodes, so a write may read, decide and store with
    no locking of its own.
    """

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self._location = _parse(os.fspath(location))
        self._revisions = {"vtn": OWN_REVISIONS}
        self._engine: Engine | None = None
        self._tally = _Tally()
        self._writes = _Queue(self._commit)
        self._reads = _Queue(partial(self._transact, lane="read"))
        self._short_reads = _Queue(
            partial(self._transact, lane="read")
        )  # of readings, which no VEN waits for

    def __str__(self) -> str:
        return describe(self._location)

    def add_migrations(self, name: str, directory: str | os.PathLike[str]) -> None:
        """Have the Alembic revision files in `directory` applied when the VTN starts.

        Each `name` has its own history, in the table `NAME_version`. No `env.py` is needed.
        """
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,40}", name):
            raise ValueError(f"migrations name {name!r} must be lower-case letters, digits and underscores")
        if not Path(directory).is_dir():
            raise ValueError(f"migrations {name!r}: {directory} is not a directory")
        if self._engine is not None:
            raise RuntimeError("add migrations before the VTN starts")
        if self._revisions.setdefault(name, Path(directory)) != Path(directory):
            raise ValueError(f"migrations named {name!r} were already added, from {self._revisions[name]}")

    async def read(self, work: Callable[[sa.Connection], _T]) -> _T:
        """Run `work` on a consistent snapshot."""
        return await self._transact(work, "read")

    async def write(self, work: Callable[[sa.Connection], _T]) -> _T:
        """Run `work` once, atomically. It is durable on return; if it raises, it has changed nothing.

        To carry on after a statement fails, run that statement in `connection.begin_nested()`.
        """
        result: _T = await self._writes.submit(_call, work)
        return result

    async def backup(self, path: str | os.PathLike[str]) -> dict[str, int]:
        """Write one moment of the database to a new SQLite file, and return the rows in each table.

        VTNs may be running on it, or not. The file appears only when it is whole.
        """
        target = _parse(os.fspath(path))
        if not isinstance(target, Path):
            raise ValueError("a backup is a file; give its path, not a URL")
        return await asyncio.to_thread(_copying.copy, self._location, target, self._revisions, backup=True)

    async def copy_to(self, location: str | os.PathLike[str]) -> dict[str, int]:
        """Copy everything, or nothing, to a new file or an empty PostgreSQL database; return rows by table.

        Raises Conflict if a VTN is serving from this database, since the copy would miss its next writes.
        """
        target = _parse(os.fspath(location))
        return await asyncio.to_thread(_copying.copy, self._location, target, self._revisions, backup=False)

    def _write_each(self, work: BulkWork[_Item, _T], item: _Item) -> asyncio.Future[_T]:
        """Like `write`, with one call of `work` for all the items that are waiting."""
        return self._writes.submit(work, item)

    def _read_each(self, work: BulkWork[_Item, _T], item: _Item) -> asyncio.Future[_T]:
        return self._reads.submit(work, item)

    async def _open(self) -> None:
        location = self._location
        if isinstance(location, Path) and not location.parent.is_dir():
            raise DatabaseUnavailable(f"cannot open {self}: there is no folder {location.parent}")
        self._engine = SqliteEngine(location) if isinstance(location, Path) else PostgresEngine(location)
        try:
            async with one_migration_at_a_time():
                await self._transact(partial(upgrade, revisions=self._revisions), "write")
        except BaseException:
            await self._close()
            raise

    async def _close(self) -> None:
        await self._writes.drain()
        await self._reads.drain()
        await self._short_reads.drain()
        engine, self._engine = self._engine, None
        if engine is not None:
            await engine.close()

    async def _commit(self, work: Work[None]) -> None:
        tally, began = self._tally, time.monotonic()
        try:
            await self._transact(work, "write")
        except DatabaseUnavailable as fault:
            tally.is_writable = False
            if began >= tally.complain_at:
                tally.complain_at = began + _SECONDS_BETWEEN_COMPLAINTS
                log.error("%s; what cannot be stored is refused with 503", fault)
            raise
        else:
            tally.is_writable = True
            tally.commits += 1
        finally:
            tally.seconds += time.monotonic() - began

    async def _transact(self, work: Work[_T], lane: _Lane) -> _T:
        if self._engine is None:
            raise RuntimeError("the VTN is not running: call start() first, or use `async with vtn`")
        raised: Exception | None = None

        def watched(connection: sa.Connection) -> _T:
            nonlocal raised
            try:
                return work(connection)
            except Exception as error:
                raised = error
                raise

        try:
            result: _T = await getattr(self._engine, lane)(watched)
            return result
        except Exception as error:
            if (error is raised and not is_outage(error)) or isinstance(error, sa.exc.IntegrityError):
                raise
            self._tally.failures["write" if lane == "write" else "read"] += 1
            cause = getattr(error, "orig", None) or error
            raise DatabaseUnavailable(f"cannot use {self}: {str(cause) or type(cause).__name__}") from error


def _parse(location: str) -> Location:
    if "://" in location:
        try:
            url = sa.make_url(location)
        except (sa.exc.ArgumentError, ValueError):
            raise ValueError("the database URL is malformed; write postgresql://USER@HOST/NAME") from None
        if url.get_backend_name() in ("postgresql", "postgres"):
            return url
        if url.get_backend_name() != "sqlite":
            raise ValueError(f"{url.drivername}:// is not supported; give a file path or a postgresql:// URL")
        location = url.database or ""
    if location in ("", ":memory:"):
        raise ValueError("what the VTN acknowledges must outlive it: give a file path or a postgresql:// URL")
    return Path(location).expanduser().absolute()

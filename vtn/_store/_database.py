"""Transactions on SQLite or PostgreSQL, with concurrent writes sharing one commit."""

import asyncio
import os
import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import sqlalchemy as sa

from .._errors import DatabaseUnavailable
from ._engines import Engine, PostgresEngine, SqliteEngine, Work, is_outage
from ._migrate import OWN_REVISIONS, one_migration_at_a_time, upgrade

_T = TypeVar("_T")
_Item = TypeVar("_Item")
BulkWork = Callable[[sa.Connection, list[_Item]], list[_T]]

_JOBS_PER_TRANSACTION = 500
_WAITING_JOBS = 20_000


@dataclass(slots=True)
class _Job:
    work: BulkWork[Any, Any]
    item: Any
    done: asyncio.Future[Any]
    result: Any = None
    error: Exception | None = None


class _Queue:
    """Jobs that arrive while a transaction runs all go into the next one."""

    def __init__(self, transact: Callable[[Work[None]], Awaitable[None]]) -> None:
        self._transact = transact
        self._jobs: list[_Job] = []
        self._worker: asyncio.Task[None] | None = None

    def submit(self, work: BulkWork[_Item, _T], item: _Item) -> asyncio.Future[_T]:
        if len(self._jobs) >= _WAITING_JOBS:
            raise DatabaseUnavailable(f"{_WAITING_JOBS} requests already wait for the database")
        job = _Job(work, item, asyncio.get_running_loop().create_future())
        self._jobs.append(job)
        if self._worker is None:
            self._worker = asyncio.create_task(self._work(), name="vtn database")
        return job.done

    async def drain(self) -> None:
        if self._worker is not None:
            await asyncio.shield(self._worker)

    async def _work(self) -> None:
        try:
            while self._jobs:
                jobs, self._jobs = self._jobs[:_JOBS_PER_TRANSACTION], self._jobs[_JOBS_PER_TRANSACTION:]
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
        return
    groups: dict[object, list[_Job]] = {}
    for job in jobs:
        groups.setdefault(id(job) if job.work is _call else job.work, []).append(job)
    for group in groups.values():
        _run_group(connection, group)


def _run_group(connection: sa.Connection, group: list[_Job]) -> None:
    savepoint = connection.begin_nested()
    try:
        results = group[0].work(connection, [job.item for job in group])
    except Exception as error:
        if is_outage(error):
            raise
        savepoint.rollback()
        if len(group) == 1:
            group[0].error = error
        else:  # find the item at fault, and let the others through
            for job in group:
                _run_group(connection, [job])
    else:
        savepoint.commit()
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
        self._writes = _Queue(partial(self._transact, writing=True))
        self._reads = _Queue(partial(self._transact, writing=False))

    def __str__(self) -> str:
        if isinstance(self._location, Path):
            return str(self._location)
        return self._location.difference_update_query(["password"]).render_as_string(hide_password=True)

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
        return await self._transact(work, writing=False)

    async def write(self, work: Callable[[sa.Connection], _T]) -> _T:
        """Run `work` once, atomically. It is durable on return; if it raises, it has changed nothing."""
        result: _T = await self._writes.submit(_call, work)
        return result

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
                await self._transact(partial(upgrade, revisions=self._revisions), writing=True)
        except BaseException:
            await self._close()
            raise

    async def _close(self) -> None:
        await self._writes.drain()
        await self._reads.drain()
        engine, self._engine = self._engine, None
        if engine is not None:
            await engine.close()

    async def _transact(self, work: Work[_T], *, writing: bool) -> _T:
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
            return await (self._engine.write if writing else self._engine.read)(watched)
        except Exception as error:
            if (error is raised and not is_outage(error)) or isinstance(error, sa.exc.IntegrityError):
                raise
            cause = getattr(error, "orig", None) or error
            raise DatabaseUnavailable(f"cannot use {self}: {str(cause) or type(cause).__name__}") from error


def _parse(location: str) -> Path | sa.URL:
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

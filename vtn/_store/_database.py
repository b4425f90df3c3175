"""`Database`: transactions on SQLite or PostgreSQL, with concurrent writes sharing one commit.

docs/architecture.md gives the order in which writers take their locks.
"""

import asyncio
import contextlib
import os
import random
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import sqlalchemy as sa

from .._errors import DatabaseUnavailable
from .._handlers import log
from .._model._time import from_micros
from . import _copying
from ._engines import (
    LOCK_TIMEOUT_SECONDS,
    Engine,
    Lane,
    Location,
    Work,
    check_not_aborted,
    describe,
    is_outage,
    is_race,
)
from ._job_queue import BulkWork, JobQueue
from ._migrate import OWN_REVISIONS, check_revisions, one_migration_at_a_time, upgrade
from ._postgres import PostgresEngine, is_behind_pooler
from ._sqlite import SqliteEngine
from ._tables import traces

_T = TypeVar("_T")
_Item = TypeVar("_Item")

_SECONDS_BETWEEN_COMPLAINTS = 10
_SECONDS_BETWEEN_PROBES = 1
_PROBE_BYTES = 256 * 1024  # more than a large batch of reports needs
_UNLOCKED_CALLS = 4  # at once; the lane's other connections are kept for VENs and leases
_WORKERS_PER_KIND = 3
_LONGEST_PAUSE_SECONDS = 0.2  # before a transaction that lost to another is run again
_LEASE_EXPIRY_SECONDS = 8


@dataclass(slots=True)
class _Stats:
    commits: int = 0
    seconds: float = 0.0
    failures: dict[str, int] = field(default_factory=lambda: {"read": 0, "write": 0})
    is_writable: bool = True
    complain_at: float = 0.0
    probe_at: float = 0.0


class Database:
    """The VTN's database, in which extensions may keep tables of their own.

    Work is a plain function of a SQLAlchemy Core `Connection`. It must not commit, block or touch the
    event loop. `read`, `write` and `write_unlocked` raise what their work raises, DatabaseUnavailable if
    the database fails, and RuntimeError unless the VTN is running. A location that is neither a file's path
    nor a `postgresql://` URL raises ValueError.
    """

    def __init__(self, location: str | os.PathLike[str]) -> None:
        self._location = _parse(os.fspath(location))
        self._is_postgres = not isinstance(self._location, Path)
        self._revisions = {"vtn": OWN_REVISIONS}
        self._engine: Engine | None = None
        self._stats = _Stats()
        self._writes = JobQueue(partial(self._commit, lane=Lane.WRITE))
        self._unlocked_writes: dict[BulkWork[Any, Any], JobQueue] = {}
        self._unlocked_calls = asyncio.Semaphore(_UNLOCKED_CALLS)
        self._reads_for_vens: dict[BulkWork[Any, Any], JobQueue] = {}
        self._short_reads = JobQueue(partial(self._transact, lane=Lane.READ))

    def __str__(self) -> str:
        return describe(self._location)

    def add_migrations(self, name: str, directory: str | os.PathLike[str]) -> None:
        """Have the Alembic revision files in `directory` applied when the VTN starts.

        Each `name` has its own history, in the table `NAME_version`. No `env.py` is needed. Raises
        ValueError for a bad name or directory, and RuntimeError once the VTN has started.
        """
        if not re.fullmatch(r"[a-z][a-z0-9_]{0,40}", name):
            raise ValueError(f"migrations name {name!r} must be lower-case letters, digits and underscores")
        if not Path(directory).is_dir():
            raise ValueError(f"migrations {name!r}: {directory} is not a directory")
        if self._engine is not None:
            raise RuntimeError("add migrations before the VTN starts")
        if self._revisions.setdefault(name, Path(directory)) != Path(directory):
            raise ValueError(f"migrations named {name!r} were already added, from {self._revisions[name]}")

    async def read(self, work: Callable[[sa.Connection], _T], *, snapshot: bool = True) -> _T:
        """Run `work` on a consistent snapshot.

        With `snapshot=False` each statement may see a later moment, and `work` may be repeated. That saves
        two round trips.
        """
        return await self._transact(work, Lane.READ, snapshot=snapshot)

    async def write(self, work: Callable[[sa.Connection], _T]) -> _T:
        """Run `work` once, atomically. It is durable on return; if it raises, it has changed nothing.

        These writes run one after another, across all nodes, so `work` may read, decide and store with no
        locking of its own. To carry on after a statement fails, run it in `connection.begin_nested()`.
        Only if it deadlocks, over rows that `write_unlocked` or another program locks too, is it undone and
        run again.
        """
        return await self._writes.call(work)

    async def write_unlocked(self, work: Callable[[sa.Connection], _T]) -> _T:
        """Run `work` atomically and durably, without waiting for other writes on PostgreSQL.

        There it is a READ COMMITTED transaction beside others, so it must lock the rows that it decides by,
        best in order of their keys. After a deadlock it is run again. On SQLite it is the same as `write`.
        """
        if not self._is_postgres:
            return await self.write(work)
        async with self._unlocked_calls:
            return await self._write_for_cluster(work)

    async def migrate(self, progress: Callable[[str], None] | None = None) -> list[str]:
        """Bring the tables up to date without starting the VTN, and return the revisions that were applied.

        It does all or nothing, and tells `progress` of each step, perhaps from another thread. Raises
        DatabaseUnavailable if the tables are too new, or a step needs running nodes to be stopped first.
        """
        if self._engine is not None:
            raise RuntimeError("a running VTN has already migrated its tables")
        applied = await self._open(progress)
        await self._close()
        return applied

    async def backup(self, path: str | os.PathLike[str]) -> dict[str, int]:
        """Write one moment of the database to a new SQLite file, and return the rows in each table.

        VTNs may be running on it, or not. The file appears only when it is whole. Raises Conflict if it
        exists, ValueError if this is not a VTN's database, and DatabaseUnavailable if either end fails.
        """
        target = _parse(os.fspath(path))
        if not isinstance(target, Path):
            raise ValueError("a backup is a file; give its path, not a URL")
        return await asyncio.to_thread(_copying.copy, self._location, target, self._revisions, backup=True)

    async def copy_to(self, location: str | os.PathLike[str]) -> dict[str, int]:
        """Copy everything, or nothing, to a new file or an empty PostgreSQL database; return rows by table.

        Raises Conflict if a VTN is serving from this database, since the copy would miss its next writes,
        or if the target is not empty. Otherwise it raises as `backup` does.
        """
        target = _parse(os.fspath(location))
        return await asyncio.to_thread(_copying.copy, self._location, target, self._revisions, backup=False)

    def _write_each(self, work: BulkWork[_Item, _T], item: _Item) -> asyncio.Future[_T]:
        """Like `write_unlocked`, with one call of `work` for all the items that are waiting."""
        if not self._is_postgres:
            return self._writes.submit(work, item)
        if work not in self._unlocked_writes:  # two kinds in one transaction could lock rows in two orders
            commit = partial(self._commit, lane=Lane.UNLOCKED)
            self._unlocked_writes[work] = JobQueue(commit, _WORKERS_PER_KIND)
        return self._unlocked_writes[work].submit(work, item)

    async def _write_for_cluster(self, work: Work[_T]) -> _T:
        """Like `write_unlocked`, but never behind extensions' calls of it."""
        if not self._is_postgres:
            return await self.write(work)

        def checked(connection: sa.Connection) -> _T:
            result = work(connection)
            check_not_aborted(connection)
            return result

        return await self._commit(checked, Lane.UNLOCKED)

    def _read_each(self, work: BulkWork[_Item, _T], item: _Item) -> asyncio.Future[_T]:
        """Read for a VEN that waits, with no snapshot, and with one call of `work` for all who wait."""
        if work not in self._reads_for_vens:  # two kinds would need savepoints, and so a transaction
            self._reads_for_vens[work] = JobQueue(partial(self._transact, lane=Lane.SERVE, snapshot=False))
        return self._reads_for_vens[work].submit(work, item)

    def _write_queues(self) -> list[JobQueue]:
        return [self._writes, *self._unlocked_writes.values()]

    async def _is_writable(self) -> bool:
        """Whether writes work. After a failure only a large one counts, as a full disk takes small ones."""
        stats = self._stats
        if not stats.is_writable and time.monotonic() >= stats.probe_at:
            filler = {"ven": 0, "at": from_micros(0), "sent": False, "xml": os.urandom(_PROBE_BYTES)}
            removal = traces.delete().filter_by(ven=0)
            stats.probe_at = time.monotonic() + _SECONDS_BETWEEN_PROBES
            with contextlib.suppress(DatabaseUnavailable):
                await self.write(lambda connection: connection.execute(traces.insert(), filler).close())
                await self._write_for_cluster(lambda connection: connection.execute(removal).close())
                stats.is_writable = True
        return stats.is_writable

    async def _open(self, progress: Callable[[str], None] | None = None) -> list[str]:
        is_given_up = False

        def report(step: str) -> None:
            if is_given_up:  # SQLite's thread cannot be cancelled, and would go on to commit
                raise InterruptedError("the migration was cancelled")
            (progress or partial(log.info, "%s"))(step)

        self._engine = await self._make_engine()
        try:
            if not await self._needs_migration():
                return []
            async with one_migration_at_a_time():
                migrating = partial(upgrade, revisions=self._revisions, progress=report)
                return await self._transact(migrating, Lane.MIGRATE)
        except BaseException:
            is_given_up = True
            await self._close()
            raise

    async def _make_engine(self) -> Engine:
        location = self._location
        if isinstance(location, Path):
            if not location.parent.is_dir():
                raise DatabaseUnavailable(f"cannot open {self}: there is no folder {location.parent}")
            return SqliteEngine(location)
        try:
            is_pooled = await is_behind_pooler(location)
        except ImportError:
            raise
        except Exception as error:
            raise self._unavailable(error) from error
        return PostgresEngine(location, is_pooled=is_pooled)

    async def _needs_migration(self) -> bool:
        """Whether a revision is due. If it would break running nodes, first wait for their leases to end."""
        deadline = time.monotonic() + _LEASE_EXPIRY_SECONDS
        while True:
            is_due, obstacle = await self.read(partial(check_revisions, revisions=self._revisions))
            if obstacle is None:
                return is_due
            if time.monotonic() > deadline:
                raise DatabaseUnavailable(f"cannot upgrade {self}: {obstacle}")
            await asyncio.sleep(0.5)

    async def _close(self) -> None:
        for queue in (*self._write_queues(), *self._reads_for_vens.values(), self._short_reads):
            await queue.drain()
        engine, self._engine = self._engine, None
        if engine is not None:
            await engine.close()

    def _running_engine(self) -> Engine:
        if self._engine is None:
            raise RuntimeError("the VTN is not running: call start() first, or use `async with vtn`")
        return self._engine

    async def _commit(self, work: Work[_T], lane: Lane) -> _T:
        stats, began = self._stats, time.monotonic()
        try:
            result = await self._transact(work, lane)
        except DatabaseUnavailable as fault:
            stats.is_writable = False
            if began >= stats.complain_at:
                stats.complain_at = began + _SECONDS_BETWEEN_COMPLAINTS
                log.error("%s; what cannot be stored is refused with 503", fault)
            raise
        finally:
            stats.seconds += time.monotonic() - began
        stats.commits += 1
        stats.probe_at = 0.0
        return result

    async def _transact(self, work: Work[_T], lane: Lane, *, snapshot: bool = True) -> _T:
        engine = self._running_engine()
        raised: Exception | None = None

        def watched(connection: sa.Connection) -> _T:
            nonlocal raised
            try:
                return work(connection)
            except Exception as error:
                raised = error
                raise

        pause, deadline = 0.001, time.monotonic() + LOCK_TIMEOUT_SECONDS
        while True:
            try:
                return await engine.transact(lane, watched, snapshot=snapshot)
            except Exception as error:
                if is_race(error):
                    if lane.writes and time.monotonic() < deadline:
                        log.debug("a write lost to another, and is run again: %s", error)
                        await asyncio.sleep(random.uniform(0, pause))
                        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
                        continue
                elif (error is raised and not is_outage(error)) or isinstance(error, sa.exc.IntegrityError):
                    raise
                self._stats.failures["write" if lane.writes else "read"] += 1
                raise self._unavailable(error) from error

    def _unavailable(self, error: Exception) -> DatabaseUnavailable:
        cause = getattr(error, "orig", None) or error
        return DatabaseUnavailable(f"cannot use {self}: {str(cause) or type(cause).__name__}")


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
        raise ValueError(
            "an in-memory database is not supported, as what the VTN acknowledges must outlive it; "
            "give a file path or a postgresql:// URL"
        )
    return Path(location).expanduser().absolute()

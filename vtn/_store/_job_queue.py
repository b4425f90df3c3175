"""Group commit: jobs that arrive while a transaction runs all go into the next one."""

import asyncio
import itertools
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import sqlalchemy as sa

from .._errors import DatabaseUnavailable
from ._engines import Work, check_not_aborted, is_outage, is_race

_T = TypeVar("_T")
_Item = TypeVar("_Item")
BulkWork = Callable[[sa.Connection, list[_Item]], list[_T]]

_JOBS_PER_TRANSACTION = 500
_JOBS_FOR_ANOTHER_WORKER = 100
_WAITING_JOBS = 20_000
_LONG_WAIT_SECONDS = 3
_SLOW_SECONDS = 0.25  # a transaction that takes this long may be waiting for a row
_ROUNDS_OF_ARRIVALS = 4
_TURNS_FROM_SOCKET_TO_QUEUE = 3  # of the event loop


@dataclass(slots=True)
class _Job:
    work: BulkWork[Any, Any]
    item: Any
    done: asyncio.Future[Any]
    queued_at: float = field(default_factory=time.monotonic)
    result: Any = None
    error: Exception | None = None
    is_put_off: bool = False  # until the next transaction


class JobQueue:
    """Runs jobs in shared transactions. A job that raises fails alone.

    Of several `workers`, another starts only when many jobs wait or the others are slow, since small
    transactions cost more round trips for each job.
    """

    def __init__(self, transact: Callable[[Work[None]], Awaitable[None]], workers: int = 1) -> None:
        self._transact = transact
        self._most_workers = workers
        self._jobs: list[_Job] = []
        self._workers: set[asyncio.Task[Any]] = set()
        self._oldest_at = self._began_at = 0.0

    @property
    def is_behind(self) -> bool:
        """Whether a new job would have a long wait."""
        is_slow = bool(self._workers) and time.monotonic() - self._oldest_at > _LONG_WAIT_SECONDS
        return is_slow or len(self._jobs) >= _JOBS_PER_TRANSACTION

    def __len__(self) -> int:
        return len(self._jobs)

    def submit(self, work: BulkWork[_Item, _T], item: _Item) -> asyncio.Future[_T]:
        """Queue `item`. One call of `work` takes all the items that wait for it, and may be repeated."""
        if len(self._jobs) >= _WAITING_JOBS:
            raise DatabaseUnavailable(f"{_WAITING_JOBS} requests already wait for the database")
        job = _Job(work, item, asyncio.get_running_loop().create_future())
        self._jobs.append(job)
        if len(self._workers) < self._most_workers and (
            not self._workers
            or len(self._jobs) == _JOBS_FOR_ANOTHER_WORKER
            or job.queued_at > self._began_at + _SLOW_SECONDS
        ):
            self._oldest_at = self._began_at = job.queued_at
            self._workers.add(asyncio.create_task(self._work(), name="vtn database"))
        return job.done

    def call(self, work: Work[_T]) -> asyncio.Future[_T]:
        """Queue work that is called by itself, and again only if it loses a deadlock."""
        return self.submit(_call, work)

    async def drain(self) -> None:
        if self._workers:
            await asyncio.wait(self._workers)

    async def _let_more_arrive(self) -> None:
        """Wait for requests that have already reached the process: a transaction costs as much as many."""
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
                if jobs:
                    self._oldest_at, self._began_at = jobs[0].queued_at, time.monotonic()
                    await self._run(jobs)
                self._jobs[:0] = [job for job in jobs if job.is_put_off]
                for job in jobs:
                    if job.done.cancelled() or job.is_put_off:
                        continue
                    if job.error is None:
                        job.done.set_result(job.result)
                    else:
                        job.done.set_exception(job.error)
        finally:
            self._workers.discard(asyncio.current_task())

    async def _run(self, jobs: list[_Job]) -> None:
        groups: dict[object, list[_Job]] = {}
        for job in jobs:
            job.is_put_off = False
            groups.setdefault(id(job) if job.work is _call else job.work, []).append(job)
        try:
            if len(groups) == 1:  # it needs no savepoint
                try:
                    return await self._transact(partial(_run_together, group=jobs))
                except Exception as error:
                    if len(jobs) == 1 or isinstance(error, DatabaseUnavailable):
                        raise
            await self._transact(partial(_run_apart, groups=list(groups.values())))
        except Exception as error:
            for job in jobs:
                job.error, job.is_put_off = error, False


def _run_together(connection: sa.Connection, group: list[_Job]) -> None:
    results = group[0].work(connection, [job.item for job in group])
    check_not_aborted(connection)
    for job, result in zip(group, results, strict=True):
        job.result, job.error, job.is_put_off = result, None, False


def _run_apart(connection: sa.Connection, groups: list[list[_Job]]) -> None:
    for place, group in enumerate(groups):
        connection.exec_driver_sql("SAVEPOINT job")  # begin_nested would compile two new statements each time
        try:
            _run_together(connection, group)
        except Exception as error:
            if is_race(error) and place:
                # The commit frees the rows that the winner waits for, and no finished work is repeated.
                connection.exec_driver_sql("ROLLBACK TO SAVEPOINT job")
                for job in itertools.chain(*groups[place:]):
                    job.is_put_off = True
                return
            if is_outage(error) or is_race(error):
                raise
            connection.exec_driver_sql("ROLLBACK TO SAVEPOINT job")
            if len(group) == 1:
                group[0].error, group[0].is_put_off = error, False
            else:  # find the item at fault, and let the others through
                _run_apart(connection, [[job] for job in group])
        connection.exec_driver_sql("RELEASE SAVEPOINT job")


def _call(connection: sa.Connection, works: list[Work[_T]]) -> list[_T]:
    return [work(connection) for work in works]

"""The background loops. Every node runs them; `_context` explains why that repeats nothing."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from datetime import datetime, timedelta

import sqlalchemy as sa

from .._model._access import SYSTEM
from . import _tables as db
from ._context import Context, Job, this_run

_log = logging.getLogger("negawatt.trading")

_FIRST_RETRY = timedelta(seconds=5)
_LONGEST_RETRY = timedelta(minutes=10)
_BATCH = 50


async def keep_running(
    context: Context, wake: asyncio.Event, step: Callable[[], Awaitable[datetime | None]]
) -> None:
    """Run `step` when woken, at the time that it names, and at each sweep for what other nodes left."""
    while True:
        wake.clear()
        try:
            due_at = await step()
        except Exception:
            _log.exception("trading's background work failed; it will be tried again")
            await context.vtn.clock.sleep(_FIRST_RETRY)
            continue
        sweep = context.settings.sweep
        await context.vtn.clock.wait(wake, min(sweep, due_at - context.now()) if due_at else sweep)


async def run_due_jobs(context: Context, kinds: list[str]) -> datetime | None:
    """Run the jobs of these kinds that are due, and say when the earliest of them is or was due."""
    jobs = db.jobs
    query = jobs.select().where(jobs.c.kind.in_(kinds)).order_by(jobs.c.due_at, jobs.c.kind).limit(_BATCH)
    rows = await context.read(lambda connection: connection.execute(query).all())
    for row in rows:
        if row.due_at > context.now():
            break
        job = Job(row.kind, row.subject, row.token, row.failures)
        try:
            await context.handlers[job.kind](job)
        except Exception:
            _log.exception("the job %s for %s failed; it will be tried again", job.kind, job.subject)
            await _postpone(context, job)
    return rows[0].due_at if rows else None


async def _postpone(context: Context, job: Job) -> None:
    due_at = context.now() + min(_FIRST_RETRY * 2 ** min(job.failures, 10), _LONGEST_RETRY)
    query = sa.update(db.jobs).where(*this_run(job)).values(due_at=due_at, failures=job.failures + 1)
    await context.write(SYSTEM, lambda tx: tx.connection.execute(query).rowcount)

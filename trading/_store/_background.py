"""Runs the job queues and the other background loops. Every node runs them all."""

import asyncio
import contextlib
import logging
from datetime import datetime, timedelta
from functools import partial

from ...vtn import DatabaseUnavailable
from .._model._access import SYSTEM
from . import _jobs
from ._context import Context, JobQueue, Step

_log = logging.getLogger("negawatt.trading")

_AFTER_A_FAULT = timedelta(seconds=5)
_CONTENDED_SECONDS = 0.02
_RENEWAL_SECONDS = _jobs.CLAIM_TERM.total_seconds() / 3


def start_background_work(context: Context) -> None:
    """Start each queue and loop that the services have added. They end when the VTN stops."""
    queues: list[tuple[asyncio.Event, Step]] = [
        (queue.wake, partial(_run_due_jobs, context, queue)) for queue in context.queues.values()
    ]
    for wake, step in (*context.loops, *queues):
        context.vtn.spawn(_keep_running(context, wake, step))


async def _keep_running(context: Context, wake: asyncio.Event, step: Step) -> None:
    """Run `step` when woken, at the time that it names, and at each sweep for what other nodes left."""
    clock, sweep = context.vtn.clock, context.settings.sweep
    while True:
        wake.clear()
        try:
            due_at = await step()
        except Exception as error:
            is_outage = isinstance(error, DatabaseUnavailable)  # which needs no traceback
            text = "trading's background work failed; it will be tried again: %s"
            _log.error(text, error, exc_info=not is_outage)
            await clock.sleep(_AFTER_A_FAULT)
            continue
        await clock.wait(wake, min(sweep, due_at - context.now()) if due_at else sweep)


async def _run_due_jobs(context: Context, queue: JobQueue) -> datetime | None:
    """Claim and run some of a queue's due jobs, and say when to come back."""
    database, kinds, node = context.vtn.database, list(queue.handlers), context.node_id
    due_at = await database.read(lambda c: _jobs.next_due(c, kinds, node, context.now()), snapshot=False)
    if due_at is None or due_at > context.now():
        return due_at
    renewing = asyncio.create_task(_keep_claims(context, kinds))
    try:
        most = queue.claimed_at_once
        claimed = await database.write_unlocked(lambda c: _jobs.claim(c, kinds, node, context.now(), most))
        for job in claimed:
            await _run_job(context, queue, job)
        if not claimed:  # another node got there first, or a write that is under way holds the row
            await asyncio.sleep(_CONTENDED_SECONDS)
    except asyncio.CancelledError:  # the VTN is stopping, so no other node need wait for the claims to lapse
        with contextlib.suppress(DatabaseUnavailable):
            await database.write_unlocked(lambda connection: _jobs.release(connection, kinds, node))
        raise
    finally:
        renewing.cancel()
    return due_at


async def _run_job(context: Context, queue: JobQueue, job: _jobs.Job) -> None:
    try:
        await queue.handlers[job.kind](job)
    except Exception:
        _log.exception("the job %s for %s failed; it will be tried again", job.kind, job.subject)
        await context.write(SYSTEM, lambda tx: _jobs.postpone(tx.connection, job, tx.now))


async def _keep_claims(context: Context, kinds: list[str]) -> None:
    while True:
        await asyncio.sleep(_RENEWAL_SECONDS)  # real time, as that is what a long job takes
        with contextlib.suppress(DatabaseUnavailable):
            await context.vtn.database.write_unlocked(
                lambda c: _jobs.renew(c, kinds, context.node_id, context.now())
            )

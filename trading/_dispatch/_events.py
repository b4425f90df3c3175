"""Carries each assignment to its VEN as an OpenADR event.

An event has its assignment's ID, and is only ever created and then cancelled. So sending again after a
crash, or from two nodes, changes nothing.
"""

import asyncio
import logging
from collections.abc import Mapping
from datetime import datetime
from functools import partial
from typing import Any

import sqlalchemy as sa
from prometheus_client import Histogram

from ...schemas import Target
from ...vtn import Conflict
from .._model._parties import Site
from .._model._trades import Assignment
from .._store import _tables as db
from .._store._context import Context, Job, Transaction
from ._manual_sites import find_untold
from ._signals import signals_for

_log = logging.getLogger("negawatt.trading")

_EVENTS_AT_ONCE = 2500  # so that no commit holds the write lock for long


def add_dispatch_job(context: Context) -> None:
    """Add the job that sends events, and the metric of how long that takes."""
    seconds = Histogram(
        "negawatt_trading_dispatch_seconds",
        "From an order, or a call of reserves, until its last event exists.",
        buckets=(0.1, 0.3, 1, 3, 10, 30, 60, 300),
        registry=None,
    )
    context.metrics.append(seconds)
    context.add_job("dispatch", partial(_send_events, context, seconds), queue="dispatch")


async def _send_events(context: Context, seconds: Histogram, job: Job) -> None:
    """Create the events that an order's assignments still lack, and cancel those of the released ones."""
    now, of_the_order = context.now(), db.assignments.c.order_id == job.subject
    called = db.sites.c.id.in_(sa.select(db.assignments.c.site_id).where(of_the_order))
    fetched = await context.read(lambda c: (db.assignments.fetch(c, of_the_order), db.sites.fetch(c, called)))
    assignments, drafts = await asyncio.to_thread(_draft_events, context, *fetched)
    failures = await _create_events(context, drafts)
    if drafts:
        assigned_at = min(each.created_at for each in assignments if each.id in drafts)
        seconds.observe((context.now() - assigned_at).total_seconds())
    released = [each for each in assignments if each.released_at and not each.event_cancelled]
    cancelled = {each.id for each in released if _is_due_for_cancelling(each, now)} - failures.keys()
    if cancelled:
        await context.vtn.cancel_events(sorted(cancelled))  # one that is over or gone needs nothing more
    done = cancelled | failures.keys()
    later = [each.released_at for each in released if each.released_at and each.id not in done]

    manual = [each for each in assignments if each.ven_id is None and each.status == "pending"]
    untold = await context.read(lambda c: find_untold(c, context.settings, manual)) if manual else {}
    changed = (each for each in assignments if each.status == "pending" or each.id in cancelled)
    edit = partial(_as_sent, failures, untold, cancelled)
    store = await asyncio.to_thread(db.assignments.prepare_edits, changed, edit)

    def record(tx: Transaction) -> None:
        store(tx.connection)
        if failures:
            tx.schedule("monitor", job.subject)
        if later:
            tx.schedule("dispatch", job.subject, min(later))

    await context.finish(job, record, even_if_outdated=True)


def _draft_events(
    context: Context, fetched: db.Fetched[Assignment], sites: db.Fetched[Site]
) -> tuple[list[Assignment], dict[str, dict[str, Any]]]:
    assignments, drafts = fetched.parse(), {}
    by_id = {site.id: site for site in sites.parse()}
    for assignment in assignments:
        if assignment.status == "pending" and assignment.ven_id is not None:
            site, program_type = by_id[assignment.site_id], context.program_types[assignment.kind]
            drafts[assignment.id] = {
                "event_id": assignment.id,
                "start": assignment.start,
                "signals": signals_for(site, assignment, program_type.simple_level),
                "ven_ids": [assignment.ven_id],
                "within": Target(resource_ids=(site.ven_resource_id,)) if site.ven_resource_id else None,
                "priority": program_type.priority,
                "market_context": context.settings.market_context,
                "test": assignment.kind == "test",
            }
    return assignments, drafts


async def _create_events(context: Context, drafts: Mapping[str, Any]) -> dict[str, str]:
    """Create the events, and return the reason for each that could not be."""
    ids, failures = list(drafts), {}
    for at in range(0, len(ids), _EVENTS_AT_ONCE):
        batch = ids[at : at + _EVENTS_AT_ONCE]
        for id, result in zip(
            batch, await context.vtn.create_events([drafts[id] for id in batch]), strict=True
        ):
            if isinstance(result, Conflict):
                _log.warning("%s was sent before its site was changed, and stays as it was", id)
            elif isinstance(result, Exception):
                _log.error("could not send %s: %s", id, result)
                failures[id] = str(result)
    return failures


def _is_due_for_cancelling(assignment: Assignment, now: datetime) -> bool:
    return assignment.released_at is not None and assignment.released_at <= max(now, assignment.start)


def _as_sent(
    failures: Mapping[str, str], untold: Mapping[str, str], cancelled: set[str], assignment: Assignment
) -> Assignment:
    changes: dict[str, object] = {}
    if assignment.status == "pending":  # else its answer has already come
        reason = failures.get(assignment.id)
        changes = {"status": "failed" if reason else "sent", "reason": reason or untold.get(assignment.id)}
    if assignment.id in cancelled or assignment.id in failures:
        changes["event_cancelled"] = True
    return assignment.model_copy(update=changes)

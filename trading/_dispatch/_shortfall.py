"""Watches an order every 5 minutes, and at each opt-out, and calls on reserve sites to cover a shortfall."""

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime

import numpy as np
import sqlalchemy as sa

from ...schemas import Opt
from ...vtn import EventAnswer, NotFound
from .._metering import _series
from .._model._access import SYSTEM
from .._model._parties import Site
from .._model._rulebook import Rulebook, clipped
from .._model._settings import Monitoring
from .._model._slots import SLOT, SLOTS_PER_HOUR, Values, slot_from, slot_of, start_of
from .._model._trades import Assignment, Block, Order
from .._store import _tables as db
from .._store._batches import READS_AT_ONCE, in_groups
from .._store._context import Context, Job, Transaction
from ._assignments import assign, available_sites, callable_contracts, order_of, release, split
from ._performance import Track, requested, tracks


async def note_answer(context: Context, response: EventAnswer) -> None:
    """Record a VEN's answer. Answers missed in a crash are picked up by the next check."""

    def find(connection: sa.Connection) -> Assignment | None:
        return db.assignments.first(connection, *db.assignments.where(id=response.event_id))

    # Every VEN of a fleet may answer an event that is not trading's, so those are told apart by their ID.
    if order_of(response.event_id) is None or await context.read(find) is None:
        return
    latest = await _response(context, response.event_id, response.ven_id)

    def record(tx: Transaction) -> None:
        part = db.assignments.get(tx.connection, response.event_id)
        if latest and part.ven_id == latest.ven_id:
            _record_answer(tx, part, latest)

    await context.write(SYSTEM, record)


async def check(context: Context, job: Job) -> None:
    now, terms = context.now(), context.settings.monitoring
    order = await context.read(lambda connection: db.orders.get(connection, job.subject))
    if order.status != "dispatched":
        return await context.finish(job)
    if await catch_up_on_answers(context, order):
        return await context.finish(job)  # an opt-out has scheduled this job anew
    since = max(order.start, start_of(slot_from(now)))
    if since >= order.end:
        return await context.finish(job)
    available = await available_sites(context, order.resource_id, since, order.end)
    found = await context.read(lambda connection: tracks(context, connection, order))
    trust = {track.latest.site_id: _trust(track, order, now, terms, available) for track in found}

    def act(tx: Transaction) -> None:
        cover(context, tx, db.orders.get(tx.connection, order.id), since, found, trust, available)
        next_mark = start_of(slot_of(now - terms.data_delay) + 1) + terms.data_delay
        tx.schedule("monitor", order.id, max(next_mark, order.start - terms.lead))

    await context.finish(job, act)


async def catch_up_on_answers(context: Context, order: Order) -> bool:
    """Bring the parts into line with the answers that the VTN holds, and say whether a site opted out."""
    parts = await context.read(lambda c: db.assignments.find(c, db.assignments.c.order_id == order.id))
    sites = await context.read(lambda c: {part.id: db.sites.get(c, part.site_id) for part in parts})
    responses = await in_groups((_response(context, p.id, p.ven_id) for p in parts), READS_AT_ONCE)
    news = [
        (part.id, response)
        for part, response in zip(parts, responses, strict=True)
        if response and _status(response, sites[part.id]) not in (None, part.status)
    ]
    if not news:
        return False
    opt_outs = await context.write(
        SYSTEM,
        lambda tx: [_record_answer(tx, db.assignments.get(tx.connection, id), new) for id, new in news],
    )
    return any(opt_outs)


def cover(
    context: Context,
    tx: Transaction,
    order: Order,
    since: datetime,
    found: Sequence[Track],
    trust: Mapping[str, float],
    available: Collection[str],
) -> None:
    """Ask reserves for what the sites, each trusted for some part of its target, will leave undelivered."""
    rulebook, owed = context.rulebooks.of_order(tx.connection, order), requested(order, found)
    expected = sum((track.target * trust[track.latest.site_id] for track in found), np.zeros(len(owed)))
    ahead = np.arange(len(owed)) + slot_of(order.start) >= slot_of(since)
    short = ahead & (expected < owed * tx.settings.monitoring.call_below - 1e-9)
    gap = np.where(short, owed - expected, 0)

    by_site = {track.latest.site_id: track for track in found}
    reserves = {
        contract.site_id: contract
        for contract in callable_contracts(context, tx.connection, order, since, available)
        if contract.role == "reserve"
        and trust.get(contract.site_id, 1) >= tx.settings.monitoring.call_below  # not one that is failing
    }
    called = {
        site_id: by_site[site_id].target.copy() if site_id in by_site else 0 * owed for site_id in reserves
    }
    raised = set()
    for slot in np.flatnonzero(gap) if reserves else ():
        room = {
            id: max(each.capacity_kw - called[id][slot] * SLOTS_PER_HOUR, 0) for id, each in reserves.items()
        }
        for site_id, kw in split(gap[slot] * SLOTS_PER_HOUR, room).items():
            called[site_id][slot] += kw / SLOTS_PER_HOUR
            gap[slot] -= kw / SLOTS_PER_HOUR
            raised |= {site_id} if kw else set()
    for site_id in sorted(raised):
        release(tx, rulebook, by_site[site_id].parts if site_id in by_site else (), since)
        assign(tx, rulebook, order, reserves[site_id], _blocks(rulebook, order, called[site_id], since))

    shortfall_kw = round(float(gap.max()) * SLOTS_PER_HOUR, 2)
    failing = sorted(id for id, part in trust.items() if part < tx.settings.monitoring.call_below)
    if raised or (shortfall_kw > 0 and not order.shortfall_kw):
        detail = {
            "order_id": order.id,
            "sites_failing": failing,
            "reserves_called": sorted(raised),
            "uncovered_kw": shortfall_kw,
        }
        summary = f"{order.id} falls short: {len(raised)} reserve sites called, {shortfall_kw:g} kW uncovered"
        tx.audit("order.shortfall", order.id, detail)
        tx.notify("shortfall", summary, detail)
    if shortfall_kw != order.shortfall_kw:
        db.orders.update(tx.connection, order, shortfall_kw=shortfall_kw)


def _blocks(rulebook: Rulebook, order: Order, kwh: Values, since: datetime) -> tuple[Block, ...]:
    first = slot_of(order.start)
    slots = (
        Block(
            start=start_of(slot),
            end=start_of(slot + 1),
            kw=round(kwh[slot - first] * SLOTS_PER_HOUR, 3),
            price=period.price,
        )
        for period in clipped(order.periods, since, order.end)
        for slot in range(slot_of(period.start), slot_of(period.end))
    )
    return rulebook.cut(slots, rulebook.period)


def _trust(track: Track, order: Order, now: datetime, terms: Monitoring, available: Collection[str]) -> float:
    """The part of its target that a site is expected to deliver from now on."""
    part = track.latest
    if part.status in ("opted-out", "failed"):
        return 0
    window = terms.lag_window // SLOT
    reduction = track.baseline - track.load
    elapsed = max(slot_of(now) - slot_of(order.start), 0)
    telling = track.counted & ~np.isnan(reduction)
    for each in track.parts:  # the slots in which an event was still on its way say nothing of the site
        due = each.created_at + terms.answer_within
        slots = (slot_of(each.start), slot_from(min(each.accepted_at or due, due)))
        telling[slice(*(max(slot - slot_of(order.start), 0) for slot in slots))] = False
    recent = np.flatnonzero(telling[:elapsed])[-window:]
    if len(recent) == window:
        return max(float(reduction[recent].sum() / track.target[recent].sum()), 0)
    silent = part.status != "accepted" and now >= max(
        part.created_at + terms.answer_within, order.start - terms.lead
    )
    return 0 if silent or part.site_id not in available else 1


async def _response(context: Context, event_id: str, ven_id: str) -> EventAnswer | None:
    try:
        page = await context.vtn.event_responses(event_id, ven_id=ven_id)
    except NotFound:
        return None
    return next(iter(page), None)


def _status(response: EventAnswer, site: Site) -> str | None:
    opt = response.resource_opts.get(site.ven_resource_id or "", response.opt)
    if opt is Opt.OUT or response.code not in (None, 200):
        return "opted-out"
    return "accepted" if opt is Opt.IN else None


def _record_answer(tx: Transaction, part: Assignment, response: EventAnswer) -> bool:
    """Returns whether this is news of an opt-out."""
    status = _status(response, db.sites.get(tx.connection, part.site_id))
    if status in (None, part.status):
        return False
    when = response.answered_at or tx.now
    if status == "accepted":
        if part.opted_out_at:  # another order may have been paid for that time, and must give it back
            _series.settle_again(tx, part.site_id, part.start, part.end)
        db.assignments.update(
            tx.connection, part, status=status, reason=None, accepted_at=when, opted_out_at=None
        )
        return False
    reason = response.reason or (f"response code {response.code}" if response.code != 200 else None)
    db.assignments.update(tx.connection, part, status=status, reason=reason, opted_out_at=when)
    tx.audit("assignment.opted-out", part.order_id, {"site_id": part.site_id, "reason": reason})
    tx.schedule("monitor", part.order_id)
    return True

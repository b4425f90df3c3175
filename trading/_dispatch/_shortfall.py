"""Checks an order every 5 minutes, and at each opt-out, and calls on reserve sites to cover a shortfall.

A check commits even if another has been asked for meanwhile, so that no stream of opt-outs can keep it
from ever finishing.
"""

import asyncio
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial

import numpy as np
import sqlalchemy as sa

from .._metering._ingest import intake_lag
from .._model._rulebook import clipped
from .._model._settings import Monitoring
from .._model._slots import SLOT, SLOTS_PER_HOUR, Values, slot_from, slot_of, start_of
from .._model._trades import Assignment, Block, Order, OrderCheck
from .._store import _tables as db
from .._store._context import Context, Job, Transaction
from ._answers import record_answers
from ._assignments import available_sites, members_of, split
from ._dark_sites import find_dark_sites
from ._live import LiveView, StoredLiveView, read_live_view, store_baselines
from ._plan import Commit, Plan, plan_and_commit
from ._tracks import Mask, asked_of

_BASELINES_IN_A_CHECK = 200  # more are left to a job of their own
_LOOKS_AT_A_DISPATCH = 80  # 20 seconds


@dataclass(frozen=True, slots=True)
class _Outlook:
    """What is still to be expected of an order from `since` on."""

    since: datetime
    check: OrderCheck
    newly_dark: Sequence[str]
    gap: Values
    """In each slot, the kWh that reserves should make up."""
    available: Collection[str]
    overasked: Sequence[str]
    """Sites that have declined, and whose other events still carry this order's amount."""


async def check_order(context: Context, job: Job) -> None:
    """Measure an order, store what was found, raise its alarms and call its reserves."""
    await _let_dispatch_finish(context, job.subject)
    now = context.now()

    def read(connection: sa.Connection) -> tuple[Order, OrderCheck | None, StoredLiveView | None]:
        order = db.orders.get(connection, job.subject)
        if order.status != "dispatched":
            return order, None, None
        last = db.order_checks.first(connection, db.order_checks.c.id == order.id)
        return order, last, read_live_view(context, connection, order, most_baselines=_BASELINES_IN_A_CHECK)

    # Readings that wait to be taken in say nothing against their sites.
    is_behind = await intake_lag(context) > context.settings.monitoring.data_delay
    order, last, stored = await context.read(read)
    if stored is None:
        return await context.finish(job)
    assignments = await record_answers(context, await asyncio.to_thread(stored.tracks.own.parse))
    since = min(max(order.start, start_of(slot_from(now))), order.end)
    available = await available_sites(context, order.resource_id, since, order.end)
    view = await asyncio.to_thread(stored.calculate, assignments)
    known_dark = set(last.dark_sites if last else ())
    dark = await find_dark_sites(context, view, now, known_dark, is_behind=is_behind)
    assess = partial(_assess, context.settings.monitoring, view, stored, now, since, available)
    outlook = await asyncio.to_thread(assess, dark, known_dark)

    def record(cover: Commit[None], tx: Transaction) -> None:
        if _terms(db.orders.get(tx.connection, order.id)) != _terms(order):
            return tx.schedule("monitor", order.id)  # it was changed while it was being measured
        store_baselines(tx.connection, view.new_baselines)
        db.order_checks.put_many(tx.connection, [outlook.check])
        if stored.has_outdated_baselines and now >= order.start - tx.settings.monitoring.lead:
            tx.schedule("baselines", order.id)
        _report_dark_sites(tx, order, outlook.newly_dark)
        cover(tx)
        _schedule_next_check(tx, order, now)

    async def finish(cover: Commit[None]) -> None:
        await context.finish(job, partial(record, cover), even_if_outdated=True)

    if outlook.gap.any() or outlook.overasked:
        await plan_and_commit(context, partial(_plan_reserves, context, order, outlook), finish)
    else:
        await finish(partial(_report_shortfall, order.id, outlook, (), 0))


async def _let_dispatch_finish(context: Context, order_id: str) -> None:
    """Hold a large order's first check back for a while, as it would take processor time from its events."""
    jobs, counters = db.jobs.c, db.counters.c
    is_sending = sa.select(
        sa.exists().where(jobs.kind == "dispatch", jobs.subject == order_id, jobs.due_at <= context.now())
        & sa.exists().where(counters.name == f"{order_id}-part", counters.value > _BASELINES_IN_A_CHECK)
        & ~sa.exists().where(db.order_checks.c.id == order_id)
    )
    for _ in range(_LOOKS_AT_A_DISPATCH):
        if not await context.read(lambda connection: connection.scalar(is_sending)):
            return
        await asyncio.sleep(0.25)


def _terms(order: Order) -> object:
    return order.status, order.revision, order.periods, order.site_ids


def _schedule_next_check(tx: Transaction, order: Order, now: datetime) -> None:
    """The last check is the one that has the last slot's readings."""
    terms = tx.settings.monitoring
    if now < order.end + terms.data_delay:
        next_mark = start_of(slot_of(now - terms.data_delay) + 1) + terms.data_delay
        tx.schedule("monitor", order.id, max(next_mark, order.start - terms.lead))


def _assess(
    terms: Monitoring,
    view: LiveView,
    stored: StoredLiveView,
    now: datetime,
    since: datetime,
    available: Collection[str],
    dark: Mask,
    known_dark: Collection[str],
) -> _Outlook:
    delivered = view.delivered
    order, tracks, owed = delivered.order, delivered.tracks, delivered.owed
    sites, latest = list(tracks.rows), [assignments[-1] for assignments in tracks.assignments]
    is_binding = order.kind != "test"  # in a test nobody need shed, so nothing falls short
    rates = np.where(dark, 0, _expected_delivery_rates(view, now, terms, available))
    expected = rates @ tracks.target
    ahead = (np.arange(len(owed)) + slot_of(order.start) >= slot_of(since)) & is_binding
    failing = rates < terms.call_below if is_binding else dark
    dark_sites = sorted(sites[row] for row in np.flatnonzero(dark))
    check = OrderCheck(
        id=order.id,
        checked_at=now,
        total=delivered.total(slot_of(now)),
        sites=Counter("released" if each.released_at else each.status for each in latest),
        dark_sites=tuple(dark_sites),
        failing_sites=tuple(sorted(sites[row] for row in np.flatnonzero(failing))),
    )
    declined = {each.site_id for each in latest if not each.is_standing}
    others = stored.tracks.others.parse() if declined else ()
    return _Outlook(
        since=since,
        check=check,
        newly_dark=[site_id for site_id in dark_sites if site_id not in known_dark],
        gap=np.where(ahead & (expected < owed * terms.call_below - 1e-9), owed - expected, 0),
        available=available,
        overasked=[e.site_id for e in others if e.event_blocks and e.site_id in declined and e.until > since],
    )


def _expected_delivery_rates(
    view: LiveView, now: datetime, terms: Monitoring, available: Collection[str]
) -> Values:
    """Return the part of its target that each site is expected to deliver from now on."""
    order, tracks, window = view.delivered.order, view.delivered.tracks, terms.lag_window // SLOT
    first, reduction = slot_of(order.start), view.delivered.baseline - view.delivered.load
    usable_slots = tracks.counted & ~np.isnan(reduction)
    usable_slots[:, max(slot_of(now) - first, 0) :] = False
    for row, assignments in enumerate(tracks.assignments):
        for each in assignments:  # the slots in which an event was still on its way say nothing of the site
            due = each.created_at + terms.answer_within
            if (arrived := min(each.accepted_at or due, due)) > each.start:
                usable_slots[
                    row, max(slot_of(each.start) - first, 0) : max(slot_from(arrived) - first, 0)
                ] = False
    recent = usable_slots & (usable_slots[:, ::-1].cumsum(axis=1)[:, ::-1] <= window)
    is_measured = recent.sum(axis=1) == window
    asked = np.where(is_measured, (tracks.target * recent).sum(axis=1), 1)
    measured = np.maximum(np.where(recent, reduction, 0).sum(axis=1) / asked, 0)

    def is_trusted(assignment: Assignment) -> bool:
        answer_due = max(assignment.created_at + terms.answer_within, order.start - terms.lead)
        return assignment.site_id in available and (assignment.status == "accepted" or now < answer_due)

    latest = [assignments[-1] for assignments in tracks.assignments]
    rates = np.where(is_measured, measured, [is_trusted(each) for each in latest])
    return np.where([each.is_standing for each in latest], rates, 0.0)


def _plan_reserves(
    context: Context, order: Order, outlook: _Outlook, connection: sa.Connection
) -> Callable[[], Commit[None]]:
    reserves = members_of([order.resource_id], order.start).where(
        db.contracts.c.document.contains('"role":"reserve"')
    )
    site_ids = [*connection.scalars(reserves), *outlook.overasked]
    plan = Plan(context, connection, site_ids, order.start, order.end)

    def calculate() -> Commit[None]:
        plan.load()
        called, uncovered = _call_reserves(plan, order, outlook) if order.id in plan.orders else ([], 0)
        plan.review_events(outlook.overasked)
        commit_plan = plan.seal()

        def commit(tx: Transaction) -> None:
            commit_plan(tx)
            _report_shortfall(order.id, outlook, called, uncovered, tx)

        return commit

    return calculate


def _call_reserves(plan: Plan, order: Order, outlook: _Outlook) -> tuple[list[str], float]:
    """Ask reserves for the gap. Return those whose amounts were raised, and the most kW left uncovered."""
    failing, gap_kw = set(outlook.check.failing_sites), outlook.gap * SLOTS_PER_HOUR
    contracts = plan.callable_contracts(order, outlook.since, outlook.available)
    reserves = [each for each in contracts if each.role == "reserve" and each.site_id not in failing]
    site_ids = [each.site_id for each in reserves]
    earlier = [[each for each in plan.assignments[id] if each.order_id == order.id] for id in site_ids]
    asked_kw = np.array([asked_of(each, order) for each in earlier]).reshape(-1, len(gap_kw)) * SLOTS_PER_HOUR
    room_kw = np.maximum(np.array([each.capacity_kw for each in reserves]).reshape(-1, 1) - asked_kw, 0)
    more_kw = np.zeros(asked_kw.shape)
    for slot in np.flatnonzero(gap_kw):
        if slot and gap_kw[slot] == gap_kw[slot - 1] and (room_kw[:, slot] == room_kw[:, slot - 1]).all():
            more_kw[:, slot] = more_kw[:, slot - 1]
        else:
            room = dict(zip(site_ids, room_kw[:, slot].tolist(), strict=True))
            more_kw[:, slot] = list(split(gap_kw[slot], room).values())
    raised = sorted(np.flatnonzero(more_kw.any(axis=1)).tolist(), key=site_ids.__getitem__)
    for row in raised:
        plan.release(earlier[row], outlook.since)
        plan.assign(order, reserves[row], _as_blocks(order, asked_kw[row] + more_kw[row], outlook.since))
    return [site_ids[row] for row in raised], round(float((gap_kw - more_kw.sum(axis=0)).max()), 2)


def _as_blocks(order: Order, kw: Values, since: datetime) -> list[Block]:
    """Return an amount for each of the order's slots as blocks, each within one period and at its price."""
    first, blocks, kw = slot_of(order.start), [], kw.round(3)
    for period in clipped(order.periods, since, order.end):
        low, high = slot_of(period.start) - first, slot_of(period.end) - first
        starts = [low, *(low + 1 + np.flatnonzero(np.diff(kw[low:high]))).tolist()]
        blocks += [
            Block(start=start_of(first + start), end=start_of(first + end), kw=kw[start], price=period.price)
            for start, end in zip(starts, [*starts[1:], high], strict=True)
        ]
    return blocks


def _report_shortfall(
    order_id: str, outlook: _Outlook, called: Sequence[str], uncovered_kw: float, tx: Transaction
) -> None:
    order = db.orders.get(tx.connection, order_id)
    if outlook.since >= order.end:  # nothing lies ahead, so the last expectation stands
        return
    if called or (uncovered_kw > 0 and not order.shortfall_kw):
        detail = {
            "order_id": order.id,
            "sites_failing": outlook.check.failing_sites,
            "reserves_called": called,
            "uncovered_kw": uncovered_kw,
        }
        summary = f"{order.id} falls short: {len(called)} reserve sites called, {uncovered_kw:g} kW uncovered"
        tx.audit("order.shortfall", order.id, detail)
        tx.notify("shortfall", summary, detail)
    if uncovered_kw != order.shortfall_kw:
        db.orders.update(tx.connection, order, shortfall_kw=max(uncovered_kw, 0))


def _report_dark_sites(tx: Transaction, order: Order, site_ids: Sequence[str]) -> None:
    if site_ids:
        detail = {"order_id": order.id, "sites_dark": site_ids}
        names = ", ".join(site_ids[:5]) + (f" and {len(site_ids) - 5} more" if len(site_ids) > 5 else "")
        minutes = tx.settings.monitoring.dark_after.total_seconds() / 60
        tx.audit("order.dark", order.id, detail)
        tx.notify("shortfall.dark", f"{order.id}: no readings for {minutes:g} minutes from {names}", detail)

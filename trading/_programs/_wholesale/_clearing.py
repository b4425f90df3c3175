"""The jobs that solve. Each solves on a thread, outside any transaction, and then commits once.

Nothing is sent from here: the commit schedules `wholesale-send`, which works from what was stored. So two
nodes that find different optima cannot tell VENs different things.
"""

import asyncio
import importlib.util
import logging
import math
import threading
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from functools import partial

import sqlalchemy as sa

from ....market.wholesale import (
    BidKind,
    Case,
    DayAhead,
    Dispatch,
    Progress,
    SolveError,
    bid_scales,
    clear_day_ahead,
    dispatch_interval,
)
from ..._model._access import SYSTEM
from ..._model._wholesale import SolveProgress, WholesaleBid, WholesaleDay, WholesaleInterval
from ..._store import _tables as db
from ..._store._context import Context, Job, Transaction
from ..._store._queries import contract_on
from ._cases import Book, own_kw, per_kwh, read_book, unit_name

_log = logging.getLogger("negawatt.trading")

_AFTER_A_FAILURE = timedelta(minutes=5)
_TOO_LATE = "the day began before the day-ahead market had cleared"


class _Abandoned(Exception):
    """Ends a search whose result nobody waits for."""


def has_solver() -> bool:
    return importlib.util.find_spec("highspy") is not None


def cancel(tx: Transaction, day: WholesaleDay, reason: str) -> WholesaleDay:
    tx.unschedule("wholesale-clear", day.id)
    tx.audit("wholesale.cancelled", day.id, {"reason": reason})
    bids = db.wholesale_bids.find(tx.connection, db.wholesale_bids.c.day_id == day.id)
    summary = f"The wholesale market for {day.id} is cancelled: {reason}"
    for party in (None, *sorted({bid.customer_id for bid in bids})):
        tx.notify("wholesale.cancelled", summary, {"day": day.id, "reason": reason}, customer_id=party)
    return db.wholesale_days.update(tx.connection, day, status="cancelled", problem=reason)


async def clear_day(context: Context, progress: dict[str, SolveProgress], job: Job) -> None:
    day = await context.read(lambda connection: db.wholesale_days.get(connection, job.subject))
    is_retry = day.status == "clearing" and day.gate_closure <= context.now() < day.start
    if not is_retry and not await context.write(SYSTEM, partial(_close_gate, job.subject)):
        return await context.finish(job)
    book = await context.read(partial(read_book, day_id=job.subject))
    terms, abandoned = context.settings.wholesale, threading.Event()
    seconds = min(terms.time_limit, (book.day.start - context.now()) / 2).total_seconds()

    def tell(state: Progress) -> None:
        if abandoned.is_set():
            raise _Abandoned
        progress[job.subject] = SolveProgress(best=state.best, bound=state.bound, gap=state.gap)

    def solve() -> tuple[DayAhead, list[WholesaleBid]]:
        case = book.case()
        result = clear_day_ahead(case, gap=terms.gap, time_limit=seconds, progress=tell)
        if not math.isfinite(result.gap):
            raise SolveError("the time limit passed before the schedule had any bound: raise it")
        return result, _awards(book, case, result)

    try:
        result, awards = await asyncio.to_thread(solve)
    except SolveError as error:
        return await context.finish(job, partial(_failed, job.subject, str(error)))
    finally:
        abandoned.set()
        progress.pop(job.subject, None)
    await context.finish(job, partial(_publish, job.subject, result, awards))


def _close_gate(day_id: str, tx: Transaction) -> bool:
    """Whether the day is now to be cleared. As a write, this comes after any bid that is still committing."""
    day = db.wholesale_days.get(tx.connection, day_id)
    if day.status not in ("open", "clearing"):
        return False
    if tx.now < day.gate_closure:  # the gate has just been moved, or the clock set back
        tx.unschedule("wholesale-clear", day_id)
        tx.schedule("wholesale-clear", day_id, day.gate_closure)
        return False
    if day.start <= tx.now:
        cancel(tx, day, _TOO_LATE)
        return False
    if day.status == "open":
        db.wholesale_days.update(tx.connection, day, status="clearing")
        for bid in db.wholesale_bids.find(tx.connection, db.wholesale_bids.c.day_id == day_id):
            contract = contract_on(tx.connection, bid.site_id, date.fromisoformat(day_id))
            if contract is None or contract.id != bid.contract_id:
                db.wholesale_bids.update(tx.connection, bid, status="void")
    return True


def _failed(day_id: str, reason: str, tx: Transaction) -> None:
    day = db.wholesale_days.get(tx.connection, day_id)
    tx.schedule("wholesale-clear", day_id, tx.now + _AFTER_A_FAILURE)
    if day.problem != reason:
        _log.error("the wholesale market for %s has not cleared: %s", day_id, reason)
        db.wholesale_days.update(tx.connection, day, problem=reason)
        tx.audit("wholesale.blocked", day_id, {"reason": reason})
        tx.notify(
            "wholesale.blocked", f"{day_id} has not cleared: {reason}", {"day": day_id, "reason": reason}
        )


def _awards(book: Book, case: Case, result: DayAhead) -> list[WholesaleBid]:
    day, scales, awards = book.day, bid_scales(case), []
    for bid in book.bids:
        name = unit_name(bid)
        scheduled = tuple(map(own_kw, result.output_mw[name], scales[name]))
        reserved = tuple(map(own_kw, result.reserve_mw[name], scales[name]))
        update: dict[str, object] = {"status": "cleared", "scheduled_kw": scheduled, "reserved_kw": reserved}
        starts = [day.start + n * day.period for n, kw in enumerate(scheduled) if kw]
        if starts and bid.offer.kind is not BidKind.ND:
            update |= {"called_from": starts[0], "called_until": starts[-1] + day.period}
        awards.append(bid.model_copy(update=update))
    return awards


def _publish(day_id: str, result: DayAhead, awards: Sequence[WholesaleBid], tx: Transaction) -> None:
    day = db.wholesale_days.get(tx.connection, day_id)
    if day.start <= tx.now:
        cancel(tx, day, _TOO_LATE)
        return
    day = db.wholesale_days.update(
        tx.connection,
        day,
        status="cleared",
        problem=None,
        gap=result.gap,
        prices=tuple(map(per_kwh, result.prices)),
        reserve_prices=tuple(map(per_kwh, result.reserve_prices)),
    )
    system = db.wholesale_systems.get(tx.connection, day_id)
    db.wholesale_systems.update(tx.connection, system, day_ahead=result)
    for bid in awards:
        db.wholesale_bids.update(tx.connection, bid)
        kwh = sum(bid.scheduled_kw) * day.period_minutes / 60
        summary = f"{bid.site_id}: {kwh:g} kWh of {bid.offer.kind} cleared for {day_id}"
        tx.notify("wholesale.cleared", summary, bid, customer_id=bid.customer_id)
    tx.audit("wholesale.cleared", day_id, {"objective": result.objective, "gap": result.gap})
    tx.notify("wholesale.cleared", f"{day_id} cleared, within {result.gap:.3%} of the optimum", day)
    tx.schedule("wholesale-send", day_id)
    tx.schedule("wholesale-dispatch", day_id, day.start - tx.settings.wholesale.lead)
    tx.schedule("wholesale-settle", day_id, day.end + tx.settings.settle_after)


async def dispatch_next(context: Context, job: Job) -> None:
    """Dispatch the first interval that has not begun. One that was missed keeps its day-ahead schedule."""
    now, intervals = context.now(), db.wholesale_intervals

    def read(connection: sa.Connection) -> tuple[Book, WholesaleInterval | None]:
        page = intervals.page(
            connection, intervals.c.day_id == job.subject, limit=1, cursor=None, newest=True
        )
        return read_book(connection, job.subject), next(iter(page.items), None)

    book, last = await context.read(read)
    day = book.day
    number = max(
        (now - day.start) // day.interval + 1, 0, (last.end - day.start) // day.interval if last else 0
    )
    start = day.start + number * day.interval
    if start >= day.end:
        return await context.finish(job)
    if now < (due_at := start - context.settings.wholesale.lead):
        return await context.finish(job, lambda tx: tx.schedule(job.kind, job.subject, due_at))
    previous = last.dispatch if last and last.end == start else None
    interval = await asyncio.to_thread(_dispatch, book, number, previous)
    await context.finish(job, partial(_record, interval))


def _dispatch(book: Book, number: int, previous: Dispatch | None) -> WholesaleInterval:
    day, case, day_ahead = book.day, book.case(), book.system.day_ahead
    assert day_ahead is not None
    if number >= case.intervals:
        case = on_forecast(case)
    result, scales = dispatch_interval(case, day_ahead, number, previous=previous), bid_scales(case)
    names = {bid.site_id: unit_name(bid) for bid in book.bids if bid.offer.kind.rights.dispatchable}

    def by_site(mw: dict[str, float]) -> dict[str, float]:
        period = day.period_of(number)
        return {site: own_kw(mw[name], scales[name][period]) for site, name in names.items() if name in mw}

    return WholesaleInterval(
        id=f"{day.id}/{number}",
        day_id=day.id,
        start=day.start + number * day.interval,
        end=day.start + (number + 1) * day.interval,
        price=per_kwh(result.price),
        regulation_price=per_kwh(result.regulation_price),
        targets_kw=by_site(result.output_mw),
        regulation_kw=by_site(result.regulation_mw),
        dispatch=result,
    )


def on_forecast(case: Case) -> Case:
    """The case beyond the operator's real-time series: the day-ahead forecasts, and the last regulation."""
    known = case.real_time
    update = {
        "demand": None,
        "regulation": known.regulation[-1] if isinstance(known.regulation, tuple) else known.regulation,
        "renewable_maximum": {
            k: mw for k, mw in known.renewable_maximum.items() if not isinstance(mw, tuple)
        },
        "metered": {},
    }
    return case.model_copy(update={"real_time": known.model_copy(update=update)})


def _record(interval: WholesaleInterval, tx: Transaction) -> None:
    tx.schedule("wholesale-dispatch", interval.day_id, interval.end - tx.settings.wholesale.lead)
    if interval.start <= tx.now:
        _log.warning("the wholesale interval %s began before it was solved, and is left out", interval.id)
        return
    db.wholesale_intervals.add(tx.connection, interval)
    tx.schedule("wholesale-send", interval.id)
    for site_id in (site_id for site_id, kw in interval.targets_kw.items() if kw):
        _note_call(tx, f"{interval.day_id}/{site_id}", interval.start, interval.end)


def _note_call(tx: Transaction, bid_id: str, start: datetime, end: datetime) -> None:
    bid = db.wholesale_bids.get(tx.connection, bid_id)
    span = min(start, bid.called_from or start), max(end, bid.called_until or end)
    if span != (bid.called_from, bid.called_until):
        db.wholesale_bids.update(tx.connection, bid, called_from=span[0], called_until=span[1])

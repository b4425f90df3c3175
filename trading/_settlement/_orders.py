"""Settles an order: measures its sites, keeps their figures, and reconciles the statements with them.

The first run measures every site. A later one measures only the sites that late data has marked, and stops
there if their figures are as they were.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import sqlalchemy as sa

from .._dispatch._answers import catch_up_on_answers
from .._dispatch._performance import Delivered, StoredDelivery, read_delivery
from .._metering import Measurement, Quality
from .._model._order_states import require_phase_for
from .._model._parties import Contract
from .._model._rulebook import Rulebook
from .._model._slots import slot_of
from .._model._statements import HoldReason, MeteredDelivery, OrderSettlement, SettledSite, SlotQuality
from .._model._trades import Order, Performance, Progress, SiteProgress
from .._store import _tables as db
from .._store._bulk import upsert_rows
from .._store._context import Context, Transaction, get_checkpoint
from .._store._settlement_tables import drafts, settled_sites, settlements
from .._store._stale import StaleMark, clear_marks, read_marks, request_recalculation
from ._explanations import OrderExplainer
from ._figures import as_settled, listed, performance_of, sum_sites
from ._holds import Holds, awaited_file_reason, find_doubts, hold_dependents
from ._ledger import StoredLedger, Subject, read_ledger
from ._lines import StatementDraft
from ._months import schedule_months_again
from ._reconciliation import Calculation, reconcile
from ._settler import Outcome, blocked_outcome
from ._suspension import find_suspension

_QUALITIES: dict[int, SlotQuality] = {
    Quality.MISSING: "missing",
    Quality.MEASURED: "measured",
    Quality.ESTIMATED: "estimated",
    Quality.REVISED: "measured",
    Quality.SUSPECT: "suspect",
}
_ADJUSTMENT_REACH = timedelta(hours=4)


@dataclass(frozen=True, slots=True)
class _Run:
    """What a run reads first: the order, and the data of the sites that are to be measured."""

    order: Order
    rulebook: Rulebook
    subject: Subject
    version: str | None
    settlement: OrderSettlement | None
    marks: Sequence[StaleMark]
    delivery: StoredDelivery | None
    earlier: db.Fetched[SettledSite]
    contracts: db.Fetched[Contract]

    def is_current(self, connection: sa.Connection) -> bool:
        """Say whether no other commit has come between, and the order's terms are as they were read."""
        order = db.orders.get(connection, self.order.id)
        is_unchanged = (order.periods, order.status) == (self.order.periods, self.order.status)
        return is_unchanged and get_checkpoint(connection, self.subject.checkpoint) == self.version


@dataclass(frozen=True, slots=True)
class _Books:
    """What a run reads if it has to work the money out."""

    sites: db.Fetched[SettledSite]
    ledger: StoredLedger
    calculate_lines: Callable[[Performance], StatementDraft]
    suspension: HoldReason | None


async def prepare_order(context: Context, order_id: str, afresh: bool) -> Outcome:
    """Work out an order's settlement. Raises `Conflict` unless the order has ended."""
    order = await context.read(lambda connection: db.orders.get(connection, order_id))
    if order.status == "cancelled" and not afresh:
        return Outcome([], lambda connection: True)
    require_phase_for(order, "settle", context.now())
    if order.status == "dispatched":
        await catch_up_on_answers(context, order)
    run = await context.read(partial(_begin, context, order_id, afresh))
    if any(period.kw and period.price is None for period in run.order.periods):
        ledger = await context.read(lambda connection: read_ledger(connection, run.subject, [None]))
        reason = HoldReason(
            code="no-price", text=f"{order_id} has no price yet; set one, and it will be settled"
        )
        return blocked_outcome(ledger, run.rulebook.rules.currency, reason, context.now())

    now = context.now()
    changed, ordered = await asyncio.to_thread(_measure, run, now)
    is_requested = afresh or any(mark.site_id is None for mark in run.marks)
    if not (changed or is_requested) and run.settlement and run.settlement.prices == _prices(run.order):
        return Outcome([], run.is_current, lambda tx: clear_marks(tx, run.marks))
    books = await context.read(partial(_read_books, context, run))
    return await asyncio.to_thread(_calculate, context, run, books, changed, ordered, now)


def approve_figures(tx: Transaction, order_id: str, site_ids: Collection[str]) -> None:
    """Accept these sites' doubtful figures, so that the money which depends on them follows."""
    found = settled_sites.get_many(tx.connection, (f"{order_id}/{site_id}" for site_id in site_ids))
    approval = {"approved_by": tx.caller.name}
    if approved := [site.model_copy(update=approval) for site in found.values() if site.is_doubtful]:
        settled_sites.update_many(tx.connection, approved)
        request_recalculation(tx, [order_id])


def _begin(context: Context, order_id: str, afresh: bool, connection: sa.Connection) -> _Run:
    order = db.orders.get(connection, order_id)
    rulebook = context.rulebooks.of_order(connection, order)
    subject = Subject("event", order.id, rulebook.month(order.start), order.resource_id)
    settlement = settlements.first(connection, settlements.c.id == order.id)
    marks = read_marks(connection, order.id)
    site_ids = None if afresh or settlement is None else {mark.site_id for mark in marks if mark.site_id}
    wanted: db.Where = settled_sites.c.order_id == order.id
    called: db.Where = db.contracts.c.site_id.in_(
        sa.select(db.assignments.c.site_id).where(db.assignments.c.order_id == order.id)
    )
    if site_ids is not None:
        called = db.among(db.contracts.c.site_id, site_ids)
        wanted = db.among(settled_sites.c.id, (f"{order.id}/{site_id}" for site_id in site_ids))
    return _Run(
        order,
        rulebook,
        subject,
        get_checkpoint(connection, subject.checkpoint),
        settlement,
        marks,
        read_delivery(context, connection, order, site_ids) if site_ids != set() else None,
        settled_sites.fetch(connection, wanted),
        db.contracts.fetch(connection, called),
    )


def _read_books(context: Context, run: _Run, connection: sa.Connection) -> _Books:
    program = context.program_types[run.order.kind]
    return _Books(
        settled_sites.fetch(connection, settled_sites.c.order_id == run.order.id),
        read_ledger(connection, run.subject),
        program.prepare_lines(connection, run.rulebook, run.order),
        find_suspension(connection, run.rulebook, run.order) if program.pays_monthly else None,
    )


def _measure(run: _Run, now: datetime) -> tuple[dict[str, SettledSite], Progress | None]:
    """Return the sites whose figures are new or changed, and the order's totals if it is the first time."""
    if run.delivery is None:
        return {}, None
    delivered, earlier = run.delivery.calculate(), {site.site_id: site for site in run.earlier.parse()}
    performance, marks = delivered.performance(slot_of(run.order.end)), defaultdict(list)
    for mark in run.marks:
        marks[mark.site_id].append(mark)
    changed, capacities_kw = {}, {each.id: each.capacity_kw for each in run.contracts.parse()}
    for progress in performance.sites:
        old, own_marks = earlier.get(progress.site_id), marks[progress.site_id]
        measured = delivered.measurements[progress.site_id]
        # The first release estimated and checked nothing. Its figures stand until their own data changes.
        if old and old.metered is None and not any(_bears_on(mark, run, measured) for mark in own_marks):
            continue
        new = _settled_site(run, delivered, progress, capacities_kw[progress.contract_id])
        if old is None:
            changed[new.site_id] = new
        elif new != old.model_copy(update={"approved_by": None, "changed_at": None, "changed_by": ()}):
            causes = tuple(dict.fromkeys(mark.cause for mark in own_marks))
            changed[new.site_id] = new.model_copy(update={"changed_at": now, "changed_by": causes})
    return changed, performance.total if run.settlement is None else None


def _settled_site(run: _Run, delivered: Delivered, progress: SiteProgress, capacity_kw: float) -> SettledSite:
    site_id = progress.site_id
    measured, row = delivered.measurements[site_id], delivered.tracks.rows[site_id]
    counted = delivered.tracks.counted[row]
    metered = MeteredDelivery(
        start=run.order.start,
        requested_kwh=tuple(delivered.tracks.target[row].round(6).tolist()),
        baseline_kwh=listed(np.where(counted, measured.baseline, np.nan)),
        load_kwh=listed(np.where(counted, measured.load, np.nan)),
        quality=tuple(
            [_QUALITIES[q] for q in np.where(counted, measured.quality, Quality.MEASURED).tolist()]
        ),
    )
    doubts: tuple[HoldReason, ...] = ()
    # Nothing rests on the data of a test, or of a site that opted out before the start.
    if counted.any() and run.order.kind != "test":
        doubts = find_doubts(site_id, measured, capacity_kw, run.rulebook)
        is_unmetered = np.isin(measured.quality[counted], (Quality.MISSING, Quality.ESTIMATED)).all()
        if is_unmetered and delivered.tracks.assignments[row][-1].ven_id is None:
            doubts = (awaited_file_reason(site_id, run.order.start), *doubts)
    return SettledSite(
        id=f"{run.order.id}/{site_id}",
        order_id=run.order.id,
        site_id=site_id,
        customer_id=progress.customer_id,
        progress=as_settled(progress),
        metered=metered,
        baseline_method=measured.result.method,
        baseline_days=tuple(sorted({day for period in measured.result.periods for day in period.days_used})),
        baseline_notes=measured.result.notes,
        adjustment_kw=measured.result.adjustment_kw,
        doubts=doubts,
    )


def _bears_on(mark: StaleMark, run: _Run, measured: Measurement) -> bool:
    """Say whether a change touches the order's hours, on its own day or on one that the baseline weighed."""
    order, today = run.order, run.rulebook.day(run.order.start)
    days = {today}
    for period in measured.result.periods:
        passed_over = ("weekend", "holiday", "working day", "excluded")
        days.update(period.days_used)
        days.update(day for day, why in period.days_dropped.items() if not why.startswith(passed_over))
    reach = _ADJUSTMENT_REACH if measured.result.adjustment_kw else timedelta(0)
    start, end = (moment.astimezone(run.rulebook.zone) for moment in (order.start - reach, order.end))
    return any(mark.start < end + (day - today) and start + (day - today) < mark.end for day in days)


def _calculate(
    context: Context,
    run: _Run,
    books: _Books,
    changed: Mapping[str, SettledSite],
    ordered: Progress | None,
    now: datetime,
) -> Outcome:
    order, rulebook = run.order, run.rulebook
    sites = {site.site_id: site for site in books.sites.parse()} | dict(changed)
    settlement = _sum_up(run, list(sites.values()), ordered, is_changed=bool(changed))
    draft = books.calculate_lines(performance_of(settlement, sites.values()))
    lines, holds = draft.lines(), Holds(everyone=[books.suspension] if books.suspension else [])
    if doubts := {id: site.doubts for id, site in sites.items() if site.is_doubtful}:
        holds.by_site.update({id: list(own) for id, own in doubts.items()})
        if draft.is_shared:
            others = (performance_of(settlement, sites.values(), doubtful_rate=rate) for rate in (0, 1))
            alternatives = (books.calculate_lines(each).lines() for each in others)
            hold_dependents(holds, doubts, lines, alternatives, rulebook.rules.smallest_unit)
    owed = Calculation(
        subject=run.subject,
        rulebook=rulebook,
        currency=rulebook.rules.currency,
        lines=lines,
        holds=holds,
        explain=OrderExplainer(rulebook, order, settlement, sites, draft, lines),
        causes={
            id: [(site.changed_at, cause) for cause in site.changed_by]
            for id, site in sites.items()
            if site.changed_at
        },
    )
    changes = reconcile(books.ledger.accounts(), owed, context.settings, now)
    rows = settled_sites.to_rows(changed.values())
    moves_months = bool(changed) or settlement.sites_in_doubt != (run.settlement or settlement).sites_in_doubt

    def store(tx: Transaction) -> None:
        db.orders.update(tx.connection, db.orders.get(tx.connection, order.id), status="settled")
        upsert_rows(tx.connection, settled_sites.table, rows, keys=["id"])
        settlements.put_many(tx.connection, [settlement])
        clear_marks(tx, run.marks)
        if context.program_types[order.kind].pays_monthly and (moves_months or run.settlement is None):
            schedule_months_again(tx, rulebook, order.resource_id, run.subject.month)
            request_recalculation(tx, _later_orders_held(tx.connection, order))  # a low day may have gone

    return Outcome([changes], run.is_current, store)


def _sum_up(
    run: _Run, sites: Sequence[SettledSite], ordered: Progress | None, *, is_changed: bool
) -> OrderSettlement:
    current: dict[str, Any] = {
        "prices": _prices(run.order),
        "sites_in_doubt": sum(site.is_doubtful for site in sites),
    }
    if run.settlement and not is_changed:
        return run.settlement.model_copy(update=current)
    today = run.rulebook.day(run.order.start)
    oldest = min((site.baseline_days[0] for site in sites if site.baseline_days), default=today)
    ordered = run.settlement.total if run.settlement else ordered
    assert ordered is not None
    total = sum_sites(sites, ordered) if sites else ordered
    return OrderSettlement(
        id=run.order.id, total=total, holidays=_holidays(run.rulebook, oldest, today), **current
    )


def _holidays(rulebook: Rulebook, first: date, last: date) -> dict[date, str]:
    days = (first + timedelta(days=n) for n in range((last - first).days + 1))
    return {day: name for day in days if (name := rulebook.calendar.holiday(day))}


def _prices(order: Order) -> tuple[Decimal | None, ...]:
    return tuple(period.price for period in order.periods)


def _later_orders_held(connection: sa.Connection, order: Order) -> Sequence[str]:
    held = sa.select(drafts.c.subject).where(*drafts.where(status="held", resource_id=order.resource_id))
    later = [db.orders.c.id.in_(held), db.orders.c.kind == order.kind, db.orders.c.start > order.start]
    return connection.scalars(sa.select(db.orders.c.id).where(*later)).all()

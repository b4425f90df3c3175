"""Settles a resource's month, from the figures on which its orders were settled."""

import asyncio
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import partial

import sqlalchemy as sa

from ...vtn import Conflict
from .._model._program_type import MonthLines
from .._model._rulebook import Rulebook, month_span
from .._model._statements import HoldReason, OrderSettlement, SettledSite
from .._model._trades import Order
from .._store import _tables as db
from .._store._context import Context, Transaction
from .._store._queries import IS_NO_TEST
from .._store._settlement_tables import drafts, settled_sites, settlements
from ._explanations import MOST_SITES_TOLD
from ._figures import performance_of
from ._holds import Holds, hold_dependents
from ._ledger import Party, StoredLedger, Subject, is_from_first_release, read_ledger
from ._lines import StatementDraft
from ._reconciliation import Calculation, Explanation, reconcile
from ._settler import Outcome, blocked_outcome


@dataclass(frozen=True, slots=True)
class _Year:
    """A month, with the orders of its trading year up to its end."""

    rulebook: Rulebook
    ledger: StoredLedger
    orders: Sequence[Order]
    settlements: Mapping[str, OrderSettlement]
    sites: db.Fetched[SettledSite]
    calculate_lines: MonthLines[StatementDraft]


def month_subject(rulebook: Rulebook, month: str) -> str:
    """Return the subject of a month's statements: the month, and for a nominated program its ID too.

    A resource is registered in one program a month, but may be nominated to several.
    """
    return f"{month}/{rulebook.program_id}" if rulebook.kind == "nominated" else month


def month_job(resource_id: str, subject_id: str) -> str:
    """Return the subject of the job that settles a resource's month."""
    return f"{subject_id}/{resource_id}"


def retry_held_months(tx: Transaction) -> None:
    """Have the months that have a held draft worked out again, as a price may have been supplied."""
    held = sa.select(drafts.c.resource_id, drafts.c.subject).where(*drafts.where(kind="month", status="held"))
    tx.schedule_many("month", (month_job(*row) for row in tx.connection.execute(held.distinct())))


async def prepare_month(context: Context, job_subject: str, afresh: bool) -> Outcome:
    """Work out a month's settlement. Raises `Conflict` until it has ended and its orders are settled."""
    id, _, resource_id = job_subject.rpartition("/")
    year = await context.read(
        partial(_read_year, context, Subject("month", id, id.partition("/")[0], resource_id))
    )
    return await asyncio.to_thread(_calculate, context, year, context.now())


def schedule_months_again(tx: Transaction, rulebook: Rulebook, resource_id: str, since: str) -> None:
    """Have each month that has ended settled again, from `since` on, as far as that month may bear."""
    begun = sa.union(
        *(
            sa.select(records.c.subject).where(*records.where(kind="month", resource_id=resource_id))
            for records in (db.statements, drafts)
        )
    )
    day, closed = month_span(since)[0], None
    year_end = date.max if _carries_factor(rulebook) else rulebook.trading_year(day)[1]
    while day < year_end and rulebook.at(following := month_span(month := f"{day:%Y-%m}")[1]) <= tx.now:
        closed = set(tx.connection.scalars(begun)) if closed is None else closed
        closes = rulebook.at(following) + tx.settings.close_month_after
        id = month_subject(rulebook, month)
        tx.schedule("month", month_job(resource_id, id), tx.now if id in closed else max(tx.now, closes))
        day = following


def _carries_factor(rulebook: Rulebook) -> bool:
    terms = rulebook.rules.capacity.performance if rulebook.rules.capacity else None
    return terms is not None and terms.no_event == "last" and terms.paid_each == "month"


def _first_day_read(connection: sa.Connection, rulebook: Rulebook, resource_id: str, month: str) -> date:
    """Return where the trading year begins, or the earlier month whose factor may still be carried."""
    (first, end), columns = month_span(month), db.orders.c
    opens = rulebook.trading_year(first)[0]
    if not _carries_factor(rulebook):
        return opens
    latest = connection.scalar(
        sa.select(sa.func.max(columns.start)).where(
            *db.orders.where(resource_id=resource_id, program_id=rulebook.program_id),
            columns.status != "cancelled",
            IS_NO_TEST,
            columns.start < rulebook.at(end),
        )
    )
    return min(opens, rulebook.day(latest).replace(day=1)) if latest else opens


def _program_of(connection: sa.Connection, subject: Subject) -> str:
    return subject.id.partition("/")[2] or db.resources.get(connection, subject.resource_id).program_in(
        subject.month
    )


def _read_year(context: Context, subject: Subject, connection: sa.Connection) -> _Year:
    program_id, resource_id, month = _program_of(connection, subject), subject.resource_id, subject.month
    rulebook = context.rulebooks.of_month(connection, program_id, month)
    first, end = month_span(month)
    if context.now() < rulebook.at(end):
        raise Conflict(f"{month} has not ended")
    day, rulebooks = _first_day_read(connection, rulebook, resource_id, month), {}
    orders = db.orders.find(
        connection,
        *db.orders.where(resource_id=resource_id, program_id=program_id),
        db.orders.c.status != "cancelled",
        IS_NO_TEST,
        db.orders.c.start >= rulebook.at(day),
        db.orders.c.start < rulebook.at(end),
    )
    if waiting := [order.id for order in orders if order.status != "settled"]:
        raise Conflict(f"{month} waits for the settlement of {', '.join(waiting)}")
    while day < first:
        rulebooks[f"{day:%Y-%m}"] = context.rulebooks.of_month(connection, program_id, f"{day:%Y-%m}")
        day = month_span(f"{day:%Y-%m}")[1]
    settled = settlements.get_many(connection, (order.id for order in orders))
    # Where every period was delivered in full and beyond doubt, no site's own figures bear on a penalty.
    pays_by_performance = (
        rulebook.rules.capacity is not None and rulebook.rules.capacity.performance is not None
    )
    detailed = [
        id
        for id, each in settled.items()
        if pays_by_performance
        or each.sites_in_doubt
        or any((p.reduction_kwh or 0) < p.requested_kwh for p in each.total.periods)
    ]
    return _Year(
        rulebook,
        read_ledger(connection, subject),
        orders,
        settled,
        settled_sites.fetch(connection, db.among(settled_sites.c.order_id, detailed)),
        context.program_types[rulebook.kind].prepare_month_lines(
            connection,
            rulebooks | {month: rulebook},
            resource_id,
            {order.id: context.rulebooks.of_order(connection, order) for order in orders},
        ),
    )


def _calculate(context: Context, year: _Year, now: datetime) -> Outcome:
    rules, ledger, accounts = year.rulebook.rules, year.ledger, year.ledger.accounts()
    sites, by_order = year.sites.parse(), defaultdict(list)
    for site in sites:
        by_order[site.order_id].append(site)

    def calculate(doubtful_rate: float | None = None) -> StatementDraft:
        delivered = [
            (
                order,
                performance_of(year.settlements[order.id], by_order[order.id], doubtful_rate=doubtful_rate),
            )
            for order in year.orders
        ]
        return year.calculate_lines(delivered, is_from_first_release(accounts))

    try:
        draft = calculate()
    except ValueError as error:
        lacks_price = "no capacity price" in str(error)
        reason = HoldReason(code="no-price" if lacks_price else "cannot-calculate", text=str(error))
        return blocked_outcome(ledger, rules.currency, reason, now)
    lines, holds = draft.lines(), Holds(everyone=draft.holds)
    doubts: dict[str, list[HoldReason]] = defaultdict(list)
    causes: dict[str, list[tuple[datetime, str]]] = defaultdict(list)
    for site in sites:
        if site.is_doubtful:
            doubts[site.site_id] += [
                r.model_copy(update={"text": f"{site.order_id}: {r.text}"}) for r in site.doubts
            ]
        if site.changed_at:
            causes[site.site_id] += [
                (site.changed_at, f"{cause} for {site.order_id}") for cause in site.changed_by
            ]
    if doubts:
        hold_dependents(
            holds, doubts, lines, (calculate(rate).lines() for rate in (0, 1)), rules.smallest_unit
        )

    def explain(party: Party, site_ids: Sequence[str]) -> Explanation:
        if party is None:
            return Explanation(draft.explanations[None], draft.notes)
        if len(site_ids) > MOST_SITES_TOLD:
            penalised = {line.site_id for line in lines[party] if line.key.startswith("penalty")}
            site_ids = sorted(site_ids, key=lambda id: id not in penalised)[:MOST_SITES_TOLD]
        return Explanation([sentence for id in site_ids for sentence in draft.explanations[id]])

    owed = Calculation(
        subject=ledger.subject,
        rulebook=year.rulebook,
        currency=rules.currency,
        lines=lines,
        holds=holds,
        explain=explain,
        causes=causes,
    )
    changes = reconcile(accounts, owed, context.settings, now)

    def store(tx: Transaction) -> None:
        if changes.issues:
            context.rulebooks.keep_month(tx, year.rulebook, ledger.subject.month)

    return Outcome([changes], ledger.is_current, store)


def is_priced_for_good(connection: sa.Connection, subject: Subject) -> bool:
    """Say whether a month has a statement, after which its price no longer follows the program's."""
    where = db.statements.where(kind="month", subject=subject.id, resource_id=subject.resource_id)
    return bool(connection.scalar(sa.select(sa.exists().where(*where))))


def keep_month_rules(context: Context, tx: Transaction, subject: Subject) -> None:
    """Freeze a month's rules, as one of its drafts is being approved."""
    rulebook = context.rulebooks.of_month(tx.connection, _program_of(tx.connection, subject), subject.month)
    context.rulebooks.keep_month(tx, rulebook, subject.month)

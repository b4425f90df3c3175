"""Settles orders and months on request, shows statements, and records their payment."""

import asyncio
import csv
import io
from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal
from functools import partial
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from ...market import csv_text
from ...vtn import Conflict, NotFound, Page
from .._model._access import PAYERS, Caller, Invalid
from .._model._fields import is_month, is_printable
from .._model._payouts import MonthlyStatement, MonthTotal
from .._model._statements import Balance, OrderSettlement, Payment, SettledSite, Statement
from .._store import _tables as db
from .._store._context import Context, Transaction
from .._store._payout_tables import batched
from .._store._queries import visible_to
from .._store._settlement_tables import disputes, drafts, settled_sites, settlements
from ._figures import sum_sites
from ._months import month_job, month_subject, prepare_month
from ._orders import prepare_order
from ._privacy import without_totals
from ._settler import Settler
from ._states import STATEMENT, next_state


class Statements:
    """Issued statements, and the figures behind them. Those that are held are in `Trading.review`.

    A participant sees only its own: another's raises `NotFound`, as an unknown ID does. What is for operators
    raises `Forbidden`, and a malformed month, limit or cursor `Invalid`.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._settlers = {
            "event": Settler(context, "settle", partial(prepare_order, context)),
            "month": Settler(context, "month", partial(prepare_month, context)),
        }

    async def settle_order(self, caller: Caller, order_id: str) -> list[Statement]:
        """Settle an order without waiting, and return what this issued: nothing, if repeated or all is held.

        Raises `Conflict` if the order has not ended, or has no price.
        """
        caller.require_operator()
        await self._context.read(lambda connection: db.orders.get(connection, order_id))
        return await self._settlers["event"].settle_now(caller, order_id)

    async def close_month(
        self, caller: Caller, resource_id: str, month: str, *, program_id: str | None = None
    ) -> list[Statement]:
        """Settle a month's capacity without waiting, and return what this issued.

        `program_id` names a nominated program; by default, it is the one that the resource is registered in.
        Raises `Conflict` if the month has not ended, waits for an order, or lacks a price.
        """
        caller.require_operator()
        _check_month(month)
        await self._context.read(lambda connection: db.resources.get(connection, resource_id))
        subject_id = month
        if program_id is not None:
            rulebook = await self._context.read(
                lambda c: self._context.rulebooks.of_month(c, program_id, month)
            )
            subject_id = month_subject(rulebook, month)
        return await self._settlers["month"].settle_now(caller, month_job(resource_id, subject_id))

    async def get(self, caller: Caller, id: str) -> Statement:
        """Return a statement, with its payment and any open dispute."""
        where = visible_to(caller, db.statements)
        return await self._context.read(lambda c: _as_seen(c, caller, [db.statements.get(c, id, *where)])[0])

    async def search(
        self,
        caller: Caller,
        *,
        subject: str | None = None,
        month: str | None = None,
        resource_id: str | None = None,
        customer_id: str | None = None,
        limit: int = 100,
        cursor: str | None = None,
    ) -> Page[Statement]:
        """List statements and adjustments, newest first."""
        where = db.statements.where(
            subject=subject, month=month, resource_id=resource_id, customer_id=customer_id
        )
        where += visible_to(caller, db.statements)

        def find(connection: sa.Connection) -> Page[Statement]:
            page = db.statements.page(connection, *where, limit=limit, cursor=cursor, newest=True)
            return Page(tuple(_as_seen(connection, caller, page.items)), page.next)

        return await self._context.read(find)

    async def settlement(
        self, caller: Caller, order_id: str, *, site_id: str | None = None
    ) -> OrderSettlement:
        """Return the figures on which an order was last settled: in total, or for one site.

        Raises `NotFound` until it is settled.
        """
        where = [
            *visible_to(caller, settled_sites),
            *settled_sites.where(id=site_id and f"{order_id}/{site_id}"),
        ]

        def read(connection: sa.Connection) -> tuple[OrderSettlement, db.Fetched[SettledSite] | None]:
            own = (
                settled_sites.fetch(connection, *settled_sites.where(order_id=order_id), *where)
                if where
                else None
            )
            if own and not own.documents:
                raise NotFound(f"there is no settled order {order_id!r}")
            return settlements.get(connection, order_id), own

        def narrow(whole: OrderSettlement, sites: Sequence[SettledSite]) -> OrderSettlement:
            in_doubt = sum(site.is_doubtful for site in sites)
            return whole.model_copy(update={"total": sum_sites(sites), "sites_in_doubt": in_doubt})

        whole, own = await self._context.read(read)
        return await asyncio.to_thread(lambda: narrow(whole, own.parse())) if own else whole

    async def settled_sites(
        self, caller: Caller, order_id: str, *, limit: int = 100, cursor: str | None = None
    ) -> Page[SettledSite]:
        """List the figures on which each site's assignment was last settled."""
        where = [*settled_sites.where(order_id=order_id), *visible_to(caller, settled_sites)]
        return await self._context.read(lambda c: settled_sites.page(c, *where, limit=limit, cursor=cursor))

    async def balances(self, caller: Caller, month: str) -> list[Balance]:
        """Return each party's total for a month, over all its statements and adjustments."""
        found: list[Balance] = []
        cursor = None
        while True:
            page = await self.search_balances(caller, month, limit=1000, cursor=cursor)
            found += page.items
            if (cursor := page.next) is None:
                return sorted(
                    found, key=lambda each: (each.resource_id, each.customer_id or "", each.currency)
                )

    async def search_balances(
        self,
        caller: Caller,
        month: str,
        *,
        customer_id: str | None = None,
        limit: int = 100,
        cursor: str | None = None,
    ) -> Page[Balance]:
        """List a month's balances, for up to `limit` customers at a time. The resources' come first."""
        _check_month(month)
        db.check_limit(limit)
        if not is_printable(cursor or ""):
            raise Invalid({"cursor": "must be the `next` of an earlier page"})
        party = db.statements.c.customer_id
        where = [
            *db.statements.where(month=month, customer_id=customer_id),
            *visible_to(caller, db.statements),
        ]
        following = sa.select(party).distinct().where(*where, party > (cursor or "")).order_by(party)

        def read(connection: sa.Connection) -> Page[Balance]:
            ids = connection.scalars(following.limit(limit + 1)).all()
            wanted = sa.or_(db.among(party, ids[:limit]), party.is_(None) if not cursor else sa.false())
            return Page(
                _read_balances(connection, month, *where, wanted), ids[limit - 1] if ids[limit:] else None
            )

        return await self._context.read(read)

    async def monthly(self, caller: Caller, customer_id: str, month: str) -> MonthlyStatement:
        """Return all that a customer was issued for a month, with a total for each currency."""
        _check_month(month)

        def read(connection: sa.Connection) -> MonthlyStatement:
            customer = db.customers.get(connection, customer_id, *db.customers.where(id=caller.customer_id))
            own = {"customer_id": customer.id, "month": month}
            found = db.statements.find(connection, *db.statements.where(**own))
            issued = [
                without_totals(each) for each in _with_status(connection, found)
            ]  # it is for handing on
            held = sa.select(sa.func.count()).where(*drafts.where(status="held", **own))
            return MonthlyStatement(
                customer=customer,
                month=month,
                totals=tuple(_total_in(each, issued) for each in sorted({each.currency for each in issued})),
                statements=tuple(issued),
                in_review=connection.execute(held).scalar_one(),
            )

        return await self._context.read(read)

    async def record_payment(
        self, caller: Caller, id: str, reference: str, *, key: str | None = None
    ) -> Statement:
        """Mark a statement paid. The same `reference` again changes nothing.

        Raises `Conflict` if it was paid under another reference, is in a payout batch, or nothing is due.
        """
        caller.require(PAYERS)
        check_reference(reference)

        def record(tx: Transaction) -> Statement:
            (statement,) = _with_status(tx.connection, [db.statements.get(tx.connection, id)])
            if statement.payment and statement.payment.reference == reference:
                return statement
            if statement.payment:
                raise Conflict(f"{id} was already paid, under the reference {statement.payment.reference!r}")
            if not statement.total:
                raise Conflict(f"nothing is due on {id}")
            if batch_id := tx.connection.scalar(
                sa.select(batched.c.batch_id).where(batched.c.statement_id == id)
            ):
                raise Conflict(f"{id} is in {batch_id}; mark that batch as paid, or cancel it")
            payment = Payment(reference=reference, paid_at=tx.now, recorded_by=caller.name)
            tx.connection.execute(
                db.payments.insert().values(statement_id=id, document=payment.model_dump_json())
            )
            statement = _as_paid(statement, payment)
            tx.audit("statement.paid", id, {"reference": reference, "total": statement.total})
            summary = f"{id} is paid: {statement.total:,f} {statement.currency}"
            tx.notify("statement.paid", summary, without_totals(statement), customer_id=statement.customer_id)
            return statement

        return await self._context.create(caller, key, [id, reference], Statement, record)

    async def csv(self, caller: Caller, id: str) -> bytes:
        """Return a statement for a spreadsheet: UTF-8 with a byte-order mark, and no formulas."""
        statement = await self.get(caller, id)
        zone = await self._context.read(partial(self._zone_of, statement))
        return await asyncio.to_thread(_write_csv, statement, zone)  # a resource's has a line for each site

    def _zone_of(self, statement: Statement, connection: sa.Connection) -> ZoneInfo:
        """Return the clock of a statement's times. Only an order's and a market day's lines have any."""
        if statement.kind != "event":
            return self._context.rulebook.zone
        return self._context.rulebooks.of_order(connection, db.orders.get(connection, statement.subject)).zone


def check_reference(reference: str) -> None:
    """Raise `Invalid` unless a text can be a payment's reference."""
    if not reference.strip() or len(reference) > 255 or not is_printable(reference):
        raise Invalid({"reference": "must be 1 to 255 printable characters"})


def _write_csv(statement: Statement, zone: ZoneInfo) -> bytes:
    id, text = statement.id, io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(
        ["statement", "party", "site", "start", "label", "amount", "currency", "formula", "inputs"]
    )
    party = statement.customer_id or statement.resource_id
    for line in statement.lines:
        start = line.start.astimezone(zone).isoformat() if line.start else ""
        inputs = "; ".join(f"{name}={value}" for name, value in line.inputs.items())
        cells = (
            id,
            party,
            line.site_id or "",
            start,
            line.label,
            line.amount,
            statement.currency,
            line.formula,
            inputs,
        )
        writer.writerow([csv_text(cell) if isinstance(cell, str) else cell for cell in cells])
    writer.writerow([id, csv_text(party), "", "", "Total", statement.total, statement.currency, "", ""])
    return text.getvalue().encode("utf-8-sig")


def _total_in(currency: str, statements: Sequence[Statement]) -> MonthTotal:
    own = [each for each in statements if each.currency == currency]
    total = sum((each.total for each in own), Decimal(0))
    paid = sum((each.total for each in own if each.payment), total - total)  # with the currency's decimals
    return MonthTotal(currency=currency, total=total, paid=paid, unpaid=total - paid)


def _as_seen(connection: sa.Connection, caller: Caller, statements: Sequence[Statement]) -> list[Statement]:
    found = _with_status(connection, statements)
    return found if caller.is_staff else [without_totals(each) for each in found]


def _with_status(connection: sa.Connection, statements: Sequence[Statement]) -> list[Statement]:
    """Add to each statement what has happened to it since it was issued."""
    ids = [statement.id for statement in statements]
    paid = db.payments.select().where(db.among(db.payments.c.statement_id, ids))
    payments = {row.statement_id: row.document for row in connection.execute(paid)}
    open_ones = disputes.find(connection, disputes.c.status == "open", db.among(disputes.c.statement_id, ids))
    disputed = {each.statement_id: each.id for each in open_ones}
    found = []
    for statement in statements:
        if statement.id in payments:
            statement = _as_paid(statement, Payment.model_validate_json(payments[statement.id]))
        if statement.id in disputed:
            statement = statement.model_copy(update={"open_dispute": disputed[statement.id]})
        found.append(statement)
    return found


def _as_paid(statement: Statement, payment: Payment) -> Statement:
    status = next_state(STATEMENT, statement.id, statement.status, "paid")
    return statement.model_copy(update={"status": status, "payment": payment})


def _read_balances(connection: sa.Connection, month: str, *where: db.Where) -> tuple[Balance, ...]:
    """The database picks out the totals, as a resource's statement may have a line for each of its sites."""
    issued = db.statements.c
    document = sa.type_coerce(issued.document, sa.JSON)
    if connection.dialect.name != "sqlite":
        document = sa.cast(issued.document, sa.JSON)  # type: ignore[assignment]
    currency, total = (document[name].as_string() for name in ("currency", "total"))
    is_paid = sa.exists().where(db.payments.c.statement_id == issued.id)
    query = sa.select(issued.customer_id, issued.resource_id, currency, issued.id, total, is_paid)
    parties = defaultdict(list)
    for customer_id, resource_id, unit, id, amount, paid in connection.execute(
        query.where(*where).order_by(issued.seq)
    ):
        parties[customer_id or "", resource_id, unit].append((id, Decimal(amount), paid))
    return tuple(
        Balance(
            month=month,
            resource_id=resource_id,
            customer_id=customer_id or None,
            currency=unit,
            statement_ids=tuple(id for id, _, _ in own),
            total=sum((amount for _, amount, _ in own), Decimal(0)),
            paid=sum((amount for _, amount, paid in own if paid), Decimal(0)),
            unpaid=sum((amount for _, amount, paid in own if not paid), Decimal(0)),
        )
        for (customer_id, resource_id, unit), own in sorted(parties.items())
    )


def _check_month(month: str) -> None:
    if not is_month(month):
        raise Invalid({"month": "must be written as 2027-01"})

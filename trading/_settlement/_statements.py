"""Settles orders and months, shows statements, and records their payment."""

import csv
import io
import logging
import re
from collections import defaultdict
from collections.abc import Callable
from datetime import timedelta
from decimal import Decimal

import sqlalchemy as sa

from ...market import csv_text
from ...vtn import Conflict, Page
from .._dispatch._answers import catch_up_on_answers
from .._dispatch._performance import read_delivery
from .._model._access import Caller, Invalid
from .._model._fields import is_printable
from .._model._rulebook import month_span
from .._model._slots import slot_of
from .._model._statements import Balance, Payment, Statement
from .._model._trades import Order, Performance
from .._store import _tables as db
from .._store._context import Context, Job, Transaction, get_checkpoint
from .._store._queries import visible_to
from ._ledger import issue
from ._lines import StatementDraft

_log = logging.getLogger("negawatt.trading")

_WHILE_BLOCKED = timedelta(hours=1)

Commit = Callable[[Transaction], list[Statement]]


class Statements:
    def __init__(self, context: Context) -> None:
        self._context = context
        for kind in ("settle", "month"):
            context.add_job(kind, self._when_due, queue="settlement")

    async def settle_order(self, caller: Caller, order_id: str) -> list[Statement]:
        """Settle an order that has ended, without waiting. Returns what this issued: nothing, if repeated."""
        caller.require_operator()
        await self._note_answers(order_id)

        # Reckoned outside the write, which would hold up the whole VTN; inside only if something got between.
        seen, prepared = await self._context.read(
            lambda c: (_progress(c, order_id), self._prepare_order(c, order_id))
        )

        def settle(tx: Transaction) -> list[Statement]:
            is_current = _progress(tx.connection, order_id) == seen
            commit = prepared if is_current else self._prepare_order(tx.connection, order_id)
            tx.unschedule("settle", order_id)
            return commit(tx)

        return await self._context.write(caller, settle)

    async def close_month(self, caller: Caller, resource_id: str, month: str) -> list[Statement]:
        """Settle the capacity of a month that has ended, without waiting."""
        caller.require_operator()
        _check_month(month)

        def close(tx: Transaction) -> list[Statement]:
            commit = self._prepare_month(tx.connection, resource_id, month)
            tx.unschedule("month", f"{month}/{resource_id}")
            return commit(tx)

        return await self._context.write(caller, close)

    async def get(self, caller: Caller, id: str) -> Statement:
        return await self._context.read(
            lambda c: _with_payment(c, db.statements.get(c, id, *visible_to(caller, db.statements)))
        )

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
        """Newest first."""
        where = db.statements.where(
            subject=subject, month=month, resource_id=resource_id, customer_id=customer_id
        )
        where += visible_to(caller, db.statements)

        def find(connection: sa.Connection) -> Page[Statement]:
            page = db.statements.page(connection, *where, limit=limit, cursor=cursor, newest=True)
            return Page(tuple(_with_payment(connection, each) for each in page.items), page.next)

        return await self._context.read(find)

    async def balances(self, caller: Caller, month: str) -> list[Balance]:
        """Each party's total for a month, over its event statements, month statement and adjustments."""
        _check_month(month)
        where = [db.statements.c.month == month, *visible_to(caller, db.statements)]
        found = await self._context.read(
            lambda c: [_with_payment(c, each) for each in db.statements.find(c, *where)]
        )
        parties = defaultdict(list)
        for each in found:
            parties[each.resource_id, each.customer_id or "", each.currency].append(each)
        return [
            Balance(
                month=month,
                resource_id=resource_id,
                customer_id=customer_id or None,
                currency=currency,
                statement_ids=tuple(each.id for each in statements),
                total=sum((each.total for each in statements), Decimal(0)),
                paid=sum((each.total for each in statements if each.payment), Decimal(0)),
                unpaid=sum((each.total for each in statements if not each.payment), Decimal(0)),
            )
            for (resource_id, customer_id, currency), statements in sorted(parties.items())
        ]

    async def record_payment(
        self, caller: Caller, id: str, reference: str, *, key: str | None = None
    ) -> Statement:
        """Mark a statement paid. The same `reference` again changes nothing; another is a `Conflict`."""
        caller.require_operator()
        if not 1 <= len(reference) <= 255 or not is_printable(reference):
            raise Invalid({"reference": "must be 1 to 255 printable characters"})

        def record(tx: Transaction) -> Statement:
            statement = _with_payment(tx.connection, db.statements.get(tx.connection, id))
            if statement.payment and statement.payment.reference == reference:
                return statement
            if statement.payment:
                raise Conflict(f"{id} was already paid, under the reference {statement.payment.reference!r}")
            if not statement.total:
                raise Conflict(f"nothing is due on {id}")
            payment = Payment(reference=reference, paid_at=tx.now, recorded_by=caller.name)
            tx.connection.execute(
                db.payments.insert().values(statement_id=id, document=payment.model_dump_json())
            )
            statement = _with_payment(tx.connection, statement)
            tx.audit("statement.paid", id, {"reference": reference, "total": statement.total})
            summary = f"{id} is paid: {statement.total:,f} {statement.currency}"
            tx.notify("statement.paid", summary, statement, customer_id=statement.customer_id)
            return statement

        return await self._context.create(caller, key, [id, reference], Statement, record)

    async def csv(self, caller: Caller, id: str) -> bytes:
        """A statement for a spreadsheet: UTF-8 with a byte-order mark, and no cell that runs as a formula."""
        statement, zone = await self.get(caller, id), self._context.rulebook.zone
        text = io.StringIO()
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

    async def _when_due(self, job: Job) -> None:
        """The reckoning is done outside the write, which would hold up the whole VTN."""
        month, _, resource_id = job.subject.partition("/")
        try:
            if job.kind == "settle":
                if (await self._note_answers(job.subject)).status == "cancelled":
                    return await self._context.finish(job)
                commit = await self._context.read(lambda c: self._prepare_order(c, job.subject))
            else:
                commit = await self._context.read(lambda c: self._prepare_month(c, resource_id, month))
        except Conflict as error:
            reason = str(error)
            return await self._context.finish(job, lambda tx: _blocked(tx, job, reason))
        await self._context.finish(job, commit)

    async def _note_answers(self, order_id: str) -> Order:
        order = await self._context.read(lambda connection: db.orders.get(connection, order_id))
        if order.status == "dispatched":
            await catch_up_on_answers(self._context, order)
        return order

    def _prepare_order(self, connection: sa.Connection, order_id: str) -> Commit:
        order = db.orders.get(connection, order_id)
        rulebook = self._context.rulebooks.of_order(connection, order)
        if order.phase(self._context.now()) not in ("ended", "settled"):
            raise Conflict(
                f"{order_id} is {order.phase(self._context.now())}; only one that has ended is settled"
            )
        if any(period.kw and period.price is None for period in order.periods):
            raise Conflict(f"{order_id} has no price yet; set one, and it will be settled")
        measured = read_delivery(self._context, connection, order).calculate().performance(slot_of(order.end))
        reckoning, month = (
            self._context.program_types[order.kind].prepare_lines(connection, rulebook, order)(measured),
            rulebook.month(order.start),
        )

        def commit(tx: Transaction) -> list[Statement]:
            db.orders.update(tx.connection, db.orders.get(tx.connection, order_id), status="settled")
            if _keep(tx, measured) and order.kind == "reliability":
                self._close_later_months_again(tx, order.resource_id, month)
            return _issue(tx, reckoning, "event", order_id, month, order.resource_id)

        return commit

    def _prepare_month(self, connection: sa.Connection, resource_id: str, month: str) -> Commit:
        rulebook = self._context.rulebooks.of_month(connection, "reliability", month)
        if self._context.now() < rulebook.at(month_span(month)[1]):
            raise Conflict(f"{month} has not ended")
        try:
            reckoning, waiting = self._context.program_types[rulebook.kind].month_lines(
                connection, rulebook, resource_id, month
            )
        except ValueError as error:
            raise Conflict(str(error)) from None
        if waiting:
            raise Conflict(f"{month} waits for the settlement of {', '.join(order.id for order in waiting)}")
        return lambda tx: _issue(tx, reckoning, "month", month, month, resource_id)

    def _close_later_months_again(self, tx: Transaction, resource_id: str, month: str) -> None:
        rulebook = self._context.rulebook
        day = month_span(month)[0]
        year_end = rulebook.trading_year(day)[1]
        while day < year_end:
            following = month_span(f"{day:%Y-%m}")[1]
            if rulebook.at(following) > tx.now:
                return
            closes = rulebook.at(following) + tx.settings.close_month_after
            where = db.statements.where(kind="month", resource_id=resource_id, month=f"{day:%Y-%m}")
            due_at = tx.now if db.statements.first(tx.connection, *where) else max(tx.now, closes)
            tx.schedule("month", f"{day:%Y-%m}/{resource_id}", due_at)
            day = following


def _issue(
    tx: Transaction, reckoning: StatementDraft, kind: str, subject: str, month: str, resource_id: str
) -> list[Statement]:
    return issue(
        tx,
        kind=kind,
        subject=subject,
        month=month,
        resource_id=resource_id,
        currency=reckoning.rules.currency,
        lines=reckoning.lines(),
        notes=reckoning.notes,
    )


def _progress(connection: sa.Connection, order_id: str) -> object:
    """Changes whenever an order is settled, or new data or a new price has it wait to be."""
    job = sa.select(db.jobs.c.token).where(db.jobs.c.kind == "settle", db.jobs.c.subject == order_id)
    issued = sa.select(sa.func.max(db.statements.c.seq)).where(db.statements.c.subject == order_id)
    return connection.scalar(job), connection.scalar(issued)


def _keep(tx: Transaction, measured: Performance) -> bool:
    """Store the figures on which an order was settled, and say whether they are new."""
    earlier = db.performances.first(tx.connection, db.performances.c.id == measured.id)
    (db.performances.update if earlier else db.performances.add)(tx.connection, measured)
    return earlier != measured


def _blocked(tx: Transaction, job: Job, reason: str) -> None:
    """Try again later, and tell the operators once for each reason."""
    tx.schedule(job.kind, job.subject, tx.now + _WHILE_BLOCKED)
    if get_checkpoint(tx.connection, f"blocked/{job.subject}") != reason:
        tx.set_checkpoint(f"blocked/{job.subject}", reason)
        _log.warning("cannot settle %s: %s", job.subject, reason)
        tx.audit("statement.blocked", job.subject, {"reason": reason})
        tx.notify("statement.blocked", f"Cannot settle: {reason}", {"subject": job.subject, "reason": reason})


def _with_payment(connection: sa.Connection, statement: Statement) -> Statement:
    text = connection.scalar(
        sa.select(db.payments.c.document).where(db.payments.c.statement_id == statement.id)
    )
    if text is None:
        return statement
    return statement.model_copy(update={"status": "paid", "payment": Payment.model_validate_json(text)})


def _check_month(month: str) -> None:
    if not re.fullmatch(r"(199[0-9]|2[01][0-9]{2})-(0[1-9]|1[0-2])", month):
        raise Invalid({"month": "must be written as 2027-01"})

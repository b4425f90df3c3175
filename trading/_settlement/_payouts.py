"""Gathers customers' unpaid statements into batches of transfers, and records their payment."""

import asyncio
import csv
import io
from collections import defaultdict
from collections.abc import Sequence
from decimal import Decimal

import sqlalchemy as sa

from ...market import csv_text
from ...vtn import Conflict, Page
from .._model._access import PAYERS, STAFF, Caller, Invalid
from .._model._payouts import AmountDue, BatchStatus, NewPayoutBatch, Payout, PayoutBatch
from .._model._statements import Payment
from .._store import _tables as db
from .._store._bulk import insert_rows
from .._store._context import Context, Message, Transaction
from .._store._payout_tables import batched, batches, payouts
from ._statements import check_reference

_Unpaid = dict[str, dict[str, Decimal]]
"""Statements' totals by customer, and then by statement."""
_COLUMNS = ("reference", "customer_id", "name", "email", "amount", "currency", "statements")


class Payouts:
    """What the aggregator pays its customers. All staff may read it, and operators and finance change it.

    Anyone else gets `Forbidden`. An unknown batch raises `NotFound`, and a bad limit or cursor `Invalid`.
    """

    def __init__(self, context: Context) -> None:
        self._context = context

    async def due(self, caller: Caller) -> list[AmountDue]:
        """Return what a new batch would pay, for each currency in which something is outstanding."""
        caller.require(STAFF)
        found = []
        for currency, unpaid in sorted((await self._context.read(_read_unpaid)).items()):
            sums = [sum(own.values(), Decimal(0)) for own in unpaid.values()]
            debts = sorted((owed, id) for id, owed in zip(unpaid, sums, strict=True) if owed < 0)
            found.append(
                AmountDue(
                    currency=currency,
                    customers=sum(each > 0 for each in sums),
                    total=sum((each for each in sums if each > 0), Decimal(0)),
                    carried_forward=sum((owed for owed, _ in debts), Decimal(0)),
                    debts={id: owed for owed, id in debts},
                )
            )
        return found

    async def create(self, caller: Caller, new: NewPayoutBatch, *, key: str | None = None) -> PayoutBatch:
        """Gather the issued statements that are unpaid and in no batch, as one transfer for each customer.

        A customer whose sum is not above 0 is left for a later batch. Raises `Conflict` if nothing is due,
        and `Invalid` if a currency must be chosen.
        """
        caller.require(PAYERS)

        def gather(tx: Transaction) -> PayoutBatch:
            currency, unpaid = _choose_currency(_read_unpaid(tx.connection, new.month), new)
            id, customers = tx.new_id("payout"), db.customers.get_many(tx.connection, unpaid)
            transfers = [
                Payout(
                    id=f"{id}-{number}",
                    batch_id=id,
                    customer_id=customer_id,
                    name=customers[customer_id].name,
                    email=customers[customer_id].email,
                    amount=sum(own.values(), Decimal(0)),
                    currency=currency,
                    statement_ids=tuple(own),
                )
                for number, (customer_id, own) in enumerate(sorted(unpaid.items()), 1)
            ]
            batch = PayoutBatch(
                id=id,
                currency=currency,
                month=new.month,
                customers=len(transfers),
                total=sum((each.amount for each in transfers), Decimal(0)),
                created_at=tx.now,
                created_by=caller.name,
            )
            payouts.add_many(tx.connection, transfers)
            rows = [{"statement_id": each, "batch_id": id} for own in unpaid.values() for each in own]
            insert_rows(tx.connection, batched, rows)
            tx.audit("payout.created", id, batch)
            return batches.add(tx.connection, batch)

        return await self._context.create(caller, key, new, PayoutBatch, gather)

    async def get(self, caller: Caller, id: str) -> PayoutBatch:
        """Return a batch."""
        caller.require(STAFF)
        return await self._context.read(lambda connection: batches.get(connection, id))

    async def search(
        self,
        caller: Caller,
        *,
        status: BatchStatus | None = None,
        limit: int = 100,
        cursor: str | None = None,
    ) -> Page[PayoutBatch]:
        """List batches, newest first."""
        caller.require(STAFF)
        where = batches.where(status=status)
        return await self._context.read(
            lambda connection: batches.page(connection, *where, limit=limit, cursor=cursor, newest=True)
        )

    async def transfers(
        self, caller: Caller, id: str, *, limit: int = 100, cursor: str | None = None
    ) -> Page[Payout]:
        """List a batch's transfers, by customer ID."""
        await self.get(caller, id)
        where = payouts.where(batch_id=id)
        return await self._context.read(lambda c: payouts.page(c, *where, limit=limit, cursor=cursor))

    async def csv(self, caller: Caller, id: str) -> bytes:
        """Return a batch's payout file: UTF-8 with a byte-order mark, no formulas, and always the same.

        Raises `Conflict` if the batch was cancelled, as its statements may since be in another.
        """
        if (await self.get(caller, id)).status == "cancelled":
            raise Conflict(f"{id} was cancelled, so it has no payout file")
        fetched = await self._context.read(lambda c: payouts.fetch(c, payouts.c.batch_id == id))
        return await asyncio.to_thread(lambda: _write_file(fetched.parse()))

    async def record_payment(
        self, caller: Caller, id: str, reference: str, *, key: str | None = None
    ) -> PayoutBatch:
        """Mark a batch and all its statements paid. The same `reference` again changes nothing.

        Raises `Conflict` if it was paid under another reference or cancelled, and `Invalid` for a bad one.
        """
        caller.require(PAYERS)
        check_reference(reference)
        fetched = await self._context.read(lambda c: payouts.fetch(c, *payouts.where(batch_id=id)))
        transfers = await asyncio.to_thread(fetched.parse)

        def record(tx: Transaction) -> PayoutBatch:
            batch = batches.get(tx.connection, id)
            if batch.payment and batch.payment.reference == reference:
                return batch
            _require_open(batch)
            if len(transfers) != batch.customers:
                raise Conflict(f"{id} has only just been made; look at it before it is paid")
            payment = Payment(reference=reference, paid_at=tx.now, recorded_by=caller.name)
            paid = sa.select(batched.c.statement_id, sa.literal(payment.model_dump_json(), sa.Text))
            tx.connection.execute(
                db.payments.insert().from_select(
                    ["statement_id", "document"], paid.where(batched.c.batch_id == id)
                )
            )
            tx.audit("payout.paid", id, {"reference": reference, "total": batch.total})
            tx.notify_many(
                Message("payout.paid", f"{e.id} is paid: {e.amount:,f} {e.currency}", e, e.customer_id)
                for e in transfers
            )
            return batches.update(tx.connection, batch, status="paid", payment=payment)

        return await self._context.create(caller, key, [id, reference], PayoutBatch, record)

    async def cancel(self, caller: Caller, id: str) -> PayoutBatch:
        """Give up a batch, so that its statements are due again. Raises `Conflict` if it has been paid."""
        caller.require(PAYERS)

        def withdraw(tx: Transaction) -> PayoutBatch:
            batch = batches.get(tx.connection, id)
            if batch.status == "cancelled":
                return batch
            _require_open(batch)
            tx.connection.execute(batched.delete().where(batched.c.batch_id == id))
            tx.audit("payout.cancelled", id)
            return batches.update(tx.connection, batch, status="cancelled")

        return await self._context.write(caller, withdraw)


def _read_unpaid(connection: sa.Connection, last_month: str | None = None) -> dict[str, _Unpaid]:
    """Return, by currency, the customers' statements that are neither paid nor in a batch."""
    issued = db.statements.c
    query = sa.select(issued.currency, issued.customer_id, issued.id, issued.total).where(
        issued.customer_id.is_not(None),
        issued.month <= last_month if last_month else sa.true(),
        ~sa.exists().where(db.payments.c.statement_id == issued.id),
        ~sa.exists().where(batched.c.statement_id == issued.id),
    )
    found: dict[str, _Unpaid] = defaultdict(lambda: defaultdict(dict))
    for currency, customer_id, id, total in connection.execute(query.order_by(issued.seq)):
        if total:
            found[currency][customer_id][id] = total
    return found


def _choose_currency(by_currency: dict[str, _Unpaid], new: NewPayoutBatch) -> tuple[str, _Unpaid]:
    """Return the batch's currency, and the statements of the customers who are owed money in it."""
    owed = {
        currency: payees
        for currency, unpaid in by_currency.items()
        if new.currency in (None, currency)
        and (payees := {id: own for id, own in unpaid.items() if sum(own.values()) > 0})
    }
    if len(owed) > 1:
        raise Invalid({"currency": f"choose {' or '.join(sorted(owed))}, as a batch has only one"})
    if not owed:
        scope = f" in {new.currency}" * bool(new.currency) + f" up to {new.month}" * bool(new.month)
        raise Conflict(f"nothing is due to any customer{scope}, apart from held drafts and earlier batches")
    return owed.popitem()


def _require_open(batch: PayoutBatch) -> None:
    if batch.payment:
        raise Conflict(f"{batch.id} was already paid, under the reference {batch.payment.reference!r}")
    if batch.status == "cancelled":
        raise Conflict(f"{batch.id} was cancelled; make a new batch")


def _write_file(transfers: Sequence[Payout]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_ALL)
    writer.writerow(_COLUMNS)
    for each in transfers:
        party = map(csv_text, (each.customer_id, each.name, each.email or ""))
        amount = f"{each.amount:f}", csv_text(each.currency)
        writer.writerow([each.id, *party, *amount, " ".join(each.statement_ids)])
    return text.getvalue().encode("utf-8-sig")

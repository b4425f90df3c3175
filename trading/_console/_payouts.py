"""Customers' monthly statements, and the batches in which they are paid."""

from typing import get_args

import sqlalchemy as sa
from aiohttp import web

from .._model._access import PAYERS, STAFF
from .._model._payouts import BatchStatus, NewPayoutBatch
from .._model._rulebook import month_span
from .._store import _tables as db
from .._store._payout_tables import batches, payouts
from ._forms import Form
from ._lists import Column, ListSpec, field, named, number_field, read_list
from ._request import Download, PageRequest, Redirect
from ._server import Console
from ._templates import path

_issued, _earlier = db.statements.c, db.statements.table.alias().c

BATCHES = ListSpec(
    "batches",
    [
        Column("Batch", batches.c.id, link="/payouts/{}", sort=batches.c.seq),
        Column("Status", batches.c.status, "status"),
        Column("Made", field(batches, "created_at"), "moment"),
        Column("Customers", number_field(batches, "customers"), "number"),
        Column("Total", field(batches, "total"), "money", unit=field(batches, "currency")),
        Column("Reference", field(batches, "payment.reference")),
    ],
    key=batches.c.seq,
    is_newest_first=True,
    statuses=get_args(BatchStatus),
    search_hint="Batch or reference",
)
TRANSFERS = ListSpec(
    "transfers",
    [
        Column("Customer", field(payouts, "name"), id=payouts.c.customer_id, link="/customers/{}"),
        Column("Reference", payouts.c.id, sort=payouts.c.seq),
        Column("Amount", field(payouts, "amount"), "money", unit=field(payouts, "currency")),
    ],
    key=payouts.c.seq,
)
MONTHS = ListSpec(
    "months",
    [
        Column("Month", _issued.month, link="/customers/{customer_id}/months/{}"),
        named("Customer", db.customers, _issued.customer_id),
    ],
    key=_issued.seq,
    visible=lambda customer_id: _issued.customer_id == customer_id,
    is_newest_first=True,
    filters={name: _issued[name] for name in ("month", "customer_id")},
    extras={"customer_id": _issued.customer_id},
    search_hint="Customer or month",
)
# A customer's first statement for a month stands for that month in the list.
_IS_FIRST_OF_ITS_MONTH = _issued.seq.in_(
    sa.select(sa.func.min(_earlier.seq))
    .where(_earlier.customer_id.is_not(None))
    .group_by(_earlier.customer_id, _earlier.month)
)


def add_pages(console: Console) -> None:
    _add_monthly_statements(console)
    service = console.trading.payouts

    @console.page("/payouts", roles=STAFF)
    async def search(request: PageRequest) -> web.Response:
        return request.page(
            "payouts",
            batches=await read_list(request, BATCHES),
            due=await service.due(request.caller),
            held=await console.trading.review.count_held(request.caller),
        )

    @console.action("/payouts", search, roles=PAYERS)
    async def create(request: PageRequest, form: Form) -> Redirect:
        new = form.model(NewPayoutBatch, currency=form.text("currency"), month=form.text("month"))
        batch = await service.create(request.caller, new, key=form.key)
        return Redirect(path("payouts", batch.id), "The batch is made. Mark it as paid once the bank has it.")

    @console.page("/payouts/{id}", roles=STAFF)
    async def details(request: PageRequest) -> web.Response:
        batch = await service.get(request.caller, request["id"])
        transfers = await read_list(request, TRANSFERS, payouts.c.batch_id == batch.id)
        return request.page("payout", batch=batch, transfers=transfers)

    @console.page("/payouts/{id}/csv", roles=STAFF)
    async def as_csv(request: PageRequest) -> web.Response:
        raise Download(request["id"], await service.csv(request.caller, request["id"]))

    @console.action("/payouts/{id}/payment", details, roles=PAYERS)
    async def record_payment(request: PageRequest, form: Form) -> Redirect:
        reference = form.text("reference", required=True) or ""
        form.check()
        batch = await service.record_payment(request.caller, request["id"], reference, key=form.key)
        return Redirect(path("payouts", batch.id), "The batch and its statements are marked as paid.")

    @console.action("/payouts/{id}/cancel", details, roles=PAYERS)
    async def cancel(request: PageRequest, form: Form) -> Redirect:
        batch = await service.cancel(request.caller, request["id"])
        return Redirect(
            path("payouts", batch.id), "The batch is cancelled, and its statements are due again."
        )


def _add_monthly_statements(console: Console) -> None:
    @console.page("/monthly-statements")
    async def search(request: PageRequest) -> web.Response:
        return request.page("months", months=await read_list(request, MONTHS, _IS_FIRST_OF_ITS_MONTH))

    @console.page("/customers/{id}/months/{month}")
    async def details(request: PageRequest) -> web.Response:
        monthly = await console.trading.statements.monthly(request.caller, request["id"], request["month"])
        rulebooks = request.context.rulebooks

        def describe(connection: sa.Connection) -> dict[str, object]:
            """Name each statement by its program, and give it that program's clock."""
            orders = db.orders.get_many(connection, (each.subject for each in monthly.statements))
            books = {id: rulebooks.of_order(connection, order) for id, order in orders.items()}
            for each in monthly.statements:
                if program_id := each.subject.partition("/")[2]:  # a nominated month is MONTH/PROGRAM
                    books[each.subject] = rulebooks.of_month(connection, program_id, monthly.month)
            sites = db.sites.find(connection, db.sites.c.customer_id == monthly.customer.id)
            return {"orders": orders, "rulebooks": books, "sites": {site.id: site.name for site in sites}}

        title = f"{month_span(monthly.month)[0]:%B %Y}"
        return request.page("month", monthly=monthly, title=title, **await request.context.read(describe))

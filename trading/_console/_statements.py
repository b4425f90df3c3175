"""Statements, their payment, and the disputes about them."""

import contextlib
import re
from collections.abc import Sequence
from decimal import Decimal
from zoneinfo import ZoneInfo

import sqlalchemy as sa
from aiohttp import web

from ...vtn import NotFound
from .._model._access import BIDDERS, OPERATORS, PAYERS
from .._model._slots import SLOT
from .._model._statements import Draft, NewAdjustment, Statement
from .._store import _tables as db
from ._charts import statement_chart
from ._forms import Form
from ._lists import read_list
from ._lists._money import DISPUTES, STATEMENTS, read_balances
from ._request import PAGE_SIZE, PageRequest, Redirect, page_of
from ._server import Console
from ._surroundings import load_around
from ._templates import path


async def bill_parts(request: PageRequest, bill: Statement | Draft) -> dict[str, object]:
    """Return the chart, lines and names that a statement or a draft shows, on its program's clock."""
    rulebooks, chart = request.context.rulebooks, None
    called = sa.select(db.assignments.c.site_id).distinct()
    called = called.where(*db.assignments.where(order_id=bill.subject, customer_id=bill.customer_id))

    def read(connection: sa.Connection) -> tuple[ZoneInfo, Sequence[str]]:
        if order := db.orders.first(connection, db.orders.c.id == bill.subject):
            return rulebooks.of_order(connection, order).zone, connection.scalars(called).all()
        program_id = bill.subject.partition("/")[2]  # a nominated program's month is MONTH/PROGRAM
        return rulebooks.at(connection, program_id, request.now).zone if program_id else request.zone, ()

    request.zone, site_ids = await request.context.read(read)
    if metered := bill.metered:
        around = await load_around(
            request, site_ids, metered.start, metered.start + len(metered.quality) * SLOT
        )
        chart = statement_chart(metered, request.zone, request.now, around)
    lines = page_of(bill.lines, request.cursor)

    def read_names(connection: sa.Connection) -> dict[str, object]:
        sites = db.sites.get_many(connection, {line.site_id for line in lines if line.site_id})
        if bill.customer_id:
            party = db.customers.get(connection, bill.customer_id).name
        else:
            party = f"{db.resources.get(connection, bill.resource_id).name} (resource)"
        return {"party": party, "site_names": {id: site.name for id, site in sites.items()}}

    return {"chart": chart, "lines": lines} | await request.context.read(read_names)


def read_adjustment(form: Form) -> NewAdjustment:
    """Return the manual adjustment in a form. Raises `Invalid` with each fault."""
    return form.model(
        NewAdjustment, amount=form.digits("amount", required=True), reason=form.text("reason", required=True)
    )


def add_pages(console: Console) -> None:
    statements, review = console.trading.statements, console.trading.review

    @console.page("/statements")
    async def search(request: PageRequest) -> web.Response:
        filters, balances = request.filters(), None
        found = await read_list(request, STATEMENTS)
        month_column = next(column for column in STATEMENTS.columns if column.heading == "Month")
        month = filters.text("month") or next(map(month_column.take, found.rows), None)
        if month and not re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", month, re.ASCII):
            filters.fault("month", "must be a month such as 2027-01")
        elif month and not filters.text("subject"):
            balances = await read_balances(request, month, filters.text("customer_id"))
        response = request.page(
            "statements", statements=found, filters=filters, month=month, balances=balances
        )
        response.set_status(422 if filters.errors else 200)
        return response

    @console.page("/statements/{id}")
    async def details(request: PageRequest) -> web.Response:
        statement, order = await statements.get(request.caller, request["id"]), None
        if statement.kind == "event":
            with contextlib.suppress(NotFound):  # a losing bidder is paid, but has no part in the order
                order = await console.trading.orders.get(request.caller, statement.subject)
        disputes = await review.disputes(request.caller, statement_id=statement.id, limit=PAGE_SIZE)
        return request.page(
            "statement",
            statement=statement,
            order=order,
            disputes=disputes,
            **await bill_parts(request, statement),
        )

    @console.page("/statements/{id}/csv")
    async def as_csv(request: PageRequest) -> web.Response:
        body = await statements.csv(request.caller, request["id"])
        headers = {"Content-Disposition": f'attachment; filename="{request["id"]}.csv"'}
        return web.Response(body=body, content_type="text/csv", charset="utf-8", headers=headers)

    @console.action("/statements/{id}/payment", details, roles=PAYERS)
    async def record_payment(request: PageRequest, form: Form) -> Redirect:
        reference = form.text("reference", required=True) or ""
        form.check()
        paid = await statements.record_payment(request.caller, request["id"], reference, key=form.key)
        return Redirect(path("statements", paid.id), "The payment is recorded.")

    @console.action("/statements/{id}/adjustments", details, roles=OPERATORS)
    async def adjust(request: PageRequest, form: Form) -> Redirect:
        issued = await review.adjust_statement(
            request.caller, request["id"], read_adjustment(form), key=form.key
        )
        return Redirect(path("statements", issued.id), "The adjustment is issued.")

    @console.action("/statements/{id}/disputes", details, roles=BIDDERS)
    async def dispute(request: PageRequest, form: Form) -> Redirect:
        reason = form.text("reason", required=True) or ""
        form.check()
        await review.dispute(request.caller, request["id"], reason, key=form.key)
        return Redirect(path("statements", request["id"]), "The dispute is open, and the operators are told.")

    @console.action("/statements/{id}/answer", details, roles=OPERATORS)
    async def resolve(request: PageRequest, form: Form) -> Redirect:
        answer, amount = form.text("answer", required=True) or "", form.digits("amount")
        form.check()
        resolved = await review.resolve_dispute(
            request.caller, form.text("dispute_id") or "", answer, amount=Decimal(amount or 0), key=form.key
        )
        return Redirect(path("statements", resolved.statement_id), "The dispute is answered.")

    @console.page("/disputes")
    async def disputes(request: PageRequest) -> web.Response:
        return request.page("disputes", disputes=await read_list(request, DISPUTES))

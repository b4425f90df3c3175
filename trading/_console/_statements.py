"""Statements, their formulas and their payment."""

import contextlib

from aiohttp import web

from ...vtn import NotFound
from ._forms import Form
from ._request import PAGE_SIZE, Done, Visit
from ._server import Console
from ._templates import path


def add_pages(console: Console) -> None:
    statements = console.trading.statements

    @console.page("/statements")
    async def search(visit: Visit) -> web.Response:
        filters, balances = visit.filters(), []
        wanted = {name: filters.text(name) for name in ("month", "customer_id", "subject")}
        found = await statements.search(visit.caller, **wanted, limit=PAGE_SIZE, cursor=visit.cursor)
        month = wanted["month"] or next((each.month for each in found), None)
        if month and not wanted["subject"]:
            with filters.catching():
                balances = await statements.balances(visit.caller, month)
        balances = [each for each in balances if wanted["customer_id"] in (None, each.customer_id)]
        response = visit.page("statements", statements=found, filters=filters, month=month, balances=balances)
        response.set_status(422 if filters.errors else 200)
        return response

    @console.page("/statements/{id}")
    async def details(visit: Visit) -> web.Response:
        statement, order = await statements.get(visit.caller, visit["id"]), None
        if statement.kind == "event":
            with contextlib.suppress(NotFound):  # a losing bidder is paid, but has no part in the order
                order = await console.trading.orders.get(visit.caller, statement.subject)
        return visit.page("statement", statement=statement, order=order)

    @console.page("/statements/{id}/csv")
    async def as_csv(visit: Visit) -> web.Response:
        body = await statements.csv(visit.caller, visit["id"])
        headers = {"Content-Disposition": f'attachment; filename="{visit["id"]}.csv"'}
        return web.Response(body=body, content_type="text/csv", charset="utf-8", headers=headers)

    @console.action("/statements/{id}/payment", details, operators_only=True)
    async def record_payment(visit: Visit, form: Form) -> Done:
        reference = form.text("reference", required=True) or ""
        form.check()
        paid = await statements.record_payment(visit.caller, visit["id"], reference, key=form.key)
        return Done(path("statements", paid.id), "The payment is recorded.")

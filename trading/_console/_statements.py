"""Statements, their formulas and their payment."""

import contextlib

from aiohttp import web

from ...vtn import NotFound
from ._forms import Form
from ._request import PAGE_SIZE, PageRequest, Redirect
from ._server import Console
from ._templates import path


def add_pages(console: Console) -> None:
    statements = console.trading.statements

    @console.page("/statements")
    async def search(request: PageRequest) -> web.Response:
        filters, balances = request.filters(), []
        wanted = {name: filters.text(name) for name in ("month", "customer_id", "subject")}
        found = await statements.search(request.caller, **wanted, limit=PAGE_SIZE, cursor=request.cursor)
        month = wanted["month"] or next((each.month for each in found), None)
        if month and not wanted["subject"]:
            with filters.catching():
                balances = await statements.balances(request.caller, month)
        balances = [each for each in balances if wanted["customer_id"] in (None, each.customer_id)]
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
        return request.page("statement", statement=statement, order=order)

    @console.page("/statements/{id}/csv")
    async def as_csv(request: PageRequest) -> web.Response:
        body = await statements.csv(request.caller, request["id"])
        headers = {"Content-Disposition": f'attachment; filename="{request["id"]}.csv"'}
        return web.Response(body=body, content_type="text/csv", charset="utf-8", headers=headers)

    @console.action("/statements/{id}/payment", details, operators_only=True)
    async def record_payment(request: PageRequest, form: Form) -> Redirect:
        reference = form.text("reference", required=True) or ""
        form.check()
        paid = await statements.record_payment(request.caller, request["id"], reference, key=form.key)
        return Redirect(path("statements", paid.id), "The payment is recorded.")

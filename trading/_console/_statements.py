"""Statements, their payment, and the disputes about them."""

import contextlib
from decimal import Decimal

from aiohttp import web

from ...vtn import NotFound
from .._model._statements import Draft, NewAdjustment, Statement
from .._model._access import BIDDERS, OPERATORS, PAYERS
from ._charts import statement_chart
from ._forms import Form
from ._request import PAGE_SIZE, PageRequest, Redirect, page_of
from ._server import Console
from ._templates import path


def bill_parts(request: PageRequest, bill: Statement | Draft) -> dict[str, object]:
    """Return the chart and the page of lines that a statement and a draft both show."""
    return {
        "chart": bill.metered and statement_chart(bill.metered, request.zone, request.now),
        "lines": page_of(bill.lines, request.cursor),
    }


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
        wanted = {name: filters.text(name) for name in ("month", "customer_id", "subject")}
        found = await statements.search(request.caller, **wanted, limit=PAGE_SIZE, cursor=request.cursor)
        month = wanted["month"] or next((each.month for each in found), None)
        if month and not wanted["subject"]:
            with filters.catching():
                balances = await statements.search_balances(
                    request.caller,
                    month,
                    customer_id=wanted["customer_id"],
                    limit=PAGE_SIZE,
                    cursor=request.http.query.get("balances") or None,
                )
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
            "statement", statement=statement, order=order, disputes=disputes, **bill_parts(request, statement)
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
        filters = request.filters(status="open")
        found = await review.disputes(
            request.caller, status=filters.text("status"), limit=PAGE_SIZE, cursor=request.cursor
        )
        return request.page("disputes", disputes=found, filters=filters)

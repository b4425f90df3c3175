"""Routes for monthly statements and payouts."""

from aiohttp import web

from ...vtn import Call, OperatorApi
from .._model._payouts import AmountDue, BatchStatus, MonthlyStatement, NewPayoutBatch, Payout, PayoutBatch
from .._services import Services
from ._common import Limit, Listing, RouteDecorators, caller_of, listing
from ._statements import NewPayment


def add_payouts(api: OperatorApi, trading: Services) -> None:
    on, payouts = RouteDecorators(api), trading.payouts

    @on.get("/customers/{id}/months/{month}", tag="statements")
    async def monthly_statement(call: Call, id: str, month: str) -> MonthlyStatement:
        """Get all that a customer was issued for a month, such as 2027-01, as one statement."""
        return await trading.statements.monthly(caller_of(call), id, month)

    @on.get("/amounts-due", tag="payouts")
    async def due(call: Call) -> Listing[AmountDue]:
        """Get what a new payout batch would pay, in each currency."""
        return listing(await payouts.due(caller_of(call)))

    @on.create("/payouts")
    async def create(call: Call, body: NewPayoutBatch) -> PayoutBatch:
        """Gather the unpaid statements in one currency into a batch, with a transfer for each customer."""
        return await payouts.create(caller_of(call), body, key=call.idempotency_key)

    @on.get("/payouts")
    async def search(
        call: Call, status: BatchStatus | None = None, limit: Limit = 100, cursor: str | None = None
    ) -> Listing[PayoutBatch]:
        """List payout batches, newest first."""
        return listing(await payouts.search(caller_of(call), status=status, limit=limit, cursor=cursor))

    @on.get("/payouts/{id}")
    async def batch(call: Call, id: str) -> PayoutBatch:
        """Get a payout batch."""
        return await payouts.get(caller_of(call), id)

    @on.get("/payouts/{id}/transfers")
    async def transfers(
        call: Call, id: str, limit: Limit = 100, cursor: str | None = None
    ) -> Listing[Payout]:
        """List a batch's transfers."""
        return listing(await payouts.transfers(caller_of(call), id, limit=limit, cursor=cursor))

    @on.get("/payouts/{id}/csv", produces=["text/csv"])
    async def as_csv(call: Call, id: str) -> web.Response:
        """Get a batch's payout file."""
        body = await payouts.csv(caller_of(call), id)
        headers = {"Content-Disposition": f'attachment; filename="{id}.csv"'}
        return web.Response(body=body, content_type="text/csv", charset="utf-8", headers=headers)

    @on.create("/payouts/{id}/payment")
    async def record_payment(call: Call, id: str, body: NewPayment) -> PayoutBatch:
        """Record that a batch, and so each of its statements, was paid. It can be paid only once."""
        return await payouts.record_payment(caller_of(call), id, body.reference, key=call.idempotency_key)

    @on.post("/payouts/{id}/cancel")
    async def cancel(call: Call, id: str) -> PayoutBatch:
        """Give up a batch that is not paid. Its statements are due again."""
        return await payouts.cancel(caller_of(call), id)

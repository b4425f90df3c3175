"""Routes for statements, drafts and disputes."""

from aiohttp import web

from ...vtn import Call, OperatorApi
from .._model._fields import Model, Text
from .._model._statements import (
    Amount,
    Balance,
    Dispute,
    DisputeStatus,
    Draft,
    DraftStatus,
    NewAdjustment,
    OrderSettlement,
    SettledSite,
    Statement,
)
from .._services import Services
from ._common import Limit, Listing, RouteDecorators, caller_of, listing


class NewPayment(Model):
    reference: Text
    """The bank's or the ledger's reference for the transfer."""


class Approval(Model):
    version: int | None = None
    """That of the draft as it was reviewed. If its lines have changed since, the approval is refused."""
    comment: Text | None = None


class RoutineApproval(Model):
    subject: Text
    """An order's ID, a month or a market day."""


class ApprovedDrafts(Model):
    approved: int


class Objection(Model):
    reason: Text


class Resolution(Model):
    answer: Text
    amount: Amount | None = None
    """An adjustment to issue with the answer. Positive pays the party more."""


def add_statements(api: OperatorApi, trading: Services) -> None:
    on, statements = RouteDecorators(api), trading.statements

    @on.get("/statements")
    async def search(
        call: Call,
        subject: str | None = None,
        month: str | None = None,
        resource_id: str | None = None,
        customer_id: str | None = None,
        limit: Limit = 100,
        cursor: str | None = None,
    ) -> Listing[Statement]:
        """List statements and adjustments, newest first."""
        page = await statements.search(
            caller_of(call),
            subject=subject,
            month=month,
            resource_id=resource_id,
            customer_id=customer_id,
            limit=limit,
            cursor=cursor,
        )
        return listing(page)

    @on.get("/statements/{id}")
    async def statement(call: Call, id: str) -> Statement:
        """Get a statement."""
        return await statements.get(caller_of(call), id)

    @on.get("/statements/{id}/csv", produces=["text/csv"])
    async def as_csv(call: Call, id: str) -> web.Response:
        """Get a statement as CSV."""
        body = await statements.csv(caller_of(call), id)
        headers = {"Content-Disposition": f'attachment; filename="{id}.csv"'}
        return web.Response(body=body, content_type="text/csv", charset="utf-8", headers=headers)

    @on.create("/statements/{id}/payment")
    async def record_payment(call: Call, id: str, body: NewPayment) -> Statement:
        """Record that a statement was paid. It can be paid only once."""
        return await statements.record_payment(caller_of(call), id, body.reference, key=call.idempotency_key)

    @on.get("/balances/{month}", tag="statements")
    async def balances(
        call: Call,
        month: str,
        customer_id: str | None = None,
        limit: Limit | None = None,
        cursor: str | None = None,
    ) -> Listing[Balance]:
        """Get each party's total, paid and unpaid amounts for a month, such as 2027-01."""
        if not (customer_id or limit or cursor):
            return listing(await statements.balances(caller_of(call), month))
        page = await statements.search_balances(
            caller_of(call), month, customer_id=customer_id, limit=limit or 100, cursor=cursor
        )
        return listing(page)

    @on.get("/orders/{id}/settlement")
    async def settlement(call: Call, id: str, site_id: str | None = None) -> OrderSettlement:
        """Get the figures on which an order was last settled, and the holidays that were used."""
        return await statements.settlement(caller_of(call), id, site_id=site_id)

    @on.get("/orders/{id}/settlement/sites")
    async def settled_sites(
        call: Call, id: str, limit: Limit = 100, cursor: str | None = None
    ) -> Listing[SettledSite]:
        """List the figures on which each site's assignment was last settled."""
        await trading.orders.get(caller_of(call), id)
        return listing(await statements.settled_sites(caller_of(call), id, limit=limit, cursor=cursor))

    @on.post("/resources/{id}/months/{month}/close", tag="statements")
    async def close_month(
        call: Call, id: str, month: str, program_id: str | None = None
    ) -> Listing[Statement]:
        """Settle a month's capacity without waiting. Lists the statements that this issued."""
        return listing(await statements.close_month(caller_of(call), id, month, program_id=program_id))


def add_review(api: OperatorApi, trading: Services) -> None:
    on, review = RouteDecorators(api), trading.review

    @on.get("/drafts")
    async def drafts(
        call: Call,
        status: DraftStatus = "held",
        subject: str | None = None,
        month: str | None = None,
        resource_id: str | None = None,
        customer_id: str | None = None,
        limit: Limit = 100,
        cursor: str | None = None,
    ) -> Listing[Draft]:
        """List the statements that are held for review, newest first, each with its reasons."""
        page = await review.drafts(
            caller_of(call),
            status=status,
            subject=subject,
            month=month,
            resource_id=resource_id,
            customer_id=customer_id,
            limit=limit,
            cursor=cursor,
        )
        return listing(page)

    @on.get("/drafts/{id}")
    async def draft(call: Call, id: str) -> Draft:
        """Get a draft."""
        return await review.draft(caller_of(call), id)

    @on.post("/drafts/{id}/recalculate")
    async def recalculate(call: Call, id: str) -> Draft:
        """Work a draft out again from the data as it is now. If no doubt is left, it is issued."""
        return await review.recalculate(caller_of(call), id)

    @on.post("/drafts/{id}/approve")
    async def approve(call: Call, id: str, body: Approval | None = None) -> Statement:
        """Issue a draft in spite of its reasons. A repeat changes nothing."""
        body = body or Approval()
        return await review.approve(caller_of(call), id, version=body.version, comment=body.comment)

    @on.post("/draft-approvals", tag="drafts")
    async def approve_routine(call: Call, body: RoutineApproval) -> ApprovedDrafts:
        """Issue all of a subject's drafts that only the setting review = "always" holds."""
        return ApprovedDrafts(approved=await review.approve_routine(caller_of(call), body.subject))

    @on.post("/drafts/{id}/reject")
    async def reject(call: Call, id: str, body: Objection) -> Draft:
        """Refuse a draft. The same amounts are not proposed again while they are in doubt."""
        return await review.reject(caller_of(call), id, body.reason)

    @on.create("/drafts/{id}/adjustments")
    async def adjust_draft(call: Call, id: str, body: NewAdjustment) -> Draft:
        """Add an amount to a draft by hand, with a reason."""
        return await review.adjust_draft(caller_of(call), id, body, key=call.idempotency_key)

    @on.create("/statements/{id}/adjustments")
    async def adjust_statement(call: Call, id: str, body: NewAdjustment) -> Statement:
        """Issue an adjustment to a statement by hand, with a reason."""
        return await review.adjust_statement(caller_of(call), id, body, key=call.idempotency_key)

    @on.create("/statements/{id}/disputes")
    async def dispute(call: Call, id: str, body: Objection) -> Dispute:
        """Object to a statement. The operators are told."""
        return await review.dispute(caller_of(call), id, body.reason, key=call.idempotency_key)

    @on.get("/disputes")
    async def disputes(
        call: Call,
        status: DisputeStatus | None = None,
        statement_id: str | None = None,
        limit: Limit = 100,
        cursor: str | None = None,
    ) -> Listing[Dispute]:
        """List disputes, newest first."""
        page = await review.disputes(
            caller_of(call), status=status, statement_id=statement_id, limit=limit, cursor=cursor
        )
        return listing(page)

    @on.post("/disputes/{id}/resolve", idempotent=True)
    async def resolve(call: Call, id: str, body: Resolution) -> Dispute:
        """Answer a dispute, with or without an adjustment."""
        return await review.resolve_dispute(
            caller_of(call), id, body.answer, amount=body.amount, key=call.idempotency_key
        )

"""Routes for auctions, forward programs and orders."""

from typing import Literal

from aiohttp import web

from ...vtn import Call, OperatorApi
from .._model._fields import Model, Price
from .._model._programs import FrozenRules
from .._model._statements import Statement
from .._model._trades import (
    ActivationReply,
    Assignment,
    Auction,
    Bid,
    ForwardProgram,
    NewAuction,
    NewBid,
    NewForwardProgram,
    NewOrder,
    Order,
    OrderChange,
    OrderCheck,
    OrderPreview,
    Performance,
    Pledge,
    SiteAnswer,
)
from .._services import Services
from ._common import XML, Limit, Listing, RouteDecorators, caller_of, listing


class NewPledge(Model):
    kw: float
    """0 withdraws the pledge."""


class Prices(Model):
    prices: tuple[Price, ...]
    """Per kWh: one for the whole order, or one for each period."""


def add_markets(api: OperatorApi, trading: Services) -> None:
    on, spot, forward = RouteDecorators(api), trading.spot, trading.forward

    @on.create("/auctions")
    async def open_auction(call: Call, body: NewAuction) -> Auction:
        """Open a day-ahead or hour-ahead auction. It clears at gate closure."""
        return await spot.open_auction(caller_of(call), body, key=call.idempotency_key)

    @on.get("/auctions")
    async def auctions(
        call: Call,
        status: Literal["open", "cleared", "cancelled"] | None = None,
        limit: Limit = 100,
        cursor: str | None = None,
    ) -> Listing[Auction]:
        """List auctions, newest first."""
        return listing(await spot.auctions(caller_of(call), status=status, limit=limit, cursor=cursor))

    @on.get("/auctions/{id}")
    async def auction(call: Call, id: str) -> Auction:
        """Get an auction, with its prices and curves once it has cleared."""
        return await spot.auction(caller_of(call), id)

    @on.post("/auctions/{id}/cancel")
    async def cancel_auction(call: Call, id: str) -> Auction:
        """Cancel an auction before gate closure."""
        return await spot.cancel_auction(caller_of(call), id)

    @on.get("/auctions/{id}/bids")
    async def bids(call: Call, id: str, limit: Limit = 100, cursor: str | None = None) -> Listing[Bid]:
        """List an auction's bids, with their awards."""
        return listing(await spot.bids(caller_of(call), id, limit=limit, cursor=cursor))

    @on.put("/auctions/{id}/bids/{site_id}", idempotent=True)
    async def bid(call: Call, id: str, site_id: str, body: NewBid) -> Bid:
        """Place or revise a site's bid, until gate closure."""
        return await spot.bid(caller_of(call), id, site_id, body, key=call.idempotency_key)

    @on.delete("/auctions/{id}/bids/{site_id}")
    async def withdraw_bid(call: Call, id: str, site_id: str) -> None:
        """Withdraw a site's bid, until gate closure."""
        await spot.withdraw_bid(caller_of(call), id, site_id)

    @on.create("/forward-programs")
    async def open_program(call: Call, body: NewForwardProgram) -> ForwardProgram:
        """Open a program at a fixed rate."""
        return await forward.open_program(caller_of(call), body, key=call.idempotency_key)

    @on.get("/forward-programs")
    async def programs(call: Call, limit: Limit = 100, cursor: str | None = None) -> Listing[ForwardProgram]:
        """List forward programs, newest first."""
        return listing(await forward.programs(caller_of(call), limit=limit, cursor=cursor))

    @on.get("/forward-programs/{id}")
    async def program(call: Call, id: str) -> ForwardProgram:
        """Get a forward program."""
        return await forward.program(caller_of(call), id)

    @on.post("/forward-programs/{id}/cancel")
    async def cancel_program(call: Call, id: str) -> ForwardProgram:
        """Cancel a forward program before it closes."""
        return await forward.cancel_program(caller_of(call), id)

    @on.get("/forward-programs/{id}/pledges")
    async def pledges(call: Call, id: str, limit: Limit = 100, cursor: str | None = None) -> Listing[Pledge]:
        """List a forward program's pledges."""
        return listing(await forward.pledges(caller_of(call), id, limit=limit, cursor=cursor))

    @on.put("/forward-programs/{id}/pledges/{site_id}", idempotent=True)
    async def pledge(call: Call, id: str, site_id: str, body: NewPledge) -> Pledge:
        """Pledge a site's reduction, or change it, until the program closes."""
        return await forward.pledge(caller_of(call), id, site_id, body.kw, key=call.idempotency_key)


def add_orders(api: OperatorApi, trading: Services) -> None:
    on, orders = RouteDecorators(api), trading.orders

    @on.create("/orders")
    async def place(call: Call, body: NewOrder) -> Order:
        """Place an order in a program, and dispatch it."""
        return await orders.place(caller_of(call), body, key=call.idempotency_key)

    @on.post("/cim/orders", tag="orders", consumes=[XML])
    async def place_from_cim(
        call: Call,
        body: bytes,
        kind: Literal["reliability", "emergency"] = "reliability",
        program_id: str | None = None,
    ) -> Listing[Order]:
        """Place or revise orders from a CIM Activation_MarketDocument. A repeat changes nothing."""
        return listing(
            await trading.cim.receive_orders(caller_of(call), body, kind=kind, program_id=program_id)
        )

    @on.post("/cim/activations", tag="orders", consumes=[XML])
    async def answer_activation(call: Call, body: bytes, program_id: str = "reliability") -> ActivationReply:
        """Take a CIM activation as `/cim/orders` does, and get its acknowledgement and its response."""
        return await trading.cim.answer_activation(caller_of(call), body, program_id=program_id)

    @on.post("/order-previews", tag="orders")
    async def preview_order(call: Call, body: NewOrder) -> OrderPreview:
        """Show the sites, kW and cost of an order, without placing it."""
        return await trading.orders.preview(caller_of(call), body)

    @on.get("/orders")
    async def search(
        call: Call,
        resource_id: str | None = None,
        program_id: str | None = None,
        status: Literal["dispatched", "cancelled", "settled"] | None = None,
        reference: str | None = None,
        limit: Limit = 100,
        cursor: str | None = None,
    ) -> Listing[Order]:
        """List orders of every kind, newest first. An auction's have its ID as their reference."""
        page = await orders.search(
            caller_of(call),
            resource_id=resource_id,
            program_id=program_id,
            status=status,
            reference=reference,
            limit=limit,
            cursor=cursor,
        )
        return listing(page)

    @on.get("/orders/{id}")
    async def order(call: Call, id: str) -> Order:
        """Get an order."""
        return await orders.get(caller_of(call), id)

    @on.patch("/orders/{id}")
    async def change(call: Call, id: str, body: OrderChange) -> Order:
        """Extend or shorten an order, or give it another amount or other sites. A repeat changes nothing."""
        return await orders.change(caller_of(call), id, body)

    @on.post("/orders/{id}/change-previews")
    async def preview_change(call: Call, id: str, body: OrderChange) -> OrderPreview:
        """Show the sites, kW and cost of the rest of an order after a change, without making it."""
        return await orders.preview_change(caller_of(call), id, body)

    @on.put("/orders/{id}/answers/{site_id}")
    async def answer(call: Call, id: str, site_id: str, body: SiteAnswer) -> Assignment:
        """Accept or decline an order for a site that has no VEN."""
        return await orders.answer(caller_of(call), id, site_id, body)

    @on.post("/orders/{id}/cancel")
    async def cancel(call: Call, id: str) -> Order:
        """Cancel a reliability or emergency order, or end it now."""
        return await orders.cancel(caller_of(call), id)

    @on.put("/orders/{id}/price")
    async def set_price(call: Call, id: str, body: Prices) -> Order:
        """Set the price of a reliability or emergency order."""
        return await orders.set_price(caller_of(call), id, body.prices)

    @on.get("/orders/{id}/assignments")
    async def assignments(
        call: Call, id: str, limit: Limit = 100, cursor: str | None = None
    ) -> Listing[Assignment]:
        """List each site's assignment in an order, and its answer."""
        await orders.get(caller_of(call), id)
        return listing(await orders.assignments(caller_of(call), order_id=id, limit=limit, cursor=cursor))

    @on.get("/orders/{id}/performance")
    async def performance(call: Call, id: str, site_id: str | None = None) -> Performance:
        """Get baseline, load, reduction, remaining amount and delivery rate, every 5 minutes."""
        return await orders.performance(caller_of(call), id, site_id=site_id)

    @on.get("/orders/{id}/check")
    async def latest_check(call: Call, id: str) -> OrderCheck:
        """Get what the order's latest check found: its totals, and the sites that are dark or failing."""
        return await orders.latest_check(caller_of(call), id)

    @on.get("/orders/{id}/rules")
    async def order_rules(call: Call, id: str) -> FrozenRules:
        """Get the program's terms and the holidays under which an order was placed."""
        return await orders.rules(caller_of(call), id)

    @on.get("/orders/{id}/cim", produces=[XML])
    async def result_as_cim(call: Call, id: str) -> web.Response:
        """Get an order's result as an IEC 62325-451-7 ReserveAllocationResult_MarketDocument."""
        return web.Response(body=await trading.cim.result(caller_of(call), id), content_type=XML)

    @on.post("/orders/{id}/settle")
    async def settle(call: Call, id: str) -> Listing[Statement]:
        """Settle an order that has ended, without waiting. Lists the statements that this issued."""
        return listing(await trading.statements.settle_order(caller_of(call), id))

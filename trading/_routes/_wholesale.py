"""Routes for the wholesale market."""

from datetime import date
from typing import Any

from ...vtn import Call, OperatorApi
from .._model._wholesale import (
    DayStatus,
    NewWholesaleBid,
    NewWholesaleDay,
    WholesaleBid,
    WholesaleDay,
    WholesaleInterval,
    WholesaleRebid,
    WholesaleSystem,
)
from .._services import Services
from ._common import Limit, Listing, RouteDecorators, caller_of, listing


def add_wholesale(api: OperatorApi, trading: Services) -> None:
    on, market = RouteDecorators(api), trading.wholesale

    @on.put("/wholesale/days/{day}")
    async def open_day(call: Call, day: date, body: NewWholesaleDay) -> WholesaleDay:
        """Open a market day for bids, or replace its case until gate closure."""
        return await market.open_day(caller_of(call), day, body)

    @on.get("/wholesale/days")
    async def days(
        call: Call, status: DayStatus | None = None, limit: Limit = 100, cursor: str | None = None
    ) -> Listing[WholesaleDay]:
        """List market days, the latest opened first."""
        return listing(await market.days(caller_of(call), status=status, limit=limit, cursor=cursor))

    @on.get("/wholesale/days/{day}")
    async def get_day(call: Call, day: date) -> WholesaleDay:
        """Get a market day, with its day-ahead prices once it has cleared."""
        return await market.day(caller_of(call), day)

    @on.post("/wholesale/days/{day}/cancel")
    async def cancel_day(call: Call, day: date) -> WholesaleDay:
        """Cancel a day that has not cleared."""
        return await market.cancel_day(caller_of(call), day)

    @on.get("/wholesale/days/{day}/system")
    async def system(call: Call, day: date) -> WholesaleSystem:
        """Get a day's case, and every unit's day-ahead result."""
        return await market.system(caller_of(call), day)

    @on.put("/wholesale/days/{day}/real-time")
    async def set_conditions(call: Call, day: date, body: dict[str, Any]) -> WholesaleSystem:
        """Replace the case's `real_time`, for the intervals still to be dispatched."""
        return await market.set_conditions(caller_of(call), day, body)

    @on.get("/wholesale/days/{day}/intervals")
    async def intervals(
        call: Call, day: date, limit: Limit = 100, cursor: str | None = None
    ) -> Listing[WholesaleInterval]:
        """List the real-time prices and targets so far."""
        return listing(await market.intervals(caller_of(call), day, limit=limit, cursor=cursor))

    @on.get("/wholesale/days/{day}/bids")
    async def bids(
        call: Call, day: date, limit: Limit = 100, cursor: str | None = None
    ) -> Listing[WholesaleBid]:
        """List a day's bids, with their day-ahead awards."""
        return listing(await market.bids(caller_of(call), day, limit=limit, cursor=cursor))

    @on.put("/wholesale/days/{day}/bids/{site_id}", idempotent=True)
    async def bid(call: Call, day: date, site_id: str, body: NewWholesaleBid) -> WholesaleBid:
        """Place or revise a site's bid, until gate closure."""
        return await market.bid(caller_of(call), day, site_id, body, key=call.idempotency_key)

    @on.delete("/wholesale/days/{day}/bids/{site_id}")
    async def withdraw_bid(call: Call, day: date, site_id: str) -> None:
        """Withdraw a site's bid, until gate closure."""
        await market.withdraw_bid(caller_of(call), day, site_id)

    @on.create("/wholesale/days/{day}/bids/{site_id}/rebids")
    async def rebid(call: Call, day: date, site_id: str, body: WholesaleRebid) -> WholesaleBid:
        """Give a DDR or DG bid new steps for the real-time market."""
        return await market.rebid(caller_of(call), day, site_id, body, key=call.idempotency_key)

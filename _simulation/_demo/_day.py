"""The day itself, told as it happens."""

import tempfile
from collections.abc import Callable
from contextlib import AsyncExitStack
from datetime import timedelta
from decimal import Decimal
from pathlib import Path

from ...trading import BidOffer, NewAuction, NewBid, NewOrder, Order
from ._aggregator import OPERATOR, ORDER_PRICE, RESOURCE, Aggregator
from ._replay import MARKET_ZONE, ORDER_HOURS, at
from ._results import Document, collect_results
from ._scenario import Scenario
from ._serving import PortUnavailable, serve_console

_AUCTION_HOURS = (10, 11)
_AUCTION_SHARE = 0.6  # of what is on offer, so that the dearest bids lose
_CLOSING_HOUR = 17.75


async def play_day(
    scenario: Scenario,
    *,
    narrate: Callable[[str], None],
    show_results: Callable[[Document], None],
    api_port: int | None,
) -> None:
    """Play the day and hand over its results. With an `api_port`, the console then stays open."""
    async with AsyncExitStack() as running:
        folder = Path(running.enter_context(tempfile.TemporaryDirectory(prefix="negawatt-demo-")))
        day = _Day(scenario, Aggregator(scenario, folder, api_port), narrate)
        await day.open(running)
        auction_id = await day.hold_auction()
        order = await day.follow_order()
        show_results(await collect_results(day.aggregator, scenario, auction_id, order))
        await day.serve()


class _Day:
    def __init__(self, scenario: Scenario, aggregator: Aggregator, narrate: Callable[[str], None]) -> None:
        self.aggregator, self._scenario, self._narrate = aggregator, scenario, narrate

    async def open(self, running: AsyncExitStack) -> None:
        scenario, aggregator = self._scenario, self.aggregator
        source = f"Loads are generated from seed {scenario.seed}"
        if scenario.replay:
            source += f", but the factory replays {scenario.replay.name} with a simulated shed"
            source += f". Holidays: {scenario.holidays or 'none'} (--holidays)"
        self._narrate(f"Negawatt demo: {scenario.day:%A %Y-%m-%d} on a fast clock. {source}.\n")
        try:
            await aggregator.open(running)
        except OSError as error:
            raise PortUnavailable(f"cannot listen: {error}; choose another --api-port") from None
        self._narrate_with_time(
            f"{len(scenario.sites)} VENs have connected over TLS, by OpenADR 2.0b, 3.0 and 3.1, "
            "and the meters' history is in."
        )
        self._narrate_with_time(f"The pool is registered for {await aggregator.sign_contracts():,.12g} kW.")

    async def hold_auction(self) -> str:
        spot, day = self.aggregator.trading.spot, self._scenario.day
        bidders = [demo_site for demo_site in self._scenario.sites if demo_site.offers]
        start, end = (at(day, hour) for hour in _AUCTION_HOURS)
        wanted_kw = round(sum(demo_site.capacity_kw for demo_site in bidders) * _AUCTION_SHARE, -1)
        auction = await spot.open_auction(
            OPERATOR, NewAuction(market="hour-ahead", start=start, end=end, reference_kw=wanted_kw)
        )
        for demo_site in bidders:
            offers = [
                BidOffer(kw=demo_site.capacity_kw * share, price=Decimal(won))
                for share, won in demo_site.offers
            ]
            await spot.bid(OPERATOR, auction.id, demo_site.id, NewBid(offers=tuple(offers)))
        self._narrate_with_time(
            f"An auction wants {wanted_kw:,.12g} kW for 10:00-11:00, and {len(bidders)} sites bid."
        )
        await self.aggregator.clock.advance_to(auction.gate_closure)
        first = (await spot.auction(OPERATOR, auction.id)).results[0]
        winners = sorted(bid.site_id for bid in await spot.bids(OPERATOR, auction.id) if bid.awards)
        self._narrate_with_time(
            f"It clears {first.cleared_kw:,.12g} kW at {first.price:,} KRW/kWh. "
            f"OpenADR events go to {' and '.join(winners)}."
        )
        return auction.id

    async def follow_order(self) -> Order:
        orders, clock, day = self.aggregator.trading.orders, self.aggregator.clock, self._scenario.day
        start, end = (at(day, hour) for hour in ORDER_HOURS)
        await clock.advance_to(start - timedelta(minutes=65))
        order = await orders.place(OPERATOR, NewOrder(resource_id=RESOURCE, start=start, end=end))
        self._narrate_with_time(
            f"The system operator orders {order.periods[0].kw:,.12g} kW for 14:00-17:00, "
            f"at {ORDER_PRICE} KRW/kWh."
        )
        await clock.advance(timedelta(minutes=20))
        assignments = await orders.assignments(OPERATOR, order_id=order.id)
        for each in sorted(assignments, key=lambda each: each.role):
            if each.status == "opted-out":
                self._narrate_with_time(f"{each.site_id} has opted out of its {each.blocks[0].kw:,.12g} kW.")
            elif each.role == "reserve":
                self._narrate_with_time(
                    f"{each.site_id}, a reserve site, is called for {each.blocks[0].kw:,.12g} kW."
                )
        await clock.advance_to(start)
        self._narrate_with_time(
            "The event starts: plants shed load, the office warms up and the depot's battery discharges."
        )
        await clock.advance_to(end)
        self._narrate_with_time("The event ends, and every site is released.")
        await clock.advance_to(at(day, _CLOSING_HOUR))
        self._narrate_with_time("The statements are out, computed from the readings that the VTN stored.")
        return order

    async def serve(self) -> None:
        firm = self.aggregator
        if firm.api:
            await serve_console(
                firm.trading,
                firm.clock,
                self._narrate,
                url=firm.api.url,
                token=firm.token,
                customer_id="mill",
            )

    def _narrate_with_time(self, sentence: str) -> None:
        self._narrate(f"{self.aggregator.clock.now().astimezone(MARKET_ZONE):%H:%M}  {sentence}")

"""The day itself, told as it happens."""

import asyncio
import signal
import tempfile
from contextlib import AsyncExitStack, suppress
from datetime import timedelta
from decimal import Decimal
from pathlib import Path

import click

from ...cli._demo_output import collect, print_results
from ...cli._output import BadInput, print_json
from ...trading import BidOffer, NewAuction, NewBid, NewOrder, Order
from ._aggregator import OPERATOR, ORDER_PRICE, RESOURCE, Aggregator
from ._replay import MARKET_ZONE, ORDER_HOURS, at
from ._scenario import Scenario

_AUCTION_HOURS = (10, 11)
_AUCTION_SHARE = 0.6  # of what is on offer, so that the dearest bids lose
_CLOSING_HOUR = 17.75


async def play(scenario: Scenario, *, as_json: bool, api_port: int | None) -> None:
    """With an `api_port`, the console stays open afterwards."""
    async with AsyncExitStack() as running:
        folder = Path(running.enter_context(tempfile.TemporaryDirectory(prefix="negawatt-demo-")))
        day = _Day(scenario, Aggregator(scenario, folder, api_port), as_json)
        await day.open(running)
        auction_id = await day.hold_auction()
        order = await day.follow_order()
        results = await collect(day.firm, scenario, auction_id, order)
        if as_json:
            print_json(results)
        else:
            print_results(results)
        await day.serve()


class _Day:
    def __init__(self, scenario: Scenario, firm: Aggregator, as_json: bool) -> None:
        self.firm, self._scenario, self._as_json = firm, scenario, as_json

    async def open(self, running: AsyncExitStack) -> None:
        scenario, firm = self._scenario, self.firm
        source = f"Loads are generated from seed {scenario.seed}"
        if scenario.replay:
            source += f", but the factory replays {scenario.replay.name} with a simulated shed"
            source += f". Holidays: {scenario.holidays or 'none'} (--holidays)"
        self._print(f"Negawatt demo: {scenario.day:%A %Y-%m-%d} on a fast clock. {source}.\n")
        try:
            await firm.open(running)
        except OSError as error:
            raise BadInput(f"cannot listen: {error}; choose another --api-port") from None
        self._tell(
            f"{len(scenario.members)} VENs have registered over mutual TLS at {firm.vtn.url}, "
            "and the meters' history is in."
        )
        self._tell(f"The pool is registered for {await firm.sign_contracts():,.12g} kW.")

    async def hold_auction(self) -> str:
        spot, day = self.firm.trading.spot, self._scenario.day
        bidders = [member for member in self._scenario.members if member.offers]
        start, end = (at(day, hour) for hour in _AUCTION_HOURS)
        wanted_kw = round(sum(member.capacity_kw for member in bidders) * _AUCTION_SHARE, -1)
        auction = await spot.open_auction(
            OPERATOR, NewAuction(market="hour-ahead", start=start, end=end, reference_kw=wanted_kw)
        )
        for member in bidders:
            offers = [
                BidOffer(kw=member.capacity_kw * part, price=Decimal(won)) for part, won in member.offers
            ]
            await spot.bid(OPERATOR, auction.id, member.id, NewBid(offers=tuple(offers)))
        self._tell(f"An auction wants {wanted_kw:,.12g} kW for 10:00-11:00, and {len(bidders)} sites bid.")
        await self.firm.clock.advance_to(auction.gate_closure)
        first = (await spot.auction(OPERATOR, auction.id)).results[0]
        winners = sorted(bid.site_id for bid in await spot.bids(OPERATOR, auction.id) if bid.awards)
        self._tell(
            f"It clears {first.cleared_kw:,.12g} kW at {first.price:,} KRW/kWh. "
            f"OpenADR events go to {' and '.join(winners)}."
        )
        return auction.id

    async def follow_order(self) -> Order:
        orders, clock, day = self.firm.trading.orders, self.firm.clock, self._scenario.day
        start, end = (at(day, hour) for hour in ORDER_HOURS)
        await clock.advance_to(start - timedelta(minutes=65))
        order = await orders.place(OPERATOR, NewOrder(resource_id=RESOURCE, start=start, end=end))
        self._tell(
            f"The system operator orders {order.periods[0].kw:,.12g} kW for 14:00-17:00, "
            f"at {ORDER_PRICE} KRW/kWh."
        )
        await clock.advance(timedelta(minutes=20))
        for part in sorted(await orders.assignments(OPERATOR, order_id=order.id), key=lambda each: each.role):
            if part.status == "opted-out":
                self._tell(f"{part.site_id} has opted out of its {part.blocks[0].kw:,.12g} kW.")
            elif part.role == "reserve":
                self._tell(f"{part.site_id}, a reserve site, is called for {part.blocks[0].kw:,.12g} kW.")
        await clock.advance_to(start)
        self._tell(
            "The event starts: plants shed load, the office warms up and the depot's battery discharges."
        )
        await clock.advance_to(end)
        self._tell("The event ends, and every site is released.")
        await clock.advance_to(at(day, _CLOSING_HOUR))
        self._tell("The statements are out, computed from the readings that the VTN stored.")
        return order

    async def serve(self) -> None:
        if (api := self.firm.api) is None:
            return
        stopping = asyncio.Event()
        with suppress(NotImplementedError):  # on Windows, Ctrl-C cancels this task instead
            for number in (signal.SIGINT, signal.SIGTERM):
                asyncio.get_running_loop().add_signal_handler(number, stopping.set)
        passwords = await self.firm.add_users()
        self._print("")
        for name, password in passwords.items():
            self._print(f"Sign in as {name} with the password {password}")
        self._print(f"API token: {self.firm.token}")
        self._print(f"Console at {api.url} until Ctrl-C. The clock now runs at normal speed.")
        while not stopping.is_set():
            await asyncio.sleep(0.2)
            await self.firm.clock.advance(timedelta(seconds=0.2))

    def _tell(self, news: str) -> None:
        self._print(f"{self.firm.clock.now().astimezone(MARKET_ZONE):%H:%M}  {news}")

    def _print(self, line: str) -> None:
        click.echo(line, err=self._as_json)

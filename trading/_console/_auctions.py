"""Auctions: opening them, bidding, and their curves."""

import asyncio
import itertools
from collections import Counter, defaultdict
from datetime import datetime, timedelta
from decimal import Decimal

from aiohttp import web
from pydantic_core import from_json

from ...vtn import NotFound
from .._model._access import BIDDERS, OPERATORS
from .._model._trades import Bid, CurvePoint, NewAuction, NewBid
from .._store import _tables as db
from .._store._queries import visible_to
from ._charts import auction_chart
from ._choices import choices_of
from ._forms import MOST_CHOICES, Form
from ._lists import Row, read_list
from ._lists._trades import AUCTIONS, bids_of, read_orders
from ._request import PAGE_SIZE, PageRequest, Redirect
from ._server import Console
from ._templates import number, path


def add_pages(console: Console) -> None:
    trading, spot, currency = console.trading, console.trading.spot, console.currency("spot")

    @console.page("/auctions")
    async def auctions(request: PageRequest) -> web.Response:
        return request.page("auctions", auctions=await read_list(request, AUCTIONS))

    @console.page("/new-auction", roles=OPERATORS)
    async def draft(request: PageRequest) -> web.Response:
        terms = trading.settings.spot
        start = request.next_hour(terms.hour_ahead_gate + timedelta(minutes=30))
        defaults: dict[str, object] = {"start": start, "end": start + timedelta(hours=1)}
        for n, step in enumerate(terms.curve):
            defaults |= {f"curve.{n}.up_to": step.up_to, f"curve.{n}.price": step.price}
        return request.page("auction_form", form=request.form("/new-auction", defaults), currency=currency)

    @console.action("/new-auction", draft, roles=OPERATORS)
    async def open_auction(request: PageRequest, form: Form) -> Redirect:
        curve = [
            {name: form.digits(f"{row}.{name}", required=True) for name in ("up_to", "price")}
            for row in form.filled_rows("curve", "up_to", "price")
        ]
        new = form.model(
            NewAuction,
            market=form.text("market", required=True),
            start=form.moment("start", required=True),
            end=form.moment("end", required=True),
            reference_kw=form.number("reference_kw", required=True),
            gate_closure=form.moment("gate_closure"),
            curve=curve or None,
        )
        auction = await spot.open_auction(request.caller, new, key=form.key)
        return Redirect(path("auctions", auction.id), "The auction is open for bids.")

    @console.page("/auctions/{id}")
    async def details(request: PageRequest) -> web.Response:
        caller = request.caller
        auction = await spot.auction(caller, request["id"])
        starts = auction.period_starts
        chosen = request.http.query.get("period", "0")
        if chosen not in map(str, range(len(starts))):
            raise NotFound(f"{auction.id} has no period {chosen!r}")
        start = starts[int(chosen)]
        result = next((each for each in auction.results if each.start == start), None)
        if result and result.purchase_curve:
            purchase, supply = list(result.purchase_curve), list(result.supply_curve)
        else:
            purchase = [
                CurvePoint(up_to_kw=step.up_to * auction.reference_kw, price=step.price)
                for step in auction.curve
            ]
            where = db.bids.c.auction_id == auction.id, *visible_to(caller, db.bids)
            fetched = await request.context.read(lambda connection: db.bids.fetch(connection, *where))
            supply = await asyncio.to_thread(_supply_curve, fetched, start)
        is_open = auction.status == "open" and request.now < auction.gate_closure
        supply_name = "Offers" if caller.is_staff else "Your offers"
        may_bid = is_open and caller.role in BIDDERS

        async def add_offers(rows: list[Row]) -> None:
            for row in rows:
                bid = Bid.model_validate_json(row["document"])
                row["offers"] = "; ".join(
                    f"{number(offer.kw)} kW at {number(offer.price)}{remark}"
                    for offers, remark in ((bid.offers, ""), (bid.void_offers, " (void)"))
                    for offer in offers
                    if offer.start == start
                )
                row["awarded_kw"] = (
                    sum(each.kw for each in bid.awards if each.start == start) if result else None
                )

        bids = bids_of(auction.id, currency, may_revise=may_bid)
        return request.page(
            "auction",
            auction=auction,
            is_open=is_open,
            starts=starts,
            start=start,
            chart=auction_chart(purchase, supply, supply_name, result, currency),
            bids=await read_list(request, bids, db.bids.c.auction_id == auction.id, extend=add_offers),
            sites=await choices_of(console, request, "sites") if may_bid else None,
            orders=await read_orders(request, db.orders.c.reference == auction.id, most=PAGE_SIZE),
            currency=currency,
        )

    @console.action("/auctions/{id}/cancel", details, roles=OPERATORS)
    async def cancel(request: PageRequest, _: Form) -> Redirect:
        auction = await spot.cancel_auction(request.caller, request["id"])
        return Redirect(path("auctions", auction.id), "The auction is cancelled.")

    @console.page("/auctions/{id}/bids", roles=BIDDERS)
    async def choose_site(request: PageRequest) -> web.Response:
        site = await trading.portfolio.site(request.caller, request.http.query.get("site_id", ""))
        return request.redirect(Redirect(path("auctions", request["id"], "bids", site.id)))

    @console.page("/auctions/{id}/bids/{site_id}", roles=BIDDERS)
    async def draft_bid(request: PageRequest) -> web.Response:
        auction = await spot.auction(request.caller, request["id"])
        site = await trading.portfolio.site(request.caller, request["site_id"])
        its_bid = db.bids.c.id == f"{auction.id}/{site.id}", *visible_to(request.caller, db.bids)
        earlier = await request.context.read(lambda connection: db.bids.first(connection, *its_bid))
        starts, day = auction.period_starts, console.rulebook.day(auction.start)
        contracts = await trading.portfolio.contracts(request.caller, site_id=site.id, limit=MOST_CHOICES)
        return request.page(
            "bid_form",
            form=request.form(path("auctions", auction.id, "bids", site.id), _fields_of(earlier, starts)),
            auction=auction,
            site=site,
            contract=next((each for each in contracts if each.start <= day < each.end), None),
            earlier=earlier,
            half_hours=[(start.isoformat(), f"{start.astimezone(request.zone):%H:%M}") for start in starts],
            currency=currency,
        )

    @console.action("/auctions/{id}/bids/{site_id}", draft_bid, roles=BIDDERS)
    async def place_bid(request: PageRequest, form: Form) -> Redirect:
        offers = [
            {
                "kw": form.number(f"{row}.kw", required=True),
                "price": form.digits(f"{row}.price", required=True),
                "start": form.moment(f"{row}.start"),
            }
            for row in form.filled_rows("offers", "kw", "price") or ["offers.0"]
        ]
        new = form.model(NewBid, offers=offers)
        bid = await spot.bid(request.caller, request["id"], request["site_id"], new, key=form.key)
        outcome = "placed" if bid.revision == 1 else "revised"
        return Redirect(path("auctions", bid.auction_id), f"The bid for {bid.site_id} is {outcome}.")

    @console.action("/auctions/{id}/bids/{site_id}/withdraw", draft_bid, roles=BIDDERS)
    async def withdraw_bid(request: PageRequest, _: Form) -> Redirect:
        await spot.withdraw_bid(request.caller, request["id"], request["site_id"])
        return Redirect(path("auctions", request["id"]), f"The bid for {request['site_id']} is withdrawn.")


def _supply_curve(bids: db.Fetched[Bid], start: datetime) -> list[CurvePoint]:
    """Sum one period's offers by price. It reads the JSON, as a fleet's bids take too long to parse."""
    offered_kw: dict[tuple[str, str | None], float] = defaultdict(float)
    for document in bids.documents:
        for offer in from_json(document)["offers"]:
            offered_kw[offer["start"], offer["price"]] += offer["kw"]
    by_price: dict[Decimal, float] = defaultdict(float)
    for (opens, price), kw in offered_kw.items():
        if datetime.fromisoformat(opens) == start:
            by_price[Decimal(price or 0)] += kw
    prices = sorted(by_price)
    totals = itertools.accumulate(by_price[price] for price in prices)
    return [CurvePoint(up_to_kw=kw, price=price) for price, kw in zip(prices, totals, strict=True)]


def _fields_of(bid: Bid | None, starts: list[datetime]) -> dict[str, object]:
    """A bid as rows, in which an offer that stands in every half hour is written once."""
    by_start = {
        start: Counter((offer.price, offer.kw) for offer in bid.offers if offer.start == start)
        for start in starts
        if bid
    }
    throughout = next(iter(by_start.values()), Counter())
    for offers in by_start.values():
        throughout = throughout & offers
    rows = [("", *offer) for offer in throughout.elements()]
    for start, offers in by_start.items():
        rows += [(start.isoformat(), *offer) for offer in (offers - throughout).elements()]
    return {
        f"offers.{n}.{name}": value
        for n, row in enumerate(rows)
        for name, value in zip(("start", "price", "kw"), row, strict=True)
    }

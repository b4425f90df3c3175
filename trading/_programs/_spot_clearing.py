"""Clears an auction at its gate, and turns the awards into an order for each resource."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from functools import partial

import sqlalchemy as sa

from ...market.auction import Offer, clear, purchase_curve
from .._dispatch._plan import Commit, Plan
from .._model._parties import Contract
from .._model._programs import AuctionTerms
from .._model._rulebook import Rulebook, kw_at
from .._model._trades import Auction, Bid, Block, CurvePoint, Order, PeriodResult
from .._store import _tables as db
from .._store._bulk import update_rows
from .._store._context import Context, Transaction


def plan_clearing(context: Context, auction_id: str, connection: sa.Connection) -> Callable[[], Commit[None]]:
    """Read an auction's bids, and return the function that clears it."""
    auction, of_the_auction = db.auctions.get(connection, auction_id), db.bids.c.auction_id == auction_id
    if auction.status != "open":
        return lambda: lambda tx: None
    plan = Plan(
        context, connection, sa.select(db.bids.c.site_id).where(of_the_auction), auction.start, auction.end
    )
    rulebook = context.rulebooks.of_trade(connection, auction.rulebook_id, "spot")
    return partial(_clear, plan, rulebook, auction, db.bids.fetch(connection, of_the_auction))


def _clear(plan: Plan, rulebook: Rulebook, auction: Auction, fetched: db.Fetched[Bid]) -> Commit[None]:
    plan.load()
    contracts, when = (
        plan.contracts_on(rulebook.day(auction.start)),
        rulebook.show(auction.start, auction.end),
    )
    bids = [_without_void_offers(plan, bid, contracts.get(bid.site_id)) for bid in fetched.parse()]
    results, awards = [], defaultdict(list)
    for start in auction.period_starts:
        result, won_kw = _clear_period(rulebook.program.auction or AuctionTerms(), auction, start, bids)
        results.append(result)
        for bid_id, kw in won_kw.items():
            awards[bid_id].append(Block(start=start, end=result.end, kw=kw, price=result.price))
    auction = auction.model_copy(update={"status": "cleared", "results": tuple(results)})
    bids = [bid.model_copy(update={"awards": tuple(awards[bid.id])}) for bid in bids]

    by_resource = defaultdict(list)
    for bid in bids:
        kwh = sum(award.kw * award.hours for award in bid.awards)
        plan.notify(
            "award", f"{bid.site_id}: {kwh:g} kWh awarded for {when}", bid, customer_id=bid.customer_id
        )
        if bid.offers:
            by_resource[contracts[bid.site_id].resource_id].append(bid)
    for resource_id, own_bids in by_resource.items():
        _place_order(plan, rulebook, auction, resource_id, own_bids, contracts)
    prices = [{"start": each.start, "price": each.price, "cleared_kw": each.cleared_kw} for each in results]
    plan.notify("award", f"{auction.id} cleared for {when}", {"auction_id": auction.id, "periods": prices})
    commit_plan, rows = plan.seal(), [{"id": bid.id, "document": bid.model_dump_json()} for bid in bids]

    def commit(tx: Transaction) -> None:
        commit_plan(tx)
        db.auctions.update(tx.connection, auction)
        update_rows(tx.connection, db.bids.table, rows, keys=["id"])
        tx.audit("auction.cleared", auction.id, {"periods": prices})

    return commit


def _without_void_offers(plan: Plan, bid: Bid, contract: Contract | None) -> Bid:
    """Set aside the offers that can no longer be delivered, as when an outage ran into their period."""
    valid: list[Block] = []
    void: list[Block] = []
    for offer in bid.offers:
        is_valid = (
            contract is not None
            and contract.role == "primary"
            and round(kw_at(bid.offers, offer.start), 3) <= contract.capacity_kw
            and offer.start >= plan.now
            and not plan.commitments(bid.site_id, offer.start, offer.end)
        )
        (valid if is_valid else void).append(offer)
    return bid.model_copy(update={"offers": tuple(valid), "void_offers": tuple(void)})


def _clear_period(
    terms: AuctionTerms, auction: Auction, start: datetime, bids: Sequence[Bid]
) -> tuple[PeriodResult, dict[str, float]]:
    """Return a period's result, and the kW that each winning bid has in it."""
    offers = {
        bid.id: [
            Offer(id=f"{bid.site_id}/{n}", kw=offer.kw, price=offer.price)
            for n, offer in enumerate(bid.offers)
            if offer.start == start and offer.price is not None
        ]
        for bid in bids
    }
    book = sorted(itertools.chain(*offers.values()), key=lambda offer: (offer.price, offer.id))
    curve = purchase_curve(
        [(step.up_to, step.price) for step in auction.curve],
        reference_kw=auction.reference_kw,
        offered_kw=sum(offer.kw for offer in book),
        cap=terms.reference_cap,
    )
    outcome = clear(book, curve)
    won_kw = {id: round(sum(outcome.awards_kw[offer.id] for offer in each), 3) for id, each in offers.items()}
    totals = itertools.accumulate(offer.kw for offer in book)
    supply = {offer.price: round(total, 3) for offer, total in zip(book, totals, strict=True)}
    result = PeriodResult(
        start=start,
        end=start + auction.period,
        price=outcome.price,
        cleared_kw=outcome.cleared_kw,
        purchase_curve=tuple(CurvePoint(up_to_kw=step.up_to_kw, price=step.price) for step in curve),
        supply_curve=tuple(CurvePoint(up_to_kw=kw, price=price) for price, kw in supply.items()),
    )
    return result, {id: kw for id, kw in won_kw.items() if kw}


def _place_order(
    plan: Plan,
    rulebook: Rulebook,
    auction: Auction,
    resource_id: str,
    bids: Sequence[Bid],
    contracts: Mapping[str, Contract],
) -> None:
    """A resource that bid has an order even if it won nothing, as its offers earn for availability."""
    won = [award for bid in bids for award in bid.awards]
    order = Order(
        id=plan.new_id("order"),
        **rulebook.order_fields,
        resource_id=resource_id,
        start=auction.start,
        end=auction.end,
        periods=tuple(
            Block(start=each.start, end=each.end, kw=round(kw_at(won, each.start), 3), price=each.price)
            for each in auction.results
        ),
        source="auction",
        reference=auction.id,
        created_at=plan.now,
    )
    plan.put_order(order, rulebook)
    for bid in bids:
        plan.assign(order, contracts[bid.site_id], bid.awards)

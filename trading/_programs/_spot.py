"""Day-ahead and hour-ahead auctions in half-hour periods."""

import itertools
from collections import defaultdict
from collections.abc import Callable
from datetime import datetime, timedelta

import sqlalchemy as sa

from ...market.auction import Offer, clear, purchase_curve
from ...vtn import Conflict, Page
from .._dispatch._assignments import assign, commitments, schedule_monitoring_and_settlement
from .._model._access import Caller, Invalid
from .._model._parties import Contract
from .._model._program_type import ProgramType
from .._model._rulebook import HALF_HOUR, Rulebook, kw_at
from .._model._settings import check_curve_order
from .._model._trades import (
    Auction,
    Bid,
    Block,
    CurvePoint,
    NewAuction,
    NewBid,
    Order,
    Performance,
    PeriodResult,
)
from .._settlement._lines import StatementDraft, prepare_order_lines
from .._store import _tables as db
from .._store._context import Context, Job, Transaction
from .._store._queries import contract_on, visible_site, visible_to
from ._spot_availability import prepare_availability_lines


class SpotType(ProgramType[StatementDraft]):
    """The order that an auction's awards become. Each site is paid for its offers and its own reduction."""

    name, priority, simple_level, cancellable = "spot", 4, 1, False

    def prepare_lines(
        self, connection: sa.Connection, rulebook: Rulebook, order: Order
    ) -> Callable[[Performance], StatementDraft]:
        calculate_energy = prepare_order_lines(connection, rulebook, order, pooled=False)
        add_availability = prepare_availability_lines(connection, rulebook, order)

        def calculate(measured: Performance) -> StatementDraft:
            draft = calculate_energy(measured)
            add_availability(draft, measured)
            return draft

        return calculate


class SpotMarket:
    def __init__(self, context: Context) -> None:
        self._context = context
        context.add_job("clear", self._clear_at_gate, queue="dispatch")

    async def open_auction(self, caller: Caller, new: NewAuction, *, key: str | None = None) -> Auction:
        """Open an auction for bids. It clears by itself at gate closure."""
        caller.require_operator()
        rulebook, terms = self._context.rulebook, self._context.settings.spot
        gate = new.gate_closure or (
            rulebook.at(rulebook.day(new.start) - timedelta(days=1), terms.day_ahead_gate)
            if new.market == "day-ahead"
            else new.start - terms.hour_ahead_gate
        )
        faults = {
            field: "must be on the hour or half hour"
            for field, moment in (("start", new.start), ("end", new.end))
            if rulebook.past_mark(moment, HALF_HOUR)
        }
        if not new.start < new.end <= rulebook.at(rulebook.day(new.start) + timedelta(days=1)):
            faults["end"] = "must be after start, on the same day"
        try:
            curve = check_curve_order(new.curve or terms.curve)
        except ValueError as error:
            faults["curve"] = str(error)

        def add(tx: Transaction) -> Auction:
            if not tx.now < gate < new.start:
                faults["gate_closure"] = (
                    f"is {rulebook.show(gate)}, but must be in the future and before start"
                )
            if faults:
                raise Invalid(faults)
            auction = Auction(
                **new.model_dump(exclude={"gate_closure", "curve"}),
                gate_closure=gate,
                curve=curve,
                id=tx.new_id("auction"),
            )
            tx.audit("auction.opened", auction.id, auction)
            tx.schedule("clear", auction.id, gate)
            return db.auctions.add(tx.connection, auction)

        return await self._context.create(caller, key, new, Auction, add)

    async def cancel_auction(self, caller: Caller, id: str) -> Auction:
        caller.require_operator()

        def cancel(tx: Transaction) -> Auction:
            auction = self._still_open(tx, id)
            tx.audit("auction.cancelled", id)
            return db.auctions.update(tx.connection, auction, status="cancelled")

        return await self._context.write(caller, cancel)

    async def auction(self, caller: Caller, id: str) -> Auction:
        return _as_seen(caller, await self._context.read(lambda connection: db.auctions.get(connection, id)))

    async def auctions(
        self, caller: Caller, *, status: str | None = None, limit: int = 100, cursor: str | None = None
    ) -> Page[Auction]:
        where = db.auctions.where(status=status)
        page = await self._context.read(
            lambda c: db.auctions.page(c, *where, limit=limit, cursor=cursor, newest=True)
        )
        return Page(tuple(_as_seen(caller, auction) for auction in page.items), page.next)

    async def bid(
        self, caller: Caller, auction_id: str, site_id: str, new: NewBid, *, key: str | None = None
    ) -> Bid:
        """Place a site's bid, or replace it. Either is possible until gate closure."""
        rulebook = self._context.rulebook

        def place(tx: Transaction) -> Bid:
            site = visible_site(tx.connection, caller, site_id)
            auction = self._still_open(tx, auction_id)
            contract = contract_on(tx.connection, site_id, rulebook.day(auction.start))
            if contract is None or contract.role == "reserve":
                raise Invalid(
                    {"site_id": f"needs a primary contract on {rulebook.day(auction.start)} to bid"}
                )
            starts = half_hours(auction)
            offers, faults = [], {}
            for n, offer in enumerate(new.offers):
                if offer.start is not None and offer.start not in starts:
                    faults[f"offers.{n}.start"] = (
                        f"is no half hour of {rulebook.show(auction.start, auction.end)}"
                    )
                    continue
                for start in [offer.start] if offer.start else starts:
                    offers.append(Block(start=start, end=start + HALF_HOUR, kw=offer.kw, price=offer.price))
                    if round(kw_at(offers, start), 3) > contract.capacity_kw:
                        limit = f"the contract's {contract.capacity_kw:g} kW"
                        faults[f"offers.{n}.kw"] = f"takes the offers at {rulebook.show(start)} above {limit}"
                    elif _committed(tx.connection, site_id, start):
                        faults[f"offers.{n}.start"] = (
                            f"the site is already committed at {rulebook.show(start)}"
                        )
                if faults:
                    raise Invalid(faults)
            if faults:
                raise Invalid(faults)
            id = f"{auction_id}/{site_id}"
            earlier = db.bids.first(tx.connection, db.bids.c.id == id)
            bid = Bid(
                id=id,
                auction_id=auction_id,
                site_id=site_id,
                customer_id=site.customer_id,
                revision=earlier.revision + 1 if earlier else 1,
                submitted_at=tx.now,
                offers=tuple(sorted(offers, key=lambda block: (block.start, block.price, block.kw))),
            )
            tx.audit("bid.revised" if earlier else "bid.placed", auction_id, {"site_id": site_id} | dict(new))
            return db.bids.update(tx.connection, bid) if earlier else db.bids.add(tx.connection, bid)

        return await self._context.create(caller, key, [auction_id, site_id, new], Bid, place)

    async def withdraw_bid(self, caller: Caller, auction_id: str, site_id: str) -> None:
        def withdraw(tx: Transaction) -> None:
            bid = db.bids.get(tx.connection, f"{auction_id}/{site_id}", *visible_to(caller, db.bids))
            self._still_open(tx, auction_id)
            db.bids.delete(tx.connection, db.bids.c.id == bid.id)
            tx.audit("bid.withdrawn", auction_id, {"site_id": site_id})

        await self._context.write(caller, withdraw)

    async def bids(
        self, caller: Caller, auction_id: str, *, limit: int = 100, cursor: str | None = None
    ) -> Page[Bid]:
        where = [*visible_to(caller, db.bids), *db.bids.where(auction_id=auction_id)]

        def find(connection: sa.Connection) -> Page[Bid]:
            db.auctions.get(connection, auction_id)
            return db.bids.page(connection, *where, limit=limit, cursor=cursor)

        return await self._context.read(find)

    def _still_open(self, tx: Transaction, id: str) -> Auction:
        auction = db.auctions.get(tx.connection, id)
        if auction.status == "cancelled":
            raise Conflict(f"{id} was cancelled")
        if auction.status != "open" or auction.gate_closure <= tx.now:
            raise Conflict(f"the gate of {id} closed at {self._context.rulebook.show(auction.gate_closure)}")
        return auction

    async def _clear_at_gate(self, job: Job) -> None:
        await self._context.finish(
            job, lambda tx: self._clear(tx, db.auctions.get(tx.connection, job.subject))
        )

    def _clear(self, tx: Transaction, auction: Auction) -> None:
        if auction.status != "open":
            return
        rulebook = self._context.rulebook
        bids, contracts = [], {}
        for bid in db.bids.find(tx.connection, db.bids.c.auction_id == auction.id):
            contract = contract_on(tx.connection, bid.site_id, rulebook.day(auction.start))
            # After an outage, a half hour that has begun can no longer be delivered.
            valid = [
                offer
                for offer in bid.offers
                if contract
                and contract.role == "primary"
                and round(kw_at(bid.offers, offer.start), 3) <= contract.capacity_kw
                and offer.start >= tx.now
                and not _committed(tx.connection, bid.site_id, offer.start)
            ]
            void = tuple(offer for offer in bid.offers if offer not in valid)
            bids.append(bid.model_copy(update={"offers": tuple(valid), "void_offers": void}))
            contracts[bid.id] = contract

        awards: dict[str, list[Block]] = defaultdict(list)
        results = tuple(self._clear_period(auction, start, bids, awards) for start in half_hours(auction))
        auction = db.auctions.update(tx.connection, auction, status="cleared", results=results)
        by_resource: dict[str, list[tuple[Contract, Bid]]] = defaultdict(list)
        when = rulebook.show(auction.start, auction.end)
        for bid in bids:
            bid = db.bids.update(tx.connection, bid, awards=tuple(awards[bid.id]))
            kwh = sum(award.kw * award.hours for award in bid.awards)
            tx.notify(
                "award", f"{bid.site_id}: {kwh:g} kWh awarded for {when}", bid, customer_id=bid.customer_id
            )
            if bid.offers and (contract := contracts[bid.id]):
                by_resource[contract.resource_id].append((contract, bid))
        for resource_id, entries in by_resource.items():
            self._order(tx, auction, resource_id, entries)
        prices = [
            {"start": each.start, "price": each.price, "cleared_kw": each.cleared_kw} for each in results
        ]
        tx.audit("auction.cleared", auction.id, {"periods": prices})
        tx.notify("award", f"{auction.id} cleared for {when}", {"auction_id": auction.id, "periods": prices})

    def _clear_period(
        self, auction: Auction, start: datetime, bids: list[Bid], awards: dict[str, list[Block]]
    ) -> PeriodResult:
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
            cap=self._context.settings.spot.reference_cap,
        )
        outcome, end = clear(book, curve), start + HALF_HOUR
        for bid_id, own_offers in offers.items():
            if kw := round(sum(outcome.awards_kw[offer.id] for offer in own_offers), 3):
                awards[bid_id].append(Block(start=start, end=end, kw=kw, price=outcome.price))
        totals = itertools.accumulate(offer.kw for offer in book)
        supply = {offer.price: round(total, 3) for offer, total in zip(book, totals, strict=True)}
        return PeriodResult(
            start=start,
            end=end,
            price=outcome.price,
            cleared_kw=outcome.cleared_kw,
            purchase_curve=tuple(CurvePoint(up_to_kw=step.up_to_kw, price=step.price) for step in curve),
            supply_curve=tuple(CurvePoint(up_to_kw=kw, price=price) for price, kw in supply.items()),
        )

    def _order(
        self, tx: Transaction, auction: Auction, resource_id: str, entries: list[tuple[Contract, Bid]]
    ) -> None:
        """A resource that bid has an order even if it won nothing, as its offers earn for availability."""
        won = [award for _, bid in entries for award in bid.awards]
        order = Order(
            id=tx.new_id("order"),
            kind="spot",
            resource_id=resource_id,
            start=auction.start,
            end=auction.end,
            periods=tuple(
                Block(start=each.start, end=each.end, kw=round(kw_at(won, each.start), 3), price=each.price)
                for each in auction.results
            ),
            source="auction",
            reference=auction.id,
            created_at=tx.now,
        )
        db.orders.add(tx.connection, order)
        for contract, bid in entries:
            assign(tx, self._context.rulebook, order, contract, bid.awards)
        schedule_monitoring_and_settlement(tx, order)


def half_hours(auction: Auction) -> list[datetime]:
    return [auction.start + n * HALF_HOUR for n in range((auction.end - auction.start) // HALF_HOUR)]


def _committed(connection: sa.Connection, site_id: str, start: datetime) -> bool:
    return bool(commitments(connection, start, start + HALF_HOUR, db.assignments.c.site_id == site_id))


def _as_seen(caller: Caller, auction: Auction) -> Auction:
    if caller.is_operator:
        return auction
    # The purchase curve goes too: where it is capped, its width gives away the sum of the others' offers.
    hidden = {"supply_curve": (), "purchase_curve": ()}
    return auction.model_copy(
        update={"results": tuple(each.model_copy(update=hidden) for each in auction.results)}
    )

"""Day-ahead and hour-ahead auctions: opening them, and taking bids."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from functools import partial

import sqlalchemy as sa

from ...vtn import Conflict, Page
from .._dispatch._assignments import commitments
from .._dispatch._plan import plan_and_commit
from .._model._access import BIDDERS, Caller, Invalid
from .._model._parties import Contract
from .._model._program_type import ProgramType
from .._model._programs import AuctionTerms, check_curve_order
from .._model._rulebook import Rulebook
from .._model._trades import (
    Assignment,
    Auction,
    Bid,
    Block,
    NewAuction,
    NewBid,
    Order,
    Performance,
)
from .._settlement._lines import StatementDraft, prepare_order_lines
from .._store import _tables as db
from .._store._context import Context, Job, Transaction
from .._store._queries import contract_on, visible_site, visible_to
from ._spot_availability import prepare_availability_lines
from ._spot_clearing import plan_clearing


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
    """Opens auctions, and takes bids. Each method raises `NotFound` for an unknown auction, site or bid."""

    def __init__(self, context: Context) -> None:
        self._context = context
        context.add_job("clear", self._clear_at_gate, queue="dispatch")

    async def open_auction(self, caller: Caller, new: NewAuction, *, key: str | None = None) -> Auction:
        """Open an auction for bids, in the periods of its program. It clears by itself at gate closure.

        Raises `Forbidden` for a participant, and `Invalid` for a bad time, curve or program.
        """
        caller.require_operator()
        rulebooks = self._context.rulebooks

        def add(tx: Transaction) -> Auction:
            rulebook = rulebooks.for_trade(tx.connection, new.program_id or "spot", new.start, kind="spot")
            gate, minutes = _gate_closure(rulebook, new), rulebook.rules.period_minutes
            mark = "the hour or half hour" if minutes == 30 else f"a {minutes}-minute mark"
            faults = {
                field: f"must be on {mark}"
                for field, moment in (("start", new.start), ("end", new.end))
                if rulebook.past_mark(moment, rulebook.period)
            }
            if not new.start < new.end <= rulebook.at(rulebook.day(new.start) + timedelta(days=1)):
                faults["end"] = "must be after start, on the same day"
            try:
                curve = check_curve_order(new.curve or (rulebook.program.auction or AuctionTerms()).curve)
            except ValueError as error:
                faults["curve"] = str(error)
            if not tx.now < gate < new.start:
                faults["gate_closure"] = (
                    f"is {rulebook.show(gate)}, but must be in the future and before start"
                )
            if faults:
                raise Invalid(faults)
            rulebooks.keep(tx, rulebook)
            auction = Auction(
                **new.model_dump(exclude={"gate_closure", "curve", "program_id"}),
                gate_closure=gate,
                curve=curve,
                id=tx.new_id("auction"),
                program_id=rulebook.program_id,
                period_minutes=minutes,
                rulebook_id=rulebook.id,
            )
            tx.audit("auction.opened", auction.id, auction)
            tx.schedule("clear", auction.id, gate)
            return db.auctions.add(tx.connection, auction)

        return await self._context.create(caller, key, new, Auction, add)

    async def cancel_auction(self, caller: Caller, id: str) -> Auction:
        """Cancel an auction. Raises `Forbidden` for a participant, and `Conflict` after gate closure."""
        caller.require_operator()

        def cancel(tx: Transaction) -> Auction:
            auction = self._still_open(tx, id)
            tx.audit("auction.cancelled", id)
            return db.auctions.update(tx.connection, auction, status="cancelled")

        return await self._context.write(caller, cancel)

    async def auction(self, caller: Caller, id: str) -> Auction:
        """Return an auction. A participant sees its prices and what its own sites sold, but no curves."""
        return await self._context.read(lambda c: _as_seen(c, caller, [db.auctions.get(c, id)])[0])

    async def auctions(
        self, caller: Caller, *, status: str | None = None, limit: int = 100, cursor: str | None = None
    ) -> Page[Auction]:
        """List the auctions, newest first. Raises `Invalid` for a bad `limit` or `cursor`."""
        where = db.auctions.where(status=status)

        def find(connection: sa.Connection) -> Page[Auction]:
            page = db.auctions.page(connection, *where, limit=limit, cursor=cursor, newest=True)
            return Page(tuple(_as_seen(connection, caller, page.items)), page.next)

        return await self._context.read(find)

    async def bid(
        self, caller: Caller, auction_id: str, site_id: str, new: NewBid, *, key: str | None = None
    ) -> Bid:
        """Place a site's bid, or replace it. Either is possible until gate closure.

        Raises `Invalid` for an offer that the site cannot make, and `Conflict` once the gate has closed.
        """
        caller.require(BIDDERS)

        def place(tx: Transaction) -> Bid:
            site = visible_site(tx.connection, caller, site_id)
            auction = self._still_open(tx, auction_id)
            rulebook = self._rulebook(tx.connection, auction)
            contract = contract_on(tx.connection, site_id, rulebook.day(auction.start))
            if contract is None or contract.role == "reserve":
                raise Invalid(
                    {"site_id": f"needs a primary contract on {rulebook.day(auction.start)} to bid"}
                )
            committed = commitments(
                tx.connection, auction.start, auction.end, db.assignments.c.site_id == site_id
            )
            offers = _checked_offers(rulebook, auction, contract, committed, new)
            id = f"{auction_id}/{site_id}"
            earlier = db.bids.first(tx.connection, db.bids.c.id == id)
            bid = Bid(
                id=id,
                auction_id=auction_id,
                site_id=site_id,
                customer_id=site.customer_id,
                revision=earlier.revision + 1 if earlier else 1,
                submitted_at=tx.now,
                offers=offers,
            )
            tx.audit("bid.revised" if earlier else "bid.placed", auction_id, {"site_id": site_id} | dict(new))
            return db.bids.update(tx.connection, bid) if earlier else db.bids.add(tx.connection, bid)

        return await self._context.create(caller, key, [auction_id, site_id, new], Bid, place)

    async def withdraw_bid(self, caller: Caller, auction_id: str, site_id: str) -> None:
        """Withdraw a site's bid. Raises `Conflict` once the gate has closed."""
        caller.require(BIDDERS)

        def withdraw(tx: Transaction) -> None:
            bid = db.bids.get(tx.connection, f"{auction_id}/{site_id}", *visible_to(caller, db.bids))
            self._still_open(tx, auction_id)
            db.bids.delete(tx.connection, db.bids.c.id == bid.id)
            tx.audit("bid.withdrawn", auction_id, {"site_id": site_id})

        await self._context.write(caller, withdraw)

    async def bids(
        self, caller: Caller, auction_id: str, *, limit: int = 100, cursor: str | None = None
    ) -> Page[Bid]:
        """List the bids that the caller may see. Raises `Invalid` for a bad `limit` or `cursor`."""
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
            when = self._rulebook(tx.connection, auction).show(auction.gate_closure)
            raise Conflict(f"the gate of {id} closed at {when}")
        return auction

    async def _clear_at_gate(self, job: Job) -> None:
        planner, finish = (
            partial(plan_clearing, self._context, job.subject),
            partial(self._context.finish, job),
        )
        await plan_and_commit(self._context, planner, finish, subject=job.subject)

    def _rulebook(self, connection: sa.Connection, auction: Auction) -> Rulebook:
        return self._context.rulebooks.of_trade(connection, auction.rulebook_id, "spot")


def _gate_closure(rulebook: Rulebook, new: NewAuction) -> datetime:
    terms = rulebook.program.auction or AuctionTerms()
    if new.market == "hour-ahead":
        return new.gate_closure or new.start - terms.hour_ahead_gate
    return new.gate_closure or rulebook.at(rulebook.day(new.start) - timedelta(days=1), terms.day_ahead_gate)


def _checked_offers(
    rulebook: Rulebook, auction: Auction, contract: Contract, committed: Sequence[Assignment], new: NewBid
) -> tuple[Block, ...]:
    """Return a bid's offers by period. Raises `Invalid` for the first offer that cannot be made."""
    starts, offers = auction.period_starts, []
    offered_kw: dict[datetime, float] = defaultdict(float)
    for n, offer in enumerate(new.offers):
        if offer.start is not None and offer.start not in starts:
            period = (
                "half hour" if auction.period_minutes == 30 else f"{auction.period_minutes}-minute period"
            )
            raise Invalid(
                {f"offers.{n}.start": f"is no {period} of {rulebook.show(auction.start, auction.end)}"}
            )
        for start in [offer.start] if offer.start else starts:
            offers.append(Block(start=start, end=start + auction.period, kw=offer.kw, price=offer.price))
            offered_kw[start] += offer.kw
            if round(offered_kw[start], 3) > contract.capacity_kw:
                limit = f"the contract's {contract.capacity_kw:g} kW"
                raise Invalid({f"offers.{n}.kw": f"takes the offers at {rulebook.show(start)} above {limit}"})
            if any(each.asks_between(start, start + auction.period) for each in committed):
                raise Invalid(
                    {f"offers.{n}.start": f"the site is already committed at {rulebook.show(start)}"}
                )
    return tuple(sorted(offers, key=lambda block: (block.start, block.price, block.kw)))


def _as_seen(connection: sa.Connection, caller: Caller, auctions: Sequence[Auction]) -> Sequence[Auction]:
    """For a participant, the auctions with its own awards in place of all that was bought."""
    if caller.is_staff:
        return auctions
    sold_kw: Counter[tuple[str, datetime]] = Counter()
    of_these = db.among(db.bids.c.auction_id, [auction.id for auction in auctions])
    for bid in db.bids.find(connection, of_these, *visible_to(caller, db.bids)):
        for award in bid.awards:
            sold_kw.update({(bid.auction_id, award.start): award.kw})

    def narrow(auction: Auction) -> Auction:
        # The purchase curve goes too: where it is capped, its width gives away the sum of the others' offers.
        hidden = {"supply_curve": (), "purchase_curve": ()}
        results = (
            each.model_copy(update=hidden | {"cleared_kw": round(float(sold_kw[auction.id, each.start]), 3)})
            for each in auction.results
        )
        return auction.model_copy(update={"results": tuple(results)})

    return [narrow(auction) for auction in auctions]

"""The wholesale market's service: the operator opens days, and sites bid."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date, timedelta
from functools import partial
from typing import Any

import sqlalchemy as sa

from ....market.wholesale import BidKind
from ....vtn import Conflict, Page
from ..._model._access import BIDDERS, STAFF, Caller, Invalid
from ..._model._wholesale import (
    NewWholesaleBid,
    NewWholesaleDay,
    SolveProgress,
    WholesaleBid,
    WholesaleDay,
    WholesaleInterval,
    WholesaleRebid,
    WholesaleSystem,
)
from ..._settlement._settler import Settler
from ..._store import _tables as db
from ..._store._context import Context, Transaction
from ..._store._queries import contract_on, visible_site, visible_to
from . import _cases, _clearing, _events, _settlement

_MOST_REBIDS = 300


class WholesaleMarket:
    """Opens market days, and takes bids.

    Its methods raise `NotFound` for an unknown day, site or bid, `Invalid` for bad terms, and `Conflict` once
    it is too late. Those on a day's case raise `Forbidden` for a participant.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        self._progress: dict[str, SolveProgress] = {}
        if _clearing.has_solver():  # solving is left to the nodes that can
            clear = partial(_clearing.clear_day, context, self._progress)
            context.add_job("wholesale-clear", clear, queue="day-ahead")
            context.add_job(
                "wholesale-dispatch", partial(_clearing.dispatch_next, context), queue="real-time"
            )
        context.add_job("wholesale-send", partial(_events.send, context), queue="real-time")
        self._settler = Settler(context, "wholesale-settle", partial(_settlement.prepare_day, context))

    async def open_day(self, caller: Caller, day: date, new: NewWholesaleDay) -> WholesaleDay:
        """Open a day for bids, or replace its case until gate closure. It then runs by itself."""
        caller.require_operator()
        if not _clearing.has_solver():
            raise Conflict("the wholesale market needs HiGHS: install the analysis extra, and restart")
        if not 1990 <= day.year <= 2200:
            raise Invalid({"day": "must be between the years 1990 and 2200"})
        rulebook, case = self._context.rulebook, _cases.operators_case(new.case, "case")
        start = new.start or rulebook.at(day)
        opened = WholesaleDay(
            id=day.isoformat(),
            start=start,
            end=start + timedelta(minutes=case.time_periods * case.period_minutes),
            gate_closure=new.gate_closure
            or rulebook.at(day - timedelta(days=1), self._context.settings.wholesale.gate),
            period_minutes=case.period_minutes,
            interval_minutes=case.real_time.interval_minutes,
            price_floor=_cases.per_kwh(case.lowest_price),
            price_cap=_cases.per_kwh(case.price_cap),
        )
        if rulebook.day(start) != day:
            raise Invalid({"start": f"must be on {day} ({rulebook.zone.key})"})
        if opened.end > rulebook.at(day + timedelta(days=1)):
            raise Invalid({"case": f"its periods run to {rulebook.show(opened.end)}, past the end of {day}"})
        system = WholesaleSystem(id=opened.id, case=new.case)

        def put(tx: Transaction) -> WholesaleDay:
            if earlier := db.wholesale_days.first(tx.connection, db.wholesale_days.c.id == opened.id):
                self._make_way(tx, earlier, opened)
            if not tx.now < opened.gate_closure < start:
                gate = rulebook.show(opened.gate_closure)
                raise Invalid({"gate_closure": f"is {gate}, but must be in the future and before start"})
            frozen = self._context.rulebooks.for_trade(tx.connection, "spot", start)
            self._context.rulebooks.keep(tx, frozen)
            terms = tx.settings.wholesale
            kept = opened.model_copy(
                update={
                    "rulebook_id": frozen.id,
                    "currency": terms.currency,
                    "smallest_unit": terms.smallest_unit,
                }
            )
            (db.wholesale_systems.update if earlier else db.wholesale_systems.add)(tx.connection, system)
            tx.audit("wholesale.revised" if earlier else "wholesale.opened", opened.id, opened)
            tx.unschedule("wholesale-clear", opened.id)
            tx.schedule("wholesale-clear", opened.id, opened.gate_closure)
            return (db.wholesale_days.update if earlier else db.wholesale_days.add)(tx.connection, kept)

        return await self._context.write(caller, put)

    async def cancel_day(self, caller: Caller, day: date) -> WholesaleDay:
        """Cancel a day that has not cleared."""
        caller.require_operator()

        def cancel(tx: Transaction) -> WholesaleDay:
            found = db.wholesale_days.get(tx.connection, day.isoformat())
            if found.status in ("cleared", "settled"):
                raise Conflict(f"{day} has cleared, and its awards are binding")
            return found if found.status == "cancelled" else _clearing.cancel(tx, found, "by the operator")

        return await self._context.write(caller, cancel)

    async def set_conditions(
        self, caller: Caller, day: date, real_time: Mapping[str, Any]
    ) -> WholesaleSystem:
        """Replace the case's `real_time`: demand, outages and so on. Intervals already dispatched stand."""
        caller.require_operator()

        def put(tx: Transaction) -> WholesaleSystem:
            found = db.wholesale_days.get(tx.connection, day.isoformat())
            if found.status == "cancelled" or found.end <= tx.now:
                raise Conflict(f"{day} is cancelled or over")
            system = db.wholesale_systems.get(tx.connection, found.id)
            case = system.case | {"real_time": {"interval_minutes": found.interval_minutes, **real_time}}
            if _cases.operators_case(case, "").real_time.interval_minutes != found.interval_minutes:
                raise Invalid(
                    {"interval_minutes": f"was fixed at {found.interval_minutes} when {day} opened"}
                )
            tx.audit("wholesale.conditions", found.id, real_time)
            return db.wholesale_systems.update(tx.connection, system, case=case)

        return await self._context.write(caller, put)

    async def day(self, caller: Caller, day: date) -> WholesaleDay:
        """Return a market day."""
        found = await self._context.read(
            lambda connection: db.wholesale_days.get(connection, day.isoformat())
        )
        return self._as_seen(caller, found)

    async def days(
        self, caller: Caller, *, status: str | None = None, limit: int = 100, cursor: str | None = None
    ) -> Page[WholesaleDay]:
        """The latest opened first."""
        where = db.wholesale_days.where(status=status)
        page = await self._context.read(
            lambda c: db.wholesale_days.page(c, *where, limit=limit, cursor=cursor, newest=True)
        )
        return Page(tuple(self._as_seen(caller, each) for each in page.items), page.next)

    async def system(self, caller: Caller, day: date) -> WholesaleSystem:
        """The case, and every unit's day-ahead result."""
        caller.require(STAFF)
        return await self._context.read(
            lambda connection: db.wholesale_systems.get(connection, day.isoformat())
        )

    async def bid(
        self, caller: Caller, day: date, site_id: str, new: NewWholesaleBid, *, key: str | None = None
    ) -> WholesaleBid:
        """Place a site's bid, or replace it. Either is possible until gate closure."""
        caller.require(BIDDERS)

        def place(tx: Transaction) -> WholesaleBid:
            site = visible_site(tx.connection, caller, site_id)
            market = self._still_open(tx, db.wholesale_days.get(tx.connection, day.isoformat()))
            contract, sells = contract_on(tx.connection, site_id, day), new.kind is not BidKind.ND
            if contract is None or contract.role == "reserve":
                raise Invalid({"site_id": f"needs a primary contract on {day} to bid"})
            if sells and "LOAD_DISPATCH" not in site.signals:
                raise Invalid({"kind": f"{new.kind} gets its targets by LOAD_DISPATCH; add it to the site"})
            _cases.check_steps(market, new.steps, contract.capacity_kw if sells else None)
            _cases.check_terms(market, new)
            id = f"{day}/{site_id}"
            earlier = db.wholesale_bids.first(tx.connection, db.wholesale_bids.c.id == id)
            bid = WholesaleBid(
                id=id,
                day_id=market.id,
                site_id=site_id,
                customer_id=site.customer_id,
                contract_id=contract.id,
                revision=earlier.revision + 1 if earlier else 1,
                submitted_at=tx.now,
                offer=new,
            )
            tx.audit("bid.revised" if earlier else "bid.placed", market.id, {"site_id": site_id} | dict(new))
            return (db.wholesale_bids.update if earlier else db.wholesale_bids.add)(tx.connection, bid)

        return await self._context.create(caller, key, [day, site_id, new], WholesaleBid, place)

    async def withdraw_bid(self, caller: Caller, day: date, site_id: str) -> None:
        """Withdraw a site's bid, until gate closure."""
        caller.require(BIDDERS)

        def withdraw(tx: Transaction) -> None:
            bid = _visible_bid(tx.connection, caller, day, site_id)
            self._still_open(tx, db.wholesale_days.get(tx.connection, bid.day_id))
            db.wholesale_bids.delete(tx.connection, db.wholesale_bids.c.id == bid.id)
            tx.audit("bid.withdrawn", bid.day_id, {"site_id": site_id})

        await self._context.write(caller, withdraw)

    async def rebid(
        self, caller: Caller, day: date, site_id: str, new: WholesaleRebid, *, key: str | None = None
    ) -> WholesaleBid:
        """Give a cleared DDR or DG bid new steps, for intervals that have not been dispatched."""
        caller.require(BIDDERS)
        show, lead = self._context.rulebook.show, self._context.settings.wholesale.lead

        def add(tx: Transaction) -> WholesaleBid:
            bid = _visible_bid(tx.connection, caller, day, site_id)
            market = db.wholesale_days.get(tx.connection, bid.day_id)
            if not bid.offer.kind.rights.dispatchable:
                raise Conflict(f"an {bid.offer.kind} bid is fixed a day ahead; only DDR and DG may rebid")
            if bid.status != "cleared":
                raise Conflict(f"the bid is {bid.status}, and only one that has cleared takes rebids")
            if len(bid.rebids) >= _MOST_REBIDS:
                raise Conflict(f"a bid takes at most {_MOST_REBIDS} rebids")
            if not market.start <= new.start < new.end <= market.end:
                raise Invalid({"end": f"must be after start, within {show(market.start, market.end)}"})
            if new.start <= tx.now + lead:
                raise Invalid({"start": f"must be after {show(tx.now + lead)}, which is dispatched already"})
            _cases.check_steps(
                market, new.steps, db.contracts.get(tx.connection, bid.contract_id).capacity_kw
            )
            tx.audit("bid.rebid", market.id, {"site_id": site_id} | dict(new))
            return db.wholesale_bids.update(tx.connection, bid, rebids=(*bid.rebids, new))

        return await self._context.create(caller, key, [day, site_id, new], WholesaleBid, add)

    async def bids(
        self, caller: Caller, day: date, *, limit: int = 100, cursor: str | None = None
    ) -> Page[WholesaleBid]:
        """List the day's bids that the caller may see."""

        def find(connection: sa.Connection) -> Page[WholesaleBid]:
            return db.wholesale_bids.page(
                connection, *_own_bids(connection, caller, day), limit=limit, cursor=cursor
            )

        return await self._context.read(find)

    async def intervals(
        self, caller: Caller, day: date, *, limit: int = 100, cursor: str | None = None
    ) -> Page[WholesaleInterval]:
        """The real-time intervals dispatched so far, in order."""

        def find(connection: sa.Connection) -> Page[WholesaleInterval]:
            query = sa.select(db.wholesale_bids.c.site_id).where(*_own_bids(connection, caller, day))
            sites = set(connection.scalars(query))
            of_the_day = db.wholesale_intervals.c.day_id == day.isoformat()
            page = db.wholesale_intervals.page(connection, of_the_day, limit=limit, cursor=cursor)
            if caller.is_staff:
                return page
            return replace(page, items=tuple(_only(sites, each) for each in page.items))

        return await self._context.read(find)

    def _as_seen(self, caller: Caller, day: WholesaleDay) -> WholesaleDay:
        if caller.is_staff and day.status == "clearing":
            return day.model_copy(update={"progress": self._progress.get(day.id)})
        return day

    def _still_open(self, tx: Transaction, day: WholesaleDay) -> WholesaleDay:
        if day.status == "cancelled":
            raise Conflict(f"{day.id} was cancelled")
        if day.status != "open" or day.gate_closure <= tx.now:
            raise Conflict(f"the gate of {day.id} closed at {self._context.rulebook.show(day.gate_closure)}")
        return day

    def _make_way(self, tx: Transaction, old: WholesaleDay, new: WholesaleDay) -> None:
        """A cancelled day starts afresh. An open one keeps its bids, so their meaning must not change."""
        of_the_day = db.wholesale_bids.c.day_id == old.id
        if old.status == "cancelled":
            return db.wholesale_bids.delete(tx.connection, of_the_day)
        self._still_open(tx, old)
        terms = ("start", "end", "period_minutes", "price_floor", "price_cap")
        changed = [name for name in terms if getattr(old, name) != getattr(new, name)]
        if changed and db.wholesale_bids.first(tx.connection, of_the_day):
            raise Conflict(
                f"{old.id} has bids, so its {changed[0]} cannot change; cancel it and open it anew"
            )


def _visible_bid(connection: sa.Connection, caller: Caller, day: date, site_id: str) -> WholesaleBid:
    return db.wholesale_bids.get(connection, f"{day}/{site_id}", *visible_to(caller, db.wholesale_bids))


def _own_bids(connection: sa.Connection, caller: Caller, day: date) -> list[db.Where]:
    day_id = db.wholesale_days.get(connection, day.isoformat()).id
    return [db.wholesale_bids.c.day_id == day_id, *visible_to(caller, db.wholesale_bids)]


def _only(sites: set[str], interval: WholesaleInterval) -> WholesaleInterval:
    theirs = {
        field: {site: kw for site, kw in getattr(interval, field).items() if site in sites}
        for field in ("targets_kw", "regulation_kw")
    }
    return interval.model_copy(update={"dispatch": None, **theirs})

"""Reliability and emergency orders, and the view of every kind of order."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from decimal import Decimal
from functools import partial
from typing import Literal

import sqlalchemy as sa

from ...vtn import Conflict, Page
from .._model._access import Caller, Invalid
from .._model._rulebook import clipped
from .._model._slots import SLOTS_PER_HOUR, slot_from, slot_of, start_of
from .._model._trades import Assignment, Block, NewOrder, Order, Performance
from .._store import _tables as db
from .._store._context import Context, Transaction
from .._store._queries import visible_to
from ._assignments import (
    assign,
    available_sites,
    callable_contracts,
    release,
    schedule_monitoring_and_settlement,
    send_events,
    split,
)
from ._performance import asked_of, performance, requested, tracks
from ._shortfall import check, note_answer

_LONGEST = timedelta(hours=24)


@dataclass(frozen=True, slots=True, kw_only=True)
class Instruction:
    """An order as the system operator gives it. With `in_full`, each block above 0 kW means all there is."""

    kind: Literal["reliability", "emergency"]
    resource_id: str
    blocks: Sequence[Block]
    source: Literal["operator", "cim", "upstream"]
    in_full: bool = False
    reference: str | None = None
    revision: int = 0
    issued_at: datetime | None = None


class Orders:
    def __init__(self, context: Context) -> None:
        self._context = context
        # Each has a queue of its own, so that no backlog of other work delays a dispatch or a reserve.
        context.add_job("dispatch", partial(send_events, context), queue="dispatch")
        context.add_job("monitor", partial(check, context), queue="checks")
        context.on_attach(lambda vtn: vtn.on_opt(partial(note_answer, context)))

    async def place(self, caller: Caller, new: NewOrder, *, key: str | None = None) -> Order:
        """Split an order among the available sites and dispatch it. `Invalid` names each limit it breaks."""
        caller.require_operator()
        if new.start is None and new.kind != "emergency":
            raise Invalid({"start": "only an emergency may leave it out"})
        start = new.start or start_of(slot_of(self._context.now()))
        instruction = Instruction(
            kind=new.kind,
            resource_id=new.resource_id,
            blocks=[Block(start=start, end=new.end, kw=new.kw or 1, price=new.price)],
            in_full=new.kw is None,
            source="operator",
            reference=new.reference,
        )
        available = await self._available(instruction)
        return await self._context.create(
            caller, key, new, Order, lambda tx: self._place(tx, instruction, available)
        )

    async def _receive(self, caller: Caller, instructions: Sequence[Instruction]) -> list[Order]:
        """Take orders by the sender's reference: a repeat changes nothing, a higher revision revises."""
        caller.require_operator()
        available = [await self._available(each) for each in instructions]

        def take(tx: Transaction) -> list[Order]:
            orders = []
            for instruction, sites in zip(instructions, available, strict=True):
                known = referenced(
                    tx.connection, instruction.source, instruction.reference, instruction.resource_id
                )
                if known is None:
                    orders.append(self._place(tx, instruction, sites))
                elif instruction.revision > known.revision:
                    orders.append(self._revise(tx, known, instruction, sites))
                else:
                    orders.append(known)
            return orders

        return await self._context.write(caller, take)

    async def cancel(self, caller: Caller, id: str) -> Order:
        """Withdraw a reliability or emergency order. One under way ends now, and is settled that far."""
        caller.require_operator()

        def cancel(tx: Transaction) -> Order:
            order = db.orders.get(tx.connection, id)
            if not self._context.program_types[order.kind].cancellable:
                raise Conflict(
                    f"{id} is a {order.kind} trade, which binds both sides and cannot be cancelled"
                )
            if order.status == "cancelled":
                return order
            if order.end <= tx.now:
                raise Conflict(f"{id} has already ended")
            return self._stop(tx, order, start_of(slot_of(tx.now)))

        return await self._context.write(caller, cancel)

    async def set_price(self, caller: Caller, id: str, prices: Sequence[Decimal]) -> Order:
        """Give a reliability or emergency order its price per kWh: one, or one for each period."""
        caller.require_operator()

        def reprice(tx: Transaction) -> Order:
            order = db.orders.get(tx.connection, id)
            if not self._context.program_types[order.kind].cancellable or order.status == "cancelled":
                raise Conflict(f"{id} is cancelled, or has the price at which it was traded")
            count = len(order.periods)
            if len(prices) not in (1, count) or not all(p.is_finite() and 0 <= p <= 10**9 for p in prices):
                raise Invalid(
                    {"prices": f"give one price of 0 or more, or one for each of the {count} periods"}
                )
            periods = (
                p.model_copy(update={"price": prices[n % len(prices)]}) for n, p in enumerate(order.periods)
            )
            tx.audit("order.priced", id, {"prices": prices})
            tx.schedule("settle", id, max(tx.now, order.end + tx.settings.settle_after))
            return db.orders.update(tx.connection, order, periods=tuple(periods))

        return await self._context.write(caller, reprice)

    async def get(self, caller: Caller, id: str) -> Order:
        return await self._context.read(
            lambda c: _as_seen(c, caller, db.orders.get(c, id, *_visible(caller)))
        )

    async def search(
        self,
        caller: Caller,
        *,
        resource_id: str | None = None,
        status: str | None = None,
        reference: str | None = None,
        limit: int = 100,
        cursor: str | None = None,
    ) -> Page[Order]:
        """Newest first. A participant sees the orders in which its sites have a part."""
        where = [
            *_visible(caller),
            *db.orders.where(resource_id=resource_id, status=status, reference=reference),
        ]

        def find(connection: sa.Connection) -> Page[Order]:
            page = db.orders.page(connection, *where, limit=limit, cursor=cursor, newest=True)
            return Page(tuple(_as_seen(connection, caller, order) for order in page.items), page.next)

        return await self._context.read(find)

    async def assignments(
        self,
        caller: Caller,
        *,
        order_id: str | None = None,
        site_id: str | None = None,
        limit: int = 100,
        cursor: str | None = None,
    ) -> Page[Assignment]:
        where = [
            *visible_to(caller, db.assignments),
            *db.assignments.where(order_id=order_id, site_id=site_id),
        ]
        return await self._context.read(lambda c: db.assignments.page(c, *where, limit=limit, cursor=cursor))

    async def performance(self, caller: Caller, id: str, *, site_id: str | None = None) -> Performance:
        """Baseline, load, reduction, remaining amount and delivery rate, from the data as it is now.

        The total is given every 5 minutes; name a `site_id` to have that site alone, in the same detail.
        """
        where = [*visible_to(caller, db.assignments), *db.assignments.where(site_id=site_id)]
        now_slot = slot_of(self._context.now())

        def measure(connection: sa.Connection) -> Performance:
            order = db.orders.get(connection, id, *_visible(caller))
            found = tracks(self._context, connection, order, *where)
            owed = requested(order, found)
            if where:
                owed = sum((track.target for track in found), 0 * owed)
            return performance(order, found, owed, now_slot, slots=site_id is not None)

        return await self._context.read(measure)

    async def _available(self, instruction: Instruction) -> set[str]:
        start, end = instruction.blocks[0].start, instruction.blocks[-1].end
        if not timedelta(0) < end - start <= _LONGEST:
            raise Invalid({"end": "must be after start, and within 24 hours"})
        return await available_sites(
            self._context, instruction.resource_id, max(start, self._context.now()), end
        )

    def _place(self, tx: Transaction, instruction: Instruction, available: Collection[str]) -> Order:
        blocks, now_mark = instruction.blocks, start_of(slot_of(tx.now))
        if blocks[-1].end <= tx.now or (blocks[0].start < now_mark and instruction.source == "operator"):
            raise Invalid({"start": "is in the past"})
        order = Order(
            id=tx.new_id("order"),
            kind=instruction.kind,
            resource_id=instruction.resource_id,
            start=max(blocks[0].start, now_mark),
            end=blocks[-1].end,
            periods=(),
            source=instruction.source,
            reference=instruction.reference,
            revision=instruction.revision,
            created_at=tx.now,
        )
        self._check(tx, order, instruction, notice=True)
        db.orders.add(tx.connection, order)
        order = self._allot(tx, order, instruction, order.start, available)
        self._announce(tx, order, "placed")
        return order

    def _revise(
        self, tx: Transaction, old: Order, instruction: Instruction, available: Collection[str]
    ) -> Order:
        if old.status != "dispatched" or old.end <= tx.now:
            raise Conflict(f"{old.id} is {old.phase(tx.now)}, and can no longer be revised")
        since, blocks = start_of(slot_from(tx.now)), instruction.blocks
        order = old.model_copy(update={"revision": instruction.revision})
        if blocks[-1].end <= since:
            return self._stop(tx, order, since)
        start = old.start if old.start < since else max(blocks[0].start, since)
        order = order.model_copy(update={"start": start, "end": blocks[-1].end})
        # Being told to stop early breaks no limit, even if the order then falls below the minimum length.
        if not (old.start < since and order.end <= old.end):
            self._check(tx, order, instruction, notice=start < old.start)
        release(tx, self._context.rulebook, _parts(tx.connection, old), since)
        order = self._allot(tx, order, instruction, max(start, since), available)
        self._announce(tx, order, "revised")
        return order

    def _stop(self, tx: Transaction, order: Order, at: datetime) -> Order:
        release(tx, self._context.rulebook, _parts(tx.connection, order), at)
        if kept := clipped(order.periods, order.start, at):
            order = db.orders.update(tx.connection, order, end=kept[-1].end, periods=tuple(kept))
            schedule_monitoring_and_settlement(tx, order)
        else:
            order = db.orders.update(tx.connection, order, status="cancelled")
            tx.unschedule("monitor", order.id)  # or a check that is under way could still call reserves
        self._announce(tx, order, "cancelled")
        return order

    def _check(self, tx: Transaction, order: Order, instruction: Instruction, *, notice: bool) -> None:
        db.resources.referred(tx.connection, order.resource_id, "resource_id")
        if order.end - order.start > _LONGEST:
            raise Invalid({"end": "must be within 24 hours of start"})
        self._context.program_types[order.kind].check_order(
            tx.connection,
            self._context.rulebooks.of_order(tx.connection, order),
            order,
            most_kw=None if instruction.in_full else max(block.kw for block in instruction.blocks),
            issued_at=min(instruction.issued_at or tx.now, tx.now) if notice else None,
        )

    def _allot(
        self,
        tx: Transaction,
        order: Order,
        instruction: Instruction,
        since: datetime,
        available: Collection[str],
    ) -> Order:
        """Set the order's periods from `since` on, and share them among primary sites, then reserves."""
        rulebook = self._context.rulebooks.of_order(tx.connection, order)
        declined = {part.site_id for part in _parts(tx.connection, order) if part.status == "opted-out"}
        contracts = callable_contracts(self._context, tx.connection, order, since, set(available) - declined)
        full_kw = self._context.program_types[order.kind].owed_kw(tx.connection, rulebook, order)
        if full_kw is None:
            if not contracts:
                raise Conflict(
                    f"{order.resource_id} has no available site whose contract allows direct control"
                )
            full_kw = round(sum(contract.capacity_kw for contract in contracts), 3)
        usual_price = getattr(tx.settings, order.kind).price

        def price_at(moment: datetime) -> Decimal | None:
            """A revision that names no price keeps the one that the period had."""
            prices = (period.price for period in order.periods if period.start <= moment < period.end)
            return next(prices, usual_price)

        wanted = [
            block.model_copy(
                update={
                    "kw": full_kw if instruction.in_full and block.kw else block.kw,
                    "price": price_at(block.start) if block.price is None else block.price,
                }
            )
            for block in clipped(instruction.blocks, since, order.end)
        ]
        period = rulebook.period
        shares: dict[str, list[Block]] = {contract.site_id: [] for contract in contracts}
        for block in rulebook.cut(wanted, period):
            left = block.kw
            for role in ("primary", "reserve"):
                room = {each.site_id: each.capacity_kw for each in contracts if each.role == role}
                for site_id, kw in split(max(left, 0), room).items():
                    shares[site_id].append(block.model_copy(update={"kw": kw}))
                    left -= kw
        for contract in contracts:
            assign(tx, rulebook, order, contract, shares[contract.site_id])
        periods = rulebook.cut([*clipped(order.periods, order.start, since), *wanted], period)
        order = db.orders.update(tx.connection, order, periods=periods)
        schedule_monitoring_and_settlement(tx, order)
        tx.schedule("monitor", order.id)  # a shortfall from the outset is reported at once
        return order

    def _announce(self, tx: Transaction, order: Order, what: str) -> None:
        when = self._context.rulebook.show(order.start, order.end)
        tx.audit(f"order.{what}", order.id, order)
        tx.notify(f"order.{what}", f"{order.id} {what}: {order.kind}, {order.resource_id}, {when}", order)


def referenced(
    connection: sa.Connection, source: str, reference: str | None, resource_id: str
) -> Order | None:
    found = db.orders.find(connection, *db.orders.where(reference=reference or "", resource_id=resource_id))
    return next((order for order in found if order.source == source), None)


def _parts(connection: sa.Connection, order: Order, *where: db.Where) -> list[Assignment]:
    return db.assignments.find(connection, db.assignments.c.order_id == order.id, *where)


def _visible(caller: Caller) -> list[db.Where]:
    if caller.is_operator:
        return []
    return [
        db.orders.c.id.in_(sa.select(db.assignments.c.order_id).where(*visible_to(caller, db.assignments)))
    ]


def _as_seen(connection: sa.Connection, caller: Caller, order: Order) -> Order:
    """For a participant, the order with its own amounts in place of the resource's."""
    if caller.is_operator:
        return order
    asked, first = (
        asked_of(_parts(connection, order, *visible_to(caller, db.assignments)), order),
        slot_of(order.start),
    )
    periods = (
        period.model_copy(
            update={
                "kw": round(
                    float(asked[slot_of(period.start) - first : slot_of(period.end) - first].mean())
                    * SLOTS_PER_HOUR,
                    3,
                )
            }
        )
        for period in order.periods
    )
    return order.model_copy(update={"periods": tuple(periods), "shortfall_kw": 0})

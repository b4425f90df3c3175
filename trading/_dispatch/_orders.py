"""The service for orders: a buyer's own, and the view of every kind."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from datetime import timedelta
from decimal import Decimal
from functools import partial

import sqlalchemy as sa

from ...vtn import Conflict, NotFound, Page
from .._model._access import BIDDERS, STAFF, Caller, Invalid
from .._model._fields import is_printable
from .._model._order_states import require_phase_for
from .._model._programs import FrozenRules
from .._model._slots import SLOTS_PER_HOUR, slot_from, slot_of, start_of
from .._model._trades import (
    Assignment,
    Block,
    NewOrder,
    Order,
    OrderChange,
    OrderCheck,
    OrderPreview,
    Performance,
    SiteAnswer,
)
from .._store import _tables as db
from .._store._context import Context, Transaction
from .._store._queries import visible_to
from ._amendments import instruction_for, is_changed_by
from ._answers import AnswerRecorder
from ._assignments import available_sites
from ._events import add_dispatch_job
from ._live import read_live_view, update_baselines
from ._manual_sites import record_site_answer
from ._performance import Delivered, read_delivery
from ._placing import LONGEST_ORDER, Instruction, OrderChanges, find_by_reference
from ._plan import Commit, plan_and_commit
from ._shortfall import check_order
from ._tracks import asked_of


class Orders:
    """Places, changes and shows orders. An order that the caller may not see is `NotFound`."""

    def __init__(self, context: Context) -> None:
        self._context = context
        # Each has a queue of its own, so that no backlog of other work delays a dispatch or a reserve.
        add_dispatch_job(context)
        context.add_job("monitor", partial(check_order, context), queue="checks")
        context.add_job("baselines", partial(update_baselines, context), queue="baselines")
        AnswerRecorder(context)

    async def place(self, caller: Caller, new: NewOrder, *, key: str | None = None) -> Order:
        """Split an order among the available sites and dispatch it.

        Raises `Forbidden` for a participant, `Invalid` with each limit that the order breaks, and `Conflict`
        if an emergency finds no site.
        """
        caller.require_operator()
        context, read_changes = self._context, await self._prepare_placing(new)

        def plan(connection: sa.Connection) -> Callable[[], Commit[list[Order]]]:
            return read_changes(connection).calculate

        async def write(commit: Commit[list[Order]]) -> Order:
            return await context.create(caller, key, new, Order, lambda tx: commit(tx)[0])

        return await plan_and_commit(context, plan, write)

    async def preview(self, caller: Caller, new: NewOrder) -> OrderPreview:
        """Return the sites, kW and cost that `place` would give now. It stores nothing, and raises alike."""
        caller.require_operator()
        changes = await self._context.read(await self._prepare_placing(new, is_preview=True))
        return await asyncio.to_thread(changes.preview)

    async def _prepare_placing(
        self, new: NewOrder, *, is_preview: bool = False
    ) -> Callable[[sa.Connection], OrderChanges]:
        context, program_id = self._context, new.program_id or new.kind
        start = new.start or start_of(slot_of(context.now()))
        kind = (await context.read(lambda c: context.rulebooks.for_trade(c, program_id, start))).kind
        if new.start is None and kind != "emergency" and not new.test:
            raise Invalid({"start": "only an emergency may leave it out, or a test"})
        instruction = Instruction(
            program_id=program_id,
            resource_id=new.resource_id,
            blocks=[Block(start=start, end=new.end, kw=new.kw or 1, price=new.price)],
            in_full=new.kw is None,
            source="operator",
            reference=new.reference,
            site_ids=new.site_ids,
            is_test=bool(new.test),
        )
        available = await self._available_sites(instruction)

        def read_changes(connection: sa.Connection) -> OrderChanges:
            changes = OrderChanges(
                context, connection, [new.resource_id], instruction.blocks, is_preview=is_preview
            )
            changes.place(instruction, available)
            return changes

        return read_changes

    async def _receive(self, caller: Caller, instructions: Sequence[Instruction]) -> list[Order]:
        """Take orders by the sender's reference: a repeat changes nothing, and a higher revision revises."""
        caller.require_operator()
        available = [await self._available_sites(each) for each in instructions]

        def plan(connection: sa.Connection) -> Callable[[], Commit[list[Order]]]:
            earlier = [
                find_by_reference(connection, e.source, e.reference, e.resource_id) for e in instructions
            ]
            spans: list[Order | Block] = [
                *filter(None, earlier),
                *(block for each in instructions for block in each.blocks),
            ]
            changes = OrderChanges(self._context, connection, [e.resource_id for e in instructions], spans)
            for instruction, known, sites in zip(instructions, earlier, available, strict=True):
                if known is None:
                    changes.place(instruction, sites)
                elif instruction.revision > known.revision:
                    changes.revise(known, instruction, sites)
                else:
                    changes.leave(known)
            return changes.calculate

        return await plan_and_commit(self._context, plan, lambda commit: self._context.write(caller, commit))

    async def change(self, caller: Caller, id: str, change: OrderChange) -> Order:
        """Extend or shorten an order, or give it another amount or other sites, from the next 5-minute mark.

        Its sites get new events. Raises `Forbidden` for a participant, `Invalid` with each limit that it
        would break, and `Conflict` for a trade or an order that has ended.
        """
        caller.require_operator()
        context, read_changes = self._context, await self._prepare_change(id, change)

        def plan(connection: sa.Connection) -> Callable[[], Commit[list[Order]]]:
            return read_changes(connection).calculate

        return (await plan_and_commit(context, plan, lambda commit: context.write(caller, commit)))[0]

    async def preview_change(self, caller: Caller, id: str, change: OrderChange) -> OrderPreview:
        """Return the sites, kW and cost of what `change` would leave of an order from the next 5-minute mark.

        It stores nothing, and raises as `change` does. With an empty change, it is the order as it stands.
        """
        caller.require_operator()
        changes = await self._context.read(await self._prepare_change(id, change, is_preview=True))
        return await asyncio.to_thread(changes.preview, start_of(slot_from(self._context.now())))

    async def _prepare_change(
        self, id: str, change: OrderChange, *, is_preview: bool = False
    ) -> Callable[[sa.Connection], OrderChanges]:
        context = self._context
        seen = await context.read(lambda connection: db.orders.get(connection, id))
        if not context.program_types[seen.kind].cancellable:
            raise Conflict(f"{id} is a {seen.kind} trade, which binds both sides and cannot be changed")
        require_phase_for(seen, "revise", context.now())
        if change.end and change.end <= max(seen.start, context.now()):
            raise Invalid({"end": "must be after the start, and still to come; to stop it now, cancel it"})
        is_empty = change == OrderChange()
        available = set[str]() if is_empty else await self._available_sites(instruction_for(seen, change))

        def read_changes(connection: sa.Connection) -> OrderChanges:
            order = db.orders.get(connection, id)
            instruction = instruction_for(order, change)
            spans: list[Order | Block] = [order, *instruction.blocks]
            changes = OrderChanges(context, connection, [order.resource_id], spans, is_preview=is_preview)
            if is_changed_by(order, change, context.now()):
                changes.revise(order, instruction, available)
            else:
                changes.leave(order)
            return changes

        return read_changes

    async def answer(self, caller: Caller, id: str, site_id: str, answer: SiteAnswer) -> Assignment:
        """Accept or decline an order for a site that has no VEN, as its participant or as an operator.

        Raises `Forbidden` for other roles, `NotFound` unless the site is in the order, and `Conflict` if it
        has a VEN or its part is over.
        """
        caller.require(BIDDERS)
        return await self._context.write(caller, lambda tx: record_site_answer(tx, id, site_id, answer))

    async def cancel(self, caller: Caller, id: str) -> Order:
        """Withdraw an order. One that is under way ends now, and is settled that far.

        Raises `Forbidden` for a participant, and `Conflict` for a trade or an order that has ended.
        """
        caller.require_operator()
        context = self._context

        def plan(connection: sa.Connection) -> Callable[[], Commit[list[Order]]]:
            order, now = db.orders.get(connection, id), context.now()
            if not context.program_types[order.kind].cancellable:
                raise Conflict(
                    f"{id} is a {order.kind} trade, which binds both sides and cannot be cancelled"
                )
            if order.status == "cancelled":
                return lambda: lambda tx: [order]
            require_phase_for(order, "cancel", now)
            changes = OrderChanges(context, connection, [order.resource_id], [order])
            changes.stop(order, start_of(slot_of(now)))
            return changes.calculate

        return (await plan_and_commit(context, plan, lambda commit: context.write(caller, commit)))[0]

    async def set_price(self, caller: Caller, id: str, prices: Sequence[Decimal]) -> Order:
        """Give an order its price per kWh: one, or one for each period.

        Raises `Forbidden` for a participant, `Invalid` for a wrong number of prices, and `Conflict` for a
        trade or a cancelled order.
        """
        caller.require_operator()

        def reprice(tx: Transaction) -> Order:
            order = db.orders.get(tx.connection, id)
            if not self._context.program_types[order.kind].cancellable:
                raise Conflict(f"{id} has the price at which it was traded")
            if order.kind == "test":
                raise Conflict(f"{id} is a test, for which nothing is paid")
            require_phase_for(order, "price", tx.now)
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
        """Return an order. A participant sees its own sites' amounts in place of the resource's."""
        return await self._context.read(
            lambda c: orders_as_seen(c, caller, [_visible_order(c, caller, id)])[0]
        )

    async def rules(self, caller: Caller, id: str) -> FrozenRules:
        """Return the program's terms and the holidays under which an order was placed."""
        rulebook = await self._context.read(
            lambda c: self._context.rulebooks.of_order(c, _visible_order(c, caller, id))
        )
        assert rulebook.frozen is not None
        return rulebook.frozen

    async def search(
        self,
        caller: Caller,
        *,
        resource_id: str | None = None,
        program_id: str | None = None,
        status: str | None = None,
        reference: str | None = None,
        limit: int = 100,
        cursor: str | None = None,
    ) -> Page[Order]:
        """List orders, newest first. A participant sees those in which its sites have an assignment.

        Raises `Invalid` for a bad `limit` or `cursor`.
        """
        where = db.orders.where(
            resource_id=resource_id, program_id=program_id, status=status, reference=reference
        )

        def find(connection: sa.Connection) -> Page[Order]:
            page = db.orders.page(
                connection, *_visible(caller), *where, limit=limit, cursor=cursor, newest=True
            )
            return Page(tuple(orders_as_seen(connection, caller, page.items)), page.next)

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
        """List what sites have been asked, oldest first. Raises `Invalid` for a bad `limit` or `cursor`."""
        where = [
            *visible_to(caller, db.assignments),
            *db.assignments.where(order_id=order_id, site_id=site_id),
        ]
        return await self._context.read(lambda c: db.assignments.page(c, *where, limit=limit, cursor=cursor))

    async def performance(
        self, caller: Caller, id: str, *, site_id: str | None = None, site_ids: Iterable[str] | None = None
    ) -> Performance:
        """Return baseline, load, reduction, remaining amount and delivery rate, from the data as it is now.

        The total is given every 5 minutes. Name a `site_id` to have that site alone in the same detail, or
        `site_ids` to have those alone. For a large order's total, `latest_check` costs far less.
        """
        context, now = self._context, self._context.now()
        asked_for = [site_id] if site_id is not None else site_ids
        chosen = None if asked_for is None else set(filter(is_printable, asked_for))

        def read(connection: sa.Connection) -> Callable[[], Delivered]:
            order, sites = _visible_order(connection, caller, id), chosen
            if not caller.is_staff:
                owned = set(connection.scalars(sa.select(db.sites.c.id).where(*visible_to(caller, db.sites))))
                sites = owned if sites is None else sites & owned
            if order.end <= now:  # as settlement will see it
                return read_delivery(context, connection, order, sites).calculate
            view = read_live_view(context, connection, order, sites)
            return lambda: view.calculate().delivered

        calculate = await context.read(read)
        return await asyncio.to_thread(
            lambda: calculate().performance(slot_of(now), site_slots=site_id is not None)
        )

    async def latest_check(self, caller: Caller, id: str) -> OrderCheck:
        """Return what the order's last check found, as it was stored.

        Raises `Forbidden` for a participant, and `NotFound` until the first check.
        """
        caller.require(STAFF)

        def find(connection: sa.Connection) -> OrderCheck:
            order = db.orders.get(connection, id)
            if (check := db.order_checks.first(connection, db.order_checks.c.id == order.id)) is None:
                raise NotFound(f"{id} has not been checked yet")
            return check

        return await self._context.read(find)

    async def _available_sites(self, instruction: Instruction) -> set[str]:
        start, end = instruction.blocks[0].start, instruction.blocks[-1].end
        if not timedelta(0) < end - start <= LONGEST_ORDER:
            raise Invalid({"end": "must be after start, and within 24 hours"})
        return await available_sites(
            self._context, instruction.resource_id, max(start, self._context.now()), end
        )


def _visible(caller: Caller) -> list[db.Where]:
    if caller.is_staff:
        return []
    return [
        db.orders.c.id.in_(sa.select(db.assignments.c.order_id).where(*visible_to(caller, db.assignments)))
    ]


def _visible_order(connection: sa.Connection, caller: Caller, id: str) -> Order:
    return db.orders.get(connection, id, *_visible(caller))


def orders_as_seen(connection: sa.Connection, caller: Caller, orders: Sequence[Order]) -> Sequence[Order]:
    """For a participant, the orders with its own amounts in place of the resource's."""
    if caller.is_staff:
        return orders
    by_order, of_these = (
        defaultdict(list),
        db.among(db.assignments.c.order_id, [order.id for order in orders]),
    )
    for assignment in db.assignments.find(connection, of_these, *visible_to(caller, db.assignments)):
        by_order[assignment.order_id].append(assignment)

    def with_own_amounts(order: Order) -> Order:
        asked_kw, first = asked_of(by_order[order.id], order) * SLOTS_PER_HOUR, slot_of(order.start)
        means = (
            asked_kw[slot_of(each.start) - first : slot_of(each.end) - first].mean() for each in order.periods
        )
        periods = (
            p.model_copy(update={"kw": round(float(kw), 3)})
            for p, kw in zip(order.periods, means, strict=True)
        )
        return order.model_copy(update={"periods": tuple(periods), "shortfall_kw": 0, "site_ids": None})

    return [with_own_amounts(order) for order in orders]

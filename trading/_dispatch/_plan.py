"""Changes to orders and assignments, worked out before the write lock is taken.

Planning has three steps. It reads a snapshot in a fixed number of queries, calculates on a thread, and
commits by sets. A counter, which every change to what plans rest on advances, shows whether the snapshot
still holds. If it does not, the plan is made again, and in the end under the lock, so that it cannot starve.
"""

import asyncio
from collections import defaultdict
from collections.abc import Awaitable, Callable, Iterable, Sequence
from datetime import date, datetime, timedelta
from functools import cached_property, partial
from typing import Any, TypeVar

import sqlalchemy as sa
from pydantic_core import from_json

from ...vtn import Conflict, NotFound
from .._model._access import Invalid
from .._model._parties import Contract, Site
from .._model._rulebook import Rulebook, clipped
from .._model._slots import slot_from, start_of
from .._model._trades import Assignment, Block, Order
from .._store import _tables as db
from .._store._context import Context, Message, Transaction
from .._store._notifications import is_mailed, outbox_rows
from ._overlaps import event_blocks_for, is_carried

T = TypeVar("T")
R = TypeVar("R")
Commit = Callable[[Transaction], T]
Planner = Callable[[sa.Connection], Callable[[], Commit[T]]]

_TRIES_OUTSIDE_THE_LOCK = 3
_DAY = timedelta(days=1)


class _Outdated(Exception):
    """Rolls back a commit whose plan no longer holds."""


async def plan_and_commit(
    context: Context, planner: Planner[T], write: Callable[[Commit[T]], Awaitable[R]], *, subject: str = ""
) -> R:
    """Run a planner, and hand its commit to `write`. An audited change to `subject` outdates the plan too."""
    stamp = sa.select(
        sa.select(db.counters.c.value).where(db.counters.c.name == db.PLANNING_INPUTS).scalar_subquery(),
        sa.select(sa.func.max(db.audit.c.seq)).where(db.audit.c.subject == subject).scalar_subquery(),
    )

    def read(connection: sa.Connection) -> tuple[object, Callable[[], Commit[T]]]:
        return connection.execute(stamp).one(), planner(connection)

    def commit_if_current(seen: object, commit: Commit[T], tx: Transaction) -> T:
        if tx.connection.execute(stamp).one() != seen:
            raise _Outdated
        return commit(tx)

    for _ in range(_TRIES_OUTSIDE_THE_LOCK):
        try:
            seen, calculate = await context.read(read)
            commit = await asyncio.to_thread(calculate)
        except (Invalid, Conflict, NotFound) as refusal:
            # `write` still has its say: the request may be a repeat of one that has succeeded.
            return await write(partial(_refuse, refusal))
        try:
            return await write(partial(commit_if_current, seen, commit))
        except _Outdated:
            continue
    return await write(lambda tx: planner(tx.connection)()(tx))


def _refuse(refusal: Exception, tx: Transaction) -> Any:
    raise refusal


class Plan:
    """Some sites' contracts and assignments over a span of time, and the changes that are to be made.

    Making one only reads. `load` and all that follows it need no connection.
    """

    def __init__(
        self,
        context: Context,
        connection: sa.Connection,
        site_ids: sa.Select[Any] | Sequence[str],
        start: datetime,
        end: datetime,
        *,
        is_preview: bool = False,
    ) -> None:
        def of_the_sites(column: sa.ColumnElement[Any]) -> db.Where:
            return column.in_(site_ids) if isinstance(site_ids, sa.Select) else db.among(column, site_ids)

        self._context, self.now = context, context.now()
        contracts, assignments, orders = db.contracts.c, db.assignments.c, db.orders.c
        near = contracts.start <= start.date() + _DAY, contracts.end > start.date() - _DAY  # in any zone
        # Replacing an event bears on all that overlaps it, and no event is longer than a day.
        opens, closes = max(start - _DAY, min(start, self.now)), end + _DAY
        if is_preview:  # which replaces none
            opens, closes = start, end
        self._fetched = (
            db.sites.fetch(connection, of_the_sites(db.sites.c.id)),
            db.contracts.fetch(connection, of_the_sites(contracts.site_id), *near),
            db.assignments.fetch(
                connection,
                of_the_sites(assignments.site_id),
                assignments.start < closes,
                assignments.end > opens,
            ),
        )
        self.orders = {o.id: o for o in db.orders.find(connection, orders.start < closes, orders.end > opens)}
        self._rulebooks = {id: context.rulebooks.of_order(connection, o) for id, o in self.orders.items()}
        series = ["order", *(f"{id}-part" for id in self.orders)]
        counters = connection.execute(db.counters.select().where(db.among(db.counters.c.name, series)))
        self._counters = defaultdict(int, {row.name: row.value for row in counters})
        owners = sa.select(db.sites.c.customer_id).where(of_the_sites(db.sites.c.id))
        mails = any(
            is_mailed(context.settings, topic) for topic in ("order.assigned", "order.released", "award")
        )
        self._customers = db.customers.fetch(connection, db.customers.c.id.in_(owners)) if mails else None

        self.assignments: dict[str, list[Assignment]] = defaultdict(list)
        """By site, as they will stand."""
        self._contracts: list[Contract] = []
        self._taken_ids: dict[str, int] = defaultdict(int)
        self._changed_orders: dict[str, Order] = {}
        self._added: dict[str, Assignment] = {}
        self._released: dict[str, tuple[Assignment, datetime]] = {}
        self._changed_sites: set[str] = set()
        self._messages: list[Message] = []

    def load(self) -> None:
        """Parse what was read."""
        _, contracts, assignments = self._fetched
        self._contracts = contracts.parse()
        for assignment in assignments.parse():
            self.assignments[assignment.site_id].append(assignment)

    @cached_property
    def sites(self) -> dict[str, Site]:
        return {site.id: site for site in self._fetched[0].parse()}

    def name_sites(self) -> dict[str, tuple[str, str]]:
        """Return each site's name and customer, for a fraction of the cost of `sites`."""
        found = map(from_json, self._fetched[0].documents)
        return {each["id"]: (each["name"], each["customer_id"]) for each in found}

    def contracts_on(self, day: date) -> dict[str, Contract]:
        """Return the contracts that cover a day, by site."""
        return {each.site_id: each for each in self._contracts if each.start <= day < each.end}

    def rulebook_of(self, order: Order) -> Rulebook:
        return self._rulebooks[order.id]

    def assignments_of(self, order: Order) -> list[Assignment]:
        return [each for found in self.assignments.values() for each in found if each.order_id == order.id]

    def commitments(self, site_id: str, start: datetime, end: datetime) -> list[Assignment]:
        """Return a site's assignments that ask something between `start` and `end`, tests aside."""
        own = self.assignments.get(site_id, ())
        return [each for each in own if each.kind != "test" and each.asks_between(start, end)]

    def callable_contracts(self, order: Order, since: datetime, available: Iterable[str]) -> list[Contract]:
        """Return the contracts of the sites that an order may call from `since` on.

        A site is in one order of a program at a time. A trade leaves alone what is as urgent as itself.
        """
        types, available = self._context.program_types, set(available)
        own_type = types[order.kind]
        if order.site_ids is not None:
            available &= set(order.site_ids)

        def holds(other: Assignment) -> bool:
            if other.order_id == order.id:
                return False
            is_as_urgent = types[other.kind].priority <= own_type.priority
            is_same_program = self.orders[other.order_id].program_id == order.program_id
            return is_same_program or order.kind == "test" or (is_as_urgent and not own_type.cancellable)

        return [
            contract
            for site_id, contract in self.contracts_on(self._rulebooks[order.id].day(order.start)).items()
            if contract.resource_id == order.resource_id
            and site_id in available
            and own_type.is_eligible(contract)
            and not any(map(holds, self.commitments(site_id, since, order.end)))
        ]

    def new_id(self, series: str) -> str:
        self._taken_ids[series] += 1
        return f"{series}-{self._counters[series] + self._taken_ids[series]}"

    def put_order(self, order: Order, rulebook: Rulebook) -> None:
        """Add or change an order. One that is not cancelled will be checked, and then settled."""
        self.orders[order.id] = self._changed_orders[order.id] = order
        self._rulebooks[order.id] = rulebook

    def assign(self, order: Order, contract: Contract, blocks: Iterable[Block]) -> None:
        """Ask a site for a reduction. Blocks of 0 kW are left out."""
        if wanted := tuple(block for block in blocks if block.kw > 0):
            site = self.sites[contract.site_id]
            self._add(
                Assignment(
                    id=self.new_id(f"{order.id}-part"),
                    order_id=order.id,
                    kind=order.kind,
                    site_id=site.id,
                    customer_id=site.customer_id,
                    contract_id=contract.id,
                    ven_id=site.ven_id,
                    role=contract.role,
                    start=wanted[0].start,
                    end=wanted[-1].end,
                    blocks=wanted,
                    created_at=self.now,
                )
            )

    def release(self, assignments: Iterable[Assignment], at: datetime) -> None:
        """Withdraw what these assignments ask from `at` on."""
        for assignment in assignments:
            if assignment.until > max(at, assignment.start):
                self._released[assignment.id] = assignment, at
                self._replace(assignment.model_copy(update={"released_at": at}))
                self._changed_sites.add(assignment.site_id)

    def forget(self, order: Order) -> None:
        """Leave an order's assignments out of a plan that will not be committed."""
        for own in self.assignments.values():
            own[:] = [each for each in own if each.order_id != order.id]

    def review_events(self, site_ids: Iterable[str]) -> None:
        """Have these sites' overlapping events put right, though none of their assignments has changed."""
        self._changed_sites.update(site_ids)

    def notify(self, topic: str, summary: str, data: object, *, customer_id: str | None = None) -> None:
        self._messages.append(Message(topic, summary, data, customer_id))

    def seal(self) -> Commit[None]:
        """Return the commit, with every row serialised."""
        for site_id in sorted(self._changed_sites):
            if len(self.assignments[site_id]) > 1:
                self._align_events(site_id)
        settings, released = self._context.settings, self._released
        added = db.assignments.to_rows(self._added.values())
        releasing = db.assignments.prepare_edits(
            (each for each, _ in released.values()),
            lambda each: each.model_copy(update={"released_at": released[each.id][1]}),
        )
        customers = self._customers.parse() if self._customers else ()
        addresses = {customer.id: customer.email for customer in customers if customer.email}
        news = [*self._messages_to_sites(), *self._messages] if settings.smtp or settings.webhooks else []
        outbox = outbox_rows(settings, news, addresses, self.now)
        to_send = {
            each.order_id for each in (*self._added.values(), *(each for each, _ in released.values()))
        }

        def commit(tx: Transaction) -> None:
            for series, count in self._taken_ids.items():
                db.advance_counter(tx.connection, series, count)
            if to_send:
                db.advance_counter(tx.connection, db.PLANNING_INPUTS)
            for order in self._changed_orders.values():
                self._context.rulebooks.keep(tx, self._rulebooks[order.id])
                _schedule_monitoring_and_settlement(tx, order)
            db.orders.put_many(tx.connection, self._changed_orders.values())
            releasing(tx.connection)
            db.assignments.add_rows(tx.connection, added)
            tx.queue_rows(outbox)
            tx.schedule_many("dispatch", to_send)

        return commit

    def _add(self, assignment: Assignment) -> None:
        self._added[assignment.id] = assignment
        self.assignments[assignment.site_id].append(assignment)
        self._changed_sites.add(assignment.site_id)

    def _replace(self, changed: Assignment) -> None:
        of_the_site = self.assignments[changed.site_id]
        of_the_site[:] = [changed if each.id == changed.id else each for each in of_the_site]

    def _align_events(self, site_id: str) -> None:
        """Make each of a site's events carry at least what the events that it outranks ask."""
        since, types = start_of(slot_from(self.now)), self._context.program_types
        for assignment in list(self.assignments[site_id]):
            if assignment.id in self._added:
                blocks = event_blocks_for(assignment, self.assignments[site_id], types)
                self._added[assignment.id] = assignment.model_copy(update={"event_blocks": blocks})
            elif assignment.is_standing and (rest := clipped(assignment.blocks, since, assignment.until)):
                span = {"start": rest[0].start, "end": rest[-1].end, "blocks": tuple(rest)}
                blocks = event_blocks_for(
                    assignment.model_copy(update=span), self.assignments[site_id], types
                )
                if not is_carried(assignment, blocks or rest):
                    self.release([assignment], since)
                    kept = assignment.model_dump(include=_KEPT_BY_A_REPLACEMENT)
                    new = {"id": self.new_id(f"{assignment.order_id}-part"), "created_at": self.now}
                    self._add(Assignment.model_validate(kept | span | new | {"event_blocks": blocks}))

    def _messages_to_sites(self) -> Iterable[Message]:
        asked_anew = {(each.order_id, each.site_id) for each in self._added.values()}
        for each, at in self._released.values():
            when = self._rulebooks[each.order_id].show(max(at, each.start))
            data = each.model_copy(update={"released_at": at})
            summary = f"{each.site_id}: {each.id} asks nothing from {when}"
            if each.ven_id is None:  # a person reads it, perhaps before the message that follows it
                is_replaced = (each.order_id, each.site_id) in asked_anew
                what = "changes, as another message tells," if is_replaced else "asks nothing"
                zone = self._rulebooks[each.order_id].zone.key
                summary = f"{self.sites[each.site_id].name}: {each.order_id} {what} from {when} ({zone})"
            yield Message("order.released", summary, data, each.customer_id)
        for each in self._added.values():
            when = self._rulebooks[each.order_id].show(each.start, each.end)
            most_kw = max(block.kw for block in each.event_blocks or each.blocks)
            summary = f"{self.sites[each.site_id].name}: reduce by up to {most_kw:g} kW, {when}"
            if each.kind == "test":
                summary = f"Test only. {summary}"
            if each.ven_id is None:
                zone = self._rulebooks[each.order_id].zone.key
                summary += f" ({zone}). Please accept or decline {each.order_id} in the console"
            yield Message("order.assigned", summary, each, each.customer_id)


_KEPT_BY_A_REPLACEMENT = {"order_id", "kind", "site_id", "customer_id", "contract_id", "ven_id", "role"}


def _schedule_monitoring_and_settlement(tx: Transaction, order: Order) -> None:
    tx.unschedule("settle", order.id)
    if order.status == "cancelled":
        return tx.unschedule("monitor", order.id)  # or a check that is under way could still call reserves
    tx.schedule("monitor", order.id, max(tx.now, order.start - tx.settings.monitoring.lead))
    tx.schedule("settle", order.id, order.end + tx.settings.settle_after)

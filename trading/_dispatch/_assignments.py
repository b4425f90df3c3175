"""Gives sites their parts of an order, and carries each part to its VEN as an OpenADR event.

A part is never edited: it is released and replaced. Its event has the part's own ID, and is only ever
created and then cancelled, so sending again after a crash, or from two nodes, changes nothing.
"""

import contextlib
import logging
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import datetime
from functools import partial

import sqlalchemy as sa

from ...market import share
from ...schemas import Target
from ...vtn import Conflict, NotFound
from .._model._parties import Contract, Site
from .._model._rulebook import Rulebook, clipped
from .._model._trades import Assignment, Block, Order
from .._store import _tables as db
from .._store._batches import WRITES_AT_ONCE, in_groups
from .._store._context import Context, Job, Transaction
from .._store._queries import in_force
from ._signals import signals_for

_log = logging.getLogger("negawatt.trading")

_PART = re.compile(r"(order-[0-9]+)-part-[0-9]+")
_WHOLESALE = re.compile(r"wholesale-[0-9]{4}-[0-9]{2}-[0-9]{2}-.+")


def order_of(event_id: str) -> str | None:
    """The order of which this event carries a part, as its ID alone tells."""
    part = _PART.fullmatch(event_id)
    return part[1] if part else None


def is_traded(event_id: str) -> bool:
    return bool(order_of(event_id) or _WHOLESALE.fullmatch(event_id))


def refuse_if_traded(event_id: str) -> None:
    """A trade's event changes only with the trade, or sites would be settled on terms that they never got."""
    if is_traded(event_id):
        raise Conflict(
            f"the event ID {event_id!r} is kept for an order or an award, and changes only with that"
        )


async def available_sites(context: Context, resource_id: str, start: datetime, end: datetime) -> set[str]:
    """The resource's sites whose VEN is registered, and not opted out by schedule for any of that time."""
    members = sa.select(db.contracts.c.site_id).where(
        db.contracts.c.resource_id == resource_id, *in_force(context.rulebook.day(start))
    )
    sites = await context.read(lambda connection: db.sites.find(connection, db.sites.c.id.in_(members)))
    if end <= start:
        return set()
    ask = partial(context.vtn.available, start, end, market_context=context.settings.market_context)
    try:
        found = await ask(ven_ids=sorted({site.ven_id for site in sites}))
    except NotFound:  # a site's VEN has been removed
        found = await ask()
    vens = {each.ven_id: each for each in found}
    return {
        site.id
        for site in sites
        if (ven := vens.get(site.ven_id)) and (ven.whole or site.ven_resource_id in ven.resources)
    }


def commitments(
    connection: sa.Connection, start: datetime, end: datetime, *where: db.Where
) -> list[Assignment]:
    """The parts that ask something between `start` and `end`."""
    found = db.assignments.find(
        connection, db.assignments.c.start < end, db.assignments.c.end > start, *where
    )
    return [part for part in found if any(b.kw for b in clipped(part.blocks, start, min(end, part.until)))]


def callable_contracts(
    context: Context, connection: sa.Connection, order: Order, start: datetime, available: Collection[str]
) -> list[Contract]:
    """The resource's contracts whose sites are available, and held by no other order that is as urgent."""
    rulebook, types = context.rulebooks.of_order(connection, order), context.program_types
    held = {
        part.site_id
        for part in commitments(connection, start, order.end, db.assignments.c.order_id != order.id)
        if types[part.kind].priority <= types[order.kind].priority
    }
    return [
        contract
        for contract in db.contracts.find(
            connection, db.contracts.c.resource_id == order.resource_id, *in_force(rulebook.day(order.start))
        )
        if contract.site_id in available
        and contract.site_id not in held
        and types[order.kind].is_eligible(contract)
    ]


def split(kw: float, room_kw: Mapping[str, float]) -> dict[str, float]:
    """Share `kw` in proportion to each site's room, to the watt, and as far as the room goes."""
    watts = {site_id: round(room * 1000) for site_id, room in room_kw.items()}
    total = min(round(kw * 1000), sum(watts.values()))
    return {site_id: int(part) / 1000 for site_id, part in share(total, watts).items()}


def assign(
    tx: Transaction, rulebook: Rulebook, order: Order, contract: Contract, blocks: Iterable[Block]
) -> Assignment | None:
    wanted = tuple(block for block in blocks if block.kw > 0)
    if not wanted:
        return None
    site = db.sites.get(tx.connection, contract.site_id)
    part = Assignment(
        id=tx.new_id(f"{order.id}-part"),
        order_id=order.id,
        kind=order.kind,
        site_id=site.id,
        customer_id=site.customer_id,
        contract_id=contract.id,
        ven_id=site.ven_id,
        role="reserve" if contract.role == "reserve" else "primary",
        start=wanted[0].start,
        end=wanted[-1].end,
        blocks=wanted,
        created_at=tx.now,
    )
    most_kw = max(block.kw for block in wanted)
    summary = f"{site.name}: reduce by up to {most_kw:g} kW, {rulebook.show(part.start, part.end)}"
    tx.notify("order.assigned", summary, part, customer_id=site.customer_id)
    tx.schedule("dispatch", order.id)
    return db.assignments.add(tx.connection, part)


def release(tx: Transaction, rulebook: Rulebook, parts: Iterable[Assignment], at: datetime) -> None:
    for part in parts:
        if part.until > max(at, part.start):
            released = db.assignments.update(tx.connection, part, released_at=at)
            summary = f"{part.site_id}: {part.id} asks nothing from {rulebook.show(max(at, part.start))}"
            tx.notify("order.released", summary, released, customer_id=part.customer_id)
            tx.schedule("dispatch", part.order_id)


def schedule_monitoring_and_settlement(tx: Transaction, order: Order) -> None:
    """Schedule the checks during an order, and its settlement."""
    tx.schedule("monitor", order.id, max(tx.now, order.start - tx.settings.monitoring.lead))
    tx.unschedule("settle", order.id)
    tx.schedule("settle", order.id, order.end + tx.settings.settle_after)


async def send_events(context: Context, job: Job) -> None:
    now = context.now()

    def outstanding(connection: sa.Connection) -> list[tuple[Assignment, Site]]:
        return [
            (part, db.sites.get(connection, part.site_id))
            for part in db.assignments.find(connection, db.assignments.c.order_id == job.subject)
            if part.status == "pending" or (part.released_at and not part.event_cancelled)
        ]

    parts = await context.read(outstanding)
    changes = await in_groups((_send(context, now, *each) for each in parts), WRITES_AT_ONCE)
    await context.finish(job, partial(_record, [part for part, _ in parts], changes))


async def _send(context: Context, now: datetime, part: Assignment, site: Site) -> dict[str, object]:
    changes: dict[str, object] = {}
    if part.status == "pending":
        try:
            await context.vtn.create_event(
                event_id=part.id,
                start=part.start,
                signals=signals_for(site, part, context.program_types[part.kind].simple_level),
                ven_ids=[part.ven_id],
                within=Target(resource_ids=(site.ven_resource_id,)) if site.ven_resource_id else None,
                priority=context.program_types[part.kind].priority,
                market_context=context.settings.market_context,
            )
        except Conflict:
            _log.warning("%s was sent before site %s was changed, and stays as it was", part.id, site.id)
        except (ValueError, NotFound) as error:
            _log.error("could not send %s to site %s: %s", part.id, site.id, error)
            return {"status": "failed", "reason": str(error), "event_cancelled": True}
        changes = {"status": "sent"}
    if part.released_at and (part.released_at <= now or part.released_at <= part.start):
        with contextlib.suppress(NotFound, Conflict):  # it is over, or gone
            await context.vtn.cancel_event(part.id)
        changes["event_cancelled"] = True
    return changes


def _record(parts: Sequence[Assignment], changes: Sequence[dict[str, object]], tx: Transaction) -> None:
    for seen, change in zip(parts, changes, strict=True):
        part = db.assignments.get(tx.connection, seen.id)
        if part.status != "pending":  # its answer has already come
            change = {name: value for name, value in change.items() if name == "event_cancelled"}
        part = db.assignments.update(tx.connection, part, **change)
        if change.get("status") == "failed":
            tx.schedule("monitor", part.order_id)
        if part.released_at and not part.event_cancelled:
            tx.schedule("dispatch", part.order_id, part.released_at)

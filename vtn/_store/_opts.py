"""Opts as VENs sent them."""

from collections.abc import Collection
from datetime import datetime

import sqlalchemy as sa

from ...schemas import CreateOpt, encode
from .._model._availability import resources_in_opt
from .._model._stored_forms import load_message
from .._records import OptSchedule
from ._sql import among
from ._tables import Row, events, opts

_SCHEDULES = opts.select().where(opts.c.event.is_(None)).order_by(opts.c.id)


def schedule_of(
    request: CreateOpt, received_at: datetime, cancelled_at: datetime | None = None
) -> OptSchedule:
    return OptSchedule(
        ven_id=request.ven_id,
        opt_id=request.opt_id,
        opt=request.opt,
        reason=request.reason,
        windows=request.windows or (),
        resources=resources_in_opt(request),
        market_context=request.market_context or None,
        received_at=received_at,
        cancelled_at=cancelled_at,
    )


def _schedule(row: Row) -> OptSchedule:
    return schedule_of(load_message(row.xml, CreateOpt), row.received_at, row.cancelled_at)


def add(connection: sa.Connection, ven: int, request: CreateOpt, event: int | None, now: datetime) -> bool:
    """Store it, unless it repeats the VEN's latest."""
    xml = encode(request)
    latest = connection.execute(opts.select().filter_by(ven=ven).order_by(opts.c.id.desc()).limit(1)).first()
    if latest is not None and latest.xml == xml and latest.cancelled_at is None:
        return False
    if event is None and not resources_in_opt(request) and not request.market_context:  # rule 203
        earlier = opts.update().filter_by(ven=ven, event=None, opt=request.opt, replaced_at=None)
        connection.execute(earlier, {"replaced_at": now})
    row = {"ven": ven, "opt_id": request.opt_id, "event": event, "opt": request.opt, "xml": xml}
    connection.execute(opts.insert(), {**row, "received_at": now})
    return True


def with_id(connection: sa.Connection, ven: int, opt_id: str, now: datetime) -> list[bool]:
    """For each opt with this ID, whether it is for an event that is still pending or active."""
    running = ~events.c.cancelled & (events.c.ends_at.is_(None) | (events.c.ends_at > now))
    query = sa.select(sa.exists().where(events.c.id == opts.c.event, running)).select_from(opts)
    return [
        bool(each) for each in connection.scalars(query.where(opts.c.ven == ven, opts.c.opt_id == opt_id))
    ]


def cancel(connection: sa.Connection, ven: int, opt_id: str, now: datetime) -> list[OptSchedule]:
    standing = opts.update().filter_by(ven=ven, opt_id=opt_id, event=None, cancelled_at=None)  # rule 204
    return [_schedule(row) for row in connection.execute(standing.values(cancelled_at=now).returning(opts))]


def schedules(
    connection: sa.Connection, vens: Collection[int] | None, since: datetime | None = None
) -> dict[int, list[OptSchedule]]:
    """In order of arrival, less those that had been wholly replaced by `since`."""
    query = _SCHEDULES
    if since is not None:
        query = query.where(opts.c.replaced_at.is_(None) | (opts.c.replaced_at > since))
    found: dict[int, list[OptSchedule]] = {}
    if vens is not None:
        query = query.where(among(opts.c.ven, "vens"))
    for row in connection.execute(query, {"vens": vens}):
        found.setdefault(row.ven, []).append(_schedule(row))
    return found

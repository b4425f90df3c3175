"""The sites that need an operator, as queries for their IDs, which both the counts and the lists use."""

import functools
import math
from collections import defaultdict
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from ...market import XOfY, load_method, preset_names
from .._metering._days import WITHDRAWN
from .._model._slots import SLOTS_PER_DAY, slot_of
from .._store import _tables as db
from .._store._context import Context
from .._store._json import field
from .._store._meter_tables import meter_states
from .._store._queries import in_force

_RECENT_DAYS = 45


def contracted_sites(context: Context, now: datetime) -> sa.Select[Any]:
    """Return the query for the sites with a contract today."""
    return sa.select(db.contracts.c.site_id).where(*in_force(context.rulebook.day(now))).correlate(None)


def dark_sites(context: Context, connection: sa.Connection, now: datetime) -> sa.Select[Any]:
    """Return the query for the sites whose readings have stopped.

    A VEN may report only hourly, so outside an order a site has `max_reading_gap` more before it is dark.
    """
    settings, orders, site_id = context.settings, db.orders.c, db.contracts.c.site_id
    running = sa.select(orders.id).where(orders.status == "dispatched", orders.start <= now, orders.end > now)
    checks = db.order_checks.find(connection, db.order_checks.c.id.in_(running))
    last_in_time = slot_of(now - settings.max_reading_gap - settings.monitoring.dark_after)
    silent = sa.select(meter_states.c.site_id).where(meter_states.c.reported_until.between(1, last_in_time))
    with_a_ven = sa.select(db.sites.c.id).where(db.sites.c.ven_id.is_not(None)).correlate(None)
    return contracted_sites(context, now).where(
        site_id.in_(silent) | db.among(site_id, [id for check in checks for id in check.dark_sites]),
        site_id.in_(with_a_ven),
    )


def unreported_sites(context: Context, connection: sa.Connection, now: datetime) -> sa.Select[Any]:
    """Return the query for the sites whose VEN has never reported their meter point."""
    reported = sa.select(meter_states.c.site_id).where(meter_states.c.reported_until > 0)
    waiting = sa.select(db.sites.c.id).where(db.sites.c.ven_id.is_not(None), db.sites.c.id.not_in(reported))
    return contracted_sites(context, now).where(db.contracts.c.site_id.in_(waiting.correlate(None)))


def sites_without_baseline(context: Context, connection: sa.Connection, now: datetime) -> sa.Select[Any]:
    """Return the query for the sites that have meter data for too few recent days to get a baseline.

    It counts days and reads no values, so it does not see days that are too incomplete, or were called.
    """
    contracts, days, today = db.contracts.c, db.meter_days.c, slot_of(now) // SLOTS_PER_DAY
    by_method = {name: _days_needed(name) for name in preset_names("baseline")}
    by_resource = _days_needed_by_resource(context, connection, now)
    usual = sa.case(by_resource, value=contracts.resource_id, else_=0) if by_resource else sa.literal(0)
    needed = sa.case(by_method, value=field(db.contracts, "baseline_method"), else_=usual)
    recent = (
        sa.select(days.day)
        .distinct()
        .where(days.site_id == contracts.site_id, days.day.between(today - _RECENT_DAYS, today - 1))
        .where(sa.func.substr(days.source, 1, len(WITHDRAWN)) != WITHDRAWN)
        .limit(max([*by_method.values(), *by_resource.values()]))
        .correlate(db.contracts.table)
    )
    found = sa.select(sa.func.count()).select_from(recent.subquery()).scalar_subquery()
    return contracted_sites(context, now).where(found < needed)


def _days_needed_by_resource(context: Context, connection: sa.Connection, now: datetime) -> dict[str, int]:
    """A resource needs the most that its programs of this month and later do."""
    month, nominations = context.rulebook.month(now), db.nominations.c
    programs = defaultdict(set)
    nominated = sa.select(nominations.resource_id, nominations.program_id).where(nominations.month >= month)
    for resource_id, program_id in connection.execute(nominated):
        programs[resource_id].add(program_id)
    for resource in db.resources.find(connection):
        if not programs[resource.id] or resource.registration_on(context.rulebook.day(now)):
            programs[resource.id].add(resource.program_in(month))
    needed = {
        id: _days_needed(context.rulebooks.at(connection, id, now).program.baseline)
        for id in set().union(*programs.values())
    }
    return {resource_id: max(needed[id] for id in ids) for resource_id, ids in programs.items()}


@functools.lru_cache(maxsize=100)
def _days_needed(method_name: str) -> int:
    """Return the calendar days that hold as many working days as a baseline takes."""
    method = load_method(method_name)
    return math.ceil(method.of * 7 / 5) if isinstance(method, XOfY) else 0

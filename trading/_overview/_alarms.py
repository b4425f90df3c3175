"""The sites that need an operator, as queries for their IDs, which both the counts and the lists use."""

import math
from collections import defaultdict
from datetime import datetime, time, timedelta
from typing import Any

import sqlalchemy as sa

from ...market import XOfY, days_read
from .._metering._days import WITHDRAWN
from .._model._rulebook import Rulebook
from .._model._slots import SLOTS_PER_DAY, slot_of
from .._settlement._holds import ENOUGH_DAYS
from .._store import _tables as db
from .._store._context import Context
from .._store._json import field
from .._store._meter_tables import meter_states
from .._store._queries import in_force

_CALLS_REACH = timedelta(days=90)
_AFTERNOON = time(15)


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
    """Return the query for the sites with too few reference days for an order on the next working day.

    It takes the days that each baseline would, and counts those that have mostly trusted values.
    """
    contracts, days = db.contracts.c, db.meter_days.c
    method = sa.func.coalesce(field(db.contracts, "baseline_method"), "")
    in_use = sa.select(contracts.resource_id, method).where(*in_force(context.rulebook.day(now))).distinct()
    programs, calls = _programs_by_resource(context, connection, now), _calls_by_resource(connection, now)
    by_need: dict[tuple[int, tuple[int, ...], str], list[str]] = defaultdict(list)
    for resource_id, name in connection.execute(in_use).all():
        for rulebook in programs[resource_id]:
            if isinstance(rule := rulebook.baseline_method(name or None), XOfY):
                offered = _reference_days(rulebook, rule, now, calls[resource_id])
                needed = max(math.ceil(ENOUGH_DAYS * rule.of), rule.min_days)
                by_need[needed, offered, name].append(resource_id)

    def count_usable(offered: tuple[int, ...]) -> sa.ColumnElement[int]:
        usable = sa.select(sa.func.count(days.day.distinct())).where(
            days.site_id == contracts.site_id,
            days.day.between(min(offered, default=0), max(offered, default=0)),  # the index reads no others
            days.day.in_(offered),
            sa.func.coalesce(days.known, SLOTS_PER_DAY)
            > SLOTS_PER_DAY // 2,  # the first release kept no count
            sa.func.substr(days.source, 1, len(WITHDRAWN)) != WITHDRAWN,
        )
        return usable.correlate(db.contracts.table).scalar_subquery()

    lacking = (
        sa.and_(db.among(contracts.resource_id, ids), method == name, count_usable(offered) < needed)
        for (needed, offered, name), ids in by_need.items()
    )
    return contracted_sites(context, now).where(sa.or_(sa.false(), *lacking))


def _programs_by_resource(
    context: Context, connection: sa.Connection, now: datetime
) -> dict[str, list[Rulebook]]:
    """Return each resource's programs of this month and later."""
    month, nominations = context.rulebook.month(now), db.nominations.c
    programs = defaultdict(set)
    nominated = sa.select(nominations.resource_id, nominations.program_id).where(nominations.month >= month)
    for resource_id, program_id in connection.execute(nominated):
        programs[resource_id].add(program_id)
    for resource in db.resources.find(connection):
        if not programs[resource.id] or resource.registration_on(context.rulebook.day(now)):
            programs[resource.id].add(resource.program_in(month))
    rulebooks = {id: context.rulebooks.at(connection, id, now) for id in set().union(*programs.values())}
    return {resource_id: [rulebooks[id] for id in sorted(ids)] for resource_id, ids in programs.items()}


def _calls_by_resource(connection: sa.Connection, now: datetime) -> dict[str, list[datetime]]:
    orders, starts = db.orders.c, defaultdict(list)
    called = sa.select(orders.resource_id, orders.start).where(
        orders.start.between(now - _CALLS_REACH, now), orders.status != "cancelled", orders.kind != "test"
    )
    for resource_id, start in connection.execute(called):
        starts[resource_id].append(start)
    return starts


def _reference_days(rulebook: Rulebook, rule: XOfY, now: datetime, calls: list[datetime]) -> tuple[int, ...]:
    """Meter data is stored by UTC day, so each local day is known by the one that holds its afternoon."""
    today, calendar = rulebook.day(now), rulebook.calendar
    day = next(iter(calendar.workdays(today, today + timedelta(days=14))), today)
    offered = filter(calendar.is_workday, days_read(rule, day, calendar, map(rulebook.day, calls)))
    return tuple(slot_of(rulebook.at(each, _AFTERNOON)) // SLOTS_PER_DAY for each in offered)

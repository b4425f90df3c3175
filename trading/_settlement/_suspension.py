"""Tells whether a resource was suspended, for too many days of low delivery, before an order."""

from collections import defaultdict
from datetime import date

import sqlalchemy as sa

from .._model._rulebook import Rulebook
from .._model._statements import HoldReason
from .._model._trades import Figures, Order
from .._store import _tables as db
from .._store._queries import IS_NO_TEST
from .._store._settlement_tables import settlements


def suspension_reason(resource_id: str, day: date) -> HoldReason:
    text = f"{resource_id} is suspended for the rest of its trading year, after its last low day on {day}"
    return HoldReason(code="suspended", text=text)


def find_suspension(connection: sa.Connection, rulebook: Rulebook, order: Order) -> HoldReason | None:
    """Return the reason to hold an order's statements, if the days before it suspended its resource."""
    terms, today = rulebook.rules.capacity, rulebook.day(order.start)
    if terms is None or terms.suspend_below is None:
        return None
    earlier = sa.select(db.orders.c.id).where(
        *db.orders.where(resource_id=order.resource_id, program_id=order.program_id),
        db.orders.c.start >= rulebook.at(rulebook.trading_year(today)[0]),
        db.orders.c.start < rulebook.at(today),
        IS_NO_TEST,
    )
    days: dict[date, list[Figures]] = defaultdict(list)
    for settled in settlements.find(connection, settlements.c.id.in_(earlier)):
        for period in settled.total.periods:
            if period.requested_kwh:
                days[rulebook.day(period.start)].append(period)
    low_days = sorted(
        day
        for day, periods in days.items()
        if round(sum(p.reduction_kwh or 0 for p in periods) / sum(p.requested_kwh for p in periods), 9)
        < float(terms.suspend_below)
    )
    if len(low_days) < max(terms.suspend_after_days, 1):
        return None
    return suspension_reason(order.resource_id, low_days[max(terms.suspend_after_days, 1) - 1])

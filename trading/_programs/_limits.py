"""Checks an order against its program's limits."""

from datetime import datetime

import sqlalchemy as sa

from .._model._program_terms import find_broken_limits
from .._model._rulebook import Rulebook
from .._model._trades import Order
from .._store import _tables as db
from .._store._queries import IS_NO_TEST


def broken_limits(
    connection: sa.Connection, rulebook: Rulebook, order: Order, issued_at: datetime | None
) -> dict[str, str]:
    """Return the limits that an order breaks, by field, with the resource's other orders counted in."""
    opens, closes = map(rulebook.at, rulebook.trading_year(rulebook.day(order.start)))
    columns = db.orders.c
    others = db.orders.find(
        connection,
        *db.orders.where(resource_id=order.resource_id, program_id=order.program_id),
        columns.status != "cancelled",
        IS_NO_TEST,
        columns.id != order.id,
        columns.start >= opens,
        columns.start < closes,
    )
    return find_broken_limits(rulebook, order.start, order.end, issued_at, others)

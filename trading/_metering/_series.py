"""One site at a time, for the callers that do not yet read by sets."""

from datetime import datetime

import sqlalchemy as sa

from ...market import Baseline, MeterSeries
from .._model._parties import Contract
from .._model._rulebook import Rulebook
from .._model._slots import SLOT, Values
from .._store import _tables as db
from .._store._context import Transaction
from .._store._stale import mark_stale
from ._baselines import read_measurements
from ._baselines import spread as spread
from ._loads import read_loads


def load(connection: sa.Connection, site_id: str, first: int, last: int) -> Values:
    kwh: Values = read_loads(connection, [site_id], first, last).resolve(revisions=False).kwh[0]
    return kwh


def settle_again(tx: Transaction, site_id: str, start: datetime, end: datetime) -> None:
    mark_stale(tx, [(site_id, start, end)], "a late answer to the event")


def site_baseline(
    connection: sa.Connection,
    rulebook: Rulebook,
    site_id: str,
    start: datetime,
    end: datetime,
    *,
    contract: Contract | None,
) -> tuple[Baseline, MeterSeries]:
    order = db.orders.first(connection, db.orders.c.start == start, db.orders.c.kind == rulebook.kind)
    placed_at = order.created_at if order else None
    measured = read_measurements(
        connection, rulebook, {site_id: contract}, start, end, placed_at=placed_at
    ).calculate()[site_id]
    measured = measured.unrevised or measured
    return measured.result, MeterSeries(start=start, interval=SLOT, kwh=measured.load)

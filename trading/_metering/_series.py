"""Each site's stored 5-minute series, and the baselines drawn from it."""

from dataclasses import replace
from datetime import date, datetime, timedelta
from typing import Literal

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from ...market import Baseline, MeterSeries, SameDayAdjustment, baseline, load_method
from .._model._parties import Contract
from .._model._rulebook import Rulebook
from .._model._slots import SLOT, SLOTS_PER_DAY, Values, slot_from, slot_of, start_of
from .._store import _tables as db
from .._store._context import Transaction
from ._days import request_backfill

# Where both have a value, the file holds: it comes from the utility's revenue meter, or is a correction.
Source = Literal["report", "file"]

_BASELINES_REACH = timedelta(days=366)

# These run for every report of every site, and building a statement costs several times more than running it.
_DAY_KEY: dict[str, sa.BindParameter[object]] = {
    "site_id": sa.bindparam("site"),
    "day": sa.bindparam("number"),
    "source": sa.bindparam("origin"),
}
_READ_DAY = sa.select(db.meter_days.c.kwh).filter_by(**_DAY_KEY)
_UPDATE_DAY = db.meter_days.update().filter_by(**_DAY_KEY)
_ADD_DAY = db.meter_days.insert().values(_DAY_KEY)
_ORDERS_OF_SITE = sa.select(db.assignments.c.order_id).where(
    db.assignments.c.site_id == sa.bindparam("site"),
    db.assignments.c.end > sa.bindparam("since"),
    db.assignments.c.start < sa.bindparam("until"),
)
_ENDED_ORDERS = sa.select(db.orders.c.id).where(
    db.orders.c.id.in_(_ORDERS_OF_SITE), db.orders.c.end <= sa.bindparam("now")
)
_ENDED_MARKET_DAYS = sa.select(db.wholesale_days.c.id).where(
    db.wholesale_days.c.end > sa.bindparam("since"),
    db.wholesale_days.c.end <= sa.bindparam("now"),
    db.wholesale_days.c.start < sa.bindparam("until"),
    sa.or_(db.wholesale_days.c.status == "cleared", db.wholesale_days.c.status == "settled"),
    sa.exists().where(
        db.wholesale_bids.c.day_id == db.wholesale_days.c.id,
        db.wholesale_bids.c.site_id == sa.bindparam("site"),
    ),
)


def load(connection: sa.Connection, site_id: str, first: int, last: int) -> Values:
    days = db.meter_days
    first_day, last_day = first // SLOTS_PER_DAY, (last - 1) // SLOTS_PER_DAY
    table = np.full((last_day - first_day + 1, SLOTS_PER_DAY), np.nan)
    query = days.select().where(days.c.site_id == site_id, days.c.day.between(first_day, last_day))
    for row in connection.execute(query):
        kwh, known = np.frombuffer(row.kwh, "<f8"), table[row.day - first_day]
        np.copyto(known, kwh, where=~np.isnan(kwh) if row.source == "file" else np.isnan(known))
    return table.ravel()[first - first_day * SLOTS_PER_DAY :][: last - first]


def series(
    connection: sa.Connection, rulebook: Rulebook, site_id: str, start: datetime, end: datetime
) -> MeterSeries:
    first = slot_of(start)
    kwh = load(connection, site_id, first, slot_from(end))
    return MeterSeries(start=start_of(first), interval=SLOT, kwh=kwh, tz=rulebook.zone)


def store(
    tx: Transaction,
    site_id: str,
    source: Source,
    first: int,
    kwh: Values,
    erase: NDArray[np.bool_] | None = None,
) -> int:
    """Keep the known values, blank the unknown ones that `erase` marks, and count the slots that changed.

    Each order and market day that a change may bear on, as its load or its baseline, is settled again.
    """
    changed = []
    wanted = ~np.isnan(kwh) if erase is None else ~np.isnan(kwh) | erase
    slots = np.flatnonzero(wanted) + first
    for part in np.split(slots, np.flatnonzero(np.diff(slots // SLOTS_PER_DAY)) + 1) if len(slots) else ():
        key = {"site": site_id, "number": int(part[0]) // SLOTS_PER_DAY, "origin": source}
        stored = tx.connection.scalar(_READ_DAY, key)
        row = np.frombuffer(stored, "<f8").copy() if stored else np.full(SLOTS_PER_DAY, np.nan, "<f8")
        new = kwh[part - first]
        old = row[part % SLOTS_PER_DAY]
        differs = (abs(old - new) > 1e-9) | (np.isnan(old) != np.isnan(new))
        if differs.any():
            row[part % SLOTS_PER_DAY] = new
            tx.connection.execute(_UPDATE_DAY if stored else _ADD_DAY, key | {"kwh": row.tobytes()})
            changed += part[differs].tolist()
    if changed:
        request_backfill(tx.connection, [site_id])
        settle_again(tx, site_id, start_of(changed[0]), start_of(changed[-1]) + _BASELINES_REACH)
    return len(changed)


def settle_again(tx: Transaction, site_id: str, start: datetime, end: datetime) -> None:
    span = {"site": site_id, "since": start, "until": min(end, tx.now), "now": tx.now}
    for order_id in tx.connection.scalars(_ENDED_ORDERS, span).all():
        tx.schedule("settle", order_id, tx.now + tx.settings.settle_after)
    for day_id in tx.connection.scalars(_ENDED_MARKET_DAYS, span).all():
        tx.schedule("wholesale-settle", day_id, tx.now + tx.settings.settle_after)


def called_days(
    connection: sa.Connection, rulebook: Rulebook, site_id: str, before: datetime
) -> dict[date, tuple[datetime, datetime]]:
    """The days on which the site was asked to reduce, each with the times of its first call."""
    parts = db.assignments.c
    found = db.assignments.find(
        connection, parts.site_id == site_id, parts.start < before, parts.end > before - _BASELINES_REACH
    )
    bids = db.wholesale_bids.c
    traded = sa.select(bids.called_from, bids.called_until).where(
        bids.site_id == site_id, bids.called_from < before, bids.called_from > before - _BASELINES_REACH
    )
    calls = [(part.start, part.until) for part in found]
    calls += [(row.called_from, row.called_until) for row in connection.execute(traded)]
    return {
        rulebook.day(moment): (start, until)
        for start, until in sorted(calls, reverse=True)
        if start < until
        for moment in (start, until - SLOT)
    }


def site_baseline(
    connection: sa.Connection,
    rulebook: Rulebook,
    site_id: str,
    start: datetime,
    end: datetime,
    *,
    contract: Contract | None,
    method_name: str | None = None,
) -> tuple[Baseline, MeterSeries]:
    """The baseline as the contract and the program define it, and the series behind it."""
    method = load_method(method_name or (contract and contract.baseline_method) or rulebook.rules.baseline)
    called = called_days(connection, rulebook, site_id, start)
    barred = {*called, *_bid_days(connection, rulebook, site_id, start, end), rulebook.day(start)}
    weeks = (method.look_back + len(barred)) // 2 + 3  # enough for an event on a weekend, too
    history = series(connection, rulebook, site_id, start - timedelta(weeks=weeks), end)
    adjustment = SameDayAdjustment() if contract and contract.same_day_adjustment else None

    def over(start: datetime, end: datetime, first_event: Baseline | None) -> Baseline:
        return baseline(
            history,
            start,
            end,
            method=method,
            calendar=rulebook.calendar,
            exclude=barred,
            adjustment=adjustment,
            first_event=first_event,
            abnormal_days=contract.abnormal_days if contract else None,
            period=rulebook.period,
        )

    earlier = called.get(rulebook.day(start)) if adjustment else None
    midnight = rulebook.at(rulebook.day(start) + timedelta(days=1))
    result = over(start, min(end, midnight), over(*earlier, None) if earlier else None)
    if end > midnight:  # the next day may be of another kind, as a Saturday after a Friday
        rest = over(midnight, end, result)
        result = replace(result, periods=result.periods + rest.periods, notes=result.notes + rest.notes)
    return result, history


def spread(result: Baseline, first: int, last: int) -> Values:
    """Each period's baseline shared evenly among its slots, with NaN where there is none."""
    kwh = np.full(last - first, np.nan)
    for period in result.periods:
        if period.baseline_kwh is not None:
            low, high = slot_of(period.start) - first, slot_of(period.end) - first
            kwh[low:high] = period.baseline_kwh / (high - low)
    return kwh


def _bid_days(
    connection: sa.Connection, rulebook: Rulebook, site_id: str, start: datetime, end: datetime
) -> list[date]:
    """The days from the close of bidding to the site's order, where the rules bar them as reference days."""
    terms = rulebook.rules.voluntary
    if not (terms and terms.exclude_bid_day and rulebook.is_voluntary):
        return []
    sites_orders = _ORDERS_OF_SITE.params(site=site_id, since=start, until=end)
    order = db.orders.first(connection, db.orders.c.id.in_(sites_orders), db.orders.c.kind == rulebook.kind)
    first = rulebook.day(order.created_at if order else start)
    return [first + timedelta(days=n) for n in range((rulebook.day(start) - first).days)]

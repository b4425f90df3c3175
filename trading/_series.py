"""Each site's stored 5-minute series, and the baselines drawn from it."""

from datetime import date, datetime, timedelta
from typing import Literal

import numpy as np
import sqlalchemy as sa
from numpy.typing import NDArray

from ..market import Baseline, MeterSeries, SameDayAdjustment, baseline, load_method
from . import _tables as db
from ._core import Transaction
from ._records import Contract
from ._rulebook import Rulebook
from ._slots import SLOT, SLOTS_PER_DAY, Values, slot_from, slot_of, start_of

# Where both have a value, the file holds: it comes from the utility's revenue meter, or is a correction.
Source = Literal["report", "file"]

_BASELINES_REACH = timedelta(days=366)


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

    Each settled order that a change may bear on, as its load or its baseline, is settled again.
    """
    days, changed = db.meter_days, []
    wanted = ~np.isnan(kwh) if erase is None else ~np.isnan(kwh) | erase
    slots = np.flatnonzero(wanted) + first
    for part in np.split(slots, np.flatnonzero(np.diff(slots // SLOTS_PER_DAY)) + 1) if len(slots) else ():
        key = {"site_id": site_id, "day": int(part[0]) // SLOTS_PER_DAY, "source": source}
        this_row = [days.c[name] == value for name, value in key.items()]
        stored = tx.connection.scalar(sa.select(days.c.kwh).where(*this_row))
        row = np.frombuffer(stored, "<f8").copy() if stored else np.full(SLOTS_PER_DAY, np.nan, "<f8")
        new = kwh[part - first]
        differs = ~np.isclose(row[part % SLOTS_PER_DAY], new, rtol=0, atol=1e-9, equal_nan=True)
        if differs.any():
            row[part % SLOTS_PER_DAY] = new
            write = days.update().where(*this_row) if stored else days.insert().values(key)
            tx.connection.execute(write.values(kwh=row.tobytes()))
            changed += part[differs].tolist()
    if changed:
        settle_again(tx, site_id, start_of(changed[0]), start_of(changed[-1]) + _BASELINES_REACH)
    return len(changed)


def settle_again(tx: Transaction, site_id: str, start: datetime, end: datetime) -> None:
    parts = db.assignments.c
    query = sa.select(parts.order_id).where(
        parts.site_id == site_id, parts.end > start, parts.start < min(end, tx.now)
    )
    ended = sa.select(db.orders.c.id).where(db.orders.c.id.in_(query), db.orders.c.end <= tx.now)
    for order_id in tx.connection.scalars(ended).all():
        tx.schedule("settle", order_id, tx.now + tx.settings.settle_after)


def called_days(
    connection: sa.Connection, rulebook: Rulebook, site_id: str, before: datetime
) -> dict[date, tuple[datetime, datetime]]:
    """The days on which the site was asked to reduce, each with the times of its first call."""
    parts = db.assignments.c
    found = db.assignments.find(
        connection, parts.site_id == site_id, parts.start < before, parts.end > before - _BASELINES_REACH
    )
    return {
        rulebook.day(moment): (part.start, part.until)
        for part in sorted(found, key=lambda part: part.start, reverse=True)
        if part.start < part.until
        for moment in (part.start, part.until - SLOT)
    }


def site_baseline(
    connection: sa.Connection,
    rulebook: Rulebook,
    site_id: str,
    start: datetime,
    end: datetime,
    *,
    kind: str,
    contract: Contract | None,
    method_name: str | None = None,
) -> tuple[Baseline, MeterSeries]:
    """The baseline as the contract and the program of this `kind` define it, and the series behind it."""
    method = load_method(
        method_name or (contract and contract.baseline_method) or rulebook.rules[kind].baseline
    )
    called = called_days(connection, rulebook, site_id, start)
    weeks = (method.look_back + len(called)) // 2 + 3  # enough for an event on a weekend, too
    history = series(connection, rulebook, site_id, start - timedelta(weeks=weeks), end)
    adjustment = SameDayAdjustment() if contract and contract.same_day_adjustment else None

    def over(start: datetime, end: datetime, first_event: Baseline | None) -> Baseline:
        return baseline(
            history,
            start,
            end,
            method=method,
            calendar=rulebook.calendar,
            exclude=called,
            adjustment=adjustment,
            first_event=first_event,
            abnormal_days=contract.abnormal_days if contract else None,
            period=rulebook.period(kind),
        )

    earlier = called.get(rulebook.day(start)) if adjustment else None
    return over(start, end, over(*earlier, None) if earlier else None), history

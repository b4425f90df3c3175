"""Stores meter data: one row for each site, UTC day and layer, and one row of state for each site.

Intake writes outside the global lock. So whoever changes a site's days first locks its state.

Intake locks its sites in the order of their IDs. Writes under the global lock cannot, as several share a
commit in the order of their arrival. So there is a gate before the states, which intakes pass together and
those writes alone.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import sqlalchemy as sa

from .._model._slots import SLOTS_PER_DAY, Values, slot_of, start_of
from .._store import _tables as db
from .._store._bulk import update_rows, upsert_rows
from .._store._meter_tables import meter_states
from . import _marks
from ._marks import Marks

# The layers. Each import is one too, under its ID.
REPORT = "report"
ORIGINAL = "original"  # what a VEN had sent, where it has since revised that
FIRST_RELEASE_FILES = "file"
WITHDRAWN = "withdrawn-"  # put before an import's ID

DayKey = tuple[str, int, str]  # site, day and layer

_GROUPS_IN_A_QUERY = 50  # of sites that want the same days; a batch seldom has more than two
_GATE = int.from_bytes(b"metering")  # the key of the advisory lock
_NO_KWH = np.full(SLOTS_PER_DAY, np.nan, "<f8").tobytes()


def file_rank(source: str) -> int:
    """Return a file layer's place in the order of importing."""
    return 0 if source == FIRST_RELEASE_FILES else int(source.removeprefix("import-"))


@dataclass(slots=True)
class Day:
    """One layer of one day, as it is stored."""

    kwh_bytes: bytearray
    mark_bytes: bytearray

    @classmethod
    def empty(cls) -> "Day":
        return cls(bytearray(_NO_KWH), bytearray(SLOTS_PER_DAY))

    @property
    def kwh(self) -> Values:
        """A view that can be written to."""
        return np.frombuffer(self.kwh_bytes, "<f8")

    @property
    def marks(self) -> Marks:
        """A view that can be written to."""
        return np.frombuffer(self.mark_bytes, np.uint8)

    def is_empty(self, low: int, high: int) -> bool:
        """Return whether these slots of the day have never had a value."""
        is_unmarked = self.mark_bytes.count(0, low, high) == high - low
        return is_unmarked and self.kwh_bytes[8 * low : 8 * high] == _NO_KWH[8 * low : 8 * high]


@dataclass(slots=True)
class SiteState:
    """What tells whether a site's data has changed, without reading it."""

    reported_until: int
    """The slot after its newest telemetry."""
    rewrites: int
    """Counts the changes, other than new telemetry from `reported_until` on."""
    needs_backfill: bool


def _pass_gate(connection: sa.Connection, *, alone: bool) -> None:
    if connection.dialect.name != "sqlite":
        lock = sa.func.pg_advisory_xact_lock if alone else sa.func.pg_advisory_xact_lock_shared
        connection.execute(sa.select(lock(sa.literal(_GATE, sa.BigInteger)))).close()


def lock_sites(connection: sa.Connection, site_ids: Iterable[str]) -> dict[str, SiteState]:
    """Keep other writers from the sites' meter data until the transaction ends, and return their states.

    It is for work outside the global lock, which may call it once.
    """
    _pass_gate(connection, alone=False)
    query = meter_states.select().where(db.among(meter_states.c.site_id, site_ids))
    rows = connection.execute(query.order_by(meter_states.c.site_id).with_for_update())
    return {site_id: SiteState(*state) for site_id, *state in rows}


def write_states(connection: sa.Connection, states: Mapping[str, SiteState]) -> None:
    rows = [
        {
            "site_id": site_id,
            "reported_until": state.reported_until,
            "rewrites": state.rewrites,
            "needs_backfill": state.needs_backfill,
        }
        for site_id, state in states.items()
    ]
    update_rows(connection, meter_states, rows)


def note_rewrite(connection: sa.Connection, site_id: str) -> None:
    """Lock a site's meter data from under the global lock, and record that it is about to change."""
    _pass_gate(connection, alone=True)
    states = meter_states.c
    connection.execute(
        meter_states.update().where(states.site_id == site_id).values(rewrites=states.rewrites + 1)
    )


def request_backfill(connection: sa.Connection, site_ids: Iterable[str]) -> None:
    """Have intake take in all that these sites' meter points have reported so far."""
    rows = [
        {"site_id": site_id, "reported_until": 0, "rewrites": 0, "needs_backfill": True}
        for site_id in sorted(site_ids)
    ]
    kept = {"reported_until": meter_states.c.reported_until, "rewrites": meter_states.c.rewrites + 1}
    if rows:
        _pass_gate(connection, alone=True)
    upsert_rows(connection, meter_states, rows, merge=lambda new: kept)


def change_stamps(connection: sa.Connection, site_ids: Iterable[str], before: datetime) -> dict[str, str]:
    """Return a text for each site that changes whenever any of its slots before `before` may have."""
    # Telemetry for the next hour can still close a gap, or shape a file's interval.
    limit, states = slot_of(before) + 12, meter_states.c
    query = sa.select(states.site_id, states.rewrites, states.reported_until)
    rows = connection.execute(query.where(db.among(states.site_id, site_ids)))
    return {site_id: f"{rewrites}/{min(until, limit)}" for site_id, rewrites, until in rows}


def last_reported(connection: sa.Connection, site_ids: Iterable[str]) -> dict[str, datetime]:
    """Return the end of each site's newest telemetry. Sites that have none are left out."""
    states = meter_states.c
    query = sa.select(states.site_id, states.reported_until).where(states.reported_until > 0)
    rows = connection.execute(query.where(db.among(states.site_id, site_ids)))
    return {site_id: start_of(until) for site_id, until in rows}


def read_days(
    connection: sa.Connection, wanted: Mapping[str, Iterable[int]], sources: Sequence[str]
) -> dict[DayKey, Day]:
    """Return those of each site's wanted days that are stored in these layers."""
    stored, groups, found = db.meter_days.c, defaultdict(list), {}
    for site_id, days in wanted.items():
        groups[frozenset(days)].append(site_id)
    conditions = [
        sa.and_(db.among(stored.site_id, ids), db.among(stored.day, days)) for days, ids in groups.items()
    ]
    query = sa.select(stored.site_id, stored.day, stored.source, stored.kwh, stored.marks)
    query = query.where(db.among(stored.source, sources))
    for at in range(0, len(conditions), _GROUPS_IN_A_QUERY):
        some = sa.union_all(*(query.where(each) for each in conditions[at : at + _GROUPS_IN_A_QUERY]))
        for site_id, day, source, kwh, marks in connection.execute(some):
            found[site_id, day, source] = Day(bytearray(kwh), bytearray(marks or SLOTS_PER_DAY))
    return found


def write_days(connection: sa.Connection, days: Mapping[DayKey, Day]) -> None:
    """Store days, each with the summary against which later values are validated."""
    kwh = np.frombuffer(b"".join(day.kwh_bytes for day in days.values()), "<f8")
    marks = np.frombuffer(b"".join(day.mark_bytes for day in days.values()), np.uint8)
    # A VEN cannot widen what is believed of it by revising its history.
    trusted = _marks.is_trusted(marks) & ((marks & (_marks.REVISED | _marks.REVERTED)) == 0)
    rows = [
        {
            "site_id": site_id,
            "day": number,
            "source": source,
            "kwh": bytes(day.kwh_bytes),
            "marks": bytes(day.mark_bytes),
            "known": known,
            "lowest": lowest if known else None,
            "highest": highest if known else None,
        }
        for ((site_id, number, source), day), (known, lowest, highest) in zip(
            days.items(), summarize_days(np.where(trusted, kwh, np.nan)), strict=True
        )
    ]
    upsert_rows(connection, db.meter_days, rows)


def summarize_days(kwh: Values) -> Iterable[tuple[int, float, float]]:
    """Return the number of values, the lowest and the highest of each of these whole days."""
    table = kwh.reshape(-1, SLOTS_PER_DAY)
    known = SLOTS_PER_DAY - np.isnan(table).sum(axis=1)
    lowest, highest = np.fmin.reduce(table, axis=1), np.fmax.reduce(table, axis=1)
    return zip(known.tolist(), lowest.tolist(), highest.tolist(), strict=True)


def split_by_day(first: int, last: int) -> Iterable[tuple[int, slice, slice]]:
    """Yield each day that the slots touch, with their place in that day and that day's place among them."""
    for day in range(first // SLOTS_PER_DAY, (last - 1) // SLOTS_PER_DAY + 1):
        midnight = day * SLOTS_PER_DAY
        low, high = max(first, midnight), min(last, midnight + SLOTS_PER_DAY)
        yield day, slice(low - midnight, high - midnight), slice(low - first, high - first)

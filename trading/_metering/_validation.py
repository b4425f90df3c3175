"""Judges new meter values against a site's own history.

The limits are wide on purpose. A false alarm holds up a payment just as a glitch does, and real loads
swing far: a mill's night is a fiftieth of its day, and an event may take a site to nothing.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sqlalchemy as sa

from .._model._slots import SLOTS_PER_DAY, SLOTS_PER_HOUR, Values, slot_from, slot_of
from .._store import _tables as db
from . import _marks
from ._calls import Call
from ._days import ORIGINAL, WITHDRAWN, summarize_days
from ._estimation import Mask, Slots
from ._marks import Marks, find_runs

LARGEST_KWH = 1e12  # beyond any meter, and within what money can be calculated from
CLOCK_TOLERANCE = 3  # slots by which a meter's clock may be ahead

_HISTORY_DAYS = 35
_LONGEST_HISTORY_DAYS = 400
_ENOUGH_DAYS = 5  # any five days hold a working day
_COARSEST_COUNT_KWH = 1.0  # a register that counts in these may stand still while a small load runs
_CROSSING = 3  # slots for which a net meter may read zero, between import and export
_RAMP = 3  # slots before and after an event, in which a site may already or still be down


@dataclass(frozen=True, slots=True)
class Profile:
    """The range of a site's load, in kWh a slot."""

    days: int = 0
    floor: float = 0.0
    peak: float = 0.0
    """The most, whether drawn or exported."""
    exports: bool = False
    may_rest_at_zero: bool = True
    """False where a site that exports is known only to pass through zero."""

    @property
    def is_established(self) -> bool:
        return self.days >= _ENOUGH_DAYS

    @classmethod
    def of_history(cls, ranges: Sequence[tuple[float, float]]) -> "Profile":
        """Return the profile of days that have been trusted, given each one's lowest and highest value."""
        # The first release checked nothing, so one odd day must not set the range.
        return cls._leaving_out(ranges, int(len(ranges) >= _ENOUGH_DAYS))

    @classmethod
    def of_new_values(cls, slots: Slots, kwh: Values) -> "Profile":
        """Return the profile that most of these values agree on, so that no glitch vouches for another."""
        known = ~np.isnan(kwh)
        if not known.any():
            return cls()
        values, firsts = kwh[known], np.flatnonzero(np.diff(slots[known] // SLOTS_PER_DAY, prepend=-1))
        if len(firsts) < _ENOUGH_DAYS:
            return cls(len(firsts), 0.0, float(np.quantile(abs(values), 0.75, method="lower")))
        lows, highs = np.minimum.reduceat(values, firsts), np.maximum.reduceat(values, firsts)
        return cls._leaving_out(list(zip(lows.tolist(), highs.tolist(), strict=True)), len(firsts) // 6 or 1)

    @classmethod
    def _leaving_out(cls, ranges: Sequence[tuple[float, float]], outliers: int) -> "Profile":
        if not ranges:
            return cls()
        lows = sorted([low for low, _ in ranges])
        peaks = sorted([high if high > -low else -low for low, high in ranges])
        return cls(len(ranges), lows[outliers], peaks[-1 - outliers], lows[0] < 0)

    def limits(self, capacity_kw: float) -> tuple[float, float]:
        """Return the kWh in a slot that is too near zero to believe, or -1 if none is; and the most."""
        capacity = capacity_kw / SLOTS_PER_HOUR
        if not self.is_established:
            return -1.0, max(30 * self.peak, (30 if self.days else 1000) * capacity)
        # A thousandth of any usual value is below the first limit. A rebound is below the second.
        least = min(self.peak / 500, self.floor / 5) if self.floor > 0 else -1.0
        least = least if self.may_rest_at_zero else 0.0
        return least, max(3 * self.peak, self.peak + 2 * capacity)

    def can_go_dark(self, capacity_kw: float) -> bool:
        """Return whether the site has offered to shed about all of its load."""
        return capacity_kw / SLOTS_PER_HOUR >= 0.8 * (max(self.floor, 0) + self.peak) / 2


def read_profiles(
    connection: sa.Connection, site_ids: Iterable[str], first_day: int, last_day: int
) -> dict[str, Profile]:
    """Return each site's profile from the weeks around these days."""
    ranges, has_only_suspect_days = _read_ranges(connection, site_ids, first_day, last_day, _HISTORY_DAYS)
    # Weeks of a wrong unit must not become normal by pushing the good days out of view.
    if lost := [id for id in has_only_suspect_days if len(ranges[id]) < _ENOUGH_DAYS]:
        ranges |= _read_ranges(connection, lost, first_day, last_day, _LONGEST_HISTORY_DAYS)[0]
    profiles = {site_id: Profile.of_history(list(days.values())) for site_id, days in ranges.items()}
    if exporters := {id for id, profile in profiles.items() if profile.is_established and profile.floor < 0}:
        for id in exporters - _find_resting_at_zero(connection, exporters, first_day, last_day):
            profiles[id] = replace(profiles[id], may_rest_at_zero=False)
    return profiles


def _find_resting_at_zero(
    connection: sa.Connection, site_ids: Iterable[str], first_day: int, last_day: int
) -> set[str]:
    """Return the sites with a run of zeros on several days, as an idle battery or a limit on export gives.

    An outage of the meter has two such days at most: those between have no trusted value.
    """
    stored, zeros = db.meter_days.c, sa.literal(bytes(8 * _CROSSING), sa.LargeBinary)
    is_sqlite = connection.dialect.name == "sqlite"
    place = sa.func.instr(stored.kwh, zeros) if is_sqlite else sa.func.pg_catalog.position(stored.kwh, zeros)
    query = sa.select(stored.site_id).where(
        db.among(stored.site_id, site_ids),
        stored.day.between(first_day - _HISTORY_DAYS, last_day + _HISTORY_DAYS),
        ~stored.source.startswith(WITHDRAWN),
        stored.known.is_(None) | stored.lowest.is_not(None),
        place > 0,
    )
    return set(
        connection.scalars(query.group_by(stored.site_id).having(sa.func.count(stored.day.distinct()) > 2))
    )


def _read_ranges(
    connection: sa.Connection, site_ids: Iterable[str], first_day: int, last_day: int, reach: int
) -> tuple[dict[str, dict[int, tuple[float, float]]], set[str]]:
    stored = db.meter_days.c
    ranges: dict[str, dict[int, tuple[float, float]]] = {site_id: {} for site_id in site_ids}
    if_unsummarized = sa.case((stored.known.is_(None), stored.kwh))
    query = sa.select(stored.site_id, stored.day, stored.lowest, stored.highest, if_unsummarized).where(
        db.among(stored.site_id, ranges),
        stored.day.between(first_day - reach, last_day + reach),
        stored.source != ORIGINAL,
        ~stored.source.startswith(WITHDRAWN),
    )
    has_only_suspect_days = set()
    for site_id, day, low, high, kwh in connection.execute(query):
        if kwh is not None:
            ((known, low, high),) = summarize_days(np.frombuffer(kwh, "<f8"))
            low = low if known else None
        if low is None:
            has_only_suspect_days.add(site_id)
        elif other := ranges[site_id].get(day):
            ranges[site_id][day] = (min(low, other[0]), max(high, other[1]))
        else:
            ranges[site_id][day] = (low, high)
    return ranges, has_only_suspect_days


def judge_values(
    slots: Slots,
    kwh: Values,
    profile: Profile,
    capacity_kw: float,
    calls: Iterable[Call],
    latest: int,
    *,
    begins_trusted: bool = False,
) -> Marks:
    """Return the state of each value: `MEASURED`, or why it is suspect, as any after `latest` is.

    `begins_trusted` says that the first values have been judged before, and passed.
    """
    least, most = profile.limits(capacity_kw)
    states = np.where(np.isnan(kwh), _marks.UNCHECKED, _marks.MEASURED).astype(np.uint8)
    states[abs(kwh) > most] = _marks.SPIKE
    if (low := abs(kwh) <= least).any():
        called, capacity = _during(slots, calls), capacity_kw / SLOTS_PER_HOUR
        for first, last in find_runs(low):
            # A site that is called can shed all of its load, if that is small enough: always, or just then.
            can_shed_all = kwh[first - 1] <= capacity if first else begins_trusted
            expected = called[first:last] & (can_shed_all or profile.can_go_dark(capacity_kw))
            # A meter that went dead before the event does not come right by the event's starting.
            unexpected = np.logical_or.accumulate(~expected)
            values = kwh[first:last]
            if profile.floor < 0 and last - first <= _CROSSING:
                continue
            if (
                profile.floor > 0
                and not values.any()
                and (last - first) * profile.floor < min(_COARSEST_COUNT_KWH, SLOTS_PER_HOUR * profile.floor)
            ):
                continue
            states[first:last][unexpected] = np.where(values, _marks.UNIT_SLIP, _marks.ZEROS)[unexpected]
            if states[last - 1] == _marks.ZEROS and last < len(kwh) and kwh[last] > 1.2 * profile.peak:
                states[last] = _marks.SPIKE  # a register that was stuck catches up
    states[(slots > latest) & ~np.isnan(kwh)] = _marks.FUTURE
    return states


def _during(slots: Slots, calls: Iterable[Call]) -> Mask:
    during = np.zeros(len(slots), dtype=bool)
    for start, end in calls:
        during[slice(*np.searchsorted(slots, [slot_of(start) - _RAMP, slot_from(end) + _RAMP]))] = True
    return during

"""The earlier days that may stand in for a day, and their loads at the same clock times."""

import functools
from datetime import date, datetime, time, timedelta, tzinfo

import numpy as np

from ._baseline_methods import BaselineMethod, XOfY
from ._calendar import Calendar
from ._series import Floats, Ints, MeterSeries, energy_table

# Seconds from local midnight to a period's start by the clock, and its length in seconds.
Slot = tuple[int, int]

NO_HOLIDAYS = Calendar()
_DAY = timedelta(days=1)


@functools.lru_cache(maxsize=4096)
def reference_days(
    day: date, calendar: Calendar, exclude: frozenset[date], count: int, calendar_days: int | None
) -> tuple[tuple[date, ...], tuple[tuple[date, str], ...]]:
    """Up to `count` days of the same type before `day`, latest first, and the days passed over, with why."""
    working = calendar.is_workday(day)
    eligible: list[date] = []
    passed: list[tuple[date, str]] = []
    for back in range(1, (calendar_days or 7 * (count + len(exclude)) + 366) + 1):
        earlier = day - back * _DAY
        if calendar.is_workday(earlier) != working:
            if not working:
                passed.append((earlier, "working day"))
            elif earlier.weekday() in calendar.weekend:
                passed.append((earlier, "weekend"))
            else:
                passed.append((earlier, f"holiday: {calendar.holiday(earlier)}"))
        elif earlier in exclude:
            passed.append((earlier, "excluded: earlier event"))
        else:
            eligible.append(earlier)
            if len(eligible) == count:
                break
    return tuple(eligible), tuple(passed)


def calendar_limit(method: BaselineMethod) -> int | None:
    return method.look_back_calendar_days if isinstance(method, XOfY) else None


def loads_by_day(series: MeterSeries, days: tuple[date, ...], slots: tuple[Slot, ...]) -> Floats:
    """Energy by day and slot. It is NaN where data is missing, or the clock skipped that time."""
    if not days:
        return np.empty((0, len(slots)))
    starts, skipped = _slot_starts(series.tz, days, slots)
    table = energy_table(series, starts, [seconds for _, seconds in slots])
    for position in skipped:
        table[position] = np.nan
    return table


@functools.lru_cache(maxsize=256)
def _slot_starts(
    tz: tzinfo, days: tuple[date, ...], slots: tuple[Slot, ...]
) -> tuple[Ints, list[tuple[int, int]]]:
    starts = np.empty((len(days), len(slots)), dtype=np.int64)
    skipped = []
    for row, day in enumerate(days):
        midnight = datetime.combine(day, time(), tz)
        for column, (offset, _) in enumerate(slots):
            local = midnight + timedelta(seconds=offset)
            starts[row, column] = unix = int(local.timestamp())
            if local.replace(fold=1).timestamp() < unix:
                skipped.append((row, column))
    return starts, skipped

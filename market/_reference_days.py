"""The earlier days that may stand in for a day, and their loads at the same clock times."""

import functools
from datetime import date, datetime, time, timedelta, tzinfo
from typing import NamedTuple

import numpy as np

from ._baseline_methods import BaselineMethod, XOfY, method_for_other_days
from ._calendar import Calendar
from ._series import Floats, Ints, MeterSeries, energy_table

# Seconds from local midnight to a period's start by the clock, and its length in seconds.
Slot = tuple[int, int]

NO_HOLIDAYS = Calendar()
_DAY = timedelta(days=1)
_SUNDAY = 6


class ReferenceDays(NamedTuple):
    """The days that may stand in for a day, latest first, and the days passed over, with why."""

    eligible: tuple[date, ...]
    passed: tuple[tuple[date, str], ...]


def choose_days(
    method: BaselineMethod, day: date, calendar: Calendar, exclude: frozenset[date]
) -> tuple[BaselineMethod, ReferenceDays]:
    """The ranking that holds on a day of this type, and the days that it is offered."""
    if not isinstance(method, XOfY):
        return method, _find_like_days(day, calendar, exclude, method.look_back, None, 0, "all")
    ranking, like = method, "all"
    if method.other_days and not calendar.is_workday(day):
        ranking, like = method_for_other_days(method), method.other_days.like
    limit = method.look_back_calendar_days
    return ranking, _find_like_days(day, calendar, exclude, ranking.look_back, limit, ranking.skip_days, like)


@functools.lru_cache(maxsize=4096)
def _find_like_days(
    day: date,
    calendar: Calendar,
    exclude: frozenset[date],
    count: int,
    calendar_days: int | None,
    skip_days: int,
    like: str,
) -> ReferenceDays:
    eligible: list[date] = []
    passed: list[tuple[date, str]] = []
    for back in range(1, (calendar_days or 7 * (count + len(exclude)) + 366 + skip_days) + 1):
        if len(eligible) == count:
            break
        earlier = day - back * _DAY
        if why := _how_days_differ(day, earlier, calendar, like):
            passed.append((earlier, why))
        elif earlier in exclude:
            passed.append((earlier, "excluded: earlier event"))
        elif back <= skip_days:
            passed.append((earlier, "too close to the event"))
        else:
            eligible.append(earlier)
    return ReferenceDays(tuple(eligible), tuple(passed))


def _how_days_differ(day: date, earlier: date, calendar: Calendar, like: str) -> str | None:
    if calendar.is_workday(earlier):
        return None if calendar.is_workday(day) else "working day"
    holiday = calendar.holiday(earlier)
    if calendar.is_workday(day):
        return "weekend" if earlier.weekday() in calendar.weekend else f"holiday: {holiday}"
    if like == "all":
        return None
    if like == "same-weekday" and holiday:
        return f"holiday: {holiday}"

    def counts_as(each: date) -> int:
        is_own_weekday = like == "same-weekday" and each.weekday() in calendar.weekend
        return each.weekday() if is_own_weekday or not calendar.holiday(each) else _SUNDAY

    return None if counts_as(earlier) == counts_as(day) else "another kind of day off"


def loads_by_day(
    series: MeterSeries, days: tuple[date, ...], slots: tuple[Slot, ...], *, earlier_by: int = 0
) -> Floats:
    """Energy by day and slot. It is NaN where data is missing, or the clock skipped that time.

    `earlier_by` moves each slot back by seconds of elapsed time, whatever the clock does meanwhile.
    """
    if not days:
        return np.empty((0, len(slots)))
    starts, skipped = _slot_starts(series.tz, days, slots)
    table = energy_table(series, starts - earlier_by, [seconds for _, seconds in slots])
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

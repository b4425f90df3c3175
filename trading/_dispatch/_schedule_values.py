"""Lays a schedule's values on the timeline, where a day may have 23 or 25 hours."""

import itertools
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta
from typing import Literal
from zoneinfo import ZoneInfo

from ...market import read_list
from ...schemas import Event, Signal, Unit, check_event
from .._model._access import Invalid
from .._model._schedules import DayValues, NewSchedule, Schedule, ScheduledValue

Intervals = tuple[ScheduledValue, ...]

_MINUTE, _HOUR, _DAY = timedelta(minutes=1), timedelta(hours=1), timedelta(days=1)
_SHORTEST = timedelta(minutes=5)
_MOST_FAULTS = 50


def moment_of(day: date, clock: time, zone: ZoneInfo) -> datetime:
    """Return when a zone's clock first shows a time, or else jumps past it."""
    local = datetime.combine(day, clock)
    while not _exists(local, zone):
        local += _MINUTE
    return local.replace(tzinfo=zone).astimezone(UTC)


def day_span(day: date, zone: ZoneInfo) -> tuple[datetime, datetime]:
    """Return the moments at which a day begins and ends."""
    return moment_of(day, time(), zone), moment_of(day + _DAY, time(), zone)


def usual_intervals(schedule: Schedule, day: date) -> Intervals:
    """Return the schedule's usual values on a day. One whose time the clocks skip is left out."""
    zone = ZoneInfo(schedule.timezone)
    end = moment_of(day, schedule.usual_end, zone) if schedule.usual_end else day_span(day, zone)[1]
    edges = [*(moment_of(day, each.start, zone) for each in schedule.usual), end]
    return _between(edges, [each.value for each in schedule.usual])


def given_intervals(given: DayValues, day: date, zone: ZoneInfo) -> Intervals:
    """Return a day's values as intervals. Raises `Invalid` unless they fill the day."""
    (start, end), step, count = day_span(day, zone), given.minutes * _MINUTE, len(given.values)
    if count * step != end - start:
        length = f"{day} has {(end - start) / _HOUR:g} hours in {zone.key}"
        wanted = f"{(end - start) / step:g} values of {given.minutes} minutes"
        raise Invalid({"values": f"{length}, so it needs {wanted}, not {count}"})
    return _between([start + n * step for n in range(count + 1)], given.values)


def read_days(file: bytes, zone: ZoneInfo, decimal: Literal[".", ","] | None) -> dict[date, Intervals]:
    """Read whole days from a list with the columns `start` and `value` or `price`. Raises `Invalid`."""
    numbers = ["value", "price"]
    try:
        found = read_list(
            file, columns=["start", *numbers], required=["start"], numbers=numbers, decimal=decimal
        )
    except ValueError as error:
        raise Invalid({"file": str(error)}) from None
    except ModuleNotFoundError:
        raise Invalid({"file": "to read spreadsheets, the server needs negawatt[analysis]"}) from None
    if len(named := [name for name in numbers if name in found.columns]) != 1:
        raise Invalid({"file": "needs one column of numbers, named value or price"})
    faults, values = dict(found.faults), dict[datetime, float]()
    rows = list(found.rows.items())
    times = [each.replace(tzinfo=None) for _, cells in rows if (each := _parse_time(cells.get("start", "")))]
    if 2 * sum(later < earlier for earlier, later in itertools.pairwise(times)) > len(times):
        rows.reverse()  # the newest row is first, so a repeated hour's second time is too
    for line, cells in rows:
        try:
            start = _read_start(cells.get("start", ""), zone, values)
            if not abs(value := float(cells.get(named[0], math.inf))) <= 1e9:
                raise ValueError(f"{named[0]} must be a number, of at most a billion")
            values[start] = value
        except ValueError as error:
            faults[line] = str(error)
    if faults:
        raise Invalid({f"line {line}": faults[line] for line in sorted(faults)[:_MOST_FAULTS]})
    if not values:
        raise Invalid({"file": "has no values"})
    by_day = defaultdict(list)
    for start in sorted(values):
        by_day[start.astimezone(zone).date()].append(start)
    return {
        day: _between(_edges_of(day, starts, zone), [values[start] for start in starts])
        for day, starts in by_day.items()
    }


def signal_of(schedule: NewSchedule, intervals: Sequence[ScheduledValue]) -> Signal:
    """Return the signal that carries some intervals. Raises ValueError for an unknown unit."""
    steps = [(each.end - each.start, each.value) for each in intervals]
    unit = Unit.parse(schedule.unit) if schedule.unit else None
    return Signal.of(schedule.signal_name, schedule.signal_type, steps, unit=unit)


def check_signal(schedule: NewSchedule, values: Sequence[float], field: str) -> None:
    """Raise `Invalid` for `field` if OpenADR does not allow these values in the schedule's signal."""
    start = datetime(2000, 1, 1, tzinfo=UTC)
    try:
        signal = signal_of(schedule, _between([start + n * _HOUR for n in range(len(values) + 1)], values))
    except ValueError as error:
        raise Invalid({"unit": str(error)}) from None
    trial = Event(
        event_id="trial",
        market_context="urn:trial",
        created_at=start,
        start=start,
        duration=signal.duration,
        notification=timedelta(0),
        signals=(signal,),
    )
    if faults := check_event(trial):
        raise Invalid({field: faults[0].reason})


def _parse_time(text: str) -> datetime | None:
    """Read ISO 8601, or the year first as a spreadsheet saves it: 2027/1/5 9:00."""
    if parts := re.fullmatch(r"(\d{4})[/-](\d\d?)[/-](\d\d?) (\d\d?)(:\d\d(?::\d\d)?)", text):
        text = "{}-{:0>2}-{:0>2} {:0>2}{}".format(*parts.groups())
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        return None


def _read_start(text: str, zone: ZoneInfo, earlier: dict[datetime, float]) -> datetime:
    """A local time that the file has already had is the second one, as summer time ends."""
    typed = _parse_time(text)
    if typed is None or not 1990 <= typed.year <= 2200:
        raise ValueError("start must be a date and time such as 2027-01-05 14:00")
    if typed.tzinfo is None and not _exists(typed, zone):
        raise ValueError(f"{text} does not exist in {zone.key}, as the clocks go forward then")
    for fold in (0, 1):
        if (start := typed.replace(tzinfo=typed.tzinfo or zone, fold=fold).astimezone(UTC)) not in earlier:
            return start
    raise ValueError(f"{text} already has a value")


def _edges_of(day: date, starts: Sequence[datetime], zone: ZoneInfo) -> list[datetime]:
    """Return the edges of a day's intervals. A gap is refused, or the price before it would run on."""
    first, end = day_span(day, zone)
    step = min([_HOUR, *(later - earlier for earlier, later in itertools.pairwise(starts))])
    if step % _SHORTEST or _HOUR % step or (end - first) % step:
        raise Invalid({"file": f"the values of {day} must be 5, 10, 15, 20, 30 or 60 minutes apart"})
    edges = [first + n * step for n in range((end - first) // step + 1)]
    if lacking := sorted(set(edges[:-1]) - set(starts)):
        when = f"{lacking[0].astimezone(zone):%H:%M %Z}" + f" and {len(lacking) - 1} more" * (
            len(lacking) > 1
        )
        raise Invalid({"file": f"{day} has {(end - first) / _HOUR:g} hours, and lacks a value for {when}"})
    return edges


def _between(edges: Sequence[datetime], values: Sequence[float]) -> Intervals:
    return tuple(
        ScheduledValue(start=start, end=end, value=value)
        for (start, end), value in zip(itertools.pairwise(edges), values, strict=True)
        if start < end
    )


def _exists(local: datetime, zone: ZoneInfo) -> bool:
    return local.replace(tzinfo=zone).astimezone(UTC).astimezone(zone).replace(tzinfo=None) == local

"""Whether a program's rules allow an event."""

from calendar import month_name
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from decimal import Decimal

from ._calendar import Calendar
from ._money import plain
from ._rules import EventLimits, Rules
from ._series import in_utc
from ._zones import zone


def broken_limits(
    rules: Rules,
    start: datetime,
    end: datetime,
    *,
    notified_at: datetime | None = None,
    earlier: Iterable[tuple[datetime, datetime]] = (),
    calendar: Calendar | None = None,
) -> list[str]:
    """List, in words, each limit of the rules' `events` table that an event breaks.

    `earlier` has the start and end of the program's other events; those of the same season count towards the
    yearly limits. Notice is checked only if `notified_at` is given. `calendar` defaults to the rules' own.
    Raises ValueError for a time with no zone.
    """
    if (limits := rules.events) is None:
        return []
    tz = zone(rules.timezone)
    local, hours = in_utc(start).astimezone(tz), _hours_between(start, end)
    day, broken = local.date(), []
    if day.month not in limits.months:
        broken.append(f"{month_name[day.month]} is outside the season")
    if limits.days == "working" and not (calendar or Calendar(rules.holidays)).is_workday(day):
        broken.append(f"{day} is not a working day")
    if limits.opens != limits.closes:
        # A window that runs past midnight may have opened the day before.
        overnight = limits.closes < limits.opens
        opened = day - timedelta(days=overnight and local.time() < limits.closes)
        opens = datetime.combine(opened, limits.opens, tz)
        closes = datetime.combine(opened + timedelta(days=overnight), limits.closes, tz)
        if in_utc(start) < in_utc(opens) or in_utc(end) > in_utc(closes):
            broken.append(f"events must lie from {limits.opens:%H:%M} to {limits.closes:%H:%M}")
    if limits.min_hours is not None and hours < limits.min_hours:
        broken.append(f"it lasts {plain(hours)} hours, and the least is {plain(limits.min_hours)}")
    if limits.max_hours is not None and hours > limits.max_hours:
        broken.append(f"it lasts {plain(hours)} hours, and the most is {plain(limits.max_hours)}")
    if notified_at and limits.notice_hours and _hours_between(notified_at, start) < limits.notice_hours:
        broken.append(f"it needs {plain(limits.notice_hours)} hours' notice")
    year = season_year(limits, day)
    others = [span for span in earlier if season_year(limits, in_utc(span[0]).astimezone(tz).date()) == year]
    total = hours + sum(_hours_between(*span) for span in others)
    if limits.hours_a_year is not None and total > limits.hours_a_year:
        broken.append(
            f"it makes {plain(total)} hours in the year, and the most is {plain(limits.hours_a_year)}"
        )
    if limits.events_a_year is not None and len(others) >= limits.events_a_year:
        broken.append(f"it is event {len(others) + 1} of the year, and the most is {limits.events_a_year}")
    return broken


def season_year(limits: EventLimits, day: date) -> int:
    """The year in which a day's season ends. That is the next one for the start of a winter."""
    first, last = limits.months[0], limits.months[-1]
    return day.year + (last < first <= day.month)


def _hours_between(start: datetime, end: datetime) -> Decimal:
    return Decimal((in_utc(end) - in_utc(start)) // timedelta(seconds=1)) / 3600

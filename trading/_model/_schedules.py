"""The records of recurring events. Each is stored as its JSON, so fields may only be added."""

import itertools
from datetime import date, time
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, Field, model_validator

from ...schemas import SignalType
from ._fields import Day, Model, Moment, Text

DayStatus = Literal["waiting", "sent", "missing", "failed", "missed"]
Value = Annotated[float, Field(ge=-1e9, le=1e9)]


def _whole_minute(clock: time) -> time:
    if clock.tzinfo or clock.second or clock.microsecond:
        raise ValueError("must be a time on the schedule's clock, such as 17:00")
    return clock


def _zone_name(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ValueError, KeyError, OSError):
        raise ValueError("must be a time zone, such as America/Los_Angeles") from None
    return name


ClockTime = Annotated[time, AfterValidator(_whole_minute)]


class UsualValue(Model):
    """A value that holds from a time of day until the next one's."""

    start: ClockTime
    value: Value


class NewSchedule(Model):
    """An event to be sent for each day, such as that day's prices."""

    name: Text
    groups: Annotated[tuple[Text, ...], Field(max_length=100)] = ()
    ven_ids: Annotated[tuple[Text, ...], Field(max_length=1000)] = ()
    signal_name: Text = "ELECTRICITY_PRICE"
    signal_type: SignalType = SignalType.PRICE
    unit: Text | None = None
    """Such as `USD/kWh`."""
    timezone: Annotated[Text, AfterValidator(_zone_name)] | None = None
    """The clock of its days and times; by default, the server's."""
    send_at: ClockTime = time(17)
    days_ahead: Annotated[int, Field(ge=0, le=7)] = 1
    """How many days before its own an event is sent."""
    usual: Annotated[tuple[UsualValue, ...], Field(max_length=288)] = ()
    """What is sent for a day that was given no values. Without it, such a day is reported as missing."""
    usual_end: ClockTime | None = None
    """When the last usual value ends; by default, with the day."""
    weekdays: Annotated[tuple[Annotated[int, Field(ge=1, le=7)], ...], Field(max_length=7)] = ()
    """The days on which it runs, with Monday as 1. Empty for all."""
    first_day: Day | None = None
    """By default, the first that is `days_ahead` away."""
    last_day: Day | None = None
    paused: bool = False
    """While it is, nothing is sent. Events that have gone out stand."""

    @model_validator(mode="after")
    def _check_consistent(self) -> Self:
        times = [each.start for each in self.usual] + ([self.usual_end] if self.usual_end else [])
        if any(later <= earlier for earlier, later in itertools.pairwise(times)):
            raise ValueError("list the usual values by rising time, and end them after the last")
        if self.first_day and self.last_day and self.last_day < self.first_day:
            raise ValueError("last_day is before first_day")
        return self


class Schedule(NewSchedule):
    """An event that is sent for each day."""

    id: str
    timezone: str
    first_day: date

    def runs_on(self, day: date) -> bool:
        """Say whether a day is one of the schedule's."""
        is_in_term = self.first_day <= day <= (self.last_day or day)
        return is_in_term and (not self.weekdays or day.isoweekday() in self.weekdays)


class DayValues(Model):
    """One day's values, from its midnight to the next. Where the clocks change, it has 23 or 25 hours."""

    values: Annotated[tuple[Value, ...], Field(min_length=1, max_length=300)]
    minutes: Literal[5, 10, 15, 20, 30, 60] = 60
    """How long each value holds."""


class ScheduledValue(Model):
    """One interval of a scheduled event."""

    start: Moment
    end: Moment
    value: float


class ScheduleDay(Model):
    """One day of a schedule. Its `id` is the ID of the event that carries it."""

    id: str
    schedule_id: str
    day: date
    intervals: tuple[ScheduledValue, ...]
    is_usual: bool = False
    """Whether the values are the schedule's usual ones, as none were given."""
    status: DayStatus = "waiting"
    """`missing` lacks values, `failed` is tried again, and `missed` ended before it could be sent."""
    reason: str | None = None
    """Why it failed."""
    sent_at: Moment | None = None

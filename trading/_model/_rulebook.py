"""The programs' rules and calendar, and the limits on a reliability order."""

import itertools
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, time, timedelta

from ...market import Calendar, Rules
from ._settings import Settings
from ._trades import Block, Order

_HOUR = timedelta(hours=1)
_MINUTE = timedelta(minutes=1)
HALF_HOUR = timedelta(minutes=30)


class Rulebook:
    """One program's rules, clock and calendar, as they stood at one time."""

    def __init__(self, settings: Settings, kind: str) -> None:
        self.program_id = self.kind = kind
        self.zone = settings.timezone
        self.calendar = Calendar(settings.holidays, extra=settings.extra_holidays)
        self._limits = settings.reliability
        local, program = {"timezone": self.zone.key, "holidays": settings.holidays}, getattr(settings, kind)
        self.rules: Rules = program.model_copy(update={"changes": program.changes | local}).load()

    def day(self, moment: datetime) -> date:
        return moment.astimezone(self.zone).date()

    def month(self, moment: datetime) -> str:
        return f"{self.day(moment):%Y-%m}"

    def at(self, day: date, clock: time = time()) -> datetime:
        return datetime.combine(day, clock, self.zone).astimezone(UTC)

    def show(self, start: datetime, end: datetime | None = None) -> str:
        text = f"{start.astimezone(self.zone):%Y-%m-%d %H:%M}"
        return f"{text}-{end.astimezone(self.zone):%H:%M}" if end else text

    @property
    def period(self) -> timedelta:
        return self.rules.period_minutes * _MINUTE

    @property
    def is_voluntary(self) -> bool:
        """Whether sites offer such an order themselves, and its rules have terms for that."""
        return self.kind in ("spot", "forward") and self.rules.voluntary is not None

    def past_mark(self, moment: datetime, period: timedelta) -> timedelta:
        """How far `moment` is past the last whole period on the local clock."""
        local = moment.astimezone(self.zone)
        return timedelta(hours=local.hour, minutes=local.minute, seconds=local.second) % period

    def cut(self, blocks: Iterable[Block], period: timedelta) -> tuple[Block, ...]:
        """Join equal neighbours, then cut wherever the local clock shows a whole period."""
        joined: list[Block] = []
        for block in blocks:
            last = joined[-1] if joined else None
            if last and (last.end, last.kw, last.price) == (block.start, block.kw, block.price):
                joined[-1] = last.model_copy(update={"end": block.end})
            else:
                joined.append(block)
        pieces = []
        for block in joined:
            start = block.start
            while start < block.end:
                end = min(start - self.past_mark(start, period) + period, block.end)
                pieces.append(block.model_copy(update={"start": start, "end": end}))
                start = end
        return tuple(pieces)

    def trading_year(self, day: date) -> tuple[date, date]:
        capacity = self.rules.capacity
        month = capacity.first_month if capacity else 1
        year = day.year - (day.month < month)
        return date(year, month, 1), date(year + 1, month, 1)

    def broken_limits(
        self, start: datetime, end: datetime, issued_at: datetime | None, others: Sequence[Order]
    ) -> dict[str, str]:
        """The faults of a reliability order by field, given the resource's others in that trading year."""
        limits, day, faults = self._limits, self.day(start), []
        if issued_at is not None and start - issued_at < limits.notice:
            faults.append(("start", f"needs {limits.notice / _MINUTE:g} minutes' notice"))
        if limits.workdays_only and not self.calendar.is_workday(day):
            faults.append(("start", f"{day} is not a working day"))
        if limits.windows and not any(
            self.at(day, opens) <= start and end <= self.at(day + timedelta(days=closes <= opens), closes)
            for opens, closes in limits.windows
        ):
            windows = " or ".join(f"{opens:%H:%M}-{closes:%H:%M}" for opens, closes in limits.windows)
            faults.append(("start", f"the order must lie within {windows} ({self.zone.key})"))
        for field, moment in (("start", start), ("end", end)):
            if self.past_mark(moment, limits.step):
                faults.append((field, f"must be on a {limits.step / _MINUTE:g}-minute mark"))
        if not limits.min_duration <= end - start <= limits.max_duration:
            span = f"{limits.min_duration / _HOUR:g} to {limits.max_duration / _HOUR:g} hours"
            faults.append(("end", f"the order must last {span}"))
        if sum(self.day(other.start) == day for other in others) >= limits.max_per_day:
            faults.append(("start", f"the resource has had its {limits.max_per_day} orders for {day}"))
        used = sum((other.end - other.start) / _HOUR for other in others)
        if used + (end - start) / _HOUR > limits.max_hours_a_year + 1e-9:
            left = max(limits.max_hours_a_year - used, 0)
            faults.append(("end", f"only {left:g} of the year's {limits.max_hours_a_year:g} hours are left"))
        faults += [("start", f"overlaps {o.id}") for o in others if o.start < end and start < o.end]
        by_field = itertools.groupby(sorted(faults, key=lambda fault: fault[0] == "end"), lambda f: f[0])
        return {field: "; ".join(text for _, text in group) for field, group in by_field}


def clipped(blocks: Iterable[Block], start: datetime, end: datetime) -> list[Block]:
    return [
        block.model_copy(update={"start": max(block.start, start), "end": min(block.end, end)})
        for block in blocks
        if max(block.start, start) < min(block.end, end)
    ]


def kw_at(blocks: Iterable[Block], moment: datetime) -> float:
    return sum(block.kw for block in blocks if block.start <= moment < block.end)


def month_span(month: str) -> tuple[date, date]:
    """The month's first day, and the next month's."""
    first = date.fromisoformat(f"{month}-01")
    return first, (first + timedelta(days=31)).replace(day=1)

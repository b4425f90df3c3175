"""When the reports that an event asks for are due, and which of its intervals each covers."""

from dataclasses import dataclass
from datetime import datetime

from ._objects import ReportDescriptor
from ._timing import Schedule

_ENDLESS = 2**40  # more positions than any event can reach


@dataclass(frozen=True, slots=True, kw_only=True)
class DueReport:
    """One report. `first` and `last` are positions for `Schedule.interval_at`, and both are covered."""

    number: int
    due_at: datetime
    first: int
    last: int


class ReportPlan:
    """The reports of one descriptor, numbered from 0.

    Report j is anchored at the interval `startInterval + j * frequency`. A historical one covers the
    intervals up to its anchor, and is due at the anchor's end. A forecast covers those from its anchor on,
    and is due at the anchor's start. With `at_will`, the event gives no times and the VEN picks its own.
    """

    def __init__(self, descriptor: ReportDescriptor, schedule: Schedule) -> None:
        self._schedule = schedule
        self._historical = descriptor.historical is not False
        self._count = _count_intervals(schedule)
        self.at_will = descriptor.frequency == 0 or not self._count
        one_pass = len(schedule.intervals) or 1
        whole = one_pass if self._count == _ENDLESS else self._count
        asked = descriptor.num_intervals or -1
        self._covered = asked if asked > 0 else whole
        self._step = max((descriptor.frequency or 0), 0) or self._covered or 1
        repeat = 1 if descriptor.repeat is None else descriptor.repeat
        self._repeat = _ENDLESS if repeat < 0 else repeat
        if descriptor.start_interval is not None and descriptor.start_interval >= 0:
            self._first_anchor = descriptor.start_interval
        elif not self._historical:
            self._first_anchor = 0
        else:
            self._first_anchor = (self._step if repeat != 1 or self._count == _ENDLESS else whole) - 1

    def report(self, number: int) -> DueReport | None:
        """Return a report by its number, or None if there are not so many."""
        anchor = self._first_anchor + number * self._step
        placed = None if self.at_will or number >= self._repeat else self._schedule.interval_at(anchor)
        if placed is None:
            return None
        if not self._historical:
            last = min(anchor + self._covered, self._count) - 1
            return DueReport(number=number, due_at=placed.start, first=anchor, last=last)
        if placed.end is None:
            return None
        return DueReport(
            number=number, due_at=placed.end, first=max(anchor - self._covered + 1, 0), last=anchor
        )

    def count_due(self, now: datetime) -> int:
        """Return how many reports have fallen due by `now`, which is also the number of the next."""
        low, high = 0, min(self._repeat, self._count)
        while low < high:
            middle = (low + high) // 2
            report = self.report(middle)
            low, high = (middle + 1, high) if report and report.due_at <= now else (low, middle)
        return low


def _count_intervals(schedule: Schedule) -> int:
    if schedule.end is None and (schedule.cycle or schedule.implied_interval):
        return _ENDLESS
    low, high = 0, _ENDLESS
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if schedule.interval_at(middle) else (low, middle)
    return low

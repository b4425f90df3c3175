"""What a set of events asks for at each moment."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Protocol

from ._events import Event, Signal
from ._vocabulary import EventStatus

_ZERO = timedelta(0)


class SignalSchedule(Protocol):
    """The values of an event that has gaps or loops, as OpenADR 3's can. Times are before any offset."""

    def value_at(self, signal: Signal, moment: datetime) -> float | None: ...

    def next_change(self, moment: datetime) -> datetime | None: ...


@dataclass(frozen=True, slots=True, kw_only=True)
class Run:
    """An event as one VEN carries it out.

    `offset` is the random delay that the VEN drew, from zero to `event.start_after` (rule 30). `stop` cuts
    the run short, as the random stop after a cancellation does (rule 65). A cancelled event with no `stop`
    does not run at all. A `schedule` gives the values in place of the signals' own intervals.
    """

    event: Event
    offset: timedelta = _ZERO
    stop: datetime | None = None
    schedule: SignalSchedule | None = None

    @property
    def start(self) -> datetime:
        """The event's start, with the offset."""
        return self.event.start + self.offset

    @property
    def end(self) -> datetime | None:
        """The end with the offset, or `stop` if that is sooner. None if it has no end."""
        natural = self.start + self.event.duration if self.event.duration else None  # rules 30, 47
        return min((moment for moment in (natural, self.stop) if moment), default=None)

    @property
    def ramp_start(self) -> datetime:
        """When the ramp-up begins."""
        return self.start - max(self.event.ramp_up or _ZERO, _ZERO)

    def status_at(self, now: datetime) -> EventStatus:
        """Return the status of this run, by its own times."""
        cancelled = self.event.status == EventStatus.CANCELLED
        end = self.end
        if cancelled and (self.stop is None or self.stop <= self.start):
            return EventStatus.CANCELLED
        if end is not None and now >= end:
            return EventStatus.CANCELLED if cancelled else EventStatus.COMPLETED
        if now >= self.start:  # rule 66: whatever status the VTN gave
            return EventStatus.ACTIVE
        return EventStatus.NEAR if now >= self.ramp_start else EventStatus.FAR


@dataclass(frozen=True, slots=True, kw_only=True)
class InForce:
    """A signal's present value, with the signal (for its type, unit and target) and its event."""

    value: float
    signal: Signal
    event: Event


class Timeline:
    """Answers "what is in force now" and "when can that change".

        priority 2      |--- 1 ---|------- 2 -------|
        priority 1                   |-- 3 --|
        in force     ---|--- 1 ---|2 |-- 3 --|-- 2 -|---

    Starts are inclusive and ends exclusive (rule 18). Where events overlap, each signal name goes to the
    higher priority, then to the earlier start, which is the order of rule 15. With `early_in_ramp_up`, a
    signal's first value already holds while its event is `near`, below any event that is active.
    The events must have passed `check_event`.
    """

    def __init__(self, events: Iterable[Event | Run] = (), *, early_in_ramp_up: bool = False) -> None:
        runs = (item if isinstance(item, Run) else Run(event=item) for item in events)
        self._runs = sorted(runs, key=lambda run: (run.event.rank, run.event.start, run.event.event_id))
        self._applied = (EventStatus.ACTIVE, EventStatus.NEAR) if early_in_ramp_up else (EventStatus.ACTIVE,)

    def at(self, now: datetime) -> dict[str, InForce]:
        """The winner for each signal name."""
        winners: dict[str, InForce] = {}
        for candidate in self.all_at(now):
            winners.setdefault(candidate.signal.canonical_name, candidate)
        return winners

    def all_at(self, now: datetime) -> list[InForce]:
        """Every running signal, the strongest first, for a caller that chooses by resource or type."""
        return [
            InForce(value=value, signal=signal, event=run.event)
            for status in self._applied
            for run in self._runs
            if run.status_at(now) is status
            for signal in run.event.signals
            if (value := _value_in_run(run, signal, now)) is not None
        ]

    def next_change(self, now: datetime) -> datetime | None:
        """The first moment after `now` at which a status or a value can change."""
        moments = (moment for run in self._runs for moment in _moments(run, now))
        return min((moment for moment in moments if moment > now), default=None)


def _value_in_run(run: Run, signal: Signal, now: datetime) -> float | None:
    if run.schedule is None:
        return signal.value_at(now - run.start)
    return run.schedule.value_at(signal, max(now, run.start) - run.offset)


def _moments(run: Run, now: datetime) -> Iterator[datetime]:
    if run.status_at(run.ramp_start) is EventStatus.CANCELLED:
        return
    end = run.end
    moments = [run.ramp_start, run.start]
    if run.schedule and (change := run.schedule.next_change(now - run.offset)):
        moments.append(change + run.offset)
    for signal in () if run.schedule else run.event.signals:
        moment = run.start
        for interval in signal.intervals[:-1]:
            moment += interval.duration or _ZERO
            moments.append(moment)
    yield from (moment for moment in moments if end is None or moment < end)
    if end is not None:
        yield end

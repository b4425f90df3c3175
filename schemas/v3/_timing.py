"""When each interval and each value of an OpenADR 3 event holds. No other module works this out.

    intervalPeriod: 05:00, PT1H     interval 0           05:00-06:00
                                    interval 1 (PT2H)    06:00-08:00
                                    interval 2 (09:00)   09:00-10:00    after a gap, which has no value
    duration: P9999Y (3.1)          the same again from 10:00, for ever

Only the first pass is kept. Later ones are worked out on demand, so an endless loop costs nothing.
"""

import bisect
import heapq
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from .._namespaces import Profile
from ._objects import Event, Interval, IntervalPeriod, Value, ValuesMap
from ._values import FOREVER, NO_TIME, add_duration, is_endless

MOST_UNROLLED = 2000  # spans of a loop that is written out for a peer that has no loops
_LISTS_BY_NATURE = frozenset({"CURVE", "OLS", "DISPATCH_INSTRUCTION"})
_NEVER = datetime.max.replace(tzinfo=UTC)
_ZERO = timedelta(0)
_NO_PERIOD = IntervalPeriod()


@dataclass(frozen=True, slots=True, kw_only=True)
class Span:
    """One payload type's value from `start` until `end`, which is None if it has no end.

    `value` is a tuple for a type that is a list by nature, such as `CURVE`.
    """

    type: str
    start: datetime
    end: datetime | None
    value: Value | tuple[Value, ...]


class Placed(NamedTuple):
    """An interval with its times. `end` is None if it has no end."""

    interval: Interval
    start: datetime
    end: datetime | None


def spans(
    event: Event,
    profile: Profile = Profile.V3_1,
    *,
    start: datetime | None = None,
    end: datetime | None = None,
    anchor: datetime | None = None,
) -> Iterator[Span]:
    """Yield each value of an event with its times, in order of their start, before any random offset.

    With `start` or `end`, only the spans that reach into that window come. An endless loop yields for ever.
    `anchor` is the start of a "do it now" event, and by default its `modified_at`. Raises ValueError if such
    an event has neither.
    """
    return Schedule(event, profile, anchor=anchor).spans(start, end)


def starts_now(event: Event) -> bool:
    """Say whether the event names no start, so that its times depend on an anchor."""
    first = event.intervals[0].period if event.intervals else None
    return not any(_real_start(period) for period in (event.period, first))


def place_intervals(
    intervals: Sequence[Interval], shared: IntervalPeriod | None, start: datetime | None
) -> Iterator[tuple[Interval, datetime | None, timedelta | None]]:
    """Yield each interval with its start and duration by inheritance. Either is None where it is unknown."""
    shared = shared or _NO_PERIOD
    start = _real_start(shared) or start
    for interval in intervals:
        own = interval.period or _NO_PERIOD
        start = _real_start(own) or start
        duration = shared.duration if own.duration is None else own.duration
        yield interval, start, duration
        if start and duration and duration > _ZERO:
            start = add_duration(start, duration)


def split_evenly(start: datetime, end: datetime, count: int) -> Iterator[tuple[datetime, datetime]]:
    """Cut a stretch into `count` parts, on whole seconds where it is long enough."""
    seconds = (end - start).total_seconds()
    offsets = (seconds * n / count for n in range(1, count))
    cuts = (start + timedelta(seconds=round(each) if seconds >= count else each) for each in offsets)
    return itertools.pairwise([start, *cuts, end])


class Schedule:
    """An event's timing. `start` is None if it has no interval with a length; `end` is None if it has no end.

    `cycle` is the length of one pass if the intervals repeat. `random_window` is its `randomizeStart`.
    """

    def __init__(self, event: Event, profile: Profile, *, anchor: datetime | None = None) -> None:
        anchor = anchor or event.modified_at or event.created_at
        if anchor is None and starts_now(event) and (event.intervals or event.period):
            raise ValueError('the event says "do it now" and has no modificationDateTime; give an anchor')
        shared = event.period or _NO_PERIOD
        first = event.intervals[0].period if event.intervals else None
        self.random_window = abs((first and first.randomize_start) or shared.randomize_start or _ZERO)
        self.intervals = list(_place_event(event, profile, anchor))
        self.start = min((each.start for each in self.intervals), default=None)
        ends = [each.end or _NEVER for each in self.intervals]
        self.end = None if _NEVER in ends else max(ends, default=None)
        self.cycle: timedelta | None = None
        self.implied_interval = (
            None if event.intervals or (shared.duration or _ZERO) <= _ZERO else shared.duration
        )
        if self.implied_interval:
            self.start = _real_start(shared) or anchor
        whole = event.duration if profile == Profile.V3_1 else None
        if profile == Profile.V3_0 and shared.duration and is_endless(shared.duration) and self.end:
            whole = FOREVER  # every interval has its own duration, and the list goes on
        if self.start and whole and whole > _ZERO:
            natural, self.end = self.end, add_duration(self.start, whole)
            if natural and (self.end or _NEVER) > natural:
                self.cycle = natural - self.start
        self._first_pass = _resolve_payloads(self.intervals, None if self.cycle else self.end)
        self._starts = {name: [span.start for span in each] for name, each in self._first_pass.items()}

    @property
    def types(self) -> list[str]:
        """The payload types that have a value at some time."""
        return list(self._first_pass)

    def first_pass(self, payload_type: str) -> Sequence[Span]:
        return self._first_pass[payload_type]

    def is_over(self, now: datetime) -> bool:
        return self.end is not None and self.end <= now

    def spans(self, start: datetime | None = None, end: datetime | None = None) -> Iterator[Span]:
        every = (self.spans_of(name, start, end) for name in self._first_pass)
        return heapq.merge(*every, key=lambda span: span.start)

    def spans_of(
        self, payload_type: str, start: datetime | None = None, end: datetime | None = None
    ) -> Iterator[Span]:
        """Yield one type's spans that reach into the window."""
        if payload_type not in self._first_pass or self.start is None or (start and self.is_over(start)):
            return
        once, stop = self._first_pass[payload_type], min(end or _NEVER, self.end or _NEVER)
        start = max(start or self.start, self.start)
        shift = (start - self.start) // self.cycle * self.cycle if self.cycle else _ZERO
        position = max(bisect.bisect_right(self._starts[payload_type], start - shift) - 1, 0)
        while True:
            for span in itertools.islice(once, position, None):
                if self.cycle:
                    begins, ends = (_shifted(moment, shift) for moment in (span.start, span.end))
                    ends = min(ends, self.end or _NEVER)
                    span = replace(span, start=begins, end=None if ends == _NEVER else ends)
                if span.start >= stop:
                    return
                if (span.end or _NEVER) > start:
                    yield span
            if not self.cycle:
                return
            shift, position = shift + self.cycle, 0

    def value_at(self, payload_type: str, moment: datetime) -> Value | tuple[Value, ...] | None:
        """Return the type's value, or None in a gap and outside the event."""
        span = next(self.spans_of(payload_type, moment), None)
        return span.value if span and span.start <= moment else None

    def next_change(self, moment: datetime) -> datetime | None:
        """Return the first time after `moment` at which any value begins or ends."""
        nearest = (next(self.spans_of(name, moment), None) for name in self._first_pass)
        changes = (span.start if span.start > moment else span.end for span in nearest if span)
        return min((change for change in changes if change), default=None)

    def interval_at(self, position: int) -> Placed | None:
        """Return an interval by its position from 0, counting on through loops and implied intervals."""
        if self.start is None or position < 0:
            return None
        if self.implied_interval:
            interval = Interval(id=position % 2**31)
            start = _shifted(self.start, self.implied_interval, position)
            end = _shifted(start, self.implied_interval)
        else:
            passes, index = divmod(position, len(self.intervals))
            if passes and not self.cycle:
                return None
            interval, start, listed_end = self.intervals[index]
            start, end = (_shifted(each, self.cycle or _ZERO, passes) for each in (start, listed_end))
        end = min(end, self.end or _NEVER)
        return Placed(interval, start, None if end == _NEVER else end) if start < end else None


def convert_event(event: Event, source: Profile, target: Profile) -> Event:
    """Return an event that means in `target` what it meant in `source`.

    Where the versions would read it differently, each value gets an interval of its own. Raises ValueError
    for an endless or very long loop, which 3.0 cannot hold.
    """
    if source == target:
        return event
    meant = Schedule(event, source)
    if target == Profile.V3_1:
        if meant.cycle:
            period = event.period and replace(event.period, duration=None)
            return replace(event, duration=FOREVER, period=period)
        if meant.intervals == Schedule(event, target).intervals:
            return event
    elif not event.intervals:
        return replace(event, duration=None)
    elif (
        not event.duration and not _needs_3_1(event) and meant.intervals == Schedule(event, target).intervals
    ):
        return event
    return replace(event, duration=None, period=None, intervals=_write_out(meant))


def _needs_3_1(event: Event) -> bool:
    return any(
        (interval.period and interval.period.start is None)
        or any(len(each.values) > 1 and each.type not in _LISTS_BY_NATURE for each in interval.payloads)
        for interval in event.intervals
    )


def unroll(schedule: Schedule) -> list[Span]:
    """List every span. Raises ValueError for a loop that is endless or too long to write out."""
    found = list(itertools.islice(schedule.spans(), MOST_UNROLLED + 1 if schedule.cycle else None))
    if schedule.cycle and len(found) > MOST_UNROLLED:
        raise ValueError(f"its intervals repeat for ever, or for more than {MOST_UNROLLED} values")
    return found


def _write_out(schedule: Schedule) -> tuple[Interval, ...]:
    cuts = sorted({moment or _NEVER for span in unroll(schedule) for moment in (span.start, span.end)})
    intervals: list[Interval] = []
    for start, end in itertools.pairwise(cuts):
        values = ((name, schedule.value_at(name, start)) for name in schedule.types)
        payloads = tuple(
            ValuesMap(type=name, values=value if isinstance(value, tuple) else (value,))
            for name, value in values
            if value is not None
        )
        if payloads:
            period = IntervalPeriod(
                start=start,
                duration=FOREVER if end == _NEVER else end - start,
                randomize_start=None if intervals else schedule.random_window or None,
            )
            intervals.append(Interval(id=len(intervals), period=period, payloads=payloads))
    return tuple(intervals)


def _real_start(period: IntervalPeriod | None) -> datetime | None:
    return period.start if period and period.start != NO_TIME else None


def _shifted(moment: datetime | None, shift: timedelta, times: int = 1) -> datetime:
    try:
        return moment + shift * times if moment else _NEVER
    except OverflowError:
        return _NEVER


def _place_event(event: Event, profile: Profile, anchor: datetime | None) -> Iterator[Placed]:
    """Yield the intervals that have a length."""
    placed = list(place_intervals(event.intervals, event.period, anchor))
    for position, (interval, start, duration) in enumerate(placed):
        if start is None or (duration and duration < _ZERO):
            continue
        if duration:
            yield Placed(interval, start, add_duration(start, duration))
        elif _real_start(interval.period) or _real_start(event.period):  # else it is cancelled in place
            following = placed[position + 1][1] if position + 1 < len(placed) else None
            if following is None and profile == Profile.V3_0:
                yield Placed(interval, start, None)
            elif following and following > start:
                yield Placed(interval, start, following)


def _resolve_payloads(intervals: Iterable[Placed], cut: datetime | None) -> dict[str, list[Span]]:
    listed: dict[str, list[Span]] = {}
    for interval, start, end in intervals:
        for payload in interval.payloads:
            name, values = payload.type, payload.values
            if not values:
                continue
            found = listed.setdefault(name, [])
            if name in _LISTS_BY_NATURE or (len(values) > 1 and end is None):
                found.append(Span(type=name, start=start, end=end, value=values))
            elif len(values) == 1 or end is None:
                found.append(Span(type=name, start=start, end=end, value=values[0]))
            else:
                parts = zip(split_evenly(start, end, len(values)), values, strict=True)
                found += [Span(type=name, start=a, end=b, value=value) for (a, b), value in parts]
    resolved = {name: list(_without_overlaps(found, cut or _NEVER)) for name, found in listed.items()}
    return {name: found for name, found in resolved.items() if found}


def _without_overlaps(listed: list[Span], cut: datetime) -> Iterator[Span]:
    """Yield the spans in order of time, up to `cut`. Where two overlap, the later in the list wins."""
    waiting = sorted(range(len(listed)), key=lambda index: listed[index].start, reverse=True)
    running: list[int] = []  # a heap of negated indexes
    winners: list[tuple[int, datetime, datetime]] = []
    moments = sorted({min(moment or _NEVER, cut) for span in listed for moment in (span.start, span.end)})
    for start, end in itertools.pairwise(moments):
        while waiting and listed[waiting[-1]].start <= start:
            heapq.heappush(running, -waiting.pop())
        while running and (listed[-running[0]].end or _NEVER) <= start:
            heapq.heappop(running)
        if running:
            if winners and winners[-1][0] == -running[0]:
                start = winners.pop()[1]
            winners.append((-running[0], start, end))
    for index, start, end in winners:
        yield replace(listed[index], start=start, end=None if end == _NEVER else end)

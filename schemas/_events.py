"""Events, their signals, and the answers to them."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Annotated

from ._intervals import Interval
from ._layout import ONLY_2B, OPAQUE, In2a
from ._scalars import ALWAYS_OR_NEVER, RESPONSE_CODE, TEXT, URI, one_of
from ._targets import Target
from ._units import ANY_UNIT, Unit
from ._vocabulary import Code, EventStatus, Opt, SignalName, SignalType

_NAME = one_of("SignalName", [*SignalName, "simple"], extensible=True)
_TYPE_2B = one_of("SignalType", [kind for kind in SignalType if kind is not SignalType.PRODUCT])
_TYPE_2A = one_of("SignalType", [kind for kind in SignalType if not kind.startswith("x-")])
_ZERO = timedelta(0)


def _numbered(steps: Iterable[tuple[timedelta, float]]) -> tuple[Interval, ...]:
    return tuple(
        Interval(duration=duration, uid=str(position), payloads=(float(value),))  # rules 2, 101
        for position, (duration, value) in enumerate(steps)
    )


def _total(intervals: Iterable[Interval]) -> timedelta:
    return sum((interval.duration or _ZERO for interval in intervals), _ZERO)


@dataclass(frozen=True, slots=True, kw_only=True)
class Signal:
    """A signal: what an event asks for, interval by interval. `Signal.of` and `Signal.simple` build one."""

    intervals: Annotated[tuple[Interval, ...], "strm:intervals/ei:interval+"]
    target: Annotated[Target | None, "ei:eiTarget?", ONLY_2B] = None
    name: Annotated[str, "ei:signalName", _NAME, In2a(scalar=TEXT)]
    type: Annotated[SignalType, "ei:signalType", _TYPE_2B, In2a(scalar=_TYPE_2A)]
    signal_id: Annotated[str, "ei:signalID"]
    unit: Annotated[Unit | None, ANY_UNIT, ONLY_2B] = None
    current_value: Annotated[
        float | None,
        "ei:currentValue?/ei:payloadFloat/ei:value",
        In2a("ei:currentValue/ei:payloadFloat/ei:value"),  # rule 113
    ] = None

    @staticmethod
    def of(
        name: str,
        type: SignalType | str,
        steps: Iterable[tuple[timedelta, float]],
        *,
        unit: Unit | None = None,
        signal_id: str | None = None,
        device_classes: Iterable[str] = (),
    ) -> "Signal":
        """Build a signal from (duration, value) steps. Its ID is its name unless given."""
        return Signal(
            name=name,
            type=SignalType(type),
            signal_id=signal_id or str(name),
            intervals=_numbered(steps),
            unit=unit,
            target=Target(device_classes=tuple(device_classes)) or None,
        )

    @staticmethod
    def simple(level: int, duration: timedelta) -> "Signal":
        """Build a SIMPLE signal that holds one level, from 0 (normal) to 3. A duration of zero has no end."""
        return Signal.of(SignalName.SIMPLE, SignalType.LEVEL, [(duration, level)])

    @property
    def canonical_name(self) -> str:
        """The name, with the other legal spelling of SIMPLE folded into it."""
        return SignalName.SIMPLE if self.name == "simple" else self.name  # rule 7

    @property
    def duration(self) -> timedelta:
        """The length of all the intervals together."""
        return _total(self.intervals)

    def value_at(self, elapsed: timedelta) -> float:
        """Return the value at this time after the start. The first and last values hold beyond the ends."""
        for interval in self.intervals:
            elapsed -= interval.duration or _ZERO
            if elapsed < _ZERO:  # rule 18: ends are exclusive
                return interval.value
        return self.intervals[-1].value


@dataclass(frozen=True, slots=True, kw_only=True)
class EventBaseline:
    """The load that the VTN expects without the event."""

    start: Annotated[datetime, "xcal:dtstart/xcal:date-time"]
    duration: Annotated[timedelta, "xcal:duration/xcal:duration"]
    intervals: Annotated[tuple[Interval, ...], "strm:intervals/ei:interval+"]
    baseline_id: Annotated[str, "ei:baselineID"]
    resource_ids: Annotated[tuple[str, ...], "ei:resourceID*"] = ()
    name: Annotated[str, "ei:baselineName"]
    unit: Annotated[Unit | None, ANY_UNIT] = None

    @staticmethod
    def of(
        name: str,
        start: datetime,
        steps: Iterable[tuple[timedelta, float]],
        *,
        unit: Unit | None = None,
        baseline_id: str | None = None,
        resource_ids: Iterable[str] = (),
    ) -> "EventBaseline":
        """Build a baseline from (duration, value) steps. Its ID is its name unless given."""
        intervals = _numbered(steps)
        return EventBaseline(
            name=name,
            baseline_id=baseline_id or name,
            start=start,
            duration=_total(intervals),
            intervals=intervals,
            unit=unit,
            resource_ids=tuple(resource_ids),
        )


_ABOUT = "ei:eiEvent/ei:eventDescriptor/"
_WHEN = "ei:eiEvent/ei:eiActivePeriod/xcal:properties/"
_WHAT = "ei:eiEvent/ei:eiEventSignals/"


@dataclass(frozen=True, slots=True, kw_only=True)
class Event:
    """One version of an event. A duration of zero runs until cancelled.

    `status` is what the sender said when it built the payload; `status_at` follows the clock.
    """

    event_id: Annotated[str, _ABOUT + "ei:eventID"]
    modification_number: Annotated[int, _ABOUT + "ei:modificationNumber"] = 0
    modified_at: Annotated[datetime | None, _ABOUT + "ei:modificationDateTime?", ONLY_2B] = None
    modification_reason: Annotated[str | None, _ABOUT + "ei:modificationReason?", ONLY_2B] = None
    priority: Annotated[int | None, _ABOUT + "ei:priority?"] = None
    market_context: Annotated[str, _ABOUT + "ei:eiMarketContext/emix:marketContext", URI]
    created_at: Annotated[datetime, _ABOUT + "ei:createdDateTime"]
    status: Annotated[EventStatus, _ABOUT + "ei:eventStatus"] = EventStatus.FAR
    test_event: Annotated[str | None, _ABOUT + "ei:testEvent?"] = None
    comment: Annotated[str | None, _ABOUT + "ei:vtnComment?"] = None
    start: Annotated[datetime, _WHEN + "xcal:dtstart/xcal:date-time"]
    duration: Annotated[timedelta, _WHEN + "xcal:duration/xcal:duration"]
    start_after: Annotated[timedelta | None, _WHEN + "xcal:tolerance?/xcal:tolerate/xcal:startafter?"] = None
    notification: Annotated[
        timedelta | None,
        _WHEN + "ei:x-eiNotification?/xcal:duration",
        In2a(_WHEN + "ei:x-eiNotification/xcal:duration"),
    ] = None
    ramp_up: Annotated[timedelta | None, _WHEN + "ei:x-eiRampUp?/xcal:duration"] = None
    recovery: Annotated[timedelta | None, _WHEN + "ei:x-eiRecovery?/xcal:duration"] = None
    components: Annotated[str | None, "ei:eiEvent/ei:eiActivePeriod/xcal:components", OPAQUE] = None
    signals: Annotated[tuple[Signal, ...], _WHAT + "ei:eiEventSignal+"]
    baseline: Annotated[EventBaseline | None, _WHAT + "ei:eiEventBaseline?", ONLY_2B] = None
    target: Annotated[Target, "ei:eiEvent/ei:eiTarget"] = Target()  # noqa: RUF009 (immutable)
    response_required: Annotated[bool, "oadr:oadrResponseRequired", ALWAYS_OR_NEVER] = True

    @property
    def end(self) -> datetime | None:
        """The end before any random offset, or None for an open-ended event."""
        return self.start + self.duration if self.duration else None  # rule 47

    @property
    def is_test(self) -> bool:
        """Whether this is a test event."""
        return bool(self.test_event) and self.test_event != "false"  # rule 6

    @property
    def rank(self) -> float:
        """The priority as a sort key: the smaller, the more it counts."""
        return self.priority or float("inf")  # rule 3

    def signal(self, name: str) -> Signal | None:
        """Return the first signal with this name, or None."""
        return next((signal for signal in self.signals if name in (signal.name, signal.canonical_name)), None)

    def status_at(self, now: datetime) -> EventStatus:
        """Return the status at a time, before any random offset."""
        if self.status == EventStatus.CANCELLED:  # rule 114
            return EventStatus.CANCELLED
        elapsed = now - self.start
        if elapsed < _ZERO:  # rule 13; a negative ramp-up lies inside the active period
            return EventStatus.NEAR if -elapsed <= (self.ramp_up or _ZERO) else EventStatus.FAR
        return EventStatus.COMPLETED if self.duration and elapsed >= self.duration else EventStatus.ACTIVE


@dataclass(frozen=True, slots=True, kw_only=True)
class EventVersion:
    """An event's ID with one of its modification numbers."""

    event_id: Annotated[str, "ei:eventID"]
    modification_number: Annotated[int, "ei:modificationNumber"]


@dataclass(frozen=True, slots=True, kw_only=True)
class EventResponse:
    """A VEN's answer to one event."""

    code: Annotated[int, "ei:responseCode", RESPONSE_CODE] = Code.OK
    description: Annotated[str | None, "ei:responseDescription?"] = None
    request_id: Annotated[str, "pyld:requestID"] = ""
    event_id: Annotated[str, "ei:qualifiedEventID/ei:eventID"]
    modification_number: Annotated[int, "ei:qualifiedEventID/ei:modificationNumber"]
    opt: Annotated[Opt, "ei:optType"]

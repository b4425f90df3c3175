"""The events that a VTN sends."""

import itertools
import math
from collections.abc import Callable
from datetime import timedelta

from .._message import VTN, Message
from .._transcript import Transcript
from .._views import CURRENCY, ENERGY, POWER, VALUE, Event, length_of, unit_of
from .._xml import ZERO, Node, write_duration
from ._registry import Verdicts, check, distinct, numbered, only_device_classes

_EVENTS = "oadrDistributeEvent"
_PHASES = ("far", "near", "active", "completed")
_NO_UNIT = ("",)
_Range = tuple[str, Callable[[float], bool]]
_FRACTION: _Range = ("from 0 to 1", lambda value: 0 <= value <= 1)
_STEP: _Range = ("a whole number from -10 to 10", lambda value: value.is_integer() and abs(value) <= 10)


def _prices(unit: str) -> dict[str, tuple[str, ...]]:
    return {"price": (unit,), "priceRelative": (unit,), "priceMultiplier": _NO_UNIT}


# The units that each standard signal may have, by type. SIMPLE has rules of its own.
_SIGNALS: dict[str, dict[str, tuple[str, ...]]] = {
    "ELECTRICITY_PRICE": _prices("currencyPerKWh"),
    "ENERGY_PRICE": _prices("currencyPerKWh"),
    "DEMAND_CHARGE": _prices("currencyPerKW"),
    "BID_PRICE": {"price": CURRENCY},
    "BID_LOAD": {"setpoint": POWER},
    "BID_ENERGY": {"setpoint": ENERGY},
    "CHARGE_STATE": {"setpoint": ENERGY, "delta": ENERGY, "multiplier": _NO_UNIT},
    # The table gives `level` a power unit although it counts steps, so both readings pass.
    "LOAD_DISPATCH": {"setpoint": POWER, "delta": POWER, "multiplier": _NO_UNIT, "level": POWER + _NO_UNIT},
    "LOAD_CONTROL": {
        f"x-loadControl{kind}": _NO_UNIT for kind in ("Capacity", "LevelOffset", "Setpoint", "PercentOffset")
    },
}
_RANGES: dict[tuple[str, str], _Range] = {
    ("CHARGE_STATE", "multiplier"): _FRACTION,
    ("LOAD_DISPATCH", "level"): _STEP,
    ("LOAD_CONTROL", "x-loadControlCapacity"): _FRACTION,
    ("LOAD_CONTROL", "x-loadControlLevelOffset"): ("a whole number", float.is_integer),
}


def _events(message: Message, profile: str) -> list[Event]:
    return message.events if message.profile == profile else []


def _streams(message: Message) -> list[Node]:
    return [each for event in _events(message, "2.0b") for each in (*event.signals, *event.baselines)]


def _adds_up(stream: Node, total: timedelta | None, whole: str) -> Verdicts:
    lengths = [length_of(each) for each in stream.all("intervals/interval")]
    if total is not None and None not in lengths:
        found = sum(filter(None, lengths), ZERO)
        text = (
            f"the intervals add up to {write_duration(found)}, but the {whole} lasts {write_duration(total)}"
        )
        yield found == total, stream.one("intervals"), text


@check(40, VTN, _EVENTS)
def events_response(message: Message, transcript: Transcript) -> Verdicts:
    """Events that were asked or polled for come with an eiResponse."""
    if message.reply_to:
        yield (
            message.body.has("eiResponse"),
            message.body,
            f"the reply to {message.reply_to.name} has no eiResponse",
        )


@check(41, VTN, _EVENTS)
def events_request_id(message: Message, transcript: Transcript) -> Verdicts:
    """oadrDistributeEvent has a requestID of its own."""
    yield message.request_id, message.body.one("requestID"), "the requestID is empty"


@check(27, VTN, _EVENTS)
def reply_limit(message: Message, transcript: Transcript) -> Verdicts:
    """No more events come than were asked for."""
    if limit := message.answers and message.answers.fields.integer("replyLimit"):
        extra = message.events[limit:]
        yield (
            not extra,
            extra[0] if extra else None,
            f"{len(message.events)} events came for a replyLimit of {limit}",
        )


@check(70, VTN, _EVENTS)
def distinct_events(message: Message, transcript: Transcript) -> Verdicts:
    """No two events in a list share an ID."""
    return distinct(message.events, "eiEvent/eventDescriptor/eventID")


@check(15, VTN, _EVENTS)
def event_order(message: Message, transcript: Transcript) -> Verdicts:
    """Active events come first, by priority and start; then pending ones, by start."""

    def rank(event: Event) -> tuple[bool, float, float]:
        priority = 0 if event.pending else event.descriptor.integer("priority") or math.inf
        return event.pending, priority, event.start.timestamp() if event.start else 0

    live = [each for each in message.events if each.start and (each.pending or each.status == "active")]
    for first, second in itertools.pairwise(live):
        yield (
            rank(first) <= rank(second),
            second.descriptor,
            f"event {second.id!r} belongs before {first.id!r}",
        )


@check(2, VTN, _EVENTS)
def signal_uids(message: Message, transcript: Transcript) -> Verdicts:
    """A signal's intervals have the uids 0, 1, 2 and so on."""
    for event in message.events:
        for signal in event.signals:
            yield from numbered(signal.all("intervals/interval"))


@check(101, VTN, _EVENTS)
def baseline_uids(message: Message, transcript: Transcript) -> Verdicts:
    """A baseline's intervals have the uids 0, 1, 2 and so on."""
    for event in message.events:
        for baseline in event.baselines:
            yield from numbered(baseline.all("intervals/interval"))


@check(8, VTN, _EVENTS)
def signal_length(message: Message, transcript: Transcript) -> Verdicts:
    """A signal's intervals add up to the event's duration."""
    for event in message.events:
        for signal in event.signals if event.length else ():  # an open-ended event has no sum to reach
            yield from _adds_up(signal, event.length, "event")


@check(102, VTN, _EVENTS)
def baseline_length(message: Message, transcript: Transcript) -> Verdicts:
    """A baseline's intervals add up to its duration."""
    for event in message.events:
        for baseline in event.baselines:
            yield from _adds_up(baseline, length_of(baseline), "baseline")


@check(102, VTN, _EVENTS)
def interval_duration(message: Message, transcript: Transcript) -> Verdicts:
    """Each interval of an event has a duration."""
    for stream in _streams(message):
        for interval in stream.all("intervals/interval"):
            yield interval.has("duration"), interval, "the interval has no duration"


@check(103, VTN, _EVENTS)
def interval_start(message: Message, transcript: Transcript) -> Verdicts:
    """No interval of an event has a dtstart."""
    for stream in _streams(message):
        for interval in stream.all("intervals/interval"):
            yield (
                not interval.has("dtstart"),
                interval.one("dtstart"),
                "an event's interval must have no dtstart",
            )


@check(100, VTN, _EVENTS)
def interval_payload(message: Message, transcript: Transcript) -> Verdicts:
    """Each interval of an event holds one signalPayload, with a payloadFloat."""
    for stream in _streams(message):
        for interval in stream.all("intervals/interval"):
            held = [
                each.name for each in interval.all("*") if each.name not in ("dtstart", "duration", "uid")
            ]
            right = held == ["signalPayload"] and interval.one("signalPayload/payloadFloat")
            yield right, interval, "the interval must hold exactly one signalPayload, with a payloadFloat"


@check(9, VTN, _EVENTS)
def simple_values(message: Message, transcript: Transcript) -> Verdicts:
    """SIMPLE has the values 0 to 3."""
    for event in message.events:
        for signal in event.simple_signals:
            for value in signal.all(f"intervals/interval/{VALUE}"):
                yield value.number() in (0, 1, 2, 3), value, f"SIMPLE cannot be {value.text()}"


@check(116, VTN, _EVENTS)
def simple_type(message: Message, transcript: Transcript) -> Verdicts:
    """SIMPLE is of type level."""
    for event in _events(message, "2.0b"):
        for signal in event.simple_signals:
            kind = signal.text("signalType")
            yield kind == "level", signal.one("signalType"), f"SIMPLE is of type {kind!r}, not level"


@check(104, VTN, _EVENTS)
def signal_type_and_unit(message: Message, transcript: Transcript) -> Verdicts:
    """A standard signal has one of its standard types, with that type's unit."""
    for event in _events(message, "2.0b"):
        for signal in event.simple_signals:
            yield unit_of(signal) is None, unit_of(signal), "SIMPLE has no unit"
        for signal in event.signals:
            name, kind, unit = signal.text("signalName"), signal.text("signalType"), unit_of(signal)
            if name in _SIGNALS and kind not in _SIGNALS[name]:
                yield False, signal.one("signalType"), f"{name} cannot be of type {kind!r}"
            elif name in _SIGNALS:
                allowed = _SIGNALS[name][kind]
                wanted = " or ".join(each or "no unit" for each in allowed)
                found = unit.name if unit else ""
                yield (
                    found in allowed,
                    unit or signal,
                    f"{name} {kind} takes {wanted}, but has {found or 'none'}",
                )


@check(104, VTN, _EVENTS)
def signal_range(message: Message, transcript: Transcript) -> Verdicts:
    """A standard signal's values are within its range."""
    for event in _events(message, "2.0b"):
        for signal in event.signals:
            if limit := _RANGES.get((signal.text("signalName"), signal.text("signalType"))):
                for value in signal.all(f"intervals/interval/{VALUE}"):
                    number = value.number()
                    yield number is not None and limit[1](number), value, f"{value.text()} is not {limit[0]}"


@check(105, VTN, _EVENTS)
def notification(message: Message, transcript: Transcript) -> Verdicts:
    """Each event has an x-eiNotification."""
    for event in _events(message, "2.0b"):
        yield event.period.has("x-eiNotification"), event.period, "the active period has no x-eiNotification"


@check(107, VTN, _EVENTS)
def distinct_signals(message: Message, transcript: Transcript) -> Verdicts:
    """No two signals of an event share an ID."""
    for event in _events(message, "2.0b"):
        yield from distinct(event.signals, "signalID")


@check(111, VTN, _EVENTS)
def signal_target(message: Message, transcript: Transcript) -> Verdicts:
    """A signal's eiTarget holds device classes, or is left out."""
    for event in _events(message, "2.0b"):
        for signal in event.signals:
            yield from only_device_classes(signal, "eiTarget")


@check(63, VTN, _EVENTS)
def one_ven_targeted(message: Message, transcript: Transcript) -> Verdicts:
    """An event's target has at most one venID."""
    for event in message.events:
        count = len(event.all("eiEvent/eiTarget/venID"))
        yield count <= 1, event.one("eiEvent/eiTarget"), f"the target names {count} VENs"


@check(7, VTN, _EVENTS)
def profile_a_signal(message: Message, transcript: Transcript) -> Verdicts:
    """A 2.0a event has one signal, SIMPLE."""
    for event in _events(message, "2.0a"):
        names = [each.text("signalName") for each in event.signals]
        yield names in (["SIMPLE"], ["simple"]), event.one(".//eiEventSignals"), f"the signals are {names}"


@check(113, VTN, _EVENTS)
def profile_a_current_value(message: Message, transcript: Transcript) -> Verdicts:
    """A 2.0a signal has a currentValue."""
    for event in _events(message, "2.0a"):
        for signal in event.signals:
            yield signal.has("currentValue"), signal, "the signal has no currentValue"


@check(14, VTN, _EVENTS)
def idle_value(message: Message, transcript: Transcript) -> Verdicts:
    """SIMPLE's currentValue is 0 unless the event is active."""
    for event in message.events:
        for signal in event.simple_signals if event.status != "active" else ():
            for value in signal.all("currentValue/payloadFloat/value"):
                yield (
                    value.number() == 0,
                    value,
                    f"currentValue is {value.text()} while the event is {event.status}",
                )


@check(29, VTN, _EVENTS)
def running_value(message: Message, transcript: Transcript) -> Verdicts:
    """An active event's currentValue is that of the running interval."""
    for event in message.events:
        if event.status != "active" or event.start is None:
            continue
        # The payload was built at some time between the request, or its own time stamp, and its arrival.
        built = min(message.reply_to.time if message.reply_to else message.time, message.time)
        if not message.answers and event.created:
            built = min(built, event.created)
        earliest, latest = built - transcript.skew - event.start, message.time + transcript.skew - event.start
        for signal in event.signals:
            due = [
                v
                for begin, end, v in event.spans(signal)
                if begin <= latest and earliest < end and v is not None
            ]
            for value in signal.all("currentValue/payloadFloat/value") if due else ():
                found = value.number()
                right = found is not None and any(math.isclose(found, each, rel_tol=1e-6) for each in due)
                yield right, value, f"currentValue is {value.text()}, but the running interval has {due[0]:g}"


@check(13, VTN, _EVENTS)
def status_not_early(message: Message, transcript: Transcript) -> Verdicts:
    """An event is not near before its ramp-up, nor active before its start."""
    for event in message.events:
        due = event.status_at(message.time + transcript.skew)
        where = event.descriptor.one("eventStatus")
        if event.status == "near" and event.ramp_up is None:
            yield False, where, "the event is near, but has no x-eiRampUp"
        elif due and event.status in ("near", "active") and (event.ramp_up or ZERO) >= ZERO:
            early = _PHASES.index(event.status) > _PHASES.index(due)
            yield not early, where, f"the event is {event.status}, but by its times still {due}"


@check(115, VTN, _EVENTS)
def status_not_stale(message: Message, transcript: Transcript) -> Verdicts:
    """Events that were asked for have their present status."""
    for event in message.events if message.answers else ():
        assert message.answers is not None
        # With a random start, a VTN may rightly think of the event as running until its latest end.
        due = event.status_at(
            message.answers.time - transcript.skew - (ZERO if event.pending else event.start_after)
        )
        if due and event.status in _PHASES:
            stale = _PHASES.index(event.status) < _PHASES.index(due)
            text = f"the event is {event.status}, but by its times already {due}"
            yield not stale, event.descriptor.one("eventStatus"), text


@check(115, VTN, _EVENTS)
def one_creation_time(message: Message, transcript: Transcript) -> Verdicts:
    """All events in a list have the same createdDateTime."""
    for first, second in itertools.pairwise(_events(message, "2.0b")):
        text = f"events {first.id!r} and {second.id!r} differ in createdDateTime"
        yield first.created == second.created, second.descriptor.one("createdDateTime"), text


@check(115, VTN, _EVENTS)
def creation_time_refreshed(message: Message, transcript: Transcript) -> Verdicts:
    """A changed event has a new createdDateTime."""
    for event in _events(message, "2.0b"):
        if (
            (last := transcript.previous(message, event))
            and event.created
            and event.version > last[1].version
        ):
            # Whole-second stamps can stay the same across a quick change.
            recent = abs(last[0].time - event.created) <= transcript.skew + timedelta(seconds=1)
            where = event.descriptor.one("createdDateTime")
            yield (
                event.created != last[1].created or recent,
                where,
                "the event changed, but this time did not",
            )


@check(5, VTN, _EVENTS)
def changes_are_numbered(message: Message, transcript: Transcript) -> Verdicts:
    """An event does not change without a higher modificationNumber."""
    for event in message.events:
        if last := transcript.previous(message, event):
            before, where = last[1], event.descriptor.one("modificationNumber")
            yield event.version >= before.version, where, f"it fell from {before.version} to {event.version}"
            if event.version == before.version:
                changed = sorted({name for name, _ in set(event.substance) ^ set(before.substance)})
                yield not changed, where, f"it is still {event.version}, though {', '.join(changed)} changed"


@check(10, VTN, _EVENTS)
def cancellation_is_numbered(message: Message, transcript: Transcript) -> Verdicts:
    """A cancellation has a higher modificationNumber."""
    for event in message.events:
        last = transcript.previous(message, event)
        if last and event.status == "cancelled" != last[1].status:
            where = event.descriptor.one("modificationNumber")
            yield (
                event.version > last[1].version,
                where,
                f"the event was cancelled, but is still at {event.version}",
            )


@check(20, VTN, _EVENTS)
def past_is_kept(message: Message, transcript: Transcript) -> Verdicts:
    """A running event keeps its start, and the values that it has had."""
    for event in message.events:
        last = transcript.previous(message, event)
        if not last or last[1].status != "active" or event.status == "cancelled" or not last[1].start:
            continue
        before = last[1]
        yield (
            event.start == before.start,
            event.period.one("dtstart"),
            "the start moved after the event began",
        )
        elapsed = last[0].time - transcript.skew - last[1].start
        for old, new in zip(before.signals, event.signals, strict=False):
            if old.text("signalID") == new.text("signalID") and event.start == before.start:
                kept = all(
                    value == now
                    for begin, end, value in before.spans(old)
                    for since, until, now in event.spans(new)
                    if max(begin, since) < min(end, until, elapsed)
                )
                yield kept, new.one("intervals"), "a value changed for a time that had passed"

"""Events between Negawatt's `Event`, which follows 2.0b, and OpenADR 3's.

Three things mean something else on each side, and are never copied: a priority (0 is the highest in 3.x and
none in 2.0b), a zero duration (endless in 2.0b, and cancelled in 3.x), and a test event (3.x has none, so its
payload types are made private, or a foreign VEN would really shed). What 3.x has no member for travels in
`x-negawatt`, which a reader must be able to do without.
"""

import contextlib
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

from .. import _events as model
from .._namespaces import Profile
from .._targets import Target
from .._units import Unit
from .._vocabulary import SignalType
from ._names import object_id
from ._objects import (
    Event,
    EventPayloadDescriptor,
    Interval,
    IntervalPeriod,
    Program,
    ReportDescriptor,
    ValuesMap,
)
from ._signal_mapping import SignalForm, read_payload_type, write_payload_type
from ._timing import Schedule, Span, unroll
from ._units import Convert
from ._values import DURATION, FOREVER, LONGEST_NAME, NUMBER, TEXT, TIME, Scalar, integer

OPT_PAYLOAD = "x-OPT"
_TEST = "x-TEST-"
_TEN_YEARS = timedelta(hours=87600)  # stands for "no end", since most clients fail on P9999Y
_ZERO = timedelta(0)

# The fields of `Event` that travel in `x-negawatt`.
_CARRIED: dict[str, tuple[str, Scalar]] = {
    "modification_number": ("modificationNumber", integer(0, 2**32 - 1)),
    "modification_reason": ("modificationReason", TEXT),
    "notification": ("notification", DURATION),
    "ramp_up": ("rampUp", DURATION),
    "recovery": ("recovery", DURATION),
    "comment": ("comment", TEXT),
    "test_event": ("testEvent", TEXT),
}


@dataclass(frozen=True, slots=True)
class MappedEvent:
    """A 3.x event as a VEN runs it: give `Run` this `event`, and this object as its `schedule`.

    `event.signals` has the numeric payloads' first pass, in which a gap repeats the value before it. Only
    `value_at` knows of gaps and loops. `other_types` hold text, booleans or lists, and are no signals.
    """

    event: model.Event
    schedule: Schedule
    other_types: tuple[str, ...]
    _forms: Mapping[str, tuple[str, SignalForm]]  # by signal ID
    _lead: timedelta  # how much earlier `event` starts than the 3.x event, to make room for its random start

    def value_at(self, signal: model.Signal, moment: datetime) -> float | None:
        payload_type, form = self._forms[signal.signal_id]
        value = self.payload_at(payload_type, moment)
        return None if value is None else form.convert(value)

    def payload_at(self, payload_type: str, moment: datetime) -> Any:
        """Return any payload's value as it came, at a moment less the run's random offset."""
        return self.schedule.value_at(payload_type, moment + self._lead)

    def next_change(self, moment: datetime) -> datetime | None:
        change = self.schedule.next_change(moment + self._lead)
        return change and change - self._lead


def write_payload_types(
    event: model.Event, profile: Profile
) -> tuple[list[str], list[tuple[EventPayloadDescriptor, Convert]]]:
    """Return each signal's payload type as sent, and its descriptor. Raises ValueError as `render_event`."""
    if any(signal.target for signal in event.signals):
        raise ValueError("OpenADR 3 cannot aim a signal at device classes")
    written = [write_payload_type(signal, event.signals, profile) for signal in event.signals]
    prefix = _TEST if event.is_test else ""
    names = [prefix + descriptor.payload_type for descriptor, _ in written]
    if len(set(names)) < len(names):
        raise ValueError("two of its signals would have the same payload type in OpenADR 3")
    if max(map(len, names), default=0) > LONGEST_NAME or (not prefix and _is_test(names)):
        raise ValueError(f"a signal's name is too long for OpenADR 3, or begins with {_TEST}")
    return names, written


def render_event(
    event: model.Event, profile: Profile, *, program_id: str, targets: Iterable[str] = ()
) -> Event:
    """Return the 3.x form of an event. Raises ValueError, with the reason, if it does not fit 3.x."""
    names, written = write_payload_types(event, profile)
    window = event.start_after or _ZERO
    window = window / 2 if profile == Profile.V3_1 else window  # 3.1 draws from minus to plus its window
    first_start = event.start + (window if profile == Profile.V3_1 else _ZERO)
    intervals = []
    for position, (begins, ends) in enumerate(itertools.pairwise(_list_cuts(event))):
        period = IntervalPeriod(
            start=first_start + begins,
            duration=ends - begins,
            randomize_start=None if position else window or None,
        )
        payloads = (
            ValuesMap(type=name, values=(convert(signal.value_at(begins)),))
            for name, signal, (_, convert) in zip(names, event.signals, written, strict=True)
        )
        intervals.append(Interval(id=position, period=period, payloads=tuple(payloads)))

    asks_for_opt = ReportDescriptor(
        payload_type=OPT_PAYLOAD, frequency=0, repeat=-1, report_intervals="OPEN_INTERVALS"
    )
    return Event(
        id=object_id(event.event_id),
        created_at=event.created_at,
        modified_at=event.modified_at or event.created_at,
        program_id=program_id,
        name=event.event_id,
        priority=event.priority - 1 if event.priority else None,
        targets=tuple(targets),
        payload_descriptors=tuple(
            replace(descriptor, payload_type=name)
            for name, (descriptor, _) in zip(names, written, strict=True)
        ),
        report_descriptors=(asks_for_opt,) if event.response_required else (),
        intervals=tuple(intervals),
        extension=_write_extension(event, [descriptor for descriptor, _ in written], profile),
    )


def map_event(
    event: Event,
    profile: Profile,
    *,
    program: Program | None = None,
    anchor: datetime | None = None,
    target: Target | None = None,
) -> MappedEvent | None:
    """Return a 3.x event as a VEN runs it, or None if it asks for nothing: it is report-only or cancelled.

    The version is that of `x-negawatt`, or else 0. Raises ValueError if its times cannot be worked out.
    """
    extension = event.extension or {}
    if extension.get("endless") is True and event.intervals:
        last = event.intervals[-1]
        last = replace(last, period=replace(last.period or IntervalPeriod(), duration=FOREVER))
        event = replace(event, intervals=(*event.intervals[:-1], last))
    schedule = Schedule(event, profile, anchor=anchor)
    if schedule.start is None or not schedule.types:
        return None
    forms, other_types = _read_forms(event, schedule, profile, program)
    signals = (
        _build_signal(signal_id, form, schedule.first_pass(payload_type), schedule)
        for signal_id, (payload_type, form) in forms.items()
    )
    carried = _read_carried(extension)
    carried["test_event"] = (carried.get("test_event") or "true") if _is_test(schedule.types) else None
    try:
        lead = schedule.random_window if profile == Profile.V3_1 else _ZERO
        start, start_after = schedule.start - lead, schedule.random_window + lead
    except OverflowError:
        raise ValueError("its randomizeStart reaches beyond the years 1 to 9999") from None
    is_ours = event.name is not None and bool(extension) and object_id(event.name) == event.id
    mapped = model.Event(
        event_id=(event.name if is_ours else event.id) or "",
        created_at=event.created_at or anchor or schedule.start,
        modified_at=event.modified_at,
        priority=None if event.priority is None else min(event.priority + 1, 2**32 - 1),
        market_context=program.name if program else event.program_id,
        start=start,
        duration=schedule.end - schedule.start if schedule.end else _ZERO,
        start_after=start_after or None,
        signals=tuple(signals),
        baseline=_read_baseline(extension.get("baseline")),
        target=target or Target(),
        response_required=any(each.payload_type == OPT_PAYLOAD for each in event.report_descriptors),
        **{"notification": _ZERO, **carried},
    )
    return MappedEvent(mapped, schedule, other_types, forms, lead)


def flatten_event(mapped: MappedEvent) -> model.Event:
    """Return the event with every value in its signals, as a 2.0 VEN needs it.

    Payloads that are not numbers are left out. Raises ValueError, with the reason, if nothing is left, if a
    signal has a gap (zero is no stand-in for one), or if a loop cannot be written out.
    """
    schedule, every = mapped.schedule, unroll(mapped.schedule)
    if not mapped.event.signals:
        raise ValueError("none of its payloads is a number")
    signals = []
    for signal_id, (payload_type, form) in mapped._forms.items():
        own = [span for span in every if span.type == payload_type]
        if [*(span.start for span in own), schedule.end] != [schedule.start, *(span.end for span in own)]:
            raise ValueError(f"its {payload_type} has a gap, which an OpenADR 2.0 signal cannot have")
        signals.append(_build_signal(signal_id, form, own, schedule))
    return replace(mapped.event, signals=tuple(signals))


def _is_test(payload_types: Sequence[str]) -> bool:
    return bool(payload_types) and all(name.startswith(_TEST) for name in payload_types)


def _list_cuts(event: model.Event) -> list[timedelta]:
    """List the times after the start at which any signal steps, with the start and the end."""
    cuts = {_ZERO}
    for signal in event.signals:
        cuts.update(itertools.accumulate(each.duration or _ZERO for each in signal.intervals[:-1]))
    end = event.duration or max(cuts) + _TEN_YEARS
    return [*sorted(cut for cut in cuts if cut < end), end]


def _write_extension(
    event: model.Event, descriptors: Sequence[EventPayloadDescriptor], profile: Profile
) -> dict[str, Any]:
    extension = {
        name: form.write(value)
        for field, (name, form) in _CARRIED.items()
        if (value := getattr(event, field)) is not None
    }
    if not event.duration:
        extension["endless"] = True
    for signal, descriptor in zip(event.signals, descriptors, strict=True):
        plain = read_payload_type(descriptor.payload_type, descriptor, [0], profile)
        if (plain.name, plain.type, plain.name) != (signal.canonical_name, signal.type, signal.signal_id):
            own = {"name": str(signal.canonical_name), "type": str(signal.type), "id": signal.signal_id}
            extension.setdefault("signals", {})[descriptor.payload_type] = own
    if baseline := event.baseline:
        extension["baseline"] = {
            "id": baseline.baseline_id,
            "name": baseline.name,
            "start": TIME.write(baseline.start),
            "unit": baseline.unit and str(baseline.unit),
            "resources": list(baseline.resource_ids),
            "steps": [[DURATION.write(each.duration or _ZERO), each.value] for each in baseline.intervals],
        }
        extension["baseline"] = {key: each for key, each in extension["baseline"].items() if each is not None}
    return extension


def _read_carried(extension: Mapping[str, Any]) -> dict[str, Any]:
    carried = {}
    for field, (name, form) in _CARRIED.items():
        with contextlib.suppress(KeyError, ValueError):
            carried[field] = form.read(extension[name])
    return carried


def _read_baseline(carried: Any) -> model.EventBaseline | None:
    try:
        return model.EventBaseline.of(
            TEXT.read(carried["name"]),
            TIME.read(carried["start"]),
            [(DURATION.read(duration), NUMBER.read(value)) for duration, value in carried["steps"]],
            unit=Unit.parse(TEXT.read(carried["unit"])) if "unit" in carried else None,
            baseline_id=TEXT.read(carried["id"]),
            resource_ids=map(TEXT.read, carried["resources"]),
        )
    except (LookupError, TypeError, ValueError, OverflowError):
        return None


def _read_forms(
    event: Event, schedule: Schedule, profile: Profile, program: Program | None
) -> tuple[dict[str, tuple[str, SignalForm]], tuple[str, ...]]:
    """Return each numeric payload type and its form by signal ID, and the other payload types."""
    declared = (*(program.payload_descriptors if program else ()), *event.payload_descriptors)
    descriptors = {each.payload_type: each for each in declared if isinstance(each, EventPayloadDescriptor)}
    prefix = _TEST if _is_test(schedule.types) else ""
    forms: dict[str, tuple[str, SignalForm]] = {}
    others = []
    for payload_type in schedule.types:
        values: list[Any] = [span.value for span in schedule.first_pass(payload_type)]
        if not all(type(value) in (int, float) for value in values):
            others.append(payload_type)
            continue
        plain_type = payload_type.removeprefix(prefix)
        form = read_payload_type(plain_type, descriptors.get(payload_type), values, profile)
        signal_id = str(form.name)
        with contextlib.suppress(LookupError, TypeError, ValueError):
            own = (event.extension or {})["signals"][plain_type]
            name, kind, signal_id = TEXT.read(own["name"]), SignalType(own["type"]), TEXT.read(own["id"])
            form = form._replace(name=name, type=kind)
        while signal_id in forms:
            signal_id += "+"
        forms[signal_id] = payload_type, form
    return forms, tuple(others)


def _build_signal(
    signal_id: str, form: SignalForm, spans: Sequence[Span], schedule: Schedule
) -> model.Signal:
    """Return a signal that fills the event, in which each value lasts until the next begins."""
    assert schedule.start is not None
    cuts = [schedule.start, *(span.start for span in spans[1:])]
    cuts.append(schedule.end or spans[-1].end or cuts[-1])
    values: list[Any] = [span.value for span in spans]
    steps = zip(
        (end - start for start, end in itertools.pairwise(cuts)), map(form.convert, values), strict=True
    )
    return model.Signal.of(form.name, form.type, steps, unit=form.unit, signal_id=signal_id)

"""What the profile asks of an event beyond its schema."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import timedelta

from ._events import Event, Signal
from ._intervals import Interval
from ._targets import Target
from ._units import CURRENCY_SUFFIXES, ENERGY_KINDS, POWER_KINDS, UnitKind
from ._vocabulary import Code, DeviceClass, SignalName, SignalType

_ZERO = timedelta(0)


@dataclass(frozen=True, slots=True, kw_only=True)
class EventFault:
    """A broken rule. `code` is a VEN's answer to it, or None where the meaning is plain all the same."""

    rule: int
    reason: str
    code: Code | None

    def __str__(self) -> str:
        return f"{self.reason} (rule {self.rule})"


@dataclass(frozen=True, slots=True)
class _Form:
    units: Collection[UnitKind | None] = (None,)
    low: float = -math.inf
    high: float = math.inf
    whole: bool = False


def _prices(kind: UnitKind) -> dict[SignalType, _Form]:
    priced = _Form({kind})
    return {SignalType.PRICE: priced, SignalType.PRICE_RELATIVE: priced, SignalType.PRICE_MULTIPLIER: _Form()}


_STANDARD: dict[str, dict[SignalType, _Form]] = {  # rule 104
    SignalName.SIMPLE: {SignalType.LEVEL: _Form(low=0, high=3, whole=True)},  # rules 9, 116
    SignalName.ELECTRICITY_PRICE: _prices(UnitKind.CURRENCY_PER_KWH),
    SignalName.ENERGY_PRICE: _prices(UnitKind.CURRENCY_PER_KWH),
    SignalName.DEMAND_CHARGE: _prices(UnitKind.CURRENCY_PER_KW),
    SignalName.BID_PRICE: {SignalType.PRICE: _Form(CURRENCY_SUFFIXES.keys())},
    SignalName.BID_LOAD: {SignalType.SETPOINT: _Form(POWER_KINDS)},
    SignalName.BID_ENERGY: {SignalType.SETPOINT: _Form(ENERGY_KINDS)},
    SignalName.CHARGE_STATE: {
        SignalType.SETPOINT: _Form(ENERGY_KINDS),
        SignalType.DELTA: _Form(ENERGY_KINDS),
        SignalType.MULTIPLIER: _Form(low=0, high=1),
    },
    SignalName.LOAD_DISPATCH: {
        SignalType.SETPOINT: _Form(POWER_KINDS),
        SignalType.DELTA: _Form(POWER_KINDS),
        SignalType.MULTIPLIER: _Form(),
        SignalType.LEVEL: _Form({*POWER_KINDS, None}, -10, 10, whole=True),  # a step number needs no unit
    },
    SignalName.LOAD_CONTROL: {
        SignalType.CONTROL_CAPACITY: _Form(low=0, high=1),
        SignalType.CONTROL_LEVEL_OFFSET: _Form(whole=True),
        SignalType.CONTROL_SETPOINT: _Form(),
        SignalType.CONTROL_PERCENT_OFFSET: _Form(),
    },
}


def check_event(event: Event) -> list[EventFault]:
    """List the rules that an event breaks.

    A VTN sends no event with any, and a VEN refuses one with a fault that has a `code`.
    """
    faults = list(_timing_faults(event))
    if not event.signals:
        faults.append(_invalid(33, "the event has no signal"))
    if len(event.target.ven_ids) > 1:
        faults.append(_harmless(63, "the target names more than one VEN"))
    seen = set()
    for signal in event.signals:
        label = f"signal {signal.name}"
        if signal.signal_id in seen:
            faults.append(_harmless(107, f"two signals have the ID {signal.signal_id!r}; give each its own"))
        seen.add(signal.signal_id)
        interval_faults = list(_interval_faults(label, signal.intervals, event.duration))
        faults += interval_faults
        if not any(fault.code for fault in interval_faults):
            faults += _form_faults(label, signal)
        faults += _target_faults(label, signal.target)
    if event.baseline:
        faults += _interval_faults("the baseline", event.baseline.intervals, event.baseline.duration)
    return faults


def _invalid(rule: int, reason: str) -> EventFault:
    return EventFault(rule=rule, reason=reason, code=Code.INVALID_DATA)


def _harmless(rule: int, reason: str) -> EventFault:
    return EventFault(rule=rule, reason=reason, code=None)


def _unsupported(reason: str) -> EventFault:
    return EventFault(rule=104, reason=reason, code=Code.SIGNAL_NOT_SUPPORTED)  # rule 109


def _timing_faults(event: Event) -> Iterator[EventFault]:
    if event.notification is None:
        yield _harmless(105, "the event has no notification period")
    if event.duration < _ZERO or (event.start_after or _ZERO) < _ZERO:
        yield _invalid(33, "the event's duration and random start window cannot be negative")
    try:
        spans = [event.duration, event.start_after, event.ramp_up, event.recovery, event.notification]
        spans += [interval.duration for signal in event.signals for interval in signal.intervals]
        reach = sum((abs(span) for span in spans if span), timedelta(days=1))
        _ = event.start + reach, event.start - reach
    except OverflowError:
        yield _invalid(33, "the event reaches beyond the years 1 to 9999")


def _interval_faults(label: str, intervals: tuple[Interval, ...], whole: timedelta) -> Iterator[EventFault]:
    if not intervals:
        yield _invalid(33, f"{label} has no interval")
        return
    if [interval.uid for interval in intervals] != [str(n) for n in range(len(intervals))]:
        yield _harmless(2, f"the intervals of {label} are not numbered 0, 1, 2 and so on")
    if any(interval.start for interval in intervals):
        yield _harmless(103, f"the intervals of {label} have their own start")
    try:
        if not all(math.isfinite(interval.value) for interval in intervals):
            yield _invalid(100, f"{label} has a value that is not a finite number")
    except ValueError:
        yield _invalid(100, f"each interval of {label} must hold exactly one number")
    if any(interval.duration is None or interval.duration < _ZERO for interval in intervals):
        yield _invalid(102, f"each interval of {label} needs a duration of zero or more")
        return
    total_s = sum((interval.duration or _ZERO).total_seconds() for interval in intervals)
    if total_s != whole.total_seconds():
        reason = f"the intervals of {label} last {total_s:.0f} s in all, not {whole.total_seconds():.0f} s"
        yield _invalid(8, reason) if whole else _harmless(8, reason)  # open-ended: the last value holds


def _form_faults(label: str, signal: Signal) -> Iterator[EventFault]:
    forms = _STANDARD.get(signal.canonical_name)
    if forms is None:
        if not signal.name.startswith("x-"):
            yield _unsupported(f"{label} is unknown: use one of {', '.join(_STANDARD)}, or start it with x-")
        return
    form = forms.get(signal.type)
    if form is None:
        yield _unsupported(f"{label} takes the type {' or '.join(forms)}, not {signal.type}")
        return
    if (signal.unit and signal.unit.kind) not in form.units:
        wanted = " or ".join(sorted(kind for kind in form.units if kind))
        reason = f"{label} of type {signal.type} takes {f'a unit of {wanted}' if wanted else 'no unit'}"
        yield _unsupported(f"{reason}, not {signal.unit}") if signal.unit else _harmless(104, reason)
    for interval in signal.intervals:
        value = interval.value
        if not form.low <= value <= form.high or (form.whole and not value.is_integer()):
            bounds = f" from {form.low:g} to {form.high:g}" if math.isfinite(form.low) else ""
            yield _invalid(104, f"{label} takes {'whole ' * form.whole}numbers{bounds}, not {value:g}")
            return


def _target_faults(label: str, target: Target | None) -> Iterator[EventFault]:
    if not target:
        return
    if target != Target(device_classes=target.device_classes):
        yield _harmless(111, f"the target of {label} can hold only device classes")
    for name in target.device_classes:
        if name not in list(DeviceClass) and not name.startswith("x-"):
            yield _harmless(111, f"{name!r} is not a standard device class; start a private one with x-")

"""An OpenADR event as a form, in and out."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

from ...schemas import Code, Event, Signal, SignalType, Unit, check_event
from ...vtn import EventRecord
from ._forms import Form

_TARGETS = ("ven_ids", "groups", "resources")
_SPANS = ("ramp_up", "recovery", "start_after")
_MINUTE = timedelta(minutes=1)
_MOST_MINUTES = 366 * 24 * 60
# The VTN's refusals, by words that tell which field is at fault.
_BLAME = (
    ("no VEN is in the group", "groups"),
    ("no VEN has the resource", "resources"),
    ("no VEN is enrolled", "ven_ids"),
    ("a report-only VEN", "ven_ids"),
    ("a 2.0a VEN", "ven_ids"),
    ("the event would have ended", "start"),
    ("the new start", "start"),
)


def fields_of(record: EventRecord) -> dict[str, object]:
    event, targets = record.event, record.targets
    fields: dict[str, object] = {
        "version": event.modification_number,
        "start": event.start,
        "everyone": targets.everyone,
        "priority": event.priority,
        "test": event.is_test,
        "comment": " ".join((event.comment or "").split()),
        **{name: "\n".join(getattr(targets, name)) for name in _TARGETS},
        **{name: _minutes(getattr(event, name)) for name in _SPANS},
    }
    for n, signal in enumerate(event.signals):
        row = f"signals.{n}"
        fields |= {f"{row}.name": signal.name, f"{row}.type": signal.type, f"{row}.unit": signal.unit}
        for m, interval in enumerate(signal.intervals):
            fields[f"{row}.steps.{m}.minutes"] = _minutes(interval.duration)
            fields[f"{row}.steps.{m}.value"] = interval.value
    return fields


def read_event(form: Form, old: Event | None = None, shown: Form | None = None) -> dict[str, Any]:
    """The arguments of `create_event`, or with the `old` event and the form as first `shown`, the changes.

    A field that was left alone is left out, so that nothing is lost to the form's coarser notation.
    """
    values: dict[str, Any] = {
        "start": form.moment("start", required=True),
        "priority": _priority(form),
        "comment": form.text("comment"),
        **{name: _span(form, name, signed=name != "start_after") for name in _SPANS},
    }
    if shown is not None:
        values = {name: v for name, v in values.items() if form.values.get(name, "") != shown.values[name]}
    if old is None or old.is_test != form.flag("test"):
        values["test"] = form.flag("test")
    values |= {name: form.lines(name) for name in _TARGETS}
    values |= {"everyone": form.flag("everyone"), "signals": _signals(form, old)}
    if not any(values[name] for name in (*_TARGETS, "everyone")):
        form.fault("ven_ids", "name a VEN, a group or a resource, or tick Every VEN")
    form.check()
    return values


def field_at_fault(error: ValueError) -> str:
    return next((field for words, field in _BLAME if str(error).startswith(words)), "")


def _signals(form: Form, old: Event | None) -> list[Signal]:
    signals: list[Signal] = []
    for n in form.rows("signals"):
        row, before = f"signals.{n}", old.signals[n] if old and n < len(old.signals) else None
        steps = form.filled_rows(f"{row}.steps", "minutes", "value")
        if not steps or (signal := _signal(form, row, steps, before)) is None:
            continue
        if signal.signal_id in {each.signal_id for each in signals}:
            signal = replace(signal, signal_id=f"{signal.name}-{n}")  # rule 107
        if signals and signal.duration != signals[0].duration:  # rule 8
            total = f"{signals[0].duration / _MINUTE:g}"
            form.fault(f"{steps[-1]}.minutes", f"must add up to {total}, as in the first signal")
        signals.append(signal)
    if not signals and not any(name.startswith("signals.") for name in form.errors):
        form.fault("signals.0.steps.0.minutes", "the event needs at least one interval")
    return signals


def _signal(form: Form, row: str, rows: list[str], before: Signal | None) -> Signal | None:
    name, kind = form.text(f"{row}.name", required=True), form.text(f"{row}.type") or ""
    steps = [
        (_span(form, f"{step}.minutes", required=True), form.number(f"{step}.value", required=True))
        for step in rows
    ]
    if kind not in list(SignalType):
        form.fault(f"{row}.type", "must be one of the list")
    unit, symbol = None, form.text(f"{row}.unit")
    try:
        if symbol:
            unit = before.unit if before and symbol == str(before.unit) else Unit.parse(symbol)
    except ValueError as error:
        form.fault(f"{row}.unit", str(error))
    if name is None or any(field.startswith(f"{row}.") for field in form.errors):
        return None
    known = [(span, value) for span, value in steps if span is not None and value is not None]
    for step, (span, value) in zip(rows, known, strict=True):
        for fault in check_event(_trial(Signal.of(name, kind, [(span, value)], unit=unit))):
            field = f"{row}.unit" if "unit" in fault.reason else f"{row}.type"
            form.fault(f"{step}.value" if fault.code is Code.INVALID_DATA else field, fault.reason)
    signal = Signal.of(name, kind, known, unit=unit)
    if before and before.name == name:
        return replace(signal, signal_id=before.signal_id, target=before.target)
    return signal


def _trial(signal: Signal) -> Event:
    """An event in which only the signal can be at fault."""
    start = datetime(2000, 1, 1, tzinfo=UTC)
    return Event(
        event_id="trial",
        market_context="urn:trial",
        created_at=start,
        start=start,
        duration=signal.duration,
        notification=timedelta(0),
        signals=(signal,),
    )


def _priority(form: Form) -> int | None:
    priority = form.number("priority")
    if priority is not None and not (priority.is_integer() and 0 <= priority < 2**32):
        form.fault("priority", "must be a whole number, 0 or more")
    return None if priority is None else int(priority)


def _span(form: Form, name: str, *, required: bool = False, signed: bool = False) -> timedelta | None:
    if (minutes := form.number(name, required=required)) is None:
        return None
    if not -_MOST_MINUTES * signed <= minutes <= _MOST_MINUTES:
        form.fault(name, "must be at most a year" if signed else "must be from 0 minutes to a year")
        return None
    return timedelta(seconds=round(minutes * 60))


def _minutes(span: timedelta | None) -> float | None:
    return None if span is None else round(span / _MINUTE, 4)

"""Which events a VEN is told of, in what form and order, and what its answers mean."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from ...schemas import Code, Event, EventResponse, EventStatus, Opt, Profile, Signal, SignalName, Target
from ...schemas._copies import copier
from .._errors import Rejected
from .._model._answers import NO_ANSWER, Answer, drop_forgotten_opts, is_acknowledged, is_cancelled_for
from .._model._event_cache import EventCache, StoredEvent
from .._model._event_edits import fits_2a
from .._model._states import RegistrationState
from .._model._ven_cache import StoredVen

_as_listed: Callable[..., Event] = copier(Event, "status", "created_at", "signals", "target")
_as_answered: Callable[..., Answer] = copier(
    Answer,
    "modification_number",
    "registration_id",
    "answered_at",
    "opt",
    "code",
    "description",
    "cancellation_opt",
)


def events_of(
    catalog: EventCache, ven: StoredVen, profile: Profile | None, now: datetime
) -> list[StoredEvent]:
    if ven.report_only or ven.state is not RegistrationState.REGISTERED:
        return []
    return [each for each in catalog.events_for(ven, now) if profile is not Profile.A or fits_2a(each.event)]


def select_listed_events(
    events: Iterable[StoredEvent], ven: StoredVen, answers: Mapping[int, Answer], now: datetime
) -> list[StoredEvent]:
    """The complete list for an oadrDistributeEvent, in order."""

    def belongs(stored: StoredEvent) -> bool:
        event, answer = stored.event, answers.get(stored.id, NO_ANSWER)
        if is_cancelled_for(stored, ven):
            return not is_acknowledged(stored, ven, answer)  # rules 50, 52
        if event.end is None or now < event.end + (event.start_after or timedelta(0)):  # rules 50, 66
            return True
        # It was cut short, and the VEN may still be running a longer version.
        return event.modification_number > 0 and not is_acknowledged(stored, ven, answer)

    def place(stored: StoredEvent) -> tuple[int, float, datetime, int]:  # rule 15
        event = stored.event
        if now < event.start:
            return 1, 0, event.start, stored.id
        return 2 if event.end and now >= event.end else 0, event.rank, event.start, stored.id

    found = list(filter(belongs, events))
    return sorted(found, key=place) if found[1:] else found


def as_sent(stored: StoredEvent, ven: StoredVen, profile: Profile | None, now: datetime) -> Event:
    event = stored.event
    status = EventStatus.CANCELLED if is_cancelled_for(stored, ven) else event.status_at(now)  # rules 10, 13
    signals = event.signals
    if profile is Profile.A and (simple := event.signal(SignalName.SIMPLE)):
        signals = (replace(simple, name="simple"),)  # rule 7; the spelling that 2.0a devices grew up with

    def current(signal: Signal) -> float | None:
        if status is EventStatus.ACTIVE:
            return signal.value_at(now - event.start)  # rule 29
        return 0.0 if signal.canonical_name == SignalName.SIMPLE else None  # rules 14, 113

    signals = tuple([_with_current_value(signal, current(signal)) for signal in signals])
    return _as_listed(event, status, now, signals, target_for(stored, ven))  # rule 115


_last_signal: tuple[Signal, Signal] | None = None


def _with_current_value(signal: Signal, value: float | None) -> Signal:
    """Return the same object for each VEN in turn, which the writer then recognises and does not redo."""
    global _last_signal
    if (last := _last_signal) is None or last[0] is not signal or last[1].current_value != value:
        last = _last_signal = signal, replace(signal, current_value=value)
    return last[1]


def target_for(stored: StoredEvent, ven: StoredVen) -> Target:
    """The eiTarget, which shows a VEN nothing of the others (rule 63)."""
    audience = stored.audience if ven in stored.audience else stored.past_and_present_audience
    if stored.event.target:
        return stored.event.target
    if audience.has_all_of(ven):
        groups = tuple(group for group in ven.groups if group in audience.groups)
        return Target(ven_ids=(ven.ven_id,), group_ids=groups)
    return Target(resource_ids=tuple(each for each in ven.resources if each in audience.resources))


def check_version(stored: StoredEvent | None, ven: StoredVen, event_id: str, number: int) -> StoredEvent:
    if stored is None or ven not in stored.past_and_present_audience:  # rules 21, 48
        raise Rejected(Code.INVALID_ID, f"this VEN has no event {event_id!r}")
    if number != (current := stored.event.modification_number):  # rule 48
        raise Rejected(Code.OUT_OF_SEQUENCE, f"event {event_id!r} is at modification {current}, not {number}")
    return stored


def apply_response(
    before: Answer, stored: StoredEvent, ven: StoredVen, response: EventResponse, now: datetime
) -> Answer:
    """What stands after an eventResponse (rules 16, 17, 25)."""
    if response.modification_number < (before.modification_number or 0):  # overtaken on another node
        return before
    version: dict[str, Any] = {
        "modification_number": response.modification_number,
        "registration_id": ven.registration_id,
        "answered_at": now,
    }
    if is_cancelled_for(stored, ven):
        return replace(before, **version, cancellation_opt=response.opt)  # rule 36
    understood = 200 <= response.code < 300
    is_new_version = before.modification_number != response.modification_number
    if not understood and is_new_version and before.override is Opt.IN:
        before = replace(before, override=None, resource_opts={})  # it cannot run the version that it refuses
    return _as_answered(
        before if before is NO_ANSWER else drop_forgotten_opts(before, ven),
        **version,
        opt=response.opt if understood else Opt.OUT,
        code=response.code,
        description=None if understood else (response.description or "")[:500] or None,
        cancellation_opt=None,
    )

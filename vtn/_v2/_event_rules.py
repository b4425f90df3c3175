"""Which events a VEN is told of, in what form and order, and what its answers mean."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any

from ...schemas import Code, Event, EventResponse, EventStatus, Opt, Profile, Signal, SignalName, Target
from .._model._event_cache import Catalog, StoredEvent
from .._model._ven_cache import Standing, StoredVen
from .._records import EventAnswer
from ._rejection import Rejected


@dataclass(frozen=True, slots=True, kw_only=True)
class Answer:
    """All that one VEN has said about one event."""

    modification_number: int | None = None
    registration_id: str | None = None
    opt: Opt | None = None
    code: int | None = None
    description: str | None = None
    cancellation_opt: Opt | None = None
    override: Opt | None = None
    resource_opts: Mapping[str, Opt] = field(default_factory=dict)
    reason: str | None = None
    answered_at: datetime | None = field(default=None, compare=False)

    def record(self, event_id: str, ven_id: str) -> EventAnswer:
        refused = self.code is not None and self.code != Code.OK
        return EventAnswer(
            event_id=event_id,
            ven_id=ven_id,
            opt=self.override or self.opt,  # rule 206
            resource_opts=self.resource_opts,
            modification_number=self.modification_number,
            code=self.code,
            reason=self.description if refused else self.reason,
            cancellation_accepted=None if self.cancellation_opt is None else self.cancellation_opt is Opt.IN,
            answered_at=self.answered_at,
        )


NO_ANSWER = Answer()


def events_of(catalog: Catalog, ven: StoredVen, profile: Profile | None, now: datetime) -> list[StoredEvent]:
    if ven.report_only or ven.state is not Standing.REGISTERED:
        return []
    return [each for each in catalog.concerning(ven, now) if profile is not Profile.A or fits_2a(each.event)]


def fits_2a(event: Event) -> bool:
    """It needs a SIMPLE signal (rule 7), and must not reach more once 2.0b's kinds of target are left out."""
    simple, target = event.signal(SignalName.SIMPLE), event.target
    expressible = not target or any((target.ven_ids, target.group_ids, target.resource_ids, target.party_ids))
    return simple is not None and not simple.target and expressible


def is_cancelled_for(stored: StoredEvent, ven: StoredVen) -> bool:
    return stored.event.status is EventStatus.CANCELLED or ven not in stored.audience


def is_acknowledged(stored: StoredEvent, ven: StoredVen, answer: Answer) -> bool:
    if is_cancelled_for(stored, ven):
        return answer.cancellation_opt is not None
    current = (stored.event.modification_number, ven.registration_id)
    return (answer.modification_number, answer.registration_id) == current and answer.cancellation_opt is None


def listed(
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

    return replace(
        event,
        status=status,
        created_at=now,  # rule 115
        signals=tuple(replace(signal, current_value=current(signal)) for signal in signals),
        target=target_for(stored, ven),
    )


def target_for(stored: StoredEvent, ven: StoredVen) -> Target:
    """The eiTarget, which shows a VEN nothing of the others (rule 63)."""
    audience = stored.audience if ven in stored.audience else stored.ever_told
    if stored.event.target:
        return stored.event.target
    if audience.has_all_of(ven):
        groups = tuple(group for group in ven.groups if group in audience.groups)
        return Target(ven_ids=(ven.ven_id,), group_ids=groups)
    return Target(resource_ids=tuple(each for each in ven.resources if each in audience.resources))


def check_version(stored: StoredEvent | None, ven: StoredVen, event_id: str, number: int) -> StoredEvent:
    if stored is None or ven not in stored.ever_told:  # rules 21, 48
        raise Rejected(Code.INVALID_ID, f"this VEN has no event {event_id!r}")
    if number != (current := stored.event.modification_number):  # rule 48
        raise Rejected(Code.OUT_OF_SEQUENCE, f"event {event_id!r} is at modification {current}, not {number}")
    return stored


def as_the_ven_remembers(answer: Answer, ven: StoredVen) -> Answer:
    """Its opts outrank its answers (rule 206), but not once it has forgotten the event (rules 59, 406)."""
    if answer.registration_id == ven.registration_id and answer.cancellation_opt is None:
        return answer
    return Answer(
        registration_id=ven.registration_id, opt=answer.opt, code=answer.code, description=answer.description
    )


def answered(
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
    return replace(
        before if before is NO_ANSWER else as_the_ven_remembers(before, ven),
        **version,
        opt=response.opt if understood else Opt.OUT,
        code=response.code,
        description=None if understood else (response.description or "")[:500] or None,
        cancellation_opt=None,
    )


def says_the_same(before: Answer, after: Answer) -> bool:
    """Whether the VEN has only repeated itself under a new registration."""
    return before.code == after.code and before == replace(after, registration_id=before.registration_id)

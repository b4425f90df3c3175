"""Checks and conversions of what the VTN sends, before the logic acts on it."""

from dataclasses import replace

from ...schemas import Code, DistributeEvent, InvalidPart, Message, Outcome, SignalType
from .._log import log, sanitize
from .._model._answers import Version
from .._model._events import UnreadableEvent
from .._types import Registration


def id_mismatch(request: Message, held: Registration) -> Outcome | None:
    """Return the outcome for a request that bears another party's ID, if it does (rule 21)."""
    for field, name in (("ven_id", "venID"), ("vtn_id", "vtnID"), ("registration_id", "registrationID")):
        given, expected = getattr(request, field, None), getattr(held, field)
        if given and expected and given != expected:  # rule 512
            return Outcome(
                code=Code.INVALID_ID, description=sanitize(f"the {name} is {expected!r}, not {given!r}")
            )
    return None


def as_unreadable_event(part: InvalidPart) -> UnreadableEvent:
    version = None
    if part.event_id:
        version = Version(part.event_id, part.modification_number or 0, part.response_required is not False)
    return UnreadableEvent(version, part.status, part.reason)


def with_invalid_parts(outcome: Outcome, message: Message) -> Outcome:
    """Return an outcome that tells of the first invalid part of a message, whose other parts were taken."""
    for part in message.invalid_parts:
        reason = sanitize(f"{part.report_request_id or part.specifier_id or 'a part'!r}: {part.reason}")
        log.warning("refused a part of oadr%s, %s", type(message).__name__, reason)
        if outcome.ok:
            outcome = replace(outcome, code=Code.INVALID_DATA, description=reason)
    return outcome


def as_2b(delivery: DistributeEvent) -> DistributeEvent:
    """Return the list with every signal as a level, since in 2.0a the type is only a hint (rule 69)."""
    events = tuple(
        replace(event, signals=tuple(replace(each, type=SignalType.LEVEL) for each in event.signals))
        for event in delivery.events
    )
    return replace(delivery, events=events)

"""What a VEN has said about an event, whatever the wire format."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

from ...schemas import Code, EventStatus, Opt
from .._records import EventAnswer
from ._event_cache import StoredEvent
from ._ven_cache import StoredVen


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
            implied=self.opt is Opt.IN and self.code is None and self.override is None,
        )


NO_ANSWER = Answer()


def is_cancelled_for(stored: StoredEvent, ven: StoredVen) -> bool:
    return stored.event.status is EventStatus.CANCELLED or ven not in stored.audience


def is_acknowledged(stored: StoredEvent, ven: StoredVen, answer: Answer) -> bool:
    if is_cancelled_for(stored, ven):
        return answer.cancellation_opt is not None
    current = (stored.event.modification_number, ven.registration_id)
    return (answer.modification_number, answer.registration_id) == current and answer.cancellation_opt is None


def drop_forgotten_opts(answer: Answer, ven: StoredVen) -> Answer:
    """Return the answer without the opts that the VEN has since forgotten.

    Its opts outrank its answers (rule 206), but not once it has forgotten the event (rules 59, 406).
    """
    if answer.registration_id == ven.registration_id and answer.cancellation_opt is None:
        return answer
    return Answer(
        registration_id=ven.registration_id, opt=answer.opt, code=answer.code, description=answer.description
    )


def is_repeat(before: Answer, after: Answer) -> bool:
    """Whether the VEN has only repeated itself under a new registration."""
    return before.code == after.code and before == replace(after, registration_id=before.registration_id)

"""One event as the VEN holds it: its states, the transitions between them, and its stored form.

The VTN owns an event's content and the VEN owns the answer, so an event has two versions here: the latest
that the VTN sent, and the latest that the handlers decided on. Only a decided version runs. That is why a
modification never takes effect before the handlers have seen it, and why a slow handler leaves no gap.

    state       on                                        next state    the VTN is told
    (unknown)   a version that can be run                 UNDECIDED     nothing yet
    (unknown)   a version that cannot                     (answered)    optOut, and why
    (unknown)   a completed version                       (answered)    the earlier answer, else optIn
    UNDECIDED   the handlers' verdict                     DECIDED       that verdict
    UNDECIDED   a cancellation, or absence from the list  (unknown)     a confirmation, if it was listed
    DECIDED     the same version again                    DECIDED       the same answer
    DECIDED     a later version                           MODIFIED      nothing yet
    DECIDED     a completed version                       DECIDED       the same opt
    DECIDED     a day past its end, and completed         (answered)
    MODIFIED    the handlers' verdict                     DECIDED       that verdict
    either      an earlier version, or an unreadable one  unchanged     450, or 454
    either      a version that cannot be run              CANCELLED     optOut, and why
    either      a cancellation, or absence from the list  CANCELLED     a confirmation, if it was listed
    CANCELLED   its return to the list                    MODIFIED      nothing yet
    CANCELLED   its random stop, if it has one            (unknown)
    (answered)  absence from the list                     (unknown)

Of an event that is (answered), only the opt is kept. Whether a decided event is pending, active or over is
no state: it follows from the clock at each look, so a clock that is set back undoes nothing.
"""

from dataclasses import dataclass, field
from datetime import datetime, timedelta
from enum import Enum, auto

from ...schemas import Code, DistributeEvent, Event, EventStatus, Opt, Run, decode, encode
from .._types import Answer, EventChange
from ._records import MICROSECOND, Record, from_micros, to_micros


class EventState(Enum):
    UNDECIDED = auto()
    DECIDED = auto()
    MODIFIED = auto()
    CANCELLED = auto()


@dataclass(slots=True, kw_only=True)
class HeldEvent:
    """An event that the VEN holds, with its answer."""

    event: Event
    """The latest version."""
    decided: Event | None = None
    """The version that the handlers last decided on, which runs until they have seen the next."""
    request_id: str
    offset: timedelta
    stop: datetime | None = None
    decision: Opt = Opt.OUT
    code: int = Code.OK
    reason: str | None = None
    chosen: Opt | None = None
    """By a later `opt_in` or `opt_out`. It outranks the handlers, and outlasts modifications (rule 206)."""
    resource_opts: dict[str, Opt] = field(default_factory=dict)
    phase: EventChange | None = None
    """The last of RAMP_UP, STARTED and ENDED that was announced."""
    is_completed: bool = False
    """The VTN has said so, which unlike the VEN's clock cannot be undone."""
    failures: dict[str, str | None] = field(default_factory=dict)
    """The signal handlers that cannot act on it, each with its resource, or None for the whole event."""
    needs_second_look: bool = False
    """The handlers declined it while the clock was wrong."""

    @property
    def state(self) -> EventState:
        if self.event.status == EventStatus.CANCELLED:
            return EventState.CANCELLED
        if self.decided is None:
            return EventState.UNDECIDED
        is_same = self.decided.modification_number == self.event.modification_number
        return EventState.DECIDED if is_same else EventState.MODIFIED

    @property
    def awaits_decision(self) -> bool:
        return self.state in (EventState.UNDECIDED, EventState.MODIFIED)

    @property
    def is_cancelled(self) -> bool:
        return self.state is EventState.CANCELLED

    @property
    def run(self) -> Run:
        return Run(event=self.decided or self.event, offset=self.offset, stop=self.stop)

    @property
    def answer(self) -> Answer:
        if None in self.failures.values():
            answer = Answer(Opt.OUT, Code.DEPLOYMENT_ERROR, "the site's equipment does not take the signal")
        else:
            answer = Answer(self.chosen) if self.chosen else Answer(self.decision, self.code, self.reason)
        return Answer(answer.opt) if self.is_completed else answer

    def opt_of(self, resource: str | None = None) -> Opt:
        return self.resource_opts.get(resource or "") or self.chosen or self.decision

    def to_record(self) -> Record:
        older = [self.decided] if self.decided and self.awaits_decision else []
        return {
            "xml": events_as_xml(self.event, *older),
            "decided": self.decided is not None,
            "request_id": self.request_id,
            "offset": self.offset // MICROSECOND,
            "stop": self.stop and to_micros(self.stop),
            "decision": self.decision,
            "code": self.code,
            "reason": self.reason,
            "chosen": self.chosen,
            "resource_opts": dict(self.resource_opts),
            "phase": self.phase,
            "completed": self.is_completed,
            "failures": dict(self.failures),
        }

    @staticmethod
    def from_record(record: Record) -> "HeldEvent":
        versions = decode(record["xml"].encode())
        if not isinstance(versions, DistributeEvent):
            raise ValueError("a stored event is some other message")
        return HeldEvent(
            event=versions.events[0],
            decided=versions.events[-1] if record["decided"] else None,
            request_id=record["request_id"],
            offset=record["offset"] * MICROSECOND,
            stop=record["stop"] and from_micros(record["stop"]),
            decision=Opt(record["decision"]),
            code=record["code"],
            reason=record["reason"],
            chosen=record["chosen"] and Opt(record["chosen"]),
            resource_opts={key: Opt(opt) for key, opt in record["resource_opts"].items()},
            phase=record["phase"] and EventChange(record["phase"]),
            is_completed=record.get("completed", False),  # format 1 has neither of these two
            failures=dict(record.get("failures", {})),
        )


def events_as_xml(*events: Event) -> str:
    """Return the stored form of events: OpenADR, which unlike our classes will not change."""
    return encode(DistributeEvent(request_id="", vtn_id="", events=events)).decode()

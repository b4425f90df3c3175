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

from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from enum import Enum, auto

from ...schemas import Code, DistributeEvent, Event, EventStatus, Opt, Run, decode, encode
from .._types import Answer, EventChange
from ._json_events import JsonEvent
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
    source: JsonEvent | None = None
    """Under OpenADR 3, the JSON that `event` was mapped from."""
    decided_source: JsonEvent | None = None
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
    def repeats_every(self) -> timedelta | None:
        source = self._running_source
        return source.mapped.schedule.cycle if source else None

    @property
    def _running_source(self) -> JsonEvent | None:
        return self.decided_source if self.decided else self.source

    @property
    def run(self) -> Run:
        source = self._running_source
        schedule = source.mapped if source else None
        return Run(event=self.decided or self.event, offset=self.offset, stop=self.stop, schedule=schedule)

    def adopt_latest(self) -> None:
        """Make the latest version the one that runs."""
        self.decided, self.decided_source = self.event, self.source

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
        versions = [(self.event, self.source)]
        if self.decided and self.awaits_decision:
            versions.append((self.decided, self.decided_source))
        return {
            "versions": [_version_record(*each) for each in versions],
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
        # Format 1 has both versions in one piece of XML.
        versions = [each for stored in record.get("versions", [record]) for each in _read_versions(stored)]
        decided, decided_source = versions[-1] if record["decided"] else (None, None)
        return HeldEvent(
            event=versions[0][0],
            source=versions[0][1],
            decided=decided,
            decided_source=decided_source,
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


def event_as_xml(event: Event) -> str:
    """Return the stored form of a 2.0 event: OpenADR, which unlike our classes will not change."""
    return encode(DistributeEvent(request_id="", vtn_id="", events=(event,))).decode()


def _version_record(event: Event, source: JsonEvent | None) -> Record:
    if source is None:
        return {"xml": event_as_xml(event)}
    return {"json": source.record, "number": event.modification_number, "status": event.status}


def _read_versions(stored: Record) -> list[tuple[Event, JsonEvent | None]]:
    if "json" in stored:
        source = JsonEvent(stored["json"])
        event = replace(
            source.event, modification_number=stored["number"], status=EventStatus(stored["status"])
        )
        return [(event, source)]
    listing = decode(stored["xml"].encode())
    if not isinstance(listing, DistributeEvent):
        raise ValueError("a stored event is some other message")
    return [(event, None) for event in listing.events]

"""The events that a VEN knows, its answer to each, and what they put in force. No I/O and no clock."""

import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

from ...schemas import (
    Code,
    CreatedEvent,
    DistributeEvent,
    EncodeError,
    Event,
    EventResponse,
    EventStatus,
    InForce,
    Message,
    Opt,
    Run,
    Timeline,
    decode,
    encode,
)
from .._types import Decline, EventChange, KnownEvent
from .._v2._exchange import Exchange, describe, log, outcome_of, plain
from ._records import MICROSECOND, Record, Records, from_micros, to_micros
from ._scope import Scope

_KEPT_AFTER_END = timedelta(days=1)  # a VTN may go on listing a completed event (rule 66)
_OVER = (EventStatus.COMPLETED, EventStatus.CANCELLED)


@dataclass(slots=True, kw_only=True)
class Entry:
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

    @property
    def undecided(self) -> bool:
        return self.decided is None or self.decided.modification_number != self.event.modification_number

    @property
    def cancelled(self) -> bool:
        return self.event.status == EventStatus.CANCELLED

    @property
    def run(self) -> Run:
        return Run(event=self.decided or self.event, offset=self.offset, stop=self.stop)

    def opt_of(self, resource: str | None = None) -> Opt:
        return self.resource_opts.get(resource or "") or self.chosen or self.decision


class EventBook:
    def __init__(self, records: Records, scope: Scope, rng: random.Random, *, act_on_tests: bool) -> None:
        self._records = records
        self._scope = scope
        self._rng = rng
        self._act_on_tests = act_on_tests
        self._entries = {key: _loaded(record) for key, record in records.all("event")}
        self._one_by_one = False
        self._told: set[str] = set()
        self.notices: list[tuple[Event, EventChange]] = []
        self.revision = 0
        self.on_gone: Callable[[str], None] = lambda event_id: None
        self.on_return: Callable[[str], None] = lambda event_id: None

    def __bool__(self) -> bool:
        return bool(self._entries)

    def deliver(self, delivery: DistributeEvent, ven_id: str, now: datetime) -> None:
        for event in delivery.events:
            self._take(event, delivery.request_id, ven_id, now)
        listed = {event.event_id for event in delivery.events}
        for entry in [each for key, each in self._entries.items() if key not in listed]:
            self._cancel(entry, entry.event.modification_number, now)  # rule 61
        for key, _ in self._records.all("answer"):
            if key not in listed:
                self._records.drop("answer", key)
        for key, _ in self._records.all("withdrawn"):
            if key not in listed:
                self._let_go(key)

    def _take(self, event: Event, request_id: str, ven_id: str, now: datetime) -> None:
        entry = self._entries.get(event.event_id)
        number = event.modification_number
        if entry and number < entry.event.modification_number:  # rule 58
            held = f"the VEN holds modification {entry.event.modification_number}"
            self._refuse(event, request_id, Decline(Code.OUT_OF_SEQUENCE, held))
        elif event.status == EventStatus.CANCELLED:  # rules 36, 59, 60
            if entry:
                self._cancel(entry, number, now)
            self._answer(event, request_id, Opt.IN)
            if not event.response_required:
                self._let_go(event.event_id)
        elif entry and number == entry.event.modification_number and not entry.cancelled:
            if (request_id, event.response_required) != (entry.request_id, entry.event.response_required):
                entry.request_id = request_id
                entry.event = replace(entry.event, response_required=event.response_required)
                self._save(entry, changed=False)
            self._answer_for(entry)  # rule 12
        elif refusal := self._scope.refusal(event, ven_id) or _unusable(event, entry is None, now):
            if entry:  # the version that we could run no longer stands
                self._cancel(entry, number, now)
            self._refuse(event, request_id, refusal)
        elif entry is None:  # rule 56
            entry = Entry(event=event, request_id=request_id, offset=self._draw(event))
            self._restore_opts(entry)
            self._save(entry)
        else:  # rule 57
            running = entry.run.status_at(now) is EventStatus.ACTIVE
            if event.start_after != entry.event.start_after and not running:  # rule 30
                entry.offset = self._draw(event)
            if entry.cancelled and entry.decided:  # back in the list during its random stop
                entry.decided = replace(entry.decided, status=event.status)
                self._restore_opts(entry)
            entry.event, entry.request_id, entry.stop = event, request_id, None
            self._records.drop("answer", event.event_id)
            self._save(entry)
            self._answer_for(entry)

    def _cancel(self, entry: Entry, number: int, now: datetime) -> None:
        if entry.cancelled:
            return
        if entry.chosen or entry.resource_opts:
            opts = {"chosen": entry.chosen, "resource_opts": dict(entry.resource_opts)}
            self._records.put("withdrawn", entry.event.event_id, opts)
        status = entry.run.status_at(now)
        if entry.decided is None:
            self._forget(entry)
            return
        cancelled = replace(entry.decided, status=EventStatus.CANCELLED, modification_number=number)
        if status is EventStatus.ACTIVE:
            entry.stop = now + self._draw(entry.decided)  # rule 65
        if status is not EventStatus.COMPLETED:  # one that vanishes after its end was not cancelled
            self.notices.append((cancelled, EventChange.CANCELLED))
        entry.event = entry.decided = cancelled
        self._save(entry)

    def is_withdrawn(self, event_id: str) -> bool:
        """Whether it has left us but its opts stand at the VTN, which has no confirmation yet (rule 206)."""
        return self._records.get("withdrawn", event_id) is not None

    def _let_go(self, event_id: str) -> None:
        self._records.drop("withdrawn", event_id)
        self.on_gone(event_id)

    def _restore_opts(self, entry: Entry) -> None:
        key = entry.event.event_id
        kept = self._records.get("withdrawn", key) or {"chosen": None, "resource_opts": {}}
        entry.chosen = kept["chosen"] and Opt(kept["chosen"])
        entry.resource_opts = {resource: Opt(opt) for resource, opt in kept["resource_opts"].items()}
        self._records.drop("withdrawn", key)
        self.on_return(key)

    def cancel_all(self, now: datetime) -> None:
        self.deliver(DistributeEvent(request_id="", vtn_id=""), "", now)

    def _draw(self, event: Event) -> timedelta:
        window = event.start_after or timedelta(0)
        return timedelta(milliseconds=self._rng.randint(0, window // timedelta(milliseconds=1)))

    def undecided(self) -> list[Event]:
        return [entry.event for entry in self._entries.values() if entry.undecided]

    def decide(self, event: Event, verdict: Opt | Decline) -> None:
        """Take the handlers' verdict, or a later one. It is void if that version has been replaced."""
        entry = self._entries.get(event.event_id)
        if not entry or entry.cancelled or entry.event.modification_number != event.modification_number:
            return
        if entry.undecided:
            self.notices.append((entry.event, EventChange.MODIFIED if entry.decided else EventChange.NEW))
        entry.decided = entry.event
        if isinstance(verdict, Decline):
            entry.decision, entry.code, entry.reason = Opt.OUT, verdict.code, plain(verdict.reason) or None
        else:
            entry.decision, entry.code, entry.reason = verdict, Code.OK, None
        self._save(entry)
        self._answer_for(entry)

    def entry(self, event_id: str) -> Entry | None:
        entry = self._entries.get(event_id)
        return entry if entry and not entry.cancelled else None

    def choose(self, entry: Entry, opt: Opt, resources: tuple[str, ...]) -> None:
        if resources:
            entry.resource_opts.update(dict.fromkeys(resources, opt))
        else:
            entry.chosen = opt
            entry.resource_opts.clear()
            self._answer_for(entry)
        self._save(entry)

    def _answer_for(self, entry: Entry) -> None:
        if not entry.undecided:
            code, reason = (Code.OK, None) if entry.chosen else (entry.code, entry.reason)
            self._answer(entry.event, entry.request_id, entry.opt_of(), code, reason)

    def _refuse(self, event: Event, request_id: str, refusal: Decline) -> None:
        log.warning("refused event %r: %s", event.event_id, plain(str(refusal)))
        self._answer(event, request_id, Opt.OUT, refusal.code, plain(refusal.reason))  # rule 48

    def _answer(
        self, event: Event, request_id: str, opt: Opt, code: int = Code.OK, reason: str | None = None
    ) -> None:
        if event.response_required:  # rule 62
            number = event.modification_number
            answer = {"number": number, "request_id": request_id, "opt": opt, "code": code, "reason": reason}
            self._records.put("answer", event.event_id, answer)
        else:
            self._records.drop("answer", event.event_id)

    @property
    def owes_answers(self) -> bool:
        return bool(self._records.all("answer"))

    def answers(self, ven_id: str) -> Exchange | None:
        owed = self._records.all("answer")[: 1 if self._one_by_one else None]
        if not owed:
            self._one_by_one = False
            return None

        def settle(reply: Message | None) -> bool:
            outcome = outcome_of(reply)
            if not outcome.ok and len(owed) > 1:  # rule 48
                self._one_by_one = True
                return True
            for key, answer in owed:
                if not outcome.ok:
                    log.warning("the VTN refused our answer to event %r: %s", key, describe(outcome))
                if self._records.get("answer", key) is answer:
                    self._records.drop("answer", key)
                    confirms = answer["code"] == Code.OK and self.is_withdrawn(key)
                    if confirms and outcome.code != Code.OUT_OF_SEQUENCE:  # else a later version is coming
                        self._let_go(key)
            return True

        responses = tuple(
            EventResponse(
                event_id=key,
                modification_number=answer["number"],
                request_id=answer["request_id"],  # rule 42
                opt=Opt(answer["opt"]),
                code=answer["code"],
                description=answer["reason"],
            )
            for key, answer in owed
        )
        return Exchange(CreatedEvent(ven_id=ven_id, responses=responses), settle)

    def advance(self, now: datetime) -> datetime | None:
        """Note what has started or ended, forget what is long over, and say when to look again."""
        for entry in list(self._entries.values()):
            status = entry.run.status_at(now)
            phase = self._phase(entry, status)
            key = entry.event.event_id
            # After a restart the application is told again of what is under way.
            if phase != entry.phase or (key not in self._told and phase is not EventChange.ENDED):
                self._told.add(key)
                if phase:
                    self.notices.append((entry.run.event, phase))
                entry.phase = phase
                self._save(entry, changed=False)
            end = entry.run.end
            if status is EventStatus.CANCELLED or (
                end and not entry.undecided and now - end > _KEPT_AFTER_END
            ):
                self._forget(entry)
        return Timeline(entry.run for entry in self._entries.values() if entry.decided).next_change(now)

    def _phase(self, entry: Entry, status: EventStatus) -> EventChange | None:
        resources = self._scope.resources_of(entry.run.event)
        if entry.decided and self._takes_part(entry, resources):
            if status is EventStatus.ACTIVE:
                return EventChange.STARTED
            if status is EventStatus.NEAR:
                return EventChange.RAMP_UP
        return entry.phase and EventChange.ENDED

    @staticmethod
    def _takes_part(entry: Entry, resources: list[str] | None) -> bool:
        if resources is None:
            return entry.opt_of() is Opt.IN
        return any(entry.opt_of(each) is Opt.IN for each in resources)

    def in_force(self, now: datetime, resource: str | None = None) -> Iterator[InForce]:
        """The running signals that the resource, or else any resource, has to follow; the strongest first."""
        runs = [each.run for each in self._entries.values() if each.decided]
        for candidate in Timeline(runs).all_at(now):
            if candidate.event.is_test and not self._act_on_tests:
                continue
            resources = self._scope.resources_of(candidate.event, candidate.signal)
            if resource is not None:
                resources = [resource] if resources is None or resource in resources else []
            if self._takes_part(self._entries[candidate.event.event_id], resources):
                yield candidate

    def known(self, now: datetime) -> tuple[KnownEvent, ...]:
        listed = []
        for entry in self._entries.values():
            run = entry.run
            if (status := run.status_at(now)) not in _OVER:
                taking_part = self._takes_part(entry, self._scope.resources_of(run.event))
                opt = None if entry.decided is None else Opt.IN if taking_part else Opt.OUT
                listed.append(
                    KnownEvent(event=run.event, opt=opt, start=run.start, end=run.end, status=status)
                )
        return tuple(sorted(listed, key=lambda each: (each.start, each.event.rank)))

    def _save(self, entry: Entry, *, changed: bool = True) -> None:
        self._entries[entry.event.event_id] = entry
        self._records.put("event", entry.event.event_id, _stored(entry))
        self.revision += changed

    def _forget(self, entry: Entry) -> None:
        key = entry.event.event_id
        del self._entries[key]
        self._told.discard(key)
        self._records.drop("event", key)


def _unusable(event: Event, new: bool, now: datetime) -> Decline | None:
    if new and event.end and event.end + (event.start_after or timedelta(0)) <= now:  # rule 33
        return Decline(Code.INVALID_DATA, f"the event is already over at the VEN's time, {now.isoformat()}")
    try:
        _xml(event)
    except EncodeError as error:
        return Decline(Code.INVALID_DATA, str(error))
    return None


def _xml(*events: Event) -> str:
    """Events are stored as OpenADR, which unlike our classes will not change."""
    return encode(DistributeEvent(request_id="", vtn_id="", events=events)).decode()


def _stored(entry: Entry) -> Record:
    return {
        "xml": _xml(entry.event, entry.decided) if entry.decided and entry.undecided else _xml(entry.event),
        "decided": entry.decided is not None,
        "request_id": entry.request_id,
        "offset": entry.offset // MICROSECOND,
        "stop": entry.stop and to_micros(entry.stop),
        "decision": entry.decision,
        "code": entry.code,
        "reason": entry.reason,
        "chosen": entry.chosen,
        "resource_opts": dict(entry.resource_opts),
        "phase": entry.phase,
    }


def _loaded(record: Record) -> Entry:
    versions = decode(record["xml"].encode())
    assert isinstance(versions, DistributeEvent)
    return Entry(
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
    )

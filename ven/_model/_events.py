"""The events that a VEN knows, its answer to each, and what they put in force. No I/O and no clock.

`_event_state.py` has the table of transitions that this module carries out.
"""

import random
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from typing import NamedTuple

from ...schemas import Code, EncodeError, Event, EventStatus, InForce, Opt, Timeline
from .._log import log, sanitize
from .._types import Answer, Decline, EventChange, KnownEvent
from ._answers import AnswerQueue, Version
from ._event_state import HeldEvent, event_as_xml
from ._json_events import JsonEvent
from ._records import Records
from ._scope import Rejection, Scope

_KEPT_AFTER_END = timedelta(days=1)  # its random start may be that late (rule 66)
_OVER = (EventStatus.COMPLETED, EventStatus.CANCELLED)
_ZERO = timedelta(0)


class UnreadableEvent(NamedTuple):
    """An event in the VTN's list that could not be read. `version` is None if not even its ID could."""

    version: Version | None
    status: EventStatus | None
    reason: str


class EventBook:
    """The VEN's events. `revision` counts the changes that can alter what is in force."""

    def __init__(self, records: Records, scope: Scope, rng: random.Random, *, act_on_tests: bool) -> None:
        self._records = records
        self._scope = scope
        self._rng = rng
        self._act_on_tests = act_on_tests
        self._held = {key: HeldEvent.from_record(record) for key, record in records.all("event")}
        self._announced: set[str] = set()
        self.answers = AnswerQueue(records)
        self.notices: list[tuple[Event, EventChange]] = []
        self.revision = 0
        self.on_gone: Callable[[str], None] = lambda event_id: None
        self.on_return: Callable[[str], None] = lambda event_id: None

    def get(self, event_id: str) -> HeldEvent | None:
        held = self._held.get(event_id)
        return held if held and not held.is_cancelled else None

    # What the VTN sends

    def take_list(
        self,
        events: Iterable[Event | JsonEvent],
        now: datetime,
        *,
        ven_id: str = "",
        request_id: str = "",
        unreadable: Iterable[UnreadableEvent] = (),
    ) -> None:
        """Take the VTN's whole list. What is missing from it is cancelled (rule 61)."""
        listed: set[str | None] = set()
        for item in events:
            event, source = (item.event, item) if isinstance(item, JsonEvent) else (item, None)
            self._take_event(event, source, request_id, ven_id, now)
            listed.add(event.event_id)
        for each in unreadable:
            self._take_unreadable(each, request_id, now)
            listed.add(each.version.event_id if each.version else None)
        if None in listed:  # the event with no ID may be any of those that seem to be missing
            return
        for held in [each for key, each in self._held.items() if key not in listed]:
            self._cancel(held, held.event.modification_number, now)
        self.answers.keep_only(listed)
        for key, _ in self._records.all("withdrawn"):
            if key not in listed:
                self.drop_withdrawn(key)

    def cancel_all(self, now: datetime) -> None:
        self.take_list((), now)

    def _take_event(
        self, event: Event, source: JsonEvent | None, request_id: str, ven_id: str, now: datetime
    ) -> None:
        held, version = self._held.get(event.event_id), Version.of(event)
        number, is_completed = event.modification_number, event.status == EventStatus.COMPLETED
        if held and number < held.event.modification_number and not held.source:  # rule 58
            reason = f"the VEN holds modification {held.event.modification_number}"
            self._reject(version, request_id, Rejection(Code.OUT_OF_SEQUENCE, reason))
        elif event.status == EventStatus.CANCELLED:
            self._take_cancellation(version, request_id, now)
        elif held and number == held.event.modification_number and not held.is_cancelled:
            self._take_repeat(held, event, request_id)
        elif rejection := self._rejection_of(event, source, ven_id, now):
            self._take_rejected(event, request_id, rejection, now)
        elif held is None:  # rule 56
            held = HeldEvent(
                event=event, source=source, request_id=request_id, offset=self._draw_offset(event)
            )
            self._restore_opts(held)
            self._save(held)
        else:  # rule 57
            running = held.run.status_at(now) is EventStatus.ACTIVE
            if event.start_after != held.event.start_after and not running:  # rule 30
                held.offset = self._draw_offset(event)
            if held.is_cancelled and held.decided:  # back in the list during its random stop
                held.decided = replace(held.decided, status=event.status)
                self._restore_opts(held)
            held.event, held.request_id, held.stop, held.is_completed = event, request_id, None, is_completed
            held.source = source
            if is_completed and held.decided:  # nothing is left to decide, and the answer must stand
                held.adopt_latest()
            self.answers.withdraw(event.event_id)
            self._save(held)
            self._answer(held)

    def _rejection_of(
        self, event: Event, source: JsonEvent | None, ven_id: str, now: datetime
    ) -> Rejection | None:
        if source:
            return self._scope.rejection_of_payloads(event, source.mapped.other_types)
        return self._scope.rejection_of(event, ven_id) or _unusable(
            event, event.event_id not in self._held, now
        )

    def _take_repeat(self, held: HeldEvent, event: Event, request_id: str) -> None:
        seen = (request_id, event.response_required, event.status == EventStatus.COMPLETED)
        if seen != (held.request_id, held.event.response_required, held.is_completed):
            held.request_id, _, held.is_completed = seen
            held.event = replace(held.event, response_required=event.response_required)
            self._records.put("event", event.event_id, held.to_record(), lazy=True)
        self._answer(held, is_repeat=True)  # rule 12

    def _take_rejected(self, event: Event, request_id: str, rejection: Rejection, now: datetime) -> None:
        held, version = self._held.get(event.event_id), Version.of(event)
        if event.status == EventStatus.COMPLETED:
            is_ours = rejection.code == Code.INVALID_DATA  # as for one that is over
            self._take_completion(version, request_id, Opt.IN if is_ours else Opt.OUT)
            return
        if held:  # the version that we could run no longer stands, which is an error whatever the cause
            self._cancel(held, event.modification_number, now)
            if rejection.code == Code.OK:
                rejection = rejection._replace(code=Code.SIGNAL_NOT_SUPPORTED)
        self._reject(version, request_id, rejection)
        self.answers.remember(event.event_id, Opt.OUT)

    def _take_unreadable(self, event: UnreadableEvent, request_id: str, now: datetime) -> None:
        if event.version is None:
            log.warning("passed over an event with no readable ID: %s", sanitize(event.reason))
            return
        held = self._held.get(event.version.event_id)
        is_current = held is None or event.version.number >= held.event.modification_number
        if event.status == EventStatus.CANCELLED and is_current:
            self._take_cancellation(event.version, request_id, now)
        elif event.status == EventStatus.COMPLETED:
            self._take_completion(event.version, request_id, Opt.OUT)
        else:
            self._reject(event.version, request_id, Rejection(Code.INVALID_DATA, event.reason))

    def _take_completion(self, version: Version, request_id: str, if_unknown: Opt) -> None:
        """Repeat the opt for a completed event, since some VTNs keep only the last one that they got."""
        held = self.get(version.event_id)
        if held and held.decided:
            held.is_completed, opt = True, held.answer.opt
        else:
            opt = self.answers.remembered(version.event_id) or if_unknown
        self.answers.put(version, request_id, Answer(opt), lazy=True)

    def _take_cancellation(self, version: Version, request_id: str, now: datetime) -> None:
        """Rules 36, 59 and 60."""
        if held := self._held.get(version.event_id):
            self._cancel(held, version.number, now)
        self.answers.put(version, request_id, Answer(Opt.IN), lazy=held is None)
        if not version.response_required:
            self.drop_withdrawn(version.event_id)

    def _reject(self, version: Version, request_id: str, rejection: Rejection) -> None:
        reason = sanitize(rejection.reason)
        log.warning("refused event %r: %d %s", version.event_id, rejection.code, reason)
        self.answers.put(version, request_id, Answer(Opt.OUT, rejection.code, reason), lazy=True)  # rule 48

    def _cancel(self, held: HeldEvent, number: int, now: datetime) -> None:
        if held.is_cancelled:
            return
        if held.chosen or held.resource_opts:
            opts = {"chosen": held.chosen, "resource_opts": dict(held.resource_opts)}
            self._records.put("withdrawn", held.event.event_id, opts)
        status = held.run.status_at(now)
        if held.decided is None:
            self._forget(held)
            return
        cancelled = replace(held.decided, status=EventStatus.CANCELLED, modification_number=number)
        if status is EventStatus.ACTIVE:
            held.stop = now + self._draw_offset(held.decided)  # rule 65
        if status is not EventStatus.COMPLETED:  # one that vanishes after its end was not cancelled
            self.notices.append((cancelled, EventChange.CANCELLED))
        held.event = held.decided = cancelled
        self._save(held)

    def is_withdrawn(self, event_id: str) -> bool:
        """Whether it has left us but its opts stand at the VTN, which has no confirmation yet (rule 206)."""
        return self._records.get("withdrawn", event_id) is not None

    def drop_withdrawn(self, event_id: str) -> None:
        self._records.drop("withdrawn", event_id)
        self.on_gone(event_id)

    def _restore_opts(self, held: HeldEvent) -> None:
        key = held.event.event_id
        kept = self._records.get("withdrawn", key) or {"chosen": None, "resource_opts": {}}
        held.chosen = kept["chosen"] and Opt(kept["chosen"])
        held.resource_opts = {resource: Opt(opt) for resource, opt in kept["resource_opts"].items()}
        self._records.drop("withdrawn", key)
        self.on_return(key)

    def _draw_offset(self, event: Event) -> timedelta:
        window = event.start_after or _ZERO
        return timedelta(milliseconds=self._rng.randint(0, window // timedelta(milliseconds=1)))

    # What the application decides

    def undecided(self) -> list[Event]:
        return [each.event for each in self._held.values() if each.awaits_decision or each.needs_second_look]

    def decide(self, event: Event, verdict: Opt | Decline) -> None:
        """Take the handlers' verdict, or a later one. It is void if that version has been replaced."""
        held = self.get(event.event_id)
        if not held or held.event.modification_number != event.modification_number:
            return
        if held.awaits_decision:
            self.notices.append((held.event, EventChange.MODIFIED if held.decided else EventChange.NEW))
        held.adopt_latest()
        held.needs_second_look = False
        if isinstance(verdict, Decline):
            held.decision, held.code, held.reason = Opt.OUT, verdict.code, sanitize(verdict.reason) or None
        else:
            held.decision, held.code, held.reason = verdict, Code.OK, None
        self._save(held)
        self._answer(held)

    def choose(self, held: HeldEvent, opt: Opt, resources: tuple[str, ...]) -> None:
        """Take an `opt_in` or `opt_out`."""
        if resources:
            held.resource_opts.update(dict.fromkeys(resources, opt))
        else:
            held.chosen = opt
            held.resource_opts.clear()
            self._answer(held)
        self._save(held)

    def set_failures(self, held: HeldEvent, failures: dict[str, str | None]) -> None:
        """Note which signal handlers cannot act on the event. It stays in force, so they go on trying."""
        before, held.failures = held.answer, failures
        self._save(held)
        if held.answer != before:
            self._answer(held)

    def _answer(self, held: HeldEvent, *, is_repeat: bool = False) -> None:
        if not held.awaits_decision:
            self.answers.put(Version.of(held.event), held.request_id, held.answer, lazy=is_repeat)

    # What time brings

    def reconsider(self, now: datetime) -> None:
        """After the clock was set, have the handlers look again at what they declined and is yet to end."""
        self.revision += 1
        for held in self._held.values():
            if held.decided and held.decision is Opt.OUT and held.run.status_at(now) not in _OVER:
                held.needs_second_look = not (held.is_cancelled or held.is_completed)

    def advance(self, now: datetime) -> datetime | None:
        """Note what has started or ended, forget what is long over, and return when to look again."""
        for key, held in list(self._held.items()):
            if held.stop and held.stop - now > (held.event.start_after or _ZERO):  # the clock was set back
                held.stop = now
            status = held.run.status_at(now)
            phase = self._phase_of(held, status)
            # After a restart the application is told again of what is under way.
            if phase != held.phase or (key not in self._announced and phase is not EventChange.ENDED):
                self._announced.add(key)
                if phase:
                    self.notices.append((held.run.event, phase))
                held.phase = phase
                self._records.put("event", key, held.to_record())
            end = held.run.end
            if status is EventStatus.CANCELLED:
                self._forget(held)
            elif held.is_completed and end and not held.awaits_decision and now - end > _KEPT_AFTER_END:
                self.answers.remember(key, held.answer.opt)
                self._forget(held)
        return Timeline(held.run for held in self._held.values() if held.decided).next_change(now)

    def _phase_of(self, held: HeldEvent, status: EventStatus) -> EventChange | None:
        resources = self._scope.resources_of(held.run.event)
        if held.decided and _takes_part(held, resources):
            if status is EventStatus.ACTIVE:
                return EventChange.STARTED
            if status is EventStatus.NEAR:
                return EventChange.RAMP_UP
        return held.phase and EventChange.ENDED

    def in_force(self, now: datetime, resource: str | None = None) -> Iterator[InForce]:
        """Yield the running signals that the resource, or else any, has to follow; the strongest first."""
        runs = [each.run for each in self._held.values() if each.decided]
        for candidate in Timeline(runs).all_at(now):
            if candidate.event.is_test and not self._act_on_tests:
                continue
            resources = self._scope.resources_of(candidate.event, candidate.signal)
            if resource is not None:
                resources = [resource] if resources is None or resource in resources else []
            if _takes_part(self._held[candidate.event.event_id], resources):
                yield candidate

    def payloads_in_force(self, now: datetime) -> dict[str, object]:
        """Return the OpenADR 3 payloads that are no signals, each type's from the strongest event."""
        found: dict[str, object] = {}
        for held in sorted(self._held.values(), key=lambda each: (each.run.event.rank, each.run.event.start)):
            source, event = held.decided_source, held.run.event
            if source and self._phase_of(held, held.run.status_at(now)) is EventChange.STARTED:
                for name in source.mapped.other_types if self._act_on_tests or not event.is_test else ():
                    if (value := source.mapped.payload_at(name, now - held.offset)) is not None:
                        found.setdefault(name, value)
        return found

    def pending_and_active(self, now: datetime, clock_error: timedelta) -> tuple[KnownEvent, ...]:
        """List the events that are not over, with their times on a clock that is ahead by `clock_error`."""
        listed = []
        for held in self._held.values():
            run = held.run
            if (status := run.status_at(now)) not in _OVER:
                taking_part = _takes_part(held, self._scope.resources_of(run.event))
                opt = None if held.decided is None else Opt.IN if taking_part else Opt.OUT
                start, end = run.start + clock_error, run.end and run.end + clock_error
                listed.append(
                    KnownEvent(
                        event=run.event,
                        opt=opt,
                        start=start,
                        end=end,
                        status=status,
                        repeats_every=held.repeats_every,
                    )
                )
        return tuple(sorted(listed, key=lambda each: (each.start, each.event.rank)))

    def _save(self, held: HeldEvent) -> None:
        self._held[held.event.event_id] = held
        self._records.put("event", held.event.event_id, held.to_record())
        self.revision += 1

    def _forget(self, held: HeldEvent) -> None:
        key = held.event.event_id
        del self._held[key]
        self._announced.discard(key)
        self._records.drop("event", key)


def _takes_part(held: HeldEvent, resources: list[str] | None) -> bool:
    if resources is None:
        return held.opt_of() is Opt.IN
    return any(held.opt_of(each) is Opt.IN for each in resources)


def _unusable(event: Event, is_new: bool, now: datetime) -> Rejection | None:
    if is_new and event.end and event.end + (event.start_after or _ZERO) <= now:  # rule 33
        return Rejection(Code.INVALID_DATA, f"the event is already over at the VEN's time, {now.isoformat()}")
    try:
        event_as_xml(event)
    except EncodeError as error:
        return Rejection(Code.INVALID_DATA, str(error))
    return None

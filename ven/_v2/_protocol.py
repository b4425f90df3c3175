"""The VEN's side of OpenADR: given a message or the time, what to send and keep. No I/O and no clock."""

import math
import random
from collections import deque
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from ...schemas import (
    CanceledPartyRegistration,
    CanceledReport,
    CancelPartyRegistration,
    CancelReport,
    Code,
    CreatedEvent,
    CreatedReport,
    CreatePartyRegistration,
    CreateReport,
    DistributeEvent,
    Message,
    Outcome,
    Poll,
    Profile,
    RegisteredReport,
    RegisterReport,
    RequestEvent,
    RequestReregistration,
    Response,
    UpdatedReport,
    UpdateReport,
)
from ...transport import TransportError
from .._log import log
from .._model._events import EventBook
from .._model._opts import OptBook
from .._model._points import Catalog
from .._model._records import ReadingLog, Records, new_id, to_micros
from .._model._timekeeping import Now
from .._runtime._pacing import Pacing
from .._types import Registration
from ._event_responses import EventResponder
from ._exchange import Exchange, Lane, describe_outcome, outcome_of
from ._incoming import as_2b, as_unreadable_event, id_mismatch, with_invalid_parts
from ._opts import OptSender
from ._registrar import Registrar, State
from ._reporter import Reporter
from ._requester import Requester

_DEFAULT_POLL = timedelta(seconds=10)
_SHORTEST_POLL = timedelta(seconds=1)  # that a VTN can ask for
_RESYNC = timedelta(hours=1)  # a VEN that is pushed to has no other way to learn that it was forgotten
_GATHER_S = 1.0  # answers wait this long for each other, to travel together (rule 12)
_STABLE_REGISTRATION_S = 300.0  # a registration that lasts this long was not part of a loop
_REPLY_TRIES = 3

_VTN_REQUESTS = (
    DistributeEvent,
    RegisterReport,
    CreateReport,
    CancelReport,
    UpdateReport,
    CancelPartyRegistration,
    RequestReregistration,
)
_ONLY_ID_IS_OURS = (Poll, RequestEvent, RegisterReport)  # so 452 in answer means that the venID is unknown


@dataclass(frozen=True, slots=True, kw_only=True)
class Settings:
    vtn_id: str | None
    poll_interval: timedelta | None
    poll_jitter: float
    longest_backoff: timedelta
    register_again_after: timedelta | None
    strict: bool
    values_per_message: int


class Protocol:
    """The logic of a 2.0 VEN.

    Call `next_request`, send what it gives, and pass what came of it to `on_reply` or `on_failure`. Commit
    the records before anything is sent.
    """

    def __init__(
        self,
        settings: Settings,
        records: Records,
        events: EventBook,
        opts: OptBook,
        catalog: Catalog,
        readings: ReadingLog,
        rng: random.Random,
    ) -> None:
        self._settings = settings
        self.registrar = Registrar(
            records, vtn_id=settings.vtn_id, strict=settings.strict, on_change=self._on_registration_change
        )
        self.events, self.opts = events, opts
        self._responder = EventResponder(events)
        self._opt_sender = OptSender(opts, events, self.resynchronize)
        self.reporter = Reporter(records, catalog, readings, settings.values_per_message)
        self.requester = Requester(records)
        self.registration_changes: list[Registration | None] = []
        """Changes that the application has yet to hear of."""
        self._pacing = Pacing(
            Lane, rng, jitter=settings.poll_jitter, longest_backoff=settings.longest_backoff
        )
        self._registration_request = CreatePartyRegistration()
        self._now = Now(datetime.min, 0)  # noqa: DTZ901 (replaced before any use)
        self._lane = Lane.POLL
        self._replies: deque[Message] = deque(maxlen=100)
        self._reply_tries = 0
        self._deliveries = self._repeats = self._successes = 0
        self._raced_with_push = self._first_poll = self._wants_events = False
        self._gather_until = self._resync_at = self._registered_at = -math.inf
        self._not_found: dict[Lane, int] = {}

    def begin(self, url: str, registration_request: CreatePartyRegistration, now: Now) -> None:
        self._now, self._registration_request = now, registration_request
        self.registrar.begin(url, registration_request)
        if self.registrar.state is State.REGISTERED and not self.registration_changes:
            self.registration_changes.append(self.registrar.current)
        self.resynchronize()

    def resynchronize(self) -> None:
        """Ask for the events, since a delivery may have been lost."""
        self._wants_events = not self._registration_request.report_only

    def note_clock_change(self) -> None:
        self.resynchronize()
        self.reporter.note_clock_change()
        if self._registration_request.report_only:  # it asks for no events, so a poll must fetch the time
            self._pacing.recover(Lane.POLL)

    def note_reconnection(self) -> None:
        self._pacing.recover(None)
        self.resynchronize()

    def register(self) -> None:
        self._pacing.recover(Lane.REGISTRATION)
        self.registrar.renew()

    def leave(self, now: Now) -> None:
        self._now = now
        self._pacing.recover(Lane.REGISTRATION)
        self.registrar.leave()

    @property
    def _is_2a(self) -> bool:
        return self._registration_request.profile is Profile.A

    @property
    def _pulls(self) -> bool:
        return bool(self._registration_request.http_pull)

    @property
    def only_listens(self) -> bool:
        """Whether the VEN neither polls nor asks for events."""
        return not self._pulls and self._registration_request.report_only

    @property
    def is_flushed(self) -> bool:
        if self.registrar.state is not State.REGISTERED or self._replies or self._wants_events:
            return False
        if self.events.undecided() or self.events.answers or self.opts.has_unsent:
            return False
        return self._is_2a or not (self.reporter.owes_metadata or self.reporter.is_behind)

    # What to send

    def next_request(self, now: Now, *, is_time_confirmed: bool) -> Exchange | None:
        self._now = now
        if not self._pacing.allows(None, now.monotonic):
            return None
        if not self._pulls and now.monotonic >= self._resync_at:
            self._resync_at = now.monotonic + _RESYNC.total_seconds()
            self.resynchronize()
        for lane in Lane:
            if lane is Lane.REPORTS and not is_time_confirmed:
                continue
            if self._pacing.allows(lane, now.monotonic) and (exchange := self._next_request_in(lane)):
                self._lane = lane
                return exchange
        return None

    def idle_for(self, now: Now) -> timedelta:
        """Return how long nothing is due, unless something happens. A minute at most, as clocks jump."""
        waits = [60, self._pacing.next_opening(now.monotonic)]
        if self._gather_until > now.monotonic and self.events.undecided():
            waits.append(self._gather_until - now.monotonic)
        if due := self.reporter.next_due(micros := to_micros(now.time)):
            waits.append((due - micros) / 1e6)
        return timedelta(microseconds=math.ceil(round(min(waits) * 1e6, 1)) or 1)

    def _next_request_in(self, lane: Lane) -> Exchange | None:
        if lane is Lane.REPLY:
            return Exchange(self._replies[0], self._on_response_sent) if self._replies else None
        if lane is Lane.REGISTRATION:
            return self.registrar.next_request()
        held = self.registrar.current
        if held is None or self.registrar.state is not State.REGISTERED:
            return None
        ven_id, micros = held.ven_id, to_micros(self._now.time)
        gathering = self._now.monotonic < self._gather_until and bool(self.events.undecided())
        if lane is Lane.EVENTS:
            return self._request_events(ven_id) if self._wants_events else None
        if lane is Lane.POLL:
            if not self._pulls or (gathering and not self._first_poll):
                return None
            if self._is_2a:  # rule 64
                return None if self.events.undecided() else self._request_events(ven_id)
            return Exchange(Poll(ven_id=ven_id), self._on_poll_reply)
        if lane is Lane.METADATA:
            return None if self._is_2a else self.reporter.metadata(ven_id, micros, self._on_metadata_reply)
        if self._first_poll:  # rule 309: the VTN's metadata comes before all else
            return None
        if lane is Lane.ANSWERS:
            return None if gathering else self._responder.next_request(ven_id)
        if self._is_2a:
            return None
        if lane is Lane.OPTS:
            return self._opt_sender.next_request(ven_id, self._now.time, resynchronizing=self._wants_events)
        return (
            self.requester.next_request(ven_id)
            if lane is Lane.REQUESTS
            else self.reporter.update(ven_id, micros)
        )

    def _request_events(self, ven_id: str) -> Exchange:
        deliveries = self._deliveries

        def on_reply(reply: Message | None) -> bool:
            outcome = outcome_of(reply)
            # A list pushed meanwhile may be newer than this one, which would then cancel by omission.
            self._raced_with_push = self._deliveries != deliveries and not self._raced_with_push
            self._wants_events = self._raced_with_push
            if not outcome.ok:
                log.warning("the VTN would not list our events: %s", describe_outcome(outcome))
            elif isinstance(reply, DistributeEvent) and not self._raced_with_push:
                self._serve(reply)
            elif isinstance(reply, Response) and not self._raced_with_push:  # some VTNs say "no events" so
                self.events.cancel_all(self._now.time)
            if self._is_2a:
                self._pacing.rest(Lane.POLL, self._now.monotonic, self._poll_interval)
            return True

        return Exchange(RequestEvent(request_id=new_id(), ven_id=ven_id), on_reply)

    @property
    def _poll_interval(self) -> timedelta:
        asked = self.registrar.current.poll_interval if self.registrar.current else None
        return self._settings.poll_interval or (
            _DEFAULT_POLL if asked is None else max(asked, _SHORTEST_POLL)
        )

    # What came of it

    def on_reply(self, exchange: Exchange, reply: Message | None, now: Now) -> None:
        self._now = now
        lane, outcome = self._lane, outcome_of(reply)
        self._successes += 1
        self._pacing.recover(None)
        if lane is Lane.POLL:
            self._first_poll = False
        forgotten = outcome.code == Code.NOT_REGISTERED or (
            outcome.code == Code.INVALID_ID and isinstance(exchange.message, _ONLY_ID_IS_OURS)
        )
        as_registered = lane not in (Lane.REPLY, Lane.REGISTRATION)
        if as_registered and (forgotten or isinstance(reply, RequestReregistration)):
            if forgotten:
                log.warning(
                    "the VTN does not know this VEN (%s); registering again", describe_outcome(outcome)
                )
            elif reply:
                self._serve(reply)
            self._schedule_reregistration()
            if self._is_2a or self.registrar.state is State.REGISTERED:
                self._pacing.back_off(lane, now.monotonic)
        elif outcome.code >= 500 and lane is not Lane.REPLY and self.registrar.state is not State.QUERYING:
            wait = self._pacing.back_off(lane, now.monotonic)
            log.warning(
                "the VTN failed on %s (%s); next try in %.0f s",
                _name(exchange),
                describe_outcome(outcome),
                wait,
            )
        elif not exchange.on_reply(reply):
            self._pacing.back_off(lane, now.monotonic)
        elif lane not in (Lane.POLL, Lane.REGISTRATION):
            self._pacing.recover(lane)
            self._not_found.pop(lane, None)

    def on_failure(self, exchange: Exchange, error: TransportError, now: Now) -> None:
        self._now = now
        lane, status = self._lane, error.status
        if error.reply is not None and not outcome_of(error.reply).ok and status != 503:
            self.on_reply(exchange, error.reply, now)  # an OpenADR error under an HTTP error
            return
        if self._is_final(lane, status):
            outcome = Outcome(code=Code.COMPLIANCE_ERROR, description=str(error))
            self.on_reply(exchange, Response(outcome=outcome), now)
            return
        if lane is Lane.POLL or not self._pulls:
            self._first_poll = False
            self.resynchronize()
        whole_link = status in (None, 401, 403, 429, 502, 503, 504)
        wait = self._pacing.back_off(None if whole_link else lane, now.monotonic, error.retry_after)
        log.warning("could not send %s: %s; next try in %.0f s", _name(exchange), error, wait)

    def _is_final(self, lane: Lane, status: int | None) -> bool:
        """Whether the fault lies in the request, so that sending it again cannot help."""
        if status is None or status in (401, 403, 429, 503) or lane is Lane.POLL:
            return False
        if lane is Lane.REGISTRATION:
            return self.registrar.state is State.QUERYING  # the query is optional
        if lane is Lane.REPLY:
            self._reply_tries += 1
            return self._reply_tries >= _REPLY_TRIES or 400 <= status < 500
        if status in (404, 501) and lane is not Lane.REPORTS:
            # A proxy says 404 too while the VTN is down, so believe it only if other requests get through.
            return self._not_found.setdefault(lane, self._successes) < self._successes
        return status in (400, 406, 413)

    def _on_response_sent(self, reply: Message | None) -> bool:
        sent = self._replies.popleft()
        self._reply_tries = 0
        if not (outcome := outcome_of(reply)).ok:
            log.info("the VTN answered oadr%s with %s", type(sent).__name__, describe_outcome(outcome))
        return True

    def _on_poll_reply(self, reply: Message | None) -> bool:
        outcome, revision = outcome_of(reply), self.events.revision
        more = outcome.ok and isinstance(reply, (*_VTN_REQUESTS, CreatedReport, CanceledReport))
        if not outcome.ok:
            log.warning("the VTN answered a poll with %s", describe_outcome(outcome))
        elif isinstance(reply, _VTN_REQUESTS):
            self._serve(reply)
        repeat = isinstance(reply, DistributeEvent) and revision == self.events.revision
        self._repeats = self._repeats + 1 if repeat else 0  # some VTNs send the same list at every poll
        self._pacing.schedule_poll(
            Lane.POLL, self._now.monotonic, self._poll_interval, more=more and self._repeats < 2
        )  # rule 500
        return True

    def _on_metadata_reply(self, reply: Message | None) -> None:
        held = self.registrar.current
        if (
            held and isinstance(reply, RegisteredReport) and (reply.requests or reply.invalid_parts)
        ):  # rule 344
            outcome = self.reporter.create(
                reply.requests, reply.outcome.request_id, to_micros(self._now.time)
            )
            outcome = with_invalid_parts(outcome, reply)
            self._replies.append(
                CreatedReport(outcome=outcome, pending=self.reporter.pending, ven_id=held.ven_id)
            )

    def _serve(self, request: Message) -> None:
        if answer := self.receive(request, self._now):
            self._replies.append(answer)  # rule 500

    def _schedule_reregistration(self) -> None:
        self.registrar.renew()
        if self._now.monotonic - self._registered_at > _STABLE_REGISTRATION_S:
            self._pacing.recover(Lane.REGISTRATION)

    def _on_registration_change(self, registration: Registration | None, from_scratch: bool) -> None:
        self.registration_changes.append(registration)
        if from_scratch:  # rules 406, 407
            self.reporter.start_over()
            self.requester.forget_vtn()
            self.opts.send_again()
        if registration is None:
            if from_scratch:
                self.events.cancel_all(self._now.time)
            return
        log.info("registered as %r with %r", registration.ven_id, registration.vtn_id)
        self.reporter.offer_again()  # rules 301, 405
        self.resynchronize()
        self._first_poll = self._pulls and not self._is_2a
        self._pacing.recover(Lane.POLL)
        # A VTN that registers us and then denies it must not be asked again at once, for ever.
        self._registered_at = self._now.monotonic
        self._pacing.back_off(Lane.REGISTRATION, self._now.monotonic)

    # What the VTN asks

    def receive(self, request: Message, now: Now) -> Message | None:
        """Return the logical response to a request of the VTN's, whether that was pushed or polled."""
        self._now = now
        held = self.registrar.current
        request_id = getattr(request, "request_id", "")
        if held is None:  # rule 405
            return Response(outcome=Outcome(code=Code.NOT_REGISTERED, request_id=request_id))
        ven_id = held.ven_id  # rule 508
        outcome = id_mismatch(request, held) or Outcome()
        outcome = replace(outcome, request_id=request_id)  # rule 303
        if not outcome.ok:
            log.warning("refused oadr%s: %s", type(request).__name__, describe_outcome(outcome))
        match request:
            case DistributeEvent() if not outcome.ok:
                self._replies.append(CreatedEvent(outcome=outcome, ven_id=ven_id))  # rule 35
            case DistributeEvent():
                if outcome_of(request).ok and not self._registration_request.report_only:
                    self._deliveries += 1
                    self._gather_until = now.monotonic + _GATHER_S
                    self.events.take_list(
                        (as_2b(request) if self._is_2a else request).events,
                        now.time,
                        ven_id=ven_id,
                        request_id=request.request_id,
                        unreadable=map(as_unreadable_event, request.invalid_parts),
                    )
            case RegisterReport():
                if outcome.ok:
                    self.requester.take_metadata(request)
                    outcome = with_invalid_parts(outcome, request)
                return RegisteredReport(outcome=outcome, ven_id=ven_id)
            case UpdateReport():
                if outcome.ok:
                    outcome = with_invalid_parts(self.requester.take_update(request), request)
                return UpdatedReport(outcome=outcome, ven_id=ven_id)
            case CreateReport():
                if outcome.ok:
                    outcome = self.reporter.create(request.requests, request_id, to_micros(now.time))
                    outcome = with_invalid_parts(outcome, request)
                return CreatedReport(outcome=outcome, pending=self.reporter.pending, ven_id=ven_id)
            case CancelReport():
                outcome = self.reporter.cancel(request) if outcome.ok else outcome
                return CanceledReport(outcome=outcome, pending=self.reporter.pending, ven_id=ven_id)
            case CancelPartyRegistration():
                if outcome.ok:
                    self._cancelled_by_vtn()
                return CanceledPartyRegistration(
                    outcome=outcome, registration_id=request.registration_id, ven_id=ven_id
                )
            case RequestReregistration():
                if outcome.ok:
                    self._schedule_reregistration()
                return Response(outcome=outcome, ven_id=ven_id)
            case CreatedReport() | CanceledReport() | Response():
                return Response(
                    outcome=replace(outcome, request_id=request.outcome.request_id), ven_id=ven_id
                )
            case _:  # rule 33
                reason = f"a VEN does not take oadr{type(request).__name__}"
                return Response(
                    outcome=replace(outcome, code=Code.COMPLIANCE_ERROR, description=reason), ven_id=ven_id
                )
        return None

    def _cancelled_by_vtn(self) -> None:
        log.warning("the VTN cancelled our registration")
        leaving = self.registrar.state is State.LEAVING
        self.registrar.wipe()
        if (after := self._settings.register_again_after) is not None and not leaving:  # rule 401
            self.registrar.renew()
            self._pacing.rest(Lane.REGISTRATION, self._now.monotonic, after)


def _name(exchange: Exchange) -> str:
    return f"oadr{type(exchange.message).__name__}"

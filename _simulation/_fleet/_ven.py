"""One simulated VEN. It stores nothing and acts on no signal, so that one process can run thousands."""

import asyncio
import itertools
import random
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import TypeVar

from ... import schemas
from ...certs import Credentials
from ...schemas import Code, Message, Outcome, ReportName
from ...transport import Backoff, HttpClient, TransportError, Wire
from ._stats import FleetStats

_Reply = TypeVar("_Reply", bound=Message)

_SPECIFIER = "usage"
_USUAL_POLL_INTERVAL = timedelta(seconds=10)
_MESSAGES_A_ROUND = 20
_MOST_INTERVALS = 100


@dataclass(frozen=True, slots=True, kw_only=True)
class FleetPlan:
    url: str
    duration: timedelta
    ramp: timedelta
    poll_interval: timedelta | None
    report_every: timedelta
    points: int
    insecure_http: bool
    sign: bool
    verify: bool

    def client(self, credentials: Credentials | None) -> HttpClient:
        wire = Wire(credentials, sign=self.sign, verify=self.verify)
        return HttpClient(wire, credentials, insecure_http=self.insecure_http)


class _Failed(Exception):
    """A request has failed, and the stats count it."""

    def __init__(self, *, retryable: bool, retry_after: timedelta | None = None) -> None:
        self.retryable = retryable
        self.retry_after = retry_after


class SimulatedVen:
    def __init__(
        self, plan: FleetPlan, name: str, credentials: Credentials | None, stats: FleetStats
    ) -> None:
        self._plan, self._name, self._stats = plan, name, stats
        self._client = plan.client(credentials)
        self._ids = map(str, itertools.count(1))
        self._ven_id = ""
        self._registration_id: str | None = None
        self._poll_seconds = self._poll_at = 0.0
        self._requests: dict[str, tuple[schemas.ReportRequest, float]] = {}  # each with when it is due
        self._answered: dict[str, int] = {}
        self._wake, self._stopping = asyncio.Event(), False
        self._is_registered = self.has_joined = False
        self.done_joining = asyncio.Event()
        """It has joined, or given up."""

    def stop(self) -> None:
        """End after the exchange in hand, so that the stats match what the VTN has stored."""
        self._stopping = True
        self._wake.set()

    async def run(self, delay: float) -> None:
        backoff = Backoff(cap=timedelta(seconds=30))
        try:
            while await self._pause(delay):
                try:
                    delay = await self._take_next_step()
                    backoff.reset()
                except _Failed as failure:
                    if not failure.retryable and not self.has_joined:
                        return
                    delay = backoff.next(failure.retry_after).total_seconds()
        finally:
            self.done_joining.set()
            await self._client.close()

    async def _pause(self, seconds: float) -> bool:
        if not self._stopping:
            self._wake.clear()
            timer = asyncio.get_running_loop().call_later(max(seconds, 0), self._wake.set)
            await self._wake.wait()
            timer.cancel()
        return not self._stopping

    async def _take_next_step(self) -> float:
        """Do what is due, and return the seconds until more is."""
        if not self._is_registered:
            await self._register()
            await self._poll()
            self.has_joined = True
            self.done_joining.set()
        now = time.monotonic()
        if now >= self._poll_at:
            self._poll_at = max(self._poll_at + self._poll_seconds, now)
            await self._poll()
        for key, (request, due_at) in list(self._requests.items()):
            if now >= due_at and key in self._requests:
                self._requests[key] = request, max(due_at + request.report_every.total_seconds(), now)
                if not request.report_every:
                    del self._requests[key]
                await self._send_report(request)
        if not self._is_registered:
            return 0
        return min([self._poll_at, *(due_at for _, due_at in self._requests.values())]) - time.monotonic()

    async def _register(self) -> None:
        plan, known = self._plan, self._registration_id
        self._registration_id = None  # if the VTN has forgotten it, the next try is a new registration
        application = schemas.CreatePartyRegistration(
            request_id=next(self._ids),
            ven_name=self._name,
            ven_id=self._ven_id if known else None,
            registration_id=known,
            http_pull=True,
            xml_signature=plan.sign,
        )
        reply = await self._send(application, schemas.CreatedPartyRegistration)
        if not reply.ven_id or not reply.registration_id:
            self._stats.fail("not registered", f"the VTN gave {self._name} no venID or no registrationID")
            raise _Failed(retryable=False)
        self._ven_id, self._registration_id = reply.ven_id, reply.registration_id
        self._poll_seconds = (
            plan.poll_interval or reply.poll_interval or _USUAL_POLL_INTERVAL
        ).total_seconds()
        self._poll_at = time.monotonic() + random.uniform(0, self._poll_seconds)
        if not known:
            self._requests.clear()
            self._answered.clear()
            offer = schemas.RegisterReport(
                request_id=next(self._ids), reports=self._describe_reports(), ven_id=self._ven_id
            )
            registered = await self._send(offer, schemas.RegisteredReport)
            if registered.requests:
                await self._accept_requests(registered.requests, offer.request_id)
            await self._handle_message(
                await self._send(
                    schemas.RequestEvent(request_id=next(self._ids), ven_id=self._ven_id), Message
                )
            )
        self._is_registered = True

    async def _poll(self) -> None:
        for _ in range(_MESSAGES_A_ROUND):  # rule 500: until nothing waits
            reply = await self._send(schemas.Poll(ven_id=self._ven_id), Message)
            await self._handle_message(reply)
            if isinstance(reply, schemas.Response) or not self._is_registered:
                return

    async def _handle_message(self, message: Message) -> None:
        outcome, ven_id = Outcome(request_id=getattr(message, "request_id", "")), self._ven_id
        match message:
            case schemas.DistributeEvent():
                await self._opt_in(message)
            case schemas.RegisterReport():
                await self._send(schemas.RegisteredReport(outcome=outcome, ven_id=ven_id), Message)
            case schemas.CreateReport():
                await self._accept_requests(message.requests, message.request_id)
            case schemas.CancelReport():
                for key in message.report_request_ids:
                    self._requests.pop(key, None)
                pending = tuple(self._requests)
                await self._send(
                    schemas.CanceledReport(outcome=outcome, pending=pending, ven_id=ven_id), Message
                )
            case schemas.RequestReregistration():
                self._is_registered = False
                await self._send(schemas.Response(outcome=outcome, ven_id=ven_id), Message)
            case schemas.CancelPartyRegistration(registration_id=ended):
                self._is_registered, self._registration_id = False, None
                self._requests.clear()
                answer = schemas.CanceledPartyRegistration(
                    outcome=outcome, registration_id=ended, ven_id=ven_id
                )
                await self._send(answer, Message)

    async def _opt_in(self, message: schemas.DistributeEvent) -> None:
        responses = tuple(
            schemas.EventResponse(
                request_id=message.request_id,
                event_id=event.event_id,
                modification_number=event.modification_number,
                opt=schemas.Opt.IN,
            )
            for event in message.events
            if event.response_required and self._answered.get(event.event_id) != event.modification_number
        )
        if responses:
            await self._send(schemas.CreatedEvent(responses=responses, ven_id=self._ven_id), Message)
            self._stats.answers += len(responses)
        self._answered = {event.event_id: event.modification_number for event in message.events}

    def _describe_reports(self) -> tuple[schemas.Report, ...]:
        every = self._plan.report_every
        sampling = schemas.SamplingRate(min_period=every, max_period=every)
        points = tuple(
            schemas.DataPoint(r_id=f"meter-{number}", unit=schemas.Unit.KWH, sampling=sampling)
            for number in range(1, self._plan.points + 1)
        )
        report = schemas.Report(
            duration=_MOST_INTERVALS * every,
            points=points,
            specifier_id=_SPECIFIER,
            name=ReportName.METADATA_TELEMETRY_USAGE,
            created_at=datetime.now(UTC),
        )
        return (report,) if points else ()

    async def _accept_requests(self, requests: tuple[schemas.ReportRequest, ...], request_id: str) -> None:
        for request in requests:
            if request.specifier_id == _SPECIFIER:  # a random phase, or the whole fleet would report at once
                wait = random.uniform(0, request.report_every.total_seconds())
                self._requests[request.report_request_id] = request, time.monotonic() + wait
        outcome, pending = Outcome(request_id=request_id), tuple(self._requests)
        await self._send(
            schemas.CreatedReport(outcome=outcome, pending=pending, ven_id=self._ven_id), Message
        )

    async def _send_report(self, request: schemas.ReportRequest) -> None:
        now, step = datetime.now(UTC), request.granularity or self._plan.report_every
        count = min(max(request.report_every // step, 1), _MOST_INTERVALS)
        intervals = tuple(
            schemas.Interval(
                start=now - back * step,
                duration=step,
                payloads=(schemas.ReportValue(r_id=point.r_id, value=round(random.uniform(1, 10), 3)),),
            )
            for back in range(count, 0, -1)
            for point in request.points
        )
        report = schemas.Report(
            start=now - count * step,
            intervals=intervals,
            report_request_id=request.report_request_id,
            specifier_id=_SPECIFIER,
            name=ReportName.TELEMETRY_USAGE,
            created_at=now,
        )
        update = schemas.UpdateReport(request_id=next(self._ids), reports=(report,), ven_id=self._ven_id)
        reply = await self._send(update, schemas.UpdatedReport)
        self._stats.readings += len(intervals)
        if reply.cancel:
            await self._handle_message(reply.cancel)

    async def _send(self, request: Message, expected: type[_Reply]) -> _Reply:
        kind, began = f"oadr{type(request).__name__}", time.monotonic()
        try:
            reply = await self._client.send(self._plan.url, request) or schemas.Response()
        except TransportError as error:
            self._stats.fail(f"HTTP {error.status}" if error.status else "no reply", str(error))
            raise _Failed(retryable=error.retryable, retry_after=error.retry_after) from None
        outcome = getattr(reply, "outcome", None)
        if outcome is not None and not outcome.ok:
            self._stats.fail(f"code {outcome.code}", f"{kind} got code {outcome.code}: {outcome.description}")
            if outcome.code in (Code.NOT_REGISTERED, Code.INVALID_ID):
                self._is_registered, self._registration_id = False, None
            raise _Failed(retryable=False)
        if not isinstance(reply, expected):
            self._stats.fail("wrong reply", f"{kind} was answered with oadr{type(reply).__name__}")
            raise _Failed(retryable=False)
        self._stats.phase.add(kind, time.monotonic() - began)
        return reply

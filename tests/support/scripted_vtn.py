"""A VTN that does as a test tells it, faults included, and a VEN on a simulated clock to go with it."""

import collections
import contextlib
import email.utils
import re
from datetime import UTC, datetime, timedelta

from aiohttp import web

from negawatt import schemas as s
from negawatt.ven import SimulatedClock, Ven

T0 = datetime(2031, 5, 5, 9, 0, tzinfo=UTC)
SECOND, MINUTE, HOUR, DAY = (timedelta(**{unit: 1}) for unit in ("seconds", "minutes", "hours", "days"))
ZERO = timedelta(0)
VEN_ID, VTN_ID, REGISTRATION_ID = "ven-1", "TheVTN", "registration-1"
LOST = object()  # as a scripted answer: act on the request, then fail to answer it


def event(event_id="e1", start=T0 + 10 * MINUTE, duration=HOUR, level=1, **fields):
    fields.setdefault("signals", (s.Signal.simple(level, duration),))
    fields.setdefault("market_context", "http://utility.example/program")
    return s.Event(
        event_id=event_id, start=start, duration=duration, created_at=T0, notification=ZERO, **fields
    )


def request(specifier, *r_ids, id="r1", granularity=MINUTE, every=MINUTE, start=None, duration=ZERO):
    return s.ReportRequest(
        report_request_id=id,
        specifier_id=specifier,
        granularity=granularity,
        report_every=every,
        period=s.Period(start=start, duration=duration) if start else None,
        points=tuple(s.RequestedPoint(r_id=r_id) for r_id in r_ids or [specifier.partition("/")[2]]),
    )


def refusal(code, description=None):
    return s.Response(outcome=s.Outcome(code=code, description=description))


class ScriptedVtn:
    """Correct unless told otherwise. `script[Kind]` queues answers: a message, bytes, a status, or both."""

    def __init__(self):
        self.clock = SimulatedClock(T0)
        self.log = []  # (time, service, message, headers)
        self.accepted = []
        self.queue = collections.deque()
        self.script = collections.defaultdict(collections.deque)
        self.events = []
        self.poll_interval = 10 * SECOND
        self.requests_telemetry = False
        self.down = False
        self.tells_time = True
        self._exit = contextlib.AsyncExitStack()

    async def __aenter__(self):
        app = web.Application(client_max_size=2**23)
        app.router.add_post("/OpenADR2/Simple/2.0b/{service}", self._serve)
        runner = web.AppRunner(app)
        await runner.setup()
        self._exit.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        self.url = f"http://127.0.0.1:{runner.addresses[0][1]}"
        return self

    async def __aexit__(self, *_):
        await self._exit.aclose()

    def ven(self, **settings):
        defaults = {"name": "site", "insecure_http": True, "clock": self.clock, "poll_jitter": 0, "seed": 1}
        ven = Ven(self.url, **defaults | settings)
        self._exit.push_async_callback(ven.stop)
        return ven

    async def start(self, ven):
        await ven.start()
        await self.clock.settle()
        return ven

    async def send(self, *messages):
        """Deliver these at the next poll."""
        self.queue.extend(messages)
        for _ in range(1000):
            await self.clock.advance(SECOND)
            if not self.queue:
                return
        raise AssertionError("the VEN does not poll")

    async def distribute(self, *events, request_id="d1"):
        self.events = list(events)
        await self.send(self.event_list(request_id))

    def event_list(self, request_id="d0"):
        return s.DistributeEvent(
            outcome=s.Outcome(), request_id=request_id, vtn_id=VTN_ID, events=tuple(self.events)
        )

    def got(self, kind):
        return [message for _, _, message, _ in self.log if isinstance(message, kind)]

    def times(self, kind):
        return [(time - T0).total_seconds() for time, _, message, _ in self.log if isinstance(message, kind)]

    def kinds(self):
        return [type(message).__name__ for _, _, message, _ in self.log]

    def answers(self):
        """(event ID, modification number, code, opt) of every answer so far."""
        return [
            (each.event_id, each.modification_number, each.code, each.opt)
            for message in self.got(s.CreatedEvent)
            for each in message.responses
        ]

    def reports(self):
        return [report for message in self.accepted for report in message.reports]

    def readings(self, r_id=None):
        """(start, value, quality) of every acknowledged reading, repeats included."""
        return [
            (start, payload.value, payload.quality)
            for report in self.reports()
            for start, interval in report.timed_intervals()
            for payload in interval.payloads
            if r_id in (None, payload.r_id)
        ]

    async def _serve(self, http):
        message = s.decode(await http.read(), strict=True)
        self.log.append((self.clock.now(), http.match_info["service"], message, http.headers))
        scripted = self.script[type(message)]
        answer = 503 if self.down else scripted.popleft() if scripted else self._answer(message)
        if answer is LOST:
            self._answer(message)
            answer = 502
        status, body = (
            answer
            if isinstance(answer, tuple)
            else (answer, b"")
            if isinstance(answer, int)
            else (200, answer)
        )
        body = body if isinstance(body, bytes) else s.encode(body)
        date = email.utils.format_datetime(self.clock.now(), usegmt=True) if self.tells_time else ""
        return web.Response(status=status, body=body, content_type="application/xml", headers={"Date": date})

    def registered(self, **fields):
        profiles = (s.SupportedProfile(profile=s.Profile.B, transports=(s.TransportName.HTTP,)),)
        usual = {"ven_id": VEN_ID, "registration_id": REGISTRATION_ID, "vtn_id": VTN_ID}
        return s.CreatedPartyRegistration(
            profiles=profiles, poll_interval=self.poll_interval, **usual | fields
        )

    def _answer(self, message):
        match message:
            case s.QueryRegistration():
                return self.registered(ven_id=None, registration_id=None)
            case s.CreatePartyRegistration():
                return self.registered()
            case s.CancelPartyRegistration():
                return s.CanceledPartyRegistration()
            case s.RequestEvent():
                return self.event_list()
            case s.Poll() if self.queue:
                return self.queue.popleft()
            case s.RegisterReport():
                wanted = tuple(
                    request(
                        report.specifier_id,
                        *(point.r_id for point in report.points),
                        id=f"request-{len(self.log)}-{number}",
                        granularity=report.points[0].sampling.min_period,
                        every=report.points[0].sampling.min_period,
                        start=self.clock.now(),
                    )
                    for number, report in enumerate(message.reports)
                    if self.requests_telemetry and "HISTORY" not in report.name
                )
                return s.RegisteredReport(outcome=s.Outcome(request_id=message.request_id), requests=wanted)
            case s.UpdateReport():
                self.accepted.append(message)
                return s.UpdatedReport()
            case s.CreateOpt():
                return s.CreatedOpt(opt_id=message.opt_id)
            case s.CancelOpt():
                return s.CanceledOpt()
            case s.CreateReport():
                return s.CreatedReport(pending=tuple(each.report_request_id for each in message.requests))
            case s.CancelReport():
                return s.CanceledReport()
        return s.Response()


def with_xml(message, old, new):
    """The message as another stack might send it."""
    xml = s.encode(message).decode()
    assert re.search(old, xml, re.DOTALL)
    return re.sub(old, new, xml, count=1, flags=re.DOTALL).encode()


def follow(ven, name="SIMPLE", **options):
    """The list that fills with (minutes since T0, value) as the signal's handler is called."""
    calls = []

    @ven.on_signal(name, **options)
    async def note(value):
        calls.append(((ven.clock.now() - T0) / MINUTE, value))

    return calls


def changes_of(ven):
    changes = []

    @ven.on_event_change
    async def note(event, change):
        changes.append(f"{event.event_id} {change}")

    return changes

"""Starts VTNs, and scripted VENs that send them exactly what a test says, over real sockets."""

import asyncio
import contextlib
import itertools
from datetime import UTC, datetime, timedelta

import postgres
from blank_database import write_blank_database

from negawatt import schemas as s
from negawatt.transport import HttpClient, HttpEndpoint, Limits, Wire
from negawatt.vtn import AddressPolicy, SimulatedClock, Vtn

T0 = datetime(2031, 5, 4, 9, 0, tzinfo=UTC)
ZERO = timedelta(0)
SECOND = timedelta(seconds=1)
MINUTE = timedelta(minutes=1)
HOUR = timedelta(hours=1)
LOOPBACK = AddressPolicy(allow=["127.0.0.1"], public=False)

_ids = itertools.count()


def offer(
    specifier="usage", r_ids=("power",), *, name="TELEMETRY_USAGE", unit=s.Unit.KW, every=MINUTE, **point
):
    rate = s.SamplingRate(min_period=every, max_period=HOUR, on_change=point.pop("on_change", False))
    return s.Report(
        name=name if name.startswith("x-") else f"METADATA_{name}",
        specifier_id=specifier,
        duration=24 * HOUR,
        points=tuple(s.DataPoint(r_id=r_id, unit=unit, sampling=rate, **point) for r_id in r_ids),
        created_at=T0,
    )


def data(request, values, *, start=T0, duration=None, r_id=None, **details):
    """A report under `request` with one value a minute."""
    r_id = r_id or request.points[0].r_id
    intervals = tuple(
        s.Interval(
            start=start + n * MINUTE,
            duration=duration,
            payloads=(s.ReportValue(r_id=r_id, value=value, **details),),
        )
        for n, value in enumerate(values)
    )
    return s.Report(
        start=start,
        intervals=intervals,
        report_request_id=request.report_request_id,
        specifier_id=request.specifier_id,
        created_at=T0,
    )


async def eventually(check):
    """Wait, in real time, for what another node or a reconnection brings about."""
    async with asyncio.timeout(60):
        while not (result := await found if asyncio.iscoroutine(found := check()) else found):
            await asyncio.sleep(0.02)
    return result


class Device:
    """A VEN with no mind of its own. Assign `vtn` to send to another node."""

    def __init__(self, vtn, client, name):
        self.vtn, self.client, self.name = vtn, client, name
        self.ven_id = name
        self.registration_id = None
        self.profile = s.Profile.B
        self.pushed = []

    async def send(self, message):
        return await self.client.send(self.vtn.url, message, profile=self.profile)

    async def ask(self, kind, **fields):
        """Send a message of this kind, with our venID and a fresh requestID unless `fields` say otherwise."""
        defaults = {"ven_id": self.ven_id, "request_id": f"r{next(_ids)}"}
        return await self.send(
            kind(**{key: value for key, value in defaults.items() if key in kind.__slots__} | fields)
        )

    async def register(self, **fields):
        reply = await self.ask(
            s.CreatePartyRegistration, **{"ven_name": self.name, "http_pull": True} | fields
        )
        if reply.outcome.ok:
            self.ven_id, self.registration_id = reply.ven_id, reply.registration_id
        return reply

    async def join(self):
        assert (await self.register()).outcome.ok
        await self.confirm(await self.poll(), s.RegisteredReport)
        return self

    async def poll(self):
        return await self.ask(s.Poll)

    async def is_quiet(self):
        reply = await self.poll()
        return isinstance(reply, s.Response) and reply.outcome.ok

    async def confirm(self, request, kind, code=200, **fields):
        return await self.ask(kind, outcome=s.Outcome(code=code, request_id=request.request_id), **fields)

    async def events(self, **fields):
        return (await self.ask(s.RequestEvent, **fields)).events

    async def answer(self, events, opt=s.Opt.IN, **fields):
        responses = tuple(
            s.EventResponse(
                **{"event_id": e.event_id, "modification_number": e.modification_number, "opt": opt} | fields
            )
            for e in events
        )
        return (await self.ask(s.CreatedEvent, responses=responses)).outcome.code

    async def offer(self, *reports):
        return (await self.ask(s.RegisterReport, reports=reports or (offer(),))).requests

    async def deliver(self, *reports):
        return await self.ask(s.UpdateReport, reports=reports)

    async def opt(self, opt, *, resources=(), **fields):
        fields = {"opt_id": f"o{next(_ids)}", "target": s.Target(resource_ids=resources)} | fields
        reply = await self.ask(s.CreateOpt, opt=opt, reason="economic", created_at=T0, **fields)
        return reply.outcome.code

    async def receive(self, message, _peer):
        """Take a push, and give the plainest answer."""
        self.pushed.append(message)
        if isinstance(message, s.CreateReport):
            return s.CreatedReport(pending=tuple(each.report_request_id for each in message.requests))
        answers = {
            s.RegisterReport: s.RegisteredReport,
            s.UpdateReport: s.UpdatedReport,
            s.CancelReport: s.CanceledReport,
            s.CancelPartyRegistration: s.CanceledPartyRegistration,
            s.RequestReregistration: s.Response,
        }
        return answers[type(message)]() if type(message) in answers else None


class Rig(contextlib.AsyncExitStack):
    def __init__(self, folder, database="sqlite"):
        super().__init__()
        self.db = postgres.new_database() if database == "postgresql" else folder / "vtn.db"
        self.clock = SimulatedClock(T0)

    def build(self, **settings):
        defaults = {"insecure_http": "credentials" not in settings, "clock": self.clock, "push_to": LOOPBACK}
        return Vtn(self.db, **defaults | settings)

    async def vtn(self, vtn=None, **settings):
        """Start a node. Each further one shares the database."""
        await write_blank_database(self.db)
        return await self.enter_async_context(vtn or self.build(**settings))

    def device(self, vtn, name="ven", credentials=None, **wire):
        client = HttpClient(Wire(credentials, strict=True, **wire), credentials, insecure_http=True)
        self.push_async_callback(client.close)
        return Device(vtn, client, name)

    async def enrolled(self, vtn, name="ven", credentials=None, **enrolment):
        await vtn.enroll(name, ven_id=name, fingerprint=credentials and credentials.fingerprint, **enrolment)
        return self.device(vtn, name, credentials)

    async def joined(self, vtn, name="ven", credentials=None, **enrolment):
        return await (await self.enrolled(vtn, name, credentials, **enrolment)).join()

    async def listen(self, handler, credentials=None):
        wire = Wire(credentials, strict=True, limits=Limits(rate=0))
        endpoint = HttpEndpoint(handler, wire, credentials, insecure_http=credentials is None)
        await endpoint.start()
        self.push_async_callback(endpoint.stop, grace=0)
        return endpoint

    async def pushed_to(self, vtn, name="ven", credentials=None, handler=None):
        """A push VEN that has been through its start-up."""
        device = await self.enrolled(vtn, name, credentials)
        endpoint = await self.listen(
            lambda *request: (handler or Device.receive)(device, *request), credentials
        )
        assert (await device.register(http_pull=False, transport_address=endpoint.url)).outcome.ok
        await device.offer()
        await eventually(lambda: device.pushed)
        await self.clock.settle()
        assert isinstance(device.pushed.pop(), s.RegisterReport)
        return device


async def event(vtn, start=T0 + HOUR, level=1, duration=HOUR, **fields):
    if not fields.keys() & {"ven_ids", "groups", "resources"}:
        fields["everyone"] = True
    return await vtn.create_event(start=start, **{"signals": [s.Signal.simple(level, duration)]} | fields)

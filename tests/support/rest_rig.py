"""Our VTN's OpenADR 3 port, and a bare client of it that checks every reply against the OpenAPI files."""

import contextlib
import json
import ssl
from datetime import UTC, datetime, timedelta

import aiohttp
from aiohttp import web
from blank_database import write_blank_database
from openapi3 import FILES, assert_valid

from negawatt.certs import Authority, Credentials
from negawatt.vtn import AddressPolicy, SimulatedClock, Vtn

START = datetime(2031, 7, 1, 3, tzinfo=UTC)
MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)
VERSIONS = ("3.0", "3.1")


def stamp(moment):
    return f"{moment:%Y-%m-%dT%H:%M:%SZ}"


def event_body(program_id, payloads=None, start=START + HOUR, duration="PT1H", **more):
    steps = payloads or [{"SIMPLE": 1}]
    intervals = [
        {"id": n, "payloads": [{"type": kind, "values": [value]} for kind, value in step.items()]}
        for n, step in enumerate(steps)
    ]
    period = {"start": stamp(start), "duration": duration}
    return {"programID": program_id, "intervalPeriod": period, "intervals": intervals} | more


def report_body(event, payloads, resource="meter", start=START - HOUR, **more):
    shape = event_body(event["programID"], payloads, start, "PT5M")
    resources = [
        {"resourceName": resource, "intervalPeriod": shape["intervalPeriod"], "intervals": shape["intervals"]}
    ]
    return {
        "programID": event["programID"],
        "eventID": event["id"],
        "clientName": "c",
        "resources": resources,
    } | more


class Client:
    def __init__(self, http, vtn, version, secret):
        self.http, self.version, self.secret, self.token = http, version, secret, None
        self.base = f"{vtn.rest_url}/openadr3/{FILES[version]}"

    async def sign_in(self):
        form = {"grant_type": "client_credentials", "client_id": self.secret.client_id}
        async with self.http.post(
            f"{self.base}/auth/token", data=form | {"client_secret": self.secret.client_secret}
        ) as reply:
            assert reply.status == 200, await reply.text()
            self.token = (await reply.json())["access_token"]
        return self

    def targets(self, *names):
        """Targets in this version's form, from `GROUP` names and `TYPE:value`."""
        pairs = [name.split(":", 1) if ":" in name else ["GROUP", name] for name in names]
        return (
            list(names)
            if self.version == "3.1"
            else [{"type": kind, "values": [value]} for kind, value in pairs]
        )

    async def call(self, method, path, body=None, *, expect=None, headers=None):
        headers = {"Authorization": f"Bearer {self.token}"} | (headers or {})
        data = body if isinstance(body, bytes | None) else json.dumps(body)
        async with self.http.request(method, self.base + path, data=data, headers=headers) as reply:
            self.headers = reply.headers
            assert reply.status == (expect or (201 if method == "POST" else 200)), await reply.text()
            document = None if reply.status == 304 else await reply.json()
        if reply.status >= 400:
            assert_valid(document, "problem", self.version)
        elif document and "notifiers" not in path:
            for each in document if isinstance(document, list) else [document]:
                assert_valid(each, each["objectType"].lower(), self.version)
        return document

    async def get(self, path, **more):
        return await self.call("GET", path, **more)

    async def post(self, path, body, **more):
        return await self.call("POST", path, body, **more)

    async def events(self, query=""):
        """The events by name or ID, without the standing one."""
        listed = await self.get(f"/events{query}")
        return {each.get("eventName", each["id"]): each for each in listed if each["id"] != "telemetry"}

    def resources(self, ven):
        return "/resources" if self.version == "3.1" else f"/vens/{ven['id']}/resources"


class Receiver:
    """A webhook's other end. `status` is what it answers to notifications."""

    def __init__(self):
        self.calls, self.tokens, self.status, self.echoes = [], [], 200, True

    async def handle(self, request):
        if request.method == "GET":
            return web.Response(text=request.query["echo"] if self.echoes else "ok")
        self.tokens.append(request.headers.get("Authorization"))
        if self.status == 200:
            self.calls.append(await request.json())
        return web.Response(status=self.status, headers={"Location": "/elsewhere"})

    def heard(self):
        calls, self.calls = self.calls, []
        return [(each["operation"], each["object"].get("eventName", each["objectType"])) for each in calls]


class RestRig(contextlib.AsyncExitStack):
    def __init__(self, folder, db=None):
        super().__init__()
        self.folder, self.db = folder, db or folder / "vtn.db"
        self.clock = SimulatedClock(START, patience=MINUTE)
        self.authority = Authority.create(folder / "certs")
        self.credentials = Credentials.from_directory(folder / "certs", "vtn")

    async def start(self, **settings):
        usual = {"credentials": self.credentials, "push_to": AddressPolicy(allow=["127.0.0.1"])}
        await write_blank_database(self.db)
        self.vtn = await self.enter_async_context(
            Vtn(self.db, rest_port=0, clock=self.clock, **usual | settings)
        )
        connector = aiohttp.TCPConnector(ssl=self.tls())
        self.http = await self.enter_async_context(aiohttp.ClientSession(connector=connector))
        return self.vtn

    def tls(self):
        return ssl.create_default_context(cafile=self.credentials.ca)

    async def ven(self, name, version="3.1", **enrolment):
        await self.vtn.enroll(name, ven_id=name, **enrolment)
        return await self.client(await self.vtn.issue_secret(name), version)

    async def business(self, version="3.1"):
        return await self.client(await self.vtn.add_business_client("utility"), version)

    async def client(self, secret, version="3.1"):
        return await Client(self.http, self.vtn, version, secret).sign_in()

    async def serve(self, handle):
        """Serve every path over TLS on loopback, and return the URL."""
        app = web.Application()
        app.router.add_route("*", "/{rest:.*}", handle)
        runner = web.AppRunner(app)
        await runner.setup()
        self.push_async_callback(runner.cleanup)
        tls = self.credentials.server_context(client_certificate=False)
        await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start()
        return f"https://127.0.0.1:{runner.addresses[0][1]}"

    async def subscribe(self, client, program_id, objects=("EVENT",), **more):
        receiver = Receiver()
        receiver.url = await self.serve(receiver.handle) + "/hook"
        operations = ["CREATE", "UPDATE", "DELETE"] if client.version == "3.1" else ["POST", "PUT", "DELETE"]
        entry = {
            "objects": objects,
            "operations": operations,
            "callbackUrl": receiver.url,
            "bearerToken": "hush",
        }
        receiver.body = {"clientName": "c", "programID": program_id, "objectOperations": [entry]} | more
        receiver.subscription = await client.post("/subscriptions", receiver.body)
        return receiver

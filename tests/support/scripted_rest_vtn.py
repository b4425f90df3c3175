"""An OpenADR 3 VTN for a VEN's tests, in plain dictionaries. It can take on the habits of other stacks."""

import base64
import collections
import contextlib
import copy
import email.utils
import hashlib
import json
from urllib.parse import unquote_plus

import aiohttp
from aiohttp import web
from openapi3 import assert_valid
from scripted_vtn import MINUTE, T0

from negawatt.ven import SimulatedClock, Ven

SECRET = "open+sesame &co"
_REQUESTS = {
    "3.0": {"vens": "ven", "reports": "report", "subscriptions": "subscription"},
    "3.1": {"vens": "VenVenRequest", "reports": "reportRequest", "subscriptions": "subscriptionRequest"},
}


def stamp(minute):
    return f"{T0 + minute * MINUTE:%Y-%m-%dT%H:%M:%SZ}"


def event(id="e1", start=10, duration="PT1H", steps=({"SIMPLE": 1},), **members):
    """`start` is in minutes, and each step maps payload types to a value or a list of them."""
    intervals = [
        {
            "id": 7 + n,
            "payloads": [{"type": k, "values": v if type(v) is list else [v]} for k, v in step.items()],
        }
        for n, step in enumerate(steps)
    ]
    period = {"start": start if isinstance(start, str) else stamp(start), "duration": duration}
    times = {"createdDateTime": stamp(0), "modificationDateTime": stamp(0)}
    return {"id": id, "programID": "p1", "intervalPeriod": period, "intervals": intervals} | times | members


STANDING = event("telemetry", 0, "PT5M", steps=[], **{"x-negawatt": {"allPoints": True}})
"""What Negawatt's VTN asks for telemetry with."""


class ScriptedRestVtn(contextlib.AsyncExitStack):
    """`script["GET events"]` queues statuses, or (status, body, headers), to give in place of the answer."""

    def __init__(self, version="3.1", **habits):
        super().__init__()
        self.version, self.clock = version, SimulatedClock(T0)
        self.events, self.reports, self.vens, self.resources, self.subscriptions = [], [], [], [], []
        self.programs = [{"id": "p1", "programName": "peak"}]
        self.log = []  # (minute, "METHOD path", status)
        self.script = collections.defaultdict(collections.deque)
        self.tokens = {}
        self.is_down = False
        self.before_each_page = lambda skip: None
        self.is_public = self.needs_basic = self.needs_named_targets = self.has_etags = False
        self.disregards_skip = self.needs_a_ven = self.wants_verbs = False
        self.has_subscriptions, self.page_size, self.token_life, self.bad_token_status = True, 50, 3600, 401
        self.rewrite = lambda text: text
        assert habits.keys() <= vars(self).keys()
        vars(self).update(habits)

    async def __aenter__(self):
        runner = web.ServerRunner(web.Server(self._serve))
        await runner.setup()
        self.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        self.root = f"http://127.0.0.1:{runner.addresses[0][1]}"
        self.url = f"{self.root}/api"
        return self

    def ven(self, url=None, **settings):
        usual = {"client_id": "shop", "client_secret": SECRET, "insecure_http": True, "clock": self.clock}
        usual |= {"poll_interval": MINUTE, "poll_jitter": 0, "seed": 1}
        ven = Ven(url or self.url, **usual | settings)
        self.push_async_callback(ven.stop)
        return ven

    async def start(self, ven):
        await ven.start()
        await self.clock.settle()
        return ven

    async def until(self, minute):
        await self.clock.advance_to(T0 + minute * MINUTE)

    def targets(self, *names):
        """Targets in this version's form, from groups' names and `TYPE:value`."""
        pairs = [name.split(":", 1) if ":" in name else ["GROUP", name] for name in names]
        return list(names) if self.version == "3.1" else [{"type": k, "values": [v]} for k, v in pairs]

    def times(self, request):
        return [minute for minute, each, _ in self.log if each == request]

    def reported(self, payload_type):
        """(resource, interval ID, start, duration, value, quality) of every value of this type so far."""
        return [
            (
                resource["resourceName"],
                each["id"],
                *each["intervalPeriod"].values(),
                values[payload_type],
                values.get("DATA_QUALITY"),
            )
            for report in self.reports
            for resource in report["resources"]
            for each in resource["intervals"]
            if payload_type in (values := {one["type"]: one["values"][0] for one in each["payloads"]})
        ]

    async def notify(self, token=None):
        """Call every webhook, and return the statuses."""
        statuses = []
        async with aiohttp.ClientSession() as http:
            for entry in (each["objectOperations"][0] for each in self.subscriptions):
                headers = {"Authorization": f"Bearer {token or entry['bearerToken']}"}
                body = {"objectType": "EVENT", "operation": "POST", "object": {"createdDateTime": None}}
                async with http.post(entry["callbackUrl"], json=body, headers=headers) as reply:
                    statuses.append(reply.status)
        return statuses

    async def _serve(self, request):
        base = self.url.removeprefix(self.root) + "/"
        name = f"{request.method} {request.path.removeprefix(base)}"
        if self.is_down or self.script[name]:
            answer = 503 if self.is_down else self.script[name].popleft()
        else:
            answer = await self._answer(request, name) if request.path.startswith(base) else 404
        status, body, headers = (*answer, {})[:3] if isinstance(answer, tuple) else (answer, None, {})
        body = {"title": "refused", "status": status} if body is None else body
        text = body if isinstance(body, str) else self.rewrite(json.dumps(body))
        headers = headers | {"Date": email.utils.format_datetime(self.clock.now(), usegmt=True)}
        if self.has_etags and request.method == "GET" and status == 200:
            headers["ETag"] = f'"{hashlib.sha256(text.encode()).hexdigest()}"'
            status, text = (
                (304, "") if request.headers.get("If-None-Match") == headers["ETag"] else (200, text)
            )
        self.log.append(((self.clock.now() - T0) / MINUTE, name, status))
        kind = "application/json" if status < 400 else "application/problem+json"
        return web.Response(status=status, text=text, content_type=kind, headers=headers)

    async def _answer(self, request, name):
        if name == "GET auth/server":
            return (200, {"tokenURL": f"{self.url}/auth/token"}) if self.version == "3.1" else 404
        if name == "POST auth/token":
            return 501 if self.is_public else await self._issue_token(request)
        expiry = self.tokens.get(request.headers.get("Authorization", "").removeprefix("Bearer "), 0)
        if not self.is_public and self.clock.monotonic() >= expiry:
            return self.bad_token_status
        collection, _, key = name.partition(" ")[2].partition("/")
        if collection == "vens" and key.endswith("/resources"):
            collection, key = "resources", ""
        if collection == "subscriptions" and not self.has_subscriptions:
            return 404
        if request.method == "POST":
            return 405 if self.is_public else await self._create(collection, request)
        items = getattr(self, collection)
        if not key:
            return 200, self._page(collection, items, request.query)
        found = next((each for each in items if each.get("id") == key), None)
        if found and request.method == "DELETE":
            items.remove(found)
        return (200, found) if found else 404

    async def _issue_token(self, request):
        form = await request.post()
        login = [form.get("client_id"), form.get("client_secret")]
        if self.needs_basic:
            pair = base64.b64decode(request.headers.get("Authorization", "").removeprefix("Basic ")).decode()
            login = list(map(unquote_plus, pair.split(":")))
        if form["grant_type"] != "client_credentials" or login != ["shop", SECRET]:
            return 401, {"error": "invalid_client", "error_description": f"{login} is wrong"}
        self.scope, token = form.get("scope"), f"token-{len(self.log)}"
        self.tokens[token] = self.clock.monotonic() + (self.token_life or 3600)
        return 200, {"access_token": token, "token_type": "Bearer"} | (
            {"expires_in": self.token_life} if self.token_life else {}
        )

    async def _create(self, collection, request):
        body = await request.json()
        assert request.content_type == "application/json"
        assert_valid(body, _REQUESTS[self.version][collection], self.version)
        if collection == "vens" and self.vens:
            return 409
        if collection == "reports" and all(each.get("id") != body["eventID"] for each in self.events):
            return 409
        if collection == "subscriptions":
            (entry,) = body["objectOperations"]
            if ("POST" in entry["operations"]) != self.wants_verbs:
                return 400
            async with aiohttp.ClientSession() as http, http.get(entry["callbackUrl"] + "?echo=a<b") as reply:
                assert (reply.status, await reply.text()) == (200, "a<b")
        getattr(self, collection).append(body := body | {"id": f"{collection}-{len(self.log)}"})
        return 201, body

    def _page(self, collection, items, query):
        skip = 0 if self.disregards_skip else int(query.get("skip", 0))
        if collection == "events":
            self.before_each_page(skip)
            named = set(query.getall("targets", ()))
            if self.needs_a_ven and not self.vens:
                items = []
            if named or self.needs_named_targets:
                items = [
                    each
                    for each in items
                    if named & {*each.get("targets", ())} or not (named or each.get("targets"))
                ]
            if query.get("active") == "true":
                items = [each for each in items if each["intervalPeriod"]["start"] >= stamp(0)]
        assert int(query["limit"]) <= 50
        return copy.deepcopy(items[skip : skip + min(int(query["limit"]), self.page_size)])

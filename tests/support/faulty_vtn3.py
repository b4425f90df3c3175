"""A small OpenADR 3 VTN in memory that breaks the one rule that it is told to, or takes other readings."""

import asyncio
import base64
import contextlib
import gzip
import itertools
import json
import re
import secrets
from datetime import datetime, timedelta

import aiohttp
from aiohttp import web

PATH = re.compile(
    r"(?:/vens/(?P<ven>[^/]+)(?=/resources))?/(program|event|report|subscription|ven|resource)s(?:/([^/]+))?"
)
REQUIRED = {
    "program": ["programName"],
    "event": ["programID"],
    "report": ["eventID", "clientName", "resources"],
    "subscription": ["clientName", "objectOperations"],
    "ven": ["venName"],
    "resource": ["resourceName"],
}
REQUIRED_IN_3_0 = {"event": ["intervals"], "report": ["programID"], "subscription": ["programID"]}
FILTER_RULES = {"event": 3087, "report": 3088, "subscription": 3089, "ven": 3090, "resource": 3090}
# Faults that are the refusal of a sound body, and text that tells such a body.
REFUSED_TEXT = {
    3063: "conformanceExtension",
    3064: "furlongs",
    3077: "P9999Y",
    3079: "SERVICE_AREA",
    3075: "VEN_VEN",
}
OUT_OF_RANGE = re.compile(r'Name": "(|[^"]{129,})"|"priority": -|"1h"|"values": \d|"confidence": 101')
OTHER_READINGS = "other readings"
REWRITES = {
    3006: ('"intervals": [{"id": 0', '"intervals": [{"id": "0"'),
    3008: ("+00:00", ""),
    3009: ("PT1H", "PT"),
    3051: ('"objectType": "EVENT"', '"a": 1'),
    3052: ('"id": "own"', '"id": "o n"'),
    3054: ('"priority": 3', '"priority": 4'),
    3065: ("true", "1"),
    OTHER_READINGS: ('"PT1H"', '"P0Y0M0DT1H0M0S"'),
}


class Refusal(Exception):
    pass


class FaultyVtn:
    def __init__(self, profile, clock, fault=None):
        self.is_31, self.clock, self.fault = profile == "3.1", clock, fault
        self.is_other = fault == OTHER_READINGS
        self.objects, self.owners, self.tokens, self.tasks, self.ever_granted = {}, {}, {}, [], set()
        self.numbers = itertools.count()
        values = [{"type": "SIMPLE", "values": [7 if fault == 3187 else 1]}]
        period = (
            {} if fault == 3188 else {"intervalPeriod": {"start": "2020-01-01T00:00:00Z", "duration": "PT1H"}}
        )
        self.store(
            "event", "own", {"programID": "p", "intervals": [{"id": 0, "payloads": values}], **period}, "bl"
        )

    @contextlib.asynccontextmanager
    async def serving(self, tls=None):
        runner = web.ServerRunner(web.Server(self.serve, access_log=None), shutdown_timeout=0.01)
        await runner.setup()
        await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start()
        self.url = f"http{'s' * bool(tls)}://127.0.0.1:{runner.addresses[0][1]}"
        async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=False)) as self.http:
            try:
                yield self.url
            finally:
                await asyncio.gather(*self.tasks)
                await runner.cleanup()

    def need(self, condition, status, *unless):
        if not condition and self.fault not in unless:
            raise Refusal(status)

    async def serve(self, request):
        headers, fault = (
            {"Content-Type": "application/json", "Cache-Control": "no-store" * (self.fault != 3026)},
            self.fault,
        )
        try:
            status, document = await self.answer(request)
        except Refusal as refusal:
            status = refusal.args[0]
            document = "no" if fault == 3010 else {"status": 418 if fault == 3011 else status}
            headers["WWW-Authenticate"] = "Bearer" * (fault != 3032)
            headers["Content-Type"] = "application/problem+json" if self.is_other else "application/json"
        text = json.dumps(document)
        body = text.replace(*REWRITES.get(fault, ("", ""))).encode()
        headers |= {"Content-Type": "text/plain"} if fault == 3005 else {}
        if fault == 3014 or "gzip" in request.headers.get("Accept-Encoding", ""):
            body, headers["Content-Encoding"] = gzip.compress(body), "gzip"
        return web.Response(status=status, body=body, headers=headers)

    async def issue(self, request):
        form, fault = dict(await request.post()), self.fault
        if basic := request.headers.get("Authorization"):
            form["client_id"], form["client_secret"] = base64.b64decode(basic[6:]).decode().split(":")
        if form.get("grant_type") != "client_credentials" and fault != (
            3023 if "grant_type" in form else 3024
        ):
            return 400, {"error": "unsupported_grant_type"}
        is_wrong = form["client_secret"] != f"secret-of-{form['client_id']}" and fault != 3022
        if (
            is_wrong
            or fault == (3021 if basic else 3020)
            or (fault == 3028 and "elsewhere" in request.path and self.tokens.get("seen"))
        ):
            return 400 if self.is_other else 401, {"error": "invalid_client"}
        if self.is_other and "scope" in form:
            return 400, {"error": "invalid_scope"}
        token = secrets.token_hex(16)
        self.tokens[token] = (
            "bl" if fault == 3025 and "scope" in form else form["client_id"],
            self.clock.monotonic() + 15,
        )
        return 200, {"access_token": token, "token_type": "Bearer", "expires_in": 15}

    async def answer(self, request):
        fault, method = self.fault, request.method
        if request.path == "/auth/server":
            self.tokens["seen"] = len(self.tokens) > 1
            return 200, {"tokenURL": "/auth/token" if fault == 3027 else f"{self.url}/auth/elsewhere"}
        if request.path.startswith("/auth/"):
            return await self.issue(request)
        token = request.headers.get("Authorization", "")[7:]
        client, expiry = self.tokens.get(token, ("bl", 0))
        refusal = 403 if self.is_other and not self.is_31 else 401
        self.need(expiry > self.clock.monotonic(), refusal, 3031 if expiry else 3030 if token else 3029)
        if request.path == "/notifiers":
            return 200, {"WEBHOOK": fault != 3120}
        match = PATH.fullmatch(request.path)
        self.need(match, 400 if fault == 3012 else 404)
        ven_id, kind, key = match.groups()
        self.need(not ven_id or ven_id in self.objects, 404, 3073)
        if method == "GET" and not key:
            return 200, self.listing(kind, client, request.query, ven_id)
        self.need(method in (("GET", "PUT", "DELETE") if key else ("POST",)), 405, 3013)
        if method != "GET":
            self.need(
                client == "bl" or kind not in ("program", "event"),
                403,
                {"program": 3033, "event": 3034}.get(kind),
            )
            self.need(client != "bl" or (kind, method) != ("report", "POST"), 403, 3035)
        if key:
            self.need(key in self.objects, 400 if fault == 3058 else 404)
            shown = self.view(self.objects[key], client, (), 3102 if method == "GET" else 3103)
            self.need(shown, 403 if self.is_other else 404)
            if method == "GET":
                return 200, shown
            if method == "DELETE":
                await self.notify("DELETE", self.objects[key])
                gone = (
                    self.objects[key] if fault == 3130 and kind == "subscription" else self.objects.pop(key)
                )
                return 200, {"id": key} if fault == 3057 else gone
        try:
            stored = await self.write(kind, key, client, await request.text(), ven_id)
        except Refusal:
            if fault == 3131 and key:
                await self.notify("UPDATE", self.objects[key])
            raise
        await self.notify("UPDATE" if key else "CREATE", stored)
        return 200 if key or fault == 3050 else 201, stored

    async def write(self, kind, key, client, text, ven_id):
        fault, body = self.fault, None
        with contextlib.suppress(ValueError):
            body = json.loads(text)
        self.need(isinstance(body, dict), 422 if fault == 3060 else 400)
        self.need(all(each in body for each in REQUIRED[kind]), 422 if fault == 3059 else 400)
        self.need(
            self.is_31 or all(each in body for each in REQUIRED_IN_3_0.get(kind, ())),
            422 if fault == 3072 else 400,
        )
        self.need(not OUT_OF_RANGE.search(text), 400, 3061)
        self.need(REFUSED_TEXT.get(fault, "\0") not in text, 400)
        self.need(not (fault == 3062 and kind == "report" and "reportName" not in body), 400)
        self.need(not (fault == 3076 and kind == "subscription" and "programID" not in body), 400)
        self.need(not (fault == 3078 and kind == "event" and self.is_over(body)), 400)
        for parent, rule in {"event": [("programID", 3070)], "report": [("eventID", 3071)]}.get(kind, ()):
            self.need(body[parent] in self.objects, 409 if self.is_other else 400, rule)
        body |= (
            {"venID": ven_id} if ven_id else {"venID": "other"} if (fault, kind) == (3074, "resource") else {}
        )
        unique = {"program": 3066, "ven": 3067, "resource": 3068}
        if kind in unique or fault == 3069:
            name, others = f"{kind}Name", [each for each in self.objects.values() if each["id"] != key]
            twins = [
                each
                for each in others
                if (each.get(name), each.get("venID")) == (body.get(name), body.get("venID"))
            ]
            self.need(not twins, 409, unique.get(kind))
        owner = self.owners.get(key) or (
            body.get("clientID", client) if client == "bl" or fault == 3100 else client
        )
        if self.is_31 and kind in ("ven", "resource") and client != "bl":
            self.need(kind == "ven" or self.owners.get(body["venID"]) == client, 403, 3108)
            if fault != 3106:
                body["targets"] = None if fault == 3107 else self.objects.get(key, {}).get("targets")
        for entry in body.get("objectOperations", ()):
            self.need(not (self.is_other and not self.is_31 and "CREATE" in entry["operations"]), 400)
            if self.is_31:
                self.need(entry["callbackUrl"].startswith("https") or self.url.startswith("http:"), 400, 3133)
                self.need(
                    fault == 3134 or await self.challenge(entry["callbackUrl"]), 400, 3137 if key else 3136
                )
        return self.store(
            kind,
            key or f"{kind}-{next(self.numbers)}",
            body,
            "b" if fault == 3105 and kind == "ven" else owner,
        )

    def store(self, kind, key, body, owner):
        old, now = self.objects.get(key, {}), self.clock.now().isoformat()
        metadata = {"id": key, "objectType": kind.upper(), "createdDateTime": old.get("createdDateTime", now)}
        metadata["modificationDateTime"] = metadata["createdDateTime"] if self.fault == 3056 else now
        metadata |= {"clientID": owner} if self.is_31 and kind not in ("program", "event") else {}
        metadata |= (
            {"createdDateTime": body["createdDateTime"]} if self.fault == 3053 and "id" in body else {}
        )
        self.objects[key], self.owners[key] = (old if self.fault == 3055 else {}) | body | metadata, owner
        return self.objects[key]

    def grants(self, client):
        kinds = {3110: ("RESOURCE",), 3111: ("VEN",)}.get(self.fault, ("VEN", "RESOURCE"))
        own = [
            each
            for each in self.objects.values()
            if each["objectType"] in kinds and self.owners[each["id"]] == client
        ]
        granted = {(client, target) for each in own for target in each.get("targets") or ()}
        self.ever_granted |= granted
        return own, {
            target for who, target in (self.ever_granted if self.fault == 3116 else granted) if who == client
        }

    def view(self, thing, client, named, waiver):
        """Return the object as the client may see it, or None. With the fault `waiver`, it sees all."""
        fault, targets = self.fault, thing.get("targets")
        if client == "bl":
            return None if fault == 3104 and thing["objectType"] == "REPORT" else thing
        if thing["objectType"] not in ("PROGRAM", "EVENT"):
            is_own = self.owners[thing["id"]] == client or fault in (waiver, 3117)
            return (thing | {"targets": None} if fault == 3115 else thing) if is_own else None
        if not (self.is_31 and targets):
            return None if fault == 3109 else thing
        own, granted = self.grants(client)
        if fault == (3112 if own else 3113) or fault == waiver == 3132:
            return thing
        shown = [
            each for each in targets if each in granted and (each in named or not (named or self.is_other))
        ]
        return (thing if fault == 3114 else thing | {"targets": shown}) if shown else None

    def is_over(self, event):
        period = event.get("intervalPeriod", {})
        is_short = period.get("duration") == "PT1H" and "duration" not in event
        return is_short and datetime.fromisoformat(period["start"]) + timedelta(hours=1) < self.clock.now()

    def bears(self, thing, named, kind="GROUP"):
        targets = thing.get("targets") or ()
        if not self.is_31:
            targets = [
                v for each in targets if each["type"] == kind or self.fault == 3091 for v in each["values"]
            ]
        return (all if self.fault == 3092 else any)(each in targets for each in named)

    def listing(self, kind, client, query, ven_id):
        fault, named = self.fault, query.getall("targets" if self.is_31 else "targetValues", ())
        limit, skip = query.get("limit", "50"), query.get("skip", "0")
        self.need(limit.isdigit() and skip.isdigit() and int(limit) <= 50, 422 if fault == 3084 else 400)
        self.need(not (fault == 3094 and "conformance" in query), 400)
        page = slice(0 if fault == 3082 else int(skip), None if fault == 3081 else int(skip) + int(limit))
        found = [each for each in self.objects.values() if each["objectType"] == kind.upper()]
        found = found[::-1] if self.is_other or (fault == 3083 and int(skip)) else found
        found, page = (found[page], slice(None)) if fault == 3085 else (found, page)
        names = [
            each
            for each in ("programID", "eventID", "clientName", "venName", "resourceName", "venID", "objects")
            if each in query
        ]

        def meets(thing, name):
            if name == "objects":
                return any(query[name] in each["objects"] for each in thing["objectOperations"])
            return thing.get(name, self.objects.get(thing.get("eventID"), {}).get(name)) == query[name]

        if names and (fault is None or fault != FILTER_RULES.get(kind)):
            found = [
                each for each in found if (any if fault == 3086 else all)(meets(each, name) for name in names)
            ]
        found = [
            each
            for each in found
            if ven_id in (None, each.get("venID")) and (not named or self.bears(each, named))
        ]
        found = [each for each in found if not ("active" in query and fault != 3093 and self.is_over(each))]
        found = [shown for each in found if (shown := self.view(each, client, named, 3101))]
        self.need(found or not named or fault != 3080, 404)
        return found[page]

    async def challenge(self, url):
        value = "constant" if self.fault == 3135 else secrets.token_hex(8)
        with contextlib.suppress(aiohttp.ClientError):
            async with self.http.get(url, params={"echo": value}) as reply:
                return reply.status == 200 and await reply.text() == value

    async def notify(self, operation, thing):
        fault, verb = self.fault, {"CREATE": "POST", "UPDATE": "PUT"}.get(operation, operation)
        for subscription in [each for each in self.objects.values() if "objectOperations" in each]:
            named = subscription.get("targets") or []
            named = named if self.is_31 else [value for each in named for value in each["values"]]
            program = thing["id"] if thing["objectType"] == "PROGRAM" else thing.get("programID")
            shown = self.view(thing, self.owners[subscription["id"]], named * (fault != 3127), 3132)
            is_wanted = subscription.get("programID", program) == program or fault == 3126
            if not (shown and is_wanted and (not named or self.bears(thing, named) or fault == 3127)):
                continue
            for entry in subscription["objectOperations"]:
                is_named = thing["objectType"] in entry["objects"] and {operation, verb} & {
                    *entry["operations"]
                }
                if (is_named or fault == 3125) and (fault, operation) != (3121, "UPDATE"):
                    word = {3123: verb, 3124: "MAKE"}.get(fault, operation if self.is_31 else verb)
                    body = {"objectType": thing["objectType"], "operation": word, "object": shown}
                    body["object"] = {"id": thing["id"]} if fault == 3122 else shown
                    work = self.deliver(subscription["objectOperations"][0] if fault == 3128 else entry, body)
                    await work if fault == 3140 else self.tasks.append(self.clock.spawn(work))

    async def deliver(self, entry, body):
        headers = {"Authorization": f"Bearer {entry.get('bearerToken')}"} if self.fault != 3129 else {}
        for _ in range(5 if self.fault == 3139 else 1):
            with contextlib.suppress(aiohttp.ClientError):
                await self.http.post(
                    entry["callbackUrl"], json=body, headers=headers, allow_redirects=self.fault == 3138
                )

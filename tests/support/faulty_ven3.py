"""A small OpenADR 3 VEN, with its driver, that breaks the one rule that it is told to."""

import asyncio
import contextlib
import itertools
import json
import re
import ssl
import warnings
from datetime import UTC, datetime, timedelta

import aiohttp
import pki
from aiohttp import web

from negawatt.conformance import ClientCredentials, Driver

# Faults that are the loss of a whole list, and text that tells such a list.
FATAL_TEXT = {3160: "null", 3161: "furlongs", 3162: "P9999Y", 3163: '"none"'}
OTHER_READINGS = "other readings"


def seconds(duration):
    return int(re.sub(r"\D", "", duration))


class FaultyVen(Driver):
    def __init__(self, profile, clock, fault=None):
        self.is_31, self.clock, self.fault = profile == "3.1", clock, fault
        self.client, self.token, self.grants = ClientCredentials("small", "small-secret"), None, []
        self.events, self.sent, self.first_seen, self.is_enrolled = {}, set(), {}, False

    async def start(self, address):
        self.url, context = address, ssl.create_default_context(cafile=pki.authority().ca)
        if self.fault == 3004:
            context.check_hostname = False
        if self.fault == 3003:
            with warnings.catch_warnings(action="ignore"):
                context.minimum_version = ssl.TLSVersion.TLSv1
            context.set_ciphers("ALL:@SECLEVEL=0")
        self.http = aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=context))
        self.runner = web.ServerRunner(web.Server(self.serve), shutdown_timeout=0.01)
        await self.runner.setup()
        tls = None if self.fault == 3141 else ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        tls and tls.load_cert_chain(pki.ven().cert, pki.ven().key)
        await web.TCPSite(self.runner, "127.0.0.1", 0, ssl_context=tls).start()
        self.callback = f"http{'s' * bool(tls)}://127.0.0.1:{self.runner.addresses[0][1]}/"
        self.task = self.clock.spawn(self.run())

    async def stop(self):
        self.task.cancel()
        await asyncio.wait([self.task])
        await self.http.close()
        await self.runner.cleanup()

    async def reconfigure(self, address, credentials):
        if self.fault != (3042 if credentials else 3041):
            self.url, self.client, self.token = address, credentials, None

    async def serve(self, request):
        if request.method == "GET":
            return web.Response(text="ok" if self.fault == 3142 else request.query["echo"])
        if self.fault == 3144:
            event = (await request.json())["object"]
            self.forged = {event["id"]: event}
        return web.Response(status=500 if self.fault == 3143 else 200)

    async def call(self, method, path, body=None, **query):
        if self.client and (not self.token or self.fault == 3039):
            url = f"{self.url}/auth/token"
            if self.is_31:
                named = (await (await self.http.get(f"{self.url}/auth/server")).json())["tokenURL"]
                url = url if self.fault == 3040 else named
            form = {
                "grant_type": "client_credentials",
                "client_id": self.client.id,
                "client_secret": self.client.secret,
            }
            if self.fault == 3036:
                await self.http.get(url)
            self.token = (await (await self.http.post(url, data=form)).json())["access_token"]
        headers = {"Authorization": f"Bearer {self.token}"} if self.client else {}
        if self.fault == 3037:
            await self.http.get(f"{self.url}/programs")
        reply = await self.http.request(method, self.url + path, json=body, params=query, headers=headers)
        if reply.status == 401 and self.fault != 3038:
            self.token = None
        reply.raise_for_status()
        return await reply.json()

    async def run(self):
        while True:
            try:
                await self.enrol()
                await self.poll()
                for event in (getattr(self, "forged", {}) | self.events).values():
                    await self.report(event)
            except (aiohttp.ClientError, KeyError):
                if self.fault == 3164:
                    return
            await self.clock.sleep(timedelta(seconds=0.5))

    async def enrol(self):
        if not self.is_enrolled:
            self.is_enrolled = True
            form = {"objectType": "VEN_VEN_REQUEST"} if self.is_31 else {}
            ven = await self.call(
                "POST", "/vens", {"venName": "small", "targets": ["mine"] * (self.fault == 3118), **form}
            )
            self.grants = ven["targets"] * (self.fault != 3119)
            entry = {
                "objects": ["EVENT"],
                "operations": ["CREATE"],
                "callbackUrl": self.callback,
                "bearerToken": "b",
            }
            with contextlib.suppress(aiohttp.ClientError):
                await self.call(
                    "POST",
                    "/subscriptions",
                    {"clientName": "small", "programID": "p", "objectOperations": [entry]},
                )

    async def poll(self):
        listed, limit = [], 99 if self.fault == 3095 else 50
        while (
            len(page := await self.call("GET", "/events", limit=limit, skip=len(listed), targets=self.grants))
            == 50
        ):
            listed += page
            if self.fault == 3096:
                break
        listed = [] if FATAL_TEXT.get(self.fault, "\0") in json.dumps(listed + page) else listed + page
        new = {each["id"]: each for each in listed if isinstance(each["intervals"], list)}
        self.first_seen = dict.fromkeys(new, self.clock.now().timestamp()) | self.first_seen
        self.events = new | self.events if self.fault in (3178, 3179, 3180) else new
        self.sent = set() if self.fault == 3181 else self.sent

    def spans(self, event):
        period = event["intervalPeriod"]
        if period["start"] < "1":
            return
        at = datetime.fromisoformat(period["start"]).timestamp()
        at = max(at, self.first_seen[event["id"]]) if self.fault == 3185 else at
        at += 3 * seconds(period.get("randomizeStart", "0")) * (self.fault == 3184)
        end = at + seconds(event["duration"]) if "duration" in event and self.fault != 3176 else None
        implied = [{"id": number} for number in range(20 * (self.fault != 3174))]
        for interval in itertools.cycle(event["intervals"]) if end else event["intervals"] or implied:
            length = seconds(interval.get("intervalPeriod", period)["duration"])
            if end and at >= end:
                return
            yield interval, at, at + length
            at += length

    async def simple_level(self):
        now = self.clock.now().timestamp()
        for event in sorted(
            self.events.values(), key=lambda each: each.get("priority") or 9 * (self.fault == 3182)
        ):
            for interval, start, end in self.spans(event):
                if start <= now < end:
                    values = interval["payloads"][0]["values"]
                    return values[
                        0 if self.fault == 3183 else int((now - start) / (end - start) * len(values))
                    ]

    async def report(self, event):
        fault, now, spans = self.fault, self.clock.now().timestamp(), list(self.spans(event))
        for asked in (event.get("reportDescriptors") or ()) if spans else ():
            size = 1 if fault == 3166 else asked.get("numIntervals", len(spans))
            groups = [
                spans[at : at + size]
                for at in range((fault, size) == (OTHER_READINGS, 2) and "repeat" in asked, len(spans), size)
            ]
            for group in groups[
                : None if asked.get("repeat") == -1 or fault == 3169 else asked.get("repeat", 1)
            ]:
                is_early = fault == 3170 or (asked.get("historical") is False and fault != 3171)
                is_missed = group[-1][2] < self.first_seen.get(event["id"], 0) and fault != 3177
                key = event["id"], group[0][1]
                if (is_early or group[-1][2] <= now) and not is_missed and key not in self.sent:
                    self.sent.add(key)
                    await self.call(
                        "POST", "/reports", self.report_of(event, asked, group * (1 + (fault == 3175)))
                    )

    def report_of(self, event, asked, group):
        fault, intervals = self.fault, []
        for position, (interval, start, end) in enumerate(group):
            moment = datetime.fromtimestamp(group[0][1] if fault == 3168 else start, UTC)
            period = {
                "start": moment.isoformat(" " if fault == 3008 else "T"),
                "duration": f"{'PT' * (fault != 3009)}{end - start:.0f}S",
            }
            payloads = [
                {"type": "DEMAND" if fault == 3173 else "USAGE", "values": [-1 if fault == 3186 else 1]}
            ]
            own = {} if fault == OTHER_READINGS else {"intervalPeriod": period}
            intervals.append(
                {"id": position if fault == 3167 else interval["id"], "payloads": payloads, **own}
            )
        name = "AGGREGATED_REPORT" if asked.get("aggregate") and fault != 3172 else "meter"
        return {
            "eventID": "other" if fault == 3165 else event["id"],
            "programID": event["programID"],
            "clientName": "" if fault == 3007 else "small",
            "payloadDescriptors": [
                {"objectType": "REPORT_PAYLOAD_DESCRIPTOR", "payloadType": "USAGE", "units": "KWH"}
            ],
            "resources": [{"resourceName": name, "intervals": intervals}],
        }

"""The operator API over a real socket, with a real VEN behind it."""

from datetime import UTC, datetime, timedelta
from types import SimpleNamespace
from urllib.parse import quote

import aiohttp
import pytest
from aiohttp import web
from pydantic import BaseModel

from negawatt.schemas import Opt, Period, Unit
from negawatt.ven import Ven
from negawatt.vtn import Call, OperatorApi, Problem, SimulatedClock, Vtn

NOW = datetime(2027, 1, 5, 4, tzinfo=UTC)
MINUTE = timedelta(minutes=1)
FINGERPRINT = "0A:1B:2C:3D:4E:5F:60:71:82:93"
EVENT = {
    "targets": {"ven_ids": ["v1"]},
    "start": "2027-01-05T05:00:00Z",
    "signals": [{"name": "SIMPLE", "type": "level", "intervals": [{"duration": "PT1H", "value": 1}]}],
}


class Note(BaseModel):
    text: str


def add_extension(api):
    async def guests(token):
        return "guest" if token == "guest-token" else None

    api.add_authenticator(guests, is_operator=lambda _: False)
    api.explain(KeyError, lambda _: Problem(410, "gone"))

    @api.route("POST", "/notes/{kind}", operators_only=False, max_body_bytes=100)
    async def note(kind: str, body: Note, call: Call) -> Note:
        if kind in ("gone", "bug"):
            raise KeyError(kind) if kind == "gone" else RuntimeError("secret")
        return Note(text=f"{call.principal} {kind} {body.text}")

    @api.route("PUT", "/files", consumes=["text/csv"], produces=["text/csv"])
    async def file(body: bytes) -> web.Response:
        return web.Response(body=body[::-1])


@pytest.fixture
async def world(tmp_path):
    clock = SimulatedClock(NOW)
    async with (
        Vtn(tmp_path / "vtn.db", insecure_http=True, clock=clock) as vtn,
        aiohttp.ClientSession() as http,
    ):
        api = OperatorApi(vtn, token="secret", port=0)
        add_extension(api)

        async def call(method, path, json=None, *, status=None, token="secret", headers=(), **options):
            headers = {"Authorization": f"Bearer {token}", **dict(headers)}
            async with http.request(
                method, f"{api.url}/api/v1{path}", json=json, headers=headers, **options
            ) as reply:
                assert reply.status == status if status else reply.status < 300, await reply.text()
                assert reply.ok or reply.content_type == "application/problem+json"
                return await reply.json() if "json" in reply.content_type else await reply.read()

        async with api:
            await call("POST", "/vens", {"name": "store", "ven_id": "v1", "groups": ["g"]}, status=201)
            ven = Ven(vtn.url, name="store", ven_id="v1", insecure_http=True, clock=clock)
            ven.report("meter", unit=Unit.KW, every=MINUTE)(lambda: 42.5)
            yield SimpleNamespace(call=call, clock=clock, ven=ven, http=http, url=api.url)


async def test_an_event_from_creation_to_cancellation(world):
    call, ven, clock = world.call, world.ven, world.clock
    event = await call("POST", "/events", EVENT, status=201)
    path = f"/events/{event['event_id']}"
    assert (event["modification_number"], event["status"], event["end"]) == (0, "far", "2027-01-05T06:00:00Z")
    assert [(r["ven_id"], r["opt"]) for r in (await call("GET", f"{path}/responses"))["items"]] == [
        ("v1", None)
    ]
    async with ven:
        await clock.advance(MINUTE)
        assert (await call("GET", f"{path}/responses"))["items"][0]["opt"] == "optIn"
        (listed,) = (await call("GET", "/vens"))["items"]
        assert listed["registered"] and listed["last_seen"]

        changed = await call("PATCH", path, {"start": "2027-01-05T15:00:00+09:00", "priority": 2})
        assert (changed["modification_number"], changed["signals"]) == (1, event["signals"])
        await call("PATCH", path, {"priority": 3, "if_modification_number": 0}, status=409)
        await clock.advance(MINUTE)
        assert ven.events[0].event.start == NOW + 120 * MINUTE

        assert (await call("POST", f"{path}/cancel"))["status"] == "cancelled"
        await clock.advance(MINUTE)
        assert not ven.events
    assert (await call("GET", "/events?status=cancelled"))["items"] == [await call("GET", path)]


async def test_every_option_of_an_event_comes_back_as_it_went_in(world):
    steps = [{"duration": "PT30M", "value": 5.0}, {"duration": "PT1H", "value": -2.5}]
    custom = {"description": "Intensity", "symbol": "g/kWh", "scale": "none"}
    signals = [
        {
            "name": name,
            "type": kind,
            "unit": unit,
            "intervals": steps,
            "signal_id": kind,
            "device_classes": ["EVSE"],
        }
        for name, kind, unit in [("ELECTRICITY_PRICE", "price", "KRW/kWh"), ("x-carbon", "level", custom)]
    ]
    baseline = {"name": "b", "start": EVENT["start"], "unit": "kW", "intervals": steps, "resource_ids": []}
    given = {"event_id": "a/b {c}", "signals": signals, "baseline": baseline, "market_context": "urn:p"}
    given |= {
        "ramp_up": "PT5M",
        "recovery": "-PT1M",
        "start_after": "PT2M",
        "notification": "P1D",
        "priority": 1,
    }
    given |= {"test": True, "comment": "<b>&", "response_required": False}
    await world.call("POST", "/events", EVENT | given | {"within": {"meters": ["m"]}})
    event = await world.call("GET", "/events/" + quote(given["event_id"], safe=""))
    assert {key: event[key] for key in given} == given
    assert event["within"]["meters"] == ["m"]


def signal(**changes):
    return {"signals": [EVENT["signals"][0] | changes]}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"targets": {"ven_ids": ["nobody"]}}, "nobody"),
        ({"targets": {}}, "for no one"),
        ({"start": "2027-01-05T05:00:00"}, "start: Input should have timezone"),
        ({"start": "9999-12-31T23:59:59Z"}, "9999"),
        ({"prority": 1}, "prority"),
        ({"comment": "a\x00"}, "NUL"),
        (signal(type="levle"), "signals.0.type"),
        (signal(name="SIMPEL"), "SIMPEL"),
        (signal(unit="kw"), "not a unit"),
        (signal(intervals=[{"duration": "PT1H", "value": 4}]), "from 0 to 3"),
        (signal(intervals=[{"duration": "1 hour", "value": 1}]), "signals.0.intervals.0.duration"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_field_fault_13_a_bad_event_gets_a_problem_and_stores_nothing(world, changes, cause):
    problem = await world.call("POST", "/events", EVENT | changes, status=422)
    assert cause in problem["detail"] and problem["status"] == 422
    assert await world.call("GET", "/events") == {"items": [], "next": None}


async def test_a_repeated_creation_makes_nothing_new(world):
    key = {"Idempotency-Key": "k1"}
    for path, body, other in [("/events", EVENT, {"priority": 1}), ("/vens", {"name": "n"}, {"name": "m"})]:
        first = await world.call("POST", path, body, headers=key)
        assert await world.call("POST", path, body, headers=key) == first
        await world.call("POST", path, body | other, headers=key, status=409)


async def test_enrolment_paging_and_certificates(world):
    call = world.call
    await call("POST", "/vens", {"name": "x", "ven_id": "v1"}, status=409)
    await call("POST", "/vens", {"name": "x", "fingerprint": "abc"}, status=422)
    await call("POST", "/vens", {"name": "second", "ven_id": "v2"})
    first = await call("GET", "/vens?limit=1")
    second = await call("GET", f"/vens?limit=1&cursor={first['next']}")
    assert [page["items"][0]["ven_id"] for page in (first, second)] == ["v1", "v2"] and second["next"] is None
    changed = await call("PATCH", "/vens/v1", {"fingerprint": FINGERPRINT.lower()})
    assert (changed["fingerprint"], changed["groups"]) == (FINGERPRINT, ["g"])
    assert (await call("POST", "/vens/v1/revoke"))["revoked"]
    await call("DELETE", "/vens/v2", status=204)
    await call("GET", "/vens/v2", status=404)
    for query in ("limit=0", "cursor=x", "grop=g"):
        await call("GET", f"/vens?{query}", status=422)


async def test_reports_readings_schedules_and_tracing(world):
    call, clock = world.call, world.clock
    await call("PATCH", "/vens/v1", {"trace": True})
    async with world.ven as ven:
        ven.schedule_opt(Opt.OUT, [Period(start=NOW + 60 * MINUTE, duration=60 * MINUTE)])
        await clock.advance(3 * MINUTE)
        readings = (await call("GET", "/readings?ven_id=v1"))["items"]
        assert {(r["r_id"], r["value"], r["unit"]) for r in readings} == {("meter", 42.5, "kW")}
        assert (await call("GET", "/vens/v1/latest-readings"))["items"] == readings[-1:]
        assert (await call("GET", f"/readings/changes?after={readings[0]['sequence']}"))["items"] == readings[
            1:
        ]

        (automatic,) = (await call("GET", "/vens/v1/report-requests"))["items"]
        await call("POST", f"/vens/v1/report-requests/{automatic['report_request_id']}/cancel")
        offers = (await call("GET", "/vens/v1/reports"))["items"]
        (offer,) = [each for each in offers if each["name"] == "TELEMETRY_USAGE"]
        assert offer["points"][0]["sampling"]["min_period"] == "PT1M"
        await call("POST", "/vens/v1/report-requests", {"specifier_id": offer["specifier_id"]}, status=201)
        await call("POST", "/vens/v1/report-requests", {"specifier_id": "nothing"}, status=422)
        await call("POST", "/vens/v1/reregister", status=202)
        await clock.advance(MINUTE)
        states = [each["state"] for each in (await call("GET", "/vens/v1/report-requests"))["items"]]
        assert states[:2] == ["cancelled", "completed"]

        (schedule,) = (await call("GET", "/vens/v1/opt-schedules"))["items"]
        assert schedule["windows"] == [{"start": "2027-01-05T05:00:00Z", "duration": "PT1H"}]
        for hour, expected in [(5, []), (6, ["v1"])]:
            free = await call(
                "GET", f"/availability?start=2027-01-05T0{hour}:00Z&end=2027-01-05T07:00Z&ven_id=v1"
            )
            assert [each["ven_id"] for each in free["items"]] == expected
        await call("POST", "/vens/v1/cancel-registration", status=202)
        assert not (await call("GET", "/vens/v1"))["registered"]
    traced = (await call("GET", "/vens/v1/messages"))["items"]
    assert any("oadrRequestReregistration" in message["xml"] for message in traced if message["sent"])


async def test_every_documented_route_needs_the_token_and_most_an_operator(world):
    async with world.http.get(f"{world.url}/healthz") as health:
        assert health.status == 200
    document = await world.call("GET", "/openapi.json", token="")
    assert len(document["paths"]) > 15
    for path, operations in document["paths"].items():
        for method in operations:
            await world.call(method, path.removeprefix("/api/v1"), token="wrong", status=401)
            if "notes" not in path:
                await world.call(method, path.removeprefix("/api/v1"), token="guest-token", status=403)
    references = {part.split("'")[0] for part in str(document).split("#/components/schemas/")[1:]}
    assert references <= document["components"]["schemas"].keys()


async def test_an_extensions_routes_and_their_failures(world, caplog):
    call, note = world.call, {"text": "hi"}
    assert await call("POST", "/notes/a", note, token="guest-token") == {"text": "guest a hi"}
    assert await call("PUT", "/files", data=b"abc") == b"cba"
    await call("POST", "/notes/gone", note, status=410)
    await call("POST", "/notes/a", {"text": "x" * 100}, status=413)
    await call("POST", "/notes/a", data=b"{", status=400)
    await call("GET", "/notes/a", status=405)
    await call("GET", "/nothing", status=404)
    assert "secret" not in str(await call("POST", "/notes/bug", note, status=500))
    assert "secret" in caplog.text

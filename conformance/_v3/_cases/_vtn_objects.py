"""How a VTN creates, returns, replaces, deletes and refuses objects."""

import dataclasses
from datetime import timedelta

from ..._json_message import Json, JsonMessage
from ..._message import VTN
from .._as_clients import NAME_MEMBER, PRIVATE_TYPE, AsClients, Made
from .._client import BL, A, B
from .._session import SECOND, new_name
from .._shapes import KINDS
from .._values import (
    EVENT_VALUES,
    FOREVER,
    NO_TIME,
    first_difference,
    objects_in,
    period_of,
    read_time,
    value_faults,
)
from ._registry import case

_LONG_AGO = "2001-02-03T04:05:06Z"
# Some VTNs tell a ven's or resource's form and owner from the token, so those members are not left out.
_REQUIRED = {
    "program": ("programName",),
    "event": ("programID",),
    "report": ("eventID", "clientName", "resources"),
    "subscription": ("clientName", "objectOperations"),
    "ven": ("venName",),
    "resource": ("resourceName",),
}


def _optional_members(s: AsClients, kind: str) -> dict[str, Json]:
    """Return optional members of a kind. The first is one that a PUT can drop."""
    targets = {"targets": s.targets(new_name("target"))}
    described = {"payloadType": PRIVATE_TYPE, "units": "KW"}
    of_event = [{"objectType": "EVENT_PAYLOAD_DESCRIPTOR", **described}]
    of_report = [{"objectType": "REPORT_PAYLOAD_DESCRIPTOR", "confidence": 90, **described}]
    attributes = {"attributes": [{"type": "DESCRIPTION", "values": ["Conformance <&> \u00e9"]}], **targets}
    members: dict[str, dict[str, Json]] = {
        "program": {"payloadDescriptors": of_event + of_report, "intervalPeriod": s.period(), **targets},
        "event": {
            "priority": 3,
            "payloadDescriptors": of_event,
            "reportDescriptors": [{**described, "aggregate": True, "repeat": 2}],
            "intervalPeriod": s.period() | {"randomizeStart": "PT5M"},
            **targets,
        },
        "report": {"payloadDescriptors": of_report},
        "subscription": targets,
    }
    return members.get(kind, attributes)


def _expect_content(s: AsClients, rule: int, reply: JsonMessage, body: Json, status: int = 200) -> None:
    if s.expect_status(rule, reply, status):
        difference = first_difference(body, reply.document)
        s.expect(rule, not difference, reply, "the object as it was written", difference)


async def _round_trip(s: AsClients, rule: int, kind: str, **members: Json) -> None:
    body = await s.draft(kind, **members)
    reply = await s.post(kind, body)
    made = s.made_by(reply)
    s.require(rule, made, reply, f"the {kind} to be taken")
    assert made is not None
    _expect_content(s, rule, await s.get(made), body)


async def _expect_taken(s: AsClients, rule: int, kind: str, **members: Json) -> None:
    reply = await s.post(kind, await s.draft(kind, **members))
    s.expect(rule, reply.ok, reply, f"the {kind} to be taken")


@case(VTN, 3050, 3054)
async def create_and_read(s: AsClients) -> None:
    """Each kind of object is created with 201, and is read back as it was written."""
    for kind in KINDS:
        with s.part():
            body = await s.draft(kind, **_optional_members(s, kind))
            reply = await s.post(kind, body)
            s.skip_if_callback_refused(kind, reply)
            made = s.made_by(reply)
            s.expect(3050, reply.status == 201 and made, reply, f"201 with the {kind}")
            if made:
                _expect_content(s, 3054, await s.get(made), body)


@case(VTN, 3053)
async def client_metadata(s: AsClients) -> None:
    """An id and times from the client are disregarded, in POST and in PUT."""
    for kind in ("program", "event", "report"):
        own: dict[str, Json] = {
            "id": new_name("id"),
            "createdDateTime": _LONG_AGO,
            "modificationDateTime": _LONG_AGO,
        }
        replies = [await s.post(kind, await s.draft(kind, **own)), await s.put(await s.make(kind), **own)]
        for reply in replies:
            kept = [name for name in own if not first_difference({name: own[name]}, reply.members)]
            got = f"the client's {' and '.join(kept)}" if kept else ""
            s.expect(3053, reply.ok and not kept, reply, "the VTN's own metadata", got)


@case(VTN, 3055, 3056)
async def replace(s: AsClients) -> None:
    """PUT replaces the whole object, keeps its id and creation time, and moves its modification time."""
    objects: list[Made] = []
    for kind in KINDS:
        with s.part():
            objects.append(await s.make(kind, **_optional_members(s, kind)))
    await s.clock.sleep(SECOND * 1.2)  # a VTN may keep whole seconds
    for made in objects:
        dropped = next(iter(_optional_members(s, made.kind)))
        changes: dict[str, Json] = {NAME_MEMBER[made.kind]: new_name(made.kind), dropped: None}
        kept = {name: made.reply.members.get(name) for name in ("id", "createdDateTime")}
        for reply in (await s.put(made, **changes), await s.get(made)):
            _expect_content(s, 3055, reply, made.body | changes | kept)
            s.expect(
                3055,
                not reply.members.get(dropped),
                reply,
                f"no {dropped}, as the PUT had none",
                "the old one",
            )
        before, after = (read_time(each.members.get("modificationDateTime")) for each in (made.reply, reply))
        if before and after:
            s.expect(3056, after > before, reply, f"a modificationDateTime after {before}", str(after))


@case(VTN, 3057)
async def delete(s: AsClients) -> None:
    """DELETE returns the object, which is then in no list and gets 404."""
    for kind in KINDS:
        with s.part():
            made = await s.make(kind)
            _expect_content(s, 3057, await s.delete(made), {"id": made.id, NAME_MEMBER[kind]: made.name})
            s.expect_status(3057, await s.get(made), 404, cause=f"a deleted {kind}")
            listing = await s.list_beside(made)
            s.expect(3057, not listing.find(made), listing.reply, f"a list without the deleted {kind}", "it")


@case(VTN, 3058)
async def unknown_id(s: AsClients) -> None:
    """GET, PUT and DELETE of an unknown id get 404."""
    for kind in KINDS:
        with s.part():
            made = await s.make(kind)
            await s.delete(made)
            absent = dataclasses.replace(made, id=new_name("absent"))
            replies = [await s.get(absent), await s.put(absent), await s.delete(absent)]
            s.adopt(kind, made.writer, made.collection, made.body, replies[1])
            for reply in replies:
                s.expect_status(3058, reply, 404)


async def _expect_required(s: AsClients, rule: int, kind: str, names: tuple[str, ...]) -> None:
    body = await s.draft(kind)
    for name in names:
        partial = {key: value for key, value in body.items() if key != name}
        reply = await s.post(kind, partial, path=s.collection(kind, body), provoking=True)
        s.expect_status(rule, reply, 400, cause=f"a {kind} with no {name}")
        if stored := s.made_by(reply):
            await s.delete(stored)
    made = await s.make(kind)
    for name in names:
        changes: dict[str, Json] = {NAME_MEMBER[kind]: new_name(kind), name: None}
        reply = await s.put(made, provoking=True, **changes)
        s.expect_status(rule, reply, 400, cause=f"a {kind} with no {name}")
        if reply.ok:
            await s.put(made)
    _expect_content(s, rule, await s.get(made), {NAME_MEMBER[kind]: made.name})
    listing = await s.list_beside(made)
    is_stored = any(each.get(NAME_MEMBER[kind]) == body[NAME_MEMBER[kind]] for each in listing.objects)
    s.expect(rule, not is_stored, listing.reply, f"no trace of the refused {kind}", "it in the list")


@case(VTN, 3059)
async def missing_member(s: AsClients) -> None:
    """A body that lacks a required member gets 400, and changes nothing."""
    for kind, names in _REQUIRED.items():
        with s.part():
            await _expect_required(s, 3059, kind, names)


@case(VTN, 3072)
async def missing_member_of_3_0(s: AsClients) -> None:
    """In 3.0, a report and a subscription need programID, and an event needs intervals."""
    for kind, name in (("report", "programID"), ("subscription", "programID"), ("event", "intervals")):
        with s.part():
            await _expect_required(s, 3072, kind, (name,))


@case(VTN, 3060)
async def not_an_object(s: AsClients) -> None:
    """Cut-off JSON, an array and an empty body get 400."""
    for kind in ("program", "event", "report"):
        for body in (b'{"programName": "conformance', b"[]", b""):
            s.expect_status(3060, await s.post(kind, body, provoking=True), 400, cause=repr(body.decode()))


@case(VTN, 3061)
async def out_of_range(s: AsClients) -> None:
    """A member of the wrong type, or outside its limits, gets 400."""
    wrong: list[tuple[str, dict[str, Json]]] = [
        ("program", {"programName": ""}),
        ("program", {"programName": new_name("program").ljust(129, "x")}),
        ("event", {"priority": -1}),
        ("event", {"intervalPeriod": s.period(duration="1h")}),
        ("event", {"intervals": [{"id": 0, "payloads": [{"type": PRIVATE_TYPE, "values": 1}]}]}),
        (
            "report",
            {
                "payloadDescriptors": [
                    _optional_members(s, "report")["payloadDescriptors"][0] | {"confidence": 101}
                ]
            },
        ),
    ]
    for kind, members in wrong:
        reply = await s.post(kind, await s.draft(kind, **members), provoking=True)
        s.expect_status(3061, reply, 400, cause=f"a wrong {next(iter(members))}")


@case(VTN, 3062)
async def smallest(s: AsClients) -> None:
    """The required members are enough."""
    await _expect_taken(s, 3062, "program")
    await _expect_taken(s, 3062, "report", reportName=None)
    if s.is_31:
        await _expect_taken(s, 3062, "event", eventName=None, intervalPeriod=None, intervals=None)
    await _expect_taken(s, 3062, "resource")
    await _expect_taken(s, 3062, "ven")


@case(VTN, 3063)
async def unknown_member(s: AsClients) -> None:
    """An event with unknown members is taken."""
    extra: dict[str, Json] = {"conformanceExtension": {"a": 1}}
    await _expect_taken(s, 3063, "event", intervals=[s.intervals()[0] | extra], **extra)


@case(VTN, 3064)
async def private_strings(s: AsClients) -> None:
    """Private payload types, units and reading types come back as they went."""
    described = {"payloadType": "Conformance_Type", "units": "furlongs"}
    intervals = s.intervals(type="Conformance_Type")
    of_event = [{"objectType": "EVENT_PAYLOAD_DESCRIPTOR", **described}]
    await _round_trip(s, 3064, "event", payloadDescriptors=of_event, intervals=intervals)
    of_report = [{"objectType": "REPORT_PAYLOAD_DESCRIPTOR", "readingType": "Guessed", **described}]
    series = [{"resourceName": "conformance", "intervals": intervals}]
    await _round_trip(s, 3064, "report", payloadDescriptors=of_report, resources=series)


@case(VTN, 3065)
async def value_types(s: AsClients) -> None:
    """Numbers, text, booleans and points keep their order and their type."""
    points = [{"x": 0.5, "y": 2}, {"x": 0.25, "y": -1}]
    lists: tuple[list[Json], ...] = ([3, 1.5, -2], ["b", "1", "a"], [True, False], points)
    for values in lists:
        await _round_trip(s, 3065, "event", intervals=s.intervals(*values))
    await _round_trip(s, 3065, "event", intervals=s.intervals(*points, type="CURVE"))


@case(VTN, 3066)
async def program_names(s: AsClients) -> None:
    """A programName that is taken gets 409."""
    first, second = await s.make("program"), await s.make("program")
    s.expect_status(3066, await s.post("program", first.body), 409)
    s.expect_status(3066, await s.put(second, programName=first.name), 409)


@case(VTN, 3067)
async def ven_names(s: AsClients) -> None:
    """A venName that is taken is refused."""
    first = await s.make("ven", owner=A)
    if s.expect_status(3067, await s.post("ven", await s.draft("ven", venName=first.name)), 409, 400):
        s.expect_status(3067, await s.put(await s.make("ven"), venName=first.name), 409, 400)


@case(VTN, 3068)
async def resource_names(s: AsClients) -> None:
    """A resourceName is unique within its ven, and free under another."""
    first = await s.make("resource")
    s.expect_status(3068, await s.post("resource", first.body), 409)
    await _expect_taken(s, 3068, "resource", owner=B, resourceName=first.name)


@case(VTN, 3069)
async def repeated_names(s: AsClients) -> None:
    """Two events, or two reports, may have one name."""
    for kind in ("event", "report"):
        await _expect_taken(s, 3069, kind, **{NAME_MEMBER[kind]: (await s.make(kind)).name})


@case(VTN, 3070, 3071)
async def broken_reference(s: AsClients) -> None:
    """An event of an unknown program, and a report on an unknown event, are refused."""
    s.expect_status(
        3070, await s.post("event", await s.draft("event", programID=new_name("absent"))), 400, 404, 409
    )
    s.expect_status(
        3071, await s.post("report", await s.draft("report", eventID=new_name("absent"))), 400, 404, 409
    )


@case(VTN, 3073, 3074)
async def resources(s: AsClients) -> None:
    """A resource is created and listed where its version has it, and belongs to its ven."""
    rule, body = 3074 if s.is_31 else 3073, await s.draft("resource")
    path, ven_id = s.collection("resource", body), body["venID"] if s.is_31 else body.pop("venID")
    reply = await s.post("resource", body, path=path)
    made = s.made_by(reply)
    s.require(rule, made and reply.members.get("venID") == ven_id, reply, f"a resource of the ven {ven_id!r}")
    assert made is not None
    listing = await s.list_beside(made, BL, **{"venID": ven_id} if s.is_31 else {})
    s.expect(rule, listing.find(made), listing.reply, "the resource in its ven's list", "a list without it")
    if not s.is_31:
        absent = s.collection("resource", {"venID": new_name("absent")})
        s.expect_status(rule, await s.post("resource", body, path=absent), 404, cause="an unknown ven")


@case(VTN, 3075)
async def request_forms(s: AsClients) -> None:
    """Business logic and a VEN each create a ven and a resource in their own form."""
    for who in (BL, A):
        members: dict[str, Json] = {}
        for kind in ("ven", "resource"):
            reply = await s.post(kind, await s.draft(kind, who, owner=B if who is BL else A, **members), who)
            right = reply.ok and reply.members.get("objectType") in (
                kind.upper(),
                f"BL_{kind.upper()}_REQUEST",
            )
            s.require(3075, right, reply, f"a {kind.upper()} for {who}")
            members = {"venID": reply.members.get("id")}


@case(VTN, 3076)
async def subscription_to_all_programs(s: AsClients) -> None:
    """A subscription needs no programID."""
    await s.make("subscription", programID=(await s.parent("program")).id)  # shows that the callback will do
    await _expect_taken(s, 3076, "subscription")


@case(VTN, 3077)
async def special_times(s: AsClients) -> None:
    """The start that is no time, P9999Y, an event's duration and a period with no start are kept."""
    later = s.intervals()[0] | {"id": 1, "intervalPeriod": {"duration": "PT2H"}}
    await _round_trip(
        s, 3077, "event", intervalPeriod={"start": f"{NO_TIME['3.1']}T00:00:00Z", "duration": "PT1H"}
    )
    await _round_trip(s, 3077, "event", intervalPeriod=s.period(duration=FOREVER))
    await _round_trip(s, 3077, "event", duration="P7D", intervals=[*s.intervals(), later])


@case(VTN, 3078)
async def past_event(s: AsClients) -> None:
    """An event of last year is stored."""
    await _round_trip(s, 3078, "event", intervalPeriod=s.period(timedelta(days=-365)))


@case(VTN, 3079)
async def typed_targets(s: AsClients) -> None:
    """Targets of two types, one with two values, are kept."""
    targets = s.targets(new_name("a"), new_name("b")) + s.targets(new_name("c"), type="SERVICE_AREA")
    await _round_trip(s, 3079, "event", targets=targets)


@case(VTN, 3187, 3188)
async def own_events(s: AsClients) -> None:
    """The events that the VTN already has hold sound values, and can be placed in time."""
    reply = await s.call(s.reader, "GET", "/events", query={"limit": 50}, shape="event[]")
    events = [each for each in objects_in(reply.document) if objects_in(each, "intervals")]
    for event in s.skip_unless(events, "the VTN has no event of its own with intervals; create some first"):
        fault = next((fault for _, fault in value_faults(event, EVENT_VALUES, s.profile) if fault), "")
        s.expect(3187, not fault, reply, f"standard values in event {event.get('id')!r}", f"that {fault}")
        intervals = objects_in(event, "intervals")
        has_start = period_of(event).get("start") or period_of(intervals[0]).get("start")
        right = has_start and (period_of(event) or all(map(period_of, intervals)))
        s.expect(3188, right, reply, f"a time for each interval of event {event.get('id')!r}", "one without")

"""A VTN's paging and filters."""

from collections.abc import Sequence
from datetime import timedelta

from ..._json_message import Json, JsonMessage
from ..._message import VTN
from .._as_clients import AsClients, Made
from .._client import BL, A, B
from .._session import new_name
from .._shapes import KINDS
from .._values import FOREVER, objects_in
from ._registry import case


async def _page(s: AsClients, made: Made, **query: object) -> tuple[JsonMessage, list[Json]]:
    reply = await s.call(BL, "GET", made.collection, query=query, shape=f"{made.kind}[]")
    return reply, [each.get("id") for each in objects_in(reply.document)]


async def _make_two(s: AsClients, kind: str, first: Json = None, second: Json = None) -> tuple[Made, Made]:
    """Make two objects of one collection. A client may have only one ven."""
    return await s.make(kind, owner=A, **first or {}), await s.make(
        kind, owner=B if kind == "ven" else A, **second or {}
    )


async def expect_filter(
    s: AsClients, rule: int, kept: Sequence[Made], dropped: Sequence[Made], **query: object
) -> None:
    listing = await s.read_list(BL, kept[0].kind, kept[0].collection, **query)
    s.require(rule, listing.reply.ok, listing.reply, "a list")
    names = " and ".join(query)
    s.expect(
        rule, all(map(listing.find, kept)), listing.reply, f"each {kept[0].kind} that meets {names}", "fewer"
    )
    s.expect(
        rule,
        not any(map(listing.find, dropped)),
        listing.reply,
        f"no {kept[0].kind} that fails {names}",
        "one",
    )


@case(VTN, 3080)
async def no_match(s: AsClients) -> None:
    """A filter that nothing meets gives an empty array."""
    reply = await s.call(s.reader, "GET", "/programs", query=s.target_filter(new_name("absent")))
    # A VTN may count an untargeted program as a match, which rules 3091 and 3092 judge.
    right = isinstance(reply.document, list) and not any(
        each.get("targets") for each in objects_in(reply.document)
    )
    s.expect(3080, reply.status == 200 and right, reply, "200 with []")
    reply = await s.call(BL, "GET", "/reports", query={"clientName": new_name("absent")})
    s.expect(3080, reply.status == 200 and reply.document == [], reply, "200 with []")


@case(VTN, 3081, 3082)
async def limit_and_skip(s: AsClients) -> None:
    """limit caps each collection's list, and skip passes over its first objects."""
    for kind in KINDS:
        with s.part():
            made, _ = await _make_two(s, kind)
            for limit in (0, 1, 2):
                reply, ids = await _page(s, made, limit=limit)
                s.expect(
                    3081, reply.ok and len(ids) == limit, reply, f"{limit} {kind}s", str(len(ids)) * reply.ok
                )
            _, whole = await _page(s, made, limit=50)
            reply, rest = await _page(s, made, limit=50, skip=1)
            # No order is defined, so only a short list's length is sure.
            right = len(rest) == len(whole) - 1 if len(whole) < 50 else rest != whole
            s.expect(
                3082, reply.ok and right, reply, f"one {kind} passed over", f"{len(rest)} of {len(whole)}"
            )
            reply, rest = await _page(s, made, skip=1_000_000)
            s.expect(3082, reply.ok and not rest, reply, "an empty list beyond the end", "objects" * reply.ok)
        await s.clean_up()


@case(VTN, 3083, 3085)
async def pages(s: AsClients) -> None:
    """Pages of a filtered list are full, and hold each object once."""
    other, events = await s.make("program"), []
    for number in range(52):
        events.append(await s.make("event"))
        if number % 10 == 0:
            await s.make("event", programID=other.id)
    for size in (50, 7):
        walked: list[Json] = []
        for skip in range(0, len(events), size):
            reply, ids = await _page(
                s, events[0], programID=events[0].body["programID"], limit=size, skip=skip
            )
            walked += ids
            due = min(size, len(events) - skip)
            s.require(3085, len(ids) == due, reply, f"a page of {due}", str(len(ids)))
        right = sorted(map(str, walked)) == sorted(each.id for each in events)
        s.expect(3083, right, reply, f"each event once in pages of {size}", "some twice or never")


@case(VTN, 3084)
async def bad_paging(s: AsClients) -> None:
    """A limit or skip that is out of range, or no number, gets 400."""
    for name, value in (("limit", "51"), ("limit", "-1"), ("skip", "-1"), ("skip", "x")):
        reply = await s.call(s.reader, "GET", "/programs", query={name: value})
        s.expect_status(3084, reply, 400, cause=f"{name}={value}")


@case(VTN, 3087)
async def events(s: AsClients) -> None:
    """Events are filtered by programID."""
    first, second = await _make_two(s, "event", None, {"programID": (await s.make("program")).id})
    await expect_filter(s, 3087, [first], [second], programID=first.body["programID"])


@case(VTN, 3088, 3086)
async def reports(s: AsClients) -> None:
    """Reports are filtered by programID, eventID and clientName, and by two at once."""
    program = await s.make("program")
    elsewhere: dict[str, Json] = {"eventID": (await s.make("event", programID=program.id)).id}
    elsewhere |= {} if s.is_31 else {"programID": program.id}
    first, second = await _make_two(s, "report")
    client_name, event_id = first.body["clientName"], first.body["eventID"]
    third = await s.make("report", clientName=client_name, **elsewhere)
    await expect_filter(s, 3088, [third], [first, second], programID=program.id)
    await expect_filter(s, 3088, [first, second], [third], eventID=event_id)
    await expect_filter(s, 3088, [first, third], [second], clientName=client_name)
    if not s.findings:
        await expect_filter(s, 3086, [first], [second, third], eventID=event_id, clientName=client_name)


@case(VTN, 3089)
async def subscriptions(s: AsClients) -> None:
    """Subscriptions are filtered by programID, clientName and objects."""
    first, second = [
        await s.make(
            "subscription",
            programID=(await s.make("program")).id,
            objectOperations=[s.entry(s.callbacks.add(), kind)],
        )
        for kind in ("EVENT", "PROGRAM")
    ]
    await expect_filter(s, 3089, [first], [second], programID=first.body["programID"])
    await expect_filter(s, 3089, [first], [second], clientName=first.name)
    await expect_filter(s, 3089, [first], [second], objects="EVENT")


@case(VTN, 3090)
async def vens_and_resources(s: AsClients) -> None:
    """Vens are filtered by venName, and resources by resourceName and venID."""
    with s.part():
        first, second = await _make_two(s, "ven")
        await expect_filter(s, 3090, [first], [second], venName=first.name)
    first, second = await _make_two(s, "resource")
    await expect_filter(s, 3090, [first], [second], resourceName=first.name)
    if s.is_31:
        await expect_filter(s, 3090, [first], [await s.make("resource", owner=B)], venID=first.body["venID"])


@case(VTN, 3091, 3092)
async def targets(s: AsClients) -> None:
    """A filter on targets keeps what bears any one of them."""
    rule = 3092 if s.is_31 else 3091
    for kind in ("program", "event", "ven", "resource", *([] if s.is_31 else ["subscription"])):
        with s.part():
            one, two = new_name("target"), new_name("target")
            first, second = await _make_two(s, kind, {"targets": s.targets(one)}, {"targets": s.targets(two)})
            others = [] if s.is_31 else [await s.make(kind, targets=s.targets(one, type="SERVICE_AREA"))]
            await expect_filter(s, rule, [first], [second, *others], **s.target_filter(one))
            await expect_filter(s, rule, [first, second], others, **s.target_filter(one, two))


@case(VTN, 3093)
async def active(s: AsClients) -> None:
    """active=true drops an event that is over, and keeps running, endless and looping ones."""
    yesterday = timedelta(days=-1)
    over = await s.make("event", intervalPeriod=s.period(yesterday))
    running = [
        await s.make("event", intervalPeriod=s.period(yesterday, "P2D")),
        await s.make("event", intervalPeriod=s.period(yesterday, FOREVER)),
        await s.make("event", intervalPeriod=s.period(yesterday), duration="P7D"),
    ]
    future = await s.make("event")
    await expect_filter(s, 3093, running, [over], active="true", programID=over.body["programID"])
    listing = await s.list_beside(future, active="true")
    s.expect(
        3093, listing.find(future), listing.reply, "the event that is still to come", "none", level="advice"
    )


@case(VTN, 3094)
async def unknown_parameter(s: AsClients) -> None:
    """A query parameter that the VTN does not know changes nothing."""
    event = await s.make("event")
    unknown = {"conformance": "1"} | ({"targetType": "GROUP"} if s.is_31 else {})
    await expect_filter(s, 3094, [event], [], programID=event.body["programID"], **unknown)

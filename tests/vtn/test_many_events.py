"""Creating, cancelling, finding and expiring events by sets."""

import asyncio
import contextlib
import itertools
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
import sqlalchemy as sa
from vtn_rig import HOUR, MINUTE, T0, event

from negawatt import schemas as s
from negawatt.vtn import Conflict, EventRecord, NotFound

DAY = 24 * HOUR


def arguments(event_id, **changes):
    usual = {"start": T0 + HOUR, "signals": [s.Signal.simple(1, HOUR)], "ven_ids": ["ven"]}
    return usual | {"event_id": event_id} | changes


@contextlib.contextmanager
def statements_on(*tables):
    found = []

    def note(_connection, _cursor, statement, _parameters, _context, is_many):
        if any(table in statement for table in tables):
            found.append(is_many)

    sa.event.listen(sa.Engine, "before_cursor_execute", note)
    try:
        yield found
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", note)


async def test_each_event_of_a_call_succeeds_or_fails_alone(any_rig):
    vtn = await any_rig.vtn()
    ven = await any_rig.joined(vtn)
    earlier = await vtn.create_event(**arguments("earlier"))
    results = await vtn.create_events(
        [
            arguments('한글 "a" \\'),
            arguments("earlier"),
            arguments("earlier", priority=1),
            arguments("stranger", ven_ids=["nobody"]),
            arguments("over", start=T0 - DAY),
            arguments("unsendable", comment="\0"),
            arguments("twice"),
            arguments("twice"),
            arguments("twice", priority=1),
        ]
    )
    kinds = [EventRecord, EventRecord, Conflict, *[ValueError] * 3, EventRecord, EventRecord, Conflict]
    assert all(map(isinstance, results, kinds)) and results[1] == earlier
    events = await ven.events()
    assert [each.event_id for each in events] == ["earlier", results[0].event_id, "twice"]

    await ven.answer(events[1:], s.Opt.OUT)
    answers = await vtn.event_answers([each.event_id for each in events] + ["unknown", "\0"])
    assert answers == {each.event_id: list(await vtn.event_responses(each.event_id)) for each in events[1:]}
    assert await vtn.get_vens(["nobody", "ven"]) == {"ven": await vtn.get_ven("ven")}

    await vtn.create_event(**arguments("later", start=T0 + DAY))
    await any_rig.clock.advance(3 * HOUR)
    results = await vtn.cancel_events(["later", "twice", "unknown", "later"], reason="rain")
    assert [type(each) for each in results] == [EventRecord, Conflict, NotFound, EventRecord]
    assert (results[0].status, results[0].modification_number) == (s.EventStatus.CANCELLED, 1)
    assert await vtn.cancel_events(["later"]) == results[:1] == [await vtn.get_event("later")]
    with pytest.raises(TypeError, match="ven_id"):
        await vtn.create_events([arguments("typo", ven_id="ven")])


async def test_events_that_share_their_content_are_as_if_each_were_made_alone(rig):
    vtn, zone = await rig.vtn(port=None), ZoneInfo("Europe/Berlin")
    await vtn.enroll("ven", ven_id="ven")
    signals, twice = [s.Signal.simple(1, HOUR)], datetime(2098, 10, 26, 2, 30, tzinfo=zone)
    calls = [
        *(arguments(id, signals=signals) for id in ("a", "b", "<c&>", "d")),
        *(arguments(id, signals=signals, comment="eventID>e") for id in "ef"),
        *(arguments(f"g{fold}", signals=signals, start=twice.replace(fold=fold)) for fold in (0, 1)),
    ]
    together = await vtn.create_events(calls)
    assert together[-1].event.start - together[-2].event.start == HOUR
    for call, record in zip(calls, together, strict=True):
        assert (record.event_id, record.event.comment) == (call["event_id"], call.get("comment"))
        assert record == await vtn.get_event(record.event_id) == await vtn.create_event(**call)


async def test_the_programs_of_many_events_are_found_without_parsing_them(rig):
    vtn, contexts = await rig.vtn(port=None), {"plain": "urn:x:plain", "escaped": "http://x.example/?a=1&b=2"}
    await vtn.enroll("ven", ven_id="ven")
    await vtn.create_events(arguments(id, market_context=context) for id, context in contexts.items())
    assert {program.name for program in await vtn.list_programs()} >= set(contexts.values())
    assert vtn._node.event_cache.by_id["plain"]._event is None


async def test_a_cancellation_and_a_modification_at_once_both_count(any_rig):
    vtn = await any_rig.vtn()
    await event(vtn, event_id="e")
    modified, (cancelled,) = await asyncio.gather(
        vtn.modify_event("e", priority=3), vtn.cancel_events(["e"]), return_exceptions=True
    )
    assert cancelled == await vtn.get_event("e") and cancelled.status is s.EventStatus.CANCELLED
    expected = (1, None) if isinstance(modified, Conflict) else (2, 3)
    assert (cancelled.modification_number, cancelled.event.priority) == expected


@pytest.mark.parametrize("any_rig", ["postgresql"], indirect=True)
async def test_the_statements_do_not_grow_with_the_events(any_rig):
    vtn, counts = await any_rig.vtn(port=None), []
    await vtn.enroll("ven", ven_id="ven")
    for size in (2, 200):
        ids = [f"{size}-{n}" for n in range(size)]
        with statements_on("event", "answers") as statements:
            await vtn.create_events(map(arguments, ids))
            await vtn.event_answers(ids)
            await vtn.cancel_events(ids)
        assert not any(statements), "an executemany"
        counts.append(len(statements))
    assert 0 < counts[0] == counts[1] <= 12


async def test_lists_by_status_and_ven_agree_with_each_events_own_status_and_targets(any_rig):
    vtn = await any_rig.vtn(port=None)
    await vtn.enroll("a", ven_id="a", groups=["g"])
    await vtn.enroll("g", ven_id="g", resources=["a"])
    targets = [({"ven_ids": ["a"]}, "a"), ({"groups": ["g"]}, "a"), ({"resources": ["a"]}, "g"), ({}, "ag")]
    timings = itertools.product([None, 30 * MINUTE, -30 * MINUTE], [HOUR, 0 * HOUR])
    audience = {}
    for (ramp_up, duration), (target, vens) in itertools.product(timings, targets):
        audience[(await event(vtn, duration=duration, ramp_up=ramp_up, **target)).event_id] = vens
    moved, cancelled = list(audience)[:2]
    await vtn.modify_event(moved, ven_ids=["g"])
    await vtn.cancel_event(cancelled)
    audience[moved], seen = "g", set()
    for _ in range(5):
        everything = await vtn.list_events()
        seen |= {each.status for each in everything}
        for status, ven_id in itertools.product(s.EventStatus, ["a", "g"]):
            expected = [
                each for each in everything if each.status is status and ven_id in audience[each.event_id]
            ]
            assert list(await vtn.list_events(status=status, ven_id=ven_id)) == expected
        await any_rig.clock.advance(30 * MINUTE)
    assert len(seen) == 5


async def test_old_events_are_deleted_with_their_answers(any_rig):
    vtn = await any_rig.vtn(keep_events=DAY)
    ven = await any_rig.joined(vtn)
    for event_id, duration in (("old", HOUR), ("recent", 5 * HOUR), ("endless", 0 * HOUR)):
        await event(vtn, event_id=event_id, duration=duration)
    await ven.answer(await ven.events())
    await any_rig.clock.advance(DAY + 3 * HOUR)
    assert [each.event_id for each in await vtn.list_events()] == ["recent", "endless"]
    count = "SELECT (SELECT count(*) FROM answers), (SELECT count(*) FROM event_targets)"
    assert await vtn.database.read(lambda connection: connection.exec_driver_sql(count).one()) == (2, 2)

import pytest
from vtn_rig import HOUR, MINUTE, SECOND, T0, ZERO, event

from negawatt import schemas as s
from negawatt.schemas import EventStatus, Opt, Signal
from negawatt.vtn import Conflict

PRICE = Signal.of(
    "ELECTRICITY_PRICE", "price", [(HOUR / 2, 0.1), (HOUR / 2, 0.4)], unit=s.Unit.parse("USD/kWh")
)


def steps(an_event):
    return [(interval.duration, interval.value) for interval in an_event.signals[0].intervals]


async def test_an_event_is_delivered_once_and_its_answer_kept(any_rig):
    vtn = await any_rig.vtn()
    notices = []
    vtn.on_opt(notices.append)
    ven, _ = await any_rig.joined(vtn), await any_rig.joined(vtn, "silent")
    baseline = s.EventBaseline.of("usual", T0, [(HOUR, 250.5)], unit=s.Unit.KWH)
    created = await event(
        vtn, signals=[Signal.simple(2, HOUR), PRICE], baseline=baseline, test=True, comment="<a&b>"
    )

    (sent,) = (await ven.poll()).events
    assert (sent.is_test, sent.comment, sent.baseline, sent.notification) == (True, "<a&b>", baseline, HOUR)
    assert sent.signals[1].intervals == PRICE.intervals and sent.target.ven_ids == ("ven",)
    assert await ven.is_quiet()
    for opt in (Opt.IN, Opt.IN, Opt.OUT):
        assert await ven.answer([sent], opt) == 200
    await any_rig.clock.advance(10 * MINUTE)
    assert await ven.is_quiet()

    assert [each.opt for each in notices] == [Opt.IN, Opt.OUT]
    first = await vtn.event_responses(created.event_id, limit=1)
    rest = await vtn.event_responses(created.event_id, cursor=first.next)
    assert [(each.ven_id, each.opt) for each in (*first, *rest)] == [("ven", Opt.OUT), ("silent", None)]


async def test_status_and_current_value_follow_the_clock(rig):
    vtn = await rig.vtn()
    ven = await rig.joined(vtn)
    await event(vtn, signals=[Signal.simple(2, HOUR), PRICE], ramp_up=10 * MINUTE, start_after=5 * MINUTE)
    seen = []
    for minutes in (49, 50, 60, 90, 120, 125):
        await rig.clock.advance_to(T0 + minutes * MINUTE)
        events = await ven.events()
        assert all(each.created_at == rig.clock.now() for each in events)
        seen += [(each.status, *(signal.current_value for signal in each.signals)) for each in events]
    assert seen == [
        ("far", 0, None),
        ("near", 0, None),
        ("active", 2, 0.1),
        ("active", 2, 0.4),
        ("completed", 0, None),
    ]


async def test_field_fault_09_the_list_is_always_complete_and_in_order(rig):
    vtn = await rig.vtn()
    ven = await rig.joined(vtn)
    for name, start, priority in [
        ("later", 2 * HOUR, 1),
        ("soon", HOUR, None),
        ("no priority", -3 * MINUTE, 0),
        ("second", -2 * MINUTE, 2),
        ("top, younger", ZERO, 1),
        ("top", -MINUTE, 1),
    ]:
        await event(vtn, T0 + start, event_id=name, priority=priority)
        await ven.answer((last := await ven.poll()).events)
    order = ["top", "top, younger", "second", "no priority", "soon", "later"]
    assert [each.event_id for each in last.events] == order
    await vtn.cancel_event("second")
    assert [each.event_id for each in await ven.events(reply_limit=2)] == order[:2]
    assert [each.event_id for each in (await ven.poll()).events] == order


async def test_field_fault_10_an_open_ended_event_runs_until_cancelled(rig):
    vtn = await rig.vtn()
    ven = await rig.joined(vtn)
    await event(vtn, T0, 3, ZERO, event_id="e")
    await rig.clock.advance(1000 * HOUR)
    (running,) = await ven.events()
    assert (running.status, running.signals[0].current_value) == (EventStatus.ACTIVE, 3)
    await ven.answer([running])
    await vtn.cancel_event("e")
    await rig.clock.advance(100 * HOUR)  # the VEN is away
    assert (await ven.poll()).events[0].status is EventStatus.CANCELLED


@pytest.mark.parametrize("elapsed", [-10 * MINUTE, 10 * MINUTE], ids=["before", "during"])
async def test_field_fault_11_modify_and_cancel(any_rig, elapsed):
    vtn = await any_rig.vtn()
    ven = await any_rig.joined(vtn)
    await event(vtn, event_id="e")
    await ven.answer(original := (await ven.poll()).events, Opt.OUT)
    await any_rig.clock.advance(HOUR + elapsed)

    for _ in range(2):  # a repeat is no change
        await vtn.modify_event("e", signals=[Signal.simple(3, 2 * HOUR)], reason="hotter")
    (modified,) = (await ven.poll()).events
    assert (modified.modification_number, modified.modification_reason, modified.duration) == (
        1,
        "hotter",
        2 * HOUR,
    )
    assert steps(modified) == ([(2 * HOUR, 3)] if elapsed < ZERO else [(10 * MINUTE, 1), (110 * MINUTE, 3)])
    assert await ven.answer(original) == 450
    assert await ven.answer([modified], Opt.OUT) == 200

    for _ in range(2):
        await vtn.cancel_event("e")
    (cancelled,) = (await ven.poll()).events
    assert (cancelled.status, cancelled.modification_number) == (EventStatus.CANCELLED, 2)
    assert cancelled.signals[0].current_value == 0
    await ven.answer([cancelled])
    assert await ven.events() == ()
    (answer,) = await vtn.event_responses("e")
    assert (answer.opt, answer.cancellation_accepted) == (Opt.OUT, True)


async def test_the_past_cannot_be_modified(rig):
    vtn = await rig.vtn()
    await event(vtn, T0, event_id="e")
    await rig.clock.advance(30 * MINUTE)
    for changes in (
        {"start": T0 + HOUR},
        {"signals": [Signal.simple(1, MINUTE)]},
        {"signals": [PRICE]},
        {"priority": 1, "if_modification_number": 3},
    ):
        with pytest.raises(Conflict):
            await vtn.modify_event("e", **changes)
    await rig.clock.advance(30 * MINUTE)
    for late in (vtn.modify_event("e", priority=1), vtn.cancel_event("e")):
        with pytest.raises(Conflict):
            await late
    record = await vtn.get_event("e")
    assert (record.status, record.modification_number) == (EventStatus.COMPLETED, 0)


async def test_a_ven_hears_that_an_event_was_cut_short_even_after_its_new_end(rig):
    vtn = await rig.vtn()
    ven = await rig.joined(vtn)
    await event(vtn, T0, duration=4 * HOUR, event_id="e")
    await ven.answer(await ven.events())
    await vtn.modify_event("e", signals=[Signal.simple(1, HOUR)])
    await rig.clock.advance(2 * HOUR)
    (shortened,) = (await ven.poll()).events
    assert shortened.duration == HOUR
    await ven.answer([shortened])
    assert await ven.events() == ()


@pytest.mark.parametrize(
    ("mistake", "complaint"),
    [
        ({"ven_ids": ["vne"]}, "no VEN is enrolled with the ID 'vne'"),
        ({"groups": ["nroth"]}, "no VEN is in the group 'nroth'"),
        ({"resources": ["hvca"]}, "no VEN has the resource 'hvca'"),
        ({"ven_ids": []}, "for no one"),
        ({"level": 4}, "from 0 to 3"),
        ({"signals": [Signal.of("SIMPLE", "price", [(HOUR, 1)])]}, "takes the type level"),
        ({"signals": [Signal.simple(1, 2 * HOUR), PRICE]}, "rule 8"),
        ({"signals": []}, "no signal"),
        ({"start": T0.replace(tzinfo=None)}, "time zone"),
        ({"start": T0 - 2 * HOUR}, "past"),
        ({"priority": -1}, "priority"),
        ({"comment": "\0"}, "comment"),
    ],
)
async def test_field_fault_13_mistakes_are_found_at_creation(rig, mistake, complaint):
    vtn = await rig.vtn(port=None)
    with pytest.raises(ValueError, match=complaint):
        await event(vtn, **mistake)
    assert not (await vtn.list_events()).items


async def test_creating_is_idempotent_for_the_callers_own_id(any_rig):
    vtn = await any_rig.vtn()
    await vtn.enroll("ven", ven_id="ven")
    await event(vtn, event_id="mine", ven_ids=["ven"])
    await vtn.cancel_event("mine")
    await any_rig.clock.advance(5 * HOUR)
    await vtn.remove_ven("ven")
    assert (await event(vtn, event_id="mine", ven_ids=["ven"])).status is EventStatus.CANCELLED
    with pytest.raises(Conflict):
        await event(vtn, event_id="mine", level=2)
    assert len((await vtn.list_events()).items) == 1


async def test_each_ven_sees_its_own_events_and_targets_only(any_rig):
    vtn = await any_rig.vtn()
    a = await any_rig.joined(vtn, "a", groups=["north"], resources=["pump", "hvac"])
    b = await any_rig.joined(vtn, "b", groups=["south"])
    meter = await any_rig.enrolled(vtn, "meter", groups=["north"])
    await meter.register(report_only=True)
    await event(vtn, event_id="both", ven_ids=["a", "b"])
    await event(vtn, event_id="group", groups=["north"])
    await event(vtn, event_id="resource", resources=["pump"])
    await event(vtn, event_id="within", ven_ids=["b"], within=s.Target(party_ids=("acme",)))
    assert {each.event_id: each.target for each in await a.events()} == {
        "both": s.Target(ven_ids=("a",)),
        "group": s.Target(ven_ids=("a",), group_ids=("north",)),
        "resource": s.Target(resource_ids=("pump",)),
    }
    assert {each.event_id: each.target for each in await b.events()} == {
        "both": s.Target(ven_ids=("b",)),
        "within": s.Target(party_ids=("acme",)),
    }
    assert await meter.events() == ()
    first = await vtn.list_events(ven_id="a", newest_first=True, limit=2)
    rest = await vtn.list_events(ven_id="a", newest_first=True, cursor=first.next)
    assert [each.event_id for each in (*first, *rest)] == ["resource", "group", "both"]
    assert not (await vtn.list_events(start=T0 + 2 * HOUR)).items
    assert not (await vtn.list_events(status=EventStatus.ACTIVE)).items


async def test_vens_that_are_dropped_or_moved_are_told(rig):
    vtn = await rig.vtn()
    a, b = await rig.joined(vtn, "a"), await rig.joined(vtn, "b", groups=["north"])
    await event(vtn, event_id="e", ven_ids=["a"])
    await a.answer(await a.events())
    await vtn.modify_event("e", groups=["north"])
    (dropped,), (added,) = (await a.poll()).events, (await b.poll()).events
    assert (dropped.status, added.status) == (EventStatus.CANCELLED, EventStatus.FAR)
    await a.answer([dropped])
    await b.answer([added])
    await vtn.modify_event("e", priority=1)
    assert await a.is_quiet()
    await b.answer((await b.poll()).events)

    await vtn.update_ven("b", groups=[])
    assert (await b.poll()).events == ()
    await vtn.update_ven("a", groups=["north"])
    assert (await a.poll()).events[0].status is EventStatus.FAR


async def test_only_an_event_that_awaits_an_answer_is_sent_again(rig):
    vtn = await rig.vtn(redeliver_after=20 * SECOND)
    ven = await rig.joined(vtn)
    await event(vtn, response_required=False)
    assert not (await ven.poll()).events[0].response_required
    await rig.clock.advance(MINUTE)
    assert await ven.is_quiet()

    await event(vtn)
    lost = await ven.poll()
    await rig.clock.advance(19 * SECOND)
    assert await ven.is_quiet()
    await rig.clock.advance(SECOND)
    assert [each.event_id for each in (await ven.poll()).events] == [each.event_id for each in lost.events]


async def test_field_fault_12_each_event_has_its_own_answer(rig):
    vtn = await rig.vtn()
    ven = await rig.joined(vtn)
    await event(vtn, event_id="fine")
    await event(vtn, event_id="odd")
    responses = (
        s.EventResponse(event_id="fine", modification_number=0, opt=Opt.IN),
        s.EventResponse(
            event_id="odd", modification_number=0, opt=Opt.IN, code=460, description="no such signal"
        ),
    )
    await ven.ask(s.CreatedEvent, responses=responses)
    (fine,), (odd,) = await vtn.event_responses("fine"), await vtn.event_responses("odd")
    assert (fine.opt, fine.code, odd.opt, odd.code, odd.reason) == (
        Opt.IN,
        200,
        Opt.OUT,
        460,
        "no such signal",
    )


async def test_a_late_answer_counts_after_a_restart(rig):
    vtn = await rig.vtn()
    ven = await rig.joined(vtn)
    await event(vtn, event_id="e")
    events = await ven.events()
    await vtn.stop()
    await rig.clock.advance(48 * HOUR)
    ven.vtn = vtn = await rig.vtn()
    assert await ven.answer(events, Opt.OUT) == 200
    assert [(each.opt, each.answered_at) for each in await vtn.event_responses("e")] == [
        (Opt.OUT, T0 + 48 * HOUR)
    ]


async def test_field_fault_05_a_2_0a_ven_gets_the_same_events(rig, sent_messages):
    vtn = await rig.vtn()
    old, new = await rig.enrolled(vtn, "old"), await rig.joined(vtn, "new")
    old.profile = s.Profile.A
    await event(vtn, T0, signals=[PRICE, Signal.simple(2, HOUR)], event_id="mixed")
    await event(vtn, signals=[PRICE], event_id="price")

    (sent,) = await old.events()
    assert b"oadr-2.0a" in sent_messages[-1] and b"oadrPayload" not in sent_messages[-1]
    assert [(signal.canonical_name, signal.current_value) for signal in sent.signals] == [("SIMPLE", 2)]
    assert await old.answer([sent], Opt.OUT) == 200
    assert len(await new.events()) == 2
    assert [each.opt for each in await vtn.event_responses("mixed")] == [Opt.OUT, None]
    assert (await vtn.get_ven("old")).profile is s.Profile.A
    with pytest.raises(ValueError, match="needs a SIMPLE signal"):
        await event(vtn, signals=[PRICE], ven_ids=["old"])
    assert (await old.ask(s.RequestEvent, ven_id="stranger")).outcome.code == 452
